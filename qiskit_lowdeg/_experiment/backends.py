"""What kind of backend this is, and which of its qubits and edges work."""

from __future__ import annotations

from collections.abc import Sequence

from qiskit.providers import BackendV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import Target
from qiskit_aer.backends.aerbackend import AerBackend


def is_ibm(backend: BackendV2) -> bool:
    """Whether jobs go to IBM's service."""
    if isinstance(backend, AerBackend):
        return False
    from qiskit_ibm_runtime import IBMBackend  # slow to import, and not needed on Aer

    return isinstance(backend, IBMBackend)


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
    return backend._target if isinstance(backend, AerBackend) else backend.target


def gate_error(target: Target, name: str, qubits: tuple[int, ...]) -> float:
    """Return the reported error of an instruction, or 0 if there is none."""
    properties = target[name].get(qubits) if name in target else None
    return getattr(properties, "error", None) or 0.0


def works(target: Target, name: str, qubits: tuple[int, ...]) -> bool:
    """Whether the instruction exists and is not dead. Devices mark a dead gate by an error of 1."""
    return target.instruction_supported(name, qubits) and gate_error(target, name, qubits) < 1


def coupled_pairs(backend: BackendV2) -> list[list[int]] | None:
    """Return each edge once, dead ones included, or None if every pair is coupled."""
    target = device_target(backend)
    if target is None:
        edges = backend.configuration().coupling_map
    else:
        edges = [qubits for qubits in target.qargs or () if qubits and len(qubits) == 2]
    return [list(edge) for edge in sorted({tuple(sorted(edge)) for edge in edges or ()})] or None


def check_qubits(target: Target, qubits: Sequence[int]) -> list[str]:
    """Refuse qubits that cannot be used, and return a warning about those that are of no use."""
    if target.num_qubits is not None and max(qubits) >= target.num_qubits:
        raise ValueError(
            f"There is no qubit {max(qubits)} on this backend, which has {target.num_qubits}."
        )
    remedy = "Leave them out of physical_qubits; with a device-wide layer, list the qubits to keep."
    faulty = [q for q in qubits if not target.instruction_supported("measure", (q,))]
    if faulty:
        raise ValueError(f"The backend cannot measure the faulty qubits {faulty}. {remedy}")
    blind = [
        qubit
        for qubit in qubits
        if gate_error(target, "measure", (qubit,)) >= 0.45
        or gate_error(target, "sx", (qubit,)) >= 1
    ]
    if not blind:
        return []
    return [
        f"The backend reports that preparation or readout does not work on qubits {blind}, which "
        f"would spoil the layer's fidelity. {remedy}"
    ]
