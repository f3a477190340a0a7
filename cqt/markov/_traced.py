"""A number that stands for all lengths of the queues in a box, as a polynomial in them.

A user's function can add, multiply and compare it. A comparison gets the answer that holds in the
whole box. Anything else, such as ``math.sqrt`` or an index, fails as it would for any foreign type.
"""

from __future__ import annotations

import functools
import itertools
import math
import numbers
import operator
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NoReturn, TypeAlias

import numpy as np

Comparison: TypeAlias = Callable[[Any, Any], bool]

# A monomial is one integer, with this many bits for the exponent of each variable.
_BITS = 8
# Limits on one polynomial, on the comparisons of one call, and on the pieces of one line.
_MOST_TERMS, _HIGHEST, _MOST_COMPARISONS, _MOST_PIECES = 300, 60, 300, 3000
# With floats, the function rounds otherwise than the polynomial. This near 0, signs are open.
_ROUNDING = 1e-11


class Undecided(BaseException):
    """The box must be split along one of these variables. No `except Exception` swallows this.

    If there is only one, the answer may be known to stay the same from `cut` on.
    """

    def __init__(self, variables: Sequence[int], cut: int | None = None) -> None:
        self.variables, self.cut = variables, cut


class Path:
    """One call on a box. Comparisons between queues that can go either way follow `choices`."""

    def __init__(self, lows: Sequence[int], highs: Sequence[int], choices: list[bool]) -> None:
        self.lows, self.highs, self.choices = lows, highs, choices
        self.forks: list[list[int]] = []  # the variables of each such comparison
        self.hashed: list[Traced] = []
        self.doubt: Undecided | None = None
        self._count = 0

    def numbers(self) -> list[Any]:
        pairs = enumerate(zip(self.lows, self.highs, strict=True))
        return [Traced({1 << _BITS * k: 1}, self) if a < b else a for k, (a, b) in pairs]

    def decide(self, x: Traced, test: Comparison) -> bool:
        """``test(x, 0)``."""
        self._count += 1
        if self._count > _MOST_COMPARISONS:
            self._give_up(x.variables)
        if (answer := x.answer(test, self.lows, self.highs)) is not None:
            return answer
        if len(variables := x.variables) == 1:
            return self._on_line(x, test, variables[0])
        self.forks.append(variables)
        self.choices += [False] * (len(self.forks) - len(self.choices))
        return self.choices[len(self.forks) - 1]

    def _on_line(self, x: Traced, test: Comparison, k: int) -> bool:
        """Bisect from the far end, for the last state at which the answer is another."""
        pending, lows, highs = [(self.lows[k], self.highs[k])], [*self.lows], [*self.highs]
        last = x.answer(test, highs, highs)
        for _ in range(_MOST_PIECES):
            if not pending:
                return bool(last)
            low, high = lows[k], highs[k] = pending.pop()
            answer = x.answer(test, lows, highs)
            if answer is None and low < high:
                pending += (low, (low + high) // 2), ((low + high) // 2 + 1, high)
            elif answer is None or answer != last:
                self._give_up([k], min(high + 1, self.highs[k]))
        self._give_up([k])

    def _give_up(self, variables: Sequence[int], cut: int | None = None) -> NoReturn:
        self.doubt = Undecided(variables, cut)
        raise self.doubt


@functools.lru_cache(4096)
def _powers(monomial: int) -> list[tuple[int, int]]:
    exponents = (monomial >> k & (1 << _BITS) - 1 for k in range(0, monomial.bit_length(), _BITS))
    return [(k, exponent) for k, exponent in enumerate(exponents) if exponent]


def _plain(x: Any) -> Any:
    """A real number in Python's own types; None for anything else."""
    if type(x) is int or type(x) is float:
        return x
    if isinstance(x, numbers.Integral | np.bool_):
        return int(x)
    return float(x) if isinstance(x, numbers.Real) else None


def _comparison(test: Comparison) -> Callable[[Traced, Any], Any]:
    def compare(x: Traced, y: Any) -> Any:
        if type(y) is not Traced:
            if (y := _plain(y)) is None:
                return NotImplemented
            if not -math.inf < y < math.inf:
                return test(0, y)
        difference = x - y
        return x.path.decide(difference, test) if is_traced(difference) else test(difference, 0)

    return compare


def is_traced(x: Any) -> bool:
    return type(x) is Traced


class Traced:
    """It is never constant: such results are plain numbers."""

    __slots__ = ("path", "terms")

    def __init__(self, terms: dict[int, Any], path: Path) -> None:
        self.terms, self.path = terms, path

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """A function that asks for the type must go the way that it goes for a number."""
        return int if self.is_whole else float

    @property
    def is_whole(self) -> bool:
        return all([type(c) is not float for c in self.terms.values()])

    @property
    def variables(self) -> list[int]:
        return [k for k, _ in _powers(functools.reduce(operator.or_, self.terms))]

    def degree(self, variable: int) -> int:
        return max(dict(_powers(monomial)).get(variable, 0) for monomial in self.terms)

    def bounds(self, lows: Sequence[int], highs: Sequence[int]) -> tuple[Any, Any]:
        """No variable is negative, so each term is monotonic."""
        least = most = slack = 0
        for monomial, c in self.terms.items():
            a = b = c
            for k, exponent in _powers(monomial):
                a, b = a * lows[k] ** exponent, b * highs[k] ** exponent
            least, most = (least + a, most + b) if c > 0 else (least + b, most + a)
            slack += _ROUNDING * abs(b) if type(c) is float else 0
        return least - slack, most + slack

    def answer(self, test: Comparison, lows: Sequence[int], highs: Sequence[int]) -> bool | None:
        """``test(self, 0)`` if that is the same in all of this box."""
        least, most = self.bounds(lows, highs)
        answer = test(least, 0)
        is_same = answer == test(most, 0) and (answer == test(0, 0) or least > 0 or most < 0)
        return answer if is_same else None

    def _like(self, terms: dict[int, Any]) -> Any:
        terms = {monomial: c for monomial, c in terms.items() if c}
        if len(terms) > _MOST_TERMS or not math.isfinite(sum(terms.values())):
            raise OverflowError
        return Traced(terms, self.path) if any(terms) else terms.get(0, 0)

    def _plus(self, other: Any, sign: int) -> Any:
        if type(other) is not Traced and (other := _plain(other)) is None:
            return NotImplemented
        terms = dict(self.terms)
        for monomial, c in other.terms.items() if type(other) is Traced else [(0, other)]:
            terms[monomial] = terms.get(monomial, 0) + sign * c
        return self._like(terms)

    def __add__(self, other: Any) -> Any:
        return self._plus(other, 1)

    def __sub__(self, other: Any) -> Any:
        return self._plus(other, -1)

    def __rsub__(self, other: Any) -> Any:
        return (self * -1)._plus(other, 1)

    def __mul__(self, other: Any) -> Any:
        if type(other) is not Traced:
            if (other := _plain(other)) is None:
                return NotImplemented
            return self._like({monomial: c * other for monomial, c in self.terms.items()})
        terms: dict[int, Any] = {}
        for (m, c), (n, d) in itertools.product(self.terms.items(), other.terms.items()):
            terms[m + n] = terms.get(m + n, 0) + c * d
        if any(exponent > _HIGHEST for m in terms for _, exponent in _powers(m)):
            raise OverflowError
        return self._like(terms)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Any) -> Any:
        is_number = type(other) is not Traced and _plain(other) is not None
        return self * (1.0 / _plain(other)) if is_number else NotImplemented

    def __pow__(self, other: Any) -> Any:
        if type(other) is Traced or _plain(other) not in range(_HIGHEST):
            return NotImplemented
        return math.prod([self] * int(other), start=other * 0 + 1)

    def __mod__(self, other: Any) -> Any:
        """Only a remainder that never changes, as that of n (n - 1) by 2. A small grid shows it."""
        if type(other) is Traced or type(m := _plain(other)) is not int or not self.is_whole:
            return NotImplemented
        sides = [range(self.degree(k) + 1) for k in range(len(self.path.lows))]
        remainders = {self.bounds(x, x)[0] % m for x in itertools.product(*sides)}
        return int(remainders.pop()) if len(remainders) == 1 else NotImplemented

    def __floordiv__(self, other: Any) -> Any:
        terms = (self - self % other).terms
        return self._like({monomial: Fraction(c, int(other)) for monomial, c in terms.items()})

    def __neg__(self) -> Any:
        return self * -1

    def __pos__(self) -> Any:
        return self

    def __abs__(self) -> Any:
        return self if self.path.decide(self, operator.ge) else -self

    def __bool__(self) -> bool:
        return self.path.decide(self, operator.ne)

    __eq__, __ne__ = _comparison(operator.eq), _comparison(operator.ne)
    __lt__, __le__ = _comparison(operator.lt), _comparison(operator.le)
    __gt__, __ge__ = _comparison(operator.gt), _comparison(operator.ge)

    def __hash__(self) -> int:
        """A search in a set or dict would find nothing, so each hash is accounted for later."""
        self.path.hashed.append(self)
        return id(self)

    def __str__(self) -> str:
        raise TypeError("a range of numbers has no digits")

    __repr__ = __str__
