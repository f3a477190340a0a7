"""Random matrices, and their dense counterparts built without cqt."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from hypothesis import strategies as st

import cqt

INF = math.inf
ALPHA = (1 + math.sqrt(5)) / 2
seeds = st.integers(0, 2**32 - 1).map(np.random.default_rng)
dtypes = st.sampled_from([float, complex])


def random(rng, shape, dtype=float):
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if dtype is complex else values


def fit(X, *shape):
    """X cut or padded with zeros to this shape."""
    X = np.asarray(X)
    shape += X.shape[len(shape) :]
    result = np.zeros(shape, X.dtype)
    common = tuple(slice(min(a, b)) for a, b in zip(shape, X.shape, strict=True))
    result[common] = X[common]
    return result


def toeplitz(column, row, n, m=None):
    m = n if m is None else m
    return scipy.linalg.toeplitz(fit(column, n + 1), fit(row, m + 1))[:n, :m]


def block_toeplitz(c, r=None):
    """From its first block column and row. Numbers are blocks of size 1."""
    c = np.reshape(c, (len(c), *(np.shape(c)[1:] or (1, 1))))
    r = c.conj().swapaxes(1, 2) if r is None else np.reshape(r, c.shape)
    lags, n = np.subtract.outer(*[np.arange(len(c))] * 2), c.shape[0] * c.shape[1]
    return np.concatenate([c, r[:0:-1]])[lags].swapaxes(1, 2).reshape(n, n)


def convolution_matrix(kernel, grid):
    """Entry by entry. Two more axes than the grid has are a block."""
    kernel = kernel if kernel.ndim > len(grid) else kernel[..., None, None]
    points, sides = (
        np.indices(grid).reshape(len(grid), -1),
        np.array(kernel.shape[:-2])[:, None, None],
    )
    places = points[:, :, None] - points[:, None] + sides // 2
    is_inside = ((places >= 0) & (places < sides)).all(axis=0)
    blocks = kernel[tuple(places * is_inside)] * is_inside[:, :, None, None]
    return blocks.swapaxes(1, 2).reshape(len(blocks) * kernel.shape[-1], -1)


def quasiseparable(diagonal, lower, upper):
    X, (p, a, q), (g, b, h) = (
        np.diag(diagonal).astype(np.result_type(diagonal, *lower, *upper)),
        lower,
        upper,
    )
    for j in range(len(X)):
        column, row = q[j], g[j]
        for i in range(j + 1, len(X)):
            X[i, j], X[j, i] = p[i] @ column, row @ h[i]
            column, row = a[i] @ column, row @ b[i]
    return X


def chain_green(z):
    """The first entry of the resolvent of a chain with hopping 1; on the axis, from above."""
    z = np.asarray(z) + 0j
    return 2 / (z + np.sqrt(z - 2) * np.sqrt(z + 2))


def relative(actual, expected):
    assert np.shape(actual) == np.shape(expected)
    size = np.abs(expected).max(initial=0) or 1.0
    return np.linalg.norm((actual - expected) / size) / (np.linalg.norm(expected / size) or 1.0)


@dataclass
class Sample:
    """The raw data of a matrix."""

    column: np.ndarray
    row: np.ndarray
    top: np.ndarray
    bottom: np.ndarray | None
    limit: np.ndarray | None
    shape: tuple

    @property
    def qt(self):
        return cqt.QT(
            self.column, self.row, self.top, bottom=self.bottom, limit=self.limit, shape=self.shape
        )

    def dense(self, infinite=120):
        n, m = (infinite if side == INF else side for side in self.shape)
        result = toeplitz(self.column, self.row, n, m) + fit(self.top, n, m)
        if self.bottom is not None:
            result = result + fit(self.bottom[::-1, ::-1], n, m)[::-1, ::-1]
        return result if self.limit is None else result + fit(self.limit, m)


def sample(rng, shape=(INF, INF), dtype=float, *, band=6, corner=6, limit=False, dominant=False):
    """With `dominant`, the diagonal outweighs the rest of the symbol."""
    column, row = (random(rng, rng.integers(1, band + 2), dtype) for _ in range(2))
    if dominant:
        column[0] = 1 + 2 * (np.abs(column[1:]).sum() + np.abs(row[1:]).sum())
    row[0] = column[0]

    def block():
        rows, columns = (rng.integers(0, min(corner, side) + 1) for side in shape)
        rank = rng.integers(1, 5)
        return random(rng, (rows, rank), dtype) @ random(rng, (rank, columns), dtype) / rank

    bottom = None if INF in shape else block()
    far = random(rng, rng.integers(1, min(corner, shape[1]) + 1), dtype) / 4 if limit else None
    return Sample(column, row, block(), bottom, far, shape)


def decaying(rng, length, dtype=float, floor=1e-16):
    """A smooth sequence that falls to `floor`, so that its Hankel matrix has low rank."""
    k = np.arange(length)
    rates = floor ** (rng.uniform(1, 3, 6)[:, None] / length * k)
    return random(rng, 6, dtype) @ (rates * np.cos(rng.uniform(0, 30, 6)[:, None] * k / length))
