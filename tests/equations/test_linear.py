import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import cqt
from cqt import QT

from support import INF, dtypes, random, relative, sample, seeds

shapes = st.sampled_from(
    [(INF, INF), (INF, INF), (INF, 7), (9, 12), (200, 200), (170, 190), (1, 1)]
)


def problem(rng, dtype, shape):
    n, m = shape
    limit = shape == (INF, INF) and rng.random() < 0.4
    return [sample(rng, s, dtype, band=2, corner=4, limit=limit) for s in ((n, n), (m, m), (n, m))]


def assert_agrees(X, expected):
    key = tuple(slice(25 if n == INF else None) for n in X.shape)
    assert relative(X[key], expected[key]) < 1e-11


def shifted(a, factor):
    shift = factor * (np.linalg.norm(a.dense(20)[:20, :20], INF) + 1)
    return a.qt + shift * cqt.eye(a.shape[0]), a.dense() + shift * np.eye(len(a.dense()))


@pytest.mark.slow
@settings(max_examples=15)
@given(seeds, dtypes, shapes)
def test_sylvester_against_scipy(rng, dtype, shape):
    a, b, c = problem(rng, dtype, shape)
    (A, P), (B, Q), C = shifted(a, 1.1), shifted(b, 1), c.qt
    X = cqt.solve_sylvester(A, B, C)
    assert X.dtype == dtype
    assert_agrees(X, scipy.linalg.solve_sylvester(P, Q, c.dense()))
    assert cqt.norm(A @ X + X @ B - C) < 1e-12 * cqt.norm(C)


@settings(max_examples=15)
@given(seeds, dtypes, shapes, st.booleans())
def test_stein_against_scipy(rng, dtype, shape, contracting):
    a, b, c = problem(rng, dtype, shape)
    (A, P), (B, Q), C = shifted(a, 2.5), shifted(b, 2.5), c.qt
    if contracting:
        scale = 1.05 * np.linalg.norm(P, INF) * np.linalg.norm(Q, INF)
        A, P = A / scale, P / scale
    X = cqt.solve_stein(A, B, C)
    assert X.dtype == dtype
    inverse = np.linalg.inv(P)
    assert_agrees(X, scipy.linalg.solve_sylvester(inverse, -Q, inverse @ c.dense()))


def test_lyapunov(rng, dtype):
    a, c = sample(rng, dtype=dtype, band=2), sample(rng, dtype=dtype)
    A, P = shifted(a, -1.1)
    assert_agrees(cqt.solve_lyapunov(A, c.qt), scipy.linalg.solve_continuous_lyapunov(P, c.dense()))


@pytest.mark.parametrize(("d", "n"), [(2.001, INF), (2, 400), (2, 3600), (2.1, 10**9)])
def test_stiff_lyapunov_equations(d, n):
    A, C = QT([d, -1], [d, -1], shape=(n, n)), QT([0], [0], np.ones((5, 5)), shape=(n, n))
    X = cqt.solve_lyapunov(A, C)
    assert cqt.norm(A @ X + X @ A - C) < 1e-12 * cqt.norm(C)
    # In the sine basis the equation is diagonal.
    m = min(n, 3600)
    angles = np.arange(1, m + 1) * np.pi / (m + 1)
    basis, values = np.sin(np.outer(np.arange(1, 21), angles)), d - 2 * np.cos(angles)
    weighted = basis * basis[:5].sum(axis=0) * 2 / (m + 1)
    assert relative(X[:20, :20], weighted @ (1 / (values[:, None] + values)) @ weighted.T) < 1e-10


def test_spectra_that_no_line_separates():
    A = QT([0], [0, 1], [[6, 0], [0, -6]])  # the unit disc, and ±6 on either side of -B
    B = QT([3, 0.3], [3, 0.3], [[-6.5]])
    C = QT([1, 1], [1], [[1, 2], [3, 4]])
    expected = scipy.linalg.solve_sylvester(A[:99, :99], B[:99, :99], C[:99, :99])
    assert_agrees(cqt.solve_sylvester(A, B, C), expected)


def test_arrays_are_solved_as_arrays(rng, dtype):
    A, B, C = random(rng, (4, 4), dtype), random(rng, (3, 3)), random(rng, (4, 3))
    X = cqt.solve_stein(A, B, C)
    assert relative(X - A @ X @ B, C) < 1e-12


I, LINE = cqt.eye(), QT([0, 1], [0, 1])


@pytest.mark.parametrize(
    ("A", "B"),
    [
        (LINE, LINE),
        (LINE + 2 * I, LINE + 2 * I),
        (LINE, 1j * LINE + 0.3 * I),
        (QT([0], [0, 3]), 0.1 * LINE),
        (I, -I),
        (QT([5, 1], [5, 1], [[-5.5]]), LINE),
        (QT([5], [5], [[-8]]), QT([5], [5], [[-2]])),
        (cqt.eye(3), -cqt.eye(3)),
        (QT([0, 1], [0, 1], shape=(10**6, 10**6)),) * 2,
    ],
)
def test_overlapping_spectra(A, B):
    with pytest.raises(cqt.SingularError, match="overlap"):
        cqt.solve_sylvester(A, B, QT([1], [1], [[1]], shape=A.shape))


def test_bad_equations():
    with pytest.raises(cqt.SingularError, match="overlaps"):
        cqt.solve_stein(LINE, I, I)
    with pytest.raises(ValueError, match=r"\(3, 3\).*\(inf, inf\)"):
        cqt.solve_sylvester(I, I, cqt.eye(3))
    assert cqt.norm(cqt.solve_sylvester(I, I, 0 * I)) == 0


@pytest.mark.slow
def test_the_laplacian_beyond_the_size_of_dense_arithmetic():
    n, j = 4000, 1300
    L, i = QT([2, -1], [2, -1], shape=(n, n)), np.arange(1, n + 1)
    X = cqt.solve_lyapunov(L, cqt.eye(n))
    half_inverse = np.minimum(i, j) * (n + 1 - np.maximum(i, j)) / (n + 1) / 2
    assert relative(X[:, j - 1], half_inverse) < 1e-8
    assert X.correction.rank < 80
