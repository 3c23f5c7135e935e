"""A small plain circuit that is read once, against PennyLane's own simulators."""

import gc
import weakref

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose

import pl_uhlmann as pu
from pl_uhlmann.engines.dense.replay import Replay
from pl_uhlmann.measurements import simulation

FRAMEWORKS = ["autograd", "torch"]
X = np.array([0.7, 1.9, 0.2, 2.5])
RNG = np.random.default_rng(0)
MIXED, WEIGHTS = ref.density(RNG, 4), RNG.normal(size=(2, 3, 3))


@pytest.fixture
def no_engine(monkeypatch):
    monkeypatch.setattr(simulation, "Simulation", None)


def ours(body, target=MIXED, system=(2, 0), device="uhlmann.qubit"):
    @qml.qnode(qml.device(device))
    def circuit(x):
        body(x)
        return pu.fidelity(target, system, delta=0)

    return circuit


def stock(body, target=MIXED, system=(2, 0)):
    """F, summed over any batch."""
    state = qml.QNode(
        lambda x: (body(x), qml.density_matrix(system))[1], qml.device("default.mixed")
    )

    def value(x):
        each = np.broadcast_arrays(state(x), target)
        pairs = zip(*(own.reshape(-1, *own.shape[-2:]) for own in each), strict=True)
        return sum(ref.density_fidelity(*pair) for pair in pairs)

    return value


def check(framework, found, wanted, x=X):
    assert_allclose(found(x).sum(), wanted(x), atol=1e-7)
    slope = ref.gradient(framework, lambda x: found(x).sum(), x)
    assert_allclose(slope, ref.finite_difference(wanted, x), atol=2e-6)


def gates(x):
    qml.RY(x[0], 0)
    qml.StronglyEntanglingLayers(x[1] * ref.like(WEIGHTS, x), range(3))
    qml.RY(0.4, 1)
    qml.S(2)
    qml.CRot(x[2], 0.3, x[0], [1, 2])
    qml.PauliRot(x[3], "XY", [0, 1])
    qml.RY(x[2], 2)


def noisy(x):
    qml.DepolarizingChannel(0.1, 1)
    gates(x)
    qml.AmplitudeDamping(0.2, 0)


def batched(x):
    qml.AngleEmbedding(x[:3] * ref.like(np.linspace(0, 1, 27).reshape(9, 3), x), range(3))
    gates(x)


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("device", ["uhlmann.qubit", "uhlmann.mixed"])
@pytest.mark.parametrize("body", [gates, noisy])
def test_other_angles_and_other_targets(no_engine, framework, device, body):
    for x, target in (X, MIXED), (X[::-1].copy(), ref.density(np.random.default_rng(1), 4)):
        check(framework, ours(body, target, device=device), stock(body, target), x)


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("body", [gates, noisy, batched])
def test_batches(no_engine, framework, body):
    targets = np.array([ref.density(np.random.default_rng(k), 4) for k in range(9)])
    check(framework, ours(body, targets), stock(body, targets))


@pytest.mark.parametrize("framework", FRAMEWORKS)
@pytest.mark.parametrize("body", [gates, noisy])
def test_a_second_derivative(framework, body):
    found, wanted = (make(lambda t: body(t * ref.like(X, t))) for make in (ours, stock))
    curvature = (wanted(0.901) + wanted(0.899) - 2 * wanted(0.9)) / 1e-6
    assert_allclose(ref.second_derivative(framework, found, 0.9), curvature, rtol=1e-3)


def test_the_circuit_is_read_once(monkeypatch):
    calls, read = [], Replay.of
    monkeypatch.setattr(Replay, "of", lambda *a: calls.append(1) or read(*a))
    circuit = ours(lambda x: qml.RX(x, "only here"), np.eye(2)[0], ["only here"])
    assert_allclose(list(map(circuit, X)), np.cos(X / 2) ** 2)
    assert len(calls) == 1


def test_which_angles_are_trained_or_shared_may_change(no_engine):
    circuit = ours(lambda x: (qml.RY(x[0], 0), qml.RY(x[1], 1)), np.eye(4)[0], [0, 1])
    assert_allclose(circuit([0.3] * 2), np.cos(0.15) ** 4)
    wanted, t = -np.sin(0.5) / 2 * np.cos(0.15) ** 2, qml.numpy.array(0.5)
    assert_allclose(qml.grad(lambda t: circuit([0.3, t]))(t), wanted)
    assert_allclose(qml.grad(lambda t: circuit([t, 0.3]))(t), wanted)


def layers_of(**options):
    return lambda: qml.StronglyEntanglingLayers(WEIGHTS, range(3), **options)


@pytest.mark.parametrize(
    "variants",
    [
        [lambda: qml.CNOT([0, 1]), lambda: qml.CNOT([1, 0]), lambda: qml.CZ([0, 1])],
        [lambda: qml.BitFlip(0.1, 0), lambda: qml.BitFlip(0.2, 0)],
        [lambda: qml.PauliError("X", 0.1, 0), lambda: qml.PauliError("Z", 0.1, 0)],
        [lambda: qml.PauliRot(0.5, "XY", [0, 1]), lambda: qml.PauliRot(0.5, "YX", [0, 1])],
        [lambda: qml.RX(0.5, 0), lambda: qml.RX(np.array([0.5, 0.9]), 0)],
        [layers_of(), layers_of(ranges=[2, 2]), layers_of(imprimitive=qml.CZ)],
        [lambda k=k: qml.MultiControlledX([0, 1, 2], control_values=[k, 1]) for k in (0, 1)],
        [lambda k=k: qml.BasicEntanglerLayers(WEIGHTS[0, :k], range(3)) for k in (1, 2)],
        # These go to an engine.
        [lambda t=t: qml.CPhaseShift01(t, [0, 1]) for t in (0.5, 0.9)],
        [lambda: qml.GlobalPhase(0.3), lambda: qml.Identity(0)],
        [lambda: (qml.BitFlip(0.1, 0), qml.Toffoli([0, 1, 2]))],
        [lambda p=p: qml.BitFlip(np.array(p), 0) for p in (0.1, 0.2)],
    ],
)
def test_circuits_that_differ_in_one_gate_are_told_apart(variants):
    for variant in variants:

        def body(x, variant=variant):
            gates(x)
            variant()

        assert_allclose(ours(body)(X).sum(), stock(body)(X), atol=1e-7)


