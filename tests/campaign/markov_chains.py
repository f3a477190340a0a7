"""Trials of the stationary solver, judged by drift criteria and verified truncations."""

import itertools
import warnings

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order

import cqt
from cqt import markov

from campaign.families import pick
from campaign.judging import CRASHED, RIGHT, UNFAIR, UNJUDGED, WARNED, WRONG, Verdict, attempt
from campaign.truncations import closed_classes, from_entries, null_row, verified

UNSTABLE, REDUCIBLE, UNDECIDED = "rightly unstable", "rightly reducible", "refused, no reference"


def rates(rng, shape, is_stiff):
    if is_stiff:
        return 10 ** rng.uniform(-3, 3, shape)
    return rng.integers(1, 4, shape) * 1.0 if rng.random() < 0.3 else rng.uniform(0.1, 1, shape)


def outcome(build, generator, shape, drift_verdict, box_of=None):
    """`drift_verdict()` is True for stable, False for unstable, and None if drifts cannot tell."""
    pi, error, warned = attempt(lambda: build().stationary())
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        if isinstance(error, ValueError) and "reducible" in str(error):
            return Verdict(REDUCIBLE if is_reducible(generator, shape) else WRONG, str(error))
        if error and not isinstance(error, cqt.QTError):
            return Verdict(CRASHED, f"{type(error).__name__}: {error}")
        by_drift = drift_verdict()
        is_unstable = isinstance(error, cqt.UnstableModelError)
        if is_unstable and by_drift is False:
            return Verdict(UNSTABLE)
        table = verified(generator, shape)
    if error:
        if table is not None or (is_unstable and by_drift):
            return Verdict(WRONG if is_unstable else UNFAIR, str(error))
        return Verdict(UNSTABLE if is_unstable else UNDECIDED, str(error))
    facts = {"method": pi.method}
    if table is None:
        return (
            Verdict(WRONG, "it is unstable") if by_drift is False else Verdict(UNJUDGED, "", facts)
        )
    table = box_of(table) if box_of else table
    result, error, _ = attempt(lambda: misses(pi, table))
    if error:
        return Verdict(CRASHED, f"{type(error).__name__}: {error}")
    miss, mean_miss = result
    facts |= {"error": miss, "estimate": pi.error}
    detail = f"{pi.method}: error {miss:.1e}, of means {mean_miss:.1e}, estimate {pi.error:.1e}"
    if warned:
        return Verdict(WARNED, detail, facts)
    return Verdict(RIGHT if miss < 1e-10 and mean_miss < 1e-8 else WRONG, detail, facts)


@np.errstate(under="ignore")
def misses(pi, table):
    """The largest error of a probability or a marginal one, and the relative error of the means."""
    errors, means = [np.abs(pi[tuple(map(slice, table.shape))] - table).max()], []
    for k, axis in enumerate(pi.axes):
        marginal, ours = (
            np.moveaxis(table, k, 0).reshape(table.shape[k], -1).sum(axis=1),
            pi.marginal(axis),
        )
        ours = np.append(ours, np.zeros(len(marginal)))[: len(marginal)]
        errors.append(np.abs(ours - marginal).max())
        means.append(marginal @ np.arange(len(marginal)))
    return max(errors), (np.abs(pi.mean() - means) / np.add(means, 1e-3)).max()


def is_reducible(generator, shape):
    """Whether two of the first states have no state in common that both can reach."""
    shape = (*(2 * n for n in shape[:-1]), shape[-1])
    Q = generator(shape)
    first = np.flatnonzero((np.indices(shape)[:-1].reshape(len(shape) - 1, -1) < 14).all(axis=0))
    common = None
    for state in first:
        reached = set(breadth_first_order(Q, state, return_predecessors=False).tolist())
        common = reached if common is None else common & reached
    return not common


