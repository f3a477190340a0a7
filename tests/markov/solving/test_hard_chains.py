"""Chains that defeat a careless solver, each with its right value from outside cqt."""

import math
import pickle

import numpy as np
import pytest
import scipy.optimize

import cqt
from cqt import QT, markov
from cqt.markov import GM1, MG1, QBD, quarter_plane_walk, stationary

from chains import assert_matches, truncated_qbd, truncated_walk


def birth_and_death(up, down):
    """The generator, and its distribution by detailed balance."""
    Q = np.diag(up, 1) + np.diag(down, -1)
    logs = np.append(0, np.log(np.divide(up, down)).cumsum())
    x = np.exp(logs - logs.max())
    return Q - np.diag(Q.sum(axis=1)), x / x.sum()


@pytest.mark.parametrize(
    ("first", "second", "rate"), [(5, 7, 1e-3), (150, 151, 1e-3), (60, 60, 1e-9)]
)
def test_two_wells(rng, first, second, rate):
    up = np.repeat([rate, 1], [first, second])
    Q, expected = birth_and_death(up, rate / up)
    assert stationary(Q) == pytest.approx(expected, rel=1e-11, abs=1e-290)
    if first < 10:
        order = rng.permutation(len(Q))
        assert stationary(Q[order][:, order]) == pytest.approx(expected[order], rel=1e-13, abs=0)


def test_two_wells_at_the_start_of_an_infinite_queue():
    up, down = [1e-3] * 5 + [1] * 5 + [1] * 90, [1] * 5 + [1e-3] * 5 + [2] * 90
    Q, expected = birth_and_death(up, down)
    band = QT([-3, 2], [-3, 1])
    P = QT([-3, 2], [-3, 1], Q[:12, :13] - band[:12, :13])
    assert stationary(P)[:40] == pytest.approx(expected[:40], rel=1e-10, abs=0)


def test_a_typed_rate_is_never_a_rounded_zero():
    Q = np.array([[-1e-15, 1e-15, 0], [1, -2, 1], [0, 2e-15, -2e-15]])
    for P in (Q, QT([0], [0], Q, shape=(3, 3))):
        assert stationary(P) == pytest.approx([2 / 3, 2e-15 / 3, 1 / 3], rel=1e-12, abs=0)


@pytest.mark.slow
def test_a_large_finite_chain(rng):
    P = rng.random((700, 700)) ** 8
    P /= P.sum(axis=1, keepdims=True)
    assert stationary(P) == pytest.approx(np.linalg.matrix_power(P, 64)[0], rel=1e-12)
    n = 10**5
    x = stationary(QT([-3, 1], [-3, 2], [[1]], bottom=[[2]], shape=(n, n)))
    assert x[-900:] == pytest.approx(0.5 ** np.arange(900, 0, -1), rel=1e-11, abs=0)


@pytest.mark.parametrize("k", [2, 3, 4, 10, 250])
def test_bulk_service(k):
    model = GM1([1, -2, *[0] * (k - 1), 1], [-1, *[1] * k])
    r = scipy.optimize.brentq(lambda r: sum(r**j for j in range(1, k + 1)) - 1, 0, 1, xtol=1e-16)
    assert model.stationary().mean("level") == pytest.approx(r / (1 - r), rel=1e-12)
    assert model.R[0, 0] == pytest.approx(r, rel=1e-12)


def test_the_default_boundary_is_not_judged_by_what_cancels_in_it():
    assert QBD([[1000]], [[-1000.1]], [[0.1]]).stationary().mean()[0] == pytest.approx(1 / 9999)


def test_singular_blocks():
    down, local, up = np.zeros((3, 3, 3))
    up[0, 1] = local[1, 2] = down[2, 0] = down[2, 2] = 1
    local -= np.diag((down + local + up).sum(axis=1))
    assert QBD(down, local, up).stationary().mean() == pytest.approx([0.5, 1])
    G = cqt.solve_quadratic(down, local, up).G
    assert np.abs(down + local @ G + up @ G @ G).max() < 1e-15


@pytest.mark.parametrize("cut", [120, 200])
def test_the_shortest_queue_with_rarely_visited_phases(cut):
    n = 2 * cut + 1  # the phase is the first queue less the second, and the level the shorter one
    down, local, up = np.zeros((3, n, n))
    for k, d in enumerate(range(-cut, cut + 1)):
        for step in (-1, 1) if d == 0 else (-np.sign(d),):
            (up if d else local)[k, k + step] += 1.4 if d else 0.7
        for step, rate in ((-1, 0.5), (1, 1.5)):
            if 0 <= k + step < n:
                (local if d * step < 0 else down)[k, k + step] += rate
    boundary = local - np.diag((local + up).sum(axis=1))
    local -= np.diag((down + local + up).sum(axis=1))
    pi = QBD(down, local, up, boundary).stationary()
    assert pi.mean("level") == pytest.approx(1.2390368194, abs=1e-10)


