"""uhlmann.mixed under a noise model."""

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose

import pl_uhlmann as pu

TARGET = np.array([[0.6, 0.2 - 0.1j], [0.2 + 0.1j, 0.4]])
MODEL = qml.NoiseModel(
    {qml.noise.op_eq(qml.CNOT): lambda op, **_: qml.DepolarizingChannel(0.1, op.wires[0])}
)
GATES = {
    "plain": lambda x: qml.IsingXX(x, [0, 1]),
    "adjoint": lambda x: qml.adjoint(qml.IsingXX(x, [0, 1])),
    "evolve": lambda x: qml.evolve(qml.X(0) @ qml.X(1), x),
    "ctrl": lambda x: (qml.H(2), qml.ctrl(qml.IsingXX(x, [0, 1]), 2)),
    "power": lambda x: qml.IsingXX(x, [0, 1]) ** 2,
    "state": lambda x: (qml.MottonenStatePreparation([0.6, 0, 0, 0.8], [0, 1]), qml.RX(x, 0)),
}


@pytest.mark.parametrize("name", GATES)
def test_a_devices_noise_model_sees_the_gates_of_default_mixed(name):
    def on(device, measure):
        noisy = qml.add_noise(qml.device(device), MODEL)
        return qml.QNode(lambda x: (GATES[name](x), measure())[1], noisy)

    state = on("default.mixed", lambda: qml.density_matrix(0))
    both = on("uhlmann.mixed", lambda: (pu.fidelity(TARGET, [0], delta=0), qml.density_matrix(0)))

    def exact(x):
        return ref.density_fidelity(state(x), TARGET)

    assert_allclose(both(1.1)[1], state(1.1), atol=1e-12)
    assert_allclose(both(1.1)[0], exact(1.1))
    found = ref.gradient("autograd", lambda x: both(x)[0], 1.1)
    assert_allclose(found, ref.finite_difference(exact, 1.1), atol=1e-7)


def test_an_exponent_under_a_devices_noise_model_is_refused():
    @qml.qnode(qml.add_noise(qml.device("uhlmann.mixed"), MODEL))
    def circuit(x):
        qml.CNOT([0, 1]) ** x
        return pu.fidelity(TARGET, [0], delta=0)

    with pytest.raises(ValueError, match="keeps off the.*rotations"):
        ref.gradient("autograd", circuit, 0.4)


@pytest.mark.parametrize("wires", [[0, 1], ["a", "b"]])
@pytest.mark.parametrize("first", [True, False])
def test_a_density_matrix_keeps_the_order_of_its_wires(wires, first):
    @qml.qnode(qml.device("uhlmann.mixed", wires=wires))
    def circuit(p):
        if not first:
            qml.CNOT(wires)
        qml.QubitDensityMatrix(p * np.diag([0, 1, 0, 0]) + (1 - p) * np.eye(4) / 4, wires[::-1])
        return qml.expval(qml.Z(wires[0]))

    assert np.isclose(circuit(0.3), -0.3)
    assert np.isclose(qml.grad(circuit)(qml.numpy.array(0.3)), -1)


def test_gates_and_noise_on_either_side_of_a_template_keep_their_order():
    def circuit(step):
        qml.RY(0.7, 1), qml.CNOT([1, 0]), qml.AmplitudeDamping(0.2, 0), qml.CRX(0.9, [0, 2])
        step()
        qml.CRY(1.3, [2, 0]), qml.AmplitudeDamping(0.3, 0), qml.H(0)
        return qml.density_matrix(0)

    def partial_swap():
        qml.BitFlip(0.1, 3)
        qml.QubitUnitary(
            np.cos(0.4) * np.eye(4) + 1j * np.sin(0.4) * qml.SWAP.compute_matrix(), [0, 3]
        )

    ours = qml.QNode(circuit, qml.device("uhlmann.mixed"))
    assert_allclose(
        ours(lambda: pu.DME(np.diag([0.9, 0.1]), 0.4, [0], copies=1)),
        qml.QNode(circuit, qml.device("default.mixed"))(partial_swap),
        atol=1e-12,
    )
