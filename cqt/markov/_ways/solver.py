"""The ways that a model has, and the results that they have given."""

import math

from cqt._errors import SizeLimitError, UnstableModelError, held_doubts, warn_accuracy
from cqt._options import current
from cqt.markov._figures.backend import Backend
from cqt.markov._form.factored import MOST_QUEUES
from cqt.markov._reading.reading import Reading
from cqt.markov._reading.rule import Known
from cqt.markov._solving.verdict import Wording
from cqt.markov._ways.axes import AxesWay
from cqt.markov._ways.diagnosis import Diagnosis
from cqt.markov._ways.listed import ListedWay
from cqt.markov._ways.product import ProductWay
from cqt.markov._ways.scheduler import by_turns
from cqt.markov._ways.sheared import ShearedWay
from cqt.markov._ways.train import TrainWay
from cqt.markov._ways.way import Way

# Where only a solve can show stability, it need be no more accurate than this.
_ROUGH = 1e-3


class Solver:
    """Decides the stability of one model, and solves it once for each accuracy that is asked."""

    def __init__(self, diagnosis: Diagnosis) -> None:
        self._diagnosis = diagnosis
        self._solved: dict[tuple[float, float | None], tuple[Backend, list[str]]] = {}

    def is_stable(self) -> bool:
        if (is_stable := self._diagnosis.is_stable()) is not None:
            return is_stable
        try:
            with held_doubts():
                self.stationary(_ROUGH)
        except UnstableModelError:
            return False
        return True

    def stationary(self, rtol: float | None) -> Backend:
        key = current().tol, rtol
        with self._diagnosis.lock:
            if key not in self._solved:
                with held_doubts() as doubts:
                    self._solved[key] = _solve(self._diagnosis, rtol), doubts
        solved, doubts = self._solved[key]
        for message in dict.fromkeys(filter(None, doubts)):
            warn_accuracy(message)
        return solved


def _solve(diagnosis: Diagnosis, rtol: float | None) -> Backend:
    product = ProductWay(diagnosis, rtol, _solve_anew)
    # It needs no reading, which for a large closed network would never end.
    if product.cost < math.inf:
        return by_turns(diagnosis, [product])
    return _solve_as_read(diagnosis, rtol)


def _solve_anew(known: Known, rtol: float | None) -> Backend:
    wording = Wording(known.source.space.names, "unit of time")
    return _solve_as_read(Diagnosis(known.source, known.start, wording), rtol)


def _solve_as_read(diagnosis: Diagnosis, rtol: float | None) -> Backend:
    _require_few_queues(diagnosis.reading)
    if diagnosis.is_decided:
        diagnosis.require_stable()
    return by_turns(diagnosis, _ways(diagnosis, rtol))


def _ways(diagnosis: Diagnosis, rtol: float | None) -> list[Way]:
    axes = AxesWay(diagnosis, rtol)
    listed = ListedWay(diagnosis, rtol, axes)
    if diagnosis.reading.is_finite:
        return [listed]
    sheared = ShearedWay(diagnosis, rtol, listed, _solve)
    return [TrainWay(diagnosis, rtol, axes, listed), sheared, axes, listed]


def _require_few_queues(reading: Reading) -> None:
    queues = reading.space.queues
    if len(queues) <= MOST_QUEUES or reading.is_finite:
        return
    totals = {sum([state[k] for k in queues]) for state in reading.near.states}
    if len(totals) > 1:  # a closed network is finite, and is listed
        raise SizeLimitError(f"the model has {len(queues)} queues, over the limit of {MOST_QUEUES}")
