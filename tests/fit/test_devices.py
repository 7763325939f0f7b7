"""Devices with a little of every error everywhere: small versions of ``benchmarks/devices.py``.

A precision that is asked of the full run is scaled by the root of the ratio of the shots.
"""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, ECRGate, RZZGate, iSwapGate
from qiskit_aer.noise import amplitude_damping_error
from scipy import stats

from qiskit_lowdeg.simulation import PlantedNoise
from tests.analysis.cases import DEPTHS, assert_standard_normal, cz_layer, found, measure, term
from tests.devices import device
from tests.exact import within

SETTINGS, SHOTS = 2100, 128
FEWER_SHOTS = np.sqrt(7812 / SETTINGS)


def run(planted, depths=DEPTHS, mapped=True, settings=SETTINGS, **options):
    couplers = planted.couplers if mapped else None
    return measure(
        planted.layer, planted.noise, settings, SHOTS, depths, coupling_map=couplers, **options
    )


def angle_errors(noise, planted):
    """Return the errors of the ZZ and of the Z angles, each with their error bars."""
    table = noise.errors().query("kind == 'coherent'")
    truths = {("ZZ", pair): x for pair, x in planted.zz.items()}
    singles = {("Z", (qubit,)): x for qubit, x in enumerate(planted.z)}
    result = []
    for truth in truths, singles:
        rows = [(term(table, "coherent", *key), x) for key, x in truth.items()]
        result.append(np.array([(row.value - x, row.stderr) for row, x in rows]).T)
    return result


def gate_scores(noise, planted):
    gates = noise.gates()
    truth = [1 - planted.noise.marginal(qubits)[0, 0].real for qubits in gates.qubits]
    return (gates.infidelity - truth) / gates.infidelity_stderr


def assert_rms_below(errors, target):
    """The errors are no larger than normal ones of that size are in 999 of 1000 runs."""
    assert np.sum(np.square(errors)) < target**2 * stats.chi2.ppf(0.999, len(errors))


def assert_honest(noise, planted, flags=()):
    assert within(noise.process_fidelity, planted.noise.process_fidelity, sigmas=3.5)
    assert_standard_normal(gate_scores(noise, planted))
    assert_standard_normal(np.concatenate([a / b for a, b in angle_errors(noise, planted)]))
    assert set(noise.gates().flag) <= {"", *flags}


@pytest.fixture(scope="module")
def heron():
    planted = device("heron", 1, 20)
    return run(planted, duration=1e-7), planted


def test_a_heron_like_device_gets_honest_answers(heron):
    noise, planted = heron
    assert_honest(noise, planted)
    assert not noise.warnings
    assert_rms_below(angle_errors(noise, planted)[0][0], 3.5e-4 * FEWER_SHOTS)
    assert noise.process_fidelity.stderr < 2e-3 * FEWER_SHOTS * np.sqrt(20 / 156)


def test_the_table_of_qubits_holds_the_planted_values(heron):
    noise, planted = heron
    table = noise.qubits()
    truths = {"leakage": planted.leakage, "slow_noise": planted.slow_noise}
    truths["detuning"] = planted.z / (2 * np.pi * 1e-7)
    for name, truth in truths.items():
        assert_standard_normal((table[name] - truth) / table[f"{name}_stderr"])
    for name in "preparation_error", "readout_error":  # these intervals span a bound
        assert np.all(np.abs(table[name] - getattr(planted, name)) < 3.5 * table[f"{name}_stderr"])
    rates = 1e-7 / table.t1
    scores = ((rates - planted.decay) / (rates * table.t1_stderr / table.t1)).dropna()
    assert len(scores) > 10
    assert_standard_normal(scores)


@pytest.mark.parametrize(
    ("lattice", "mapped"), [("heavy-hex", False), ("square", True), ("triangles", True)]
)
@pytest.mark.slow
def test_a_strongly_coupled_device_gets_honest_answers(lattice, mapped):
    planted = device("strong", 2, 9, lattice=lattice)
    noise = run(planted, mapped=mapped, settings=1400)
    # On a square lattice a gate has six neighbours, whose joint states pass a stated limit.
    assert_honest(noise, planted, ["too deep"] * (lattice == "square"))
    assert_rms_below(angle_errors(noise, planted)[0][0], 6e-4 * np.sqrt(7812 / 1400))


def test_greater_depths_make_every_answer_better():
    planted = device("quiet", 3, 4)
    shallow, deep = (run(planted, depths) for depths in (DEPTHS, (*DEPTHS, 64, 128)))
    assert_honest(deep, planted)
    assert deep.process_fidelity.stderr < shallow.process_fidelity.stderr
    for errors, _ in angle_errors(deep, planted):
        assert_rms_below(errors, 1.5e-4 * FEWER_SHOTS)


def test_a_gate_qubits_decay_is_not_a_z_angle_of_its_neighbour():
    """As a qubit relaxes, ZZ turns its neighbour by θγk/2 per layer: here 3 mrad at depth 32."""
    layer, planted = cz_layer(3, infidelity=0.02)
    planted.add_rotation("ZZ", [1, 2], 0.1).add_channel(amplitude_damping_error(0.002), [1])
    noise = measure(layer, planted.add_readout_error(0.01), SETTINGS, 512, DEPTHS)
    row = term(noise.errors(), "coherent", "Z", (2,))
    assert abs(row.value) < 3.5 * row.stderr < 0.003 / 2


