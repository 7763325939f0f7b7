"""The rate by which a layer's angles and those of a twirl's pulses interfere.

Each quantity is a row, as in ``mixed_run.py``.
"""

from __future__ import annotations

import numpy as np

from qiskit_lowdeg._fit.pilot import clear_part
from qiskit_lowdeg._layer import walking_paulis
from qiskit_lowdeg._model import generator
from qiskit_lowdeg._model.fitted import FittedBlock
from qiskit_lowdeg._model.one_use import one_use_slopes
from qiskit_lowdeg._paulis import single_paulis, z_paulis


def cross_term(
    block: FittedBlock, rows: np.ndarray, pulses: dict[str, np.ndarray], time_share: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return what the twirled rates gain because qubits also turn beside the layer, and its doubt.

    An angle θ of the layer and an angle φ of the pulses give flips of (θ + φ)²/4, which is θφ/2
    more than the two alone.

    * About a Pauli that the gate leaves in place, the pulses rows measure φ.
    * Slow noise grows with time, so its φ is θ times ``time_share``.
    * A ZZ between blocks may do so too, or may be caused by a gate. It gets half of what the pulses
      rows allow, with an error as large.
    * A gate that moves a Z echoes some of that φ²/4, and is treated alike.
    * For any other angle of one qubit the pulses' rate bounds φ, whose sign is unknown.
    """
    model, places, (kept, read) = block.model, block.model.layout, walking_paulis(block.model.block)
    flips = generator.coordinates(one_use_slopes(model.width)[places.slow_noise])
    cross = 2 * time_share * flips[:, places.rates].T @ rows[places.slow_noise]
    every = np.arange(1, 4**model.width)
    layer, beside = rows[places.angles], pulses["walking"][1:]
    product = (layer * beside[:, :1] + layer[:, :1] * beside) / 2
    product[:, 0] /= 2
    cross += product * np.isin(every, kept)[:, None]

    (angles, paulis), allowed = block.angles, pulses["rates"][:, 0].clip(0)
    # An angle that repetition does not amplify is mostly noise, so only the clear ones count.
    variances = np.diag(block.uncertainty.covariance(angles))
    squares = clear_part(rows[angles, 0], variances) ** 2 / 4
    of_zz = (angles >= places.size) & np.isin(paulis, z_paulis(model.width))
    shared = np.bincount(paulis, of_zz * squares)[1:]
    half = shared * np.minimum(time_share, np.sqrt(allowed / np.maximum(shared, 1e-300)))
    echoed = beside[:, 0] ** 2 / 8 * np.isin(every, np.setdiff1d(read, kept))
    cross[:, 0] += half - echoed
    others = np.isin(every, np.setdiff1d(single_paulis(model.width), kept))
    return cross, np.sqrt(half**2 + echoed**2 + others * squares[: len(every)] * allowed)
