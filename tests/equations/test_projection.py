"""The quadratic equation in a rational basis."""

import numpy as np
import pytest

import cqt

from campaign.routes import logarithmic_reduction
from support import relative


def blocks(network):
    return network.down, network.local, network.up


@pytest.mark.parametrize("case", range(1, 11))
def test_the_product_form_is_a_left_eigenvector_of_R(case):
    parameters = cqt.gallery.jackson_parameters(case)
    (first, second), (p, q) = parameters["arrival"], parameters["routing"]
    loads = np.array([first + q * second, second + p * first]) / (1 - p * q) / parameters["service"]
    solution = cqt.solve_quadratic(*blocks(cqt.gallery.jackson(case)), method="projection")
    x = loads[1] ** np.arange(3000)
    assert relative((x @ solution.R)[:50], loads[0] * x[:50]) < 1e-12
    np.testing.assert_allclose(solution.G[[0, 5, 3000], :4000].sum(axis=1), 1, atol=2e-13)
    assert solution.residual < 3e-14


@pytest.mark.parametrize("tol", [1e-16, 1e-8, 1e-4])
def test_a_limit_is_found_at_any_tolerance(tol):
    with cqt.options(tol=tol):
        G = cqt.solve_quadratic(*blocks(cqt.gallery.jackson(3)), method="projection").G
    assert G[3000, :4000].sum() == pytest.approx(1, abs=max(30 * tol, 1e-13))


def test_both_queues_at_load_099():
    down, local, up = blocks(cqt.markov.jackson_network((0.594, 0.594), (1, 1), (0.4, 0.4)))
    solution, x = cqt.solve_quadratic(down, local, up), 0.99 ** np.arange(6000)
    assert relative((x @ solution.R)[:500], 0.99 * x[:500]) < 1e-11
    assert cqt.norm(solution.W - local - up @ solution.G) < 1e-12


@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.parametrize("m", [20, 200, 5000])
def test_a_recurrent_strip_whose_G_has_a_column_in_every_row(m, flip):
    def block(below, diagonal, above, first=0.0, last=0.0):
        if flip:
            below, above, first, last = above, below, last, first
        return cqt.QT(
            [diagonal, below], [diagonal, above], [[first]], bottom=[[last]], shape=(m, m)
        )

    C, B, A = block(0, 0.2, 0, 5), block(4, -5.7, 0.5, -1, 0.5), block(0, 1, 0)
    solution = cqt.solve_quadratic(C, B, A, method="projection")
    # The minimal solution of a recurrent chain is its only stochastic one.
    G, x = solution.G, np.cos(np.arange(m))
    assert np.abs(C @ x + B @ (G @ x) + A @ (G @ (G @ x))).max() < 1e-12
    assert np.abs(G @ np.ones(m) - 1).max() < 1e-12
    assert G[[0, 1, m // 2, -2, -1]].min() > -1e-14


def test_arrays_complex_blocks_and_bad_input():
    assert pytest.approx(1) == cqt.solve_quadratic([[2]], [[-3]], [[1]], method="projection").G
    C, B, A = (
        cqt.QT([1j, 0.5], [1j, 0.3]),
        cqt.QT([6, 1j], [6, -1], [[1]]),
        cqt.QT([1, 1], [1, -1j]),
    )
    G = cqt.solve_quadratic(C, B, A, method="projection").G
    expected = logarithmic_reduction(*(X[:150, :150] for X in (C, B, A)))
    assert relative(G[:50, :50], expected[:50, :50]) < 1e-13
    with pytest.raises(ValueError, match="projection takes no initial"):
        cqt.solve_quadratic(C, B, A, method="projection", initial=C)
    with pytest.raises(cqt.ConvergenceError, match="branch point"):
        cqt.solve_quadratic(
            cqt.eye(), cqt.QT([-4, 1], [-4, 1], [[1]]), cqt.eye(), method="projection"
        )


def test_rounding_does_not_lengthen_the_corner_of_a_nearly_critical_walk():
    rates = np.random.default_rng(3).random((3, 3)) * [0.78, 1, 0.6] * [[1.3], [1], [1]]
    rates[1, 1] = 0
    rates /= rates.sum()
    rates[1, 1] = -1.0005
    blocks = [cqt.QT(a[1::-1], a[1:]) for a in rates]
    G = cqt.solve_quadratic(*blocks, method="projection").G
    assert G.correction.shape[0] < 300 < 3000 < G.symbol.highest
    assert G.correction.shape[1] < 2 * G.symbol.highest
    assert cqt.norm(G - cqt.solve_quadratic(*blocks, method="cyclic_reduction").G) < 1e-11
