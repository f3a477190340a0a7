"""The quasi-birth-death process."""

import math
from typing import Any

from cqt._equations.generators import LONG_CHAIN, flipped
from cqt._errors import UnstableModelError
from cqt._kernels.arrays import frozen
from cqt._matrix.blocks import Block, as_blocks, combine, identity_like, require_same_square, size
from cqt._matrix.qt import QT
from cqt.markov._chain import Chain
from cqt.markov._distribution import Distribution
from cqt.markov._stability import instability
from cqt.markov._stationary import stationary_distribution
from cqt.markov._validation import require_nonnegative, require_real, row_total


class QBD:
    """A chain whose level moves by at most 1, with the block tridiagonal matrix ::

        boundary       boundary_up
        boundary_down  local        up
                       down         local  up
                                    ...    ...  ...

    The blocks are `QT` matrices, finite or semi-infinite, or arrays. Rows that sum to 0 hold
    rates, and rows that sum to 1 probabilities. A limit in a block is a jump from any phase to one
    of the first. The defaults are ``boundary = local + down``, ``boundary_up = up`` and
    ``boundary_down = down``. Level 0 may have its own number of phases.

    Examples
    --------
    >>> from cqt.markov import QBD
    >>> queue = QBD(down=[[2]], local=[[-3]], up=[[1]])  # M/M/1 at load 1/2
    >>> queue.stationary()[:3, 0].round(12)
    array([0.5  , 0.25 , 0.125])
    """

    _names = ("the level", "the phase")

    def __init__(
        self,
        down: Any,
        local: Any,
        up: Any,
        boundary: Any = None,
        *,
        boundary_up: Any = None,
        boundary_down: Any = None,
    ) -> None:
        extra = {"boundary": boundary, "boundary_up": boundary_up, "boundary_down": boundary_down}
        given = {"down": down, "local": local, "up": up}
        given |= {name: X for name, X in extra.items() if X is not None}
        clean = [X if isinstance(X, QT) else frozen(X.copy()) for X in as_blocks(**given)]
        blocks = dict(zip(given, clean, strict=True))
        require_same_square(("down", "local", "up"), clean[:3])
        require_real(blocks)
        down, local, up = clean[:3]
        chain = Chain(
            down,
            local,
            up,
            blocks["boundary"] if boundary is not None else _sealed(combine(local, down)),
            blocks.get("boundary_up", up),
            blocks.get("boundary_down", down),
        )
        _require_boundary_shapes(chain)
        total = row_total(chain[:3], "down + local + up")
        row_total((chain.boundary, chain.boundary_up), "level 0 (boundary + boundary_up)", total)
        row_total((chain.boundary_down, local, up), "level 1 (boundary_down + local + up)", total)
        for name, X in blocks.items():
            has_diagonal = total == 0 and name in ("local", "boundary")
            require_nonnegative(X, name, size(local) + size(X), has_diagonal=has_diagonal)
        self._given = self._chain = chain
        self._unit = "step" if total else "unit of time"
        if total:
            # P and the generator P - I have the same stationary distribution.
            local, boundary = (X - identity_like(X) for X in (local, chain.boundary))
            self._chain = chain._replace(local=local, boundary=boundary)

    @property
    def down(self) -> Block:
        """The block that lowers the level."""
        return self._given.down

    @property
    def local(self) -> Block:
        """The block that keeps the level."""
        return self._given.local

    @property
    def up(self) -> Block:
        """The block that raises the level."""
        return self._given.up

    @property
    def boundary(self) -> Block:
        """The block from level 0 to itself."""
        return self._given.boundary

    @property
    def boundary_up(self) -> Block:
        """The block from level 0 to level 1."""
        return self._given.boundary_up

    @property
    def boundary_down(self) -> Block:
        """The block from level 1 to level 0."""
        return self._given.boundary_down

    def __repr__(self) -> str:
        kind = "discrete" if self._unit == "step" else "continuous"
        return f"<QBD with {self._chain.phases} phases, in {kind} time>"

    def _instability(self) -> str | None:
        chain = self._chain
        chain.require_irreducible()
        if (
            isinstance(chain.local, QT)
            and LONG_CHAIN < chain.phases == chain.boundary.shape[0] < math.inf
        ):
            chain.mapped(flipped).require_irreducible()
        return instability(chain, self._names, self._unit)

    def is_stable(self) -> bool:
        """Whether the chain has a stationary distribution, decided from its mean drifts.

        If both interior drifts are zero, the reflections at the boundaries decide for a walk with
        unit steps; other chains then raise `ConvergenceError`.
        """
        return self._instability() is None

    def stationary(self) -> Distribution:
        """The stationary distribution.

        Raises
        ------
        UnstableModelError
            If there is none. The message says which queue grows, and how fast.
        ValueError
            If the chain has several closed classes.
        """
        if reason := self._instability():
            raise UnstableModelError(f"the model is unstable: {reason}")
        return stationary_distribution(self._chain)


def _sealed(X: Block) -> Block:
    return X if isinstance(X, QT) else frozen(X)


def _require_boundary_shapes(chain: Chain) -> None:
    first, other = chain.boundary.shape[0], chain.phases
    wanted = {
        "boundary": (first, first),
        "boundary_up": (first, other),
        "boundary_down": (other, first),
    }
    for name, shape in wanted.items():
        found = getattr(chain, name).shape
        if found != shape:
            raise ValueError(
                f"{name} has shape {found}, but {first} phases at level 0 and {other} at the "
                f"other levels need {shape}"
            )
    if first == math.inf > other:
        raise ValueError("level 0 can have infinitely many phases only if the other levels do")
