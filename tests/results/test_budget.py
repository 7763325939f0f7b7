from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RXGate, RZZGate
from qiskit.quantum_info import Operator, process_fidelity
from qiskit_aer.noise import amplitude_damping_error, depolarizing_error

from qiskit_lowdeg import estimate_noise
from qiskit_lowdeg._results.budget import CAUSES, error_budget
from qiskit_lowdeg.simulation import PlantedNoise
from tests.devices import device
from tests.results.cases import layer_of, learn, three_qubits

DEPTHS = (0, 1, 2, 4, 8, 16)


@cache
def with_every_cause():
    sizes = {"zz": 0.02, "z": 0.03, "slow_noise": 0.03, "leakage": 2e-3, "decay": 2e-3}
    planted = device("heron", 1, 5, dephasing=1e-3, **sizes)
    noise = learn(
        planted.layer, planted.noise, 2400, 128, repetitions=DEPTHS, coupling_map=planted.couplers
    )
    return planted, noise, error_budget(noise._results)


def test_each_cause_has_its_planted_share():
    planted, _, budget = with_every_cause()
    depolarising = sum(planted.depolarising.values())  # two of its 15 Paulis are one qubit's Z
    costs = np.array(
        [
            np.sum(planted.z**2) / 4,
            sum(angle**2 for angle in planted.zz.values()) / 4,
            planted.decay.sum() / 2,
            planted.dephasing.sum() + depolarising * 2 / 15,
            planted.slow_noise.sum() / 4,
            planted.leakage.sum(),
            depolarising * 13 / 15,
        ]
    )
    table = budget.table
    assert tuple(table.index) == CAUSES
    assert np.all(np.abs(table.cost - costs) < 4 * table.cost_stderr)
    assert np.all(np.abs(table.share - costs / costs.sum()) < 4 * table.share_stderr)
    assert np.all(table.cost_stderr < costs / 4)
    assert budget.worst["ZZ"].qubits == max(planted.zz, key=lambda pair: abs(planted.zz[pair]))


@pytest.mark.parametrize("options", [{}, {"average": "median_of_means"}, {"dual": "shadow"}])
def test_the_parts_add_up_to_the_layers_infidelity(options):
    noise = estimate_noise(three_qubits().layer, three_qubits().snapshots, **options)
    table = error_budget(noise._results).table
    assert table.infidelity.sum() == pytest.approx(1 - noise.process_fidelity.value, rel=1e-9)
    assert table.share.sum() == pytest.approx(1)
    assert list(table.index[table.infidelity.isna()]) == ["slow noise"]  # it needs depth


def test_strong_errors_leave_nothing_in_the_rest():
    decay = amplitude_damping_error(0.1)
    planted = PlantedNoise(4).add_rotation("X", [0], 0.4).add_rotation("ZZ", [1, 2], 0.3)
    noise = learn(QuantumCircuit(4), planted.add_channel(decay, [3]), preparation_error=0)
    table = error_budget(noise._results).table
    for cause, channel in [
        ("rotations", Operator(RXGate(0.4))),
        ("ZZ", Operator(RZZGate(0.3))),
        ("decay", decay.to_quantumchannel()),
    ]:
        row = table.loc[cause]
        assert row.resolved
        assert row.cost == pytest.approx(
            -np.log(process_fidelity(channel)), abs=4 * row.cost_stderr
        )
    assert abs(table.cost["rest"]) < 4 * table.cost_stderr["rest"]


def test_a_flip_that_two_gates_share_counts_once():
    planted = PlantedNoise(4).add_pauli_error("XZ", [1, 2], 0.02)
    noise = learn(layer_of(4, ("cz", 0, 1), ("cz", 2, 3)), planted, 1500, 64)
    table = error_budget(noise._results).table
    assert table.infidelity["rest"] == pytest.approx(0.02, abs=4 * table.infidelity_stderr["rest"])
    assert list(table.index[table.resolved]) == ["rest"]


def test_the_noise_of_the_angles_is_not_a_rotation():
    planted = PlantedNoise(12)
    layer = layer_of(12, *(("cz", qubit, qubit + 1) for qubit in range(0, 12, 2)))
    for qubit in range(0, 12, 2):
        planted.add_channel(depolarizing_error(0.02, 2), [qubit, qubit + 1])
    noise = learn(layer, planted, 1000, 8)
    row = error_budget(noise._results).table.loc["rotations"]
    angles = noise.errors().query("kind == 'coherent' and not crosstalk and pauli != 'ZZ'")
    # 84 squares add up to √42 of their spread, and the error bar is at most √2 too wide.
    assert np.sum(angles.value**2) / 4 - row.cost > 4 * row.cost_stderr
    assert abs(row.cost) < 3 * row.cost_stderr and not row.resolved


def test_a_block_too_wide_for_the_model_has_a_budget():
    planted = PlantedNoise(3).add_rotation("ZZ", [0, 2], 0.3).add_pauli_error("Z", [1], 0.03)
    table = error_budget(learn(layer_of(3, ("ccx", 0, 1, 2)), planted, 3000)._results).table
    for cause, cost in ("ZZ", -2 * np.log(np.cos(0.15))), ("dephasing", -np.log(0.97)):
        assert table.cost[cause] == pytest.approx(cost, abs=4 * table.cost_stderr[cause])
        assert table.resolved[cause]
