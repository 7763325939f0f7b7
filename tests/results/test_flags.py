"""What the model leaves unexplained has a size, widens the error bars, and is flagged if large."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_aer.noise import depolarizing_error

from benchmarks._on_transmons import measure as on_transmons
from benchmarks._transmons import Device
from benchmarks.one_use import CZ, PLAIN
from qiskit_lowdeg import Snapshots, draw_settings, estimate_noise
from qiskit_lowdeg.simulation import PlantedNoise, simulate
from tests.analysis.cases import DEPTHS, measure, term

IDLE = QuantumCircuit(1)


def idle_noise(angle=0.0, flips=0.001):
    planted = PlantedNoise(1).add_rotation("Z", [0], angle).add_readout_error(0.01)
    return planted.add_channel(depolarizing_error(flips * 4 / 3, 1), [0])


def in_halves(first, second, order="jobs", depths=DEPTHS, **options):
    """Return the estimate of a run whose noise jumps halfway."""
    settings = draw_settings(IDLE, 2100, repetitions=depths, seed=1)
    halves = [simulate(IDLE, x, settings, 200, seed=i) for i, x in enumerate([first, second])]
    if order == "jobs":
        return estimate_noise(IDLE, Snapshots.concatenate(halves), **options)
    outcomes = np.concatenate([half.outcomes for half in halves], axis=1)
    return estimate_noise(IDLE, Snapshots.from_settings(settings, outcomes), **options)


@pytest.mark.parametrize("order", ["jobs", "shots"])
@pytest.mark.parametrize(("swing", "flag"), [(0.0, ""), (0.002, ""), (0.008, "drift")])
def test_an_angles_drift_has_its_size_and_widens_that_angle_alone(order, swing, flag):
    noise = in_halves(idle_noise(0.02 - swing), idle_noise(0.02 + swing), order)
    [gate], z = noise.gates().itertuples(), term(noise.errors(), "coherent", "Z", (0,))
    # Shot noise is 2.4e-4 in the angle, and so in its swing.
    assert gate.angle_drift == pytest.approx(swing, abs=8e-4)
    assert z.stderr == pytest.approx(np.hypot(swing / np.sqrt(3), 2.4e-4), rel=0.3)
    assert term(noise.errors(), "coherent", "X", (0,)).stderr < 4e-4
    assert gate.flag == flag
    assert bool(noise.warnings) == bool(flag)


def test_the_limit_on_an_angles_drift_is_a_frequency():
    halves = idle_noise(0.012), idle_noise(0.028)  # 0.8 kHz in 1.6 µs
    [gate] = in_halves(*halves, duration=1.6e-6).gates().itertuples()
    assert gate.angle_drift > 0.007
    assert not gate.flag


@pytest.mark.parametrize(("swing", "flag"), [(0.0005, ""), (0.002, "drift")])
def test_a_rates_drift_has_its_size_and_widens_the_infidelity(swing, flag):
    noise = in_halves(idle_noise(0, 0.004 - swing), idle_noise(0, 0.004 + swing), slow_noise=False)
    [gate] = noise.gates().itertuples()
    assert gate.rate_drift == pytest.approx(swing, abs=2e-4)  # shot noise is 6e-5
    assert gate.infidelity_stderr == pytest.approx(gate.rate_drift / np.sqrt(3), rel=0.1)
    assert abs(gate.infidelity - 0.004) < 2e-4
    assert gate.flag == flag


@pytest.mark.parametrize(("growth", "flag"), [(0.1, ""), (1.0, "misfit")])
def test_a_rate_that_grows_with_depth_is_covered_and_flagged_if_large(growth, flag):
    noises = {depth: idle_noise(0, 0.01 * (1 + growth * (depth > 8))) for depth in (0, 1, 4, 16)}
    runs = [simulate(IDLE, x, 600, 4000, repetitions=k, seed=k) for k, x in noises.items()]
    noise = estimate_noise(IDLE, Snapshots.concatenate(runs), slow_noise=False)
    [gate] = noise.gates().itertuples()
    assert gate.fit_pvalue < 1e-4
    assert abs(gate.infidelity - 0.01) < 2 * gate.infidelity_stderr < 0.04 * growth
    assert gate.flag == flag
    assert ("growth with depth fails" in (noise.process_fidelity.warning or "")) == bool(flag)


@pytest.mark.parametrize(
    ("sizes", "cause"),
    [
        ({"readout_crosstalk": 0.01}, None),
        ({"readout_crosstalk": 0.05}, "The readout fails"),
        ({"reset_failure": 0.1}, "The preparation fails"),
        ({"sx_over_rotation": 0.08}, "The preparation fails"),
    ],
)
def test_an_error_outside_the_layer_is_not_blamed_on_it(sizes, cause):
    layer, device = QuantumCircuit(2), Device(2, 0, **PLAIN, **sizes)
    layer.cz(0, 1)
    noise = on_transmons(layer, device, num_settings=600, shots=1000, repetitions=(0, 1, 4, 16))
    [gate] = noise.gates().itertuples()
    assert gate.fit_pvalue < 1e-4
    assert "misfit" in gate.flag if cause else not gate.flag
    assert cause is None or cause in noise.process_fidelity.warning
    assert cause or abs(gate.infidelity - device.truth(layer).infidelity((0, 1))) < (
        3 * gate.infidelity_stderr
    )


@pytest.mark.slow
def test_ordinary_drift_of_transmons_is_measured_and_raises_no_flag():
    device = Device(3, 0, **PLAIN, drift=2.5e3)
    noise = on_transmons(CZ, device, 120, interleave=None)
    frequencies = device.chip.drift_at(np.linspace(2, device.clock, 4000))
    quarters = frequencies.reshape(3, 4, -1).mean(axis=2).std(axis=1)
    true = 2 * np.pi * device.truth(CZ).duration * quarters
    assert noise.gates().angle_drift.tolist() == pytest.approx([max(true[:2]), true[2]], abs=3e-4)
    assert not noise.gates().flag.any()
    assert "drift" in str(noise)


@pytest.mark.slow
def test_a_drive_that_reaches_a_neighbour_is_named_in_a_mixed_run():
    layer, device = QuantumCircuit(2), Device(2, 2, **PLAIN, spill={(0, 1): 0.05})
    layer.sx(0)
    noise = on_transmons(layer, device, num_settings=2600, shots=384, interleave="mixed")
    victim = noise.gates().iloc[1]
    assert noise.gates().flag.tolist() == ["", "misfit"]
    assert "a drive that reaches a neighbour" in noise.process_fidelity.warning
    true = device.truth(layer).infidelity((1,))
    assert abs(victim.infidelity - true) < 3 * victim.infidelity_stderr


def test_an_impossible_fidelity_is_named_beside_another_warning():
    """The calibration reads worse than the other rows, and the second qubit is a coin toss."""
    layer = QuantumCircuit(2)
    runs = [
        simulate(
            layer,
            planted.add_readout_error(0.45, qubits=[1]),
            800,
            2000,
            repetitions=depth,
            seed=depth,
        )
        for depth, planted in enumerate(
            [PlantedNoise(2).add_readout_error(0.1, qubits=[0]), PlantedNoise(2)]
        )
    ]
    fidelity = estimate_noise(layer, Snapshots.concatenate(runs)).process_fidelity
    assert fidelity.value > 1 + 3 * fidelity.stderr
    assert "coin toss" in fidelity.warning
    assert "outside the range 0 to 1" in fidelity.warning


@pytest.mark.parametrize("seed", [2, 9])
@pytest.mark.slow
def test_a_qubit_that_never_errs_is_not_named_for_crosstalk(seed):
    """In these runs the fit's own noise once passed for a joint flip with qubit 3."""
    layer = QuantumCircuit(4)
    layer.rxx(np.pi / 2, 0, 2)
    noise = measure(
        layer, PlantedNoise(4).add_rotation("XX", [0, 1], 0.02), 2000, 64, DEPTHS, seed=seed
    )
    assert term(noise.errors(), "coherent", "XX", (0, 1)).significant
    assert not any("show crosstalk" in text for text in noise.warnings)
