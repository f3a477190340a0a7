"""The one rule for tables with labels, such as the frames and series of pandas.

The rows of a frame name the states. Every other axis is matched to them by its labels, which may be
of any kind and in any order. An axis goes by position only if the labels do not match, and either
it or the states merely count 0, 1, 2, ... by default. Any other mismatch is an error.
"""

import math
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cqt._types import Array


def is_frame(value: Any) -> bool:
    return hasattr(value, "columns") and hasattr(value, "index")


def is_series(value: Any) -> bool:
    return not is_frame(value) and hasattr(getattr(value, "index", None), "is_unique")


def is_missing(value: Any) -> bool:
    """None, NaN, or the NA of a nullable column."""
    is_nan = isinstance(value, float | np.floating) and math.isnan(value)
    return value is None or is_nan or type(value).__name__ == "NAType"


def _labels(axis: Any, name: str) -> Sequence[Any]:
    """A `range` for an axis that merely counts."""
    labels = list(axis)
    if hasattr(axis, "step") and labels == list(range(len(labels))):
        return range(len(labels))
    if len(set(labels)) < len(labels):
        twice = next(x for x in labels if labels.count(x) > 1)
        raise ValueError(f"{name} has the label {twice!r} twice")
    return labels


def states_of(table: Any, count: int, name: str) -> Sequence[Any]:
    """The labels of its rows. Those of a plain array count up to `count`."""
    return _labels(table.index, name) if is_frame(table) or is_series(table) else range(count)


def _numbers(frame: Any) -> Array:
    """Nullable columns would give objects. The precision of the columns is kept."""
    kinds = [getattr(kind, "numpy_dtype", kind) for kind in frame.dtypes]
    if not all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in kinds):
        return np.asarray(frame)
    floats = [kind for kind in kinds if kind.kind == "f"]
    return frame.to_numpy(min(floats, key=lambda x: x.itemsize, default=float), na_value=np.nan)


def aligned(tables: Mapping[str, Any], *, are_alike: bool = False) -> dict[str, Any]:
    """Frames become arrays. Each axis takes the order of the first rows that have its labels.

    If the tables `are_alike`, they all have the states of the first frame.
    """
    frames = {name: X for name, X in tables.items() if is_frame(X)}
    orders = [_labels(X.index, name) for name, X in frames.items()]
    orders = orders[:1] if are_alike else orders

    def places(axis: Sequence[Any], rows: Sequence[Any], what: str) -> Any:
        where = {label: k for k, label in enumerate(axis)}
        for order in orders:
            if where.keys() == set(order):
                return [where[label] for label in order]
        if isinstance(axis, range) or isinstance(rows, range):
            return slice(None)
        raise ValueError(
            f"{what} are labelled {reprlib.repr(axis)}, but the states {reprlib.repr(rows)}; each "
            "state needs the same label in both"
        )

    arrays = dict(tables)
    for name, X in frames.items():
        rows, columns = _labels(X.index, name), _labels(X.columns, name)
        own = places(rows, orders[0], f"the rows of {name}")
        # Columns that merely count are in the order of their own rows.
        is_counted = isinstance(columns, range) and set(columns) != set(rows)
        is_square = len(rows) == len(columns)
        across = (
            own if is_counted and is_square else places(columns, rows, f"the columns of {name}")
        )
        arrays[name] = _numbers(X)[own][:, across]
    return arrays


def by_label(given: Any, namings: Sequence[Sequence[Any]], name: str, default: Any) -> Any:
    """A series or a mapping as a list in the order of the states. Anything else stays as it is.

    Each of the `namings` has a label for every state. One that is left out gets the `default`.
    """
    if not (is_series(given) or isinstance(given, Mapping)):
        return given
    labels = _labels(given.index, name) if is_series(given) else list(given)
    values = list(given) if is_series(given) else list(given.values())
    for states in namings:
        if set(labels) <= set(states):
            known = dict(zip(labels, values, strict=True))
            return [known.get(state, default) for state in states]
    states = max(namings, key=lambda states: len(set(states) & set(labels)))
    is_misspelt = any(isinstance(label, str) and label in states for label in labels)
    are_unnamed = isinstance(namings[0], range) and not is_misspelt
    if is_series(given) and (isinstance(labels, range) or are_unnamed):
        return values
    unknown = next(label for label in labels if label not in states)
    raise ValueError(f"{name} names {unknown!r}, but the labels are {reprlib.repr(list(states))}")


def place_of(label: Any, states: Sequence[Any], name: str) -> Any:
    """The number of the state with this label. What is no label stays as it is.

    A whole number counts the states, unless they are themselves labelled by whole numbers.
    """
    is_whole = isinstance(label, int | np.integer)
    if (is_whole or isinstance(label, str | tuple)) and label in states:
        return states.index(label)
    are_whole = all(isinstance(state, int | np.integer) for state in states)
    if isinstance(label, str) or (is_whole and are_whole):
        raise ValueError(f"{name} names {label!r}, but the labels are {reprlib.repr(list(states))}")
    return label
