"""Fidelities of channels, against closed forms, Qiskit and a semidefinite programme."""

import chains
import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose

import pl_uhlmann as pu
from pl_uhlmann.analysis import channels
from pl_uhlmann.engines.purified_mps.engine import PurifiedMPSEngine

BOTH = pytest.mark.parametrize("compare", [pu.process_fidelity, pu.channel_fidelity])


def random_kraus(rng, count, rows, columns, near=0):
    draw = rng.normal(size=(count, rows, columns, 2)) @ [1, 1j] / (count * rows) ** 0.5
    left, _, right = np.linalg.svd((3 * near + draw).reshape(-1, columns), full_matrices=False)
    return (left @ right).reshape(count, rows, columns)


def damping(compare, a, b, sqrt=np.sqrt):
    decayed = sqrt(a * b) + sqrt((1 - a) * (1 - b))
    return decayed**2 if compare is pu.channel_fidelity else (1 + decayed) ** 2 / 4


@BOTH
@pytest.mark.parametrize(("a", "b"), [(0.1, 0.3), (0.2, 0), (0, 0), (1, 0), (1e-6, 3e-6), (1, 1)])
def test_amplitude_damping(compare, a, b):
    found = compare(qml.AmplitudeDamping(a, "q"), qml.AmplitudeDamping(b, "q"))
    assert_allclose(1 - found, 1 - damping(compare, a, b), rtol=1e-6, atol=1e-12)


def test_unitaries_as_matrices_and_circuits():
    turn = qml.matrix(qml.CRZ(1.0, [0, 1]))
    assert_allclose(pu.channel_fidelity(turn, np.eye(4)), np.cos(0.5) ** 2, atol=1e-7)
    assert_allclose(pu.process_fidelity(turn, lambda: None), np.cos(0.25) ** 4)
    assert_allclose(pu.process_fidelity(qml.CRZ(1.0, [0, 1]), turn), 1)
    assert_allclose(pu.process_fidelity(qml.X(1), np.kron(np.eye(2), qml.X.compute_matrix())), 1)
    assert_allclose(pu.process_fidelity(qml.X("b"), qml.CNOT(["a", "b"])), 0.25)
    assert pu.channel_fidelity(qml.X(0), qml.Z(0)) < 1e-9


@pytest.mark.parametrize("shape", [(2, 2, 2), (5, 2, 2), (3, 3, 3), (4, 2, 4), (2, 5, 3)])
def test_against_qiskit_and_a_semidefinite_programme(rng, shape):
    cp, info = pytest.importorskip("cvxpy"), pytest.importorskip("qiskit.quantum_info")
    a = random_kraus(rng, *shape)
    b = random_kraus(rng, *shape, near=a)
    chois = [info.Choi(info.Kraus(list(kraus))).data for kraus in (a, b)]
    assert_allclose(pu.Channel(a).choi, chois[0], atol=1e-12)
    expected = info.state_fidelity(*(choi / shape[2] for choi in chois))
    assert_allclose(pu.process_fidelity(a, b), expected, atol=1e-6)
    w, least = cp.Variable((len(b), len(a)), complex=True), cp.Variable()
    total = sum(w[j, k] * (b[j].conj().T @ a[k]) for j, k in np.ndindex(w.shape))
    rules = [(total + total.H) / 2 >> least * np.eye(shape[2]), cp.sigma_max(w) <= 1]
    root = cp.Problem(cp.Maximize(least), rules).solve(solver="SCS", eps=1e-8)
    assert_allclose(pu.channel_fidelity(a, b), root**2, atol=1e-6)


@BOTH
def test_a_circuit_with_more_noise_than_a_ket_could_hold(compare):
    def noisy(p):
        return [qml.DepolarizingChannel(p, 0) for _ in range(40)] + [qml.CNOT([0, 1])]

    def expected(p):
        return (1 + 3 * (1 - 4 * p / 3) ** 40) / 4

    p = qml.numpy.array(0.01)
    assert_allclose(compare(noisy(0.01), qml.CNOT([0, 1])), expected(0.01), atol=1e-7)
    found = qml.grad(lambda p: compare(noisy(p), qml.CNOT([0, 1])))
    assert_allclose(found(p), qml.grad(expected)(p), rtol=1e-5)
    assert_allclose(found(0 * p), -40, rtol=1e-4)


