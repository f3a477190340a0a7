"""The laws of the algebra and the truncation bound, over the whole space of constructors."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import cqt

from support import ALPHA, INF, Sample, dtypes, fit, random, sample, seeds, toeplitz

sides = st.sampled_from([0, 1, 5, 17, 60, INF, INF, INF])
scales = st.sampled_from([1.0, 1e-100, 1e100])


def anything(rng, shape, dtype):
    limit = shape[0] == INF and shape[1] > 0 and rng.random() < 0.4
    return sample(rng, shape, dtype, band=rng.choice([0, 3, 30]), corner=12, limit=limit).qt


def assert_close(X, Y, size):
    assert cqt.norm(X - Y) <= 1e-13 * size


@given(seeds, dtypes, sides, sides, sides, sides, scales, scales)
def test_the_ring_laws(rng, dtype, n, m, p, q, first, second):
    A, B, C = (
        anything(rng, (n, m), dtype),
        anything(rng, (m, p), float),
        anything(rng, (p, q), dtype),
    )
    A, B, D = first * A, second * B, second * anything(rng, (m, p), dtype)
    a, b, c, d = map(cqt.norm, (A, B, C, D))
    assert_close((A @ B) @ C, A @ (B @ C), a * b * c)
    assert_close(A @ (B + D), A @ B + A @ D, a * (b + d))
    assert_close(B + D, D + B, b + d)
    assert_close(cqt.eye(n) @ A @ cqt.eye(m), A, a)
    if not (len(A.limit) or len(B.limit)):
        assert_close((A @ B).H, B.H @ A.H, a * b)
        assert min(n, m, p) < INF or cqt.norm(A @ B) <= (1 + 1e-13) * a * b


def test_a_correction_that_cancels_the_symbol_beside_a_limit():
    A = cqt.QT([1, 2], [1, 3], limit=[5], shape=(INF, 2))
    B = cqt.QT([0], [0], [[1, 3], [2, 1], [0, 2]], limit=[5], shape=(INF, 2))
    assert cqt.norm(A - B) < 1e-14


def tapered(rng, shape, dtype):
    """A matrix whose parts all decay, so that every tolerance has something to cut."""
    rate = rng.choice([0.2, 0.5])
    column, row = (random(rng, 45, dtype) * rate ** np.arange(45) for _ in range(2))
    row[0] = column[0]

    def corner():
        rows, columns = (min(side, 30) for side in shape)
        return random(rng, (rows, columns), dtype) * np.outer(
            rate ** np.arange(rows), rate ** np.arange(columns)
        )

    limit = row[: min(shape[1], 40)] if shape[0] == INF and rng.random() < 0.4 else None
    return Sample(
        column, row, corner(), None if INF in shape else corner()[::-1, ::-1], limit, shape
    )


@given(
    seeds,
    dtypes,
    st.lists(st.sampled_from([3, 40, 130, INF, INF]), min_size=3, max_size=3),
    st.sampled_from([1e-3, 1e-8, 1e-14]),
    scales,
    st.booleans(),
)
def test_the_truncation_bound(rng, dtype, sizes, tol, scale, multiply):
    n, m, p = sizes
    a, b = tapered(rng, (n, m), dtype), tapered(rng, (m, p) if multiply else (n, m), dtype)
    with cqt.options(tol):
        C = ((scale * a.qt) @ b.qt if multiply else scale * a.qt + scale * b.qt) / scale
    X, Y = a.dense(330), b.dense(330)
    exact = (X @ Y if multiply else X + Y)[:260, :260]
    error = C[: len(exact), : exact.shape[1]] - exact
    rounding = 1e-15 * cqt.norm(a.qt) * (cqt.norm(b.qt) if multiply else 2)
    if C.shape[0] == INF:
        # The far rows show the limit of the error, and its symbol if the columns go on too.
        limit = error[-1, :130]
        error = error - fit(limit, error.shape[1])
        size = np.abs(limit).sum()
    else:
        size = 0
    if C.shape == (INF, INF):
        column, row = error[160:, 160], error[160, 160:]
        error = error - toeplitz(column, row, 260)
        size += ALPHA * (np.abs(column).sum() + np.abs(row[1:]).sum())
    assert size + np.linalg.norm(error, 2) <= tol * cqt.norm(C) + rounding
