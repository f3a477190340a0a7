"""Networks of many queues, which are solved as tensor trains."""

import logging
import math
import pickle

import numpy as np
import pytest
from matplotlib import pyplot
from scipy.stats import nbinom

import cqt
from cqt.markov import Model

LOAD = 0.7


def moved(q, source=None, target=None, count=1):
    return tuple(n + count * ((k == target) - (k == source)) for k, n in enumerate(q))


def names(count):
    return tuple(f"q{k}" for k in range(count))


def line(count, arrival, service):
    """Both are functions of the state, or numbers."""

    def transitions(*q):
        yield moved(q, target=0), arrival(q) if callable(arrival) else arrival
        for k in range(count):
            if q[k]:
                yield moved(q, k, k + 1), service(k, q) if callable(service) else service

    return Model(transitions, (0,) * count, names(count))


def classes(count, load, choose):
    def transitions(*q):
        for k in range(count):
            yield moved(q, target=k), load / count
        if any(q):
            yield moved(q, choose(k for k in range(count) if q[k])), 1.0

    return Model(transitions, (0,) * count, names(count))


def bursty(count):
    def transitions(source, *q):
        yield ("calm" if source == "wild" else "wild", *q), 0.2 if source == "wild" else 0.1
        yield (source, *moved(q, target=0)), 2.0 if source == "wild" else 0.5
        for k in range(count):
            if q[k]:
                yield (source, *moved(q, k, k + 1)), 1.5 + k / 10

    return Model(transitions, ("calm", *[0] * count), names(count))


def lu_kumar(slow):
    def transitions(*q):
        yield moved(q, target=0), 1.0
        for first, second in ((3, 0), (1, 2)):
            if q[k := first if q[first] else second]:
                yield moved(q, k, k + 1), 1 / (slow if k % 2 else 0.1)

    return Model(transitions, (0,) * 4, names(4))


@pytest.fixture(scope="module")
def pi():
    return line(6, LOAD, 1).stationary()


@pytest.fixture(scope="module")
def modulated():
    """A line of four, and its first two stations alone."""
    return bursty(4).stationary(), bursty(2).stationary()


def test_probabilities_are_those_of_the_product_form(pi):
    p = (1 - LOAD) * LOAD ** np.arange(200)
    assert pi.method == "tensor train" and pi.shape == (math.inf,) * 6 and pi.error < 3e-6
    assert np.abs(pi.marginal("q4")[:60] - p[:60]).max() < pi.error
    np.testing.assert_allclose(pi[1, 2, 0, 3, 1, 1], p[[1, 2, 0, 3, 1, 1]].prod(), rtol=1e-5)
    np.testing.assert_allclose(pi[:3, 0, 0, 0, 0, :2], np.outer(p[:3], p[:2]) * p[0] ** 4, 1e-5)
    states = np.random.default_rng(0).integers(5, size=(6, 300))
    np.testing.assert_allclose(pi[tuple(states)], p[states].prod(axis=0), rtol=1e-4)
    np.testing.assert_allclose(pi.covariance(), np.eye(6) * LOAD / 0.09, atol=1e-5)
    with pytest.raises(cqt.SizeLimitError):
        pi[(slice(100),) * 6]


@pytest.mark.slow
def test_tails_and_quantiles(pi):
    n = np.array([-1, 0, 10, 57])
    np.testing.assert_allclose(pi.tail("q3", n), LOAD ** (n + 1), rtol=1e-4)
    n = np.array([0, 20, 90])
    np.testing.assert_allclose(pi.tail(pi.axes, n), nbinom.sf(n, 6, 1 - LOAD), rtol=1e-4)
    levels = [0.1, 0.5, 0.999, 1 - 1e-8]
    assert pi.quantile(("q1", "q5"), levels).tolist() == nbinom.ppf(levels, 2, 1 - LOAD).tolist()
    assert pi.quantile("q0", 1 - LOAD) == 0  # a tie
    assert set(pi.summary()["99%"].values()) == {12}
    with pytest.warns(cqt.AccuracyWarning, match="could not be confirmed"):
        pi.tail("q0", 10**6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "exact"),
    [
        (lambda *q: 3, 3),
        (lambda *q: sum(q) ** 2, 6 * LOAD / 0.09 + 196),
        (lambda *q: not any(q), 0.3**6),
        (lambda *q: max(q) > 10, 1 - (1 - LOAD**11) ** 6),
        (lambda *q: sum(q) == 4, nbinom.pmf(4, 6, 0.3)),
        (lambda *q: math.exp(-sum(q) / 10), (0.3 / (1 - LOAD * math.exp(-0.1))) ** 6),
        (lambda *q: sum(abs(q[k] - q[k + 1]) for k in range(5)), 10 * (7 / 3 - 49 / 51)),
        (lambda *q: (q[0] > q[2]) * (q[1] > q[3]), (LOAD / (1 + LOAD)) ** 2),
        (lambda *q: min(q[:3]), 0.343 / 0.657),
        (lambda *q: q[2] > 50, LOAD**51),
    ],
)
def test_expect(pi, f, exact):
    assert pi.expect(f) == pytest.approx(exact, rel=1e-4 if exact < 1e-6 else 2e-6)


