import numpy as np
import pytest
from qiskit.result import Counts

from qiskit_lowdeg import Snapshots

ONE = [[2, 0, 1]], [[0, 1, 0]], [[2, 2, 0]]
TWICE = [[2], [0], [2]], [[0], [0], [0]], [[2], [2], [2]]


@pytest.mark.parametrize(
    "counts",
    [
        {"110": 1, "001": 2},
        {"0 01": 2.0, "1 10": np.int64(1), "1 11": 0},
        {"0x1": 2, "0x6": 1},
        {1: 2, np.uint8(6): 1},
        Counts({"0x1": 2, "0x6": 1}, memory_slots=3),
    ],
)
def test_keys_have_qubit_0_on_the_right(counts):
    expected = Snapshots(*ONE, [[[1, 0, 0], [1, 0, 0], [0, 1, 1]]])
    assert Snapshots.from_counts(*ONE, [counts]) == expected


def test_keys_are_the_detectors_bits():
    snapshots = Snapshots.from_counts(*ONE, [{"001": 1}], meas_sign=[[1, 1, 0]])
    assert snapshots.outcomes.tolist() == [[[0, 1, 0]]]


def test_equal_settings_merge_unless_they_were_drawn():
    counts = [{"0": 2}, {"1": 1}, {"0": 1, "1": 1}]
    merged = Snapshots.from_counts(*TWICE, counts, attempted=3)
    assert merged.prep_basis.tolist() == [[2], [0]]
    assert [shots.ravel().tolist() for shots in merged.outcomes] == [[0, 0, 0, 1], [1]]
    assert merged.attempted.tolist() == [6, 3]
    assert Snapshots.from_counts(*TWICE, counts, design={}).shots.tolist() == [2, 1, 2]
    assert Snapshots.from_counts(*TWICE, counts, [0, 1, 1]).shots.tolist() == [2, 1, 2]


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ({"000": 1}, "one dictionary per setting"),
        ([{"000": 1}] * 2, "2 dictionaries, but there are 1 settings"),
        ([["000"]], r"counts\[0\] must be a dictionary"),
        ([{"000 00": 1}], "there are 3 qubits"),
        ([{"00": 1}], "there are 3 qubits"),
        ([{8: 1}], "there are 3 qubits"),
        ([{-1: 1}], "not a string of bits"),
        ([{"002": 1}], "not a string of bits"),
        ([{"000": 0.5}], "whole number of shots"),
        ([{"000": -1}], "whole number of shots"),
        ([{"000": float("inf")}], "whole number of shots"),
        ([{}], "no shots"),
        ([{"000": 10**15}], "past the limit"),
    ],
)
def test_bad_counts_are_named(counts, message):
    with pytest.raises(ValueError, match=message):
        Snapshots.from_counts(*ONE, counts)


@pytest.mark.parametrize("counts", [{"100": 1}, {4: 1}])
def test_reversed_keys_are_turned_round_before_the_signs_are_undone(counts):
    snapshots = Snapshots.from_counts(*ONE, [counts], meas_sign=[[1, 1, 0]], bit_order="reversed")
    assert snapshots.outcomes.tolist() == [[[0, 1, 0]]]
    assert not snapshots._ordered


def test_an_unknown_bit_order_is_refused():
    with pytest.raises(ValueError, match="bit_order must be one of 'qiskit', 'reversed'"):
        Snapshots.from_counts(*ONE, [{"100": 1}], bit_order="big")


@pytest.mark.parametrize("num_qubits", [1, 3, 8, 13, 70])
def test_reversing_outcomes_gives_what_the_other_bit_order_reads(tmp_path, num_qubits):
    rng = np.random.default_rng(num_qubits)
    bases, signs = rng.integers(3, size=(4, num_qubits)), rng.integers(2, size=(4, num_qubits))
    counts = [{"".join(map(str, rng.integers(2, size=num_qubits))): 2} for _ in range(4)]
    forward, backward = (
        Snapshots.from_counts(
            bases, signs, bases, counts, meas_sign=signs, design={}, bit_order=order
        )
        for order in ("qiskit", "reversed")
    )
    forward.save(tmp_path / "run")
    assert Snapshots.load(tmp_path / "run")._with_reversed_outcomes() == backward
    mirrored = forward._with_reversed_outcomes(detector_bits=False)
    assert np.array_equal(mirrored.outcomes, forward.outcomes[..., ::-1])
    forward.to_csv(table := tmp_path / "table.csv")
    assert Snapshots.from_csv(table)._with_reversed_outcomes() == mirrored
    assert Snapshots.from_csv(table, bit_order="reversed") == mirrored


def test_settings_with_different_frames_are_not_merged():
    same = [[2]] * 3, [[0]] * 3, [[2]] * 3
    frames = [[[1]], [[3]], [[1]]]
    merged = Snapshots.from_counts(*same, [{"0": 1}] * 3, interleave="twirl", frames=frames)
    assert merged.shots.tolist() == [2, 1]
    assert merged.settings.frames(1).tolist() == [[3]]
