"""Whole times through a network, and `method="sample"`."""

import dataclasses
import math
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import cqt
from cqt.markov import QBD, Model, PhaseType, network

LINE = [[0, 1], [0, 0]]
NAMES = [f"q{k}" for k in range(4)]


def in_series(*rates):
    return PhaseType(np.eye(len(rates))[0], np.diag(rates[:-1], 1) - np.diag(rates))


def line_of_four(*q):
    yield (q[0] + 1, *q[1:]), 1.2
    for k in range(4):
        yield tuple(n - (j == k) + (j == k + 1) for j, n in enumerate(q)), 1.0 * (q[k] > 0)


@dataclasses.dataclass(frozen=True)
class Stock:
    level: int


def stock(x):
    return {Stock(x.level - 1): 1, Stock(x.level + 1): 2 * (x.level < 3)}


def is_short(x):
    return x.level < -2


def test_one_station_is_the_wait_plus_the_service():
    model = network(2.4, PhaseType.erlang(2, 1), [[0]], servers=3)
    time, wait = model.sojourn_time(), model.waiting_time(0)
    assert (time.mean(), time.var()) == pytest.approx((wait.mean() + 1, wait.var() + 0.5), rel=1e-7)
    assert "exact" in time.method and time.error < 1e-8 and time.method in repr(time)


def test_those_who_give_up_or_are_lost_do_not_count():
    # One who finds the server busy is served with a chance of 2/3, after a wait at the rate 3.
    time = network(1, 2, [[0]], capacity=2, patience=1).sojourn_time()
    assert time.mean() == pytest.approx(0.5 + (1 / 3) / (1 + 1 / 3) / 3, rel=1e-9)


@pytest.mark.parametrize("rates", [(1.1, 1.25), (3, 4, 5)])
def test_burke(rates):
    time = network(1, rates, np.eye(len(rates), k=1)).sojourn_time()
    law = in_series(*(np.array(rates) - 1.0))
    assert "exact" in time.method and time.ppf(0.99) == pytest.approx(law.ppf(0.99), rel=1e-6)


def test_customers_who_overtake():
    time = network(150, [25, 125], LINE, servers=[8, 2]).sojourn_time()
    assert time.mean() == pytest.approx(0.0596396, rel=1e-6)
    assert time.ppf(0.99) == pytest.approx(0.2108425, rel=0.01)
    assert "samples" in time.method and f"{time.error:.0e}" in repr(time)


def test_feedback_and_sharing():
    assert network(0.25, 1, [[0.5]]).sojourn_time().var() == pytest.approx(22.4, rel=1e-6)
    shared = network(0.8, 1, [[0]], discipline="ps").sojourn_time()
    assert shared.var() == pytest.approx(25 * 2.8 / 1.2, rel=1e-6)


def test_a_cycle_of_equal_stations_is_erlang():
    time = network(None, 2, np.roll(np.eye(3), 1, 1), population=4).sojourn_time()
    assert time.sf(2.5) == pytest.approx(stats.gamma(6, scale=0.5).sf(2.5), rel=1e-8)


def test_rates_a_million_apart():
    time = network(1, [1.5, 1e6, 2, 1.4], np.eye(4, k=1)).sojourn_time(samples=20_000)
    assert time.sf(9) == pytest.approx(in_series(0.5, 1e6 - 1, 1, 0.4).sf(9), abs=time.error)


def test_too_few_samples_warn():
    model = network(1, 1.2, np.eye(4, k=1))
    time, pi = model.sojourn_time(samples=1000), model.transient(3, method="sample", samples=1000)
    for figure in (
        lambda: time.ppf(0.999),
        lambda: time.sf(200),
        lambda: pi.tail("q0", 30),
        lambda: pi.quantile("q0", 0.9999),
        lambda: pi.expect(lambda *q: q[3] > 9),
    ):
        with pytest.warns(cqt.AccuracyWarning, match="samples="):
            figure()


@pytest.mark.slow
def test_the_bounds_cover_the_truth_about_as_often_as_they_say():
    model, t = network(0.5, 1, [[0]]), np.linspace(0.01, 15, 3000)
    exact = model.passage_time(lambda n: n == 0, (2,)).cdf(t)
    runs = (
        model.passage_time(lambda n: n == 0, (2,), method="sample", samples=200, seed=k)
        for k in range(1000)
    )
    assert 0.93 < np.mean([np.abs(x.cdf(t) - exact).max() <= x.error for x in runs]) < 0.98


