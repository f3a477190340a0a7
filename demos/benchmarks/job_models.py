"""Everyday jobs that lie one step away from the reference problems."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.stats

import cqt
from cqt.markov import Model, PhaseType, network

from listed_models import Moves, Statement


def zigzag_ribbon(m: int) -> tuple[np.ndarray, np.ndarray]:
    """The block of one cell of graphene, and the hopping to the next."""
    hopping = np.zeros((m, m))
    first, last = np.arange(0, m - 1, 4), np.arange(3, m, 4)
    hopping[first + 1, first] = hopping[last - 1, last] = -1
    return -np.eye(m, k=1) - np.eye(m, k=-1), hopping


def lead(cell: np.ndarray, hopping: np.ndarray) -> cqt.QT:
    return cqt.QT([cell, hopping.T], [cell, hopping])


def estimated_spectrum(channels: int, lags: int) -> cqt.Symbol:
    """Of a simulated autoregression, from its covariances under Bartlett's window."""
    rng, count = np.random.default_rng(0), 5000
    F = rng.standard_normal((channels, channels))
    F *= 0.9 / np.abs(np.linalg.eigvals(F)).max()
    x = rng.standard_normal((count, channels))
    for t in range(1, count):
        x[t] += F @ x[t - 1]
    half = [x[k:].T @ x[: count - k] / count * (1 - k / (lags + 1)) for k in range(lags + 1)]
    return cqt.Symbol([*(C.T for C in half[:0:-1]), *half], -lags)


def site_energies(count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(-2, 2, count)


def disordered_chain(count: int) -> cqt.QT:
    return cqt.QT([0, -1], [0, -1], np.diag(site_energies(count)))


def half_hours(count: int = 48) -> Iterator[tuple[float, int]]:
    """The calls a minute and the agents of each."""
    for k in range(count):
        rate = 5 + 35 * math.sin(math.pi * (k + 0.5) / 48) ** 2
        yield rate, math.ceil(4 * rate + math.sqrt(4 * rate) / 2)


def erlang_a(rate: float, agents: int) -> Model:
    def transitions(n: int) -> Moves:
        yield (n + 1,), rate
        yield (n - 1,), min(n, agents) / 4 + max(n - agents, 0) / 2

    return Model(transitions, 0, "n")


def lognormal_station(servers: int, load: float = 0.94) -> Model:
    law = PhaseType.fit(scipy.stats.lognorm(1))
    return network(load * servers / law.mean(), law, [[0]], servers=servers)


def line(arrival: float, *rates: float) -> Model:
    return network(arrival, rates, np.eye(len(rates), k=1))


def gene(translation: float = 20) -> Statement:
    def transitions(on: int, mrna: int, protein: int) -> Moves:
        yield (1 - on, mrna, protein), 0.5
        yield (on, mrna + 1, protein), 10 * on
        yield (on, mrna - 1, protein), mrna
        yield (on, mrna, protein + 1), translation * mrna
        yield (on, mrna, protein - 1), 0.1 * protein

    return Statement(transitions, (0, 0, 0), ("mrna", "protein"))


def bounded_tandem(capacity: int) -> Statement:
    def transitions(a: int, b: int) -> Moves:
        yield (a + 1, b), 0.99 * (a < capacity)
        yield (a - 1, min(b + 1, capacity)), 1.0 * (a > 0)
        yield (a, b - 1), 1.2 * (b > 0)

    return Statement(transitions, (0, 0), ())


def two_skills() -> Statement:
    """`a` and `b` are with a specialist or wait. The others are with agents who take both."""

    def transitions(a: int, b: int, shared_a: int, shared_b: int) -> Moves:
        is_free = shared_a + shared_b < 6
        yield (
            (a, b, shared_a + 1, shared_b)
            if a >= 18 and is_free
            else (a + 1, b, shared_a, shared_b),
            4,
        )
        yield (
            (a, b, shared_a, shared_b + 1)
            if b >= 13 and is_free
            else (a, b + 1, shared_a, shared_b),
            2.4,
        )
        yield (a - 1, b, shared_a, shared_b), min(a, 18) / 5 + max(a - 18, 0) / 3
        yield (a, b - 1, shared_a, shared_b), min(b, 13) / 6 + max(b - 13, 0) / 3
        takes_a, takes_b = a > 18, a <= 18 and b > 13
        queues = a - takes_a, b - takes_b
        yield (*queues, shared_a - 1 + takes_a, shared_b + takes_b), 0.9 * shared_a / 5
        yield (*queues, shared_a + takes_a, shared_b - 1 + takes_b), 0.9 * shared_b / 6

    return Statement(transitions, (0, 0, 0, 0), ("a", "b"))


def thinking_users(users: int) -> Statement:
    def transitions(a: int, b: int, c: int) -> Moves:
        yield (a + 1, b, c), (users - a - b - c) / 15
        yield (a - 1, b + 1, c), (a > 0) / 0.605
        yield (a, b - 1, c + 1), (b > 0) / 2.1
        yield (a, b, c - 1), (c > 0) / 1.35

    return Statement(transitions, (0, 0, 0), ())


def stock_behind_a_line() -> Model:
    """Three machines fill a stock of at most 5, which may run into a backlog."""

    def transitions(a: int, b: int, c: int, stock: int) -> Moves:
        yield (a + 1, b, c, stock), 0.7
        yield (a - 1, b + 1, c, stock), 1.0 * (a > 0)
        yield (a, b - 1, c + 1, stock), 1.1 * (b > 0)
        yield (a, b, c - 1, min(stock + 1, 5)), 1.2 * (c > 0)
        yield (a, b, c, stock - 1), 0.5

    return Model(transitions, (0, 0, 0, 0), ("a", "b", "c"), signed="stock")
