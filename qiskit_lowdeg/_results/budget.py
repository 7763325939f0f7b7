"""The layer's infidelity, divided among its causes.

Independent errors multiply their fidelities, so their costs -ln F add. Each cause gets the cost
that its fitted parameters would have alone, and the infidelity 1 - F is shared out in proportion.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qiskit_lowdeg._limits import DECAY_LEVEL, FLAG_LEVEL
from qiskit_lowdeg._model import generator
from qiskit_lowdeg._model.parameters import z_of
from qiskit_lowdeg._paulis import digits, weights
from qiskit_lowdeg._results.block_terms import single_paulis
from qiskit_lowdeg._results.results import Results
from qiskit_lowdeg._results.tables import rotation_infidelity
from qiskit_lowdeg._statistics import Grouped, critical_score
from qiskit_lowdeg._threads import small_matrices

CAUSES = ("rotations", "ZZ", "decay", "dephasing", "slow noise", "leakage", "rest")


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
    fidelity, value = noise.fidelity[0], noise.process_fidelity.value
    if not value > 0:
        return None
    total = fidelity.apply(-np.log(value), -1 / value)
    parts = [part for index in range(len(noise.fit.blocks)) for part in _in_block(noise, index)]
    parts += _between_blocks(noise)
    if noise.data.lossy:
        parts.append(Contribution("leakage", (), _cost(noise.survival * -1.0 + 1.0)))
    costs = {
        cause: _sum(chosen)
        for cause in CAUSES
        if (chosen := [part.cost for part in parts if part.cause == cause])
    }
    costs.setdefault("ZZ", total * 0.0)  # one qubit, or no pair in the model
    # The rest also takes what is of second order in the causes, so that the budget closes. Where
    # the fidelity is not the model's, its error is not that of the model's rates either.
    remainder = total - _sum(cost for cause, cost in costs.items() if cause != "rest")
    rest = costs["rest"]
    costs["rest"] = rest.apply(remainder.value, 1.0) if noise._by_model else remainder

    resolved, scale = above_zero(total), _infidelity_per_cost(total)
    rows: dict[str, dict[str, Any]] = {cause: {"resolved": False} for cause in CAUSES}
    for cause, cost in costs.items():
        columns = {"infidelity": cost * scale, "cost": cost}
        if resolved:  # as a ratio to the other causes, so that no error is counted twice
            others = _sum(other for name, other in costs.items() if name != cause)
            share = cost.value / total.value
            columns["share"] = cost.apply(share, (1 - share) / total.value) + others.apply(
                0.0, -share / total.value
            )
        for name, column in columns.items():
            rows[cause] |= {name: float(column.value), f"{name}_stderr": float(column.stderr)}
        rows[cause]["resolved"] = above_zero(cost, len(CAUSES))
    names = [name + end for name in ("infidelity", "share", "cost") for end in ("", "_stderr")]
    table = pd.DataFrame(list(rows.values()), list(rows), [*names, "resolved"])
    significant = [part for part in parts if part.qubits and above_zero(part.cost, len(parts))]
    significant.sort(key=lambda part: float(part.cost.value))
    return ErrorBudget(table, significant, resolved)


def _in_block(noise: Results, index: int) -> Iterator[Contribution]:
    """Yield the causes inside one block, with the rest last."""
    terms, block = noise.block_terms[index], noise.fit.blocks[index]
    qubits, width = tuple(noise.fit.data.blocks[index].qubits), terms.width
    is_zz = (np.all(digits(4, width) % 3 == 0, axis=1) & (weights(width) == 2))[1:]
    # Take from the squares of the angles the same variance as the layer's fidelity does.
    excess = terms.angles.stderr**2
    excess = excess - block.squared_noise[: len(excess)] if block else 0 * excess
    parts = [
        Contribution(
            cause, qubits, _cost(rotation_infidelity(terms.angles[chosen]) + excess @ chosen / 4)
        )
        for cause, chosen in (("rotations", ~is_zz), ("ZZ", is_zz))
        if chosen.any()
    ]
    axes = np.zeros((width, 3 * width))
    for place, qubit in enumerate(qubits):
        shift = slice(3 * place, 3 * place + 3)
        axes[place, shift] = _decay_axis(terms.shifts[shift])
        # Decay at the rate γ costs as much as two flips at γ/4, and leakage λ as two at λ/2.
        parts.append(
            Contribution("decay", (qubit,), _flip_cost(terms.shifts @ axes[place] * 0.25) * 2.0)
        )
        parts.append(Contribution("dephasing", (qubit,), _flip_cost(terms.rates[z_of(place)])))
        if block is None:
            continue
        for cause, at, rate, flips in (
            ("slow noise", block.model.layout.slow_noise[place], 0.25, 1.0),
            ("leakage", block.model.layout.leakage[place], 0.5, 2.0),
        ):
            if at in block.fit.free:
                parameter = block.parameters(np.array([at]))[0]
                parts.append(Contribution(cause, (qubit,), _flip_cost(parameter * rate) * flips))
    yield from parts
    if block is None:
        whole = _cost(noise.channels[index].fidelity * -1.0 + 1.0)
        yield Contribution("rest", qubits, whole - _sum(part.cost for part in parts))
        return
    # One linear function of the parameters, because the rates' errors largely cancel in their sum.
    slopes = -generator.basis(width)[:, single_paulis(width), 0] @ axes.sum(axis=0) / 2
    slopes[np.delete(block.model.layout.rates, [z_of(place) for place in range(width)])] += 1
    yield Contribution("rest", qubits, block.linear(slopes).with_floor(block.data.one_event))


def _decay_axis(shift: Grouped) -> np.ndarray:
    """Return the direction of a significant shift, which a gate may have turned, or else +Z."""
    vector = shift.value * (shift.score > critical_score(DECAY_LEVEL, 1))
    return vector / np.linalg.norm(vector) if vector.any() else np.array([0.0, 0.0, 1.0])


def _between_blocks(noise: Results) -> Iterator[Contribution]:
    """Yield the rotations that blocks share, and what their shared flips change in the rest."""
    for pair in noise.fit.pairs.values():
        for (is_flip, *places), term in pair.modelled.items():
            factors = [
                {q: x for q, x in zip(side.qubits, letters, strict=True) if x}
                for side, at in zip(pair.sides, places, strict=True)
                for letters in [digits(4, side.width)[side.paulis[at]]]
            ]
            if is_flip:  # each block's rest holds it, unless it is a Z there; it should count once
                held = sum(list(factor.values()) != [3] for factor in factors)
                yield Contribution("rest", (), _flip_cost(term) * (1.0 - held))
                continue
            pauli = factors[0] | factors[1]
            cause = "ZZ" if list(pauli.values()) == [3, 3] else "rotations"
            cost = _cost(rotation_infidelity(term.along(np.ones(1))))
            yield Contribution(cause, tuple(sorted(pauli)), cost)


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


def _sum(terms: Iterable[Grouped]) -> Grouped:
    first, *others = terms
    return sum(others, first)
