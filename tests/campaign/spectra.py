"""Trials of resolvents, determinants and eigenvalues, judged by closed forms and mpmath."""

import mpmath
import numpy as np
import scipy.linalg

import cqt

from campaign.families import dtype_of, pick, symbol
from campaign.judging import RIGHT, WRONG, Verdict, attempt, compare, compare_determinant, refusal
from support import chain_green, fit, random

BROADENINGS = (1e-3, 1e-5, 1e-7, 1e-9, 1e-12, 0, 0)


def lead(cell, hop, corner=None):
    return cqt.QT([cell, hop.conj().T], [cell, hop], corner)


def random_lead(rng):
    m, dtype = int(rng.integers(1, 7)), dtype_of(rng)
    cell, hop = random(rng, (2, m, m), dtype) / m**0.5
    kind = pick(rng, "full", "full", "one bond", "integers", "weak")
    if kind == "integers":
        cell, hop = rng.integers(-1, 2, (2, m, m)) * 1.0
    hop = {"one bond": hop * np.eye(m, k=1 - m), "weak": hop / 30}.get(kind, hop)
    cell = (cell + cell.conj().T) / 2
    z = np.exp(2j * np.pi * rng.random())
    in_band = rng.choice(np.linalg.eigvalsh(cell + hop * z + hop.conj().T / z))
    return cell, hop, pick(rng, in_band, in_band, 2 * rng.standard_normal())


def decimated(cell, hop, z):
    """The surface block, by the decimation of López Sancho and Rubio in 70 digits."""
    mp = mpmath.mp.clone()
    mp.dps, exact = 70, np.vectorize(lambda x: mp.mpc(complex(x)), otypes=[object])
    surface = bulk = exact(np.eye(len(cell))) * mp.mpc(z.real, z.imag or 1e-22)
    surface = bulk = bulk - (exact(cell) + exact(cell.conj().T)) / 2
    up, down = exact(hop), exact(hop.conj().T)
    for _ in range(120):
        G = np.array((mp.matrix(bulk.tolist()) ** -1).tolist())
        right, left = G @ up, G @ down
        surface, bulk = surface - (update := up @ left), bulk - update - down @ right
        up, down = up @ right, down @ left
        if np.abs(update).max() < 1e-25:
            return np.array((mp.matrix(surface.tolist()) ** -1).tolist(), complex)
    raise ArithmeticError("the decimation does not converge")


def surface_block(rng, cell, hop, z):
    if z.imag and rng.random() < 0.4:
        W = z * np.eye(len(cell)) - cell
        return lambda: np.linalg.inv(cqt.solve_quadratic(-hop.conj().T, W, -hop).W)
    return lambda: cqt.resolvent(lead(cell, hop), z)


def leads(rng):
    cell, hop, energy = random_lead(rng)
    z = energy + 1j * pick(rng, *BROADENINGS)
    compute, reference = surface_block(rng, cell, hop, z), lambda *X: decimated(*X, z)
    return compare(rng, compute, reference, [cell, hop], normwise=True, accuracy=1e-10)


def strips(rng):
    """Chains side by side in another basis. Their bands coincide, cross and end at integers."""
    m, dtype = int(rng.integers(1, 7)), dtype_of(rng)
    sites = pick(rng, random(rng, m), rng.integers(-1, 2, m) * 1.0)
    hops = pick(rng, random(rng, m), rng.choice([-1.0, 1.0], m))
    Q = pick(rng, np.eye(m), np.linalg.qr(random(rng, (m, m), dtype))[0])
    edge = sites[0] + 2 * hops[0]
    energy = pick(rng, 2 * random(rng, ()), sites[0], edge, edge * (1 + 10 ** rng.uniform(-14, -3)))
    z = energy + 1j * pick(rng, *BROADENINGS)
    cell, hop = ((Q * x) @ Q.conj().T for x in (sites, hops))

    def reference(sites, hops):
        return (Q * (chain_green((z - sites) / abs(hops)) / abs(hops))) @ Q.conj().T

    # Where two bands cross, a rounding opens a gap, which the closed form does not show.
    x = (energy - sites) / hops
    is_crossing = (np.abs(x[:, None] - x) < 1e-6)[hops[:, None] * hops < 0].any()
    accuracy = 1e-7 if is_crossing else 1e-10
    compute = (
        (lambda: cqt.resolvent(lead(cell, hop), z))
        if is_crossing
        else surface_block(rng, cell, hop, z)
    )
    return compare(rng, compute, reference, [sites, hops], normwise=True, accuracy=accuracy)


