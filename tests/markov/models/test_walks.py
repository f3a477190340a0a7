import itertools

import numpy as np
import pytest
from hypothesis import assume, given, settings

import cqt
from cqt.markov import quarter_plane_walk

from campaign.markov_chains import walk_generator
from campaign.truncations import verified
from chains import assert_matches, truncated_walk
from support import seeds


def coupled_processors(arrival=(1, 1), service=(1.6, 2), alone=(3, 3.5)):
    arrivals = {(1, 0): arrival[0], (0, 1): arrival[1]}
    both = arrivals | {(-1, 0): service[0], (0, -1): service[1]}
    return both, arrivals | {(0, -1): alone[1]}, arrivals | {(-1, 0): alone[0]}, arrivals


def test_coupled_processors():
    tables = coupled_processors()
    assert_matches(quarter_plane_walk(*tables).stationary(), truncated_walk(tables, 70, 70))


def test_processors_that_share_their_capacity_act_as_one_queue():
    # The total is then an M/M/1 queue, and Little's law gives the mean time in the system.
    pi = quarter_plane_walk(*coupled_processors((1, 2), (1.5, 2.5), (4, 4))).stationary()
    assert pi.mean().sum() / 3 == pytest.approx(1 / (4 - 3), rel=1e-10)
    assert pi.covariance().sum() == pytest.approx(0.75 / 0.25**2, rel=1e-9)


def test_probabilities_with_and_without_the_step_that_stays():
    tables = [{step: rate / 8 for step, rate in t.items()} for t in coupled_processors()]
    full = [t | {(0, 0): 1 - sum(t.values())} for t in tables]
    expected = quarter_plane_walk(*coupled_processors()).stationary()[:9, :9]
    for version in (tables, full):
        assert np.allclose(quarter_plane_walk(*version).stationary()[:9, :9], expected, atol=1e-13)


@pytest.mark.slow
@settings(max_examples=12)
@given(seeds)
def test_random_walks_with_long_phase_jumps(rng):
    def table(levels, phases):
        steps = [step for step in itertools.product(levels, phases) if step != (0, 0)]
        return {(i, j): rng.random() * 2.0 ** -(1.5 * i + j) for i, j in steps}

    far, near = range(-3, 3), range(4)
    tables = (
        table((-1, 0, 1), far),
        table((0, 1), far),
        table((-1, 0, 1), near),
        table((0, 1), near),
    )
    walk = quarter_plane_walk(*tables)
    assume(walk.is_stable())
    expected = truncated_walk(tables, 60, 70)
    assume(expected[-1].sum() + expected[:, -1].sum() < 1e-13)
    assert_matches(walk.stationary(), expected)


def test_phase_jumps_that_are_all_even():
    inside = {(1, 0): 1, (-1, 0): 3, (0, 2): 1, (0, -2): 3}
    wall = {(1, 0): 1, (-1, 0): 3, (0, 1): 1}
    tables = inside, {(1, 0): 1, (0, 2): 1, (0, -2): 3}, wall, {(1, 0): 1, (0, 1): 1}
    assert_matches(quarter_plane_walk(*tables).stationary(), truncated_walk(tables, 40, 80))


def drifting(level, phase, level_on_wall, phase_on_floor):
    """A walk with these drifts inside, along phase 0, and along level 0."""

    def along(drift):
        return 1 + max(drift, 0), 1 + max(-drift, 0)

    inside = dict(zip([(1, 0), (-1, 0), (0, 1), (0, -1)], along(level) + along(phase), strict=True))
    floor = dict(zip([(1, 0), (0, 1), (0, -1)], (1, *along(phase_on_floor)), strict=True))
    wall = dict(zip([(0, 1), (1, 0), (-1, 0)], (1, *along(level_on_wall)), strict=True))
    return inside, floor, wall, {(1, 0): 1, (0, 1): 1}


@pytest.mark.parametrize(("level", "phase"), list(itertools.product((-2, 0, 1), repeat=2)))
@pytest.mark.parametrize(("on_wall", "on_floor"), list(itertools.product((-4, 1.25), repeat=2)))
def test_every_sign_pattern_of_the_drifts(level, phase, on_wall, on_floor):
    tables = drifting(level, phase, on_wall, on_floor)
    walk = quarter_plane_walk(*tables)
    if level == phase == 0:
        assert not walk.is_stable()
        with pytest.raises(cqt.UnstableModelError, match="both interior drifts are zero"):
            walk.stationary()
        return
    expected = truncated_walk(tables, 130, 130)
    # An unstable walk piles up against the side of the box that it runs into.
    escapes = {"level": expected[80:].sum() > 0.05, "phase": expected[:, 80:].sum() > 0.05}
    assert walk.is_stable() == (not any(escapes.values()))
    if walk.is_stable():
        assert_matches(walk.stationary(), expected)
    else:
        with pytest.raises(
            cqt.UnstableModelError, match="|".join(k for k in escapes if escapes[k])
        ):
            walk.stationary()


