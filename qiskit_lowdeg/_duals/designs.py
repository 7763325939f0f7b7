"""Choices of bases that suit each gate."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from qiskit_lowdeg._checks import as_choice
from qiskit_lowdeg._duals.dual import Dual, moments
from qiskit_lowdeg._duals.frame import cell_probabilities, choice_of_cell
from qiskit_lowdeg._file_formats.record import Design
from qiskit_lowdeg._layer import SWAP_PAULIS, Block, can_swap, split_layer, walking_paulis
from qiskit_lowdeg._paulis import chi_functionals
from qiskit_lowdeg._snapshots.drawing import check_num_settings, draw, measured_design
from qiskit_lowdeg._snapshots.mixed import Cycle, cycle_for, draw_mixed
from qiskit_lowdeg._snapshots.settings import Settings

# What each design minimises: a weighted sum of the variances of the fidelity, the Pauli rates and
# the angles, each relative to the uniform design's, for one and for two qubits. The balanced
# weights gain what they can on the fidelity while the angles cost under 1.2 times the shots.
_GOALS = {
    "balanced": {1: (0.9, 0.3, 1.0), 2: (2.0, 0.4, 1.0)},
    # Deep depths give the fidelity, and leave to depth one the angles that a gate echoes away.
    "balanced before depth": {1: (0.9, 0.3, 1.0), 2: (0.3, 0.15, 1.0)},
    # The twirled rows of a mixed run give the rates, and check the angles of a few Paulis.
    "twirled": {1: (1.0, 1.0, 0.05), 2: (1.0, 1.0, 0.15)},
    "twirled with a swap": {2: (1.0, 1.0, 0.3)},
    "pauli": {1: (1.0, 1.0, 0.0), 2: (1.0, 1.0, 0.0)},
}
DESIGNS = ("balanced", "pauli", "uniform")

_GUESSED_INFIDELITY = 0.005
_UNIFORM_SHARE = 0.1  # keeps every choice possible, so that every entry stays determined
_ROUNDS = 6
_DEEP = 8


def draw_settings(
    layer: QuantumCircuit,
    num_settings: int,
    *,
    repetitions: Any = None,
    design: str = "balanced",
    interleave: str | None = None,
    twirled_repetitions: Any = None,
    seed: Any = None,
) -> Settings:
    """Draw the random preparations and measurements for a layer.

    Args:
        layer: The layer of gates.
        num_settings: The total, shared equally among the rows of a cycle: one for each entry of
            ``repetitions``, and two for each entry of ``twirled_repetitions``.
        repetitions: How often the layer is applied. The depths are interleaved in time, and
            one that is listed twice gets twice the settings; 0 is calibration. By default
            (0, 1), or (0, 1, 2, 4, ..., 64) with ``"mixed"``.
        design: ``"balanced"`` favours the bases in which each gate's errors show, ``"pauli"`` does
            so at the expense of the angles, and ``"uniform"`` is the paper's design. Blocks of more
            than two qubits are always uniform.
        interleave: The Paulis after the repetitions, which :meth:`Settings.frames` returns.
            ``"z"`` gives each qubit of a setting either nothing or a Z after every repetition, and
            needs gates that map each Z to a Pauli. ``"twirl"`` draws a fresh Pauli after each
            repetition, and needs Clifford gates. ``"mixed"`` suits every layer: ``repetitions`` get
            Z frames if the gates allow them, and twirled rows are added.
        twirled_repetitions: With ``"mixed"``, each entry adds a row that is twirled with the Paulis
            that each gate allows, and one of the twirl's pulses alone. By default (32, 128, 128). A
            layer with a block of over two qubits gets none, and ``repetitions`` of (0, 1).
        seed: Anything that ``numpy.random.default_rng`` takes.

    Returns:
        The settings, in the order in which to run them.

    Raises:
        ValueError: If the layer cannot be repeated or interleaved as asked, or if the settings are
            too few for an error bar or too many for memory.

    >>> draw_settings(QuantumCircuit(3), 100, seed=1)
    <Settings: 100 on 3 qubits, repetitions [0, 1]>
    """
    as_choice(design, "design", DESIGNS)
    blocks = split_layer(layer)
    cycle = cycle_for(blocks, interleave, repetitions, twirled_repetitions)
    return draw_cycle(blocks, num_settings, cycle, design, interleave, seed)


def draw_cycle(
    blocks: Sequence[Block],
    num_settings: int,
    cycle: Cycle,
    design: str,
    interleave: str | None,
    seed: Any,
    z_frames: bool = True,
) -> Settings:
    """Draw as :func:`draw_settings` does; a mixed run can do without Z frames if it must."""
    width = sum(block.width for block in blocks)
    check_num_settings(num_settings, cycle.depths, width, interleave)
    tables = _tables(blocks, design, cycle.repetitions)
    if interleave != "mixed":
        return draw(width, num_settings, cycle.repetitions, seed, tables, interleave)
    designs = tables, *twirled_designs(blocks, cycle.twirled_repetitions)
    return draw_mixed(blocks, num_settings, cycle, seed, designs, z_frames)


def twirled_designs(blocks: Sequence[Block], depths: Sequence[int]) -> tuple[Design, Design]:
    """Return the designs of a mixed run's twirled rows and of its pulses rows."""

    def choices(block: Block, layers: int) -> np.ndarray:
        swapping = SWAP_PAULIS.tolist() * (can_swap(block) and layers > 0)
        turns = (*walking_paulis(block)[not layers].tolist(), *swapping)
        goal = "twirled with a swap" if swapping else "twirled" if turns else "pauli"
        return _suited_choices(4**block.width, _rounded_power(block.ptm, layers), goal, turns)

    keys = [(depth, block) for depth in sorted(set(depths)) for block in blocks]
    twirled = {(depth, block.qubits): choices(block, depth) for depth, block in keys}
    twirled |= measured_design(blocks, depths)
    return twirled, {(depth, block.qubits): choices(block, 0) for depth, block in keys}


