"""Whether a result can be trusted, what costs the most fidelity, and what to do next.

Every finding here is a test at a level from ``_limits``. A sentence on single terms has the level
of the table of terms, and each other kind of finding has FLAG_LEVEL.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import combinations, product
from typing import NamedTuple

import pandas as pd

from qiskit_lowdeg._limits import FLAG_LEVEL
from qiskit_lowdeg._report import reported
from qiskit_lowdeg._report.wording import (
    Row,
    by_size,
    cost,
    frequency,
    gate_name,
    in_units,
    percent,
    plain_name,
    rounded,
    size,
    where,
)
from qiskit_lowdeg._results.budget import CAUSES, ErrorBudget
from qiskit_lowdeg._results.results import Results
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
    "rest": "Recalibrate or avoid the gates with the highest infidelity, or mitigate their "
    "stochastic errors with the model from layer_noise_model().",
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


class LongerRun(NamedTuple):
    """The factor on the number of settings that would resolve something, and what that is."""

    factor: float
    goal: str


def judge(
    noise: Results, budget: ErrorBudget | None, gates: pd.DataFrame, significant: pd.DataFrame
) -> Verdict:
    """Return the verdict.

    Args:
        noise: The results.
        budget: Their error budget.
        gates: The table from ``gates_beside_reported``.
        significant: The significant rows of ``errors()``.

    Returns:
        The verdict. If nothing can be trusted, it has no findings.
    """
    if noise.data.original.metadata.get("dry_run"):
        trust = "No. This was a dry run, so the outcomes are random bits."
        return Verdict("bad", trust, [], ["Run the experiment without the dry run."])
    if noise.process_fidelity.stderr >= 0.5 and not noise.process_fidelity.warning:
        trust = "No. Nothing was resolved: the fidelity's error bar is wider than its whole range."
        return Verdict("bad", trust, [], ["Run with far more settings; lowdeg plan says how many."])
    level, trust = _trust(noise, gates)
    if level == "bad" or budget is None:
        step = "Remove the cause that the warnings name, and analyse or run again."
        return Verdict("bad", trust, [], [step])
    terms = by_size([row for row in significant.to_dict("records") if _holds(row)])
    if noise.process_fidelity.warning or _too_strong(gates):
        budget = None  # none of its tests holds its level
    findings = list(_costs(noise, budget, bool(terms))) if budget else []
    findings += [*_crosstalk(noise, terms), *_against_backend(noise, gates)]
    steps = list(_steps(noise, budget, gates, terms))
    return Verdict(level, trust, findings, steps, leading_causes(budget) if budget else [])


def _holds(row: Row) -> bool:
    """Whether a term's error bar holds, and it is not a negative probability."""
    doubtful = reported.unreliable(row["flag"]) or "strong" in row["flag"]
    return not doubtful and (row["kind"] != "pauli" or row["value"] > 0)


def _too_strong(gates: pd.DataFrame) -> list[Row]:
    """Return the gates whose noise is too strong to be divided into terms."""
    return [row for row in gates.to_dict("records") if "strong" in row["flag"]]


def _trust(noise: Results, gates: pd.DataFrame) -> tuple[str, str]:
    failed = [row for row in gates.to_dict("records") if reported.unreliable(row["flag"])]
    fidelity, count = noise.process_fidelity, len(noise.warnings)
    if not fidelity.value > 0 or gates.flag.str.contains("strong").all():
        return "bad", "No. The outcomes bear little resemblance to those of this layer."
    if noise._bit_order or len(failed) == len(gates):
        return "bad", "No. The model does not describe these data; the warnings say why."
    if failed:
        return "caution", (
            f"In part. The fit failed its checks on {len(failed)} of {len(gates)} gates and idle "
            f"qubits: {_listed(noise, failed)}. Do not rely on those, on the layer's fidelity or "
            "on the budget. The others passed."
        )
    if strong := _too_strong(gates):
        return "caution", (
            f"In part. The fidelity is near one half or below for {_listed(noise, strong)}. Do not "
            "rely on the terms there, or on the budget."
        )
    if fidelity.warning:
        return "caution", (
            "In part. The layer's fidelity, and with it the budget, may be off by more than its "
            "error bar; the warnings say why."
        )
    if not reported.is_calibrated(noise):
        return "caution", (
            "Only as an upper limit. Without calibration, the errors of preparation and readout "
            "count as the layer's."
        )
    if count:
        warnings = "the warning" if count == 1 else f"the {count} warnings"
        return "caution", f"Yes, within the limits stated in {warnings}."
    checks = {"fit_pvalue": "misfit of the model", "drift_pvalue": "drift during the run"}
    done = " or ".join(text for column, text in checks.items() if gates[column].notna().any())
    return "good", "Yes. There are no warnings" + (f", and no sign of {done}." if done else ".")


