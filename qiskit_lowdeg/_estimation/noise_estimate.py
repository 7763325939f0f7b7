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

from qiskit_lowdeg._checks import as_fraction
from qiskit_lowdeg._data.snapshots import Snapshots
from qiskit_lowdeg._estimate import Estimate
from qiskit_lowdeg._exports import lindblad
from qiskit_lowdeg._exports.qubit_order import map_on_qubits, marginal_qubits
from qiskit_lowdeg._inputs.dataset import Dataset
from qiskit_lowdeg._inputs.options import Options, check_options, check_scan
from qiskit_lowdeg._layer import check_interleave, check_repeatable, split_layer
from qiskit_lowdeg._limits import FALSE_ALARM, MAX_MARGINAL_QUBITS
from qiskit_lowdeg._paulis import parse_pauli
from qiskit_lowdeg._results import comparison, summary, tables
from qiskit_lowdeg._results.physical import physical_estimate
from qiskit_lowdeg._results.results import Results
from qiskit_lowdeg._threads import small_matrices
from qiskit_lowdeg._whole_layer.cross_fit import hermitian, reconstruct
from qiskit_lowdeg._whole_layer.reconstruction import Reconstruction
from qiskit_lowdeg._whole_layer.selection import Selection

_JSON_VERSION = 2
_T = TypeVar("_T")


def _announced(result: _T, notes: Iterable[str]) -> _T:
    """Warn the caller of a method of each note."""
    for text in notes:
        warnings.warn(text, stacklevel=4)
    return result


