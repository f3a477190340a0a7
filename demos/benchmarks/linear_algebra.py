"""Functions, equations and factorizations of infinite matrices, against closed forms and SciPy."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.special

import cqt
from cqt._spectrum.pseudospectra import least_singular_values

from timing import Bench, Work, heading, row

CHAIN = cqt.QT([0, -1], [0, -1])
WINDOW = 30


class Workload(NamedTuple):
    work: Work
    expected: Work  # the leading entries, by what a user would write instead
    rival: str


def _by_sines(f: Callable, a: Callable, size: int) -> np.ndarray:
    """The leading entries of f of a tridiagonal matrix."""
    values = f(a(np.pi * np.arange(1, size + 1) / (size + 1)))
    modes = scipy.fft.dst(np.eye(WINDOW, size), 1, norm="ortho")
    return modes * values @ modes.T


def _by_eigh(A: cqt.QT, f: Callable, size: int) -> np.ndarray:
    values, vectors = np.linalg.eigh(A[:size, :size])
    return vectors[:WINDOW] * f(values) @ vectors[:WINDOW].T


def _fermi(beta: float) -> Workload:
    def f(x: np.ndarray) -> np.ndarray:
        return scipy.special.expit(-beta * x)

    expected = functools.partial(_by_eigh, CHAIN, f, int(12 * beta + 2 * WINDOW))
    return Workload(lambda: cqt.funm(CHAIN, f), expected, "`eigh`")


def _wave(t: float) -> Workload:
    n = np.arange(int(2.1 * t))
    return Workload(
        lambda: cqt.expm_multiply(-1j * CHAIN, [1], t),
        lambda: 1j ** (n % 4) * (n + 1) * scipy.special.jv(n + 1, 2 * t) / t,
        "Bessel functions",
    )


def platoon(epsilon: float) -> list[cqt.QT]:
    """A, B, Q and R, for the position and the speed of each vehicle."""
    I, speed = cqt.eye(), np.diag([0, 1.0])
    gaps = cqt.QT([2 + epsilon, -1], [2 + epsilon, -1])
    Q = cqt.block([[gaps, None], [None, I]])
    return [cqt.kron(I, [[0, 1], [0, -1]]), cqt.kron(I, speed), Q, I]


def _regulator(epsilon: float, size: int) -> Workload:
    blocks = platoon(epsilon)
    return Workload(
        lambda: cqt.solve_continuous_are(*blocks),
        lambda: scipy.linalg.solve_continuous_are(*(X[:size, :size] for X in blocks)),
        f"SciPy on {size} rows",
    )


def _pseudospectrum(side: int) -> Workload:
    A = cqt.QT([0, np.exp(0.5)], [0, np.exp(-0.5)])
    x, y = np.linspace(-3, 3, side), np.linspace(-2, 2, side)
    points, curve = (x + 1j * y[:, None]).ravel(), A.symbol(np.exp(1j * np.linspace(0, 7, 2000)))
    is_outside = (points.real / np.cosh(0.5)) ** 2 + (points.imag / np.sinh(0.5)) ** 2 > 4
    return Workload(
        lambda: least_singular_values(A._parts, points),
        lambda: np.abs(points[:, None] - curve).min(axis=1) * is_outside,
        "the distance from the curve",
    )


def workloads(*, quick: bool) -> dict[str, Workload]:
    stiff = cqt.QT([-2000, 1000], [-2000, 1000])
    cell, hopping = np.array([[0, 1], [1, 0]]), np.array([[0, 0], [0.5, 0]])
    dimers = cqt.QT([cell, hopping.T], [cell, hopping])
    corner = np.array([[1, 0.5], [0.5, 2]])
    definite = cqt.QT([7, -2, 1], [7, -2, 1], corner)
    winding, b = cqt.QT([1, 4, 0.5], [1, -1, 0.3], corner), np.ones(20)
    table = {
        f"the Fermi function, β = {beta}": _fermi(beta)
        for beta in (10, 20, 100)[: 1 if quick else 3]
    }
    table["φ₁ at the norm 4000"] = Workload(
        lambda: cqt.phim(stiff),
        lambda: _by_sines(scipy.special.exprel, lambda x: -4000 * np.sin(x / 2) ** 2, 1000),
        "a sine transform",
    )
    table |= {f"a wave, t = {t}": _wave(t) for t in ((10,) if quick else (1000, 10000))}
    table["a platoon, ε = 1"] = _regulator(1, 130)
    if not quick:
        table["a platoon, ε = 1e-4"] = _regulator(1e-4, 600)
    return table | {
        "`signm` of a chain of dimers": Workload(
            lambda: cqt.signm(dimers), lambda: _by_eigh(dimers, np.sign, 140), "`eigh`"
        ),
        "its projector by `funm`": Workload(
            lambda: cqt.funm(dimers, lambda x: x < 0),
            lambda: _by_eigh(dimers, lambda x: x < 0, 140),
            "`eigh`",
        ),
        "`cholesky`, five diagonals": Workload(
            lambda: cqt.cholesky(definite), lambda: np.linalg.cholesky(definite[:60, :60]), "NumPy"
        ),
        "`qr`, five diagonals": Workload(
            lambda: cqt.qr(winding)[1],
            lambda: np.linalg.cholesky(winding[:62, :60].T @ winding[:62, :60]).T,
            "NumPy",
        ),
        "`lstsq`, five diagonals": Workload(
            lambda: cqt.lstsq(winding, b),
            lambda: np.linalg.lstsq(winding[:102, :100], np.pad(b, (0, 82)))[0][:WINDOW],
            "NumPy",
        ),
        "pseudospectra, 60 × 60 points": _pseudospectrum(6 if quick else 60),
    }


def difference(result: Any, expected: np.ndarray) -> float:
    if isinstance(result, cqt.QT):
        result, expected = result[:WINDOW, :WINDOW], expected[:WINDOW, :WINDOW]
    count = min(len(result), len(expected))
    return float(np.abs(result[:count] - expected[:count]).max() / np.abs(expected).max())


def linear_algebra(bench: Bench) -> None:
    title = "Linear algebra of infinite matrices, in yardsticks"
    heading(title, "workload", "cqt", "rank", "reference", "its time", "difference")
    for name, (work, expected, rival) in workloads(quick=bench.quick).items():
        result = work()
        rank = result.correction.rank if isinstance(result, cqt.QT) else ""
        times = bench.yardsticks(work), bench.yardsticks(expected)
        row(name, times[0], rank, rival, times[1], difference(result, expected()))
