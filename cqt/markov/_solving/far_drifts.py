"""Stability along queues whose rates never settle, from their rates very far out."""

import itertools
import math
from collections.abc import Callable, Sequence

from cqt._errors import ConvergenceError
from cqt.markov._reading.enumeration import Cut, Enumeration
from cqt.markov._reading.forms import Tabulated
from cqt.markov._reading.probing import FAR, Unsettled
from cqt.markov._reading.rule import Row, Rule, Space, State
from cqt.markov._solving.stability import Regime, Wording, escape, regimes_of

# Up to here a queue keeps its own rates. The distances are those of the queues beyond, in order.
_HEADS = {1: 24, 2: 8}
_DISTANCES = (FAR, FAR // 100, FAR // 10**4, FAR // 10**5)
_PERIOD = 60
# A drift under this share of the steps may be one that fades with the distance.
_FADING = 1e-5


def far_escape(
    rule: Rule,
    space: Space,
    seeds: Sequence[State],
    places: Sequence[int],
    unit: str,
    confirm: Callable[[], object] = lambda: None,
) -> str | None:
    """How one of the queues at these places can run off, or None.

    The rates may depend on which queue is the longest, so each order is frozen in turn. They may
    also depend on a residue, so two neighbouring far states must give one verdict. An order that
    never occurs leaves a boundary that the drifts do not see, so then `confirm` must succeed too.
    """
    wording = Wording([space.names[k] for k in space.queues], unit)
    names = " and ".join(space.names[k] for k in places)
    undecided = f"the rates of {names} never settle, and the drifts cannot decide stability"
    near, verdicts = _near_states(rule, space, seeds) if len(places) > 1 else [], []
    leads = {(j, k) for j in places for k in places if any(x[j] > x[k] + 1 for x in near)}
    orders = [x for x in itertools.permutations(places) if leads.issuperset(itertools.pairwise(x))]
    seeds = [*seeds, *_far_seeds(near, space, places)]
    is_whole = len(orders) == math.factorial(len(places))
    unhinted = Space(space.names, space.queues)  # a frozen rule has no special far state
    for offset in (0, 1):
        regimes: list[Regime] = []
        for order in orders:
            far = {k: x + offset for k, x in zip(order, _DISTANCES, strict=False)}
            frozen = _frozen(rule, far, _HEADS.get(len(places), 3))
            try:
                form = Tabulated(frozen, unhinted, space.queues, seeds, scanned=0)
            except Unsettled:
                raise ConvergenceError(undecided) from None
            except (TypeError, ValueError):  # freezing has led to a state that cannot be reached
                is_whole = False
                continue
            axes = [space.queues.index(k) for k in order]
            for drifts, spreads in regimes_of(form.graph, form.reached, wording):
                count = len(set(axes) & set(drifts))
                if count and set(axes[:count]) <= set(drifts):
                    kept = {k: v * (abs(v) > _FADING * spreads[k]) for k, v in drifts.items()}
                    regimes.append(Regime(kept, spreads))
        verdicts.append(escape(None, regimes, list(range(len(space.queues))), wording))
    if (verdicts[0] is None) != (verdicts[1] is None) or "critical" in (verdicts[0] or ""):
        raise ConvergenceError(undecided)
    if verdicts[0] is None and not is_whole:
        confirm()
    return verdicts[0]


def _near_states(rule: Rule, space: Space, seeds: Sequence[State]) -> list[State]:
    states = Enumeration(rule, space, seeds)
    states.grow(Cut(space.queues, None, seeds))
    return states.states


def _far_seeds(near: list[State], space: Space, places: Sequence[int]) -> list[State]:
    """Queues that fill together are put far out together, where a frozen order may never lead."""
    found = {}
    for state in near:
        far = [k for k in places if state[k] > 1]
        key = (*far, None, *(state[k] for k in space.others))
        found[key] = tuple([x + _PERIOD if k in far else x for k, x in enumerate(state)])
    return list(found.values())


def _frozen(rule: Rule, far: dict[int, int], head: int) -> Rule:
    """Beyond the head, each of these queues has the rates that it has at its far place."""

    def frozen(state: State) -> Row:
        moved = {k: x for k, x in far.items() if state[k] >= head}
        row: Row = {}
        for target, rate in _farthest_row(rule, state, moved):
            row[target] = row.get(target, 0.0) + rate
        return row

    return frozen


def _farthest_row(rule: Rule, state: State, moved: dict[int, int]) -> list[tuple[State, float]]:
    """A function that fails far out, where the queue can never be, is asked nearer in."""
    for attempt in range(30):
        places = {k: x >> attempt for k, x in moved.items() if x >> attempt > min(state[k], 64)}
        try:
            row = rule(tuple([places.get(k, x) for k, x in enumerate(state)]))
            break
        except (TypeError, ValueError):
            if not places:
                raise

    def back(k: int, x: int) -> int:
        # Any fall by a share of the whole queue is as good as a reset.
        step = x - places[k]
        return max(state[k] + step, 0) if 1000 * step > -places[k] or step > -64 else 0

    return [
        (tuple([back(k, x) if k in places else x for k, x in enumerate(y)]), r)
        for y, r in row.items()
    ]
