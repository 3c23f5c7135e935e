"""Our devices inside JAX, torch and autograd: batches, Hessians and tensors' devices."""

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose
from operations import OPERATIONS, PLAIN

import pl_uhlmann as pu
from pl_uhlmann.engines.dense.stacks import gate_matrices

TARGET = np.array([[0.6, 0.2j], [-0.2j, 0.4]])
ACCURACIES = [{"delta": 0}, {"degree": 21}]


def state(t, noise=None):
    qml.RY(t, 0)
    qml.CNOT([0, 1])
    qml.RX(t**2, 0)
    if noise is not None:
        qml.AmplitudeDamping(noise, 0)


def measured(t, noise=None, **options):
    state(t, noise)
    return pu.fidelity(TARGET, [0], [1], **options)


def transformed(t, **options):
    state(t)
    op = pu.UhlmannTransform(lambda: state(t), lambda: state(2 * t), [0], [1], **options)
    qml.RX(t, 1)
    qml.adjoint(op)
    return qml.expval(qml.X(0) @ qml.Y(1) + qml.Z(1) + qml.Z(op.wires[1]))


CIRCUITS = {
    "pure": ("uhlmann.qubit", measured),
    "noisy": ("uhlmann.mixed", lambda t, **options: measured(t, t / 3, **options)),
    "transform": ("uhlmann.qubit", transformed),
}


def node(name, options, **settings):
    device, function = CIRCUITS[name]
    return qml.QNode(lambda t: function(t, **options), qml.device(device), **settings)


def reference(name, options):
    """The gates, or for delta=0 the backend's route and the stock formula."""
    function = CIRCUITS[name][1]
    if "degree" in options:
        return pu.expand_fidelity(
            qml.QNode(lambda t: function(t, **options), qml.device("lightning.qubit"))
        )
    if name == "transform":
        return node(name, options, diff_method=None)
    density = qml.QNode(
        lambda t: (state(t, t / 3 if name == "noisy" else None), qml.density_matrix(0))[1],
        qml.device("default.mixed"),
    )
    return lambda t: ref.density_fidelity(density(t), TARGET)


@pytest.mark.parametrize("options", ACCURACIES)
@pytest.mark.parametrize("name", CIRCUITS)
def test_batches_jit_and_vmap_need_no_callback(name, options):
    circuit, points = node(name, options), np.array([0.3, 0.7, 1.2])
    expected = list(map(reference(name, options), points))
    torch = pytest.importorskip("torch")
    assert_allclose(circuit(torch.tensor(points)), expected, atol=1e-10)
    jax = pytest.importorskip("jax")
    assert_allclose(jax.jit(jax.vmap(circuit))(points), expected, atol=1e-10)
    sizes = [str(jax.make_jaxpr(circuit)(np.ones(n))).count("\n") for n in (3, 30)]
    assert sizes[1] < 1.2 * sizes[0]
    assert "callback" not in str(jax.make_jaxpr(jax.grad(circuit))(0.3))


@pytest.mark.parametrize("framework", ["autograd", "torch", "jit"])
@pytest.mark.parametrize("options", ACCURACIES)
@pytest.mark.parametrize("name", CIRCUITS)
def test_second_derivatives(name, options, framework):
    value, step = reference(name, options), 1e-4
    curvature = (value(0.7 + step) - 2 * value(0.7) + value(0.7 - step)) / step**2
    assert_allclose(
        ref.second_derivative(framework, node(name, options), 0.7), curvature, rtol=1e-4
    )


@pytest.mark.parametrize("framework", ["autograd", "torch"])
def test_the_adjoint_method_refuses_a_second_derivative(framework):
    circuit = node("pure", {"delta": 0}, diff_method="adjoint")
    with pytest.raises(qml.exceptions.DeviceError, match="no second derivative.*backprop"):
        ref.second_derivative(framework, circuit, 0.7)


def test_a_high_degree_is_differentiated():
    circuit, exact = node("pure", {"degree": 20_001}), node("pure", {"delta": 0})
    assert_allclose(ref.gradient("jit", circuit, 0.7), ref.finite_difference(exact, 0.7), atol=1e-3)


def test_torch_func():
    circuit, points = node("pure", {"delta": 0}), np.array([0.3, 0.7])
    torch = pytest.importorskip("torch")
    slopes = torch.func.vmap(torch.func.grad(circuit))(torch.tensor(points))
    assert_allclose(slopes, [ref.finite_difference(circuit, t) for t in points], atol=1e-8)
    curvature = torch.func.hessian(circuit)(torch.tensor(0.7, dtype=float))
    assert_allclose(curvature, ref.second_derivative("torch", circuit, 0.7))
    assert_allclose(torch.func.jacfwd(circuit)(torch.tensor(0.7, dtype=float)), slopes[1])


