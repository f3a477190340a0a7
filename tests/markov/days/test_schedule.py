"""Schedules, against closed forms and dense exponentials."""

import math
import pickle

import numpy as np
import pytest
from scipy import integrate, linalg, stats

import cqt
from cqt.markov import Model, PhaseType, Schedule, network

RATES, STAFF, LENGTH, PATIENCE, SIZE = (2.0, 7.0, 3.0, 1.0), (3, 5, 0, 4), 1.5, 0.4, 60
COUNTS = np.arange(SIZE)


def centre():
    pairs = zip(RATES, STAFF, strict=True)
    return Schedule([network(x, 1, [[0]], servers=c, patience=PATIENCE) for x, c in pairs], LENGTH)


def leaving(period):
    staff = STAFF[period]
    return np.minimum(COUNTS, staff) + PATIENCE * np.maximum(COUNTS - staff, 0)


def generator(period):
    Q = np.diag(leaving(period)[1:], -1) + RATES[period] * np.eye(SIZE, k=1)
    return Q - np.diag(Q.sum(axis=1))


def dense_row(t, start):
    for period in range(4):
        start = start @ linalg.expm(generator(period) * np.clip(t - period * LENGTH, 0, LENGTH))
    return start


def dense_wait(t, within, start, repeats):
    """The chance of being served in time, and the mean wait, for one who arrives at t."""
    ahead, served, waited, end = dense_row(t, start), 0, 0, t + within
    for turn in range(int(t // LENGTH), 40):
        period = turn % 4 if repeats else min(turn, 3)
        staff, span = STAFF[period], min((turn + 1) * LENGTH, end) - t
        T = np.diag(leaving(period)[1:], -1) - np.diag(leaving(period) + PATIENCE)
        served, T = served + ahead[:staff].sum(), T[staff:, staff:]
        later = ahead[staff:] @ linalg.expm(T * span)
        stays = np.linalg.solve(T.T, later - ahead[staff:])
        served, waited = served + stays[0] * staff, waited + stays.sum()
        ahead, t = np.pad(later, (staff, 0)), t + span
        if t >= end or later.sum() < 1e-12:
            break
    return np.array([served, waited])


def by_period(f, kink=0.0):
    """Averages by Gauss's rule, on either side of a kink."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    return (
        np.array(
            [
                sum(
                    w * (b - a) / 2 * f(k * LENGTH + a + (b - a) * (x + 1) / 2)
                    for a, b in ((0, kink), (kink, LENGTH))
                    for x, w in zip(nodes, weights, strict=True)
                )
                for k in range(4)
            ]
        )
        / LENGTH
    )


def test_a_day_with_a_closed_period():
    day, empty = pickle.loads(pickle.dumps(centre())), np.eye(SIZE)[0]
    times = [4.7, 0, LENGTH, 6]
    means = [pi.mean("q0") for pi in day.transient(times)]
    assert means == pytest.approx([dense_row(t, empty) @ COUNTS for t in times], rel=1e-10)
    np.testing.assert_allclose(
        day.average(lambda n: n), by_period(lambda t: dense_row(t, empty) @ COUNTS, 0.5), 1e-9
    )


@pytest.mark.parametrize("within", [0.4, 2.0])
def test_a_wait_sees_the_staff_of_the_next_period(within):
    exact = by_period(lambda t: dense_wait(t, within, np.eye(SIZE)[0], False)[0], -within % LENGTH)
    np.testing.assert_allclose(centre().service_level(0, within), exact, 1e-8)


@pytest.mark.slow
def test_the_cycle_and_its_summary():
    day = centre()
    cycle, start = day.periodic(), np.linalg.matrix_power(dense_row(6, np.eye(SIZE)), 64)[0]
    assert cycle.mean("q0") == pytest.approx(start @ COUNTS, rel=1e-9)
    served, waited = by_period(lambda t: dense_wait(t, math.inf, start, True), 0.7).T
    table = {name: [*column.values()] for name, column in day.summary(cycle).items()}
    np.testing.assert_allclose([table["abandoned"], table["mean wait"]], [1 - served, waited], 1e-6)
    busy = by_period(lambda t: dense_row(t, start) @ np.minimum(COUNTS, STAFF[int(t // LENGTH)]), 1)
    np.testing.assert_allclose(table["throughput"], busy, 1e-6, 1e-12)


def test_priorities_while_closed():
    def centre(servers):
        return network(0.25, 1, [[0]], servers=servers, classes=["a", "b"], discipline="priority")

    levels = Schedule([centre(0), centre(0), centre(1)], [1, 2, 1]).service_level(0, 0.5)
    assert levels[0] == 0 < levels[1] < 0.25 < levels[2]


@pytest.mark.slow
def test_a_sinusoid_into_endless_servers():
    def mean(t):
        return 10 * (1 - np.exp(-t)) + 3 * (np.sin(t) - np.cos(t) + np.exp(-t))

    day = Schedule(lambda t: network(10 + 6 * np.sin(t), 1, [[0]], servers=math.inf), [np.pi] * 2)
    assert day.transient(5).tail("q0", 8) == pytest.approx(stats.poisson(mean(5)).sf(8), abs=1e-8)
    exact = [integrate.quad(mean, k * np.pi, (k + 1) * np.pi)[0] / np.pi for k in range(2)]
    np.testing.assert_allclose(day.average(lambda n: n), exact, 1e-8)
    assert day.periodic().mean("q0") == pytest.approx(7, abs=1e-7)


@pytest.mark.slow
def test_a_function_of_the_time_may_jump():
    def at(t):
        return network(
            2 + 3 * (t > 0.7), PhaseType.erlang(2, 1), [[0]], servers=2 + (t > 1.3), capacity=8
        )

    listed, day = Schedule([at(0), at(1), at(2)], [0.7, 0.6, 0.7]), Schedule(at, 2)
    assert day.transient(2).mean("q0") == pytest.approx(listed.transient(2).mean("q0"), rel=1e-7)
    level = np.average(listed.service_level(0, 0.3), weights=[1.4, 3, 3.5])
    assert day.service_level(0, 0.3) == pytest.approx([level], rel=1e-6)


def test_a_service_level_weighs_each_moment_by_its_arrivals():
    day = Schedule(lambda t: network(1 + t, 1, [[0]], capacity=1), 2)
    busy = integrate.solve_ivp(
        lambda t, x: [(1 + t) * (1 - x[0]) - x[0], (1 + t) * (1 - x[0])],
        (0, 2),
        [0, 0],
        rtol=1e-11,
        atol=1e-12,
    )
    assert day.service_level(0, 1) == pytest.approx([busy.y[1, -1] / 4], rel=1e-7)
    assert day.summary()["lost"][0, "q0"] == pytest.approx(1 - busy.y[1, -1] / 4, rel=1e-7)


def test_staff_that_changes_with_phases():
    """Against a chain on the counts in each phase of an Erlang law."""
    states = [(w, a, b) for w in range(30) for a in range(5) for b in range(5 - a)]
    index = {state: k for k, state in enumerate(states)}

    def filled(w, a, b, staff):
        starting = min(w, max(staff - a - b, 0))
        return index[min(w - starting, 29), a + starting, b]

    row = np.eye(len(states))[0]
    for staff in (4, 1, 3):
        handover, Q = np.zeros((2, len(states), len(states)))
        for k, (w, a, b) in enumerate(states):
            kept = min(staff, a + b)
            for x in range(max(kept - b, 0), min(kept, a) + 1):
                share = math.comb(a, x) * math.comb(b, kept - x) / math.comb(a + b, kept)
                handover[k, filled(w + a + b - kept, x, kept - x, staff)] += share
            Q[k, filled(w + 1, a, b, staff)] += 2.5
            Q[k, filled(w, a - (a > 0), b + (a > 0), staff)] += 2 * a
            Q[k, filled(w, a, b - (b > 0), staff)] += 2 * b
        row = row @ handover @ linalg.expm(Q - np.diag(Q.sum(axis=1)))
    day = Schedule([network(2.5, PhaseType.erlang(2, 1), [[0]], servers=c) for c in (4, 1, 3)], 1)
    exact = row @ np.sum(states, axis=1)
    assert day.transient(3).mean("q0") == pytest.approx(exact, rel=1e-8)
    assert day.transient(3, method="sample", samples=20_000).mean("q0") == pytest.approx(
        exact, rel=0.02
    )


def test_samples_of_a_day():
    day, keywords = centre(), {"method": "sample", "samples": 10_000}
    np.testing.assert_allclose(day.average(lambda n: n, **keywords), day.average(lambda n: n), 0.04)
    np.testing.assert_allclose(
        day.service_level(0, 0.4, **keywords), day.service_level(0, 0.4), atol=0.02
    )


def test_steps_and_signed_counts():
    def walk(up):
        return Model(lambda x: {x + 1: up, x - 1: 0.3}, 0, signed="x", discrete=True)

    for day in (
        Schedule([walk(0.1), walk(0.7)], [4, 2]),
        Schedule(lambda t: walk(0.1 if t < 4 else 0.7), [4, 2]),
    ):
        assert day.average(lambda x: x) == pytest.approx([-0.3, -0.6])
        assert day.transient(6).mean("x") == pytest.approx(0, abs=1e-12)


def test_a_cycle_that_forgets_slowly():
    day = Schedule([network(x, 1, [[0]]) for x in (1.2, 0.4)], 0.001)
    assert day.average(lambda n: n, day.periodic()).mean() == pytest.approx(4, rel=1e-5)


def test_a_cycle_that_is_overloaded_as_a_whole():
    def queue(rate):
        return Model(lambda n: {n + 1: rate, n - 1: n > 0}, 0, "n")

    for models in ([network(x, 1, [[0]]) for x in (1.6, 0.5)], [queue(1.6), queue(0.5)]):
        with pytest.raises(cqt.UnstableModelError, match="as a whole is overloaded"):
            Schedule(models, 1).periodic()


def test_a_wait_that_never_ends():
    day = Schedule([network(1, 2, [[0]], servers=c) for c in (1, 0)], 1)
    assert day.summary()["mean wait"][1, "q0"] == math.inf and day.service_level(0, 5)[1] == 0


def test_errors_name_the_period():
    one, two = network(1, 2, [[0]]), network(1, 2, [[0, 1], [0, 0]])
    with pytest.raises(ValueError, match="period 2 has the coordinates"):
        Schedule([one, one, two], 1)
    with pytest.raises(ValueError, match="period 1 has the duration -1"):
        Schedule([one, one], [1, -1])
    with pytest.raises(ValueError, match="past the end of period 1"):
        Schedule([one, one], 1).transient(2.5)
    with pytest.raises(ValueError, match="period 1 has the coordinates"):
        Schedule(lambda t: one if t < 1 else two, [1, 1]).transient(2)
    with pytest.raises(TypeError, match="come from network"):
        Schedule([cqt.gallery.tandem(1, (2, 2))], 1).summary()
