"""Chains in which one queue grows only at the cost of another."""

import functools

import numpy as np
import pytest

from cqt.markov import Model

from campaign.extremes import assembly, listed
from campaign.truncations import in_box


def shortest_queue(long, apart):
    """Servers work faster once the shorter queue is long, or the two are far apart."""

    def queues(n, d, _):
        yield (n + 1, d - 1, 0) if d else (n, 1, 0), 1.5
        yield (n, d - 1, 0), (d > 0) * (1.5 if d >= apart else 1)
        yield (n - 1, d + 1, 0), (n > 0) * (1.2 if n >= long else 1) * (1 if d else 2)

    return queues


@pytest.mark.slow
@pytest.mark.parametrize(
    ("queues", "shape", "n"),
    [
        (shortest_queue(1, 8), (110, 40, 1), 12),
        (shortest_queue(10, 8), (110, 40, 1), 12),
        (assembly(0.2, 1, (2, 1), 2, (1, 9)), (110, 25, 2), 11),
        (assembly(0.15, 2, (3, 1), 1, (9, 16)), (140, 40, 1), 18),
        (assembly(0.2, 2, (2, 3), 1, (1, 16)), (70, 70, 1), 18),
        (assembly(0.2, 1, (2, 3), 3, (2, 9)), (80, 36, 3), 11),
    ],
)
def test_means_and_tails(queues, shape, n):
    table = in_box(functools.partial(listed, queues), shape).sum(axis=-1)
    model = Model(lambda a, b, mode: queues(a, b, mode), (0, 0, 0), ("a", "b"))
    assert model.is_stable()
    pi, means = model.stationary(), [(x * table).sum() for x in np.indices(table.shape)]
    np.testing.assert_allclose(pi.mean()[:2], means, 1e-9)
    assert pi.tail("b", n) == pytest.approx(table[:, n + 1 :].sum(), rel=1e-8, abs=0)


def test_a_mode_that_only_a_long_run_of_services_reaches():
    """Customers arrive only between runs, which end at random or after 30 services."""

    def queue(n, served):
        yield (n + 1, served), 0.2 * (served == 0)
        yield (n - 1, served + 1), n > 0 and served < 30
        yield (n, 0), 0.3 * (served > 0)

    table, pi = (
        in_box(functools.partial(listed, queue), (90, 31)),
        Model(queue, (0, 0), "n").stationary(),
    )
    assert pi.tail("served", 29) == pytest.approx(table[:, 30].sum(), rel=1e-8, abs=0)


def test_detours_that_are_too_long_to_follow_lead_to_a_cut(monkeypatch):
    monkeypatch.setattr("cqt.markov._form.graph._EDGES", 1500)
    queues = shortest_queue(1, 25)
    model = Model(lambda a, b, mode: queues(a, b, mode), (0, 0, 0), ("a", "b"))
    table = in_box(functools.partial(listed, queues), (110, 40, 1))
    assert "never settles" in repr(model)
    assert model.stationary().mean("a") == pytest.approx(table.sum(axis=(1, 2)) @ range(110), 1e-9)
