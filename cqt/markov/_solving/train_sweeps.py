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

# From this length scale of its tilt on, a queue makes the equation stiffer.
_SLOW = 200


class Sweeper:
    """It raises `SizeLimitError` when its sweeps have taken the allowance, in operations."""

    def __init__(self, network: Network) -> None:
        self.network, self.field, self.queues = network, mean_field(network), slice(network.queues)
        self.ripples = np.ceil((np.array(network.chain.jumps) - 1) ** 0.75).astype(int)
        self._allowance, falls = math.inf, network.chain.shifts[:, self.queues] < 0
        paces = [network.rates[own].max(initial=network.rates.min()) for own in falls.T]
        self._stiffness = float(network.rates.max() / min(paces))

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
        tilts = [x.basis.tilt for x in frames if isinstance(x.basis, Rational)]
        stiffness = self._stiffness * max(1 / (min(tilts) - 1) / _SLOW, 1) ** 2
        operator = train_bases.operator_of(*self._terms, frames)
        moments = [x.moments[: x.size] for x in frames]
        return Sweeps(operator, moments, degree, start, extra, stiffness)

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
