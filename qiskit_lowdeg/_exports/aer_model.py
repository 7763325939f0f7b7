"""The learned noise as an Aer noise model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Kraus, Operator
from qiskit_aer.noise import NoiseModel, QuantumError, mixed_unitary_error

from qiskit_lowdeg._circuits.steps import Step, describe
from qiskit_lowdeg._device.layer import DeviceLayer
from qiskit_lowdeg._exports.aer_anchors import Anchors, LayerGate, layer_gates
from qiskit_lowdeg._exports.aer_nonlocal import NonlocalError, NonlocalNoiseModel
from qiskit_lowdeg._exports.parts import BlockNoise, Crosstalk, Parts, without_negatives
from qiskit_lowdeg._paulis import matrices, ptm_to_chi
from qiskit_lowdeg._results.physical import fit_channel

#: Aer turns each error into a superoperator of 16ⁿ entries.
MAX_ERROR_QUBITS = 5
_MOST_MERGED_QUBITS, _MOST_MERGED_OPERATORS = 4, 64
_NEGLIGIBLE = 1e-12

#: Kraus operators and their qubits.
_Placed = tuple[list[np.ndarray], tuple[int, ...]]
#: The name or label of a gate, and its physical qubits.
_Instruction = tuple[str, tuple[int, ...]]


def noise_model(
    layers: Sequence[DeviceLayer], any_delay: bool = False
) -> tuple[NoiseModel, list[str]]:
    """Return one model of some layers, and what it leaves out.

    Aer knows an instruction by its name and its qubits. One that stands in several layers gets the
    noise of the first. With ``any_delay`` no delay gets any, since Aer ignores its length.
    """
    gates = {layer: layer_gates(layer.circuit) for layer in layers}
    counts = Counter(key for x in layers for key in {k for g in gates[x] for k in _keys(x, g)})
    errors: dict[_Instruction, list[_Placed]] = {}
    omitted, repeated = [], []
    for layer in layers:
        shared = {
            step.index
            for step in gates[layer]
            if counts[_keys(layer, step)[0]] > 1 or (any_delay and step.operation.name == "delay")
        }
        parts, anchors = Parts(layer), Anchors(layer.circuit, layer.model.gates, shared)
        attached, notes = _attached(parts, anchors)
        omitted += parts.omitted + notes
        for index, placed in attached.items():
            step = anchors.steps[index]
            keys = [(step.tag, layer.physical(on)) for on in anchors.triggers(step)]
            if any(key in errors for key in keys):
                repeated.append(Step(step.operation, keys[0][1]))
            else:
                errors |= {key: [(k, layer.physical(on)) for k, on in placed] for key in keys}
    if repeated:
        omitted.append(
            f"Aer cannot tell {describe(repeated)} from a gate of an earlier layer, whose noise it "
            "therefore gets. Give each layer's gates a label to keep them apart."
        )
    # A transpiler then leaves the layers' gates as they are.
    names = {step.operation.name for steps in gates.values() for step in steps}
    return _assemble(errors, names & {"unitary", *get_standard_gate_name_mapping()}), omitted


def _keys(layer: DeviceLayer, step: LayerGate) -> list[_Instruction]:
    return [(step.tag, layer.physical(qubits)) for qubits in step.orders]


def _attached(parts: Parts, anchors: Anchors) -> tuple[dict[int, list[_Placed]], list[str]]:
    """Return the errors that follow each of a layer's instructions, and what is left out."""
    site = parts.layer.site
    if anchors.of(parts.blocks[0].block) is None:
        return {}, [
            f"The noise on {parts.name([range(len(parts.layer.qubits))])} is left out: Aer "
            "attaches noise to instructions, and none occurs exactly once in this layer. Add an id "
            "gate to the layer, and estimate again from the same snapshots."
        ]
    attached: dict[int, list[_Placed]] = {}
    for part, kraus in zip(parts.blocks, _channels(parts), strict=True):
        if kraus and (anchor := anchors.of(part.block)):
            frame, qubits = anchors.frame(part.block, anchor, site), part.block.qubits
            moved = [frame @ k @ frame.conj().T for k in kraus]
            attached.setdefault(anchor.index, []).append((moved, qubits))
    too_wide = []
    for link in parts.links:
        touched = [part for part in parts.blocks if set(part.block.qubits) & set(link.qubits)]
        last = max(step.index for part in touched if (step := anchors.of(part.block)))
        if placed := _crosstalk(link, touched, anchors, anchors.steps[last], site):
            attached.setdefault(last, []).append(placed)
        else:
            too_wide.append(link.qubits)
    omitted = []
    if too_wide:
        omitted.append(
            f"The crosstalk on {parts.name(dict.fromkeys(too_wide))} is left out. Carried through "
            f"the gates to where Aer can attach it, it spans more than {MAX_ERROR_QUBITS} qubits."
        )
    return attached, omitted


