"""uhlmann.qubit against the gates that it stands in for."""

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose
from pennylane.concurrency.executors import create_executor

import pl_uhlmann as pu


def on_both(circuit, *args, wires=None, **options):
    devices = qml.device("uhlmann.qubit", wires, **options), qml.device("default.qubit", wires)
    return [qml.QNode(circuit, device)(*args) for device in devices]


@pytest.mark.parametrize("kind", ref.PAIR_KINDS)
@pytest.mark.parametrize("n_a, n_b", [(1, 1), (2, 1), (1, 2)])
def test_value_is_the_circuits_own(rng, kind, n_a, n_b):
    rho, sigma = ref.pair(rng, kind, 2**n_a, 2**n_b)

    def circuit(**options):
        qml.StatePrep(rho.ravel(), range(n_a + n_b))
        return pu.fidelity(sigma.ravel(), *ref.registers(n_a, n_b), **options)

    assert_allclose(*on_both(lambda: circuit(degree=15)), atol=1e-12)
    exact = qml.QNode(circuit, qml.device("uhlmann.qubit"))(delta=0)
    assert_allclose(exact, ref.fidelity(rho, sigma), atol=1e-12)


def scramble(wires):
    weights = np.random.default_rng(0).normal(size=(1, len(wires), 3))
    qml.StronglyEntanglingLayers(weights, wires)


@pytest.mark.parametrize("kind", [*ref.PAIR_KINDS, "pure and equal"])
@pytest.mark.parametrize("n_a, n_b", [(1, 1), (2, 1), (1, 2)])
def test_transform_anywhere_in_a_tape(rng, kind, n_a, n_b):
    rho, sigma = ref.pair(rng, kind, 2**n_a, 2**n_b)
    if kind == "pure and equal":
        rho = sigma = ref.purification(rng, 2**n_a, 2**n_b, rank=1)
    op = pu.UhlmannTransform(rho.ravel(), sigma.ravel(), *ref.registers(n_a, n_b), degree=9)
    wires = ["spectator", *op.wires]

    def circuit():
        scramble(wires[: 1 + n_b])
        qml.apply(op)
        scramble(wires)
        qml.adjoint(op)
        qml.RX(0.3, wires[1])
        qml.apply(op)
        qml.ctrl(op, "spectator")
        return qml.state()

    assert_allclose(*on_both(circuit, wires=wires), atol=1e-11)
    assert_allclose(*on_both(circuit, wires=[*wires[::-1], "idle"]), atol=1e-11)


def test_any_measurement_and_a_dirty_spare_wire(rng):
    rho, sigma = ref.pair(rng, "random", 8, 4)

    def circuit(dirty):
        qml.StatePrep(rho.ravel(), range(5))
        qml.RX(dirty, 10) if dirty else None
        pu.UhlmannTransform(
            rho.ravel(), sigma.ravel(), range(3), [3, 4], work_wires=range(5, 11), degree=3
        )
        return qml.expval(qml.X(0) @ qml.Y(3)), qml.probs([4, 2]), qml.density_matrix([3, 0])

    for dirty in (0.0, 1.0):
        for ours, gates in zip(*on_both(circuit, dirty), strict=True):
            assert_allclose(ours, gates, atol=1e-11)


def test_mid_circuit_measurements(rng):
    rho, sigma = ref.pair(rng, "random", 2, 2)

    def circuit(first):
        qml.StatePrep(rho.ravel(), [0, 1])
        outcome = qml.measure(0) if first else None
        pu.UhlmannTransform(rho.ravel(), sigma.ravel(), [0], [1], work_wires=[2, 3], degree=5)
        qml.cond(outcome if first else qml.measure(0), qml.X)(1)
        return qml.probs([1])

    for first in (True, False):
        assert_allclose(*on_both(circuit, first), atol=1e-11)


@pytest.mark.parametrize("options", [{"delta": 0}, {"degree": 100_001}])
def test_no_gate_is_built_at_any_degree(rng, options):
    rho, sigma = ref.pair(rng, "deficient", 4, 4)
    backend = qml.device("lightning.qubit")

    @qml.qnode(qml.device("uhlmann.qubit", backend=backend))
    def circuit():
        qml.StatePrep(rho.ravel(), range(4))
        pu.UhlmannTransform(rho.ravel(), sigma.ravel(), [0, 1], [2, 3], **options)
        return qml.expval(qml.Hermitian(ref.projector(sigma.ravel()), range(4)))

    with qml.Tracker(backend) as tracker:
        assert_allclose(
            circuit(), ref.fidelity(rho, sigma), atol=1e-6 if "degree" in options else 1e-12
        )
    assert sum(r.num_gates for r in tracker.history["resources"]) < 30


