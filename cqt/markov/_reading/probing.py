"""Read a transition function into a `Chain`, by calling it.

Each axis has a *head*: the states before its rates settle. A *cell* is a mode, and on each axis
either one state of the head or the whole tail. States near the heads are explored for real. Each
cell that they meet is then read at a state some 1e9 out, where a step and a reset look different,
and that row must predict the function at every other state of the cell that is tried. Where it does
not, bisection finds the threshold, and the head grows.
"""

from __future__ import annotations

import functools
import itertools
import math
import operator
import random
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from cqt.markov._form.chain import Chain, Unsettled
from cqt.markov._form.space import Row, State, replaced
from cqt.markov._inspection.boxes import Box, Undecided
from cqt.markov._inspection.inspector import marked_points
from cqt.markov._reading.rule import Source
from cqt.markov._reading.tabulation import Transition, chain_of

# A row relative to its state: for each axis a step and whether it is a reset; one state that has
# the next mode; the rate; the places and steps of the moves that are no resets.
Pattern: TypeAlias = list[tuple[tuple[tuple[int, bool], ...], State, float, list[tuple[int, int]]]]
Suspects: TypeAlias = Callable[[State, int], Iterable[int]]

# Far states differ from a reachable one by multiples of this, which keeps any small residue.
_PERIOD = 5040
FAR = 10**9 // _PERIOD * _PERIOD
# The longest head and the most cells. An axis that needs more is treated as one that never settles.
_LONGEST_HEAD, _MOST_CELLS, _CELLS_PER_MODE = 20_000, 100_000, 2000
# Past this, rates that settle only by rounding count as never settling: a list is far shorter.
_FADING = 500
# Each axis is scanned state by state this far. After the solve, the scan goes on as far as the
# mass reaches, up to 8 times this.
SCANNED = 600
# So many cells get the full set of probes: along each axis, the diagonal, and at random distances.
_PROBED_CELLS = 200
# About so many states are tried at or beside the numbers that the function mentions.
_MARKED = 600
# The heads grow in at most so many rounds, and in leaps after the second number of them.
_MOST_ROUNDS, _PATIENT_ROUNDS = 200, 20
_FARTHEST_FALL = 200_000


