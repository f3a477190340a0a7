"""Two-sided matrices beside semi-infinite ones, and transmission beside dense arithmetic."""

import functools
import operator

import numpy as np
import scipy.sparse
from scripts import decimation

import cqt

from timing import Bench, heading, row

WIDTH = 6
CELL = -np.eye(WIDTH, k=1) - np.eye(WIDTH, k=-1)


def _strip(disorder: np.ndarray, energies: np.ndarray) -> np.ndarray:
    band = [CELL, -np.eye(WIDTH)]
    return cqt.transmission(cqt.TwoSided(band, band, scipy.sparse.diags_array(disorder)), energies)


def _caroli(disorder: np.ndarray, energies: np.ndarray) -> np.ndarray:
    count, results = len(disorder) // WIDTH, []
    chain = np.eye(count, k=1) + np.eye(count, k=-1)
    centre = np.kron(np.eye(count), CELL) - np.kron(chain, np.eye(WIDTH)) + np.diag(disorder)
    for energy in energies:
        sigma = decimation(CELL, -np.eye(WIDTH), energy + 1e-10j)
        M, gamma = energy * np.eye(len(centre)) - centre + 0j, 1j * (sigma - sigma.conj().T)
        M[:WIDTH, :WIDTH] -= sigma
        M[-WIDTH:, -WIDTH:] -= sigma
        G = np.linalg.solve(M, np.eye(len(M), WIDTH))[-WIDTH:]
        results.append(np.trace(gamma @ G @ gamma @ G.conj().T).real)
    return np.array(results)


def _operations(bench: Bench) -> None:
    columns = "semi-infinite", "two-sided", "ratio", "at 10⁶"
    heading("Five diagonals and an impurity of rank 2, in microseconds", "operation", *columns)
    band, impurity = ([3, -1, 0.3], [3, -0.8, 0.2]), [[0.5, 0.1], [0.2, -0.4]]
    matrices = [cqt.QT(*band, impurity), *(cqt.TwoSided(*band, impurity, at=k) for k in (0, 10**6))]
    works = {"`@`": lambda A: operator.matmul(A, A), "`inv`": cqt.inv, "`expm`": cqt.expm}
    for name, work in works.items():
        repeated = (
            functools.partial(lambda f, A: [f(A) for _ in range(20)], work, A) for A in matrices
        )
        half, whole, far = (bench.seconds(f)[0] * 1e6 / 20 for f in repeated)
        row(name, half, whole, whole / half, far)


def junctions(bench: Bench) -> None:
    _operations(bench)
    heading("Transmission, in yardsticks", "workload", "cqt", "dense", "difference")
    points = np.linspace(-1.99, 1.99, 1000)
    chain = functools.partial(cqt.transmission, cqt.TwoSided([0, -1], [0, -1], [[0.7]]), points)
    error = np.abs(chain() - (4 - points**2) / (4.49 - points**2)).max()
    row("one impurity, 1000 energies", bench.yardsticks(chain), "", float(error))
    energies = np.linspace(-3.9, 3.7, 4 if bench.quick else 200)
    for count in (10,) if bench.quick else (10, 100, 1000):
        disorder = np.random.default_rng(0).uniform(-0.5, 0.5, WIDTH * count)
        ours, theirs = (functools.partial(f, disorder, energies) for f in (_strip, _caroli))
        rival = (
            ("", "") if count > 100 else (bench.yardsticks(theirs), np.abs(ours() - theirs()).max())
        )
        row(f"a strip 6 wide, {count} slices, 200 energies", bench.yardsticks(ours), *rival)
