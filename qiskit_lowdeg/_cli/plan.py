"""``lowdeg plan``."""

from __future__ import annotations

import warnings
from argparse import Namespace
from typing import Any

from qiskit_lowdeg import plan_experiment, recommend_repetitions
from qiskit_lowdeg._cli.outputs import as_json
from qiskit_lowdeg._cli.parser import GATE_ERROR, READOUT_ERROR, given
from qiskit_lowdeg._cli.request import cost, duration, make_experiment
from qiskit_lowdeg._cli.terminal import aligned
from qiskit_lowdeg._experiment.backends import device_target


def command(args: Namespace) -> None:
    """Print a run's size, cost and expected precision. Nothing is submitted."""
    if args.precision and args.settings:
        raise ValueError("--precision chooses the number of settings; leave out --settings.")
    experiment = make_experiment(args)
    layer, options = experiment._layer, experiment.experiment_options
    guess, readout, assumed = _guess(args, experiment)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # plan.warning repeats it, and matters only if it is used
        plan = plan_experiment(
            layer,
            precision=args.precision or 0.5,
            shots=experiment.run_options.shots,
            repetitions=options.repetitions,
            design=options.design,
            readout_error=readout,
            **guess,
            **given(args, "interleave"),
        )
    if args.precision:
        if plan.warning:
            raise ValueError(plan.warning)
        experiment.set_experiment_options(num_settings=plan.num_settings)
    size = cost(experiment)
    facts = {
        "layer": args.layer.name,
        "backend": args.backend,
        "physical_qubits": experiment.physical_qubits,
        "blocks": len(experiment._blocks),
        "repetitions": options.repetitions,
        "interleave": options.interleave,
        **size,
        "assumed_noise": assumed,
        "fidelity_stderr": plan.stderr * (plan.num_settings / size["settings"]) ** 0.5,
        "recommended_repetitions": recommend_repetitions(layer, **guess),
    }
    print(as_json(facts) if args.json else _text(facts), end="")


def _guess(args: Namespace, experiment: Any) -> tuple[dict[str, Any], float | None, str]:
    """Return the planner's noise keywords, its readout error, and the two in words."""
    backend, readout = experiment.backend, args.readout_error
    if args.gate_error is None and backend and device_target(backend) is not None:
        words = "the backend's reported errors"
        words += "" if readout is None else f", but readout error {readout:g}"
        return {"noise": backend, "physical_qubits": experiment.physical_qubits}, readout, words
    gate = GATE_ERROR if args.gate_error is None else args.gate_error
    readout = READOUT_ERROR if readout is None else readout
    return {"noise": gate}, readout, f"gate infidelity {gate:g} and readout error {readout:g}"


def _text(facts: dict[str, Any]) -> str:
    used, better = (
        ",".join(map(str, facts[key])) for key in ("repetitions", "recommended_repetitions")
    )
    rows = [
        ["Layer", facts["layer"]],
        ["Qubits", f"{len(facts['physical_qubits'])}, in {facts['blocks']} blocks"],
        ["Backend", facts["backend"] or "none given, so the layer is not checked against one"],
        ["Repetitions", used if used == better else f"{used} (recommended: {better})"],
        ["Interleave", facts["interleave"] or "nothing between the repetitions"],
        ["Settings", f"{facts['settings']:,}"],
        ["Shots", f"{facts['shots_per_setting']:,} per setting, {facts['shots']:,} in all"],
        ["Jobs", str(facts["jobs"])],
        ["Device time", f"about {duration(facts['device_seconds'])} on an IBM device"],
        ["Precision", f"a standard error of {facts['fidelity_stderr']:.2g} on the fidelity"],
        ["Assuming", facts["assumed_noise"]],
    ]
    return aligned(rows) + "\n"
