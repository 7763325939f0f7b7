"""The sections of a report. The page, the terminal and the notebook each choose among them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from pandas import DataFrame

from qiskit_lowdeg._error_bar import Estimate
from qiskit_lowdeg._limits import FALSE_ALARM, FLAG_LEVEL
from qiskit_lowdeg._report import wording
from qiskit_lowdeg._report.diagnosis import DiagnosedResults
from qiskit_lowdeg._report.document import Bar, Bullets, Element, Facts, Paragraph, Section, Table
from qiskit_lowdeg._report.layer_report import LayerReport
from qiskit_lowdeg._report.reported import device_seconds, qubit_figure, shown_gates
from qiskit_lowdeg._report.scope import may_be_pulses
from qiskit_lowdeg._report.verdict import Verdict, judge
from qiskit_lowdeg._report.wording import (
    NOT_RESOLVED,
    Row,
    flags,
    frequency,
    in_units,
    measured,
    percent,
    qubit_cells,
    rounded,
    share,
    size,
)

_SHOWN_ENTRIES = 40
_TRUST = {"good": "yes", "caution": "see its warnings", "bad": "no"}
_CAUSES = {
    "rotations": "coherent, other than ZZ",
    "ZZ": "in gates and between them",
    "decay": "relaxation, T1",
    "dephasing": "Z flips of one qubit",
    "slow noise": "detuning that varies by shot",
    "leakage": "population that is lost",
    "misreads": "wrong records of measurements",
    "state changes": "flips of measured qubits",
    "reset": "qubits that do not end in |0⟩",
    "rest": "all other stochastic errors",
}


def overview(layers: Sequence[LayerReport]) -> Table:
    """Return a row for each of several layers."""
    rows = []
    for layer in layers:
        verdict, worse = judge(layer), layer.gates.worse.sum()
        compared = layer.gates.reported.notna().sum() * (verdict.level != "bad")
        rows.append(
            {
                "layer": layer.source["layer"],
                "process fidelity": str(layer.noise.process_fidelity),
                "can it be trusted?": _TRUST[verdict.level],
                "largest cause": " or ".join(verdict.causes) or NOT_RESOLVED,
                "worse than reported": f"{worse} of {compared}" if compared else "not compared",
                "style": "marked" * (verdict.level != "good"),
            }
        )
    return Table(rows)


def facts(report: LayerReport) -> Facts:
    """Return the fidelity and what it was measured on."""
    seconds, duration = device_seconds(report.noise), report.duration
    values = {
        "qubits": str(report.snapshots.num_qubits),
        "size": report.size,
        "device time": f"{rounded(seconds, 3)} s, as quoted" if seconds else "",
        "layer duration": f"{rounded(1e9 * duration, 4)} ns" if duration else "",
        "process fidelity": str(report.noise.process_fidelity),
        "method": report.noise.process_fidelity.method,
    }
    return Facts(report.source | values)


def warnings(texts: Iterable[str]) -> list[Element]:
    """Return each warning as a paragraph."""
    return [Paragraph(f"Warning: {text}", "warning") for text in texts]


def answers(report: LayerReport, verdict: Verdict) -> Iterator[Section]:
    """Yield the verdict's answers, with the warnings."""
    caveats = report.caveats if verdict.level != "bad" else []
    trust = [*map(Paragraph, [verdict.trust, *caveats]), *warnings(report.warnings)]
    yield Section("Can this be trusted?", trust)
    if verdict.findings:
        yield Section("What costs the most fidelity?", [Bullets(verdict.findings)])
    if verdict.steps:
        yield Section("What to do next", [Bullets(verdict.steps, "ol")])


