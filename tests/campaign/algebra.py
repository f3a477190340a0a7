"""Trials of the operations on `QT` matrices and symbols."""

import io
import pickle
import tempfile
from pathlib import Path

import numpy as np
import scipy.linalg
import scipy.sparse

import cqt

from campaign.families import curve, dtype_of, is_clear_of_zero, matrix, pick, size, symbol, winding
from campaign.judging import (
    compare,
    distance,
)
from support import INF, Sample, fit, random

# An infinite side is judged on a window of a section, if a shorter section agrees there.
SECTION, SHORTER, WINDOW = 120, 84, 24


def against_sections(rng, compute, reference, samples, *, shape=None, **keywords):
    shape = shape or samples[-1].shape
    window = tuple(slice(WINDOW if side == INF else None) for side in shape)

    def settled(*arrays):
        result = reference(*arrays)[window]
        if any(INF in a.shape for a in samples):
            cuts = [tuple(slice(SHORTER if n == INF else None) for n in a.shape) for a in samples]
            shorter = reference(*(X[cut] for X, cut in zip(arrays, cuts, strict=True)))
            if distance(shorter[window], result) > 1e-12:
                return None
        return result

    arrays, keywords["norms"] = [a.dense(SECTION) for a in samples], [*map(magnitude, samples)]
    return compare(
        rng, lambda: compute(*(a.qt for a in samples))[window], settled, arrays, **keywords
    )


def magnitude(a):
    parts = [a.column, a.row, a.top, a.bottom, a.limit]
    return max(np.abs(X).max(initial=0) for X in parts if X is not None)


def square(rng, infinite=0.3, **keywords):
    n = size(rng, infinite)
    return matrix(rng, (n, n), **keywords)


def add(rng):
    shape = size(rng), size(rng)
    a, b, c = matrix(rng, shape), matrix(rng, shape), pick(rng, -1, 1, 0.3j)
    if INF not in shape and rng.random() < 0.3:  # the same matrix, split in another way
        b = Sample(np.zeros(1), np.zeros(1), a.dense(), None, None, shape)
    tol = pick(rng, 1e-14, 1e-14, 1e-8, 1e-2)

    def compute(A, B):
        with cqt.options(tol=tol):
            return A + c * B

    # The promise: tol times the QT norm of the result, plus rounding of the operands.
    exact = np.abs(a.dense() + c * b.dense()).max() + sum(map(abs, curve(a)[:1] + c * curve(b)[:1]))
    symbols = np.abs(curve(a) + c * curve(b)).max()
    floor = tol * 1e13 * 12 * (exact + symbols) + magnitude(a) + magnitude(b)
    return against_sections(
        rng, compute, lambda X, Y: X + c * Y, [a, b], normwise=False, accuracy=1e-13, floor=floor
    )


def multiply(rng):
    n, k, m = (size(rng),) * 3 if rng.random() < 0.6 else (size(rng) for _ in range(3))
    a, b = matrix(rng, (n, k)), matrix(rng, (k, m))
    keywords = {"accuracy": 1e-12, "floor": magnitude(a) * magnitude(b), "normwise": False}
    return against_sections(rng, lambda A, B: A @ B, np.matmul, [a, b], shape=(n, m), **keywords)


