"""A slice of each campaign. `run_campaign.py` runs any number of problems."""

import collections

import pytest

from campaign.judging import FAULTS, RIGHT
from run_campaign import run


@pytest.mark.slow
@pytest.mark.parametrize(
    ("campaign", "count"),
    [
        ("algebra", 300),
        ("linalg", 84),
        ("two_sided", 40),
        ("spectra", 23),
        ("relatives", 28),
        ("blocks", 80),
        ("routes", 26),
        ("chains", 30),
        ("models", 7),
        ("extremes", 6),
        ("practice", 12),
        ("networks", 5),
        ("identities", 28),
        ("stations", 40),
        ("latency", 10),
        ("control", 20),
    ],
)
def test_no_trial_is_silently_wrong_crashes_or_is_unfairly_refused(campaign, count):
    results = run(campaign, range(count))
    assert [result[:3] for result in results if result[2].outcome in FAULTS] == []
    assert collections.Counter(result[2].outcome for result in results)[RIGHT] > 0.55 * count


@pytest.mark.parametrize("seed", [27116, 52316])
def test_qz_takes_a_newton_step_only_where_that_is_no_noise(seed):
    assert run("algebra", [seed])[0][2].outcome == RIGHT


@pytest.mark.parametrize("seed", [66, 118])
def test_the_error_of_a_policy_that_shuns_the_edge(seed):
    assert run("control", [seed])[0][2].outcome == RIGHT


@pytest.mark.slow
def test_a_rare_state_that_only_long_excursions_reach():
    assert run("models", [257])[0][2].outcome == RIGHT


def test_a_power_that_cancels_to_zero_on_the_way_is_not_zero():
    assert run("algebra", [62753])[0][2].outcome == RIGHT
