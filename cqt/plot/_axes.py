"""Matplotlib, loaded when the first picture is drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def load_pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            'cqt.plot needs matplotlib; install it, or this package with the "plot" extra'
        ) from None
    return pyplot


def axes_or_new(ax: Axes | None) -> Axes:
    return load_pyplot().subplots(layout="constrained")[1] if ax is None else ax
