"""Chains cut to a box, solved with SciPy alone and verified by doubling the box."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse.csgraph import breadth_first_order, connected_components

LARGEST = 40_000


def closed_classes(Q):
    count, labels = connected_components(Q, connection="strong")
    i, j = Q.nonzero()
    leaving = labels[i][labels[i] != labels[j]]
    return [np.flatnonzero(labels == k) for k in np.setdiff1d(np.arange(count), leaving)]


def null_row(Q):
    """Of an irreducible chain. Residuals in extended precision make it right to the last digits."""
    if Q.shape[0] == 1:
        return np.ones(1)
    rates = scipy.sparse.csr_array(Q - scipy.sparse.diags_array(Q.diagonal())).astype(np.longdouble)
    exact = (rates - scipy.sparse.diags_array(rates.sum(axis=1))).T.tocsr()
    x, M = np.eye(1, Q.shape[0])[0], exact.astype(float).tocsc()
    for _ in range(3):  # each time, the likeliest state so far is pinned
        pin = np.abs(x).argmax()
        free = np.arange(len(x)) != pin
        lu = scipy.sparse.linalg.splu(
            M[free][:, free],
            "MMD_AT_PLUS_A",
            diag_pivot_thresh=0.01,
            options={"SymmetricMode": True},
        )
        x = (~free).astype(np.longdouble)
        for _ in range(4):
            step = lu.solve(-(exact @ x)[free].astype(float))
            x[free] += step
        if np.abs(x).max() < 1e3:
            break
    is_settled = np.abs(step).sum() < 1e-15 * np.abs(x).sum()
    return (x / x.sum()).astype(float) if is_settled else None


def in_box(generator, shape):
    """From state 0, where `generator(shape)` drops the steps that leave the box."""
    Q = generator(shape)
    labels = connected_components(Q, connection="strong")[1]
    reached = breadth_first_order(Q, 0, return_predecessors=False)
    # The edge of the box can trap states, so the class is that of the first states.
    depth = np.array(np.unravel_index(reached, shape))[:-1].sum(axis=0)
    near = reached[depth <= 12]
    inner = scipy.sparse.csr_array(Q[reached][:, reached])
    closed = {labels[reached[c[0]]] for c in closed_classes(inner)} & set(labels[near])
    sizes = np.bincount(labels)
    label = min(closed) if closed else max(labels[near], key=lambda k: sizes[k])
    members = np.flatnonzero(labels == label)
    if 0 not in members and len(closed_classes(inner)) > bool(closed):
        return None  # the chain may never get there
    try:
        row = null_row(Q[members][:, members])
    except RuntimeError:
        return None
    x = np.zeros(Q.shape[0])
    x[members] = np.nan if row is None else row
    outside = np.ones(len(x))
    outside[members] = 0
    return x.reshape(shape) if x @ Q @ outside <= 1e-15 * (x @ Q).sum() else None


def verified(generator, shape):
    """A table whose far quarter is empty on every axis but the last; None if no box is enough."""
    shape, previous = np.array(shape), None
    while shape.prod() <= LARGEST:
        x = in_box(generator, tuple(shape.tolist()))
        if x is None:
            return None
        rests = np.array(
            [np.moveaxis(np.abs(x), k, 0)[3 * n // 4 :].sum() for k, n in enumerate(shape[:-1])]
        )
        if rests.max() < 1e-15:
            return x
        if previous is not None and rests.max() > max(previous / 3, 1e-3):
            return None
        previous = rests.max()
        shape[:-1] *= np.where(rests < 1e-15, 1, 2)
    return None


def from_entries(sources, targets, rates, size):
    data = np.concatenate(rates), (np.concatenate(sources), np.concatenate(targets))
    Q = scipy.sparse.coo_array(data, shape=(size, size), dtype=float).tocsr()
    Q.setdiag(0)
    Q.eliminate_zeros()
    return Q
