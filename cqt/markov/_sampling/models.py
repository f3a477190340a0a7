"""Samples of any model: the choice of its stepper, and the check of its tables."""

from __future__ import annotations

import contextlib
import functools
import itertools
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
from cqt.markov._sampling.jobs import Passages, Snapshots, merged, timing_of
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
    """Of the chain of a `source`, from these `starts`, which have the error `inherited`."""

    def __init__(
        self,
        source: Source,
        starts: Starts,
        inherited: float,
        is_discrete: bool,
        settings: Settings,
    ) -> None:
        self._source, self._starts, self._inherited = source, starts, inherited
        self._is_discrete, self._settings = is_discrete, settings

    def _run(self, job_of: Callable[[Any], Job[Part]], until: Condition | None) -> list[Part]:
        """Tables that the paths contradict are read anew, and at last given up."""
        source = self._source
        known = list(dict.fromkeys(self._starts(_STARTS, np.random.default_rng(0))))
        for turn in itertools.count():
            form = form_of(source, known) if turn < MOST_READINGS else None
            arguments = form, source.rule, source.space, self._is_discrete, until
            job = job_of(functools.partial(stepper_of, *arguments))
            try:
                return Batches(job, self._starts, len(source.space.names), self._settings).run()
            except Contradicted as contradicted:
                logger.debug("sampled states contradict the tables")
                known += spread(contradicted.args[0])
        raise AssertionError

    def timing(self, until: Condition) -> SampledTiming:
        return timing_of(self._run(Passages, until), self._is_discrete, self._inherited)

    def distributions(self, times: Sequence[float]) -> list[SampledBackend]:
        space = self._source.space
        parts = self._run(lambda build: Snapshots(build, times, space.queues), None)
        return [SampledBackend.of(counts, space, self._inherited) for counts in merged(parts)]
