"""A user's transition function, called with every answer checked."""

from __future__ import annotations

import importlib
import inspect
import math
import numbers
import reprlib
import sys
from collections.abc import Callable, Mapping, Sequence
from types import GeneratorType, MappingProxyType
from typing import Any, NamedTuple, Protocol

import numpy as np

from cqt._types import Size
from cqt.markov._form.choice import Choice, Cost
from cqt.markov._form.factored import FactoredChain
from cqt.markov._form.space import Row, Rule, Space, State, failure
from cqt.markov._inspection.inspector import Inspector

# So many first calls are made twice, to see that the function gives the same answer.
_REPEATED = 8
_PURE = (
    "it must depend on nothing but the state. A generator under functools.cache can be read only "
    "once, so cache a function that returns a list"
)
_PLAIN = float, int, np.float64, bool
_POSITIONAL = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD


class Named(NamedTuple):
    """A function whose coordinates are named by any strings."""

    function: Callable[..., Any]
    names: Sequence[str]
    record: type | None = None  # if it takes the state as one


def _parameters(function: Any) -> list[inspect.Parameter]:
    options: dict[str, Any] = {}
    if sys.version_info >= (3, 14):  # which would evaluate the annotations, and fail on some
        options["annotation_format"] = importlib.import_module("annotationlib").Format.FORWARDREF
    return list(inspect.signature(function, **options).parameters.values())


def coordinate_names(function: Any, count: int) -> tuple[str, ...]:
    """The names of the first parameters. Any further ones need defaults."""
    if not callable(function):
        raise TypeError(f"transitions must be a function of the state, got {function!r}")
    parameters = _parameters(function)
    named = [p for p in parameters if p.kind in _POSITIONAL]
    names, least = [p.name for p in named], sum(p.default is p.empty for p in named)
    for p in parameters:
        if p.kind is p.VAR_POSITIONAL:
            names += [f"{p.name}{k}" for k in range(count - len(names))]
    if not (least <= count <= len(names) and count):
        if len(names) == 1 < count:
            cure = (
                "each coordinate is an argument of its own, so write f(a, b) or f(*state) in "
                f"place of f({names[0]}). To take one object, start from a dataclass or a named "
                "tuple. For one coordinate that is a tuple, write start=(state,)"
            )
        elif count < least:
            cure = (
                "give start a value for each, and bind any that are parameters of the model, by "
                "defaults or functools.partial"
            )
        else:
            cure = "give the function one parameter for each"
        raise ValueError(
            f"start has {count} coordinates, but the function takes ({', '.join(names)}); {cure}"
        )
    return tuple(names[:count])


