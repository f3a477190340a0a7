"""Models whose rates depend on several queues at once, or whose modes are many."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

Moves = Iterator[tuple[tuple, float]]


class Statement(NamedTuple):
    """The arguments of a `Model`."""

    transitions: Callable[..., Moves]
    start: tuple
    unbounded: Sequence[str]


def _moved(x: tuple, k: int, step: int) -> tuple:
    return (*x[:k], x[k] + step, *x[k + 1 :])


def _names(first: int, stop: int) -> list[str]:
    return [f"x{k}" for k in range(first, stop)]


def shortest(count: int, load: float, choices: int | None = None) -> Statement:
    """An arrival joins the shortest of all queues, or of so many random ones. Ties are split."""
    samples = list(itertools.combinations(range(count), choices or count))

    def transitions(*x: int) -> Moves:
        for sample in samples:
            least = min([x[k] for k in sample])
            ties = [k for k in sample if x[k] == least]
            for k in ties:
                yield _moved(x, k, 1), count * load / len(samples) / len(ties)
        for k in range(count):
            if x[k]:
                yield _moved(x, k, -1), 1.0

    return Statement(transitions, (0,) * count, _names(0, count))


def dispatcher() -> Statement:
    def transitions(front: int, a: int, b: int) -> Moves:
        yield (front + 1, a, b), 10.0
        if front:
            yield (front - 1, a + 1, b), 25.0 * (a < b) + 12.5 * (a == b)
            yield (front - 1, a, b + 1), 25.0 * (a > b) + 12.5 * (a == b)
        if a:
            yield (front, a - 1, b), 6.0
        if b:
            yield (front, a, b - 1), 8.0

    return Statement(transitions, (0, 0, 0), ("front", "a", "b"))


def exhaustive_polling(count: int, load: float) -> Statement:
    def transitions(*x: Any) -> Moves:
        *queues, at, is_serving = x
        for k in range(count):
            yield _moved(x, k, 1), load / count
        if is_serving:
            rest = (at, True) if queues[at] > 1 else ((at + 1) % count, False)
            yield (*_moved(x, at, -1)[:count], *rest), 1.0
        else:
            yield (*queues, at, True) if queues[at] else (*queues, (at + 1) % count, False), 5.0

    return Statement(transitions, (0,) * count + (0, False), _names(0, count))


def gated_polling(load: float) -> Statement:
    """Of two queues. Those behind the gate are being served, and the others wait."""

    def transitions(a: int, b: int, gated: int, at: int) -> Moves:
        yield (a + 1, b, gated, at), load / 2
        yield (a, b + 1, gated, at), load / 2
        if gated:
            yield (a, b, gated - 1, at), 1.0
        else:
            yield (a, 0, b, 1) if at == 0 else (0, b, a, 0), 5.0

    return Statement(transitions, (0, 0, 0, 0), ("a", "b", "gated"))


def processor_sharing(load: float) -> Statement:
    def transitions(*x: int) -> Moves:
        total = sum(x)
        for k, rate in enumerate((1, 2, 3)):
            yield _moved(x, k, 1), rate * load / 3
            if x[k]:
                yield _moved(x, k, -1), rate * x[k] / total

    return Statement(transitions, (0, 0, 0), _names(0, 3))


def call_centre(agents: int = 1000, lines: int = 1100, calls: float = 980) -> Statement:
    def transitions(n: int, orbit: int) -> Moves:
        waiting = max(n - agents, 0)
        if n < lines:
            yield (n + 1, orbit), calls
            yield (n + 1, orbit - 1), 0.2 * orbit
        else:
            yield (n, orbit + 1), 0.8 * calls
            yield (n, orbit - 1), 0.2 * 0.2 * orbit
        yield (n - 1, orbit), min(n, agents) + 0.2 * waiting
        yield (n - 1, orbit + 1), 0.3 * waiting

    return Statement(transitions, (0, 0), ("orbit",))


MODELS: dict[str, Statement] = {
    "shortest of 3, load 0.8": shortest(3, 0.8),
    "shortest of 3, load 0.9": shortest(3, 0.9),
    "shortest of 4, load 0.8": shortest(4, 0.8),
    "shorter of 2 out of 3, load 0.8": shortest(3, 0.8, 2),
    "a dispatcher, then the shorter of 2": dispatcher(),
    "exhaustive polling of 3, load 0.4": exhaustive_polling(3, 0.4),
    "exhaustive polling of 3, load 0.7": exhaustive_polling(3, 0.7),
    "exhaustive polling of 4, load 0.4": exhaustive_polling(4, 0.4),
    "gated polling of 2, load 0.7": gated_polling(0.7),
    "processor sharing, 3 classes, load 0.8": processor_sharing(0.8),
    "1000 agents with retrials": call_centre(),
}
