import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import cqt
from cqt import QT, gallery
from cqt.markov import stationary, transient

from chains import solve_generator
from support import fit

# Arrivals in batches of 1 to 3; service in batches of 2, or of 1 if only one waits.
BATCHES = QT([-4, 0, 3], [-4, 0.5, 0.3, 0.2], [[3], [3]])
CATASTROPHES = QT([-3.3, 1], [-3.3, 2], [[1]], limit=[0.2, 0.1])
TOLL = gallery.shortest_queue(4, scipy.stats.poisson.pmf(np.arange(40), 3.4))
FINITE = QT([-3, 1], [-3, 2], [[1]], bottom=[[2]], shape=(400, 400))
CHAINS = [BATCHES, CATASTROPHES, TOLL, FINITE]


@pytest.mark.parametrize("P", CHAINS)
def test_stationary_against_a_truncation(P):
    pi, dense = stationary(P), P[:400, :400]
    order = slice(None, None, -1 if P is FINITE else 1)
    assert np.abs(fit(pi, 400) - solve_generator(dense[order, order])[order]).max() < 1e-12
    assert pi.min() >= 0
    assert pi.sum() == pytest.approx(1, abs=1e-12)


def test_the_toll_plaza_is_the_model_it_claims_to_be():
    assert np.allclose(TOLL[[0, 2, 4], :30], scipy.stats.poisson.pmf(np.arange(30), 3.4))
    # On average, as many cars leave as arrive.
    pi = stationary(TOLL)
    assert np.minimum(np.arange(len(pi)), 4) @ pi == pytest.approx(3.4, rel=1e-12)


@pytest.mark.parametrize("rho", [0.5, 0.999])
def test_mm1(rho):
    pi = stationary(gallery.mm1(rho, 1))
    assert np.abs(pi - (1 - rho) * rho ** np.arange(len(pi))).max() < 1e-13
    assert rho ** len(pi) < 1e-13


@pytest.mark.parametrize("P", CHAINS)
@pytest.mark.parametrize("t", [0, 7])
def test_transient_against_dense(P, t):
    dense = P[:400, :400]
    expected = np.linalg.matrix_power(dense, t) if P is TOLL else scipy.linalg.expm(t * dense)
    assert np.abs(fit(transient(P, 5, t), 400) - expected[5]).max() < 1e-13
    assert (
        np.abs(fit(transient(P, [0.25, 0.75], t), 400) - [0.25, 0.75] @ expected[:2]).max() < 1e-13
    )


@pytest.mark.parametrize("P", [BATCHES, TOLL])
def test_a_very_long_time_reaches_the_stationary_distribution(P):
    assert np.abs(fit(transient(P, 3, 1e15), 200) - fit(stationary(P), 200)).max() < 1e-11


def test_an_unstable_chain_has_a_transient_distribution_only():
    Q = gallery.mm1(2, 0.5)
    x = transient(Q, 1000, 100)
    assert x @ np.arange(len(x)) == pytest.approx(1150, rel=1e-12)
    with pytest.raises(cqt.UnstableModelError, match=r"\+1\.5 per unit of time"):
        stationary(Q)
    with pytest.raises(cqt.UnstableModelError, match="critically loaded"):
        stationary(gallery.mm1(1, 1))


def test_an_array_is_a_finite_chain():
    assert stationary([[0.9, 0.1], [0.3, 0.7]]) == pytest.approx([0.75, 0.25])


def test_bad_input():
    with pytest.raises(ValueError, match="reducible: states 0 and 1"):
        stationary(QT([-3, 0, 2], [-3, 0, 1], 2 * np.eye(2)))
    with pytest.raises(ValueError, match=r"row 0 of P sums to -1\.5"):
        stationary(QT([-2.5, 1.5], [-2.5, 1]))
    with pytest.raises(ValueError, match=r"P\[0, 1\] is -1"):
        stationary(QT([-1, 2], [-1, -1], [[2]]))
    for arguments, message in [
        ((BATCHES, [0.333] * 3, 1), r"sums to 0\.999"),
        ((BATCHES, [1.5, -0.5], 1), r"initial\[1\]"),
        ((BATCHES, -1, 1), "state -1"),
        ((BATCHES, 0, -1), "at least 0"),
        ((TOLL, 0, 1.5), "whole number"),
    ]:
        with pytest.raises(ValueError, match=message):
            transient(*arguments)
