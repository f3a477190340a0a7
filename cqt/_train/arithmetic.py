"""Sums, products and rounding of trains."""

import functools
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from cqt._errors import SizeLimitError
from cqt._types import Array

Train: TypeAlias = list[Array]

_EXACT = 1e-14
# Operators of a higher rank make every product too slow.
_MOST_OPERATOR_RANK = 60


def flipped(train: Train) -> Train:
    """With the cores in the opposite order. It serves operators too."""
    return [np.ascontiguousarray(core.swapaxes(0, -1)) for core in train[::-1]]


def times(matrix: Array, core: Array) -> Array:
    """On the core's first rank."""
    return (matrix @ core.reshape(len(core), -1)).reshape(len(matrix), *core.shape[1:])


def split(core: Array, tolerance: float, most: int = 2**31) -> tuple[Array, Array]:
    """An orthonormal core, and the matrix on its last rank that gives this one to the tolerance."""
    U, s, Vt = np.linalg.svd(core.reshape(-1, core.shape[-1]), full_matrices=False)
    rests = np.sqrt(np.cumsum(s[::-1] ** 2))
    rank = int(np.clip(np.count_nonzero(rests > tolerance * rests[-1]), 1, most))
    return U[:, :rank].reshape(*core.shape[:-1], rank), s[:rank, None] * Vt[:rank]


def orthogonalized(train: Train) -> Train:
    """All cores but the first have orthonormal rows."""
    train = flipped(train)
    for k, core in enumerate(train[:-1]):
        Q, R = np.linalg.qr(train[k].reshape(-1, core.shape[-1]))
        train[k : k + 2] = Q.reshape(*train[k].shape[:-1], -1), times(R, train[k + 1])
    return flipped(train)


def rounded(train: Train, tolerance: float) -> Train:
    """To this relative error in the 2-norm at each rank."""
    train = orthogonalized(train)
    for k in range(len(train) - 1):
        train[k], rest = split(train[k], tolerance)
        train[k + 1] = times(rest, train[k + 1])
    return train


def contracted(train: Train, vectors: Sequence[Array]) -> float:
    """The sum of all entries, weighted by a product of these vectors."""
    matrices = (vector @ core for vector, core in zip(vectors, train, strict=True))
    return float(functools.reduce(np.matmul, matrices, np.ones(1))[0])


def applied(operator: Train, train: Train) -> Train:
    """The ranks multiply."""
    pairs = zip(operator, train, strict=True)
    cores = (np.tensordot(A, x, (2, 1)).transpose(0, 3, 1, 2, 4) for A, x in pairs)
    return [core.reshape(len(core) * core.shape[1], core.shape[2], -1) for core in cores]


def sum_of_products(weights: Array, choices: Array, matrices: Sequence[Array]) -> Train:
    """The operator ``Σ weights[t] ⨂ₖ matrices[k][choices[t, k]]``, at its least ranks."""
    train, mixes = [], weights[None]
    for stack in matrices:
        # Terms that go on alike are added up.
        rests, groups = np.unique(choices[:, 1:], axis=0, return_inverse=True)
        core = np.zeros((len(rests), len(stack), len(mixes)))
        np.add.at(core, (groups.ravel(), choices[:, 0]), mixes.T)
        core, mixes = split(core.T, _EXACT)
        train.append(core)
        choices = rests
    train[-1] = train[-1] * mixes
    train = rounded(train, 10 * _EXACT)
    if (rank := max(map(len, train))) > _MOST_OPERATOR_RANK:
        raise SizeLimitError(f"its moves tie the factors together with the rank {rank}")
    pairs = zip(train, matrices, strict=True)
    return rounded(
        [np.tensordot(x, M, (1, 0)).transpose(0, 2, 3, 1) for x, M in pairs], 10 * _EXACT
    )
