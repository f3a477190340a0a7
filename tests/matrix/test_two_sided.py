"""Two-sided matrices and vectors, against closed forms."""

import math
import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import scipy.special
from hypothesis import given
from matplotlib.figure import Figure

import cqt
from cqt import TwoSided, Vector

from campaign.two_sided import WINDOW, middle, some_sides
from support import random, seeds

CHAIN, I = TwoSided([0, -1], [0, -1]), TwoSided([1], [1])
FIXTURE = Path(__file__).parent.parent / "fixtures" / "version3_junction.npz"


def impurity(V, at=0):
    return TwoSided([0, -1], [0, -1], [[V]], at=at)


def test_the_left_band_holds_where_row_and_column_are_negative():
    A = TwoSided([1, 2], [1, 3], [[0, 10]], at=-2, left=([4, 5], [4, 6]))
    expected = [[4, 16, 0, 0], [5, 4, 3, 0], [0, 2, 1, 3], [0, 0, 2, 1]]
    np.testing.assert_array_equal(A[-2:2, -2:2], expected)
    assert A[-(10**12), 1 - 10**12] == 6
    np.testing.assert_array_equal(A[[-1, 0], [0, -1]], [3, 2])
    np.testing.assert_array_equal(A[-1, 1:-3:-1], [0, 3, 4, 5])
    assert (A.symbol[1], A.left[1], A.at, A.origin) == (3, 6, -2, 0)
    assert repr(A) == "<TwoSided, powers -1 to 1, left: powers -1 to 1, correction 1 x 2 at -2>"
    assert "16" in str(A)


@given(seeds)
def test_products_of_any_bands_and_blocks_are_those_of_sections(rng):
    a, b = some_sides(rng), some_sides(rng)
    A, B, window = a.matrix(), b.matrix(), slice(-WINDOW, WINDOW)
    C = A @ B - B.T
    np.testing.assert_allclose(
        C[window, window], middle(a.dense() @ b.dense() - b.dense().T), atol=1e-14
    )
    again = TwoSided.from_symbol(C.symbol, C.correction, at=C.at, left=C.left)
    np.testing.assert_allclose(again[window, window], C[window, window], atol=1e-12)


def test_a_symbol_that_winds_has_an_inverse_on_the_whole_line():
    shift = TwoSided([0, 1], [0])
    assert cqt.inv(shift) == shift.T
    x = cqt.solve(2 * shift - I, Vector([1]))
    np.testing.assert_allclose(x[-3:2], [1 / 8, 1 / 4, 1 / 2, 0, 0], atol=1e-15)
    with pytest.raises(cqt.SingularError):  # one side loses a vector
        cqt.inv(TwoSided([0, 1], [0], left=([1], [1])))


def test_a_walk_on_the_integers_and_a_free_wave():
    n = np.arange(-30, 31)
    P = cqt.expm(5 * (-CHAIN - 2 * I))
    np.testing.assert_allclose(P[7, -23:38], scipy.special.ive(n, 10), atol=1e-14)
    wave = cqt.expm_multiply(-1j * CHAIN, Vector([1], start=10**9), 10)
    np.testing.assert_allclose(wave[10**9 + n], 1j**n * scipy.special.jv(n, 20), atol=1e-14)


@pytest.mark.parametrize("at", [0, -3, 10**6, -(10**15)])
def test_an_impurity_anywhere(at):
    H, ratio = impurity(1.5, at), -0.5
    found = pickle.loads(pickle.dumps(cqt.eig(H)))
    (v,) = found.vectors
    np.testing.assert_allclose(found.values, [2.5])
    np.testing.assert_allclose(v[at - 2 : at + 3] / v[at], ratio ** np.abs(np.arange(-2, 3)))
    assert cqt.norm(H @ v - 2.5 * v) < 1e-13
    G = cqt.resolvent(H, [0.5, 3], range(at, at + 2))[:, 0, 0]
    np.testing.assert_allclose(1 / G, [1j * math.sqrt(3.75) - 1.5, math.sqrt(5) - 1.5])
    assert cqt.norm(H, 2) == pytest.approx(2.5)
    assert cqt.funm(H, lambda x: x > 2.2).trace() == pytest.approx(1)
    assert cqt.slogdet((3 * I - H) / (3 * I - CHAIN))[1] == pytest.approx(
        math.log(1 - 1.5 / 5**0.5)
    )
    assert max((H @ H - CHAIN).folded.correction.shape) < 12


