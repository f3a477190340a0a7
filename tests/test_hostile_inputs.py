"""Inputs that are easy to get wrong, each with its right value from outside cqt."""

import copy
import math
import os
import pickle
import stat
import threading
from concurrent.futures import ThreadPoolExecutor

import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from threadpoolctl import threadpool_info

import cqt
from cqt import QT, LowRank, Symbol, structured

from support import INF, fit, relative, toeplitz


def E(M):
    return QT([0], [0], M)


def F(M):
    return QT([0], [0], M, shape=np.shape(M))


def in_mpmath(function, X):
    with mpmath.workdps(60):
        return np.array(function(mpmath.matrix(X)).tolist(), complex)


CANCELLING = QT([0], [0, 1], bottom=[[1e4], [0]], shape=(4, 4))
GAUSSIAN = np.exp(-((np.arange(100) / 12) ** 2) / 2) + 4e-13 * np.eye(100)[0]


@pytest.mark.parametrize("n", [7, 97, 401, 1003, INF])
def test_a_projector_is_singular_however_it_is_rounded(n):
    for k in [n] if n < INF else [49, 401, 30011]:
        A = QT([1], [1], LowRank(np.ones(k), -np.ones(k) / k), shape=(n, n))
        for compute in (cqt.inv, lambda A, k=k: cqt.solve(A, np.arange(k))):
            with pytest.raises(cqt.SingularError):
                compute(A)


def test_chains_of_products_far_from_normal():
    column = [200**k / math.factorial(k) for k in range(20)]
    assert cqt.expm(QT([0, 200], [0], shape=(20, 20)))[:, 0] == pytest.approx(column, rel=1e-12)
    exact = np.linalg.matrix_power(toeplitz([0, 9], [0, 1], 40).astype(int).astype(object), 300)
    power = QT([0, 9], [0, 1], shape=(40, 40)) ** 300
    assert power.toarray() == pytest.approx(exact.astype(float), rel=1e-12)
    assert cqt.norm(QT([0], [0, 3], shape=(10**6, 10**6)) ** 10**6) == 0


@pytest.mark.parametrize("n", [6, 10**9, INF])
def test_a_nilpotent_corner(n):
    N = fit(1e4 * np.eye(4, k=1), 6, 6)
    A = QT([0], [0], N, shape=(n, n))
    assert relative(cqt.sinm(A)[:6, :6], N - N @ N @ N / 6) < 1e-13
    assert relative(cqt.cosm(A)[:6, :6], np.eye(6) - N @ N / 2) < 1e-13


@pytest.mark.parametrize("n", [10**9, INF])
def test_a_corner_far_from_normal_beside_a_band(n):
    N = 1e5 * np.eye(4, k=1) - toeplitz([0, 1], [0], 4)
    A = QT([-1, 1], [-1, 0.5], N, bottom=None if n == INF else N, shape=(n, n))
    # SciPy needs the large entries scaled away.
    scales = 2.0 ** (-16 * np.minimum(np.arange(150), 3))
    dense = (toeplitz([-1, 1], [-1, 0.5], 150) + fit(N, 150, 150)) * scales / scales[:, None]
    expected = scipy.linalg.expm(dense) / scales * scales[:, None]
    X = cqt.expm(A)
    assert relative(X[:40, :40], expected[:40, :40]) < 1e-10
    assert X[5000, 4995:5005] == pytest.approx(expected[80, 75:85], abs=1e-12)


def test_what_neither_route_can_compute_comes_with_a_warning():
    with pytest.warns(cqt.AccuracyWarning, match="far from normal"):
        cqt.expm(QT([-6000], [-6000, 6000], shape=(5000, 5000)))


@pytest.mark.parametrize("size", [1e5, 1e8, 1e12])
def test_eigenvalues_under_a_large_entry(size):
    assert cqt.eig(E([[1, size], [0, 2]])).values == pytest.approx([1, 2], rel=1e-14)
    A = QT([0, 0.1], [0, 0.1], [[1, size], [-0.1, 2]])
    values = np.sort(np.linalg.eigvals(A[:60, :60]).real)[-2:]
    assert cqt.eig(A).values == pytest.approx(values, rel=1e-12)


