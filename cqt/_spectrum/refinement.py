"""More digits of an eigenvalue: Newton steps whose residuals are taken in mpmath."""

from typing import Any

import numpy as np

from cqt._errors import ConvergenceError
from cqt._spectrum.problem import Chart, Problem
from cqt._symbols.factorization import product_jacobian
from cqt._types import Array

_GUARD_DIGITS = 20


def refine(problem: Problem, value: complex, c: Array, chart: Chart, digits: int) -> Any:
    """The user's eigenvalue for the one near `value`, whose null vector is near `c`."""
    import mpmath  # slow to load, and needed only here

    mp = mpmath.mp.clone()  # the global precision belongs to the user
    mp.dps = digits + _GUARD_DIGITS
    lift = np.frompyfunc(mp.mpc, 1, 1)
    windings, u, l, _ = problem.factors(np.array([value]))
    d = -int(windings[0])
    inside = problem.below - d
    u, l = u[0, : problem.degree - inside + 1], l[0, : inside + 1]
    sylvester = product_jacobian(u, l)
    split, unknowns = len(u), lift(np.concatenate([u, l[:0:-1]]))

    def solved(jacobian: Array, residual: Any, x: Array, goal: Any) -> Array:
        # A Jacobian in double precision gains a dozen digits a step, where the root is simple.
        previous = mp.inf
        for _ in range(mp.dps):
            rest = residual(x)
            size = max(map(abs, rest))
            if size <= goal:
                return x
            if size > previous / 10:
                break
            x = x - size * lift(np.linalg.lstsq(jacobian, (rest / size).astype(complex))[0])
            previous = size
        raise ConvergenceError(
            f"the eigenvalue near {chart.outward(value):.12g} cannot be refined to {digits} "
            "digits: it is defective, or an eigenvalue only up to the rounding of the matrix"
        )

    def matrix(point: Any) -> Array:
        nonlocal unknowns
        target = lift(problem.coefficients.astype(complex))
        target[problem.below] -= point
        product = lambda x: np.convolve(x[:split], np.append(x[split:], 1)) - target  # noqa: E731
        unknowns = solved(sylvester, product, unknowns, mp.eps * 1e4)
        return problem.matrices(
            unknowns[None, :split], np.append(unknowns[split:], 1)[None, ::-1], d
        )[0]

    start, h = mp.mpc(value), mp.mpf(10) ** -12 * max(abs(value), 1)
    M = matrix(start)
    slope = ((matrix(start + h) - M) / h).astype(complex)
    jacobian = np.block([[M.astype(complex), (slope @ c)[:, None]], [c.conj(), 0]])
    x = solved(
        jacobian,
        lambda x: np.append(matrix(x[-1]) @ x[:-1], 0),
        lift(np.append(c, value).astype(complex)),
        mp.eps * 1e8,
    )
    result = chart.outward(x[-1])
    if value.imag == 0 and abs(result.imag) < abs(result) * mp.mpf(10) ** -digits:
        return mpmath.mp.make_mpf(result.real._mpf_)
    return mpmath.mp.make_mpc(result._mpc_)
