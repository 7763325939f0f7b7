"""New angles for the one-qubit gates on a pair, such that its noisy gates make the ideal unitary.

Two CZs with Rx(θ) between them make the rotation exp(-iθ ZX/2). If each has a ZZ error ε, they
make a rotation of another angle about an axis that is tilted by about 2ε/θ. The gate between them
can mend the angle, and those around them the axis. With Rx(θ + π) between them the two errors have
opposite signs, as in an echo, and only a one-qubit error of about θε remains to be mended.

A transpiler writes these gates in many ways, and often with too few pulses to make any rotation.
So the angles are found by least squares, starting from the given ones and the best echoes.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qiskit_lowdeg._paulis import matrices, unitary_ptm

#: An infidelity that is rounding.
EXACT = 1e-22
#: New angles must remove this share of the infidelity to be worth having.
LEAST_GAIN = 0.1
_ECHOES_TRIED = 3
_ITERATIONS = 100
#: A step that removes less than this share of the infidelity ends a search.
_STALLED = 1e-4

_PAULIS = matrices(2)
_IDENTITY = np.eye(4)
#: 1 if two Paulis commute, and -1 if not.
_SIGNS = [[1 if np.allclose(p @ q, q @ p) else -1 for q in _PAULIS] for p in _PAULIS]


class Turn(NamedTuple):
    """A rotation whose angle may be changed.

    Attributes:
        axis: The index of a two-qubit Pauli.
        angle: The angle that it has now.
        tunable: Whether it can take any angle. If not, it can only change by π.
    """

    axis: int
    angle: float
    tunable: bool = True


class FixedGate(NamedTuple):
    """A gate that stays.

    Attributes:
        ideal: Its unitary on the pair.
        noisy: The same with its errors.
        error_axis: For a two-qubit gate, the Pauli of the largest error that follows it.
        settled: Whether its errors have been allowed for already, so that they must stay.
    """

    ideal: np.ndarray
    noisy: np.ndarray
    error_axis: int = 0
    settled: bool = False


class Refit(NamedTuple):
    """The best angles that were found.

    Attributes:
        angles: One for each turn.
        phase: The global phase that makes the new product equal to the ideal one.
        before: The infidelity with the old angles.
        after: The infidelity with the new ones.
        remainder: The angle about each Pauli that is left, just after the last noisy gate.
    """

    angles: np.ndarray
    phase: float
    before: float
    after: float
    remainder: np.ndarray


def refit(gates: Sequence[Turn | FixedGate]) -> Refit:
    """Return the angles that bring the noisy product of these gates closest to the ideal one."""
    given = np.array([gate.angle for gate in gates if isinstance(gate, Turn)])
    ideal = [
        gate if isinstance(gate, Turn) or gate.settled else gate._replace(noisy=gate.ideal)
        for gate in gates
    ]
    product = _PairProduct(gates, _PairProduct(ideal, _IDENTITY).partial(given)[-1])
    before = product.infidelity(given)
    best, after = given, before
    for start in _starts(gates, given, product):
        angles, infidelity = _descend(product, start)
        if infidelity < (1 - LEAST_GAIN) * after:
            best, after = angles, infidelity
        if after < EXACT:
            break
    best = (best + math.pi) % math.tau - math.pi
    partial = product.partial(best)
    error, phase = product.error(partial[-1])
    last = partial[max(i for i, g in enumerate(gates) if isinstance(g, FixedGate) and g.error_axis)]
    remainder = -0.5 * np.einsum("pij,ji->p", _PAULIS, last @ error @ last.conj().T).imag
    return Refit(best, -phase, before, after, remainder)


class _PairProduct:
    """The noisy gates' product as a function of the angles, and how it differs from a target."""

    def __init__(self, gates: Sequence[Turn | FixedGate], target: np.ndarray) -> None:
        self._turns = [i for i, gate in enumerate(gates) if isinstance(gate, Turn)]
        self._axes = _PAULIS[[gate.axis for gate in gates if isinstance(gate, Turn)]]
        self._tunable = np.array([[gate.tunable] for gate in gates if isinstance(gate, Turn)])
        self._factors = np.array([getattr(gate, "noisy", _IDENTITY) for gate in gates], complex)
        self._inverse = target.conj().T

    def partial(self, angles: np.ndarray) -> np.ndarray:
        """Return the product up to and including each gate."""
        half, products = angles[:, None, None] / 2, self._factors.copy()
        products[self._turns] = np.cos(half) * _IDENTITY - 1j * np.sin(half) * self._axes
        span = 1
        while span < len(products):
            products[span:] = products[span:] @ products[:-span]
            span *= 2
        return products

    def error(self, product: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the error that stands before the target, and apart from it the global phase."""
        error = self._inverse @ product
        phase = float(np.angle(np.trace(error)))
        return error * np.exp(-1j * phase), phase

    def linearised(self, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return residuals whose squares add up to the infidelity, and each angle's slopes."""
        partial = self.partial(angles)
        error, _ = self.error(partial[-1])
        turns = partial[self._turns]
        slopes = -0.25j * error @ turns.conj().transpose(0, 2, 1) @ self._axes @ turns
        residuals = (error - _IDENTITY).ravel().view(float) / 2
        return residuals, self._tunable * slopes.reshape(-1, 16).view(float)

    def infidelity(self, angles: np.ndarray) -> float:
        """Return the process infidelity, to leading order."""
        error, _ = self.error(self.partial(angles)[-1])
        return float(np.sum(np.abs(error - _IDENTITY) ** 2) / 4)


def _starts(
    gates: Sequence[Turn | FixedGate], given: np.ndarray, product: _PairProduct
) -> Iterator[np.ndarray]:
    """Yield the given angles first: an echo also changes how errors that we do not know add up."""
    yield given
    echoes = [angles for angles in _echoes(gates) if not np.array_equal(angles, given)]
    yield from sorted(echoes, key=product.infidelity)[:_ECHOES_TRIED]


def _descend(product: _PairProduct, angles: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the nearest minimum and its infidelity, by the Levenberg–Marquardt method.

    Most combinations of the angles change nothing. The damping keeps these where they are, whereas
    SciPy's trust regions crawl on such a problem.
    """
    residuals, slopes = product.linearised(angles)
    damping = 1e-3
    for _ in range(_ITERATIONS):
        infidelity = residuals @ residuals
        if infidelity < EXACT or damping > 1:
            break
        normal = slopes.T @ slopes + damping * np.eye(len(residuals))
        trial = angles - slopes @ np.linalg.solve(normal, residuals)
        new_residuals, new_slopes = product.linearised(trial)
        removed = infidelity - new_residuals @ new_residuals
        if removed > 0:
            angles, residuals, slopes = trial, new_residuals, new_slopes
        if abs(removed) < _STALLED * infidelity:
            break
        damping = max(damping / 10, 1e-12) if removed > 0 else damping * 4
    return angles, float(residuals @ residuals)


def _echoes(gates: Sequence[Turn | FixedGate]) -> list[np.ndarray]:
    """Return angles with the same ideal product, for each pattern of signs that errors can get.

    Adding π to a turn starts a Pauli, which travels through the later gates and reverses each angle
    and error that it anticommutes with. Other turns must take it up again before the end.
    """
    paths: dict[tuple[int, tuple[int, ...]], tuple[float, ...]] = {(0, ()): ()}
    for gate in gates:
        earlier, paths = paths, {}
        if isinstance(gate, Turn):
            for started, shift in (0, 0.0), (gate.axis, math.pi):
                for (pauli, signs), angles in earlier.items():
                    if (key := (pauli ^ started, signs)) not in paths:
                        paths[key] = (*angles, _SIGNS[pauli][gate.axis] * gate.angle + shift)
            continue
        images = _pauli_images(gate.ideal.astype(complex).tobytes())
        for (pauli, signs), angles in earlier.items():
            if pauli in images:
                sign = (_SIGNS[images[pauli]][gate.error_axis],) if gate.error_axis else ()
                paths[images[pauli], signs + sign] = angles
    return [np.array(angles) for (pauli, _), angles in paths.items() if pauli == 0]


@lru_cache(maxsize=256)
def _pauli_images(unitary: bytes) -> dict[int, int]:
    """Return what a gate makes of each Pauli that it turns into one Pauli."""
    weights = np.abs(unitary_ptm(np.frombuffer(unitary, complex).reshape(4, 4)))
    return {int(pauli): int(image) for image, pauli in np.argwhere(weights > 1 - 1e-14)}
