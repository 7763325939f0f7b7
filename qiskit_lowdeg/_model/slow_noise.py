"""Slow noise: a normal Z angle δ per layer, of variance σ², that is constant within each shot.

Averaged over the shots, one use has a Z flip at the rate σ²/4. In a row the angle adds up. With U
one repetition of a block with its coherent errors, and G the generator of rotations about a qubit's
Z, slow noise multiplies the evolution of k layers by

    A = ⟨(exp(δG) U)ᵏ⟩ U⁻ᵏ.

If U commutes with G, A shrinks coherences by exp(-σ²k²/2). The average is a Gauss-Hermite sum,
which also holds where they do not commute.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from qiskit_lowdeg._model import generator
from qiskit_lowdeg._model.noise_kind import NoiseKind
from qiskit_lowdeg._paulis import z_paulis

# The sum needs some spread of σk, in radians; below this one, A is linear in σ².
_LEAST_SPREAD = 1e-3
# Beyond this spread no coherence is left, and a greater one would only need more nodes.
_GREATEST_SPREAD = 6.0

SLOW_NOISE = NoiseKind(
    "slow_noise",
    in_one_use=lambda width: generator.flips(width)[z_paulis(width)] / 4,
    in_each_repetition=lambda width: np.zeros((width, 4**width, 4**width)),
)


def slow_noise_average(
    variances: np.ndarray, unitary: np.ndarray, to_output: np.ndarray, depth: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the product of the qubits' A, and its derivative by each qubit's σ².

    Args:
        variances: Each qubit's σ².
        unitary: U, for each pattern of frames.
        to_output: For each pattern, the PTM from the site of the noise to after the frame.
        depth: The number of repetitions over which the angle adds up.

    Returns:
        Arrays of the shapes (patterns, Paulis, Paulis) and (patterns, qubits, Paulis, Paulis).
    """
    width, (patterns, size, _) = len(variances), unitary.shape
    average, slopes = (
        np.tile(np.eye(size), (patterns, 1, 1)),
        np.zeros((patterns, width, size, size)),
    )
    back = np.linalg.matrix_power(unitary, depth).mT
    for place, variance in enumerate(variances) if depth else ():
        spread = np.clip(depth * np.sqrt(max(variance, 0)), _LEAST_SPREAD, _GREATEST_SPREAD)
        nodes, weights = _normal_nodes(3 + int(4 * spread + spread**2 / 2))
        sigma = spread / depth
        angles = sigma * nodes[:, None, None, None]
        turn = to_output @ generator.rotations(width)[z_paulis(width)[place]] @ to_output.mT
        steps = np.sin(angles) * (turn @ unitary) + (1 - np.cos(angles)) * (turn @ turn @ unitary)
        powers = np.linalg.matrix_power(unitary + steps, depth)
        # For a normal δ = σx, the derivative of ⟨f(δ)⟩ by σ² is ⟨f(δ) (x² - 1)⟩ / 2σ².
        both = np.array([weights, weights * (nodes**2 - 1) / (2 * sigma**2)])
        single, slope = np.tensordot(both, powers, 1) @ back
        single += min(variance - sigma**2, 0) * slope
        slopes = single[:, None] @ slopes
        slopes[:, place], average = slope @ average, single @ average
    return average, slopes


def twirled_excess(variances: np.ndarray, depth: int) -> tuple[np.ndarray, np.ndarray]:
    """Return by how much twirled coherences outlast exp(-kσ²/2): the logarithm, and its derivative.

    A twirl makes each shot's coherence fall as exp(-kδ²/2), whose mean is 1 / √(1 + kσ²).
    """
    spread = depth * np.maximum(variances, 0)
    return (spread - np.log1p(spread)) / 2, depth * spread / (1 + spread) / 2


def accumulated_covariance(variances: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Return the covariance of a row's angles, given the map from one layer's angles to those."""
    of_z = sums[:, z_paulis(len(variances))]
    return of_z * np.maximum(variances, 0) @ of_z.T


@cache
def _normal_nodes(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()
