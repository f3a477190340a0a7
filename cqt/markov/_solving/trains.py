"""Solve a network as a tensor train, on bases and tilts that are found on the way.

A *pilot* follows the chain from its mean field in ever longer steps of time, on small bases that
grow with it. That gives the marginals roughly, and so the tilts for the real solves.
"""

from __future__ import annotations

import contextlib
import copy
import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cqt._basis import Rational
from cqt._errors import ConvergenceError, SizeLimitError
from cqt._progress import logger, steps
from cqt._train.arithmetic import Train
from cqt._train.sweeps import Sweeps
from cqt._types import Array
from cqt.markov._form.network import Network
from cqt.markov._solving.mean_field import mean_field
from cqt.markov._solving.train_bases import (
    Frame,
    Profile,
    Tilt,
    core_order,
    generator_terms,
    operator_of,
)
from cqt.markov._solving.train_solution import TrainSolution


class _Pilot(NamedTuple):
    tilt: Tilt
    factor: float  # on the lengths of the mean field
    step: float  # the first, in time
    growth: float  # of the step, in each sweep


_PILOTS = (
    _Pilot(Tilt(0.45, 1.6), 1, 10, 3.3),
    _Pilot(Tilt(0.33, 1.6), 1, 1, 2),
    _Pilot(Tilt(0.3, 1.6), 5, 3, 2),
)
_PILOT_POLES, _PILOT_TOLERANCE, _PILOT_RANK, _PILOT_SWEEPS = 11, 3e-4, 30, 25
# From this length scale of a tilt on, a queue makes the equation stiffer.
_SLOW = 200
# The excess with which a queue starts that seems overloaded.
_LONG = 30.0
# Queues whose correlation is over this start with the second power. A failed solve takes the next.
_CORRELATED, _POWERS = 0.3, (0.43, 0.33, 0.25, 0.18)
# The same for a far tail.
TAIL_POWERS, _TAIL_POLES = (0.72, 0.58, 0.45), 10
# A part of a sum has at most this many times its mean excess far out. Its own power falls short of
# the tail's by as much as the usual power does of the second number.
_PART, _OWN = 1.6, 0.48
_MOST_SOLVES, _MOST_SWEEPS, _MOST_RANK = 6, 24, 150
# A solve starts from the one before it, rounded to this, so that they share no small error. Its
# queues are also made longer or shorter by this share, so that sweeps that stall cannot agree.
_FORGOTTEN = 1e-3


