"""The words for what a design that is short of tomography leaves open."""

from __future__ import annotations

from dataclasses import replace
from math import gcd

import numpy as np

from qiskit_lowdeg._model.fitted import FittedBlock, LayerModel, Unseen
from qiskit_lowdeg._paulis import LETTERS, digits
from qiskit_lowdeg._results.channels import block_fidelity
from qiskit_lowdeg._results.fidelity import layer_fidelity
from qiskit_lowdeg._results.results import Results
from qiskit_lowdeg._rows.dataset import Dataset

_STATES = np.array(["X+", "X-", "Y+", "Y-", "Z+", "Z-"])


def leaves_fidelity_open(model: LayerModel) -> bool:
    """Whether rotations that the rows do not see could change the fidelity."""
    return any(block.unseen and block.unseen.infidelity for block in model.fitted_blocks())


def design_warnings(results: Results) -> list[str]:
    """Say what the rows leave open and which would settle it; and then, any aliasing."""
    data = results.findings.data
    short = {
        block.model.block.qubits: block.unseen
        for block in results.model.fitted_blocks()
        if block.unseen and (block.unseen.angles.any() or not data.tomographic)
    }
    if not short:
        return []
    sentences = [
        f"The rows are short of tomography on {data.names(short)}, so the design cannot determine "
        "every term. Those that are open are NaN, or have error bars that span what is allowed.",
        _on_angles(results, short),
        "The decay of an idle qubit that is prepared along one axis only is taken to be symmetric "
        "about Z." * any(unseen.axial for unseen in short.values()),
        "Crosstalk cannot be scanned for, so it counts among the gates' errors, but for any ZZ "
        "angles that are listed." * (len(data.blocks) > 1 and not data.tomographic),
        f"To settle it, add {_missing_rows(data, next(iter(short)))}.",
    ]
    return [" ".join(filter(None, sentences)), *_on_aliasing(data, short)]


def _on_angles(results: Results, short: dict[tuple[int, ...], Unseen]) -> str:
    model, blind = results.model, [qubits for qubits in short if short[qubits].angles.any()]
    if not blind:
        return ""
    letters = digits(4, len(blind[0]))[1:][short[blind[0]].angles]
    axes = "about " + ", ".join("".join(LETTERS[i] for i in pauli) for pauli in letters)
    text = (
        f"No row fixes the rotations {'about any axis' if short[blind[0]].angles.all() else axes} "
        f"on {results.data.name(blind[0])}{', nor some on other gates' * (len(blind) > 1)}"
    )
    if not leaves_fidelity_open(model):
        return f"{text}; they count in the Pauli rates, and so in the fidelity."
    blocks = (replace(x, unseen=None) if isinstance(x, FittedBlock) else x for x in model.blocks)
    fidelity = layer_fidelity(model, [*map(block_fidelity, blocks)]).estimate("")
    return f"{text}. The other terms take them to be zero, and the fidelity is then {fidelity}."


def _missing_rows(data: Dataset, qubits: tuple[int, ...]) -> str:
    """Return the rows with one layer that would complete the design of a block."""
    wanted = "rows with repetitions=1 that"
    rows = data.snapshots.repetitions == (1 if 1 in data.samples else data.depths[0])
    settings, cells = data.snapshots.settings, np.ix_(rows, qubits)
    prepared, measured = settings.prep_basis[cells], settings.meas_basis[cells]
    lacking = []
    for states, bases in zip((2 * prepared + settings.prep_sign[cells]).T, measured.T, strict=True):
        lacking.append((np.delete(_STATES, states), np.delete(np.array([*"XYZ"]), bases)))
    states, bases = (", ".join(np.unique(np.concatenate(x))) for x in zip(*lacking, strict=True))
    absent = [f"prepare {states}"] * bool(states) + [f"measure {bases}"] * bool(bases)
    absent += ["measure in a basis other than the prepared one"] * np.array_equal(
        prepared, measured
    )
    now = f" (the shallowest rows do not {', or '.join(absent)})" * bool(absent)
    return f"{wanted} combine every prepared state with every measured basis{now}"


def _on_aliasing(data: Dataset, short: dict[tuple[int, ...], Unseen]) -> list[str]:
    depths = {
        on: x.shallowest for on, x in short.items() if not x.angles.all() and x.shallowest > 1
    }
    if not depths or not data.kind.periodic:
        return []
    depth, step = max(depths.values()), gcd(*data.depths)
    exact = f" An angle θ that adds up gives the same outcomes as θ + 2π/{step}." * (step > 1)
    return [
        f"The angles on {data.names(depths)} are known only up to aliasing: some first show after "
        f"{depth} layers, and are taken to be below π/{depth} = {np.pi / depth:.2g} rad.{exact}"
    ]
