"""backend="mps" on uhlmann.mixed, against density matrices and closed forms."""

import chains
import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose

import pl_uhlmann as pu
from pl_uhlmann.engines import select
from pl_uhlmann.engines.purified_mps import gradient, search


def on_chain(function, **options):
    return qml.QNode(function, qml.device("uhlmann.mixed", backend="mps", **options))


def on_matrices(function):
    return qml.QNode(function, qml.device("uhlmann.mixed"))


@pytest.fixture
def never_narrow(monkeypatch):
    """Few wires would be left to a density matrix, which is what these tests compare with."""
    monkeypatch.setattr(select, "TOO_NARROW_FOR_MPS", 0)
    monkeypatch.setattr(select, "CHEAP_BOND", np.inf)
    monkeypatch.setattr(select, "select_blocks", lambda _: [])
    monkeypatch.setattr(gradient, "_SMALL_OBSERVABLE", 0)


class JointFlip(qml.operation.Channel):
    """A user's own channel."""

    @staticmethod
    def compute_kraus_matrices(p):
        return [
            (1 - p) ** 0.5 * ref.like(np.eye(4), p),
            p**0.5 * ref.like(np.eye(4)[::-1].copy(), p),
        ]


def everything(x):
    """Gates and channels on one, two and three wires, near and far, and a reset."""
    qml.StatePrep(np.array([1, 1j, 0, 1]) / 3**0.5, [3, 1])
    qml.Rot(x[0], 0.3, x[1], 0)
    qml.CRX(x[1], [3, 0])
    qml.PauliError("XY", 0.1, [2, 0])
    qml.IsingYY(x[0], [1, 2])
    qml.AmplitudeDamping(x[2], 1)
    qml.IsingXY(x[1], [2, 1])
    JointFlip(x[2], wires=[0, 1])
    qml.Toffoli([0, 2, 3])
    qml.cond(qml.measure(2, reset=True), qml.RY)(x[0], 3)
    qml.ThermalRelaxationError(0.1, 1.0, 0.8, x[2], 3)
    qml.H(2)


X = np.array([0.7, 1.9, 0.15])


@pytest.mark.parametrize("framework", ref.FRAMEWORKS)
def test_a_pure_target_and_an_energy(framework, never_narrow):
    def circuit(x):
        everything(x)
        target = [qml.RY(x[0], 0), qml.IsingXX(x[1], [3, 0]), qml.CNOT([3, 2]), qml.RZ(x[2], 2)]
        energy = qml.Y(0) @ qml.Z(3) + 0.5 * qml.X(1)
        return pu.fidelity(target, [3, 0, 2], delta=0), qml.expval(energy)

    found, wanted = on_chain(circuit), on_matrices(circuit)
    assert_allclose(found(X), wanted(X), atol=1e-7)
    expected = ref.finite_difference(lambda x: sum(wanted(x)), X)
    assert_allclose(ref.gradient(framework, lambda x: sum(found(x)), X), expected, atol=1e-6)


def test_other_measurements_and_a_noise_model(never_narrow):
    def circuit(x):
        everything(x)
        return (
            pu.fidelity(np.diag([0.3, 0.7]), [1]),
            qml.probs([3, 0]),
            qml.vn_entropy([1]),
            qml.var(qml.X(2)),
        )

    model = qml.NoiseModel({qml.noise.op_eq(qml.H): lambda op, **_: qml.PhaseFlip(0.1, op.wires)})

    def noisy(qnode):
        return qnode.update(device=qml.add_noise(qnode.device, model))(X)

    found = noisy(on_chain(circuit))
    state = noisy(on_matrices(lambda x: (*circuit(x), qml.density_matrix(1))))[-1]
    wanted = [ref.density_fidelity(state, np.diag([0.3, 0.7])), *noisy(on_matrices(circuit))[1:]]
    for value, expected in zip(found, wanted, strict=True):
        assert_allclose(value, expected, atol=1e-7)
    with pytest.raises(qml.exceptions.DeviceError, match="does not differentiate"):
        ref.gradient("autograd", lambda x: on_chain(circuit)(x)[0], X)


