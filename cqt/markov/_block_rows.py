"""The validated blocks of a chain of M/G/1 or G/M/1 type, grouped so that it is skip-free."""

from typing import Any

import numpy as np

from cqt._inputs import as_matrix, is_array
from cqt._matrix.blocks import size
from cqt._options import check_dense_size
from cqt._types import Array
from cqt.markov._validation import require_nonnegative, require_real, row_total


def _named(values: Any, name: str) -> dict[str, Array]:
    if not is_array(values) or len(values) == 0:
        raise TypeError(f"{name} must be a list of blocks that is not empty")
    return {f"{name}[{k}]": as_matrix(X, f"{name}[{k}]") for k, X in enumerate(values)}


class BlockRows:
    """A G/M/1 matrix is held as its transpose, which is of M/G/1 shape.

    After reblocking, the first block row is `_row`, the block under its first is `_corner`, and
    the other rows repeat `_blocks`. All hold rates.
    """

    _transposed: bool

    def __init__(self, blocks: Any, boundary: Any, corner: Any, skip: int) -> None:
        corner_name = "boundary_up" if self._transposed else "boundary_down"
        if skip > 1 and not (corner is None and is_array(boundary) and len(boundary) == skip):
            raise ValueError(
                f"with jumps of {skip} levels, boundary must hold {skip} lists of blocks, one for "
                f"each of the first levels, and {corner_name} cannot be given"
            )
        lists = [(boundary, "boundary")]
        if skip > 1:
            lists = [(row, f"boundary[{i}]") for i, row in enumerate(boundary)]
        groups = [_named(blocks, "blocks"), *(_named(*pair) for pair in lists)]
        named = {name: X for group in groups for name, X in group.items()}
        if corner is not None:
            named[corner_name] = as_matrix(corner, corner_name)
        require_real(named)
        self._named = {name: (X.T if self._transposed else X).copy() for name, X in named.items()}
        self._inner, *self._first = (list(group) for group in groups)
        self._corner_name, self._skip = corner_name if corner is not None else None, skip
        if len(self._inner) <= skip:
            raise ValueError(f"blocks needs at least {skip + 1} entries, to reach the diagonal")
        self._phases = len(named["blocks[0]"])
        self._phases_at_zero = self._phases if skip > 1 else len(named["boundary[0]"])
        self._reach = max(map(len, groups))
        self._validate()
        self._reblock()

    def _name(self, i: int, j: int) -> str | None:
        """The argument that holds block (i, j) of the M/G/1 shape."""
        if (i, j) == (1, 0) and self._corner_name:
            return self._corner_name
        names, k = (self._first[i], j) if i < self._skip else (self._inner, j - i + self._skip)
        return names[k] if 0 <= k < len(names) else None

    def _width(self, level: int) -> int:
        return self._phases if level else self._phases_at_zero

    def _held(self, i: int, j: int) -> Array:
        name = self._name(i, j)
        X = self._named[name] if name else np.zeros((self._width(i), self._width(j)))
        return X - self._total * np.eye(len(X)) if i == j else X

    def _block(self, level: int, target: int) -> Array | None:
        """The given block of the chain itself, if there is one."""
        name = self._name(target, level) if self._transposed else self._name(level, target)
        return (
            None if name is None else self._named[name].T if self._transposed else self._named[name]
        )

    def _neighbours(self, level: int) -> range:
        below, above = (self._reach, self._skip)[:: 1 if self._transposed else -1]
        return range(max(level - below, 0), level + above + 1)

    def _validate(self) -> None:
        diagonal = set()
        for i in range(self._skip + 2):
            for j in range(i + self._reach):
                name, shape = self._name(i, j), (self._width(i), self._width(j))
                if name and self._named[name].shape != shape:
                    found, wanted = (
                        s[:: -1 if self._transposed else 1]
                        for s in (self._named[name].shape, shape)
                    )
                    raise ValueError(f"{name} has shape {found}, but its place needs {wanted}")
            diagonal.add(self._name(i, i))

        def row(level: int) -> list[Array]:
            blocks = [self._block(level, j) for j in self._neighbours(level)]
            return [
                np.hstack(
                    [np.zeros((self._width(level), 1)), *(X for X in blocks if X is not None)]
                )
            ]

        far = self._skip + (self._reach if self._transposed else 1)
        self._total = row_total(row(far), "the sum of blocks")
        for level in range(far):
            row_total(row(level), f"level {level}", self._total)
        self._scale = size(row(far)[0])
        for name, X in self._named.items():
            has_diagonal = name in diagonal and not self._total
            require_nonnegative(
                X.T if self._transposed else X, name, self._scale, has_diagonal=has_diagonal
            )

    def _reblock(self) -> None:
        k = self._skip
        count = self._reach // k + 2
        check_dense_size(count * k * self._phases, k * self._phases, "reblocking")

        def group(i: int, j: int) -> Array:
            return np.block(
                [[self._held(i * k + p, j * k + q) for q in range(k)] for p in range(k)]
            )

        self._blocks = np.array([group(2, j) for j in range(1, count + 1)])
        self._row, self._corner = [group(0, j) for j in range(count)], group(1, 0)
