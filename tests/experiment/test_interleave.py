"""The circuits that run hold exactly the Paulis that the settings state."""

import json

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RXGate, RXXGate
from qiskit.quantum_info import Operator, Pauli, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import depolarizing_error, pauli_error
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_experiments.framework import (
    BatchExperiment,
    ExperimentDecoder,
    ExperimentEncoder,
    ParallelExperiment,
)
from qiskit_ibm_runtime.utils.utils import is_isa_circuit
from scipy.stats import chi2

from qiskit_lowdeg._experiment import record
from qiskit_lowdeg._experiment.results import read_snapshots
from tests.experiment.helpers import (
    aer_with,
    assert_close,
    chi_of,
    device_with,
    experiment_on,
    fake,
    layer_of,
    noise_of,
    probabilities,
    snapshots_of,
    submitted,
)

MODES = ["z", "twirl", "mixed"]
LAYER = layer_of(3, ("cz", 0, 1))
ERROR = Operator(np.eye(2)).tensor(Operator(RXGate(0.4)))  # on the first qubit of the gate


def cycle(interleave, *depths):
    """Options for these depths, with twirled rows as deep as the last if the run is mixed."""
    twirled = depths[-1:] if interleave == "mixed" else None
    return {"interleave": interleave, "repetitions": depths, "twirled_repetitions": twirled}


def sections(circuit, qubits):
    """The parts between barriers, as circuits on the layer's qubits."""
    parts = [QuantumCircuit(len(qubits))]
    for item in circuit.data:
        if item.name == "barrier":
            parts.append(QuantumCircuit(len(qubits)))
        elif item.name != "measure":
            on = [qubits.index(circuit.find_bit(qubit).index) for qubit in item.qubits]
            parts[-1].append(item.operation, on)
    return parts[:-1]


def submitted_circuits(experiment):
    for pub in submitted(experiment)[0]:
        assert is_isa_circuit(pub.circuit, experiment.backend.target) == ""
        bound = np.ravel(pub.parameter_values.bind_all(pub.circuit))
        yield from zip(pub.circuit.metadata["settings"], bound, strict=True)


@pytest.mark.filterwarnings("ignore:'cz' on physical", "ignore:This backend has no")
@pytest.mark.parametrize(
    ("device", "interleave"),
    [
        *((name, mode) for name in ("FakeFez", "FakeSherbrooke", "rx rz cz") for mode in MODES),
        *((name, mode) for name in ("r cz", "u cz") for mode in (None, "twirl", "mixed")),
    ],
)
def test_what_is_submitted_is_the_setting_with_its_frames(device, interleave):
    backend = fake(device) if device.startswith("Fake") else device_with(device.split())
    qubits = [1, 0, 3]
    options = {"num_settings": 48, **cycle(interleave, 0, 1, 5)}
    experiment = experiment_on(LAYER, backend, qubits, **options)
    settings, seen = experiment._settings(), []
    for row, circuit in submitted_circuits(experiment):
        seen.append(row)
        parts, state = sections(circuit, qubits), Statevector.from_label("000")
        for part in parts:
            state = state.evolve(part)
        flips = int(settings.meas_sign[row] @ [1, 2, 4])
        detected = state.probabilities()[np.arange(8) ^ flips]
        np.testing.assert_allclose(detected, probabilities(settings, row, LAYER), atol=1e-9)
        kind = settings.kinds[row] if interleave == "mixed" else None
        if interleave and (kind != "repeated" or settings._has_z_frames):
            frames = parts[1:-1] if kind == "pulses" else parts[2:-1:2]
            for part, paulis in zip(frames, settings.frames(row), strict=True):
                assert Operator(part).equiv(Pauli("".join("IXYZ"[p] for p in paulis[::-1])))
    assert sorted(seen) == list(range(48))


def test_z_frames_are_angles_of_one_template_and_take_no_time():
    options = {"num_settings": 64, "repetitions": (1, 8)}
    plain, framed = (
        experiment_on(LAYER, fake("FakeFez"), interleave=mode, **options) for mode in (None, "z")
    )
    assert plain.job_info() | {"Maximum number of circuits per job": 0} == framed.job_info() | {
        "Maximum number of circuits per job": 0
    }
    for bare, pub in zip(submitted(plain)[0], submitted(framed)[0], strict=True):
        assert (pub.shape, pub.circuit.num_parameters) == (bare.shape, 5 * 3)
        counts = bare.circuit.count_ops()
        changed = {name for name, n in pub.circuit.count_ops().items() if n != counts[name]}
        assert changed == {"rz", "barrier"}


def waits_of(circuit, pulses_only):
    """The wait of each step, which must follow the same pulses and be the same on all qubits."""
    parts, waits = sections(circuit, [0, 1, 2]), []
    for part in parts[1:-1] if pulses_only else parts[2:-1:2]:
        lengths = set()
        for qubit in part.qubits:
            items = [item for item in part.data if qubit in item.qubits]
            assert [item.name for item in items[:4]] == ["sx", "rz", "sx", "rz"]
            assert [item.name for item in items[4:]] in ([], ["delay"])
            lengths.add(sum(item.params[0] for item in items[4:]))
        (wait,) = lengths
        waits.append(wait)
    return tuple(waits)


