"""The quasi-birth-death process."""

import contextlib
import functools
import math
from typing import Any

import numpy as np

from cqt._errors import ConvergenceError, QTError, SizeLimitError
from cqt._generators.rows import LONG_CHAIN
from cqt._kernels.arrays import frozen
from cqt._labels import aligned
from cqt._matrix.block_queries import extent, flipped, top_corner
from cqt._matrix.blocks import (
    Block,
    as_blocks,
    combine,
    identity_like,
    of_one_block_size,
    require_same_square,
    size,
)
from cqt._matrix.qt import QT
from cqt._types import Size, quiet_underflow
from cqt.markov._figures.grid_backend import GridBackend, stationary_of
from cqt.markov._form.blocks import (
    Blocks,
    entries,
    is_narrow,
    with_phase_axis,
    with_phases_as_modes,
)
from cqt.markov._form.chain import Chain, at, shift
from cqt.markov._form.graph import Graph, require_one_class
from cqt.markov._form.layout import Layout, Queue, level_and_phase
from cqt.markov._models.interleaving import interleaved
from cqt.markov._models.timed import BlockModel
from cqt.markov._models.validation import (
    Rounding,
    repaired,
    require_nonnegative,
    require_real,
    row_total,
)
from cqt.markov._solving.block_drifts import block_verdict
from cqt.markov._solving.problem import Problem
from cqt.markov._solving.stability import examined
from cqt.markov._solving.verdict import Verdict, Wording

# Up to this many phases, dense blocks are faster than finite QT blocks.
_DENSE_PHASES = 400


