"""Riccati equations, against SciPy on sections and against closed forms."""

import math

import numpy as np
import pytest
import scipy.linalg

import cqt

I = cqt.eye()
BOTH = pytest.mark.parametrize("name", ["solve_continuous_are", "solve_discrete_are"])


def platoon(epsilon, n=math.inf):
    unit = cqt.eye(n)
    places = cqt.QT([2 + epsilon, -1], [2 + epsilon, -1], shape=(n, n))
    A, B = cqt.kron(unit, [[0, 1], [0, -1]]), cqt.kron(unit, [[0, 0], [0, 1]])
    return A, B, cqt.block([[places, None], [None, unit]]), cqt.eye(2 * n)


@BOTH
@pytest.mark.parametrize("n", [math.inf, 10, 10**9])
def test_a_platoon(name, n):
    expected = getattr(scipy.linalg, name)(*(X.toarray() for X in platoon(1, min(n, 60))))
    X = getattr(cqt, name)(*platoon(1, n))
    np.testing.assert_allclose(X[:20, :20], expected[:20, :20], atol=1e-11)


@pytest.mark.parametrize("epsilon", [1e-2, pytest.param(1e-4, marks=pytest.mark.slow)])
def test_the_gain_on_the_positions_is_the_root_of_their_weight(epsilon):
    angles = np.pi * np.arange(1, 8000) / 8000
    modes = np.sin(np.outer(np.arange(1, 11), angles)) / 4000**0.5
    expected = modes * np.sqrt(epsilon + 4 * np.sin(angles / 2) ** 2) @ modes.T
    X = cqt.solve_continuous_are(*platoon(epsilon))
    np.testing.assert_allclose(X[1:20:2, 0:20:2], expected, atol=1e-11)


def test_an_unstable_system_without_a_weight_is_mirrored():
    A = cqt.QT([3, 1], [3, 1])
    assert cqt.norm(cqt.solve_continuous_are(A, I, 0 * I, I) - 2 * A) < 1e-11
    assert cqt.norm(cqt.solve_discrete_are(A + I, I, 0 * I, I) - (A + I) ** 2 + I) < 1e-10
    assert cqt.norm(cqt.solve_continuous_are(-A, I, 0 * I, I)) == 0


def test_one_input_at_the_boundary():
    A, B = cqt.QT([-3, 1j], [-3, 1], [[4]]), cqt.QT([0], [0], [[1]], shape=(math.inf, 1))
    expected = scipy.linalg.solve_continuous_are(A[:60, :60], B[:60, :], np.eye(60), [[2]])
    X = cqt.solve_continuous_are(A, B, I, [[2]])
    np.testing.assert_allclose(X[:20, :20], expected[:20, :20], atol=1e-11)


@BOTH
def test_arrays_give_arrays(name):
    blocks = [[1, 1], [0, 1]], [[0], [1]], np.eye(2), [[1]]
    np.testing.assert_allclose(getattr(cqt, name)(*blocks), getattr(scipy.linalg, name)(*blocks))


@BOTH
def test_a_pair_that_cannot_be_stabilized(name):
    solve = getattr(cqt, name)
    with pytest.raises(cqt.DomainError, match="cannot be stabilized"):
        solve(2 * I, cqt.QT([1, -1], [1]), I, I)
    with pytest.raises(cqt.DomainError, match="B cannot reach"):
        solve(cqt.QT([-0.5], [-0.5], [[3]]), cqt.QT([1], [1], [[-1]]), I, I)
    with pytest.raises(cqt.DomainError, match="B cannot reach"):
        solve([[2]], [[0]], [[1]], [[1]])


def test_a_platoon_that_weighs_only_its_gaps_has_no_stable_regulator():
    with pytest.raises(cqt.DomainError, match="Q does not weigh"):
        cqt.solve_continuous_are(*platoon(0))


def test_a_state_on_the_axis_without_a_weight_is_never_silent():
    with pytest.raises((cqt.DomainError, cqt.AccuracyWarning), match=r"barely stable|Q does not"):
        cqt.solve_continuous_are(cqt.QT([-1], [-1], [[1]]), I, cqt.QT([1], [1], [[-1]]), I)


def test_bad_weights():
    A, B, Q, R = platoon(1)
    with pytest.raises(cqt.SingularError, match="padded inputs"):
        cqt.solve_continuous_are(A, B, Q, B)
    with pytest.raises(ValueError, match="Hermitian Q"):
        cqt.solve_continuous_are(A, B, A, R)
    with pytest.raises(ValueError, match="B has shape"):
        cqt.solve_continuous_are(A, B, Q, [[1]])
