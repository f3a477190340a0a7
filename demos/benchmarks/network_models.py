"""Networks of many queues, written as an analyst would write them."""

import numpy as np

from cqt.markov import Model


def moved(state, source=None, target=None, count=1):
    """The state after `count` customers have gone from one queue to another, or in or out."""
    state = list(state)
    if source is not None:
        state[source] -= count
    if target is not None and target < len(state):
        state[target] += count
    return tuple(state)


def model_of(transitions, count, modes=()):
    return Model(transitions, (*modes, *[0] * count), [f"q{k}" for k in range(count)])


def bursty_line(count, load):
    rates = [(1 + 0.03 * (k % 3)) / load for k in range(count)]

    def transitions(burst, *q):
        yield (1 - burst, *q), 0.2 if burst else 0.1
        yield (burst, *moved(q, target=0)), 2.0 if burst else 0.5
        for k in range(count):
            if q[k]:
                yield (burst, *moved(q, k, k + 1)), rates[k]

    return model_of(transitions, count, (0,))


def open_network(arrivals, rates, routing, servers=1, batch=1):
    count, routing = len(rates), np.asarray(routing).tolist()

    def transitions(*q):
        for k in range(count):
            yield moved(q, target=k, count=batch), arrivals[k] / batch
            if q[k]:
                rate = rates[k] * min(q[k], servers)
                yield moved(q, k), rate * max(1 - sum(routing[k]), 0)
                for j, share in enumerate(routing[k]):
                    if share:
                        yield moved(q, k, j), rate * share

    return model_of(transitions, count)


def line(count, load, servers=1):
    arrivals, rates = np.eye(count)[0].tolist(), [1 / load / servers] * count
    return open_network(arrivals, rates, np.eye(count, k=1), servers)


def full_routing(loads, batch=1):
    """Every station sends customers to every other, and a third of them out."""
    rng, count = np.random.default_rng(len(loads)), len(loads)
    routing = rng.random((count, count)) * (1 - np.eye(count))
    routing *= 2 / 3 / routing.sum(axis=1, keepdims=True)
    arrivals = rng.uniform(0.2, 1, count)
    flows = np.linalg.solve(np.eye(count) - routing.T, arrivals)
    return open_network(arrivals.tolist(), (flows / loads).tolist(), routing, batch=batch)


def line_with_feedback(loads, batch):
    """The last station sends a fifth of its customers back to the first."""
    count = len(loads)
    routing = np.eye(count, k=1) + 0.2 * np.eye(count, k=1 - count)
    rates = (1.25 / np.asarray(loads)).tolist()
    return open_network(np.eye(count)[0].tolist(), rates, routing, batch=batch)


def helping_ring(count, arrival):
    def transitions(*q):
        yield moved(q, target=0), arrival
        for k in range(count):
            if q[k]:
                yield moved(q, k, k + 1), 1.0 if q[(k + 1) % count] else 1.5

    return model_of(transitions, count)


def priority(count, load):
    """Class k is served at 1 + k / 2, and all classes bring the same work."""

    def transitions(*q):
        for k in range(count):
            yield moved(q, target=k), load / count * (1 + k / 2)
        if any(q):
            first = next(k for k in range(count) if q[k])
            yield moved(q, first), 1 + first / 2

    return model_of(transitions, count)


def priority_means(count, load):
    rates = 1 + np.arange(count) / 2
    loads = load / count * np.arange(count + 1)
    residual = np.cumsum(load / count / rates)
    return load / count * rates * (1 / rates + residual / (1 - loads[1:])) / (1 - loads[:-1])


def lu_kumar(slow):
    def transitions(*q):
        yield moved(q, target=0), 1.0
        for first, second in ((3, 0), (1, 2)):
            if q[k := first if q[first] else second]:
                yield moved(q, k, k + 1), 1 / (slow if k % 2 else 0.1)

    return model_of(transitions, 4)


def fork_join(count, load):
    def transitions(*q):
        yield tuple(x + 1 for x in q), load
        for k in range(count):
            if q[k]:
                yield moved(q, k), 1.0

    return model_of(transitions, count)


def erlang_tandem(phases, load):
    def transitions(q0, q1, first, second):
        yield (q0 + 1, q1, first, second), load
        if q0 and first < phases - 1:
            yield (q0, q1, first + 1, second), phases
        elif q0:
            yield (q0 - 1, q1 + 1, 0, second), phases
        if q1 and second < phases - 1:
            yield (q0, q1, first, second + 1), phases
        elif q1:
            yield (q0, q1 - 1, first, 0), phases

    return Model(transitions, (0, 0, 0, 0), ("q0", "q1"))
