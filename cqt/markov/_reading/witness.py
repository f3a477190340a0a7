"""What a function said when it was first read, to tell whether it still says so.

A closure in a loop, or a parameter that is set anew, changes a function behind a model's back.
"""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from cqt.markov._form.space import Space, State

# Of many answers, the first and the last so many are kept, and as many from between.
_KEPT = 100


class Witness:
    def __init__(self, ask: Callable[[State], Any], space: Space, what: str) -> None:
        self._ask, self._space, self._what = ask, space, what
        self._answers: dict[State, Any] = {}

    def keep(self, answers: Mapping[State, Any]) -> None:
        items = list(answers.items())
        self._answers.update(items[:_KEPT] + items[:: len(items) // _KEPT + 1] + items[-_KEPT:])

    @np.errstate(all="ignore")
    def ask_around(self, start: State, each: int) -> None:
        """Along each queue and the diagonal: `each` of the first states, then ever fewer."""
        steps = np.union1d(np.arange(each), np.geomspace(each, 10**6, 60).astype(int)).tolist()
        for places in {*((k,) for k in self._space.queues), self._space.queues}:
            for step in steps:
                state = tuple([x + step if k in places else x for k, x in enumerate(start)])
                with contextlib.suppress(TypeError, ValueError):  # it may not be reachable
                    self._answers[state] = self._ask(state)

    @np.errstate(all="ignore")
    def change(self) -> State | None:
        """A state in which the function now says something else."""
        for state, answer in self._answers.items():
            with contextlib.suppress(TypeError, ValueError):
                if self._ask(state) == answer:
                    continue
            return state
        return None

    def require_same(self) -> None:
        if (state := self.change()) is not None:
            raise ValueError(
                f"{self._what} has changed since it was given: in the state "
                f"{self._space.describe(state)} it now gives something else, and it is needed "
                "again. Bind its parameters, as by functools.partial, or build a new model"
            )
