"""The tail of a distribution as a broken line, continued beyond what is known of it."""

import math
from typing import TypeAlias

import numpy as np

from cqt._types import Array

# Places, and the logarithms of their tails.
Knots: TypeAlias = tuple[Array, Array]

# Beyond this tail, not even the largest float adds to a mean.
LOG_LEAST = math.log(1e-320)
# States whose tails are all over this are ordinary.
ORDINARY = 1e-4
# A tail that a branch point governs falls ever more slowly, so its slope is continued with care.
_CAUTION = 0.9


def knots_of_masses(numbers: Array, masses: Array, legible: float) -> Knots:
    """Of whole numbers with these masses, which are believed down to a tail of `legible`."""
    first = min(int(numbers.min()), 0)
    sums = np.bincount(numbers.astype(np.int64) - first, np.maximum(masses, 0))
    places, logs = continued_knots(
        np.arange(len(sums) + 1),
        np.append(sums, 0)[::-1].cumsum()[::-1],
        min(max(legible, 1e-300), ORDINARY / 2),
    )
    return places + first, logs


def continued_knots(places: Array, tails: Array, legible: float) -> Knots:
    """Geometrically, from the first tail that is not legible."""
    count = max(int((tails[:-1] > legible).sum()), 1)
    places, logs = places[: count + 1], np.log(np.append(np.minimum(tails[:count], 1), legible))
    middle = np.interp(-logs[-1] / 2, -logs, places)
    far = places[-1] + (places[-1] - middle) * 2 * (LOG_LEAST / logs[-1] - 1) / _CAUTION
    return np.append(places, min(far + 1, 2.0**60)), np.append(logs, LOG_LEAST)