@pytest.mark.filterwarnings("ignore:'cz' on physical")
@pytest.mark.parametrize("interleave", ["twirl", "mixed"])
@pytest.mark.parametrize("device", ["FakeFez", "FakeSherbrooke"])
def test_every_pauli_has_the_same_pulses_and_one_of_eight_waits(device, interleave):
    backend, waits = fake(device), {}
    target = backend.target
    experiment = experiment_on(LAYER, backend, num_settings=16, **cycle(interleave, 0, 1, 16))
    settings = experiment._settings()
    for row, circuit in submitted_circuits(experiment):
        kind = settings.kinds[row] if interleave == "mixed" else "twirled"
        if settings.repetitions[row] == 16 and kind != "repeated":
            waits.setdefault(kind, set()).add(waits_of(circuit, kind == "pulses"))
    assert len(waits["twirled"]) == 2
    assert interleave == "twirl" or waits["pulses"] == waits["twirled"]
    for sequence in waits["twirled"]:
        lengths, counts = np.unique(sequence, return_counts=True)
        assert counts.tolist() == [2] * 8
        assert np.diff(lengths) * target.dt == pytest.approx([4e-9] * 7, rel=0.12)
        assert all(length == 0 or length >= target.min_length for length in lengths)
        assert not (lengths % target.pulse_alignment).any()
    timing = experiment._metadata()["twirl_timing"]
    assert timing["pulse"] == pytest.approx(target["sx"][0,].duration)
    assert timing["wait"] == pytest.approx(lengths.mean() * target.dt)


def test_the_waits_follow_the_seed():
    def waits(seed):
        options = {"num_settings": 4, "repetitions": (16, 1), "interleave": "twirl", "seed": seed}
        return waits_of(experiment_on(LAYER, **options).circuits()[0], False)

    assert waits(1) == waits(1) != waits(2)
    assert set(waits(1)) == set(range(0, 32, 4))


def in_composite(composite, **options):
    def run(experiment):
        outer = composite([experiment], experiment.backend)
        outer.set_experiment_options(**options)
        sampler = AerSampler.from_backend(experiment.backend, seed=1)
        return (
            outer.run(sampler=sampler, shots=200).block_for_results().artifacts()[0].data.snapshots
        )

    return run


ROUTES = {
    "default": lambda e: snapshots_of(e, shots=200, seed_simulator=1),
    "whole": lambda e: snapshots_of(e, shots=200, seed_simulator=1, method="statevector"),
    "backend_run": lambda e: snapshots_of(e, shots=200, seed_simulator=1, backend_run=True),
    "separate": in_composite(BatchExperiment, separate_jobs=True),
    "parallel": in_composite(ParallelExperiment),
}


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("interleave", MODES)
def test_aers_shots_follow_the_frames_which_come_after_the_noise(interleave, route):
    options = {"num_settings": 90, **cycle(interleave, 0, 1, 4)}
    experiment = experiment_on(LAYER, aer_with({"cz": ERROR}), [2, 0, 1], **options)
    snapshots = ROUTES[route](experiment)
    assert snapshots.settings == experiment._settings()
    noisy = Operator(LAYER).compose(ERROR, qargs=[0, 1])
    expected = 200 * np.array([probabilities(snapshots.settings, row, noisy) for row in range(90)])
    counts = np.array([np.bincount(shots @ [1, 2, 4], minlength=8) for shots in snapshots.outcomes])
    assert not counts[expected < 1e-9].any()
    usable = expected > 5
    pearson = ((counts - expected)[usable] ** 2 / expected[usable]).sum()
    assert chi2.sf(pearson, usable.sum()) > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda device: device, AerSimulator.from_backend])
def test_a_twirl_on_a_fake_device_has_the_noise_that_aer_gives_its_circuits(wrap):
    device = fake("FakeManilaV2")
    layer = layer_of(3, ("cx", 0, 1), ("delay", 8, 2, "us"))  # long enough for decay to show
    options = {"num_settings": 12, "repetitions": (1, 6), "interleave": "twirl"}
    experiment = experiment_on(layer, wrap(device), [3, 2, 0], **options)
    snapshots = snapshots_of(experiment, shots=2000, seed_simulator=1)
    ours = (snapshots.outcomes ^ snapshots.settings.meas_sign[:, None]).mean(axis=1)
    simulator = AerSimulator.from_backend(device, method="density_matrix", seed_simulator=1)
    result = simulator.run(
        list(experiment._transpiled_circuits()), shots=2000, memory=True
    ).result()
    aers = np.array([[list(shot[::-1]) for shot in result.get_memory(i)] for i in range(12)], int)
    mean = (ours + aers.mean(axis=1)) / 2
    squares = (ours - aers.mean(axis=1)) ** 2 / (2 * mean * (1 - mean) / 2000)
    assert chi2.sf(squares.sum(), squares.size) > 1e-4