def apply(rng):
    """Products with arrays, transposes, indexing and the trace."""
    a = matrix(rng, (size(rng), size(rng)), limit=0)
    rows, columns = (20 if side == INF else side for side in a.shape)
    x, y = random(rng, (columns, 2), dtype_of(rng)), random(rng, (3, rows))
    X = a.dense(240)
    i, j = rng.integers(rows, size=5), rng.integers(columns, size=5)
    compute, expected = pick(
        rng,
        (lambda A: fit(A @ x, len(X)), X[:, :columns] @ x),
        (lambda A: fit(A.matmat(x), len(X)), X[:, :columns] @ x),
        (lambda A: fit((y @ A).T, X.shape[1]), (y @ X[:rows]).T),
        (lambda A: fit((scipy.sparse.csr_array(y) * A).T, X.shape[1]), (y @ X[:rows]).T),
        (lambda A: fit(A.rmatvec(y[0]), X.shape[1]), y[0] @ X[:rows].conj()),
        (lambda A: A.H[j, i], X[i, j].conj()),
        (lambda A: (A / 3).T[:columns, :rows], X[:rows, :columns].T / 3),
        (lambda A: cqt.hankel(x[:, 0])[:columns, :columns], scipy.linalg.hankel(x[:, 0])),
    )
    if min(a.shape) < INF and rng.random() < 0.1:
        compute, expected = lambda A: np.append(A.diagonal(), A.trace()), X.diagonal()
        expected = np.append(expected, expected.sum())
    keywords = {"normwise": False, "accuracy": 1e-12, "floor": magnitude(a)}
    return compare(rng, lambda: compute(a.qt), lambda: expected, [], **keywords)


def copy(rng):
    a = matrix(rng, (size(rng), size(rng)))

    def saved(A):
        with tempfile.TemporaryDirectory() as folder:
            cqt.save(Path(folder, "A"), A)
            return cqt.load(Path(folder, "A"))

    def equal(A):
        print(A, repr(A), file=io.StringIO())
        return A * ((A.toarray() if INF not in A.shape else A + 0 * A) == A)

    way = pick(rng, saved, equal, lambda A: pickle.loads(pickle.dumps(A)))
    return against_sections(
        rng, way, lambda X: X, [a], normwise=False, accuracy=1e-13, floor=magnitude(a)
    )


def norms(rng):
    n = size(rng, 0.1)
    a = matrix(rng, (n, size(rng, 0) if rng.random() < 0.5 else n), limit=0)
    order = pick(rng, 1, np.inf) if min(a.shape) == INF else pick(rng, 1, 2, np.inf, "fro")
    if a.shape[0] == a.shape[1] < INF and rng.random() < 0.3:
        return compare(
            rng,
            lambda: 1 / cqt.cond(a.qt, order),
            lambda X: 1 / np.linalg.cond(X, order),
            [a.dense()],
            normwise=True,
            floor=1e-3,
            norms=[magnitude(a)],
        )
    keywords = {"normwise": False, "floor": magnitude(a)}
    return compare(
        rng,
        lambda: cqt.norm(a.qt, order),
        lambda X: np.linalg.norm(X, order),
        [a.dense(240)],
        **keywords,
    )


def invert(rng):
    a = square(rng, shift=pick(rng, 0, 0, 1.01, 2))
    posed = a.shape[0] < INF or is_clear_of_zero(curve(a))
    return against_sections(rng, cqt.inv, np.linalg.inv, [a], normwise=True, posed=posed)


def solve(rng):
    a = square(rng, shift=pick(rng, 0, 0, 1.01, 2), limit=0)
    n, left = a.shape[0], rng.random() < 0.4
    b = random(rng, (min(n, 10) if n == INF else n, 2), dtype_of(rng))
    rows = SECTION if n == INF else n

    def compute(A):
        return fit((b.T / A).T if left else cqt.solve(A, b), rows)

    def reference(X):
        return np.linalg.solve(X.T if left else X, fit(b, len(X)))

    posed = n < INF or is_clear_of_zero(curve(a))
    return against_sections(rng, compute, reference, [a], shape=(n, 2), normwise=True, posed=posed)


def divide(rng):
    a = square(rng, shift=pick(rng, 0, 1.1, 2))
    b, left = matrix(rng, a.shape), rng.random() < 0.5
    compute = (lambda A, B: B / A) if left else cqt.solve
    inverse = np.abs(np.linalg.pinv(a.dense(), rcond=0)).max()

    def reference(X, Y):
        return np.linalg.solve(X.T, Y.T).T if left else np.linalg.solve(X, Y)

    posed = a.shape[0] < INF or is_clear_of_zero(curve(a))
    keywords = {"normwise": True, "posed": posed, "floor": 1e-3 * inverse * magnitude(b)}
    return against_sections(rng, compute, reference, [a, b], **keywords)


