import numpy as np
import pytest
from hypothesis import given, settings

import cqt
from cqt import QT, gallery
from cqt.markov import QBD

from chains import assert_matches, truncated_qbd
from support import seeds


def dense_model(rng, m, first, discrete):
    down, local, up = 2.5 * rng.random((m, m)) + 1, rng.random((m, m)), rng.random((m, m))
    boundary, leave, enter = (
        rng.random((first, first)),
        rng.random((first, m)),
        rng.random((m, first)),
    )
    enter *= (down.sum(axis=1) / enter.sum(axis=1))[:, None]
    local -= np.diag((down + local + up).sum(axis=1))
    boundary -= np.diag(boundary.sum(axis=1) + leave.sum(axis=1))
    blocks = [down, local, up, boundary, leave, enter]
    if discrete:
        blocks = [X / (7 * max(m, first)) for X in blocks]
        blocks[1], blocks[3] = blocks[1] + np.eye(m), blocks[3] + np.eye(first)
    return QBD(*blocks[:4], boundary_up=blocks[4], boundary_down=blocks[5])


@settings(max_examples=15)
@given(seeds)
def test_dense_blocks_with_their_own_boundary(rng):
    model = dense_model(rng, rng.integers(1, 6), rng.integers(1, 6), rng.random() < 0.5)
    assert_matches(model.stationary(), truncated_qbd(model, 70, 9), 1e-12)


@pytest.mark.parametrize("rho", [0.5, 0.99, 1 - 1e-7])
def test_erlang_service_against_pollaczek_khinchine(rho):
    k = 3
    finish, arrive = k * np.eye(k, 1, 1 - k) @ np.eye(1, k), rho * np.eye(k)
    local = k * np.eye(k, k, 1) - (k + rho) * np.eye(k)
    model = QBD(
        finish, local, arrive, [[-rho]], boundary_up=arrive[:1], boundary_down=finish[:, :1]
    )
    pi = model.stationary()
    mean = rho + rho**2 * (1 + 1 / k) / (2 * (1 - rho))
    assert pi.mean()[0] == pytest.approx(mean, rel=1e-14 / (1 - rho))
    assert pi[0, 0] == pytest.approx(1 - rho, abs=1e-14)


