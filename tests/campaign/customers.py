"""A small network with every customer listed in order of arrival. It shares no code with cqt."""

import collections
import itertools
import math

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

# Its phase is None until its service has begun. `blocked_for` is where it waits to go.
Person = collections.namedtuple(
    "Person", "cls phase blocked_for is_tagged", defaults=(None, None, False)
)
# `blocked` has the stations of those who are blocked, and where they go, the first first.
State = collections.namedtuple("State", "rooms blocked")


class Listed:
    """`arrival`, `service`, `routing`, `patience` and `population` have an entry for each class."""

    def __init__(
        self,
        arrival,
        service,
        routing,
        servers,
        capacity,
        patience,
        discipline,
        blocking,
        population,
    ):
        self.arrival, self.service, self.routing, self.patience = (
            arrival,
            service,
            routing,
            patience,
        )
        self.servers, self.capacity, self.discipline, self.blocking = (
            servers,
            capacity,
            discipline,
            blocking,
        )
        self.population, self.count = population, len(servers)

    def speeds(self, k, room):
        active = [i for i, x in enumerate(room) if x.blocked_for is None]
        free = self.servers[k] - (len(room) - len(active))
        if self.discipline[k] == "ps":
            return dict.fromkeys(active, min(free / max(len(active), 1), 1))
        keys = {
            "fcfs": lambda i: 0,
            "preemptive": lambda i: room[i].cls,
            "priority": lambda i: (room[i].phase is None, room[i].cls),
        }
        return dict.fromkeys(
            sorted(active, key=keys[self.discipline[k]])[: min(free, len(active))], 1
        )

    def put(self, state, k, room):
        """Those who are now served draw their first phases."""
        fresh = [i for i in self.speeds(k, room) if room[i].phase is None]
        laws = [self.service[room[i].cls][k].initial for i in fresh]
        for phases in itertools.product(*map(np.flatnonzero, laws)):
            drawn = dict(zip(fresh, map(int, phases), strict=False))
            own = tuple(x._replace(phase=drawn.get(i, x.phase)) for i, x in enumerate(room))
            rooms = (*state.rooms[:k], own, *state.rooms[k + 1 :])
            yield (
                state._replace(rooms=rooms),
                math.prod(p[j] for p, j in zip(laws, phases, strict=False)),
            )

    def joined(self, state, k, person):
        return self.put(state, k, (*state.rooms[k], Person(person.cls, is_tagged=person.is_tagged)))

    def without(self, state, k, i):
        return self.put(state, k, state.rooms[k][:i] + state.rooms[k][i + 1 :])

    def moved(self, state, k, i, j):
        """With the persons who have joined stations on the way."""
        person = state.rooms[k][i]
        for y, p in self.without(state, k, i):
            for z, q in [(y, 1)] if j is None else self.joined(y, j, person):
                for w, r, joins in self.unblocked(z, k):
                    yield w, p * q * r, [(j, person)] * (j is not None) + joins

    def unblocked(self, state, k):
        first = next((n for n, (_, j) in enumerate(state.blocked) if j == k), None)
        if first is None or len(state.rooms[k]) >= self.capacity[k]:
            return [(state, 1, [])]
        source = state.blocked[first][0]
        i = next(i for i, x in enumerate(state.rooms[source]) if x.blocked_for == k)
        rest = state.blocked[:first] + state.blocked[first + 1 :]
        return self.moved(state._replace(blocked=rest), source, i, k)

    def finished(self, state, k, i, j):
        room, person = state.rooms[k], state.rooms[k][i]
        if j is None or j == k or len(state.rooms[j]) < self.capacity[j]:
            return [(*x, "left" if j is None else None) for x in self.moved(state, k, i, j)]
        if not self.blocking[k]:
            return [(*x, ("lost", j)) for x in self.moved(state, k, i, None)]
        # The blocked stand last, in the order in which they were blocked.
        held = (*room[:i], *room[i + 1 :], person._replace(blocked_for=j, phase=0))
        return [
            (y, p, [], None)
            for y, p in self.put(state._replace(blocked=(*state.blocked, (k, j))), k, held)
        ]

    def moves(self, state):
        """The next state, the rate, who has joined where, and what has happened to whom."""
        for cls, k in np.argwhere(self.arrival).tolist():
            rate, person = self.arrival[cls][k], Person(cls)
            if len(state.rooms[k]) >= self.capacity[k]:
                yield state, rate, [], ("outside", k, person, ("lost", k))
            else:
                for y, p in self.joined(state, k, person):
                    yield y, rate * p, [(k, person)], ("outside", k, person, None)
        for k, room in enumerate(state.rooms):
            speeds = self.speeds(k, room)
            for i, person in enumerate(room):
                if i in speeds:
                    yield from self.served(state, k, i, speeds[i])
                elif person.blocked_for is None and (rate := self.patience[person.cls][k]):
                    for y, p, joins in self.moved(state, k, i, None):
                        yield y, rate * p, joins, ("abandoned", k, person, None)

    def served(self, state, k, i, speed):
        room, person = state.rooms[k], state.rooms[k][i]
        rates = self.service[person.cls][k].generator[person.phase] * speed
        for phase in np.flatnonzero(rates > 0).tolist():
            for y, p in self.put(
                state, k, (*room[:i], person._replace(phase=phase), *room[i + 1 :])
            ):
                yield y, rates[phase] * p, [], ("turned", k, person, None)
        row = self.routing[person.cls][k]
        for j, share in [*enumerate(row), (None, 1 - row.sum())]:
            if share > 1e-12 and -rates.sum() > 1e-12:
                for y, p, joins, fate in self.finished(state, k, i, j):
                    yield y, -rates.sum() * share * p, joins, ("served", k, person, fate)

    def start(self):
        state = State(((),) * self.count, ())
        for cls, size in enumerate(self.population):
            for _ in range(size or 0):
                visited = np.flatnonzero(self.routing[cls].any(axis=0))
                k = next(k for k in visited if len(state.rooms[k]) < self.capacity[k])
                state = next(self.joined(state, k, Person(cls)))[0]
        return state


