"""The Pauli twirl of the learned noise, as rates of independent Pauli errors."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from qiskit.quantum_info import PauliLindbladMap
from scipy import linalg, optimize

from qiskit_lowdeg._device.layer import DeviceLayer
from qiskit_lowdeg._device.model import DeviceModel
from qiskit_lowdeg._exports.parts import BlockNoise, Parts, without_negatives
from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._model.generator import signs
from qiskit_lowdeg._paulis import LETTERS, digits
from qiskit_lowdeg._report.device import some_qubits

_NEGLIGIBLE = 1e-12
_STIFFNESS = 1e4


def pauli_lindblad_map(
    layer: DeviceLayer, physical: bool = True, pulses: Sequence[Grouped | None] = ()
) -> tuple[PauliLindbladMap, list[str]]:
    """Return a layer's map in its own numbering, and what that leaves out.

    Args:
        layer: The layer.
        physical: Whether to let no rate be negative.
        pulses: For each block, the rates of errors before its gate that the map is to hold too.
    """
    parts = Parts(layer)
    measured = [_block_rates(parts, part) for part in parts.blocks]
    for index, before in enumerate(pulses):
        if before is not None:
            gate = parts.blocks[index].block.ptm[1:, 1:]
            carried = before @ (gate.T**2) if layer.site == "after" else before
            measured[index] += carried.with_independent_entries()
    rates = [block_rates.value for block_rates in measured]
    if physical:
        # A significant rotation is often known far better than the rates of its twirl.
        least = [
            _rates(parts, np.diag(part.rotation), part.block.qubits).clip(0)
            for part in parts.blocks
        ]
        rest = [block_rates - bound for block_rates, bound in zip(measured, least, strict=True)]
        sums = [block_rates.linear(lambda x: x.sum(axis=-1), parts.event) for block_rates in rest]
        totals = without_negatives(*np.array([(total.value, total.stderr) for total in sums]).T)
        rates = [a + _nearest(b, total) for a, b, total in zip(least, rest, totals, strict=True)]
    supports = [part.block.qubits for part in parts.blocks]
    for link in parts.links:
        twirled = _rates(parts, np.diag(link.ptm), link.qubits)
        rates.append(twirled.clip(0) if physical else twirled)
        supports.append(link.qubits)
    terms: dict[tuple[str, tuple[int, ...]], float] = defaultdict(float)
    for qubits, block_rates in zip(supports, rates, strict=True):
        for letters, rate in zip(digits(4, len(qubits))[1:], block_rates, strict=True):
            on = tuple(qubit for qubit, letter in zip(qubits, letters, strict=True) if letter)
            terms["".join(LETTERS[letter] for letter in letters if letter), on] += float(rate)
    kept = [(label, on, rate) for (label, on), rate in terms.items() if abs(rate) > _NEGLIGIBLE]
    return PauliLindbladMap.from_sparse_list(kept, len(layer.qubits)), parts.omitted


def spam_maps(
    device: DeviceModel, qubits: Sequence[int]
) -> tuple[PauliLindbladMap, PauliLindbladMap]:
    """Return the maps of preparation and readout. No rate is negative, and each sum is kept."""
    if not qubits:
        raise ValueError("qubits is empty; a map needs at least one qubit.")
    if absent := set(qubits) - device.calibration.keys():
        raise ValueError(
            f"Preparation and readout were not measured on {some_qubits(absent)}. Measure a layer "
            "there, in gates of at most two qubits and with repetitions that include 0."
        )
    contrasts = np.array(
        [
            (1 - device.calibration[q].value.sum()) * device.contrast_of_pulses(q).value
            for q in qubits
        ]
    )
    if dead := [qubit for qubit, contrast in zip(qubits, contrasts, strict=True) if contrast <= 0]:
        raise ValueError(f"The readout of {some_qubits(dead)} tells nothing, or is inverted.")
    lengths = np.array([1 - 2 * device.preparation[qubit].value for qubit in qubits])
    totals = -np.log(np.minimum(contrasts, 1)) / 2
    prepared = -np.log(np.clip(lengths, contrasts, 1)) / 2
    first, second = (
        PauliLindbladMap.from_sparse_list(
            [("X", [place], abs(rate)) for place, rate in enumerate(rates)], len(qubits)
        )
        for rates in (prepared, totals - prepared)
    )
    return first, second


def _rates(parts: Parts, fidelities: np.ndarray, qubits: Sequence[int]) -> np.ndarray:
    """Solve log f_a = -2 Σ λ_b, over the Paulis b that anticommute with a, for the rates λ."""
    if np.any(fidelities <= 0):
        raise ValueError(
            f"The twirled noise on {parts.name([qubits])} erases or inverts a Pauli, which no "
            "Pauli-Lindblad map does. Check the layer and the readout there, or use "
            "to_noise_model()."
        )
    return np.log(fidelities) @ signs(len(qubits))[:, 1:] / len(fidelities)


def _block_rates(parts: Parts, part: BlockNoise) -> Grouped:
    """Return the rate of every Pauli on a block, significant or not."""
    rotation, size = part.rotation, 4**part.block.width
    fidelities = part.residual.linear(lambda x: np.einsum("ab,...ba->...a", rotation, x))
    rates = _rates(parts, fidelities.value, part.block.qubits)
    # λ_b = Σ_a s_ab log f_a / 4ⁿ, with s_ab = ±1 as a and b commute or not; these are ∂λ_b/∂f_a.
    slopes = signs(part.block.width)[:, 1:] / size / fidelities.value[:, None]
    hidden = np.linalg.norm(np.diag(part.residual.floor)) / size
    least_error = np.hypot(hidden, parts.event)
    return Grouped(rates, fidelities.deviations @ slopes, fidelities.dof).with_floor(least_error)


def _nearest(rates: Grouped, total: float) -> np.ndarray:
    """Return the non-negative rates with this sum that lie closest, by the estimate's covariance.

    Repetition fixes some sums of rates much better than their terms, and those sums must stay.
    """
    count = len(rates.value)
    if total <= 0:
        return np.zeros(count)
    covariance = rates.deviations.T @ rates.deviations
    if count > rates.dof / 3:  # too few groups to tell so many correlations
        covariance = np.diag(np.diag(covariance))
    root = np.linalg.cholesky(covariance + np.diag(rates.floor**2))
    whiten = linalg.solve_triangular(root, np.eye(count), lower=True)
    stiff = _STIFFNESS * np.abs(whiten).max()
    matrix = np.vstack([whiten, np.full(count, stiff)])
    target = np.append(whiten @ rates.value, stiff * total)
    return optimize.nnls(matrix, target, maxiter=50 * count)[0]
