"""Errors and warnings."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np


class QTError(Exception):
    """Base class of the errors that a computation in cqt can end in.

    Examples
    --------
    >>> import cqt
    >>> cqt.expm(1000 * cqt.eye())
    Traceback (most recent call last):
    cqt.QTError: overflow: ...
    """


class SingularError(QTError, np.linalg.LinAlgError):
    """A matrix or symbol has no inverse, or none that double precision can hold.

    Examples
    --------
    >>> import cqt
    >>> cqt.inv(cqt.QT([2, -1], [2, -1]))
    Traceback (most recent call last):
    cqt.SingularError: the symbol vanishes on the unit circle ...
    """


class ConvergenceError(QTError, np.linalg.LinAlgError):
    """An iteration did not reach its tolerance.

    Examples
    --------
    >>> import cqt
    >>> cqt.solve_quadratic([[1]], [[1]], [[1]])
    Traceback (most recent call last):
    cqt.ConvergenceError: the equation has no minimal solution: ...
    """


class DomainError(QTError, np.linalg.LinAlgError):
    """The spectrum of a matrix lies where a function or a factorization does not exist.

    Examples
    --------
    >>> import cqt
    >>> cqt.sqrtm(-cqt.eye())
    Traceback (most recent call last):
    cqt.DomainError: the spectrum touches the branch cut ...
    """


class SizeLimitError(QTError, ValueError):
    """A result would pass a size limit of `cqt.options`.

    Examples
    --------
    >>> import cqt
    >>> cqt.eye(10**6).toarray()
    Traceback (most recent call last):
    cqt.SizeLimitError: this section needs a dense 1000000 x 1000000 array, ...
    """


class UnstableModelError(QTError, ValueError):
    """A Markov chain has no stationary distribution because a queue grows without bound.

    Examples
    --------
    >>> import cqt
    >>> cqt.gallery.tandem(1, (2, 0.8)).stationary()
    Traceback (most recent call last):
    cqt.UnstableModelError: the model is unstable: second grows without bound, ...
    """


class _Unnamed(QTError):
    """Users catch these by their base classes, so a traceback calls them `cqt.QTError`."""

    def __init_subclass__(cls) -> None:
        cls.__module__, cls.__qualname__ = "cqt", "QTError"

    def __reduce__(self) -> tuple:
        return _unpickled, (type(self).__name__, self.args)


def _unpickled(name: str, arguments: tuple) -> QTError:
    return globals()[name](*arguments)


class ResultOverflowError(_Unnamed, OverflowError):
    """A result is too large for double precision."""


class FileFormatError(_Unnamed, ValueError):
    """A file does not hold a matrix that this release can read."""


class AccuracyWarning(UserWarning):
    """A result is less accurate than the tolerance and the conditioning explain.

    Examples
    --------
    >>> import cqt
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=cqt.AccuracyWarning):
    ...     cqt.markov.PhaseType.fit(2.0)  # no phase type is constant
    Traceback (most recent call last):
    cqt.AccuracyWarning: ...
    """


# The messages of held warnings; an empty one is a doubt too slight for a warning.
_HELD: ContextVar[list[str] | None] = ContextVar("cqt.doubts", default=None)


@contextmanager
def held_doubts() -> Iterator[list[str]]:
    """Collect the accuracy warnings of a route that another may still replace."""
    doubts: list[str] = []
    token = _HELD.set(doubts)
    try:
        yield doubts
    finally:
        _HELD.reset(token)


def slight_doubt() -> None:
    """Note that a result has lost a few digits, which a cheap dense computation would keep."""
    if (doubts := _HELD.get()) is not None:
        doubts.append("")


def warn_accuracy(message: str) -> None:
    """Issue an `AccuracyWarning` that points to the first caller outside the package."""
    if (doubts := _HELD.get()) is not None:
        doubts.append(message)
        return
    frame, level = inspect.currentframe(), 1
    # NumPy's frames are those of the decorator that quiets underflow.
    while frame and f"{frame.f_globals.get('__name__')}.".startswith(("cqt.", "numpy._core.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


def overflow(what: str = "the result") -> ResultOverflowError:
    return ResultOverflowError(
        f"overflow: {what} is too large for double precision (over 1.8e308); rescale the problem"
    )


@contextmanager
def advised(cure: str) -> Iterator[None]:
    """Adds a cure to the message of a computation that is too large or does not converge."""
    try:
        yield
    except (SizeLimitError, ConvergenceError) as error:
        if cure:
            error.args = (f"{error}. {cure}",)
        raise
