"""Lists states by their probability, for any rates and any number of queues.

A step out of the list does not happen. The share of all jumps that are blocked so is the *loss*.
Each round solves the listed chain, and follows the blocked flows outwards. Errors fall in
proportion to the loss, so the change from one round to the next tells how large they are.
"""

from __future__ import annotations

import math
import numbers
from typing import NamedTuple

import numpy as np
import scipy.sparse.linalg
from scipy.sparse.csgraph import connected_components

from cqt._errors import ConvergenceError, SizeLimitError
from cqt._generators.elimination import banded_order
from cqt._generators.finite import FLOOR, MAX_FLOPS, finite_row, imbalance
from cqt._kernels.arrays import resized
from cqt._options import current, fits_dense
from cqt._progress import logger, steps
from cqt._types import Array
from cqt.markov._form.graph import reducible
from cqt.markov._form.space import Space, State
from cqt.markov._form.state_list import StateList, most_states
from cqt.markov._solving.problem import Candidate, Evidence
from cqt.markov._solving.solution import UNDERFLOW, TensorSolution

# A round aims at a loss that is this much less.
_FALL = 1e-3
# Or at this power of the loss, if that is less still.
_POWER = 1.5
# It multiplies the states by at most this, since the guesses of their flows can be far off.
_GROWTH = 4
# It may add so many states on top. The first round has as many.
_HEAD_START = 300
# It may list this many times the states that are foreseen, which saves a last small round.
_SLACK = 1.15
# Two rounds tell the error once the loss has fallen by this factor between them.
_CONTRAST = 10
# Errors are taken to be this many times what the rounds suggest.
_CAUTION = 2
# The error over the loss may rise by this factor in a round, as it does past a bottleneck.
_MOST_RISE = 20
# Until the loss is under this, the list has not found where the mass is.
FOUND = 1e-3
# A list that has not found it with so many states is not expected to.
_PATIENCE = 30_000
# The loss may cause this share of the error that is allowed. The rest is for the solve.
_SHARE = 0.8
# At the limit of size, a result with errors up to this is better than none.
_POOR = 1e-4
_MOST_ROUNDS = 200
# An iteration takes as long as this many operations of an elimination, for each state.
_FLOPS = 2e4
# So many modes get a state in the list, however seldom they are entered: the chain may stay long.
_MOST_MODES = 3000
# More modes than this may count something, and so have two wells.
_FEW_MODES = 20
# Between two wells, a value has less than this share of the probability of either.
_VALLEY = 1e-4


class Round(NamedTuple):
    """The solution on one list."""

    members: Array  # the states that the solved chain keeps to
    probabilities: Array
    lengths: Array  # of the queues, one column for each member
    blocked: dict[int, float]  # the share of all jumps that lead to each state of the frontier
    rim: Array  # marks the members that have a blocked step
    noise: float  # the relative error of the solve itself
    is_direct: bool
    residual: float

    @property
    def loss(self) -> float:
        return sum(self.blocked.values())

    @property
    def means(self) -> Array:
        return self.lengths @ self.probabilities

    def change_from(self, other: Round) -> Array:
        """Of the probability of any set of states, and the largest relative one of a mean."""
        x = np.zeros(max(self.members[-1], other.members[-1]) + 1)
        x[self.members] = self.probabilities
        x[other.members] -= other.probabilities
        of_means = np.abs(self.means - other.means) / np.maximum(self.means, UNDERFLOW)
        return np.array([np.abs(x).sum() / 2, of_means.max(initial=0)])

    def weights(self, wells: Array) -> Array:
        """The probability around each of these points."""
        reaches = 0.3 * wells.max(axis=1) + 3
        distances = np.abs(self.lengths - wells[:, :, None]).max(axis=1)
        return (distances <= reaches[:, None]) @ self.probabilities


