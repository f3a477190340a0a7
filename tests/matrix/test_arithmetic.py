import math

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import cqt

from support import ALPHA, INF, decaying, dtypes, fit, random, relative, sample, seeds, toeplitz

sides = st.one_of(st.integers(0, 26), st.integers(27, 70), st.just(INF))


def block(A, n=40):
    return A[
        : min(n, A.shape[0]) if A.shape[0] == INF else None, : n if A.shape[1] == INF else None
    ]


def crop(dense, shape, n=40):
    return dense[tuple(slice(n if side == INF else None) for side in shape)]


@given(seeds, dtypes, dtypes, st.booleans(), st.booleans())
def test_semi_infinite_sums_and_products(rng, left, right, left_limit, right_limit):
    a, b = sample(rng, dtype=left, limit=left_limit), sample(rng, dtype=right, limit=right_limit)
    A, B, X, Y = a.qt, b.qt, a.dense(), b.dense()
    for result, expected in [(A + B, X + Y), (A - B, X - Y), (A @ B, X @ Y), (A * B, X @ Y)]:
        assert relative(result[:60, :60], expected[:60, :60]) < 1e-13
        assert result.dtype == expected.dtype
    assert relative(A[:120, :120], X) < 1e-14


@given(seeds, dtypes, sides, sides, sides, st.sampled_from([1, 4, 12, 40]), st.sampled_from([2, 9]))
def test_products_of_every_shape(rng, dtype, n, m, p, band, corner):
    a = sample(rng, (n, m), dtype, band=band, corner=corner, limit=n == INF and m and band == 4)
    b = sample(rng, (m, p), band=band, corner=corner, limit=m == INF and p and corner == 2)
    X, Y = a.dense(300), b.dense(300)
    C = a.qt @ b.qt
    assert C.shape == (n, p)
    error = block(C, 170) - crop(X @ Y, C.shape, 170)
    assert np.abs(error).max(initial=0) <= 2e-14 * cqt.norm(a.qt) * cqt.norm(b.qt)


@given(seeds, dtypes, sides, sides, st.sampled_from([1, 5, 40]), st.sampled_from([3, 14]))
def test_sums_transposes_and_scalars_of_every_shape(rng, dtype, n, m, band, corner):
    a, b = (sample(rng, (n, m), dtype, band=band, corner=corner) for _ in range(2))
    A, B, X, Y = a.qt, b.qt, crop(a.dense(), a.shape), crop(b.dense(), b.shape)
    pairs = [(A + B, X + Y), (A - 2 * B, X - 2 * Y), (-A, -X), (A / 4, X / 4), (1j * A, 1j * X)]
    for result, expected in [*pairs, (A.T, X.T), (A.H, X.T.conj()), (A.conj(), X.conj())]:
        assert relative(block(result), expected) < 1e-12


@given(seeds, dtypes, sides, sides, st.integers(0, 3))
def test_products_with_arrays(rng, dtype, n, m, k):
    a = sample(rng, (n, m), dtype, corner=10)
    A, dense = a.qt, a.dense()
    x, y = random(rng, (9 if m == INF else m, k)), random(rng, (k, 9 if n == INF else n), complex)
    expected = dense @ fit(x, dense.shape[1])
    assert relative(fit(A @ x, len(dense)), expected) < 1e-13
    expected = fit(y, k, len(dense)) @ dense
    assert relative(fit(y @ A, k, dense.shape[1]), expected) < 1e-13
    if k:
        assert np.allclose(A @ x[:, 0], (A @ x)[:, 0])
        assert np.allclose(y[0] * A, (y @ A)[0])
    assert n == INF or len(A @ x) == n


def test_a_limit_acts_on_rows_but_has_no_decaying_image(rng):
    a = sample(rng, limit=True)
    x = random(rng, 7)
    assert relative(fit(x @ a.qt, 120), fit(x, 120) @ a.dense()) < 1e-14
    with pytest.raises(ValueError, match="tends to a constant"):
        a.qt @ x
    with pytest.raises(ValueError, match="no quasi-Toeplitz transpose"):
        _ = a.qt.T
    assert np.array_equal(cqt.QT([1], [1], limit=[1, 1]) @ [1, -1], [1, -1])


def exact_distance(C, symbol, dense):
    """The QT norm of C less the matrix with this symbol (powers -k..k) and leading block."""
    k, n = len(symbol) // 2, len(dense)
    correction = dense - toeplitz(symbol[k::-1], symbol[k:], n)
    error = ALPHA * np.abs(C.symbol[np.arange(-k, k + 1)] - symbol).sum()
    return error + np.linalg.norm(fit(C.correction.toarray(), n, n) - correction, 2)


