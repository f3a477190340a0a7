"""Cholesky, QR, least squares, singular values, blocks, slices and traces."""

import math

import numpy as np
import pytest
from hypothesis import given
from matplotlib.figure import Figure

import cqt
from cqt._spectrum.pseudospectra import least_singular_values

from support import fit, random, seeds

I, CHAIN = cqt.eye(), cqt.QT([0, -1], [0, -1])
CORNER = np.array([[1, 0.5], [0.5, 2]])


@pytest.mark.parametrize("n", [5, 500, 10**9, math.inf])
def test_cholesky_at_both_ends(n):
    def matrix(n):
        bottom = CORNER if n < math.inf else None
        return cqt.QT([7, -2j, 1], [7, 2j, 1], CORNER, bottom=bottom, shape=(n, n))

    L, expected = cqt.cholesky(matrix(n)), np.linalg.cholesky(matrix(min(n, 200)).toarray())
    np.testing.assert_allclose(L[:60, :60], expected[:60, :60], atol=1e-13)
    assert not np.triu(L[:60, :60], 1).any()
    if n < math.inf:
        np.testing.assert_allclose(L[-60:, -60:], expected[-60:, -60:], atol=1e-13)


@pytest.mark.parametrize(
    "A", [CHAIN, CHAIN + 2 * I, cqt.QT([3, 1], [3, 1], [[-4]]), cqt.QT([5, 2], [5, 2], [[-4]])]
)
def test_a_matrix_that_is_not_definite(A):
    with pytest.raises(cqt.DomainError, match="not positive definite"):
        cqt.cholesky(A)


def test_cholesky_needs_a_hermitian_matrix_whose_factor_settles():
    with pytest.raises(ValueError, match="Hermitian"):
        cqt.cholesky(cqt.QT([3, 1], [3]))
    with pytest.raises(cqt.SizeLimitError, match=r"cqt\.solve"):
        cqt.cholesky(cqt.QT([2, -1], [2, -1], shape=(10**5, 10**5)))


@pytest.mark.parametrize("columns", [7, math.inf])
def test_qr_of_a_symbol_that_winds(columns):
    A = cqt.QT([1, 4, 0.5], [1, -1, 0.3j], CORNER, shape=(math.inf, columns))
    Q, R = cqt.qr(A)
    left, right = np.linalg.qr(A[:110, :100])
    signs = np.sign(right.diagonal().real)
    assert Q.shape == A.shape
    np.testing.assert_allclose(Q[:40, :30], (left * signs)[:40, :30], atol=1e-13)
    np.testing.assert_allclose(R[:30, :30], (right * signs[:, None])[:30, :30], atol=1e-13)


@pytest.mark.parametrize("A", [cqt.QT([1], [1, 2]), CHAIN, cqt.QT([1], [1], [[-1]]), 0 * I])
def test_qr_needs_a_matrix_that_is_bounded_below(A):
    with pytest.raises(cqt.SingularError, match="not bounded below"):
        cqt.qr(A)


def test_least_squares_with_a_kernel_a_cokernel_and_both():
    b, A = np.arange(1.0, 6), cqt.QT([1, 4, 0.5], [1, -1, 0.3], CORNER)
    both = cqt.block([[A, None], [None, A.T]])
    tall = np.linalg.lstsq(A[:152, :150], fit(b, 152))[0]
    wide = np.linalg.lstsq(A[:152, :150].T, fit(b, 150))[0]
    np.testing.assert_allclose(fit(cqt.lstsq(A, b), 60), tall[:60], atol=1e-13)
    np.testing.assert_allclose(fit(cqt.lstsq(A.T, b), 60), wide[:60], atol=1e-13)
    x = fit(cqt.lstsq(both, b.repeat(2)), 120).reshape(60, 2)
    np.testing.assert_allclose(x.T, [tall[:60], wide[:60]], atol=1e-12)
    with pytest.raises(cqt.SingularError, match="vanishes"):
        cqt.lstsq(CHAIN, b)


