"""A finite matrix as a twisted circulant plus low rank: A = C + U Vᵀ.

A function of C is Toeplitz, and takes one FFT. Each resolvent of A differs from that of C by the
low rank of Woodbury's formula. Neither needs a Wiener–Hopf factorization, so the symbol may vanish
or wind, and the band may fill the matrix.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft

from cqt._errors import SingularError
from cqt._kernels.arrays import column_norms, gaussian, resized, smooth_step, tail_sums
from cqt._kernels.dense import QR, lu_solver, matmul, svd
from cqt._lowrank.compression import Term, compress
from cqt._lowrank.factored import EMPTY, LowRank, stacked
from cqt._lowrank.implicit import Operator, toeplitz_term
from cqt._matrix.fourier_space import FourierSpace, ResolventSum
from cqt._matrix.parts import SEMI_INFINITE, Parts
from cqt._matrix.truncation import Draft, most_rank
from cqt._options import check_dense_size, current
from cqt._symbols.symbol import Symbol
from cqt._types import EPS, Array
from cqt._work import FLOP, STEP, charge

# The entries of so narrow a band wrap around as they are. So do these first diagonals of a
# wider one, if they stand far above the rest.
_NARROW, _NEAR = 24, 8
_MOST_RANK = 150
# Kaiser's window for the contrast exp(β) has the bandwidth, and so the rank, of about 2β / π.
_RANK_PER_NAT = 0.7
# Random vectors on each side, by which the size of each term is judged.
_PROBES = 2
# A symbol this small at ±1, for its norm, is expanded there, up to this order.
_NEAR_ZERO, _ZERO_ORDER = 1e-4, 4


def _values(a: Symbol, size: int, twist: float) -> Array:
    """a(z) at the roots of z**size = exp(i twist). Those near a zero at ±1 keep their digits."""
    values, errors = on_twisted_grid(a, size, twist), np.full(size, a._norm)
    for sign in (1, -1) if np.abs(values).min() < _NEAR_ZERO * a._norm else ():
        b = _signed(a, sign)
        if abs(b._at_one()) > _NEAR_ZERO * a._norm:
            continue
        # With w = ±z, b(w) = b(1) + (w - 1) c(w) holds for the tail sums c, and so on for c.
        turns = (2 * np.arange(size) + size * (sign > 0)) % (2 * size) - size
        step = np.expm1(1j * (twist + math.pi * turns) / size)
        head, power = np.zeros(size, complex), np.ones(size, complex)
        for _ in range(_ZERO_ORDER):
            head += power * complex(*map(math.fsum, (b.coefficients.real, b.coefficients.imag)))
            b, power = _divided_difference(b), power * step
            if not (b._norm and (is_better := np.abs(power) * b._norm < errors / 2).any()):
                break
            rest = on_twisted_grid(_signed(b, sign), size, twist)
            values[is_better] = (head + power * rest)[is_better]
            errors[is_better] = np.abs(power[is_better]) * b._norm
    return values


def _signed(a: Symbol, sign: int) -> Symbol:
    """a(sign · z)."""
    return Symbol._of(a.coefficients * float(sign) ** np.arange(a.lowest, a.highest + 1), a.lowest)


def on_twisted_grid(a: Symbol, size: int, twist: float) -> Array:
    """The same points as `_values`, by one FFT: accurate only in norm."""
    line, powers = np.zeros(size, complex), np.arange(a.lowest, a.highest + 1)
    np.add.at(line, powers % size, a.coefficients * np.exp(1j * twist / size * powers))
    return scipy.fft.ifft(line, norm="forward")


def _divided_difference(a: Symbol) -> Symbol:
    """(a(z) - a(1)) / (z - 1), each side summed from its small end."""
    below, above = -a._range(a.lowest, -1).cumsum(), tail_sums(a._range(1, a.highest))
    return Symbol._of(np.concatenate([below, above, [0]]), -len(below))


def twisted_coefficients(values: Array, twist: float, n: int) -> Array:
    """The inverse of `_values`, for the powers from 1 - n to n - 1."""
    powers = np.arange(1 - n, n)
    return scipy.fft.fft(values, norm="forward")[powers] * np.exp(
        -1j * twist / len(values) * powers
    )


def _tapered(side: Array, n: int, allowed: float) -> Array:
    """The diagonals 1, 2, ... of one side, faded out if the edge cuts them off.

    A cut would cost the rank of a kink, and a fade that of its window. The least is taken.
    """
    sizes = n * np.abs(side)
    best, cost = side, sizes[-4:].max(initial=0) / allowed / math.pi * (len(side) > 0.9 * n)
    for start in (n // 6, n // 2, 3 * n // 4) if cost > 8 else ():
        # What the window leaks at its start counts too, where the diagonals are far larger.
        leaks = sizes[start:] * np.linspace(0, 1, len(side) - start) / 100
        contrast = max(sizes[(start + len(side)) // 2 :].max(), leaks.max()) / allowed
        if (rank := _RANK_PER_NAT * math.log(contrast + 3) * n / (n - start)) < cost:
            fade = 1 - smooth_step(len(side) - start, 30 * contrast)
            best, cost = side * np.append(np.ones(start), fade), rank
    return best


def wrapping(a: Symbol, n: int, turn: complex) -> LowRank:
    """T(a) less its twisted circulant, for a narrow band: two triangles in the far corners."""
    below, above = max(-a.lowest, 0), max(a.highest, 0)
    columns = np.r_[:above, n - below : n]
    U, V = np.zeros((n, len(columns)), np.result_type(a.dtype, turn)), np.zeros((n, len(columns)))
    V[columns, np.arange(len(columns))] = 1
    for rows, side in ((np.arange(n - above, n), 1), (np.arange(below), -1)):
        U[rows] -= turn**side * a[columns - rows[:, None] + side * n]
    return LowRank._of(U, V)


def is_cut(A: Parts) -> bool:
    """Whether the band of a square matrix is far from having died out at the edge."""
    a, n = A.symbol, A.shape[0]
    ends = zip(A.bandwidths, (a.coefficients[:4], a.coefficients[-4:]), strict=True)
    return any(k > max(0.9 * n, _NARROW) and n * np.abs(x).max() > 1e-12 * a._norm for k, x in ends)


class Resolvents(NamedTuple):
    """For each pole z, the K with (A - z)⁻¹ - (C - z)⁻¹ = (C - z)⁻¹ U K Vᵀ (C - z)⁻¹ / unit²."""

    poles: Array
    units: Array  # they keep the factors of huge poles within range
    kernels: Array
    samples: Array  # that difference, between random vectors


class Wrapped:
    """It raises `TooWide` if A has no such form. Of the `twists`, that farthest from 0 is used."""

    def __init__(
        self, A: Parts, twists: tuple[float, ...] = (math.pi,), *, has_real_poles: bool = True
    ) -> None:
        self.n = n = A.shape[0]
        self.is_real, a = A.dtype.kind != "c", A.symbol
        check_dense_size(n, 8 * (min(sum(A.bandwidths), _NARROW) + 4), "the circulant form")
        charge(3 * STEP + 3e4 * FLOP * n)
        near, rest, allowed = self._split(a)
        self.symbol = near + self._faded(rest, allowed) if rest._norm else a
        self.twist = twists[0]
        if twists[1:]:
            self.twist = max(twists, key=lambda t: np.abs(on_twisted_grid(self.symbol, n, t)).min())
        self.values = _values(self.symbol, n, self.twist)
        turn = {0: 1, math.pi: -1}.get(self.twist) or complex(
            math.cos(self.twist), math.sin(self.twist)
        )
        smooth = self._smooth_part(rest, self.symbol - near, turn, allowed) if rest._norm else EMPTY
        E = stacked([wrapping(near, n, turn), smooth, A.merged().top])
        check_dense_size(n, 6 * E.rank, "the circulant form")
        U, self._core, V = E.U, np.eye(E.rank), E.V
        sizes = np.abs(self.values)
        if A.top.rank + A.bottom.rank and 0 < sizes.min() < _NEAR_ZERO * sizes.max():
            (U, left), (V, right) = self._graded(U, False), self._graded(V, True)
            self._core = left @ right.T
        self._rank, weights = E.rank, column_norms(U) + 1e-300
        self._weights = weights / weights.max(initial=1e-300)
        is_half = has_real_poles and self.is_real and self.twist == math.pi
        probes = gaussian(n, 2 * _PROBES, seed=2)
        factors = [U, probes[:, :_PROBES]], [V, probes[:, _PROBES:]]
        # Real values halve the work on each resolvent.
        is_hermitian = self.symbol == Symbol._of(
            (b := self.symbol._reflected()).coefficients.conj(), b.lowest
        )
        values = self.values.real if is_hermitian else self.values
        self._space = FourierSpace(values, self.twist, *factors, is_half=is_half)

    def _graded(self, X: Array, on_left: bool) -> tuple[Array, Array]:
        """(Q, R) with X = Q R, where the columns of Q, and those of C⁻¹ Q, are orthogonal.

        The two ends are neighbours in C, so C⁻¹ takes their unit vectors to nearly one direction.
        A free end weighs their difference heavily, which must not be left to cancellation.
        """
        qr = QR(resized(X, self.n))
        Q = qr.basis(X.shape[1])
        space = FourierSpace(self.values, self.twist, [], [], is_half=False)
        Y = space.coordinates(Q, on_left=on_left) / self.values[:, None]
        turn = svd(QR(Y if Q.dtype.kind == "c" else np.vstack([Y.real, Y.imag])).R)[2].conj()
        return matmul(Q, turn), turn.conj().T @ qr.R

    def _split(self, a: Symbol) -> tuple[Symbol, Symbol, float]:
        """The diagonals that wrap as they are, the others, and the error allowed in those."""
        if max(-a.lowest, a.highest) <= min(_NARROW, self.n // 4):
            return a, Symbol._of(np.zeros(1)), 0.0
        outer = a - a._clipped(-_NEAR, _NEAR)
        k = np.arange(-_NEAR, _NEAR + 1)
        reach = int(np.abs(k[np.abs(a[k]) > 100 * outer._norm]).max(initial=0))
        near = a._clipped(-reach, reach)
        rest = a - near
        return near, rest, EPS * (2 * rest._norm + a._norm / 1000) * max(current().tol / 1e-14, 1)

    def _faded(self, a: Symbol, allowed: float) -> Symbol:
        below, above = (
            _tapered(b._range(1, b.highest), self.n, allowed) for b in (a._reflected(), a)
        )
        return Symbol._of(np.concatenate([below[::-1], [0], above]), -len(below))

    def _smooth_part(self, a: Symbol, faded: Symbol, turn: complex, allowed: float) -> LowRank:
        n = self.n
        line = faded._range(1 - n, n - 1)
        wrapped = np.concatenate([turn * line[n:], [0], line[: n - 1] / turn])
        term = toeplitz_term(a._range(1 - n, n - 1) - line - wrapped, (n, n))
        return compress(
            [term], 0, 4 * allowed, 2 * a._norm, min(most_rank((n, n)) * 1.2, _MOST_RANK)
        )

    def resolvents(self, poles: Array) -> Resolvents:
        r, units = self._rank, np.maximum(np.abs(poles), np.abs(self.values).max())
        charge(STEP + FLOP * len(poles) * (self.n * (r + 2) * (8 * r + 400) + 40 * r**3))
        space = self._space
        parts = space.solved(space.U, poles, units)
        tables = functools.reduce(np.add, (space.inner(space.V[rows], X) for rows, X in parts))
        tables = tables.reshape(r + _PROBES, len(poles), -1).swapaxes(0, 1)
        # How a term splits its size between U and V is arbitrary, and must not sway the pivoting.
        w = self._weights
        couplings = self._core @ tables[:, :r, :r] * (w[:, None] / w) / units[:, None, None]
        kernels = -np.array([lu_solver(np.eye(r) + C)(self._core) if r else C for C in couplings])
        kernels /= w[:, None] / w
        samples = tables[:, r:, :r] @ kernels @ tables[:, :r, r:]
        if not np.isfinite(samples).all():
            raise SingularError("the matrix is singular at a pole of the approximation")
        return Resolvents(poles, units, kernels, samples.reshape(len(poles), -1))

    def function(
        self,
        f: Callable[[Array], Array],
        terms: Resolvents,
        weights: Array,
        *,
        is_real: bool,
        kept: int = 0,
    ) -> Draft:
        """f(C) + Σ weights · unit² · ((A - z)⁻¹ - (C - z)⁻¹); its real part if it `is_real`.

        With `kept`, only that leading block of the correction, as a semi-infinite draft.
        """
        n, values = self.n, f(self.values)
        peak = float(np.abs(values).max())
        sizes = np.abs(weights) * np.sqrt(np.square(np.abs(terms.samples)).mean(axis=1))
        used, scale = sizes > EPS / 30 * peak, float(sizes.sum())
        top: list[Term] = []
        if used.any():
            top.append(
                self._sum(Resolvents(*(x[used] for x in terms)), weights[used], kept or n, is_real)
            )
        line = natural = twisted_coefficients(values, self.twist, n)
        if kept:
            natural = line * (2 * np.abs(np.arange(1 - n, n)) < n)
        else:
            # The band of f(C) wraps around. On a grid twice as fine, that of f(a) itself comes out.
            finer = twisted_coefficients(f(_values(self.symbol, 2 * n, math.pi)), math.pi, n)
            if np.abs(finer).sum() < 5 * np.abs(line).sum():
                natural, scale = finer, scale + 2 * peak
                top.append(toeplitz_term((line - finer).real if is_real else line - finer, (n, n)))
        symbol = Symbol._of((natural.real if is_real else natural).copy(), 1 - n)
        symbol = symbol._truncated(0, 2 * EPS * peak / math.sqrt(n))
        return Draft(SEMI_INFINITE if kept else (n, n), [symbol], top, [], [], peak, scale)

    def _sum(self, terms: Resolvents, weights: Array, size: int, is_real: bool) -> Operator:
        kernels, count, r = terms.kernels * weights[:, None, None], len(weights), self._rank
        total = ResolventSum(self._space, terms.poles, terms.units, kernels)

        def times(X: Array, transposed: bool = False) -> Array:
            charge(FLOP * self.n * X.shape[1] * (32 * count * r + 4000))
            return total.times(X, transposed=transposed, rows=size, is_real=is_real)

        dtype, likely = np.dtype(float if is_real else complex), max(r + 4, 16 + count // 2)
        rank = min(2 * count * r, size)
        pair = times, functools.partial(times, transposed=True)
        return Operator(*pair, (size, size), rank, dtype, min(count * r, likely))
