"""Every result of an analysis, each computed from the one fit when it is first needed."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from math import prod

import numpy as np
import pandas as pd
from qiskit import QuantumCircuit

from qiskit_lowdeg._fit.layer_fit import fitted_survival, undetermined_blocks
from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._layer import refuse_measuring, split_layer
from qiskit_lowdeg._limits import FALSE_ALARM, MAX_SOLVED_QUBITS
from qiskit_lowdeg._model.fitted import LayerModel
from qiskit_lowdeg._paulis import embedded, ptm_to_chi
from qiskit_lowdeg._results import tables
from qiskit_lowdeg._results.block_terms import BlockTerms, block_terms
from qiskit_lowdeg._results.channels import Bounded, block_fidelity
from qiskit_lowdeg._results.fidelity import layer_fidelity, retained_share
from qiskit_lowdeg._results.flags import block_flags
from qiskit_lowdeg._results.marginal import fitted_marginal
from qiskit_lowdeg._results.measurements import measured_fidelity, measurement_table
from qiskit_lowdeg._results.term_list import TermList
from qiskit_lowdeg._rows.dataset import Dataset
from qiskit_lowdeg._selection import Findings, select_and_fit
from qiskit_lowdeg._threads import small_matrices
from qiskit_lowdeg._whole_layer.marginal import as_chi, marginal_ptm
from qiskit_lowdeg._whole_layer.solved import SolvedBlock
from qiskit_lowdeg._whole_layer.whole_layer import WholeLayer


class Results:
    """The numbers for one layer and its data."""

    def __init__(self, layer: QuantumCircuit, data: Dataset) -> None:
        self.layer, self.data, self.options = layer, data, data.options
        self.whole = WholeLayer(data)

    @cached_property
    @small_matrices
    def findings(self) -> Findings:
        """The fitted model, and what the data say beside it."""
        if self.options.site == "gate":
            raise ValueError("site='gate' has no error rates; use site='after' or site='before'.")
        return select_and_fit(self.data)

    @property
    def model(self) -> LayerModel:
        """The fitted model."""
        return self.findings.model

    @cached_property
    def _as_one_block(self) -> Dataset | None:
        """The data with all qubits in one block, if that is how they are to be solved."""
        data, count = self.data, self.data.num_qubits
        tomography = data.depths == [1] and data.samples[1].listed and len(data.blocks) > 1
        if (
            count > MAX_SOLVED_QUBITS
            or self.options.dual == "shadow"
            or data.lossy
            or data.measured
        ):
            return None
        if self.options.site != "gate" and not tomography:
            return None
        joined = Dataset(split_layer(self.layer, [range(count)]), data.original, self.options)
        uniform = not np.ptp(joined.samples[1].probabilities[0]) > 1e-15
        return joined if uniform or (count < 4 and joined.tomographic) else None

    @cached_property
    def estimator(self) -> str:
        """Where the fidelity and the marginals come from. The design and the options decide.

        * ``"one block"``: full tomography of a few qubits, and ``site="gate"`` on a few.
        * ``"whole layer"``: ``site="gate"`` on more, the shadow dual, and incomplete wide blocks.
        * ``"model"``: everything else.
        """
        if self._as_one_block:
            return "one block"
        plain = self.options.site == "gate" or self.options.dual == "shadow"
        whole = plain or (undetermined_blocks(self.data) and not self.data.measured)
        return "whole layer" if whole else "model"

    @cached_property
    @small_matrices
    def block_fidelities(self) -> list[Grouped]:
        """χ[I,I] of each block's marginal, for the shots that were kept."""
        if self._as_one_block:
            return [self.marginal(block.qubits)[0][0, 0].real for block in self.model.gates]
        return [block_fidelity(block) for block in self.model.blocks]

    @cached_property
    @small_matrices
    def fidelity(self) -> Grouped:
        """χ[I,I] of the layer, times the chance that no measurement and no reset errs."""
        if self.estimator == "one block":
            return self.marginal(range(self.data.num_qubits))[0][0, 0].real
        if self.estimator == "whole layer":
            return self.whole.fidelity[0]
        kept = layer_fidelity(self.model, self.block_fidelities) * (self.model.survival or 1.0)
        return prod(map(measured_fidelity, self.model.measured), start=kept)

    @cached_property
    def measurements(self) -> pd.DataFrame:
        """The table of the qubits that the layer measures or resets."""
        return measurement_table(self.model.measured if self.data.measured else (), self.options)

    @cached_property
    def trace(self) -> Grouped | float:
        """The trace of the layer's χ."""
        if self.estimator == "model":
            return retained_share(self.model)
        return fitted_survival(self.data) if self.data.lossy else 1.0

    @cached_property
    @small_matrices
    def block_terms(self) -> list[BlockTerms]:
        """The terms inside each block, of any weight."""
        return [block_terms(self.model, index) for index in range(len(self.model.blocks))]

    @cached_property
    def flags(self) -> list[str]:
        """Each block's flags."""
        return block_flags(self.findings, self.block_fidelities)

    @cached_property
    @small_matrices
    def _terms(self) -> TermList:
        return TermList(self.findings, self.block_terms)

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
        parts = self.block_fidelities, self.block_terms, self.flags
        return tables.gate_table(self.findings, *parts)

    @small_matrices
    def marginal(self, qubits: Sequence[int]) -> tuple[Grouped, Bounded | None]:
        """Return χ of some qubits and, within one fitted block, the same under its priors."""
        data = self.data
        among = [data.every_block[block] for block in data.block_of[list(qubits)]]
        refuse_measuring(among, "A marginal χ", "measurements() gives their errors.")
        if joined := self._as_one_block:
            return as_chi(data, SolvedBlock(joined, 0, embedded(qubits)).ptm()), None
        if self.estimator != "model" or (data.lossy and data.depths == [1]):
            return as_chi(data, marginal_ptm(data, qubits)), None
        chi, bounded = fitted_marginal(self.findings, qubits)
        if (survival := self.model.survival) is None:
            return chi, bounded
        # How the loss depends on the state is outside the model, and is read from depth one.
        once = data.survival(1) / data.survival(0) if 0 in data.samples else data.survival(1)
        shown = marginal_ptm(data.postselected, qubits) * once[None, None]
        shown = (marginal_ptm(data, qubits) - shown).linear(ptm_to_chi)
        return chi * survival[None, None] + shown, None
