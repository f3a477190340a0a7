"""Classic queueing models, each a transition function to read and copy. `cqt.gallery` has them."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

from cqt.markov import Model

Transitions: TypeAlias = Iterator[tuple[tuple[Any, ...], float]]
Pair: TypeAlias = tuple[float, float]


def tandem(arrival: float, service: Pair, servers: tuple[int, int] = (1, 1)) -> Model:
    """Two stations in a row. `service` is the rate of one server at each."""

    def transitions(first: int, second: int) -> Transitions:
        yield (first + 1, second), arrival
        yield (first - 1, second + 1), service[0] * min(first, servers[0])
        yield (first, second - 1), service[1] * min(second, servers[1])

    return Model(transitions, (0, 0), ("first", "second"))


def bursty_tandem(arrivals: Sequence[float], switching: Sequence[float], service: Pair) -> Model:
    """A tandem behind a Markov-modulated Poisson source.

    In its mode k, the source sends at ``arrivals[k]``, and goes on to the next at ``switching[k]``.
    """

    def transitions(first: int, second: int, source: int) -> Transitions:
        yield (first + 1, second, source), arrivals[source]
        yield (first, second, (source + 1) % len(arrivals)), switching[source]
        if first:
            yield (first - 1, second + 1, source), service[0]
        if second:
            yield (first, second - 1, source), service[1]

    return Model(transitions, (0, 0, 0), ("first", "second"))


def unreliable_tandem(arrival: float, service: Pair, failure: float, repair: float) -> Model:
    """A tandem whose first server breaks down while it works, and is then repaired."""

    def transitions(first: int, second: int, server: str) -> Transitions:
        yield (first + 1, second, server), arrival
        if server == "down":
            yield (first, second, "up"), repair
        elif first:
            yield (first - 1, second + 1, "up"), service[0]
            yield (first, second, "down"), failure
        if second:
            yield (first, second - 1, server), service[1]

    return Model(transitions, (0, 0, "up"), ("first", "second"))


def priority(arrival: Pair, service: Pair) -> Model:
    """One server and two classes, without preemption. The queues count only those who wait."""

    def transitions(high: int, low: int, serving: str) -> Transitions:
        if serving == "idle":
            yield (0, 0, "high"), arrival[0]
            yield (0, 0, "low"), arrival[1]
            return
        yield (high + 1, low, serving), arrival[0]
        yield (high, low + 1, serving), arrival[1]
        following = (
            (high - 1, low, "high") if high else (0, low - 1, "low") if low else (0, 0, "idle")
        )
        yield following, service[serving == "low"]

    return Model(transitions, (0, 0, "idle"), ("high", "low"))


def polling(arrival: Pair, service: Pair, switchover: Pair, *, exhaustive: bool = True) -> Model:
    """One server that visits two queues in turn, and empties each or serves one customer.

    ``switchover[k]`` is the rate at which it arrives at queue k. It never stops moving.
    """

    def transitions(first: int, second: int, place: int, moving: bool) -> Transitions:
        yield (first + 1, second, place, moving), arrival[0]
        yield (first, second + 1, place, moving), arrival[1]
        queues = [first, second]
        queues[place] -= not moving
        stays = queues[place] > 0 and (moving or exhaustive)
        rate = (switchover if moving else service)[place]
        yield (*queues, place if stays else 1 - place, not stays), rate

    return Model(transitions, (0, 0, 0, True), ("first", "second"))


def join_shortest_queue(arrival: float, service: Pair) -> Model:
    """Two servers, where each customer joins the shorter queue and tosses a coin at a tie.

    The rates depend on the difference of the queues, so the state is the shorter length, the
    distance to the longer, and which is longer (0 at a tie).
    """

    def state(first: int, second: int) -> tuple[int, int, int]:
        return min(first, second), abs(first - second), int(second > first)

    def transitions(shorter: int, distance: int, longer: int) -> Transitions:
        first, second = shorter + distance * (longer == 0), shorter + distance * (longer == 1)
        share = 0.5 if first == second else first < second
        yield state(first + 1, second), arrival * share
        yield state(first, second + 1), arrival * (1 - share)
        if first:
            yield state(first - 1, second), service[0]
        if second:
            yield state(first, second - 1), service[1]

    return Model(transitions, (0, 0, 0), ("shorter", "distance"))


def fork_join(arrival: float, service: Pair, batches: Sequence[float] = (1,)) -> Model:
    """Each arrival brings k tasks to both queues, with the probability ``batches[k - 1]``."""

    def transitions(first: int, second: int) -> Transitions:
        for k, share in enumerate(batches, 1):
            yield (first + k, second + k), arrival * share
        if first:
            yield (first - 1, second), service[0]
        if second:
            yield (first, second - 1), service[1]

    return Model(transitions, (0, 0), ("first", "second"))


def catastrophes(arrival: Pair, service: Pair, catastrophe: float) -> Model:
    """Two M/M/1 queues that are emptied together, at the rate `catastrophe`."""

    def transitions(first: int, second: int) -> Transitions:
        yield (first + 1, second), arrival[0]
        yield (first, second + 1), arrival[1]
        yield (max(first - 1, 0), second), service[0]
        yield (first, max(second - 1, 0)), service[1]
        yield (0, 0), catastrophe

    return Model(transitions, (0, 0), ("first", "second"))


def n_model(arrival: Pair, service: Pair, helping: float, threshold: int) -> Model:
    """Once the first queue passes the threshold, the second server leaves its own to help."""

    def transitions(first: int, second: int) -> Transitions:
        yield (first + 1, second), arrival[0]
        yield (first, second + 1), arrival[1]
        if first:
            yield (first - 1, second), service[0] + helping * (first > threshold)
        if second and first <= threshold:
            yield (first, second - 1), service[1]

    return Model(transitions, (0, 0), ("first", "second"))


def erlang_a(arrival: float, service: float, servers: int, abandonment: float) -> Model:
    """A call centre whose waiting customers each give up at the rate `abandonment`."""

    def transitions(customers: int) -> Transitions:
        busy = min(customers, servers)
        yield (customers + 1,), arrival
        yield (customers - 1,), service * busy + abandonment * (customers - busy)

    return Model(transitions, (0,), "customers")


def retrials(arrival: float, service: float, retrial: float) -> Model:
    """One server and no waiting room. Those who find it busy each retry at the rate `retrial`."""

    def transitions(orbit: int, busy: int) -> Transitions:
        yield (orbit + busy, 1), arrival
        yield ((orbit, 0), service) if busy else ((orbit - 1, 1), retrial * orbit)

    return Model(transitions, (0, 0), "orbit")


def three_nodes(arrival: Sequence[float], service: Sequence[float], routing: Any) -> Model:
    """An open Jackson network. ``routing[i][j]`` is the probability of going from node i to j."""

    def transitions(first: int, second: int, third: int) -> Transitions:
        def moved(source: int | None, target: int | None) -> tuple[int, ...]:
            queues = enumerate((first, second, third))
            return tuple(n - (k == source) + (k == target) for k, n in queues)

        for i, n in enumerate((first, second, third)):
            yield moved(None, i), arrival[i]
            if n:
                yield from ((moved(i, j), service[i] * routing[i][j]) for j in range(3))
                yield moved(i, None), service[i] * max(1 - sum(routing[i]), 0)

    return Model(transitions, (0, 0, 0), ("first", "second", "third"))


def machine_repair(machines: int, failure: float, repair: float, crews: int = 1) -> Model:
    """Each working machine fails at the rate `failure`. No queue is unbounded."""

    def transitions(broken: int) -> Transitions:
        yield (broken + 1,), failure * (machines - broken)
        yield (broken - 1,), repair * min(broken, crews)

    return Model(transitions, (0,))
