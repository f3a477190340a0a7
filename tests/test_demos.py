"""Every demo runs, and prints the numbers that it promises."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

DEMOS = Path(__file__).parent.parent / "demos"
NUMBER = r"-?\d+\.?\d*(?:e[-+]\d+)?|\binf\b"


def run(name, *arguments):
    environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONPATH": str(DEMOS.parent)}
    command = [sys.executable, DEMOS / name, *arguments]
    result = subprocess.run(command, capture_output=True, text=True, timeout=200, env=environment)
    assert result.returncode == 0, result.stderr
    assert "AccuracyWarning" not in result.stderr
    return result.stdout


def table(name, *arguments):
    lines = run(name, *arguments).splitlines()[1:]
    return [[float(x) for x in re.findall(NUMBER, line)] for line in lines]


def test_every_demo_has_a_test():
    source = Path(__file__).read_text("utf-8")
    assert all(f'"{path.name}"' in source for path in DEMOS.glob("*.py"))


@pytest.mark.slow
def test_jackson():
    *lines, computed, exact = table("jackson.py")
    rows = np.array(lines[:10])
    assert rows[:, 0].tolist() == [*range(1, 11)]
    assert rows[:, 3:5].max() < 1e-12
    assert computed[:2] == pytest.approx(exact, rel=1e-7)


@pytest.mark.slow
def test_fractional_diffusion():
    rows = np.array(table("fractional_diffusion.py", "255", "1023"))
    assert rows[:, 2].max() < 1e-9
    assert rows[0, 3] > 3 * rows[1, 3]


@pytest.mark.slow
def test_strip():
    assert [row[-2] for row in table("strip.py")] == pytest.approx([9 / 11] * 4, abs=1e-11)


@pytest.mark.slow
def test_merton():
    errors = np.array(table("merton.py"))[:, -1]
    assert errors[-3:].max() < 2e-5
    assert errors[:3] / errors[3:6] == pytest.approx(16, rel=0.1)


@pytest.mark.slow
def test_mm1_transient():
    assert max(row[-1] for row in table("mm1_transient.py")) < 1e-11


@pytest.mark.slow
def test_coupled_processors():
    rows = table("coupled_processors.py")
    assert rows[0][1:3] == pytest.approx([2, 6])
    assert rows[-1][-1] < 1e-10


@pytest.mark.slow
def test_tandem_truncation():
    *cut, unbounded, exact = table("tandem_truncation.py")
    assert unbounded == exact
    assert cut[0][1] < exact[0] / 2


@pytest.mark.slow
def test_the_sweep_is_the_same_on_a_process_pool_and_on_dask():
    rows = table("sweep.py")
    assert rows == table("sweep.py", "--dask")
    flow = 1 / 0.88
    assert rows[2][1] == pytest.approx(
        flow / (2 - flow) + 0.6 * flow / (1.5 - 0.6 * flow), abs=1e-6
    )


@pytest.mark.slow
def test_buffer_design(tmp_path):
    buffer, loss, delay, rate, met = table("buffer_design.py", "--figure", tmp_path / "design.png")
    assert 1e-13 < loss[-1] <= 1e-12 and loss[0] <= buffer[-1]
    assert delay[-1] > rate[0] == pytest.approx(met[-1], rel=1e-3)
    assert (tmp_path / "design.png").stat().st_size > 10_000


@pytest.mark.slow
def test_metastability(tmp_path):
    *_, good, bad, mean, fall, exact = table("metastability.py", "--figure", tmp_path / "wells.png")
    assert good[0] == 0 and bad[0] == pytest.approx(600, abs=1) == mean[-1]
    assert fall[-1] == pytest.approx(exact[-1], rel=1e-6)
    assert (tmp_path / "wells.png").stat().st_size > 10_000


@pytest.mark.slow
def test_network():
    *rows, _, _, times, rooms = table("network.py", "--stations", "5")
    means = [row[1] for row in rows]
    assert np.argmax(means) == 4 and times[0] == pytest.approx(sum(means), abs=0.01)
    assert times[1] < times[0] - means[4] / 2 and rooms[1] < rooms[0]


@pytest.mark.slow
def test_call_centre(tmp_path):
    rows = np.array(table("call_centre.py", "--periods", "7", "--figure", tmp_path / "a.png"))
    _, calls, steady, steady_levels, agents, levels, lost = rows.T
    assert levels.min() >= 80 > 70 > steady_levels.min() and 2 < lost.min() <= lost.max() < 10
    assert (agents < steady)[:3].all() and (agents > steady)[-2:].all()
    assert calls == pytest.approx([30, 70, 120, 150, 140, 100, 60], rel=0.1)
    assert (tmp_path / "a.png").stat().st_size > 10_000


@pytest.mark.slow
def test_conwip(tmp_path):
    *_, (cards, throughput), (mean, _, top) = table("conwip.py", "--figure", tmp_path / "a.png")
    assert 0.9 <= throughput < 0.91 and top > mean == pytest.approx(cards / throughput, abs=0.01)
    assert (tmp_path / "a.png").stat().st_size > 10_000


@pytest.mark.slow
def test_latency(tmp_path):
    rows = np.array(table("latency.py", "--target", "170", "--figure", tmp_path / "a.png"))
    assert rows[:, :3].tolist() == [[2, 7, 2], [2, 8, 2]] and rows[0, -1] > 170 > rows[1, -1]
    assert (tmp_path / "a.png").stat().st_size > 10_000


@pytest.mark.slow
def test_routing(tmp_path):
    ((_, best, shortest, _, *curve),) = table("routing.py", "0.7", "--figure", tmp_path / "a.png")
    assert 0.7 / 0.3 < best < 0.9 * shortest and curve == sorted(curve)
    assert (tmp_path / "a.png").stat().st_size > 10_000


@pytest.mark.slow
def test_heat():
    errors = np.array(table("heat.py"))[:, -1]
    assert errors[:-1] / errors[1:] == pytest.approx(4, rel=0.1)


@pytest.mark.slow
def test_spectrum(tmp_path):
    assert len(table("spectrum.py", "--figure", tmp_path / "spectrum.png")) == 6
    assert (tmp_path / "spectrum.png").stat().st_size > 10_000


@pytest.mark.slow
def test_platoon(tmp_path):
    rows = np.array(table("platoon.py", "1", "0.01", "--figure", tmp_path / "gains.png"))
    angles = np.linspace(0, np.pi, 1000, endpoint=False) + np.pi / 2000
    far = [np.sqrt(2 + epsilon - 2 * np.cos(angles)).mean() for epsilon in rows[:, 0]]
    assert rows[:, 2] == pytest.approx(far, abs=1e-6)
    assert rows[1, -1] > 5 * rows[0, -1]
    assert (tmp_path / "gains.png").exists()


@pytest.mark.slow
def test_junction(tmp_path):
    _, predicted, passed = np.transpose(table("junction.py", "--figure", tmp_path / "junction.png"))
    assert passed == pytest.approx(predicted, abs=1e-5)
    assert passed[0] < 0.1 < 0.8 < passed[-1]


@pytest.mark.slow
def test_edge_states(tmp_path):
    rows = table("edge_states.py", "--figure", tmp_path / "edges.png")
    assert [row[1] for row in rows] == [1, 1, 1, 1, 0, 0]
    for v, _, value, ratio, section in rows[:4]:
        assert abs(value) < 1e-11 < section and ratio == pytest.approx(-v)
    assert (tmp_path / "edges.png").stat().st_size > 10_000


@pytest.mark.slow
def test_long_memory():
    hurst, error = map(float, re.findall(NUMBER, run("long_memory.py", "--length", "4096"))[:2])
    assert abs(hurst - 0.8) < 3 * error < 0.04


@pytest.mark.slow
def test_kriging(tmp_path):
    numbers = re.findall(NUMBER, run("kriging.py", "--side", "64", "--figure", tmp_path / "a.png"))
    noise, smoothed, spread, filled = map(float, numbers)
    assert smoothed < 0.7 * noise and filled < spread
    assert (tmp_path / "a.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_benchmarks_run():
    assert run("benchmarks/run.py", "--quick").count("###") == 34
