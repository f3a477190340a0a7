"""Where two features meet. The right values come from closed forms, identities or dense SciPy."""

import collections
import enum
import functools
import math

import numpy as np
import pytest
import scipy.linalg
from scipy import stats

import cqt
from cqt.markov import Model, PhaseType, network


def station(arrival, law, servers):
    return network(arrival, law, [[0]], servers=servers)


def line(*loads, pace=lambda q: 1, **keywords):
    def transitions(*q):
        yield (q[0] + 1, *q[1:]), pace(q)
        for k, load in enumerate(loads):
            moved = tuple(n - (j == k) + (j == k + 1) for j, n in enumerate(q))
            yield moved, pace(q) * (q[k] > 0) / load

    return Model(transitions, (0,) * len(loads), [f"q{k}" for k in range(len(loads))], **keywords)


def test_the_mean_wait_of_sixty_agents_follows_littles_law():
    law = PhaseType.fit(stats.lognorm(1))
    wait = station(48 / law.mean(), law, 60).waiting_time(0)
    assert wait.mean() == pytest.approx(0.00936322, rel=1e-6)


@pytest.mark.slow
def test_a_passage_through_a_large_batch_is_finite():
    def work(w, run, phase):
        if w and run < 256:
            yield (w - phase, run + phase, 1 - phase), 40
        else:
            yield (w, run - 1, phase), run / (2.4 + 0.08 * run)

    def arrival(w, run, phase):
        yield (w + 1, run, phase), 4

    model = Model(lambda w, run, k: [*arrival(w, run, k), *work(w, run, k)], (0, 0, 0), "w")
    start = model.stationary().after(arrival)
    wait = model.passage_time(lambda w, *_: w == 0, start, transitions=work)
    assert wait.mean() == pytest.approx(0.059375, rel=1e-6)


@pytest.mark.parametrize("order", [1, -1])
def test_those_who_start_at_a_change_of_shift_take_their_phases_from_the_law(order):
    law = PhaseType([0.9, 0.1][::order], np.diag([-2, -1 / 5.5][::order]))
    later = station(4, law, 6).transient(2, start=station(4, law, 2).transient(5))
    assert later.mean("q0") == pytest.approx(4.9098637, rel=1e-7)


@pytest.mark.parametrize(("before", "after"), [(6, 2), (3, 1), (1, 3), (2, 0), (0, 2)])
def test_phases_that_make_an_exponential_law_change_nothing(before, after):
    disguised = PhaseType([0.3, 0.7], [[-3, 1], [0.5, -2.5]])
    means = [
        station(4, law, after).transient(1, start=station(4, law, before).transient(1)).mean("q0")
        for law in (disguised, 2)
    ]
    assert means[0] == pytest.approx(means[1], rel=1e-8)


def test_those_who_lose_their_server_start_anew():
    law = PhaseType.erlang(2, 1)
    full = network(5, law, [[0]], servers=1, capacity=1).transient(0.8)
    closed = network(5, law, [[0]], servers=0, capacity=1).transient(0, start=full)
    draining = network(1e-12, law, [[0]], servers=1, capacity=1).transient(0.5, start=closed)
    assert draining.mean("q0") == pytest.approx(full.mean("q0") * law.sf(0.5), rel=1e-8)


def test_a_closed_hour_only_gathers_arrivals():
    assert station(7, 1, 0).transient(2).mean("q0") == pytest.approx(14, rel=1e-9)


def test_a_station_with_phases_starts_from_its_own_distributions():
    model = station(2, PhaseType.erlang(2, 4), 10)
    assert model.transient(30, start=model.transient(30)).mean("q0") == pytest.approx(9.22955, 1e-6)
    model = station(2, PhaseType.erlang(2, 4), 20)
    pi = model.stationary()
    assert model.transient(1, start=pi).mean("q0") == pytest.approx(pi.mean("q0"), rel=1e-8)


def test_a_station_that_nobody_visits_is_empty():
    routing = np.diag([1, 1, 1, 0], 1)
    assert network(0.8, 1, routing).stationary().mean() == pytest.approx([4, 4, 4, 4, 0], rel=1e-6)


@pytest.mark.parametrize("is_function", [False, True])
def test_a_server_may_be_a_million_times_as_fast(is_function):
    rates = np.array([1.25, 1e6, 1.5, 1.2])
    model = line(*(1 / rates).tolist()) if is_function else network(1, rates, np.eye(4, k=1))
    assert model.stationary().mean() == pytest.approx(1 / (rates - 1), rel=2e-6, abs=1e-9)


@pytest.mark.slow
def test_preemptive_classes_whose_rates_are_far_apart():
    rates = [0.1, 1, 3, 10]

    def transitions(*q):
        for k, rate in enumerate(rates):
            yield (*q[:k], q[k] + 1, *q[k + 1 :]), 0.2 * rate
            yield (*q[:k], q[k] - 1, *q[k + 1 :]), rate * (q[k] > 0 and not any(q[:k]))

    mu, loads = np.array(rates), 0.2 * np.arange(5)
    times = (1 / mu + np.cumsum(0.2 / mu) / (1 - loads[1:])) / (1 - loads[:-1])
    pi = Model(transitions, (0,) * 4, ["q0", "q1", "q2", "q3"]).stationary()
    assert pi.mean() == pytest.approx(0.2 * mu * times, rel=2e-6)


