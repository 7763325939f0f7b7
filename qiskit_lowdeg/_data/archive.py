"""The snapshots file: an uncompressed ZIP of one JSON header and several NPY arrays."""

from __future__ import annotations

import base64
import io
import json
import math
import tokenize
import zipfile
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from qiskit_lowdeg._data.settings import Design, Settings

if TYPE_CHECKING:
    from qiskit_lowdeg._data.snapshots import Snapshots

FORMAT = "qiskit-lowdeg snapshots"
VERSION = 1

#: The arguments of ``Snapshots._from_packed``.
Packed = tuple[Settings, np.ndarray, np.ndarray, np.ndarray]

_HEADER = "header.json"
_PER_QUBIT = "prep_basis", "prep_sign", "meas_basis", "meas_sign"
_DAMAGE = (
    zipfile.BadZipFile,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,
    tokenize.TokenError,
    TypeError,
    ValueError,
)


def check_version(version: Any, newest: int, name: str) -> None:
    """Refuse a stored format that this release does not know."""
    if type(version) is not int or version < 1:
        raise ValueError(f"{name} is damaged: its format version is {version!r}.")
    if version > newest:
        raise ValueError(
            f"{name} has format version {version}, from a newer qiskit-lowdeg; this one reads up "
            f"to version {newest}. Upgrade the package."
        )


def write(snapshots: Snapshots, file: BinaryIO) -> None:
    """Write the snapshots to an open file."""
    settings = snapshots.settings
    header = {"format": FORMAT, "version": VERSION, "design": design_to_json(settings.design)}
    arrays = {name: getattr(settings, name) for name in _PER_QUBIT} | {
        "repetitions": settings.repetitions.astype("<i8"),
        "shots": snapshots.shots.astype("<i8"),
        "attempted": snapshots.attempted.astype("<i8"),
        "outcomes": np.ascontiguousarray(snapshots._bits),
    }
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


def read(file: BinaryIO, name: str) -> Packed:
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
        settings = Settings(
            **{key: _array(archive, key, size) for key in (*_PER_QUBIT, "repetitions")},
            design=design_from_json(header["design"]),
        )
        bits, shots, attempted = (
            _array(archive, key, size) for key in ("outcomes", "shots", "attempted")
        )
    except _DAMAGE as error:
        raise _damaged(name, error) from None
    return settings, bits, shots, attempted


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


def design_to_json(design: Design) -> list[dict[str, Any]]:
    """List each distinct table once, with the depths and qubits that it applies to."""
    entries: dict[bytes, dict[str, Any]] = {}
    for (depth, qubits), table in design.items():
        entry = entries.setdefault(table.tobytes(), {"probabilities": table.tolist(), "for": []})
        entry["for"].append({"repetitions": depth, "qubits": list(qubits)})
    return list(entries.values())


def design_from_json(entries: Any) -> Design:
    """Undo :func:`design_to_json`."""
    return {
        (use["repetitions"], tuple(use["qubits"])): entry["probabilities"]
        for entry in entries
        for use in entry["for"]
    }


def to_json(snapshots: Snapshots) -> dict[str, Any]:
    """Return the file's bytes as JSON values."""
    buffer = io.BytesIO()
    write(snapshots, buffer)
    return {"version": VERSION, "file": base64.b64encode(buffer.getbuffer()).decode("ascii")}


def from_json(value: dict[str, Any]) -> Packed:
    """Undo :func:`to_json`."""
    name = "The JSON of the snapshots"
    check_version(value.get("version"), VERSION, name)
    try:
        contents = base64.b64decode(value["file"], validate=True)
    except _DAMAGE as error:
        raise _damaged(name, error) from None
    return read(io.BytesIO(contents), name)
