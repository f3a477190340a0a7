import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import cqt
from cqt.markov import GM1, MG1

from chains import assert_matches, truncated_blocks
from support import seeds


def random_chain(rng, m, below, above, rates):
    """block(i, j) of a chain with jumps from -below to above, and its own first levels."""
    inner = {
        d: (1 + rng.random((m, m))) * (8 / below if d < 0 else 4.0**-d)
        for d in range(-below, above + 1)
    }
    total = sum(X.sum(axis=1) for X in inner.values())[:, None]
    inner = {d: X / total for d, X in inner.items()}

    def block(i, j):
        if j - i not in inner:
            return None
        X = inner[j - i] if j else sum(inner[d] for d in range(-below, 1 - i))
        X = np.roll(X, 1, axis=1) if j == 0 and i < below else X
        return 3 * (X - (i == j) * np.eye(m)) if rates else X

    return block


@pytest.mark.slow
@settings(max_examples=12)
@given(seeds, st.integers(1, 3), st.integers(1, 3), st.integers(1, 3), st.booleans())
def test_both_types_against_a_truncation(rng, m, below, above, rates):
    block = random_chain(rng, m, below, above, rates)
    expected, far = truncated_blocks(block, 70), 10
    blocks = [block(far, far + d) for d in range(-below, above + 1)]
    rows = [[block(i, j) for j in range(i + above + 1)] for i in range(below)]
    columns = [[block(i, j) for i in range(j + below + 1)] for j in range(above)]
    models = [
        MG1(blocks, rows if below > 1 else rows[0], max_down=below),
        GM1(blocks[::-1], columns if above > 1 else columns[0], max_up=above),
    ]
    for model in models:
        assert model.is_stable()
        assert_matches(model.stationary(), expected, 1e-12)


@pytest.mark.parametrize("rho", [0.3, 0.9, 0.999999])
def test_deterministic_service_against_pollaczek_khinchine(rho):
    arrivals = scipy.stats.poisson.pmf(np.arange(30), rho)
    pi = MG1(arrivals, arrivals).stationary()
    assert pi[0, 0] == pytest.approx(1 - rho, abs=1e-14)
    assert pi.mean()[0] == pytest.approx(rho + rho**2 / (2 * (1 - rho)), rel=1e-14 / (1 - rho))


def test_a_long_tail_of_batches_against_pollaczek_khinchine():
    rho, variance = 0.8, 30  # gamma service times of mean 1
    arrivals = scipy.stats.nbinom.pmf(np.arange(900), 1 / variance, 1 / (1 + rho * variance))
    mix = np.array([[0.9, 0.1], [0.3, 0.7]])
    pi = MG1(arrivals[:, None, None] * mix, arrivals[:, None, None] * mix).stationary()
    assert pi.mean()[0] == pytest.approx(rho + rho**2 * (1 + variance) / (2 * (1 - rho)), rel=1e-10)
    assert pi.marginal("phase") == pytest.approx([0.75, 0.25], rel=1e-12)


def test_deterministic_arrivals_have_a_geometric_queue():
    served = scipy.stats.poisson.pmf(np.arange(40), 1.25)
    sigma = scipy.optimize.brentq(lambda s: np.exp(1.25 * (s - 1)) - s, 0, 0.9, xtol=1e-16)
    model = GM1(served, served[::-1].cumsum()[::-1][1:])
    assert model.R[0, 0] == pytest.approx(sigma, rel=1e-13)
    assert model.stationary()[:50, 0] == pytest.approx((1 - sigma) * sigma ** np.arange(50))


def test_level_zero_with_its_own_phases():
    down, local, up = np.array([[0, 0], [4.0, 0]]), np.array([[-5, 4], [0, -5.0]]), np.eye(2)
    leave, enter = up[:1], down[:, :1]
    qbd = cqt.markov.QBD(down, local, up, [[-1]], boundary_up=leave, boundary_down=enter)
    expected = qbd.stationary()[:60, :]
    assert_matches(MG1([down, local, up], [-1, leave], boundary_down=enter).stationary(), expected)
    assert_matches(GM1([up, local, down], [-1, enter], boundary_up=leave).stationary(), expected)


@pytest.mark.parametrize("reverse", [False, True])
def test_the_wiener_hopf_factors(rng, reverse):
    weights = np.array([8, 1, 1, 1] if reverse else [1, 1, 1, 1])[:, None, None]
    blocks = rng.random((4, 3, 3)) * weights
    blocks /= blocks.sum(axis=(0, 2))[:, None]
    first = [blocks[0] + blocks[1], *blocks[2:]]
    column = blocks[::-1].cumsum(axis=0)[::-1][1:]
    for model, sign in ((MG1(blocks, first), 1), (GM1(blocks, column), -1)):
        U, L = model.wiener_hopf()
        z = 0.6 + 0.8j
        symbol = sum(X * z ** (sign * (k - 1)) for k, X in enumerate(blocks)) - np.eye(3)
        upper, lower = (sum(X * w**k for k, X in enumerate(F)) for F, w in ((U, z), (L, 1 / z)))
        assert np.abs(upper @ lower - symbol).max() < 1e-14
        solution = model.G if sign > 0 else model.R
        radius = np.abs(np.linalg.eigvals(solution)).max()
        assert solution.min() >= 0
        assert radius < 0.99 if not reverse else radius == pytest.approx(1)
        assert model.is_stable() == (reverse == (sign > 0))


def test_overload():
    with pytest.raises(cqt.UnstableModelError, match=r"\+0\.3 per step"):
        MG1([0.5, 0.1, 0, 0.4], [0.5, 0.5]).stationary()
    with pytest.raises(cqt.UnstableModelError, match=r"\+1 per unit of time"):
        GM1([3, -4, 0, 1], [-3, 1, 1]).stationary()


I = np.eye(2)


@pytest.mark.parametrize(
    ("model", "blocks", "boundary", "message"),
    [
        (MG1, [0.333, 0.333, 0.333], [0.5, 0.5], r"sums to 0\.999"),
        (MG1, [0.6, 0.3, 0.1], [0.5, 0.4], r"level 0 sums to 0\.9,"),
        (GM1, [0.2, 0.3, 0.3, 0.2], [0.8, 0.5], r"level 2 sums to 0\.8,"),
        (MG1, [0.8, 0.3, -0.1], [0.5, 0.5], r"blocks\[2\]\[0, 0\] is -0.1"),
        (MG1, [2 * I, -3 * I, np.eye(3)], [-I, I], r"blocks\[2\] has shape \(3, 3\)"),
        (GM1, [I, -3 * I, 2 * I], [-I, 2 * I], "reducible"),
        (MG1, [1], [1], "at least 2"),
    ],
)
def test_bad_models(model, blocks, boundary, message):
    with pytest.raises(ValueError, match=message):
        model(blocks, boundary).stationary()
