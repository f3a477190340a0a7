import cmath
import multiprocessing
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import cqt
from cqt import QT

from support import INF, dtypes, relative, sample, seeds

A = QT([3, 1], [3, 0.5, 0.2], [[1, 0.3]])
DENSE = A[:200, :200]


@settings(max_examples=14)
@given(seeds, dtypes, st.sampled_from([1, 2, 12, 260, INF, INF]))
def test_the_exponential_of_random_matrices(rng, dtype, n):
    a = sample(rng, (n, n), dtype, band=2, limit=n == INF and rng.random() < 0.5)
    F, k = cqt.funm(a.qt, np.exp), min(n, 50)
    assert F.dtype == dtype
    assert relative(F[:k, :k], scipy.linalg.expm(a.dense(200))[:k, :k]) < 1e-11


@pytest.mark.parametrize(
    ("f", "reference"),
    [
        (np.log, scipy.linalg.logm),
        (cmath.sqrt, scipy.linalg.sqrtm),
        (np.tanh, scipy.linalg.tanhm),
        (lambda z: 1 / (z - 5.2), lambda X: np.linalg.inv(X - 5.2 * np.eye(len(X)))),
        (lambda z: np.exp(4j * z), lambda X: scipy.linalg.expm(4j * X)),
        (lambda z: 2.0, lambda X: 2 * np.eye(len(X))),
    ],
)
def test_other_functions(f, reference):
    F, expected = cqt.funm(A, f), np.real_if_close(reference(DENSE))
    assert relative(F[:40, :40], expected[:40, :40]) < 1e-11
    assert F.dtype == expected.dtype


@pytest.mark.parametrize(
    "B",
    [
        QT([2.01, -1], [2.01, -1]),
        QT([3, 1], [3, 1], [[400]]),
        QT([2, -1], [2, -1], shape=(40, 40)),
        QT([2], [2], [[0, 50], [0, 0]]),
        QT([3, 1], [3, 1], [[1]], bottom=[[7]], shape=(10**9, 10**9)),
        5 * cqt.eye(3),
        0.6451 * cqt.eye(),
    ],
)
@pytest.mark.filterwarnings("ignore:logm result")
def test_the_contour_slips_past_the_branch_point(B):
    n = min(B.shape[0], 250)
    expected = scipy.linalg.logm(B[:n, :n])
    assert relative(cqt.funm(B, np.log)[:30, :30], expected[:30, :30]) < 1e-11


@pytest.mark.parametrize(
    "contour",
    [(3, 2.6), (3 + 0.2j, 2.7), lambda t: 3.2 + 2.5 * np.cos(t) - 1.5j * np.sin(t), [(3, 2.6)]],
)
def test_the_users_own_contour(contour):
    F = cqt.funm(A, np.sqrt, contour=contour)
    assert F.dtype == float
    assert relative(F[:40, :40], scipy.linalg.sqrtm(DENSE)[:40, :40]) < 1e-11


def test_a_contour_in_two_pieces_gives_the_sign_function():
    B = QT([4, 0.5], [4, 0.5], [[-9]])
    F = cqt.funm(B, lambda z: np.sign(z.real), contour=[(4, 2), (-5, 1)])
    assert relative(F[:20, :20], scipy.linalg.signm(B[:80, :80])[:20, :20]) < 1e-11


@pytest.mark.slow
def test_executors_give_the_same_result_under_the_same_options():
    with cqt.options(1e-7):
        expected = cqt.funm(A, lambda z: np.exp(z))
        spawn = multiprocessing.get_context("spawn")
        for pool in (ThreadPoolExecutor(2), ProcessPoolExecutor(1, mp_context=spawn)):
            with pool:
                F = cqt.funm(A, lambda z: np.exp(z), executor=pool)
            assert np.array_equal(F[:30, :30], expected[:30, :30])


def test_real_input_needs_half_the_resolvents():
    class Counter:
        calls = 0

        def submit(self, function, *arguments):
            self.calls += 1
            future = Future()
            future.set_result(function(*arguments))
            return future

    real, general = Counter(), Counter()
    cqt.funm(A, np.exp, contour=(3, 4), executor=real)
    cqt.funm(A * (1 + 0j), np.exp, contour=(3, 4), executor=general)
    assert real.calls == general.calls // 2 + 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("B", "f", "contour", "message"),
    [
        (A, lambda z: 1 / (z - 3), None, "singularity"),
        (A, lambda z: 1 + 1e-7 / (z - 3.1), None, "singularity"),
        (A, np.abs, None, "not analytic"),
        (-A, np.log, None, "branch cut"),
        (A, lambda z: z * np.nan, None, "NaN"),
        (1e3 * A, np.exp, None, "infinite"),
        (A, np.log, (3, 4), "singularity or a branch cut inside"),
        (A, lambda z: 1 / (z - 6), (3, 4), "singularity"),
        (A, np.exp, (3, 1), "enclose the whole spectrum"),
        (QT([3, 1], [3, 1], [[20]]), np.exp, (3, 3), "enclose the whole spectrum"),
    ],
)
def test_errors_say_what_is_wrong(B, f, contour, message):
    with pytest.raises(np.linalg.LinAlgError, match=message):
        cqt.funm(B, f, contour=contour)


def test_an_eigenvalue_that_the_outline_lacks_is_still_noticed(monkeypatch):
    monkeypatch.setattr(cqt._spectrum.outline, "_ritz_values", lambda A: np.zeros(0))
    B = QT([3, 1], [3, 1], [[200]])
    assert relative(cqt.funm(B, np.sqrt)[:9, :9], scipy.linalg.sqrtm(B[:90, :90])[:9, :9]) < 1e-12


def test_bad_arguments():
    for keywords in ({"contour": "circle"}, {"executor": 4}, {"contour": (1, 2, 3)}):
        with pytest.raises(TypeError, match=next(iter(keywords))):
            cqt.funm(A, np.exp, **keywords)
    with pytest.raises(ValueError, match="radius"):
        cqt.funm(A, np.exp, contour=(0, -1))
    with pytest.raises(TypeError, match="function"):
        cqt.funm(A, 3)


def test_a_function_that_singles_out_one_eigenvalue_gives_its_projector(rng):
    values = np.append(np.linspace(1, 2, 59), 3)
    V = np.eye(60) + 0.02 * rng.standard_normal((60, 60))
    A, projector = V * values @ np.linalg.inv(V), np.outer(V[:, -1], np.linalg.inv(V)[-1])
    F = cqt.funm(A, lambda z: 1.0 + (np.abs(z - 3) < 0.01))
    assert np.abs(F - np.eye(60) - projector).max() < 1e-11


@pytest.mark.parametrize("n", [5, 8])
def test_the_projector_of_an_eigenvalue_that_is_hard_to_split_off(n):
    A = np.diag(np.append(np.linspace(1, 2, n - 1), 3)) + 5 * np.triu(np.ones((n, n)), 1)
    exact, x = np.eye(n), np.linalg.solve(3 * np.eye(n - 1) - A[:-1, :-1], A[:-1, -1])
    exact[:, -1] += np.append(x, 1)
    F = cqt.funm(A, lambda z: 1.0 + (np.abs(z - 3) < 0.01))
    assert np.abs(F - exact).max() < 1e-11 * np.abs(exact).max()
