"""Solve a model with its settling queues as axes, and any others cut ever wider."""

from __future__ import annotations

import math

import numpy as np

from cqt._errors import ConvergenceError, SizeLimitError
from cqt._types import Array
from cqt.markov._figures.distribution import Distribution, stationary_of
from cqt.markov._form.graph import require_one_class
from cqt.markov._reading.forms import MOST_MODES, ProbedChain, Reader
from cqt.markov._reading.probing import SCANNED, Unsettled
from cqt.markov._reading.reading import Reading
from cqt.markov._solving.problem import Problem
from cqt.markov._solving.stability import analyse
from cqt.markov._solving.verdict import Verdict, Wording

_MOST_CUTS = 60
# What projection leaves in the masses of unlikely modes.
_NOISE = 1e-15
# Beside two queues, a wider cut is dear. So it grows in small steps, and only to this edge.
_FAINTEST = 1e-24
# A basis has about this many vectors for each queue, if there are two or three.
_BASIS = {1: 1, 2: 35, 3: 24**2}
# The operations of all solves for one result, over the cube of the rows of a block.
_PER_CUBE = 400


def estimated_flops(modes: float, axes: int) -> float:
    return _PER_CUBE * (modes * _BASIS.get(axes, math.inf)) ** 3


def chain_verdict(form: ProbedChain, wording: Wording) -> Verdict:
    """`wording` names all coordinates."""
    require_one_class(form.graph, form.reached, form.describe)
    queues = [wording.queues[k] for k in form.prober.places]
    return analyse(form.graph, form.reached, Wording(queues, wording.unit))


class CutSolver:
    """It keeps its latest cut, and goes on from there. `verdict` is that of `form`, if known."""

    def __init__(
        self, reading: Reading, wording: Wording, rtol: float | None, verdict: Verdict | None
    ) -> None:
        self._reading, self._wording, self._rtol = reading, wording, rtol
        # Wider cuts get a reader of their own, so that the model keeps to its first.
        self._reader = Reader(reading.source, [reading.start])
        self._reader.cut_places = set(reading.cut.places)
        self._form, self._cut, self._verdict = reading.form, reading.cut, verdict
        self._latest: tuple[Distribution, Array] | None = None

    def solve(self, small: float, flops: float) -> tuple[Distribution, float]:
        """With under `small` at the cut, if that can be had; and what is there."""
        before = None
        for _ in range(_MOST_CUTS):
            if self._latest:
                pi, masses = self._latest
                is_dear, edge = pi._solution.axes > 1, float(masses.max(initial=0))
                if edge <= max(small, _FAINTEST * is_dear):
                    return pi, edge
                self._widen(
                    masses, min(max(small, min(edge, _NOISE) / 1e4 * is_dear), edge / 1000), flops
                )
            try:
                verdict = self._solve_within_cut()
            except Unsettled as unsettled:
                self._reader.cut_places |= unsettled.places
                (self._form, self._cut), self._verdict = self._reader.form(), None
                continue
            if not verdict.is_stable:
                # A narrow cut distorts the drifts, so it takes two alike to believe them.
                if verdict == before or not self._cut.places:
                    verdict.require()
                before = verdict
                self._widen(np.full(len(self._cut.forms), 0.5), small, flops)
        raise ConvergenceError("the cuts of the queues that never settle do not converge")

    def _widen(self, masses: Array, small: float, flops: float) -> None:
        assert self._form
        wider = self._cut.widened(masses, small)
        modes = len(self._form.modes) * (wider.margins / self._cut.margins).max()
        if modes > MOST_MODES or estimated_flops(modes, self._form.chain.axes) > flops:
            names = self._reader.space.named(self._cut.worst(masses))
            raise SizeLimitError(
                f"a cut of {names} that holds the mass needs over {modes:.0f} modes"
            )
        self._reading.source.require_same()
        (self._form, self._cut), self._verdict, self._latest = self._reader.form(wider), None, None

    def _solve_within_cut(self) -> Verdict:
        if not (form := self._form):
            raise SizeLimitError("no queue can be left uncut")
        for _ in range(20):
            if not (verdict := self._verdict or chain_verdict(form, self._wording)).is_stable:
                return verdict
            pi = stationary_of(Problem(verdict.stable, rtol=self._rtol), form.layout)
            if self._is_confirmed(form, pi):
                self._latest = pi, self._edges(form, pi)
                return verdict
            self._verdict = None
            form.search()
        raise Unsettled(form.prober.places)

    def _is_confirmed(self, form: ProbedChain, pi: Distribution) -> bool:
        """Whether the function agrees with the chain all over the range where the mass lies.

        A function that has changed since has no say in that.
        """
        reaches, heads = (
            [pi._solution.reach(k, 1e-12) for k in range(form.chain.axes)],
            form.prober.heads,
        )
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

    def _edges(self, form: ProbedChain, pi: Distribution) -> Array:
        """The mass at each bound of the cut."""
        if not (cut := self._cut).places:
            return np.zeros(0)
        masses, prober = pi._modes(), form.prober
        states = [prober.join([0] * form.chain.axes, mode) for mode in form.modes]
        blocked = [(x, y) for x in prober.real_rows() for y in self._reader.rule(x) if y not in cut]
        flows = np.array([masses[prober.modes[prober.split(x)[1]]] for x, _ in blocked])
        edges = cut.edge_masses(states, masses, [y for _, y in blocked], flows)
        if not pi._refinable.is_exact:
            foreseen = np.minimum(cut.foreseen(states, masses, 100 * _NOISE), _NOISE)
            edges = np.where(edges > _NOISE, edges, foreseen)
        return edges * bool(blocked)
