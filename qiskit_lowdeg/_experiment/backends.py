"""What kind of backend this is, and which of its qubits and edges work."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from qiskit.providers import BackendV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import Target
from qiskit_aer.backends.aerbackend import AerBackend

from qiskit_lowdeg._internals import modelled_target
from qiskit_lowdeg._planning.qubits import dead_qubits, gate_error


def is_ibm(backend: BackendV2 | None) -> bool:
    """Whether jobs go to IBM's service."""
    if backend is None or isinstance(backend, AerBackend):
        return False
    from qiskit_ibm_runtime import IBMBackend  # slow to import, and not needed on Aer

    return isinstance(backend, IBMBackend)


def is_mock(backend: Any) -> bool:
    """Whether this is the twin of an IBM device that checks a job and answers with random bits."""
    return is_ibm(backend) and backend.name.startswith("mock_")


def is_simulator(backend: BackendV2) -> bool:
    """Whether Aer does the work: Aer itself, or a fake device."""
    if isinstance(backend, (AerBackend, GenericBackendV2)):
        return True
    from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

    return isinstance(backend, FakeBackendV2)


def device_target(backend: BackendV2) -> Target | None:
    """Return the target that circuits must fit, or None for an Aer that models no device.

    Such an Aer reports a target of 30 or 63 qubits and of its noise model's gates, but is bound by
    neither.
    """
    return modelled_target(backend) if isinstance(backend, AerBackend) else backend.target


def configured(backend: Any, name: str) -> Any:
    """Return an entry of the configuration that IBM's devices and their fakes have, or None."""
    return (
        getattr(backend.configuration(), name, None) if hasattr(backend, "configuration") else None
    )


def works(target: Target, name: str, qubits: tuple[int, ...]) -> bool:
    """Whether the instruction exists and is not dead. Devices mark a dead gate by an error of 1."""
    return target.instruction_supported(name, qubits) and gate_error(target, name, qubits) < 1


def faulty_gates(backend: Any) -> set[tuple[str, tuple[int, ...]]]:
    """Return the gates that an IBM device marks as not operational, which its target omits."""
    properties: Any = backend.properties() if hasattr(backend, "properties") else None
    faulty = properties.faulty_gates() if hasattr(properties, "faulty_gates") else ()
    return {(gate.gate, tuple(gate.qubits)) for gate in faulty}


def coupled_pairs(backend: BackendV2) -> list[list[int]] | None:
    """Return each edge once, dead ones included, or None if the backend lists none."""
    target = device_target(backend)
    if target is None:
        edges = backend.configuration().coupling_map
    else:
        edges = [qubits for qubits in target.qargs or () if qubits and len(qubits) == 2]
        # A coupler whose gates are switched off still couples its qubits.
        edges += [qubits for _, qubits in faulty_gates(backend) if len(qubits) == 2]
    return [list(edge) for edge in sorted({tuple(sorted(edge)) for edge in edges or ()})] or None


def check_qubits(target: Target, qubits: Sequence[int]) -> list[str]:
    """Refuse qubits that cannot be used, and return a warning about those that are of no use."""
    if target.num_qubits and max(qubits) >= target.num_qubits:
        raise ValueError(
            f"There is no qubit {max(qubits)} on this backend, which has {target.num_qubits}."
        )
    remedy = "Leave them out of physical_qubits; with a device-wide layer, list the qubits to keep."
    faulty = [q for q in qubits if not target.instruction_supported("measure", (q,))]
    if faulty:
        raise ValueError(f"The backend cannot measure the faulty qubits {faulty}. {remedy}")
    if not (dead := dead_qubits(target, qubits)):
        return []
    return [
        f"The backend reports that preparation or readout does not work on qubits {dead}, which "
        f"would spoil the layer's fidelity. {remedy}"
    ]
