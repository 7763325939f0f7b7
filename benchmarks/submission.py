"""What it costs to submit two minutes of twirled rows on 156 qubits, through the real client."""

import tempfile
import warnings
from pathlib import Path

import pytest

from benchmarks._measure import header, isolated, row, timed
from qiskit_lowdeg import LowDegreeNoiseTomography, covering_layers
from tests.service.stand_in import Service

#: The device seconds and the options of ``for_budget``.
RUNS = {"mixed, the default": (120, {}), "twirl": (120, {"interleave": "twirl"})}


def submit(budget: float, options: dict):
    """Plan a run and send it to a stand-in for IBM's service, which leaves the jobs queued."""
    warnings.simplefilter("ignore")
    with pytest.MonkeyPatch.context() as patch, tempfile.TemporaryDirectory() as folder:
        service = Service().install(patch, Path(folder))
        backend = service.backend("ibm_fez")
        layer = covering_layers(backend)[0]
        experiment = LowDegreeNoiseTomography.for_budget(layer, backend, budget, seed=1, **options)
        jobs, seconds, _ = timed(lambda: list(experiment._submit()))
        size = sum(job.size for job in service.jobs.values())
        return experiment.job_info()["Estimated device seconds"], len(jobs), size, seconds


def main(quick: bool = False) -> None:
    header(
        "FakeFez's configuration, 156 qubits. The goal is at most 3 jobs, 15 s and 1,500 MB.",
        ["run", "device s", "jobs", "requests, MB", "CPU s", "peak, MB"],
    )
    small = {"repetitions": (0, 1), "twirled_repetitions": [2]}
    runs = {"a small mixed run": (4, small)} if quick else RUNS
    for name, run in runs.items():
        (device, jobs, size, seconds), peak = isolated(submit, *run)
        row(name, f"{device:.0f}", jobs, f"{size / 1e6:.1f}", f"{seconds:.1f}", f"{peak:,.0f}")
    row("baseline, as recorded: a circuit for each twirled setting", 120, 7, "", 63, "2,900")


if __name__ == "__main__":
    main()
