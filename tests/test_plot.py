import sys

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import cqt
from cqt import gallery, plot

matplotlib.use("Agg")


@pytest.fixture
def ax():
    figure, axes = pyplot.subplots()
    yield axes
    figure.canvas.draw()
    pyplot.close(figure)


def test_the_spectrum_shows_the_true_winding_numbers(ax):
    A = gallery.eigenvalue_example()
    assert plot.spectrum(A, ax=ax) is ax
    (left, right, bottom, top), image = (
        ax.images[0].get_extent(),
        ax.images[0].get_array().filled(0),
    )
    for i, j in np.ndindex(9, 9):
        row, column = 30 + 60 * i, 30 + 60 * j
        z = (
            left
            + (right - left) * (column + 0.5) / 600
            + 1j * (bottom + (top - bottom) * (row + 0.5) / 600)
        )
        assert image[row, column] == (A.symbol - z).winding_number()
    assert len(ax.lines[1].get_xdata()) == 5


def test_a_matrix_of_blocks(ax):
    cell, hop = np.array([[0, 0.5], [0.5, 0]]), np.array([[0, 0], [1, 0]])
    H = cqt.QT([cell, hop.T], [cell, hop])
    x = np.abs(np.concatenate([line.get_xdata() for line in plot.spectrum(H, ax=ax).lines]))
    assert np.count_nonzero(x < 0.499) == 1
    assert (np.nanmin(x), np.nanmax(x)) == pytest.approx((0, 1.5))
    plot.basins(H, (-0.1, 0.1, -0.1, 0.1), resolution=4, ax=ax)
    assert (ax.images[-1].get_array().filled(-1) == 0).all()
    ax.clear()
    assert plot.decay(H, ax=ax).lines[0].get_ydata() == pytest.approx([1, 0.5, 1])


def test_decay(ax):
    plot.decay(cqt.QT([1, 0.1], [1], [[3, 4], [0, 1]], limit=[0.5]), ax=ax)
    expected = [[0.1, 1], [5, 1], [3, 17**0.5], [0.5]]
    for line, values in zip(ax.lines, expected, strict=True):
        assert line.get_ydata() == pytest.approx(values)


def test_distribution(ax):
    pi = gallery.jackson(1).stationary()
    plot.distribution(pi, 6, 4, ax=ax)
    assert np.allclose(ax.images[0].get_array(), pi[:6, :4])


def test_distribution_of_a_strip_whose_mass_is_at_its_far_end(ax):
    n = 10**5
    local = cqt.QT([-6, 1], [-6, 2], [[1]], bottom=[[2]], shape=(n, n))
    pi = cqt.markov.QBD(2 * cqt.eye(n), local, cqt.eye(n)).stationary()
    plot.distribution(pi, 2, 3, log=False, ax=ax)
    assert pi[0, n - 1] == pytest.approx(0.25)
    np.testing.assert_allclose(ax.images[0].get_array(), 0, atol=1e-14)


def test_convergence(ax):
    solution = cqt.solve_quadratic([[1]], [[-3]], [[1]], method="newton")
    plot.convergence({"Newton": solution, "mine": [1, 0.1]}, ax=ax)
    assert [len(line.get_ydata()) for line in ax.lines] == [solution.iterations, 2]


def test_basins(ax):
    plot.basins(cqt.QT([0, 1], [0, 1], [[2]]), (2.3, 2.7, -0.1, 0.1), resolution=6, ax=ax)
    assert (ax.images[0].get_array().filled(-1) == 0).all()


def test_a_missing_matplotlib_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match='"plot" extra'):
        plot.decay(cqt.eye())


def test_distribution_of_any_two_axes(ax):
    pi = cqt.gallery.unreliable_tandem(0.5, (1.25, 1), 0.1, 0.4).stationary()
    plot.distribution(pi, 5, axes=("second", "server"), ax=ax)
    assert (ax.get_ylabel(), ax.get_xlabel()) == ("second", "server")
    assert [label.get_text() for label in ax.get_xticklabels()] == ["up", "down"]
    np.testing.assert_allclose(ax.images[0].get_array(), pi[:200, :5, :].sum(axis=0), rtol=1e-9)
    with pytest.raises(ValueError, match="pair of names"):
        plot.distribution(pi, axes="first", ax=ax)


def test_distribution_of_one_coordinate(ax):
    pi = cqt.gallery.machine_repair(5, 0.2, 1).stationary()
    heights = [bar.get_height() for bar in plot.distribution(pi, ax=ax).patches]
    np.testing.assert_allclose(heights, pi[:])


def test_tail(ax):
    n, values = (
        plot.tail(cqt.gallery.tandem(0.5, (1, 1)).stationary(), "second", 1e-40, ax=ax)
        .lines[0]
        .get_data()
    )
    np.testing.assert_allclose(values, 0.5 ** (n + 1.0), rtol=1e-8)
    assert values[-1] <= 1e-40 < values[-2] and ax.get_yscale() == "log"


def test_survival(ax):
    time = cqt.gallery.tandem(0.5, (1, 1)).passage_time(lambda first, second: first > 0)
    t, values = plot.survival(time, ax=ax).lines[0].get_data()
    np.testing.assert_allclose(values, np.exp(-t / 2), rtol=1e-9)
    assert values[-1] == pytest.approx(0.001)


def test_bands_show_the_edge_state(ax):
    cell, hop = np.array([[0, 0.5], [0.5, 0]]), np.array([[0, 0], [1, 0]])
    angles, upper = plot.bands(cqt.QT([cell, hop.T], [cell, hop]), ax=ax).lines[1].get_data()
    assert upper == pytest.approx(np.abs(0.5 + np.exp(1j * angles)))
    assert ax.collections[0].get_segments()[0][:, 1] == pytest.approx([0, 0], abs=1e-12)
    with pytest.raises(ValueError, match="Hermitian"):
        plot.bands(cqt.QT([0, 1], [0, 2]), ax=ax)


@pytest.mark.parametrize("row", [0, 3])
def test_the_density_and_the_weights_of_the_poles_add_up_to_one(ax, row):
    curve, poles = plot.density(cqt.QT([0, -1], [0, -1], [[2]]), row, ax=ax).lines
    energies, values = curve.get_data()
    assert poles.get_xydata()[0] == pytest.approx([2.5, 0.75 / 4**row])
    assert values.sum() * np.diff(energies)[0] + 0.75 / 4**row == pytest.approx(1, abs=1e-3)
    with pytest.raises(ValueError, match="Hermitian"):
        plot.density(cqt.QT([0, 1], [0, 1], [[1j]]), ax=ax)


def test_the_spectrum_can_add_the_limit_of_the_sections(ax):
    x, y = plot.spectrum(cqt.QT([0, 4], [0, 1]), limiting=True, ax=ax).lines[-1].get_data()
    assert (x.min(), x.max(), np.ptp(y)) == pytest.approx((-4, 4, 0), abs=1e-4)
