import math

import mpmath
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import cqt
from cqt import structured

from support import dtypes, fit, random, relative, seeds

sizes = st.integers(1, 70)


def autocovariances(rng, n, dtype):
    signal = random(rng, 3 * n, dtype)
    c = np.correlate(signal, signal, "full")[3 * n - 1 :][:n]
    c[0] = c[0].real
    return c


@given(seeds, dtypes, sizes)
def test_definite_matrices(rng, dtype, n):
    c = autocovariances(rng, n, dtype)
    T = scipy.linalg.toeplitz(c)
    assert relative(structured.cholesky_toeplitz(c), np.linalg.cholesky(T)) < 1e-12
    assert structured.slogdet_toeplitz(c) == pytest.approx(tuple(np.linalg.slogdet(T)))
    a, error, reflections = structured.levinson_durbin(c)
    assert relative(a / error, np.linalg.inv(T)[:, 0]) < 1e-12
    columns = (np.linalg.inv(T[:k, :k])[:, 0] for k in range(2, n + 1))
    expected = [x[-1] / x[0] for x in columns]
    assert np.allclose(reflections, expected, atol=1e-12)
    assert np.allclose(structured.reflection_coefficients(c), expected, atol=1e-12)


def test_cholesky_is_backward_stable_on_an_ill_conditioned_matrix():
    c = np.sinc(0.5 * np.arange(200)) + fit([1e-12], 200)
    L = structured.cholesky_toeplitz(c)
    assert relative(L @ L.T, scipy.linalg.toeplitz(c)) < 1e-14


def test_cholesky_from_generators(rng, dtype):
    n, signs = 30, np.array([1, -1, 1, -1])
    G = random(rng, (n, 4), dtype) * [1, 0.03, 1, 0.03]
    G[0, 0] = 30
    lowers = [scipy.linalg.toeplitz(g, np.zeros(n)) for g in G.T]
    R = sum(s * L @ L.conj().T for s, L in zip(signs, lowers, strict=True))
    assert relative(structured.cholesky_displacement(G, signs), np.linalg.cholesky(R)) < 1e-13


@pytest.mark.parametrize(("c", "order"), [([-1, 0], 1), ([2, 2, 1], 2), ([1, 0.9, 0.1, 0], 3)])
def test_an_indefinite_matrix_names_the_failing_order(c, order):
    for name in ("cholesky_toeplitz", "levinson_durbin", "reflection_coefficients"):
        with pytest.raises(cqt.SingularError, match=f"order {order} "):
            getattr(structured, name)(c)


@given(seeds, dtypes, sizes, st.booleans())
def test_determinant_and_inertia_of_any_matrix(rng, dtype, n, integers):
    c, r = random(rng, n, dtype), random(rng, n, dtype)
    assert structured.slogdet_toeplitz((c, r)) == pytest.approx(
        tuple(np.linalg.slogdet(scipy.linalg.toeplitz(c, r))), rel=1e-9, abs=1e-9
    )
    c = np.round(c / 2) if integers else c
    c[0] = c[0].real
    values = np.linalg.eigvalsh(scipy.linalg.toeplitz(c))
    counts = (values > 1e-12).sum(), (values < -1e-12).sum(), (abs(values) <= 1e-12).sum()
    assert structured.inertia_toeplitz(c) == counts
    if counts[2]:
        assert structured.slogdet_toeplitz(c) == (0, -math.inf)


@given(seeds, dtypes, dtypes, sizes, st.integers(0, 50))
def test_least_squares(rng, dtype, side, n, extra):
    c, r, b = (
        random(rng, n + extra, dtype),
        random(rng, n, dtype),
        random(rng, (n + extra, 2), side),
    )
    T = scipy.linalg.toeplitz(c, r)
    with cqt.options(max_dense_size=T.size - 1 if min(n, extra) > 5 else None):
        x = structured.lstsq_toeplitz((c, r), b)
    assert relative(x, np.linalg.lstsq(T, b)[0]) < 1e-13 * np.linalg.cond(T)


def test_ill_conditioned_least_squares(rng):
    c, x = np.exp(-((np.arange(90) / 3) ** 2)), random(rng, 60)
    T = scipy.linalg.toeplitz(c, c[:60])
    assert relative(structured.lstsq_toeplitz((c, c[:60]), T @ x), x) < 1e-14 * np.linalg.cond(T)
    with pytest.raises(cqt.SingularError):
        structured.lstsq_toeplitz((np.ones(5), np.ones(3)), np.ones(5))


