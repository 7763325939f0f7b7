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
from qiskit_lowdeg._duals.dual import Undetermined
from qiskit_lowdeg._estimate import Estimate
from qiskit_lowdeg._estimation.crosstalk.layer_fit import LayerFit
from qiskit_lowdeg._exports import lindblad
from qiskit_lowdeg._exports.qubit_order import map_on_qubits, marginal_qubits
from qiskit_lowdeg._inputs.dataset import Dataset
from qiskit_lowdeg._inputs.options import FALSE_ALARM, Options, check_options, check_scan
from qiskit_lowdeg._layer import check_repeatable, split_layer
from qiskit_lowdeg._paulis import parse_pauli, ptm_to_chi
from qiskit_lowdeg._results import comparison, diagnosis, summary
from qiskit_lowdeg._results.fidelity import layer_fidelity
from qiskit_lowdeg._results.marginal import MAX_MARGINAL_QUBITS, Marginal
from qiskit_lowdeg._results.physical import physical_estimate
from qiskit_lowdeg._results.term_list import TermList
from qiskit_lowdeg._statistics import ONE_EVENT
from qiskit_lowdeg._threads import small_matrices
from qiskit_lowdeg._whole_layer.cross_fit import hermitian, reconstruct
from qiskit_lowdeg._whole_layer.reconstruction import Reconstruction
from qiskit_lowdeg._whole_layer.selection import Selection
from qiskit_lowdeg._whole_layer.whole_layer import WholeLayer

