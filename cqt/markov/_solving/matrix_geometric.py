"""Solve a chain level by level along one axis, with the other axes written in finite bases.

The far levels are censored at once by the block Wiener–Hopf factorization, and the first ones one
after another from the top. With plain bases all rates are nonnegative, and nothing is subtracted.
"""

import bisect
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import lapack

from cqt._basis import ENDLESS, Action, Basis, Move, Plain, Rational
from cqt._errors import SingularError
from cqt._generators.elimination import occupation, stationary_row
from cqt._generators.factorization import lower_factor, takes_series
from cqt._kernels.dense import lu_solver, matmul
from cqt._options import check_dense_size
from cqt._progress import steps
from cqt._types import EPS, Array
from cqt.markov._form.chain import Chain, Term, shift
from cqt.markov._solving.leaps import LENGTH, Crossing, Leap
from cqt.markov._solving.levels import DenseRecurrence, Levels
from cqt.markov._solving.solution import LevelSolution

# How a level's row gives those above it; None inside a leap, which gives them all at once.
Visits: TypeAlias = Array | Crossing | None


class _Censored(NamedTuple):
    """The row of one level, in the chain that is watched only at that level and below."""

    occupation: Array  # minus the inverse of its own block
    low: Array | None  # to the lowest levels, which are solved together
    band: Array  # to the levels just under it


def level_blocks(terms: list[Term], axis: int | None, bases: Sequence[Basis]) -> dict[Move, Array]:
    """For each move of the level, its rates between the coordinates of the other axes and modes."""
    modes = len(terms[0][1])
    sizes = [*(basis.size for basis in bases), modes]
    n, shape = math.prod(sizes), [size for size in sizes for _ in range(2)]
    keys = [shift(0) if axis is None else moves[axis] for moves, _ in terms]
    check_dense_size(n * (2 if axis is None else len(set(keys)) + 8), n, "the blocks of this chain")
    blocks = {key: np.zeros(shape) for key in dict.fromkeys(keys)}
    actions: list[dict[Move, Action]] = [{} for _ in bases]
    for key, (moves, X) in zip(keys, terms, strict=True):
        place: tuple[slice, ...] = ()
        others = moves if axis is None else moves[:axis] + moves[axis + 1 :]
        for move, basis, known in zip(others[::-1], bases[::-1], actions[::-1], strict=True):
            rows, columns, K = known.get(move) or known.setdefault(move, basis.action(move))
            place, X = (rows, columns, *place), np.multiply.outer(K, X)
        blocks[key][place] += X
    order = [*range(0, len(shape), 2), *range(1, len(shape), 2)]
    return {key: blocks.pop(key).transpose(order).reshape(n, n) for key in list(blocks)}


def joint_mass(bases: Sequence[Basis], modes: int) -> Array:
    return functools.reduce(np.multiply.outer, [*(b.mass for b in bases), np.ones(modes)]).ravel()


