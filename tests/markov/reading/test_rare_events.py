"""Functions and events that live on a few states, or on very unlikely ones."""

import collections
import functools
import math
import pickle

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import scipy.stats

import cqt
from cqt import gallery, markov
from cqt.markov import Model


def mm1(n):
    yield n + 1, 1
    yield n - 1, 2 * (n > 0)


def infinite_servers(n):
    yield n + 1, 5
    yield n - 1, n


@pytest.fixture(scope="module")
def tandem():
    return gallery.tandem(arrival=0.6, service=(1.0, 1.2)).stationary()


class Target:
    def __init__(self, *state):
        self.state = state

    def __call__(self, a, b):
        return a + 1e6 * ((a, b) == self.state)


def test_a_function_that_singles_out_one_far_state():
    pi, mass = gallery.tandem(arrival=0.99, service=(1, 1)).stationary(), 1e-4 * 0.99**550
    assert pi.expect(lambda a, b: a == 300 and b == 250) == pytest.approx(mass, rel=1e-8)
    assert pi.expect(Target(310, 240)) == pytest.approx(99 + 1e6 * mass, rel=1e-8)


@pytest.mark.parametrize("n", [40, 56, 80, 400, 900])
def test_rare_conditions_of_one_queue(n):
    pi, tail = Model(mm1, 0, "n").stationary(), 0.5 ** (n + 1)
    assert pi.expect(lambda k: k > n) == pytest.approx(tail, rel=1e-8, abs=0)
    assert pi.expect(lambda k: k == n) == pytest.approx(tail, rel=1e-8, abs=0)
    assert pi.expect(lambda k: k + (k > n) / tail) == pytest.approx(2, rel=1e-8)
    assert pi.rate(lambda k: {k + 1: 3 * (k > n)}) == pytest.approx(3 * tail, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("f", "exact"),
    [
        (lambda a, b: a > 45, 0.6**46),
        (lambda a, b: a > 150, 0.6**151),
        (lambda a, b: b > 100, 0.5**101),
        (lambda a, b: b > 100 and a == 0, 0.5**101 * 0.4),
        (lambda a, b: a + b > 120, 5 * 0.6**122 - 4 * 0.5**122),
        (lambda a, b: a + 1e30 * (b > 80), 1.5 + 1e30 * 0.5**81),
    ],
)
def test_rare_conditions_of_two_queues(tandem, f, exact):
    assert tandem.expect(f) == pytest.approx(exact, rel=1e-8, abs=0)


def test_a_condition_that_is_rare_in_both_queues_is_right_or_warns(tandem, recwarn):
    value = tandem.expect(lambda a, b: a > 90 and b > 70)
    assert recwarn or value == pytest.approx(0.6**91 * 0.5**71, rel=1e-8, abs=0)


def test_an_impossible_condition_is_zero_without_a_warning():
    def queue(n, busy):
        yield ((n + 1, True) if busy else (0, True)), 1
        yield ((n - 1, True) if n else (0, False)), 2 * busy

    assert Model(queue, (0, False), "n").stationary().expect(lambda n, busy: n and not busy) == 0


@pytest.mark.parametrize("n", [25, 40, 100])
def test_a_rare_condition_widens_the_cut(n):
    pi, exact = Model(infinite_servers, 0, "n").stationary(), scipy.stats.poisson(5).sf(n)
    assert pi.expect(lambda k: k > n) == pytest.approx(exact, rel=1e-8, abs=0)
    after = pi.after(lambda k: {k: k > n})
    assert after[n + 1] == pytest.approx(scipy.stats.poisson(5).pmf(n + 1) / exact, rel=1e-8)


def test_a_cut_that_cannot_grow_warns():
    pi = pickle.loads(pickle.dumps(Model(lambda n: {n + 1: 50, n - 1: n}, 0, "n").stationary()))
    with pytest.warns(cqt.AccuracyWarning, match="unlikely states"):
        pi.expect(lambda k: k > 400)


