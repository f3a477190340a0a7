"""Features together, at the sizes of practice, judged by identities that need no reference.

Each family yields claims: two numbers or arrays that must agree, and how closely.
"""

import collections
import dataclasses
import enum
import functools
import math

import numpy as np
import pandas as pd
import scipy.stats

import cqt
from cqt import markov
from cqt.markov import Model, PhaseType, Schedule, network

from campaign.judging import RIGHT, UNJUDGED, WARNED, WRONG, Verdict, attempt, refusal

Claim = collections.namedtuple("Claim", "what first second rtol atol", defaults=(1e-6, 1e-9))


class NoReference(Exception):
    """The other code cannot solve this problem."""


def pick(rng, *options):
    return options[rng.integers(len(options))]


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def some_unit(rng):
    return 10.0 ** pick(rng, -6, -3, 0, 3, 6)


def some_law(rng, most_phases, may_be_stiff=True):
    """Of mean 1."""
    share, slow = rng.uniform(0.02, 0.3), log_uniform(rng, 1.5, 3)
    laws = [
        PhaseType([1], [[-1]]),
        PhaseType.erlang(2, 1),
        PhaseType([1 - share, share], np.diag([-(1 - share) / (1 - share * slow), -1 / slow])),
        PhaseType([1, 0], np.array([[-1, 1], [0, -1]]) * [[1e6 if may_be_stiff else 10], [1]]),
        PhaseType.fit(scipy.stats.lognorm(1)),
        PhaseType.fit(scipy.stats.lognorm(0.8)),
        PhaseType.erlang(3, 1),
    ]
    law = pick(rng, *(x for x in laws if x.phases <= most_phases))
    return in_unit(law, law.mean())


def in_unit(law, unit):
    """With every rate times the unit."""
    return PhaseType(law.initial, law.generator * unit)


def shuffled_law(rng, law, unit=1.0):
    """The same law: with its phases in another order, and as a series and a frame."""
    names = [f"phase {k}" for k in range(law.phases)]
    frame = pd.DataFrame(law.generator * unit, names, names)
    order = rng.permutation(names)
    return PhaseType(pd.Series(law.initial, names), frame.loc[order, rng.permutation(names)])


def some_arrivals(rng, rate, unit):
    """One process, stated in two ways. The second is in the unit."""
    kind = pick(rng, "poisson", "poisson", "regular", "bursty")
    if kind == "poisson":
        return rate, rate * unit
    if kind == "regular":
        law = PhaseType.erlang(2, 1 / rate)
        return law, shuffled_law(rng, law, unit)
    switching = log_uniform(rng, 0.2, 5) * rate * np.array([[-1, 1], [2, -2]])
    D1 = rate * np.diag([0.75, 1.5])
    frames = [
        pd.DataFrame(X * unit, ["calm", "busy"], ["calm", "busy"]) for X in (switching - D1, D1)
    ]
    return (switching - D1, D1), (frames[0].iloc[::-1], frames[1].iloc[:, ::-1])


def integral_of_survival(time):
    """By Gauss's rule, on panels that are short around the mean of those who wait."""
    parts = [0], np.geomspace(1e-7, 0.1, 7), np.linspace(0.25, 3, 16), np.geomspace(4, 200, 8)
    edges = time.mean() / time.sf(0) * np.concatenate(parts)
    (nodes, weights), widths = np.polynomial.legendre.leggauss(6), np.diff(edges)
    values = time.sf(edges[:-1, None] + widths[:, None] * (nodes + 1) / 2)
    return widths / 2 @ np.maximum(values, 1e-200) @ weights  # no underflow of our own


