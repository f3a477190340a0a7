"""A model is what its function said when it was built."""

import types
from concurrent.futures import ThreadPoolExecutor

import pytest

from cqt.markov import Model

from campaign.practice import birth_death


def built_in_a_loop(down):
    models = []
    for lam in (0.5, 0.7, 0.9):
        models.append(Model(lambda n: {n + 1: lam, n - 1: down(n)}, 0, "n"))  # noqa: B023
    return models


def test_closures_in_a_loop():
    models = built_in_a_loop(lambda n: n > 0)
    assert [m.stationary().mean("n") for m in models] == pytest.approx([1, 7 / 3, 9])
    assert models[0].transient(500).mean("n") == pytest.approx(1)
    assert models[0].passage_time(lambda n: n == 0, start=1).mean() == pytest.approx(2)


def test_a_finite_model_in_a_loop():
    models = []
    for lam in (1, 3):
        models.append(Model(lambda on: {1 - on: 1 if on else lam}, 0))  # noqa: B023
    assert [m.stationary().mean("on") for m in models] == pytest.approx([0.5, 0.75])
    assert models[0].transient(50).mean("on") == pytest.approx(0.5)


def test_a_function_that_is_needed_again_and_has_changed():
    *changed, last = built_in_a_loop(lambda n: n)
    assert last.stationary().mean("n") == pytest.approx(0.9)
    for ask in changed[0].stationary, lambda: changed[1].transient(1):
        with pytest.raises(ValueError, match="has changed since it was given"):
            ask()


def test_a_tail_after_a_parameter_has_changed():
    q = types.SimpleNamespace(lam=0.5)
    pi = Model(lambda n: {n + 1: q.lam, n - 1: (1 + 0.01 * n) * (n > 0)}, 0, "n").stationary()
    q.lam = 0.9
    assert pi.tail("n", 40) == pytest.approx(1.7546e-16, rel=1e-4, abs=0)
    with pytest.raises(ValueError, match="has changed"):
        pi.tail("n", 330)


def test_threads_share_a_distribution():
    law, places = birth_death(lambda n: 0.9, lambda n: 1 + 0.1 * n, 600), [300, 100, 63, 200] * 2
    for _ in range(5):
        pi = Model(lambda n: {n + 1: 0.9, n - 1: (1 + 0.1 * n) * (n > 0)}, 0, "n").stationary()
        with ThreadPoolExecutor(4) as pool:
            tails = list(pool.map(pi.tail, "n" * 8, places))
        assert tails == pytest.approx([law[n + 1 :].sum() for n in places], rel=1e-8, abs=1e-280)


@pytest.mark.parametrize(
    ("function", "start", "cure"),
    [
        (lambda s: [], (0, 0), r"f\(\*state\)"),
        (lambda n, rate: [], 0, "functools.partial"),
        (lambda a, b: [], (0, 0, 0), "one parameter for each"),
    ],
)
def test_a_start_that_does_not_suit_the_function_gets_a_cure(function, start, cure):
    with pytest.raises(ValueError, match=cure):
        Model(function, start)