def conventions(report: LayerReport) -> Paragraph:
    """Return a note on how to read the qubits, the error bars and the findings."""
    numbering = "Qubits are numbered as in the layer; no physical qubits were given."
    if wording.renumbered(report.physical):
        numbering = (
            "Sentences and figures use physical qubits, the device's numbers. Layer qubits count "
            "from 0, as the column “qubits” does in Python and in the CSV and JSON files."
        )
    elif report.physical:
        numbering = "The physical qubits have the same numbers as the layer's."
    return _note(
        numbering,
        "± is one standard error, and < is a bound at two for what is not resolved from zero. The "
        "chance that shot noise alone makes any term significant is at most "
        f"{100 * report.false_alarm:.3g} %. For a false cause, a wrong largest cause or a gate "
        f"falsely called worse, it is at most {100 * FLAG_LEVEL:g} % each.",
    )


def budget(report: LayerReport, verdict: Verdict) -> Iterator[Section]:
    """Yield each cause's part of the infidelity, and last the layer's, if those mean anything."""
    if (found := report.budget) is None or verdict.level == "bad":
        return
    rows = []
    for cause, row in found.table.to_dict("index").items():
        worst, has_share = found.worst.get(str(cause)), not math.isnan(row["share"])
        rows.append(
            {
                "cause": str(cause),
                "meaning": _CAUSES.get(str(cause), ""),
                "infidelity": percent(row, "infidelity") or "not measured",
                "share": share(row, "share") if has_share else "",
                "": Bar(*measured(row, "share")) if has_share else "",
                "largest significant part": report.where(worst.qubits) if worst else "",
                "style": "faint" * (not row["resolved"]),
            }
        )
    whole = {
        "cause": "the layer",
        "meaning": "1 − process fidelity",
        "infidelity": report.infidelity,
    }
    rows.append(whole | ({"share": "100 %"} if found.resolved else {"style": "faint"}))
    note = _note(
        "The warning on the layer's fidelity applies to this budget too."
        * bool(report.noise.process_fidelity.warning),
        "Grey rows are not significantly above zero.",
        "What was not measured counts in dephasing and in the rest."
        * bool(found.table.infidelity.isna().any()),
    )
    yield Section("Error budget", [Table(rows, page_only=("meaning", "")), note])


def gates(report: LayerReport, limit: int | None = None) -> Section:
    """Return the gates beside the backend's figures: a few briefly, or all with their terms."""
    rows = []
    for row in report.gate_rows[:limit]:
        ratio, compared = row["infidelity"] / row["reported"], not math.isnan(row["reported"])
        rows.append(
            {
                "gate": wording.gate_name(row) if limit else row["gate"],
                **qubit_cells(row["qubits"], report.physical),
                "infidelity": percent(row, "infidelity"),
                "flag": flags(row),
                "reported": f"{rounded(100 * row['reported'], 3)} %" if compared else "",
                "comparison": f"worse, × {ratio:.1f}" if row["worse"] else "",
                "coherent share": share(row, "coherent_share"),
                "does not add up": percent(row, "not_adding_up"),
                "drift": wording.drift(row),
                **({} if limit else _costliest_term(report, row)),
                "style": "marked" * row["worse"],
            }
        )
    note = (
        "The infidelity is 1 − process fidelity within this layer, crosstalk included. Flagged "
        "gates come first, then those that are worse than reported, then the highest estimates. A "
        "directed gate lists its qubits in its own order, with any control first."
    )
    if report.gates.reported.notna().any():
        note += (
            " The backend's average gate error is converted to the same convention: × 5/4 for two "
            "qubits and × 3/2 for one. For an idle qubit it comes from the reported T1 and T2. The "
            "backend measured at another time, and perhaps without the neighbouring gates."
        )
        if report.snapshots.settings.interleave == "twirl":
            note += " The measured infidelity also includes the twirl's pulses."
    if "not_adding_up" in report.gates:
        note += (
            " What does not add up cancels when the layer repeats itself, but not in a circuit. "
            "Where it is large, look for coherent leakage or a swap."
        )
    table = Table(rows, len(report.gates))
    return Section("Gates and idle qubits, the worst first", [table, _note(note)])