def takes_one(function: Any) -> bool:
    """Whether it needs exactly one argument, and takes no ``*args``."""
    parameters = _parameters(function) if callable(function) else []
    needed = [p for p in parameters if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
    return len(needed) == 1 and needed[0].kind in _POSITIONAL


def _as_tuple(target: Any) -> Any:
    """For the usual ways to write a state. Any other is left as it is."""
    if type(target) is np.ndarray and target.ndim == 1:
        return tuple(target.tolist())
    return (target,) if type(target) is int else target


class Source(NamedTuple):
    """A rule, and what else is known of the function behind it."""

    rule: Rule
    space: Space
    inspector: Inspector = Inspector()
    # For the places of some queues, the length from which the user says that the rates settle.
    settles: Mapping[int, Size] = MappingProxyType({})
    # Raises if the function no longer says what it said at first.
    require_same: Callable[[], None] = lambda: None
    # If the rates are known to repeat along the queues, after how many states.
    period: int = 1
    # For a function of our own, all that need not be probed. Its `settles` may be infinite.
    known: Known | None = None


class Known(Protocol):
    """A model that the package has built itself."""

    @property
    def source(self) -> Source: ...

    @property
    def start(self) -> State: ...

    @property
    def is_short(self) -> bool:
        """Whether it has so few states that they are best listed."""

    @property
    def product_form(self) -> Any:
        """A `ProductForm`, or None."""

    def tables(self) -> FactoredChain | None:
        """None if they must be read off the function. Raises `SizeLimitError` if it has none."""


class CheckedRule:
    """Rates to one state are added up, and zero rates dropped before their states are looked at."""

    def __init__(self, function: Any, space: Space, what: str, *, is_discrete: bool) -> None:
        if not callable(function):
            raise TypeError(f"{what} must be a function of the state, got {function!r}")
        self._function, self._space, self._what = function, space, what
        self._is_discrete, self._repeats = is_discrete, _REPEATED

    def __call__(self, state: State) -> Row:
        row = self._row(state)
        if self._repeats:
            self._repeats -= 1
            if self._row(state) != row:
                raise ValueError(
                    f"{self._at(state)} gives another answer when called again; {_PURE}"
                )
        return row

    def _row(self, state: State) -> Row:
        try:
            result = self._function(*state)
            if type(result) is GeneratorType and not result.gi_frame:
                raise ValueError(f"it has returned a generator that is used up; {_PURE}")
            is_mapping = type(result) is not GeneratorType and isinstance(result, Mapping)
            pairs = result.items() if is_mapping else () if result is None else result
            pairs = list(pairs) if hasattr(pairs, "__iter__") else None
        except Exception as error:
            raise failure(self._what, self._space, state, error) from error
        if pairs is None:
            raise TypeError(f"{self._at(state)} returned {result!r}, not (state, rate) pairs")
        row: Row = {}
        count, queues = len(state), self._space.queues
        for pair in pairs:
            # Nearly every pair is in order, and this is the inner loop of all probing.
            try:
                target, rate = pair
                if type(target) is not tuple:
                    target = _as_tuple(target)
                if type(rate) in _PLAIN and type(target) is tuple and len(target) == count:
                    if rate == 0:
                        continue
                    for k in queues:
                        if type(x := target[k]) is not int or x < 0:
                            break
                    else:
                        if 0 < rate < math.inf:
                            row[target] = row.get(target, 0.0) + float(rate)
                            continue
            except (TypeError, ValueError):
                pass
            target, rate = self._cleaned(state, pair)
            if rate:
                row[target] = row.get(target, 0.0) + rate
        if self._is_discrete and (total := sum(row.values())) > 1 + 1e-12:
            raise ValueError(
                f"{self._at(state)} gives probabilities that sum to {total:.15g}, which is over 1: "
                f"{reprlib.repr(row)}"
            )
        return row

    def total(self, state: State) -> float:
        return sum(self(state).values())

    def _at(self, state: State) -> str:
        return f"in the state {self._space.describe(state)}, {self._what}"

    def _cleaned(self, state: State, pair: Any) -> tuple[State, float]:
        def fault(kind: type[Exception], what: str) -> Exception:
            return kind(f"{self._at(state)} gives {reprlib.repr(pair)}, {what}")

        if isinstance(pair, Choice | Cost):
            raise fault(TypeError, "which a Model cannot have; give the function to optimal_policy")
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise fault(TypeError, "which is not a pair (state, rate)")
        target, rate = pair
        rate = rate.item() if isinstance(rate, np.ndarray | np.generic) and rate.ndim == 0 else rate
        word = "probability" if self._is_discrete else "rate"
        if not isinstance(rate, numbers.Number) or isinstance(rate, complex):
            raise fault(TypeError, f"whose {word} is not a real number")
        rate = float(rate)  # type: ignore[arg-type]
        if not 0 <= rate < math.inf:
            kind = "NaN" if math.isnan(rate) else "negative" if rate < 0 else "infinite"
            raise fault(ValueError, f"whose {word} is {kind}")
        try:
            return self._space.state(target) if rate else state, rate
        except ValueError as error:
            raise fault(ValueError, f"whose next state {error}") from None
