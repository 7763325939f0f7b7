"""What it costs to submit two minutes of twirled rows on 156 qubits, through the real client."""

import tempfile
import warnings
from pathlib import Path

import pytest

from benchmarks._measure import header, isolated, row, timed
from qiskit_lowdeg import LowDegreeNoiseTomography, covering_layers
from tests.service.stand_in import Service

#: The options and the shots of runs that take about 120 s.
RUNS = {
    "mixed, 128 default cycles": ({"interleave": "mixed", "num_settings": 1792}, 180),
    "twirl, depths 0, 1, 128, 128, 128": (
        {"interleave": "twirl", "num_settings": 855, "repetitions": (0, 1, 128, 128, 128)},
        365,
    ),
}


def submit(options: dict, shots: int):
    """Draw a run and send it to a stand-in for IBM's service, which leaves the jobs queued."""
    warnings.simplefilter("ignore")
    with pytest.MonkeyPatch.context() as patch, tempfile.TemporaryDirectory() as folder:
        service = Service().install(patch, Path(folder))
        backend = service.backend("ibm_fez")
        layer = covering_layers(backend)[0]
        experiment = LowDegreeNoiseTomography(layer, backend, seed=1, **options)
        experiment.set_run_options(shots=shots)
        jobs, seconds, _ = timed(lambda: list(experiment._submit()))
        size = sum(job.size for job in service.jobs.values())
        return experiment.job_info()["Estimated device seconds"], len(jobs), size, seconds


def main(quick: bool = False) -> None:
    header(
        "FakeFez's configuration, 156 qubits. The goal is at most 3 jobs, 15 s and 1,500 MB.",
        ["run", "device s", "jobs", "requests, MB", "CPU s", "peak, MB"],
    )
    small = {"interleave": "mixed", "num_settings": 16, "repetitions": (0, 1)}
    runs = {"a small mixed run": (small | {"twirled_repetitions": [2]}, 8)} if quick else RUNS
    for name, run in runs.items():
        (device, jobs, size, seconds), peak = isolated(submit, *run)
        row(name, f"{device:.0f}", jobs, f"{size / 1e6:.1f}", f"{seconds:.1f}", f"{peak:,.0f}")
    row("baseline, as recorded: a circuit for each twirled setting", 120, 7, "", 63, "2,900")


if __name__ == "__main__":
    main()
