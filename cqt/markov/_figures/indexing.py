"""NumPy's indexing, on a distribution."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cqt._basis import Sums
from cqt._options import check_dense_size
from cqt._types import Array
from cqt.markov._form.layout import Label, Layout, Queue
from cqt.markov._solving.solution import TOTAL, Solution

# A list of states is looked up in the grid that it spans, so many at a time.
_STATES = 64

# The probabilities of all combinations of distinct indices, given one list for each coordinate.
Grid = Callable[[list[Array]], Array]


def probabilities(solution: Solution, layout: Layout, key: Any) -> Any:
    return selected(layout, key, functools.partial(grid, solution, layout))


def selected(
    layout: Layout, key: Any, table: Grid, listed: Callable[[Array], Array] | None = None
) -> Any:
    """`listed` takes states as columns, where that is cheaper than the grid that they span."""
    keys = _one_each(key, len(layout))
    indices = [coordinate.indices(k) for coordinate, k in zip(layout, keys, strict=True)]
    is_slice = [isinstance(k, slice) for k in keys]
    try:
        shape = np.broadcast_shapes(
            *(i.shape for i, s in zip(indices, is_slice, strict=True) if not s)
        )
    except ValueError:
        shapes = " and ".join(str(i.shape) for i in indices)
        raise IndexError(f"index arrays of shapes {shapes} do not match") from None
    count = int(np.prod(shape, dtype=float))
    check_dense_size(count, 1, "this selection")
    if any(is_slice) or np.prod([i.size for i in indices], dtype=float) <= count + _STATES**2:
        return _from_grid(table, indices, is_slice)
    states = np.array([i.ravel() for i in np.broadcast_arrays(*indices)])
    order, values = np.lexsort(states[::-1]), np.empty(count)
    for batch in np.array_split(order, count // _STATES + 1):
        own = states[:, batch]
        values[batch] = listed(own) if listed else _from_grid(table, list(own), is_slice)
    return values.reshape(shape)


def _one_each(key: Any, count: int) -> list[Any]:
    keys = list(key) if isinstance(key, tuple) else [key]
    dots = [k for k, x in enumerate(keys) if x is Ellipsis]
    if len(keys) - len(dots) > count or len(dots) > 1:
        raise IndexError(f"{count} indices at most are allowed, got {len(keys)}")
    place = dots[0] if dots else len(keys)
    return keys[:place] + [slice(None)] * (count - len(keys) + len(dots)) + keys[place + 1 :]


def _from_grid(table: Grid, indices: list[Array], is_slice: list[bool]) -> Any:
    values, places = [], []
    for index, whole in zip(indices, is_slice, strict=True):
        distinct, inverse = (index, slice(None)) if whole else np.unique(index, return_inverse=True)
        values.append(distinct)
        places.append(inverse if isinstance(inverse, slice) else inverse.reshape(index.shape))
    return table(values)[tuple(places)][()]


def grid(solution: Solution, coordinates: Layout, values: Sequence[Array]) -> Array:
    """All combinations of distinct indices of these coordinates, summed over any others."""
    shape = [len(x) for x in values]
    check_dense_size(np.prod(shape[:-1], dtype=float), shape[-1], "this section")
    queues = sorted((c.axis, k) for k, c in enumerate(coordinates) if isinstance(c, Queue))
    labels = [(c, k) for k, c in enumerate(coordinates) if isinstance(c, Label)]
    order = [k for _, k in queues] + [k for _, k in labels]
    result = np.zeros([shape[k] for k in order])
    if result.size:
        wanted = {axis: Sums.of(0, values[k]) for axis, k in queues}
        table = solution.table([wanted.get(axis, TOTAL) for axis in range(solution.axes)])
        table = np.maximum(table, 0).reshape(*result.shape[: len(queues)], -1)
        chosen, places = np.ones(table.shape[-1], bool), []
        for label, k in labels:
            sorter = values[k].argsort()
            places.append(
                sorter.take(values[k].searchsorted(label.codes, sorter=sorter), mode="clip")
            )
            chosen &= values[k][places[-1]] == label.codes
        if labels:
            index: Any = (..., *(p[chosen] for p in places))
            np.add.at(result, index, table[..., chosen])
        else:
            result = table.sum(axis=-1)
    return np.ascontiguousarray(result.transpose(np.argsort(order)))
