"""The results with their words: the method of each, and what limits how far it can be trusted."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

from qiskit_lowdeg._error_bar import Estimate
from qiskit_lowdeg._report import warnings
from qiskit_lowdeg._report.scope import Scope, scope_of
from qiskit_lowdeg._report.short_designs import design_warnings, leaves_fidelity_open
from qiskit_lowdeg._report.slips import slip_warning
from qiskit_lowdeg._results.physical import nearest_physical
from qiskit_lowdeg._results.results import Results
from qiskit_lowdeg._threads import small_matrices
from qiskit_lowdeg._whole_layer.cross_fit import hermitian


class DiagnosedResults(Results):
    """The results in their public form, and the warnings."""

    @cached_property
    @small_matrices
    def process_fidelity(self) -> Estimate:
        """χ[I,I] of the layer."""
        data, qubits = self.data, range(self.data.num_qubits)
        if self.estimator == "one block":
            name, warning = "solved as one block", self.warning_on(qubits)
        elif self.estimator == "whole layer":
            name, warning = "whole-layer estimator", self.whole.fidelity[1]
        else:
            name = (
                "fit of the one block" if len(data.blocks) == 1 else "product of block fidelities"
            )
            name += " across depths" * (len(data.depths) > 1)
            name += ", with crosstalk counted once" * (len(data.blocks) > 1)
            name += ", times the chance that no measurement or reset errs" * bool(data.measured)
            name += ", times the share of shots kept" * data.lossy
            warning = " ".join(self._fidelity_warnings) or None
        method = self.method(name, self.estimator == "model")
        return self.fidelity.estimate(method, self.options.average, warning)

    @cached_property
    def scope(self) -> Scope:
        """What this kind of run can show."""
        return scope_of(self.data)

    @cached_property
    def _fidelity_warnings(self) -> list[str]:
        """Every reason not to trust the model's fidelity."""
        data, qubits = self.data, range(self.data.num_qubits)
        if self.bit_order_warning:
            return [self.bit_order_warning]
        found = [
            warnings.unusable_readout(data),
            data.readout_warning(qubits if data.readout_spoils_pairs else ()),
            *self._on_failed_fits(qubits),
            warnings.on_measured_qubits(self),
            warnings.impossible(self.fidelity),
            design_warnings(self)[0] if leaves_fidelity_open(self.model) else None,
            *warnings.fidelity_checks(self),
        ]
        return [text for text in found if text]

    def marginal_estimate(self, qubits: Sequence[int], physical: bool) -> Estimate:
        """Return χ of some qubits; if ``physical``, that of the nearest physical channel."""
        (chi, bounded), method = (
            self.marginal(qubits),
            self.method(f"marginal on qubits {list(qubits)}", self.estimator == "model"),
        )
        result = hermitian(chi.estimate(method, self.options.average, self.warning_on(qubits)))
        if physical:
            value, stderr, settled = nearest_physical(result.value, result.stderr, bounded)
            warning = result.warning or (None if settled else warnings.UNSETTLED_CHANNEL)
            method = f"{result.method}; fitted to a physical channel"
            result = hermitian(Estimate(value, stderr, method, warning))
        return replace(result, qubits=tuple(qubits))

    def warning_on(self, qubits: Sequence[int]) -> str | None:
        """Say why a result on some qubits should not be trusted, if so."""
        warning = self.bit_order_warning or self.data.readout_warning(qubits)
        return warning or " ".join(self._on_failed_fits(qubits)) or None

    def _on_failed_fits(self, qubits: Iterable[int]) -> list[str]:
        if self.estimator != "model":
            return []
        blocks = sorted({*self.data.block_of[list(qubits)].tolist()} & {*range(len(self.flags))})
        return warnings.flag_warnings(self, blocks, ("misfit", "not converged"))

    def method(self, name: str, fitted: bool = False) -> str:
        """Return the name of a method, with what it leaves in the result and what it leaves out.

        Only a ``fitted`` result draws on the greater depths.
        """
        if self.scope.holds and (fitted or not self.data.kind.periodic):
            name += f"; describes {self.scope.holds}"
        corrected = 0 in self.data.samples or "depths" in name
        name += "; shadow dual" * (self.options.dual == "shadow")
        return name + "; includes preparation and readout error" * (not corrected)

    @cached_property
    def bit_order_warning(self) -> str | None:
        """The warning that the data seem to have another order of qubits or other signs, if so."""
        return slip_warning(self.data.blocks, self.data.original)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Everything that limits how far the results can be trusted."""
        found = [self.bit_order_warning, *warnings.data_warnings(self.data)]
        try:
            if self.options.site != "gate":
                found += design_warnings(self)
                found += warnings.flag_warnings(self, range(len(self.flags)))
                found += warnings.fit_warnings(self)
        except ValueError as error:
            found.append(str(error))
        try:
            by_model = self.estimator == "model"
            found += self._fidelity_warnings if by_model else [self.process_fidelity.warning]
        except ValueError as error:
            found.append(str(error))
        return tuple(dict.fromkeys(text for text in found if text))
