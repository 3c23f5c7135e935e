"""The network of fused gates, in every order of contraction, against the reference simulator."""

import chains
import numpy as np
import pennylane as qml
import pytest
import reference as ref
import reference_simulator as simulator
from numpy.testing import assert_allclose
from random_programs import CHANNELS, GATES

import pl_uhlmann as pu
from pl_uhlmann.engines.dense import network
from pl_uhlmann.linalg import factored_fidelity
from pl_uhlmann.networks import contraction

WIRES, SYSTEM, X = [0, 1, 2, 3, 4, 5], [4, 1, 2], np.array([0.7, 1.9, 0.2])


@pytest.fixture(autouse=True)
def fresh_layouts():
    yield
    network.layout_of.cache_clear()


def random_circuit(seed, noisy):
    """Long runs on one wire and on one pair too, which take several rounds to fuse."""
    rng, steps = np.random.default_rng(seed), []
    for _ in range(30):
        table = CHANNELS if noisy and rng.random() < 0.3 else GATES
        size, make = table[rng.choice(list(table))]
        among = WIRES[:2] if size < 3 and rng.random() < 0.5 else WIRES
        steps += [(table, make, rng.permutation(among)[:size].tolist())] * rng.choice([1, 1, 1, 6])

    def apply(x):
        qml.StatePrep(np.array([0.6, 0.8j]), 5)
        for table, make, wires in steps:
            make(x[2], wires) if table is CHANNELS else make(x[0], x[1], wires)
        qml.GlobalPhase(x[0])

    return apply


pytestmark = pytest.mark.usefixtures("without_replay")


def both(apply, target):
    def wanted(x):
        ops = [op for op in qml.tape.make_qscript(apply)(x).operations if op.wires]
        state = simulator.partial_trace(simulator.simulate(ops, WIRES), WIRES, SYSTEM)
        return simulator.singular_values(state, target).sum() ** 2

    def circuit(x):
        apply(x)
        return pu.fidelity(target, SYSTEM, delta=0)

    return qml.QNode(circuit, qml.device("uhlmann.qubit")), wanted


@pytest.mark.parametrize("order", [0, 1, 2], ids=["in turn", "in groups", "greedy"])
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_every_order_gives_the_same(seed, noisy, order, rng, monkeypatch):
    costs = iter([k != order for k in range(3)] * 10)
    monkeypatch.setattr(contraction.Contraction, "cost", property(lambda _: next(costs)))
    found, wanted = both(random_circuit(seed, noisy), ref.density(rng, 8))
    assert_allclose(found(X), wanted(X), atol=1e-7)
    assert_allclose(ref.gradient("autograd", found, X), ref.finite_difference(wanted, X), atol=1e-5)


@pytest.mark.parametrize("framework", ["autograd", "jit", "torch"])
@pytest.mark.parametrize("noisy", [False, True])
def test_recomputing_changes_no_derivative(framework, noisy, rng, monkeypatch):
    calls, recomputed = [], contraction.recomputed
    monkeypatch.setattr(contraction, "recomputed", lambda *a: calls.append(1) or recomputed(*a))
    monkeypatch.setattr(network, "MOST_STORED", 0)
    angles, _ = chains.nearby_angles(5, 6)
    kind = qml.AmplitudeDamping if noisy else None
    found, wanted = both(
        lambda t: chains.brickwork(t * ref.like(angles, t), kind, 0.05), ref.density(rng, 8)
    )
    assert_allclose(
        ref.gradient(framework, found, 0.9), ref.finite_difference(wanted, 0.9), atol=1e-6
    )
    assert len(calls) > 1
    if framework != "jit":
        curvature = (wanted(0.901) + wanted(0.899) - 2 * wanted(0.9)) / 1e-6
        assert_allclose(ref.second_derivative(framework, found, 0.9), curvature, rtol=1e-3)


def test_a_shallow_circuit_keeps_few_whole_states():
    ops = qml.tape.make_qscript(chains.brickwork)(np.ones((4, 12)), qml.BitFlip, 0.1).operations
    assert network.Network(ops, "hermitian").stored_bytes() < 2 * 8 * 4**12


