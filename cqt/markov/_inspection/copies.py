"""A copy of a user's function in which `float`, `int` and `math` let a `Range` through.

No method could do that, since they insist on a real number.
"""

import contextlib
import dis
import functools
import inspect
import math
import types
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np

from cqt.markov._inspection.ranges import MONOTONIC, Range, enclose

_MOST_COPIES = 50


def _isclose(x: Any, y: Any, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> bool:
    return abs(x - y) <= enclose(max, rel_tol * abs(x), rel_tol * abs(y), abs_tol)


def _either(real: Callable[..., Any], rule: Callable[..., Any]) -> Callable[..., Any]:
    def function(*arguments: Any, **options: Any) -> Any:
        has_range = any([isinstance(x, Range) for x in arguments])
        if (value := (rule if has_range else real)(*arguments, **options)) is NotImplemented:
            raise TypeError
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
# A function that catches these must not catch a failure of the tracing, and go its own way.
_CATCHES = {"TypeError": (), "AttributeError": ()} | dict.fromkeys(
    ("Exception", "BaseException"), (ArithmeticError, LookupError)
)
# A handler that drops the exception without a look at its type.
_BARE_EXCEPT = bytes([dis.opmap["PUSH_EXC_INFO"], dis.opmap["POP_TOP"]])


def names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from names_in(constant)


def _has_bare_except(code: types.CodeType) -> bool:
    inner = (x for x in code.co_consts if isinstance(x, types.CodeType))
    return _BARE_EXCEPT in code.co_code[::2] or any(map(_has_bare_except, inner))


def _untraceable(*_: Any, **__: Any) -> NoReturn:
    raise TypeError


def with_stand_ins(function: Any) -> Any:
    """The helpers that it calls are copied too."""
    copies = dict[int, Any](_STAND_INS)

    def twin(owner: Any) -> Any:
        """A shallow copy of an object, whose methods are copies."""
        is_plain = type(getattr(owner, "__dict__", None)) is dict and not hasattr(owner, "__del__")
        if is_plain and id(owner) not in copies:
            with contextlib.suppress(TypeError):
                copies[id(owner)] = copy = object.__new__(type(owner))
                methods = {
                    k: x for kind in type(owner).__mro__[::-1] for k, x in vars(kind).items()
                }
                for name, x in methods.items():
                    if type(x) is types.FunctionType and not name.startswith("__"):
                        vars(copy)[name] = types.MethodType(copied(x), copy)
                vars(copy).update({name: copied(x) for name, x in vars(owner).items()})
        return copies.get(id(owner), owner)

    def copied(item: Any) -> Any:
        if id(item) in copies:
            return copies[id(item)]
        if isinstance(item, functools.partial):
            return functools.partial(copied(item.func), *item.args, **item.keywords)
        if isinstance(item, types.MethodType):
            return types.MethodType(copied(item.__func__), twin(item.__self__))
        if type(item) is not types.FunctionType or len(copies) > len(_STAND_INS) + _MOST_COPIES:
            return item
        if _has_bare_except(item.__code__):
            return _untraceable
        names, home = {*names_in(item.__code__)}, item.__globals__
        scope = ({} if "isinstance" in names else _CASTS) | _CATCHES | home
        # An empty cell has no contents to ask for.
        full = [cell for cell in item.__closure__ or () if cell != types.CellType()]
        cells = {id(cell): types.CellType() for cell in full}
        closure = tuple(cells.get(id(cell), cell) for cell in item.__closure__ or ())
        copy = types.FunctionType(item.__code__, scope, None, item.__defaults__, closure)
        copies[id(item)], copy.__kwdefaults__ = copy, item.__kwdefaults__
        vars(copy).update(vars(item))
        for cell in full:
            cells[id(cell)].cell_contents = copied(cell.cell_contents)
        scope.update({name: copied(home[name]) for name in sorted(names & home.keys())})
        return copy

    is_object = type(inspect.getattr_static(function, "__call__", None)) is types.FunctionType
    return copied(function.__call__ if is_object else function)
