"""Two queues whose rates depend on their difference, as the shorter and the distance between.

In those coordinates the rates settle, so the fast routes apply.
"""

from cqt.markov._form.space import Row, Space, State
from cqt.markov._inspection.inspector import Inspector
from cqt.markov._reading.rule import Source


def sheared(state: State, space: Space) -> State:
    """The mode is which queue is the longer, then the other coordinates."""
    a, b = space.queues
    mode = (state[b] > state[a], *[state[k] for k in space.others])
    return min(state[a], state[b]), abs(state[a] - state[b]), mode


def _straight(state: State, space: Space) -> State:
    shorter, distance, mode = state
    values = shorter + distance * (not mode[0]), shorter + distance * mode[0], *mode[1:]
    return tuple([x for _, x in sorted(zip([*space.queues, *space.others], values, strict=True))])


def sheared_source(source: Source) -> Source:
    rule, space = source[:2]

    def sheared_rule(state: State) -> Row:
        return {sheared(y, space): rate for y, rate in rule(_straight(state, space)).items()}

    # Tracing cannot get through the checks of a rule, so it follows the user's own function.
    functions = [
        lambda *state, f=f: f(*_straight(state, space)) for f in source.inspector.functions
    ]
    return Source(
        sheared_rule, Space(("shorter", "distance", "mode"), (0, 1)), Inspector(*functions)
    )
