"""Models that take turns, as the hours of a day do."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cqt._errors import advised
from cqt._types import Array, quiet_underflow
from cqt.markov._days.course import Stretch, Timeline, Wanted, sampled_stretches
from cqt.markov._days.cycle import periodic
from cqt.markov._days.figures import Run, integrals, service_levels, summary
from cqt.markov._days.pieces import Piece, Regime
from cqt.markov._figures.distribution import Distribution
from cqt.markov._figures.function import Function
from cqt.markov._figures.summary import Summary
from cqt.markov._models.timed import SAMPLE, Timed
from cqt.markov._sampling.batches import Settings
from cqt.markov._sampling.models import Sampler
from cqt.markov._stations.nodes import blamed
from cqt.markov._stations.plan import Plan
from cqt.markov._time.evolution import as_times

# A time this far past the end, relatively, is the end: the durations were added up with rounding.
_ROUNDING = 1e-12
# A function of the time is first asked this share of its period after 0.
_INSIDE = 1e-10


def _no_times(piece: Piece) -> Array:
    return np.zeros(0)


class Schedule:
    """Models that follow each other in time, each from where the last has ended.

    Periods are counted from 0. They may be overloaded, or closed. When the servers of a network
    become more, those who start take their phases from the law. When they become fewer, customers
    in service, chosen at random, go back to the head of the queue and start anew.

    Parameters
    ----------
    models
        One for each period, all on the same coordinates; or a function from the time to a model,
        which is smooth but for a few jumps and kinks.
    durations
        One for each period, or one for all. A function has as many periods as there are durations.

    Notes
    -----
    A `start` is a state or a `Distribution` at time 0. The default is that of the first model.

    Examples
    --------
    >>> from cqt.markov import Schedule, network
    >>> hours = [network(rate, 10, [[0]], servers=3) for rate in (10, 35, 20)]
    >>> day = Schedule(hours, 1)
    >>> day.average(lambda count: count).round(2), day.service_level(0, 0.05).round(3)
    (array([0.93, 6.29, 6.95]), array([0.974, 0.385, 0.406]))
    """

    def __init__(
        self, models: Iterable[Timed] | Callable[[float], Timed], durations: ArrayLike
    ) -> None:
        if not (callable(models) or np.iterable(models)):
            raise TypeError(
                f"models must be a list of models or a function of the time, got {models!r}"
            )
        self._models = models if callable(models) else list(models)
        self._durations = _as_durations(
            durations, None if callable(self._models) else len(self._models)
        )
        self._edges = np.append(0, self._durations.cumsum())
        self._first = (
            self._models(_INSIDE * self._durations[0])
            if callable(self._models)
            else self._models[0]
        )
        self._regime(self._first, 0)
        if (is_discrete := self._first._is_discrete) and (self._durations % 1).any():
            period = int((self._durations % 1).argmax())
            raise ValueError(
                f"time counts steps, but period {period} lasts {self._durations[period]:g}"
            )
        regimes: Any = self._regime_at
        if not callable(self._models):
            regimes = list(map(self._regime, self._models, range(len(self._models))))
        self._timeline = Timeline(regimes, self._edges, is_discrete)
        self._cycle: Distribution | None = None
        self._latest: tuple[Any, Any, list[Stretch]] | None = None  # the last start, after its key

    def __reduce__(self) -> tuple:
        return Schedule, (self._models, self._durations)

    def __repr__(self) -> str:
        count = len(self._durations)
        return f"<Schedule of {count} period{'s' * (count > 1)}, up to t = {self._edges[-1]:g}>"

    def _regime(self, model: Any, period: int) -> Regime:
        if not isinstance(model, Timed):
            raise TypeError(f"period {period} must have a model, got {model!r}")
        own, first = ((x._space.names, x._time) for x in (model, self._first))
        if own != first:
            raise ValueError(
                f"period {period} has the coordinates {own[0]} in {own[1]}, but period 0 has "
                f"{first[0]} in {first[1]}"
            )
        with blamed(f"period {period}"):
            model._handover(self._first._origin)
            return Regime(model._begin(None, is_own=True)[0], model._distribution, model._portable)

    def _regime_at(self, t: float) -> Regime:
        assert callable(self._models)
        return self._regime(self._models(t), int(self._edges[1:-1].searchsorted(t, "right")))

    def _exact(self, start: Any, periods: int) -> list[Stretch]:
        first = self._first._begin(start, is_own=False)[1]
        key = "default" if start is None else first.key if first.is_one_state else id(start)
        if self._latest:
            known_key, _, stretches = self._latest
            if known_key == key and stretches[-1].piece.period >= periods - 1:
                return stretches
        stretches = self._timeline.run(first.trimmed(), first.error, until=periods)
        self._latest = key, start, stretches
        return stretches

    def _stretches(
        self,
        start: Any,
        settings: Settings | None,
        wanted_of: Callable[[list[Piece]], Wanted] = lambda pieces: _no_times,
        periods: int | None = None,
    ) -> list[Stretch]:
        """`wanted_of` is told all pieces, before it is asked for the times of each."""
        timeline, periods = self._timeline, periods or self._timeline.periods
        if settings is None:
            with timeline.lock, advised(SAMPLE):
                stretches = self._exact(start, periods)
                wanted = wanted_of([x.piece for x in stretches])
                return [timeline.with_rows(x, wanted) for x in stretches]
        if timeline.is_smooth:
            raise ValueError(
                'method="sample" needs a list of models; take one for each short period'
            )
        pieces = [x for period in range(periods) for x in timeline.listed_pieces(period)]
        _, starts, error = self._first._starts(start, is_own=False)
        sampler = Sampler(starts, error, timeline.is_discrete, settings)
        return list(sampled_stretches(sampler, pieces, wanted_of(pieces)))

    @quiet_underflow
    def transient(
        self,
        t: ArrayLike,
        start: Any = None,
        *,
        method: str = "auto",
        samples: int | None = None,
        seed: Any = None,
        executor: Any = None,
    ) -> Any:
        """The `Distribution` at a time. Where two periods meet, it is that of the earlier.

        Parameters
        ----------
        t
            A time since the begin of period 0, or a list of times, which gives a list.
        start, method, samples, seed, executor
            As for `Model.transient`.
        """
        times = as_times(t, must_be_whole=self._timeline.is_discrete)
        end = self._edges[-1]
        if times.ndim > 1:
            raise ValueError(f"t must be a number or a flat list, got the shape {times.shape}")
        if times.max(initial=0) > end * (1 + _ROUNDING):
            raise ValueError(
                f"t = {times.max():g} is past the end of period {len(self._durations) - 1}, the "
                f"last, which is at {end:g}"
            )
        distinct, places = np.unique(np.minimum(times, end), return_inverse=True)

        def wanted_of(pieces: list[Piece]) -> Wanted:
            owners = np.searchsorted([x.end * (1 + _ROUNDING) for x in pieces[:-1]], distinct)
            own = {
                x: np.clip(distinct[owners == k] - x.begin, 0, x.duration)
                for k, x in enumerate(pieces)
            }
            return own.__getitem__

        periods = int(self._edges[1:-1].searchsorted(distinct.max(initial=0))) + 1
        stretches = self._stretches(
            start, Settings.asked(method, samples, seed, executor), wanted_of, periods
        )
        results = [
            x.piece.regimes[-1].distribution(x.backend(row)) for x in stretches for row in x.rows
        ]
        return [results[k] for k in places] if times.ndim else results[0]

    @quiet_underflow
    def periodic(self) -> Distribution:
        """The distribution at the start of a cycle, when the periods repeat for ever.

        Given as the `start`, it also makes a wait at the end of the cycle see its first period.

        Raises
        ------
        UnstableModelError
            If the cycle as a whole is overloaded.
        """
        with self._timeline.lock:
            if self._cycle is None:
                start = self._first._begin(None, is_own=False)[1].trimmed()
                backend, piece = periodic(self._timeline, start)
                self._cycle, self._latest = piece.regimes[-1].distribution(backend), None
        return self._cycle

    @quiet_underflow
    def average(
        self,
        f: Callable[..., Any],
        start: Any = None,
        *,
        method: str = "auto",
        samples: int | None = None,
        seed: Any = None,
        executor: Any = None,
    ) -> Array:
        """The average over time of the mean of a function of the state, in each period.

        Parameters
        ----------
        f
            A function of the coordinates, as for `Distribution.expect`.
        start, method, samples, seed, executor
            As for `Model.transient`.
        """
        function = Function(self._first._space, self._first._translation.function(f))
        stretches = self._stretches(start, Settings.asked(method, samples, seed, executor))
        return integrals(stretches, function) / self._durations

    def _plan(self, what: str) -> Plan:
        plan = self._first._begin(None, is_own=False)[0].known
        if not isinstance(plan, Plan):
            raise TypeError(f"{what} needs models that come from network")
        return plan

    def _run_of(self, start: Any, settings: Settings | None) -> Run:
        repeats = start is not None and start is self._cycle
        return Run(
            functools.partial(self._stretches, start, settings), repeats, settings is not None
        )

    @quiet_underflow
    def service_level(
        self,
        station: int | str,
        within: float,
        start: Any = None,
        *,
        cls: Hashable = None,
        method: str = "auto",
        samples: int | None = None,
        seed: Any = None,
        executor: Any = None,
    ) -> Array:
        """In each period, the share of all who arrive in it whose service starts within a time.

        A wait that runs into the next period sees that period's staff. The last period goes on
        until all waits have ended. A period in which nobody arrives has the level 1.

        Parameters
        ----------
        station
            Its name or number.
        within
            The time.
        cls
            The name of a class. The default is all together.
        start, method, samples, seed, executor
            As for `Model.transient`.
        """
        plan = self._plan("service_level")
        limit = as_times(within, may_be_infinite=True, name="within")
        if limit.ndim:
            raise ValueError(f"within must be one time, got {within!r}")
        run = self._run_of(start, Settings.asked(method, samples, seed, executor))
        return service_levels(
            run, plan.station(station).index, plan.chosen_classes(cls), float(limit)
        )

    @quiet_underflow
    def summary(
        self,
        start: Any = None,
        *,
        method: str = "auto",
        samples: int | None = None,
        seed: Any = None,
        executor: Any = None,
    ) -> Summary:
        """The table of `QueueingNetwork.summary`, with a row for each period, station and class.

        The first three columns are averages over the period. The others are of those who arrive in
        it; a wait lasts until the service first starts, or the customer gives up.

        Parameters
        ----------
        start, method, samples, seed, executor
            As for `Model.transient`.
        """
        run = self._run_of(start, Settings.asked(method, samples, seed, executor))
        return summary(run, self._plan("summary"))


def _as_durations(given: Any, count: int | None) -> Array:
    durations = np.atleast_1d(np.asarray(given))
    if durations.dtype.kind not in "iuf" or durations.ndim > 1:
        raise TypeError(f"durations must be a number or a list of numbers, got {given!r}")
    if count is not None and np.ndim(given) == 0:
        durations = durations.repeat(count)
    if count not in (None, len(durations)):
        period = min(count or 0, len(durations))
        raise ValueError(
            f"there are {count} models and {len(durations)} durations, so period {period} lacks one"
        )
    if not len(durations):
        raise ValueError("a schedule needs at least one period")
    for period, duration in enumerate(durations.tolist()):
        if not 0 < duration < math.inf:
            raise ValueError(
                f"period {period} has the duration {duration:g}, but it must be positive and finite"
            )
    return durations.astype(float)
