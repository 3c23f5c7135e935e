"""uhlmann.qubit with noise in the body, against default.mixed and closed forms."""

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose

import pl_uhlmann as pu

TARGET, X = np.array([[0.7, 0.2j], [-0.2j, 0.3]]), np.array([0.8, 0.15])
BACKENDS = ["lightning.qubit", "default.qubit", "mps"]


def layers(x):
    qml.StronglyEntanglingLayers(x[0] * np.arange(6).reshape(1, 2, 3), [0, 1])


def noisy(x):
    layers(x)
    qml.cond(qml.measure(1, reset=True), qml.RX)(x[0], 0)
    qml.AmplitudeDamping(x[1], 0)


def stock(body, wrap=lambda device: device):
    node = qml.QNode(
        lambda x: (body(x), qml.density_matrix(0))[1], wrap(qml.device("default.mixed"))
    )
    return lambda x: ref.density_fidelity(node(x), TARGET)


def ours(body, device, **options):
    return qml.QNode(lambda x: (body(x), pu.fidelity(TARGET, [0], delta=0))[1], device, **options)


@pytest.mark.parametrize("method", ["best", "adjoint", "parameter-shift"])
@pytest.mark.parametrize("backend", BACKENDS)
def test_channels_measurements_and_resets(backend, method):
    node = ours(noisy, qml.device("uhlmann.qubit", backend=backend), diff_method=method)
    assert_allclose(node(X), stock(noisy)(X), atol=1e-7)
    assert_allclose(
        ref.gradient("autograd", node, X), ref.finite_difference(stock(noisy), X), atol=1e-6
    )


def test_shots():
    node = ours(noisy, qml.device("uhlmann.qubit", seed=1), shots=200_000)
    assert 0 < abs(node(X) - stock(noisy)(X)) < 0.005
    assert_allclose(
        ref.gradient("autograd", node, X), ref.finite_difference(stock(noisy), X), atol=0.03
    )


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_noise_model_sees_the_gates_inside_a_template(backend):
    rule = {qml.noise.op_eq(qml.CNOT): lambda op, **_: qml.DepolarizingChannel(0.2, op.wires[0])}

    def wrap(device):
        return qml.add_noise(device, qml.NoiseModel(rule))

    node, wanted = (
        ours(layers, wrap(qml.device("uhlmann.qubit", backend=backend))),
        stock(layers, wrap),
    )
    assert abs(wanted(X) - stock(layers)(X)) > 0.01
    assert_allclose(node(X), wanted(X), atol=1e-7)
    assert_allclose(ref.gradient("autograd", node, X), ref.finite_difference(wanted, X), atol=1e-6)


def test_a_noisy_circuit_needs_no_fidelity():
    def circuit(x):
        layers(x)
        qml.AmplitudeDamping(x[1], 0)
        return qml.expval(qml.Z(0)), qml.state(), qml.purity([0, 1])

    found, wanted = (qml.QNode(circuit, qml.device(n)) for n in ("uhlmann.qubit", "default.mixed"))
    for value, expected in zip(found(X), wanted(X), strict=True):
        assert_allclose(value, expected, atol=1e-7)
    expected = ref.finite_difference(lambda x: wanted(x)[0], X)
    assert_allclose(ref.gradient("autograd", lambda x: found(x)[0], X), expected, atol=1e-6)


def ghz(angle, wires):
    qml.RY(angle, 0)
    for wire in range(wires - 1):
        qml.CNOT([wire, wire + 1])


def test_a_little_noise_on_many_wires_stays_purified():
    @qml.qnode(qml.device("uhlmann.qubit"))
    def circuit(x):
        ghz(x[0], 17)
        qml.PhaseFlip(x[1], 3)
        return pu.fidelity(lambda: ghz(np.pi / 2, 17), range(17), delta=0), qml.expval(qml.Z(16))

    def exact(x):
        return (1 + (1 - 2 * x[1]) * np.sin(x[0])) / 2 + np.cos(x[0])

    assert_allclose(sum(circuit(X)), exact(X))
    found = ref.gradient("autograd", lambda x: sum(circuit(x)), X)
    assert_allclose(found, ref.finite_difference(exact, X), atol=1e-7)


@pytest.mark.parametrize("beside", [True, False])
def test_the_purity_of_one_wire_among_many(beside):
    @qml.qnode(qml.device("uhlmann.qubit"))
    def circuit(angle):
        ghz(angle, 17)
        return qml.purity(0), pu.fidelity(TARGET, [0], delta=0) if beside else qml.expval(qml.Z(1))

    assert_allclose(circuit(0.4)[0], (1 + np.cos(0.4) ** 2) / 2)
    assert_allclose(ref.gradient("autograd", lambda x: circuit(x)[0], 0.4), -np.sin(0.8) / 2)


@pytest.mark.parametrize("options", [{}, {"shots": 400_000}])
def test_a_noise_model_sees_a_trainable_gate_whole(options):
    rule = {qml.noise.op_eq(qml.Rot): lambda op, **_: qml.BitFlip(0.2, op.wires)}

    def wrap(device):
        return qml.add_noise(device, qml.NoiseModel(rule))

    both = qml.grad(lambda x: ours(layers, wrap(qml.device("uhlmann.qubit", seed=1)), **options)(x))
    slope, wanted = both(qml.numpy.array(X)), stock(layers, wrap)
    assert abs(wanted(X) - stock(layers)(X)) > 0.01
    assert_allclose(both.forward, wanted(X), atol=0.003)
    assert_allclose(slope, ref.finite_difference(wanted, X), atol=0.02)


def test_a_noise_model_of_gates_leaves_a_state_vector():
    model = qml.NoiseModel({qml.noise.op_eq(qml.RY): lambda op, **_: qml.RY(0.1, op.wires)})
    node = qml.QNode(
        lambda: (qml.RY(0.3, 0), qml.state())[1], qml.add_noise(qml.device("uhlmann.qubit"), model)
    )
    assert_allclose(node(), [np.cos(0.2), np.sin(0.2)])


def test_an_exact_protocol_after_noise_on_many_wires():
    sigma = np.diag([0.1, 0.2, 0.3, 0.4])

    def noise():
        qml.AmplitudeDamping(0.3, 0), qml.PhaseFlip(0.1, 1)

    @qml.qnode(qml.device("uhlmann.qubit"))
    def recovered():
        qml.QubitDensityMatrix(sigma, [0, 1])
        noise()
        pu.PetzRecovery(noise, sigma, [0, 1], delta=0)
        return qml.probs([0, 1])

    assert_allclose(recovered(), np.diag(sigma), atol=1e-8)