def test_two_impurities_far_apart():
    H = impurity(1, -(10**4)) + TwoSided([0], [0], [[2]], at=10**4)
    assert (H @ H)[10**4, 10**4] == pytest.approx(6)
    assert (H @ H)[-(10**4), -(10**4)] == pytest.approx(3)


def test_blocks_from_parts():
    A, B = impurity(2, -3), TwoSided([1, 2], [1], left=([5], [5]))
    whole = cqt.block([[A, None], [B, I]])
    np.testing.assert_allclose(whole[-10:10:2, -10:10:2], A[-5:5, -5:5], atol=1e-14)
    np.testing.assert_allclose(whole[-9:10:2, -10:10:2], B[-5:5, -5:5], atol=1e-14)
    M = np.array([[1, 2], [3, 4]])
    np.testing.assert_allclose(
        cqt.kron(A, M)[-10:10, -10:10], np.kron(A[-5:5, -5:5], M), atol=1e-14
    )


def test_a_quadratic_equation():
    local = CHAIN * -0.5 - 4 * I + TwoSided([0], [0], [[-1]], at=2)
    G = cqt.solve_quadratic(2 * I, local, I).G
    assert cqt.norm(2 * I + local @ G + G @ G) < 1e-12
    assert cqt.norm(G, math.inf) <= 1 + 1e-12


def test_what_does_not_mix_says_so():
    for mixed in (
        lambda: CHAIN + cqt.eye(),
        lambda: cqt.eye() @ CHAIN,
        lambda: cqt.solve(cqt.eye(), CHAIN),
        lambda: cqt.solve_lyapunov(CHAIN, cqt.eye()),
        lambda: cqt.block([[CHAIN, None], [None, cqt.eye()]]),
    ):
        with pytest.raises(TypeError, match="do not mix"):
            mixed()
    for section in lambda: CHAIN[:5, :5], lambda: CHAIN[0], lambda: Vector([1])[0:]:
        with pytest.raises(IndexError, match="both ends"):
            section()
    for use in cqt.eye().dot, lambda v: cqt.solve(cqt.eye(), v), lambda v: v @ cqt.eye():
        with pytest.raises(ValueError, match="negative places"):
            use(Vector([1, 2], start=-1))
    for factor in cqt.cholesky, cqt.qr, cqt.ul:
        with pytest.raises(TypeError, match="triangular factors"):
            factor(3 * I + CHAIN)
    with pytest.raises(ValueError, match="from 0 to 2"):
        cqt.eye(3) @ Vector([1], start=3)


@given(seeds)
def test_vectors_are_padded_arrays(rng):
    x, y = random(rng, (2, 5), complex)
    v, w, X, Y = Vector(x, 2), Vector(y, 4), np.pad(x, (2, 5)), np.pad(y, (4, 3))
    np.testing.assert_allclose((2 * v - w / 4 + [1])[0:12], 2 * X - Y / 4 + np.eye(12)[0])
    assert v.conj() @ w == pytest.approx(np.vdot(X, Y))
    assert [cqt.norm(v), cqt.norm(v, 1)] == pytest.approx([np.linalg.norm(X), np.abs(X).sum()])
    for n in 12, math.inf:
        A = cqt.QT([4, 1], [4, 2j], [[1]], shape=(n, n))
        np.testing.assert_allclose((A @ v + v)[0:12], A[:12, :12] @ X + X)
        assert cqt.norm(A @ cqt.solve(A, v) - v) < 1e-13
        assert cqt.norm(v / A @ A - v) < 1e-13
    assert sum([v, w]) == w + v != v
    assert pickle.loads(pickle.dumps(v)) == v
    x[0] = 9
    assert v[2] != 9


@pytest.mark.parametrize("at", [0, 10**6])
def test_transmission_through_one_impurity(at):
    E = np.linspace(-2, 2, 201)
    found = cqt.transmission(impurity(0.7, at), E)
    np.testing.assert_allclose(found, (4 - E**2) / (4.49 - E**2), atol=1e-7)
    np.testing.assert_allclose(found[1:-1], ((4 - E**2) / (4.49 - E**2))[1:-1], atol=1e-13)
    assert cqt.transmission(impurity(0.7, at), math.sqrt(4.49)) == pytest.approx(0, abs=1e-12)


