"""Settings together with their shots."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from qiskit_lowdeg._data import archive, csv_table, tomography
from qiskit_lowdeg._data.atomic import PathLike, atomic_write
from qiskit_lowdeg._data.counts import from_dictionaries
from qiskit_lowdeg._data.settings import Design, Settings, in_range, join_settings, per_setting

_MAX_SHOTS = 2**40
_MAX_JOB = 2**31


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

    >>> Snapshots([[2], [0]], [[0], [1]], [[2], [0]], [[[0], [0]], [[1], [0]]])
    <Snapshots: 2 settings and 4 shots on 1 qubits, repetitions [1]>
    """

    #: The preparations and measurements.
    settings: Settings
    #: The number of shots kept for each setting.
    shots: np.ndarray
    #: The number of shots attempted for each setting.
    attempted: np.ndarray
    #: Notes on the run, such as its timing, as plain JSON values. They are saved with the data,
    #: and ``==`` ignores them.
    metadata: dict[str, Any]
    # For each setting, the job that ran it; jobs are numbered in order of time.
    _jobs: np.ndarray
    # Whether the shots of a setting are in the order in which they were taken.
    _ordered: bool
    # One row per shot, setting by setting; qubit q is bit q % 8 of byte q // 8.
    _bits: np.ndarray
    _offsets: np.ndarray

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
        self._fill(settings, *_pack(outcomes, *settings.prep_basis.shape), attempted)

    @classmethod
    def from_settings(
        cls, settings: Settings, outcomes: Any, *, attempted: Any = None
    ) -> Snapshots:
        """Join settings, with their design and frames, to the outcomes of running them.

        Args:
            settings: What :func:`draw_settings` returned, or any other :class:`Settings`.
            outcomes: As for the class: 0 for the eigenvalue +1, which is the detector's bit
                ``^ settings.meas_sign``. The frames are not undone.
            attempted: The shots attempted per setting, if some were discarded as leaked.

        Returns:
            The snapshots.

        Raises:
            ValueError: If the outcomes are not bits, or do not fit the settings.

        >>> Snapshots.from_settings(Settings([[2]], [[0]], [[2]]), [[[0], [1]]])
        <Snapshots: 1 settings and 2 shots on 1 qubits, repetitions [1]>
        """
        if not isinstance(settings, Settings):
            raise ValueError(f"settings must be a Settings, not {type(settings).__name__}.")
        return cls._from_packed(settings, *_pack(outcomes, *settings.prep_basis.shape), attempted)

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
    ) -> Snapshots:
        """Take over bits that are already packed as ``_bits`` is."""
        snapshots = cls.__new__(cls)
        snapshots._fill(settings, bits, shots, attempted)
        if jobs is not None:
            snapshots._jobs = per_setting(jobs, "jobs", settings.num_settings, _MAX_JOB)
        snapshots._ordered = bool(ordered)
        snapshots.metadata = _plain_json({} if metadata is None else metadata)
        return snapshots

    def _fill(self, settings: Settings, bits: np.ndarray, shots: Any, attempted: Any) -> None:
        count = settings.num_settings
        self.settings = settings
        self.shots = per_setting(shots, "shots", count, _MAX_SHOTS)
        self.attempted = self.shots
        if attempted is not None:
            self.attempted = per_setting(attempted, "attempted", count, _MAX_SHOTS)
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
        self._jobs = per_setting(0, "jobs", count, _MAX_JOB)
        self._ordered = True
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

    def _unpack(self, packed: np.ndarray) -> np.ndarray:
        return np.unpackbits(packed, axis=-1, count=self.num_qubits, bitorder="little")

    @classmethod
    def concatenate(cls, runs: Iterable[Snapshots]) -> Snapshots:
        """Merge separate runs of one layer, in the order given.

        Raises:
            ValueError: If the runs differ in their qubits or in how their settings were drawn.
        """
        runs = list(runs)
        if not runs:
            raise ValueError("There are no runs to merge.")
        settings = join_settings([run.settings for run in runs])
        jobs: list[np.ndarray] = []
        for run in runs:
            first = jobs[-1].max() + 1 if jobs else 0
            jobs.append(first + np.unique(run._jobs, return_inverse=True)[1])
        return cls._from_packed(
            settings,
            np.concatenate([run._bits for run in runs]),
            np.concatenate([run.shots for run in runs]),
            np.concatenate([run.attempted for run in runs]),
            jobs=np.concatenate(jobs),
            ordered=all(run._ordered for run in runs),
            metadata=_merged_metadata([run.metadata for run in runs]),
        )

    def save(self, path: PathLike) -> None:
        """Write one file at exactly ``path``; a failed write leaves what was there untouched."""
        with atomic_write(path) as file:
            archive.write(self, file)

    @classmethod
    def load(cls, path: PathLike) -> Snapshots:
        """Read a file written by :meth:`save`.

        Raises:
            ValueError: If the file is truncated, of another kind, or from a newer release.
        """
        with open(path, "rb") as file:
            packed = archive.read(file, str(path))
        try:
            return cls._from_packed(*packed)
        except ValueError as error:
            raise ValueError(f"{path} is damaged: {error}") from None

    def to_csv(self, path: PathLike) -> None:
        """Write the table of counts that :meth:`from_csv` reads.

        Everything is kept but the order of the shots within a setting. A failed write leaves what
        was at ``path`` untouched.
        """
        with atomic_write(path) as file:
            csv_table.write(self, file)

    @classmethod
    def from_csv(cls, path: PathLike) -> Snapshots:
        """Read a table with the columns ``prep,meas,outcome,count``, such as ``Z+X-,ZY,01,57``.

        Qubit 0 is on the right. The columns ``repetitions``, ``setting``, ``meas_sign``,
        ``attempted`` and ``design`` are optional, and others are ignored. The rows of a setting are
        added up.

        Raises:
            ValueError: If a cell is invalid or ambiguous; the message names the line.
        """
        return cls._from_packed(*csv_table.read(path), ordered=False)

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
    ) -> Snapshots:
        """Read one Qiskit counts dictionary per setting; the other arguments are the class's.

        The keys are the bits as the detector gave them, with qubit 0 on the right, so they are
        flipped here wherever ``meas_sign`` is 1. Equal settings are merged, unless a ``design``
        (``{}`` is the uniform one) says that they are separate random draws.

        >>> Snapshots.from_counts([[2, 0]], [[0, 0]], [[2, 0]], [{"01": 2}]).outcomes.tolist()
        [[[1, 0], [1, 0]]]
        """
        settings = Settings(
            prep_basis, prep_sign, meas_basis, repetitions, meas_sign=meas_sign, design=design
        )
        packed = from_dictionaries(settings, counts, attempted, merge=design is None)
        return cls._from_packed(*packed, ordered=False)

    @classmethod
    def from_process_tomography(cls, data: Any) -> Snapshots:
        """Read a run of qiskit-experiments' ``ProcessTomography`` in the Pauli bases.

        The readout circuits of a ``MitigatedProcessTomography`` become calibration rows.

        Args:
            data: The run's ``ExperimentData``, or the list that its ``data()`` returns.
        """
        return cls._from_packed(*tomography.read(data), ordered=False)

    def __json_encode__(self) -> dict[str, Any]:
        return archive.to_json(self)

    @classmethod
    def __json_decode__(cls, value: dict[str, Any]) -> Snapshots:
        return cls._from_packed(*archive.from_json(value))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Snapshots):
            return NotImplemented
        used = 0xFF >> (-self.num_qubits % 8)
        return (
            self.settings == other.settings
            and np.array_equal(self.shots, other.shots)
            and np.array_equal(self.attempted, other.attempted)
            and np.array_equal(self._bits[:, :-1], other._bits[:, :-1])
            and np.array_equal(self._bits[:, -1] & used, other._bits[:, -1] & used)
        )

    def __repr__(self) -> str:
        return (
            f"<Snapshots: {self.num_settings} settings and {len(self._bits)} shots on "
            f"{self.settings._describe()}>"
        )


