"""Models stated as tables of steps."""

import functools
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cqt._basis import Move
from cqt._inputs import as_integer, as_real, as_vector
from cqt._labels import by_label, is_series, states_of
from cqt._matrix.parts import SEMI_INFINITE
from cqt._matrix.qt import QT
from cqt._options import check_symbol_length
from cqt._symbols.symbol import Symbol
from cqt._types import Size
from cqt.markov._form.blocks import LONGEST_JUMP, Blocks
from cqt.markov._form.chain import Chain, at, shift
from cqt.markov._models.qbd import QBD

Steps: TypeAlias = Mapping[tuple[int, int], float]
_STAY = (0, 0)


def quarter_plane_walk(interior: Steps, level_zero: Steps, phase_zero: Steps, origin: Steps) -> QBD:
    """A random walk on the pairs ``(level, phase)`` of whole numbers from 0.

    Each table maps a step ``(d_level, d_phase)`` to its rate or probability. Staying put is
    implied, so the two readings give the same stationary distribution. The level moves by at most
    1; the phase may jump further.

    Parameters
    ----------
    interior
        The steps where level and phase are both positive.
    level_zero, phase_zero
        The steps where only the level, or only the phase, is 0.
    origin
        The steps from ``(0, 0)``.

    Notes
    -----
    A jump down by more than the current phase ends at phase 0, as a batch service takes what is
    there. A table that lists the step ``(0, 0)`` must sum to 1 or to 0. If the steps generate
    only a sublattice, such as the states with an even sum, the walk lives on that of the origin.

    Examples
    --------
    Two independent M/M/1 queues, at loads 1/2 and 1/4:

    >>> from cqt.markov import quarter_plane_walk
    >>> arrivals = {(1, 0): 1, (0, 1): 1}
    >>> first, second = {(-1, 0): 2}, {(0, -1): 4}
    >>> walk = quarter_plane_walk(
    ...     arrivals | first | second, arrivals | second, arrivals | first, arrivals
    ... )
    >>> walk.stationary().mean().round(10)
    array([1.        , 0.33333333])
    """
    return _Walk(interior, level_zero, phase_zero, origin)


class _Walk(QBD):
    """It goes from its tables straight to a chain, and builds QT blocks only on demand."""

    _has_own_boundary = True

    def __init__(self, *tables: Steps) -> None:
        names = "interior", "level_zero", "phase_zero", "origin"
        at_zero = [(k % 2 == 1, k > 1) for k in range(4)]
        self._tables = [_table(*triple) for triple in zip(tables, names, at_zero, strict=True)]
        # Staying put is implied, so only a table that lists it tells the kind of time.
        stays = {table[_STAY] > 0 for table in tables if table.get(_STAY)}
        sums = [-table[_STAY] for table in self._tables]
        self._is_discrete = stays == {True} or (not stays and all(abs(s - 1) < 1e-13 for s in sums))
        self._may_be_discrete = not stays and max(sums) <= 1 + 1e-13
        jumps = [phase for table in self._tables for _, phase in table]
        check_symbol_length(max(jumps) - min(jumps) + 1, "the longest jump")
        # Steps that all keep a parity, say, leave the other states no part in the walk.
        i, j = np.array(list({step for table in self._tables for step in table})).T
        self._everywhere = (
            len(i) > 1000 or np.gcd.reduce(np.outer(i, j) - np.outer(j, i), None) <= 1
        )
        self._longest_jump = max(map(abs, jumps))

    @property
    def _unit(self) -> str:
        is_open = self._may_be_discrete and not self._is_discrete
        return "step or unit of time" if is_open else super()._unit

    @property
    def _time(self) -> str:
        is_open = self._may_be_discrete and not self._is_discrete
        return "discrete or continuous time" if is_open else super()._time

    @property
    def _phases(self) -> tuple[Size, Size]:
        return SEMI_INFINITE

    @functools.cached_property
    def _given(self) -> Blocks:  # type: ignore[override]
        inside, floor, wall, corner = self._tables
        down, local, up = (_block(inside, wall, step) for step in (-1, 0, 1))
        boundary, boundary_up = (_block(floor, corner, step) for step in (0, 1))
        return Blocks(down, local, up, boundary, up if boundary_up == up else boundary_up, down)

    def _rates(self) -> Blocks:
        return self._given

    @functools.cached_property
    def _chain(self) -> Chain | None:
        if self._longest_jump > LONGEST_JUMP:
            return None
        terms = []
        for region, table in enumerate(self._tables):
            for (up, right), rate in table.items():
                level = at(0, up) if region % 2 else shift(1, up)
                phases = [at(0, right) if region > 1 else shift(max(1, -right), right)]
                if right < -1:
                    phases.append(Move(1, -right, 0, True))  # what overshoots phase 0 lands on it
                terms += [((level, phase), rate) for phase in phases if (up, right) != _STAY]
        return Chain.of(terms, 2, 1)


