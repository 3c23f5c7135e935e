import jax
import numpy as np
import pennylane as qml
import pytest
import reference as ref
import torch
from numpy.testing import assert_allclose
from scipy.linalg import expm

import pl_uhlmann as pu

WRAP = {
    "autograd": qml.numpy.array,
    "jax": jax.numpy.array,
    "torch": lambda x: torch.tensor(x, requires_grad=True),
}


def from_fidelity(state, x, step=2e-4):
    """Minus twice the Hessian of F between purifications, by finite differences."""
    x = np.asarray(x, dtype=float)
    units = step * np.eye(x.size).reshape(-1, *x.shape)

    def loss(shift):
        return 1 - ref.fidelity(state(x - shift / 2), state(x + shift / 2))

    return np.array([[loss(a + b) - loss(a - b) for a in units] for b in units]) / step**2


@pytest.mark.parametrize(
    "spectrum", [[1, 0, 0, 0], [0.7, 0.3, 0, 0], [0.4, 0.4, 0.1, 0.1], [0.25] * 4]
)
def test_from_a_density_matrix(rng, spectrum):
    moves = 0.3 * ref.gaussian(rng, 3, 4, 4)

    def factor(x):
        matrix = expm(np.tensordot(x, moves, 1)) * np.sqrt(spectrum)
        return matrix / np.linalg.norm(matrix)

    slopes = [(ref.reduced(factor(h)) - ref.reduced(factor(-h))) / 2e-6 for h in 1e-6 * np.eye(3)]
    found = pu.math.quantum_fisher(ref.reduced(factor(np.zeros(3))), slopes)
    assert_allclose(found, from_fidelity(factor, np.zeros(3)), atol=2e-6)


def layers(weights):
    qml.StronglyEntanglingLayers(weights, range(3))


@pytest.mark.parametrize("framework", WRAP)
@pytest.mark.parametrize("system", [1, 2, 3])
def test_from_a_qnode(rng, framework, system):
    @qml.qnode(qml.device("lightning.qubit"))
    def circuit(weights):
        layers(weights)
        return pu.fidelity(qml.X(0), [0])

    def state(weights):
        return qml.matrix(layers, wire_order=range(3))(weights)[:, 0].reshape(2**system, -1)

    weights, fisher = rng.normal(size=(1, 3, 3)), pu.quantum_fisher(circuit, range(system))
    found = (jax.jit(fisher) if framework == "jax" else fisher)(WRAP[framework](weights))
    assert found.shape == (1, 3, 3) * 2
    assert_allclose(qml.math.toarray(found).reshape(9, 9), from_fidelity(state, weights), atol=2e-6)


def test_scale_and_shape_are_pennylanes():
    @qml.qnode(qml.device("default.qubit"))
    def circuit(a, data, b):
        qml.RX(data, 0)
        qml.RY(a[0, 0] * b, 0)
        qml.CRX(a[1, 0], [0, 1])
        return qml.probs()

    args = qml.numpy.array([[0.3], [0.9]]), 0.4, qml.numpy.array(1.2)
    stock = qml.gradients.quantum_fisher(circuit)(*args)
    for ours, theirs in zip(pu.quantum_fisher(circuit, [0, 1])(*args), stock, strict=True):
        assert ours.shape == theirs.shape
        assert_allclose(ours, theirs, atol=1e-12)
    assert_allclose(pu.quantum_fisher(circuit, [0], argnums=1)(np.zeros((2, 1)), 0.4, 0.0), 1)


@pytest.mark.parametrize("framework", WRAP)
@pytest.mark.parametrize("idle", [0, 7])
def test_noise_and_its_gradient(framework, idle):
    @qml.qnode(qml.device("default.mixed"))
    def circuit(x):
        qml.RY(x[0], 0)
        qml.DepolarizingChannel(x[1], 0)
        qml.Identity(range(idle + 1))
        return qml.probs(0)

    # The Bloch vector has the length r = 1 - 4p/3.
    fisher, r = pu.quantum_fisher(circuit, [0]), 0.8
    found = qml.math.toarray(fisher(WRAP[framework](np.array([0.3, 0.15]))))
    assert_allclose(found, np.diag([r**2, 16 / 9 / (1 - r**2)]), atol=1e-10)
    slopes = ref.gradient(framework, lambda x: fisher(x)[0, 0], [0.3, 0.15])
    assert_allclose(slopes, [0, -8 * r / 3], atol=1e-9)


def test_noise_models_resets_and_a_wide_system():
    def circuit(theta, width=1):
        qml.RY(theta, 0)
        for wire in range(1, width):
            qml.CNOT([0, wire])
        qml.H("spare")
        qml.measure("spare", reset=True) if width == 1 else None
        return qml.probs(0)

    model = qml.NoiseModel(
        {qml.noise.op_eq(qml.RY): lambda op, **_: qml.DepolarizingChannel(0.15, 0)}
    )
    device, theta = qml.device("default.mixed"), qml.numpy.array(0.3)
    for noisy in (
        qml.add_noise(qml.QNode(circuit, device), model),
        qml.QNode(circuit, qml.add_noise(device, model)),
    ):
        assert_allclose(pu.quantum_fisher(noisy, [0])(theta), 0.64)
    assert_allclose(pu.quantum_fisher(qml.QNode(circuit, device), range(17))(theta, width=18), 1)


def test_as_the_metric_of_the_natural_gradient():
    @qml.qnode(qml.device("uhlmann.qubit"))
    def circuit(x):
        qml.RY(x[0], 0)
        qml.CNOT([0, 1])
        qml.RY(x[1], 0)
        return pu.fidelity(np.diag([0.8, 0.2]), [0], delta=0)

    x = qml.numpy.array([1.0, 0.7])
    moved = qml.QNGOptimizer(-0.1).step(
        circuit, x, metric_tensor_fn=pu.quantum_fisher(circuit, [0])
    )
    assert_allclose(moved, x + 0.1 * qml.grad(circuit)(x) / [1, np.cos(1.0) ** 2])


def test_refusals():
    node = qml.QNode(lambda x: (qml.RY(x, 0), qml.probs(0))[1], qml.device("default.qubit"))
    for call, message in [
        (lambda: pu.quantum_fisher(layers, [0]), "qnode must be a QNode"),
        (lambda: pu.quantum_fisher(node, [0])(0.3), "no trainable"),
        (lambda: pu.quantum_fisher(node, [0])(qml.numpy.ones(2)), "batch"),
        (lambda: pu.math.quantum_fisher(np.eye(2) / 2, np.eye(2)), "leading axis"),
        (lambda: pu.math.quantum_fisher(np.eye(2) / 2, [[[0, 1], [0, 0]]]), "not Hermitian"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
