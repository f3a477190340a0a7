"""The time until a finite chain ends."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
import scipy  # its submodules load on first use
from numpy.typing import ArrayLike

from cqt._errors import SizeLimitError, warn_accuracy
from cqt._generators.elimination import reached
from cqt._generators.flows import SparseFlow
from cqt._inputs import as_array, as_count, as_integer, as_matrix, as_real, as_vector
from cqt._labels import aligned, by_label, states_of
from cqt._options import check_dense_size
from cqt._types import Array, quiet_underflow
from cqt.markov._laws.logs import as_durations
from cqt.markov._laws.moments import in_series, matched, moment, moments_of

# A row whose sum is under this share of its diagonal has no exit.
_ROUNDING = 1e-12
# Numbers that were printed to six or seven digits may be off by this share.
PRINTED = 1e-5
# Ways that are less likely than this are left out of a distribution function.
_NEGLIGIBLE = 1e-300
# Each jump of `rvs` is a step of a Python loop.
_MOST_JUMPS = 100_000
_MATCHED = {1: "the mean", 2: "the mean and variance", 3: "three moments"}


def exit_rates(generator: Array, name: str) -> Array:
    """What each row lacks of the sum 0. Every phase must lead to an exit."""
    if generator.shape[0] != generator.shape[1] or np.iscomplexobj(generator) or not generator.size:
        raise ValueError(f"{name} must be a real square matrix, got the shape {generator.shape}")
    rates, exits = generator - np.diag(generator.diagonal()), -generator.sum(axis=1)
    if rates.min() < 0:
        i, j = np.argwhere(rates < 0)[0]
        raise ValueError(f"{name}[{i}, {j}] is {rates[i, j]:g}, but a rate cannot be negative")
    sizes = np.abs(generator.diagonal())
    exits[(-PRINTED * sizes <= exits) & (exits <= _ROUNDING * sizes)] = 0
    if exits.min() < 0:
        raise ValueError(
            f"row {exits.argmin()} of {name} sums to {-exits.min():g}, which is over 0"
        )
    if not (can_end := reached(scipy.sparse.csr_array(rates.T), np.flatnonzero(exits))).all():
        raise ValueError(f"from phase {can_end.argmin()} of {name}, the time never ends")
    return exits


class PhaseType:
    """The time that a chain takes to leave its phases. Its methods are named as in ``scipy.stats``.

    Parameters
    ----------
    initial
        The probability of starting in each phase. What they lack of 1 is that of the time 0.
    generator
        The rates between the phases. What a row lacks of the sum 0 is the rate of ending there.

    Examples
    --------
    >>> import scipy.stats
    >>> from cqt.markov import PhaseType
    >>> PhaseType.fit(scipy.stats.lognorm(0.8))
    <PhaseType of 3 phases, mean 1.37713, std 1.3039; it matches three moments>
    """

    def __init__(self, initial: ArrayLike, generator: ArrayLike) -> None:
        T = as_matrix(aligned({"generator": generator})["generator"], "generator")
        phases = states_of(generator, len(T), "generator")
        p = as_vector(by_label(initial, [phases], "initial", 0.0), "initial")
        self._exits, self._matched = exit_rates(T + 0.0, "generator"), 0
        if len(p) != len(T):
            raise ValueError(f"initial has {len(p)} entries, but the generator {len(T)} phases")
        if np.iscomplexobj(p) or p.min() < 0 or not 0 < p.sum() <= 1 + PRINTED:
            raise ValueError(
                f"initial must hold probabilities that sum to 1, or to less; got {p.tolist()}"
            )
        self._atom = 1 - p.sum() if p.sum() < 1 - PRINTED else 0.0
        self.initial = p.copy() if self._atom else p / p.sum()
        self.generator, self.phases = T.astype(float), len(p)
        if (np.abs(T.sum(axis=1) + self._exits) > -_ROUNDING * T.diagonal()).any():
            self.generator -= np.diag(T.sum(axis=1) + self._exits)
        self.initial.flags.writeable = self.generator.flags.writeable = False

    @staticmethod
    def erlang(k: int, mean: float) -> PhaseType:
        """The sum of `k` equal exponential times.

        Parameters
        ----------
        k
            The number of phases.
        mean
            The mean of the sum.

        Examples
        --------
        >>> from cqt import markov
        >>> round(markov.PhaseType.erlang(4, mean=2).var(), 12)
        1.0
        """
        k, mean = as_count(k, "k"), as_real(mean, "mean")
        if not (k > 0 and mean > 0):
            raise ValueError(f"k and mean must be positive, got {k} and {mean:g}")
        check_dense_size(k, k, "an Erlang law of so many phases")
        return PhaseType(*in_series([mean / k] * k, {0: 1}))

    @staticmethod
    def fit(law: Any, max_phases: int = 20, *, unit: str | None = None) -> PhaseType:
        """The phase type with the fewest phases that has the first three moments of `law`.

        Parameters
        ----------
        law
            A frozen ``scipy.stats`` distribution, an array of samples, or a constant time.
        max_phases
            If this allows only fewer moments, an `AccuracyWarning` says which are matched.
        unit
            For durations of NumPy or pandas: the unit of the result, such as ``"min"``.

        Examples
        --------
        >>> from cqt import markov
        >>> from scipy import stats
        >>> markov.PhaseType.fit(stats.gamma(3)).phases
        3
        """
        if (most := as_count(max_phases, "max_phases")) < 1:
            raise ValueError(f"max_phases must be at least 1, got {most}")
        if not (hasattr(law, "moment") or isinstance(law, numbers.Number)) or unit is not None:
            law = as_durations(law, unit)
        moments = (
            np.array([*map(law.moment, (1, 2, 3))])
            if isinstance(law, PhaseType)
            else moments_of(law)
        )
        phases, count = matched(moments, most)
        fitted = PhaseType(*phases)
        fitted._matched = count
        if count < 3:
            warn_accuracy(
                f"with at most {most} phases, the fit matches only {_MATCHED[count]}: its moment "
                f"of order {count + 1} is {fitted.moment(count + 1):.4g}, for {moments[count]:.4g}"
            )
        return fitted

    def __repr__(self) -> str:
        size = f"{self.phases} phase{'s' * (self.phases > 1)}"
        atom = f", 0 with a probability of {self._atom:.6g}" if self._atom else ""
        fit = f"; it matches {_MATCHED[self._matched]}" if self._matched else ""
        return f"<PhaseType of {size}, mean {self.mean():.6g}, std {self.std():.6g}{atom}{fit}>"

    def moment(self, k: int) -> float:
        """The mean of the time to the power `k`.

        Parameters
        ----------
        k
            A whole number.
        """
        if (k := as_integer(k, "k")) < 0:
            raise ValueError(f"k cannot be negative, got {k}")
        return moment(self.initial, self.generator, k) if k else 1.0

    def mean(self) -> float:
        """The mean time."""
        return self.moment(1)

    def var(self) -> float:
        """The variance."""
        return self.moment(2) - self.mean() ** 2

    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(self.var())

    @quiet_underflow
    def _at(self, t: ArrayLike) -> Array:
        """The probability of each phase, and last that of having ended."""
        times = np.asarray(t)
        if times.dtype.kind not in "iuf" or np.isnan(times).any():
            raise ValueError(f"t must be a real number or an array of them, got {t!r}")
        # Without subtraction: SciPy's `expm` cancels where two rates are nearly equal.
        rates = np.pad(np.c_[np.maximum(self.generator, 0), self._exits], ((0, 1), (0, 0)))
        flow = SparseFlow(scipy.sparse.csr_array(rates), np.append(self.initial, self._atom), False)
        # By then all has underflowed.
        last = 2000 * np.linalg.solve(-self.generator, np.ones(self.phases)).max()
        wanted, places = np.unique(np.clip(times, 0, last), return_inverse=True)
        rows = np.zeros((len(wanted), len(rates)))
        for batch in np.array_split(np.arange(len(wanted)), rows.size // 10**6 + 1):
            if len(batch):
                rows[batch] = flow.at(wanted[batch].tolist(), _NEGLIGIBLE, is_exact=True)
        rows = np.clip(rows, 0, 1)[places.reshape(times.shape)]
        # Before time 0 nothing has ended, which any phase can stand for.
        return np.where((times < 0)[..., None], np.eye(1, len(rates))[0], rows)

    @quiet_underflow
    def pdf(self, t: ArrayLike) -> Any:
        """The density at `t`.

        Parameters
        ----------
        t
            A time or an array of times.
        """
        return (self._at(t)[..., :-1] @ self._exits * np.greater_equal(t, 0))[()]

    def cdf(self, t: ArrayLike) -> Any:
        """The probability that the time is at most `t`.

        Parameters
        ----------
        t
            A time or an array of times.
        """
        rows = self._at(t)
        return np.where(rows[..., -1] < 0.5, rows[..., -1], 1 - rows[..., :-1].sum(axis=-1))[()]

    def sf(self, t: ArrayLike) -> Any:
        """The probability that the time exceeds `t`.

        Parameters
        ----------
        t
            A time or an array of times.
        """
        return np.minimum(self._at(t)[..., :-1].sum(axis=-1), 1)[()]

    def ppf(self, p: ArrayLike) -> Any:
        """The `t` with ``cdf(t) = p``.

        Parameters
        ----------
        p
            A probability or an array of them.
        """
        return self._quantiles(p, is_rest=False)

    def isf(self, p: ArrayLike) -> Any:
        """The `t` with ``sf(t) = p``, however small that is.

        Parameters
        ----------
        p
            A probability or an array of them.
        """
        return self._quantiles(p, is_rest=True)

    def median(self) -> float:
        """The time by which half have ended."""
        return float(self.ppf(0.5))

    def _quantiles(self, p: ArrayLike, *, is_rest: bool) -> Any:
        levels = as_array(p, "p")
        if np.iscomplexobj(levels) or not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"p must lie between 0 and 1, got {p!r}")
        pairs = [(1 - x, x) if is_rest else (x, 1 - x) for x in levels.ravel().tolist()]
        return np.reshape([self._quantile(*pair) for pair in pairs], levels.shape)[()]

    def _quantile(self, below: float, above: float) -> float:
        """Both probabilities are given, since the smaller has more digits."""

        def excess(t: float) -> float:
            return self.cdf(t) - below if below < 0.5 else above - self.sf(t)

        if not above:
            return math.inf
        if below <= self._atom:
            return 0.0
        low = high = self.mean()
        while excess(high) < 0:  # it ends, since the survival underflows
            low, high = high, 4 * high
        while low and excess(low) >= 0:
            low, high = low / 1000, low
        return scipy.optimize.brentq(excess, low, high, xtol=1e-300, rtol=1e-14)

    def rvs(self, size: Any = None, random_state: Any = None) -> Any:
        """Independent random times.

        Parameters
        ----------
        size
            The shape of the array. The default gives one number.
        random_state
            Whatever `numpy.random.default_rng` takes. Without one, each call gives other times.
        """
        is_legacy = isinstance(random_state, np.random.RandomState)
        rng = random_state if is_legacy else np.random.default_rng(random_state)
        times = np.zeros(() if size is None else size)
        # The last phase stands for the end, and the last row for the start.
        jumps = np.c_[np.maximum(self.generator, 0), self._exits]
        totals = np.vstack([jumps, np.append(self.initial, self._atom)]).cumsum(axis=1)
        paces, bounds = totals[:, -1], totals / totals[:, -1:] + np.arange(len(totals))[:, None]
        running, phases = np.arange(times.size), np.full(times.size, self.phases)
        for _ in range(_MOST_JUMPS):
            cells = bounds.ravel().searchsorted(phases + rng.random(len(phases)), "right")
            phases = np.minimum(cells - phases * len(totals), self.phases)
            running, phases = running[phases < self.phases], phases[phases < self.phases]
            if not len(running):
                return times[()]
            times.flat[running] += rng.standard_exponential(len(phases)) / paces[phases]
        raise SizeLimitError(f"a time of this law takes over {_MOST_JUMPS} jumps; use ppf instead")
