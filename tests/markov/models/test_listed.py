"""Models whose likely states are listed: routing, polling, sharing and conserved counts."""

import itertools
import math

import numpy as np
import pytest

import cqt
from cqt.markov import Model

from campaign import practice


def shortest(count, load):
    def transitions(*x):
        ties = [k for k in range(count) if x[k] == min(x)]
        yield from ((practice.moved(x, k, 1), count * load / len(ties)) for k in ties)
        yield from ((practice.moved(x, k, -1), 1) for k in range(count) if x[k])

    return Model(transitions, (0,) * count, [f"x{k}" for k in range(count)])


def sharing(a, b, c):
    for k, rate in enumerate((1, 2, 3)):
        yield practice.moved((a, b, c), k, 1), rate / 6
        yield practice.moved((a, b, c), k, -1), rate * (a, b, c)[k] / max(a + b + c, 1)


def test_the_shortest_of_three():
    assert shortest(3, 0.8).stationary(rtol=1e-6).mean() == pytest.approx(1.828438, abs=2e-6)


@pytest.mark.parametrize("rtol", [1e-2, 1e-4, 1e-7, None])
@pytest.mark.parametrize("kind", ["listed", "projected", "cut"])
def test_the_error_is_honest_at_each_accuracy(kind, rtol):
    def tandem(a, b):
        speed = b if kind == "cut" else 1.2 * (b > 0)
        return {(a + 1, b): 0.9, (a - 1, b + 1): a > 0, (a, b - 1): speed}

    model = (
        Model(sharing, (0, 0, 0), [*"abc"]) if kind == "listed" else Model(tandem, (0, 0), [*"ab"])
    )
    pi, ratio = model.stationary(rtol=rtol), 0.25 if kind == "listed" else 0.9
    marginal = pi.marginal("a")
    assert pi.mean("a") == pytest.approx(ratio / (1 - ratio), rel=rtol or 1e-8)
    assert np.abs(marginal - (1 - ratio) * ratio ** np.arange(len(marginal))).max() <= pi.error
    assert pi.error <= 2 * (rtol or 1e-8)


@pytest.mark.parametrize("rtol", [0, -1, 2, math.nan])
def test_a_bad_rtol(rtol):
    with pytest.raises(ValueError, match="rtol"):
        cqt.gallery.tandem(1, (2, 2)).stationary(rtol=rtol)


def test_a_small_tail_lengthens_the_list():
    pi = Model(sharing, (0, 0, 0), [*"abc"]).stationary(rtol=1e-4)
    assert pi.tail(("a", "b", "c"), 29) == pytest.approx(0.5**30, rel=1e-4, abs=0)


def test_an_enzyme_cycle_turns_out_finite():
    def enzyme(a, b, bound):
        if bound:
            return {(a + 1, b, 0): 1, (a, b + 1, 0): 1}
        return {(a - 1, b, 1): a, (a, b - 1, 1): b}

    model = Model(enzyme, (5, 0, 0), ("a", "b"))
    assert model.is_stable()
    assert model.stationary().mean() == pytest.approx(np.array([15, 15, 5]) / 7, rel=1e-12)


@pytest.mark.parametrize("customers", [3, 40])
def test_a_closed_network_of_single_servers_has_no_drift_to_judge(customers):
    def ring(a, b, c):
        return {(a - 1, b + 1, c): a > 0, (a, b - 1, c + 1): b > 0, (a + 1, b, c - 1): c > 0}

    model = Model(ring, (customers, 0, 0), [*"abc"])
    assert model.is_stable()
    assert model.stationary().mean() == pytest.approx(customers / 3, rel=1e-8)


def test_a_closed_loop_beside_an_open_queue():
    def mixed(up, down, n):
        yield (up - 1, down + 1, n), up > 0
        yield (up + 1, down - 1, n), down > 0
        yield (up, down, n + 1), 0.9
        yield (up, down, n - 1), n > 0

    pi = Model(mixed, (30, 0, 0), ("up", "down", "n")).stationary()
    assert pi.mean() == pytest.approx([15, 15, 9], rel=1e-9)


