import numpy as np
import pytest
import scipy.linalg
from hypothesis import example, given, settings

import cqt
from cqt import QT, gallery

from support import INF, dtypes, random, relative, sample, seeds


def minimal_solution(C, B, A):
    """From the deflating subspace of the smallest eigenvalues of the companion pencil."""
    n = len(B)
    I, Z = np.eye(n), np.zeros((n, n))
    pencil = np.block([[Z, I], [-C, -B]]), np.block([[I, Z], [Z, A]])
    moduli = np.sort(np.abs(scipy.linalg.eigvals(*pencil)))
    cut = moduli[n - 1] + min(moduli[n] - moduli[n - 1], 1) / 2
    basis = scipy.linalg.ordqz(*pencil, sort=lambda a, b: abs(a) < cut * abs(b), output="complex")[
        5
    ]
    return basis[n:, :n] @ np.linalg.inv(basis[:n, :n])


def section_residuals(blocks, solution, n):
    """Of the leading rows of both equations, in dense arithmetic."""
    C, B, A, G, R = (X[:n, :n] for X in (*blocks, solution.G, solution.R))
    rests = (C + B @ G + A @ G @ G)[: n // 4], (A + R @ B + R @ R @ C)[: n // 4, : n // 2]
    return max(np.linalg.norm(X, INF) for X in rests) / np.linalg.norm(B, INF)


@pytest.mark.parametrize("case", range(1, 11))
def test_jackson_equations(case):
    network = gallery.jackson(case)
    C, B, A = blocks = network.down, network.local, network.up
    solution = cqt.solve_quadratic(*blocks)
    G, R = solution.G, solution.R
    assert solution.residual < 1e-13
    assert solution.iterations <= 10
    assert section_residuals(blocks, solution, 700) < 1e-12
    assert cqt.norm(C + B @ G + A @ G @ G) < 1e-12 * cqt.norm(B)
    assert cqt.norm(A + R @ B + R @ R @ C) < 1e-12 * cqt.norm(B)
    assert (len(G.limit) > 0) == (case in (3, 5, 9))
    rows = G[[0, 1, 50, 5000], :6000]
    assert rows.min() > -1e-14
    assert np.abs(rows.sum(axis=1) - 1).max() < 1e-11


def test_the_sign_and_scale_of_the_equation_do_not_matter():
    network = gallery.jackson(9)
    blocks = network.down, network.local, network.up
    G = cqt.solve_quadratic(*blocks).G
    for factor in (-1, 1e150, -1e-150):
        assert cqt.norm(cqt.solve_quadratic(*(factor * X for X in blocks)).G - G) < 1e-12


@given(seeds, dtypes)
def test_dense_blocks(rng, dtype):
    n = rng.integers(1, 8)
    C, B, A = (random(rng, (n, n), dtype) for _ in range(3))
    B += 12 * np.sqrt(n) * np.eye(n)
    # The roots may be split by any circle, not only the unit one.
    C, A = C * 1e40, A / 1e40
    before = [X.copy() for X in (C, B, A)]
    solution = cqt.solve_quadratic(C, B, A)
    assert solution.G.dtype == dtype
    assert relative(solution.G / 1e40, minimal_solution(C / 1e40, B, A * 1e40)) < 1e-12
    assert relative(solution.R.T * 1e40, minimal_solution(A.T * 1e40, B.T, C.T / 1e40)) < 1e-12
    z, I = 0.3e40 + 0.4e40j, np.eye(n)
    factored = (I - z * solution.R) @ solution.W @ (I - solution.G / z)
    assert relative(factored, C / z + B + A * z) < 1e-13
    assert all(map(np.array_equal, before, (C, B, A)))


@pytest.mark.slow
@settings(max_examples=15)
@given(seeds, dtypes)
@example(np.random.default_rng(20089), float)  # the residual's symbol cancels in a far corner
def test_general_qt_blocks(rng, dtype):
    n = rng.choice([1, 7, 40, 150])
    for shape in ((n, n), (INF, INF)):
        C, B, A = (sample(rng, shape, dtype, band=2, corner=3).qt for _ in range(3))
        B = B + 1.2 * sum(cqt.norm(X, 2) for X in (C, B, A)) * cqt.eye(shape[0])
        G = cqt.solve_quadratic(C, B, A).G
        expected = minimal_solution(*(X[:60, :60] for X in (C, B, A)))
        assert relative(G[:8, :8], expected[:8, :8]) < 1e-11


@pytest.mark.parametrize("gap", [1e-3, 1e-9, 0, -1e-9, -1e-3])
def test_dense_chains_stay_accurate_near_load_one(rng, gap):
    # With rank-one blocks that sum to a doubly stochastic matrix, G is known.
    mix, n = np.ones((4, 4)) / 4, 4
    solution = cqt.solve_quadratic((1 + gap) * mix, -(2 + gap) * np.eye(n), mix)
    assert np.abs(solution.G - min(1, 1 + gap) * mix).max() < 1e-14
    assert np.abs(solution.R - min(1, 1 / (1 + gap)) * mix).max() < 1e-14


def strip_solution(m):
    down, local, up = gallery.strip(m)
    return cqt.solve_quadratic(down, local - cqt.eye(m), up)


@pytest.mark.parametrize("m", [1, 2, 30, 99, 256, 700, 10**4, 10**9])
def test_the_strip(m):
    down, local, up = gallery.strip(m)
    solution = strip_solution(m)
    G = solution.G
    assert solution.residual < 1e-13
    assert cqt.norm(down + local @ G + up @ G @ G - G) < 1e-12
    if m <= 99:
        expected = minimal_solution(down.toarray(), local.toarray() - np.eye(m), up.toarray())
        assert relative(G.toarray(), expected) < 1e-12
    if m >= 10**4:
        assert max(G.correction.shape + G.bottom.shape) < 400
        small = strip_solution(700).G
        assert relative(G[-99:, -99:], small[-99:, -99:]) < 1e-12


def test_a_finite_chain_that_only_its_boundary_makes_recurrent():
    m, network = 3000, gallery.jackson(3)
    down, up = (QT.from_symbol(X.symbol, shape=(m, m)) for X in (network.down, network.up))
    local = QT.from_symbol(network.local.symbol, [[2]], bottom=[[1]], shape=(m, m))
    G = cqt.solve_quadratic(down, local, up).G
    assert np.abs(G @ np.ones(m) - 1).max() < 1e-11


def test_a_transient_chain_gets_its_minimal_solution():
    network = cqt.markov.jackson_network((3, 1), (2, 5), (0.2, 0.3))
    G = cqt.solve_quadratic(network.down, network.local, network.up).G
    assert G[:50, :500].sum(axis=1).max() < 0.7


def test_arrays_mix_with_finite_qt_blocks():
    down, local, up = gallery.strip(6)
    G = cqt.solve_quadratic(down.toarray(), local - cqt.eye(6), up).G
    assert relative(G.toarray(), strip_solution(6).G.toarray()) < 1e-13


def test_no_convergence_is_an_error():
    critical = cqt.markov.jackson_network((1, 1), (2, 4), (0.1, 0.25))
    with pytest.raises(cqt.ConvergenceError, match="drift of zero"):
        cqt.solve_quadratic(critical.down, critical.local, critical.up)
    almost = cqt.markov.jackson_network((1 - 1e-5, 1), (2, 4), (0.1, 0.25))
    with pytest.raises(cqt.SizeLimitError, match="branch point"):
        cqt.solve_quadratic(almost.down, almost.local, almost.up)
    I = cqt.eye()
    for blocks in [(I, I, I), ([[1]], [[1]], [[1]]), ([[1]], [[0]], [[1]]), (I, 0 * I, 0 * I)]:
        with pytest.raises(cqt.ConvergenceError):
            cqt.solve_quadratic(*blocks)
    with pytest.raises(cqt.ConvergenceError):  # only the corner has roots of equal modulus
        cqt.solve_quadratic(I, QT([9], [9], [[-8]]), I)
    with pytest.raises(cqt.ConvergenceError, match="2 steps"):
        cqt.solve_quadratic([[1]], [[2.1]], [[1]], max_iterations=2)


def test_bad_arguments():
    with pytest.raises(ValueError, match=r"A_minus \(2, 2\), A_zero \(3, 3\)"):
        cqt.solve_quadratic(np.eye(2), np.eye(3), np.eye(3))
    with pytest.raises(ValueError, match="A_plus"):
        cqt.solve_quadratic([[1]], [[3]], [[np.nan]])
    with pytest.raises(ValueError, match="method"):
        cqt.solve_quadratic([[1]], [[3]], [[1]], method="magic")


@pytest.mark.slow
@pytest.mark.parametrize("case", range(1, 11))
def test_the_three_methods_agree(case):
    network = gallery.jackson(case)
    blocks = network.down, network.local, network.up
    reference = cqt.solve_quadratic(*blocks)
    newton = cqt.solve_quadratic(*blocks, method="newton")
    assert cqt.norm(newton.G - reference.G) + cqt.norm(newton.R - reference.R) < 1e-11
    assert len(newton.history) == newton.iterations <= 10
    assert newton.history[-1] < 1e-13
    with cqt.options(1e-7):
        fixed = cqt.solve_quadratic(*blocks, method="fixed_point")
    assert cqt.norm(fixed.G - reference.G) < 1e-4
    assert fixed.iterations > newton.iterations


@pytest.mark.parametrize("method", ["newton", "fixed_point"])
def test_a_starting_guess_saves_steps(method):
    network = gallery.jackson(9)
    blocks = network.down, network.local, network.up
    G = cqt.solve_quadratic(*blocks).G
    with cqt.options(1e-6):
        rough = cqt.solve_quadratic(*blocks).G
    solution = cqt.solve_quadratic(*blocks, method=method, initial=rough)
    assert cqt.norm(solution.G - G) < 1e-11
    assert solution.history[0] < 1e-5


@pytest.mark.parametrize("method", ["newton", "fixed_point"])
def test_the_other_methods_on_dense_and_finite_blocks(rng, dtype, method):
    C, B, A = (random(rng, (5, 5), dtype) for _ in range(3))
    B += 15 * np.eye(5)
    assert (
        relative(cqt.solve_quadratic(C, B, A, method=method).G, minimal_solution(C, B, A)) < 1e-12
    )
    m = 20 if dtype is float else 10**9
    down, local, up = gallery.strip(m)
    with cqt.options(1e-9):
        G = cqt.solve_quadratic(down, local - cqt.eye(m), up, method=method).G
    assert cqt.norm(G - strip_solution(m).G) < 1e-6


@pytest.mark.parametrize("n", [3, INF])
def test_a_solution_barely_larger_than_the_minimal_one_is_refused(n):
    I = cqt.eye(n)
    with pytest.raises(cqt.ConvergenceError, match="not the minimal"):
        cqt.solve_quadratic(I, -2.00001 * I, I, initial=1.1 * I)
    G = cqt.solve_quadratic(I, -2.00001 * I, I, initial=0.9 * I).G
    assert G[0, 0] == pytest.approx(min(np.roots([1, -2.00001, 1])), rel=1e-10)


def test_the_other_methods_fail_loudly():
    with pytest.raises(cqt.ConvergenceError, match="not the minimal"):
        cqt.solve_quadratic([[2]], [[-5]], [[2]], initial=[[2.2]])
    for method in ("newton", "fixed_point"):
        with pytest.raises(cqt.ConvergenceError):
            cqt.solve_quadratic([[1.3]], [[1]], [[1]], method=method)
    with pytest.raises(ValueError, match="no initial"):
        cqt.solve_quadratic([[2]], [[-5]], [[2]], method="cyclic_reduction", initial=[[0]])