def generator(seeds, moves, most):
    """The states, and their generator; None if there are too many."""
    states = list(dict.fromkeys(seeds))
    index, entries = {x: n for n, x in enumerate(states)}, [(0, 0, 0.0)]
    for n, state in enumerate(states):
        for target, rate in moves(state):
            if target not in index:
                index[target] = len(states)
                states.append(target)
            entries += [(n, index[target], rate), (n, n, -rate)]
        if len(states) > most:
            return None
    i, j, rates = zip(*entries, strict=False)
    return states, scipy.sparse.csr_array((rates, (i, j)), (len(states),) * 2)


def stationary(Q):
    A = scipy.sparse.vstack([Q.T[1:], np.ones((1, Q.shape[0]))], format="csc")
    return np.atleast_1d(scipy.sparse.linalg.spsolve(A, np.eye(1, Q.shape[0], Q.shape[0] - 1)[0]))


def summary(network, states, pi):
    """By station and class: the throughput, utilization, count, mean wait, and the two losses."""
    totals = collections.defaultdict(lambda: np.zeros((network.count, len(network.arrival))))
    for state, mass in zip(states, pi, strict=False):
        for k, room in enumerate(state.rooms):
            speeds = network.speeds(k, room)
            for i, person in enumerate(room):
                totals["count"][k, person.cls] += mass
                totals["busy"][k, person.cls] += mass * speeds.get(i, 0)
                totals["waiting"][k, person.cls] += mass * (
                    i not in speeds and person.blocked_for is None
                )
        for _, rate, joins, (event, k, person, fate) in network.moves(state):
            totals[event][k, person.cls] += mass * rate
            if isinstance(fate, tuple):
                totals["lost"][fate[1], person.cls] += mass * rate
            for j, other in joins:
                totals["joined"][j, other.cls] += mass * rate
    arrived = totals["joined"] + totals["lost"] + 1e-200
    columns = totals["served"], totals["busy"] / np.array(network.servers)[:, None], totals["count"]
    shares = (
        totals["waiting"] / (totals["joined"] + 1e-200),
        totals["lost"] / arrived,
        totals["abandoned"] / arrived,
    )
    return np.reshape([*columns, *shares], (6, -1))


def _tagged(state, k, cls):
    """The last of a class who has joined there."""
    room = state.rooms[k]
    i = max(i for i, x in enumerate(room) if x.cls == cls and x.blocked_for is None)
    own = (*room[:i], room[i]._replace(is_tagged=True), *room[i + 1 :])
    return state._replace(rooms=(*state.rooms[:k], own, *state.rooms[k + 1 :]))


def customer_time(network, states, pi, cls, station=None, most=6000):
    """The mean and the survival function of the whole time, or of the wait at a station."""
    first = int(network.routing[cls].any(axis=0).argmax()) if network.population[cls] else None

    def ended(state):
        room = state.rooms[station] if station is not None else ()
        return (
            "done" if any(room[i].is_tagged for i in network.speeds(station or 0, room)) else state
        )

    def moves(state):
        for y, rate, joins, (event, _, person, fate) in (
            () if isinstance(state, str) else network.moves(state)
        ):
            if any(j == first and x.is_tagged for j, x in joins) and station is None:
                yield "done", rate
            elif not person.is_tagged or (fate is None and event != "abandoned"):
                yield ended(y), rate
            elif station is None:
                yield "done" if fate == "left" else "gone", rate

    start = collections.Counter({"done": 0, "gone": 0})
    for state, mass in zip(states, pi, strict=False):
        for y, rate, joins, (event, *_) in network.moves(state):
            for k, person in joins:
                is_entry = (
                    k == station
                    if station is not None
                    else k == first or (first is None and event == "outside")
                )
                if is_entry and person.cls == cls:
                    start[ended(_tagged(y, k, cls))] += mass * rate
    if not (found := generator(start, moves, most)) or start.total() < 1e-9:
        return None
    Q, row = found[1], np.pad([*start.values()], (0, len(found[0]) - len(start)))
    if len(row) == 2:
        return 0.0, lambda t: 0.0
    T = Q[2:, 2:].tocsc()
    chances = np.atleast_1d(scipy.sparse.linalg.spsolve(-T, Q[2:, [0]].toarray()[:, 0]))
    total = row[0] + row[2:] @ chances
    mean = row[2:] @ np.atleast_1d(scipy.sparse.linalg.spsolve(-T, chances)) / total
    return mean, lambda t: row[2:] @ scipy.sparse.linalg.expm_multiply(T * t, chances) / total
