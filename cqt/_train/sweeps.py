"""The null vector of an operator whose columns sum to 0, by sweeps over the cores.

This is AMEn (Dolgov and Savostyanov). Each core in turn solves its Galerkin equation, is truncated,
and is enriched by a few directions of the residual. It is also enriched by some *moments*, so that
the residual is orthogonal to them. With the moment of degree 0, which is the sum of all entries,
the columns of every local operator sum to 0 as well.
"""

from collections.abc import Sequence

import numpy as np

from cqt._errors import ConvergenceError
from cqt._train.arithmetic import Train, flipped, orthogonalized, split, times
from cqt._train.local import Sandwich, extended, improved
from cqt._types import Array

_ONE = np.ones((1, 1, 1))
# A train that changes by so many times its own size has blown up.
_WILD = 1e4


class Sweeps:
    """Row p of `moments[k]` is core k's moment of degree p. Products up to `degree` are kept.

    `extra` is the number of directions of the residual. `horizon` is as for `improved`.
    """

    def __init__(
        self,
        operator: Train,
        moments: Sequence[Array],
        degree: int,
        start: Train,
        extra: int,
        horizon: float | None,
    ) -> None:
        self._operator, self._degree, count = flipped(operator), degree, len(start)
        self._moments = [M / np.linalg.norm(M, axis=1, keepdims=True) for M in moments[::-1]]
        self._x, self._is_flipped = orthogonalized(flipped(start)), True
        self.work, self.horizon = 0.0, horizon  # the work is in operations
        # The interfaces: of the operator, and of its sketch by `extra` rows. Then the products of
        # moments in the coordinates of each rank, with their degrees.
        self._own, self._sketch = [_ONE] * (count + 1), [_ONE] * (count + 1)
        self._products = [(np.ones((1, 1)), np.zeros(1, int))] * (count + 1)
        rng = np.random.default_rng(0)
        for k in range(count - 1):
            rank, size, _ = self._x[k].shape
            test = rng.standard_normal((len(self._sketch[k]) * size, extra))
            self._advance(k, *split(self._x[k], 0), np.zeros((rank * size, 0)), test)
        left, middle, _ = self._sums(count - 1)
        self._x[-1] = self._x[-1] / (left @ self._x[-1][..., 0] @ middle)
        self._turn()

    @property
    def train(self) -> Train:
        """Up to a factor."""
        return flipped(self._x) if self._is_flipped else list(self._x)

    def _sums(self, k: int) -> list[Array]:
        return [self._products[k][0][0], self._moments[k][0], self._products[k + 1][0][0]]

    def sweep(self, tolerance: float, shift: float, most: int) -> float:
        """Returns the largest relative change of the train. The `shift` damps it."""
        x, own, sketch, largest = self._x, self._own, self._sketch, 0.0
        for k, A in enumerate(self._operator):
            size = float(np.linalg.norm(x[k]))
            new, work = improved(own[k], A, own[k + 1], x[k], self._sums(k), shift, self.horizon)
            if not (change := float(np.linalg.norm(new - x[k])) / size) < _WILD:
                raise ConvergenceError("the sweeps diverge")
            largest, x[k], self.work = max(largest, change), new, self.work + work
            if k < len(x) - 1:
                basis, rest = split(new, tolerance, most)
                kept = basis @ rest
                test, more = (Sandwich(L[k], A, sketch[k + 1])(kept) for L in (sketch, own))
                self._advance(k, basis, rest, *(y.reshape(-1, y.shape[2]) for y in (more, test)))
        self._turn()
        return largest

    def _advance(self, k: int, basis: Array, rest: Array, more: Array, test: Array) -> None:
        """Core k becomes the basis and more; the next takes on the rest."""
        (rank, size, kept), (rows, degrees), moments = (
            basis.shape,
            self._products[k],
            self._moments[k],
        )
        i, p = np.nonzero(degrees[:, None] + np.arange(len(moments)) <= self._degree)
        products = (rows[i, :, None] * moments[p, None]).reshape(len(i), -1)
        Q, R = np.linalg.qr(np.hstack([basis.reshape(-1, kept), products.T, more]))
        core, A = Q.reshape(rank, size, -1), self._operator[k]
        self._x[k : k + 2] = core, times(R[:, :kept] @ rest, self._x[k + 1])
        self._own[k + 1] = extended(self._own[k], A, core, core)
        self._sketch[k + 1] = extended(self._sketch[k], A, np.linalg.qr(test)[0], core)
        self._products[k + 1] = products @ Q, degrees[i] + p

    def _turn(self) -> None:
        self._x, self._operator = flipped(self._x), flipped(self._operator)
        for items in (self._moments, self._own, self._sketch, self._products):
            items.reverse()
        self._is_flipped = not self._is_flipped
