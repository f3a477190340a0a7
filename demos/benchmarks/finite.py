"""Finite matrices whose band does not die out, and the worst that any finite matrix costs."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg

import cqt

from timing import Bench, Work, heading, row, yardstick


def long_range(n: int) -> cqt.QT:
    """Positive definite, with the entry 1 / k² on the k-th diagonal, counted from 1."""
    column = 1 / np.arange(1, n + 1.0) ** 2
    return cqt.QT(column, column, shape=(n, n))


def laplacian(n: int) -> cqt.QT:
    return cqt.QT([2, -1], [2, -1], shape=(n, n))


def _workloads(quick: bool) -> Iterator[tuple[str, Work]]:
    n, large, small, huge = (200, 300, 200, 400) if quick else (2000, 20_000, 1000, 100_000)
    A, B, L, M = long_range(n), long_range(large), laplacian(small), laplacian(huge)
    yield f"1/k², n = {n}: `solve`", lambda: cqt.solve(A, np.ones(n))
    yield f"1/k², n = {n}: `@`", lambda: A @ A
    yield f"1/k², n = {n}: `inv`", lambda: cqt.inv(A)
    yield f"1/k², n = {n}: `expm`", lambda: cqt.expm(A)
    yield f"1/k², n = {large}: `@`", lambda: B @ B
    yield f"1/k², n = {large}: `expm`", lambda: cqt.expm(B)
    yield f"Laplacian, n = {small}: `logm`", lambda: cqt.logm(L)
    yield f"Laplacian, n = {small}: power 0.75", lambda: cqt.fractional_matrix_power(L, 0.75)
    yield f"Laplacian, n = {small}: Lyapunov", lambda: cqt.solve_lyapunov(L, cqt.eye(small))
    yield f"Laplacian, n = {huge}: `inv`", lambda: cqt.inv(M)
    yield f"Laplacian, n = {huge}: `sqrtm`", lambda: cqt.sqrtm(M)


def finite(bench: Bench) -> None:
    heading("Finite matrices", "workload", "seconds", "yardsticks", "rank")
    for name, work in _workloads(bench.quick):
        seconds, result = bench.seconds(work)
        rank = result.correction.rank + result.bottom.rank if isinstance(result, cqt.QT) else "-"
        row(name, seconds, seconds / bench.seconds(yardstick)[0], rank)


def _families(n: int) -> dict[str, cqt.QT]:
    """All have their spectra in the right half-plane."""
    rng, shape = np.random.default_rng(0), (n, n)
    column, line = rng.standard_normal((2, n)) / n**0.5
    column[0] = line[0] = 5
    block = rng.standard_normal(shape) / n**0.5
    return {
        "tridiagonal": cqt.QT([3, -1], [3, -1.5], [[1]], shape=shape),
        "Laplacian": laplacian(n),
        "1/k²": long_range(n),
        "random Toeplitz": cqt.QT(column, line, shape=shape),
        "random half band": cqt.QT(column[: n // 2], line[: n // 2], shape=shape),
        "dense corner": cqt.QT([4, -1], [4, -1], block, shape=shape),
    }


def _both(
    ours: Callable, dense: Callable, *more: object, **keywords: object
) -> tuple[Callable, ...]:
    return (lambda A: ours(A, *more, **keywords)), (lambda X: dense(X, *more, **keywords))


_OPERATIONS = {
    "`+`": (lambda A: A + A.T,) * 2,
    "`@`": (lambda A: A @ A,) * 2,
    "`** 8`": (lambda A: A**8, lambda X: np.linalg.matrix_power(X, 8)),
    "`norm(A, 2)`": _both(cqt.norm, scipy.linalg.norm, 2),
    "`solve`": (
        lambda A: cqt.solve(A, np.ones(A.shape[0])),
        lambda X: scipy.linalg.solve(X, X[0], assume_a="gen"),
    ),
    "`inv`": _both(cqt.inv, np.linalg.inv),
    "`expm`": _both(cqt.expm, scipy.linalg.expm),
    "`cosm`": _both(cqt.cosm, scipy.linalg.cosm),
    "`sqrtm`": _both(cqt.sqrtm, scipy.linalg.sqrtm),
    "`logm`": _both(cqt.logm, scipy.linalg.logm),
    "power 0.75": _both(cqt.fractional_matrix_power, scipy.linalg.fractional_matrix_power, 0.75),
    "`funm`": _both(cqt.funm, functools.partial(scipy.linalg.funm, disp=False), np.exp),
    "Sylvester": (
        lambda A: cqt.solve_sylvester(A, A.T, A),
        lambda X: scipy.linalg.solve_sylvester(X, X.T, X),
    ),
}


def against_dense(bench: Bench, sizes: tuple[int, ...] = (100, 300, 700)) -> None:
    """For each operation and size, the worst of the families."""
    sizes = sizes[:1] if bench.quick else sizes
    title = "The worst time, over 3 times that of dense SciPy plus 0.05 yardsticks"
    heading(title, "operation", *(f"n = {n}" for n in sizes))
    slack = 0.05 * bench.seconds(yardstick)[0]
    families = [list(_families(n).items())[: 1 if bench.quick else None] for n in sizes]
    for name, (ours, dense) in _OPERATIONS.items():
        cells = []
        for family in families:
            shares = {
                kind: bench.seconds(functools.partial(ours, A))[0]
                / (3 * bench.seconds(functools.partial(dense, A.toarray()))[0] + slack)
                for kind, A in family
            }
            worst = max(shares, key=shares.__getitem__)
            cells.append(f"{shares[worst]:.2f}, {worst}")
        row(name, *cells)
