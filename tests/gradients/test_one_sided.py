"""Derivatives at the points where people start: equal states, and no noise."""

import contextlib

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose

import pl_uhlmann as pu


@pytest.mark.parametrize("framework", ref.FRAMEWORKS)
@pytest.mark.parametrize("metric", [pu.math.bures_distance, pu.math.bures_angle])
def test_the_bures_metric_at_equal_states(framework, metric):
    def state(t):
        z, x = 0.8 * qml.math.cos(t), 0.8 * qml.math.sin(t)
        return qml.math.stack([qml.math.stack([1 + z, x]), qml.math.stack([x, 1 - z])]) / 2

    def squared(t):
        return metric(state(0.3), state(t)) ** 2

    assert_allclose(2 * ref.second_derivative(framework, squared, 0.3), 0.64, rtol=1e-6)
    assert abs(ref.gradient(framework, squared, 0.3)) < 1e-12


def whitened(p):
    return qml.math.diag(qml.math.stack([1 - p / 2, p / 2]))


def against(p, **options):
    qml.RY(1.0, 0)
    return pu.fidelity(whitened(p), [0], [1], **options)


ROUTES = {
    "math": lambda p: pu.math.fidelity([np.cos(0.5), np.sin(0.5)], whitened(p)),
    "qubit": lambda p: qml.QNode(against, qml.device("uhlmann.qubit"))(p, delta=0),
    "mixed": lambda p: qml.QNode(against, qml.device("uhlmann.mixed"))(p, delta=0),
    "adjoint": lambda p: qml.QNode(against, qml.device("uhlmann.qubit"), diff_method="adjoint")(
        p, delta=0
    ),
    "kernel": lambda p: pu.fidelity_matrix([qml.RY(1.0, 0), whitened(p)], [0], [1])[0, 1],
}


@pytest.mark.parametrize("framework", ["autograd", "torch", "jit"])
@pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)
def test_slope_as_a_target_gains_rank(framework, route):
    assert_allclose(ref.gradient(framework, route, 0.0), -np.cos(1.0) / 2, atol=1e-7)


def test_slope_as_a_target_gains_rank_in_gates():
    circuit = qml.QNode(lambda p: against(p, degree=1), qml.device("lightning.qubit"))
    assert_allclose(
        ref.gradient("autograd", circuit, 0.0), -np.cos(1.0) * np.cos(0.5) ** 2, atol=1e-7
    )


CHANNELS = {
    "amplitude": lambda p: qml.AmplitudeDamping(p, 0),
    "generalised": lambda p: qml.GeneralizedAmplitudeDamping(p, 0.3, 0),
    "population": lambda p: qml.GeneralizedAmplitudeDamping(0.3, p, 0),
    "phase": lambda p: qml.PhaseDamping(p, 0),
    "depolarising": lambda p: qml.DepolarizingChannel(p, 0),
    "bit flip": lambda p: qml.BitFlip(p, 0),
    "phase flip": lambda p: qml.PhaseFlip(p, 0),
    "reset": lambda p: qml.ResetError(p, 2 * p, 0),
    "full reset": lambda p: qml.ResetError(1 - p, 0.0, 0),
    "pauli": lambda p: qml.PauliError("YZ", p, [0, 1]),
    "thermal": lambda p: qml.ThermalRelaxationError(0.2, 1.0, 0.7, p, 0),
    "thermal, long T2": lambda p: qml.ThermalRelaxationError(0.2, 1.0, 1.6, p, 0),
}
KET = np.array([0.6, 0.48 + 0.64j])


@pytest.mark.parametrize("channel", CHANNELS.values(), ids=CHANNELS)
@pytest.mark.parametrize(
    "route, framework",
    [("mixed", f) for f in ("autograd", "torch", "jit")]
    + [("purified", "torch"), ("gates", "autograd"), ("kernel", "autograd")],
)
def test_every_channel_at_zero_noise(channel, route, framework):
    def body(p):
        qml.Rot(0.4, 1.0, 0.3, 0)
        channel(p)

    def overlap(p):
        state = qml.QNode(
            lambda: (body(p), qml.density_matrix([0]))[1], qml.device("default.mixed")
        )
        return np.vdot(KET, state() @ KET).real ** (1 + (route == "gates"))

    def value(p):
        unitary = pu.purify(body, [2, 3])
        if route == "kernel":
            return pu.fidelity_matrix([lambda: unitary(p), KET], [0], [1, 2, 3])[0, 1]
        device = {"mixed": "uhlmann.mixed", "purified": "uhlmann.qubit"}.get(
            route, "lightning.qubit"
        )
        options = {"degree": 1} if route == "gates" else {"delta": 0}
        prepare = body if route == "mixed" else unitary
        return qml.QNode(
            lambda: (prepare(p), pu.fidelity(KET, [0], **options))[1], qml.device(device)
        )()

    step = 1e-4
    slope = (4 * overlap(step) - overlap(2 * step) - 3 * overlap(0.0)) / (2 * step)
    assert_allclose([value(0.0), value(0.2)], [overlap(0.0), overlap(0.2)], atol=1e-6)
    assert_allclose(ref.gradient(framework, value, 0.0), slope, atol=1e-5)


