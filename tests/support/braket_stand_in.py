"""A Braket QPU in this process. It stands for the SDK's session, so no connection is opened.

The SDK's own device and task classes run on top of it, and a local simulator gives the shots.
"""

import json
from types import SimpleNamespace

from botocore.exceptions import ClientError
from braket.default_simulator import StateVectorSimulator
from braket.ir.openqasm import Program, ProgramSet
from braket.task_result import ProgramSetExecutableFailure
from braket.task_result.program_set_executable_failure_v1 import ProgramSetExecutableFailureMetadata
from braket.tasks import GateModelQuantumTaskResult

ARN = "arn:aws:braket:::device/qpu/stand-in/stand-in"
# No `i`, as on IonQ.
GATES = ["x", "y", "z", "h", "s", "si", "t", "rx", "ry", "rz", "cnot", "cz", "swap"]
PAULIS = ["x", "y", "z", "h", "i"]
PROGRAM, PROGRAM_SET = "braket.ir.openqasm.program", "braket.ir.openqasm.program_set"
REASONS = {"task": "An internal error occurred", "entry": "Lost", "invalid": "Too many gates"}


def _as_json(value):
    return value.tolist() if hasattr(value, "tolist") else str(value)


def listing(program_sets, gates, shots, total):
    results = [
        {"name": name, "observables": None if name == "Probability" else PAULIS}
        for name in ("Sample", "Expectation", "Variance", "Probability")
    ]
    actions = {
        PROGRAM: {
            "supportedOperations": gates,
            "supportedResultTypes": results,
            "supportedPragmas": [],
        }
    }
    if program_sets:
        actions[PROGRAM_SET] = {"maximumExecutables": 100, "maximumTotalShots": total}
    header = "braket.device_schema.simulators.gate_model_simulator_device_capabilities"
    return {
        "braketSchemaHeader": {"name": header, "version": "1"},
        "service": {"executionWindows": [], "shotsRange": shots},
        "action": {k: {"actionType": k, "version": ["1"], **v} for k, v in actions.items()},
        "paradigm": {"qubitCount": 30},
        "deviceParameters": {},
    }


class StandIn:
    """Keeps each circuit that it ran, with the shots that it returned, and each of its tasks.

    `faults` gives the fault of a task from its number, from 1. "short" loses a shot of each
    circuit. "entry" fails the first circuit, "invalid" does so for good, and "task" fails them all.
    "queued" never starts, and "cancelled" is cancelled by the user. Asking about a task that is
    "unreachable" raises an error, and about an "interrupted" one a `KeyboardInterrupt`. Those
    two have run, and a queued one runs once its fault is lifted. A "stubborn" one is queued too,
    and ignores a request to cancel it. A program set with a failed circuit ends as FAILED, and
    has a result.
    """

    region = "us-east-1"

    def __init__(self, program_sets, barrier=True, shots=(10, 500), total=2000, faults=None):
        self.gates, self.range, self.total = GATES + ["barrier"] * barrier, shots, total
        self.listing = listing(program_sets, self.gates, shots, total)
        self.faults, self.ran, self.created = faults or {}.get, [], []

    @property
    def tasks(self):
        return len(self.created)

    @property
    def returned(self):
        return sum(shots for _, shots in self.ran)

    @property
    def live(self):
        return sum(task.status == "QUEUED" for task in self.created)

    def add_braket_user_agent(self, _): ...

    def default_bucket(self):
        return "bucket"

    def copy_session(self, *_, **__):
        return self

    def get_device(self, _):
        capabilities = json.dumps(self.listing)
        return {"deviceName": "Stand-in", "deviceType": "QPU", "deviceCapabilities": capabilities}

    def create_quantum_task(self, action, shots, **_):
        is_set = "programs" in json.loads(action)
        program = (ProgramSet if is_set else Program).parse_raw(action)
        programs = program.programs if is_set else [program]
        assert not is_set or shots <= self.total, "too many shots in a program set"
        assert self.range[0] <= shots // len(programs) <= self.range[1], "shots out of range"
        for line in (line for own in programs for line in own.source.splitlines()):
            assert "hermitian" not in line
            if " q[" in line and not line.startswith(("#", "b[")):
                assert line.split()[0].partition("(")[0] in self.gates
        task = SimpleNamespace(program=program, programs=programs, each=shots // len(programs))
        task.status, task.number, task.result = "QUEUED", self.tasks + 1, None
        self.created.append(task)
        self._advance(task, self.faults(task.number))
        return f"arn:aws:braket:{self.region}:0:quantum-task/{task.number}"

    def _advance(self, task, fault):
        is_set = isinstance(task.program, ProgramSet)
        if task.status != "QUEUED" or fault in ("queued", "stubborn"):
            return
        task.reason = REASONS.get(fault)
        if fault == "cancelled" or (fault in REASONS and (fault == "task" or not is_set)):
            task.status = "CANCELLED" if fault == "cancelled" else "FAILED"
            return
        each, failed = task.each - (fault == "short"), fault in REASONS
        self.ran += [(program.source, each) for program in task.programs[failed:]]
        result = StateVectorSimulator().run(task.program, shots=each * len(task.programs))
        if not is_set:
            result.resultTypes = GateModelQuantumTaskResult.from_object(result).result_types
        if failed:
            about = ProgramSetExecutableFailureMetadata(
                failureReason=task.reason, retryable=fault == "entry", category="DEVICE"
            )
            failure = ProgramSetExecutableFailure(inputsIndex=0, failureMetadata=about)
            result.programResults[0].executableResults[0] = failure
        task.status = "FAILED" if failed else "COMPLETED"
        task.result = result.json(encoder=_as_json)

    def _task(self, name):
        return self.created[int(name.split("/")[1]) - 1]

    def get_quantum_task(self, arn):
        task = self._task(arn)
        if (fault := self.faults(task.number)) in ("unreachable", "interrupted"):
            raise ConnectionError if fault == "unreachable" else KeyboardInterrupt
        self._advance(task, fault)
        return {
            "status": task.status,
            "failureReason": getattr(task, "reason", None),
            "actionMetadata": {
                "actionType": PROGRAM_SET if isinstance(task.program, ProgramSet) else PROGRAM
            },
            "queueInfo": {"queuePriority": "Normal", "position": "1"},
            "outputS3Bucket": "bucket",
            "outputS3Directory": f"tasks/{task.number}",
        }

    def cancel_quantum_task(self, arn):
        assert self._task(arn).status == "QUEUED"
        if self.faults(self._task(arn).number) != "stubborn":
            self._task(arn).status = "CANCELLED"

    def retrieve_s3_object_body(self, _, key):
        if (result := self._task(key).result) is None:
            raise ClientError({"Error": {"Code": "NoSuchKey"}}, "GetObject")
        return result
