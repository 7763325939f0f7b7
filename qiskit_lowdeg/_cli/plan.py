"""``lowdeg plan``."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

from qiskit_lowdeg._cli.circuit_file import has_several_layers, subject
from qiskit_lowdeg._cli.outputs import as_json
from qiskit_lowdeg._cli.parser import given
from qiskit_lowdeg._cli.request import Request, assumed_noise, cost, duration, make_requests
from qiskit_lowdeg._experiment.arguments import cycle_of
from qiskit_lowdeg._experiment.budget import forecaster
from qiskit_lowdeg._planning.plan import plan_for_fidelity, suitable_depths
from qiskit_lowdeg._report.text import aligned


def command(args: Namespace) -> None:
    """Print a run's size, cost and expected precision. Nothing is submitted."""
    for name in given(args, "settings", "seconds") if args.precision else ():
        raise ValueError(f"--precision chooses the number of settings; leave out --{name}.")
    guess = given(args, "readout_error", noise="gate_error")
    requests = make_requests(args, guess, by_hand=bool(args.precision))
    layers = [_facts(args, request, guess) for request in requests]
    if not has_several_layers(args):
        print(as_json(layers[0]) if args.json else _text(layers[0]), end="")
        return
    seconds = sum(facts["device_seconds"] for facts in layers)
    if args.json:
        whole = {"circuit": subject(args), "device_seconds": seconds, "layers": layers}
        print(as_json(whole), end="")
    else:
        total = f"In all, about {duration(seconds)} on an IBM device."
        print(*map(_text, layers), total, sep="\n")


def _facts(args: Namespace, request: Request, guess: dict[str, float]) -> dict[str, Any]:
    experiment = request.experiment
    options, shots = experiment.experiment_options, experiment.run_options.shots
    forecast, cycle = (
        forecaster(experiment._plan(), experiment.analysis, **guess),
        cycle_of(options),
    )
    depths = cycle.repetitions
    if args.precision:
        plan = plan_for_fidelity(forecast, args.precision, cycle, shots)
        if plan.warning:
            raise ValueError(plan.warning)
        experiment.set_experiment_options(num_settings=plan.num_settings)
    size = cost(experiment)
    precision = forecast.precision(cycle, size["settings"], shots)
    chosen = request.budgeted and not args.repetitions
    return {
        "layer": request.name,
        "backend": args.backend,
        "physical_qubits": experiment.physical_qubits,
        "blocks": len(experiment._blocks),
        "repetitions": depths,
        "interleave": options.interleave,
        "twirled_repetitions": options.twirled_repetitions,
        **size,
        "assumed_noise": assumed_noise(experiment, **guess),
        "fidelity_stderr": precision.fidelity,
        "gate_stderr": precision.gate,
        "zz_angle_stderr": precision.zz_angle,
        "worst_qubits": precision.worst_qubits,
        "fidelity_stderr_without_worst": precision.without_worst,
        "recommended_repetitions": depths if chosen else suitable_depths(forecast),
    }


def _text(facts: dict[str, Any]) -> str:
    used, better, twirled, worst = (
        ",".join(map(str, facts[key] or ()))
        for key in ("repetitions", "recommended_repetitions", "twirled_repetitions", "worst_qubits")
    )
    angle, rest = facts["zz_angle_stderr"], facts["fidelity_stderr_without_worst"]
    rows = [
        ["Layer", facts["layer"]],
        ["Qubits", f"{len(facts['physical_qubits'])}, in {facts['blocks']} blocks"],
        ["Backend", facts["backend"] or "none given, so the layer is not checked against one"],
        ["Repetitions", used if used == better else f"{used} (recommended: {better})"],
        ["Interleave", facts["interleave"] or "nothing between the repetitions"],
        *([["Twirled", f"{twirled}, with the layer and without"]] if twirled else []),
        ["Settings", f"{facts['settings']:,}"],
        ["Shots", f"{facts['shots_per_setting']:,} per setting, {facts['shots']:,} in all"],
        ["Jobs", str(facts["jobs"])],
        ["Device time", f"about {duration(facts['device_seconds'])} on an IBM device"],
        ["Precision", f"a standard error of {facts['fidelity_stderr']:.2g} on the fidelity"],
        ["", f"{facts['gate_stderr']:.2g} on a typical gate's infidelity"],
        *([["", f"{1000 * angle:.2g} mrad on a typical ZZ angle"]] if angle else []),
        *([["", f"{rest:.2g} on the fidelity without the worst qubits, {worst}"]] if worst else []),
        ["Assuming", facts["assumed_noise"]],
    ]
    return aligned(rows) + "\n"
