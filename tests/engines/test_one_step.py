"""The network as one step of autograd or torch, against PennyLane's own simulators."""

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose
from pennylane.ops.qubit.attributes import supports_broadcasting

import pl_uhlmann as pu
from pl_uhlmann.engines.dense import layout
from pl_uhlmann.networks import layers

pytestmark = pytest.mark.usefixtures("without_replay")

FRAMEWORKS = ["autograd", "torch"]
X = np.array([0.7, 1.9, 0.2, 2.5])
TARGET = ref.density(np.random.default_rng(0), 4)


def both(body, noisy=False):
    """F summed over any batch: ours, and that of a stock simulator's density matrix."""

    @qml.qnode(qml.device("uhlmann.qubit"))
    def ours(x):
        body(x)
        return pu.fidelity(TARGET, [2, 0], delta=0)

    @qml.qnode(qml.device("default.mixed" if noisy else "default.qubit"))
    def state(x):
        body(x)
        return qml.density_matrix([2, 0])

    def wanted(x):
        return sum(ref.density_fidelity(rho, TARGET) for rho in state(x).reshape(-1, 4, 4))

    return lambda x: ours(x).sum(), wanted


def check(framework, found, wanted):
    assert_allclose(found(X), wanted(X), atol=1e-7)
    assert_allclose(ref.gradient(framework, found, X), ref.finite_difference(wanted, X), atol=2e-6)


def entangle():
    qml.StronglyEntanglingLayers(np.sqrt(np.arange(24.0)).reshape(2, 4, 3), range(4))


GATES = [
    kind
    for kind in (getattr(qml, name, None) for name in sorted(supports_broadcasting))
    if isinstance(getattr(kind, "num_wires", None), int)
    and kind.ndim_params in [(0,) * k for k in (1, 2, 3)]
]


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("kind", GATES)
def test_every_gate_with_angles(kind, noisy):
    def body(x):
        entangle()
        kind(*x[: kind.num_params], wires=[2, 1, 0, 3][: kind.num_wires])
        if noisy:
            qml.AmplitudeDamping(x[3] / 10, 2)
        kind(*x[4 - kind.num_params :], wires=[0, 1, 3, 2][: kind.num_wires])

    check("autograd", *both(body, noisy))


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("size", [3, 9], ids=["fused", "kept apart"])
def test_a_batch_of_inputs_beside_shared_gates(framework, noisy, size):
    inputs = np.linspace(0, 3, 4 * size).reshape(size, 4)

    def body(x):
        for _ in range(2):
            qml.AngleEmbedding(x * ref.like(inputs, x), range(4))
            entangle()
            qml.CRY(x[0], [1, 0])
            qml.Rot(x[1], x[2] * ref.like(inputs[:, 0], x), x[3], 2)
            if noisy:
                qml.DepolarizingChannel(x[2], 0)

    check(framework, *both(body, noisy))


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_held_state_and_trainable_matrices(framework):
    def body(x):
        qml.StatePrep(qml.math.stack([qml.math.cos(x[0]), qml.math.sin(x[0])]), 1)
        entangle()
        qml.Projector([0], 3)  # after which the state is held
        qml.QubitUnitary(qml.RX.compute_matrix(x[1]), 2)
        qml.Toffoli([2, 1, 3])
        qml.IsingXY(x[2], [3, 0])

    check(framework, *both(body))


@pytest.fixture
def in_layers(monkeypatch):
    calls, sweep = [], layers.Layers.__call__
    monkeypatch.setattr(layout, "_LAYERS_FROM", 0)
    monkeypatch.setattr(layers.Layers, "cost", 0)
    monkeypatch.setattr(layers.Layers, "__call__", lambda *a: calls.append(1) or sweep(*a))
    layout.layout_of.cache_clear()
    yield
    layout.layout_of.cache_clear()
    assert calls


