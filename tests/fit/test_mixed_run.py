"""Mixed runs give one use of the bare layer: on planted noise, and on simulated transmons."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_aer.noise import amplitude_damping_error, depolarizing_error

from benchmarks import _on_transmons
from benchmarks._transmons import Device
from qiskit_lowdeg import Snapshots, draw_settings, estimate_noise
from qiskit_lowdeg._fit.level_shifts import weigh_shifted
from qiskit_lowdeg.simulation import PlantedNoise, simulate
from tests.analysis.cases import assert_standard_normal, coverage, term

CYCLE = {"repetitions": (0, 1, 8, 32), "twirled_repetitions": (16, 64, 64)}


def layer_of(gate, *arguments, width=3):
    layer = QuantumCircuit(width)
    getattr(layer, gate)(*arguments)
    return layer


CZ = layer_of("cz", 0, 1)


def mixed(layer, planted, seed=0, **options):
    settings = draw_settings(layer, 1280, interleave="mixed", seed=seed, **CYCLE)
    snapshots = simulate(
        layer, planted, settings, 128, seed=seed + 1, site=options.get("site", "after")
    )
    return estimate_noise(layer, snapshots, **options)


def on_transmons(device, layer=CZ, seed=0, shots=128, **cycle):
    options = {"num_settings": 1280, "shots": shots, "interleave": "mixed"} | CYCLE | cycle
    return _on_transmons.measure(layer, device, seed=seed, **options), device.truth(layer)


def scores(gates, truth):
    return (gates.infidelity - [*map(truth.infidelity, gates.qubits)]) / gates.infidelity_stderr


@pytest.mark.parametrize(
    ("gate", "arguments", "site"),
    [
        ("cz", (0, 1), "after"),
        ("ecr", (1, 0), "before"),
        ("rzz", (0.3, 0, 1), "after"),
        ("sx", (0,), "after"),
        ("t", (0,), "after"),
        ("rx", (0.4, 0), "after"),
    ],
)
def test_noise_without_a_memory_is_the_same_in_one_use(gate, arguments, site):
    layer = layer_of(gate, *arguments, width=2)
    planted = PlantedNoise(2).add_channel(depolarizing_error(0.003, 1), [0])
    planted.add_channel(amplitude_damping_error(0.002), [1]).add_rotation("Z", [0], 0.02)
    planted.add_leakage([0.002, 0]).add_readout_error(0.01, 0.02).add_preparation_error(0.004)
    noise = mixed(layer, planted, site=site)
    for row in noise.gates().itertuples():
        truth = 1 - planted.marginal(row.qubits)[0, 0].real
        assert abs(row.infidelity - truth) < 3.5 * row.infidelity_stderr < truth
        assert abs(row.not_adding_up) < 3.5 * row.not_adding_up_stderr
    qubits = noise.qubits()
    assert np.all(np.abs(qubits.leakage - [0.001, 0]) < 3.5 * qubits.leakage_stderr)
    assert np.all(np.abs(qubits.pulse_error) < 3.5 * qubits.pulse_error_stderr)
    angle = term(noise.errors(), "coherent", "Z", (0,))
    assert abs(angle.value - 0.02) < 3.5 * angle.stderr


def test_a_gate_that_allows_no_twirl_keeps_the_repeated_result():
    layer = layer_of("u", 0.3, 0.5, 0.7, 0, width=2)
    noise = mixed(layer, PlantedNoise(2).add_pauli_error("X", [0], 0.004))
    gates, alone = noise.gates(), estimate_noise(layer, noise.snapshots._of_kind("repeated"))
    assert gates.not_adding_up.isna().tolist() == [True, False]
    assert gates.infidelity[0] == pytest.approx(alone.gates().infidelity[0])


def test_a_frame_that_the_gate_does_not_allow_is_refused():
    drawn = draw_settings(layer_of("cz", 0, 1, width=2), 100, interleave="mixed", seed=0, **CYCLE)
    snapshots = Snapshots.from_settings(drawn, np.zeros((100, 2, 2), int))
    with pytest.raises(ValueError, match=r"frame on qubits \[0, 1\] that rzz does not map"):
        estimate_noise(layer_of("rzz", 0.3, 0, 1, width=2), snapshots)


def test_coherent_leakage_and_swap_count_in_full():
    noise, truth = on_transmons(Device(3, 0, leakage=4e-3, swap=0.05))
    gates, qubits = noise.gates(), noise.qubits()
    assert np.all(np.abs(scores(gates, truth)) < 3.5)
    assert gates.infidelity_stderr[0] < 0.06 * truth.infidelity((0, 1))
    # The leak costs a quarter of its chance, and the swap half of its amplitude's square.
    hidden = 4e-3 / 4 + 0.05**2 / 2
    assert abs(gates.not_adding_up[0] - hidden) < 3.5 * gates.not_adding_up_stderr[0] < hidden
    assert np.all(np.abs(qubits.leakage - truth.leakage) < 3.5 * qubits.leakage_stderr)
    assert qubits.leakage[1] > 4 * qubits.leakage_stderr[1]


def test_the_pulses_are_measured_and_left_out():
    noise, truth = on_transmons(
        Device(3, 0, ideal=True, gate_depolarising=2e-3, pulse_depolarising=1e-3)
    )
    assert np.all(np.abs(scores(noise.gates(), truth)) < 3.5)
    qubits, pulses = noise.qubits(), [truth.pulse_infidelity([qubit]) for qubit in range(3)]
    assert np.all(np.abs(qubits.pulse_error - pulses) < 3.5 * qubits.pulse_error_stderr)
    assert np.all(qubits.pulse_error_stderr < 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("error", [{"detuning": 8e4}, {"slow_noise": 5e4}])
def test_turning_during_the_pulses_does_not_count_as_the_layers(error):
    """Left in, the cross term would be 1.5 times the infidelity."""
    noise, truth = on_transmons(Device(3, 0, ideal=True, **error), shots=256)
    gates = noise.gates()
    assert np.all(np.abs(scores(gates, truth)) < 3.5)
    assert 3.5 * gates.infidelity_stderr[1] < 1.5 * truth.infidelity((2,))


def test_a_fast_return_of_leaked_population_is_measured():
    """|2⟩ relaxes at 2/T1 throughout a step, and half of the steps can undo the leak.

    The fit finds little of the second part: over 16 runs, 0.011 of the sum of 0.020.
    """
    device = Device(2, 0, ideal=True, leakage=0.02, t1=3e-5)
    noise, truth = on_transmons(
        device, layer_of("cz", 0, 1, width=2), shots=512, twirled_repetitions=(8, 32, 64)
    )
    timing, row = noise.snapshots.metadata["twirl_timing"], noise.qubits().iloc[1]
    relaxing = 2 * (timing["layer"] + 2 * timing["pulse"] + timing["wait"]) / 3e-5
    error = row.leakage_return_stderr
    assert relaxing - 2 * error < row.leakage_return < relaxing + 0.02 / 2 + 2 * error
    assert 2 * error < relaxing
    assert abs(row.leakage - truth.leakage[1]) < 3.5 * row.leakage_stderr


def test_weighing_the_angles_covers_shifts_from_cauchys_distribution():
    rng, repeated, twirled = np.random.default_rng(0), np.full(3, 0.3**2), np.full(3, 4.0**2)
    misses, errors = [], []
    for _ in range(300):
        first = rng.standard_cauchy(2) @ [[1, 1, -1], [1, -1, 0]] + rng.normal(0, 0.3, 3)
        gaps = first - rng.normal(0, 4, 3)
        gain, further = weigh_shifted(gaps, repeated, twirled, 1.0)
        misses.append(first - gain @ gaps)
        linear = (np.eye(3) - gain) ** 2 @ repeated + gain**2 @ twirled
        errors.append(np.sqrt(linear + np.sum(further**2, axis=0)))
    assert 0.91 < coverage(np.array(misses), errors) < 0.98
    assert np.sqrt(np.mean(np.square(misses))) < 0.7 * 4


@pytest.mark.slow
def test_good_transmons_are_right_within_their_error_bars():
    infidelities, leaks, misses, errors = [], [], [], []
    for seed in range(8):
        noise, truth = on_transmons(Device(3, seed), seed=seed, twirled_repetitions=(32, 128, 128))
        infidelities += scores(noise.gates(), truth).tolist()
        qubits, table = noise.qubits(), noise.errors()
        leaks.append((qubits.leakage[1] - truth.leakage[1]) / qubits.leakage_stderr[1])
        for on in (0,), (1,), (2,), (0, 1), (1, 2):
            row = term(table, "coherent", "Z" * len(on), on)
            misses.append(row.value - truth.angle(row.pauli, on))
            errors.append(row.stderr)
    assert_standard_normal(infidelities)
    assert_standard_normal(leaks)
    assert coverage(np.array(misses), errors) > 0.85


def assert_right(noise, truth, precision):
    fidelity = noise.process_fidelity
    assert abs(fidelity.value - truth) < 3.5 * fidelity.stderr < precision


def test_noisy_repeated_angles_do_not_bias_the_twirled_rate():
    """Their variance, 4e-4 in all, once counted as an error."""
    layer, planted = QuantumCircuit(1), PlantedNoise(1).add_pauli_error("X", [0], 5e-4)
    settings = draw_settings(layer, 800, interleave="mixed", repetitions=(0, 1), seed=0)
    assert_right(
        estimate_noise(layer, simulate(layer, planted, settings, 32, seed=1)), 0.9995, 3e-4
    )


def test_a_link_that_the_frames_reverse_adds_no_rate():
    layer = layer_of("sx", 0, width=2)
    planted = PlantedNoise(2).add_channel(depolarizing_error(2e-4, 1), [0]).add_readout_error(0.01)
    settings = draw_settings(
        layer, 900, interleave="z", repetitions=(0, 1, 2, 4, 8, 16, 32, 64), seed=0
    )
    assert_right(
        estimate_noise(layer, simulate(layer, planted, settings, 256, seed=1)), 1 - 1.5e-4, 7e-4
    )


def test_a_joint_flip_that_the_frames_would_reverse_as_a_rotation_counts_once():
    planted = PlantedNoise(2).add_pauli_error("XX", [0, 1], 0.002).add_readout_error(0.01)
    assert_right(mixed(QuantumCircuit(2), planted), 0.998, 0.002)


def test_strong_slow_noise_is_not_taken_to_decay_exponentially():
    """An exponential would miss a third of it."""
    planted = PlantedNoise(1).add_slow_noise(0.12)
    assert_right(mixed(QuantumCircuit(1), planted), planted.process_fidelity, 0.0012)


def test_twirled_rows_without_a_signal_are_left_out():
    planted = PlantedNoise(1).add_rotation("Z", [0], 0.8)
    noise = mixed(QuantumCircuit(1), planted)
    assert_right(noise, planted.process_fidelity, 0.005)
    assert "too deep" in noise.gates().flag[0] and noise.gates().not_adding_up.isna().all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gate", "errors", "precision"),
    [("sx", {"sx_over_rotation": 0.02}, 1.2e-3), ("x", {"detuning": 1e5}, 2e-3)],
)
def test_a_driven_qubit_is_told_from_the_twirls_own_rotations(gate, errors, precision):
    noise, truth = on_transmons(
        Device(1, 0, ideal=True, **errors), layer_of(gate, 0, width=1), shots=512
    )
    assert_right(noise, truth.fidelity, precision)


@pytest.mark.slow
def test_a_drive_that_reaches_a_neighbour_does_not_interfere_with_the_twirls():
    ratios = []
    for seed in range(4):  # the ratio scatters by 0.27 from one device and run to the next
        device = Device(2, seed, ideal=True, spill={(0, 1): 0.05})
        noise, truth = on_transmons(device, layer_of("sx", 0, width=2), seed, shots=256)
        row, expected = noise.gates().iloc[1], truth.infidelity((1,))
        assert abs(row.infidelity - expected) < 3.5 * row.infidelity_stderr
        ratios.append(row.infidelity / expected)
    assert np.mean(ratios) == pytest.approx(1, rel=0.4)


def test_decay_that_only_the_repeated_rows_show_is_not_reported():
    layer = layer_of("cz", 0, 1, width=2)
    settings = draw_settings(layer, 1280, interleave="mixed", seed=0, **CYCLE)
    outcomes = []
    for decay in 4e-4, 1e-2:
        planted = PlantedNoise(2).add_channel(amplitude_damping_error(decay), [0])
        outcomes.append(np.array(simulate(layer, planted, settings, 128, seed=1).outcomes))
    repeated = np.array(settings.kinds) == "repeated"
    snapshots = Snapshots.from_settings(
        settings, np.where(repeated[:, None, None], *outcomes[::-1])
    )
    shift = term(estimate_noise(layer, snapshots).errors(), "nonunital", "Z", (0,))
    assert abs(shift.value - 4e-4) < 3.5 * shift.stderr < 5e-3
