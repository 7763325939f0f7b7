"""The preparations and measurements of a run."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from qiskit_lowdeg._checks import as_int, as_qubits
from qiskit_lowdeg._file_formats.limits import MAX_DATA_REPETITIONS, check_frame_size
from qiskit_lowdeg._file_formats.record import KINDS, REPEATED, Design, SettingArrays
from qiskit_lowdeg._layer import as_interleave
from qiskit_lowdeg._snapshots.frames import check_z_frames, select_frames
from qiskit_lowdeg._snapshots.kinds import as_kinds

# The base and each qubit's digit of the numbers that the analysis gives to a block's share of a
# setting. The block's first qubit is the least significant.
_CHOICES: dict[str, tuple[int, Callable[[Any], np.ndarray]]] = {
    "state": (6, lambda x: 2 * x.prep_basis + x.prep_sign),
    "axis": (6, lambda x: 2 * x.meas_basis + x.meas_sign),
    "cell": (18, lambda x: 6 * x.prep_basis + 2 * x.meas_basis + x.prep_sign),
}


class Settings:
    """What is prepared and measured on each qubit, one row per setting, in the order of running.

    Args:
        prep_basis: Shape (settings, qubits); 0, 1, 2 are X, Y, Z.
        prep_sign: 0 for the eigenvalue +1, and 1 for -1.
        meas_basis: The measured bases.
        repetitions: How often the layer is applied: one number, or one per setting.
        meas_sign: 1 where the measured axis is reversed, so that the detector's 0 means -1.
        design: Where bases are not uniform, ``{(repetitions, qubits): probabilities}``. The
            qubits ascend, and the probabilities are indexed by Σ_i (3 prep_i + meas_i) 9^i.
        interleave: ``"z"`` if each qubit of a setting has either nothing or a Z after every
            repetition, ``"twirl"`` if it has a fresh, uniformly random Pauli after each one, or
            ``"mixed"`` if ``kinds`` says which for each setting.
        frames: With ``interleave``, those Paulis, with 0, 1, 2, 3 for I, X, Y, Z: a list with one
            array of shape (repetitions, qubits) per setting, or these arrays concatenated.
        kinds: With ``"mixed"``, one for each setting. A ``"repeated"`` row has Z frames or zeros, a
            ``"twirled"`` row has random Paulis, and a ``"pulses"`` row has random Paulis and no
            layer; its ``repetitions`` count the Paulis. ``design`` describes the repeated rows.

    Raises:
        ValueError: If the arrays do not fit together or hold a value out of range.
    """

    #: ``None``, ``"z"``, ``"twirl"`` or ``"mixed"``: which Paulis follow the repetitions.
    interleave: str | None
    # Setting i has the rows _frame_offsets[i] : _frame_offsets[i + 1] of _frames.
    _frames: np.ndarray | None
    _frame_offsets: np.ndarray
    # Each row's index in KINDS; REPEATED throughout unless the run is mixed.
    _kinds: np.ndarray

    def __init__(
        self,
        prep_basis: Any,
        prep_sign: Any,
        meas_basis: Any,
        repetitions: Any = 1,
        *,
        meas_sign: Any = None,
        design: Design | None = None,
        interleave: str | None = None,
        frames: Any = None,
        kinds: Any = None,
    ) -> None:
        self.prep_basis = small_integers(prep_basis, "prep_basis", 2)
        shape = self.prep_basis.shape
        if len(shape) != 2 or 0 in shape:
            raise ValueError(
                f"prep_basis must have shape (settings, qubits) and not be empty; it has {shape}."
            )
        self.prep_sign = small_integers(prep_sign, "prep_sign", 1, shape)
        self.meas_basis = small_integers(meas_basis, "meas_basis", 2, shape)
        flips = np.zeros(shape, np.uint8) if meas_sign is None else meas_sign
        self.meas_sign = small_integers(flips, "meas_sign", 1, shape)
        self.repetitions = per_setting(repetitions, "repetitions", shape[0], MAX_DATA_REPETITIONS)
        self.design = _checked_design(design or {}, shape[1])
        self.interleave = as_interleave(interleave)
        self._kinds = as_kinds(kinds, self.interleave, self.repetitions)
        self._frame_offsets = np.concatenate([[0], np.cumsum(self.repetitions)])
        self._frames = self._checked_frames(frames)

    def _checked_frames(self, frames: Any) -> np.ndarray | None:
        if (frames is None) != (self.interleave is None):
            raise ValueError(
                "Give both interleave ('z', 'twirl' or 'mixed') and frames, or neither."
            )
        if frames is None:
            return None
        shape = int(self._frame_offsets[-1]), self.num_qubits
        check_frame_size(*shape)
        if isinstance(frames, (list, tuple)) or np.ndim(frames) == 3:
            frames = _joined_frames(frames, self.repetitions, self.num_qubits)
        checked = small_integers(frames, "frames", 3, shape)
        if self.interleave != "twirl":
            check_z_frames(checked, self._frame_offsets, self._kinds == REPEATED)
        return checked

    @property
    def num_settings(self) -> int:
        """The number of rows."""
        return self.prep_basis.shape[0]

    @property
    def num_qubits(self) -> int:
        """The number of columns."""
        return self.prep_basis.shape[1]

    @property
    def kinds(self) -> np.ndarray | None:
        """Each row's ``"repeated"``, ``"twirled"`` or ``"pulses"``, if the run is mixed."""
        return np.array(KINDS)[self._kinds] if self.interleave == "mixed" else None

    @cached_property
    def _has_z_frames(self) -> bool:
        """Whether the run has Z frames or, if it is mixed, whether any repeated row holds a Z."""
        if self._frames is None or self.interleave != "mixed":
            return self.interleave == "z"
        starts = self._frame_offsets[:-1][(self._kinds == REPEATED) & (self.repetitions > 0)]
        return bool(self._frames[starts].any())

    def frames(self, row: int) -> np.ndarray:
        """Return the Pauli that follows each repetition of the layer, and its noise, in a setting.

        Nothing undoes these Paulis: the outcomes are those of the circuit that holds them.

        Args:
            row: The index of the setting.

        Returns:
            An array of shape (that setting's repetitions, qubits), with 0, 1, 2, 3 for I, X, Y, Z.
            It is all zeros without ``interleave``.

        Raises:
            IndexError: If there is no such setting.

        >>> settings = Settings([[0]], [[0]], [[0]], 2, interleave="twirl", frames=[[[1], [3]]])
        >>> settings.frames(0).tolist()
        [[1], [3]]
        """
        depth = self.repetitions[operator.index(row)]
        if self._frames is None:
            return np.zeros((depth, self.num_qubits), np.uint8)
        start = self._frame_offsets[:-1][row]
        return self._frames[start : start + depth]

    def _choices(self, kind: str, qubits: Sequence[int], rows: np.ndarray) -> np.ndarray:
        """Return a number for what some qubits do in each of the rows; see ``_CHOICES``."""
        if kind not in self._by_qubit:
            self._by_qubit[kind] = np.ascontiguousarray(_CHOICES[kind][1](self).T)
        base, parts = _CHOICES[kind][0], self._by_qubit[kind]
        total = parts[qubits[-1]].take(rows).astype(np.int32)
        for qubit in qubits[-2::-1]:
            total *= base
            total += parts[qubit].take(rows)
        return total

    @cached_property
    def _by_qubit(self) -> dict[str, np.ndarray]:
        return {}

    def _rows(self, rows: Any) -> Settings:
        """Return the selected rows."""
        return Settings(**self._arrays(rows)._asdict())

    def _of_kind(self, kind: str) -> Settings | None:
        """Return the rows of one kind as a run that is not mixed, or None if there are none.

        All the rows of a run that is not mixed count as ``"repeated"``.
        """
        rows = np.flatnonzero(self._kinds == KINDS.index(kind))
        if self.interleave != "mixed" or not rows.size:
            return self if rows.size else None
        arrays = self._arrays(rows)._replace(kinds=None, interleave="z")
        if kind != "repeated":
            arrays = arrays._replace(interleave="twirl", design={})
        elif not self._has_z_frames:
            arrays = arrays._replace(interleave=None, frames=None)
        return Settings(**arrays._asdict())

    def _arrays(self, rows: Any = None) -> SettingArrays:
        """Return the constructor's arguments, for all rows or the selected ones."""
        frames = self._frames
        if rows is None:
            rows = slice(None)
        elif frames is not None:
            frames = select_frames(frames, self._frame_offsets, np.arange(self.num_settings)[rows])
        return SettingArrays(
            self.prep_basis[rows],
            self.prep_sign[rows],
            self.meas_basis[rows],
            self.meas_sign[rows],
            self.repetitions[rows],
            self.design,
            self.interleave,
            frames,
            self._kinds[rows] if self.interleave == "mixed" else None,
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Settings):
            return NotImplemented
        arrays = "prep_basis", "prep_sign", "meas_basis", "meas_sign", "repetitions", "_frames"
        return (
            self.interleave == other.interleave
            and np.array_equal(self._kinds, other._kinds)
            and all(np.array_equal(getattr(self, name), getattr(other, name)) for name in arrays)
            and self.design.keys() == other.design.keys()
            and all(np.array_equal(table, other.design[key]) for key, table in self.design.items())
        )

    def __repr__(self) -> str:
        return f"<Settings: {self.num_settings} on {self._describe()}>"

    def _describe(self) -> str:
        mode = f", interleave {self.interleave!r}" if self.interleave else ""
        return f"{self.num_qubits} qubits, repetitions {np.unique(self.repetitions).tolist()}{mode}"


