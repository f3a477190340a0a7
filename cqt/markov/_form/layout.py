"""How the coordinates that a user names map to the axes and modes of a chain."""

from __future__ import annotations

import copy
import functools
import math
import numbers
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from cqt._matrix.entries import as_indices
from cqt._options import check_dense_size
from cqt._types import Array, Size
from cqt.markov._form.space import Space, State
from cqt.markov._form.translation import fields_of


class Queue:
    """A coordinate that is an axis of the chain; if `mirrored`, counted from its last state."""

    def __init__(self, name: str, axis: int, size: Size = math.inf, mirrored: bool = False) -> None:
        self.name, self.axis, self.size, self.mirrored = name, axis, size, mirrored

    def indices(self, key: Any) -> Array:
        index = as_indices(key, self.size, self.name)
        return self.size - 1 - index if self.mirrored else index


class Signed(Queue):
    """It runs through all integers, so a negative index is a value. `axis` is its place."""

    def indices(self, key: Any) -> Array:
        if isinstance(key, slice):
            if key.start is None or key.stop is None:
                raise IndexError(f"{self.name} has no end either way, so a slice needs both ends")
            check_dense_size(
                len(values := range(key.start, key.stop, key.step or 1)), 1, "this slice"
            )
            return np.array(values, np.int64)
        if (index := np.asarray(key)).dtype.kind not in "iu" and index.size:
            raise IndexError(f"{self.name} is indexed by whole numbers, got {key!r}")
        return index.astype(np.int64)


class Label:
    """A coordinate that has one value in each mode.

    Whole numbers from 0 are their own indices. Other values are indexed by their order of first
    appearance. A queue that has been cut off is a label of infinite `size`.
    """

    def __init__(self, name: str, values: Sequence[Any], size: Size = None) -> None:
        self.name, distinct = name, list(dict.fromkeys(values))
        self.is_count = all(_is_whole(x) and x >= 0 for x in distinct)
        if self.is_count and size is None:  # a few large numbers would make a huge marginal
            self.is_count = max(distinct) < 1000 + 10 * len(distinct)
        self.labels: Sequence[Any] = range(max(distinct) + 1) if self.is_count else distinct
        self.size = size or len(self.labels)
        # A member of an IntEnum indexes as its number, but functions must get the member back.
        self._members = {int(x): x for x in distinct if self.is_count and type(x) is not int}
        places = None if self.is_count else self._places
        self.codes = np.array(values if places is None else [places[x] for x in values], np.int64)

    @functools.cached_property
    def _places(self) -> dict[Hashable, int]:
        return {label: k for k, label in enumerate(self.labels)}

    @functools.cached_property
    def numbers(self) -> Array:
        """The value in each mode; NaN throughout unless all are numbers."""
        if self.is_count:
            return self.codes.astype(float)
        is_numeric = all(isinstance(x, numbers.Real | np.bool_) for x in self.labels)
        return np.array(self.labels if is_numeric else [math.nan] * self.size, float)[self.codes]

    def at(self, modes: Array) -> Label:
        """For a chain whose modes are these of the present ones."""
        label = copy.copy(self)
        label.codes = self.codes[modes]
        return label

    def values(self, modes: Array) -> list[Any]:
        codes = self.codes[modes].tolist()
        if not self.is_count:
            return [self.labels[k] for k in codes]
        return [self._members.get(k, k) for k in codes] if self._members else codes

    def indices(self, key: Any) -> Array:
        if self.is_count or (isinstance(key, slice) and key == slice(None)):
            return as_indices(key, self.size, self.name)
        several = isinstance(key, list | np.ndarray)
        try:
            return np.array(
                [self._places[x] for x in key] if several else self._places[key], np.int64
            )
        except (KeyError, TypeError):
            known = ", ".join(map(repr, self.labels[:12]))
            raise IndexError(f"{self.name} is never {key!r}; its values are {known}") from None


def _is_whole(value: object) -> bool:
    return type(value) is int or (isinstance(value, numbers.Integral) and type(value) is not bool)


Layout = Sequence[Queue | Label]


def level_and_phase(modes: int) -> Layout:
    return Queue("level", 0), Label("phase", range(modes), modes)


def layout_of(space: Space, places: Sequence[int], modes: Sequence[State]) -> Layout:
    """`places` are those of the axes. The other queues are part of the modes."""
    columns = iter(zip(*modes, strict=True))
    return [
        Queue(name, list(places).index(k))
        if k in places
        else Label(name, next(columns), math.inf if k in space.queues else None)
        for k, name in enumerate(space.names)
    ]


def space_of(layout: Layout) -> Space:
    endless = [k for k, c in enumerate(layout) if c.size == math.inf]
    return Space([c.name for c in layout], endless)


def same_in(coordinates: Layout, other: Layout) -> Layout:
    """The coordinates of these names in another layout."""
    by_name = {c.name: c for c in other}
    return [by_name[c.name] for c in coordinates]


def mode_offsets(coordinates: Sequence[Queue | Label], modes: int) -> Array:
    """What each mode adds to the sum of these coordinates."""
    return sum((c.numbers for c in coordinates if isinstance(c, Label)), np.zeros(modes))


def field_of(layout: Layout, name: str) -> Label | None:
    """Of a model whose one coordinate is a dataclass."""
    if (
        len(layout) == 1
        and isinstance(whole := layout[0], Label)
        and name in fields_of(whole.labels[0])
    ):
        return Label(name, [getattr(x, name) for x in whole.labels]).at(whole.codes)
    return None
