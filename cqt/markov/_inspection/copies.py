"""A private copy of a user's function, with its helpers and the data that they refer to.

A stand-in that the copy stores is thrown away with it. And in the copy, `float`, `int` and `math`
let a stand-in through, which no method could do, since they insist on a real number.
"""

import collections
import copy
import enum
import functools
import inspect
import logging
import math
import types
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from cqt.markov._inspection.mentions import attributes, full_cells, is_foreign, names_in
from cqt.markov._inspection.ranges import MONOTONIC, Range, Refused, enclose

# A function that refers to more objects is not traced. A longer container keeps its items.
_MOST_COPIES, _MOST_ITEMS = 5000, 1000
_CONTAINERS = dict, list, set, collections.deque


def _isclose(x: Any, y: Any, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> bool:
    return abs(x - y) <= enclose(max, rel_tol * abs(x), rel_tol * abs(y), abs_tol)


def _either(real: Callable[..., Any], rule: Callable[..., Any]) -> Callable[..., Any]:
    def function(*arguments: Any, **options: Any) -> Any:
        has_range = any([isinstance(x, Range) for x in arguments])
        if (value := (rule if has_range else real)(*arguments, **options)) is NotImplemented:
            raise Refused
        return value

    return function


_RULES: dict[str, Callable[..., Any]] = {
    name: functools.partial(enclose, getattr(math, name))
    for name in (*MONOTONIC, "isqrt", "atan", "erf", "erfc")
} | {
    "pow": lambda x, y: (1.0 * x) ** y,
    "comb": lambda n, k: math.prod([n - j for j in range(k)]) // math.factorial(k),
    "isclose": _isclose,
}
_FUNCTIONS = {name: _either(getattr(math, name), rule) for name, rule in _RULES.items()}
_STAND_INS = {id(getattr(math, name)): function for name, function in _FUNCTIONS.items()}
_STAND_INS[id(math)] = types.SimpleNamespace(**vars(math) | _FUNCTIONS)  # type: ignore[assignment]
_CASTS = {"float": _either(float, lambda x: x * 1.0), "int": _either(int, math.trunc)}
for _name, _cast in _CASTS.items():
    vars(_cast)["dtype"] = np.dtype(_name)  # which keeps ``dtype=float`` working
# A function that names one of these may mean `int` and `float` as types.
_TYPE_TESTS = {"isinstance", "type", "__class__"}
_SILENT = logging.Logger("", logging.CRITICAL + 1)


def _type(x: Any) -> type:
    return x.__class__


def _own_names(kind: type) -> list[str]:
    return [name for name in dir(kind) if not name.startswith("__")]


def _untraceable(*_: Any) -> NoReturn:
    raise Refused


class _View:
    """A module or a class, whose attributes are copied as they are read."""

    def __init__(self, target: Any, copies: "Copies") -> None:
        self.__target, self.__copies = target, copies

    def __getattr__(self, name: str) -> Any:
        return self.__copies.of(getattr(self.__target, name))

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.__target(*arguments, **options)


class Copies:
    """Each object has one copy, so that ``is`` answers alike for originals and for copies."""

    def __init__(self) -> None:
        # An original is kept too, or its id could be reused.
        self._known: dict[int, tuple[Any, Any]] = {k: (None, x) for k, x in _STAND_INS.items()}

    def of_callable(self, function: Any) -> Callable[..., Any]:
        try:
            is_object = (
                type(inspect.getattr_static(function, "__call__", None)) is types.FunctionType
            )
            return self.of(function.__call__ if is_object else function)
        except (Refused, Exception):  # copying runs the user's own hooks
            return _untraceable

    def of(self, item: Any) -> Any:
        if isinstance(item, int | float | str | enum.Enum | None):
            return item
        if type(item) is tuple:
            return tuple(map(self.of, item)) if len(item) <= _MOST_ITEMS else item
        if id(item) not in self._known:
            if len(self._known) > _MOST_COPIES:
                raise Refused
            self._noted(item, self._new(item))
        return self._known[id(item)][1]

    def _noted(self, item: Any, twin: Any) -> Any:
        self._known[id(item)] = item, twin
        return twin

    def _new(self, item: Any) -> Any:
        if isinstance(item, logging.Logger | logging.LoggerAdapter):
            return _SILENT
        if isinstance(item, functools.partial):
            return functools.partial(
                self.of(item.func), *self.of(item.args), **self.of(item.keywords)
            )
        if isinstance(item, types.MethodType):
            return types.MethodType(self.of(item.__func__), self.of(item.__self__))
        if isinstance(item, _CONTAINERS):
            return self._container(item)
        if isinstance(item, types.BuiltinMethodType) and isinstance(item.__self__, _CONTAINERS):
            return getattr(self.of(item.__self__), item.__name__)
        if is_foreign(item):
            return item
        if type(item) is types.FunctionType:
            return self._function(item)
        if isinstance(item, type):
            own = (getattr(item, name) for name in _own_names(item))
            is_shared = issubclass(item, enum.Enum | tuple) or all(
                self.of(x) is x for x in own if not callable(x)
            )
            return item if is_shared else _View(item, self)
        if isinstance(item, types.ModuleType):
            return _View(item, self)
        if hasattr(item, "cache_info"):
            return functools.cache(self.of(item.__wrapped__))
        return self._object(item)

    def _container(self, item: Any) -> Any:
        twin = self._noted(item, copy.copy(item))
        if len(item) <= _MOST_ITEMS:
            is_dict = isinstance(item, dict)
            items = list(map(self.of, item.items() if is_dict else item))
            twin.clear()
            if is_dict or isinstance(item, set):
                twin.update(dict(items) if is_dict else items)
            else:
                twin.extend(items)
        return twin

    def _function(self, item: types.FunctionType) -> types.FunctionType:
        names, home = {*names_in(item.__code__)}, item.__globals__
        scope = ({"type": _type} if names & _TYPE_TESTS else _CASTS) | home
        cells = {id(cell): types.CellType() for cell in full_cells(item)}
        closure = tuple(cells.get(id(cell), cell) for cell in item.__closure__ or ())
        twin = self._noted(item, types.FunctionType(item.__code__, scope, None, None, closure))
        twin.__defaults__, twin.__kwdefaults__ = map(
            self.of, (item.__defaults__, item.__kwdefaults__)
        )
        vars(twin).update(self.of(vars(item)))
        for cell in full_cells(item):
            cells[id(cell)].cell_contents = self.of(cell.cell_contents)
        scope.update({name: self.of(home[name]) for name in sorted(names & home.keys())})
        return twin

    def _object(self, item: Any) -> Any:
        """Its methods and its class's containers are copied into it."""
        if hasattr(item, "__del__") or isinstance(item, tuple | frozenset | np.ndarray):
            return item
        is_namespace = isinstance(item, types.SimpleNamespace)
        twin = self._noted(item, type(item)() if is_namespace else object.__new__(type(item)))
        for name in _own_names(type(item)) if hasattr(twin, "__dict__") else ():
            shared = getattr(type(item), name)
            if isinstance(shared, (types.FunctionType, types.MethodType, *_CONTAINERS)):
                vars(twin)[name] = self.of(getattr(item, name))
        for name, x in attributes(item).items():
            object.__setattr__(twin, name, self.of(x))
        return twin
