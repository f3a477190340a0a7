import itertools

import mpmath
import numpy as np
import pytest
import scipy.linalg
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import cqt
from cqt import QT, gallery

from support import INF, dtypes, relative, sample, seeds

FUNCTIONS = {
    "sqrt": (cqt.sqrtm, np.sqrt),
    "log": (cqt.logm, np.log),
    "power": (lambda A: cqt.fractional_matrix_power(A, -1.3), lambda z: z**-1.3),
}


@pytest.mark.slow
@settings(max_examples=20)
@given(
    seeds, dtypes, st.sampled_from([1, 2, 9, 60, INF, INF]), st.sampled_from([0.2, 0.5, 2.5, -0.7])
)
def test_against_scipy(rng, dtype, n, t):
    a = sample(rng, (n, n), dtype, band=2, limit=n == INF and rng.random() < 0.5, dominant=True)
    X, k = a.dense(150), min(n, 40)
    values = np.linalg.eigvals(X)
    assume(np.abs(np.angle(values)).max() < 3 and np.abs(values).min() > 0.02)
    logarithm = scipy.linalg.logm(X)
    pairs = [
        (cqt.sqrtm(a.qt), scipy.linalg.expm(logarithm / 2)),
        (cqt.logm(a.qt), logarithm),
        (cqt.fractional_matrix_power(a.qt, t), scipy.linalg.expm(t * logarithm)),
    ]
    for F, expected in pairs:
        assert F.dtype == dtype
        assert relative(F[:k, :k], expected[:k, :k]) < 1e-11


@pytest.mark.parametrize("support", [32, 128, 1024])
def test_the_square_root_example(support):
    A = gallery.square_root_example(support)
    B = cqt.sqrtm(A)
    assert cqt.norm(B @ B - A) < 2e-14
    assert B.correction.rank <= 39
    n = support + 150
    assert relative(B[:n, : n + 60] @ B[: n + 60, :n], A[:n, :n]) < 1e-13


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("n", [1, 3, 120])
def test_the_finite_laplacian_in_closed_form(name, n):
    ours, scalar = FUNCTIONS[name]
    k = np.arange(1, n + 1)
    vectors = np.sin(np.outer(k, k) * np.pi / (n + 1)) * np.sqrt(2 / (n + 1))
    expected = vectors * scalar(4 * np.sin(k * np.pi / (2 * n + 2)) ** 2) @ vectors
    F = ours(QT([2, -1], [2, -1], shape=(n, n)))
    assert F.dtype == float
    assert relative(F.toarray(), expected) < 1e-11


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize(("d", "scale"), [(2.001, 1), (3, 1e100), (-1 + 0.5j, 1)])
def test_semi_infinite_tridiagonal_in_closed_form(name, d, scale):
    # The sine transform diagonalizes it, so f(A)[i, j] = c[i - j] - c[i + j + 2].
    ours, scalar = FUNCTIONS[name]
    c = np.fft.ifft(scalar(scale * (d - 2 * np.cos(2 * np.pi * np.arange(2**14) / 2**14))))
    i, j = np.indices((30, 30))
    assert relative(ours(scale * QT([d, -1], [d, -1]))[:30, :30], c[i - j] - c[i + j + 2]) < 1e-11


@pytest.mark.slow
def test_far_isolated_eigenvalues_against_mpmath():
    A = QT([2, 0.5], [2, -0.3], [[1e4, 1], [0, -1.99]], shape=(7, 7))
    with mpmath.workdps(40):
        M = mpmath.matrix(A.toarray())
        expected = [np.array(f(M).tolist(), complex) for f in (mpmath.sqrtm, mpmath.logm)]
    assert relative(cqt.sqrtm(A).toarray(), expected[0]) < 1e-11
    assert relative(cqt.logm(A).toarray(), expected[1]) < 1e-10


def test_special_cases():
    assert cqt.norm(cqt.logm(cqt.eye())) == cqt.norm(cqt.logm(cqt.eye(4))) == 0
    X = 1e-9 * QT([0, 1], [0, 2], [[3]])
    assert relative(cqt.logm(cqt.eye() + X)[:5, :5], X[:5, :5]) < 1e-6
    A = QT([-3, 1], [-3, 1])
    assert cqt.fractional_matrix_power(A, 2.0) == A @ A
    rotation = QT([-1, 0.1], [-1, -0.1], shape=(2, 2))
    assert relative(cqt.sqrtm(rotation).toarray(), scipy.linalg.sqrtm(rotation.toarray())) < 1e-12
    assert cqt.logm(cqt.eye(1) * (2 + 0j)).dtype == complex
    assert cqt.fractional_matrix_power(4 * cqt.eye(1), 1j)[0, 0] == pytest.approx(4**1j)


ON_THE_CUT = [
    QT([1, 1], [1, 1]),
    QT([2, -1], [2, -1]),
    QT([-2 + 1j, 0.5], [-2 + 1j, 0.5j, 0.9]),
    QT([0.1], [0.1, 1]),
    QT([3, 1], [3, 1], [[-9]]),
    QT([3, 1j], [3, -1j], [[-9]]),
    QT([1], [1], limit=[-2]),
    QT([-4], [-4], shape=(1, 1)),
    QT([1, 1], [1, 1], shape=(30, 30)),
    QT([1, 1], [1, 1], shape=(10**5, 10**5)),
]
# These have a square root, but no logarithm and no negative power.
SEMIDEFINITE = [
    QT([1], [1], [[-1]]),
    QT([2, -1], [2, -1], [[-1]], bottom=[[-1]], shape=(20, 20)),
    0 * cqt.eye(),
    0 * cqt.eye(3),
]


@pytest.mark.parametrize(
    ("name", "A"),
    [*itertools.product(FUNCTIONS, ON_THE_CUT), *itertools.product(["log", "power"], SEMIDEFINITE)],
)
def test_a_spectrum_on_the_cut(name, A):
    with pytest.raises(np.linalg.LinAlgError, match="branch cut") as caught:
        FUNCTIONS[name][0](A)
    assert isinstance(caught.value, cqt.QTError)
