"""The arguments of `network`, checked and made into its parts."""

import math
import numbers
import reprlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from cqt._labels import aligned, by_label, is_missing, is_series, states_of
from cqt._types import Array, Size
from cqt.markov._laws.phase_type import PRINTED
from cqt.markov._models.stations import Arrivals, Station, Transitions, blamed, is_pair
from cqt.markov._models.validation import Rounding


def transitions_of(
    arrival: Any, service: Any, routing: Any, servers: Any, capacity: Any, names: Any
) -> Transitions:
    table, names, namings = _stations(routing, names)

    def each(given: Any, what: str, default: Any = None) -> list[Any]:
        given = by_label(given, namings, what, default)
        if isinstance(given, str) or not np.iterable(given):
            return [given] * len(names)
        entries = list(given)
        if len(entries) != len(names):
            raise ValueError(
                f"{what} has {len(entries)} entries, but there are {len(names)} stations"
            )
        return entries

    is_single = is_pair(arrival) or not np.iterable(arrival)
    arrivals = each({names[0]: arrival} if is_single else arrival, "arrival")
    laws, counts = each(service, "service"), each(servers, "servers", 1)
    rooms = each(capacity, "capacity")
    stations, sources = [], {}
    for k, name in enumerate(names):
        count = _as_limit(counts[k], f"the servers of {name}", 0)
        room = _as_limit(None if is_missing(rooms[k]) else rooms[k], f"the capacity of {name}", 1)
        with blamed(f"the service at {name}"):
            stations.append(Station(k, laws[k], count, room))
        if not _is_none(arrivals[k], may_be_missing=is_series(arrival)):
            with blamed(f"the arrival at {name}"):
                sources[k] = Arrivals(arrivals[k])
    return Transitions(names, stations, sources, table)


def _is_none(arrival: Any, *, may_be_missing: bool) -> bool:
    """An empty cell of a column stands for no arrivals."""
    if arrival is None or (isinstance(arrival, numbers.Real) and arrival == 0):
        return True
    return may_be_missing and is_missing(arrival)


def _as_limit(given: Any, what: str, least: int) -> Size:
    if given is None or (isinstance(given, numbers.Real) and given == math.inf):
        return math.inf
    if not (isinstance(given, numbers.Real) and given % 1 == 0 and float(given) >= least):
        raise ValueError(f"{what} must be a whole number of at least {least}, got {given!r}")
    return int(float(given))


def _stations(routing: Any, given: Any) -> tuple[Array, list[str], list[Sequence[Any]]]:
    """The routing, in the order of the names; the names; and all labels that the stations have."""
    numbers = aligned({"routing": routing})["routing"]
    try:
        table = np.atleast_2d(np.array(numbers, float))
    except (TypeError, ValueError) as error:
        raise ValueError(f"routing must be a square table of probabilities: {error}") from None
    if table.shape != (len(table),) * 2:
        raise ValueError(f"routing must be square, with a row for each station; got {table.shape}")
    labels = states_of(routing, len(table), "routing")
    if given is not None:
        names = [given] if isinstance(given, str) else list(given)
    elif all(isinstance(x, str) for x in labels):
        names = list(labels)
    else:
        names = [f"q{k}" for k in range(len(table))]
    if not (all(isinstance(x, str) for x in names) and len(set(names)) == len(names) == len(table)):
        raise ValueError(f"names must be {len(table)} different strings, got {names}")
    if set(names) == set(labels):
        order = [labels.index(name) for name in names]
        table, labels = table[np.ix_(order, order)], names
    elif any(name in labels and name != label for name, label in zip(names, labels, strict=True)):
        raise ValueError(
            f"names is {names}, but routing is labelled {reprlib.repr(labels)}; give the same "
            "labels in any order, or new ones in the order of its rows"
        )
    is_named = given is not None and isinstance(labels, range)
    precision = Rounding.of([numbers], False).precision
    return (
        _routing(table, names, precision),
        names,
        [names, labels] if is_named else [labels, names],
    )


def _routing(table: Array, names: list[str], precision: float) -> Array:
    """With each row that sums to 1 but for its `precision`, or is over by a last digit, at 1."""
    for name, row in zip(names, table, strict=True):
        if not (row >= 0).all():
            raise ValueError(
                f"the routing from {name} has {row[~(row >= 0)][0]:g}, which is no probability"
            )
        if row.sum() > 1 + max(PRINTED, precision):
            raise ValueError(f"the routing from {name} sums to {row.sum():.15g}, which is over 1")
        if row.sum() > 1 - precision:
            row /= row.sum()
    return table
