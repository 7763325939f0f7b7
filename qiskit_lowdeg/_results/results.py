"""Every result of an analysis, each computed from the one fit when it is first needed."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from qiskit import QuantumCircuit

from qiskit_lowdeg._error_bar import Estimate
from qiskit_lowdeg._fit.checks import Goodness
from qiskit_lowdeg._fit.layer_fit import LayerFit, undetermined_blocks
from qiskit_lowdeg._layer import split_layer
from qiskit_lowdeg._limits import FALSE_ALARM, MAX_SOLVED_QUBITS
from qiskit_lowdeg._paulis import embedded, ptm_to_chi
from qiskit_lowdeg._results import diagnosis, tables
from qiskit_lowdeg._results.block_terms import BlockTerms, block_terms
from qiskit_lowdeg._results.channels import Bounded, Channel, FittedChannel, SolvedChannel
from qiskit_lowdeg._results.fidelity import layer_fidelity, survival
from qiskit_lowdeg._results.marginal import fitted_marginal, with_layer_fidelity
from qiskit_lowdeg._results.term_list import TermList
from qiskit_lowdeg._rows.dataset import Dataset
from qiskit_lowdeg._statistics import Grouped
from qiskit_lowdeg._threads import small_matrices
from qiskit_lowdeg._whole_layer.marginal import as_chi, marginal_ptm
from qiskit_lowdeg._whole_layer.solved import SolvedBlock
from qiskit_lowdeg._whole_layer.whole_layer import WholeLayer


class Results:
    """The results for one layer and its data.

    The design, and never an outcome, decides where the fidelity and the marginals come from:

    * Full tomography of a few qubits, and ``site="gate"`` on a few, are solved as one block.
    * ``site="gate"`` on more, the shadow dual and incomplete designs have the paper's estimator.
    * Everything else has the model.
    """

    def __init__(self, layer: QuantumCircuit, data: Dataset) -> None:
        self.layer, self.data, self.options = layer, data, data.options
        self.whole = WholeLayer(data)

    @cached_property
    @small_matrices
    def fit(self) -> LayerFit:
        """The fit, to the shots that were kept."""
        if self.options.site == "gate":
            raise ValueError("site='gate' has no error rates; use site='after' or site='before'.")
        return LayerFit(self.data.postselected)

    @cached_property
    def _as_one_block(self) -> Dataset | None:
        """The data with all qubits in one block, if that is how they are to be solved."""
        data, count = self.data, self.data.num_qubits
        tomography = data.samples[1].listed and len(data.blocks) > 1 and data.depths == [1]
        if count > MAX_SOLVED_QUBITS or self.options.dual == "shadow" or data.lossy:
            return None
        if self.options.site != "gate" and not tomography:
            return None
        joined = Dataset(split_layer(self.layer, [range(count)]), data.original, self.options)
        uniform = not np.ptp(joined.samples[1].probabilities[0]) > 1e-15
        return joined if uniform or (count < 4 and not undetermined_blocks(joined)) else None

    @cached_property
    def _by_model(self) -> bool:
        plain = self.options.site == "gate" or self.options.dual == "shadow"
        return not (plain or self._as_one_block or undetermined_blocks(self.data))

    @cached_property
    @small_matrices
    def channels(self) -> list[Channel]:
        """Each block's noise, with the others traced out."""
        return [
            FittedChannel(block) if block else SolvedChannel(self.fit.data, index)
            for index, block in enumerate(self.fit.blocks)
        ]

    @cached_property
    @small_matrices
    def block_fidelities(self) -> list[Grouped]:
        """χ[I,I] of each block's marginal, for the shots that were kept."""
        if self._as_one_block:
            return [self.marginal(block.qubits)[0][0, 0].real for block in self.fit.data.blocks]
        return [channel.fidelity for channel in self.channels]

    @cached_property
    @small_matrices
    def block_terms(self) -> list[BlockTerms]:
        """The terms inside each block, of any weight."""
        return [block_terms(self.fit, *each) for each in enumerate(self.channels)]

    @cached_property
    @small_matrices
    def goodness(self) -> list[Goodness]:
        """The tests of each block. A wide block's channel cannot fit if it has crosstalk."""
        shared = {block for key, pair in self.fit.pairs.items() if pair.modelled for block in key}
        tests = list(self.fit.goodness)
        for index, channel in enumerate(self.channels):
            if isinstance(channel, SolvedChannel) and index not in shared:
                tests[index] = Goodness(*channel.goodness, np.nan)
        return [each or Goodness(np.nan, np.nan, np.nan) for each in tests]

    @cached_property
    def flags(self) -> list[str]:
        """Each block's flags."""
        return diagnosis.block_flags(self.fit, self.block_fidelities, self.goodness)

    @cached_property
    @small_matrices
    def _terms(self) -> TermList:
        return TermList(self.fit, self.block_terms)

    def errors(self, false_alarm: float = FALSE_ALARM) -> pd.DataFrame:
        """Return the table of all terms."""
        return self._terms.table(false_alarm, self.flags)

    @cached_property
    def significant(self) -> pd.DataFrame:
        """The significant rows of :meth:`errors`, without building the whole table."""
        return self._terms.table(FALSE_ALARM, self.flags, only_significant=True)

    @cached_property
    def gates(self) -> pd.DataFrame:
        """The table of blocks."""
        parts = self.block_fidelities, self.block_terms, self.goodness, self.flags
        return tables.gate_table(self.fit.data, *parts)

    @small_matrices
    def marginal(self, qubits: Sequence[int]) -> tuple[Grouped, Bounded | None]:
        """Return χ of some qubits and, within one fitted block, the same under its priors."""
        data = self.data
        if joined := self._as_one_block:
            return as_chi(data, SolvedBlock(joined, 0, embedded(qubits)).ptm()), None
        if not self._by_model or (data.lossy and data.depths == [1]):
            return as_chi(data, marginal_ptm(data, qubits)), None
        chi, bounded = fitted_marginal(self.fit, self.channels, qubits)
        if len(qubits) == data.num_qubits and len(data.blocks) > 1:
            chi = with_layer_fidelity(self.fit, chi, qubits, self._fitted_fidelity[0])
        if not data.lossy:
            return chi, bounded
        # How the loss depends on the state is outside the model, and is read from depth one.
        once = data.survival(1) / data.survival(0) if 0 in data.samples else data.survival(1)
        shown = marginal_ptm(data.postselected, qubits) * once.along(np.ones((1, 1)))
        shown = (marginal_ptm(data, qubits) - shown).linear(ptm_to_chi)
        return chi * self.survival.along(np.ones((1, 1))) + shown, None

    @cached_property
    @small_matrices
    def _fitted_fidelity(self) -> tuple[Grouped, Estimate | None]:
        return layer_fidelity(self.fit, self.channels)

    @cached_property
    def survival(self) -> Grouped:
        """The share of the shots that one layer keeps."""
        return survival(self.data)

    @cached_property
    def trace(self) -> Grouped | float:
        """The trace of the layer's χ: the share of a mixed state that is neither lost nor leaks."""
        trace = self.survival if self.data.lossy else 1.0
        for block in filter(None, self.fit.blocks) if self._by_model else ():
            leakage = block.parameters(block.model.layout.leakage) @ np.ones(block.model.width)
            trace = leakage.apply(np.exp(-leakage.value), -np.exp(-leakage.value)) * trace
        return trace

    @cached_property
    @small_matrices
    def fidelity(self) -> tuple[Grouped, str, str | None]:
        """χ[I,I] of the layer, the method, and why its error bar should not be trusted, if so."""
        data, qubits = self.data, range(self.data.num_qubits)
        if self._as_one_block:
            fidelity = self.marginal(qubits)[0][0, 0].real
            return fidelity, self.method("solved as one block"), self.warning_on(qubits)
        if not self._by_model:
            entry, warning = self.whole.entry(*np.zeros((2, data.num_qubits), np.uint8))
            return entry.real, self.method("whole-layer estimator"), warning
        kept = self._fitted_fidelity[0]
        fidelity = kept * self.survival if data.lossy else kept
        name = "fit of the one block" if len(data.blocks) == 1 else "product of block fidelities"
        name += " across depths" * (len(data.depths) > 1)
        name += ", with crosstalk counted once" * (len(data.blocks) > 1)
        name += ", times the share of shots kept" * data.lossy
        unreadable = data.readout.unreadable
        warning = (
            (
                self._bit_order or f"The readout of {data.name(unreadable)} is unusable."
                if unreadable
                else None
            )
            or self.warning_on(qubits if data.readout_spoils_pairs else (), qubits)
            or diagnosis.impossible(fidelity)
            or diagnosis.whole_layer_check(WholeLayer(self.fit.data), kept)
        )
        return fidelity, self.method(name), warning

    @cached_property
    def process_fidelity(self) -> Estimate:
        """The fidelity in its public form."""
        fidelity, method, warning = self.fidelity
        return fidelity.estimate(method, self.options.average, warning)

    def warning_on(self, read: Iterable[int], fitted: Iterable[int] | None = None) -> str | None:
        """Say why a result on some qubits should not be trusted, if so.

        Args:
            read: The qubits whose joint outcomes it uses.
            fitted: Those whose fit it uses; by default the same.
        """
        read = list(read)
        if warning := self._bit_order or self.data.readout_warning(read):
            return warning
        if not self._by_model:
            return None
        blocks = sorted(set(self.data.block_of[list(read if fitted is None else fitted)].tolist()))
        kinds = "misfit", "not converged"
        return " ".join(diagnosis.flag_warnings(self.data, self.flags, blocks, kinds)) or None

    def method(self, name: str) -> str:
        """Return the name of a method, with what it leaves in the result."""
        corrected = 0 in self.data.samples or "depths" in name
        name += "; shadow dual" * (self.options.dual == "shadow")
        return name + "; includes preparation and readout error" * (not corrected)

    @cached_property
    def _bit_order(self) -> str | None:
        return diagnosis.bit_order_warning(self.data)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Everything that limits how far the results can be trusted."""
        found = [self._bit_order, *diagnosis.data_warnings(self.data)]
        if self.options.site != "gate":
            try:
                found += diagnosis.flag_warnings(self.data, self.flags, range(len(self.flags)))
                found += diagnosis.fit_warnings(
                    self.fit, self.block_terms, self.significant, self._fitted_fidelity[1]
                )
            except ValueError as error:
                found.append(str(error))
        try:
            warning = self.process_fidelity.warning
            if warning and not any(text and text in warning for text in found):
                found.append(warning)
        except ValueError as error:
            found.append(str(error))
        return tuple(dict.fromkeys(text for text in found if text))