def station(rng):
    servers = round(log_uniform(rng, 1, 150))
    law, unit = some_law(rng, 3 if servers <= 12 else 2), some_unit(rng)
    capacity = pick(rng, None, None, servers + int(rng.integers(1, 300)))
    load = 1 - rng.uniform(0.05, 0.6) / servers**0.5 * (1 if capacity is None else pick(rng, 1, -1))
    arrivals = some_arrivals(rng, load * servers, unit) if servers <= 30 else None
    arrival, other_arrival = arrivals or (load * servers, load * servers * unit)
    model = network(arrival, law, [[0]], servers=servers, capacity=capacity)
    pi, wait = model.stationary(), model.waiting_time(0)
    busy = pi.expect(lambda n, *_: min(n, servers))
    yield Claim("Little's law", wait.mean() * busy, pi.mean("q0") - busy)
    if capacity is None:
        yield Claim("all are served", busy, load * servers)
    other = network(
        other_arrival, shuffled_law(rng, law, unit), [[0]], servers=servers, capacity=capacity
    )
    yield Claim("phases and units", other.stationary().mean("q0"), pi.mean("q0"))
    check = pick(rng, "wait", "integral", "rest", "sweep")
    if check == "wait":
        t = wait.mean() / wait.sf(0)
        yield Claim("the wait in units", other.waiting_time(0).sf(t / unit), wait.sf(t))
    elif check == "integral" and wait.sf(0) > 1e-3:
        yield Claim("the mean is the integral of sf", integral_of_survival(wait), wait.mean(), 1e-5)
    elif check == "rest":
        yield Claim("it stays put", model.transient(0.7, start=pi).mean("q0"), pi.mean("q0"))
    elif check == "sweep" and capacity is None:
        more = network(arrival, law, [[0]], servers=servers + 1).waiting_time(0).mean()
        yield Claim("one more server", more, np.clip(more, wait.mean() / 1000, wait.mean()))


