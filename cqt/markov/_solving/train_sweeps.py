"""Sweeps over the generator of a network, in any frames, under an allowance of work."""

import copy
import functools
import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from cqt._basis import Rational
from cqt._errors import ConvergenceError, SizeLimitError
from cqt._train.arithmetic import Train
from cqt._train.sweeps import Sweeps
from cqt._types import Array
from cqt.markov._form.network import Network
from cqt.markov._solving import train_bases
from cqt.markov._solving.mean_field import mean_field
from cqt.markov._solving.train_bases import Frame, Profile, Tilt

# A queue settles in about the square of the length scale of its tilt, times this, in services.
_SETTLING = 0.03


class Sweeper:
    """It raises `SizeLimitError` when its sweeps have taken the allowance, in operations."""

    def __init__(self, network: Network) -> None:
        self.network, self.field, self.queues = network, mean_field(network), slice(network.queues)
        self.ripples = np.ceil((np.array(network.chain.jumps) - 1) ** 0.75).astype(int)
        self._allowance = math.inf

    def with_allowance(self, allowance: float) -> Self:
        sweeper = copy.copy(self)
        sweeper._allowance = allowance
        return sweeper

    @functools.cached_property
    def order(self) -> list[int]:
        return train_bases.core_order(self.network)

    @functools.cached_property
    def _terms(self) -> tuple[Array, Array]:
        moves, rates = train_bases.generator_terms(self.network)
        return moves[:, self.order], rates

    def frames(self, profiles: Sequence[Profile], tilts: Sequence[Tilt], poles: int) -> list[Frame]:
        """In the order of the cores, from lists in that of the axes."""
        is_phase = self.network.tied_queues == 1
        profiles = [self.field[k] if is_phase[k] else x for k, x in enumerate(profiles)]
        ripples = np.minimum(self.ripples, poles // 2).tolist()
        return [Frame.of(profiles[k], tilts[k], poles, ripples[k]) for k in self.order]

    def sweeps(self, frames: list[Frame], start: Train, degree: int, extra: int) -> Sweeps:
        (moves, rates), horizon = self._terms, 1.0
        for k, frame in enumerate(frames):
            if isinstance(frame.basis, Rational):
                pace = rates[moves[:, k, 2] < 0].max(initial=np.abs(rates).min())
                horizon = max(horizon, _SETTLING * (4 + 1 / (frame.basis.tilt - 1)) ** 2 / pace)
        operator = train_bases.operator_of(moves, rates, frames)
        moments = [x.moments[: x.size] for x in frames]
        return Sweeps(operator, moments, degree, start, extra, horizon)

    def swept(self, sweeps: Sweeps, tolerance: float, shift: float, rank: int) -> float:
        """Returns the relative change."""
        if self._allowance < 0:
            raise SizeLimitError("it takes too long")
        work = sweeps.work
        try:
            with np.errstate(all="ignore"):
                return sweeps.sweep(tolerance, shift, rank)
        except np.linalg.LinAlgError:
            raise ConvergenceError("the sweeps diverge") from None
        finally:
            self._allowance -= sweeps.work - work
