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
