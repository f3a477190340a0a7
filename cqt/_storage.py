"""Saving and loading: a NumPy `.npz` archive with a version and no pickle."""

import math
import os
import uuid
import zipfile
from pathlib import Path

import numpy as np

from cqt._errors import QTError, SizeLimitError
from cqt._lowrank.factored import LowRank
from cqt._matrix.qt import QT, as_parts
from cqt._options import check_dense_size, check_symbol_length
from cqt._symbols.symbol import Symbol
from cqt._types import Array

_FORMAT, _VERSION = "cqt", 1
_INFINITE = -1
# For each array: its number of dimensions, and the kinds of dtype that it may have.
_LAYOUT = {
    "shape": (1, "i"),
    "lowest": (0, "i"),
    "coefficients": (1, "fc"),
    "correction_u": (2, "fc"),
    "correction_v": (2, "fc"),
    "bottom_u": (2, "fc"),
    "bottom_v": (2, "fc"),
    "limit": (1, "fc"),
}


class FileFormatError(QTError, ValueError):
    """A file does not hold a matrix that this release can read."""


def save(path: str | os.PathLike, A: QT) -> None:
    """Write the matrix, exactly, to a file of exactly this name.

    The file is replaced in one step, so an interrupted call leaves the old one whole.
    """
    as_parts(A)
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            np.savez(
                file,
                format=_FORMAT,
                version=_VERSION,
                shape=np.array([_INFINITE if n == math.inf else n for n in A.shape], np.int64),
                lowest=np.int64(A.symbol.lowest),
                coefficients=A.symbol.coefficients,
                correction_u=A.correction.U,
                correction_v=A.correction.V,
                bottom_u=A.bottom.U,
                bottom_v=A.bottom.V,
                limit=A.limit,
            )
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), os.fspath(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike) -> QT:
    """Read a matrix that `save` wrote, in this release or an earlier one.

    Raises
    ------
    ValueError
        If the file is damaged, is not from `save`, or is from a newer release. It is a `QTError`.
    SizeLimitError
        If the matrix is over the limits of `options`. That is seen before it is read.
    """
    name = os.fspath(path)
    with open(name, "rb") as file:
        if file.read(2) != b"PK":
            raise FileFormatError(f"{name} is not a cqt file: it is not an .npz archive")
        try:
            with zipfile.ZipFile(file) as archive:
                return _matrix(archive, name)
        except (FileFormatError, SizeLimitError):
            raise
        except Exception as error:  # zip and npy readers fail in many ways on bad bytes
            raise FileFormatError(f"{name} is damaged: {error}") from error


def _matrix(archive: zipfile.ZipFile, name: str) -> QT:
    marked = "format.npy" in archive.namelist()
    if not (
        marked
        and _header(archive, "format")[0] == ()
        and _read(archive, "format", 0, "Uifc") == _FORMAT
    ):
        raise FileFormatError(f"{name} is not a cqt file: the archive was not written by cqt.save")
    version = int(_read(archive, "version", 0, "i"))
    if version > _VERSION:
        raise FileFormatError(
            f"{name} has format version {version}, but this release reads only up to {_VERSION}; "
            "upgrade to a newer release"
        )
    if version < 1:
        raise ValueError(f"its format version is {version}")
    data = {key: _read(archive, key, *layout) for key, layout in _LAYOUT.items()}
    rows, columns = (math.inf if n == _INFINITE else n for n in data["shape"].tolist())
    return QT.from_symbol(
        Symbol(data["coefficients"], int(data["lowest"])),
        LowRank(data["correction_u"], data["correction_v"]),
        bottom=LowRank(data["bottom_u"], data["bottom_v"]),
        limit=data["limit"],
        shape=(rows, columns),
    )


def _header(archive: zipfile.ZipFile, key: str) -> tuple[tuple[int, ...], np.dtype]:
    with archive.open(f"{key}.npy") as member:
        if np.lib.format.read_magic(member) != (1, 0):
            raise ValueError(f"{key} has an unknown header")
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
    return shape, dtype


def _read(archive: zipfile.ZipFile, key: str, dimensions: int, kinds: str) -> Array:
    """One array, whose header is checked before any memory is taken for it."""
    shape, dtype = _header(archive, key)
    if len(shape) != dimensions or dtype.kind not in kinds or dtype.itemsize > 64:
        raise ValueError(f"{key} has shape {shape} and dtype {dtype}")
    if key == "coefficients":
        check_symbol_length(shape[0], "the symbol in the file")
    else:
        check_dense_size(math.prod(shape[:1]), math.prod(shape[1:]), f"{key} in the file")
    with archive.open(f"{key}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # reaching the end also makes zipfile verify the checksum
            raise ValueError(f"{key} is longer than its header says")
    return array
