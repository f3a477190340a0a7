import math
import pickle

import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.special
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import cqt
from cqt import gallery, markov
from cqt.markov import Model


def mm1(arrival, service=1.0, **keywords):
    return Model(lambda n: {(n + 1,): arrival, (max(n - 1, 0),): service}, (0,), "n", **keywords)


def mm1_law(arrival, start, t, count):
    """The series of Bessel functions, for the service rate 1."""
    k, x = np.arange(-start, 6000), 2 * t * arrival**0.5
    with np.errstate(all="ignore"):
        logs = np.log(scipy.special.ive(np.abs(k), x)) + x - (1 + arrival) * t
        n, log = np.arange(count), math.log(arrival)
        falls = np.exp(logs - k * log / 2)
        rest = np.cumsum(falls[::-1])[::-1][n + 2 * start + 2]
        first = np.exp(logs[n] + k[n] * log / 2)
        return first + arrival**n * (falls[n + 2 * start + 1] + (1 - arrival) * rest)


def is_empty(*state):
    return not any(state)


@settings(max_examples=20)
@given(st.floats(0.3, 1.2), st.integers(0, 30), st.floats(0.01, 300))
def test_the_transient_mm1_queue(load, start, t):
    pi = mm1(load).transient(t, (start,))
    np.testing.assert_allclose(pi[:50], mm1_law(load, start, t, 50), atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(("load", "t"), [(0.95, 1000), (0.99, 3000), (1.3, 100)])
def test_the_first_station_of_a_tandem_is_an_mm1_queue_at_all_times(load, t):
    pi = gallery.tandem(load, (1, 1)).transient(t)
    np.testing.assert_allclose(pi.marginal("first")[:60], mm1_law(load, 0, t, 60), atol=1e-10)
    assert pi.error < 3e-10


def test_the_block_models_and_several_times():
    exact = [mm1_law(0.5, 0, t, 10) for t in (30, 0.1, 30, 2)]
    for model in (
        markov.QBD([[1]], [[-1.5]], [[0.5]]),
        markov.MG1([1, -1.5, 0.5], [-0.5, 0.5]),
        markov.GM1([0.5, -1.5, 1], [-0.5, 1]),
        markov.jackson_network((0.5, 0.1), (1, 1), (0, 0)),
    ):
        results = model.transient([30, 0.1, 30, 2])
        np.testing.assert_allclose(
            [pi.marginal("level")[:8] for pi in results], np.array(exact)[:, :8], atol=1e-12
        )
        assert model.transient(0)[0, 0] == pytest.approx(1)
        busy = model.passage_time(lambda level, phase: level == 0, (3, 0))
        assert busy.mean() == pytest.approx(6, rel=1e-9)


def test_a_long_strip_of_qt_blocks():
    n = 100_000
    I, walk = (
        cqt.QT([1], [1], shape=(n, n)),
        cqt.QT([-1, 0.5], [-1, 0.5], [[0.5]], bottom=[[0.5]], shape=(n, n)),
    )
    pi = markov.QBD(I, walk - 1.5 * I, 0.5 * I).transient(5, (0, 0))
    np.testing.assert_allclose(pi.marginal("level")[:8], mm1_law(0.5, 0, 5, 8), atol=1e-12)
    assert pi.shape == (math.inf, n)


def test_starts_that_are_distributions():
    model = gallery.tandem(0.9, (1, 1))
    np.testing.assert_allclose(model.transient(50, model.stationary()).mean(), 9, rtol=1e-8)
    twice, once = model.transient(7, model.transient(3, (4, 1))), model.transient(10, (4, 1))
    np.testing.assert_allclose(twice[:30, :30], once[:30, :30], atol=1e-12)
    # Without arrivals, infinitely many servers thin out whatever is there.
    servers = Model(lambda n: {(max(n - 1, 0),): n}, (0,), "n")
    assert servers.transient(2, mm1(0.9).stationary()).mean("n") == pytest.approx(9 * math.exp(-2))


def test_a_mode_of_the_start_that_is_lost_in_rounding():
    model = gallery.bursty_tandem((0.5, 0.5), (1e-15, 1), (1, 1))
    time = model.passage_time(
        lambda first, second, source: first == 0,
        model.stationary(),
        transitions=lambda first, second, source: {(first - 1, second, source): 1},
    )
    assert time.mean() == pytest.approx(1, rel=1e-8)


def test_rates_that_never_settle_and_small_tails():
    pi, mean = gallery.erlang_a(20, 1, 5, 1).transient(1.5), 20 * (1 - math.exp(-1.5))
    np.testing.assert_allclose(pi[:60], scipy.stats.poisson.pmf(range(60), mean), atol=1e-13)
    exact = float(mpmath.gammainc(151, 0, mean, regularized=True))
    assert pi.tail("customers", 150) == pytest.approx(exact, rel=1e-8, abs=0)
    assert pickle.loads(pickle.dumps(pi)).mean("customers") == pytest.approx(mean)


def test_discrete_time_keeps_its_period():
    model, P = mm1(0.4, 0.6, discrete=True), np.diag([0.4] * 299, 1) + np.diag([0.6] * 299, -1)
    P[0, 0] = 0.6
    for t in (0, 1, 37, 5000):
        exact = np.linalg.matrix_power(P, t)[20]
        np.testing.assert_allclose(model.transient(t, (20,))[:100], exact[:100], atol=1e-11)
    flip = Model(lambda k: {(1 - k,): 1}, (0,), discrete=True)
    assert flip.transient(10**9 + 1)[:].tolist() == [0, 1]


@pytest.mark.parametrize("t", [1e-3, 1e3, 1e12])
def test_stiff_rates_and_long_times(t):
    Q = np.array([[-1e6, 1e6, 0], [1e6, -1e6 - 1e-3, 1e-3], [0, 1e-12, -1e-12]])
    model = Model(lambda k: {(j,): max(Q[k, j], 0) for j in range(3)}, (0,))
    with mpmath.workdps(60):
        M = mpmath.matrix(np.maximum(Q, 0).tolist())
        exact = mpmath.expm(t * (M - mpmath.diag(M * mpmath.ones(3, 1))))[0, :]
    np.testing.assert_allclose(
        model.transient(t)[:], np.array(exact.tolist()[0], float), rtol=1e-10
    )


@pytest.mark.parametrize("load", [0.5, 0.99])
def test_the_busy_period(load):
    busy = mm1(load).passage_time(is_empty, (1,))
    assert busy.mean() == pytest.approx(1 / (1 - load), rel=1e-8)
    assert busy.var() == pytest.approx((1 + load) / (1 - load) ** 3, rel=1e-8)

    def density(t):
        return mpmath.besseli(1, 2 * t * load**0.5) * mpmath.exp(-(1 + load) * t) / t / load**0.5

    exact = [float(mpmath.quad(density, np.linspace(0, t, 5).tolist())) for t in (1, 20)]
    np.testing.assert_allclose(busy.cdf([1, 20]), exact, rtol=1e-8)
    np.testing.assert_allclose(busy.ppf(exact), [1, 20], rtol=1e-6)


def test_the_busy_period_of_a_network_follows_from_its_idle_probability():
    busy = gallery.tandem(0.9, (1, 1)).passage_time(is_empty, (1, 0))
    assert busy.mean() == pytest.approx((100 - 1) / 0.9, rel=1e-8)


@pytest.mark.parametrize(("load", "ever"), [(1.5, 4 / 9), (1, 1), (1.001, 1.001**-2)])
def test_a_goal_that_may_never_be_reached(load, ever):
    time = mm1(load).passage_time(is_empty, (2,))
    assert time.mean() == time.var() == math.inf
    assert time.cdf(math.inf) == pytest.approx(ever, rel=1e-7)
    assert time.cdf(time.ppf(0.3)) == pytest.approx(0.3)
    assert load == 1 or time.ppf(0.9999) == math.inf


def test_goals_that_are_missed_for_other_reasons():
    fork = Model(lambda k: {(1,): 1, (2,): 3} if k == 0 else {}, (0,)).passage_time(
        lambda k: k == 1
    )
    assert (fork.mean(), fork.cdf(math.inf)) == (math.inf, pytest.approx(0.25))
    never = mm1(0.5).passage_time(lambda n: False)
    assert (never.mean(), never.cdf(math.inf), never.sf(10)) == (math.inf, 0, pytest.approx(1))
    at_once = mm1(0.5).passage_time(is_empty)
    assert (at_once.mean(), at_once.cdf(0), at_once.ppf(0.5)) == (0, 1, 0)


@pytest.mark.slow
def test_a_start_far_out():
    assert mm1(0.9).passage_time(is_empty, (30_000,)).mean() == pytest.approx(3e5, rel=1e-8)
    pi = gallery.tandem(0.5, (1, 1)).transient(10, (3000, 0))
    assert (pi.mean("first"), pi.decay("first")) == (pytest.approx(2995, rel=1e-12), 0)


@pytest.mark.slow
@pytest.mark.parametrize("goal", [700, 6000, 25_000])
def test_a_goal_of_one_far_state_is_not_missed(goal):
    assert mm1(2).passage_time(lambda n: n == goal).mean() == pytest.approx(goal - 1, rel=1e-9)
    down = mm1(0.5).passage_time(lambda n: n == goal, (goal + 2000,))
    assert down.mean() == pytest.approx(4000, rel=1e-9)


@pytest.mark.slow
def test_the_time_to_a_rare_overflow():
    time = mm1(0.5).passage_time(lambda n: n >= 100)
    assert time.mean() == pytest.approx(sum(2 * (2 ** (k + 1) - 1) for k in range(100)), rel=1e-10)
    assert time.sf(time.mean()) == pytest.approx(math.exp(-1), rel=1e-9)
    huge = mm1(0.1).passage_time(lambda n: n >= 200)
    assert huge.mean() == pytest.approx(1e200 / 0.81, rel=1e-10)
    with pytest.raises(OverflowError, match="mean passage time"):
        mm1(0.1).passage_time(lambda n: n >= 400).mean()
    slow, k = (
        gallery.tandem(0.8, (1, 1.5)).passage_time(lambda first, second: first >= 70),
        np.arange(70),
    )
    assert slow.mean() == pytest.approx((5 * (1.25 ** (k + 1.0) - 1)).sum(), rel=1e-8)
    both = gallery.tandem(0.5, (1, 1)).passage_time(lambda first, second: first >= 100)
    assert both.mean() == pytest.approx(time.mean(), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("load", [0.5, 0.99])
def test_the_sojourn_time_in_a_tandem(load):
    def service(first, second):
        yield (first - 1, second + 1), first > 0
        yield (first, second - 1), 1.2 * (second > 0)

    model, x, y = gallery.tandem(load, (1, 1.2)), 1 - load, 1.2 - load
    start = model.stationary().after(lambda first, second: {(first + 1, second): load})
    time, t = model.passage_time(is_empty, start, transitions=service), np.array([0.1, 1, 5]) / x
    np.testing.assert_allclose([time.mean(), time.var()], [1 / x + 1 / y, x**-2 + y**-2], rtol=1e-8)
    np.testing.assert_allclose(
        time.sf(t), (y * np.exp(-x * t) - x * np.exp(-y * t)) / (y - x), 1e-7
    )


def test_the_response_time_of_fork_join_and_a_start_partly_in_the_goal():
    def service(first, second):
        return {(max(first - 1, 0), second): 1, (first, max(second - 1, 0)): 1}

    model = gallery.fork_join(0.8, (1, 1))
    start = model.stationary().after(lambda first, second: {(first + 1, second + 1): 0.8})
    time = model.passage_time(is_empty, start, transitions=service)
    assert time.mean() == pytest.approx((12 - 0.8) / (8 * 0.2), rel=1e-7)
    wait = mm1(0.99).passage_time(
        is_empty, mm1(0.99).stationary(), transitions=lambda n: {(n - 1,): 1}
    )
    np.testing.assert_allclose(wait.sf([0, 100]), 0.99 * np.exp([0, -1]), rtol=1e-8)
    assert wait.mean() == pytest.approx(99, rel=1e-8)


def test_discrete_passage_times_count_steps():
    time = mm1(0, 0.3, discrete=True).passage_time(is_empty, (4,))
    law = scipy.stats.nbinom(4, 0.3, loc=4)
    np.testing.assert_allclose([time.mean(), time.var(), time.std()], [*law.stats(), law.std()])
    np.testing.assert_allclose(time.cdf([3, 4, 10.5]), law.cdf([3, 4, 10.5]), atol=1e-14)
    assert time.ppf([0.001, 0.5, 0.99]).tolist() == law.ppf([0.001, 0.5, 0.99]).tolist()


def test_a_finite_passage_against_dense_scipy():
    k = np.arange(15)
    Q = np.diag(0.2 * (20 - k[:-1]), 1) + np.diag(np.minimum(k[1:], 2), -1)
    Q -= np.diag(0.2 * (20 - k) + np.minimum(k, 2))
    time = gallery.machine_repair(20, 0.2, 1, 2).passage_time(lambda broken: broken >= 15)
    assert time.mean() == pytest.approx(np.linalg.solve(-Q, np.ones(15))[0])
    assert time.sf(30) == pytest.approx(scipy.linalg.expm(30 * Q)[0].sum())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "kind", "words"),
    [
        (lambda m: m.transient(-1), ValueError, "negative"),
        (lambda m: m.transient(math.nan), ValueError, "t "),
        (lambda m: m.transient("soon"), TypeError, "real number"),
        (lambda m: m.transient(1, (0, 0)), ValueError, "3 coordinates"),
        (lambda m: m.transient(1, (0, -1, "up")), ValueError, "below zero"),
        (lambda m: m.transient(1, (0, 0, "off")), ValueError, "server='off'.*never reaches"),
        (lambda m: m.transient(1, mm1(0.5).stationary()), ValueError, "coordinates"),
        (lambda m: m.passage_time(0), TypeError, "function of the state"),
        (lambda m: m.passage_time(lambda *x: None), TypeError, "neither true nor false"),
        (lambda m: m.passage_time(lambda a: a), ValueError, "until raised"),
        (lambda m: m.passage_time(lambda *x: x[0] > 2).sf(-1), ValueError, "negative"),
        (lambda m: m.passage_time(lambda *x: x[0] > 2).ppf(0), ValueError, "between 0 and 1"),
        (lambda m: mm1(0.2, 0.3, discrete=True).transient(1.5), ValueError, "whole"),
        (lambda m: markov.QBD([[2]], [[-3]], [[1]]).transient(1, (0, 1)), ValueError, "1 phases"),
        (lambda m: m.transient(1, (10**9, 0, "up")), cqt.SizeLimitError, "too many"),
    ],
)
def test_bad_input(call, kind, words):
    with pytest.raises(kind, match=words):
        call(gallery.unreliable_tandem(0.5, (1, 1), 0.1, 0.4))