def shifts(rng):
    size = round(log_uniform(rng, 1, 40))
    law, unit = some_law(rng, 3 if size <= 6 else 2), some_unit(rng)
    staff = rng.integers(size // 2, size + size // 2 + 2, 3).tolist()
    staff[1] *= rng.random() > 0.15
    arrival, other_arrival = some_arrivals(rng, size * rng.uniform(0.5, 1.2), unit)
    other_law, capacity = shuffled_law(rng, law, unit), pick(rng, None, None, 2 * size + 100)
    now = other = None
    for servers in staff:
        t = rng.uniform(0.3, 2)
        model = network(arrival, law, [[0]], servers=servers, capacity=capacity)
        before, now = now, model.transient(t, start=now)
        twin = network(other_arrival, other_law, [[0]], servers=servers, capacity=capacity)
        other = twin.transient(t / unit, start=other)
        yield Claim("phases and units", other.mean("q0"), now.mean("q0"))
    halfway = model.transient(t / 3, start=before)
    yield Claim("two in turn", model.transient(2 * t / 3, start=halfway).mean("q0"), now.mean("q0"))
    yield Claim("nobody is lost", model.transient(0, start=before).mean("q0"), before.mean("q0"))


def distribution_claims(rng, pi, queues, accuracy):
    (state,), bound = pi.sample(1, rng), int(rng.integers(1, 3 * len(queues)))
    places = [pi.axes.index(name) for name in queues]
    yield Claim("expect of a state", pi.expect(lambda *x: x == state), pi[state], accuracy, 1e-12)
    under = pi.expect(lambda *x: sum([x[k] for k in places]) <= bound)
    yield Claim(
        "expect of a sum", under, 1 - pi.tail(tuple(queues), bound), accuracy, accuracy / 10
    )
    drawn = np.array([[x[k] for k in places] for x in pi.sample(4000, rng)])
    spreads = np.sqrt(pi.covariance().diagonal()[places] / len(drawn))
    yield Claim("the sample", drawn.mean(axis=0), pi.mean()[places], 0, 6 * spreads + 3e-3)


def stations(rng):
    count = pick(rng, 2, 2, 3, 3, 4, 5)
    routing = np.eye(count, k=1) * rng.choice([1, 1, 0.6, 0.1, 1e-4, 0], (count, 1))
    routing[-1, rng.integers(count)] = pick(rng, 0, 0, 0.2)
    flows = np.linalg.solve(np.eye(count) - routing.T, np.eye(count)[0])
    servers = rng.choice([1, 1, 1, 2, 5], count)
    rates = np.maximum(flows, 0.1) / servers / rng.uniform(0.3, 0.85, count)
    rates[rng.integers(count)] *= pick(rng, 1, 1, 1e3, 1e6)
    # Beside three queues, a phase that is a million times as fast is past the stated limit.
    phases = [2 if k == 0 and servers[0] <= 2 else 1 for k in range(count)]
    laws = [some_law(rng, most, may_be_stiff=count < 3) for most in phases]
    laws = [in_unit(law, rate) for law, rate in zip(laws, rates, strict=True)]
    capacities = [pick(rng, None, None, None, 200) if count == 2 else None for _ in range(count)]
    model = network(1, laws, routing, servers=servers, capacity=capacities)
    pi, names, accuracy = model.stationary(), [f"q{k}" for k in range(count)], 3e-5
    busy = [pi.expect(lambda *x, k=k: min(x[k], servers[k])) for k in range(count)]
    yield Claim("the flows", np.array(busy), flows / rates, accuracy, 1e-8)
    yield from distribution_claims(rng, pi, names, accuracy)
    labels = pick(rng, names, [*range(1, count + 1)], [("site", k) for k in range(count)])
    order, unit = rng.permutation(count), some_unit(rng)
    frame = pd.DataFrame(routing, labels, labels).iloc[order, rng.permutation(count)]
    table = {
        "arrival": np.eye(count)[0] * unit,
        "service": [shuffled_law(rng, law, unit) for law in laws],
        "servers": pd.array(servers, "Int64"),
        "capacity": pd.array(capacities, "Int64"),
    }
    columns = {k: pd.Series(x, labels).iloc[rng.permutation(count)] for k, x in table.items()}
    other = network(routing=frame, **columns).stationary()
    yield Claim("labels and units", other.mean()[:count], pi.mean()[order], accuracy, 1e-8)


def special_rule(rng):
    """Slowing all moves in some states only lengthens the stays there."""
    count = int(rng.integers(4, 7))
    loads, factor = rng.uniform(0.3, 0.7, count).tolist(), pick(rng, 0.1, 0.5, 3)
    chosen = rng.permutation(count)[: rng.integers(3, 5)].tolist()
    ranges = {k: (low := int(rng.integers(3)), low + pick(rng, 1, 1, 2, 99)) for k in chosen}

    def is_special(*q):
        return all(low <= q[k] < high for k, (low, high) in ranges.items())

    def transitions(*q):
        pace = factor if is_special(*q) else 1
        yield (q[0] + 1, *q[1:]), pace
        for k in range(count):
            moved = [n - (j == k) + (j == k + 1) for j, n in enumerate(q)]
            yield tuple(moved), pace * (q[k] > 0) / loads[k]

    share = math.prod(loads[k] ** low - loads[k] ** high for k, (low, high) in ranges.items())
    if share >= 1e-3:  # a rarer rule is past the stated limit
        pi = Model(transitions, (0,) * count, [f"q{k}" for k in range(count)]).stationary()
        stretched = share / factor / (1 - share + share / factor)
        yield Claim("the special states", pi.expect(is_special), stretched, 3e-5)


def kinds_of_states(rng):
    """A station that breaks down, beside a stock with a backlog."""
    base = pick(rng, enum.IntEnum, enum.StrEnum, enum.IntFlag)
    Mode, unit = base("Mode", "OFF ON"), some_unit(rng)
    Record = pick(rng, collections.namedtuple("Record", "n mode"), _Record)
    servers, is_signed = round(log_uniform(rng, 1, 100)), rng.random() < 0.3
    failure, load = pick(rng, 1, 0.1, 1e-3, 1e-6), rng.uniform(0.3, 0.8)
    repair, floor = pick(rng, 10, 1e6) * max(failure, 0.1), -20 * is_signed

    def moves(n, is_on):
        yield n + 1, is_on, load * servers
        yield n - 1, is_on, min(n - floor, servers) * is_on
        yield n, not is_on, failure if is_on else repair

    def plain(n, is_on):
        return [((m, on), rate) for m, on, rate in moves(n, is_on)]

    def recorded(x):
        pairs = moves(x.n, x.mode is Mode.ON)
        return {Record(n, Mode.ON if on else Mode.OFF): rate * unit for n, on, rate in pairs}

    queue = {"signed" if is_signed else "unbounded": "n"}
    first, second = Model(plain, (0, True), **queue), Model(recorded, Record(0, Mode.ON), **queue)
    pi, other = first.stationary(), second.stationary()
    yield Claim("the mean", other.mean("n"), pi.mean("n"))
    off = failure / (failure + repair)
    yield Claim("the mode", other.expect(lambda x: x.mode is Mode.OFF), off, 1e-6, 1e-15)
    (state,) = other.sample(1, rng)
    yield Claim("a state", other.expect(lambda x: x == state), pi[state.n, state.mode is Mode.ON])
    t = rng.uniform(0.5, 5)
    later = second.transient(t / 2 / unit, start=second.transient(t / 2 / unit))
    yield Claim("two in turn", later.mean("n"), first.transient(t).mean("n"), 1e-6, 1e-7)
    yield Claim("it stays put", second.transient(t / unit, start=other).mean("n"), pi.mean("n"))
    yield Claim(
        "a failure", second.passage_time(lambda x: x.mode is Mode.OFF).mean() * unit, 1 / failure
    )
    top = pi.quantile("n", 0.7)
    drain = second.passage_time(lambda x: x.n <= top, start=other)
    yield Claim(
        "a passage", drain.mean() * unit, first.passage_time(lambda n, _: n <= top, pi).mean()
    )


@dataclasses.dataclass(frozen=True)
class _Record:
    n: int
    mode: enum.Enum

    @classmethod
    def empty(cls, mode):
        return cls(0, mode)


def batches(rng):
    """A queue that only drains leads to modes that the start does not have."""
    most, pace = round(log_uniform(rng, 10, 300)), rng.uniform(20, 60)
    arrival = rng.uniform(0.05, 0.5) * min(pace / 2, most / (2.4 + 0.08 * most))

    def work(waiting, running, phase):
        if waiting and running < most:
            yield (waiting - phase, running + phase, 1 - phase), pace
        else:
            yield (waiting, running - 1, phase), running / (2.4 + 0.08 * running)

    def arrives(waiting, running, phase):
        yield (waiting + 1, running, phase), arrival

    model = Model(
        lambda waiting, running, phase: [
            *arrives(waiting, running, phase),
            *work(waiting, running, phase),
        ],
        (0, 0, 0),
        "waiting",
    )
    pi = model.stationary()
    wait = model.passage_time(lambda waiting, *_: waiting == 0, pi.after(arrives), transitions=work)
    yield Claim("Little's law", wait.mean() * arrival, pi.mean("waiting"))


def labelled_chain(rng):
    count = int(rng.integers(2, 9))
    kinds = [*range(count)], [*range(1, count + 1)], [(k // 2, k % 2) for k in range(count)]
    labels = pick(rng, *kinds, list("abcdefgh"[:count]))
    P = rng.random((count, count)) * (rng.random((count, count)) < 0.7) + np.roll(
        np.eye(count), 1, 1
    )
    P, start = P / P.sum(axis=1, keepdims=True), rng.dirichlet(np.ones(count))
    start[rng.integers(count)] = 0
    start, rows = start / start.sum(), rng.permutation(count)
    frame = pd.DataFrame(P, labels, labels).iloc[rows, rng.permutation(count)]
    frame = frame.astype(pick(rng, "float64", "Float64"))
    series = pd.Series(start, labels).sort_values()[1:]
    yield Claim("stationary", markov.stationary(frame), markov.stationary(P)[rows])
    yield Claim("a series", markov.transient(frame, series, 2), (start @ P @ P)[rows])
    yield Claim("a label", markov.transient(frame, labels[1], 1), P[1, rows])
    times = markov.absorption(frame, [[labels[0]]]).times
    yield Claim("absorption", times, markov.absorption(P, [0]).times[rows])
    unit, t = some_unit(rng), rng.uniform(0.1, 20)
    law = PhaseType(0.8 * start, 0.7 * P - np.eye(count))
    identity = pd.DataFrame(np.eye(count), labels, labels)
    other = PhaseType(0.8 * series, ((0.7 * frame - identity) * unit).iloc[rows])
    yield Claim("a law", other.sf(t / unit), 0.8 * np.exp(-0.3 * t), 1e-10, 0)
    yield Claim("its inverse", other.isf(law.sf(t)) * unit, t, 1e-9, 0)


def block_units(rng):
    m = int(rng.integers(2, 6))
    blocks = rng.standard_normal((3, m, m)) / m**0.5
    D, E = 10.0 ** rng.uniform(-7, 7, (2, m))
    values, others = (cqt.structured.polyeig(X) for X in (blocks, D[:, None] * blocks * E))
    yield Claim("polyeig", np.abs(others), np.abs(values), 1e-7)
    regular = blocks + 7 * np.eye(m) * np.array([0, 1, 0])[:, None, None]
    u, scaled = (cqt.wiener_hopf(cqt.Symbol(X, -1))[0] for X in (regular, D[:, None] * regular * E))
    yield Claim("wiener_hopf", scaled.coefficients / D[:, None] / E, u.coefficients)
    blocks = blocks + blocks[::-1].swapaxes(1, 2)
    corner, D = np.diag(rng.uniform(6, 9, m)), D**0.5

    def both(**keywords):
        stacks = blocks, D[:, None] * blocks / D
        return [cqt.QT.from_symbol(cqt.Symbol(X, -1), corner, **keywords) for X in stacks]

    A, B = both()
    yield Claim(
        "resolvent", cqt.resolvent(B, 0.3 + 0.1j) * D / D[:, None], cqt.resolvent(A, 0.3 + 0.1j)
    )
    yield Claim(
        "slogdet",
        *(cqt.slogdet(X - 0.1j * cqt.eye(100 * m))[1] for X in both(shape=(100 * m,) * 2)),
    )
    if rng.random() < 0.3:
        yield Claim("eig", cqt.eig(B).values, cqt.eig(A).values)


def days(rng):
    """Splitting a period changes nothing, and one model all day is that model."""
    size, kind = round(log_uniform(rng, 1, 60)), pick(rng, "plain", "plain", "classes", "line")
    size = size if kind == "plain" else min(size, 3)
    law, unit = some_law(rng, 2 if size <= 8 and kind == "plain" else 1, False), some_unit(rng)
    patience, capacity = pick(rng, 0, 0.5, 2), pick(rng, None, None, 2 * size + 6)
    staff = rng.integers(size // 2, size + size // 2 + 2, 3).tolist()
    rates, durations = size * rng.uniform(0.3, 1.1, 3), rng.uniform(0.3, 3, 3)

    def model(rate, servers, unit):
        keywords = {"servers": servers, "capacity": capacity, "patience": patience * unit}
        arrival, routing = rate * unit, np.eye(1 + (kind == "line"), k=1)
        if kind == "classes":
            arrival, keywords["classes"] = arrival / 2, ["a", "b"]
            keywords["discipline"] = "priority" if size % 2 else "preemptive"
        return network(arrival, in_unit(law, unit), routing, **keywords)

    models = [model(*pair, 1) for pair in zip(rates, staff, strict=True)]
    day, share, within = Schedule(models, durations), rng.uniform(0.05, 0.95), rng.uniform(0, 1)
    parts = np.outer(durations, [share, 1 - share]) / unit
    split = Schedule(
        [model(*pair, unit) for pair in zip(rates, staff, strict=True) for _ in "ab"], parts.ravel()
    )

    def joined(figures):
        return np.reshape(figures, (3, 2)) @ [share, 1 - share]

    yield Claim(
        "the averages", joined(split.average(lambda *x: x[0])), day.average(lambda *x: x[0])
    )
    yield Claim(
        "the levels",
        joined(split.service_level(0, within / unit)),
        day.service_level(0, within),
        1e-6,
        1e-7,
    )
    now = None
    for own, duration in zip(models, durations, strict=True):
        now = own.transient(duration, start=now)
    yield Claim("by hand", day.transient(durations.sum()).mean("q0"), now.mean("q0"))
    if staff[0] and (patience or capacity) and kind != "classes":
        same, steady = Schedule(models[:1], 2), models[0]
        cycle, k = same.periodic(), int(kind == "line")
        yield Claim("the cycle", cycle.mean("q0"), steady.stationary().mean("q0"))
        yield Claim(
            "its level", same.service_level(k, within, cycle)[0], steady.service_level(k, within)
        )
        tables = (
            [[*column.values()] for column in x.values()]
            for x in (same.summary(cycle), steady.summary())
        )
        yield Claim("its summary", *map(np.array, tables), 1e-6, 1e-7)


def trial(family, rng):
    claims, error, warned = attempt(lambda: list(family(rng)))
    if isinstance(error, NoReference):
        return Verdict(UNJUDGED)
    if error:
        return refusal(error, True)
    for what, first, second, rtol, atol in claims:
        is_alike = np.shape(first) == np.shape(second)
        if not (is_alike and np.all(np.abs(first - second) <= rtol * np.abs(second) + atol)):
            return Verdict(WARNED if warned else WRONG, f"{what}: {first} for {second}")
    return Verdict(WARNED if warned else RIGHT)


_WEIGHTS = {
    station: 6,
    shifts: 3,
    days: 4,
    stations: 3,
    special_rule: 1,
    kinds_of_states: 4,
    batches: 1,
    labelled_chain: 3,
    block_units: 3,
}
TRIALS = {f.__name__: (functools.partial(trial, f), weight) for f, weight in _WEIGHTS.items()}