@pytest.mark.parametrize("tol", [1e-3, 1e-7, 1e-11, 1e-14])
def test_truncation_keeps_its_bound(rng, dtype, tol):
    length, n = 120, 300
    data = []
    for _ in range(2):
        noisy = random(rng, 2 * length + 1, dtype) * 0.75 ** np.abs(np.arange(-length, length + 1))
        E = random(rng, (90, 90), dtype) * np.outer(0.7 ** np.arange(90), 0.7 ** np.arange(90))
        dense = toeplitz(noisy[length::-1], noisy[length:], 2 * n) + fit(E, 2 * n, 2 * n)
        data.append((noisy, dense, cqt.QT(noisy[length::-1], noisy[length:], E)))
    (a, X, A), (b, Y, B) = data
    with cqt.options(tol):
        total, product = A + B, A @ B
    for C, symbol, dense in [(total, a + b, X + Y), (product, np.convolve(a, b), X @ Y)]:
        assert exact_distance(C, symbol, dense[:n, :n]) <= (tol + 2e-15) * cqt.norm(C)
        # Nothing is kept that a hundredth of the tolerance could not have used.
        values = scipy.linalg.svdvals(C.correction.toarray())
        assert values[C.correction.rank - 1] > 0.01 * tol * cqt.norm(C)
        assert len(C.symbol.coefficients) < 2.6 * math.log(tol) / math.log(0.75) + 10


@given(seeds, dtypes, sides, sides)
def test_a_difference_with_itself_is_an_empty_zero(rng, dtype, n, m):
    A = sample(rng, (n, m), dtype, corner=20, limit=n == INF and m).qt
    Z = A - A
    assert (Z.correction.shape, Z.bottom.rank, len(Z.limit)) == ((0, 0), 0, 0)
    assert Z.symbol == cqt.Symbol([0])
    assert A == A + Z


def test_cancellation_leaves_no_noise_behind(rng, dtype):
    A, B = (sample(rng, dtype=dtype, corner=40, limit=True).qt for _ in range(2))
    assert (A + B - B).correction.rank == A.correction.rank


def test_long_chains_stay_short():
    # Powers of a contraction plus a constant converge, and so must their lengths and ranks.
    A = cqt.QT([0.3, 0.3], [0.3, 0.2], [[0.2]])
    X = cqt.eye()
    for _ in range(300):
        X = cqt.eye() + A @ X
    direct = cqt.inv(cqt.eye() - A)
    assert cqt.norm(X - direct) < 1e-12
    assert X.correction.rank <= 6
    assert len(X.symbol.coefficients) <= len(direct.symbol.coefficients) + 4


def test_wide_bands_never_form_a_hankel_matrix(rng, dtype):
    b = 30_000
    column, row = decaying(rng, b, dtype), decaying(rng, b, dtype)
    row[0] = column[0]
    A = cqt.QT(column, row)
    with cqt.options(max_dense_size=100 * b):
        C = A @ A
    assert C.correction.rank <= 12
    line = np.concatenate([column[:0:-1], row, np.zeros(b)])
    for i, j in [(0, 0), (5, 700), (4000, 30), (2500, 2500)]:
        k = np.arange(b)
        expected = line[b - 1 + k - i] @ line[b - 1 + j - k]
        assert abs(C[i, j] - expected) < 1e-14 * cqt.norm(C)


@pytest.mark.parametrize("scale", [1e150, 1e-150])
@pytest.mark.parametrize("shape", [(INF, INF), (700, 700), (12, 12)])
def test_scaling_changes_only_the_scale(rng, dtype, scale, shape):
    A = sample(rng, shape, dtype, dominant=True, limit=INF in shape).qt
    A = A + cqt.inv(A)
    S = scale * A
    for plain, scaled, power in [(A + A, S + S, 1), (A @ A, S @ S, 2), (A**-1, S**-1, -1)]:
        assert cqt.norm(scaled / scale**power - plain) < 1e-13 * cqt.norm(plain)
        assert abs(scaled.correction.rank - plain.correction.rank) <= 1
        assert abs(len(scaled.symbol.coefficients) - len(plain.symbol.coefficients)) <= 2
    b = np.ones(12 if INF in shape else shape[0])
    assert relative(fit(b / S, 12) * scale, fit(b / A, 12)) < 1e-13
    for ord in ("qt", 1, 2, INF):
        assert cqt.norm(S, ord) / scale == pytest.approx(cqt.norm(A, ord), rel=1e-12)


def test_overflow_is_an_error():
    A = 1e200 * cqt.QT([1, 2], [1, 3], [[1.0]])
    corner = cqt.QT([0], [0], [[1e200]])
    for compute in (lambda: A @ A, lambda: A * 1e200, lambda: corner**2, lambda: A @ [1e200]):
        with pytest.raises(OverflowError, match="too large") as caught:
            compute()
        assert isinstance(caught.value, cqt.QTError)


@pytest.mark.parametrize("k", [-3, -1, 0, 1, 2, 7])
@pytest.mark.parametrize("shape", [(INF, INF), (30, 30)])
def test_integer_powers_and_division(rng, dtype, k, shape):
    a = sample(rng, shape, dtype, band=2, dominant=True)
    expected = np.linalg.matrix_power(a.dense(200), k)
    assert relative((a.qt**k)[:30, :30], expected[:30, :30]) < 1e-12
    assert relative((a.qt ** (k + 1) / a.qt)[:30, :30], expected[:30, :30]) < 1e-11


