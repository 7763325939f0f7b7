"""The words for data that were written down in another convention."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from qiskit_lowdeg._layer import Block
from qiskit_lowdeg._rows.bit_order import likely_slip
from qiskit_lowdeg._snapshots.snapshots import Snapshots

_BETTER = "The outcomes fit the layer far better {}, so these results are probably meaningless. {}"
_SIGNS = (
    "from_counts takes the detector's raw bits, and undoes meas_sign itself. The constructor, "
    "from_settings and a table of prep and meas take eigenvalues, which are the raw bits XOR "
    "meas_sign."
)
_SLIPS = {
    "reversed outcomes": _BETTER.format(
        "with their bits in the reverse order, as Cirq writes them",
        "If qubit 0 is on the left in your outcomes, read them with bit_order='reversed' "
        "(--bit-order reversed).",
    ),
    "reversed preparations": _BETTER.format(
        "with the preparation labels in the reverse order of qubits",
        "Qubit 0 is on the right in prep, as in meas and outcome; in arrays it is column 0.",
    ),
    "reversed bases": _BETTER.format(
        "with the measured bases in the reverse order of qubits",
        "Qubit 0 is on the right in meas, as in prep and outcome; in arrays it is column 0.",
    ),
    "signs": _BETTER.format(
        "when they are flipped wherever meas_sign is 1",
        f"The signs of the measurement were not undone, or were undone twice. {_SIGNS}",
    ),
    "inverted outcomes": _BETTER.format(
        "with 0 and 1 exchanged", "An outcome of 0 means the eigenvalue +1, as |0⟩ gives for Z."
    ),
    "frames": _BETTER.format(
        "without the Paulis between the repetitions",
        "Apply the frames in the circuits, and do not undo them in the outcomes.",
    ),
    "unknown signs": "Each calibration row has a clear outcome, but it is the opposite of the "
    "prepared state about half of the time, so these results are probably meaningless. Signs of "
    "the measurement were not undone, or the counts belong to other settings. Give meas_sign with "
    f"the data. {_SIGNS}",
}


def slip_warning(blocks: Sequence[Block], snapshots: Snapshots) -> str | None:
    """Say so if the data seem to have another order of qubits, or other signs."""
    slip = likely_slip(blocks, snapshots)
    return slip and _SLIPS[slip]


@contextmanager
def naming_slips(blocks: Sequence[Block], snapshots: Snapshots) -> Iterator[None]:
    """Add that warning to a refusal of the data, whose cause it may well be."""
    try:
        yield
    except ValueError as error:
        repeated = snapshots._of_kind("repeated")
        if repeated is None or not (warning := slip_warning(blocks, repeated)):
            raise
        raise ValueError(f"{warning} As they stand, they cannot be analysed: {error}") from None