@pytest.mark.parametrize("name", ["uhlmann.qubit", "uhlmann.mixed"])
@pytest.mark.parametrize("interleaved", [False, True])
def test_thirty_purified_flips(name, interleaved):
    system, others = (
        (range(0, 60, 2), range(1, 60, 2)) if interleaved else (range(30), range(30, 60))
    )

    @qml.qnode(qml.device(name, backend="mps"))
    def circuit(p, **accuracy):
        pu.purify(lambda: [qml.BitFlip(p, wire) for wire in system], others)()
        return pu.fidelity(qml.Identity(0), system, **(accuracy or {"delta": 0}))

    assert_allclose(circuit(0.01), 0.99**30)
    assert_allclose(circuit(0.01, degree=1), 0.99**60)
    assert_allclose(ref.gradient("autograd", circuit, 0.01), -30 * 0.99**29)


@pytest.mark.parametrize("rate", [0.0, 0.02])
def test_a_hundred_wires_with_shots_and_batches(rate):
    def circuit(angle, p):
        for wire in range(100):
            qml.RY(angle, wire)
            qml.DepolarizingChannel(p, wire)
        return pu.fidelity(qml.Identity(0), range(100)), qml.expval(qml.Z(99))

    def exact(angle, p):
        z = (1 - 4 * p / 3) * np.cos(angle)
        return ((1 + z) / 2) ** 100, z

    angles = np.array([0.05, 0.1])
    assert_allclose(on_chain(circuit)(angles, rate), exact(angles, rate))
    found = ref.gradient("autograd", lambda p: on_chain(circuit)(0.1, p)[0], rate)
    assert_allclose(found, ref.finite_difference(lambda p: exact(0.1, p)[0], rate, 1e-7), rtol=1e-6)
    sampled = qml.set_shots(on_chain(circuit, seed=1), 10_000)(0.1, rate)
    assert_allclose(sampled, exact(0.1, rate), atol=0.02)


def two_noisy_circuits(wires, channel, delta):
    start = chains.nearby_angles(3, wires)

    def circuit(x):
        def state(side):
            chains.brickwork(x[side] * ref.like(start[side], x), channel, x[2 + side])
            qml.RX(x[side], 1)

        state(0)
        return pu.fidelity(lambda: state(1), range(wires), delta=delta)

    return circuit


BOTH = np.array([1.0, 0.95, 0.02, 0.04])


@pytest.mark.parametrize("framework", ["autograd", "jit", "torch"])
def test_the_gradient_of_the_bound_is_near_that_of_the_fidelity(
    framework, never_narrow, monkeypatch
):
    exact = on_matrices(two_noisy_circuits(8, qml.DepolarizingChannel, 0))
    wanted = ref.gradient("autograd", exact, BOTH)
    monkeypatch.setattr(search.BoundSearch, "_try_exact", lambda _: False)
    circuit = on_chain(two_noisy_circuits(8, qml.DepolarizingChannel, 0.02))
    assert exact(BOTH) - 0.02 <= circuit(BOTH) < exact(BOTH)
    with pytest.warns(UserWarning, match="Training both states makes the check stricter"):
        assert_allclose(ref.gradient(framework, circuit, BOTH), wanted, rtol=0.05)
    if framework == "autograd":  # and the first state alone passes the check
        found = ref.gradient(
            framework, lambda x: circuit([x[0], BOTH[1], x[1], BOTH[3]]), BOTH[::2]
        )
        assert_allclose(found, wanted[::2], rtol=0.05)


def test_few_wires_get_the_fidelity_itself():
    exact = on_matrices(two_noisy_circuits(4, qml.BitFlip, 0))
    circuit = on_chain(two_noisy_circuits(4, qml.BitFlip, 0.05))
    assert_allclose(circuit(BOTH), exact(BOTH))
    assert_allclose(*(ref.gradient("autograd", each, BOTH) for each in (circuit, exact)))


