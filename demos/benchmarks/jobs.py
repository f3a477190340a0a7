"""Everyday jobs, each beside the short script that a user would write instead."""

import functools
from typing import Any, NamedTuple

import job_models as models
import numpy as np
import scripts

import cqt
from cqt.markov import Model

from listed_models import Statement
from timing import Bench, Work, heading, row, yardstick


class Job(NamedTuple):
    """Both return the same figures."""

    ours: Work
    rival: Work | None = None
    script: str = ""


def _ribbon(m: int) -> Job:
    blocks, z = models.zigzag_ribbon(m), 0.3 + 1e-4j
    rival = functools.partial(scripts.decimation, *blocks, z)
    return Job(lambda: cqt.resolvent(models.lead(*blocks), z), rival, "decimation")


def _spectrum(channels: int, lags: int) -> Job:
    a = models.estimated_spectrum(channels, lags)

    def rival() -> np.ndarray:
        first = scripts.wilson(a)[0]
        return first @ first.T

    return Job(lambda: cqt.wiener_hopf(a)[0][0], rival, "Wilson's iteration")


def _sites(count: int) -> Job:
    rival = functools.partial(scripts.bound_states, count)
    return Job(lambda: cqt.eig(models.disordered_chain(count)).values, rival, "a long section")


def day(periods: int) -> float:
    now = None
    for rate, agents in models.half_hours(periods):
        now = models.erlang_a(rate, agents).transient(np.arange(3, 31, 3), start=now)[-1]
        waiting = now.expect(lambda n, agents=agents: max(n - agents, 0))
    return waiting


def means(statement: Statement) -> np.ndarray:
    return Model(*statement).stationary().mean()


def _box(statement: Statement, *sides: int) -> Job:
    rival = functools.partial(scripts.on_a_box, statement, *sides)
    return Job(functools.partial(means, statement), rival, "SuperLU on a box")


def _passage() -> float:
    def arrival(a: int, b: int, c: int) -> Any:
        yield (a + 1, b, c), 0.5

    def service(a: int, b: int, c: int) -> Any:
        yield (a - 1, b + 1, c), 1.0 * (a > 0)
        yield (a, b - 1, c + 1), 1.2 * (b > 0)
        yield (a, b, c - 1), 1.5 * (c > 0)

    model = Model(lambda a, b, c: [*arrival(a, b, c), *service(a, b, c)], (0, 0, 0), list("abc"))
    start = model.stationary().after(arrival)
    return model.passage_time(lambda *q: not any(q), start, transitions=service).mean()


def _rare_cost() -> float:
    pi = models.line(0.7, 1, 1, 1, 1).stationary()
    return pi.expect(lambda *q: q[0] + 1e9 * (q[1] > 40))


def all_jobs(*, quick: bool) -> dict[str, Job]:
    periods, capacity, users = (2, 20, 10) if quick else (48, 400, 100)
    jobs = {f"`resolvent` of a ribbon, blocks of {m}": _ribbon(m) for m in (32, 40, 100)}
    jobs["`wiener_hopf`, 5 channels and 250 lags"] = _spectrum(5, 250)
    jobs |= {f"`eig`, {count} random sites": _sites(count) for count in (50, 400)}
    jobs[f"Erlang-A through {periods} half hours"] = Job(
        lambda: day(periods), lambda: scripts.dense_day(periods), "dense `expm`"
    )
    jobs[f"a tandem with two capacities of {capacity}"] = _box(
        models.bounded_tandem(capacity), capacity + 1, capacity + 1
    )
    jobs[f"{users} users at three stations"] = Job(lambda: means(models.thinking_users(users)))
    if quick:
        return jobs
    return jobs | {
        "a gene, its mRNA and 1000 proteins": _box(models.gene(), 2, 40, 3500),
        "two skills with overflow": _box(models.two_skills(), 60, 50, 7, 7),
        "the mean wait at 20 lognormal servers": Job(
            lambda: models.lognormal_station(20).waiting_time(0).mean()
        ),
        "the mean passage through three queues": Job(_passage),
        "a quantile of a stock beside three queues": Job(
            lambda: models.stock_behind_a_line().stationary().quantile("stock", 0.01)
        ),
        "`decay` of a line of three, load 0.9": Job(
            lambda: models.line(0.9, 1, 1, 1).stationary().decay("q1")
        ),
        "a huge rare cost in a line of four": Job(_rare_cost),
    }


def jobs(bench: Bench) -> None:
    heading("Everyday jobs, in yardsticks", "job", "cqt", "script", "its time", "difference")
    for name, job in all_jobs(quick=bench.quick).items():
        unit, (ours, result) = bench.seconds(yardstick)[0], bench.seconds(job.ours)
        if job.rival:
            theirs, other = bench.seconds(job.rival)
            difference = float(np.abs(result - other).max() / np.abs(other).max())
            row(name, ours / unit, job.script, theirs / unit, difference)
        else:
            row(name, ours / unit, "", "", "")
