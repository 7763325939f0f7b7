"""A stand-in for IBM's service, under the real client: backend class, sampler and decoders."""

from functools import reduce

from qiskit.circuit.library import RZZGate
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, coherent_unitary_error
from qiskit_ibm_runtime import IBMBackend
from qiskit_ibm_runtime.decoders.defaults import DEFAULT_DECODERS
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_ibm_runtime.fake_provider.executor.run_quantum_program import run_quantum_program
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS

#: The device's only error is a ZZ rotation by this angle after each cx.
ANGLE = 0.3


class Device(IBMBackend):
    """Five qubits in a line."""

    def __init__(self, service):
        fake = FakeManilaV2()
        super().__init__(fake.configuration(), service, None)
        self.name = "ibm_stand_in"
        self._properties, self._target = fake.properties(), fake.target


class Job:
    def __init__(self, service, name, inputs):
        self.service, self.name, self.inputs = service, name, inputs

    def job_id(self):
        return self.name

    def status(self):
        return self.service.status_of(self.name)

    def error_message(self):
        return "The fridge warmed up.\nTry later."

    def result(self):
        converter = QUANTUM_PROGRAM_PARAMS_CONVERTERS[self.inputs["schema_version"]]
        program, options = converter.decoder(converter.model(**self.inputs))
        noise = NoiseModel()
        noise.add_all_qubit_quantum_error(coherent_unitary_error(RZZGate(ANGLE).to_matrix()), "cx")
        options.simulator.seed_simulator = 10**8 * (1 + list(self.service.jobs).index(self.name))
        options.simulator.angle_decimals = 12
        raw = run_quantum_program(AerSimulator(noise_model=noise), program, options.simulator)
        return reduce(
            lambda result, decoder: (
                decoder.decode(result) if decoder.is_applicable(result) else result
            ),
            DEFAULT_DECODERS["executor"],
            raw,
        )


class Service:
    """Keeps the jobs that it is sent. Tests replace ``status_of`` and ``on_submit``."""

    is_local = False

    def __init__(self):
        self.jobs = {}
        self.fractional = []
        self.device = Device(self)

    def status_of(self, name):
        return "DONE"

    def on_submit(self, name):
        pass

    def backend(self, name, use_fractional_gates=False):
        assert name == self.device.name
        self.fractional.append(use_fractional_gates)
        return self.device

    def job(self, name):
        return self.jobs[name]

    def _run(self, program_id, inputs, **_):
        assert program_id == "executor"
        name = f"job{len(self.jobs)}"
        self.on_submit(name)
        self.jobs[name] = Job(self, name, inputs)
        return self.jobs[name]
