"""A look beyond the region, for a regime that is cheaper, or that the policy cannot get out of."""

import contextlib

import numpy as np

from cqt._errors import QTError, warn_accuracy
from cqt.markov._control.actions import Actions
from cqt.markov._control.choices import Decisions
from cqt.markov._control.search import Search
from cqt.markov._control.values import Values
from cqt.markov._form.space import Space, State
from cqt.markov._form.state_list import with_most_states
from cqt.markov._form.translation import Translation
from cqt.markov._inspection.inspector import Inspector
from cqt.markov._reading.rule import CheckedRule, Source
from cqt.markov._reading.scouts import Scouts

# To reach a far regime, the region may grow by so many states.
_FOR_A_REGIME = 50_000
# So many regimes are visited, one after another.
_MOST_REGIMES = 3
# States that are at least this likely, against the likeliest, are home to the scouts.
_HOME = 1e-6


def _trap(
    search: Search, actions: Actions, decisions: Decisions, inspector: Inspector
) -> State | None:
    """A far state from which the policy does not drift home."""
    own = Translation(decisions.space.names, decisions.signed, None)
    space = Space(own.inner_names, decisions.space.queues)
    rule = CheckedRule(own.rule(actions), space, "transitions", is_discrete=False)
    probabilities, region = search.latest.probabilities, search.region
    home = np.abs(region.lengths(region.states)[probabilities > _HOME * probabilities.max()])
    near = [own.inner(x) for x in search.near()]
    findings = Scouts(
        Source(rule, space, inspector), near, home.min(axis=0), home.max(axis=0)
    ).findings()
    if findings.growing:
        return tuple(
            [10**8 if k in findings.growing else x for k, x in enumerate(region.states[0])]
        )
    wells = (tuple(own.values(x)) for x in findings.wells)
    return next((x for x in wells if x not in region.index), None)


def solved(
    decisions: Decisions, start: State, discount: float, rtol: float
) -> tuple[Search, Actions, Values]:
    """Warns of a regime that could not be taken into the region."""
    inspector = Inspector(decisions.function)
    search = Search(decisions, start, discount, rtol, inspector.marks)
    search.converge()
    for turn in range(_MOST_REGIMES + 1):
        actions = Actions(search, decisions, rtol)
        values = Values(search, discount, decisions.is_discrete, actions.loss)
        if not len(search.latest.frontier):
            break
        far, kind = search.cheaper_regime(), "may cost less"
        if far is None and not discount:
            far, kind = _trap(search, actions, decisions, inspector), "may not be left again"
        if far is None:
            break
        if turn == _MOST_REGIMES or not _takes_in(search, far):
            warn_accuracy(
                f"a regime far out, near {decisions.space.describe(far)}, {kind}. It could not be "
                "solved, so this policy is the best only among those that keep the queues shorter"
            )
            break
    return search, actions, values


def _takes_in(search: Search, state: State) -> bool:
    with contextlib.suppress(QTError):
        if search.include(state, _FOR_A_REGIME):
            with_most_states(len(search.region) + _FOR_A_REGIME, search.converge)
            return True
    return False
