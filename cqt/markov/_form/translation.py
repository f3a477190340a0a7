"""States as the user writes them, where the solvers need others.

A *record* is a dataclass or a named tuple, whose fields are the coordinates. A *signed* coordinate
is a queue for its size, with one more mode at the end that says whether it is negative.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cqt.markov._form.space import State


def fields_of(value: Any) -> tuple[str, ...]:
    """None unless it is a record."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return tuple(field.name for field in dataclasses.fields(value) if field.init)
    return getattr(value, "_fields", ()) if isinstance(value, tuple) else ()


class Translation:
    """Leads from the user's states and functions to those of the solvers.

    `signed` are places. With `is_bare`, the user writes the one coordinate without a tuple.
    Functions are wrapped in closures, which tracing can follow. In a figure, each name in `sums`
    stands for the sum of some coordinates.
    """

    def __init__(
        self,
        names: Sequence[str],
        signed: Sequence[int],
        record: type | None,
        *,
        is_bare: bool = False,
        sums: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self.names, self.signed, self.record = tuple(names), tuple(signed), record
        self._is_bare, self.sums = is_bare, dict(sums or {})
        sizes = [f"|{name}|" if k in signed else name for k, name in enumerate(names)]
        self.inner_names = (*sizes, *(f"{names[k]} < 0" for k in signed))

    def values(self, state: State) -> list[Any]:
        values = list(state[: len(self.names)])
        for k, is_negative in zip(self.signed, state[len(values) :], strict=True):
            values[k] = -values[k] if is_negative else values[k]
        return values

    def outer(self, state: State) -> Any:
        """The state as the user writes it."""
        values = tuple(self.values(state)) if self.signed else state
        if self.record:
            return self.record(**dict(zip(self.names, values, strict=True)))
        return values[0] if self._is_bare else values

    @property
    def is_plain(self) -> bool:
        return not (self.signed or self.record)

    def flat(self, given: Any) -> Any:
        """A record becomes a tuple."""
        if self.record and isinstance(given, self.record):
            return tuple([getattr(given, name) for name in self.names])
        return given

    def inner(self, given: Any) -> Any:
        """What is no state stays as it is, for the usual checks to report."""
        given = self.flat(given)
        if not self.signed:
            return given
        given = given.tolist() if isinstance(given, np.ndarray) else given
        values = list(given) if isinstance(given, tuple | list) else [given]
        if len(values) != len(self.names):
            raise ValueError(f"{given!r} is not a tuple of the coordinates {self.names}")
        signs = [bool(values[k] < 0) for k in self.signed]
        for k, is_negative in zip(self.signed, signs, strict=True):
            values[k] = -values[k] if is_negative else values[k]
        return (*values, *signs)

    def function(self, f: Any) -> Any:
        names, record, values = self.names, self.record, self.values

        def translated(*state: Any) -> Any:
            if record is None:
                return f(*values(state))
            return f(record(**dict(zip(names, values(state), strict=True))))

        return f if self.is_plain or not callable(f) else translated

    def rule(self, f: Any) -> Any:
        """Of a function that gives next states and their rates."""
        function, inner = self.function(f), self.inner

        def translated(*state: Any) -> Any:
            result = function(*state)
            if not hasattr(result, "__iter__"):
                return result
            pairs = result.items() if isinstance(result, Mapping) else result
            return [
                (inner(x[0]), x[1]) if isinstance(x, tuple | list) and len(x) == 2 else x
                for x in pairs
            ]

        return f if self.is_plain or not callable(f) else translated

    def portable(self, f: Any, *, is_rule: bool) -> Any:
        """As `rule` or `function`, for another process. A closure cannot be pickled."""
        translate = self.rule if is_rule else self.function
        return f if self.is_plain or not callable(f) else functools.partial(_call, translate, f)


def _call(translate: Any, f: Any, *state: Any) -> Any:
    return translate(f)(*state)


# For states that the solvers take as they are.
PLAIN = Translation((), (), None)
