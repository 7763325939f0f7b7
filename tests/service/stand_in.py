"""A stand-in for IBM's HTTP service, beneath ``requests`` and so beneath the whole real client.

The fake backends' files are its configurations and properties. Its host ends in ``.invalid``, and
sockets are blocked while it is installed.
"""

import base64
import io
import json
import re
import socket
import threading
import time
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cache, cached_property
from pathlib import Path
from urllib.parse import parse_qs, urlparse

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
from qiskit_ibm_runtime.api.session import STATUS_FORCELIST
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS

from qiskit_lowdeg._experiment import account, retrieval

#: The only error of ``ibm_manila``, five qubits in a line, is this ZZ rotation after each cx.
ANGLE = 0.3
DEVICES = "manila", "fez", "berlin", "sherbrooke", "fractional"
#: When the first job starts, unless a test says otherwise.
EPOCH = datetime(2030, 1, 1)
DROP = "drop"
#: The status of a job that the service stopped at its cap.
CAPPED = "Ran too long"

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
    #: When it was received, by the service's clock.
    time: float = 0.0
    cancelled: bool = False
    downloads: int = 0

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


class Clock:
    """Takes the place of the module ``time``. It moves only when somebody sleeps, and at once."""

    def __init__(self):
        self.now = 0.0

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds


