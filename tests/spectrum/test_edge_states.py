import numpy as np
import pytest
import scipy.linalg

import cqt
from cqt import QT

from support import fit


def chain(cell, hop, corner=None):
    cell, hop = np.array(cell), np.array(hop)
    return QT([cell, hop.conj().T], [cell, hop], corner)


def dimers(v, w, corner=None):
    return chain([[0, v], [v, 0]], [[0, 0], [w, 0]], corner)


@pytest.mark.parametrize("v", [0, 0.1, 0.5, -0.9, 0.99, 0.9999])
def test_the_edge_state_of_a_chain_of_dimers(v):
    found = cqt.eig(dimers(v, 1))
    assert found.values == pytest.approx([0], abs=1e-11) and not found.regions
    vector = fit(found.vectors[:, 0], 40) / found.vectors[0, 0]
    np.testing.assert_allclose(vector, np.kron((-v) ** np.arange(20.0), [1, 0]), atol=1e-7)
    assert cqt.eig_near(dimers(v, 1), 0.3).values == pytest.approx([0], abs=1e-11)


@pytest.mark.parametrize("v", [1, 1.001, 2])
def test_the_other_phase_has_none(v):
    assert cqt.eig(dimers(v, 1)).values.size == 0


@pytest.mark.parametrize(("potential", "count"), [(0.5, 1), (1.9, 1), (2.1, 0)])
def test_the_majorana_mode_of_kitaevs_chain(potential, count):
    found = cqt.eig(chain(np.diag([-potential, potential]), [[-1, 0.6], [-0.6, 1]]))
    assert found.values == pytest.approx([0] * count, abs=1e-12)


@pytest.mark.parametrize("k", [0.3, -1.0])
def test_the_chiral_edge_of_a_chern_insulator(k):
    x, y, z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
    found = cqt.eig(chain(np.sin(k) * y + (np.cos(k) - 1) * z, (z + 1j * x) / 2))
    assert np.abs(found.values) == pytest.approx([abs(np.sin(k))], abs=1e-12)


@pytest.mark.parametrize("c", [3, 1.1, 1.001])
def test_an_impurity_however_weakly_it_binds(c):
    A = QT([0, 1], [0, 1], [[c]])
    assert cqt.eig(A + 0 * dimers(1, 1)).values == pytest.approx([c + 1 / c], rel=1e-12)
    found = cqt.eig(cqt.kron(A, np.eye(2)))
    assert found.values == pytest.approx([c + 1 / c] * 2, rel=1e-12)
    assert np.linalg.matrix_rank(found.vectors, 1e-3) == 2


def test_a_scalar_matrix_in_blocks_keeps_its_spectrum():
    A = cqt.gallery.eigenvalue_example()
    scalar, found = cqt.eig(A), cqt.eig(A + 0 * dimers(1, 1))
    np.testing.assert_allclose(
        np.sort_complex(found.values.round(8)), np.sort_complex(scalar.values.round(8))
    )
    assert [r.winding for r in found.regions] == [r.winding for r in scalar.regions]
    assert all(region.point in region for region in found.regions)


@pytest.mark.slow
@pytest.mark.parametrize("m", [5, 12, 26])
def test_the_gaps_of_a_periodic_potential(m):
    """The edge states are those Dirichlet states of a cell, less one site, that decay."""
    cell = np.eye(m, k=1) + np.eye(m, k=-1) + np.diag(np.random.default_rng(m).uniform(-1, 1, m))
    values, vectors = scipy.linalg.eigh(cell[:-1, :-1])
    found = cqt.eig(chain(cell, np.eye(m, k=1 - m)))
    assert found.values == pytest.approx(values[abs(vectors[-1]) < abs(vectors[0])], abs=1e-11)


@pytest.mark.slow
def test_a_long_symbol():
    found = cqt.eig(cqt.expm(dimers(0.5, 1)))
    assert found.values == pytest.approx([1], abs=1e-11)


def test_a_region_of_eigenvalues_without_winding_gives_no_isolated_ones():
    assert (
        cqt.eig(
            QT([np.zeros((2, 2)), np.diag([0, 1])], [np.zeros((2, 2)), np.diag([1, 0])])
        ).values.size
        == 0
    )
