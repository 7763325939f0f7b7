"""Exact sampling of shots, by whichever of three methods serves the noise."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from qiskit_lowdeg._checks import as_choice
from qiskit_lowdeg._data.settings import Settings, draw, per_setting
from qiskit_lowdeg._data.snapshots import Snapshots
from qiskit_lowdeg._layer import split_layer
from qiskit_lowdeg._threads import in_threads
from qiskit_lowdeg.simulation._cluster_sampler import sample_clusters
from qiskit_lowdeg.simulation._clusters import (
    MAX_CLUSTER_QUBITS,
    Channel,
    Leakage,
    Mixture,
    SlowNoise,
    split,
    widest_cluster,
)
from qiskit_lowdeg.simulation._diagonal import NotDiagonalError, Program, compile_program
from qiskit_lowdeg.simulation._noise import PlantedNoise
from qiskit_lowdeg.simulation._shots import Shots, misread, select_shots

MAX_BYTES = 2**32
# Seeded shots depend on the sizes of the batches, and not on which thread draws a batch.
_CLUSTER_BATCH = 2**18
_COMPILED_BATCH = 2**14

# Returns the outcomes, packed as bits[qubit // 8, shot], and which shots were not lost.
_Sampler = Callable[[Shots, np.random.Generator], tuple[np.ndarray, np.ndarray]]


def simulate(
    layer: QuantumCircuit,
    noise: PlantedNoise,
    settings: Settings | int,
    shots: Any,
    *,
    site: str = "after",
    repetitions: Any = None,
    interleave: str | None = None,
    seed: Any = None,
) -> Snapshots:
    """Sample the experiment exactly.

    Args:
        layer: The layer of gates.
        noise: The noise of each application of the layer, and of preparation and readout.
        settings: The result of :func:`~qiskit_lowdeg.draw_settings`, or a number of settings to
            draw uniformly.
        shots: One number, or one per setting.
        site: Whether the noise acts ``"after"`` or ``"before"`` the gates.
        repetitions: The depths, if ``settings`` is a number; by default ``(1,)``.
        interleave: ``"z"`` or ``"twirl"`` to draw Paulis between the repetitions, if ``settings``
            is a number. Drawn settings bring their frames with them.
        seed: Anything that ``numpy.random.default_rng`` takes. The shots are independent of
            settings that were drawn with the same seed.

    Raises:
        ValueError: If gates and channels join more than eight qubits, or the shots would take more
            than 4 GiB.

    >>> noise = PlantedNoise(50).add_pauli_error("XX", [0, 49], 0.01)
    >>> simulate(QuantumCircuit(50), noise, 200, 16, repetitions=(0, 1), seed=1)
    <Snapshots: 200 settings and 3200 shots on 50 qubits, repetitions [0, 1]>
    """
    as_choice(site, "site", ("after", "before"))
    gates = [Channel(block.qubits, block.ptm) for block in split_layer(layer)]
    check_noise(noise, layer.num_qubits)
    errors = noise._operations
    operations = [*gates, *errors] if site == "after" else [*errors, *gates]
    rng = np.random.default_rng(seed)
    if not isinstance(settings, Settings):
        depths = 1 if repetitions is None else repetitions
        settings = draw(noise.num_qubits, settings, depths, rng, interleave=interleave)
    elif repetitions is not None:
        raise ValueError("The settings already hold their repetitions; leave that option out.")
    elif interleave is not None:
        raise ValueError("The settings already hold their frames; leave interleave out.")
    if settings.num_qubits != noise.num_qubits:
        raise ValueError(
            f"The settings are for {settings.num_qubits} qubits, but the layer has "
            f"{noise.num_qubits}."
        )
    attempted = per_setting(shots, "shots", settings.num_settings, MAX_BYTES)
    if not attempted.all():
        raise ValueError("shots must be at least 1 for every setting.")
    ends, width = np.cumsum(attempted), -(-noise.num_qubits // 8)
    if int(ends[-1]) * width > MAX_BYTES:
        raise ValueError(
            f"{ends[-1]} shots on {noise.num_qubits} qubits are past the limit of 4 GiB."
        )
    rng = np.random.default_rng(rng.integers(2**63, size=4))
    bits = np.empty((ends[-1], width), dtype=np.uint8)
    kept, filled = np.zeros_like(attempted), 0
    for part, owner in _batches(operations, noise, settings, ends, rng):
        bits[filled : filled + len(part)] = part
        kept += np.bincount(owner, minlength=len(kept))
        filled += len(part)
    return Snapshots._from_packed(settings, bits[:filled], kept, attempted)


def check_noise(noise: Any, num_qubits: int) -> None:
    """Refuse anything but planted noise of the layer's width."""
    if not isinstance(noise, PlantedNoise):
        raise ValueError(f"noise must be a PlantedNoise, not {type(noise).__name__}.")
    if noise.num_qubits != num_qubits:
        raise ValueError(f"The noise is on {noise.num_qubits} qubits, the layer on {num_qubits}.")


def _batches(
    operations: Sequence[Channel | Mixture],
    noise: PlantedNoise,
    settings: Settings,
    ends: np.ndarray,
    rng: np.random.Generator,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the packed outcomes of the shots that are kept, and the setting of each."""
    sampler, compiled = _choose_sampler(operations, noise)
    size = _COMPILED_BATCH if compiled else _CLUSTER_BATCH

    def run(batch: tuple[int, np.random.Generator]) -> tuple[np.ndarray, np.ndarray]:
        start, generator = batch
        rows = np.searchsorted(ends, np.arange(start, min(start + size, ends[-1])), side="right")
        shots = select_shots(settings, rows, noise._polarisation)
        bits, alive = sampler(shots, generator)
        misread(bits, shots, noise._readout, generator)
        return (bits.T[alive], rows[alive]) if noise._lossy else (bits.T, rows)

    starts = range(0, ends[-1], size)
    if compiled:
        return in_threads(run, ((start, rng.spawn(1)[0]) for start in starts))
    return (run((start, rng)) for start in starts)


def _choose_sampler(
    operations: Sequence[Channel | Mixture], noise: PlantedNoise
) -> tuple[_Sampler, bool]:
    """Return the sampler that serves, and whether it is compiled."""
    widest = widest_cluster(operations, noise.num_qubits)
    has_memory = any(isinstance(operation, (SlowNoise, Leakage)) for operation in operations)
    if len(widest) <= MAX_CLUSTER_QUBITS and not has_memory:
        return partial(sample_clusters, split(operations, noise.num_qubits), noise._lossy), False
    try:
        return partial(_sample_diagonal, compile_program(operations, noise.num_qubits)), True
    except NotDiagonalError as error:
        raise ValueError(f"The simulator cannot yet combine this noise with {error}.") from None


def _sample_diagonal(
    program: Program, shots: Shots, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    # Numba is slow to import, and most uses of the package never need it.
    from qiskit_lowdeg.simulation._diagonal_kernel import MAX_SWEPT_QUBITS, sample

    bits = np.zeros((len(program.flips), len(shots.rows)), dtype=np.uint8)
    alive = np.ones(len(shots.rows), dtype=bool)
    if not sample(program, shots, rng, bits, alive):
        raise ValueError(
            "The ZZ couplings are too dense for exact sampling: a setting needs a state vector of "
            f"more than {MAX_SWEPT_QUBITS} qubits. Plant fewer, or use a narrower lattice."
        )
    return np.packbits(bits, axis=0, bitorder="little"), alive