def factor(rng):
    """`ul` and `wiener_hopf`, on symbols built from zeros inside, on and outside the circle."""

    def half():
        count = rng.integers(4)
        radii = np.array([pick(rng, rng.random(), 1 - 1e-3, 1) for _ in range(count)])
        zeros = radii * np.exp(
            1j * np.pi * np.array([pick(rng, 0, 1, rng.random()) for _ in radii])
        )
        pairs = zeros[np.abs(zeros.imag) > 1e-9].conj() if is_real else []
        return np.atleast_1d(np.poly([*zeros, *pairs])), radii

    is_real = rng.random() < 0.7
    (u, outer), (l, inner) = half(), half()
    a = np.convolve(u, l[::-1]).real if is_real else np.convolve(u, l[::-1])
    n, below = size(rng), len(l) - 1
    sample = Sample(a[below::-1], a[below:], random(rng, (1, 1)), None, None, (n, n))

    def compute(A):
        U, L, E = cqt.ul(A)
        factors = cqt.wiener_hopf(A.symbol)
        # A zero of multiplicity k on the circle is found only to the k-th root of the rounding.
        zeros = [np.roots(factors[0].coefficients), np.roots(factors[1].coefficients[::-1])]
        is_sorted = np.abs(np.concatenate(zeros)).max(initial=0) < 1.02
        return (U @ L + E) * is_sorted * (cqt.norm(E.T - E.T) == 0)

    # Zeros that crowd near the circle cannot be told apart, and a clipped symbol may wind.
    posed = np.count_nonzero(np.append(outer, inner) == 1 - 1e-3) < 2 and n > len(a)
    return against_sections(rng, compute, lambda X: X, [sample], normwise=True, posed=posed)


def symbols(rng):
    (column, row), z = symbol(rng, dtype_of(rng)), np.exp(2j * np.pi * rng.random(5))
    sample = Sample(column, row, None, None, None, None)
    a = cqt.Symbol(np.append(column[:0:-1], row), 1 - len(column))
    value = np.polyval(row[::-1], z) + np.polyval(column[::-1], 1 / z) - row[0]
    values, width, place = curve(sample), 10 ** rng.uniform(-3, -1), rng.uniform(-2, 2)
    posed = np.abs(values).min() > 1e-2 * np.abs(values).max()

    def bump(w):
        return 1 + np.exp(-((np.angle(w * np.exp(-1j * place)) / width) ** 2))

    one, Symbol = cqt.Symbol([1]), cqt.Symbol
    compute, expected, posed = pick(
        rng,
        (lambda: (a * a - 2 * a + 1)(z), (value - 1) ** 2, True),
        (lambda: Symbol.from_function(lambda w: np.exp(a(w)))(z), np.exp(value), True),
        (lambda: Symbol.from_function(bump)[0], 1 + width / (2 * np.pi**0.5), True),
        (lambda: Symbol.from_rational(one, a)(z) * value, np.ones(5) if posed else None, posed),
        (a.winding_number, winding(values) if posed else None, posed),
    )
    floor = np.exp(np.abs(values).max()) / 100
    return compare(rng, compute, lambda: expected, [], normwise=True, posed=posed, floor=floor)


# Each with its share of the trials; the dearest get the fewest.
TRIALS = {
    "sum": (add, 8),
    "product": (multiply, 9),
    "arrays": (apply, 6),
    "copies": (copy, 2),
    "norms": (norms, 4),
    "inv": (invert, 7),
    "solve": (solve, 7),
    "division": (divide, 3),
    "factors": (factor, 3),
    "symbols": (symbols, 2),
}
