"""Short descriptions of a matrix of any size."""

import numpy as np

from cqt._matrix.entries import section
from cqt._matrix.parts import Parts
from cqt._types import Array, Size

_LEADING, _TRAILING = 5, 2


def summary(A: Parts) -> str:
    a = A.symbol
    facts = [f"QT {A.shape[0]} x {A.shape[1]}", str(A.dtype)]
    facts += [f"blocks {a._m} x {a._m}"] * (a._m > 1)
    facts.append(f"powers {a.lowest} to {a.highest}" if a._norm else "zero symbol")
    for name, E in (("correction", A.top), ("bottom", A.bottom)):
        if E.rank:
            facts.append(f"{name} {E.shape[0]} x {E.shape[1]} of rank {E.rank}")
    if len(A.limit):
        facts.append(f"limit of length {len(A.limit)}")
    return ", ".join(facts)


def _shown(size: Size) -> tuple[Array, bool]:
    """The indices on display, and whether others are left out after the leading ones."""
    if size <= _LEADING + _TRAILING + 1:
        return np.arange(size), False
    trailing = np.arange(size - _TRAILING, size) if size < np.inf else np.arange(0)
    return np.concatenate([np.arange(_LEADING), trailing]), True


def numbers(X: Array) -> list[list[str]]:
    return [[f"{x + 0:.4g}" for x in row] for row in X.tolist()]


def cells(A: Parts) -> list[list[str]]:
    """The corners of the matrix as text, with dots for what is left out."""
    (rows, row_gap), (columns, column_gap) = map(_shown, A.shape)
    table = numbers(section(A, rows, columns))
    if row_gap:
        table.insert(_LEADING, [":"] * len(columns))
    if column_gap:
        for row in table:
            row.insert(_LEADING, "...")
    return table


def html(A: Parts) -> str:
    marks = {":": "&#8942;", "...": "&#8943;"}
    rows = ("".join(f"<td>{marks.get(cell, cell)}</td>" for cell in row) for row in cells(A))
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f'<div><code>{summary(A)}</code><table style="text-align: right">{body}</table></div>'


def text(A: Parts) -> str:
    return lines(summary(A), cells(A))


def lines(title: str, table: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n  ".join([title, *("  ".join(map(str.rjust, row, widths)) for row in table if row)])
