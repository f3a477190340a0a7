"""The methods by which every model is followed in time."""

import abc
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cqt._errors import advised
from cqt._generators.flows import time_scale
from cqt._types import Size, quiet_underflow
from cqt.markov._figures.backend import Backend
from cqt.markov._figures.distribution import Distribution
from cqt.markov._form.chain import Chain
from cqt.markov._form.layout import Layout, Queue
from cqt.markov._form.space import Space, State
from cqt.markov._inspection.inspector import Inspector
from cqt.markov._models.process import Process
from cqt.markov._reading.rule import CheckedRule, Source
from cqt.markov._reading.witness import Witness
from cqt.markov._sampling.batches import Settings, Starts
from cqt.markov._sampling.jobs import moved
from cqt.markov._sampling.models import Sampler
from cqt.markov._solving.verdict import Verdict
from cqt.markov._time.evolution import Evolution, as_times, distributions
from cqt.markov._time.goals import Condition, Passage
from cqt.markov._time.initial_value import InitialValueProblem, problem_of, read, rule_of
from cqt.markov._time.passage import PassageTime
from cqt.markov._time.regions import BoxRegion, ListedRegion
from cqt.markov._time.solved_timing import SolvedTiming
from cqt.markov._time.start import Start, require_coordinates

# A region of up to so many states is kept for the next call. A larger one may be far too large.
_KEPT = 3000
SAMPLE = 'With method="sample", independent paths are followed instead'


class Timed(Process):
    _space: Space
    _latest: tuple[Any, Evolution] | None = None  # the last start, and how it evolves

    @abc.abstractmethod
    def _begin(self, start: Any, *, is_own: bool) -> tuple[Source, Start]:
        """The model's transitions, and the start, which it must have if the chain `is_own`."""

    def _stated_start(self, start: Any, *, is_own: bool) -> Any:
        """The start, or a `Distribution` that stands for None."""
        return start

    def _handover(self, origin: Any) -> Any:
        """The event from the states of a model with this `_origin` to its own, if any."""
        return None

    def _portable(self, source: Source) -> Source:
        """With a rule that can be sent to another process."""
        return source

    def _checked(self, transitions: Any, *, is_portable: bool = False) -> CheckedRule:
        own = self._translation
        function = own.portable(transitions, is_rule=True) if is_portable else own.rule(transitions)
        return CheckedRule(function, self._space, "transitions", is_discrete=self._is_discrete)

    def _starts(self, start: Any, *, is_own: bool) -> tuple[Source, Starts, float]:
        """As `_begin`, for samples, which need no grid; with the error of the start."""
        start = self._stated_start(start, is_own=is_own)
        if not isinstance(start, Distribution):
            source, first = self._begin(start, is_own=is_own)
            return self._portable(source), lambda count, rng: [first.key] * count, 0.0
        require_coordinates(start, self._space)
        handover = self._handover(start._origin)

        def starts(count: int, rng: np.random.Generator) -> list[State]:
            return moved(start._backend.sample(count, rng), handover, rng)

        return self._portable(self._begin(None, is_own=is_own)[0]), starts, start.error

    def _sampler(self, start: Any, transitions: Any, settings: Settings) -> tuple[Sampler, Source]:
        source, starts, error = self._starts(start, is_own=transitions is None)
        if transitions is not None:
            rule = self._checked(transitions, is_portable=True)
            source = Source(rule, self._space, Inspector(self._translation.rule(transitions)))
        return Sampler(starts, error, self._is_discrete, settings), source

    def _problem(self, source: Source, start: Start) -> InitialValueProblem | None:
        form = read(source, start)[0]
        return problem_of(form, start, self._is_discrete) if form else None

    def _evolution(self, source: Source, start: Start) -> Evolution:
        latest = self._latest
        if latest and latest[0] == start.key and latest[1].region.size <= _KEPT:
            return latest[1]
        if problem := self._problem(source, start):
            evolution = Evolution(BoxRegion(problem), problem)
        else:
            region = ListedRegion.of(source, start.trimmed(), self._is_discrete, None)
            evolution = Evolution(region, None)
        self._latest = start.key, evolution
        return evolution

    @quiet_underflow
    def transient(
        self,
        t: ArrayLike,
        start: Any = None,
        *,
        method: str = "auto",
        samples: int | None = None,
        seed: Any = None,
        executor: Any = None,
    ) -> Any:
        """The `Distribution` at a time. The model need not be stable.

        Parameters
        ----------
        t
            A time, or a list of times, which gives a list. In discrete time, it counts steps.
        start
            A state or a `Distribution`. The default is the model's own start.
        method
            ``"auto"`` solves for it. ``"sample"`` follows independent paths, for any model.
        samples
            How many paths. The default gives the largest mean at the last time to 0.5%.
        seed
            Whatever `numpy.random.default_rng` takes. Without one, a fixed one is used.
        executor
            Runs batches of paths: a pool of ``concurrent.futures``, or a Dask client.

        Examples
        --------
        >>> import cqt
        >>> model = cqt.gallery.tandem(1, (2, 1.5))
        >>> model.transient(2).mean().round(4)
        array([0.6945, 0.5965])
        """
        times = as_times(t, must_be_whole=self._is_discrete)
        if times.ndim > 1:
            raise ValueError(f"t must be a number or a flat list, got the shape {times.shape}")
        settings = Settings.asked(method, samples, seed, executor)
        wanted, places = np.unique(times, return_inverse=True)
        solved: Sequence[Backend]
        if settings and times.size:
            sampler, source = self._sampler(start, None, settings)
            solved = sampler.distributions(source, wanted.tolist())
        else:
            with advised(SAMPLE):
                solved = self._evolved(wanted.tolist(), start)
        results = list(map(self._distribution, solved))
        return [results[k] for k in places] if times.ndim else results[0]

    def _evolved(self, times: list[float], start: Any) -> list[Backend]:
        source, first = self._begin(start, is_own=True)
        if not times:
            return []
        evolution = self._evolution(source, first)
        with evolution.lock:
            return [
                solved
                for _, group in itertools.groupby(times, time_scale)
                for solved in distributions(evolution, [*group], first.error)
            ]

    @quiet_underflow
    def passage_time(
        self,
        until: Callable[..., Any],
        start: Any = None,
        *,
        transitions: Callable[..., Any] | None = None,
        method: str = "auto",
        samples: int | None = None,
        seed: Any = None,
        executor: Any = None,
    ) -> PassageTime:
        """The time until a condition first holds, as a `PassageTime`.

        Parameters
        ----------
        until
            A function of the state. If it holds at the start, the time is 0.
        start
            A state or a `Distribution`. The default is the model's own start.
        transitions
            Replaces the model's own from time 0. To follow a tagged customer, start just `after`
            its arrival, and leave out what happens behind it.
        method, seed, executor
            As for `transient`.
        samples
            How many paths. The default gives the 99th percentile to 1%.

        Examples
        --------
        >>> import cqt
        >>> model = cqt.gallery.tandem(1, (2, 1.5))
        >>> round(model.passage_time(lambda first, second: first == 0, start=(3, 0)).mean(), 6)
        3.0
        """
        if settings := Settings.asked(method, samples, seed, executor):
            condition = Condition(self._translation.portable(until, is_rule=False), self._space)
            sampler, source = self._sampler(start, transitions, settings)
            return PassageTime._of(sampler.timing(source, condition))
        with advised(SAMPLE):
            timing = SolvedTiming(self._passage(until, start, transitions))
        timing.cure = SAMPLE
        return PassageTime._of(timing)

    def _passage(self, until: Any, start: Any, transitions: Any) -> Passage:
        source, first = self._begin(start, is_own=transitions is None)
        if transitions is not None:
            rule, inspector = (
                self._checked(transitions),
                Inspector(self._translation.rule(transitions)),
            )
            witness = Witness(rule, first.space, "transitions")
            for state in first.extremes()[:1]:
                witness.ask_around(state, 20)
            source = Source(rule, first.space, inspector, {}, witness.require_same, source.period)
        return Passage(source, self._translation.function(until), first, self._is_discrete)


