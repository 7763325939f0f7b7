"""How many settings a wanted precision takes, and how often to repeat the layer."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from scipy import special

from qiskit_lowdeg._checks import as_choice, as_fraction, as_int
from qiskit_lowdeg._file_formats.limits import MAX_FRAME_ENTRIES
from qiskit_lowdeg._grouped import MEDIAN_GROUPS
from qiskit_lowdeg._layer import split_layer
from qiskit_lowdeg._planning.expected import ExpectedNoise, ExpectedPulses
from qiskit_lowdeg._planning.forecast import Forecaster
from qiskit_lowdeg._planning.guess import as_noise, pulse_errors, target_of
from qiskit_lowdeg._planning.hopeless import HOPELESS, REMEDY
from qiskit_lowdeg._planning.moments import TooLinked
from qiskit_lowdeg._planning.qubits import layer_on_qubits
from qiskit_lowdeg._planning.sizing import DEEPEST
from qiskit_lowdeg._planning.variance import EntryVariance, Model
from qiskit_lowdeg._snapshots.drawing import MAX_SETTING_ENTRIES
from qiskit_lowdeg._snapshots.mixed import Cycle, cycle_for
from qiskit_lowdeg.simulation._backend import ReportedDevice
from qiskit_lowdeg.simulation._clusters import MAX_CLUSTER_QUBITS, Channel, widest_cluster

# With fewer settings at a depth, the error bars are themselves uncertain.
_LEAST_SETTINGS = 256
_MOST_SETTINGS = 1e300
# Under a twirl the errors only decay, and a decay is measured best where about 1/e is left.
_ACCUMULATED_INFIDELITY, _TWIRLED_INFIDELITY = 1 / 4, 2 / 3
_DEEPEST_UNTWIRLED = 64
_MOST_STEPS = 40


@dataclass(frozen=True)
class Plan:
    """The size of an experiment that reaches a precision, if the noise is as guessed."""

    #: The total over all depths, as the experiment takes it.
    num_settings: int
    #: Per setting.
    shots: int
    repetitions: tuple[int, ...]
    #: The predicted standard error of the mean; of the noisier part, if the entry is complex.
    stderr: float
    #: What was planned for, and how.
    method: str
    #: Why the plan should not be run, if so.
    warning: str | None = None
    #: The depths of a mixed run's twirled rows.
    twirled_repetitions: tuple[int, ...] | None = None

    def __str__(self) -> str:
        total = self.num_settings * self.shots
        size = (
            f"{self.num_settings:,} settings × {self.shots} shots"
            if total < 10**12
            else f"About 10^{math.log10(total):.0f} shots"
        )
        twirled = f", and twirled {self.twirled_repetitions}," if self.twirled_repetitions else ""
        text = (
            f"{size} at repetitions {self.repetitions}{twirled} give a standard error of "
            f"{self.stderr:.2g} on {self.method}."
        )
        return f"{text}\nWarning: {self.warning}" if self.warning else text


def plan_experiment(
    layer: QuantumCircuit,
    noise: Any,
    precision: float,
    *,
    confidence: float = 0.95,
    entry: Any = None,
    marginal: Any = None,
    shots: int = 64,
    repetitions: Any = None,
    average: str = "mean",
    design: str = "balanced",
    dual: str = "optimal",
    site: str = "after",
    readout_error: Any = None,
    physical_qubits: Any = None,
    interleave: str | None = None,
    twirled_repetitions: Any = None,
    slow_noise: bool = True,
) -> Plan:
    """Return the settings that put an estimate within ``precision`` of its mean.

    Args:
        layer: The layer of gates.
        noise: The guess: each gate's process infidelity (taken as depolarising), a
            :class:`~qiskit_lowdeg.simulation.PlantedNoise`, or a backend.
        precision: The wanted half-width, for the real and for the imaginary part.
        confidence: The chance that a part lies so close.
        entry: A pair (left, right) as for :func:`entry_variance`; only the settings of depth 0
            and 1 count towards it. By default the plan is for ``process_fidelity``, from all
            depths.
        marginal: The qubits to keep, if ``entry`` belongs to a marginal.
        shots: Per setting.
        repetitions: The depths, by default the experiment's; see :func:`recommend_repetitions`.
        average: With ``"mean"`` the error is taken to be normal. ``"median_of_means"`` needs an
            ``entry``, and gives a guarantee that rests on the variance alone.
        design: As for :func:`draw_settings`.
        dual: As for :func:`estimate_noise`; ``"shadow"`` needs an ``entry``.
        site: As for :func:`estimate_noise`.
        readout_error: One probability, or one per qubit, in place of the guess's own.
        physical_qubits: The layer's qubits on the backend. For the fidelity they mean what they do
            in the experiment, so a device-wide layer loses its dead qubits.
        interleave: As for :func:`draw_settings`.
        twirled_repetitions: Likewise.
        slow_noise: As for :func:`estimate_noise`. Fitting it widens the fidelity's error bar.

    Returns:
        The settings, and the standard error that they give.

    Raises:
        ValueError: If an argument is invalid, or the layer cannot be repeated or interleaved so.

    Warns:
        UserWarning: If the variance is hopeless, or the plan is too large to run. The plan's
            ``warning`` says the same.

    >>> layer = QuantumCircuit(20)
    >>> _ = layer.cz(range(0, 20, 2), range(1, 20, 2))
    >>> plan = plan_experiment(layer, 0.005, 0.005, readout_error=0.01)
    >>> round(plan.num_settings, -3), round(plan.stderr, 4)
    (9000, 0.0025)
    """
    as_fraction(precision, "precision")
    multiple = _multiple(as_fraction(confidence, "confidence"), average)
    shots = as_int(shots, "shots", 1)
    cycle = cycle_for(split_layer(layer), interleave, repetitions, twirled_repetitions)
    if entry is None:
        if marginal is not None or (average, dual) != ("mean", "optimal") or site == "gate":
            raise ValueError(
                "marginal, average, dual and site='gate' apply to one entry: give "
                "entry=(left, right) too."
            )
        as_choice(site, "site", ("after", "before"))
        expected = _expected(layer, noise, readout_error, physical_qubits, site)
        forecaster = Forecaster(expected, design, interleave, slow_noise)
        plan = plan_for_fidelity(forecaster, precision, cycle, shots, confidence)
    else:
        if not isinstance(entry, (tuple, list)) or len(entry) != 2:
            raise ValueError(f"entry must be a pair (left, right), not {entry!r}.")
        guess = as_noise(layer, noise, readout_error, physical_qubits, with_zz=False)
        calibrated = 0 in cycle.repetitions
        options = {"design": design, "dual": dual, "site": site, "calibrated": calibrated}
        parts = _entry_variance(layer, guess, (*entry, marginal), options)
        plan = _plan_for_entry(parts, precision / multiple, cycle, shots, marginal is None)
        plan = _with_rows(plan, cycle, layer.num_qubits, interleave)
    if plan.warning:
        warnings.warn(plan.warning, stacklevel=2)
    return plan


def plan_for_fidelity(
    forecaster: Forecaster,
    precision: float,
    cycle: Cycle,
    shots: int,
    confidence: float = 0.95,
) -> Plan:
    """Return the plan that puts the layer's fidelity within ``precision`` of its mean."""
    noise = forecaster.expected.noise
    if (blind := np.flatnonzero(forecaster.expected.contrast * noise._polarisation <= 0)).size:
        raise ValueError(f"The readout of qubit {blind[0]} is no better than a coin's.")
    each, stderr = _enough(
        lambda each: forecaster.precision(cycle, each * len(cycle.depths), shots).fidelity,
        precision / _multiple(confidence, "mean"),
    )
    method = "process_fidelity, from the derivatives of the fitted model"
    plan = Plan(each * len(cycle.depths), shots, cycle.repetitions, stderr, method)
    return _with_rows(plan, cycle, noise.num_qubits, forecaster.interleave)


