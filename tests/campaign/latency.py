"""A customer's whole time, exact and sampled, judged by theorems, a list of customers, and Ciw."""

import contextlib
import functools
import importlib.util
import math
from unittest import mock

import numpy as np

from cqt.markov import PhaseType, network

from campaign import customers
from campaign.identities import Claim, NoReference, in_unit, pick, some_law, trial
from campaign.stations import exponential, solved_small_network, some_routing


def always_sampled():
    return mock.patch("cqt.markov._customers.tagged.Tagged.listed", return_value=None)


def sojourn(rng, model, cls=None):
    with always_sampled() if rng.random() < 0.5 else contextlib.nullcontext():
        return model.sojourn_time(cls, seed=rng, samples=pick(rng, None, 30_000))


def distribution_claims(time, mean, survival):
    """Twice a bound at 95% is passed once in a million runs."""
    is_sampled = "sampling" in time.method
    for t in (mean / 2, 2 * mean):
        yield Claim("the survival", time.sf(t), survival(t), 0, 2 * time.error + 1e-8)
    yield Claim("the mean", time.mean(), mean, 1e-6, 6 * time.std() * time.error * is_sampled)
    rtol, atol = (0.35, 0) if is_sampled else (1e-5, time.error)
    yield Claim("the percentile", survival(time.ppf(0.99)), 0.01, rtol, atol)


def every_customer(rng):
    model, listed, states, pi = solved_small_network(rng)
    cls = int(rng.integers(len(listed.arrival)))
    if not (found := customers.customer_time(listed, states, pi, cls)):
        raise NoReference
    yield from distribution_claims(
        sojourn(rng, model, "ab"[cls] if len(listed.arrival) > 1 else None), *found
    )


def mingled(rng):
    """Two closed classes at first-come first-served stations, whose order the state lacks."""
    population, rates = rng.integers(1, 4, 2).tolist(), rng.uniform(0.3, 3, 3)
    routing = [some_routing(rng, 3, True), some_routing(rng, 3, True)[::-1, ::-1]]
    servers, laws, none = (
        rng.choice([1, 1, 2], 3).tolist(),
        [[*map(exponential, rates)]] * 2,
        np.zeros((2, 3)),
    )
    listed = customers.Listed(
        none, laws, routing, servers, [math.inf] * 3, none, ["fcfs"] * 3, [False] * 3, population
    )
    states, Q = customers.generator(
        [listed.start()], lambda x: [y[:2] for y in listed.moves(x)], math.inf
    )
    mean, survival = customers.customer_time(
        listed, states, customers.stationary(Q), 0, most=math.inf
    )
    model = network(
        None,
        rates,
        dict(enumerate(routing)),
        servers=servers,
        population=population,
        classes=[0, 1],
    )
    time = model.sojourn_time(0)
    yield Claim("the mean", time.mean(), mean)
    yield Claim("the survival", time.sf(mean), survival(mean), 0, time.error)


def burke(rng):
    """The times at single servers in a row are independent, and exponential."""
    count = int(rng.integers(2, 7))
    spare = 1 / rng.uniform(0.2, 0.85, count) - 1
    law = PhaseType(np.eye(count)[0], np.diag(spare[:-1], 1) - np.diag(spare))
    yield from distribution_claims(
        sojourn(rng, network(1, 1 + spare, np.eye(count, k=1))), law.mean(), law.sf
    )


def variance_claims(time, mean, variance):
    yield Claim("the mean", time.mean(), mean)
    yield Claim("the variance", time.var(), variance, 25 * time.error + 1e-6)


def takacs(rng):
    """One exponential server with feedback."""
    back, load = rng.uniform(0.1, 0.7), rng.uniform(0.2, 0.8)
    leave = 1 - back
    rate = load * leave
    variance = ((1 - back**2) + rate * back) / ((1 - back**2) - rate * back) / (leave - rate) ** 2
    yield from variance_claims(
        sojourn(rng, network(rate, 1, [[back]])), 1 / (leave - rate), variance
    )


def sharing(rng):
    """Coffman, Muntz and Trotter."""
    load = rng.uniform(0.1, 0.9)
    time = sojourn(rng, network(load, 1, [[0]], discipline="ps"))
    yield from variance_claims(time, 1 / (1 - load), (2 + load) / (2 - load) / (1 - load) ** 2)


def simulated(rate, laws, routing, servers, horizon, seed):
    """Ciw's times through the network, in the order of arrival."""
    import ciw

    def law_of(x):
        T = np.pad(np.c_[x.generator, np.maximum(-x.generator.sum(axis=1), 0)], ((0, 1), (0, 0)))
        return (
            ciw.dists.PhaseType([*x.initial.tolist(), 0.0], T.tolist())
            if x.phases > 1
            else ciw.dists.Exponential(1 / x.mean())
        )

    ciw.seed(seed)
    model = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(rate)] + [None] * (len(laws) - 1),
        service_distributions=list(map(law_of, laws)),
        routing=(routing * (1 - 1e-15)).tolist(),
        number_of_servers=servers,
    )
    simulation = ciw.Simulation(model)
    simulation.simulate_until_max_time(horizon)
    paths = sorted(
        (x.data_records[0].arrival_date, x.data_records[-1].exit_date)
        for x in simulation.nodes[-1].all_individuals
    )
    return np.array([end - begin for begin, end in paths if 0.05 < begin / horizon < 0.97])


def against_ciw(rng):
    if not importlib.util.find_spec("ciw"):
        raise NoReference
    count = int(rng.integers(2, 5))
    routing, servers = some_routing(rng, count, False), rng.choice([1, 1, 2, 4], count).tolist()
    flows = np.linalg.solve(np.eye(count) - routing.T, np.eye(count)[0])
    laws = [some_law(rng, 1) for _ in range(count)]
    laws[0] = pick(rng, laws[0], PhaseType.erlang(2, 1)) if servers[0] < 4 else laws[0]
    laws = [
        in_unit(x, flow / c / rng.uniform(0.3, 0.7))
        for x, flow, c in zip(laws, flows, servers, strict=True)
    ]
    time = sojourn(rng, network(1, laws, routing, servers=servers))
    times = simulated(1, laws, routing, servers, 40_000 / flows.sum(), int(rng.integers(1000)))
    for level in (0.5, 0.9):
        shares = [np.mean(x > time.ppf(level)) for x in np.array_split(times, 20)]
        yield Claim(
            "a percentile",
            np.mean(shares),
            1 - level,
            0,
            6 * np.std(shares) / math.sqrt(19) + time.error,
        )


_WEIGHTS = {every_customer: 6, mingled: 1, burke: 1, takacs: 1, sharing: 1, against_ciw: 1}
TRIALS = {f.__name__: (functools.partial(trial, f), weight) for f, weight in _WEIGHTS.items()}
