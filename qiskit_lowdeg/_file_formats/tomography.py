"""The data of qiskit-experiments' process tomography, read without importing it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

from qiskit_lowdeg._file_formats.counts import read_dictionary

# The (basis, sign) of each p_idx, by the name of its basis, and the basis of each m_idx.
_FOUR, _SIX = "PauliPreparationBasis", "Pauli6PreparationBasis"
_STATES = {
    _FOUR: [(2, 0), (2, 1), (0, 0), (1, 0)],
    _SIX: [(2, 0), (2, 1), (0, 0), (0, 1), (1, 0), (1, 1)],
}
_BASES = [2, 0, 1]


def read(data: Any) -> tuple[Any, Any, Any, Any, Any]:
    """Read an ``ExperimentData`` or the list that its ``data()`` returns.

    Returns:
        Each circuit's prepared bases, prepared signs, measured bases, counts and repetitions.
    """
    basis = None
    if callable(getattr(data, "data", None)):
        basis = _check_experiment(data)
        data = data.data()
    if not isinstance(data, (list, tuple)):
        raise ValueError(
            "Give the ExperimentData of a ProcessTomography run, or the list from its data(), "
            f"not {type(data).__name__}."
        )
    if not data:
        raise ValueError("The run holds no data. If it is not finished, call block_for_results().")
    circuits = [_circuit(datum, f"data[{index}]") for index, datum in enumerate(data)]
    if len(widths := {len(circuit[0]) for circuit in circuits}) > 1:
        raise ValueError(f"The data mix runs on {sorted(widths)} qubits; give one run at a time.")
    preps, measurements, repetitions, counts = zip(*circuits, strict=True)
    states = _STATES[basis or (_SIX if max(map(max, preps)) > 3 else _FOUR)]
    if any(index not in range(len(states)) for prep in preps for index in prep) or any(
        index not in range(3) for meas in measurements for index in meas
    ):
        raise ValueError("The run's p_idx or m_idx are not those of the Pauli bases.")
    return (
        [[states[int(index)][0] for index in prep] for prep in preps],
        [[states[int(index)][1] for index in prep] for prep in preps],
        [[_BASES[int(index)] for index in meas] for meas in measurements],
        counts,
        repetitions,
    )


def _check_experiment(data: Any) -> str | None:
    """Refuse what the list alone would hide, and return the preparation basis if it is known."""
    metadata = data.metadata
    if data.experiment_type == "MitigatedProcessTomography":
        metadata = metadata["component_metadata"][-1]
    prepared, measured = metadata.get("p_qubits"), metadata.get("m_qubits")
    if prepared and measured:
        in_order = [qubit for qubit in metadata["physical_qubits"] if qubit in prepared]
        if not prepared == measured == in_order:
            raise ValueError(
                f"The run prepared qubits {prepared} and measured {measured}, but both must be the "
                "circuit's own, in order. Run it without preparation_indices and "
                "measurement_indices."
            )
    prep, meas = (
        getattr(getattr(data.experiment, f"_{side}_circ_basis", None), "name", None)
        for side in ("prep", "meas")
    )
    if prep not in (None, *_STATES) or meas not in (None, "PauliMeasurementBasis"):
        raise ValueError(f"The run used the bases {prep} and {meas}; only Pauli bases can be read.")
    return prep


def _circuit(datum: Any, name: str) -> tuple[list[int], list[int], int, Counter[int]]:
    """Return a datum's p_idx, m_idx, repetitions and counts."""
    if not isinstance(datum, Mapping) or "counts" not in datum:
        raise ValueError(f"{name} has no counts.")
    metadata = datum.get("metadata") or {}
    if metadata.get("experiment_type") == "MitigatedProcessTomography":
        metadata = metadata["composite_metadata"][0]
        if label := metadata.get("state_label"):
            prep = [int(bit) for bit in reversed(label)]
            return prep, [0] * len(prep), 0, _on_bits(datum, range(len(prep)), name)
    if "composite_metadata" in metadata:
        raise ValueError(
            "The data are of a batch or parallel experiment. Run it with flatten_results=False and "
            "give the tomography's own part, data.child_data(index)."
        )
    if not metadata.get("p_idx") or not metadata.get("m_idx"):
        raise ValueError(f"{name} has no p_idx and m_idx, so it is not from ProcessTomography.")
    if metadata.get("cond_clbits"):
        raise ValueError("The run is conditional on measurements, which a layer cannot hold.")
    prep, meas = list(metadata["p_idx"]), list(metadata["m_idx"])
    clbits = metadata.get("clbits") or range(len(meas))
    if not len(prep) == len(meas) == len(clbits):
        raise ValueError(
            f"{name} prepares {len(prep)} qubits and measures {len(clbits)}; they must be the same."
        )
    return prep, meas, 1, _on_bits(datum, clbits, name)


def _on_bits(datum: Mapping[str, Any], clbits: Any, name: str) -> Counter[int]:
    """Sum the counts over the circuit's own classical bits."""
    counts: Counter[int] = Counter()
    for outcome, count in read_dictionary(datum["counts"], None, f"{name}['counts']"):
        counts[sum((outcome >> int(bit) & 1) << qubit for qubit, bit in enumerate(clbits))] += count
    return counts