def join_settings(parts: Sequence[Settings], *, of_one_run: bool = False) -> Settings:
    """Return the settings of several runs, one after another, if they were drawn alike."""
    if len(widths := {part.num_qubits for part in parts}) > 1:
        raise ValueError(f"The runs have different numbers of qubits: {sorted(widths)}.")
    if len(modes := {repr(part.interleave) for part in parts}) > 1:
        raise ValueError(
            f"The runs differ in interleave ({' and '.join(sorted(modes))}); analyse them "
            "separately."
        )
    # A small part of one run may by chance reverse no axis, which says nothing of its design.
    if not of_one_run and len({bool(part.meas_sign.any()) for part in parts}) > 1:
        raise ValueError("Only some of the runs have a meas_sign; analyse them separately.")
    design = {key: table for part in parts for key, table in part.design.items()}
    for part in parts:
        depths = set(part.repetitions[part._kinds == REPEATED].tolist())
        for key, table in design.items():
            if key[0] in depths and not np.allclose(part.design.get(key, -1), table):
                raise ValueError(
                    f"The runs drew the bases of qubits {key[1]} with different designs; "
                    "analyse them separately."
                )
    names = "prep_basis", "prep_sign", "meas_basis", "repetitions", "meas_sign"
    arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    frames = [part._frames for part in parts if part._frames is not None]
    check_frame_size(sum(map(len, frames)), parts[0].num_qubits)
    kinds = np.concatenate([part._kinds for part in parts])
    return Settings(
        **arrays,
        design=design,
        interleave=parts[0].interleave,
        frames=np.concatenate(frames) if frames else None,
        kinds=kinds if parts[0].interleave == "mixed" else None,
    )


