import io
import json
import os
import zipfile

import numpy as np
import pytest
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder

from qiskit_lowdeg import Settings, Snapshots
from tests.snapshots.examples import SAMPLES, interleaved_snapshots, random_snapshots

VERSION_1 = SAMPLES / "version1.npz"


def altered(tmp_path, member, contents, compression=zipfile.ZIP_STORED):
    path = tmp_path / "altered"
    with zipfile.ZipFile(VERSION_1) as old, zipfile.ZipFile(path, "w", compression) as new:
        for name in old.namelist():
            new.writestr(name, contents if name == member else old.read(name))
    return path


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


@pytest.mark.parametrize("num_qubits", [1, 8, 156])
def test_round_trip_at_exactly_the_path_given(tmp_path, num_qubits):
    snapshots = random_snapshots(num_qubits)
    snapshots.save(str(tmp_path / "run.1"))
    assert os.listdir(tmp_path) == ["run.1"]
    assert Snapshots.load(tmp_path / "run.1") == snapshots


def stored(name):
    if name.endswith(".json"):
        return json.loads((SAMPLES / name).read_text(), cls=ExperimentDecoder)
    return Snapshots.load(SAMPLES / name)


@pytest.mark.parametrize("name", ["version1.npz", "version1.json"])
def test_version_1_stays_readable(name):
    snapshots = stored(name)
    assert snapshots == Snapshots(
        [[0, 1], [2, 2]],
        [[0, 1], [1, 0]],
        [[0, 1], [1, 0]],
        [[[0, 1]], [[1, 1], [1, 0]]],
        [0, 1],
        meas_sign=[[1, 0], [0, 0]],
        design={(1, (1,)): np.arange(1, 10) / 45},
        attempted=[1, 3],
    )
    assert (snapshots._jobs.tolist(), snapshots._ordered, snapshots.metadata) == ([0, 0], True, {})


@pytest.mark.parametrize("name", ["version2.npz", "version2.json"])
def test_version_2_stays_readable(name):
    settings = Settings(
        [[0, 1], [2, 2]],
        [[0, 1], [1, 0]],
        [[0, 1], [1, 0]],
        [1, 2],
        meas_sign=[[1, 0], [0, 0]],
        design={(1, (1,)): np.arange(1, 10) / 45},
        interleave="twirl",
        frames=[[[1, 0]], [[2, 3], [0, 1]]],
    )
    snapshots = stored(name)
    outcomes = [[[0, 1]], [[1, 1], [1, 0]]]
    assert snapshots == Snapshots.from_settings(settings, outcomes, attempted=[1, 3])
    assert (snapshots._jobs.tolist(), snapshots._ordered) == ([0, 1], False)
    assert snapshots.metadata == {"seconds": [1.5, 2.5]}


@pytest.mark.parametrize("interleave", ["z", "twirl"])
def test_frames_jobs_and_metadata_are_stored(tmp_path, interleave):
    snapshots = interleaved_snapshots(9, interleave)
    snapshots.save(tmp_path / "run")
    decoded = json.loads(json.dumps(snapshots, cls=ExperimentEncoder), cls=ExperimentDecoder)
    for copy in Snapshots.load(tmp_path / "run"), decoded:
        assert copy == snapshots
        assert copy._jobs.tolist() == [0] * 6 + [1] * 6
        assert copy.metadata == {"backend": {"name": "made up", "t1": [1e-4, None]}}


def test_metadata_is_plain_json_or_refused_before_anything_is_replaced(tmp_path):
    snapshots = random_snapshots(2)
    snapshots.metadata = {"t1": np.array([1.5, np.nan]), "shots": np.int64(3)}
    snapshots.save(tmp_path / "run")
    snapshots.metadata["when"] = object()
    with pytest.raises(ValueError, match="metadata must hold only what JSON can"):
        snapshots.save(tmp_path / "run")
    assert Snapshots.load(tmp_path / "run").metadata == {"t1": [1.5, None], "shots": 3}


