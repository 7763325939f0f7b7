"""Settings as plain JSON, so that stored data never depend on drawing them again."""

from __future__ import annotations

import base64
import hashlib
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from qiskit_lowdeg._data.settings import Settings
from qiskit_lowdeg._layer import Block

_VERSION = 1
_RADIX = (3, 2, 3, 2)


def _codes(settings: Settings) -> bytes:
    arrays = settings.prep_basis, settings.prep_sign, settings.meas_basis, settings.meas_sign
    codes = np.zeros_like(settings.prep_basis)
    for array, radix in zip(arrays, _RADIX, strict=True):
        codes = codes * np.uint8(radix) + array
    return codes.tobytes()


def checksum(settings: Settings, blocks: Sequence[Block], qubits: Sequence[int]) -> str:
    """Return a short name that differs between runs whose shots may not be mixed up."""
    digest = hashlib.sha256(_codes(settings))
    digest.update(repr((settings.repetitions.tolist(), list(qubits))).encode())
    for block in blocks:
        digest.update(repr(block.qubits).encode())
        digest.update(np.rint(block.unitary.view(float) * 1e5).astype("<i8").tobytes())
    return digest.hexdigest()[:16]


def encode(settings: Settings) -> dict[str, Any]:
    """Return the settings as strings, numbers and lists, at under a byte per qubit and setting."""
    tables: dict[tuple[float, ...], list] = {}
    for (depth, qubits), table in settings.design.items():
        tables.setdefault(tuple(table.tolist()), []).append([depth, list(qubits)])
    return {
        "version": _VERSION,
        "codes": base64.b64encode(zlib.compress(_codes(settings), 1)).decode(),
        "repetitions": settings.repetitions.tolist(),
        "design": [[list(table), places] for table, places in tables.items()],
    }


def decode(record: dict[str, Any]) -> Settings:
    """Invert :func:`encode`."""
    if record["version"] != _VERSION:
        raise ValueError(
            f"These settings were stored in format {record['version']} by a newer qiskit-lowdeg; "
            "upgrade it."
        )
    depths = np.array(record["repetitions"], dtype=int)
    codes = np.frombuffer(zlib.decompress(base64.b64decode(record["codes"])), np.uint8)
    codes = codes.reshape(len(depths), -1)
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
    return Settings(prep_basis, prep_sign, meas_basis, depths, meas_sign=meas_sign, design=design)
