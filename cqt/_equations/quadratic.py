"""The quadratic matrix equation of a quasi-birth-death process."""

import contextlib
import dataclasses
import math
from typing import Any

import numpy as np

from cqt._equations.cyclic_reduction import MAX_STEPS, cyclic_reduction
from cqt._equations.iterations import iterate, require_minimal
from cqt._equations.projection import candidates, is_banded
from cqt._equations.qz import is_double, ordered_qz
from cqt._equations.scalar_roots import require_separated_roots
from cqt._errors import ConvergenceError, QTError, SingularError, held_doubts, slight_doubt
from cqt._generators.drift import generator_sign, shifted
from cqt._generators.reduction import nonnegative_reduction
from cqt._inputs import as_choice, as_count
from cqt._matrix.blocks import (
    Block,
    as_blocks,
    combine,
    dependable,
    invert,
    of_one_block_size,
    parts_of,
    require_same_square,
    size,
    size_of_sum,
    unrounded,
)
from cqt._matrix.qt import QT
from cqt._matrix.sections import fits_whole
from cqt._matrix.two_sided import (
    TwoSided,
    on_folded,
)
from cqt._options import current
from cqt._residuals import check_residual
from cqt._types import quiet_underflow

_MAX_STEPS = {
    "projection": MAX_STEPS // 2,
    "cyclic_reduction": MAX_STEPS,
    "newton": 100,
    "fixed_point": 5000,
}
# From this condition number of W on, truncation costs digits that dense arithmetic keeps.
_ILL_CONDITIONED = 1e4
# The most poles of a basis: while another method is in reserve, and if none is.
_POLES, _MOST_POLES = 120, 400
# A strip of up to this many phases is no larger than two bases.
_SHORT = 150
# On a wider strip, the iteration would reach a size limit before it felt the far end.
_ENDLESS = 10**6
# Cyclic reduction takes more steps only if the moduli of two roots agree to about four digits.
_MANY_STEPS = 18


@dataclasses.dataclass(frozen=True, eq=False)
class QuadraticSolution:
    """What `solve_quadratic` returns. The matrices are of the same kind as the coefficients.

    Attributes
    ----------
    G
        The minimal solution of ``A_minus + A_zero G + A_plus G² = 0``.
    R
        The minimal solution of ``A_plus + R A_zero + R² A_minus = 0``.
    W
        ``A_zero + A_plus G``, the middle of the block Wiener–Hopf factorization
        ``A_minus / z + A_zero + A_plus z = (I - z R) W (I - G / z)``.
    residual
        The larger of the two residuals, each relative to the sum of the norms of its terms.
    iterations
        The number of steps taken.
    history
        The relative residual after each step. Cyclic reduction forms no `G` on its way, so it
        records the relative size of each update to `W`, the residual of the step before.

    Examples
    --------
    >>> import cqt
    >>> solution = cqt.solve_quadratic([[1]], [[-3]], [[2]])
    >>> solution.G.round(12), solution.R.round(12), solution.W.round(12)
    (array([[0.5]]), array([[1.]]), array([[-2.]]))
    """

    G: Any
    R: Any
    W: Any
    residual: float
    iterations: int
    history: tuple[float, ...]