_JSON_VERSION = 1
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
    preparation_error: float | Sequence[float] = 0.0,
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
            per qubit. Calibration cannot tell it from readout error.
        physical_qubits: The device's names for the layer's qubits, for tables and messages.
        notes: Text to carry among the result's warnings, such as which data are missing.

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
        self.layer, self.snapshots, self._options = layer.copy(), snapshots, options
        self._data = Dataset(blocks, snapshots, options)
        self._whole = WholeLayer(self._data)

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
        entry, doubt = self._whole.entry(a, b)
        result = entry.estimate(self._method("whole-layer estimator"), self._options.average, doubt)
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
            The matrix, with trace 1. Its ``to_chi()`` gives Qiskit's ``Chi``.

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
        marginal = Marginal(self._data, self._fit if self._by_fit else None, qubits)
        floor = np.linalg.norm(marginal.ptm.floor) / 8 ** len(qubits)
        event = ONE_EVENT / sum(k * self._data.samples[k].num_shots for k in self._data.depths)
        chi = marginal.ptm.linear(ptm_to_chi, np.hypot(floor, event))
        chi = chi.with_floor(np.diag(marginal.unseen))
        method = self._method(f"marginal on qubits {list(qubits)}")
        doubt = self._data.readout_doubt(qubits)
        if self._by_fit:
            doubt = doubt or diagnosis.misfit(self._fit, qubits)
        result = hermitian(chi.estimate(method, self._options.average, doubt))
        if physical:
            result = hermitian(physical_estimate(result, marginal.covariance))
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
        result = reconstruct(self._whole, self._selection, threshold)
        for text in result.warnings:
            warnings.warn(text, stacklevel=2)
        return result

    @cached_property
    @small_matrices
    def process_fidelity(self) -> Estimate:
        """χ[I,I] of the layer, by the best method that the data support; see its ``method``."""
        identity = np.zeros(self._data.num_qubits, np.uint8)
        if not self._by_fit:
            entry, doubt = self._whole.entry(identity, identity)
            if not (doubt and self._data.lossy and self.site != "gate"):
                real = entry.linear(np.real, entry.floor)
                return real.estimate(
                    self._method("whole-layer estimator"), self._options.average, doubt
                )
        fidelity, method = layer_fidelity(self._fit, self._kept)
        if self._data.lossy:
            fidelity, method = (
                fidelity * self._data.survival(1),
                f"{method}, times the share of shots kept",
            )
            if 0 in self._data.samples:
                fidelity = fidelity / self._data.survival(0)
        unreadable = self._data.readout.unreadable
        doubt = f"The readout of {self._data.name(unreadable)} is unusable." if unreadable else None
        if self._data.readout_spoils_pairs:
            doubt = self._data.readout_doubt(range(self._data.num_qubits))
        doubt = doubt or self._fit.unsettled or diagnosis.impossible(fidelity)
        doubt = doubt or diagnosis.misfit(self._fit, range(self._data.num_qubits))
        return fidelity.estimate(self._method(method), self._options.average, doubt)

    @property
    def average_gate_fidelity(self) -> Estimate:
        """(2ⁿ F + s) / (2ⁿ + 1), with F the process fidelity and s the share of shots not lost."""
        fidelity, share = self.process_fidelity, 1 / (2.0 ** min(self._data.num_qubits, 1000) + 1)
        kept = self._data.survival(1).value if self._data.lossy else 1.0
        value = (1 - share) * fidelity.value + share * kept
        return replace(fidelity, value=value, stderr=(1 - share * (kept == 1)) * fidelity.stderr)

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

        Args:
            false_alarm: The chance that noise alone makes any row of the table significant.
        """
        return self._terms.table(as_fraction(false_alarm, "false_alarm"))

    def gates(self) -> pd.DataFrame:
        """Return a row for each block of the layer, idle qubits included.

        The columns are ``qubits`` and ``gate``; ``infidelity`` (1 - χ[I,I] of the block's marginal,
        crosstalk included) and ``coherent_share`` (the part of it that the block's own rotation
        explains; NaN if no infidelity is seen), each with a ``_stderr``; ``chi2`` (near 1 for a
        good fit) and ``fit_pvalue`` if there are several depths; ``drift_pvalue``; and ``flag``,
        which is empty unless something is wrong.
        """
        return self._gates.copy()

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """Everything that limits how far the result can be trusted."""
        found = list(diagnosis.data_warnings(self._data))
        if self.site != "gate":
            try:
                found += diagnosis.fit_warnings(
                    self._fit, self._terms, self._gates, self._significant
                )
            except ValueError as error:
                found.append(str(error))
        try:
            found += filter(None, [self.process_fidelity.warning])
        except Undetermined as error:
            found.append(str(error))
        return tuple(dict.fromkeys(found))

    @small_matrices
    def to_noise_model(self) -> Any:
        """Return the layer's noise, without readout error, as an Aer ``NoiseModel``.

        It acts on the physical qubits if they are known. A warning names whatever is left out.
        """
        from qiskit_lowdeg._exports.aer_model import noise_model  # loads Aer

        return _announced(*noise_model(self))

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
        twirled, notes = lindblad.pauli_lindblad_map(self, physical)
        return _announced(map_on_qubits(twirled, qubits, self.physical_qubits), notes)

    @small_matrices
    def compare(self, other: NoiseEstimate, *, false_alarm: float = FALSE_ALARM) -> pd.DataFrame:
        """Return the terms of :meth:`errors` and the infidelities that differ significantly.

        Args:
            other: An independent estimate, matched by physical qubits if both know them. The
                column ``change`` is its ``other_value`` less this one's ``value``.
            false_alarm: The chance of any row if nothing has changed.
        """
        return _announced(*comparison.compare(self, other, as_fraction(false_alarm, "false_alarm")))

    def __repr__(self) -> str:
        return f"<NoiseEstimate on {self.layer.num_qubits} qubits; print it for a summary>"

    def __str__(self) -> str:
        return summary.summarise(self).text()

    def _repr_html_(self) -> str:
        return summary.summarise(self).html()

    @property
    def _by_fit(self) -> bool:
        """Whether the blocks' fits, rather than the paper's products alone, give the channel."""
        plain = self.site == "gate" or self._options.dual == "shadow" or self._data.lossy
        return not plain and not self._fit.undetermined

    def _method(self, name: str) -> str:
        fitted = len(self._data.depths) > 1 and "depths" in name
        raw = (
            "" if 0 in self._data.samples or fitted else "; includes preparation and readout error"
        )
        return name + ("; shadow dual" if self._options.dual == "shadow" else "") + raw

    @cached_property
    def _fit(self) -> LayerFit:
        if self.site == "gate":
            raise ValueError("site='gate' has no error rates; use site='after' or site='before'.")
        return LayerFit(self._data.postselected)

    @cached_property
    def _kept(self) -> WholeLayer:
        return WholeLayer(self._data.postselected) if self._data.lossy else self._whole

    @cached_property
    def _selection(self) -> Selection:
        return Selection(self._whole)

    @cached_property
    @small_matrices
    def _terms(self) -> TermList:
        return TermList(self._fit)

    @cached_property
    def _significant(self) -> pd.DataFrame:
        """The significant rows of :meth:`errors`, without building the whole table."""
        return self._terms.table(FALSE_ALARM, only_significant=True)

    @cached_property
    @small_matrices
    def _gates(self) -> pd.DataFrame:
        return diagnosis.gate_table(self._fit, self._kept, self._terms)

    @small_matrices
    def _growth(self) -> pd.DataFrame:
        return diagnosis.growth_table(self._fit)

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
        return estimate_noise(fields["layer"], fields["snapshots"], **fields["options"])
