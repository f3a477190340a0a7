"""Resolvents, determinants and eigenvalues of sections."""

import itertools
import math

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given

import cqt
from cqt import QT

from support import chain_green, random, seeds

CHAIN = QT([0, -1], [0, -1])


def dimers(v, w, corner=None, n=math.inf):
    cell, hop = np.array([[0, v], [v, 0]]), np.array([[0, 0], [w, 0]])
    return QT([cell, hop.T], [cell, hop], corner, shape=(n, n))


@pytest.mark.parametrize("height", [1e-3, 1e-8, 1e-14, 0, -1e-13])
def test_a_chain_and_a_strip_at_any_distance_from_the_axis(height):
    z = np.linspace(-2.5, 2.5, 101) + 1j * height
    assert cqt.resolvent(CHAIN, z)[:, 0, 0] == pytest.approx(chain_green(z), abs=1e-12)
    cell = -np.eye(5, k=1) - np.eye(5, k=-1)
    levels, V = np.linalg.eigh(cell)
    expected = (V * chain_green(1.37 * z[:, None] - levels)[:, None]) @ V.T
    strip = QT([cell, -np.eye(5)], [cell, -np.eye(5)])
    assert cqt.resolvent(strip, 1.37 * z) == pytest.approx(expected, abs=1e-12)


def test_bands_that_cross_coincide_and_end_at_the_very_point():
    z = np.array([[0, 2], [-2, 0.3]])
    G = cqt.resolvent(cqt.kron(dimers(1, 1), np.eye(2)), z)
    assert G.shape == (2, 2, 4, 4)
    assert G[..., 1, 1] == pytest.approx(chain_green(z), abs=1e-12)


@pytest.mark.parametrize(
    ("A", "z", "cause"),
    [
        (QT([0, 1], [0, 1], [[3]]), 10 / 3, "eigenvalue"),
        (QT([0, 1], [0, 1], [[1]]), 2, "band edge"),
        (dimers(0.5, 1), [-1, 0, 1], "z = 0 is an eigenvalue"),
        (dimers(0, 1), 1, "flat band"),
        (QT([0, 2], [0, 1]), 0.1j, "winds"),
        (QT([-3, 1], [-3, 2]), 0, "on the curve"),
        (QT([0, 1], [0, 1], shape=(3, 3)), 0, "in the spectrum"),
    ],
)
def test_a_singularity_is_never_a_plausible_number(A, z, cause):
    with pytest.raises(cqt.SingularError, match=cause):
        cqt.resolvent(A, z)


def test_near_a_pole_the_residue_shows_and_then_a_warning():
    assert cqt.resolvent(dimers(0.5, 1), 1e-9j)[0, 0] == pytest.approx(0.75 / 1e-9j)
    with pytest.warns(cqt.AccuracyWarning, match="near a singularity"):
        cqt.resolvent(dimers(0.5, 1), 1e-12j)


@pytest.mark.parametrize(
    "A",
    [
        QT(0.5 ** np.arange(45), 0.4 ** np.arange(45), [[1, 2]]),
        QT([0, 1], [0, 1], np.diag(np.cos(np.arange(420)))),
        QT([0, 0.5], [0, 0.2], limit=[0.3]),
        QT([0, 1], [0, 1], [[1]], shape=(10**9, 10**9)),
    ],
)
def test_wide_bands_long_corners_limits_and_finite_sizes(A):
    expected = np.linalg.inv((4 + 1j) * np.eye(500) - A[:500, :500])[:3, :3]
    assert cqt.resolvent(A, 4 + 1j, 3) == pytest.approx(expected, abs=1e-12)


def test_solve_points_to_the_resolvent():
    with pytest.raises(cqt.SizeLimitError, match=r"cqt\.resolvent"):
        cqt.solve((0.5 + 1e-6j) * cqt.eye() - CHAIN, [1])
    assert cqt.resolvent(CHAIN, 0.5 + 1e-6j)[0, 0] == pytest.approx(0.24999987 - 0.96824534j)


def test_the_quadratic_equation_picks_the_roots_inside_the_circle():
    cell, hop = np.array([[0, 1], [1, 0]]), np.array([[0, 0], [0.5, 0]])
    W = cqt.solve_quadratic(-hop.T, (-1 + 1e-12j) * np.eye(2) - cell, -hop).W
    assert np.linalg.inv(W)[0, 0] == pytest.approx(-0.5 - 15**0.5 / 2 * 1j, abs=1e-10)
    assert (
        pytest.approx(-0.999999995j, abs=1e-14) == cqt.solve_quadratic([[-1]], [[1e-8j]], [[-1]]).G
    )
    assert pytest.approx(-1) == cqt.solve_quadratic([[1]], [[2]], [[1]]).G
    with pytest.raises(cqt.ConvergenceError, match="not apart"):
        cqt.solve_quadratic(-hop.T, -np.eye(2) - cell, -hop)


@given(seeds)
def test_the_determinant_is_linear_in_the_size(rng):
    m = rng.integers(1, 3)
    blocks, (top, bottom) = random(rng, (5, m, m)) / 4, random(rng, (2, 3, 3))
    blocks[2] -= 4 * np.eye(m)
    A, B, C = (
        QT.from_symbol(cqt.Symbol(blocks, -2), top, bottom=bottom, shape=(n, n))
        for n in (100, 200, 10**9)
    )
    (sign, first), (_, second) = (np.linalg.slogdet(X.toarray()) for X in (A, B))
    assert cqt.slogdet(C) == pytest.approx((sign, first + (second - first) * (10**7 - 1)), 1e-12)


