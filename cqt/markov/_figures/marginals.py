"""The joint distribution of a few coordinates, as a list."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cqt._options import check_dense_size
from cqt._types import Array
from cqt.markov._figures.backend import Backend
from cqt.markov._form.layout import Label


def likely(found: Backend, places: Sequence[int]) -> tuple[list[list[Any]], Array]:
    """The values of the coordinates at these places, in columns; and the chance of each row."""
    coordinates = [found.layout[place] for place in places]
    if all(isinstance(c, Label) for c in coordinates):
        labels, masses = found.outcomes([c for c in coordinates if isinstance(c, Label)])
        codes, index = np.unique([c.codes for c in labels], axis=1, return_inverse=True)
        masses = np.bincount(index.ravel(), masses)
    else:
        sides = [
            len(c.labels) if isinstance(c, Label) else len(found.marginal(c)) for c in coordinates
        ]
        check_dense_size(math.prod(sides), 1, "this joint distribution")
        table = found.grid(coordinates, list(map(np.arange, sides)))
        codes, labels = np.array(np.nonzero(table)), coordinates  # type: ignore[assignment]
        masses = table[tuple(codes)]
    # Less than this is noise, which may lie on states that cannot occur.
    is_kept = masses > (0 if found.is_exact and not found.space.queues else found.error / 1e6)
    columns = [
        [c.labels[j] for j in row] if isinstance(c, Label) else row
        for c, row in zip(labels, codes[:, is_kept].tolist(), strict=True)
    ]
    return columns, masses[is_kept]