def _joined_frames(frames: Any, repetitions: np.ndarray, num_qubits: int) -> np.ndarray:
    """Concatenate one array of frames per setting."""
    if len(frames) != len(repetitions):
        raise ValueError(
            f"frames has {len(frames)} entries, but there are {len(repetitions)} settings."
        )
    parts = []
    for row, (paulis, depth) in enumerate(zip(frames, repetitions.tolist(), strict=True)):
        shape = depth, num_qubits
        if depth == 0 and np.size(paulis) == 0:
            paulis = np.zeros(shape, np.uint8)
        parts.append(small_integers(paulis, f"frames[{row}]", 3, shape))
    return np.concatenate(parts)


def small_integers(
    values: Any, name: str, largest: int, shape: tuple[int, ...] | None = None
) -> np.ndarray:
    """Return a read-only copy of integers in 0 .. ``largest``: bytes, if they fit."""
    array = in_range(values, name, largest)
    if shape is not None and array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, but should have shape {shape}.")
    array = array.astype(np.uint8 if largest < 256 else np.int64, order="C")
    array.flags.writeable = False
    return array


def in_range(values: Any, name: str, largest: int) -> np.ndarray:
    """Return ``values`` as an array, without copying, if all are integers in 0 .. ``largest``."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"The rows of {name} differ in length.") from None
    if array.size and array.dtype.kind not in "iub":
        raise ValueError(f"{name} must hold integers, but has dtype {array.dtype}.")
    if array.size and not 0 <= int(array.min()) <= int(array.max()) <= largest:
        value = int(array.min()) if int(array.min()) < 0 else int(array.max())
        place = np.argwhere(array == value)[0].tolist() or ""
        raise ValueError(f"{name}{place} is {value}, outside the range 0 to {largest}.")
    return array


def per_setting(values: Any, name: str, count: int, largest: int) -> np.ndarray:
    """Return one integer per setting from one number or a sequence."""
    array = in_range(values, name, largest)
    return small_integers(array if array.ndim else np.full(count, array), name, largest, (count,))


def _checked_design(design: Design, num_qubits: int) -> Design:
    checked = {}
    taken: set[tuple[int, int]] = set()
    for (depth, on), values in design.items():
        key = as_int(depth, "The design's repetitions"), as_qubits(on, num_qubits, "the design")
        table = np.array(values, dtype=float)
        used = {(key[0], qubit) for qubit in key[1]}
        if list(key[1]) != sorted(key[1]) or used & taken:
            raise ValueError(f"The design's qubits {key[1]} must ascend and appear only once.")
        if table.shape != (9 ** len(key[1]),) or table.min() < 0 or not abs(table.sum() - 1) < 1e-6:
            raise ValueError(
                f"The design for qubits {key[1]} must be {9 ** len(key[1])} probabilities."
            )
        taken |= used
        checked[key] = table
    return checked
