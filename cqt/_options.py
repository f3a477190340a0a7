"""The tolerance and the size limits."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

from cqt._errors import SizeLimitError


@dataclasses.dataclass(frozen=True)
class Options:
    tol: float = 1e-14
    max_symbol_length: int = 2**22
    max_dense_size: int = 10**8
    progress: bool = False


_CURRENT = ContextVar("cqt.options", default=Options())  # noqa: B039 (frozen)
current = _CURRENT.get


def options(
    tol: float | None = None,
    *,
    max_symbol_length: int | None = None,
    max_dense_size: int | None = None,
    progress: bool | None = None,
) -> AbstractContextManager[Options]:
    """Set the tolerance, the size limits and the progress switch inside a ``with`` block.

    A setting that is left out keeps its value. Other threads are not affected.

    Parameters
    ----------
    tol
        Relative truncation error of one operation in the QT norm, from 1e-16 to 0.1.
        It starts at 1e-14.
    max_symbol_length
        The most coefficients that a symbol may have. It starts at 2**22.
    max_dense_size
        The most entries of one dense array: a section, a factor of a correction, or the band
        of an LU factorization. It starts at 10**8 (800 MB of real numbers).
    progress
        Whether long iterations show a progress bar, which needs tqdm. It starts off.

    Examples
    --------
    >>> import cqt
    >>> with cqt.options(tol=1e-8) as settings:
    ...     settings.tol, settings.max_dense_size
    (1e-08, 100000000)
    """
    changes: dict[str, float] = {}
    if tol is not None:
        if not 1e-16 <= _real("tol", tol) <= 0.1:
            raise ValueError(f"tol must lie between 1e-16 and 0.1, got {tol!r}")
        changes["tol"] = float(tol)
    limits = {"max_symbol_length": max_symbol_length, "max_dense_size": max_dense_size}
    for name, limit in limits.items():
        if limit is not None:
            if not (1 <= _real(name, limit) < math.inf and limit == int(limit)):
                raise ValueError(f"{name} must be a positive whole number, got {limit!r}")
            changes[name] = int(limit)
    if progress is not None:
        if progress not in (True, False):
            raise TypeError(f"progress must be True or False, got {progress!r}")
        changes["progress"] = bool(progress)
    return _changed(changes)


def _real(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    return float(value)


@contextmanager
def _changed(changes: dict) -> Iterator[Options]:
    token = _CURRENT.set(dataclasses.replace(current(), **changes))
    try:
        yield current()
    finally:
        _CURRENT.reset(token)


def run_with(settings: Options, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function under these settings: how they travel to another thread or process."""
    with _changed(vars(settings)):
        return function(*arguments)


def check_symbol_length(length: float, what: str = "the symbol", advice: str = "") -> None:
    limit = current().max_symbol_length
    if length > limit:
        raise SizeLimitError(
            f"{what} needs at least {length:.0f} coefficients, over the limit of {limit}; "
            f"raise it with cqt.options(max_symbol_length=...){advice}"
        )


def fits_dense(rows: float, columns: float) -> bool:
    return rows * columns <= current().max_dense_size


def check_dense_size(rows: float, columns: float, what: str) -> None:
    if not fits_dense(rows, columns):
        raise SizeLimitError(
            f"{what} needs a dense {rows:.0f} x {columns:.0f} array, over the limit of "
            f"{current().max_dense_size} entries; raise it with cqt.options(max_dense_size=...)"
        )
