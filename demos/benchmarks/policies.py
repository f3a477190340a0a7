"""Optimal policies, beside relative value iteration on a box."""

import functools
import itertools
import time
from typing import Any

import control_models as problems
import numpy as np
import scipy.sparse

from cqt.markov import Choice, Cost, optimal_policy

from timing import Bench, heading, row, yardstick

# The rival is stopped after so many seconds.
PATIENCE = 30

# Each with its `rtol`, and the values of each coordinate in a box that is just large enough.
PROBLEMS: dict[str, tuple[problems.Problem, float, list[Any]]] = {
    "admission, load 0.95": (problems.admission(0.95), 1e-6, [range(40)]),
    "service rates, 0.95": (problems.service_rates(0.95), 1e-6, [range(330)]),
    "a slow server, 0.95": (problems.slow_server(0.95), 1e-6, [range(330), (0, 1)]),
    "switching on, 0.95": (problems.switching_on(0.95), 1e-6, [range(330), (False, True)]),
    "make to stock, 0.95": (problems.make_to_stock(0.95), 1e-6, [range(-290, 60)]),
    "routing to two queues, 0.9": (problems.routing(0.9), 1e-6, [range(120), range(60)]),
    "routing, 0.95": (problems.routing(0.95), 1e-6, [range(250), range(120)]),
    "routing, 0.99": (problems.routing(0.99), 1e-6, []),
    "two classes on one server, 0.95": (problems.two_classes(0.95), 1e-6, [range(25), range(380)]),
    "two classes, 0.99": (problems.two_classes(0.99), 1e-6, []),
    "the N-network, 0.9": (problems.n_network(0.9), 1e-6, [range(90), range(140)]),
    "two classes that abandon, 0.99": (problems.abandoning(0.99), 1e-6, [range(25), range(60)]),
    "criss-cross, 0.6": (problems.criss_cross(0.6, 1), 1e-6, [range(28)] * 3),
    "criss-cross, 0.9, second station at 1.5": (problems.criss_cross(0.9, 1.5), 1e-4, []),
    "criss-cross, 0.9, second station at 1": (problems.criss_cross(0.9, 1), 1e-4, []),
}


def _tables(transitions: Any, box: list[Any]) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray]:
    """A row of rates and a cost for each option; where each choice begins, and its state."""
    index = {state: k for k, state in enumerate(itertools.product(*box))}
    entries, costs, begins, owners = [], [], [], []
    for state, k in index.items():
        items = list(transitions(*state))
        choices = [list(x.options.values()) for x in items if isinstance(x, Choice)]
        for options in [[[x for x in items if not isinstance(x, Choice)]], *choices]:
            begins.append(len(costs))
            owners.append(k)
            for option in options:
                moves = [x for x in option if not isinstance(x, Cost)]
                for target, rate, *_ in moves:
                    ends = zip(target if len(box) > 1 else [target], box, strict=True)
                    j = index[tuple(min(max(x, side[0]), side[-1]) for x, side in ends)]
                    entries += [(len(costs), j, rate), (len(costs), k, -1.0 * rate)]
                running = sum(x.rate for x in option if isinstance(x, Cost))
                costs.append(running + sum(x[1] * sum(x[2:]) for x in moves))
    rows, columns, rates = zip(*entries, strict=True)
    matrix = scipy.sparse.csr_array((rates, (rows, columns)), (len(costs), len(index)))
    return matrix, np.array(costs), np.array(begins), np.array(owners)


def _iterated(transitions: Any, box: list[Any], rtol: float) -> float | None:
    """The seconds until its bounds on the cost agree, without those for the tables."""
    rates, costs, begins, owners = _tables(transitions, box)
    paces = np.maximum.reduceat(abs(rates).sum(axis=1) / 2, begins)
    pace, values = 1.01 * np.bincount(owners, paces).max(), np.zeros(rates.shape[1])
    start = time.perf_counter()
    while (seconds := time.perf_counter() - start) < PATIENCE:
        gains = np.bincount(owners, np.minimum.reduceat(costs + rates @ values, begins))
        if np.ptp(gains) < rtol * gains.max():
            return seconds
        values += (gains - gains[0]) / pace
    return None


def policies(bench: Bench) -> None:
    columns = "problem", "`rtol`", "cost", "`.error`", "time", "value iteration"
    heading("Optimal policies, in yardsticks", *columns)
    for name, (problem, rtol, box) in list(PROBLEMS.items())[: 1 if bench.quick else None]:
        (transitions, start, queues), unit = problem, bench.seconds(yardstick)[0]
        solve = functools.partial(optimal_policy, transitions, start, rtol=rtol, **queues)
        seconds, best = bench.seconds(solve)
        rival = _iterated(transitions, box, rtol) if box else ""
        shown = f"over {PATIENCE / unit:.0f}" if rival is None else rival and rival / unit
        row(name, rtol, f"{best.cost:.7g}", best.error, seconds / unit, shown)
