"""Blocks, grids, nodes, polynomials and quasiseparable matrices, with the printed figures."""

import logging
import math
import pickle

import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from hypothesis import given
from scipy.sparse.linalg import cg

import cqt
from cqt import structured
from cqt._kernels.roots import tropical_roots
from cqt.structured import MultilevelToeplitz, Quasiseparable, _cauchy

from support import block_toeplitz, dtypes, random, relative, seeds, toeplitz


def test_whittles_recursion_finds_a_vector_autoregression():
    A, noise = np.array([[0.5, 0.4], [-0.3, 0.8]]), np.array([[2, 1], [1, 1]])
    variance = scipy.linalg.solve_discrete_lyapunov(A, noise)
    c = np.array([variance @ np.linalg.matrix_power(A.T, k) for k in range(300)])
    a, error, reflections = structured.levinson_durbin(c)
    assert a[1] == pytest.approx(-A.T)
    assert error == pytest.approx(noise)
    assert np.abs(a[2:]).max() + np.abs(reflections[1:]).max() < 1e-13
    assert structured.slogdet_toeplitz(c) == pytest.approx((1, np.linalg.slogdet(variance)[1]))


@pytest.mark.parametrize("method", ["auto", "banded", "krylov", "levinson", "pivoted", "superfast"])
def test_every_route_takes_blocks(method):
    rng = np.random.default_rng(0)
    c = random(rng, (150, 3, 3), complex) / np.arange(1, 151)[:, None, None] ** 2
    c[0], b = 9 * np.eye(3), random(rng, 450)
    X = pickle.loads(pickle.dumps(structured.toeplitz_inverse(c, method=method)))
    assert block_toeplitz(c) @ structured.solve_toeplitz(c, b, method=method) == pytest.approx(b)
    assert block_toeplitz(c).T @ (X.T @ b) == pytest.approx(b)


@pytest.mark.parametrize("d", [-0.45, 0.2, 0.45])
def test_the_determinant_of_long_memory(d):
    """Hosking (1981) gives the partial autocorrelations d / (k - d)."""
    k = np.arange(1, 30_000)
    c = np.append(1, np.cumprod((k - 1 + d) / (k - d)))
    exact = ((30_000 - k) * np.log1p(-((d / (k - d)) ** 2))).sum()
    assert structured.slogdet_toeplitz(c) == pytest.approx((1, exact), abs=1e-7)
    assert structured.reflection_coefficients(c) == pytest.approx(-d / (k - d), abs=1e-11)


def test_newtons_iteration_takes_a_few_steps_or_starts_afresh(caplog):
    """As in section 7.6 of Kailath and Sayed (1999)."""
    c, r, b = np.random.default_rng(0).uniform(-1, 1, (3, 100))
    T = scipy.linalg.toeplitz(c, r)
    start = np.linalg.inv(T) * (1 + 1e-3 * np.random.default_rng(1).uniform(-1, 1, T.shape))
    with caplog.at_level(logging.DEBUG, "cqt"):
        assert T @ (structured.toeplitz_inverse((c, r), initial=start) @ b) == pytest.approx(b)
    assert 1 < len(caplog.records) == caplog.text.count("Newton") <= 4
    assert T @ (structured.toeplitz_inverse((c, r), initial=np.eye(100)) @ b) == pytest.approx(b)


def test_exercises_of_heinig_and_rost():
    k = np.arange(9)
    a, error, reflections = structured.levinson_durbin(toeplitz([2, -1], [2], 9)[:, 0])
    assert (*a, error, *reflections) == pytest.approx((*(1 - k / 9), 10 / 9, *(1 / (k[1:] + 1))))
    X = structured.toeplitz_inverse((0.5**k, 1.5**k)) @ np.eye(9)
    expected = toeplitz([1.75, -0.5], [1.75, -1.5], 9) - 0.75 * np.diag(k % 8 == 0)
    assert pytest.approx(expected / 0.25) == X
    for n in range(2, 12):
        c = np.append(0, 0.5 ** np.arange(n - 1))
        assert (structured.slogdet_toeplitz(c)[0] == 0) == (n % 3 == 1)


@given(seeds, dtypes)
def test_a_grid_multiplies_as_scipy_convolves(rng, dtype):
    grid = tuple(rng.integers(1, 7, rng.integers(1, 4)))
    kernel, x = random(rng, 2 * rng.integers(0, 8, len(grid)) + 1, dtype), random(rng, grid)
    T = MultilevelToeplitz(kernel, grid)
    assert T @ x == pytest.approx(scipy.signal.convolve(x, kernel, "same"))
    assert T.T @ x.ravel() == pytest.approx(T.toarray().T @ x.ravel())
    assert T.rmatvec(x.ravel()) == pytest.approx(T.toarray().conj().T @ x.ravel())


