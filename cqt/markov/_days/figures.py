"""Figures by period, from the stretches of a run."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from cqt._types import Array
from cqt.markov._customers.flows import COLUMNS, Flows
from cqt.markov._days.arrival_times import ArrivalTimes
from cqt.markov._days.cohorts import Cohorts
from cqt.markov._days.course import Stretch, Wanted
from cqt.markov._days.pieces import Piece, plan_of
from cqt.markov._figures.function import Function
from cqt.markov._figures.summary import Summary
from cqt.markov._form.space import State
from cqt.markov._stations.plan import Plan

# It is an error if a function fails in a state that is likelier than this.
_NOISE = 1e-12


class Run(NamedTuple):
    """One start and one method."""

    stretches: Callable[[Callable[[list[Piece]], Wanted]], list[Stretch]]
    repeats: bool
    is_sampled: bool


def _by_period(stretches: Sequence[Stretch], totals: Sequence[Any]) -> Array:
    sums = np.zeros((stretches[-1].piece.period + 1, *np.shape(totals[0])))
    np.add.at(sums, [x.piece.period for x in stretches], np.array(totals))
    return sums


def integrals(stretches: Sequence[Stretch], f: Function) -> Array:
    """Of its mean, over each period."""
    totals = []
    for stretch in stretches:
        row = stretch.averages.sum(axis=0)
        values = f.values(list(stretch.states), (row > _NOISE).__getitem__)
        totals.append(stretch.piece.duration * row @ np.nan_to_num(values))
    return _by_period(stretches, totals)


def _flows(stretch: Stretch) -> Iterator[Flows]:
    """Their figures add up to the integrals over the piece."""

    def marginal_of(row: Array) -> Callable[[Sequence[int]], tuple[list[Any], Array]]:
        def marginal(places: Sequence[int]) -> tuple[list[Any], Array]:
            masses: dict[State, float] = {}
            for state, mass in zip(stretch.states, row.tolist(), strict=True):
                key = tuple([state[place] for place in places])
                masses[key] = masses.get(key, 0.0) + mass
            return list(zip(*masses, strict=True)), np.array(list(masses.values()))

        return marginal

    for regime, row in zip(stretch.piece.regimes, stretch.averages, strict=True):
        yield Flows(plan_of(regime), marginal_of(row * stretch.piece.duration))


def _followed(
    run: Run, groups: Sequence[tuple[int, Sequence[int]]], within: float
) -> tuple[list[Stretch], list[Array]]:
    """For each station and its classes: by period, the fields of an `Outcome`, then those lost."""
    cohorts: list[Cohorts] = []

    def wanted_of(pieces: list[Piece]) -> Wanted:
        arrivals = ArrivalTimes(pieces, within, repeat=run.repeats, is_coarse=run.is_sampled)
        cohorts.extend(Cohorts(arrivals, k, classes) for k, classes in groups)
        return arrivals.times

    stretches, tables = run.stretches(wanted_of), []
    for own, (k, classes) in zip(cohorts, groups, strict=True):
        losses = [
            sum(x.lost(x.plan.stations[k], cls) for x in _flows(s) for cls in classes)
            for s in stretches
        ]
        rows = [[*own.outcome(s), lost] for s, lost in zip(stretches, losses, strict=True)]
        tables.append(_by_period(stretches, rows))
    return stretches, tables


def _shares(parts: Array, totals: Array, default: float) -> Array:
    return np.divide(parts, totals, out=np.full(len(totals), default), where=totals > 0)


def service_levels(run: Run, k: int, classes: Sequence[int], within: float) -> Array:
    joined, served, _, _, lost = _followed(run, [(k, classes)], within)[1][0].T
    return np.clip(_shares(served, joined + lost, 1.0), 0, 1)


def summary(run: Run, plan: Plan) -> Summary:
    pairs = [(x.index, cls) for x in plan.stations for cls in range(x.leading)]
    stretches, tables = _followed(run, [(k, [cls]) for k, cls in pairs], math.inf)
    flows = [list(_flows(x)) for x in stretches]
    durations, columns = _by_period(stretches, [x.piece.duration for x in stretches]), []
    for (k, cls), table in zip(pairs, tables, strict=True):
        totals = [np.sum([_totals(x, k, cls) for x in own], axis=0) for own in flows]
        served, busy, count = _by_period(stretches, totals).T
        staff = [
            x.piece.duration * plan_of(x.piece.regimes[0]).stations[k].servers for x in stretches
        ]
        joined, _, abandoned, waited, lost = table.T
        columns.append(
            [
                served / durations,
                _shares(busy, _by_period(stretches, staff), 0.0),
                count / durations,
                _shares(waited, joined, 0.0),
                _shares(lost, joined + lost, 0.0),
                _shares(abandoned, joined + lost, 0.0),
            ]
        )
    names = [plan.stations[k].coordinates[cls].name for k, cls in pairs]
    figures = np.maximum(columns, 0).transpose(2, 0, 1).tolist()
    rows = {
        (period, x): row
        for period, own in enumerate(figures)
        for x, row in zip(names, own, strict=True)
    }
    return Summary.of(COLUMNS, rows)


def _totals(flows: Flows, k: int, cls: int) -> list[float]:
    station = flows.plan.stations[k]
    return [flows.served(station, cls), flows.busy(station, cls), flows.count(station, cls)]
