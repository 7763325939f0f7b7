import hashlib

import numpy as np
import pytest
from qiskit import QuantumCircuit
from scipy.stats import chisquare

from qiskit_lowdeg import Settings, Snapshots, draw_settings
from tests.snapshots.examples import interleaved_snapshots, sorted_shots

LAYER = QuantumCircuit(3)
LAYER.cz(0, 1)
ONE_ROW = [[0, 1]], [[0, 0]], [[2, 2]]


@pytest.mark.parametrize("interleave", [None, "z", "twirl"])
def test_a_seed_gives_the_bases_of_the_first_release(interleave):
    drawn = draw_settings(LAYER, 60, repetitions=(0, 1, 8), seed=5, interleave=interleave)
    choices = np.array([drawn.prep_basis, drawn.prep_sign, drawn.meas_basis, drawn.meas_sign])
    assert hashlib.sha256(choices.tobytes()).hexdigest()[:16] == "621f0695988780e8"
    assert [drawn.frames(row).shape for row in (0, 1, -1)] == [(0, 3), (1, 3), (8, 3)]
    assert any(drawn.frames(row).any() for row in range(60)) == bool(interleave)


def test_z_frames_are_a_fair_coin_per_setting_and_qubit():
    drawn = draw_settings(LAYER, 2000, repetitions=(1, 4), interleave="z", seed=1)
    frames = np.array([drawn.frames(row) for row in range(1, 2000, 2)])
    assert np.unique(frames).tolist() == [0, 3]
    assert (frames == frames[:, :1]).all()
    assert chisquare(np.bincount(frames[:, 0] // 3 @ [1, 2, 4])).pvalue > 1e-4


def test_a_twirl_is_fresh_for_each_repetition_and_qubit():
    drawn = draw_settings(LAYER, 4000, repetitions=(1, 2), interleave="twirl", seed=1)
    frames = np.array([drawn.frames(row) for row in range(1, 4000, 2)])
    cells = 16 * frames[:, 0, 0] + 4 * frames[:, 1, 0] + frames[:, 1, 1]
    assert chisquare(np.bincount(cells, minlength=64)).pvalue > 1e-4


@pytest.mark.parametrize("design", ["pauli", "balanced"])
def test_bases_suit_the_repeated_gate(design):
    layer = QuantumCircuit(1)
    layer.h(0)
    depths = 0, 1, 128, 128, 128
    drawn = draw_settings(
        layer, 5000, repetitions=depths, design=design, interleave="twirl", seed=1
    )
    assert np.count_nonzero(drawn.repetitions == 128) == 3000
    for depth, image_of_x in (1, 2), (128, 0):
        rows = (drawn.repetitions == depth) & (drawn.prep_basis[:, 0] == 0)
        assert np.bincount(drawn.meas_basis[rows, 0]).argmax() == image_of_x


def test_too_many_frames_are_refused_before_they_are_drawn():
    with pytest.raises(ValueError, match="past the limit of 1073741824 repetitions × qubits"):
        draw_settings(LAYER, 10**8, repetitions=(1, 4096), interleave="twirl")


def test_selected_and_merged_rows_keep_their_frames():
    snapshots = interleaved_snapshots(3, "twirl")
    settings = snapshots.settings
    for rows in [5, 0, 2, 2], slice(1, None, 2), settings.repetitions == 0:
        chosen = settings._rows(rows)
        for new, old in enumerate(np.arange(12)[rows]):
            assert np.array_equal(chosen.frames(new), settings.frames(old))
    assert np.array_equal(settings.frames(8), settings.frames(2))
    with pytest.raises(ValueError, match=r"differ in interleave \('twirl' and 'z'\)"):
        Snapshots.concatenate([snapshots, interleaved_snapshots(3, "z")])


def test_settings_differ_by_their_frames():
    def settings(interleave, frames):
        return Settings(*ONE_ROW, interleave=interleave, frames=frames)

    assert settings("z", [[[3, 0]]]) == settings("z", np.array([[3, 0]]))
    assert settings("z", [[[3, 0]]]) != settings("z", [[[0, 3]]])
    assert settings("z", [[[3, 0]]]) != settings("twirl", [[[3, 0]]])
    assert settings("z", [[[0, 0]]]) != settings(None, None)


@pytest.mark.parametrize(
    ("interleave", "frames", "message"),
    [
        ("z", None, "both interleave"),
        (None, [[[0, 0], [0, 0]]], "both interleave"),
        ("x", [[[0, 0], [0, 0]]], "None, 'z', 'twirl' or 'mixed', not 'x'"),
        ("twirl", [[[0, 4], [0, 0]]], "is 4"),
        ("twirl", [[[0, 1]]], r"should have shape \(2, 2\)"),
        ("twirl", [], "0 entries, but there are 1 settings"),
        ("z", [[[0, 1], [0, 1]]], "setting 0 differ from that on qubit 1"),
        ("z", [[[3, 0], [0, 0]]], "setting 0 differ from that on qubit 0"),
    ],
)
def test_bad_frames_are_named(interleave, frames, message):
    with pytest.raises(ValueError, match=message):
        Settings(*ONE_ROW, 2, interleave=interleave, frames=frames)


@pytest.mark.parametrize("interleave", ["z", "twirl"])
def test_a_table_keeps_long_frames_in_cells_that_a_spreadsheet_holds(tmp_path, interleave):
    original, path = interleaved_snapshots(156, interleave, (0, 1, 700)), tmp_path / "table.csv"
    original.to_csv(path)
    header, *rows = path.read_text().splitlines()
    assert max(map(len, rows)) < 32767
    path.write_text("\n".join([header, *sorted(rows)]))
    copy = Snapshots.from_csv(path)
    assert copy.settings == original.settings
    assert sorted_shots(copy) == sorted_shots(original)
    assert np.array_equal(copy._jobs, original._jobs)


HEADER = "prep,meas,outcome,count,depth,interleave,frames"


def test_frames_in_a_table_have_qubit_0_on_the_right_and_tell_settings_apart(tmp_path):
    rows = [f"Z+Z+,ZZ,00,1,2,twirl,{frames}" for frames in ("XZ IY", "II II", "xz iy")]
    (tmp_path / "table.csv").write_text("\n".join([HEADER, *rows]))
    snapshots = Snapshots.from_csv(tmp_path / "table.csv")
    assert snapshots.shots.tolist() == [2, 1]
    assert snapshots.settings.frames(0).tolist() == [[3, 1], [2, 0]]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            f"{HEADER}\nZ+,Z,0,1,2,twirl,X",
            "line 2: this setting has 2 repetitions, but frames for 1",
        ),
        (f"{HEADER}\nZ+,Z,0,1,2,twirl,1: X", "break off after 0"),
        (f"{HEADER}\nZ+,Z,0,1,2,twirl,XY", "a Pauli on 1 qubits for each repetition"),
        (f"{HEADER}\nZ+,Z,0,1,2,z,X", "either nothing .0. or a Z"),
        (f"{HEADER}\nZ+,Z,0,1,1,z,Z\nZ+,Z,0,1,1,twirl,Z", "line 3: interleave is twirl, but z"),
        (f"{HEADER},setting\nZ+,Z,0,1,1,z,Z,0\nZ+,Z,1,1,1,z,I,0", "line 3: the frames differ"),
        ("prep,meas,outcome,count,frames\nZ+,Z,0,1,X", "need each other"),
        (f"{HEADER}\n{'Z+' * 20000},{'Z' * 20000},0,1,65536,z,{'Z' * 20000}", "past the limit"),
    ],
    ids=range(8),
)
def test_bad_frames_in_a_table_are_named(tmp_path, table, message):
    (tmp_path / "table.csv").write_text(table)
    with pytest.raises(ValueError, match=message):
        Snapshots.from_csv(tmp_path / "table.csv")
