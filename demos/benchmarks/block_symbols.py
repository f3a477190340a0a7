"""Matrices with block symbols."""

import functools

import numpy as np
import scipy.linalg

import cqt

from timing import Bench, heading, once, row

# Block sizes, each with its number of block diagonals a side.
BANDS = [(2, 1), (4, 1), (16, 1), (4, 10)]


def random_band(m: int, b: int, n: float = np.inf) -> cqt.QT:
    rng, k = np.random.default_rng(0), np.arange(-b, b + 1)
    blocks = rng.standard_normal((2 * b + 1, m, m)) / (m**0.5 * (1 + abs(k)) ** 1.5)[:, None, None]
    blocks[b] += 2.6 * np.eye(m)
    corner = cqt.LowRank(*(0.3 * rng.standard_normal((2, 2 * m, 2))))
    return cqt.QT.from_symbol(cqt.Symbol(blocks, -b), corner, shape=(n, n))


def _source(modes: int, load: float) -> tuple[np.ndarray, np.ndarray]:
    """The rates of switching and of sending."""
    switching = 0.1 * modes * (np.roll(np.eye(modes), 1, axis=1) - np.eye(modes))
    return switching, np.diag(load * np.linspace(0.5, 1.5, modes))


def modulated_tandem(modes: int, load: float = 0.8) -> tuple[cqt.QT, cqt.QT, cqt.QT]:
    """The level is the first queue."""
    (switching, sending), I = _source(modes, load), np.eye(modes)
    stay = switching - sending - 2 * I
    return cqt.QT([0 * I], [0 * I, I]), cqt.QT([stay, I], [stay], I), cqt.QT([sending], [sending])


def modulated_queue(modes: int, load: float = 0.8) -> cqt.QT:
    (switching, sending), I = _source(modes, load), np.eye(modes)
    stay = switching - sending - I
    return cqt.QT([stay, I], [stay, sending], I)


def two_regimes(n: int) -> cqt.QT:
    """Merton's matrix, at two paces between which the market switches."""
    switching = np.array([[-0.5, 0.5], [1, -1]])
    return cqt.kron(cqt.gallery.merton(n), np.diag([1, 2])) + cqt.kron(cqt.eye(n), switching)


def blocks(bench: Bench) -> None:
    heading("Block symbols, in yardsticks", "workload", "yardsticks")
    for m, b in BANDS[: 1 if bench.quick else None]:
        for f in cqt.inv, cqt.expm:
            time = bench.yardsticks(lambda f=f, m=m, b=b: f(random_band(m, b)))
            row(f"`{f.__name__}`, blocks of {m}, {b} a side", time)
    if bench.quick:
        return
    finite = bench.yardsticks(lambda: cqt.inv(random_band(4, 1, 10**9)))
    row("`inv`, blocks of 4, n = 1e9", finite)
    for modes in 2, 4:
        work = functools.partial(cqt.solve_quadratic, *modulated_tandem(modes))
        row(f"`G` of a tandem, {modes} modes, load 0.8", bench.yardsticks(work))
    Q = 1000 * modulated_queue(4)
    ours, X = bench.seconds(functools.partial(cqt.expm, Q))
    size = 4 * (1 + len(X.symbol.coefficients))
    theirs = once(functools.partial(scipy.linalg.expm, Q[:size, :size]))[0]
    row(f"`expm` of an MMPP/M/1 queue: times faster than SciPy on {size} rows", theirs / ours)
    ours, scalar = (
        bench.seconds(functools.partial(cqt.expm, A))[0]
        for A in (two_regimes(4096), cqt.gallery.merton(8192))
    )
    row("`expm` of Merton's matrix with two regimes: times the scalar one", ours / scalar)
