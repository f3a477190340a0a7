"""Trials of the routes that only larger matrices take: projection, circulants and whole corners."""

import contextlib

import numpy as np
import scipy.linalg

import cqt

from campaign.algebra import magnitude
from campaign.families import curve, dtype_of, matrix, pick
from campaign.functions import series_exponential
from campaign.judging import compare, distance
from support import INF, Sample, fit, random


def walk_blocks(rng, n):
    """Down, local and up of a walk with its own edges, as rates; now and then with resets."""
    below, above = pick(rng, (1, 1), (1, 1), (2, 1), (1, 3))
    rates = rng.random((3, below + above + 1)) * (rng.random((3, below + above + 1)) < 0.7)
    rates[0] *= pick(rng, 0.4, 1, 2.5)
    rates[:, :below] *= pick(rng, 0.4, 1, 2.5)
    rates[1, below], samples = 0, []
    resets = 0.1 * rng.random(3) * (rng.random(3) < 0.1) * (n == INF)
    for a, reset in zip(rates, resets, strict=True):
        top = rng.random((1, 2)) * pick(rng, 0, 1, 3)
        bottom = rng.random((1, 2)) * pick(rng, 0, 1) if n < INF else None
        limit = np.array([reset]) if reset else None
        samples.append(Sample(a[below::-1].copy(), a[below:].copy(), top, bottom, limit, (n, n)))
    sums = sum(a.dense(40 if n == INF else n).sum(axis=1) for a in samples)
    local = samples[1]
    local.column[0] = local.row[0] = -sums[10] - pick(rng, 0, 0, 0, 0.01)
    top = fit(local.top, 4, 4) - np.diag(sums[:4] - sums[10])
    bottom = (
        None
        if n == INF
        else fit(local.bottom[::-1, ::-1], 4, 4)[::-1, ::-1] - np.diag(sums[-4:] - sums[10])
    )
    return [
        samples[0],
        Sample(local.column, local.row, top, bottom, local.limit, (n, n)),
        samples[2],
    ]


def logarithmic_reduction(C, B, A):
    """Latouche and Ramaswami's, which cqt does not use."""
    down, up = np.linalg.solve(-B, C), np.linalg.solve(-B, A)
    G, passage = down, up
    for _ in range(16):
        stay = np.linalg.inv(np.eye(len(B)) - down @ up - up @ down)
        down, up = stay @ down @ down, stay @ up @ up
        G, passage = G + (step := passage @ down), passage @ up
        if np.abs(step).max() < 1e-17:
            return G
    raise ValueError("the walk is too near to critical")


def banded_quadratic(rng):
    """G and R of walks and of general narrow bands, where projection answers."""
    n = pick(rng, INF, INF, INF, 160, 300)
    if rng.random() < 0.75:
        samples = walk_blocks(rng, n)
    else:
        samples = [matrix(rng, (n, n), shift=s, scale=k) for s, k in ((0, 0.1), (3, 1), (0, 0.1))]
        for a in samples:  # corners far above the band have the campaign of small matrices
            a.top, a.bottom = (
                a.top * min(np.abs(a.column).max() / (np.abs(a.top).max(initial=0) + 1e-9), 1),
                None,
            )
    method, near = pick(rng, "auto", "auto", "projection"), np.r_[:16, -16 : 0 if n < INF else -16]

    def corners(G, R):
        return np.array([G[np.ix_(near, near)], R[np.ix_(near, near)]])

    def of_section(C, B, A):
        G = logarithmic_reduction(C, B, A)
        return corners(G, -np.linalg.solve((B + A @ G).T, A.T).T)

    def reference(*arrays):
        whole = of_section(*arrays)
        is_settled = (
            n < INF or distance(of_section(*(X[:150, :150] for X in arrays)), whole) < 1e-12
        )
        return whole if is_settled else None

    def compute():
        solution = cqt.solve_quadratic(*(a.qt for a in samples), method=method)
        return corners(solution.G, solution.R)

    # A refusal is fair for a method that was asked for, and where the far symbols have no G.
    c, b, a = map(curve, samples)
    root = np.sqrt(b * b - 4 * a * c)
    gap = np.abs(np.abs(b + root) - np.abs(b - root)).min() > 0.05 * np.abs(b).max()
    posed = method == "auto" and gap and (np.abs(a) + np.abs(c) < 1.001 * np.abs(b)).all()
    arrays = [a.dense(220) for a in samples]
    return compare(rng, compute, reference, arrays, normwise=True, posed=posed, floor=1e-3)


