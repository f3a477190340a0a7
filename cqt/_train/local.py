"""The equation for one core, while all others are held fixed and orthonormal.

An *interface* ``L[a, p, c]`` is the operator on all cores to one side: between the test vector a
and the trial vector c, for each rank p of the operator.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cqt._errors import ConvergenceError
from cqt._types import Array

# Up to this many unknowns, the equation is solved directly.
_DENSE = 250
# An iteration reduces the residual by this factor. The next sweep changes the equation anyway.
_GAIN = 0.03
_MOST_STEPS = 40
# Without a preconditioner, a small residual says less of the slow parts, and takes more steps.
_PLAIN_GAIN = 0.003
_MOST_PLAIN_STEPS = 200
# From this horizon on, single precision no longer serves.
_STIFF = 1e4
# An exponential is integrated over times that grow fourfold, from this share of the fastest time
# scale up to the horizon. That ends early if the projection has made something grow by this factor.
_LEAST_TERMS, _FIRST, _GROWN = 5, 0.15, 100
# The calls for one core take as long as this many operations. All else than the iteration takes as
# long as so many of its steps.
_CALLS, _SET_UP = 4e7, 25


class Sandwich:
    """An operator's core between two interfaces."""

    def __init__(self, left: Array, core: Array, right: Array, dtype: Any = np.float64) -> None:
        rank, size = core.shape[:2]
        self._left = left.reshape(-1, left.shape[2]).astype(dtype, copy=False)
        self._core = core.transpose(1, 3, 0, 2).reshape(-1, rank * size).astype(dtype, copy=False)
        self._right = right.reshape(len(right), -1).T.astype(dtype, copy=False)
        self._shape = len(left), size, len(right)

    def half(self, x: Array) -> Array:
        """Without the right interface; the indices are (a, i) and (q, d)."""
        a, size, _ = self._shape
        partial = (self._left @ x.reshape(len(x), -1)).reshape(a, -1, x.shape[2])
        return (self._core @ partial).reshape(a * size, -1)

    def __call__(self, x: Array) -> Array:
        return (self.half(x) @ self._right).reshape(self._shape)


def extended(left: Array, core: Array, test: Array, trial: Array) -> Array:
    """The interface that includes one more core."""
    half = Sandwich(left, core, left).half(trial)
    return (test.reshape(len(half), -1).T @ half).reshape(test.shape[-1], core.shape[3], -1)


def improved(
    left: Array,
    core: Array,
    right: Array,
    x: Array,
    sums: list[Array],
    shift: float,
    horizon: float | None,
) -> tuple[Array, float]:
    """An implicit Euler step of length 1 / `shift` for ``y' = B y + x (1 - u·y)``, and its work.

    B is the sandwich, and u the outer product of the `sums`. The `horizon` is about the time in
    which its slowest part settles. Without one, the iteration has no preconditioner: far from
    normal, that can blow up directions which the residual hardly shows.
    """
    u, B = functools.reduce(np.multiply.outer, sums), Sandwich(left, core, right)
    v = x / np.vdot(u, x)
    residual = B(x) + v - x
    if horizon and x.size <= _DENSE:
        dense = np.tensordot(np.tensordot(left, core, (1, 0)), right, (4, 1))
        dense = dense.transpose(0, 2, 4, 1, 3, 5).reshape(x.size, -1)
        dense = shift * np.eye(x.size) + np.outer(v, u) - dense
        return x + np.linalg.solve(dense, residual.ravel()).reshape(x.shape), _CALLS
    # The correction needs two digits, so single precision mostly serves, at half the time.
    dtype = np.float32 if horizon and horizon < _STIFF else np.float64
    B, u, v = Sandwich(left, core, right, dtype), u.astype(dtype), v.astype(dtype)

    def product(y: Array) -> Array:
        result = np.vdot(u, y) * v - B(y)
        result += dtype(shift) * y
        return result

    size = float(np.linalg.norm(residual)) or 1
    start = (residual / size).astype(dtype)
    if horizon:
        inverse = _MeanField(left, core, right, x.astype(dtype), sums, shift, horizon)
        correction, count = _gmres(product, inverse, start, _GAIN, _MOST_STEPS)
    else:
        correction, count = _gmres(product, lambda y: y, start, _PLAIN_GAIN, _MOST_PLAIN_STEPS)
    each = x.size * ((len(core) + 3) * (len(x) + x.shape[2]) + core.size / x.shape[1])
    return x + size * correction.astype(float), _CALLS + (count + _SET_UP) * (each + _CALLS / 20)