def _tables(blocks: Sequence[Block], design: str, depths: Sequence[int]) -> Design:
    suited = {
        (depth, block.qubits): suited_choices(block.ptm, design, depth, max(depths))
        for depth in sorted(set(depths) - {0})
        for block in blocks
        if design != "uniform" and block.width <= 2
    }
    return {**suited, **measured_design(blocks, depths)}


def suited_designs(block: Block, depth: int, deepest: int) -> Iterator[np.ndarray]:
    """Yield the chances of a block's cells in each design but the uniform one, when asked for."""
    for design in DESIGNS[:-1] if block.width <= 2 else ():
        yield cell_probabilities(suited_choices(block.ptm, design, depth, deepest))


def suited_choices(gate: np.ndarray, design: str, depth: int = 1, deepest: int = 1) -> np.ndarray:
    """Return the chance of each choice of bases for a gate of one or two qubits, from its PTM."""
    if design == "balanced" and depth == 1 and deepest >= _DEEP:
        design = "balanced before depth"
    return _suited_choices(len(gate), _rounded_power(gate, depth), design)


def _rounded_power(gate: np.ndarray, depth: int) -> bytes:
    return (np.round(np.linalg.matrix_power(gate, depth), 9) + 0.0).tobytes()


@lru_cache(maxsize=1024)
def _suited_choices(size: int, ptm: bytes, design: str, turns: tuple[int, ...] = ()) -> np.ndarray:
    """Iterate q ∝ √(the choice's share of the variance), solving for the dual anew each time."""
    k = 1 if size == 4 else 2
    gate = np.frombuffer(ptm).reshape(size, size)
    noisy = gate.copy()
    noisy[1:] *= 1 - _GUESSED_INFIDELITY * size / (size - 1)
    every = np.arange(size)
    wanted = list(turns or every[1:])  # the Paulis whose angles count
    diagonal = chi_functionals(every, every, k).real
    angles = chi_functionals(np.zeros(len(wanted), int), wanted, k).imag
    functionals = np.concatenate([diagonal, angles]) @ gate
    kind = np.repeat([0, 1, 2], [1, size - 1, len(wanted)])
    choices = np.full(9**k, 9.0**-k)
    importance = None
    for _ in range(_ROUNDS):
        cells = cell_probabilities(choices)
        estimator = Dual(noisy, cells, np.ones(k), 0.0).estimator(functionals)
        mean, square = moments(estimator(np.arange(18**k)), noisy)
        shares = cells[:, None] * np.maximum(square - mean**2, 0)
        if importance is None:
            importance = (np.array(_GOALS[design][k]) / np.bincount(kind, shares.sum(axis=0)))[kind]
        root = np.sqrt(choices * np.bincount(choice_of_cell(k), shares @ importance))
        choices = (1 - _UNIFORM_SHARE) * root / root.sum() + _UNIFORM_SHARE / 9**k
    # Rounding keeps a seeded draw the same where linear algebra libraries differ in the last bits.
    choices = np.round(choices, 6)
    return choices / choices.sum()