@pytest.mark.parametrize("k", [2, 3, 6])
@pytest.mark.parametrize("turned", [False, True])
def test_a_defective_eigenvalue(rng, k, turned):
    Q = np.linalg.qr(rng.standard_normal((k, k)))[0] if turned else np.eye(k)
    A = E(Q @ (3 * np.eye(k) + np.eye(k, k=1)) @ Q.T)
    for result in (cqt.eig(A), cqt.eig_near(A, 2.9)):
        assert result.values == pytest.approx([3], rel=1e-13)
        assert abs(fit(result.vectors[:, 0], k) @ Q[:, 0]) == pytest.approx(1)
    assert len(cqt.eig(E(Q @ np.eye(k, k=1) @ Q.T)).values) == 0


@pytest.mark.parametrize("width", [0.005, 0.0003])
def test_a_narrow_feature_of_a_function(width):
    a = Symbol.from_function(lambda z: 1 + np.exp(-(((np.angle(z) - 1.1) / width) ** 2)))
    assert a[0] == pytest.approx(1 + width / (2 * math.sqrt(math.pi)), abs=1e-13)


def test_corners_cancel_before_they_are_truncated():
    with cqt.options(tol=1e-2):
        assert np.abs((CANCELLING - F(CANCELLING.toarray())).toarray()).max() < 1e-11
    X = cqt.solve_sylvester(cqt.eye(4), cqt.eye(4), CANCELLING)
    assert relative(X.toarray(), CANCELLING.toarray() / 2) < 1e-15


@pytest.mark.slow
def test_determinants_of_ill_conditioned_matrices():
    r = fit([2, -1, 2, 2], 130)
    assert structured.slogdet_toeplitz((fit([2], 130), r)) == pytest.approx((1, 130 * math.log(2)))
    assert structured.slogdet_toeplitz(GAUSSIAN) == pytest.approx((1, -2301.3), abs=0.1)
    # Far from symmetric, but similar to the Laplacian, whose determinant is n + 1.
    pair = fit([2, -8], 3000), fit([2, -1 / 8], 3000)
    assert structured.slogdet_toeplitz(pair) == pytest.approx((1, math.log(3001)))


def test_an_ill_conditioned_system_under_the_limit_is_solved():
    T = scipy.linalg.toeplitz(GAUSSIAN)
    b, A = T @ np.ones(100), QT(GAUSSIAN, GAUSSIAN, shape=(100, 100))
    for x in (structured.solve_toeplitz(GAUSSIAN, b), cqt.solve(A, b)):
        assert relative(T @ x, b) < 1e-14
    assert relative(cqt.inv(A).toarray(), np.linalg.inv(T)) < 0.1


def test_pade():
    q = structured.pade([0, 1, 1e-63, -1 / 3, 0, 1 / 5, 0, -1 / 7, 0], 4, 4)[1]
    assert q == pytest.approx([1, 0, 6 / 7, 0, 3 / 35], abs=1e-13)
    for n in (11, 14, 25, 60):
        k = np.arange(1, 2 * n + 1)
        logarithm, exponential = np.append(0, -((-1.0) ** k) / k), np.append(1, np.cumprod(1 / k))
        for series, value in ((logarithm, math.log(2)), (exponential, math.e)):
            p, q = structured.pade(series, n, n)
            assert p.sum() / q.sum() == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize("kind", ["eye_array", "csr_array", "coo_array", "csr_matrix", "lil_array"])
def test_sparse_matrices_on_the_left(kind):
    A = QT([1, 2], [1, 3], [[5]], shape=(3, 3))
    S = scipy.sparse.eye_array(3) if kind == "eye_array" else getattr(scipy.sparse, kind)(np.tri(3))
    for product in (S * A, S @ A):
        assert relative(product, S.toarray() @ A.toarray()) < 1e-15
    assert relative(S.multiply(A).toarray(), S.toarray() * A.toarray()) < 1e-15
    n = 10**6
    row = scipy.sparse.eye_array(1, n).tocsr() @ QT([1, 2], [1, 3], shape=(n, n))
    assert row[0, :3] == pytest.approx([1, 3, 0])


def test_matvec_takes_a_batch_of_rows(rng):
    c, r, X = np.array([3, 1, 0.5j]), np.array([3, -1, 0]), rng.standard_normal((2, 3, 3))
    T, A = scipy.linalg.toeplitz(c, r), QT(c, r, shape=(3, 3))
    inverse = structured.toeplitz_inverse((c, r))
    # Older SciPy refuses a batch before it reaches the operator.
    pairs = [(A.matvec, T), (A.rmatvec, T.conj().T), (inverse._matvec, np.linalg.inv(T))]
    for matvec, M in pairs:
        for x in (X, X[0], X[0, :2], X[0, 0]):
            assert relative(matvec(x), x @ M.T) < 1e-14
        assert relative(matvec(X[0, :, :1]), M @ X[0, :, :1]) < 1e-14
    assert relative(scipy.sparse.linalg.aslinearoperator(A) @ X[0], T @ X[0]) < 1e-14


