"""The snapshots file: an uncompressed ZIP of one JSON header and several NPY arrays."""

from __future__ import annotations

import base64
import io
import json
import math
import tokenize
import zipfile
from typing import Any, BinaryIO

import numpy as np

from qiskit_lowdeg._file_formats.record import (
    Record,
    Records,
    SettingArrays,
    design_from_json,
    design_to_json,
)

FORMAT = "qiskit-lowdeg snapshots"
VERSION = 3

_HEADER = "header.json"
_PER_QUBIT = "prep_basis", "prep_sign", "meas_basis", "meas_sign"
_IMPLIED_BY_VERSION_1: dict[str, Any] = {
    "interleave": None,
    "ordered": True,
    "from_detector": False,
    "metadata": {},
}
_DAMAGE = (
    zipfile.BadZipFile,
    EOFError,
    LookupError,
    OSError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    tokenize.TokenError,
    TypeError,
    ValueError,
)


class NewerFormat(ValueError):
    """A file is from a later release, which is no sign of damage."""


def check_version(version: Any, newest: int, name: str) -> None:
    """Refuse a stored format that this release does not know."""
    if type(version) is not int or version < 1:
        raise ValueError(f"{name} is damaged: its format version is {version!r}.")
    if version > newest:
        raise NewerFormat(
            f"{name} has format version {version}, from a newer qiskit-lowdeg; this one reads up "
            f"to version {newest}. Upgrade the package."
        )


def _version(record: Record) -> int:
    """Version 3 adds kinds of row and records. Earlier releases can read whatever has neither."""
    return 2 if record.settings.kinds is None and record.records is None else VERSION


def write(record: Record, file: BinaryIO) -> None:
    """Write the record to an open file."""
    settings = record.settings
    header = {
        "format": FORMAT,
        "version": _version(record),
        "design": design_to_json(settings.design),
        "interleave": settings.interleave,
        "ordered": record.ordered,
        "from_detector": record.from_detector,
        "metadata": record.metadata,
    }
    arrays = {name: getattr(settings, name) for name in _PER_QUBIT} | {
        "repetitions": settings.repetitions.astype("<i8"),
        "shots": record.shots.astype("<i8"),
        "attempted": record.attempted.astype("<i8"),
        "jobs": record.jobs.astype("<i8"),
        "outcomes": np.ascontiguousarray(record.bits),
    }
    if settings.frames is not None:
        arrays["frames"] = settings.frames
    if settings.kinds is not None:
        arrays["kinds"] = settings.kinds
    if record.records is not None:
        header["recorded_qubits"], arrays["records"] = record.records
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


def read(file: BinaryIO, name: str) -> Record:
    """Read from an open file, which messages call ``name``."""
    start, size = file.read(4), file.seek(0, io.SEEK_END)
    foreign = f"{name} is not a snapshots file written by Snapshots.save."
    if not b"PK\x03\x04".startswith(start):
        raise ValueError(f"{foreign} For a table of counts, use Snapshots.from_csv.")
    try:
        archive = zipfile.ZipFile(file)
        header = None
        if _HEADER in archive.namelist():
            header = json.loads(_open(archive, _HEADER, size).read())
    except _DAMAGE as error:
        raise _damaged(name, error) from None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ValueError(foreign)
    check_version(header.get("version"), VERSION, name)
    try:
        return _record(archive, header, size)
    except _DAMAGE as error:
        raise _damaged(name, error) from None


def _record(archive: zipfile.ZipFile, header: dict[str, Any], file_size: int) -> Record:
    def array(key: str) -> np.ndarray:
        return _array(archive, key, file_size)

    first_version = header["version"] == 1
    if first_version:
        header = header | _IMPLIED_BY_VERSION_1
    for key in "ordered", "from_detector":
        if not isinstance(header[key], bool):
            raise ValueError(f"{key} is neither true nor false")
    settings = SettingArrays(
        **{key: array(key) for key in (*_PER_QUBIT, "repetitions")},
        design=design_from_json(header["design"]),
        interleave=header["interleave"],
        frames=None if header["interleave"] is None else array("frames"),
        kinds=array("kinds") if header["interleave"] == "mixed" else None,
    )
    shots, recorded = array("shots"), header.get("recorded_qubits")
    return Record(
        settings,
        bits=array("outcomes"),
        shots=shots,
        attempted=array("attempted"),
        jobs=np.zeros_like(shots) if first_version else array("jobs"),
        ordered=header["ordered"],
        from_detector=header["from_detector"],
        metadata=header["metadata"],
        records=None if recorded is None else Records(tuple(recorded), array("records")),
    )


def _damaged(name: str, cause: Exception) -> ValueError:
    detail = "its index is missing" if "not a zip file" in str(cause) else str(cause).rstrip(".")
    return ValueError(f"{name} is truncated or damaged ({detail}). Copy or save it again.")


def _open(archive: zipfile.ZipFile, member: str, file_size: int) -> Any:
    """Open a member. None is compressed, so none can need more memory than the file is long."""
    info = archive.getinfo(member)
    if info.compress_type != zipfile.ZIP_STORED:
        raise ValueError(f"{member} is compressed, which the format does not allow")
    if info.file_size > file_size:
        raise ValueError(f"{member} declares {info.file_size} bytes in a file of {file_size}")
    return archive.open(info)


def _array(archive: zipfile.ZipFile, key: str, file_size: int) -> np.ndarray:
    member = f"{key}.npy"
    with _open(archive, member, file_size) as stream:
        np.lib.format.read_magic(stream)
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        if dtype.kind not in "iu":
            raise ValueError(f"{member} holds {dtype}, not integers")
        held = archive.getinfo(member).file_size - stream.tell()
        if math.prod(shape) * dtype.itemsize != held:
            raise ValueError(f"{member} declares the shape {shape}, but holds {held} bytes")
        stream.seek(0)
        return np.lib.format.read_array(stream, allow_pickle=False)


def to_json(record: Record) -> dict[str, Any]:
    """Return the file's bytes as JSON values."""
    buffer = io.BytesIO()
    write(record, buffer)
    contents = base64.b64encode(buffer.getbuffer()).decode("ascii")
    return {"version": _version(record), "file": contents}


def from_json(value: dict[str, Any]) -> Record:
    """Undo :func:`to_json`."""
    name = "The JSON of the snapshots"
    check_version(value.get("version"), VERSION, name)
    try:
        contents = base64.b64decode(value["file"], validate=True)
    except _DAMAGE as error:
        raise _damaged(name, error) from None
    return read(io.BytesIO(contents), name)
