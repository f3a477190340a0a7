"""Turn what users pass into clean float64 or complex128 values, or say what is wrong."""

import math
import numbers
import operator
import reprlib
from typing import Any

import numpy as np
import scipy.sparse

from cqt._options import check_dense_size
from cqt._types import Array, Shape, Size


def is_scalar(value: object) -> bool:
    if isinstance(value, np.ndarray | np.generic):
        return value.ndim == 0 and value.dtype.kind in "biufc"
    return isinstance(value, numbers.Number)


def is_array(value: object) -> bool:
    return isinstance(value, np.ndarray | list | tuple) or scipy.sparse.issparse(value)


def as_array(value: Any, name: str) -> Array:
    """A finite array of any dimension. It may share memory with `value`."""
    if scipy.sparse.issparse(value):
        check_dense_size(value.shape[0], math.prod(value.shape[1:]), name)
        value = value.toarray()
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them first")
    try:
        array = np.asarray(value)
    except ValueError as error:
        if "inhomogeneous" not in str(error):
            raise
        raise ValueError(f"{name} is ragged: its rows differ in length") from None
    if array.dtype.kind == "O":
        array = _from_objects(array, name)
    if array.dtype.kind not in "biufc":
        kind = "text" if array.dtype.kind in "SUT" else f"values of type {array.dtype}"
        raise TypeError(f"{name} must hold numbers, got {kind}: {reprlib.repr(value)}")
    with np.errstate(over="ignore"):
        array = array.astype(complex if array.dtype.kind == "c" else float, copy=False)
    if not np.isfinite(array).all():
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        kind = "NaN" if np.isnan(array[where]) else "infinite"
        place = f"[{', '.join(map(str, where))}]" if where else ""
        raise ValueError(f"{name}{place} is {kind}; only finite numbers are allowed")
    return array


def _from_objects(array: Array, name: str) -> Array:
    """Fractions, decimals, mpmath numbers and very large integers."""
    for entry in array.flat:
        if is_array(entry):
            raise ValueError(f"{name} is ragged: it holds sequences in place of numbers")
        if not is_scalar(entry):
            raise TypeError(f"{name} must hold numbers, got {reprlib.repr(entry)}")
    real = all(
        isinstance(x, numbers.Real) or not isinstance(x, numbers.Complex) for x in array.flat
    )
    try:
        return array.astype(float if real else complex)
    except OverflowError:
        raise ValueError(f"{name} holds a number too large for double precision") from None


def as_scalar(value: Any, name: str) -> complex:
    if type(value) is float and math.isfinite(value):
        return value
    array = as_array(value, name)
    if array.size != 1:
        raise ValueError(f"{name} must be one number, got shape {array.shape}")
    return array.item()


def as_vector(value: Any, name: str, *, allow_empty: bool = False) -> Array:
    """A 1-D array; a single row or column, as MATLAB files hold vectors, is flattened."""
    array = as_array(value, name)
    if array.ndim > 2 or (array.ndim == 2 and min(array.shape) > 1):
        raise ValueError(f"{name} must be a vector, got shape {array.shape}")
    if array.size == 0 and not allow_empty:
        raise ValueError(f"{name} is empty; it needs at least one entry")
    return array.reshape(-1)


def as_matrix(value: Any, name: str) -> Array:
    array = as_array(value, name)
    if array.ndim != 2:
        if array.size > 1:
            raise ValueError(f"{name} must be a 2-D array, got shape {array.shape}")
        array = array.reshape(array.size, array.size)
    return array


def as_integer(value: Any, name: str) -> int:
    try:
        return operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {reprlib.repr(value)}") from None


def as_size(value: Any, name: str) -> Size:
    """A side of a matrix: math.inf or a whole number, which may be written as 1e9."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number or math.inf, got {reprlib.repr(value)}")
    size: Any = value
    if size == math.inf:
        return math.inf
    # The bound keeps index arithmetic inside int64.
    if not (0 <= size < 2**62 and size == int(size)):
        raise ValueError(f"{name} must be a whole number from 0 to 2**62, or math.inf; got {size}")
    return int(size)


def as_shape(value: Any) -> Shape:
    try:
        rows, columns = value
    except (TypeError, ValueError):
        raise ValueError(f"shape must be a pair (rows, columns), got {value!r}") from None
    return as_size(rows, "shape[0]"), as_size(columns, "shape[1]")


def as_count(value: Any, name: str, least: int = 1) -> int:
    count = as_integer(value, name)
    if count < least:
        raise ValueError(f"{name} must be at least {least}, got {count}")
    return count


def as_real(value: Any, name: str) -> float:
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    number = as_scalar(value, name)
    if number.imag:
        raise ValueError(f"{name} must be real, got {number}")
    return number.real


def as_choice(value: Any, name: str, choices: tuple[str, ...]) -> str:
    if not (isinstance(value, str) and value in choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def as_terms(value: Any, name: str, *, allow_empty: bool = False) -> Array:
    """A vector of numbers, or a stack of square blocks. Blocks of size 1 become numbers."""
    if isinstance(value, list | tuple) and len(value) > 1 and any(map(is_array, value[:2])):
        value = [X.toarray() if scipy.sparse.issparse(X) else X for X in value]
        first = next(filter(is_array, value), 0)
        value = [
            np.zeros(np.shape(first)) if is_scalar(X) and X == 0 and np.ndim(first) == 2 else X
            for X in value
        ]
        shapes = list(
            dict.fromkeys(np.shape(as_array(X, f"{name}[{k}]")) for k, X in enumerate(value))
        )
        if len(shapes) > 1 and max(map(len, shapes)) == 2:
            raise ValueError(
                f"the blocks of {name} must have one shape, got {shapes[0]} and {shapes[1]}"
            )
    array = as_array(value, name)
    is_stack = array.ndim == 3 and array.shape[1] == array.shape[2] > 0
    if not (is_stack or array.ndim < 2 or (array.ndim == 2 and min(array.shape) < 2)):
        raise ValueError(
            f"{name} must be a vector or a list of square blocks, got shape {array.shape}"
        )
    if array.size == 0 and not allow_empty:
        raise ValueError(f"{name} is empty; it needs at least one entry")
    return array if is_stack and array.shape[1] > 1 else array.reshape(-1)