@quiet_underflow
def solve_quadratic(
    A_minus: Any,
    A_zero: Any,
    A_plus: Any,
    *,
    method: str = "auto",
    initial: Any = None,
    max_iterations: int | None = None,
) -> QuadraticSolution:
    """The minimal solution of ``A_minus + A_zero G + A_plus G² = 0``, and its companion `R`.

    Parameters
    ----------
    A_minus, A_zero, A_plus
        Square blocks of one shape: `QT` matrices or arrays. For a chain in discrete time, pass
        ``local - I`` as `A_zero`.
    method
        ``"projection"`` runs cyclic reduction on small dense blocks, in a basis of geometric
        sequences. It is by far the fastest for narrow bands with small corners. Arrays and short
        strips are reduced as they are.
        ``"cyclic_reduction"`` and ``"newton"`` converge quadratically, and the first is faster.
        ``"fixed_point"`` repeats ``G = -(A_zero + A_plus G)⁻¹ A_minus`` and converges linearly.
        ``"auto"`` is Newton's method if there is a starting guess. Otherwise it tries projection
        where that suits, then cyclic reduction, then the ordered QZ decomposition.
    initial
        A starting guess for `G`. One that leads to another solution raises `ConvergenceError`.
    max_iterations
        The most steps to take before raising `ConvergenceError`.

    Notes
    -----
    Blocks that form a Markov generator are recognised. Arrays are then reduced without any
    subtraction, which keeps every entry accurate. Otherwise the root at 1 is shifted away, which
    also finds a `G` with a limit.

    Examples
    --------
    >>> import cqt
    >>> network = cqt.markov.jackson_network((0, 1), (1.5, 2), (0, 1))
    >>> solution = cqt.solve_quadratic(network.down, network.local, network.up)
    >>> solution.residual < 1e-13, round(float(solution.G.limit.sum()), 12)
    (True, 0.25)
    """
    if any(isinstance(X, TwoSided) for X in (A_minus, A_zero, A_plus, initial)):

        def fields(*blocks: Any, **keywords: Any) -> tuple:
            return tuple(vars(solve_quadratic(*blocks, **keywords)).values())

        keywords = {"method": method, "initial": initial, "max_iterations": max_iterations}
        return QuadraticSolution(*on_folded(fields, A_minus, A_zero, A_plus, **keywords))
    as_choice(method, "method", ("auto", *_MAX_STEPS))
    # A method that was asked for, or a limit on its steps, is not worked around.
    is_free = method == "auto" and initial is None and max_iterations is None
    if method == "auto":
        method = "cyclic_reduction" if initial is None else "newton"
    elif method in ("projection", "cyclic_reduction") and initial is not None:
        name = method.replace("_", " ")
        raise ValueError(f'{name} takes no initial guess; use "newton" or "fixed_point"')
    limit = (
        _MAX_STEPS[method] if max_iterations is None else as_count(max_iterations, "max_iterations")
    )
    named = {"A_minus": A_minus, "A_zero": A_zero, "A_plus": A_plus}
    named |= {} if initial is None else {"initial": initial}
    blocks = as_blocks(**named)
    require_same_square(tuple(named), blocks)
    blocks = of_one_block_size(blocks)
    if isinstance(blocks[1], QT) and blocks[1].block_size > 1:
        if method == "projection":
            raise ValueError('the projection takes scalar symbols only; use method="auto"')
    elif isinstance(blocks[1], QT) and blocks[1].shape[0] > _SHORT:
        if method == "projection":
            try:
                return _by_projection(blocks, _MOST_POLES, limit)
            except ConvergenceError:
                if not fits_whole(blocks[1].shape[0]):
                    raise
        elif is_free and is_banded(*map(parts_of, blocks)):
            with contextlib.suppress(QTError), held_doubts() as doubts:
                solution = _by_projection(blocks, _POLES, _MAX_STEPS["projection"])
                if solution.residual <= _goal() and not doubts:
                    return solution
    if method == "projection":
        return _as_arrays(blocks, limit)
    return _solve(blocks, method, limit, is_free)


def _goal() -> float:
    return 3 * max(current().tol, 1e-14)


def _by_projection(blocks: list[QT], most_poles: int, limit: int) -> QuadraticSolution:
    (minus, zero, plus), best = blocks, None
    with np.errstate(all="ignore"):  # a basis that does not suit the blocks fails the check
        for middle, solution, companion, history in candidates(
            [parts_of(X) for X in blocks], most_poles, limit
        ):
            G = QT._of(solution)
            W = QT._of(middle) if middle else combine(zero, (plus, G))
            R = QT._of(companion) if companion else combine((plus, _minus_inverse(W)))
            residual = _residuals(minus, zero, plus, G, R)
            if best is None or residual < best.residual:
                best = QuadraticSolution(G, R, W, residual, len(history), tuple(history))
            if residual <= _goal():
                break
    if best is None:
        raise ConvergenceError("cyclic reduction of the projected blocks did not converge")
    check_residual(best.residual, "the quadratic equation")
    return best


