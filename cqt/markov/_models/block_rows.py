"""The validated blocks of a chain of M/G/1 or G/M/1 type."""

from typing import Any

import numpy as np

from cqt._basis import Move
from cqt._inputs import as_matrix, is_array
from cqt._labels import aligned
from cqt._matrix.blocks import size
from cqt._types import Array
from cqt.markov._form.chain import at, shift
from cqt.markov._models.validation import (
    Rounding,
    repaired,
    require_nonnegative,
    require_real,
    row_total,
)


def _named(values: Any, name: str) -> dict[str, Any]:
    if not is_array(values) or len(values) == 0:
        raise TypeError(f"{name} must be a list of blocks that is not empty")
    return {f"{name}[{k}]": X for k, X in enumerate(values)}


class BlockRows:
    """A G/M/1 matrix is held as its transpose, which is of M/G/1 shape."""

    _transposed: bool

    def __init__(self, blocks: Any, boundary: Any, corner: Any, skip: int, normalize: bool) -> None:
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
            named[corner_name] = corner
        given = aligned(named)
        named = {name: as_matrix(X, name) for name, X in given.items()}
        require_real(named)
        self._named = {name: (X.T if self._transposed else X).copy() for name, X in named.items()}
        self._inner, *self._first = (list(group) for group in groups)
        self._corner_name, self._skip = corner_name if corner is not None else None, skip
        if len(self._inner) <= skip:
            raise ValueError(f"blocks needs at least {skip + 1} entries, to reach the diagonal")
        self._phases = len(named["blocks[0]"])
        self._phases_at_zero = self._phases if skip > 1 else len(named["boundary[0]"])
        self._reach = max(map(len, groups))
        self._validate(Rounding.of(list(given.values()), normalize))

    def _name(self, i: int, j: int) -> str | None:
        """The argument that holds block (i, j) of the M/G/1 shape."""
        if (i, j) == (1, 0) and self._corner_name:
            return self._corner_name
        names, k = (self._first[i], j) if i < self._skip else (self._inner, j - i + self._skip)
        return names[k] if 0 <= k < len(names) else None

    def _width(self, level: int) -> int:
        return self._phases if level else self._phases_at_zero

    def _name_at(self, level: int, target: int) -> str | None:
        """The argument that holds this block of the chain itself, if one does."""
        return self._name(target, level) if self._transposed else self._name(level, target)

    def _given(self, name: str) -> Array:
        return self._named[name].T if self._transposed else self._named[name]

    def _neighbours(self, level: int) -> range:
        below, above = (self._reach, self._skip)[:: 1 if self._transposed else -1]
        return range(max(level - below, 0), level + above + 1)

    def _validate(self, rounding: Rounding) -> None:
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

        far = self._skip + (self._reach if self._transposed else 1)
        self._total = self._check_level(far, "the sum of blocks", rounding, None)
        for level in range(far):
            self._check_level(level, f"level {level}", rounding, self._total)
        self._scale = sum(size(self._named[name]) for name in self._inner)
        for name in self._named:
            has_diagonal = name in diagonal and not self._total
            require_nonnegative(self._given(name), name, self._scale, has_diagonal=has_diagonal)

    def _check_level(self, level: int, where: str, rounding: Rounding, total: int | None) -> int:
        """What the rows of this level sum to. Its own blocks are repaired; of a far level, all."""
        names = {j: name for j in self._neighbours(level) if (name := self._name_at(level, j))}
        others = [name for j, name in names.items() if j != level]
        width, own = self._width(level), names.get(level)
        blocks = [self._given(own) if own else np.zeros((width, width)), *map(self._given, others)]
        is_far, joined = total is None, [blocks[0], np.hstack([np.zeros((width, 1)), *blocks[1:]])]
        total = row_total(blocks if is_far else joined, 0, where, rounding, total)
        if rounding.repairs:
            row = [own, *others]
            free = [k for k, name in enumerate(row) if name and (is_far or name not in self._inner)]
            for name, X in zip(row, repaired(blocks, 0, free, total), strict=True):
                if name:
                    self._named[name] = X.T if self._transposed else X
        return total

    def _pieces(self) -> list[tuple[Move, Array]]:
        """Each block, with the levels that it leads from and its step."""
        skip, pieces = self._skip, []
        for k, name in enumerate(self._inner):
            step = skip - k if self._transposed else k - skip
            first = max(skip - step, 0) if self._transposed else skip
            first += bool(self._corner_name) and k == 0
            pieces.append((shift(first, step), name))
        for i, names in enumerate(self._first):
            pairs = ((j, i) if self._transposed else (i, j) for j in range(len(names)))
            pieces += [(at(a, b - a), name) for (a, b), name in zip(pairs, names, strict=True)]
        if self._corner_name:
            pieces.append((at(0, 1) if self._transposed else at(1, -1), self._corner_name))
        return [(move, np.maximum(self._given(name), 0)) for move, name in pieces]

    def _far_blocks(self) -> Array:
        """The rates of a far level, from the longest fall to the longest rise."""
        blocks = np.array([self._given(name) for name in self._inner])
        blocks[self._skip] -= self._total * np.eye(self._phases)
        return blocks[::-1] if self._transposed else blocks
