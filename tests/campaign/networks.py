"""Random networks of 4 to 8 queues, judged by what is known of them without a tensor train."""

import dataclasses
import functools

import numpy as np

import cqt
from cqt.markov._ways.axes import AxesWay
from cqt.markov._ways.listed import PER_STATE, ListedWay

from campaign.judging import RIGHT, UNJUDGED, WARNED, WRONG, Verdict, attempt, refusal
from campaign.practice import birth_death, moved, styled


@dataclasses.dataclass
class Network:
    arrivals: np.ndarray
    routing: np.ndarray
    loads: np.ndarray
    servers: np.ndarray
    batches: np.ndarray
    burst: float = 0  # the first arrivals are this share higher or lower, by turns
    forks: tuple = ()  # a customer who leaves one of these goes to both of the next two
    waiting: tuple = ()  # each shares its server with the queue before it, which has priority
    phases: int = 1  # of the first queue's Erlang service
    helped: tuple = ()  # each is faster while the next is empty

    @functools.cached_property
    def offered(self):
        """The mean number of busy servers."""
        shared = np.array(
            [k in self.waiting or k + 1 in self.waiting for k in range(len(self.loads))]
        )
        return self.loads * self.servers / (1 + shared)

    def moves(self, count):
        """Of the first queues."""
        routing = self.routing.copy()
        for k in self.forks:
            routing[k] = np.isin(np.arange(len(routing)), (k + 1, k + 2))
        flows = np.linalg.solve(np.eye(len(routing)) - routing.T, self.arrivals)
        rates, routing = (flows / self.offered).tolist(), routing[:count, :count].tolist()
        arrivals, servers, batches = (
            x.tolist() for x in (self.arrivals, self.servers, self.batches)
        )

        def moves(*x):
            if self.burst:
                yield (*x[:-1], 1 - x[-1]), 0.3
            for k in range(count):
                factor = 1 + self.burst * (2 * x[-1] - 1) * (k == 0)
                yield moved(x, k, batches[k]), factor * arrivals[k] / batches[k]
                if not x[k] or (k in self.waiting and x[k - 1]):
                    continue
                rate = rates[k] * min(x[k], servers[k])
                rate *= 1.5 if k in self.helped and not x[(k + 1) % count] else 1
                left = moved(x, k, -1)
                if k == 0 and self.phases > 1:
                    rate, left = rate * self.phases, moved(left, count, -x[count])
                    if x[count] < self.phases - 1:
                        yield moved(x, count, 1), rate
                        continue
                if k in self.forks:
                    yield (
                        moved(left, *(n for j in (k + 1, k + 2) if j < count for n in (j, 1))),
                        rate,
                    )
                    continue
                yield left, rate * max(1 - sum(routing[k]), 0)
                for j, share in enumerate(routing[k]):
                    if share:
                        yield moved(left, j, 1), rate * share

        return moves, (0,) * (count + (self.phases > 1) + bool(self.burst))


def _plain(rng, count, top):
    """A line, with shortcuts and feedback."""
    routing = np.eye(count, k=1) + rng.random((count, count)) * (
        rng.random((count, count)) < rng.choice([0, 0.15, 0.5])
    )
    routing *= 1 - np.eye(count)
    routing *= rng.uniform(0.6, 1, (count, 1)) / np.maximum(routing.sum(axis=1, keepdims=True), 1)
    routing[-1] /= 2
    arrivals = rng.uniform(0.2, 1, count) * (rng.random(count) < 0.3) + np.eye(count)[0]
    servers = np.where(rng.random(count) < 0.25, rng.integers(2, 6, count), 1)
    return Network(
        arrivals, routing, rng.uniform(top / 3, top, count), servers, np.ones(count, int)
    )


def _mixed(rng, count, top):
    network = _plain(rng, count, top)
    has_batches, has_bursts, has_fork, has_priority = rng.random(4) < 0.45
    network.batches += has_batches * rng.integers(0, 3, count) * (network.arrivals > 0)
    network.burst = has_bursts * float(rng.uniform(0.3, 0.9))
    if network.servers[0] == 1 and rng.random() < 0.2:
        network.phases = int(rng.integers(2, 5))
    if has_fork:
        # Nothing returns to a fork, or the customers would multiply.
        network.forks = (k := int(rng.integers(count - 2)),)
        network.routing[k + 1 :, : k + 1] = 0
    if has_priority:
        network.waiting = (k := int(rng.integers(1, count)),)
        network.servers[k - 1 : k + 1], network.loads[k] = 1, network.loads[k - 1]
    return network


