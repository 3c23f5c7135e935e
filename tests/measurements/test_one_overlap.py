"""If either state is pure, a fidelity is one overlap: short, exact, and the same on any device."""

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from reference import finite_difference, gradient, installed

import pl_uhlmann as pu
from pl_uhlmann.measurements.default_delta import DEFAULT_DELTA

OURS = ["uhlmann.qubit", "uhlmann.mixed"]
MIXED = np.diag([0.8, 0.2])
GHZ = np.eye(8)[[0, 7]].sum(axis=0) / 2**0.5


def pure_target(x, **options):
    """F = (1 + cos x₀ cos x₁) / 2."""
    qml.RY(x[0], 0)
    qml.CNOT([0, 1])
    return pu.fidelity(lambda: qml.RY(x[1], 0), [0], **options)


def pure_body(x, **options):
    """The same pair, with the roles exchanged."""
    qml.RY(x[1], 0)
    return pu.fidelity(lambda: (qml.RY(x[0], 0), qml.CNOT([0, 1])), [0], **options)


def closed_form(x):
    return (1 + np.cos(x[0]) * np.cos(x[1])) / 2


def noisy_ghz(p):
    qml.H(0)
    qml.CNOT([0, 1])
    qml.CNOT([0, 2])
    for wire in range(3):
        qml.PhaseFlip(p, wire)
    return pu.fidelity(GHZ, range(3))


def sent(qnode, *args, **options):
    (tape,), _ = qml.workflow.construct_batch(qnode, level="device")(*args, **options)
    return tape


X = np.array([0.7, 1.9])


@pytest.mark.parametrize("circuit", [pure_target, pure_body])
@pytest.mark.parametrize("options", [{}, {"delta": 0}, {"delta": 0.3, "gradient": "envelope"}])
@pytest.mark.parametrize("name", [*OURS, "default.qubit", "default.mixed", "lightning.qubit"])
def test_the_value_is_exact_at_any_delta_and_no_default_is_warned_of(name, options, circuit):
    DEFAULT_DELTA.explained = False
    qnode = qml.QNode(circuit, qml.device(name, wires=2))
    assert_allclose(qnode(X, **options), closed_form(X), atol=1e-12)
    found = gradient("autograd", lambda x: qnode(x, **options), X)
    assert_allclose(found, finite_difference(closed_form, X), atol=1e-8)


@pytest.mark.parametrize("circuit", [pure_target, pure_body])
@pytest.mark.parametrize("name", ["default.qubit", "braket.local.qubit", "qiskit.aer"])
def test_each_circuit_runs_once_and_each_parameter_takes_two_more(name, circuit):
    device = qml.device(installed(name), wires=2)
    qnode = qml.QNode(circuit, device, shots=4000)
    assert [op.name for op in sent(qnode, X, delta=0).operations] == ["RY", "CNOT", "RY"]
    with qml.Tracker(device) as tracker:
        found = gradient("autograd", lambda x: qnode(x, delta=0), X)
    assert tracker.totals["executions"] == 1 + 2 * len(X)
    assert_allclose(found, finite_difference(closed_form, X), atol=0.03)


@pytest.mark.parametrize("circuit", [pure_target, pure_body])
@pytest.mark.parametrize("name", OURS)
def test_our_gradient_from_shots_has_the_noise_of_that_circuit(name, circuit):
    qnode = qml.QNode(circuit, qml.device(name, seed=1), shots=100)
    draws = np.array([gradient("autograd", qnode, X) for _ in range(120)])
    shifted = np.array([[closed_form(X + s * np.pi / 2 * e) for s in (1, -1)] for e in np.eye(2)])
    spread = np.sqrt((shifted * (1 - shifted)).sum(axis=1) / 100) / 2
    assert_allclose(draws.mean(axis=0), finite_difference(closed_form, X), atol=0.01)
    assert_allclose(draws.std(axis=0), spread, rtol=0.2)


@pytest.mark.parametrize("name", ["uhlmann.qubit", "lightning.qubit"])
def test_a_degree_still_asks_for_the_long_circuit(name):
    root = closed_form(X) ** 0.5
    response = pu.qsp.sign_polynomial(rank=2, degree=3).phases().response(np.array([root]))
    found = qml.QNode(pure_target, qml.device(name))(X, degree=3)
    assert_allclose(found, abs(root * response[0]) ** 2, atol=1e-10)
    assert found < closed_form(X) - 1e-3


