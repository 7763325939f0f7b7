"""The experiment that the arguments of ``plan`` and ``run`` ask for, and its cost."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from qiskit_lowdeg._cli.backends import find_backend
from qiskit_lowdeg._cli.parser import given
from qiskit_lowdeg._experiment.tomography import LowDegreeNoiseTomography
from qiskit_lowdeg._files.layer_file import read_layer
from qiskit_lowdeg._inputs.options import check_scan


def make_experiment(args: Namespace) -> LowDegreeNoiseTomography:
    """Return the experiment, checked against its backend."""
    layer, named = read_layer(args.layer)
    if named and args.qubits:
        raise ValueError(f"{args.layer} names its physical qubits itself; leave out --qubits.")
    backend = args.backend and find_backend(args.backend, args.account, bool(args.fractional))
    names = "degree", "repetitions", "design", "interleave", "seed"
    options = given(args, *names, num_settings="settings")
    experiment = LowDegreeNoiseTomography(layer, backend or None, named or args.qubits, **options)
    check_scan(experiment.num_qubits, experiment._degree)
    experiment.set_run_options(**given(args, "shots", "rep_delay"))
    experiment.set_experiment_options(max_circuits=args.settings_per_job)
    return experiment


def cost(experiment: LowDegreeNoiseTomography, share: float = 1.0) -> dict[str, Any]:
    """Return the size of a run; the device time is for a ``share`` of it."""
    info = experiment.job_info()
    return {
        "settings": info["Total number of circuits in the experiment"],
        "shots_per_setting": info["Shots per setting"],
        "shots": info["Total number of shots"],
        "jobs": info["Total number of jobs"],
        "device_seconds": share * info["Estimated device seconds"],
    }


def duration(seconds: float) -> str:
    """Return a time in words.

    >>> duration(24.6), duration(552)
    ('25 s', '9 min 12 s')
    """
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes:,} min {rest} s" if minutes else f"{rest} s"