def estimate_noise(
    layer: QuantumCircuit,
    snapshots: Snapshots,
    degree: int = 2,
    site: str = "after",
    *,
    dual: str = "optimal",
    average: str = "mean",
    preparation_error: float | Sequence[float] | None = None,
    physical_qubits: Sequence[int] | None = None,
    notes: Iterable[str] = (),
    coupling_map: Any = None,
    slow_noise: bool = True,
    duration: float | None = None,
) -> NoiseEstimate:
    """Learn the noise of a layer from snapshots of it.

    The input is checked at once. Each result is computed when it is first asked for.

    Args:
        layer: The ideal gates, in disjoint blocks of up to four qubits.
        snapshots: The data. Rows with ``repetitions == 0`` calibrate the readout.
        degree: The largest weight of the Paulis that ``errors`` and ``reconstruct`` scan.
        site: ``"after"`` for noisy gate = noise ∘ layer, ``"before"`` for layer ∘ noise, or
            ``"gate"`` for the χ of the noisy gate itself.
        dual: ``"optimal"`` for the least variance, or ``"shadow"`` for comparison.
        average: ``"mean"``, or ``"median_of_means"`` for the χ entries and the fidelity. The median
            resists outliers and carries the paper's guarantee, but is biased for rare errors.
        preparation_error: The chance that a qubit starts in the opposite state: one number, or one
            per qubit. Calibration cannot tell it from readout error, so by default the fit allows
            every value that leaves no rate negative, and the error bars span them.
        physical_qubits: The device's names for the layer's qubits, for tables and messages.
        notes: Text to carry among the result's warnings, such as which data are missing.
        coupling_map: The coupled pairs of qubits, as a ``CouplingMap`` or a list, numbered as the
            layer is. Each gets a ZZ angle, significant or not. Without it, the scan finds them.
        slow_noise: Whether to fit a Z angle that is constant within a shot but differs between
            shots. ``False`` fixes it at zero, for a tighter fidelity if the device has none.
        duration: The length of the layer in seconds, for T1, T2 and detunings.

    Returns:
        The estimate.

    Raises:
        ValueError: If the layer, the options or the way the settings were drawn is unsuitable.

    >>> from qiskit_lowdeg import draw_settings
    >>> from qiskit_lowdeg.simulation import PlantedNoise, simulate
    >>> layer = QuantumCircuit(3)
    >>> _ = layer.cz(0, 1)
    >>> planted = PlantedNoise(3).add_rotation("ZX", [0, 2], 0.2)
    >>> snapshots = simulate(layer, planted, draw_settings(layer, 2000, seed=1), 64, seed=2)
    >>> worst = estimate_noise(layer, snapshots).errors().iloc[0]
    >>> worst.kind, worst.pauli, worst.qubits, f"{worst.value:.1f}"
    ('coherent', 'ZX', (0, 2), '0.2')
    """
    if not isinstance(snapshots, Snapshots):
        raise ValueError(f"snapshots must be a Snapshots, not {type(snapshots).__name__}.")
    options = check_options(
        degree,
        site,
        dual,
        average,
        preparation_error,
        physical_qubits,
        notes,
        snapshots.num_qubits,
        coupling_map,
        slow_noise,
        duration,
    )
    return NoiseEstimate(layer, snapshots, options)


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
        check_repeatable(blocks, np.unique(snapshots.repetitions))
        check_interleave(blocks, snapshots.settings.interleave)
        self.layer, self.snapshots, self._options = layer.copy(), snapshots, options
        self._data = Dataset(blocks, snapshots, options)
        self._results = Results(self.layer, self._data)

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
        """
        a, b = (parse_pauli(side, self._data.num_qubits) for side in (left, right))
        entry, doubt = self._results.whole.entry(a, b)
        method = self._results.method("whole-layer estimator")
        result = entry.estimate(method, self._options.average, doubt)
        if doubt:
            warnings.warn(doubt, stacklevel=3)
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
        chi, bounded = self._results.marginal(qubits)
        method = self._results.method(f"marginal on qubits {list(qubits)}")
        result = hermitian(chi.estimate(method, self._options.average, self._results.doubt(qubits)))
        if physical:
            result = hermitian(physical_estimate(result, bounded))
        return replace(result, qubits=qubits)

    def reconstruct(self, threshold: float | None = None) -> Reconstruction:
        """Return the whole layer's χ on the Paulis that carry weight (the paper's Algorithm 1).

        Args:
            threshold: The least χ[P,P] to keep. By default a Pauli is kept if its diagonal or
                first-row entry is significant, with about a 5% chance of any false one; and
                entries off the diagonal and the first row are set to zero if noise explains them.
                With a threshold, every entry is the plain estimate.
        """
        if threshold is not None and not (isinstance(threshold, numbers.Real) and threshold >= 0):
            raise ValueError(f"threshold must be a number of at least 0, not {threshold!r}.")
        check_scan(self._data.num_qubits, self.degree)
        result = reconstruct(self._results.whole, self._selection, threshold)
        for text in result.warnings:
            warnings.warn(text, stacklevel=2)
        return result

    @property
    def process_fidelity(self) -> Estimate:
        """χ[I,I] of the whole layer, idle qubits included. What leaks counts as lost."""
        return self._results.process_fidelity

    @property
    def average_gate_fidelity(self) -> Estimate:
        """(2ⁿ F + s) / (2ⁿ + 1), with F the process fidelity and s the share of shots kept."""
        fidelity, method, doubt = self._results.fidelity
        share = 1 / (2.0 ** min(self._data.num_qubits, 1000) + 1)
        kept = self._results.survival if self._data.lossy else 1.0
        return (fidelity * (1 - share) + kept * share).estimate(
            method, self._options.average, doubt
        )

    def errors(self, false_alarm: float = FALSE_ALARM) -> pd.DataFrame:
        """Return every term of the error generator up to the degree, the most significant first.

        The columns are:

        * ``kind``: ``"coherent"`` (θ in exp(-iθP/2)), ``"pauli"`` (the chance of an independent
          flip, net of what rotations and decay explain) or ``"nonunital"`` (the shift of the
          Bloch vector).
        * ``pauli`` and ``qubits``: letter i acts on the i-th qubit; ``physical_qubits`` if known.
        * ``value``, ``stderr`` and ``significant``.
        * ``amplified``: whether repetition amplifies the term and frees it from the calibration.
        * ``crosstalk``: whether it spans qubits that no gate joins.
        * ``flag``: the flags that :meth:`gates` gives to the blocks that it acts on.

        Args:
            false_alarm: The chance that noise alone makes any row of the table significant.
        """
        return self._results.errors(as_fraction(false_alarm, "false_alarm"))

    def gates(self) -> pd.DataFrame:
        """Return a row for each block of the layer, idle qubits included.

        The columns are ``qubits`` and ``gate``; ``infidelity`` (1 - χ[I,I] of the block's marginal,
        crosstalk included) and ``coherent_share`` (the part of it that the block's own rotation
        explains; NaN if no infidelity is seen), each with a ``_stderr``; ``chi2`` (near 1 for a
        good fit) and ``fit_pvalue``; ``drift_pvalue``; and ``flag``,
        which is empty unless something is wrong.
        """
        return self._results.gates.copy()

    @small_matrices
    def qubits(self) -> pd.DataFrame:
        """Return a row for each qubit. A value is NaN where the data cannot tell it.

        The columns are ``qubit``, and ``physical_qubit`` if it is known; then, each with a
        ``_stderr``:

        * ``leakage``: the population that the maximally mixed qubit loses in one layer, which is
          half the chance that |1⟩ leaks.
        * ``slow_noise``: the variance, in rad², of a Z angle per layer that differs between shots.
        * ``preparation_error`` and ``readout_error``. Only their sum is measured, so each is the
          middle of its allowed range, with an error that spans that range.
        * With a ``duration``: ``t1`` and ``t2`` in seconds, and ``detuning`` in hertz.

        The last column is the ``flag`` of the qubit's block.
        """
        return tables.qubit_table(self._results.fit, self._results.block_terms, self._results.flags)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Everything that limits how far the result can be trusted."""
        return self._results.warnings

    @small_matrices
    def to_noise_model(self) -> Any:
        """Return the layer's noise, without readout error, as an Aer ``NoiseModel``.

        It acts on the physical qubits if they are known. A warning names whatever is left out.
        """
        from qiskit_lowdeg._exports.aer_model import noise_model  # loads Aer

        return _announced(*noise_model(self._results))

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

        Raises:
            ValueError: If one of ``qubits`` was not measured, or no such map fits the noise.
        """
        twirled, notes = lindblad.pauli_lindblad_map(self._results, physical)
        return _announced(map_on_qubits(twirled, qubits, self.physical_qubits), notes)

    @small_matrices
    def compare(self, other: NoiseEstimate, *, false_alarm: float = FALSE_ALARM) -> pd.DataFrame:
        """Return the terms of :meth:`errors` and the infidelities that differ significantly.

        Args:
            other: An independent estimate, matched by physical qubits if both know them. The
                column ``change`` is its ``other_value`` less this one's ``value``.
            false_alarm: The chance of any row if nothing has changed.
        """
        if not isinstance(other, NoiseEstimate):
            raise ValueError(f"Compare with a NoiseEstimate, not with {type(other).__name__}.")
        level = as_fraction(false_alarm, "false_alarm")
        return _announced(*comparison.compare(self._results, other._results, level))

    def __repr__(self) -> str:
        return f"<NoiseEstimate on {self.layer.num_qubits} qubits; print it for a summary>"

    def __str__(self) -> str:
        return summary.summarise(self._results).text()

    def _repr_html_(self) -> str:
        return summary.summarise(self._results).html()

    @cached_property
    def _selection(self) -> Selection:
        return Selection(self._results.whole)

    @property
    def _significant(self) -> pd.DataFrame:
        return self._results.significant

    @small_matrices
    def _growth(self) -> pd.DataFrame:
        return tables.growth_table(self._results.fit)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.layer, self.snapshots, self._options)

    def __json_encode__(self) -> dict[str, Any]:
        return {
            "version": _JSON_VERSION,
            "layer": self.layer,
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
        return estimate_noise(fields["layer"], fields["snapshots"], **options)
