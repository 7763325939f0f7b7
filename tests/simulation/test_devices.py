"""Each sampler against dense qutrit density matrices, and wide lattices against formulas."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import ECRGate
from qiskit.quantum_info import Kraus, Statevector
from qiskit_aer.noise import (
    amplitude_damping_error,
    depolarizing_error,
    pauli_error,
    thermal_relaxation_error,
)
from scipy import stats

from qiskit_lowdeg import Settings, _threads
from qiskit_lowdeg._snapshots.drawing import draw
from qiskit_lowdeg.simulation import PlantedNoise, _sampler, simulate
from tests.devices import device, lattice_couplers
from tests.simulation.qutrits import QutritTwin
from tests.simulation.reference import fit_pvalue, histogram, preparation, rotation_to_z

SHOTS = 5000
LOSSY = Kraus([np.diag([0.98, 0.9])])
MODES = [(None, "after"), ("z", "after"), ("twirl", "after"), ("twirl", "before")]


def layer_of(n, *gates):
    layer = QuantumCircuit(n)
    for name, *arguments in gates:
        getattr(layer, name)(*arguments)
    return layer


def triangle(leaky=(1, 2), slow=True):
    """Every diagonal error, large, with flips and leaks between the ZZ rotations."""
    twin = QutritTwin(3).channel(depolarizing_error(0.08, 2), [1, 0]).rotation("ZZ", [1, 2], 0.6)
    for qubit in leaky:
        twin.leak(0.12, qubit)
    twin.pauli("XY", [1, 2], 0.1).rotation("ZZ", [2, 0], -0.5)
    twin.channel(amplitude_damping_error(0.2), [0]).rotation("Z", [2], 0.3)
    if slow:
        twin.slow(0.25, 0)
    twin.rotation("ZZ", [0, 1], 0.4).channel(pauli_error([("ZX", 0.1), ("II", 0.9)]), [0, 2])
    warm = thermal_relaxation_error(1, 1.2, 0.1, excited_state_population=0.3)
    return twin.channel(warm.tensor(amplitude_damping_error(0.05)), [1, 2]).spam(0.03, 0.01, 0.05)


def pvalue(layer, twin, interleave=None, site="after", reference=None):
    drawn = draw(twin.n, 48, (0, 1, 2, 3, 4, 3), 5, interleave=interleave)
    data = simulate(layer, twin.noise, drawn, SHOTS, site=site, seed=6)
    counts = [np.append(histogram(bits), SHOTS - len(bits)) for bits in data.outcomes]
    return fit_pvalue(counts, (reference or twin).all_chances(layer, drawn, site))


@pytest.fixture
def only(monkeypatch):
    """Make every sampler but one fail, so that a test is known to exercise that one."""

    def keep(name):
        for other in {"sample_clusters", "_sample_diagonal", "_sample_trajectories"} - {name}:
            monkeypatch.setattr(_sampler, other, None)

    return keep


@pytest.mark.parametrize(("interleave", "site"), MODES)
@pytest.mark.parametrize(
    ("gates", "leaky"),
    [
        ([("cz", 0, 1)], (1, 2)),
        ([("x", 1), ("rzz", 0.7, 2, 1), ("y", 0), ("t", 0)], (0, 1)),
        ([("iswap", 0, 1), ("x", 0), ("x", 2)], (2,)),
        ([("swap", 0, 1), ("s", 1), ("swap", 1, 2)], ()),
    ],
)
def test_diagonal_errors(gates, leaky, interleave, site, only):
    only("_sample_diagonal")
    assert pvalue(layer_of(3, *gates), triangle(leaky), interleave, site) > 1e-4


@pytest.mark.parametrize(("interleave", "site"), MODES)
@pytest.mark.parametrize("gates", [[("ecr", 1, 0), ("sx", 2)], [("cx", 2, 1)], [("iswap", 0, 1)]])
def test_trajectories(gates, interleave, site, only):
    only("_sample_trajectories")
    assert pvalue(layer_of(3, *gates), triangle(), interleave, site) > 1e-4


def test_trajectories_of_clusters_that_share_errors(only):
    only("_sample_trajectories")
    twin = QutritTwin(3).slow(0.3, 2).weak_channel([1, 0], 3).leak(0.2, 0).pauli("YX", [0, 2], 0.2)
    twin.rotation("X", [2], 0.5).channel(LOSSY, [0]).slow(0.2, 1)
    assert pvalue(layer_of(3, ("cz", 0, 1)), twin, "twirl") > 1e-4


def test_trajectories_of_the_correlated_kraus_model(only):
    only("_sample_trajectories")
    twin = QutritTwin(3).kraus_model(0.4).slow(0.3, 0)
    assert pvalue(layer_of(3, ("cz", 0, 1)), twin) > 1e-4


@pytest.mark.parametrize(("interleave", "site"), MODES[1:])
def test_clusters_with_frames(interleave, site, only):
    only("sample_clusters")
    twin = QutritTwin(3).weak_channel([1, 0], 3).pauli("YX", [0, 2], 0.2).rotation("Y", [2], 0.5)
    twin.channel(LOSSY, [2]).spam(0.02, 0.01, 0.04)
    assert pvalue(layer_of(3, ("ecr", 0, 1)), twin, interleave, site) > 1e-4


def test_lost_shots_and_certain_events_with_diagonal_errors(only):
    only("_sample_diagonal")
    twin = QutritTwin(3).channel(LOSSY, [0]).leak(0.3, 0).rotation("ZZ", [0, 1], 0.5)
    twin.pauli("Y", [1], 1.0).rotation("ZZ", [2, 1], 0.9).channel(amplitude_damping_error(1), [2])
    assert pvalue(layer_of(3, ("cz", 0, 1)), twin, "twirl") > 1e-4


def test_the_comparison_tells_slow_noise_from_dephasing():
    slow = QutritTwin(1).slow(0.25, 0)
    dephased = QutritTwin(1).pauli("Z", [0], (1 - np.exp(-(0.25**2) / 2)) / 2)
    assert pvalue(QuantumCircuit(1), slow) > 1e-4
    assert pvalue(QuantumCircuit(1), slow, reference=dephased) < 1e-12


@pytest.mark.parametrize(
    ("lattice", "n", "gate"), [("square", 16, "cz"), ("triangles", 14, "cz"), ("square", 12, "ecr")]
)
def test_a_whole_lattice_in_superposition(lattice, n, gate):
    """The outcomes of every run of six qubits match those of one dense state vector."""
    rng, couplers = np.random.default_rng(n), lattice_couplers(lattice, n)
    layer, noise = layer_of(n, (gate, *couplers[0]), (gate, *couplers[-1])), PlantedNoise(n)
    noisy = layer.copy()
    for pair in couplers:
        noisy.rzz(angle := rng.normal(0, 0.5), *pair)
        noise.add_rotation("ZZ", pair, angle)
    prep, sign, meas = rng.integers(2, size=(3, 2, n))
    prep[1, 5], meas[1, 8] = 2, 2
    settings = Settings(prep, sign, meas, 1)
    data, pvalues = simulate(layer, noise, settings, 4000, seed=1), []
    for row, bits in enumerate(data.outcomes):
        circuit = preparation(settings, row).compose(noisy).compose(rotation_to_z(meas[row]))
        state = Statevector(circuit)
        for first in range(n - 5):
            chances = state.probabilities(list(range(first, first + 6)))
            pvalues.append(fit_pvalue([histogram(bits[:, first : first + 6])], [chances]))
    assert min(pvalues) > 1e-3 / len(pvalues)


def test_coherence_on_156_qubits_follows_the_formula():
    """Idle qubits in |+⟩: each neighbour gives cos(kθ), and slow noise gives exp(-σ²k²/2)."""
    unwanted = dict.fromkeys(["depolarising", "decay", "readout_error"], 0)
    chip, depth, shots = device("strong", 1, 156, zz=0.03, **unwanted), 16, 4000
    zeros = np.zeros((1, 156), dtype=int)
    data = simulate(QuantumCircuit(156), chip.noise, Settings(*[zeros] * 3, depth), shots, seed=2)
    expected = np.cos(depth * chip.z) * np.exp(-chip.slow_noise * depth**2 / 2)
    expected *= (1 - 2 * chip.dephasing) ** depth
    for pair, angle in chip.zz.items():
        expected[list(pair)] *= np.cos(depth * angle)
    errors = (1 - 2 * data.outcomes[0].mean(axis=0) - expected) / np.sqrt((1 - expected**2) / shots)
    assert np.abs(errors).max() < stats.norm.isf(1e-3 / 2 / 156)


@pytest.mark.parametrize("gate", [None, ECRGate()])
def test_seeded_shots_do_not_depend_on_the_threads(gate, monkeypatch):
    chip, runs = device("heron", 1, 4, gate=gate), []
    for threads, seed in [(1, 1), (3, 1), (3, 2)]:
        monkeypatch.setattr(_threads, "THREADS", threads)
        options = {"repetitions": (0, 1, 4), "interleave": "twirl", "seed": seed}
        runs.append(np.vstack(simulate(chip.layer, chip.noise, 300, 100, **options).outcomes))
    assert np.array_equal(runs[0], runs[1])
    assert not np.array_equal(runs[0], runs[2])


def test_what_no_sampler_serves_is_refused():
    chip = device("quiet", 1, 13, gate=ECRGate())
    with pytest.raises(ValueError, match="12 others into one cluster"):
        simulate(chip.layer, chip.noise, 10, 1)
    noise, zeros = PlantedNoise(24), np.zeros((1, 24), dtype=int)
    for pair in zip(*np.triu_indices(24, 1), strict=True):
        noise.add_rotation("ZZ", pair, 0.1)
    with pytest.raises(ValueError, match="too dense"):
        simulate(QuantumCircuit(24), noise, Settings(*[zeros] * 3), 1)


@pytest.mark.parametrize(
    ("lattice", "degree", "has_triangles"),
    [("heavy-hex", 3, False), ("square", 4, False), ("triangles", 4, True)],
)
@pytest.mark.parametrize("n", [28, 156])
def test_the_lattices(lattice, degree, has_triangles, n):
    adjacent = np.zeros((n, n))
    for a, b in lattice_couplers(lattice, n):
        assert a < b
        adjacent[a, b] = adjacent[b, a] = 1
    assert adjacent.sum(axis=0).max() == degree
    assert (np.trace(adjacent @ adjacent @ adjacent) > 0) == has_triangles
    assert np.linalg.matrix_rank(np.diag(adjacent.sum(axis=0)) - adjacent) == n - 1
