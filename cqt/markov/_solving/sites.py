"""One station of a product form.

Its customers fall into *parts*, one for each class and phase. A *chain* is a closed class, or all
open classes together, which come last. With n customers in all, of whom k are in each part, its
weight is ``n! Π (load**k / k!) / D(n)``. Here D(n) is the product of the rates of leaving with 1 to
n customers, in units of one server's.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln, logsumexp, xlogy

from cqt._errors import SizeLimitError
from cqt._options import check_dense_size
from cqt._types import Array, Size

# A term that is less than the largest by this, in the logarithm, ends a sum.
_NEGLIGIBLE = 50
_MOST_DOUBLINGS = 40


@dataclasses.dataclass
class Site:
    loads: Array  # of each part
    chains: Array
    counted_in: Sequence[Sequence[int]]  # the coordinates that count each part
    servers: Size
    impatience: float = 0.0  # the rate of giving up, over that of a service

    def load(self, chain: int, parts: Array | bool = True) -> float:
        """Of the marked parts of a chain."""
        return float(self.loads[(self.chains == chain) & parts].sum())

    def log_weights(self, groups: Sequence[tuple[float, Array]], rest: float) -> Array:
        """Of groups with these loads and counts, summed over that of one with the load `rest`."""
        total = np.asarray(sum(np.maximum(counts, 0) for _, counts in groups))
        logs = gammaln(total + 1)
        for _, counts in groups:  # this first, since the terms of a single group cancel
            logs = logs - gammaln(counts + 1)
        logs = logs + sum(xlogy(np.maximum(counts, 0), load) for load, counts in groups)
        return np.asarray(logs + self.log_sums(total, rest))

    def _log_rates(self, n: Array) -> Array:
        """log D(n)."""
        if self.servers == math.inf:
            return np.asarray(gammaln(n + 1))
        waiting = np.maximum(n - self.servers, 0)
        served = gammaln(n - waiting + 1)
        if not self.impatience:
            return np.asarray(served + xlogy(waiting, self.servers))
        check_dense_size(top := int(waiting.max(initial=0)), 1, "the queue of a station")
        steps = np.log(self.servers + self.impatience * np.arange(1, top + 1))
        return np.asarray(served + np.append(0, steps.cumsum())[waiting])

    def log_sums(self, m: Array, load: float) -> Array:
        """log Σ C(m + k, k) load**k / D(m + k), over all k."""
        if not load:
            return -self._log_rates(m)
        if self.servers == math.inf:
            return np.asarray(load - gammaln(m + 1))
        if self.impatience:
            distinct, index = np.unique(m, return_inverse=True)
            return self._summed(distinct, load)[index.reshape(m.shape)]
        geometric = -self._log_rates(m) - (m + 1) * math.log1p(-load / self.servers)
        early = self._before_the_servers(load)
        return np.where(m < self.servers, early[np.minimum(m, self.servers - 1)], geometric)

    def _before_the_servers(self, load: float) -> Array:
        """`log_sums` for each m under the servers c. From m + k = c on, it is a binomial tail."""
        c, q = self.servers, load / self.servers
        check_dense_size(c, 1, "the servers of a station")
        m = np.arange(c)
        factorials = gammaln(m + 1)
        idle = np.logaddexp.accumulate(xlogy(m, load) - factorials)[::-1] - factorials
        terms = m * math.log1p(-q) + (c - m) * math.log(q) - factorials - gammaln(c - m + 1)
        busy = np.logaddexp.accumulate(terms) + (c - m) * math.log(c) - (m + 1) * math.log1p(-q)
        return np.asarray(np.logaddexp(idle, busy))

    def _summed(self, m: Array, load: float) -> Array:
        count = 2 * self.servers + 100
        for _ in range(_MOST_DOUBLINGS):
            check_dense_size(len(m), 5 * count, "the queue of a station")
            k = np.arange(count)
            n = m[:, None] + k
            terms = gammaln(n + 1) - gammaln(k + 1) + xlogy(k, load) - self._log_rates(n)
            if (terms[:, -1] < terms.max(axis=1) - _NEGLIGIBLE).all():
                return np.asarray(logsumexp(terms, axis=1) - gammaln(m + 1))
            count *= 2
        raise SizeLimitError("the queue of a station is too long to be summed")

    def factorial_moment(self, m: Array, load: float, order: int) -> Array:
        """The mean of k (k - 1) ..., for the open customers k beside m closed ones."""
        rising = math.prod(m + j for j in range(1, order + 1))
        return (
            rising * load**order * np.exp(self.log_sums(m + order, load) - self.log_sums(m, load))
        )

    def decay(self, load: float, rest: float) -> float:
        """Of the count of an open group, beside open customers with the load `rest`."""
        return 0.0 if self.impatience or not load else load / (self.servers - rest)
