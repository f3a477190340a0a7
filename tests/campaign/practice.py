"""Model families from practice, with random parameters, each written in several Python styles."""

import collections
import functools
import itertools
import math

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse.csgraph import connected_components
from scipy.special import expit, logsumexp

import cqt

from campaign.judging import RIGHT, UNJUDGED, WARNED, WRONG, Verdict, attempt, refusal

# The first `queues` coordinates are unbounded. `law()` gives the marginals of those, or None.
Case = collections.namedtuple("Case", "moves start queues law is_stable", defaults=(True,))


def moved(x, *steps):
    y = list(x)
    for k, step in zip(steps[::2], steps[1::2], strict=True):
        y[k] += step
    return tuple(y)


def birth_death(up, down, length=20_000):
    n = np.arange(length - 1)
    with np.errstate(all="ignore"):
        logs = np.append(0, np.cumsum(np.log([up(k) / down(k + 1) for k in n.tolist()])))
        return np.exp(logs - logsumexp(logs))


def truncation(moves, start, queues, first=16, most=60_000):
    """On all states up to a total, however unlikely the way to them. The total grows."""

    def law():
        for total in (int(first * 1.35**k) for k in range(16)):
            index, states, entries = {start: 0}, [start], []
            for i, x in enumerate(states):
                for y, rate in moves(*x):
                    if rate and y != x and sum(y[:queues]) <= total:
                        if index.setdefault(y, len(states)) == len(states):
                            states.append(y)
                        entries.append((rate, i, index[y]))
                if len(states) > most:
                    return None
            rates, i, j = map(np.array, zip(*entries, strict=True))
            R = scipy.sparse.csr_array((rates, (i, j)), shape=(len(states),) * 2)
            labels = connected_components(R, connection="strong")[1]
            kept = np.flatnonzero(labels == np.bincount(labels).argmax())
            p = (_solved if queues < 3 else _swept)(R[kept][:, kept])
            lengths = np.array([states[k][:queues] for k in kept])
            if p is None or p[lengths.sum(axis=1) > 0.9 * total].sum() < 1e-11:
                return None if p is None else [np.bincount(x, p) for x in lengths.T]
        return None

    return law


def _solved(R):
    """From two far-apart states, which must agree."""
    A, rows = (scipy.sparse.diags_array(R.sum(axis=1)) - R).T.tocsc(), []
    for _ in range(3):
        pin = np.eye(1, R.shape[0], int(rows[-1].argsort()[-len(rows)]) if rows else 0)[0]
        B = (A + scipy.sparse.diags_array(pin)).tocsc()
        x = np.abs(scipy.sparse.linalg.splu(B, "MMD_AT_PLUS_A", 0).solve(pin))
        rows.append(x / x.sum())
        if len(rows) > 1 and np.abs(rows[-1] - rows[-2]).sum() < 1e-10:
            return rows[-1]
    return None


def _swept(R):
    """By damped Gauss–Seidel sweeps from the first state and from the last, until they agree."""
    A, X = (scipy.sparse.diags_array(R.sum(axis=1)) - R).T.tocsr(), np.zeros((R.shape[0], 2))
    sweep = scipy.sparse.linalg.splu(scipy.sparse.tril(A, format="csc"), "NATURAL", 0).solve
    X[0, 0] = X[-1, 1] = 1
    for _ in range(5000):
        X -= 0.9 * sweep(A @ X)
        X /= X.sum(axis=0)
        if np.abs(X[:, 0] - X[:, 1]).sum() < 1e-12:
            return X[:, 0]
    return None


