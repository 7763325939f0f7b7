import copy
import json
import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import Chi, Kraus, Operator, SuperOp, process_fidelity, random_unitary
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, amplitude_damping_error, depolarizing_error
from qiskit_aer.primitives import SamplerV2

from qiskit_lowdeg import LowDegreeNoiseTomography, Snapshots, estimate_noise
from qiskit_lowdeg.simulation import PlantedNoise
from tests.results.cases import (
    layer_of,
    learn,
    repeated,
    significant,
    three_qubit_noise,
    three_qubits,
)


def chi_on_aer(layer, model, site="after"):
    """The χ of the noise that Aer adds to the layer."""
    circuit = layer.copy()
    circuit.save_superop()
    noisy = (
        AerSimulator(method="superop", noise_model=model).run(circuit).result().data()["superop"]
    )
    inverse = SuperOp(Operator(layer).adjoint())
    noise = inverse.compose(noisy) if site == "after" else noisy.compose(inverse)
    return Chi(noise).data / 2**layer.num_qubits


def rerun(noise, settings, shots, *, repetitions=(0, 1), backend_run=False, sampler=None):
    experiment = LowDegreeNoiseTomography(
        noise.layer,
        AerSimulator(noise_model=noise.to_noise_model()),
        noise.physical_qubits,
        num_settings=settings,
        repetitions=repetitions,
        backend_run=backend_run,
        seed=5,
    )
    experiment.analysis.set_options(site=noise.site, plot=False)
    data = experiment.run(sampler=sampler, shots=shots, seed_simulator=6).block_for_results()
    assert not data.errors()
    return data.artifacts("noise_estimate").data


def assert_same_noise(noise, again, expected):
    found, before = significant(again), significant(noise)
    for key in expected:
        assert found[key].value == pytest.approx(before[key].value, abs=4 * found[key].stderr)
    # The exported model has no readout error, and that is all that changes.
    assert set(noise.compare(again, false_alarm=0.01).kind) <= {"readout_error"}


LAYERS = {
    "one gate and an idle qubit": layer_of(3, ("cx", 1, 0)),
    "gates after the widest": layer_of(3, ("sx", 2), ("h", 0), ("cz", 0, 1), ("t", 1), ("sx", 0)),
    "the widest twice": layer_of(3, ("cx", 0, 1), ("rz", 0.4, 1), ("cx", 0, 1), ("delay", 80, 2)),
    "nothing once in a block": layer_of(3, ("ecr", 0, 1), ("h", 2), ("ecr", 0, 1)),
}


@pytest.mark.parametrize("site", ["after", "before"])
@pytest.mark.parametrize("name", LAYERS)
def test_aer_applies_the_planted_channel(name, site):
    layer, planted = LAYERS[name], three_qubit_noise()
    noise = learn(layer, planted, 1500, 512, repetitions=(0, 1, 1), site=site)
    chi, truth = chi_on_aer(layer, noise.to_noise_model(), site), planted.marginal([0, 1, 2])
    # The planted entries are 0.012 to 0.07; the raw entries' errors are up to 0.002.
    assert np.abs(chi - truth).max() < 0.007
    assert chi[0, 0].real == pytest.approx(truth[0, 0].real, abs=4 * noise.process_fidelity.stderr)


def test_a_symmetric_gate_has_its_noise_in_both_orders():
    noise = learn(layer_of(3, ("cz", 0, 1)), three_qubit_noise(), 600)
    model = noise.to_noise_model()
    forward, backward = (chi_on_aer(layer_of(3, ("cz", *on)), model) for on in [(0, 1), (1, 0)])
    assert backward == pytest.approx(forward, abs=1e-9) and forward[0, 0].real < 0.95
    directed = three_qubits().layer.data[0].operation.name
    assert directed == "cx"
    assert len(three_qubits().to_noise_model()._local_quantum_errors[directed]) == 1


def test_large_rotations_that_do_not_commute_keep_their_order():
    layer = layer_of(2, ("x", 0))
    planted = PlantedNoise(2).add_rotation("ZX", [0, 1], 0.4).add_rotation("Z", [1], 0.5)
    noise = learn(layer, planted, 2000, 512)
    chi = chi_on_aer(layer, noise.to_noise_model())
    assert np.abs(chi - planted.marginal([0, 1])).max() < 0.01  # the other order is 0.1 away