def measurements(report: LayerReport, limit: int | None = None) -> Iterator[Section]:
    """Yield the measured and reset qubits, the worst first, each with the qubits that it turns."""
    table, rows = report.noise.measurements, []
    errors = table.filter(regex="^(misread|flip)_.$|^reset_error$")
    for row in table.iloc[np.argsort(-errors.sum(axis=1), kind="stable")][:limit].to_dict(
        "records"
    ):
        terms = [term["qubits"] for term in report.terms if row["qubit"] in term["qubits"]]
        victims = sorted({qubit for qubits in terms for qubit in qubits} - {row["qubit"]})
        rows.append(
            {
                "instruction": row["instruction"],
                **qubit_cells([row["qubit"]], report.physical),
                **{name.replace("_", " "): percent(row, name) for name in errors},
                "its state turns": report.where(victims) if victims else "",
                "flag": flags(row),
            }
        )
    note = _note(
        "A misread is a wrong record of a state that stays, and a flip is a change of that state.",
        "A turn or a dephasing that does not depend on the measured state is listed as an error of",
        "its victim alone.",
    )
    if rows:
        yield Section("Measurements and resets, the worst first", [Table(rows, len(table)), note])


def _costliest_term(report: LayerReport, gate: Row) -> dict[str, str]:
    for term in report.terms:
        if not set(term["qubits"]).isdisjoint(gate["qubits"]):
            name = f"{wording.sized(term, report.duration)} on {wording.place(term)}"
            return {
                "most costly significant term": name,
                "its infidelity": f"{rounded(100 * wording.cost(term))} %",
            }
    return {}


def couplers(report: LayerReport) -> Iterator[Section]:
    """Yield ZZ on each declared coupler and inside each gate, the largest first."""
    zz = report.errors.query("pauli == 'ZZ' and kind == 'coherent'")
    zz = zz[~zz.crosstalk | zz.qubits.isin(report.couplers)]
    rows = [
        {
            **qubit_cells(row["qubits"], report.physical),
            "ZZ": frequency(row, report.duration),
            "angle": size(row),
            "place": "between gates" if row["crosstalk"] else "within a gate",
            "significant": "yes" if row["significant"] else "no",
            "flag": flags(row),
            "style": "faint" * (not row["significant"]),
        }
        for row in wording.by_size(list(zz.to_dict("records")))
    ]
    note = "ZZ is E₁₁ − E₁₀ − E₀₁ + E₀₀, averaged over the layer, without the ideal gate's."
    if report.couplers and rows:
        yield Section("ZZ on the couplers", [Table(rows), _note(note * bool(report.duration))])


def qubits(report: LayerReport) -> Section:
    """Return each qubit's figures, with the backend's in brackets."""
    parts = report.budget.significant if report.budget else []
    slow = {part.qubits for part in parts if part.cause == "slow noise"}
    table = report.qubits.sort_values("physical_qubit" if report.physical else "qubit")
    rows = [
        {
            **qubit_cells([row["qubit"]], report.physical),
            "flag": flags(row),
            "T1": _lifetime(row, "t1") + _reported(report, row, "t1", 1e6),
            "T2": _lifetime(row, "t2") + _reported(report, row, "t2", 1e6),
            "detuning": in_units(*measured(row, "detuning"), 1e-3, "kHz"),
            "slow noise σ": _slow_noise(row, report.duration, (row["qubit"],) in slow),
            "leakage": percent(row, "leakage"),
            "leakage return": percent(row, "leakage_return"),
            "twirl's pulses": percent(row, "pulse_error"),
            "readout error": (percent(row, "readout_error") or NOT_RESOLVED)
            + _reported(report, row, "readout_error", 100),
        }
        for row in table.to_dict("records")
    ]
    note = "Give the layer's duration, with --duration, to see T1, T2 and frequencies."
    if report.duration:
        note = (
            "T1 and T2 hold while this layer runs, so a gate's errors can shorten them. T2 leaves "
            "out slow noise, as an echo does."
        )
    title = "Qubits" + ", with reported figures in brackets" * (
        "backend" in report.snapshots.metadata
    )
    page_only = "slow noise σ", "leakage", "leakage return", "twirl's pulses", "readout error"
    return Section(title, [Table(rows, page_only=page_only), _note(note)])


