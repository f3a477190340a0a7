import numpy as np
import pandas as pd
import pytest

from cqt import markov

STATES = ["idle", "busy", "down"]
P = pd.DataFrame([[0, 0.9, 0.1], [0.3, 0.6, 0.1], [1, 0, 0]], STATES, STATES)
SHUFFLED = P[["busy", "down", "idle"]]


@pytest.mark.parametrize(
    "frame",
    [
        SHUFFLED,
        P.reset_index(drop=True),
        pd.DataFrame(P.to_numpy())[[2, 0, 1]],
        SHUFFLED.astype("Float64"),
    ],
)
def test_columns_are_matched_to_rows(frame):
    before = frame.copy()
    assert markov.stationary(frame) == pytest.approx(np.array([40, 90, 13]) / 143)
    assert frame.equals(before)


@pytest.mark.parametrize(
    "initial", ["busy", 1, {"busy": 1}, pd.Series({"down": 0, "idle": 0, "busy": 1}), [0, 1, 0]]
)
def test_a_start_by_label(initial):
    assert markov.transient(SHUFFLED, initial, 1) == pytest.approx([0.3, 0.6, 0.1])


def test_labels_that_do_not_match():
    with pytest.raises(ValueError, match=r"columns of P are labelled.*'Busy'"):
        markov.stationary(P.rename(columns={"busy": "Busy"}))
    with pytest.raises(ValueError, match="initial names 'off'"):
        markov.transient(P, "off", 1)


def test_blocks_in_different_orders():
    down, local, up = 0.5 * P, 0.3 * P, 0.2 * P
    exact = markov.QBD(down.to_numpy(), local.to_numpy(), up.to_numpy()).stationary()[:3, :]
    down, up = down.iloc[::-1], up.iloc[:, ::-1]
    assert markov.QBD(down, local, up).stationary()[:3, :] == pytest.approx(exact)
    chain = markov.MG1([0.5 * SHUFFLED, local.iloc[::-1], up], [down + local, up])
    assert chain.stationary()[:3, :] == pytest.approx(exact)
