"""The numbers that a user's function mentions, and the objects that it refers to."""

import contextlib
import dis
import functools
import inspect
import itertools
import logging
import numbers
import sys
import types
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cqt.markov._inspection.ranges import plain

# Limits on the objects that are looked at, and on the items of one container.
_MOST_OBJECTS, _MOST_ITEMS = 2000, 200
# The result holds the first so many whole numbers among the function's constants, defaults and
# variables, and the first so many keys of its sets and dicts.
_MOST_MARKS, _MOST_POINTS = 16, 5000
_LARGEST = 10**9
_LIBRARIES = sys.stdlib_module_names | {"numpy", "scipy", "pandas", "mpmath"}


def is_foreign(item: Any) -> bool:
    """Whether it belongs to a library, and so knows nothing of a model."""
    if isinstance(item, types.SimpleNamespace):
        return False
    is_module = isinstance(item, types.ModuleType)
    home = item.__name__ if is_module else getattr(item, "__module__", type(item).__module__)
    package = str(home).partition(".")[0]
    return package in _LIBRARIES or (package == "cqt" and not isinstance(item, types.FunctionType))


def names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from names_in(constant)


def full_cells(function: types.FunctionType) -> list[types.CellType]:
    return [cell for cell in function.__closure__ or () if cell != types.CellType()]


def attributes(item: Any) -> dict[str, Any]:
    """Those of the object itself, in its dict or in slots."""
    members = (x for kind in type(item).__mro__ for x in vars(kind).values())
    slots = (x.__name__ for x in members if isinstance(x, types.MemberDescriptorType))
    found = {x: getattr(item, x) for x in slots if not x.startswith("__") and hasattr(item, x)}
    return found | dict(getattr(item, "__dict__", {}))


@functools.lru_cache(256)
def _constants(code: types.CodeType) -> list[Any]:
    """Since Python 3.14, a small integer is an argument of an instruction, and no constant."""
    loads = (x for x in dis.get_instructions(code) if x.opname == "LOAD_SMALL_INT")
    return [*code.co_consts, *(x.argval for x in loads)]


class Mentions(NamedTuple):
    marks: list[int]  # the first whole numbers
    points: list[tuple[int, ...]]  # the keys of sets and dicts that are made of whole numbers
    objects: list[Any]


def mentioned(functions: Sequence[Any]) -> Mentions:
    """From constants, defaults, closures, globals and attributes; the nearest references first."""
    pending, seen, met = deque(functions), dict[int, Any](), []
    found, points = dict[int, None](), list[tuple[int, ...]]()
    names = dict[str, None]()

    def look_at(item: Any) -> None:
        if isinstance(item, numbers.Real):
            number = plain(item)
            met.append(number)
            if 1 < number <= _LARGEST and number % 1 == 0:
                found[int(number)] = None
        elif id(item) not in seen:
            seen[id(item)] = item
            if isinstance(item, types.FunctionType):
                names.update(dict.fromkeys(names_in(item.__code__)))
            pending.extend(itertools.islice(_referents(item, names), _MOST_ITEMS))
            keys = item if isinstance(item, set | frozenset | dict) else ()
            for key in itertools.islice(keys, _MOST_POINTS - len(points)):
                parts = key if isinstance(key, tuple) else (key,)
                if all(isinstance(x, numbers.Integral) and 0 <= int(x) <= _LARGEST for x in parts):
                    points.append(tuple(map(int, parts)))

    while pending and len(seen) < _MOST_OBJECTS and len(found) < 10 * _MOST_MARKS:
        with contextlib.suppress(Exception):  # an object that cannot be looked into is passed over
            look_at(pending.popleft())
    return Mentions(list(found)[:_MOST_MARKS], points, [*met, *seen.values()])


def largest_in(item: Any, depth: int) -> float:
    if isinstance(item, np.ndarray) and item.dtype.kind in "iuf":
        sizes = np.abs(item, dtype=float)
        return float(sizes.max(initial=0, where=sizes < 1e308))
    if isinstance(item, list | tuple | dict) and depth:
        parts = item.values() if isinstance(item, dict) else item
        return max([largest_in(x, depth - 1) for x in parts], default=0)
    with contextlib.suppress(Exception):
        size = abs(plain(item) or 0)
        return float(size) if size < 1e308 else 0
    return 0


def _referents(item: Any, names: Iterable[str]) -> Iterator[Any]:
    """Of a class or a module, only the attributes with these `names` count."""
    if isinstance(item, types.FunctionType):
        yield from (item.__code__, item.__defaults__, item.__kwdefaults__)
        yield from (cell.cell_contents for cell in full_cells(item))
        values = map(item.__globals__.get, names_in(item.__code__))
        yield from (x for x in values if not (callable(x) and is_foreign(x)))
    elif isinstance(item, types.CodeType):
        yield from _constants(item)
    elif isinstance(item, types.MethodType):
        yield from (item.__func__, item.__self__)
    elif isinstance(item, functools.partial):
        yield from (item.func, item.args, item.keywords)
    elif isinstance(item, dict):
        yield from itertools.chain.from_iterable(item.items())
    elif isinstance(item, tuple | list | set | frozenset):
        yield from item
    elif isinstance(item, np.ndarray):
        yield from item.flat[:_MOST_ITEMS].tolist()
    elif isinstance(item, type | types.ModuleType):
        if not is_foreign(item):
            members = (inspect.getattr_static(item, name, None) for name in names)
            yield from (getattr(x, "__func__", x) for x in members)
    elif not isinstance(item, logging.Logger):
        yield from (attributes(item), vars(type(item)).get("__call__"), type(item))
