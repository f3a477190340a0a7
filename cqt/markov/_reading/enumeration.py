"""Cuts through a model whose rates never settle, and models that need none for being finite."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from cqt._errors import SizeLimitError
from cqt._progress import steps
from cqt._types import Array
from cqt.markov._form.knots import knots_of_masses
from cqt.markov._form.space import Rule, Space, State, replaced
from cqt.markov._form.state_list import StateList, best_first, most_states
from cqt.markov._reading.probing import FAR

# A mode that takes more values than this, and shows no end far out, is a forgotten queue.
MOST_VALUES = 10_000
# Differences are bounded among so many queues. A cut through more is never solved.
_MOST_PAIRED = 16
# A climb that gains nothing in the second half of so many states has met a capacity.
_CLIMB = 4000


class Cut:
    """Upper bounds on some queues, on their differences and on their sum.

    Differences keep the cut narrow where the queues stay close, as under join-the-shortest-queue.
    """

    def __init__(
        self, places: Sequence[int], margins: Array | None, seeds: Sequence[State]
    ) -> None:
        self.places, units = sorted(places), np.eye(len(places), dtype=int)
        pairs = [a - b for a, b in itertools.permutations(units[:_MOST_PAIRED], 2)]
        self.forms = np.array([*units, *pairs, *[units.sum(axis=0)] * (len(places) > 1)])
        self._seeds = seeds
        self.bases = np.maximum(self._values(seeds).max(axis=0, initial=0), 0)
        self.margins = np.full(len(self.forms), 16) if margins is None else margins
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
        return Cut(self.places, np.ceil(self.margins * factors).astype(int), self._seeds)

    def worst(self, masses: Array) -> list[int]:
        """The places of the queues in the bound that holds the most."""
        return [k for k, _ in self._terms[int(masses.argmax())]]


def list_all(states: StateList, space: Space) -> None:
    """Of a model that should be finite."""
    for batch in steps(20, "listing the states", open_ended=True):
        if states.fill(min(5000 * 4**batch, most_states() + 1)):
            return
        require_ends(states.rule, space, states.states)
        if len(states.states) > most_states():
            break
    raise SizeLimitError(
        f"the model has over {most_states()} states, the most that max_dense_size allows; if a "
        "coordinate has no end, name it in unbounded="
    )


def grow_in_step(rule: Rule, space: Space, seeds: Sequence[State]) -> bool:
    """Whether all queues do, so that the far states by which drifts judge cannot be reached."""
    states = StateList(rule, seeds)
    states.fill(3000)
    lengths = np.array([[state[k] for k in space.queues] for state in states.states])
    spreads = np.linalg.svd(lengths - lengths.mean(axis=0), compute_uv=False)
    return bool(np.ptp(lengths, axis=0).min() > 50 and spreads[-1] < spreads[0] / 30)


def box_of_ends(rule: Rule, space: Space, first: State) -> float:
    """The lengths up to where a climb along each queue gets stuck; infinite if one does not."""
    count = 1
    for k in space.queues:
        climb = itertools.islice(_highest_first(rule, first, k, 1), _CLIMB)
        heights = [state[k] for state in climb]
        if np.argmax(heights) > _CLIMB / 2:
            return math.inf
        count *= max(heights) + 1
    return count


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
                f"mode that shows no end; if it counts a queue, name it in unbounded=, or in "
                "signed= if it can be negative"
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
    return best_first(rule, first, lambda state: -sign * state[k])
