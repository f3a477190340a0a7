"""Whether queues whose rates never settle can run off. Models and passages both ask that."""

import contextlib

from cqt._errors import ConvergenceError
from cqt.markov._reading.freezing import Freezing
from cqt.markov._reading.probing import Unsettled
from cqt.markov._solving.far_drifts import far_verdict
from cqt.markov._solving.verdict import Verdict, Wording


def unsettled_verdict(freezing: Freezing, wording: Wording, names: str) -> Verdict:
    """The rates may depend on a residue, so two neighbouring far states must give one verdict."""
    with contextlib.suppress(Unsettled):
        first, second = (far_verdict(freezing.chains(offset), wording) for offset in (0, 1))
        if first.is_stable == second.is_stable and not first.is_critical:
            return first
    raise ConvergenceError(
        f"the rates of {names} never settle, and the drifts cannot decide stability"
    )
