import copy
import pickle
from decimal import Decimal
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg as sla

import cqt

from support import INF, decaying, fit, random, relative, sample

CLEAN = cqt.QT([2.0, -0.5], [2.0, 0.25, 1.0], [[1.0, 0.0], [0.5, 3.0]])


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "convert",
    [
        tuple,
        np.float32,
        np.longdouble,
        np.atleast_2d,
        np.matrix,
        lambda x: np.array(x).reshape(len(x), -1),
        np.vectorize(Fraction, otypes=[object]),
        np.vectorize(Decimal, otypes=[object]),
        np.vectorize(mpmath.mpf, otypes=[object]),
        lambda x: scipy.sparse.csr_array(np.atleast_2d(x)),
    ],
)
def test_input_of_any_numeric_kind(convert):
    A = cqt.QT(convert([2, -0.5]), convert([2, 0.25, 1]), convert([[1, 0], [0.5, 3]]))
    assert A.dtype == np.float64
    assert np.array_equal(A[:5, :5], CLEAN[:5, :5])
    assert A * Fraction(1, 2) == CLEAN / 2


def test_a_huge_sparse_corner_stays_sparse():
    n = 10**6
    corner = scipy.sparse.coo_array(([5.0, 7.0], ([0, n - 1], [n - 1, 0])), shape=(n, n))
    A = cqt.QT([1], [1], corner, shape=(n, n))
    assert (A[0, -1], A[-1, 0], A.correction.rank) == (5, 7, 2)


@pytest.mark.parametrize(
    ("arguments", "keywords", "error", "message"),
    [
        (([1, np.nan], [1]), {}, ValueError, r"column\[1\] is NaN"),
        (([1], [1], [[0, np.inf]]), {}, ValueError, r"correction\[0, 1\] is infinite"),
        ((["1"], [1]), {}, TypeError, "text"),
        (([1], "abc"), {}, TypeError, "text"),
        (([1, None], [1]), {}, TypeError, "None"),
        (([1, 10**400], [1]), {}, ValueError, "too large"),
        (([1], [1], [[1, 2], [3]]), {}, ValueError, "ragged"),
        (([1], [2]), {}, ValueError, r"column\[0\] = 1.0 and row\[0\] = 2.0"),
        (([], [1]), {}, ValueError, "empty"),
        ((np.eye(2), [1]), {}, ValueError, "vector"),
        (([1], [1], [1, 2]), {}, ValueError, "2-D"),
        ((np.ma.array([1, 2], mask=[0, 1]), [1]), {}, ValueError, "masked"),
        (([1], [1]), {"bottom": [[1]]}, ValueError, "finite shape"),
        (([1], [1]), {"limit": [1], "shape": (3, 3)}, ValueError, "infinitely many rows"),
        (([1], [1], np.ones((4, 2))), {"shape": (3, 3)}, ValueError, r"\(4, 2\).*\(3, 3\)"),
        (([1], [1]), {"shape": 3}, ValueError, "pair"),
        (([1], [1]), {"shape": (3, -1)}, ValueError, "whole number"),
        (([1], [1]), {"shape": (2.5, 3)}, ValueError, "whole number"),
        (([1], [1]), {"shape": (np.nan, 3)}, ValueError, "whole number"),
        (([1], [1]), {"shape": ("3", 3)}, TypeError, "whole number"),
    ],
)
def test_bad_input_is_named(arguments, keywords, error, message):
    with pytest.raises(error, match=message):
        cqt.QT(*arguments, **keywords)


@pytest.mark.parametrize("shape", [(INF, INF), (20, 30)])
def test_values_are_immutable_and_survive_pickling(rng, dtype, shape):
    a = sample(rng, shape, dtype, limit=INF in shape)
    A, expected = a.qt, a.dense()[:20, :20]
    for array in (a.column, a.row, a.top, a.bottom, a.limit):
        if array is not None:
            array[...] = 0
    parts = {"bottom": A.bottom, "limit": A.limit, "shape": A.shape}
    rebuilt = cqt.QT.from_symbol(A.symbol, A.correction, **parts)
    for B in (A, pickle.loads(pickle.dumps(A)), copy.deepcopy(A), rebuilt):
        assert relative(B[:20, :20], expected) < 1e-14
        for array in (B.symbol.coefficients, B.correction.U, B.correction.V, B.bottom.U, B.limit):
            assert not array.flags.writeable
    with pytest.raises(AttributeError):
        A.shape = (3, 3)
    with pytest.raises(TypeError):
        A[0, 0] = 1