@pytest.mark.slow
def test_a_wide_block_and_a_labelled_unitary():
    layer = QuantumCircuit(3)
    layer.append(UnitaryGate(random_unitary(8, seed=1), label="mine"), [2, 0, 1])
    planted = PlantedNoise(3).add_rotation("XY", [0, 2], 0.2).add_pauli_error("Z", [1], 0.04)
    planted.add_channel(amplitude_damping_error(0.1), [2])
    model = learn(layer, planted, 4000, 64, repetitions=(0, 1, 1, 1)).to_noise_model()
    assert model.noise_instructions == ["mine"]
    assert np.abs(chi_on_aer(layer, model) - planted.marginal([0, 1, 2])).max() < 0.015


CROSSTALK = [
    ("coherent", "Y", (1,)),
    ("coherent", "XZ", (1, 2)),
    ("nonunital", "Z", (0,)),
    ("pauli", "YY", (0, 2)),
]


@pytest.mark.parametrize("path", ["default", "backend_run", "sampler"])
def test_the_experiment_recovers_the_noise_on_the_physical_qubits(path):
    noise = three_qubits()
    options = {"backend_options": {"noise_model": noise.to_noise_model()}}
    sampler = SamplerV2(options=options) if path == "sampler" else None
    again = rerun(noise, 600, 256, backend_run=path == "backend_run", sampler=sampler)
    assert again.physical_qubits == (4, 3, 1)
    assert_same_noise(noise, again, CROSSTALK)


def test_the_experiment_recovers_noise_before_several_gates_on_far_qubits():
    layer = layer_of(3, ("sx", 0), ("iswap", 0, 1), ("rz", np.pi / 2, 1), ("sx", 2))
    noise = learn(layer, three_qubit_noise(), site="before", physical_qubits=[90, 41, 7])
    assert_same_noise(noise, rerun(noise, 800, 256), CROSSTALK)


def test_the_experiment_recovers_the_noise_with_repetitions():
    layer, depths = layer_of(3, ("cz", 0, 1)), (0, 1, 2, 4, 8)
    planted = PlantedNoise(3).add_rotation("Z", [0], 0.04).add_rotation("ZZ", [1, 2], 0.03)
    planted.add_channel(amplitude_damping_error(0.01), [2]).add_readout_error(0.01)
    noise = learn(layer, planted, 1500, 256, repetitions=depths)
    expected = [("coherent", "Z", (0,)), ("coherent", "ZZ", (1, 2)), ("nonunital", "Z", (2,))]
    assert_same_noise(noise, rerun(noise, 600, 128, repetitions=depths), expected)


def test_backend_run_reaches_far_qubits():
    planted = PlantedNoise(2).add_rotation("XZ", [0, 1], 0.4)
    noise = learn(layer_of(2, ("x", 0)), planted, 600, physical_qubits=[44, 3])
    again = rerun(noise, 300, 8, backend_run=True)
    assert_same_noise(noise, again, [("coherent", "XZ", (0, 1))])


def test_local_noise_gives_a_plain_model():
    model = repeated().to_noise_model()
    assert type(model) is NoiseModel
    assert (model.noise_instructions, model.noise_qubits) == (["cz"], [41, 42])


def test_quiet_qubits_do_not_lower_the_models_fidelity():
    layer = layer_of(20, ("cz", 0, 1), ("cz", 2, 3))
    planted = PlantedNoise(20).add_readout_error(0.01)
    for pair in [0, 1], [2, 3]:
        planted.add_channel(depolarizing_error(0.02, 2), pair)
    noise = learn(layer, planted, 1000, 64)
    model, measured = noise.to_noise_model(), noise.gates().infidelity
    gates = [model._local_quantum_errors["cz"][pair] for pair in [(0, 1), (2, 3)]]
    idle = [x.error for x in getattr(model, "_nonlocal_errors", []) if x.trigger == (0, 1)]
    losses = [1 - process_fidelity(error.to_quantumchannel()) for error in [*gates, *idle]]
    assert losses[:2] == pytest.approx(list(measured[:2]), rel=0.005)
    assert measured[2:].clip(0).sum() > 0.005  # what clipping would have left on the idle qubits
    assert sum(losses[2:]) == pytest.approx(max(measured[2:].sum(), 0), abs=1e-4)


