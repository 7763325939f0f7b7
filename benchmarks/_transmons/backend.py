"""What a device reports, in IBM's format, and a backend and a sampler that run on it directly."""

import uuid
from collections import Counter
from datetime import datetime, timedelta
from types import SimpleNamespace

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import (
    BasePrimitiveJob,
    BaseSamplerV2,
    BitArray,
    DataBin,
    PrimitiveResult,
    SamplerPubResult,
)
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.providers import BackendV2, JobStatus, JobV1, Options
from qiskit.result import Result
from qiskit_ibm_runtime.utils.backend_converter import convert_to_target
from qiskit_ibm_runtime.utils.backend_decoder import (
    configuration_from_server_data,
    properties_from_server_data,
)

from benchmarks._transmons.schedule import DT, DURATIONS

NAME = "ibm_transmons"
REP_DELAY = 250e-6
#: The date at which a device's clock reads zero.
EPOCH = datetime(2030, 1, 1)
_DATE = "2030-01-01T00:00:00+00:00"


def _places(chip, name):
    if name in ("cz", "rzz"):
        return [list(pair[::way]) for pair in chip.couplers for way in (1, -1)]
    return [[q] for q in range(chip.num_qubits)]


def configuration(chip) -> dict:
    """Return the configuration, as IBM's service would send it."""
    gates = [
        {"name": name, "parameters": ["theta"] * ("rz" in name), "qasm_def": None}
        | {"coupling_map": _places(chip, name)}
        for name in DURATIONS
        if _places(chip, name)
    ]
    signatures = [
        {"name": name, "num_qubits": 1, "num_clbits": clbits, "parameters": []}
        for name, clbits in (("measure_2", 1), ("reset_2", 0))
    ]
    return {
        **dict.fromkeys(["local", "simulator", "conditional", "open_pulse"], False),
        "backend_name": NAME,
        "backend_version": "1.0.0",
        "online_date": _DATE,
        "n_qubits": chip.num_qubits,
        "basis_gates": ["cz", "id", "rz", "rzz", "sx", "x"],
        "supported_instructions": [*DURATIONS, "delay"],
        "instruction_signatures": signatures,
        "gates": gates,
        "coupling_map": _places(chip, "cz"),
        "memory": True,
        "max_shots": 100_000,
        "dt": DT * 1e9,
        "dynamic_reprate_enabled": True,
        "default_rep_delay": REP_DELAY * 1e6,
        "rep_delay_range": [0.0, 2000.0],
        "timing_constraints": {"min_length": 2}
        | dict.fromkeys(["acquire_alignment", "granularity", "pulse_alignment"], 1),
    }


def _reported_error(chip, name, qubits):
    """Return what randomised benchmarking or a readout calibration would give, to first order."""
    time, a, where = DURATIONS[name] * DT, qubits[0], tuple(qubits)
    if name.startswith("measure"):
        misread = (chip.misread_0[a] + chip.misread_1[a] + chip.readout_crosstalk[a].sum()) / 2
        return chip.preparation[a] + misread + time / chip.t1[a] / 4
    error = sum(time * (0.25 / chip.t1[q] + 0.5 / chip.t2[q]) for q in qubits)
    if len(qubits) == 2:
        angles = chip.gate_z[where], chip.gate_z[where[::-1]], chip.gate_zz[where]
        error += chip.gate_depolarising[where] + np.sum(np.square(angles)) / 4
        return 0.8 * (error + chip.leakage[where] / 4 + chip.swap[where] ** 2 / 2)
    if name != "rz":  # IBM lists the error of sx for x and id too
        error += chip.pulse_depolarising[a] + (np.pi / 4 * chip.sx_over_rotation[a]) ** 2
    return 2 / 3 * error


def properties(chip) -> dict:
    """Return the calibration, as IBM's service would send it."""

    def figures(**named):
        units = {"T1": "us", "T2": "us", "gate_length": "ns", "readout_length": "ns"}
        scale = {"us": 1e6, "ns": 1e9, None: 1}
        return [
            {"date": _DATE, "name": name, "unit": units.get(name, "")}
            | {"value": float(value * scale[units.get(name)])}
            for name, value in named.items()
        ]

    def gate(name, qubits):
        error = {} if "reset" in name else {"gate_error": _reported_error(chip, name, qubits)}
        listed = figures(gate_length=DURATIONS[name] * DT, **error)
        return {"gate": name, "qubits": qubits, "parameters": listed}

    qubits = [
        figures(
            T1=min(chip.t1[q], 1.0),
            T2=min(chip.t2[q], 1.0),
            readout_error=_reported_error(chip, "measure", [q]),
            readout_length=DURATIONS["measure"] * DT,
        )
        for q in range(chip.num_qubits)
    ]
    gates = [gate(name, qubits) for name in DURATIONS for qubits in _places(chip, name)]
    about = {"backend_name": NAME, "backend_version": "1.0.0", "last_update_date": _DATE}
    return about | {"qubits": qubits, "gates": gates, "general": []}


