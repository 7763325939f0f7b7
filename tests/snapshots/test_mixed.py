"""Mixed runs: how they are drawn, taken apart, joined and stored."""

import json
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp, random_unitary
from scipy.stats import chisquare

from qiskit_lowdeg import Settings, Snapshots, draw_settings, estimate_noise
from qiskit_lowdeg._layer import split_layer, twirling_group
from qiskit_lowdeg.simulation import PlantedNoise, simulate

SAMPLES = Path(__file__).parents[1] / "samples"
SMALL = {"interleave": "mixed", "repetitions": (0, 1, 3), "twirled_repetitions": (3, 5)}


def layer_of(*gates, width=3):
    layer = QuantumCircuit(width)
    for name, *arguments in gates:
        getattr(layer, name)(*arguments)
    return layer


CZ = layer_of(("cz", 0, 1))


def small_run(seed=1):
    settings = draw_settings(CZ, 23, **SMALL, seed=seed)
    rng = np.random.default_rng(seed)
    outcomes = [rng.integers(2, size=(1 + row % 4, 3)) for row in range(23)]
    return Snapshots.from_settings(settings, outcomes, attempted=np.arange(23) + 4)


def test_the_default_cycle():
    settings = draw_settings(CZ, 30, interleave="mixed", seed=1)
    depths = [0, 1, 2, 4, 8, 16, 32, 64, 32, 32, 128, 128, 128, 128]
    assert settings.repetitions.tolist() == (depths * 3)[:30]
    assert settings.kinds.tolist() == ((["repeated"] * 8 + ["twirled", "pulses"] * 3) * 3)[:30]
    assert draw_settings(CZ, 30, seed=1).kinds is None
    alone = draw_settings(CZ, 30, interleave="mixed", twirled_repetitions=[], seed=1)
    assert set(alone.kinds) == {"repeated"}
    assert alone._of_kind("twirled") is None


def test_the_repeated_rows_are_a_run_with_z_frames():
    mixed = draw_settings(CZ, 70, **SMALL, seed=4)
    plain = draw_settings(CZ, 30, repetitions=(0, 1, 3), interleave="z", seed=4)
    assert mixed._of_kind("repeated") == plain
    assert plain._of_kind("repeated") is plain
    assert plain._of_kind("pulses") is None


@pytest.mark.parametrize(
    ("gates", "size", "z_frames"),
    [
        ([("cx", 0, 1)], 16, "z"),
        ([("rzz", 0.3, 0, 1)], 8, "z"),
        ([("cp", 0.3, 0, 1)], 4, "z"),
        ([("rxx", 0.3, 0, 1)], 8, None),
        ([("t", 0), ("swap", 0, 1)], 4, "z"),
        ([("unitary", random_unitary(4, seed=1), [0, 1])], 1, None),
    ],
)
def test_each_gate_is_twirled_uniformly_with_the_paulis_that_it_keeps(gates, size, z_frames):
    layer = layer_of(*gates, width=2)
    labels = [high + low for high in "IXYZ" for low in "IXYZ"]

    def stays(label):
        powers = (Operator(layer).power(k) for k in range(1, 7))
        images = (u.dot(Operator(Pauli(label))).dot(u.adjoint()) for u in powers)
        return all(len(SparsePauliOp.from_operator(image)) == 1 for image in images)

    group = [index for index, label in enumerate(labels) if stays(label)]
    assert len(group) == size
    assert twirling_group(split_layer(layer)[0]).tolist() == group
    settings = draw_settings(layer, 700, **SMALL, seed=2)
    assert settings._of_kind("repeated").interleave == z_frames
    for kind, expected in ("twirled", group), ("pulses", list(range(16))):
        drawn, counts = np.unique(settings._of_kind(kind)._frames @ [1, 4], return_counts=True)
        assert drawn.tolist() == expected
        assert len(counts) == 1 or chisquare(counts).pvalue > 1e-4


def test_the_bases_of_twirled_rows_follow_the_gate_and_those_of_pulses_rows_do_not():
    layer = layer_of(("swap", 0, 1), width=2)
    options = {"repetitions": (0, 1), "twirled_repetitions": [3], "design": "uniform"}
    settings = draw_settings(layer, 2000, interleave="mixed", **options, seed=3)
    for kind, order in ("twirled", [1, 0]), ("pulses", [0, 1]):
        rows = settings._of_kind(kind)
        matched = (rows.meas_basis == rows.prep_basis[:, order]).all(axis=1)
        assert matched.mean() > 0.5  # a ninth of uniform bases would match