def test_a_power_that_is_too_long_is_refused_before_it_is_computed():
    for P in (cqt.QT([0.5, 0.25], [0.5, 0.25]), cqt.QT([0, 0.9], [0, 0.1])):
        with pytest.raises(cqt.SizeLimitError, match="this power"):
            P**10**12
    assert (cqt.QT([0], [0, 1]) ** 10**12)[5, 10**12 + 5] == 1
    assert cqt.norm(cqt.QT([0.4, 0.25], [0.4, 0.25]) ** 10**12) == 0


def test_powers_of_a_finite_matrix_stay_accurate_when_the_symbol_outgrows_them():
    # The symbol reaches 2, but the eigenvalues only 1.56.
    dense = toeplitz([0, 1.5], [0, 0.5], 6)
    A = cqt.QT([0, 1.5], [0, 0.5], shape=(6, 6))
    X = A
    for _ in range(59):
        X = X @ A
    assert relative(X.toarray(), np.linalg.matrix_power(dense, 60)) < 1e-12
    heat = cqt.QT([0.5, 0.25], [0.5, 0.25], shape=(20, 20))
    expected = np.linalg.matrix_power(heat.toarray(), 8192)
    assert relative((heat**8192).toarray(), expected) < 1e-10


def test_corners_stay_apart_until_they_meet():
    A = cqt.QT([1, -2], [1, 3], np.ones((2, 2)), bottom=[[1, 2, 3], [2, 4, 6]], shape=(12, 12))
    assert (A @ A).bottom.rank > 0
    assert (A**8).bottom.rank == 0
    assert relative((A**8).toarray(), np.linalg.matrix_power(A.toarray(), 8)) < 1e-13


@pytest.mark.parametrize("extra", [0, 3, -2])
def test_size_costs_nothing(rng, dtype, extra):
    n, small = 10**12, 80
    a, b = sample(rng, (small + extra, small), dtype), sample(rng, (small, small), dtype)
    expected = a.dense() @ b.dense()
    a.shape, b.shape = (n + extra, n), (n, n)
    C = a.qt @ b.qt
    assert relative(C[:30, :30], expected[:30, :30]) < 1e-13
    assert relative(C[-30:, -30:], expected[-30:, -30:]) < 1e-13


def test_very_tall_matrices_cost_only_their_nonzero_rows():
    A = cqt.QT([1, 2], [1, 3], shape=(10**12, 5))
    B = cqt.QT([1, 5], [1, 7], shape=(5, 5))
    assert relative((A @ B)[:9, :], A[:9, :] @ B.toarray()) < 1e-14
    assert relative((A @ A.T)[:9, :9], A[:9, :] @ A[:9, :].T) < 1e-14
    assert relative((A.T @ A).toarray(), A[:9, :].T @ A[:9, :]) < 1e-14


def test_numpy_values_work_on_either_side():
    A = cqt.QT([2, 1], [2, 3], shape=(3, 3))
    dense, M = A.toarray(), np.arange(9.0).reshape(3, 3)
    for c in (np.float32(2), np.int64(2), np.array(2.0), np.complex128(2)):
        assert np.array_equal((c * A).toarray(), 2 * dense)
        assert np.array_equal((A * c).toarray(), 2 * dense)
    assert np.allclose(M @ A, M @ dense)
    assert np.allclose(M * A, M @ dense)
    assert np.allclose(M / A, M @ np.linalg.inv(dense))
    assert np.allclose(M - A, M - dense)
    assert np.allclose((2 / A).toarray(), 2 * np.linalg.inv(dense))
    assert np.allclose((cqt.eye() + M)[:4, :4], np.eye(4) + fit(M, 4, 4))
    assert sum([A, A]) == 2 * A


def test_bad_operands():
    A, F = cqt.eye(), cqt.QT([1], [1], shape=(3, 4))
    for compute in (lambda: A + 1, lambda: 1 - A, lambda: np.float64(1) + A):
        with pytest.raises(TypeError, match="eye"):
            compute()
    for compute in (lambda: A + "x", lambda: A @ None, lambda: A**0.5, lambda: A @ 2):
        with pytest.raises(TypeError):
            compute()
    for compute in (lambda: F + A, lambda: F @ A, lambda: F / A):
        with pytest.raises(ValueError, match=r"\(3, 4\) and \(inf, inf\)"):
            compute()
    with pytest.raises(ValueError, match=r"\(3, 4\) and \(3,\)"):
        F @ np.ones(3)
    with pytest.raises(ValueError, match=r"\(4,\) and \(3, 4\)"):
        np.ones(4) @ F
    with pytest.raises(ValueError, match="square"):
        F**2
    with pytest.raises(ValueError, match="NaN"):
        A * math.nan
    with pytest.raises(ZeroDivisionError):
        A / 0