@pytest.mark.parametrize("n", [10, 50, 200])
def test_after_a_rare_event_whose_rate_never_settles(n):
    k = np.arange(n + 1, n + 300)
    weights = k * 0.5 ** (k - n)
    after = Model(mm1, 0, "n").stationary().after(lambda k: {k: k * (k > n)})
    assert after.mean("n") == pytest.approx(weights @ k / weights.sum(), rel=1e-11)


@pytest.mark.parametrize("n", [25, 60, 200])
def test_after_a_rare_event_of_two_queues(tandem, n):
    after = tandem.after(lambda a, b: {(a, b + 1): b >= n})
    np.testing.assert_allclose(after.mean(), [1.5, n + 2], rtol=1e-7)
    assert after[0, n + 1] == pytest.approx(0.2, abs=after.error)
    assert after.tail("second", n + 40) == pytest.approx(0.5**40, rel=1e-7, abs=0)


def test_a_special_rate_at_one_far_state_is_seen():
    def queue(n):
        yield n + 1, 0.9999 * (1 if n != 9000 else 0.01)
        yield n - 1, n > 0

    x = 0.9999 ** np.arange(500_000)
    x[9001:] *= 0.01
    mean = Model(queue, 0, "n").stationary().mean("n")
    assert mean == pytest.approx(x @ np.arange(len(x)) / x.sum(), rel=1e-8)


def test_a_goal_that_is_one_state_off_the_axes():
    time = gallery.tandem(arrival=0.7, service=(1, 1)).passage_time(lambda a, b: (a, b) == (14, 11))
    n, kron = 120, scipy.sparse.kron
    up, down, same = (scipy.sparse.eye_array(n, k=k) for k in (1, -1, 0))
    rates = 0.7 * kron(up, same) + kron(down, up) + kron(same, down)
    live = np.arange(n * n) != 14 * n + 11
    Q = (scipy.sparse.diags_array(rates.sum(axis=1)) - rates).tocsr()[live][:, live]
    exact = scipy.sparse.linalg.spsolve(Q, np.ones(n * n - 1))[0]
    assert time.mean() == pytest.approx(exact, rel=1e-7)


def test_far_tails_of_a_strip_whose_mass_is_at_its_far_end():
    m = 10**6
    up, down = (cqt.QT([rate], [rate], shape=(m, m)) for rate in (1.0, 2.0))
    ends = {"correction": [[1.0]], "bottom": [[3.0]], "shape": (m, m)}
    pi = markov.QBD(down, cqt.QT([-7, 1], [-7, 3], **ends), up).stationary()
    # Level and phase are independent and geometric, with the ratios 1/2 and 1/3.
    exact = 0.5**101 * (2 / 3) / (1 - 1 / 6)
    assert pi.tail(("level", "phase"), m + 99) == pytest.approx(exact, rel=1e-8, abs=0)
    assert pi.tail("phase", [m - 2, m - 1]) == pytest.approx([2 / 3, 0])


SPECIAL = {(7 * k, 5 * k) for k in range(4, 34)}


def added_up(a, b):
    rates = collections.defaultdict(float)
    rates[a + 1, b] += 1
    rates[a + 1, b] += 1e6 * (a + b == 434 and a - b == 12)
    return rates


@pytest.mark.slow
@pytest.mark.parametrize("load", [0.6, 0.99])
@pytest.mark.parametrize(
    ("f", "totals"),
    [
        (lambda a, b: a + b == 550 and a - b == 50, [550]),
        (lambda a, b: a * b == 211 * 223, [434, 434]),
        (lambda a, b: isinstance(a, int) and a * b == 47053, [434, 434]),
        (lambda a, b: float(a * b) == 47053, [434, 434]),
        (lambda a, b: np.maximum(0, 1 - abs(0.5 * a - 150) * 2 - abs(a - b - 50)), [550]),
    ],
)
def test_a_lone_state_that_is_computed(load, f, totals):
    pi = gallery.tandem(load, (1, 1)).stationary()
    exact = sum((1 - load) ** 2 * load**n for n in totals)
    assert pi.expect(f) == pytest.approx(exact, rel=1e-8, abs=0)
    assert pi.expect(lambda a, b: a + 1e3 * (a + b == 550 and a - b == 50)) == pytest.approx(
        load / (1 - load) + 1e3 * (1 - load) ** 2 * load**550, rel=1e-9
    )


