"""What is known of a block before its data: which parameters a design can tell, and their bounds.

A channel has no negative rates. So the c_PQ off the diagonal are at most as large as the total
rate, and two rates that the gate turns into each other differ by at most their sum. Repetition
measures such sums far better than the differences, and one difference per qubit trades exactly
against its preparation error. Each bound enters as a normal prior that is centred on the allowed
range and as wide as half of it. The estimate is then the middle of what is allowed, with an error
that spans it.

Rows that are short of tomography may leave the total rate itself open, and these bounds with it.
The fit then keeps to noise of the size that the rows do see, and ties the rates to their mean. Only
its last step frees the rates, so that their errors span what the rows allow.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from qiskit_lowdeg._layer import Block
from qiskit_lowdeg._limits import LEAST_TILT_SEPARATION
from qiskit_lowdeg._model.parameters import BlockModel
from qiskit_lowdeg._paulis import single_paulis, z_paulis
from qiskit_lowdeg._row_kinds import RowKind

#: The width of the prior of any angle. Like the other wide ones, it matters only without data.
ANGLE_WIDTH = np.pi
# Thin rows confuse angles and rates with decay and with the coherences. Those keep to this share of
# their bounds while the angles are followed from depth to depth, and the noise's size is found.
_NEXT_TO_NONE = 0.05
_HELD = 1e12  # the precision that holds a combination of parameters at zero


@dataclass(frozen=True)
class Design:
    """What decides which of a block's parameters are fitted. None of it depends on the outcomes.

    Attributes:
        depths: The depths, with 0 if there is calibration.
        kind: What stands between the repetitions.
        random_signs: Whether measured axes were reversed, which tells leakage from other errors.
        by_basis: For each qubit, whether each measured basis can be calibrated separately.
        both_signs: For each qubit, whether calibration shows the detector both values.
        preparation_error: The value for each qubit, if the user knows it.
        slow_noise: Whether the user allows for slow noise.
        one_event: What one unexpected outcome adds to an amplified error.
        neighbour_errors: For each qubit that a link acts on, the most its preparation error can be.
        unseen: For a design that is short of tomography, the projector on the angles that move no
            outcome; else None.
        unfinished: Whether such a design has greater depths, which are still to be added.
        axial: Whether it takes the noise to be symmetric about Z; see ``sight.is_axial``.
    """

    depths: Sequence[int]
    kind: RowKind
    random_signs: bool
    by_basis: Sequence[bool]
    both_signs: Sequence[bool]
    preparation_error: Sequence[float] | None
    slow_noise: bool
    one_event: float
    neighbour_errors: Sequence[float] = ()
    unseen: np.ndarray | None = None
    unfinished: bool = False
    axial: bool = False


@dataclass(frozen=True, eq=False)
class BlockPriors:
    """What a design lets the fit tell of a block.

    Attributes:
        free: The places of the parameters that are fitted.
        wide: Their wide prior, which also holds the unseen angles at zero.
        one_event: As in the design.
        unseen: As in the design.
        unfinished: As in the design.
        tied: Whether the rates are tied to their mean, as they are until the last step if the
            design is short of tomography.
        seen_noise: For such a design, the limit on the total rate if decay and the coherences take
            next to none of the signal; None while that is being found.
    """

    free: np.ndarray
    wide: sparse.coo_array
    one_event: float
    unseen: np.ndarray | None = None
    unfinished: bool = False
    tied: bool = False
    seen_noise: float | None = None

    @classmethod
    def of(cls, block: Block, design: Design) -> BlockPriors:
        """Return what a design lets the fit tell of a block."""
        free = np.flatnonzero(_free_parameters(block, design))
        wide, short = _wide_prior(block, design), design.unseen is not None
        return cls(free, wide, design.one_event, design.unseen, design.unfinished, short)

    def total_rate(self, limits: np.ndarray) -> float:
        """Return the total rate that bounds the coherences."""
        return self.seen_noise or limits[0] * (_NEXT_TO_NONE if self.tied else 1)


def _free_parameters(block: Block, design: Design) -> np.ndarray:
    """Return which of a block's parameters the design can tell apart."""
    ideal = BlockModel.ideal(block, "after")
    places, deepest = ideal.layout, max(design.depths)
    free = np.zeros(places.size, dtype=bool)
    free[places.generator] = True
    free[places.coherences] = free[places.shifts[:2]] = not design.axial
    if len(design.depths) == 1:  # readout error then counts as the layer's
        free[places.offset[:, 0]] = design.random_signs
        return free
    by_basis, both_signs = np.array(design.by_basis), np.array(design.both_signs)
    free[places.contrast[:, 0]], free[places.offset[:, 0]] = True, both_signs
    free[places.offset[:, 0]] |= (
        design.unseen is not None
    )  # a curve may show what calibration did not
    free[places.contrast[:, 1:]] = by_basis[:, None]
    free[places.offset[:, 1:]] = (by_basis & both_signs)[:, None] & (not design.random_signs)
    free[places.joint] = block.width == 2
    free[places.preparation] = design.preparation_error is None
    free[places.polarisation[: len(design.neighbour_errors)]] = design.preparation_error is None
    free[places.leakage] = design.random_signs
    free[places.tilt] = np.count_nonzero(design.depths) > 2
    if design.slow_noise and design.kind.periodic and deepest > 1:
        # A gate that echoes Z away hides its slow noise, whose angle then stays that of one layer.
        sums = ideal.accumulation(deepest, design.kind)
        sums = sums[:, :, z_paulis(block.width)]
        free[places.slow_noise] = np.linalg.norm(sums, axis=1).max(axis=0) > deepest / 2
    return free


