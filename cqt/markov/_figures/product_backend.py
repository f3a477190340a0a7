"""The backend for a product form."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cqt._errors import QTError, SizeLimitError, warn_accuracy
from cqt._kernels.arrays import tail_sums, without_tail
from cqt._options import check_dense_size, check_symbol_length, current
from cqt._types import Array
from cqt.markov._figures.backend import Backend, Report
from cqt.markov._figures.function import Event, Function
from cqt.markov._figures.grid_backend import GridBackend
from cqt.markov._figures.indexing import selected
from cqt.markov._figures.product_mean import ProductMean
from cqt.markov._figures.quantiles import inverse_tail
from cqt.markov._form.layout import Label, Layout, Queue, same_in, space_of
from cqt.markov._form.space import State
from cqt.markov._form.state_list import most_states
from cqt.markov._solving import product_sums
from cqt.markov._solving.product_form import ProductForm

_METHOD = "product form"
# The distribution of a sum is followed until what is left is under this share of a tail.
_REST = 1e-14
# Under this, a probability has underflowed.
_ZERO = 1e-300
# The masses add up to 1 within this.
_ROUNDING = 1e-9
_MOST_DOUBLINGS = 60
# A function is called on up to so many states one by one.
_FEW_STATES = 100_000
# Beyond that, it is looked at until each of these is left, in turn.
_DEPTHS = (1e-17, 1e-60, 1e-250)
# Two reaches must give means that agree to this.
_AGREEMENT = 1e-9
_WITNESSES = 20_000


class ProductBackend(Backend):
    """Reads figures off the formula. `others` solves the chain, for those that it cannot give."""

    def __init__(self, form: ProductForm, others: Callable[[], Backend] | None) -> None:
        self.form, self._others = form, others
        self.layout = [Queue(name, k, form.size(k)) for k, name in enumerate(form.names)]
        self.space = space_of(self.layout)
        self.report = Report(_METHOD, form.residual, form.error)
        self._masses: dict[tuple[int, ...], tuple[int, Array]] = {}
        self._solved: Backend | None = None

    def with_one_fewer(self, chain: int) -> ProductBackend:
        """What a customer of this closed class finds, by the arrival theorem."""
        return ProductBackend(self.form.with_one_fewer(chain), None)

    def _other(self, what: str) -> Backend:
        try:
            self._solved = self._solved or self._listed() or (self._others and self._others())
        except QTError as error:
            raise SizeLimitError(f"{what} needs more than the product form, but {error}") from None
        if not self._solved:
            raise SizeLimitError(f"{what} needs too many states")
        return self._solved

    def _listed(self) -> GridBackend | None:
        if product_sums.count_of_states(self.form) > most_states():
            return None
        points = product_sums.all_states(self.form).T
        masses = self.form.probabilities(dict(enumerate(points)))
        layout = [
            Label(c.name, range(x.max() + 1), c.size).at(x)
            for c, x in zip(self.layout, points, strict=True)
        ]
        return GridBackend.of_list(masses, layout, self.report)

    def gridded(self, what: str) -> Any:
        return self._other(what).gridded(what)

    def after(self, event: Event) -> Backend:
        return self._other("the distribution after an event").after(event)

    def grid(self, coordinates: Layout, indices: Sequence[Array]) -> Array:
        shape = [len(x) for x in indices]
        check_dense_size(np.prod(shape[:-1], dtype=float), shape[-1], "this section")
        if 0 in shape:
            return np.zeros(shape)
        values = dict(zip(_places(coordinates), np.ix_(*indices), strict=True))
        return self.form.probabilities(values)

    def select(self, key: Any) -> Any:
        def listed(states: Array) -> Array:
            return self.form.probabilities(dict(enumerate(states)))

        return selected(self.layout, key, functools.partial(self.grid, self.layout), listed)

    def outcomes(self, labels: Sequence[Label]) -> tuple[list[Label], Array]:
        return [], np.ones(1)

    def marginal(self, c: Queue | Label) -> Array:
        return self.marginal_of_sum([c])

    def marginal_of_sum(self, counts: Layout) -> Array:
        small = current().tol / 4
        masses = self._sum_masses(_places(counts), lambda masses: small)
        is_endless = any(c.size == math.inf for c in counts)
        return without_tail(masses, small).copy() if is_endless else masses.copy()

    @functools.cached_property
    def _means(self) -> Array:
        return product_sums.means(self.form)

    def means(self) -> Array:
        return self._means.copy()

    def covariance(self) -> Array:
        result = product_sums.covariance(self.form)
        return result - np.diag(np.minimum(result.diagonal(), 0))

    def _sum_masses(self, places: Sequence[int], small: Callable[[Array], float]) -> Array:
        """So far out that less is left than `small` says of the masses so far."""
        key = tuple(sorted(places))
        mean = sum(self._means[k] for k in key if self.form.size(k) == math.inf)
        length, masses = self._masses.get(key, (0, np.ones(1)))
        ratio, wanted = product_sums.decay(self.form, key), int(2 * mean) + 64
        for _ in range(_MOST_DOUBLINGS):
            if length and not mean:
                break
            # Many closed customers put the mass far out, behind masses that are small too.
            has_the_mass = length and masses.sum() > 1 - _ROUNDING
            if has_the_mass and masses[-1] <= max(small(masses) * (1 - ratio) / 10, _ZERO):
                break
            length = max(wanted, 3 * length // 2)
            check_symbol_length(length, "the distribution of this sum")
            masses = product_sums.sum_masses(self.form, key, length)
            masses = masses[:length] if len(masses) > length and mean else masses
            self._masses[key] = length, masses
        return masses

    def tails(self, coordinates: Layout, bounds: Array) -> Array:
        last = int(bounds.max(initial=0))
        try:
            masses = self._sum_masses(_places(coordinates), lambda x: _REST * x[last + 1 :].sum())
        except SizeLimitError:
            other = self._other("so far a tail")
            return other.tails(same_in(coordinates, other.layout), bounds)
        return np.append(tail_sums(masses), 0)[np.clip(bounds + 1, 0, len(masses))]

    def inverse_tails(self, coordinates: Layout, rests: Array) -> Array:
        tail = functools.partial(self.tails, coordinates)
        return inverse_tail(tail, rests, 0, self.mean(coordinates))

    def decay(self, coordinates: Layout) -> float:
        return product_sums.decay(self.form, _places(coordinates))

    def sample(self, count: int, rng: np.random.Generator) -> list[State]:
        return list(zip(*product_sums.sample(self.form, count, rng).T.tolist(), strict=True))

    @functools.cached_property
    def _witnesses(self) -> Array:
        points = product_sums.sample(self.form, _WITNESSES, np.random.default_rng(0))
        return np.unique(points, axis=0)

    @property
    def _is_small(self) -> bool:
        """Whether a grid is quick. It sees more of a function than a separation does."""
        is_plain = len(self.layout) == len(self.form.sites) <= 2 and not self.form.open
        return is_plain or product_sums.count_of_states(self.form) <= _FEW_STATES

    def expect(self, f: Function) -> float:
        what, value = f"the mean of {f.what}", None
        if self._is_small:
            return self._other(what).expect(f)
        with contextlib.suppress(SizeLimitError):
            for small in _DEPTHS:
                masses = [self._cut_marginal(k, small) for k in range(len(self.layout))]
                mean = ProductMean(f, self.form, masses, self._witnesses, small)
                value = mean()
                error = abs(value - mean(0.9)) + mean.unseen if self.space.queues else 0
                if error <= _AGREEMENT * max(abs(value), mean.size) or error < _DEPTHS[-1] ** 0.5:
                    return value
        if value is None:
            return self._other(f"{what}, which is no short sum or product of terms,").expect(f)
        warn_accuracy(f"{what}, about {value:.3g}, could not be confirmed to relative accuracy")
        return value

    def _cut_marginal(self, place: int, small: float) -> Array:
        masses = self._sum_masses([place], lambda masses: small)
        if self.form.size(place) < math.inf:
            return masses
        return masses[: np.count_nonzero(tail_sums(masses) > small) + 1]


def _places(coordinates: Layout) -> list[int]:
    return [c.axis for c in coordinates if isinstance(c, Queue)]