def test_determinants_whose_ends_feel_each_other():
    n = 20_000
    assert cqt.slogdet(QT([2, -1], [2, -1], shape=(n, n))) == pytest.approx((1, math.log(n + 1)))
    assert cqt.slogdet(QT([2, -1], [2, -1], [[-1]], bottom=[[-1]], shape=(n, n))) == (0, -math.inf)
    assert cqt.slogdet(dimers(0.5, 1, n=1000)) == pytest.approx((1, 1000 * math.log(0.5)))
    with pytest.raises(cqt.SizeLimitError, match="feel each other"):
        cqt.slogdet(QT([2, -1], [2, -1], shape=(10**9, 10**9)))


@pytest.mark.parametrize("M", [np.eye(1), np.array([[2, 1], [-1, 1]])])
def test_the_determinant_of_a_full_band_with_a_corner(M):
    n = 1600 // len(M)
    c = 1 / np.arange(1, n + 1)
    A = cqt.kron(QT(c, c**2, [[1, 2], [3, -9]], shape=(n, n)), M)
    assert cqt.slogdet(A) == pytest.approx(tuple(np.linalg.slogdet(A.toarray())), rel=1e-11)


def test_eigenvalues_of_a_long_chain_and_of_a_ring():
    n = 10**5
    lowest = cqt.eigvalsh(QT([2, -1], [2, -1], shape=(n, n)), (0, 2))
    assert lowest == pytest.approx(
        4 * np.sin(np.arange(1, 4) * np.pi / (2 * n + 2)) ** 2, abs=1e-15
    )
    flux = np.exp(0.3j)
    ring = QT(
        [0, flux], [0, 1 / flux], flux * np.eye(99, k=98) + np.eye(99, k=-98) / flux, shape=(99, 99)
    )
    assert cqt.eigvalsh(ring) == pytest.approx(
        np.sort(2 * np.cos(np.arange(99) * 2 * np.pi / 99 + 0.3))
    )


def test_the_limiting_spectrum_of_three_diagonals_is_a_segment():
    x = (cqt.limiting_spectrum(QT([1j, 4], [1j, -1])) - 1j) / 4j
    assert np.sort(x.real) == pytest.approx(np.cos(np.linspace(np.pi, 0, 1000)), abs=0.005)
    assert np.abs(x.imag).max() < 1e-14
    bands = np.abs(cqt.limiting_spectrum(dimers(0.5, 1)))
    assert (bands.min(), bands.max(), len(bands)) == pytest.approx((0.5, 1.5, 1000))


def test_small_sections_of_grcars_matrix_lie_along_its_limit():
    A = QT([1, -1], [1, 1, 1, 1])
    distances = np.abs(cqt.limiting_spectrum(A)[:, None] - scipy.linalg.eigvals(A[:80, :80]))
    assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 0.08


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: cqt.eigvalsh(QT([1, 2], [1, 3], shape=(4, 4))), "Hermitian"),
        (lambda: cqt.eigvalsh(CHAIN), "finite"),
        (lambda: cqt.eigvalsh(cqt.eye(3), (1, 3)), "subset_by_index"),
        (lambda: cqt.slogdet(CHAIN), "finite"),
        (lambda: cqt.slogdet(QT([1], [1], shape=(2, 3))), "square"),
        (lambda: cqt.resolvent(QT([1], [1], shape=(2, 3)), 5), "square"),
        (lambda: cqt.resolvent(CHAIN, np.nan), "NaN"),
        (lambda: cqt.resolvent(cqt.eye(2), 3, 3), "only 2 rows"),
        (lambda: cqt.limiting_spectrum(cqt.kron(CHAIN, [[0, 1], [2, 0]])), "Hermitian"),
    ],
)
def test_a_matrix_of_the_wrong_kind_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.slow
@pytest.mark.parametrize(("top", "bottom"), [(-1, 0), (0, -1), (1, -1)])
def test_the_inverse_of_a_long_laplacian_with_a_free_end(top, bottom):
    n = 10**5
    L, y = QT([2, -1], [2, -1], [[top]], bottom=[[bottom]], shape=(n, n)), np.cos(np.arange(n))
    X = cqt.inv(L)
    assert X @ (L @ y) == pytest.approx(y, abs=1e-5)
    assert X[70_000, 90_000] == pytest.approx({-1: 10_000, 0: 70_001, 1: 70_000.5}[top])


@pytest.mark.parametrize(("top", "bottom"), list(itertools.product([0, -1, 1], repeat=2)))
def test_the_root_of_the_laplacian_with_every_pair_of_ends(top, bottom):
    n, shifts = 3000, {0: 1, -1: 0.5, 1: 0.5}
    length = n - 1 + shifts[top] + shifts[bottom]
    turns = np.array([1, 7, 900]) - ((top == -1) != (bottom == -1)) / 2
    wave = np.cos if top == -1 else np.sin
    V = wave(np.outer(np.arange(n) + shifts[top], turns * np.pi / length))
    B = cqt.sqrtm(QT([2, -1], [2, -1], [[top]], bottom=[[bottom]], shape=(n, n)))
    assert B.correction.rank < 60
    assert pytest.approx(V * 2 * np.sin(turns * np.pi / length / 2), abs=1e-11) == B @ V


def test_a_free_end_with_blocks():
    n = 60_000
    L = cqt.kron(QT([2, -1], [2, -1], bottom=[[-1]], shape=(n, n)), [[2, 1], [1, 3]])
    assert np.abs(cqt.inv(L) @ (L @ (y := np.cos(np.arange(2 * n)))) - y).max() < 2e-3
