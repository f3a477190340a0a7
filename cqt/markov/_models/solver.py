"""Which way a model that is given as a function is solved, and whether it is stable.

The queues that settle are axes, or the factors of a network are the cores of a train, or all likely
states are listed. The three take turns under a growing budget, and each gives way as soon as it
foresees that it would cost more.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import threading
from collections.abc import Callable

import numpy as np

from cqt._errors import (
    ConvergenceError,
    QTError,
    SizeLimitError,
    UnstableModelError,
    held_doubts,
    warn_accuracy,
)
from cqt._options import current
from cqt._progress import logger
from cqt.markov._figures.distribution import Distribution, stationary_of
from cqt.markov._form.layout import Queue
from cqt.markov._form.network import MOST_QUEUES
from cqt.markov._form.space import State
from cqt.markov._form.stable import StableChain
from cqt.markov._models.cut_solutions import CutSolver, chain_verdict, estimated_flops
from cqt.markov._models.listed_solutions import ListSolver, usual_rtol
from cqt.markov._models.network_solutions import NetworkSolver
from cqt.markov._models.shear import sheared, sheared_source, unsheared
from cqt.markov._reading.enumeration import grow_in_step
from cqt.markov._reading.freezing import Freezing
from cqt.markov._reading.probing import Unsettled
from cqt.markov._reading.reading import Reading
from cqt.markov._reading.rule import Source
from cqt.markov._reading.scouts import Findings, Scouts
from cqt.markov._solving import ladder
from cqt.markov._solving.listing import Listing
from cqt.markov._solving.problem import Problem
from cqt.markov._solving.solution import UNDERFLOW
from cqt.markov._solving.verdict import Verdict, Wording
from cqt.markov._time.escape import unsettled_verdict

# Operations, of which some 4e10 take a second.
_BUDGETS = (1.2e10, 5e10, 2e11, 8e11, math.inf)
# Listing a state takes as long as this many operations.
_PER_STATE = 1e6
# Axes may cost this many times as much, since they give far tails too.
_PREFERENCE = 3
# Where axes cost less than the first, no train is tried. A train gives up at the second.
_TRAIN_FLOPS, _MOST_TRAIN_FLOPS = 2e10, 4e12
# A train gets a mean m to no better than this times m², which two axes can beat.
_TRAIN_ROUNDING = 1e-12
# A list of so few states goes before a train, since it gives every figure.
_SHORT_LIST = 1000
# Under so many modes, the drifts of one or two queues that never settle are soon known.
_FEW_MODES = 50
# Each order of the queues is frozen in turn, which for more of them takes minutes.
_MOST_FROZEN = 3


def _simplex(reaches: list[float]) -> float:
    return math.prod(reaches) / math.factorial(len(reaches))


class Solver:
    """`wording` names all coordinates."""

    def __init__(
        self, source: Source, start: State, wording: Wording, *, may_shear: bool = True
    ) -> None:
        self.reading = Reading(source, start, ladder.most_queues())
        self._space, self._wording, self._may_shear = source.space, wording, may_shear
        self._solved: dict[tuple[float, float | None], tuple[Distribution, list[str]]] = {}
        self._lock, self._is_conclusive = threading.RLock(), True

    @functools.cached_property
    def _sheared(self) -> Solver | None:
        """The same in coordinates in which the rates settle, if there are such."""
        reading, space = self.reading, self._space
        if not (self._may_shear and len(space.queues) == len(reading.never_settle) == 2):
            return None
        source, names = sheared_source(reading.current()), space.named(space.queues)
        wording = Wording(
            [f"the shorter of {names}", f"the distance between {names}"], self._wording.unit
        )
        with contextlib.suppress(QTError, ValueError):
            solver = Solver(source, sheared(reading.start, space), wording, may_shear=False)
            if (
                solver.reading.form
                and not solver.reading.cut.places
                and isinstance(solver._drifts, Verdict)
            ):
                return solver
        return None

    @functools.cached_property
    def _network(self) -> NetworkSolver | None:
        """With few queues, only where axes are dear."""
        reading = self.reading
        is_dear = reading.form and not reading.cut.places and self._flops > _TRAIN_FLOPS
        count, is_crowded = len(self._space.queues), reading.cut.places and not reading.never_settle
        if (is_dear or count > (1 if is_crowded else ladder.most_queues())) and reading.network:
            return NetworkSolver(reading, reading.network, self._judge)
        return None

    @functools.cached_property
    def _drifts(self) -> Verdict | QTError:
        """What they say, or why they cannot decide."""
        reading, space = self.reading, self._space
        try:
            if reading.form and not reading.cut.places:
                if not reading.form.is_searched:
                    reading.source.require_same()
                    reading.form.search()
                verdict = chain_verdict(reading.form, self._wording)
                if verdict.is_critical and grow_in_step(
                    reading.current().rule, space, [reading.start]
                ):
                    return ConvergenceError(
                        "the queues move in step, so their drifts cannot decide"
                    )
                return verdict
            if self._sheared:
                return self._sheared._drifts
            if self._network and not self._network.overload.is_stable:
                return self._network.overload
            if not reading.never_settle or len(space.queues) > _MOST_FROZEN:
                return ConvergenceError(
                    "the drifts of so many queues or modes cannot decide stability"
                )
            freezing = Freezing(reading.current(), [reading.start], reading.cut.places)
            wording = Wording([space.names[k] for k in space.queues], self._wording.unit)
            verdict = unsettled_verdict(freezing, wording, space.named(reading.cut.places))
        except (ConvergenceError, SizeLimitError) as error:
            return error
        except Unsettled:
            return ConvergenceError("the drifts cannot decide stability")
        self._is_conclusive = freezing.is_whole and not reading.form
        return verdict if verdict.is_stable or not reading.turns_out_finite() else Verdict()

    def _require_stable(self) -> bool:
        """Whether the drifts decide."""
        if isinstance(verdict := self._drifts, Verdict):
            verdict.require()
        return isinstance(verdict, Verdict)

    def _judge(self, findings: Findings, has_converged: bool) -> None:
        """Scouts are rough, so the drifts have the last word where they have one."""
        if not (findings.growing or findings.is_slow) or self._require_stable():
            return
        names = self._space.named(findings.growing)
        if findings.growing and has_converged:
            raise ConvergenceError(
                f"from some far states {names} would run off, and {self._drifts}"
            )
        if findings.growing:
            Verdict(f"{names} would grow without bound, by the mean drift of far states").require()

    def is_stable(self) -> bool:
        if not self.reading.is_finite and isinstance(verdict := self._drifts, Verdict):
            # A list of states shows a second closed class, and a cut an overloaded axis.
            if verdict.is_stable and self._is_conclusive and not self.reading.form:
                Listing(self.reading.near, self._space).main_class(self.reading.near.rates())
            if self._is_conclusive or not verdict.is_stable:
                return verdict.is_stable
        try:
            with held_doubts():
                self.stationary(1e-3)
        except UnstableModelError:
            return False
        return True

    def stationary(self, rtol: float | None) -> Distribution:
        with self._lock:
            if (key := (current().tol, rtol)) not in self._solved:
                with held_doubts() as doubts:
                    self._solved[key] = self._by_turns(rtol), doubts
        pi, doubts = self._solved[key]
        for message in dict.fromkeys(filter(None, doubts)):
            warn_accuracy(message)
        return pi

    @property
    def _has_quick_drifts(self) -> bool:
        reading = self.reading
        if reading.form and not reading.cut.places:
            return reading.form.is_searched
        if self._network:
            return True
        modes = {tuple([state[k] for k in self._space.others]) for state in reading.near.states}
        return len(self._space.queues) <= 2 and len(modes) < _FEW_MODES

    @property
    def _flops(self) -> float:
        """Of a solve with axes, at least."""
        if self._sheared:
            return 0
        form, cut = self.reading.form, self.reading.cut
        if not (form and form.is_searched):
            return math.inf
        axes = form.chain.axes
        if not cut.places and isinstance(self._drifts, Verdict) and self._drifts.stable:
            axes = max(len(self._drifts.stable.guesses), 1)
        return estimated_flops(len(form.modes) * 2 ** len(cut.places), axes)

    @property
    def _least_states(self) -> float:
        """Of a list, where the drifts or the mean field give a guess of the means."""
        if stable := self._stable:
            reaches = [20 * (guess or 1) for guess in stable.guesses.values()]
            return _simplex(reaches) * stable.chain.modes**0.8
        if self._network and not self.reading.form:
            # Where a geometric tail with each mean has fallen to 1e-6.
            means = np.clip(self._network.lengths, 1e-9, 1e9)
            return _simplex((1 + 14 / np.log1p(1 / means)).tolist())
        return 0

    @property
    def _stable(self) -> StableChain | None:
        form = self.reading.form
        is_whole = form and form.is_searched and not self.reading.cut.places
        return self._drifts.stable if is_whole and isinstance(self._drifts, Verdict) else None

    def _by_turns(self, rtol: float | None) -> Distribution:
        reading = self.reading
        if (count := len(self._space.queues)) > MOST_QUEUES and not reading.is_finite:
            totals = {sum([x[k] for k in self._space.queues]) for x in reading.near.states}
            if len(totals) > 1:  # a closed network is finite, and is listed
                raise SizeLimitError(
                    f"the model has {count} queues, over the limit of {MOST_QUEUES}"
                )
        is_decided = not reading.is_finite and self._has_quick_drifts and self._require_stable()
        if reading.is_finite:
            return ListSolver(reading, rtol, self._judge).solve(math.inf)[0]
        return _Attempt(self, rtol, is_decided).by_turns()


class _Attempt:
    """The ways for one accuracy. Each goes on where it stopped, also later for a small tail."""

    def __init__(self, solver: Solver, rtol: float | None, is_decided: bool) -> None:
        self._solver, self._reading, self._rtol = solver, solver.reading, rtol
        self._small = max(current().tol, 1e-15, (rtol or 0) / 1000)
        self._goal = rtol or usual_rtol(len(self._reading.space.queues))
        self._is_decided, self._list_cost = is_decided, solver._least_states * _PER_STATE
        has_axes = is_decided or self._reading.cut.places
        self._axes_cost = solver._flops / _PREFERENCE if has_axes else math.inf
        self._grid_cost = min(self._axes_cost, self._list_cost)
        # A train that missed its goal, and its warnings. It stands if no other way does better.
        self._poor: tuple[Distribution, list[str]] | None = None

    @property
    def _train_cost(self) -> float:
        if not (network := self._solver._network):
            return math.inf
        is_too_fine = self._goal < _TRAIN_ROUNDING * max(network.lengths) ** 2
        if is_too_fine and self._is_decided and len(network.lengths) == 2:
            return math.inf
        if network.is_polled:  # its ranks are high
            return _BUDGETS[2]
        return _BUDGETS[0] * (0 < self._list_cost < _SHORT_LIST * _PER_STATE)

    def by_turns(self, *, has_train: bool = True) -> Distribution:
        solver, failures = self._solver, dict[str, QTError]()
        ways = (
            (
                "a tensor train",
                self.as_train,
                self._train_cost if has_train else math.inf,
            ),
            ("with the queues that settle uncut", self.with_axes, self._axes_cost),
            ("a list of likely states", self.by_list, self._list_cost),
        )
        for budget, (method, solve, cost) in itertools.product(_BUDGETS, ways):
            if self._poor and budget == math.inf and not self._is_decided:
                break
            if cost < budget and not isinstance(failures.get(method), ConvergenceError):
                try:
                    return solve(budget)
                except (SizeLimitError, ConvergenceError) as error:
                    logger.debug("%s: %s", method, error)
                    failures[method] = error
        if self._poor:
            for message in self._poor[1]:
                warn_accuracy(message)
            return self._poor[0]
        if solver._has_quick_drifts and not self._is_decided:
            raise ConvergenceError(
                *ladder.failure_of([*failures.items()], str(solver._drifts)).args
            )
        cure = (
            "a larger rtol= or cqt.options(max_dense_size=...), or fewer queues or modes, may help"
        )
        raise ladder.failure_of([*failures.items()], f"no method could solve the model; {cure}")

    def as_train(self, flops: float) -> Distribution:
        solver, form = self._solver, self._reading.form
        assert solver._network
        other: Callable[[], Distribution] | None = None
        if form and solver._stable and self._axes_cost <= max(self._list_cost, _BUDGETS[-2]):
            other = functools.partial(
                stationary_of, Problem(solver._stable, rtol=self._rtol), form.layout
            )
        elif form or self._grid_cost < _BUDGETS[-2]:
            other = self._without_train
        # A stopped solve is lost, so it gets one chance beside axes, and a long one beside a list.
        most = min(
            _PREFERENCE * self._axes_cost if self._is_decided else math.inf, _MOST_TRAIN_FLOPS
        )
        allowance = min(_PREFERENCE * max(flops, self._grid_cost, _BUDGETS[2]), most)
        with held_doubts() as doubts:
            try:
                pi = solver._network.solve(self._goal, allowance, other)
            except SizeLimitError as error:
                raise error if allowance < most else ConvergenceError(error) from None
        if any(doubts):
            self._poor = pi, doubts
            raise ConvergenceError(doubts[-1])
        return pi

    def _without_train(self) -> Distribution:
        with self._solver._lock:
            return self.by_turns(has_train=False)

    @functools.cached_property
    def _list(self) -> ListSolver:
        return ListSolver(self._reading, self._rtol, self._solver._judge)

    @functools.cached_property
    def _cuts(self) -> CutSolver:
        solver, reading = self._solver, self._reading
        if reading.cut.places:
            reading.source.require_same()
        known = (
            None if reading.cut.places or isinstance(solver._drifts, QTError) else solver._drifts
        )
        return CutSolver(reading, solver._wording, self._rtol, known)

    def by_list(self, flops: float) -> Distribution:
        pi, edge = self._list.solve(flops / _PER_STATE)
        return pi._cut_at(edge, self._wider_list) if edge else pi

    def with_axes(self, flops: float) -> Distribution:
        if sheared := self._solver._sheared:
            if (pi := sheared.stationary(self._rtol))._refinable.edge:
                raise ConvergenceError("the rates do not settle along the distance")
            return unsheared(pi, self._reading.space)._cut_at(pi.error, self._wider_list)
        pi, edge = self._cuts.solve(self._small, _PREFERENCE * flops)
        if not edge:
            return pi
        self._require_one_well(pi)
        pi._report = pi._report.truncated()
        return pi._cut_at(edge, self._wider_cut)

    def _require_one_well(self, pi: Distribution) -> None:
        reading, masses = self._reading, pi._modes()
        ranges = [
            (0, pi._solution.reach(c.axis, 1e-6))
            if isinstance(c, Queue)
            else c.numbers[masses > 1e-6 * masses.max()]
            for c in (pi._layout[k] for k in reading.space.queues)
        ]
        lows, highs = (np.array([end(x) for x in ranges]) for end in (min, max))
        findings = Scouts(reading.source, reading.near.states, lows, highs).findings()
        self._solver._judge(findings, True)
        if findings.wells:
            raise ConvergenceError("there is a second well beyond the cut")

    def _wider_cut(self, edge: float, aim: float) -> tuple[Distribution, float] | None:
        with self._solver._lock:
            step = self._cuts.solve(max(aim, edge**2, UNDERFLOW) / 2, math.inf)
        return step if step[1] < edge else None

    def _wider_list(self, edge: float, aim: float) -> tuple[Distribution, float] | None:
        with self._solver._lock:
            flops = math.inf if self._solver._sheared else self._solver._flops
            try:
                allowance = min(self._list.tail_allowance, flops / _PREFERENCE / _PER_STATE)
                return self._list.wider(edge, aim, allowance)
            except SizeLimitError:
                if flops > _BUDGETS[-2]:
                    raise
        return self._wider_cut(edge, aim)
