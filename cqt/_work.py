"""A meter of work, by which a structured route gives way to a dense one that would be faster.

It counts nominal seconds from the sizes of the arrays, never from a clock, so results repeat.
"""

import math
from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

# Nominal seconds for one operation in a matrix product, and for the calls around one small step.
FLOP, STEP = 2.5e-11, 2e-4

_LEFT: ContextVar[list[float] | None] = ContextVar("cqt.work", default=None)


class OutOfWork(Exception):
    """The allowance is spent. Only `within` catches this."""


def within(seconds: float, work: Callable[[], T]) -> T | None:
    """None if the work needs more. Inside another allowance, that one goes on counting instead."""
    if _LEFT.get() or seconds == math.inf:
        return work()
    token = _LEFT.set([seconds])
    try:
        return work()
    except OutOfWork:
        return None
    finally:
        _LEFT.reset(token)


def charge(seconds: float) -> None:
    """Call this before the work, so that a dear step is not even begun."""
    if left := _LEFT.get():
        left[0] -= seconds
        if left[0] < 0:
            raise OutOfWork
