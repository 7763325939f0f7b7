"""Layers, noise and shortcuts that the estimation tests share."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit_aer.noise import depolarizing_error
from scipy import stats

from qiskit_lowdeg import draw_settings, estimate_noise
from qiskit_lowdeg.simulation import PlantedNoise, simulate

DEPTHS = (0, 1, 2, 4, 8, 16, 32)


def cz_layer(num_qubits, num_gates=None, infidelity=0.005):
    """Return CZs on (0, 1), (2, 3), ... and depolarising noise on each."""
    layer, noise = QuantumCircuit(num_qubits), PlantedNoise(num_qubits)
    for gate in range(num_qubits // 2 if num_gates is None else num_gates):
        layer.cz(2 * gate, 2 * gate + 1)
        if infidelity:
            noise.add_channel(depolarizing_error(infidelity * 16 / 15, 2), [2 * gate, 2 * gate + 1])
    return layer, noise


def measure(
    layer,
    noise,
    settings,
    shots,
    repetitions=(0, 1),
    design="balanced",
    seed=0,
    interleave=None,
    **options,
):
    drawn = draw_settings(
        layer,
        settings,
        repetitions=repetitions,
        design=design,
        interleave=interleave,
        seed=[seed, 0],
    )
    site = "before" if options.get("site") == "before" else "after"
    snapshots = simulate(layer, noise, drawn, shots, site=site, seed=10_000 + seed)
    return estimate_noise(layer, snapshots, **options)


def term(table, kind, pauli, qubits):
    (row,) = table[
        (table.kind == kind) & (table.pauli == pauli) & (table.qubits == qubits)
    ].itertuples()
    return row


def found(table):
    rows = table[table.significant]
    return set(zip(rows.kind, rows.pauli, rows.qubits, strict=True))


def assert_terms(noise, truth):
    """Exactly the planted terms are significant, and each is within four errors."""
    table = noise.errors(false_alarm=1e-3)
    assert found(table) == set(truth), table.head(len(truth) + 3).to_string()
    for key, value in truth.items():
        row = term(table, *key)
        assert abs(row.value - value) < 4 * row.stderr, row


def assert_standard_normal(scores, level=1e-3):
    """The mean and the sum of squares of independent scores are in their central ranges."""
    scores = np.asarray(scores, dtype=float)
    assert abs(scores.sum()) < stats.norm.isf(level / 2) * np.sqrt(len(scores)), scores
    low, high = stats.chi2.interval(1 - level, len(scores))
    assert low < scores @ scores < high, scores


def coverage(gaps, errors):
    return float(np.mean(np.abs(gaps) < 1.96 * np.asarray(errors)))
