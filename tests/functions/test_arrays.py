"""Matrix functions take and return plain arrays."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import cqt

from support import random, relative

PAIRS = [
    (cqt.expm, scipy.linalg.expm),
    (cqt.sinm, scipy.linalg.sinm),
    (cqt.cosm, scipy.linalg.cosm),
    (cqt.sqrtm, scipy.linalg.sqrtm),
    (lambda X: cqt.expm(cqt.logm(X)), lambda X: X),
    (lambda X: cqt.fractional_matrix_power(X, -2), lambda X: np.linalg.inv(X @ X)),
    (lambda X: cqt.fractional_matrix_power(X, 1.5), lambda X: X @ scipy.linalg.sqrtm(X)),
    (lambda X: cqt.polyvalm([1, 0, 2], X), lambda X: np.eye(len(X)) + 2 * X @ X),
    (lambda X: cqt.funm(X, np.exp), scipy.linalg.expm),
    (lambda X: cqt.funm(X, np.exp, contour=(3, 2.5)), scipy.linalg.expm),
]


@pytest.mark.parametrize(("ours", "theirs"), PAIRS)
@pytest.mark.parametrize(("n", "dtype"), [(1, float), (7, float), (7, complex), (101, float)])
def test_against_scipy(rng, ours, theirs, n, dtype):
    X = 3 * np.eye(n) + random(rng, (n, n), dtype) / (3 * n**0.5)
    before, F = X.copy(), ours(X)
    assert type(F) is np.ndarray and F.dtype == dtype and F.flags.writeable
    assert relative(F, theirs(before)) < 1e-12
    assert np.array_equal(X, before) and X.flags.writeable and not np.shares_memory(F, X)


@pytest.mark.parametrize("function", [pair[0] for pair in PAIRS])
def test_lists_sparse_empty_and_bad_input(function):
    assert (
        relative(function([[3, 1], [0, 2]]), function(scipy.sparse.csr_array([[3, 1], [0, 2]])))
        < 1e-14
    )
    assert function(np.zeros((0, 0))).shape == (0, 0)
    for bad, words in [(np.ones((2, 3)), "square"), ([1, 2], "2-D"), ([[np.nan]], "NaN")]:
        with pytest.raises(ValueError, match=words):
            function(bad)


def test_an_eigenvalue_on_the_cut():
    with pytest.raises(np.linalg.LinAlgError, match=r"branch cut.*-1"):
        cqt.sqrtm([[-1, 0], [0, 2]])
