"""Exact sampling of shots, by whichever of three methods serves the noise."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator

from qiskit_lowdeg._checks import as_choice
from qiskit_lowdeg._file_formats.record import Records
from qiskit_lowdeg._layer import Block, _gates, recorded_qubits, split_layer
from qiskit_lowdeg._paulis import unitary_ptm
from qiskit_lowdeg._snapshots.drawing import (
    as_repetitions,
    check_measured_bases,
    draw,
    measured_design,
)
from qiskit_lowdeg._snapshots.mixed import cycle_for, draw_mixed
from qiskit_lowdeg._snapshots.records import layers_of
from qiskit_lowdeg._snapshots.settings import Settings, per_setting
from qiskit_lowdeg._snapshots.snapshots import Snapshots
from qiskit_lowdeg._threads import streamed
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
from qiskit_lowdeg.simulation._diagonal import DiagonalLayer, NotDiagonalError, compile_program
from qiskit_lowdeg.simulation._noise import PlantedNoise
from qiskit_lowdeg.simulation._shots import (
    Shots,
    misread,
    read_records,
    select_shots,
    without_pulses_rows,
)
from qiskit_lowdeg.simulation._trajectories import (
    MAX_TRAJECTORY_QUBITS,
    Trajectories,
    compile_trajectories,
)

MAX_BYTES = 2**32
# Seeded shots depend on the sizes of the batches, and not on which thread draws a batch.
_CLUSTER_BATCH = 2**18
_COMPILED_BATCH = 2**13
_RECORDS_AT_ONCE = 2**26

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
    twirled_repetitions: Any = None,
    seed: Any = None,
) -> Snapshots:
    """Sample the experiment exactly.

    Args:
        layer: The layer. Its measurements come before its noise, and are misread as the final
            outcomes are. Its resets come after the noise, and err as the preparation does.
        noise: The noise of each application of the layer, and of preparation and readout. The
            Paulis between repetitions are perfect, so a pulses row meets only those two errors.
        settings: The result of :func:`~qiskit_lowdeg.draw_settings`, or a number of settings to
            draw uniformly.
        shots: One number, or one per setting.
        site: Whether the noise acts ``"after"`` or ``"before"`` the gates.
        repetitions: The depths, if ``settings`` is a number; by default ``(1,)``, or with
            ``"mixed"`` as for :func:`~qiskit_lowdeg.draw_settings`.
        interleave: ``"z"``, ``"twirl"`` or ``"mixed"`` to draw Paulis between the repetitions, if
            ``settings`` is a number. Drawn settings bring their frames with them.
        twirled_repetitions: With ``"mixed"``, as for :func:`~qiskit_lowdeg.draw_settings`.
        seed: Anything that ``numpy.random.default_rng`` takes. The shots are independent of
            settings that were drawn with the same seed.

    Returns:
        The snapshots. For one seed they do not depend on the number of threads.

    Raises:
        ValueError: If the shots would take more than 4 GiB, or if gates and channels join more than
            twelve qubits and some of them do not keep each Z as a single Z, such as ECR, CX or SX.

    >>> noise = PlantedNoise(50).add_pauli_error("XX", [0, 49], 0.01)
    >>> simulate(QuantumCircuit(50), noise, 200, 16, repetitions=(0, 1), seed=1)
    <Snapshots: 200 settings and 3200 shots on 50 qubits, repetitions [0, 1]>
    """
    as_choice(site, "site", ("after", "before"))
    blocks = split_layer(layer)
    check_noise(noise, layer.num_qubits)
    errors = noise._operations
    gates = _gate_channels(layer, blocks, errors)
    operations = [*gates, *errors] if site == "after" else [*errors, *gates]
    rng = np.random.default_rng(seed)
    if isinstance(settings, Settings):
        if repetitions is not None or twirled_repetitions is not None:
            raise ValueError("The settings already hold their repetitions; leave that option out.")
        if interleave is not None:
            raise ValueError("The settings already hold their frames; leave interleave out.")
    elif interleave == "mixed":
        cycle = cycle_for(blocks, interleave, repetitions, twirled_repetitions)
        along_z = (
            measured_design(blocks, cycle.repetitions),
            measured_design(blocks, cycle.twirled_repetitions),
        )
        settings = draw_mixed(blocks, settings, cycle, rng, (*along_z, None))
    elif twirled_repetitions is not None:
        raise ValueError(f"twirled_repetitions needs interleave='mixed', not {interleave!r}.")
    else:
        depths = as_repetitions(1 if repetitions is None else repetitions)
        design = measured_design(blocks, depths)
        settings = draw(noise.num_qubits, settings, depths, rng, design, interleave)
    if settings.num_qubits != noise.num_qubits:
        raise ValueError(
            f"The settings are for {settings.num_qubits} qubits, but the layer has "
            f"{noise.num_qubits}."
        )
    check_measured_bases(blocks, settings)
    attempted = per_setting(shots, "shots", settings.num_settings, MAX_BYTES)
    if not attempted.all():
        raise ValueError("shots must be at least 1 for every setting.")
    ends, width = np.cumsum(attempted), -(-noise.num_qubits // 8)
    recorded, records = recorded_qubits(blocks), []
    if int(ends[-1]) * width + attempted @ (layers_of(settings) * len(recorded) / 8) > MAX_BYTES:
        raise ValueError(
            f"{ends[-1]} shots on {noise.num_qubits} qubits are past the limit of 4 GiB."
        )
    rng = np.random.default_rng(rng.integers(2**63, size=4))
    bits = np.empty((ends[-1], width), dtype=np.uint8)
    kept, filled = np.zeros_like(attempted), 0
    plain = without_pulses_rows(settings)
    for part, owner, inner in _batches(blocks, operations, noise, plain, ends, rng):
        records.append(inner)
        bits[filled : filled + len(part)] = part
        kept += np.bincount(owner, minlength=len(kept))
        filled += len(part)
    packed = Records(recorded, np.concatenate(records))
    return Snapshots._from_packed(settings, bits[:filled], kept, attempted, records=packed)


def check_noise(noise: Any, num_qubits: int) -> None:
    """Refuse anything but planted noise of the layer's width."""
    if not isinstance(noise, PlantedNoise):
        raise ValueError(f"noise must be a PlantedNoise, not {type(noise).__name__}.")
    if noise.num_qubits != num_qubits:
        raise ValueError(f"The noise is on {noise.num_qubits} qubits, the layer on {num_qubits}.")


