"""The options that a policy takes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cqt._types import Array
from cqt.markov import Policy
from cqt.markov._form.space import State
from cqt.plot._axes import axes_or_new, load_pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The picture reaches this many times as far as the trusted states.
_MARGIN = 1.2
# It has at most so many lengths of each queue.
_MOST_LENGTHS = 150
# The opacity of an option that is not trusted.
_PALE = 0.3


def _lengths(values: Sequence[int], is_endless: bool) -> Array:
    low, high = min(values), max(values)
    if is_endless:
        low = min(int(_MARGIN * low) - 2 * (low < 0), 0)
        high = int(_MARGIN * high) + 2
    return np.arange(low, high + 1, (high - low) // _MOST_LENGTHS + 1)


def policy(
    policy: Policy,
    choice: Hashable = None,
    *,
    axes: str | Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The option of one choice over one or two queues, pale where it is not trusted.

    The other coordinates are those of the likeliest state that has the choice.

    Parameters
    ----------
    policy
        A `Policy`.
    choice
        Its name. The default is the first.
    axes
        The names of one or two coordinates, across and upwards. The default is the first queues.
    ax
        The axes to draw on, which are returned. The default is new ones.

    Examples
    --------
    >>> import cqt
    >>> from cqt.markov import Choice, Cost, optimal_policy
    >>> def shop(n):
    ...     yield Cost(n)
    ...     yield Choice("door", {"open": [(n + 1, 0.9)], "shut": [Cost(18)]})
    ...     yield n - 1, 1.0 * (n > 0)
    >>> ax = cqt.plot.policy(optimal_policy(shop, 0, unbounded="n"))
    """
    if not isinstance(policy, Policy):
        raise TypeError(f"policy must come from optimal_policy, got {type(policy).__name__}")
    actions, space = policy._actions, policy._decisions.space
    names = list(dict.fromkeys(name for action in actions.inside.values() for name in action))
    if not names or not (choice is None or choice in names):
        raise ValueError(f"choice must be one of {names}, got {choice!r}")
    choice = names[0] if choice is None else choice
    base = actions.likeliest[choice]
    counts = [name for name, x in zip(space.names, base, strict=True) if type(x) is int]
    shown = (
        [axes]
        if isinstance(axes, str)
        else list(axes or [space.names[k] for k in space.queues][:2] or counts[:2])
    )
    if not (0 < len(set(shown)) == len(shown) <= 2 and set(shown) <= set(counts)):
        raise ValueError(f"axes must name one or two of {counts}, got {axes!r}")
    places = [space.names.index(name) for name in shown]
    known = [x for x in actions.trusted or actions.inside]
    sides = [_lengths([x[k] for x in known], k in space.queues) for k in places]
    labels: dict[Hashable, int] = {}
    image = np.zeros((len(sides[-1]) if sides[1:] else 1, len(sides[0]), 4))
    pyplot = load_pyplot()
    for index in np.ndindex(*map(len, sides)):
        moved = {k: int(side[j]) for k, side, j in zip(places, sides, index, strict=True)}
        state: State = tuple([moved.get(k, x) for k, x in enumerate(base)])
        try:
            label = policy(*state)[choice]
        except (KeyError, ValueError):  # it has no such choice, or cannot occur
            continue
        colour = pyplot.cm.tab10(labels.setdefault(label, len(labels)) % 10)
        image[index[1] if index[1:] else 0, index[0]] = (
            *colour[:3],
            1 if state in actions.trusted else _PALE,
        )
    ax = axes_or_new(ax)
    extent: Any = [
        end for side in [*sides, np.zeros(1)][:2] for end in (side[0] - 0.5, side[-1] + 0.5)
    ]
    ax.imshow(image, origin="lower", extent=extent, aspect="auto", interpolation="nearest")
    patches = [
        pyplot.Rectangle((0, 0), 1, 1, color=pyplot.cm.tab10(k % 10)) for k in labels.values()
    ]
    ax.legend(patches, list(map(str, labels)), title=str(choice))
    ax.locator_params(integer=True)
    ax.set_xlabel(shown[0])
    if shown[1:]:
        ax.set_ylabel(shown[1])
    else:
        ax.set_yticks([])
    return ax
