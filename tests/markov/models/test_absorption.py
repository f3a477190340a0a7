"""Hitting times and probabilities, against the gambler's ruin and dense solves."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import cqt
from cqt.markov import absorption


def gambler(n, p):
    P = p * np.eye(n + 1, k=1) + (1 - p) * np.eye(n + 1, k=-1)
    P[[0, n]] = np.eye(n + 1)[[0, n]]
    return P


def as_qt(P):
    return cqt.QT([0], [0], P, shape=P.shape)


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_matrix, pd.DataFrame, as_qt])
def test_ruin_has_relative_accuracy(kind):
    i, found = np.arange(301), absorption(kind(gambler(300, 0.25)))
    wins = (3.0**i - 1) / (3.0**300 - 1)
    assert found.targets == [[0], [300]]
    np.testing.assert_allclose(found.probabilities[:, 1], wins, rtol=1e-11)
    np.testing.assert_allclose(found.times, 2 * (i - 300 * wins), rtol=1e-11)


def test_a_long_way_uphill_in_continuous_time():
    n = 5000
    corner = [[1]]
    Q = cqt.QT([-2, 1], [-2, 1], corner, bottom=corner, shape=(n, n))
    i = np.arange(n)
    np.testing.assert_allclose(absorption(Q, n - 1).times, (n * (n - 1) - i * (i + 1)) / 2, 1e-9)
    Q = np.eye(200, k=1) + 10 * np.eye(200, k=-1)
    times = absorption(Q - np.diag(Q.sum(axis=1)), [199]).times
    assert times[0] == pytest.approx(sum((10.0**k - 1) / 9 for k in range(1, 200)), rel=1e-11)


def test_a_target_that_may_be_missed_takes_for_ever():
    found = absorption(gambler(4, 0.5), [4])
    assert found.times.tolist() == [np.inf] * 4 + [0]
    np.testing.assert_allclose(found.probabilities[:, 0], np.arange(5) / 4)
    assert absorption(gambler(4, 0.5), [1, 4]).times[2:].tolist() == pytest.approx([2, 2, 0])


def test_labels():
    rows = {"A": [0.1, 0, 0.9], "B": [0.7, 0.1, 0.2], "default": [0, 1, 0]}
    P = pd.DataFrame.from_dict(rows, orient="index", columns=["B", "default", "A"])
    found = absorption(P)
    assert found.targets == [["default"]] and found.times == pytest.approx([40, 30, 0])
    assert absorption(P, [["B", "default"]]).times == pytest.approx([10, 0, 0])


@given(st.integers(3, 90), st.integers(0, 1000))
def test_against_a_dense_solve(n, seed):
    rng = np.random.default_rng(seed)
    R = rng.random((n, n)) * (rng.random((n, n)) < 0.2) + np.roll(np.eye(n), 1, axis=1)
    Q = R - np.diag(R.sum(axis=1))
    found, N = absorption(scipy.sparse.coo_array(Q), [1, [0]]), np.linalg.inv(-Q[2:, 2:])
    np.testing.assert_allclose(found.times[2:], N.sum(axis=1), rtol=1e-10)
    np.testing.assert_allclose(found.probabilities[2:], N @ Q[2:, [1, 0]], atol=1e-12)


@pytest.mark.parametrize(
    ("P", "targets", "words"),
    [
        (gambler(3, 0.5), [7], "targets names 7"),
        (gambler(3, 0.5), [0, [0, 1]], "several targets"),
        (gambler(3, 0.5), [], "at least one"),
        (cqt.gallery.mm1(), [0], "finite"),
        (scipy.sparse.csr_array([[1, 0], [0.5, 0.4]]), None, "row 1"),
        (scipy.sparse.csr_array([[1, 0], [1.5, -0.5]]), None, "negative"),
    ],
)
def test_bad_input(P, targets, words):
    with pytest.raises(ValueError, match=words):
        absorption(P, targets)
