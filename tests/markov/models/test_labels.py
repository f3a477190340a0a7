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


@pytest.mark.parametrize("labels", [[0, 1, 2], [7, 1, 4], [(0, 1), (0, 0), (1, 0)]])
def test_counts_from_data_are_matched_by_label(labels, rng):
    path = rng.choice(3, 500, p=[0.2, 0.3, 0.5])
    counts = pd.crosstab(path[:-1], path[1:], normalize="index").set_axis(labels)
    counts = counts.set_axis(labels, axis=1)
    start = pd.Series([labels[k] for k in path]).value_counts(normalize=True)
    assert markov.transient(counts, start, 1) == pytest.approx((start @ counts).to_numpy())
    row = counts.iloc[list(counts.index).index(labels[1])]
    assert markov.transient(counts, labels[1], 1) == pytest.approx(row.to_numpy())


def test_numbered_stations_are_matched_by_label():
    routing = pd.DataFrame(np.eye(3, k=1), [1, 2, 3], [1, 2, 3])
    service = pd.Series([4.0, 2.0, 3.0], [1, 2, 3]).sort_values()
    assert markov.network(1, service, routing).stationary().mean() == pytest.approx([1 / 3, 1, 0.5])
    with pytest.raises(ValueError, match="service names 'a'"):
        markov.network(1, service.set_axis(list("abc")), routing)


def test_names_in_another_order_than_the_frame():
    routing = pd.DataFrame([[0, 0.5], [0, 0]], ["web", "db"], ["web", "db"])
    model = markov.network({"web": 1}, {"web": 4, "db": 1}, routing, names=["db", "web"])
    assert model.stationary().mean() == pytest.approx([1, 1 / 3])


def test_laws_and_arrivals_as_frames():
    T = pd.DataFrame([[-1, 1], [0, -4]], ["a", "b"], ["a", "b"])
    assert markov.PhaseType(pd.Series({"b": 0, "a": 1}), T[["b", "a"]]).mean() == pytest.approx(
        1.25
    )
    D1 = pd.DataFrame([[0, 0], [4, 0]], ["a", "b"], ["a", "b"])
    pi = markov.network((T, D1.iloc[::-1]), 1, [[0]]).stationary()
    assert pi.tail("q0", 0) == pytest.approx(0.8)
