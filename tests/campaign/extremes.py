"""Figures that rest on very unlikely states, on lone ones, or on long detours."""

import functools
import math

import numpy as np
import scipy.stats

import cqt
from cqt import markov

from campaign.families import pick
from campaign.judging import UNJUDGED, Verdict
from campaign.models import Network, judged, quietly
from campaign.truncations import from_entries, in_box

_ARRAYS = {"max": np.maximum, "min": np.minimum, "math": np, "np": np}
_BASES = ("1", "1", "a", "a * b + 1", "max(a, b)", "(a > 3)", "math.sqrt(a + b)", "a % 3")
_BASES += ("1 / (1 + (a - b) ** 2)", "np.exp(-a / 9) * b", "1e-20 * (b + 1)", "0")


def condition(rng, a, b):
    """Holds at this state. Neither coordinate appears as a number, unless it is the point."""
    total, gap = a + b, a - b
    return pick(
        rng,
        f"(a + b == {total}) * (a - b == {gap})",
        f"((a + 1) * (b + 1) == {(a + 1) * (b + 1)})",
        f"(a * a + b * b == {a * a + b * b})",
        f"(3 * a + 5 * b >= {3 * a + 5 * b})",
        f"(a - b == {gap}) * (a + b >= {total})",
        f"(2 * a >= {2 * a - 1}) * (2 * b >= {2 * b - 1})",
        f"(math.hypot(a + b - {total}, a - b - {gap}) < 1)",
        f"((a * 4001 + b) % 100000007 == {a * 4001 + b})",
        f"(a // 2 == {a // 2}) * (math.sqrt(a + b) >= {math.sqrt(total)})",
        f"(a + b == {total}) * max(0, 3 - abs(a - b - {gap}))",
    )


def trial(rng, distribution, tables, point):
    """`tables` are the probabilities of a and b, to relative accuracy, in boxes of some sizes."""
    base, rare = pick(rng, *_BASES), condition(rng, *point)

    def mean(source, table):
        a, b = np.ogrid[: len(table), : table.shape[1]]
        flows = table * eval(source, _ARRAYS | {"a": 1.0 * a, "b": 1.0 * b})
        return np.array([flows.sum(), (flows * a).sum(), (flows * b).sum()])

    mass = mean(rare, tables[0])[0]
    if not mass > 1e-100:
        return Verdict(UNJUDGED)
    # The factor is computed, so that the function does not mention it.
    exponent = math.log10((mean(base, tables[0])[0] or 1) / mass) + rng.uniform(-6, 2)
    source = f"{base} + ten ** {exponent:.1f} * {rare}"
    sums = [mean(source.replace("ten", "10.0"), table) for table in tables]
    if not np.allclose(sums[0], sums[-1], 1e-10, 0):
        return Verdict(UNJUDGED)
    f, way = eval(f"lambda a, b: {source}", {"math": math, "np": np, "ten": 10}), rng.integers(6)
    names = {0: "rate", 1: "after"}.get(way, "expect")
    exact = sums[-1][1:] / sums[-1][0] if way == 1 else sums[-1][0]

    def compute():
        pi, (i, j) = distribution()
        of_state = lambda *x: f(x[i], 0 if j is None else x[j])  # noqa: E731
        result = getattr(pi, names)((lambda *x: {x: of_state(*x)}) if way < 2 else of_state)
        if way == 1:
            result = np.array([result.mean()[i], 0 if j is None else result.mean()[j]])
        return {source: result}

    return judged(compute, {source: exact}, {source: (1e-6 if way == 1 else 3e-8) * exact + 1e-300})


def far_point(rng, first, second, least=1e-70):
    """Of two independent queues, with these probabilities."""
    depth, share = least ** rng.uniform(0.05, 1), pick(rng, 0, 1, 0.5, rng.random())
    pairs = (first, depth**share), (second, depth ** (1 - share))
    return [int((x[::-1].cumsum() > tail).sum() - (tail < 1)) * (len(x) > 1) for x, tail in pairs]


def geometric(load, count=1200):
    return (1 - load) * load ** np.arange(count)


def independent(rng, distribution, first, second, least=1e-70):
    return trial(rng, distribution, [np.outer(first, second)], far_point(rng, first, second, least))


def tandem(rng):
    loads = rng.uniform(0.2, 0.8, 2)
    solve = lambda: (cqt.gallery.tandem(1, 1 / loads).stationary(), (0, 1))  # noqa: E731
    return independent(rng, solve, *map(geometric, loads))


def one_queue(rng):
    load = 1 - 10 ** rng.uniform(-2, -0.1)
    model = markov.Model(lambda n: {n + 1: load, n - 1: n > 0}, 0, "n")
    return independent(
        rng, lambda: (model.stationary(), (0, None)), geometric(load, 30_000), np.ones(1)
    )


def cut_queue(rng):
    """A single server, followed by infinitely many."""
    load, mean = rng.uniform(0.2, 0.8), rng.uniform(0.5, 5)

    def queues(a, b):
        yield from (((a + 1, b), load), ((a - 1, b + 1), a > 0), ((a, b - 1), b * load / mean))

    solve = lambda: (markov.Model(queues, (0, 0), ("a", "b")).stationary(), (0, 1))  # noqa: E731
    return independent(rng, solve, geometric(load), scipy.stats.poisson(mean).pmf(range(300)))


