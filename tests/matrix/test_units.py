"""No decision may depend on the units of a channel."""

import math

import numpy as np
import pytest
import scipy.linalg

import cqt
from cqt import QT, Symbol
from cqt.structured import MultilevelToeplitz, polyeig


def cantilever(length, elements=10):
    """Stiffness and mass of a silicon beam, in SI units."""
    h, bending, density = length / elements, 169e9 * 20e-6 * 2e-6**3 / 12, 2330 * 20e-6 * 2e-6
    units = np.outer([1, h, 1, h], [1, h, 1, h])
    stiffness = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    mass = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    K, M = np.zeros((2, 2 * elements + 2, 2 * elements + 2))
    for k in range(0, 2 * elements, 2):
        K[k : k + 4, k : k + 4] += bending / h**3 * units * stiffness
        M[k : k + 4, k : k + 4] += density * h / 420 * units * mass
    return K[2:, 2:], M[2:, 2:]


@pytest.mark.parametrize("length", [200e-6, 100e-6])
def test_the_frequencies_of_a_beam(length):
    K, M = cantilever(length)
    exact = np.sqrt(scipy.linalg.eigh(K, M, eigvals_only=True))
    assert np.sort(abs(polyeig([K, 0, M])))[::2] == pytest.approx(exact, rel=1e-7)


def test_polyeig_with_a_scaled_coordinate():
    D = np.diag([1, 1e-7])
    values = polyeig([D @ [[2, -1], [-1, 2]] @ D, 0, D @ D])
    assert np.sort(values.imag) == pytest.approx([-(3**0.5), -1, 1, 3**0.5], rel=1e-12)


def test_wiener_hopf_with_a_scaled_channel():
    F, D = np.array([[0.5, 0.2], [-0.1, 0.3]]), np.diag([1, 1e-8])
    spectrum = np.array([-F.T, np.eye(2) + F @ F.T, -F])
    u, l = cqt.wiener_hopf(Symbol(D @ spectrum @ D, -1))
    assert np.allclose(np.linalg.inv(D) @ u[1] @ np.linalg.inv(D), -F, atol=1e-12)
    assert np.allclose(D @ l[-1] @ np.linalg.inv(D), -F.T, atol=1e-12)


def test_an_eigenvalue_just_off_the_band_of_blocks():
    band = [np.zeros((2, 2)), -np.eye(2)]
    values = cqt.eig(QT(band, band, [[5e-5, -1], [-1, 0]])).values
    assert values == pytest.approx([math.sqrt(4 + 25e-10)], abs=1e-13)


def test_a_determinant_that_dropped_coefficients_decide_warns():
    a = Symbol.from_function(lambda z: -np.sqrt(1 - z / 2) / (z * np.sqrt(1 - 1 / (2 * z))))
    with pytest.warns(cqt.AccuracyWarning):
        cqt.slogdet(QT.from_symbol(a, shape=(200, 200)))


def test_the_norm_of_a_resolvent_far_from_normal():
    A = QT([-0.62j, math.exp(-0.3)], [-0.62j, math.exp(0.3)])
    assert cqt.norm(cqt.inv(A), 2) == pytest.approx(1 / (0.62 - 2 * math.sinh(0.3)), rel=1e-9)


@pytest.mark.slow
def test_a_lightly_damped_blur(rng):
    x = np.arange(-39, 40)
    blur = MultilevelToeplitz(np.exp(-(x[:, None] ** 2 + x**2) / 8) / 25, (40, 40))
    A = blur.toarray()
    b = A @ rng.random(1600)
    exact = np.linalg.lstsq(np.vstack([A, 1e-4 * np.eye(1600)]), np.r_[b, np.zeros(1600)])[0]
    assert blur.lstsq(b, damp=1e-4) == pytest.approx(exact, abs=1e-6)
