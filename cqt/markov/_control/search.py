"""Rounds of policy iteration, on a region that grows until its edge no longer matters."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import dijkstra

from cqt._errors import ConvergenceError, SizeLimitError, UnstableModelError
from cqt._progress import logger, steps
from cqt._types import Array
from cqt.markov._control.choices import Decisions
from cqt.markov._control.fluid import Mixtures, far_states
from cqt.markov._control.iteration import Guess, Round
from cqt.markov._control.region import Region
from cqt.markov._form.space import Row, State
from cqt.markov._form.state_list import most_states
from cqt.markov._reading.enumeration import require_ends

_FIRST_STATES = 200
# The logarithm of a probability is nearly homogeneous. So a state is judged by the one that is
# nearer to the origin by this factor.
_GROWTH = 1.5
# Beyond a state that matters, its neighbours are taken to matter less by this factor.
_FALL = 0.2
# While the edge decides this share of the cost, the region has not found the mass.
_LOST = 0.3
# If it then grows by less than this factor, the mass is far from the origin, and it doubles.
_SLOW = 1.2
# One that has not found it with so many states may have no stable policy.
_SUSPECT = 1000
# The true error has been up to 1.3 times the stakes.
_CAUTION = 1.5
# Two rounds in a row must agree to so many times the goal.
_AGREEMENT = 30
_MOST_ROUNDS = 200
# So many modes get a state in the region, however seldom they are entered.
_MOST_MODES = 3000
# The linear programs take about so many states of the region.
_SAMPLED = 600
# A queue that has never been this long does not run off.
_SHORT = 15


class Search:
    """`latest` is the last round. Its cost rate has the absolute `error`."""

    def __init__(
        self, decisions: Decisions, start: State, discount: float, rtol: float, marks: Sequence[int]
    ) -> None:
        self._decisions, self._discount, self._rtol, self._marks = decisions, discount, rtol, marks
        self.region, self.space = Region(decisions, [start]), decisions.space
        self._modes: set[State] = set()
        self.error, self._is_cleared = math.inf, bool(discount)
        self.region.fill(_FIRST_STATES)
        self._read_new_modes()
        require_ends(self._any_move, self.space, self.region.states)
        if not (self.space.queues or self.region.fill(most_states())):
            raise SizeLimitError(
                f"the model has over {most_states()} states, the most that max_dense_size allows; "
                "if a coordinate has no end, name it in unbounded="
            )
        count = len(self.region)
        self.latest = Round(self.region, discount, Guess(np.zeros(count), np.ones(count), None))

    def _any_move(self, state: State) -> Row:
        options = [option for _, own in self._decisions(state) for option in own]
        return dict(move for _, _, moves in options for move in moves)

    def _read_new_modes(self) -> None:
        def is_new(state: State) -> bool:
            count = len(self._modes)
            self._modes.add(self.space.mode(state))
            return count < len(self._modes) <= _MOST_MODES

        if self.space.others:
            self.region.fill(math.inf, is_new)

    def converge(self) -> None:
        rtol, before, relative = self._rtol, math.nan, 1.0
        for _ in steps(_MOST_ROUNDS, "improving the policy", open_ended=True):
            latest = self.latest
            # An early round need be no better than its region.
            slack = 0.01 * max(rtol, 0.01 * min(relative, 1) ** 3)
            is_settled = latest.iterate(rtol, slack, everywhere=not len(latest.frontier))
            self.weights = latest.weights()
            stakes = latest.stakes(self.weights)
            self.error = _CAUTION * stakes.sum() + latest.shortfall
            relative = self.error / latest.scale
            logger.debug(
                "%d states: a cost rate of %.9g, to %.0e", len(self.region), latest.rate, relative
            )
            if is_settled and not len(latest.frontier):
                return
            change, goal = abs(latest.rate - before), rtol * latest.scale
            is_close = relative < rtol and slack <= 0.01 * rtol and change < _AGREEMENT * goal
            if is_settled and is_close:
                # A policy that shuns the edge hides some of the stakes.
                self.error = max(self.error, min(change, goal))
                return
            before = latest.rate
            self._require_hope(relative)
            self._grow(stakes, relative)
        raise ConvergenceError(f"the policies do not settle; {self._reached()}")

    def _reached(self) -> str:
        rate, relative = self.latest.rate, self.error / self.latest.scale
        if relative > _LOST:
            return (
                "the best policy so far lets a queue grow to the edge of the states that were read"
            )
        enough = 10 ** math.ceil(math.log10(2 * max(relative, self._rtol)))
        cure = f"so rtol={enough:g} would do" if relative < 0.05 else "which is rough"
        return f"the cost rate is {rate:.6g} to a relative {relative:.0e}, {cure}"

    def _require_hope(self, relative: float) -> None:
        if not self._is_cleared and relative > _LOST / 10 and len(self.region) > _SUSPECT:
            self._require_stabilizable()
            self._is_cleared = True
        if len(self.region) >= most_states():
            raise SizeLimitError(
                f"the policy needs over {most_states()} states, the most that max_dense_size "
                f"allows; {self._reached()}"
            )

    def near(self) -> list[State]:
        """Some states of the region, the likeliest first."""
        order, states = np.argsort(-self.latest.probabilities), self.region.states
        chosen = [*order[:100], *range(min(len(order), 200)), *order[:: len(order) // _SAMPLED + 1]]
        return [states[k] for k in dict.fromkeys(map(int, chosen))]

    def _require_stabilizable(self) -> None:
        lengths, near = self.region.lengths(self.region.states), self.near()
        means = self.latest.probabilities @ lengths
        directions = np.where(means < 0, -1, 1) * (np.abs(lengths).max(axis=0) > _SHORT)
        sample = [*near, *far_states(self._decisions, near, self._marks, math.inf)]
        if directions.any() and not Mixtures(self._decisions, sample).can_drain(directions):
            names = self.space.named(
                np.array(self.space.queues)[np.abs(means) >= np.abs(means).max() / 10]
            )
            raise UnstableModelError(
                f"the model is unstable: whatever is chosen, {names} cannot be kept from growing"
            )

    def _grow(self, stakes: Array, relative: float) -> None:
        """Each new state starts with the options of the one that it is judged by."""
        region, latest, weights = self.region, self.latest, self.weights
        count, top, most = len(region), weights.max(), most_states()
        least = (
            min(self._rtol / _CAUTION, relative) * latest.scale / (2 * len(latest.frontier) or 1)
        )
        is_likely = (
            top * (weights / top) ** _GROWTH * latest.worths * latest.paces > least
        ).tolist()
        likes = list(range(count))
        pending = [(j, stakes[j], latest.anchors[j]) for j in latest.frontier.tolist()]
        for column, stake, parent in pending:
            judge = region.index.get(region.scaled(region.seen[column], 1 / _GROWTH), count)
            is_foreseen = judge < count and is_likely[judge]
            if (is_foreseen or stake > least) and len(region) < most:
                likes.append(judge if is_foreseen else parent)
                pending += [(j, _FALL * stake, likes[-1]) for j in region.read(column)]
        if relative > _LOST and len(region) < _SLOW * count:
            region.fill(min(2 * count, most))
        self._read_new_modes()
        self._next_round(likes)

    def _next_round(self, likes: list[int]) -> None:
        """Any states past the `likes` are like the nearest state that has one."""
        region = self.region
        if len(likes) < len(region):
            tables = region.tables()
            moves = tables.rates.tocoo()
            targets = tables.places[moves.col]
            entries = (
                np.ones(np.count_nonzero(targets >= 0)),
                (tables.homes[moves.row][targets >= 0], targets[targets >= 0]),
            )
            graph = scipy.sparse.csr_array(entries, (len(region),) * 2)
            nearest = dijkstra(
                graph,
                indices=range(len(likes)),
                min_only=True,
                return_predecessors=True,
                unweighted=True,
            )[2]
            likes = np.array(likes)[nearest].tolist()
        self.latest = Round(region, self._discount, self.latest.guess(np.array(likes)))

    def include(self, state: State, most: int) -> bool:
        """Reads a box that reaches well past this state, unless that takes over so many more."""
        queues, room = self.space.queues, most / max(len(self._modes), 1)
        least = np.array([1.5 * abs(state[k]) + 20 for k in queues])
        if least.prod() > room:
            return False
        lengths = self.region.lengths(self.region.states)
        likely = np.abs(lengths[self.weights > self._rtol]).max(axis=0, initial=0)
        # It also covers the likely states, as far as there is room.
        sides = np.clip(likely, least, least * (room / least.prod()) ** (1 / len(queues)))
        ends = dict(zip(queues, sides.tolist(), strict=True))
        count = len(self.region)
        self.region.fill(
            count + 2 * most, lambda x: all([abs(x[k]) <= end for k, end in ends.items()])
        )
        self._next_round(list(range(count)))
        self.latest.iterate(self._rtol, self._rtol, everywhere=True)
        self.weights = self.latest.weights()
        return True

    def cheaper_regime(self) -> State | None:
        """A far state around which the queues might be kept at less cost."""
        latest = self.latest
        farthest = -math.log(self._rtol) * latest.paces.max() / latest.discount
        far = far_states(self._decisions, self.near(), self._marks, farthest)
        mixtures = Mixtures(self._decisions, [x for x in far if x not in self.region.index])
        return mixtures.cheaper_regime(latest.rate - self.error - self._rtol * latest.scale)
