"""`network`, against the formulas of the textbooks."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import cqt
from cqt.markov import Model, PhaseType, network

LOGNORMAL = stats.lognorm(0.8)
LINE = [[0, 1], [0, 0]]


def erlang_b(servers, load):
    return stats.poisson.pmf(servers, load) / stats.poisson.cdf(servers, load)


def erlang_c(servers, load):
    return (b := erlang_b(servers, load)) / (1 - load / servers * (1 - b))


@pytest.mark.parametrize("service", [1, PhaseType([0.3, 0.7], -np.eye(2))])
def test_erlang_c(service):
    servers = 100 if service == 1 else 6
    wait, t = network(servers - 2, service, [[0]], servers=servers).waiting_time("q0"), np.arange(3)
    np.testing.assert_allclose(wait.sf(t), erlang_c(servers, servers - 2) * np.exp(-2 * t), 1e-8)
    assert wait.mean() == pytest.approx(erlang_c(servers, servers - 2) / 2, rel=1e-8)


def test_erlang_b_holds_for_any_law():
    model = network(3, LOGNORMAL, [[0]], servers=5, capacity=5)
    lost = model.stationary().marginal("q0")[5]
    assert lost == pytest.approx(erlang_b(5, 3 * LOGNORMAL.mean()), rel=1e-9)
    assert model.waiting_time(0).mean() == 0


def test_those_who_are_lost_do_not_wait():
    p = 1.5 ** np.arange(4)
    wait = network(3, 2, [[0]], capacity=4).waiting_time(0)
    assert wait.mean() == pytest.approx(p @ np.arange(4) / p.sum() / 2, rel=1e-9)


@pytest.mark.parametrize("law", [LOGNORMAL, PhaseType.erlang(20, 2), stats.weibull_min(0.6)])
def test_pollaczek_khinchine_and_takacs(law):
    rate = 0.9 / law.mean()
    model, mean = network(rate, law, [[0]]), rate * law.moment(2) / 0.2
    assert model.stationary().mean("q0") == pytest.approx(0.9 + rate * mean, rel=1e-8)
    wait = model.waiting_time(0)
    assert wait.mean() == pytest.approx(mean, rel=1e-7)
    assert wait.var() == pytest.approx(mean**2 + rate * law.moment(3) / 0.3, rel=1e-6)


def test_gi_m_1():
    law = PhaseType.erlang(3, 1.25)
    root = optimize.brentq(lambda s: (2.4 / (3.4 - s)) ** 3 - s, 0, 0.99)
    pair = law.generator, np.outer(-law.generator.sum(axis=1), law.initial)
    for arrival in (law, pair, [pair], stats.gamma(3, scale=1.25 / 3)):
        wait = network(arrival, 1, [[0]]).waiting_time(0)
        assert wait.sf(2) == pytest.approx(root * math.exp(-2 * (1 - root)), rel=1e-8)


@pytest.mark.parametrize("count", [1, 2, 3, 6])
def test_product_form_with_feedback(count):
    rng = np.random.default_rng(count)
    routing, outside = rng.dirichlet(np.ones(count), count) / 2, rng.random(count)
    flows = np.linalg.solve(np.eye(count) - routing.T, outside)
    model = pickle.loads(pickle.dumps(network(outside, flows / 1.4, routing, servers=2)))
    assert model.is_stable()
    np.testing.assert_allclose(model.stationary().mean(), 1.4 / (1 - 0.49), rtol=1e-6)
    wait = model.waiting_time(count - 1).mean()
    assert wait * flows[-1] == pytest.approx(1.4 / 0.51 - 1.4, rel=1e-5)


def test_littles_law_in_a_line_of_real_stations():
    model = network(
        0.4, [LOGNORMAL, PhaseType.erlang(2, 3)], LINE, servers=[1, 2], names=["a", "b b"]
    )
    pi = model.stationary()
    assert isinstance(model, Model) and pi.axes == ("a", "b b", "a_service", "b b_service")
    assert pi.mean("b b") == pytest.approx(0.4 * (model.waiting_time("b b").mean() + 3), rel=1e-7)
    assert 0.15 < model.transient(0.5).mean("a") < 0.2


def test_a_server_for_everyone_and_labels():
    routing = pd.DataFrame([[1, 0], [0, 0]], index=["think", "disk"], columns=["disk", "think"])
    model = network({"think": 4}, {"disk": 5, "think": 1}, routing, servers={"think": math.inf})
    np.testing.assert_allclose(model.stationary().mean(), [4, 4], rtol=1e-8)
    assert model.waiting_time("think").mean() == 0


def test_many_stations_with_capacities():
    pi, p = (
        network(1, 1.25, np.eye(5, k=1), capacity=12).stationary(rtol=1e-4),
        0.8 ** np.arange(13),
    )
    np.testing.assert_allclose(pi.marginal("q0")[:13], p / p.sum(), atol=pi.error)


@pytest.mark.parametrize(
    ("arguments", "keywords", "words"),
    [
        ((1, 2, [[0, 1], [0.7, 0.4]]), {}, "routing from q1 sums to 1.1"),
        ((1, 2, [[0, np.nan], [0, 0]]), {}, "routing from q0 has nan"),
        ((1, [2, -1], LINE), {}, "service at q1: its rate is -1"),
        (([1, np.nan], 2, LINE), {}, "arrival at q1: its rate is nan"),
        ((1, [2, stats.pareto(2.5)], LINE), {"names": ["a", "b"]}, "at b: .* third moment"),
        ((1, stats.norm(1, 1), LINE), {}, "at q0: .* negative"),
        ((1, [2, 2, 2], LINE), {}, "3 entries"),
        ((1, 2, LINE), {"servers": [1, 1.5]}, "servers of q1"),
        ((1, 2, LINE), {"capacity": 0}, "capacity of q0"),
        ((([[-1]], [[2]]), 3, [[0]]), {}, "arrival at q0: row 0"),
    ],
)
def test_errors_name_the_station(arguments, keywords, words):
    with pytest.raises(ValueError, match=words):
        network(*arguments, **keywords)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (network(1, [0.8, 0.9, 0.5], np.eye(3, k=1)), "q0 .* 1.25, and the station q2 .* 1.6$"),
        (network(1, [2, 1], LINE), "station q1 is overloaded, with a load of 1$"),
        (network(1, 50, [[0, 1], [1, 0]]), "q0 is overloaded"),
        (network(1, [2, 0.5], LINE, capacity=[3, None]), "q1 grows"),
    ],
)
def test_overloads(model, words):
    assert not model.is_stable()
    with pytest.raises(cqt.UnstableModelError, match=words):
        model.waiting_time(1)
