"""The stationary distribution of a chain on (level, phase)."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cqt._kernels.arrays import padded_sum, resized, tail_sums, without_tail
from cqt._matrix.entries import select
from cqt._options import check_dense_size, check_symbol_length, current
from cqt._types import Array, Size
from cqt.markov._levels import Levels, UnblockedLevels

_AXES = ("level", "phase")


class Distribution:
    """The stationary probabilities ``pi[level, phase]``, as ``.stationary()`` returns them.

    Index it with integers, slices and integer arrays. Sums over all levels are taken in closed
    form, so nothing is cut off.

    Errors are absolute: about the tolerance times the condition of the model, so a probability
    under 1e-14 or so may have no correct digit. None is returned below zero.
    """

    # pi[i] is a row for every i, so the default iteration would never end.
    __iter__ = None

    _levels: Levels | UnblockedLevels
    _residual: float
    _phases: Size
    _swapped: bool  # the levels of the recurrence are the user's phases
    _reversed: bool  # it counts the user's phases from the last

    def __init__(self) -> None:
        raise TypeError("a Distribution comes from the .stationary() method of a model")

    @staticmethod
    def _of(
        levels: Levels | UnblockedLevels, residual: float, phases: Size, swapped: bool = False
    ) -> Distribution:
        pi = object.__new__(Distribution)
        pi._levels, pi._residual, pi._phases = levels, residual, phases
        pi._swapped, pi._reversed = swapped, False
        return pi

    @property
    def residual(self) -> float:
        """The largest relative residual of the balance equations and the matrix equation."""
        return self._residual

    @property
    def shape(self) -> tuple[Size, Size]:
        """The numbers of levels and phases."""
        return math.inf, self._phases

    def __repr__(self) -> str:
        return f"<Distribution on inf x {self._phases} states, residual {self._residual:.1e}>"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        raise ValueError("a distribution has infinitely many levels; take a section, pi[:10, :10]")

    def __getitem__(self, key: Any) -> Any:
        return select(key, self.shape, _AXES, self._grid, self._points)

    def _grid(self, levels: Array, phases: Array) -> Array:
        check_dense_size(len(levels), len(phases), "this section")
        i, j = np.meshgrid(levels, phases, indexing="ij")
        return self._points(i.ravel(), j.ravel())

    def _points(self, levels: Array, phases: Array) -> Array:
        if self._reversed:
            phases = self._phases - 1 - phases
        if self._swapped:
            levels, phases = phases, levels
        result, order = np.zeros(len(levels)), np.argsort(levels, kind="stable")
        wanted, starts = np.unique(levels[order], return_index=True)
        groups = np.split(order, starts[1:])
        for row, group in zip(self._levels.rows(wanted.tolist()), groups, strict=False):
            group = group[phases[group] < len(row)]
            result[group] = row[phases[group]]
        return np.maximum(result, 0)

    def _is_along_levels(self, axis: str) -> bool:
        if axis not in _AXES:
            raise ValueError(f'axis must be "level" or "phase", got {axis!r}')
        return (axis == "level") != self._swapped

    def _summed_rows(self) -> Array:
        return padded_sum(self._levels.first, self._levels.total_above)

    def marginal(self, axis: str) -> Array:
        """The distribution of ``"level"`` or ``"phase"`` alone.

        An unbounded axis ends where the rest of the probability is under the tolerance.
        """
        tol = current().tol
        if self._is_along_levels(axis):
            check_symbol_length(self._levels.moments[0].sum(), "the marginal distribution")
            masses: list[float] = []
            while not masses or self._levels.above(len(masses) - 1).sum() > tol / 4:
                more = range(len(masses), len(masses) + 16 + len(masses) // 8)
                masses += [row.sum() for row in self._levels.rows(more)]
            values = np.array(masses)
        else:
            values = self._summed_rows()
        values = np.maximum(values, 0)
        if axis == "level" or self._phases == math.inf:
            return without_tail(values, tol / 4)
        return resized(values, self._phases)[:: -1 if self._reversed else 1]

    def tail(self, axis: str, n: ArrayLike) -> Any:
        """The probability that ``"level"`` or ``"phase"`` exceeds `n`, an integer or several."""
        along_levels, bounds = self._is_along_levels(axis), np.asarray(n)
        if bounds.dtype.kind not in "iu":
            raise TypeError(f"n must be an integer or an array of integers, got {n!r}")
        mirrored = self._reversed and axis == "phase"
        bounds = self._phases - 2 - bounds.astype(np.int64) if mirrored else bounds.astype(np.int64)
        if along_levels:
            wanted, places = np.unique(bounds, return_inverse=True)
            sums = [1.0 if k < 0 else self._levels.above(k).sum() for k in wanted.tolist()]
            values = np.array(sums)[places].reshape(bounds.shape)
        else:
            values = np.append(tail_sums(self._summed_rows()), 0).take(bounds + 1, mode="clip")
        return np.clip(1 - values if mirrored else values, 0, 1)[()]

    def _raw_moments(self) -> tuple[Array, Array]:
        """The mean and covariance, with the phase counted as in the recurrence."""
        rows, (linear, square) = self._summed_rows(), self._levels.moments
        mean = np.array([linear.sum(), np.arange(len(rows)) @ rows])
        mixed = (np.arange(len(linear)) - mean[1]) @ linear
        spread = square.sum() - mean[0] ** 2, (np.arange(len(rows)) - mean[1]) ** 2 @ rows
        covariance = np.array([[max(spread[0], 0), mixed], [mixed, max(spread[1], 0)]])
        order = [1, 0] if self._swapped else [0, 1]
        return np.maximum(mean, 0)[order], covariance[np.ix_(order, order)]

    def mean(self) -> Array:
        """The mean level and the mean phase."""
        mean = self._raw_moments()[0]
        if self._reversed:
            mean[1] = self._phases - 1 - mean[1]
        return mean

    def covariance(self) -> Array:
        """The 2 x 2 covariance matrix of level and phase."""
        covariance = self._raw_moments()[1]
        if self._reversed:
            covariance *= [[1, -1], [-1, 1]]
        return covariance
