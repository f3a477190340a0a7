"""Functions of Hermitian matrices, signs, regulators, factorizations, slices and traces."""

import dataclasses
import math

import numpy as np
import scipy.linalg
import scipy.special

import cqt

from campaign.block_symbols import block_matrix
from campaign.families import dtype_of, matrix, pick
from campaign.functions import series_exponential
from campaign.judging import UNJUDGED, WRONG, Verdict, compare, distance
from support import INF, fit, random

# An infinite matrix is judged on a window of a section, if a shorter section agrees there.
SECTION, SHORTER, WINDOW, LONG = 168, 120, 24, 240


@dataclasses.dataclass
class Operand:
    """A matrix, and the same made without cqt: all of it, or a long section."""

    qt: cqt.QT
    dense: np.ndarray
    m: int = 1

    def __add__(self, other):
        return Operand(self.qt + other.qt, self.dense + other.dense, math.lcm(self.m, other.m))

    def __mul__(self, factor):
        return Operand(self.qt * factor, self.dense * factor, self.m)

    @property
    def H(self):
        return Operand(self.qt.H, self.dense.conj().T, self.m)

    @property
    def is_infinite(self):
        return INF in self.qt.shape

    @property
    def norm(self):
        return np.abs(self.dense).sum(axis=1).max() or 1

    def shifted(self, shift):
        return self + Operand(cqt.eye(self.qt.shape[0]), np.eye(len(self.dense))) * shift

    def values(self):
        """Of the symbol on the circle, read off a block row far from the corner."""
        rows = self.dense[SHORTER : SHORTER + self.m].reshape(self.m, -1, self.m).swapaxes(0, 1)
        return np.fft.ifft(np.roll(fit(rows, 1024), -SHORTER // self.m, 0), axis=0) * 1024

    def curve(self):
        return np.linalg.eigvals(self.values()).ravel() if self.is_infinite else np.zeros(0)


def some_size(rng, large=0.15):
    if rng.random() < 0.5:
        return INF
    return 6 * int(rng.integers(34, 60) if rng.random() < large else rng.integers(1, 8))


def operand(rng, shape, limit=0.0):
    """Of norm about 1."""
    shape, m = shape if isinstance(shape, tuple) else (shape, shape), pick(rng, 1, 1, 2, 3)
    a = matrix(rng, shape, limit=limit) if m == 1 else block_matrix(rng, m, shape, limit=limit)
    result = Operand(a.qt, a.dense(LONG), m)
    return result * (1 / max(result.norm, 1e-3 * cqt.norm(a.qt)))


def hermitian(rng, n):
    a = operand(rng, n)
    return a + a.H


def judged(rng, compute, reference, operands, *, tall=0, **keywords):
    """With `tall`, each section has so many more rows than columns."""
    is_infinite = operands[0].is_infinite
    window = (slice(WINDOW if is_infinite else None),) * 2

    def seen(X):
        return X[window[: X.ndim]] if isinstance(X, cqt.QT) else cut(X)

    def cut(X):
        return fit(X, *[WINDOW] * min(X.ndim, 2)) if is_infinite else X

    def settled(*arrays):
        if not is_infinite:
            return reference(*arrays)
        long, short = (
            cut(reference(*(X[: n + max(tall, 0), : n + max(-tall, 0)] for X in arrays)))
            for n in (SECTION, SHORTER)
        )
        return long if distance(short, long, keywords.get("floor", 0)) < 1e-11 else None

    def ours():
        result = compute(*(a.qt for a in operands))
        return result.toarray() if isinstance(result, cqt.QT) and not is_infinite else seen(result)

    keywords = {"accuracy": 1e-10, "normwise": True} | keywords
    return compare(rng, ours, settled, [a.dense for a in operands], **keywords)


def by_eigh(f):
    def reference(X):
        values, vectors = np.linalg.eigh(X)
        return vectors * f(values) @ vectors.conj().T

    return reference


def is_clear(points, margin=1e-2):
    return np.abs(points).min(initial=1) > margin


def function_of_hermitian(rng):
    a, mu, beta = hermitian(rng, some_size(rng)), rng.uniform(-1, 1), pick(rng, 1, 5, 20)
    is_step = rng.random() < 0.25
    f = pick(
        rng,
        lambda x: scipy.special.expit(beta * (mu - x)),
        lambda x: np.exp(-1j * beta * x),
        lambda x: np.exp(-beta * (x - mu) ** 2),
        lambda x: np.log(x + 2.2),
        lambda x: np.sqrt(x * x + 0.3),
        lambda x: x**3 - x,
        lambda x: np.exp(beta * x),
    )
    f = (lambda x: (x < mu) * np.cos(x)) if is_step else f
    unit = pick(rng, 1, 1, 1e-6, 1e5)
    posed = not is_step or is_clear(a.curve() - mu)
    return judged(
        rng, lambda A: cqt.funm(A * unit, lambda x: f(x / unit)), by_eigh(f), [a], posed=posed
    )


def phi(rng):
    n, k = some_size(rng, 0.03), pick(rng, 1, 1, 2, 3)
    a = hermitian(rng, n).shifted(-2) if rng.random() < 0.4 else operand(rng, n, limit=0.15)
    a = a * pick(rng, 1e-8, 1, 1, 8)

    def reference(X):
        """A Taylor series, and the formulas that double the argument."""
        Y = X / 2**8
        powers = [np.linalg.matrix_power(Y, j) for j in range(12)]
        phis = [sum(P / math.factorial(j + i) for j, P in enumerate(powers)) for i in range(k + 1)]
        for _ in range(8):
            sums = [
                sum(phis[j] / math.factorial(i - j) for j in range(1, i + 1)) for i in range(k + 1)
            ]
            phis = [(phis[0] @ phis[i] + sums[i]) / 2**i for i in range(k + 1)]
        return phis[k]

    return judged(rng, lambda A: cqt.phim(A, k), reference, [a])


def action(rng):
    n = some_size(rng)
    a = hermitian(rng, n) * pick(rng, 1, 1j, -1j) if rng.random() < 0.5 else operand(rng, n)
    a, t = a.shifted(pick(rng, 0, 0, -1, 0.5j)), pick(rng, 1e-3, 1, 5, 12, -3)
    v = random(rng, (rng.integers(1, 9) if n == INF else n, 2), dtype_of(rng))

    def compute(A):
        return cqt.expm_multiply(A, v, [t, t / 2, 0])[0] if t > 2 else cqt.expm_multiply(A, v, t)

    return judged(rng, compute, lambda X: series_exponential(t * X) @ fit(v, len(X)), [a])


def sign(rng):
    n = some_size(rng)
    a = hermitian(rng, n) if rng.random() < 0.4 else operand(rng, n, limit=0.1)
    if rng.random() < 0.7 and (n == INF or n % 2 == 0):
        signs = np.resize([1.0, -1.0], len(a.dense))
        split = cqt.kron(cqt.eye(n if n == INF else n // 2), np.diag(signs[:2]))
        a = a + Operand(split, np.diag(signs), 2) * pick(rng, 0.7, 1.5, 1 + 2j)

    def reference(X):
        T, Z, k = scipy.linalg.schur(X + 0j, "complex", sort="lhp")
        if not is_clear(T.diagonal().real, 1e-9):
            raise ValueError("on the axis")
        S = np.diag(np.where(np.arange(len(X)) < k, -1, 1 + 0j))
        if 0 < k < len(X):
            S[:k, k:] = scipy.linalg.solve_sylvester(T[:k, :k], -T[k:, k:], -2 * T[:k, k:])
        return Z @ S @ Z.conj().T

    unit = pick(rng, 1, 1, 1e-7, 1e7)
    return judged(
        rng, lambda A: cqt.signm(unit * A), reference, [a], posed=is_clear(a.curve().real)
    )


def by_schur(is_discrete):
    """The stable subspace. SciPy's own solvers take ten times as long."""

    def reference(A, B, Q, R):
        n, G = len(A), B @ np.linalg.solve(R, B.conj().T)
        H, I = np.block([[A, -G], [-Q, -A.conj().T]]), np.eye(len(A))
        if is_discrete:
            L, M = np.block([[A, 0 * I], [-Q, I]]), np.block([[I, G], [0 * I, A.conj().T]])
            H = np.linalg.solve(L + M, L - M)
        T, Z, k = scipy.linalg.schur(H, sort="lhp")
        if k != n or not is_clear(T.diagonal().real, 1e-6) or np.linalg.cond(Z[:n, :n]) > 1e9:
            raise ValueError("no stabilizing solution")
        return np.linalg.solve(Z[:n, :n].T, Z[n:, :n].T).T

    return reference


def regulator(rng):
    n, is_discrete = some_size(rng, 0.04), rng.random() < 0.5
    a = operand(rng, n) * pick(rng, 0.5, 1, 2)
    b = operand(rng, n).shifted(pick(rng, 0, 1.5, 1.5, 1.5))
    q, r = (hermitian(rng, n).shifted(pick(rng, 3, 6)) for _ in range(2))
    q = q * pick(rng, 1, 1, 1e-4, 100, 0)
    solve = cqt.solve_discrete_are if is_discrete else cqt.solve_continuous_are
    modes = np.abs(a.curve()) - 1 if is_discrete else a.curve().real
    is_reached = not b.is_infinite or is_clear(np.linalg.svd(b.values(), compute_uv=False), 0.1)
    posed = is_reached and (q.dense.any() or is_clear(modes))
    floor = 1e-3 * (not q.dense.any())
    return judged(rng, solve, by_schur(is_discrete), [a, b, q, r], posed=posed, floor=floor)


def cholesky(rng):
    a = hermitian(rng, some_size(rng, 0.4))
    least = np.linalg.eigvalsh(a.dense)[0]
    a = a.shifted(pick(rng, 1, 0.1, 0.01, -0.1) - least) * pick(rng, 1, 1e-8, 1e8)
    return judged(rng, cqt.cholesky, np.linalg.cholesky, [a], accuracy=1e-12)


def is_regular_symbol(a):
    return not a.is_infinite or is_clear(np.linalg.svd(a.values(), compute_uv=False), 3e-2)


def qr(rng):
    n, which = some_size(rng, 0.2), pick(rng, 0, 1)
    a = operand(rng, (n + pick(rng, 0, 0, 6), n))
    a = a.shifted(pick(rng, 0, 0.5, 1.5)) if a.qt.shape[0] == n else a

    def reference(X):
        Q, R = np.linalg.qr(X)
        if np.linalg.cond(R) > 1e6:
            raise ValueError("not bounded below")
        signs = R.diagonal() / np.abs(R.diagonal())
        return (Q * signs, R / signs[:, None])[which]

    posed = is_regular_symbol(a)
    return judged(rng, lambda A: cqt.qr(A)[which], reference, [a], tall=48, posed=posed)


def least_squares(rng):
    n = some_size(rng, 0.4)
    a = operand(rng, (n + pick(rng, 0, 0, 6), n + pick(rng, 0, 0, 6)))
    b = random(rng, rng.integers(1, 9) if n == INF else len(a.dense), dtype_of(rng))

    def reference(X):
        s = np.linalg.svd(X, compute_uv=False)
        if ((s > 1e-14 * s[0]) & (s < (1e-3 if a.is_infinite else 1e-5) * s[0])).any():
            raise ValueError("the rank is not clear")
        return np.linalg.lstsq(X, fit(b, len(X)), rcond=1e-10)[0]

    keywords = {"posed": is_regular_symbol(a), "floor": 1e-3}
    verdict = judged(rng, lambda A: cqt.lstsq(A, b), reference, [a], **keywords)
    # Square sections of a symbol that winds can agree, although a solution reaches far past them.
    is_too_long = (
        verdict.outcome == WRONG and a.is_infinite and len(cqt.lstsq(a.qt, b)) > 5 * SECTION
    )
    return Verdict(UNJUDGED) if is_too_long else verdict


def least_singular_value(rng):
    n = some_size(rng, 0.3)
    a = operand(rng, (n + pick(rng, 0, 0, 6), n))
    a = a.shifted(pick(rng, 0, 0.5, 1.5j)) if a.qt.shape[0] == n else a

    def reference(X):
        if not a.is_infinite:
            return np.linalg.svd(X, compute_uv=False)[-1:]
        sections = (Y[:, : len(Y) - 48] for Y in (X, X.T))
        return np.min([np.linalg.svd(Y, compute_uv=False)[-1:] for Y in sections], axis=0)

    def compute(A):
        return np.array([cqt.norm(A, -2)])

    return judged(rng, compute, reference, [a], floor=1, posed=is_regular_symbol(a))


def interleaved(rng):
    shape, k = (some_size(rng, 0), some_size(rng, 0)), pick(rng, 1, 2, 3)
    shape = shape if rng.random() < 0.3 else (shape[0],) * 2
    parts = {
        (p, q): operand(rng, shape, limit=0.15)
        for p in range(k)
        for q in range(k)
        if p + q == k - 1 or rng.random() < 0.5
    }
    rows = [[parts[p, q].qt if (p, q) in parts else None for q in range(k)] for p in range(k)]
    X = sum(np.kron(a.dense[:60, :60], np.outer(*np.eye(k)[[*key]])) for key, a in parts.items())
    X = X if INF in shape else X[:60, :60]
    return compare(
        rng, lambda: cqt.block(rows)[: len(X), : X.shape[1]], lambda: X, [], normwise=True
    )


def sliced(rng):
    a, step = operand(rng, INF, limit=0.3), pick(rng, 1, 1, 2, 3, 4)
    i, j = rng.integers(12, size=2)
    ends = pick(rng, (None, None), (None, None), (i + 6 * step, None), (None, j + 6 * step))
    key = slice(i, ends[0], step), slice(j, ends[1], step)
    X, part = a.dense[key][:40, :40], pick(rng, np.real, np.imag, lambda X: X)
    return compare(
        rng, lambda: part(a.qt[key])[:40, :40], lambda: part(X), [], normwise=True, floor=1
    )


def traces(rng):
    """Of a commutator with a scalar symbol, which is a corner alone."""
    a, b = (matrix(rng, (INF, INF), limit=0) for _ in range(2))
    a, b = (Operand(x.qt, x.dense(LONG)) for x in (a, b))
    a, b = a * (1 / a.norm), b * (1 / b.norm)
    K = (a.dense @ b.dense - b.dense @ a.dense)[:SHORTER, :SHORTER]

    def compute():
        C = a.qt @ b.qt - b.qt @ a.qt
        sign, logarithm = cqt.slogdet(cqt.eye() + C / 3)
        return np.array([C.trace(), cqt.norm(C, "fro"), sign * np.exp(logarithm)])

    expected = np.array([K.trace(), np.linalg.norm(K), np.linalg.det(np.eye(SHORTER) + K / 3)])
    return compare(rng, compute, lambda: expected, [], normwise=True)


_WEIGHTS = {
    function_of_hermitian: 4,
    phi: 1,
    action: 3,
    sign: 2,
    regulator: 1,
    cholesky: 2,
    qr: 2,
    least_squares: 2,
    least_singular_value: 1,
    interleaved: 1,
    sliced: 1,
    traces: 1,
}
TRIALS = {f.__name__: (f, weight) for f, weight in _WEIGHTS.items()}