def _plan_for_entry(
    parts: EntryVariance, stderr: float, cycle: Cycle, shots: int, whole_layer: bool
) -> Plan:
    depths = cycle.repetitions
    error = parts.stderr(depths.count(1), shots, depths.count(0))
    of_one_cycle, warning = max(error.real, error.imag), None
    needed = min(of_one_cycle / stderr, math.sqrt(_MOST_SETTINGS)) ** 2
    each = max(math.ceil(needed), _LEAST_SETTINGS)
    kind = "whole-layer" if whole_layer else "marginal"
    method = f"the {kind} entry, from the exact variance of its dual"
    single = parts.between + parts.within
    if whole_layer and (worst := max(single.real, single.imag)) > HOPELESS:
        warning = (
            f"This whole-layer entry is hopeless: its variance is {worst:.2g} per shot, and "
            f"grows exponentially with the layer's width. {REMEDY}"
        )
    count = each * len(cycle.depths)
    return Plan(count, shots, depths, of_one_cycle / math.sqrt(each), method, warning)


def _with_rows(plan: Plan, cycle: Cycle, num_qubits: int, interleave: str | None) -> Plan:
    """Add a mixed run's twirled depths, and a warning if the rows are too many to hold."""
    if interleave == "mixed":
        plan = replace(plan, twirled_repetitions=cycle.twirled_repetitions)
    cycles = plan.num_settings // len(cycle.depths)
    frames = cycles * sum(cycle.depths) * num_qubits if interleave else 0
    fits = plan.num_settings * num_qubits <= MAX_SETTING_ENTRIES and frames <= MAX_FRAME_ENTRIES
    if plan.warning or fits:
        return plan
    return replace(
        plan,
        warning=f"{plan.num_settings:.3g} settings are more than one experiment can hold. Ask for "
        "less precision, take more shots per setting, or repeat the layer.",
    )


