"""The options that a solved policy takes, in its region and beyond."""

from __future__ import annotations

from collections.abc import Container, Hashable
from typing import Any

import numpy as np

from cqt.markov._control.choices import Decision, Decisions, Option
from cqt.markov._control.search import Search
from cqt.markov._form.space import State

# A state with this share of the goal as its weight is clear enough of the edge to be copied.
_INSIDE = 0.01
# So is any with this weight.
_ALWAYS_INSIDE = 1e-8

Action = dict[Hashable, Hashable]


class Actions:
    """Of the states that are well inside the region. Any other acts as the first of those on its
    way to the origin; or if there is none, as in a rare mode, as the first of the region.

    The ties have added `loss` to the cost rate, at most.
    """

    def __init__(self, search: Search, decisions: Decisions, rtol: float) -> None:
        latest, region, self._decisions = search.latest, search.region, decisions
        tables, goal = latest.tables, rtol * latest.scale
        merits, shifts = latest.merits(latest.values), latest.doubts()[1]
        best = tables.best(merits)[tables.decisions]
        gaps, doubts = merits - merits[best], np.abs(shifts - shifts[best])
        # Options that the edge or rounding could put in either order are tied, and the first wins.
        is_tied = gaps <= latest.noise[tables.decisions] + np.minimum(doubts, goal / 2)
        policy = tables.first(is_tied)
        self.loss = float(latest.probabilities[tables.owners] @ gaps[policy])
        is_unsure = np.bincount(tables.homes, (doubts > gaps) & (doubts > goal / 2)) > 0
        weights = search.weights if len(latest.frontier) else np.ones(len(region))
        self.trusted = {
            region.states[k] for k in np.flatnonzero((weights > rtol) & ~is_unsure).tolist()
        }
        is_inside = weights > min(_INSIDE * rtol, _ALWAYS_INSIDE)
        self.inside: dict[State, Action] = {
            region.states[k]: {} for k in np.flatnonzero(is_inside).tolist()
        }
        names = list(region.labels)
        is_choice = np.diff(tables.owners, prepend=-1) == 0
        kept = np.flatnonzero(is_choice & is_inside[tables.owners])
        for owner, label in zip(
            tables.owners[kept].tolist(), tables.labels[policy[kept]].tolist(), strict=True
        ):
            name, option = names[label]
            self.inside[region.states[owner]][name] = option
        # The states in which a choice has only one option, with its name.
        lone = kept[np.diff(tables.firsts, append=len(gaps))[kept] == 1]
        pairs = zip(tables.owners[lone].tolist(), tables.labels[policy[lone]].tolist(), strict=True)
        self.forced = {(region.states[owner], names[label][0]) for owner, label in pairs}
        # For each choice, the likeliest state that has it.
        order = kept[np.argsort(weights[tables.owners[kept]], kind="stable")]
        likeliest = dict(
            zip(tables.labels[policy[order]].tolist(), tables.owners[order].tolist(), strict=True)
        )
        self.likeliest = {
            names[label][0]: region.states[k]
            for label, k in sorted(likeliest.items(), key=lambda x: weights[x[1]])
        }
        self._queues, self._names = region.space.queues, names
        self._reach = int(np.abs(region.lengths(self.inside)).max(initial=0))
        self._places = dict(zip(region.states, range(len(region)), strict=False))
        self._owners = tables.owners[is_choice]
        self._labels = tables.labels[policy[is_choice]]

    def _on_the_ray(self, state: State, top: int, step: int) -> State:
        """It is rounded outwards, so that no queue empties before the origin."""
        moved = list(state)
        for k in self._queues:
            size = -(-abs(state[k]) * step // top)
            moved[k] = size if state[k] > 0 else -size
        return tuple(moved)

    def _first_among(self, states: Container[State], state: State) -> State | None:
        """On the way from this state to the origin."""
        if state in states:
            return state
        top = max([abs(state[k]) for k in self._queues], default=0) or 1
        steps = range(min(top, self._reach), -1, -1)
        # Long strides first, since most of the way lies outside.
        for stride in (max(len(steps) // 12, 1), 1):
            found = next(
                (x for x in steps[::stride] if self._on_the_ray(state, top, x) in states), None
            )
            if found is not None:
                steps = range(min(found + stride - 1, steps[0]), -1, -1)
        return None if found is None else self._on_the_ray(state, top, found)

    def _stand_in(self, state: State) -> Action:
        if (found := self._first_among(self.inside, state)) is not None:
            return self.inside[found]
        if (found := self._first_among(self._places, state)) is None:
            return {}
        low, high = self._owners.searchsorted([self._places[found], self._places[found] + 1])
        return dict(self._names[label] for label in self._labels[low:high].tolist())

    def taken(self, state: State) -> list[tuple[Hashable, Option]]:
        """For each decision, its name and its option; the first, if the stand-in's is missing."""
        action = self._stand_in(state)

        def option(decision: Decision) -> Option:
            name, options = decision
            return next((x for x in options if name in action and x[0] == action[name]), options[0])

        return [(decision[0], option(decision)) for decision in self._decisions(state)]

    def __call__(self, *state: Any) -> list[tuple[State, float]]:
        """The transition function of the controlled model, on plain coordinates."""
        return [move for _, (_, _, moves) in self.taken(state) for move in moves]