def test_numpy_reads_the_documented_layout(tmp_path):
    snapshots = random_snapshots(11)
    snapshots.save(tmp_path / "run")
    with np.load(tmp_path / "run", allow_pickle=False) as file:
        assert json.loads(file["header.json"])["version"] == 2
        bits = np.unpackbits(file["outcomes"], axis=1, count=11, bitorder="little")
    assert np.array_equal(bits, np.concatenate(snapshots.outcomes))


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    path = tmp_path / "run"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    for write in Snapshots.save, Snapshots.to_csv:
        with pytest.raises(OSError, match="No space"):
            write(random_snapshots(2), path)
    assert path.read_text() == "old"
    assert os.listdir(tmp_path) == ["run"]


def test_a_missing_directory_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="nowhere is missing"):
        random_snapshots(2).save(tmp_path / "nowhere" / "run")


def test_every_truncation_is_noticed(tmp_path):
    contents = VERSION_1.read_bytes()
    for length in range(0, len(contents), 7):
        (tmp_path / "cut").write_bytes(contents[:length])
        with pytest.raises(ValueError, match="cut is truncated or damaged"):
            Snapshots.load(tmp_path / "cut")


@pytest.mark.slow
def test_a_flipped_bit_is_refused_or_harmless(tmp_path):
    contents, original = VERSION_1.read_bytes(), Snapshots.load(VERSION_1)
    refused = 0
    for place in range(len(contents)):
        damaged = bytearray(contents)
        damaged[place] ^= 1 << place % 8
        (tmp_path / "flipped").write_bytes(damaged)
        try:
            assert Snapshots.load(tmp_path / "flipped") == original
        except ValueError as error:
            assert "flipped is" in str(error)
            refused += 1
    assert refused > len(contents) / 2


def test_foreign_files_are_refused(tmp_path):
    np.savez(tmp_path / "arrays.npz", values=np.arange(3))
    (tmp_path / "counts.csv").write_text("prep,meas,outcome,count\n")
    other = altered(tmp_path, "header.json", '{"format": "other"}')
    for path in tmp_path / "arrays.npz", tmp_path / "counts.csv", other:
        with pytest.raises(ValueError, match="is not a snapshots file"):
            Snapshots.load(path)


def test_a_newer_version_asks_for_an_upgrade(tmp_path):
    header = json.dumps({"format": "qiskit-lowdeg snapshots", "version": 4})
    with pytest.raises(ValueError, match=r"version 4, from a newer.*Upgrade"):
        Snapshots.load(altered(tmp_path, "header.json", header))
    with pytest.raises(ValueError, match="version 4, from a newer"):
        Snapshots.__json_decode__({"version": 4})


@pytest.mark.parametrize(
    ("member", "contents", "message"),
    [
        ("shots.npy", npy(np.array([1, {}], dtype=object)), "holds object"),
        ("shots.npy", npy(np.array([1, 1])), "packed outcomes have shape"),
        ("prep_basis.npy", npy(np.full((2, 2), 7)), "is 7"),
        (
            "outcomes.npy",
            npy(np.zeros((3, 1), np.uint8)).replace(b"1), }" + b" " * 15, b"1" * 16 + b"), }"),
            r"declares the shape \(3, 1111111111111111\)",
        ),
    ],
    ids=["pickle", "mismatch", "range", "size"],
)
def test_inconsistent_members_are_refused(tmp_path, member, contents, message):
    with pytest.raises(ValueError, match=f"damaged.*{message}"):
        Snapshots.load(altered(tmp_path, member, contents))


def test_compressed_members_are_not_unpacked(tmp_path):
    with pytest.raises(ValueError, match="compressed"):
        Snapshots.load(altered(tmp_path, None, None, zipfile.ZIP_DEFLATED))


@pytest.mark.filterwarnings("error")
def test_json_of_qiskit_experiments():
    snapshots = random_snapshots(20)
    text = json.dumps({"raw": snapshots}, cls=ExperimentEncoder)
    assert json.loads(text, cls=ExperimentDecoder)["raw"] == snapshots