def test_deep_levels_keep_their_digits():
    pi = QBD([[1]], [[-1.999]], [[0.999]]).stationary()
    assert pi[10**5, 0] == pytest.approx(0.001 * 0.999**10**5, rel=1e-8)
    assert pi.tail("level", 50_000) == pytest.approx(0.999**50_001, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("m", [1, 12, 320])
def test_finite_qt_blocks(m):
    model = QBD(*gallery.strip(m)[::-1])  # with the level drift turned downwards
    assert_matches(model.stationary(), truncated_qbd(model, 170, m))


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("arrival", [0.2, 1, 1.9])  # the last is solved with its axes swapped
def test_a_very_long_strip_keeps_to_one_end(reverse, arrival):
    def model(m):
        near = QT([-4, 2], [-4, 1], [[2]], bottom=[[1]], shape=(m, m))
        if reverse:
            near = QT([-4, 1], [-4, 2], [[1]], bottom=[[2]], shape=(m, m))
        down = QT([1, 0.5], [1, 0.5], [[0.5]], bottom=[[0.5]], shape=(m, m))
        return QBD(down, near - (1 + arrival) * cqt.eye(m), arrival * cqt.eye(m))

    m, small = 10**9, model(120).stationary()
    pi, end = model(m).stationary(), slice(-50, None) if reverse else slice(50)
    assert np.abs(pi[:20, end] - small[:20, end]).max() < 1e-12
    offset = (m - 120) * reverse
    assert pi.mean() == pytest.approx(small.mean() + np.array([0, offset]), rel=1e-10)
    assert np.allclose(pi.covariance(), small.covariance(), atol=1e-8)
    k = 115 if reverse else 4
    assert pi.tail("phase", k + offset) == pytest.approx(small.tail("phase", k))
    assert np.allclose(
        model(3000).stationary().marginal("phase")[end], small.marginal("phase")[end]
    )


def test_a_long_strip_without_phase_drift_is_uniform():
    m = 2500
    local = QT([-5, 1], [-5, 1], [[1]], bottom=[[1]], shape=(m, m))
    pi = QBD(2 * cqt.eye(m), local, cqt.eye(m)).stationary()
    assert np.abs(pi[:3, :] * m - [[0.5], [0.25], [0.125]]).max() < 1e-7


def test_the_strip_as_stated_is_unstable():
    for m in (5, 10**9):
        with pytest.raises(cqt.UnstableModelError, match=r"level grows.*0\.0917431 per step"):
            QBD(*gallery.strip(m)).stationary()


RESETS = {
    "at any time": (QT([2], [2]), QT([-5.5, 0.5], [-5.5, 1], [[0.5]], limit=[1]), cqt.eye()),
    "with a service": (QT([1], [1], limit=[1.5, 0.5]), QT([-5], [-5, 1]), cqt.eye()),
    "against the level drift": (
        QT([1], [1], [[5]]),
        QT([-4.5], [-4.5, 0.5], [[-5]], limit=[1.5]),
        1.5 * cqt.eye(),
    ),
    "with no level drift": (
        QT([1], [1], [[3]]),
        QT([-4], [-4, 1], [[-3]], limit=[1]),
        cqt.eye(),
    ),
    "rarely": (QT([2], [2]), QT([-6 - 1e-8, 2], [-6 - 1e-8, 1], [[2]], limit=[1e-8]), cqt.eye()),
}


@pytest.mark.parametrize("name", RESETS)
def test_resets_to_phase_zero(name):
    model = QBD(*RESETS[name])
    assert_matches(model.stationary(), truncated_qbd(model, 70, 80))


def test_resets_only_when_the_level_is_empty():
    local = QT([-5.5, 0.5], [-5.5, 1], [[0.5]])
    model = QBD(3 * cqt.eye(), local, cqt.eye(), local + QT([1], [1], limit=[2]))
    assert_matches(model.stationary(), truncated_qbd(model, 40, 110))


def test_level_zero_may_be_one_state_beside_infinitely_many_phases():
    local, inf = QT([-7, 2], [-7, 1], [[2]]), np.inf
    leave, enter = QT([1], [1, 1], shape=(1, inf)), QT([0], [0], limit=[3], shape=(inf, 1))
    model = QBD(3 * cqt.eye(), local, cqt.eye(), [[-2]], boundary_up=leave, boundary_down=enter)
    assert_matches(model.stationary(), truncated_qbd(model, 40, 50))


def test_a_special_level_one_survives_the_swap_of_axes():
    network = cqt.markov.jackson_network((1, 1), (2, 4), (0.1, 0.25))
    enter = QT([0.5], [0.5, 1.5])
    model = QBD(network.down, network.local, network.up, network.boundary, boundary_down=enter)
    assert_matches(model.stationary(), truncated_qbd(model, 110, 60))


def test_the_callers_blocks_are_copied():
    down = np.array([[2.0]])
    model = QBD(down, [[-3]], [[1]])
    down[0, 0] = 5
    assert model.stationary()[0, 0] == pytest.approx(0.5)
    assert not model.down.flags.writeable


I, TWO = cqt.eye(), np.eye(2)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        (([[0.333]], [[0.333]], [[0.333]]), r"sums to 0\.999.*in full"),
        ((2 * I, QT([-4, 1], [-4]), I), r"row 0 of down \+ local \+ up sums to -1,"),
        ((2 * I, -3 * I, I, -2 * I), r"row 0 of level 0.*sums to -1"),
        ((QT([3], [3, -1]), -3 * I, I), r"down\[0, 1\] is -1"),
        ((2 * I, QT([-3], [-3], [[0, 0], [-1, 1]]), I), r"local\[1, 0\] is -1"),
        ((QT([3], [3], limit=[0, -1]), -3 * I, I), r"down\[0, 1\] is -1"),
        (([[0.7]], [[-0.2]], [[0.5]]), r"local\[0, 0\] is -0.2"),
        ((TWO, np.eye(3), TWO), r"down \(2, 2\), local \(3, 3\)"),
        ((TWO, -2 * TWO, TWO, [[-1]]), r"boundary_up has shape \(2, 2\).*\(1, 2\)"),
        ((2j * I, -3j * I, 1j * I), "complex"),
        ((2 * TWO, -3 * TWO, TWO), r"reducible: states \(0, 0\) and \(0, 1\)"),
        ((2 * I, -3 * I, I), "reducible"),
    ],
)
def test_bad_models(blocks, message):
    with pytest.raises(ValueError, match=message):
        QBD(*blocks).stationary()


def test_a_wrong_last_row_of_a_huge_block_is_found():
    m = 10**9
    local = QT([-5, 1], [-5, 1], [[1]], shape=(m, m))
    with pytest.raises(ValueError, match=f"row {m - 1} "):
        QBD(2 * cqt.eye(m), local, cqt.eye(m))
