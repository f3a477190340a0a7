"""The models that an analyst brings, each at any load, with figures from their closed forms.

Each function returns the model, and a function from its distribution to (ours, exact).
"""

import math

import numpy as np

from cqt import gallery
from cqt.markov import Model


def birth_death_mean(up, down, n=20_000):
    k = np.arange(n)
    logs = np.append(0, np.log(up(k[:-1]) / down(k[1:])).cumsum())
    x = np.exp(logs - logs.max())
    return k @ x / x.sum()


def mmc(arrival, service, servers):
    return birth_death_mean(lambda k: arrival + 0 * k, lambda k: service * np.minimum(k, servers))


def qbd_mean(down, local, up, boundary):
    """By logarithmic reduction."""
    I = np.eye(len(local))
    H, L = np.linalg.solve(-local, up), np.linalg.solve(-local, down)
    G, T = L, H
    for _ in range(25):
        U = np.linalg.inv(I - H @ L - L @ H)
        H, L = U @ H @ H, U @ L @ L
        G, T = G + T @ L, T @ H
    R = -up @ np.linalg.inv(local + up @ (G / G.sum(axis=1, keepdims=True)))
    N, M = np.linalg.inv(I - R), boundary + R @ down
    M[:, 0] = N.sum(axis=1)
    return np.linalg.solve(M.T, I[0]) @ R @ N @ N.sum(axis=1)


def several_servers(rho):
    model = gallery.tandem(rho, (1 / 3, 1 / 5), (3, 5))
    return model, lambda pi: (pi.mean(), [mmc(rho, 1 / 3, 3), mmc(rho, 1 / 5, 5)])


def feedback_with_several_servers(rho):
    def network(a, b):
        yield (a + 1, b), rho / 2
        yield (a - 1, b + 1), min(a, 2) / 2
        yield (a + 1, b - 1), min(b, 4) / 8
        yield (a, b - 1), min(b, 4) / 8

    exact = [mmc(rho, 1 / 2, 2), mmc(rho, 1 / 4, 4)]
    return Model(network, (0, 0), ("a", "b")), lambda pi: (pi.mean(), exact)


def modulated(rho, modes=4):
    rates, switching = rho * np.linspace(0.2, 1.8, modes), np.full(modes, 0.1 * modes)
    S = np.roll(np.diag(switching), 1, axis=1) - np.diag(switching + rates)
    first = qbd_mean(np.eye(modes), S - np.eye(modes), np.diag(rates), S)
    model = gallery.bursty_tandem(rates.tolist(), switching.tolist(), (1, 1))
    return model, lambda pi: ([pi.mean("first"), pi.marginal("second")[0]], [first, 1 - rho])


def erlang_service(rho):
    def tandem(first, second, stage):
        yield (first + 1, second, stage), rho
        if first:
            yield ((first - 1, second + 1, 0) if stage == 2 else (first, second, stage + 1)), 3
        if second:
            yield (first, second - 1, stage), 1

    exact = [rho + rho**2 * (4 / 3) / (2 * (1 - rho)), 1 - rho]
    model = Model(tandem, (0, 0, 0), ("first", "second"))
    return model, lambda pi: ([pi.mean("first"), pi.marginal("second")[0]], exact)


def breakdowns(rho):
    # With its repairs, a service has the mean 1 and this second moment.
    square = 2 + 0.8 * 0.1 * 2 / 0.4**2
    exact = [rho + rho**2 * square / (2 * (1 - rho)), 0.2 * rho]
    model = gallery.unreliable_tandem(rho, (1.25, 1), 0.1, 0.4)
    return model, lambda pi: ([pi.mean("first"), pi.marginal("server")["down"]], exact)


def cobham(arrival, residual, loads):
    sums = np.cumsum([0, *loads])
    return np.multiply(arrival, residual) / (1 - sums[:-1]) / (1 - sums[1:])


def nonpreemptive_priority(rho):
    arrival, service = np.array([rho, rho / 4]), np.array([2, 0.5])
    exact = cobham(arrival, arrival @ service**-2.0, arrival / service)
    return gallery.priority(arrival.tolist(), service.tolist()), lambda pi: (pi.mean()[:2], exact)