class Trains:
    """It keeps its solves, and raises `SizeLimitError` when they have taken the `allowance`."""

    def __init__(self, network: Network) -> None:
        self.network, self.field = network, mean_field(network)
        self.allowance, self.work = math.inf, 0.0  # in operations
        falls = network.chain.shifts[:, : network.queues] < 0
        paces = [network.rates[own].max(initial=network.rates.min()) for own in falls.T]
        self._stiffness = float(network.rates.max() / min(paces))
        self._nudge = _FORGOTTEN
        self._power = _POWERS[0]  # the last that served
        self._ripples = np.ceil((np.array(network.chain.jumps) - 1) ** 0.75).astype(int)

    def with_allowance(self, allowance: float) -> Trains:
        trains = copy.copy(self)
        trains.allowance, trains.work = allowance, 0.0
        return trains

    @functools.cached_property
    def _generator(self) -> tuple[list[int], Array, Array]:
        order, (moves, rates) = core_order(self.network), generator_terms(self.network)
        return order, moves[:, order], rates

    def _sweeps(self, frames: list[Frame], start: Train, degree: int, extra: int) -> Sweeps:
        moments = [x.moments[: x.size] for x in frames]
        tilts = [x.basis.tilt for x in frames if isinstance(x.basis, Rational)]
        stiffness = self._stiffness * max(1 / (min(tilts) - 1) / _SLOW, 1) ** 2
        operator = operator_of(*self._generator[1:], frames)
        return Sweeps(operator, moments, degree, start, extra, stiffness)

    def _swept(self, sweeps: Sweeps, tolerance: float, shift: float, rank: int) -> float:
        if self.work > self.allowance:
            raise SizeLimitError("it takes too long")
        try:
            with np.errstate(all="ignore"):
                change = sweeps.sweep(tolerance, shift, rank)
        except np.linalg.LinAlgError:
            raise ConvergenceError("the sweeps diverge") from None
        self.work, sweeps.work = self.work + sweeps.work, 0
        return change

    def _frames(
        self, profiles: Sequence[Profile], tilts: Sequence[Tilt], poles: int
    ) -> list[Frame]:
        is_phase = self.network.tied_queues == 1
        profiles = [self.field[k] if is_phase[k] else x for k, x in enumerate(profiles)]
        ripples = np.minimum(self._ripples, poles // 2).tolist()
        return [Frame.of(profiles[k], tilts[k], poles, ripples[k]) for k in self._generator[0]]

    def _piloted(self, plan: _Pilot) -> TrainSolution:
        order, queues = self._generator[0], slice(self.network.queues)
        field = [x._replace(excess=_LONG) if x.excess == math.inf else x for x in self.field]
        guesses = plan.factor * np.array([x.excess for x in field])
        latest: TrainSolution | None = None
        sweeps, changes = None, []
        for count in steps(_PILOT_SWEEPS, "tensor train, pilot", open_ended=True):
            if sweeps is None:
                profiles = [Profile(x.masses, m) for x, m in zip(field, guesses, strict=True)]
                frames = self._frames(profiles, [plan.tilt] * len(field), _PILOT_POLES)
                product = (
                    x.coordinates(field[k])[None, :, None]
                    for k, x in zip(order, frames, strict=True)
                )
                sweeps = self._sweeps(
                    frames, latest.on(frames, 1e-4) if latest else list(product), 1, 3
                )
            shift = plan.growth**-count / plan.step
            changes.append(change := self._swept(sweeps, _PILOT_TOLERANCE, shift, _PILOT_RANK))
            if count > 2 and min(changes[-3:]) > 1:
                break
            before, latest = latest, TrainSolution(sweeps.train, frames, order)
            found = np.array([x.excess for x in latest.profiles()])
            logger.debug(
                "pilot: change %.0e, rank %d, means %s", change, latest.rank, latest.means[queues]
            )
            is_calm = before and np.allclose(before.means[queues], latest.means[queues], 0.06, 1e-3)
            if is_calm and change < 0.05 and found.max() < math.inf:
                return latest
            if (found + 0.5 > 1.3 * (guesses + 0.5)).any():
                guesses, sweeps = np.clip(1.2 * found, guesses, 2 * guesses), None
        raise ConvergenceError("the pilot does not settle")

    @functools.cached_property
    def pilot(self) -> TrainSolution:
        for plan in _PILOTS:
            with contextlib.suppress(ConvergenceError):
                return self._piloted(plan)
        raise ConvergenceError("no pilot comes to rest, so the network may be unstable")

    def solved(
        self,
        start: TrainSolution,
        profiles: Sequence[Profile],
        tilts: Sequence[Tilt],
        tolerance: float,
    ) -> TrainSolution:
        poles = round(
            3.5 * -math.log10(tolerance) - 3 + math.log(1 + max(x.excess for x in profiles) / 20)
        )
        logger.debug("tensor train: %s, %d poles, tolerance %.0e", tilts[0], poles, tolerance)
        frames, queues = self._frames(profiles, tilts, poles), slice(self.network.queues)
        self._nudge = -self._nudge
        sweeps, latest = (
            self._sweeps(frames, start.on(frames, _FORGOTTEN, self._nudge), 2, 5),
            start,
        )
        shift, changes, moves = 0.03 / (1 + start.means[queues].max()) ** 2, [], []
        for count in steps(_MOST_SWEEPS, "tensor train", open_ended=True):
            changes.append(self._swept(sweeps, tolerance, shift * 0.1**count, _MOST_RANK))
            before, latest = latest.means[queues], TrainSolution(sweeps.train, frames, start.order)
            moves.append((np.abs(latest.means[queues] - before) / (np.abs(before) + 1e-3)).max())
            logger.debug(
                "sweep: change %.0e, of the means %.0e, rank %d",
                changes[-1],
                moves[-1],
                latest.rank,
            )
            if count > 1 and (
                changes[-1] < 4 * tolerance
                or (changes[-1] < 30 * tolerance and moves[-1] < tolerance / 2)
            ):
                break
            is_stuck = count > 5 and min(changes[-4:]) > min(changes[:-4]) / 1.5
            if is_stuck or (count > 2 and min(changes[-3:]) > 0.3):
                break
        if not (moves[-1] < 1e3 * tolerance and changes[-1] < 0.1):
            raise ConvergenceError("the sweeps do not settle")
        return latest

    def solutions(self, rtol: float) -> Iterator[TrainSolution]:
        """Ever better ones. Two in a row differ in tilt and basis."""
        latest, count = self.pilot, 0.0
        covariance = latest.covariance([(k, None) for k in range(self.network.queues)])
        deviations = np.sqrt(np.abs(covariance.diagonal())) + 1e-3
        is_correlated = (
            np.triu(covariance / np.outer(deviations, deviations), 1).max() > _CORRELATED
        )
        powers = list(_POWERS[int(is_correlated) :])
        # What rounding puts into states that cannot occur is lost, and always to one side.
        first = min(rtol, 1e-4) / (10 if self.network.ties.any() else 2)
        for turn in range(_MOST_SOLVES):
            tilt = Tilt(powers[0] - 0.02 * (turn % 2), 1.55 + 0.1 * (turn % 2))
            profiles, tolerance = latest.profiles(), first / 3**count
            try:
                latest = self.solved(latest, profiles, [tilt] * latest.axes, tolerance)
            except ConvergenceError:
                if not (powers := powers[1:]):
                    return
                continue
            self._power = powers[0]
            yield latest
            # Where a queue's own balance is off, its basis is at fault, and not the tolerance.
            misses = latest.imbalances(self.network.chain) / rtol
            self._ripples = self._ripples + (misses > 0.5) + (misses > 10)
            count += 0.5 if misses.max() > 0.5 else 1

    def tilted(
        self, start: TrainSolution, axes: Sequence[int], decay: float, tolerance: float
    ) -> Iterator[TrainSolution]:
        """Ever better ones for the tail of the sum of these queues, which has this `decay`."""
        powers, count = list(TAIL_POWERS), 0
        for _ in range(_MOST_SOLVES - 1):
            profiles, twist = start.profiles(), 0.02 * (count % 2)
            tilts = [Tilt(self._power - twist, 1.6)] * start.axes
            for k in (k for k in axes if profiles[k].excess):
                # Of a sum, each part falls at least as fast as the whole.
                excess = min(
                    decay / (1 - decay), _PART * profiles[k].excess if axes[1:] else math.inf
                )
                share = -math.log(decay) / math.log1p(1 / excess)
                power = max((powers[0] - twist) * share, powers[0] + tilts[k].power - _OWN)
                profiles[k], tilts[k] = (
                    profiles[k]._replace(excess=excess),
                    Tilt(power, 1, _TAIL_POLES),
                )
            try:
                yield self.solved(start, profiles, tilts, max(tolerance / 3**count, 1e-12))
                count += 1
            except ConvergenceError:
                if not (powers := powers[1:]):
                    return
