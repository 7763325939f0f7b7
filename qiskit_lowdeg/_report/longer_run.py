"""How much more data would resolve what this run could not.

Error bars fall as the square root of the settings. A quantity that is in truth z error bars above
zero passes the critical score c, in five runs of six, with ((c + 1) / z)² times as many settings.
But z is just what an unresolved value does not tell. So the advice is a range, from the most that
the data make likely to the least that is known to be there, and it is open if nothing is known.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from qiskit_lowdeg._limits import FLAG_LEVEL
from qiskit_lowdeg._report.layer_report import LayerReport
from qiskit_lowdeg._report.reported import device_seconds
from qiskit_lowdeg._report.wording import RESOLVED, cost, rounded
from qiskit_lowdeg._results.budget import ErrorBudget
from qiskit_lowdeg._statistics import critical_score

#: A smaller step would only try the same run's luck again.
_LEAST_FACTOR = 2.0


class LongerRun(NamedTuple):
    """The least and the most factor on the number of settings, and what the most rests on."""

    least: float
    most: float
    premise: str


def longer_run(report: LayerReport, budget: ErrorBudget) -> LongerRun:
    """Return what would resolve the infidelity or, if that is resolved, one of its causes."""
    if budget.resolved:
        causes = budget.table[budget.table.infidelity_stderr > 0]
        score = (causes.infidelity / causes.infidelity_stderr).max()
        goal = critical_score(2 * FLAG_LEVEL, len(budget.table)) + 1
        known = {}
    else:
        error = report.noise.process_fidelity.stderr
        score = (1 - report.noise.process_fidelity.value) / error
        goal = critical_score(2 * FLAG_LEVEL, 1) + 1
        sizes = {
            "the backend reports": 1 - float((1 - report.gates.reported.dropna()).prod()),
            "the significant terms add up to": -math.expm1(-sum(map(cost, report.sound_terms))),
        }
        known = {
            f"it is {rounded(100 * size)} %, which {origin}": size / error
            for origin, size in sizes.items()
            if size / error < goal  # or else this run should have seen it
        }
    if score > RESOLVED:
        known["the estimate is one error bar too high"] = score - 1
    premise, low = max(known.items(), key=lambda item: item[1], default=("", 0.0))
    high = max(score + 1, low, 1)
    least, most = (goal / high) ** 2, (goal / low) ** 2 if low > 0 else math.inf
    return LongerRun(max(least, _LEAST_FACTOR), max(most, _LEAST_FACTOR), premise)


def longer_run_advice(report: LayerReport, budget: ErrorBudget) -> str:
    """Return :func:`longer_run` as sentences, with seconds if those of this run are known."""
    least, most, premise = longer_run(report, budget)
    seconds = device_seconds(report.noise)

    def more(factor: float) -> str:
        time = f" ({rounded(seconds * factor)} s of device time)" if seconds else ""
        return f"{rounded(factor)} times as many settings{time}"

    goal = "a cause" if budget.resolved else "the infidelity"
    if least == most:
        return f"About {more(most)} would resolve {goal} if {premise}."
    first = f"As few as {more(least)} may resolve {goal}"
    if most == math.inf:
        return f"{first}. These data cannot say how many would be sure to."
    return f"{first}. It would take {more(most)} if {premise}."
