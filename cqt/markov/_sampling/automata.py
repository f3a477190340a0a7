"""The stepper for nodes whose rows are read once and kept. Any function is one such node."""

import abc
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cqt._errors import SizeLimitError
from cqt._types import Array
from cqt.markov._form.space import Rule, State
from cqt.markov._form.state_list import most_states
from cqt.markov._sampling.stepper import GOING, LOST, REACHED, Choices, Stepper, grown
from cqt.markov._stations.nodes import Customer, End, Outcome
from cqt.markov._stations.wiring import Wiring

_UNREAD = -1


class _Codes(dict[State, int]):
    """Of one node's own states. All nodes number theirs in one list."""

    def __init__(self, node: int, listed: list[tuple[int, State]]) -> None:
        self._node, self._listed = node, listed

    def __missing__(self, own: State) -> int:
        code = self[own] = len(self._listed)
        self._listed.append((self._node, own))
        return code


class Automata(Stepper):
    """Each node is a clock, and has its coordinates at some `places` of a state."""

    def __init__(self, places: Sequence[Sequence[int]]) -> None:
        self._places, self._listed = places, list[tuple[int, State]]()
        self._codes = [_Codes(k, self._listed) for k in range(len(places))]
        self._choices = Choices(2)  # the next code, and the message or end
        # By code: the total rate, which is NaN until it is read; and the row of its moves.
        self._paces, self._rows = np.zeros(0), np.zeros(0, np.intp)

    @abc.abstractmethod
    def _moves(self, node: int, own: State) -> list[tuple[State, float, int]]:
        """With what has become of the path, or the number of a message."""

    def _encoded(self, columns: Sequence[Sequence[Any]]) -> Array:
        codes = np.empty((len(self._places), len(columns[0])), np.intp)
        for row, known, places in zip(codes, self._codes, self._places, strict=True):
            owns = zip(*[columns[place] for place in places], strict=True)
            row[:] = np.fromiter(map(known.__getitem__, owns), np.intp) if places else known[()]
        self._make_room()
        return codes

    def columns(self, codes: Array) -> list[list]:
        found: dict[int, list] = {}
        for row, places in zip(codes.tolist(), self._places, strict=True):
            owns = [self._listed[code][1] for code in row] if places else []
            found |= {place: [own[j] for own in owns] for j, place in enumerate(places)}
        return [found[place] for place in sorted(found)]

    def _make_room(self) -> None:
        if len(self._listed) > most_states():
            raise SizeLimitError(
                f"the paths have met over {most_states()} states, each of which must be read; ask "
                "for fewer samples=, or raise cqt.options(max_dense_size=...)"
            )
        self._paces = grown(self._paces, len(self._listed), np.nan)
        self._rows = grown(self._rows, len(self._listed), _UNREAD)

    def _added(self, codes: Sequence[int], rows: Sequence[list[tuple[State, float, int]]]) -> Array:
        """A row without moves stays put."""
        outcomes = [
            [(weight, self._codes[self._listed[code][0]][own], sent) for own, weight, sent in row]
            or [(1.0, code, GOING)]
            for code, row in zip(codes, rows, strict=True)
        ]
        self._make_room()
        return self._choices.added(outcomes)

    def rates(self, codes: Array) -> Array:
        rates = self._paces.take(codes)
        if np.isnan(rates.sum()):
            unread = np.unique(codes[np.isnan(rates)]).tolist()
            rows = [self._moves(*self._listed[code]) for code in unread]
            places = self._added(unread, rows)
            self._rows[unread] = places
            self._paces[unread] = [sum([move[1] for move in row]) for row in rows]
            rates = self._paces.take(codes)
        return rates

    def _moved(self, flat: Array, cells: Array, rows: Array, rng: np.random.Generator) -> Array:
        """These cells of the codes follow these rows. Returns what they send."""
        picks = self._choices.drawn(rows, rng)
        targets, sent = self._choices.fields
        flat[cells] = targets.take(picks)
        return sent.take(picks)

    def jump(self, codes: Array, clocks: Array, rng: np.random.Generator) -> Array:
        flat, count = codes.reshape(-1), codes.shape[1]
        cells = clocks * count + np.arange(count)
        return self._moved(flat, cells, self._rows.take(flat.take(cells)), rng)


