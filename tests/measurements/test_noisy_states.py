"""A noisy circuit is a state wherever a density matrix is one."""

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose

import pl_uhlmann as pu

RATES = np.array([0.01, 0.02])
F = 0.9871139864


def noisy(rate, layers=15):
    for _ in range(layers):
        qml.RY(0.3, 0)
        qml.DepolarizingChannel(rate, 0)


def exact(rates, layers=15):
    """Two parallel Bloch vectors."""
    a, b = (1 - 4 * np.asarray(rates) / 3) ** layers
    return (1 + a * b + np.sqrt((1 - a**2) * (1 - b**2))) / 2


def states(rates, layers=15):
    return [lambda k=k: noisy(rates[k], layers) for k in range(2)]


@pytest.mark.parametrize("framework", ref.FRAMEWORKS)
def test_in_the_measurement(framework):
    @qml.qnode(qml.device("uhlmann.mixed"))
    def circuit(rates):
        noisy(rates[0])
        return pu.fidelity(lambda: noisy(rates[1]), [0], delta=0)

    assert_allclose([circuit(RATES), exact(RATES)], F, atol=1e-10)
    wanted = ref.finite_difference(exact, RATES, 1e-7)
    assert_allclose(ref.gradient(framework, circuit, RATES), wanted, atol=1e-6)


@pytest.mark.parametrize("shots", [None, 10**9])
@pytest.mark.parametrize("device", ["uhlmann.qubit", "uhlmann.mixed"])
def test_purified_by_hand(device, shots):
    @qml.qnode(qml.device(device, seed=1), shots=shots)
    def circuit(rates):
        pu.purify(noisy, range(1, 31))(rates[0])
        return pu.fidelity(lambda: pu.purify(noisy, range(1, 31))(rates[1]), [0], delta=0)

    assert_allclose(circuit(RATES), F, atol=1e-4 if shots else 1e-9)
    wanted = ref.finite_difference(exact, RATES, 1e-7)
    assert_allclose(ref.gradient("autograd", circuit, RATES), wanted, atol=5e-3 if shots else 1e-6)


@pytest.mark.parametrize("device", ["uhlmann.qubit", "uhlmann.mixed"])
@pytest.mark.parametrize("rate, value, derivative", [(0.0, 1, -1), (1.0, 0, -1)])
def test_a_target_at_the_edge_of_its_noise(device, rate, value, derivative):
    circuit = qml.QNode(
        lambda p: pu.fidelity(lambda: qml.BitFlip(p, 0), [0], delta=0), qml.device(device)
    )
    assert_allclose(circuit(rate), value, atol=1e-14)
    assert_allclose(ref.gradient("autograd", circuit, rate), derivative, atol=1e-4)


def test_a_devices_noise_model_does_not_reach_the_target():
    model = qml.NoiseModel({qml.noise.op_eq(qml.X): lambda op, **_: qml.BitFlip(0.1, op.wires)})

    @qml.qnode(qml.add_noise(qml.device("uhlmann.mixed"), model))
    def circuit():
        qml.X(0)
        return pu.fidelity(lambda: qml.X(0), [0], delta=0)

    assert_allclose(circuit(), 0.9)


@pytest.mark.parametrize("backend", ["lightning.qubit", "mps"])
def test_in_a_kernel(backend):
    def entry(rates):
        return pu.fidelity_matrix(states(rates), [0], [], backend=backend)[0, 1]

    assert_allclose(entry(RATES), F, atol=1e-9)
    wanted = ref.finite_difference(exact, RATES, 1e-7)
    assert_allclose(ref.gradient("autograd", entry, RATES), wanted, atol=1e-6)


@pytest.mark.parametrize("device", [None, "uhlmann.mixed"])
@pytest.mark.parametrize("method", ["iterative", "phase_estimation", "sampling"])
def test_in_an_estimate(method, device):
    options = {"delta": 0.01, "method": method, "device": device, "seed": 1}
    found = pu.estimate_fidelity(*states(RATES), [0], [], **options)
    assert abs(found.root_fidelity - F**0.5) < 0.01


@pytest.mark.parametrize("method", ["sampling", "shallow"])
def test_in_an_estimate_by_gates(method):
    pair = [qml.BitFlip(p, 0) for p in (0.1, 0.6)]
    options = {"delta": 0.1, "method": method, "device": "lightning.qubit", "seed": 1}
    found = pu.estimate_fidelity(*pair, [0], [], **options)
    assert abs(found.root_fidelity - 0.06**0.5 - 0.36**0.5) < 0.1


def test_in_promises_and_searches():
    a, b = (1 - 4 * RATES / 3) ** 15
    promised = pu.promises(*states(RATES), [0], [])
    assert promised == {"rank": 2, "s_min": pytest.approx(((1 - a) * (1 - b)) ** 0.5 / 2)}
    found = pu.find_degree(*states(RATES), [0], [], delta=0.02, seed=1)
    assert 3 < found.degree <= pu.transform_cost(1, 1, delta=0.02).degree
    tests = [pu.is_maximally_mixed(s, [0], [], distance=0.3, seed=1) for s in states([0.01, 0.5])]
    assert tests == [False, True]


def test_a_transformation_needs_named_wires_for_the_noise():
    pair = states([0.1, 0.3], layers=1)
    with pytest.raises(ValueError, match="DepolarizingChannel.*needs 2 purifying_wires.*has 1"):
        pu.learn_transform(*pair, [0], [1], shots=10**6)
    learned = pu.learn_transform(*pair, [0], [1, 2], shots=10**6, seed=1)

    @qml.qnode(qml.device("uhlmann.qubit"))
    def transformed():
        pu.purify(noisy, [1, 2])(0.1, 1)
        pu.UhlmannTransform(*pair, [0], [1, 2], delta=0)
        return pu.fidelity(pu.purify(pair[1], [1, 2]), [0, 1, 2], delta=0)

    assert_allclose(transformed(), exact([0.1, 0.3], 1))
    assert_allclose(learned.fidelity, exact([0.1, 0.3], 1), atol=0.005)


def test_a_trainable_density_matrix_may_cover_the_purifying_wires_too():
    @qml.qnode(qml.device("uhlmann.qubit"))
    def circuit(x):
        qml.H(0)
        qml.CNOT([0, 1])
        matrix = x[0] * np.diag([0.5, 0.5, 0, 0]) + (1 - x[0]) * np.diag([0, 0, 0.5, 0.5])
        return pu.fidelity(lambda: qml.QubitDensityMatrix(matrix, [0, 1]), [0], [1], delta=0)

    # F = 1/2 + √(x (1 − x))
    assert_allclose(ref.gradient("autograd", circuit, np.array([0.2])), [0.75])


def test_a_pauli_error_whose_word_is_a_list():
    def flipped(p):
        qml.PauliError(["X"], p, 0)

    circuit = qml.QNode(
        lambda: (flipped(0.1), pu.fidelity(lambda: flipped(0.4), [0], delta=0))[1],
        qml.device("uhlmann.qubit"),
    )
    wanted = (np.sqrt(0.1 * 0.4) + np.sqrt(0.9 * 0.6)) ** 2
    assert_allclose(circuit(), wanted)
    assert_allclose(
        pu.fidelity_matrix([lambda: flipped(0.1), lambda: flipped(0.4)], [0])[0, 1], wanted
    )
