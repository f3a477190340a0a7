"""Turns for the ways, until one has solved the model."""

import math
from collections.abc import Sequence

from cqt._errors import ConvergenceError, QTError, SizeLimitError, warn_accuracy
from cqt._progress import logger
from cqt.markov._figures.backend import Backend
from cqt.markov._solving.acceptance import failure_of
from cqt.markov._ways.diagnosis import Diagnosis
from cqt.markov._ways.way import Makeshift, Pause, Way

# Operations, of which some 4e10 take a second. Each is four times the last, so that the turns
# that were too short cost little beside the one that succeeds.
_BUDGETS = (1.2e10, 5e10, 2e11, 8e11, math.inf)
_SMALLER = "a larger rtol= would not help, but fewer or shorter queues or fewer modes would"


def by_turns(diagnosis: Diagnosis, ways: Sequence[Way], most: float = math.inf) -> Backend:
    """Under each budget up to `most`, the ways take their turns in this order."""
    running = list(ways)
    setbacks: dict[str, QTError] = {}
    makeshift: Makeshift | None = None
    cure = ""
    for budget in _BUDGETS:
        if budget > most or (makeshift and budget == math.inf and not diagnosis.is_decided):
            break
        for way in [way for way in running if way.cost < budget]:
            try:
                outcome = way.advance(budget)
            except (ConvergenceError, SizeLimitError) as error:
                setbacks[way.name] = error
                running.remove(way)
            else:
                if isinstance(outcome, Backend):
                    return outcome
                if isinstance(outcome, Pause):
                    setbacks[way.name], cure = SizeLimitError(outcome.reason), outcome.cure
                else:
                    makeshift = outcome
                    running.remove(way)
            logger.debug("%s: %s", way.name, setbacks.get(way.name, "it has missed its goal"))
    if not makeshift:
        raise _failure(diagnosis, setbacks, cure)
    for message in makeshift.doubts:
        warn_accuracy(message)
    return makeshift.solved


def _failure(diagnosis: Diagnosis, setbacks: dict[str, QTError], cure: str) -> QTError:
    tried = list(setbacks.items())
    if diagnosis.has_quick_drifts and not diagnosis.is_decided:  # it may well be unstable
        return ConvergenceError(*failure_of(tried, diagnosis.drifts.obstacle).args)
    return failure_of(tried, f"no method could solve the model; {cure or _SMALLER}")
