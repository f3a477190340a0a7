"""Along which axes, and from where, a function of the state is a polynomial."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import comb

from cqt._basis import Sums
from cqt._types import EPS, Array
from cqt.markov._figures.states import States
from cqt.markov._form.space import State
from cqt.markov._inspection.boxes import Box
from cqt.markov._inspection.inspector import Inspector, marked_points

# Differences of a higher order would lose too many digits.
_DEGREE = 6
# So many first states are always summed one by one, since most thresholds lie there.
_LEAST_HEAD = 8
# Without a proof, so many states are summed one by one.
_DIRECT = 40_000
# Without a proof, so many states of a line are tried.
_SCANNED = 40_000
# At least so many more lines are tried at a few random places.
_SPARSE_LINES = 24
# At most so many are tried at the numbers that the function mentions.
_MARKED_LINES = 400


class Axis(NamedTuple):
    """The states under `head` are summed directly. So are all, if there is no `spacing`."""

    head: int
    spacing: int = 0

    @property
    def nodes(self) -> Array:
        return self.head + self.spacing * np.arange(_DEGREE + 1 if self.spacing else 0)

    def sums(self) -> Sums:
        """The head, then the means of C(x - head, k) beyond it."""
        k = np.arange(len(self.nodes))
        return Sums(np.append(np.zeros(self.head, int), k + 1), np.arange(self.head + len(k)))

    def differences(self) -> Array:
        """Takes the values at the nodes to the coefficients of C(x - head, k)."""
        k = np.arange(_DEGREE + 1)
        scales = comb(self.spacing * _DEGREE, k)
        return np.linalg.inv(comb(self.spacing * k[:, None], k) / scales) / scales[:, None]


def count_of(axes: Sequence[Axis], states: States) -> int:
    """At most so many calls make up the sum."""
    return math.prod(axis.head + len(axis.nodes) for axis in axes) * len(states.masses)


class PolynomialTails:
    """The likely states are those within `reaches`."""

    def __init__(self, states: States, reaches: list[int]) -> None:
        self._states, self._reaches = states, reaches
        self._modes = np.flatnonzero(states.masses)
        self._first = axes = [Axis(n) for n in reaches]
        share = _DIRECT / len(states.masses)
        for rank, k in enumerate(np.argsort(reaches).tolist()):
            head = max(int(share ** (1 / (len(axes) - rank))), _LEAST_HEAD)
            if 2 * head + 20 < reaches[k] < states.queues[k].size:
                axes[k] = Axis(head, max(reaches[k] // 30, 1))
            share /= min(axes[k].head, reaches[k])

    def _from(self, k: int, head: int | None) -> Axis:
        is_direct = head is None or 2 * head > self._reaches[k]
        return Axis(self._reaches[k]) if is_direct else self._first[k]._replace(head=head or 0)

    def proven(self, inspector: Inspector) -> tuple[list[Axis], bool]:
        """By tracing; and whether that followed the function along all axes."""
        axes, is_followed = list(self._first), True
        pairs = zip(self._reaches, self._states.queues, strict=True)
        highs = [int(min(reach, queue.size - 1)) for reach, queue in pairs]
        for k, axis in enumerate(axes):
            if axis.spacing:
                lows = [_LEAST_HEAD * (j == k) for j in range(len(axes))]
                boxes = [Box(build, lows, highs) for build in self._states.builders(self._modes)]
                head = inspector.polynomial_from(boxes, k, _DEGREE, self._reaches[k] // 2)
                axes[k], is_followed = self._from(k, head), is_followed and head is not None
        return axes, is_followed

    def sampled(self, call: Callable[[list[State]], Array], marks: list[int]) -> list[Axis]:
        """By trying some lines, between which a special state can hide."""
        axes, random = list(self._first), np.random.default_rng(0)
        # A threshold that moves with another axis keeps moving, and ends in a direct sum.
        for attempt in range(3 + len(axes)):
            before = list(axes)
            for k, axis in enumerate(axes):
                head = self._settled(k, axes, call, marks, random) if axis.spacing else 0
                if head > axis.head:
                    axes[k] = self._from(k, None if attempt > 2 else head)
            if axes == before:
                break
        return axes

    def _settled(
        self,
        k: int,
        axes: list[Axis],
        call: Callable[[list[State]], Array],
        marks: list[int],
        random: np.random.Generator,
    ) -> int:
        """The state from which the function is a polynomial along this axis, on all lines tried."""
        axis, masses, modes, reaches = axes[k], self._states.masses, self._modes, self._reaches
        top = max(reaches[k], int(axis.nodes[-1]) + 2)
        dense = np.arange(axis.head, min(top, axis.head + _SCANNED))
        lines = [([0] * len(axes), masses.argmax(), dense)]
        if len(axes) > 1 or len(modes) > 1:
            far = [min(a.head + a.spacing + 1, n - 1) for a, n in zip(axes, reaches, strict=True)]
            lines.append((far, random.choice(modes), dense))
        for mode in np.resize(random.permutation(modes), max(_SPARSE_LINES, min(len(modes), 500))):
            others = [int(n ** random.random()) - 1 for n in reaches]
            spread = (axis.head * (top / axis.head) ** random.random(24)).astype(np.int64)
            lines.append((others, mode, np.unique([*spread, top, *np.maximum(others, axis.head)])))
        near = np.array([x for (x,) in marked_points(marks, [axis.head]) if x <= top], np.int64)
        points = marked_points([0, 1, *marks], [0] * (len(axes) - 1)) if len(near) else ()
        marked = itertools.islice(((p, m) for p in points for m in modes[:50]), _MARKED_LINES)
        lines += [([*p[:k], 0, *p[k:]], mode, np.sort(near)) for p, mode in marked]
        for others, mode, x in lines:

            def along(x: Array, others: list[int] = others, mode: Any = mode) -> Array:
                places = [x if j == k else np.full(len(x), n) for j, n in enumerate(others)]
                return call(self._states.at(places, np.full(len(x), mode)))

            values, known = along(x), along(axis.nodes)
            if np.isnan(np.append(values, known)).all():  # no such states
                continue
            if not _fits(axis, known, x, values):
                return _threshold(along, axis.head, top, x, values)
        return axis.head


def _fits(axis: Axis, known: Array, x: Array, values: Array) -> bool:
    """Whether the polynomial through the nodes gives these values, as far as rounding allows."""
    t, k = (x[:, None] - axis.head) / axis.spacing, range(_DEGREE + 1)
    lagrange = np.hstack(
        [functools.reduce(np.multiply, [(t - i) / (j - i) for i in k if i != j]) for j in k]
    )
    bound = 200 * EPS * (np.abs(lagrange).sum(axis=1) * np.abs(known).max() + np.abs(values))
    return bool((np.abs(lagrange @ known - values) <= bound).all())


def _threshold(along: Callable[[Array], Array], head: int, top: int, x: Array, y: Array) -> int:
    """Past the last kink of the line; `top` if it has none, and so is smooth but no polynomial."""
    if x[0] > head or x[-1] - x[0] >= len(x):
        y = along(np.arange(head, min(top, head + _SCANNED)))
    rough = np.abs(np.diff(y, _DEGREE + 1)) > 2**_DEGREE * 20 * EPS * np.abs(y[_DEGREE + 1 :])
    return head + int(np.flatnonzero(rough)[-1]) + 2 if rough.any() else top