def _wide_prior(block: Block, design: Design) -> sparse.coo_array:
    """Return the precision matrix that keeps parameters finite where the data say nothing."""
    places = BlockModel.ideal(block, "after").layout
    widths = np.full(places.size, 0.1)
    widths[places.generator], widths[places.angles] = 1.0, ANGLE_WIDTH
    widths[places.contrast[:, 0]] = 1.0
    widths[places.offset[np.array(design.both_signs, bool), 0]] = 1.0
    errors = design.neighbour_errors[: len(places.polarisation)]
    widths[places.polarisation[: len(errors)]] = errors
    held = [(places.tilt.ravel(), _HELD * _mimicked_tilts(block, design))]
    if design.unseen is not None:
        held.append((places.angles, _HELD * design.unseen))
    return _precision(widths**-2, *held)


def _precision(diagonal: np.ndarray, *parts: tuple[np.ndarray, np.ndarray]) -> sparse.coo_array:
    """Return a diagonal matrix, plus some small matrices on the given places."""
    every = np.arange(len(diagonal))
    rows = np.concatenate([every, *(np.repeat(places, len(places)) for places, _ in parts)])
    columns = np.concatenate([every, *(np.tile(places, len(places)) for places, _ in parts)])
    values = np.concatenate([diagonal, *(matrix.ravel() for _, matrix in parts)])
    return sparse.coo_array((values, (rows, columns)), shape=(len(every),) * 2)


def joined(first: sparse.coo_array, second: sparse.coo_array, size: int) -> sparse.coo_array:
    """Return the sum of two priors' precision matrices, padded with zeros to a size."""
    places = tuple(np.append(*pair) for pair in zip(first.coords, second.coords, strict=True))
    return sparse.coo_array((np.append(first.data, second.data), places), shape=(size, size))


def _mimicked_tilts(block: Block, design: Design) -> np.ndarray:
    """Return the projector on the tilts that an error of the gate mimics at all these depths.

    At odd depths alone, for example, an X gate's error about Z shows exactly once, as a tilted
    measurement does. Such a rotation is left to count as the gate's.
    """
    singles = np.eye(4**block.width)[:, single_paulis(block.width)]
    if not design.kind.periodic:
        return np.zeros((singles.shape[1],) * 2)
    ideal = BlockModel.ideal(block, "after")
    sums = np.concatenate([ideal.accumulation(k, design.kind) for k in design.depths if k])
    constant, sums = np.tile(singles, (len(sums), 1)), sums.reshape(-1, len(singles))
    rest = constant - sums @ np.linalg.lstsq(sums, constant)[0]
    _, sizes, axes = np.linalg.svd(rest, full_matrices=False)
    return axes.T @ (axes * (sizes < LEAST_TILT_SEPARATION)[:, None])


