"""Trials of matrix functions, equations and eigenvalues."""

import numpy as np
import scipy.linalg
import scipy.sparse

import cqt

from campaign.algebra import SECTION, WINDOW, against_sections, magnitude, square
from campaign.families import curve, dtype_of, is_clear_of_zero, matrix, pick, size, winding
from campaign.judging import (
    RIGHT,
    UNJUDGED,
    WARNED,
    WRONG,
    Verdict,
    attempt,
    compare,
    distance,
    quietly,
    refusal,
)
from support import INF, Sample, fit, random


def power(rng):
    a = square(rng, shift=pick(rng, 0, 0, 0, 1.5))
    k = pick(rng, 2, 3, 7, 12, -2) if a.shape[0] == INF else pick(rng, 2, 5, 17, 60, 300, -3)
    return against_sections(
        rng,
        lambda A: A**k,
        lambda X: np.linalg.matrix_power(X, k),
        [a],
        normwise=k < 0,
        accuracy=1e-9,
        posed=k > 0 or a.shape[0] < INF or is_clear_of_zero(curve(a)),
    )


def polynomial(rng):
    a, c = square(rng), random(rng, rng.integers(1, 14))

    def horner(X):
        result = 0 * X
        for coefficient in c[::-1]:
            result = result @ X + coefficient * np.eye(len(X))
        return result

    return against_sections(
        rng, lambda A: cqt.polyvalm(c, A), horner, [a], normwise=False, accuracy=1e-9
    )


def series_exponential(X):
    """Scaling and squaring of a long Taylor series: slower than SciPy's, and entrywise stable."""
    squarings = int(max(np.ceil(np.log2(np.linalg.norm(X @ X @ X @ X, 1) + 1e-300) / 4) + 2, 0))
    dtype = np.result_type(X, np.longdouble if squarings > 17 and len(X) <= SECTION else float)
    X, F = X.astype(dtype) / 2.0**squarings, np.eye(len(X))
    for k in range(22, 0, -1):
        F = np.eye(len(X)) + X @ F / k
    return np.linalg.matrix_power(F, 2**squarings).astype(complex)


def entire(rng):
    n = size(rng, 0.2)
    a = matrix(rng, (n, n), scale=pick(rng, 1e-3, 1, 1) if n == INF else pick(rng, 1, 1, 10, 100))
    exp = series_exponential
    compute, reference, floor = pick(
        rng,
        (cqt.expm, exp, 0),
        (cqt.expm, exp, 0),
        (lambda A: cqt.expm(A, method="pade"), exp, 0),
        (cqt.sinm, lambda X: (exp(1j * X) - exp(-1j * X)) / 2j, 1e-3),
        (cqt.cosm, lambda X: (exp(1j * X) + exp(-1j * X)) / 2, 1e-3),
    )
    return against_sections(
        rng, compute, reference, [a], normwise=False, accuracy=1e-9, floor=floor
    )


def is_off_the_cut(a):
    values = np.linalg.eigvals(a.dense(SECTION))
    if a.shape[0] == INF:
        points = curve(a)
        values = np.append(values, points) if is_clear_of_zero(points) else np.zeros(1)
    return np.abs(np.angle(values)).max() < 3 and np.abs(values).min() > 1e-8 * np.abs(values).max()


def principal(rng):
    a = square(rng, 0.1, shift=pick(rng, 0, 1.2, 2, 4))
    t = pick(rng, 0.5, 0.5, None, None, 0.3, -1.5, 2.2)

    def reference(X):
        if np.abs(np.angle(np.linalg.eigvals(X))).max() > np.pi - 1e-6 or not np.linalg.det(X):
            raise ValueError("on the cut")
        B, scales = scipy.linalg.matrix_balance(X, permute=False, separate=True)
        F = scipy.linalg.sqrtm(B) if t == 0.5 else scipy.linalg.logm(B)
        F = F if t in (0.5, None) else series_exponential(t * F)
        return scales[0][:, None] * F / scales[0]

    compute = {0.5: cqt.sqrtm, None: cqt.logm}.get(t, lambda A: cqt.fractional_matrix_power(A, t))
    keywords = {"accuracy": 1e-9, "posed": is_off_the_cut(a), "floor": 1e-3 * (t is None)}
    return against_sections(rng, compute, reference, [a], normwise=False, **keywords)


def semidefinite(rng):
    n, k = size(rng, 0.2), int(rng.integers(1, 7))
    k, dtype = int(min(k, n)), dtype_of(rng)
    Q = np.linalg.qr(random(rng, (k, k), dtype))[0] if rng.random() < 0.7 else np.eye(k)
    values, rest = rng.integers(0, 4, k) ** 2, pick(rng, 0.0, 4.0)
    block, root = ((Q * x) @ Q.conj().T for x in (values - rest, values**0.5 - rest**0.5))
    a, b = (
        Sample(np.array([d]), np.array([d]), X, None, None, (n, n))
        for d, X in ((rest, block), (rest**0.5, root))
    )
    expected = b.dense()[:WINDOW, :WINDOW]
    return compare(
        rng, lambda: cqt.sqrtm(a.qt)[:WINDOW, :WINDOW], lambda: expected, [], normwise=True, floor=1
    )