def devices(rng):
    """A disordered piece before a chain, which enters through its known self-energy."""
    k, fold = int(rng.integers(1, 30)), pick(rng, 1, 2, 3)
    corner = random(rng, (k, k), dtype_of(rng)) * pick(rng, np.eye(k), 1 / k)
    corner = corner + corner.conj().T - pick(rng, 0, 0.3j) * np.eye(k)
    chain = np.eye(2 * fold, k=1) + np.eye(2 * fold, k=-1)
    A = lead(chain[:fold, :fold], chain[:fold, fold:], corner)
    z = pick(rng, rng.uniform(-3, 3), rng.uniform(-3, 3), 0) + 1j * pick(rng, *BROADENINGS)

    def reference(X):
        M = z * np.eye(k) - X - np.eye(k, k=1) - np.eye(k, k=-1)
        M[-1, -1] -= chain_green(z)
        return np.linalg.inv(M)

    accuracy = 1e-7 if fold == 2 and z.real == 0 else 1e-10
    return compare(
        rng, lambda: cqt.resolvent(A, z, k), reference, [corner], normwise=True, accuracy=accuracy
    )


def band(rng, n, *, is_hermitian=False):
    """A finite matrix of scalars or blocks with any kind of ends, and its entries."""
    m, dtype = pick(rng, 1, 1, 2, 3), dtype_of(rng)
    b = pick(rng, 1, 1, 2, 4, max(n // m - 1, 1))
    blocks = random(rng, (2 * b + 1, m, m), dtype) / (1 + abs(np.arange(-b, b + 1)))[:, None, None]
    blocks[b] += pick(rng, 0, 2, 5) * np.eye(m)
    n, k = max(n // m, 1) * m, min(n // 2, 3)
    ends = pick(rng, "fixed", "corners", "mirrored", "ring")
    top, bottom = random(rng, (2, k, k), dtype) * (ends in ("corners", "mirrored"))
    if is_hermitian:
        blocks = blocks + blocks[::-1].conj().swapaxes(1, 2)
        top, bottom = top + top.conj().T, bottom + bottom.conj().T
    bottom = top[::-1, ::-1].conj() if ends == "mirrored" else bottom
    X = sum(np.kron(np.eye(n // m, k=j - b), block) for j, block in enumerate(blocks))
    if ends == "ring" or 2 * k > n:
        top, bottom, k = np.eye(n, k=n - 1) + np.eye(n, k=1 - n), None, 0
    X = X + fit(top, n, n) + (fit(bottom[::-1, ::-1], n, n)[::-1, ::-1] if k else 0)
    return cqt.QT.from_symbol(cqt.Symbol(blocks, -b), top, bottom=bottom, shape=(n, n)), X


def sections(rng):
    A, X = band(rng, pick(rng, 3, 20, 250))
    z, n = complex(*(3 * random(rng, 2))), min(len(X), 4)
    reference = lambda X: np.linalg.inv(z * np.eye(len(X)) - X)[:n, :n]  # noqa: E731
    posed = lambda: np.linalg.cond(z * np.eye(len(X)) - X) < 1e10  # noqa: E731
    return compare(rng, lambda: cqt.resolvent(A, z, n), reference, [X], normwise=True, posed=posed)


def far_points(rng):
    """Outside the curve of a symbol that is not Hermitian, long sections converge."""
    column, row = symbol(rng, dtype_of(rng))
    A, size = cqt.QT(column, row, random(rng, (2, 3))), abs(column).sum() + abs(row[1:]).sum()
    z = (size or 1) * rng.uniform(1.2, 3) * np.exp(2j * np.pi * rng.random())
    reference = lambda X: np.linalg.inv(z * np.eye(len(X)) - X)[:3, :3]  # noqa: E731
    return compare(rng, lambda: cqt.resolvent(A, z, 3), reference, [A[:300, :300]], normwise=True)


def determinants(rng):
    A, X = band(rng, pick(rng, 1, 5, 40, 150, 150, 400, 700))
    return compare_determinant(rng, lambda: cqt.slogdet(A), X)


def long_determinants(rng):
    """Of three diagonals with corners, by a power of the recurrence in mpmath."""
    n, (a, c, top, bottom) = (
        pick(rng, 10**4, 10**9, 10**9 + 1),
        random(rng, 4, dtype_of(rng)).tolist(),
    )
    d = pick(rng, -1, 1) * 2 * abs(a * c) ** 0.5 * (1 + 10 ** rng.uniform(-4, 1))
    mp = mpmath.mp.clone()
    mp.dps = 40
    first, middle, last = (
        mp.matrix([[mp.mpf(d) + x, -mp.mpmathify(a) * c], [1, 0]]) for x in (top, 0, bottom)
    )
    exact = (last * middle ** (n - 2) * first)[0, 0]
    A = cqt.QT([d, a], [d, c], [[top]], bottom=[[bottom]], shape=(n, n))
    result, error, _ = attempt(lambda: cqt.slogdet(A))
    if error:
        return refusal(error, True)
    miss = abs(result[0] - mp.sign(exact)) + abs(result[1] - mp.log(abs(exact)))
    return Verdict(RIGHT if miss < 1e-9 + 1e-13 * n else WRONG, f"error {float(miss):.1e}")


def eigenvalues(rng):
    A, X = band(rng, pick(rng, 1, 2, 7, 60, 301), is_hermitian=True)
    first = int(rng.integers(len(X)))
    subset = pick(rng, None, (first, min(first + 2, len(X) - 1)))
    compute, reference = (
        lambda: cqt.eigvalsh(A, subset),
        lambda X: scipy.linalg.eigvalsh(X, subset_by_index=subset),
    )
    return compare(rng, compute, reference, [X], normwise=True, floor=np.abs(X).max())


def limits(rng):
    """Each point must tie the middle roots. The moments must be those of a(z) on the circle."""
    p, q = rng.integers(1, 5, 2).tolist()
    c = random(rng, p + q + 1, dtype_of(rng))
    if rng.random() < 0.3:  # similar to a Hermitian matrix
        c, q = np.concatenate([c[:p], [0], c[:p][::-1].conj()]), p
    stretched = c * pick(rng, 1.01, 0.3, 50) ** np.arange(-p, q + 1.0)
    values, error, _ = attempt(lambda: cqt.limiting_spectrum(cqt.Symbol(stretched, -p), 400))
    if error:
        return refusal(error, True)
    ties = []
    for value in rng.choice(values, 3):
        moduli = np.sort(np.abs(np.roots((c - value * (np.arange(len(c)) == p))[::-1])))
        ties.append(float(moduli[p] / moduli[p - 1] - 1))
    moments = [c[p], np.convolve(c, c)[2 * p]]
    misses = [
        abs((values**k).mean() - x) / abs(values).max() ** k for k, x in enumerate(moments, 1)
    ]
    is_right = max(ties) < 1e-5 and max(misses) < 0.02 and abs(len(values) - 400) < 20
    return Verdict(
        RIGHT if is_right else WRONG, f"{max(ties):.0e}, {max(misses):.0e}, {len(values)}"
    )


def ends(rng):
    """The inverse of the Laplacian with Robin's ends is a product of two straight lines."""
    n, sign = pick(rng, 300, 2001, 6000), pick(rng, 1, -1)
    top, bottom = (pick(rng, 0, -1, 1, -0.5, 100, 2**-10 - 1) for _ in range(2))
    L = cqt.QT([2, -sign], [2, -sign], [[top]], bottom=[[bottom]], shape=(n, n))
    i = np.append(rng.integers(0, n, 20), [0, n - 1])

    def reference(x):
        low, high = np.minimum.outer(i, i), np.maximum.outer(i, i)
        wronskian = x[0] + x[1] + x[0] * x[1] * (n - 1)
        return (1 + x[0] * low) * (1 + x[1] * (n - 1 - high)) / wronskian * sign ** (low + high)

    slopes = np.array([1.0 + top, 1.0 + bottom])
    return compare(
        rng, lambda: cqt.inv(L)[i[:, None], i], reference, [slopes], normwise=False, accuracy=1e-9
    )


TRIALS = {
    "leads": (leads, 3),
    "strips": (strips, 7),
    "devices": (devices, 3),
    "resolvent, finite": (sections, 1),
    "resolvent, far": (far_points, 1),
    "slogdet, sections": (determinants, 3),
    "slogdet, long": (long_determinants, 1),
    "eigvalsh": (eigenvalues, 2),
    "limiting spectrum": (limits, 1),
    "ends": (ends, 1),
}
