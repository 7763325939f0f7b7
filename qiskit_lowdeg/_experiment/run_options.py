"""Run options and samplers: each option is passed on or refused, before anything is submitted."""

from __future__ import annotations

import difflib
import inspect
import math
import numbers
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
from qiskit.primitives import BackendSamplerV2
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2 as AerSampler

from qiskit_lowdeg._checks import as_int
from qiskit_lowdeg._experiment import jobs
from qiskit_lowdeg._experiment.backends import configured, is_ibm, is_simulator
from qiskit_lowdeg._experiment.independence import REMEDY

DEFAULT_SHOTS = 64
#: Options of IBM's service. A simulator takes them too, to rehearse a run: it spends no time.
SERVICE_OPTIONS = ("rep_delay", "max_execution_time", "dry_run")
# Every route honours these, at the values that check_run_options allows.
_GENERAL = ("shots", "meas_level", "meas_return", "init_qubits", "memory")

# The options of the runtime's sampler that change what is measured, when True.
_HARMFUL = {
    "twirling.enable_gates": "turns coherent errors into Pauli errors",
    "twirling.enable_measure": "replaces the experiment's random readout signs",
    "dynamical_decoupling.enable": "adds pulses to the layer",
}


def shots(value: Any) -> int:
    """Return the shots per setting. A composite that sets no shots leaves them None."""
    return DEFAULT_SHOTS if value is None else as_int(value, "shots", 1)


def find(owner: Any, path: str) -> Any:
    """Follow a dotted path through attributes or dictionaries, to None if it breaks off."""
    for name in path.split("."):
        owner = owner.get(name) if isinstance(owner, dict) else getattr(owner, name, None)
    return owner


def is_runtime_sampler(sampler: Any) -> bool:
    """Whether the sampler has the options of IBM's runtime."""
    return hasattr(find(sampler, "options.execution"), "rep_delay")


def takes_a_seed(sampler: Any) -> bool:
    """Whether we know how to seed this sampler when it simulates."""
    return isinstance(sampler, (AerSampler, BackendSamplerV2)) or is_runtime_sampler(sampler)


def takes_dry_run(sampler: Any) -> bool:
    """Whether the sampler's ``run`` has that argument."""
    return is_runtime_sampler(sampler) or "dry_run" in inspect.signature(sampler.run).parameters


def with_sampler_options(options: Mapping[str, Any], sampler: Any) -> dict[str, Any]:
    """Return the run options, with the sampler's wait and time limit where they set none."""
    merged = dict(options)
    for name, path in ("rep_delay", "execution.rep_delay"), ("max_execution_time",) * 2:
        value = find(sampler, f"options.{path}")
        if merged.get(name) is None and isinstance(value, numbers.Real):
            merged[name] = value
    return merged


def check_backend_run(backend: Any, backend_run: bool) -> None:
    """Refuse ``backend.run`` where it does not exist."""
    if backend_run and is_ibm(backend):
        raise ValueError(
            f"backend_run=True cannot work on {backend.name}: IBM's devices take jobs only through "
            "a sampler. Leave out backend_run."
        )


def check_run_options(
    options: Mapping[str, Any], backend: Any, sampler: Any = None, backend_run: bool = False
) -> None:
    """Refuse options that would not be passed on, or under which the shots cannot be analysed."""
    check_backend_run(backend, backend_run)
    sampler = None if backend_run else sampler
    check_sampler(sampler)
    options = with_sampler_options(options, sampler)
    shots(options.get("shots"))
    if options.get("seed_simulator") is not None:
        as_int(options["seed_simulator"], "seed_simulator")
    if options.get("meas_level") not in (None, 2):
        raise ValueError(f"The analysis needs bits, so meas_level=2, not {options['meas_level']}.")
    if options.get("init_qubits") is False:
        raise ValueError("Each shot must start in |0>, so init_qubits must be True.")
    if not isinstance(options.get("dry_run"), (bool, np.bool_, type(None))):
        raise ValueError(f"dry_run must be True or False, not {options['dry_run']!r}.")
    limit = options.get("max_execution_time")
    if limit is not None and as_int(limit, "max_execution_time", 1) > jobs.MAX_SECONDS:
        raise ValueError(f"max_execution_time may be at most {jobs.MAX_SECONDS} s, not {limit}.")
    check_rep_delay(options.get("rep_delay"), backend)
    given = {name for name, value in options.items() if value is not None}
    given -= set() if options.get("dry_run") else {"dry_run"}
    known = _passed_on(given, backend, sampler)
    if unused := sorted(given - known):
        close = difflib.get_close_matches(unused[0], known, 1, 0.8)
        taker = backend.name if sampler is None else f"{type(sampler).__name__} on {backend.name}"
        raise ValueError(
            f"The run options {unused} cannot be passed on to {taker}, so nothing was submitted. "
            + (f"Did you mean {close[0]!r}?" if close else "Leave them out, or set up a sampler.")
        )