@pytest.mark.slow
def test_kriging_takes_few_steps_and_shows_them(capsys):
    lag, b = np.arange(-63, 64), random(np.random.default_rng(0), (64, 64))
    T = MultilevelToeplitz(np.exp(-np.hypot(lag[:, None], lag) / 20), b.shape)
    assert cg(T, b.ravel(), rtol=1e-8, maxiter=30, M=T.preconditioner())[1] == 0
    with cqt.options(progress=True):
        x = T.solve(b, plus=(noise := np.where(b > 1, 1e8, 0.01)))
    assert "conjugate gradients" in capsys.readouterr().err
    assert relative(scipy.signal.convolve(x, T.kernel, "same") + noise * x, b) < 1e-9
    with pytest.raises(cqt.ConvergenceError, match="nearly singular"):
        MultilevelToeplitz(np.ones((151, 151)), (75, 75)).solve(np.eye(75))


@pytest.mark.parametrize("n", [256, 1024])
def test_a_band_preconditions_a_zero_of_order_four(n):
    k = np.arange(1.0, n)
    c = np.append(np.pi**4 / 5, (-1) ** k * (4 * np.pi**2 / k**2 - 24 / k**4))
    M = structured.band_preconditioner(c)
    assert cg(scipy.linalg.toeplitz(c), np.ones(n), rtol=1e-7, maxiter=12, M=M)[1] == 0


def test_elimination_in_chunks_of_columns(monkeypatch):
    monkeypatch.setattr(_cauchy, "_KEPT", 1)
    rng, x = np.random.default_rng(0), np.arange(1100.0)
    G, H, B = random(rng, (3, 1100, 2))
    X = _cauchy.eliminate(G, H, lambda i, j, k: 1 / (x[i, None] - x[j:k] - 0.5), B)[0]
    A = G @ H.T / (x[:, None] - x - 0.5)
    assert np.linalg.norm(A @ X - B) < 1e-14 * np.linalg.norm(A) * np.linalg.norm(X)


def test_the_pick_matrix_on_which_the_plain_schur_algorithm_breaks_down():
    """From section 2.13.3 of Kailath and Sayed (1999)."""
    u, v, f = np.transpose(
        [
            [0.29256168393970, 0, 0.4],
            [0.28263551029525, -0.10728616660709, 0.97781078411630],
            [0.09633626413940, 0.01541380240248, -0.00000000433051],
            [0.06797943459994, -0.02572176567354, 0.97646762001746],
            [0.55275012712414, 0.22069874528633, -0.99577002371173],
            [0.42631253478657, 0.06821000412583, 0.00000001005313],
            [0.50468895704517, 0.20125628531328, -0.99285659894698],
            [0.23936358366577, -0.09527653751206, 0.99789820799463],
            [0.14608901804405, 0.02337424345679, -0.00000001100000],
        ]
    )
    L = structured.cholesky_displacement(np.column_stack([u, v]), [1, -1], nodes=f)
    assert relative(L @ L.T, (np.outer(u, u) - np.outer(v, v)) / (1 - np.outer(f, f))) < 1e-11


def test_the_matrix_polynomial_of_degree_eleven():
    """From Bini's notes on matrix structures. QZ loses five digits on it."""
    P = np.zeros((12, 4, 4))
    P[11], P[0] = np.triu(np.ones((4, 4))), np.diag([1, 2, 3, 4])
    P[9], P[2] = 1e8 * toeplitz([3, 1], [3, 1], 4), 1e8 * P[11].T
    radii = np.unique(tropical_roots(np.linalg.norm(P, 2, axis=(1, 2))))
    assert radii == pytest.approx([1.1786e-4, 0.9347, 1.2664e4], rel=1e-4)
    values, mp = structured.polyeig(P), mpmath.mp.clone()
    mp.dps = 50
    assert len(set(values.tolist())) == 44

    def determinant(x):
        return mp.det(sum(mp.matrix(P[k].tolist()) * x**k for k in (0, 2, 9, 11)))

    for x in map(mp.mpc, values.tolist()):
        assert abs(determinant(x)) < 1e-3 * abs(determinant(x * (1 + mp.mpf(1e-9))))


def test_coefficients_of_wildly_different_sizes():
    c = np.append(np.exp(12 * np.random.default_rng(0).standard_normal(50)), 1)
    z = structured.polyeig(c)
    assert len(set(z.tolist())) == 50
    for x in z:
        p, y = (c, 1 / x) if abs(x) > 1 else (c[::-1], x)
        assert abs(np.polyval(p, y)) < 6e-15 * np.polyval(p, abs(y))