def _as_arrays(blocks: list[Block], limit: int) -> QuadraticSolution:
    """The projection on a basis that holds every state."""
    is_free = limit == _MAX_STEPS["projection"]
    dense = _solve([np.asarray(X) for X in blocks], "cyclic_reduction", limit, is_free)
    if not isinstance(blocks[1], QT):
        return dense
    G, R, W = (QT._of(parts_of(X)) for X in (dense.G, dense.R, dense.W))
    return dataclasses.replace(dense, G=G, R=R, W=W)


def _solve(blocks: list[Block], method: str, limit: int, is_free: bool) -> QuadraticSolution:
    minus, zero, plus = blocks[0], blocks[1], blocks[2]
    if zero.shape[0] == 0:
        return QuadraticSolution(zero, zero, zero, 0.0, 0, ())
    if isinstance(zero, QT) and zero.shape[0] > _ENDLESS:
        require_separated_roots(minus, zero, plus)
    C, B, A, shift = shifted(minus, zero, plus)
    history: list[float] = []
    middles: list[tuple[Block, Block]] = []

    def iterated() -> Block:
        if is_free and not isinstance(zero, QT) and (sign := generator_sign(minus, zero, plus)):
            W, steps = nonnegative_reduction(
                *(np.maximum(sign * X, 0) for X in (minus, zero, plus))
            )
            W = sign * W
        elif method == "cyclic_reduction":
            W, steps = cyclic_reduction(C, B, A, limit)
        else:
            start = combine(blocks[3] if blocks[3:] else shift, -shift)
            W, steps = iterate(C, B, A, start, method, limit)
        history.extend(steps)
        G = combine((N := _minus_inverse(W), minus))
        is_near_tie = method == "cyclic_reduction" and len(steps) > _MANY_STEPS
        if is_near_tie and fits_whole(zero.shape[0]) and not generator_sign(minus, zero, plus):
            return _by_roots(minus, zero, plus, G, combine((plus, N)))
        middles.append((W, N))
        return G

    def solution(G: Block) -> QuadraticSolution:
        W, N = middles.pop() if middles else (W := combine(zero, (plus, G)), _minus_inverse(W))
        R = combine((plus, N))
        residual = _residuals(minus, zero, plus, G, R)
        check_residual(residual, "the quadratic equation")
        if isinstance(W, QT) and size(zero) * size(N) > _ILL_CONDITIONED:
            slight_doubt()
        if method != "cyclic_reduction":
            require_minimal(G, R)
        return QuadraticSolution(G, R, W, residual, len(history), tuple(history))

    if not is_free:
        return solution(iterated())
    # QZ costs as much as a hundred products, so its sections are kept short.
    return dependable(iterated, ordered_qz, [minus, zero, plus], solution, longest_section=256)


def _by_roots(minus: Block, zero: Block, plus: Block, G: Block, R: Block) -> Block:
    """In place of a G that took so many squarings that rounding may have chosen its roots."""
    try:
        X = ordered_qz(*map(np.asarray, (minus, zero, plus)))
    except ConvergenceError:
        if is_double(np.asarray(G), np.asarray(R)):
            return G
        raise
    return QT._of(parts_of(X).reblocked(zero.block_size)) if isinstance(zero, QT) else X


def _minus_inverse(W: Block) -> Block:
    try:
        return -invert(W)
    except SingularError as error:
        raise ConvergenceError(f"the equation has no minimal solution: {error}") from error


def _residuals(minus: Block, zero: Block, plus: Block, G: Block, R: Block) -> float:
    return max(_residual(minus, zero, plus, G, 1), _residual(plus, zero, minus, R, -1))


def _residual(constant: Block, linear: Block, square: Block, X: Block, order: int) -> float:
    """Of constant + (linear + square X) X, with the products reversed if `order` is -1."""
    terms = size(constant) + size(X) * (size(linear) + size(X) * size(square))
    inner = unrounded(linear, (square, X) if order > 0 else (X, square))
    rest = size_of_sum(constant, (inner, X) if order > 0 else (X, inner))
    return rest / terms if 0 < terms < math.inf else rest
