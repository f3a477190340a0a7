"""Keep BLAS on one thread while it works on thin matrices.

Waking other threads costs more than they gain there, and their spinning slows the Python code in
between. Only OpenBLAS, which SciPy's wheels ship, is told; any other library is left alone.
"""

import contextlib
import ctypes
import os
import threading
from typing import Any

from scipy.linalg import cython_blas


def _controls() -> tuple[Any, Any] | None:
    try:
        library = ctypes.CDLL(cython_blas.__file__)
    except OSError:
        return None
    for prefix in ("scipy_openblas", "openblas"):
        names = f"{prefix}_get_num_threads", f"{prefix}_set_num_threads"
        if all(hasattr(library, name) for name in names):
            return getattr(library, names[0]), getattr(library, names[1])
    return None


class _OneThread:
    """The setting is one per process, so the last thread to leave restores it."""

    def __init__(self) -> None:
        self._controls = _controls()
        self.reset()

    def reset(self) -> None:
        self._lock, self._depth, self._before = threading.Lock(), 0, 1

    def __enter__(self) -> None:
        with self._lock:
            self._depth += 1
            if self._depth == 1 and self._controls:
                self._before = self._controls[0]()
                if self._before > 1:
                    self._controls[1](1)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._depth -= 1
            if self._depth == 0 and self._controls and self._before > 1:
                self._controls[1](self._before)


_ONE_THREAD = _OneThread()
if hasattr(os, "register_at_fork"):  # a child must not inherit a lock that another thread holds
    os.register_at_fork(after_in_child=_ONE_THREAD.reset)


def threads_for(rank: int) -> contextlib.AbstractContextManager[None]:
    """A context for work on factors with this many columns."""
    return _ONE_THREAD if rank <= 200 else contextlib.nullcontext()
