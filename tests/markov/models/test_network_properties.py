"""What must hold of any network, and of any schedule."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cqt.markov import Schedule, network

RATES = st.floats(0.01, 100)


@given(
    st.lists(st.tuples(RATES, st.sampled_from([1, 3, math.inf])), min_size=2, max_size=6), st.data()
)
def test_one_more_customer_never_slows_a_ring(stations, data):
    (rates, servers), size = zip(*stations, strict=True), data.draw(st.integers(1, 500))
    ring = np.roll(np.eye(len(rates)), 1, axis=1)
    small, large = (
        network(None, rates, ring, servers=servers, population=size + k) for k in (0, 1)
    )
    assert small.stationary().mean().sum() == pytest.approx(size, rel=1e-9)
    assert small.throughput() <= large.throughput() * (1 + 1e-9)
    assert large.throughput() <= min(np.multiply(rates, servers)) * (1 + 1e-9)


@given(st.floats(0.2, 3), st.integers(1, 200), st.floats(0.05, 20))
def test_every_arrival_is_served_or_gives_up(load, servers, patience):
    centre = network(load * servers, 1, [[0]], servers=servers, patience=patience)
    served = 1 - centre.summary()["abandoned"]["q0"]
    assert centre.throughput() == pytest.approx(served * load * servers, rel=1e-8)
    assert centre.service_level(0, 0) <= served * (1 + 1e-8)


@settings(max_examples=10)
@given(st.floats(0.5, 30), st.integers(0, 30), st.floats(0.05, 0.95))
def test_a_split_period_has_the_mean_of_its_parts(rate, servers, share):
    model = network(rate, 1, [[0]], servers=servers, patience=0.5)
    parts = Schedule([model] * 2, [share, 1 - share]).service_level(0, 0.2)
    whole = Schedule([model], 1).service_level(0, 0.2)
    assert parts @ [share, 1 - share] == pytest.approx(whole[0], abs=1e-7)