def _channels(parts: Parts) -> Iterator[list[np.ndarray]]:
    """Yield each block's Kraus operators, or none if it is noiseless.

    Only the residual is fitted to a physical channel, so that a well-measured rotation is not
    shrunk to suit a less well measured fidelity.
    """
    chis = [
        part.residual.linear(
            ptm_to_chi,
            np.hypot(np.linalg.norm(part.residual.floor) / 8**part.block.width, parts.event),
        )
        for part in parts.blocks
    ]
    stderrs = [chi.stderr for chi in chis]
    infidelities = without_negatives(
        np.array([1 - chi.value[0, 0].real for chi in chis]),
        np.array([stderr[0, 0].real for stderr in stderrs]),
    )
    for part, chi, stderr, loss in zip(parts.blocks, chis, stderrs, infidelities, strict=True):
        rotation = part.half @ part.half
        if loss < _NEGLIGIBLE:
            yield [] if _is_identity(rotation) else [rotation]
            continue
        target = chi.value.copy()
        target[0, 0] = 1 - loss
        weights, vectors = np.linalg.eigh(fit_channel(target, stderr, part.covariance)[0])
        kept = weights > _NEGLIGIBLE
        roots = (vectors[:, kept] * np.sqrt(weights[kept])).T
        yield list(rotation @ np.tensordot(roots, matrices(part.block.width), 1))


def _crosstalk(
    link: Crosstalk, touched: list[BlockNoise], anchors: Anchors, anchor: LayerGate, site: str
) -> _Placed | None:
    """Return a link as an error just after the anchor, or None if that is too wide."""
    frames = {part.block: anchors.frame(part.block, anchor, site) @ part.half for part in touched}
    frames = {block: frame for block, frame in frames.items() if not _is_identity(frame)}
    qubits = tuple(sorted({*link.qubits, *(qubit for block in frames for qubit in block.qubits)}))
    if len(qubits) > MAX_ERROR_QUBITS:
        return None
    total = np.eye(2 ** len(qubits), dtype=complex)
    for block, frame in frames.items():
        total = _widened(frame, block.qubits, qubits) @ total
    unitaries = [total @ _widened(u, link.qubits, qubits) @ total.conj().T for u in link.unitaries]
    return [np.sqrt(p) * u for p, u in zip(link.chances, unitaries, strict=True)], qubits


def _assemble(attached: dict[_Instruction, list[_Placed]], names: set[str]) -> NoiseModel:
    local, far = [], []
    for (tag, trigger), errors in attached.items():
        for kraus, on in errors:
            if set(on) == set(trigger):
                local.append((_error([_widened(k, on, trigger) for k in kraus]), tag, trigger))
        for kraus, on in _merged([error for error in errors if set(error[1]) != set(trigger)]):
            far.append(NonlocalError(_error(kraus), tag, trigger, on))
    model = NonlocalNoiseModel() if far else NoiseModel()
    model.add_basis_gates(sorted(names))
    for arguments in local:
        model.add_quantum_error(*arguments)
    for entry in far:
        model._add_nonlocal(entry)
    return model


def _merged(errors: list[_Placed]) -> list[_Placed]:
    """Compose errors that share qubits, as Aer keeps no order among one gate's non-local errors."""
    done: list[_Placed] = []
    for kraus, on in errors:
        earlier = [error for error in done if set(error[1]) & set(on)]
        union = tuple(sorted({*on, *(qubit for _, qubits in earlier for qubit in qubits)}))
        count = len(kraus) * np.prod([len(operators) for operators, _ in earlier])
        if not earlier or len(union) > _MOST_MERGED_QUBITS or count > _MOST_MERGED_OPERATORS:
            done.append((kraus, on))
            continue
        total = [np.eye(2 ** len(union))]
        for operators, qubits in [*earlier, (kraus, on)]:
            wide = [_widened(matrix, qubits, union) for matrix in operators]
            total = [second @ first for first in total for second in wide]
        done = [error for error in done if not set(error[1]) & set(on)] + [(total, union)]
    return done


def _error(kraus: list[np.ndarray]) -> QuantumError:
    """Return Aer's form: a mixture of unitaries where possible, which it samples faster."""
    squares = [matrix.conj().T @ matrix for matrix in kraus]
    chances = [square[0, 0].real for square in squares]
    if min(chances) > 0 and all(map(_is_identity, map(np.divide, squares, chances))):
        return mixed_unitary_error([(k / p**0.5, p) for k, p in zip(kraus, chances, strict=True)])
    return QuantumError(Kraus(kraus))


def _widened(matrix: np.ndarray, qubits: Sequence[int], among: Sequence[int]) -> np.ndarray:
    """Return an operator on ``qubits`` as one on ``among``; the first is the least significant."""
    places = [among.index(qubit) for qubit in qubits]
    return Operator(np.eye(2 ** len(among))).compose(Operator(matrix), places).data


def _is_identity(unitary: np.ndarray) -> bool:
    return bool(np.allclose(unitary, unitary[0, 0] * np.eye(len(unitary)), rtol=0, atol=1e-9))
