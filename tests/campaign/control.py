"""Optimal policies, judged by threshold formulas, the cμ rule, and Howard's iteration on a box."""

import functools
import itertools

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from cqt.markov import Choice, Cost, optimal_policy

from campaign.identities import Claim, NoReference, log_uniform, pick, trial


def on_a_box(transitions, start, side, discount, queues):
    """The cost, and for each state and choice the merit of each label. Leaving the box is dear."""
    states, index, options, entries = [start], {start: 0}, [], [(0, 0, 0.0)]
    for n, state in enumerate(states):
        items = list(transitions(*state))
        plain = Choice(None, {None: [x for x in items if not isinstance(x, Choice)]})
        for choice in [plain, *(x for x in items if isinstance(x, Choice))]:
            for label, own in choice.options.items():
                cost = sum(x.rate if isinstance(x, Cost) else x[1] * sum(x[2:]) for x in own)
                for target, rate, *_ in (x for x in own if not isinstance(x, Cost) and x[1]):
                    if sum(map(abs, target[:queues])) > side:
                        cost += rate * 100 * side**2
                        target = (*state[:queues], *target[queues:])
                    if target not in index:
                        index[target] = len(states)
                        states.append(target)
                    entries += [(len(options), index[target], rate), (len(options), n, -rate)]
                options.append((n, choice.name, label, cost))
    i, j, rates = zip(*entries, strict=True)
    G = scipy.sparse.csr_array((rates, (i, j)), (len(options), len(states)))
    costs = np.array([x[3] for x in options], float)
    groups = [[*x] for _, x in itertools.groupby(range(len(options)), lambda k: options[k][:2])]
    owners, count = [options[x[0]][0] for x in groups], len(states)
    values = np.array([1e3 * sum(abs(n) for n in x[:queues]) ** 2 for x in states])
    policy = [x[0] for x in groups]
    for turn in range(200):
        merits = (costs + G @ values).tolist()
        noise = 1e-13 * np.abs(values).max()
        better = [min(x, key=merits.__getitem__) for x in groups]
        better = [
            a if merits[a] <= merits[b] + noise else b for a, b in zip(policy, better, strict=True)
        ]
        if turn and better == policy:
            break
        policy = better
        S = scipy.sparse.csr_array((np.ones(len(policy)), (owners, policy)), (count, len(options)))
        A = (discount or 1e-12) * scipy.sparse.eye_array(count) - S @ G
        values = scipy.sparse.linalg.spsolve(
            scipy.sparse.hstack([np.ones((count, 1)), A[:, 1:]], format="csc"), S @ costs
        )
        rate, values[0] = values[0], 0
    else:
        raise NoReference
    table = {
        (states[n], name, label): x for (n, name, label, _), x in zip(options, merits, strict=True)
    }
    return rate / (discount or 1), table, dict(zip(states, values, strict=True))


