"""Find the public counts from real devices, which the project does not ship.

docs/data_sets.md names their sources.
"""

import os
from pathlib import Path

import pytest

VARIABLE = "QISKIT_LOWDEG_HARDWARE_DATA"
_BESIDE_THE_CHECKOUT = Path(__file__).parents[2] / "shared" / "hardware"


def hardware_file(name: str) -> Path:
    """Return the path of a file such as ``"belem_3q/counts.csv"``, or skip the calling test."""
    path = Path(os.environ.get(VARIABLE) or _BESIDE_THE_CHECKOUT) / name
    if not path.exists():
        pytest.skip(f"{name} is not at hand; set {VARIABLE} to the folder that holds it")
    return path