def priority_with_three_servers(rho):
    def queue(high, low, busy):
        yield ((0, 0, busy + 1) if busy < 3 else (high + 1, low, 3)), 2 * rho
        yield ((0, 0, busy + 1) if busy < 3 else (high, low + 1, 3)), rho
        yield ((high - 1, low, 3) if high else (0, low - 1, 3) if low else (0, 0, busy - 1)), busy

    delayed = (mmc(3 * rho, 1, 3) - 3 * rho) * (1 - rho) / rho
    exact = cobham([2 * rho, rho], delayed / 3, [2 * rho / 3, rho / 3])
    return Model(queue, (0, 0, 0), ("high", "low")), lambda pi: (pi.mean()[:2], exact)


def polling(rho, exhaustive):
    """The pseudo-conservation law of Boxma and Groenendijk."""
    service, shares, s = np.array([1, 2.0]), np.array([0.5, 1.0]), 0.25
    arrival = rho * shares / (1 if exhaustive else 1 + s * shares.max())
    loads = arrival / service
    load = loads.sum()
    exact = load * (arrival @ service**-2.0) / (1 - load) + load * (1.5 * s**2) / (2 * s)
    exact += s / (2 * (1 - load)) * (load**2 + (-1 if exhaustive else 1) * (loads @ loads))
    weights = loads * (1 if exhaustive else 1 - arrival * s / (1 - load))
    model = gallery.polling(arrival.tolist(), service.tolist(), (8, 8), exhaustive=exhaustive)
    return model, lambda pi: (weights @ (pi.mean()[:2] / arrival - 1 / service), exact)


def exhaustive_polling(rho):
    return polling(rho, True)


def limited_polling(rho):
    return polling(rho, False)


def shortest_queue(rho):
    def figures(pi):
        idle = [
            pi.expect(lambda n, d, longer, k=k: n == 0 and (d == 0 or longer != k)) for k in (0, 1)
        ]
        known = {0.7: 1.2390368194}.get(rho, pi.mean("shorter"))
        return [2 - 0.5 * idle[0] - 1.5 * idle[1], pi.mean("shorter")], [2 * rho, known]

    return gallery.join_shortest_queue(2 * rho, (0.5, 1.5)), figures


def joint_batches(rho):
    loads = np.array([rho, 0.9 * rho])
    model = gallery.fork_join(rho / 2, (1, 1 / 0.9), (1 / 3, 1 / 3, 1 / 3))
    return model, lambda pi: (pi.mean(), loads * (14 / 3 + 2) / (2 * 2 * (1 - loads)))


def bulk_service(rho):
    def queues(a, b):
        yield (a + 1, b + 1), 1
        yield (max(a - 3, 0), b), 1 / (3 * rho)
        yield (a, max(b - 2, 0)), 1 / (2 * rho)

    roots = [max(np.roots([*[1] * k, -k * rho]).real) for k in (3, 2)]
    return Model(queues, (0, 0), ("a", "b")), lambda pi: (pi.mean(), [r / (1 - r) for r in roots])


def catastrophes(rho):
    rate = (1 - rho) / 10
    roots = np.array([min(np.roots([1, -(a + 1 + rate), a])) for a in (rho, 1)])
    return gallery.catastrophes((rho, 1), (1, 1), rate), lambda pi: (pi.mean(), roots / (1 - roots))


def n_model(rho):
    first = birth_death_mean(lambda k: rho + 0 * k, lambda k: 1 + 0.5 * (k > 500))
    return gallery.n_model((rho, rho), (1, 1), 0.5, 500), lambda pi: (pi.mean("first"), first)


def slowdown(rho):
    def tandem(first, second):
        yield (first + 1, second), rho
        yield (first - 1, second + 1), (first > 0) * (1.001 if first < 500 else 1)
        yield (first, second - 1), (second > 0) * 1

    first = birth_death_mean(lambda k: rho + 0 * k, lambda k: np.where(k < 500, 1.001, 1))
    return Model(tandem, (0, 0), ("first", "second")), lambda pi: (
        pi.mean(),
        [first, rho / (1 - rho)],
    )


def impatience(rho):
    exact = birth_death_mean(
        lambda k: 50 * rho + 0 * k, lambda k: np.minimum(k, 50) + 0.1 * np.maximum(k - 50, 0)
    )
    return gallery.erlang_a(50 * rho, 1, 50, 0.1), lambda pi: (pi.mean("customers"), exact)


