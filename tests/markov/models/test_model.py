import logging
import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cqt
from cqt import gallery
from cqt.markov import Model

import classics


def mm1(n):
    yield (n + 1,), 1
    if n:
        yield (n - 1,), 2


@pytest.mark.parametrize("load", [0.7, 0.95, 0.99])
@pytest.mark.parametrize("build", classics.TWO_QUEUES)
def test_classic_models_have_their_closed_forms(build, load):
    model, figures = build(load)
    np.testing.assert_allclose(*figures(model.stationary()), rtol=1e-8)


@pytest.mark.parametrize("build", classics.THREE_QUEUES)
def test_three_queues(build):
    model, figures = build(0.6)
    np.testing.assert_allclose(*figures(model.stationary()), rtol=1e-8)


def test_the_shortest_queue_in_heavy_traffic_and_in_its_plain_coordinates():
    pi = gallery.join_shortest_queue(2 * 0.999, (0.5, 1.5)).stationary()
    assert pi.mean("shorter") == pytest.approx(499.912489, abs=1e-5)
    for load in (0.7, 0.99):
        model, figures = classics.plain_shortest_queue(load)
        assert "never settles" in repr(model)
        np.testing.assert_allclose(*figures(pi := model.stationary()), rtol=1e-9)
        idle = 0.5 * pi.marginal("a")[0] + 1.5 * pi.marginal("b")[0]
        assert idle == pytest.approx(2 - 2 * load, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("weight", "count"), [(1, 2), (2, 2), (1, 3)])
def test_the_stability_of_queues_that_chase_each_other(weight, count):
    def model(load):
        def queues(*x):
            shortest = min(range(count), key=lambda k: x[k] * (1 if k else weight))
            yield tuple(n + (k == shortest) for k, n in enumerate(x)), count * load
            for j in range(count):
                yield tuple(n - (k == j) for k, n in enumerate(x)), x[j] > 0

        return Model(queues, (0,) * count, [f"x{k}" for k in range(count)])

    assert model(0.95).is_stable()
    with pytest.raises(cqt.UnstableModelError, match=r"x0 and x1.* grows? without bound"):
        model(1.01).stationary()


@pytest.mark.parametrize("weight", [1, 2])
def test_rates_that_depend_on_a_difference_against_a_dense_box(weight):
    def queues(mode, a, b):
        yield ((mode, a + 1, b) if weight * a < b + 2 * mode else (mode, a, b + 1)), 0.8
        yield from (((mode, max(a - 1, 0), b), 1), ((mode, a, max(b - 1, 0)), 1 + mode))
        yield (1 - mode, a, b), 0.3

    shape = (2, 25, 32)
    Q = np.zeros(shape * 2)
    for state in np.ndindex(shape):
        for target, rate in queues(*state):
            Q[state + tuple(np.minimum(target, np.subtract(shape, 1)))] += rate
    Q = Q.reshape(1600, 1600)
    Q -= np.diag(Q.sum(axis=1))
    exact = np.append(1, np.linalg.solve(-Q[1:, 1:].T, Q[0, 1:])).reshape(shape)
    pi, exact = Model(queues, (0, 0, 0), ("a", "b")).stationary(), exact / exact.sum()
    np.testing.assert_allclose(pi[:, :25, :32], exact, atol=1e-12)
    assert pi.tail("b", 14) == pytest.approx(exact[..., 15:].sum(), rel=1e-7, abs=0)


@pytest.mark.parametrize(("customers", "stations"), [(60, 3), (12, 7)])
def test_closed_networks(customers, stations):
    model, figures = classics.closed_network(customers, np.linspace(1, 2, stations).tolist())
    np.testing.assert_allclose(*figures(model.stationary()), rtol=1e-9)


def test_the_repr_shows_what_was_found():
    assert repr(gallery.unreliable_tandem(0.5, (1, 1), 0.1, 0.4)) == (
        "<Model in continuous time; first settles from 1, jumps by up to 1; "
        "second settles from 1, jumps by up to 1; 2 modes of server: 'up', 'down'>"
    )
    assert "is reset" in repr(gallery.catastrophes((1, 1), (1, 1), 0.1))
    assert "21 states" in repr(gallery.machine_repair(20, 0.1, 1))


