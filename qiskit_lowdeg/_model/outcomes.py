"""The mean outcomes of one block in any setting, given its neighbours' prepared states."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy import sparse

from qiskit_lowdeg._limits import LARGEST_MODEL_ERROR
from qiskit_lowdeg._model import generator
from qiskit_lowdeg._model.classical_bit import reset_mode
from qiskit_lowdeg._model.detectors import detectors, varied_parameters
from qiskit_lowdeg._model.environment import (
    Environment,
    Link,
    link_mode,
    polarised_places,
    swapped_bits,
)
from qiskit_lowdeg._model.kernel import (
    DerivativeColumns,
    Measurements,
    Preparations,
    Repetition,
    Sparse,
    arranged,
    evolve,
)
from qiskit_lowdeg._model.leakage import leak_mode
from qiskit_lowdeg._model.parameters import BlockModel, generator_slopes
from qiskit_lowdeg._model.shared_evolution import carry_back, read_out
from qiskit_lowdeg._model.slopes import Slopes
from qiskit_lowdeg._model.slow_noise import slow_noise_average
from qiskit_lowdeg._paulis import digits, from_digits
from qiskit_lowdeg._row_kinds import RowKind
from qiskit_lowdeg._snapshots.settings import Settings
from qiskit_lowdeg._threads import lazy

# Up to this depth single precision keeps the terms that are not amplified beside those that are.
_DEEPEST_IN_SINGLE_PRECISION = 128


class OutcomeModel:
    """Predicts the parities of a block's detectors, and their derivatives.

    The parameters are the block's, followed by the angles of each link in turn.

    Args:
        model: The block.
        links: Its rotations with other blocks.
        deepest: The greatest depth that will be asked for.
        kind: The kind of the rows.
        calibrated: Whether the run has calibration rows. Without them, the data may leave wide open
            how the gate's errors trade against the detectors'. Derivatives that neglect weak
            neighbours would pass for information on that, so they are then worked out in full.
    """

    def __init__(
        self,
        model: BlockModel,
        links: Sequence[Link],
        deepest: int,
        kind: RowKind,
        calibrated: bool = True,
    ) -> None:
        self.model, self.links, self.kind = model, links, kind
        self._calibrated = calibrated
        self._real = np.float32 if deepest <= _DEEPEST_IN_SINGLE_PRECISION else np.float64
        starts = np.cumsum([model.layout.size, *(len(link.angles) for link in links)]).tolist()
        modes = [
            reset_mode(model, link, start)
            if link.neighbour.block.resets
            else link_mode(model, link, start, deepest, kind)
            for link, start in zip(links, starts, strict=False)
        ]
        for place, leakage in enumerate(model["leakage"]):
            modes.append(leak_mode(leakage, place, model.to_input, model.site, deepest))
        #: The values of all parameters.
        self.point = np.concatenate([model.values, *(link.angles for link in links)])
        self.environment = Environment(modes, 4**model.width, max(deepest, 1))
        columns = self.environment.columns
        #: For each link, the neighbour's Pauli in each product of the environment.
        self._paulis = [modes[i].levels[columns[:, i]] for i in range(len(links))]
        self._leaked = from_digits(columns[:, len(links) :], 2)
        holds = [
            digits(4, link.neighbour.width)[paulis, place] > 0
            for link, paulis in zip(links, self._paulis, strict=True)
            for place in polarised_places(link.neighbour.block, link.paulis[:, 1])
        ][: len(model.layout.polarisation)]
        self._polarised = model.layout.polarisation[: len(holds)]
        lengths = 1 + model.values[self._polarised, None]
        self._scalings = (np.reshape(holds, (-1, len(columns))) / lengths).astype(self._real)
        self._initial = (self._leaked == 0) * np.where(self._scalings, lengths, 1).prod(axis=0)
        self._read = np.flatnonzero(~columns[:, : len(links)].any(axis=1))

    def alike(self, settings: Settings, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sort rows of one depth into classes with equal predictions.

        Returns:
            One row of each class, in the order of the prepared states; and the class of every row.
        """
        depth, qubits = settings.repetitions[rows[0]], self.model.block.qubits
        if depth and not self.kind.periodic:
            return rows, np.arange(len(rows))
        parts = [self._frames(settings, rows, 1)[0]] if depth and self.kind.letters else []
        for link, paulis in zip(self.links, self._paulis, strict=True) if depth else ():
            alike = np.sign(link.neighbour.prepared[:, 0, np.unique(paulis)]).astype(np.int16) + 1
            alike = np.unique(from_digits(alike, 3), return_inverse=True)[1].astype(np.int16)
            parts.append(alike[_states(settings, rows, link.neighbour.block.qubits)])
        own = 36 * _states(settings, rows, qubits) + settings._choices("axis", qubits, rows)
        parts.append(own.astype(np.int16))  # small integers sort fastest
        order = np.lexsort(parts)
        new = np.append(True, np.diff(np.take(parts, order, axis=1)).any(axis=0))
        classes = np.empty(len(rows), np.int64)
        classes[order] = np.cumsum(new) - 1
        return rows[order[new]], classes

    def predict(self, settings: Settings, rows: np.ndarray) -> tuple[np.ndarray, Slopes]:
        """Return the mean parities in some rows of one depth, and their derivatives.

        The means have the shape (rows, subsets), for each subset of the qubits but the empty one.
        """
        model, depth = self.model, int(settings.repetitions[rows[0]])
        qubits, size, products = model.block.qubits, 4**model.width, len(self._leaked)
        environment: np.ndarray = np.tile(self._initial, (len(rows), 1)).astype(self._real)
        for link, paulis in zip(self.links, self._paulis, strict=True):
            states = _states(settings, rows, link.neighbour.block.qubits)
            environment *= link.neighbour.prepared[:, 0, paulis].astype(self._real)[states]
        states, axes = _states(settings, rows, qubits), settings._choices("axis", qubits, rows)
        frames = np.zeros((0, 0), np.int64)
        if depth and self.kind.letters:
            frames = self._frames(settings, rows, depth)
            if self.kind.periodic:
                pattern = np.searchsorted(self.kind.patterns(model.width), frames[0] % size)
                axes = (axes + 6**model.width * pattern).astype(axes.dtype)
        measured = (self._read[:, None] + products * np.arange(size)).ravel()
        prepared = model.prepared.astype(self._real, order="C")
        preparations = Preparations(prepared, states, environment, self._scalings)
        measurements = Measurements(self._detectors_at(depth), axes, measured)
        repetition, (starts, of_direct) = self._repetition, self._columns
        edges, inputs, of_entries = np.array([0, len(rows)]), np.ones((1, 1)), np.zeros((0, 0))
        if frames.size or (depth and repetition.leading > 1):
            if not self._calibrated:
                repetition = repetition._replace(leading=products)
            columns = evolve(repetition, depth, frames, preparations, measurements, starts)
            of_entries = self._of_noisy_gate
        else:
            carried, powers = carry_back(repetition, depth, measured)
            columns = read_out(carried, preparations, measurements, starts, size if depth else 0)
            if depth:
                edges = np.flatnonzero(np.diff(states, prepend=-1, append=-1))
                inputs, of_entries = model.prepared[states[edges[:-1]], 0], _of_power(model, powers)
        return columns[:, :, 0].astype(float), Slopes(columns, edges, inputs, of_direct, of_entries)

    @lazy
    def _columns(self) -> tuple[DerivativeColumns, np.ndarray]:
        """The kernels' columns, and the matrix from those before the gate's to the parameters."""
        starts, parameters = arranged(
            detectors=[*varied_parameters(self.model), *self.model.layout.slow_noise],
            preparation=self.model.layout.preparation.tolist(),
            scalings=self._polarised.tolist(),
            insertions=[place for mode in self.environment.modes for place in mode.slopes],
        )
        return starts, np.equal.outer(np.append(-1, parameters), range(len(self.point))) * 1.0

    @lazy
    def _of_noisy_gate(self) -> np.ndarray:
        """The derivatives of the noisy gate's PTM, row by row from the second."""
        size = 4**self.model.width
        slopes = _of_power(self.model, np.eye(size)[None]).reshape(size, size, -1)
        return slopes.swapaxes(0, 1)[1:].reshape(size**2 - size, -1)

    @lazy
    def _repetition(self) -> Repetition:
        modes = list(enumerate(self.environment.modes))
        groups = (
            [(i, mode.before - np.eye(len(mode.before))) for i, mode in modes[::-1]],
            [(i, mode.after - np.eye(len(mode.after))) for i, mode in modes],
            [(i, slope) for i, mode in modes for slope in mode.slopes.values()],
        )
        packed = []
        for group in groups:
            rows, columns, values = zip(*(self.environment.lifted(*x) for x in group), strict=True)
            packed.append(
                Sparse(
                    np.concatenate(rows).astype(np.uint32),
                    np.concatenate(columns).astype(np.uint32),
                    np.concatenate(values).astype(self._real),
                    np.cumsum([0, *map(len, rows)]),
                )
            )
        leading = int(np.sum(self.environment.amplitudes**2 > LARGEST_MODEL_ERROR / 2))
        before, after, insertions = packed
        gate = self.model.noisy_gate.astype(self._real)
        return Repetition(gate, before, after, insertions, leading, self._masks())

    @lazy
    def _detectors(self) -> np.ndarray:
        return detectors(self.model, self._leaked[self._read]).astype(self._real, order="C")

    def _detectors_at(self, depth: int) -> np.ndarray:
        """Return the detectors behind the slow noise, for each pattern of Z frames."""
        model, kind, size = self.model, self.kind, 4**self.model.width
        # Where the frames do not repeat, slow noise acts as Z flips, which the rates hold.
        repeating = model.turns(kind), model.framed(model.to_output, kind), depth * kind.periodic
        decay, slopes = (
            part.astype(self._real) for part in slow_noise_average(model["slow_noise"], *repeating)
        )
        count, _, subsets = self._detectors.shape[:3]
        plain = (self._detectors.reshape(-1, size) @ decay).reshape(len(decay), count, -1, size)
        slopes = self._detectors[:, 0].reshape(count, 1, -1, size) @ slopes[:, None]
        joined = np.concatenate([plain, slopes.reshape(len(decay), count, -1, size)], axis=2)
        return joined.reshape(len(decay) * count, -1, subsets, len(self._read) * size)

    def _masks(self) -> np.ndarray:
        size, masks = 4**self.model.width, np.zeros(len(self._leaked), np.int64)
        for index, (link, paulis) in enumerate(zip(self.links, self._paulis, strict=True)):
            masks |= swapped_bits(paulis, link.neighbour.width) << 4 * (index + 1)
        return (swapped_bits(np.arange(size), self.model.width)[:, None] | masks).ravel()

    def _frames(self, settings: Settings, rows: np.ndarray, depth: int) -> np.ndarray:
        """Return the first frames of the rows, with four bits for the block and each neighbour."""
        assert settings._frames is not None
        steps = settings._frame_offsets[rows] + np.arange(depth)[:, None]
        packed = np.zeros(steps.shape, np.int64)
        for index, model in enumerate([self.model, *(link.neighbour for link in self.links)]):
            for place, qubit in enumerate(model.block.qubits):
                packed |= settings._frames[steps, qubit].astype(np.int64) << 4 * index + 2 * place
        return packed


def _of_power(model: BlockModel, powers: np.ndarray) -> np.ndarray:
    """Return the derivatives of a repeated block's PTM, column by column, from the lower powers."""
    later, earlier = powers @ model.to_output, model.to_input.T @ powers[::-1]
    transposed = generator.exponential(model.generator.T, earlier.mT, later.mT)[1]
    return (_transposed_slopes(model.width) @ transposed).T


@cache
def _transposed_slopes(width: int) -> sparse.csr_array:
    slopes = generator_slopes(width).mT.reshape(-1, 16**width)
    return sparse.csr_array(slopes[: np.flatnonzero(slopes.any(axis=1))[-1] + 1])


def _states(settings: Settings, rows: np.ndarray, qubits: Sequence[int]) -> np.ndarray:
    return settings._choices("state", qubits, rows)
