import math

import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st

import cqt
from cqt import QT, gallery

from support import INF, dtypes, random, relative, sample, seeds

shapes = st.sampled_from([(n, n) for n in (1, 2, 9, 60, 250, INF, INF)])


def assert_agrees(F, expected, tolerance=1e-11):
    n = 60 if F.shape[0] == INF else None
    assert relative(F[:n, :n], expected[:n, :n]) < tolerance
    assert F.dtype == expected.dtype


@settings(max_examples=40)
@given(seeds, dtypes, shapes, st.sampled_from([1e-9, 0.3, 3]), st.sampled_from(["taylor", "pade"]))
def test_against_scipy(rng, dtype, shape, scale, method):
    a = sample(rng, shape, dtype, band=2, limit=INF in shape and rng.random() < 0.5)
    assert_agrees(cqt.expm(scale * a.qt, method=method), scipy.linalg.expm(scale * a.dense(250)))


@settings(max_examples=25)
@given(seeds, dtypes, shapes, st.sampled_from([1e-9, 0.3, 2]))
def test_sine_and_cosine(rng, dtype, shape, scale):
    a = sample(rng, shape, dtype, band=2, limit=INF in shape and rng.random() < 0.5)
    X = scale * a.dense(250)
    # SciPy's complex sine cancels for a small argument, where the series has one term.
    assert_agrees(cqt.sinm(scale * a.qt), X if scale < 1e-8 else scipy.linalg.sinm(X))
    assert_agrees(cqt.cosm(scale * a.qt), scipy.linalg.cosm(X))


@given(seeds, dtypes, shapes, st.integers(0, 12))
def test_polynomials(rng, dtype, shape, length):
    a, coefficients = sample(rng, shape, band=2, limit=INF in shape), random(rng, length, dtype)
    X = a.dense() / 4
    expected = np.zeros(X.shape, dtype)
    for c in coefficients[::-1]:
        expected = expected @ X + c * np.eye(len(X))
    assert_agrees(cqt.polyvalm(coefficients, a.qt / 4), expected, 1e-12)


def mm1_probabilities(i, j, t, arrival=1.0, service=1.5):
    """The classical formula in modified Bessel functions."""
    rho, x = arrival / service, 2 * t * math.sqrt(arrival * service)

    def term(order, power):
        with np.errstate(divide="ignore"):
            scaled = np.log(scipy.special.ive(order, x))
        return np.exp(scaled + x - (arrival + service) * t + power * math.log(rho))

    k = np.arange(i + j + 2, i + j + 3000)
    rest = (1 - rho) * term(k, j - k / 2).sum()
    return term(j - i, (j - i) / 2) + term(i + j + 1, (j - i - 1) / 2) + rest


@pytest.mark.parametrize("t", [0.01, 1, 10, 100, 1000])
def test_the_transient_mm1_queue(t):
    P = cqt.expm(t * gallery.mm1())
    for i, j in [(0, 0), (0, 7), (5, 2), (60, 11), (520, 3), (600, 100)]:
        assert abs(P[i, j] - mm1_probabilities(i, j, t)) < 1e-11