class Prober:
    """`places` are those of the axes in a state. All other coordinates make up the mode.

    With `support`, the states to look at are those that it lists for given sides of a box. Without,
    they are those that the seeds lead to.
    """

    def __init__(
        self,
        source: Source,
        places: Sequence[int],
        seeds: Sequence[State],
        watch: Callable[[Sequence[State]], None] = lambda modes: None,
        support: Callable[[list[int]], Iterable[State]] | None = None,
    ) -> None:
        self._rule, self.places, self._watch = source.rule, list(places), watch
        self._inspector, self._support = source.inspector, support
        self._is_known = bool(source.known)  # so that one state of each cell tells all
        self._others = [k for k in range(len(seeds[0])) if k not in places]
        self._order = np.argsort([*self.places, *self._others]).tolist()
        self._seeds, self._rows = list(seeds), dict[State, Row]()
        self._jumps = [1] * len(places)
        self.modes: dict[State, int] = {}
        self.patterns: dict[State, Pattern] = {}
        self._witnesses: dict[State, list[State]] = {}
        self._set_heads([min(max(source.settles.get(k, 1), 1), _LONGEST_HEAD) for k in places])
        self._random, self.is_closed = random.Random(0), False
        # Given a state and a place: the values there that are worth a try, however far out.
        self.suspects: Suspects = lambda state, place: ()
        # Is told each state before a change of the rates, and the place along which they change.
        self.on_change: Callable[[State, int], None] = lambda state, place: None
        self.has_far_seeds = support is not None  # whether the seeds stand for states without end

    def split(self, state: State) -> tuple[list[int], State]:
        return [state[k] for k in self.places], tuple([state[k] for k in self._others])

    def join(self, numbers: Sequence[int], mode: State) -> State:
        values = (*numbers, *mode)
        return tuple([values[k] for k in self._order])

    def cell(self, state: State) -> State:
        cell = list(state)
        for k, head in zip(self.places, self.heads, strict=True):
            if cell[k] > head:
                cell[k] = head
        return tuple(cell)

    def add(self, seeds: Iterable[State]) -> None:
        self._seeds += seeds

    def chain(self, scanned: int = SCANNED) -> Chain:
        """Raises `Unsettled` for the axes that must be cut off instead."""
        for count in range(_MOST_ROUNDS):
            before = [*self.heads, *self._jumps]
            self._explore()
            self._read_cells()
            if before == [*self.heads, *self._jumps] and self.confirm([scanned] * len(self.heads)):
                return self._tabulated()
            if count > _PATIENT_ROUNDS:  # thresholds that chase each other are outrun
                pairs = zip(self.heads, before, strict=False)
                self._set_heads([head + head // 2 * (head > old) for head, old in pairs])
        raise Unsettled(self.places)

    def _explore(self) -> None:
        """Within a margin of the heads; and beyond it, into cells that are new."""
        sides = [
            head + 2 * min(jump, 8) + 1 for head, jump in zip(self.heads, self._jumps, strict=True)
        ]
        pending = deque(self._support(sides) if self._support else dict.fromkeys(self._seeds))
        seen, witnesses = set(pending), defaultdict(list)
        bounds = list(zip(self.places, sides, strict=True))
        self.is_closed = not self.has_far_seeds
        while pending:
            state = pending.popleft()
            cell = self.cell(state)
            if cell in witnesses and any([state[k] >= side for k, side in bounds]):
                self.is_closed = False
                continue
            if cell not in witnesses:
                self._index(self.split(state)[1])
            witnesses[cell].append(state)
            if state not in self._rows:
                self._rows[state] = self._rule(state)
            for target in () if self._support else self._rows[state]:
                if target not in seen:
                    seen.add(target)
                    pending.append(target)
        self._witnesses = dict(witnesses)

    def _index(self, mode: State) -> int:
        if mode not in self.modes:
            self.modes[mode] = len(self.modes)
            if len(self.modes) % 256 == 0:
                self._watch(list(self.modes))
        return self.modes[mode]

    def real_rows(self) -> dict[State, Row]:
        """Of all states that were explored; all that can be reached if `is_closed`."""
        return {state: self._rows[state] for states in self._witnesses.values() for state in states}

    def _tails(self, state: State) -> list[int]:
        return [k for k, head in zip(self.places, self.heads, strict=True) if state[k] >= head]

    def _far(self, state: State) -> State:
        """The far state that its cell is read at. No two axes are alike there."""
        far = list(state)
        for rank, k in enumerate(self._tails(state)):
            far[k] = far[k] % _PERIOD + FAR // _PERIOD * 3 // (3 + rank) * _PERIOD
        return tuple(far)

    def _tried(self, state: State) -> Row | None:
        """The row of a state that may not be reachable, and so may make the function fail."""
        if state in self._rows:
            return self._rows[state]
        try:
            return self._rule(state)
        except (TypeError, ValueError):
            return None

    def _pattern(self, state: State) -> Pattern | None:
        if (row := self._tried(state)) is None:
            return None
        pattern: Pattern = []
        for target, rate in row.items():
            moves = []
            for k in self.places:
                step = target[k] - state[k]
                if abs(step) > _LONGEST_HEAD < target[k]:  # it depends on a far coordinate
                    raise Unsettled({k, *self._tails(state)})
                moves.append((target[k], True) if step < -_LONGEST_HEAD else (step, False))
            shifts = [(k, m[0]) for k, m in zip(self.places, moves, strict=True) if not m[1]]
            pattern.append((tuple(moves), target, rate, shifts))
        return pattern

    def _predicts(self, pattern: Pattern | None, state: State) -> bool:
        row = self._tried(state)
        if pattern is None or row is None:
            return pattern is row
        expected = predicted(pattern, state)
        return expected == row or (
            expected.keys() == row.keys()
            and all(math.isclose(rate, row[key], rel_tol=1e-14) for key, rate in expected.items())
        )

    def _read_cells(self) -> None:
        heads, self.patterns = list(self.heads), {}
        cells = list(self._witnesses.items())
        share = _PROBED_CELLS / len(cells)
        # The far corner first: it shows at once if two axes chase each other's thresholds.
        for cell, states in sorted(cells, key=lambda item: -len(self._tails(item[0]))):
            tails = [(k, self.places.index(k)) for k in self._tails(cell)]
            is_probed = tails and not self.is_closed
            far = self._far(states[-1]) if is_probed else states[0]
            pattern = self._pattern(far)
            if pattern is not None:
                self.patterns[cell] = pattern
            if not is_probed or self._is_known:
                continue
            probes = self._probes(states[-1]) if self._random.random() < share else []
            for state in [*probes, *states]:
                is_new = all([state[k] >= heads[axis] for k, axis in tails])
                if is_new and not self._predicts(pattern, state):
                    self._raise_head(pattern, state, far, heads)
        for moves, *_ in itertools.chain(*self.patterns.values()):
            for axis, (step, is_reset) in enumerate(moves):
                if is_reset:
                    heads[axis] = max(heads[axis], step + 1)
                elif step > 0:
                    self._jumps[axis] = max(self._jumps[axis], step)
                else:  # also where the states that it would take below 0 are never met
                    heads[axis] = max(heads[axis], -step)
        self._set_heads(heads)

    def _set_heads(self, heads: list[int]) -> None:
        # Many modes may have more cells, as long as they come gradually.
        most = max(_MOST_CELLS, min(2 * len(self._witnesses), _CELLS_PER_MODE * len(self.modes)))
        cells = math.prod(h + 1 for h in heads) * max(len(self.modes), 1)
        if max(heads) > _LONGEST_HEAD or cells > most:
            raise Unsettled([self.places[int(np.argmax(heads))]])
        self.heads: list[int] = heads

    def _probes(self, state: State) -> Iterator[State]:
        """Out along each axis, on and beside the diagonal, and at random distances."""
        tails = self._tails(state)
        distances = [[FAR * (k == j) for k in tails] for j in tails]
        distances += [
            [
                FAR // 100 // _PERIOD * _PERIOD + max(state[j] for j in tails) - state[k]
                for k in tails
            ]
        ]
        distances += [
            [10 ** self._random.randint(0, 5) * _PERIOD for _ in tails]
            for _ in range(2 * len(tails))
        ]
        for row in distances[::-1]:
            moved = dict(zip(tails, row, strict=True))
            yield tuple([x + moved[k] if k in moved else x for k, x in enumerate(state)])

    def _raise_head(
        self, pattern: Pattern | None, state: State, far: State, heads: list[int]
    ) -> None:
        """Move to the far state axis by axis, and bisect where the pattern starts to hold."""
        path, tails = [state], self._tails(far)
        for k in tails:
            path.append(replaced(path[-1], k, far[k]))
        last = max(j for j in range(len(tails)) if j == 0 or not self._predicts(pattern, path[j]))
        state, k = path[last], tails[last]
        wrong, right = state[k], far[k]
        while abs(right - wrong) > 1:
            middle = (wrong + right) // 2
            if self._predicts(pattern, replaced(state, k, middle)):
                right = middle
            else:
                wrong = middle
        # A step down by k, or a reset to k, takes that many first states whatever its rate is.
        moves = [entry[0][self.places.index(k)] for entry in pattern or ()]
        if right > max([x + 1 if is_reset else -x for x, is_reset in moves], default=0):
            self.on_change(replaced(state, k, wrong), k)
        if _FADING < right <= _LONGEST_HEAD and all(
            self._fades(pattern, replaced(state, k, x)) for x in (wrong, wrong - 9)
        ):
            raise Unsettled([k])
        if right > _LONGEST_HEAD:
            # A threshold that moves with another axis is one on their difference.
            edge = replaced(state, k, right)
            trials = (
                (j, x) for j in tails for x in (edge[j] // 10, edge[j] + FAR) if x > _LONGEST_HEAD
            )
            others = [j for j, x in trials if not self._predicts(pattern, replaced(edge, j, x))]
            raise Unsettled([k, *others])
        axis = self.places.index(k)
        heads[axis] = max(heads[axis], right)

    def _fades(self, pattern: Pattern | None, state: State) -> bool:
        """Whether the row is not as predicted, but next to it, as just before `exp` underflows."""
        if pattern is None or not (row := self._tried(state)) or self._predicts(pattern, state):
            return False
        expected = predicted(pattern, state)
        change = sum(abs(row.get(y, 0) - expected.get(y, 0)) for y in row | expected)
        return change < 1e-12 * sum(row.values())

    def confirm(self, reaches: Sequence[int], first: int = 0) -> bool:
        """Whether the function is as tabulated at fresh states out to these. If not, heads grow."""
        if self.is_closed or self._is_known:
            return True
        heads = list(self.heads)
        pattern_of = functools.cache(lambda state: self.patterns.get(self.cell(state)))
        for axis in range(len(self.places)):
            for state, trial in self._trials(axis, reaches, first):
                if not self._predicts(pattern := pattern_of(state), trial):
                    self._raise_head(pattern, trial, self._far(state), heads)
                    break
        for special in self._marked, self._traced:
            if first or heads != self.heads:
                break
            for state, trial in special():
                pattern = pattern_of(state)
                # Such a state need not be reachable, so a failure there tells nothing.
                if not (self._predicts(pattern, trial) or self._tried(trial) is None):
                    self._raise_head(pattern, trial, self._far(state), heads)
        is_confirmed = heads == self.heads
        self._set_heads(heads)
        return is_confirmed

    def _trials(
        self, axis: int, reaches: Sequence[int], first: int
    ) -> Iterator[tuple[State, State]]:
        """Pairs of a state that was met, and one of its cell to try.

        Every state along the axis from `first` on is tried, in one cell after another, and some
        states inside.
        """
        k, head = self.places[axis], self.heads[axis]
        outer = [states[-1] for states in self._witnesses.values() if states[-1][k] >= head]
        moves = {entry[0][axis] for pattern in self.patterns.values() for entry in pattern}
        stride = math.gcd(*(step for step, is_reset in moves if not is_reset)) or 1
        # A start far out falls through states that no exploration has met.
        if outer and not first and min(moves, default=(0,))[0] < 0:
            top = max(outer, key=operator.itemgetter(k))
            skipped = max(top[k] - head - _FARTHEST_FALL, 0) // stride * stride
            yield from (
                (top, replaced(top, k, x)) for x in range(top[k] - skipped, head - 1, -stride)
            )
        count = min(reaches[axis], 8 * SCANNED)
        steps = range(min(first, count * 9 // 10) // stride * stride, count, stride)
        for step, state in zip(steps, itertools.cycle(outer)):
            trial = list(state)
            trial[k] += step
            if step % 8 == 7:
                j = self._random.choice(self._tails(state))
                trial[j] += 12 * int(
                    self._random.random() * (reaches[self.places.index(j)] // 12 + 1)
                )
            yield state, tuple(trial)
        for state in dict.fromkeys(outer[:1] + outer[-1:]):
            yield from (
                (state, replaced(state, k, x)) for x in self.suspects(state, k) if x >= head
            )

    def _marked(self) -> Iterator[tuple[State, State]]:
        """As `_trials`, with each far coordinate at a number that the function mentions."""
        if not (marks := self._inspector.marks):
            return
        near = {0, 1, *(x + step for x in marks for step in (-1, 0, 1))}
        ends = [(k, near | {head}) for k, head in zip(self.places, self.heads, strict=True)]
        cells = (cell for cell in self._witnesses if all([cell[k] in xs for k, xs in ends]))
        outer = [self._witnesses[cell][-1] for cell in cells if self._tails(cell)]
        outer = sorted(outer, key=lambda state: -len(self._tails(state)))[:_PROBED_CELLS]
        for state in outer:
            tails = self._tails(state)
            points = marked_points(marks, [self.heads[self.places.index(k)] for k in tails])
            for point in itertools.islice(points, _MARKED // len(outer) * len(tails) ** 2):
                moved = dict(zip(tails, point, strict=True))
                yield state, tuple([moved.get(k, x) for k, x in enumerate(state)])

    def _traced(self) -> Iterator[tuple[State, State]]:
        """As `_trials`, with states from each far region in which the function goes its own way."""
        count, boxes = len(self.heads), []
        for mode in dict.fromkeys(self.split(x)[1] for x in self._witnesses if self._tails(x)):
            build = functools.partial(self.join, mode=mode)
            for axis, head in enumerate(self.heads):
                highs = [x - 1 for x in self.heads[:axis]] + [FAR] * (count - axis)
                boxes.append(Box(build, [head * (k == axis) for k in range(count)], highs))
        try:
            for trial in self._inspector.special_states(boxes):
                if states := self._witnesses.get(self.cell(trial)):
                    yield states[-1], trial
        except Undecided as doubt:  # what cannot be shown to settle is cut
            raise Unsettled(self.places[axis] for axis in doubt.variables) from None

    def _tabulated(self) -> Chain:
        transitions = []
        for cell, pattern in self.patterns.items():
            numbers, mode = self.split(cell)
            transitions += [
                Transition(numbers, moves, self.modes[mode], self._index(self.split(y)[1]), rate)
                for moves, y, rate, _ in pattern
            ]
        return chain_of(transitions, self.heads, len(self.modes))


def predicted(pattern: Pattern, state: State) -> Row:
    row: Row = {}
    for _, template, rate, shifts in pattern:
        coordinates = list(template)
        for k, step in shifts:
            coordinates[k] = state[k] + step
        target = tuple(coordinates)
        row[target] = row[target] + rate if target in row else rate
    return row
