import math
import pickle

import mpmath
import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import cqt
from cqt import gallery, markov
from cqt.markov import Model

import classics

BOTH = ("first", "second")


def tandem(load):
    return gallery.tandem(load, (1, 1)).stationary()


def preemptive():
    def queue(high, low):
        yield (high + 1, low), 0.5
        yield (high, low + 1), 0.1
        yield ((high - 1, low) if high else (0, max(low - 1, 0))), 1

    return Model(queue, (0, 0), ("high", "low")).stationary()


@pytest.mark.parametrize("load", [0.1, 0.7, 0.99])
def test_tails_of_queues_and_of_their_sum_down_to_1e_100(load):
    n = (np.array([0, 3, 12, 30, 100]) / -math.log10(load)).astype(int)
    for pi in (tandem(load), gallery.fork_join(load, (1, 1)).stationary()):
        for axis in BOTH:
            np.testing.assert_allclose(pi.tail(axis, n), load ** (n + 1.0), rtol=1e-8)
    exact = load ** (n + 1.0) * (1 + (n + 1) * (1 - load))
    np.testing.assert_allclose(tandem(load).tail(BOTH, n), exact, rtol=1e-8)


def test_a_tail_that_a_branch_point_governs():
    exact = [2.0368248396e-13, 4.4698376058e-30, 4.2345146882e-98]
    np.testing.assert_allclose(preemptive().tail("low", [40, 100, 350]), exact, rtol=1e-8)
    assert preemptive().decay("low") == pytest.approx(0.1 / (0.1 + (1 - 0.5**0.5) ** 2), rel=1e-6)


def test_tails_with_modes_are_those_of_the_first_station_alone():
    arrivals, S = np.diag([0.3, 1.2]), np.array([[-0.1, 0.1], [0.2, -0.2]])
    alone = markov.QBD(np.eye(2), S - arrivals - np.eye(2), arrivals).stationary()
    pi, n = gallery.bursty_tandem((0.3, 1.2), (0.1, 0.2), (1, 0.9)).stationary(), [10, 200, 1000]
    np.testing.assert_allclose(pi.tail("first", n), alone.tail("level", n), rtol=1e-8)
    assert pi.tail("first", 1000) < 1e-90
    assert pi.decay("first") == pytest.approx(alone.decay("level"), rel=1e-8)


def test_a_burst_of_little_weight_governs_the_far_tail():
    def alone(n, s):
        return {(n + 1, s): (0.3, 1.2)[s], (max(n - 1, 0), s): 1, (n, 1 - s): (1e-14, 1e-3)[s]}

    def beside(n, m, s):
        yield from (((k, m, t), rate) for (k, t), rate in alone(n, s).items())
        yield from (((n, m + 1, s), 0.5), ((n, max(m - 1, 0), s), 1))

    exact = Model(alone, (0, 0), "n").stationary().tail("n", 4000)
    pi = Model(beside, (0, 0, 0), ("n", "m")).stationary()
    assert pi.tail("n", 4000) == pytest.approx(exact, rel=1e-8, abs=0)
    assert tandem(0.9).tail("second", 10**12) == 0


@pytest.mark.slow
def test_tails_of_three_queues():
    pi = gallery.three_nodes((0.3, 0, 0), (1, 0.8, 0.6), np.eye(3, k=1)).stationary()
    assert pi.tail("third", 49) == pytest.approx(0.5**50, rel=1e-8, abs=0)


def test_a_tail_beyond_a_cut_widens_it_or_warns():
    pi = gallery.erlang_a(5, 1, 3, 1).stationary()  # Poisson, as all leave at the rate 1
    exact = float(mpmath.gammainc(121, 0, 5, regularized=True))
    assert pi.tail("customers", 120) == pytest.approx(exact, rel=1e-9, abs=0)
    pi = gallery.erlang_a(50, 1, 3, 1).stationary()
    with pytest.warns(cqt.AccuracyWarning, match="could not be confirmed"):
        pickle.loads(pickle.dumps(pi)).tail("customers", 400)
    assert pi.decay("customers") == 0


