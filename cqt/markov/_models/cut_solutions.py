"""Stationary distributions of a model that is given as a function, through ever wider cuts."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from cqt._errors import ConvergenceError, SizeLimitError
from cqt._generators.elimination import closed_classes
from cqt._types import Array
from cqt.markov._figures.distribution import Distribution, stationary_of
from cqt.markov._form.chain import Chain
from cqt.markov._form.graph import reducible, require_one_class
from cqt.markov._form.layout import layout_of
from cqt.markov._form.space import State
from cqt.markov._reading.enumeration import Cut, Enumeration, most_states
from cqt.markov._reading.forms import MOST_MODES, ProbedChain, Reader
from cqt.markov._reading.probing import SCANNED, Unsettled
from cqt.markov._solving.problem import Problem
from cqt.markov._solving.stability import analyse
from cqt.markov._solving.verdict import Verdict, Wording

_MOST_CUTS = 60
# What projection leaves in the masses of unlikely modes.
_NOISE = 1e-15
# Beside two queues, a wider cut is dear. So it grows in small steps, and only to this edge.
_FAINTEST = 1e-24


class Step(NamedTuple):
    pi: Distribution
    edge: float  # the largest mass at a bound of the cut


def chain_verdict(form: ProbedChain, wording: Wording) -> Verdict:
    """`wording` names all coordinates."""
    require_one_class(form.graph, form.reached, form.describe)
    queues = [wording.queues[k] for k in form.prober.places]
    return analyse(form.graph, form.reached, Wording(queues, wording.unit))


def solutions(
    reader: Reader,
    form: ProbedChain | Enumeration,
    cut: Cut,
    judge: Callable[[ProbedChain, Chain], Verdict],
    small: float,
) -> Iterator[Step | Verdict]:
    """Each cut widens those bounds of the last that hold more than `small`.

    They end in a verdict if the model turns out unstable.
    """
    reason, goal = None, small
    for _ in range(_MOST_CUTS):
        try:
            outcome = (
                _listed(reader, form, cut)
                if isinstance(form, Enumeration)
                else _tabulated(reader, form, cut, judge)
            )
        except Unsettled as unsettled:
            reader.cut_places |= unsettled.places
            form, cut = reader.form()
            continue
        if isinstance(outcome, Verdict):
            # A narrow cut distorts the drifts, so it takes two alike to believe them.
            if outcome == reason or not cut.places:
                yield outcome
                return
            reason, masses, count = (
                outcome,
                np.full(len(cut.forms), 0.5),
                len(getattr(form, "modes", ())),
            )
        else:
            pi, masses, count = outcome
            yield Step(pi, float(masses.max(initial=0)))
            is_dear = isinstance(form, ProbedChain) and form.chain.axes > 1
            if masses.max(initial=0) <= _FAINTEST * is_dear:
                return
            goal = max(small, min(masses.max(), _NOISE) / 1e4 * is_dear)
        cut = _wider(reader, cut, masses, min(goal, masses.max() / 1000), count)
        form, cut = reader.form(cut)
    raise ConvergenceError("the cuts of the queues that never settle do not converge")


def _wider(reader: Reader, cut: Cut, masses: Array, small: float, count: int) -> Cut:
    wider = cut.widened(masses, small)
    # The sum and the differences bind first, so the size grows as a power of the largest factor.
    power = 1 if len(cut.places) < 3 else len(cut.places)
    limit = MOST_MODES if reader.places else most_states()
    growth = (wider.margins / cut.margins).max()
    if len(cut.places) > 3 and masses.max() > 0:
        growth = max(growth, np.log(small) / np.log(min(masses.max(), 0.9)) / 4)
    if count * growth**power > limit:
        names = " and ".join(reader.space.names[k] for k in cut.worst(masses))
        cause = (
            "at most three queues can be left uncut"
            if len(cut.places) > 3
            else f"the rates of {names} never settle"
        )
        raise SizeLimitError(
            f"{cause}, and a cut of {names} that holds the mass needs over {limit} "
            f"{'modes' if reader.places else 'states'}. Other coordinates may help: for rates that "
            "depend on a difference, take the least queue and the differences from it"
        )
    return wider


def _tabulated(
    reader: Reader, form: ProbedChain, cut: Cut, judge: Callable[[ProbedChain, Chain], Verdict]
) -> tuple[Distribution, Array, int] | Verdict:
    for _ in range(20):
        if not (verdict := judge(form, form.chain)).is_stable:
            return verdict
        pi = stationary_of(Problem(verdict.stable), form.layout)
        # The balance equations hold for the table. They hold for the function if it agrees with
        # the table at fresh states, all over the range where the mass has turned out to be.
        if form.prober.confirm(
            [pi._solution.reach(k, 1e-12) for k in range(form.chain.axes)], SCANNED
        ):
            break
        form.read()
    else:
        raise Unsettled(form.prober.places)
    if not cut.places:
        return pi, np.zeros(0), len(form.modes)
    masses = pi._modes()
    states = [form.prober.join([0] * form.chain.axes, mode) for mode in form.modes]
    real = form.prober.real_rows()
    blocked = [(s, y) for s in real for y in reader.rule(s) if y not in cut]
    flows = np.array([masses[form.prober.modes[form.prober.split(s)[1]]] for s, _ in blocked])
    edges = cut.edge_masses(states, masses, [y for _, y in blocked], flows)
    if not pi._refinable.is_exact:
        foreseen = np.minimum(cut.foreseen(states, masses, 100 * _NOISE), _NOISE)
        edges = np.where(edges > _NOISE, edges, foreseen)
    return pi, edges * bool(blocked), len(form.modes)


def _listed(reader: Reader, form: Enumeration, cut: Cut) -> tuple[Distribution, Array, int]:
    rates, outside, states = form.rates(), form.outside, form.states
    classes = sorted((c for c in closed_classes(rates) if not outside[c[0]]), key=min)
    if len(classes) > 1:
        raise reducible(*(reader.space.describe(states[c[0]]) for c in classes[:2]))
    labels = connected_components(rates, connection="strong")[1]
    members = classes[0] if classes else np.flatnonzero(labels == np.bincount(labels).argmax())
    listed: list[State] = [states[k] for k in members.tolist()]
    pi = stationary_of(
        Problem(rates=rates[members][:, members]), layout_of(reader.space, [], listed)
    )
    x = pi._modes()
    masses = np.zeros(0)
    if outside.any():
        # Whatever leaves the class counts against every bound that it is beyond, or else all.
        flows = (x / np.maximum(rates[members].sum(axis=1), 1e-300)) @ rates[members]
        flows[members] = 0
        leaving = np.flatnonzero(outside)
        masses = cut.edge_masses(listed, x, [states[k] for k in leaving], flows[leaving])
        masses += flows[~outside].sum()
    if masses.any():
        pi._report = pi._report._replace(method="truncation", is_truncated=True)
    return pi, masses, len(states)
