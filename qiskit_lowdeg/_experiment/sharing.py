"""One budget for all the layers of a circuit, and the depths that a circuit asks of each."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from qiskit_lowdeg._experiment import budget
from qiskit_lowdeg._planning.sizing import BudgetTooSmall

# The planner seeks infidelities and ZZ, for which shallow pulses do. But a circuit adds up the
# over-rotation of a hundred pulses, so it must be measured about as deep.
_PULSE_DEPTHS = 0, 1, 2, 4, 8, 16, 32, 64, 128
_ODD_DEPTHS = 1, 3, 7, 15, 31


@contextmanager
def naming(layer: str | None) -> Iterator[None]:
    """Say in an error which of several layers it is about."""
    try:
        yield
    except ValueError as error:
        if layer is None:
            raise
        raise ValueError(f"{layer}: {error}") from error


def share_budget(experiments: Mapping[str, Any], seconds: float, options: dict[str, Any]) -> None:
    """Give each layer the least time that it needs, and a share of the rest.

    A layer with two-qubit gates or measurements gets two shares, since those err most.

    Raises:
        ValueError: If the time is too short; it says how long all layers need together.
    """
    least = {}
    for name, experiment in experiments.items():
        with naming(name):
            try:
                budget.spend(experiment, 0.0, options_for(experiment, options))
            except BudgetTooSmall as refusal:
                if math.isinf(refusal.needed):
                    raise
                least[name] = refusal.needed
    if (needed := sum(least.values())) > seconds:
        raise ValueError(
            f"A budget of {seconds:.3g} s is too small: honest error bars for all {len(least)} "
            f"layers ({', '.join(least)}) need {math.ceil(needed)} s. Give that much time, or "
            "shorten rep_delay, or use fewer different gates: a qubit's gates take a layer each."
        )
    shares = [1 + (_entangles(x) or _measures(x)) for x in experiments.values()]
    for index, (name, experiment) in enumerate(experiments.items()):
        spare = max(seconds - needed, 0) * shares[index] / sum(shares[index:])
        with naming(name):
            _spend(experiment, least[name] + spare, options)
        seconds -= experiment.job_info()["Estimated device seconds"]
        needed -= least[name]


def _entangles(experiment: Any) -> bool:
    return any(block.width > 1 for block in experiment._blocks)


def _measures(experiment: Any) -> bool:
    return any(block.is_classical for block in experiment._blocks)


def _spend(experiment: Any, seconds: float, options: dict[str, Any]) -> None:
    """Size one layer. Between two-qubit gates, make the shallow depths odd and the deepest double.

    Only an odd number of CZs changes a Pauli's weight, and so tells preparation error from that of
    readout. Every unit by which a circuit changes its observable's weight needs that.
    """
    budget.spend(experiment, seconds, options_for(experiment, options))
    planned = experiment.experiment_options
    ours = options.get("repetitions") is None and planned.twirled_repetitions
    if ours and _entangles(experiment) and (deepest := max(planned.repetitions)) >= 8:
        odd = [depth for depth in _ODD_DEPTHS if depth < deepest // 2]
        depths = {"repetitions": (0, *odd, deepest // 2, deepest, deepest)}
        depths["twirled_repetitions"] = planned.twirled_repetitions
        try:
            budget.spend(experiment, seconds, options | depths)
        except BudgetTooSmall:  # for one depth more
            budget.spend(experiment, seconds, options)


def options_for(experiment: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Return the options with the depths for a layer of pulses, unless the user chose any."""
    if experiment._layer.metadata.get("lowdeg_pulses") and options.get("repetitions") is None:
        if "interleave" not in options:
            experiment.set_experiment_options(interleave="mixed")
        if options.get("interleave") != "twirl":
            return options | {"repetitions": _PULSE_DEPTHS}
    return options