def test_the_least_singular_value():
    assert cqt.norm(CHAIN + 3 * I, -2) == pytest.approx(1, rel=1e-12)
    assert cqt.norm(cqt.QT([0, 1], [0, 1], [[2]]) - 2.6 * I, -2) == pytest.approx(0.1, rel=1e-11)
    assert cqt.norm(cqt.QT([0, 1], [0]), -2) == cqt.norm(CHAIN, -2) == 0
    n = 10**5
    least = cqt.norm(cqt.QT([2, -1], [2, -1], shape=(n, n)), -2)
    assert least == pytest.approx(4 * math.sin(math.pi / 2 / (n + 1)) ** 2, rel=1e-7)


@pytest.mark.parametrize("n", [30, 200, math.inf])
def test_the_values_of_a_picture_are_the_least_singular_ones(n):
    A = cqt.QT([0, 1.6], [0, 0.6], [[3 + 1j]], shape=(n, n))
    points = np.array([0.1, 2.6, 3.2 + 0.8j, 1 - 1.3j, 4j])
    exact = [cqt.norm(z * cqt.eye(n) - A, -2) for z in points]
    np.testing.assert_allclose(least_singular_values(A._parts, points), exact, 0.05, 1e-14)
    ax = cqt.plot.pseudospectra(A, resolution=8, ax=Figure().subplots())
    assert ax.get_xlim()[1] > 3


@given(seeds)
def test_slices_undo_block(rng):
    parts = [
        cqt.QT([1, *random(rng, 2)], [1, 2j], random(rng, (3, 2)), limit=random(rng, 2))
        for _ in range(3)
    ]
    whole = cqt.block([[parts[0], parts[1]], [None, parts[2]]])
    for A, (p, q) in zip(parts, [(0, 0), (0, 1), (1, 1)], strict=True):
        np.testing.assert_allclose(whole[p:40:2, q:40:2], A[:20, :20], atol=1e-14)
        assert whole[p::2, q::2] == A
    assert not whole[1::2, ::2][:20, :20].any()


def test_slices_that_have_no_such_form():
    with pytest.raises(IndexError, match="one step"):
        CHAIN[::2, ::3]
    with pytest.raises(IndexError, match="no end"):
        CHAIN[-1:, :]
    with pytest.raises(ValueError, match="one shape"):
        cqt.block([[I, None], [None, cqt.eye(3)]])
    with pytest.raises(ValueError, match="k lists of k"):
        cqt.block([[I, I]])


def test_the_trace_of_a_commutator_and_szegos_constant():
    lower, upper = cqt.QT([0, 0.7, 0.2], [0]), cqt.QT([0], [0, 0.5, -0.3])
    constant = 0.7 * 0.5 - 2 * 0.2 * 0.3
    assert (upper @ lower - lower @ upper).trace() == pytest.approx(constant)
    L, U = cqt.expm(lower), cqt.expm(upper)
    assert cqt.slogdet(U @ L / U / L) == pytest.approx((1, constant))
    assert cqt.norm(cqt.hankel([1, 2]), "fro") == pytest.approx(3)
    for figure in cqt.QT.trace, cqt.slogdet, lambda A: cqt.norm(A, "fro"):
        with pytest.raises(ValueError, match="an infinite one whose symbol is"):
            figure(CHAIN)


def test_real_and_imaginary_parts():
    A = cqt.QT([1 + 2j, 3], [1 + 2j, -1j], [[2 - 1j]], limit=[1j])
    np.testing.assert_allclose(A.real[:4, :4] + 1j * A.imag[:4, :4], A[:4, :4], atol=1e-15)
    assert A.real.dtype == A.imag.dtype == A.real.imag.dtype == float


@given(seeds)
def test_symbols_from_samples_and_their_arithmetic(rng):
    n, shape = int(rng.integers(1, 9)), [(), (2, 2)][rng.integers(2)]
    values, points = random(rng, (n, *shape), complex), np.exp(2j * np.pi * np.arange(n) / n)
    a = cqt.Symbol.from_samples(values)
    np.testing.assert_allclose(a(points), values, atol=1e-13)
    b, z = a + 30, np.exp(0.3j)
    X = np.atleast_2d(b(z))
    for found, expected in (b.H, X.conj().T), (1 / b, np.linalg.inv(X)), (b**3, X @ X @ X):
        np.testing.assert_allclose(np.atleast_2d(found(z)), expected, rtol=1e-10, atol=1e-14)
    np.testing.assert_allclose(np.atleast_2d((b**-2)(z)) @ X @ X, np.eye(len(X)), atol=1e-12)
