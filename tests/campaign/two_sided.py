"""Two-sided matrices, judged by a section about the middle and by closed forms."""

import dataclasses
import pickle
import tempfile
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.special

import cqt

from campaign.families import dtype_of, pick
from campaign.functions import series_exponential
from campaign.judging import compare, distance
from campaign.linalg import by_eigh, by_schur
from support import random

# Positions from -HALF on. A window is judged if a shorter section agrees on it.
HALF, SHORTER, WINDOW = 90, 66, 18


@dataclasses.dataclass
class Sides:
    """The raw data: the blocks of each band by their powers, and a correction."""

    right: dict
    left: dict | None
    correction: np.ndarray
    at: int

    def matrix(self, move=0):
        def sides(terms):
            zero, count = 0 * terms[0], max(map(abs, terms)) + 1
            lists = ([terms.get(side * k, zero) for k in range(count)] for side in (-1, 1))
            return tuple(np.squeeze(x, (1, 2)) if len(zero) == 1 else x for x in lists)

        E = scipy.sparse.csr_array(self.correction) if self.at % 2 else self.correction
        left = self.left and sides(self.left)
        return cqt.TwoSided(*sides(self.right), E, at=self.at + move, left=left)

    def dense(self, half=HALF):
        def band(terms):
            count = 2 * half // len(terms[0])
            return sum(np.kron(np.eye(count, k=k), X) for k, X in terms.items()) + 0j

        X, (rows, columns), first = band(self.right), self.correction.shape, half + self.at
        X[:half, :half] = band(self.left or self.right)[:half, :half]
        X[first : first + rows, first : first + columns] += self.correction
        return X


def some_sides(rng, shift=0.0, *, is_hermitian=False, reach=2):
    """Of norm about 1 without the shift."""
    m, dtype = pick(rng, 1, 1, 2, 3), dtype_of(rng)

    def band():
        powers = range(-rng.integers(reach + 1), rng.integers(1, reach + 1) + 1)
        terms = {k: random(rng, (m, m), dtype) / m**0.5 / 4 / (1 + abs(k)) for k in powers}
        if m > 1 and rng.random() < 0.3:  # singular hopping
            terms[max(terms)] = terms[max(terms)] * np.eye(m)[0]
        if is_hermitian:
            terms = {
                k: terms[k] if k >= 0 else terms[-k].conj().T
                for k in range(-max(terms), max(terms) + 1)
            }
            terms[0] = terms[0] + terms[0].conj().T
        return terms | {0: terms[0] + shift * np.eye(m)}

    side = int(rng.integers(1, 7))
    E = random(rng, (side, side if is_hermitian else int(rng.integers(1, 7))), dtype) / 8
    E = (E + E.conj().T if is_hermitian else E) * pick(rng, 0, 1, 1, 1)
    return Sides(band(), band() if rng.random() < 0.4 else None, E, int(rng.integers(-12, 8)))


