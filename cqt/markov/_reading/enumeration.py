"""States listed one by one: those of a finite model, or those of a cut through an infinite one."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse

from cqt._errors import SizeLimitError
from cqt._options import current
from cqt._progress import steps
from cqt._types import Array
from cqt.markov._form.knots import knots_of_masses
from cqt.markov._form.space import Rule, Space, State, replaced
from cqt.markov._reading.probing import FAR

# A mode that takes more values than this, and shows no end far out, is a forgotten queue.
MOST_VALUES = 10_000
# A listed state takes about as much memory as this many floats.
_FLOATS_PER_STATE = 100
_BATCH = 5000


def most_states() -> int:
    return current().max_dense_size // _FLOATS_PER_STATE


class Cut:
    """Upper bounds on some queues, on their differences and on their sum.

    Differences keep the cut narrow where the queues stay close, as under join-the-shortest-queue.
    """

    def __init__(
        self, places: Sequence[int], margins: Array | None, seeds: Sequence[State]
    ) -> None:
        self.places, units = sorted(places), np.eye(len(places), dtype=int)
        pairs = [a - b for a, b in itertools.permutations(units, 2)] if len(places) < 4 else []
        self.forms = np.array([*units, *pairs, *[units.sum(axis=0)] * (len(places) > 1)])
        self._seeds = seeds
        self.bases = np.maximum(self._values(seeds).max(axis=0, initial=0), 0)
        self.margins = (
            np.full(len(self.forms), 16 if len(places) < 4 else 8) if margins is None else margins
        )
        self._bounds = (self.bases + self.margins).tolist()
        self._terms = [
            [(k, int(c)) for k, c in zip(self.places, form, strict=True) if c]
            for form in self.forms
        ]

    def _values(self, states: Sequence[State]) -> Array:
        numbers = np.array([[state[k] for k in self.places] for state in states], np.int64)
        return (
            numbers.reshape(len(states), len(self.places))
            @ self.forms.reshape(len(self.forms), len(self.places)).T
        )

    def __contains__(self, state: State) -> bool:
        for terms, bound in zip(self._terms, self._bounds, strict=True):
            for k, c in terms:
                bound -= c * state[k]
            if bound < 0:
                return False
        return True

    def restricted(self, rule: Rule) -> Rule:
        """A step that would leave the cut does not happen."""
        if not self.places:
            return rule
        return lambda state: {target: r for target, r in rule(state).items() if target in self}

    def edge_masses(
        self, states: Sequence[State], masses: Array, leaving: Sequence[State], flows: Array
    ) -> Array:
        """For each bound: the mass in the last quarter of its margin, or blocked by it."""
        near = masses @ (self._values(states) > self.bases + 3 * self.margins // 4)
        return near + flows @ (self._values(leaving) > self._bounds)

    def foreseen(self, states: Sequence[State], masses: Array, legible: float) -> Array:
        """The mass in each last quarter, if it falls on as it does while it is `legible`."""
        pairs = zip(self._values(states).T, self.bases + 3 * self.margins // 4 + 1, strict=True)
        return np.exp([np.interp(n, *knots_of_masses(x, masses, legible)) for x, n in pairs])

    def widened(self, masses: Array, small: float) -> Cut:
        """Each bound grows as far as its edge mass suggests, but at most 2 or, alone, 4 times."""
        needed = math.log(small) / np.log(np.clip(masses, 1e-300, 0.5))
        factors = np.where(
            masses > small, np.clip(1.1 * needed, 1.25, 2 if self.forms[1:].size else 4), 1
        )
        return self.scaled(factors)

    def scaled(self, factors: Array) -> Cut:
        return Cut(self.places, np.ceil(self.margins * factors).astype(int), self._seeds)

    def crossed(self, states: Sequence[State]) -> Array:
        """For each of these states outside, the first bound that it is beyond."""
        return (self._values(states) > self._bounds).argmax(axis=1)

    def worst(self, masses: Array) -> list[int]:
        """The places of the queues in the bound that holds the most."""
        return [k for k, _ in self._terms[int(masses.argmax())]]


class Enumeration:
    """The states that the seeds lead to inside a cut, which may be widened."""

    def __init__(self, rule: Rule, space: Space, seeds: Iterable[State]) -> None:
        self._rule, self._space = rule, space
        self.states = list(dict.fromkeys(seeds))
        self.index = {state: k for k, state in enumerate(self.states)}
        self._waiting = list(range(len(self.states)))
        self._entries: tuple[list[int], list[int], list[float]] = [], [], []

    def grow(self, cut: Cut) -> None:
        states, index, (sources, targets, rates) = self.states, self.index, self._entries
        pending, self._waiting, is_cut = self._waiting, [], bool(cut.places)
        done = 0
        for batch in steps(most_states() // _BATCH + 2, "listing the states", open_ended=True):
            for k in itertools.islice(
                itertools.chain.from_iterable(_growing(pending, done)), _BATCH
            ):
                done += 1
                if is_cut and states[k] not in cut:
                    self._waiting.append(k)
                    continue
                for target, rate in self._rule(states[k]).items():
                    j = index.setdefault(target, len(states))
                    if j == len(states):
                        states.append(target)
                        pending.append(j)
                    if j != k:
                        sources.append(k)
                        targets.append(j)
                        rates.append(rate)
            if len(states) > most_states():
                raise SizeLimitError(
                    f"the model has over {most_states()} states, which is max_dense_size / "
                    f"{_FLOATS_PER_STATE}; if a coordinate has no end, name it in unbounded="
                )
            if done == len(pending):
                return
            if batch in (0, 4, 20):
                require_ends(self._rule, self._space, states)

    @property
    def outside(self) -> Array:
        """Marks the states just beyond the cut, which have no rates yet."""
        return np.bincount(self._waiting, minlength=len(self.states)) > 0

    def rates(self) -> scipy.sparse.csr_array:
        sources, targets, rates = self._entries
        places = np.array(sources, np.int64), np.array(targets, np.int64)
        return scipy.sparse.csr_array((rates, places), shape=(len(self.states),) * 2, dtype=float)


def _growing(items: list[int], first: int) -> Iterable[list[int]]:
    """The items from `first` on, also those that are appended meanwhile."""
    while first < len(items):
        yield (piece := items[first : first + _BATCH])
        first += len(piece)


def require_ends(rule: Rule, space: Space, states: Sequence[State]) -> None:
    """Fail at once on a mode that is really a queue, given many reachable states."""
    for k in set(range(len(space.names))) - set(space.queues):
        values = {state[k] for state in states}
        if all(isinstance(x, int | np.integer) for x in values):
            signs = (1, -1) if len(values) > 12 else ()
            is_endless = any(_is_endless(rule, space, states, k, sign) for sign in signs)
        else:
            is_endless = len(values) > 2 * MOST_VALUES or max(map(len, map(repr, values))) > 1000
        if is_endless:
            raise SizeLimitError(
                f"{space.names[k]} takes ever new values, past the limit of {MOST_VALUES} for a "
                f"mode that shows no end; if it counts a queue, name it in unbounded="
            )


def _is_endless(rule: Rule, space: Space, states: Sequence[State], k: int, sign: int) -> bool:
    """Whether the coordinate can still rise by itself far out, and does rise past the limit."""
    top = max(states, key=lambda state: sign * state[k])
    far = replaced(top, k, top[k] + sign * FAR)
    modes = [j for j in range(len(top)) if j != k and j not in space.queues]
    try:
        rests: dict[State, int] = {}
        for state in itertools.islice(_highest_first(rule, far, k, sign), 300):
            rest = tuple(state[j] for j in modes)
            if sign * state[k] > rests.setdefault(rest, sign * state[k]):
                break
        else:
            return False
    except (TypeError, ValueError):
        return False
    climb = itertools.islice(_highest_first(rule, top, k, sign), 5 * MOST_VALUES)
    return any(sign * (state[k] - top[k]) > MOST_VALUES for state in climb)


def _highest_first(rule: Rule, first: State, k: int, sign: int) -> Iterable[State]:
    heap, seen = [(0, 0, first)], {first}
    while heap:
        yield (state := heapq.heappop(heap)[2])
        for target in rule(state):
            if target not in seen:
                seen.add(target)
                heapq.heappush(heap, (-sign * target[k], len(seen), target))