@pytest.mark.parametrize(("m", "n"), [(0, 0), (3, 0), (0, 3), (2, 4), (5, 3), (7, 7)])
def test_pade_approximants_of_the_exponential(m, n):
    p, q = structured.pade([1 / math.factorial(k) for k in range(20)], m, n)
    assert p == pytest.approx(
        [math.comb(m, k) / math.perm(m + n, k) for k in range(m + 1)], rel=1e-7
    )
    assert q == pytest.approx(
        [(-1) ** k * math.comb(n, k) / math.perm(m + n, k) for k in range(n + 1)], rel=1e-7
    )


def test_degenerate_pade_approximants():
    p, q = structured.pade(0.5 ** np.arange(9), 3, 3)
    assert np.allclose(p, [1, 0, 0, 0]) and np.allclose(q, [1, -0.5, 0, 0])
    with pytest.raises(cqt.SingularError, match="no quotient"):
        structured.pade([1, 0, -0.5], 1, 1)
    with pytest.raises(ValueError, match="need 5"):
        structured.pade([1, 1], 2, 2)


def rational_matrix(c, a, n):
    z = np.exp(2j * np.pi * np.arange(2**15) / 2**15)
    values = (2 * np.polyval(c[::-1], z).real - c[0]) / np.abs(np.polyval(a[::-1], z)) ** 2
    return scipy.linalg.toeplitz(np.fft.ifft(values).real[:n])


@pytest.mark.parametrize("n", [1, 2, 3, 10, 100, 1000])
@pytest.mark.parametrize(
    ("c", "a"),
    [
        ([0.75], [1, -0.5]),  # Kac, Murdock and Szegő
        ([1.5, -3.5, 1], [1, -0.3, 0.02]),
        ([1, 2, -1, 1], [1, -0.4, -0.47, 0.21]),
        ([2, -1, 0, 0.3], [3]),
        ([1, 0.2], [0, 0.3, 1, -0.2, 0.1]),
    ],
)
def test_rational_eigenvalues(c, a, n):
    expected = np.linalg.eigvalsh(rational_matrix(c, a, n))
    assert relative(structured.rational_eigvalsh(c, a, n), expected) < 3e-14


def test_clustered_poles_are_accurate_or_warned_of():
    c, a = [1, 0.3], np.poly([0.9, 0.85, 0.8])
    expected = np.linalg.eigvalsh(rational_matrix(c, a, 300))
    assert relative(structured.rational_eigvalsh(c, a, 300), expected) < 1e-12
    with cqt.options(max_dense_size=10**4), pytest.warns(cqt.AccuracyWarning, match="off by"):
        assert relative(structured.rational_eigvalsh(c, a, 300), expected) < 1e-9
    with pytest.raises(cqt.SingularError, match="vanishes"):
        structured.rational_eigvalsh([1], [1, -1], 5)


@given(seeds, dtypes, st.integers(1, 40), st.integers(1, 3), st.sampled_from([0, 0.01, 1, 4]))
def test_block_exponential(rng, dtype, n, m, scale):
    blocks = scale * random(rng, (n, m, m), dtype)
    dense = sum(np.kron(np.eye(n, k=k), X) for k, X in enumerate(blocks))
    expected = scipy.linalg.expm(dense)[:m]
    assert relative(np.hstack(list(structured.expm_block_triangular(blocks))), expected) < 1e-12
    assert relative(structured.expm_block_triangular(dense[:m]), expected) < 1e-12


@pytest.mark.parametrize(("rate", "n"), [(200, 60), (200, 190), (500, 700)])
def test_block_exponential_gives_poisson_probabilities(rate, n):
    expected = [
        float(mpmath.exp(-rate) * mpmath.mpf(rate) ** k / mpmath.factorial(k)) for k in range(n)
    ]
    assert (
        relative(structured.expm_block_triangular(fit([-rate, rate], n)), np.array(expected))
        < 1e-12
    )


def test_block_exponential_errors():
    with pytest.raises(OverflowError):
        structured.expm_block_triangular([800, 1])
    with pytest.raises(ValueError, match=r"\(2, 3\)"):
        structured.expm_block_triangular(np.ones((2, 3)))
