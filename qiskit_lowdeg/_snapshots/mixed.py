"""A mixed run: the cycle of its kinds of row, and how they are drawn.

Repeated rows amplify the angles. Twirled rows give the rates of the layer and the twirl's pulses
together, and pulses rows, which are the same steps without the layer, give the pulses' share.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qiskit_lowdeg._file_formats.record import PULSES, REPEATED, TWIRLED, Design
from qiskit_lowdeg._layer import (
    MAX_REPEATED_BLOCK_QUBITS,
    Block,
    allows_z_frames,
    check_interleave,
    check_repeatable,
    twirling_group,
)
from qiskit_lowdeg._paulis import digits
from qiskit_lowdeg._snapshots.drawing import as_repetitions, check_num_settings, draw
from qiskit_lowdeg._snapshots.frames import select_frames
from qiskit_lowdeg._snapshots.settings import Settings

MIXED_REPETITIONS = (0, 1, 2, 4, 8, 16, 32, 64)
TWIRLED_REPETITIONS = (32, 128, 128)


class Cycle(NamedTuple):
    """The rows through which a run cycles. Only a mixed run has ``twirled_repetitions``."""

    repetitions: tuple[int, ...]
    twirled_repetitions: tuple[int, ...] = ()

    @property
    def depths(self) -> tuple[int, ...]:
        """The depth of each row. Each twirled row is followed by its pulses row."""
        return (*self.repetitions, *(depth for depth in self.twirled_repetitions for _ in range(2)))

    @property
    def kinds(self) -> tuple[int, ...]:
        """The kind of each row, as ``Settings._kinds`` numbers them."""
        pairs = len(self.twirled_repetitions)
        return (REPEATED,) * len(self.repetitions) + (TWIRLED, PULSES) * pairs


def cycle_for(
    blocks: Sequence[Block], interleave: str | None, repetitions: Any, twirled_repetitions: Any
) -> Cycle:
    """Return the cycle that the options ask for, with the default in place of ``None``.

    Raises:
        ValueError: If the layer cannot be repeated or interleaved as asked.
    """
    check_interleave(blocks, interleave)
    mixed = interleave == "mixed"
    deep = mixed and all(block.width <= MAX_REPEATED_BLOCK_QUBITS for block in blocks)
    if repetitions is None:
        repetitions = MIXED_REPETITIONS if deep else (0, 1)
    if twirled_repetitions is None:
        twirled_repetitions = TWIRLED_REPETITIONS if deep else ()
    depths = as_repetitions(repetitions)
    twirled = as_repetitions(twirled_repetitions, "twirled_repetitions", may_be_empty=True)
    check_repeatable(blocks, depths)
    if twirled and not mixed:
        raise ValueError(f"twirled_repetitions needs interleave='mixed', not {interleave!r}.")
    if twirled and not deep:
        raise ValueError(
            f"Twirled rows need blocks of at most {MAX_REPEATED_BLOCK_QUBITS} qubits. Leave out "
            "twirled_repetitions."
        )
    if 0 in twirled:
        raise ValueError("Each of twirled_repetitions must be at least 1.")
    if mixed and 0 not in depths:
        raise ValueError(
            "With interleave='mixed', repetitions must include 0, which calibrates the readout."
        )
    return Cycle(depths, twirled)


def draw_mixed(
    blocks: Sequence[Block],
    num_settings: int,
    cycle: Cycle,
    seed: Any,
    designs: Sequence[Design | None] = (None, None, None),
    z_frames: bool = True,
) -> Settings:
    """Draw the rows of each kind, and interleave them in time.

    Args:
        blocks: The blocks of the layer.
        num_settings: The total.
        cycle: The rows to cycle through.
        seed: Anything that ``numpy.random.default_rng`` takes.
        designs: That of the repeated, the twirled and the pulses rows.
        z_frames: Whether the device can run Z frames. They are drawn if every gate allows them too.
    """
    width = sum(block.width for block in blocks)
    count = check_num_settings(num_settings, cycle.depths, width, "mixed")
    kinds, rng = np.resize(cycle.kinds, count), np.random.default_rng(seed)
    counts = np.bincount(kinds).tolist()
    parts = [draw(width, counts[REPEATED], cycle.repetitions, rng, designs[REPEATED], "z")]
    for kind in (TWIRLED, PULSES) if cycle.twirled_repetitions else ():
        depths = cycle.twirled_repetitions
        parts.append(draw(width, counts[kind], depths, rng, designs[kind], "twirl"))
    frames = [np.array(part._frames) for part in parts]
    if not (z_frames and allows_z_frames(blocks)):
        frames[REPEATED][:] = 0
    for block in blocks if cycle.twirled_repetitions else ():
        if len(group := twirling_group(block)) < 4**block.width:
            paulis = rng.choice(group, len(frames[TWIRLED]))
            frames[TWIRLED][:, block.qubits] = digits(4, block.width)[paulis]
    names = "prep_basis", "prep_sign", "meas_basis", "repetitions", "meas_sign"
    by_kind = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    in_time = np.argsort(np.argsort(kinds, kind="stable"))
    offsets = np.concatenate([[0], np.cumsum(by_kind["repetitions"])])
    return Settings(
        **{name: array[in_time] for name, array in by_kind.items()},
        design=designs[REPEATED],
        interleave="mixed",
        frames=select_frames(np.concatenate(frames), offsets, in_time),
        kinds=kinds,
    )
