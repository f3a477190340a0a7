"""Networks over all keywords, judged by formulas and by a list of every customer."""

import functools
import itertools
import math

import numpy as np
import scipy.special
import scipy.stats

from cqt.markov import Model, PhaseType, network

from campaign import customers
from campaign.identities import Claim, NoReference, in_unit, log_uniform, pick, some_law, trial

DISCIPLINES = "fcfs", "ps", "priority", "preemptive"


def exponential(rate):
    return PhaseType([1], [[-rate]])


def some_routing(rng, count, is_closed, is_forward=False):
    routing = rng.random((count, count)) * (rng.random((count, count)) < 0.4)
    routing += np.roll(np.eye(count), 1, 1) if is_closed else np.eye(count, k=1)
    routing = np.triu(routing) if is_forward and not is_closed else routing
    shares = (
        1
        if is_closed
        else rng.choice([1, 0.7, 0.4], (count, 1)) * np.r_[np.ones(count - 1), 0.4][:, None]
    )
    routing = routing / np.maximum(routing.sum(axis=1, keepdims=True), 1e-9) * shares
    return (
        routing if is_closed else np.where(routing.diagonal()[:, None] > 0.9, routing / 2, routing)
    )


def small_network(rng):
    """One with few states, as its keywords and as a list of customers. It may be ill-posed."""
    count, classes = pick(rng, 1, 2, 2, 3), pick(rng, 1, 1, 2)
    population = [pick(rng, None, None, int(rng.integers(1, 4))) for _ in range(classes)]
    is_open, is_closed = None in population, any(population)
    arrival = rng.uniform(0.3, 1.5, (classes, count)) * (np.arange(count) < pick(rng, 1, 1, 2))
    arrival[[x is not None for x in population]] = 0
    servers = rng.choice([1, 1, 2], count).tolist()
    discipline = [pick(rng, *DISCIPLINES) for _ in range(count)]
    capacity = [
        int(rng.integers(1, 4 if count > 1 else 6)) if is_open or rng.random() < 0.3 else math.inf
        for _ in range(count)
    ]
    laws = [
        [in_unit(some_law(rng, 2, False), rng.uniform(0.5, 2)) for _ in range(count)]
        for _ in range(classes)
    ]
    for k in range(count):
        if discipline[k] == "fcfs" and classes > 1:
            laws[0][k] = laws[1][k] = exponential(rng.uniform(0.5, 2))
    patience = np.outer(np.ones(classes), rng.choice([0, 0, 0.7], count)) * (not is_closed)
    blocking = [is_closed or bool(rng.random() < 0.5) for _ in range(count)]
    routing = [some_routing(rng, count, bool(x), any(blocking)) for x in population]
    arguments = (
        arrival,
        laws,
        routing,
        servers,
        capacity,
        patience,
        discipline,
        blocking,
        population,
    )
    by_class = {
        "arrival": arrival,
        "service": laws,
        "routing": routing,
        "patience": patience,
        "population": population,
    }
    keywords = {
        k: dict(zip("ab", x, strict=False)) if classes > 1 else x[0] for k, x in by_class.items()
    }
    keywords |= {
        "servers": servers,
        "capacity": capacity,
        "discipline": discipline,
        "blocking": blocking,
    }
    servers = list(map(min, servers, capacity))
    listed = customers.Listed(*arguments[:3], servers, *arguments[4:])
    return keywords | {"classes": ["a", "b"] if classes > 1 else None}, listed


def solved_small_network(rng):
    for _ in range(100):
        keywords, listed = small_network(rng)
        try:
            model = network(**keywords)
        except ValueError as error:
            assert "deadlock" in str(error) or "no room" in str(error)
            continue
        moves = lambda x, listed=listed: [move[:2] for move in listed.moves(x)]  # noqa: E731
        if found := customers.generator([listed.start()], moves, 1500):
            return model, listed, found[0], customers.stationary(found[1])
    raise NoReference


def every_customer(rng):
    model, listed, states, pi = solved_small_network(rng)
    table = np.array([[*column.values()] for column in model.summary().values()])
    expected = customers.summary(listed, states, pi)
    # A class that is never served waits for ever.
    yield Claim("the summary", np.minimum(table, 1e9), np.minimum(expected, 1e9), 1e-7, 1e-8)
    k, cls = int(rng.integers(listed.count)), int(rng.integers(len(listed.arrival)))
    if found := customers.customer_time(listed, states, pi, cls, k):
        wait = model.waiting_time(k, "ab"[cls] if len(listed.arrival) > 1 else None)
        slack = 2 * wait.error + 1e-8
        yield Claim("the wait", wait.sf(found[0]), found[1](found[0]), 0, slack)
        yield Claim("its mean", wait.mean(), found[0], 1e-6 + 5 * slack, 1e-8)


def mean_values(demands, is_delay, populations):
    """Reiser and Lavenberg. The counts by class and station."""
    counts = {}
    for sizes in itertools.product(*(range(n + 1) for n in populations)):
        counts[sizes] = own = np.zeros(demands.shape)
        for cls in np.flatnonzero(sizes):
            fewer = counts[tuple(n - (k == cls) for k, n in enumerate(sizes))]
            times = demands[cls] * (1 + ~is_delay * fewer.sum(axis=0))
            own[cls] = sizes[cls] * times / times.sum()
    return own


