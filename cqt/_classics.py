"""Classic queueing models, each a transition function to read and copy. `cqt.gallery` has them."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

from cqt._labels import aligned, by_label, states_of
from cqt.markov import Model

Transitions: TypeAlias = Iterator[tuple[tuple[Any, ...], float]]
Pair: TypeAlias = tuple[float, float]


def tandem(arrival: float, service: Pair, servers: tuple[int, int] = (1, 1)) -> Model:
    """Two stations in a row.

    Parameters
    ----------
    arrival
        The rate of arrivals.
    service
        The rate of one server at each station.
    servers
        The number of servers at each.

    Examples
    --------
    >>> from cqt import gallery
    >>> model = gallery.tandem(1, (2, 1.5))
    >>> model.stationary().mean().round(4)
    array([1., 2.])
    """

    def transitions(first: int, second: int) -> Transitions:
        yield (first + 1, second), arrival
        yield (first - 1, second + 1), service[0] * min(first, servers[0])
        yield (first, second - 1), service[1] * min(second, servers[1])

    return Model(transitions, (0, 0), ("first", "second"))


def bursty_tandem(arrivals: Sequence[float], switching: Sequence[float], service: Pair) -> Model:
    """A tandem behind a Markov-modulated Poisson source.

    Parameters
    ----------
    arrivals
        The rate of arrivals in each mode of the source.
    switching
        The rate at which the source goes on from each mode to the next.
    service
        The two rates of service.

    Examples
    --------
    >>> from cqt import gallery
    >>> model = gallery.bursty_tandem([0.5, 2], [0.1, 0.2], (3, 2.5))
    >>> model.stationary().mean().round(4)
    array([0.6851, 0.9543, 0.3333])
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
    """A tandem whose first server breaks down while it works, and is then repaired.

    Parameters
    ----------
    arrival
        The rate of arrivals.
    service
        The two rates of service.
    failure, repair
        The rates of breakdown and of repair.

    Examples
    --------
    >>> from cqt import gallery
    >>> model = gallery.unreliable_tandem(1, (3, 2), 0.1, 1)
    >>> model.stationary().mean().round(4)
    array([0.6316, 1.032 ,    nan])
    """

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
    """One server and two classes, without preemption. The queues count only those who wait.

    Parameters
    ----------
    arrival, service
        The rates of the high and of the low class, as pairs.

    Examples
    --------
    >>> from cqt import gallery
    >>> model = gallery.priority((0.2, 0.3), (1, 1))
    >>> model.stationary().mean().round(4)
    array([0.125, 0.375,   nan])
    """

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
    """One server that visits two queues in turn, and never stops moving.

    Parameters
    ----------
    arrival, service
        The rates at each queue, as pairs.
    switchover
        The rate at which the server arrives at each queue.
    exhaustive
        Whether it empties a queue, or serves one customer.

    Examples
    --------
    >>> from cqt import gallery
    >>> model = gallery.polling((0.2, 0.2), (1, 1), (5, 5))
    >>> model.stationary().mean().round(4)
    array([0.4067, 0.4067, 0.5   , 0.6   ])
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

    Parameters
    ----------
    arrival
        The rate of arrivals.
    service
        The two rates of service.

    Examples
    --------
    >>> from cqt import gallery
    >>> model = gallery.join_shortest_queue(1, (1, 1))
    >>> model.stationary().mean().round(4)
    array([0.4263, 0.5737, 0.25  ])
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
    """Two queues that get their tasks together.

    Parameters
    ----------
    arrival
        The rate of arrivals.
    service
        The two rates of service.
    batches
        Entry ``k - 1`` is the probability that an arrival brings k tasks to each queue.

    Examples
    --------
    >>> from cqt import gallery
    >>> model = gallery.fork_join(1, (2, 1.5))
    >>> model.stationary().mean().round(4)
    array([1., 2.])
    """

    def transitions(first: int, second: int) -> Transitions:
        for k, share in enumerate(batches, 1):
            yield (first + k, second + k), arrival * share
        if first:
            yield (first - 1, second), service[0]
        if second:
            yield (first, second - 1), service[1]

    return Model(transitions, (0, 0), ("first", "second"))


def catastrophes(arrival: Pair, service: Pair, catastrophe: float) -> Model:
    """Two M/M/1 queues that are emptied together.

    Parameters
    ----------
    arrival, service
        The rates at each queue, as pairs.
    catastrophe
        The rate at which that happens.

    Examples
    --------
    >>> from cqt import gallery
    >>> model = gallery.catastrophes((1, 1), (1, 2), 0.5)
    >>> model.stationary().mean().round(4)
    array([1.    , 0.5616])
    """

    def transitions(first: int, second: int) -> Transitions:
        yield (first + 1, second), arrival[0]
        yield (first, second + 1), arrival[1]
        yield (max(first - 1, 0), second), service[0]
        yield (first, max(second - 1, 0)), service[1]
        yield (0, 0), catastrophe

    return Model(transitions, (0, 0), ("first", "second"))


def n_model(arrival: Pair, service: Pair, helping: float, threshold: int) -> Model:
    """Once the first queue passes the threshold, the second server leaves its own to help.

    Parameters
    ----------
    arrival, service
        The rates at each queue, as pairs.
    helping
        The rate at which the second server works at the first queue.
    threshold
        It helps while that queue is longer than this.

    Examples
    --------
    >>> from cqt import gallery
    >>> model = gallery.n_model((1, 0.5), (1.2, 1), 1, 3)
    >>> model.stationary().mean().round(4)
    array([1.7525, 1.7015])
    """

    def transitions(first: int, second: int) -> Transitions:
        yield (first + 1, second), arrival[0]
        yield (first, second + 1), arrival[1]
        if first:
            yield (first - 1, second), service[0] + helping * (first > threshold)
        if second and first <= threshold:
            yield (first, second - 1), service[1]

    return Model(transitions, (0, 0), ("first", "second"))


def erlang_a(arrival: float, service: float, servers: int, abandonment: float) -> Model:
    """A call centre whose waiting customers give up.

    Parameters
    ----------
    arrival
        The rate of arrivals.
    service
        The rate of one agent.
    servers
        The number of agents.
    abandonment
        The rate at which each waiting customer gives up.

    Examples
    --------
    >>> from cqt import gallery
    >>> model = gallery.erlang_a(8, 1, 10, 1)
    >>> model.stationary().mean().round(4)
    array([8.])
    """

    def transitions(customers: int) -> Transitions:
        busy = min(customers, servers)
        yield (customers + 1,), arrival
        yield (customers - 1,), service * busy + abandonment * (customers - busy)

    return Model(transitions, (0,), "customers")


def retrials(arrival: float, service: float, retrial: float) -> Model:
    """One server and no waiting room. Those who find it busy try again later.

    Parameters
    ----------
    arrival, service
        The rates of new arrivals and of service.
    retrial
        The rate at which each of those who were turned away tries again.

    Examples
    --------
    >>> from cqt import gallery
    >>> model = gallery.retrials(0.5, 1, 1)
    >>> model.stationary().mean().round(4)
    array([1. , 0.5])
    """

    def transitions(orbit: int, busy: int) -> Transitions:
        yield (orbit + busy, 1), arrival
        yield ((orbit, 0), service) if busy else ((orbit - 1, 1), retrial * orbit)

    return Model(transitions, (0, 0), "orbit")


def three_nodes(arrival: Sequence[float], service: Sequence[float], routing: Any) -> Model:
    """An open Jackson network of three nodes.

    Parameters
    ----------
    arrival, service
        The three rates of arrivals from outside, and of service.
    routing
        ``routing[i][j]`` is the probability of going from node i to node j.

    Examples
    --------
    >>> from cqt import gallery
    >>> model = gallery.three_nodes([1, 0, 0], [2, 3, 5], [[0, 1, 0], [0, 0, 1], [0, 0, 0]])
    >>> model.stationary().mean().round(4)
    array([1.  , 0.5 , 0.25])
    """
    nodes = [states_of(routing, 3, "routing")]
    arrival, service = (
        by_label(arrival, nodes, "arrival", 0),
        by_label(service, nodes, "service", 0),
    )
    routing = aligned({"routing": routing})["routing"]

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
    """Machines that fail and wait for repair. No queue is unbounded.

    Parameters
    ----------
    machines
        Their number.
    failure, repair
        The rates for one machine and for one crew.
    crews
        The number of repair crews.

    Examples
    --------
    >>> from cqt import gallery
    >>> model = gallery.machine_repair(5, 0.1, 1)
    >>> model.stationary().mean().round(4)
    array([0.6395])
    """

    def transitions(broken: int) -> Transitions:
        yield (broken + 1,), failure * (machines - broken)
        yield (broken - 1,), repair * min(broken, crews)

    return Model(transitions, (0,))
