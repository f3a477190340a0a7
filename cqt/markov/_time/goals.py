"""A chain that stops when a condition holds, and whether it is sure to in a finite mean time."""

import contextlib
import functools
import itertools
import numbers
import reprlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from cqt._basis import Move
from cqt._errors import ConvergenceError, QTError
from cqt._types import Array
from cqt.markov._form.chain import Chain
from cqt.markov._form.layout import layout_of
from cqt.markov._form.space import Row, Space, State, failure
from cqt.markov._inspection.inspector import Inspector
from cqt.markov._reading.enumeration import grow_in_step
from cqt.markov._reading.forms import ProbedChain
from cqt.markov._reading.freezing import Freezing
from cqt.markov._reading.probing import SCANNED
from cqt.markov._reading.rule import Known, Source
from cqt.markov._reading.witness import Witness
from cqt.markov._solving.far_drifts import unsettled_verdict
from cqt.markov._solving.stability import regimes_of, verdict_of
from cqt.markov._solving.verdict import Wording
from cqt.markov._time.evolution import Evolution
from cqt.markov._time.initial_value import InitialValueProblem, Patch, read
from cqt.markov._time.regions import BoxRegion, ListedRegion
from cqt.markov._time.start import Start

# The condition is cheap beside the rates, so it is tried this far, on two lines along each queue.
_SCANNED = 100_000


class _Marker:
    """Stands in the last coordinate of the state in which a passage has ended."""


# A step into the goal leads to the first; a start within it, to the second.
_REACHED, _ALREADY = _Marker(), _Marker()


class Condition:
    """A user's `until`, called with every answer checked."""

    def __init__(self, until: Any, space: Space) -> None:
        if not callable(until):
            raise TypeError(f"until must be a function of the state, got {until!r}")
        self._until, self._space = until, space

    def __call__(self, state: State) -> bool:
        try:
            answer = self._until(*state)
        except Exception as error:
            raise failure("until", self._space, state, error) from error
        if not (isinstance(answer, numbers.Real | np.bool_) and answer == answer):
            raise TypeError(
                f"in the state {self._space.describe(state)}, until returned "
                f"{reprlib.repr(answer)}, which is neither true nor false"
            )
        return bool(answer)

    def each(self, columns: Sequence[Sequence[Any]]) -> Array:
        """In many states, whose coordinates are these columns."""
        with contextlib.suppress(Exception):
            answers = np.array(list(map(self._until, *columns)))
            if answers.dtype == bool and answers.ndim == 1:
                return answers
        return np.array(list(map(self, zip(*columns, strict=True))))


