"""Stationary distributions that do not come from cqt."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg


def loads(arrival, service, routing):
    (p, q), (first, second) = routing, arrival
    return np.array([first + q * second, second + p * first]) / (1 - p * q) / np.array(service)


def product_form(rho, n):
    return np.outer(*((1 - r) * r ** np.arange(n) for r in rho))


def solve_generator(Q):
    """The stationary row of a sparse matrix of rates; its diagonal is ignored."""
    Q = scipy.sparse.csr_array(Q)
    Q = (Q - scipy.sparse.diags_array(Q.sum(axis=1))).T.tocsc()
    x = np.append(1, scipy.sparse.linalg.spsolve(Q[1:, 1:], -Q[1:, [0]].toarray()))
    return x / x.sum()


def truncated_walk(tables, levels, phases):
    """A walk in a box. The tables are interior, level zero, phase zero and origin."""
    i, j = np.indices((levels, phases)).reshape(2, -1)
    sources, targets, rates = [], [], []
    for region, table in enumerate(tables):
        here = np.flatnonzero((i == 0) + 2 * (j == 0) == region)
        for (up, right), rate in table.items():
            row, column = (
                np.minimum(i[here] + up, levels - 1),
                np.clip(j[here] + right, 0, phases - 1),
            )
            sources.append(here)
            targets.append(row * phases + column)
            rates.append(np.full(len(here), float(rate)))
    data = np.concatenate(rates), (np.concatenate(sources), np.concatenate(targets))
    return solve_generator(scipy.sparse.coo_array(data, shape=(len(i),) * 2)).reshape(
        levels, phases
    )


def truncated_blocks(block, levels):
    """The rows of each level, where block(i, j) is an array or None."""
    grid = [[block(i, j) for j in range(levels)] for i in range(levels)]
    sparse = [[X if X is None else scipy.sparse.coo_array(X) for X in row] for row in grid]
    widths = [len(grid[i][i]) for i in range(levels)]
    rows = np.split(solve_generator(scipy.sparse.block_array(sparse)), np.cumsum(widths)[:-1])
    return np.array([np.pad(row, (0, max(widths) - len(row))) for row in rows])


def truncated_qbd(model, levels, phases):
    def block(i, j):
        special = {(0, 0): model.boundary, (0, 1): model.boundary_up, (1, 0): model.boundary_down}
        X = special.get((i, j), {-1: model.down, 0: model.local, 1: model.up}.get(j - i))
        return None if X is None else X[:phases, :phases]

    return truncated_blocks(block, levels)


def assert_matches(pi, table, tolerance=1e-10):
    """Every quantity of a distribution against a table that holds nearly all its mass."""
    levels, phases = table.shape
    assert np.abs(pi[:levels, :phases] - table).max() < tolerance
    assert pi[:levels, :phases].min() >= 0
    assert pi.residual < 1e-12
    for axis, expected in (("level", table.sum(axis=1)), ("phase", table.sum(axis=0))):
        marginal = np.append(pi.marginal(axis), np.zeros(len(expected)))
        assert np.abs(marginal[: len(expected)] - expected).max() < tolerance
        assert abs(marginal.sum() - 1) < tolerance
        bounds = [-1, 0, 1, 2, 7]
        tails = [expected[k + 1 :].sum() for k in bounds]
        assert np.abs(pi.tail(axis, bounds) - tails).max() < tolerance
    states, weights = np.indices(table.shape).reshape(2, -1), np.maximum(table.ravel(), 0)
    assert np.allclose(pi.mean(), states @ weights, rtol=100 * tolerance, atol=100 * tolerance)
    covariance = np.cov(states, aweights=weights, ddof=0)
    assert np.abs(pi.covariance() - covariance).max() < 1e4 * tolerance * covariance.max()
