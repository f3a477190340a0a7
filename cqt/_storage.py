"""Saving and loading: a NumPy `.npz` archive with a version and no pickle."""

import contextlib
import errno
import functools
import math
import os
import stat
import uuid
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from cqt._errors import FileFormatError, SizeLimitError
from cqt._lowrank.factored import LowRank
from cqt._matfile import HEADER, is_foreign, read_toolbox_matrix
from cqt._matrix.folding import Fold, couples_the_sides
from cqt._matrix.qt import QT, as_parts
from cqt._matrix.two_sided import (
    TwoSided,
    as_folded,
)
from cqt._matrix.vector import as_position
from cqt._options import check_dense_size, check_symbol_length
from cqt._symbols.symbol import Symbol
from cqt._types import Array, quiet_underflow

_FORMAT, _VERSION = "cqt", 3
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
# Version 2 holds blocks. A scalar matrix is still written as version 1, which every release reads.
_BLOCK_LAYOUT = _LAYOUT | {"coefficients": (3, "fc"), "limit": (2, "fc")}


def save(path: str | os.PathLike, A: QT | TwoSided) -> None:
    """Write a matrix to a file, without any loss.

    The file is replaced in one step, so an interrupted call leaves the old one whole. It keeps its
    permissions. A file that is read-only, or is not a regular file, raises `OSError`.

    Parameters
    ----------
    path
        The name of the file. No suffix is added.
    A
        A `QT` or a `TwoSided`.

    Examples
    --------
    >>> import cqt
    >>> A = cqt.QT([3, 1], [3, 1])
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cqt.save(path := pathlib.Path(folder, "A.npz"), A)
    ...     cqt.load(path) == A
    True
    """
    as_parts(as_folded(A))
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        old = _replaceable(target)
        # Until it has the owner and the mode of the old file, the draft is private.
        opener = functools.partial(os.open, mode=0o600 if old else 0o666)
        with open(draft, "xb", opener=opener) as file:
            _write(file, A)
            file.flush()
            os.fsync(file.fileno())
        if old:
            _inherit(draft, old)
        os.replace(draft, target)
        _sync_folder(target.parent)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), os.fspath(path)) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _replaceable(target: Path) -> os.stat_result | None:
    """The status of the file that is there, if any. A rename would ignore what it forbids."""
    try:
        status = target.stat()
    except FileNotFoundError:
        return None
    if stat.S_ISDIR(status.st_mode):
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))
    if not stat.S_ISREG(status.st_mode):
        raise OSError(errno.EINVAL, "Not a regular file, so it is not replaced")
    if not (status.st_mode & 0o222 and os.access(target, os.W_OK)):
        raise PermissionError(errno.EACCES, "The file is read-only, so it is not replaced")
    return status


def _inherit(draft: Path, old: os.stat_result) -> None:
    mode = stat.S_IMODE(old.st_mode)
    if hasattr(os, "chown"):
        for owner in (old.st_uid, -1):  # only root may give a file away
            with contextlib.suppress(OSError):
                os.chown(draft, owner, old.st_gid)
                break
        if draft.stat().st_gid != old.st_gid:
            mode &= ~stat.S_IRWXG  # those rights were meant for another group
    draft.chmod(mode)


