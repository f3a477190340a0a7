"""Linear systems with array right sides."""

import functools

import numpy as np

from cqt._errors import SingularError
from cqt._kernels.refinement import System
from cqt._matrix.apply import times, transpose_times
from cqt._matrix.parts import Parts
from cqt._matrix.solve_routes import finite_routes, pointwise, triangular
from cqt._types import Array


class Solver:
    """One factorization of a square A, for any number of right sides.

    With `transpose`, it solves Aᵀ X = B. Only then may A have a limit, since A⁻¹ b would not decay.
    `unchecked` solves without refinement, for iterations that correct themselves.
    """

    def __init__(self, A: Parts, *, transpose: bool = False) -> None:
        multiply = functools.partial(transpose_times if transpose else times, A)
        self._system, self._dtype = System(multiply, A.size(), A.shape[0]), A.dtype
        B = A.without_limit().transposed() if transpose else A
        if A.is_finite:
            routes = (functools.partial(route, B) for route in finite_routes(B))
            self.unchecked = self._system.first_stable(routes)
            return
        if A.block_size > 1:
            self.unchecked = pointwise(A, transpose=transpose)
            self._system.require_solved(
                self.unchecked, max(*A.top.shape, len(A.limit), *A.bandwidths)
            )
            return
        try:
            self.unchecked = triangular(B, A.limit if len(A.limit) else None)
        except SingularError:
            if transpose:
                triangular(Parts(A.shape, A.symbol))  # to report the winding number of A itself
            raise
        if A.top.rank or len(A.limit):
            self._system.require_solved(self.unchecked, max(*A.top.shape, len(A.limit)))

    def condition(self) -> float:
        """An estimate of the condition number of a finite matrix."""
        return self._system.probe(self.unchecked, self._system.rows)[1]

    def __call__(self, B: Array) -> Array:
        if B.size == 0:
            return np.zeros(B.shape, np.result_type(B, self._dtype))
        return self._system.checked(self.unchecked, B)
