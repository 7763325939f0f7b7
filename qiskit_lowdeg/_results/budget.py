"""The layer's infidelity, divided among its causes.

Independent errors multiply their fidelities, so their costs -ln F add. Each cause gets the cost
that its fitted parameters would have alone, and the infidelity 1 - F is shared out in proportion.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qiskit_lowdeg._grouped import Grouped, total_of
from qiskit_lowdeg._limits import DECAY_LEVEL, FLAG_LEVEL
from qiskit_lowdeg._model import generator
from qiskit_lowdeg._model.fitted import FLIP, FittedBlock, LayerModel
from qiskit_lowdeg._model.parameters import NOISE_KINDS
from qiskit_lowdeg._paulis import digits, single_paulis, weights, z_paulis
from qiskit_lowdeg._results.measurements import measurement_causes
from qiskit_lowdeg._results.results import Results
from qiskit_lowdeg._results.tables import rotation_infidelity
from qiskit_lowdeg._statistics import critical_score
from qiskit_lowdeg._threads import small_matrices

_OF_KINDS = {kind.name.replace("_", " "): kind for kind in NOISE_KINDS[::-1]}
CAUSES = ("rotations", "ZZ", "decay", "dephasing", *_OF_KINDS, "rest")


class Contribution(NamedTuple):
    """The cost -ln F of one cause on one qubit, gate or pair of qubits."""

    cause: str
    qubits: tuple[int, ...]
    cost: Grouped


@dataclass(frozen=True)
class ErrorBudget:
    """The error budget.

    Attributes:
        table: A row for each cause, indexed by its name. ``infidelity`` adds up to the layer's and
            ``share`` to 1; ``cost`` is -ln F of the cause alone; each has a ``_stderr``. All are
            NaN for a cause that the design cannot measure, and the shares are NaN unless the
            layer's infidelity is resolved. ``resolved`` says that the cause is significantly
            above zero.
        significant: The parts that are significantly above zero, the most costly last.
        resolved: Whether the layer's infidelity is significantly above zero.
    """

    table: pd.DataFrame
    significant: list[Contribution]
    resolved: bool

    @property
    def worst(self) -> dict[str, Contribution]:
        """For each cause, its most costly part among those that are significant, if any."""
        return {part.cause: part for part in self.significant}


def above_zero(quantity: Grouped, tests: int = 1) -> bool:
    """Whether a value is positive, with a chance of FLAG_LEVEL that any of ``tests`` falsely is."""
    return bool(quantity.value > 0 and quantity.score > critical_score(2 * FLAG_LEVEL, tests))


@small_matrices
def error_budget(noise: Results) -> ErrorBudget | None:
    """Divide the layer's infidelity among its causes.

    Args:
        noise: The results.

    Returns:
        The budget, or None if the fidelity is not positive and so has no logarithm.

    Raises:
        ValueError: If the data give no error rates.
    """
    fidelity, value = noise.fidelity, noise.fidelity.estimate("", noise.options.average).value
    if not value > 0:
        return None
    total = fidelity.apply(-np.log(value), -1 / value)
    parts = [part for index in range(len(noise.model.blocks)) for part in _in_block(noise, index)]
    parts += _between_blocks(noise.model)
    if noise.model.survival is not None:
        parts.append(Contribution("leakage", (), _cost(1 - noise.model.survival)))
    parts += [Contribution(x, on, _cost(size)) for x, on, size in measurement_causes(noise.model)]
    causes = list(
        dict.fromkeys([*CAUSES[:-1], *(x.cause for x in parts if x.cause != "rest"), "rest"])
    )
    costs = {
        cause: total_of(chosen)
        for cause in causes
        if (chosen := [part.cost for part in parts if part.cause == cause])
    }
    costs.setdefault("ZZ", total * 0.0)  # one qubit, or no pair in the model
    # The rest also takes what is of second order in the causes, so that the budget closes. Where
    # the fidelity is not the model's, its error is not that of the model's rates either.
    remainder = total - total_of(cost for cause, cost in costs.items() if cause != "rest")
    rest = costs["rest"]
    costs["rest"] = rest.apply(remainder.value, 1.0) if noise.estimator == "model" else remainder

    resolved, scale = above_zero(total), _infidelity_per_cost(total)
    rows: dict[str, dict[str, Any]] = {cause: {"resolved": False} for cause in causes}
    for cause, cost in costs.items():
        columns = {"infidelity": cost * scale, "cost": cost}
        if resolved:  # as a ratio to the other causes, whose errors are those of the parts
            others = total_of(other for name, other in costs.items() if name != cause)
            share = cost.value / total.value
            columns["share"] = cost.apply(share, (1 - share) / total.value) + others.apply(
                0.0, -share / total.value
            )
        for name, column in columns.items():
            rows[cause] |= {name: float(column.value), f"{name}_stderr": float(column.stderr)}
        rows[cause]["resolved"] = above_zero(cost, len(causes))
    names = [name + end for name in ("infidelity", "share", "cost") for end in ("", "_stderr")]
    table = pd.DataFrame(list(rows.values()), list(rows), [*names, "resolved"])
    significant = [part for part in parts if part.qubits and above_zero(part.cost, len(parts))]
    significant.sort(key=lambda part: float(part.cost.value))
    return ErrorBudget(table, significant, resolved)


def _in_block(noise: Results, index: int) -> Iterator[Contribution]:
    """Yield the causes inside one block, with the rest last."""
    terms, block = noise.block_terms[index], noise.model.blocks[index]
    qubits, width = tuple(noise.model.gates[index].qubits), terms.width
    is_zz = (np.all(digits(4, width) % 3 == 0, axis=1) & (weights(width) == 2))[1:]
    # Take from the squares of the angles the same variance as the layer's fidelity does.
    excess = np.zeros(len(is_zz))
    if isinstance(block, FittedBlock):
        excess = terms.angles.stderr**2 - np.diag(
            block.uncertainty.covariance(block.model.layout.angles)
        )
    # A rotation that the rows do not see may be all that its rate stands for.
    open_costs, parts = np.abs(terms.rates.value) * terms.unseen, []
    for cause, chosen in ("rotations", ~is_zz), ("ZZ", is_zz):
        if chosen.any():
            size = rotation_infidelity(terms.angles[chosen]) + excess @ chosen / 4
            parts.append(Contribution(cause, qubits, _cost(size.with_floor(open_costs @ chosen))))
    axes = np.zeros((width, 3 * width))
    for place, qubit in enumerate(qubits):
        shift = slice(3 * place, 3 * place + 3)
        axes[place, shift] = _decay_axis(terms.shifts[shift])
        # Decay at the rate γ costs as much as two flips at γ/4.
        parts.append(
            Contribution("decay", (qubit,), _flip_cost(terms.shifts @ axes[place] * 0.25) * 2.0)
        )
        parts.append(
            Contribution("dephasing", (qubit,), _flip_cost(terms.rate(z_paulis(width)[place])))
        )
        for cause, kind in _OF_KINDS.items():
            if isinstance(block, FittedBlock) and block.is_fitted(kind.name)[place]:
                size = block[kind.name][place]
                parts.append(
                    Contribution(cause, (qubit,), _cost(1 - size.apply(*kind.fidelity(size.value))))
                )
    yield from parts
    if not isinstance(block, FittedBlock):
        whole = _cost(1 - block.diagonal[0])
        yield Contribution("rest", qubits, whole - total_of(part.cost for part in parts))
        return
    # One linear function of the parameters, because the rates' errors largely cancel in their sum.
    slopes = -generator.basis(width)[:, single_paulis(width), 0] @ axes.sum(axis=0) / 2
    slopes[
        np.delete(block.model.layout.rates, np.isin(np.arange(1, 4**width), z_paulis(width)))
    ] += 1
    yield Contribution("rest", qubits, block.linear(slopes).with_floor(noise.model.one_event))


def _decay_axis(shift: Grouped) -> np.ndarray:
    """Return the direction of a significant shift, which a gate may have turned, or else +Z."""
    vector = shift.value * (shift.score > critical_score(DECAY_LEVEL, 1))
    return vector / np.linalg.norm(vector) if vector.any() else np.array([0.0, 0.0, 1.0])


def _between_blocks(model: LayerModel) -> Iterator[Contribution]:
    """Yield the rotations that blocks share, and what their shared flips change in the rest."""
    for term, size in {**model.independent_terms(), **model.bit_terms}.items():
        if term.kind == FLIP:  # each block's rest holds it, unless it is a Z there; it counts once
            widths = (model.gates[block].width for block in term.blocks)
            held = sum(p not in z_paulis(w) for p, w in zip(term.paulis, widths, strict=True))
            yield Contribution("rest", (), _flip_cost(size) * (1.0 - held))
        else:
            pauli = model.pauli_on_qubits(term)
            cause = "ZZ" if list(pauli.values()) == [3, 3] else "rotations"
            yield Contribution(cause, tuple(sorted(pauli)), _cost(rotation_infidelity(size[None])))


def _cost(infidelity: Grouped) -> Grouped:
    fidelity = max(1 - float(infidelity.value), np.finfo(float).eps)
    return infidelity.apply(-np.log(fidelity), 1 / fidelity)


def _flip_cost(rate: Grouped) -> Grouped:
    return _cost(rate.apply(*generator.flip_probability(rate.value)))


def _infidelity_per_cost(total: Grouped) -> Grouped:
    """Return (1 - F) / -ln F."""
    if abs(total.value) < 1e-6:
        return total.apply(1 - total.value / 2, -0.5)
    ratio = -np.expm1(-total.value) / total.value
    return total.apply(ratio, (np.exp(-total.value) - ratio) / total.value)
