"""What is known of a model before it is solved: its form, its stability, and its far states."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Sequence
from typing import NamedTuple

from cqt._errors import ConvergenceError, QTError, SizeLimitError
from cqt._types import Array
from cqt.markov._form.chain import Unsettled
from cqt.markov._form.graph import require_one_class
from cqt.markov._form.space import State
from cqt.markov._form.stable import StableChain
from cqt.markov._reading.enumeration import grow_in_step
from cqt.markov._reading.forms import ProbedChain
from cqt.markov._reading.freezing import Freezing
from cqt.markov._reading.reading import Reading
from cqt.markov._reading.rule import Source
from cqt.markov._reading.scouts import Findings, Scouts
from cqt.markov._reading.shear import sheared, sheared_source
from cqt.markov._solving import ladder
from cqt.markov._solving.far_drifts import unsettled_verdict
from cqt.markov._solving.listing import Listing
from cqt.markov._solving.stability import analyse
from cqt.markov._solving.verdict import Verdict, Wording
from cqt.markov._trains.overload import overload_verdict
from cqt.markov._trains.solution import TrainSolution
from cqt.markov._trains.solves import Trains

# Under so many modes, the drifts of one or two queues that never settle are soon known.
_FEW_MODES = 50
# Each order of the queues is frozen in turn, which for more of them takes minutes.
_MOST_FROZEN = 3


class Drifts(NamedTuple):
    """What the mean drifts say of stability."""

    verdict: Verdict | None
    obstacle: str = ""  # why there is no verdict
    is_conclusive: bool = True  # whether a stable verdict holds without a solve to bear it out


class Diagnosis:
    """All that the ways share. Each fact is found when it is first needed.

    `wording` names all coordinates. Whatever changes the diagnosis or a way must hold the `lock`.
    """

    def __init__(
        self, source: Source, start: State, wording: Wording, *, may_shear: bool = True
    ) -> None:
        self.source, self._start = source, start
        self.lock = threading.RLock()
        self._space, self._wording, self._may_shear = source.space, wording, may_shear

    @functools.cached_property
    def reading(self) -> Reading:
        return Reading(self.source, self._start, ladder.most_queues())

    @functools.cached_property
    def sheared(self) -> Diagnosis | None:
        """The same model in coordinates in which its rates settle, if there are such."""
        reading, space = self.reading, self._space
        may_shear = self._may_shear and not self.source.known
        if not (may_shear and len(space.queues) == len(reading.never_settle) == 2):
            return None
        source, names = sheared_source(reading.current()), space.named(space.queues)
        queues = [f"the shorter of {names}", f"the distance between {names}"]
        wording = self._wording._replace(queues=queues)
        with contextlib.suppress(QTError, ValueError):
            inner = Diagnosis(source, sheared(reading.start, space), wording, may_shear=False)
            if inner.reading.uncut and inner.drifts.verdict:
                return inner
        return None

    @functools.cached_property
    def trains(self) -> Trains | None:
        """The means to solve the model as a tensor train, if it has that form."""
        factored = self.reading.factored
        return Trains(factored) if factored else None

    def bears_out(self, solution: TrainSolution) -> bool:
        """Whether the function is as it was read, in states that are drawn from this solution.

        If it is not, all that rests on that reading is found anew.
        """
        if self.reading.bears_out(solution.witnesses):
            return True
        del self.trains
        if not self.reading.uncut:
            vars(self).pop("drifts", None)
        if self.is_decided:
            self.require_stable()
        return False

    @property
    def is_large(self) -> bool:
        """Whether it has too many queues or modes for axes."""
        has_many_modes = self.reading.cut.places and not self.reading.never_settle
        return len(self._space.queues) > (1 if has_many_modes else ladder.most_queues())

    @property
    def has_quick_drifts(self) -> bool:
        """Whether the drifts cost little beside a solve."""
        if form := self.reading.uncut:
            return form.is_searched
        if self.is_large and self.trains:
            return True
        modes = set(map(self._space.mode, self.reading.near.states))
        return len(self._space.queues) <= 2 and len(modes) < _FEW_MODES

    @property
    def is_decided(self) -> bool:
        """Whether stability is known ahead of the solve."""
        return not self.reading.is_finite and self.has_quick_drifts and bool(self.drifts.verdict)

    @property
    def stable_chain(self) -> StableChain | None:
        """The whole model as a chain, if it is one and is known to be stable."""
        form = self.reading.uncut
        verdict = self.drifts.verdict if form and form.is_searched else None
        return verdict.stable if verdict else None

    @functools.cached_property
    def drifts(self) -> Drifts:
        try:
            if form := self.reading.uncut:
                return self._settled_drifts(form)
            if self.sheared:
                return self.sheared.drifts
            if self.is_large and self.trains:
                verdict = overload_verdict(self.trains.factored, self.trains.lengths)
                if not verdict.is_stable:  # no overload proves no stability
                    return Drifts(verdict)
            return self._unsettled_drifts()
        except (ConvergenceError, SizeLimitError) as error:
            return Drifts(None, str(error))
        except Unsettled:
            return Drifts(None, "the drifts cannot decide stability")

    def _settled_drifts(self, form: ProbedChain) -> Drifts:
        reading = self.reading
        if not form.is_searched:
            reading.source.require_same()
            form.search()
        verdict = self.verdict_on(form)
        if verdict.is_critical and grow_in_step(
            reading.current().rule, self._space, [reading.start]
        ):
            return Drifts(None, "the queues move in step, so their drifts cannot decide")
        return Drifts(verdict)

    def _unsettled_drifts(self) -> Drifts:
        reading, space = self.reading, self._space
        if not reading.never_settle or len(space.queues) > _MOST_FROZEN:
            return Drifts(None, "the drifts of so many queues or modes cannot decide stability")
        freezing = Freezing(reading.current(), [reading.start], reading.cut.places)
        wording = self._wording_of(space.queues)
        verdict = unsettled_verdict(freezing, wording, space.named(reading.cut.places))
        if not verdict.is_stable and reading.turns_out_finite():
            verdict = Verdict()
        return Drifts(verdict, is_conclusive=freezing.is_whole and not reading.form)

    def _wording_of(self, places: Sequence[int]) -> Wording:
        return self._wording._replace(queues=[self._wording.queues[k] for k in places])

    def verdict_on(self, form: ProbedChain) -> Verdict:
        """Of the model, or of a cut through it."""
        require_one_class(form.graph, form.reached, form.describe)
        return analyse(form.graph, form.reached, self._wording_of(form.prober.places))

    def require_stable(self) -> None:
        """As far as the drifts decide."""
        if verdict := self.drifts.verdict:
            verdict.require()

    def is_stable(self) -> bool | None:
        """None if it takes a solve: a list shows a second closed class, and a cut an overload."""
        reading = self.reading
        if reading.is_finite or not (verdict := self.drifts.verdict):
            return None
        if not verdict.is_stable:
            return False
        if not self.drifts.is_conclusive:
            return None
        if not reading.form:
            Listing(reading.near, self._space).main_class(reading.near.rates())
        return True

    def look_beyond(
        self, lows: Array, highs: Array, near: Sequence[State] = (), lost: State | None = None
    ) -> Findings:
        """Send scouts from beyond the box of lengths in which a solve has found the probability.

        They take their modes from the states `near`. A solve that has not found the probability
        gives the state at which it was `lost`. Raises if scouts run off.
        """
        scouts = Scouts(self.reading.current(), near or self.reading.near.states, lows, highs)
        findings = scouts.findings(lost)
        # Scouts are rough, so the drifts have the last word where they have one.
        if findings.growing or findings.is_slow:
            self.require_stable()
        if findings.growing and not self.drifts.verdict:
            names = self._space.named(findings.growing)
            if lost is None:
                raise ConvergenceError(
                    f"from some far states {names} would run off, and {self.drifts.obstacle}"
                )
            Verdict(f"{names} would grow without bound, by the mean drift of far states").require()
        return findings
