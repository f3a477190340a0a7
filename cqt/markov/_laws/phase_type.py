"""The time until a finite chain ends."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy  # its submodules load on first use
from numpy.typing import ArrayLike

from cqt._errors import warn_accuracy
from cqt._generators.elimination import reached
from cqt._inputs import as_array, as_count, as_integer, as_matrix, as_real, as_vector
from cqt._types import Array, quiet_underflow
from cqt.markov._laws.moments import in_series, matched, moment, moments_of

_ROUNDING = 1e-12
_MATCHED = {1: "the mean", 2: "the mean and variance", 3: "three moments"}


def exit_rates(generator: Array, name: str) -> Array:
    """What each row lacks of the sum 0. Every phase must lead to an exit."""
    if generator.shape[0] != generator.shape[1] or np.iscomplexobj(generator) or not generator.size:
        raise ValueError(f"{name} must be a real square matrix, got the shape {generator.shape}")
    rates, exits = generator - np.diag(generator.diagonal()), -generator.sum(axis=1)
    if rates.min() < 0:
        i, j = np.argwhere(rates < 0)[0]
        raise ValueError(f"{name}[{i}, {j}] is {rates[i, j]:g}, but a rate cannot be negative")
    exits[np.abs(exits) <= _ROUNDING * np.abs(generator.diagonal())] = 0
    if exits.min() < 0:
        raise ValueError(
            f"row {exits.argmin()} of {name} sums to {-exits.min():g}, which is over 0"
        )
    if not (can_end := reached(scipy.sparse.csr_array(rates.T), np.flatnonzero(exits))).all():
        raise ValueError(f"from phase {can_end.argmin()} of {name}, the time never ends")
    return exits


class PhaseType:
    """The time that a chain takes to leave its phases. Its methods are those of ``scipy.stats``.

    Parameters
    ----------
    initial
        The probability of starting in each phase.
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
        p, T = as_vector(initial, "initial"), as_matrix(generator, "generator")
        self._exits, self._matched = exit_rates(T + 0.0, "generator"), 0
        if len(p) != len(T):
            raise ValueError(f"initial has {len(p)} entries, but the generator {len(T)} phases")
        if np.iscomplexobj(p) or p.min() < 0 or abs(p.sum() - 1) > 1000 * _ROUNDING:
            raise ValueError(f"initial must hold probabilities that sum to 1, got {p.tolist()}")
        self.initial, self.generator, self.phases = p / p.sum(), T.astype(float), len(p)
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
        return PhaseType(*in_series([mean / k] * k, {0: 1}))

    @staticmethod
    def fit(law: Any, max_phases: int = 20) -> PhaseType:
        """The phase type with the fewest phases that has the first three moments of `law`.

        Parameters
        ----------
        law
            A frozen ``scipy.stats`` distribution, an array of samples, or a constant time.
        max_phases
            If this allows only fewer moments, an `AccuracyWarning` says which are matched.

        Examples
        --------
        >>> from cqt import markov
        >>> from scipy import stats
        >>> markov.PhaseType.fit(stats.gamma(3)).phases
        3
        """
        if (most := as_count(max_phases, "max_phases")) < 1:
            raise ValueError(f"max_phases must be at least 1, got {most}")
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
        fit = f"; it matches {_MATCHED[self._matched]}" if self._matched else ""
        return f"<PhaseType of {size}, mean {self.mean():.6g}, std {self.std():.6g}{fit}>"

    def moment(self, k: int) -> float:
        """The mean of the time to the power `k`.

        Parameters
        ----------
        k
            A whole number.
        """
        if (k := as_integer(k, "k")) < 0:
            raise ValueError(f"k cannot be negative, got {k}")
        return moment(self.initial, self.generator, k)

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
        Q = np.pad(np.c_[self.generator, self._exits], ((0, 1), (0, 0)))
        # By then all has underflowed.
        last = 2000 * np.linalg.solve(-self.generator, np.ones(self.phases)).max()
        flat, start = np.clip(times.ravel(), 0, last), np.append(self.initial, 0)
        batches = np.array_split(flat, len(flat) * Q.size // 10**6 + 1)
        rows = [start @ scipy.linalg.expm(x[:, None, None] * Q) for x in batches]
        return np.clip(np.vstack(rows), 0, 1).reshape(*times.shape, len(Q))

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
        levels = as_array(p, "p")
        if np.iscomplexobj(levels) or not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"p must lie between 0 and 1, got {p!r}")
        return np.reshape([self._quantile(x) for x in levels.ravel().tolist()], levels.shape)[()]

    def _quantile(self, p: float) -> float:
        def excess(log: float) -> float:
            return self.cdf(math.exp(log)) - p if p < 0.5 else 1 - p - self.sf(math.exp(log))

        if p in (0, 1):
            return math.inf if p else 0.0
        # By Markov's inequality, the quantile is no further out.
        top = math.log(self.mean() / (1 - p))
        return math.exp(scipy.optimize.brentq(excess, -745, top + 1, xtol=1e-14))