def _table(steps: Any, name: str, at_zero: tuple[bool, bool]) -> dict[tuple[int, int], float]:
    """A checked copy of the table, with minus the total rate as the step that stays put."""
    if not isinstance(steps, Mapping):
        raise TypeError(f"{name} must map steps (d_level, d_phase) to rates, got {steps!r}")
    table = {}
    for key, value in steps.items():
        if not (isinstance(key, tuple) and len(key) == 2):
            raise TypeError(f"a step of {name} must be a pair (d_level, d_phase), got {key!r}")
        level, phase = (as_integer(k, f"each part of the step {key!r} of {name}") for k in key)
        where = f"the step {(level, phase)} of {name}"
        rate = table[level, phase] = as_real(value, f"the rate of {where}")
        if rate < 0 and (level, phase) != _STAY:
            raise ValueError(f"{where} has the negative rate {rate:g}")
        if rate and abs(level) > 1:
            raise ValueError(f"{where} moves the level by more than 1; only the phase may jump")
        if rate and ((level < 0 and at_zero[0]) or (phase < 0 and at_zero[1])):
            raise ValueError(f"{where} leaves the quadrant")
    stay = table.pop(_STAY, 0.0)
    moving = sum(table.values())
    if stay and abs(stay + moving - (stay > 0)) > 1e-13 * (abs(stay) + moving):
        raise ValueError(
            f"{name} lists the step (0, 0), so it must sum to 1 (probabilities) or 0 (rates), but "
            f"it sums to {stay + moving:.15g}; leave (0, 0) out, since staying put is implied"
        )
    return {step: rate for step, rate in table.items() if rate} | {_STAY: -moving}


def _block(far: Steps, near: Steps, level_step: int) -> QT:
    """The steps of one change of level: those of `near` in phase 0, and of `far` elsewhere."""
    a, first = (_symbol(table, level_step) for table in (far, near))
    rows, columns = max(-a.lowest, 1), max(a.highest, first.highest, 0) + 1
    V = np.column_stack(
        [np.eye(columns, 1), first._range(0, columns - 1) - a._range(0, columns - 1)]
    )
    U = np.zeros((rows, 2))
    U[0, 1] = 1
    # What overshoots phase 0 lands on it.
    U[1:, 0] = a._range(-rows, -2).cumsum()[::-1]
    return QT.from_symbol(a, U @ V.T)


def _symbol(table: Steps, level_step: int) -> Symbol:
    jumps = {phase: rate for (level, phase), rate in table.items() if level == level_step}
    lowest, highest = min(jumps, default=0), max(jumps, default=0)
    coefficients = np.zeros(highest - lowest + 1)
    coefficients[[jump - lowest for jump in jumps]] = list(jumps.values())
    return Symbol(coefficients, lowest)


def jackson_network(arrival: ArrayLike, service: ArrayLike, routing: ArrayLike) -> QBD:
    """The open network of two exponential servers. Node 1 is the level and node 2 the phase.

    Parameters
    ----------
    arrival, service
        The rates at nodes 1 and 2.
    routing
        ``(p, q)``: the probabilities of going on from node 1 to node 2, and from 2 to 1.

    Examples
    --------
    >>> from cqt.markov import jackson_network
    >>> pi = jackson_network(arrival=(1, 0), service=(1.5, 2), routing=(1, 0)).stationary()
    >>> pi.mean().round(10)
    array([2., 1.])
    """
    nodes = [states_of(next(filter(is_series, (arrival, service, routing)), None), 2, "a series")]
    arrival, service = (
        by_label(arrival, nodes, "arrival", 0),
        by_label(service, nodes, "service", 0),
    )
    routing = by_label(routing, nodes, "routing", 0)
    (lambda1, lambda2), (mu1, mu2) = _pair(arrival, "arrival"), _pair(service, "service")
    p, q = _pair(routing, "routing")
    if max(p, q) > 1:
        raise ValueError(f"routing holds probabilities, which cannot exceed 1; got {(p, q)}")
    arrivals = {(1, 0): lambda1, (0, 1): lambda2}
    first = {(-1, 0): (1 - p) * mu1, (-1, 1): p * mu1}
    second = {(0, -1): (1 - q) * mu2, (1, -1): q * mu2}
    network = _Walk(arrivals | first | second, arrivals | second, arrivals | first, arrivals)
    network._is_discrete = network._may_be_discrete = False
    network._names = ("queue 1 (the level)", "queue 2 (the phase)")
    return network


def _pair(value: ArrayLike, name: str) -> tuple[float, float]:
    values = as_vector(value, name)
    if len(values) != 2:
        raise ValueError(f"{name} must hold two numbers, one per node; got {len(values)}")
    first, second = (as_real(x, name) for x in values)
    if min(first, second) < 0:
        raise ValueError(f"{name} cannot be negative, got {(first, second)}")
    return first, second
