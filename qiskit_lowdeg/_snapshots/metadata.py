"""Notes on a run, as plain JSON values."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


def plain_json(metadata: Any) -> dict[str, Any]:
    """Return a copy as it will read back from a file; a number that is not finite becomes None."""
    if not isinstance(metadata, Mapping):
        raise ValueError(f"metadata must be a dictionary, not {type(metadata).__name__}.")
    try:
        text = json.dumps(dict(metadata), default=_from_numpy)
        return json.loads(text, parse_constant=lambda _: None)
    except (TypeError, ValueError, RecursionError) as error:
        raise ValueError(f"metadata must hold only what JSON can: {error}.") from None


def _from_numpy(value: Any) -> Any:
    if isinstance(value, (np.ndarray, np.generic)):
        return value.tolist()
    raise TypeError(f"it holds a {type(value).__name__}")


def merge_metadata(parts: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Keep the entries that no run contradicts and, if the runs differ, each run's in "runs"."""
    parts = [plain_json(part) for part in parts]
    merged = {key: value for part in parts for key, value in part.items()}
    agreed = {
        key: value
        for key, value in merged.items()
        if all(part.get(key, value) == value for part in parts)
    }
    return agreed if all(part == parts[0] for part in parts) else agreed | {"runs": parts}
