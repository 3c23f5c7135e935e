"""Sending many circuits to IBM as one job. The plugin sends a job for each."""

from collections import Counter
from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript

from pl_uhlmann._warnings import warn
from pl_uhlmann.services.ibm_compiler import IBMCompiler
from pl_uhlmann.services.queues import Queue, Returned, Sent, track

_ESTIMATORS_OWN = ("resilience_level", "resilience", "default_precision", "seed_estimator")
# The codes in IBM's registry of errors whose remedy is to try again.
_MAY_PASS = {1000, 1006, 1008, 1010, 1011, 1500, 9999}
_RETIRED_API = "2025-05-01"  # and any earlier version


class IBMQueue(Queue):
    at_once = 50

    def __init__(self, device: Any, compiler: IBMCompiler) -> None:
        self._device, self._compiler = device, compiler
        self._runtime = import_module("qiskit_ibm_runtime")

    def _warn_of_old_runtime(self) -> None:
        if not isinstance(self._device.backend, self._runtime.IBMBackend):
            return
        adapter = import_module("qiskit_ibm_runtime.api.rest.base").RestAdapterBase
        sent = getattr(adapter, "_HEADER_API_VERSION", {}).get("IBM-API-Version")
        if sent is not None and sent <= _RETIRED_API:
            warn(
                f"qiskit-ibm-runtime {self._runtime.__version__} speaks version {sent} of IBM's "
                "API, which IBM listed for sunset on 2027-01-01. Run pip install --upgrade "
                "qiskit-ibm-runtime, and ignore pip's complaint that pennylane-qiskit pins it."
            )

    def send(self, tapes: Sequence[QuantumScript]) -> Sent:
        device = self._device
        self._warn_of_old_runtime()
        if device._kwargs.get("resilience_level") or device._kwargs.get("resilience"):
            warn(
                "The device's resilience options are those of IBM's Estimator. A fidelity comes "
                "from counts, so they do not apply to it. Use pu.learn_transform with "
                "calibrate=True."
            )
        sampler = self._runtime.SamplerV2(mode=device._session or device.backend)
        options = {k: v for k, v in device._kwargs.items() if k not in _ESTIMATORS_OWN}
        sampler.options.update(**options)
        job = sampler.run(self._compiler(tapes), shots=tapes[0].shots.total_shots)
        if not isinstance(job, self._runtime.RuntimeJobV2):  # a simulator's, in this process
            returned = self._counts(job.result(), tapes)
            return Sent(None, lambda: returned)
        return self._watched(job, tapes)

    def attach(self, task: str, tapes: Sequence[QuantumScript]) -> Sent:
        if self._device.service is None:
            return super().attach(task, tapes)
        self._warn_of_old_runtime()
        return self._watched(self._device.service.job(task), tapes)

    def _watched(self, job: Any, tapes: Sequence[QuantumScript]) -> Sent:
        what = f"Job {job.job_id()}"

        def read() -> list[Returned]:
            # The SDK's own errors leave out the code, and the reason for a cancellation.
            reason, code = job._reason, job._reason_code
            if job.cancelled():
                return [Returned.cancelled(what, reason)] * len(tapes)
            if job.errored():
                may_pass = None if code is None else int(code) in _MAY_PASS
                return [Returned.failed(what, reason or job.error_message(), may_pass)] * len(tapes)
            if (results := job.result()) is not None and len(results) == len(tapes):
                return self._counts(results, tapes)
            # It was paid for, and its result may yet come, so it is not reported as failed.
            raise qml.exceptions.DeviceError(
                f"{what} has finished, but IBM gave an empty result. It was not sent again."
            )

        return Sent(job.job_id(), read, job.in_final_state, job.cancel)

    def _counts(self, results: Any, tapes: Sequence[QuantumScript]) -> list[Returned]:
        places = (self._device.wires.indices(tape.measurements[0].wires) for tape in tapes)
        pairs = zip(results, places, strict=True)
        returned = [Returned(_on_wires(r.join_data().get_counts(), own)) for r, own in pairs]
        track(self._device, returned)
        return returned


def _on_wires(counts: Mapping[str, int], places: Sequence[int]) -> dict[str, int]:
    """Qiskit writes its qubit 0 last."""
    result: Counter[str] = Counter()
    for bits, count in counts.items():
        result["".join(bits[-1 - place] for place in places)] += count
    return dict(result)
