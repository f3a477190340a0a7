import numpy as np
import pytest
import scipy.linalg
from hypothesis import assume, given
from hypothesis import strategies as st

import cqt

from support import INF, dtypes, fit, random, relative, sample, seeds, toeplitz


@given(seeds, dtypes, st.booleans())
def test_semi_infinite_inverse_and_solve(rng, dtype, limit):
    a = sample(rng, dtype=dtype, band=3, limit=limit, dominant=True)
    A, expected = a.qt, np.linalg.inv(a.dense(300))
    bound = 1e-13 * cqt.cond(A)
    X = cqt.inv(A)
    assert X.dtype == dtype
    assert relative(X[:60, :60], expected[:60, :60]) < bound
    b = random(rng, (8, 2), complex)
    assert relative(fit(b.T / A, 2, 150), (fit(b.T, 2, 300) @ expected)[:, :150]) < bound
    if not limit:
        assert relative(fit(cqt.solve(A, b), 150), (expected @ fit(b, 300))[:150]) < bound
    B = sample(rng).qt
    assert relative(cqt.solve(A, B)[:30, :30], (expected @ B[:300, :300])[:30, :30]) < bound


def test_a_limit_can_repair_a_singular_correction():
    A = cqt.QT([1], [1], [[-1]], limit=[2, 0.5])
    assert relative(cqt.inv(A)[:5, :5], np.linalg.inv(A[:5, :5])) < 1e-14


def test_near_singular_symbol_matches_its_closed_form():
    d = 2 + 1e-6
    rho = (d - np.sqrt((d - 2) * (d + 2))) / 2
    X = cqt.inv(cqt.QT([d, -1], [d, -1]))
    i, j = np.array([0, 0, 50, 3000, 20000]), np.array([0, 900, 51, 2000, 20000])
    expected = (rho ** abs(i - j) - rho ** (i + j + 2)) / (1 / rho - rho)
    assert np.abs(X[i, j] / expected - 1).max() < 1e-9
    assert X.correction.rank == 1


def test_inverse_where_the_toeplitz_part_is_worse_than_the_matrix():
    # |a| = 1 on the circle, yet ‖T(a)⁻¹‖ is about 1e5.
    a = cqt.Symbol.from_function(lambda z: np.exp(3.5 * (z - 1 / z)))
    A = cqt.QT.from_symbol(a)
    assert cqt.norm(A @ cqt.inv(A) - cqt.eye()) < 1e-13 * cqt.cond(A)


@pytest.mark.parametrize(
    ("column", "row", "correction", "message"),
    [
        ([0.1, 0.01], [0.1, 1], None, "winding number 1"),
        ([0, 0, 1], [0], None, "winding number -2"),
        ([2, -1], [2, -1], None, r"vanishes on the unit circle \(near z = 1\)"),
        ([0.5, 1], [0.5, 1], None, "vanishes"),
        ([0], [0], [[1]], "vanishes"),
        ([1], [1], [[-1]], "correction is singular"),
        ([5, -2], [5, -2], [[-4]], "singular"),
        ([3, -1], [3, -1], [[-3, 1]], "singular"),
        ([3, -1], [3, -1], [[0, 0, 0], [4, -4, 1]], "singular"),
    ],
)
def test_singular_semi_infinite_matrices(column, row, correction, message):
    A = cqt.QT(column, row, correction)
    for compute in (cqt.inv, lambda A: cqt.solve(A, [1, 2]), lambda A: [1, 2] / A):
        with pytest.raises(cqt.SingularError, match=message):
            compute(A)
    assert cqt.cond(A) == INF


