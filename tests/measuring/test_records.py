"""Records are simulated rightly, and survive being stored."""

import json
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Kraus, Operator, Pauli
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from scipy import linalg, stats

from qiskit_lowdeg import Settings, Snapshots, draw_settings
from qiskit_lowdeg._layer import split_layer
from qiskit_lowdeg.simulation import PlantedNoise, simulate
from tests.measuring.cases import layer_of, planted

SAMPLE = Path(__file__).parent.parent / "samples" / "version3-records.npz"


def mixed_data(seed=0):
    layer = layer_of("measure", 4, [1, 2, 3])
    options = {"repetitions": (0, 1, 3), "twirled_repetitions": (2,), "interleave": "mixed"}
    return simulate(layer, planted(4), draw_settings(layer, 10, **options, seed=seed), 5, seed=seed)


def test_records_are_packed_stored_and_joined(tmp_path):
    data = mixed_data()
    assert [x.shape for x in data.records[2][:5]] == [(5, 0), (5, 1), (5, 3), (5, 2), (5, 0)]
    assert data._records.bits.nbytes == 2 * 5 * (1 + 2 + 1)
    data.save(tmp_path / "data.npz")
    assert Snapshots.load(tmp_path / "data.npz") == data
    assert json.loads(json.dumps(data, cls=ExperimentEncoder), cls=ExperimentDecoder) == data
    assert Snapshots.from_settings(data.settings, data.outcomes, records=data.records) == data
    assert Snapshots.from_settings(data.settings, data.outcomes) != data
    joined = Snapshots.concatenate([mixed_data(1), data])
    np.testing.assert_array_equal(joined.records[3][12], data.records[3][2])
    with pytest.raises(ValueError, match="cannot hold the records"):
        data.to_csv(tmp_path / "data.csv")
    with pytest.raises(ValueError, match=r"records\[1\]\[1\] has shape \(5, 3\)"):
        wrong = {1: data.records[1]}
        wrong[1][1] = data.records[1][2]
        Snapshots.from_settings(data.settings, data.outcomes, records=wrong)


def test_a_stored_sample_still_opens():
    records = Snapshots.load(SAMPLE).records
    assert {qubit: parts[1].tolist() for qubit, parts in records.items()} == {
        0: [[1, 0, 1], [0, 0, 1]],
        2: [[0, 1, 1], [1, 1, 0]],
    }


@pytest.mark.parametrize("pauli", ["ZZ", "XY"])  # each takes another of the samplers
@pytest.mark.parametrize("instructions", ["measure", "measure reset"])
def test_the_samplers_follow_density_matrices(instructions, pauli):
    rotation = Operator(linalg.expm(-0.4j * Pauli(pauli[::-1]).to_matrix()))
    decay = Kraus([np.diag([1, np.sqrt(0.7)]), np.array([[0, np.sqrt(0.3)], [0, 0]])])
    noise = PlantedNoise(2).add_rotation(pauli, [0, 1], 0.8).add_channel(decay, [1])
    noise.add_pauli_error("YX", [0, 1], 0.1)
    branches = {(): DensityMatrix.from_label("1+")}
    for _ in range(2):
        parts, branches = branches, {}
        for (past, state), bit in ((item, bit) for item in parts.items() for bit in (0, 1)):
            state = state.evolve(Operator.from_label(str(bit)), [1]).evolve(rotation)
            state = state.evolve(decay, [1])
            state = 0.9 * state + 0.1 * state.evolve(Pauli("XY"))
            branches[*past, bit] = state.reset([1]) if "reset" in instructions else state
    outcomes = [Operator.from_label(last + first) for last in "01" for first in "rl"]
    chances = np.ravel([[x.expectation_value(o).real for o in outcomes] for x in branches.values()])

    settings = Settings([[0, 2]], [[0, 1]], [[1, 2]], 2)
    data = simulate(layer_of(instructions, 2), noise, settings, 20_000, seed=1)
    codes = data.records[1][0] @ [8, 4] + data.outcomes[0] @ [1, 2]
    counts, possible = np.bincount(codes, minlength=16), chances > 1e-12
    assert not counts[~possible].any()
    assert stats.chisquare(counts[possible], 20_000 * chances[possible]).pvalue > 1e-3


def waiting(*fractions):
    """Qubit 0 has X pulses at these fractions of 8 µs; qubit 1 is idle."""
    layer = QuantumCircuit(2)
    for index, length in enumerate(np.diff([0, *fractions, 1])):
        if index:
            layer.x(0)
        layer.delay(8000.0 * length, 0, "ns")
    return layer


def test_pulses_echo_what_a_backend_plants():
    def noise(layer):
        sizes = {"z_angles": [0.2, 0.1], "zz_angles": [0.1], "slow_noise": 0.05}
        return PlantedNoise.from_backend(layer, FakeManilaV2(), **sizes)

    def angle(layer, pauli):
        return 2 * noise(layer).chi("II", pauli).imag / noise(layer).process_fidelity

    bare, echoed, uneven = waiting(), waiting(0.25, 0.75), waiting(0.25, 0.5)
    assert [block.name for block in split_layer(echoed)] == ["decoupled", "idle"]
    for pauli in "IZ", "ZZ":
        assert abs(angle(bare, pauli)) > 0.09 and abs(angle(echoed, pauli)) < 2e-3
        assert angle(uneven, pauli) == pytest.approx(angle(bare, pauli) / 2, rel=0.1)
    assert angle(echoed, "ZI") == pytest.approx(0.1, rel=0.1)
    assert noise(echoed).marginal([0])[0, 0].real > noise(bare).marginal([0])[0, 0].real + 0.01