def three_queues(rng):
    loads, (i, j) = rng.uniform(0.15, 0.5, 3), rng.permutation(3)[:2]

    def queues(a, b, c):
        yield from (((a + 1, b, c), 1), ((a - 1, b + 1, c), (a > 0) / loads[0]))
        yield from (((a, b - 1, c + 1), (b > 0) / loads[1]), ((a, b, c - 1), (c > 0) / loads[2]))

    solve = lambda: (markov.Model(queues, (0, 0, 0), [*"abc"]).stationary(), (i, j))  # noqa: E731
    return independent(rng, solve, geometric(loads[i], 300), geometric(loads[j], 300), 1e-30)


def transient(rng):
    """Of two Poisson processes."""
    rates, t = rng.uniform(0.2, 2, 2), pick(rng, 1, 5, 30)
    model = markov.Model(
        lambda a, b: {(a + 1, b): rates[0], (a, b + 1): rates[1]}, (0, 0), ("a", "b")
    )
    laws = (scipy.stats.poisson(rate * t).pmf(range(600)) for rate in rates)
    return independent(rng, lambda: (model.transient(t), (0, 1)), *laws)


def network(rng):
    """Against two boxes that agree. Their elimination keeps small probabilities accurate."""
    queues = Network(rng, rng.uniform(0.15, 0.6))
    sides = (85, 110) if queues.queues > 1 else (1000, 2000)
    tables = quietly(lambda: [in_box(queues.generator, queues.shape(side)) for side in sides])
    if any(table is None for table in tables):
        return Verdict(UNJUDGED)
    tables = [table.sum(axis=-1).reshape(len(table), -1) for table in tables]
    if tables[0][sides[0] // 2 :].sum() + tables[0][:, sides[0] // 2 :].sum() > 1e-4:
        return Verdict(UNJUDGED)
    point = [int(rng.integers(min(n, 45))) for n in tables[0].shape]
    places = 0, 1 if queues.queues > 1 else None
    return trial(rng, lambda: (queues.model().stationary(), places), tables, point)


def slow_state(rng):
    """Slowing all moves out of a state multiplies its probability."""
    loads, point = rng.uniform(0.5, 0.9, 2), rng.integers(2, 40, 2).tolist()
    source, pace = condition(rng, *point), 10 ** rng.uniform(-4, -1)
    a, b = np.ogrid[:600, :600]
    is_slow = eval(source, _ARRAYS | {"a": a, "b": b}) > 0
    if is_slow.sum() > 100:
        return Verdict(UNJUDGED)
    table = np.outer(*(geometric(load, 600) for load in loads)) / np.where(is_slow, pace, 1)
    means = np.array([(table * x).sum() for x in (a, b)]) / table.sum()
    holds = eval(f"lambda a, b: {source}", {"math": math})

    def queues(a, b):
        p = pace if holds(a, b) else 1
        yield from (((a + 1, b), p), ((a - 1, b + 1), p * (a > 0) / loads[0]))
        yield (a, b - 1), p * (b > 0) / loads[1]

    compute = lambda: {source: markov.Model(queues, (0, 0), ("a", "b")).stationary().mean()}  # noqa: E731
    return judged(compute, {source: means}, {source: 1e-8 * means})


def assembly(arrival, gate, batches, stages, thresholds):
    """Parts arrive only while few products wait, so products pile up only from a stock of parts."""
    used, made = batches

    def queues(a, b, stage):
        pace = 1.2 if a >= thresholds[0] else 1
        yield (a + 1, b, stage), arrival * (b < gate)
        yield (a - used, b + made * (stage == stages - 1), (stage + 1) % stages), pace * (a >= used)
        yield (a, b - 1, stage), made * pace * (1.5 if b >= thresholds[1] else 1) * (b > 0)

    return queues


def listed(queues, shape):
    """The generator in a box. A step that would leave it does not happen."""
    moves = [
        (x, y, r)
        for x in np.ndindex(shape)
        for y, r in queues(*x)
        if r and max(np.subtract(y, shape)) < 0
    ]
    sources, targets, rates = zip(*moves, strict=True)
    ends = ([np.ravel_multi_index(np.transpose(x), shape)] for x in (sources, targets))
    return from_entries(*ends, [rates], math.prod(shape))


def detour(rng):
    stages, thresholds = pick(rng, 1, 1, 2, 3), rng.choice([1, 2, 5, 9, 16], 2).tolist()
    batches = rng.choice([1, 1, 2, 3], 2).tolist()
    queues = assembly(rng.uniform(0.1, 0.6), rng.integers(1, 3), batches, stages, thresholds)
    n, generator = thresholds[1] + rng.integers(5), functools.partial(listed, queues)
    tables = quietly(lambda: [in_box(generator, (k, k // 3, stages)) for k in (120, 160)])
    if any(table is None for table in tables):
        return Verdict(UNJUDGED)
    rough, exact = (
        np.array([x[:, n + 1 :].sum(), x.sum(axis=(1, 2)) @ range(len(x))]) for x in tables
    )
    if not (exact[0] > 1e-100 and np.allclose(rough, exact, 1e-10, 0)):
        return Verdict(UNJUDGED)

    def compute():
        pi = markov.Model(queues, (0, 0, 0), ("a", "b")).stationary()
        return {
            "tail": pi.tail("b", n),
            "expect": pi.expect(lambda a, b, _: b > n),
            "mean": pi.mean("a"),
        }

    exact = {"tail": exact[0], "expect": exact[0], "mean": exact[1]}
    return judged(compute, exact, {name: 1e-8 * x for name, x in exact.items()})


TRIALS = {
    "one queue": (one_queue, 2),
    "tandem": (tandem, 5),
    "beside a cut queue": (cut_queue, 3),
    "three queues": (three_queues, 1),
    "transient": (transient, 3),
    "network": (network, 6),
    "slow state": (slow_state, 2),
    "detour": (detour, 3),
}