class BlockModel(Timed):
    """Its states are a level and a phase, and it starts at (0, 0)."""

    @functools.cached_property
    def _space(self) -> Space:  # type: ignore[override]
        return Space(("level", "phase"), range(self._whole()[0].axes))

    @abc.abstractmethod
    def _judged(self) -> Verdict: ...

    @functools.cached_property
    def _verdict(self) -> Verdict:
        return self._judged()

    def _is_stable(self) -> bool:
        return self._verdict.is_stable

    @abc.abstractmethod
    def _whole(self) -> tuple[Chain, Layout, tuple[Size, Size]]:
        """The chain, its layout, and the numbers of phases at level 0 and above."""

    def _begin(self, start: Any, *, is_own: bool) -> tuple[Source, Start]:
        chain, _, phases = self._whole()
        first = Start((0, 0) if start is None else start, self._space)
        for level, phase in first.extremes():
            count = phases[level > 0] if first.is_one_state else max(phases)
            if is_own and not (isinstance(phase, int) and 0 <= phase < count):
                raise ValueError(f"the start has the phase {phase!r}, but there are {count} phases")
        return Source(rule_of(chain), first.space, period=chain.modes), first

    def _problem(self, source: Source, start: Start) -> InitialValueProblem | None:
        chain, layout, _ = self._whole()
        if chain.axes == 2 and chain.modes > 1:  # the rates along the phase never settle
            return None
        start.prepare(range(chain.axes))
        modes: dict[tuple, int] = {(k,): k for k in range(chain.modes)}
        return InitialValueProblem(
            chain,
            {(): 0} if isinstance(layout[1], Queue) else modes,
            layout,
            start,
            self._is_discrete,
        )