@pytest.mark.slow
@settings(max_examples=25)
@given(st.floats(0.05, 0.995), st.floats(-13, -0.01))
def test_quantiles(load, exponent):
    pi, p = tandem(load), 1 - 10**exponent
    for axis, count in (("second", 1), (BOTH, 2)):
        n, law = pi.quantile(axis, p), scipy.stats.nbinom(count, 1 - load)
        assert law.sf(n) * (1 - 1e-8) <= 1 - p < law.sf(n - 1) * (1 + 1e-8)


def test_quantiles_at_ties_of_modes_and_of_the_block_models():
    assert tandem(0.5).quantile("first", [0.5, 0.75, 0.76]).tolist() == [0, 1, 2]
    pi = Model(lambda x: {(-x,): 2 + x}, (0.5,)).stationary()
    assert pi.quantile("x", [0.6, 0.7]).tolist() == [-0.5, 0.5]
    assert markov.QBD([[2]], [[-3]], [[1]]).stationary().quantile("level", 0.999) == 9


@pytest.mark.parametrize("load", [0.001, 0.5, 0.99])
def test_decay(load):
    for axis in ("first", "second", BOTH):
        assert tandem(load).decay(axis) == pytest.approx(load, rel=1e-6)


def test_decay_past_thresholds_and_cuts():
    pi = gallery.n_model((0.7, 0.1), (1, 1), 0.5, 40).stationary()
    assert pi.decay("first") == pytest.approx(0.7 / 1.5, rel=1e-9)
    assert gallery.retrials(0.6, 1, 0.5).stationary().decay("orbit") == pytest.approx(0.6, rel=1e-6)
    assert gallery.machine_repair(5, 1, 1).stationary().decay("broken") == 0


@pytest.mark.parametrize("load", [0.3, 0.95, 0.999])
def test_expectations_of_piecewise_polynomials_at_any_load(load):
    pi, m = tandem(load), load / (1 - load)
    k = int(m) + 1
    assert pi.expect(lambda a, b: a * b + a * a) == pytest.approx(3 * m * m + m, rel=2e-8)
    assert pi.expect(lambda a, b: max(b - k, 0)) == pytest.approx(m * load**k, rel=2e-8)
    assert pi.expect(lambda a, b: a == 0 and b > k) == pytest.approx((1 - load) * load ** (k + 1))


@pytest.mark.parametrize(
    ("f", "exact"),
    [
        (max, lambda r: 2 * r / (1 - r) - r * r / (1 - r * r)),
        (lambda a, b: a == b, lambda r: (1 - r) / (1 + r)),
        (lambda a, b: b % 2, lambda r: r / (1 + r)),
        (lambda a, b: 1 / (1 + a), lambda r: -(1 - r) / r * math.log(1 - r)),
        (lambda a, b: math.comb(a, 6), lambda r: (r / (1 - r)) ** 6),
        (lambda a, b: 1.03**a, lambda r: (1 - r) / (1 - 1.03 * r)),
    ],
)
def test_expectations_of_other_functions(f, exact):
    for load in (0.3, 0.93):
        assert tandem(load).expect(f) == pytest.approx(exact(load), rel=1e-8)


def test_an_expectation_that_is_infinite_or_too_large_is_loud():
    with pytest.warns(cqt.AccuracyWarning, match="may be infinite"):
        markov.QBD([[2]], [[-3]], [[1]]).stationary().expect(lambda level, phase: 2.0**level)
    with pytest.raises(cqt.SizeLimitError, match="no polynomial"):
        tandem(0.9995).expect(max)


def test_a_function_may_fail_where_the_model_never_is():
    pi = gallery.priority((0.2, 0.3), (1, 1)).stationary()
    idle = pi.expect(lambda high, low, serving: serving == "idle" and 1 / (high + low == 0))
    assert idle == pytest.approx(0.5, rel=1e-10)


