"""What must hold for any layer and any noise: names and order do not matter, and tables agree."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import PTM, SparsePauliOp, SuperOp, pauli_basis
from qiskit_aer import AerSimulator
from qiskit_aer.noise import amplitude_damping_error, depolarizing_error

from qiskit_lowdeg import Settings, Snapshots, estimate_noise
from qiskit_lowdeg.simulation import PlantedNoise, simulate

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
# Each example is a whole fit, so there are few, and a failing one is not shrunk.
seeded = settings(
    max_examples=2,
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],
    suppress_health_check=[HealthCheck.too_slow],
)
NUM_SETTINGS, COUPLERS = 600, [(0, 1), (1, 2)]


@dataclass(frozen=True)
class Design:
    """A gate on qubits 0 and 1 beside an idle qubit, and how it is measured."""

    gate: str
    depths: tuple[int, ...]
    interleave: str | None
    site: str


DESIGNS = [
    Design("cz", (0, 1, 3, 8), None, "after"),
    Design("cx", (0, 1), None, "before"),
    Design("ecr", (0, 1, 2, 4), "z", "after"),
    Design("cz", (0, 1, 8), "twirl", "before"),
]
every_design = pytest.mark.parametrize("design", DESIGNS, ids=lambda d: f"{d.gate}-{d.interleave}")
seeds = st.integers(0, 2**32 - 1)


def layer_of(design, names=(0, 1, 2)):
    layer = QuantumCircuit(3)
    getattr(layer, design.gate)(names[0], names[1])
    return layer


def analyse(design, snapshots, names=(0, 1, 2)):
    couplers = [(names[a], names[b]) for a, b in COUPLERS]
    layer = layer_of(design, names)
    return estimate_noise(layer, snapshots, site=design.site, coupling_map=couplers)


@cache
def measured(design, seed):
    """Return the estimate of random noise that differs on every qubit."""
    rng, layer = np.random.default_rng(seed), layer_of(design)
    planted = PlantedNoise(3).add_channel(depolarizing_error(rng.uniform(0.005, 0.01), 2), [0, 1])
    planted.add_rotation(rng.choice(["XI", "IY", "ZX", "ZZ"]), [0, 1], rng.uniform(0.1, 0.15))
    planted.add_rotation("ZZ", [1, 2], -rng.uniform(0.1, 0.15))
    planted.add_pauli_error(rng.choice(["X", "Y", "Z"]), [0], rng.uniform(0.005, 0.01))
    planted.add_channel(amplitude_damping_error(rng.uniform(0.01, 0.02)), [2])
    planted.add_readout_error(*rng.uniform(0.002, 0.02, (2, 3)))
    options = {"repetitions": design.depths, "interleave": design.interleave, "site": design.site}
    return analyse(design, simulate(layer, planted, NUM_SETTINGS, 400, seed=rng, **options))


def rearranged(snapshots, rows=None, columns=slice(None)):
    """Return some rows and columns of the data, built anew through the public classes."""
    old, rows = snapshots.settings, np.arange(NUM_SETTINGS) if rows is None else rows
    new = Settings(
        *(array[rows][:, columns] for array in (old.prep_basis, old.prep_sign, old.meas_basis)),
        old.repetitions[rows],
        meas_sign=old.meas_sign[rows][:, columns],
        interleave=old.interleave,
        frames=old.interleave and [old.frames(row)[:, columns] for row in rows],
    )
    return Snapshots.from_settings(new, np.asarray(snapshots.outcomes)[rows][:, :, columns])


def numbers(noise, names=(0, 1, 2)):
    """Return every value and error of the tables, keyed by the qubits' original numbers."""
    found = {"fidelity": (noise.process_fidelity.value, noise.process_fidelity.stderr)}
    for row in noise.errors().itertuples():
        factors = frozenset(zip(map(names.index, row.qubits), row.pauli, strict=True))
        found[row.kind, factors] = row.value, row.stderr
    for row in noise.gates().itertuples():
        found[frozenset(map(names.index, row.qubits))] = row.infidelity, row.infidelity_stderr
    for row in noise.qubits().to_dict("records"):
        for column in "leakage", "slow_noise", "preparation_error", "readout_error":
            found[column, names.index(row["qubit"])] = row[column], row[f"{column}_stderr"]
    return found


def assert_same(first, second, shift, spread):
    """Values may differ by ``shift`` error bars, and error bars by the share ``spread``."""
    assert first.keys() == second.keys()
    (a, a_error), (b, b_error) = (np.array([x[key] for key in first]).T for x in (first, second))
    np.testing.assert_allclose(a / a_error, b / a_error, rtol=0, atol=shift)
    np.testing.assert_allclose(a_error, b_error, rtol=spread)


@every_design
@seeded
@given(names=st.permutations(range(3)).filter(lambda names: names != [0, 1, 2]))
def test_renumbering_the_qubits_permutes_the_result(design, names):
    noise = measured(design, 0)
    renumbered = analyse(design, rearranged(noise.snapshots, columns=np.argsort(names)), names)
    assert_same(numbers(noise), numbers(renumbered, names), shift=0.02, spread=0.02)
    before, after = noise.marginal([2, 1]), renumbered.marginal([names[2], names[1]])
    assert np.all(np.abs(before.value - after.value) <= 0.02 * np.abs(before.stderr))


