"""Functions that are huge where a sum over the likely states does not look."""

import math
import operator
import pickle

import numpy as np
import pytest
import scipy.special
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import cqt
from cqt import gallery
from cqt.markov import Model

TEN = 10.0  # a power of this is a number that no function mentions
PRODUCT = 101 * 103
MASS = 2 * 0.4**2 * 0.6**204  # of the states with that product, at load 0.6
STATES = {(101, 103), (103, 101)}


@pytest.fixture(scope="module")
def pi():
    return gallery.tandem(0.6, (1, 1)).stationary()


class Cost:
    def __init__(self):
        self.base = TEN

    def penalty(self, a, b):
        return self.base**46 * (math.sqrt(a * b) == math.sqrt(PRODUCT))

    def __call__(self, a, b):
        return 1 + self.penalty(a, b)


@pytest.mark.slow
@pytest.mark.parametrize(
    "f",
    [
        lambda a, b: 1 + TEN**46 * (a * b == PRODUCT),
        lambda a, b: 1 + TEN**46 * (a * b % 1_000_003 == PRODUCT),
        lambda a, b: 1 + TEN**46 * math.isclose(a * b, PRODUCT),
        lambda a, b: 1 + TEN**46 * ((a, b) in STATES),
        lambda a, b: 1 + 1 / (TEN**-46 + TEN**20 * (a * b - PRODUCT) ** 2),
        lambda a, b: 1 + np.exp(46 * math.log(TEN) - 1000 * abs(a * b - PRODUCT)),
        lambda a, b: [1, 1, 1][a % 3] + 1e46 * (a * b == PRODUCT),
        lambda a, b: math.cos(a) ** 2 + np.sin(a) ** 2 + TEN**46 * (a * b == PRODUCT),
        lambda a, b: scipy.special.erf(a + 9) + TEN**46 * (a * b == PRODUCT),
        lambda a, b: 1 + 1e46 * (str(a * b) == str(PRODUCT)),
        Cost(),
    ],
)
def test_a_huge_value_at_a_lone_state(pi, f):
    assert pi.expect(f) == pytest.approx(1 + 1e46 * MASS, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [np.array, np.ndarray.tolist])
def test_a_huge_entry_deep_in_a_table(pi, kind):
    costs = np.ones((300, 300))
    costs[220, 3] = 1e50
    table = kind(costs)
    mean = pi.expect(lambda a, b: table[min(a, 299)][min(b, 299)])
    assert mean == pytest.approx(1 + 1e50 * 0.4**2 * 0.6**223, rel=1e-8)


def test_the_scale_of_the_function_does_not_matter(pi):
    mean = pi.expect(lambda a, b: 1e-40 - 1e6 * (a * b == PRODUCT))
    assert mean == pytest.approx(1e-40 - 1e6 * MASS, rel=1e-8, abs=0)


@pytest.mark.slow
def test_a_lone_state_just_past_the_likely_ones():
    pi = gallery.tandem(0.9, (1, 1)).stationary()
    mean = pi.expect(lambda a, b: 1 + 1e40 * (a * b == 401 * 409))
    assert mean == pytest.approx(1 + 2e38 * 0.9**810, rel=1e-8)


@pytest.mark.slow
def test_a_huge_rate_at_a_lone_state(pi):
    def event(a, b):
        yield (a + 1, b), 1 + TEN**46 * (a * b == PRODUCT)

    extra = 1e46 * MASS
    assert pi.rate(event) == pytest.approx(1 + extra, rel=1e-8)
    assert pi.after(event)[102, 103] == pytest.approx(extra / 2 / (1 + extra), rel=1e-7)


@pytest.mark.slow
@settings(max_examples=30, deadline=None, derandomize=True)
@given(n=st.integers(1, 950), share=st.floats(1e-7, 10), m=st.integers(1000, 10**6))
def test_any_state_of_one_queue_can_weigh_as_much_as_the_rest(n, share, m):
    pi, weight = (
        Model(lambda k: {k + 1: 1, k - 1: 2 * (k > 0)}, 0, "k").stationary(),
        2.0 ** (n + 1),
    )
    square, rest = n * n, (n + 7) % m
    for holds in (lambda k: k * k == square, lambda k: (k + 7) % m == rest):
        mean = pi.expect(lambda k, holds=holds: k + share * weight * holds(k))
        assert mean == pytest.approx(1 + share, rel=1e-8)


