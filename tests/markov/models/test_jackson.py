import pickle

import numpy as np
import pytest
from hypothesis import given, settings

import cqt
from cqt import gallery
from cqt.markov import jackson_network

from chains import assert_matches, loads, product_form
from support import seeds


def assert_product_form(parameters, tolerance=1e-11):
    rho = loads(**parameters)
    pi = jackson_network(**parameters).stationary()
    assert np.abs(pi[:150, :150] - product_form(rho, 150)).max() < tolerance
    assert pi.residual < 1e-12
    assert pi.mean() == pytest.approx(rho / (1 - rho), rel=1e-9, abs=1e-12)
    return pi, rho


@pytest.mark.parametrize("case", range(1, 11))
def test_the_ten_networks(case):
    pi, rho = assert_product_form(gallery.jackson_parameters(case))
    variance = rho / (1 - rho) ** 2
    assert np.abs(pi.covariance() - np.diag(variance)).max() < 1e-8 * variance.max()
    for axis, r in zip(("level", "phase"), rho, strict=True):
        marginal = pi.marginal(axis)
        assert np.abs(marginal - (1 - r) * r ** np.arange(len(marginal))).max() < 1e-11
        assert r ** len(marginal) < 1e-13
        assert pi.tail(axis, 9) == pytest.approx(r**10, abs=1e-10)


def with_loads(rho, service, routing):
    (first, second), (p, q) = np.multiply(rho, service), routing
    return {
        "arrival": (first - q * second, second - p * first),
        "service": service,
        "routing": routing,
    }


@settings(max_examples=20)
@given(seeds)
def test_random_networks(rng):
    rho, service = rng.uniform(0.05, 0.93, 2), 10 ** rng.uniform(-1, 1, 2)
    flows = rho * service
    routing = rng.uniform(0, 0.95, 2) * np.minimum(flows[::-1] / flows, 1)
    assert_product_form(with_loads(rho, service, routing))


@pytest.mark.parametrize("rho", [(0.99, 0.5), (0.4, 0.99), (0.99, 0.9)])
def test_heavy_traffic(rho):
    assert_product_form(with_loads(rho, (2, 2), (0.2, 0.3)))


@pytest.mark.parametrize("offset", [0, 1e-9, -1e-4])
def test_zero_level_drift_is_ordinary(offset):
    parameters = {"arrival": (1 + offset, 1), "service": (2, 4), "routing": (0.1, 0.25)}
    assert_matches(*[assert_product_form(parameters)[0], product_form(loads(**parameters), 150)])


@pytest.mark.parametrize("arrival", [(1, 0), (0, 1), (0, 0)])
def test_a_queue_that_nobody_joins(arrival):
    assert_product_form({"arrival": arrival, "service": (2, 3), "routing": (0, 0)})


@pytest.mark.parametrize("scale", [1e150, 1e-150])
def test_the_unit_of_time_does_not_matter(scale):
    arrival, service, routing = gallery.jackson_parameters(9).values()
    scaled = {"arrival": np.multiply(arrival, scale), "service": np.multiply(service, scale)}
    assert_product_form(scaled | {"routing": routing})


def test_the_blocks_are_those_of_the_literature():
    network = jackson_network((1, 5), (10, 15), (0.4, 0.9))
    assert np.allclose(network.down[:2, :3], [[6, 4, 0], [0, 6, 4]])
    assert np.allclose(network.up[:2, :3], [[1, 0, 0], [13.5, 1, 0]])
    assert np.allclose(network.local[:2, :3], [[-16, 5, 0], [1.5, -31, 5]])
    assert network.boundary == network.local + 10 * cqt.eye()


@pytest.mark.parametrize(
    ("arrival", "message"),
    [
        ((3, 0.1), r": queue 1 \(the level\) grows.*\+1.55 per unit of time$"),
        ((0.1, 3), r": queue 2 \(the phase\) grows.*\+1.55 per"),
        ((3, 3), r"queue 1.*\+2 .*queue 2.*\+2 "),
        ((1, 1), "both queues are critically loaded"),
        ((1.5, 0), "queue 1.*critically loaded"),
    ],
)
def test_overload_names_the_queue_and_its_drift(arrival, message):
    network = jackson_network(arrival, (2, 2), (0.5, 0.5))
    assert not network.is_stable()
    with pytest.raises(cqt.UnstableModelError, match=message):
        network.stationary()


@given(seeds)
def test_stability_agrees_with_the_traffic_equations(rng):
    parameters = rng.uniform(0, 1.5, 2), rng.uniform(0.5, 4, 2), rng.uniform(0, 0.9, 2)
    assert jackson_network(*parameters).is_stable() == (loads(*parameters).max() < 1)


@pytest.mark.parametrize("offset", [0, -1e-7, -1e-4, 1e-7])
def test_nearly_zero_phase_drift(offset):
    assert_product_form({"arrival": (1, 1 + offset), "service": (4, 2), "routing": (0.25, 0.1)})
    assert not jackson_network((5, 1 + offset), (4, 2), (0.25, 0.1)).is_stable()


def test_indexing_and_pickling():
    pi = gallery.jackson(1).stationary()
    table = product_form((2 / 3, 1 / 2), 10)
    for key in [(0, 0), (3, slice(5)), (slice(8, 2, -2), 1), ([4, 0, 4], [1, 2, 3])]:
        assert np.shape(pi[key]) == np.shape(table[key])
        assert np.allclose(pickle.loads(pickle.dumps(pi))[key], table[key], atol=1e-12)
    assert pi[10**12, 0] == pi[0, 10**12] == pi.tail("level", 10**12) == 0
    for key in [(slice(None), 0), (0, -1), 0]:
        with pytest.raises(IndexError):
            pi[key]
    with pytest.raises(TypeError):
        list(pi)
    with pytest.raises(ValueError, match="level"):
        pi.marginal("queue")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (((1, -1), (2, 2), (0, 0)), "arrival cannot be negative"),
        (((1, 1), (2, 2, 2), (0, 0)), "service must hold two"),
        (((1, 1), (2, 2), (0, 1.2)), "cannot exceed 1"),
        (((1, np.nan), (2, 2), (0, 0)), "NaN"),
    ],
)
def test_bad_parameters(arguments, message):
    with pytest.raises(ValueError, match=message):
        jackson_network(*arguments)
