"""A fidelity needs no decorator on another device, and is sealed only where it must be."""

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose

import pl_uhlmann as pu

TARGET = np.array([[0.6, 0.2 - 0.1j], [0.2 + 0.1j, 0.4]])
OTHERS = ["lightning.qubit", "default.qubit", "default.mixed"]
ALL = ["uhlmann.qubit", "uhlmann.mixed", *OTHERS]


def body(angle=1.1):
    qml.RY(angle, 0)
    qml.CNOT([0, 1])


def measure():
    return pu.fidelity(TARGET, [0], degree=1)


def expected(angle=1.1, gate=None):
    """At degree 1 the value is (Tr ρσ)²."""
    turn = np.eye(2) if gate is None else qml.matrix(gate)
    rho = turn @ np.diag([np.cos(angle / 2), np.sin(angle / 2)]) ** 2 @ turn.conj().T
    return np.trace(rho @ TARGET).real ** 2


def lone(angle):
    body(angle)
    return measure()


@qml.transform
def overrotate(tape):
    ops = [qml.RY(1.1 * op.data[0], op.wires) if op.name == "RY" else op for op in tape.operations]
    return [tape.copy(operations=ops)], lambda results: results[0]


@pytest.mark.parametrize("framework", ["autograd", "torch", "jit"])
@pytest.mark.parametrize("trained", ["body", "target"])
def test_energies_beside_a_fidelity_on_lightning(framework, trained):
    @qml.qnode(qml.device("lightning.qubit"))
    def circuit(x):
        body(x if trained == "body" else 1.1)
        value = pu.fidelity(lambda: body(0.3 if trained == "body" else x), [0], degree=1)
        return value, qml.expval(qml.Z(0)), qml.expval(qml.X(1))

    def exact(x):
        a, b = (x, 0.3) if trained == "body" else (1.1, x)
        return ((1 + np.cos(a) * np.cos(b)) / 2) ** 2 + np.cos(a)

    assert_allclose(sum(circuit(0.7)), exact(0.7))
    found = ref.gradient(framework, lambda x: sum(circuit(x)), 0.7)
    assert_allclose(found, ref.finite_difference(exact, 0.7), atol=1e-8)


@pytest.mark.parametrize("name", ALL)
def test_a_transformed_inner_function_sees_the_gates_before_it(name):
    @qml.compile
    def ending():
        qml.RX(0.4, 0)
        return measure()

    circuit = qml.QNode(lambda x: (body(x), ending())[1], qml.device(name))
    assert_allclose(circuit(1.1), expected(gate=qml.RX(0.4, 0)))
    with pytest.raises(ValueError, match="param_shift needs.*outside the transformed function"):
        qml.gradients.param_shift(circuit)(qml.numpy.array(1.1))


@pytest.mark.parametrize("name", OTHERS)
def test_a_transform_that_changes_nothing_here_still_changes_the_gradient(name):
    circuit = overrotate(qml.QNode(lone, qml.device(name)))
    for angle in (0.0, 0.7):
        turned = overrotate(qml.QNode(lambda x: (body(x), qml.H(0), lone(0.5))[2], circuit.device))
        assert_allclose(circuit(angle), expected(1.1 * angle))
        assert_allclose(
            ref.gradient("autograd", turned, angle), ref.finite_difference(turned, angle), atol=1e-7
        )
    with pytest.raises(ValueError, match="overrotate cannot reach"):
        qml.gradients.param_shift(circuit)(qml.numpy.array(0.0))


@pytest.mark.parametrize("name", OTHERS)
def test_the_gradient_of_a_compiled_qnode(name):
    found = ref.gradient("autograd", qml.compile(qml.QNode(lone, qml.device(name))), 1.1)
    assert_allclose(found, ref.finite_difference(expected, 1.1), atol=1e-8)