def test_a_wide_block_is_neither_repeated_nor_twirled():
    layer = layer_of(("ccx", 0, 1, 2))
    settings = draw_settings(layer, 20, interleave="mixed", seed=1)
    assert settings.repetitions.tolist() == [0, 1] * 10
    assert set(settings.kinds) == {"repeated"}
    with pytest.raises(ValueError, match="at most 2 qubits"):
        draw_settings(layer, 20, interleave="mixed", twirled_repetitions=[4])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"interleave": "z", "twirled_repetitions": [4]}, "needs interleave='mixed'"),
        ({"twirled_repetitions": [0]}, "at least 1"),
        ({"twirled_repetitions": [2.5]}, "twirled_repetitions"),
        ({"twirled_repetitions": [5000]}, "twirled_repetitions may be at most"),
        ({"repetitions": (1, 2)}, "must include 0"),
        ({"twirled_repetitions": [4] * 30}, "too few"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        draw_settings(CZ, 100, **{"interleave": "mixed"} | options)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kinds": None}, "both interleave='mixed' and kinds"),
        ({"interleave": "twirl"}, "both interleave='mixed' and kinds"),
        ({"kinds": ["repeated"]}, "one entry for each"),
        ({"kinds": ["repeated", "twirl"]}, r"kinds\[1\] is 'twirl'"),
        ({"kinds": ["pulses", "pulses"]}, "Setting 0 has 0 repetitions"),
        ({"kinds": ["repeated", "repeated"]}, "frames of setting 1"),
    ],
)
def test_kinds_must_fit_the_rows(changes, message):
    options = {"interleave": "mixed", "frames": [[], [[1]]], "kinds": ["repeated", "twirled"]}
    with pytest.raises(ValueError, match=message):
        Settings([[0], [0]], [[0], [0]], [[0], [0]], [0, 1], **options | changes)


@pytest.mark.parametrize("kind", ["repeated", "twirled", "pulses"])
def test_the_rows_of_a_kind_keep_their_shots_jobs_and_notes(kind):
    whole = Snapshots.concatenate([small_run(1), small_run(2)])
    whole.metadata["note"] = 1
    rows, part = np.flatnonzero(whole.settings.kinds == kind), whole._of_kind(kind)
    assert part.settings.interleave == ("z" if kind == "repeated" else "twirl")
    assert bool(part.settings.design) == (kind == "repeated")
    assert part._jobs.tolist() == (rows // 23).tolist()
    assert part.attempted.tolist() == (rows % 23 + 4).tolist()
    assert part.metadata == {"note": 1}
    for index, row in enumerate(rows):
        assert np.array_equal(part.outcomes[index], whole.outcomes[row])
        assert np.array_equal(part.settings.frames(index), whole.settings.frames(row))


def test_a_part_without_repeated_rows_joins_the_rest():
    settings = draw_settings(CZ, 14, **SMALL, seed=1)
    other = draw_settings(CZ, 14, **SMALL | {"repetitions": (0, 1)}, seed=1)
    runs = [Snapshots.from_settings(x, np.zeros((14, 1, 3), int)) for x in (settings, other)]
    assert Snapshots.concatenate(runs).settings.kinds.tolist() == [*settings.kinds, *other.kinds]


def test_counts_of_rows_that_differ_only_in_kind_do_not_merge():
    same, kinds = [[2]] * 3, ["twirled", "pulses", "twirled"]
    options = {"interleave": "mixed", "frames": [[[1]]] * 3, "kinds": kinds}
    data = Snapshots.from_counts(same, [[0]] * 3, same, [{"0": 1}, {"0": 2}, {"1": 4}], **options)
    assert data.settings.kinds.tolist() == ["twirled", "pulses"]
    assert data.shots.tolist() == [5, 2]


def test_files_keep_the_kinds(tmp_path):
    data = small_run()
    data.save(tmp_path / "run.npz")
    assert Snapshots.load(tmp_path / "run.npz") == data
    assert data.__json_encode__()["version"] == 3
    assert data._of_kind("twirled").__json_encode__()["version"] == 2
    data.to_csv(tmp_path / "run.csv")
    table = Snapshots.from_csv(tmp_path / "run.csv")
    assert table.settings == data.settings
    for ours, theirs in zip(data.outcomes, table.outcomes, strict=True):
        assert sorted(ours.tolist()) == sorted(theirs.tolist())


def test_the_samples_of_version_3_open():
    text = json.loads((SAMPLES / "version3.json").read_text())
    for data in Snapshots.load(SAMPLES / "version3.npz"), Snapshots.__json_decode__(text):
        assert data.settings.kinds.tolist() == ["repeated", "repeated", "twirled", "pulses"]
        frames = [data.settings.frames(row).tolist() for row in range(4)]
        assert frames == [[], [[3]], [[1], [2]], [[0], [3]]]
        assert data.outcomes.ravel().tolist() == [0, 0, 0, 1, 1, 1, 1, 0]


@pytest.mark.parametrize(
    ("columns", "cells", "message"),
    [
        ("", "mixed,X", "line 2: the kind is missing"),
        (",kind", "mixed,X,twirl", "line 2: the kind is 'twirl'"),
        (",kind", "twirl,X,pulses", "needs interleave mixed"),
    ],
)
def test_a_table_must_name_each_kind(tmp_path, columns, cells, message):
    path = tmp_path / "table.csv"
    path.write_text(f"prep,meas,outcome,count,interleave,frames{columns}\nZ+,Z,0,5,{cells}\n")
    with pytest.raises(ValueError, match=message):
        Snapshots.from_csv(path)


def test_a_kind_column_means_nothing_without_interleave(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("prep,meas,outcome,count,kind\nZ+,Z,0,5,pulses\n")
    assert Snapshots.from_csv(path).settings.kinds is None


def test_mixed_data_give_the_planted_angle():
    noise = PlantedNoise(3).add_rotation("ZZ", [0, 1], 0.05)
    data = simulate(CZ, noise, draw_settings(CZ, 700, **SMALL, seed=1), 64, seed=2)
    worst = estimate_noise(CZ, data).errors().iloc[0]
    assert (worst.pauli, worst.qubits) == ("ZZ", (0, 1))
    assert abs(worst.value - 0.05) < 4 * worst.stderr
