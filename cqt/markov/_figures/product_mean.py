"""The mean of a function of the state of a product form, by its separation."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from cqt._errors import SizeLimitError
from cqt._options import check_dense_size
from cqt._types import Array
from cqt.markov._figures.function import Function
from cqt.markov._figures.separated import Separated
from cqt.markov._figures.separation import Piece, Product
from cqt.markov._form.factored import Coding
from cqt.markov._form.space import Space
from cqt.markov._solving.product_form import ProductForm
from cqt.markov._solving.solution import UNDERFLOW


class ProductMean(Separated):
    """Each coordinate is followed as far as its `masses` go, beyond which `small` is left."""

    def __init__(
        self,
        f: Function,
        form: ProductForm,
        masses: Sequence[Array],
        witnesses: Array,
        small: float,
    ) -> None:
        self._form, places = form, range(len(masses))
        super().__init__(f, Coding(Space(form.names, places), []), places, masses, witnesses)
        self._separate([len(x) for x in masses])
        reaches = {k: len(masses[k]) for k in places if form.size(k) == math.inf}
        self.unseen = self._unseen(reaches, small) if reaches else 0.0

    def _is_likely(self, point: Array) -> bool:
        return bool(self._form.probabilities(dict(enumerate(point[:, None])))[0] > 0)

    def __call__(self, share: float = 1) -> float:
        """With a `share`, each open count is followed only for that part of its reach."""
        return float(sum(x.weight * self._mean(x, share) for x in self._products))

    def _train(self, piece: Piece) -> list[Array]:
        """A table is split with its weights, so that unlikely states keep their digits."""
        if len(piece.train) == len(piece.axes):
            return piece.train
        scales = [np.maximum(self._masses[k], UNDERFLOW) ** 0.5 for k in piece.axes]
        cores = piece.weighed([np.diag(x) for x in scales])
        return [core / x[:, None] for core, x in zip(cores, scales, strict=True)]

    def _cores(self, product: Product) -> dict[int, Array]:
        """Of one train for all its pieces, by their places."""
        owners = {
            place: (index, core)
            for index, piece in enumerate(product.pieces)
            for place, core in zip(piece.axes, self._train(piece), strict=True)
        }
        cores, ranks = {}, [1] * len(product.pieces)
        for place in sorted(owners):
            index, core = owners[place]
            left, right = (
                np.eye(math.prod(x))[:, None] for x in (ranks[:index], ranks[index + 1 :])
            )
            check_dense_size(left.size * right.size, core.size, "this function")
            cores[place], ranks[index] = np.kron(np.kron(left, core), right), core.shape[2]
        return cores

    def _mean(self, product: Product, share: float) -> float:
        """The partial sum has an axis for each closed class, and one for the rank."""
        form, cores = self._form, self._cores(product)
        sites = [form.homes[place][0] for place in cores]
        if sites != sorted(sites):
            raise SizeLimitError("it joins the phases of a station with other stations")
        partial = form.rest(sites)[..., None]
        for k in dict.fromkeys(sites):
            own = {place: core for place, core in cores.items() if form.homes[place][0] == k}
            matrices = self._by_closed_counts(k, own, share)
            following = np.zeros((*form.shape, matrices.shape[-1]))
            for counts in np.ndindex(form.shape):
                target = following[tuple([slice(n, None) for n in counts])]
                target += partial[tuple(map(slice, target.shape[:-1]))] @ matrices[counts]
            partial = following
        return form.at_the_populations(partial[..., 0]) / form.constant

    def _by_closed_counts(self, k: int, cores: dict[int, Array], share: float) -> Array:
        """The weighted sum of the products of these cores, for each entry of the site's table."""
        form = self._form
        sides = [
            math.ceil(core.shape[1] * (share if form.size(place) == math.inf else 1))
            for place, core in cores.items()
        ]
        slices = [x[:, :n].swapaxes(0, 1) for x, n in zip(cores.values(), sides, strict=True)]
        check_dense_size(math.prod(sides), 3 * max(x[0].size for x in slices), "this function")
        products = functools.reduce(lambda A, B: A[..., None, :, :] @ B, slices)
        values = dict(zip(cores, np.indices(sides, sparse=True), strict=True))
        weights, used = form.spread(k, values, len(sides))
        fits = functools.reduce(np.logical_and, map(np.less, used, form.shape), weights > 0)
        rows = np.zeros(fits.shape, np.int64)
        for counts, side in zip(used, form.shape, strict=True):
            rows = rows * side + counts
        columns = np.broadcast_to(np.arange(math.prod(sides)).reshape(sides), fits.shape)
        shape = math.prod(form.shape), math.prod(sides)
        sums = scipy.sparse.coo_array((weights[fits], (rows[fits], columns[fits])), shape)
        matrices = sums.tocsr() @ products.reshape(shape[1], -1)
        return np.asarray(matrices).reshape(*form.shape, *products.shape[-2:])