def middle(X, half=WINDOW):
    part = slice(len(X) // 2 - half, len(X) // 2 + half)
    return X[part, part] if X.ndim == 2 else X[part]


def judged(rng, compute, reference, operands, **keywords):
    """Matrices with one band are also moved far away, where they must do the same."""
    move = 0 if any(a.left for a in operands) else pick(rng, 0, 6 * 10**5, -6 * 10**11)
    window = slice(move - WINDOW, move + WINDOW)

    def ours():
        result = compute(*(a.matrix(move) for a in operands), move)
        return result[window] if isinstance(result, cqt.Vector) else result[window, window]

    def settled(*arrays):
        long, short = (middle(reference(*(middle(X, n) for X in arrays))) for n in (HALF, SHORTER))
        return long if distance(short, long, keywords.get("floor", 0)) < 1e-11 else None

    keywords = {"accuracy": 1e-10, "normwise": True} | keywords
    return compare(rng, ours, settled, [a.dense() for a in operands], **keywords)


def arithmetic(rng):
    a, b = some_sides(rng), some_sides(rng, 3)
    compute, reference = pick(
        rng,
        (lambda A, B: A @ B - 2 * B.H, lambda X, Y: X @ Y - 2 * Y.conj().T),
        (lambda A, B: A / B + A**3, lambda X, Y: X @ np.linalg.inv(Y) + X @ X @ X),
        (lambda A, B: cqt.solve(B, A.T).real, lambda X, Y: np.linalg.solve(Y, X.T).real),
        (
            lambda A, B: cqt.expm(A) @ cqt.inv(B),
            lambda X, Y: series_exponential(X) @ np.linalg.inv(Y),
        ),
        (lambda A, B: copied(A @ B) + copied(B), lambda X, Y: X @ Y + Y),
    )
    return judged(rng, lambda A, B, _: compute(A, B), reference, [a, b], accuracy=1e-12)


def copied(A):
    with tempfile.TemporaryDirectory() as folder:
        cqt.save(path := Path(folder, "A.npz"), pickle.loads(pickle.dumps(A)))
        return cqt.load(path)


def function(rng):
    def fermi(x):
        return scipy.special.expit(-4 * x)

    compute, reference, a = pick(
        rng,
        (cqt.sqrtm, scipy.linalg.sqrtm, some_sides(rng, 3)),
        (cqt.logm, scipy.linalg.logm, some_sides(rng, 3)),
        (cqt.sinm, scipy.linalg.sinm, some_sides(rng)),
        (
            lambda A: A @ cqt.phim(A),
            lambda X: series_exponential(X) - np.eye(len(X)),
            some_sides(rng),
        ),
        (lambda A: cqt.funm(A, np.exp), series_exponential, some_sides(rng)),
        (lambda A: cqt.funm(A, fermi), by_eigh(fermi), some_sides(rng, is_hermitian=True)),
    )
    return judged(rng, lambda A, _: compute(A), reference, [a])


def equation(rng):
    a, b, c = some_sides(rng, 2), some_sides(rng, 2), some_sides(rng, 2, is_hermitian=True)
    if rng.random() < 0.7:
        solve = scipy.linalg.solve_sylvester
        return judged(rng, lambda *X: cqt.solve_sylvester(*X[:3]), solve, [a, b, c])
    regulator = by_schur(is_discrete=False)
    return judged(
        rng,
        lambda A, B, C, _: cqt.solve_continuous_are(A, B, C, C),
        lambda A, B, C: regulator(A, B, C, C),
        [a, b, c],
    )


def vector(rng):
    a, values = some_sides(rng, 3), random(rng, int(rng.integers(1, 9)), dtype_of(rng))
    start = int(rng.integers(-10, 5))
    compute, reference = pick(
        rng,
        (lambda A, v: A @ v + v, lambda X, x: X @ x + x),
        (lambda A, v: v @ A - 2 * v.conj(), lambda X, x: x @ X - 2 * x.conj()),
        (cqt.solve, np.linalg.solve),
        (cqt.lstsq, np.linalg.solve),
        (lambda A, v: v / A, lambda X, x: np.linalg.solve(X.T, x)),
        (
            lambda A, v: cqt.expm_multiply(1j * A, v, [1, 4])[1],
            lambda X, x: series_exponential(4j * X) @ x,
        ),
    )

    def on_a_section(X):
        x = np.zeros(len(X), complex)
        x[len(X) // 2 + start :][: len(values)] = values
        return reference(X, x)

    return judged(
        rng, lambda A, move: compute(A, cqt.Vector(values, start + move)), on_a_section, [a]
    )


def green(rng):
    a, z = some_sides(rng), pick(rng, 2.5, 1.8j, -2 + 1j)

    def compute(A, move):
        G = cqt.resolvent(A, z, range(move - WINDOW, move + WINDOW))
        return cqt.TwoSided([0], [0], G, at=move - WINDOW)

    return judged(rng, compute, lambda X: np.linalg.inv(z * np.eye(len(X)) - X), [a])


def bound_states(rng):
    """The projector on those that lie well over the bands."""
    a = some_sides(rng, is_hermitian=True)
    a.correction = a.correction + 4 * np.eye(len(a.correction)) * (
        rng.random(len(a.correction)) < 0.5
    )

    def compute(A, move):
        found, window = cqt.eig(A), slice(move - WINDOW, move + WINDOW)
        V = np.reshape([v[window] for v in found.vectors], (-1, 2 * WINDOW))
        P = V.T * (found.values.real * (found.values.real > 2.5)) @ V.conj()
        return cqt.TwoSided([0], [0], P, at=move - WINDOW)

    return judged(rng, compute, by_eigh(lambda x: x * (x > 2.5)), [a], floor=1)


def surface(cell, hopping, energy):
    """Of a lead, by decimation just off the axis."""
    bulk = (energy + 1e-9j) * np.eye(len(cell)) - cell
    outer, forth, back = bulk.copy(), hopping, hopping.conj().T
    for _ in range(60):
        g = np.linalg.inv(bulk)
        outer, bulk = outer - forth @ g @ back, bulk - forth @ g @ back - back @ g @ forth
        forth, back = forth @ g @ forth, back @ g @ back
    return np.linalg.inv(outer)


def caroli(X, width, energy):
    """On a dense section whose two outer slices at each end are pure lead."""
    sigmas = []
    for Y in X[::-1, ::-1], X:
        cell, hopping = Y[-width:, -width:], Y[-2 * width : -width, -width:]
        sigmas.append(hopping @ surface(cell, hopping, energy) @ hopping.conj().T)
    left, right = sigmas[0][::-1, ::-1], sigmas[1]
    M = energy * np.eye(len(X)) - X
    M[:width, :width] -= left
    M[-width:, -width:] -= right
    G = np.linalg.inv(M)[-width:, :width]
    return np.trace(-(right - right.conj().T) @ G @ (left - left.conj().T) @ G.conj().T).real


def transmission(rng):
    a, energies = some_sides(rng, is_hermitian=True), rng.uniform(-0.6, 0.6, 4)
    H = pick(rng, a.matrix, lambda: copied(a.matrix()), lambda: a.matrix().H)
    expected = np.array([caroli(a.dense(30), 6, energy) for energy in energies])
    keywords = {"normwise": True, "floor": 1, "accuracy": 2e-4}  # the reference is off the axis
    return compare(rng, lambda: cqt.transmission(H(), energies), lambda: expected, [], **keywords)


_WEIGHTS = {
    arithmetic: 5,
    function: 2,
    equation: 1,
    vector: 5,
    green: 2,
    bound_states: 1,
    transmission: 4,
}
TRIALS = {f.__name__: (f, weight) for f, weight in _WEIGHTS.items()}
