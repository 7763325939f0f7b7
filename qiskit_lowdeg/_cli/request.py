"""The experiments that the arguments of ``plan`` and ``run`` ask for, and their cost."""

from __future__ import annotations

import warnings
from argparse import Namespace
from typing import Any, NamedTuple

from qiskit import QuantumCircuit

from qiskit_lowdeg._cli.backends import find_backend
from qiskit_lowdeg._cli.circuit_file import has_several_layers, layers_to_measure
from qiskit_lowdeg._cli.parser import given
from qiskit_lowdeg._experiment import budget
from qiskit_lowdeg._experiment.sharing import naming, options_for, share_budget
from qiskit_lowdeg._experiment.tomography import LowDegreeNoiseTomography
from qiskit_lowdeg._planning.guess import GATE_ERROR, READOUT_ERROR
from qiskit_lowdeg._rows.options import check_scan


class Request(NamedTuple):
    """A layer's name, its experiment, and whether a time budget chose the experiment's size."""

    name: str
    experiment: LowDegreeNoiseTomography
    budgeted: bool


def make_requests(
    args: Namespace, guess: dict[str, float] | None = None, *, by_hand: bool = False
) -> list[Request]:
    """Return an experiment for each layer, checked against the backend.

    The layers share ``--seconds``. With no option that sets a size, each gets the time that
    the constructor's default size would take. A run that is sized so is by default mixed.

    Args:
        args: The command's arguments.
        guess: The ``noise`` and ``readout_error`` to plan for, in place of the backend's.
        by_hand: Whether the caller will set the size, so that no budget is needed.

    Raises:
        ValueError: If the options contradict each other, or a layer cannot run as they ask.
    """
    if args.seconds and args.settings:
        raise ValueError("--seconds chooses the number of settings; leave out --settings.")
    backend = (
        find_backend(args.backend, args.account, bool(args.fractional)) if args.backend else None
    )
    layers, qubits = layers_to_measure(args, backend)
    requests = []
    for index, (name, layer) in enumerate(layers.items()):
        with naming(name if has_several_layers(args) else None):
            requests.append(Request(name, _experiment(args, layer, qubits, index, backend), False))
    fixed = given(args, "repetitions", "twirled_repetitions", "interleave", "shots") | (guess or {})
    if args.seconds:
        if has_several_layers(args):
            share_budget({x.name: x.experiment for x in requests}, args.seconds, fixed)
        else:
            budget.spend(requests[0].experiment, args.seconds, fixed)
        return [request._replace(budgeted=True) for request in requests]
    if by_hand or given(args, "settings", "shots", "repetitions"):
        return requests
    return [_at_default_cost(request, fixed) for request in requests]


def _experiment(
    args: Namespace, layer: QuantumCircuit, qubits: Any, index: int, backend: Any
) -> LowDegreeNoiseTomography:
    options = given(
        args, "degree", "repetitions", "twirled_repetitions", "design", num_settings="settings"
    )
    interleave = args.interleave or ("mixed" if "twirled_repetitions" in options else "none")
    options["interleave"] = None if interleave == "none" else interleave
    seed = None if args.seed is None else args.seed + index  # the layers' shots are independent
    experiment = LowDegreeNoiseTomography(layer, backend, qubits, seed=seed, **options)
    check_scan(experiment.num_qubits, experiment._degree)
    experiment.set_run_options(**given(args, "shots", "rep_delay"))
    experiment.set_experiment_options(max_circuits=args.settings_per_job)
    return experiment


def _at_default_cost(request: Request, guess: dict[str, Any]) -> Request:
    seconds = cost(request.experiment)["device_seconds"]
    interleave = request.experiment.experiment_options.interleave
    try:
        budget.spend(request.experiment, seconds, options_for(request.experiment, guess))
    except ValueError as error:  # the backend may run a layer for which it reports no usable errors
        request.experiment.set_experiment_options(interleave=interleave)
        warnings.warn(f"{request.name} keeps the default size. {error}", stacklevel=1)
        return request
    return request._replace(budgeted=True)


def assumed_noise(
    experiment: LowDegreeNoiseTomography,
    noise: float | None = None,
    readout_error: float | None = None,
) -> str:
    """Return, in words, the guess that an expected precision rests on."""
    if noise is None and budget.reports_errors(experiment.backend):
        but = "" if readout_error is None else f", but readout error {readout_error:g}"
        return f"the backend's reported errors{but}"
    gate = GATE_ERROR if noise is None else noise
    readout = READOUT_ERROR if readout_error is None else readout_error
    return f"gate infidelity {gate:g} and readout error {readout:g}"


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