def _sync_folder(folder: Path) -> None:
    """Make the rename outlast a power cut, where the system can open and sync a folder."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _write(file: BinaryIO, matrix: QT | TwoSided) -> None:
    A = as_folded(matrix)
    own: dict[str, Any] = {"version": 1 if A.block_size == 1 else 2}
    if isinstance(matrix, TwoSided):  # version 3 adds these to the folded form
        own = {"version": 3, "origin": np.int64(matrix.origin), "bands": 2 if matrix._left else 1}
    np.savez(
        file,
        format=_FORMAT,
        **own,
        shape=np.array([_INFINITE if n == math.inf else n for n in A.shape], np.int64),
        lowest=np.int64(A.symbol.lowest),
        coefficients=A.symbol.coefficients,
        correction_u=A.correction.U,
        correction_v=A.correction.V,
        bottom_u=A.bottom.U,
        bottom_v=A.bottom.V,
        limit=A.limit,
    )


@quiet_underflow
def load(path: str | os.PathLike, name: str | None = None) -> Any:
    """Read a matrix that `save` wrote in any release, or one of the MATLAB cqt-toolbox.

    Parameters
    ----------
    path
        Its content tells the kind of file. A ``.mat`` file must be of version 7 or older, and
        hold the matrix as ``struct(A)``, or as an object that Octave saved.
    name
        The variable to read, if a ``.mat`` file has several.

    Raises
    ------
    ValueError
        If the file is damaged, holds no matrix, or is from a newer release. It is a `QTError`.
    SizeLimitError
        If the matrix is over the limits of `options`. That is seen before it is read.

    Examples
    --------
    >>> import cqt
    >>> A = cqt.QT([3, 1], [3, 1])
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     cqt.save(path := pathlib.Path(folder, "A.npz"), A)
    ...     cqt.load(path) == A
    True
    """
    if not (name is None or isinstance(name, str)):
        raise TypeError(f"name must be the name of a variable, got {name!r}")
    where = os.fspath(path)
    with open(where, "rb") as file:
        header = file.read(HEADER)
        try:
            if not header.startswith(b"PK"):
                if is_foreign(header):
                    return read_toolbox_matrix(file, header, where, name)
                raise FileFormatError(
                    f"{where} is not a cqt file: it is not an .npz archive or a .mat file"
                )
            if name is not None:
                raise FileFormatError(
                    f"{where} holds one matrix without a name, so leave name= out"
                )
            with zipfile.ZipFile(file) as archive:
                return _matrix(archive, where)
        except (FileFormatError, SizeLimitError, MemoryError):
            raise
        except Exception as error:  # the readers fail in many ways on bad bytes
            raise FileFormatError(f"{where} is damaged: {error}") from error


def _matrix(archive: zipfile.ZipFile, name: str) -> QT | TwoSided:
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
    layouts = _LAYOUT if version == 1 else _BLOCK_LAYOUT
    data = {key: _read(archive, key, *layout) for key, layout in layouts.items()}
    rows, columns = (math.inf if n == _INFINITE else n for n in data["shape"].tolist())
    A = QT.from_symbol(
        Symbol(data["coefficients"], int(data["lowest"])),
        LowRank(data["correction_u"], data["correction_v"]),
        bottom=LowRank(data["bottom_u"], data["bottom_v"]),
        limit=data["limit"],
        shape=(rows, columns),
    )
    return A if version < 3 else _unfolded(A, archive)


def _unfolded(A: QT, archive: zipfile.ZipFile) -> TwoSided:
    origin, bands = (int(_read(archive, key, 0, "i")) for key in ("origin", "bands"))
    m = A.block_size // 2
    if min(A.shape) < math.inf or A.limit.size or A.block_size % 2:
        raise ValueError("its matrix is not a folded one")
    if couples_the_sides(A.symbol):
        raise ValueError("its symbol couples the two sides")
    if bands not in (1, 2) or origin % m or (bands == 2 and origin):
        raise ValueError(f"it has {bands} bands and the origin {origin}")
    return TwoSided._of(A, Fold(as_position(origin, "its origin"), m), bands == 2)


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
    if key != "coefficients" or dimensions > 1:
        check_dense_size(math.prod(shape[:1]), math.prod(shape[1:]), f"{key} in the file")
    if math.prod(shape) * dtype.itemsize > archive.getinfo(f"{key}.npy").file_size:
        raise ValueError(f"{key} is shorter than its header says")
    with archive.open(f"{key}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # reaching the end also makes zipfile verify the checksum
            raise ValueError(f"{key} is longer than its header says")
    return array