KEYS = [
    (2, 3),
    (np.int64(2), slice(1, 9, 3)),
    (slice(8, 2, -2), 4),
    (slice(5, None, -1), slice(3)),
    ([0, 3, 3], [1, 0, 7]),
    ([[0], [5]], [1, 2, 9]),
    (np.array([[0, 1], [2, 3]]), slice(4)),
    (slice(4), [[0, 1], [2, 3]]),
    ([], slice(3)),
    (slice(3, 3), slice(2)),
    (np.uint8(3), np.array([1, 2], np.uint8)),
]
FINITE_KEYS = [
    3,
    -1,
    slice(None),
    (..., 2),
    (-2, [-1, 0]),
    (slice(-4, None), slice(None, None, -1)),
]


@pytest.mark.parametrize("key", KEYS + FINITE_KEYS + [np.arange(11) % 2 == 0])
def test_indexing_follows_numpy(rng, dtype, key):
    samples = [sample(rng, (11, 13), dtype)]
    if any(key is k for k in KEYS):
        samples.append(sample(rng, dtype=dtype, limit=True))
    for a in samples:
        assert relative(a.qt[key], a.dense()[key]) < 1e-14


@pytest.mark.parametrize("offset", [-20, -2, 0, 3])
def test_diagonals(rng, offset):
    a = sample(rng, (9, 11))
    assert relative(a.qt.diagonal(offset), a.dense().diagonal(offset)) < 1e-14
    with pytest.raises(ValueError, match="infinite"):
        CLEAN.diagonal()


def test_far_entries():
    A = cqt.QT([1, 2], [1, 3], limit=[5])
    assert A[10**15, [0, 10**15 - 1, 10**15, 10**15 + 1]].tolist() == [5, 2, 1, 3]


def test_the_infinite_is_refused_at_once():
    A = CLEAN
    for key in [(slice(None), 0), (-1, 0), 0, (slice(-3, 5), 0), (0.5, 0), (0, 0, 0), (2**70, 0)]:
        with pytest.raises(IndexError):
            A[key]
    with pytest.raises(IndexError, match="out of range"):
        cqt.eye(3)[3, 0]
    with pytest.raises(TypeError, match="infinite"):
        list(A)
    for convert in (np.asarray, cqt.QT.toarray):
        with pytest.raises(ValueError, match="infinite"):
            convert(A)
        with pytest.raises(cqt.SizeLimitError, match="max_dense_size"):
            convert(cqt.eye(1e9))
    for key in [(slice(10**6), slice(10**6)), (slice(10**15), 0)]:
        with pytest.raises(cqt.SizeLimitError):
            A[key]


def test_display_is_short():
    for A in (CLEAN, 1j * cqt.inv(CLEAN), cqt.eye(10**9), cqt.eye(0), cqt.QT([1], [1], limit=[1])):
        assert len(str(A)) < 1200
        assert str(A).startswith(repr(A)[1:-1])
    assert str(cqt.QT([2, -1], [2], shape=(2, 2))).splitlines()[1:] == ["   2  0", "  -1  2"]


@pytest.mark.parametrize("length", [0, 5, 600])
def test_hankel(rng, dtype, length):
    h = decaying(rng, length, dtype) if length else np.zeros(0)
    H = cqt.hankel(h)
    assert relative(H[:700, :700], scipy.linalg.hankel(fit(h, 700))) < 1e-13
    assert H.correction.rank <= 12


def test_a_long_hankel_matrix_is_not_taken_for_noise(dtype):
    k = np.arange(20_000)
    h = np.exp(-k / 600) / (k + 1.0) ** 3 * (np.exp(0.3j * k) if dtype is complex else 1)
    with cqt.options(max_dense_size=300 * len(k)):
        H = cqt.hankel(h)
    assert H.correction.rank < 40
    assert np.linalg.norm(H[:400, :400] - scipy.linalg.hankel(h[:400], h[399:799]), 2) < 1e-14


def test_scipy_sparse_linalg_takes_a_finite_matrix(rng, dtype):
    n = 500
    column = np.array([4, 1, 0.5j if dtype is complex else 0.5])
    A = cqt.QT(column, column.conj(), [[3]], bottom=[[5]], shape=(n, n))
    b, dense = random(rng, n), np.asarray(A)
    for solver in (sla.cg, sla.gmres, sla.bicg):
        x, info = solver(A, b, rtol=1e-12)
        assert info == 0
        assert relative(x, np.linalg.solve(dense, b)) < 1e-10
    values = sla.eigsh(A, k=2, return_eigenvectors=False, v0=np.ones(n))
    assert np.allclose(np.sort(values), np.linalg.eigvalsh(dense)[-2:])