class _Elimination:
    def __init__(
        self, chain: Chain, axis: int, bases: Sequence[Basis], anchor: Sequence[int]
    ) -> None:
        self.is_signed = not all(isinstance(basis, Plain) for basis in bases)
        self._is_tilted = any(isinstance(basis, Rational) and basis.tilt > 1 for basis in bases)
        terms = chain.terms + chain.diagonal if self.is_signed else chain.terms
        blocks = level_blocks(terms, axis, bases)
        self.mass = joint_mass(bases, chain.modes)
        self.n, self.blocks = len(self.mass), list(blocks.values())
        self.start, self.stop, self.step, resets = np.array(list(blocks)).T
        self.is_reset, self._has_resets = resets != 0, resets.any()
        moving, is_far = self.step * ~self.is_reset, self.stop == ENDLESS
        self.fall = -min(int(moving.min()), 0)
        self.below = -min(int(moving[is_far].min(initial=0)), 0)
        self.above = max(moving[is_far].max(initial=0), 1)
        # Every state can reach the anchor, so every level above it can be left downwards.
        self.low = max(anchor[axis], int((self.step * self.is_reset).max())) + 1
        self.head = max(chain.thresholds[axis], self.low + self.below)
        others = [x for k, x in enumerate(anchor) if k != axis]
        sizes = [*(basis.size for basis in bases), chain.modes]
        self.anchor = anchor[axis] * self.n + int(np.ravel_multi_index(others, sizes))
        self._breaks = sorted({*self.start.tolist(), *self.stop.tolist()})
        self._latest: tuple[int | None, Array] = None, np.zeros(0)
        check_dense_size(self.head * self.n, self.n * (self.fall + 2), "the first levels")

    def _range(self, level: int) -> int | None:
        """Well above the lowest levels, a row changes only where the rates do."""
        is_inside = self.low + self.fall < level < self.head
        return bisect.bisect(self._breaks, level) if is_inside else None

    def _row(self, level: int) -> tuple[Array, int]:
        """The blocks to the lowest levels, then those of the band from the level returned on."""
        n, first, key = self.n, max(self.low, level - self.fall), self._range(level)
        if key is not None and key == self._latest[0]:
            return self._latest[1].copy("F"), first
        chosen = np.flatnonzero((self.start <= level) & (level < self.stop))
        targets = self.step[chosen] + level * ~self.is_reset[chosen]
        places = np.where(targets < self.low, targets, targets - first + self.low)
        last = max(targets.max(initial=0), level + (level >= self.head), first - 1)
        width = self.low + last + 1 - first
        row = np.zeros((n, width * n), order="F")
        for k, place in zip(chosen.tolist(), places.tolist(), strict=True):
            row[:, place * n : place * n + n] += self.blocks[k]
        self._latest = key, row if key is None else row.copy("F")
        return row, first

    def _censor(self, row: Array, first: int, level: int, higher: dict[int, _Censored]) -> Array:
        """Fold the levels above into the row, in place. Returns the time that it spends in each."""
        n, low = self.n, self.low * self.n
        begin = low + (max(level + 1, first) - first) * n
        for column in range(row.shape[1] - n, begin - 1, -n):
            N, to_low, band = higher[min(first + (column - low) // n, self.head)]
            row[:, column : column + n] = visits = matmul(row[:, column : column + n], N)
            row[:, column - band.shape[1] : column] += matmul(visits, band)
            if to_low is not None:
                row[:, :low] += matmul(visits, to_low)
        return row[:, begin:]

    def _occupation(self, block: Array, exits: Array) -> Array:
        """`exits` has the rates of leaving in its rows."""
        if not self.is_signed:
            return occupation(block, exits.sum(axis=1))
        lu, pivots, info = lapack.dgetrf(-block, overwrite_a=True)
        if info:
            raise SingularError("the projected chain is singular")
        return lapack.dgetri(lu, pivots, 64 * self.n, overwrite_lu=True)[0]

    def _far_levels(self, mean: float) -> tuple[_Censored, Array]:
        """The censored row of a far level, and R[1], R[2], ... side by side."""
        n, p = self.n, self.below
        row, first = self._row(self.head + self.fall)
        centre = self.low + self.head + self.fall - first
        band = row[:, (centre - p) * n :]
        blocks = np.zeros((p + 1 + self.above, n, n))
        blocks[: band.shape[1] // n] = band.reshape(n, -1, n).swapaxes(0, 1)
        resets = row[:, : self.low * n].copy() if row[:, : self.low * n].any() else None
        exits = None if resets is None else resets @ np.tile(self.mass, self.low)
        if not self.is_signed:
            np.fill_diagonal(blocks[p], 0)
            np.fill_diagonal(blocks[p], -blocks.sum(axis=(0, 2)) - (0 if exits is None else exits))
        self._is_entrywise = not (self.is_signed or takes_series(blocks, p, is_signed=False))
        mass = self.mass if self.is_signed else None
        factor = lower_factor(blocks, p, mass, exits, mean=mean, is_thorough=self._is_tilted)
        lower = factor[:-1].swapaxes(0, 1).reshape(n, p * n)
        leaving = lower.sum(axis=1)
        if exits is not None and not self.is_signed:
            # What the resets add is known only from the diagonal.
            lost = -factor[-1].sum(axis=1) - leaving
            leaving = leaving + np.where(lost > -8 * EPS * factor[-1].diagonal(), lost, exits)
        far = _Censored(self._occupation(factor[-1], leaving[:, None]), None, lower)
        if p and self.above == 1:
            rates = matmul(blocks[-1], far.occupation)
        else:
            rates = self._censor(row, first, self.head + self.fall, {self.head: far})
        if resets is not None:
            rest = np.eye(n) - rates.reshape(n, -1, n).sum(axis=1)
            resets = lu_solver(rest)(resets)
            far = far._replace(low=resets if self.is_signed else np.maximum(resets, 0))
        return far, np.ascontiguousarray(rates)

    def _lowest_rows(self, Q: Array) -> Array:
        if self.is_signed:
            # Q has the null vector `mass`, so this is regular, and sets the mass to 1.
            scale = np.abs(Q).max() or 1.0
            Q[:, self.anchor] += scale * np.tile(self.mass, self.low)
            return lu_solver(Q.T)(scale * np.eye(1, len(Q), self.anchor)[0])
        order = np.roll(np.arange(len(Q)), -self.anchor)
        return np.roll(stationary_row(Q[order][:, order]), self.anchor)

    def _is_same(self, new: _Censored, old: _Censored) -> bool:
        """Up to rounding: in each entry for plain bases, and else against the largest."""
        for X, Y in zip(new, old, strict=True):
            if X is None or Y is None or X.shape != Y.shape:
                if X is not Y:
                    return False
            elif (
                np.abs(X - Y) > 4 * EPS * (np.abs(X).max(initial=0) if self.is_signed else X)
            ).any():
                return False
        return True

    def _can_leap(self, upper: int) -> bool:
        """From this level down. A leap subtracts, as only projected blocks do anyway."""
        is_simple = self.is_signed and self.fall == self.step.max() == 1 and not self._has_resets
        return bool(
            is_simple
            and self._range(upper) is not None
            and self._range(upper) == self._range(upper - LENGTH)
        )

    def _leaps(self, level: int, own: Array, visits: list[Visits]) -> tuple[int, Array]:
        """From a level's own block down to the lowest level that leaps reach, and its block."""
        leap = Leap(*np.hsplit(self._row(level)[0][:, -3 * self.n :], 3))
        while self._can_leap(level):
            own, crossing = leap.cross(own)
            visits += [None] * (LENGTH - 1) + [crossing]
            level -= LENGTH
        return level, own

    def _eliminated(
        self, level: int, censored: dict[int, _Censored], visits: list[Visits]
    ) -> tuple[int, _Censored]:
        """The censored row of this level, or of a lower one that leaps have reached."""
        n, low = self.n, self.low * self.n
        row, first = self._row(level)
        visits.append(self._censor(row, first, level, censored).copy("F"))
        own = low + (level - first) * n
        block, may_be_linked = (
            row[:, own : own + n],
            self._has_resets or level < self.low + self.fall,
        )
        to_low = row[:, :low].copy("F") if may_be_linked and row[:, :low].any() else None
        if level > 3 * LENGTH and self._can_leap(level) and row.shape[1] == own + 2 * n:
            level, block = self._leaps(level, block, visits)
        N = self._occupation(block, row[:, :own])
        return level, _Censored(N, to_low, row[:, low:own].copy("F"))

    def _downwards(self, far: _Censored) -> tuple[dict[int, _Censored], list[Visits]]:
        """Censor all levels between the head and the lowest ones."""
        censored, visits = {self.head: far}, list[Visits]()
        rise, repeats = max(int(self.step.max()), 0), 0
        for count in steps(self.head - self.low, "the first levels"):
            if count < len(visits):  # inside a leap
                continue
            level = self.head - 1 - count
            if self._range(level) is None or self._range(level) != self._range(level + 1):
                repeats = 0
            if repeats > rise:  # along equal rates, the censored row has reached its fixed point
                censored[level] = censored[level + 1]
                visits.append(visits[-1])
            else:
                level, censored[level] = self._eliminated(level, censored, visits)
                if level + 1 in censored and (repeats or count % 8 == 7):
                    is_same = self._is_same(censored[level], censored[level + 1])
                    repeats = repeats + 1 if is_same else 0
            if (done := level + rise + 1) < self.head:
                censored.pop(done, None)  # no lower level reaches it
        return censored, visits

    def levels(self, mean: float) -> Levels:
        far, rates = self._far_levels(mean)
        (censored, visits), lowest = self._downwards(far), []
        for level in reversed(range(self.low)):
            row, first = self._row(level)
            visits.append(self._censor(row, first, level, censored).copy("F"))
            lowest.append(row[:, : self.low * self.n])
        return self._upwards(self._lowest_rows(np.vstack(lowest[::-1])), visits[::-1], rates)

    def _upwards(self, lowest: Array, visits: list[Visits], rates: Array) -> Levels:
        """From the lowest levels up. Rows have binary exponents, so that none overflows."""
        n, width = self.n, rates.shape[1]
        reach = max(width, *(X.shape[1] for X in visits if isinstance(X, np.ndarray)))
        count = self.head + (reach - width) // n
        x, exponents = np.zeros((count + self.low) * n + reach), np.zeros(count + 1, int)
        x[: len(lowest)] = lowest
        for level in range(count):
            here, ahead, following = level * n, max(level + 1, self.low) * n, level + 1
            if (X := visits[level] if level < self.head else rates) is None:
                continue
            if isinstance(X, Crossing):
                x[ahead : ahead + LENGTH * n] = X.rows_above(x[here : here + n]).ravel()
                ahead, following = ahead + (LENGTH - 1) * n, level + LENGTH
            else:
                x[ahead : ahead + X.shape[1]] += x[here : here + n] @ X
            scale = math.frexp(np.abs(x[ahead : ahead + reach]).max())[1]
            if abs(scale) > 100 and level >= self.low:
                x[ahead : ahead + reach] = np.ldexp(x[ahead : ahead + reach], -scale)
                exponents[following:] += scale
        exponents -= exponents.max()
        head = np.ldexp(x[: count * n].reshape(count, n), exponents[:-1, None])
        state = np.ldexp(x[count * n : count * n + width], exponents[-1])
        return Levels(
            head, state, DenseRecurrence(rates), self.mass, is_entrywise=self._is_entrywise
        )


def solve_by_levels(
    chain: Chain, axis: int, bases: Sequence[Basis], anchor: Sequence[int], mean: float = 0.0
) -> LevelSolution:
    """`anchor` is a state that every other can reach, and `mean` is as for `lower_factor`."""
    with np.errstate(all="ignore"):  # a basis that does not suit the chain fails the check later
        return LevelSolution(_Elimination(chain, axis, bases, anchor).levels(mean), axis, bases)
