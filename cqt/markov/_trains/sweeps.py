"""Sweeps over the generator of a chain, in any charts, under an allowance of work."""

import copy
import functools
import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from cqt._basis import Rational
from cqt._errors import ConvergenceError, SizeLimitError
from cqt._kernels.arrays import tail_sums
from cqt._train.arithmetic import Train
from cqt._train.sweeps import Sweeps
from cqt._types import Array
from cqt.markov._form.factored import FactoredChain
from cqt.markov._trains.charts import Chart, Profile, Tilt, core_order, generator_terms, operator_of
from cqt.markov._trains.mean_field import mean_field

# A queue settles in about the square of the length scale of its tilt, times this, in services.
_SETTLING = 0.03
# The unit of time is that of the fastest rate, unless it is over this many times the largest flow.
_IDLE = 100


class Sweeper:
    """Sets up the sweeps for one chain, and counts their operations against the `allowance`.

    Once that is spent, the solve at hand is lost, and ends in a `SizeLimitError`.
    """

    def __init__(self, factored: FactoredChain) -> None:
        self.factored, self.field, self.queues = (
            factored,
            mean_field(factored),
            slice(factored.queues),
        )
        self.ripples = np.ceil((np.array(factored.chain.jumps) - 1) ** 0.75).astype(int)
        self.allowance, self.is_cautious = math.inf, False

    @property
    def lengths(self) -> list[float]:
        """The mean of each queue, by the mean field."""
        return [x.mean for x in self.field[self.queues]]

    def with_allowance(self, allowance: float) -> Self:
        sweeper = copy.copy(self)
        sweeper.allowance = allowance
        return sweeper

    @functools.cached_property
    def order(self) -> list[int]:
        return core_order(self.factored)

    @functools.cached_property
    def _terms(self) -> tuple[Array, Array]:
        moves, rates = generator_terms(self.factored)
        # A very fast move that is seldom possible does not set the pace of the chain.
        chances = np.ones(len(rates))
        for profile, (start, stop) in zip(
            self.field, moves[:, :, :2].transpose(1, 2, 0), strict=True
        ):
            tails = np.append(tail_sums(profile.masses), 0)
            chances *= tails.take(start, mode="clip") - tails.take(stop, mode="clip")
        pace = min(_IDLE * (rates * chances).max(), 1)
        return moves[:, self.order], rates / (pace if pace > 0 else 1)

    def charts(self, profiles: Sequence[Profile], tilts: Sequence[Tilt], poles: int) -> list[Chart]:
        """In the order of the cores, from lists in that of the axes."""
        is_phase = self.factored.tied_queues == 1
        profiles = [self.field[k] if is_phase[k] else x for k, x in enumerate(profiles)]
        ripples = np.minimum(self.ripples, poles // 2).tolist()
        return [Chart.of(profiles[k], tilts[k], poles, ripples[k]) for k in self.order]

    def sweeps(self, charts: list[Chart], start: Train, degree: int, extra: int) -> Sweeps:
        (moves, rates), horizon = self._terms, 1.0
        for k, chart in enumerate(charts):
            if isinstance(chart.basis, Rational):
                pace = rates[moves[:, k, 2] < 0].max(initial=np.abs(rates).min())
                horizon = max(horizon, _SETTLING * (4 + 1 / (chart.basis.tilt - 1)) ** 2 / pace)
        operator = operator_of(moves, rates, charts)
        moments = [x.moments[: x.size] for x in charts]
        return Sweeps(
            operator, moments, degree, start, extra, None if self.is_cautious else horizon
        )

    def swept(self, sweeps: Sweeps, tolerance: float, shift: float, rank: int) -> float:
        """Returns the relative change."""
        if self.allowance < 0:
            raise SizeLimitError("it takes too long")
        work = sweeps.work
        try:
            with np.errstate(all="ignore"):
                return sweeps.sweep(tolerance, shift, rank)
        except np.linalg.LinAlgError:
            raise ConvergenceError("the sweeps diverge") from None
        finally:
            self.allowance -= sweeps.work - work
