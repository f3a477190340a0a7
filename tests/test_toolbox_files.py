"""Matrices of the MATLAB toolbox, in files that SciPy writes."""

import gzip
import struct
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from scipy.io.matlab import MatlabObject

import cqt

from support import INF, fit, random, toeplitz

NONE = np.zeros((0, 0))


def fields(**given):
    return dict.fromkeys("npUVWZc", NONE) | {"sz": [INF, INF]} | given


def as_object(values):
    record = np.empty((1, 1), [(name, object) for name in values])
    record[0, 0] = tuple(map(np.atleast_2d, values.values()))
    return MatlabObject(record, "cqt")


@pytest.fixture
def saved(tmp_path):
    def save(compress=False, **variables):
        scipy.io.savemat(tmp_path / "a.mat", variables, do_compression=compress)
        return tmp_path / "a.mat"

    return save


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("form", [dict, as_object])
@pytest.mark.parametrize("compress", [False, True])
def test_a_finite_matrix_with_both_corners(rng, saved, dtype, form, compress):
    U, V, W, Z = (random(rng, (rows, 2), dtype) for rows in (2, 3, 3, 4))
    values = fields(n=[4, -1], p=[4, -2, 0.5], U=U, V=V, W=W, Z=Z, sz=[6, 8])
    expected = toeplitz([4, -1], [4, -2, 0.5], 6, 8) + fit(U @ V.T, 6, 8)
    loaded = cqt.load(saved(compress, A=form(values)))
    np.testing.assert_allclose(
        loaded.toarray(), expected + fit(W @ Z.T, 6, 8)[::-1, ::-1], atol=1e-14
    )


def test_a_limit_a_zero_symbol_and_sparse_factors(saved):
    first = fields(n=[0.5, 0.1], p=[0.5, 0.25], U=[[1]], V=[[1], [2]], c=[0.25, 0.125], more="text")
    second = fields(U=scipy.sparse.csc_array([[1.0, 0], [3, 4]]), V=np.eye(2, dtype=np.uint8), c=0)
    path = saved(A=first, B=second)
    assert cqt.load(path, "A") == cqt.QT([0.5, 0.1], [0.5, 0.25], [[1, 2]], limit=[0.25, 0.125])
    assert cqt.load(path, name="B") == cqt.QT([0], [0], [[1, 0], [3, 4]])
    with pytest.raises(ValueError, match="A, B, so pick one with name="):
        cqt.load(path)
    with pytest.raises(ValueError, match="A, B, but none is 'C'"):
        cqt.load(path, "C")


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (np.eye(2), "not one matrix of the cqt-toolbox"),
        ({"n": 1}, "has the fields n, p"),
        (fields(n=[1], p=[2]), "damaged.*first entries"),
        (fields(n=[np.nan]), "damaged.*NaN"),
        (fields(sz=[2.5, 3]), "damaged.*size"),
        (fields(U=np.ones((2, 2)), V=np.ones((2, 1))), "damaged.*same number of columns"),
        (fields(U="text"), "damaged.*no matrix of numbers"),
    ],
)
def test_a_variable_that_is_no_matrix(saved, value, words):
    with pytest.raises(cqt.QTError, match=words):
        cqt.load(saved(A=value))


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def test_what_only_matlab_can_read_gets_the_line_to_type(tmp_path):
    path, text = tmp_path / "a.mat", b"MATLAB".ljust(124)
    opaque = element(6, struct.pack("<II", 17, 0)) + element(1, b"Q") + element(1, b"MCOS")
    for data, line in [
        (text + b"\0\2IM" + bytes(384) + b"\x89HDF", "7.3.*struct.A.*'-v7'"),
        (text + b"\0\1IM" + element(14, opaque), "only MATLAB.*struct.Q.*'-v7'"),
        (b"# Created by Octave 7.3.0", "In Octave.*'-v7'"),
    ]:
        path.write_bytes(data)
        with pytest.raises(cqt.QTError, match=line):
            cqt.load(path)


