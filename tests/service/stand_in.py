"""A stand-in for IBM's HTTP service, beneath ``requests`` and so beneath the whole real client.

The fake backends' files are its configurations and properties. Its host ends in ``.invalid``, and
sockets are blocked while it is installed.
"""

import base64
import io
import json
import re
import socket
import time
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cache, cached_property
from pathlib import Path
from urllib.parse import urlparse

import numpy as np
import requests
from ibm_quantum_schemas.common import CompressedTensorModel
from ibm_quantum_schemas.executor.version_2_0 import models
from qiskit.circuit.library import RZZGate
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, coherent_unitary_error
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import QiskitRuntimeService, fake_provider
from qiskit_ibm_runtime.accounts import management
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS

from qiskit_lowdeg._experiment import retrieval

#: The only error of ``ibm_manila``, five qubits in a line, is this ZZ rotation after each cx.
ANGLE = 0.3
DEVICES = "manila", "fez", "berlin", "sherbrooke", "fractional"
#: When the first job starts, unless a test says otherwise.
EPOCH = datetime(2030, 1, 1)
DROP = "drop"

_URL = "https://cloud.stand-in.invalid"
_INSTANCE = "crn:v1:bluemix:public:quantum-computing:us-east:a/account:instance::"


@cache
def _file(device, kind):
    folder = Path(fake_provider.__file__).parent / "backends" / device
    return (folder / f"{kind}_{device}.json").read_text()


@dataclass
class Job:
    """A job as it was received."""

    number: int
    request: dict
    size: int

    @cached_property
    def _decoded(self):
        converter = QUANTUM_PROGRAM_PARAMS_CONVERTERS[self.request["params"]["schema_version"]]
        return converter.decoder(converter.model(**self.request["params"]))

    @property
    def program(self):
        return self._decoded[0]

    @property
    def options(self):
        return self.request["params"]["options"]

    @property
    def executions(self):
        return self.program.shots * sum(item.size() for item in self.program.items)


