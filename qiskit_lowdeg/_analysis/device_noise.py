"""The noise of several layers of one device."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap
from qiskit.transpiler import Target

from qiskit_lowdeg._analysis.comparison import compare_devices
from qiskit_lowdeg._analysis.noise_estimate import NoiseEstimate, announced
from qiskit_lowdeg._analysis.stored import Stored
from qiskit_lowdeg._checks import as_fraction, as_qubits
from qiskit_lowdeg._device.model import DeviceModel
from qiskit_lowdeg._device.sources import checked_estimates
from qiskit_lowdeg._device.tables import qubit_table
from qiskit_lowdeg._error_bar import Estimate
from qiskit_lowdeg._exports import lindblad
from qiskit_lowdeg._exports.target import measured_target
from qiskit_lowdeg._limits import FALSE_ALARM
from qiskit_lowdeg._report import device as report
from qiskit_lowdeg._report.summary import Summary
from qiskit_lowdeg._results.budget import error_budget
from qiskit_lowdeg._runs.stored_run import runs_in
from qiskit_lowdeg._threads import small_matrices

_JSON_VERSION = 1


class DeviceNoise:
    """The noise of several layers, with one preparation error and one readout for each qubit.

    Each layer alone only bounds a qubit's preparation error, and its rates depend on where in that
    range it lies. Here all layers bound the same one, and their rates agree with it. All qubits are
    physical, and layers are numbered from 1.

    Args:
        estimates: One :class:`NoiseEstimate` or several, of runs of any kind. One without physical
            qubits is taken to be numbered as the device is.

    Attributes:
        estimates: The estimates, as they were given.

    Raises:
        ValueError: If there is no estimate, one has ``site="gate"``, or two are of the same layer.

    >>> from qiskit import QuantumCircuit
    >>> from qiskit_lowdeg import draw_settings, estimate_noise
    >>> from qiskit_lowdeg.simulation import PlantedNoise, simulate
    >>> layer = QuantumCircuit(2)
    >>> _ = layer.cz(0, 1)
    >>> planted = PlantedNoise(2).add_readout_error(0.03)
    >>> snapshots = simulate(layer, planted, draw_settings(layer, 1000, seed=1), 256, seed=2)
    >>> pairs = [4, 5], [5, 6]
    >>> device = DeviceNoise(estimate_noise(layer, snapshots, physical_qubits=q) for q in pairs)
    >>> device.qubits()[["qubit", "readout_error_0"]].round(2).values.tolist()
    [[4.0, 0.03], [5.0, 0.03], [6.0, 0.03]]
    """

    def __init__(self, estimates: NoiseEstimate | Iterable[NoiseEstimate]) -> None:
        self.estimates: tuple[NoiseEstimate, ...] = checked_estimates(estimates)
        if not self.estimates:
            raise ValueError("estimates is empty; give at least one NoiseEstimate.")

    @classmethod
    def load(cls, directory: str | os.PathLike[str], **options: Any) -> DeviceNoise:
        """Analyse what ``lowdeg run`` wrote, for one layer or for a circuit.

        Args:
            directory: The run's directory. If the run is unfinished, the warnings say so.
            **options: Keywords of :func:`estimate_noise` for every layer, such as ``site``.

        Returns:
            The noise of all its layers.

        Raises:
            ValueError: If this is not the directory of a run, or a layer has no data yet.
        """
        return cls(
            Stored.of_run(run).estimate(**{"degree": run.manifest.degree, **options})
            for run in runs_in(Path(directory))
        )

    @cached_property
    @small_matrices
    def _model(self) -> DeviceModel:
        return DeviceModel([estimate._on_device for estimate in self.estimates])

    @property
    def warnings(self) -> tuple[str, ...]:
        """What limits each estimate, and what a circuit's noise needs that none has measured."""
        return (*report.layer_warnings(self._model), *report.missing(self._model))

    def gates(self) -> pd.DataFrame:
        """Return the infidelity of each gate and idle qubit in each layer.

        Returns:
            The rows of every :meth:`NoiseEstimate.gates`, with the number of their ``layer``, and
            with physical ``qubits``.
        """
        tables = []
        for number, estimate in enumerate(self.estimates, start=1):
            table = estimate.gates()
            if "physical_qubits" in table:
                table["qubits"] = table.pop("physical_qubits")
            table.insert(0, "layer", number)
            tables.append(table)
        return pd.concat(tables, ignore_index=True)

    @small_matrices
    def qubits(self) -> pd.DataFrame:
        """Return what all layers together tell of each qubit.

        The columns are ``qubit`` and, each with a ``_stderr``:

        * ``preparation_error``: the chance of starting in |1⟩.
        * ``readout_error_0`` and ``readout_error_1``: the chance that this state is misread. Where
          the pulses are known, these three leave out those that prepare and change the basis.
        * ``pulse_error``: the infidelity of one ``sx`` pulse.
        * ``t1`` and ``t2`` in seconds, and ``detuning`` in hertz, while the qubit waits.

        Returns:
            A row for each qubit. A value is NaN where no layer tells it.
        """
        return qubit_table(self._model)

    def error_budget(self) -> pd.DataFrame:
        """Return each layer's infidelity, divided among its causes.

        The columns are ``layer`` and ``cause``; ``infidelity``, which adds up to the layer's, and
        ``share``, which adds up to 1, each with a ``_stderr``; and ``resolved``, which says that
        the cause is significantly above zero.

        Returns:
            A row for each layer and cause. It is NaN where the run cannot measure that cause.
        """
        names = ["infidelity", "infidelity_stderr", "share", "share_stderr", "resolved"]
        rows = [
            {"layer": number, "cause": cause} | row
            for number, estimate in enumerate(self.estimates, start=1)
            if (budget := error_budget(estimate._results))
            for cause, row in budget.table.to_dict("index").items()
        ]
        return pd.DataFrame(rows, columns=["layer", "cause", *names]).astype(
            dict.fromkeys(names, float) | {"resolved": bool}
        )

    @small_matrices
    def spam_maps(self, qubits: Sequence[int]) -> tuple[PauliLindbladMap, PauliLindbladMap]:
        """Return the errors of preparation and of twirled readout, in the gauge of the layers.

        Together with the maps of :func:`layer_noise_model` they describe a whole twirled circuit.
        The readout's includes the two pulses of the box that twirls the measurement.

        Args:
            qubits: The maps' physical qubits, in their order.

        Returns:
            The map of the preparation, and that of the readout. Term i of each is an X on qubit i.

        Raises:
            ValueError: If there is no qubit, or one was not calibrated.
        """
        return lindblad.spam_maps(self._model, as_qubits(qubits, None))

    @small_matrices
    def to_noise_model(self) -> Any:
        """Return one Aer ``NoiseModel`` of all layers, with the one-qubit pulses and the readout.

        Aer has no preparation error, so that is counted with the readout's.

        Returns:
            The model, on physical qubits. A warning names what it leaves out.
        """
        from qiskit_lowdeg._exports.aer_device import device_noise_model  # loads Aer

        return announced(*device_noise_model(self._model))

    @small_matrices
    def to_target(self, target: Target) -> Target:
        """Return a copy of a target with the measured errors, for the transpiler to choose by.

        Args:
            target: That of the device, such as ``backend.target``.

        Returns:
            The copy, with the average gate infidelity of each measured gate, the mean error of
            preparation and readout together, and T1 and T2. All else is as it was.

        Raises:
            ValueError: If ``target`` is not a ``Target``, or lacks a measured qubit.
        """
        if not isinstance(target, Target):
            raise ValueError(
                f"target must be a Target, such as backend.target, not {type(target).__name__}."
            )
        return announced(*measured_target(self._model, target))

    @small_matrices
    def compare(self, other: DeviceNoise, *, false_alarm: float = FALSE_ALARM) -> pd.DataFrame:
        """Return what differs significantly in the layers that both have, and in their qubits.

        Args:
            other: Independent runs, whose layers are matched by their gates on physical qubits.
            false_alarm: The chance of any row if nothing has changed.

        Returns:
            The table of :meth:`NoiseEstimate.compare`, with physical ``qubits``, and with this
            one's number of each ``layer``. That is empty for what belongs to a qubit alone.

        Raises:
            ValueError: If ``other`` is no ``DeviceNoise``, or shares no qubit with this one.
        """
        if not isinstance(other, DeviceNoise):
            raise ValueError(f"Compare with a DeviceNoise, not with {type(other).__name__}.")
        return announced(*compare_devices(self, other, as_fraction(false_alarm, "false_alarm")))

    @small_matrices
    def predict(self, circuit: QuantumCircuit, observable: Any, twirled: bool = False) -> Estimate:
        """Return the mean that the device would give for an observable, readout error included.

        Args:
            circuit: Transpiled, bound, and without measurements; its qubit i is physical qubit i.
                Each instruction starts as soon as it can, so barriers and delays fix the schedule.
            observable: A ``SparsePauliOp``, a ``Pauli`` or a label, as wide as the circuit.
            twirled: Whether the circuit and its readout run twirled, as in the runtime's
                ``Estimator``: each layer then follows two pulses on every qubit.

        Returns:
            The mean. ``method`` lists the parts of its error: the fit, off-resonant errors of
            unknown phase, drift, and any truncation, with a bound. A run of the circuit adds its
            own shot noise.

        Raises:
            ValueError: If a gate was not measured, or the circuit is too complex to simulate.
        """
        from qiskit_lowdeg._prediction.prediction import Prediction  # slow to import

        return Prediction(self._model, circuit, observable, twirled).estimate()

    @small_matrices
    def explain(
        self, circuit: QuantumCircuit, observable: Any, twirled: bool = False
    ) -> pd.DataFrame:
        """Return how far each error moves the mean that :meth:`predict` gives.

        The columns are ``during``, which is a gate, waiting, preparation or readout; ``qubits``;
        ``cause``; and ``shift`` with its ``shift_stderr``. The shifts add up to the predicted mean
        less the ideal one, as long as that difference is a small part of the signal.

        Args:
            circuit: As for :meth:`predict`.
            observable: Likewise.
            twirled: Likewise.

        Returns:
            A row for each error that reaches the observable, the largest first.
        """
        from qiskit_lowdeg._prediction.prediction import Prediction

        return Prediction(self._model, circuit, observable, twirled).shifts()

    @small_matrices
    def to_stim(self, circuit: QuantumCircuit) -> Any:
        """Return a Clifford circuit with the measured noise, twirled, as a ``stim.Circuit``.

        Append detectors to it, and its detector error model suits a decoder. The twirl leaves out
        that rotations add up and that |1⟩ errs more often than |0⟩, so the model is that of data
        in random states. A leak counts as one Pauli error, though a leaked qubit stays leaked.

        Args:
            circuit: A transpiled circuit, whose qubit i is physical qubit i. Each measurement but
                the final ones stands between barriers, in a layer that was measured.

        Returns:
            The circuit, on the same qubits. Its records are in the order of the measurements.

        Raises:
            ValueError: If a gate is not a Clifford gate, or a gate or a layer was not measured.
            ImportError: Without stim, which the extra ``qiskit-lowdeg[stim]`` installs.
        """
        from qiskit_lowdeg._prediction.stim_circuit import stim_circuit

        return announced(*stim_circuit(self._model, circuit))

    def _summary(self) -> Summary:
        tables = self.gates(), self.qubits(), self.error_budget()
        return report.summarise_device(self._model, *tables, self.warnings)

    def __repr__(self) -> str:
        count = len(self.estimates)
        return f"<DeviceNoise of {count} layer{'s' * (count > 1)}; print it for a summary>"

    def __str__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.estimates,)

    def __json_encode__(self) -> dict[str, Any]:
        return {"version": _JSON_VERSION, "estimates": list(self.estimates)}

    @classmethod
    def __json_decode__(cls, fields: dict[str, Any]) -> DeviceNoise:
        if fields["version"] > _JSON_VERSION:
            raise ValueError("This DeviceNoise was stored by a newer qiskit-lowdeg; upgrade it.")
        return cls(fields["estimates"])