def _bistable_rates(rng):
    kind, scale = rng.integers(4), float(rng.uniform(20, 300))
    a, b, c = rng.uniform(0, 1, 3).tolist()
    if kind == 0:  # a retry storm
        return (
            lambda n: 0.4 + 0.5 * a + (0.6 + b) / (1 + math.exp(min((scale - n) / 8, 500))),
            lambda n: 1 + (0.0005 + 0.004 * c) * n,
        )
    if kind == 1:  # thrashing
        return (
            lambda n: (0.3 + 0.5 * a) * (n < int(scale * (1 + 5 * b))),
            lambda n: 1 / (1 + (n / scale) ** 2),
        )
    if kind == 2:  # a gene that promotes itself
        return (
            lambda n: scale * (0.03 + 0.1 * a + (2 + 3 * b) * n**4 / (scale**4 + n**4)),
            lambda n: n,
        )
    low, middle, high = 0.2 * scale, (0.6 + a) * scale, (2 + b) * scale  # Schlögl's reactions
    return (
        lambda n: (low + middle + high) * n * (n - 1) / scale**2 + low * middle * high / scale**2,
        lambda n: n * ((n - 1) * (n - 2) + low * middle + (low + middle) * high) / scale**2,
    )


def bistable(rng):
    up, down = _bistable_rates(rng)

    def moves(n):
        yield (n + 1,), up(n)
        if n > 0:
            yield (n - 1,), down(n)

    return Case(moves, (int(rng.choice([0, 0, 10])),), 1, lambda: [birth_death(up, down)])


def bistable_beside(rng):
    """An independent queue stands beside it."""
    (up, down), load = _bistable_rates(rng), float(rng.uniform(0.1, 0.6))
    servers = int(rng.choice([1, 10**9]))

    def moves(n, m):
        yield (n + 1, m), up(n)
        yield (n, m + 1), load
        if n:
            yield (n - 1, m), down(n)
        if m:
            yield (n, m - 1), min(m, servers) if servers == 1 else m

    def law():
        return [birth_death(up, down), birth_death(lambda m: load, lambda m: min(m, servers), 200)]

    return Case(moves, (0, 0), 2, law)


def toggle(rng):
    """Two genes that repress each other."""
    first = float(rng.uniform(10, 45))
    second, half, leak = first * rng.uniform(0.8, 1.2), first * rng.uniform(0.2, 0.4), rng.random()

    def moves(a, b):
        yield (a + 1, b), leak + first / (1 + (b / half) ** 3)
        yield (a, b + 1), leak + second / (1 + (a / half) ** 3)
        if a:
            yield (a - 1, b), a
        if b:
            yield (a, b - 1), b

    return Case(moves, (0, 0), 2, truncation(moves, (0, 0), 2, 3 * first + 30))


def routing(rng, load=None):
    count, rule = int(rng.choice([2, 2, 3])), rng.integers(4)
    speeds = rng.uniform(0.8, 1.25, count).tolist()
    rate = sum(speeds) * (load or rng.uniform(0.2, 0.85 if count == 2 else 0.42))
    slack = int(rng.integers(1, 5))

    def moves(*x):
        if rule == 3:  # round robin
            chosen = [x[-1]]
        else:
            costs = [
                (x[k], (x[k] + 1) / speeds[k], x[k] + slack * k)[rule] for k in range(count)
            ]  # the shortest queue; the least expected delay; a bias for the first
            chosen = [k for k in range(count) if costs[k] == min(costs)]
        for k in chosen:
            y = moved(x, k, 1)
            yield (*y[:-1], (k + 1) % count) if rule == 3 else y, rate / len(chosen)
        for k in range(count):
            if x[k] > 0:
                yield moved(x, k, -1), sum(speeds) / count if rule == 3 else speeds[k]

    start = (0,) * (count + (rule == 3))
    return Case(moves, start, count, truncation(moves, start, count, 24), load is None)