def test_sizes_are_checked_before_the_data_are_read(saved):
    path = saved(A=fields(U=np.zeros((77, 3)), V=np.zeros((5, 3))))
    data = path.read_bytes().replace(struct.pack("<ii", 77, 3), struct.pack("<ii", 10**9, 300))
    packed = zlib.compress(data[128:])
    for content in (data, data[:128] + struct.pack("<II", 15, len(packed)) + packed):
        path.write_bytes(content)
        with pytest.raises(cqt.SizeLimitError, match="U in the file"):
            cqt.load(path)


@pytest.mark.parametrize("compress", [False, True])
def test_a_damaged_file_is_refused_or_still_a_matrix(rng, saved, compress):
    path = saved(compress, A=fields(n=[4, 1], p=[4, 2], U=scipy.sparse.csc_array([[1.0]]), V=[[2]]))
    data, whole = path.read_bytes(), cqt.load(path)
    for place in range(128, len(data), 1 if compress else 3):
        path.write_bytes(data[:place])
        with pytest.raises(cqt.QTError):
            cqt.load(path)
        path.write_bytes(
            data[:place] + bytes([data[place] ^ rng.integers(1, 256)]) + data[place + 1 :]
        )
        try:
            loaded = cqt.load(path)
        except cqt.QTError:
            continue
        assert not compress or loaded == whole  # only a compressed file has a checksum


def test_octave_overstates_the_size_of_an_object(saved):
    values = fields(n=[4, -1], p=[4, -2])
    path = saved(A=as_object(values), S=values, B=as_object(values))
    data, place = bytearray(path.read_bytes()), 128
    for excess in (4, 0, 4):
        (size,) = struct.unpack_from("<I", data, place + 4)
        struct.pack_into("<I", data, place + 4, size + excess)
        place += 8 + size
    path.write_bytes(data)
    assert all(cqt.load(path, name) == cqt.QT([4, -1], [4, -2]) for name in "ASB")


def test_the_last_of_appended_variables_counts(saved):
    first = saved(S=fields(n=[4, -1], p=[4, -2])).read_bytes()
    path = saved(True, S=fields(n=[9, -1], p=[9, -2]))
    path.write_bytes(first + path.read_bytes()[128:])
    assert cqt.load(path) == cqt.load(path, "S") == cqt.QT([9, -1], [9, -2])


def test_the_diagonal_comes_from_the_column(saved):
    assert cqt.load(saved(A=fields(p=[1, 2, 3]))) == cqt.QT([0], [0, 2, 3])
    assert cqt.load(saved(A=fields(n=[1, 2]))) == cqt.QT([1, 2], [1])


@pytest.mark.parametrize("kind", [5, 9])  # sparse; and unsigned bytes, as Octave says
def test_sparse_logical_factors(saved, kind):
    U = np.array([[1, 0], [1, 1], [0, 1]], bool)
    path = saved(A=fields(U=scipy.sparse.csc_array(U), V=np.eye(2, dtype=bool)))
    flags = struct.pack("<III", 6, 8, 0x205)
    data = path.read_bytes()
    assert flags in data
    path.write_bytes(data.replace(flags, struct.pack("<III", 6, 8, 0x200 + kind)))
    assert cqt.load(path) == cqt.QT([0], [0], 1.0 * U)


def test_gzipped_files_and_version_4_get_the_line_to_type(saved):
    path = saved(A=fields(n=[1], p=[1]))
    path.write_bytes(gzip.compress(path.read_bytes()))
    with pytest.raises(cqt.QTError, match=r"gzip.*'-v7'"):
        cqt.load(path)
    scipy.io.savemat(path, {"A": np.eye(2)}, format="4")
    with pytest.raises(cqt.QTError, match=r"version 4.*'-v7'"):
        cqt.load(path)
