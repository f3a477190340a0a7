"""The one loop that follows paths, each until its goal or its horizon."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from cqt._errors import SizeLimitError
from cqt._options import current
from cqt._types import Array
from cqt.markov._sampling.stepper import GOING, Stepper

# So many paths are under way at a time, which keeps their arrays in the cache.
_SLOTS = 8192
# As shares of `max_dense_size`: any path may take so many jumps, which is some seconds.
_SURE_JUMPS = 3e-4
# Beyond that, those that are left may take so many together.
_LATE_JUMPS = 0.03
# They count as at least so many, since a step of a few costs as much.
_FEW = 10


class Followed(NamedTuple):
    codes: Array  # where each path has ended
    times: Array  # when; infinite if it has come to rest, or passed its horizon
    fates: Array
    jumps: int  # of all paths together


def _holding_times(paces: Array, is_discrete: bool, rng: np.random.Generator) -> Array:
    waits = rng.standard_exponential(len(paces))
    if is_discrete:
        return np.asarray(np.floor(waits / -np.log1p(-np.minimum(paces, 1))) + 1)
    return waits / paces


def _require_progress(steps: int, running: int) -> None:
    """`steps` have passed since the last path has begun."""
    limit = current().max_dense_size
    if steps > _SURE_JUMPS * limit and steps * max(running, _FEW) > _LATE_JUMPS * limit:
        raise SizeLimitError(
            f"{running} paths have not ended after {steps} jumps. They may never end, or some "
            "rates are far faster than the time asked for; a larger "
            "cqt.options(max_dense_size=...) allows more jumps"
        )


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def follow(
    stepper: Stepper,
    starts: Array,
    fates: Array,
    rng: np.random.Generator,
    horizons: Array | float = math.inf,
) -> Followed:
    """A path that ends gives its slot to the next. Those whose `fates` are decided take no time."""
    ends, times, fates = starts.copy(), np.zeros(len(fates)), fates.copy()
    limits = np.broadcast_to(np.minimum(horizons, np.finfo(float).max), fates.shape)
    pending = np.flatnonzero(fates == GOING)
    paths, pending = pending[:_SLOTS].copy(), pending[_SLOTS:]
    codes = starts.take(paths, axis=1)
    clocks = np.zeros(len(paths))
    stops = limits[paths]
    jumps = last_start = 0
    for step in itertools.count():
        if not len(paths):
            break
        _require_progress(step - last_start, len(paths))
        rates = stepper.rates(codes)
        for row, before in zip(rates[1:], rates, strict=False):
            row += before
        clocks += _holding_times(rates[-1], stepper.is_discrete, rng)
        late = (~(clocks <= stops)).nonzero()[0]
        ends[:, paths[late]] = codes[:, late]
        levels = rng.random(len(paths)) * rates[-1]
        ringing = (rates[:-1] <= levels).sum(axis=0, dtype=np.int16).astype(np.intp)
        found = stepper.jump(codes, ringing, rng)
        found[late], clocks[late] = GOING, math.inf
        done = np.concatenate([late, (found != GOING).nonzero()[0]])
        jumps += len(paths)
        if not len(done):
            continue
        times[paths[done]], fates[paths[done]] = clocks[done], found[done]
        fresh, pending = pending[: len(done)], pending[len(done) :]
        slots, spare = done[: len(fresh)], done[len(fresh) :]
        paths[slots], codes[:, slots] = fresh, starts[:, fresh]
        clocks[slots], stops[slots] = 0, limits[fresh]
        last_start = step if len(fresh) else last_start
        if len(spare):
            kept = np.delete(np.arange(len(paths)), spare)
            paths, clocks, stops = paths[kept], clocks[kept], stops[kept]
            codes = codes.take(kept, axis=1)
    return Followed(ends, times, fates, jumps)
