"""Trials of `Model` and of the figures of its distributions, on random modulated networks."""

import warnings
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse.csgraph import breadth_first_order

import cqt
from cqt import markov

from campaign.families import pick
from campaign.judging import CRASHED, RIGHT, UNFAIR, UNJUDGED, WARNED, WRONG, Verdict, attempt
from campaign.markov_chains import outcome, rates
from campaign.truncations import from_entries, in_box, verified

RESET = -(10**12)


class Event(NamedTuple):
    """The model calls it state by state, and the references on arrays of states."""

    steps: tuple  # a step down takes what is there
    turn: np.ndarray  # the next mode, for each mode
    rates: np.ndarray  # for each mode
    axis: int
    servers: int  # the rate is proportional to the queue up to this; 0 if it is constant
    threshold: int
    factor: float  # of the rate, from the threshold on

    def of_state(self, x, mode):
        n = x[self.axis]
        busy = min(n, self.servers) / min(self.servers, 4) if self.servers else 1
        rate = float(self.rates[mode]) * busy * (self.factor if n >= self.threshold else 1)
        return (
            [max(k + s, 0) for k, s in zip(x, self.steps, strict=True)],
            int(self.turn[mode]),
            rate,
        )

    def __call__(self, x, mode):
        n = x[self.axis]
        busy = np.minimum(n, self.servers) / min(self.servers, 4) if self.servers else 1
        rate = self.rates[mode] * busy * np.where(n >= self.threshold, self.factor, 1)
        return (
            [np.maximum(k + s, 0) for k, s in zip(x, self.steps, strict=True)],
            self.turn[mode],
            rate,
        )


class Network:
    def __init__(self, rng, load, may_be_discrete=True):
        d, m = self.queues, self.modes = pick(rng, 1, 2, 2, 2), pick(rng, 1, 1, 2, 2, 3, 4)
        self.events, units, is_stiff = [], np.eye(d, dtype=int), rng.random() < 0.15
        self.is_discrete = may_be_discrete and rng.random() < 0.2

        def add(steps, scale, axis=0, servers=0, turns=0.2):
            turn = np.roll(np.arange(m), 1) if rng.random() < turns else np.arange(m)
            values = scale * rng.uniform(0.3, 1, m) * (rng.random(m) > 0.1 * (turns < 1) * (m > 1))
            threshold, factor = pick(
                rng, (0, 1), (0, 1), (0, 1), (rng.integers(1, 14), rng.uniform(0.6, 1.6))
            )
            self.events.append(
                Event(tuple(map(int, steps)), turn, values, axis, servers, threshold, factor)
            )

        for k, unit in enumerate(units):
            size = pick(rng, 1, 1, 1, 2, 3)
            add(size * unit, load * rng.uniform(0.2, 1) / size, rng.integers(d))
            servers = pick(rng, 1, 1, 2, 4, 1, 1, 1, 0 if self.is_discrete else 10**15)
            add(-unit * (pick(rng, 1, 1, 1, 2) if servers < 2 else 1), 1, k, servers)
            if d > 1 and rng.random() < 0.5:
                add(units[1 - k] - unit, 0.5, k, 1)
        if rng.random() < 0.2:
            add(units.sum(axis=0), load / 4)
        if rng.random() < 0.15:
            add(RESET * units[: rng.integers(1, d + 1)].sum(axis=0), 0.05)
        if m > 1:
            add(0 * units[0], rates(rng, (), is_stiff) ** 0.6, turns=1)
        self.scale = sum(1.6 * e.rates.max() for e in self.events) * 1.05 if self.is_discrete else 1
        self.names = ("a", "b")[:d]

    def function(self, events=None):
        def transitions(*state):
            for event in events or self.events:
                x, mode, rate = event.of_state(state[:-1], state[-1])
                yield (*x, mode), rate / float(self.scale)

        if self.queues == 1:
            return lambda a, mode: transitions(a, mode)
        return lambda a, b, mode: transitions(a, b, mode)

    def model(self):
        start = (0,) * (self.queues + 1)
        return markov.Model(self.function(), start, self.names, discrete=self.is_discrete)

    def shape(self, side):
        return (side,) * self.queues + (self.modes,)

    def entries(self, shape, events=None):
        """Sources, targets and rates in a box. A step that leaves it has the target -1."""
        *x, mode = np.indices(shape).reshape(len(shape), -1)
        parts = []
        for event in events or self.events:
            y, turned, rate = event(x, mode)
            inside = np.all([k < n for k, n in zip(y, shape, strict=False)], axis=0)
            target = np.where(inside, np.ravel_multi_index([*y, turned], shape, mode="clip"), -1)
            parts.append((np.arange(len(mode)), target, rate / self.scale + 0 * mode))
        return [np.concatenate(column) for column in zip(*parts, strict=True)]

    def generator(self, shape):
        source, target, rate = self.entries(shape)
        inside = target >= 0
        return from_entries([source[inside]], [target[inside]], [rate[inside]], np.prod(shape))

    def leaking(self, shape):
        """The generator, in which a step that leaves the box is lost."""
        source, target, rate = self.entries(shape)
        Q, totals = self.generator(shape), np.bincount(source, rate * (source != target))
        return scipy.sparse.csr_array(Q - scipy.sparse.diags_array(totals))