class QBD(BlockModel):
    """A chain whose level moves by at most 1, with the block tridiagonal matrix:

        boundary       boundary_up
        boundary_down  local        up
                       down         local  up
                                    ...    ...  ...

    Parameters
    ----------
    down, local, up
        The blocks: `QT` matrices, finite or semi-infinite, or arrays. Rows that sum to 0 hold
        rates, and rows that sum to 1 probabilities. A limit in a block is a jump from any phase to
        one of the first. With block symbols, the phase counts the rows.
    boundary, boundary_up, boundary_down
        The blocks of level 0, which may have its own number of phases. The defaults are ``local +
        down``, `up` and `down`.
    normalize
        Whether to repair rows that were rounded for print, and are off by at most 1% of their size.
        Probabilities are rescaled, and the diagonal of rates is reset.

    Examples
    --------
    >>> from cqt.markov import QBD
    >>> queue = QBD(down=[[2]], local=[[-3]], up=[[1]])  # M/M/1 at load 1/2
    >>> queue.stationary()[:3, 0].round(12)
    array([0.5  , 0.25 , 0.125])
    """

    _names = ("the level", "the phase")
    # Whether states that cannot be reached from the first count as closed classes.
    _everywhere = True

    @quiet_underflow
    def __init__(
        self,
        down: Any,
        local: Any,
        up: Any,
        boundary: Any = None,
        *,
        boundary_up: Any = None,
        boundary_down: Any = None,
        normalize: bool = False,
    ) -> None:
        extra = {"boundary": boundary, "boundary_up": boundary_up, "boundary_down": boundary_down}
        given = {"down": down, "local": local, "up": up}
        given |= {name: X for name, X in extra.items() if X is not None}
        given |= aligned({"local": local} | given)
        blocks = dict(zip(given, as_blocks(**given), strict=True))
        require_same_square(("down", "local", "up"), list(blocks.values())[:3])
        alike = [name for name, X in blocks.items() if X.shape == blocks["local"].shape]
        blocks |= zip(alike, of_one_block_size([blocks[name] for name in alike]), strict=True)
        require_real(blocks)
        self._given, total = _validated(blocks, Rounding.of(list(given.values()), normalize))
        self._is_discrete, self._has_own_boundary = bool(total), boundary is not None

    @property
    def down(self) -> Any:
        """The block that lowers the level."""
        return self._given.down

    @property
    def local(self) -> Any:
        """The block that keeps the level."""
        return self._given.local

    @property
    def up(self) -> Any:
        """The block that raises the level."""
        return self._given.up

    @property
    def boundary(self) -> Any:
        """The block from level 0 to itself."""
        return self._given.boundary

    @property
    def boundary_up(self) -> Any:
        """The block from level 0 to level 1."""
        return self._given.boundary_up

    @property
    def boundary_down(self) -> Any:
        """The block from level 1 to level 0."""
        return self._given.boundary_down

    def __repr__(self) -> str:
        return f"<QBD with {self._phases[1]} phases, in {self._time}>"

    @property
    def _phases(self) -> tuple[Size, Size]:
        """At level 0, and above."""
        return self._given.boundary.shape[0], self._given.phases

    @property
    def _wording(self) -> Wording:
        return Wording(self._names, self._unit)

    def _rates(self) -> Blocks:
        """P and the generator P - I have the same stationary distribution."""
        blocks = self._given
        if not self._is_discrete:
            return blocks
        local, boundary = (X - identity_like(X) for X in (blocks.local, blocks.boundary))
        return blocks._replace(local=local, boundary=boundary)

    def _tabulated(self, blocks: Blocks, *, as_axis: bool = False) -> Chain:
        pieces = [
            (shift(1), blocks.local),
            (shift(1, 1), blocks.up),
            (at(0, 1), blocks.boundary_up),
        ]
        # The default boundary is a sum, in which a small rate may have been rounded away.
        floor = [blocks.boundary] if self._has_own_boundary else [blocks.local, blocks.down]
        pieces += [(at(0), X) for X in floor]
        if blocks.boundary_down is blocks.down:
            pieces += [(shift(1, -1), blocks.down)]
        else:
            pieces += [(at(1, -1), blocks.boundary_down), (shift(2, -1), blocks.down)]
        first = blocks.boundary.shape[0]
        if blocks.phases == math.inf or as_axis:
            return with_phase_axis(pieces, first)
        return with_phases_as_modes([(k, entries(X)) for k, X in pieces], first, blocks.phases)

    @functools.cached_property
    def _chain(self) -> Chain | None:
        """None if the blocks are too wide or too long for a table."""
        blocks = self._given
        if not isinstance(blocks.local, QT) or max(self._phases) <= _DENSE_PHASES:
            return self._tabulated(blocks)
        is_listed = blocks.phases == math.inf and all(map(is_narrow, blocks))
        return self._tabulated(blocks) if is_listed else None

    def _layout(self, chain: Chain | None) -> Layout:
        if chain and chain.axes == 1:
            return level_and_phase(chain.modes)
        return Queue("level", 0), Queue("phase", 1, max(self._phases))

    def _whole(self) -> tuple[Chain, Layout, tuple[Size, Size]]:
        chain = self._chain or self._long_chain
        return chain, self._layout(chain), self._phases

    @functools.cached_property
    def _long_chain(self) -> Chain:
        """Too wide or too long for the stationary routes, but it can be followed in time."""
        return self._tabulated(self._given, as_axis=True)

    def _examined(self, chain: Chain) -> Verdict:
        starts = np.zeros((self._phases[0] if chain.axes == 1 else 1, chain.axes + 1), int)
        starts[:, -1] = np.arange(len(starts))

        def describe(x: tuple[int, ...]) -> tuple[int, ...]:
            return x if chain.axes == 1 else (x[0], x[1] * chain.modes + x[2])

        return examined(chain, starts, self._wording, describe, everywhere=self._everywhere)

    def _judged(self) -> Verdict:
        if self._chain:
            return self._examined(self._chain)
        last = self._phases[1] - 1
        for mirrored, end in self._ends():
            graph = Graph(self._tabulated(end))
            require_one_class(
                graph,
                np.ones(graph.size, bool),
                lambda state, m=mirrored: (state[0], last - state[1] if m else state[1]),  # type: ignore[misc]
            )
        return block_verdict(self._rates(), self._wording)

    def _ends(self) -> list[tuple[bool, Blocks]]:
        """Each end of a long strip, continued to a quarter plane."""
        first, phases = self._phases
        if not _DENSE_PHASES < first == phases < math.inf or self.local.block_size > 1:
            return []
        if not all(is_narrow(X) and 4 * sum(extent(X)) <= phases for X in self._given):
            return []
        strips = self._given, self._given.mapped(flipped)
        return [(bool(k), strip.mapped(top_corner)) for k, strip in enumerate(strips)]

    def _stationary(self, rtol: float | None) -> GridBackend:
        self._verdict.require()
        if stable := self._verdict.stable:
            m = stable.chain.modes if stable.chain.axes == 2 else 1
            blocks = self._rates if (stable.chain.axes, m) == (2, 1) else None
            pi = stationary_of(Problem(stable, blocks, rtol=rtol), self._layout(stable.chain))
            return interleaved(pi, m)
        if one_ended := self._from_one_end(rtol):
            return one_ended
        try:
            return stationary_of(Problem(blocks=self._rates), self._layout(None))
        except QTError:
            if max(self._phases) > LONG_CHAIN:
                raise
        chain = self._tabulated(self._given)
        (verdict := self._examined(chain)).require()
        return stationary_of(Problem(verdict.stable, rtol=rtol), self._layout(chain))

    def _from_one_end(self, rtol: float | None) -> GridBackend | None:
        """Solve a long strip as a quarter plane, if its mass keeps to one end."""
        phases = self._phases[1]
        for mirrored, end in self._ends() if phases > LONG_CHAIN else []:
            with contextlib.suppress(ConvergenceError, SizeLimitError):
                if stable := self._examined(self._tabulated(end)).stable:
                    layout = Queue("level", 0), Queue("phase", 1, phases, mirrored)
                    pi = stationary_of(Problem(stable, rtol=rtol), layout)
                    if pi.solution.reach(1, 1e-16) < phases // 2:
                        return pi
        return None