def test_a_deep_circuit_keeps_the_root_of_its_length():
    def kept(depth):
        ops = qml.tape.make_qscript(chains.brickwork)(np.ones((depth, 16))).operations
        return network.Network(ops).stored_bytes(recompute=True)

    assert 1.5 < kept(160) / kept(40) < 2.5


def test_a_wide_noisy_circuit_needs_only_its_light_cones():
    def circuit(wires):
        chains.brickwork(np.ones((3, wires)), qml.AmplitudeDamping, 0.1)
        return pu.fidelity(np.eye(4) / 4, [0, 1], delta=0)

    node = qml.QNode(circuit, qml.device("uhlmann.qubit"))
    assert_allclose(node(60), node(6))


def test_small_populations_keep_their_digits():
    """In the Pauli basis, 1 − 2p would round this flip away."""

    @qml.qnode(qml.device("uhlmann.qubit"))
    def circuit():
        qml.BitFlip(1e-20, 0), qml.CNOT([0, 1])
        return pu.fidelity(np.eye(4) / 4, [0, 1], delta=0), qml.probs([0, 1])

    value, probabilities = circuit()
    assert_allclose([value - 0.25, probabilities[3]], [0.5e-10, 1e-20], rtol=1e-4)


@pytest.mark.parametrize("framework", ["autograd", "jit", "torch"])
@pytest.mark.parametrize("trained", ["body", "target", "both"])
def test_a_target_of_low_rank_needs_no_large_eigenproblem(framework, trained, rng, monkeypatch):
    factor, (angles, _) = (
        ref.purification(rng, 64, 4) * [1, 1e-2, 1e-5, 0],
        chains.nearby_angles(2, 6),
    )
    factor /= np.linalg.norm(factor)

    def body(t):
        chains.brickwork(
            (t if trained != "target" else 0.9) * ref.like(angles, t), qml.BitFlip, 0.05
        )

    def target(t):
        return [
            qml.StatePrep(factor.ravel(), range(8)),
            qml.CRY(0.9 if trained == "body" else t, [7, 0]),
        ]

    def wanted(t):
        rho = simulator.simulate(qml.tape.make_qscript(body)(t).operations, WIRES).reshape(64, 64)
        y = (qml.matrix(target(t)[1], range(8)) @ factor.ravel()).reshape(64, 4)
        return ref.fidelity(ref.power(rho, 0.5), y)

    def small(matrix):
        assert len(matrix) == 4
        return root_factor(matrix)

    root_factor = factored_fidelity.root_factor
    monkeypatch.setattr(factored_fidelity, "root_factor", small)
    node = qml.QNode(
        lambda t: (body(t), pu.fidelity(lambda: target(t), WIRES, delta=0))[1],
        qml.device("uhlmann.qubit"),
    )
    assert_allclose(node(0.9), wanted(0.9), atol=1e-9)
    assert_allclose(
        ref.gradient(framework, node, 0.9), ref.finite_difference(wanted, 0.9), atol=1e-7
    )


@pytest.mark.parametrize("jitted", [False, True])
def test_small_singular_values_take_the_careful_route(jitted):
    """Equal states with the weights p and p², whose squares one eigenproblem would lose."""

    def state(angle):
        qml.BitFlip(1e-5, 0), qml.BitFlip(1e-5, 1), qml.RY(angle, 0), qml.CNOT([0, 1]), qml.H(1)

    target = simulator.simulate(qml.tape.make_qscript(state)(0.7).operations, [0, 1]).reshape(4, 4)
    node = qml.QNode(
        lambda t: (state(t), pu.fidelity(target, [0, 1], delta=0))[1], qml.device("uhlmann.qubit")
    )
    assert 1 - (pytest.importorskip("jax").jit(node) if jitted else node)(0.7) < 1e-12


def test_a_large_complex_target_of_full_rank_under_jit(rng):
    factor = ref.purification(rng, 128, 256)

    def body(x):
        for wire in range(7):
            qml.RX(x * (wire + 1), wire), qml.DepolarizingChannel(0.3, wire)

    @qml.qnode(qml.device("uhlmann.qubit"))
    def circuit(x):
        body(x)
        return pu.fidelity(ref.reduced(factor), range(7), delta=0)

    def wanted(x):
        state = qml.QNode(lambda: (body(x), qml.state())[1], qml.device("default.mixed"))()
        return ref.density_fidelity(state, ref.reduced(factor))

    assert_allclose(
        ref.gradient("jit", circuit, 0.4), ref.finite_difference(wanted, 0.4), atol=1e-8
    )