@given(
    seeds,
    dtypes,
    st.one_of(st.integers(0, 30), st.integers(31, 420)),
    st.sampled_from([1, 3, 12, 60]),
    st.sampled_from([2, 8, 200]),
    st.booleans(),
)
def test_finite_inverse_and_solve(rng, dtype, n, band, corner, dominant):
    a = sample(rng, (n, n), dtype, band=band, corner=corner, dominant=dominant)
    dense, b = a.dense(), random(rng, (n, 3), complex)
    condition = np.linalg.cond(dense) if n else 1
    assume(condition < 1e11)
    expected = np.linalg.inv(dense)
    assert relative(cqt.inv(a.qt).toarray(), expected) < 1e-12 * condition
    assert relative(cqt.solve(a.qt, b), expected @ b) < 1e-12 * condition
    assert relative(b.T / a.qt, b.T @ expected) < 1e-12 * condition


def test_a_huge_inverse_has_the_corners_of_a_small_one(rng, dtype):
    a = sample(rng, (400, 400), dtype, band=2, dominant=True)
    expected = np.linalg.inv(a.dense())
    a.shape = (10**9, 10**9)
    X = cqt.inv(a.qt)
    assert relative(X[:50, :50], expected[:50, :50]) < 1e-13
    assert relative(X[-50:, -50:], expected[-50:, -50:]) < 1e-13


NO_FACTORIZATION = [
    ([2, -1], [2, -1], 200),
    ([0.5, 1], [0.5, 1], 200),
    ([0, 1], [0, 1], 200),
    ([0, 1], [0, 1], 600),
    ([2, 2, 1], [2, 2, 1], 3),
    ([1, 0.01], [1, 1.05], 300),
    ([1j, 1, 0.3], [1j, 2], 25),
]


@pytest.mark.parametrize(("column", "row", "n"), NO_FACTORIZATION)
def test_finite_matrices_without_a_factorization(rng, column, row, n):
    A, dense, b = cqt.QT(column, row, shape=(n, n)), toeplitz(column, row, n), random(rng, n)
    bound = 1e-14 * np.linalg.cond(dense)
    assert relative(cqt.inv(A).toarray(), np.linalg.inv(dense)) < bound
    assert relative(cqt.solve(A, b), np.linalg.solve(dense, b)) < bound


def test_integer_input_with_a_singular_leading_minor():
    A = cqt.QT([1, 2, 3, 4], [1, 2, 3, 4], shape=(4, 4))
    assert np.allclose(cqt.solve(A, np.array([1, 2, 3, 4])), [1, 0, 0, 0], atol=1e-15)


def backward_error(A, x, b):
    return np.linalg.norm(A @ x - b) / (cqt.norm(A) * np.linalg.norm(x))


def test_the_laplacian_at_a_million():
    n = 10**6
    A = cqt.QT([2, -1], [2, -1], shape=(n, n))
    k = np.arange(1.0, n + 1)
    assert relative(cqt.solve(A, np.ones(n)), k * (n + 1 - k) / 2) < 1e-5
    with pytest.raises(cqt.SizeLimitError, match=r"max_dense_size.*cqt\.solve"):
        cqt.inv(cqt.QT([2, -1], [2, -1], shape=(10**9, 10**9)))


def unit(n, *places):
    return (
        np.eye(1, n, places[0])[0]
        if len(places) == 1
        else np.column_stack([unit(n, k) for k in places])
    )


