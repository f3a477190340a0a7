"""Series of ever better solves of a chain. Two in a row differ in tilt, basis and start."""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from cqt._errors import ConvergenceError
from cqt._progress import logger, steps
from cqt.markov._trains.charts import Profile, Tilt
from cqt.markov._trains.pilot import pilot
from cqt.markov._trains.solution import TrainSolution
from cqt.markov._trains.sweeps import Sweeper

# The powers of the tilt. A solve that fails takes the next.
_POWERS = (0.43, 0.33, 0.25, 0.18)
# Queues whose correlation is over this are long together, and so start with the second power.
_CORRELATED = 0.3
# The powers along a far tail, where unlikely states must count for more.
TAIL_POWERS = (0.72, 0.58, 0.45)
# A far tail gets so many more poles.
_TAIL_POLES = 10
# So do queues that fill up together, whose lengths have several scales.
_CAUTIOUS_POLES = 6
# Every other solve has a power that is less by this.
_TWIST = 0.02
# Far out, a queue has up to this many times its mean excess.
_STRETCH = 1.6
# A part of a sum has the power of the tail, less what the usual power falls short of this.
_PART = 0.48
_MOST_SOLVES = 6
_MOST_SWEEPS = 24
# At a higher rank, one sweep takes many seconds.
_MOST_RANK = 150
# A solve starts from another, rounded to this, so that they share no small error. Its queues are
# also made longer or shorter by this share, so that sweeps that stall cannot agree.
_FORGOTTEN = 1e-3


class Trains(Sweeper):
    """Solves one chain again and again, and keeps what it has learnt of the best tilt."""

    _power = _POWERS[0]  # the last that served
    _nudge = _FORGOTTEN

    @functools.cached_property
    def _pilot(self) -> TrainSolution:
        return pilot(self)

    def turn_cautious(self) -> None:
        """Start anew, with sweeps that are slower but bear queues which fill up together."""
        self.is_cautious = True
        vars(self).pop("_pilot", None)

    def _solved(
        self, start: TrainSolution, profiles: list[Profile], tilts: list[Tilt], tolerance: float
    ) -> TrainSolution | None:
        """None if the sweeps do not settle."""
        longest = max(x.excess for x in profiles)
        if longest == math.inf:
            return None
        poles = round(3.5 * -math.log10(tolerance) - 3 + math.log1p(longest / 20))
        poles += _CAUTIOUS_POLES * self.is_cautious
        logger.debug("tensor train: %d poles, tolerance %.0e", poles, tolerance)
        charts, self._nudge = self.charts(profiles, tilts, poles), -self._nudge
        sweeps = self.sweeps(charts, start.on(charts, _FORGOTTEN, self._nudge), 2, 5)
        means, changes = start.means[self.queues], []
        shift = 0.03 / (1 + means.max()) ** 2
        for count in steps(_MOST_SWEEPS, "tensor train", open_ended=True):
            try:
                change = self.swept(sweeps, tolerance, shift / 10**count, _MOST_RANK)
            except ConvergenceError:
                return None
            changes.append(change)
            latest = TrainSolution(sweeps.train, charts, self.order)
            before, means = means, latest.means[self.queues]
            move = (np.abs(means - before) / (np.abs(before) + 1e-3)).max()
            logger.debug(
                "sweep: change %.0e, of the means %.0e, rank %d", change, move, latest.rank
            )
            # Cautious sweeps are slow to move the means, so those must have come to rest.
            slack = 30 if move < tolerance / 2 else 0 if self.is_cautious else 4
            is_done = count > 1 and change < slack * tolerance
            is_stuck = count > 5 and min(changes[-4:]) > min(changes[:-4]) / 1.5
            if is_done or is_stuck or (count > 2 and min(changes[-3:]) > 0.3):
                break
        return latest if move < 1e3 * tolerance and change < 0.1 else None

    def _is_correlated(self) -> bool:
        covariance = self._pilot.covariance([(k, None) for k in range(self.factored.queues)])
        deviations = np.sqrt(np.abs(covariance.diagonal())) + 1e-3
        return bool(np.triu(covariance / np.outer(deviations, deviations), 1).max() > _CORRELATED)

    def solutions(self, rtol: float) -> Iterator[TrainSolution]:
        latest, powers = self._pilot, _POWERS[int(self.is_cautious or self._is_correlated()) :]
        # What rounding puts into states that cannot occur is lost, and always to one side.
        tolerance = min(rtol, 1e-4) / (10 if self.factored.ties.any() else 2)
        for turn in range(_MOST_SOLVES):
            tilt = Tilt(powers[0] - _TWIST * (turn % 2), _STRETCH - 0.05 * (-1) ** turn)
            if found := self._solved(latest, latest.profiles(), [tilt] * latest.axes, tolerance):
                self._power, latest = powers[0], found
                yield latest
                # Where a queue's own balance is off, its basis is at fault, and not the tolerance.
                misses = latest.imbalances(self.factored.chain) / rtol
                self.ripples = self.ripples + (misses > 0.5) + (misses > 10)
                tolerance /= 1.7 if misses.max() > 0.5 else 3
            elif powers[1:]:
                powers = powers[1:]
            else:
                return

    def tilted(
        self, start: TrainSolution, axes: Sequence[int], decay: float, tolerance: float
    ) -> Iterator[TrainSolution]:
        """For the tail of the sum of these queues, which has this `decay`."""
        powers = list(TAIL_POWERS)
        for turn in range(_MOST_SOLVES - 1):
            profiles, twist = start.profiles(), _TWIST * (turn % 2)
            tilts = [Tilt(self._power - twist, _STRETCH)] * start.axes
            for k in (k for k in axes if profiles[k].excess):
                # Each part of a sum falls at least as fast as the whole.
                own = _STRETCH * profiles[k].excess if axes[1:] else math.inf
                excess = min(decay / (1 - decay), own)
                profiles[k] = Profile(profiles[k].masses, excess)
                share = -math.log(decay) / math.log1p(1 / excess)
                power = max((powers[0] - twist) * share, powers[0] + tilts[k].power - _PART)
                tilts[k] = Tilt(power, 1, _TAIL_POLES)
            if found := self._solved(start, profiles, tilts, tolerance):
                yield found
                tolerance /= 3
            elif powers[1:]:
                powers = powers[1:]
            else:
                return
