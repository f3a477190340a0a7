"""The six blocks of a quasi-birth-death process, as rates, and its equivalent forms."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cqt._equations.generators import NEGLIGIBLE
from cqt._matrix.blocks import Block, size
from cqt._matrix.qt import QT
from cqt._matrix.rows import corner_extent
from cqt._symbols.symbol import Symbol
from cqt._types import Size
from cqt.markov._validation import require_irreducible


class Chain(NamedTuple):
    down: Block
    local: Block
    up: Block
    boundary: Block
    boundary_up: Block
    boundary_down: Block

    @property
    def phases(self) -> Size:
        return self.local.shape[0]

    @property
    def small(self) -> float:
        """The rate under which a drift or a sum counts as zero."""
        return NEGLIGIBLE * size(self.local)

    def mapped(self, function: Callable[[Block], Block]) -> Chain:
        return Chain(*map(function, self))

    def block(self, level: int, step: int) -> Block:
        """The block that leads from `level` to `level + step`."""
        if level == 0:
            return self.boundary_up if step else self.boundary
        return (self.local, self.up, self.boundary_down if level == 1 else self.down)[step]

    def reach(self) -> tuple[int, int]:
        """How many phases the top corners affect, and the longest jump in the phase."""
        parts = [X._parts for X in self]
        return max(max(corner_extent(A)) for A in parts), max(max(A.bandwidths) for A in parts)

    def cut(self, phases: int) -> Chain:
        """Dense blocks for the first phases; a step that would leave them does not happen."""
        blocks = (np.maximum(X[:phases, :phases], 0) for X in self)
        down, local, up, boundary, leave, enter = blocks
        local -= np.diag((down + local + up).sum(axis=1))
        boundary -= np.diag(boundary.sum(axis=1) + leave.sum(axis=1))
        # Level 1 shares its diagonal with the levels above, so it must lose what they lose.
        enter[:, -1] += down.sum(axis=1) - enter.sum(axis=1)
        return Chain(down, local, up, boundary, leave, enter)

    def swapped(self) -> Chain | None:
        """The same walk with level and phase exchanged, if that is a QBD too."""
        if any(X.shape != (math.inf, math.inf) or len(X._parts.limit) for X in self):
            return None
        corners = [X._parts.top.shape for X in self]
        if self.reach()[1] > 1 or any(rows > 1 or columns > 2 for rows, columns in corners):
            return None
        # rates[level][step][phase, phase'], for levels 0, 1 and 2 and phases 0 and 1
        rates = [{s: self.block(n, s)[:2, :3] for s in (-1, 0, 1) if n + s >= 0} for n in range(3)]

        def across(phase: int, target: int) -> QT:
            symbol = Symbol([rates[2][s][phase, target] for s in (-1, 0, 1)], -1)
            corner = np.zeros((2, 3))
            for level in (0, 1):
                for step, block in rates[level].items():
                    corner[level, level + step] = block[phase, target] - symbol[step]
            return QT.from_symbol(symbol, corner)

        down = across(1, 0)
        return Chain(down, across(1, 1), across(1, 2), across(0, 0), across(0, 1), down)

    def require_irreducible(self) -> None:
        """Search the first levels and phases for a second closed class."""
        phases = core = self.phases
        if isinstance(self.local, QT) and phases > 300:
            corner, jump = self.reach()
            core = corner + jump + 2
            phases = min(core + 2 * jump + 8, phases)
        levels = int(max(min(2 * phases + 4, 30, 10**6 / phases**2), 6))
        widths = [min(phases, self.boundary.shape[0])] + [phases] * (levels - 1)

        def neighbours(level: int) -> range:
            return range(max(level - 1, 0), level + 2)

        require_irreducible(lambda i, j: self.block(i, j - i), neighbours, widths, (2, core))
