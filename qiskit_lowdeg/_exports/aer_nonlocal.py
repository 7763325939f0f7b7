"""An Aer noise model whose errors can act on other qubits than the gate that sets them off."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit.library import UnitaryGate
from qiskit_aer.noise import NoiseModel, QuantumError

from qiskit_lowdeg._internals import copy_errors, declare_noise

_Step = tuple[Any, tuple[int, ...]]


class NonlocalError(NamedTuple):
    """An error on ``qubits`` that follows the gate named or labelled ``tag`` on ``trigger``."""

    error: QuantumError
    tag: str
    trigger: tuple[int, ...]
    qubits: tuple[int, ...]


class NonlocalNoiseModel(NoiseModel):
    """A noise model with non-local errors, which act after a gate's local ones.

    Aer's simulators read such errors from the serialised model, though its Python class has no way
    to add one. With them, Aer no longer drops a circuit's unused qubits.
    """

    def __init__(self, basis_gates: list[str] | None = None) -> None:
        super().__init__(basis_gates)
        self._nonlocal_errors: list[NonlocalError] = []

    def _add_nonlocal(self, entry: NonlocalError) -> None:
        self._nonlocal_errors.append(entry)
        declare_noise(self, entry.tag, entry.qubits)

    def _localised(self, steps: Iterable[_Step]) -> tuple[list[_Step], NoiseModel]:
        """Return the same noisy steps with a plain model: an identity carries each far error."""
        plain = NoiseModel()
        copy_errors(self, plain)
        carriers: dict[tuple[str, tuple[int, ...]], list[_Step]] = {}
        for index, (error, tag, trigger, qubits) in enumerate(self._nonlocal_errors):
            carrier = UnitaryGate(np.eye(2 ** len(qubits)), label=f"nonlocal_{index}")
            plain.add_quantum_error(error, carrier.label, qubits)
            carriers.setdefault((tag, trigger), []).append((carrier, qubits))
        result = []
        for gate, on in steps:
            result += [(gate, on), *carriers.get((gate.label or gate.name, on), ())]
        return result, plain

    def is_ideal(self) -> bool:
        """Return whether there is no noise."""
        return not self._nonlocal_errors and super().is_ideal()

    def to_dict(self, serializable: bool = False) -> dict[str, Any]:
        """Return the model as Aer's simulators read it."""
        result = super().to_dict(serializable)
        for error, tag, trigger, qubits in self._nonlocal_errors:
            single = NoiseModel()
            # The name of a known gate would fix the error's width.
            single.add_all_qubit_quantum_error(error, "placeholder")
            where = {"operations": [tag], "gate_qubits": [[*trigger]], "noise_qubits": [[*qubits]]}
            result["errors"] += [entry | where for entry in single.to_dict(serializable)["errors"]]
        return result

    def __eq__(self, other: object) -> bool:
        theirs = getattr(other, "_nonlocal_errors", [])
        return super().__eq__(other) and self._nonlocal_errors == theirs

    def __str__(self) -> str:
        where = [(tag, trigger, qubits) for _, tag, trigger, qubits in self._nonlocal_errors]
        return f"{super().__str__()}\n  Non-local errors (gate, its qubits, theirs): {where}"
