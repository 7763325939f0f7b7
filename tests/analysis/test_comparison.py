from functools import cache
from itertools import combinations

import pytest
from qiskit import QuantumCircuit
from qiskit_aer.noise import depolarizing_error
from scipy import stats

from qiskit_lowdeg import DeviceNoise, estimate_noise
from qiskit_lowdeg._analysis.comparison import _Reading, _score
from qiskit_lowdeg.simulation import PlantedNoise
from tests.measuring import cases as measuring
from tests.results.cases import (
    layer_of,
    learn,
    repeated,
    significant,
    three_qubit_noise,
    three_qubits,
)


def changed(table):
    return {(row.kind, row.pauli, row.qubits): row for row in table.itertuples()}


def test_it_lists_the_changes_and_nothing_else():
    noise = three_qubits()
    planted = three_qubit_noise().add_rotation("Y", [1], -0.24).add_rotation("ZX", [0, 2], 0.06)
    table = noise.compare(learn(noise.layer, planted, seed=2, physical_qubits=[4, 3, 1]))
    rows = changed(table[table.kind != "infidelity"])
    truth = {("coherent", "Y", (1,)): -0.24, ("coherent", "ZX", (0, 2)): 0.06}
    assert list(rows)[:1] == list(truth)[:1]
    for key, change in truth.items():
        assert rows[key].change == pytest.approx(change, abs=4 * rows[key].stderr)
        assert rows[key].change == pytest.approx(rows[key].other_value - rows[key].value)
    assert ("pauli", "YY", (0, 2)) not in rows and ("nonunital", "Z", (0,)) not in rows
    assert rows["coherent", "ZX", (0, 2)].physical_qubits == (4, 1)


def test_a_change_spread_over_many_terms_shows_in_the_infidelity():
    layer = layer_of(3, ("cz", 0, 1))
    first, second = (
        learn(layer, PlantedNoise(3).add_channel(depolarizing_error(p, 2), [0, 1]), 600, 64, seed=s)
        for s, p in enumerate([0.01, 0.022])
    )
    rows = changed(first.compare(second))
    for qubits in (0, 1), (0, 1, 2):
        row = rows["infidelity", "", qubits]
        assert row.change == pytest.approx(0.012 * 15 / 16, abs=4 * row.stderr)
    assert ("infidelity", "", (2,)) not in rows


DEPTHS = 0, 1, 2, 4, 8, 16


def base():
    return PlantedNoise(3).add_channel(depolarizing_error(0.004, 2), [0, 1]).add_readout_error(0.01)


@cache
def unchanged(gate=(0, 1)):
    return learn(layer_of(3, ("cz", *gate)), base(), 900, 128, repetitions=DEPTHS, seed=sum(gate))


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (("add_readout_error", 0.07, 0.07, [2]), {("readout_error", "", (2,)): 0.07 * 0.98}),
        (
            ("add_readout_error", 0, 0.06, [0]),
            {("readout_asymmetry", "", (0,)): 0.06, ("readout_error", "", (0,)): 0.03},
        ),
        (("add_preparation_error", 0.04, [1]), {("preparation_error", "", (1,)): 0.04}),
        (
            ("add_correlated_readout_error", [0, 1], 0.02),
            {("readout_correlation", "", (0, 1)): 0.085},
        ),
        (("add_slow_noise", 0.05, [2]), {("slow_noise", "", (2,)): 0.05**2}),
        (("add_leakage", 0.01, [1]), {("leakage", "", (1,)): 0.005}),
    ],
)
def test_it_sees_what_is_no_term_of_the_generator(change, expected):
    planted = getattr(base(), change[0])(*change[1:])
    later = learn(unchanged().layer, planted, 900, 128, repetitions=DEPTHS, seed=7)
    rows = changed(unchanged().compare(later))
    for key, size in expected.items():
        assert rows[key].change == pytest.approx(size, abs=4 * rows[key].stderr)
    touched = set(next(part for part in change if isinstance(part, list)))
    assert all(touched & set(qubits) for _, _, qubits in rows)


@pytest.mark.slow
def test_it_sees_a_measurement_that_flips_its_qubit():
    worse = measuring.planted().add_pauli_error("X", [1], 0.02)
    before = measuring.estimate("measure")
    rows = changed(before.compare(measuring.run(before.layer, worse, seed=2)))
    for state in 0, 1:
        row = rows[f"flip_{state}", "", (1,)]
        assert row.change == pytest.approx(0.02, abs=4 * row.stderr)


