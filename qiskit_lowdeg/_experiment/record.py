"""Settings as plain JSON, so that stored data never depend on drawing them again."""

from __future__ import annotations

import base64
import hashlib
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from qiskit_lowdeg._layer import Block
from qiskit_lowdeg._snapshots.drawing import MAX_SETTING_ENTRIES
from qiskit_lowdeg._snapshots.frames import check_frame_size
from qiskit_lowdeg._snapshots.settings import Settings

# Version 2 adds the frames, and version 3 the kinds. Settings get the first that can hold them.
_VERSION = 3
_RADIX = (3, 2, 3, 2)


def _codes(settings: Settings) -> bytes:
    arrays = settings.prep_basis, settings.prep_sign, settings.meas_basis, settings.meas_sign
    codes = np.zeros_like(settings.prep_basis)
    for array, radix in zip(arrays, _RADIX, strict=True):
        codes = codes * np.uint8(radix) + array
    return codes.tobytes()


def _packed_frames(settings: Settings) -> bytes:
    """Return the frames at four to a byte, the first in the lowest two bits."""
    paulis = np.ravel(settings._frames)  # type: ignore[arg-type]
    quads = np.pad(paulis, (0, -len(paulis) % 4)).reshape(-1, 4)
    return (quads[:, 0] | quads[:, 1] << 2 | quads[:, 2] << 4 | quads[:, 3] << 6).tobytes()


def _unpacked_frames(text: str, shape: tuple[int, int]) -> np.ndarray:
    check_frame_size(*shape)
    count = shape[0] * shape[1]
    packed = _from_text(text, -(-count // 4))
    paulis = packed[:, None] >> np.arange(0, 8, 2, dtype=np.uint8) & 3
    return paulis.ravel()[:count].reshape(shape)


def _to_text(content: bytes) -> str:
    return base64.b64encode(zlib.compress(content, 1)).decode()


def _from_text(text: str, limit: int) -> np.ndarray:
    stream = zlib.decompressobj()
    content = stream.decompress(base64.b64decode(text), limit + 1)
    if len(content) > limit or not stream.eof:
        raise ValueError("an array is cut short or too long")
    return np.frombuffer(content, np.uint8)


def checksum(settings: Settings, blocks: Sequence[Block], qubits: Sequence[int]) -> str:
    """Return a short name that differs between runs whose shots may not be mixed up."""
    digest = hashlib.sha256(_codes(settings))
    digest.update(repr((settings.repetitions.tolist(), list(qubits))).encode())
    for block in blocks:
        digest.update(repr(block.qubits).encode())
        digest.update(np.rint(block.unitary.view(float) * 1e5).astype("<i8").tobytes())
        digest.update(block.name.encode() * block.is_classical)
    if settings.interleave:
        digest.update(settings.interleave.encode() + _packed_frames(settings))
    if settings.interleave == "mixed":
        digest.update(settings._kinds.tobytes())
    return digest.hexdigest()[:16]


def encode(settings: Settings) -> dict[str, Any]:
    """Return the settings and their frames as strings, numbers and lists."""
    tables: dict[tuple[float, ...], list] = {}
    for (depth, qubits), table in settings.design.items():
        tables.setdefault(tuple(table.tolist()), []).append([depth, list(qubits)])
    record = {
        "version": 1,
        "codes": _to_text(_codes(settings)),
        "repetitions": settings.repetitions.tolist(),
        "design": [[list(table), places] for table, places in tables.items()],
    }
    if settings.interleave:
        frames = _to_text(_packed_frames(settings))
        record.update(version=2, interleave=settings.interleave, frames=frames)
    if settings.interleave == "mixed":
        record.update(version=3, kinds=settings._kinds.tolist())
    return record


def decode(record: dict[str, Any]) -> Settings:
    """Invert :func:`encode`."""
    try:
        if record["version"] <= _VERSION:
            return _decoded(record)
    except (KeyError, TypeError, ValueError, zlib.error) as error:
        raise ValueError(f"The stored settings are damaged ({error}).") from None
    raise ValueError(
        f"These settings were stored in format {record['version']} by a newer qiskit-lowdeg; "
        "upgrade it."
    )


def _decoded(record: dict[str, Any]) -> Settings:
    depths = np.array(record["repetitions"], dtype=int)
    codes = _from_text(record["codes"], MAX_SETTING_ENTRIES).reshape(len(depths), -1)
    digits = []
    for radix in reversed(_RADIX):
        codes, digit = np.divmod(codes, np.uint8(radix))
        digits.append(digit)
    meas_sign, meas_basis, prep_sign, prep_basis = digits
    design = {
        (depth, tuple(qubits)): table
        for table, places in record["design"]
        for depth, qubits in places
    }
    interleave, frames = record.get("interleave"), None
    if interleave:
        frames = _unpacked_frames(record["frames"], (int(depths.sum()), codes.shape[1]))
    drawn = prep_basis, prep_sign, meas_basis, depths
    return Settings(
        *drawn,
        meas_sign=meas_sign,
        design=design,
        interleave=interleave,
        frames=frames,
        kinds=record.get("kinds"),
    )
