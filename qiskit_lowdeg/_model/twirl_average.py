"""One block's outcomes in twirled rows, on average over the frames and the waits.

Whatever the errors are, the average step is the gate with Pauli errors, so each Pauli decays
exponentially. A gate that allows only some Paulis keeps the rotations that commute with them, and
those stay in the step.

Other rotations make single settings scatter about the average. The frames are known, and so is the
random walk S by which they add up an angle θ that the gate leaves in place. The best linear guess
of a setting turns the average by S tan θ. That measures θ without touching its square.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from qiskit_lowdeg._layer import twirling_group
from qiskit_lowdeg._model import generator, leakage
from qiskit_lowdeg._model.detectors import detectors, varied_parameters
from qiskit_lowdeg._model.parameters import BlockModel
from qiskit_lowdeg._model.slow_noise import twirled_excess
from qiskit_lowdeg._paulis import z_paulis
from qiskit_lowdeg._threads import lazy

_NUDGE = 1e-7


def untwirled_paulis(model: BlockModel) -> np.ndarray:
    """Return which Paulis commute with every frame that a gate allows: only I, for a Clifford."""
    return generator.signs(model.width)[twirling_group(model.block)].min(axis=0) > 0


@dataclass(frozen=True, eq=False)
class TwirlAverage:
    """The mean outcomes as a function of one twirled step's parameters.

    Those are the ``rates`` of the Paulis other than I; for each qubit the ``leakage``, the
    ``return`` and the ``partner`` that ``leakage.py`` defines; changes of the ``angles`` that
    the twirl keeps; and the ``walking`` angles.

    Attributes:
        model: The gate, with its preparation, its readout, and the errors that the twirl keeps.
        walking: The Paulis whose angles are read from their random walks.
        slow_gain: A step's slow angle over that of the ``model``.
    """

    model: BlockModel
    walking: np.ndarray
    slow_gain: float

    @lazy
    def places(self) -> dict[str, np.ndarray]:
        """Where the parameters of each name stand."""
        width = self.model.width
        counts = {"rates": 4**width - 1, "leakage": width, "return": width, "partner": width}
        counts |= {"angles": len(self._kept_turns), "walking": len(self.walking)}
        every = np.arange(sum(counts.values()))
        return dict(zip(counts, np.split(every, np.cumsum([*counts.values()])), strict=False))

    @property
    def size(self) -> int:
        """The number of parameters."""
        return sum(map(len, self.places.values()))

    @lazy
    def _kept_turns(self) -> np.ndarray:
        return generator.rotations(self.model.width)[untwirled_paulis(self.model)][1:]

    @lazy
    def _kept_generator(self) -> np.ndarray:
        signs = generator.signs(self.model.width)[twirling_group(self.model.block)]
        kept = (signs.T @ signs == len(signs)) & ~np.eye(signs.shape[1], dtype=bool)
        return self.model.generator * kept

    @lazy
    def _detectors(self) -> np.ndarray:
        """Their coefficients: (axes, 1 + derivatives, subsets, leaked parts × Paulis)."""
        coefficients = detectors(self.model, np.arange(2**self.model.width))
        return coefficients.reshape(*coefficients.shape[:3], -1)

    @lazy
    def _readers(self) -> np.ndarray:
        """The same without the derivatives."""
        return np.ascontiguousarray(self._detectors[:, 0])

    def _slow_noise(self, depth: int) -> tuple[np.ndarray, np.ndarray]:
        """Return its factor on each Pauli, and the logarithm's derivative by each qubit's σ²."""
        zs = z_paulis(self.model.width)
        walks = np.isin(zs, self.walking)[:, None] * (generator.signs(self.model.width)[zs] < 0)
        logarithms, slopes = twirled_excess(self.slow_gain**2 * self.model["slow_noise"], depth)
        return np.exp(logarithms @ walks), self.slow_gain**2 * slopes[:, None] * walks

    @lazy
    def borrowed(self) -> np.ndarray:
        """The places of the parameters that are taken from the ``model``, and not fitted."""
        return np.append(varied_parameters(self.model), self.model.layout.slow_noise)

    def _evolutions(self, points: np.ndarray, depth: int) -> np.ndarray:
        """Return, for each row of parameters, the map from the input to the whole and its leaks."""
        model, named = self.model, {name: points[:, at] for name, at in self.places.items()}
        decays = named["rates"] @ (generator.signs(model.width)[1:] - 1)
        decays += leakage.twirled_decays(model.block, named["leakage"], named["partner"])
        noise = np.exp(decays)[:, :, None] * np.eye(4**model.width)
        if len(self._kept_turns):
            turns = np.tensordot(named["angles"], self._kept_turns, 1)
            noise = noise @ linalg.expm(self._kept_generator + turns)
        whole = np.linalg.matrix_power(model.with_gate(noise), depth)
        whole = self._slow_noise(depth)[0][:, None] * whole
        leaks = named["leakage"], named["return"], named["partner"]
        shares = leakage.leaked_shares(model.block, *leaks, depth)
        return (shares[..., None] * whole[:, None]).reshape(len(points), -1, 4**model.width)

    def predict(
        self, point: np.ndarray, depth: int, states: np.ndarray, axes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the detectors' mean parities in some rows, and their derivatives by ``point``."""
        evolutions = self._evolutions(point + _NUDGE * np.eye(self.size + 1, self.size, -1), depth)
        table = np.tensordot(self._readers, evolutions, (2, 1)) @ self.model.prepared[:, 0].T
        means = table[axes, :, :, states]
        return means[:, :, 0], (means[:, :, 1:] - means[:, :, :1]) / _NUDGE

    def turn_slopes(
        self, point: np.ndarray, depth: int, states: np.ndarray, axes: np.ndarray, about: np.ndarray
    ) -> np.ndarray:
        """Return how the same means move with a final rotation about each of some Paulis."""
        size = 4**self.model.width
        finals = self._evolutions(point[None], depth)[0, :size] @ self.model.prepared[:, 0].T
        turned = (generator.rotations(self.model.width)[about] @ finals).T
        return self._readers[axes, :, :size] @ turned[states]

    def calibration_slopes(
        self, point: np.ndarray, depth: int, states: np.ndarray, axes: np.ndarray
    ) -> np.ndarray:
        """Return the derivatives of the same means by the :attr:`borrowed` parameters."""
        finals = (self.model.prepared @ self._evolutions(point[None], depth)[0].T)[states]
        table = np.moveaxis(self._detectors[:, 1:], 1, 2)
        slopes = np.empty((len(states), *table.shape[1:3]))
        for axis in np.unique(axes):
            slopes[axes == axis] = np.tensordot(finals[axes == axis, 0], table[axis], (1, 2))
        slopes[:, :, : self.model.width] += self._readers[axes] @ finals[:, 1:].mT
        of_slow_noise = np.tile(self._slow_noise(depth)[1], 2**self.model.width) * finals[:, :1]
        return np.concatenate([slopes, self._readers[axes] @ of_slow_noise.mT], axis=2)
