"""pu.fidelity with a unitary of the user's."""

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy.stats import unitary_group

import pl_uhlmann as pu

X = [0.7, 1.9, 0.4]
DEVICES = ["uhlmann.qubit", "uhlmann.mixed", "default.qubit", "lightning.qubit"]


def state(angle):
    qml.RY(angle, "a")
    qml.CNOT(["a", "b"])


def turned(x, noise=0.0):
    state(x[0])
    if noise:
        qml.PhaseFlip(noise, "a")
    return pu.fidelity(lambda: state(x[1]), ["a"], ["b"], unitary=qml.RZ(x[2], "b"))


def closed_form(x, noise=0.0):
    even, odd = np.cos(x[0] / 2) * np.cos(x[1] / 2), np.sin(x[0] / 2) * np.sin(x[1] / 2)
    return even**2 + odd**2 + 2 * even * odd * np.cos(x[2]) * (1 - 2 * noise)


@pytest.mark.parametrize("name", DEVICES)
@pytest.mark.parametrize("framework", ["autograd", "jit", "torch"])
def test_the_gradient_in_body_target_and_unitary(name, framework):
    circuit = qml.QNode(turned, qml.device(name, wires=["a", "b"]))
    assert_allclose(circuit(X), closed_form(X), atol=1e-12)
    expected = ref.finite_difference(closed_form, np.array(X))
    assert_allclose(ref.gradient(framework, circuit, X), expected, atol=1e-7)


@pytest.mark.parametrize("name", ["uhlmann.qubit", "default.qubit"])
def test_shots_take_two_shifted_circuits_a_parameter(name):
    device = qml.device(name, wires=["a", "b"], seed=1)
    with qml.Tracker(device) as tracker:
        slopes = ref.gradient("autograd", qml.QNode(turned, device, shots=40_000), X)
    assert_allclose(slopes, ref.finite_difference(closed_form, np.array(X)), atol=0.01)
    assert len(qml.gradients.param_shift(qml.QNode(turned, device))(qml.numpy.array(X))) == 3
    if name == "default.qubit":
        assert tracker.totals["executions"] == 1 + 2 * 3


@pytest.mark.parametrize("name", ["uhlmann.mixed", "default.mixed", "lightning.qubit"])
def test_a_noisy_body(name):
    circuit = qml.QNode(lambda x: turned(x, 0.2), qml.device(name))
    assert_allclose(circuit(X), closed_form(X, 0.2), atol=1e-12)
    expected = ref.finite_difference(lambda x: closed_form(x, 0.2), np.array(X))
    assert_allclose(ref.gradient("autograd", circuit, X), expected, atol=1e-7)


@pytest.mark.parametrize("name", DEVICES)
def test_matrices_give_the_overlap_and_the_polar_factor_gives_f(rng, name):
    rho, sigma = ref.pair(rng, "random", 4, 4)
    overlap = ref.overlap(rho, sigma)

    @qml.qnode(qml.device(name))
    def circuit(unitary):
        qml.StatePrep(rho.ravel(), [0, 1, 3, 2])
        return pu.fidelity(sigma.ravel(), [0, 1], [3, 2], unitary=unitary)

    several = unitary_group.rvs(4, 2, random_state=rng)
    assert_allclose(circuit(several), [abs(np.vdot(v, overlap)) ** 2 for v in several], atol=1e-9)
    assert_allclose(circuit(ref.sgn(overlap)), ref.fidelity(rho, sigma), atol=1e-9)


@pytest.mark.parametrize("name", ["uhlmann.qubit", "uhlmann.mixed", "default.qubit"])
@pytest.mark.parametrize("framework", ["autograd", "torch"])
def test_a_trainable_matrix(name, framework):
    @qml.qnode(qml.device(name))
    def circuit(x):
        state(x[0])
        matrix = qml.RZ.compute_matrix(x[2])
        return pu.fidelity(lambda: state(x[1]), ["a"], ["b"], unitary=matrix)

    expected = ref.finite_difference(closed_form, np.array(X))
    assert_allclose(ref.gradient(framework, circuit, X), expected, atol=1e-6)


def test_a_learned_unitary_fits_a_density_matrix_whether_or_not_it_is_trained(rng):
    sigma = ref.density(rng, 2)
    learned = pu.learn_transform(lambda: state(0.7), sigma, ["a"], ["b"], shots=10**8, seed=1)
    exact = ref.density_fidelity(np.diag([np.cos(0.35) ** 2, np.sin(0.35) ** 2]), sigma)
    for name in ("uhlmann.qubit", "default.qubit"):

        @qml.qnode(qml.device(name))
        def circuit(scale):
            state(0.7)
            return pu.fidelity(scale * sigma / scale, ["a"], ["b"], unitary=learned.unitary)

        step = qml.grad(circuit)
        step(qml.numpy.array(1.0))
        assert_allclose([circuit(1.0), step.forward], exact, atol=1e-6)


@pytest.mark.parametrize("name", ["uhlmann.qubit", "lightning.qubit"])
def test_beside_other_measurements_and_in_batches(name):
    def circuit(x):
        fidelity = turned(x)
        return fidelity, qml.expval(qml.Z("a"))

    qnode = qml.QNode(circuit, qml.device(name))
    x = [np.array([0.3, 1.1]), 1.9, np.array([0.4, 2.0])]
    for run in [pu.expand_fidelity(qnode)] + [qnode] * (name == "uhlmann.qubit"):
        assert_allclose(run(x), [closed_form(x), np.cos(x[0])], atol=1e-12)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"purifying_wires": None}, "Give purifying_wires"),
        ({"degree": 5}, "degree concerns"),
        ({"delta": 0.01}, "delta concerns"),
        ({"unitary": np.eye(4)}, "must be 2 × 2"),
        ({"unitary": np.ones((2, 2))}, "unitary"),
        ({"unitary": qml.X(0)}, "not among its wires"),
        (
            {"target": [[qml.X(0)], [qml.H(0)]], "unitary": np.array([np.eye(2)] * 3)},
            "There is a batch in",
        ),
        ({"target": pu.Copies([1, 0, 0, 0])}, "must be undone"),
    ],
)
def test_refusals(options, message):
    given = {"target": np.eye(2) / 2, "purifying_wires": [1], "unitary": np.eye(2), **options}
    with pytest.raises(ValueError, match=message):
        pu.fidelity(system_wires=[0], **given)


def test_readout_noise_for_expectation_values_reaches_it():
    def flips(measured, **_):
        for wire in measured.wires:
            qml.BitFlip(0.2, wire)

    def same():
        state(0.7)
        return pu.fidelity(lambda: state(0.7), ["a"], ["b"], unitary=np.eye(2))

    model = qml.NoiseModel({}, {qml.noise.meas_eq(qml.expval): flips})
    device = qml.device("default.mixed", wires=["a", "b"])
    assert_allclose(qml.add_noise(pu.expand_fidelity(qml.QNode(same, device)), model)(), 0.8**2)
    assert_allclose(qml.QNode(same, qml.add_noise(device, model))(), 0.8**2)
