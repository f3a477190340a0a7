"""Chains of M/G/1 and G/M/1 type with dense blocks."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from cqt._generators.drift import dense_drift
from cqt._generators.factorization import grouped, lower_factor
from cqt._generators.power_series import tail_series
from cqt._generators.rows import ZERO_RATE
from cqt._inputs import as_count
from cqt._kernels.arrays import frozen
from cqt._kernels.dense import lu_solver
from cqt._residuals import check_residual
from cqt._types import Array, Size, quiet_underflow
from cqt.markov._figures.grid_backend import GridBackend, stationary_of
from cqt.markov._form.blocks import with_phases_as_modes
from cqt.markov._form.chain import Chain
from cqt.markov._form.layout import Layout, level_and_phase
from cqt.markov._models.block_rows import BlockRows
from cqt.markov._models.timed import BlockModel
from cqt.markov._solving.problem import Problem
from cqt.markov._solving.stability import examined
from cqt.markov._solving.verdict import Verdict, Wording


class _Hessenberg(BlockRows, BlockModel):
    """What the two types share."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__} with {self._phases} phases, in {self._time}>"

    @property
    def _is_discrete(self) -> bool:  # type: ignore[override]
        return bool(self._total)

    @functools.cached_property
    def _chain(self) -> Chain:
        return with_phases_as_modes(self._pieces(), self._phases_at_zero, self._phases)

    def _judged(self) -> Verdict:
        starts = np.outer(np.arange(self._phases_at_zero), [0, 1])
        return examined(self._chain, starts, Wording(["the level"], self._unit), tuple)

    def _whole(self) -> tuple[Chain, Layout, tuple[Size, Size]]:
        return self._chain, level_and_phase(self._chain.modes), (self._phases_at_zero, self._phases)

    def _stationary(self, rtol: float | None) -> GridBackend:
        self._verdict.require()
        return stationary_of(
            Problem(self._verdict.stable, rtol=rtol), level_and_phase(self._chain.modes)
        )

    @quiet_underflow
    def _solve(self) -> tuple[Array, Array]:
        """The skip-free blocks in M/G/1 shape, and their minimal solution: G, or R transposed."""
        far, skip = self._far_blocks(), self._skip
        longest = -((skip + 1 - len(far)) // skip)
        below = len(far) - 1 - skip if self._transposed else skip
        steps = range(-longest, 2) if self._transposed else range(-1, max(longest, 1) + 1)
        blocks = np.array([grouped(far, below, skip, step) for step in steps])
        drift = dense_drift(far.sum(axis=0), (np.arange(len(far)) - below) @ far.sum(axis=2))
        W = lower_factor(blocks, -steps[0], is_recurrent=drift <= ZERO_RATE * self._scale)[-1]
        if self._transposed:
            blocks, W = blocks[::-1].swapaxes(1, 2), W.T
        X = np.maximum(lu_solver(-W)(blocks[0]), 0)
        rest = np.abs(tail_series(blocks, X)[0]).sum(axis=1).max()
        check_residual(rest / self._scale / max(X.sum(axis=1).max(), 1), "the matrix equation")
        return blocks, X


def _trimmed(blocks: Array) -> Array:
    return blocks[: np.flatnonzero(blocks.any(axis=(1, 2))).max(initial=0) + 1]


class MG1(_Hessenberg):
    """A chain of M/G/1 type, whose level falls by at most 1 and may rise by any amount:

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
        and `boundary` holds the first `k` block rows. `G` then has `k` levels in each block.
    normalize
        Whether to repair rows that were rounded for print, as `QBD` does.

    Examples
    --------
    >>> from cqt.markov import MG1
    >>> queue = MG1([0.5, 0.3, 0.1, 0.1], boundary=[0.5, 0.3, 0.1, 0.1])
    >>> queue.stationary()[:3, 0].round(12)
    array([0.2 , 0.2 , 0.16])
    """

    _transposed = False

    def __init__(
        self,
        blocks: Sequence,
        boundary: Sequence,
        *,
        boundary_down: Any = None,
        max_down: int = 1,
        normalize: bool = False,
    ) -> None:
        super().__init__(blocks, boundary, boundary_down, as_count(max_down, "max_down"), normalize)

    @property
    def G(self) -> Array:
        """The probabilities of the phase at the first passage to the level below."""
        return frozen(self._solve()[1])

    def wiener_hopf(self) -> tuple[Array, Array]:
        """``(U, L)`` with ``Σ A[k] z**k = (Σ U[k] z**k) (Σ L[k] z**-k)``, and ``L = [I, -G]``.

        The identity is subtracted from ``A0`` first if the blocks are probabilities.
        """
        blocks, G = self._solve()
        return _trimmed(tail_series(blocks[1:], G)), np.array([np.eye(len(G)), -G])


class GM1(_Hessenberg):
    """A chain of G/M/1 type, whose level rises by at most 1 and may fall by any amount:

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
    normalize
        Whether to repair rows that were rounded for print, as `QBD` does.

    Examples
    --------
    >>> from cqt import markov
    >>> markov.GM1([1, -3, 2], boundary=[-1, 2]).stationary()[:3, 0].round(12)
    array([0.5  , 0.25 , 0.125])
    """

    _transposed = True

    def __init__(
        self,
        blocks: Sequence,
        boundary: Sequence,
        *,
        boundary_up: Any = None,
        max_up: int = 1,
        normalize: bool = False,
    ) -> None:
        super().__init__(blocks, boundary, boundary_up, as_count(max_up, "max_up"), normalize)

    @property
    def R(self) -> Array:
        """The rate matrix, with ``pi[n + 1, :] = pi[n, :] @ R`` for n ≥ 1."""
        return frozen(self._solve()[1].T)

    def wiener_hopf(self) -> tuple[Array, Array]:
        """``(U, L)`` as for `MG1`, with ``U = [W, -R W]`` and ``L[0] = I``."""
        blocks, X = self._solve()
        R = X.T
        tails = _trimmed(tail_series(blocks[1:], X)).transpose(0, 2, 1)
        return np.array([tails[0], -R @ tails[0]]), np.linalg.solve(tails[0], tails)