@pytest.mark.parametrize("n", [5, 400])
def test_expm_multiply(n):
    A, x = QT([-2, 1], [-2, 0.5], [[1]], bottom=[[3]], shape=(n, n)), np.ones(n)
    expected = scipy.linalg.expm(20 * A.toarray()) @ x
    assert relative(scipy.sparse.linalg.expm_multiply(20 * A, x), expected) < 1e-11
    assert QT([2], [2], [[1]], bottom=[[3]], shape=(10**9, 10**9)).trace() == 2 * 10**9 + 4


def test_copies_keep_their_digits_and_their_operators():
    result = cqt.eig(QT([0, 1], [0, 1], [[3]]), digits=40)
    for other in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert mpmath.nstr(other.values[0], 40) == "3." + "3" * 39
        assert not any(X.flags.writeable for X in (other.values, other.vectors, other.residuals))
    for name in ("toeplitz_inverse", *(f"{k}_preconditioner" for k in ("strang", "chan", "tau"))):
        M = getattr(structured, name)([4, 1, 0.5, 0])
        assert np.array_equal(pickle.loads(pickle.dumps(M)) @ np.ones(4), M @ np.ones(4))


def test_comparison_with_arrays():
    A = QT([1, 2], [1, 3], [[5]], shape=(3, 3))
    X = A.toarray()
    assert [A == X, X == A, X.tolist() == A, scipy.sparse.csr_array(X) == A] == [True] * 4
    assert [A == X + 1e-9, X[:2] == A, A == ["text"], A != X] == [False] * 4
    assert E(X) == X


def test_threads_may_share_an_inverse():
    c = np.sinc(np.arange(300) / 2) / 2 + 1e-13 * np.eye(300)[0]
    for inverse in map(structured.toeplitz_inverse, (c, fit([0.1, 1], 300))):
        b = scipy.linalg.toeplitz(c) @ np.ones((300, 40))
        with ThreadPoolExecutor(4) as pool:
            results = list(pool.map(inverse.dot, [b] * 40))
        assert all(np.array_equal(x, results[0]) for x in results)


def test_blas_keeps_its_threads_during_a_product():
    A, done, before = cqt.gallery.square_root_example(), threading.Event(), threadpool_info()
    worker = threading.Thread(target=lambda: [cqt.sqrtm(A), done.set()])
    worker.start()
    for _ in range(1000):
        assert threadpool_info() == before
        if done.wait(0.002):
            break
    worker.join()


def test_a_sylvester_equation_far_from_normal():
    A, C = QT([10.15, 4], [10.15, 5]), cqt.eye()
    B = QT([0.55], [0.55, 0, -0.5], -30.6 * np.eye(5) + 30 * np.eye(5, k=1))
    expected = scipy.linalg.solve_sylvester(*(M[:300, :300] for M in (A, B, C)))
    assert relative(cqt.solve_sylvester(A, B, C)[:50, :50], expected[:50, :50]) < 1e-10


def test_a_quadratic_equation_on_which_cyclic_reduction_breaks_down():
    blocks = [[-2, -2], [1, -2]], [[-2, 1], [-2, 1]], [[-2, 1], [1, -2]]
    expected = np.array([[0.1775, -0.6151], [0.8584, 0.4090]])
    assert pytest.approx(expected, abs=1e-4) == cqt.solve_quadratic(*blocks).G
    assert cqt.solve_quadratic(*map(F, blocks)).G.toarray() == pytest.approx(expected, abs=1e-4)
    with pytest.raises(cqt.ConvergenceError, match="broke down"):
        cqt.solve_quadratic(*blocks, method="cyclic_reduction")


@pytest.mark.parametrize("build", [E, F])
def test_functions_that_no_contour_serves(build):
    X = cqt.funm(build([[2, 1], [0, 2]]), np.exp)[:2, :2]
    assert relative(X, math.e**2 * np.array([[1, 1], [0, 1]])) < 1e-13
    X = cqt.funm(build(np.diag([0, 5000])), np.cos)[:2, :2]
    assert relative(X, np.diag([1, math.cos(5000)])) < 1e-12
    M = np.diag([1, 1 + 1e-9, 1.001, 3000, 3000]) + 100 * np.triu(np.ones((5, 5)), 1)
    assert relative(cqt.funm(build(M), np.sin)[:5, :5], in_mpmath(mpmath.sinm, M)) < 1e-11


