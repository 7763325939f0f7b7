"""Whether a result can be trusted, what costs the most fidelity, and what to do next.

Every finding here is a test at a level from ``_limits``. A sentence on single terms has the level
of the table of terms, and each other kind of finding has FLAG_LEVEL.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import combinations, product

from qiskit_lowdeg._limits import FLAG_LEVEL
from qiskit_lowdeg._report import reported
from qiskit_lowdeg._report.layer_report import LayerReport
from qiskit_lowdeg._report.longer_run import longer_run_advice
from qiskit_lowdeg._report.scope import may_be_pulses
from qiskit_lowdeg._report.wording import Row, cost, gate_name, rounded, share
from qiskit_lowdeg._results.budget import ErrorBudget
from qiskit_lowdeg._statistics import critical_score

_NAMES = {
    "rest": "stochastic errors other than decay and dephasing",
    "rotations": "rotations other than ZZ",
}
_REMEDIES = {
    "rotations": "To reduce the rotations, recalibrate the frequencies and the pulse amplitudes.",
    "ZZ": "To reduce ZZ, retune the coupler or the gate's phase, or echo it away on idle qubits.",
    "decay": "To reduce decay, shorten the layer or move to qubits with a longer T1.",
    "dephasing": "To reduce dephasing, shorten the layer or move to qubits with a longer T2.",
    "slow noise": "To reduce slow noise, add dynamical decoupling, which echoes it away.",
    "leakage": "To reduce leakage, recalibrate the pulse shapes; twirling does not remove it.",
    "misreads": "To reduce misreads, retune the readout, or choose qubits that are read better.",
    "state changes": "To reduce state changes, use a shorter measurement or a longer T1.",
    "reset": "To reduce reset errors, reset twice, or track the state in software instead.",
    "rest": "Mitigate the stochastic errors with the model from layer_noise_model().",
}
_NAMED_GATES = 3


@dataclass(frozen=True)
class Verdict:
    """The answers, as sentences.

    Attributes:
        level: ``"good"``, ``"caution"`` or ``"bad"``.
        trust: Whether the numbers can be trusted.
        findings: What costs the most fidelity.
        steps: What to do next, the most pressing first.
        causes: The cause that costs the most, with those that the data cannot rank against it.
    """

    level: str
    trust: str
    findings: list[str]
    steps: list[str]
    causes: list[str] = field(default_factory=list)


def judge(report: LayerReport) -> Verdict:
    """Return the verdict. If nothing can be trusted, it has no findings."""
    fidelity, budget = report.noise.process_fidelity, report.budget
    if report.snapshots.metadata.get("dry_run"):
        trust = "No. This was a dry run, so the outcomes are random bits."
        return Verdict("bad", trust, [], ["Run the experiment without the dry run."])
    if fidelity.stderr >= 0.5 and not fidelity.warning:
        trust = "No. Nothing was resolved: the fidelity's error bar is wider than its whole range."
        return Verdict("bad", trust, [], ["Run with far more settings; lowdeg plan says how many."])
    level, trust = _trust(report)
    if level == "bad" or budget is None:
        step = "Remove the cause that the warnings name, and analyse or run again."
        return Verdict("bad", trust, [], [step])
    findings = [*_crosstalk(report), *_against_backend(report)]
    if fidelity.warning or _too_strong(report):  # none of the budget's tests holds its level
        return Verdict(level, trust, findings, list(_steps(report, None)))
    findings.insert(0, _largest_cost(report, budget))
    return Verdict(level, trust, findings, list(_steps(report, budget)), _leading_causes(budget))


def _too_strong(report: LayerReport) -> list[Row]:
    """Return the gates whose noise is too strong to be divided into terms."""
    return [row for row in report.gate_rows if "strong" in row["flag"]]


def _trust(report: LayerReport) -> tuple[str, str]:
    """Return the level and the answer of the first reservation that applies, gravest first."""
    noise, gates, strong = report.noise, report.gates, _too_strong(report)
    failed = [row for row in report.gate_rows if reported.unreliable(row["flag"])]
    if not noise.process_fidelity.value > 0 or len(strong) == len(gates):
        return "bad", "No. The outcomes bear little resemblance to those of this layer."
    if noise.bit_order_warning or len(failed) == len(gates):
        return "bad", "No. The model does not describe these data; the warnings say why."
    if failed:
        return "caution", (
            f"In part. The fit failed its checks on {len(failed)} of {len(gates)} gates and idle "
            f"qubits: {_listed(report, failed)}. Do not rely on those, on the layer's fidelity or "
            "on the budget. The others passed."
        )
    if strong:
        return "caution", (
            f"In part. The fidelity is near one half or below for {_listed(report, strong)}. Do "
            "not rely on the terms there, or on the budget."
        )
    if noise.process_fidelity.warning:
        return "caution", (
            "In part. The layer's fidelity, and with it the budget, may be off by more than its "
            "error bar; the warnings say why."
        )
    if not reported.is_calibrated(noise):
        return "caution", (
            "Only as an upper limit. Without calibration, the errors of preparation and readout "
            "count as the layer's."
        )
    yes = f"Yes, for {noise.scope.holds}" if noise.scope.holds else "Yes"
    if count := len(noise.warnings):
        warnings = "the warning" if count == 1 else f"the {count} warnings"
        return "caution", f"{yes}, within the limits stated in {warnings}."
    checks = {"fit_pvalue": "misfit of the model", "drift_pvalue": "drift during the run"}
    done = " or ".join(text for column, text in checks.items() if gates[column].notna().any())
    level = FLAG_LEVEL / len(gates)
    if seen := " and ".join(text for name, text in checks.items() if (gates[name] < level).any()):
        return "good", f"{yes}. There are no warnings. The error bars allow for some {seen}."
    return "good", f"{yes}. There are no warnings" + (f", and no sign of {done}." if done else ".")


def _leading_causes(budget: ErrorBudget) -> list[str]:
    """Return the largest resolved cause, and then every cause that is not significantly smaller."""
    table = budget.table.dropna(subset="cost").sort_values("cost", ascending=False)
    if not (budget.resolved and table.resolved.any()):
        return []
    first = table[table.resolved].iloc[0]
    # The sum of two errors bounds the error of the difference, whatever their correlation.
    margin = critical_score(FLAG_LEVEL, math.comb(len(budget.table), 2))
    close = first.cost - table.cost < margin * (first.cost_stderr + table.cost_stderr)
    return list(dict.fromkeys(map(str, [first.name, *table.index[close]])))


def _largest_cost(report: LayerReport, budget: ErrorBudget) -> str:
    opening = "No cause stands out in the total" if report.sound_terms else "Nothing was resolved"
    infidelity = f"the layer's infidelity, {report.infidelity}"
    if not budget.resolved:
        return f"{opening}: {infidelity}, is not significantly above zero."
    if not (leading := _leading_causes(budget)):
        return f"{opening} beyond {infidelity}: the data cannot tell what it is due to."
    part = share(budget.table.loc[leading[0]].to_dict(), "share")
    name, *rivals = (_NAMES.get(cause, cause) for cause in leading)
    if not rivals:
        return f"The largest share of the layer's infidelity, {part}, is due to {name}."
    return (
        f"Of the layer's infidelity, {part} is due to {name}. The data cannot rank that against "
        f"{', '.join(rivals)}."
    )


def _crosstalk(report: LayerReport) -> Iterator[str]:
    if terms := report.sound_terms:
        yield f"The largest significant single term is the {report.described(terms[0])}."
    if shared := [row for row in terms if row["crosstalk"]]:
        count = len({row["qubits"] for row in shared})
        largest = "that term" if shared[0] is terms[0] else f"the {report.described(shared[0])}"
        places = "one place: " if count == 1 else f"{count} places, led by "
        yield f"There is significant crosstalk in {places}{largest}."
    if distant := [row for row in shared if report.couplers and _is_distant(report, row)]:
        count = len({row["qubits"] for row in distant})
        yield (
            f"In {count} place{'s' * (count > 1)} it joins gates that share no coupler. The "
            f"largest such term is the {report.described(distant[0])}."
        )


def _is_distant(report: LayerReport, row: Row) -> bool:
    """Whether no coupler joins any two of the gates on which a term acts."""
    return not any(
        tuple(sorted(pair)) in report.couplers
        for first, second in combinations(report.gates_on(row["qubits"]), 2)
        for pair in product(first["qubits"], second["qubits"])
    )


def _against_backend(report: LayerReport) -> Iterator[str]:
    if compared := report.gates.reported.notna().sum() * reported.is_calibrated(report.noise):
        count = report.gates.worse.sum()
        yield (
            f"Significantly worse than the backend reported: {count or 'none'} of {compared} gates "
            "and idle qubits."
        )


def _steps(report: LayerReport, budget: ErrorBudget | None) -> Iterator[str]:
    noise, terms = report.noise, report.sound_terms
    if noise.process_fidelity.warning or (report.gates.flag != "").any():
        yield "Read the warnings first: they say what to check before acting on these numbers."
    if not reported.is_calibrated(noise):
        yield "Run again with calibration: put 0 among the repetitions."
        return
    if strong := _too_strong(report):
        yield f"Repair or leave out {_listed(report, strong)}."
    leading = _leading_causes(budget) if budget else []
    if budget and not leading:
        yield longer_run_advice(report, budget)
    if worse := [row for row in report.gate_rows if row["worse"]]:
        worse.sort(key=lambda row: row["reported"] - row["infidelity"])
        yield f"Recalibrate or avoid what is worse than reported: {_listed(report, worse)}."
    if budget:
        resolved = [cause for cause in leading if budget.table.resolved[cause]]
        yield from (_remedy(report, budget, cause) for cause in resolved[:2])
    shared = [row for row in terms if row["crosstalk"]]
    if shared and "ZZ" not in leading[:1]:
        yield (
            f"To reduce crosstalk, check the coupling of {report.where(shared[0]['qubits'])}, or "
            "place the circuit so that it does not use them together."
        )
    rotations = [row for row in terms if row["kind"] == "coherent"]
    if rotations and noise.data.measured:
        yield "Decouple the qubits that wait: pulses in the layer echo their Z and ZZ rotations."
    elif rotations := [row for row in rotations if not may_be_pulses(noise.data, row)]:
        yield (
            f"Compensate the significant rotations ({len(rotations):,}). They cost about "
            f"{rounded(-100 * math.expm1(-sum(map(cost, rotations))))} % in one layer, but can "
            "grow as the square of the depth. The pass CancelCoherentErrors undoes those that "
            "need no extra pulse."
        )
    if len(noise.data.depths) == 1:
        yield (
            "Repeat the layer, with repetitions such as 0, 1, 2, 4, 8, 16. For the same shots that "
            "gives far smaller error bars, and it tells slow noise from dephasing."
        )


def _remedy(report: LayerReport, budget: ErrorBudget, cause: str) -> str:
    """Return how to reduce a cause, and where to start."""
    if (part := budget.worst.get(cause)) is None:
        return _REMEDIES[cause]
    if cause == "rest" and report.noise.data.measured:
        return f"The stochastic errors are largest on {report.where(part.qubits)}."
    if cause != "rest":
        return f"{_REMEDIES[cause]} Start with {report.where(part.qubits)}."
    # Every gate has these errors. If it has a reported figure, that says whether it is out of tune.
    gates = report.gates_on(part.qubits)
    advice = ", which you could recalibrate or avoid" * math.isnan(gates[0]["reported"])
    return f"{_REMEDIES[cause]} They are largest for {_listed(report, gates)}{advice}."


def _listed(report: LayerReport, gates: list[Row]) -> str:
    names = [f"{gate_name(row)} on {report.where(row['qubits'])}" for row in gates[:_NAMED_GATES]]
    return "; ".join(names) + f"; and {len(gates) - len(names)} more" * (len(gates) > len(names))
