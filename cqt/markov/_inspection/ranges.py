"""A number that is only known to lie between two ends, for all states of a box.

This is interval arithmetic. A comparison that can go either way is answered both ways, in turn.
Whatever a range cannot do makes its path *void*, even if the function catches the error. Where
Python insists on a float, the lower end serves as a sample, so that the rest of the path is still
seen.
"""

from __future__ import annotations

import functools
import itertools
import math
import numbers
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NoReturn, TypeAlias

import numpy as np

from cqt.markov._inspection.boxes import Undecided

Comparison: TypeAlias = Callable[[Any, Any], bool]

# Functions of `math` and NumPy that are monotonic in each argument on either side of zero.
MONOTONIC = ("sqrt", "exp", "expm1", "log", "log2", "log10", "log1p", "tanh", "hypot", "fabs")
_MOST_COMPARISONS = 300


class Refused(BaseException):
    """A stand-in cannot do this. It passes through `except Exception`, as in logging."""


class Path:
    """One call on a box. Comparisons that can go either way follow `choices`."""

    def __init__(self, lows: Sequence[int], highs: Sequence[int], choices: list[bool]) -> None:
        self.lows, self.highs, self.choices = lows, highs, choices
        self.forks: list[list[int]] = []  # the variables of each such comparison
        self.hashed: list[Range] = []
        self.doubt: Undecided | None = None
        self.comparisons, self.is_void = 0, False
        self.is_blurred = False  # whether a fork may be due to intervals alone
        self._signs: dict[Hashable, set[int]] = {}

    def decide(self, x: Range, test: Comparison) -> bool:
        """``test(x, 0)``."""
        self.comparisons += 1
        if self.comparisons > _MOST_COMPARISONS:
            self.give_up(x.variables)
        if (answer := x.answer(test)) is not None:
            return answer
        # A comparison that is repeated, in any form, must not contradict itself.
        name, sign = x.identity
        signs = self._signs.setdefault(name, {-1, 0, 1}) if name else {-1, 0, 1}
        if len(answers := {test(s * sign, 0) for s in signs}) == 1:
            return answers.pop()
        self.forks.append(x.variables)
        self.is_blurred |= not name
        self.choices += [False] * (len(self.forks) - len(self.choices))
        answer = self.choices[len(self.forks) - 1]
        signs &= {s for s in signs if test(s * sign, 0) == answer}
        return answer

    def give_up(self, variables: Sequence[int], cut: int | None = None) -> NoReturn:
        self.doubt = Undecided(variables, cut)
        raise self.doubt

    def refuse(self) -> NoReturn:
        self.is_void = True
        raise Refused


def plain(x: Any) -> Any:
    """A real number in Python's own types; None for anything else."""
    if type(x) is int or type(x) is float:
        return x
    if isinstance(x, Range):
        return None
    if isinstance(x, numbers.Integral | np.bool_):
        return int(x)
    return float(x) if isinstance(x, numbers.Real) else None


def ends(x: Any) -> tuple[Any, Any]:
    return x.ends if isinstance(x, Range) else (x, x)


def common_answer(test: Comparison, least: Any, most: Any) -> bool | None:
    """``test(x, 0)`` if that is the same for all x between these."""
    answer = test(least, 0)
    is_same = answer == test(most, 0) and (answer == test(0, 0) or least > 0 or most < 0)
    return answer if is_same else None


def enclose(function: Callable[..., Any], *arguments: Any) -> Any:
    """The function must be monotonic in each argument on either side of zero."""
    ranges = [x for x in arguments if isinstance(x, Range)]
    sides = [ends(x if isinstance(x, Range) else plain(x)) for x in arguments]
    if (None, None) in sides:
        if all(isinstance(x, numbers.Number) for x in arguments):  # a decimal, or a complex one
            ranges[0].path.refuse()
        return NotImplemented
    values, failure = [], ArithmeticError()
    for point in itertools.product(*({a, b, 0} if a < 0 < b else {a, b} for a, b in sides)):
        try:
            values.append(function(*point))
        except OverflowError:
            values.append(math.inf if point[0] >= 0 else -math.inf)
        except (ValueError, ZeroDivisionError) as error:
            values, failure = [*values, math.nan], error  # type: ignore[assignment]
    variables = sorted({k for x in ranges for k in x.variables})
    if failed := sum([x != x or isinstance(x, complex) for x in values]):
        if failed == len(values):
            raise failure
        ranges[0].path.give_up(variables)
    least, most = min(values), max(values)
    return Range((least, most), variables, ranges[0].path) if least < most else least


def power(x: Any, y: Any) -> Any:
    if not isinstance(y, Range):
        return enclose(operator.pow, x, y)
    if not (isinstance(x, Range) or plain(x) is not None) or ends(x)[0] < 0:
        y.path.refuse()
    return enclose(math.pow, x, y)  # a whole power could have millions of digits