def test_autocovariances_from_an_fft():
    noisy, clean = [4 - 1e-16j, 1 + 1j, 0.5], [4, 1 + 1j, 0.5]
    assert np.array_equal(
        structured.levinson_durbin(noisy)[0], structured.levinson_durbin(clean)[0]
    )
    expected = np.linalg.cholesky(scipy.linalg.toeplitz(clean))
    assert relative(structured.cholesky_toeplitz(noisy), expected) < 1e-14


def test_roots_of_semidefinite_matrices():
    for build in (E, F):
        assert relative(cqt.sqrtm(build(np.diag([4, 1, 0])))[:3, :3], np.diag([2, 1, 0])) < 1e-15
        P = np.array([[1, 3], [0, 0]])  # a projector is its own power
        assert relative(cqt.fractional_matrix_power(build(P), 0.3)[:2, :2], P) < 1e-14
        with pytest.raises(np.linalg.LinAlgError, match="branch cut"):
            cqt.sqrtm(build([[0, 1], [0, 0]]))
    n, k = 200, np.arange(200)
    cosines = np.cos(np.outer(k + 0.5, k) * np.pi / n) * np.sqrt(np.where(k, 2, 1) / n)
    neumann = QT([2, -1], [2, -1], [[-1]], bottom=[[-1]], shape=(n, n))
    expected = cosines * 2 * np.sin(k * np.pi / (2 * n)) @ cosines.T
    assert relative(cqt.sqrtm(neumann).toarray(), expected) < 1e-13
    assert cqt.sqrtm(QT([4], [4], [[-4]])) == QT([2], [2], [[-2]])
    assert cqt.norm(cqt.sqrtm(0 * cqt.eye())) == cqt.norm(cqt.sqrtm(0 * cqt.eye(3))) == 0


def test_factors_with_zeros_on_the_circle():
    U, L, rest = cqt.ul(QT([3, 1], [3, 2]))
    assert (QT([2], [2, 2]), QT([1, 0.5], [1])) == (U, L)
    assert cqt.norm(rest) < 1e-14
    u, l = cqt.wiener_hopf(Symbol([-1, 2, -1], -1))
    assert [*u.coefficients, *l.coefficients] == pytest.approx([1, -1, -1, 1], abs=1e-14)
    U, L, rest = cqt.ul(E([[1, 2]]))
    assert (U, L, rest) == (0 * cqt.eye(), cqt.eye(), E([[1, 2]]))


def test_floating_point_traps_do_not_fire():
    with np.errstate(all="raise"):
        assert len(cqt.eig(cqt.gallery.eigenvalue_example()).values) == 5
        assert cqt.expm(1000 * cqt.gallery.mm1())[0, 0] == pytest.approx(1 / 3)


def test_a_shortage_of_memory_is_not_damage(tmp_path, monkeypatch):
    def short(*arguments, **keywords):
        raise MemoryError

    cqt.save(tmp_path / "A", cqt.eye())
    monkeypatch.setattr(np.lib.format, "read_array", short)
    with pytest.raises(MemoryError):
        cqt.load(tmp_path / "A")


@pytest.mark.skipif(os.name != "posix", reason="pipes and modes")
def test_save_respects_what_is_there(tmp_path, monkeypatch):
    locked, pipe, private = (tmp_path / name for name in ("locked", "pipe", "private"))
    os.mkfifo(pipe)
    for path, mode in ((locked, 0o444), (private, 0o600)):
        path.write_text("old")
        path.chmod(mode)
    for path, message in ((locked, "read-only"), (pipe, "regular file")):
        with pytest.raises(OSError, match=message):
            cqt.save(path, cqt.eye())
    assert (locked.read_text(), pipe.is_fifo()) == ("old", True)
    synced, fsync = [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda fd: [synced.append(os.fstat(fd).st_mode), fsync(fd)])
    cqt.save(private, cqt.eye())
    assert (stat.S_IMODE(synced[0]), stat.S_ISDIR(synced[1])) == (0o600, True)
    assert stat.S_IMODE(private.stat().st_mode) == 0o600
    assert len(list(tmp_path.iterdir())) == 3
