"""Block symbols in the algebra. The `blocks` campaign covers random ones."""

import math
import pickle

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given

import cqt
from cqt import QT, Symbol

from campaign.block_symbols import block_matrix
from support import ALPHA, INF, random, relative, seeds

I2, O2 = np.eye(2), np.zeros((2, 2))
COUPLING = np.array([[2.0, 1], [1, 3]])


def dimers(v, w, corner=None, n=INF):
    cell, hop = np.array([[0, v], [v, 0]]), np.array([[0, 0], [w, 0]])
    return QT([cell, hop.T], [cell, hop], corner, shape=(n, n))


def laplacian(n):
    return cqt.kron(QT([2, -1], [2, -1], shape=(n, n)), COUPLING)


def test_entries_are_those_of_the_assembled_matrix(rng):
    a, b, c = random(rng, (3, 2, 2))
    A = QT([a, b], [a, c], [[1]], limit=[[1, 2, 3], [4, 5, 6]])
    exact = np.block([[a, c, O2], [b, a, c], [O2, b, a]])
    exact[:, :3] += np.tile([[1, 2, 3], [4, 5, 6]], (3, 1))
    exact[0, 0] += 1
    np.testing.assert_allclose(A[:6, :6], exact)
    assert (A.block_size, A.symbol.block_size, A.limit.shape) == (2, 2, (2, 3))
    assert "blocks 2 x 2" in repr(A) and "blocks 2 x 2" in str(A) + A._repr_html_()
    assert pickle.loads(pickle.dumps(A)) == A
    assert QT([a], [a], limit=[1, 2])[100:102, :2].tolist() == [[1, 2]] * 2


def test_blocks_of_size_one_are_numbers():
    A = QT([[[2]], [[1]]], [[[2]], [[3]]])
    assert QT([2, 1], [2, 3]) == A and A.block_size == 1 and A.symbol.coefficients.shape == (3,)


def test_a_symbol(rng):
    f, g, z = random(rng, (3, 2, 2)), random(rng, (2, 2, 2), complex), np.array([[0.7, 1j]])
    a, b = Symbol(f, -1), Symbol(g)
    assert a(z).shape == (1, 2, 2, 2) and a[[0, 5]].shape == (2, 2, 2) and not a[7].any()
    np.testing.assert_allclose(a(2.0), f[0] / 2 + f[1] + 2 * f[2])
    np.testing.assert_allclose((a * b - 3)(z), a(z) @ b(z) - 3 * I2)
    assert Symbol([I2], 1).winding_number() == 2
    assert Symbol([[[0, 0], [0, 1]], [[0, 1], [0, 0]], [[1, 0], [0, 0]]], -1).winding_number() == 0
    assert hash(a) == hash(Symbol(f, -1)) and a == Symbol(f, -1) != b


@pytest.mark.parametrize(
    "f",
    [
        lambda z: np.linalg.inv(I2 - z * COUPLING / 5),
        lambda z: np.linalg.inv(I2 - np.multiply.outer(z, COUPLING) / 5),
        lambda z: np.array([[5 - 3 * z, z], [z, 5 - 2 * z]]) / (5 - 5 * z + z * z),
        lambda z: (np.linalg.inv(I2 - z * COUPLING / 5)).tolist(),
    ],
)
def test_a_symbol_from_a_function_however_it_is_written(f):
    exact = [np.linalg.matrix_power(COUPLING / 5, k) for k in range(60)]
    np.testing.assert_allclose(Symbol.from_function(f)[np.arange(60)], exact, atol=1e-13)


