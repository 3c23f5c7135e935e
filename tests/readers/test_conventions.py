"""Order and size are checked alike in every function that takes two objects."""

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose

import pl_uhlmann as pu

qi = pytest.importorskip("qiskit.quantum_info")

ONE = np.eye(4)[1]
MIXED = np.diag([0.1, 0.2, 0.3, 0.4])


def measured(target, *wires, **options):
    device = qml.device("uhlmann.qubit")
    return qml.QNode(lambda: pu.fidelity(target, *wires, delta=0, **options), device)()


@pytest.mark.parametrize("framework", ["numpy", "autograd", "jax", "torch"])
def test_a_qiskit_object_beside_an_array_of_any_framework(framework):
    pytest.importorskip(framework)
    with pytest.warns(UserWarning, match="rho is a Qiskit object"):
        pu.math.fidelity(qi.Statevector(ONE), qml.math.asarray(ONE, like=framework))


MIXTURES = {
    "fisher": lambda: pu.math.quantum_fisher(qi.DensityMatrix(MIXED), [np.diag([1, -1, 0, 0])]),
    "targets": lambda: measured([qi.Statevector(ONE), ONE, lambda: qml.X(0)], [0, 1]),
    "unitary": lambda: measured(np.eye(8)[1], [0], [1, 2], unitary=qi.Operator.from_label("IX")),
    "DMESUB": lambda: pu.DMESUB(qi.Operator(MIXED / 2), MIXED / 2, 1.0, [0, 1]),
    "petz": lambda: pu.PetzRecovery(qi.Kraus(qi.Operator.from_label("IX")), MIXED, [0, 1]),
    "decoder": lambda: pu.UhlmannDecoder(qi.Operator.from_label("IX"), np.eye(4, 2), [0, 1], [2]),
    "merging": lambda: pu.merge_state(
        qi.Statevector(np.eye(16)[1]), (1, 2, 1), ebits=0, unitary=np.eye(4)[[0, 1, 3, 2]], delta=0
    ),
}


@pytest.mark.parametrize("name", MIXTURES)
def test_every_function_warns_of_qiskits_order(name):
    with pytest.warns(UserWarning, match="is a Qiskit object"):
        MIXTURES[name]()


def test_an_mps_beside_its_own_vector():
    state = pytest.importorskip("quimb.tensor").MPS_computational_state("100")
    assert_allclose(pu.fidelity_matrix([state, state.to_dense()], [0], [1, 2]), 1)
    with pytest.warns(UserWarning, match=r"states\[0\] is an MPS.*to_dense"):
        pu.fidelity_matrix([state, state.to_dense()], [2], [0, 1])
    with pytest.warns(UserWarning, match="rho is an MPS"):
        pu.promises(state, state.to_dense(), [2], [0, 1])


def test_dynamiqs():
    dq = pytest.importorskip("dynamiqs")
    ket = dq.tensor(dq.fock(2, 1), dq.coherent(3, 0.5))
    mixed = dq.tensor(dq.thermal_dm(2, 0.5), dq.coherent_dm(3, 0.5))
    assert_allclose(pu.math.fidelity(ket, mixed), 0.25, atol=1e-5)
    assert_allclose(pu.math.fidelity(ket.dag(), mixed), 0.25, atol=1e-5)
    with pytest.raises(ValueError, match=r"subsystems \(3, 2\), and another state \(2, 3\)"):
        pu.math.fidelity(ket, dq.fock((3, 2), (0, 1)))


def test_a_square_list_of_qiskit_kets_is_a_batch():
    kets = [qi.Statevector.from_label(label) for label in "0+"]
    assert_allclose(pu.math.fidelity(kets, [1, 0]), [1, 0.5])
    assert_allclose(measured(kets, [0]), [1, 0.5])


def test_a_qiskit_isometry_is_a_channel():
    isometry = qi.Operator(np.eye(4)[:, [0, 1]], input_dims=(2,), output_dims=(2, 2))
    # Its input stays on Qiskit's qubit 0, which is our first.
    assert_allclose(pu.Channel(isometry).kraus, [np.eye(4)[:, [0, 2]]], atol=1e-12)