def test_a_rotation_survives_an_infidelity_that_is_measured_too_low():
    # Readout that is worse in the calibration rows makes the layer look better than perfect.
    layer = layer_of(1, ("x", 0))
    run = learn(layer, PlantedNoise(1).add_rotation("Y", [0], 0.06)).snapshots
    misread = np.random.default_rng(1).random(run.outcomes.shape) < 0.003
    outcomes = run.outcomes ^ (misread & (run.repetitions == 0)[:, None, None])
    settings = run.prep_basis, run.prep_sign, run.meas_basis
    snapshots = Snapshots(*settings, outcomes, run.repetitions, design=run.settings.design)
    noise = estimate_noise(layer, snapshots)
    assert noise.process_fidelity.value > 1
    with pytest.warns(UserWarning, match="negative"), pytest.warns(match="outside the range"):
        chi = chi_on_aer(layer, noise.to_noise_model())
    assert 2 * chi[0, 2].imag == pytest.approx(0.06, abs=0.008)


def test_a_model_with_far_errors_copies_serialises_and_shows_them():
    model = three_qubits().to_noise_model()
    assert pickle.loads(pickle.dumps(model)) == copy.deepcopy(model) == model
    stripped = copy.deepcopy(model)
    stripped._nonlocal_errors.pop()
    assert stripped != model
    errors = json.loads(json.dumps(model.to_dict(serializable=True)))["errors"]
    assert {1, 3, 4} == {q for error in errors for q in error.get("noise_qubits", [[]])[0]}
    assert "Non-local errors" in str(model)


def test_a_layer_with_no_instruction_says_so_and_the_remedy_works():
    noise = learn(QuantumCircuit(2), PlantedNoise(2).add_rotation("ZZ", [0, 1], 0.1), 1000)
    with pytest.warns(UserWarning, match=r"qubits \[0, 1\] is left out.*Add an id gate"):
        assert noise.to_noise_model().is_ideal()
    layer = layer_of(2, ("id", 0))
    chi = chi_on_aer(layer, estimate_noise(layer, noise.snapshots).to_noise_model())
    assert 2 * chi[0, 15].imag == pytest.approx(0.1, abs=0.02)


@pytest.mark.slow
def test_crosstalk_that_grows_too_wide_is_named():
    layer = layer_of(6, ("cx", 0, 1), ("cx", 1, 2), ("cx", 3, 4), ("cx", 4, 5))
    planted = PlantedNoise(6).add_rotation("XX", [0, 3], 0.3)
    noise = learn(layer, planted, 2000, 64, site="before")
    with pytest.warns(UserWarning) as caught:
        noise.to_noise_model()
    assert any("crosstalk on qubits [0, 3] is left out" in str(w.message) for w in caught)


def test_correlations_above_the_degree_are_exported_and_named():
    planted = PlantedNoise(2).add_pauli_error("XX", [0, 1], 0.05)
    noise = learn(layer_of(2, ("x", 0), ("x", 1)), planted, 600, degree=1)
    with pytest.warns(UserWarning) as caught:
        rates = {label: rate for label, _, rate in noise.to_pauli_lindblad_map().to_sparse_list()}
    assert any("Raise the degree" in str(w.message) for w in caught)
    assert rates["XX"] == pytest.approx(-np.log(0.9) / 2, abs=0.01)


def test_lost_shots_are_named():
    planted = PlantedNoise(1).add_channel(Kraus([0.9 * np.eye(2)]), [0])
    planted.add_channel(depolarizing_error(0.04, 1), [0])
    layer = layer_of(1, ("x", 0))
    with pytest.warns(UserWarning) as caught:
        model = learn(layer, planted, 600).to_noise_model()
    assert any("loss of shots is left out" in str(w.message) for w in caught)
    assert chi_on_aer(layer, model)[0, 0].real == pytest.approx(0.97, abs=0.003)


def test_the_whole_gate_has_no_noise_model():
    noise = estimate_noise(repeated().layer, repeated().snapshots, site="gate")
    with pytest.raises(ValueError, match="site='gate'"):
        noise.to_noise_model()