class Service:
    """Keeps the jobs that it is sent. Tests replace its public methods to make trouble."""

    def __init__(self):
        self.jobs = {}
        self.requests = []

    def install(self, monkeypatch, folder):
        """Answer every request, and be the only saved account."""

        def blocked(*args, **options):
            raise AssertionError("A test tried to use the network.")

        for name in "connect", "connect_ex", "sendto":
            monkeypatch.setattr(socket.socket, name, blocked)
        monkeypatch.setattr(socket, "getaddrinfo", blocked)
        monkeypatch.setattr(requests.adapters.HTTPAdapter, "send", self._send)
        for name in "TOKEN", "URL", "INSTANCE", "CHANNEL":
            monkeypatch.delenv(f"QISKIT_IBM_{name}", raising=False)
        monkeypatch.setenv("IAM_URL", "https://iam.stand-in.invalid")
        monkeypatch.setenv("USAGE_DATA_OPT_OUT", "True")  # or each request walks the call stack
        accounts = str(folder / "accounts.json")
        monkeypatch.setattr(management, "_DEFAULT_ACCOUNT_CONFIG_JSON_FILE", accounts)
        QiskitRuntimeService.save_account(
            token="made-up", url=_URL, instance=_INSTANCE, filename=accounts, set_as_default=True
        )
        monkeypatch.setattr(retrieval, "RETRY_PAUSES", (0, 0, 0))
        return self

    def backend(self, name="ibm_manila", **options):
        """Return a device, as a user gets it."""
        return QiskitRuntimeService().backend(name, **options)

    def trouble(self, method, path):
        """Return DROP, or a status and a body, to give in place of the proper answer."""

    def on_submit(self, name):
        pass

    def status_of(self, name):
        return "Completed"

    def start_of(self, job):
        return EPOCH + timedelta(minutes=job.number)

    def properties_of(self, device):
        return json.loads(_file(device, "props"))

    def bits_of(self, job, index):
        """Return an item's bits, with shape (*its shape, shots, qubits)."""
        item, shots = job.program.items[index], job.program.shots
        seed = 10**9 * job.number + 10**6 * index
        if job.request["backend"] != "ibm_manila" or hasattr(item, "samplex"):
            shape = *item.shape, shots, item.circuit.num_clbits
            return np.random.default_rng(seed).random(shape) < 0.5
        noise = NoiseModel()
        noise.add_all_qubit_quantum_error(coherent_unitary_error(RZZGate(ANGLE).to_matrix()), "cx")
        sampler = SamplerV2.from_backend(AerSimulator(noise_model=noise), seed=seed)
        [result] = sampler.run([(item.circuit, item.circuit_arguments)], shots=shots).result()
        return result.join_data().to_bool_array(order="little")

    def _send(self, request, **_):
        url = urlparse(request.url)
        assert url.hostname.endswith(".invalid"), url
        path = url.path.removeprefix("/api/v1")
        self.requests.append((request.method, path))
        answer = self.trouble(request.method, path) or self._answer(request, path)
        if answer == DROP:
            raise requests.ConnectionError("The connection\nwas reset.")
        response = requests.Response()
        response.status_code, body = answer
        response.raw = io.BytesIO((body if isinstance(body, str) else json.dumps(body)).encode())
        response.headers["Content-Type"] = "application/json"
        response.request, response.url, response.encoding = request, request.url, "utf-8"
        return response

    def _answer(self, request, path):
        if path == "/identity/token":
            claims = json.dumps({"iat": int(time.time()), "exp": int(time.time()) + 3600})
            parts = [b'{"alg": "none"}', claims.encode(), b"unsigned"]
            token = b".".join(base64.urlsafe_b64encode(part).rstrip(b"=") for part in parts)
            return 200, {"access_token": token.decode()}
        if path.endswith("/resources/search"):
            instance = {"crn": _INSTANCE, "name": "lab", "service_plan_unique_id": "plan"}
            return 200, {"items": [{**instance, "doc": {"extensions": {"allocated": True}}}]}
        if path in ("/plan", "/instances/usage"):
            return 200, {}
        if path == "/backends":
            twins = [{"name": f"mock_{device}", "class": "mock"} for device in DEVICES]
            return 200, {"devices": [{"name": f"ibm_{device}"} for device in DEVICES] + twins}
        if match := re.fullmatch(r"/backends/([a-z]+_(\w+))/(\w+)", path):
            return 200, self._about_backend(*match.groups())
        if (request.method, path) == ("POST", "/jobs"):
            name = f"job{len(self.jobs)}"
            self.on_submit(name)
            self.jobs[name] = Job(len(self.jobs), json.loads(request.body), len(request.body))
            return 200, {"id": name, "backend": self.jobs[name].request["backend"]}
        if (match := re.fullmatch(r"/jobs/(\w+)(/results)?", path)) and match[1] in self.jobs:
            return 200, (self._result if match[2] else self._about_job)(match[1])
        return 404, {"errors": [{"message": "Not found"}]}

    def _about_backend(self, name, device, what):
        if what == "configuration":
            return json.loads(_file(device, "conf")) | {"backend_name": name}
        if what == "properties":
            return self.properties_of(device)
        return {"state": True, "status": "active"}

    def _about_job(self, name):
        state, request = {"status": self.status_of(name)}, self.jobs[name].request
        if state["status"] == "Failed":
            state["reason"] = "The fridge warmed up.\nTry later."
        program = {"id": request["program_id"]}
        return {"id": name, "backend": request["backend"], "program": program, "state": state}

    def _result(self, name):
        job = self.jobs[name]
        if self.status_of(name) != "Completed":
            return ""
        data, chunks = [], []
        for index, item in enumerate(job.program.items):
            bits = CompressedTensorModel.from_numpy(self.bits_of(job, index))
            data.append({"results": {item.circuit.cregs[0].name: bits}, "metadata": {}})
            part = {"idx_item": index, "size": item.size(), "element_range": (0, item.size(), 1)}
            part["permutation"] = list(range(len(item.shape)))
            start = self.start_of(job) + timedelta(milliseconds=index)
            stop = start + timedelta(milliseconds=1)
            chunks.append({"start": start, "stop": stop, "parts": [part]})
        sent = job.request["params"]["quantum_program"]
        return models.QuantumProgramResultModel(
            data=data,
            metadata={"chunk_timing": chunks},
            passthrough_data=sent["passthrough_data"],
            semantic_role=sent["semantic_role"],
        ).model_dump_json()


def failing(path, answers, method="GET"):
    """Return a ``trouble`` that gives these answers to the requests for one path, then none."""
    answers = iter(answers)
    return lambda *request: next(answers, None) if request == (method, path) else None
