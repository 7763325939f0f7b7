"""Draw the README's picture from simulated data: python docs/images/make_device_map.py"""

from pathlib import Path

import numpy as np
from PIL import Image
from qiskit_aer.noise import depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeFez

from qiskit_lowdeg import covering_layers, draw_settings, estimate_noise
from qiskit_lowdeg.plots import plot_device_map
from qiskit_lowdeg.simulation import PlantedNoise, simulate

STRONG = {(109, 118): 0.07, (66, 67): 0.025, (24, 25): 0.04}


def simulated_estimate(backend):
    """Return the estimate of a layer of CZs with gate errors, ZZ on couplers and far crosstalk."""
    layer, rng = covering_layers(backend)[0], np.random.default_rng(1)
    planted = PlantedNoise(layer.num_qubits).add_readout_error(0.01)
    for gate in layer.data:
        qubits = [layer.find_bit(qubit).index for qubit in gate.qubits]
        planted.add_channel(depolarizing_error(rng.uniform(0.002, 0.008), 2), qubits)
    couplers = sorted({tuple(sorted(edge)) for edge in backend.coupling_map})
    for pair in couplers:
        planted.add_rotation("ZZ", pair, STRONG.get(pair, 0.003 * 1.6 ** rng.standard_normal()))
    planted.add_rotation("ZZ", [7, 90], 0.04)
    planted.add_pauli_error("XX", [53, 133], 0.006)
    settings = draw_settings(layer, 4096, repetitions=(0, 1, 1, 4, 16), seed=2)
    snapshots = simulate(layer, planted, settings, 128, seed=3)
    return estimate_noise(layer, snapshots, coupling_map=couplers, duration=84e-9)


def main():
    backend = FakeFez()
    figure = plot_device_map(simulated_estimate(backend), backend)
    figure.suptitle("Simulated data: planted errors on the 156 qubits of FakeFez's map", size=11)
    path = Path(__file__).with_name("device_map.png")
    figure.savefig(path, dpi=110)
    # A palette makes the file a third of the size.
    picture = Image.open(path).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1)
    picture.save(path, optimize=True)


if __name__ == "__main__":
    main()