def test_a_huge_value_past_the_region_of_a_transient():
    pi, law = Model(lambda n: {n + 1: 1}, 0, "n").transient(3), scipy.stats.poisson(3)
    assert pi.expect(lambda n: n > 60) == pytest.approx(law.sf(60), rel=1e-8, abs=0)
    mean = pi.expect(lambda n: n + TEN**55 * (n * n == 3600))
    assert mean == pytest.approx(3 + 1e55 * law.pmf(60), rel=1e-8)


def test_a_function_of_a_rare_mode():
    def queue(a, k):
        yield from (((a + 1, k), 0.99), ((a - 1, k), a > 0))
        yield from (((a, k + 1), 0.01 * (k < 12)), ((a, k - 1), k > 0))

    pi, n = Model(queue, (0, 0), "a").stationary(), np.arange(9000)
    exact = 0.99 * 0.01**13 * 0.99**n @ np.sqrt(n)
    assert pi.expect(lambda a, k: (k == 12) * math.sqrt(a)) == pytest.approx(exact, rel=1e-8, abs=0)


def test_past_a_cut_beside_two_queues_is_not_silently_zero():
    def queues(a, b, k):
        yield from (((a + 1, b, k), 0.1), ((a - 1, b + 1, k), a > 0), ((a, b - 1, k), b > 0))
        yield from (((a, b, k + 1), 0.1), ((a, b, k - 1), k))

    pi = pickle.loads(pickle.dumps(Model(queues, (0, 0, 0), ("a", "b", "k")).stationary()))
    assert pi.expect(lambda a, b, k: k * k + a) == pytest.approx(0.11 + 1 / 9, rel=1e-9)
    with pytest.warns(cqt.AccuracyWarning, match="could not be confirmed"):
        pi.tail("k", 30)


@pytest.mark.slow
@pytest.mark.parametrize(
    "source",
    [
        "np.exp(-((a - b) ** 2) / 50)",
        "1 / (1 + np.exp(20 * (a - b)))",
        "1 / (1 + (a - b) ** 2)",
        "(a + 1) / (a + b + 1)",
        "1.05 ** (a + b) / 1.05**b",
        "(a // 3) * (b % 2) + abs(a - b) ** 1.5",
        "a**9",
    ],
)
def test_ordinary_functions_get_no_warning(pi, source):
    n = np.arange(300.0)
    with np.errstate(over="ignore"):
        values = eval(source, {"a": n[:, None], "b": n, "np": np}) + 0 * n
    exact = 0.4 * 0.6**n @ values @ (0.4 * 0.6**n)
    assert pi.expect(eval(f"lambda a, b: {source}")) == pytest.approx(exact, rel=1e-9)


def test_a_function_that_keeps_its_values_is_not_disturbed(pi):
    known = np.full(10_000, math.nan)

    def f(a, b):
        if math.isnan(known[a]):
            known[a] = np.zeros(1, dtype=float)[0] + 0.5**a
        return known[a]

    assert pi.expect(f) == pytest.approx(0.4 / 0.7, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "key", [operator.index, lambda a: int(str(a)), lambda a: a >> 0, lambda a: a.real]
)
def test_a_function_that_catches_every_error_does_not_pass_for_a_constant(key):
    table = np.arange(400) >= 200

    def f(a, b):
        try:
            return table[key(a)]
        except Exception:
            return 0

    def bare(a, b):
        try:
            return table[key(a)]
        except:  # noqa: E722
            return 0

    pi = gallery.tandem(0.99, (1, 1)).stationary()
    assert pi.expect(f) == pytest.approx(0.99**200 - 0.99**400, rel=1e-9)
    pi = gallery.tandem(0.95, (1, 1)).stationary()
    assert pi.expect(bare) == pytest.approx(0.95**200 - 0.95**400, rel=1e-9)


def test_comparisons_that_contradict_each_other_never_hold(pi):
    assert pi.expect(lambda a, b: max(a, b) < a) == 0


def test_the_error_that_a_transient_inherits_is_no_reason_to_doubt_a_moment():
    model = gallery.unreliable_tandem(0.8, (1, 1), 0.01, 0.2)
    pi, moment = model.stationary(), lambda a, b, _: (a * b) ** 2
    assert model.transient(2, pi).expect(moment) == pytest.approx(pi.expect(moment), rel=1e-9)
