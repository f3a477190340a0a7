"""Rows times arbitrary powers of one matrix."""

import numpy as np

from cqt._kernels.dense import matmul
from cqt._types import Array

# Up to this many rows are multiplied one bit of the exponent at a time; more share their work.
_FEW = 128


class MatrixPowers:
    """It keeps the repeated squares. No result depends on earlier calls."""

    def __init__(self, A: Array) -> None:
        self._squares = {0: A}

    def __reduce__(self) -> tuple:
        return MatrixPowers, (self._squares[0],)

    def _square(self, bit: int) -> Array:
        if bit not in self._squares:
            A = self._square(bit - 1)
            square = matmul(A, A) if bit < 8 or A.any() else A
            if bit > 4:  # products that are subnormal take a hundred times as long
                square[np.abs(square) < 1e-300] = 0
            self._squares[bit] = square
        return self._squares[bit]

    def rows(self, starts: Array, chosen: Array, exponents: Array, lowest_bit: int = 0) -> Array:
        """Row k is ``starts[chosen[k]] @ A**exponents[k]``."""
        bits = int(exponents.max(initial=0)).bit_length()
        if len(exponents) > _FEW and bits > 2 and bits + len(starts).bit_length() < 62:
            heads, places = np.unique((exponents >> 2) * len(starts) + chosen, return_inverse=True)
            high, which = np.divmod(heads, len(starts))
            X, bits = self.rows(starts, which, high, lowest_bit + 2)[places], 2
        else:
            X = starts[chosen]
        for bit in range(bits):
            odd = (exponents & (1 << bit)).nonzero()[0]
            if len(odd):
                X[odd] = matmul(X.take(odd, 0), self._square(lowest_bit + bit))
        return X