@pytest.mark.parametrize(
    ("tables", "means"),
    [
        (
            ({(-1, -1): 1, (1, -1): 1, (1, 3): 0.1}, {(1, 1): 1}, {(-1, 1): 1}, {(1, 0): 1}),
            (1.50009958, 0.99685026),
        ),
        (
            (
                {(-1, -1): 2, (-1, 1): 1, (1, -1): 2, (1, 1): 1},
                {(1, 1): 2},
                {(-1, 1): 1},
                {(1, 1): 1},
            ),
            (2.75, 1.75),
        ),
        (({(-1, 0): 3}, {(0, -1): 1}, {(1, 0): 1}, {(1, 1): 1}), (1 / 7, 4 / 7)),
    ],
)
def test_sparse_walks(tables, means):
    assert quarter_plane_walk(*tables).stationary().mean() == pytest.approx(means, abs=1e-8)


def test_an_escape_along_an_edge():
    walk = quarter_plane_walk({(0, -1): 1}, {(0, 1): 1}, {(-1, 0): 1}, {(0, 1): 1})
    assert not walk.is_stable()
    with pytest.raises(cqt.UnstableModelError, match="the phase grows"):
        walk.stationary()


def test_a_far_tail_is_right_and_repeats():
    def tail():
        return markov.jackson_network((0.99, 0), (1, 1), (1, 0)).stationary().tail("phase", 2749)

    assert tail() == tail() == pytest.approx(0.99**2750, rel=1e-8, abs=0)


def test_three_servers_then_one():
    servers = np.minimum(np.arange(3), 3) - 3  # the first station is the phase
    finish = QT([0, 3], [0], np.diag(servers[1:], -1))
    local = QT([-8.85], [-8.85, 2.85], -np.diag(servers))
    pi = QBD(3 * cqt.eye(), local, finish).stationary()
    empty = 1 / (1 + 2.85 + 2.85**2 / 2 + 2.85**3 / 6 / 0.05)
    waiting = empty * 2.85**3 / 6 * 0.95 / 0.05**2
    assert pi.mean() == pytest.approx([19, 2.85 + waiting], rel=1e-10)
    assert pi.method == "projection"


