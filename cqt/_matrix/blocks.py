"""Arithmetic for iterations, on `QT` and ndarray blocks alike.

Beyond the operators, it sums several products before one truncation, and lets a term that matters
little be computed to few digits.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from cqt._errors import overflow
from cqt._inputs import as_matrix
from cqt._kernels.dense import lu_solver, matmul
from cqt._kernels.refinement import require_regular
from cqt._matrix.entries import leading
from cqt._matrix.fallback import with_fallback
from cqt._matrix.inverse import inverse
from cqt._matrix.norms import gauge
from cqt._matrix.parts import Parts, identity, in_common_blocks
from cqt._matrix.product import product
from cqt._matrix.qt import QT
from cqt._matrix.sections import from_array
from cqt._matrix.truncation import Draft, gathered, rough_size, truncate
from cqt._types import Array

# A QT or a 2-D array; all blocks of one computation are of the same kind.
Block = TypeVar("Block", QT, Array)


def as_blocks(**named: Any) -> list[Any]:
    """Clean blocks of one kind: arrays become `QT` matrices if any block is one."""
    blocks = [X if isinstance(X, QT) else as_matrix(X, name) for name, X in named.items()]
    if not any(isinstance(X, QT) for X in blocks):
        return blocks
    return [X if isinstance(X, QT) else QT([0], [0], X, shape=X.shape) for X in blocks]


def of_one_block_size(blocks: list[Any]) -> list[Any]:
    if not isinstance(blocks[0], QT):
        return blocks
    return list(map(QT._of, in_common_blocks(*(X._parts for X in blocks))))


def require_same_square(names: tuple[str, ...], blocks: Sequence[QT | Array]) -> None:
    shape = blocks[0].shape
    if shape[0] != shape[1] or any(X.shape != shape for X in blocks):
        found = ", ".join(f"{name} {X.shape}" for name, X in zip(names, blocks, strict=True))
        raise ValueError(f"the blocks must be square and of one shape, got {found}")


def parts_of(A: QT | Array) -> Parts:
    return A._parts if isinstance(A, QT) else from_array(A)


def dependable(
    structured: Callable[[], Block],
    dense: Callable[..., Array],
    operands: Sequence[Block],
    finish: Callable[[Block], Any] = lambda X: X,
    **limits: Any,
) -> Any:
    """`with_fallback` for blocks; `finish` gets one of the operands' kind."""

    def finished(X: Parts) -> Any:
        return finish(QT._of(X) if isinstance(operands[-1], QT) else leading(X, *X.shape))

    parts = [parts_of(A) for A in operands]
    return with_fallback(lambda: parts_of(structured()), dense, parts, finished, **limits)


def combine(
    *terms: Block | tuple[Block, Block], tol: float | None = None, atol: float = 0
) -> Block:
    """The sum of the terms, where a pair is a product, to within ``tol·‖result‖ + atol``."""
    first = terms[0][0] if isinstance(terms[0], tuple) else terms[0]
    if not isinstance(first, QT):
        with np.errstate(over="ignore", invalid="ignore"):
            arrays = (matmul(*T) if isinstance(T, tuple) else T for T in terms)
            return functools.reduce(np.add, arrays)
    return QT._of(truncate(_draft(terms), tol, atol))


def _draft(terms: Sequence[Any]) -> Draft:
    drafts = (
        product(T[0]._parts, T[1]._parts) if isinstance(T, tuple) else Draft.of(T._parts)
        for T in terms
    )
    return functools.reduce(operator.add, drafts)


def _is_array(term: Any) -> bool:
    return not isinstance(term[0] if isinstance(term, tuple) else term, QT)


def unrounded(*terms: Block | tuple[Block, Block]) -> Block:
    """The sum to rounding level, only as a factor of one more product."""
    return combine(*terms) if _is_array(terms[0]) else QT._of(gathered(_draft(terms)))  # type: ignore[return-value]


def size_of_sum(*terms: Block | tuple[Block, Block]) -> float:
    """`size` of the sum to about a digit, as a residual needs it."""
    return size(combine(*terms)) if _is_array(terms[0]) else rough_size(_draft(terms))


def invert(A: Block, tol: float | None = None) -> Block:
    """The inverse, with no residual check: that is left to the iteration."""
    if isinstance(A, QT):
        return QT._of(inverse(A._parts, tol, checked=False))
    X = lu_solver(A)(np.eye(len(A)))
    require_regular(size(A) * size(X) if np.isfinite(X).all() else math.inf)
    return X


def size(A: QT | Array) -> float:
    """A cheap bound of the operator norm."""
    if isinstance(A, QT):
        return A._parts.size()
    with np.errstate(over="ignore"):
        value = float(np.abs(A).sum(axis=1).max(initial=0))
    if not value < math.inf:
        raise overflow()
    return value


def growth_size(A: QT) -> float:
    """The size that a `Ledger` is kept in."""
    return gauge(A._parts)


def real_part(A: QT) -> QT:
    """Only as a term for `combine`, which compresses it."""
    return QT._of(A._parts.real())


def hermitian_part(A: QT) -> QT:
    return combine(A / 2, A.H / 2)


def plus_identity(A: Block, shift: complex) -> Block:
    """A + shift · I, exactly, so that the corners need no new compression."""
    if not isinstance(A, QT):
        return A + shift * np.eye(len(A))
    return QT._of(A._parts._replace(symbol=A._parts.symbol + shift)) if A.shape[0] else A


def identity_like(A: Block) -> Block:
    return (
        QT._of(identity(A.shape[0]).reblocked(A.block_size))
        if isinstance(A, QT)
        else np.eye(len(A))
    )
