"""A sparse χ matrix of the whole layer, and what can be made of it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from qiskit.quantum_info import Chi, PauliList, SparsePauliOp

from qiskit_lowdeg._error_bar import Estimate
from qiskit_lowdeg._paulis import from_digits, parse_pauli

MAX_DENSE_QUBITS = 5


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """The result of the paper's Algorithm 1: E(ρ) ≈ Σ chi[a, b] paulis[a] ρ paulis[b].

    Attributes:
        paulis: The identity, then the kept Paulis by falling weight.
        chi: The matrix on them.
        left_out: 1 - trace of ``chi``: the weight of all other Paulis, and of leaked shots.
        warnings: Why the result may not describe the noise, if so.
    """

    paulis: PauliList
    chi: Estimate
    left_out: Estimate
    warnings: tuple[str, ...] = ()

    def to_dataframe(self) -> pd.DataFrame:
        """Return the matrix as a table.

        Returns:
            A row for each entry, with the columns ``left``, ``right``, ``value`` and ``stderr``.
        """
        labels = self.paulis.to_labels()
        return pd.DataFrame(
            {
                "left": np.repeat(labels, len(labels)),
                "right": np.tile(labels, len(labels)),
                "value": self.chi.value.ravel(),
                "stderr": self.chi.stderr.ravel(),
            }
        )

    def to_chi(self) -> Chi:
        """Return Qiskit's dense form, whose trace is 2ⁿ times ours.

        Returns:
            The channel, without error bars. Entries of Paulis that were not kept are zero.

        Raises:
            ValueError: If the layer has more than five qubits.
        """
        count = self.paulis.num_qubits
        if count > MAX_DENSE_QUBITS:
            raise ValueError(
                f"A dense Chi on {count} qubits has 16^{count} entries; the limit is "
                f"{MAX_DENSE_QUBITS} qubits. Use to_kraus() or marginal()."
            )
        places = from_digits(np.array([parse_pauli(pauli, count) for pauli in self.paulis]), 4)
        dense = np.zeros((4**count, 4**count), complex)
        dense[np.ix_(places, places)] = 2**count * self.chi.value
        return Chi(dense)

    def to_kraus(self) -> list[SparsePauliOp]:
        """Return Kraus operators, the largest first.

        They come from the positive eigenvalues of ``chi``. Shot noise makes some negative, and
        those are dropped, so Σ K†K is only as close to the identity as the estimate is exact.

        Returns:
            Each operator as a sum of the kept Paulis.
        """
        values, vectors = np.linalg.eigh(self.chi.value)
        return [
            SparsePauliOp(
                self.paulis,
                np.sqrt(value) * vector * np.exp(-1j * np.angle(vector[np.argmax(np.abs(vector))])),
            )
            for value, vector in zip(values[::-1], vectors.T[::-1], strict=True)
            if value > 1e-12
        ]

    def l2_distance(self, other: Reconstruction | None = None) -> Estimate:
        """Return √Σ|χ_ab - χ'_ab|² to an independent estimate, or by default to the identity.

        It covers the kept Paulis, with zero for those that one side did not keep.

        Args:
            other: The reconstruction from another run.

        Returns:
            The distance. Shot noise adds to its value, by at most about its ``stderr``, which is
            the root mean square of the difference's error.

        Raises:
            ValueError: If ``other`` is not a reconstruction on as many qubits.
        """
        difference, variance = self._difference(other)
        return Estimate(
            np.linalg.norm(difference),
            np.sqrt(variance.sum()),
            self._covers("ℓ2 distance", other),
            self._joined_warnings(other),
        )

    def diamond_bound(self, other: Reconstruction | None = None) -> Estimate:
        """Return Σ|χ_ab - χ'_ab|, which bounds the diamond norm of the difference of two maps.

        It bounds the distance between the two *estimated* maps, on their kept Paulis. Paulis that
        were left out are not covered. For Pauli noise they add their weight, but a coherent error
        among them can add far more.

        Args:
            other: The reconstruction from another run; by default, the identity.

        Returns:
            The bound. Its ``stderr`` is the sum of the entries' errors.

        Raises:
            ValueError: If ``other`` is not a reconstruction on as many qubits.
        """
        difference, variance = self._difference(other)
        method = self._covers("ℓ1 bound on the diamond distance", other)
        return Estimate(
            np.abs(difference).sum(), np.sqrt(variance).sum(), method, self._joined_warnings(other)
        )

    def _covers(self, name: str, other: Reconstruction | None) -> str:
        left_out = " and ".join(str(side.left_out) for side in (self, other) if side)
        target = "the identity" if other is None else "the other estimate"
        return f"{name} to {target}, on the kept Paulis only (weight left out: {left_out})"

    def _joined_warnings(self, other: Reconstruction | None) -> str | None:
        return " ".join(self.warnings + (other.warnings if other else ())) or None

    def _difference(self, other: Reconstruction | None) -> tuple[np.ndarray, np.ndarray]:
        """Return the difference on the union of the Paulis, and each entry's variance."""
        count = self.paulis.num_qubits
        if other is None:
            exact = Estimate(np.ones((1, 1)), np.zeros((1, 1)))
            other = Reconstruction(PauliList(["I" * count]), exact, Estimate(0.0, 0.0))
        if not isinstance(other, Reconstruction):
            raise ValueError(f"Give the result of reconstruct(), not a {type(other).__name__}.")
        if other.paulis.num_qubits != count:
            raise ValueError(f"The estimates are on {count} and {other.paulis.num_qubits} qubits.")
        labels = list(dict.fromkeys(self.paulis.to_labels() + other.paulis.to_labels()))
        difference = np.zeros((len(labels), len(labels)), complex)
        variance = np.zeros(difference.shape)
        for side, sign in (self, 1), (other, -1):
            places = [labels.index(label) for label in side.paulis.to_labels()]
            difference[np.ix_(places, places)] += sign * side.chi.value
            variance[np.ix_(places, places)] += np.abs(side.chi.stderr) ** 2
        return difference, variance
