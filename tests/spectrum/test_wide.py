"""Wide leads, long spectra and many sites, against dense NumPy and SciPy."""

import numpy as np
import pytest
import scipy.linalg

import cqt


def lead(m, seed, dtype=float):
    rng = np.random.default_rng(seed)
    cell, hopping = rng.standard_normal((2, m, m)) / m**0.5
    if dtype is complex:
        hopping = hopping + 1j * rng.standard_normal((m, m)) / m**0.5
    return cqt.QT([cell + cell.T, hopping.conj().T], [cell + cell.T, hopping])


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("m", [6, 13, 40])
def test_the_resolvent_of_a_wide_lead_off_the_axis(m, dtype):
    H, z = lead(m, m, dtype), 0.3 + 1.5j
    section = H[: 25 * m, : 25 * m]
    expected = np.linalg.inv(z * np.eye(25 * m) - section)[:m, :m]
    np.testing.assert_allclose(cqt.resolvent(H, z), expected, atol=1e-11)


@pytest.mark.parametrize("distance", [1e-4, 1e-8, 0])
def test_a_strip_separates_into_chains(distance):
    m, z = 40, 0.3 + 1j * distance
    cell = -np.eye(m, k=1) - np.eye(m, k=-1)
    energies, modes = np.linalg.eigh(cell)
    w = z - energies
    chains = (w - np.sqrt(w - 2) * np.sqrt(w + 2)) / 2
    found = cqt.resolvent(cqt.QT([cell, -np.eye(m)], [cell, -np.eye(m)]), z)
    np.testing.assert_allclose(found, modes * chains @ modes.T, atol=1e-11)


@pytest.mark.parametrize("count", [3, 50, 200])
def test_all_bound_states_of_random_sites(count):
    energies = np.random.default_rng(count).uniform(-2, 2, count)
    diagonal = np.pad(energies, (0, 3000))
    values = scipy.linalg.eigvalsh_tridiagonal(diagonal, -np.ones(len(diagonal) - 1))
    found = cqt.eig(cqt.QT([0, -1], [0, -1], np.diag(energies))).values
    np.testing.assert_allclose(np.sort(found.real), values[np.abs(values) > 2], atol=1e-11)


@pytest.mark.parametrize("excess", [1e-2, 1e-4])
def test_a_state_that_is_barely_bound(excess):
    site = 1 + excess
    found = cqt.eig(cqt.QT([0, 1], [0, 1], [[site]])).values
    np.testing.assert_allclose(found, [site + 1 / site], rtol=1e-14)


def test_the_factor_of_a_long_definite_spectrum():
    rng, m, lags = np.random.default_rng(0), 5, 120
    terms = rng.standard_normal((lags + 1, m, m)) * 0.9 ** np.arange(lags + 1)[:, None, None] / 30
    terms[0] = np.eye(m)
    factor = cqt.Symbol(terms, 0)
    u, l = cqt.wiener_hopf(factor * cqt.Symbol(terms[::-1].swapaxes(1, 2), -lags))
    np.testing.assert_allclose([u[k] for k in range(lags + 1)], terms, atol=1e-12)
    np.testing.assert_allclose([l[-k].T for k in range(lags + 1)], terms, atol=1e-12)
