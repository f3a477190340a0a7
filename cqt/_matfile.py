"""Matrices of the MATLAB cqt-toolbox, from MAT-files of level 5.

SciPy's reader takes the memory for a variable before its size can be checked, and trusts what the
file says. So the few kinds of element that such a matrix has are read here.
"""

import io
import itertools
import math
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

import numpy as np
import scipy.sparse

from cqt._errors import FileFormatError
from cqt._lowrank.factored import LowRank
from cqt._matrix.qt import QT
from cqt._options import check_dense_size, check_symbol_length
from cqt._types import Array

HEADER = 128
_FIELDS = ("n", "p", "U", "V", "W", "Z", "sz", "c")
# The codes of the format: types of elements, then classes of arrays.
_NUMBERS = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_MATRIX, _COMPRESSED = 14, 15
_STRUCT, _OBJECT, _SPARSE, _NUMERIC, _OPAQUE = 2, 3, 5, range(6, 16), 17
_IS_COMPLEX, _IS_LOGICAL = 0x800, 0x200
# No name or list of sizes has more bytes than this.
_SHORT = 2**16


def is_foreign(header: bytes) -> bool:
    """Whether MATLAB or Octave wrote the file."""
    return header[126:128] in (b"IM", b"MI") or bool(_other_format(header))


def _other_format(header: bytes) -> str | None:
    if header.startswith((b"# Created by Octave", b"Octave-1-", b"\x89HDF")):
        return "not a MAT-file, but Octave's own"
    if header.startswith(b"\x1f\x8b"):
        return "compressed by gzip"
    # Version 4 begins with a type, two sides, a flag for complex entries and the length of a name.
    for order, machine in ("<", 0), (">", 1000):
        kind, _, _, flag, length = struct.unpack(order + "5i", header[:20].ljust(20, b"\0"))
        if 0 <= kind - machine <= 52 and flag in (0, 1) and 1 < length < 100:
            return "of version 4, which holds no structures"
    return None


class _Inflated(io.RawIOBase):
    """A compressed variable, unpacked only as far as it is read."""

    def __init__(self, file: BinaryIO, size: int) -> None:
        self._file, self._left, self.zlib = file, size, zlib.decompressobj()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        while not self.zlib.eof:
            if not (packed := self.zlib.unconsumed_tail):
                packed = self._file.read(min(self._left, _SHORT))
                self._left -= len(packed)
            if data := self.zlib.decompress(packed, len(buffer)):
                buffer[: len(data)] = data
                return len(data)
            if not (packed or self.zlib.eof):
                raise ValueError("a variable is cut short")
        return 0


class _Head(NamedTuple):
    kind: int
    is_complex: bool
    is_logical: bool
    shape: tuple[int, ...]
    name: str