def _remainder(x: Any, y: Any) -> Any:
    if (quotient := enclose(operator.floordiv, x, y)) is NotImplemented:
        return NotImplemented
    if not isinstance(quotient, Range):
        return x - quotient * y
    (least, most), step = ends(y), quotient.is_whole
    return Range((min(least + step, 0), max(most - step, 0)), quotient.variables, quotient.path)


def _operators(function: Callable[[Any, Any], Any]) -> tuple[Callable, Callable]:
    return (lambda x, y: function(x, y)), (lambda x, y: function(y, x))


def _arithmetic(function: Callable[[Any, Any], Any]) -> tuple[Callable, Callable]:
    return _operators(lambda x, y: enclose(function, x, y))


def _comparison(test: Comparison) -> Callable[[Range, Any], Any]:
    def compare(x: Range, y: Any) -> Any:
        if not isinstance(y, Range):
            if (y := plain(y)) is None:
                return NotImplemented
            if not -math.inf < y < math.inf:
                return test(0, y)
        gap = x - y
        return x.path.decide(gap, test) if isinstance(gap, Range) else test(gap, 0)

    return compare


class Range:
    """It depends on the `variables`, and is never constant: such results are plain numbers."""

    __slots__ = ("_ends", "_variables", "path")

    def __init__(self, ends: tuple[Any, Any], variables: list[int], path: Path) -> None:
        self._ends, self._variables, self.path = ends, variables, path

    @property
    def ends(self) -> tuple[Any, Any]:
        return self._ends

    @property
    def variables(self) -> list[int]:
        return self._variables

    @property
    def is_whole(self) -> bool:
        return all([type(x) is int for x in self._ends])

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """A function that asks for the type must go the way that it goes for a number."""
        return int if self.is_whole else float

    @property
    def identity(self) -> tuple[Hashable, int]:
        """What this shares with its negative alone, if anything; and which of the two it is."""
        return None, 1

    def answer(self, test: Comparison) -> bool | None:
        return common_answer(test, *self.ends)

    __add__, __radd__ = _arithmetic(operator.add)
    __sub__, __rsub__ = _arithmetic(operator.sub)
    __mul__, __rmul__ = _arithmetic(lambda x, y: x * y if x and y else 0 * min(abs(x), abs(y)))
    __truediv__, __rtruediv__ = _arithmetic(operator.truediv)
    __floordiv__, __rfloordiv__ = _arithmetic(operator.floordiv)
    __mod__, __rmod__ = _operators(_remainder)
    __divmod__, __rdivmod__ = _operators(lambda x, y: (x // y, x % y))
    __pow__, __rpow__ = _operators(power)

    def __neg__(self) -> Any:
        return self * -1

    def __pos__(self) -> Any:
        return self

    def __abs__(self) -> Any:
        return enclose(abs, self)

    def __floor__(self) -> Any:
        return self if self.is_whole else enclose(math.floor, self)

    def __ceil__(self) -> Any:
        return self if self.is_whole else enclose(math.ceil, self)

    def __trunc__(self) -> Any:
        return self if self.is_whole else enclose(math.trunc, self)

    def __round__(self, digits: int | None = None) -> Any:
        return enclose(lambda x: round(x, digits), self)

    def __float__(self) -> float:
        self.path.is_void = True
        return float(self.ends[0])

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if ufunc.__name__ in MONOTONIC and method == "__call__" and not options:
            return enclose(lambda *x: float(ufunc(*x)), *inputs)
        call = functools.partial(getattr(ufunc, method), **options)
        try:  # inside an array, it gets NumPy's loop for objects, which uses the operators
            return call(*(np.array(x, object) if isinstance(x, Range) else x for x in inputs))
        except TypeError:
            return call(*(float(x) if isinstance(x, Range) else x for x in inputs))

    def __bool__(self) -> bool:
        return self.path.decide(self, operator.ne)

    __eq__, __ne__ = _comparison(operator.eq), _comparison(operator.ne)
    __lt__, __le__ = _comparison(operator.lt), _comparison(operator.le)
    __gt__, __ge__ = _comparison(operator.gt), _comparison(operator.ge)

    def __hash__(self) -> int:
        """A search in a set or dict would find nothing, so each hash is accounted for later."""
        self.path.hashed.append(self)
        return id(self)

    def _refuse(self, *_: Any) -> NoReturn:
        self.path.refuse()

    def __getattr__(self, name: str) -> NoReturn:
        if hasattr(self.__class__, name) and not name.startswith("__"):
            self.path.refuse()
        raise AttributeError(name)

    __index__ = __str__ = __repr__ = __format__ = __invert__ = _refuse
    __and__ = __or__ = __xor__ = __lshift__ = __rshift__ = _refuse
    __rand__ = __ror__ = __rxor__ = __rlshift__ = __rrshift__ = _refuse
