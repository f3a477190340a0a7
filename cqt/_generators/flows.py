"""A row of probabilities, carried forward in time by a finite generator."""

import abc
import contextlib
import copy
import functools
import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse
from scipy.special import comb, factorial

from cqt._errors import ConvergenceError, SizeLimitError
from cqt._generators.absorption import occupation_solver
from cqt._kernels.arrays import tail_sums
from cqt._kernels.dense import lu_solver, matmul
from cqt._options import current, fits_dense
from cqt._progress import steps
from cqt._types import Array, Solve

# Costs are counted in entries of a sparse product, which take about a nanosecond each.
_CALL = 6000
_DENSE = 0.05  # of a term in a dense product
_SPARSE = 4  # of a term in the product of two sparse matrices
# Smaller numbers are dropped, since subnormal ones are slow.
_SUBNORMAL = 1e-305
# Rows of so many entries in all are held at a time.
_HELD = 2**20
# Up to this cost, the methods that keep small probabilities accurate are preferred.
_CHEAP = 5e8
_LARGEST_SQUARED = 2500
_LONGEST_KRYLOV = 120
# A Krylov space has settled when its rows change by less. Rounding leaves a tenth of this.
KRYLOV_ERROR = 2e-11
_HALVINGS = 8

# Of a number of jumps: the first that matters, and the probabilities from there on.
_Law = tuple[int, Array]


def time_scale(t: float) -> float:
    """One Krylov space serves all times of one scale, which spans a factor of 8."""
    return 8.0 ** math.floor(math.log(t, 8) + 0.05) if t else 0.0


class Flow(abc.ABC):
    """From the row `start`. `mass` is a null vector of the generator: the probability of a row."""

    def __init__(self, start: Array, mass: Array, is_discrete: bool) -> None:
        self.start, self.mass, self.is_discrete = start, mass, is_discrete
        self._spaces: dict[float, _Krylov] = {}

    @abc.abstractmethod
    def resolvent(self, step: float) -> Solve:
        """x -> x (I - step Q)⁻¹."""

    def _by_krylov(self, t: float) -> Array:
        if t == 0:
            return self.start
        scale = time_scale(t)
        if scale not in self._spaces:
            # Each holds a factorization, so only the one before is kept.
            self._spaces = dict([*self._spaces.items()][-1:]) | {scale: _Krylov(self, scale / 5)}
        return self._spaces[scale].at(t)


class DenseFlow(Flow):
    """Of a projected generator, whose entries have either sign."""

    def __init__(self, Q: Array, start: Array, mass: Array, is_discrete: bool) -> None:
        super().__init__(start, mass, is_discrete)
        self.Q = Q

    def resolvent(self, step: float) -> Solve:
        M = -step * self.Q
        M.flat[:: len(M) + 1] += 1
        return lu_solver(M.T)

    def at(self, times: Sequence[float]) -> Array:
        if not self.is_discrete:
            return np.array([self._by_krylov(t) for t in times])
        return _powered(self.Q + np.eye(len(self.Q)), self.start, list(map(int, times)), None)