@pytest.mark.slow
def test_events_at_a_lone_state_that_is_computed():
    pi, mass = gallery.tandem(0.99, (1, 1)).stationary(), 1e-4 * 0.99**434
    assert pi.rate(added_up) == pytest.approx(1 + 1e6 * mass, rel=1e-9)
    after = pi.after(lambda a, b: {(a + 1, b): a + b == 150 and a - b == 50})
    assert after[101, 50] == pytest.approx(1, rel=1e-8)


@pytest.mark.slow
def test_a_function_that_cannot_be_traced_is_summed_or_warns():
    exact = sum(0.1**2 * 0.9 ** (a + b) for a, b in SPECIAL)
    pi = gallery.tandem(0.9, (1, 1)).stationary()
    assert pi.expect(lambda a, b: (a, b) in SPECIAL) == pytest.approx(exact, rel=1e-9)
    assert pi.rate(lambda a, b: {(a, b): (a, b) in SPECIAL}) == pytest.approx(exact, rel=1e-9)
    with pytest.warns(cqt.AccuracyWarning, match="zero in all likely states"):
        pi.expect(lambda a, b: math.dist((a, 2 * b), (1200, a)) < 1)
    lone = pi.expect(lambda a, b: math.dist((a, 2 * b), (140, a)) < 1)
    assert lone == pytest.approx(0.1**2 * 0.9**210, rel=1e-8, abs=0)
    pi = gallery.tandem(0.999, (1, 1)).stationary()
    with pytest.warns(cqt.AccuracyWarning, match="from a sample"):
        assert pi.expect(lambda a, b: math.perm(a + b, 2)) == pytest.approx(6 * 999**2, rel=1e-7)


