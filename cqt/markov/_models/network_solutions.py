"""Solve a model as a network, and make sure that it is stable and has no second well."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from cqt._basis import Sums
from cqt._errors import ConvergenceError
from cqt.markov._figures.confirmation import Solves
from cqt.markov._figures.distribution import Distribution, Report
from cqt.markov._figures.network import NetworkDistribution
from cqt.markov._form.network import Network
from cqt.markov._reading.reading import Reading
from cqt.markov._reading.scouts import Findings, Scouts
from cqt.markov._solving import ladder
from cqt.markov._solving.overload import is_overloaded, slackening
from cqt.markov._solving.problem import Problem
from cqt.markov._solving.train_solution import TrainSolution
from cqt.markov._solving.trains import Trains
from cqt.markov._solving.verdict import Verdict

# In the mean field, a queue may be overloaded from the first length on, and is from the second.
_LONG, _SATURATED = 50, 1e4
# If the queues are beyond all their thresholds less often than this, the solve has not seen there.
_SEEN = 1e-3
# Small figures are confirmed to this many times the accuracy of the means; and at worst to this.
_LOOSER, _LOOSEST = 25, 1e-2


class NetworkSolver:
    """`judge` is told of scouts that do not return."""

    def __init__(
        self, reading: Reading, network: Network, judge: Callable[[Findings, bool], None]
    ) -> None:
        self._reading, self._network, self._judge = reading, network, judge
        self._trains, self.is_polled = Trains(network), bool(network.tied_queues.max() > 1)
        self.lengths = [x.mean for x in self._trains.field[: network.queues]]

    @functools.cached_property
    def overload(self) -> Verdict:
        """No overload proves no stability."""
        network = self._network
        if max(self.lengths) < _LONG or not is_overloaded(network):
            late = [k for k in slackening(network) if is_overloaded(network, k)]
            named = (
                f"{network.coding.name(k)} is overloaded from {network.heads[k]} on" for k in late
            )
            return Verdict(", and ".join(named))
        least, space = min(max(self.lengths), _SATURATED), self._reading.space
        places = [k for k, x in zip(space.queues, self.lengths, strict=True) if x >= least]
        return Verdict(f"{space.named(places)} would grow without bound, at a load of 1 or more")

    def solve(
        self, rtol: float, flops: float, other: Callable[[], Distribution] | None
    ) -> Distribution:
        """`other` gives the figures that a train cannot."""
        if any(x.has_valley for x in self._trains.field[: self._network.queues]):
            raise ConvergenceError("a queue has two wells, whose weights sweeps cannot settle")
        self._trains = trains = self._trains.with_allowance(flops)
        candidate, route, residual, error, _, rougher = ladder.solve(
            Problem(trains=trains, rtol=rtol)
        )
        solution = candidate.solution
        assert isinstance(solution, TrainSolution)
        assert isinstance(rougher, TrainSolution)
        if not self._reading.form:
            self._require_one_well(solution)
        agreement = min(rtol * (_LOOSER if self._network.queues > 3 else 3), _LOOSEST)
        solves, report = Solves(trains, (solution, rougher)), Report(route.method, residual, error)
        return NetworkDistribution(solves, self._network.coding, report, agreement, other)

    def _require_one_well(self, solution: TrainSolution) -> None:
        reading, network = self._reading, self._network
        frames = {k: solution.frame(k) for k, n in enumerate(network.chain.thresholds) if n > 1}
        rows = {k: x.sums(Sums.of(1, [x.head])) for k, x in frames.items() if x.is_endless}
        if solution.paired(rows)[0] < _SEEN:
            highs = np.array([solution.reach(k, 1e-5) for k in range(network.queues)])
            findings = Scouts(reading.current(), reading.near.states, 0 * highs, highs).findings()
            self._judge(findings, True)
            if findings.wells:
                raise ConvergenceError("there is a second well far out")
