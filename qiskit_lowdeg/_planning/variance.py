"""The exact variance of the estimate of a χ entry."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from qiskit_lowdeg._checks import as_choice, as_int, as_qubits
from qiskit_lowdeg._duals.designs import DESIGNS, suited_choices
from qiskit_lowdeg._duals.dual import Dual, noise_functionals, shared_dual
from qiskit_lowdeg._duals.frame import cell_probabilities, uniform_cells
from qiskit_lowdeg._layer import Block, refuse_measuring, split_layer
from qiskit_lowdeg._limits import LEAST_CONTRAST
from qiskit_lowdeg._paulis import chi_functionals, digits, embedded, from_digits, parse_pauli
from qiskit_lowdeg._planning.factor import BlockFactor, block_factor
from qiskit_lowdeg._planning.guess import as_noise
from qiskit_lowdeg._planning.moments import (
    ClusterFactors,
    contrast_slopes,
    mean,
    mean_square_of_means,
)
from qiskit_lowdeg._rows.dataset import rounded
from qiskit_lowdeg.simulation._clusters import Channel, Mixture, split
from qiskit_lowdeg.simulation._noise import PlantedNoise


@dataclass(frozen=True)
class EntryVariance:
    """The parts of an estimate's variance.

    In each variance, ``.real`` is that of the estimate's real part, and ``.imag`` that of its
    imaginary part.
    """

    #: The estimate's mean.
    value: complex
    #: Per setting, from the choice of settings, once the noiseless part has been subtracted.
    between: complex
    #: Per shot, from the outcomes of a given setting.
    within: complex
    #: Per calibration shot, to first order; zero without calibration.
    calibration: complex
    #: Per shot, of the paper's estimator: a new setting for every shot, and nothing subtracted.
    unsubtracted: complex

    def stderr(self, num_settings: int, shots: int, calibration_settings: int = 0) -> complex:
        """Return the standard error from ``num_settings`` settings that apply the layer once.

        Args:
            num_settings: The settings of depth 1.
            shots: The shots of each setting.
            calibration_settings: The settings of depth 0.

        Returns:
            The real part's error in ``.real``, and the imaginary part's in ``.imag``.

        Raises:
            ValueError: If the estimate is calibrated, but ``calibration_settings`` is 0.
        """
        count, shots = as_int(num_settings, "num_settings", 1), as_int(shots, "shots", 1)
        spare = as_int(calibration_settings, "calibration_settings", int(self.calibration != 0))
        parts = np.array([self.between, self.within, self.calibration], complex).view(float)
        total = np.array([1, 1 / shots, count / shots / max(spare, 1)]) @ parts.reshape(3, 2)
        return complex(*np.sqrt(total / count))


def entry_variance(
    layer: QuantumCircuit,
    noise: Any,
    left: Any,
    right: Any,
    *,
    marginal: Any = None,
    design: str = "balanced",
    dual: str = "optimal",
    site: str = "after",
    calibrated: bool = True,
    readout_error: Any = None,
    physical_qubits: Any = None,
) -> EntryVariance:
    """Return the exact variance of χ[left, right] as estimated from one use of the layer.

    Args:
        layer: The layer of gates.
        noise: The guess: each gate's process infidelity (taken as depolarising), a
            :class:`~qiskit_lowdeg.simulation.PlantedNoise`, or a backend.
        left: A label, a ``Pauli`` or a sparse form such as ``("XZ", [0, 2])``, on the whole layer.
        right: Likewise.
        marginal: The qubits to keep, if the others are to be traced out. The variance is that of
            the duals alone; ``marginal()`` also uses the fitted noise, and can do better.
        design: As for :func:`draw_settings`.
        dual: As for :func:`estimate_noise`.
        site: As for :func:`estimate_noise`.
        calibrated: Whether the run has calibration rows, so that readout error is corrected. If
            not, asymmetric readout error counts with its mean.
        readout_error: One probability, or one per qubit, in place of the guess's own.
        physical_qubits: The layer's qubits on the backend.

    Returns:
        The parts of the variance, which give the standard error of a run of any size.

    Raises:
        ValueError: If an argument is invalid, or the guess joins too many qubits for an exact sum.

    >>> layer = QuantumCircuit(1)
    >>> variance = entry_variance(layer, 0, "I", "I", design="uniform", dual="shadow")
    >>> round(variance.unsubtracted.real, 3)
    1.125
    """
    guess = as_noise(layer, noise, readout_error, physical_qubits, with_zz=False)
    model = Model(layer, guess, design=design, dual=dual, site=site, calibrated=calibrated)
    return model.entry(left, right, marginal)


class Model:
    """An experiment under a guess of the noise, and the estimator that would analyse it."""

    def __init__(
        self,
        layer: QuantumCircuit,
        noise: PlantedNoise,
        *,
        design: str,
        dual: str,
        site: str,
        calibrated: bool,
    ) -> None:
        self.design = as_choice(design, "design", DESIGNS)
        self.dual = as_choice(dual, "dual", ("optimal", "shadow"))
        self.site = as_choice(site, "site", ("after", "before", "gate"))
        self.blocks, self.noise, self.calibrated = split_layer(layer), noise, calibrated
        refuse_measuring(self.blocks, "An entry of χ", "Plan for the fidelity instead.")
        n = layer.num_qubits
        readout, contrast, self.offsets = _readout(noise)
        # Calibration takes preparation error for readout error.
        self.true_contrast = contrast * noise._polarisation
        self.contrast = self.true_contrast if calibrated else np.ones(n)
        self.offsets *= calibrated
        if (blind := np.flatnonzero(self.true_contrast <= 0)).size:
            raise ValueError(f"The readout of qubit {blind[0]} is no better than a coin's.")
        gates = [Channel(block.qubits, block.ptm) for block in self.blocks]
        errors = noise._operations
        self.clusters = split(
            [
                *(Channel((q,), _shrink(p)) for q, p in enumerate(noise._polarisation) if p != 1),
                *([*errors, *gates] if site == "before" else [*gates, *errors]),
                *readout,
            ],
            n,
        )
        self._block_at = {block.qubits[0]: block for block in self.blocks}

    def entry(self, left: Any, right: Any, marginal: Any = None) -> EntryVariance:
        """Return the variance of an entry, of the whole layer or of a marginal."""
        n = self.noise.num_qubits
        sides = np.array([parse_pauli(left, n), parse_pauli(right, n)])
        kept = set(range(n) if marginal is None else as_qubits(marginal, n, "marginal"))
        if outside := set(np.flatnonzero(sides.any(axis=0)).tolist()) - kept:
            raise ValueError(f"The entry acts on qubits {sorted(outside)}, outside the marginal.")
        parts = []
        for cluster in self.clusters:
            if self.noise._lossy or not kept.isdisjoint(cluster.qubits):
                blocks = [self._block_at[q] for q in cluster.qubits if q in self._block_at]
                parts.append(
                    ClusterFactors(cluster, [self._factor(b, sides, kept) for b in blocks])
                )
        with np.errstate(over="ignore", invalid="ignore"):
            return self._variance(parts)

    def cells(self, block: Block, depth: int = 1, deepest: int = 1) -> np.ndarray:
        """Return the chance of each of a block's cells."""
        if depth == 0:
            cells = digits(18, block.width)
            return np.all(cells // 6 == cells // 2 % 3, axis=1) / 6**block.width
        if self.design == "uniform" or block.width > 2:
            return uniform_cells(block.width)
        return cell_probabilities(suited_choices(block.ptm, self.design, depth, deepest))

    def dual_of(self, block: Block) -> Dual:
        """Return the dual that the analysis would choose."""
        if self.dual == "shadow":
            return shared_dual(0 * block.ptm, self.cells(block))
        contrast = np.maximum(1 - rounded(1 - self.contrast[list(block.qubits)]), LEAST_CONTRAST)
        return shared_dual(block.ptm, self.cells(block), contrast)

    def _factor(self, block: Block, sides: np.ndarray, kept: Collection[int]) -> BlockFactor:
        qubits, k, cells = list(block.qubits), block.width, self.cells(block)
        if places := [i for i, qubit in enumerate(qubits) if qubit in kept]:
            left, right = from_digits(sides[:, [qubits[i] for i in places]], 4)
            target = np.zeros((4**k, 4**k), dtype=complex)
            index = np.ix_(embedded(places), embedded(places))
            target[index] = chi_functionals([left], [right], len(places))[0]
            estimator = self.dual_of(block).estimator(
                noise_functionals(target[None], block.ptm, self.site)
            )
            coefficients = estimator(np.arange(18**k))[:, :, 0]
        else:
            coefficients = np.repeat(np.eye(1, 2**k), 18**k, axis=0)
        return block_factor(
            block.qubits,
            cells,
            coefficients,
            block.ptm,
            self.contrast[qubits],
            self.offsets[qubits],
        )

    def _variance(self, parts: list[ClusterFactors]) -> EntryVariance:
        factors = [factor for part in parts for factor in part.factors]
        value = mean(parts, lambda f: f.coefficients)
        ideal = np.prod([f.probabilities @ f.noiseless for f in factors])
        slopes = contrast_slopes(parts) if self.calibrated else {}
        # The relative variance of each contrast, per calibration shot.
        spread = ((1 - self.offsets**2) / self.contrast**2 - 1)[list(slopes)]

        def moments(conjugate: bool) -> np.ndarray:
            """Return the parts of E|z|² or of E z², z being the estimate less its mean."""
            other = np.conj if conjugate else np.asarray
            square = mean(parts, lambda f: f.squared(conjugate))
            of_means = mean_square_of_means(parts, conjugate)
            cross = mean(parts, lambda f: f.coefficients * other(f.noiseless)[:, None])
            known = np.prod([f.probabilities @ (f.noiseless * other(f.noiseless)) for f in factors])
            slope = np.array(list(slopes.values()))
            between = of_means - 2 * cross + known - (value - ideal) * other(value - ideal)
            plain = square - value * other(value)
            return np.real([between, square - of_means, spread @ (slope * other(slope)), plain])

        absolute = moments(True)
        is_complex = any(np.iscomplexobj(factor.coefficients) for factor in factors)
        plain = moments(False) if is_complex else absolute
        halves = np.maximum([absolute + plain, absolute - plain if is_complex else 0 * plain], 0)
        halves = np.nan_to_num(halves / 2, nan=np.inf, posinf=np.inf)
        return EntryVariance(value, *(complex(real, imag) for real, imag in halves.T))


def _shrink(factor: float) -> np.ndarray:
    return np.diag([1, factor, factor, factor])


def _readout(noise: PlantedNoise) -> tuple[list[Channel | Mixture], np.ndarray, np.ndarray]:
    """Return readout error as maps that shrink or reverse Bloch vectors; its contrast; its offset.

    With random signs of the measured axes, the maps give every average of the outcomes exactly.
    """
    operations: list[Channel | Mixture] = []
    contrast, offsets = np.ones(noise.num_qubits), np.zeros(noise.num_qubits)
    for flip in noise._readout:
        on, kept = list(flip.qubits), 1 - flip.given_0 - flip.given_1
        contrast[on] *= kept
        offsets[on] = kept * offsets[on] + flip.given_1 - flip.given_0
        if len(on) == 1:
            operations.append(Channel(flip.qubits, _shrink(kept)))
        else:
            operations.append(Mixture(np.array([flip.given_0]), [dict.fromkeys(on, _shrink(-1))]))
    return operations, contrast, offsets
