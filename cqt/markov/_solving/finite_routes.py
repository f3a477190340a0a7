"""Routes for finitely many states: a closed class that is finite, and a box cut from any chain."""

import math

import numpy as np
from scipy.sparse.csgraph import connected_components

from cqt._basis import Plain, Sums
from cqt._generators.finite import finite_row
from cqt._options import fits_dense
from cqt._types import Array
from cqt.markov._form.graph import Frame, Graph
from cqt.markov._form.stable import StableChain
from cqt.markov._solving.basis_routes import doubled
from cqt.markov._solving.check import SeriesCheck, direct
from cqt.markov._solving.problem import Budget, Candidate, Evidence, Problem, Route, Series
from cqt.markov._solving.refinement import LevelRefinement
from cqt.markov._solving.solution import TensorSolution

# Elimination of a larger box takes minutes.
_LARGEST_BOX = 3 * 10**5


def _of_rates(problem: Problem) -> Series:
    rates = problem.rates
    assert rates is not None
    (x, error, is_exact), exits = finite_row(rates), rates.sum(axis=1)
    residual = float(np.abs(x @ rates - x * exits).sum() / (2 * x @ exits or 1))
    evidence = [Evidence(error + residual, lambda: residual)]
    solution, method = TensorSolution(np.maximum(x, 0), []), None if is_exact else "iteration"
    yield Candidate(solution, math.inf, evidence, None, is_exact, method)


def _of_listing(problem: Problem) -> Series:
    listing = problem.listing
    assert listing
    assert problem.rtol
    listing.converge(problem.rtol)
    last, (error, of_means) = listing.latest, listing.errors() + listing.latest.noise
    means = (last.means, last.means * of_means) if last.blocked else None
    evidence = [Evidence(error + last.residual, lambda: last.residual, means)]
    method = None if last.blocked else "elimination" if last.is_direct else "iteration"
    solution, is_exact = TensorSolution(last.probabilities, []), method != "iteration"
    yield Candidate(solution, math.inf, evidence, None, is_exact, method)


def _of_closed_class(stable: StableChain) -> Series:
    solution, error = _solved(stable.graph, stable.members)
    evidence = direct(stable.chain, solution, error)
    yield Candidate(solution, 0, evidence, LevelRefinement(stable, solution), is_exact=True)


def _solved(graph: Graph, members: Array) -> tuple[TensorSolution, float]:
    x, error = np.zeros(graph.size), 0.0
    x[members], error = finite_row(graph.generator(members))[:2] if members.sum() > 1 else (1, 0)
    return TensorSolution(x.reshape(graph.shape), list(map(Plain, graph.shape[:-1]))), error


def _boxes(stable: StableChain, is_affordable: Budget) -> Series:
    """The last resort: a step that would leave the box does not happen, and the box doubles."""
    frame, check = stable.graph.frame, SeriesCheck(stable.chain)
    margins = np.maximum(frame.sides - frame.core, 8)
    history: list[float] = []
    for _ in range(20):
        sides = frame.core + margins
        count = int(sides.prod()) * stable.chain.modes
        cost = 4.0 * count * (count / sides.max()) ** 2
        if not (count <= _LARGEST_BOX and fits_dense(count, 100) and is_affordable(cost)):
            return
        graph = Graph(stable.chain, Frame(frame.core, frame.far, sides))
        everything = np.ones(graph.size, bool)
        labels = connected_components(graph.generator(everything), connection="strong")[1]
        solution = _solved(graph, labels == labels[graph.nodes(np.array([stable.anchor]))])[0]
        yield Candidate(solution, cost, check.evidence(solution), LevelRefinement(stable, solution))
        middles = enumerate(frame.core + margins // 2)
        tails = np.array([solution.along(k, Sums.of(1, [n]))[0] for k, n in middles])
        margins = doubled(margins, tails, history, (_LARGEST_BOX / count) ** (1 / len(sides)))


FINITE = Route(
    "elimination",
    takes=lambda problem: problem.rates is not None,
    series=lambda problem, _: [_of_rates(problem)],
)
LISTING = Route(
    "truncation",
    takes=lambda problem: problem.listing is not None,
    series=lambda problem, _: [_of_listing(problem)],
    is_truncated=True,
)
ELIMINATION = Route(
    "elimination",
    takes=lambda p: p.stable is not None and p.stable.graph.is_finite(p.stable.members),
    series=lambda problem, _: [_of_closed_class(problem.stable_chain)],
)
TRUNCATED_BOX = Route(
    "truncation",
    takes=lambda problem: problem.axes > 0,
    series=lambda problem, is_affordable: [_boxes(problem.stable_chain, is_affordable)],
    is_truncated=True,
)
