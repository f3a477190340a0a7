"""Reference problems from the literature, for tests, benchmarks and first experiments.

The strip, the Merton matrix and the square root problem follow Bini, Massei and Robol,
"Quasi-Toeplitz matrix arithmetic: a MATLAB toolbox".
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cqt._classics import (
    bursty_tandem,
    catastrophes,
    erlang_a,
    fork_join,
    join_shortest_queue,
    machine_repair,
    n_model,
    polling,
    priority,
    retrials,
    tandem,
    three_nodes,
    unreliable_tandem,
)
from cqt._inputs import as_count, as_integer, as_real, as_vector
from cqt._lowrank.factored import LowRank
from cqt._matrix.public_functions import norm
from cqt._matrix.qt import QT
from cqt._naming import publish as _publish
from cqt._options import check_symbol_length
from cqt._symbols.symbol import Symbol
from cqt._types import Size, quiet_underflow
from cqt.markov import QBD, jackson_network

__all__ = [
    "bursty_tandem",
    "catastrophes",
    "eigenvalue_example",
    "erlang_a",
    "fork_join",
    "jackson",
    "jackson_parameters",
    "join_shortest_queue",
    "machine_repair",
    "merton",
    "mm1",
    "n_model",
    "polling",
    "priority",
    "retrials",
    "shortest_queue",
    "square_root_example",
    "strip",
    "tandem",
    "three_nodes",
    "unreliable_tandem",
    "wide_band",
]

_JACKSON = [
    ((1, 0), (1.5, 2), (1, 0)),
    ((1, 0), (2, 1.5), (1, 0)),
    ((0, 1), (1.5, 2), (0, 1)),
    ((0, 1), (2, 1.5), (0, 1)),
    ((1, 1), (2, 2), (0.1, 0.8)),
    ((1, 1), (2, 2), (0.8, 0.1)),
    ((1, 1), (2, 2), (0.4, 0.4)),
    ((1, 1), (10, 10), (0.5, 0.5)),
    ((1, 5), (10, 15), (0.4, 0.9)),
    ((5, 1), (15, 10), (0.9, 0.4)),
]


def jackson_parameters(case: int) -> dict[str, Any]:
    """The arguments of `jackson_network` for a network of Motyer and Taylor (2006).

    Parameters
    ----------
    case
        From 1 to 10.

    Examples
    --------
    >>> from cqt import gallery
    >>> gallery.jackson_parameters(7)["service"]
    (2, 2)
    """
    if not 1 <= as_integer(case, "case") <= len(_JACKSON):
        raise ValueError(f"case must be from 1 to {len(_JACKSON)}, got {case}")
    return dict(zip(("arrival", "service", "routing"), _JACKSON[case - 1], strict=True))


def jackson(case: int) -> QBD:
    """A network of two nodes from Motyer and Taylor (2006), as a `QBD`.

    Parameters
    ----------
    case
        From 1 to 10. In cases 3, 5 and 9, `G` has a limit.

    Examples
    --------
    >>> from cqt import gallery
    >>> model = gallery.jackson(7)
    >>> model.stationary().mean().round(4)
    array([5., 5.])
    """
    return jackson_network(**jackson_parameters(case))


def strip(m: Size) -> tuple[QT, QT, QT]:
    """The blocks ``(down, local, up)`` of a walk with `m` phases, as probabilities.

    `G` solves ``down + local G + up G² = G``. The level drifts up, so the walk is transient.

    Parameters
    ----------
    m
        The width of the strip.

    Examples
    --------
    >>> from cqt import gallery
    >>> gallery.strip(10**9)[0].shape
    (1000000000, 1000000000)
    """
    steps = np.array([[2, 2, 2], [1, 0, 2], [3, 6, 2]]) / [[4], [10], [6]]
    down, local, up = (
        QT.from_symbol(Symbol(a, -1), [[a[0]]], bottom=[[a[2]]], shape=(m, m))
        for a in steps / steps.sum()
    )
    return down, local, up


@quiet_underflow
def merton(n: int) -> QT:
    """The `n` x `n` generator of option prices under Merton's jump diffusion.

    The logarithm of the price runs over `n` inner points of ``[-2, 2]``. The interest rate is
    0.05 and the volatility 0.25; jumps come at rate 0.01, with mean -0.9 and deviation 0.45.

    Parameters
    ----------
    n
        The size.

    Examples
    --------
    >>> from cqt import gallery
    >>> gallery.merton(256).shape
    (256, 256)
    """
    check_symbol_length(2 * as_count(n, "n") - 1)
    rate, jumps, mean, volatility, deviation = 0.05, 0.01, -0.9, 0.25, 0.45
    step, kappa = 4 / (n + 1), math.exp(mean + deviation**2 / 2) - 1
    diffusion = volatility**2 / (2 * step**2)
    advection = (2 * rate - 2 * jumps * kappa - volatility**2) / (4 * step)
    density = np.exp(-(((np.arange(1 - n, n) * step - mean) / deviation) ** 2) / 2)
    integral = Symbol(jumps * step * density / (math.sqrt(2 * math.pi) * deviation), 1 - n)
    local = [diffusion - advection, -2 * diffusion - rate - jumps, diffusion + advection]
    return QT.from_symbol(integral + Symbol(local, -1), shape=(n, n))


def square_root_example(support: int = 1024) -> QT:
    """A semi-infinite band of five diagonals plus a square corner of rank 3 and norm 1/5.

    Parameters
    ----------
    support
        The side of the corner.

    Examples
    --------
    >>> from cqt import gallery
    >>> gallery.square_root_example(32).correction
    <LowRank 32 x 32, rank 3, float64>
    """
    angles = np.outer(np.arange(1, as_count(support, "support") + 1), [1, 2, 3])
    E = QT([0], [0], LowRank(np.cos(0.7 * angles), np.sin(0.3 * angles)))
    return QT([1, 0.25, 0.25], [1, 0.5, 0.25], (E / (5 * norm(E, 2))).correction)


@quiet_underflow
def wide_band(b: int = 2000) -> QT:
    """A well-conditioned semi-infinite matrix with `b` diagonals on each side.

    Parameters
    ----------
    b
        The bandwidth.

    Examples
    --------
    >>> from cqt import gallery
    >>> gallery.wide_band(100).symbol.highest
    100
    """
    check_symbol_length(2 * as_count(b, "b") + 1)
    x = np.arange(1, b + 1) / b
    column, row = -10 / b * np.exp(-25 * x), -10 / b * np.exp(-30 * x) * np.cos(8 * x)
    return QT(np.append(2, column), np.append(2, row), [[1, 0.5], [0.2, 0.1]])


def mm1(arrival: float = 1.0, service: float = 1.5) -> QT:
    """The generator of the M/M/1 queue.

    Parameters
    ----------
    arrival, service
        The two rates.

    Examples
    --------
    >>> from cqt import gallery
    >>> gallery.mm1()[:2, :3]
    array([[-1. ,  1. ,  0. ],
           [ 1.5, -2.5,  1. ]])
    """
    up, down = as_real(arrival, "arrival"), as_real(service, "service")
    if min(up, down) < 0:
        raise ValueError(f"rates cannot be negative, got arrival={up} and service={down}")
    return QT([-up - down, down], [-up - down, up], [[down]])


@quiet_underflow
def shortest_queue(gates: int, arrivals: ArrayLike) -> QT:
    """The transition matrix of the number of cars at a toll plaza.

    In each step every gate serves one car, and then new cars arrive. Since each joins a shortest
    line, no gate is idle while a car waits.

    Parameters
    ----------
    gates
        The number of gates.
    arrivals
        Entry `k` is the probability that `k` cars arrive in a step.

    Examples
    --------
    >>> from cqt import gallery
    >>> gallery.shortest_queue(2, [0.5, 0.25, 0.25])[3, :4]
    array([0.  , 0.5 , 0.25, 0.25])
    """
    gates, p = as_count(gates, "gates"), as_vector(arrivals, "arrivals")
    inside = QT.from_symbol(Symbol(p, -gates))
    return QT.from_symbol(inside.symbol, p - inside[:gates, : len(p)])


def eigenvalue_example() -> QT:
    """A semi-infinite band with isolated eigenvalues, both real and complex.

    Examples
    --------
    >>> from cqt import gallery
    >>> gallery.eigenvalue_example().symbol
    Symbol([ 1., -2.,  1.,  0.,  1.,  1.,  0., -1.,  0.,  0.,  1.], lowest=-3)
    """
    corner = np.hstack([np.zeros((3, 7)), np.diag([8, -8, 8])])
    return QT([0, 1, -2, 1], [0, 1, 1, 0, -1, 0, 0, 1], corner)


_publish(__name__)