def polling(rng, load=None):
    count, is_limited = int(rng.choice([2, 2, 3])), rng.random() < 0.4
    shares, switch = rng.dirichlet([4] * count).tolist(), float(rng.uniform(4, 12))
    total = load or rng.uniform(0.1, (0.7 if count == 2 else 0.32) - 0.1 * is_limited)

    def moves(*x):
        *queues, at, is_serving = x
        for k in range(count):
            yield moved(x, k, 1), total * shares[k]
        if is_serving:
            queues[at] -= 1
            stays = queues[at] > 0 and not is_limited
            yield (*queues, at, True) if stays else (*queues, (at + 1) % count, False), 1.0
        elif queues[at]:
            yield (*queues, at, True), switch
        else:
            yield (*queues, (at + 1) % count, False), switch

    start = (0,) * count + (0, False)
    return Case(moves, start, count, truncation(moves, start, count, 20), load is None)


def sharing(rng, load=None):
    """Discriminatory processor sharing; with equal weights it has a product form."""
    count = int(rng.choice([2, 2, 3, 4]))
    weights = rng.uniform(1, 4, count).tolist() if count == 2 else [1] * count
    speeds = rng.uniform(0.5, 3, count).tolist()
    loads = rng.dirichlet([4] * count) * (load or rng.uniform(0.1, (0.8, 0.6, 0.35)[count - 2]))

    def moves(*x):
        total = sum(w * n for w, n in zip(weights, x, strict=True))
        for k in range(count):
            yield moved(x, k, 1), loads[k] * speeds[k]
            if x[k]:
                yield moved(x, k, -1), speeds[k] * weights[k] * x[k] / total

    def law():
        return [(1 - r) * r ** np.arange(400) for r in loads / (1 - loads.sum() + loads)]

    start = (0,) * count
    return Case(moves, start, count, law if count > 2 else truncation(moves, start, 2), not load)


def retrials(rng, load=None):
    servers, retry = int(rng.integers(1, 30)), float(rng.uniform(0.1, 3))
    persistence = 1.0 if load else float(rng.choice([1, rng.uniform(0.5, 1)]))
    rate = servers * (load or rng.uniform(0.3, 0.9 if persistence == 1 else 1.5))

    def moves(orbit, busy):
        if busy < servers:
            yield (orbit, busy + 1), rate
            if orbit:
                yield (orbit - 1, busy + 1), retry * orbit
        else:
            yield (orbit + 1, busy), rate * persistence
            if orbit:
                yield (orbit - 1, busy), retry * orbit * (1 - persistence)
        if busy:
            yield (orbit, busy - 1), busy

    return Case(moves, (0, 0), 1, truncation(moves, (0, 0), 1, 60), load is None)


def conserved(rng):
    """A closed network, whose stations are all named unbounded."""
    count = int(rng.integers(2, 6))
    customers = int(rng.integers(1, (200, 50, 18, 10)[count - 2]))
    speeds, servers = rng.uniform(0.5, 2, count).tolist(), rng.choice([1, 2, 1000], count).tolist()

    def moves(*x):
        for k in range(count):
            if x[k]:
                yield moved(x, k, -1, (k + 1) % count, 1), speeds[k] * min(x[k], servers[k])

    def law():
        heads = itertools.product(range(customers + 1), repeat=count - 1)
        states = np.array([(*x, customers - sum(x)) for x in heads if sum(x) <= customers])
        rates = np.minimum.outer(servers, np.arange(1, customers + 1)) * np.c_[speeds]
        logs = np.pad(-np.log(rates).cumsum(axis=1), [(0, 0), (1, 0)])
        total = logs[np.arange(count), states].sum(axis=1)
        return [np.bincount(x, np.exp(total - logsumexp(total))) for x in states.T]

    return Case(moves, (customers,) + (0,) * (count - 1), count, law)


def reactions(rng):
    """A line of first-order reactions, or of lightly loaded stations."""
    count, is_linear = int(rng.integers(2, 5)), rng.random() < 0.6
    means = rng.uniform(0.05, (30, 5, 1.5)[count - 2] if is_linear else 0.3, count).tolist()

    def moves(*x):
        yield moved(x, 0, 1), 1.0
        for k in range(count):
            if x[k]:
                y = moved(x, k, -1, k + 1, 1) if k + 1 < count else moved(x, k, -1)
                yield y, (x[k] if is_linear else 1) / means[k]

    def law():
        return [birth_death(lambda n, m=m: m, lambda n: n if is_linear else 1, 300) for m in means]

    return Case(moves, (0,) * count, count, law)