@pytest.mark.parametrize("is_function", [False, True])
def test_many_queues_in_an_overload(is_function):
    model = Model(line_of_four, (0,) * 4, NAMES) if is_function else network(1.2, 1, np.eye(4, k=1))
    exact = network(1.2, 1, [[0]]).transient([5, 30])
    for pi, first in zip(
        model.transient([5, 30], method="sample", samples=20_000), exact, strict=True
    ):
        assert "sampling" in repr(pi)
        np.testing.assert_allclose(
            pi.tail("q0", [0, 2, 5]), first.tail("q0", [0, 2, 5]), atol=pi.error
        )
    time = model.passage_time(lambda *q: q[0] >= 5, method="sample", samples=5000)
    assert time.sf(8) == pytest.approx(
        network(1.2, 1, [[0]]).passage_time(lambda n: n >= 5).sf(8), abs=time.error
    )


def test_a_rule_that_the_tables_have_missed():
    def transitions(*q):
        return [] if hash(q) == hash((6, 2, 1, 1)) else line_of_four(*q)

    pi = Model(transitions, (0,) * 4, NAMES).transient(30, method="sample", samples=20_000)
    assert pi[6, 2, 1, 1] > 0.05


def test_other_kinds_of_models():
    walk = Model(lambda n: {n + 1: 0.3, n - 1: 0.5 * (n > 0)}, 0, "n", discrete=True)
    blocks = QBD([[2.0]], [[-3.0]], [[1.0]], [[-1.0]])
    for model, start, t in ((walk, 4, 9), (blocks, (3, 0), 1.5)):
        pi = model.transient(t, start, method="sample", samples=20_000)
        axis, until = pi.axes[0], lambda n, *_: n == 0
        assert pi.tail(axis, 1) == pytest.approx(
            model.transient(t, start).tail(axis, 1), abs=pi.error
        )
        time = model.passage_time(until, start, method="sample", samples=20_000)
        exact = model.passage_time(until, start)
        assert time.cdf(t) == pytest.approx(exact.cdf(t), abs=1.5 * time.error)


@pytest.mark.slow
def test_a_start_with_other_servers():
    law = PhaseType([0.9, 0.1], np.diag([-2, -1 / 5.5]))
    before = network(4, law, [[0]], servers=2).transient(5)
    pi = network(4, law, [[0]], servers=6).transient(2, before, method="sample")
    assert pi.mean("q0") == pytest.approx(
        network(4, law, [[0]], servers=6).transient(2, before).mean("q0"), rel=0.007
    )


def test_a_path_that_gets_stuck_or_never_ends():
    stuck = Model(lambda n: {1: 1, 2: 3} if n == 0 else {}, 0).passage_time(
        lambda n: n == 1, method="sample", samples=10_000
    )
    assert stuck.mean() == math.inf and stuck.cdf(math.inf) == pytest.approx(0.25, abs=stuck.error)
    with cqt.options(max_dense_size=10**7), pytest.raises(cqt.SizeLimitError, match="never end"):
        network(2, 1, [[0]]).passage_time(lambda n: n == 0, (5,), method="sample")


def test_nothing_is_sampled_unless_asked():
    with (
        cqt.options(max_dense_size=10**6),
        pytest.raises(cqt.SizeLimitError, match='method="sample"'),
    ):
        network(1.2, 1, np.eye(6, k=1)).transient(100)
    with pytest.raises(ValueError, match='need method="sample"'):
        network(1, 2, [[0]]).transient(1, samples=100)


def figures(executor):
    keywords = {"samples": 3000, "seed": 5, "executor": executor}
    model = Model(stock, Stock(0), signed="level")
    return (
        network(1, 1.5, np.eye(4, k=1)).sojourn_time(**keywords).var(),
        model.transient(3, method="sample", **keywords).mean("level"),
        model.passage_time(is_short, method="sample", **keywords).mean(),
        Model(line_of_four, (0,) * 4, NAMES).transient(3, method="sample", **keywords).mean("q1"),
    )


@pytest.mark.slow
def test_a_seed_decides_the_result():
    state = np.random.get_state()  # noqa: NPY002
    with ThreadPoolExecutor(2) as pool:
        assert figures(pool) == figures(None)
    assert all(map(np.array_equal, state, np.random.get_state()))  # noqa: NPY002
    model = network(1, 1.5, np.eye(4, k=1))
    first, again, other = (model.sojourn_time(samples=500, seed=x).var() for x in (None, None, 1))
    assert first == again != other


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
def test_it_is_the_same_on_processes_and_on_dask():
    from dask.distributed import Client

    with ProcessPoolExecutor(2) as pool:
        assert figures(pool) == figures(None)
    with Client(processes=False, dashboard_address=None) as client:
        assert figures(client) == figures(None)
