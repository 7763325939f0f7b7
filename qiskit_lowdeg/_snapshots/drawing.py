"""How settings are drawn, and which depths, numbers and bases may be drawn."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from qiskit_lowdeg._checks import as_int
from qiskit_lowdeg._file_formats.limits import check_frame_size
from qiskit_lowdeg._file_formats.record import PULSES, Design
from qiskit_lowdeg._layer import Block, as_interleave
from qiskit_lowdeg._paulis import digits
from qiskit_lowdeg._snapshots.frames import draw_frames
from qiskit_lowdeg._snapshots.settings import Settings

#: The greatest depth at which settings are drawn.
MAX_REPETITIONS = 4096
MAX_SETTING_ENTRIES = 2**30


def as_repetitions(
    repetitions: Any, name: str = "repetitions", *, may_be_empty: bool = False
) -> tuple[int, ...]:
    """Return one depth, or a sequence of depths, as a tuple."""
    if isinstance(repetitions, numbers.Integral) or not isinstance(repetitions, Iterable):
        repetitions = [repetitions]
    depths = tuple(as_int(depth, f"Each of {name}") for depth in repetitions)
    if not depths and not may_be_empty:
        raise ValueError(f"{name} is empty.")
    if max(depths, default=0) > MAX_REPETITIONS:
        raise ValueError(f"{name} may be at most {MAX_REPETITIONS}, not {max(depths)}.")
    return depths


def check_num_settings(
    num_settings: Any, depths: Sequence[int], num_qubits: int, interleave: str | None = None
) -> int:
    """Return ``num_settings`` if it is enough for error bars and fits in memory."""
    count = as_int(num_settings, "num_settings")
    if count < 2 * len(depths):
        raise ValueError(
            f"num_settings={count} is too few for an error bar: each of the repetitions "
            f"{tuple(depths)} needs at least 2 settings, and a few hundred to be useful."
        )
    if count * num_qubits > MAX_SETTING_ENTRIES:
        raise ValueError(
            f"num_settings={count} on {num_qubits} qubits is past the limit of "
            f"{MAX_SETTING_ENTRIES} settings × qubits."
        )
    if as_interleave(interleave):
        cycles, rest = divmod(count, len(depths))
        check_frame_size(cycles * sum(depths) + sum(depths[:rest]), num_qubits)
    return count


def measured_design(blocks: Iterable[Block], depths: Iterable[int]) -> Design:
    """Return the design of the measured and reset qubits, which only ever use the basis Z."""
    classical = [block.qubits for block in blocks if block.is_classical]
    return {(depth, on): np.eye(9)[-1] for depth in sorted(set(depths)) for on in classical}


def check_measured_bases(blocks: Iterable[Block], settings: Settings) -> None:
    """Refuse settings that do not follow :func:`measured_design`."""
    qubits = [block.qubits[0] for block in blocks if block.is_classical]
    bases = np.minimum(settings.prep_basis[:, qubits], settings.meas_basis[:, qubits])
    if (other := np.argwhere((bases != 2) & (settings._kinds != PULSES)[:, None])).size:
        raise ValueError(
            f"The layer measures or resets qubit {qubits[other[0, 1]]}, which must therefore be "
            f"prepared and read along Z, but setting {other[0, 0]} has another basis. Draw the "
            "settings with draw_settings(layer, ...)."
        )


def draw(
    num_qubits: int,
    num_settings: int,
    repetitions: Any,
    seed: Any,
    design: Design | None = None,
    interleave: str | None = None,
) -> Settings:
    """Draw independent settings, cycling through ``repetitions`` so that drift hits all alike.

    Calibration rows are measured in the prepared basis, and every measured axis gets a random sign.
    The frames are drawn last, so that a seed gives the same bases with any ``interleave``.

    Returns:
        The settings, in the order in which to run them.
    """
    depths = as_repetitions(repetitions)
    shape = check_num_settings(num_settings, depths, num_qubits, interleave), num_qubits
    rng = np.random.default_rng(seed)
    depth_of = np.resize(depths, shape[0])
    choices = rng.integers(9, size=shape, dtype=np.uint8)
    for (depth, qubits), table in (design or {}).items():
        rows = np.flatnonzero(depth_of == depth)
        drawn = rng.choice(len(table), size=len(rows), p=table)
        choices[np.ix_(rows, np.array(qubits))] = digits(9, len(qubits))[drawn]
    prep, meas = np.divmod(choices, 3)
    meas[depth_of == 0] = prep[depth_of == 0]
    prep_sign, meas_sign = rng.integers(2, size=(2, *shape), dtype=np.uint8)
    frames = draw_frames(interleave, depth_of, num_qubits, rng) if interleave else None
    return Settings(
        prep,
        prep_sign,
        meas,
        depth_of,
        meas_sign=meas_sign,
        design=design,
        interleave=interleave,
        frames=frames,
    )