@pytest.mark.slow
@settings(max_examples=15)
@given(st.integers(1, 3000), st.floats(0.3, 0.95))
def test_a_threshold_is_found_wherever_it_is(threshold, load):
    def queue(n):
        return {(n + 1,): 1, (max(n - 1, 0),): 1 if n < threshold else 1 / load}

    exact = classics.birth_death_mean(
        lambda k: 1 + 0 * k, lambda k: np.where(k < threshold, 1, 1 / load)
    )
    assert Model(queue, (0,), "n").stationary().mean("n") == pytest.approx(exact, rel=1e-10)


def test_a_queue_that_moves_in_pairs():
    pi = Model(lambda n: {(n + 2,): 1, (n - 2,): 2 * (n > 0)}, (0,), "n").stationary()
    np.testing.assert_allclose(pi[:5], [0.5, 0, 0.25, 0, 0.125], atol=1e-15)
    assert (pi.decay("n"), pi.quantile("n", 0.8)) == (pytest.approx(0.5**0.5), 4)


def test_discrete_time_implies_staying_put_and_rates_add_up():
    def queue(n):
        return [((n + 1,), 0.1), ((n + 1,), 0.1), ((max(n - 1, 0),), 0.5)]

    pi = Model(queue, (0,), ("n",), discrete=True).stationary()
    np.testing.assert_allclose(pi[:5], 0.6 * 0.4 ** np.arange(5), rtol=1e-13)


def test_modes_are_any_hashable_and_index_the_distribution():
    def source(n, state):
        yield (n, None if state else ("on", 1)), 1 if state else 3
        yield from (((*x, state), rate) for x, rate in mm1(n))

    pi = Model(source, (0, None), "n").stationary()
    assert pi.marginal("state") == pytest.approx({None: 0.25, ("on", 1): 0.75})
    assert pi[1, None] == pytest.approx(0.25 * 0.25)
    np.testing.assert_allclose(pi.mean(), [1, np.nan])


def test_the_function_may_fail_on_states_that_cannot_be_reached():
    def queue(n, is_busy):
        assert is_busy == (n > 0)
        yield (n + 1, True), 1
        if is_busy:
            yield (n - 1, n > 1), 2

    assert Model(queue, (0, False), "n").stationary().mean("n") == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda: gallery.tandem(1, (2, 0.8)), r"second grows .* \+0\.2"),
        (lambda: gallery.tandem(1, (1, 2)), "first .* critically"),
        (lambda: gallery.retrials(1.1, 1, 0.5), "orbit grows"),
        (lambda: gallery.polling((0.4, 0.4), (1, 1), (2, 2), exhaustive=False), "grows"),
        (lambda: gallery.three_nodes((1, 0, 0), (2, 2, 0.5), np.eye(3, k=1)), "third grows"),
    ],
)
def test_an_overloaded_model_says_which_queue_grows(model, words):
    assert not model().is_stable()
    with pytest.raises(cqt.UnstableModelError, match=words):
        model().stationary()


def test_a_queue_that_never_passes_another_is_not_asked_to():
    def stages(present, ready, name):
        yield (present + 1, ready, name), 0.5
        yield (present, ready + 1, name), present - ready
        yield (present - 1, ready - 1, name), ready > 0

    pi = Model(stages, (0, 0, "plain"), ("present", "ready")).stationary()
    np.testing.assert_allclose(pi.mean()[:2], [1.5, 1], rtol=1e-10)


def test_a_drift_that_fades_is_left_undecided():
    model = Model(lambda n: {(n + 1,): 1 + 1 / (n + 1), (max(n - 1, 0),): 1}, (0,), "n")
    with pytest.raises(cqt.ConvergenceError, match="cannot decide"):
        model.stationary()


@pytest.mark.parametrize(
    ("pair", "kind", "words"),
    [
        (((4,), -1), ValueError, "rate is negative"),
        (((4,), math.nan), ValueError, "rate is NaN"),
        (((4,), math.inf), ValueError, "rate is infinite"),
        (((4,), "1"), TypeError, "not a real number"),
        (((-1,), 1), ValueError, "below zero"),
        (((2.5,), 1), ValueError, "whole number"),
        (((1, 2), 1), ValueError, "whole number|coordinates"),
        (7, TypeError, "not a pair"),
    ],
)
def test_a_bad_transition_is_quoted_with_its_state(pair, kind, words):
    with pytest.raises(kind, match=words) as caught:
        Model(lambda n: [*mm1(n), *[pair] * (n == 3)], (0,), "n").stationary()
    assert "(n=3)" in str(caught.value)
    assert repr(pair) in str(caught.value)