@pytest.mark.parametrize("n", [INF, 40])
def test_a_stiff_generator(n):
    Q = QT([-5e3, 3e3], [-5e3, 2e3], [[3e3]], bottom=None if n == INF else [[2e3]], shape=(n, n))
    rows = cqt.expm(Q)[: min(n, 1500), : min(n, 2000)]
    assert np.abs(rows.sum(axis=1) - 1).max() < 1e-11
    assert rows[0, 0] == pytest.approx(1 / 3, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("n", [256, 1024])
def test_merton(n):
    A = gallery.merton(n)
    E = cqt.expm(A)
    assert relative(E.toarray(), scipy.linalg.expm(A.toarray())) < 1e-11
    assert 25 <= E.correction.rank + E.bottom.rank <= 49


def test_a_finite_result_far_smaller_than_its_symbol():
    n, t = 30, 2000
    k = np.arange(1, n + 1)
    vectors = np.sin(np.outer(k, k) * np.pi / (n + 1)) * math.sqrt(2 / (n + 1))
    expected = vectors * np.exp(-4 * t * np.sin(k * np.pi / (2 * n + 2)) ** 2) @ vectors
    assert relative(cqt.expm(t * QT([-2, 1], [-2, 1], shape=(n, n))).toarray(), expected) < 1e-10


def test_a_matrix_far_from_normal_against_mpmath():
    A = QT([-1, 0.001], [-1, 9, 5], [[1, 1e2], [0, -2]], shape=(6, 6))
    with mpmath.workdps(50):
        expected = np.array(mpmath.expm(mpmath.matrix(A.toarray())).tolist(), float)
    assert relative(cqt.expm(A).toarray(), expected) < 1e-11


def test_a_result_far_smaller_than_the_squares_that_lead_to_it():
    A = QT([-3, 2], [-3, 1], shape=(200, 200))
    assert relative(cqt.expm(300 * A).toarray(), scipy.linalg.expm(300 * A.toarray())) < 1e-10
    # A diagonal similarity makes the matrix symmetric, and sines diagonalize that.
    k = np.arange(1, 201)
    sines = np.sin(np.outer(k, k) * np.pi / 201) * math.sqrt(2 / 201)
    rates = -3 + 2 * math.sqrt(2) * np.cos(k * np.pi / 201)
    expected = sines * np.exp(3000 * rates) @ sines * 2.0 ** ((k[:, None] - k) / 2)
    assert relative(cqt.expm(3000 * A).toarray(), expected) < 1e-9


def test_a_huge_finite_matrix_has_the_corners_of_a_small_one(rng):
    a = sample(rng, (200, 200), band=2)
    expected = scipy.linalg.expm(a.dense())
    a.shape = (10**9, 10**9)
    assert relative(cqt.expm(a.qt)[-50:, -50:], expected[-50:, -50:]) < 1e-12


def test_special_cases():
    assert cqt.expm(0 * cqt.eye()) == cqt.eye()
    assert cqt.expm(cqt.eye(0)).shape == (0, 0)
    assert cqt.norm(cqt.expm(gallery.mm1() - 2000 * cqt.eye())) == 0
    poisson = cqt.expm(QT([-700], [-700, 700]))
    k = np.arange(1200)
    expected = np.exp(k * math.log(700) - 700 - scipy.special.gammaln(k + 1))
    assert np.abs(poisson[0, :1200] - expected).max() < 1e-12
    assert (
        relative(cqt.expm(QT([0], [0], [[0, 3], [0, 0]]))[:2, :2], np.array([[1, 3], [0, 1]]))
        < 1e-14
    )


def test_errors():
    for A in (QT([0, 400], [0, 400]), QT([0], [0], [[800]]), 800 * cqt.eye(3)):
        with pytest.raises(OverflowError, match="too large"):
            cqt.expm(A)
    with pytest.raises(OverflowError):
        cqt.sinm(QT([0, 400j], [0, 400j]))
    for A in (1e18 * QT([0], [0], [[-1, 1], [1, -1]]), QT([0, 1e18j], [0, 1e18j], shape=(2, 2))):
        with pytest.raises((cqt.ConvergenceError, OverflowError)):
            cqt.expm(A)
    with pytest.raises(cqt.QTError):
        cqt.expm(1e13 * gallery.mm1())
    with pytest.raises(ValueError, match="square"):
        cqt.expm(QT([1], [1], shape=(2, 3)))
    with pytest.raises(ValueError, match="method"):
        cqt.expm(cqt.eye(), method="fast")
    with pytest.raises(TypeError, match="constant term first"):
        cqt.polyvalm(np.poly1d([1, 2]), cqt.eye())
