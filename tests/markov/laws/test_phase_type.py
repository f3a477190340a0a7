"""Phase types, against SciPy's laws."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import cqt
from cqt.markov import PhaseType


def moments(law):
    return [law.moment(k) for k in (1, 2, 3)]


def test_erlang_is_gamma():
    ours, exact = pickle.loads(pickle.dumps(PhaseType.erlang(3, 2))), stats.gamma(3, scale=2 / 3)
    t, p = np.array([[-1, 0, 1e-4], [1, 50, 1e9]]), [0, 1e-9, 0.5, 1 - 1e-9, 1]
    for name, x in (("pdf", t), ("cdf", t), ("sf", t), ("sf", 1.5), ("ppf", p)):
        np.testing.assert_allclose(getattr(ours, name)(x), getattr(exact, name)(x), rtol=1e-11)
    assert (ours.mean(), ours.var(), ours.moment(4)) == pytest.approx((2, 4 / 3, exact.moment(4)))
    assert ours.phases == 3 and ours.cdf(np.inf) == 1


@pytest.mark.parametrize(
    ("law", "phases"),
    [
        (stats.expon(scale=1e6), 1),
        (stats.gamma(20, scale=1e-7), 20),
        (stats.gamma(0.2), 2),
        (stats.lognorm(0.8), 3),
        (stats.lognorm(2.5), 2),
        (stats.weibull_min(0.5), 2),
        (stats.uniform(), 9),
    ],
)
def test_a_fit_matches_three_moments(law, phases):
    fitted = PhaseType.fit(law)
    np.testing.assert_allclose(moments(fitted), moments(law), rtol=1e-8)
    assert fitted.phases == phases and "three moments" in repr(fitted)


@given(st.integers(1, 6), st.integers(0, 10**6))
def test_no_acyclic_phase_type_has_fewer_phases_than_its_fit(count, seed):
    rng = np.random.default_rng(seed)
    rates = np.sort(np.exp(rng.normal(0, rng.choice([0.2, 2]), count)))
    law = PhaseType(rng.dirichlet(0.3 ** np.arange(count)), np.diag(rates[:-1], 1) - np.diag(rates))
    np.testing.assert_allclose(moments(PhaseType.fit(law, count)), moments(law), rtol=1e-8)


def test_samples_and_what_fewer_phases_match():
    samples = np.random.default_rng(0).lognormal(5, 1, 500).round()
    np.testing.assert_allclose(
        moments(PhaseType.fit(samples)), [np.mean(samples**k) for k in (1, 2, 3)], 1e-8
    )
    for law, most in (
        (stats.uniform(), 4),
        (stats.lognorm(0.8), 2),
        (stats.gamma(0.9, loc=-0.0), 1),
    ):
        with pytest.warns(cqt.AccuracyWarning, match="only the mean"):
            fitted = PhaseType.fit(law, most)
        count = 1 + ("variance" in repr(fitted))
        assert count == min(most, 2) and fitted.phases <= most
        np.testing.assert_allclose(moments(fitted)[:count], moments(law)[:count])
    with pytest.warns(cqt.AccuracyWarning):
        assert PhaseType.fit([0, 0, 5]).var() == pytest.approx(50 / 9)
    with pytest.warns(cqt.AccuracyWarning):
        assert PhaseType.fit(3).var() == pytest.approx(9 / 20)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: PhaseType.fit(stats.pareto(2.5)), "third moment"),
        (lambda: PhaseType.fit(stats.fisk(2.5)), "third moment"),
        (lambda: PhaseType.fit(stats.norm(1, 1)), "negative"),
        (lambda: PhaseType.fit([1, -1]), "negative"),
        (lambda: PhaseType.fit([1, np.nan]), "finite|NaN"),
        (lambda: PhaseType.fit(0), "positive mean"),
        (lambda: PhaseType.fit(stats.lognorm), "parameters"),
        (lambda: PhaseType([1.5], [[-1]]), "sum to 1"),
        (lambda: PhaseType([1, 0], [[-1, 1], [1, -1]]), "never ends"),
        (lambda: PhaseType([1, 0], [[-1, 2], [0, -1]]), "over 0"),
        (lambda: PhaseType.erlang(0, 1), "k"),
    ],
)
def test_bad_laws(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make()