def box_claims(rng, transitions, start, side, queues, **keywords):
    discount, rtol = pick(rng, 0, 0, 0, log_uniform(rng, 0.003, 0.3)), pick(rng, 1e-6, 1e-6, 1e-4)
    best = optimal_policy(transitions, start, discount=discount, rtol=rtol, **keywords)
    with np.errstate(all="ignore"):
        rough = on_a_box(transitions, start, side * 3 // 4, discount, queues)[0]
        cost, merits, values = on_a_box(transitions, start, side, discount, queues)
    slack = abs(cost - rough) / 3 + 1e-7 * abs(cost)  # its own rounding
    if slack > 1e-3 * abs(cost):
        raise NoReference
    yield Claim("the cost", best.cost, cost, 0, best.error + slack)
    least, goal = {}, rtol * (abs(cost) * (discount or 1) + 1)
    for (state, name, _), merit in merits.items():
        least[state, name] = min(least.get((state, name), np.inf), merit)
    inner = [x for x in values if sum(map(abs, x[:queues])) <= side / 3 and best.is_trusted(*x)]
    excess = [
        merits[x, name, label] - least[x, name] for x in inner for name, label in best(*x).items()
    ]
    yield Claim("the trusted actions", max(excess, default=0), 0, 0, goal + 300 * slack)
    state = inner[min(len(inner) - 1, 3)]
    yield Claim(
        "a value",
        best.value(*state),
        values[state] + (cost if discount else 0),
        3e-4,
        300 * (slack + goal),
    )
    if not discount and queues < 3 and rng.random() < 0.3:

        def cost_rate(*x):
            items = [y for y in transitions(*x) if not isinstance(y, Choice)]
            items += [
                y
                for z in transitions(*x)
                if isinstance(z, Choice)
                for y in z.options[best(*x)[z.name]]
            ]
            return sum(y.rate if isinstance(y, Cost) else y[1] * sum(y[2:]) for y in items)

        pi = best.model.stationary(rtol=1e-6)
        drawn = [
            cost_rate(*x) if isinstance(x, tuple) else cost_rate(x) for x in pi.sample(3000, rng)
        ]
        yield Claim(
            "the controlled model",
            np.mean(drawn),
            best.cost,
            1e-4,
            7 * np.std(drawn) / 3000**0.5 + 3e-3 * abs(cost),
        )


def one_queue(rng):
    """Admission, speeds, breakdowns, batches, servers and impatience together."""
    servers, batch, power = pick(rng, 1, 1, 3, 20), pick(rng, 1, 1, 3), pick(rng, 1, 1, 2)
    rate, failure = rng.uniform(0.3, 0.8) * servers / batch, pick(rng, 0, 0.05)
    reward, patience = pick(rng, None, log_uniform(rng, 2, 100)), pick(rng, 0, 0, 0.1)
    energy = pick(rng, 0, log_uniform(rng, 0.5, 20))

    def transitions(n, is_up):
        yield Cost(n**power / servers)
        arrival = (n + batch, is_up), rate
        if reward:
            yield Choice("door", {"open": [(*arrival, -reward)], "shut": []})
        else:
            yield arrival
        yield (n - 1, is_up), patience * max(n - servers, 0)
        if is_up:
            yield (n, False), failure
            speeds = {
                x: [((n - 1, True), x * min(n, servers)), Cost(energy * x * x)]
                for x in (0.5, 1, 1.5)
            }
            yield Choice("speed", speeds)
        else:
            yield Choice("repair", {"slow": [((n, True), 0.3)], "quick": [((n, True), 2, 5)]})

    yield from box_claims(rng, transitions, (0, True), 500, 1, unbounded="n")


def stock(rng):
    demand, backlog, setup = rng.uniform(0.3, 0.85), log_uniform(rng, 1, 30), pick(rng, 0, 5, 40)

    def transitions(x, is_on):
        yield Cost(max(x, -backlog * x))
        if is_on:
            yield Choice(
                "after a part", {"go on": [((x + 1, True), 1)], "stop": [((x + 1, False), 1)]}
            )
            yield (x - 1, True), demand
        else:
            yield Choice(
                "after a sale",
                {"wait": [((x - 1, False), demand)], "start": [((x - 1, True), demand, setup)]},
            )

    yield from box_claims(rng, transitions, (0, False), 250, 1, signed="x")


def networks(rng):
    """Routing, scheduling and feedback among two or three queues."""
    count = pick(rng, 2, 2, 2, 2, 3)
    rates, costs = rng.uniform(0.6, 1.6, count).tolist(), rng.choice([1, 1, 2, 3.5], count).tolist()
    load, kind = (
        rng.uniform(0.2, 0.6 if count == 2 else 0.35),
        pick(rng, "routing", "server", "line"),
    )
    patience, rejection = pick(rng, 0, 0, 0.1), pick(rng, None, None, 15)

    def step(q, less, more):
        return tuple(n - (k == less) + (k == more) for k, n in enumerate(q))

    def transitions(*q):
        yield Cost(sum(c * n for c, n in zip(costs, q, strict=True)))
        yield step(q, 0, None), patience * q[0]
        services = {
            k: [(step(q, k, k + 1 if kind == "line" else None), rates[k])]
            for k in range(count)
            if q[k]
        }
        if kind == "routing":
            rate = load * sum(rates)
            doors = {k: [(step(q, None, k), rate)] for k in range(count)}
            yield Choice("to", doors | ({"away": [(q, rate, rejection)]} if rejection else {}))
            yield from (move for own in services.values() for move in own)
            return
        for k in range(1 if kind == "line" else count):
            yield step(q, None, k), load / sum(1 / x for x in rates)
        yield Choice("serve", {"idle": [], **services})

    names = [f"q{k}" for k in range(count)]
    yield from box_claims(
        rng, transitions, (0,) * count, 52 if count == 2 else 20, count, unbounded=names
    )


def naor(rng):
    """The best threshold, from the truncated geometric law."""
    load, reward, unit = (
        log_uniform(rng, 0.3, 3),
        log_uniform(rng, 2, 500),
        10.0 ** pick(rng, -4, 0, 4),
    )
    is_discrete = bool(rng.random() < 0.3)
    unit = 1 / (load + 1) if is_discrete else unit

    def transitions(n):
        yield Cost(n * unit)
        yield Choice("door", {"open": [(n + 1, load * unit, -reward)], "shut": []})
        yield n - 1, unit * (n > 0)

    def cost(limit):
        p = load ** (np.arange(limit + 1.0) - limit * (load > 1))
        return unit * (p @ np.arange(limit + 1) - reward * load * p[:-1].sum()) / p.sum()

    best = optimal_policy(transitions, 0, "n", discrete=is_discrete)
    with np.errstate(under="ignore"):
        costs = list(map(cost, range(600)))
        yield Claim("the cost", best.cost, min(costs), 1e-12, best.error)
        limit = next((n for n in range(599) if best(n)["door"] == "shut"), 599)
        yield Claim("the threshold", costs[limit], min(costs), 2e-6, 0)


def c_mu(rng):
    count = pick(rng, 2, 2, 2, 3)
    rates, costs = np.exp(rng.uniform(-1, 1, (2, count)))
    loads = rng.uniform(0.3, 0.9 if count == 2 else 0.6) * rng.dirichlet(np.full(count, 4))
    arrivals, order = (loads * rates).tolist(), np.argsort(-costs * rates)

    def transitions(*q):
        def step(k, change):
            return tuple(n + change * (j == k) for j, n in enumerate(q))

        yield Cost(costs @ q)
        yield from ((step(k, 1), arrivals[k]) for k in range(count))
        yield Choice("serve", {k: [(step(k, -1), rates[k] * (q[k] > 0))] for k in range(count)})

    best = optimal_policy(transitions, (0,) * count, [f"q{k}" for k in range(count)])
    own, after = loads[order], 1 - loads[order].cumsum()
    counts = (own + own * rates[order] * (own / rates[order]).cumsum() / after) / (after + own)
    yield Claim("the cost", best.cost, costs[order] @ counts, 1e-12, best.error)
    states = [
        x for x in itertools.product(range(12), repeat=count) if any(x) and best.is_trusted(*x)
    ]
    wrong = [x for x in states if best(*x)["serve"] != next(k for k in order if x[k])]
    yield Claim("the rule", len(wrong), 0, 0, 0)


_WEIGHTS = {one_queue: 6, stock: 2, networks: 6, naor: 3, c_mu: 3}
TRIALS = {f.__name__: (functools.partial(trial, f), weight) for f, weight in _WEIGHTS.items()}
