"""Optimal policies, against formulas and published costs."""

import collections
import math
import pickle

import numpy as np
import pytest

import cqt
from cqt.markov import Choice, Cost, Model, optimal_policy
from demos.benchmarks import control_models as problems

Line = collections.namedtuple("Line", "n is_on")


def solved(problem, **keywords):
    transitions, start, queues = problem
    return optimal_policy(transitions, start, **queues, **keywords)


def test_admission_is_the_best_threshold():
    def cost(limit):
        p = 0.95 ** np.arange(limit + 1)
        return (p @ np.arange(limit + 1) + 190 * p[-1]) / p.sum()

    best, limit = solved(problems.admission(0.95)), min(range(99), key=cost)
    assert abs(best.cost - cost(limit)) <= best.error < 1e-5
    assert f"'admit' for n ≤ {limit - 1}, 'reject' for n ≥ {limit}" in repr(best)
    assert (
        best(10**9) == {"door": "reject"} and best.is_trusted(limit) and not best.is_trusted(10**9)
    )
    assert (
        best.model.stationary().tail("n", limit - 1) > 0 == best.model.stationary().tail("n", limit)
    )


def two_speeds(n):
    yield n + 1, 1.0
    yield Cost(n)
    if n:
        yield Choice("speed", {"slow": [(n - 1, 1.1)], "fast": [(n - 1, 2.0), Cost(5)]})


def test_a_policy_pickles():
    best = optimal_policy(two_speeds, 0, unbounded="n")
    copy = pickle.loads(pickle.dumps(best))
    assert (copy.cost, copy(1), copy(50)) == (best.cost, {"speed": "slow"}, {"speed": "fast"})


def test_a_forgotten_queue_is_named():
    with pytest.raises(cqt.SizeLimitError, match=r"n takes ever new values.*unbounded="):
        optimal_policy(two_speeds, 0)
    with pytest.raises(cqt.SizeLimitError, match="b takes ever new values"):
        optimal_policy(*problems.routing(0.5)[:2], unbounded="a")


@pytest.mark.slow
def test_a_start_in_a_mode_that_the_policy_avoids():
    def scaling(n, servers):
        yield Cost(n + 2 * servers)
        yield (n + 1, servers), 20
        yield (n - 1, servers), min(n, servers)
        more, fewer = (n, min(servers + 1, 40)), (n, max(servers - 1, 0))
        yield Choice("scale", {"hold": [], "up": [(more, 5, 3)], "down": [(fewer, 5)]})

    best = optimal_policy(scaling, (0, 0), unbounded="n")
    assert best(30, 0) == {"scale": "up"}
    pi = best.model.stationary()
    scalings = pi.expect(lambda *state: best(*state)["scale"] == "up")
    assert pi.mean() @ [1, 2] + 15 * scalings == pytest.approx(best.cost, rel=1e-5)


def test_the_n_policy():
    def cost(n):
        return 19 + (n - 1) / 2 + 500 * 0.95 * 0.05 / n

    best = solved(problems.switching_on(0.95))
    assert abs(best.cost - min(map(cost, range(1, 50)))) <= best.error < 3e-5


def test_a_base_stock():
    def cost(level):
        return level - 9 + 10 * 0.9 ** (level + 1) / 0.1

    best, level = solved(problems.make_to_stock(0.9)), min(range(99), key=cost)
    assert abs(best.cost - cost(level)) <= best.error < 3e-5
    assert best.model.stationary().mean("stock") == pytest.approx(level - 9)


@pytest.mark.slow
def test_routing_and_its_model():
    best = solved(problems.routing(0.9))
    assert best.cost == pytest.approx(9.77065, abs=1e-5)
    assert best.model.stationary(rtol=1e-6).mean(("a", "b")) == pytest.approx(best.cost, rel=3e-6)
    ax = cqt.plot.policy(best)
    assert {x.get_text() for x in ax.get_legend().texts} == {"a", "b"}
    assert set(np.unique(ax.images[0].get_array()[..., 3])) == {0.3, 1}


def test_three_queues():
    assert solved(problems.criss_cross(0.6, 1.5)).cost == pytest.approx(2.083551, abs=3e-6)


def test_ties_go_to_the_first_option():
    def equal(a, b):
        yield Cost(a + b)
        yield Choice("to", {"b": [((a, b + 1), 1.6)], "a": [((a + 1, b), 1.6)]})
        yield from [((a - 1, b), a > 0), ((a, b - 1), b > 0)]

    best = optimal_policy(equal, (0, 0), ("a", "b"))
    states = [x for x in np.ndindex(30, 30) if best.is_trusted(*x)]
    assert len(states) > 50 and all(best(a, b)["to"] == ("a" if a < b else "b") for a, b in states)