def mean_value_analysis(rng):
    count, closed, is_mixed = int(rng.integers(2, 9)), pick(rng, 1, 1, 2, 3), rng.random() < 0.4
    populations = [round(log_uniform(rng, 1, [1500, 40, 10][closed - 1])) for _ in range(closed)]
    names, is_delay = "abcd"[: closed + is_mixed], rng.random(count) < 0.25
    routing = [some_routing(rng, count, k < closed) for k in range(len(names))]
    laws = [
        [in_unit(some_law(rng, 3), log_uniform(rng, 0.01, 100)) for _ in range(count)]
        for _ in names
    ]
    means = np.array([[law.mean() for law in own] for own in laws])
    visits = [
        np.linalg.solve(
            np.eye(count) - P.T + (k < closed), np.eye(count)[0] if k == closed else np.ones(count)
        )
        for k, P in enumerate(routing)
    ]
    demands = means * visits
    rate = rng.uniform(0.2, 0.95) / demands[-1].max() if is_mixed else 0
    loads = demands[-1] * rate
    model = network(
        {names[-1]: rate},
        dict(zip(names, laws, strict=True)),
        dict(zip(names, routing, strict=True)),
        servers=np.where(is_delay, math.inf, 1),
        discipline="ps",
        population=dict(zip(names, populations, strict=False)),
        classes=list(names),
    )
    slowing = np.where(is_delay, 1, 1 / (1 - loads))
    counts = mean_values(demands[:closed] * slowing, is_delay, populations)
    if is_mixed:
        counts = np.vstack([counts, loads * slowing * (1 + ~is_delay * counts.sum(axis=0))])
    pi, k = model.stationary(), int(rng.integers(count))
    yield Claim("the method", "product form" in pi.method, True)
    yield Claim("the means", pi.mean()[: counts.size], counts.T.ravel(), 1e-8, 1e-12)
    masses = pi.marginal(f"q{k}")
    yield Claim("a marginal", masses @ np.arange(len(masses)), counts[:, k].sum(), 1e-8)
    own = slice(k * len(names), (k + 1) * len(names))
    yield Claim(
        "a variance",
        pi.covariance()[own, own].sum(),
        masses @ np.arange(len(masses)) ** 2 - counts[:, k].sum() ** 2,
        1e-6,
        1e-6,
    )
    drawn = np.array(pi.sample(2000, rng))[:, : counts.size]
    spreads = np.sqrt(pi.covariance().diagonal()[: counts.size] / len(drawn))
    yield Claim("a sample", drawn.mean(axis=0), counts.T.ravel(), 0, 6 * spreads + 5e-3)
    if len(pi.axes) <= 12:
        yield Claim(
            "expect", pi.expect(lambda *x: sum(x[own]) > 1), pi.tail(f"q{k}", 1), 1e-7, 1e-12
        )


def as_a_function(rng):
    """A product form with several servers, and the same rates written out."""
    count, population = pick(rng, 2, 3, 3), pick(rng, None, int(rng.integers(2, 25)))
    routing, servers = (
        some_routing(rng, count, bool(population)),
        rng.choice([1, 2, 5], count).tolist(),
    )
    flows = np.linalg.solve(
        np.eye(count) - routing.T + bool(population), np.eye(count)[0] + bool(population)
    )
    rates = (np.abs(flows) / servers / rng.uniform(0.2, 0.7, count)).tolist()

    def transitions(*q):
        if not population:
            yield (q[0] + 1, *q[1:]), 1
        for k, j in np.ndindex(count, count + 1):
            share = routing[k, j] if j < count else max(round(1 - routing[k].sum(), 12), 0)
            yield (
                tuple(n - (i == k) + (i == j) for i, n in enumerate(q)),
                share * rates[k] * min(q[k], servers[k]),
            )

    names = [f"q{k}" for k in range(count)]
    stated = Model(
        transitions, (population or 0, *[0] * (count - 1)), () if population else names
    ).stationary()
    pi = network(
        None if population else 1, rates, routing, servers=servers, population=population
    ).stationary()
    yield Claim("the means", pi.mean(), stated.mean())
    yield Claim("the covariance", pi.covariance(), stated.covariance(), 1e-5, 1e-6)
    yield Claim("a tail", pi.tail(("q0", "q1"), [0, 3, 7]), stated.tail(("q0", "q1"), [0, 3, 7]))
    yield (
        Claim("a section", pi[:3, 1], stated[:3, 1], 1e-6, 1e-8)
        if population and population > 3
        else Claim("", 0, 0)
    )
    f = pick(rng, lambda *q: q[0] > q[1], lambda *q: q[0] * q[-1] ** 2, lambda *q: max(q) > 3)
    yield Claim("expect", pi.expect(f), stated.expect(f), 1e-5)