@pytest.mark.slow
def test_what_a_train_cannot_give_is_refused_or_doubted(pi):
    with pytest.raises(cqt.SizeLimitError, match="sum or product of terms"):
        pi.expect(lambda *q: sorted(q)[3])
    with pytest.raises(ValueError, match="ZeroDivisionError"):
        pi.expect(lambda *q: q[0] / q[1])
    with pytest.warns(cqt.AccuracyWarning):
        pi.expect(lambda *q: q[0] > 500)
    with pytest.raises(cqt.SizeLimitError, match="decay"):
        pi.decay(("q0", "q1"))  # the sum has no geometric tail
    with pytest.raises(cqt.SizeLimitError, match="a start"):
        line(6, LOAD, 1).transient(1, pi)
    with pytest.raises(ValueError, match="never happens"):
        pi.after(lambda *q: {})
    with pytest.raises(cqt.SizeLimitError, match="17 queues, over the limit of 16"):
        line(17, 0.5, 1).stationary()


@pytest.mark.slow
def test_events_follow_the_arrival_theorem(pi):
    def transfer(*q):
        yield moved(q, 2, 3), 1.0 * (q[2] > 0)

    assert pi.rate(transfer) == pytest.approx(LOAD, rel=1e-6)
    seen = pickle.loads(pickle.dumps(pi.after(transfer)))
    np.testing.assert_allclose(seen.mean(), 7 / 3 + np.eye(6)[3], rtol=1e-6)
    assert seen.tail("q3", 50) == pytest.approx(LOAD**50, rel=1e-4)


@pytest.mark.slow
def test_modes_against_the_two_queue_solver(modulated):
    pi, exact = modulated
    assert pi.marginal("source") == pytest.approx({"calm": 2 / 3, "wild": 1 / 3})
    np.testing.assert_allclose(pi.mean()[1:3], exact.mean()[1:], rtol=1e-6)
    np.testing.assert_allclose(pi.covariance()[:3, :3], exact.covariance(), rtol=1e-5)
    np.testing.assert_allclose(
        pi["wild", :4, :4, :80, :80].sum((2, 3)), exact["wild", :4, :4], 1e-5
    )
    assert pi.tail("q1", 70) == pytest.approx(exact.tail("q1", 70), rel=1e-4)

    def arrival(source, first, *rest):
        yield ("tagged", first + 1, *rest), 2.0 if source == "wild" else 0.5

    ours, theirs = pi.after(arrival), exact.after(arrival)
    assert ours.mean("q0") == pytest.approx(theirs.mean("q0"), rel=1e-6)
    assert ours.marginal("source")["tagged"] == pytest.approx(1)


def test_pictures(modulated):
    pi, exact = modulated
    ours, theirs = (cqt.plot.distribution(x, 9, 9, axes=("q0", "source")) for x in (pi, exact))
    np.testing.assert_allclose(ours.images[0].get_array(), theirs.images[0].get_array(), 1e-5)
    assert 1e-10 < cqt.plot.tail(pi, "q0").lines[0].get_ydata()[-1] <= 1e-9
    pyplot.close("all")


@pytest.mark.slow
def test_two_queues_with_many_phases():
    def tandem(a, b, first, second):
        yield (a + 1, b, first, second), 0.85
        if a:
            yield (a, b, first + 1, second) if first < 5 else (a - 1, b + 1, 0, second), 6
        if b:
            yield (a, b, first, second + 1) if second < 5 else (a, b - 1, first, 0), 6

    pi = Model(tandem, (0, 0, 0, 0), ("a", "b")).stationary(rtol=1e-6)
    assert pi.method == "tensor train"
    assert pi.mean("a") == pytest.approx(0.85 + 0.85**2 * 7 / 6 / 0.3, rel=1e-6)
    assert pi.tail(("a", "first"), 0) == pytest.approx(0.85, rel=1e-6)
    assert pi.quantile(("first", "second"), 0.999) == 10
    assert pi.expect(lambda a, b, first, second: first and first / a / (1 / a)) == pytest.approx(
        2.125
    )


@pytest.mark.slow
def test_three_queues_keep_every_figure():
    model = line(3, 0.5, lambda k, q: 1 + k)
    pi = pickle.loads(pickle.dumps(model.stationary()))
    assert pi.method == "tensor train"
    np.testing.assert_allclose(pi.mean(), [1, 1 / 3, 1 / 5], rtol=1e-8)
    assert pi.tail("q0", 30) == pytest.approx(0.5**31, rel=1e-7)
    np.testing.assert_allclose(model.transient(0.1, pi).mean(), pi.mean(), rtol=1e-7)


