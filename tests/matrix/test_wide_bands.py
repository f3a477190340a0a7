"""Finite matrices whose band does not die out, or whose symbol vanishes."""

import pickle

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import cqt

from support import dtypes, random, relative, seeds, toeplitz


def laplacian(n, end=0):
    return cqt.QT([2, -1], [2, -1], [[end]], bottom=[[end]], shape=(n, n))


def by_sines(f, x):
    """f(L) x for the Laplacian L, whose eigenvectors are sines."""
    values = 4 * np.sin(np.pi / 2 * np.arange(1, len(x) + 1) / (len(x) + 1)) ** 2
    return scipy.fft.idst(f(values) * scipy.fft.dst(x, 1), 1)


def without_dense_routes(n):
    return cqt.options(max_dense_size=7 * n * n)


@settings(max_examples=12)
@given(seeds, dtypes, st.floats(1.2, 3), st.integers(300, 340))
def test_a_band_that_decays_as_a_power_keeps_low_rank(rng, dtype, power, n):
    column, row = random(rng, (2, 1), dtype) / 4 * np.arange(1, n + 1) ** -power
    column[0] = row[0] = 1 + np.abs(column).sum() + np.abs(row).sum()
    A, X = cqt.QT(column, row, shape=(n, n)), toeplitz(column, row, n)
    with without_dense_routes(n):
        pairs = [(A @ A @ A, X @ X @ X), (cqt.inv(A), np.linalg.inv(X))]
    for result, expected in pairs:
        assert relative(result.toarray(), expected) < 1e-13
        assert result.correction.rank + result.bottom.rank < 50
        assert -n < result.symbol.lowest <= result.symbol.highest < n


@pytest.mark.parametrize(
    ("function", "f", "error"),
    [
        (cqt.inv, np.reciprocal, 1e-9),
        (cqt.sqrtm, np.sqrt, 1e-13),
        (cqt.logm, np.log, 1e-12),
        (lambda A: cqt.fractional_matrix_power(A, 1.25), lambda x: x**1.25, 1e-13),
        (lambda A: cqt.expm(-1e6 * A), lambda x: np.exp(-1e6 * x), 1e-9),
    ],
)
def test_functions_of_a_laplacian_too_large_to_be_dense(rng, function, f, error):
    x = random(rng, n := 4001)
    F = function(laplacian(n))
    assert relative(F @ x, by_sines(f, x)) < error
    assert F.correction.rank < 70


def test_the_root_of_a_laplacian_with_free_ends(rng):
    x = random(rng, n := 3600)
    values = 2 * np.sin(np.pi / 2 * np.arange(n) / n)
    assert (
        relative(cqt.sqrtm(laplacian(n, -1)) @ x, scipy.fft.idct(values * scipy.fft.dct(x))) < 1e-11
    )
    with without_dense_routes(300), pytest.raises(cqt.QTError, match="branch cut"):
        cqt.logm(laplacian(300, -1))


def test_a_negative_eigenvalue_of_a_large_matrix_is_seen():
    with pytest.raises(np.linalg.LinAlgError, match="branch cut"):
        cqt.sqrtm(laplacian(600, -1.01))


def test_merton_keeps_its_symbol_and_matches_scipy():
    A = cqt.gallery.merton(n := 400)
    with without_dense_routes(n):
        F = cqt.expm(A)
    assert relative(F.toarray(), scipy.linalg.expm(A.toarray())) < 1e-11
    k = np.arange(-50, 50)
    series = np.fft.fft(np.exp(A.symbol(np.exp(2j * np.pi * np.arange(4096) / 4096)))) / 4096
    assert relative(F.symbol[k], series[k].real) < 1e-6  # only 2n points fit


@pytest.mark.parametrize("shape", [(150, 150), (120, 200)])
def test_a_corner_of_full_rank_behaves_as_any_other(rng, tmp_path, shape):
    E = random(rng, shape)
    A, X = cqt.QT([1, 2], [1, 3], E, shape=shape), toeplitz([1, 2], [1, 3], *shape) + E
    cqt.save(tmp_path / "a", A)
    for B in (A, cqt.load(tmp_path / "a"), pickle.loads(pickle.dumps(A))):
        assert relative((B @ B.T - 2j * B @ A.H).toarray(), (1 - 2j) * X @ X.T) < 1e-14
        assert np.array_equal(B.correction.U @ B.correction.V.T, E)
    assert cqt.norm(A - A) == 0
    assert ((A + cqt.LowRank(np.ones(shape[0]), np.ones(shape[1]))) - A).correction.rank == 1
    assert cqt.norm(A) == pytest.approx(6 * (1 + 5**0.5) / 2 + np.linalg.norm(E, 2), rel=1e-13)


def test_a_dense_route_that_is_only_faster_keeps_the_symbol_and_both_corners():
    A = cqt.QT([3, -1], [3, -1.5], [[1]], shape=(100, 100))
    F, endless = cqt.expm(A), cqt.expm(cqt.QT([3, -1], [3, -1.5], [[1]]))
    assert relative(F.toarray(), scipy.linalg.expm(A.toarray())) < 1e-12
    assert relative(F.symbol[np.arange(-9, 9)], endless.symbol[np.arange(-9, 9)]) < 1e-13
    assert 0 < F.bottom.rank < 12 and max(F.correction.shape) < 40