@pytest.mark.parametrize("framework", ["autograd", "torch", "jax"])
def test_zero_noise_away_from_a_mixed_target(framework):
    target = np.diag([0, 0.5, 0.5, 0])

    @qml.qnode(qml.device("uhlmann.mixed"))
    def circuit(p):
        qml.BitFlip(p, 0)
        qml.BitFlip(p, 1)
        return pu.fidelity(target, [0, 1], delta=0)

    # F = 2p(1 - p), and Tr(rho sigma) has half of that slope.
    assert_allclose(ref.gradient(framework, circuit, 0.0), 2, atol=1e-5)
    with pytest.warns(UserWarning, match="no gradient"):
        ref.gradient(
            framework,
            lambda p: pu.math.fidelity(
                qml.math.diag(qml.math.stack([1 - 2 * p, p, p, 0 * p])), target
            ),
            0.0,
        )


def flipped_and_turned(x):
    qml.RY(x[1], 0)
    qml.BitFlip(x[0], 0)
    return pu.fidelity(np.array([[0.7, 0.2], [0.2, 0.3]]), [0], delta=0)


def of_a_pure_state(angle):
    return 0.5 + 0.2 * np.cos(angle) + 0.2 * np.sin(angle)


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("wrap", ["jit of grad", "grad of jit", "vmap"])
def test_under_jit_the_value_stays_at_the_point(wrap, single):
    jax = pytest.importorskip("jax")
    node, x = qml.QNode(flipped_and_turned, qml.device("uhlmann.mixed")), np.array([0.0, 0.5])
    both = {
        "jit of grad": jax.jit(jax.value_and_grad(node)),
        "grad of jit": jax.value_and_grad(jax.jit(node)),
        "vmap": lambda x: [
            r[1] for r in jax.vmap(jax.value_and_grad(node))(np.array([x + 0.1, x]))
        ],
    }
    with ref.single_precision() if single else contextlib.nullcontext():
        value, (in_noise, in_angle) = both[wrap](x)
    wanted = of_a_pure_state(0.5), ref.finite_difference(of_a_pure_state, 0.5)
    assert_allclose(value, wanted[0], atol=1e-6)
    assert_allclose(in_angle, wanted[1], atol=0.01 if single else 1e-5)
    assert in_noise > (30 if single else 1e5)


def test_a_strength_that_single_precision_hides():
    node = qml.QNode(flipped_and_turned, qml.device("uhlmann.mixed"))
    with (
        ref.single_precision(),
        pytest.warns(UserWarning, match="does not resolve.*jax_enable_x64"),
    ):
        assert ref.gradient("jax", node, [1e-9, 0.5])[0] > 30


@pytest.mark.parametrize("name", ["fidelity", "decoupling_fidelity"])
def test_a_protocols_value_at_the_edge_in_single_precision(name):
    """Full damping leaves a quarter of the entanglement fidelity."""
    jax = pytest.importorskip("jax")

    def value(gamma):
        noise = qml.AmplitudeDamping(gamma, 0)
        return getattr(pu.transmit_entanglement(noise, np.eye(2), message_qubits=1, delta=0), name)

    with ref.single_precision():
        assert_allclose(jax.jit(jax.value_and_grad(value))(1.0)[0], 0.25, atol=1e-5)


@pytest.mark.parametrize("framework", ["autograd", "torch"])
def test_an_angle_beside_an_edge_has_its_derivative_at_the_point(framework):
    node = qml.QNode(flipped_and_turned, qml.device("uhlmann.qubit"))
    found = ref.gradient(framework, node, [0.0, 0.5])[1]
    assert_allclose(found, 0.2 * (np.cos(0.5) - np.sin(0.5)), atol=1e-9)


def test_a_strength_that_is_only_jitted_is_not_moved():
    jax = pytest.importorskip("jax")
    node = qml.QNode(lambda p, angle: flipped_and_turned([p, angle]), qml.device("uhlmann.qubit"))
    with ref.single_precision():
        found = jax.jit(jax.grad(node, argnums=1))(0.0, 0.5)
    assert_allclose(found, 0.2 * (np.cos(0.5) - np.sin(0.5)), atol=1e-5)


def turned_then_flipped(x):
    return [qml.RX(x[0], 0), qml.BitFlip(x[1], 0)]


@pytest.mark.parametrize("caller", ["channel", "qnode"])
def test_the_mixed_second_derivative_at_an_edge(caller):
    """Both are F = (1 − p) cos²(x/2) + p sin²(x/2)."""

    def value(x):
        if caller == "channel":
            return pu.process_fidelity(turned_then_flipped(x), np.eye(2))
        return qml.QNode(
            lambda: (turned_then_flipped(x), pu.fidelity([1, 0], [0], delta=0))[1],
            qml.device("uhlmann.qubit"),
        )()

    hessian = qml.jacobian(qml.grad(value))(qml.numpy.array([0.4, 0.0]))
    assert_allclose([*hessian[0], hessian[1, 0]], [-np.cos(0.4) / 2, *[np.sin(0.4)] * 2], atol=1e-5)


