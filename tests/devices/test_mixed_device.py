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