def test_large_leakage_and_slow_noise_are_measured():
    leaks = np.linspace(0, 2e-3, 8)
    planted = device("quiet", 4, 8, slow_noise=5e-3, leakage=leaks)
    noise = run(planted)
    assert_honest(noise, planted)
    table = noise.qubits()
    assert_rms_below(table.leakage - planted.leakage, 1.3e-4 * FEWER_SHOTS)
    assert_rms_below(table.slow_noise - planted.slow_noise, 3e-5 * FEWER_SHOTS)
    kept = np.prod(1 - planted.leakage)
    assert within(noise.marginal([7]), planted.noise.marginal([7]))
    assert within(noise.average_gate_fidelity, (256 * planted.noise.process_fidelity + kept) / 257)


def test_an_unstated_preparation_error_makes_no_false_flips():
    planted = device("quiet", 5, 6, preparation_error=3e-3, depolarising=0)
    table = run(planted).errors().query("kind == 'pauli' and not crosstalk")
    flips = table[table.pauli != "Z"]  # decay has its own rows, and dephasing is planted
    assert_rms_below(flips.value, 4e-4)
    assert not np.any(flips.significant & (flips.value < 0))
    assert not np.any(flips.significant & (flips.qubits.map(len) == 2))


@pytest.mark.parametrize(
    "gate", [CXGate(), ECRGate(), iSwapGate(), RZZGate(0.7)], ids=lambda g: g.name
)
@pytest.mark.slow
def test_other_gates_with_zz_on_every_coupler(gate):
    planted = device("heron", 6, 5, gate=gate, zz=0.01)
    assert_honest(run(planted), planted)


@pytest.mark.parametrize("gate", ["x", "sx"])
def test_one_qubit_gates_with_zz_on_every_coupler(gate):
    layer, planted, couplers = QuantumCircuit(4), PlantedNoise(4), [(0, 1), (1, 2), (2, 3)]
    getattr(layer, gate)([0, 1, 3])
    for pair in couplers:
        planted.add_rotation("ZZ", pair, 0.03)
    planted.add_slow_noise(0.005).add_readout_error(0.005, 0.011)
    noise = measure(layer, planted, SETTINGS, SHOTS, DEPTHS, coupling_map=couplers)
    rows = [term(noise.errors(), "coherent", "ZZ", pair) for pair in couplers]
    assert_standard_normal([(row.value - 0.03) / row.stderr for row in rows])
    assert within(noise.process_fidelity, planted.process_fidelity, sigmas=3.5)
    assert found(noise.errors(1e-3)) <= {("coherent", "ZZ", pair) for pair in couplers}


def test_slow_noise_beside_a_rotation_that_does_not_commute_with_it():
    planted = PlantedNoise(1).add_rotation("X", [0], 0.1).add_slow_noise(0.04)
    noise = measure(QuantumCircuit(1), planted.add_readout_error(0.01), 700, 1000, DEPTHS)
    angle, row = term(noise.errors(), "coherent", "X", (0,)), noise.qubits().iloc[0]
    assert abs(angle.value - 0.1) < 4 * angle.stderr < 0.002
    assert abs(row.slow_noise - 0.04**2) < 4 * row.slow_noise_stderr
    assert found(noise.errors(1e-3)) == {("coherent", "X", (0,))}
    assert not row.flag


def test_slow_noise_that_the_gate_swaps_is_not_a_flip():
    layer = QuantumCircuit(2)
    layer.iswap(0, 1)
    planted = PlantedNoise(2).add_slow_noise(0.015).add_readout_error(0.01)
    noise = measure(layer, planted, 1800, 256, (*DEPTHS, 64, 128))
    assert not found(noise.errors(1e-3)) and not noise.warnings
    table = noise.qubits()
    assert np.all(np.abs(table.slow_noise - 0.015**2) < 2 * table.slow_noise_stderr)
    assert table.slow_noise_stderr.max() < 2 * 0.015**2


def test_leakage_is_seen_at_one_depth():
    layer = QuantumCircuit(2)
    layer.cz(0, 1)
    planted = PlantedNoise(2).add_leakage(0.02, [0]).add_readout_error(0.01)
    noise = measure(layer, planted, 2000, 256)
    table = noise.qubits()
    assert np.all(np.abs(table.leakage - [0.01, 0]) < 4 * table.leakage_stderr)
    assert table.leakage_stderr.max() < 0.001
    assert within(noise.marginal([0, 1]), planted.marginal([0, 1]))
    assert within(noise.average_gate_fidelity, (4 * planted.process_fidelity + 0.99) / 5, 3)


def test_two_couplers_to_one_neighbour_dephase_a_gate_together():
    layer = QuantumCircuit(3)
    layer.cz(0, 1)
    planted = PlantedNoise(3).add_rotation("ZZ", [0, 2], 0.15).add_rotation("ZZ", [1, 2], 0.15)
    chi = measure(layer, planted.add_readout_error(0.01), 2100, 256, DEPTHS).marginal([0, 1])
    assert within(chi, planted.marginal([0, 1]))
    assert chi.value[3, 12].real > 8 * chi.stderr[3, 12].real
