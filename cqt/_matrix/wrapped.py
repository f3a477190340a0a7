"""A finite matrix as a twisted circulant plus low rank: A = C + U Vᵀ.

A function of C is Toeplitz, and takes one FFT. Each resolvent of A differs from that of C by the
low rank of Woodbury's formula. Neither needs a Wiener–Hopf factorization, so the symbol may vanish
or wind, and the band may fill the matrix.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.fft

from cqt._errors import SingularError
from cqt._kernels.arrays import column_norms, gaussian, resized, smooth_step
from cqt._kernels.dense import matmul
from cqt._lowrank.compression import Term, compress
from cqt._lowrank.factored import EMPTY, LowRank, stacked
from cqt._lowrank.implicit import Operator, toeplitz_term
from cqt._matrix.parts import Parts
from cqt._matrix.truncation import Draft, most_rank
from cqt._options import check_dense_size, current
from cqt._symbols.symbol import Symbol
from cqt._types import EPS, Array
from cqt._work import FLOP, STEP, charge

# The entries of so narrow a band wrap around as they are. So do these first diagonals of a
# wider one, if they stand far above the rest.
_NARROW, _NEAR = 24, 8
_MOST_RANK = 150
# Complex entries of the work arrays.
_BATCH = 2**21
# Random vectors on each side, by which the size of each term is judged.
_PROBES = 2


def _values(a: Symbol, size: int, twist: float) -> Array:
    """a(z) at the roots of z**size = exp(i twist). Near a zero, each extra digit counts."""
    line = np.zeros(size, np.clongdouble)
    powers = np.arange(a.lowest, a.highest + 1)
    angles = powers * (np.arccos(np.longdouble(-1)) * (twist / math.pi) / size)
    np.add.at(line, powers % size, a.coefficients * (np.cos(angles) + 1j * np.sin(angles)))
    return scipy.fft.ifft(line, norm="forward").astype(complex)


def _coefficients(values: Array, twist: float, n: int) -> Array:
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
    for start in (0, n // 2, 3 * n // 4) if cost > 8 else ():
        contrast = sizes[(start + len(side)) // 2 :].max() / allowed
        if (rank := 0.7 * math.log(contrast + 3) * n / (n - start)) < cost:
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

    def __init__(self, A: Parts, twists: tuple[float, ...] = (math.pi,)) -> None:
        self.n = n = A.shape[0]
        self.is_real, a = A.dtype.kind != "c", A.symbol
        check_dense_size(n, 8 * (min(sum(A.bandwidths), _NARROW) + 4), "the circulant form")
        charge(3 * STEP + 3e4 * FLOP * n)
        near, rest, allowed = self._split(a)
        self.symbol = near + self._faded(rest, allowed) if rest._norm else a
        spectra = [(_values(self.symbol, n, twist), twist) for twist in twists]
        self.values, self.twist = max(spectra, key=lambda pair: np.abs(pair[0]).min())
        turn = {0: 1, math.pi: -1}.get(self.twist) or complex(
            math.cos(self.twist), math.sin(self.twist)
        )
        smooth = self._smooth_part(rest, self.symbol - near, turn, allowed) if rest._norm else EMPTY
        E = stacked([wrapping(near, n, turn), smooth, A.merged().top])
        check_dense_size(n, 6 * E.rank, "the circulant form")
        self._ramp = np.exp(1j * self.twist / n * np.arange(n))[:, None]
        self._is_complex = not self.is_real or isinstance(turn, complex)
        self._spaces: dict[bool, _Space] = {}
        self._factors, self.rank = (E.U, E.V), E.rank

    def _split(self, a: Symbol) -> tuple[Symbol, Symbol, float]:
        """The diagonals that wrap as they are, the others, and the error allowed in those."""
        if max(-a.lowest, a.highest) <= min(_NARROW, self.n // 4):
            return a, Symbol._of(np.zeros(1)), 0.0
        outer = a - a._clipped(-_NEAR, _NEAR)
        k = np.arange(-_NEAR, _NEAR + 1)
        reach = int(np.abs(k[np.abs(a[k]) > 100 * outer._norm]).max(initial=0))
        near = a._clipped(-reach, reach)
        rest = a - near
        return near, rest, EPS * (rest._norm + a._norm / 1000) * max(current().tol / 1e-14, 1)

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
        return compress([term], 0, 4 * allowed, a._norm, min(most_rank((n, n)) * 1.2, _MOST_RANK))

    def resolvents(self, poles: Array) -> Resolvents:
        r, units = self.rank, np.maximum(np.abs(poles), np.abs(self.values).max())
        charge(STEP + FLOP * len(poles) * (self.n * (r + 2) * (8 * r + 400) + 40 * r**3))
        space = self._space(not poles.imag.any())
        probes = gaussian(self.n, 2 * _PROBES, seed=2)
        U = np.hstack([space.U, space.forward(probes[:, :_PROBES])])
        V = np.hstack([space.V, space.adjoint(probes[:, _PROBES:])])
        tables = np.concatenate(
            [
                space.inner(V, _times_each(U, d)).reshape(V.shape[1], d.shape[1], -1).swapaxes(0, 1)
                for _, d in space.batches(poles, units, U.shape[1])
            ]
        )
        # How a term splits its size between U and V is arbitrary, and must not sway the pivoting.
        w = column_norms(space.U) + 1e-300
        w = w / w.max(initial=1e-300)
        capacitances = np.eye(r) + tables[:, :r, :r] * (w[:, None] / w) / units[:, None, None]
        try:
            kernels = -np.linalg.inv(capacitances) / (w[:, None] / w)
        except np.linalg.LinAlgError:
            raise SingularError("the matrix is singular at a pole of the approximation") from None
        samples = tables[:, r:, :r] @ kernels @ tables[:, :r, r:]
        if not np.isfinite(samples).all():
            raise SingularError("the matrix is singular at a pole of the approximation")
        return Resolvents(poles, units, kernels, samples.reshape(len(poles), -1))

    def _space(self, has_real_poles: bool) -> "_Space":
        is_half = has_real_poles and not self._is_complex and self.twist == math.pi
        if is_half not in self._spaces:
            self._spaces[is_half] = _Space(self.values, self._ramp, self._factors, is_half)
        return self._spaces[is_half]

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
        n, space = self.n, self._space(not terms.poles.imag.any())
        values, size = f(self.values), kept or n
        peak = float(np.abs(values).max())
        sizes = np.abs(weights) * np.sqrt(np.square(np.abs(terms.samples)).mean(axis=1))
        used, pieces = sizes > EPS / 30 * peak, float(sizes.sum())
        terms = Resolvents(*(x[used] for x in terms))
        kernels = terms.kernels * weights[used, None, None]

        def times(X: Array, flip: bool = False) -> Array:
            pieces = np.array_split(X, -(-X.shape[1] * n // _BATCH), axis=1)
            charge(FLOP * n * X.shape[1] * (len(kernels) * self.rank * 32 + 4000))
            results = (space.apply(terms, kernels, resized(P, n), flip)[:size] for P in pieces)
            return np.hstack([Y.real if is_real else Y for Y in results])

        rank, dtype = (
            min(2 * len(kernels) * self.rank, size),
            np.dtype(float if is_real else complex),
        )
        guess = min(len(kernels) * self.rank, 20 + max(self.rank, len(kernels) // 2))
        update = Operator(
            times, functools.partial(times, flip=True), (size, size), rank, dtype, guess
        )
        # The band of C wraps around. On a grid twice as fine, that of f(a) itself comes out.
        line = _coefficients(values, self.twist, n)
        with np.errstate(all="ignore"):
            natural = (
                line if kept else _coefficients(f(_values(self.symbol, 2 * n, math.pi)), math.pi, n)
            )
        if not np.abs(natural).sum() < 5 * np.abs(line).sum():
            natural = line
        line, natural = (line.real, natural.real) if is_real else (line, natural)
        if kept:
            symbol = Symbol._of(line[n - 1 - n // 2 + 1 : n - 1 + n // 2].copy(), 1 - n // 2)
            symbol = symbol._truncated(0, 2 * EPS * peak / math.sqrt(n))
            return Draft(
                (math.inf, math.inf), [symbol], [update], symbol_scale=peak, corner_scale=pieces
            )
        top: list[Term] = [update, toeplitz_term(line - natural, (n, n))]
        symbol = Symbol._of(natural.copy(), 1 - n)._truncated(0, 2 * EPS * peak / math.sqrt(n))
        return Draft((n, n), [symbol], top, symbol_scale=peak, corner_scale=pieces + 2 * peak)


def _times_each(X: Array, d: Array) -> Array:
    """diag(d[:, j]) X for all j, side by side, in Fortran order."""
    return (d.T[:, None] * X.T).reshape(-1, len(X)).T


class _Space:
    """The Fourier coordinates in which C is diagonal. Of real vectors, half of them are enough."""

    def __init__(
        self, values: Array, ramp: Array, factors: tuple[Array, Array], is_half: bool
    ) -> None:
        self._n, self._ramp, self._is_half = len(values), ramp, is_half
        self._values = values[: (self._n + 1) // 2] if is_half else values
        self._weights = np.full((len(self._values), 1), (1 + is_half) / self._n)
        if is_half and self._n % 2:  # z = -1 is its own conjugate
            self._weights[-1] /= 2
        self.U, self.V = self.forward(factors[0]), self.adjoint(factors[1])

    def _scaled(self, X: Array) -> Array:
        return np.asfortranarray(X[: len(self._values)] * np.sqrt(self._weights))

    def forward(self, X: Array) -> Array:
        return self._scaled(
            scipy.fft.fft((resized(X, self._n) * self._ramp.conj()).T, overwrite_x=True).T
        )

    def adjoint(self, X: Array) -> Array:
        """For vectors that stand on the left."""
        return self._scaled(
            scipy.fft.ifft((resized(X, self._n) * self._ramp).T, norm="forward", overwrite_x=True).T
        )

    def inner(self, V: Array, X: Array) -> Array:
        if not self._is_half:
            return matmul(V.T, X)
        return matmul(V.T.conj().view(float), X.T.view(float).T)

    def _combined(self, X: Array, coefficients: Array) -> Array:
        if not self._is_half or coefficients.dtype.kind == "c":
            return matmul(X, coefficients)
        return matmul(X.T.view(float).T, coefficients).T.view(complex).T

    def batches(self, poles: Array, units: Array, width: int) -> Iterator[tuple[slice, Array]]:
        """The diagonals of unit · (C - z)⁻¹, as columns."""
        count = max(_BATCH // (len(self._values) * max(width, 1)), 1)
        for k in range(0, len(poles), count):
            part = slice(k, k + count)
            yield part, (units[part, None] / (self._values - poles[part, None])).T

    def apply(self, terms: Resolvents, kernels: Array, X: Array, flip: bool) -> Array:
        """The sum of the terms times X, or its transpose times X."""
        if self._is_half and (X.dtype.kind == "c" or kernels.dtype.kind == "c"):
            if X.dtype.kind == "c":
                return self.apply(terms, kernels, X.real, flip) + 1j * self.apply(
                    terms, kernels, X.imag, flip
                )
            return self.apply(terms, kernels.real, X, flip) + 1j * self.apply(
                terms, kernels.imag, X, flip
            )
        left, right = (self.V, self.U) if flip else (self.U, self.V)
        Z, r = (self.adjoint if flip else self.forward)(X), left.shape[1]
        Y = np.zeros_like(Z)
        for part, d in self.batches(terms.poles, terms.units, r):
            K = kernels[part].swapaxes(1, 2) if flip else kernels[part]
            middle = K @ self.inner(Z, _times_each(right, d)).T.reshape(len(K), r, X.shape[1])
            Y += self._combined(_times_each(left, d), middle.reshape(-1, X.shape[1]))
        Y *= np.sqrt(self._weights)
        if flip:
            Y = scipy.fft.fft(Y.T, self._n, overwrite_x=True).T * self._ramp.conj()
        else:
            Y = scipy.fft.ifft(Y.T, self._n, norm="forward", overwrite_x=True).T * self._ramp
        return Y.real if self._is_half else Y