class Service:
    """Keeps the jobs that it is sent. Tests replace its public methods to make trouble."""

    #: The jobs that it takes in any minute.
    jobs_per_minute = 5
    #: The seconds of device time that the account has left, if it has a limit.
    allowance = None

    def __init__(self):
        self.jobs = {}
        self.requests = []
        self.clock = Clock()
        self._lock = threading.Lock()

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
        monkeypatch.setattr(account, "time", self.clock)
        return self

    def backend(self, name="ibm_manila", **options):
        """Return a device, as a user gets it."""
        return QiskitRuntimeService().backend(name, **options)

    def trouble(self, method, path):
        """Return DROP, or a status and a body, to give in place of the proper answer."""

    def trouble_after(self, method, path):
        """The same, but the request has had its effect, and only its answer is lost."""

    def loops_of(self, job):
        """Return the loops in which a job runs, each a list of (item, range of its settings)."""
        return [[(index, range(item.size()))] for index, item in enumerate(job.program.items)]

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
        answer = self._exchange(request, path)
        # The client's adapter, which this replaces, repeats a POST up to five times after a 5xx.
        for left in range(5, -1, -1):
            if request.method != "POST" or answer[0] not in STATUS_FORCELIST:
                break
            if not left:
                raise requests.exceptions.RetryError(f"too many {answer[0]} error responses")
            answer = self._exchange(request, path)
        response = requests.Response()
        response.status_code, body, *headers = answer
        response.headers.update(*headers)
        response.raw = io.BytesIO((body if isinstance(body, str) else json.dumps(body)).encode())
        response.headers["Content-Type"] = "application/json"
        response.request, response.url, response.encoding = request, request.url, "utf-8"
        return response

    def _exchange(self, request, path):
        self.requests.append((request.method, path))
        if not (answer := self.trouble(request.method, path)):
            proper = self._answer(request, path)
            answer = self.trouble_after(request.method, path) or proper
        if answer == DROP:
            raise requests.ConnectionError("The connection\nwas reset.")
        return answer

    def _answer(self, request, path):
        if path == "/identity/token":
            claims = json.dumps({"iat": int(time.time()), "exp": int(time.time()) + 3600})
            parts = [b'{"alg": "none"}', claims.encode(), b"unsigned"]
            token = b".".join(base64.urlsafe_b64encode(part).rstrip(b"=") for part in parts)
            return 200, {"access_token": token.decode()}
        if path.endswith("/resources/search"):
            instance = {"crn": _INSTANCE, "name": "lab", "service_plan_unique_id": "plan"}
            return 200, {"items": [{**instance, "doc": {"extensions": {"allocated": True}}}]}
        if path == "/instances/usage" and self.allowance is not None:
            return 200, {"usage_limit_seconds": 600, "usage_consumed_seconds": 600 - self.allowance}
        if path in ("/plan", "/instances/usage"):
            return 200, {}
        if path == "/backends":
            twins = [{"name": f"mock_{device}", "class": "mock"} for device in DEVICES]
            return 200, {"devices": [{"name": f"ibm_{device}"} for device in DEVICES] + twins}
        if match := re.fullmatch(r"/backends/([a-z]+_(\w+))/(\w+)", path):
            return 200, self._about_backend(*match.groups())
        if (request.method, path) == ("POST", "/jobs"):
            return self._accept(request)
        if path == "/jobs":
            return 200, self._list(parse_qs(urlparse(request.url).query))
        if (match := re.fullmatch(r"/jobs/(\w+)/?(\w*)", path)) and match[1] in self.jobs:
            name, what = match.groups()
            if what == "cancel":
                if self._status(name) not in ("Queued", "Running"):
                    return 409, {"errors": [{"message": "The job has ended."}]}
                self.jobs[name].cancelled = True
                return 204, ""
            if what == "results":
                return self._download(name)
            if not what:
                return 200, self._about_job(name, self._status(name))
        return 404, {"errors": [{"message": "Not found"}]}

    def _accept(self, request):
        now = self.clock.now
        if sum(now - job.time < 60 for job in self.jobs.values()) >= self.jobs_per_minute:
            return 429, {"errors": [{"message": "Too many requests"}]}
        name = f"job{len(self.jobs)}"
        self.on_submit(name)
        self.jobs[name] = Job(len(self.jobs), json.loads(request.body), len(request.body), now)
        return 200, {"id": name, "backend": self.jobs[name].request["backend"]}

    def _list(self, query):
        names = [
            name
            for name, job in self.jobs.items()
            if set(query.get("tags", ())) <= set(job.request.get("tags", ()))
            and ("include_mocks" in query or not job.request["backend"].startswith("mock_"))
            and ("pending" not in query or self._status(name) in ("Queued", "Running"))
        ][:: 1 if query.get("sort") == ["ASC"] else -1]
        page = names[int(query.get("offset", [0])[0]) :][: int(query["limit"][0])]
        # The client takes no status from a list, and tests count on who asks for one.
        return {"jobs": [self._about_job(name, None) for name in page], "count": len(names)}

    def _status(self, name):
        return "Cancelled" if self.jobs[name].cancelled else self.status_of(name)

    def _download(self, name):
        job = self.jobs[name]
        with self._lock:
            job.downloads += 1
            if job.request.get("private") and job.downloads > 1:
                return 404, {"errors": [{"message": "The result has been read."}]}
        return 200, self._result(name)

    def _about_backend(self, name, device, what):
        if what == "configuration":
            return json.loads(_file(device, "conf")) | {"backend_name": name}
        if what == "properties":
            return self.properties_of(device)
        return {"state": True, "status": "active"}

    def _about_job(self, name, status):
        states = {
            "Failed": {"reason": "The fridge warmed up.\nTry later."},
            "Cancelled": {"reason": "The instance has reached its limit."},
            CAPPED: {"status": "Cancelled", "reason": "Ran too long", "reason_code": 1305},
        }
        request = self.jobs[name].request
        return {
            "id": name,
            "program": {"id": request["program_id"]},
            "state": {"status": status, **states.get(status, {})},
            **{key: request[key] for key in ("backend", "tags", "private") if key in request},
        }

    def _result(self, name):
        job = self.jobs[name]
        if self._status(name) != "Completed":
            return ""
        data, chunks = [], []
        for index, item in enumerate(job.program.items):
            bits = CompressedTensorModel.from_numpy(self.bits_of(job, index))
            data.append({"results": {item.circuit.cregs[0].name: bits}, "metadata": {}})
        for number, loop in enumerate(self.loops_of(job)):
            parts = [
                {
                    "idx_item": index,
                    "size": len(places),
                    "element_range": (places.start, places.stop, places.step),
                    "permutation": list(range(len(job.program.items[index].shape))),
                }
                for index, places in loop
            ]
            start = self.start_of(job) + timedelta(milliseconds=number)
            stop = start + timedelta(milliseconds=1)
            chunks.append({"start": start, "stop": stop, "parts": parts})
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
