"""A rough solve of a chain, which shows the marginals and so the tilts for the real ones.

It follows the chain from its mean field in ever longer steps of time, on small bases that grow.
"""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from cqt._errors import ConvergenceError
from cqt._progress import logger, steps
from cqt.markov._trains.charts import Profile, Tilt
from cqt.markov._trains.solution import TrainSolution
from cqt.markov._trains.sweeps import Sweeper


class _Plan(NamedTuple):
    tilt: Tilt
    factor: float  # on the lengths of the mean field
    step: float  # the first, in time
    growth: float  # of the step, in each sweep
    rank: int = 30
    tolerance: float = 3e-4


# Each suits queues that depend on one another more than the one before.
_PLANS = (
    _Plan(Tilt(0.45, 1.6), 1, 10, 3.3),
    _Plan(Tilt(0.33, 1.6), 1, 1, 2),
    _Plan(Tilt(0.3, 1.6), 5, 3, 2),
)
# So few poles give the means to a percent or so.
_POLES = 11
_MOST_SWEEPS = 25
# The excess with which a queue starts that seems overloaded.
_LONG = 30.0
# It has come to rest if a sweep changes the train and the means by less than this share.
_CALM = 0.055


def pilot(sweeper: Sweeper) -> TrainSolution:
    for plan in _PLANS:
        with contextlib.suppress(ConvergenceError):
            if found := _followed(sweeper, plan):
                return found
    raise ConvergenceError("no rough solve comes to rest, so the network may be unstable")


def _followed(sweeper: Sweeper, plan: _Plan) -> TrainSolution | None:
    field = [x._replace(excess=_LONG) if x.excess == math.inf else x for x in sweeper.field]
    guesses, order = plan.factor * np.array([x.excess for x in field]), sweeper.order
    latest: TrainSolution | None = None
    sweeps, changes, means = None, [], np.array(math.inf)
    for count in steps(_MOST_SWEEPS, "tensor train, pilot", open_ended=True):
        if sweeps is None:
            profiles = [Profile(x.masses, m) for x, m in zip(field, guesses, strict=True)]
            charts = sweeper.charts(profiles, [plan.tilt] * len(field), _POLES)
            pairs = zip(order, charts, strict=True)
            product = [x.coordinates(field[k])[None, :, None] for k, x in pairs]
            sweeps = sweeper.sweeps(charts, latest.on(charts, 1e-4) if latest else product, 1, 3)
        shift = plan.growth**-count / plan.step
        change = sweeper.swept(sweeps, plan.tolerance, shift, plan.rank)
        changes.append(change)
        if count > 2 and min(changes[-3:]) > 1:
            break
        latest = TrainSolution(sweeps.train, charts, order)
        before, means = means, latest.means[sweeper.queues]
        logger.debug("pilot: change %.0e, rank %d, means %s", change, latest.rank, means)
        found = np.array([x.excess for x in latest.profiles()])
        if change < _CALM and np.allclose(before, means, _CALM, 1e-3) and found.max() < math.inf:
            return latest
        if (found + 0.5 > 1.3 * (guesses + 0.5)).any():
            guesses, sweeps = np.clip(1.2 * found, guesses, 2 * guesses), None
    return None