def test_other_ways_to_a_symbol():
    a = Symbol.from_function(lambda z: [[z, 1], [0, 1 / z]])
    np.testing.assert_allclose(a(2.0), [[2, 1], [0, 0.5]], atol=1e-14)
    np.testing.assert_allclose(Symbol.from_function(lambda z: COUPLING)[0], COUPLING)
    top, bottom = Symbol([I2, [[0, 1], [0, 0]]]), Symbol([I2, -COUPLING])
    exact = top(1j) @ np.linalg.inv(bottom(1j))
    np.testing.assert_allclose(Symbol.from_rational(top, bottom)(1j), exact, atol=1e-13)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: QT([I2, np.eye(3)], [I2]), r"\(2, 2\) and \(3, 3\)"),
        (lambda: QT([I2], [np.eye(3)]), r"\(1, 2, 2\) and \(1, 3, 3\)"),
        (lambda: QT([I2], [1, 2]), r"\(1, 2, 2\) and \(2,\)"),
        (lambda: Symbol(np.ones((4, 2, 3))), r"square blocks, got shape \(4, 2, 3\)"),
        (lambda: QT(I2, I2), r"list of square blocks, got shape \(2, 2\)"),
        (lambda: QT([I2], [2 * I2]), "must be equal"),
        (lambda: QT([I2], [I2], shape=(5, 6)), r"\(5, 6\).*\(2, 2\)"),
        (lambda: QT([I2], [I2], limit=np.ones((3, 4))), r"\(3, 4\).*\(2, 2\)"),
        (lambda: QT([I2], [I2], shape=(4, 4)) @ QT([1], [1], shape=(4, 3)), r"\(4, 3\).*\(2, 2\)"),
        (lambda: cqt.kron(cqt.eye(), np.ones((2, 3))), r"\(2, 3\)"),
        (lambda: Symbol.from_function(lambda z: z * np.ones((2, 3))), r"\(2, 3\)"),
        (lambda: cqt.eig(dimers(1, 2), digits=30), "scalar symbol"),
    ],
)
def test_bad_shapes_are_quoted(build, words):
    with pytest.raises(ValueError, match=words):
        build()


def test_block_sizes_combine_in_their_least_common_multiple(rng):
    A, B = (block_matrix(rng, m, (INF, INF), limit=1) for m in (2, 3))
    assert (product := A.qt @ B.qt + cqt.eye()).block_size == 6
    assert relative(product[:30, :30], A.dense(30, 90) @ B.dense(90, 30) + np.eye(30)) < 1e-13
    assert cqt.kron(cqt.eye(), np.eye(3)) == cqt.eye()


@given(seeds)
def test_kron(rng):
    A, M = (
        block_matrix(rng, rng.integers(1, 3), (INF, INF), ["plain"], limit=0.5),
        random(rng, (3, 3)),
    )
    assert relative(cqt.kron(A.qt, M)[:60, :60], np.kron(A.dense(20), M)) < 1e-14


@given(seeds)
def test_laws(rng):
    n = (INF, 24, 6 * 10**8)[rng.integers(3)]
    A, B, C = (block_matrix(rng, m, (n, n), limit=0).qt for m in rng.integers(2, 4, 3))
    scale = cqt.norm(A) * cqt.norm(B) * cqt.norm(C)
    assert cqt.norm((A @ B) @ C - A @ (B @ C)) <= 1e-13 * scale
    assert cqt.norm((A @ B).H - B.H @ A.H) <= 1e-13 * cqt.norm(A) * cqt.norm(B)


@pytest.mark.parametrize("tol", [1e-4, 1e-9])
@given(rng=seeds)
def test_truncation_keeps_its_bound(tol, rng):
    A, B = (cqt.inv(block_matrix(rng, 4, (INF, INF), ["dominant"], limit=0).qt) for _ in range(2))
    exact = A @ B
    with cqt.options(tol):
        rough = A @ B
    assert cqt.norm(rough - exact) <= tol * cqt.norm(exact)
    assert len(rough.symbol.coefficients) < len(exact.symbol.coefficients)


def test_norms():
    A = QT([COUPLING, I2], [COUPLING], [[3]])
    assert cqt.norm(A) == pytest.approx(ALPHA * (np.linalg.norm(COUPLING, 2) + 1) + 3)
    big = laplacian(10**8)
    assert cqt.norm(big, 2) == pytest.approx(4 * np.linalg.norm(COUPLING, 2), rel=1e-12)
    assert cqt.norm(big, "fro") ** 2 == pytest.approx((6 * 10**8 - 2) * 15, rel=1e-12)
    assert (cqt.norm(big, 1), big.trace()) == (16, 10**9)
    assert cqt.cond(dimers(2, 1), 2) == pytest.approx(3, rel=1e-9)