def _gmres(
    product: Callable[[Array], Array],
    inverse: Callable[[Array], Array],
    b: Array,
    gain: float,
    most: int,
) -> tuple[Array, int]:
    """Saad's flexible form, which SciPy lacks. It bears a preconditioner that rounds badly."""
    V, Z = np.empty((2, most + 1, b.size), b.dtype)
    H, V[0], normal = np.zeros((most + 1, most)), b.ravel(), np.ones(most + 1)
    for k in range(1, most + 1):
        z = inverse(V[k - 1].reshape(b.shape))
        Z[k - 1], w = z.ravel(), product(z).ravel()
        H[:k, k - 1] = overlaps = V[:k] @ w
        w -= overlaps @ V[:k]
        H[k, k - 1] = length = max(np.linalg.norm(w), np.float32(1e-12))
        # The least residual lies along the vector that is normal to all columns of H.
        V[k], normal[k] = w / length, -normal[:k] @ H[:k, k - 1] / length
        if not np.linalg.norm(normal[: k + 1]) * gain < 1:
            break
    if not np.isfinite(H).all():
        raise ConvergenceError("the sweeps diverge")
    weights = np.linalg.lstsq(H[: k + 1, :k], np.eye(k + 1)[0])[0]
    return (weights.astype(b.dtype) @ Z[:k]).reshape(b.shape), k


class _MeanField:
    """Roughly inverts the Kronecker sum of three operators, one for each index of a core.

    Each is the sandwich with the other two indices averaged out. The inverse is the integral of the
    exponential, which is a Kronecker product. Eigenvectors would be far too ill-conditioned.
    """

    def __init__(
        self,
        left: Array,
        core: Array,
        right: Array,
        x: Array,
        sums: list[Array],
        shift: float,
        horizon: float,
    ) -> None:
        a, i, b = sums
        shares = [x @ b @ i, a @ (x @ b), a @ (i @ x)]
        shares = [share / (share @ u) for share, u in zip(shares, sums, strict=True)]
        of_left, of_right = a @ (left @ shares[0]), b @ (right @ shares[2])
        middle = i @ (shares[1] @ core)
        operators = (
            middle @ of_right @ left,
            np.tensordot(of_left, core @ of_right, 1),
            (of_left @ middle @ right).T,
        )
        time = _FIRST / (shift + sum(np.abs(A.diagonal()).max() for A in operators))
        flows = [np.eye(len(A)) + time * A + time**2 / 2 * A @ A for A in operators]
        self._terms: list[list[Array]] = []
        for _ in range(max(_LEAST_TERMS, 1 + int(math.log(horizon / time, 4)))):
            weighted = flows[0], time * math.exp(-shift * time) * flows[1], flows[2]
            self._terms.append([F.astype(x.dtype) for F in weighted])
            flows, time = [np.linalg.matrix_power(F, 4) for F in flows], 4 * time
            if shift * time > 3 or not all(np.linalg.norm(F) < _GROWN for F in flows):
                break

    def __call__(self, x: Array) -> Array:
        rows, total = x.reshape(len(x), -1), np.zeros_like(x)
        for A, B, C in self._terms:
            total += B @ ((A @ rows).reshape(-1, len(C)) @ C).reshape(x.shape)
        return total
