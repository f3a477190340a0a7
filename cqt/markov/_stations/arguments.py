"""The arguments of `network`, checked and put in the order of the stations and classes."""

import math
import numbers
import reprlib
from collections.abc import Hashable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from cqt._generators.rows import precision_of
from cqt._labels import aligned, by_label, is_frame, is_missing, is_series, states_of
from cqt._types import Array, Size
from cqt.markov._laws.phase_type import PRINTED
from cqt.markov._stations.laws import is_pair
from cqt.markov._stations.nodes import blamed


class Arguments:
    """Knows the stations and the classes. Without `classes`, there is one class with no name."""

    def __init__(self, routing: Any, names: Any, classes: Any) -> None:
        self.classes = _as_classes(classes)
        first, *others = self.by_class(routing, "routing")
        with self.blamed(0):
            table, self.names, self._namings = _stations(first, names)
        self.routings = [table]
        for cls, given in enumerate(others, 1):
            with self.blamed(cls):
                self.routings.append(self._routing_like_first(given))

    def _routing_like_first(self, routing: Any) -> Array:
        table, _, namings = _stations(routing, None)
        if len(table) != len(self.names):
            raise ValueError(f"routing has {len(table)} rows, for {len(self.names)} stations")
        if isinstance(labels := namings[0], range):
            return table
        order = by_label(
            dict(zip(labels, range(len(table)), strict=True)), self._namings, "routing", 0
        )
        return table[np.ix_(order, order)]

    def by_class(self, given: Any, what: str) -> list[Any]:
        """A mapping, series or frame whose labels are classes has an entry for each, or None."""
        if not self.classes:
            return [given]
        is_labelled = isinstance(given, Mapping) or is_series(given) or is_frame(given)
        labels = list(given.keys()) if is_labelled else []
        is_routing_table = what == "routing" and is_frame(given)
        if is_routing_table or not any(label in self.classes for label in labels):
            if labels and what in ("routing", "population") and not is_routing_table:
                raise ValueError(f"{what} names {labels[0]!r}, but the classes are {self.classes}")
            return [given] * len(self.classes)
        if unknown := [label for label in labels if label not in self.classes]:
            raise ValueError(f"{what} names {unknown[0]!r}, but the classes are {self.classes}")
        return [given[cls] if cls in labels else None for cls in self.classes]

    def by_station(self, given: Any, what: str, default: Any = None) -> list[Any]:
        given = by_label(given, self._namings, what, default)
        if isinstance(given, str) or not np.iterable(given):
            return [given] * len(self.names)
        entries = list(given)
        if len(entries) != len(self.names):
            raise ValueError(
                f"{what} has {len(entries)} entries, but there are {len(self.names)} stations"
            )
        return entries

    def arrivals(self, given: Any) -> dict[int, Any]:
        """Those of one class, by station. A single one goes to the first."""
        is_single = is_pair(given) or not np.iterable(given)
        entries = self.by_station({self.names[0]: given} if is_single else given, "arrival")
        may_be_missing = is_series(given)
        return {
            k: x for k, x in enumerate(entries) if not _is_none(x, may_be_missing=may_be_missing)
        }

    def limits(self, given: Any, what: str, least: int, default: Size) -> list[Size]:
        entries = self.by_station(given, what, default)
        if default == math.inf:
            entries = [None if is_missing(x) else x for x in entries]
        pairs = zip(entries, self.names, strict=True)
        return [_as_limit(x, f"the {what} of {name}", least) for x, name in pairs]

    def populations(self, given: Any) -> list[int | None]:
        is_list = isinstance(given, list | tuple | np.ndarray)
        entries = list(given) if is_list and self.classes else self.by_class(given, "population")
        if len(entries) != len(self.routings):
            raise ValueError(
                f"population has {len(entries)} entries, for the classes {self.classes}"
            )
        found = [None if is_missing(x) else _as_limit(x, "population", 0) for x in entries]
        if math.inf in found:
            raise ValueError("population must be finite; an open class has None")
        return found

    def patience(self, given: Any) -> list[float]:
        """That of one class, by station."""
        entries = [0 if is_missing(x) else x for x in self.by_station(given, "patience")]
        for name, x in zip(self.names, entries, strict=True):
            if not isinstance(x, numbers.Real):
                raise TypeError(f"the patience at {name} must be a rate, got {x!r}")
            if not 0 <= float(x) < math.inf:
                raise ValueError(f"the patience at {name} is {x}, but must be a finite rate, or 0")
        return list(map(float, entries))

    def choices(self, given: Any, what: str, options: Sequence[Any]) -> list[Any]:
        """The first option is the default."""
        entries = self.by_station(given, what, options[0])
        for name, x in zip(self.names, entries, strict=True):
            if not (isinstance(x, Hashable) and x in options):
                raise ValueError(
                    f"{what} at {name} must be one of {', '.join(map(repr, options))}; got {x!r}"
                )
        return entries

    def count_names(self, k: int) -> list[str]:
        return [f"{self.names[k]}_{cls}" for cls in self.classes] or [self.names[k]]

    def blamed(self, cls: int) -> AbstractContextManager[None]:
        """Errors name this class, if the classes have names."""
        return blamed(f"the class {self.classes[cls]!r}") if self.classes else nullcontext()


def _as_classes(given: Any) -> list[Hashable]:
    if given is None:
        return []
    classes = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if isinstance(given, numbers.Number) or not 0 < len(set(map(str, classes))) == len(classes):
        raise ValueError(f"classes must be a list of different names, got {given!r}")
    return classes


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
    if routing is None:
        raise ValueError("routing is missing")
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
    precision = precision_of([numbers])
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
