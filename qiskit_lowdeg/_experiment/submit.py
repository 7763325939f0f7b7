"""Sending a program to a sampler, a backend or Aer, so that every shot is independent."""

from __future__ import annotations

import copy
import inspect
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from qiskit.primitives import BackendSamplerV2, SamplerPubResult
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_experiments.framework import BaseExperiment

from qiskit_lowdeg._experiment import aer
from qiskit_lowdeg._experiment.backends import is_ibm, is_simulator
from qiskit_lowdeg._experiment.jobs import pub_size, pubs_of
from qiskit_lowdeg._experiment.local import LocalJob, Progress, Simulation
from qiskit_lowdeg._experiment.program import Program

_SPLIT_PUB_SHOTS = 2**16
# The packages whose samplers are known to hand a fake device's circuits to Aer.
_AER_SAMPLERS = ("qiskit.", "qiskit_aer.", "qiskit_ibm_runtime.")


class Submitter:
    """Submits ranges of a program's settings as jobs. It refuses what it must when it is made.

    Args:
        program: The circuits.
        backend: Where they run.
        options: The run options, with ``shots``.
        sampler: The user's sampler, if any.
        backend_run: Whether to call ``backend.run`` with a circuit for each setting.
        wrap: Puts a circuit's metadata inside that of the batch experiments around it.
    """

    def __init__(
        self,
        program: Program,
        backend: Any,
        options: Mapping[str, Any],
        sampler: Any = None,
        backend_run: bool = False,
        wrap: Callable[[dict], dict] = dict,
    ) -> None:
        self.program, self.backend, self.options, self.wrap = program, backend, options, wrap
        self.shots = options["shots"]
        self.simulated = is_simulator(backend)
        given_sampler = sampler
        if backend_run:
            sampler = None
        elif sampler is None and is_ibm(backend):
            sampler = _runtime_sampler(backend, options)
        self.sampler = sampler
        check_sampler(sampler)
        self.seed = self._given_seed()
        self.size = pub_size(program.settings.repetitions, self.shots)
        self.simulation = None
        self.method: dict[str, str] = {}
        layer = program.layer
        if self.simulated and sampler is None and not backend_run:
            self.simulation = Simulation(program, backend, options)
            if self.simulation.split:
                self.size = max(1, min(512, _SPLIT_PUB_SHOTS // self.shots))
        elif self.simulated and (backend_run or type(sampler).__module__.startswith(_AER_SAMPLERS)):
            given = options if backend_run else _simulator_options(sampler)
            far = aer.has_far_errors(aer.option(backend, given, "noise_model"))
            width = layer.width if far else len(layer.qubits)
            method = aer.choose_method(backend, given, layer.steps, width, free=backend_run)
            self.method = {"method": method} if method == aer.MPS else {}
        if self.simulated and self.shots > aer.SEED_STRIDE:
            self.size = 1
        if sampler is not None or self.simulation is not None:
            self._name_unused_options(own_sampler=sampler is not given_sampler)

    def _name_unused_options(self, own_sampler: bool) -> None:
        used = {"shots", "meas_level", "meas_return", "init_qubits", "seed_simulator"}
        if self.simulation is not None:
            used.update(self.simulation.simulator.options)
        if self.simulation is not None or own_sampler:
            used.add("rep_delay")
        if unused := [k for k, v in self.options.items() if k not in used and v is not None]:
            warnings.warn(f"The run options {unused} have no effect here.", stacklevel=2)

    def _given_seed(self) -> int | None:
        sampler = self.sampler
        seeds = [
            self.options.get("seed_simulator"),
            _find(sampler, "seed"),
            _find(sampler, "options.seed_simulator"),
            _find(sampler, "options.simulator.seed_simulator"),
            _simulator_options(sampler).get("seed_simulator"),
            self.backend.options.get("seed_simulator") if self.simulated else None,
        ]
        return next((int(seed) for seed in seeds if isinstance(seed, (int, np.integer))), None)

    def _seed(self, rows: np.ndarray, part: int = 0) -> int:
        """Return the seed of the first of a PUB's rows.

        Aer's own stride carries it on to the others, so a setting's shots do not depend on the job
        or the PUB that it is in.
        """
        depth = self.program.depth(rows)
        earlier = int(np.count_nonzero(self.program.settings.repetitions[: rows[0]] == depth))
        base = aer.derive_seed(self.seed, self.program.checksum, depth, part)
        return base + earlier * max(aer.SEED_STRIDE, self.shots)

    def _metadata(self, rows: np.ndarray, independent: bool = True) -> dict[str, Any]:
        # Without "average_params", ExperimentData rejects the result of a PUB with a shape.
        own = {**self.program.metadata(rows), "independent": independent}
        return {**self.wrap(own), "average_params": True}

    def submit(self, job: range, progress: Progress | None = None) -> Any:
        """Submit consecutive settings as one job, and return it."""
        if self.sampler is None and self.simulation is None:
            return self._backend_run(job)
        pubs = list(pubs_of(self.program.settings.repetitions, job, self.size))
        reseed = self.simulated and _reseeded(self.sampler, 0) is not None
        at_risk = self.seed is not None or self.shots > aer.SEED_STRIDE
        if self.simulation is not None or (reseed and at_risk):
            return LocalJob(
                self.backend, lambda advance: [self._run(rows, advance) for rows in pubs], progress
            )
        independent = reseed or not self.simulated
        return self.sampler.run(
            [self.program.pub(rows, self._metadata(rows, independent)) for rows in pubs],
            shots=self.shots,
        )

    def _run(self, rows: np.ndarray, advance: Progress) -> SamplerPubResult:
        metadata = self._metadata(rows)
        if self.simulation is not None:
            return self.simulation.sample(rows, metadata, partial(self._seed, rows), advance)
        sampler = _reseeded(self.sampler, self._seed(rows))
        result = sampler.run([self.program.pub(rows, metadata)], shots=self.shots).result()[0]
        advance(len(rows))
        return result

    def _backend_run(self, job: range) -> Any:
        options = {"memory": True, **self.method, **self.options}
        options = {name: value for name, value in options.items() if value is not None}
        if "meas_level" not in self.backend.options:
            options.pop("meas_level", None)
        if self.simulated or self.seed is not None:
            first = job.start * max(aer.SEED_STRIDE, self.shots)
            options["seed_simulator"] = aer.derive_seed(self.seed, self.program.checksum) + first
        circuits = self.program[job.start : job.stop]
        for circuit in circuits:
            circuit.metadata = self.wrap({**circuit.metadata, "independent": True})
        return self.backend.run(circuits, **options)


def _runtime_sampler(backend: Any, options: Mapping[str, Any]) -> Any:
    from qiskit_ibm_runtime import SamplerV2

    sampler = SamplerV2(backend)
    if options.get("rep_delay") is not None:
        sampler.options.execution.rep_delay = options["rep_delay"]
    return sampler


def _find(owner: Any, path: str) -> Any:
    for name in path.split("."):
        owner = getattr(owner, name, None)
    return owner


def _simulator_options(sampler: Any) -> Mapping[str, Any]:
    return _find(sampler, "options.run_options") or {}


def enclosing_sampler() -> Any:
    """Return the ``sampler`` of the composite experiment's ``run`` that is under way, if any.

    A composite tells its components nothing of it, so it is read from the call stack.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not BaseExperiment.run.__code__:
        frame = frame.f_back
    return None if frame is None else frame.f_locals.get("sampler")


def check_sampler(sampler: Any) -> None:
    """Refuse a sampler whose options change what is measured."""
    for path, harm in {
        "twirling.enable_gates": "turns coherent errors into Pauli errors",
        "twirling.enable_measure": "replaces the experiment's own random readout signs",
        "dynamical_decoupling.enable": "adds pulses to the layer",
    }.items():
        if _find(sampler, f"options.{path}") is True:
            raise ValueError(f"The sampler's {path} {harm}. Set sampler.options.{path} = False.")
    if _find(sampler, "options.execution.init_qubits") is False:
        raise ValueError("Each shot must start in |0>; set the sampler's init_qubits to True.")
    if _find(sampler, "options.execution.meas_type") in ("kerneled", "avg_kerneled"):
        raise ValueError("The analysis needs bits; set the sampler's meas_type to 'classified'.")


def _reseeded(sampler: Any, seed: int) -> Any:
    """Return a copy of a local sampler with another seed, or None if its kind is unknown."""
    twin = copy.copy(sampler)
    if isinstance(sampler, AerSampler):
        twin._seed = seed
    elif isinstance(sampler, BackendSamplerV2):
        twin._options = copy.copy(sampler.options)
        twin._options.seed_simulator = seed
    elif hasattr(_find(sampler, "options.simulator"), "seed_simulator"):
        name = "options" if "options" in vars(sampler) else "_options"
        setattr(twin, name, copy.deepcopy(sampler.options))
        twin.options.simulator.seed_simulator = seed
    else:
        return None
    return twin