@pytest.mark.filterwarnings("ignore:You are running a noise-free circuit")
@pytest.mark.parametrize(
    ("name", "options"), [("default.mixed", {}), ("braket.local.qubit", {"backend": "braket_dm"})]
)
def test_a_device_that_takes_channels_gets_them_as_they_are(name, options):
    qnode = qml.QNode(noisy_ghz, qml.device(installed(name), wires=3, **options))
    tape = sent(qnode, 0.1)
    assert [op.name for op in tape.operations].count("PhaseFlip") == 3
    assert_allclose(qnode(0.1), (1 + 0.8**3) / 2, atol=1e-10)
    # Braket takes no flip above a half, so that is purified, as is one that is differentiated.
    wider = qml.QNode(noisy_ghz, qml.device(name, wires=6, **options))
    assert_allclose(wider(0.9), (1 - 0.8**3) / 2, atol=1e-10)
    assert_allclose(gradient("autograd", wider, 0.1), -3 * 0.8**2, atol=1e-7)


def test_so_it_gets_the_noise_of_a_target_and_a_density_matrix():
    @qml.qnode(qml.device("default.mixed", wires=2, seed=1), shots=10**5)
    def circuit(noisy_target):
        if noisy_target:
            qml.X(1)
            return pu.fidelity([qml.X(1), qml.BitFlip(0.2, 1), qml.BitFlip(0.5, 0)], [0, 1])
        qml.QubitDensityMatrix(np.diag([0.1, 0.2, 0.3, 0.4]), [1, 0])
        return pu.fidelity([0, 1, 0, 0], [0, 1])

    assert_allclose([circuit(True), circuit(False)], [0.4, 0.3], atol=0.01)


def test_a_channel_with_no_shift_rule_is_purified_for_a_gradient_from_shots():
    @qml.qnode(qml.device("default.mixed", seed=1), shots=10**5)
    def circuit(rate):
        qml.X(0)
        qml.AmplitudeDamping(rate, 0)
        return pu.fidelity([0, 1], [0])

    assert_allclose(gradient("autograd", circuit, 0.3), -1, atol=0.03)


@pytest.mark.parametrize("name", [*OURS, "default.qubit"])
@pytest.mark.parametrize("copies", [pu.MixedCopies(MIXED), pu.Copies(np.sqrt([0.8, 0, 0, 0.2]))])
def test_against_a_pure_body_one_copy_will_do(name, copies):
    @qml.qnode(qml.device(name))
    def circuit(x):
        qml.RY(x, 0)
        return pu.fidelity(copies, [0], delta=0)

    assert_allclose(circuit(0.7), 0.5 + 0.3 * np.cos(0.7), atol=1e-10)
    assert_allclose(gradient("autograd", circuit, 0.7), -0.3 * np.sin(0.7), atol=1e-8)


@pytest.mark.parametrize("name", ["uhlmann.qubit", "default.qubit"])
def test_each_target_of_a_list_gets_its_own_circuit(name):
    def both(targets):
        qml.RY(0.7, 0)
        qml.CNOT([0, 1])
        return pu.fidelity(targets, [0], delta=0.2)

    qnode, bell = qml.QNode(both, qml.device(name)), lambda: (qml.H(0), qml.CNOT([0, 1]))
    found = qnode([lambda: qml.RY(1.9, 0), bell])
    assert_allclose(found, [closed_form(X), qnode(bell)], atol=1e-10)
    assert found[1] < (1 + np.sin(0.7)) / 2 - 1e-4


def test_a_noise_model_on_our_device_makes_a_pure_body_mixed():
    def circuit():
        qml.H(0)
        return pu.fidelity(MIXED, [0])

    DEFAULT_DELTA.explained = False
    noisy = qml.noise.insert(qml.device("uhlmann.mixed"), qml.PhaseFlip, 0.5)
    with pytest.warns(pu.UhlmannWarning, match="no delta"):
        assert 0.85 < qml.QNode(circuit, noisy)() < 0.9 - 1e-5


@pytest.mark.parametrize("circuit", [pure_target, pure_body])
def test_workflows_that_need_the_circuit_get_the_short_one(circuit):
    qnode, x = qml.QNode(circuit, qml.device("default.qubit")), qml.numpy.array(X)
    found = qml.gradients.param_shift(qnode)(x, delta=0)
    assert_allclose(found, finite_difference(closed_form, X), atol=1e-8)
    assert qml.to_openqasm(qnode)(X).count("ry(") == 2
    assert len(sent(pu.expand_fidelity(qnode), X, delta=0).operations) == 3


@pytest.mark.parametrize("name", [*OURS, "lightning.qubit"])
def test_a_tape_from_outside_a_qnode_runs_anywhere_and_guards_its_gates(name):
    tape = qml.tape.make_qscript(pure_body)(X)
    assert (tape[0].degree, tape[0].queries, tape[0].error_bound) == (None, None, 0)
    assert_allclose(qml.execute([tape], qml.device(name))[0], closed_form(X), atol=1e-12)
    with pytest.raises(ValueError, match="cannot reach the gates"):
        qml.noise.insert(tape, qml.BitFlip, 0.1)
