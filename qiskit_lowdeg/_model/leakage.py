"""Leakage: a qubit leaves the computational space from |1⟩ with the chance 2λ in one layer.

In one use, what leaks is lost: ρ → ρ - λ {1 - Z, ρ}/2. In a row it stays, acts as |1⟩ and reads 1.
The whole state, with its leaked share, then only loses coherence, as under Z flips at the rate λ/2.
The leaked share is carried beside it.

Twirled rows need less. The leaked population follows a rate equation, with a rate ρ of return, and
comes back without its state. Meanwhile a Pauli of the partner that the gate keeps off the leaked
qubit lives on, with a mean that the leak itself may have reversed, as |11⟩ → |20⟩ does. Its part in
a leak is the parameter μ, between -λ and λ.
"""

from __future__ import annotations

from functools import cache, lru_cache

import numpy as np
from scipy import special

from qiskit_lowdeg._layer import Block
from qiskit_lowdeg._limits import LARGEST_MODEL_ERROR
from qiskit_lowdeg._model import generator
from qiskit_lowdeg._model.layout import layout
from qiskit_lowdeg._model.noise_kind import Mode, NoiseKind
from qiskit_lowdeg._paulis import digits, z_paulis

LEAKAGE = NoiseKind(
    "leakage",
    in_one_use=lambda width: generator.anticommutators(width)[z_paulis(width)] - np.eye(4**width),
    in_each_repetition=lambda width: generator.flips(width)[z_paulis(width)] / 2,
)


def leak_mode(leakage: float, place: int, to_input: np.ndarray, site: str, depth: int) -> Mode:
    """Return the mode of one qubit's leak; ``to_input`` and ``site`` are its ``BlockModel``'s."""
    width = len(to_input).bit_length() // 2
    gain, hold = _leak_matrices(width, place)
    identity = np.eye(len(gain))
    jump = identity + leakage * gain
    slope = (to_input @ gain.reshape(len(to_input), -1)).reshape(len(gain), -1, 2)
    before, after = (jump, identity) if site == "before" else (identity, jump)
    return Mode(
        np.arange(2),
        # Unlike a rotation's, this part does not average out, so it counts several times over.
        np.array([1, np.clip(5 * abs(leakage) * depth, LARGEST_MODEL_ERROR, 1)]),
        before @ (identity + hold),
        after,
        {layout(width).leakage[place]: (to_input @ slope).reshape(gain.shape)},
    )


def out_of_both_excited() -> np.ndarray:
    """Return, for each of two qubits, the generator of a unit λ that leaks as |11⟩ → |20⟩ does.

    A gate that keeps Z leaks so. The qubit is left without a state, and its partner in |0⟩.
    """
    both = np.kron([1.0, 0, 0, -1], [1.0, 0, 0, -1])  # the Pauli means of |11⟩
    left = np.eye(16)[0] + np.eye(16)[z_paulis(2)[::-1]]
    return left[:, :, None] * both - np.tensordot(both, generator.anticommutators(2), 1)


def twirled_decays(block: Block, leakage: np.ndarray, partner: np.ndarray) -> np.ndarray:
    """Return what λ and μ, with a column a qubit, add to the logarithm of each Pauli's decay."""
    lost = np.einsum("qpp->qp", LEAKAGE.in_one_use(block.width))
    return (leakage @ lost + partner @ _kept_off(block)) * (np.arange(4**block.width) > 0)


def leaked_shares(
    block: Block, leakage: np.ndarray, returning: np.ndarray, partner: np.ndarray, depth: int
) -> np.ndarray:
    """Return the share of each Pauli's mean in which some qubits are leaked, after twirled steps.

    The shape is (rows of the arguments, bitmask of those qubits, Paulis).
    """
    steps = depth * special.exprel(-(leakage + returning) * depth)
    shares = np.zeros((len(leakage), 2**block.width, 4**block.width))
    shares[:, 0] = 1
    shares[:, 2 ** np.arange(block.width)] = (steps * partner)[:, :, None] * _kept_off(block)
    shares[:, :, 0] = np.where(digits(2, block.width), (steps * leakage)[:, None], 1).prod(axis=2)
    return shares


@lru_cache(maxsize=4096)
def _kept_off(block: Block) -> np.ndarray:
    """Return, for each qubit, the Paulis that no number of gates brings to it."""
    on = digits(4, block.width).T > 0
    return ~(on @ generator.mixed_paulis(block.ptm))


@cache
def _leak_matrices(width: int, place: int) -> tuple[np.ndarray, np.ndarray]:
    """Return what unit leakage adds to the leaked part, and what holds that part in |1⟩."""

    def on_qubit(matrix: np.ndarray) -> np.ndarray:
        return np.kron(np.kron(np.eye(4 ** (width - 1 - place)), matrix), np.eye(4**place))

    one = np.array([1.0, 0, 0, -1])  # the Pauli means of |1⟩
    return (
        np.kron(on_qubit(np.outer(one, one)), [[0, 0], [1, -1]]),
        np.kron(on_qubit(np.outer(one, np.eye(4)[0]) - np.eye(4)), [[0, 1], [0, 1]]),
    )
