"""An experiment's expected precision, and its size for some device time."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from qiskit import QuantumCircuit

from qiskit_lowdeg._experiment.arguments import DEPTHS, announce, cycle_of
from qiskit_lowdeg._experiment.backends import coupled_pairs, device_target
from qiskit_lowdeg._experiment.placement import runs_z_frames
from qiskit_lowdeg._experiment.run_plan import RunPlan
from qiskit_lowdeg._layer import split_layer
from qiskit_lowdeg._planning.expected import ExpectedNoise, ExpectedPulses
from qiskit_lowdeg._planning.forecast import Forecaster
from qiskit_lowdeg._planning.guess import (
    GATE_ERROR,
    READOUT_ERROR,
    as_noise,
    pulse_errors,
    target_of,
)
from qiskit_lowdeg._planning.sizing import Size, TimeBudget, best_size, twirled_depths
from qiskit_lowdeg._rows.twirled_rows import time_beside_layer
from qiskit_lowdeg._snapshots.drawing import check_num_settings

#: The options of ``for_budget`` that the constructor takes.
CONSTRUCTOR = "physical_qubits", "degree", "design", "interleave", "seed", "backend_run"
_OTHERS = (
    *DEPTHS,
    "shots",
    "rep_delay",
    "max_circuits",
    "slow_noise",
    "noise",
    "readout_error",
)


def check_request(seconds: Any, options: dict[str, Any]) -> None:
    """Refuse a budget that is not a time, and options that ``for_budget`` does not have."""
    is_number = isinstance(seconds, numbers.Real) and not isinstance(seconds, bool)
    if not is_number or not 0 < seconds < math.inf:
        raise ValueError(f"seconds must be a positive number, not {seconds!r}.")
    if "num_settings" in options:
        raise ValueError("for_budget chooses the number of settings; leave out num_settings.")
    if unknown := sorted(options.keys() - {*CONSTRUCTOR, *_OTHERS}):
        raise ValueError(f"for_budget has no options {unknown}. It has {[*CONSTRUCTOR, *_OTHERS]}.")


def reports_errors(backend: Any) -> bool:
    """Whether a backend models a device, whose reported errors can serve as the guess."""
    return backend is not None and device_target(backend) is not None


def forecaster(
    plan: RunPlan, analysis: Any, noise: Any = None, readout_error: Any = None
) -> Forecaster:
    """Return what predicts the errors of a run's analysis, by default from the backend's report."""
    if noise is None and reports_errors(plan.backend):
        noise = plan.backend
    elif noise is None:
        noise = GATE_ERROR
    if readout_error is None and isinstance(noise, numbers.Real):
        readout_error = READOUT_ERROR
    layer = _as_it_runs(plan) if noise is plan.backend else plan.layer
    guess = as_noise(layer, noise, readout_error, None if target_of(noise) is None else plan.qubits)
    options = {} if analysis is None else dict(analysis.options)
    if (couplers := options.get("coupling_map")) is None:
        column = {qubit: index for index, qubit in enumerate(plan.qubits)}
        edges = (plan.backend and coupled_pairs(plan.backend)) or ()
        couplers = [(column[a], column[b]) for a, b in edges if a in column and b in column]
    pulses = None
    if (target := target_of(noise)) is not None:
        share = time_beside_layer(plan.placed.timing()["twirl_timing"])
        pulses = ExpectedPulses(pulse_errors(target, plan.qubits), share)
    expected = ExpectedNoise(split_layer(plan.layer), guess, couplers, pulses=pulses)
    recipe = plan.recipe["design"], plan.recipe["interleave"], options.get("slow_noise", True)
    return Forecaster(expected, *recipe, runs_z_frames(plan.backend, plan.qubits), plan.qubits)


def _as_it_runs(plan: RunPlan) -> QuantumCircuit:
    """Return the layer in the native gates for which the backend reports errors."""
    column = {qubit: index for index, qubit in enumerate(plan.qubits)}
    native = QuantumCircuit(len(column), len(column) * bool(plan.placed.recorded))
    for gate, qubits in plan.placed.steps:
        on = [column[qubit] for qubit in qubits]
        native.append(gate, on, on[: gate.num_clbits])
    return native


def chosen(options: dict[str, Any], *names: str) -> dict[str, Any]:
    """Return those of the named options that have a value."""
    return {name: options[name] for name in names if options.get(name) is not None}


def spend(experiment: Any, seconds: float, options: dict[str, Any]) -> None:
    """Give an experiment the options of ``for_budget``, and the size that suits the time.

    One that has no ``interleave`` becomes mixed, unless the options say ``interleave=None``, or
    give ``repetitions`` without ``twirled_repetitions``.
    """
    given = chosen(options, *DEPTHS, "max_circuits")
    bare = "interleave" in options or given.keys() & DEPTHS == {"repetitions"}
    interleave = experiment.experiment_options.interleave or (None if bare else "mixed")
    experiment.set_experiment_options(interleave=interleave, **given)
    experiment.set_run_options(**chosen(options, "shots", "rep_delay"))
    experiment.analysis.set_options(**chosen(options, "slow_noise"))
    plan, guess = experiment._plan(), (options.get("noise"), options.get("readout_error"))
    forecast = forecaster(plan, experiment.analysis, *guess)
    size = _size_for(plan, forecast, seconds, options)
    experiment.set_experiment_options(**_recipe(size))
    experiment.set_run_options(shots=size.shots)
    announce([*plan.notes, *_notes(plan, forecast, size, given)])


def _recipe(size: Size) -> dict[str, Any]:
    return size.cycle._asdict() | {"num_settings": size.num_settings}


def _notes(plan: RunPlan, forecast: Forecaster, size: Size, given: dict[str, Any]) -> Iterator[str]:
    """Yield what the user should know of the size that was chosen."""
    if plan.backend is None:
        yield (
            "Without a backend, the run is sized by IBM's usual timing: 2 s a job, and 0.1 ms and "
            "the rep_delay, by default 0.25 ms, a shot."
        )
    dropped = twirled_depths(forecast) and not size.cycle.twirled_repetitions
    if dropped and "twirled_repetitions" not in given:
        yield (
            "The budget is too small for twirled rows. Errors that cancel when the layer repeats "
            "itself, such as coherent leakage, may be missed. Give more seconds, or fewer shots."
        )
    if "repetitions" not in given and (lost := forecast.qubits_of(forecast.too_deep_for(*size))):
        yield (
            f"The depths suit the rest of the layer, but {max(size.cycle.repetitions)} may be too "
            f"deep for qubits {list(lost)}. The analysis then uses shallower ones there."
        )


def _size_for(plan: RunPlan, forecast: Forecaster, seconds: float, fixed: dict[str, Any]) -> Size:
    """Return the best run within a budget; ``fixed`` says if the depths or shots are the user's."""
    placed, interleave = plan.placed, plan.recipe["interleave"]
    _ = plan.quote  # what is wrong with any run is an error here, and not an infinite price

    def cost(size: Size) -> tuple[float, float]:
        recipe = plan.recipe | _recipe(size)
        other = replace(plan, recipe=recipe, options=plan.options | {"shots": size.shots})
        other.placed = placed
        try:
            check_num_settings(size.num_settings, size.cycle.depths, len(plan.qubits), interleave)
            return other.quote.seconds, other.quote.jobs
        except ValueError:
            return math.inf, math.inf

    shots = None if fixed.get("shots") is None else plan.shots
    own = cycle_of(plan.recipe)._asdict()
    depths = (None if fixed.get(name) is None else own[name] for name in DEPTHS)
    return best_size(forecast, TimeBudget(float(seconds), cost, len(plan.qubits), shots), *depths)