def _gate_channels(
    layer: QuantumCircuit, blocks: Sequence[Block], errors: Sequence[Channel | Mixture]
) -> list[Channel]:
    """Return a channel for each block, or for each of its gates if one of its qubits may leak.

    A leaked qubit enters every gate as |1⟩, which the product of the gates cannot express.
    """
    leaky = {error.qubits[0] for error in errors if isinstance(error, Leakage)}
    whole = [block for block in blocks if leaky.isdisjoint(block.qubits)]
    covered = {qubit for block in whole for qubit in block.qubits}
    return [Channel(block.qubits, block.ptm) for block in whole] + [
        Channel(qubits, unitary_ptm(Operator(gate).data))
        for gate, qubits in _gates(layer, range(layer.num_qubits))
        if qubits[0] not in covered
    ]


def _batches(
    blocks: Sequence[Block],
    operations: Sequence[Channel | Mixture],
    noise: PlantedNoise,
    settings: Settings,
    ends: np.ndarray,
    rng: np.random.Generator,
) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield the packed outcomes of the shots that are kept, their settings, and their records."""
    measures = any(block.is_classical for block in blocks)
    sampler, compiled = _choose_sampler(operations, noise, settings._frames is not None, measures)
    size = _COMPILED_BATCH if compiled else _CLUSTER_BATCH
    most = int(settings.repetitions.max()) * len(recorded_qubits(blocks))
    size = max(1, min(size, _RECORDS_AT_ONCE // max(most, 1)))

    def run(batch: tuple[int, np.random.Generator]) -> tuple[np.ndarray, ...]:
        start, generator = batch
        rows = np.searchsorted(ends, np.arange(start, min(start + size, ends[-1])), side="right")
        shots = select_shots(settings, rows, noise._polarisation, blocks)
        bits, alive = sampler(shots, generator)
        misread(bits, shots, noise._readout, generator)
        records = read_records(shots, alive, noise._readout, generator)
        return (bits.T, rows, records) if alive.all() else (bits.T[alive], rows[alive], records)

    starts = range(0, ends[-1], size)
    if compiled:
        return streamed(run, ((start, rng.spawn(1)[0]) for start in starts))
    return (run((start, rng)) for start in starts)


def _choose_sampler(
    operations: Sequence[Channel | Mixture], noise: PlantedNoise, has_frames: bool, measures: bool
) -> tuple[_Sampler, bool]:
    """Return the sampler that serves, and whether it is compiled."""
    n, widest = noise.num_qubits, widest_cluster(operations, noise.num_qubits)
    has_memory = any(isinstance(operation, (SlowNoise, Leakage)) for operation in operations)
    has_clusters = len(widest) <= MAX_CLUSTER_QUBITS and not (has_memory or measures)
    # Under frames no two settings share a distribution, which is what makes clusters quick.
    if has_frames or not has_clusters:
        try:
            return partial(_sample_diagonal, compile_program(operations, n)), True
        except NotDiagonalError as error:
            if len(widest) > MAX_TRAJECTORY_QUBITS:
                raise ValueError(
                    f"Gates and channels join qubit {widest[0]} and {len(widest) - 1} others into "
                    f"one cluster. Past {MAX_TRAJECTORY_QUBITS} qubits, exact sampling takes only "
                    "gates and errors that keep Z operators as Z operators (such as CZ, RZZ, X, "
                    f"iSWAP, Z and ZZ rotations, Pauli errors and relaxation), and not {error}. "
                    "Simulate a smaller patch, or leave out the errors that link the gates."
                ) from None
    if has_clusters:
        return partial(sample_clusters, split(operations, n), noise._lossy), False
    return partial(_sample_trajectories, compile_trajectories(operations, n)), True


def _sample_trajectories(
    program: Trajectories, shots: Shots, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    # Numba is slow to import, and most uses of the package never need it.
    from qiskit_lowdeg.simulation._trajectory_kernel import sample

    bits = np.zeros((len(program.qubits), len(shots.rows)), dtype=np.uint8)
    alive = np.ones(len(shots.rows), dtype=bool)
    sample(program, shots, rng, bits, alive)
    return np.packbits(bits, axis=0, bitorder="little"), alive


def _sample_diagonal(
    program: DiagonalLayer, shots: Shots, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    from qiskit_lowdeg.simulation._diagonal_kernel import MAX_SWEPT_QUBITS, sample

    bits = np.zeros((len(program.flips), len(shots.rows)), dtype=np.uint8)
    alive = np.ones(len(shots.rows), dtype=bool)
    if not sample(program, shots, rng, bits, alive):
        raise ValueError(
            "The ZZ couplings are too dense for exact sampling: a setting needs a state vector of "
            f"more than {MAX_SWEPT_QUBITS} qubits. Plant fewer, or use a narrower lattice."
        )
    return np.packbits(bits, axis=0, bitorder="little"), alive
