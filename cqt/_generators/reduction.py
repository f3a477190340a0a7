"""Cyclic reduction for the dense blocks of a chain whose level moves by at most 1.

Each routine returns W = local + up G: the rates within a level, for a chain that is watched only
while it is at that level or below. Step k accounts for the excursions up to 2**k levels high.
"""

import math

import numpy as np
from scipy.linalg import blas, lapack

from cqt._errors import ConvergenceError
from cqt._generators.elimination import occupation
from cqt._kernels.dense import matmul
from cqt._progress import steps
from cqt._types import EPS, Array

# A critical chain halves its error in each step, and any other does far better.
_MAX_STEPS = 70
# So many more steps take what is left from rounding to underflow.
_EXTRA_STEPS = 4
# The step after one that changes so little is beyond any tail that is promised.
_FAINTEST = 1e-70
# Each doubling of the stretch saves a step, and costs a bit of the means.
_MOST_STRETCH = 16


def nonnegative_reduction(
    down: Array, local: Array, up: Array, exits: Array | None = None
) -> tuple[Array, list[float]]:
    """W, to entrywise accuracy, and the share of the rates that each step still leaves open.

    Nothing is subtracted and nothing is shifted, so phases may be transient or rarely visited, and
    any block singular. `exits` are the rates of resets, which end an excursion.
    """
    n, history, extra = len(local), [], 0
    W = B = local * (1 - np.eye(n))
    lost = exits = np.zeros(n) if exits is None else exits
    ends, totals = down.sum(axis=1), (down + B + up).sum(axis=1) + exits
    sides, rising = np.hstack([down, up]), up.sum(axis=1)
    for step in steps(_MAX_STEPS + _EXTRA_STEPS, "cyclic reduction", open_ended=True):
        with np.errstate(all="ignore"):
            N = occupation(B, sides.sum(axis=1) + exits)
        if not np.isfinite(N).all():
            raise ConvergenceError(
                "cyclic reduction broke down: some phases are all but never left"
            )
        passages, ending = matmul(N, sides), N @ exits
        downs, ups = matmul(sides[:, :n], passages), matmul(sides[:, n:], passages)
        W, lost = W + ups[:, :n], lost + sides[:, n:] @ ending
        exits = exits + (sides[:, :n] + sides[:, n:]) @ ending
        B, sides = B + ups[:, :n] + downs[:, n:], np.hstack([downs[:, :n], ups[:, n:]])
        rising = sides[:, n:].sum(axis=1)
        # In a transient chain, excursions stay open for good. Then it is their returns that die
        # out, but a periodic chain can put those off for n levels.
        open_rates = rising if 2**step < 4 * n else np.minimum(rising, ups[:, :n].sum(axis=1))
        history.append(float((open_rates / totals).max()))
        extra += history[-1] <= EPS**1.25
        # A tiny entry may owe most to excursions that are too rare to matter to any other.
        if extra > _EXTRA_STEPS or (
            extra and (open_rates <= EPS * W.min(axis=1, where=W > 0, initial=math.inf)).all()
        ):
            np.fill_diagonal(W, 0)
            np.fill_diagonal(W, -(W.sum(axis=1) + ends + lost + rising))
            return W, history
    raise ConvergenceError(f"cyclic reduction did not converge in {_MAX_STEPS} steps")


def signed_reduction(
    down: Array,
    local: Array,
    up: Array,
    mean: float = 0.0,
    *,
    max_steps: int = _MAX_STEPS // 2,
    rows: int | None = None,
    is_thorough: bool = False,
) -> tuple[Array, list[float]]:
    """W for projected blocks, which have any signs; and the relative size of each update to it.

    Only the first `rows` need to converge. `mean` is a guess of the level's, for a Markov chain.
    The roots that set the number of steps then lie about 1 / mean apart, at z = 1. The substitution
    ``z = (w + a) / (1 + a w)`` keeps the unit circle, and pulls them apart by (1 + a) / (1 - a).

    A thorough one goes on to excursions that are too rare to matter to any but tiny entries.
    """
    if not mean:
        return _reduced(down, local, up, max_steps, rows, _EXTRA_STEPS * is_thorough)
    stretch = min(max(mean, 1) ** 0.5 * 1.3, _MOST_STRETCH)
    a, outer = (stretch - 1) / (stretch + 1), down + up
    middle = (1 + a * a) * local + 2 * a * outer
    W, history = _reduced(
        down + a * local + a * a * up, middle, up + a * local + a * a * down, max_steps, rows
    )
    return (W - a * outer - a * a * local) / (1 - a * a), history


def _reduced(
    down: Array, local: Array, up: Array, max_steps: int, rows: int | None, extra: int = 0
) -> tuple[Array, list[float]]:
    n, scale, history = len(local), np.abs(local).sum(axis=1), []
    gemm, asum = (blas.zgemm, blas.dzasum) if local.dtype.kind == "c" else (blas.dgemm, blas.dasum)
    getrf, getri = lapack.get_lapack_funcs(("getrf", "getri"), (local,))
    C, A, B = np.asfortranarray(down), np.asfortranarray(up), np.negative(local, order="F")
    W, previous, weights = np.array(local, order="F"), 0.0, 1 / scale[:rows]
    for _ in steps(max_steps + extra, "cyclic reduction", open_ended=True):
        lu, pivots, info = getrf(B)
        N = getri(lu, pivots, 64 * n, overwrite_lu=True)[0]
        returns = gemm(1.0, A, falls := gemm(1.0, N, C))
        W += returns
        change = float((np.abs(returns[:rows]).sum(axis=1) * weights).max())
        history.append(change)
        if info or not change < 1e8:
            break
        # The changes fall quadratically, so the next can be foreseen.
        if max(change, previous) <= EPS or change**3 <= EPS / 100 * previous**2 < 1e-4 * EPS:
            if not extra or change < _FAINTEST:
                return W, history
            extra -= 1
        rises, previous = gemm(1.0, N, A), change
        B = gemm(-1.0, C, rises, 1.0, B - returns, overwrite_c=True)
        # Only the product of the two sides counts. In a tilted basis, one alone can overflow.
        ratio = (asum(C.ravel("K")) + 1e-100) / (asum(A.ravel("K")) + 1e-100)
        balance = 2.0 ** math.frexp(ratio)[1]  # a power of 2 changes no digit
        C, A = gemm(balance**-1, C, falls), gemm(balance, A, rises)
    raise ConvergenceError("cyclic reduction of the projected blocks did not converge")
