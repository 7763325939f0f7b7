"""The simulated devices that the tests share with the benchmarks."""

from benchmarks._test_devices import Device, device, lattice_couplers

__all__ = ["Device", "device", "lattice_couplers"]
