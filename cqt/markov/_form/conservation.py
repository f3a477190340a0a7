"""Counts that no move changes, as the customers of a closed network."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order

from cqt._types import Array
from cqt.markov._form.chain import Chain


def free_directions(steps: Array) -> Array:
    """The projector on the span of these rows. What is orthogonal to it is conserved."""
    gram = 1.0 * steps.T @ steps
    return gram @ np.linalg.pinv(gram, 1e-12)


def bounded_axes(chain: Chain) -> list[int]:
    """Those in a conserved sum with positive weights. Each mode may add a count of its own."""
    if chain.axes < 2:
        return []
    term, i, j = np.nonzero(chain.rates)
    steps, held = chain.step[term], np.zeros((chain.modes, chain.axes))
    if chain.modes > 1:
        moves = dict(zip(zip(i.tolist(), j.tolist(), strict=True), steps, strict=True))
        graph = scipy.sparse.csr_array(chain.rates.any(axis=0))
        order, parents = breadth_first_order(graph, 0)
        for mode in order[1:].tolist():
            held[mode] = held[parents[mode]] - moves[parents[mode], mode]
    changes = np.vstack([steps + held[j] - held[i], np.diag(chain.is_reset.any(axis=0))])
    weights = 1 - free_directions(changes).sum(axis=1)
    return np.flatnonzero(weights > 1e-9).tolist() if weights.min() > -1e-9 else []
