"""A simulator of circuits on a few transmons, and the truth about a layer on them.

It sees only the circuits that it is sent, and imports nothing from ``qiskit_lowdeg``.
"""

from benchmarks._transmons.chip import SIZES
from benchmarks._transmons.device import Device

__all__ = ["SIZES", "Device"]