def test_devices_are_compared_by_layer_and_by_qubit():
    before = DeviceNoise([unchanged(), unchanged((1, 2))])
    worse = [base().add_readout_error(0.03, qubits=[0]) for _ in range(3)]
    worse[0].add_rotation("Z", [2], 0.03)
    layers = [layer_of(3, gate) for gate in [("cz", 2, 1), ("cz", 0, 1), ("x", 0)]]
    after = DeviceNoise(
        learn(layer, planted, 900, 128, repetitions=DEPTHS, seed=seed)
        for seed, (layer, planted) in enumerate(zip(layers, worse, strict=True), start=10)
    )
    with pytest.warns(UserWarning, match=r"not compared: x on \[0\]"):
        table = before.compare(after)
    rows = changed(table[table.kind != "infidelity"])
    assert rows.keys() == {("coherent", "Z", (2,)), ("readout_error", "", (0,))}
    assert rows["coherent", "Z", (2,)].layer == 2 and table.layer.isna().sum() == 1
    for row in rows.values():
        assert row.change == pytest.approx(0.03, abs=4 * row.stderr)
    for other, message in [
        (unchanged(), "not with NoiseEstimate"),
        (DeviceNoise(repeated()), "share no"),
    ]:
        with pytest.raises(ValueError, match=message):
            before.compare(other)


def test_qubits_are_matched_by_their_physical_numbers():
    def run(pauli, qubits, physical, seed):
        planted = PlantedNoise(len(physical)).add_rotation(pauli, qubits, 0.2)
        layer = QuantumCircuit(len(physical))
        return learn(layer, planted, 600, 128, seed=seed, physical_qubits=physical)

    noise = run("XZ", [0, 1], [5, 9], 1)
    with pytest.warns(UserWarning, match="Only the 2 physical qubits"):
        assert noise.compare(run("ZX", [0, 2], [9, 7, 5], 2)).empty
    rows = changed(noise.compare(run("XZ", [0, 1], [9, 5], 3)))
    assert rows["coherent", "XZ", (0, 1)].change < 0 < rows["coherent", "ZX", (0, 1)].change


@pytest.mark.filterwarnings("ignore:In th.* estimate")
def test_crosstalk_that_only_one_side_resolves_is_no_change():
    layer, planted = QuantumCircuit(3), PlantedNoise(3).add_rotation("XXX", [0, 1, 2], 0.35)
    full, blind = (learn(layer, planted, 1000, 128, seed=d, degree=d) for d in (3, 2))
    assert ("pauli", "XX", (0, 1)) in significant(blind).keys() - significant(full).keys()
    assert full.compare(blind).empty


@pytest.mark.filterwarnings("ignore:In th.* estimate")
@pytest.mark.slow
def test_false_alarms_with_rare_events_and_unequal_runs():
    layer = layer_of(3, ("cz", 0, 1))
    planted = PlantedNoise(3).add_channel(depolarizing_error(0.004, 2), [0, 1])
    planted.add_pauli_error("XX", [1, 2], 0.002).add_rotation("Z", [2], 0.1)
    runs = [learn(layer, planted, 400, (8, 256)[seed % 2], seed=seed) for seed in range(12)]
    alarms = [not a.compare(b).empty for a, b in combinations(runs, 2)]
    # At the level of 5%, 3.3 of 66 are expected; one odd run can account for up to 11.
    assert sum(alarms) <= 11


@pytest.mark.parametrize("expected", [2, 8, 30])
@pytest.mark.parametrize("ratio", [1, 30])
def test_the_score_holds_its_level_for_poisson_counts(expected, ratio):
    def reading(count, exposure):
        return _Reading(count / exposure, (count + 1) ** 0.5 / exposure, 1 / exposure)

    counts = [
        [(k, stats.poisson.pmf(k, mean)) for k in range(low, high)]
        for mean in (expected, expected * ratio)
        for low, high in [map(int, stats.poisson.ppf([1e-7, 1 - 1e-7], mean))]
    ]
    tail = sum(
        p * q
        for a, p in counts[0]
        for b, q in counts[1]
        if _score(reading(a, 1), reading(b, ratio), 1e6) > 3.5
    )
    assert tail <= 2 * stats.norm.sf(3.5)


def test_the_warnings_of_either_side_are_passed_on():
    noise = repeated()
    other = estimate_noise(noise.layer, noise.snapshots, notes=["A job failed."])
    with pytest.warns(UserWarning, match="In the other estimate: A job failed"):
        table = noise.compare(other)
    assert table.empty and table.change.dtype == float


def test_estimates_that_cannot_be_compared():
    noise = repeated()
    for other, message in [
        (noise.snapshots, "not with Snapshots"),
        (estimate_noise(noise.layer, noise.snapshots, site="before"), "same site"),
        (three_qubits(), "share no physical qubit"),
        (estimate_noise(three_qubits().layer, three_qubits().snapshots), "2 and 3 qubits"),
    ]:
        with pytest.raises(ValueError, match=message):
            noise.compare(other)
    with pytest.raises(ValueError, match="false_alarm"):
        noise.compare(noise, false_alarm=5)