def balking(rng):
    """Arrivals fade with the queue, under a bursty source."""
    rates, scale = rng.uniform(0.2, 3, 2).tolist(), float(rng.uniform(3, 100))
    turns, is_smooth = rng.uniform(0.01, 1, 2).tolist(), rng.random() < 0.5

    def moves(n, source):
        joins = expit(3 - 3 * n / scale) if is_smooth else 1 / (1 + n / scale)
        yield (n + 1, source), rates[source] * joins
        yield (n, 1 - source), turns[source]
        if n:
            yield (n - 1, source), 1

    return Case(moves, (0, 0), 1, truncation(moves, (0, 0), 1, 5 * scale))


def overloaded(rng):
    family = (routing, polling, sharing, retrials)[rng.integers(4)]
    return family(rng, float(rng.uniform(1.03, 1.5)))


class _Simulator:
    def __init__(self, moves):
        self.moves = moves

    def step(self, *x):
        return list(self.moves(*x))


def styled(rng, moves):
    """The same function as others would write it. Its coordinates are named x0, x1, ..."""

    def as_mapping(*x):
        rates = collections.defaultdict(float)
        for y, rate in moves(*x):
            rates[y] += rate
        return rates

    def with_arrays(*x):
        pairs = list(moves(*x))
        return zip([list(y) for y, _ in pairs], np.array([r for _, r in pairs]), strict=True)

    def with_parameter(speed, *x):
        return [(y, speed * rate) for y, rate in moves(*x)]

    styles = (
        lambda *x: moves(*x),
        as_mapping,
        with_arrays,
        functools.partial(with_parameter, 60.0),
        _Simulator(moves).step,
        functools.lru_cache(10_000)(lambda *x: tuple(moves(*x))),
    )
    return styles[rng.integers(len(styles))]


def trial(family, rng):
    case, rtol = family(rng), (None, 1e-6, 1e-3)[rng.integers(3)]
    function, names = styled(rng, case.moves), [f"x{k}" for k in range(case.queues)]

    def solve():
        pi = cqt.markov.Model(function, case.start, names).stationary(rtol=rtol)
        return pi, [pi.mean(name) for name in names], [pi.marginal(name) for name in names]

    result, error, warned = attempt(solve)
    if not case.is_stable:
        if isinstance(error, cqt.UnstableModelError):
            return Verdict(RIGHT)
        return refusal(error, True) if error else Verdict(WRONG, "an unstable model got a number")
    if error:
        return refusal(error, True)
    if warned or (law := case.law()) is None:
        return Verdict(WARNED if warned else UNJUDGED)
    pi, means, marginals = result
    exact = np.array([p @ np.arange(len(p)) for p in law])
    miss = (np.abs(means - exact) / (exact + 1e-3)).max()
    off = max(
        np.abs(np.pad(p, (0, len(q))) - np.pad(q, (0, len(p)))).max()
        for p, q in zip(law, marginals, strict=True)
    )
    # The references are good to about 1e-10.
    is_right = miss <= (rtol or (1e-8 if case.queues < 4 else 1e-6)) and off <= pi.error + 1e-10
    detail = f"means off by {miss:.1e} at rtol={rtol}; error {off:.1e}, estimate {pi.error:.1e}"
    return Verdict(RIGHT if is_right else WRONG, f"{detail}, by {pi.method}")


_WEIGHTS = {
    bistable: 4,
    bistable_beside: 1,
    toggle: 1,
    routing: 3,
    polling: 2,
    sharing: 2,
    retrials: 2,
    conserved: 2,
    reactions: 1,
    balking: 1,
    overloaded: 1,
}
TRIALS = {f.__name__: (functools.partial(trial, f), weight) for f, weight in _WEIGHTS.items()}