def analytic(rng):
    a = square(rng, 0.05, scale=pick(rng, 0.3, 1))
    exp = series_exponential
    f, reference = pick(
        rng,
        (np.exp, exp),
        (np.cos, lambda X: (exp(1j * X) + exp(-1j * X)) / 2),
        (lambda z: z**3 - 1j * z, lambda X: X @ X @ X - 1j * X),
        (lambda z: 1 / (z - 9.5), lambda X: np.linalg.inv(X - 9.5 * np.eye(len(X)))),
    )
    posed = a.shape[0] < INF or np.abs(curve(a)).max() < 8
    keywords = {"normwise": False, "accuracy": 1e-9, "posed": posed, "floor": 1e-3}
    return against_sections(rng, lambda A: cqt.funm(A, f), reference, [a], **keywords)


def stein(A, B, C):
    # By the Cayley transform, to a Sylvester equation.
    P, Q = (np.linalg.inv(M + np.eye(len(M))) + 0j for M in (A, B))
    return scipy.linalg.solve_sylvester(
        np.eye(len(A)) - 2 * P, np.eye(len(B)) - 2 * Q, -2 * P @ C @ Q
    )


def sylvester(A, B, C):
    return scipy.linalg.solve_sylvester(A + 0j, B + 0j, C + 0j)


def are_apart(a, b, kernel):
    """Whether the kernel keeps clear of 0 on the two spectra, the insides of curves included."""
    first, second = (
        np.append(curve(s)[::16] if s.shape[0] == INF else [], np.linalg.eigvals(s.dense(60)))
        for s in (a, b)
    )
    values = kernel(first[:, None], second)
    loops = [*values[:256].T] * (a.shape[0] == INF) + [*values[:, :256]] * (b.shape[0] == INF)
    return np.abs(values).min() > (0.05 if loops else 1e-12) and not any(map(winding, loops))


def linear(rng):
    n = size(rng, 0.06)
    m = n if n == INF or rng.random() < 0.5 else size(rng, 0.02)
    kind, shift = pick(rng, "sylvester", "lyapunov", "stein"), pick(rng, 1.5, 3)
    shift = shift if INF in (n, m) or rng.random() < 0.5 else 0
    keywords = {"scale": 0.1} if kind == "stein" else {"shift": shift}
    a, b = (matrix(rng, (k, k), limit=0, **keywords) for k in (n, m))
    kernel = {"stein": lambda x, y: 1 - x * y, "lyapunov": lambda x, y: x + y.conj()}.get(
        kind, np.add
    )

    def posed():
        other = a if kind == "lyapunov" else b
        A, B = a.dense(60), a.dense(60).conj().T if other is a else b.dense(60)
        X = quietly(stein if kind == "stein" else sylvester, A, B, np.ones((len(A), len(B))))
        # Far from normal, the operator can be nearly singular although the spectra are apart.
        growth = np.inf if X is None else np.abs(X).max() * (magnitude(a) + magnitude(other))
        return are_apart(a, other, kernel) and growth < 1e12

    if kind == "lyapunov":
        c = matrix(rng, (n, n), limit=0)
        return against_sections(
            rng,
            cqt.solve_lyapunov,
            lambda A, C: scipy.linalg.solve_sylvester(A + 0j, A.conj().T + 0j, C + 0j),
            [a, c],
            normwise=True,
            accuracy=1e-10,
            posed=posed,
        )

    compute, reference = (
        (cqt.solve_stein, stein) if kind == "stein" else (cqt.solve_sylvester, sylvester)
    )
    samples = [a, b, matrix(rng, (n, m), limit=0)]
    keywords = {"normwise": True, "accuracy": 1e-10, "posed": posed}
    return against_sections(rng, compute, reference, samples, **keywords)


def minimal_solvent(C, B, A):
    n, I = len(B), np.eye(len(B))
    pencil = np.block([[0 * I, I], [-C, -B]]), scipy.linalg.block_diag(I, A)
    moduli = np.sort(np.abs(scipy.linalg.eigvals(*pencil)))
    if not moduli[n] > 1.001 * moduli[n - 1] + 1e-6 or np.isnan(moduli).any():
        raise ValueError("the roots do not split")
    radius = min((moduli[n - 1] + moduli[n]) / 2, 2 * moduli[n - 1] + 1)
    Z = scipy.linalg.ordqz(*pencil, sort=lambda a, b: abs(a) < radius * abs(b), output="complex")[5]
    G = np.linalg.solve(Z[:n, :n].T, Z[n:, :n].T).T
    if np.linalg.cond(B + A @ G) > 1e13:
        raise ValueError("G exists, but R does not")
    if n <= 6 and np.abs(G).max() > 1e5:  # QZ loses digits to such grading; Newton's step does not
        X = G.astype(np.clongdouble)
        rest = (C + (B + A @ X) @ X).astype(complex).ravel()
        G = G - np.linalg.solve(np.kron(B + A @ G, I) + np.kron(A, G.T), rest).reshape(n, n)
    return G