def _lifetime(row: Row, column: str) -> str:
    return (in_units(*measured(row, column), 1e6, "µs") or NOT_RESOLVED) if column in row else ""


def _reported(report: LayerReport, row: Row, column: str, factor: float) -> str:
    figure = qubit_figure(report.noise, row["qubit"], column)
    return "" if math.isnan(figure) or column not in row else f" ({rounded(factor * figure, 3)})"


def _slow_noise(row: Row, duration: float | None, significant: bool) -> str:
    """Return the spread σ of the slow angle or frequency, or else an upper limit.

    σ has half the relative error of σ², so it would make chance look like a finding. It is given
    only where σ² is significant among all the parts of the budget.
    """
    variance, error = measured(row, "slow_noise")
    if math.isnan(variance):
        return ""
    factor, unit = (1e3, "mrad") if duration is None else (1e-3 / (2 * math.pi * duration), "kHz")
    if not significant:
        return f"< {rounded(factor * math.sqrt(wording.upper_limit(variance, error)))} {unit}"
    return in_units(math.sqrt(variance), error / math.sqrt(4 * variance), factor, unit)


def terms(report: LayerReport, limit: int) -> Section:
    """Return how many terms are significant, and the most costly of them."""
    note = (
        "Letter i acts on the i-th listed qubit. A rotation by θ about P is exp(−iθP/2). A flip is "
        "the probability of that Pauli error. A shift is a non-unital term, which moves the centre "
        "of the Bloch sphere; decay is a positive Z shift. Crosstalk joins qubits that share no "
        "gate."
    )
    if report.false_alarm != FALSE_ALARM:
        note += f" The figures keep the default false-alarm level of {100 * FALSE_ALARM:g} %."
    parts: list[Element] = [Paragraph(term_count(report)), term_table(report, limit), _note(note)]
    return Section("Error terms", parts)


def term_count(report: LayerReport) -> str:
    """Return how many errors were found."""
    return (
        f"Significant: {len(report.terms) or 'none'} of {len(report.errors):,} error terms "
        f"(chance of any false alarm: {report.false_alarm:.3g})."
    )


def term_table(report: LayerReport, limit: int) -> Table:
    """Return the significant errors, the most costly first."""
    rows = [
        {
            "error": wording.term_name(row),
            **qubit_cells(row["qubits"], report.physical),
            "size": size(row),
            "frequency": frequency(row, report.duration),
            "note": "pulses?" if may_be_pulses(report.noise.data, row) else wording.term_note(row),
            "flag": flags(row),
        }
        for row in report.terms[:limit]
    ]
    return Table(rows, len(report.terms))


def chi_entries(noise: DiagnosedResults, entries: DataFrame) -> Section:
    """Return the largest entries of the noisy gates' χ matrices, beside the ideal ones."""
    largest = np.argsort(-np.hypot(entries.real, entries.imag).to_numpy(), kind="stable")
    rows = []
    for row in shown_gates(noise, entries.iloc[largest[:_SHOWN_ENTRIES]]):
        value, stderr, ideal = (
            complex(row[f"real{end}"], row[f"imag{end}"]) for end in ("", "_stderr", "_ideal")
        )
        if row["left"] == row["right"]:
            found, exact = Estimate(value.real, stderr.real), f"{ideal.real:z.3f}"
        else:
            found, exact = Estimate(value, stderr), f"{ideal:z.3f}".replace("j", "i")
        order = [sorted(row["qubits"]).index(qubit) for qubit in row["qubits"]]
        entry = ", ".join("".join(row[side][i] for i in order) for side in ("left", "right"))
        rows.append(
            {
                "gate": wording.gate_name(row),
                **qubit_cells(row["qubits"], noise.options.physical_qubits),
                "entry": entry,
                "measured": str(found),
                "ideal": exact,
            }
        )
    title = "The largest entries of each noisy gate's χ, whose trace is 1"
    return Section(title, [Table(rows, len(entries))])


def _note(*sentences: str) -> Paragraph:
    return Paragraph(" ".join(sentences), "note")