class Listing:
    """Grows a list round by round. A later call goes on where the last one stopped.

    While it needs under `spare` states, it aims at the tolerance too.
    """

    def __init__(self, states: StateList, space: Space, spare: int = 0) -> None:
        self.list, self.space, self.rounds = states, space, list[Round]()
        self._spare = spare
        self._lengths, self._flows = np.zeros((len(space.queues), 0), np.int64), np.zeros(0)
        self._modes: set[State] = set()
        self._wells, self._margins = np.zeros((0, len(space.queues)), int), np.zeros(0)

    @property
    def latest(self) -> Round:
        return self.rounds[-1]

    @property
    def is_lost(self) -> bool:
        """Whether it is long, and still has not found the mass."""
        return self.latest.loss > FOUND and len(self.list) >= _PATIENCE

    def hold(self, wells: Array) -> None:
        """From now on, list boxes around these points, whose weights hang on unlikely ways."""
        self._wells, tops, last = wells, wells.max(axis=0), self.latest
        reaches = last.lengths[:, last.probabilities > 1e-8 * last.probabilities.max()].max(axis=1)
        self._margins = np.maximum(reaches - tops, 7 * tops**0.5 + 8)
        before, self.rounds = self.rounds, []
        try:
            self.advance(0, 0)
        finally:
            self.rounds = self.rounds or before

    def close(self) -> None:
        """List all states, if they are not too many."""
        if self.list.fill(most_states() + 1):
            self.rounds.append(self._solved({}, 0, FLOOR))

    def has_valley(self) -> bool:
        """Whether a mode that counts something has two peaks, and next to nothing between them."""
        last, states = self.latest, self.list.states
        for k in self.space.others if len(self._modes) > _FEW_MODES else ():
            values = [states[j][k] for j in last.members.tolist()]
            if all(isinstance(x, numbers.Real) for x in set(values)):
                ranks = np.unique(values, return_inverse=True)[1]
                masses = np.bincount(ranks, last.probabilities) + (0 if last.is_direct else FLOOR)
                before, after = (
                    np.maximum.accumulate(masses),
                    np.maximum.accumulate(masses[::-1])[::-1],
                )
                if (masses < _VALLEY * np.minimum(before, after)).any():
                    return True
        return False

    def errors(self) -> Array:
        """Those of `Round.change_from` that the loss causes."""
        last = self.latest
        if not last.blocked:
            return np.zeros(2)
        rim = last.probabilities * last.rim
        of_means = last.lengths @ rim / np.maximum(last.means, UNDERFLOW)
        at_rim = np.array([rim.sum(), of_means.max(initial=0)])
        earlier = [
            x
            for x in self.rounds[:-1]
            if max(_CONTRAST * last.loss, x.noise / _CONTRAST**2, 1e-14) < x.loss < FOUND
        ][-2:]
        gains = [last.change_from(x) / x.loss for x in earlier]
        if not gains:  # as if the chain came back from the rim by diffusion alone
            errors = at_rim * (1 + last.lengths.max(initial=0)) ** 2
        elif len(gains) == 1:
            errors = _MOST_RISE * np.maximum(_CAUTION * gains[0] * last.loss, at_rim)
        else:  # the gain rises with the distance, and steeply under a heavy tail
            rise = np.clip(gains[-1] / np.maximum(gains[0], UNDERFLOW), 1, _MOST_RISE)
            errors = _CAUTION * np.maximum(np.max(gains, axis=0) * rise * last.loss, at_rim)
        if len(self._wells) and len(self.space.queues) > 1:
            if len(self.rounds) < 2:
                return np.ones(2)
            old, new = (x.weights(self._wells) for x in self.rounds[-2:])
            shifts = np.abs(new - old) * (np.abs(new - old) > 1e-11 * new)
            errors += shifts.sum() * np.array([1, (self._wells / (last.means + 1e-3)).max()])
        return errors

    def states_of(self, solved: Round) -> list[State]:
        return [self.list.states[k] for k in solved.members.tolist()]

    def candidate(self, last: Round) -> Candidate:
        """Of the round that `converge` has returned. Each of its states is a mode."""
        error, of_means = self.errors() + last.noise
        means = (last.means, last.means * of_means) if last.blocked else None
        evidence = [Evidence(error + last.residual, lambda: last.residual, means)]
        method = "truncation" if last.blocked else "elimination" if last.is_direct else "iteration"
        solution, is_exact = TensorSolution(last.probabilities, []), method != "iteration"
        return Candidate(solution, math.inf, evidence, None, is_exact, method)

    @np.errstate(all="ignore")
    def converge(self, rtol: float, allowance: float) -> Round | None:
        """The last round; or None as soon as it shows that so many states will not do."""
        # At the limit of size, a poorer result with a warning is better than none.
        is_last = allowance >= most_states()
        allowance = _CAUTION * most_states() if is_last else allowance
        for _ in steps(_MOST_ROUNDS, "listing the likely states", open_ended=True):
            if not self.rounds:
                self.advance(0, rtol)
            errors, goal = self.errors(), rtol
            if self.size_for(current().tol / max(errors[0], UNDERFLOW)) < self._spare:
                errors[1], goal = errors[1] * current().tol / rtol, current().tol
            logger.debug("%d states: errors of %.0e", len(self.list), errors.max())
            if errors.max() <= goal * _SHARE:
                if self.latest.noise > rtol * (1 - _SHARE) / 2:  # it was meant as an early round
                    self.rounds[-1] = self._solved({}, max(rtol / 20, 1e-12), FLOOR)
                return self.latest
            fall = goal * _SHARE / errors.max()
            needed = self.size_for(max(goal, _POOR * is_last) / errors.max())
            is_full = len(self.list.states) >= most_states()
            if is_full and errors.max() < _POOR:
                return self.latest
            if self.latest.loss > FOUND and len(self.list) < _PATIENCE:
                needed = _GROWTH * len(self.list.states)
            if is_full or needed > allowance:
                return None
            self.advance(fall / 4, goal)
        raise ConvergenceError("the list of likely states does not converge")

    def size_for(self, fall: float) -> float:
        """About how many states make the loss fall by this factor, if the tails are geometric."""
        last, dimension = self.latest, float(len(self.space.queues))
        if fall >= 1 or len(self._wells):
            return len(self.list.states)
        depth = -math.log(min(max(last.loss, UNDERFLOW), 0.5))
        # A long list shows its own trend, which is steep under a heavy tail.
        is_long = len(last.members) > _PATIENCE and last.loss < FOUND
        earlier = [
            x for x in self.rounds[:-1] if len(x.members) * (1 + is_long) <= len(last.members)
        ]
        if earlier and 0 < (before := earlier[-1]).loss < 0.5:
            deepening = math.log(depth / -math.log(before.loss))
            growth = math.log(len(last.members) / len(before.members))
            most = 20 if is_long else dimension + (len(self._modes) > _FEW_MODES)
            dimension = min(growth / deepening, most) if deepening > 0.05 else most
        return len(self.list.states) * (1 - math.log(fall) / depth) ** dimension

    def advance(self, fall: float, rtol: float, *, is_last: bool = False) -> None:
        """One round towards a loss that is less by this factor, solved as `rtol` needs it."""
        aim, guesses = FOUND, dict[int, float]()
        if len(self._wells):
            self._fill_box()
        elif not self.rounds:
            self._begin()
        else:
            loss = self.latest.loss
            aim = loss * max(fall, min(_FALL, loss ** (_POWER - 1)))
            guesses = self._extend(aim)
        if self.space.others and len(self._modes) < _MOST_MODES:
            self.list.fill(math.inf, self._is_new_mode)
        is_last |= bool(self.rounds and aim <= fall * self.latest.loss)
        # An early round need be no more accurate than its list.
        accuracy = max(rtol / 20, 0 if is_last else min(100 * aim, 1e-3), 1e-12)
        self.rounds.append(self._solved(guesses, accuracy, min(aim * 1e-10, FLOOR)))

    def _begin(self) -> None:
        self.list.fill(_HEAD_START)

    def _extend(self, aim: float) -> dict[int, float]:
        """List more states, for a loss of `aim`. Returns guesses of their flows."""
        count = len(self.list.states)
        # A flow that is followed leaves about as much as `small` on the new frontier.
        flows = np.sort([0, *self.latest.blocked.values()])
        small = np.interp(aim, flows.cumsum() + flows * np.arange(len(flows))[::-1], flows)
        # The guesses can be far off, so the size is held near to what the rounds foretell.
        growth = np.clip(_SLACK * self.size_for(aim / self.latest.loss) / count, 1, _GROWTH)
        most = min(growth * count + _HEAD_START, most_states())
        return self.list.push(self.latest.blocked, most, count * growth**0.5, small)

    def _is_new_mode(self, state: State) -> bool:
        count = len(self._modes)
        if count < _MOST_MODES:
            self._modes.add(self.space.mode(state))
        return len(self._modes) > count

    def _fill_box(self) -> None:
        ends = list(zip(self.space.queues, self._wells.max(axis=0) + self._margins, strict=True))
        if not self.list.fill(most_states() // 2, lambda x: all([x[k] <= end for k, end in ends])):
            raise SizeLimitError(f"a box around the wells has over {most_states() // 2} states")
        self._margins = 1.4 * self._margins

    def _solved(self, guesses: dict[int, float], rtol: float, floor: float) -> Round:
        members = self.main_class(rates := self.list.rates())
        if not (self.list.is_closed or rates[members].nnz > rates[members][:, members].nnz):
            # Where the chain can get stuck, it may also do so somewhere else.
            self.list.fill(_PATIENCE)
            members = self.main_class(rates := self.list.rates())
        rows, totals = rates[members], rates.sum(axis=1)
        inner, flows = rows[:, members], resized(self._flows, len(totals)).copy()
        flows[list(guesses)] = list(guesses.values())
        guess = np.maximum(flows[members], flows[flows > 0].min(initial=1)) / np.maximum(
            totals[members], UNDERFLOW
        )
        if len(self._wells):  # no iteration weighs wells that the chain seldom moves between
            width = banded_order(inner)[1]
            if not fits_dense(len(members), 2 * width) or len(members) * width**2 > MAX_FLOPS:
                raise SizeLimitError(f"a box around the wells has {len(members)} states")
            flops = math.inf
        else:
            flops = MAX_FLOPS if self.list.is_closed else _FLOPS * len(members)
        if self.list.is_closed:
            x, noise, is_direct = finite_row(inner, guess, flops=flops)
        else:
            x, noise, is_direct = finite_row(inner, guess, rtol, flops, floor)
        residual = imbalance(x, inner)
        pace = x @ totals[members] or 1
        flows[members], leaving = x * totals[members] / pace, x @ rows / pace
        self._flows, leaving[members] = flows, 0
        fresh = self.list.states[self._lengths.shape[1] :]
        lengths = np.array([[state[k] for state in fresh] for k in self.space.queues], np.int64)
        self._lengths = np.hstack([self._lengths, lengths.reshape(len(lengths), len(fresh))])
        rim = np.diff(rows.indptr) > np.diff(inner.indptr)
        blocked = self._blocked(rates, members, leaving)
        return Round(
            members, x, self._lengths[:, members], blocked, rim, noise, is_direct, residual
        )

    def main_class(self, rates: scipy.sparse.csr_array) -> Array:
        """The closed class, if there is one so far; or else the largest class."""
        labels = connected_components(rates, connection="strong")[1]
        source, target = labels.repeat(np.diff(rates.indptr)), labels[rates.indices]
        sizes = np.bincount(labels, self.list.is_listed)
        closed = np.setdiff1d(np.flatnonzero(sizes), source[source != target])
        if len(closed) > 1:
            firsts = np.sort(np.unique(labels, return_index=True)[1][closed])[:2]
            raise reducible(*(self.space.describe(self.list.states[k]) for k in firsts))
        return np.flatnonzero(labels == (closed[0] if len(closed) else sizes.argmax()))

    def _blocked(
        self, rates: scipy.sparse.csr_array, members: Array, leaving: Array
    ) -> dict[int, float]:
        """A flow out of the class may pass through listed states on its way to the frontier."""
        is_listed = self.list.is_listed
        passed = np.setdiff1d(np.flatnonzero(is_listed), members, assume_unique=True)
        if leaving[passed].any():
            jumps = scipy.sparse.csr_array(rates[passed] / rates[passed].sum(axis=1)[:, None])
            # The slight damping keeps a class that is hardly ever left from being singular.
            A = (1 + 1e-12) * scipy.sparse.eye_array(len(passed)) - jumps[:, passed].T
            through = scipy.sparse.linalg.splu(A.tocsc(), "MMD_AT_PLUS_A", 0).solve(leaving[passed])
            ends = np.maximum(through @ jumps * ~is_listed, 0)
            leaving = leaving + ends * leaving[passed].sum() / (ends.sum() or 1)
        frontier = np.flatnonzero((leaving > 0) & ~is_listed)
        return dict(zip(frontier.tolist(), leaving[frontier].tolist(), strict=True))
