"""Closed networks, classes, patience and blocking, against formulas and lists of customers."""

import itertools
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import cqt
from cqt.markov import Model, PhaseType, network
from cqt.markov._reading.contradictions import contradictions
from cqt.markov._stations.tables import tables_of

from campaign.stations import mean_values

LINE, LOOP = [[0, 1], [0, 0]], [[0, 1], [1, 0]]
RING, SPEEDS = np.roll(np.eye(6), 1, 1), np.array([1, 1.2, 0.9, 1.5, 1.1, 1.3])
ERLANG = PhaseType.erlang(2, 1)


@pytest.mark.parametrize("size", [1, 30, 1000])
def test_a_closed_ring(size):
    model = network(None, SPEEDS, RING, population=size)
    pi, means = model.stationary(), mean_values(1 / SPEEDS[None], np.zeros(6, bool), [size])[0]
    np.testing.assert_allclose(pi.mean(), means, 1e-10)
    assert pi.method == "product form" and pi.shape == (size + 1,) * 6
    assert model.throughput() == pytest.approx(SPEEDS[0] * pi.tail("q0", 0), rel=1e-10)
    wait = model.waiting_time(2).mean()
    assert model.throughput(2) * (wait + 1 / 0.9) == pytest.approx(means[2], rel=1e-8)


def test_every_figure_of_a_closed_product_form():
    loads, size = 1 / SPEEDS[:3], 7
    weights = np.zeros((size + 1,) * 3)
    for a, b in itertools.product(range(size + 1), repeat=2):
        if a + b <= size:  # the last station has two servers
            last = size - a - b
            weights[a, b, last] = np.prod(loads ** [a, b, last]) / 2 ** max(last - 1, 0)
    weights /= weights.sum()
    model = network(None, SPEEDS[:3], np.roll(np.eye(3), 1, 1), servers=[1, 1, 2], population=size)
    pi, counts = pickle.loads(pickle.dumps(model.stationary())), np.indices(weights.shape)
    np.testing.assert_allclose(pi[...], weights, 1e-11)
    covariance = np.cov(counts.reshape(3, -1), aweights=weights.ravel(), bias=True)
    np.testing.assert_allclose(pi.covariance(), covariance, 1e-10)
    assert pi.tail(("q0", "q2"), 3) == pytest.approx(weights[counts[0] + counts[2] > 3].sum())
    assert pi.expect(lambda a, b, c: a * b) == pytest.approx(
        (weights * counts[0] * counts[1]).sum()
    )
    np.testing.assert_allclose(model.transient(0.7, start=pi).mean(), pi.mean(), 1e-9)
    assert model.transient(0).mean().tolist() == [size, 0, 0]


def test_functions_of_a_large_closed_network():
    pi = network(None, SPEEDS, RING, population=200).stationary()
    covariance, means = pi.covariance(), pi.mean()
    assert pi.expect(lambda *q: q[0] * q[4]) == pytest.approx(
        covariance[0, 4] + means[0] * means[4]
    )
    assert pi.expect(lambda *q: q[1] + q[3] > 40) == pytest.approx(
        pi.tail(("q1", "q3"), 40), rel=1e-8
    )


@pytest.mark.slow
def test_fifty_stations():
    loads = np.linspace(0.3, 0.95, 50)
    model = network(1, 1 / loads, np.eye(50, k=1))
    pi = model.stationary()
    np.testing.assert_allclose(pi.mean(), loads / (1 - loads), 1e-11)
    assert pi.tail("q0", 200) == pytest.approx(0.3**201, rel=1e-10)
    assert pi.decay(("q3", "q49")) == pytest.approx(0.95)
    assert pi.expect(lambda *q: q[7] > 120) == pytest.approx(loads[7] ** 121, rel=1e-8)
    assert model.waiting_time(49).sf(30) == pytest.approx(0.95 * math.exp(-30 * (1 / 0.95 - 1)))


def test_hundreds_of_servers():
    b = stats.poisson.pmf(600, 570) / stats.poisson.cdf(600, 570)
    waits = b / (1 - 0.95 * (1 - b))
    pi = network(570, 1, np.eye(4, k=1), servers=600).stationary()
    np.testing.assert_allclose(pi.mean(), 570 + 19 * waits, 1e-11)
    assert pi.tail("q2", 699) == pytest.approx(waits * 0.95**100, rel=1e-9)


def test_endless_servers_take_any_law():
    law = PhaseType.fit(stats.lognorm(1))
    model = network(2, law, [[0]], servers=math.inf)
    np.testing.assert_allclose(
        model.stationary().marginal("q0")[:9], stats.poisson.pmf(range(9), 2 * law.mean())
    )
    t = np.linspace(0, 1.5, 3001)
    assert model.transient(1.5).mean("q0") == pytest.approx(
        2 * np.trapezoid(law.sf(t), t), rel=1e-6
    )
    assert model.sojourn_time().sf(2) == pytest.approx(law.sf(2), rel=1e-8)


