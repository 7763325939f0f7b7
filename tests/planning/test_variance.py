import itertools

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RZXGate

from qiskit_lowdeg import Settings, entry_variance
from qiskit_lowdeg._duals.dual import shared_dual
from qiskit_lowdeg._layer import split_layer
from qiskit_lowdeg._paulis import chi_functionals, walsh
from qiskit_lowdeg.simulation import PlantedNoise
from tests.planning.layers import layer_of
from tests.simulation.reference import Twin, generic_layer

PAPER = {"design": "uniform", "calibrated": False}
IDENTITY = ("", [])


@pytest.mark.parametrize(
    ("layer", "left", "right", "dual", "second_moment"),
    [
        (layer_of(1), "I", "X", "optimal", 1.575),
        (layer_of(1), "X", "Y", "optimal", 1.125),
        (layer_of(30, "t"), IDENTITY, IDENTITY, "optimal", 1.5625**30),
        (layer_of(20, "cz"), IDENTITY, IDENTITY, "shadow", 3.234375**10),
        (layer_of(100, "iswap"), IDENTITY, IDENTITY, "optimal", 1),
        (layer_of(2, "rzz", 0.3), "II", "II", "optimal", 1.13114),
    ],
)
def test_noiseless_second_moments(layer, left, right, dual, second_moment):
    variance = entry_variance(layer, 0, left, right, dual=dual, **PAPER)
    total = variance.unsubtracted.real + variance.unsubtracted.imag + abs(variance.value) ** 2
    assert total == pytest.approx(second_moment, rel=1e-4)
    assert abs(variance.between) < 1e-8 * second_moment


@pytest.mark.parametrize(
    ("design", "dual", "expected"),
    [("uniform", "shadow", 2.24), ("uniform", "optimal", 0.0276)],
)
def test_the_fidelity_of_a_noisy_cz(design, dual, expected):
    variance = entry_variance(layer_of(2, "cz"), 0.005, "II", "II", design=design, dual=dual)
    assert variance.value == pytest.approx(0.995)
    assert variance.unsubtracted == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("site", ["after", "before"])
def test_every_part_against_a_sum_over_all_settings_and_outcomes(site):
    layer = generic_layer(2, [[0], [1]])
    twin = Twin(2).pauli("XY", [0, 1], 0.1).weak_channel([0], 1).kraus_model(0.4)
    if site == "before":
        twin.channel(RZXGate(0.4), [1, 0])
    cells = np.array(list(itertools.product(range(18), repeat=2)))
    settings = Settings(cells // 6, cells % 2, cells // 2 % 3)
    noisy, ideal = (
        np.array([each.chances(layer, settings, row, site) for row in range(324)])
        for each in (twin, Twin(2))
    )
    tables = []
    for block, (left, right) in zip(split_layer(layer), [(0, 1), (3, 2)], strict=True):
        target = chi_functionals([left], [right], 1)
        target = target @ block.ptm if site == "after" else block.ptm @ target
        tables.append(shared_dual(block.ptm).estimator(target)(np.arange(18))[:, :, 0] @ walsh(1))
    values = np.einsum("sa,sb->sba", tables[0][cells[:, 0]], tables[1][cells[:, 1]]).reshape(-1, 4)
    variance = entry_variance(layer, twin.noise, "ZI", "YX", site=site, **PAPER)
    assert variance.value == pytest.approx(twin.noise.chi("ZI", "YX"))
    for part in (np.real, np.imag):
        means, squares = (np.sum(noisy * part(values) ** power, axis=1) for power in (1, 2))
        known = np.sum(ideal * part(values), axis=1)
        assert part(variance.between) == pytest.approx(np.var(means - known))
        assert part(variance.within) == pytest.approx(np.mean(squares - means**2))
        assert part(variance.unsubtracted) == pytest.approx(squares.mean() - means.mean() ** 2)


def test_independent_noise_gives_the_same_variance_when_planted_as_one_cluster():
    layer = layer_of(5, "rzz", 0.4)
    apart, joined = (PlantedNoise(5).add_rotation("XZ", [1, 0], 0.3) for _ in range(2))
    for noise in (apart, joined):
        noise.add_pauli_error("Y", [2], 0.1).add_rotation("X", [4], 0.2).add_readout_error(0.02)
    joined.add_rotation("ZZZ", [0, 2, 4], 0.0)
    first, second = (entry_variance(layer, noise, "IIIII", "XIIXZ") for noise in (apart, joined))
    assert vars(second) == pytest.approx(vars(first))


def test_a_marginal_ignores_the_other_gates():
    narrow, wide = (
        entry_variance(
            layer_of(n, "t"), 0.01, IDENTITY, ("Z", [0]), marginal=[0], readout_error=0.02
        )
        for n in (1, 300)
    )
    assert vars(wide) == pytest.approx(vars(narrow))


def test_without_calibration_the_value_holds_the_readout_error():
    plain, corrected = (
        entry_variance(layer_of(1), 0, "I", "I", readout_error=0.02, calibrated=calibrated)
        for calibrated in (False, True)
    )
    assert (plain.value, plain.calibration) == pytest.approx((1 - 0.75 * 0.04, 0))
    assert corrected.value == pytest.approx(1)
    assert corrected.calibration == pytest.approx(0.75**2 * (1 / 0.96**2 - 1))
    with pytest.raises(ValueError, match="calibration_settings"):
        corrected.stderr(100, 10)


def test_a_variance_past_the_range_of_floats_is_infinite():
    variance = entry_variance(layer_of(1000, "t"), 0, IDENTITY, IDENTITY, dual="shadow", **PAPER)
    assert variance.stderr(100, 10).real == np.inf


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"marginal": [1]}, r"qubits \[0\], outside the marginal"),
        ({"noise": -0.1}, "each gate's infidelity"),
        ({"noise": "fez"}, "each gate's infidelity"),
        ({"noise": PlantedNoise(2)}, "on 2 qubits"),
        ({"readout_error": 0.5}, "no better than a coin"),
        ({"readout_error": [0.1]}, "readout_error has shape"),
        ({"physical_qubits": range(8)}, "needs a backend"),
        ({"design": "best"}, "design must be"),
        ({"noise": PlantedNoise(8).add_rotation("ZZZZ", [0, 2, 4, 6], 0.1)}, "limit is six"),
    ],
)
def test_bad_input(change, message):
    arguments = {"noise": 0.01, "left": IDENTITY, "right": ("X", [0])} | change
    with pytest.raises(ValueError, match=message):
        entry_variance(layer_of(8, "cz"), **arguments)


def test_a_guess_is_not_changed():
    noise = PlantedNoise(1).add_readout_error(0.1)
    entry_variance(QuantumCircuit(1), noise, "I", "I", readout_error=0)
    assert entry_variance(QuantumCircuit(1), noise, "I", "I", **PAPER).value == pytest.approx(0.85)
