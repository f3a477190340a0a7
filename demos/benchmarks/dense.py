"""What a Python user would otherwise do with these matrices: truncate, and go dense."""

import functools

import numpy as np
import scipy.linalg

import cqt
from cqt import gallery

from timing import Bench, Work, heading, row

COLUMNS = "dense size", "cqt seconds", "dense seconds", "times faster", "difference"


def _compare(bench: Bench, name: str, size: int, ours: Work, theirs: Work, block: int) -> float:
    (seconds, X), (dense_seconds, Y) = bench.seconds(ours), bench.seconds(theirs)
    difference = np.linalg.norm(X[:block, :block] - Y[:block, :block]) / np.linalg.norm(
        Y[:block, :block]
    )
    row(name, size, seconds, dense_seconds, dense_seconds / seconds, float(difference))
    return dense_seconds / seconds


def _G(*blocks: object) -> object:
    return cqt.solve_quadratic(*blocks).G


def strip(bench: Bench) -> None:
    heading("The strip against dense cyclic reduction", "workload", *COLUMNS)
    sizes, ratios = (16, 32) if bench.quick else (64, 128, 256, 512, 1024), []
    for m in sizes:
        down, local, up = gallery.strip(m)
        blocks = down, local - cqt.eye(m), up
        work = (functools.partial(_G, *B) for B in (blocks, [X.toarray() for X in blocks]))
        ratios.append(_compare(bench, "strip", m, *work, m))
    even = np.exp(np.interp(0, np.maximum.accumulate(np.log(ratios)), np.log(sizes)))
    print(f"\nBreak-even: m = {even:.0f}, by interpolation.")


def functions(bench: Bench) -> None:
    """A semi-infinite matrix is cut where the wanted block is right to 1e-11."""
    heading("Matrix functions against SciPy", "workload", *COLUMNS)
    cases = [
        ("`sqrtm`, support 32", "sqrtm", gallery.square_root_example(32), 64, 90),
        ("`expm`, M/M/1, t = 10", "expm", 10 * gallery.mm1(), 50, 75),
        ("`expm`, Merton", "expm", gallery.merton(256), 256, 256),
        ("`sqrtm`, support 1024", "sqrtm", gallery.square_root_example(1024), 1056, 1080),
        ("`expm`, M/M/1, t = 1000", "expm", 1000 * gallery.mm1(), 900, 970),
        ("`expm`, Merton", "expm", gallery.merton(1024), 1024, 1024),
        ("`expm`, Merton", "expm", gallery.merton(4096), 4096, 4096),
    ]
    for name, function, A, block, size in cases[: 3 if bench.quick else None]:
        ours = functools.partial(getattr(cqt, function), A)
        theirs = functools.partial(getattr(scipy.linalg, function), A[:size, :size])
        _compare(bench, name, size, ours, theirs, block)
