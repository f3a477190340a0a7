"""A model that is given as a function from a state to its next states."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from cqt._inputs import as_integer
from cqt._types import quiet_underflow
from cqt.markov._figures.backend import Backend
from cqt.markov._figures.distribution import Distribution
from cqt.markov._form.space import Space, State
from cqt.markov._form.translation import Translation, fields_of
from cqt.markov._inspection.inspector import Inspector
from cqt.markov._models.timed import Timed
from cqt.markov._reading.reading import Reading
from cqt.markov._reading.rule import CheckedRule, Named, Source, coordinate_names, takes_one
from cqt.markov._solving.verdict import Wording
from cqt.markov._time.start import Start
from cqt.markov._ways.diagnosis import Diagnosis
from cqt.markov._ways.solver import Solver


class Model(Timed):
    """A Markov chain, stated as for a simulator: from a state, the next states and their rates.

    Parameters
    ----------
    transitions
        Takes the coordinates of a state, which its parameters name. It yields or returns
        ``(state, rate)`` pairs, or returns a mapping from states to rates. Rates to the same state
        add up.
    start
        A state. The model consists of the states that can be reached from it. If it is a frozen
        dataclass or a named tuple, its fields name the coordinates, and functions take one object.
    unbounded
        The names of the queues: coordinates that count 0, 1, 2, ... without end. Each other
        coordinate is a *mode*: any hashable, with finitely many values.
    discrete
        Whether the numbers are probabilities. Staying put is then implied, and time counts steps.
    settles
        For each queue, the length from which the rates no longer depend on it. The function is then
        called with plain states only, and an error is raised where it contradicts this.
    signed
        The names of coordinates that run through all integers, such as a stock with a backlog.

    Notes
    -----
    The structure is found by calling `transitions`: on states that can be reached, and on states
    far out that are patterned on them. A change of the rates that is confined to a few states far
    from the boundary can go unseen, if it is an index or a foreign function that picks them. The
    function must depend on nothing but the state.

    Examples
    --------
    >>> from cqt.markov import Model
    >>> def tandem(first, second):
    ...     yield (first + 1, second), 0.9
    ...     if first:
    ...         yield (first - 1, second + 1), 0.5 * min(first, 2)
    ...     if second:
    ...         yield (first, second - 1), 1.0
    >>> pi = Model(tandem, start=(0, 0), unbounded=("first", "second")).stationary()
    >>> round(pi.mean("second"), 8), f"{pi.tail('second', 500):.6e}"
    (9.0, '1.189864e-23')
    """

    @quiet_underflow
    def __init__(
        self,
        transitions: Callable[..., Any] | Named,
        start: Any,
        unbounded: str | Sequence[str] = (),
        *,
        discrete: bool = False,
        settles: Mapping[str, int] | None = None,
        signed: str | Sequence[str] = (),
    ) -> None:
        space, own = stated(transitions, start, unbounded, signed, discrete)
        self._is_discrete, self._translation = bool(discrete), own
        self._arguments = transitions, start, _as_names(unbounded)
        self._keywords: dict[str, Any] = {
            "discrete": self._is_discrete,
            "settles": copy.copy(settles),
            "signed": _as_names(signed),
        }
        transitions = transitions.function if isinstance(transitions, Named) else transitions
        self._function = transitions
        claims = None if settles is None else _claims(settles, Space(own.names, space.queues))
        transitions, start = own.rule(transitions), own.inner(start)
        rule = CheckedRule(transitions, space, "transitions", is_discrete=self._is_discrete)
        if claims is None:
            self._adopt(Source(rule, space, Inspector(transitions)), space.start(start))
        else:
            self._adopt(Source(rule, space, settles=claims), space.start(start))
        self._reading  # noqa: B018  (the function is read before its parameters can change)

    def _adopt(self, source: Source, start: State) -> None:
        self._source, self._space = source, source.space
        self._diagnosis = Diagnosis(source, start, Wording(source.space.names, self._unit))
        self._solver = Solver(self._diagnosis)

    @property
    def _reading(self) -> Reading:
        return self._diagnosis.reading

    def __reduce__(self) -> tuple:
        return functools.partial(Model, **self._keywords), self._arguments

    def __repr__(self) -> str:
        reading, names = self._reading, self._space.names
        facts = [f"{names[k]} never settles" for k in reading.never_settle]
        if reading.is_finite:
            facts = [f"{len(reading.near.states)} states"]
        elif not reading.form and not facts and (factored := reading.factored):
            heads = zip(self._space.queues, factored.chain.thresholds, strict=False)
            facts = [f"{names[k]} settles from {head}" for k, head in heads]
        elif not (form := reading.form):
            facts += ["its likely states are listed"] * (len(facts) < len(self._space.queues))
        else:
            chain = form.chain
            for axis, k in enumerate(form.prober.places):
                jumps = f"jumps by up to {chain.jumps[axis]}"
                resets = " and is reset" * bool(chain.is_reset[:, axis].any())
                facts.append(f"{names[k]} settles from {chain.thresholds[axis]}, {jumps}{resets}")
            labels = [k for k in range(len(names)) if k not in self._space.queues]
            if labels:
                states = (form.prober.join([0] * chain.axes, mode) for mode in form.modes)
                modes = list(dict.fromkeys(tuple(state[k] for k in labels) for state in states))
                shown = ", ".join(repr(mode if mode[1:] else mode[0]) for mode in modes[:6])
                title = ", ".join(names[k] for k in labels)
                facts.append(f"{len(modes)} modes of {title}: {shown}{', ...' * (len(modes) > 6)}")
        return f"<Model in {self._time}; {'; '.join(facts)}>"

    def _portable(self, source: Source) -> Source:
        self._reading.source.require_same()
        return source._replace(rule=self._checked(self._function, is_portable=True))

    def _is_stable(self) -> bool:
        return self._solver.is_stable()

    def _stationary(self, rtol: float | None) -> Backend:
        return self._solver.stationary(rtol)

    def _begin(self, start: Any, *, is_own: bool) -> tuple[Source, Start]:
        if not (start is None or isinstance(start, Distribution)):
            start = self._translation.inner(start)
        first = Start(self._reading.start if start is None else start, self._space)
        if not is_own:
            return self._source, first
        if start is not None and (state := self._reading.unreached_mode(first.extremes())):
            named = ", ".join(f"{self._space.names[k]}={state[k]!r}" for k in self._space.others)
            raise ValueError(f"the start has {named}, which the model never reaches")
        return self._reading.current(), first


def stated(
    transitions: Any, start: Any, unbounded: Any, signed: Any, discrete: Any
) -> tuple[Space, Translation]:
    """The coordinates of the solvers, and the way to them from those of the user."""
    if discrete not in (True, False):
        raise TypeError(f"discrete must be True or False, got {discrete!r}")
    queues, signed = _as_names(unbounded), _as_names(signed)
    names, record = _coordinates(transitions, start, [*queues, *signed])
    for what, given in (("unbounded", queues), ("signed", signed)):
        if unknown := [name for name in given if name not in names]:
            raise ValueError(f"{what} names {unknown[0]!r}, but the coordinates are {names}")
    own = Translation(
        names, sorted({*map(names.index, signed)}), record, is_bare=not _is_sequence(start)
    )
    return Space(
        own.inner_names, [k for k, name in enumerate(names) if name in (*queues, *signed)]
    ), own


def _as_names(given: str | Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)


def _is_sequence(start: Any) -> bool:
    return isinstance(start, tuple | list) or getattr(start, "ndim", 0) == 1


def _coordinates(
    function: Any, start: Any, queues: list[str]
) -> tuple[tuple[str, ...], type | None]:
    """Their names; and the type of the state, if the function takes it as one record."""
    if isinstance(function, Named):
        return tuple(function.names), function.record
    is_sequence = _is_sequence(start)
    if (fields := fields_of(start)) and takes_one(function):
        (whole,) = coordinate_names(function, 1)
        # Without a queue among its fields, a dataclass is one mode, as any hashable is.
        if (is_sequence and len(fields) > 1) or (queues and queues != [whole]):
            return fields, type(start)
    return coordinate_names(function, len(start) if is_sequence else 1), None


def _claims(settles: Any, space: Space) -> dict[int, int]:
    if not isinstance(settles, Mapping):
        raise TypeError(f"settles must map the names of queues to lengths, got {settles!r}")
    places, claims = {space.names[k]: k for k in space.queues}, {}
    for name, length in settles.items():
        if name not in places:
            raise ValueError(
                f"settles names {name!r}, but the unbounded queues are {tuple(places)}"
            )
        claims[places[name]] = as_integer(length, f"settles[{name!r}]")
        if length < 0:
            raise ValueError(f"settles[{name!r}] is {length}, but a length cannot be negative")
    return claims
