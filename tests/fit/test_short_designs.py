"""Designs that labs publish, which are short of tomography or lack depth one."""

from itertools import product

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_aer.noise import amplitude_damping_error, depolarizing_error

from qiskit_lowdeg import Settings, Snapshots, draw_settings, estimate_noise
from qiskit_lowdeg.simulation import PlantedNoise, simulate
from tests.hardware_data import hardware_file

IDLE = QuantumCircuit(1)
STATES = "X+", "X-", "Y+", "Y-", "Z+", "Z-"


def gates(width, name, *places):
    layer = QuantumCircuit(width)
    for on in places:
        getattr(layer, name)(*on)
    return layer


CZ, SX = gates(2, "cz", (0, 1)), gates(1, "sx", (0,))


def listed(rows):
    """Return the settings of rows (states, bases, depth), with qubit 0 first."""
    states = np.array([[STATES.index(state) for state in row[0]] for row in rows])
    bases = [["XYZ".index(basis) for basis in row[1]] for row in rows]
    return Settings(states // 2, states % 2, bases, [row[2] for row in rows])


def ramsey(angle, seed, depths=range(0, 61, 2)):
    planted = PlantedNoise(1).add_rotation("Z", [0], angle).add_pauli_error("Z", [0], 0.004)
    planted.add_channel(amplitude_damping_error(0.004), [0]).add_readout_error(0.01, 0.03)
    settings = listed([(["X+"], basis, depth) for depth in depths for basis in "XY"])
    return estimate_noise(IDLE, simulate(IDLE, planted, settings, 2000, seed=seed), duration=1.0)


def cycle_benchmark(layer, planted, seed, count=360):
    rng, shape = np.random.default_rng(seed), (count, layer.num_qubits)
    bases, depths = rng.integers(3, size=shape), np.resize([2, 8, 32], count)
    frames = rng.integers(4, size=(depths.sum(), shape[1]))
    signs = rng.integers(2, size=shape)
    settings = Settings(bases, signs, bases, depths, interleave="twirl", frames=frames)
    return estimate_noise(layer, simulate(layer, planted, settings, 100, seed=seed))


def thin(seed):
    """Tomography of a nearly perfect SX, whose depths 1 and 2 lack three inputs and a basis."""
    rows = [
        ([state], basis, depth)
        for depth, state, basis in product((0, 1, 2, 4, 8, 16, 32), STATES, "XYZ")
        if depth not in (1, 2) or (state in STATES[:3] and basis != "Z")
    ]
    planted = PlantedNoise(1).add_channel(depolarizing_error(1e-4, 1), [0]).add_readout_error(0.01)
    return estimate_noise(SX, simulate(SX, planted, listed(rows), 50, seed=seed))


def term(noise, kind, pauli, qubits=(0,)):
    table = noise.errors()
    rows = table[(table.kind == kind) & (table.pauli == pauli)]
    return rows[[on == qubits for on in rows.qubits]].iloc[0]


def significant(noise):
    table = noise.errors()
    return {(row.kind, row.pauli) for row in table[table.significant].itertuples()}


def warning(noise, words):
    [text] = [text for text in noise.warnings if words in text]
    return text


def covers(estimate, truth, within):
    return abs(estimate.value - truth) < 4 * estimate.stderr < within


@pytest.mark.parametrize("angle", [0.05, -1.2])
def test_a_ramsey_curve_gives_its_angle_and_t2_and_no_more(angle):
    noise = ramsey(angle, seed=1)
    assert covers(term(noise, "coherent", "Z"), angle, 0.01)
    row = noise.qubits().iloc[0]
    assert abs(row.t2 - 1 / (2 * 0.004 + 0.004 / 2)) < 4 * row.t2_stderr < 100
    assert significant(noise) == {("coherent", "Z")} and np.isnan(
        term(noise, "coherent", "X").value
    )
    assert noise.process_fidelity.stderr >= 0.5 and "about X, Y" in noise.process_fidelity.warning
    assert "X-, Y+, Y-, Z+, Z-, or measure Z" in warning(noise, "cannot determine")
    assert "θ + 2π/2" in warning(noise, "aliasing")
    assert noise.marginal([0]).stderr[0, 1].imag >= 0.5
    with pytest.raises(ValueError, match=r"needs rows with repetitions=1\. errors"):
        noise.chi("I", "Z")


def test_an_angle_past_the_limit_is_aliased_as_the_warning_says():
    noise = ramsey(0.05 + 2 * np.pi / 5, seed=2, depths=range(0, 61, 5))
    assert covers(term(noise, "coherent", "Z"), 0.05, 0.02)
    assert "below π/5" in warning(noise, "aliasing")


def test_a_t1_curve_has_one_setting_at_each_depth():
    planted = PlantedNoise(1).add_channel(amplitude_damping_error(0.02), [0])
    settings = listed([(["Z-"], "Z", depth) for depth in range(0, 160, 10)])
    data = simulate(IDLE, planted.add_readout_error(0.01, 0.03), settings, 2000, seed=1)
    noise = estimate_noise(IDLE, data, duration=1.0)
    row = noise.qubits().iloc[0]
    assert abs(row.t1 + 1 / np.log(0.98)) < 4 * row.t1_stderr < 20
    assert np.isnan(row.t2) and np.isnan(row.detuning)
    assert significant(noise) <= {("nonunital", "Z")}


def test_a_ramsey_curve_for_each_state_of_a_neighbour_gives_zz():
    layer = QuantumCircuit(2)
    planted = PlantedNoise(2).add_rotation("ZZ", [0, 1], 0.04).add_rotation("Z", [0], 0.1)
    rows = product([("X+", "Z+"), ("X+", "Z-")], ["XZ", "YZ"], range(0, 41, 4))
    data = simulate(layer, planted.add_readout_error(0.01), listed([*rows]), 500, seed=1)
    noise = estimate_noise(layer, data)
    assert covers(term(noise, "coherent", "ZZ", (0, 1)), 0.04, 0.01)
    assert covers(term(noise, "coherent", "Z"), 0.1, 0.01)
    assert np.isnan(term(noise, "pauli", "XX", (0, 1)).value)
    assert significant(noise) == {("coherent", "ZZ"), ("coherent", "Z")}


def test_cycle_benchmarking_counts_a_rotation_in_the_fidelity():
    planted = PlantedNoise(2).add_channel(depolarizing_error(0.008, 2), [0, 1])
    planted.add_rotation("ZZ", [0, 1], 0.1).add_readout_error(0.02)
    noise = cycle_benchmark(CZ, planted, seed=1)
    assert covers(noise.process_fidelity, 0.992 * np.cos(0.05) ** 2 + 0.008 / 16, 0.002)
    assert noise.errors().query("kind == 'coherent'").value.isna().all()
    assert "count in the Pauli rates" in warning(noise, "other than the prepared one")
    assert noise.process_fidelity.warning is None and "aliasing" not in str(noise)


def test_cycle_benchmarking_counts_an_error_of_two_blocks_once():
    planted = PlantedNoise(2).add_pauli_error("XZ", [0, 1], 0.01).add_readout_error(0.01)
    noise = cycle_benchmark(QuantumCircuit(2), planted, seed=1, count=1500)
    assert covers(noise.process_fidelity, 0.99, 0.008)
    assert "Crosstalk cannot be scanned" in warning(noise, "cannot determine")


def without_depth_one(depths, planted):
    settings = draw_settings(CZ, 400 * (len(depths) + 1), repetitions=(1, *depths), seed=1)
    settings = settings._rows(settings.repetitions != 1)
    return estimate_noise(CZ, simulate(CZ, planted.add_readout_error(0.01), settings, 50, seed=2))


def test_even_depths_leave_an_echoed_rotation_and_the_fidelity_open():
    planted = PlantedNoise(2).add_rotation("XX", [0, 1], 0.2).add_rotation("YY", [0, 1], -0.2)
    noise = without_depth_one((0, 2, 4), planted.add_rotation("ZZ", [0, 1], 0.05))
    assert significant(noise) == {("coherent", "ZZ")}
    assert np.isnan(term(noise, "coherent", "XX", (0, 1)).value)
    assert noise.process_fidelity.stderr >= 0.5


def test_an_odd_depth_serves_in_place_of_depth_one():
    planted = PlantedNoise(2).add_rotation("X", [0], 0.1)
    noise = without_depth_one((0, 2, 3), planted)
    assert covers(term(noise, "coherent", "X"), 0.1, 0.05)
    assert covers(noise.process_fidelity, np.cos(0.05) ** 2, 0.01)
    assert "below π/3" in warning(noise, "aliasing")


def test_thin_shallow_depths_show_no_error_and_lead_to_the_deep_ones():
    noise = thin(seed=1)
    assert not significant(noise) and not noise.gates().flag[0]
    assert covers(term(noise, "coherent", "X"), 0, 0.02)


@pytest.mark.slow
def test_the_error_bars_cover_and_nothing_false_is_significant():
    scores, alarms = [], 0
    planted = PlantedNoise(2).add_channel(depolarizing_error(0.016, 2), [0, 1])
    for seed in range(12):
        curve, few, cycles = ramsey(0.1, seed), thin(seed), cycle_benchmark(CZ, planted, seed, 150)
        for estimate, truth in [
            (term(curve, "coherent", "Z"), 0.1),
            (term(few, "coherent", "X"), 0),
            (few.process_fidelity, 1 - 0.75e-4),
            (cycles.process_fidelity, 0.985),
        ]:
            scores.append((estimate.value - truth) / estimate.stderr)
        alarms += bool(significant(few)) + (significant(curve) != {("coherent", "Z")})
    # At 5% each, more than 8 of 48, or 5 of 24, has a chance of about one in a thousand.
    assert np.sum(np.abs(scores) > 1.96) <= 8 and alarms <= 5


def published(name, layer):
    return estimate_noise(layer, Snapshots.from_csv(hardware_file(f"../cases/{name}.csv")))


def test_tables_in_published_designs():
    assert covers(published("cycle_benchmark", CZ).process_fidelity, 0.99, 0.001)
    assert covers(term(published("ramsey", IDLE), "coherent", "Z"), 0.05, 0.01)
    assert not significant(published("thin_shallow_depths", SX))


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0.0, 0.1])
def test_chi2_of_a_listed_three_qubit_design_follows_pearsons(spread):
    """Each setting gets outcome chances of its own, which no channel explains."""
    layer, rng = gates(3, "ccx", (0, 1, 2)), np.random.default_rng(1)
    settings = listed([*product(product(STATES, repeat=3), product("XYZ", repeat=3), [1])])
    ones = 0.5 + spread * rng.choice([-1, 1], size=(settings.num_settings, 1, 3))
    outcomes = rng.random((settings.num_settings, 64, 3)) < ones
    row = estimate_noise(layer, Snapshots.from_settings(settings, outcomes)).gates().iloc[0]
    assert ("misfit" in row.flag) == bool(spread)
    counts = np.array([np.bincount(shots @ [1, 2, 4], minlength=8) for shots in outcomes])
    pearson = np.sum((counts - 8) ** 2 / 8) / (7 * len(counts))
    # Pearson divides by the model's variance, and chi2 by the counts' own, which is 4% smaller.
    assert row.chi2 == pytest.approx(pearson, rel=0.1)
