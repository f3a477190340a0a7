"""Functions of Hermitian matrices, signs, φ functions and the action of the exponential."""

import concurrent.futures
import math

import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from hypothesis import given

import cqt

from support import fit, random, seeds

CHAIN = cqt.QT([0, -1], [0, -1])


def dimers(inner, outer, **keywords):
    cell, hopping = np.array([[0, inner], [inner, 0]]), np.array([[0, 0], [outer, 0]])
    return cqt.QT([cell, hopping.T], [cell, hopping], **keywords)


def by_eigh(X, f):
    values, vectors = np.linalg.eigh(X)
    return vectors * f(values) @ vectors.conj().T


def fermi(beta):
    return lambda x: scipy.special.expit(-beta * x)


@pytest.mark.parametrize(("beta", "rank"), [(10, 14), (20, 18), (100, 28)])
def test_the_fermi_function_is_toeplitz_less_hankel_at_the_least_rank(beta, rank):
    angles = 2 * np.pi * np.arange(2**14) / 2**14
    c = np.fft.fft(fermi(beta)(-2 * np.cos(angles))).real / 2**14
    i, j = np.indices((60, 60))
    F = cqt.funm(CHAIN, fermi(beta))
    np.testing.assert_allclose(F[:60, :60], c[i - j] - c[i + j + 2], atol=3e-14)
    assert F.correction.rank <= rank
    assert F.dtype == float


def test_a_step_that_the_first_points_straddle():
    F = cqt.funm(CHAIN, fermi(1000))
    angles = np.pi * np.arange(1, 2**16) / 2**16
    expected = 2 * np.sin(angles) * np.sin(2 * angles) @ fermi(1000)(-2 * np.cos(angles)) / 2**16
    assert F[0, 1] == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("n", [math.inf, 40, 600, 10**9])
def test_a_step_in_a_gap_beside_an_edge_state(n):
    H, short = (dimers(0.5, 1, shape=(k, k)) for k in (n, min(n, 600)))
    expected = by_eigh(short.toarray(), lambda x: x < 0.2)[:20, :20]
    np.testing.assert_allclose(cqt.funm(H, lambda x: x < 0.2)[:20, :20], expected, atol=1e-12)
    S = cqt.signm(H - 0.2 * cqt.eye(n))
    np.testing.assert_allclose((np.eye(20) - S[:20, :20]) / 2, expected, atol=1e-12)


def test_a_projector_counts_the_states_under_the_band():
    energies = np.random.default_rng(0).uniform(-2, 2, 40)
    H = CHAIN + np.diag(energies)
    count = np.count_nonzero(np.linalg.eigvalsh(H[:400, :400]) < -2.2)
    assert cqt.funm(H, lambda x: x < -2.2).trace() == pytest.approx(count, abs=1e-11)


@pytest.mark.parametrize(
    "f",
    [math.erf, lambda x: np.exp(-30j * x), lambda x: np.sqrt(x - 5), lambda x: 2.0, np.arctan],
)
def test_functions_as_people_write_them(f):
    H = cqt.QT([0, 1j], [0, -1j], [[2.5]])
    expected = by_eigh(H[:400, :400], lambda x: np.array([_complex(f, y) for y in x]))
    np.testing.assert_allclose(cqt.funm(H, f)[:20, :20], expected[:20, :20], atol=1e-12)


def _complex(f, x):
    with np.errstate(invalid="ignore"):
        return f(x) if np.isfinite(f(x)) else f(x + 0j)


def test_the_inverses_of_a_fit_go_to_an_executor():
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        assert cqt.funm(CHAIN, fermi(10), executor=pool) == cqt.funm(CHAIN, fermi(10))


@pytest.mark.parametrize("f", [lambda x: x < 0.3, lambda x: np.cos(x) + 1e-3 * (x > 0.3)])
def test_a_jump_inside_a_band_is_named(f):
    with pytest.raises(cqt.DomainError, match=r"jumps or is infinite near 0\.3"):
        cqt.funm(CHAIN, f)


def test_a_jump_at_an_edge_state_is_refused():
    with pytest.raises(cqt.QTError, match=r"jumps|no short rational fit"):
        cqt.funm(dimers(0.5, 1), np.sign)


