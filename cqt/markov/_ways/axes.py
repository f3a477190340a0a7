"""The way that keeps the settling queues whole, as axes, and cuts any others ever wider."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from cqt._errors import ConvergenceError, SizeLimitError
from cqt._options import current
from cqt._types import Array
from cqt.markov._figures.grid_backend import GridBackend, stationary_of
from cqt.markov._form.chain import Unsettled
from cqt.markov._form.layout import Queue
from cqt.markov._reading.enumeration import Cut
from cqt.markov._reading.forms import MOST_MODES, ProbedChain, Reader
from cqt.markov._reading.probing import SCANNED
from cqt.markov._solving.problem import Problem
from cqt.markov._solving.solution import UNDERFLOW
from cqt.markov._solving.verdict import Verdict
from cqt.markov._ways.diagnosis import Diagnosis
from cqt.markov._ways.way import Pause, Way

# Axes may cost this many times as much as another way, since they give far tails too.
_PREFERENCE = 3
_MOST_CUTS = 60
# A chain is read again at most so often, when the function contradicts it where the mass lies.
_MOST_READINGS = 20
# What projection leaves in the masses of unlikely modes.
_NOISE = 1e-15
# Beside two queues, a wider cut is dear. So it grows in small steps, and only to this edge.
_FAINTEST = 1e-24
# A block has about this many rows for each mode, by the number of axes.
_BASIS = {1: 1, 2: 35, 3: 24**2}
# The operations of all solves for one result, over the cube of the rows of a block.
_PER_CUBE = 400
# Lengths that are less likely than this are left to the scouts.
_HOME = 1e-6


def _estimated_flops(modes: float, axes: int) -> float:
    return _PER_CUBE * (modes * _BASIS.get(axes, math.inf)) ** 3


class _Solved(NamedTuple):
    """The solution within one cut."""

    backend: GridBackend
    edges: Array  # the probability at each bound of the cut

    @property
    def edge(self) -> float:
        return float(self.edges.max(initial=0))


class AxesWay(Way):
    """Hands a `Chain` to the ladder. The queues that are cut count as its modes."""

    name = "with the queues that settle uncut"

    def __init__(self, diagnosis: Diagnosis, rtol: float | None) -> None:
        super().__init__(diagnosis, rtol)
        reading = self._reading
        # Wider cuts get a reader of their own, so that the model keeps to its first.
        self._reader = Reader(reading.source, [reading.start])
        self._reader.cut_places = set(reading.cut.places)
        self._form, self._cut = reading.form, reading.cut
        self._stable = diagnosis.stable_chain  # of the form, once that is known
        self._latest: _Solved | None = None
        self._wanted_edge = max(current().tol, 1e-15, (rtol or 0) / 1000)

    @functools.cached_property
    def flops(self) -> float:
        """Of a solve, at least."""
        form, cut = self._reading.form, self._reading.cut
        if self._diagnosis.sheared or not (form and form.is_searched):
            return math.inf
        stable = self._diagnosis.stable_chain
        axes = max(len(stable.guesses), 1) if stable else form.chain.axes
        modes = len(form.modes) * 2 ** len(cut.places)
        if stable and stable.guesses:  # each length of a bounded queue counts as a mode
            bounded = set(range(form.chain.axes)) - set(stable.guesses)
            modes *= math.prod(map(stable.exact_states, bounded))
        return _estimated_flops(modes, axes)

    @property
    def cost(self) -> float:
        is_suited = self._diagnosis.is_decided or self._reading.cut.places
        return self.flops / _PREFERENCE if is_suited else math.inf

    def advance(self, budget: float) -> GridBackend | Pause:
        solved = self._solve(self._wanted_edge, _PREFERENCE * budget)
        if isinstance(solved, Pause):
            return solved
        backend = solved.backend
        if not solved.edge:
            return backend
        self._require_one_well(backend)
        return backend.with_report(backend.report.truncated()).cut_at(solved.edge, self.widened)

    def widened(self, edge: float, aim: float) -> tuple[GridBackend, float] | None:
        with self._diagnosis.lock:
            solved = self._solve(max(aim, edge**2, UNDERFLOW) / 2, math.inf)
        if isinstance(solved, Pause) or solved.edge >= edge:
            return None
        return solved.backend, solved.edge

    def _solve(self, small: float, flops: float) -> _Solved | Pause:
        """With under `small` at the cut, if that can be had."""
        if self._cut.places and not self._latest:
            self._reading.source.require_same()
        unstable: Verdict | None = None
        for _ in range(_MOST_CUTS):
            try:
                latest = self._latest or self._solve_within_cut()
            except Unsettled as unsettled:
                self._reader.cut_places |= unsettled.places
                self._read(None)
                continue
            if isinstance(latest, Verdict):
                # A narrow cut distorts the drifts, so it takes two alike to believe them.
                if latest == unstable or not self._cut.places:
                    latest.require()
                unstable = latest
                edges, aim = np.full(len(self._cut.forms), 0.5), small
            else:
                self._latest, is_dear = latest, latest.backend.solution.axes > 1
                if latest.edge <= max(small, _FAINTEST if is_dear else 0):
                    return latest
                aim = max(small, min(latest.edge, _NOISE) / 1e4) if is_dear else small
                edges, aim = latest.edges, min(aim, latest.edge / 1000)
            if pause := self._widen(edges, aim, flops):
                return pause
        raise ConvergenceError("the cuts of the queues that never settle do not converge")

    def _read(self, cut: Cut | None) -> None:
        self._form, self._cut = self._reader.form(cut)
        self._stable = self._latest = None

    def _widen(self, edges: Array, aim: float, flops: float) -> Pause | None:
        assert self._form
        wider = self._cut.widened(edges, aim)
        modes = len(self._form.modes) * (wider.margins / self._cut.margins).max()
        names = self._space.named(self._cut.worst(edges))
        reason = f"a cut of {names} that holds the mass needs over {modes:.0f} modes"
        if modes > MOST_MODES:
            raise SizeLimitError(reason)
        if _estimated_flops(modes, self._form.chain.axes) > flops:
            return Pause(reason)
        self._reading.source.require_same()
        self._read(wider)
        return None

    def _solve_within_cut(self) -> _Solved | Verdict:
        """A verdict says that the chain is unstable within this cut."""
        form = self._form
        if not form:
            raise SizeLimitError("no queue can be left uncut")
        for _ in range(_MOST_READINGS):
            if not self._stable:
                verdict = self._diagnosis.verdict_on(form)
                if not verdict.is_stable:
                    return verdict
                self._stable = verdict.stable
            problem = Problem(self._stable, rtol=self._rtol, may_list=False)
            backend = stationary_of(problem, form.layout)
            if self._is_confirmed(form, backend):
                return _Solved(backend, self._edges(form, backend))
            self._stable = None
            form.search()
        raise Unsettled(form.prober.places)

    def _is_confirmed(self, form: ProbedChain, backend: GridBackend) -> bool:
        """Whether the function agrees with the chain all over the range where the mass lies.

        A function that has changed since has no say in that.
        """
        reaches = [backend.solution.reach(k, 1e-12) for k in range(form.chain.axes)]
        heads = form.prober.heads
        try:
            if form.prober.confirm(reaches, SCANNED):
                return True
        except (Unsettled, ValueError):
            if not self._reading.has_changed():
                raise
        if not self._reading.has_changed():
            return False
        form.prober.heads = heads
        return True

    def _edges(self, form: ProbedChain, backend: GridBackend) -> Array:
        cut, prober, masses = self._cut, form.prober, backend.masses
        if not cut.places:
            return np.zeros(0)
        states = [prober.join([0] * form.chain.axes, mode) for mode in form.modes]
        blocked = [(x, y) for x in prober.real_rows() for y in self._reader.rule(x) if y not in cut]
        flows = np.array([masses[prober.modes[prober.split(x)[1]]] for x, _ in blocked])
        edges = cut.edge_masses(states, masses, [y for _, y in blocked], flows)
        if not backend.is_exact:
            foreseen = np.minimum(cut.foreseen(states, masses, 100 * _NOISE), _NOISE)
            edges = np.where(edges > _NOISE, edges, foreseen)
        return edges if blocked else np.zeros(len(edges))

    def _require_one_well(self, backend: GridBackend) -> None:
        is_likely = backend.masses > _HOME * backend.masses.max()
        ends = []
        for c in (backend.layout[k] for k in self._space.queues):
            if isinstance(c, Queue):
                ends.append((0, backend.solution.reach(c.axis, _HOME)))
            else:
                ends.append((c.numbers[is_likely].min(), c.numbers[is_likely].max()))
        if self._diagnosis.look_beyond(*np.transpose(ends)).wells:
            raise ConvergenceError("there is a second well beyond the cut")