@pytest.mark.parametrize("excess", [1, 0.03, 1e-3, -0.1])
def test_the_two_norm_as_a_singular_value_leaves_the_band(excess):
    c = 1 + excess
    A = cqt.kron(QT([0, 1], [0, 1], [[c]]), [[0, 1], [0.5, 0]])
    assert cqt.norm(A, 2) == pytest.approx(c + 1 / c if c > 1 else 2, rel=1e-10)


@pytest.mark.parametrize("corner", [0.7, 1e-6])
def test_a_regular_matrix_whose_toeplitz_part_is_singular(corner):
    A = dimers(0.5, 1, [[corner]])
    assert cqt.inv(A)[0, 0] == pytest.approx(1 / corner, rel=1e-14 / corner + 1e-13)
    assert cqt.solve(A, [1])[0] == pytest.approx(1 / corner, rel=1e-14 / corner + 1e-13)


def test_just_one_of_a_symbol_and_its_reflection_has_factors():
    terms = np.array([[[0, 0], [0, 1]], [[0, 1], [0, 0]], [[1, 0], [0, 0]]])
    outcomes = []
    for a in Symbol(terms, -1), Symbol(terms[::-1], -1):
        try:
            u, l = cqt.wiener_hopf(a)
        except cqt.SingularError as error:
            outcomes.append("no Wiener–Hopf factors, though" in str(error))
            continue
        np.testing.assert_allclose(u(0.3j) @ l(0.3j), a(0.3j), atol=1e-13)
        U, L, E = cqt.ul(A := QT.from_symbol(a, [[1]]))
        assert U @ L + E == A
        X = cqt.inv(QT.from_symbol(a))
        np.testing.assert_allclose((X @ QT.from_symbol(a))[:8, :8], np.eye(8), atol=1e-13)
    assert outcomes == [True]


@pytest.mark.parametrize(
    ("A", "words"),
    [
        (dimers(1, 1), "determinant of the symbol vanishes"),
        (laplacian(INF), "determinant of the symbol vanishes"),
        (
            QT([I2, COUPLING / 9], [I2, COUPLING / 9]) @ cqt.kron(cqt.eye(), np.ones((2, 2))),
            "vanishes",
        ),
        (cqt.kron(QT([1, 0], [1, 2]), COUPLING), "determinant of the symbol winds twice"),
        (dimers(0.5, 1), "no Wiener–Hopf factors, though"),
        (QT([I2], [I2], [[-1]]), "the correction is singular"),
    ],
)
def test_a_singular_matrix_says_why(A, words):
    for solve in cqt.inv, lambda A: cqt.solve(A, [1]):
        with pytest.raises(cqt.SingularError, match=words):
            solve(A)
    assert cqt.cond(A) == INF


