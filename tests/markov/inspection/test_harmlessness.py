"""Tracing leaves the user's objects alone, and its copy of a function acts as the original."""

import collections
import dataclasses
import enum
import functools
import logging
import pickle
import types
import warnings

import pytest

import cqt
from cqt.markov import Model

log = logging.getLogger("shop")


def queue_with(service, style):
    def pairs(n):
        yield n + 1, 0.5
        if n:
            yield n - 1, service(n)

    return pairs if style == "pairs" else lambda n: dict(pairs(n))


def in_a_dict():
    memo = {}

    def service(n):
        if n not in memo:
            memo[n] = 1.0
        return memo[n]

    return service, memo


def in_a_defaultdict():
    memo = collections.defaultdict(functools.partial(float, 1))
    return (lambda n: memo[n]), memo


def in_a_default_argument():
    return (lambda n, memo=(memo := {}): memo.setdefault(n, 1.0)), memo


def in_a_list():
    calls = []
    return (lambda n: calls.append(n) or 1.0), calls


def in_an_object():
    @dataclasses.dataclass(slots=True)
    class Shop:
        memo: dict

    shop = Shop({})
    return (lambda n: shop.memo.setdefault(n, 1.0)), shop.memo


def in_a_class():
    class Rates:
        memo = {}  # noqa: RUF012

        def service(self, n):
            return Rates.memo.setdefault(n, 1.0) * self.memo.setdefault(n, 1.0)

    return Rates().service, Rates.memo


def in_a_module():
    config = types.ModuleType("config")
    config.memo = {}
    return (lambda n: config.memo.setdefault(n, 1.0)), config.memo


STORES = (
    in_a_dict,
    in_a_defaultdict,
    in_a_default_argument,
    in_a_list,
    in_an_object,
    in_a_class,
    in_a_module,
)


@pytest.mark.parametrize("style", ["pairs", "mapping"])
@pytest.mark.parametrize("store", STORES)
def test_no_stand_in_outlives_the_call(store, style):
    service, kept = store()
    for _ in range(2):
        pi = Model(queue_with(service, style), 0, "n").stationary()
        assert pi.mean("n") == pytest.approx(1)
    assert pi.expect(lambda n: n * service(n)) == pytest.approx(1)
    assert {type(n) for n in kept} == {int}
    assert pickle.loads(pickle.dumps(kept)) == kept


def test_no_stand_in_enters_a_cache():
    seen = []

    @functools.cache
    def service(n):
        seen.append(n)
        return 1.0

    Model(queue_with(service, "pairs"), 0, "n")
    assert service.cache_info().currsize == len(seen)


@pytest.mark.parametrize("logger", [lambda: log, lambda: logging.getLogger("shop")])
def test_logging_shows_no_error(logger, capsys, monkeypatch):
    monkeypatch.setattr(log, "handlers", [logging.StreamHandler()])
    monkeypatch.setattr(log, "propagate", False)
    log.setLevel(logging.DEBUG)
    model = Model(queue_with(lambda n: logger().debug("%d", n) or 1.0, "pairs"), 0, "n")
    assert model.stationary().mean("n") == pytest.approx(1)
    assert all(line.isdigit() for line in capsys.readouterr().err.splitlines())


@dataclasses.dataclass(slots=True)
class Slotted:
    x: int
    y: int


class Constants:
    x, y = 23, 17


def module_of(**values):
    vars(module := types.ModuleType("config")).update(values)
    return module


@pytest.mark.parametrize("P", [Slotted(23, 17), Constants, Constants(), module_of(x=23, y=17)])
def test_marks_are_found_wherever_parameters_are_kept(P):
    def transitions(a, b):
        yield (a + 1, b), 0.9 * [1.0, 1.0][a % 2]  # an index, which cannot be traced
        yield (a, b + 1), 0.9
        yield (a - 1, b), a > 0
        yield (a, b - 1), b > 0
        yield (0, 0), 50 * (a == P.x and b == P.y)

    pi = Model(transitions, (0, 0), ("a", "b")).stationary()
    assert pi.mean("a") == pytest.approx(8.450718, rel=1e-7)


def is_special(first, second):
    return first + second == 400 and first == 3 * second


class Tariff(enum.Enum):
    FLAT, PENALTY = 1, 2

    def cost(self, first, second):
        return 1 + 1e30 * (self is Tariff.PENALTY and is_special(first, second))


class Policy:
    def cost(self, first, second):
        return 1 + 1e30 * (self is STRICT and self is Policy.default and is_special(first, second))


STRICT = Policy.default = Policy()


def by_type(first, second):
    return 1 + 1e30 * (type(first) is int and is_special(first, second))


def catching(convert):
    def cost(first, second):
        try:
            return 1 + 1e30 * is_special(convert(first), second)
        except KeyError:
            return 2
        except:  # noqa: E722
            return 1

    return cost


@pytest.mark.slow
@pytest.mark.parametrize(
    "cost",
    [
        by_type,
        Tariff.PENALTY.cost,
        STRICT.cost,
        *map(catching, [int, lambda n: n.real, lambda n: n | 0, lambda n: int(f"{n:d}")]),
    ],
)
def test_the_copy_takes_no_other_branch(cost):
    pi = cqt.gallery.tandem(0.9, (1.0, 1.2)).stationary()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cqt.AccuracyWarning)
        assert pi.expect(cost) == pytest.approx(151.25163)
