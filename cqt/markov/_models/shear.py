"""Two queues whose rates depend on their difference, as the shorter and the distance between.

In those coordinates the rates settle, so the fast routes apply. The result is then listed.
"""

import numpy as np

from cqt._basis import Sums
from cqt._options import check_dense_size
from cqt.markov._figures.distribution import Distribution
from cqt.markov._figures.states import ZERO_MASS
from cqt.markov._figures.tails import RefinableSolution
from cqt.markov._form.layout import Label, Queue
from cqt.markov._form.space import Row, Space, State
from cqt.markov._inspection.inspector import Inspector
from cqt.markov._reading.rule import Source
from cqt.markov._solving.solution import TensorSolution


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


def unsheared(pi: Distribution, space: Space) -> Distribution:
    *queues, label = pi._layout
    assert isinstance(label, Label)
    assert all(isinstance(queue, Queue) for queue in queues)
    reaches = pi._states.reaches(ZERO_MASS)
    check_dense_size(reaches[0] * reaches[1], 10 * len(label.codes), "the list of likely states")
    table = pi._solution.table([Sums.of(0, np.arange(n)) for n in reaches])
    shorter, distance, mode = found = np.nonzero(table > ZERO_MASS**1.5)
    is_second, *others = zip(*label.values(np.arange(len(label.codes))), strict=True)
    layout = {
        k: Label(space.names[k], x).at(mode) for k, x in zip(space.others, others, strict=True)
    }
    for k, is_longer in zip(space.queues, (~np.array(is_second), np.array(is_second)), strict=True):
        lengths = shorter + distance * is_longer[mode]
        layout[k] = Label(space.names[k], range(lengths.max() + 1), np.inf).at(lengths)
    tails = RefinableSolution(
        TensorSolution(table[found], []), exact=True
    )  # the caller marks its cut
    tails.rtol = pi._refinable.rtol
    return Distribution._of(
        tails, [layout[k] for k in sorted(layout)], pi._report.truncated()._replace(error=0)
    )
