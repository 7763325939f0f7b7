"""The entry to the analysis."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from qiskit import QuantumCircuit

from qiskit_lowdeg._analysis.noise_estimate import NoiseEstimate
from qiskit_lowdeg._rows.options import check_options
from qiskit_lowdeg._snapshots.snapshots import Snapshots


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