def _pack(outcomes: Any, num_settings: int, num_qubits: int) -> tuple[np.ndarray, Any]:
    """Return the packed bits and the shots per setting."""
    expected = f"({num_settings}, shots, {num_qubits})"
    if not isinstance(outcomes, (list, tuple)):
        outcomes = np.asarray(outcomes)
        if outcomes.ndim != 3 or outcomes.shape[::2] != (num_settings, num_qubits):
            raise ValueError(f"outcomes has shape {outcomes.shape}, but should have {expected}.")
        packed = np.packbits(in_range(outcomes, "outcomes", 1), axis=-1, bitorder="little")
        return packed.reshape(-1, packed.shape[-1]), outcomes.shape[1]
    if len(outcomes) != num_settings:
        raise ValueError(f"outcomes has {len(outcomes)} settings, but should have {expected}.")
    rows = []
    for index, shots in enumerate(outcomes):
        array = in_range(shots, f"outcomes[{index}]", 1)
        if array.size and array.shape[1:] != (num_qubits,):
            raise ValueError(
                f"outcomes[{index}] has shape {array.shape}, but should have (shots, {num_qubits})."
            )
        array = array.astype(np.uint8).reshape(-1, num_qubits)
        rows.append(np.packbits(array, axis=-1, bitorder="little"))
    return np.concatenate(rows), [len(row) for row in rows]


def _plain_json(metadata: Any) -> dict[str, Any]:
    """Return a copy of the metadata as it will read back from a file."""
    if not isinstance(metadata, Mapping):
        raise ValueError(f"metadata must be a dictionary, not {type(metadata).__name__}.")
    try:
        return json.loads(json.dumps(dict(metadata)))
    except (TypeError, ValueError, RecursionError) as error:
        raise ValueError(f"metadata must hold only what JSON can: {error}.") from None


def _merged_metadata(parts: list[dict[str, Any]]) -> dict[str, Any]:
    """Keep the entries that no run contradicts and, if the runs differ, each run's in "runs"."""
    merged = {key: value for part in parts for key, value in part.items()}
    agreed = {
        key: value
        for key, value in merged.items()
        if all(part.get(key, value) == value for part in parts)
    }
    return agreed if all(part == parts[0] for part in parts) else agreed | {"runs": parts}