@pytest.mark.parametrize("keywords", [{}, {"settles": {f"q{k}": 4 for k in range(4)}}])
def test_one_likely_state_of_a_network_is_read(keywords):
    model = line(0.6, 0.5, 0.5, 0.5, pace=lambda q: 0.1 if q == (1, 3, 0, 2) else 1, **keywords)
    assert model.stationary().mean("q0") == pytest.approx(1.495817, rel=2e-6)


@pytest.mark.slow
def test_a_likely_rule_in_four_of_six_queues_is_read():
    def pace(q):
        return 0.5 if q[0] == 0 and q[1] == 1 and q[3] == 3 and q[5] > 0 else 1

    pi = line(0.7, 0.7, 0.7, 0.6, 0.5, 0.6, pace=pace).stationary()
    assert pi.mean("q0") == pytest.approx(2.325738, rel=2e-6)


@pytest.mark.slow
def test_the_chance_and_the_rate_of_one_state_of_a_network():
    pi, state = line(0.8, 0.5, 0.7, 0.6).stationary(), (0, 3, 2, 0)
    assert pi.expect(lambda *q: q == state) == pytest.approx(0.000735, rel=1e-5)
    assert pi.rate(lambda *q: [(q, 1.0 * (q == state))]) == pytest.approx(0.000735, rel=1e-5)


@pytest.mark.slow
def test_the_chance_that_all_queues_are_equal():
    pi = line(0.74, 0.74, 0.58, 0.46).stationary()
    assert pi.expect(lambda *q: len(set(q)) == 1) == pytest.approx(0.0179549, rel=1e-5)


@pytest.mark.slow
def test_the_chance_of_a_small_sum_of_eight():
    pi = line(0.6, 0.8, 0.3, 0.6, 0.5, 0.4, 0.7, 0.6).stationary()
    assert pi.expect(lambda *q: sum(q) <= 5) == pytest.approx(0.0979938, rel=1e-5)


@pytest.mark.parametrize("base", [enum.Enum, enum.IntEnum, enum.IntFlag])
def test_functions_get_the_users_own_enum(base):
    Mode = base("Mode", "OFF ON")

    def transitions(n, m):
        yield (n + 1, m), 0.25
        yield (n - 1, m), 1.0 * (n > 0 and m is Mode.ON)
        yield (n, Mode.OFF if m is Mode.ON else Mode.ON), 1

    model = Model(transitions, (0, Mode.ON), "n")
    assert model.stationary().expect(lambda n, m: m is Mode.ON) == pytest.approx(0.5)
    assert model.transient(100).mean("n") == pytest.approx(1.2469, abs=1e-4)
    assert model.passage_time(lambda n, m: m is Mode.OFF).mean() == pytest.approx(1)
    assert all(type(m) is Mode for _, m in model.stationary().sample(5, 0))


def test_a_cached_generator_is_refused():
    @functools.cache
    def transitions(n):
        yield n + 1, 1
        yield n - 1, 2 * (n > 0)

    with pytest.raises((TypeError, ValueError), match="cache"):
        Model(transitions, 0, "n").stationary()


def test_a_numpy_power_does_not_wrap_around():
    pi, k = line(0.99).stationary(), np.int64(7)
    exact = math.fsum(0.01 * 0.99**n * n**7 for n in range(20_000))
    assert pi.expect(lambda n: n**k) == pytest.approx(exact, rel=1e-7)


class Settings:
    product = 0

    @classmethod
    def usual(cls):
        return cls()

    def is_special(self, a, b):
        return False


class Overridden(Settings):
    @staticmethod
    def is_special(a, b):
        return a * b == 437 * 3 and a > 19 * 3