@pytest.mark.parametrize(
    ("f", "exact"),
    [
        (lambda a, b: max(a, b) > 20, 1 - (1 - 0.999**21) ** 2),
        (lambda a, b: min(a, b) == 0, 1 - 0.999**2),
        (lambda a, b: (a + b) * (a + b - 1) // 2, 3 * 999**2),
        (lambda a, b: np.where(a / 10 >= 55, float(b), 0.0), 0.999**550 * 999),
        (lambda a, b: math.prod((a - k) / (k + 1) for k in range(6)), 999.0**6),
        (lambda a, b: math.comb(a + b, 2), 3 * 999**2),
        (lambda a, b: b * (min(math.sqrt(a), 9) > 8.95), 999 * 0.999**81),
        (lambda a, b: a + 1e6 * (math.hypot(a - 17, b - 13) < 1), 999 + 0.999**30),
        (lambda a, b: np.ones(2, dtype=float) @ (a, b), 1998),
        (lambda a, b: a < 0, 0),
        (functools.cache(lambda a, b: a + b), 1998),
    ],
)
def test_a_polynomial_is_proven_at_any_load(f, exact):
    pi = gallery.tandem(0.999, (1, 1)).stationary()
    assert pi.expect(f) == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize(
    "holds",
    [
        lambda a, b: a + b == 47 and 2 * a == b + 43,
        lambda a, b: math.hypot(a + b - 47, 2 * a - b - 43) < 1,
        lambda a, b: math.exp(-40 * (a + b - 47) ** 2 - 40 * (2 * a - b - 43) ** 2),
        lambda a, b: a + b < 99 and (101 * a + b) % 10_007 == 3047,
    ],
)
def test_a_special_rate_at_a_state_that_is_computed(holds):
    def queues(a, b):
        # Slowing all moves out of one state multiplies its probability.
        pace = 1 - 0.999 * holds(a, b)
        yield (a + 1, b), 0.9 * pace
        yield (a - 1, b + 1), pace * (a > 0)
        yield (a, b - 1), pace * (b > 0)

    pi, extra = Model(queues, (0, 0), ("a", "b")).stationary(), 999 * 0.01 * 0.9**47
    np.testing.assert_allclose(pi.mean(), (9 + extra * np.array([30, 17])) / (1 + extra), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "holds",
    [
        lambda a, b: b - a == 40,
        lambda a, b: a + b == 50_000 and a - b == 2,
        lambda a, b: a * b == 3001 * 3011 and min(a, b) > 1,
    ],
)
def test_a_special_state_too_far_out_for_a_table_keeps_the_rates_from_settling(holds):
    model = Model(lambda a, b: {(a + 1, b): 1 + holds(a, b), (a, b + 1): 1}, (0, 0), ("a", "b"))
    assert "never settles" in repr(model)


@pytest.mark.slow
def test_a_special_rate_where_the_rates_depend_on_a_difference():
    def shortest(weight):
        def queues(a, b):
            pace = 1 / weight if (a + 1) * (b + 1) == 41 * 47 and a + b == 86 and a > b else 1
            yield (a + 1, b) if a <= b else (a, b + 1), 1.8 * pace
            yield from (((a - 1, b), pace * (a > 0)), ((a, b - 1), pace * (b > 0)))

        return Model(queues, (0, 0), ("a", "b")).stationary()

    plain = shortest(1)
    extra = (1e5 - 1) * plain[46, 40]
    exact = (plain.mean() + extra * np.array([46, 40])) / (1 + extra)
    np.testing.assert_allclose(shortest(1e5).mean(), exact, 1e-7)


@pytest.mark.slow
def test_a_goal_that_is_computed():
    model = gallery.tandem(arrival=0.7, service=(1, 1))
    named = model.passage_time(lambda a, b: (a, b) == (14, 11))
    computed = model.passage_time(lambda a, b: a * b == 154 and a - b == 3)
    assert computed.mean() == pytest.approx(named.mean(), rel=1e-7)


def test_a_failure_in_an_impossible_state_does_not_pass_for_a_polynomial():
    def queues(a, b):
        yield (a + 1, b), 0.98
        yield (a - 1, b), a > 0
        yield (a, b + 1), 0.5
        yield (a, b - 1), b > 1

    pi, n = Model(queues, (0, 1), ("a", "b")).stationary(), np.arange(3000)
    exact = 0.02 * 0.98**n @ np.sqrt(n) * (0.5 ** n[1:200] @ np.log(n[1:200]))
    assert pi.expect(lambda a, b: math.log(b) * math.sqrt(a)) == pytest.approx(exact, rel=1e-9)


def test_special_states_that_cannot_be_traced():
    pi = gallery.tandem(0.85, (1, 1)).stationary()
    after = pi.after(lambda a, b: {(a, b): 1 + 1e5 * (math.dist((a, 2 * b), (17, a + 9)) < 1)})
    extra = 1e5 * 0.15**2 * 0.85**30
    assert after[17, 13] == pytest.approx(extra * (1 + 1e-5) / (1 + extra), rel=1e-8)


def test_a_goal_that_is_a_set_of_many_states():
    # Too many numbers come first for the coordinates of the last state to be tried.
    goals = dict.fromkeys([*((k, -k) for k in range(100, 120)), (9, 8)])
    model = gallery.tandem(0.7, (1, 1))
    named = model.passage_time(lambda a, b: a == 9 and b == 8)
    assert model.passage_time(lambda a, b: (a, b) in goals).mean() == pytest.approx(named.mean())


def test_distributions_pickle_without_the_functions_that_made_them():
    model = Model(lambda n: mm1(n), 0, "n")
    for pi in model.transient(1.0), model.stationary().after(lambda n: {n + 1: 1}):
        assert pickle.loads(pickle.dumps(pi)).mean() == pi.mean()


@pytest.mark.slow
def test_batches_before_a_queue_that_is_cut():
    def queues(a, b):
        yield from (((a + 6, b), 0.05), ((a - 1, b), a > 0))
        yield from (((a, b + 1), 3), ((a, b - 1), b))

    pi = Model(queues, (0, 0), ("a", "b")).stationary()
    assert pi.tail("b", 40) == pytest.approx(scipy.stats.poisson(3).sf(40), rel=1e-8, abs=0)
