"""Aer's methods, noise models and seeds."""

from __future__ import annotations

import hashlib
import math
import secrets
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from types import SimpleNamespace
from typing import Any

from qiskit.circuit import Barrier, Delay, Measure, Reset
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.backends.aerbackend import AerBackend
from qiskit_aer.noise import NoiseModel, PauliError, PauliLindbladError, RelaxationNoisePass

from qiskit_lowdeg import _internals as internals
from qiskit_lowdeg._experiment.native import NativeStep

#: Aer seeds shot i of circuit j with seed + 2113 j + i, so longer circuits share their shots.
SEED_STRIDE = 2113
MPS = "matrix_product_state"


def option(backend: Any, options: Mapping[str, Any], name: str) -> Any:
    """Return a simulator option: that of the run if it is set, or else the backend's."""
    return options[name] if options.get(name) is not None else backend.options.get(name)


def derive_seed(seed: int | None, *keys: Any) -> int:
    """Return a seed for Aer that is far from those of other seeds and keys; at random for None."""
    if seed is None:
        return secrets.randbits(62)
    return int.from_bytes(hashlib.sha256(repr((seed, keys)).encode()).digest()[:8], "big") >> 2


@cache
def _basis(method: str) -> frozenset[str]:
    return frozenset(AerSimulator(method=method).configuration().basis_gates)


def gates_of_method(backend: AerBackend, options: Mapping[str, Any]) -> frozenset[str]:
    """Return the gates that can be given to the simulator as they are."""
    method = option(backend, options, "method") or "automatic"
    return _basis("density_matrix") & _basis(MPS) if method == "automatic" else _basis(method)


def noisy_names(backend: AerBackend, options: Mapping[str, Any]) -> frozenset[str]:
    """Return the gate names and labels to which the simulator attaches noise."""
    noise = option(backend, options, "noise_model")
    return frozenset(noise.noise_instructions if noise else ())


def foreign_gates(
    backend: AerBackend, options: Mapping[str, Any], steps: list[NativeStep]
) -> list[str]:
    """Return a warning if the noise is a device's, but that device lacks some of the gates."""
    noise = option(backend, options, "noise_model")
    if not noise or RelaxationNoisePass not in map(type, internals.noise_passes(noise)):
        return []
    known = {*noise.basis_gates, *noise.noise_instructions, "delay"}
    names = sorted({gate.label or gate.name for gate, _ in steps if gate.name != "barrier"} - known)
    if not names:
        return []
    return [
        f"The noise model is of a device without the gates {names}, so they run without noise. "
        "To have them translated, use AerSimulator.from_backend or the fake backend itself."
    ]


def noise_of(
    backend: Any, options: Mapping[str, Any], steps: Iterable[NativeStep]
) -> NoiseModel | None:
    """Return the simulator's noise, or build a fake device's for these steps alone.

    Building the whole of a large device's takes many seconds.
    """
    noise = option(backend, options, "noise_model")
    if noise is not None or isinstance(backend, AerBackend):
        return noise
    device = backend.target
    target = Target(
        num_qubits=device.num_qubits, dt=device.dt, qubit_properties=device.qubit_properties
    )
    used = {(gate.name, on) for gate, on in steps}
    for name in device.operation_names:
        # A target lists an instruction that works on any qubits under None.
        listed = device[name]
        places = {on: listed.get(on) or listed.get(None) for gate, on in used if gate == name}
        if places:
            target.add_instruction(device.operation_from_name(name), places, name=name)
    names = list(device.operation_names)
    return NoiseModel.from_backend(
        SimpleNamespace(version=2, operation_names=names, target=target, dt=device.dt)
    )


def has_far_errors(noise: NoiseModel | None) -> bool:
    """Whether this is a model of ``to_noise_model()`` under which Aer keeps unused qubits."""
    return hasattr(noise, "_localised")


def is_local(noise: NoiseModel | None) -> bool:
    """Whether every error acts on the qubits of the instruction that it follows, and no others."""
    return noise is None or (
        type(noise) is NoiseModel
        and all(type(extra) is RelaxationNoisePass for extra in internals.noise_passes(noise))
        and all(len(on) == 1 for on in internals.readout_groups(noise))
    )


def restrict(noise: NoiseModel | None, steps: Iterable[NativeStep]) -> NoiseModel | None:
    """Return the part of a local model that these steps meet. Aer converts it at each call."""
    if noise is None:
        return None
    used = {(gate.label or gate.name, on) for gate, on in steps}
    names, qubits = {name for name, _ in used}, {qubit for _, on in used for qubit in on}
    return internals.part_of_noise(noise, names, qubits)


def choose_method(
    backend: Any, options: Mapping[str, Any], steps: list[NativeStep], width: int, *, free: bool
) -> str:
    """Return a method that can simulate ``width`` qubits with these steps and the backend's noise.

    Args:
        backend: Aer or a fake device.
        options: The run options.
        steps: The layer.
        width: The number of qubits that are simulated together.
        free: Whether an automatic method may be replaced, which it cannot be inside a sampler.

    Raises:
        ValueError: If the method cannot do it; the message says which to choose.
    """
    method = option(backend, options, "method") or "automatic"
    if method == "automatic" and width <= 16:
        return method
    if method in ("automatic", "stabilizer"):
        noise = option(backend, options, "noise_model")
        if (isinstance(backend, AerBackend) or noise is not None) and _is_clifford(steps, noise):
            return method
        if method == "automatic" and free:
            return MPS
        reason = "gates or noise that are not Clifford"
        if method == "automatic" and width <= _widest("statevector"):
            return method
    elif method in ("statevector", "density_matrix") and width > _widest(method):
        reason = "this machine's memory"
    else:
        return method
    source = "AerSimulator(" if isinstance(backend, AerBackend) else "AerSimulator.from_backend("
    raise ValueError(
        f"Aer's {method} method cannot simulate {width} qubits with {reason}. Choose "
        f"{source}..., method='{MPS}')."
    )


@cache
def _widest(method: str) -> int:
    return AerSimulator(method=method).configuration().n_qubits


def _is_clifford(steps: list[NativeStep], noise: NoiseModel | None) -> bool:
    def gates() -> Iterator[Any]:
        yield from (gate for gate, _ in steps)
        if noise is not None:
            for error in internals.quantum_errors(noise):
                if not isinstance(error, (PauliError, PauliLindbladError)):
                    yield from (item.operation for case in error.circuits for item in case.data)

    if not is_local(noise) or (
        noise and internals.noise_passes(noise) and any(isinstance(s[0], Delay) for s in steps)
    ):
        return False
    return all(
        isinstance(gate, (Barrier, Measure, Reset))
        or (
            gate.name in _basis("stabilizer")
            and (gate.name != "rz" or abs(math.remainder(gate.params[0], math.pi / 2)) < 1e-12)
        )
        for gate in gates()
    )
