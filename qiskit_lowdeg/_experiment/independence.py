"""Checks on simulated shots that somebody else submitted, as a composite experiment does.

A simulator that gives two circuits the same seed gives them the same errors, shot by shot. The
estimate then looks far more precise than it is.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import chdtri

from qiskit_lowdeg._experiment.aer import SEED_STRIDE

# The runtime's default. Its sampler calls Aer once for each circuit, so their seeds do not overlap.
_RUNTIME_SHOTS = 4096
_MAX_SETTINGS, _MAX_SHOTS, _MAX_QUBITS = 2048, 128, 16

REMEDY = (
    "For a repeatable composite run, pass sampler=qiskit_aer.primitives.SamplerV2.from_backend("
    "backend, seed=...) and leave seed_simulator and max_circuits unset."
)


def independent_shots(
    found: dict[int, np.ndarray], data: list[dict], num_qubits: int, metadata: Mapping[str, Any]
) -> tuple[dict[int, np.ndarray], list[str]]:
    """Return the packed shots of each setting that are independent, and a note on any left out.

    Raises:
        ValueError: If settings share their random numbers.
    """
    notes = []
    shots = max(map(len, found.values()))
    ordered = all("memory" in datum or "packed_memory" in datum for datum in data)
    if shots > SEED_STRIDE and (metadata["shots"], shots) != (None, _RUNTIME_SHOTS):
        reuse = f"Aer reuses its random numbers after {SEED_STRIDE} shots of a circuit"
        if not ordered:
            raise ValueError(f"{reuse}, and these have {shots}. Use fewer shots.")
        found = {row: bits[:SEED_STRIDE] for row, bits in found.items()}
        notes.append(f"{reuse}, so only those of each setting's {shots} are used.")
    if ordered:
        shared = _share_random_numbers(list(found.values()), num_qubits)
    else:
        shared = metadata["seeded_backend"] and len({datum.get("job_id") for datum in data}) > 1
    if shared:
        raise ValueError(
            "The simulator gave different settings the same random numbers, so their shots are "
            f"not independent and any error bar would be wrong. {REMEDY}"
        )
    return found, notes


def _share_random_numbers(settings: list[np.ndarray], num_qubits: int) -> bool:
    """Test whether shot i of one setting says something about shot i of another.

    Independent shots are exchangeable within a setting. The overlap of two settings' deviations
    from their means is then zero on average, with a known variance. One seed for every circuit
    shows in the sum over all pairs; one seed for every job shows in the pairs that are a job's
    length apart. The thresholds allow for about one false alarm in a million runs.
    """
    shots = min(_MAX_SHOTS, *map(len, settings))
    packed = np.array([bits[:shots] for bits in settings[:_MAX_SETTINGS]])
    bits = np.unpackbits(packed, axis=-1, count=num_qubits, bitorder="little")
    columns = np.unique(np.linspace(0, num_qubits - 1, _MAX_QUBITS).round().astype(int))
    values, count = bits[..., columns].astype(np.float32), len(bits)
    if shots > 1:
        # Only outcomes that are close to coin flips count: rare events have long tails.
        mean = values.mean(axis=1, keepdims=True)
        values = (values - mean) * (np.abs(mean - 0.5) <= 0.25)
        spread = (values.transpose(0, 2, 1) @ values).reshape(count, -1)
        variance, margin = spread @ spread.T / (shots - 1), 0.0
    else:
        # The random readout sign makes single bits fair coins, but for the readout's asymmetry.
        values -= 0.5
        variance, margin = np.full((count, count), len(columns) / 16), 0.03 * len(columns) / 4
    flat = values.reshape(count, -1)
    overlap = flat @ flat.T - margin
    sums = np.array([np.trace(overlap, lag) for lag in range(1, count)])
    variances = np.array([np.trace(variance, lag) for lag in range(1, count)])
    # The sum over all pairs is a chi-square, whose tail is longest if one qubit has all the coins.
    freedom = shots - 1 or len(columns)
    threshold = (chdtri(freedom, 1e-7) - freedom) / np.sqrt(2 * freedom)
    return bool(
        sums.sum() > threshold * np.sqrt(variances.sum()) or (sums > 7 * np.sqrt(variances)).any()
    )
