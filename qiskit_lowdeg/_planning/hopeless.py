"""A quick warning for layers whose whole-layer entries no run can resolve."""

from __future__ import annotations

import numpy as np
from qiskit import QuantumCircuit

from qiskit_lowdeg._duals.dual import moments, shared_dual
from qiskit_lowdeg._layer import split_layer

#: Past this variance per shot, a standard error of 0.01 takes more than ten million shots.
HOPELESS = 1e3
REMEDY = (
    "Use marginal(), errors(), gates() and process_fidelity, whose variances do not grow in this "
    "way, rather than chi() and reconstruct()."
)
# A layer is not examined if so few qubits have non-Clifford gates: each about doubles the variance.
_ALWAYS_SAFE_QUBITS = 8


def hopeless_variance(layer: QuantumCircuit) -> str | None:
    """Return a warning if non-Clifford gates alone put whole-layer entries out of reach.

    >>> layer = QuantumCircuit(40)
    >>> hopeless_variance(layer) is None
    True
    >>> _ = layer.t(range(40))
    >>> hopeless_variance(layer)[:62]
    'Whole-layer χ entries are hopeless for this layer: its 40 non-'
    """
    # A gate is Clifford if it maps each Pauli to a single one.
    blocks = [b for b in split_layer(layer) if np.abs(b.ptm).max(axis=0).min() < 1 - 1e-9]
    if sum(block.width for block in blocks) <= _ALWAYS_SAFE_QUBITS:
        return None
    square = between = 1.0
    for block in sorted(blocks, key=lambda block: block.width):
        dual = shared_dual(block.ptm)
        estimator = dual.estimator(block.ptm[None] / len(block.ptm))
        mean, second = moments(estimator(np.arange(18**block.width)), block.ptm)
        square, between = square * second.mean(), between * np.mean(mean**2)
        if square - between > HOPELESS:
            return (
                f"Whole-layer χ entries are hopeless for this layer: its {len(blocks)} "
                f"non-Clifford gates alone give χ[I, I] a variance above {HOPELESS:.0f} per shot, "
                f"and it grows exponentially with their number. {REMEDY}"
            )
    return None