@pytest.mark.parametrize("rho", [0.2, 0.83, 0.99, 0.999])
def test_any_load(rho):
    pi = markov.jackson_network((0.6 * rho, 0.6 * rho), (1, 1), (0.4, 0.4)).stationary()
    geometric = (1 - rho) * rho ** np.arange(500)
    error = np.abs(pi[:500, :500] - np.outer(geometric, geometric)).max()
    assert error < min(1e-12, pi.error) <= pi.error < 1e-11
    assert pi.mean() == pytest.approx(rho / (1 - rho), rel=1e-9 if rho < 0.999 else 1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_the_error_of_a_single_solve_covers_the_true_one(seed):
    rng = np.random.default_rng(seed)
    loads = 1 - 10 ** rng.uniform(-3, -1) * rng.uniform(1, 2, 2)
    service, (p, q) = rng.uniform(0.8, 1.2, 2), rng.uniform(0.3, 0.6, 2)
    flows = loads * service
    pi = markov.jackson_network(flows - flows[::-1] * [q, p], service, (p, q)).stationary()
    pi, n = pickle.loads(pickle.dumps(pi)), np.arange(300)
    exact = [(1 - rho) * rho**n for rho in loads]
    assert np.abs(pi[:300, :300] - np.outer(*exact)).max() <= pi.error < 2e-11
    assert np.abs(pi.marginal("phase")[:200] - exact[1][:200]).max() <= pi.error
    means = loads / (1 - loads)
    assert pi.mean() == pytest.approx(means, rel=1e-7 if means.max() > 100 else 1e-9)


def test_each_route_alone(monkeypatch):
    inside = {(1, 0): 1, (0, 2): 0.3, (-1, 0): 3, (0, -1): 3, (-1, 1): 0.5}
    tables = inside, {(1, 0): 1, (0, -1): 2}, {(0, 1): 1, (-1, 0): 2}, {(1, 1): 1}
    expected, methods = truncated_walk(tables, 60, 60), []
    first, routes = markov._solving.ladder.ROUTES[:2], markov._solving.ladder.ROUTES[2:]
    for route in routes:
        monkeypatch.setattr(markov._solving.ladder, "ROUTES", [*first, route])
        pi = pickle.loads(pickle.dumps(quarter_plane_walk(*tables).stationary()))
        with cqt.options(tol=1e-13):
            assert_matches(pi, expected)
        methods.append(pi.method)
    assert methods == ["projection", "QT cyclic reduction", "truncation"]


def test_a_failure_says_what_was_tried():
    network = markov.jackson_network((0.594, 0.594), (1, 1), (0.4, 0.4))
    with (
        cqt.options(max_dense_size=5000),
        pytest.raises(cqt.QTError, match=r"projection.*truncation"),
    ):
        network.stationary()


@pytest.mark.slow
def test_blocks_too_wide_for_a_table():
    jumps = 0.8 ** np.arange(140) / 25
    local = QT([-5 - jumps.sum(), 2], [-5 - jumps.sum(), *jumps], [[2]])
    model = QBD(2 * cqt.eye(), local, cqt.eye())
    pi = model.stationary()
    assert pi.method == "QT cyclic reduction"
    assert np.abs(pi[:30, :200] - truncated_qbd(model, 50, 350)[:30, :200]).max() < 1e-12


def test_single_precision_input():
    P = np.float32([[0.7, 0.3], [0.1, 0.9]])
    assert stationary(P) == pytest.approx([0.25, 0.75], abs=1e-7)
    assert markov.transient(P, np.float32([0.3, 0.7]), 99) == pytest.approx([0.25, 0.75], abs=1e-7)
    blocks = np.float32([0.6, 0.1, 0.3])
    models = QBD(*blocks.reshape(3, 1, 1)), MG1(blocks, np.float32([0.7, 0.3]))
    for model in (*models, GM1(blocks[::-1], np.float32([0.7, 0.6]))):
        assert model.stationary().mean("level") == pytest.approx(1, abs=1e-6)


def test_rows_that_were_rounded_for_print():
    P = np.array([[0.3333, 0.3333, 0.3332], [0.1, 0.2, 0.7002], [0.5, 0.25, 0.25]])
    with pytest.raises(ValueError, match="normalize=True"):
        stationary(P)
    repaired = P / P.sum(axis=1, keepdims=True)
    expected = np.linalg.matrix_power(repaired, 200)[0]
    assert stationary(P, normalize=True) == pytest.approx(expected, rel=1e-12)
    assert markov.transient(P, 0, 1, normalize=True) == pytest.approx(repaired[0])
    assert stationary([[-1.0002, 1], [3, -2.999]], normalize=True) == pytest.approx([0.75, 0.25])
    queue = QT([0.1666, 0.5], [0.1666, 0.3333], [[0.5]])
    assert stationary(queue, normalize=True)[0] == pytest.approx(1 - 0.3333 / 0.5, rel=1e-12)
    mean = 0.3333 / (0.5 - 0.3333)
    for model in (
        QBD([[0.5]], [[0.1666]], [[0.3333]], normalize=True),
        QBD([[0.5]], [[-0.8331]], [[0.3333]], normalize=True),
        MG1([0.5, 0.1666, 0.3333], [0.6666, 0.3333], normalize=True),
        GM1([0.3333, 0.1666, 0.5], [0.6666, 0.5], normalize=True),
    ):
        assert model.stationary().mean("level") == pytest.approx(mean, rel=1e-12)
    with pytest.raises(ValueError, match="over 1%"):
        stationary([[0.5, 0.48], [0.5, 0.5]], normalize=True)
    with pytest.raises(TypeError, match="normalize"):
        stationary(P, normalize="yes")


def test_columns_that_sum_to_one():
    for P in ([[0.7, 0.1], [0.3, 0.9]], [[-1, 3], [1, -3]]):
        with pytest.raises(ValueError, match="transpose"):
            stationary(P)


def test_messages_fit_the_model():
    steps = {(1, 0): 0.5, (-1, 0): 0.1, (0, 1): 0.1, (0, -1): 0.3}
    edges = {(1, 0): 0.5, (0, 1): 0.1, (0, -1): 0.4}, {(1, 0): 0.8, (0, 1): 0.1, (-1, 0): 0.1}
    walk = quarter_plane_walk(steps, *edges, {(1, 0): 0.5, (0, 0): 0.5})
    assert "in discrete time" in repr(walk)
    with pytest.raises(cqt.UnstableModelError, match=r"per step$"):
        walk.stationary()
    pi = QBD([[1]], [[-2 + 1e-9]], [[1 - 1e-9]]).stationary()
    assert pi.mean("level") == pytest.approx(1e9, rel=1e-6)
    with pytest.raises(cqt.SizeLimitError, match=r"marginal.*max_symbol_length"):
        stationary(cqt.gallery.mm1(1 - 1e-9, 1))
    assert math.isinf(pi.shape[0])
