"""Signed coordinates, and records as states."""

import collections
import dataclasses
import math
import pickle

import numpy as np
import pytest
from matplotlib import pyplot
from scipy.stats import skellam

import cqt
from cqt.markov import Model, stationary

VALUES = np.arange(-150, 151)


def stock(x):
    """A base stock of 5, with a backlog: 5 less an M/M/1 queue."""
    yield x - 1, 1.0
    yield x + 1, 1.25 * (x < 5)


@dataclasses.dataclass(frozen=True)
class Shop:
    cutting: int
    stock: int = 3


Pair = collections.namedtuple("Pair", "cutting stock")


def test_a_base_stock():
    model = Model(stock, 0, signed="x")
    pi = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(model)).stationary()))
    assert pi.axes == ("x",) and pi.shape == (math.inf,)
    np.testing.assert_allclose([pi.mean("x"), pi.covariance()[0, 0]], [1, 20], rtol=1e-9)
    np.testing.assert_allclose(pi[-2:8], np.append(0.2 * 0.8 ** np.arange(7, -1, -1), [0, 0]))
    assert pi[-300] == pytest.approx(0.2 * 0.8**305, rel=1e-8)
    assert pi.marginal("x")[-3] == pytest.approx(0.2 * 0.8**8) and max(pi.marginal("x")) == 5
    np.testing.assert_allclose(pi.tail("x", [-3, 0, 4, 5]), 1 - 0.8 ** np.array([8, 5, 1, 0]))
    assert pi.quantile("x", [0.01, 0.5, 0.99]).tolist() == [-15, 2, 5]
    assert pi.summary()["P(empty)"]["x"] == pytest.approx(0.2 * 0.8**5) and pi.decay("x") == 0
    assert pi.expect(lambda x: max(-x, 0)) == pytest.approx(4 * 0.8**5)
    assert pi.after(lambda x: {x - 1: 1.0}).mean("x") == pytest.approx(0, abs=1e-9)
    assert model.passage_time(lambda x: x == 5, start=-3).mean() == pytest.approx(32)
    assert model.transient(1, pi).mean("x") == pytest.approx(1)
    with pytest.raises(IndexError, match="both ends"):
        pi[:3]


def test_a_free_walk_has_skellams_law():
    model = Model(lambda x: {x + 1: 1.0, x - 1: 2.0}, -1, signed=["x"])
    np.testing.assert_allclose(model.transient(3)[-15:9], skellam.pmf(range(-14, 10), 3, 6), 1e-8)
    with pytest.raises(cqt.UnstableModelError, match=r"\|x\| grows"):
        model.stationary()


@pytest.mark.slow
def test_jumps_across_zero_beside_a_queue():
    def moves(x):
        return {x + 3: 0.4, x - 1: 3.0 if x > 0 else 0.3}

    def both(a, x):
        yield from (((a, y), rate) for y, rate in moves(x).items())
        yield (a + 1, x), 0.5
        yield (a - 1, x), 1.0 * (a > 0)

    R = np.array([[moves(x).get(y, 0) for y in VALUES] for x in VALUES])
    p, pi = (
        stationary(R - np.diag(R.sum(axis=1))),
        Model(both, (0, 0), "a", signed="x").stationary(),
    )
    np.testing.assert_allclose(pi.mean(), [1, p @ VALUES], rtol=1e-9)
    np.testing.assert_allclose(pi[:2, -2:3], np.outer([0.5, 0.25], p[148:153]), rtol=1e-9)
    np.testing.assert_allclose(pi.tail("x", [-2, 60]), [p[149:].sum(), p[211:].sum()], rtol=1e-7)
    total = np.convolve(p, 0.5 ** np.arange(1, 100)).cumsum()
    assert pi.quantile(("a", "x"), 0.9) == total.searchsorted(0.9) - 150
    image = cqt.plot.distribution(pi, 4, 10).images[0]
    first = round(image.get_extent()[0] + 0.5)
    assert first < 0
    np.testing.assert_allclose(image.get_array(), pi[:4, first : first + 10])
    assert cqt.plot.tail(pi, "x", 1e-4).lines[0].get_xdata()[0] < 0
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("record", [Shop, Pair])
def test_records(record):
    def shop(s):
        yield record(s.cutting + 1, s.stock - 1), 0.5
        if s.cutting:
            yield record(s.cutting - 1, s.stock + 1), 1.0

    model = Model(shop, record(0, 3), "cutting", signed="stock")
    pi = model.stationary()
    assert pi.axes == ("cutting", "stock") and pi[record(4, -1)] == pytest.approx(0.5**5)
    np.testing.assert_allclose(pi.covariance(), [[2, -2], [-2, 2]], rtol=1e-8)
    assert pi.expect(lambda s: s.stock < 0) == pytest.approx(0.5**4)
    assert pi.rate(shop) == pytest.approx(1)
    assert model.passage_time(lambda s: s.stock == 3, record(1, 2)).mean() == pytest.approx(2)


def test_a_record_with_a_mode():
    def shop(s):
        yield dataclasses.replace(s, cutting=s.cutting + 1), 0.5
        yield dataclasses.replace(s, cutting=s.cutting - 1), 1.0 * (s.cutting > 0)
        yield dataclasses.replace(s, stock=3 - s.stock), 1 + s.stock

    pi = Model(shop, Shop(0), unbounded="cutting").stationary()
    assert pi.mean() == pytest.approx([1, 0.6]) and pi.marginal("stock")[3] == pytest.approx(0.2)
    assert pi.tail("cutting", 200) == pytest.approx(0.5**201, rel=1e-8)
    assert pi.quantile("cutting", 0.9) == 3 and list(pi.summary()["mean"]) == ["cutting"]


def test_records_keep_their_older_meanings():
    pi = Model(lambda s: {Shop(1 - s.cutting): 1 + s.cutting}, Shop(0)).stationary()
    assert pi.axes == ("s",) and pi.marginal("s")[Shop(1)] == pytest.approx(1 / 3)
    assert pi.mean("cutting") == pytest.approx(1 / 3) == pi.marginal("cutting")[1]
    assert Model(lambda a, b: {(1 - a, b): 1}, Pair(0, 0)).stationary().axes == ("a", "b")


def test_queues_that_move_in_step_are_stable():
    pi = Model(lambda a, b: {(a + 1, b + 1): 0.5, (a - 1, b - 1): a > 0}, (0, 2), ("a", "b"))
    np.testing.assert_allclose(pi.stationary().mean(), [1, 3], rtol=1e-9)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Model(stock, 0, unbounded="x"), "signed="),
        (lambda: Model(stock, 0), "signed="),
        (lambda: Model(stock, 0, signed="y"), "signed names 'y'"),
        (lambda: Model(lambda s: {}, (0, 0)), "dataclass"),
        (lambda: Model(lambda s: {}, Shop(0), "cuting"), "cutting"),
    ],
)
def test_errors_show_the_way(make, words):
    with pytest.raises(ValueError, match=words):
        make()