@pytest.mark.parametrize(
    "A",
    [
        CHAIN,
        cqt.QT([0.1, 1], [0.1, -0.5]),
        cqt.QT([1], [1], [[-1, 1], [-1, -1]]),
        dimers(0.5, 1),
        [[0, 1], [-1, 0]],
    ],
)
def test_a_spectrum_on_the_axis_has_no_sign(A):
    with pytest.raises(cqt.DomainError, match="imaginary axis"):
        cqt.signm(A)


def test_the_sign_of_a_matrix_that_is_not_normal():
    A = cqt.QT([3, 1], [3, 0.4 + 0.3j], [[-7, 2], [0, 1]])
    expected = scipy.linalg.signm(A[:100, :100])
    np.testing.assert_allclose(cqt.signm(A)[:20, :20], expected[:20, :20], atol=1e-12)
    np.testing.assert_allclose(cqt.signm(A[:100, :100]), expected, atol=1e-12)


def test_phi_of_a_stiff_laplacian():
    angles = np.pi * np.arange(1, 2000) / 2000
    modes = np.sin(np.outer(np.arange(1, 21), angles)) / 1000**0.5
    expected = modes * scipy.special.exprel(-4000 * np.sin(angles / 2) ** 2) @ modes.T
    F = cqt.phim(cqt.QT([-2000, 1000], [-2000, 1000]))
    np.testing.assert_allclose(F[:20, :20], expected, atol=1e-13)


@pytest.mark.parametrize("k", [0, 1, 2, 5])
@pytest.mark.parametrize("x", [0, 1e-9, -0.7, 3, -40, -1e6, 2j, -1e5 + 1j])
def test_phi_of_a_number(k, x):
    expected = complex(mpmath.hyp1f1(1, k + 1, x) / mpmath.factorial(k))
    assert cqt.phim([[x]], k)[0, 0] == pytest.approx(expected, rel=1e-10, abs=1e-300)


def test_phi_of_a_singular_generator_is_the_mean_occupation():
    Q = cqt.gallery.mm1()
    augmented = np.block([[3 * Q[:90, :90], np.eye(90)], [np.zeros((90, 180))]])
    expected = scipy.linalg.expm(augmented)[:20, 90:110]
    np.testing.assert_allclose(cqt.phim(3 * Q)[:20, :20], expected, atol=1e-13)


def test_a_wave_from_the_first_site():
    times, n = np.array([0.5, 1000, -30]), np.arange(2200)
    expected = (
        1j ** (n % 4) * (n + 1) * scipy.special.jv(n + 1, 2 * times[:, None]) / times[:, None]
    )
    found = cqt.expm_multiply(-1j * CHAIN, [1], times)
    np.testing.assert_allclose(fit(found, 3, 2200), expected, atol=2e-13)


def test_heat_that_has_nearly_all_left_keeps_its_digits():
    n, t = 400, 4e5
    mode = np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    expected = math.exp(-4 * t * math.sin(np.pi / 2 / (n + 1)) ** 2) * mode
    found = cqt.expm_multiply(cqt.QT([-2, 1], [-2, 1], shape=(n, n)), mode, t)
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_a_queue_comes_to_rest():
    p = cqt.expm_multiply(cqt.gallery.mm1().T, [1], 1000)
    np.testing.assert_allclose(p[:40], (2 / 3) ** np.arange(40) / 3, rtol=1e-10)


@given(seeds)
def test_the_action_is_that_of_the_dense_exponential(rng):
    column, row = random(rng, (2, 3), complex)
    A = cqt.QT(column, [column[0], *row[1:]], random(rng, (3, 2)), bottom=[[1]], shape=(30, 30))
    V, times = random(rng, (30, 2)), rng.uniform(-2, 2, 3)
    for t, found in zip(times, cqt.expm_multiply(A, V, times), strict=True):
        expected = scipy.linalg.expm(t * A.toarray()) @ V
        np.testing.assert_allclose(found, expected, atol=1e-11 * np.abs(expected).max())


def test_bad_input_of_the_action():
    with pytest.raises(ValueError, match="real number"):
        cqt.expm_multiply(CHAIN, [1], 1j)
    with pytest.raises(ValueError, match="limit"):
        cqt.expm_multiply(cqt.QT([1], [1], limit=[1]), [1])
    with pytest.raises(cqt.SizeLimitError, match="products"):
        cqt.expm_multiply(1j * CHAIN, [1], 1e8)
    with pytest.raises(OverflowError):
        cqt.expm_multiply(CHAIN, [1], 1000)
    assert not cqt.expm_multiply(CHAIN, [0, 0], 1000).any()