@pytest.mark.parametrize(
    "wires, depth, method",
    [(4, 1, "backprop"), (22, 2, "backprop"), (22, 200, "adjoint"), (25, 1, "adjoint")],
)
def test_the_method_goes_by_size(wires, depth, method):
    @qml.qnode(qml.device("uhlmann.qubit"))
    def circuit(t):
        qml.BasicEntanglerLayers(t * np.ones((depth, wires)), range(wires))
        qml.CZ([0, 1])  # with CNOTs alone, any depth is swept in layers
        return pu.fidelity([1, 0], [0], range(1, wires), delta=0)

    config = qml.workflow.construct_execution_config(circuit)(qml.numpy.array(0.3))
    assert config.gradient_method == method


def test_the_fused_adjoint_pass(rng):
    ket = ref.purification(rng, 4, 1).ravel()

    def circuit(weights):
        qml.StatePrep(ket, [7, 2])
        qml.StronglyEntanglingLayers(weights[0], range(9))
        qml.QubitUnitary(pu.random_unitary(6, seed=0), range(2, 8))
        qml.CRY(weights[0, 0, 0, 0], [8, 1])
        target = qml.StronglyEntanglingLayers(weights[1, :, :8], range(8))
        return pu.fidelity(target, [4, 0, 1], degree=5)

    weights = rng.normal(size=(2, 2, 9, 3))
    fused, backpropagated = (
        ref.gradient(
            "autograd", qml.QNode(circuit, qml.device("uhlmann.qubit"), diff_method=m), weights
        )
        for m in ("adjoint", "backprop")
    )
    assert_allclose(fused, backpropagated, atol=1e-12)


@pytest.mark.parametrize("method", ["adjoint", "backprop"])
def test_a_large_gradient_reuses_only_its_own_states(method):
    @qml.qnode(qml.device("uhlmann.qubit"), diff_method=method)
    def circuit(t):
        for wire in range(16):
            qml.RY(t if wire == 3 else 0.4, wire)
        return pu.fidelity([qml.Identity(3), qml.H(15)], [3], delta=0)

    slopes = qml.grad(lambda x: circuit(x[0]) + circuit(x[1]))(qml.numpy.array([0.3, 0.9]))
    assert_allclose(slopes, -np.sin([0.3, 0.9]) / 2)


def test_a_kernel_of_alike_and_unlike_circuits(rng):
    weights = rng.normal(size=(5, 1, 2, 3))
    states = [qml.StronglyEntanglingLayers(w, [0, 1]) for w in weights]
    states[1], states[3] = qml.PauliRot(0.4, "XY", [0, 1]), qml.PauliRot(0.9, "YY", [0, 1])
    kets = [qml.matrix(op)[:, 0].reshape(2, 2) for op in states]
    expected = [[ref.fidelity(a, b) for b in kets] for a in kets]
    assert_allclose(pu.fidelity_matrix(states, [0], [1]), expected, atol=1e-12)


@pytest.mark.parametrize("wrap", [qml.numpy.array, ref.as_tensor, ref.as_jax])
def test_gates_of_one_kind_are_worked_out_together(wrap):
    angles = np.array([[0.3, -1.1], [2.0, 0.7], [1.3, 4.0]])
    for name in PLAIN.split():
        points = wrap(angles).requires_grad_() if wrap is ref.as_tensor else wrap(angles)
        gates = [OPERATIONS[name](x) for x in (points[:, 0], points[:, 1], points)]
        expected = [qml.matrix(OPERATIONS[name](x)) for x in angles.T]
        if gates[0].data and name not in ("PSWAP", "OrbitalRotation"):
            expected.append(expected[:])
        for found, matrix in zip(gate_matrices(gates[: len(expected)]), expected, strict=True):
            assert_allclose(qml.math.toarray(found), matrix, atol=1e-12, err_msg=name)


def test_a_plain_float_is_differentiated():
    slope = qml.grad(node("noisy", {"delta": 0}), argnums=0)(0.7)
    assert_allclose(slope, ref.finite_difference(reference("noisy", {"delta": 0}), 0.7), atol=1e-7)


@pytest.mark.parametrize("options", [{}, {"backend": "mps"}, {"backend": "default.qubit"}])
def test_a_batch_that_a_template_does_not_declare(options):
    @qml.qnode(qml.device("uhlmann.qubit", **options), diff_method="adjoint")
    def circuit(angles, target):
        qml.BasicEntanglerLayers(angles[:, None, None], [0])
        return pu.fidelity(target, [0], delta=0)

    angles = np.array([0.3, 1.0, 2.0])
    assert_allclose(circuit(angles, [1, 0]), np.cos(angles / 2) ** 2)
    with pytest.raises(ValueError, match="batch of 2, and the QNode's body one of 3"):
        circuit(angles, [lambda: qml.X(0), lambda: qml.H(0)])
