"""A policy in words, where it is a threshold."""

import itertools
from collections import defaultdict
from collections.abc import Hashable

from cqt.markov._control.actions import Actions
from cqt.markov._form.space import Space, State

# More ranges, or more modes, do not fit a line.
_MOST_RANGES, _MOST_MODES = 6, 4


def _along(labels: dict[State, Hashable], k: int, name: str) -> str:
    """Empty unless the label follows from this coordinate, in a few ranges."""
    by_value: dict[int, Hashable] = {}
    if any(by_value.setdefault(state[k], label) != label for state, label in labels.items()):
        return ""
    runs = [
        (label, [*values]) for label, values in itertools.groupby(sorted(by_value), by_value.get)
    ]
    if len(runs) > _MOST_RANGES:
        return ""
    words = []
    for turn, (label, (low, *rest)) in enumerate(runs):
        high = rest[-1] if rest else low
        where = f"{name} = {low}" if low == high else f"{low} ≤ {name} ≤ {high}"
        where = (
            f"{name} ≤ {high}"
            if turn == 0
            else f"{name} ≥ {low}"
            if turn == len(runs) - 1
            else where
        )
        words.append(f"{label!r} for {where}")
    return ", ".join(words)


def _rule(labels: dict[State, Hashable], space: Space) -> str:
    if len(distinct := set(labels.values())) == 1:
        return f"always {distinct.pop()!r}"
    counts = [k for k in range(len(space.names)) if all(type(x[k]) is int for x in labels)]
    return next(filter(None, (_along(labels, k, space.names[k]) for k in counts)), "")


def _by_mode(labels: dict[State, Hashable], space: Space) -> str:
    groups: dict[State, dict[State, Hashable]] = defaultdict(dict)
    for state, label in labels.items():
        groups[space.mode(state)][state] = label
    if not 1 < len(groups) <= _MOST_MODES:
        return ""
    rules = {mode: _rule(own, space) for mode, own in groups.items()}
    names = ", ".join(space.names[k] for k in space.others)
    words = [f"{rule} if {names} = {', '.join(map(repr, mode))}" for mode, rule in rules.items()]
    return "; ".join(words) if all(rules.values()) else ""


def in_words(actions: Actions, space: Space) -> list[str]:
    """For each choice, over the states that are trusted."""
    by_name: dict[Hashable, dict[State, Hashable]] = defaultdict(dict)
    for state, action in actions.inside.items():
        for name, label in action.items() if state in actions.trusted else ():
            if (state, name) not in actions.forced:
                by_name[name][state] = label
    return [
        f"{name}: {_rule(labels, space) or _by_mode(labels, space) or 'no threshold'}"
        for name, labels in by_name.items()
    ]
