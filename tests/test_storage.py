import io
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cqt

from support import INF, dtypes, sample, seeds

FIXTURES = Path(__file__).parent / "fixtures"
sides = st.sampled_from([0, 1, 9, 40, 10**12, INF])
A = cqt.QT([2, -1], [2, 1, 1], [[-1, 1], [-2, 2]], limit=[0.5])


def stored(M):
    corners = M.correction.U, M.correction.V, M.bottom.U, M.bottom.V
    return M.symbol.coefficients, *corners, M.limit


@given(seeds, dtypes, sides, sides)
def test_the_round_trip_is_exact(tmp_path, rng, dtype, n, m):
    M = sample(rng, (n, m), dtype, limit=n == INF and m).qt
    for B in (M, 1e-200 * (M + M / 3)):
        cqt.save(tmp_path / "matrix", B)
        C = cqt.load(tmp_path / "matrix")
        assert (C.shape, C.dtype, C.symbol.lowest) == (B.shape, B.dtype, B.symbol.lowest)
        assert all(map(np.array_equal, stored(B), stored(C)))
    assert os.listdir(tmp_path) == ["matrix"]


def test_version_1_files_still_open():
    limit = cqt.load(FIXTURES / "version1_limit.npz")
    assert limit.shape == (INF, INF)
    assert np.allclose(limit[:3, :3], [[1.5, 2, 1], [-2.5, 4, 1], [0.5, -1, 2]], atol=1e-15)
    finite = cqt.load(FIXTURES / "version1_finite.npz")
    assert finite.shape == (10**9, 10**9 + 1)
    assert np.allclose(finite[:2, :2], [[6, 3], [2j, 1]], atol=1e-15)
    assert np.allclose(finite[-2:, -3:], [[1, 4, 2], [2j, 4, 7]], atol=1e-15)


def test_version_2_files_still_open():
    limit = cqt.load(FIXTURES / "version2_limit.npz")
    assert (limit.shape, limit.block_size) == ((INF, INF), 2)
    expected = [[5.5, 3, 1, 0], [2, 5.25, 0, 0], [0.5, 0, 5, 1], [1, 0.25, 2, 5]]
    assert np.allclose(limit[:4, :4], expected, atol=1e-15)
    finite = cqt.load(FIXTURES / "version2_finite.npz")
    assert finite.shape == (10**9, 10**9 + 2)
    assert np.allclose(finite[:2, :4], [[5, 3, 0, 3j], [2, 5, 0, 0]], atol=1e-15)
    assert np.allclose(finite[-2:, -6:], [[0, 0, 4, 1, 0, 3j], [1, 0, 2, 5, 0, 7]], atol=1e-15)


@pytest.mark.parametrize("name", ["version1_limit", "version2_limit", "version2_finite"])
def test_only_blocks_need_version_2(tmp_path, name):
    B = cqt.load(FIXTURES / f"{name}.npz")
    for M in (B, 0 * B, B + B / 3):
        cqt.save(tmp_path / "a.npz", M)
        with np.load(tmp_path / "a.npz") as archive:
            assert archive["version"] == int(name[7])
        assert all(map(np.array_equal, stored(M), stored(cqt.load(tmp_path / "a.npz"))))


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "a.npz"
    cqt.save(path, A)

    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match=r"No space.*a\.npz"):
        cqt.save(path, 2 * A)
    with pytest.raises(TypeError):
        cqt.save(path, np.eye(2))
    assert cqt.load(path) == A
    assert os.listdir(tmp_path) == ["a.npz"]


def test_damage_anywhere_is_noticed_or_harmless(tmp_path):
    path = tmp_path / "a.npz"
    cqt.save(path, A)
    whole = path.read_bytes()
    for k in range(0, len(whole), 7):
        for damaged in (whole[:k], whole[:k] + bytes([whole[k] ^ 0x10]) + whole[k + 1 :]):
            path.write_bytes(damaged)
            try:
                B = cqt.load(path)
            except cqt.QTError:
                continue
            assert all(map(np.array_equal, stored(A), stored(B)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 4}, "version 4.*upgrade"),
        ({"version": 3}, "damaged"),
        ({"version": 2}, "damaged"),
        ({"format": "other"}, "not a cqt file"),
        ({"coefficients": np.array([np.nan])}, "damaged.*NaN"),
        ({"limit": np.array([print], object)}, "damaged"),
        ({"shape": np.array([1, 1])}, "damaged"),
    ],
)
def test_wrong_contents(tmp_path, change, message):
    path = tmp_path / "a.npz"
    cqt.save(path, A)
    with np.load(path) as archive:
        data = dict(archive)
    np.savez(path, **(data | change))
    with pytest.raises(ValueError, match=message):
        cqt.load(path)


def test_foreign_and_missing_files(tmp_path):
    np.savez(tmp_path / "other.npz", x=np.eye(2))
    np.save(tmp_path / "array.npy", np.eye(2))
    for name in ("other.npz", "array.npy"):
        with pytest.raises(ValueError, match="not a cqt file"):
            cqt.load(tmp_path / name)
    with pytest.raises(FileNotFoundError):
        cqt.load(tmp_path / "missing.npz")
    with pytest.raises(FileNotFoundError, match=r"a\.npz"):
        cqt.save(tmp_path / "missing" / "a.npz", A)


def test_an_oversized_file_is_refused_from_its_header(tmp_path):
    cqt.save(tmp_path / "a.npz", A)
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
    np.lib.format.write_array_header_1_0(header, claim)
    with (
        zipfile.ZipFile(tmp_path / "a.npz") as old,
        zipfile.ZipFile(tmp_path / "b.npz", "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, header.getvalue() if name == "correction_u.npy" else old.read(name))
    with pytest.raises(cqt.SizeLimitError, match="correction_u in the file"):
        cqt.load(tmp_path / "b.npz")
