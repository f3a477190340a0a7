"""A number that stands for all lengths of the queues in a box, as a polynomial in them.

A user's function can add, multiply and compare it. What is no polynomial becomes a mere `Range`.
"""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Hashable, Sequence
from fractions import Fraction
from typing import Any, TypeGuard

from cqt.markov._inspection.ranges import (
    Comparison,
    Path,
    Range,
    common_answer,
    enclose,
    ends,
    plain,
)

# A monomial is one integer, with this many bits for the exponent of each variable.
_BITS = 8
# Limits on one polynomial, and on the pieces of one line.
_MOST_TERMS, _HIGHEST, _MOST_PIECES = 300, 60, 3000
# With floats, the function rounds otherwise than the polynomial. This near 0, signs are open.
_ROUNDING = 1e-11


def variables_of(path: Path) -> list[Any]:
    pairs = enumerate(zip(path.lows, path.highs, strict=True))
    return [Traced({1 << _BITS * k: 1}, path, ()) if a < b else a for k, (a, b) in pairs]


@functools.lru_cache(4096)
def _powers(monomial: int) -> list[tuple[int, int]]:
    exponents = (monomial >> k & (1 << _BITS) - 1 for k in range(0, monomial.bit_length(), _BITS))
    return [(k, exponent) for k, exponent in enumerate(exponents) if exponent]


def is_traced(x: Any) -> TypeGuard[Traced]:
    return type(x) is Traced


class Traced(Range):
    """Its `origin` is the function and the arguments that gave it, which can tell closer ends."""

    __slots__ = ("origin", "terms")

    def __init__(self, terms: dict[int, Any], path: Path, origin: tuple[Any, ...]) -> None:
        self.terms, self.path, self.origin, self._ends = terms, path, origin, (None, None)

    @property
    def is_whole(self) -> bool:
        return all([type(c) is not float for c in self.terms.values()])

    @property
    def variables(self) -> list[int]:
        return [k for k, _ in _powers(functools.reduce(operator.or_, self.terms))]

    @property
    def ends(self) -> tuple[Any, Any]:
        if self._ends[0] is None:
            least, most = self.bounds(self.path.lows, self.path.highs)
            low, high = ends(enclose(*self.origin)) if self.origin else (least, most)
            least, most = max(least, low), min(most, high)
            self._ends = (-(-least // 1), most // 1) if self.is_whole else (1.0 * least, 1.0 * most)
        return self._ends

    @property
    def identity(self) -> tuple[Hashable, int]:
        sign = 1 if self.terms[max(self.terms)] > 0 else -1
        # With floats, two comparisons of one polynomial can round differently.
        terms = frozenset((monomial, sign * c) for monomial, c in self.terms.items())
        return terms if self.is_whole else None, sign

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

    def answer(self, test: Comparison) -> bool | None:
        answer = common_answer(test, *self.bounds(self.path.lows, self.path.highs))
        if answer is not None:
            return answer
        k, *others = self.variables
        return common_answer(test, *self.ends) if others else self._on_line(test, k)

    def _on_line(self, test: Comparison, k: int) -> bool:
        """Bisect from the far end, for the last state at which the answer is another."""
        path = self.path
        pending, lows, highs = [(path.lows[k], path.highs[k])], [*path.lows], [*path.highs]
        last = common_answer(test, *self.bounds(highs, highs))
        for _ in range(_MOST_PIECES):
            if not pending:
                return bool(last)
            low, high = lows[k], highs[k] = pending.pop()
            answer = common_answer(test, *self.bounds(lows, highs))
            if answer is None and low < high:
                pending += (low, (low + high) // 2), ((low + high) // 2 + 1, high)
            elif answer is None or answer != last:
                path.give_up([k], min(high + 1, path.highs[k]))
        path.give_up([k])

    def _like(self, terms: dict[int, Any], *origin: Any) -> Any:
        terms = {monomial: c for monomial, c in terms.items() if c}
        if len(terms) > _MOST_TERMS or not math.isfinite(sum(terms.values())):
            return enclose(*origin)
        return Traced(terms, self.path, origin) if any(terms) else terms.get(0, 0)

    def _plus(self, other: Any, sign: int) -> Any:
        function = operator.add if sign > 0 else operator.sub
        if type(other) is not Traced and (number := plain(other)) is None:
            return enclose(function, self, other)
        terms = dict(self.terms)
        for monomial, c in other.terms.items() if type(other) is Traced else [(0, number)]:
            terms[monomial] = terms.get(monomial, 0) + sign * c
        return self._like(terms, function, self, other)

    def __add__(self, other: Any) -> Any:
        return self._plus(other, 1)

    def __sub__(self, other: Any) -> Any:
        return self._plus(other, -1)

    def __rsub__(self, other: Any) -> Any:
        return (self * -1)._plus(other, 1)

    def __mul__(self, other: Any) -> Any:
        if type(other) is not Traced:
            if (number := plain(other)) is None:
                return Range.__mul__(self, other)
            terms = {monomial: c * number for monomial, c in self.terms.items()}
            return self._like(terms, operator.mul, self, number)
        terms = {}
        for (m, c), (n, d) in itertools.product(self.terms.items(), other.terms.items()):
            terms[m + n] = terms.get(m + n, 0) + c * d
        origin = (pow, self, 2) if self.terms == other.terms else (operator.mul, self, other)
        is_too_high = any(exponent > _HIGHEST for m in terms for _, exponent in _powers(m))
        return enclose(*origin) if is_too_high else self._like(terms, *origin)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Any) -> Any:
        if (number := plain(other)) is None:
            return enclose(operator.truediv, self, other)
        terms = {monomial: c / number for monomial, c in self.terms.items()}
        return self._like(terms, operator.truediv, self, number)

    def __pow__(self, other: Any) -> Any:
        if plain(other) not in range(_HIGHEST):
            return Range.__pow__(self, other)
        result = math.prod([self] * int(other), start=plain(other) * 0 + 1)
        return self._like(result.terms, pow, self, other) if is_traced(result) else result

    def _remainder(self, other: Any) -> int | None:
        """One that never changes, as that of n (n - 1) by 2. A small grid shows it."""
        if type(m := plain(other)) is not int or not self.is_whole:
            return None
        sides = [range(self.degree(k) + 1) for k in range(len(self.path.lows))]
        remainders = {self.bounds(x, x)[0] % m for x in itertools.product(*sides)}
        return int(remainders.pop()) if len(remainders) == 1 else None

    def __mod__(self, other: Any) -> Any:
        return Range.__mod__(self, other) if (rest := self._remainder(other)) is None else rest

    def __floordiv__(self, other: Any) -> Any:
        if (rest := self._remainder(other)) is None:
            return Range.__floordiv__(self, other)
        terms = {m: Fraction(c, int(other)) for m, c in (self - rest).terms.items()}
        return self._like(terms, operator.floordiv, self, other)

    def __abs__(self) -> Any:
        return self if self.path.decide(self, operator.ge) else -self