def test_a_small_system_in_a_long_chain_is_exact():
    def circuit(x, wires):
        def state(side):
            chains.brickwork(x[side] * np.ones((2, wires)), qml.AmplitudeDamping, x[2 + side])

        state(0)
        return pu.fidelity(lambda: state(1), [2, 1], delta=0)

    # Nothing beyond wire 5 can reach the system in two layers.
    long, short = (lambda x: on_chain(circuit)(x, 30)), (lambda x: on_matrices(circuit)(x, 6))
    assert_allclose(long(BOTH), short(BOTH))
    assert_allclose(*(ref.gradient("autograd", each, BOTH) for each in (long, short)), atol=1e-9)


def test_the_value_keeps_its_promise_or_warns_and_has_no_memory():
    def circuit(p, q, **accuracy):
        for op in chains.decohered(30, p):
            qml.QueuingManager.remove(op), qml.apply(op)
        return pu.fidelity(lambda: chains.decohered(30, q), range(30), **accuracy)

    node, true = on_chain(circuit), (0.02**0.5 + 0.72**0.5) ** 58
    first = node(0.1, 0.2, delta=0.001)
    assert true - 0.001 <= first <= true
    node(0.3, 0.2, delta=0.01)
    assert node(0.1, 0.2, delta=0.001) == first
    with pytest.raises(MemoryError, match="delta=0.*positive delta.*fidelity_bounds"):
        node(0.1, 0.2, delta=0)
    with pytest.raises(ValueError, match="degree asks for.*positive delta"):
        node(0.1, 0.2, degree=3)
    with pytest.warns(UserWarning, match="a gap of .* not within delta=0.01"):
        on_chain(two_noisy_circuits(12, qml.BitFlip, 0.01), max_bond_dim=1)(BOTH)


@pytest.mark.parametrize("framework", ["autograd", "jax", "torch"])
def test_second_derivatives_are_refused(framework):
    def circuit(x):
        chains.brickwork([[x] * 12], qml.BitFlip, 0.1)
        return pu.fidelity(qml.Identity(0), range(12), delta=0)

    with pytest.raises(qml.exceptions.DeviceError, match="no second derivative"):
        ref.second_derivative(framework, on_chain(circuit), 0.3)


def test_single_precision_and_vmap():
    def circuit(x):
        for wire in range(12):
            qml.RY(x, wire)
            qml.BitFlip(0.1, wire)
        return pu.fidelity(lambda: [qml.BitFlip(0.2, wire) for wire in range(12)], range(12))

    angles, a, b = np.array([0.0, 0.1]), 0.8, 0.6
    bloch = np.array([np.sin(angles), a * np.cos(angles)])
    one = (1 + b * bloch[1] + np.sqrt((1 - b**2) * (1 - np.sum(bloch**2, axis=0)))) / 2
    jax = pytest.importorskip("jax")
    with ref.single_precision():
        found = jax.jit(jax.vmap(on_chain(circuit)))(angles.astype("float32"))
    assert_allclose(found, one**12, atol=1e-3)


def test_options_are_checked():
    with pytest.raises(ValueError, match='max_bond_dim limits an MPS. Give backend="mps"'):
        qml.device("uhlmann.mixed", max_bond_dim=4)
    with pytest.raises(ValueError, match="backend must be one of 'mps'"):
        qml.device("uhlmann.mixed", backend="lightning.qubit")


def test_a_refused_layout_names_this_route():
    def circuit():
        chains.brickwork(np.ones((2, 60)))
        return pu.fidelity(lambda: chains.brickwork(np.ones((3, 60))), range(0, 60, 2), delta=0)

    for name, options in ("qubit", {}), ("qubit", {"backend": "mps"}), ("mixed", {}):
        with pytest.raises(MemoryError, match="pu.fidelity_bounds"):
            qml.QNode(circuit, qml.device(f"uhlmann.{name}", **options))()
