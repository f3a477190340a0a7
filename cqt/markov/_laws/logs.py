"""Dates and durations as pandas, NumPy and `datetime` hold them, in a unit of the user's choice."""

import datetime
from typing import Any

import numpy as np

from cqt._inputs import as_array
from cqt._labels import is_missing
from cqt._types import Array

_SECONDS = {
    **dict.fromkeys(["ns", "nanoseconds"], 1e-9),
    **dict.fromkeys(["us", "microseconds"], 1e-6),
    **dict.fromkeys(["ms", "milliseconds"], 1e-3),
    **dict.fromkeys(["s", "sec", "second", "seconds"], 1.0),
    **dict.fromkeys(["min", "m", "minute", "minutes"], 60.0),
    **dict.fromkeys(["h", "hr", "hour", "hours"], 3600.0),
    **dict.fromkeys(["D", "d", "day", "days"], 86400.0),
    **dict.fromkeys(["W", "week", "weeks"], 604800.0),
}


def _from_objects(entries: list[Any]) -> Array:
    """Missing values become NaT or NaN."""
    is_absent = [is_missing(x) or x != x for x in entries]
    first = next((x for x, absent in zip(entries, is_absent, strict=True) if not absent), 0.0)
    pairs = zip(entries, is_absent, strict=True)
    if isinstance(first, datetime.timedelta | np.timedelta64):
        return np.array([None if absent else x for x, absent in pairs], "timedelta64[us]")
    if isinstance(first, datetime.date | np.datetime64):
        return np.array([None if absent else _in_utc(x) for x, absent in pairs], "datetime64[us]")
    return np.array([np.nan if absent else x for x, absent in pairs])


def _in_utc(moment: Any) -> Any:
    """The clock of a time zone jumps twice a year."""
    if getattr(moment, "tzinfo", None) is None:
        return moment
    return moment.astimezone(datetime.UTC).replace(tzinfo=None)


def _as_numpy(given: Any) -> Array:
    dtype = getattr(given, "dtype", None)
    if getattr(dtype, "tz", None) is not None:  # pandas then gives the moments in UTC
        return np.asarray(given, f"datetime64[{dtype.unit}]")  # type: ignore[union-attr]
    if np.ma.is_masked(given):
        return _from_objects(given.tolist())
    values = np.asarray(given)
    return (
        _from_objects(values.ravel().tolist()).reshape(values.shape)
        if values.dtype == object
        else values
    )


def _in_unit(given: Any, unit: Any, name: str) -> tuple[Array, bool]:
    """And whether they were dates, which are counted from the first."""
    values = _as_numpy(given)
    kind = values.dtype.kind
    if kind in "SUT":
        raise TypeError(f"{name} must hold numbers or times, got text; parse it first")
    if kind in "fmM" and (missing := int(np.isnan(values).sum())):
        raise ValueError(
            f"{name} has {missing} missing value{'s' * (missing > 1)} (NaN or NaT) among "
            f"{values.size}; drop or fill them first"
        )
    if kind not in "mM":
        if unit is not None:
            raise ValueError(f"unit is for dates and durations, but {name} holds plain numbers")
        return values, False
    if not (isinstance(unit, str) and unit in _SECONDS):
        raise ValueError(
            f"{name} holds {'dates' if kind == 'M' else 'durations'}, so unit must be one of "
            f'"ms", "s", "min", "h", "D" and the like; got {unit!r}'
        )
    are_dates = kind == "M"
    if not values.size:
        return np.zeros(0), are_dates
    spans = values - values.min() if are_dates else values
    return spans / np.timedelta64(1, "s") / _SECONDS[unit], are_dates


def as_durations(given: Any, unit: Any) -> Any:
    """What holds no numbers at all is left for the fit to refuse."""
    if unit is None and not np.iterable(given) and not isinstance(given, datetime.timedelta):
        return given
    values, are_dates = _in_unit(given, unit, "the law")
    if are_dates:
        raise TypeError(
            "the law holds dates, but needs durations; subtract the starts from the ends"
        )
    return values[()]


def as_moments(given: Any, unit: Any) -> Array:
    """Sorted, and counted from the first."""
    values = _in_unit(given, unit, "times")[0]
    if values.dtype.kind in "iu" and values.size:  # stamps in nanoseconds do not fit a float
        values = values - values.min()
    moments = as_array(values, "times")
    if moments.ndim != 1 or np.iscomplexobj(moments):
        raise ValueError(f"times must be a flat list of moments, got the shape {moments.shape}")
    if len(moments) < 2 or not np.ptp(moments):
        raise ValueError("times must hold at least two different moments")
    return np.sort(moments) - moments.min()
