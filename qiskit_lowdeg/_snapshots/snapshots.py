"""Settings together with their shots."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from qiskit_lowdeg._checks import as_choice
from qiskit_lowdeg._file_formats import archive, table_reader, table_writer, tomography
from qiskit_lowdeg._file_formats.atomic import PathLike, atomic_write
from qiskit_lowdeg._file_formats.counts import BIT_ORDERS
from qiskit_lowdeg._file_formats.record import KINDS, Design, Record, Records
from qiskit_lowdeg._snapshots import records as packed_records
from qiskit_lowdeg._snapshots.counts import from_dictionaries
from qiskit_lowdeg._snapshots.metadata import merge_metadata, plain_json
from qiskit_lowdeg._snapshots.settings import Settings, join_settings, per_setting
from qiskit_lowdeg._snapshots.shots import MAX_JOB, MAX_SHOTS, mirror, pack, renumber_jobs


class Snapshots:
    """The raw data of a run: what was prepared and measured, and every shot.

    Column q of every array is qubit q. The bits are stored packed, eight to a byte.

    Args:
        prep_basis: Shape (settings, qubits); 0, 1, 2 are X, Y, Z.
        prep_sign: 0 for the eigenvalue +1, and 1 for -1.
        meas_basis: The measured bases.
        outcomes: Shape (settings, shots, qubits), with 0 for the eigenvalue +1; or a list with one
            array of shape (shots, qubits) per setting, if the shots differ.
        repetitions: How often the layer was applied: one number, or one per setting. Rows with 0
            are calibration.
        meas_sign: 1 where the measured axis was reversed. ``outcomes`` are eigenvalues all the
            same, so the detector's bit was ``outcomes ^ meas_sign``.
        design: How the bases were drawn, if not uniformly; see :class:`Settings`.
        attempted: The shots attempted per setting, if some were discarded as leaked.

    Raises:
        ValueError: If the arrays do not fit together or hold a value out of range.

    >>> Snapshots([[2], [0]], [[0], [1]], [[2], [0]], [[[0], [0]], [[1], [0]]])
    <Snapshots: 2 settings and 4 shots on 1 qubits, repetitions [1]>
    """

    #: The preparations and measurements.
    settings: Settings
    #: The number of shots kept for each setting.
    shots: np.ndarray
    #: The number of shots attempted for each setting.
    attempted: np.ndarray
    #: Notes on the run, as plain JSON values. They are saved with the data; ``==`` ignores them.
    metadata: dict[str, Any]
    # For each setting, the job that ran it; jobs are numbered in order of time.
    _jobs: np.ndarray
    # Whether the shots of a setting are in the order in which they were taken.
    _ordered: bool
    # Whether the source gave the detector's bits, which meas_sign then made eigenvalues.
    _from_detector: bool
    # One row per shot, setting by setting; qubit q is bit q % 8 of byte q // 8.
    _bits: np.ndarray
    _offsets: np.ndarray
    # The results of the measurements inside the layer.
    _records: Records = packed_records.NO_RECORDS
    # The snapshots of which these are some rows, and which, since the timing describes them all.
    _part_of: tuple[Snapshots, np.ndarray] | None = None

    def __init__(
        self,
        prep_basis: Any,
        prep_sign: Any,
        meas_basis: Any,
        outcomes: Any,
        repetitions: Any = 1,
        *,
        meas_sign: Any = None,
        design: Design | None = None,
        attempted: Any = None,
    ) -> None:
        settings = Settings(
            prep_basis, prep_sign, meas_basis, repetitions, meas_sign=meas_sign, design=design
        )
        self._fill(settings, *pack(outcomes, *settings.prep_basis.shape), attempted)

    @classmethod
    def from_settings(
        cls, settings: Settings, outcomes: Any, *, attempted: Any = None, records: Any = None
    ) -> Snapshots:
        """Join settings, with their design and frames, to the outcomes of running them.

        Args:
            settings: What :func:`draw_settings` returned, or any other :class:`Settings`.
            outcomes: As for the class: 0 for the eigenvalue +1, which is the detector's bit
                ``^ settings.meas_sign``. The frames are not undone.
            attempted: The shots attempted per setting, if some were discarded as leaked.
            records: If the layer measures, its results, in the form of :attr:`records`.

        Returns:
            The snapshots.

        Raises:
            ValueError: If the outcomes are not bits, or do not fit the settings.
        """
        if not isinstance(settings, Settings):
            raise ValueError(f"settings must be a Settings, not {type(settings).__name__}.")
        joined = cls._from_packed(settings, *pack(outcomes, *settings.prep_basis.shape), attempted)
        if records is not None:
            joined._records = packed_records.pack_records(records, settings, joined.shots)
        return joined

    @classmethod
    def _from_packed(
        cls,
        settings: Settings,
        bits: np.ndarray,
        shots: Any,
        attempted: Any = None,
        *,
        jobs: Any = None,
        ordered: bool = True,
        metadata: Mapping[str, Any] | None = None,
        records: Records | None = None,
    ) -> Snapshots:
        """Take over bits that are already packed as ``_bits`` is."""
        snapshots = cls.__new__(cls)
        snapshots._fill(settings, bits, shots, attempted)
        if jobs is not None:
            snapshots._jobs = per_setting(jobs, "jobs", settings.num_settings, MAX_JOB)
        if records is not None:
            snapshots._records = packed_records.checked_records(records, settings, snapshots.shots)
        snapshots._ordered = bool(ordered)
        snapshots.metadata = plain_json({} if metadata is None else metadata)
        return snapshots

    def _fill(self, settings: Settings, bits: np.ndarray, shots: Any, attempted: Any) -> None:
        count = settings.num_settings
        self.settings = settings
        self.shots = per_setting(shots, "shots", count, MAX_SHOTS)
        self.attempted = self.shots
        if attempted is not None:
            self.attempted = per_setting(attempted, "attempted", count, MAX_SHOTS)
        if (row := np.flatnonzero(self.attempted < self.shots)).size:
            raise ValueError(
                f"Setting {row[0]} has {self.shots[row[0]]} shots, but attempted is only "
                f"{self.attempted[row[0]]}."
            )
        if (row := np.flatnonzero(self.attempted == 0)).size:
            raise ValueError(f"Setting {row[0]} has no shots.")
        self._offsets = np.concatenate([[0], np.cumsum(self.shots)])
        expected = int(self._offsets[-1]), -(-settings.num_qubits // 8)
        if bits.dtype != np.uint8 or bits.shape != expected:
            raise ValueError(f"The packed outcomes have shape {bits.shape}, not {expected}.")
        self._bits = bits
        self._jobs = per_setting(0, "jobs", count, MAX_JOB)
        self._ordered, self._from_detector = True, False
        self.metadata = {}

    @property
    def num_qubits(self) -> int:
        """The number of qubits."""
        return self.settings.num_qubits

    @property
    def num_settings(self) -> int:
        """The number of settings."""
        return self.settings.num_settings

    @property
    def prep_basis(self) -> np.ndarray:
        """The prepared bases, shape (settings, qubits)."""
        return self.settings.prep_basis

    @property
    def prep_sign(self) -> np.ndarray:
        """The prepared signs, shape (settings, qubits)."""
        return self.settings.prep_sign

    @property
    def meas_basis(self) -> np.ndarray:
        """The measured bases, shape (settings, qubits)."""
        return self.settings.meas_basis

    @property
    def repetitions(self) -> np.ndarray:
        """How often the layer was applied in each setting."""
        return self.settings.repetitions

    @property
    def outcomes(self) -> Any:
        """The unpacked shots: shape (settings, shots, qubits), or a list if the shots differ."""
        bits = self._unpack(self._bits)
        if np.ptp(self.shots):
            return np.split(bits, self._offsets[1:-1])
        return bits.reshape(self.num_settings, -1, self.num_qubits)

    @property
    def records(self) -> dict[int, list[np.ndarray]]:
        """For each qubit that the layer measures, each setting's results as (shots, layers)."""
        return packed_records.unpack_records(self._records, self.settings, self.shots)

    def _unpack(self, packed: np.ndarray) -> np.ndarray:
        return np.unpackbits(packed, axis=-1, count=self.num_qubits, bitorder="little")

    @classmethod
    def concatenate(cls, runs: Iterable[Snapshots]) -> Snapshots:
        """Merge separate runs of one layer, in the order given, which is taken as that of time.

        Args:
            runs: The runs. If their ``metadata`` differ, the result lists them under ``"runs"``.

        Returns:
            The settings and shots of all the runs.

        Raises:
            ValueError: If the runs differ in their qubits, ``interleave`` or design.
        """
        runs = list(runs)
        if not runs:
            raise ValueError("There are no runs to merge.")
        settings = join_settings([run.settings for run in runs])
        merged = cls._from_packed(
            settings,
            np.concatenate([run._bits for run in runs]),
            np.concatenate([run.shots for run in runs]),
            np.concatenate([run.attempted for run in runs]),
            jobs=renumber_jobs([run._jobs for run in runs]),
            ordered=all(run._ordered for run in runs),
            metadata=merge_metadata([run.metadata for run in runs]),
            records=packed_records.join_records([run._records for run in runs]),
        )
        merged._from_detector = all(run._from_detector for run in runs)
        return merged

    def _of_kind(self, kind: str) -> Snapshots | None:
        """Return the rows of one kind, as ``Settings._of_kind`` does, with their shots."""
        settings = self.settings._of_kind(kind)
        if settings is None or settings is self.settings:
            return None if settings is None else self
        rows = self.settings._kinds == KINDS.index(kind)
        shots = self._bits[np.repeat(rows, self.shots)], self.shots[rows], self.attempted[rows]
        part = self._from_packed(
            settings, *shots, jobs=self._jobs[rows], ordered=self._ordered, metadata=self.metadata
        )
        part._records = packed_records.select_records(
            self._records, self.settings, self.shots, rows
        )
        part._from_detector, part._part_of = self._from_detector, (self, rows)
        return part

    def _with_reversed_outcomes(self, *, detector_bits: bool | None = None) -> Snapshots:
        """Return the data as the other ``bit_order`` would have read them, shot for shot."""
        bits = mirror(self._bits, self.num_qubits)
        # Reverse what the source gave: the detector's bits for from_counts, else the eigenvalues.
        if self._from_detector if detector_bits is None else detector_bits:
            signs = self.settings.meas_sign
            flips = np.packbits(signs ^ signs[:, ::-1], axis=1, bitorder="little")
            bits ^= np.repeat(flips, self.shots, axis=0)
        other = copy.copy(self)
        other._bits, other.metadata = bits, plain_json(self.metadata)
        return other

    def _record(self) -> Record:
        arrays = self.settings._arrays(), self._bits, self.shots, self.attempted, self._jobs
        notes = self._ordered, self._from_detector, plain_json(self.metadata)
        return Record(*arrays, *notes, self._records if self._records.qubits else None)

    @classmethod
    def _from_record(cls, record: Record, complaint: str) -> Snapshots:
        """Check what a file held; ``complaint`` starts the message if that is inconsistent."""
        try:
            settings = Settings(**record.settings._asdict())
            packed = settings, record.bits, record.shots, record.attempted
            snapshots = cls._from_packed(
                *packed,
                jobs=record.jobs,
                ordered=record.ordered,
                metadata=record.metadata,
                records=record.records,
            )
        except ValueError as error:
            raise ValueError(f"{complaint}: {error}") from None
        snapshots._from_detector = record.from_detector
        return snapshots

    def save(self, path: PathLike) -> None:
        """Write everything to one file; a failed write leaves what was there untouched.

        Args:
            path: Exactly where to write; no suffix is added.

        Raises:
            ValueError: If ``metadata`` holds something that JSON cannot.
        """
        with atomic_write(path) as file:
            archive.write(self._record(), file)

    @classmethod
    def load(cls, path: PathLike) -> Snapshots:
        """Read a file written by :meth:`save`, in this release or an earlier one.

        Args:
            path: The file.

        Returns:
            The snapshots.

        Raises:
            ValueError: If the file is truncated, of another kind, or from a newer release.
        """
        with open(path, "rb") as file:
            return cls._from_record(archive.read(file, str(path)), f"{path} is damaged")

    def to_csv(self, path: PathLike) -> None:
        """Write the table that :meth:`from_csv` reads. It loses ``metadata`` and the shots' order.

        Args:
            path: Where to write, compressed if it ends in ``.gz``. A failed write changes nothing.

        Raises:
            ValueError: If the layer measures, since a table has no place for its records.
        """
        if self._records.qubits:
            raise ValueError(
                "A table cannot hold the records of a layer that measures; use save()."
            )
        table_writer.write(self._record(), path)

    @classmethod
    def from_csv(cls, path: PathLike, *, bit_order: str = "qiskit") -> Snapshots:
        """Read a table with the columns ``prep,meas,outcome,count``, such as ``Z+X-,ZY,01,57``.

        The manual lists the optional columns and the other layouts. The rows of a setting are added
        up. A warning, also kept in ``metadata["table_warnings"]``, names whatever is left out.

        Args:
            path: A text file, which may be compressed, or an ``.xlsx`` workbook.
            bit_order: ``"qiskit"`` if the outcomes have qubit 0 on the right, ``"reversed"`` if on
                the left, as Cirq writes them. All other columns have it on the right either way.

        Returns:
            The snapshots.

        Raises:
            ValueError: If a cell is invalid or ambiguous; the message names the line.
        """
        record = table_reader.read(path, as_choice(bit_order, "bit_order", BIT_ORDERS))
        snapshots = cls._from_record(record, str(path))
        for message in record.metadata.get(table_reader.WARNINGS, ()):
            warnings.warn(message, stacklevel=2)
        return snapshots

    @classmethod
    def from_counts(
        cls,
        prep_basis: Any,
        prep_sign: Any,
        meas_basis: Any,
        counts: Iterable[Mapping[Any, int]],
        repetitions: Any = 1,
        *,
        meas_sign: Any = None,
        design: Design | None = None,
        attempted: Any = None,
        interleave: str | None = None,
        frames: Any = None,
        kinds: Any = None,
        bit_order: str = "qiskit",
    ) -> Snapshots:
        """Read one counts dictionary per setting.

        Args:
            prep_basis: Shape (settings, qubits); 0, 1, 2 are X, Y, Z.
            prep_sign: 0 for the eigenvalue +1, and 1 for -1.
            meas_basis: The measured bases.
            counts: The keys are the detector's bits, flipped here wherever ``meas_sign`` is 1.
            repetitions: How often the layer was applied: one number, or one per setting.
            meas_sign: 1 where the measured axis was reversed.
            design: How the bases were drawn; ``{}`` is uniformly. Without it, equal settings merge.
            attempted: The shots attempted per setting, if some were discarded as leaked.
            interleave: ``"z"``, ``"twirl"`` or ``"mixed"``, if Paulis followed the repetitions.
            frames: Those Paulis, as in :class:`Settings`.
            kinds: With ``"mixed"``, the kind of each setting, as in :class:`Settings`.
            bit_order: ``"qiskit"`` if the keys have qubit 0 on the right, or as their lowest bit;
                ``"reversed"`` if on the left, or as their highest bit, as Cirq writes them.

        Returns:
            The snapshots.

        Raises:
            ValueError: If a key does not fit the qubits, or a count is not a whole number.

        >>> Snapshots.from_counts([[2, 0]], [[0, 0]], [[2, 0]], [{"01": 2}]).outcomes.tolist()
        [[[1, 0], [1, 0]]]
        """
        as_choice(bit_order, "bit_order", BIT_ORDERS)
        options = dict(meas_sign=meas_sign, design=design, interleave=interleave, frames=frames)
        settings = Settings(prep_basis, prep_sign, meas_basis, repetitions, **options, kinds=kinds)
        merge = design is None
        packed = from_dictionaries(settings, counts, attempted, merge=merge, bit_order=bit_order)
        snapshots = cls._from_packed(*packed, ordered=False)
        snapshots._from_detector = True
        return snapshots

    @classmethod
    def from_process_tomography(cls, data: Any) -> Snapshots:
        """Read a run of qiskit-experiments' ``ProcessTomography`` in the Pauli bases.

        Args:
            data: The run's ``ExperimentData``, or the list that its ``data()`` returns.

        Returns:
            The snapshots. The readout circuits of ``MitigatedProcessTomography`` are calibration.

        Raises:
            ValueError: If the data are of another experiment, or in other bases.
        """
        return cls.from_counts(*tomography.read(data))

    def __json_encode__(self) -> dict[str, Any]:
        return archive.to_json(self._record())

    @classmethod
    def __json_decode__(cls, value: dict[str, Any]) -> Snapshots:
        return cls._from_record(archive.from_json(value), "The JSON of the snapshots is damaged")

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Snapshots):
            return NotImplemented
        used = 0xFF >> (-self.num_qubits % 8)
        return (
            self.settings == other.settings
            and np.array_equal(self.shots, other.shots)
            and np.array_equal(self.attempted, other.attempted)
            and self._records.qubits == other._records.qubits
            and np.array_equal(self._records.bits, other._records.bits)
            and np.array_equal(self._bits[:, :-1], other._bits[:, :-1])
            and np.array_equal(self._bits[:, -1] & used, other._bits[:, -1] & used)
        )

    def __repr__(self) -> str:
        return (
            f"<Snapshots: {self.num_settings} settings and {len(self._bits)} shots on "
            f"{self.settings._describe()}>"
        )
