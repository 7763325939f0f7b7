"""The directory of an export, and the counts that come back for its circuits."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from qiskit import QuantumCircuit, qpy

from qiskit_lowdeg._analysis.noise_estimate import NoiseEstimate
from qiskit_lowdeg._analysis.stored import Stored
from qiskit_lowdeg._checks import as_choice
from qiskit_lowdeg._experiment import record
from qiskit_lowdeg._file_formats import table_reader
from qiskit_lowdeg._file_formats.archive import check_version
from qiskit_lowdeg._file_formats.atomic import PathLike, atomic_write
from qiskit_lowdeg._file_formats.counts import BIT_ORDERS, read_dictionary
from qiskit_lowdeg._file_formats.layer_file import read_layer
from qiskit_lowdeg._file_formats.table_checks import listed
from qiskit_lowdeg._layer import split_layer
from qiskit_lowdeg._runs.provenance import snapshot_metadata
from qiskit_lowdeg._snapshots.counts import from_dictionaries
from qiskit_lowdeg._snapshots.settings import Settings
from qiskit_lowdeg._snapshots.snapshots import Snapshots

FORMAT, VERSION = "qiskit-lowdeg export", 1
MANIFEST, LAYER, README = "export.json", "layer.qpy", "README.txt"
CIRCUITS, COUNTS = "circuits", "counts.csv"
_OTHER_COUNTS = "counts.csv.gz", "counts.tsv", "counts.txt", "counts.xlsx"


@dataclass
class Export:
    """What the exported circuits mean. ``coupling_map`` is on physical qubits."""

    layer: QuantumCircuit
    settings: Settings
    layer_name: str
    physical_qubits: list[int]
    coupling_map: list[list[int]] | None
    degree: int
    checksum: str

    @cached_property
    def names(self) -> list[str]:
        """The files' stems. No spreadsheet takes one for a number, and no other export has it."""
        count = self.settings.num_settings
        return [f"c{row:0{len(str(count - 1))}}_{self.checksum[:4]}" for row in range(count)]

    def write(self, path: Path) -> None:
        """Store the layer, and then the manifest, which makes the directory an export."""
        with atomic_write(path / LAYER) as file:
            qpy.dump(self.layer, file)
        names = "layer_name", "physical_qubits", "coupling_map", "degree", "checksum"
        fields = {"format": FORMAT, "version": VERSION, **{x: getattr(self, x) for x in names}}
        with atomic_write(path / MANIFEST) as file:
            file.write(json.dumps({**fields, "settings": record.encode(self.settings)}).encode())

    @classmethod
    def read(cls, path: Path) -> Export:
        """Open a directory, and check that its layer and settings are those that were exported."""
        if not (manifest := path / MANIFEST).is_file():
            raise ValueError(f"{path} is not the directory of an export: it has no {MANIFEST}.")
        try:
            fields = dict(json.loads(manifest.read_bytes()))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{manifest} is truncated or damaged ({error}).") from None
        if fields.pop("format", None) != FORMAT:
            raise ValueError(f"{manifest} was not written by 'lowdeg export'.")
        check_version(fields.pop("version", None), VERSION, str(manifest))
        layer = read_layer(path / LAYER)[0]
        try:
            export = cls(layer, record.decode(fields.pop("settings")), **fields)
            checksum = record.checksum(export.settings, split_layer(layer), export.physical_qubits)
        except (KeyError, TypeError) as error:
            raise ValueError(f"{manifest} is damaged ({error}).") from None
        if checksum != export.checksum:
            raise ValueError(f"{LAYER} or {MANIFEST} in {path} has changed since the export.")
        return export

    def with_counts(self, counts: Any, bit_order: str = "qiskit") -> Stored:
        """Return the data of a table or of dictionaries, with a note on any missing circuits."""
        as_choice(bit_order, "bit_order", BIT_ORDERS)
        metadata, attempted = snapshot_metadata(vars(self)), None
        tallies: list[Any]
        if isinstance(counts, Mapping):
            tallies = self._in_order(counts)
        else:
            table = counts, bit_order, self.names, self.settings.num_qubits
            tallies, attempted, warnings = table_reader.read_by_circuit(*table)
            metadata |= {table_reader.WARNINGS: warnings} if warnings else {}
            bit_order = "qiskit"
        data = from_dictionaries(
            self.settings, tallies, attempted, merge=False, bit_order=bit_order
        )
        snapshots = Snapshots._from_packed(*data, ordered=False, metadata=metadata)
        snapshots._from_detector = True
        tried = attempted or [sum(tally.values()) for tally in tallies]
        notes = self._on_missing(np.flatnonzero(np.equal(tried, 0)))
        source = {"layer": self.layer_name}
        return Stored(self.layer, snapshots, self.physical_qubits, source, notes, self.coupling_map)

    def _in_order(self, counts: Mapping[str, Any]) -> list[Any]:
        if foreign := counts.keys() - set(self.names):
            raise ValueError(
                f"counts has the key {min(foreign, key=str)!r}, but the circuits of this export "
                f"are {self.names[0]} to {self.names[-1]}."
            )
        for name, tally in counts.items():
            read_dictionary(tally, self.settings.num_qubits, f"counts[{name!r}]")
        return [counts.get(name, {}) for name in self.names]

    def _on_missing(self, rows: np.ndarray) -> list[str]:
        if not rows.size:
            return []
        runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
        spans = [" to ".join(self.names[row] for row in np.unique(run[[0, -1]])) for run in runs]
        return [
            f"The counts of {len(rows)} of the {len(self.names)} circuits are missing, and the "
            f"analysis uses the others. Missing: {listed(spans)}."
        ]


def counts_file(directory: Path) -> Path:
    """Return the table of counts in the directory of an export."""
    for name in COUNTS, *_OTHER_COUNTS:
        if (directory / name).is_file():
            return directory / name
    raise ValueError(
        f"{directory} has no {COUNTS} yet. Run its circuits, and write their raw counts there, in "
        f"the columns circuit,outcome,count; see {README}."
    )


def analyze_export(
    directory: PathLike,
    counts: PathLike | Mapping[str, Mapping[Any, int]] | None = None,
    *,
    bit_order: str = "qiskit",
    **options: Any,
) -> NoiseEstimate:
    """Learn the noise of a layer from the raw counts of its exported circuits.

    Circuits without counts are left out, and a warning of the result names them.

    Args:
        directory: What :meth:`LowDegreeNoiseTomography.export` or ``lowdeg export`` wrote.
        counts: A table with the columns ``circuit,outcome,count``, by default the directory's
            ``counts.csv``; or a dictionary of counts for each circuit, by its file's stem.
        bit_order: ``"qiskit"`` if the outcomes have bit 0 on the right, or ``"reversed"``.
        **options: Those of :func:`estimate_noise`, but for ``physical_qubits`` and ``notes``.

    Returns:
        The estimate, whose ``snapshots`` hold the data.

    Raises:
        ValueError: If the directory is damaged, or the counts are not those of its circuits.
    """
    export = Export.read(Path(directory))
    counts = counts_file(Path(directory)) if counts is None else counts
    return export.with_counts(counts, bit_order).estimate(**{"degree": export.degree} | options)
