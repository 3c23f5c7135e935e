"""A Braket QPU in this process: a local simulator behind a real service's rules."""

from types import SimpleNamespace

from braket.aws import AwsDeviceType
from braket.circuits import Circuit
from braket.devices import LocalSimulator
from braket.program_sets import ProgramSet

GATES = ["x", "y", "z", "h", "i", "s", "si", "t", "rx", "ry", "rz", "cnot", "cz", "swap"]
PAULIS = ["x", "y", "z", "h", "i"]
PROGRAM, PROGRAM_SET = "braket.ir.openqasm.program", "braket.ir.openqasm.program_set"


class StandIn:
    """Keeps each circuit that it ran, with its shots, and counts its tasks."""

    type, name, arn = AwsDeviceType.QPU, "Stand-in", "stand-in"
    DEFAULT_SHOTS_QPU = 1000

    def __init__(self, program_sets, barrier=True, shots=(10, 500), total=2000):
        self.aws_session = SimpleNamespace(add_braket_user_agent=lambda _: None)
        self.simulator, self.ran, self.tasks = LocalSimulator(), [], 0
        self.gates, self.range, self.total = GATES + ["barrier"] * barrier, shots, total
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

    def _admit(self, circuit, shots):
        assert self.range[0] <= shots <= self.range[1], f"{shots} shots are out of range"
        assert {step.operator.name.lower() for step in circuit.instructions} <= set(self.gates)
        assert "hermitian" not in circuit.to_ir("OPENQASM").source
        self.ran.append((circuit, shots))

    def run(self, task, shots, inputs=None, **_):
        self.tasks += 1
        if isinstance(task, ProgramSet):
            assert task.total_shots <= self.total, "too many shots in a program set"
            for entry in task.entries:
                circuit = entry if isinstance(entry, Circuit) else entry.circuit
                self._admit(circuit, task.shots_per_executable)
            return self.simulator.run(task, shots=shots)
        self._admit(task, shots)
        return self.simulator.run(task, shots=shots, inputs=inputs)
