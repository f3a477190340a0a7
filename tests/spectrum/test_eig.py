import mpmath
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings

import cqt
from cqt import QT, gallery

from support import dtypes, fit, sample, seeds

# As the MATLAB cqt-toolbox finds them.
EXAMPLE = [
    -0.48374500628979 - 4.55203673768712j,
    -0.48374500628979 + 4.55203673768712j,
    0.825631840911604 - 1.61855019757226j,
    0.825631840911604 + 1.61855019757226j,
    2.04440107006272,
]


def assert_eigenpairs(A, result):
    n = min(len(result.vectors), 1500) + 60
    for value, v, residual in zip(result.values, result.vectors.T, result.residuals, strict=True):
        assert np.linalg.norm(v) == pytest.approx(1)
        rest = A[: n - 50, :n] @ fit(v, n) - complex(value) * fit(v, n - 50)
        assert max(np.linalg.norm(rest) / cqt.norm(A), residual) < 1e-12


def test_the_example():
    A = gallery.eigenvalue_example()
    result = cqt.eig(A)
    assert np.abs(result.values - EXAMPLE).max() < 1e-12
    assert_eigenpairs(A, result)
    assert [region.winding for region in result.regions] == [1, 2]
    for region in result.regions:
        shifted = A.symbol.coefficients - region.point * (np.arange(-3, 8) == 0)
        assert np.count_nonzero(np.abs(np.roots(shifted[::-1])) < 1) - 3 == region.winding
        assert region.point in region
        assert not any(value in region for value in result.values)


@pytest.mark.parametrize("c", [0, 0.5, 0.9999, 1, -1, 1j, 1.0001, -1.01, 1.001j, 3, 2 - 1j, 1e6])
def test_a_point_perturbation_of_the_free_operator(c):
    A = QT([0, 1], [0, 1], [[c]])
    result = cqt.eig(A)
    expected = [c + 1 / c] if abs(c) > 1 else []
    assert result.values.tolist() == pytest.approx(expected, rel=1e-13, abs=1e-14)
    assert result.values.dtype == A.dtype
    assert result.regions == ()
    assert_eigenpairs(A, result)
    assert cqt.eig_near(A, 7).values.tolist() == pytest.approx(expected, rel=1e-13, abs=1e-14)


def test_an_eigenvector_too_long_to_hold():
    with cqt.options(max_symbol_length=10**4), pytest.warns(cqt.AccuracyWarning, match="cut off"):
        result = cqt.eig(QT([0, 1], [0, 1], [[1.00001]]))
    assert result.values == pytest.approx([1.00001 + 1 / 1.00001], abs=1e-14)


@pytest.mark.slow
@settings(max_examples=25)
@given(seeds, dtypes)
def test_every_localized_vector_of_a_long_section_is_found(rng, dtype):
    a = sample(rng, dtype=dtype, band=rng.choice([1, 2, 5]), corner=8)
    A = a.qt
    result = cqt.eig(A)
    assert_eigenpairs(A, result)
    values, vectors = scipy.linalg.eig(a.dense(160))
    for value in values[np.linalg.norm(vectors[-40:], axis=0) < 1e-9]:
        if abs(value - a.row[0]) > 1e-3 and (A.symbol - value).winding_number() == 0:
            assert np.abs(result.values - value).min() < 1e-7


def test_a_wide_band():
    column = 0.7 ** np.arange(60)
    A = QT(column, column, [[6, 1], [1, -3]])
    expected = np.linalg.eigvalsh(A[:400, :400])[[0, -1]]
    assert cqt.eig(A).values == pytest.approx(expected, rel=1e-12)


def test_multiple_and_close_eigenvalues():
    double = QT([0, 0, 1], [0, 0, 1], 2 * np.eye(2))
    result = cqt.eig(double)
    assert result.values == pytest.approx([2.5, 2.5])
    assert np.linalg.matrix_rank(result.vectors) == 2
    close = cqt.eig(QT([0], [0], np.diag([1, 1 + 1e-8, 3])))
    assert close.values == pytest.approx([1, 1 + 1e-8, 3], abs=1e-13)
    defective = cqt.eig(QT([0], [0], [[2, 1], [0, 2]]))
    assert defective.values == pytest.approx([2], abs=1e-6)


def test_shifts():
    # Every point of the unit disc is an eigenvalue of the backward shift.
    backward = cqt.eig(QT([0], [0, 1], [[3]]))
    assert backward.values == pytest.approx([3])
    assert [0.5j in region for region in backward.regions] == [True]
    # The forward shift has none, unless a column is cut off from the rest.
    forward = cqt.eig(QT([0, 1], [0], [[0.3], [-1]]))
    assert forward.values == pytest.approx([0.3])
    assert forward.regions == ()
    assert len(cqt.eig(QT([0, 1], [0], [[0.3]])).values) == 0


@pytest.mark.parametrize("scale", [1e150, 1e-150])
def test_scaling(scale):
    values = cqt.eig(scale * gallery.eigenvalue_example()).values
    assert np.abs(values / scale - EXAMPLE).max() < 1e-12


def test_eig_near():
    A = gallery.eigenvalue_example()
    for value in EXAMPLE:
        assert cqt.eig_near(A, value + 0.01j).values == pytest.approx([value], abs=1e-12)


@pytest.mark.parametrize("c", [3, -1.25, 1 + 2j])
def test_fifty_digits(c):
    before = mpmath.mp.dps
    (value,) = cqt.eig(QT([0, 1], [0, 1], [[c]]), digits=50).values
    assert mpmath.mp.dps == before
    assert isinstance(value, mpmath.mpc if isinstance(c, complex) else mpmath.mpf)
    with mpmath.workdps(70):
        assert abs(value - (c + 1 / mpmath.mpmathify(c))) < 1e-50


def test_the_example_to_fifty_digits():
    A = gallery.eigenvalue_example()
    (value,) = cqt.eig_near(A, EXAMPLE[1], digits=50).values
    with mpmath.workdps(80):
        # An eigenvector combines the three decaying solutions of the recurrence.
        def determinant(x):
            p = [mpmath.mpf(c) for c in A.symbol.coefficients]
            p[3] -= x
            roots = sorted(np.roots([complex(c) for c in p[::-1]]), key=abs)[:3]
            roots = [
                mpmath.findroot(lambda z: sum(c * z**k for k, c in enumerate(p)), r) for r in roots
            ]
            basis = mpmath.matrix([[r**j for r in roots] for j in range(12)])
            rows = mpmath.matrix(A[:3, :12]) - x * mpmath.matrix(np.eye(3, 12))
            return mpmath.det(rows * basis)

        assert abs(determinant(value)) < 1e-50 * abs(determinant(value + 0.1))


def test_bad_arguments():
    with pytest.raises(ValueError, match="semi-infinite"):
        cqt.eig(cqt.eye(3))
    with pytest.raises(ValueError, match="limit"):
        cqt.eig(QT([1], [1], limit=[1]))
    with pytest.raises(ValueError, match="digits"):
        cqt.eig(cqt.eye(), digits=0)
    with pytest.raises(ValueError, match="NaN"):
        cqt.eig_near(cqt.eye(), np.nan)
