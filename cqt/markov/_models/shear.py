"""Two queues whose rates depend on their difference, as the shorter and the distance between.

In those coordinates the rates settle, so the fast routes apply. The result is then listed.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cqt._basis import Sums
from cqt._options import check_dense_size
from cqt.markov._figures.distribution import Distribution
from cqt.markov._figures.states import NEGLIGIBLE
from cqt.markov._figures.tails import Tails
from cqt.markov._form.layout import Label, Queue
from cqt.markov._inspection.mentions import Hints
from cqt.markov._reading.rule import Rule, Space, State
from cqt.markov._solving.solution import TensorSolution

QUEUES = ("shorter", "distance")


def sheared(state: State, space: Space) -> State:
    """The mode is which queue is the longer, then the other coordinates."""
    a, b = space.queues
    mode = (state[b] > state[a], *[state[k] for k in space.others])
    return min(state[a], state[b]), abs(state[a] - state[b]), mode


def _straight(shorter: int, distance: int, mode: State, space: Space) -> State:
    values = shorter + distance * (not mode[0]), shorter + distance * mode[0], *mode[1:]
    return tuple([x for _, x in sorted(zip([*space.queues, *space.others], values, strict=True))])


def sheared_function(rule: Rule, space: Space) -> Callable[..., Any]:
    def transitions(shorter: int, distance: int, mode: State) -> Iterator[tuple[State, float]]:
        for target, rate in rule(_straight(shorter, distance, mode, space)).items():
            yield sheared(target, space), rate

    return transitions


def sheared_hints(space: Space) -> Hints:
    """Tracing cannot get through the checks of a rule, so it follows the user's own function."""
    (function,) = space.hints.functions
    return Hints(lambda *state: function(*_straight(*state, space=space)))  # type: ignore[misc]


def unsheared(pi: Distribution, space: Space) -> Distribution:
    *queues, label = pi._layout
    assert isinstance(label, Label)
    assert all(isinstance(queue, Queue) for queue in queues)
    reaches = pi._states.reaches(NEGLIGIBLE)
    check_dense_size(reaches[0] * reaches[1], 10 * len(label.codes), "the list of likely states")
    table = pi._solution.table([Sums.of(0, np.arange(n)) for n in reaches])
    shorter, distance, mode = found = np.nonzero(table > NEGLIGIBLE**1.5)
    is_second, *others = zip(*label.values(np.arange(len(label.codes))), strict=True)
    layout = {
        k: Label(space.names[k], x).at(mode) for k, x in zip(space.others, others, strict=True)
    }
    for k, is_longer in zip(space.queues, (~np.array(is_second), np.array(is_second)), strict=True):
        lengths = shorter + distance * is_longer[mode]
        layout[k] = Label(space.names[k], range(lengths.max() + 1), np.inf).at(lengths)
    tails = Tails(TensorSolution(table[found], []), exact=True)  # the caller marks its cut
    return Distribution._of(tails, [layout[k] for k in sorted(layout)], pi.method, pi.residual, 0)