def queue(n):
    return [Cost(n), (n + 1, 0.3), (n - 1, 0.5 * (n > 0))]


def test_values_also_far_out():
    best = optimal_policy(queue, 0, "n")
    assert best(3) == {}
    assert [best.value(n) for n in (0, 4, 500)] == pytest.approx([0, 50, 500 * 501 / 0.4], rel=1e-6)


@pytest.mark.parametrize("is_discrete", [False, True])
def test_a_discount(is_discrete):
    Q = 0.3 * np.eye(300, k=1) + 0.5 * np.eye(300, k=-1)
    Q -= np.diag(Q.sum(axis=1))
    A = np.eye(300) - (np.eye(300) + Q) / 1.05 if is_discrete else 0.05 * np.eye(300) - Q
    values = np.linalg.solve(A, np.arange(300))
    best = optimal_policy(queue, 7, "n", discrete=is_discrete, discount=0.05)
    assert (best.cost, best.value(2)) == pytest.approx(values[[7, 2]], rel=1e-9)


def test_an_overload_is_fine_under_a_discount_but_has_no_long_run():
    best = solved(problems.service_rates(1.5), discount=0.1)
    assert best.model.transient(5).mean("n") > 2.5
    with pytest.raises(cqt.UnstableModelError):
        best.model.stationary()


def test_records_and_finite_models():
    def machine(x):
        yield Cost(x.n + 3 * x.is_on)
        yield x._replace(n=x.n + 1), 0.5 * (x.n < 6)
        served = [(Line(x.n - 1, True), x.n > 0)] if x.is_on else []
        yield Choice("switch", {"keep": served, "turn": [(x._replace(is_on=not x.is_on), 2)]})

    best = optimal_policy(machine, Line(0, False), "n")
    assert best.model.stationary().expect(lambda x: x.n + 3 * x.is_on) == pytest.approx(best.cost)
    assert best.is_trusted(Line(6, False)) and best(Line(6, False)) == {"switch": "turn"}


def test_the_mass_may_be_far_from_the_start():
    def pool(n):
        yield Cost(abs(n - 900))
        yield Choice("door", {"open": [(n + 1, 2000)], "shut": []})
        yield n - 1, n

    best = optimal_policy(pool, 0, "n")
    assert (
        best.cost == pytest.approx(best.model.stationary().expect(lambda n: abs(n - 900)))
        and best.cost < 1
    )


def free_from(length, may_stop):
    def transitions(n):
        yield Cost(n * (n < length))
        yield n + 1, 0.5
        yield Choice(
            "server",
            {"work": [(n - 1, n > 0)], "rest": []} if may_stop else {"work": [(n - 1, n > 0)]},
        )

    return transitions


def test_a_far_regime_is_found_or_warned_of():
    assert optimal_policy(free_from(400, True), 0, "n").cost < 1e-5
    assert optimal_policy(free_from(400, False), 0, "n").cost == pytest.approx(1)
    with pytest.warns(cqt.AccuracyWarning, match="regime far out"):
        optimal_policy(free_from(10**6, True), 0, "n")


@pytest.mark.parametrize(
    "problem", [problems.routing(1.05), problems.routing(1), problems.make_to_stock(1.1)]
)
def test_no_policy_is_stable(problem):
    with pytest.raises(cqt.UnstableModelError, match="whatever is chosen"):
        solved(problem)


def test_a_model_that_is_too_large_says_what_was_reached():
    with (
        cqt.options(max_dense_size=150_000),
        pytest.raises(cqt.SizeLimitError, match=r"is 9\.77.* rtol="),
    ):
        solved(problems.routing(0.9))


@pytest.mark.parametrize(
    ("items", "words"),
    [
        ([Choice("door", {})], "'door' without any options"),
        ([Choice("door", {0: []}), Choice("door", {0: []})], "two choices named 'door'"),
        ([Cost(math.nan)], "cost nan, which is NaN"),
        ([(3, 1, math.nan)], "which is NaN"),
        ([Choice("door", {0: [(-1, 1)]})], "cannot be below zero"),
        ([Choice("door", {0: [(1, -2)]})], "negative"),
        ([Choice("door", {0: [Choice("inner", {0: []})]})], "no move"),
        ([2.5], "no move"),
    ],
)
def test_errors_quote_the_state(items, words):
    with pytest.raises((TypeError, ValueError), match=rf"in the state \(n=2\).*{words}"):
        optimal_policy(lambda n: queue(n) + items * (n == 2), 0, "n")


def test_a_choice_is_nothing_for_a_model():
    with pytest.raises(TypeError, match=r"state \(n=0\).*optimal_policy"):
        Model(lambda n: [Choice("door", {"open": [(n + 1, 1)]})], 0, "n")
