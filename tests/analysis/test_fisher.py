import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy.linalg import expm

import pl_uhlmann as pu

WRAP = {
    "autograd": qml.numpy.array,
    "jax": ref.as_jax,
    "torch": lambda x: ref.as_tensor(x, requires_grad=True),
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
    jax = pytest.importorskip("jax")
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


def test_where_torch_keeps_no_graph():
    torch = pytest.importorskip("torch")
    fisher = pu.quantum_fisher(qml.QNode(probe, qml.device("default.qubit")), [0], argnums=1)
    with torch.no_grad():
        assert_allclose(fisher(0.4, torch.tensor(0.3)), np.sin(0.4) ** 2, atol=1e-6)
    with torch.inference_mode(), pytest.raises(ValueError, match=r"Use torch.no_grad\(\)"):
        fisher(0.4, torch.tensor(0.3))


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


def probe(a, t):
    qml.RY(a, 0)
    qml.RZ(t, 0)
    return qml.probs(0)


@pytest.mark.parametrize("framework", ref.FRAMEWORKS)
@pytest.mark.parametrize("time", [0.3, np.array(0.3), 1])
def test_the_information_on_one_argument_is_differentiable_in_another(framework, time):
    fisher = pu.quantum_fisher(qml.QNode(probe, qml.device("default.qubit")), [0], argnums=1)
    assert_allclose(ref.gradient(framework, lambda a: fisher(a, time), 0.4), np.sin(0.8))


@pytest.mark.parametrize("framework", ref.FRAMEWORKS)
def test_a_dict_of_parameters(framework):
    circuit = qml.QNode(lambda p: probe(p["a"], p["t"]), qml.device("default.qubit"))
    fisher = pu.quantum_fisher(circuit, [0])
    found = fisher({"a": qml.numpy.array(0.4), "t": 0.3})
    assert_allclose([found["a"], found["t"]], [1, np.sin(0.4) ** 2])
    derivative = ref.gradient(framework, lambda a: fisher({"a": a, "t": 0.3})["t"], 0.4)
    assert_allclose(derivative, np.sin(0.8))


def test_postselection():
    @qml.qnode(qml.device("default.qubit"))
    def filtered(x):
        qml.RY(x, 0)
        qml.CRY(2 * np.pi / 3, [0, 1])
        qml.measure(1, postselect=0)
        return qml.probs(0)

    # The state is RY(y)|0⟩ with tan(y/2) = tan(x/2)/2, and the information is (dy/dx)².
    wanted = (2 / (1 + 3 * np.cos(0.55) ** 2)) ** 2
    assert_allclose(pu.quantum_fisher(filtered, [0])(qml.numpy.array(1.1)), wanted)


@pytest.mark.parametrize("name", ["default.mixed", "uhlmann.mixed"])
def test_a_devices_noise_model_reaches_the_gates_that_it_decomposes(name):
    noise = {qml.noise.op_eq(qml.CNOT): lambda op, **_: qml.DepolarizingChannel(0.1, op.wires[0])}

    @qml.qnode(qml.add_noise(qml.device(name), qml.NoiseModel(noise)))
    def state(x):
        qml.IsingXX(x, [0, 1])
        return qml.density_matrix(0)

    z = (1 - 0.4 / 3) ** 2  # after two channels, the Bloch vector is (0, 0, z cos x)
    assert_allclose(state(1.1)[0, 0].real, (1 + z * np.cos(1.1)) / 2)
    wanted = (z * np.sin(1.1)) ** 2 / (1 - (z * np.cos(1.1)) ** 2)
    assert_allclose(pu.quantum_fisher(state, [0])(qml.numpy.array(1.1)), wanted)


@pytest.mark.filterwarnings("ignore:system_wires has")
def test_the_system_follows_its_wire_through_transpile():
    @qml.qnode(qml.device("default.qubit"))
    def circuit(x):
        qml.RY(x, 2)
        qml.CNOT([0, 2])
        return qml.probs(2)

    moved = qml.transforms.transpile(circuit, coupling_map=[(0, 1), (1, 2)])
    found = [pu.quantum_fisher(moved, [wire])(qml.numpy.array(0.4)) for wire in range(3)]
    assert_allclose(found, [0, 0, 1], atol=1e-12)


def test_aers_noise_model_is_refused():
    noise = pytest.importorskip("qiskit_aer.noise")
    model = noise.NoiseModel()
    model.add_all_qubit_quantum_error(noise.depolarizing_error(0.2, 1), ["ry"])
    with pytest.raises(ValueError, match="noise model.*add_noise"):
        pu.quantum_fisher(qml.QNode(probe, qml.device("qiskit.aer", 1, noise_model=model)), [0])
    clean = pu.quantum_fisher(qml.QNode(probe, qml.device("qiskit.aer", 1)), [0], argnums=0)
    assert_allclose(clean(0.4, 0.3), 1)


def test_argnums_of_numpy_and_an_argument_not_marked_trainable():
    node = qml.QNode(lambda x: (qml.RY(x, 0), qml.probs(0))[1], qml.device("uhlmann.qubit"))
    metric = pu.quantum_fisher(node, [0], argnums=np.int64(0))
    assert_allclose(metric(qml.numpy.array(0.3, requires_grad=False)), 1)


GATE_SETS = {
    "Pauli rotations": lambda x: (
        qml.Rot(x[0], x[1] ** 2, 0.3, 0),
        qml.IsingXX(x[0] * x[2], [0, 2]),
    ),
    "two frequencies": lambda x: (qml.CRY(x[0], [2, 0]), qml.U3(x[1], x[2], x[0], 1)),
    "layers": lambda x: qml.BasicEntanglerLayers(x * np.array([[1], [2]]), range(3)),
    "an exponent": lambda x: (qml.RX(x[0], 0), qml.pow(qml.RX(1.0, 1), x[1])),
}


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("gates", GATE_SETS)
def test_shifts_of_the_state_give_its_derivatives(gates, noisy, monkeypatch):
    if noisy:  # in several runs
        monkeypatch.setattr("pl_uhlmann.analysis.shifted_states._ENTRIES_AT_ONCE", 100)

    @qml.qnode(qml.device("default.mixed"))
    def circuit(x):
        qml.StronglyEntanglingLayers(np.sqrt(np.arange(27.0)).reshape(3, 3, 3), [2, 0, 1])
        qml.CRX(1.0, [1, 3])
        qml.CRY(2.0, [2, 4])
        GATE_SETS[gates](x)
        if noisy:
            qml.AmplitudeDamping(0.2, 0)
        return qml.density_matrix([1, 0])

    x = np.array([0.7, 1.9, 0.2])
    wanted = by_differences(circuit, x)
    assert_allclose(pu.quantum_fisher(circuit, [1, 0])(qml.numpy.array(x)), wanted, atol=1e-6)


def test_a_batch_of_shifts_keeps_the_order_of_the_purifying_wires():
    """The batch is contracted in another order than the single state."""

    @qml.qnode(qml.device("default.qubit"))
    def circuit(x):
        qml.BasicEntanglerLayers(np.sqrt(np.arange(12.0)).reshape(2, 6), range(6))
        for angle, wire in zip(x, [3, 2, 5, 4, 0, 1, 3, 2], strict=True):
            qml.RY(angle, wire)
        qml.BasicEntanglerLayers(np.sqrt(np.arange(6.0))[None], range(6))
        return qml.density_matrix([0, 1])

    x = np.linspace(0.3, 2, 8)
    wanted = by_differences(circuit, x)
    assert_allclose(pu.quantum_fisher(circuit, [0, 1])(qml.numpy.array(x)), wanted, atol=1e-6)


def by_differences(circuit, x):
    levels, basis = np.linalg.eigh(circuit(x))
    slopes = [(circuit(x + step) - circuit(x - step)) / 2e-5 for step in 1e-5 * np.eye(len(x))]
    turned = basis.conj().T @ np.array(slopes) @ basis
    return 2 * np.einsum("imn,jnm,mn->ij", turned, turned, 1 / np.add.outer(levels, levels)).real
