"""The mean of an observable with its error, and what each source of noise does to it."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.stats import qmc

from qiskit_lowdeg._device.model import DeviceModel
from qiskit_lowdeg._error_bar import Estimate
from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._prediction import noisy_circuit, request, schedule
from qiskit_lowdeg._prediction.library import Library
from qiskit_lowdeg._prediction.operations import Operation, Realisation, joined
from qiskit_lowdeg._prediction.propagation import AllPaulis, LargePaulis, Parities, TooManyPaulis
from qiskit_lowdeg._prediction.sources import Source

# Work counts updated coefficients, about 1e8 a second. These limits keep a prediction to a minute.
_MOST_EXACT_WORK, _MOST_TRUNCATED_WORK, _MOST_SAMPLING_WORK = 6e8, 2e9, 4e8
_WORK_OF_AN_OPERATION = 3e4
_FIRST_THRESHOLD, _REFINEMENT = 1e-2, 4
#: Errors of the calculation, as shares of the observable's size: one that matters to nobody; the
#: largest that is reported; and one that the remaining work cannot bring down to that.
_NEGLIGIBLE, _LARGEST, _HOPELESS = 1e-4, 0.1, 0.4
_QUICK_WORK = 3e7
_MOST_PAIRS = 128


@dataclass
class _Result:
    """A mean, the errors of its calculation, and its derivatives.

    Attributes:
        truncation: The likely error from the Paulis that were dropped.
        dropped: The sum of their weights' sizes, which bounds that error.
        unpredictable: The error from off-resonant errors of unknown phase.
        unresolved: The same for those that the data merely allow.
        by_source: The derivative by each source's generator.
        by_frequency: That by each qubit's frequency.
        by_variance: That by its variance.
    """

    value: float = 0.0
    truncation: float = 0.0
    dropped: float = 0.0
    sampling: float = 0.0
    unresolved: float = 0.0
    unpredictable: float = 0.0
    by_source: dict[Source, Any] = field(default_factory=lambda: defaultdict(float))
    by_frequency: dict[int, float] = field(default_factory=lambda: defaultdict(float))
    by_variance: dict[int, float] = field(default_factory=lambda: defaultdict(float))


class Prediction:
    """An observable after a circuit, on a device. The arguments are those of ``predict``."""

    def __init__(self, device: DeviceModel, circuit: Any, observable: Any, twirled: Any) -> None:
        if not isinstance(twirled, (bool, np.bool_)):
            raise ValueError(f"twirled must be True or False, not {twirled!r}.")
        self.steps, self.twirled = request.steps_to_predict(circuit), bool(twirled)
        self.observable = request.as_observable(observable, circuit.num_qubits)
        schedule.check_measured(device, self.steps, self.twirled)
        read = request.support(self.observable)
        if unknown := sorted(set(read) - set(device.qubits)):
            raise ValueError(
                f"The observable acts on qubits {unknown}, which were not measured. Its qubit i is "
                "physical qubit i; after transpiling, use observable.apply_layout(circuit.layout)."
            )
        gates = (step for step in self.steps if step.is_gate)
        self.library = Library(device, [*read, *(q for step in gates for q in step.qubits)])

    def estimate(self) -> Estimate:
        """Return the mean. Its error holds the fit's, and those of the calculation."""
        result = self._result(1.0)
        parts = [errors for *_, errors in self._effects(result, by_cause=False)]
        fit = _total(parts).stderr if parts else 0.0
        errors = {
            "the fit": fit,
            "off-resonant errors": math.hypot(result.unpredictable, *self._leaks(result)),
            "drift": math.hypot(*self._drifts(result)),
            "truncation": result.truncation,
            "sampling": result.sampling,
        }
        stderr = math.hypot(*errors.values())
        listed = [f"{size:.2g} from {name}" for name, size in errors.items() if size > stderr / 100]
        method = f"{'twirled' if self.twirled else 'untwirled'}; {', '.join(listed) or 'exact'}"
        if result.unresolved > stderr / 2:
            method += f"; unresolved off-resonant errors could add {result.unresolved:.2g}"
        if result.dropped > stderr / 100:
            method += f"; truncation is bounded by {result.dropped:.2g}"
        notes = list(self.library.notes)
        warning = " ".join(notes[:4]) + f" ({len(notes) - 4} more are alike.)" * (len(notes) > 4)
        return Estimate(result.value, stderr, method, warning or None)

    def _drifts(self, result: _Result) -> list[float]:
        """Return the effects of frequencies that wander on as they did while they were measured."""
        waiting = self.library.device.waiting
        return [x * waiting[q].drift for q, x in result.by_frequency.items() if q in waiting]

    def _leaks(self, result: _Result) -> list[float]:
        """Return the effect of each gate's leakage.

        Untwirled, its leaks interfere with unknown phases, so that is also its standard deviation.
        """
        effects: dict[tuple[str, int], float] = defaultdict(float)
        for source, derivative in () if self.twirled else result.by_source.items():
            own = source.parameters
            leaking = np.flatnonzero(np.equal(own.causes, "leakage"))
            shifts = own.values[leaking] * np.tensordot(own.slopes[leaking], derivative, 2)
            for qubit, shift in zip(cycle(source.qubits), shifts):
                effects[source.name, qubit] += shift
        return list(effects.values())

    def shifts(self) -> pd.DataFrame:
        """Return how far each error moves the mean, the largest first.

        The shift is the error's size times the derivative halfway between no noise and all noise.
        That is right to second order, so the shifts add up although errors interfere.
        """
        found = defaultdict(list)
        for name, qubits, cause, shift in self._effects(self._result(0.5), by_cause=True):
            found[name, tuple(sorted(qubits)), cause].append(shift)
        totals = {key: _total(parts) for key, parts in found.items()}
        rows = [(*key, x.value, x.stderr) for key, x in totals.items() if x.value or x.stderr]
        table = pd.DataFrame(rows, columns=["during", "qubits", "cause", "shift", "shift_stderr"])
        return table.sort_values("shift", key=abs, ascending=False, ignore_index=True)

    def _effects(
        self, result: _Result, by_cause: bool
    ) -> Iterator[tuple[str, tuple[int, ...], str, Grouped]]:
        """Yield each source's parameters times the derivatives by them, with the errors."""
        for source, derivative in result.by_source.items():
            own = source.parameters
            slopes = np.tensordot(own.slopes, derivative, 2)
            for cause in np.unique(own.causes).tolist() if by_cause else [""]:
                chosen = slopes * np.equal(own.causes, cause) if by_cause else slopes
                effect = own.errors(chosen).apply(own.values @ chosen, 1.0)
                yield source.name, source.qubits, cause, effect
        for qubit, slope in result.by_variance.items():
            # A frequency times the derivative by it is twice the same for its variance.
            effect = self.library.slow_noise(qubit) * (slope * (2 if by_cause else 1))
            yield "waiting", (qubit,), "slow noise", effect

    def _result(self, strength: float) -> _Result:
        build = noisy_circuit.twirled if self.twirled else noisy_circuit.untwirled
        result = _Result()
        bases = list(request.measurements(self.observable, self.steps))
        for change, parities in bases:
            result.value += parities.get((), 0.0)
            parities = {qubits: weight for qubits, weight in parities.items() if qubits and weight}
            if read := sorted({qubit for qubits in parities for qubit in qubits}):
                operations = joined(build(self.library, self.steps + change, read), read)
                self._add(result, operations, parities, strength, 1 / len(bases))
        return result

    def _spread(self, qubit: int) -> float:
        """Return a frequency's σ. Even if none was seen, the derivative by σ² needs some."""
        variance = self.library.slow_noise(qubit)
        return float(np.sqrt(max(variance.value, variance.stderr / 2)))

    def _add(
        self,
        result: _Result,
        operations: Sequence[Operation],
        parities: Parities,
        strength: float,
        share: float,
    ) -> None:
        """Add one basis's mean over the slow noise, with a share of the allowed work."""
        typical = Realisation(operations, lambda q: np.array([self._spread(q)]), self.twirled)
        size = sum(map(abs, parities.values()))
        engine, correction, truncation, dropped = _propagator(
            operations, parities, lambda index: typical.matrix(index)[0], size, share
        )
        columns = {qubit: index for index, qubit in enumerate(sorted(self.library.used))}
        slow = not self.twirled and any(map(self._spread, columns))
        work = 2 * (engine.work + _WORK_OF_AN_OPERATION * engine.length)
        batches, means, error = [], np.zeros(0), 0.0
        for draws in _normal_draws(len(columns), share * _MOST_SAMPLING_WORK / work, slow):
            frequencies = partial(self._frequencies, draws, columns)
            shots = Realisation(operations, frequencies, self.twirled, strength)
            means = np.append(means, _run(engine, shots, len(draws)).reshape(1 + slow, -1).mean(0))
            batches.append((shots.by_source, shots.by_frequency, draws))
            # Each quarter of the draws is evenly spread by itself.
            parts = means.reshape(min(len(means), 4), -1).mean(axis=1)
            error = float(np.std(parts, ddof=1) / np.sqrt(len(parts))) if slow else 0.0
            if error < 5 * _NEGLIGIBLE * size:
                break
        count = len(means) * (1 + slow)
        for by_source, by_frequency, draws in batches:
            for source, derivative in by_source.items():
                result.by_source[source] += derivative / count
            for qubit, slopes in by_frequency.items():
                result.by_frequency[qubit] += slopes.sum() / count
                if spread := self._spread(qubit):
                    result.by_variance[qubit] += (
                        draws[:, columns[qubit]] @ slopes / (2 * spread * count)
                    )
        result.value += float(np.mean(means)) + correction
        result.truncation += truncation
        result.dropped += dropped
        result.sampling += error
        result.unresolved += np.sqrt(shots.unpredictable[0])
        result.unpredictable += np.sqrt(shots.unpredictable[1])

    def _frequencies(self, draws: np.ndarray, columns: dict[int, int], qubit: int) -> np.ndarray:
        return self._spread(qubit) * draws[:, columns[qubit]]


