"""Quadratic equations that come from a Markov chain: recognise them, and shift their root at 1."""

import math

import numpy as np

from cqt._errors import SingularError, SizeLimitError
from cqt._generators.elimination import closed_classes, stationary_row
from cqt._generators.rows import (
    ZERO_RATE,
    dense_drift,
    far_average,
    mean_step,
    reset_rate,
    stationary_average,
)
from cqt._lowrank.factored import LowRank
from cqt._matrix.block_queries import row_sums
from cqt._matrix.blocks import Block, combine, parts_of, size
from cqt._matrix.parts import ZERO, Parts
from cqt._matrix.qt import QT
from cqt._matrix.rows import least_entry, sums_of_rows, telling_rows
from cqt._options import check_dense_size, current

# Up to this size, dense elimination is quick, and it also finds several closed classes.
_DENSE_PHASES = 300


def interior_drift(down: QT, local: QT, up: QT) -> float:
    """The mean change of level far from the ends of the phase."""
    net = np.atleast_2d(up.symbol._at_one() - down.symbol._at_one()).real
    return far_average(down.symbol + local.symbol + up.symbol, net.sum(axis=1))


def level_drift(down: Block, local: Block, up: Block) -> float:
    """The mean change of level at high levels, where the phase runs as a chain of its own.

    If that chain has several closed classes, this is the largest of their drifts.
    """
    phases, net = combine(down, local, up), combine(up, -down)
    if not isinstance(phases, QT):
        return dense_drift(phases, net.sum(axis=1))
    drifts = row_sums([net])[1]
    small = ZERO_RATE * size(local)
    if np.ptp(drifts) <= small:
        return float(drifts[-1])
    far = far_average(phases.symbol, drifts[-phases.block_size :])
    if phases.shape[0] == math.inf:
        if mean_step(phases.symbol) >= -small and reset_rate(phases) <= small:
            return far  # the phase leaves its corner for good
    elif phases.shape[0] <= _DENSE_PHASES:
        return level_drift(down.toarray(), local.toarray(), up.toarray())
    try:
        return stationary_average(phases, net)
    except SizeLimitError:
        # The phase drifts back so slowly that it spends next to no time in its corner.
        share = 100 * len(drifts) / current().max_symbol_length
        if phases.shape[0] == math.inf and abs(far) > share * np.ptp(drifts):
            return far
        raise


def generator_sign(down: Block, local: Block, up: Block) -> int:
    """1 if the blocks form a generator, -1 if their negatives do, and else 0."""
    sign = -1 if local[0, 0].real > 0 else 1
    return sign * _is_generator(sign * down, sign * local, sign * up)


def _is_generator(down: Block, local: Block, up: Block) -> bool:
    small = 10 * ZERO_RATE * size(local)
    if any(X.dtype.kind == "c" for X in (down, local, up)):
        return False
    total = parts_of(combine(down, local, up))
    return bool(np.abs(sums_of_rows(total, telling_rows(total))).max() <= small) and all(
        least_entry(parts_of(X), skip_diagonal=X is local)[0] >= -small for X in (down, local, up)
    )


def shifted(down: Block, local: Block, up: Block) -> tuple[Block, Block, Block, Block]:
    """Coefficients that give the same ``local + up G`` without the root at 1, and G's shift.

    A recurrent chain has G 1 = 1, and G - 1 e₀ᵀ solves the equation returned. For `QT` blocks that
    is done only if G has a limit, since otherwise 1 stays in the range of its symbol. A transient
    dense chain has θ R = θ, and is shifted from the left.
    """
    if isinstance(local, QT) and _symbol_of_G_reaches_one(down, local, up):
        return down, local, up, 0 * up
    if not (sign := generator_sign(down, local, up)):
        return down, local, up, 0 * up
    chain = (down, local, up) if sign > 0 else (-down, -local, -up)
    small = ZERO_RATE * size(local)
    try:
        drift = level_drift(*chain)
    except SingularError:  # the phase chain is reducible
        return down, local, up, 0 * up
    if drift <= small:
        P = _ones_in_first_column(local)
        return combine(down, (-down, P)), combine(local, (up, P)), up, P
    if not isinstance(local, QT) and len(closed_classes(np.sum(chain, axis=0) > 0)[0]) == len(
        local
    ):
        theta = stationary_row(np.maximum(np.sum(chain, axis=0), 0))
        return down, local + theta @ down, up - theta @ up, 0 * up
    return down, local, up, 0 * up


def _symbol_of_G_reaches_one(down: QT, local: QT, up: QT) -> bool:
    if any(X.limit.size for X in (down, local, up)):
        return False
    if local.block_size == 1:
        return abs(up.symbol._at_one()) < abs(down.symbol._at_one())
    sign = generator_sign(down, local, up)
    return not sign or interior_drift(sign * down, sign * local, sign * up) < 0


def _ones_in_first_column(like: Block) -> Block:
    n = like.shape[0]
    if not isinstance(like, QT):
        return np.eye(1, n).repeat(n, axis=0)
    if n == math.inf:
        return QT._of(Parts(like.shape, limit=np.ones(1)).reblocked(like.block_size))
    check_dense_size(n, 30, "G, whose correction spans every row here,")
    return QT._of(Parts(like.shape, ZERO, LowRank._of(np.ones((n, 1)), np.ones((1, 1)))))
