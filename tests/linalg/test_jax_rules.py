"""Second derivatives where JAX has traced our code before it differentiates."""

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose

import pl_uhlmann as pu

jax = pytest.importorskip("jax")


def in_a_loop(function):
    return lambda *x: jax.lax.map(
        lambda one: function(*(one * own for own in x)), np.ones(2)
    ).mean()


@qml.qnode(qml.device("uhlmann.qubit"))
def against_half(x):
    """F = (1 + sin x) / 2."""
    qml.RY(x, 0)
    qml.CNOT([0, 1])
    return pu.fidelity(np.eye(2) / 2, [0], delta=0)


def of_matrices(x):
    """The same F."""
    populations = jax.numpy.array([jax.numpy.cos(x / 2), jax.numpy.sin(x / 2)]) ** 2
    return pu.math.fidelity(jax.numpy.diag(populations), np.eye(2) / 2)


@pytest.mark.parametrize("function", [against_half, of_matrices])
def test_a_hessian_through_a_loop(function):
    logarithm = in_a_loop(lambda x: jax.numpy.log(function(x)))
    assert_allclose(jax.jit(jax.hessian(logarithm))(0.7), -1 / (1 + np.sin(0.7)))


def test_a_batch_of_hessians_of_a_jitted_function():
    x, curvature = np.array([0.3, 0.7, 1.9]), jax.grad(jax.grad(jax.jit(of_matrices)))
    assert_allclose(jax.jit(jax.vmap(curvature))(x), -np.sin(x) / 2)
    summed = jax.hessian(lambda x: jax.vmap(jax.jit(of_matrices))(x).sum())
    assert_allclose(jax.jit(summed)(x), np.diag(-np.sin(x) / 2), atol=1e-12)


def test_a_mixed_derivative_through_a_loop_where_a_matrix_gains_rank():
    @qml.qnode(qml.device("uhlmann.qubit"))
    def circuit(p, angle):
        """F = 1/2 + (1/2 − p) cos(angle)."""
        matrix = jax.numpy.diag(jax.numpy.array([1 - p, p]))
        qml.Z(0)
        target = [qml.QubitDensityMatrix(matrix, 0), qml.RY(angle, 0)]
        return pu.fidelity(target, [0], delta=0)

    mixed = jax.jit(jax.grad(jax.grad(in_a_loop(circuit), 1)))
    assert_allclose(mixed(0.0, 0.7), np.sin(0.7), atol=1e-8)


@pytest.mark.parametrize("hidden", [jax.jit, in_a_loop])
@pytest.mark.parametrize(
    ("function", "slope"),
    [
        (lambda x: pu.channel_fidelity(qml.AmplitudeDamping(x, 0), np.eye(2)), -1),
        (lambda x: pu.math.nearest_state(np.diag([1, -1]) * x + np.diag([0, 1]))[0, 0].real, 1),
    ],
)
def test_a_formula_for_the_gradient_refuses_a_second_derivative(function, slope, hidden):
    gradient = jax.grad(hidden(function))
    assert_allclose(gradient(0.3), slope, atol=1e-6)
    with pytest.raises(qml.exceptions.DeviceError, match="no second derivative"):
        jax.grad(gradient)(0.3)


@pytest.mark.parametrize(
    ("function", "slope"),
    [
        (of_matrices, np.cos(0.3) / 2),
        (lambda x: pu.math.nearest_state(np.diag([1, -1]) * x + np.diag([0, 1]))[0, 0].real, 1),
    ],
)
def test_a_gradient_through_shard_map(function, slope):
    """JAX's types say which arrays vary among devices, also where there is only one."""
    mesh, split = jax.sharding.Mesh(jax.devices()[:1], ["i"]), jax.sharding.PartitionSpec("i")
    shared = jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=split, out_specs=split)
    assert_allclose(jax.jit(jax.grad(lambda x: shared(x).sum()))(np.array([0.3])), slope)


def test_traced_integers_beside_the_adjoint_method():
    @qml.qnode(qml.device("uhlmann.qubit"), diff_method="adjoint")
    def circuit(x, bits):
        qml.BasisState(bits, [0])
        qml.RY(x, 0)
        return pu.fidelity(np.eye(2)[0], [0], delta=0)

    assert_allclose(jax.jit(jax.grad(circuit))(0.3, np.array([1])), np.sin(0.3) / 2)
