"""The table of a distribution's main figures."""

from __future__ import annotations

import html
from collections.abc import Mapping, Sequence
from typing import Any


class Summary(dict[str, dict[Any, Any]]):
    """For each figure, its value for each queue. pandas makes the queues its rows."""

    @staticmethod
    def of(columns: Sequence[str], rows: Mapping[Any, Sequence[Any]]) -> Summary:
        return Summary(
            {x: {name: row[k] for name, row in rows.items()} for k, x in enumerate(columns)}
        )

    def _rows(self) -> list[list[str]]:
        queues = next(iter(self.values()))
        return [["", *self]] + [
            [_label(name), *(_text(column[name]) for column in self.values())] for name in queues
        ]

    def __repr__(self) -> str:
        rows = self._rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join(
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in rows
        )

    def _repr_html_(self) -> str:
        head, *body = ([html.escape(cell) for cell in row] for row in self._rows())
        lines = ["".join(f"<th>{cell}</th>" for cell in head)]
        lines += [f"<th>{r[0]}</th>" + "".join(f"<td>{c}</td>" for c in r[1:]) for r in body]
        return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _label(name: Any) -> str:
    return " ".join(map(str, name)) if isinstance(name, tuple) else str(name)


def _text(value: float) -> str:
    return str(value) if isinstance(value, int) else f"{value:.6g}"
