"""The one way from a structured route that fails, or doubts its result, to dense arithmetic."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import numpy as np

from cqt._errors import (
    ConvergenceError,
    DomainError,
    QTError,
    ResultOverflowError,
    SingularError,
    SizeLimitError,
    held_doubts,
    overflow,
    warn_accuracy,
)
from cqt._matrix.entries import leading
from cqt._matrix.parts import Parts
from cqt._matrix.sections import (
    WORK_ARRAYS,
    DenseResult,
    dense_allowance,
    densely,
    from_array,
    reach,
    with_symbol,
)
from cqt._options import current, options
from cqt._progress import logger
from cqt._symbols.symbol import Symbol
from cqt._types import Array
from cqt._work import FLOP, STEP, within

T = TypeVar("T")
Guess: TypeAlias = Callable[[], Symbol | None]

BREAKDOWNS = (ConvergenceError, DomainError, SingularError, SizeLimitError, ResultOverflowError)
# Up to this size, dense arithmetic is cheap enough to spend on a digit or two.
_CHEAP = 256
# Sections are tried in doubling sizes, so a hopeless case must stay cheap.
LONGEST_SECTION = 1024


def with_fallback(
    structured: Callable[[], Parts],
    dense: Callable[..., Array],
    operands: Sequence[Parts],
    finish: Callable[[Parts], T],
    breakdowns: tuple[type[QTError], ...] = BREAKDOWNS,
    longest_section: int = LONGEST_SECTION,
    products: float = math.inf,
    symbol: Guess = lambda: None,
) -> T:
    """`finish` of what `structured` gives, or else of `dense` applied to the operands' arrays.

    `finish` checks a matrix and makes the answer of it. The dense route runs if the first raises
    one of `breakdowns` or would warn. If it does not fit or does no better, that error or warning
    stands. It also runs once the first has taken about half the work of so many dense `products`;
    its result then gets the `symbol`.
    """
    failure: QTError | None = None
    parts, answers = None, []
    with held_doubts() as doubts:
        try:
            if parts := within(
                dense_allowance(max(operands, key=lambda A: max(A.shape)), products), structured
            ):
                answers.append(finish(parts))
        except breakdowns as error:
            failure = error
    if not (parts or failure):
        return finish(_economically(dense, operands, symbol))
    if not (failure or doubts):
        return answers[0]
    is_grave = bool(failure) or any(doubts)
    largest = math.isqrt(current().max_dense_size // WORK_ARRAYS)
    logger.debug("trying dense arithmetic, after: %s", failure or doubts)
    with held_doubts() as later:
        try:
            extent = reach(parts) if answers and parts else 0
            limit = largest if is_grave else min(largest, _CHEAP)
            result = densely(dense, operands, limit, longest_section, extent)
            if result is not None and _is_better(result, failure, is_grave):
                answers, failure, doubts = [finish(result.parts)], None, later
                if is_grave:
                    _report(result)
        except BREAKDOWNS as error:
            # On whole matrices, the dense route knows better what is wrong.
            if max(operands[-1].shape) <= limit and (
                failure or isinstance(error, ResultOverflowError)
            ):
                failure = error
    if failure:
        raise failure
    for message in dict.fromkeys(filter(None, doubts)):
        warn_accuracy(message)
    return answers[0]


def _is_better(result: DenseResult, failure: QTError | None, is_grave: bool) -> bool:
    if failure:
        return result.sensitivity < 0.1  # an error is better than no digit
    return is_grave or not any(result.doubts)


def once(dense: Callable[..., Array], arrays: Sequence[Array]) -> Array:
    """Without the second run that measures the sensitivity, which would double the time."""
    with np.errstate(all="ignore"):
        if not np.isfinite(X := dense(*arrays)).all():
            raise overflow()
    return X


def _economically(dense: Callable[..., Array], operands: Sequence[Parts], symbol: Guess) -> Parts:
    X = once(dense, [leading(A, *A.shape) for A in operands])
    if (m := operands[-1].block_size) > 1:  # the guess is of a scalar symbol
        return from_array(X).reblocked(m)
    with contextlib.suppress(QTError, ValueError), held_doubts(), np.errstate(all="ignore"):
        with options(max_symbol_length=8 * max(X.shape)):
            a = within(20 * STEP + 2 * FLOP * max(X.shape) ** 3, symbol)
        return with_symbol(X, a)
    return from_array(X)


def dense_only(dense: Callable[..., Array], operands: Sequence[Parts]) -> Parts:
    """For finite operands whose result is known to have no structure."""
    result = densely(dense, operands, max(operands[-1].shape))
    assert result is not None
    _report(result)
    return result.parts


def _report(result: DenseResult) -> None:
    for message in filter(None, result.doubts):
        warn_accuracy(message)
    if (change := result.sensitivity) > math.sqrt(max(current().tol, 1e-14)) / 10:
        warn_accuracy(
            "the problem is ill-conditioned: one rounding of its entries changes the result by a "
            f"relative {min(change, 1):.0e}"
        )
