"""What we assume of PennyLane's private parts, and the changes announced for after 0.45."""

import re
import subprocess
import sys
from pathlib import Path

import pennylane as qml
import pytest

import pl_uhlmann as pu
from pl_uhlmann._internals import operators, tools, workflow


def test_the_qnode_is_found_however_its_tape_is_built():
    seen = []

    def circuit():
        seen.append(workflow.caller())
        return qml.probs(0)

    node = qml.compile(
        qml.QNode(qml.transforms.cancel_inverses(circuit), qml.device("default.qubit"))
    )
    node()
    qml.draw(node)()
    qml.specs(node)()
    qml.workflow.construct_execution_config(node)()
    for qnode, transforms in seen:
        assert qnode is node
        assert list(map(workflow.stock_name, transforms)) == ["cancel_inverses", "compile"]
    qml.QNode(lambda: (qml.tape.make_qscript(circuit)(), qml.probs(0))[1], node.device)()
    assert seen[-1] == (None, ())


AFTER_0_45 = """
import pennylane as qml
del qml.resource.ResourcesOperation
allowed = {qml.GlobalPhase: lambda self, phi: 0, qml.resource.Resources: lambda self, **named: 0}
for kind, only in allowed.items():
    def checked(self, *args, _init=kind.__init__, _only=only, **options):
        _only(self, *args, **options)
        _init(self, *args, **options)
    kind.__init__ = checked
qml.operation.Operator.__hash__ = lambda self: 0
import pl_uhlmann as pu
ops = [pu.UhlmannTransform(qml.RY(x, 0), qml.H(0), [0], [1], degree=3) for x in (1.0, 2.0)]
assert hash(ops[0]) != hash(ops[1])
assert ops[0].resources().num_gates == len(ops[0].decomposition())
"""


def test_templates_survive_the_announced_changes():
    subprocess.run([sys.executable, "-c", AFTER_0_45], check=True)


def test_no_other_package_reaches_into_pennylane():
    private = re.compile(
        r"qml\.[\w.]*\._|from pennylane\S* import _|\._(primitive|prng_key|debugger)"
    )
    allowed = "_internals", "services"
    files = [p for p in Path(pu.__file__).parent.rglob("*.py") if p.parent.name not in allowed]
    assert [p.name for p in files if private.search(p.read_text())] == []


@pytest.mark.parametrize("frame", ["_CONSTRUCT", "_TRANSFORMED_FUNCTION", "_MAKE_QSCRIPT"])
def test_a_stack_that_is_misread_raises(monkeypatch, frame):
    monkeypatch.setattr(workflow, frame, ("pennylane.moved", "elsewhere"))
    workflow.require_known_stack.cache_clear()
    circuit = qml.QNode(lambda: pu.fidelity([1, 0], [0]), qml.device("uhlmann.qubit"))
    with pytest.raises(RuntimeError, match="cannot find its QNode.*PennyLane"):
        circuit()


@pytest.mark.parametrize("name", tools._TOOLS)
def test_a_tool_is_found_by_its_probe_and_one_that_has_moved_raises(monkeypatch, name):
    tools._require_found.cache_clear()
    assert tools.asked_by(name) is False
    monkeypatch.setitem(tools._TOOLS, name, tools._TOOLS[name]._replace(module="pennylane.moved"))
    tools._require_found.cache_clear()
    with pytest.raises(RuntimeError, match=f"cannot tell when {name} calls it"):
        tools.asked_by(name)


def test_noise_that_would_be_missed_raises(monkeypatch):
    """Under another name, the model would be taken for a transform that keeps the state."""
    monkeypatch.setattr(qml.add_noise.tape_transform, "__name__", "with_noise")
    workflow.require_known_stack.cache_clear()
    circuit = qml.QNode(lambda: pu.fidelity([1, 0], [0]), qml.device("default.mixed"))
    with pytest.raises(RuntimeError, match="cannot recognise the transform with_noise"):
        qml.add_noise(circuit, qml.NoiseModel({}))()


def test_a_cache_tells_two_targets_apart():
    tapes = [qml.tape.QuantumScript([], [pu.fidelity(t, [0], delta=0)]) for t in ([1, 0], [0, 1])]
    assert qml.execute(tapes, qml.device("uhlmann.qubit"), cache=True) == (1, 0)


def test_a_tapes_wires_are_those_that_pennylane_would_find():
    def tape():
        ops = [qml.CRX(0.1, ["b", 3]), qml.GlobalPhase(1), qml.Toffoli([0, "b", 7])]
        return qml.tape.QuantumScript(ops, [qml.probs([9, 0])])

    filled = tape()
    assert operators.wires_of_tape(filled) == ("b", 3, 0, 7, 9)
    assert filled.wires == tape().wires
    assert operators.wires_of_tape(filled.copy(operations=[])) == (9, 0)
