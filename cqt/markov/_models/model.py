"""A model that is given as a function from a state to its next states."""

from __future__ import annotations

import contextlib
import functools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from cqt._errors import QTError, UnstableModelError
from cqt._options import current
from cqt._types import quiet_underflow
from cqt.markov._figures.distribution import Distribution
from cqt.markov._figures.tails import CutTails
from cqt.markov._inspection.mentions import Hints
from cqt.markov._models.cut_solutions import Step, solutions, verdict
from cqt.markov._models.process import Process
from cqt.markov._models.shear import QUEUES, sheared, sheared_function, sheared_hints, unsheared
from cqt.markov._models.timed import Timed
from cqt.markov._reading.enumeration import Enumeration
from cqt.markov._reading.forms import Reader, Tabulated
from cqt.markov._reading.rule import CheckedRule, Rule, Space, coordinate_names
from cqt.markov._solving.far_drifts import far_escape
from cqt.markov._time.start import Start

# The most queues that are solved without a cut. Each more multiplies the blocks by about 25.
_MOST_AXES = 3


class Model(Timed):
    """A Markov chain, stated as for a simulator: from a state, the next states and their rates.

    Parameters
    ----------
    transitions
        Takes the coordinates of a state, which its parameters name. It yields or returns
        ``(state, rate)`` pairs, or returns a mapping from states to rates. Rates to the same state
        add up.
    start
        A state. The model consists of the states that can be reached from it.
    unbounded
        The names of the queues: coordinates that count 0, 1, 2, ... without end. Each other
        coordinate is a *mode*: any hashable, with finitely many values.
    discrete
        Whether the numbers are probabilities. Staying put is then implied, and time counts steps.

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
        transitions: Callable[..., Any],
        start: Any,
        unbounded: str | Sequence[str] = (),
        *,
        discrete: bool = False,
    ) -> None:
        self._read(transitions, start, unbounded, discrete, Hints(transitions))

    def _read(
        self,
        transitions: Any,
        start: Any,
        unbounded: str | Sequence[str],
        discrete: bool,
        hints: Hints,
    ) -> None:
        if discrete not in (True, False):
            raise TypeError(f"discrete must be True or False, got {discrete!r}")
        is_sequence = isinstance(start, tuple | list) or getattr(start, "ndim", 0) == 1
        names = coordinate_names(transitions, len(start) if is_sequence else 1)
        queues = [unbounded] if isinstance(unbounded, str) else list(unbounded)
        for name in queues:
            if name not in names:
                raise ValueError(f"unbounded names {name!r}, but the coordinates are {names}")
        self._space = Space(names, [k for k, name in enumerate(names) if name in queues], hints)
        self._arguments = transitions, start, tuple(queues)
        self._is_discrete, self._start = bool(discrete), self._space.start(start)
        self._rule = CheckedRule(
            transitions, self._space, "transitions", is_discrete=bool(discrete)
        )
        self._reader = Reader(self._rule, self._space, [self._start])
        self._first = self._reader.form()
        self._solved: dict[float, Distribution] = {}

    def __reduce__(self) -> tuple:
        return functools.partial(Model, discrete=self._is_discrete), self._arguments

    def __repr__(self) -> str:
        (form, cut), names = self._first, self._space.names
        facts = [f"{names[k]} never settles" for k in cut.places]
        if isinstance(form, Enumeration):
            facts += [] if cut.places else [f"{len(form.states)} states"]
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

    @functools.cached_property
    def _sheared(self) -> Model | None:
        """The same in coordinates in which the rates settle, if there are such."""
        space = self._space
        if len(space.queues) == len(self._first[1].places) == 2 and space.names[:2] != QUEUES:
            with contextlib.suppress(QTError, ValueError):
                function, start = sheared_function(self._rule, space), sheared(self._start, space)
                model = object.__new__(Model)
                model._read(function, start, QUEUES, False, sheared_hints(space))
                form, cut = model._first
                if isinstance(form, Tabulated) and not cut.places:
                    model.is_stable()  # it is of no use if its drifts cannot decide
                    return model
        return None

    @functools.cached_property
    def _verdict(self) -> str | None:
        (form, cut), space = self._first, self._space
        if self._sheared:
            names = " and ".join(space.names[k] for k in space.queues)
            reason = self._sheared._verdict
            return reason and f"of {names}, " + re.sub("|".join(QUEUES), r"the \g<0>", reason)
        if cut.places and (
            reason := far_escape(
                self._rule, space, [self._start], cut.places, self._unit, self._stationary
            )
        ):
            return reason
        if isinstance(form, Tabulated) and not cut.places:
            outcome = verdict(form, self._reader, self._unit)
            return outcome if isinstance(outcome, str) else None
        try:  # a list of states shows a second closed class, and a cut an overloaded axis
            if isinstance(form, Tabulated) or not cut.places:
                self._stationary()
            else:
                next(self._solutions(1.0))
        except UnstableModelError as error:
            return str(error).removeprefix("the model is unstable: ")
        return None

    def _instability(self) -> str | None:
        return self._verdict

    @quiet_underflow
    def stationary(self) -> Distribution:
        if len(self._reader.places) > _MOST_AXES:
            self._stationary()  # if no cut fits, that shows long before the drifts are known
        return super().stationary()

    stationary.__doc__ = Process.stationary.__doc__

    def _begin(self, start: Any, *, is_own: bool) -> tuple[Rule, Start]:
        first = Start(self._start if start is None else start, self._space)
        if is_own and start is not None:
            form, others = self._first[0], self._space.others
            states = form.states if isinstance(form, Enumeration) else form.prober.real_rows()
            modes = {tuple(state[k] for k in others) for state in states}
            for state in first.extremes():
                if tuple(state[k] for k in others) not in modes:
                    named = ", ".join(f"{self._space.names[k]}={state[k]!r}" for k in others)
                    raise ValueError(f"the start has {named}, which the model never reaches")
        return self._rule, first

    def _solutions(self, small: float) -> Iterator[Step]:
        form, cut = self._first
        # Wider cuts get a reader of their own, so that this model keeps to its first.
        reader = Reader(self._rule, self._space, [self._start])
        is_too_many = len(self._reader.places) > _MOST_AXES
        reader.cut_places = set(self._space.queues if is_too_many else cut.places)
        if reader.cut_places:
            form, cut = reader.form()
        return solutions(reader, form, cut, self._unit, small)

    def _stationary(self) -> Distribution:
        small = max(current().tol, 1e-15)
        if small not in self._solved and self._sheared:
            with contextlib.suppress(QTError):
                pi = self._sheared._stationary()
                if not isinstance(pi._tails, CutTails):
                    self._solved[small] = unsheared(pi, self._space)._cut_at(
                        pi.error, self._solutions
                    )
        if small not in self._solved:
            pi, edge = next(step for step in self._solutions(small) if step.edge <= small)
            self._solved[small] = pi._cut_at(edge, self._solutions) if edge else pi
        return self._solved[small]
