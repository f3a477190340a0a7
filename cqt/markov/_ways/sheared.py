"""The way for two queues whose rates depend on their difference."""

import math
from collections.abc import Callable

import numpy as np

from cqt._basis import Sums
from cqt._errors import ConvergenceError
from cqt._options import check_dense_size
from cqt.markov._figures.backend import Backend
from cqt.markov._figures.grid_backend import GridBackend
from cqt.markov._figures.states import ZERO_MASS
from cqt.markov._form.layout import Label, Queue
from cqt.markov._form.space import Space
from cqt.markov._ways.diagnosis import Diagnosis
from cqt.markov._ways.way import Way


class ShearedWay(Way):
    """Has the sheared model solved by `solve`, and lists the result in the model's coordinates.

    Small tails are left to the way `listed`.
    """

    name = "as the shorter queue and the distance"

    def __init__(
        self,
        diagnosis: Diagnosis,
        rtol: float | None,
        listed: Way,
        solve: Callable[[Diagnosis, float | None], Backend],
    ) -> None:
        super().__init__(diagnosis, rtol)
        self._listed, self._solve = listed, solve

    @property
    def cost(self) -> float:
        return 0 if self._diagnosis.sheared else math.inf

    def advance(self, budget: float) -> GridBackend:
        assert self._diagnosis.sheared
        solved = self._solve(self._diagnosis.sheared, self._rtol).gridded("the shear")
        if solved.refinable.edge:
            raise ConvergenceError("the rates do not settle along the distance")
        return _unsheared(solved, self._space).cut_at(solved.error, self.widened)

    def widened(self, edge: float, aim: float) -> tuple[GridBackend, float] | None:
        return self._listed.widened(edge, aim)


def _unsheared(solved: GridBackend, space: Space) -> GridBackend:
    """With no error of its own: the caller marks that as a cut."""
    *queues, label = solved.layout
    assert isinstance(label, Label)
    assert all(isinstance(queue, Queue) for queue in queues)
    reaches = solved.states.reaches(ZERO_MASS)
    check_dense_size(reaches[0] * reaches[1], 10 * len(label.codes), "the list of likely states")
    table = solved.solution.table([Sums.of(0, np.arange(n)) for n in reaches])
    shorter, distance, mode = found = np.nonzero(table > ZERO_MASS**1.5)
    is_second, *others = zip(*label.values(np.arange(len(label.codes))), strict=True)
    labels = {
        k: Label(space.names[k], x).at(mode) for k, x in zip(space.others, others, strict=True)
    }
    for k, is_longer in zip(space.queues, (~np.array(is_second), np.array(is_second)), strict=True):
        lengths = shorter + distance * is_longer[mode]
        labels[k] = Label(space.names[k], range(lengths.max() + 1), np.inf).at(lengths)
    layout = [labels[k] for k in sorted(labels)]
    report = solved.report.truncated()._replace(error=0)
    return GridBackend.of_list(table[found], layout, report, solved.refinable.rtol)
