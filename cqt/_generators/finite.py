"""The stationary row of an irreducible chain with finitely many states."""

import numpy as np
import scipy.sparse

from cqt._generators.elimination import banded_order, stationary_row
from cqt._options import check_dense_size
from cqt._types import EPS, Array

# Up to this many states, looking for a band costs more than it saves.
_SMALL = 200


def finite_row(Q: Array | scipy.sparse.csr_array) -> tuple[Array, float]:
    """The row, and an estimate of its largest error. The diagonal of Q is not read."""
    n = Q.shape[0]
    is_array = isinstance(Q, np.ndarray)
    if n <= _SMALL or (is_array and np.count_nonzero(Q) > n * n / 20):
        x = stationary_row(Q if isinstance(Q, np.ndarray) else Q.toarray())
    else:
        Q = scipy.sparse.csr_array(Q)
        order, width = banded_order(Q)
        check_dense_size(n, width + 1, "the elimination")
        x = np.empty(n)
        x[order] = stationary_row(Q[order][:, order], width)
    return x, 8 * EPS * n**0.5