class _Reader:
    def __init__(self, stream: BinaryIO, order: str) -> None:
        self.stream, self._order, self.place = stream, order, 0

    def take(self, count: int) -> bytes:
        if len(data := self.stream.read(count)) != count:
            raise ValueError("a variable is cut short")
        self.place += count
        return data

    def skip_to(self, place: int) -> None:
        if place < self.place:
            raise ValueError("a field is longer than it says")
        while self.place < place:
            self.take(min(place - self.place, _SHORT))

    def tag(self) -> tuple[int, int]:
        kind, size = struct.unpack(self._order + "II", self.take(8))
        # An array fills whole words of 8 bytes, but Octave overstates an object's size by 4.
        return kind, size - size % 8 * (kind == _MATRIX)

    def numbers(self, most: int) -> Array:
        """The next element, which may hold this many."""
        (word,) = struct.unpack(self._order + "I", self.take(4))
        kind, size = word & 0xFFFF, word >> 16  # up to four bytes share the tag
        room = (
            4 if size else -(-(size := struct.unpack(self._order + "I", self.take(4))[0]) // 8) * 8
        )
        dtype = np.dtype(self._order + _NUMBERS.get(1 if kind == 16 else kind, "V"))
        if not dtype.itemsize or size > min(room, most * dtype.itemsize):
            raise ValueError("an element has an unknown type, or more entries than its array")
        return np.frombuffer(self.take(room)[:size], dtype)

    def head(self) -> _Head:
        flags = int(self.numbers(2)[0])
        shape = () if flags & 0xFF == _OPAQUE else tuple(map(int, self.numbers(_SHORT)))
        if min(shape, default=0) < 0:
            raise ValueError("an array has a negative size")
        name = self.numbers(_SHORT).tobytes().decode()
        return _Head(
            flags & 0xFF, bool(flags & _IS_COMPLEX), bool(flags & _IS_LOGICAL), shape, name
        )

    def fields(self, head: _Head) -> dict[str, Array]:
        if head.kind == _OBJECT:
            self.numbers(_SHORT)  # the name of its class
        width, text = int(self.numbers(1)[0]), self.numbers(_SHORT).tobytes()
        names = [
            text[k : k + width].split(b"\0")[0].decode() for k in range(0, len(text), width or 1)
        ]
        found = {}
        for name in names if set(names) >= set(_FIELDS[:-1]) else ():
            kind, size = self.tag()
            end = self.place + size
            if kind != _MATRIX:
                raise ValueError(f"the field {name} is no array")
            if name in _FIELDS:
                found[name] = self._array(name, end) if size else np.zeros((0, 0))
            self.skip_to(end)
        return found

    def _array(self, name: str, end: int) -> Array:
        head = self.head()
        if len(head.shape) != 2 or not (head.kind in _NUMERIC or head.kind == _SPARSE):
            raise ValueError(f"the field {name} is no matrix of numbers")
        if name in ("n", "p"):
            check_symbol_length(count := math.prod(head.shape), "the symbol in the file")
        else:
            check_dense_size(*head.shape, f"{name} in the file")
            count = math.prod(head.shape)
        first = self.numbers(count + 1)
        # Octave marks a sparse logical array as a full one, which would have ended here.
        if not (head.kind == _SPARSE or (head.is_logical and self.place < end)):
            return self._values(first, head).reshape(head.shape, order="F")
        starts = self.numbers(head.shape[1] + 1)
        # The type that is given for logical entries is not always the one that was written.
        values = (
            np.ones(len(first)) if head.is_logical else self._values(self.numbers(count + 1), head)
        )
        X = scipy.sparse.csc_array((values, first[: len(values)], starts), shape=head.shape)
        X.check_format()
        return X.toarray()

    def _values(self, real: Array, head: _Head) -> Array:
        if not head.is_complex:
            return real.astype(float)
        return np.column_stack([real.astype(float), self.numbers(len(real))]).view(complex)[:, 0]


def _variables(file: BinaryIO, order: str) -> Iterator[tuple[_Head, _Reader]]:
    """Each with a reader that stands just after its head."""
    place, end = HEADER, file.seek(0, io.SEEK_END)
    while place < end:
        file.seek(place)
        kind, size = (reader := _Reader(file, order)).tag()
        if (place := place + 8 + size) > end:
            raise ValueError("a variable is cut short")
        if kind == _COMPRESSED:
            reader = _Reader(io.BufferedReader(_Inflated(file, size)), order)
            kind, size = reader.tag()
        if kind != _MATRIX:
            raise ValueError("a variable is no array")
        # MATLAB keeps the data of its objects in a variable without a name.
        if size and (head := reader.head()).name:
            yield head, reader


def _advice(name: str) -> str:
    return f"type this and load the new file: S = struct({name}); save('S.mat', 'S', '-v7')"


def read_toolbox_matrix(file: BinaryIO, header: bytes, path: str, name: str | None) -> QT:
    order, advice = "<" if header[126:] == b"IM" else ">", _advice(name or "A")
    if header[126:] not in (b"IM", b"MI"):
        raise FileFormatError(f"{path} is {_other_format(header)}. In Octave or MATLAB, {advice}")
    if struct.unpack(order + "H", header[124:126])[0] == 0x200:
        raise FileFormatError(
            f"{path} is of version 7.3, which cannot be read. In MATLAB, {advice}"
        )
    # `save -append` leaves older variables of the same name in the file.
    names = {head.name: k for k, (head, _) in enumerate(_variables(file, order))}
    if not (name in names or (name is None and len(names) == 1)):
        held = f"holds the variables {', '.join(names)}" if names else "holds no variable"
        ask = f"but none is {name!r}" if name else "so pick one with name=" if names else "to load"
        raise FileFormatError(f"{path} {held}, {ask}")
    head, reader = next(itertools.islice(_variables(file, order), names[name or min(names)], None))
    if head.kind == _OPAQUE:
        raise FileFormatError(
            f"{head.name} in {path} is an object in a form that only MATLAB can read. There, "
            + _advice(head.name)
        )
    is_one = head.kind in (_STRUCT, _OBJECT) and math.prod(head.shape) == 1
    if not (fields := reader.fields(head) if is_one else {}):
        raise FileFormatError(
            f"{head.name} in {path} is not one matrix of the cqt-toolbox, which has the fields "
            + ", ".join(_FIELDS)
        )
    # Reaching the end of a compressed variable verifies its checksum.
    if reader.stream is not file and len(reader.stream.read(8)) == 8:
        raise ValueError("a variable is longer than it says")
    return _matrix(fields)


def _matrix(fields: dict[str, Array]) -> QT:
    """The toolbox keeps the factors of the bottom corner with their rows reversed."""
    column, row, sides = (fields[name].ravel() for name in ("n", "p", "sz"))
    if len(sides) != 2 or sides.dtype.kind == "c" or not (sides == np.floor(sides)).all():
        raise ValueError(f"its size is {sides.tolist()}")
    if not len(column):  # the toolbox takes the diagonal from the column
        column, row = np.zeros(1), np.append(0, row[1:])
    top, bottom = (
        LowRank(U, V) if U.size or V.size else None
        for U, V in ((fields["U"], fields["V"]), (fields["W"][::-1], fields["Z"][::-1]))
    )
    limit, (rows, columns) = (
        fields.get("c", np.zeros(0)).ravel(),
        (n if n == math.inf else int(n) for n in sides.tolist()),
    )
    return QT(
        column,
        row if len(row) else column[:1],
        top,
        bottom=bottom if bottom and bottom.U.any() else None,
        limit=limit if limit.any() else None,
        shape=(rows, columns),
    )
