import numpy as np
import pytest

from qiskit_lowdeg import Snapshots
from tests.snapshots.examples import random_snapshots

GOOD = {
    "prep_basis": [[0, 1], [2, 0]],
    "prep_sign": [[0, 1], [1, 0]],
    "meas_basis": [[2, 2], [1, 0]],
    "outcomes": np.array([[[0, 1], [1, 1]], [[0, 0], [1, 0]]]),
}


@pytest.mark.parametrize("num_qubits", [1, 7, 8, 9, 1000])
def test_bits_are_packed_and_come_back(num_qubits):
    outcomes = np.random.default_rng(1).integers(2, size=(3, 5, num_qubits))
    zeros = np.zeros((3, num_qubits), int)
    snapshots = Snapshots(zeros, zeros, zeros, outcomes)
    assert np.array_equal(snapshots.outcomes, outcomes)
    assert snapshots._bits.nbytes == 15 * np.ceil(num_qubits / 8)


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int32, np.uint64, ">i2"])
def test_any_integer_dtype_will_do(dtype):
    arrays = {name: np.array(values, dtype) for name, values in GOOD.items()}
    assert Snapshots(**arrays, repetitions=np.array(1, dtype)) == Snapshots(**GOOD)


def test_a_range_and_booleans_are_ordinary_input():
    snapshots = Snapshots(**GOOD | {"outcomes": GOOD["outcomes"] > 0}, repetitions=range(2))
    assert snapshots == Snapshots(**GOOD, repetitions=[0, 1])


def test_later_changes_to_the_arguments_do_not_reach_the_snapshots():
    arrays = {name: np.array(values, np.uint8) for name, values in GOOD.items()}
    snapshots = Snapshots(**arrays)
    for array in arrays.values():
        array[:] = 0
    assert snapshots == Snapshots(**GOOD)
    with pytest.raises(ValueError, match="read-only"):
        snapshots.prep_basis[0, 0] = 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"prep_basis": [[0, 1], [3, 0]]}, r"prep_basis\[1, 0\] is 3"),
        ({"prep_basis": [[0, 1], [256, 0]]}, "is 256"),
        ({"prep_basis": [0, 1]}, r"shape \(settings, qubits\)"),
        ({"prep_basis": np.zeros((0, 2), int)}, "not be empty"),
        ({"prep_basis": [[0, 1], [2]]}, "differ in length"),
        ({"prep_sign": [[1, -1], [1, 1]]}, r"prep_sign\[0, 1\] is -1"),
        ({"meas_basis": [[0, 1, 2], [0, 1, 2]]}, r"meas_basis has shape \(2, 3\)"),
        ({"meas_basis": [[0.5, 1], [0, 1]]}, "must hold integers"),
        ({"meas_basis": [["X", "Y"], ["Z", "Z"]]}, "must hold integers"),
        ({"meas_sign": [[0, 2], [0, 0]]}, r"meas_sign\[0, 1\] is 2"),
        ({"outcomes": np.zeros((2, 2), int)}, r"should have \(2, shots, 2\)"),
        ({"outcomes": np.zeros((2, 4, 3), int)}, r"should have \(2, shots, 2\)"),
        ({"outcomes": np.zeros((2, 0, 2), int)}, "Setting 0 has no shots"),
        ({"outcomes": np.full((2, 1, 2), -1)}, "is -1"),
        ({"outcomes": [[[0, 1]]]}, "outcomes has 1 settings"),
        ({"outcomes": [[[0, 1]], [[0, 1, 1]]]}, r"outcomes\[1\] has shape"),
        ({"outcomes": [[[0, 1]], []]}, "Setting 1 has no shots"),
        ({"repetitions": -1}, "repetitions is -1"),
        ({"repetitions": 1.5}, "must hold integers"),
        ({"repetitions": [0, 1, 1]}, r"repetitions has shape \(3,\)"),
        ({"attempted": [2, 1]}, "Setting 1 has 2 shots, but attempted is only 1"),
        ({"design": {(1, (1, 0)): np.full(81, 1 / 81)}}, "must ascend"),
        ({"design": {(1, (2,)): np.full(9, 1 / 9)}}, "Qubit 2"),
        ({"design": {(1, (0,)): np.ones(9)}}, "9 probabilities"),
        ({"design": {(1, (0,)): np.full(9, np.nan)}}, "9 probabilities"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        Snapshots(**GOOD | change)


@pytest.mark.parametrize(
    "change",
    [
        {"prep_basis": [[1, 1], [2, 0]]},
        {"prep_sign": [[1, 1], [1, 0]]},
        {"meas_basis": [[1, 2], [1, 0]]},
        {"outcomes": 1 - GOOD["outcomes"]},
        {"outcomes": [[[0, 1]], [[1, 1], [0, 0], [1, 0]]]},
        {"repetitions": 2},
        {"meas_sign": [[0, 0], [0, 1]]},
        {"attempted": 3},
        {"design": {(1, (0,)): np.full(9, 1 / 9)}},
    ],
)
def test_equality_sees_every_field(change):
    assert Snapshots(**GOOD | change) == Snapshots(**GOOD | change)
    assert Snapshots(**GOOD | change) != Snapshots(**GOOD)


def test_concatenate_keeps_everything_in_order():
    whole = random_snapshots(10)
    settings = whole.settings
    parts = [
        Snapshots(
            whole.prep_basis[rows],
            whole.prep_sign[rows],
            whole.meas_basis[rows],
            whole.outcomes[rows],
            whole.repetitions[rows],
            meas_sign=settings.meas_sign[rows],
            design=settings.design,
            attempted=whole.attempted[rows],
        )
        for rows in (slice(5), slice(5, None))
    ]
    assert Snapshots.concatenate(iter(parts)) == whole


@pytest.mark.parametrize(
    ("runs", "message"),
    [
        ([], "no runs"),
        ([random_snapshots(2), random_snapshots(3)], r"numbers of qubits: \[2, 3\]"),
        ([random_snapshots(2), random_snapshots(2, seed=1)], "different designs"),
        ([random_snapshots(2), Snapshots(**GOOD)], "meas_sign"),
    ],
)
def test_runs_that_do_not_match_are_not_merged(runs, message):
    with pytest.raises(ValueError, match=message):
        Snapshots.concatenate(runs)


def test_merged_runs_number_their_jobs_in_order_and_keep_their_notes():
    run = Snapshots(**GOOD)
    first = Snapshots._from_packed(
        run.settings, run._bits, run.shots, jobs=[7, 3], metadata={"backend": "a", "seconds": 1}
    )
    second = Snapshots._from_packed(
        run.settings, run._bits, run.shots, ordered=False, metadata={"backend": "a", "seconds": 2}
    )
    assert first == second
    merged = Snapshots.concatenate([first, second])
    assert merged._jobs.tolist() == [1, 0, 2, 2]
    assert first._ordered and not merged._ordered
    assert merged.metadata == {"backend": "a", "runs": [first.metadata, second.metadata]}