@pytest.mark.parametrize("load", [0.01, 0.3])
def test_four_equal_stations(load):
    def line(*x):
        yield practice.moved(x, 0, 1), load
        yield from ((practice.moved(x, k, -1, k + 1, 1), x[k] > 0) for k in range(3))
        yield practice.moved(x, 3, -1), x[3] > 0

    pi = Model(line, (0,) * 4, ["x0", "x1", "x2", "x3"]).stationary()
    assert pi.mean() == pytest.approx(load / (1 - load), rel=1e-6)


def erlang_servers(phases, servers, load):
    def transitions(waiting, *busy):
        if sum(busy) < servers:
            yield (waiting, *practice.moved(busy, 0, 1)), load * servers
        else:
            yield (waiting + 1, *busy), load * servers
        for k, count in enumerate(busy):
            if k + 1 < phases:
                yield (waiting, *practice.moved(busy, k, -1, k + 1, 1)), phases * count
            else:
                after = practice.moved(busy, k, -1, 0, int(waiting > 0))
                yield (max(waiting - 1, 0), *after), phases * count

    return Model(transitions, (0,) * (phases + 1), "waiting")


@pytest.mark.slow
def test_many_servers_counted_by_phase():
    """There are 3060 modes. Each phase holds its share of the load, by Little's law."""
    pi = erlang_servers(4, 14, 0.6).stationary(rtol=1e-6)
    assert pi.mean()[1:] == pytest.approx(14 * 0.6 / 4, rel=1e-6)


@pytest.mark.slow
def test_overloaded_shortest_queues():
    model = shortest(3, 1.05)
    with pytest.raises(cqt.UnstableModelError):
        model.stationary()
    assert not model.is_stable()


@pytest.mark.slow
def test_overloaded_gated_polling():
    def gated(a, b, behind, at):
        yield from (((a + 1, b, behind, at), 0.55), ((a, b + 1, behind, at), 0.55))
        if behind:
            yield (a, b, behind - 1, at), 1
        else:
            yield (a, 0, b, 1) if at == 0 else (0, b, a, 0), 5

    with cqt.options(max_dense_size=5 * 10**6), pytest.raises(cqt.QTError):
        Model(gated, (0, 0, 0, 0), ("a", "b", "behind")).stationary()


@pytest.mark.slow
def test_a_model_that_is_too_large_says_what_was_tried():
    with (
        cqt.options(max_dense_size=10**6),
        pytest.raises(cqt.SizeLimitError, match=r"larger rtol.*Tried were a list"),
    ):
        shortest(5, 0.95).stationary()


def test_a_rate_that_settles_only_by_underflow():
    def up(n):
        return 2 * math.exp(-n / 10)

    model = Model(lambda n: {n + 1: up(n), n - 1: n > 0}, 0, "n")
    law = practice.birth_death(up, lambda n: 1, 500)
    assert "never settles" in repr(model)
    assert model.stationary().mean("n") == pytest.approx(law @ np.arange(500), rel=1e-10)


@pytest.mark.slow
def test_a_day_of_chained_transients():
    def hour(rate):
        def tandem(a, b):
            return {(a + 1, b): rate, (a - 1, b + 1): 0.5 * min(a, 2), (a, b - 1): 1.1 * (b > 0)}

        return Model(tandem, (0, 0), ("a", "b"))

    p = None
    for h in range(24):
        p = hour(0.7 + 0.45 * math.sin(2 * math.pi * h / 24)).transient(60, start=p)
    assert p.mean() == pytest.approx([1.767483, 1.126890], abs=1e-6)


def test_the_wait_of_a_low_priority_customer():
    def service(busy, high, low):
        if high or low:
            yield (busy, high - 1, low) if high else (busy, 0, low - 1), busy
        else:
            yield (busy - 1, 0, 0), busy

    def urgent(busy, high, low):
        yield (busy + 1, high, low) if busy < 5 else (busy, high + 1, low), 2.5

    def patient(busy, high, low):
        yield (busy + 1, high, low) if busy < 5 else (busy, high, low + 1), 2.0

    def joined(*parts):
        return lambda busy, high, low: itertools.chain(*(f(busy, high, low) for f in parts))

    model = Model(joined(service, urgent, patient), (0, 0, 0), ("high", "low"))
    wait = model.passage_time(
        lambda busy, high, low: low == 0,
        start=model.stationary().after(patient),
        transitions=joined(service, urgent),
    )
    assert (wait.mean(), wait.sf(10)) == pytest.approx((3.04997288, 0.07126567), abs=1e-8)
