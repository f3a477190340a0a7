"""Any analytic function of a matrix, by Cauchy's integral formula."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, overload

import numpy as np

from cqt._errors import ConvergenceError, DomainError, SingularError, slight_doubt, warn_accuracy
from cqt._functions.contours import (
    CANCELLATION,
    MAX_NODES,
    Function,
    Rule,
    candidates,
    explain_failure,
    quadrature,
    scalar_rules,
    user_contour,
)
from cqt._functions.hermitian import by_eigenvectors, by_fit, on_the_axis
from cqt._functions.parlett import schur_parlett
from cqt._functions.symbolic import apply_function, follows_symbol, of_array, square
from cqt._inputs import as_matrix
from cqt._matrix.apply import is_hermitian
from cqt._matrix.blocks import (
    combine,
    dependable,
    identity_like,
    invert,
    parts_of,
    plus_identity,
    real_part,
    size,
)
from cqt._matrix.fallback import BREAKDOWNS, dense_only
from cqt._matrix.qt import QT
from cqt._matrix.sections import fits_whole, reach
from cqt._matrix.two_sided import (
    Kind,
    also_two_sided,
)
from cqt._options import current, run_with
from cqt._progress import steps
from cqt._spectrum.outline import outlines
from cqt._symbols.sampling import evaluate
from cqt._types import EPS, Array, Matrix, quiet_underflow
from cqt._work import charge

# Resolvents that are computed, held and compressed together.
_BATCH = 16
# Up to this size, the Schur form costs less than a few resolvents.
_SMALL = 64
# Up to this size, eigenvectors cost less than a fit.
_SMALL_HERMITIAN = 200
# The work of finding a contour, in nominal seconds.
_SEARCH = 0.02


@overload
def funm(A: Kind, f: Function, *, contour: Any = ..., executor: Any = ...) -> Kind: ...
@overload
def funm(A: Matrix, f: Function, *, contour: Any = ..., executor: Any = ...) -> Array: ...
@also_two_sided
@quiet_underflow
def funm(A: QT | Matrix, f: Function, *, contour: Any = None, executor: Any = None) -> QT | Array:
    """``f(A)`` for a function that is analytic on a neighbourhood of the spectrum.

    For a Hermitian `A`, it need only be smooth on the spectrum itself. So it may have a step in a
    gap, and ``funm(H, lambda x: x < 0)`` is a spectral projector.

    Parameters
    ----------
    A
        A square `QT`, or a square array. An array gives an array.
    f
        Takes an array of complex numbers, or one at a time. For a Hermitian `A`, it gets real ones
        first.
    contour
        A smooth closed curve around the spectrum, inside which `f` is analytic: a circle
        ``(center, radius)``, a function from the angle in ``[0, 2π)`` to a point, or a list of
        these with no two nested. By default, an ellipse in ``z`` or ``log z`` is fitted; where
        none serves, the Schur–Parlett method is used on the matrix or its corner.
    executor
        Anything with the ``submit`` method of `concurrent.futures`, to compute the resolvents.
        The current `options` go with them; `f` is only called here.

    Raises
    ------
    DomainError
        If `f` jumps or is not finite on the spectrum, is singular inside the contour, or if the
        contour misses part of the spectrum.
    ConvergenceError
        If 4096 nodes do not converge.

    Notes
    -----
    For a Hermitian `A` and no `contour`, `f` is fitted by a sum of poles, each of which takes one
    inverse. Otherwise it is Cauchy's integral, by the trapezoidal rule.

    Examples
    --------
    >>> import cqt, numpy as np
    >>> A = cqt.QT([3, 1], [3, 1], [[1]])
    >>> cqt.norm(cqt.funm(A, np.log) - cqt.logm(A)) < 1e-12
    True
    """
    if not callable(f):
        raise TypeError(f"f must be a function, got {f!r}")
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must have a submit method, got {type(executor).__name__}")
    if not isinstance(A, QT):
        if contour is None:
            X = as_matrix(A, "A")
            is_symmetric = np.array_equal(X, X.conj().T)
            return of_array(_dense_route(f, is_symmetric), X, "funm")
        return funm(
            QT._of(parts_of(as_matrix(A, "A"))), f, contour=contour, executor=executor
        ).toarray()
    if square(A, "funm").shape[0] == 0:
        return A
    if contour is None and is_hermitian(A._parts, 10 * max(current().tol, 1e-15)):
        try:
            return of_hermitian(A, f, executor)
        except ConvergenceError as error:
            with contextlib.suppress(DomainError, TypeError):  # f may take only real numbers
                return _by_contour(A, f, None, executor)
            raise error
    return _by_contour(A, f, contour, executor)


def _dense_route(f: Function, is_symmetric: bool) -> Callable[[Array], Array]:
    if is_symmetric:
        return functools.partial(by_eigenvectors, f=on_the_axis(f))
    return functools.partial(schur_parlett, f=f)


def of_hermitian(A: QT, f: Function, executor: Any = None) -> QT:
    dense, g = _dense_route(f, True), on_the_axis(f)
    if executor is None and A.shape[0] <= _SMALL_HERMITIAN:
        return QT._of(dense_only(dense, [A._parts]))
    compute = functools.partial(by_fit, A, g, functools.partial(_resolvents, executor=executor))
    products = 6 if executor is None else math.inf
    # A section has states of its own at the cut, and no jump inside a band.
    breakdowns = BREAKDOWNS if fits_whole(A.shape[0]) else ()
    return apply_function(A, g, compute, dense, 30, breakdowns, products=products, is_short=True)


def _by_contour(A: QT, f: Function, contour: Any, executor: Any) -> QT:
    rules, dense = _rules(A, f, contour), _dense_route(f, False)
    # A contour that was given and fails is a mistake to report, not to work around.
    breakdowns = BREAKDOWNS if contour is None else ()
    if contour is None and executor is None and A.shape[0] <= _SMALL:
        return QT._of(dense_only(dense, [A._parts]))
    # Where a cheap dense section is in reserve, an integral that lags is not pursued.
    patience = 8 if contour is None and reach(A._parts) <= _SMALL else MAX_NODES
    products = 8 if contour is None and executor is None else math.inf

    @functools.cache
    def first_rule() -> Rule | DomainError:
        charge(_SEARCH)
        try:
            return next(rules)
        except DomainError as error:
            return error

    def compute() -> QT:
        if isinstance(first := first_rule(), DomainError):
            raise first
        # A contour that suits the outline of the spectrum can still miss an eigenvalue.
        for rule in itertools.chain([first], itertools.islice(_then_none(rules), 4)):
            try:
                return _integral(A, f, rule, executor, min(patience * rule.nodes, MAX_NODES))
            except DomainError as error:
                failure = error
        raise failure

    if follows_symbol(A) and isinstance(first_rule(), DomainError):  # f(a) may not exist either
        return dependable(compute, dense, [A], breakdowns=breakdowns)
    return apply_function(A, f, compute, dense, 30, breakdowns, products=products)


def _then_none(rules: Iterator[Rule]) -> Iterator[Rule]:
    try:
        yield from rules
    except DomainError:
        return


def _rules(A: QT, f: Function, contour: Any) -> Iterator[Rule]:
    """The rules that pass at scalars, ending with an error that says why there are no more."""
    given = None if contour is None else user_contour(contour)
    for points in outlines(A):
        centre = points.mean()
        blur = max(size(plus_identity(A, -centre)), abs(centre) / 10) / 8 or 1.0
        contours = [given] if given else candidates(points, A.dtype.kind != "c", blur)
        try:
            yield from scalar_rules(contours, f, points)
        except DomainError as error:
            failure = error
            continue
        failure = explain_failure(given, f, points) if given else _no_contour(points)
    raise failure


def _no_contour(points: Array) -> DomainError:
    x, y = points.real, points.imag
    return DomainError(
        "no contour around the spectrum satisfies Cauchy's formula: f has a singularity or a "
        f"branch cut in or near [{x.min():.4g}, {x.max():.4g}] + i [{y.min():.4g}, {y.max():.4g}], "
        "or is not analytic. If a curve can pass between them, give it as contour="
    )


def _resolvent(A: QT, z: complex) -> QT:
    return invert(plus_identity(-A, z))


def _integral(A: QT, f: Function, rule: Rule, executor: Any, most: int) -> QT:
    """Double the nodes until the rule gives I for the constant 1, and f(A) has settled."""
    I, count, tol = identity_like(A), rule.nodes // 2, max(current().tol, 4 * EPS)
    F, P, weight, cost = _sums(A, f, *quadrature(rule.curves, count), executor)
    while count < most:
        count *= 2
        fresh = _sums(A, f, *quadrature(rule.curves, count, new_only=True), executor)
        change, movement = size(fresh[0] - F / 2), size(fresh[1] - P / 2)
        F, P = F / 2 + fresh[0], P / 2 + fresh[1]
        weight, cost = weight / 2 + fresh[2], cost / 2 + fresh[3]
        missing = size(P - I)
        if missing <= 30 * tol * weight and change <= tol ** (1 / 3) * cost:
            if tol * cost > 1e3 * max(current().tol, 1e-14) * size(F):
                warn_accuracy(
                    f"the contour integral cancels, and has a relative error of about "
                    f"{tol * cost / (size(F) or tol * cost):.0e}"
                )
            elif cost > CANCELLATION * size(F):
                slight_doubt()
            return F
        if missing > 0.5 and movement < 1e-3 * missing:
            raise DomainError(
                "the contour does not enclose the whole spectrum: it misses an eigenvalue"
            )
    raise ConvergenceError(
        f"the contour integral has not converged with {count} nodes; the contour passes too close "
        "to the spectrum"
    )


def _sums(
    A: QT, f: Function, nodes: Array, weights: Array, executor: Any
) -> tuple[QT, QT, float, float]:
    """Σ w f(z) R(z) and Σ w R(z), and for each the sum of the norms of its terms."""
    values = evaluate(f, nodes)
    factors = np.stack([weights * values, weights])
    is_real = A.dtype.kind != "c"
    # For a real A, R(conj z) = conj R(z): a pair of nodes shares one inverse.
    mirrored = np.zeros_like(factors)
    if is_real:
        nodes, factors, mirrored = _folded(nodes, factors)
        mirror = evaluate(f, nodes[:8].conj()).conj()
        is_real = np.abs(mirror - evaluate(f, nodes[:8])).max() <= 1e-13 * np.abs(values).max()
    totals, norms = [0 * A, 0 * A], np.zeros(2)
    for batch in steps(-(-len(nodes) // _BATCH), "funm"):
        part = slice(batch * _BATCH, (batch + 1) * _BATCH)
        resolvents = _resolvents(A, nodes[part].tolist(), executor)
        norms += (abs(factors[:, part]) + abs(mirrored[:, part])) @ list(map(size, resolvents))
        for k in (0, 1):
            terms = []
            for R, c, d in zip(resolvents, factors[k, part], mirrored[k, part], strict=True):
                if is_real:
                    terms.append(real_part((c + d.conjugate()) * R))
                else:
                    terms += [c * R, d * R.conj()] if d else [c * R]
            totals[k] = combine(totals[k], *terms)
    return totals[0], totals[1], float(norms[1]), float(norms[0])


def _folded(nodes: Array, factors: Array) -> tuple[Array, Array, Array]:
    """One node of each conjugate pair, the factors of these, and those of their conjugates."""
    mirrored, keep = np.zeros_like(factors), np.ones(len(nodes), bool)
    for k in np.flatnonzero(nodes.imag < 0):
        gaps = np.abs(nodes - nodes[k].conjugate())
        twin = int(gaps.argmin())
        if twin != k and gaps[twin] <= 8 * EPS * abs(nodes[k]):
            mirrored[:, twin] += factors[:, k]
            keep[k] = False
    return nodes[keep], factors[:, keep], mirrored[:, keep]


def _resolvents(A: QT, nodes: list[complex], executor: Any) -> list[QT]:
    try:
        if executor is None:
            return [_resolvent(A, z) for z in nodes]
        futures = [executor.submit(run_with, current(), _resolvent, A, z) for z in nodes]
        return [future.result() for future in futures]
    except SingularError as error:
        raise DomainError(f"the contour meets the spectrum: {error}") from error