@pytest.mark.slow
@pytest.mark.parametrize(("push", "stable"), [(0.5, False), (0.95, False), (1.05, True), (9, True)])
def test_a_walk_without_drift_is_decided_by_its_reflections(push, stable):
    # x² + 3xy + y² has no drift inside, and along the sides its drift has the sign of 1 - push.
    inside = {(1, -1): 2, (-1, 1): 2, (1, 0): 1, (-1, 0): 1, (0, 1): 1, (0, -1): 1}
    floor, wall = {(1, 0): 1, (0, -1): 1.5 * push}, {(0, 1): 1, (-1, 0): 1.5 * push}
    walk = quarter_plane_walk(inside, floor, wall, {(1, 0): 1})
    assert walk.is_stable() == stable
    with pytest.raises(
        cqt.QTError, match="no method" if stable else "both interior drifts are zero"
    ):
        walk.stationary()


def with_long_jumps(service, offset=0):
    floor = {(1, 0): 1, (0, 2): 1, (0, -1): service}
    return floor | {(-1, 0): 1 + offset}, floor, {(1, 0): 1, (-1, 0): 3, (0, 1): 1}, {(1, 0): 1}


@pytest.mark.parametrize("offset", [0, 1e-6, -1e-3])
def test_zero_level_drift_where_the_axes_cannot_be_swapped(offset):
    tables = with_long_jumps(4, offset)
    assert_matches(quarter_plane_walk(*tables).stationary(), truncated_walk(tables, 130, 130))


def test_zero_level_drift_with_a_phase_that_spreads_far():
    pi = quarter_plane_walk(*with_long_jumps(2.01)).stationary()
    # Both queues go up as often as they go down.
    floor, wall, origin = pi.marginal("level")[0], pi.marginal("phase")[0], pi[0, 0]
    assert (1 - wall) * (2 - 2.01) + wall - origin == pytest.approx(0, abs=1e-12)
    assert floor - 2 * (wall - origin) == pytest.approx(0, abs=1e-12)


def test_the_growth_rate_is_the_mean_drift_along_the_boundary():
    # The phase is at 0 two thirds of the time.
    with pytest.raises(cqt.UnstableModelError, match=r"the level grows.*\+2 per"):
        quarter_plane_walk(*drifting(-2, -2, 4, -4)).stationary()


@pytest.mark.parametrize(
    ("which", "change", "error", "message"),
    [
        (0, {(1, 1): -0.5}, ValueError, r"step \(1, 1\) of interior has the negative rate -0.5"),
        (1, {(-1, 0): 1}, ValueError, r"step \(-1, 0\) of level_zero leaves the quadrant"),
        (2, {(1, -1): 1}, ValueError, r"step \(1, -1\) of phase_zero leaves"),
        (3, {(0, -2): 1}, ValueError, "origin leaves"),
        (0, {(2, 0): 1}, ValueError, r"\(2, 0\) of interior moves the level by more than 1"),
        (3, {(0, 0): 0.333, (1, 0): 0.333, (0, 1): 0.333}, ValueError, r"sums to 0\.999"),
        (0, {(1, 0): np.nan}, ValueError, "NaN"),
        (0, {(1, 0): "fast"}, TypeError, "text"),
        (0, {(0.5, 0): 1}, TypeError, "integer"),
        (0, {1: 1}, TypeError, "pair"),
        (0, {(0, 10**12): 1}, cqt.SizeLimitError, "jump"),
    ],
)
def test_bad_tables(which, change, error, message):
    tables = list(coupled_processors())
    tables[which] = tables[which] | change
    with pytest.raises(error, match=message):
        quarter_plane_walk(*tables)


def test_a_walk_that_keeps_its_parity_lives_on_the_lattice_of_the_origin():
    inside = {(1, 1): 1, (1, -1): 1, (-1, 1): 1, (-1, -1): 4}
    tables = inside, {(1, 1): 1, (1, -1): 2}, {(1, 1): 1, (-1, 1): 2}, {(1, 1): 1}
    expected = verified(lambda shape: walk_generator(tables, shape), (32, 32, 1))[..., 0]
    assert not expected[::2, 1::2].any()
    assert_matches(quarter_plane_walk(*tables).stationary(), expected)


def test_a_walk_whose_phase_never_moves_is_reducible():
    moving, resting = {(1, 0): 1, (-1, 0): 2}, {(1, 0): 1}
    with pytest.raises(ValueError, match=r"reducible: states \(0, 0\) and \(0, 1\)"):
        quarter_plane_walk(moving, resting, moving, resting).stationary()
