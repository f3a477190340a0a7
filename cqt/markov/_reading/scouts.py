"""Look beyond the likely states for a second well, or for a way to run off.

Little probability at a cut proves nothing about what lies behind it. So *scouts* start at a
geometric grid of distances, along the axes and the diagonals, and follow the mean drift in long
steps. Most come *home* to the likely states. One that comes to rest elsewhere has found a *well*.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse.linalg

from cqt._types import Array
from cqt.markov._form.conservation import free_directions
from cqt.markov._form.space import Row, State
from cqt.markov._form.state_list import best_first
from cqt.markov._reading.rule import Source

# The ratio of successive distances; up to this distance, and then up to the last.
_NEAR_RATIO, _NEAR, _FAR_RATIO, _FAR = 1.4, 10**4, 5, 10**8
# A step moves no queue by more than this share of the longest.
_STEP = 0.2
# A scout is at rest if its mean place changes by less than this share from one window to the next.
_WINDOW, _MOST_WINDOWS, _AT_REST = 40, 40, 0.02
# Drifts per jump that differ by less than this lead the same way. Under the second, one has faded.
_ALIKE, _FADED = 0.01, 1e-5
# The modes that a drift is averaged over, and how unlikely the last of them seem.
_MOST_MODES, _DENSE_MODES, _RARE = 2000, 100, 1e-6
# States that a search for a way visits: without getting nearer, and in all.
_STUCK, _MOST_VISITS = 3000, 30_000


class _Drift(NamedTuple):
    """At fixed queues, averaged over the modes."""

    state: State  # in the likeliest mode
    net: Array
    down: Array  # the part of that which falls
    pace: float  # the rate of all steps of the queues

    def is_like(self, other: _Drift | None) -> bool:
        return bool(other and np.abs(self.net / self.pace - other.net / other.pace).max() < _ALIKE)


class Findings(NamedTuple):
    wells: list[State]  # reachable states near them, or as far as a search got
    points: list[Array]  # the lengths of the queues there
    growing: list[int]  # the places of queues that run off from some state
    is_slow: bool  # whether a scout got nowhere, as at a drift near 0


class Scouts:
    """`near` are reachable states. Home is where the queues are between `lows` and `highs`."""

    def __init__(self, source: Source, near: Sequence[State], lows: Array, highs: Array) -> None:
        self._rule, self._space, self._marks = source.rule, source.space, source.inspector.marks
        self._near, self._lows, self._highs = near, lows, highs
        self._queues, self._others = self._space.queues, self._space.others
        self._points = np.array([self._point(state) for state in near])
        self._free = self._free_directions()
        self._is_linear = np.array([self._falls_linearly(k) for k in range(len(self._queues))])

    def _point(self, state: State) -> list[int]:
        return [state[k] for k in self._queues]

    def _moved(self, state: State, point: Array) -> State:
        moved = list(state)
        for k, x in zip(self._queues, point.tolist(), strict=True):
            moved[k] = round(x)
        return tuple(moved)

    def _free_directions(self) -> Array:
        """Projects a step on those that keep every conserved count."""
        firsts: dict[State, Array] = {}
        modes = map(self._space.mode, self._near)
        steps = np.array(
            [x - firsts.setdefault(m, x) for m, x in zip(modes, self._points, strict=True)]
        )
        return free_directions(steps) if steps.any() else np.eye(len(self._queues))

    def _falls_linearly(self, k: int) -> bool:
        top, unit = int(self._points[:, k].argmax()), np.eye(len(self._queues))[k]
        with contextlib.suppress(TypeError, ValueError):
            states = (
                self._moved(self._near[top], self._points[top] + n * unit)
                for n in (_NEAR, 2 * _NEAR)
            )
            near, far = (self._steps(state)[1][len(unit) + k] for state in states)
            return far > 1.4 * near
        return False

    def _steps(self, state: State) -> tuple[Row, list[float]]:
        """The rates to other modes; and each queue's rate of rising, then each one's of falling."""
        try:
            row = self._rule(state)
        except (TypeError, ValueError):  # in this mode, a queue may not be able to be empty
            state = self._moved(state, np.maximum(self._point(state), 1))
            row = self._rule(state)
        count, turns = len(self._queues), dict[State, float]()
        rates = [0.0] * 2 * count
        for target, rate in row.items():
            for axis, k in enumerate(self._queues):
                if step := target[k] - state[k]:
                    rates[axis + count * (step < 0)] += rate * abs(step)
            mode = tuple([target[k] for k in self._others])
            turns[mode] = turns.get(mode, 0.0) + rate
        return turns, rates

    def _drift(self, state: State) -> _Drift | None:
        """None where the function fails or nothing moves, as in a state that cannot be reached."""
        first, template = tuple([state[k] for k in self._others]), list(state)
        # Each mode comes with the one that led to it, and the flow from there by a rough guess.
        modes, index, top = [(first, first, 1.0, 1.0)], {first: 0}, 1.0
        rows, entries, states = [], [], []
        for i, (mode, parent, mass, inflow) in enumerate(modes):
            for k, x in zip(self._others, mode, strict=True):
                template[k] = x
            states.append(tuple(template))
            try:
                turns, rates = self._steps(states[-1])
            except (TypeError, ValueError):
                return None
            rows.append(rates)
            mass = min(inflow / turns[parent], 1e300) if i and parent in turns else mass
            top = max(top, mass)
            for target, rate in turns.items():
                if target not in index and len(modes) < _MOST_MODES and mass > _RARE * top:
                    index[target] = len(modes)
                    modes.append((target, mode, mass, mass * rate))
                if (j := index.get(target, i)) != i:
                    entries.append((i, j, rate))
        weights = _long_run(entries, len(modes))
        up, down = (weights @ rows).reshape(2, -1)
        pace = float(up.sum() + down.sum())
        return (
            _Drift(states[weights.argmax()], up - down, down, pace) if 0 < pace < math.inf else None
        )

    def _step(self, x: Array, drift: _Drift, share: float = _STEP) -> Array:
        """Euler's, up to the boundary. It is implicit for queues that drain in proportion."""
        damping, limit = self._is_linear * drift.down / np.maximum(x, 1), share * x.max() + 1
        room = np.where((drift.net < 0) & (x > 0.5), np.minimum(x, limit), limit)
        speed = (np.abs(drift.net) / room - damping).max()
        time = 1 / speed if speed > 0 else 1 / damping[damping > 0].min(initial=drift.pace)
        return np.maximum(x + self._free @ (time * drift.net / (1 + time * damping)), 0)

    def _is_home(self, low: Array, high: Array) -> bool:
        return bool((low <= self._highs + 1).all() and (high >= self._lows - 1).all())

    def _followed(self, first: _Drift) -> list[tuple[Array, _Drift]] | None:
        """The last window of a scout that does not come home, or to where a nearer one started."""
        x, drift, before = np.array(self._point(first.state), float), first, np.inf
        nearer, farthest = x.max() / 4, max(100 * x.max(), _FAR)
        for _ in range(_MOST_WINDOWS):
            window = []
            for _ in range(_WINDOW):
                window.append((x, drift))
                last, x = x, self._step(x, drift)
                if self._is_home(x, x) or self._highs.max() < x.max() < nearer:
                    return None
                if x.max() > farthest or (np.abs(x - last).max() < 0.3 and self._is_linear.all()):
                    return [(x, drift)]
                if (following := self._drift(self._moved(drift.state, x))) is None:
                    return None
                drift = following
            mean = np.mean([x for x, _ in window], axis=0)
            if np.abs(mean - before).max() < _AT_REST * mean.max():
                break
            before = mean
        return window

    def _at_rest(self, x: Array, drift: _Drift) -> Array:
        """Long steps zigzag around a well, above all along a boundary. So they shrink."""
        for share in _STEP * 0.9 ** np.arange(10 * math.log(1 + x.max())):
            x = self._step(x, drift, share)
            drift = self._drift(self._moved(drift.state, x)) or drift
        return x

    def _seeds(self, direction: Array) -> Iterator[State]:
        near = _NEAR_RATIO ** np.arange(math.log(_NEAR, _NEAR_RATIO))
        far = _NEAR * _FAR_RATIO ** np.arange(math.log(_FAR / _NEAR, _FAR_RATIO))
        # The other queues are about as at home, in a mode that suits long ones in this direction.
        scores = (self._points - self._highs) @ direction - np.abs(self._points - self._lows) @ (
            1 - direction
        )
        base, point = self._near[scores.argmax()], self._points[scores.argmax()]
        for distance in np.unique(np.round([0, *near, *far, *self._marks])):
            x = point + self._free @ (direction * (distance - point))
            if x.min() > -0.5 and not self._is_home(x, x):
                yield self._moved(base, x)

    def _ends(self) -> Iterator[list[tuple[Array, _Drift]]]:
        count = len(self._queues)
        sizes = {1, count, *range(count if count < 5 else 0)} - {0}
        for chosen in (x for n in sorted(sizes) for x in itertools.combinations(range(count), n)):
            direction, followed, since = np.bincount(chosen, minlength=count), None, 0
            for seed in self._seeds(direction):
                if (drift := self._drift(seed)) is None or drift.is_like(followed):
                    continue
                distance = max(self._point(seed))
                is_covered = distance < 3 * since or distance > max(_NEAR, 30 * self._highs.max())
                if not (is_covered and (drift.net[list(chosen)] < 0).all()):
                    window, followed, since = self._followed(drift), drift, distance
                    if window:
                        yield window

    @np.errstate(all="ignore")
    def findings(self, start: State | None = None) -> Findings:
        """Of all scouts, or of one from this state."""
        first = self._drift(start) if start else None
        ends = filter(None, [first and self._followed(first)]) if start else self._ends()
        found, seen, is_slow = Findings([], [], [], False), list[Array](), False
        for window in ends:
            points, drift = np.array([x for x, _ in window]), window[-1][1]
            top = points.max(axis=0)
            is_seen = any(np.abs(top - x).max() < 0.3 * top.max() + 2 for x in seen)
            if is_seen or self._is_home(points.min(axis=0), top):
                continue
            seen.append(top)
            if top.max() >= _FAR and np.abs(drift.net).max() > _FADED * drift.pace:
                if self._way_to(top):
                    growing = [
                        k for k, x in zip(self._queues, top, strict=True) if x > top.max() / 100
                    ]
                    return found._replace(growing=growing)
            elif top.max() >= _FAR or self._is_uniform(window):
                is_slow = True
            else:
                point = self._at_rest(*window[-1])
                if not self._is_negligible(point, drift.state) and (state := self._way_to(point)):
                    found.wells.append(state)
                    found.points.append(point)
        return found._replace(is_slow=is_slow)

    def least_states(self, well: Array, state: State) -> float:
        """Those within three deviations of a well, which no list can do without.

        Each deviation is that with the other queues held fixed, by the linear noise approximation.
        """
        count, centre = len(well), self._drift(self._moved(state, well))
        if not (centre and np.allclose(self._free, np.eye(count))):
            return 0
        volume = math.pi ** (count / 2) / math.gamma(count / 2 + 1)
        for k, step in enumerate(np.ceil(well**0.5 / 2) * np.eye(count)):
            ends = (np.maximum(well - step, 0), well + step)
            low, high = (self._drift(self._moved(state, x)) for x in ends)
            if not (low and high and low.net[k] > high.net[k]):
                return 0
            pull = (low.net[k] - high.net[k]) / (ends[1] - ends[0])[k]
            variance = (centre.net[k] + 2 * centre.down[k]) / (2 * pull)
            volume *= 3 * min(variance, well[k]) ** 0.5
        return volume

    def _is_uniform(self, window: list[tuple[Array, _Drift]]) -> bool:
        """Whether the drifts are the same at half and at twice the distance, as at no well."""
        pairs = itertools.product(window[-10:], (0.5, 2))
        return all(
            d.is_like(self._drift(self._moved(d.state, x.round() * f))) for (x, d), f in pairs
        )

    def _is_negligible(self, well: Array, state: State) -> bool:
        """Whether its weight underflows, by the ratios of rising to falling on the straight way."""
        home = np.clip(well, self._lows, self._highs)
        k, shares = np.abs(well - home).argmax(), np.geomspace(1e-4, 1, 60)
        drifts = [self._drift(self._moved(state, home + t * (well - home))) for t in shares]
        ratios = [np.log1p(d.net[k] / d.down[k]) if d else np.nan for d in drifts]
        logs = np.cumsum(ratios * np.diff(shares, prepend=0)) * (well - home)[k]
        return bool(-logs.min() > 750 + 3 * (logs[-1] - logs.min()))

    def _way_to(self, point: Array) -> State | None:
        """The nearest state to this point that a search reaches; None if it gets stuck far off."""
        target = point.tolist()

        def distance(state: State) -> float:
            return (
                sum([(state[k] - x) ** 2 for k, x in zip(self._queues, target, strict=True)]) ** 0.5
            )

        best, found_at = min(self._near, key=distance), 0
        least = whole = distance(best)
        with contextlib.suppress(TypeError, ValueError):
            for count, state in enumerate(best_first(self._rule, best, distance)):
                if distance(state) < least:
                    best, least, found_at = state, distance(state), count
                if least < 2 or count > _MOST_VISITS:
                    return best
                if count > found_at + _STUCK:
                    break
        return best if least < min(0.4 * point.max(), 0.7 * whole) else None


def _long_run(entries: list[tuple[int, int, float]], n: int) -> Array:
    """The share of the time in each mode, from the first, whatever the closed classes are."""
    if n == 1:
        return np.ones(1)
    source, target, rates = map(np.array, zip(*entries, strict=True))
    diagonal, first = np.bincount(source, rates, n) + 1e-11 * rates.max(), np.eye(1, n)[0]
    if n <= _DENSE_MODES:
        A = np.diag(diagonal)
        A[target, source] = -rates
        times = np.linalg.solve(A, first)
    else:
        jumps = scipy.sparse.csc_array((rates, (target, source)), shape=(n, n))
        times = scipy.sparse.linalg.spsolve(
            (scipy.sparse.diags_array(diagonal) - jumps).tocsc(), first
        )
    return times / times.sum()
