"""The long circuit on other simulators: multiplied out where that is safe, and priced first."""

import numpy as np
import pennylane as qml
import pytest
import reference_simulator as simulator
from numpy.testing import assert_allclose
from reference import finite_difference, gradient, installed

import pl_uhlmann as pu

X = np.array([0.7, 1.9])
DEGREE = 5


def state(angle, width=3):
    ops = [qml.RY(angle, 0), qml.RX(0.4, 1), qml.CNOT([0, width - 1]), qml.T(0), qml.CY([1, 0])]
    return ops + [qml.CRY(0.5 + wire, [0, wire]) for wire in range(1, width)]


def circuit(x, width=3):
    state(x[0], width)
    return pu.fidelity(lambda: state(x[1], width), [0, 1], degree=DEGREE, rank=2)


def expected(x, width=3):
    wires = list(range(width))
    states = (simulator.simulate(state(angle, width), wires) for angle in x)
    values = simulator.singular_values(*(simulator.partial_trace(s, wires, [0, 1]) for s in states))
    return (
        abs(values @ pu.qsp.sign_polynomial(rank=2, degree=DEGREE).phases().response(values)) ** 2
    )


def sent(qnode):
    (tape,), _ = qml.workflow.construct_batch(qnode, level="device")(X)
    return tape.operations


@pytest.mark.parametrize(
    ("name", "method", "framework"),
    [
        ("lightning.qubit", "adjoint", "autograd"),
        ("lightning.qubit", "adjoint", "jit"),
        ("lightning.qubit", "parameter-shift", "torch"),
        ("lightning.kokkos", "adjoint", "autograd"),
        ("default.qubit", "adjoint", "autograd"),
        ("default.qubit", "backprop", "torch"),
        ("default.mixed", "backprop", "autograd"),
    ],
)
def test_constant_blocks_as_matrices_keep_the_value_and_the_gradient(name, method, framework):
    qnode = qml.QNode(circuit, qml.device(installed(name)), diff_method=method)
    assert len(sent(qnode)) < len(sent(pu.expand_fidelity(qnode))) / 5
    assert_allclose(qnode(X), expected(X), atol=1e-10)
    assert_allclose(gradient(framework, qnode, X), finite_difference(expected, X), atol=1e-7)


def test_so_they_do_where_a_phase_is_wider_than_a_matrix():
    assert_allclose(qml.QNode(circuit, qml.device("lightning.qubit"))(X, 7), expected(X, 7))


def test_so_they_do_beside_a_batch():
    xs = np.array([[0.7, 0.2], [1.9, 1.0]])
    found = qml.QNode(circuit, qml.device("default.qubit"))(xs)
    assert_allclose(found, list(map(expected, xs.T)), atol=1e-10)


def gpu():
    from lightning_stand_in import StandIn

    kind = type("GPU", (StandIn,), {"__module__": "pennylane_lightning.lightning_gpu"})
    return kind("lightning.gpu", 6)


def transformed_after_use():
    qnode = qml.QNode(circuit, qml.device("default.mixed"))
    qnode(X)
    return qml.noise.insert(qnode.device, qml.BitFlip, 0.01, position="end")


@pytest.mark.parametrize(
    "make",
    [
        gpu,
        transformed_after_use,
        lambda: qml.noise.insert(qml.device("default.mixed"), qml.BitFlip, 0.01, position="end"),
        lambda: pu.expand_fidelity(qml.device("default.qubit")),
        lambda: type("Mine", (qml.devices.DefaultQubit,), {})(),
        lambda: qml.device(installed("qiskit.aer"), wires=6, backend="aer_simulator_statevector"),
        lambda: qml.device(installed("braket.local.qubit"), wires=6),
    ],
)
def test_whatever_could_tell_the_difference_gets_plain_gates(make):
    assert "QubitUnitary" not in {op.name for op in sent(qml.QNode(circuit, make()))}


def noisy_ghz(width, **options):
    qml.H(0)
    for wire in range(1, width):
        qml.CNOT([0, wire])
    for wire in range(width):
        qml.DepolarizingChannel(0.01, wire)
    return pu.fidelity(np.eye(2**width) / 2**width, range(width), **options)


@pytest.mark.parametrize("expand", [lambda qnode: qnode, pu.expand_fidelity])
@pytest.mark.parametrize(("name", "width"), [("default.mixed", 3), ("lightning.qubit", 7)])
def test_a_circuit_that_cannot_be_held_is_refused_with_its_size(name, width, expand):
    qnode = expand(qml.QNode(noisy_ghz, qml.device(name)))
    message = f"gates on {6 * width} wires of {name}, needs about .* GiB.*delta=0.*uhlmann.qubit"
    with pytest.raises(pu.TooLargeError, match=message):
        qnode(width, degree=3)
    assert qml.specs(qnode, level="device")(width, degree=3).resources.num_gates > 10


def test_what_backpropagation_keeps_counts_too(monkeypatch):
    monkeypatch.setattr("pl_uhlmann._checks.available_memory", lambda: 2**26)
    qnode = qml.QNode(circuit, qml.device("default.qubit"))
    assert_allclose(qnode(X, 8), expected(X, 8))
    with pytest.raises(pu.TooLargeError, match="16 wires"):
        gradient("autograd", lambda x: qnode(x, 8), X)


@pytest.mark.parametrize(
    "slow",
    [
        lambda: qml.QNode(noisy_ghz, qml.device("default.mixed"))(2),
        lambda: gradient("autograd", qml.QNode(long, qml.device("default.qubit"), shots=9), X),
    ],
)
def test_minutes_of_work_are_announced_before_they_start(slow):
    # The warning is an error here, so the work never starts.
    with pytest.raises(pu.UhlmannWarning, match=r"take roughly [\d,]+ min.*delta=0"):
        slow()


def long(x):
    state(x[0])
    return pu.fidelity(lambda: state(x[1]), [0, 1], delta=0.005)
