"""What all models share: from the internal form to stability and the stationary distribution."""

import abc
from collections.abc import Callable
from typing import Any

import numpy as np

from cqt._errors import UnstableModelError
from cqt._generators.factorization import RARE
from cqt._matrix.qt import QT
from cqt._types import Array, quiet_underflow
from cqt.markov._figures.distribution import Distribution
from cqt.markov._figures.tails import Tails
from cqt.markov._form.blocks import Blocks
from cqt.markov._form.chain import Chain
from cqt.markov._form.graph import Graph, graph_of
from cqt.markov._form.layout import Layout
from cqt.markov._models.validation import reducible
from cqt.markov._solving import ladder as _ladder
from cqt.markov._solving.problem import Problem, Table
from cqt.markov._solving.solution import LevelSolution
from cqt.markov._solving.stability import Wording, analyse


class Process(abc.ABC):
    _is_discrete: bool

    @abc.abstractmethod
    def _instability(self) -> str | None:
        """Why there is no stationary distribution, or None if there is one."""

    @abc.abstractmethod
    def _stationary(self) -> Distribution: ...

    @property
    def _unit(self) -> str:
        return "step" if self._is_discrete else "unit of time"

    @property
    def _time(self) -> str:
        return "discrete time" if self._is_discrete else "continuous time"

    @quiet_underflow
    def is_stable(self) -> bool:
        """Whether the chain has a stationary distribution, decided from its mean drifts.

        Raises
        ------
        ConvergenceError
            If the drifts cannot decide.
        ValueError
            If the chain has several closed classes.
        """
        return self._instability() is None

    @quiet_underflow
    def stationary(self) -> Distribution:
        """The stationary distribution.

        Raises
        ------
        UnstableModelError
            If there is none. The message says which queue grows, and how fast.
        ValueError
            If the chain has several closed classes.
        ConvergenceError
            If the drifts cannot decide, or if no method succeeds. The message says what was tried.
        """
        if reason := self._instability():
            raise UnstableModelError(f"the model is unstable: {reason}")
        return self._stationary()


def examined(
    chain: Chain,
    starts: Array,
    wording: Wording,
    describe: Callable[[tuple[int, ...]], Any],
    *,
    everywhere: bool = True,
) -> Table | str:
    """The chain, ready to be solved, or why it is unstable from these states.

    Closed classes count `everywhere`, or only where the starts lead.
    """
    graph, reached = graph_of(chain).explored(starts)
    require_one_class(graph, np.ones(graph.size, bool) if everywhere else reached, describe)
    return analyse(graph, reached, wording)


def require_one_class(
    graph: Graph, among: Array, describe: Callable[[tuple[int, ...]], Any]
) -> None:
    classes = graph.closed_classes(among)
    if len(classes) > 1:
        # A class that leaks towards the edge of the box may still meet another there.
        first = graph.reached(np.flatnonzero(classes[0]))
        for members in classes[1:]:
            if not (first & graph.reached(np.flatnonzero(members))).any():
                raise reducible(describe(graph.anchor(classes[0])), describe(graph.anchor(members)))


def distribution(
    table: Table | None, layout: Layout, blocks: Callable[[], Blocks[QT]] | None = None
) -> Distribution:
    result = _ladder.solve(Problem(table, blocks))
    is_exact = result.method in ("elimination", "cyclic reduction")
    if isinstance(solution := result.solution, LevelSolution) and not solution.levels.is_entrywise:
        is_exact &= bool(solution.moments[(0,) * solution.axes].min() > RARE)
    tails = Tails(result.solution, table, exact=is_exact, rougher=result.rougher)
    return Distribution._of(tails, layout, result.method, result.residual, result.error)
