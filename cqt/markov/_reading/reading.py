"""All that is learnt of a transition function when its model is built."""

import functools
from collections.abc import Iterable

import numpy as np

from cqt._errors import SizeLimitError
from cqt._progress import logger
from cqt._types import Array
from cqt.markov._form.factored import MOST_QUEUES, FactoredChain
from cqt.markov._form.space import Row, State
from cqt.markov._form.state_list import StateList
from cqt.markov._reading.contradictions import contradictions
from cqt.markov._reading.enumeration import Cut, list_all, require_ends
from cqt.markov._reading.factoring import read_factored, require_suited, spread
from cqt.markov._reading.forms import MOST_PROBED, ProbedChain, Reader
from cqt.markov._reading.probing import predicted
from cqt.markov._reading.rate_tables import MOST_VALUES
from cqt.markov._reading.rule import Source
from cqt.markov._reading.witness import Witness

# States that are listed at once if the queues are cut.
_NEAR = 400
# With hundreds of queues each call is slow, so those states hold no more numbers than this.
_NEAR_NUMBERS = 12_000
# States that are listed in a search for a mode, or for an end.
_SEARCHED = 20_000
# The most modes beside the most axes.
_MODES = 16


class Reading:
    """Reads a function into the forms that it has, and notices if it changes later.

    `form` has the queues that settle as its axes. Without one, `near` lists the first states.
    """

    def __init__(self, source: Source, start: State, most_axes: float) -> None:
        self.space, self.start, self.near = source.space, start, StateList(source.rule, [start])
        self._witness = Witness(source.rule, self.space, "the transition function")
        self.source = source._replace(require_same=self._witness.require_same)
        self.form: ProbedChain | None = None
        self._lessons: list[State] = []  # states that have contradicted a factored form
        count = len(self.space.queues)
        self.cut, self.never_settle = Cut([], None, [start]), list[int]()
        if not (source.known and source.known.is_short):
            self._probe(most_axes)
        if not (self.form or self.cut.places):
            list_all(self.near, self.space)
        elif self.cut.places and not self.near.fill(min(_NEAR, _NEAR_NUMBERS // count)):
            self._distrust_far_states()
        if not source.known:
            self._keep_answers()

    def _distrust_far_states(self) -> None:
        if not self.source.known:
            require_ends(self.source.rule, self.space, self.near.states)
            if len(self.space.queues) <= MOST_QUEUES:
                self._witness.ask_around(self.start, 20)

    def _keep_answers(self) -> None:
        if self.uncut:
            self._witness.keep(self.uncut.prober.real_rows())
        else:
            listed = np.flatnonzero(self.near.is_listed)
            states = (self.near.states[k] for k in listed[:: len(listed) // 200 + 1])
            self._witness.keep({state: self.source.rule(state) for state in states})

    def _probe(self, most_axes: float) -> None:
        reader, is_too_wide = Reader(self.source, [self.start]), self._is_too_wide(most_axes)
        if (is_too_wide and self.factored) or len(self.space.queues) > MOST_PROBED:
            reader.cut_places = set(self.space.queues)
        self.form, self.cut = reader.form(most_axes=most_axes)
        self.never_settle = sorted(reader.never_settle)

    @property
    def uncut(self) -> ProbedChain | None:
        """The form, if all queues are its axes."""
        return None if self.cut.places else self.form

    def _is_too_wide(self, most_axes: float) -> bool:
        """For a solve with axes."""
        if (count := len(self.space.queues)) != most_axes or not self.space.others:
            return count > most_axes
        self.near.fill(_NEAR)
        return len(set(map(self.space.mode, self.near.states))) > _MODES

    @functools.cached_property
    def factored(self) -> FactoredChain | None:
        """None if the function has no such form. What probing has found is taken into account."""
        if len(self.space.queues) > MOST_QUEUES:
            return None
        try:
            given = self.source.known.tables() if self.source.known else None
            return require_suited(given or self._read_tables())
        except SizeLimitError as error:
            logger.debug("no factors: %s", error)
            return None

    def _read_tables(self) -> FactoredChain:
        if self.form:
            known = list(self.form.prober.real_rows())
            if max(self.form.chain.thresholds) > MOST_VALUES:
                raise SizeLimitError("its rates settle too late")
        else:
            self.near.fill(_NEAR)
            known = self.near.states[: _NEAR // 2]
        return read_factored(self.current(), self.start, [*known, *self._lessons])

    def bears_out(self, points: Array) -> bool:
        """Whether the function agrees with `factored` in these states. If not, it is read anew.

        A function that has changed since has no say in that.
        """
        factored = self.factored
        assert factored
        if self.has_changed() or factored.views:
            return True
        points = spread(points) if self.source.known else points
        missed = contradictions(self.source.rule, factored.chain, factored.coding, points)
        missed = missed[factored.pairs.are_possible(missed)]  # any others are noise of a solve
        if len(missed):
            logger.debug("%d likely states contradict the tables", len(missed))
            self._lessons += factored.coding.states(spread(missed))
            del self.factored
        return not len(missed)

    @property
    def is_finite(self) -> bool:
        return self.near.is_closed

    def turns_out_finite(self) -> bool:
        """After a longer search."""
        if self.cut.places and not self.is_finite:
            states = StateList(self.current().rule, [self.start])
            self.near = states if states.fill(_SEARCHED) else self.near
        return self.is_finite

    def has_changed(self) -> bool:
        return self._witness.change() is not None

    def current(self) -> Source:
        """The function as it was. If that has changed, what was read of it stands in."""
        if not self.has_changed():
            return self.source
        if self.is_finite:
            rates, states = self.near.rates(), self.near.states
        elif not self.uncut:
            self.source.require_same()

        def recorded(state: State) -> Row:
            if self.is_finite and (k := self.near.index.get(state)) is not None:
                row = slice(*rates.indptr[k : k + 2])
                targets = [states[j] for j in rates.indices[row]]
                return dict(zip(targets, rates.data[row].tolist(), strict=True))
            if self.form and (cell := self.form.prober.cell(state)) in self.form.prober.patterns:
                return predicted(self.form.prober.patterns[cell], state)
            self.source.require_same()
            return self.source.rule(state)

        return Source(recorded, self.space, settles=self.source.settles)

    def unreached_mode(self, states: Iterable[State]) -> State | None:
        """One of these states whose mode the model never has."""
        mode_of = self.space.mode
        known = self.form.prober.real_rows() if self.form else self.near.states
        modes = set(map(mode_of, known))
        unknown = [state for state in states if mode_of(state) not in modes]
        if unknown and self.cut.places and not self.is_finite:
            wider = StateList(self.current().rule, [self.start])
            if not wider.fill(
                5 * _SEARCHED, Cut(self.space.queues, None, [self.start, *unknown]).__contains__
            ):
                return None
            modes = set(map(mode_of, wider.states))
        return next((state for state in unknown if mode_of(state) not in modes), None)
