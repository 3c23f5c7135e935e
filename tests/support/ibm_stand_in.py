"""IBM's service in this process. The SDK's own job class runs on it, with no connection."""

import json

from qiskit.primitives import BackendSamplerV2
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import RuntimeEncoder, RuntimeJobV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2


class IBMBackend(FakeManilaV2):
    """It has the name of the SDK's class for a real processor."""


class StandIn:
    """Plays the service and its client. `faults` gives a job's state from its number, from 1.

    That is "Cancelled", "interrupted" for a Ctrl-C while waiting, or the reason for a failure.
    """

    def __init__(self, faults=None):
        self.faults, self.jobs = faults or {}.get, []

    def backend(self):
        backend = IBMBackend()
        backend._service = self
        return backend

    def run(self, circuits, shots):
        """In place of `SamplerV2.run`."""
        result = BackendSamplerV2(backend=AerSimulator()).run(circuits, shots=shots).result()
        self.jobs.append((circuits, shots, json.dumps(result, cls=RuntimeEncoder)))
        return self.job(str(len(self.jobs)))

    def job(self, job_id):
        return RuntimeJobV2(None, self, job_id, "sampler", self)

    def job_get(self, job_id):
        if (fault := self.faults(int(job_id))) == "interrupted":
            raise KeyboardInterrupt
        if fault in (None, "Cancelled"):
            return {"state": {"status": fault or "Completed"}}
        return {"state": {"status": "Failed", "reason": fault}}

    def job_results(self, job_id):
        return self.jobs[int(job_id) - 1][2]

    def job_cancel(self, job_id): ...
