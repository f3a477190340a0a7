"""A model that is given as a function from a state to its next states."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from cqt._errors import QTError
from cqt._inputs import as_integer
from cqt._options import current
from cqt._types import quiet_underflow
from cqt.markov._figures.distribution import Distribution
from cqt.markov._form.chain import Chain
from cqt.markov._form.space import Space, State
from cqt.markov._inspection.inspector import Inspector
from cqt.markov._models.cut_solutions import Step, chain_verdict, solutions
from cqt.markov._models.process import Process
from cqt.markov._models.shear import sheared, sheared_source, unsheared
from cqt.markov._models.timed import Timed
from cqt.markov._reading.enumeration import Enumeration
from cqt.markov._reading.forms import ProbedChain, Reader
from cqt.markov._reading.freezing import Freezing
from cqt.markov._reading.rule import CheckedRule, Source, coordinate_names
from cqt.markov._solving import ladder
from cqt.markov._solving.verdict import Verdict, Wording
from cqt.markov._time.escape import unsettled_verdict
from cqt.markov._time.start import Start


class Model(Timed):
    """A Markov chain, stated as for a simulator: from a state, the next states and their rates.

    Parameters
    ----------
    transitions
        Takes the coordinates of a state, which its parameters name. It yields or returns
        ``(state, rate)`` pairs, or returns a mapping from states to rates. Rates to the same state
        add up.
    start
        A state. The model consists of the states that can be reached from it.
    unbounded
        The names of the queues: coordinates that count 0, 1, 2, ... without end. Each other
        coordinate is a *mode*: any hashable, with finitely many values.
    discrete
        Whether the numbers are probabilities. Staying put is then implied, and time counts steps.
    settles
        For each queue, the length from which the rates no longer depend on it. The function is then
        called with plain states only, and an error is raised where it contradicts this.

    Notes
    -----
    The structure is found by calling `transitions`: on states that can be reached, and on states
    far out that are patterned on them. A change of the rates that is confined to a few states far
    from the boundary can go unseen, if it is an index or a foreign function that picks them. The
    function must depend on nothing but the state.

    Examples
    --------
    >>> from cqt.markov import Model
    >>> def tandem(first, second):
    ...     yield (first + 1, second), 0.9
    ...     if first:
    ...         yield (first - 1, second + 1), 0.5 * min(first, 2)
    ...     if second:
    ...         yield (first, second - 1), 1.0
    >>> pi = Model(tandem, start=(0, 0), unbounded=("first", "second")).stationary()
    >>> round(pi.mean("second"), 8), f"{pi.tail('second', 500):.6e}"
    (9.0, '1.189864e-23')
    """

    _may_shear = True

    @quiet_underflow
    def __init__(
        self,
        transitions: Callable[..., Any],
        start: Any,
        unbounded: str | Sequence[str] = (),
        *,
        discrete: bool = False,
        settles: Mapping[str, int] | None = None,
    ) -> None:
        if discrete not in (True, False):
            raise TypeError(f"discrete must be True or False, got {discrete!r}")
        is_sequence = isinstance(start, tuple | list) or getattr(start, "ndim", 0) == 1
        names = coordinate_names(transitions, len(start) if is_sequence else 1)
        queues = [unbounded] if isinstance(unbounded, str) else list(unbounded)
        for name in queues:
            if name not in names:
                raise ValueError(f"unbounded names {name!r}, but the coordinates are {names}")
        space = Space(names, [k for k, name in enumerate(names) if name in queues])
        rule = CheckedRule(transitions, space, "transitions", is_discrete=bool(discrete))
        source = (
            Source(rule, space, Inspector(transitions))
            if settles is None
            else Source(rule, space, settles=_claims(settles, space))
        )
        self._is_discrete, self._arguments = bool(discrete), (transitions, start, tuple(queues))
        self._read(source, space.start(start), names)

    def _read(self, source: Source, start: State, titles: Sequence[str]) -> None:
        """`titles` stand for the coordinates in a verdict."""
        self._source, self._space, self._start = source, source.space, start
        self._wording, self._reader = Wording(titles, self._unit), Reader(source, [start])
        self._first = self._reader.form()
        self._solved: dict[float, Distribution] = {}
        self._latest: tuple[Chain | None, Verdict] = None, Verdict()

    def __reduce__(self) -> tuple:
        settles = {self._space.names[k]: n for k, n in self._source.settles.items()}
        claims = None if self._source.inspector.functions else settles
        return functools.partial(Model, discrete=self._is_discrete, settles=claims), self._arguments

    def __repr__(self) -> str:
        (form, cut), names = self._first, self._space.names
        facts = [f"{names[k]} never settles" for k in cut.places]
        if isinstance(form, Enumeration):
            facts += [] if cut.places else [f"{len(form.states)} states"]
        else:
            chain = form.chain
            for axis, k in enumerate(form.prober.places):
                jumps = f"jumps by up to {chain.jumps[axis]}"
                resets = " and is reset" * bool(chain.is_reset[:, axis].any())
                facts.append(f"{names[k]} settles from {chain.thresholds[axis]}, {jumps}{resets}")
            labels = [k for k in range(len(names)) if k not in self._space.queues]
            if labels:
                states = (form.prober.join([0] * chain.axes, mode) for mode in form.modes)
                modes = list(dict.fromkeys(tuple(state[k] for k in labels) for state in states))
                shown = ", ".join(repr(mode if mode[1:] else mode[0]) for mode in modes[:6])
                title = ", ".join(names[k] for k in labels)
                facts.append(f"{len(modes)} modes of {title}: {shown}{', ...' * (len(modes) > 6)}")
        return f"<Model in {self._time}; {'; '.join(facts)}>"

    @functools.cached_property
    def _sheared(self) -> Model | None:
        """The same in coordinates in which the rates settle, if there are such."""
        space = self._space
        if len(space.queues) == len(self._first[1].places) == 2 and self._may_shear:
            with contextlib.suppress(QTError, ValueError):
                model = object.__new__(Model)
                model._is_discrete, model._may_shear = self._is_discrete, False
                titles = [
                    f"the {word} {space.named(space.queues)}"
                    for word in ("shorter of", "distance between")
                ]
                model._read(sheared_source(self._source), sheared(self._start, space), titles)
                form, cut = model._first
                if isinstance(form, ProbedChain) and not cut.places:
                    model.is_stable()  # it is of no use if its drifts cannot decide
                    return model
        return None

    def _chain_verdict(self, form: ProbedChain, chain: Chain) -> Verdict:
        if (latest := self._latest)[0] is not chain:
            latest = self._latest = chain, chain_verdict(form, self._wording)
        return latest[1]

    def _judged(self) -> Verdict:
        (form, cut), space, must_solve = self._first, self._space, True
        if self._sheared:
            return self._sheared._verdict
        if cut.places:
            freezing = Freezing(self._source, [self._start], cut.places)
            wording = Wording([space.names[k] for k in space.queues], self._unit)
            verdict = unsettled_verdict(freezing, wording, space.named(cut.places))
            if not verdict.is_stable:
                return verdict
            must_solve = isinstance(form, ProbedChain) or not freezing.is_whole
        elif isinstance(form, ProbedChain):
            return self._chain_verdict(form, form.chain)
        # A list of states shows a second closed class, and a cut an overloaded axis.
        outcome = self._outcome() if must_solve else next(self._solutions(1.0))
        return outcome if isinstance(outcome, Verdict) else Verdict()

    @quiet_underflow
    def stationary(self) -> Distribution:
        if len(self._reader.places) > ladder.most_queues():
            self._stationary()  # if no cut fits, that shows long before the drifts are known
        return super().stationary()

    stationary.__doc__ = Process.stationary.__doc__

    def _begin(self, start: Any, *, is_own: bool) -> tuple[Source, Start]:
        first = Start(self._start if start is None else start, self._space)
        if is_own and start is not None:
            form, others = self._first[0], self._space.others
            states = form.states if isinstance(form, Enumeration) else form.prober.real_rows()
            modes = {tuple(state[k] for k in others) for state in states}
            for state in first.extremes():
                if tuple(state[k] for k in others) not in modes:
                    named = ", ".join(f"{self._space.names[k]}={state[k]!r}" for k in others)
                    raise ValueError(f"the start has {named}, which the model never reaches")
        return self._source, first

    def _solutions(self, small: float) -> Iterator[Step | Verdict]:
        form, cut = self._first
        # Wider cuts get a reader of their own, so that this model keeps to its first.
        reader = Reader(self._source, [self._start])
        is_too_many = len(self._reader.places) > ladder.most_queues()
        reader.cut_places = set(self._space.queues if is_too_many else cut.places)
        if reader.cut_places:
            form, cut = reader.form()
        return solutions(reader, form, cut, self._chain_verdict, small)

    def _wider(self, small: float) -> Iterator[Step]:
        return (step for step in self._solutions(small) if isinstance(step, Step))

    def _outcome(self) -> Distribution | Verdict:
        small = max(current().tol, 1e-15)
        if small not in self._solved and self._sheared:
            with contextlib.suppress(QTError):
                pi = self._sheared._stationary()
                if not pi._refinable.edge:
                    self._solved[small] = unsheared(pi, self._space)._cut_at(pi.error, self._wider)
        if small not in self._solved:
            steps = self._solutions(small)
            step = next(x for x in steps if isinstance(x, Verdict) or x.edge <= small)
            if isinstance(step, Verdict):
                return step
            pi, edge = step
            pi._report = pi._report.truncated() if edge else pi._report
            self._solved[small] = pi._cut_at(edge, self._wider) if edge else pi
        return self._solved[small]

    def _stationary(self) -> Distribution:
        if isinstance(outcome := self._outcome(), Verdict):
            outcome.require()
        assert isinstance(outcome, Distribution)
        return outcome


def _claims(settles: Any, space: Space) -> dict[int, int]:
    if not isinstance(settles, Mapping):
        raise TypeError(f"settles must map the names of queues to lengths, got {settles!r}")
    places, claims = {space.names[k]: k for k in space.queues}, {}
    for name, length in settles.items():
        if name not in places:
            raise ValueError(
                f"settles names {name!r}, but the unbounded queues are {tuple(places)}"
            )
        claims[places[name]] = as_integer(length, f"settles[{name!r}]")
        if length < 0:
            raise ValueError(f"settles[{name!r}] is {length}, but a length cannot be negative")
    return claims
