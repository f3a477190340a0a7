"""Tensor trains against full arrays."""

import functools

import numpy as np
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from cqt._train.arithmetic import applied, contracted, rounded, sum_of_products
from cqt._train.sweeps import Sweeps

shapes = st.lists(st.integers(1, 4), min_size=1, max_size=4)


def full(train):
    return functools.reduce(lambda a, b: np.tensordot(a, b, 1), train).ravel()


def dense(weights, choices, matrices):
    terms = ([stack[k] for stack, k in zip(matrices, row, strict=True)] for row in choices)
    return sum(w * functools.reduce(np.kron, x) for w, x in zip(weights, terms, strict=True))


@given(shapes, st.integers(0, 1000))
def test_arithmetic(sizes, seed):
    rng, ranks = np.random.default_rng(seed), [1, *[3] * (len(sizes) - 1), 1]
    x = [rng.standard_normal((ranks[k], n, ranks[k + 1])) for k, n in enumerate(sizes)]
    terms = (
        rng.random(5),
        rng.integers(3, size=(5, len(sizes))),
        [rng.random((3, n, n)) for n in sizes],
    )
    y, exact = rounded(applied(sum_of_products(*terms), x), 1e-13), dense(*terms) @ full(x)
    np.testing.assert_allclose(full(y), exact, atol=1e-10 * np.abs(exact).max())
    assert np.isclose(contracted(y, [np.ones(n) for n in sizes]), exact.sum())


def test_sweeps_find_the_null_vector():
    rng, n, count = np.random.default_rng(0), 6, 4
    generators = rng.random((count, n, n))
    generators -= np.eye(n) * generators.sum(axis=1)[:, None]
    matrices = [np.array([np.eye(n), Q, np.diag(rng.random(n))]) for Q in generators]
    # Each factor moves by itself, and also at a pace that the next one sets.
    units = np.eye(count, dtype=int)
    terms = np.ones(2 * count), np.vstack([units, units + 2 * np.roll(units, 1, axis=1)]), matrices
    start, sums = [np.ones((1, n, 1))] * count, [np.ones((1, n))] * count
    sweeps = Sweeps(sum_of_products(*terms), sums, 0, start, 4, 1)
    for _ in range(12):
        sweeps.sweep(1e-10, 0, 100)
    x, exact = full(sweeps.train), scipy.linalg.null_space(dense(*terms))[:, 0]
    np.testing.assert_allclose(x / x.sum(), exact / exact.sum(), atol=1e-10)
