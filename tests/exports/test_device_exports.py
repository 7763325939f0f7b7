"""A DeviceNoise in other tools' terms, against transmons and planted noise."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import QubitSparsePauli
from qiskit_aer import AerSimulator
from qiskit_aer.noise import depolarizing_error

from benchmarks._on_transmons import measure
from benchmarks._twirled import Stabilisers, as_readout, boxes_of, mirrored
from qiskit_lowdeg import (
    CancelCoherentErrors,
    DeviceNoise,
    draw_settings,
    estimate_noise,
    layer_noise_model,
)
from qiskit_lowdeg.simulation import PlantedNoise, simulate
from tests.circuits.cases import Known, circuit_of, learn, listed
from tests.device.cases import LAYERS, WAIT, transmons
from tests.experiment.helpers import fake
from tests.exports.test_aer_model import chi_on_aer
from tests.exports.test_layer_noise import terms

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def box_of(width, *gates):
    return circuit_of(width, ("box", circuit_of(width, *gates), range(width), []))


def test_a_boxs_map_holds_its_pulses():
    device, noise = transmons()
    for layer, estimate in zip(LAYERS, noise.estimates, strict=False):
        ((_, twirled),) = layer_noise_model(box_of(3, *listed(layer)), noise)
        truth = device.truth(layer)
        pulses, error = truth.pulse_infidelity((0, 1, 2)), estimate.process_fidelity.stderr
        assert pulses > 10 * error
        assert twirled.rates.sum() == pytest.approx(1 - truth.fidelity + pulses, abs=3.5 * error)


def test_absent_pulses_are_named():
    estimate = learn(LAYERS[0], PlantedNoise(3), 600)
    with pytest.warns(UserWarning, match="lack the two pulses.*qubits 0, 1, 2"):
        layer_noise_model(box_of(3, ("cz", 0, 1)), DeviceNoise(estimate))


def test_the_maps_undo_forty_eight_layers_of_transmons():
    device, noise = transmons()
    measured = Stabilisers(device, LAYERS, mirrored(3, 48, seed=0), range(3), 100, 300)
    ours = [each for _, each in layer_noise_model(boxes_of(LAYERS), noise)]
    bare = [estimate.to_pauli_lindblad_map() for estimate in noise.estimates]
    ends = noise.spam_maps(range(3))
    # Each layer's total is known to 1e-4, which 24 uses of each and the shots make 0.008.
    assert measured.mitigated(ours, *ends) == pytest.approx(1, abs=0.025)
    assert measured.mitigated(bare, *ends).max() < 0.96


def test_spam_maps_remove_the_bias_of_a_changing_weight():
    device, noise = transmons()
    # Z on qubit 0 spreads to qubit 1, whose 2% of preparation error it never meets.
    measured = Stabilisers(device, LAYERS, [([0], 0)], [0], 50, 2000)
    maps = [each for _, each in layer_noise_model(boxes_of(LAYERS), noise)]
    error = 2 * noise.qubits().preparation_error_stderr[1]
    assert measured.mitigated(maps, *noise.spam_maps(range(3))) == pytest.approx(1, abs=3 * error)
    assert measured.mitigated(maps, *as_readout(device, LAYERS, 50, 2000)) > 1 + 3 * error


def test_spam_maps_are_in_the_order_given():
    planted = PlantedNoise(2).add_preparation_error([0.02, 0.0]).add_readout_error(0.01, 0.05)
    layer = circuit_of(2, ("cz", 0, 1))
    estimate = learn(layer, planted, 2000, 512, repetitions=(0, 1, 4), physical_qubits=[3, 8])
    noise = DeviceNoise(estimate)
    preparation, readout = noise.spam_maps([8, 3])
    error = 3.5 * noise.qubits().preparation_error_stderr.max()
    assert 1 - preparation.probabilities() == pytest.approx([0, 0.02], abs=error) and error < 0.01
    both = preparation.compose(readout)
    found = [both.pauli_fidelity(QubitSparsePauli(label)) for label in ("IZ", "ZI")]
    assert found == pytest.approx([0.94, 0.94 * 0.96], abs=0.004)
    for qubits, message in [([3, 4], "not measured on qubit 4"), ([], "empty"), ([3, 3], "qubits")]:
        with pytest.raises(ValueError, match=message):
            noise.spam_maps(qubits)


def test_a_box_is_put_together_from_the_gates_of_several_layers():
    first = Known(circuit_of(5, ("cz", 0, 1)), [], [("XY", [0, 1], 0.01), ("Z", [2], 0.02)])
    second = Known(circuit_of(5, ("cz", 3, 4), ("cz", 1, 2)), [], [("XZ", [2, 3], 0.03)])
    box = box_of(5, ("cz", 1, 0), ("cz", 3, 4))
    with pytest.warns(UserWarning, match="no measured layer"):
        ((_, twirled),) = layer_noise_model(box, DeviceNoise([first, second]))
    assert terms(twirled) == {("XY", 0, 1): 0.01, ("Z", 2): 0.02, ("Z", 3): 0.03}
    for gates, message in [
        ([("cz", 0, 1), ("cx", 3, 4)], r"no estimate of cx on \[3, 4\]"),
        ([("cz", 3, 4)], "idle qubit 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            layer_noise_model(box_of(5, *gates), DeviceNoise([first, second]))


def test_a_qubit_that_no_layer_leaves_idle_beside_a_gate_gets_its_waiting():
    device, noise = transmons()
    box = box_of(3, ("cz", 0, 1))
    ((_, whole),) = layer_noise_model(box, noise)
    pair = measure(circuit_of(2, ("cz", 0, 1)), device, num_settings=400, interleave="mixed")
    ((_, parts),) = layer_noise_model(box, DeviceNoise([pair, noise.estimates[2]]))
    truth = device.truth(LAYERS[0])
    expected = truth.infidelity((2,)) + truth.pulse_infidelity((2,))
    for twirled in whole, parts:
        assert sum(r for _, on, r in twirled.to_sparse_list() if 2 in on) == pytest.approx(
            expected, rel=0.15
        )


def test_one_aer_model_has_each_layers_noise():
    planted = (
        PlantedNoise(3).add_rotation("ZX", [0, 1], 0.2).add_pauli_error("X", [2], 0.03),
        PlantedNoise(3).add_rotation("ZZ", [0, 1], 0.15).add_pauli_error("Y", [2], 0.04),
    )
    noise = DeviceNoise(learn(*pair, 1000, 512) for pair in zip(LAYERS, planted, strict=True))
    model = noise.to_noise_model()
    for gate, truth in zip([(1, 0), (1, 2)], planted, strict=True):
        chi = chi_on_aer(circuit_of(3, ("cz", *gate)), model)
        assert np.abs(chi - truth.marginal([0, 1, 2])).max() < 0.006


def test_a_gate_of_two_layers_has_its_noise_once():
    planted = PlantedNoise(3).add_pauli_error("X", [0], 0.05).add_pauli_error("X", [2], 0.03)
    layers = LAYERS[0], circuit_of(3, ("cz", 1, 0), ("x", 2))
    with pytest.warns(UserWarning, match=r"cannot tell cz on \[1, 0\]"):
        model = DeviceNoise(learn(layer, planted, 1000) for layer in layers).to_noise_model()
    assert chi_on_aer(layers[0], model)[0, 0].real == pytest.approx(0.95 * 0.97, abs=0.006)
    assert chi_on_aer(layers[1], model)[1, 1].real == pytest.approx(0.05 * 0.95, abs=0.006)


def test_aer_follows_the_transmons_through_pulses_gates_and_readout():
    device, noise = transmons()
    with pytest.warns(UserWarning, match="Delays are noiseless"):
        simulator = AerSimulator(noise_model=noise.to_noise_model(), method="density_matrix")
    circuit, rng = circuit_of(3, ("x", 2)), np.random.default_rng(1)
    for step in range(40):
        circuit.compose(LAYERS[step % 2], inplace=True)
        circuit.barrier()
        for qubit in range(3):  # two pulses, which flip the qubit or not
            circuit.rz(rng.uniform(0, 2 * np.pi), qubit)
            circuit.sx(qubit)
            circuit.rz(np.pi * rng.integers(2), qubit)
            circuit.sx(qubit)
        circuit.barrier()
    observables = ["IIZ", "IZI", "ZII"]
    truth, _ = device.mean(circuit, observables, 20_000)
    circuit.measure_all()
    counts = simulator.run(circuit, shots=20_000, seed_simulator=1).result().get_counts()
    found = [sum(n * (1 - 2 * int(x[2 - q])) for x, n in counts.items()) / 20_000 for q in range(3)]
    assert np.abs(truth).max() < 0.95
    # Shot noise is 0.005. Qubit 1 also leaks with 0.02 and then reads 1, which Aer cannot do.
    assert np.all(np.abs(found - truth) < [0.02, 0.04, 0.02])


def test_the_target_has_the_true_errors_and_the_original_stays():
    device, noise = transmons()
    original = device.backend.target
    before = original["cz"][0, 1].error
    target, table = noise.to_target(original), noise.qubits()
    assert original["cz"][0, 1].error == before != target["cz"][0, 1].error
    assert target["cz"][0, 1].duration == original["cz"][0, 1].duration
    for layer, pair in zip(LAYERS, [(0, 1), (2, 1)], strict=True):
        true = 0.8 * device.truth(layer).infidelity(tuple(sorted(pair)))
        assert target["cz"][pair].error == pytest.approx(true, rel=0.15)
    pulse = device.truth(WAIT).pulse_infidelity((1,)) / 2 * 2 / 3
    assert target["sx"][1,].error == pytest.approx(pulse, rel=0.15)
    assert target["measure"][2,].error > 0.02 > target["measure"][0,].error
    assert target.qubit_properties[1].t1 == table.t1[1]
    assert original.qubit_properties[1].t1 != table.t1[1]


def test_the_transpiler_avoids_the_gates_that_were_measured_as_bad():
    line = [[q + i, q + 1 - i] for q in range(3) for i in (0, 1)]
    backend = GenericBackendV2(4, ["cz", "rz", "sx", "x"], coupling_map=line, seed=1)
    bell = QuantumCircuit(2)
    bell.h(0)
    bell.cx(0, 1)
    bell.measure_all()

    def chosen(target):
        return sorted(transpile(bell, target=target, seed_transpiler=1).layout.final_index_layout())

    best = next(pair for pair in ([0, 1], [2, 3]) if pair != chosen(backend.target))
    estimates = []
    for pair in [0, 1], [1, 2], [2, 3]:
        planted = PlantedNoise(2).add_channel(depolarizing_error(0.05 * (pair != best), 2), [0, 1])
        estimates.append(learn(circuit_of(2, ("cz", 0, 1)), planted, 600, physical_qubits=pair))
    assert chosen(DeviceNoise(estimates).to_target(backend.target)) == best
    with pytest.warns(UserWarning, match="2 of the target's 3 couplers were not measured"):
        DeviceNoise(estimates[0]).to_target(backend.target)
    for target, message in [(backend, "backend.target"), (GenericBackendV2(2).target, "2 qubits")]:
        with pytest.raises(ValueError, match=message):
            DeviceNoise(estimates).to_target(target)


def test_the_pass_takes_a_device():
    noise = DeviceNoise(
        [Known(LAYERS[0], [("Z", (0,), 0.1)]), Known(LAYERS[1], [("Z", (2,), 0.2)])]
    )
    corrected = CancelCoherentErrors(noise)(LAYERS[0].compose(LAYERS[1]))
    assert {("rz", -0.1, 0), ("rz", -0.2, 2)} < set(listed(corrected))


def test_a_direction_that_was_not_measured_is_named():
    layer = circuit_of(2, ("cx", 0, 1))
    snapshots = simulate(layer, PlantedNoise(2), draw_settings(layer, 900, seed=1), 8, seed=1)
    with pytest.warns(
        UserWarning, match=r"such as cx on \[1, 0\], were measured only in the other"
    ):
        DeviceNoise(estimate_noise(layer, snapshots)).to_target(fake("FakeManilaV2").target)
