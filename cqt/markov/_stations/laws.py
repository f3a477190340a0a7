"""Times of service and processes of arrival, from what users give for them."""

import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from cqt._inputs import as_matrix
from cqt._labels import aligned, is_frame
from cqt._types import Array
from cqt.markov._form.space import State
from cqt.markov._laws.arrivals import long_run_phases
from cqt.markov._laws.phase_type import PRINTED, PhaseType, exit_rates
from cqt.markov._stations.nodes import Coordinate, Customer, Node, Outcome, positive_entries


def _as_phase_type(given: Any) -> PhaseType:
    if isinstance(given, PhaseType):
        if given._atom:
            raise ValueError(
                f"its time is 0 with a probability of {given._atom:g}, but must be positive; let "
                "the routing pass by the station in that share of cases"
            )
        return given
    if hasattr(given, "moment"):
        return PhaseType.fit(given)
    raise TypeError(f"it must be a rate, a PhaseType or a frozen distribution, got {given!r}")


class Law:
    """A time with phases, as plain lists. It is made from a rate, or from any law."""

    def __init__(self, given: Any) -> None:
        if isinstance(given, numbers.Real):
            if not 0 < float(given) < math.inf:
                raise ValueError(f"its rate is {given}, but must be positive and finite")
            self.initial, self.generator = np.ones(1), np.array([[-float(given)]])
            self.exits = [float(given)]
        else:
            law = _as_phase_type(given)
            self.initial = law.initial
            self.generator = law.generator
            self.exits = law._exits.tolist()
        self.phases = len(self.initial)
        self.starts = positive_entries(self.initial)
        self.turns = list(map(positive_entries, self.generator))

    @functools.cached_property
    def stays(self) -> Array:
        """The mean time in each phase."""
        return np.maximum(np.linalg.solve(-self.generator.T, self.initial), 0)

    @property
    def mean(self) -> float:
        return float(self.stays.sum())


def is_pair(given: Any) -> bool:
    """Whether it is two matrices."""
    if not (isinstance(given, Sequence | np.ndarray) and len(given) == 2):
        return False
    return all(map(_is_matrix, given))


def _is_matrix(X: Any) -> bool:
    has_rows = isinstance(X, Sequence | np.ndarray) and len(X) > 0
    return is_frame(X) or (has_rows and np.ndim(X[0]) == 1)


def checked_pair(given: Any) -> tuple[Array, Array]:
    pair = aligned({"D0": given[0], "D1": given[1]}, are_alike=True)
    D0, D1 = (as_matrix(X, name) + 0.0 for name, X in pair.items())
    exits = exit_rates(D0, "D0")
    if D1.shape != D0.shape or np.iscomplexobj(D1) or D1.min() < 0:
        raise ValueError(f"D1 must hold rates that are not negative, in the shape {D0.shape}")
    if (wrong := np.abs(D1.sum(axis=1) - exits) > -PRINTED * D0.diagonal()).any():
        raise ValueError(f"row {wrong.argmax()} of D0 + D1 does not sum to 0")
    return D0, D1


class Arrivals(Node):
    """A source: a Markovian arrival process. Its phase is a coordinate, if it has several."""

    def __init__(self, given: Any, customer: Customer, name: str) -> None:
        if is_pair(given):
            D0, D1 = checked_pair(given)
            shares = first = long_run_phases(D0, D1)
        else:  # at time 0, a renewal process begins a gap
            law = Law(given)
            D0 = law.generator
            D1 = np.outer(law.exits, law.initial)
            first = law.initial
            shares = long_run_phases(D0, D1)
        self.customer, self.phases = customer, len(D0)
        self.rate = float(shares @ D1.sum(axis=1))
        self.is_poisson = self.phases == 1
        self.coordinates = [] if self.is_poisson else [Coordinate(f"{name}_arrival")]
        self.starts = [(self._own(phase), share) for phase, share in positive_entries(first)]
        self.recurrent = self._own(int(np.flatnonzero(shares)[0]))
        self._turns = list(map(positive_entries, D0))
        self._arrivals = list(map(positive_entries, D1))

    def _own(self, phase: int) -> State:
        return () if self.is_poisson else (phase,)

    def moves(self, own: State) -> list[Outcome]:
        phase = own[0] if own else 0
        arrivals = [(self._own(j), rate, self.customer) for j, rate in self._arrivals[phase]]
        return [*arrivals, *((self._own(j), rate, None) for j, rate in self._turns[phase])]