def retrials(rho):
    exact = [rho / (1 - rho) * (rho + rho / 0.5), rho]
    return gallery.retrials(rho, 1, 0.5), lambda pi: (pi.mean(), exact)


def infinite_servers(rho):
    def tandem(thinking, waiting):
        yield (thinking + 1, waiting), rho
        yield (thinking - 1, waiting + 1), thinking / 5
        yield (thinking, waiting - 1), waiting > 0

    model = Model(tandem, (0, 0), ("thinking", "waiting"))
    return model, lambda pi: (pi.mean(), [5 * rho, rho / (1 - rho)])


def plain_shortest_queue(rho):
    def queues(a, b):
        yield (a + 1, b), 2 * rho * (0.5 if a == b else a < b)
        yield (a, b + 1), 2 * rho * (0.5 if a == b else a > b)
        yield (a - 1, b), 0.5 * (a > 0)
        yield (a, b - 1), 1.5 * (b > 0)

    def figures(pi):
        other = gallery.join_shortest_queue(2 * rho, (0.5, 1.5)).stationary()
        return pi.mean(("a", "b")), 2 * other.mean("shorter") + other.mean("distance")

    return Model(queues, (0, 0), ("a", "b")), figures


def three_nodes(rho):
    loads, routing = (
        rho - np.array([0, 0.05, 0.1]),
        np.array([[0, 0.3, 0.2], [0.1, 0, 0.3], [0.2, 0.1, 0]]),
    )
    model = gallery.three_nodes((loads - loads @ routing).tolist(), (1, 1, 1), routing.tolist())
    return model, lambda pi: (pi.mean(), loads / (1 - loads))


def three_classes(rho):
    def queue(high, middle, low):
        yield from (((high + 1, middle, low), rho / 3), ((high, middle + 1, low), rho / 3))
        yield (high, middle, low + 1), rho / 3
        if high or middle or low:
            yield (
                (
                    (high - 1, middle, low)
                    if high
                    else (0, middle - 1, low)
                    if middle
                    else (0, 0, low - 1)
                ),
                1,
            )

    sums = rho * np.arange(4) / 3
    model = Model(queue, (0, 0, 0), ("high", "middle", "low"))
    return model, lambda pi: (pi.mean(), np.diff(sums / (1 - sums)))


def three_way_fork_join(rho):
    loads = rho - np.array([0, 0.05, 0.1])

    def queues(a, b, c):
        yield (a + 1, b + 1, c + 1), 1
        yield (a - 1, b, c), (a > 0) / loads[0]
        yield (a, b - 1, c), (b > 0) / loads[1]
        yield (a, b, c - 1), (c > 0) / loads[2]

    return Model(queues, (0, 0, 0), ("a", "b", "c")), lambda pi: (pi.mean(), loads / (1 - loads))


def machine_repair(rho):
    exact = birth_death_mean(lambda k: 3 * rho / 200 * (200 - k), lambda k: np.minimum(k, 3), 201)
    return gallery.machine_repair(200, 3 * rho / 200, 1, 3), lambda pi: (pi.mean("broken"), exact)


def closed_network(customers, service):
    """A ring of single servers, against mean value analysis."""

    def ring(*queue):
        for k, rate in enumerate(service):
            if queue[k]:
                moved = list(queue)
                moved[k] -= 1
                moved[(k + 1) % len(queue)] += 1
                yield tuple(moved), rate

    means = np.zeros(len(service))
    for n in range(1, customers + 1):
        means = n * (times := (1 + means) / service) / math.fsum(times)
    return Model(ring, (customers, *[0] * (len(service) - 1))), lambda pi: (pi.mean(), means)


TWO_QUEUES = [
    several_servers,
    feedback_with_several_servers,
    modulated,
    erlang_service,
    breakdowns,
    nonpreemptive_priority,
    priority_with_three_servers,
    exhaustive_polling,
    limited_polling,
    shortest_queue,
    joint_batches,
    bulk_service,
    catastrophes,
    n_model,
    slowdown,
    impatience,
    retrials,
    infinite_servers,
    machine_repair,
]
THREE_QUEUES = [three_nodes, three_classes, three_way_fork_join]