class SparseFlow(Flow):
    """Of rates that are not negative. `small` is the probability that may be dropped."""

    def __init__(self, rates: scipy.sparse.csr_array, start: Array, is_discrete: bool) -> None:
        super().__init__(start, np.ones(len(start)), is_discrete)
        self.rates, self._totals = rates, rates.sum(axis=1)
        self.pace = 1.0 if is_discrete else float(self._totals.max(initial=0)) or 1.0
        self.is_exact = True  # whether the last rows are accurate entry by entry

    def resolvent(self, step: float) -> Solve:
        return occupation_solver(self.rates * step, self.mass)

    def _costs(self, times: Sequence[float]) -> tuple[float, float]:
        """Of uniformization, and of squaring."""
        n, jumps = len(self.start), self.pace * max(times) + 40
        product = self.rates.nnz + 4 * n
        stepping = (jumps + 20 * jumps**0.5) * (product + _CALL / 10)
        stepping += 2 * jumps**0.5 * len(times) * (product + _CALL)
        squaring = (math.log2(jumps) + 20) * (_DENSE * n**3 + product * len(times) + _CALL)
        return stepping, squaring if n <= _LARGEST_SQUARED else math.inf

    def starting_at(self, start: Array) -> "SparseFlow":
        self.step  # noqa: B018  (so that all copies share it)
        flow = copy.copy(self)
        flow.start, flow._spaces = start, {}
        return flow

    def cost(self, times: Sequence[float]) -> float:
        return min(self._costs(times))

    def at(self, times: Sequence[float], small: float, *, is_exact: bool) -> Array:
        """One row for each of the sorted times."""
        (stepping, squaring), self.is_exact = self._costs(times), False
        cost = min(stepping, squaring)
        if not (self.is_discrete or is_exact) and cost > _CHEAP + 3e4 * len(self.start):
            with contextlib.suppress(ConvergenceError, SizeLimitError):
                return np.array([self._by_krylov(t) for t in times])
        self._require_affordable(times)
        self.is_exact = True
        if squaring < stepping:
            return self._squared(times, small)
        return self._mixed([self._jumps(t, small) for t in times])

    def _require_affordable(self, times: Sequence[float]) -> None:
        if self.cost(times) > 500 * current().max_dense_size:
            raise SizeLimitError(
                f"following {len(self.start)} states for {self.pace * max(times):.0e} jumps "
                "exceeds 500 times max_dense_size in operations"
            )

    def _jumps(self, t: float, small: float) -> _Law:
        return (int(t), np.ones(1)) if self.is_discrete else _poisson(self.pace * t, small)

    def with_average(self, t: float, small: float) -> tuple[Array, Array]:
        """The row at a time, and its mean from 0 until then. Both are accurate entry by entry."""
        self._require_affordable([t])
        stepping, squaring = self._costs([t])
        if self.is_discrete or stepping < squaring or self.pace * t < 2:
            first, weights = law = self._jumps(t, small)
            # The time after k jumps is in proportion to the chance of more than k.
            stays = np.concatenate([np.ones(first), tail_sums(weights)[1:], [0]])
            stays[0] += not stays.any()
            last, mean = self._mixed([law, (0, stays / stays.sum())])
            return last, mean
        doublings = math.ceil(math.log2(self.pace * t))
        quicker = SparseFlow(self.rates, self.start, False)
        quicker.pace = 2**doublings / t
        P, mean = quicker._one_jump(small * 1e-20), quicker.with_average(1 / quicker.pace, small)[1]
        for _ in steps(doublings, "squaring"):
            mean = (mean + mean @ P) / 2
            P = matmul(P, P)
            P /= P.sum(axis=1, keepdims=True)
            P[P < _SUBNORMAL] = 0
        return self.start @ P, mean

    @functools.cached_property
    def step(self) -> scipy.sparse.csr_array:
        """The transposed matrix of one jump, at the pace of the fastest state."""
        stays = scipy.sparse.diags_array(np.maximum(1 - self._totals / self.pace, 0))
        return scipy.sparse.csr_array((self.rates / self.pace + stays).T)

    def _leap(self, jumps: float, count: int) -> tuple[scipy.sparse.csr_array, int]:
        """A power of `step` that saves calls on the way to so many times; and its exponent."""
        P, stride, n = self.step, 1, len(self.start)

        def cost(entries: float, stride: int) -> float:
            mixing = stride * (count * (self.step.nnz + 4 * n) + _CALL)
            return jumps / stride * (entries + _CALL) + mixing

        while cost(2 * P.nnz, 2 * stride) + _SPARSE * P.nnz**2 / n < 0.9 * cost(P.nnz, stride):
            square = P @ P
            square.data[square.data < _SUBNORMAL] = 0
            is_too_large = not fits_dense(2 * stride * count, n)
            if is_too_large or cost(square.nnz, 2 * stride) > cost(P.nnz, stride):
                break
            P, stride = square, 2 * stride
        return P, stride

    def _mixed(self, laws: Sequence[_Law]) -> Array:
        """For each law, the mixture of the rows after 0, 1, 2, ... jumps.

        Only every few of those are formed, and Horner's rule fills in the others.
        """
        n = len(self.start)
        count = max(first + len(weights) for first, weights in laws)
        P, stride = self._leap(count, len(laws))
        sums, x = np.zeros((stride, len(laws), n)), self.start
        leaps, size = -(-count // stride), min(max(_HELD // n, 1), 500)
        for batch in steps(-(-leaps // size), "following the chain"):
            rows = np.empty((min(size, leaps - batch * size), n))
            for k in range(len(rows)):
                rows[k], x = x, P @ x
            x[x < _SUBNORMAL] = 0
            begin, span = batch * size * stride, len(rows) * stride
            for k, (first, weights) in enumerate(laws):
                low, high = max(first, begin), min(first + len(weights), begin + span)
                if low < high:
                    own = np.zeros(span)
                    own[low - begin : high - begin] = weights[low - first : high - first]
                    used = slice((low - begin) // stride, (high - 1 - begin) // stride + 1)
                    sums[:, k] += own.reshape(-1, stride)[used].T @ rows[used]
        total = sums[-1].T
        for term in sums[-2::-1]:
            total = self.step @ total + term.T
        return total.T

    def _one_jump(self, small: float) -> Array:
        """The dense matrix of the time in which the fastest state jumps once."""
        term = np.eye(len(self.start))
        if self.is_discrete:
            return self.step.T @ term
        total = 0 * term
        for weight in _poisson(1, small)[1]:
            total += weight * term
            term = self.step @ term
        return total.T

    def _squared(self, times: Sequence[float], small: float) -> Array:
        jumps, P = [self.pace * t for t in times], self._one_jump(small * 1e-20)
        rows = _powered(P, self.start, [int(x) for x in jumps], self.mass)
        if self.is_discrete:
            return rows
        # What is left of each time is under one jump, so all share one short Poisson sum.
        rests, term = np.mod(jumps, 1), rows.T
        total = term.copy()
        for k in range(1, len(_poisson(1, small)[1]) + 1):
            term = self.step @ term * (rests / k)
            total += term
        return (total * np.exp(-rests)).T


def _poisson(mean: float, small: float) -> tuple[int, Array]:
    """The first count that matters, and the probabilities from there on."""
    depth, mode = -math.log(max(small, 1e-300)), int(mean)
    reach = int((2 * mean * depth) ** 0.5 + depth + 5)
    above = (mean / np.arange(mode + 1, mode + reach)).cumprod()
    below = (np.arange(mode, max(mode - reach, 0), -1) / (mean or 1)).cumprod()
    weights = np.concatenate([below[::-1], [1], above])
    kept = np.flatnonzero(weights > small / 10)
    return mode - len(below) + kept[0], weights[kept] / weights[kept].sum()


def _powered(P: Array, start: Array, counts: list[int], mass: Array | None) -> Array:
    """Rescaling the rows of each square keeps rounding from growing with the count."""
    rows = np.tile(start, (len(counts), 1))
    for bit in steps(max(counts).bit_length(), "squaring"):
        P = matmul(P, P) if bit else P
        if mass is not None:
            P /= (P @ mass)[:, None]
        P[np.abs(P) < _SUBNORMAL] = 0
        chosen = np.array([count >> bit & 1 for count in counts], bool)
        rows[chosen] = rows[chosen] @ P
    return rows


class _Krylov:
    """Arnoldi's method on the resolvent, whose steps do not grow with the time or the rates."""

    def __init__(self, flow: Flow, step: float) -> None:
        self._solve, self._step, self._mass = flow.resolvent(step), step, flow.mass
        self._norm, self._size, self._is_whole = float(np.linalg.norm(flow.start)), 0, False
        self._V, self._H = np.zeros((1, len(flow.start))), np.zeros((_LONGEST_KRYLOV + 1,) * 2)
        self._V[0] = flow.start / self._norm
        # Rounding in a solve errs mostly along the slowest direction, and the mass shows how much.
        self._slow = (slow := self._solve(flow.start)) / (slow @ flow.mass)

    def _extend(self, size: int) -> None:
        self._V = V = np.vstack([self._V, np.zeros((size - self._size, self._V.shape[1]))])
        for k in range(self._size, size):
            w, self._size = self._solve(V[k]), k + 1
            w += ((V[k] - w) @ self._mass) * self._slow
            for _ in range(2):
                self._H[: k + 1, k] += (h := V[: k + 1] @ w)
                w -= h @ V[: k + 1]
            self._H[k + 1, k] = norm = np.linalg.norm(w)
            if not norm > 1e-16 or k + 1 == len(w):
                self._is_whole = True
                return
            V[k + 1] = w / norm

    def _row(self, t: float, size: int) -> Array:
        """exp((I - H⁻¹) t / step) by a Padé form that needs no inverse of H, which is stiff."""
        H, I = self._H[:size, :size], np.eye(size)
        E, hA = I.astype(complex), (H - I) * (t / self._step / 2**_HALVINGS)
        zeros, poles = _pade_roots()
        for k, pole in enumerate(poles):
            E = np.linalg.solve(H - hA / pole, (H - hA / zeros[k] if k < len(zeros) else H) @ E)
        return self._norm * np.linalg.matrix_power(E.real, 2**_HALVINGS)[:, 0] @ self._V[:size]

    def at(self, t: float) -> Array:
        for _ in range(_LONGEST_KRYLOV):
            if self._size:
                with np.errstate(all="ignore"):
                    x = self._row(t, self._size)
                    before = x if self._is_whole else self._row(t, self._size - 5)
                    change = np.abs(x - before) @ np.abs(self._mass) + 2 * abs(x @ self._mass - 1)
                if change < KRYLOV_ERROR:
                    return x
            if self._is_whole or self._size == _LONGEST_KRYLOV:
                break
            self._extend(min(max(self._size + 10, 30), _LONGEST_KRYLOV))
        raise ConvergenceError(f"the Krylov space for the time {t:g} does not settle")


@functools.cache
def _pade_roots() -> tuple[Array, Array]:
    """Of the (5, 6) approximant of exp, which vanishes at infinity."""

    def roots(degree: int, sign: int) -> Array:
        k = np.arange(degree, -1, -1)
        return np.roots(factorial(11 - k) * comb(degree, k) * sign**k)

    return roots(5, 1), roots(6, -1)