def wide(rng, n, shift=0.0):
    """A band that reaches the edge, a discrete derivative, or a narrow band with a large corner."""
    dtype, k = dtype_of(rng), np.arange(1.0, n + 1)
    kind = pick(
        rng, "power", "power", "wave", "rough", "derivative", "derivative", "narrow", "block"
    )
    a = matrix(rng, (n, n), dtype, shift=shift)
    if kind == "derivative":
        drift, order = pick(rng, 0, 0, 3 / n), pick(rng, 1, 1, 2)
        line = np.polynomial.polynomial.polypow([-1 - drift, 2, -1 + drift], order)
        edge = np.array([[pick(rng, 0, 0, -1, 2) * (order == 1)]], float)
        return Sample(line[order::-1].copy(), line[order:].copy(), edge, None, None, (n, n))
    if kind == "block":
        rank = pick(rng, 10, n // 3, n)
        a.top = random(rng, (n, rank), dtype) @ random(rng, (rank, n)) * magnitude(a) / (30 * n)
    if kind in ("narrow", "block"):
        return a
    sides = []
    for _ in range(2):
        shape = {"power": 1, "wave": np.cos(rng.uniform(0, 3) * k), "rough": random(rng, n)}[kind]
        side = random(rng, (), dtype) * shape * k ** -rng.uniform(0.5, 3)
        sides.append(side[: pick(rng, n, n, n, n - 2, n // 2)])
    column, row = (sides[0], sides[0].conj()) if rng.random() < 0.4 else sides
    column[0] = row[0] = shift * (np.abs(column[1:]).sum() + np.abs(row[1:]).sum()) or row[0].real
    return Sample(
        column, row, *pick(rng, (np.zeros((0, 0)), None), (random(rng, (2, 3)), None)), None, (n, n)
    )


def on_both_routes(rng, compute, reference, samples, **keywords):
    """Half of the trials leave no room for a dense routine, which at these sizes often wins."""
    n, is_tight = samples[0].shape[0], rng.random() < 0.5

    def run():
        with cqt.options(max_dense_size=7 * n * n) if is_tight else contextlib.nullcontext():
            return compute(*(a.qt for a in samples)).toarray()

    keywords |= {"norms": [*map(magnitude, samples)], "posed": not is_tight}
    return compare(rng, run, reference, [a.dense() for a in samples], **keywords)


def side(rng):
    return pick(rng, 100, 129, 160, 200, 257)


def arithmetic(rng):
    a, b = (wide(rng, n) for n in [side(rng)] * 2)
    way = pick(
        rng, lambda A, B: A @ B, lambda A, B: A @ B @ A.T - 2j * B, lambda A, B: (A + B) @ A - B @ A
    )
    floor = max(magnitude(a), magnitude(b), 1) ** 3
    return on_both_routes(rng, way, way, [a, b], normwise=False, accuracy=1e-12, floor=floor)


def inverse(rng):
    a = wide(rng, side(rng), pick(rng, 0, 0.5, 1.01, 2))
    return on_both_routes(rng, cqt.inv, np.linalg.inv, [a], normwise=True)


def exponential(rng):
    a, t = wide(rng, side(rng), 1.0), -pick(rng, 0.1, 1, 300, 3000)
    t /= max(magnitude(a), 1e-3)  # a larger norm would cost the reference its digits
    compute, reference = (lambda A: cqt.expm(t * A)), (lambda X: series_exponential(t * X))
    return on_both_routes(rng, compute, reference, [a], normwise=False, accuracy=1e-10)


def roots(rng):
    a, t = wide(rng, side(rng), pick(rng, 1.0, 1.2, 3)), pick(rng, 0.5, None, 0.75, -0.5, 1.3, 0.2j)

    def reference(X):
        if np.abs(np.angle(np.linalg.eigvals(X))).max() > np.pi - 1e-6:
            raise ValueError("on the cut")
        return scipy.linalg.logm(X) if t is None else scipy.linalg.expm(t * scipy.linalg.logm(X))

    compute = cqt.logm if t is None else lambda A: cqt.fractional_matrix_power(A, t)
    return on_both_routes(rng, compute, reference, [a], normwise=True, accuracy=1e-10)


def sylvester(rng):
    n = pick(rng, 160, 200)
    samples = [wide(rng, n, 1.1), wide(rng, n, 1.1), wide(rng, n)]

    def reference(A, B, C):
        return scipy.linalg.solve_sylvester(A + 0j, B + 0j, C + 0j)

    arrays, compute = [a.dense() for a in samples], cqt.solve_sylvester
    run = lambda: compute(*(a.qt for a in samples)).toarray()  # noqa: E731
    return compare(rng, run, reference, arrays, normwise=True, accuracy=1e-10)


def touching_sylvester(rng):
    """Laplacians with their own edges, whose symbol curves meet at 0."""
    n = pick(rng, 300, 400)
    samples = []
    for scale in rng.uniform(0.1, 3, 2):
        line, edge = scale * np.array([2.0, -1]), scale * np.array([[pick(rng, 0, 0, -1, 2.0)]])
        samples.append(Sample(line, line.copy(), edge, None, None, (n, n)))
    samples.append(matrix(rng, (n, n)))
    reference = lambda A, B, C: scipy.linalg.solve_sylvester(A + 0j, B + 0j, C + 0j)  # noqa: E731
    return on_both_routes(
        rng, cqt.solve_sylvester, reference, samples, normwise=True, accuracy=1e-10
    )


def narrow_exponential(rng):
    """Generators, waves and anything else, semi-infinite and of up to six diagonals."""
    dtype, (below, above) = dtype_of(rng), pick(rng, (1, 1), (1, 1), (2, 1), (1, 3), (2, 2), (3, 2))
    column, row = random(rng, below + 1, dtype), random(rng, above + 1, dtype)
    top = random(rng, tuple(rng.integers(1, 6, 2)), dtype) * pick(rng, 0, 0.3, 1, 3)
    kind = pick(rng, "generator", "wave", "any")
    if kind == "generator":
        column, row, top = abs(column), abs(row), abs(top) / 5
        column[0] = -column[1:].sum() - row[1:].sum()
    elif kind == "wave":
        column[0], row = 0, -column.conj()
    row[0] = column[0]
    t = 10 ** rng.uniform(-2, 1.8) / (np.abs(column[1:]).sum() + np.abs(row[1:]).sum())
    a = Sample(t * column, t * row, t * top, None, None, (INF, INF))

    def reference(X):
        whole, shorter = (series_exponential(X[:n, :n])[:100, :100] for n in (300, 240))
        return whole if distance(shorter, whole) < 1e-13 else None

    compute = lambda: cqt.expm(a.qt)[:100, :100]  # noqa: E731
    return compare(rng, compute, reference, [a.dense(300)], normwise=False, accuracy=1e-11)


def analytic(rng):
    a = wide(rng, pick(rng, 66, 100, 129), pick(rng, 0, 1.1))
    t = pick(rng, 0.1, 1, 5, 30) / max(magnitude(a), 1e-3)
    compute = lambda A: cqt.funm(A, lambda z: np.exp(-t * z))  # noqa: E731
    reference = lambda X: series_exponential(-t * X)  # noqa: E731
    return on_both_routes(rng, compute, reference, [a], normwise=True, accuracy=1e-10)


TRIALS = {
    "banded quadratic": (banded_quadratic, 2),
    "wide arithmetic": (arithmetic, 3),
    "wide inv": (inverse, 3),
    "wide expm": (exponential, 2),
    "wide roots": (roots, 2),
    "wide Sylvester": (sylvester, 1),
    "touching Sylvester": (touching_sylvester, 1),
    "narrow expm": (narrow_exponential, 2),
    "wide funm": (analytic, 1),
}