def walk_tables(rng):
    is_stiff, kind = rng.random() < 0.25, pick(rng, "full", "sparse", "sparse", "periodic", "long")
    period = pick(rng, 2, 3)
    far = {"long": range(-4, 5), "periodic": (-period, 0, period)}.get(kind, range(-1, 2))
    density, pull = {"full": 1, "long": 0.3}.get(kind, 0.55), rng.uniform(1, 4)

    def table(levels, phases):
        steps = [s for s in itertools.product(levels, phases) if any(s) and rng.random() < density]
        values = rates(rng, len(steps), is_stiff)
        return {
            s: v * pull ** -float(s[0] + np.sign(s[1]) + max(s[1] - 1, 0) / 2)
            for s, v in zip(steps, values, strict=True)
        }

    near = [k for k in far if k >= 0] + [1] * (1 not in far)
    inside = table((-1, 0, 1), far)
    if rng.random() < 0.3:  # edges that are the interior less what cannot happen
        edges = [
            {s: v for s, v in inside.items() if s[0] >= a and s[1] >= b}
            for a, b in ((0, -9), (-1, 0), (0, 0))
        ]
    else:
        edges = [table((0, 1), far), table((-1, 0, 1), near), table((0, 1), near)]
    tables = [inside, *edges]
    if rng.random() < 0.3:  # in discrete time
        most = 1.25 * max(1e-9, *(sum(t.values()) for t in tables))
        tables = [{s: v / most for s, v in t.items()} for t in tables]
        tables = [t | {(0, 0): 1 - sum(t.values())} for t in tables]
    return tables


def walk_generator(tables, shape):
    i, j = np.indices(shape[:2]).reshape(2, -1)
    sources, targets, values = [[np.zeros(0, int)] for _ in range(3)]
    for region, table in enumerate(tables):
        for (up, right), rate in table.items():
            here = (
                ((i == 0) + 2 * (j == 0) == region) & (i + up < shape[0]) & (j + right < shape[1])
            )
            sources.append(np.flatnonzero(here))
            targets.append((i[here] + up) * shape[1] + np.maximum(j[here] + right, 0))
            values.append(np.full(here.sum(), rate))
    return from_entries(sources, targets, values, len(i))


def walk_drifts(tables):
    """The criterion of Fayolle, Malyshev and Menshikov, for irreducible induced chains."""
    scale = sum(v for s, v in tables[0].items() if any(s)) or 1

    def mean(table, axis):
        return sum(step[axis] * rate for step, rate in table.items())

    inside = [mean(tables[0], axis) for axis in (0, 1)]
    if (
        min(map(abs, inside)) < 0.02 * scale
        or len(closed_classes(walk_generator(tables, (30, 30)))) > 1
    ):
        return None
    verdicts = []
    for axis, edge in ((0, tables[2]), (1, tables[1])):
        Q = np.zeros((1000, 1000))
        for x in range(1000):
            for step, rate in (tables[0] if x else edge).items():
                Q[x, np.clip(x + step[1 - axis], 0, 999)] += rate
        Q = scipy.sparse.csr_array(Q)
        if len(closed_classes(Q)[0]) < 1000:
            return None
        if inside[1 - axis] < 0:
            row = null_row(Q)
            drifts = np.array([mean(edge, axis), inside[axis]])
            if (
                row is None
                or abs(drift := drifts @ [row[0], 1 - row[0]]) < 1e-9 * np.abs(drifts).sum()
            ):
                return None
            verdicts.append(drift < 0)
    reached = breadth_first_order(walk_generator(tables, (30, 30)), 0)[0]
    return bool(verdicts and all(verdicts)) if len(reached) > 600 else None


def walk(rng):
    tables = walk_tables(rng)
    return outcome(
        lambda: markov.quarter_plane_walk(*tables),
        lambda shape: walk_generator(tables, shape),
        (32, 32, 1),
        lambda: walk_drifts(tables),
        lambda table: table[..., 0],
    )