def stationary(rng):
    network = Network(rng, rng.uniform(0.2, 1.3))

    def trimmed(table):  # a mode that is never reached has no index
        return table[..., : network.model().stationary().shape[-1]]

    return outcome(network.model, network.generator, network.shape(32), lambda: None, trimmed)


def judged(compute, exact, bounds):
    """`compute` gives a dict of figures, and `bounds` the largest error of each."""
    figures, error, warned = attempt(compute)
    if error:
        kind = UNFAIR if isinstance(error, cqt.QTError) else CRASHED
        return Verdict(kind, f"{type(error).__name__}: {error}")
    for name, value in figures.items():
        if not (np.abs(value - exact[name]) <= bounds[name]).all():
            return Verdict(WARNED if warned else WRONG, f"{name}: {value}, not {exact[name]}")
    return Verdict(WARNED if warned else RIGHT)


def quietly(reference):
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return reference()


def tails(rng):
    """Against two boxes that agree. Their elimination keeps small probabilities accurate."""
    network = Network(rng, rng.uniform(0.15, 0.7))
    axes = pick(rng, *network.names, network.names)
    n = np.array([0, 3, 10, 25, rng.integers(30, 50)])

    def in_box_of(side):
        table = in_box(network.generator, network.shape(side))
        if table is None or table[side // 2 :].sum() + table[:, side // 2 :].sum() > 0.01:
            return np.nan * n
        totals = sum(np.indices(table.shape)[network.names.index(name)] for name in axes)
        return np.array([table[totals > k].sum() for k in n])

    sides = (85, 110) if network.queues > 1 else (1000, 2000)
    rough, exact = quietly(lambda: [in_box_of(side) for side in sides])
    if not (np.abs(rough - exact) < 1e-10 * exact).all():
        return Verdict(UNJUDGED)
    compute = lambda: {"tail": network.model().stationary().tail(axes, n)}  # noqa: E731
    return judged(compute, {"tail": exact}, {"tail": 1e-8 * exact})


def rare_events(rng):
    """`expect`, `rate` and `after` on unlikely states, against two boxes as for tails."""
    network, k = Network(rng, rng.uniform(0.15, 0.7)), int(rng.integers(15, 50))
    f = pick(
        rng,
        lambda *x: x[0] > k,
        lambda *x: x[-2] == k,
        lambda *x: sum(x[:-1]) >= k,
        lambda *x: x[-2] * (x[-2] > k) * (x[-1] == 0),
        lambda *x: (x[0] > k) * (x[-2] % 3 == 1),
        lambda *x: (x[0] == k) * (x[-2] == (k if len(x) < 3 else 7)),
    )

    def in_box_of(side):
        table = in_box(network.generator, network.shape(side))
        if table is None or table[side // 2 :].sum() + table[:, side // 2 :].sum() > 0.01:
            return np.full(3, np.nan)
        x = np.indices(table.shape)
        flows = table * f(*x)
        return np.array([flows.sum(), *((flows * n).sum() / flows.sum() for n in (x[0], x[-2]))])

    sides = (85, 110) if network.queues > 1 else (1000, 2000)
    rough, exact = quietly(lambda: [in_box_of(side) for side in sides])
    if not ((np.abs(rough - exact) < 1e-10 * exact).all() and exact[0] > 1e-100):
        return Verdict(UNJUDGED)

    def compute():
        pi = network.model().stationary()
        means = pi.after(lambda *x: {x: f(*x)}).mean()[[0, -2]]
        return {"expect": pi.expect(f), "after": means}

    exact = {"expect": exact[0], "after": exact[1:]}
    return judged(
        compute, exact, {"expect": 1e-7 * exact["expect"], "after": 1e-6 * exact["after"]}
    )


def events(rng):
    """`expect`, `quantile`, `rate` and `after`."""
    network = Network(rng, rng.uniform(0.3, 1))
    table = quietly(lambda: verified(network.generator, network.shape(32)))
    if table is None:
        return Verdict(UNJUDGED)
    k, p = int(rng.integers(1, 40)), pick(rng, 0.5, 0.9, 0.999)
    f = pick(
        rng,
        lambda *x: x[0] * x[-2] + x[-1],
        lambda *x: max(x[:-1]),
        lambda *x: sum(x[:-1]) > k,
        lambda *x: max(x[0] - k, 0) * (x[-1] == 0) + 1,
        lambda *x: x[0] % 3 + np.sqrt(x[-2]),
    )
    event = [pick(rng, *network.events)]
    source, target, rate = network.entries(table.shape, event)
    flows = (table.ravel()[source] * rate)[target >= 0]
    if not flows.sum() > 1e-4:
        return Verdict(UNJUDGED)
    after = np.bincount(target[target >= 0], flows, table.size).reshape(table.shape) / flows.sum()
    first = table.reshape(len(table), -1).sum(axis=1)
    exact = {
        "expect": sum(f(*x) * mass for x, mass in np.ndenumerate(table) if mass > 1e-25),
        "quantile": first.cumsum().searchsorted(p),
        "rate": flows.sum(),
        "after": after.sum(axis=-1)[(slice(12),) * network.queues],
        "means after": np.array([(x * after).sum() for x in np.indices(table.shape)]),
    }

    def compute():
        pi, function = network.model().stationary(), network.function(event)
        then = pi.after(function)
        return {
            "expect": pi.expect(f),
            "quantile": pi.quantile("a", p),
            "rate": pi.rate(function),
            "after": then[(slice(12),) * network.queues].sum(axis=-1),
            "means after": then.mean(),
        }

    return judged(compute, exact, {name: 1e-8 * np.abs(x) + 1e-10 for name, x in exact.items()})


def expression(rng, depth, point):
    """The source of a random number. Its comparisons are all but tight at the point."""
    if not depth:
        return pick(rng, "a", "b", "a", "b", str(rng.integers(1, 30)), f"{rng.random():.2f}")
    x, y = (expression(rng, rng.integers(depth), point) for _ in range(2))
    if rng.random() < 0.6:
        forms = "({} + {})", "({} - {})", "({} * {})", "max({}, {})", "min({}, {})", "abs({} - {})"
        return pick(rng, *forms, "({} % 7 + {})", "({} // 3 - {})").format(x, y)
    tests = [
        f"({side} {pick(rng, '==', '==', '>=', '<')} {eval(side, dict(point))})"
        for side in (f"({x} + a)", f"({y} {pick(rng, '*', '-')} b)")
    ]
    return f"(1 * ({tests[0]} {pick(rng, '&', '&', '|')} {tests[1]}))"


def computed_states(rng):
    """`expect` of a random formula, against the product form of a tandem."""
    loads, n = pick(rng, 0.8, 0.95, 0.97) ** rng.uniform(1, 2, 2), np.arange(2000)
    point = {name: int(rng.uniform(0, 9) / (1 - r)) for name, r in zip("ab", loads, strict=True)}
    source = expression(rng, 3, point)
    grid = {"a": 1.0 * n[:, None], "b": 1.0 * n, "max": np.maximum, "min": np.minimum}
    first, second = ((1 - rho) * rho**n for rho in loads)
    values = np.broadcast_to(eval(source, grid), (len(n), len(n)))
    exact, size = first @ values @ second, first @ np.abs(values) @ second

    def compute():
        pi = cqt.gallery.tandem(1, 1 / loads).stationary()
        return {source: pi.expect(eval(f"lambda a, b: {source}"))}

    return judged(compute, {source: exact}, {source: 1e-8 * size + 1e-13 * (size > 1e-12)})


def advanced(network, Q, x, t):
    if not network.is_discrete:
        return scipy.sparse.linalg.expm_multiply(t * Q.T, x)
    for _ in range(int(t)):
        x = x + Q.T @ x
    return x


def started(rng, network, shape):
    start = (*(int(pick(rng, 0, 0, 1, rng.integers(12))) for _ in network.names), 0)
    return start, np.eye(1, np.prod(shape), np.ravel_multi_index(start, shape))[0]


def transient(rng):
    network, t = Network(rng, rng.uniform(0.3, 1.6)), pick(rng, 1, 10, 50, 200, 600)
    shape = network.shape(110 if network.queues > 1 else 2000)
    (start, x), Q = started(rng, network, shape), network.leaking(shape)
    if abs(Q).max() * t > 3000:
        t = int(3000 / abs(Q).max())
    table = quietly(lambda: advanced(network, Q, x, t)).reshape(shape)
    if table.sum() < 1 - 1e-12:
        return Verdict(UNJUDGED)
    means = np.array([(x * table).sum() for x in np.indices(shape)])
    exact = {"probabilities": table.sum(axis=-1), "means": means}

    def compute():
        pi = network.model().transient(t, start)
        return {"probabilities": pi[tuple(map(slice, shape[:-1]))].sum(axis=-1), "means": pi.mean()}

    return judged(compute, exact, {"probabilities": 1e-10, "means": 1e-8 * means + 1e-9})


def passage(rng):
    network, k = Network(rng, rng.uniform(0.2, 1)), int(rng.integers(2, 9))
    until = pick(
        rng,
        lambda *x: sum(x[:-1]) == 0,
        lambda *x: x[0] == 0,
        lambda *x: x[-2] >= k,
        lambda *x: sum(x[:-1]) > k,
        lambda *x: (x[0] == 0) & (x[-1] == network.modes - 1),
        lambda *x: x[0] >= x[-2] * (len(x) > 2) + k,
    )
    shape = network.shape(90 if network.queues > 1 else 1500)
    (start, x), Q = started(rng, network, shape), network.leaking(shape)
    is_open = ~until(*np.indices(shape)).ravel()
    Q = scipy.sparse.csr_array(scipy.sparse.diags_array(1.0 * is_open) @ Q)
    Q.eliminate_zeros()
    kept = np.sort(breadth_first_order(Q, x.argmax(), return_predecessors=False))
    kept = kept[is_open[kept]]
    exits, inner = (Q @ ~is_open)[kept], Q[kept][:, kept]
    if not len(kept):
        return Verdict(UNJUDGED)
    first = quietly(lambda: scipy.sparse.linalg.spsolve(-inner.T, x[kept]))
    if not abs(first @ exits - 1) < 1e-11 or first.sum() * abs(Q).max() > 1e5:
        return Verdict(UNJUDGED)
    mean, second = first.sum(), scipy.sparse.linalg.spsolve(-inner.T, first).sum()
    t = np.ceil(min(mean, 1000 / abs(Q).max()))
    exact = {
        "mean": mean,
        "var": 2 * second - mean * (mean + network.is_discrete),
        "sf": quietly(lambda: advanced(network, inner, x[kept], t)).sum(),
    }

    def compute():
        time = network.model().passage_time(until, start)
        return {"mean": time.mean(), "var": time.var(), "sf": time.sf(t)}

    return judged(compute, exact, {name: 1e-7 * x for name, x in exact.items()})


TRIALS = {
    "stationary": (stationary, 2),
    "tails": (tails, 1),
    "expect, quantile, rate, after": (events, 1),
    "rare events": (rare_events, 1),
    "computed states": (computed_states, 1),
    "transient": (transient, 1),
    "passage_time": (passage, 1),
}
