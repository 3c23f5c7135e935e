"""A Braket QPU in this process: a local simulator behind a real service's rules and faults."""

from types import SimpleNamespace

from braket.aws import AwsDeviceType
from braket.circuits import Circuit
from braket.devices import LocalSimulator
from braket.program_sets import ProgramSet
from braket.task_result import ProgramSetExecutableFailure
from braket.task_result.program_set_executable_failure_v1 import ProgramSetExecutableFailureMetadata

# No `i`, as on IonQ.
GATES = ["x", "y", "z", "h", "s", "si", "t", "rx", "ry", "rz", "cnot", "cz", "swap"]
PAULIS = ["x", "y", "z", "h", "i"]
PROGRAM, PROGRAM_SET = "braket.ir.openqasm.program", "braket.ir.openqasm.program_set"
FAILED_ENTRY = ProgramSetExecutableFailure(
    inputsIndex=0,
    failureMetadata=ProgramSetExecutableFailureMetadata(
        failureReason="stand-in", retryable=True, category="DEVICE"
    ),
)


class StandIn:
    """Keeps each circuit that it ran, with the shots that it returned, and counts its tasks.

    `faults` gives the fault of a task from its number: "short" loses a shot of each circuit,
    "entry" fails the first circuit, and "task" fails them all.
    """

    type, name, arn = AwsDeviceType.QPU, "Stand-in", "stand-in"
    DEFAULT_SHOTS_QPU = 1000

    def __init__(self, program_sets, barrier=True, shots=(10, 500), total=2000, faults=None):
        self.aws_session = SimpleNamespace(add_braket_user_agent=lambda _: None)
        self.simulator, self.ran, self.tasks = LocalSimulator(), [], 0
        self.gates, self.range, self.total = GATES + ["barrier"] * barrier, shots, total
        self.faults = faults or {}.get
        results = [
            SimpleNamespace(name=name, observables=None if name == "Probability" else PAULIS)
            for name in ("Sample", "Expectation", "Variance", "Probability")
        ]
        action = {
            PROGRAM: SimpleNamespace(
                supportedOperations=self.gates, supportedResultTypes=results, supportedPragmas=[]
            )
        }
        if program_sets:
            action[PROGRAM_SET] = SimpleNamespace(maximumExecutables=100, maximumTotalShots=total)
        self.properties = SimpleNamespace(action=action, service=SimpleNamespace(shotsRange=shots))

    def __call__(self, *_, **__):
        """It stands for the class `AwsDevice` too."""
        return self

    @property
    def returned(self):
        return sum(shots for _, shots in self.ran)

    def run(self, task, shots, inputs=None, **_):
        self.tasks += 1
        fault, is_set = self.faults(self.tasks), isinstance(task, ProgramSet)
        entries, each = (task.entries, task.shots_per_executable) if is_set else ([task], shots)
        circuits = [entry if isinstance(entry, Circuit) else entry.circuit for entry in entries]
        assert not is_set or task.total_shots <= self.total, "too many shots in a program set"
        assert self.range[0] <= each <= self.range[1], f"{each} shots are out of range"
        for circuit in circuits:
            assert {step.operator.name.lower() for step in circuit.instructions} <= set(self.gates)
            assert "hermitian" not in circuit.to_ir("OPENQASM").source
        if fault == "task" or (fault == "entry" and not is_set):
            return SimpleNamespace(result=lambda: None, id="failed", state=lambda: "FAILED")
        each -= fault == "short"
        self.ran += [(circuit, each) for circuit in circuits[fault == "entry" :]]
        if not is_set:
            return self.simulator.run(task, shots=each, inputs=inputs)
        done = self.simulator.run(ProgramSet(entries, each), shots=each * len(entries))
        if fault == "entry":
            done.result().entries[0].entries[0] = FAILED_ENTRY
        return done

    def run_batch(self, circuits, shots, inputs=None, **_):
        pairs = zip(circuits, inputs or [None] * len(circuits), strict=True)
        tasks = [self.run(circuit, shots, own) for circuit, own in pairs]

        def results(fail_unsuccessful=False, **_):
            found = [task.result() for task in tasks]
            if fail_unsuccessful and None in found:
                raise RuntimeError("a task failed to complete")
            return found

        return SimpleNamespace(results=results, tasks=tasks, unsuccessful=set())