@BOTH
@pytest.mark.parametrize("library", ["autograd", "jax", "jit", "torch"])
def test_gradients_in_both_channels(compare, library):
    def value(x):
        return compare(qml.AmplitudeDamping(x[0], 0), qml.AmplitudeDamping(x[1], 0))

    x = qml.numpy.array([0.1, 0.3])
    if library == "autograd":
        found = qml.grad(value)(x)
    elif library == "torch":
        given = pytest.importorskip("torch").tensor([0.1, 0.3], requires_grad=True)
        value(given).backward()
        found = given.grad
    else:
        jax = pytest.importorskip("jax")
        found = (jax.jit if library == "jit" else lambda f: f)(jax.grad(value))(x.numpy())
    expected = qml.grad(lambda x: damping(compare, *x, qml.numpy.sqrt))(x)
    assert_allclose(found, expected, rtol=1e-4)


@BOTH
@pytest.mark.parametrize("count", [1, 3, 6])
def test_gradients_through_complex_kraus_matrices(rng, compare, count):
    a = random_kraus(rng, count, 2, 2)
    b = random_kraus(rng, count, 2, 2, near=a)

    def value(x):
        return compare(a @ qml.RX.compute_matrix(x[0]), qml.RY.compute_matrix(x[1]) @ b)

    x = qml.numpy.array([0.1, -0.2])
    steps = [(value(x + step) - value(x - step)) / 2e-3 for step in 1e-3 * np.eye(2)]
    assert_allclose(qml.grad(value)(x), steps, atol=2e-4)


def test_a_bracket_that_stays_open_is_reported(rng, monkeypatch):
    a = random_kraus(rng, 4, 8, 8)
    b = random_kraus(rng, 4, 8, 8, near=a)
    true = pu.channel_fidelity(a, b)
    monkeypatch.setattr(channels, "_STEPS", 1)
    with pytest.warns(UserWarning, match="could only place F between"):
        assert pu.channel_fidelity(a, b) > true


@BOTH
@pytest.mark.parametrize(
    ("b", "message"),
    [
        (np.eye(3), "first channel .a. takes dimension 4 to 4, and .* takes 3 to 3"),
        (np.ones((4, 4)), "second channel .b. is not an isometry.*from_choi"),
        ([1.1 * np.eye(4)], "second channel .*trace"),
        (qml.TShift(0), "on a qutrit"),
    ],
)
def test_what_cannot_be_compared_is_refused(compare, b, message):
    with pytest.raises(ValueError, match=message):
        compare(np.eye(4), b)


def test_comparing_inside_a_qnode_queues_nothing():
    with qml.queuing.AnnotatedQueue() as queue:
        pu.process_fidelity(qml.BitFlip(0.1, 0), [qml.H(0), qml.H(0)])
    assert not queue


@BOTH
def test_the_value_at_zero_noise_is_not_moved_by_its_derivative(compare):
    def value(p):
        return compare(qml.BitFlip(p, 0), qml.BitFlip(0.5, 0))

    jax = pytest.importorskip("jax")
    assert_allclose(jax.value_and_grad(value)(0.0)[0], 0.5, atol=1e-9)
    with ref.single_precision():
        assert_allclose(jax.jit(value)(0.0), 0.5, atol=5e-4)


def test_a_circuit_is_read_on_the_wires_of_the_channel_beside_it():
    gate = qml.CNOT([1, 0])
    assert_allclose(pu.process_fidelity(pu.Channel(pu.Channel(gate, [1, 0])), gate), 1)
    with pytest.raises(ValueError, match="by position"):
        pu.process_fidelity(pu.Channel(qml.X(0)), qml.X(1))


def test_an_order_of_wires_that_is_a_guess_gets_a_warning():
    with pytest.warns(UserWarning, match="first uses them"):
        pu.process_fidelity(qml.CNOT(["b", "a"]), qml.CNOT.compute_matrix())
    with pytest.warns(UserWarning, match="compared by position"):
        pu.process_fidelity(*(pu.Channel(qml.CNOT(list(w))) for w in ("ab", "ba")))


def test_the_gradient_at_a_worst_input_that_is_complex():
    """Damping is worst for |1⟩, and so after this turn for a state off the real plane."""
    turn = qml.RX.compute_matrix(1.0)

    def value(x):
        first, second = (qml.math.stack(qml.AmplitudeDamping(g, 0).kraus_matrices()) for g in x)
        return pu.channel_fidelity(first @ turn, second @ turn)

    x = qml.numpy.array([0.1, 0.3])
    expected = qml.grad(lambda x: damping(pu.channel_fidelity, *x, qml.numpy.sqrt))(x)
    assert_allclose(qml.grad(value)(x), expected, rtol=1e-3)