def test_a_mixed_second_derivative_in_two_nested_traces(rng):
    first, second = ref.purification(rng, 2, 2), ref.purification(rng, 2, 2)

    def value(a, b):
        kets = (qml.RX.compute_matrix(a) @ first, qml.RY.compute_matrix(b) @ second)
        return pu.math.fidelity(*(qml.math.reshape(k, (4,)) for k in kets), system_dim=2)

    def slope(a):
        return qml.grad(value, argnums=1)(a, qml.numpy.array(0.4))

    found = qml.grad(slope)(qml.numpy.array(0.3))
    assert_allclose(found, ref.finite_difference(slope, 0.3), atol=1e-7)
    assert abs(found) > 1e-3


def test_a_large_kernel_keeps_small_singular_values():
    angles = np.linspace(0, 1e-4, 40)
    states = [[qml.RY(a, 0), qml.CNOT([0, 1]), qml.RX(0.4, 0), qml.RX(0.9, 1)] for a in angles]
    wanted = np.cos((angles[:, None] - angles) / 2) ** 2
    assert_allclose(pu.fidelity_matrix(states, [0], [1]), wanted, rtol=0, atol=1e-14)


def test_a_target_that_is_changed_in_place_is_read_again(rng):
    target = ref.density(rng, 32)
    node = qml.QNode(lambda: pu.fidelity(target, range(5), delta=0), qml.device("uhlmann.qubit"))
    assert_allclose(node(), target[0, 0].real)
    target[:] = ref.density(rng, 32)
    assert_allclose(node(), target[0, 0].real)


def test_a_large_target_of_low_rank(rng):
    target = ref.density(rng, 1024, 3)
    node = qml.QNode(
        lambda: (qml.X(9), pu.fidelity(target, range(10), delta=0))[1], qml.device("uhlmann.qubit")
    )
    assert_allclose(node(), target[1, 1].real)


@pytest.mark.parametrize(
    "ops",
    [
        [qml.PauliError("X", 0.2, 0), qml.PauliError("Z", 0.3, 1)],
        [qml.PCPhase(0.4, 1, [0, 1]), qml.H(0), qml.PCPhase(0.9, 3, [0, 1])],
        [qml.PauliRot(0.4, "XY", [0, 1]), qml.PauliRot(0.9, "ZX", [0, 1])],
    ],
    ids=["a channel's settings", "dimension", "Pauli word"],
)
def test_steps_that_differ_in_a_setting_are_not_stacked(ops):
    start = [qml.RY(0.7, 0), qml.RX(1.1, 1), qml.CNOT([0, 1]), qml.BitFlip(0.1, 0)]
    tape = qml.tape.QuantumScript(start + ops, [qml.density_matrix([0, 1])])
    ours, stock = (qml.execute([tape], qml.device(n)) for n in ("uhlmann.qubit", "default.mixed"))
    assert_allclose(ours, stock, atol=1e-7)


@pytest.mark.parametrize("batch", [3, 130])
@pytest.mark.parametrize("noisy", [False, True])
def test_a_wide_gate_around_a_fresh_wire_that_is_then_traced_out(noisy, batch, rng):
    """The inputs that stay are no neighbours."""

    def circuit(x):
        qml.RX(x, 0), qml.RY(2 * x, 2)
        if noisy:
            qml.BitFlip(0.1, 0)
        qml.Toffoli([0, 1, 2]), qml.CSWAP([0, 3, 2]), qml.MultiRZ(x, [0, 4, 2]), qml.CNOT([2, 0])
        return qml.expval(qml.Y(0) @ qml.X(2) + qml.Z(0))

    ours, stock = (qml.QNode(circuit, qml.device(n)) for n in ("uhlmann.qubit", "default.mixed"))
    x = qml.numpy.array(rng.uniform(0, 3, batch))
    assert_allclose(ours(x), stock(x), atol=1e-12)
    slopes = (stock(x + 1e-5) - stock(x - 1e-5)) / 2e-5
    assert_allclose(qml.grad(lambda x: ours(x).sum())(x), slopes, atol=1e-8)