def layered(device, method="best", n_a=2, n_b=1, shots=None, embed=False, **options):
    wires = range(n_a + n_b)

    @qml.qnode(device, diff_method=method, shots=shots)
    def circuit(weights):
        if embed:
            qml.StatePrep(np.array([0.6, 0.8j]), 0)
        qml.StronglyEntanglingLayers(weights[0], wires)
        return pu.fidelity(
            lambda: qml.StronglyEntanglingLayers(weights[1], wires),
            *ref.registers(n_a, n_b),
            **options,
        )

    return circuit


@pytest.mark.parametrize(
    "backend",
    [
        lambda: {"backend": ref.installed("lightning.kokkos")},
        lambda: {"backend": "default.qubit"},
        lambda: {"backend": "lightning.qubit", "batch_obs": True},
        lambda: {"backend": qml.device("lightning.qubit", wires=["d", "c", "b", "a"])},
        lambda: {"backend": qml.device("default.qubit")},
    ],
)
@pytest.mark.parametrize("embed", [False, True])
@pytest.mark.parametrize("gradient", ["circuit", "envelope"])
def test_backends_give_the_gradient_of_the_gates(rng, backend, gradient, embed):
    weights = rng.normal(size=(2, 1, 3, 3))
    ours, gates = (
        ref.gradient("autograd", layered(device, degree=5, gradient=gradient, embed=embed), weights)
        for device in (qml.device("uhlmann.qubit", **backend()), qml.device("lightning.qubit"))
    )
    assert_allclose(ours, gates, atol=1e-11)


def test_gradient_takes_one_pass_a_state_on_the_smaller_side(rng):
    backend = qml.device("lightning.qubit")
    circuit = layered(qml.device("uhlmann.qubit", backend=backend), n_a=1, n_b=16, delta=0)
    weights, direction = rng.normal(size=(2, 2, 1, 17, 3))
    with qml.Tracker(backend) as tracker:
        slope = np.sum(ref.gradient("autograd", circuit, weights) * direction)
    # Lightning's tracker books each adjoint pass twice.
    assert (tracker.totals["derivatives"] / 2, tracker.totals["executions"]) == (2, 2)
    expected = ref.finite_difference(lambda h: circuit(weights + h * direction), 0.0)
    assert_allclose(slope, expected, atol=1e-7)


@pytest.mark.parametrize("framework", ref.FRAMEWORKS)
@pytest.mark.parametrize("options", [{"delta": 0}, {"degree": 9}])
def test_gradient_at_degenerate_and_zero_singular_values(framework, options):
    def target(x):
        qml.H(0)
        qml.CNOT([0, 2])
        qml.RY(x, 1)

    def circuit(x):
        qml.RY(x[0], 0)
        qml.CNOT([0, 2])
        qml.RY(x[1], 1)
        return pu.fidelity(lambda: target(x[2]), [0, 1], [2, 3], **options)

    x = [np.pi / 2, 0.3, 1.0]
    gates = qml.QNode(circuit, qml.device("lightning.qubit"))
    exact = np.array([0, 1, -1]) * np.sin(0.7) / 2
    expected = exact if "delta" in options else ref.finite_difference(gates, x)
    result = ref.gradient(framework, qml.QNode(circuit, qml.device("uhlmann.qubit")), x)
    assert_allclose(result, expected, atol=1e-8)


def test_gradient_of_one_pure_qubit():
    @qml.qnode(qml.device("uhlmann.qubit"))
    def circuit(x):
        qml.RY(x, 0)
        return pu.fidelity([1, 0], [0], [], delta=0)

    for x in (0.0, 0.7, np.pi):
        assert_allclose(ref.gradient("autograd", circuit, x), -np.sin(x) / 2, atol=1e-12)


def test_the_circuit_gradient_tends_to_that_of_the_fidelity(rng):
    weights = rng.normal(size=(2, 2, 2, 3))
    exact, coarse, fine = (
        ref.gradient("autograd", layered(qml.device("uhlmann.qubit"), n_a=1, delta=delta), weights)
        for delta in (0, 0.05, 0.002)
    )
    assert np.abs(fine - exact).max() < 1e-3 * np.abs(exact).max() < np.abs(coarse - exact).max()


