"""A gate's swap, against the transmons' own amplitude, beat and phase."""

import numpy as np
import pytest
from qiskit.quantum_info import PTM, Operator, SparsePauliOp
from scipy import linalg

from benchmarks._on_transmons import measure
from benchmarks._transmons import Device
from benchmarks._transmons.schedule import DT, DURATIONS
from qiskit_lowdeg import Snapshots, estimate_noise
from qiskit_lowdeg._model import leakage, swap
from tests.circuits.cases import circuit_of

CZ = circuit_of(2, ("cz", 0, 1))
SIZE = {"num_settings": 1024, "shots": 64, "interleave": "mixed"}
SIZE |= {"repetitions": (0, 1), "twirled_repetitions": (16, 64, 64)}
AMPLITUDE = 0.04


def swap_of(noise):
    return noise._results.model.blocks[0].twirled.swap


def wrapped(angle):
    return np.angle(np.exp(1j * angle))


def scores(found, chip):
    """The transmons' swap takes an excitation to the odd qubit, in the middle of the gate."""
    beat, start = -chip.swap_beat[0, 1], DT * round(found.centre / DT)
    phase = found.phase.value + found.beat.value * (start - found.centre)
    return [
        (found.amplitude.value - chip.swap[0, 1]) / found.amplitude.stderr,
        wrapped((found.beat.value - beat) * DT) / DT / found.beat.stderr,
        wrapped(phase - beat * (start + DURATIONS["cz"] * DT / 2)) / found.phase.stderr,
    ]


@pytest.mark.parametrize(
    "layer", [CZ, circuit_of(2, ("rzz", 0.3, 1, 0)), circuit_of(3, ("cz", 1, 0), ("sx", 2))]
)
def test_the_swap_is_found_with_its_phase(layer):
    device = Device(layer.num_qubits, 1, swap=AMPLITUDE)
    found = swap_of(measure(layer, device, **SIZE))
    assert np.abs(scores(found.placed, device.chip)).max() < 4
    assert found.placed.amplitude.stderr < AMPLITUDE / 8 and found.unplaced == 0


@pytest.mark.slow
def test_its_error_bars_cover():
    found = []
    for seed in range(40):
        device = Device(2, seed, swap=AMPLITUDE)
        found.append(scores(swap_of(measure(CZ, device, seed=seed, **SIZE)).placed, device.chip))
    # The root mean square of 40 standard normal scores is 1 ± 0.11.
    assert np.sqrt(np.mean(np.square(found), axis=0)) == pytest.approx(np.ones(3), abs=0.36)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_no_swap_is_placed_at_a_false_beat(seed):
    without = measure(circuit_of(2, ("rzz", 0.7, 0, 1)), Device(2, seed, swap=0), seed=seed, **SIZE)
    assert swap_of(without).placed is None
    device, shallow = Device(2, seed, swap=AMPLITUDE), SIZE | {"twirled_repetitions": (4,)}
    found = swap_of(measure(CZ, device, seed=seed, **shallow))
    assert found.placed is None or np.abs(scores(found.placed, device.chip)).max() < 4


def test_with_phases_that_run_on_a_circuit_feels_next_to_none_of_it():
    found = swap_of(measure(CZ, Device(2, 1, swap=AMPLITUDE, free_running=True), **SIZE))
    assert found.placed is None and np.sqrt(found.unplaced) < AMPLITUDE / 4


def test_a_gate_with_virtual_z_gates_of_its_own_has_its_swap_sized_but_not_placed():
    device = Device(2, 1, swap=AMPLITUDE, gate_z={(0, 1): 1.0})
    played = measure(circuit_of(2, ("cz", 0, 1), ("rz", -1.0, 0)), device, **SIZE).snapshots
    found = swap_of(estimate_noise(CZ, played))
    assert found.placed is None and np.sqrt(found.unplaced) == pytest.approx(AMPLITUDE, rel=0.4)


def test_the_times_are_stored_and_serve_only_the_settings_that_they_belong_to(tmp_path):
    snapshots = measure(CZ, Device(2, 1, swap=AMPLITUDE), **SIZE).snapshots
    snapshots.save(tmp_path / "run.npz")
    assert swap_of(estimate_noise(CZ, Snapshots.load(tmp_path / "run.npz"))).placed
    first, *others = snapshots.metadata["layer_times"]
    late = [10**9 * start for start in first["starts"]]
    for change in {"settings": first["settings"] - 1}, {"starts": "soon"}, {"starts": late}:
        snapshots.metadata["layer_times"] = [first | change, *others]
        found = swap_of(estimate_noise(CZ, snapshots))
        assert found.placed is None and found.unplaced is None


def test_the_generators_are_those_of_the_unitary_and_of_its_mean():
    def exact(amplitude, phase):
        hop = np.exp(1j * phase) * np.outer(np.eye(4)[1], np.eye(4)[2])
        return PTM(Operator(linalg.expm(-1j * amplitude * (hop + hop.conj().T)))).data.real

    turn = np.tensordot([np.cos(0.7), np.sin(0.7)], swap.swap_turns(), 1)
    assert np.allclose(linalg.expm(0.3 * turn), exact(0.3, 0.7))
    mean = np.mean([exact(0.01, phase) for phase in np.arange(4) * np.pi / 2], axis=0)
    assert np.allclose((mean - np.eye(16)) / 5e-5, swap.mean_swap(), atol=1e-3)
    assert np.allclose(np.diag(swap.mean_swap()), np.diag(swap.swap_flips()))


def test_only_both_excited_qubits_leak_and_the_partner_ends_in_the_ground_state():
    def means(state):
        labels = (a + b for a in "IXYZ" for b in "IXYZ")
        return np.array([np.trace(SparsePauliOp(x).to_matrix() @ state).real for x in labels])

    [of_first, _], states = leakage.out_of_both_excited(), [np.diag(x) for x in np.eye(4)]
    assert np.allclose([of_first @ means(state) for state in states[:3]], 0)
    assert np.allclose(of_first @ means(states[3]), means(4 * np.diag([0.5, 0.5, 0, -1])))
