"""Fidelities and marginals of noise that joins every qubit."""

import numpy as np
import pytest
from qiskit.quantum_info import PTM, Chi, Kraus
from qiskit_aer.noise import amplitude_damping_error, depolarizing_error

from qiskit_lowdeg.simulation import PlantedNoise, _contraction, _noise
from tests.devices import device
from tests.simulation.qutrits import QutritTwin
from tests.simulation.reference import Twin

COHERENT_ONLY = dict.fromkeys(["depolarising", "decay", "dephasing", "slow_noise"], 0)


def chain():
    twin = QutritTwin(4).leak(0.2, 2).channel(depolarizing_error(0.1, 2), [2, 3]).leak(0.1, 0)
    twin.pauli("XY", [2, 0], 0.2).rotation("ZZ", [2, 3], 0.7).rotation("ZZ", [1, 2], 0.5)
    twin.slow(0.3, 1).rotation("ZX", [0, 1], 0.4).channel(amplitude_damping_error(0.2), [1])
    return twin.channel(Kraus([np.diag([1, 0.9])]), [3]).weak_channel([2, 1], 1)


@pytest.mark.parametrize("qubits", [[1], [2], [3, 0], [1, 2]])
def test_marginals_lose_only_what_the_listed_qubits_leak(qubits):
    twin = chain()
    expected = Chi(PTM(twin.marginal_ptm(qubits))).data / 2 ** len(qubits)
    assert twin.noise.marginal(qubits) == pytest.approx(expected, abs=1e-9)


def test_the_network_gives_every_kind_of_entry(monkeypatch):
    monkeypatch.setattr(_noise, "MAX_CLUSTER_QUBITS", 0)
    twin = Twin(3).weak_channel([2, 0], 1).rotation("ZZ", [0, 1], 0.4).kraus_model(0.3)
    twin.pauli("YZX", [0, 1, 2], 0.1)
    expected = Chi(twin.superop()).data / 8
    for labels in [("III", "III"), ("IZZ", "III"), ("XIY", "ZXI"), ("IYI", "YZX")]:
        index = tuple(int(label.translate(str.maketrans("IXYZ", "0123")), 4) for label in labels)
        assert twin.noise.chi(*labels) == pytest.approx(expected[index], abs=1e-12)


def test_the_fidelity_with_slow_noise_and_leakage(monkeypatch):
    twin = QutritTwin(3).leak(0.2, 2).rotation("ZZ", [1, 2], 0.5).pauli("XY", [2, 0], 0.2)
    twin.slow(0.3, 1).rotation("ZZ", [1, 0], 0.3).channel(amplitude_damping_error(0.2), [1])
    expected = np.trace(twin.marginal_ptm([0, 1, 2])) / 64
    monkeypatch.setattr(_noise, "MAX_CLUSTER_QUBITS", 0)
    assert twin.noise.process_fidelity == pytest.approx(expected, abs=1e-9)
    monkeypatch.undo()
    assert twin.noise.process_fidelity == pytest.approx(expected, abs=1e-9)


def grid_fidelity(chip, side):
    """|Tr U / d|² of Z and ZZ rotations on a grid, from a transfer matrix over its rows."""
    spins = 1 - 2 * (np.arange(2**side)[:, None] >> np.arange(side) & 1)
    vector = np.ones(2**side, dtype=complex)
    for first in range(0, len(chip.z), side):
        for column in range(side if first else 0):
            angle = chip.zz[first + column - side, first + column]
            bond = np.exp(-0.5j * angle * np.array([[1, -1], [-1, 1]])) / 2
            vector = (bond @ vector.reshape(-1, 2, 2**column)).ravel()
        across = [chip.zz[q, q + 1] for q in range(first, first + side - 1)]
        angles = spins @ chip.z[first : first + side] + spins[:, 1:] * spins[:, :-1] @ across
        vector *= np.exp(-0.5j * angles)
    return abs(vector.mean()) ** 2


@pytest.mark.parametrize("zz", [1e-3, 0.1])
def test_the_fidelity_of_a_square_of_156_qubits(zz):
    chip = device("strong", 1, 156, lattice="square", zz=zz, **COHERENT_ONLY)
    assert chip.noise.process_fidelity == pytest.approx(grid_fidelity(chip, 12), abs=1e-8)


@pytest.mark.parametrize("lattice", ["square", "triangles"])
def test_the_truncated_sum_agrees_with_the_exact_one(lattice, monkeypatch):
    noise = device("strong", 2, 36, lattice=lattice, leakage=1e-3).noise
    exact = noise.process_fidelity
    monkeypatch.setattr(_contraction, "_MAX_TENSOR", 4**3)
    assert noise.process_fidelity == pytest.approx(exact, abs=1e-9)


def test_a_devices_planted_values_add_up_to_its_infidelities():
    chip = device("heron", 3)
    single = (chip.z**2 + chip.slow_noise) / 4 + chip.decay / 2 + chip.dephasing + chip.leakage
    coupled = {pair: np.sin(angle / 2) ** 2 for pair, angle in chip.zz.items()}
    total = single.sum() + sum(coupled.values()) + sum(chip.depolarising.values())
    # The errors of a block add up to second order.
    assert -np.log(chip.noise.process_fidelity) == pytest.approx(total, rel=0.01)
    for gate, infidelity in list(chip.depolarising.items())[::8]:
        infidelity += single[list(gate)].sum()
        infidelity += sum(value for pair, value in coupled.items() if {*pair} & {*gate})
        assert 1 - chip.noise.marginal(gate)[0, 0] == pytest.approx(infidelity, rel=0.01)


def test_errors_between_all_pairs_are_refused():
    noise = PlantedNoise(20)
    for pair in zip(*np.triu_indices(20, 1), strict=True):
        noise.add_rotation("ZZ", pair, 0.3)
    with pytest.raises(ValueError, match="too densely"):
        noise.chi("I" * 20, "I" * 20)


@pytest.mark.parametrize("method", ["add_slow_noise", "add_leakage"])
@pytest.mark.parametrize("size", [-0.1, np.nan, np.inf, "0.1", [0.1, 0.1]])
def test_bad_sizes(method, size):
    with pytest.raises(ValueError, match=r"sigma|probability"):
        getattr(PlantedNoise(3), method)(size)