def test_classes_are_summed_in_a_figure():
    rates = {"web": 0.5, "batch": 0.1}
    model = network(rates, {"web": 2, "batch": 0.2}, [[0]], discipline="ps", classes=list(rates))
    pi = model.stationary()
    assert pi.axes == ("q0_web", "q0_batch")
    assert (pi.mean("q0"), pi.tail("q0", 9), pi.quantile("q0", 0.5)) == pytest.approx(
        (3, 0.75**10, 2)
    )
    np.testing.assert_allclose(pi.marginal("q0")[:5], 0.25 * 0.75 ** np.arange(5))
    assert model.transient(3).marginal("q0").sum() == pytest.approx(1)
    table = pd.DataFrame(model.summary())
    assert table.loc["q0_batch"].tolist() == pytest.approx([0.1, 0.5, 2, 0, 0, 0])
    assert (model.throughput(), model.throughput(0, "web")) == pytest.approx((0.6, 0.5))
    assert cqt.plot.tail(pi, "q0").lines and cqt.plot.distribution(pi, axes=pi.axes).images


def test_a_picture_of_the_sums_of_classes():
    pi = network(0.3, 1, LINE, classes=["a", "b"]).stationary()
    table = cqt.plot.distribution(pi, 5, 4, axes=("q0", "q1")).images[0].get_array()
    np.testing.assert_allclose(table, 0.16 * np.outer(0.6 ** np.arange(5), 0.6 ** np.arange(4)))


