"""Hostile symbols and corners."""

import numpy as np

from support import INF, Sample, fit, random, toeplitz


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def symbol(rng, dtype):
    """The first column and the first row."""
    column, row = (random(rng, rng.integers(1, 5), dtype) for _ in range(2))
    kind = pick(
        rng,
        *[
            "plain",
            "plain",
            "integers",
            "sided",
            "gapped",
            "near",
            "lopsided",
            "graded",
            "even",
            "flat",
        ],
    )
    if kind == "integers":
        column, row = (rng.integers(-3, 4, len(x)).astype(dtype) for x in (column, row))
    elif kind == "sided":
        row = row[:1]
    elif kind == "gapped":
        gap = rng.integers(2, 5)
        column, row = (fit(np.kron(x[:2], np.eye(gap)[0]), gap + 1) for x in (column, row))
    elif kind == "near":
        inner, outer = pick(rng, -1, 1) * (1 - 10 ** rng.uniform(-3, -0.5)), rng.uniform(-0.9, 0.9)
        column, row = np.array([1 + inner * outer, -inner], dtype), np.array([0, -outer], dtype)
        row[0] = column[0]
    elif kind == "lopsided":
        row[1:] *= 10 ** rng.uniform(-4, -1)
    elif kind == "graded":
        column, row = (x * 10 ** (-rng.uniform(0, 6) * np.arange(len(x))) for x in (column, row))
    elif kind == "even":
        column[0] = column[0].real
        row = column.conj()
    elif kind == "flat":
        column, row = column[:1] * rng.integers(2), row[:1]
    row[0] = column[0]
    return (column, row) if rng.random() < 0.5 else (row, column)


def corner(rng, dtype, shape, column, row):
    n, m = (int(min(rng.integers(1, 7), side)) for side in shape)
    k = min(n, m)
    kind = pick(
        rng,
        *["none", "plain", "thin", "nilpotent", "jordan", "far", "integers", "graded", "cancel"],
    )
    if kind == "none":
        return np.zeros((0, 0))
    if kind == "thin":
        return random(rng, (n, 1), dtype) @ random(rng, (1, m), dtype)
    if kind in ("nilpotent", "jordan"):
        N = np.eye(k, k=1) if rng.random() < 0.5 else np.triu(random(rng, (k, k), dtype), 1)
        N = 10.0 ** rng.integers(0, 5) * N + (kind == "jordan") * rng.integers(-3, 4) * np.eye(k)
        N = N if rng.random() < 0.7 else N.T
        return N - (rng.random() < 0.3) * toeplitz(column, row, k)
    if kind == "far":
        M = random(rng, (n, m), dtype)
        return pick(rng, M, np.triu(M), np.triu(M, 1)) * pick(rng, 1e-8, 1e4, 1e8)
    if kind == "integers":
        return rng.integers(-3, 4, (n, m)).astype(dtype)
    if kind == "graded":
        scales = 10 ** (rng.uniform(-2, 2) * np.arange(k))
        return random(rng, (k, k), dtype) * scales[:, None] * scales ** pick(rng, -1, 0)
    if kind == "cancel":
        return random(rng, (n, m), dtype) * pick(rng, 0, 1e-6) - toeplitz(column, row, n, m)
    return random(rng, (n, m), dtype)


def size(rng, infinite=0.3):
    if rng.random() < infinite:
        return INF
    return 210 if rng.random() < 0.01 else pick(rng, 1, 2, 3, 4, 5, 6, 8, 12, 20, 40, 70)


def dtype_of(rng):
    return complex if rng.random() < 0.25 else float


def matrix(rng, shape, dtype=None, *, limit=0.15, shift=0.0, scale=1.0):
    """`shift` times the sum of the symbol's sizes goes on the diagonal."""
    dtype = dtype or dtype_of(rng)
    column, row = (scale * x for x in symbol(rng, dtype))
    if shift:
        column[0] = row[0] = shift * (np.abs(column[1:]).sum() + np.abs(row[1:]).sum() or scale)
    top = corner(rng, dtype, shape, column, row)
    bottom = far = None
    if INF not in shape and rng.random() < 0.5:
        bottom = corner(rng, dtype, shape, row, column)[::-1, ::-1]
    if shape[0] == INF and rng.random() < limit:
        far = scale * random(rng, int(min(rng.integers(1, 4), shape[1])), dtype) / 4
    return Sample(column, row, top, bottom, far, shape)


def curve(a):
    """The values of a sample's symbol on the circle."""
    z = np.exp(2j * np.pi * np.arange(4096) / 4096)
    return np.polyval(a.row[::-1], z) + np.polyval(a.column[::-1], 1 / z) - a.row[0]


def winding(values):
    with np.errstate(all="ignore"):
        turns = np.angle(np.roll(values, -1) / values).sum() / (2 * np.pi)
    return int(np.nan_to_num(np.rint(turns)))


def is_clear_of_zero(values, share=1e-2):
    return np.abs(values).min() > share * np.abs(values).max() and winding(values) == 0
