"""Routes over finitely many states: a closed class that is finite, and the likely states of any."""

import math

import numpy as np

from cqt._basis import Plain
from cqt._errors import SizeLimitError
from cqt._generators.finite import finite_row
from cqt._options import check_dense_size, current
from cqt._types import Array
from cqt.markov._form.space import Space
from cqt.markov._form.stable import StableChain
from cqt.markov._form.state_list import StateList, most_states
from cqt.markov._solving.check import direct
from cqt.markov._solving.listing import Listing
from cqt.markov._solving.problem import Budget, Candidate, Problem, Route, Series
from cqt.markov._solving.refinement import LevelRefinement
from cqt.markov._solving.solution import TensorSolution


def _of_closed_class(stable: StableChain) -> Series:
    graph, members = stable.graph, stable.members
    x, error = np.zeros(graph.size), 0.0
    x[members], error = finite_row(graph.generator(members))[:2] if members.sum() > 1 else (1, 0)
    solution = TensorSolution(x.reshape(graph.shape), list(map(Plain, graph.shape[:-1])))
    evidence = direct(stable.chain, solution, error)
    yield Candidate(solution, 0, evidence, LevelRefinement(stable, solution), is_exact=True)


def _of_likely_states(problem: Problem, is_affordable: Budget) -> Series:
    """The last resort, for blocks that are too large to be dense."""
    if not is_affordable(math.inf):
        return
    stable, axes = problem.stable_chain, problem.axes
    space = Space([*(f"axis {k}" for k in range(axes)), "mode"], range(axes))
    states, core = StateList(stable.chain.row, [stable.anchor]), stable.graph.window.core
    # Where the rates still change, there may be a second well.
    states.fill(most_states(), lambda state: bool((state[:-1] < core).all()))
    listing = Listing(states, space)
    last = listing.converge(problem.rtol or 100 * max(current().tol, 1e-14), most_states())
    if not last:
        raise SizeLimitError(f"it needs over {most_states()} states")
    places: Array = np.transpose(listing.states_of(last))
    sides = (places[:-1].max(axis=1) + 1).tolist()
    check_dense_size(math.prod(sides), stable.chain.modes, "the box of the likely states")
    x = np.zeros((*sides, stable.chain.modes))
    x[tuple(places)] = last.probabilities
    solution = TensorSolution(x, list(map(Plain, sides)))
    evidence = listing.candidate(last).evidence
    yield Candidate(solution, math.inf, evidence, LevelRefinement(stable, solution))


ELIMINATION = Route(
    "elimination",
    takes=lambda p: p.stable is not None and p.stable.graph.is_finite(p.stable.members),
    series=lambda problem, _: [_of_closed_class(problem.stable_chain)],
)
LIKELY_STATES = Route(
    "truncation",
    takes=lambda problem: problem.axes > 0 and problem.may_list,
    series=lambda problem, is_affordable: [_of_likely_states(problem, is_affordable)],
)
