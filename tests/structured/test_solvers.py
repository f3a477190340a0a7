import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg as sla
from hypothesis import assume, given
from hypothesis import strategies as st

import cqt
from cqt import structured
from cqt.structured import solve_toeplitz

from support import dtypes, fit, random, relative, seeds

sizes = st.one_of(st.integers(1, 12), st.integers(13, 150))


def backward_error(A, x, b):
    assert x.shape == b.shape
    return np.linalg.norm(A @ x - b) / (np.linalg.norm(A, 2) * np.linalg.norm(x))


@given(seeds, dtypes, dtypes, sizes, st.sampled_from(["auto", "banded", "levinson", "pivoted"]))
def test_random_toeplitz_systems(rng, dtype, side, n, method):
    c, r, b = random(rng, n, dtype), random(rng, n, dtype), random(rng, (n, 2), side)
    x = solve_toeplitz((c, r), b, method=method)
    assert x.dtype == np.result_type(c, b)
    assert backward_error(scipy.linalg.toeplitz(c, r), x, b) < 1e-14


@given(seeds, st.integers(1, 40), st.sampled_from(["auto", "pivoted"]))
def test_small_integers_give_singular_minors_and_singular_matrices(rng, n, method):
    c, r = (rng.integers(-1, 2, n) * (rng.random(n) < 0.4) for _ in range(2))
    T, b = scipy.linalg.toeplitz(c, r), random(rng, n)
    if np.linalg.matrix_rank(T) < n:
        with pytest.raises(cqt.SingularError):
            solve_toeplitz((c, r), b, method=method)
    else:
        assume(np.linalg.cond(T) < 1e12)
        assert backward_error(T, solve_toeplitz((c, r), b, method=method), b) < 1e-13


@pytest.mark.parametrize("c", [fit([0.5, 1], 200), fit([0, 1], 200), [2, 2, 1], [1, 2, 3, 4]])
@pytest.mark.parametrize("method", ["auto", "pivoted"])
def test_inputs_that_break_levinson(c, method):
    T, b = scipy.linalg.toeplitz(c), np.arange(1, len(c) + 1)
    assert relative(solve_toeplitz(c, b, method=method), np.linalg.solve(T, b)) < 1e-12
    assert (
        relative(solve_toeplitz((np.c_[c], [c]), b[:, None]), np.linalg.solve(T, b)[:, None])
        < 1e-12
    )


@pytest.mark.parametrize("method", ["auto", "pivoted"])
@pytest.mark.parametrize("shift", [1e-6, 1e-9, 1e-12])
def test_ill_conditioned_systems_keep_a_small_backward_error(rng, method, shift):
    c, b = np.sinc(0.5 * np.arange(300)), random(rng, 300)
    c[0] += shift
    assert backward_error(scipy.linalg.toeplitz(c), solve_toeplitz(c, b, method=method), b) < 1e-13


@pytest.mark.parametrize("method", ["auto", "krylov"])
@pytest.mark.parametrize("scale", [1, 1e150, 1e-150])
def test_large_well_conditioned_systems(rng, dtype, method, scale):
    n = 20_011
    c, r = (random(rng, n, dtype) / np.arange(1, n + 1) ** 1.2 for _ in range(2))
    c[0], b = 7, random(rng, n, dtype)
    x = solve_toeplitz((scale * c, scale * r), b, method=method) * scale
    assert relative(scipy.linalg.matmul_toeplitz((c, r), x), b) < 1e-14


