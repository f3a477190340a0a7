"""Past the corner, (A - z) v = 0 is a linear recurrence. Which of its solutions decay?

Its state is a *window* of successive entries of v, and its *roots* are the factors by which a
solution grows from block to block. For a Hermitian symbol and a real z in a band, some roots lie on
the unit circle. Those whose waves carry a *current* outwards move inside as Im z grows.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from cqt._errors import ConvergenceError, SingularError
from cqt._kernels.block_series import block_rows, rounded_up
from cqt._matrix.entries import toeplitz_block
from cqt._matrix.parts import Parts
from cqt._spectrum.decimation import decaying_steps
from cqt._symbols.matrix_valued import values_at
from cqt._types import EPS, Array

# A root this near to the circle is judged by its current too.
_NEAR_CIRCLE = 1e-3
# Roots this close may be one multiple root: rounding splits that by about the root of EPS.
_SAME_ROOT = 6e-8
# In a multiple root, a coupling or a current under this is taken for 0.
_SLIGHT = 1e-5
# Under this size of a window, QZ is as quick as decimation.
_LEAST_DECIMATED = 12
# Decimation does not get this near to the bands of a Hermitian symbol, against its norm.
_ON_THE_AXIS = 1e-9
# If it ends within so many steps, the roots inside are well apart from the others.
_APART = 28


class _Form(NamedTuple):
    """The generalized Schur form of one step, or a stack of them."""

    S: Array
    T: Array
    Z: Array

    def leading(self, chosen: Array) -> "_Form":
        """With the chosen roots first."""
        S, T, _, _, _, Z, *_, info = lapack.ztgsen(chosen, self.S, self.T, self.Z, self.Z, 0, 0)
        if info:
            raise ConvergenceError("the decaying solutions cannot be told from the growing ones")
        return _Form(S, T, Z)


class Recurrence:
    """Its first `rows` rows are those that the corner affects, and reach `columns` entries."""

    def __init__(self, A: Parts, least_rows: int = 0) -> None:
        self.symbol, m = A.symbol, A.block_size
        self.below, above = max(-A.symbol.lowest, 1), max(A.symbol.highest, 1)
        self.decaying, self.degree = m * self.below, m * (self.below + above)
        self.rows = rounded_up(max(*A.top.shape, self.decaying, least_rows), m)
        self.columns = self.rows + m * above
        self.width = m * max(self.below, above)  # of the blocks in which it has three terms
        self._row = block_rows(A.symbol._range(-self.below, above))

    def pencil(self, values: Array, scales: Array | float = 1.0) -> tuple[Array, Array]:
        """For each value, (L, R) with L w = R w' for a window w and the next one, w'."""
        d, m = self.degree, self.symbol._m
        rows = (self._row - values[:, None, None] * np.eye(m, d + m, self.decaying)) / scales
        left, right = (np.tile(np.eye(d, k=k, dtype=complex), (len(values), 1, 1)) for k in (m, 0))
        left[:, -m:], right[:, -m:, -m:] = -rows[:, :, :d], rows[:, :, d:]
        return left, right

    def conditions(self, values: Array) -> tuple[Array, Array]:
        """For each value, rows that vanish on the windows that decay or leave.

        Also how far the roots of those solutions are from the others.
        """
        result = np.empty((len(values), self.degree - self.decaying, self.degree), complex)
        counts, a = np.full(len(values), np.inf), self.symbol
        is_off = np.abs(values.imag) > (_ON_THE_AXIS * a._norm if a._is_hermitian() else -1)
        if self.degree >= _LEAST_DECIMATED and is_off.any():
            result[is_off], counts[is_off] = self._by_decimation(values[is_off])
        gaps = 1.0 * (counts <= _APART)
        if (is_left := counts == np.inf).any():
            result[is_left], gaps[is_left] = self._by_qz(values[is_left])
        return result, gaps

    def _by_decimation(self, values: Array) -> tuple[Array, Array]:
        w, ahead = self.width, self.degree - self.decaying
        back, stay, forth = np.split(toeplitz_block(self.symbol, 2 * w, 3 * w)[w:], 3, axis=1)
        G, counts = decaying_steps(back, stay - values[:, None, None] * np.eye(w), forth)
        identities = np.broadcast_to(np.eye(ahead), (len(values), ahead, ahead))
        return np.concatenate([-G[:, :ahead, w - self.decaying :], identities], axis=2), counts

    def _by_qz(self, values: Array) -> tuple[Array, Array]:
        scales = np.maximum(np.abs(values), self.symbol._norm) + 1e-300
        forms = list(map(_schur, *self.pencil(values, scales[:, None, None])))
        stack = _Form(*map(np.array, zip(*forms, strict=True)))
        roots = _roots(stack, values)
        depths = (1 - np.abs(roots)) / (1 + np.abs(roots))
        distances = np.abs(roots[:, :, None] - roots[:, None])
        is_near = np.abs(depths) < _NEAR_CIRCLE
        is_same = (distances < _SAME_ROOT) & is_near[:, None] & is_near[:, :, None]
        if has_waves := self.symbol._is_hermitian() and is_near.any():
            currents = np.where(values.imag < 0, -1, 1)[:, None, None] * self._current()
            # A solution that decays carries a current outwards, so these two terms agree in sign.
            X = _eigenvectors(stack, roots, is_near)
            scores = (X.conj().swapaxes(1, 2) @ currents @ X) * is_same
            is_inside, is_mixed = _signs(scores + depths[:, None] * np.eye(self.degree), is_same)
        else:
            self._require_off_the_curve(values, roots, depths, scales)
            is_inside, is_mixed = depths > 0, np.zeros(len(values), bool)
        result = np.empty((len(values), self.degree - self.decaying, self.degree), complex)
        for k, form in enumerate(forms):
            if is_mixed[k]:
                Z = _sorted_out(form, roots[k], is_inside[k], is_same[k], currents[k])
            else:
                Z = form.leading(is_inside[k]).Z[:, is_inside[k].sum() :]
            if Z.shape[1] != result.shape[1]:
                raise no_resolvent(values[k], _TANGLED if has_waves else _INSIDE)
            result[k] = Z.conj().T
        is_across = is_inside[:, :, None] & ~is_inside[:, None]
        return result, np.where(is_across, distances, 1).min(axis=(1, 2)) * ~is_mixed

    def _current(self) -> Array:
        """The Hermitian form of what flows from the first half of a window into the second."""
        C = toeplitz_block(self.symbol, self.degree, self.degree).astype(complex)
        C[self.decaying :] = C[:, : self.decaying] = 0
        return 1j * (C - C.conj().T) / (np.abs(C).max() or 1)

    def _require_off_the_curve(
        self, values: Array, roots: Array, depths: Array, scales: Array
    ) -> None:
        k, j = np.nonzero(np.abs(depths) < _NEAR_CIRCLE)
        if len(k):
            a, m = self.symbol, self.symbol._m
            there = values_at(a.coefficients, a.lowest, np.angle(roots[k, j])).reshape(-1, m, m)
            gaps = np.linalg.svd(there - values[k, None, None] * np.eye(m), compute_uv=False)[:, -1]
            _refuse(values[k], gaps < 16 * EPS * scales[k], _ON_THE_CURVE)


_ON_THE_CURVE = "is on the curve of the symbol; only a Hermitian symbol has a limit there"
_INSIDE = "is in the spectrum: the curve of the symbol winds around it"
_TANGLED = "is at a point of a band so flat that rounding hides which way its waves move"


def _refuse(values: Array, where: Any, reason: str) -> None:
    if np.any(where):
        raise no_resolvent(values[np.argmax(where)], reason)


def no_resolvent(z: complex, reason: str) -> SingularError:
    return SingularError(f"z = {z if z.imag else z.real:.12g} {reason}")


def _schur(left: Array, right: Array) -> _Form:
    S, T, _, _, _, _, Z, _, info = lapack.zgges(lambda *_: 0, left, right, jobvsl=0)
    if info:
        raise ConvergenceError("the QZ iteration did not converge")
    return _Form(S, T, Z)


def _roots(stack: _Form, values: Array) -> Array:
    alpha, beta = stack.S.diagonal(0, 1, 2), stack.T.diagonal(0, 1, 2)
    is_flat = (np.abs(alpha) + np.abs(beta) < 16 * EPS * alpha.shape[1]).any(axis=1)
    _refuse(values, is_flat, "is on a flat band, and so an eigenvalue of infinite multiplicity")
    return alpha / np.where(np.abs(beta) > 1e-100, beta, 1e-100)


def _eigenvectors(stack: _Form, roots: Array, is_wanted: Array) -> Array:
    """Of unit length, by back substitution in all forms at once. The others are arbitrary."""
    S, T, Z = stack
    d, roots = roots.shape[1], np.where(is_wanted, roots, 0)
    X = np.tile(np.eye(d, dtype=complex), (len(S), 1, 1))
    for i in range(d - 2, -1, -1):
        rest = slice(i + 1, None)
        s, t = ((Y[:, i, None, rest] @ X[:, rest, rest])[:, 0] for Y in (S, T))
        pivots = S[:, i, i, None] - roots[:, rest] * T[:, i, i, None]
        pivots[np.abs(pivots) < EPS] = EPS
        X[:, i, rest] = (roots[:, rest] * t - s) * is_wanted[:, rest] / pivots
    return Z @ (X / np.linalg.norm(X, axis=1, keepdims=True))


def _signs(scores: Array, is_same: Array) -> tuple[Array, Array]:
    """Which roots are inside, and at which points a multiple root has waves of both directions."""
    is_inside = scores.diagonal(0, 1, 2).real > 0
    is_mixed = (is_same & (is_inside[:, :, None] != is_inside[:, None])).any(axis=(1, 2))
    multiple = np.flatnonzero((is_same.sum(axis=2) > 1).any(axis=1) & ~is_mixed)
    signed = scores[multiple] * np.where(is_inside[multiple], 1, -1)[:, None]
    is_mixed[multiple] = np.linalg.eigvalsh(signed)[:, 0] < _SLIGHT / 100
    return is_inside, is_mixed


def _sorted_out(
    form: _Form, roots: Array, is_inside: Array, is_same: Array, current: Array
) -> Array:
    """The complement of the outgoing windows, where bands cross or end.

    The waves of a multiple root are mixed so that each has a current of its own. That at the edge
    of a band has none, and is the limit of an outgoing one.
    """
    labels = connected_components(is_same, directed=False)[1]
    is_multiple = np.bincount(labels)[labels] > 1
    is_plain = is_inside & ~is_multiple
    outgoing = [form.leading(is_plain).Z[:, : is_plain.sum()]]
    for label in np.unique(labels[is_multiple]):
        (S, T, Z), k = form.leading(labels == label), int(np.sum(labels == label))
        step = np.linalg.solve(T[:k, :k], S[:k, :k]) - roots[labels == label].mean() * np.eye(k)
        _, sizes, rows = np.linalg.svd(step)
        waves = Z[:, :k] @ rows[sizes < _SLIGHT].conj().T
        currents, mixes = np.linalg.eigh(waves.conj().T @ current @ waves)
        is_edge = np.argsort(np.argsort(np.abs(currents))) < k - len(currents)
        is_leaving = currents + 1 - abs(roots[labels == label].mean()) > 0
        outgoing.append(waves @ mixes[:, is_edge | is_leaving])
    basis = np.hstack(outgoing)
    return np.linalg.qr(basis, "complete")[0][:, basis.shape[1] :]
