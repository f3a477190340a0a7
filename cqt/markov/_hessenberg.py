"""Chains of M/G/1 and G/M/1 type with dense blocks."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from cqt._equations.drift import dense_drift
from cqt._equations.generators import NEGLIGIBLE, closed_classes, null_row
from cqt._equations.power_series import minimal_solution, tail_series
from cqt._errors import UnstableModelError
from cqt._inputs import as_count
from cqt._kernels.arrays import frozen, resized
from cqt._types import Array
from cqt.markov._block_rows import BlockRows
from cqt.markov._distribution import Distribution
from cqt.markov._levels import Levels, UnblockedLevels
from cqt.markov._stability import growth
from cqt.markov._stationary import censored_row, imbalance
from cqt.markov._validation import (
    require_irreducible,
)


class _Hessenberg(BlockRows):
    """The solution that the two types share."""

    def __repr__(self) -> str:
        kind = "discrete" if self._total else "continuous"
        return f"<{type(self).__name__} with {self._phases} phases, in {kind} time>"

    @functools.cached_property
    def _drift(self) -> float:
        far = self._skip + self._reach + 1
        moves = [
            (j - far, X) for j in self._neighbours(far) if (X := self._block(far, j)) is not None
        ]
        phases = np.sum([X for _, X in moves], axis=0) - self._total * np.eye(self._phases)
        return dense_drift(phases, np.sum([step * X.sum(axis=1) for step, X in moves], axis=0))

    def _instability(self) -> str | None:
        levels = max(min(2 * self._phases + 4, 30), 3 * self._reach)
        widths = [self._width(level) for level in range(levels)]
        require_irreducible(self._block, self._neighbours, widths, (self._reach, max(widths)))
        unit = "step" if self._total else "unit of time"
        return growth("the level", self._drift, NEGLIGIBLE * self._scale, unit)

    def is_stable(self) -> bool:
        """Whether the chain has a stationary distribution, decided from its mean drift."""
        return self._instability() is None

    def _solve(self) -> tuple[Array, float]:
        """The minimal solution for `_blocks`, which is G or the transpose of R."""
        total = self._blocks.sum(axis=0)
        phases = total.T if self._transposed else total
        is_recurrent = self._drift <= NEGLIGIBLE * self._scale
        vector = np.ones(len(total))
        if not is_recurrent:
            if len(closed_classes(phases > 0)) > 1:
                return minimal_solution(self._blocks)
            vector = null_row(phases)
        side = "right" if is_recurrent != self._transposed else "left"
        return minimal_solution(self._blocks, **{side: vector})

    def _levels(self, X: Array) -> Levels:
        raise NotImplementedError

    def stationary(self) -> Distribution:
        """The stationary distribution. It raises as `QBD.stationary` does."""
        if reason := self._instability():
            raise UnstableModelError(f"the model is unstable: {reason}")
        X, residual = self._solve()
        blocked = self._levels(X)
        levels = blocked if self._skip == 1 else UnblockedLevels(blocked, self._skip)
        rows = list(levels.rows(range(self._reach + 2 * self._skip + 2)))
        flows = []
        for target in range(self._skip + 2):
            blocks = ((n, self._block(n, target)) for n in range(len(rows)))
            terms = [(resized(rows[n], len(B)), B) for n, B in blocks if B is not None]
            width = self._width(target)
            flows.append([*terms, (resized(rows[target], width), -self._total * np.eye(width))])
        phases = max(self._phases, self._phases_at_zero)
        return Distribution._of(levels, max(residual, imbalance(flows)), phases)

    def _censored(self, X: Array) -> tuple[Array, Array, Array, Array]:
        """In M/G/1 shape: the tail series of the blocks and of the first row, -W⁻¹, and level 0."""
        tails, first = tail_series(self._blocks[1:], X), tail_series(np.array(self._row[1:]), X)
        N = -np.linalg.inv(tails[0])
        return tails, first, N, self._row[0] + first[0] @ N @ self._corner


def _trimmed(blocks: Array) -> Array:
    return blocks[: np.flatnonzero(blocks.any(axis=(1, 2))).max(initial=0) + 1]


class MG1(_Hessenberg):
    """A chain of M/G/1 type, whose level falls by at most 1 and may rise by any amount ::

        B0   B1   B2  ...
        A-1  A0   A1  ...
             A-1  A0  ...

    Parameters
    ----------
    blocks
        ``[A-1, A0, A1, ...]``: square arrays of rates or probabilities, or numbers.
    boundary
        The first block row, ``[B0, B1, ...]``.
    boundary_down
        The block from level 1 to level 0, if it is not ``A-1``. Level 0 may then have its own
        number of phases.
    max_down
        For a chain that is not skip-free, the longest fall `k`. Then `blocks` starts at ``A-k``,
        and `boundary` holds the first `k` block rows. It is solved with `k` levels in each block.

    Examples
    --------
    >>> from cqt.markov import MG1
    >>> queue = MG1([0.5, 0.3, 0.1, 0.1], boundary=[0.5, 0.3, 0.1, 0.1])
    >>> queue.stationary()[:3, 0].round(12)
    array([0.2 , 0.2 , 0.16])
    """

    _transposed = False

    def __init__(
        self, blocks: Sequence, boundary: Sequence, *, boundary_down: Any = None, max_down: int = 1
    ) -> None:
        super().__init__(blocks, boundary, boundary_down, as_count(max_down, "max_down"))

    @property
    def G(self) -> Array:
        """The probabilities of the phase at the first passage to the level below."""
        return frozen(self._solve()[0])

    def wiener_hopf(self) -> tuple[Array, Array]:
        """``(U, L)`` with ``Σ A[k] z**k = (Σ U[k] z**k) (Σ L[k] z**-k)``, and ``L = [I, -G]``.

        The identity is subtracted from ``A0`` first if the blocks are probabilities.
        """
        G = self.G
        return _trimmed(tail_series(self._blocks[1:], G)), np.array([np.eye(len(G)), -G])

    def _levels(self, X: Array) -> Levels:
        # Ramaswami's formula, which adds only terms of one sign.
        tails, first, N, censored = self._censored(X)
        start = censored_row(censored)
        return Levels(start, list(start @ _trimmed(first) @ N), list(_trimmed(tails[1:]) @ N))


class GM1(_Hessenberg):
    """A chain of G/M/1 type, whose level rises by at most 1 and may fall by any amount ::

        B0   A1
        B-1  A0   A1
        B-2  A-1  A0  A1
        ...  ...  ...

    Parameters
    ----------
    blocks
        ``[A1, A0, A-1, ...]``: square arrays of rates or probabilities, or numbers.
    boundary
        The first block column, ``[B0, B-1, ...]``.
    boundary_up
        The block from level 0 to level 1, if it is not ``A1``. Level 0 may then have its own
        number of phases.
    max_up
        For a chain that is not skip-free, the longest rise `k`. Then `blocks` starts at ``Ak``,
        and `boundary` holds the first `k` block columns.
    """

    _transposed = True

    def __init__(
        self, blocks: Sequence, boundary: Sequence, *, boundary_up: Any = None, max_up: int = 1
    ) -> None:
        super().__init__(blocks, boundary, boundary_up, as_count(max_up, "max_up"))

    @property
    def R(self) -> Array:
        """The rate matrix, with ``pi[n + 1, :] = pi[n, :] @ R`` for n ≥ 1."""
        return frozen(self._solve()[0].T)

    def wiener_hopf(self) -> tuple[Array, Array]:
        """``(U, L)`` as for `MG1`, with ``U = [W, -R W]`` and ``L[0] = I``."""
        R = self.R
        tails = _trimmed(tail_series(self._blocks[1:], R.T)).transpose(0, 2, 1)
        return np.array([tails[0], -R @ tails[0]]), np.linalg.solve(tails[0], tails)

    def _levels(self, X: Array) -> Levels:
        _, _, N, censored = self._censored(X)
        start = censored_row(censored.T)
        return Levels(start, [N @ self._corner @ start], [X.T])