def cap_notes(seconds: float, cap: int | None) -> list[str]:
    """Return a warning if a job that is quoted at ``seconds`` has too little room under its cap."""
    if cap is None or seconds <= jobs.TIME_MARGIN * cap:
        return []
    return [
        f"A job is quoted at {seconds:.0f} s, but max_execution_time={cap}, which leaves no margin "
        "for an approximate quote. A job that the service stops at its cap is paid for and gives "
        f"no data. Allow about {min(math.ceil(2 * seconds), jobs.MAX_SECONDS)} s."
    ]


def _passed_on(given: set[str], backend: Any, sampler: Any) -> set[str]:
    """Return the names of the options that take effect on this route."""
    known, simulated = set(_GENERAL), is_simulator(backend)
    if sampler is None and simulated:
        return known | _aer_options() | {*backend.options, *SERVICE_OPTIONS}
    if sampler is None and not is_ibm(backend):
        # Another provider's run() gets everything, but is not trusted to guard the user's money.
        return known | set(backend.options) | given - {"dry_run", "max_execution_time"}
    if simulated and takes_a_seed(sampler):
        return known | {"seed_simulator", *SERVICE_OPTIONS}
    if sampler is None or is_runtime_sampler(sampler):
        return known | set(SERVICE_OPTIONS)
    return known | ({"dry_run"} if takes_dry_run(sampler) else set())


@cache
def _aer_options() -> frozenset[str]:
    return frozenset(AerSimulator().options)


def check_rep_delay(delay: Any, backend: Any) -> None:
    """Refuse a wait between shots that the backend does not offer."""
    if delay is None:
        return
    if (
        isinstance(delay, bool)
        or not isinstance(delay, numbers.Real)
        or not 0 <= float(delay) < math.inf
    ):
        raise ValueError(f"rep_delay must be a number of seconds, not {delay!r}.")
    if is_ibm(backend) and configured(backend, "dynamic_reprate_enabled") is False:
        raise ValueError(f"{backend.name} has a fixed wait between shots; leave out rep_delay.")
    least, most = configured(backend, "rep_delay_range") or (0, math.inf)
    # The range has been converted from microseconds, with rounding.
    if not least * (1 - 1e-9) <= float(delay) <= most * (1 + 1e-9):
        raise ValueError(
            f"rep_delay={delay:g} is outside the range of {backend.name}, {least:g} to {most:g} s."
        )


def harmful_options(sampler_options: Any) -> dict[str, str]:
    """Return those options of a runtime sampler that change what is measured, and how."""
    return {path: harm for path, harm in _HARMFUL.items() if find(sampler_options, path) is True}


def check_sampler(sampler: Any) -> None:
    """Refuse a sampler whose options change what is measured."""
    for path, harm in harmful_options(find(sampler, "options")).items():
        raise ValueError(f"The sampler's {path} {harm}. Set sampler.options.{path} = False.")
    if find(sampler, "options.execution.init_qubits") is False:
        raise ValueError("Each shot must start in |0>; set the sampler's init_qubits to True.")
    if find(sampler, "options.execution.meas_type") in ("kerneled", "avg_kerneled"):
        raise ValueError("The analysis needs bits; set the sampler's meas_type to 'classified'.")


def check_composite(backend: Any, options: Mapping[str, Any], lost_dry_run: bool) -> None:
    """Refuse the run options that a composite experiment would drop or misuse.

    Args:
        backend: The composite's backend.
        options: The run options that it imposes.
        lost_dry_run: Whether it has overridden this component's ``dry_run=True``.
    """
    if options.get("dry_run") or lost_dry_run:
        raise ValueError(
            "A composite experiment drops dry_run and would submit real jobs. Set dry_run=False, "
            "and run it on the device's twin, service.backend('mock_...')."
        )
    if options.get("max_execution_time") is not None:
        raise ValueError(
            "A composite experiment drops max_execution_time and would submit jobs with no cap. "
            "Pass sampler=SamplerV2(backend, options={'max_execution_time': ...}) instead."
        )
    if is_simulator(backend) and options.get("seed_simulator") is not None:
        raise ValueError(
            "A composite experiment gives seed_simulator to every circuit alike, so their shots "
            f"would not be independent and the error bars would be wrong. {REMEDY}"
        )
