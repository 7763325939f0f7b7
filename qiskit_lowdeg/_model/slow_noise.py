"""The average over shots of a Z angle that is constant within each shot.

With U one repetition of a block with its coherent errors, and G the generator of rotations about a
qubit's Z, slow noise multiplies the evolution of k layers by

    A = ⟨(exp(δG) U)ᵏ⟩ U⁻ᵏ,

where δ is normal with the variance σ². If U commutes with G, A shrinks coherences by exp(-σ²k²/2).
The average is a Gauss-Hermite sum, which also holds where they do not commute.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from qiskit_lowdeg._model import generator
from qiskit_lowdeg._model.parameters import BlockModel, z_frame_signs, z_of

# The sum needs some spread of σk, in radians; below this one, A is linear in σ².
_LEAST_SPREAD = 1e-3
# Beyond this spread no coherence is left, and a greater one would only need more nodes.
_GREATEST_SPREAD = 6.0


def slow_noise_average(
    model: BlockModel, depth: int, interleave: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the product of the qubits' A, and its derivative by each qubit's σ².

    The shapes are (patterns of Z frames, Paulis, Paulis) and (patterns, qubits, Paulis, Paulis).
    A twirl turns slow noise into Z flips, which the rates hold, so A is then the identity.
    """
    signs, size = z_frame_signs(model.width, interleave)[:, :, None], 4**model.width
    average = np.tile(np.eye(size), (len(signs), 1, 1))
    slopes = np.zeros((len(signs), model.width, size, size))
    if not depth or interleave == "twirl":
        return average, slopes
    framed, unitary = signs * model.to_output, signs * model.unitary
    back = np.linalg.matrix_power(unitary, depth).mT
    for place, variance in enumerate(model.values[model.layout.slow_noise]):
        spread = np.clip(depth * np.sqrt(max(variance, 0)), _LEAST_SPREAD, _GREATEST_SPREAD)
        nodes, weights = _normal_nodes(3 + int(4 * spread + spread**2 / 2))
        sigma = spread / depth
        angles = sigma * nodes[:, None, None, None]
        turn = framed @ generator.rotations(model.width)[z_of(place)] @ framed.mT
        steps = np.sin(angles) * (turn @ unitary) + (1 - np.cos(angles)) * (turn @ turn @ unitary)
        powers = np.linalg.matrix_power(unitary + steps, depth)
        # For a normal δ = σx, the derivative of ⟨f(δ)⟩ by σ² is ⟨f(δ) (x² - 1)⟩ / 2σ².
        both = np.array([weights, weights * (nodes**2 - 1) / (2 * sigma**2)])
        single, slope = np.tensordot(both, powers, 1) @ back
        single += min(variance - sigma**2, 0) * slope
        slopes = single[:, None] @ slopes
        slopes[:, place], average = slope @ average, single @ average
    return average, slopes


@cache
def _normal_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()
