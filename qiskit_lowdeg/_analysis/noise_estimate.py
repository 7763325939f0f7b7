"""The result of an analysis."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from qiskit import QuantumCircuit

from qiskit_lowdeg._analysis import comparison
from qiskit_lowdeg._checks import as_fraction
from qiskit_lowdeg._circuits.delays import keeping_delay_units
from qiskit_lowdeg._device.layer import DeviceLayer, gate_seconds
from qiskit_lowdeg._error_bar import Estimate
from qiskit_lowdeg._exports import lindblad
from qiskit_lowdeg._exports.qubit_order import map_on_qubits, marginal_qubits
from qiskit_lowdeg._layer import refuse_measuring, split_layer
from qiskit_lowdeg._limits import FALSE_ALARM, MAX_MARGINAL_QUBITS
from qiskit_lowdeg._paulis import parse_pauli
from qiskit_lowdeg._report import summary
from qiskit_lowdeg._report.diagnosis import DiagnosedResults
from qiskit_lowdeg._report.slips import naming_slips
from qiskit_lowdeg._results import tables
from qiskit_lowdeg._results.growth import growth_table
from qiskit_lowdeg._rows.dataset import Dataset
from qiskit_lowdeg._rows.options import Options, check_options, check_scan
from qiskit_lowdeg._snapshots.snapshots import Snapshots
from qiskit_lowdeg._threads import small_matrices
from qiskit_lowdeg._whole_layer.cross_fit import reconstruct
from qiskit_lowdeg._whole_layer.reconstruction import Reconstruction
from qiskit_lowdeg._whole_layer.selection import Selection

_JSON_VERSION = 2
_INSTEAD = "Use measurements() for those, and gates(), errors() or marginal() for the others."
_T = TypeVar("_T")


def announced(result: _T, notes: Iterable[str]) -> _T:
    """Warn the caller of a method of each note."""
    for text in notes:
        warnings.warn(text, stacklevel=4)
    return result


class NoiseEstimate:
    """The noise of one layer, with error bars. Made by :func:`estimate_noise`.

    The channel is E(ρ) = Σ χ_ab P_a ρ P_b with trace χ = 1. Qubits are numbered as in the layer.

    Attributes:
        layer: The ideal layer.
        snapshots: The data.
    """

    def __init__(self, layer: QuantumCircuit, snapshots: Snapshots, options: Options) -> None:
        if isinstance(layer, QuantumCircuit) and layer.num_qubits != snapshots.num_qubits:
            raise ValueError(
                f"The layer has {layer.num_qubits} qubits, but the snapshots have "
                f"{snapshots.num_qubits}."
            )
        blocks = split_layer(layer, {qubits for _, qubits in snapshots.settings.design})
        self.layer, self.snapshots, self._options = layer.copy(), snapshots, options
        with naming_slips(blocks, snapshots):
            self._data = Dataset(blocks, snapshots, options)
        self._results = DiagnosedResults(self.layer, self._data)

    @property
    def degree(self) -> int:
        """The largest weight of the scanned Paulis."""
        return self._options.degree

    @property
    def site(self) -> str:
        """Whether the noise is ``"after"`` or ``"before"`` the layer, or the whole ``"gate"``."""
        return self._options.site

    @property
    def physical_qubits(self) -> tuple[int, ...] | None:
        """The device's names for the layer's qubits, if known."""
        qubits = self._options.physical_qubits
        return None if qubits is None else tuple(qubits)

    @small_matrices
    def chi(self, left: Any, right: Any) -> Estimate:
        """Return one complex entry of the whole layer's χ, from the rows with one layer.

        Its variance grows exponentially with the layer's total error, readout included, and with
        its non-Clifford gates. If the error bar cannot be trusted, a warning says so.

        Args:
            left: A label with qubit 0 on the right, a ``Pauli``, or a pair like ``("XZ", [0, 2])``.
            right: The same.

        Returns:
            χ[left, right].

        Raises:
            ValueError: If a Pauli does not fit the layer, or the data cannot determine the entry.
        """
        refuse_measuring(self._data.measured, "chi()", _INSTEAD)
        a, b = (parse_pauli(side, self._data.num_qubits) for side in (left, right))
        entry, warning = self._results.whole.entry(a, b)
        method = self._results.method("whole-layer estimator")
        result = entry.estimate(method, self._options.average, warning)
        if warning:
            warnings.warn(warning, stacklevel=3)
        if np.array_equal(a, b):
            return replace(result, value=result.value.real + 0j, stderr=result.stderr.real + 0j)
        return result

    @small_matrices
    def marginal(
        self,
        qubits: Sequence[int] | None = None,
        physical: bool = False,
        *,
        physical_qubits: Sequence[int] | None = None,
    ) -> Estimate:
        """Return χ of up to four qubits, with the others maximally mixed and then traced out.

        Args:
            qubits: In the layer's numbering. The first listed is the least significant, with
                I, X, Y, Z = 0..3.
            physical: Fit a completely positive, trace-preserving channel. It is closer to the
                truth, but small entries are shrunk, so the errors include how far they moved.
            physical_qubits: In place of ``qubits``, the same in the device's numbering.

        Returns:
            The matrix, whose trace is 1 less what leaks. Its ``to_chi()`` gives Qiskit's ``Chi``.

        Raises:
            ValueError: If the qubits are given both ways, are too many, or were not measured.
        """
        width = self.layer.num_qubits
        qubits = marginal_qubits(qubits, physical_qubits, self.physical_qubits, width)
        if not 1 <= len(qubits) <= MAX_MARGINAL_QUBITS:
            raise ValueError(
                f"A marginal needs 1 to {MAX_MARGINAL_QUBITS} qubits, not {len(qubits)}."
            )
        if physical and self._data.lossy:
            raise ValueError("physical=True fits a trace-preserving channel, but shots were lost.")
        return self._results.marginal_estimate(qubits, physical)

    def reconstruct(self, threshold: float | None = None) -> Reconstruction:
        """Return the whole layer's χ on the Paulis that carry weight (the paper's Algorithm 1).

        Args:
            threshold: The least χ[P,P] to keep. By default a Pauli is kept if its diagonal or
                first-row entry is significant, with about a 5% chance of any false one; and
                entries off the diagonal and the first row are set to zero if noise explains them.
                With a threshold, every entry is the plain estimate.

        Returns:
            The Paulis that were kept, χ on them, and the weight that is left out.

        Raises:
            ValueError: If the threshold is negative, or the degree gives too many Paulis to scan.
        """
        if threshold is not None and not (isinstance(threshold, numbers.Real) and threshold >= 0):
            raise ValueError(f"threshold must be a number of at least 0, not {threshold!r}.")
        refuse_measuring(self._data.measured, "reconstruct()", _INSTEAD)
        check_scan(self._data.num_qubits, self.degree)
        result = reconstruct(self._results.whole, self._selection, threshold)
        for text in result.warnings:
            warnings.warn(text, stacklevel=2)
        return result

    @property
    def process_fidelity(self) -> Estimate:
        """χ[I,I] of the whole layer, idle qubits included. What leaks counts as lost.

        If the layer measures or resets, it is the chance that nothing goes wrong: each of those
        qubits, from a random basis state, is recorded rightly and ends as it should, and the other
        qubits suffer no error.
        """
        return self._results.process_fidelity

    @property
    def average_gate_fidelity(self) -> Estimate:
        """(2ⁿ F + s) / (2ⁿ + 1), with F the process fidelity and s the share not lost or leaked."""
        refuse_measuring(self._data.measured, "average_gate_fidelity", "Use process_fidelity.")
        results, share = self._results, 1 / (2.0 ** min(self._data.num_qubits, 1000) + 1)
        fidelity = results.fidelity * (1 - share) + results.trace * share
        words = results.process_fidelity
        estimate = fidelity.estimate("", self._options.average, words.warning)
        return replace(estimate, method=words.method)

    def errors(self, false_alarm: float = FALSE_ALARM) -> pd.DataFrame:
        """Return every term of the error generator up to the degree, the most significant first.

        The columns are:

        * ``kind``: ``"coherent"`` (θ in exp(-iθP/2)), ``"pauli"`` (the chance of an independent
          Pauli error, net of what rotations and decay explain) or ``"nonunital"`` (the
          displacement of the Bloch sphere's centre).
        * ``pauli`` and ``qubits``: letter i acts on the i-th qubit; ``physical_qubits`` if known.
        * ``value``, ``stderr`` and ``significant``.
        * ``amplified``: whether repetition amplifies the term and frees it from the calibration.
        * ``crosstalk``: whether it spans qubits that no gate joins.
        * ``flag``: the flags that :meth:`gates` gives to the blocks that it acts on.

        Args:
            false_alarm: The chance that noise alone makes any row of the table significant.

        Returns:
            A row for each term. Go by ``significant``, since some of so many are large by chance.

        Raises:
            ValueError: If ``false_alarm`` is not between 0 and 1, or the site is ``"gate"``.
        """
        return self._results.errors(as_fraction(false_alarm, "false_alarm"))

    def gates(self) -> pd.DataFrame:
        """Return the infidelity of each block of the layer, and how well the model fits it.

        The columns are:

        * ``qubits`` and ``gate``; ``physical_qubits`` if known.
        * ``infidelity``: 1 - χ[I,I] of the block's marginal, crosstalk included.
        * ``coherent_share``: the part of it that rotations within the block explain, or NaN if no
          infidelity is resolved. Both have a ``_stderr``.
        * After a mixed run, ``not_adding_up`` with its ``_stderr``: the part of the infidelity that
          cancels when the layer repeats itself, as coherent leakage and an off-resonant swap do. It
          is NaN for a gate that allows no twirl.
        * ``chi2``, which is near 1 for a good fit; ``fit_pvalue`` and ``drift_pvalue``.
        * ``angle_drift`` and ``rate_drift``: the root mean square change, during the run, of the
          angle that changes most and of the total error rate; zero unless it is significant.
        * ``flag``: empty unless something is wrong.

        Returns:
            A row for each block, idle qubits included. Measured and reset qubits are not listed.

        Raises:
            ValueError: If the site is ``"gate"``.
        """
        return self._results.gates.copy()

    def measurements(self) -> pd.DataFrame:
        """Return the errors of each qubit that the layer measures or resets.

        The columns are ``qubit``, ``physical_qubit`` if it is known, and ``instruction``; then,
        each with a ``_stderr``, and NaN where it does not apply:

        * ``misread_0`` and ``misread_1``: the chance that the record of that state is wrong, and
          that the state stays. Before a reset, it is the chance of a wrong record.
        * ``flip_0`` and ``flip_1``: the chance that this state changes in one layer, whether before
          or after the record.
        * ``reset_error``: the chance that a random state does not end as |0⟩. It trades against the
          misreads as preparation does against readout. So with a reset, each is the middle of its
          allowed range, with an error that spans it, unless ``preparation_error`` is given.

        The last column is a ``flag``, which is empty unless something is wrong.

        Returns:
            A row for each such qubit; none if the layer has only gates.
        """
        return self._results.measurements.copy()

    @small_matrices
    def qubits(self) -> pd.DataFrame:
        """Return each qubit's leakage, slow noise, errors of preparation and readout, and times.

        The columns are ``qubit``, and ``physical_qubit`` if it is known; then, each with a
        ``_stderr``:

        * ``leakage``: the population that the maximally mixed qubit loses in one layer, which is
          half the chance that |1⟩ leaks.
        * ``slow_noise``: the variance, in rad², of a Z angle per layer that differs between shots.
        * ``preparation_error`` and ``readout_error``. Only their sum is measured, so each is the
          middle of its allowed range, with an error that spans that range.
        * After a mixed run, ``pulse_error``: the infidelity of the two ``sx`` pulses and the wait
          that make one Pauli of the twirl; and ``leakage_return``: the chance that leaked
          population returns in a layer and those pulses, if the qubit's leakage is resolved.
        * With a ``duration``: ``t1`` and ``t2`` in seconds, and ``detuning`` in hertz.

        The last column is the ``flag`` of the qubit's block.

        Returns:
            A row for each qubit. A value is NaN where the data cannot tell it.
        """
        return tables.qubit_table(
            self._results.findings, self._results.block_terms, self._results.flags
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        """Everything that limits how far the result can be trusted."""
        return self._results.warnings

    @small_matrices
    def to_noise_model(self) -> Any:
        """Return the layer's noise, without readout error, as an Aer ``NoiseModel``.

        Returns:
            The model, on the physical qubits if they are known. A warning names what it leaves out.
        """
        from qiskit_lowdeg._exports.aer_model import noise_model  # loads Aer

        model, notes = noise_model([self._on_device])
        return announced(model, [*self.warnings, *notes])

    @small_matrices
    def to_pauli_lindblad_map(
        self, qubits: Sequence[int] | None = None, *, physical: bool = True
    ) -> Any:
        """Return the Pauli-twirled noise as a ``PauliLindbladMap``.

        Args:
            qubits: The map's qubits, in its order; the others are traced out. They are physical
                numbers if the estimate has them. By default, all, in the layer's order. Qiskit's
                mitigation tools expect ascending order, which :func:`layer_noise_model` gives.
            physical: Keep the sum of the rates, but let none be negative. Otherwise they are raw.

        Returns:
            The map, with a rate for every Pauli within a block and for the significant crosstalk.

        Raises:
            ValueError: If one of ``qubits`` was not measured, or no such map fits the noise.
        """
        twirled, notes = lindblad.pauli_lindblad_map(self._on_device, physical)
        return announced(
            map_on_qubits(twirled, qubits, self.physical_qubits), [*self.warnings, *notes]
        )

    @small_matrices
    def compare(self, other: NoiseEstimate, *, false_alarm: float = FALSE_ALARM) -> pd.DataFrame:
        """Return the terms, infidelities and other fitted quantities that differ significantly.

        Args:
            other: An independent estimate, matched by physical qubits if both know them. The
                column ``change`` is its ``other_value`` less this one's ``value``.
            false_alarm: The chance of any row if nothing has changed.

        Returns:
            A row for each significant change, the clearest first.

        Raises:
            ValueError: If ``other`` is no estimate, or cannot be compared with this one.
        """
        if not isinstance(other, NoiseEstimate):
            raise ValueError(f"Compare with a NoiseEstimate, not with {type(other).__name__}.")
        level = as_fraction(false_alarm, "false_alarm")
        return announced(*comparison.compare(self._results, other._results, level))

    def __repr__(self) -> str:
        return f"<NoiseEstimate on {self.layer.num_qubits} qubits; print it for a summary>"

    def __str__(self) -> str:
        return summary.summarise(self._results).text()

    def _repr_html_(self) -> str:
        return summary.summarise(self._results).html()

    @cached_property
    def _on_device(self) -> DeviceLayer:
        qubits = self.physical_qubits or tuple(range(self.layer.num_qubits))
        reported = self.snapshots.metadata.get("backend") or {}
        return DeviceLayer(
            self.layer,
            qubits,
            self._results.model,
            duration=self._options.duration or self.snapshots.metadata.get("duration"),
            twirl_timing=self.snapshots.metadata.get("twirl_timing"),
            dt=reported.get("dt"),
            gate_seconds=gate_seconds(reported.get("gates") or [], qubits),
            includes_pulses=not self._data.kind.periodic,
            preparation_is_stated=self._options.preparation_error is not None,
            fidelity=self.process_fidelity,
            flags=tuple(self._results.flags),
            drifts=tuple(found.drift.sizes for found in self._results.findings.checks),
            readout_crosstalk=self._data.readout_crosstalk(),
            warnings=self.warnings,
        )

    @cached_property
    def _selection(self) -> Selection:
        return Selection(self._results.whole)

    @property
    def _significant(self) -> pd.DataFrame:
        return self._results.significant

    @small_matrices
    def _growth(self) -> pd.DataFrame:
        return growth_table(self._results.findings)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.layer, self.snapshots, self._options)

    def __json_encode__(self) -> dict[str, Any]:
        return {
            "version": _JSON_VERSION,
            "layer": keeping_delay_units(self.layer),
            "snapshots": self.snapshots,
            "options": asdict(self._options),
        }

    @classmethod
    def __json_decode__(cls, fields: dict[str, Any]) -> NoiseEstimate:
        if fields["version"] > _JSON_VERSION:
            raise ValueError("This NoiseEstimate was stored by a newer qiskit-lowdeg; upgrade it.")
        options = dict(fields["options"])
        if fields["version"] == 1 and not np.any(options["preparation_error"]):
            options["preparation_error"] = None  # zero was the default, and stood for "not stated"
        checked = check_options(**options, num_qubits=fields["snapshots"].num_qubits)
        return cls(keeping_delay_units(fields["layer"]), fields["snapshots"], checked)