def test_tracing_follows_class_and_static_methods():
    settings, pi = Overridden.usual(), line(0.5, 0.5).stationary()
    pairs = [(a, 1311 // a) for a in range(58, 1312) if 1311 % a == 0]
    exact = sum(0.25 * 0.5 ** (a + b) for a, b in pairs)
    assert pi.expect(lambda a, b: settings.is_special(a, b)) == pytest.approx(exact, 1e-6, 0)


class Compiled:
    """As a compiled function, it takes only numbers, and cannot be looked into."""

    def __call__(self, n):
        if type(n) is not int:
            raise SystemError("cannot determine the type")
        return min(n, 2)

    def __getattr__(self, name):
        raise RuntimeError(name)


def test_a_failure_to_look_into_a_function_only_ends_the_looking():
    helper, step = Compiled(), np.timedelta64(30, "s")

    def transitions(n):
        yield n + 1, 1
        yield n - 1, helper(n) * (np.timedelta64(30, "s") / step)

    assert Model(transitions, 0, "n").stationary().mean("n") == pytest.approx(4 / 3)


def test_rounded_and_missing_arguments_are_taken():
    routing = np.array([[0, 0.6, 0.4], [0, 0, 0], [0, 0, 0]], np.float32)
    pi = network(0.5, 1, routing, capacity=[None, np.nan, math.inf]).stationary()
    assert pi.mean() == pytest.approx([1, 3 / 7, 1 / 4], rel=1e-6)
    D0, D1 = np.array([[[-2, 1], [1, -4]], [[1, 0], [1, 2]]]) / 7
    D0[0] = -3 / 7, 2 / 7
    means = [
        station((X, Y), 1, 1).stationary().mean("q0")
        for X, Y in [(D0, D1), (D0.round(7), D1.round(7))]
    ]
    assert means[1] == pytest.approx(means[0], rel=1e-5)


@pytest.mark.parametrize("count", [4, 300])
def test_input_past_a_limit_is_refused(count):
    def transitions(*q):
        for k in range(count):
            yield (*q[:k], q[k] + 1, *q[k + 1 :]), 500
            yield (*q[:k], q[k] - 1, *q[k + 1 :]), min(q[k], 600)

    with pytest.raises(cqt.SizeLimitError):
        Model(transitions, (0,) * count, [f"q{k}" for k in range(count)]).stationary()


def test_a_law_with_nearly_equal_rates():
    law = PhaseType([1, 0], [[-0.3, 0.3], [0, -(0.1 + 0.2)]])
    assert law.sf(15) == pytest.approx(stats.gamma(2).sf(4.5), rel=1e-12)


@pytest.mark.parametrize(
    "law",
    [
        stats.rv_histogram(([5, 3, 1, 1], [0, 1, 2, 5, 9]), density=False),
        stats.rv_histogram(([5, 3, 1], np.array([0, 10_000, 30_000, 90_000])), density=False),
        stats.rv_discrete(values=([1, 2, 9], [0.5, 0.3, 0.2])),
        stats.truncnorm(-25 / 11, np.inf, 25, 11),
    ],
)
def test_tabulated_and_truncated_laws_are_fitted(law):
    fit = PhaseType.fit(law)
    assert (fit.mean(), fit.std()) == pytest.approx((law.mean(), law.std()), rel=1e-7)


def test_a_law_has_the_methods_of_scipy():
    law, exact = PhaseType.erlang(3, 6), stats.gamma(3, scale=2)
    assert (law.median(), law.isf(1e-30)) == pytest.approx((exact.median(), exact.isf(1e-30)))
    assert stats.kstest(law.rvs(5000, random_state=0), exact.cdf).pvalue > 0.01


def test_a_short_initial_vector_is_an_atom_at_zero():
    law = PhaseType([0.75], [[-2]])
    assert (law.cdf(0), law.mean(), law.ppf(0.2)) == pytest.approx((0.25, 0.375, 0))


def test_a_law_printed_to_seven_digits_is_taken():
    T = np.array([[-3, 1, 2], [0, -2, 2], [0, 0, -1]]) / 7
    law = PhaseType(np.full(3, 1 / 3).round(7), T.round(7))
    assert law.sf(4) == pytest.approx(scipy.linalg.expm(4 * T).sum() / 3, rel=1e-6)


def test_a_law_of_a_million_phases_is_refused():
    with pytest.raises(cqt.SizeLimitError):
        PhaseType.erlang(10**6, 1)


Stock = collections.namedtuple("Stock", "level mode")


def stock(x):
    yield Stock(x.level + 1, x.mode), 2.0 * (x.level < 3)
    yield Stock(x.level - 1, x.mode), 1.0
    yield Stock(x.level, "b" if x.mode == "a" else "a"), 1.0 + (x.mode == "a")


SAMPLED = {
    "one queue": lambda: line(0.6).stationary(),
    "two queues": lambda: line(0.6, 0.5).stationary(),
    "a train": lambda: line(0.6, 0.5, 0.3, 0.4).stationary(),
    "a shear": lambda: cqt.gallery.join_shortest_queue(1, (1, 0.8)).stationary(),
    "a list": lambda: cqt.gallery.machine_repair(8, 0.2, 1).stationary(),
    "blocks": lambda: cqt.gallery.jackson(8).stationary(),
    "a transient": lambda: line(1.5, 0.5).transient(2),
    "signed records": lambda: Model(stock, Stock(0, "a"), signed="level").stationary(),
}


@pytest.mark.parametrize("kind", SAMPLED)
def test_a_sample_has_the_frequencies_of_its_distribution(kind):
    pi, count = SAMPLED[kind](), 20_000
    states = pi.sample(count, seed=1)
    assert len(states) == count
    for state, seen in collections.Counter(states).most_common(12):
        expected = count * pi[state]
        assert abs(seen - expected) < 5 * expected**0.5
    assert pi.sample(9, seed=3) == pi.sample(9, seed=3) != pi.sample(9, seed=4)
