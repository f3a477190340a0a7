"""A distribution as a tensor train, with a core for each factor of a chain."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from cqt._basis import Sums
from cqt._options import check_dense_size
from cqt._train.arithmetic import Train, applied, contracted, rounded, times
from cqt._types import Array
from cqt.markov._form.chain import Chain
from cqt.markov._solving.solution import UNDERFLOW, Solution
from cqt.markov._trains.charts import Chart, Profile, operator_of

# The balance of a queue is followed out to this tail.
_FOLLOWED = 1e-8
# But over no more states than this, since each makes a row of an array.
_MOST_FOLLOWED = 20_000

# An axis that can move for less than this share of the time is balanced only to an absolute error.
_SELDOM = 1e-6
# No sample is so large that it would show a tail of this.
_NEVER_DRAWN = 1e-10
# A sample of this size misses a rule with a probability of 5e-4 once in 20,000 times.
_WITNESSES = 20_000

# An axis with a number for each of its values, or with None for a queue.
Variable = tuple[int, Array | None]


class TrainSolution(Solution):
    """Every factor is an axis, and there is one mode. Core k belongs to the axis `order[k]`."""

    def __init__(self, train: Train, charts: Sequence[Chart], order: Sequence[int]) -> None:
        self.total = contracted(train, [chart.mass for chart in charts])
        self.train, self.charts, self.order = [train[0] / self.total, *train[1:]], charts, order
        self.axes = len(order)

    @property
    def rank(self) -> int:
        return max(map(len, self.train))

    def chart(self, axis: int) -> Chart:
        return self.charts[self.order.index(axis)]

    @functools.cached_property
    def _summed(self) -> list[Array]:
        return [chart.mass @ core for chart, core in zip(self.charts, self.train, strict=True)]

    def paired(self, rows: Mapping[int, Array]) -> Array:
        """Entry i weighs each of these axes by its row i, and sums over the other axes."""
        partial = np.ones((1, 1))
        for axis, core, summed in zip(self.order, self.train, self._summed, strict=True):
            partial = _weighed(partial, rows[axis], core) if axis in rows else partial @ summed
        return partial[:, 0]

    def crossed(self, rows: Mapping[int, Array]) -> Array:
        """All combinations of a row for each of these axes, summed over the other axes."""
        own = [axis for axis in self.order if axis in rows]
        last = self.order.index(own[-1])
        rest = functools.reduce(lambda v, M: M @ v, self._summed[:last:-1], np.ones(1))
        cores, partial = [*self.train[:last], self.train[last] @ rest[:, None]], np.ones((1, 1))
        for axis, core, summed in zip(self.order, cores, self._summed, strict=False):
            if axis in rows:
                check_dense_size(len(partial), len(rows[axis]) * core.shape[2], "this table")
                partial = times(partial, rows[axis] @ core).reshape(-1, core.shape[2])
            else:
                partial = partial @ summed
        table = partial.reshape([len(rows[axis]) for axis in own])
        return table.transpose([own.index(axis) for axis in rows])

    def table(self, wanted: Sequence[Sums]) -> Array:
        rows = {k: self.chart(k).sums(sums) for k, sums in enumerate(wanted)}
        return self.crossed(rows)[..., None]

    @functools.cached_property
    def _marginals(self) -> dict[int, Array]:
        return {k: self.crossed({k: np.eye(self.chart(k).size)}) for k in self.order}

    def profiles(self) -> list[Profile]:
        return [self.chart(k).profile(self._marginals[k]) for k in range(self.axes)]

    def along(self, axis: int, wanted: Sums) -> Array:
        chart = self.chart(axis)
        return chart.basis.sums((chart.scales * self._marginals[axis])[:, None], wanted)[:, 0]

    @functools.cached_property
    def means(self) -> Array:
        return self.means_of([(k, None) for k in range(self.axes)])

    def _row(self, axis: int, numbers: Array | None) -> Array:
        return self.chart(axis).moments[1] if numbers is None else self.chart(axis).mass * numbers

    def means_of(self, variables: Sequence[Variable]) -> Array:
        return np.array([self._row(k, x) @ self._marginals[k] for k, x in variables])

    def covariance(self, variables: Sequence[Variable]) -> Array:
        rows = [self._row(*variable) for variable in variables]
        means, result = self.means_of(variables), np.zeros((len(rows),) * 2)
        for i, (k, x) in enumerate(variables):
            for j, (other, _) in enumerate(variables[: i + 1]):
                if other != k:
                    mixed = self.paired({k: rows[i][None], other: rows[j][None]})[0]
                else:
                    squares = 2 * self.chart(k).moments[2] + rows[j] if x is None else x * rows[j]
                    mixed = squares @ self._marginals[k]
                result[i, j] = result[j, i] = mixed - means[i] * means[j]
        return result

    def at_least(self, addends: Mapping[int, Array | None], places: Array) -> Array:
        """The tail of a sum of variables, which are whole numbers."""
        if len(addends) == 1 and next(iter(addends.values())) is None:
            return self.along(min(addends), Sums.of(1, np.maximum(places, 0)))
        places = np.maximum(places - sum(x.min() for x in addends.values() if x is not None), 0)
        # Beyond this, all is lost in underflow.
        last = 1000
        if places.max(initial=0) > last:
            ends = (
                self.reach(k, UNDERFLOW) if x is None else np.ptp(x) for k, x in addends.items()
            )
            last = sum(ends) + 1
        count = min(places.max(initial=0), last) + 1
        check_dense_size(count, self.rank, "the distribution of this sum")
        tails = np.eye(count, 1)
        for axis, chart, core, summed in zip(
            self.order, self.charts, self.train, self._summed, strict=True
        ):
            if axis not in addends:
                tails = tails @ summed
            elif (values := addends[axis]) is None:
                tails = chart.running(tails, core)
            else:
                sources = np.maximum(np.arange(count) - (values - values.min())[:, None], 0)
                tails = np.tensordot(tails[sources], core * chart.mass[:, None], ((0, 2), (1, 0)))
        return np.append(tails, 0)[np.minimum(places, count)]

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """A row of codes for each state. Each core is drawn from, given those before it."""
        rights = [np.ones(1)]
        for summed in self._summed[:0:-1]:
            rights.insert(0, summed @ rights[0])
        points, partial = np.empty((count, self.axes), np.int64), np.ones((count, 1))
        for axis, chart, core, right in zip(
            self.order, self.charts, self.train, rights, strict=True
        ):
            size = self.reach(axis, _NEVER_DRAWN) + 1 if chart.is_endless else chart.size
            rows = chart.on_grid(size)
            points[:, axis] = values = _inverted(partial, (rows @ (core @ right).T).cumsum(0), rng)
            following, order = np.empty((count, core.shape[2])), values.argsort()
            for own in np.split(order, np.flatnonzero(np.diff(values[order])) + 1):
                following[own] = partial[own] @ (rows[values[own[0]]] @ core)
            partial = following / (np.abs(following).max(axis=1, keepdims=True) + UNDERFLOW)
        return points

    @functools.cached_property
    def witnesses(self) -> Array:
        """The distinct states of a large sample, on which a reading of a function is checked."""
        return np.unique(self.sample(_WITNESSES, np.random.default_rng(0)), axis=0)

    def pushed(self, event: Chain, counts: Sequence[int]) -> TrainSolution:
        """Just after these moves; `total` is their rate. The modes then have so many values."""
        charts = [
            x.with_head(counts[k] or max(x.head, event.thresholds[k]) + event.jumps[k])
            for k, x in zip(self.order, self.charts, strict=True)
        ]
        operator = operator_of(event.moves[:, self.order], event.rates[:, 0, 0], charts)
        return TrainSolution(
            rounded(applied(operator, self.on(charts, 0)), 1e-13), charts, self.order
        )

    def on(self, charts: Sequence[Chart], tolerance: float, nudge: float = 0) -> Train:
        """The cores in other charts, after rounding."""
        cores = zip(charts, self.charts, rounded(self.train, tolerance), strict=True)
        return [new.taking(old, nudge) @ core for new, old, core in cores]

    def distance(self, other: TrainSolution) -> float:
        """The largest difference of a marginal probability or tail."""
        worst = 0.0
        for axis in range(self.axes):
            far = np.geomspace(1, 20 * (1 + abs(self.means[axis])), 60).astype(np.int64)
            places = np.union1d(np.arange(self.chart(axis).head + 20), far)
            wanted = Sums(np.repeat([0, 1], len(places)), np.tile(places, 2))
            worst = max(worst, np.abs(self.along(axis, wanted) - other.along(axis, wanted)).max())
        return float(worst)

    def imbalances(self, chain: Chain) -> Array:
        """For each axis, ``Σ |inflow - outflow| / Σ (inflow + outflow)`` over its values.

        Nothing in it is projected.
        """
        rows = [
            x.between(chain.start[:, k], chain.stop[:, k])
            for k, x in zip(self.order, self.charts, strict=True)
        ]
        rights, found = [np.ones((1, 1))], np.zeros(self.axes)
        for row, core in zip(rows[:0:-1], self.train[:0:-1], strict=True):
            rights.insert(0, _weighed(rights[0], row, core.T))
        left = chain.rates[:, 0]
        for k, row, core, right in zip(self.order, rows, self.train, rights, strict=True):
            count = min(self.reach(k, _FOLLOWED), _MOST_FOLLOWED)
            start, stop, step, is_reset = chain.moves[:, k].T[..., None]
            states = np.arange(count + chain.jumps[k])
            moving = (step != 0)[:, 0] | (is_reset != 0)[:, 0]
            coordinates = (times(left, core) @ right[..., None])[moving, :, 0]
            flows = coordinates @ self.chart(k).sums(Sums.of(0, states)).T
            flows *= ((start <= states) & (states < stop))[moving]
            targets = np.maximum(step + states * (1 - is_reset), 0)[moving]
            inflows = np.bincount(targets.ravel(), flows.ravel(), count)[:count]
            outflows = flows.sum(axis=0)[:count]
            least = _SELDOM * chain.rates[moving].max(initial=0)
            flow = max(np.abs(outflows).sum(), least)
            found[k] = np.abs(inflows - outflows).sum() / (2 * flow or 1)
            left = _weighed(left, row, core)
        return found


def _weighed(partial: Array, rows: Array, core: Array) -> Array:
    """Row i is ``partial[i] @ (rows[i] @ core)``. Either may have a single row."""
    return (rows[:, None] @ times(partial, core))[:, 0]


def _inverted(partial: Array, totals: Array, rng: np.random.Generator) -> Array:
    """Draws a value for each row, whose distribution function is ``totals @ row`` over its end."""
    levels = rng.random(len(partial)) * (partial @ totals[-1])
    low, high = np.zeros(len(partial), np.int64), np.full(len(partial), len(totals) - 1)
    for _ in range(len(totals).bit_length()):
        middle = (low + high) // 2
        is_above = np.einsum("ij,ij->i", partial, totals[middle]) <= levels
        low, high = (
            np.where(is_above, np.minimum(middle + 1, high), low),
            np.where(is_above, high, middle),
        )
    return low
