"""Pictures of the entries of a matrix, and of an iteration."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cqt._equations.quadratic import QuadraticSolution
from cqt._inputs import as_vector
from cqt._kernels.arrays import column_norms
from cqt._kernels.block_series import term_sizes
from cqt._kernels.dense import QR, matmul
from cqt._matrix.qt import QT, as_parts
from cqt._matrix.two_sided import (
    TwoSided,
    as_folded,
)
from cqt._types import quiet_underflow
from cqt.plot._axes import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@quiet_underflow
def decay(A: QT | TwoSided, *, ax: Axes | None = None) -> Axes:
    """How the symbol, the rows and columns of the correction, and the limit fall off.

    Parameters
    ----------
    A
        A matrix. A `TwoSided` is drawn as it is folded.
    ax
        The axes to draw on, which are returned. The default is new ones.

    Examples
    --------
    >>> import cqt
    >>> A = cqt.QT([3, 1], [3, 1])
    >>> ax = cqt.plot.decay(cqt.inv(A))
    """
    parts, ax = as_parts(as_folded(A)), axes_or_new(ax)
    a, E = parts.symbol, parts.top
    lines = [("symbol", np.arange(a.lowest, a.highest + 1), term_sizes(a.coefficients))]
    if E.rank:
        rows, columns = (column_norms(matmul(QR(Y).R, X.T)) for X, Y in ((E.U, E.V), (E.V, E.U)))
        lines.append(("rows of the correction", -np.arange(len(rows)), rows))
        lines.append(("columns of the correction", np.arange(len(columns)), columns))
    if len(parts.limit):
        lines.append(
            ("limit", np.arange(len(parts.limit)), np.abs(parts.limit_columns).max(axis=1))
        )
    for label, x, y in lines:
        ax.plot(x, np.where(y > 0, y, np.nan), marker="." if len(x) < 60 else None, label=label)
    if not parts.is_zero:
        ax.set_yscale("log")
    ax.set(xlabel="power of z; minus the row; the column", ylabel="size")
    ax.legend(fontsize="small")
    return ax


@quiet_underflow
def convergence(
    runs: QuadraticSolution | Sequence[float] | Mapping[str, Any], *, ax: Axes | None = None
) -> Axes:
    """The residual at each step of an iteration.

    Parameters
    ----------
    runs
        A `QuadraticSolution`, a list of residuals, or a dictionary of these by label.
    ax
        The axes to draw on, which are returned. The default is new ones.

    Examples
    --------
    >>> import cqt
    >>> ax = cqt.plot.convergence(cqt.solve_quadratic([[1]], [[-3]], [[1]]))
    """
    ax = axes_or_new(ax)
    for label, run in runs.items() if isinstance(runs, Mapping) else [(None, runs)]:
        history = as_vector(getattr(run, "history", run), "the history", allow_empty=True)
        marker = "o" if len(history) < 40 else None
        ax.semilogy(
            np.arange(1, len(history) + 1), np.maximum(history, 1e-17), marker=marker, label=label
        )
    ax.set(xlabel="step", ylabel="relative residual")
    ax.locator_params(axis="x", integer=True)
    if isinstance(runs, Mapping):
        ax.legend()
    return ax