class Passage:
    """The rule is read with one more coordinate, which is None until the goal is reached."""

    def __init__(
        self,
        source: Source,
        until: Any,
        start: Start,
        is_discrete: bool,
        known: Known | None = None,
    ) -> None:
        """With a `known` model, the condition too settles as the source says."""
        ask = Condition(until, start.space)
        self._rule, self._until, self.start, self.is_discrete = (
            source.rule,
            until,
            start,
            is_discrete,
        )
        self._plain, self._holds = start.space, functools.lru_cache(2**16)(ask)
        self._space = Space([*start.space.names, "goal"], start.space.queues)
        inspector = Inspector(until, *source.inspector.functions, width=len(start.space.names))
        witness = Witness(ask, self._plain, "until")

        def require_same() -> None:
            source.require_same()
            witness.require_same()

        self._source = stopped = Source(
            self._stopped,
            self._space,
            inspector,
            source.settles,
            require_same,
            source.period,
            known,
        )
        self._base = tuple(
            0 if k in self._plain.queues else None for k in range(len(start.space.names))
        )
        self._last_turn = 0
        self._form, self._unsettled = read(stopped, start, functools.cache(self._turns))
        if not self._form and self._plain.queues:  # the functions will be called again
            witness.ask_around(start.extremes()[0], 2000 // len(self._plain.queues))

    def _turns(self, state: State, place: int) -> list[int]:
        """Where the condition last changes along this line, so that ``n == 5000`` is not missed."""
        columns: list[Any] = [itertools.repeat(x) for x in state[:-1]]
        columns[place] = range(_SCANNED + min(state[place], 10 * _SCANNED))
        try:
            holds = np.fromiter(map(self._until, *columns), bool)
        except Exception:  # if such a state can be reached, that is reported there
            return []
        turns = np.flatnonzero(holds != holds[-1])[-1:].tolist()
        self._last_turn = max(self._last_turn, *turns, 0)
        return turns

    def _stopped(self, state: State) -> Row:
        if state[-1] is not None:
            return {}
        if self._holds(state[:-1]):
            return {(*self._base, _ALREADY): 1.0}
        row: Row = {}
        for target, rate in self._rule(state[:-1]).items():
            key = (*self._base, _REACHED) if self._holds(target) else (*target, None)
            row[key] = row.get(key, 0.0) + rate
        return row

    @functools.cached_property
    def _listed(self) -> dict[State, float]:
        masses: dict[State, float] = {}
        for state, mass in zip(*self.start.listed(), strict=True):
            key = (*self._base, _REACHED) if self._holds(state) else (*state, None)
            masses[key] = masses.get(key, 0.0) + mass
        return masses

    def evolution(self) -> Evolution:
        if self._form:
            problem = self._problem(self._form)
            return Evolution(BoxRegion(problem), problem)
        self._source.require_same()
        goal = (*self._base, _REACHED)
        return Evolution(ListedRegion.of(self._source, self._listed, self.is_discrete, goal), None)

    def _problem(self, form: ProbedChain) -> InitialValueProblem:
        """The markers leave the modes, and what led to them is kept apart."""
        real = [k for k, mode in enumerate(form.modes) if mode[-1] is None]
        patches: dict[_Marker, list[Patch]] = {_REACHED: [], _ALREADY: []}
        for k, (*_, marker) in enumerate(form.modes):
            for moves, rates in form.chain.terms if marker else ():
                if rates[real, k].any():
                    box = tuple(Move(move.start, move.stop, 0, False) for move in moves)
                    patches[marker].append((box, rates[real, k]))
        terms = [(moves, rates[np.ix_(real, real)]) for moves, rates in form.chain.terms]
        modes = [form.modes[k][:-1] for k in real]
        return InitialValueProblem(
            Chain.of(terms, form.chain.axes, len(real)),
            {mode: k for k, mode in enumerate(modes)},
            layout_of(self._plain, self._plain.queues, modes),
            self.start,
            self.is_discrete,
            patches[_REACHED],
            patches[_ALREADY],
        )

    @functools.cached_property
    def is_endless(self) -> bool:
        """Whether the drifts or a second closed class show that the mean time is infinite.

        Where they cannot tell, the regions must, or else they fail for their size.
        """
        wording = Wording([self._space.names[k] for k in self._space.queues], "")
        if form := self._form:
            graph = form.graph
            for members in graph.closed_classes(form.reached):
                if form.modes[graph.anchor(members)[-1]][-1] is None:
                    return True
            with contextlib.suppress(ConvergenceError):
                # Nothing moves in a mode that only a longer queue than the start has could reach,
                # since it was never read. A true trap is a closed class, or shows in a region.
                regimes = [x for x in regimes_of(graph, form.reached, wording) if not x.is_frozen]
                verdict = verdict_of(form.chain, regimes, [*range(form.chain.axes)], wording)
                seeds = [(*x, None) for x in self.start.extremes()[:1]]
                is_blind = verdict.is_critical and grow_in_step(self._stopped, self._space, seeds)
                return not (verdict.is_stable or is_blind)
        elif self._unsettled and self._last_turn < SCANNED:  # far drifts would skip such a goal
            self._source.require_same()
            with contextlib.suppress(QTError):
                seeds = list(self._listed)[:100]
                freezing = Freezing(
                    Source(self._stopped, self._space, period=self._source.period),
                    seeds,
                    self._unsettled,
                )
                return not unsettled_verdict(freezing, wording, "").is_stable
        return False
