"""Whether queues whose rates never settle can run off. Models and passages both ask that."""

import contextlib

from cqt._errors import ConvergenceError
from cqt.markov._reading.freezing import Freezing
from cqt.markov._reading.probing import Unsettled
from cqt.markov._solving.far_drifts import far_verdict
from cqt.markov._solving.verdict import Verdict, Wording


def unsettled_verdict(freezing: Freezing, wording: Wording, names: str) -> Verdict:
    """The rates may depend on a residue, so neighbouring far states must give one verdict."""
    with contextlib.suppress(Unsettled):
        offsets = range(max(freezing.period, 2))
        first, *others = (far_verdict(freezing.chains(offset), wording) for offset in offsets)
        if all(x.is_stable == first.is_stable for x in others) and not first.is_critical:
            return first
    raise ConvergenceError(
        f"the rates of {names} never settle, and the drifts cannot decide stability"
    )
