"""Routes for finitely many states: a closed class that is finite, and a box cut from any chain."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse.csgraph import connected_components

from cqt._basis import Plain, Sums
from cqt._generators.finite import finite_row
from cqt._options import fits_dense
from cqt._types import Array
from cqt.markov._form.graph import Frame, Graph
from cqt.markov._solving.basis_routes import doubled
from cqt.markov._solving.problem import Budget, Candidate, Problem, Series, Table
from cqt.markov._solving.solution import TensorSolution

# Elimination of a larger box takes minutes.
_LARGEST_BOX = 3 * 10**5


def elimination(problem: Problem, is_affordable: Budget) -> Iterator[Series]:
    def candidates(table: Table) -> Iterator[Candidate]:
        solution, error = _solved(table.graph, table.members)
        yield Candidate(solution, 0, error)

    if problem.table and problem.table.graph.is_finite(problem.table.members):
        yield "elimination", candidates(problem.table)


def _solved(graph: Graph, members: Array) -> tuple[TensorSolution, float]:
    x, error = np.zeros(graph.size), 0.0
    x[members], error = finite_row(graph.generator(members))[:2] if members.sum() > 1 else (1, 0)
    return TensorSolution(x.reshape(graph.shape), list(map(Plain, graph.shape[:-1]))), error


def truncated_box(problem: Problem, is_affordable: Budget) -> Iterator[Series]:
    """The last resort: a step that would leave the box does not happen, and the box doubles."""

    def candidates(table: Table) -> Iterator[Candidate]:
        frame = table.graph.frame
        margins = np.maximum(frame.sides - frame.core, 8)
        history: list[float] = []
        for _ in range(20):
            sides = frame.core + margins
            count = int(sides.prod()) * table.chain.modes
            cost = 4.0 * count * (count / sides.max()) ** 2
            if not (count <= _LARGEST_BOX and fits_dense(count, 100) and is_affordable(cost)):
                return
            graph = Graph(table.chain, Frame(frame.core, frame.far, sides))
            everything = np.ones(graph.size, bool)
            labels = connected_components(graph.generator(everything), connection="strong")[1]
            solution = _solved(graph, labels == labels[graph.nodes(np.array([table.anchor]))])[0]
            yield Candidate(solution, cost)
            middles = enumerate(frame.core + margins // 2)
            tails = np.array([solution.along(k, Sums.of(1, [n]))[0] for k, n in middles])
            margins = doubled(margins, tails, history, (_LARGEST_BOX / count) ** (1 / len(sides)))

    if problem.table and problem.table.chain.axes:
        yield "truncation", candidates(problem.table)