def blocks(rng):
    """`QBD`, `MG1` and `GM1`, with sparse blocks and a boundary of their own."""
    kind, m = pick(rng, "QBD", "MG1", "GM1"), int(rng.integers(1, 7))
    below, above = (int(rng.integers(1, 7)) if kind == name else 1 for name in ("GM1", "MG1"))
    is_stiff, density, pull = rng.random() < 0.4, pick(rng, 0.15, 0.3, 0.6), rng.uniform(1, 3)

    def block(step):
        X = rates(rng, (m, m), is_stiff) * (rng.random((m, m)) < max(density, 0.8 / m))
        return X * (abs(step) < 2 or rng.random() < 0.6) * (pull * above) ** -float(max(step, -1))

    inner = {step: block(step) for step in range(-below, above + 1)}
    first = {step: block(step) for step in range(above + 1)} if rng.random() < 0.6 else None
    turn = np.eye(m)[rng.permutation(m)] if rng.random() < 0.3 else np.eye(m)
    if kind == "GM1" and first:
        first[1] = inner[1]

    def off_diagonal(i, j):
        if i == 0 and first:
            return first.get(j)
        if j == 0 and i <= below:
            return (
                sum(inner[s] for s in range(-below, min(-i, -1) + 1)) @ turn + (i == 0) * inner[0]
            )
        return inner.get(j - i)

    def rate(i, j):
        X = off_diagonal(i, j)
        if i != j:
            return X
        row = [
            X := X * (1 - np.eye(m)),
            *(off_diagonal(i, k) for k in range(i + above + 1) if k != i),
        ]
        return X - np.diag(sum(Y.sum(axis=1) for Y in row if Y is not None))

    unit = 1.2 * max(np.abs(rate(k, k)).max() for k in (0, 9)) if rng.random() < 0.4 else 0

    def given(i, j):
        return rate(i, j) / unit + (i == j) * np.eye(m) if unit else rate(i, j)

    def build():
        far = [given(9, 9 + step) for step in range(-below, above + 1)]
        if kind == "GM1":
            return markov.GM1(far[::-1], [given(i, 0) for i in range(below + 1)])
        row = [given(0, j) for j in range(above + 1)]
        if kind == "MG1":
            return markov.MG1(far, row, boundary_down=given(1, 0))
        return markov.QBD(*far, row[0], boundary_up=row[1], boundary_down=given(1, 0))

    def generator(shape):
        n, eye = shape[0], scipy.sparse.eye_array
        inside = scipy.sparse.diags_array((np.arange(n) > 0) * 1.0)
        Q = sum(scipy.sparse.kron(inside @ eye(n, k=s) @ inside, X) for s, X in inner.items())
        for i, j in {*((0, j) for j in range(above + 1)), *((i, 0) for i in range(below + 1))}:
            Q = Q + scipy.sparse.kron(
                scipy.sparse.coo_array(([1], ([i], [j])), (n, n)), off_diagonal(i, j)
            )
        Q = scipy.sparse.coo_array(Q)
        return from_entries([Q.row], [Q.col], [Q.data], n * m)

    def drift_verdict():
        phases = scipy.sparse.csr_array(sum(inner.values()))
        steps = sum(step * X.sum(axis=1) for step, X in inner.items())
        Q = generator((200, m))
        reached = np.concatenate([breadth_first_order(Q, k)[0] for k in range(m)])
        far = set((reached[reached > 150 * m] % m).tolist())
        classes = [c for c in closed_classes(phases) if far & set(c)]
        rows = [null_row(phases[c][:, c]) for c in classes]
        if not classes or any(row is None for row in rows):
            return None
        drift = max(
            row @ steps[c] / (row @ np.abs(steps[c]) + 1e-300)
            for row, c in zip(rows, classes, strict=True)
        )
        return None if abs(drift) < 1e-9 else bool(drift < 0)

    return outcome(build, generator, (64, m), drift_verdict)


TRIALS = {"walks": (walk, 1), "QBD, MG1, GM1": (blocks, 1)}