def product_form(rng):
    network = _plain(rng, int(rng.integers(4, 9)), 0.9)
    pairs = zip(network.offered, network.servers, strict=True)
    return network, lambda: [
        birth_death(lambda n, a=a: a, functools.partial(min, c), 600) for a, c in pairs
    ]


def feed_forward(rng):
    network = _mixed(rng, int(rng.integers(4, 9)), 0.9)
    network.routing[2:, :2] = 0

    def law():
        pi = cqt.markov.Model(*network.moves(2), ("x0", "x1")).stationary()
        return [pi.marginal("x0"), pi.marginal("x1")]

    return network, law


def light(rng):
    network = _mixed(rng, 4, 0.3)
    network.servers, network.batches = (
        np.minimum(network.servers, 2),
        np.minimum(network.batches, 2),
    )
    network.helped = tuple(np.flatnonzero(rng.random(4) < 0.3).tolist())

    def law():
        diagnosis = cqt.markov.Model(*network.moves(4), ("x0", "x1", "x2", "x3"))._solver._diagnosis
        way = ListedWay(diagnosis, 1e-8, AxesWay(diagnosis, None))
        listed = attempt(lambda: way.advance(400_000 * PER_STATE))[0]
        return list(map(listed.marginal, listed.layout)) if hasattr(listed, "layout") else None

    return network, law


def overloaded(rng):
    network = _mixed(rng, int(rng.integers(4, 9)), 0.85)
    network.waiting = ()
    network.loads[rng.integers(len(network.loads))] = rng.choice([1, 1.02, 1.3])
    return network, None


def trial(family, rng):
    network, law = family(rng)
    count, (moves, start) = len(network.loads), network.moves(len(network.loads))
    function, names = styled(rng, moves), [f"x{k}" for k in range(count)]
    pi, error, warned = attempt(lambda: cqt.markov.Model(function, start, names).stationary())
    if law is None:
        if isinstance(error, cqt.UnstableModelError):
            is_named = str(error).split(": ")[1].startswith(f"x{network.loads.argmax()} would")
            return Verdict(RIGHT if is_named else WRONG, str(error))
        return refusal(error, True) if error else Verdict(WRONG, "an unstable model got a number")
    if error:
        return refusal(error, True)
    if (law := law()) is None:
        return Verdict(UNJUDGED)
    marginals = [pi.marginal(name) for name in names]
    exact = np.array([p @ np.arange(len(p)) for p in law])
    miss = (np.abs(pi.mean()[: len(law)] - exact) / (exact + 1e-3)).max()
    off = max(
        np.abs(np.pad(p, (0, len(q))) - np.pad(q, (0, len(p)))).max()
        for p, q in zip(law, marginals, strict=False)
    )
    for k in set(range(count)) - {*network.waiting, *network.helped}:
        busy = pi.tail(names[k], np.arange(network.servers[k])).sum()
        off = max(off, abs(busy - network.offered[k]) / network.servers[k])
    detail = f"means off by {miss:.1e}; error {off:.1e}, estimate {pi.error:.1e}, by {pi.method}"
    facts = {"method": pi.method, "estimate": pi.error, "error": off}
    if off > pi.error + (3e-9 if family is light else 1e-10) or (miss > 1e-6 and not warned):
        return Verdict(WRONG, detail, facts)
    # One far tail, where a closed form or the two-queue solver gives it.
    if family is not light and not warned and rng.random() < 0.25:
        tails = np.cumsum(law[k := int(rng.integers(len(law)))][::-1])[::-1][1:]
        n = int(np.argmax(tails < 10 ** -rng.uniform(5, 9))) - 1
        tail, error, warned = attempt(lambda: pi.tail(names[k], n))
        if error or not (warned or abs(tail / tails[n] - 1) < 1e-4):
            return Verdict(WRONG, f"a tail of {tails[n]:.6e} came out as {tail or error}")
    return Verdict(WARNED if warned else RIGHT, detail, facts)


_WEIGHTS = {product_form: 5, feed_forward: 10, light: 3, overloaded: 2}
TRIALS = {f.__name__: (functools.partial(trial, f), weight) for f, weight in _WEIGHTS.items()}
