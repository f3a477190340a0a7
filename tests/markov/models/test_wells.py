"""Chains that stay long in one place, though their mass lies in another."""

import math

import numpy as np
import pytest
from scipy.special import expit

import cqt
from cqt.markov import Model

from campaign.practice import birth_death, truncation

RATES = {
    "retry storm": (lambda n: 0.7 + 1.5 / (1 + math.exp((150 - n) / 10)), lambda n: 1 + 0.001 * n),
    "thrashing": (lambda n: 0.6 * (n < 1000), lambda n: 1 / (1 + (n / 200) ** 2)),
    "gene": (lambda n: 20 + 1500 * n**4 / (300**4 + n**4), lambda n: n),
}


def chain(up, down):
    return Model(lambda n: {n + 1: up(n), n - 1: down(n) * (n > 0)}, 0, "n")


@pytest.mark.parametrize(
    ("name", "mean"), [("retry storm", 1200), ("thrashing", 999.9314875), ("gene", 1517.698313)]
)
def test_the_mass_beyond_a_valley_is_found(name, mean):
    pi, law = chain(*RATES[name]).stationary(), birth_death(*RATES[name])
    assert pi.mean("n") == pytest.approx(mean, rel=1e-9)
    assert pi[2] == pytest.approx(law[2], rel=1e-8, abs=1e-290)
    assert pi.tail("n", 1800) == pytest.approx(law[1801:].sum(), rel=1e-8, abs=0)


def test_a_tail_that_is_all_in_an_unlikely_well():
    rates = (lambda n: 0.5 + 0.7 * expit((n - 150) / 5), lambda n: 1 + 0.0006 * n)
    law = birth_death(*rates)
    assert law[250:].sum() < 1e-30
    assert chain(*rates).stationary().tail("n", 249) == pytest.approx(law[250:].sum(), 1e-8, 0)


def test_two_genes_that_repress_each_other():
    def genes(a, b):
        yield (a + 1, b), 2 + 60 / (1 + (b / 20) ** 3)
        yield (a, b + 1), 2 + 63 / (1 + (a / 20) ** 3)
        yield (a - 1, b), a
        yield (a, b - 1), b

    exact = [p @ np.arange(len(p)) for p in truncation(genes, (0, 0), 2, 160)()]
    assert Model(genes, (60, 0), ("a", "b")).stationary().mean() == pytest.approx(exact, rel=1e-8)


@pytest.mark.slow
def test_a_well_beside_a_queue_that_settles():
    up, down = (lambda n: 5 + 250 * n**4 / (70**4 + n**4)), (lambda n: n)

    def both(n, m):
        return {(n + 1, m): up(n), (n - 1, m): down(n), (n, m + 1): 0.3, (n, m - 1): m > 0}

    law = birth_death(up, down)
    exact = [law @ np.arange(len(law)), 3 / 7]
    assert Model(both, (0, 0), ("n", "m")).stationary().mean() == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize(
    ("up", "down"),
    [
        RATES["retry storm"],
        (lambda n: 2 if 100 < n < 300 else 0.5, lambda n: 1),
        (lambda n: 2 if 50 < n < 190 else 0.5, lambda n: 1 + 1e-4 * n),
    ],
)
def test_a_passage_counts_the_time_in_a_well_that_it_seldom_falls_into(up, down):
    """The busy period is (1 - p[0]) / (p[0] up(0))."""
    empty, model = birth_death(up, down)[0], chain(up, down)
    exact = (1 - empty) / (empty * up(0))
    assert exact > 1e20
    assert model.passage_time(lambda n: n == 0, start=1).mean() == pytest.approx(exact, rel=1e-7)


def test_a_storm_without_an_end_is_unstable():
    with pytest.raises(cqt.UnstableModelError, match="n grows without bound"):
        chain(RATES["retry storm"][0], lambda n: 1).stationary()


def test_wells_that_cannot_be_weighed_warn():
    def both(n, m):
        return {(n + 1, m): RATES["gene"][0](n), (n - 1, m): n, (n, m + 1): 50, (n, m - 1): m}

    with cqt.options(max_dense_size=4 * 10**6), pytest.warns(cqt.AccuracyWarning, match="wells"):
        assert Model(both, (0, 0), ("n", "m")).stationary(rtol=1e-3).error > 0.5
