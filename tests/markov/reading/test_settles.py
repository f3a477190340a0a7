"""The user says from where the rates settle."""

import pickle

import numpy as np
import pytest

from cqt.markov import Model


def servers(n):
    assert type(n) is int
    yield n + 1, 2.5
    yield n - 1, min(n, 3)


def test_the_function_sees_plain_states_only():
    seen = set()
    model = Model(lambda n: seen.add(id(type(n))) or servers(n), 0, "n", settles={"n": 3})
    assert model.stationary().mean("n") == pytest.approx(535 / 89)
    assert model.transient(1e4).mean("n") == pytest.approx(535 / 89)
    assert model.passage_time(lambda n: n == 1).mean() == pytest.approx(0.4)
    assert seen == {id(int)}


def test_a_special_state_under_the_claim_needs_no_tracing():
    rates = np.ones(1000)
    rates[900] = 1e-3

    def slow_spot(n):
        return {n + 1: 0.99, n - 1: rates[min(n, 999)] * (n > 0)}

    weights = np.append(1, 0.99 / rates[np.minimum(np.arange(1, 9000), 999)]).cumprod()
    pi = Model(slow_spot, 0, "n", settles={"n": 901}).stationary()
    assert pi.mean("n") == pytest.approx(weights @ np.arange(9000) / weights.sum())


def test_a_batch_may_be_longer_than_the_claim():
    def batches(n):
        return {n + 1: 1.0, max(n - 5, 0): 0.5}

    claimed = Model(batches, 0, "n", settles={"n": 1}).stationary()
    root = np.roots([0.5, 0, 0, 0, 0, -1.5, 1])
    (r,) = root[(root.imag == 0) & (root.real > 0) & (root.real < 0.99)].real
    assert claimed.mean("n") == pytest.approx(r / (1 - r))


def test_the_claim_survives_a_pickle():
    model = pickle.loads(pickle.dumps(Model(servers, 0, "n", settles={"n": 3})))
    assert "settles from 3" in repr(model)


@pytest.mark.parametrize(
    ("function", "settles", "error", "message"),
    [
        (servers, {"n": 2}, ValueError, r"from 2 on, but they differ between \(n=2\) and \(n=3\)"),
        (lambda n: {n + 1: 1, n - 1: n}, {"n": 50}, ValueError, "from 50 on, but they differ"),
        (servers, {"m": 3}, ValueError, "settles names 'm'"),
        (servers, {"n": -1}, ValueError, "cannot be negative"),
        (servers, {"n": 2.5}, TypeError, "integer"),
        (servers, 3, TypeError, "must map"),
    ],
)
def test_a_wrong_claim_is_an_error(function, settles, error, message):
    with pytest.raises(error, match=message):
        Model(function, 0, "n", settles=settles)
