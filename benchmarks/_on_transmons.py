"""Our experiment on simulated transmons, in one call."""

from benchmarks._transmons import Device
from qiskit_lowdeg import LowDegreeNoiseTomography, NoiseEstimate


def measure(
    layer, device: Device, seconds=120, *, seed=0, analysis=None, **options
) -> NoiseEstimate:
    """Run a layer on a device, and return the estimate.

    The options go to ``for_budget``. With ``num_settings`` they go to the constructor instead,
    but for ``shots``, and ``seconds`` is not used. ``analysis`` holds the analysis's options.
    """
    if "num_settings" in options:
        shots = options.pop("shots", None)
        experiment = LowDegreeNoiseTomography(layer, device.backend, seed=seed, **options)
        experiment.set_run_options(shots=shots)
    else:
        experiment = LowDegreeNoiseTomography.for_budget(
            layer, device.backend, seconds, seed=seed, **options
        )
    experiment.analysis.set_options(**{"plot": False, **(analysis or {})})
    data = experiment.run(sampler=device.sampler).block_for_results()
    if data.errors():
        raise RuntimeError(data.errors())
    return data.artifacts("noise_estimate").data