@pytest.mark.parametrize("framework", ["autograd", "torch", "jit"])
@pytest.mark.parametrize("inside", [False, True])
def test_gradients_of_other_tapes(framework, inside):
    def state(angle):
        qml.RY(angle, 0)
        qml.CNOT([0, 1])

    def circuit(x):
        qml.Rot(*x, 0)
        qml.CNOT([0, 1])
        pu.UhlmannTransform(lambda: state(x[0] if inside else 1.0), qml.H(1), [0], [1], degree=3)
        qml.RX(x[1], 1)
        return qml.probs([1]), qml.expval(qml.X(1))

    def cost(device):
        def total(x):
            probs, mean = qml.QNode(circuit, qml.device(device))(x)
            return probs[0] + 2 * mean

        return total

    x = [0.4, 1.3, 0.8]
    expected = ref.finite_difference(cost("default.qubit"), x)
    assert_allclose(ref.gradient(framework, cost("uhlmann.qubit"), x), expected, atol=1e-8)


def test_shots_are_binomial_and_seeded(rng):
    weights = rng.normal(size=(2, 1, 3, 3))
    mean = layered(qml.device("default.qubit"), degree=3)(weights)
    first, second = (
        np.array(layered(qml.device("uhlmann.qubit", seed=5), shots=[50] * 2000, degree=3)(weights))
        for _ in range(2)
    )
    assert first.tolist() == second.tolist()
    assert_allclose(first.mean(), mean, atol=0.006)
    assert_allclose(first.var(), mean * (1 - mean) / 50, rtol=0.12)


def test_samples_after_a_transform_are_seeded():
    def circuit():
        qml.H(0)
        pu.UhlmannTransform(qml.H(0), qml.RY(1.0, 1), [0], [1], delta=0)
        return qml.sample(wires=[1])

    runs = [qml.QNode(circuit, qml.device("uhlmann.qubit", seed=1), shots=4000)() for _ in "ab"]
    assert runs[0].tolist() == runs[1].tolist()
    assert_allclose(runs[0].mean(), np.sin(0.5) ** 2, atol=0.03)


@pytest.mark.filterwarnings("ignore:system_wires has")
def test_refusals():
    def wide():
        qml.MultiRZ(0.1, range(40))
        return pu.fidelity(qml.X(1), range(40), range(40, 44), delta=0)

    with pytest.raises(MemoryError, match=r"44 wires needs about [\d.e+]+ GiB"):
        qml.QNode(wide, qml.device("uhlmann.qubit"))()
    with pytest.raises(TypeError, match="mpi"):
        qml.QNode(lambda: qml.probs(0), qml.device("uhlmann.qubit", mpi=True))()
    with pytest.raises(ValueError, match="backend is a device already"):
        qml.device("uhlmann.qubit", backend=qml.device("lightning.qubit"), batch_obs=True)


def feature(x):
    def state():
        qml.RY(x, 0)
        qml.CNOT([0, 1])

    return state


POINTS = np.array([0.2, 0.9, 1.5, 2.8, 0.9])
KERNEL = np.cos((POINTS[:, None] - POINTS) / 2) ** 2


def test_fidelity_matrix_prepares_each_state_once():
    backend = qml.device("lightning.qubit")
    states = list(map(feature, POINTS))
    with qml.Tracker(backend) as tracker:
        assert_allclose(pu.fidelity_matrix(states, [0], [1], backend=backend), KERNEL, atol=1e-12)
    assert tracker.totals["executions"] == len(POINTS)
    block = pu.fidelity_matrix(states[:2], [0], [1], others=states[2:])
    assert_allclose(block, KERNEL[:2, 2:], atol=1e-12)


