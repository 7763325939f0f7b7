"""From the qubits that a user names to the layer's numbering, and a Lindblad map on them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from qiskit.quantum_info import PauliLindbladMap

from qiskit_lowdeg._checks import as_qubits


def layer_numbers(
    qubits: Any, physical_qubits: Sequence[int] | None, num_qubits: int, name: str = "qubits"
) -> tuple[int, ...]:
    """Return the layer's numbers of qubits, which are physical if the layer has physical qubits."""
    if physical_qubits is None:
        return as_qubits(qubits, num_qubits, name)
    chosen = as_qubits(qubits, None, name)
    if missing := [qubit for qubit in chosen if qubit not in physical_qubits]:
        raise ValueError(
            f"{name} are the device's numbers here, and {missing} were not measured. The "
            f"estimate is on physical qubits {list(physical_qubits)}."
        )
    return tuple(physical_qubits.index(qubit) for qubit in chosen)


def marginal_qubits(
    qubits: Any, physical: Any, physical_qubits: Sequence[int] | None, num_qubits: int
) -> tuple[int, ...]:
    """Return the layer's numbers of qubits given either as those or as ``physical`` numbers."""
    if (qubits is None) == (physical is None):
        raise ValueError(
            "Give either qubits, in the layer's numbering, or physical_qubits, in the device's."
        )
    if physical is None:
        return as_qubits(qubits, num_qubits)
    if physical_qubits is None:
        raise ValueError(
            "This estimate has no physical qubits. Give qubits, in the layer's numbering, or pass "
            "physical_qubits to estimate_noise."
        )
    return layer_numbers(physical, physical_qubits, num_qubits, "physical_qubits")


def map_on_qubits(
    noise: PauliLindbladMap, qubits: Any, physical_qubits: Sequence[int] | None
) -> PauliLindbladMap:
    """Return a layer's map on these qubits, in this order, with the others traced out.

    Tracing a qubit out of an independent Pauli error leaves the rest of that Pauli at the same
    rate, so this is exact.

    Args:
        noise: The map, in the layer's numbering.
        qubits: Physical numbers if there are any, or else the layer's. None keeps the map as it is.
        physical_qubits: The physical number of each of the layer's qubits, if known.
    """
    if qubits is None:
        return noise
    kept = layer_numbers(qubits, physical_qubits, noise.num_qubits)
    if not kept:
        raise ValueError("qubits is empty; a map needs at least one qubit.")
    place = {qubit: index for index, qubit in enumerate(kept)}
    rates: dict[tuple[tuple[int, str], ...], float] = defaultdict(float)
    for letters, support, rate in noise.to_sparse_list():
        factors = zip(support, letters, strict=True)
        if inside := sorted((place[qubit], letter) for qubit, letter in factors if qubit in place):
            rates[tuple(inside)] += rate
    terms = [
        ("".join(letter for _, letter in factors), [qubit for qubit, _ in factors], rate)
        for factors, rate in rates.items()
    ]
    return PauliLindbladMap.from_sparse_list(terms, len(kept))
