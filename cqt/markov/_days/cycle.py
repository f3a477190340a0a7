"""The distribution that a cycle of periods comes back to."""

import contextlib
import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse.linalg

from cqt._errors import ConvergenceError, QTError, SizeLimitError
from cqt._progress import logger, steps
from cqt._types import Array
from cqt.markov._days.course import Listing, Stretch, Timeline
from cqt.markov._days.pieces import Piece
from cqt.markov._figures.backend import Backend
from cqt.markov._form.space import Row, State
from cqt.markov._reading.rule import Source
from cqt.markov._solving.verdict import Verdict, Wording
from cqt.markov._stations.traffic import ROUNDING, sure_flows
from cqt.markov._ways.diagnosis import Diagnosis

# Two cycles in a row must agree to this.
_AGREEMENT = 1e-11
# Or to so many times the error of one.
_NOISE = 3
# While each cycle leaves under this share of the change, plain cycles are quick enough.
_QUICK = 0.1
_MOST_ROUNDS = 40
_MOST_STEPS = 400


def _network_verdict(pieces: Sequence[Piece]) -> Verdict | None:
    """A station that loses nobody must be able to serve a cycle's customers within a cycle."""
    plans = [x.plan for piece in pieces for x in piece.regimes if x.plan]
    times = np.concatenate([piece.duration * piece.shares for piece in pieces])
    routings = np.array([[x.routing for x in plan.traffic] for plan in plans])
    if (routings != routings[0]).any():
        return None
    classes = range(len(plans[0].traffic))
    passes = [
        np.array(
            [not any(plan.loses(plan.stations[k], cls) for plan in plans) for k in range(len(own))]
        )
        for cls, own in enumerate(routings[0])
    ]
    outside = np.tensordot(times, [[x.outside for x in plan.traffic] for plan in plans], 1)
    counts = np.array([sure_flows(outside[cls], routings[0, cls], passes[cls]) for cls in classes])
    reasons = []
    for k, station in enumerate(plans[0].stations):
        if counts[:, k].any():
            stations = [plan.stations[k] for plan in plans]
            work = (
                np.array([[law.mean for law in x.discipline.laws] for x in stations]) @ counts[:, k]
            )
            with np.errstate(all="ignore"):
                load = 1 / (times @ (np.minimum([x.servers for x in stations], 1e100) / work))
            if not load < 1 - ROUNDING:
                reasons.append(f"the station {station.name} has a load of {load:.6g}")
    return Verdict(", and ".join(reasons))


def _averaged_verdict(pieces: Sequence[Piece], start: State) -> Verdict | None:
    """That of the mean rates. Without modes, far queues feel nothing else."""
    rules = [x.source.rule for piece in pieces for x in piece.regimes]
    shares = np.concatenate([piece.duration * piece.shares for piece in pieces]) / pieces[-1].end
    space = pieces[0].regimes[0].source.space

    def averaged(state: State) -> Row:
        row: Row = {}
        for rule, share in zip(rules, shares.tolist(), strict=True):
            for target, rate in rule(state).items():
                row[target] = row.get(target, 0.0) + share * rate
        return row

    if not space.queues:
        return None
    with contextlib.suppress(QTError, ValueError):
        return Diagnosis(
            Source(averaged, space), start, Wording(space.names, "unit of time")
        ).drifts.verdict
    return None


def _require_no_overload(verdict: Verdict | None) -> None:
    if verdict and not verdict.is_stable:
        Verdict(f"the cycle as a whole is overloaded: {verdict.instability_reason}").require()


def _ending(stretches: list[Stretch]) -> dict[State, float]:
    states, row = stretches[-1].states, stretches[-1].last
    assert row is not None
    return {states[k]: row[k] for k in np.flatnonzero(row > 0).tolist()}


def _distance(a: dict[State, float], b: dict[State, float]) -> float:
    return sum(abs(a.get(state, 0) - b.get(state, 0)) for state in a | b) / 2


def _fixed_point(timeline: Timeline, guess: dict[State, float], goal: float) -> dict[State, float]:
    """On the lists as they are. What leaves them comes back as the guess."""
    legs = timeline.legs
    last = legs[-1]
    first = np.array([guess.get(state, 0.0) for state in last.states])

    transfers = [
        leg.transfer(before.states, timeline.handover(before.piece, leg.piece))
        for before, leg in zip([last, *legs], legs, strict=False)
    ]
    masks = [leg.is_listed for leg in legs]

    def excess(x: Array) -> Array:
        rows = x[None]
        for leg, transfer, mask in zip(legs, transfers, masks, strict=True):
            span = np.array([[0], [leg.piece.duration]])
            rows = leg.carrier.each(rows @ transfer, *span)[0] * mask
        return np.asarray(x - rows[0] + rows.sum() * first)

    operator = scipy.sparse.linalg.LinearOperator((len(first),) * 2, excess, dtype=float)
    options = {"restart": _MOST_STEPS, "maxiter": 1, "rtol": 0, "atol": goal / len(first) ** 0.5}
    x = np.maximum(scipy.sparse.linalg.gmres(operator, first, first, **options)[0], 0)
    return {last.states[k]: x[k] / x.sum() for k in np.flatnonzero(x).tolist()}


def periodic(timeline: Timeline, start: dict[State, float]) -> tuple[Backend, Piece]:
    """At the end of the last piece. Cycles find the states, and GMRES hastens slow ones."""
    stretches = timeline.run(start, 0)
    pieces, state = [x.piece for x in stretches], next(iter(start))
    is_network = all(x.plan for piece in pieces for x in piece.regimes)
    verdict = _network_verdict(pieces) if is_network else _averaged_verdict(pieces, state)
    if is_network or not pieces[0].regimes[0].source.space.others:
        _require_no_overload(verdict)
    try:
        return _settled(timeline, stretches), pieces[-1]
    except (ConvergenceError, SizeLimitError):
        _require_no_overload(verdict)
        raise


def _settled(timeline: Timeline, stretches: list[Stretch]) -> Backend:
    now, change, is_slow = _ending(stretches), math.inf, False
    noise = sum(leg.carrier.error for leg in timeline.legs)
    goal = max(_AGREEMENT, _NOISE * noise)
    for _ in steps(_MOST_ROUNDS, "repeating the cycle", open_ended=True):
        before = now
        start = _fixed_point(timeline, now, noise) if is_slow else now
        stretches = timeline.run(start, 0, stretches[-1].piece)
        now = _ending(stretches)
        earlier = change
        change = _distance(before, now)
        logger.debug("the cycle changes by %.0e", change)
        is_settled = change <= (100 * goal if is_slow else goal)
        if is_settled and (is_slow or change <= _QUICK * earlier or change < noise):
            end = stretches[-1]
            assert end.last is not None
            return Listing(end.piece.regimes[-1], end.states, change + goal).backend(end.last)
        is_slow |= change > _QUICK * earlier
    raise ConvergenceError(
        f"the cycles still differ by {change:.0e}; the cycle as a whole may be overloaded"
    )