def _expected(
    layer: QuantumCircuit, noise: Any, readout_error: Any, physical_qubits: Any, site: str = "after"
) -> ExpectedNoise:
    """Return the guess for the qubits that the experiment would keep, with a backend's couplers."""
    if (target := target_of(noise)) is None:
        guess = as_noise(layer, noise, readout_error, physical_qubits)
        return ExpectedNoise(split_layer(layer), guess, site=site)
    kept, qubits = layer_on_qubits(layer, physical_qubits, target)
    if len(qubits) < layer.num_qubits and np.shape(readout_error) == (layer.num_qubits,):
        readout_error = np.asarray(readout_error)[list(qubits)]
    guess = as_noise(kept, noise, readout_error, qubits)
    couplers = ReportedDevice(kept, noise, qubits).zz_frequencies()
    pulses = ExpectedPulses(pulse_errors(target, qubits))
    return ExpectedNoise(split_layer(kept), guess, couplers, site, pulses)


def _entry_variance(
    layer: QuantumCircuit, guess: Any, entry: tuple[Any, ...], options: dict[str, Any]
) -> EntryVariance:
    """Return an entry's variance; without crosstalk, which hardly changes it, if that joins all."""
    blocks = split_layer(layer)
    joining = [*guess._operations, *(Channel(block.qubits, block.ptm) for block in blocks)]
    if len(widest_cluster(joining, layer.num_qubits)) <= MAX_CLUSTER_QUBITS:
        with contextlib.suppress(TooLinked):
            return Model(layer, guess, **options).entry(*entry)
    return Model(layer, ExpectedNoise(blocks, guess).without_crosstalk(), **options).entry(*entry)


