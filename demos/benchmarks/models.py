"""Models that are stated as functions, and their figures."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from cqt import gallery
from cqt.markov import Distribution, Model

from timing import Bench, heading, once, row

ROUTING = np.array([[0, 0.3, 0.2], [0.1, 0, 0.3], [0.2, 0.1, 0]])
# The rivals' means must be right to this.
ACCURACY = 1e-8


def _sending(load: float, modes: int) -> np.ndarray:
    return load * np.linspace(0.2, 1.8, modes)


def _modulated(load: float, modes: int = 4) -> Model:
    return gallery.bursty_tandem(_sending(load, modes).tolist(), [0.1 * modes] * modes, (1, 1))


def _arrivals(load: float) -> np.ndarray:
    return (loads := load - np.array([0, 0.05, 0.1])) - loads @ ROUTING


def _three_nodes(load: float) -> Model:
    return gallery.three_nodes(_arrivals(load).tolist(), (1, 1, 1), ROUTING.tolist())


MODELS: dict[str, Callable[[float], Model]] = {
    "tandem of 3 and 5 servers": lambda r: gallery.tandem(r, (1 / 3, 1 / 5), (3, 5)),
    "tandem with breakdowns": lambda r: gallery.unreliable_tandem(r, (1.25, 1), 0.1, 0.4),
    "tandem, 4 modes": _modulated,
    "tandem, 16 modes": lambda r: _modulated(r, 16),
    "non-preemptive priority": lambda r: gallery.priority((r, r / 4), (2, 0.5)),
    "exhaustive polling": lambda r: gallery.polling((r / 2, r), (1, 2), (8, 8)),
    "shortest queue": lambda r: gallery.join_shortest_queue(2 * r, (0.5, 1.5)),
    "fork-join, batches to 3": lambda r: gallery.fork_join(r / 2, (1, 1.1), [1 / 3] * 3),
    "N-model, threshold 500": lambda r: gallery.n_model((r, r), (1, 1), 0.5, 500),
    "retrials": lambda r: gallery.retrials(r, 1, 0.5),
    "three nodes": _three_nodes,
}


def _solved(build: Callable[[float], Model], load: float) -> Distribution:
    return build(load).stationary()


def models(bench: Bench) -> None:
    loads = (0.7,) if bench.quick else (0.7, 0.95, 0.99)
    title = "From the function to the distribution, in yardsticks"
    heading(title, "model", *(f"load {load}" for load in loads))
    for name, build in list(MODELS.items())[: 1 if bench.quick else None]:
        tried = [load for load in loads if load < 0.99 or build is not _three_nodes]
        times = [bench.yardsticks(functools.partial(_solved, build, load)) for load in tried]
        row(name, *times, *[""] * (len(loads) - len(tried)))


def _generator(terms: list[list]) -> scipy.sparse.csr_array:
    """Transposed, from Kronecker products of rates."""
    Q = sum(functools.reduce(lambda A, B: scipy.sparse.kron(A, B, "csr"), x) for x in terms)
    return scipy.sparse.csr_array((Q - scipy.sparse.diags_array(Q.sum(axis=1))).T)


def _steps(n: int) -> dict[int, scipy.sparse.sparray]:
    return {k: scipy.sparse.eye_array(n, k=k) for k in (-1, 0, 1)}


def _tandem_box(sending: np.ndarray, sides: list[int]) -> scipy.sparse.csr_array:
    (a, b), I = map(_steps, sides), np.eye(len(sending))
    switching = 0.1 * len(I) * np.roll(I, 1, axis=1)
    return _generator(
        [
            [a[1], b[0], np.diag(sending)],
            [a[-1], b[1], I],
            [a[0], b[-1], I],
            [a[0], b[0], switching],
        ]
    )


def _direct(load: float, sides: list[int]) -> np.ndarray:
    Q = _tandem_box(_sending(load, 4), sides).tocsc()
    x = scipy.sparse.linalg.spsolve(Q[1:, 1:], -Q[1:, [0]].toarray())
    return np.append(1, x).reshape(*sides, 4).sum(axis=-1)


def _iterative(load: float, sides: list[int]) -> np.ndarray:
    """In three dimensions, elimination would be far slower."""
    units, steps = np.eye(3, dtype=int), [_steps(n) for n in sides]
    moves = [
        *zip(units, _arrivals(load), strict=True),
        *zip(-units, 1 - ROUTING.sum(axis=1), strict=True),
    ]
    moves += [(units[j] - units[i], ROUTING[i, j]) for i, j in np.argwhere(ROUTING)]
    Q = _generator([[rate * steps[0][i], steps[1][j], steps[2][k]] for (i, j, k), rate in moves])
    x = np.eye(1, Q.shape[0])[0]
    return scipy.sparse.linalg.bicgstab(Q, 0 * x - Q @ x, rtol=1e-14)[0].reshape(sides) + x.reshape(
        sides
    )


def networks(bench: Bench) -> None:
    title = f"Against a sparse truncation whose means are right to {ACCURACY:.0e}"
    heading(title, "model", "cqt seconds", "rival", "box", "seconds", "its error", "times faster")
    cases = [("tandem, 4 modes", _direct, load) for load in (0.2, 0.7, 0.9)]
    cases += [("three nodes", _iterative, load) for load in (0.7, 0.85)]
    for name, rival, load in cases[:1] if bench.quick else cases[1:]:
        ours, pi = bench.seconds(functools.partial(_solved, MODELS[name], load))
        queues = [axis for axis, size in zip(pi.axes, pi.shape, strict=True) if size == np.inf]
        for rest in (1e-9, 1e-10, 1e-11):
            sides = [int((pi.marginal(axis)[::-1].cumsum() > rest).sum()) for axis in queues]
            theirs, table = once(functools.partial(rival, load, sides))
            means = [(x * table).sum() / table.sum() for x in np.indices(sides, sparse=True)]
            if (error := np.abs(means / pi.mean()[: len(sides)] - 1).max()) < ACCURACY:
                break
        method, box = "SuperLU" if rival is _direct else "BiCGSTAB", " x ".join(map(str, sides))
        row(f"{name}, load {load}", ours, method, box, theirs, error, theirs / ours)


def figures(bench: Bench) -> None:
    load, t, side = (0.5, 10, 40) if bench.quick else (0.95, 1000, 240)
    heading(f"Figures of the M/M/1 tandem at load {load}", "figure", "yardsticks", "error")
    model = gallery.tandem(load, (1, 1))
    pi, last = model.stationary(), int(-100 / np.log10(load))
    n, both = np.linspace(0, last, 1000).astype(int), ("first", "second")

    def sojourn() -> float:
        start = pi.after(lambda a, b: {(a + 1, b): load})
        service = lambda a, b: {(a - 1, b + 1): a > 0, (a, b - 1): b > 0}  # noqa: E731
        return model.passage_time(lambda a, b: a + b == 0, start, transitions=service).sf(100)

    cases = {
        "one tail of 1e-100": (lambda: pi.tail("second", last), load ** (last + 1)),
        "1000 tails of the sum, to 1e-100": (
            lambda: pi.tail(both, n),
            load ** (n + 1.0) * (1 + (n + 1) * (1 - load)),
        ),
        "`decay`": (lambda: pi.decay("second"), load),
        "`expect` of a product": (lambda: pi.expect(lambda a, b: a * b), (load / (1 - load)) ** 2),
        "`sf(100)` of the sojourn time": (sojourn, (1 + (x := 100 * (1 - load))) * np.exp(-x)),
    }
    for name, (work, exact) in cases.items():
        row(name, bench.yardsticks(work), float(np.abs(work() / exact - 1).max()))
    Q = t * _tandem_box(np.array([load]), [side, side])
    rival = functools.partial(scipy.sparse.linalg.expm_multiply, Q, np.eye(1, side**2)[0])
    error = np.abs(model.transient(t)[:side, :side].ravel() - rival()).max()
    row(f"`transient({t})`", bench.yardsticks(lambda: model.transient(t)), error)
    row(f"SciPy's `expm_multiply` on {side} x {side} states", bench.yardsticks(rival), "")