def test_priorities():
    loads = 0.2 * np.arange(5)
    exact = np.diff(loads / (1 - loads))
    np.testing.assert_allclose(classes(4, 0.8, min).stationary().mean(), exact, rtol=1e-6)


@pytest.mark.slow
def test_a_server_that_finishes_its_customer():
    def transitions(*x):
        *q, served = x
        for k in range(4):
            yield (*moved(q, target=k), k if served is None else served), 0.2
        if served is not None:
            q = moved(q, served)
            yield (*q, next((k for k in range(4) if q[k]), None)), 1.0

    model, loads = (
        Model(transitions, (0, 0, 0, 0, None), ("x0", "x1", "x2", "x3")),
        np.arange(5) / 5,
    )
    assert "x3 settles" in repr(model)
    exact = 0.2 + 0.16 / (1 - loads[1:]) / (1 - loads[:-1])
    np.testing.assert_allclose(model.stationary(rtol=1e-3).mean()[:4], exact, rtol=1e-3)


def birth_death(rates, top=3000):
    p = np.append(1, np.cumprod([rates(n) for n in range(1, top)]))
    return p @ np.arange(top) / p.sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arrival", "speeds", "servers"),
    [(1, [1.2, 1000, 1.5, 50, 1.1], 1), (27, [1, 1, 1.1, 1], 30), (0.99, [1] * 4, 1)],
)
def test_stiff_wide_and_heavy_stations(arrival, speeds, servers):
    pi = line(len(speeds), arrival, lambda k, q: speeds[k] * min(q[k], servers)).stationary()
    exact = [birth_death(lambda n, s=s: arrival / s / min(n, servers)) for s in speeds]
    np.testing.assert_allclose(pi.mean(), exact, rtol=1e-6, atol=1e-9)


def test_a_rate_in_one_state_is_read():
    pi = line(4, lambda q: 5.0 if q == (1, 0, 2, 0) else 0.6, 1).stationary()
    assert pi.tail("q3", 0) == pytest.approx(0.6 + 4.4 * pi[1, 0, 2, 0], rel=1e-6)


def test_a_parity_that_never_changes():
    def transitions(*q):
        for k in range(4):
            yield moved(q, target=k, count=2), 0.1
            yield moved(q, k, count=2), 1.0 * (q[k] > 1)

    pi = Model(transitions, (0, 0, 0, 0), names(4)).stationary()
    np.testing.assert_allclose(pi.mean(), 2 / 9, rtol=1e-6)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: line(12, 1, lambda k, q: 0.9 if k == 7 else 1.5), ": q7 would grow"),
        (lambda: line(5, 1, lambda k, q: [1.5, 0.9, 1.2, 0.7, 2][k]), ": q1 and q3 would"),
        (lambda: line(4, 1, lambda k, q: 1 + (k != 2)), ": q2 would"),
        (lambda: classes(5, 1.05, min), ": q4 would"),
        (lambda: line(4, 0.5, lambda k, q: 0.4 if k == 2 and q[k] > 60 else 1), "q2 is overloaded"),
    ],
)
def test_an_overloaded_station_is_named(build, words):
    model = build()
    assert not model.is_stable()
    with pytest.raises(cqt.UnstableModelError, match=words):
        model.stationary()


@pytest.mark.slow
def test_lu_and_kumar():
    means = [0.379911, 0.510245, 0.600528, 0.567035]
    np.testing.assert_allclose(lu_kumar(0.3).stationary(rtol=1e-4).mean(), means, rtol=1e-4)
    with pytest.raises(cqt.QTError, match="unstable"):
        lu_kumar(0.6).stationary()


def test_a_second_well_is_never_passed_over():
    model = line(4, 0.5, lambda k, q: 0.2 if k == 2 and 40 < q[k] < 120 else 1)
    with cqt.options(max_dense_size=10**6), pytest.raises(cqt.QTError, match="two wells"):
        model.stationary()


def test_a_long_solve_shows_its_progress(caplog, capsys):
    with caplog.at_level(logging.DEBUG, "cqt"), cqt.options(progress=True):
        line(4, 0.8, 1).stationary()
    assert "rank" in caplog.text and "tensor train" in capsys.readouterr().err


def test_a_closed_network_has_no_limit_on_its_queues():
    def ring(*q):
        return {moved(q, k, (k + 1) % 18): 1.0 for k in range(18) if q[k]}

    np.testing.assert_allclose(Model(ring, (3, *[0] * 17), names(18)).stationary().mean(), 1 / 6)


def test_a_network_is_what_its_function_said_at_first():
    speed = [2.0]
    model, speed[0] = line(6, 1, lambda k, q: speed[0]), 0.5
    np.testing.assert_allclose(model.stationary().mean(), 1, rtol=1e-6)