def leading_causes(budget: ErrorBudget) -> list[str]:
    """Return the largest resolved cause, and then every cause that is not significantly smaller."""
    table = budget.table.dropna(subset="cost").sort_values("cost", ascending=False)
    if not (budget.resolved and table.resolved.any()):
        return []
    first = table[table.resolved].iloc[0]
    # The sum of two errors bounds the error of the difference, whatever their correlation.
    margin = critical_score(FLAG_LEVEL, math.comb(len(CAUSES), 2))
    close = first.cost - table.cost < margin * (first.cost_stderr + table.cost_stderr)
    return list(dict.fromkeys(map(str, [first.name, *table.index[close]])))


def _costs(noise: Results, budget: ErrorBudget, any_term: bool) -> Iterator[str]:
    fidelity = noise.process_fidelity
    infidelity = in_units(1 - fidelity.value, fidelity.stderr, 100, "%")
    opening = "No cause stands out in the total" if any_term else "Nothing was resolved"
    if not budget.resolved:
        yield f"{opening}: the layer's infidelity, {infidelity}, is not significantly above zero."
    elif not (leading := leading_causes(budget)):
        yield (
            f"{opening} beyond the layer's infidelity, {infidelity}: the data cannot tell what it "
            "is due to."
        )
    else:
        first, *rivals = leading
        share = percent(budget.table.loc[first].to_dict(), "share")
        name = _NAMES.get(first, first)
        if rivals:
            others = ", ".join(_NAMES.get(cause, cause) for cause in rivals)
            yield (
                f"Of the layer's infidelity, {share} is due to {name}. The data cannot rank that "
                f"against {others}."
            )
        else:
            yield f"The largest share of the layer's infidelity, {share}, is due to {name}."


def _described(noise: Results, row: Row) -> str:
    amount = frequency(row, noise.options.duration) or size(row)
    return f"the {plain_name(row)} of {amount} on {_where(noise, row)}"


def _crosstalk(noise: Results, terms: list[Row]) -> Iterator[str]:
    if terms:
        yield f"The largest significant single term is {_described(noise, terms[0])}."
    if shared := [row for row in terms if row["crosstalk"]]:
        count = len({row["qubits"] for row in shared})
        largest = "that term" if shared[0] is terms[0] else _described(noise, shared[0])
        places = "one place: " if count == 1 else f"{count} places, led by "
        yield f"There is significant crosstalk in {places}{largest}."
    couplers = {tuple(sorted(pair)) for pair in noise.options.coupling_map or ()}
    if distant := [row for row in shared if couplers and _is_distant(noise, row, couplers)]:
        count = len({row["qubits"] for row in distant})
        yield (
            f"In {count} place{'s' * (count > 1)} it joins gates that share no coupler. The "
            f"largest such term is {_described(noise, distant[0])}."
        )


def _is_distant(noise: Results, row: Row, couplers: set[tuple[int, ...]]) -> bool:
    """Whether no coupler joins any two of the blocks on which a term acts."""
    blocks = [noise.data.blocks[i].qubits for i in set(noise.data.block_of[list(row["qubits"])])]
    return not any(
        tuple(sorted(pair)) in couplers
        for first, second in combinations(blocks, 2)
        for pair in product(first, second)
    )


def _against_backend(noise: Results, gates: pd.DataFrame) -> Iterator[str]:
    if compared := int(gates.reported.notna().sum()) * reported.is_calibrated(noise):
        count = int(gates.worse.sum())
        yield (
            f"Significantly worse than the backend reported: {count or 'none'} of {compared} gates "
            "and idle qubits."
        )


