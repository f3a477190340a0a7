import math

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import cqt

from support import ALPHA, INF, dtypes, sample, seeds, toeplitz

sides = st.one_of(st.integers(1, 40), st.just(INF))


@given(seeds, dtypes, sides, sides, st.sampled_from([2, 9, 50]), st.booleans())
def test_norms_against_dense(rng, dtype, n, m, band, limit):
    limit = limit and n == INF
    a = sample(rng, (n, m), dtype, band=band, corner=15, limit=limit)
    A, dense = a.qt, a.dense(300)
    assert cqt.norm(A, INF) == pytest.approx(np.linalg.norm(dense, INF), rel=1e-13)
    if limit:
        assert cqt.norm(A, 1) == cqt.norm(A, 2) == INF
        return
    for ord in (1,) if n == m == INF else (1, 2, "fro"):
        assert cqt.norm(A, ord) == pytest.approx(np.linalg.norm(dense, ord), rel=1e-12)


@given(seeds, dtypes, st.integers(1, 16), st.integers(1, 16))
def test_the_qt_norm(rng, dtype, n, m):
    a = sample(rng, (n, m), dtype)
    correction = a.dense() - toeplitz(a.column, a.row, n, m)
    wiener = np.abs(a.column[:n]).sum() + np.abs(a.row[1:m]).sum()
    assert cqt.norm(a.qt) == pytest.approx(ALPHA * wiener + np.linalg.norm(correction, 2))


def test_the_qt_norm_counts_the_limit():
    assert cqt.norm(cqt.QT([1, -2], [1], [[3]], limit=[1, -4])) == pytest.approx(3 * ALPHA + 8)


@pytest.mark.parametrize("c", [0, 0.5, 1, 1.0001, 1.01, -3, 40])
def test_semi_infinite_two_norm_in_closed_form(c):
    expected = abs(c + 1 / c) if abs(c) > 1 else 2
    assert cqt.norm(cqt.QT([0, 1], [0, 1], [[c]]), 2) == pytest.approx(expected, rel=1e-12)


@given(seeds, dtypes)
def test_semi_infinite_two_norm_is_the_limit_of_sections(rng, dtype):
    a = sample(rng, dtype=dtype, band=2)
    section = np.linalg.norm(a.dense(200), 2)
    assert section * (1 - 1e-12) <= cqt.norm(a.qt, 2) <= section * (1 + 1e-3)


@pytest.mark.parametrize("n", [1500, 30_000, 10**9])
def test_norms_of_a_large_laplacian(n):
    A = cqt.QT([2, -1], [2, -1], shape=(n, n))
    assert cqt.norm(A, 2) == pytest.approx(2 + 2 * math.cos(math.pi / (n + 1)), rel=1e-12)
    assert cqt.norm(A, "fro") == pytest.approx(math.sqrt(6 * n - 2), rel=1e-14)
    assert cqt.norm(A, 1) == cqt.norm(A, INF) == 4


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "corner"), [((1100, 1100), 5), ((1050, 4100), 1000)])
def test_large_finite_norms_against_dense(rng, dtype, shape, corner):
    a = sample(rng, shape, dtype, corner=corner, dominant=True)
    dense = a.dense()
    top = math.sqrt(scipy.linalg.eigvalsh(dense @ dense.conj().T)[-1])
    assert cqt.norm(a.qt, 2) == pytest.approx(top, rel=1e-12)
    for ord in (1, INF, "fro"):
        assert cqt.norm(a.qt, ord) == pytest.approx(np.linalg.norm(dense, ord), rel=1e-12)


def test_cond(rng):
    a = sample(rng, (30, 30), dominant=True)
    for ord in (1, 2, INF, "fro"):
        assert cqt.cond(a.qt, ord) == pytest.approx(np.linalg.cond(a.dense(), ord), rel=1e-10)
    assert cqt.cond(cqt.QT([3, -1], [3, -1]), 2) == pytest.approx(5, rel=1e-12)


def test_empty_matrices_and_bad_orders():
    assert [cqt.norm(cqt.eye(0), ord) for ord in ("qt", 1, 2, INF, "fro")] == [0] * 5
    with pytest.raises(ValueError, match="finite"):
        cqt.norm(cqt.eye(), "fro")
    with pytest.raises(ValueError, match="nuc"):
        cqt.norm(cqt.eye(), "nuc")
