"""What mixtures of options can achieve on average, by linear programs on a sample of states.

Each state and each option gets a share of the time. Every mode must be entered as often as it is
left. These conditions are necessary, so what no mixture achieves, no policy does.
"""

import contextlib
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse  # `scipy.optimize` is slow to load, and comes on first use

from cqt._types import Array
from cqt.markov._control.choices import Decision, Decisions
from cqt.markov._form.space import State

# Far states lie at distances that grow by this factor, up to the last.
_RATIO, _FARTHEST = 1.6, 1e8
# They begin at so many states of different modes.
_MOST_MODES = 30
# A drift under this share of the steps is none.
_CRITICAL = 1e-9


def far_states(
    decisions: Decisions, near: Sequence[State], marks: Sequence[int], farthest: float
) -> Iterator[State]:
    """Along each queue and the diagonal, in the modes of these states."""
    space = decisions.space
    steps = _RATIO ** np.arange(3, np.log(_FARTHEST) / np.log(_RATIO))
    steps = np.concatenate([steps[steps < 1e4], steps[steps > 1e4][::4]])
    distances = np.unique(np.concatenate([steps.round(), np.add.outer(marks, [0, 1]).ravel()]))
    bases = list({space.mode(x): x for x in near[::-1]}.values())[-_MOST_MODES:]
    for places in {*((k,) for k in space.queues), space.queues}:
        signs = [(1, -1) if k in decisions.signed else (1,) for k in places]
        for base, own in itertools.product(bases, itertools.product(*signs)):
            for distance in distances[distances <= farthest].astype(int).tolist():
                moved = dict(zip(places, own, strict=True))
                yield tuple([moved[k] * distance if k in moved else x for k, x in enumerate(base)])


class Mixtures:
    """Over these states. Those in which the function fails cannot be reached, and are left out."""

    def __init__(self, decisions: Decisions, states: Sequence[State]) -> None:
        self._space = decisions.space
        self.read: dict[State, list[Decision]] = {}
        for state in states:
            with contextlib.suppress(TypeError, ValueError):
                self.read[state] = decisions(state)

    def least_cost(self, state: State) -> float:
        return sum(min(cost for _, cost, _ in options) for _, options in self.read[state])

    def _program(self) -> tuple[Array, Array, scipy.sparse.csr_array, list[State]]:
        """For each option: its cost, its drifts, a column of the equations, and its state.

        The first equation adds up all shares, and the right sides of the others are 0.
        """
        queues = self._space.queues
        rows: dict[object, int] = {"total": 0}
        costs, drifts, entries, homes = list[float](), list[list[float]](), [], []
        for state, decisions in self.read.items():
            mode, first = self._space.mode(state), len(costs)
            entries.append((0, first, 1.0))
            for number, (_, options) in enumerate(decisions):
                # The options of a decision share the time of their state.
                row = rows.setdefault((state, number), len(rows))
                entries.append((row, first, -1.0))
                for _, cost, moves in options:
                    entries.append((row, len(costs), 1.0))
                    for target, rate in moves:
                        ends = [
                            rows.setdefault((x,), len(rows))
                            for x in (mode, self._space.mode(target))
                        ]
                        entries += [(ends[0], len(costs), -rate), (ends[1], len(costs), rate)]
                    drifts.append(
                        [sum(rate * (y[k] - state[k]) for y, rate in moves) for k in queues]
                    )
                    costs.append(cost)
                    homes.append(state)
        i, j, x = zip(*entries, strict=True)
        equations = scipy.sparse.csr_array((x, (i, j)), (len(rows), len(costs)))
        return np.array(costs), np.array(drifts).T, equations, homes

    def can_drain(self, directions: Array) -> bool:
        """Whether all queues that have a direction, 1 or -1, can fall back at once."""
        costs, drifts, equations, _ = self._program()
        drifts = (drifts * directions[:, None])[directions != 0]
        scales = np.array([np.median(np.abs(row[row != 0])) if row.any() else 1 for row in drifts])
        # The last unknown is the least speed at which they fall.
        result = scipy.optimize.linprog(
            np.append(0 * costs, -1),
            np.c_[np.maximum(drifts / scales[:, None], -1e6), np.ones(len(drifts))],
            np.zeros(len(drifts)),
            scipy.sparse.hstack([equations, np.zeros((equations.shape[0], 1))]),
            np.eye(1, equations.shape[0])[0],
            [*[(0, None)] * len(costs), (None, 1)],
        )
        return not result.success or -result.fun > _CRITICAL

    def cheaper_regime(self, rate: float) -> State | None:
        """The nearest state of a mixture that costs less, and in which no queue falls back."""
        if not any(self.least_cost(state) < rate for state in self.read):
            return None
        costs, drifts, equations, homes = self._program()
        lengths = np.array([[x[k] for k in self._space.queues] for x in homes]).T
        outwards = drifts * np.where(lengths < 0, -1, 1)
        # Among mixtures that are as good, the nearer is preferred.
        leaning = 1e-9 * (abs(rate) or 1) * np.log1p(np.abs(lengths).sum(axis=0))
        right = np.eye(1, equations.shape[0])[0]
        result = scipy.optimize.linprog(
            np.minimum(costs, 1e9 * (abs(rate) or 1)) + leaning * 100,
            -outwards,
            np.zeros(len(outwards)),
            equations,
            right,
        )
        if not (result.success and costs @ result.x < rate):
            return None
        used = [homes[k] for k in np.flatnonzero(result.x > 1e-3)]
        return max(used, key=lambda x: sum(abs(x[k]) for k in self._space.queues))