@pytest.mark.parametrize(
    ("coefficients", "expected"),
    [
        ([0, 0, 1, 0], [0, 0, math.inf]),
        ([3], []),
        (np.poly([0.1] * 3 + [2] * 5)[::-1], [0.1] * 3 + [2] * 5),
        (np.poly(np.arange(1, 16.0))[::-1], np.arange(1, 16)),
        ([1e-200, 1, 1e-200], [-1e-200, -1e200]),
        ([np.diag([0, 2]), np.eye(2), np.diag([1, 0])], [0, -1, -2, math.inf]),
        ([np.eye(2), np.eye(2, k=1)], [math.inf, math.inf]),
    ],
)
def test_zero_infinite_and_multiple_roots(coefficients, expected):
    assert structured.polyeig(coefficients) == pytest.approx(expected, rel=1e-13, abs=0)


def test_a_long_symbol_with_zeros_near_the_circle_is_factored_by_its_roots():
    half = cqt.Symbol(np.convolve([1, -0.999999], 0.9 ** np.arange(150)))
    u, _ = cqt.wiener_hopf(half * cqt.Symbol(half.coefficients[::-1], -150))
    assert u.coefficients == pytest.approx(half.coefficients, abs=1e-8)


def test_the_inverse_of_a_band_has_its_ranks():
    band = toeplitz([0, 1, 0.5], [0, -1], 30)
    A = Quasiseparable.from_array(band)
    X = pickle.loads(pickle.dumps(A.inv()))
    assert A.ranks == X.ranks == Quasiseparable.from_array(np.linalg.inv(band)).ranks == (2, 1)
    assert X.toarray() == pytest.approx(np.linalg.inv(band), abs=1e-10)
    assert np.ones(30) @ A == pytest.approx(band.sum(axis=0))


def test_the_likelihood_of_a_long_series_at_uneven_times():
    decays = np.exp(-np.random.default_rng(0).exponential(0.1, 20_000))
    ones = np.ones(len(decays))
    K = Quasiseparable(ones, (decays, decays, ones), (ones, decays, decays))
    assert K.slogdet() == pytest.approx((1, np.log1p(-(decays[1:] ** 2)).sum()))
    assert K.solve(ones).sum() == pytest.approx(1 + ((1 - decays) / (1 + decays))[1:].sum())


BLOCKS, GRID = np.array([np.eye(2), [[0, 0], [0, 2]]]), MultilevelToeplitz(np.ones((3, 3)), (2, 2))
ONES = Quasiseparable.from_array(np.ones((3, 3)))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: structured.cholesky_toeplitz(BLOCKS), "minor of order 4"),
        (lambda: structured.levinson_durbin(BLOCKS), "minor of order 4"),
        (lambda: structured.levinson_durbin([[[1, 2], [0, 1]]]), "Hermitian"),
        (lambda: structured.solve_toeplitz(np.ones((3, 2, 2)), np.ones(6)), "singular"),
        (lambda: structured.solve_toeplitz(BLOCKS, [1, 2]), "4 rows"),
        (lambda: structured.solve_toeplitz((BLOCKS, [1, 2]), [1, 2]), "blocks of one size"),
        (lambda: structured.solve_toeplitz([1, 2], [1, 2], method="superfast"), "not positive def"),
        (lambda: structured.solve_toeplitz(([1, 2], [1, 3]), [1, 2], method="split"), "symmetric"),
        (lambda: structured.toeplitz_inverse([2, 1], initial=np.eye(3)), "shape"),
        (lambda: structured.band_preconditioner([1, 2]), "positive definite"),
        (lambda: structured.solve_displacement([1], [1], [1], nodes=([2], [2])), "share the node"),
        (lambda: structured.cholesky_displacement([[1]], [1], nodes=[1]), "inside the unit circle"),
        (lambda: structured.zw_toeplitz([0, 1, 2]), "order 1 is singular"),
        (lambda: structured.polyeig(np.ones((3, 2, 2))), "singular"),
        (lambda: structured.polyeig([0, 0]), "zero"),
        (lambda: MultilevelToeplitz(np.ones((2, 3)), (4, 4)), "odd"),
        (lambda: MultilevelToeplitz(np.ones(3), (4, 4)), "one axis for each"),
        (lambda: GRID.solve(np.eye(2)), "singular"),
        (lambda: GRID.solve(np.ones(4), plus=np.eye(4)), "plus must"),
        (lambda: GRID @ np.ones(3), "4 rows"),
        (lambda: Quasiseparable([1, 2], ([1], [1], [1]), None), "shapes"),
        (ONES.inv, "singular"),
        ((ONES * -1).cholesky, "not positive definite"),
        (Quasiseparable.from_array([[2, 1], [0, 2]]).cholesky, "Hermitian"),
    ],
)
def test_bad_input_is_refused_by_name(call, cause):
    with pytest.raises((ValueError, cqt.SingularError), match=cause):
        call()