@pytest.mark.parametrize(
    "framework, degree", [(f, None) for f in ref.FRAMEWORKS] + [("autograd", 5), ("torch", 5)]
)
def test_fidelity_matrix_gradient(rng, framework, degree):
    weights = rng.normal(size=(3, 3))

    @qml.qnode(qml.device("lightning.qubit"))
    def measured(x, y):
        feature(x)()
        return pu.fidelity(feature(y), [0], [1], degree=degree)

    def expected(x):
        if degree is None:
            return np.sum(weights * np.cos((x[:, None] - x) / 2) ** 2)
        return np.sum(weights * [[measured(a, b) for b in x] for a in x])

    def total(x):
        matrix = pu.fidelity_matrix([feature(x[k]) for k in range(3)], [0], [1], degree=degree)
        return qml.math.sum(matrix * ref.like(weights, x))

    assert_allclose(total(POINTS[:3]), expected(POINTS[:3]), atol=1e-12)
    slopes = ref.finite_difference(expected, POINTS[:3])
    assert_allclose(ref.gradient(framework, total, POINTS[:3]), slopes, atol=1e-8)


@pytest.mark.parametrize("executor", ["serial", "cf_threadpool", "cf_procpool", "mp_pool"])
def test_fidelity_matrix_on_executors(executor):
    matrix = pu.fidelity_matrix(list(map(feature, POINTS)), [0], [1], executor=executor)
    assert_allclose(matrix, KERNEL, atol=1e-12)


def test_fidelity_matrix_on_a_dask_cluster():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    LocalCluster = pytest.importorskip("dask.distributed").LocalCluster
    with LocalCluster(dashboard_address=None, **options) as cluster:
        executor = create_executor("dask", client_provider=cluster)
        matrix = pu.fidelity_matrix(list(map(feature, POINTS)), [0], [1], executor=executor)
        loaded = cluster.get_client().run(lambda: "pl_uhlmann" in __import__("sys").modules)
    assert_allclose(matrix, KERNEL, atol=1e-12)
    assert any(loaded.values())


AWKWARD = {
    "diagonal": (
        lambda: qml.DiagonalQubitUnitary(np.array([1, 1j]), 0),
        lambda: qml.expval(qml.X(0) @ qml.Y(1)),
    ),
    "block": (lambda: qml.BlockEncode([[0.3]], 0), lambda: qml.expval(qml.Z(0) @ qml.Z(1))),
    "CRot": (lambda: qml.CRot(0.1, 0.9, 0.3, [0, 1]), lambda: qml.expval(qml.Z(0))),
    "purity": (lambda: None, lambda: qml.purity(0)),
    "entropy": (lambda: None, lambda: qml.vn_entropy(0)),
    "variance": (lambda: None, lambda: qml.var(qml.Z(0) + qml.Z(1))),
    "all wires": (lambda: None, qml.probs),
}


@pytest.mark.parametrize("gate, measure", AWKWARD.values(), ids=AWKWARD)
@pytest.mark.parametrize("inside", [False, True])
def test_gradients_that_the_backend_alone_gets_wrong(gate, measure, inside):
    def circuit(x):
        feature(x)()
        gate()
        rho = feature(x) if inside else [0.8, 0, 0, 0.6]
        pu.UhlmannTransform(rho, feature(2.0), [0], [1], work_wires=[2, 3], degree=3)
        return measure()

    def cost(device):
        return lambda x: qml.math.sum(qml.QNode(circuit, qml.device(device))(x) ** 2)

    expected = ref.finite_difference(cost("default.qubit"), 0.7)
    assert_allclose(ref.gradient("autograd", cost("uhlmann.qubit"), 0.7), expected, atol=1e-7)


def test_resets_and_copies():
    def reset():
        qml.H("a")
        qml.cond(qml.measure("a", reset=True), qml.RY)(1.0, "a")
        return qml.probs("a")

    def copies():
        qml.adjoint(pu.DME([0.6, 0.8], 1.0, [0], work_wires=[4, 5], copies=1))
        pu.UhlmannTransform(feature(1.0), feature(2.0), [1], [0], work_wires=[2, 3], degree=1)
        return qml.probs([2, 3])

    device = qml.device("uhlmann.qubit")
    assert_allclose(qml.QNode(reset, device)()[1], np.sin(0.5) ** 2 / 2)
    with pytest.raises(qml.exceptions.DeviceError, match="uhlmann.mixed"):
        qml.QNode(copies, device)()
    expected = qml.QNode(copies, qml.device("uhlmann.mixed"))()
    assert_allclose(qml.QNode(copies, device, mcm_method="tree-traversal")(), expected, atol=1e-12)


def test_a_density_matrix_backend_is_refused():
    with pytest.raises(ValueError, match="backend must simulate state vectors"):
        pu.fidelity_matrix([qml.H(0)], [0], [1], backend="default.mixed")
