"""Matrices whose displacement is by a diagonal of nodes: Cauchy-like, Vandermonde-like and Pick."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from cqt._errors import overflow
from cqt._inputs import as_vector, is_array
from cqt._kernels.arrays import column_norms, gaussian
from cqt._kernels.convolution import toeplitz_product
from cqt._kernels.dense import matmul
from cqt._kernels.refinement import norm_from_below
from cqt._kernels.roots import values
from cqt._types import Array, Solve
from cqt.structured._cauchy import eliminate

# Entries of the matrix that are formed at once.
_TILE = 2**16


class NodeMatrix(NamedTuple):
    multiply: Solve
    pivoted: Solve
    norm: float


def as_nodes(value: Any, name: str, n: int) -> Array:
    nodes = as_vector(value, name)
    if len(nodes) != n:
        raise ValueError(
            f"{name} must hold one node for each of the {n} rows of G, got {len(nodes)}"
        )
    return nodes


def node_matrix(G: Array, H: Array, nodes: Any) -> NodeMatrix:
    if not (is_array(nodes) and len(nodes) == 2 and is_array(nodes[0])):
        raise ValueError("nodes must be a pair (x, y) of arrays, or (x, None)")
    x = as_nodes(nodes[0], "nodes[0]", len(G))
    return (
        _vandermonde(G, H, x)
        if nodes[1] is None
        else _cauchy(G, H, x, as_nodes(nodes[1], "nodes[1]", len(G)))
    )


def _by_rows(rows: Callable[[slice], Array], X: Array) -> Array:
    """The product with a square matrix that is formed a few rows at a time."""
    step = max(_TILE // len(X), 1)
    return np.vstack([matmul(rows(slice(k, k + step)), X) for k in range(0, len(X), step)])


def _eliminator(G: Array, H: Array, x: Array, y: Array) -> Solve:
    def kernel(rows: Array, start: int, stop: int) -> Array:
        differences = x[rows, None] - y[start:stop]
        return np.reciprocal(differences, out=differences)

    return lambda B: eliminate(
        G.astype(np.result_type(G, x, y)), H.astype(np.result_type(G, H, x, y, B)), kernel, B
    )[0]


def _cauchy(G: Array, H: Array, x: Array, y: Array) -> NodeMatrix:
    if len(shared := np.intersect1d(x, y)):
        raise ValueError(
            f"x and y share the node {shared[0]}, so the equation does not determine A"
        )

    def product(G: Array, H: Array, x: Array, y: Array) -> Solve:
        return lambda X: _by_rows(lambda k: matmul(H, G[k].T).T / (x[k, None] - y), X)

    multiply = product(G, H, x, y)
    return NodeMatrix(
        multiply, _eliminator(G, H, x, y), norm_from_below(multiply, product(-H, G, y, x), len(x))
    )


def _vandermonde(G: Array, H: Array, x: Array) -> NodeMatrix:
    """A = Σ diag(g) V L(h)ᵀ. Times a Fourier matrix it is Cauchy-like, with nodes on the circle."""
    n = len(x)

    def multiply(X: Array) -> Array:
        terms = (
            g[:, None] * values(toeplitz_product(h, 0, X, n), x)
            for g, h in zip(G.T, H.T, strict=True)
        )
        return sum(terms, np.zeros(X.shape))

    with np.errstate(all="ignore"):
        norm = float(column_norms(multiply(gaussian(n, 4))).max())
        last = multiply(np.eye(n, 1, 1 - n))
    if not norm < math.inf:
        raise overflow("the matrix")
    # The roots s of sⁿ = exp(i angle) are turned so that no 1 / s comes near a node.
    turns = np.sort(-n * np.angle(x) % math.tau)
    gaps = np.diff(turns, append=turns[0] + math.tau)
    angle = turns[gaps.argmax()] + gaps.max() / 2
    twist = np.exp(1j * angle / n * np.arange(n))[:, None]
    y = np.exp(-1j * (angle + math.tau * np.arange(n)) / n)
    left = np.hstack([G, -np.exp(1j * angle) * x[:, None] * last])
    right = -y[:, None] * scipy.fft.ifft(
        twist * np.hstack([H, np.eye(n, 1)]), axis=0, norm="forward"
    )
    solve = _eliminator(left, right, x, y)

    def pivoted(B: Array) -> Array:
        X = twist * scipy.fft.ifft(solve(B), axis=0, norm="forward")
        return X if np.result_type(G, H, x, B).kind == "c" else X.real

    return NodeMatrix(multiply, pivoted, norm)


def one_minus(f: Array, g: Array) -> Array:
    """1 - f conj(g) for points in the unit disc, to full relative accuracy."""
    return (1 - np.abs(g)) * (1 + np.abs(g)) + g.conj() * (g - f)