def quadratic(rng):
    if rng.random() < 0.6:
        n = rng.integers(1, 5)
        blocks = pick(
            rng, rng.integers(-2, 3, (3, n, n)) * 1.0, random(rng, (3, n, n), dtype_of(rng))
        )
        compute = lambda: cqt.solve_quadratic(*blocks).G  # noqa: E731
        keywords = {"normwise": True, "accuracy": 1e-10, "floor": 1e-3}
        return compare(rng, compute, minimal_solvent, list(blocks), **keywords)
    n = min(size(rng, 0), 20) if rng.random() < 0.95 else INF
    samples = [
        matrix(rng, (n, n), limit=0, shift=s, scale=k) for s, k in ((0, 0.1), (3, 1), (0, 0.1))
    ]
    c, b, a = map(curve, samples)
    posed = n < INF or (np.abs(a) + np.abs(c) < 0.8 * np.abs(b)).all()

    def iterated(C, B, A):
        G = 0 * B
        for _ in range(40):
            G, previous = -np.linalg.solve(B + A @ G, C), G
        radii = (np.abs(np.linalg.eigvals(X)).max() for X in (G, A @ np.linalg.inv(B + A @ G)))
        if distance(previous, G) > 1e-13 or not np.prod(list(radii)) < 0.9:
            raise ValueError("no minimal solution was reached")
        return G

    compute = lambda *blocks: cqt.solve_quadratic(*blocks).G  # noqa: E731
    reference = iterated if n == INF else minimal_solvent
    keywords = {"normwise": True, "accuracy": 1e-10, "posed": posed, "floor": 1e-3}
    return against_sections(rng, compute, reference, samples, **keywords)


def spectrum(rng):
    """Every pair must satisfy its equation, and every isolated eigenvalue of a section be found."""
    a = matrix(rng, (INF, INF), limit=0)
    result, error, warned = attempt(lambda: cqt.eig(a.qt))
    if error:
        return refusal(error, True)
    if warned:
        return Verdict(WARNED)
    X, points = a.dense(SECTION), curve(a)
    for value, v in zip(result.values, result.vectors.T, strict=True):
        rest = X[:60] @ fit(v, SECTION) - value * fit(v, 60)
        if np.linalg.norm(rest) > 1e-10 * magnitude(a):
            return Verdict(WRONG, f"{value} has the residual {np.linalg.norm(rest):.1e}")
    values, vectors = scipy.linalg.eig(X)
    sizes = np.abs(X) + np.abs(fit(a.top, *X.shape))
    moved = [
        scipy.linalg.eigvals((X + 1e-15 * sizes * random(rng, X.shape))[:k, :k]) for k in (84, 97)
    ]
    scale, expected = np.abs(points - a.row[0]).max() + 1e-6 * abs(a.row[0]), []
    for value, v in zip(values, vectors.T, strict=True):
        change = max(np.abs(other - value).min() for other in moved)
        unit = scale + abs(value)
        is_isolated = np.abs(points - value).min() > 1e-2 * unit and winding(points - value) == 0
        if is_isolated and np.linalg.norm(v[50:]) < 1e-9:
            expected.append((value, change, unit))
            miss = np.abs(result.values - value).min(initial=np.inf)
            if change < 1e-9 * unit and miss > 1e-9 * unit + 1000 * change:
                return Verdict(WRONG, f"{value} is missed by {miss:.1e}")
    for value, v in zip(result.values, result.vectors.T, strict=True):
        miss, unit = np.abs(values - value).min(), scale + abs(value)
        change = max(
            np.abs(other - values[np.abs(values - value).argmin()]).min() for other in moved
        )
        is_seen = np.linalg.norm(v[50:]) < 1e-12 and winding(points - value) == 0
        if is_seen and miss > 1e-7 * unit + 1000 * change:
            return Verdict(WRONG, f"{value} is spurious")
    if expected and rng.random() < 0.3:
        value, change, unit = pick(rng, *expected)
        near, error, _ = attempt(lambda: cqt.eig_near(a.qt, value).values)
        if error:
            return refusal(error, True)
        if change < 1e-9 * unit and np.abs(near - value).min(initial=np.inf) > 1e-6 * unit:
            return Verdict(WRONG, f"eig_near misses {value}")
    return Verdict(RIGHT if np.isfinite(values).all() else UNJUDGED)


TRIALS = {
    "power": (power, 5),
    "polyvalm": (polynomial, 3),
    "expm, sinm, cosm": (entire, 5),
    "sqrtm, logm, powers": (principal, 3),
    "semidefinite": (semidefinite, 1),
    "funm": (analytic, 1),
    "linear equations": (linear, 3),
    "quadratic": (quadratic, 4),
    "eig": (spectrum, 1),
}
