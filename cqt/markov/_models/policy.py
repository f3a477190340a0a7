"""The best way to run a model that has choices."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from cqt._errors import warn_accuracy
from cqt._inputs import as_real
from cqt._types import quiet_underflow
from cqt.markov._control.actions import Actions
from cqt.markov._control.choices import Decisions
from cqt.markov._control.far import solved
from cqt.markov._control.search import Search
from cqt.markov._control.thresholds import in_words
from cqt.markov._control.values import Values
from cqt.markov._form.space import Space, State
from cqt.markov._form.translation import Translation
from cqt.markov._models.model import Model, stated
from cqt.markov._reading.rule import Named

# For the value of a far state, the region may grow by so many states.
_FOR_A_VALUE = 300_000
# A value of which the edge may decide more than this share comes with a warning.
_DOUBTFUL = 1e-4


class Policy:
    """What `optimal_policy` returns. Call it with a state, for a dict of the options taken.

    Attributes
    ----------
    cost : float
        The long-run cost per unit of time; or with a discount, all the cost from the start.
    error : float
        An estimate of the absolute error of `cost`.

    Examples
    --------
    >>> from cqt.markov import Choice, Cost, optimal_policy
    >>> def shop(n):
    ...     yield Cost(n)
    ...     yield Choice("door", {"open": [(n + 1, 0.9)], "shut": [Cost(0.9 * 20)]})
    ...     yield n - 1, 1.0 * (n > 0)
    >>> best = optimal_policy(shop, 0, unbounded="n")
    >>> best
    <Policy of cost 4.4..., error ...; door: 'open' for n ≤ 5, 'shut' for n ≥ 6>
    >>> best(3), best.is_trusted(3)
    ({'door': 'open'}, True)
    """

    cost: float
    error: float
    _decisions: Decisions
    _actions: Actions
    _search: Search | None
    _values: Values
    _start: Any
    _discount: float

    def __init__(self) -> None:
        raise TypeError("a Policy comes from optimal_policy")

    def __getstate__(self) -> dict[str, Any]:
        """The factors of the last solve cannot be pickled."""
        return {k: x for k, x in vars(self).items() if k != "_lock"} | {"_search": None}

    @functools.cached_property
    def _lock(self) -> threading.Lock:
        return threading.Lock()

    def __repr__(self) -> str:
        rules = in_words(self._actions, self._decisions.space)
        facts = [f"Policy of cost {self.cost:.7g}, error {self.error:.0e}", *rules]
        return f"<{'; '.join(facts)}>"

    def _state(self, given: tuple) -> State:
        try:
            return self._decisions.state(given[0] if len(given) == 1 else given)
        except ValueError as error:
            raise ValueError(f"the state {given!r} {error}") from None

    def __call__(self, *state: Any) -> dict[Hashable, Hashable]:
        return {name: option[0] for name, option in self._actions.taken(self._state(state))[1:]}

    def is_trusted(self, *state: Any) -> bool:
        """Whether its options there are the best, but for the goal. Unlikely states are not.

        Parameters
        ----------
        state
            Its coordinates.
        """
        return self._state(state) in self._actions.trusted

    @quiet_underflow
    def value(self, *state: Any) -> float:
        """The cost that a start there adds to that from the start; with a discount, all its cost.

        Parameters
        ----------
        state
            Its coordinates.
        """
        own, space = self._state(state), self._decisions.space
        with self._lock:
            value, doubt = self._values.of(own)
            if doubt > _DOUBTFUL and self._search and self._search.include(own, _FOR_A_VALUE):
                self._values = Values(self._search, self._discount, self._decisions.is_discrete, 0)
                value, doubt = self._values.of(own)
        if doubt == np.inf:
            raise ValueError(
                f"{space.describe(own)} cannot be reached, or lies too far out for a value"
            )
        if doubt > _DOUBTFUL:
            warn_accuracy(
                f"{space.describe(own)} is so far out that its value is right only to {doubt:.0e}"
            )
        return value

    @functools.cached_property
    def model(self) -> Model:
        """The controlled `Model`, on all states.

        An unlikely state acts as the first likely one on its way to the origin. If that does not
        keep the queues stable, the figures of the long run raise an error.
        """
        decisions, names = self._decisions, self._decisions.space.names
        signed = [names[k] for k in decisions.signed]
        queues = [names[k] for k in decisions.space.queues]
        record = decisions.translation.record
        function = (
            functools.partial(_of_record, self._actions, decisions.translation)
            if record
            else self._actions
        )
        return Model(
            Named(function, names, record),
            self._start,
            queues,
            discrete=decisions.is_discrete,
            settles={},
            signed=signed,
        )


def _of_record(actions: Actions, translation: Translation, record: Any) -> list:
    return actions(*translation.flat(record))


@quiet_underflow
def optimal_policy(
    transitions: Callable[..., Any],
    start: Any,
    unbounded: str | Sequence[str] = (),
    *,
    signed: str | Sequence[str] = (),
    discrete: bool = False,
    discount: float = 0,
    rtol: float = 1e-6,
) -> Policy:
    """The `Policy` of least long-run cost; or with a discount, of least cost from the start.

    It needs no bound on the queues, and no first policy.

    Parameters
    ----------
    transitions
        As for `Model`. Beside moves ``(state, rate)``, it yields moves ``(state, rate, cost)`` that
        cost something each time; a `Cost` per unit of time; and each `Choice` of the state.
    start, unbounded, signed, discrete
        As for `Model`.
    discount
        The rate r of the discount. A cost at time t counts ``exp(-r t)`` times; in discrete time,
        that of step t counts ``(1 + r)**-t`` times, from t = 0.
    rtol
        The goal for the error of the cost, relative to the mean size of the costs.

    Raises
    ------
    UnstableModelError
        If there is no discount, and no policy keeps the queues stable.
    SizeLimitError
        If the goal needs too many states. The message says what has been reached.

    Examples
    --------
    >>> from cqt.markov import Choice, Cost, optimal_policy
    >>> def routing(a, b):
    ...     yield Cost(a + b)
    ...     yield Choice("to", {"a": [((a + 1, b), 0.9)], "b": [((a, b + 1), 0.9)]})
    ...     yield (a - 1, b), 0.7 * (a > 0)
    ...     yield (a, b - 1), 0.3 * (b > 0)
    >>> best = optimal_policy(routing, (0, 0), unbounded=("a", "b"))
    >>> round(best.cost, 4), best(3, 5)
    (9.7706, {'to': 'a'})
    """
    if (discount := as_real(discount, "discount")) < 0:
        raise ValueError(f"discount is a rate, and cannot be negative; got {discount:g}")
    if not 1e-11 <= (rtol := as_real(rtol, "rtol")) <= 0.1:
        raise ValueError(f"rtol must lie between 1e-11 and 0.1, got {rtol:g}")
    space, own = stated(transitions, start, unbounded, signed, discrete)
    flat = Translation(own.names, (), own.record)
    decisions = Decisions(
        transitions, Space(own.names, space.queues), own.signed, flat, bool(discrete)
    )
    try:
        first = decisions.state(start)
    except ValueError as error:
        raise ValueError(f"the start {start!r} {error}") from None
    policy = object.__new__(Policy)
    search, actions, values = solved(decisions, first, discount, rtol)
    policy._decisions, policy._actions, policy._search = decisions, actions, search
    policy._start, policy._discount = start, discount
    policy._values, policy.cost, policy.error = values, values.cost, values.error
    return policy
