"""Stationary distributions against a sparse truncation and against line-solver."""

import functools
import importlib.util
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import cqt
from cqt.markov import QBD

from timing import Bench, heading, row

ACCURACY = 1e-11
_LOADS = 0.2, 0.5, 0.83, 0.95, 0.99, 0.999


def _cut(model: QBD, phases: int) -> list[np.ndarray]:
    """The blocks with this many phases; a step that would leave them does not happen."""
    blocks = model.down, model.local, model.up, model.boundary, model.boundary_up
    down, local, up, boundary, leave = (np.maximum(X[:phases, :phases], 0) for X in blocks)
    local -= np.diag((down + local + up).sum(axis=1))
    boundary -= np.diag((boundary + leave).sum(axis=1))
    return [down, local, up, boundary, leave]


def sparse(model: QBD, levels: int, phases: int) -> np.ndarray:
    down, local, up, boundary, leave = map(scipy.sparse.csr_array, _cut(model, phases))
    first, last = (
        scipy.sparse.coo_array(([1], ([k], [k])), shape=(levels,) * 2) for k in (0, levels - 1)
    )
    below, same, above = (scipy.sparse.eye_array(levels, k=k) for k in (-1, 0, 1))
    pairs = [(below, down), (same, local), (above, up), (last, up)]
    pairs += [(first, boundary - local), (first @ above, leave - up)]
    Q = sum(scipy.sparse.kron(*pair, format="csr") for pair in pairs).T.tocsc()
    x = np.append(1, scipy.sparse.linalg.spsolve(Q[1:, 1:], -Q[1:, [0]].toarray()))
    return (x / x.sum()).reshape(levels, phases)


def line_solver(model: QBD, levels: int, phases: int) -> np.ndarray:
    """Only the phase is cut. The models here have the same `up` at level 0."""
    from line_solver.api.smc import qbd_cr

    down, local, up, boundary, _ = _cut(model, phases)
    R = qbd_cr(down, local, up)["R"]
    M = boundary + R @ down
    M[:, 0] = np.linalg.solve(np.eye(phases) - R, np.ones(phases))
    rows = [np.linalg.solve(M.T, np.eye(phases)[0])]
    for _ in range(min(levels, 20) - 1):
        rows.append(rows[-1] @ R)
    return np.array(rows)


def _symmetric(load: float) -> QBD:
    return cqt.markov.jackson_network((1.2 * load, 1.2 * load), (2, 2), (0.4, 0.4))


def _coupled() -> QBD:
    arrivals = {(1, 0): 1, (0, 1): 1.2}
    both = arrivals | {(-1, 0): 1.5, (0, -1): 1.4}
    alone = arrivals | {(0, -1): 1.775}, arrivals | {(-1, 0): 1.85}
    return cqt.markov.quarter_plane_walk(both, *alone, arrivals)


def _models(quick: bool) -> Iterator[tuple[str, Callable[[], QBD]]]:
    yield "Jackson 8, loads 0.2 and 0.2", lambda: cqt.gallery.jackson(8)
    if not quick:
        yield "coupled processors", _coupled
        yield "Jackson 7, loads 0.83 and 0.83", lambda: cqt.gallery.jackson(7)
        yield "Jackson 6, loads 0.6 and 0.98", lambda: cqt.gallery.jackson(6)
        yield "Jackson, loads 0.95 and 0.95", lambda: _symmetric(0.95)


def loads(bench: Bench) -> None:
    title = "A symmetric Jackson network, from its rates to its means"
    heading(title, "load", "seconds", "yardsticks", "error of entries", "of means", "`.error`")
    for load in _LOADS[: 1 if bench.quick else None]:

        def work(load: float = load) -> tuple:
            return (pi := _symmetric(load).stationary()), pi.mean()

        seconds, yardsticks, _, (pi, means) = bench.against_yardstick(work)
        exact = (1 - load) * load ** np.arange(200)
        entries = np.abs(pi[:200, :200] - np.outer(exact, exact)).max()
        row(load, seconds, yardsticks, entries, abs(means * (1 - load) / load - 1).max(), pi.error)


def _walk(arrivals: dict, both: tuple[float, float], alone: float) -> QBD:
    """Two servers, with their rates while both work and while one does."""
    inside = arrivals | {(-1, 0): both[0], (0, -1): both[1]}
    edges = arrivals | {(0, -1): alone}, arrivals | {(-1, 0): alone}
    return cqt.markov.quarter_plane_walk(inside, *edges, arrivals)


def walks(bench: Bench) -> None:
    models = {
        "fork-join": lambda r: _walk({(1, 1): r}, (1, 1), 1),
        "coupled processors": lambda r: _walk({(1, 0): 1.4 * r, (0, 1): 1.4 * r}, (1.5, 1.3), 2.8),
        "M/M/1 tandem": lambda r: cqt.markov.jackson_network((r, 0), (1, 1), (1, 0)),
    }
    loads = _LOADS[: 1 if bench.quick else None]
    heading("Other walks, from their rates to their means, in yardsticks", "load", *map(str, loads))
    for name, build in models.items():
        works = (lambda r=r, build=build: build(r).stationary().mean() for r in loads)
        row(name, *(bench.against_yardstick(work)[1] for work in works))


def _least_cut(rival: Callable, model: QBD, pi: cqt.markov.Distribution) -> tuple[int, int]:
    """The smallest box, by tail probability, in which the rival's first entries are accurate."""
    for exponent in range(8, 16):
        tails = (pi.marginal(axis)[::-1].cumsum() for axis in ("level", "phase"))
        levels, phases = (np.count_nonzero(tail > 10.0**-exponent) for tail in tails)
        if np.abs(rival(model, levels, phases)[:8, :8] - pi[:8, :8]).max() < ACCURACY:
            break
    return levels, phases


def queues(bench: Bench) -> None:
    title = f"Stationary distributions, each rival cut where it is right to {ACCURACY:.0e}"
    heading(title, "model", "cqt seconds", "rival", "levels x phases", "seconds", "times faster")
    rivals = [sparse, line_solver] if importlib.util.find_spec("line_solver") else [sparse]
    for name, build in _models(bench.quick):
        # Our time includes stating the model and deciding its stability.
        (ours, pi), model = bench.seconds(lambda build=build: build().stationary()), build()
        for rival in rivals:
            levels, phases = _least_cut(rival, model, pi)
            theirs = bench.seconds(functools.partial(rival, model, levels, phases))[0]
            box = f"{levels if rival is sparse else 'all'} x {phases}"
            row(name, ours, rival.__name__.replace("_", "-"), box, theirs, theirs / ours)
    if len(rivals) == 1:
        print('\nline-solver is not installed; it comes with the "benchmark" extra.')
