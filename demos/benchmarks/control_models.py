"""Classic problems of control. Each is a function, its start, and the keywords of its queues."""

from typing import Any

from cqt.markov import Choice, Cost

Problem = tuple[Any, Any, dict[str, Any]]


def admission(load: float, rejection: float = 200) -> Problem:
    """Naor's."""

    def transitions(n: int) -> Any:
        yield Cost(n)
        yield Choice("door", {"admit": [(n + 1, load)], "reject": [(n, load, rejection)]})
        yield n - 1, n > 0

    return transitions, 0, {"unbounded": "n"}


def service_rates(load: float) -> Problem:
    """That of George and Harrison."""

    def transitions(n: int) -> Any:
        yield Cost(n)
        yield n + 1, load
        if n:
            speeds = 0, 0.25, 0.5, 0.75, 1
            yield Choice("speed", {x: [(n - 1, x), Cost(50 * x * x)] for x in speeds})

    return transitions, 0, {"unbounded": "n"}


def slow_server(load: float) -> Problem:
    """That of Lin and Kumar. After each event, a customer may go to the slow server."""

    def after(event: str, n: int, slow: int, rate: float) -> Choice:
        options = {"keep": [((n, slow), rate)]}
        return Choice(event, options | ({"use": [((n - 1, 1), rate)]} if n and not slow else {}))

    def transitions(n: int, slow: int) -> Any:
        yield Cost(n + slow)
        yield after("arrival", n + 1, slow, load)
        if n:
            yield after("fast", n - 1, slow, 0.9)
        if slow:
            yield after("slow", n, 0, 0.1)

    return transitions, (0, 0), {"unbounded": "n"}


def switching_on(load: float) -> Problem:
    """Heyman's N-policy."""

    def transitions(n: int, on: bool) -> Any:
        yield Cost(n)
        if on:
            yield (n + 1, True), load
            yield (n - 1, n > 1), 1
        else:
            waits, starts = ((n + 1, False), load), ((n + 1, True), load, 500)
            yield Choice("server", {"wait": [waits], "start": [starts]})

    return transitions, (0, False), {"unbounded": "n"}


def make_to_stock(load: float) -> Problem:
    def transitions(stock: int) -> Any:
        yield Cost(max(stock, -9 * stock))
        yield stock - 1, load
        yield Choice("machine", {"idle": [], "make": [(stock + 1, 1)]})

    return transitions, 0, {"signed": "stock"}


def routing(load: float) -> Problem:
    def transitions(a: int, b: int) -> Any:
        yield Cost(a + b)
        yield Choice("to", {"a": [((a + 1, b), load)], "b": [((a, b + 1), load)]})
        yield (a - 1, b), 0.7 * (a > 0)
        yield (a, b - 1), 0.3 * (b > 0)

    return transitions, (0, 0), {"unbounded": ("a", "b")}


def _server(**options: tuple[Any, float]) -> Choice:
    """It may idle, or make one of those moves whose rate is not 0."""
    return Choice("serve", {"idle": [], **{k: [move] for k, move in options.items() if move[1]}})


def two_classes(load: float) -> Problem:
    """The cμ rule is optimal."""

    def transitions(a: int, b: int) -> Any:
        yield Cost(a + b)
        yield (a + 1, b), load
        yield (a, b + 1), load / 2
        yield _server(a=((a - 1, b), 2 * (a > 0)), b=((a, b - 1), b > 0))

    return transitions, (0, 0), {"unbounded": ("a", "b")}


def n_network(load: float) -> Problem:
    def transitions(a: int, b: int) -> Any:
        yield Cost(3 * a + b)
        yield (a + 1, b), 1.3 * load
        yield (a, b + 1), 0.4 * load
        yield (a - 1, b), a > 0
        yield _server(help=((a - 1, b), 0.5 * (a > 1)), own=((a, b - 1), b > 0))

    return transitions, (0, 0), {"unbounded": ("a", "b")}


def abandoning(load: float) -> Problem:
    def transitions(a: int, b: int) -> Any:
        yield Cost(1.5 * a + b)
        yield (a + 1, b), load / 2
        yield (a, b + 1), load / 2
        yield (a - 1, b), 0.05 * a
        yield (a, b - 1), 0.01 * b
        yield _server(a=((a - 1, b), a > 0), b=((a, b - 1), b > 0))

    return transitions, (0, 0), {"unbounded": ("a", "b")}


def criss_cross(load: float, second: float) -> Problem:
    """That of Harrison and Wein."""

    def transitions(a: int, b: int, c: int) -> Any:
        yield Cost(a + b + c)
        yield (a + 1, b, c), load
        yield (a, b, c + 1), load
        yield (a, b - 1, c), second * (b > 0)
        yield _server(a=((a - 1, b + 1, c), 2 * (a > 0)), c=((a, b, c - 1), 2 * (c > 0)))

    return transitions, (0, 0, 0), {"unbounded": ("a", "b", "c")}