def _steps(
    noise: Results, budget: ErrorBudget | None, gates: pd.DataFrame, terms: list[Row]
) -> Iterator[str]:
    if noise.process_fidelity.warning or (gates.flag != "").any():
        yield "Read the warnings first: they say what to check before acting on these numbers."
    if not reported.is_calibrated(noise):
        yield "Run again with calibration: put 0 among the repetitions."
        return
    if strong := _too_strong(gates):
        yield f"Repair or leave out {_listed(noise, strong)}."
    leading = leading_causes(budget) if budget else []
    if budget and (advice := longer_run_advice(noise, budget, gates)):
        yield advice
    if worse := gates[gates.worse].to_dict("records"):
        worse.sort(key=lambda row: row["reported"] - row["infidelity"])
        yield f"Recalibrate or avoid what is worse than reported: {_listed(noise, worse)}."
    if budget:
        yield from _remedies(noise, budget)
    shared = [row for row in terms if row["crosstalk"]]
    if shared and "ZZ" not in leading[:1]:
        yield (
            f"To reduce crosstalk, check the coupling of {_where(noise, shared[0])}, or place the "
            "circuit so that it does not use them together."
        )
    if rotations := [row for row in terms if row["kind"] == "coherent"]:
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


def _remedies(noise: Results, budget: ErrorBudget) -> Iterator[str]:
    for cause in [cause for cause in leading_causes(budget) if budget.table.resolved[cause]][:2]:
        part, start = budget.worst.get(cause), ""
        if part is not None:
            start = f" Start with {where(part.qubits, noise.options.physical_qubits)}."
        yield _REMEDIES[cause] + start


def longer_run(noise: Results, budget: ErrorBudget, gates: pd.DataFrame) -> LongerRun | None:
    """Return how much more data would resolve the infidelity, or else a cause; None if one is.

    Error bars fall as the square root of the settings. The goal is one error bar beyond the
    critical score, so that five runs in six reach it.

    Args:
        noise: The results.
        budget: Their error budget.
        gates: The table from ``gates_beside_reported``.

    Returns:
        The factor and what it would resolve.
    """
    if leading_causes(budget):
        return None
    infidelity, error = 1 - noise.process_fidelity.value, noise.process_fidelity.stderr
    if budget.resolved:
        # The largest of the causes that were measured has at least their mean share.
        errors = budget.table.infidelity_stderr.dropna()
        score = critical_score(2 * FLAG_LEVEL, len(CAUSES)) + 1
        factor = (score * errors.max() * len(errors) / infidelity) ** 2
        return LongerRun(factor, "the largest cause of the infidelity")
    reach = (critical_score(2 * FLAG_LEVEL, 1) + 1) * error
    found = sum(cost(row) for row in noise.significant.to_dict("records") if _holds(row))
    target, origin = max(
        (1 - float((1 - gates.reported.dropna()).prod()), "which the backend reports"),
        (-math.expm1(-found), "which the significant terms add up to"),
    )
    if not 0 < target < reach:  # nothing is known, or this run should have seen that much
        target = max(infidelity, error)
        origin = "which these data suggest" if infidelity > error else "the present error bar"
    return LongerRun((reach / target) ** 2, f"an infidelity of {rounded(100 * target)} %, {origin}")


def longer_run_advice(noise: Results, budget: ErrorBudget, gates: pd.DataFrame) -> str | None:
    """Return :func:`longer_run` as a sentence, in seconds if those of this run are known."""
    if (longer := longer_run(noise, budget, gates)) is None:
        return None
    amount = f"{rounded(longer.factor)} times as many settings"
    if (seconds := reported.device_seconds(noise)) is not None:
        amount = (
            f"{rounded(seconds * longer.factor)} seconds of device time ({amount}; this run was "
            f"quoted at {rounded(seconds)} s)"
        )
    return f"About {amount} would resolve {longer.goal}."


def _where(noise: Results, row: Row) -> str:
    return where(row["qubits"], noise.options.physical_qubits)


def _listed(noise: Results, gates: list[Row]) -> str:
    names = [f"{gate_name(row)} on {_where(noise, row)}" for row in gates[:_NAMED_GATES]]
    return "; ".join(names) + f"; and {len(gates) - len(names)} more" * (len(gates) > len(names))
