"""Simulated transmons behind the stand-in service, and so behind the real runtime client."""

from datetime import timedelta

from ibm_quantum_schemas.common import CompressedTensorModel
from ibm_quantum_schemas.executor.version_2_0 import models

from benchmarks._transmons import backend
from tests.service.stand_in import Service


class TransmonService(Service):
    """Adds a ``Device`` to the service's backends. Its jobs run in the order of their arrival."""

    def __init__(self, device):
        super().__init__()
        self.device = device
        self._answers = {}

    def backend(self, name=backend.NAME, **options):
        return super().backend(name, **options)

    def _answer(self, request, path):
        if path == f"/backends/{backend.NAME}/configuration":
            return 200, backend.configuration(self.device.chip)
        if path == f"/backends/{backend.NAME}/properties":
            return 200, backend.properties(self.device.chip)
        status, body = super()._answer(request, path)
        if path == "/backends":
            body["devices"].append({"name": backend.NAME})
        if (request.method, path, status) == ("POST", "/jobs", 200):
            job = self.jobs[body["id"]]
            if job.request["backend"] == backend.NAME:
                self._answers[body["id"]] = self._run(job)
        return status, body

    def _result(self, name):
        if name in self._answers and self.status_of(name) == "Completed":
            return self._answers[name]
        return super()._result(name)

    def _run(self, job):
        start = self.device.clock
        results = self.device.execute(job.program, job.options.get("rep_delay"))
        data = [
            {name: CompressedTensorModel.from_numpy(array) for name, array in arrays.items()}
            for arrays in results
        ]
        parts = [
            {"idx_item": index, "size": item.size(), "element_range": (0, item.size(), 1)}
            | {"permutation": list(range(len(item.shape)))}
            for index, item in enumerate(job.program.items)
        ]
        start, stop = (backend.EPOCH + timedelta(seconds=t) for t in (start, self.device.clock))
        sent = job.request["params"]["quantum_program"]
        return models.QuantumProgramResultModel(
            data=[{"results": arrays, "metadata": {}} for arrays in data],
            metadata={"chunk_timing": [{"start": start, "stop": stop, "parts": parts}]},
            passthrough_data=sent["passthrough_data"],
            semantic_role=sent["semantic_role"],
        ).model_dump_json()