@pytest.mark.filterwarnings("ignore:Snapshots are not supported")
@pytest.mark.parametrize("expand", [False, True])
@pytest.mark.parametrize("name", ALL)
def test_snapshots(name, expand):
    def circuit(last):
        body()
        qml.Snapshot("f", measure())
        qml.Snapshot("z", qml.expval(qml.Z(0)))
        qml.RX(0.4, 0)
        return last()

    node = qml.QNode(circuit, qml.device(name))
    node = pu.expand_fidelity(node) if expand else node
    if expand and name in ("uhlmann.qubit", "lightning.qubit"):  # which take none themselves
        with pytest.raises(ValueError, match="Leave pu.expand_fidelity out"):
            qml.snapshots(node)(measure)
        return
    ends = {measure: expected(gate=qml.RX(0.4, 0)), lambda: qml.expval(qml.Z(1)): np.cos(1.1)}
    for last, value in ends.items():
        assert_allclose(node(last), value)
        wanted = {"f": expected(), "z": np.cos(1.1), "execution_results": value}
        assert qml.snapshots(node)(last) == pytest.approx(wanted)


def test_a_sealed_fidelity_is_not_taken_for_a_snapshot():
    def circuit():
        body()
        qml.Snapshot("f", measure())
        return qml.expval(qml.Z(0))

    with pytest.raises(ValueError, match="must be the only measurement"):
        qml.tape.make_qscript(circuit)()


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("power", [False, True])
def test_an_observable_that_is_built_early_stays_one(name, power):
    @qml.qnode(qml.device(name))
    def circuit(b):
        body()
        qml.X(0) ** (b / np.pi)
        early = qml.X(0) ** (b / np.pi) if power else qml.X(0)
        value = measure()
        qml.QueuingManager.remove(early)  # as any measurement of it does
        return value, qml.expval(qml.Y(0))

    def exact(b):
        return expected(gate=qml.RX(b, 0)) - np.cos(1.1) * np.sin(b)

    found = ref.gradient("autograd", lambda b: sum(circuit(b)), 0.4)
    assert_allclose(found, ref.finite_difference(exact, 0.4), atol=1e-8)


@pytest.mark.parametrize(
    "transform",
    [
        lambda node: qml.fold_global(node, 3),
        lambda node: qml.noise.insert(node, qml.BitFlip, 0.05, position="end"),
        lambda node: qml.noise.insert(pu.expand_fidelity(node), qml.BitFlip, 0.05),
        lambda node: node.update(device=qml.noise.insert(node.device, qml.BitFlip, 0.05)),
        lambda node: node.update(device=pu.expand_fidelity(node.device)),
    ],
)
def test_an_earlier_call_changes_nothing(transform):
    noisy = qml.noise.insert(qml.device("default.mixed"), qml.PhaseFlip, 0.01)
    fresh, called = (qml.QNode(lone, noisy) for _ in range(2))
    called(1.1)
    view = called.device
    called(1.1)
    assert called.device is view
    assert transform(called)(1.1) == transform(fresh)(1.1)


def test_broadcast_expand():
    def circuit(x, target):
        body(x * np.array([1.0, 2.0]))
        return pu.fidelity(lambda: body(target), [0], delta=0)

    node = qml.transforms.broadcast_expand(qml.QNode(circuit, qml.device("uhlmann.qubit")))
    found = ref.gradient("autograd", lambda x: node(x, x)[1], 0.3)
    assert_allclose(found, -np.sin(0.3) / 2)
    with pytest.raises(ValueError, match="broadcast_expand needs.*do without it"):
        node(0.3, np.array([0.1, 0.2]))


@pytest.mark.parametrize("undeclared", ["layer", "channel"])
def test_a_wide_batch_on_default_qubit_that_no_operation_declares(undeclared):
    def circuit(x):
        if undeclared == "layer":
            qml.BasicEntanglerLayers(x[:, None, None], [0])
        else:
            qml.RY(1.0, 0), qml.AmplitudeDamping(x, 0)
        for wire in range(5 if undeclared == "layer" else 4):
            qml.CNOT([wire, wire + 1])
        return pu.fidelity(np.diag([0.8, 0.2]), [0], degree=1)

    def expected(x):
        """At degree 1 the value is a fixed multiple of (Tr ρσ)²."""
        one = np.sin(x / 2) ** 2 if undeclared == "layer" else np.sin(0.5) ** 2 * (1 - x)
        return (0.8 - 0.6 * one) ** 2

    node, x = qml.QNode(circuit, qml.device("default.qubit")), np.array([0.3, 0.7])
    slopes = qml.grad(lambda x: qml.numpy.log(node(x)).sum())(qml.numpy.array(x))
    assert_allclose(slopes, np.log(expected(x + 1e-6) / expected(x - 1e-6)) / 2e-6, rtol=1e-6)
