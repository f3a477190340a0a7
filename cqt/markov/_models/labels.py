"""Tables with labels, such as pandas frames, whose columns need not be in the order of the rows."""

import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np


def _labels(axis: Any) -> list:
    """Empty for an axis that only counts its entries."""
    labels = list(axis) if hasattr(axis, "is_unique") else []
    return [] if labels == list(range(len(labels))) else labels


def _row_labels(table: Any) -> list:
    return _labels(getattr(table, "index", None))


def aligned(tables: Mapping[str, Any]) -> dict[str, Any]:
    """Frames become arrays. Each axis takes the order of the first rows that have its labels."""
    frames = {
        name: X for name, X in tables.items() if hasattr(X, "columns") and hasattr(X, "index")
    }
    orders = [list(X.index) for X in frames.values()]

    def places(axis: Any) -> list[int] | None:
        where = {label: k for k, label in enumerate(axis)}
        for order in orders:
            if list(axis) == order:
                return list(range(len(order)))
            if len(order) == len(axis) == len(where) and set(order) == where.keys():
                return [where[label] for label in order]
        return None

    arrays = dict(tables)
    for name, X in frames.items():
        if (columns := places(X.columns)) is None and _labels(X.columns) and _row_labels(X):
            raise ValueError(
                f"the columns of {name} are labelled {reprlib.repr(list(X.columns))}, but its rows "
                f"{reprlib.repr(list(X.index))}; each state needs the same label in both"
            )
        arrays[name] = np.asarray(X)[places(X.index)][:, columns or slice(None)]
    return arrays


def aligned_start(initial: Any, table: Any) -> Any:
    """A label becomes its row's number, and a series or a mapping a vector in the rows' order."""
    if not hasattr(table, "columns"):
        return initial
    states = list(table.index)
    if isinstance(initial, str):
        initial = {initial: 1.0}
    if not (isinstance(initial, Mapping) or (_row_labels(initial) and _row_labels(table))):
        return initial
    given = dict(initial)
    if unknown := [label for label in given if label not in states]:
        raise ValueError(f"initial names {unknown[0]!r}, but the states are {reprlib.repr(states)}")
    return [given.get(state, 0.0) for state in states]