def test_rates_and_the_law_after_an_event():
    def departure(first, second):
        if second:
            yield (first, second - 1), 1

    pi = tandem(0.9)
    assert pi.rate(departure) == pytest.approx(0.9, rel=1e-10)
    left = pi.after(departure)  # by Burke's theorem, the stationary law again
    np.testing.assert_allclose(left[:30, :30], pi[:30, :30], atol=1e-13)
    np.testing.assert_allclose(left.covariance(), 90 * np.eye(2), atol=1e-6)
    assert left.tail("second", 600) == pytest.approx(0.9**601, rel=1e-8, abs=0)
    assert left.tail(BOTH, 50) == pytest.approx(pi.tail(BOTH, 50), rel=1e-9)
    flushed = pi.after(lambda first, second: {(2, first + second): first})
    np.testing.assert_allclose(flushed.mean(), [2, 19 + 9], rtol=1e-8)


def test_arrivals_that_are_not_poisson_see_the_law_of_gi_m_1():
    def arrival(n, stage):
        if stage:
            yield (n + 1, 0), 1.6

    def queue(n, stage):
        yield from arrival(n, stage)
        yield (n, 1), 1.6
        yield (max(n - 1, 0), stage), 1

    root = float(mpmath.findroot(lambda s: s - (1.6 / (2.6 - s)) ** 2, 0.5))
    pi = Model(queue, (0, 0), "n").stationary()
    assert pi.rate(arrival) == pytest.approx(0.8)
    seen = pi.after(arrival)
    np.testing.assert_allclose(seen[:5, 0], [0, *(1 - root) * root ** np.arange(4)], rtol=1e-12)
    assert seen.decay("n") == pytest.approx(root)


def test_after_in_a_finite_model_is_the_arrival_theorem():
    pi = gallery.machine_repair(10, 0.2, 1).stationary()
    seen = pi.after(lambda broken: {(broken + 1,): 0.2 * (10 - broken)})
    fewer = gallery.machine_repair(9, 0.2, 1).stationary()
    np.testing.assert_allclose(seen[1:], fewer[:], rtol=1e-12)


def test_the_summary():
    table = classics.breakdowns(0.5)[0].stationary().summary()
    assert list(table["mean"]) == list(BOTH)
    table = tandem(0.5).summary()
    row = [column["second"] for column in table.values()]
    assert row == pytest.approx([1, 2**0.5, 0.5, 0, 3, 6, 9])
    assert " ".join(repr(table).splitlines()[1].split()) == "first 1 1.41421 0.5 0 3 6 9"
    assert "<th>second</th><td>1</td>" in table._repr_html_()


@pytest.mark.parametrize(
    ("call", "kind", "words"),
    [
        (lambda pi: pi.tail("third", 1), ValueError, "axis must be one of"),
        (lambda pi: pi.decay(("first", "first")), ValueError, "each once"),
        (lambda pi: pi.quantile("first", 1), ValueError, "between 0 and 1"),
        (lambda pi: pi.quantile("first", math.nan), ValueError, "p "),
        (lambda pi: pi.quantile("first", "half"), TypeError, "real number"),
        (lambda pi: pi.expect(3), TypeError, "function of the state"),
        (lambda pi: pi.expect(lambda a, b: None), TypeError, r"first=0, second=0.*None"),
        (lambda pi: pi.expect(lambda a, b: (a, b)), TypeError, "not a finite real"),
        (lambda pi: pi.expect(lambda a, b: math.nan if a == 2 else 1), ValueError, "first=2"),
        (lambda pi: pi.expect(lambda a: a), ValueError, "raised TypeError"),
        (lambda pi: pi.rate(lambda a, b: {(a, b): -1}), ValueError, "negative"),
        (lambda pi: pi.after(lambda a, b: {(a - 1, b): 1}), ValueError, "below zero"),
        (lambda pi: pi.after(lambda a, b: {}), ValueError, "never happens"),
    ],
)
def test_bad_input(call, kind, words):
    with pytest.raises(kind, match=words):
        call(tandem(0.5))