@pytest.mark.parametrize("n", [60, 3000, 50_000])
def test_a_system_of_diffusions(n):
    i, j = np.array([0, 5, n // 2, n - 1]), np.array([3, n - 2, n // 3, n - 1])
    green = (
        (np.minimum(i, j) + 1) * (n - np.maximum(i, j)) / (n + 1) * np.linalg.inv(COUPLING)[0, 1]
    )
    A, x = laplacian(n), np.cos(np.arange(2 * n))
    assert np.abs(cqt.inv(A)[2 * i, 2 * j + 1] - green).max() < 1e-15 * n**3
    assert relative(cqt.solve(A, A @ x), x) < 1e-15 * n**2


def test_the_ends_of_a_long_matrix(rng):
    raw = block_matrix(rng, 3, (10**9 - 1,) * 2, ["dominant"])
    raw.bottom = random(rng, (4, 5))
    X, raw.shape = cqt.inv(raw.qt), (300, 300)
    exact = np.linalg.inv(raw.dense())
    assert (
        relative(X[:30, :30], exact[:30, :30]) < 1e-12 > relative(X[-30:, -30:], exact[-30:, -30:])
    )


def test_a_wide_band_is_solved_through_its_inverse(rng):
    terms = random(rng, (801, 2, 2)) * 0.9 ** np.abs(np.arange(-400, 401))[:, None, None] / 30
    A, b = QT.from_symbol(Symbol(terms, -400) + 2, shape=(1000, 1000)), random(rng, 1000)
    assert relative(cqt.solve(A, b), np.linalg.solve(A.toarray(), b)) < 1e-13


def test_the_spectral_factor_of_an_autoregression():
    terms, noise = np.array([[[0.1, 0], [0.2, -0.3]], [[-0.5, 0.4], [0.1, -0.2]], I2]), COUPLING
    weight = Symbol(terms[::-1].swapaxes(1, 2)) * Symbol([np.linalg.inv(noise)]) * Symbol(terms, -2)
    u, l = cqt.wiener_hopf(weight)
    np.testing.assert_allclose(l.coefficients, terms, atol=1e-13)
    np.testing.assert_allclose(np.linalg.inv(u[0]), noise, atol=1e-13)


@pytest.mark.parametrize("n", [INF, 10**9, 150])
@pytest.mark.parametrize("name", ["expm", "sqrtm", "logm", "cosm", "funm"])
def test_a_function_of_a_kronecker_sum(name, n):
    """In the eigenvectors of the coupling it splits into scalar matrices."""
    f = (
        getattr(cqt, name)
        if name != "funm"
        else lambda A: cqt.funm(A, lambda z: 1 / (1 + np.sqrt(z)))
    )
    A, (values, Q) = QT([2, -1], [2, -0.8], [[0.5]], shape=(n, n)), np.linalg.eigh(COUPLING)
    found = f(cqt.kron(A, I2) + cqt.kron(cqt.eye(n), COUPLING))
    exact = sum(
        np.kron(f(A + x * cqt.eye(n))[:20, :20], np.outer(q, q))
        for x, q in zip(values, Q.T, strict=True)
    )
    assert found.block_size == 2 and relative(found[:40, :40], exact) < 1e-11


def test_a_root_on_the_cut():
    for A in dimers(2, 1), dimers(0.5, 1) @ dimers(0.5, 1) - 0.01 * cqt.eye():
        with pytest.raises(np.linalg.LinAlgError, match="cut"):
            cqt.sqrtm(A)


def test_a_stiff_exponential_of_a_full_band():
    switching = np.array([[-0.5, 0.5], [1, -1]])
    A = cqt.kron(cqt.gallery.merton(200), np.diag([1, 2])) + cqt.kron(cqt.eye(200), switching)
    assert relative(cqt.expm(A).toarray(), scipy.linalg.expm(A.toarray())) < 1e-11


def test_the_root_of_a_system_of_diffusions():
    A = laplacian(150)
    assert relative(cqt.sqrtm(A).toarray(), scipy.linalg.sqrtm(A.toarray())) < 1e-11


def test_a_corner_far_from_normal_falls_back_on_sections():
    A = cqt.kron(QT([0, 0.3], [0, 0.2]), [[1, 2], [0, -1]]) + np.triu(np.full((4, 4), 1e4), 1)
    assert relative(cqt.expm(A)[:10, :10], scipy.linalg.expm(A[:80, :80])[:10, :10]) < 1e-9


def test_linear_equations():
    A, C = dimers(0.5, 1) + 2 * cqt.eye(), QT([COUPLING], [COUPLING, I2], [[1, 2, 3]])
    X, Y = cqt.solve_lyapunov(A, C), cqt.solve_stein(A / 4, A / 4, cqt.eye())
    assert cqt.norm(A @ X + X @ A.H - C) < 1e-12 > cqt.norm(A @ Y @ A / 16 - Y + cqt.eye())
    with pytest.raises(cqt.SingularError, match="overlap"):
        cqt.solve_sylvester(dimers(2, 1), dimers(2, 1), C)


def test_scipy_takes_it_for_an_operator():
    A, sparse = laplacian(20), scipy.sparse.csr_array(COUPLING)
    assert QT([2 * sparse, -sparse], [2 * sparse, -sparse], shape=(40, 40)) == A
    assert A.diagonal(1).tolist() == np.diagonal(A.toarray(), 1).tolist()
    assert math.isclose(
        scipy.sparse.linalg.eigsh(A, 1)[0][0], scipy.linalg.eigvalsh(A.toarray())[-1]
    )