def _normal_draws(width: int, most_pairs: float, needed: bool) -> Iterator[np.ndarray]:
    """Yield batches of evenly spread normal vectors, each of which doubles their number.

    A batch ends with its own opposites, which cancel all that is odd in the frequencies.
    """
    if not needed:
        yield np.zeros((1, width))
        return
    points = special.ndtri(qmc.Sobol(width, seed=0).random(_MOST_PAIRS))
    start, stop = 0, 2 if most_pairs < 4 else 4
    while not start or stop <= min(most_pairs, _MOST_PAIRS):
        yield np.vstack([points[start:stop], -points[start:stop]])
        start, stop = stop, 2 * stop


def _run(engine: AllPaulis | LargePaulis, shots: Realisation, count: int) -> np.ndarray:
    """Return the mean in each of some shots, and give them its derivatives."""

    def matrix(shot: int, index: int) -> np.ndarray:
        matrices = shots.matrix(index)
        return matrices[shot % len(matrices)]

    found = [engine.mean(partial(matrix, shot)) for shot in range(count)]
    values, derivatives = zip(*found, strict=True)
    for index in derivatives[0]:
        shots.add_derivative(index, np.array([each[index] for each in derivatives]))
    return np.array(values)


def _propagator(
    operations: Sequence[Operation],
    parities: Parities,
    matrices: Callable[[int], np.ndarray],
    size: float,
    share: float,
) -> tuple[AllPaulis | LargePaulis, float, float, float]:
    """Return what propagates the observable, a correction to its means, its error, and its bound.

    The threshold falls until what is dropped does not matter, or the work runs out. The last passes
    may be too large to record, and then only correct the last one that was.

    Raises:
        ValueError: If the error would be so large that the result says nothing.
    """
    exact = AllPaulis(operations, parities)
    most, threshold = (
        share * _MOST_TRUNCATED_WORK,
        _FIRST_THRESHOLD * max(map(abs, parities.values())),
    )
    recorded, value, error, bound, work = None, np.inf, np.inf, np.inf, 0
    while work * _REFINEMENT < most:
        try:
            latest = LargePaulis(operations, parities, matrices, threshold, most)
        except TooManyPaulis:
            break
        change, value, work = abs(latest.value - value), latest.value, latest.work
        bound = min(latest.dropped, size + abs(value))
        error = min(bound, max(latest.dropped_norm, change))
        recorded = recorded if latest.records is None else latest
        if latest.dropped > 1e-9 * size and exact.work <= _MOST_EXACT_WORK:
            return exact, 0.0, 0.0, 0.0
        if error < _NEGLIGIBLE * size or (work > _QUICK_WORK and error > _HOPELESS * size):
            break
        threshold /= _REFINEMENT
    if recorded is None or error > _LARGEST * size:
        raise ValueError(
            "The circuit is out of reach: the observable spreads over too many Paulis, and those "
            f"that can be kept leave an error of {min(error, size):.2g}. Predict fewer layers, "
            "about ten qubits at most, or a Clifford circuit with twirled=True."
        )
    return recorded, value - recorded.value, error, bound


def _total(parts: Sequence[Grouped]) -> Grouped:
    """Return the sum of many scalars."""
    further = tuple(each for part in parts for each in part.further)
    deviations, dof = sum(part.deviations for part in parts), min(part.dof for part in parts)
    return Grouped(sum(part.value for part in parts), np.asarray(deviations), dof, further)
