"""Sending circuits to Braket task by task. Its plugin would hide each task's id and its state."""

import contextlib
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from importlib import import_module
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pl_uhlmann.services.queues import Queue, Returned, Sent, track

PROGRAM, PROGRAM_SET = "braket.ir.openqasm.program", "braket.ir.openqasm.program_set"
# How the SDK and the plugin stumble over a task, or an entry of one, that has no result.
_LACKS_A_RESULT = re.compile(
    "failed to complete|'NoneType' object|no attribute 'measurements'|NoSuchKey"
)
_NO_RESULT = (
    "A Braket task of this QNode's other measurements failed, was cancelled, or is still in the "
    "queue. It was not sent again. Look at its state in Braket's console."
)


class BraketQueue(Queue):
    def __init__(self, device: Any) -> None:
        self._device, self._service = device, device._device
        self._takes_sets = PROGRAM_SET in self._service.properties.action
        self.retries = device._max_retries
        self.poll_seconds, self.patience = (
            device._poll_interval_seconds,
            device._poll_timeout_seconds,
        )
        if device._parallel:
            self.at_once = device._max_parallel or self._service.DEFAULT_MAX_PARALLEL

    def send(self, tapes: Sequence[QuantumScript]) -> Sent:
        device, shots = self._device, tapes[0].shots.total_shots
        options = {"trainable_indices": frozenset(), "add_observables": not self._takes_sets}
        circuits = [device._pl_to_braket_circuit(tape, **options) for tape in tapes]
        if self._takes_sets:
            circuits = [import_module("braket.program_sets").ProgramSet(circuits, shots)]
        device._task = device._run_task(circuits[0], shots=shots * len(tapes))
        return self._watched(device._task, tapes)

    @contextlib.contextmanager
    def sending_once(self) -> Iterator[None]:
        self._device._max_retries = 0
        try:
            yield
        except Exception as error:
            if not _LACKS_A_RESULT.search(str(error)):
                raise
            raise qml.exceptions.DeviceError(_NO_RESULT) from error
        finally:
            self._device._max_retries = self.retries

    def attach(self, task: str, tapes: Sequence[QuantumScript]) -> Sent:
        found = import_module("braket.aws").AwsQuantumTask(task, self._service.aws_session)
        return self._watched(found, tapes)

    def _watched(self, task: Any, tapes: Sequence[QuantumScript]) -> Sent:
        def has_ended() -> bool:
            return task.state() in task.TERMINAL_STATES

        def read() -> list[Returned]:
            returned = self._read(task, _result_of(task), tapes)
            if self._device.tracker.active:
                track(self._device, returned, **self._device._tracking_data(task))
            return returned

        return Sent(task.id, read, has_ended, task.cancel)

    def _read(self, task: Any, result: Any, tapes: Sequence[QuantumScript]) -> list[Returned]:
        what = f"Task {task.id}"
        if result is None:
            if task.state(True) == "CANCELLED":
                return [Returned.cancelled(what)] * len(tapes)
            reason = task.metadata(True).get("failureReason") or "the service gave no reason"
            return [Returned.failed(what, reason)] * len(tapes)

        def read(entry: Any, tape: QuantumScript) -> Returned:
            if (failure := getattr(entry, "failureMetadata", None)) is not None:
                circuit = f"A circuit of task {task.id}"
                return Returned.failed(circuit, failure.failureReason, failure.retryable)
            if not hasattr(entry, "measurements"):
                return Returned.cancelled(what)
            qubits = self._device._map_wires(tape.measurements[0].wires)
            columns = list(map(list(entry.measured_qubits).index, qubits))
            return Returned(
                _counts_of_samples(entry.measurements, columns) if len(entry.measurements) else {}
            )

        return list(map(read, [own[0] for own in result] if self._takes_sets else [result], tapes))


def _result_of(task: Any) -> Any:
    """Or None. The SDK looks for one even if a program set has failed, and may find none."""
    try:
        return task.result()
    except import_module("botocore.exceptions").ClientError as error:
        if task.state(True) != "FAILED" or error.response["Error"]["Code"] != "NoSuchKey":
            raise
        return None


def braket_members(kind: Any, device: Any) -> dict[str, Any]:
    """The attributes that a view of the device needs, for the plugin's class `kind`."""

    def apply(self: Any, *args: Any, apply_identities: bool = True, **options: Any) -> Any:
        """The plugin pads idle wires with the gate `i`, which not every QPU lists."""
        circuit = kind.apply(self, *args, apply_identities=False, **options)
        for qubit in sorted(set(range(len(self.wires))) - set(map(int, circuit.qubits))):
            circuit = circuit.rz(qubit, 0) if apply_identities else circuit
        return circuit

    members, actions = dict[str, Any](), device._device.properties.action
    if "i" not in actions[PROGRAM].supportedOperations:
        members["apply"] = apply
    if PROGRAM_SET in actions:  # they fail on a circuit with no free parameter
        members["_parametrize_differentiable"] = property(lambda _: False)
    return members


def _counts_of_samples(samples: Any, columns: Sequence[int]) -> dict[str, int]:
    rows = np.asarray(samples, dtype=np.uint8)[:, list(columns)] + ord("0")
    return dict(Counter(row.tobytes().decode() for row in rows))
