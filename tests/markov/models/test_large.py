"""Models at sizes where the method changes. The right values come from closed forms or SciPy."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from scipy import stats

import cqt
from cqt._generators.absorption import occupation_solver
from cqt._generators.finite import finite_row
from cqt.markov import Model, network


def line(arrival, *rates, **keywords):
    return network(arrival, rates, np.eye(len(rates), k=1), **keywords)


def birth_and_death(ups, downs):
    """The rates, and the stationary row."""
    weights = np.append(1, np.cumprod(ups / downs))
    return scipy.sparse.diags_array([ups, downs], offsets=[1, -1]), weights / weights.sum()


def side_by_side(first, second):
    return scipy.sparse.kronsum(second[0], first[0]).tocsr(), np.kron(first[1], second[1])


def bounded_tandem(capacity):
    def transitions(a, b):
        yield (a + 1, b), 0.99 * (a < capacity)
        yield (a - 1, min(b + 1, capacity)), 1.0 * (a > 0)
        yield (a, b - 1), 1.2 * (b > 0)

    return transitions


def stock_behind(*rates):
    """A line fills a stock of at most 5, which may run into a backlog."""

    def transitions(*x):
        *q, stock = x
        yield (q[0] + 1, *x[1:]), 0.7
        for k, rate in enumerate(rates):
            moved = [n - (j == k) + (j == k + 1) for j, n in enumerate(x)]
            yield (*moved[:-1], min(moved[-1], 5) if k == len(q) - 1 else stock), rate * (q[k] > 0)
        yield (*q, stock - 1), 0.5

    names = [f"x{k}" for k in range(len(rates) + 1)]
    return Model(transitions, (0,) * len(names), names[:-1], signed=names[-1])


def test_a_wide_finite_chain_is_accurate_in_every_probability():
    n = np.ones(210)
    rates, expected = side_by_side(birth_and_death(n, 1.01 * n), birth_and_death(n, 3 * n))
    found = finite_row(rates)
    assert found.is_exact
    assert expected.min() < 1e-100
    np.testing.assert_allclose(found.probabilities, expected, rtol=1e-12)


@pytest.mark.slow
def test_sparse_factors_do_not_weigh_wells_that_a_deep_valley_parts():
    n, is_high = np.ones(210), np.arange(210) >= 105
    wells = birth_and_death(np.where(is_high, 1.603, 1), np.where(is_high, 1, 1.6))
    rates, expected = side_by_side(wells, birth_and_death(n, 1.1 * n))
    np.testing.assert_allclose(finite_row(rates).probabilities, expected, rtol=1e-11)
    with cqt.options(max_dense_size=10**6), pytest.raises(cqt.ConvergenceError):
        finite_row(rates)


@pytest.mark.slow
@pytest.mark.parametrize("unbounded", [(), ("a", "b")])
def test_a_tandem_with_two_large_capacities(unbounded):
    means = Model(bounded_tandem(400), (0, 0), unbounded).stationary().mean()
    first = birth_and_death(np.full(400, 0.99), np.ones(400))[1] @ np.arange(401)
    assert means[0] == pytest.approx(first, rel=1e-11)
    assert means[1] == pytest.approx(4.70911641, rel=1e-8)


def test_a_finite_model_may_have_as_many_states_as_the_limit():
    with cqt.options(max_dense_size=100 * 400):
        assert Model(bounded_tandem(19), (0, 0)).stationary().shape == (20, 20)
        with pytest.raises(cqt.SizeLimitError, match="over 400 states"):
            Model(bounded_tandem(20), (0, 0))


def test_a_network_with_capacities_is_listed_at_once():
    pi = line(0.99, 1, 1.2, capacity=60).stationary()
    first = birth_and_death(np.full(60, 0.99), np.ones(60))[1]
    np.testing.assert_allclose(pi.marginal("q0")[:61], first, rtol=1e-11)
    assert pi[61, 0] == 0


def test_a_capacity_that_is_never_reached_costs_no_dense_blocks():
    pi = line(0.5, 1, 1.5, capacity=[2500, np.inf]).stationary()
    assert pi.method == "truncation"
    np.testing.assert_allclose(pi.mean(), [1, 0.5], rtol=1e-10)


@pytest.mark.slow
def test_a_gene_with_a_thousand_proteins():
    def gene(on, mrna, protein):
        yield (1 - on, mrna, protein), 0.5
        yield (on, mrna + 1, protein), 10 * on
        yield (on, mrna - 1, protein), mrna
        yield (on, mrna, protein + 1), 20 * mrna
        yield (on, mrna, protein - 1), 0.1 * protein

    pi = Model(gene, (0, 0, 0), ("mrna", "protein")).stationary()
    means = np.array([0.5, 5, 1000])
    np.testing.assert_allclose(pi.mean(), means, rtol=1e-9)
    # The rates are linear, so the covariances solve a Lyapunov equation.
    drift = np.array([[-1, 0, 0], [10, -1, 0], [0, 20, -0.1]])
    expected = scipy.linalg.solve_continuous_lyapunov(drift, -np.diag([0.5, 10, 200]))
    np.testing.assert_allclose(pi.covariance(), expected, rtol=1e-7)


@pytest.mark.parametrize("rates", [(1, 1, 1), (1.2, 1, 1.3, 1.1, 1.5)])
def test_the_decay_of_a_queue_in_a_network(rates):
    assert line(0.9, *rates).stationary().decay("q1") == pytest.approx(0.9, rel=1e-6)


@pytest.mark.slow
def test_a_slower_part_of_little_weight_is_not_overlooked_in_a_decay():
    def transitions(a, b, c, d, is_slow):
        yield (a, b, c, d, not is_slow), 1e-3 if is_slow else 1e-9
        yield (a + 1, b, c, d, is_slow), 0.5
        yield (a - 1, b, c, d, is_slow), (0.6 if is_slow else 1) * (a > 0)
        yield (a, b + 1, c, d, is_slow), 0.9
        yield (a, b - 1, c + 1, d, is_slow), b > 0
        yield (a, b, c - 1, d + 1, is_slow), c > 0
        yield (a, b, c, d - 1, is_slow), d > 0

    pi = Model(transitions, (0, 0, 0, 0, False), list("abcd")).stationary()
    with pytest.raises(cqt.SizeLimitError, match="the limit of the decay"):
        pi.decay("a")


def test_a_huge_rare_cost_in_a_line_of_four():
    pi = line(0.7, 1, 1, 1, 1).stationary()
    cost = pi.expect(lambda *q: q[0] + 1e9 * (q[1] > 40))
    assert cost == pytest.approx(7 / 3 + 1e9 * 0.7**41, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("rates", [(1,), (1, 1.1, 1.2)])
def test_quantiles_of_a_signed_stock(rates):
    # By Burke's theorem the line's output is Poisson, so 5 less the stock is an M/M/1 queue.
    levels = np.array([1e-4, 0.01, 0.1, 0.3, 0.5, 0.7, 0.99])
    expected = 5 - stats.geom(1 - 5 / 7, loc=-1).ppf(1 - levels)
    pi = stock_behind(*rates).stationary()
    np.testing.assert_array_equal(pi.quantile(f"x{len(rates)}", levels), expected)


@pytest.mark.slow
def test_the_mean_passage_through_three_queues():
    def arrival(a, b, c):
        yield (a + 1, b, c), 0.5

    def service(a, b, c):
        yield (a - 1, b + 1, c), 1.0 * (a > 0)
        yield (a, b - 1, c + 1), 1.2 * (b > 0)
        yield (a, b, c - 1), 1.5 * (c > 0)

    model = Model(lambda a, b, c: [*arrival(a, b, c), *service(a, b, c)], (0, 0, 0), list("abc"))
    start = model.stationary().after(arrival)
    passage = model.passage_time(lambda *q: not any(q), start, transitions=service)
    assert passage.mean() == pytest.approx(1 / 0.5 + 1 / 0.7 + 1 / 1.0, rel=1e-8)


def test_the_times_in_a_chain_that_drains_through_small_classes():
    rng, levels, phases = np.random.default_rng(0), 60, 12
    within = np.kron(np.eye(levels), rng.random((phases, phases)) * (1 - np.eye(phases)))
    rates = within + np.kron(np.eye(levels, k=-1), rng.random((phases, phases)))
    exits = 1.0 * (np.arange(len(rates)) < phases)
    order, start = rng.permutation(len(rates)), rng.random(len(rates))
    rates, exits = rates[order][:, order], exits[order]
    expected = np.linalg.solve((np.diag(rates.sum(axis=1) + exits) - rates).T, start)
    found = occupation_solver(scipy.sparse.csr_array(rates), exits)(start)
    np.testing.assert_allclose(found, expected, rtol=1e-11)


def test_repeated_transients_reuse_their_work_for_the_same_start_only():
    calls = []

    def erlang_a(n):
        calls.append(n)
        yield (n + 1,), 10
        yield (n - 1,), min(n, 42) / 4 + max(n - 42, 0) / 2

    n, model = np.arange(200), Model(erlang_a, 0, "n")
    Q = birth_and_death(np.full(199, 10.0), (np.minimum(n, 42) / 4 + np.maximum(n - 42, 0) / 2)[1:])
    Q = Q[0].toarray() - np.diag(Q[0].sum(axis=1))
    for start, t in (0, 30), (0, 3), (0, 0.01), (60, 3), (0, 20), (0, 20):
        before = len(calls)
        expected = scipy.linalg.expm(t * Q)[start] @ n
        assert model.transient(t, start).mean("n") == pytest.approx(expected, rel=1e-11)
    assert len(calls) - before < 300  # only to see that the function has not changed