def _validated(named: dict[str, Block], rounding: Rounding) -> tuple[Blocks[Block], int]:
    """The six blocks, repaired as far as `rounding` allows, and what their rows sum to."""
    inner = [named["down"], named["local"], named["up"]]
    total = row_total(inner, 1, "down + local + up", rounding)
    down, local, up = repaired(inner, 1, range(3), total) if rounding.repairs else inner
    boundary = named["boundary"] if "boundary" in named else combine(local, down)
    leave, enter = named.get("boundary_up", up), named.get("boundary_down", down)
    _require_boundary_shapes(Blocks(down, local, up, boundary, leave, enter))
    where, cancelled = "level 0 (boundary + boundary_up)", size(local) * ("boundary" not in named)
    row_total((boundary, leave), 0, where, rounding, total, cancelled)
    row_total((enter, local, up), 1, "level 1 (boundary_down + local + up)", rounding, total)
    for name, X in named.items():
        has_diagonal = total == 0 and name in ("local", "boundary")
        require_nonnegative(X, name, size(local) + size(X), has_diagonal=has_diagonal)
    if rounding.repairs and {"boundary", "boundary_up"} & set(named):
        boundary, leave = repaired((boundary, leave), 0, range(2), total)
    if rounding.repairs and enter is not down:
        enter = repaired((enter, local, up), 1, [0], total)[0]
    blocks = down, local, up, boundary, leave, enter
    sealed = {id(X): X if isinstance(X, QT) else frozen(X.copy()) for X in blocks}
    return Blocks(*(sealed[id(X)] for X in blocks)), total


def _require_boundary_shapes(blocks: Blocks) -> None:
    first, other = blocks.boundary.shape[0], blocks.phases
    wanted = {
        "boundary": (first, first),
        "boundary_up": (first, other),
        "boundary_down": (other, first),
    }
    for name, shape in wanted.items():
        found = getattr(blocks, name).shape
        if found != shape:
            raise ValueError(
                f"{name} has shape {found}, but {first} phases at level 0 and {other} at the "
                f"other levels need {shape}"
            )
    if first == math.inf > other:
        raise ValueError("level 0 can have infinitely many phases only if the other levels do")
