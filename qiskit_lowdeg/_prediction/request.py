"""The circuit and the observable of a prediction, checked and in plain form."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Barrier
from qiskit.circuit.library import RZGate, SXGate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import SparseObservable, SparsePauliOp

from qiskit_lowdeg._circuits.steps import Step, describe, opened, steps_of
from qiskit_lowdeg._prediction.propagation import Parities

# Each instruction costs about a millisecond.
_MOST_INSTRUCTIONS = 200_000


def bound_steps(circuit: Any) -> list[Step]:
    """Return a circuit's instructions, with those inside boxes."""
    if not isinstance(circuit, QuantumCircuit):
        raise ValueError(f"circuit must be a QuantumCircuit, not {type(circuit).__name__}.")
    if circuit.parameters:
        names = ", ".join(parameter.name for parameter in circuit.parameters[:4])
        raise ValueError(f"The circuit has unbound parameters ({names}); use assign_parameters.")
    if len(circuit) > _MOST_INSTRUCTIONS:
        raise ValueError(
            f"The circuit is out of reach: its {len(circuit):,} instructions are past the limit of "
            f"{_MOST_INSTRUCTIONS:,}."
        )
    return [step for step in _unboxed(steps_of(circuit)) if step.qubits]


def steps_to_predict(circuit: Any) -> list[Step]:
    """Return the same, if they are only gates and waits."""
    steps = bound_steps(circuit)
    if others := [step for step in steps if not (step.is_gate or step.is_wait)]:
        raise ValueError(
            f"The circuit holds {describe(others)}, but only gates, delays and barriers can be "
            "predicted. The observable says what is measured; use remove_final_measurements."
        )
    return steps


def _unboxed(steps: Iterator[Step]) -> Iterator[Step]:
    for step in opened(steps):
        if step.operation.name == "box":
            fence = Step(Barrier(len(step.qubits)), step.qubits)
            yield from (fence, *_unboxed(steps_of(step.operation.body, step.qubits)), fence)
        else:
            yield step


def as_observable(observable: Any, num_qubits: int) -> SparsePauliOp:
    """Return a Hermitian sum of distinct Paulis that is as wide as the circuit."""
    try:
        if isinstance(observable, SparseObservable):
            observable = SparsePauliOp.from_sparse_observable(observable)
        elif isinstance(observable, dict):
            observable = SparsePauliOp.from_list(observable.items())
        elif isinstance(observable, (list, tuple)):
            raise TypeError("give one observable at a time")
        operator = SparsePauliOp(observable)
        weights = np.asarray(operator.coeffs, complex)
    except (QiskitError, TypeError, ValueError) as error:
        raise ValueError(
            f"observable must be a SparsePauliOp, a Pauli or a label such as 'IZZ' ({error})."
        ) from None
    if operator.num_qubits != num_qubits:
        raise ValueError(
            f"The observable has {operator.num_qubits} qubits, but the circuit has {num_qubits}. "
            "After transpiling, use observable.apply_layout(circuit.layout)."
        )
    if not np.isfinite(weights).all():
        raise ValueError("The observable has a coefficient that is not finite.")
    operator = SparsePauliOp(operator.paulis, weights).simplify(atol=0, rtol=0)
    if np.abs(operator.coeffs.imag).max() > 1e-9 * np.abs(operator.coeffs).max():
        raise ValueError("The observable is not Hermitian: a coefficient is not real.")
    return operator


def support(observable: SparsePauliOp) -> list[int]:
    """Return the qubits on which an observable acts."""
    return np.flatnonzero((observable.paulis.x | observable.paulis.z).any(axis=0)).tolist()


def measurements(
    observable: SparsePauliOp, circuit: Sequence[Step]
) -> Iterator[tuple[list[Step], Parities]]:
    """Yield each change of basis that the observable needs, and the parities to read after it."""
    every = tuple({*support(observable), *(qubit for step in circuit for qubit in step.qubits)})
    for group in observable.group_commuting(qubit_wise=True):
        x, z = group.paulis.x, group.paulis.z
        steps = [Step(Barrier(len(every)), every)]
        for qubit in np.flatnonzero(x.any(axis=0)).tolist():
            steps += [] if z[:, qubit].any() else [Step(RZGate(np.pi / 2), (qubit,))]
            steps.append(Step(SXGate(), (qubit,)))
        qubits = [tuple(np.flatnonzero(row).tolist()) for row in x | z]
        yield steps, dict(zip(qubits, group.coeffs.real, strict=True))