@pytest.mark.parametrize("n", [301, 100_001])
def test_a_correction_that_repairs_a_singular_toeplitz_part(rng, n):
    shape, b = (n, n), random(rng, n)
    middle = cqt.LowRank(unit(n, n // 4 * 2), unit(n, n // 4 * 2))
    matrices = [
        cqt.QT([0, 1], [0, 1], [[1]], shape=shape),
        cqt.QT([0, 1], [0, 1], middle, shape=shape),
        cqt.QT([0], [0, 1], cqt.LowRank(unit(n, n - 1), [1]), shape=shape),  # a cyclic shift
        cqt.QT([1, 0.1], [1, 3], cqt.LowRank(unit(n, n - 1), [3]), shape=shape),
    ]
    for A in matrices:
        x = cqt.solve(A, b)
        assert x.dtype == float
        assert backward_error(A, x, b) < 1e-14
        if n < 1000:
            assert relative(x, np.linalg.solve(A.toarray(), b)) < 1e-11
    assert relative(cqt.solve(matrices[2], b), np.roll(b, 1)) < 1e-13


@pytest.mark.parametrize("n", [3, 51, 401, 100_001])
def test_singular_finite_matrices(n):
    shape = (n, n)
    periodic = cqt.LowRank(-unit(n, 0, n - 1), unit(n, n - 1, 0))
    matrices = [
        cqt.QT([0, 1], [0, 1], shape=shape),
        cqt.QT([0.2, -0.1], [0.2, -0.1], [[-0.1]], bottom=[[-0.1]], shape=shape),
        cqt.QT([2, -1], [2, -1], periodic, shape=shape),
        cqt.QT([3, -1], [3, -1], bottom=[[1, -3]], shape=shape),
        cqt.QT([1], [1], cqt.LowRank(np.ones(n), -np.ones(n) / n), shape=shape),
        cqt.QT([0], [0], [[1]], shape=shape),
    ]
    for A in matrices:
        with pytest.raises(cqt.SingularError):
            cqt.solve(A, np.arange(n))
        if n < 1000:
            with pytest.raises(cqt.SingularError):
                cqt.inv(A)


def test_wide_band_systems_use_the_triangular_factors(rng, dtype):
    n, k = 20_000, np.arange(3000)
    column, row = np.exp(-k / 90) * np.cos(k / 50) / 90, dtype(1) * np.exp(-k / 80) / 100
    column[0] = row[0] = 3
    A, b = cqt.QT(column, row, [[1, 2]], bottom=[[3]], shape=(n, n)), random(rng, n)
    with cqt.options(max_dense_size=100 * n):
        x = cqt.solve(A, b)
    product = scipy.linalg.matmul_toeplitz((fit(column, n), fit(row, n)), x)
    product[[0, -1]] += x[0] + 2 * x[1], 3 * x[-1]
    assert relative(product, b + 0 * product) < 1e-14


def test_many_right_sides_cost_one_factorization(rng, monkeypatch):
    calls = []
    original = cqt._matrix.solve_routes.banded
    monkeypatch.setattr(
        cqt._matrix.solve_routes, "banded", lambda A: calls.append(1) or original(A)
    )
    A, B = cqt.QT([2, -1], [2, -1], shape=(400, 400)), random(rng, (400, 500))
    assert relative(A.toarray() @ cqt.solve(A, B), B) < 1e-10
    assert len(calls) == 1


@pytest.mark.parametrize(
    "shape", [(INF, INF), (40, 40), (5, 5), (30, 33), (33, 9), (INF, 7), (0, 0)]
)
def test_ul(rng, dtype, shape):
    a = sample(rng, shape, dtype, dominant=True, limit=shape == (INF, INF))
    U, L, E = (M[:100, :100] for M in cqt.ul(a.qt))
    assert not np.tril(U, -1).any()
    assert not np.triu(L, 1).any()
    assert relative((U @ L + E)[:50, :50], a.dense()[:50, :50]) < 1e-13
    assert cqt.ul(a.qt)[2].symbol == cqt.Symbol([0])


def test_bad_arguments():
    F = cqt.QT([1], [1], shape=(3, 4))
    for compute in (cqt.inv, cqt.cond, lambda A: cqt.solve(A, np.ones(3))):
        with pytest.raises(ValueError, match=r"square.*\(3, 4\)"):
            compute(F)
        with pytest.raises(TypeError, match="QT"):
            compute(np.eye(3))
    with pytest.raises(ValueError, match=r"\(3, 3\) and \(4,\)"):
        cqt.solve(cqt.eye(3), np.ones(4))
    with pytest.raises(ValueError, match="NaN"):
        cqt.solve(cqt.eye(), [1, np.nan])