def test_other_bad_input():
    with pytest.raises(ValueError, match="'m'"):
        Model(mm1, (0,), "m")
    with pytest.raises(ValueError, match="2 coordinates"):
        Model(mm1, (0, 0), "n")
    with pytest.raises(ValueError, match="over 1"):
        Model(mm1, (0,), "n", discrete=True)
    with pytest.raises(ValueError, match=r"n=2.*ZeroDivisionError") as caught:
        Model(lambda n: [*mm1(n), ((0,), 1 / (n - 2) ** 2)], (0,), "n")
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    with pytest.raises(ValueError, match="reducible"):
        Model(lambda k: {(1,): 1, (2,): 1} if k == 0 else {}, (0,)).stationary()


@pytest.mark.parametrize("unbounded", [(), "a"])
def test_a_forgotten_queue_is_named(unbounded):
    def queues(a, b):
        yield from (((*x, b), rate) for x, rate in mm1(a))
        yield from (((a, *x), rate) for x, rate in mm1(b))

    with pytest.raises(cqt.SizeLimitError, match=r"^[ab] takes ever new values.*unbounded="):
        Model(queues, (0, 0), unbounded)


@pytest.mark.slow
def test_four_queues_are_listed_only_if_their_states_are_few():
    def network(load):
        def queues(a, b, c, d):
            state = np.array([a, b, c, d])
            for unit in np.eye(4, dtype=int):
                yield state + unit, load
                yield np.maximum(state - unit, 0), 1

        return Model(queues, (0, 0, 0, 0), tuple("abcd"))

    np.testing.assert_allclose(network(0.002).stationary().mean(), 1 / 499, rtol=1e-10)
    np.testing.assert_allclose(network(0.9).stationary().mean(), 9, rtol=1e-6)


@pytest.mark.parametrize("build", [classics.breakdowns, classics.retrials])
def test_a_distribution_pickles_without_the_function(build):
    model, figures = build(0.7)
    data = pickle.dumps(model.stationary())
    assert b"transitions" not in data
    np.testing.assert_allclose(*figures(pickle.loads(data)), rtol=1e-9)


def test_an_interrupted_solve_leaves_the_model_usable(caplog):
    class Interrupt(logging.Handler):
        def emit(self, record):
            raise KeyboardInterrupt

    model, logger, handler = gallery.tandem(0.5, (1, 1)), logging.getLogger("cqt"), Interrupt()
    logger.addHandler(handler)
    try:
        with caplog.at_level(logging.DEBUG, "cqt"), pytest.raises(KeyboardInterrupt):
            model.stationary()
    finally:
        logger.removeHandler(handler)
    np.testing.assert_allclose(model.stationary().mean(), 1, rtol=1e-10)


def test_a_solve_shows_its_progress(capsys):
    with cqt.options(progress=True):
        gallery.n_model((0.5, 0.5), (1, 1), 0.5, 20).stationary()
    assert "the first levels" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(("slow", "threshold"), [(1.3, 49), (0.7, 150), (0.01, 333)])
def test_a_long_range_of_equal_rates_whichever_way_it_drifts(slow, threshold):
    """With a rate that depends on its own queue alone, a tandem keeps its product form."""

    def tandem(first, second):
        yield (first + 1, second), 1
        yield (first - 1, second + 1), (first > 0) * (slow if first < threshold else 2)
        yield (first, second - 1), (second > 0) * 1.25

    pi, n = Model(tandem, (0, 0), ("first", "second")).stationary(), np.arange(600)
    logs = -np.log(np.where(n < threshold, slow, 2)).cumsum()
    first = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    np.testing.assert_allclose(pi[:600, :3], np.outer(first, 0.2 * 0.8 ** n[:3]), atol=1e-12)
    assert pi.tail("first", threshold + 99) == pytest.approx(
        first[threshold + 100 :].sum(), rel=1e-8, abs=0
    )
