"""Resolvents, determinants and eigenvalues of sections."""

import functools

import numpy as np
import scipy.linalg

import cqt

from timing import Bench, heading, once, row


def _chain(z: np.ndarray) -> np.ndarray:
    return 2 / (z + np.sqrt(z - 2) * np.sqrt(z + 2))


def spectra(bench: Bench) -> None:
    heading("The spectrum, in yardsticks", "workload", "yardsticks", "error")
    for m in 1, 16:
        cell, hop = -np.eye(m, k=1) - np.eye(m, k=-1), -np.eye(m)
        A, (levels, V) = cqt.QT([cell, hop], [cell, hop]), np.linalg.eigh(cell)
        for height in (0,) if bench.quick else (1e-3, 1e-12, 0):
            z = np.linspace(-4, 4, 10 if bench.quick else 1000) + 1j * height
            work = functools.partial(cqt.resolvent, A, z)
            error = np.abs(work() - (V * _chain(z[:, None] - levels)[:, None]) @ V.T).max()
            name = f"`resolvent`, {len(z)} energies + {height:g}i, blocks of {m}"
            row(name, bench.yardsticks(work), float(error))

    def band(n: int) -> cqt.QT:
        return cqt.QT([4, -1, 0.3], [4, -2], [[1, 2], [0, 3]], bottom=[[2]], shape=(n, n))

    first, second = (np.linalg.slogdet(band(n).toarray())[1] for n in (100, 200))
    error = abs(cqt.slogdet(band(10**9))[1] / (first + (second - first) * (10**7 - 1)) - 1)
    row("`slogdet`, n = 1e9", bench.yardsticks(lambda: cqt.slogdet(band(10**9))), float(error))
    skewed = functools.partial(cqt.limiting_spectrum, cqt.QT([1, 4], [1, 1]))
    row(
        "`limiting_spectrum`, three diagonals",
        bench.yardsticks(skewed),
        float(np.abs(skewed().imag).max()),
    )
    n = 100 if bench.quick else 4000
    for name, c in (
        ("five diagonals", [6, -4, 1]),
        ("a full band", 1 / np.arange(1, n + 1)),
    ):
        A = cqt.QT(c, c, shape=(n, n))
        ours, values = bench.seconds(functools.partial(cqt.eigvalsh, A))
        theirs, dense = once(functools.partial(scipy.linalg.eigvalsh, A.toarray()))
        name = f"`eigvalsh`, n = {n}, {name}: times faster than dense"
        row(name, theirs / ours, float(np.abs(values - dense).max()))
