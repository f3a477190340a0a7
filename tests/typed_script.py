"""A user's script. It must run, and pass `mypy --strict` with the types that it asserts."""

from collections.abc import Iterator
from typing import Any, assert_type

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

import cqt
from cqt import markov

A = cqt.QT([4, -1], [4, -2], scipy.sparse.eye_array(2), shape=(5, 5))
B = cqt.QT.from_symbol(cqt.Symbol([1, 3, 1], -1), cqt.LowRank([1, 2], [1]), shape=(5, 5))
X, x = np.eye(5) + 0.1, np.ones(5)

assert_type(A * np.int64(2), cqt.QT)
assert_type(np.float64(2) * A, cqt.QT)
assert_type(2 * A - B / 3 + A ** np.int64(2) + A @ B.H, cqt.QT)
assert_type(X + A, cqt.QT)
assert_type(X - A + X, cqt.QT)
assert_type(A @ x, NDArray[Any])
assert_type(x @ A, NDArray[Any])
assert_type(cqt.solve(A, [1, 0, 0, 0, 0]), NDArray[Any])
assert_type(cqt.solve(A, B), cqt.QT)
assert_type(cqt.solve_sylvester(A, B, A), cqt.QT)
assert_type(cqt.solve_sylvester(A, X, X), cqt.QT)
Y: NDArray[np.float64] = cqt.solve_sylvester(X, X, X)
assert_type(cqt.solve_lyapunov([[2.0]], [[1.0]]), NDArray[Any])
assert_type(cqt.expm(cqt.logm(A)), cqt.QT)
assert_type(cqt.sqrtm(X), NDArray[Any])
assert_type(cqt.funm(A, np.tanh), cqt.QT)
assert_type(cqt.polyvalm([1, 2], X), NDArray[Any])
assert_type(cqt.norm(A, np.inf), float)
assert np.asarray(A).shape == A.toarray().shape
with cqt.options(tol=1e-8) as settings:
    assert_type(settings.tol, float)
chain, v = cqt.TwoSided([3, 1], [3, 1]), cqt.Vector([1], start=2)
assert_type(cqt.expm(chain) @ cqt.inv(chain), cqt.TwoSided)
assert_type(cqt.solve(chain, chain @ v + A @ v), cqt.Vector)
assert_type(cqt.lstsq(cqt.cholesky(A.T @ A), x), NDArray[Any])
G: cqt.QT = cqt.solve_quadratic(A, 30 * B, A).G


def queue(n: int) -> Iterator[tuple[int, float]]:
    yield n + 1, 1.0
    yield n - 1, 2.0 * (n > 0)


pi = markov.Model(queue, start=0, unbounded="n").stationary()
assert_type(pi, markov.Distribution)
mean: float = pi.mean("n")
assert abs(pi.expect(lambda n: n) - mean) < 1e-12

centre = markov.network(5, 1, [[0]], servers=6, patience=0.5)
assert_type(centre.sojourn_time(), markov.PassageTime)
assert_type(markov.Schedule([centre], 1).periodic(), markov.Distribution)
