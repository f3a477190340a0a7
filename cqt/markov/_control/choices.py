"""What the function of a controlled model yields, and how that is read."""

import math
import numbers
import reprlib
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from cqt.markov._form.choice import Choice, Cost
from cqt.markov._form.space import Space, State, failure
from cqt.markov._form.translation import Translation

# Its label, its cost rate, and its next states with their rates.
Option: TypeAlias = tuple[Hashable, float, list[tuple[State, float]]]
# Its name and its options. The first decision of a state is what needs no choice.
Decision: TypeAlias = tuple[Hashable, list[Option]]

_PLAIN = frozenset([float, int, bool, np.float64])


class _Fault(Exception):
    """Its arguments are the kind of error, and what the function gives."""


def _number(value: Any, what: str, least: float) -> float:
    value = value.item() if isinstance(value, np.ndarray | np.generic) and not value.ndim else value
    if not isinstance(value, numbers.Real):
        raise _Fault(TypeError, f"{what} {reprlib.repr(value)}, which is not a real number")
    if not (math.isfinite(value) and float(value) >= least):
        kind = "NaN" if math.isnan(value) else "infinite" if math.isinf(value) else "negative"
        raise _Fault(ValueError, f"{what} {value}, which is {kind}")
    return float(value)


class Decisions:
    """Calls the function with every answer checked. The `signed` places may be below zero.

    The `queues` of its `space` include those.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        space: Space,
        signed: Iterable[int],
        translation: Translation,
        is_discrete: bool,
    ) -> None:
        self.function, self.space, self.signed = function, space, tuple(signed)
        self.translation, self.is_discrete = translation, is_discrete
        self._unsigned = Space(space.names, [k for k in space.queues if k not in self.signed])
        # States that have passed the check. Most moves lead to one of them.
        self.known: Mapping[State, Any] = {}

    def state(self, value: Any) -> State:
        """As `Space.state`."""
        state = list(self._unsigned.state(self.translation.flat(value)))
        for k in self.signed:
            if not (isinstance(state[k], numbers.Real) and state[k] % 1 == 0):
                raise ValueError(f"has {self.space.names[k]} = {state[k]!r}, which is not whole")
            state[k] = int(state[k])
        return tuple(state)

    def _target(self, value: Any) -> State:
        value = (value,) if type(value) is int else value
        if type(value) is tuple and len(value) == len(self.space.names):
            is_plain = all([type(x) is int and x >= 0 for x in value])
            if is_plain:
                return value
        try:
            return self.state(value)
        except ValueError as error:
            raise _Fault(
                ValueError, f"the next state {reprlib.repr(value)}, which {error}"
            ) from None

    def _option(self, label: Hashable, items: Any, choices: list[Choice] | None = None) -> Option:
        cost, moves, known = 0.0, [], self.known
        for item in items:
            kind = type(item)
            if kind is Cost:
                cost += (
                    item.rate
                    if type(item.rate) in _PLAIN
                    else _number(item.rate, "the cost", -math.inf)
                )
            elif kind is Choice and choices is not None:
                choices.append(item)
            elif (kind is tuple or kind is list) and 2 <= len(item) <= 3:
                target, rate = item[0], item[1]
                if not (type(rate) in _PLAIN and 0 <= rate < math.inf):
                    rate = _number(rate, "the probability" if self.is_discrete else "the rate", 0)
                if rate:
                    try:
                        is_known = target in known
                    except TypeError:
                        is_known = False
                    moves.append((target if is_known else self._target(target), rate))
                    if len(item) == 3:
                        cost += rate * _number(item[2], "a move with the cost", -math.inf)
            else:
                raise _Fault(
                    TypeError,
                    f"{reprlib.repr(item)}, which is no move (state, rate) and no Cost here",
                )
        if not -math.inf < cost < math.inf:
            _number(cost, "the cost", -math.inf)
        return label, cost, moves

    def _decision(self, choice: Choice) -> Decision:
        name, options = choice.name, choice.options
        if not isinstance(options, dict | Mapping):
            raise _Fault(
                TypeError, f"the choice {name!r}, whose options are no mapping from labels to lists"
            )
        if not options:
            raise _Fault(ValueError, f"the choice {name!r} without any options")
        return name, [self._option(label, _items(items)) for label, items in options.items()]

    def __call__(self, state: State) -> list[Decision]:
        record = self.translation.record
        try:
            result = (
                self.function(self.translation.outer(state)) if record else self.function(*state)
            )
            items = list(result.items() if isinstance(result, Mapping) else result or ())
        except Exception as error:
            raise failure("transitions", self.space, state, error) from error
        choices: list[Choice] = []
        try:
            decisions: list[Decision] = [(None, [self._option(None, items, choices)])]
            decisions += map(self._decision, choices)
            if len(choices) > 1 and len({x.name for x in choices}) < len(choices):
                names = [x.name for x in choices]
                raise _Fault(ValueError, f"two choices named {max(names, key=names.count)!r}")
            if self.is_discrete and (total := _most_probability(decisions)) > 1 + 1e-12:
                raise _Fault(
                    ValueError, f"probabilities that can sum to {total:.15g}, which is over 1"
                )
        except _Fault as fault:
            kind, what = fault.args
            raise kind(
                f"in the state {self.space.describe(state)}, transitions gives {what}"
            ) from None
        return decisions


def _items(given: Any) -> Any:
    """Those of one option."""
    if type(given) is list:
        return given
    if isinstance(given, Mapping):
        return given.items()
    if not (given is None or isinstance(given, Cost) or np.iterable(given)):
        raise _Fault(
            TypeError, f"the option {reprlib.repr(given)}, which is no list of moves and costs"
        )
    return [given] if isinstance(given, Cost) else given or ()


def _most_probability(decisions: list[Decision]) -> float:
    return sum(max(sum(p for _, p in moves) for _, _, moves in options) for _, options in decisions)