def two_layers(wires, rate=None):
    """The noise commutes with the CZs, and so two dephasings act in a row on each wire."""
    for wire in range(wires):
        qml.RY(0.1 * wire, wire)
    for start in 0, 1:
        for wire in range(start, wires - 1, 2):
            qml.CZ([wire, wire + 1])
        for wire in range(0 if rate is None else wires):
            qml.PhaseFlip(rate, wire)


@pytest.mark.parametrize("framework", ["autograd", "jit", "torch"])
@pytest.mark.parametrize(("wires", "rate", "order"), [(6, 0.01, 1), (6, 0.0, -1), (20, 0.01, -1)])
def test_a_wide_noisy_circuit_against_its_ideal(framework, wires, rate, order):
    def value(p):
        return pu.process_fidelity(
            *(lambda: two_layers(wires, p), lambda: two_layers(wires))[::order]
        )

    def exact(p):
        return (1 - 2 * p * (1 - p)) ** wires

    assert_allclose(value(rate), exact(rate))
    assert_allclose(ref.gradient(framework, value, rate), ref.gradient("autograd", exact, rate))


def test_a_wide_ideal_may_be_a_matrix_and_the_other_noisy_too():
    ideal = qml.matrix(two_layers, range(6))(6)
    assert_allclose(pu.process_fidelity(ideal, lambda: two_layers(6, 0.5)), 0.5**6)
    damped = ([qml.AmplitudeDamping(g, wire) for wire in range(12)] for g in (0.1, 0.3))
    assert_allclose(pu.process_fidelity(*damped), damping(pu.process_fidelity, 0.1, 0.3) ** 12)


def test_many_channels_have_few_kraus_matrices():
    kraus = pu.Channel([qml.DepolarizingChannel(0.03, 0)] * 20).kraus
    assert kraus.shape == (4, 2, 2)
    assert_allclose(np.sum(abs(np.trace(kraus, 0, 1, 2)) ** 2), 1 + 3 * 0.96**20)


@pytest.mark.parametrize("differentiated", [False, True])
def test_the_choi_matrix_at_full_damping_in_single_precision(differentiated):
    jax = pytest.importorskip("jax")

    def coherence(gamma):
        return pu.Channel(qml.AmplitudeDamping(gamma, 0)).choi[0, 3].real

    with ref.single_precision():
        found = jax.jit(jax.value_and_grad(coherence) if differentiated else coherence)(1.0)
    assert abs(np.ravel(found)[0]) < 1e-6
    assert not differentiated or found[1] < -10


def test_a_deep_circuit_with_little_noise_is_not_held_as_a_chain(monkeypatch):
    monkeypatch.setattr(PurifiedMPSEngine, "prepare", None)
    (angles, _), kind = chains.nearby_angles(12, 7), qml.BitFlip
    noisy, ideal = (
        (lambda: chains.brickwork(angles, kind, 0.01, False)),
        (lambda: chains.brickwork(angles)),
    )
    assert_allclose(pu.process_fidelity(noisy, ideal), 0.99**7)


def test_a_wide_process_fidelity_has_a_second_derivative(monkeypatch):
    monkeypatch.setattr(channels, "VECTOR_FOR_MPS", 0)

    def value(p):
        noise = [qml.BitFlip(p, wire) for wire in range(5)]
        return pu.process_fidelity(noise, qml.Identity(range(5)))

    assert_allclose(ref.second_derivative("autograd", value, 0.1), 20 * 0.9**3)


@pytest.mark.parametrize("fidelity", [pu.process_fidelity, pu.channel_fidelity])
@pytest.mark.parametrize("framework", ["autograd", "torch", "jit"])
def test_a_broadcast_angle_gives_a_value_for_each_entry(fidelity, framework):
    angles, others = np.array([0.3, 1.1, 2.0]), np.array([0.1, 0.2, 0.3])
    assert_allclose(fidelity(qml.RX(angles, 0), np.eye(2)), np.cos(angles / 2) ** 2, atol=1e-7)
    found = ref.gradient(
        framework, lambda x: fidelity(qml.RX(x, 0), qml.RX(others, 0)).sum(), angles
    )
    assert_allclose(found, -np.sin(angles - others) / 2, atol=1e-5)


def test_a_batch_of_strengths_gives_a_value_for_each_and_batches_must_match():
    rates = np.array([0.1, 0.2])
    assert_allclose(pu.process_fidelity(qml.BitFlip(rates, 0), np.eye(2)), 1 - rates)
    with pytest.raises(ValueError, match=r"batches of \[2, 3\]"):
        pu.process_fidelity(qml.BitFlip(rates, 0), qml.RX(np.ones(3), 0))