def test_erlang_a_with_two_hundred_agents():
    n = np.arange(600)
    p = special.softmax(
        np.append(
            0, np.log(50 / (np.minimum(n, 200) / 4 + np.maximum(n - 200, 0) / 2)[1:]).cumsum()
        )
    )
    ahead = n[200:] - 200
    in_time = 100 / (101 + ahead) * stats.beta.sf(math.exp(-1 / 6), 101, ahead + 1)
    centre = network(50, 1 / 4, [[0]], servers=200, patience=1 / 2)
    assert centre.service_level(0, 1 / 3) == pytest.approx(
        p[:200].sum() + p[200:] @ in_time, rel=1e-9
    )
    assert centre.throughput() == pytest.approx(50 - p[200:] @ ahead / 2, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("discipline", ["priority", "preemptive"])
def test_cobham_for_three_classes(discipline):
    loads = np.array([0.3, 0.25, 0.3])
    after, rests = 1 - loads.cumsum(), 0.75 * loads.cumsum()
    waits = (rests if discipline == "preemptive" else rests[-1]) / after / (after + loads)
    times = waits + (1 / (after + loads) if discipline == "preemptive" else 1)
    model = network(
        dict(zip("abc", loads, strict=True)),
        ERLANG,
        [[0]],
        discipline=discipline,
        classes=list("abc"),
    )
    np.testing.assert_allclose(model.stationary().mean()[:3], loads * times, 1e-7)
    assert [model.waiting_time(0, x).mean() for x in "ab"] == pytest.approx(waits[:2], rel=1e-6)


def test_a_low_class_waits_for_every_high_customer():
    high = PhaseType([0.9, 0.1], np.diag([-2.0, -0.5]))
    model = network(0.2, {"a": high, "b": 1}, [[0]], discipline="preemptive", classes=["a", "b"])
    load = 0.2 * high.mean()
    rest = 0.1 * high.moment(2) + 0.2
    assert model.waiting_time(0, "b").mean() == pytest.approx(
        rest / (1 - load) / (0.8 - load), rel=1e-7
    )


def test_a_hospital_with_blocking():
    def hospital(treated, blocked, ward):
        yield (treated + 1, blocked, ward), 4 * (treated + blocked < 30)
        yield (treated - 1, blocked, ward), 0.7 * treated / 6
        yield (treated - 1, blocked + (ward == 20), ward + (ward < 20)), 0.3 * treated / 6
        yield (treated, blocked - (blocked > 0), ward - (not blocked)), ward / 14

    pi = Model(hospital, (0, 0, 0)).stationary()
    model = network(
        4, [1 / 6, 1 / 14], [[0, 0.3], [0, 0]], servers=[30, 20], capacity=[30, 20], blocking=True
    )
    own, table = model.stationary(), model.summary()
    assert (own.mean("q0"), own.mean("q0_blocked")) == pytest.approx(
        (pi.mean(("treated", "blocked")), pi.mean("blocked"))
    )
    assert table["lost"] == pytest.approx({"q0": pi.tail(("treated", "blocked"), 29), "q1": 0})


@pytest.mark.parametrize(
    "keywords",
    [
        {"service": [ERLANG, 2, ERLANG], "servers": [1, 3, 2]},
        {"service": 2, "capacity": [3, None, 7], "arrival": ERLANG},
        {
            "service": [ERLANG, 3, 3],
            "discipline": "preemptive",
            "classes": ["a", "b"],
            "arrival": 0.1,
        },
    ],
)
def test_the_tables_are_those_of_the_function(keywords):
    routing = [[0.1, 0.5, 0.3], [0, 0, 1], [0.2, 0, 0]]
    model = network(**{"arrival": 0.3, "routing": routing} | keywords)
    plan = model._plan
    factored = tables_of(plan.wiring, plan.source.space, plan.start)
    states = model.transient(20, method="sample", samples=300).sample(500, seed=0)
    assert not len(
        contradictions(
            plan.source.rule, factored.chain, factored.coding, factored.coding.points(states)
        )
    )


def test_a_plain_station_moves_as_any_other():
    (station,) = network(1, 2, [[0.25]], servers=3, patience=0.5)._plan.stations
    for count in range(6):
        general = station._outcomes(station._steps(station.decoded((count,))))
        assert sorted(station.moves((count,))) == sorted(general)


def test_an_order_that_the_state_lacks_is_warned_of():
    routing = {"a": [[0, 1], [0, 0]], "b": [[0, 0], [0, 0]]}
    assert network(0.3, 1, routing, capacity=3, classes=["a", "b"]).throughput() > 0
    with pytest.warns(cqt.AccuracyWarning, match="order of the classes at q1"):
        network(0.3, 1, LINE, capacity=3, classes=["a", "b"]).stationary()


@pytest.mark.parametrize(
    ("arguments", "keywords", "words"),
    [
        ((1, 1, LOOP), {"population": 3}, "arrivals at q0, but also a population"),
        ((None, 1, [[0, 1], [0.9, 0]]), {"population": 3}, "routing from q1 sums to 0.9"),
        (
            (None, 1, {"a": LOOP, "b": LINE}),
            {"population": 2, "classes": ["a", "b"]},
            "'b'.* q1 sums to 0",
        ),
        ((0.1, {"a": 1, "b": [1, 2]}, LINE), {"classes": ["a", "b"]}, "at q1: first-come"),
        ((0.1, ERLANG, LINE), {"classes": ["a", "b"]}, "at q0: first-come"),
        ((1, 2, [[0, 1], [0.3, 0]]), {"capacity": 4, "blocking": True}, "deadlock.* q. → q. → q."),
        ((None, 1, LOOP), {"capacity": 2, "blocking": True, "population": 4}, "deadlock"),
        ((None, 1, LOOP), {"capacity": [None, 2], "population": 4}, "find q1 full"),
        ((None, 1, LOOP), {"patience": [0, 1], "population": 4}, "give up at q1"),
        ((None, 1, np.eye(2)), {"population": 4}, "q0 to q1"),
        ((1, 2, LINE), {"discipline": ["ps", "lifo"]}, "discipline at q1"),
        ((1, 2, LINE), {"patience": [1, -1]}, "patience at q1"),
        (({"a": 1, "c": 1}, 3, LINE), {"classes": ["a", "b"]}, "arrival names 'c'"),
        ((0.1, {"a": 1}, LINE), {"classes": ["a", "b"]}, "class 'b': the service at q0"),
    ],
)
def test_errors_name_the_station_and_the_cause(arguments, keywords, words):
    with pytest.raises((ValueError, TypeError), match=words):
        network(*arguments, **keywords)


def test_an_overload_by_several_classes():
    model = network({"a": 0.6, "b": 0.5}, 1, [[0]], discipline="priority", classes=["a", "b"])
    assert not model.is_stable()
    with pytest.raises(cqt.UnstableModelError, match=r"q0 is overloaded, with a load of 1\.1"):
        model.summary()
    assert network(5, 1, [[0]], patience=0.1).is_stable()


def test_a_sum_of_open_customers_and_many_closed_ones():
    routing = {"closed": [[0, 1], [1, 0]], "open": np.zeros((2, 2))}
    keywords = {"population": {"closed": 600}, "classes": list(routing), "discipline": "ps"}
    pi = network({"open": 0.001}, [1, 30], routing, servers=[math.inf, 1], **keywords).stationary()
    for axis in "q0", "q1":
        masses = pi.marginal(axis)
        assert masses @ np.arange(len(masses)) == pytest.approx(pi.mean(axis), rel=1e-9)
    assert pi.tail("q0", 20) == pytest.approx(stats.poisson(30.001).sf(20), rel=1e-6)
