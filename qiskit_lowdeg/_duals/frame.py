"""One block's frame: how its transfer matrix sets the mean of every measured parity.

*Frame* has its meaning from linear algebra here: a spanning set, whose inverses are called duals.
It is unrelated to the Paulis between repetitions, ``Settings.frames``.

A *cell* is one block's share of a setting: Σ_i (2 (3 prep_basis_i + meas_basis_i) + prep_sign_i)
18^i. For a subset A of the qubits, the mean product of their outcomes (±1) is

    y[cell, A] = Σ_B R[P_A, Q_B] s_B,

where B runs over subsets, P_A is the measured Pauli on A, Q_B the prepared Pauli on B, s_B the
product of the prepared signs on B, and R the Pauli transfer matrix. Subsets and outcomes are
bitmasks with the block's first qubit least significant.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import sparse

from qiskit_lowdeg._paulis import digits, from_digits, walsh, width
from qiskit_lowdeg._snapshots.settings import Settings


def cells_of(settings: Settings, qubits: Sequence[int], rows: np.ndarray) -> np.ndarray:
    """Return the cell of ``qubits`` in each of the rows."""
    return settings._choices("cell", qubits, rows)


def distinct_cells(num_qubits: int, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells that occur, and the place of each given one among them."""
    occurs = np.bincount(cells, minlength=18**num_qubits) > 0
    return np.flatnonzero(occurs), (np.cumsum(occurs) - 1).take(cells)


@cache
def choice_of_cell(num_qubits: int) -> np.ndarray:
    """Return every cell's choice of bases, numbered as in a design."""
    return from_digits(digits(18, num_qubits) // 2, 9)


def cell_probabilities(choices: np.ndarray) -> np.ndarray:
    """Return the chance of every cell from that of each choice of bases, with fair signs."""
    num_qubits = round(np.log(len(choices)) / np.log(9))
    return choices[choice_of_cell(num_qubits)] / 2**num_qubits


def uniform_cells(num_qubits: int) -> np.ndarray:
    """Return the chance of every cell in the paper's design."""
    return np.full(18**num_qubits, 18.0**-num_qubits)


def frame_rows(num_qubits: int, cells: np.ndarray) -> sparse.csr_array:
    """Return the matrix from a flattened PTM to the flattened y[cells, subsets]."""
    size = 2**num_qubits
    qubit_cells = digits(18, num_qubits)[cells]
    places = (digits(2, num_qubits) * 4 ** np.arange(num_qubits)).T
    measured = ((qubit_cells // 2 % 3 + 1) @ places).astype(np.int32)
    prepared = ((qubit_cells // 6 + 1) @ places).astype(np.int32)
    columns = measured[:, :, None] * np.int32(size**2) + prepared[:, None, :]
    signs = np.repeat(walsh(num_qubits)[from_digits(qubit_cells % 2, 2)], size, axis=0)
    starts = np.arange(len(cells) * size + 1, dtype=np.int32) * np.int32(size)
    return sparse.csr_array(
        (signs.ravel(), columns.ravel(), starts), shape=(len(cells) * size, size**4)
    )


def frame(num_qubits: int) -> sparse.csr_array:
    """Return :func:`frame_rows` for every cell. That of four qubits (320 MB) is not kept."""
    return (_kept_frame if num_qubits < 4 else _kept_frame.__wrapped__)(num_qubits)


@cache
def _kept_frame(num_qubits: int) -> sparse.csr_array:
    return frame_rows(num_qubits, np.arange(18**num_qubits))


@cache
def inputs(num_qubits: int) -> np.ndarray:
    """Return the mean of every Pauli in every cell's prepared state."""
    return frame(num_qubits)[:: 2**num_qubits, : 4**num_qubits].toarray()


def parities(ptm: np.ndarray, cells: np.ndarray | None = None) -> np.ndarray:
    """Return y[cells, subsets] for a channel; by default for every cell."""
    k = width(ptm)
    if cells is not None and k > 2:
        return (frame_rows(k, cells) @ ptm.ravel()).reshape(-1, 2**k)
    every = (frame(k) @ ptm.ravel()).reshape(-1, 2**k)
    return every if cells is None else every.take(cells, axis=0)


def subset_products(values: np.ndarray) -> np.ndarray:
    """Return the product over each subset of the last axis."""
    products = np.ones((*values.shape[:-1], 1))
    for i in range(values.shape[-1]):
        products = np.concatenate([products, products * values[..., i, None]], axis=-1)
    return products


def outcome_probabilities(means: np.ndarray) -> np.ndarray:
    """Return the outcomes' probabilities from the parities' means on the last axis."""
    size = means.shape[-1]
    return means @ walsh(size.bit_length() - 1) / size