def test_a_clean_strip_passes_its_open_channels():
    cell, E = -np.eye(6, k=1) - np.eye(6, k=-1), np.linspace(-4, 4, 41)
    channels = (np.abs(E[:, None] - np.linalg.eigvalsh(cell)) < 2).sum(axis=1)
    strip = TwoSided([cell, -np.eye(6)], [cell, -np.eye(6)])
    np.testing.assert_allclose(cqt.transmission(strip, E), channels, atol=1e-11)


def test_leads_with_singular_hopping_and_an_edge_state():
    cell, hopping = np.array([[0, 0.5], [0.5, 0]]), np.array([[0, 0], [1, 0]])
    dimers = TwoSided([cell, hopping.T], [cell, hopping])
    found = cqt.transmission(dimers, [0, 0.2, 0.7, -1.2, 2])
    np.testing.assert_allclose(found, [0, 0, 1, 1, 0], atol=1e-9)


def test_a_step_in_the_potential():
    E = np.linspace(-0.9, 1.9, 15)
    k, q = np.arccos(-E / 2), np.arccos((1 - E) / 2)
    found = cqt.transmission(TwoSided([1, -1], [1, -1], left=([0, -1], [0, -1])), E)
    np.testing.assert_allclose(found, np.sin(k) * np.sin(q) / np.sin((k + q) / 2) ** 2, atol=1e-13)


def test_a_long_disordered_wire_keeps_its_tiny_transmission():
    energies = np.random.default_rng(0).uniform(-0.5, 0.5, 10_000)
    k, now, ahead = math.acos(-0.15), 1, np.exp(1j * math.acos(-0.15))
    for site in energies[::-1]:  # back from the outgoing wave
        now, ahead = (site - 0.3) * now - ahead, now
    expected = abs(2 * math.sin(k) / (ahead - now * np.exp(-1j * k))) ** 2
    H = TwoSided([0, -1], [0, -1], scipy.sparse.diags_array(energies))
    assert expected < 1e-60
    assert cqt.transmission(H, 0.3) == pytest.approx(expected, rel=1e-8, abs=0)


def test_bad_input_of_transmission():
    with pytest.raises(ValueError, match="Hermitian"):
        cqt.transmission(impurity(1j), 0)
    with pytest.raises(ValueError, match="real"):
        cqt.transmission(CHAIN, 1j)
    with pytest.raises(TypeError, match="TwoSided"):
        cqt.transmission(cqt.eye(), 0)


def test_version_3_files_open(tmp_path):
    A = cqt.load(FIXTURE)
    expected = [[4, 16, 0, 0], [5, 4, 3, 0], [0, 2, 1, 3], [0, 0, 2, 1]]
    np.testing.assert_array_equal(A[-2:2, -2:2], expected)
    assert (A.symbol[1], A.left[1]) == (3, 6)
    for B in A, cqt.expm(impurity(1j, 10**6)):
        cqt.save(tmp_path / "a.npz", B)
        loaded, near = cqt.load(tmp_path / "a.npz"), slice(B.origin - 30, B.origin + 30)
        np.testing.assert_array_equal(loaded[near, near], B[near, near])


@pytest.mark.slow
def test_pictures():
    H, axes = impurity(1.5, 10**6), Figure().subplots(6)
    assert cqt.plot.bands(H, ax=axes[0]).get_legend()
    E, density = cqt.plot.density(CHAIN, -7, ax=axes[1]).lines[0].get_data()
    inside = np.abs(E) < 1.9
    np.testing.assert_allclose(density[inside], 1 / np.pi / np.sqrt(4 - E[inside] ** 2))
    assert cqt.plot.spectrum(H, ax=axes[2]).get_xlim()[1] > 2.5
    assert cqt.plot.pseudospectra(H, resolution=5, ax=axes[3]).get_xlim()[1] > 2.5
    assert cqt.plot.basins(H, resolution=3, ax=axes[4]).images
    assert cqt.plot.decay(cqt.expm(H), ax=axes[5]).lines