def of_cnots(x):
    rng = np.random.default_rng(1)
    qml.CNOT([6, 3])
    qml.StronglyEntanglingLayers(x[0] * ref.like(rng.normal(size=(2, 7, 3)), x), range(7))
    for _ in range(12):
        control, target = rng.permutation(7)[:2].tolist()
        qml.CNOT([control, target])
        [qml.RX, qml.PhaseShift][rng.integers(2)](x[rng.integers(4)], target)
    qml.H(0)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_whole_layers_of_cnots(in_layers, framework):
    check(framework, *both(of_cnots))


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_second_derivative_falls_back_on_the_framework(in_layers, framework):
    found, wanted = both(lambda t: of_cnots(t * ref.like(X, t)))
    found(0.9)
    curvature = (wanted(0.901) + wanted(0.899) - 2 * wanted(0.9)) / 1e-6
    assert_allclose(ref.second_derivative(framework, found, 0.9), curvature, rtol=1e-3)


def rotated(x):
    qml.RY(x[0], 0)
    qml.RY(x[1], 1)
    return qml.probs([0, 1])


def test_a_backward_pass_may_be_repeated_batched_or_weighted_by_a_traced_number():
    torch, node = pytest.importorskip("torch"), qml.QNode(rotated, qml.device("uhlmann.qubit"))
    wanted = qml.jacobian(node.update(device=qml.device("default.qubit")))(qml.numpy.array(X))
    assert_allclose(qml.jacobian(node)(qml.numpy.array(X)), wanted, atol=1e-14)
    for vectorize in False, True:
        found = torch.autograd.functional.jacobian(node, torch.tensor(X), vectorize=vectorize)
        assert_allclose(found, wanted, atol=1e-14)
    weighted = qml.grad(lambda c: qml.grad(lambda x: c**2 * node(x)[0])(qml.numpy.array(X))[0])
    assert_allclose(weighted(qml.numpy.array(3.0)), 6 * wanted[0, 0])


def test_single_precision_angles_get_a_gradient_of_their_own_type():
    torch, (found, wanted) = pytest.importorskip("torch"), both(of_cnots)
    x = torch.tensor(X, dtype=torch.float32, requires_grad=True)
    found(x).backward()
    assert x.grad.dtype == torch.float32
    assert_allclose(x.grad, ref.finite_difference(wanted, X), atol=1e-5)
    with torch.no_grad():
        assert torch.is_tensor(found(x))


def test_a_small_angle_keeps_its_digits():
    @qml.qnode(qml.device("uhlmann.qubit"))
    def circuit(x):
        qml.Rot(0.3, x, 0.5, 0)
        qml.PhaseFlip(0.1, 0)
        return pu.fidelity([0, 1], [0], delta=0)

    assert_allclose(circuit(2e-6), 1e-12, rtol=1e-9)
    assert_allclose(qml.grad(circuit)(qml.numpy.array(2e-6)), 1e-6, rtol=1e-6)


def on(options):
    @qml.qnode(qml.device("uhlmann.qubit", **options))
    def circuit(x):
        qml.RY(x[0], 0)
        qml.CNOT([0, 1])
        return pu.fidelity([1, 0], [0], delta=0)  # cos²(x/2)

    return circuit


@pytest.mark.parametrize("options", [{}, {"backend": "mps"}])
def test_a_loss_of_torch_may_be_changed_in_place(options):
    torch = pytest.importorskip("torch")
    x = torch.tensor([0.3], dtype=float, requires_grad=True)
    loss = on(options)(x)
    loss *= 2
    loss += x[0]
    loss.backward()
    assert_allclose(x.grad, 1 - np.sin(0.3))


def test_a_chain_gives_every_first_derivative_and_refuses_a_second():
    torch, circuit = pytest.importorskip("torch"), on({"backend": "mps"})
    x, slope = torch.tensor([0.3], dtype=float, requires_grad=True), -np.sin(0.3) / 2
    assert_allclose(torch.autograd.functional.jvp(circuit, x, torch.ones(1))[1], slope)
    assert_allclose(torch.autograd.functional.jacobian(circuit, x, vectorize=True), slope)
    (first,) = torch.autograd.grad(circuit(x), x, create_graph=True)
    assert_allclose(first.detach(), slope)
    with pytest.raises(qml.exceptions.DeviceError, match="no second derivative"):
        first.sum().backward()
    weighted = qml.grad(lambda c: qml.grad(lambda y: c * circuit(y))(qml.numpy.array([0.3]))[0])
    assert_allclose(weighted(qml.numpy.array(2.0)), slope)
