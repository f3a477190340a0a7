"""Samples of any model: the choice of its stepper, and the check of its tables."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from cqt._errors import SizeLimitError
from cqt._progress import logger
from cqt._types import Array
from cqt.markov._form.factored import MOST_QUEUES, FactoredChain
from cqt.markov._form.space import Rule, Space, State
from cqt.markov._reading.factoring import MOST_READINGS, read_factored, spread
from cqt.markov._reading.rule import Source
from cqt.markov._sampling.automata import NetworkStepper, RuleStepper
from cqt.markov._sampling.batches import Batches, Job, Settings, Starts
from cqt.markov._sampling.jobs import Counts, Passages, Snapshots, Span, merged, timing_of
from cqt.markov._sampling.results import SampledBackend, SampledTiming
from cqt.markov._sampling.stepper import GOING, REACHED, Stepper
from cqt.markov._sampling.tables import Contradicted, TableStepper
from cqt.markov._stations.plan import Plan
from cqt.markov._time.goals import Condition

# With fewer queues, the paths meet so few states that each is read.
_MANY_QUEUES = 3
# The tables are read around so many starts.
_STARTS = 200

Part = TypeVar("Part")


class _Until(Stepper):
    """Asks a condition in every state of another stepper."""

    def __init__(self, inner: Stepper, until: Condition) -> None:
        self._inner, self._until, self.is_discrete = inner, until, inner.is_discrete

    def _fates(self, codes: Array) -> Array:
        return np.where(self._until.each(self.columns(codes)), REACHED, GOING)

    def begun(self, states: Sequence[State], rng: np.random.Generator) -> tuple[Array, Array]:
        codes = self._inner.begun(states, rng)[0]
        return codes, self._fates(codes)

    def columns(self, codes: Array) -> list[list]:
        return self._inner.columns(codes)

    def rates(self, codes: Array) -> Array:
        return self._inner.rates(codes)

    def jump(self, codes: Array, clocks: Array, rng: np.random.Generator) -> Array:
        self._inner.jump(codes, clocks, rng)
        return self._fates(codes)

    def check(self) -> None:
        self._inner.check()


def stepper_of(
    form: Plan | FactoredChain | None,
    rule: Rule,
    space: Space,
    is_discrete: bool,
    until: Condition | None = None,
) -> Stepper:
    """A network of one node is as quick by its rule, which keeps the answers of `until` too."""
    stepper: Stepper
    if isinstance(form, FactoredChain):
        stepper = TableStepper(form, rule, is_discrete)
    elif form and (len(form.stations) > 1 or not until):
        stepper = NetworkStepper(form.wiring)
    else:
        return RuleStepper(rule, len(space.names), is_discrete, until)
    return _Until(stepper, until) if until else stepper


def form_of(source: Source, known: Sequence[State]) -> Plan | FactoredChain | None:
    """What a stepper can work from, beside the rule. The `known` states can be reached."""
    if isinstance(source.known, Plan):
        return source.known
    if _MANY_QUEUES <= len(source.space.queues) <= MOST_QUEUES:
        with contextlib.suppress(SizeLimitError):
            factored = read_factored(source, known[0], known)
            TableStepper(factored, source.rule, False)
            return factored
    return None


class Sampler:
    """Of paths from these `starts`, which have the error `inherited`."""

    def __init__(
        self, starts: Starts, inherited: float, is_discrete: bool, settings: Settings
    ) -> None:
        self._starts, self.inherited = starts, inherited
        self._is_discrete, self._settings = is_discrete, settings

    def _run(
        self, sources: Sequence[Source], job_of: Callable[[Any], Job[Part]], until: Condition | None
    ) -> list[Part]:
        """Tables that the paths contradict are read anew, and at last given up."""

        def run(forms: Sequence[Any]) -> list[Part]:
            builds = [
                functools.partial(stepper_of, form, x.rule, x.space, self._is_discrete, until)
                for form, x in zip(forms, sources, strict=True)
            ]
            width = len(sources[0].space.names)
            return Batches(job_of(builds), self._starts, width, self._settings).run()

        known = list(dict.fromkeys(self._starts(_STARTS, np.random.default_rng(0))))
        for _ in range(MOST_READINGS):
            try:
                return run([form_of(source, known) for source in sources])
            except Contradicted as contradicted:
                logger.debug("sampled states contradict the tables")
                known += spread(contradicted.args[0])
        return run([None] * len(sources))

    def timing(self, source: Source, until: Condition) -> SampledTiming:
        return timing_of(self._run([source], Passages, until), self._is_discrete, self.inherited)

    def counts(self, sources: Sequence[Source], spans: Sequence[Span]) -> list[Counts]:
        """For each span, those at its times, and then any at random times."""
        places = sources[0].space.queues
        return merged(self._run(sources, lambda builds: Snapshots(builds, spans, places), None))

    def distributions(self, source: Source, times: Sequence[float]) -> list[SampledBackend]:
        counts = self.counts([source], [Span(None, times)])
        return [SampledBackend.of(own, source.space, self.inherited) for own in counts]