def test_a_large_matrix_with_a_zero_diagonal(rng):
    n = 2000
    c, r, b = random(rng, n), random(rng, n), random(rng, n)
    c[0] = r[0] = 0
    with cqt.options(max_dense_size=n * n // 10):
        solutions = solve_toeplitz((c, r), b), cqt.solve(cqt.QT(c, r, shape=(n, n)), b)
    for x in solutions:
        assert relative(scipy.linalg.toeplitz(c, r) @ x, b) < 1e-11
    with pytest.raises(cqt.ConvergenceError, match="leading minor"):
        solve_toeplitz((c, r), b, method="levinson")


def test_a_correction_that_repairs_a_singular_full_band(rng):
    n = 801
    c, b = random(rng, n), random(rng, n)
    c[0] = 0  # skew-symmetric of odd size
    with pytest.raises(cqt.SingularError):
        solve_toeplitz((c, -c), b)
    A = cqt.QT(c, -c, [[30]], shape=(n, n))
    with cqt.options(max_dense_size=n * n // 5):
        x = cqt.solve(A, b)
    assert backward_error(A.toarray(), x, b) < 1e-13


def test_many_right_sides_cost_one_elimination(rng, monkeypatch):
    calls, original = [], structured._displacement.eliminate
    counting = lambda *arguments: calls.append(1) or original(*arguments)  # noqa: E731
    monkeypatch.setattr(structured._displacement, "eliminate", counting)
    c, r, B = random(rng, 300), random(rng, 300), random(rng, (300, 500))
    X = solve_toeplitz((c, r), B, method="pivoted")
    assert backward_error(scipy.linalg.toeplitz(c, r), X, B) < 1e-14
    assert len(calls) == 1


def test_the_inverse_operator(rng, dtype):
    c, r, b = random(rng, 50, dtype), random(rng, 50, dtype), random(rng, 50, complex)
    X, expected = structured.toeplitz_inverse((c, r)), np.linalg.inv(scipy.linalg.toeplitz(c, r))
    assert relative(X @ np.eye(50), expected) < 1e-11
    assert relative(X.H @ b, expected.conj().T @ b) < 1e-11


@given(seeds, dtypes, sizes)
def test_hankel_sums_and_general_generators(rng, dtype, n):
    c, r, h, k, b = (random(rng, n, dtype) for _ in range(5))
    T, H = scipy.linalg.toeplitz(c, r), scipy.linalg.hankel(h, k)
    assert backward_error(H, structured.solve_hankel((h, k), b), b) < 1e-14
    G, F = random(rng, (n, 3), dtype), random(rng, (n, 3))
    lower = lambda x: scipy.linalg.toeplitz(x, np.zeros(n))  # noqa: E731
    A = sum(lower(g) @ lower(f).T for g, f in zip(G.T, F.T, strict=True))
    # The limit rules out the dense fallback.
    with cqt.options(max_dense_size=n * n - 1 if n > 20 else None):
        x = structured.solve_toeplitz_plus_hankel((c, r), (h, k), b)
        y = structured.solve_displacement(G, F, b)
    assert backward_error(T + H, x, b) < 1e-13
    assert backward_error(A, y, b) < 1e-13


@pytest.mark.parametrize("n", [1, 2, 9, 10])
def test_preconditioners_invert_their_definitions(rng, dtype, n):
    c, r = random(rng, n, dtype), random(rng, n, dtype)
    T, (i, j) = scipy.linalg.toeplitz(c, r), np.indices((n, n))
    on = [(i - j) % n == k for k in range(n)]
    central = [T[mask & (2 * abs(i - j) <= n)].mean() for mask in on]
    pairs = [
        (
            structured.chan_preconditioner((c, r)),
            scipy.linalg.circulant([T[mask].mean() for mask in on]),
        ),
        (structured.strang_preconditioner((c, r)), scipy.linalg.circulant(central)),
    ]
    H = scipy.linalg.hankel(fit(c[2:], n))
    pairs.append(
        (structured.tau_preconditioner(c), scipy.linalg.toeplitz(c, c) - H - H[::-1, ::-1])
    )
    for M, expected in pairs:
        assert relative(M @ expected, np.eye(n, dtype=dtype)) < 1e-11
        assert relative(M.H @ expected.conj().T, np.eye(n, dtype=dtype)) < 1e-11


@pytest.mark.parametrize("name", ["strang", "chan", "tau"])
def test_preconditioners_speed_up_conjugate_gradients(name):
    c = 1 / np.arange(1, 2001) ** 0.9
    A, M = cqt.QT(c, c, shape=(2000, 2000)), getattr(structured, f"{name}_preconditioner")(c)
    assert sla.cg(A, np.ones(2000), rtol=1e-10, maxiter=15, M=M)[1] == 0
    assert sla.cg(A, np.ones(2000), rtol=1e-10, maxiter=15)[1] > 0


def test_bad_input():
    for c in (np.ones(5), np.zeros(5), np.ones(2000), np.zeros(2000)):
        with pytest.raises(cqt.SingularError):
            solve_toeplitz(c, np.ones(len(c)))
    with pytest.raises(cqt.SingularError, match="Strang"):
        structured.strang_preconditioner([2, -1, 0, 0])
    for arguments, message in [
        ((([1, 2], [1, 2, 3]), [1, 2]), "square"),
        (([1, 2], [1, 2, 3]), r"2 rows.*\(3,\)"),
        (([1, np.nan], [1, 2]), "NaN"),
        (([], []), "empty"),
    ]:
        with pytest.raises(ValueError, match=message):
            solve_toeplitz(*arguments)
