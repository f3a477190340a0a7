"""The way for a network of stations that has a product form."""

import functools
import math
from collections.abc import Callable

from cqt.markov._figures.backend import Backend
from cqt.markov._figures.product_backend import ProductBackend
from cqt.markov._reading.rule import Known
from cqt.markov._ways.diagnosis import Diagnosis
from cqt.markov._ways.way import Way


class ProductWay(Way):
    """Writes the distribution down. `others` solves the chain, for a figure that needs that."""

    name = "the product form"

    def __init__(
        self,
        diagnosis: Diagnosis,
        rtol: float | None,
        others: Callable[[Known, float | None], Backend],
    ) -> None:
        super().__init__(diagnosis, rtol)
        self._known, self._others = diagnosis.source.known, others

    @property
    def cost(self) -> float:
        return 0 if self._known and self._known.product_form else math.inf

    def advance(self, budget: float) -> ProductBackend:
        assert self._known
        others = functools.partial(self._others, self._known, self._rtol)
        return ProductBackend(self._known.product_form, others)