def recovered(error, **options):
    experiment = experiment_on(layer_of(2, ("cz", 0, 1)), aer_with({"cz": error}), **options)
    return noise_of(experiment.run(shots=128, seed_simulator=1))


def term(noise, kind, pauli):
    terms = noise.errors()
    return terms[(terms.kind == kind) & (terms.pauli == pauli)].iloc[0]


def test_z_frames_find_an_angle_that_bare_repetition_echoes_away():
    error = depolarizing_error(0.004, 2).compose(
        Operator(layer_of(2, ("rxx", 0.02, 0, 1), ("ryy", -0.02, 0, 1)))
    )
    options = {"num_settings": 600, "repetitions": (0, 1, 2, 4, 8, 16)}
    bare, framed = (
        term(recovered(error, interleave=mode, **options), "coherent", "XX") for mode in (None, "z")
    )
    assert framed.amplified and framed.significant and not bare.amplified
    assert framed.value == pytest.approx(0.02, abs=4 * framed.stderr)
    assert framed.stderr < bare.stderr / 3


def test_a_twirl_gives_the_fidelity_and_a_pauli_rate_beside_a_rotation():
    error = pauli_error([("ZZ", 0.004), ("II", 0.996)]).compose(Operator(RXXGate(0.05)))
    noise = recovered(error, num_settings=400, repetitions=(0, 1, 32, 32), interleave="twirl")
    assert_close(noise.process_fidelity, chi_of(error.to_quantumchannel())[0, 0].real, 2e-4)
    flip = term(noise, "pauli", "ZZ")
    assert abs(flip.value - 0.004) < 4 * flip.stderr < 0.001


def test_the_noise_of_a_layers_sx_does_not_fall_on_the_twirls():
    backend = aer_with({"sx": pauli_error([("Z", 1.0)])}, method="stabilizer")
    layer = layer_of(1, ("sx", 0))
    noisy = layer_of(1, ("sx", 0), ("z", 0))
    experiment = experiment_on(
        layer, backend, num_settings=60, repetitions=(1, 3), interleave="twirl"
    )
    snapshots = snapshots_of(experiment, shots=4, seed_simulator=1)
    for row, shots in enumerate(snapshots.outcomes):
        assert probabilities(snapshots.settings, row, noisy)[shots.ravel()].min() > 0.4


@pytest.mark.parametrize("interleave", MODES)
def test_frames_are_stored_and_not_drawn_again(interleave, monkeypatch):
    options = {"num_settings": 11, **cycle(interleave, 0, 1, 6)}
    experiment = experiment_on(LAYER, fake("FakeFez"), **options)
    data = experiment.run(analysis=None, shots=2).block_for_results()
    text = json.dumps(data, cls=ExperimentEncoder)
    monkeypatch.delattr("qiskit_lowdeg._experiment.tomography.draw_cycle")
    restored = json.loads(text, cls=ExperimentDecoder)
    assert read_snapshots(restored)[0].settings == experiment._settings()
    assert restored.experiment.circuits() == experiment.circuits()


def test_jobs_of_another_mode_are_not_mixed_in():
    experiments = [
        experiment_on(LAYER, num_settings=28, interleave=mode) for mode in (None, *MODES)
    ]
    assert len({experiment._checksum() for experiment in experiments}) == 4


@pytest.mark.parametrize(
    "damage", [{"frames": "eAEDAAAAAAE="}, {"repetitions": [1] * 8}, {"codes": ""}]
)
def test_damaged_frames_are_refused(damage):
    stored = record.encode(experiment_on(LAYER, num_settings=8, interleave="twirl")._settings())
    with pytest.raises(ValueError, match="damaged"):
        record.decode(stored | damage)


def test_a_mode_that_cannot_serve_is_refused_by_name():
    rzz = layer_of(3, ("rzz", 0.3, 1, 2))
    with pytest.raises(ValueError, match=r"rzz on qubits \[1, 2\]"):
        experiment_on(rzz, interleave="twirl")
    experiment = experiment_on(rzz, interleave="z")
    with pytest.raises(ValueError, match="Clifford"):
        experiment.set_experiment_options(interleave="twirl")
    assert experiment.experiment_options.interleave == "z"
    with pytest.raises(ValueError, match=r"rx on qubits \[0\]"):
        experiment_on(layer_of(1, ("rx", 0.3, 0)), interleave="z")
    with pytest.raises(ValueError, match="native 'rz'"):
        experiment_on(LAYER, device_with(["r", "cz"]), interleave="z")
    with pytest.raises(ValueError, match="'x'"):
        experiment_on(LAYER, interleave="x")
    with pytest.raises(ValueError, match="past the limit"):
        experiment_on(
            QuantumCircuit(156), num_settings=10**5, repetitions=(1, 4000), interleave="z"
        )
