"""Measured devices that several tests share."""

from functools import cache

from benchmarks._on_transmons import measure
from benchmarks._transmons import Device
from qiskit_lowdeg import DeviceNoise
from tests.circuits.cases import circuit_of

LAYERS = circuit_of(3, ("cz", 0, 1)), circuit_of(3, ("cz", 1, 2))
WAIT = circuit_of(3, ("delay", 100, [0, 1, 2]))


@cache
def transmons() -> tuple[Device, DeviceNoise]:
    """Three transmons with poor preparation and uneven readout, and mixed runs of their layers."""
    device = Device(3, 0, drift=0, preparation={1: 0.02}, misread_1={2: 0.04}, readout_crosstalk=0)
    size = {"num_settings": 1600, "shots": 80, "interleave": "mixed"}
    layers = enumerate([*LAYERS, WAIT])
    return device, DeviceNoise(measure(layer, device, seed=seed, **size) for seed, layer in layers)
