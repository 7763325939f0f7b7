"""What a kind of run cannot show, however well it went. These are no warnings: they always hold."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from qiskit_lowdeg._layer import twirling_group
from qiskit_lowdeg._limits import LARGEST_PULSE_ERROR
from qiskit_lowdeg._rows.dataset import Dataset

_HIDDEN = (
    "Errors whose phase advances, such as coherent leakage, a swap or a detuned drive, cancel when "
    "the layer repeats. They may be missing here, and may shift the angles. Noise with a memory "
    "may count too much."
)
_REMEDY = 'A run with interleave="mixed" measures one use of the bare layer.'


class Scope(NamedTuple):
    """What the fit's results hold, in a few words; and what that means, if it is a limit."""

    holds: str = ""
    limit: str = ""


def scope_of(data: Dataset) -> Scope:
    """Return what the fit of a run's rows describes. One depth alone hides nothing."""
    if not data.kind.periodic:
        return Scope(
            "the layer together with the twirl's pulses",
            "The errors include those of the twirl's pulses, and of the time that they take, so "
            f"the layer alone is better. {_REMEDY}",
        )
    if not data.mixed:
        if data.depths == [1]:
            return Scope()
        return Scope("only the errors that add up under repetition", f"{_HIDDEN} {_REMEDY}")
    partly = [
        block.qubits
        for block in data.blocks
        if block.width <= 2 and len(twirling_group(block)) < 4**block.width
    ]
    if not partly:
        return Scope("one use of the bare layer")
    return Scope(
        "one use of the bare layer, but on some gates only the errors that add up",
        f"The gates on {data.names(partly)} allow no twirl, or only part of one. Of the errors "
        f"that it does not reverse, the result holds only those that add up. {_HIDDEN}",
    )


def may_be_pulses(data: Dataset, term: Mapping[Any, Any]) -> bool:
    """Whether a row of ``errors()`` is a rotation that an error of other pulses could mimic.

    The pulses that prepare and measure act once, and within a block. Depth tells them from an angle
    that it amplifies, but only with three depths does the fit allow for them.
    """
    if term["kind"] != "coherent" or term["crosstalk"]:
        return False
    if term["amplified"] and len(data.depths) > 2:
        return False
    gain = data.depths[-1] if term["amplified"] else 1
    return bool(gain * abs(term["value"]) < LARGEST_PULSE_ERROR)


def pulses_note(data: Dataset, count: int) -> str:
    """Say that some of the significant rotations may not be the layer's."""
    pulses = "the pulses that prepare and measure"
    pulses += ", or of the twirl's pulses" * (not data.kind.periodic)
    which = "One significant rotation" if count == 1 else f"{count} significant rotations"
    return (
        f"{which}, noted as “pulses?”, could be an error of {pulses}, and not of the layer. Before "
        'correcting that, amplify it: use interleave="mixed", or "z" with three or more depths.'
    )