def _enough(stderr_of: Callable[[int], float], wanted: float) -> tuple[int, float]:
    """Return the settings for each entry of the depths that give an error, and the error.

    An error falls as 1 / √settings, or up to twice as fast where terms of second order matter.
    """
    each, stderr, power = _LEAST_SETTINGS, stderr_of(_LEAST_SETTINGS), 0.5
    for _ in range(_MOST_STEPS):
        if stderr <= wanted and (each == _LEAST_SETTINGS or stderr > 0.998 * wanted):
            break
        factor = min(stderr / (0.999 * wanted), 1e50) ** (1 / power)
        later = max(math.ceil(each * factor), _LEAST_SETTINGS)
        if later == each:
            break
        if each > MAX_SETTING_ENTRIES:  # no run is this large, so the trend will do
            return later, stderr * (each / later) ** power
        error = stderr_of(later)
        power = float(np.clip(math.log(stderr / error) / math.log(later / each), 0.3, 1))
        each, stderr = later, error
    return each, stderr


def _multiple(confidence: float, average: str) -> float:
    """Return how many standard errors of the mean must fit into the precision."""
    if as_choice(average, "average", ("mean", "median_of_means")) == "mean":
        return float(special.ndtri((1 + confidence) / 2))
    # The median misses only if half of the groups do, and Chebyshev's inequality bounds the chance
    # of each: groups × stderr² / precision².
    half = (MEDIAN_GROUPS + 1) // 2
    each = special.betaincinv(half, MEDIAN_GROUPS - half + 1, 1 - confidence)
    return math.sqrt(MEDIAN_GROUPS / each)


def recommend_repetitions(
    layer: QuantumCircuit, noise: Any, *, physical_qubits: Any = None, interleave: str | None = None
) -> tuple[int, ...]:
    """Return depths that suit the expected errors.

    The depths double, up to 64, while nine gates in ten accumulate an infidelity below 1/4 and the
    fit can follow the crosstalk of most. A twirl needs no depths in between, and gives three
    shares to one of up to 128, at which the infidelity has added up to at most 2/3. A layer with a
    block of more than two qubits cannot be repeated, and gets ``(0, 1)``. For ``"mixed"`` these are
    the depths of the repeated rows, which go with the default ``twirled_repetitions``.

    Args:
        layer: The layer of gates.
        noise: A backend, each gate's process infidelity, or a
            :class:`~qiskit_lowdeg.simulation.PlantedNoise`.
        physical_qubits: The layer's qubits on the backend.
        interleave: As for :func:`draw_settings`.

    Returns:
        The ``repetitions`` for the experiment.

    Raises:
        ValueError: If the guess does not fit the layer, or a gate cannot be interleaved so.

    >>> layer = QuantumCircuit(2)
    >>> _ = layer.cz(0, 1)
    >>> recommend_repetitions(layer, 0.005)
    (0, 1, 2, 4, 8, 16, 32)
    >>> recommend_repetitions(layer, 0.005, interleave="twirl")
    (0, 1, 128, 128, 128)
    """
    expected = _expected(layer, noise, None, physical_qubits)
    return suitable_depths(Forecaster(expected, "uniform", interleave, True))


def suitable_depths(forecaster: Forecaster) -> tuple[int, ...]:
    """Return the depths that :func:`recommend_repetitions` describes."""
    expected, twirl = forecaster.expected, not forecaster.kind.periodic
    if not expected.repeatable:
        return 0, 1
    gates = expected.widest_gates.tolist()
    infidelity = np.quantile([expected.infidelity(index) for index in gates], 0.9, method="lower")
    limit = _TWIRLED_INFIDELITY if twirl else _ACCUMULATED_INFIDELITY
    depths = [0, 1]
    while (depth := 2 * depths[-1]) <= (DEEPEST if twirl else _DEEPEST_UNTWIRLED):
        spoiled = [forecaster.deepest_followed(index, [depth]) < depth for index in gates]
        if depth * infidelity > limit or np.mean(spoiled) > 0.5:
            break
        depths.append(depth)
    return (0, 1, *depths[-1:] * 3) if twirl and depths[-1] > 1 else tuple(depths)
