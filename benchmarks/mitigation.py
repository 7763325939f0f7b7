"""The bias that our maps leave in a mitigated stabiliser, beside qiskit-noise-learning's."""

import warnings

import numpy as np
from qiskit import QuantumCircuit
from qiskit_ibm_runtime.results import QuantumProgramResult
from qiskit_noise_learning.protocols import prepare_vanilla_program, process_vanilla_result

from benchmarks._measure import fresh_seeds, header, rms, row
from benchmarks._transmons import Device
from benchmarks._twirled import Stabilisers, as_readout, boxes_of, mirrored
from qiskit_lowdeg import LowDegreeNoiseTomography, layer_noise_model

WIDTH, SECONDS, DEVICES, DEPTH = 5, 300, 4, 48
#: The largest bias after 48 layers, and where the weight grows.
TARGETS = 0.02, 0.007
#: Three boxes that turn Z on the middle qubit into a Pauli on all five.
GROWING = [([2], 0), ([3], 1), ([1], 0)]
#: The peer's depths in pairs of layers, and its twirls of each circuit: its own defaults.
PAIRS, TWIRLS = (0, 1, 2, 4, 16, 32), 32


def brickwork() -> list[QuantumCircuit]:
    layers = [QuantumCircuit(WIDTH), QuantumCircuit(WIDTH)]
    for qubit in range(WIDTH - 1):
        layers[qubit % 2].cz(qubit, qubit + 1)
    return layers


def learned_by_peer(device: Device, layers, shots: int) -> list:
    program = prepare_vanilla_program(device.backend, boxes_of(layers), TWIRLS, 1, PAIRS)
    program.shots = max(shots // sum(item.size() for item in program.items), 1)
    data = device.execute(program)
    result = QuantumProgramResult(data, passthrough_data=program.passthrough_data)
    return process_vanilla_result(result)[0]


def run(seed: int, seconds: float) -> dict:
    """Return, for each model, the relative bias of the deep stabilisers and of the growing one."""
    device, layers, scale = Device(WIDTH, seed), brickwork(), seconds / SECONDS
    experiment = LowDegreeNoiseTomography.for_circuit(layers, device.backend, seconds, seed=seed)
    data = experiment.run(sampler=device.sampler).block_for_results()
    noise = data.artifacts("device_noise").data
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ours = [each for _, each in layer_noise_model(boxes_of(layers), noise)]
        bare = [estimate.to_pauli_lindblad_map() for estimate in noise.estimates[:2]]
    peers = learned_by_peer(device, layers, experiment.job_info()["Total number of shots"])
    plain = as_readout(device, layers, 100, round(10_000 * scale))
    steps = mirrored(WIDTH, DEPTH, seed)
    deep = Stabilisers(device, layers, steps, range(WIDTH), 200, round(400 * scale))
    growing = Stabilisers(device, layers, GROWING, [2], 200, round(3000 * scale))
    models = {
        "the bare layers' maps": (bare, *plain),
        "`layer_noise_model`": (ours, *plain),
        "`layer_noise_model` and `spam_maps`": (ours, *noise.spam_maps(range(WIDTH))),
        "`qiskit-noise-learning`": (peers, *plain),
    }
    cases = deep, growing
    found = {"none": [case.means - 1 for case in cases]}
    found |= {name: [x.mitigated(*model) - 1 for x in cases] for name, model in models.items()}
    return found | {"(the shot noise of this test)": [x.stderrs / x.means for x in cases]}


def main(quick: bool = False, count: int = DEVICES) -> None:
    count, seconds = (1, 60) if quick else (count, SECONDS)
    runs = [run(seed, seconds) for seed in fresh_seeds(count)]
    cases = f"{DEPTH} layers", "weight 1 to 5"
    header(
        f"The relative error of mitigated stabilisers on {count} lines of {WIDTH} transmons, after "
        f"{seconds} s of `for_circuit`; the peer has as many shots. Without `spam_maps`, the "
        f"readout is calibrated as the `Estimator` does. The goals are {TARGETS[0]:.0%} and "
        f"{TARGETS[1]:.1%}.",
        [
            "noise model",
            *(f"{case}: {what}" for case in cases for what in ("mean", "RMS", "worst")),
        ],
    )
    for name in runs[0]:
        cells = []
        for errors in map(np.concatenate, zip(*(each[name] for each in runs), strict=True)):
            cells += [f"{errors.mean():+.2%}", f"{rms(errors):.2%}", f"{np.abs(errors).max():.2%}"]
        row(name, *cells)


if __name__ == "__main__":
    main()
