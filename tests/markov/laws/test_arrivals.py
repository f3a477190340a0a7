"""Arrivals from a log, against replays."""

import datetime
import zoneinfo

import numpy as np
import pandas as pd
import pytest

import cqt
from cqt.markov import PhaseType, fit_arrivals, network


def modulated(count):
    rng = np.random.default_rng(0)
    return rng.exponential(np.where(np.cumsum(rng.random(count) < 0.02) % 2, 0.5, 1.5)).cumsum()


def on_off(count):
    rng = np.random.default_rng(0)
    ons, offs = 5 * (rng.pareto(2.5, (2, count // 16)) + 1)
    sizes = rng.poisson(2 * ons)
    return np.sort(
        (ons + offs).cumsum().repeat(sizes) - rng.random(sizes.sum()) * ons.repeat(sizes)
    )


def replayed_wait(times, rate):
    walk = np.cumsum(
        np.random.default_rng(1).exponential(1 / rate, len(times) - 1) - np.diff(times)
    )
    return np.mean(walk - np.minimum.accumulate(np.minimum(walk, 0)))


def rate_of(fit):
    return network(fit, 1e3 * fit[1].max(), [[0]]).throughput()


@pytest.mark.parametrize(
    ("source", "tick"),
    [(modulated, 1e-9), (modulated, 1), pytest.param(on_off, 1e-9, marks=pytest.mark.slow)],
)
def test_the_waits_are_those_of_a_replay(source, tick):
    times = source(100_000)
    stamps = np.random.default_rng(2).permutation(times // tick * tick)
    fit, rate = fit_arrivals(stamps), (len(times) - 1) / np.ptp(stamps)
    assert rate_of(fit) == pytest.approx(rate, rel=1e-12) and "in their order" in repr(fit)
    for load in (0.3, 0.6, 0.8):
        wait = network(fit, rate / load, [[0]]).waiting_time(0).mean()
        assert wait == pytest.approx(replayed_wait(times, rate / load), rel=0.25)


def test_it_chooses_its_own_size():
    rng = np.random.default_rng(0)
    for shape, most, phases in ((1, 12, 1), (4, 12, 4), (50, 5, 5)):
        D0, _ = fit_arrivals(rng.gamma(shape, 1, 3000).cumsum(), max_phases=most)
        assert len(D0) == phases


@pytest.mark.parametrize(
    "profile", [lambda t: 1 + 0.5 * np.sin(2 * np.pi * t / 24), lambda t: 1 + t / 600]
)
def test_a_rate_that_changes_is_warned_of(profile):
    rng = np.random.default_rng(0)
    times = rng.uniform(0, 240, 20_000)
    with pytest.warns(cqt.AccuracyWarning, match="Schedule"):
        fit_arrivals(times[rng.random(len(times)) * 1.5 < profile(times)], max_phases=1)


def test_dates_as_people_hold_them():
    seconds = np.random.default_rng(0).exponential(300, 90).cumsum().round()
    utc = pd.Timestamp("2026-03-28 22:00", tz="UTC") + pd.to_timedelta(seconds, "s")
    zone = datetime.timezone(datetime.timedelta(hours=1))
    local = utc.tz_convert(
        zoneinfo.ZoneInfo("Europe/Berlin") if zoneinfo.available_timezones() else zone
    )
    naive = utc.tz_localize(None)
    forms = (
        local,
        pd.Series(local)[::-1],
        [*local.to_pydatetime()],
        naive.to_numpy("datetime64[s]"),
        naive - naive[0],
    )
    for times in forms:
        assert rate_of(fit_arrivals(times, unit="min")) == pytest.approx(89 / np.ptp(seconds) * 60)
    lengths = pd.Series(pd.to_timedelta(np.diff(seconds), "s"))
    for given in (lengths, lengths.to_numpy(), lengths.tolist()):
        assert PhaseType.fit(given, unit="h").mean() == pytest.approx(
            np.diff(seconds).mean() / 3600
        )


@pytest.mark.parametrize(
    ("times", "unit", "words"),
    [
        ([1, np.nan, 2, None, 5], None, "2 missing values"),
        (pd.Series([1, None, 3], dtype="Int64"), None, "1 missing value"),
        (pd.to_datetime(["2026-01-01", None, "2026-01-03"], utc=True), "h", "1 missing value"),
        (pd.to_datetime(["2026-01-01", "2026-01-02"]), None, "unit must be"),
        ([1.0, 2.0, 4.0], "min", "plain numbers"),
        ([3, 3, 3], None, "two different"),
        (["2026-01-01", "2026-01-02"], "h", "text"),
    ],
)
def test_bad_logs(times, unit, words):
    with pytest.raises((TypeError, ValueError), match=words):
        fit_arrivals(times, unit=unit)


def test_the_picture_has_the_burstiness_of_both():
    times = modulated(50_000)
    log, fit, _ = (line.get_ydata() for line in cqt.plot.arrivals(fit_arrivals(times), times).lines)
    np.testing.assert_allclose(fit[:-8], log[:-8], 0.15)
    assert fit[0] < 1.1 and fit[-1] > 10