@settings(seeded, max_examples=4)
@given(design=st.sampled_from(DESIGNS), seed=seeds)
def test_the_order_of_the_rows_hardly_changes_the_result(design, seed):
    """Rows then fall into other groups. An error bar from 128 groups varies by about 6%."""
    noise, rows = measured(design, 0), np.random.default_rng(seed).permutation(NUM_SETTINGS)
    shuffled = analyse(design, rearranged(noise.snapshots, rows))
    assert_same(numbers(noise), numbers(shuffled), shift=0.02, spread=0.4)


@seeded
@given(
    design=st.sampled_from(DESIGNS),
    cuts=st.sets(st.integers(1, NUM_SETTINGS - 1), min_size=1, max_size=5),
)
def test_the_split_into_jobs_changes_nothing(design, cuts):
    noise, jobs = measured(design, 0), np.split(np.arange(NUM_SETTINGS), sorted(cuts))
    joined = Snapshots.concatenate(rearranged(noise.snapshots, rows) for rows in jobs)
    assert_same(numbers(noise), numbers(analyse(design, joined)), shift=1e-6, spread=1e-6)


def infidelity_of_terms(noise, qubits):
    """Return the first-order infidelity of the significant crosstalk, and of all other terms."""
    table = noise.errors()
    table = table[[bool(set(on) & set(qubits)) for on in table.qubits]]
    table = table[table.significant | ~table.crosstalk]
    angles, flips = table[table.kind == "coherent"], table[table.kind == "pauli"]
    # A decay is taken out of the flips from 3.9 standard errors on.
    decays = table[(table.kind == "nonunital") & (table.value.abs() > 3.9 * table.stderr)]
    rows = noise.qubits().iloc[list(qubits)]
    return (
        np.sum(angles.value**2 - angles.stderr**2) / 4
        + flips.value.sum()
        + decays.value.abs().sum() / 2
        + rows.slow_noise.sum() / 4
        + rows.leakage.sum()
    )


@every_design
@seeded
@given(seed=seeds)
def test_the_tables_agree_with_each_other(design, seed):
    noise = measured(design, seed)
    gates, fidelity, errors = noise.gates(), noise.process_fidelity, noise.errors()
    for row in gates.itertuples():
        chi = noise.marginal(row.qubits)
        assert 1 - chi.value[0, 0] == pytest.approx(row.infidelity, abs=1e-12)
        assert chi.stderr[0, 0].real == pytest.approx(row.infidelity_stderr, rel=1e-6)
        # Products of two errors make up a few per cent of an infidelity of 0.03.
        # The sum takes the angles' noise from their error bars, and the fit from its covariance.
        summed = pytest.approx(row.infidelity, rel=0.05, abs=row.infidelity_stderr / 2)
        assert infidelity_of_terms(noise, row.qubits) == summed

    # The rotation between the blocks counts in both of them, and once in the layer.
    zz = errors.query("kind == 'coherent' and pauli == 'ZZ'").set_index("qubits").value[1, 2]
    once = np.prod(1 - gates.infidelity) / np.cos(zz / 2) ** 2
    assert once == pytest.approx(fidelity.value, abs=fidelity.stderr)
    pair = noise.marginal([1, 2]).value
    assert 2 * pair[0, 15].imag == pytest.approx(np.sin(zz), rel=0.05)

    # Summing a block's Pauli probabilities over one qubit gives the other's, but for what leaks.
    traced = np.diag(noise.marginal([0, 1]).value).reshape(4, 4).sum(axis=0)
    kept = np.exp(-np.nan_to_num(noise.qubits().leakage[1]))
    np.testing.assert_allclose(kept * np.diag(noise.marginal([0]).value), traced, atol=1e-4)
    whole = noise.marginal([0, 1, 2])
    assert whole.value[0, 0].real == pytest.approx(fidelity.value, abs=3 * whole.stderr[0, 0].real)


def exported_noise(noise):
    """Return the PTM of what the Aer model adds to the layer."""
    circuit = noise.layer.copy()
    circuit.id(2)
    circuit.save_superop()
    result = (
        AerSimulator(method="superop", noise_model=noise.to_noise_model()).run(circuit).result()
    )
    noisy, undo = result.data()["superop"], SuperOp(noise.layer.inverse())
    return PTM(noisy.dot(undo) if noise.site == "after" else undo.dot(noisy)).data.real


@every_design
def test_the_exports_agree_with_the_tables(design):
    noise = measured(design, 0)
    rates = noise.to_pauli_lindblad_map()
    paulis = pauli_basis(3)
    twirled = np.ones(64)
    for label, qubits, rate in rates.to_sparse_list():
        flip = SparsePauliOp.from_sparse_list([(label, qubits, 1)], 3).paulis[0]
        twirled *= np.where(paulis.anticommutes(flip), np.exp(-2 * rate), 1)
    for diagonal in twirled, np.diag(exported_noise(noise)):
        fidelity, gates = noise.process_fidelity, noise.gates()
        seen = [diagonal.mean(), diagonal[:16].mean(), diagonal[::16].mean()]
        gaps = np.subtract(seen, [fidelity.value, *(1 - gates.infidelity)])
        assert np.all(np.abs(gaps) < [fidelity.stderr, *gates.infidelity_stderr])