def bounded_parameters(model: BlockModel) -> np.ndarray:
    """Return the parameters from which :func:`bounds` works."""
    places = model.layout
    return np.concatenate([places.rates, places.contrast[:, 0], places.slow_noise])


def _count_bounds(model: BlockModel) -> int:
    """Return the number of limits that :func:`bounds` gives."""
    return len(model.layout.rates) + model.width + 2


def first_limits(model: BlockModel) -> np.ndarray:
    """Return generous limits, from which those of :func:`bounds` are found by iteration."""
    return np.full(_count_bounds(model), 0.01 + 2 * model["rates"].sum())


def bounds(model: BlockModel, values: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return upper limits on sums of errors that cannot be negative.

    They are, in order: the total rate, each rate plus its image under the gate, each qubit's
    preparation and readout error, and the slow noise of all qubits.

    Args:
        model: The block.
        values: An estimate of its :func:`bounded_parameters`.
        covariance: Their covariance. Each limit lies two standard errors above its estimate.
    """
    count, width = len(model.layout.rates), model.width
    sums = np.zeros((_count_bounds(model), len(values)))
    sums[0, :count], sums[1 : 1 + count, :count] = 1, np.eye(count) + _image_of_rates(model)
    sums[1 + count : -1, count:-width] = -np.eye(width) / 2  # the error is (1 - contrast) / 2
    sums[-1, -width:] = 1
    estimates = sums @ values
    estimates[1 + count : -1] += 0.5
    errors = np.sqrt(np.abs(np.sum(sums @ covariance * sums, axis=1)))
    return np.maximum(estimates, 0) + 2 * errors


def coherence_width(model: BlockModel, known: BlockPriors, limits: np.ndarray) -> float:
    """Return the width of each coherence's prior. Their squares sum to at most the total rate's."""
    return float(2 * known.total_rate(limits) / np.sqrt(len(model.layout.coherences)))


def positivity_prior(
    model: BlockModel, known: BlockPriors, limits: np.ndarray
) -> tuple[sparse.coo_array, np.ndarray]:
    """Return the precision matrix and the centre that the limits from :func:`bounds` imply."""
    places, count = model.layout, len(model.layout.rates)
    diagonal, centre = np.zeros(places.size), np.zeros(places.size)
    diagonal[places.coherences] = coherence_width(model, known, limits) ** -2
    # Each difference occurs twice, once from either rate.
    differences = (np.eye(count) - _image_of_rates(model)) / limits[1 : 1 + count, None]
    # No rate exceeds the total. This matters where a run has left some Pauli unmeasured.
    below_total = (np.eye(count) - 1 / count) * 4 / limits[0] ** 2
    if known.unseen is not None:  # decay at the rate γ has flips at γ/2
        diagonal[places.shifts] = (2 * known.total_rate(limits)) ** -2.0
    if known.tied:
        below_total *= (count * limits[0] / (known.seen_noise or limits[0])) ** 2 / 4
    parts = [(places.rates, differences.T @ differences / 2 + below_total)]
    # Preparation error is between none and all of the error that calibration sees.
    centre[places.preparation] = np.minimum(limits[1 + count : -1], 0.25) / 2
    diagonal[places.preparation] = centre[places.preparation] ** -2.0
    # A gate that swaps its qubits shows only the sum of their slow noise.
    if model.width == 2:
        difference = np.array([1, -1]) / limits[-1]
        parts.append((places.slow_noise, np.outer(difference, difference)))
    return _precision(diagonal, *parts), centre


def _image_of_rates(model: BlockModel) -> np.ndarray:
    """Return the matrix that carries Pauli rates through the ideal gate."""
    return model.block.ptm[1:, 1:] ** 2
