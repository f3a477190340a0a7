"""Whether a chain is stable, and if not, why."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from cqt._errors import UnstableModelError
from cqt.markov._form.stable import StableChain


class Wording(NamedTuple):
    queues: Sequence[str]
    unit: str


@dataclasses.dataclass(frozen=True)
class Verdict:
    instability_reason: str = ""  # for people; empty if the chain is stable
    is_critical: bool = False  # whether that rests on a drift of 0
    stable: StableChain | None = dataclasses.field(default=None, compare=False)

    @property
    def is_stable(self) -> bool:
        return not self.instability_reason

    def require(self) -> None:
        if not self.is_stable:
            raise UnstableModelError(f"the model is unstable: {self.instability_reason}")

    @staticmethod
    def joined(verdicts: Sequence[Verdict]) -> Verdict:
        reasons = dict.fromkeys(v.instability_reason for v in verdicts if not v.is_stable)
        return Verdict(", and ".join(reasons), any(v.is_critical for v in verdicts))


def growth(queue: str, drift: float, small: float, unit: str) -> Verdict:
    """What its drift means for one queue. Up to `small`, it counts as 0."""
    if drift < -small:
        return Verdict()
    if drift <= small:
        reason = f"{queue} has a mean drift of 0, so it is critically loaded and never settles"
        return Verdict(reason, is_critical=True)
    return Verdict(f"{queue} grows without bound, with a mean drift of {drift:+.6g} per {unit}")
