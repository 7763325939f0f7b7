"""Checks on simulated shots that somebody else submitted, as a composite experiment does.

A simulator that gives two circuits the same seed gives them the same errors, shot by shot. The
estimate then looks far more precise than it is.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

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

    Independent shots are exchangeable within a setting, so the overlap of two settings' deviations
    from their means is zero on average. One seed for every circuit shows in all pairs; one seed for
    every job shows in the pairs that are a job's length apart. Each sum is judged against its own
    terms' scatter, at thresholds that independent data pass all but once in a million runs.
    """
    shots = min(_MAX_SHOTS, *map(len, settings))
    packed = np.array([bits[:shots] for bits in settings[:_MAX_SETTINGS]])
    bits = np.unpackbits(packed, axis=-1, count=num_qubits, bitorder="little")
    columns = np.unique(np.linspace(0, num_qubits - 1, _MAX_QUBITS).round().astype(int))
    values = bits[..., columns].astype(np.float32)
    # With one shot there is only the mean over settings, which the random readout sign makes 1/2.
    values -= values.mean(axis=1, keepdims=True) if shots > 1 else 0.5
    flat = values.reshape(len(values), -1)
    gram = (flat @ flat.T).astype(float)
    lags = range(1, len(gram))
    sums = np.array([np.trace(gram, lag) for lag in lags])
    squares = np.array([np.sum(np.diagonal(gram, lag) ** 2) for lag in lags])
    # Asymmetric readout moves that mean a little, so single shots must also overlap by a margin.
    margins = (0.03 if shots == 1 else 0) * np.diagonal(gram).mean() * (len(gram) - np.array(lags))
    excess = sums - margins
    features = max(1, (shots - 1) * len(columns))
    # The sum over all pairs is a chi-square with one degree of freedom per feature.
    threshold = 6 + 20 / np.sqrt(features)
    return bool(
        excess.sum() > threshold * np.sqrt(squares.sum()) or (excess > 6.5 * np.sqrt(squares)).any()
    )