@pytest.mark.parametrize("system", [(2, 0), (0, 2), (1, 2), (0, 3)])
def test_other_system_wires_and_an_idle_one(system):
    assert_allclose(ours(gates, system=system)(X), stock(gates, system=system)(X), atol=1e-7)


def test_a_template_of_no_layers():
    def body(x):
        qml.RY(x, 1)
        qml.StronglyEntanglingLayers(np.ones((0, 2, 3)), [0, 1])

    assert_allclose(ours(body, np.diag([0.7, 0.3]), [0])(0.3), 0.7)


def test_a_gate_or_a_target_that_is_changed_in_place(no_engine):
    angle, target = np.array(0.5), np.array([1.0, 0])
    with qml.QueuingManager.stop_recording():
        gate, noise = qml.RY(angle, 0), qml.BitFlip(0.0, 0)
    circuit = ours(lambda _: (qml.apply(gate), qml.apply(noise)), target, [0])
    assert_allclose(circuit(None), np.cos(0.25) ** 2)
    angle[...] = 1.0
    assert_allclose(circuit(None), np.cos(0.5) ** 2)
    noise.data = (1.0,)
    assert_allclose(circuit(None), np.sin(0.5) ** 2)
    target[:] = 0, 1
    assert_allclose(circuit(None), np.cos(0.5) ** 2)


def test_a_pure_body_against_a_target_that_is_held_as_a_density_matrix():
    def target():
        for wire in 2, 0:
            qml.BitFlip(0.3, wire)

    check("autograd", ours(gates, target), stock(gates, np.diag([0.49, 0.21, 0.21, 0.09])))


def test_no_tensor_of_the_user_is_kept():
    angle = ref.as_tensor(0.3, requires_grad=True)
    ours(lambda x: qml.RX(x, "nowhere else"), np.eye(2)[0], ["nowhere else"])(angle).backward()
    kept = weakref.ref(angle)
    del angle
    gc.collect()
    assert kept() is None


@pytest.mark.parametrize("body", [gates, noisy])
def test_a_pure_target_with_any_delta_and_a_mixed_one_with_the_circuits_own_error(body):
    def value(target, **options):
        circuit = qml.QNode(
            lambda: (body(X), pu.fidelity(target, [2, 0], **options))[1],
            qml.device("uhlmann.qubit"),
        )
        return circuit()

    pure = np.eye(4)[1]
    assert_allclose(value(pure, delta=0.3), stock(body, ref.projector(pure))(X), atol=1e-7)
    assert 1e-4 < stock(body)(X) - value(MIXED, delta=0.3) < 0.3


def test_a_batch_that_would_not_fit_is_left_to_be_refused(monkeypatch):
    monkeypatch.setattr("pl_uhlmann._checks.available_memory", lambda: 2**27)
    circuit = ours(lambda x: qml.AngleEmbedding(x, range(12)), np.eye(2)[0], [0])
    with pytest.raises(pu.TooLargeError):
        circuit(np.ones((1000, 12)))


def test_plain_gates_on_a_wire_that_the_device_lacks():
    @qml.qnode(qml.device("uhlmann.qubit", wires=2))
    def circuit():
        qml.CNOT([0, 2])
        return pu.fidelity(np.eye(2) / 2, [0], delta=0)

    with pytest.raises(qml.exceptions.WireError, match="not found on the device"):
        circuit()


def test_a_list_of_targets_and_shots_are_not_lost():
    circuit = ours(lambda x: qml.RY(x, 0), [lambda: qml.Z(0), lambda: qml.X(0)], [0])
    assert_allclose(circuit(1.0), [np.cos(0.5) ** 2, np.sin(0.5) ** 2])
    sampled = qml.set_shots(ours(lambda x: qml.RY(x, 0), np.eye(2)[0], [0], "uhlmann.mixed"), 3)(
        1.0
    )
    assert 3 * sampled in (0, 1, 2, 3)


def test_batches_of_plain_gates_and_of_targets_must_agree():
    with pytest.raises(ValueError, match="target is a batch of 3"):
        ours(lambda x: qml.RY(x, 0), np.array([np.eye(2) / 2] * 3), [0])(X)


def test_a_noise_model_on_the_device_sees_the_gates_of_a_template():
    model = qml.NoiseModel({qml.noise.op_eq(qml.Rot): qml.noise.partial_wires(qml.BitFlip, 0.2)})

    @qml.qnode(qml.add_noise(qml.device("uhlmann.qubit"), model))
    def circuit():
        qml.StronglyEntanglingLayers(np.zeros((1, 1, 3)), [0])
        return pu.fidelity(np.eye(2)[0], [0], delta=0)

    assert_allclose(circuit(), 0.8)


@pytest.mark.parametrize("body", [gates, noisy])
def test_a_target_on_fewer_wires_than_the_body(no_engine, body):
    ket = np.array([0.6, 0, 0, 0.8])
    check("autograd", ours(body, ket), stock(body, ref.projector(ket)))
