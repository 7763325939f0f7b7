"""Imported data through the estimator: designs that the package itself never draws."""

import json
from itertools import product

import numpy as np
import pandas as pd
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RZGate
from qiskit.quantum_info import Chi, DensityMatrix, Kraus, Pauli

from qiskit_lowdeg import Snapshots, draw_settings, estimate_noise
from qiskit_lowdeg.simulation import PlantedNoise, simulate
from tests.hardware_data import hardware_file

IDLE = QuantumCircuit(1)
CHANNEL = Kraus([np.diag([1, 0.9**0.5]), np.array([[0, 0.1**0.5], [0, 0]])]).compose(RZGate(0.4))
STATES = {"Z+": "0", "Z-": "1", "X+": "+", "X-": "-", "Y+": "r", "Y-": "l"}
CHANCE_OF_1 = {
    (prep, meas): (
        1 - DensityMatrix.from_label(label).evolve(CHANNEL).expectation_value(Pauli(meas)).real
    )
    / 2
    for (prep, label), meas in product(STATES.items(), "XYZ")
}


def measured(path, states, totals, rng, bases="XYZ"):
    lines = ["prep,meas,outcome,count"]
    for (prep, meas), total in zip(product(states, bases), totals, strict=False):
        ones = rng.binomial(total, np.clip(CHANCE_OF_1[prep, meas], 0, 1))
        lines += [f"{prep},{meas},0,{total - ones}", f"{prep},{meas},1,{ones}"]
    path.write_text("\n".join(lines))
    return estimate_noise(IDLE, Snapshots.from_csv(path))


@pytest.mark.parametrize("states", [list(STATES), ["Z+", "Z-", "X+", "Y+"]], ids=["18", "12"])
@pytest.mark.slow
def test_complete_designs_with_unequal_totals_cover(tmp_path, states):
    rng = np.random.default_rng(0)
    totals, truth = rng.integers(300, 3000, 18), Chi(CHANNEL).data / 2
    scores = []
    for _ in range(150):
        noise = measured(tmp_path / "counts.csv", states, totals, rng)
        identity, angle = noise.chi("I", "I"), noise.chi("I", "Z")
        miss = angle.value - truth[0, 3]
        scores += [
            (identity.value - truth[0, 0]).real / identity.stderr.real,
            miss.real / angle.stderr.real,
            miss.imag / angle.stderr.imag,
        ]
    # Three standard deviations of a binomial with 450 trials.
    assert np.mean(np.abs(scores) < 1.96) == pytest.approx(0.95, abs=0.031)


@pytest.mark.slow
def test_a_complete_design_carries_the_error_of_its_calibration(tmp_path):
    """With a perfect layer, the two depths' counts are alike, and their errors must still add."""
    rng, path, scores = np.random.default_rng(1), tmp_path / "counts.csv", []
    for _ in range(100):
        lines = ["prep,meas,repetitions,outcome,count"]
        for prep, meas, depth in product(STATES, "XYZ", (0, 1)):
            ones = rng.binomial(2000, {f"{meas}+": 0.05, f"{meas}-": 0.95}.get(prep, 0.5))
            lines += [f"{prep},{meas},{depth},0,{2000 - ones}", f"{prep},{meas},{depth},1,{ones}"]
        path.write_text("\n".join(lines))
        entry = estimate_noise(IDLE, Snapshots.from_csv(path)).chi("I", "I")
        scores.append((entry.value - 1).real / entry.stderr.real)
    assert 61.9 < np.sum(np.square(scores)) < 149.4  # the central 99.8% of χ² with 100 degrees


@pytest.mark.parametrize("design", ["balanced", "pauli"])
def test_our_designs_are_recognised_without_their_column(tmp_path, design):
    layer, path = QuantumCircuit(2), tmp_path / "run.csv"
    layer.cz(0, 1)
    planted = PlantedNoise(2).add_rotation("ZX", [0, 1], 0.2).add_readout_error(0.01)
    snapshots = simulate(
        layer, planted, draw_settings(layer, 600, design=design, seed=2), 16, seed=3
    )
    snapshots.to_csv(path)
    table = pd.read_csv(path, dtype=str, keep_default_na=False)
    table.drop(columns="design").to_csv(path, index=False)
    direct, bare = (
        estimate_noise(layer, data).chi("II", "II")
        for data in (snapshots, Snapshots.from_csv(path))
    )
    assert bare.value == pytest.approx(direct.value, abs=1e-6)


def test_an_entry_that_the_design_cannot_determine_is_named(tmp_path):
    with pytest.raises(ValueError, match="determine"):
        noise = measured(tmp_path / "c.csv", STATES, [500] * 12, np.random.default_rng(0), "XZ")
        noise.chi("I", "I")


def test_a_drawn_run_gives_the_same_estimate_from_its_table(tmp_path):
    layer = QuantumCircuit(3)
    layer.cz(0, 1)
    planted = PlantedNoise(3).add_rotation("ZX", [0, 1], 0.2).add_readout_error(0.01, 0.04)
    snapshots = simulate(layer, planted, draw_settings(layer, 900, seed=2), 16, seed=3)
    snapshots.to_csv(tmp_path / "run.csv")
    direct = estimate_noise(layer, snapshots).marginal([0, 1])
    copied = estimate_noise(layer, Snapshots.from_csv(tmp_path / "run.csv")).marginal([0, 1])
    assert copied.value == pytest.approx(direct.value, abs=1e-9)
    assert copied.stderr == pytest.approx(direct.stderr, abs=1e-9)

    # Without the optional columns, the estimator has to infer the design and the readout.
    lines = (tmp_path / "run.csv").read_text().splitlines()
    (tmp_path / "bare.csv").write_text("\n".join(",".join(x.split(",")[:5]) for x in lines))
    bare = estimate_noise(layer, Snapshots.from_csv(tmp_path / "bare.csv")).process_fidelity
    assert bare.value == pytest.approx(np.cos(0.1) ** 2, abs=4 * bare.stderr)
    assert bare.stderr < 0.03


@pytest.mark.parametrize(
    ("name", "identity", "i_z", "tolerance"),
    [
        ("idle_lab_counts.csv", 0.7214, 0.0137 + 0.1351j, 0.003),
        ("idle_ibm_counts.csv", 0.9854, 0.0032 - 0.0202j, 0.003),
        ("x_gate_process_tomography.json", 0.9549, -0.0025 + 0.0036j, 0.008),
    ],
)
def test_real_devices_agree_with_linear_inversion(name, identity, i_z, tolerance):
    layer, path = QuantumCircuit(1), hardware_file(name)
    if name.endswith("csv"):
        snapshots = Snapshots.from_csv(path)
    else:
        layer.x(0)
        snapshots = Snapshots.from_process_tomography(json.loads(path.read_text()))
    noise = estimate_noise(layer, snapshots)
    for estimate, expected in [
        (noise.chi("I", "I"), identity),
        (noise.chi("I", "Z"), i_z),
        (noise.process_fidelity, identity),
    ]:
        assert estimate.value == pytest.approx(expected, abs=tolerance)
        assert 0 < abs(estimate.stderr) < tolerance
    assert any("readout" in warning for warning in noise.warnings)