def erlang_a(rng):
    with np.errstate(under="ignore"):
        yield from list(_erlang_a(rng))


def _erlang_a(rng):
    servers, patience = round(log_uniform(rng, 1, 1000)), log_uniform(rng, 0.02, 20)
    rate, within = (
        servers * (1 + rng.uniform(-1.5, 1.5) / (servers + 3) ** 0.5),
        rng.uniform(0.01, 0.3),
    )
    capacity = pick(rng, None, None, servers + int(rng.integers(1, 40)))
    n = np.arange(
        capacity + 1
        if capacity
        else int(servers + 40 * (rate / patience) ** 0.5 + rate / patience + 200)
    )
    leaving = np.minimum(n, servers) + patience * np.maximum(n - servers, 0)
    p = scipy.special.softmax(np.append(0, np.log(rate / leaving[1:]).cumsum()))
    ahead, q = (n - servers)[servers : capacity or None], p[servers : capacity or None]
    # With k ahead, exp(-patience * wait) has a beta law. Its mean is the chance of not giving up.
    a = servers / patience
    in_time = (
        a / (a + ahead + 1) * scipy.stats.beta.sf(math.exp(-patience * within), a + 1, ahead + 1)
    )
    model = network(rate, 1, [[0]], servers=servers, patience=patience, capacity=capacity)
    yield Claim("the level", model.service_level(0, within), p[:servers].sum() + q @ in_time)
    waits = q @ scipy.stats.beta.cdf(math.exp(-patience * within), a, ahead + 1) / (1 - p[-1])
    yield Claim("the wait", model.waiting_time(0).sf(within), waits)
    yield Claim(
        "who gives up",
        model.summary()["abandoned"]["q0"],
        patience * p @ np.maximum(n - servers, 0) / rate,
    )


def cobham(rng):
    count, kind = pick(rng, 2, 2, 2, 3), pick(rng, "priority", "preemptive")
    laws = [
        in_unit(some_law(rng, 3 if count < 3 else 2, False), log_uniform(rng, 0.5, 2))
        for _ in range(count)
    ]
    means, squares = np.array([[law.mean(), law.moment(2)] for law in laws]).T
    loads = rng.uniform(0.4, 0.9) * rng.dirichlet(np.full(count, 4))
    rates, after = loads / means, 1 - loads.cumsum()
    rests = (rates * squares / 2).cumsum()
    waits = (rests if kind == "preemptive" else rests[-1]) / after / (after + loads)
    names = "abc"[:count]
    model = network(
        dict(zip(names, rates, strict=True)),
        dict(zip(names, laws, strict=True)),
        [[0]],
        discipline=kind,
        classes=list(names),
    )
    times = waits + means / (after + loads if kind == "preemptive" else 1)
    yield Claim("the counts", model.stationary().mean()[:count], rates * times)
    cls = int(rng.integers(2))
    wait = model.waiting_time(0, names[cls])
    yield Claim("a wait", wait.mean(), waits[cls], 0.03 if "sampling" in wait.method else 1e-6)


def in_practice(rng):
    """Larger networks, on whose flows Little's law and conservation must hold."""
    count, kind = pick(rng, 2, 2, 3), pick(rng, "blocking", "patience", "closed")
    servers = rng.choice([1, 2, 4] if count > 2 else [1, 3, 12, 30], count)
    rates = 1 / servers / rng.uniform(0.6, 1.05 if kind == "blocking" else 0.8, count)
    laws = [
        in_unit(some_law(rng, 2 if c <= 2 else 1, False), rate)
        for c, rate in zip(servers, rates, strict=True)
    ]
    keywords = {
        "blocking": {"blocking": True, "capacity": servers + rng.integers(0, 8, count)},
        "patience": {"patience": rates * rng.choice([0.3, 1, 3], count)},
        "closed": {"population": int(rng.integers(3, 25))},
    }[kind]
    routing = (
        some_routing(rng, count, True)
        if kind == "closed"
        else np.eye(count, k=1) * rng.uniform(0.3, 1)
    )
    model = network(None if kind == "closed" else 1, laws, routing, servers=servers, **keywords)
    served, busy, _, waits, lost, abandoned = (
        np.array([*x.values()]) for x in model.summary().values()
    )
    arrived = (kind != "closed") * np.eye(count)[0] + served @ routing
    yield Claim("the flows", served, arrived * (1 - lost - abandoned), 1e-6, 1e-8)
    yield Claim("the servers", busy * servers, served / rates, 1e-6, 1e-8)
    k = count - 1
    if kind != "patience":
        yield Claim("the wait", model.waiting_time(k).mean(), waits[k], 1e-5, 1e-7)
    yield Claim(
        "the level", model.service_level(k, math.inf), 1 - lost[k] - abandoned[k], 1e-6, 1e-8
    )


_WEIGHTS = {
    every_customer: 10,
    mean_value_analysis: 3,
    as_a_function: 2,
    erlang_a: 2,
    cobham: 1,
    in_practice: 2,
}
TRIALS = {f.__name__: (functools.partial(trial, f), weight) for f, weight in _WEIGHTS.items()}