class _Finished:
    """A job that has run by the time that it is made."""

    def result(self):
        return self._result

    def status(self):
        return JobStatus.DONE

    def done(self):
        return True

    def running(self):
        return False

    in_final_state = done
    cancelled = cancel = submit = running


class _BackendJob(_Finished, JobV1):
    def __init__(self, backend, result):
        super().__init__(backend, result.job_id)
        self._result = result


class _SamplerJob(_Finished, BasePrimitiveJob):
    def __init__(self, result):
        super().__init__(str(uuid.uuid4()))
        self._result = result


class TransmonBackend(BackendV2):
    """Its ``run`` takes bound circuits, which is far slower than the sampler with templates."""

    def __init__(self, device):
        super().__init__(name=NAME)
        self.device = device
        self._configuration = configuration_from_server_data(
            configuration(device.chip), use_fractional_gates=None
        )
        self._properties = properties_from_server_data(
            properties(device.chip), use_fractional_gates=None
        )
        self._target = convert_to_target(self._configuration, self._properties)

    @property
    def target(self):
        return self._target

    @property
    def max_circuits(self):
        return None

    def configuration(self):
        return self._configuration

    def properties(self):
        return self._properties

    @classmethod
    def _default_options(cls):
        return Options(shots=1024, memory=False, rep_delay=None)

    def run(self, run_input, **options):
        circuits = [run_input] if isinstance(run_input, QuantumCircuit) else list(run_input)
        options = {**self.options, **options}
        records = self.device.run(circuits, options["shots"], options["rep_delay"])
        results = []
        for circuit, bits in zip(circuits, records, strict=True):
            packed = np.packbits(bits, axis=1, bitorder="little")
            memory = [hex(int.from_bytes(shot.tobytes(), "little")) for shot in packed]
            data = {"counts": Counter(memory)} | ({"memory": memory} if options["memory"] else {})
            header = {"name": circuit.name, "metadata": circuit.metadata}
            header["memory_slots"] = circuit.num_clbits
            header["creg_sizes"] = [[each.name, each.size] for each in circuit.cregs]
            results.append({"shots": len(bits), "success": True, "data": data, "header": header})
        about = {"backend_name": NAME, "backend_version": "1.0.0", "job_id": str(uuid.uuid4())}
        return _BackendJob(self, Result.from_dict(about | {"success": True, "results": results}))


def by_register(circuit, bits) -> dict[str, np.ndarray]:
    """Split bits whose last axis runs over all of a circuit's classical bits."""
    return {
        register.name: bits[..., [circuit.find_bit(bit).index for bit in register]]
        for register in circuit.cregs
    }


class TransmonSampler(BaseSamplerV2):
    """Answers as the runtime's sampler does. Of its options, it has the ``rep_delay``."""

    def __init__(self, backend):
        self._backend = backend
        self.options = SimpleNamespace(execution=SimpleNamespace(rep_delay=None))

    def run(self, pubs, *, shots=None):
        pubs = [SamplerPub.coerce(pub, shots or self._backend.options.shots) for pub in pubs]
        if len({pub.shots for pub in pubs}) != 1:
            raise ValueError("All circuits of a job must have the same shots.")
        device, start = self._backend.device, self._backend.device.clock
        sent = [(p.circuit, p.parameter_values.as_array(p.circuit.parameters)) for p in pubs]
        records = device.run(sent, pubs[0].shots, self.options.execution.rep_delay)
        results = []
        for pub, bits in zip(pubs, records, strict=True):
            registers = by_register(pub.circuit, bits).items()
            arrays = {name: BitArray.from_bool_array(b, order="little") for name, b in registers}
            metadata = {"shots": pub.shots, "circuit_metadata": pub.circuit.metadata}
            results.append(SamplerPubResult(DataBin(**arrays, shape=pub.shape), metadata))
        chunk = SimpleNamespace(
            start=EPOCH + timedelta(seconds=start),
            stop=EPOCH + timedelta(seconds=device.clock),
            parts=[SimpleNamespace(idx_item=i, size=pub.size) for i, pub in enumerate(pubs)],
        )
        return _SamplerJob(PrimitiveResult(results, {"executor": {"chunk_timing": [chunk]}}))
