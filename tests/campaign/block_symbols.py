"""Every operation on block matrices.

A square section can be a false reference for an infinite block matrix: its far end may have a null
vector of its own. So inverses are judged by their products, and regularity by tall sections.
"""

import dataclasses
import math

import numpy as np
import scipy.linalg

import cqt

from campaign.families import dtype_of, pick
from campaign.judging import (
    REFUSED,
    RIGHT,
    UNJUDGED,
    WARNED,
    WRONG,
    Verdict,
    attempt,
    compare,
    refusal,
)
from support import INF, fit, random

KINDS = ("plain", "dominant", "singular ends", "hermitian", "generator", "indices", "sided")


@dataclasses.dataclass
class Blocks:
    """The raw data of a block matrix."""

    terms: dict
    top: np.ndarray
    bottom: np.ndarray | None
    limit: np.ndarray | None
    shape: tuple

    @property
    def m(self):
        return len(self.terms[0])

    @property
    def reach(self):
        return self.m * (max(map(abs, self.terms)) + 1)

    @property
    def qt(self):
        count = max(map(abs, self.terms)) + 1
        column, row = (
            [self.terms.get(side * k, 0 * self.terms[0]) for k in range(count)] for side in (-1, 1)
        )
        return cqt.QT(column, row, self.top, bottom=self.bottom, limit=self.limit, shape=self.shape)

    def dense(self, rows=120, columns=None):
        n, k = (
            x if side == INF else side
            for x, side in zip((rows, columns or rows), self.shape, strict=True)
        )
        counts = -(-n // self.m), -(-k // self.m)
        X = sum(np.kron(np.eye(*counts, power), block) for power, block in self.terms.items())
        X = X[:n, :k] + fit(self.top, n, k)
        if self.bottom is not None:
            X = X + fit(self.bottom[::-1, ::-1], n, k)[::-1, ::-1]
        if self.limit is not None:
            X = X + fit(np.tile(self.limit, (counts[0], 1)), n, k)
        return X

    def values(self, count=512):
        z = np.exp(2j * np.pi * np.arange(count) / count)[:, None, None]
        return sum(block * z**power for power, block in self.terms.items())

    def shifted(self, shift):
        return dataclasses.replace(
            self, terms=self.terms | {0: self.terms[0] + shift * np.eye(self.m)}
        )


def symbol(rng, m, dtype, kind):
    below, above = rng.integers(1, 3, 2)
    terms = {
        k: random(rng, (m, m), dtype) / m**0.5 / (1 + abs(k)) for k in range(-below, above + 1)
    }
    if kind == "dominant":
        terms[0] = terms[0] + 3.5 * np.eye(m)
    elif kind == "singular ends":
        for k in -below, above:
            terms[k] = terms[k] * np.outer(*np.eye(m)[rng.integers(m, size=2)]) * 3
    elif kind == "hermitian":
        terms = {k: X for k, X in terms.items() if k >= 0}
        terms |= {-k: X.conj().T for k, X in terms.items() if k}
        terms[0] = (
            terms[0] + terms[0].conj().T + np.diag((-1.0) ** np.arange(m)) * rng.uniform(0, 3)
        )
    elif kind == "generator":
        terms = {k: np.abs(X) * (rng.random((m, m)) < 0.7) for k, X in terms.items()}
        terms[0] = terms[0] - np.diag(sum(terms.values()).sum(axis=1) + pick(rng, 0, 0.01, 0.5))
    elif kind == "indices":  # u diag(z, 1 / z, 1, ...) l
        middle = {1: np.diag(np.eye(m)[0]), -1: np.diag(np.eye(m)[1]), 0: np.diag(np.arange(m) > 1)}
        u, l = ({0: np.eye(m) + terms[0] / 5, k: terms[k] / 3} for k in (1, -1))
        terms = (
            _product(_product(u, middle), l)
            if rng.random() < 0.7
            else _product(_product(l, middle), u)
        )
    elif kind == "sided":
        side = pick(rng, -1, 1)
        terms = {k: X + 1.5 * np.eye(m) * (k == 0) for k, X in terms.items() if k * side >= 0}
    return terms


def _product(a, b):
    return {
        k: sum(X @ b[k - j] for j, X in a.items() if k - j in b)
        for k in {i + j for i in a for j in b}
    }


def block_matrix(rng, m, shape, kinds=KINDS, *, limit=0.15, dtype=None):
    dtype, kind = dtype or dtype_of(rng), pick(rng, *kinds)

    def corner():
        rows, columns = (int(min(rng.integers(1, 3 * m), side)) for side in shape)
        rank = rng.integers(0, 4)
        return random(rng, (rows, rank), dtype) @ random(rng, (rank, columns), dtype) / 5

    has_limit = shape[0] == INF and rng.random() < limit
    far = (
        random(rng, (m, int(min(rng.integers(1, 2 * m), shape[1]))), dtype) / 6
        if has_limit
        else None
    )
    bottom = corner() if INF not in shape and rng.random() < 0.5 else None
    return Blocks(symbol(rng, m, dtype, kind), corner(), bottom, far, shape)


def _size(rng, m, infinite=0.4):
    return INF if rng.random() < infinite else m * pick(rng, 1, 2, 3, 5, 9, 20, 45, 240 // m)


def _block_size(rng):
    return pick(rng, 2, 2, 2, 3, 3, 4, 6)


def _seen(X, side=24):
    return X[tuple(slice(side if n == INF else n) for n in X.shape)]


def _verdict(compute, miss, is_posed, accuracy=1e-11):
    result, error, warned = attempt(compute)
    if error:
        return refusal(error, is_posed())
    if warned:
        return Verdict(WARNED)
    size = miss(result)
    return Verdict(
        UNJUDGED if size is None else RIGHT if size <= accuracy else WRONG, f"error {size}"
    )


def arithmetic(rng):
    sizes = [pick(rng, 1, 2, 3, 4), _block_size(rng), pick(rng, 1, 2)]
    rng.shuffle(sizes)
    n, k, p = (_size(rng, math.lcm(*sizes)) for _ in range(3))
    kinds = ("plain", "sided", "singular ends", "hermitian")
    A, B, C = (
        block_matrix(rng, m, shape, kinds, limit=0.3)
        for m, shape in zip(sizes, [(n, k), (k, p), (n, p)], strict=True)
    )
    factor, big = (
        complex(*rng.standard_normal(2)) if rng.random() < 0.3 else 2.0,
        100 + max(x for x in (n, p, 0) if x < INF),
    )
    exact = A.dense(48, big) @ B.dense(big, 48) - factor * C.dense(48)
    scale = np.abs(exact).max() + 1
    return _verdict(
        lambda: _seen(A.qt @ B.qt - factor * C.qt, 48),
        lambda X: np.abs(X - exact).max() / scale,
        lambda: True,
        1e-12,
    )


def views(rng):
    """Entries, transposes, products with arrays, and norms."""
    m = _block_size(rng)
    A = block_matrix(rng, m, (_size(rng, m), _size(rng, m)))
    X, x, is_plain = A.dense(300), random(rng, (min(A.shape[1], 7), 2)), A.limit is None
    x, y = (
        fit(x, x.shape[0] if A.shape[1] == INF else A.shape[1]),
        random(rng, A.shape[0] if A.shape[0] < INF else 9),
    )
    i, j = (rng.integers(min(side, 300), size=20) for side in A.shape)

    def pairs():
        M = A.qt
        yield M[i, j], X[i, j]
        yield fit(y @ M, X.shape[1]), fit(y, len(X)) @ X
        yield cqt.norm(M, INF), np.abs(A.dense(300, 340)).sum(axis=1).max()
        if is_plain:
            yield fit(M @ x, len(X)), X @ fit(x, X.shape[1])
            yield M.H[j, i], X[i, j].conj()
            yield cqt.norm(M, 1), np.abs(A.dense(340, 300)).sum(axis=0).max()
        if INF not in A.shape:
            yield (
                [M.trace(), cqt.norm(M, "fro"), cqt.norm(M, 2)],
                [X.trace(), np.linalg.norm(X), np.linalg.norm(X, 2)],
            )
            K = random(rng, (2, 2))
            yield cqt.kron(M, K).toarray(), np.kron(X, K)

    return _verdict(
        lambda: list(pairs()),
        lambda found: max(np.abs(np.subtract(*pair)).max() for pair in found),
        lambda: True,
    )


def two_norm(rng):
    """Sections give it from below, and soon if an isolated singular value is the largest."""
    A = block_matrix(rng, _block_size(rng), (INF, INF), limit=0)
    A.top = A.top * pick(rng, 1, 3, 10)

    def miss(found):
        edge = np.linalg.svd(A.values(8192), compute_uv=False).max()
        small, large = (max(scipy.linalg.svdvals(A.dense(n))[0], edge) for n in (120, 300))
        if large > edge * (1 + 1e-6) and large - small < 1e-13:
            return abs(found / large - 1)
        return float(not -1e-12 < found / large - 1 < 1e-3)

    return _verdict(lambda: cqt.norm(A.qt, 2), miss, lambda: True)


def _is_regular(A):
    """Tall sections of A and of its transpose keep clear of 0, and do not sink as they grow."""
    if A.shape[0] < INF:
        return np.linalg.cond(A.dense()) < 1e8
    if A.limit is not None or np.linalg.svd(A.values(), compute_uv=False).min() < 0.02:
        return False
    least = [
        min(scipy.linalg.svdvals(X)[-1] for X in (A.dense(n + A.reach, n), A.dense(n, n + A.reach)))
        for n in (40 * A.m, 100 * A.m)
    ]
    winding = np.diff(np.unwrap(np.angle(np.linalg.det(A.values(4096)[[*range(4096), 0]])))).sum()
    return least[1] > max(1e-6, 0.99 * least[0]) and abs(winding) < 1


def inverse(rng):
    m = _block_size(rng)
    n = _size(rng, m, 0.6) if rng.random() < 0.95 else m * (700 // m)
    A = block_matrix(rng, m, (n, n))
    if n < INF:
        return compare(
            rng, lambda: cqt.inv(A.qt).toarray(), np.linalg.inv, [A.dense()], normwise=True
        )

    def miss(X):
        k, rows = 10 * m, 10 * m + A.reach
        rest = np.abs(A.dense(k, rows) @ X[:rows, :k] - np.eye(k)).max()
        if A.limit is None:
            rest = max(rest, np.abs(X[:k, :rows] @ A.dense(rows, k) - np.eye(k)).max())
        far = np.abs(
            A.dense(3 * rows)[2 * rows - A.reach : 2 * rows]
            @ X[10**6 * m : 10**6 * m + 3 * rows, :k]
        ).max()
        # A singular matrix would have a small residual too, beside so large an inverse.
        return max(rest, far * (A.limit is None)) / min(cqt.norm(X) * cqt.norm(A.qt), 1e12)

    return _verdict(lambda: cqt.inv(A.qt), miss, lambda: _is_regular(A), 1e-13)


def solve(rng):
    m = _block_size(rng)
    n = _size(rng, m, 0.5) if rng.random() < 0.9 else m * (700 // m)
    A, is_left = block_matrix(rng, m, (n, n)), rng.random() < 0.5
    b, is_left = random(rng, 7 if n == INF else n), is_left or A.limit is not None

    def compute():
        return b / A.qt if is_left else cqt.solve(A.qt, b)

    if n < INF:
        X = A.dense()
        return compare(rng, compute, np.linalg.solve, [X.T if is_left else X, b], normwise=True)

    def miss(x):
        if len(x) > 1500:
            return None
        X = A.dense(len(x) + 2 * A.reach)
        return (
            np.abs((X.T if is_left else X) @ fit(x, len(X)) - fit(b, len(X))).max()
            / np.abs(x).sum()
        )

    return _verdict(compute, miss, lambda: _is_regular(A), 1e-12)


def factors(rng):
    A = block_matrix(rng, _block_size(rng), (INF, INF), limit=0)
    A.top = np.zeros((0, 0))

    def miss(pair):
        (u, l), z = pair, np.exp(2j * np.pi * np.arange(512) / 512)
        is_formed = u.lowest == 0 == l.highest and (l[0] == np.eye(A.m)).all()
        if not is_formed or u.winding_number() or l.winding_number():
            return INF
        return np.abs(u(z) @ l(z) - A.values()).max() / np.abs(A.values()).max()

    return _verdict(lambda: cqt.wiener_hopf(A.qt.symbol), miss, lambda: _is_regular(A), 1e-11)


_ENTIRE = {
    "expm": (cqt.expm, scipy.linalg.expm),
    "pade": (lambda A: cqt.expm(A, method="pade"), scipy.linalg.expm),
    "sinm": (cqt.sinm, scipy.linalg.sinm),
    "cosm": (cqt.cosm, scipy.linalg.cosm),
    "power": (lambda A: A**5, lambda X: np.linalg.matrix_power(X, 5)),
    "polyvalm": (
        lambda A: cqt.polyvalm([1, -2, 0, 3], A),
        lambda X: np.eye(len(X)) - 2 * X + 3 * X @ X @ X,
    ),
}
_BRANCHED = {
    "sqrtm": (cqt.sqrtm, scipy.linalg.sqrtm),
    "logm": (cqt.logm, scipy.linalg.logm),
    "root": (
        lambda A: cqt.fractional_matrix_power(A, -0.3),
        lambda X: scipy.linalg.fractional_matrix_power(X, -0.3),
    ),
    "funm": (lambda A: cqt.funm(A, np.exp), scipy.linalg.expm),
}


def _accretive(A, margin):
    """With its numerical range in the right half-plane, so that its sections are to be trusted."""
    X = A.dense(30 * A.m)
    return A.shifted(margin - scipy.linalg.eigvalsh(X + X.conj().T)[0] / 2)


def _function(rng, table, change):
    m = pick(rng, 2, 2, 3, 4)
    n = _size(rng, m, 0.5)
    A = change(block_matrix(rng, m, (n, n), limit=0.15 * (table is _ENTIRE)))
    (ours, theirs), seen = table[pick(rng, *table)], slice(12 if n == INF else n)
    return compare(
        rng,
        lambda: ours(A.qt)[seen, seen],
        lambda X: theirs(X)[seen, seen],
        [A.dense(70 * m)],
        normwise=True,
        floor=1.0,
    )


def entire_functions(rng):
    return _function(rng, _ENTIRE, lambda A: A)


def branched_functions(rng):
    return _function(rng, _BRANCHED, lambda A: _accretive(A, rng.uniform(0.7, 3)))


def linear_equations(rng):
    m, kind = pick(rng, 2, 2, 3), pick(rng, "sylvester", "lyapunov", "stein")
    n = _size(rng, m, 0.5)
    A, B, C = (
        block_matrix(rng, pick(rng, m, m, m, 1), (n, n), KINDS[:5], limit=0) for _ in range(3)
    )
    A, B = (_accretive(X, rng.uniform(0.5, 2)) for X in (A, B))
    a, b, c = (X.dense(240) for X in (A, B, C))
    scale, seen = 0.8 / np.linalg.norm(a, 2) / np.linalg.norm(b, 2), slice(12 if n == INF else n)
    compute, residual = {
        "sylvester": (lambda: cqt.solve_sylvester(A.qt, B.qt, C.qt), lambda X: a @ X + X @ b - c),
        "lyapunov": (lambda: cqt.solve_lyapunov(A.qt, C.qt), lambda X: a @ X + X @ a.conj().T - c),
        "stein": (
            lambda: cqt.solve_stein(scale * A.qt, B.qt, C.qt),
            lambda X: scale * a @ X @ b - X + c,
        ),
    }[kind]
    return _verdict(
        compute, lambda X: np.abs(residual(_seen(X, 240))[seen, seen]).max(), lambda: True
    )


def quadratic(rng):
    """Of chains that leak, whose minimal solution the fixed-point iteration finds on a section."""
    m = pick(rng, 2, 2, 3)
    n = _size(rng, m, 0.6)
    blocks = [
        block_matrix(rng, m, (n, n), ["plain", "singular ends"], limit=0.1, dtype=float)
        for _ in range(3)
    ]
    total = sum(np.abs(X.dense(20 * m)).sum(axis=1).max() for X in blocks) * rng.uniform(1.05, 2)
    blocks[1] = blocks[1].shifted(-total)
    (C, B, A), seen = (X.dense(60 * m) for X in blocks), slice(12 if n == INF else n)
    G = 0 * C
    for _ in range(25):
        G = -np.linalg.solve(B + A @ G, C)
    method = pick(rng, "auto", "auto", "newton", "cyclic_reduction")
    return _verdict(
        lambda: cqt.solve_quadratic(*(X.qt for X in blocks), method=method).G[seen, seen],
        lambda X: np.abs(X - G[seen, seen]).max(),
        lambda: True,
    )


def eigenvalues(rng):
    """Each pair must hold, and no value be missing whose vector dies out within a section."""
    A = block_matrix(
        rng,
        pick(rng, 2, 2, 3),
        (INF, INF),
        ["hermitian", "singular ends", "plain", "generator"],
        limit=0,
    )
    A.top = A.top * pick(rng, 0, 3, 10)

    def miss(found):
        X = A.dense(70 * A.m)
        values, vectors = scipy.linalg.eig(X)
        for value in values[np.abs(vectors[-5 * A.reach :]).max(axis=0) < 1e-9]:
            shifted = A.shifted(-value).values(2048)
            turns = np.diff(np.unwrap(np.angle(np.linalg.det(shifted[[*range(2048), 0]])))).sum()
            is_clear = np.linalg.svd(shifted, compute_uv=False).min() > 0.01 and turns < 1
            if is_clear and np.abs(found.values - value).min(initial=1) > 1e-6:
                return INF
        V, rows = fit(found.vectors, len(X)), len(X) - A.reach
        return np.abs((X @ V - V * found.values)[:rows]).max(initial=0)

    return _verdict(lambda: cqt.eig(A.qt), miss, lambda: True, 1e-10)


def singular(rng):
    """T(a) with partial indices that are not all 0 must be refused."""
    A = block_matrix(rng, _block_size(rng), (INF, INF), ["indices"], limit=0)
    A.top = np.zeros((0, 0))
    if scipy.linalg.svdvals(A.dense(40 * A.m + A.reach, 40 * A.m))[-1] > 1e-14:
        return Verdict(UNJUDGED)
    error = attempt(lambda: cqt.inv(A.qt))[1]
    return Verdict(REFUSED) if isinstance(error, cqt.SingularError) else Verdict(WRONG, repr(error))


_WEIGHTS = {
    arithmetic: 20,
    views: 10,
    two_norm: 1,
    inverse: 25,
    solve: 15,
    factors: 8,
    entire_functions: 10,
    branched_functions: 2,
    linear_equations: 2,
    quadratic: 2,
    eigenvalues: 2,
    singular: 3,
}
TRIALS = {f.__name__: (f, weight) for f, weight in _WEIGHTS.items()}
