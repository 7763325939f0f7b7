"""Find the public counts from real devices, which the project does not ship.

docs/data_sets.md names their sources.

The published files have to be converted first:

* ``idle_*_counts.csv``: a table of counts of the run's first step. Add up the outcomes of its
  second step.
* ``x_gate_process_tomography.json``: the list that the run's ``ExperimentData.data()`` returns.
* ``belem_3q`` and ``eddqc_4q``: ``counts.csv``, a table of counts in which the calibration has
  ``repetitions`` 0; and ``layer.qasm``, the ideal circuit. For ``eddqc_4q`` that circuit is empty.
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