class RuleStepper(Automata):
    """For a function of so many coordinates. A path ends where `until` holds."""

    def __init__(
        self, rule: Rule, width: int, is_discrete: bool, until: Callable[[State], bool] | None
    ) -> None:
        super().__init__([range(width)])
        self._rule, self.is_discrete, self._until = rule, is_discrete, until

    def _fate(self, state: State) -> int:
        return REACHED if self._until and self._until(state) else GOING

    def _moves(self, node: int, own: State) -> list[tuple[State, float, int]]:
        return [(y, rate, self._fate(y)) for y, rate in self._rule(own).items() if y != own]

    def begun(self, states: Sequence[State], rng: np.random.Generator) -> tuple[Array, Array]:
        codes = self._encoded(list(zip(*states, strict=True)))
        distinct, index = np.unique(codes[0], return_inverse=True)
        return codes, np.array([self._fate(self._listed[code][1]) for code in distinct])[index]


class NetworkStepper(Automata):
    """In a tagged wiring, each start has no tags, and ends with the customer who enters there."""

    def __init__(self, wiring: Wiring) -> None:
        super().__init__(wiring.places)
        self._wiring = wiring
        self._messages = list[Any]()
        self._numbers = dict[Any, int]()
        # By message: its receiver, and its number among the messages to that node.
        self._receivers, self._ports = np.zeros((2, 0), np.intp)
        self._answers = np.zeros((0, 1), np.intp)  # rows, by code and port

    def _number(self, message: Any) -> int:
        if message is None or message.to not in self._wiring.live:
            return GOING
        if message not in self._numbers:
            self._numbers[message] = len(self._messages)
            self._messages.append(message)
            self._ports = np.append(self._ports, np.count_nonzero(self._receivers == message.to))
            self._receivers = np.append(self._receivers, message.to)
        return self._numbers[message]

    def _numbered(self, outcomes: list[Outcome]) -> list[tuple[State, float, int]]:
        def sent(own: State, message: Any) -> int:
            if own and isinstance(own[-1], End):
                return REACHED if own[-1] is End.REACHED else LOST
            return self._number(message)

        return [(own, weight, sent(own, message)) for own, weight, message in outcomes]

    def _moves(self, node: int, own: State) -> list[tuple[State, float, int]]:
        return (
            self._numbered(self._wiring.nodes[node].moves(own)) if node in self._wiring.live else []
        )

    def _answer_rows(self, codes: Array, messages: Array) -> Array:
        self._answers = grown(self._answers, len(self._listed), _UNREAD)
        if self._answers.shape[1] <= self._ports.max():
            self._answers = grown(self._answers.T, self._ports.max() + 1, _UNREAD).T.copy()
        flat = self._answers.reshape(-1)
        cells = codes * self._answers.shape[1] + self._ports.take(messages)
        rows = flat.take(cells)
        if rows.min() == _UNREAD:
            unread = np.flatnonzero(rows == _UNREAD)
            unread = unread[np.unique(cells[unread], return_index=True)[1]]
            answers = [
                self._numbered(self._wiring.nodes[node].answers(own, self._messages[message]))
                for code, message in zip(
                    codes[unread].tolist(), messages[unread].tolist(), strict=True
                )
                for node, own in [self._listed[code]]
            ]
            flat[cells[unread]] = self._added(codes[unread].tolist(), answers)
            rows = flat.take(cells)
        return rows

    def _delivered(self, codes: Array, sent: Array, rng: np.random.Generator) -> Array:
        """Follows each chain of messages to its end."""
        flat, paths = codes.reshape(-1), (sent >= 0).nonzero()[0]
        while len(paths):
            messages = sent.take(paths)
            cells = self._receivers.take(messages) * codes.shape[1] + paths
            replies = self._moved(flat, cells, self._answer_rows(flat.take(cells), messages), rng)
            sent[paths] = replies
            paths = paths.take((replies >= 0).nonzero()[0])
        return sent

    def jump(self, codes: Array, clocks: Array, rng: np.random.Generator) -> Array:
        return self._delivered(codes, super().jump(codes, clocks, rng), rng)

    def begun(self, states: Sequence[State], rng: np.random.Generator) -> tuple[Array, Array]:
        columns: list[Any] = list(zip(*states, strict=True))
        if not isinstance(states[0][-1], Customer):
            return self._encoded(columns), np.full(len(states), GOING)
        customers = columns.pop()
        numbers = {customer: self._number(customer) for customer in dict.fromkeys(customers)}
        codes = self._encoded(columns + [[None] * len(states)] * len(self._wiring.stations))
        return codes, self._delivered(codes, np.array([numbers[x] for x in customers]), rng)
