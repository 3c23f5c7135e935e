"""Sending many circuits to IBM as one job, on one layout. The plugin sends a job for each."""

from collections import Counter
from collections.abc import Mapping, MutableMapping, Sequence
from importlib import import_module
from typing import Any

from pennylane.tape import QuantumScript

from pl_uhlmann._warnings import warn
from pl_uhlmann.services.queues import RESUMED_WITHOUT_NOTES, Queue, Returned, Sent, track

_ESTIMATORS_OWN = ("resilience_level", "resilience", "default_precision", "seed_estimator")


class IBMQueue(Queue):
    """With `notes`, every circuit starts on the physical qubits that the first one got.

    Those are kept in the notes under "layout", since the compiler's choice follows the calibration.
    """

    def __init__(self, device: Any, notes: MutableMapping[str, Any] | None) -> None:
        self._device, self._notes = device, notes
        self._runtime = import_module("qiskit_ibm_runtime")

    def _transpiled(self, tape: QuantumScript, **options: Any) -> Any:
        device, given = self._device, self._device._transpile_args
        plugin = import_module("pennylane_qiskit.qiskit_device")
        circuit = plugin.circuit_to_qiskit(tape, device.num_wires, diagonalize=True, measure=True)
        if self._notes is not None:
            device._transpile_args = {"seed_transpiler": 0, **given, **options}
        try:
            return device.compile_circuits([circuit])[0]
        finally:
            device._transpile_args = given

    def _compiled(self, tape: QuantumScript) -> Any:
        notes = self._notes
        if notes is not None and "layout" in notes:
            # Routing moves the qubits. A circuit that only tests the readout goes where they end.
            return self._transpiled(
                tape, initial_layout=notes["layout"]["end" if _is_test(tape) else "start"]
            )
        free = self._transpiled(tape)
        if notes is None or free.layout is None:
            return free
        if (
            notes.get(RESUMED_WITHOUT_NOTES)
            and "initial_layout" not in self._device._transpile_args
        ):
            warn(
                "checkpoint is of version 1, which does not store the physical qubits. If the "
                "processor was recalibrated since, the rest of the run may use other qubits "
                "than its tests of readout did. Give the device its earlier initial_layout."
            )
        # From a given start the compiler routes otherwise, and every later circuit has one.
        start = free.layout.initial_index_layout(filter_ancillas=True)
        fixed = self._transpiled(tape, initial_layout=start)
        notes["layout"] = {"start": start, "end": fixed.layout.final_index_layout()}
        return fixed

    def send(self, tapes: Sequence[QuantumScript]) -> Sent:
        device = self._device
        if device._kwargs.get("resilience_level") or device._kwargs.get("resilience"):
            warn(
                "The device's resilience options are those of IBM's Estimator. A fidelity comes "
                "from counts, so they do not apply to it. Use pu.learn_transform with "
                "calibrate=True."
            )
        sampler = self._runtime.SamplerV2(mode=device._session or device.backend)
        options = {k: v for k, v in device._kwargs.items() if k not in _ESTIMATORS_OWN}
        sampler.options.update(**options)
        if self._notes is not None and "layout" not in self._notes:
            self._compiled(min(tapes, key=_is_test))
        circuits = list(map(self._compiled, tapes))
        return self._watched(sampler.run(circuits, shots=tapes[0].shots.total_shots), tapes)

    def attach(self, task: str, tapes: Sequence[QuantumScript]) -> Sent:
        if self._device.service is None:
            return super().attach(task, tapes)
        return self._watched(self._device.service.job(task), tapes)

    def _watched(self, job: Any, tapes: Sequence[QuantumScript]) -> Sent:
        errors, what = self._runtime.exceptions, f"Job {job.job_id()}"

        def wait() -> list[Returned]:
            try:
                results = job.result()
            except errors.RuntimeJobMaxTimeoutError as error:
                return [Returned({}, f"{what} ran too long: {error.message}", True)] * len(tapes)
            except errors.RuntimeJobFailureError as error:
                return [Returned.failed(what, error.message)] * len(tapes)
            except errors.RuntimeInvalidStateError:
                return [Returned.cancelled(what)] * len(tapes)
            places = (self._device.wires.indices(tape.measurements[0].wires) for tape in tapes)
            pairs = zip(results, places, strict=True)
            returned = [Returned(_on_wires(r.join_data().get_counts(), own)) for r, own in pairs]
            track(self._device, returned)
            return returned

        if not isinstance(job, self._runtime.RuntimeJobV2):  # a simulator's, in this process
            returned = wait()
            return Sent(None, lambda: returned)
        return Sent(job.job_id(), wait, job.in_final_state, job.cancel)


def _is_test(tape: QuantumScript) -> bool:
    return all(op.name in ("PauliX", "Barrier") for op in tape.operations)


def _on_wires(counts: Mapping[str, int], places: Sequence[int]) -> dict[str, int]:
    """Qiskit writes its qubit 0 last."""
    result: Counter[str] = Counter()
    for bits, count in counts.items():
        result["".join(bits[-1 - place] for place in places)] += count
    return dict(result)
