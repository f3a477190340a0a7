"""The chain that a waiting customer follows under one regime."""

from __future__ import annotations

import abc
from collections.abc import Callable, Sequence
from typing import Any

from cqt.markov._customers.entries import joining
from cqt.markov._customers.scope import ENDS, Scope
from cqt.markov._customers.turns import alone
from cqt.markov._form.space import Row, State
from cqt.markov._stations.nodes import Customer, End
from cqt.markov._stations.plan import Plan
from cqt.markov._stations.station import Goal
from cqt.markov._stations.wiring import Moves, Wiring


class Wait(abc.ABC):
    """At station k, for some classes. It ends in one of `ENDS`."""

    places: set[int]  # of the coordinates that `entrance` reads

    @abc.abstractmethod
    def rule(self, state: State) -> Row: ...

    @abc.abstractmethod
    def entrance(self, *x: Any) -> Moves:
        """From a state of the network to those just after a customer has joined, with rates."""

    @abc.abstractmethod
    def handover(self, before: Any) -> Callable[..., Moves] | None:
        """From the states of another wait of its kind."""


class _InTurn(Wait):
    """A state is that of the station, with only those who are ahead."""

    def __init__(self, plan: Plan, k: int, classes: Sequence[int]) -> None:
        self._network = plan.wiring
        self._station = plan.stations[k]
        self._classes = classes
        self._senders = plan.senders(self._station)
        self._ahead = alone(self._station)
        self._patience = max(self._station.patience)
        self.places = {place for j in [k, *self._senders] for place in plan.wiring.places[j]}

    def _ended(self, moves: Moves) -> Moves:
        servers = self._station.servers
        return [(y if y[0] >= servers else ENDS[End.REACHED], weight) for y, weight in moves]

    def rule(self, state: State) -> Row:
        if isinstance(state[-1], End):
            return {}
        row = {ENDS[End.LOST]: self._patience} if self._patience else {}
        for target, rate in self._ended(self._ahead(*state)):
            row[target] = row.get(target, 0.0) + rate
        return row

    def _is_wanted(self, customer: Customer) -> bool:
        return customer.to == self._station.index and customer.cls in self._classes

    def entrance(self, *x: Any) -> Moves:
        own, leading = self._network.own(x, self._station.index), self._station.leading
        ahead = (sum(own[:leading]), *own[leading:])
        rate = sum([rate for _, rate in self._network.sent(x, self._senders, self._is_wanted)])
        return self._ended([(ahead, rate)]) if ahead[0] < self._station.capacity else []

    def handover(self, before: _InTurn) -> Callable[..., Moves]:
        restaffed = self._ahead.handover(before._ahead)
        return lambda *x: self._ended(restaffed(*x) if restaffed else [(x, 1.0)])


class _AmongAll(Wait):
    """A state is that of the tagged network. Coordinates that are not `kept` are None."""

    def __init__(
        self, plan: Plan, k: int, classes: Sequence[int], scope: Scope, kept: set[int]
    ) -> None:
        self._k, self._scope, self._kept = k, scope, kept
        is_local = scope.only and not plan.has_blocking
        self._movers = [*plan.senders(plan.stations[k]), k] if is_local else plan.wiring.live
        self._watchers: dict[int, Wiring] = {
            cls: plan.wiring.tagged({k: Goal.NEWCOMER}, self._movers, cls) for cls in classes
        }
        self._tags = (None,) * len(plan.stations)
        self.places = kept.union(*(plan.wiring.places[j] for j in self._movers))

    def rule(self, state: State) -> Row:
        return self._scope.rule(state)

    def entrance(self, *x: Any) -> Moves:
        row: Row = {}
        for cls, watcher in self._watchers.items():
            customer = Customer(self._k, cls, is_tagged=True, is_entering=True)
            for y, rate in joining(watcher, self._k, self._movers, *x):
                found = tuple([value if j in self._kept else None for j, value in enumerate(y)])
                self._scope.collapsed(
                    self._scope.wiring.delivered(found + self._tags, customer), row, rate
                )
        return list(row.items())

    def handover(self, before: _AmongAll) -> Callable[..., Moves] | None:
        if not (restaffed := self._scope.wiring.handover(before._scope.wiring)):
            return None
        return lambda *x: list(self._scope.collapsed(restaffed(*x), {}).items())


def waits_of(plans: Sequence[Plan], k: int, classes: Sequence[int]) -> list[Wait]:
    """One for each, all on the same coordinates."""
    if all(
        x.stations[k].serves_in_turn and not (x.stations[k].has_line or x.loops(k)) for x in plans
    ):
        return [_InTurn(plan, k, classes) for plan in plans]
    scopes = [Scope(x, [Customer(k, cls) for cls in classes], {k: Goal.SERVICE}) for x in plans]
    if not all(x.only for x in scopes):
        for scope in scopes:
            scope.take_in_all()
    kept = {place for x in scopes for place in x.live_places}
    return [
        _AmongAll(plan, k, classes, scope, kept) for plan, scope in zip(plans, scopes, strict=True)
    ]