@pytest.mark.parametrize("framework", ["autograd", "torch", "jit"])
@pytest.mark.parametrize("options", [{}, {"backend": "mps"}])
def test_a_batch_of_strengths_goes_entry_by_entry(framework, options):
    @qml.qnode(qml.device("uhlmann.qubit", **options))
    def circuit(p, angle=0.0):
        qml.RZ(angle, 0)
        qml.BitFlip(p, 0)
        return pu.fidelity(lambda: qml.BitFlip(0.1, 0), [0], delta=0)

    rates = np.array([0.0, 0.2])
    assert_allclose(circuit(rates, np.array([0.4, 0.9])), [0.9, 0.98])
    at_edge, inside = ref.gradient(framework, lambda p: circuit(p).sum(), rates)
    assert at_edge > 1e4
    assert_allclose(inside, -0.35, atol=1e-6)


@pytest.mark.parametrize("backend", ["lightning.qubit", "mps"])
def test_a_kernels_diagonal_is_flat_at_an_edge(backend):
    def diagonal(p):
        return pu.fidelity_matrix([qml.BitFlip(p, 0), qml.RY(0.3, 0)], [0], [], backend=backend)[
            0, 0
        ]

    assert abs(ref.gradient("autograd", diagonal, 0.0)) < 1e-3


def test_a_jitted_chain_without_noise_keeps_its_value():
    """Just inside the edge, F is greater by 3e-6."""
    jax = pytest.importorskip("jax")

    @qml.qnode(qml.device("uhlmann.mixed", backend="mps"))
    def overlap(rate):
        qml.BitFlip(rate, 0)
        for wire in range(1, 9):
            qml.CNOT([wire - 1, wire])
        target = [qml.BitFlip(0.5, 0), *(qml.CNOT([wire - 1, wire]) for wire in range(1, 9))]
        return pu.fidelity(target, range(9), delta=0)

    assert_allclose(jax.jit(jax.value_and_grad(overlap))(0.0)[0], 0.5, atol=1e-10, rtol=0)


@pytest.mark.parametrize("single", [False, True])
def test_under_jit_a_rate_out_of_range_or_a_nan_gives_nan(single):
    jax = pytest.importorskip("jax")
    noisy = qml.QNode(flipped_and_turned, qml.device("uhlmann.qubit"))
    pure = qml.QNode(
        lambda x: (qml.RY(x[1], 0), qml.CNOT([0, 1]), pu.fidelity(np.eye(2) / 2, [0], delta=0))[-1],
        qml.device("uhlmann.qubit"),
    )
    with ref.single_precision() if single else contextlib.nullcontext():
        both, alone = jax.jit(jax.value_and_grad(noisy)), jax.jit(jax.value_and_grad(pure))
        assert np.isnan([both(np.array(x))[0] for x in ([-0.1, 0.5], [1.1, 0.5])]).all()
        assert np.isnan([own(np.array([0.1, np.nan]))[0] for own in (both, alone)]).all()


def test_so_do_damping_written_as_gates_and_a_density_matrix():
    jax = pytest.importorskip("jax")

    @qml.qnode(qml.device("default.qubit"))
    def purified(rate):
        pu.purify(lambda: (qml.X(0), qml.AmplitudeDamping(rate, 0)), [1])()
        return qml.expval(qml.Z(0))

    assert_allclose(jax.jit(jax.vmap(purified))(np.array([-0.1, 0.3, 1.1])), [np.nan, -0.4, np.nan])
    assert np.isnan(jax.jit(pu.math.fidelity)(np.diag([np.nan, 0.5]), np.eye(2) / 2))


def test_on_a_chain_such_a_rate_is_refused_as_the_program_runs():
    jax = pytest.importorskip("jax")

    @qml.qnode(qml.device("uhlmann.qubit", backend="mps"))
    def circuit(p):
        for wire in range(10):
            qml.AmplitudeDamping(p, wire)
        return pu.fidelity([qml.H(wire) for wire in range(10)], range(10), delta=0)

    with pytest.raises(Exception, match="probability outside"):
        jax.jit(circuit)(-0.1).block_until_ready()


@pytest.mark.parametrize("place", [0, 3], ids=["excited population", "gate time"])
def test_thermal_relaxation_at_zero_gains_rank(place):
    """Either way |0⟩ then rises in proportion, so F with a mixed state moves as a square root."""

    @qml.qnode(qml.device("uhlmann.mixed"))
    def circuit(x):
        numbers = [0.2, 1.0, 1.0, 0.5]
        numbers[place] = x
        qml.ThermalRelaxationError(*numbers, wires=0)
        return pu.fidelity(np.diag([0.7, 0.3]), [0], delta=0)

    assert_allclose(circuit(0.0), 0.7)
    assert qml.grad(circuit)(qml.numpy.array(0.0)) > 1e4
