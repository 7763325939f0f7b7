"""The units of a layer's delays, which QPY does not store.

QPY reads every delay back in ``dt``, and fails if its length is no whole number. The framework's
JSON stores circuits as QPY too. So a layer notes its delays in its metadata.
"""

from __future__ import annotations

import numbers

from qiskit import QuantumCircuit
from qiskit.circuit import Delay
from qiskit.utils import apply_prefix

_KEY, _PICOSECOND = "lowdeg_delays", 1e-12


def keeping_delay_units(layer: QuantumCircuit) -> QuantumCircuit:
    """Return the layer with the units that QPY has lost, and ready to be stored again."""
    if "delay" not in layer.count_ops():
        return layer
    places = [
        index
        for index, item in enumerate(layer.data)
        if item.name == "delay" and isinstance(item.params[0], numbers.Real)
    ]
    delays = [[layer.data[i].params[0], layer.data[i].operation.unit] for i in places]
    noted = layer.metadata.get(_KEY)
    if isinstance(noted, list) and delays == [[length, "dt"] for length, _ in noted]:
        delays = noted
    if all(unit == "dt" for _, unit in delays):
        return layer
    layer, delays = layer.copy(), [_whole(*delay) for delay in delays]
    layer.metadata = layer.metadata | {_KEY: delays}
    for index, (length, unit) in zip(places, delays, strict=True):
        delay = Delay(length, unit)
        delay.label = layer.data[index].operation.label
        layer.data[index] = layer.data[index].replace(operation=delay)
    return layer


def _whole(length: float, unit: str) -> list:
    """Return a delay's length as a whole number, in picoseconds if its own unit is too coarse."""
    if length == int(length):
        return [int(length), unit]
    return [round(apply_prefix(length, unit) / _PICOSECOND), "ps"]
