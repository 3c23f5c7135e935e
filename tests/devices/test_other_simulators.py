"""delta=0 on simulators that are not ours: F of the state that the device itself makes."""

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from reference import as_tensor, finite_difference, gradient, installed, second_derivative

import pl_uhlmann as pu

TARGET = np.diag([0.8, 0.2])
STOCK = ["default.qubit", "default.mixed", "lightning.qubit"]


def circuit(x, target=TARGET, delta=0):
    qml.RY(x, 0)
    qml.CNOT([0, 1])
    return pu.fidelity(target, [0], delta=delta)


def of_population(zero, target=(0.8, 0.2)):
    """F of diagonal states."""
    return (np.sqrt(zero * target[0]) + np.sqrt((1 - zero) * target[1])) ** 2


def closed_form(x, flip=0.0):
    return of_population((1 + (1 - 2 * flip) * np.cos(x)) / 2)


def flipping(rate):
    return qml.NoiseModel({qml.noise.op_eq(qml.CNOT): lambda op, **_: qml.BitFlip(rate, 0)})


@pytest.mark.parametrize("method", ["best", "parameter-shift", "finite-diff", "hadamard"])
@pytest.mark.parametrize("name", [*STOCK, "reference.qubit"])
def test_every_gradient_method_gives_the_slope_of_f(name, method):
    device = qml.device(name, wires=2)
    qnode = qml.QNode(circuit, device, diff_method=method)
    with qml.Tracker(device) as tracker:
        assert_allclose(qnode(1.0), closed_form(1.0), atol=1e-12)
    assert tracker.totals["executions"] == 1
    assert_allclose(
        gradient("autograd", qnode, 1.0), finite_difference(closed_form, 1.0), atol=1e-6
    )


@pytest.mark.parametrize("framework", ["autograd", "torch"])
@pytest.mark.parametrize("name", ["default.qubit", "default.mixed"])
def test_a_device_that_backpropagates_keeps_its_second_derivatives(name, framework):
    found = second_derivative(framework, qml.QNode(circuit, qml.device(name)), 1.0)
    assert_allclose(found, 0.5 - closed_form(1.0), atol=1e-9)


@pytest.mark.parametrize("framework", ["autograd", "torch"])
def test_a_second_derivative_by_shifts_must_be_asked_for(framework):
    device = qml.device("reference.qubit")
    with pytest.raises(qml.exceptions.DeviceError, match="no second derivative"):
        second_derivative(framework, qml.QNode(circuit, device), 1.0)
    found = second_derivative(framework, qml.QNode(circuit, device, max_diff=2), 1.0)
    assert_allclose(qml.math.toarray(found), 0.5 - closed_form(1.0), atol=1e-9)


def test_vmap_needs_no_jit():
    jax, xs = pytest.importorskip("jax"), np.array([1.0, 2.0])
    found = jax.vmap(qml.QNode(circuit, qml.device("lightning.qubit")))(xs)
    assert_allclose(found, closed_form(xs), atol=1e-10)


def test_angles_in_single_precision_invent_no_rank():
    @qml.qnode(qml.device("default.mixed"))
    def pure_in_fact(x):
        qml.RY(x, 0)
        qml.RX(x, 0)
        qml.H(1)
        return pu.fidelity(TARGET, [0], delta=0)

    assert_allclose(pure_in_fact(as_tensor(np.float32(1))), 0.5 + 0.3 * np.cos(1) ** 2, atol=1e-8)


@pytest.mark.parametrize("used_before", [False, True])
def test_a_noise_model_on_the_device_is_part_of_the_state(used_before):
    plain = qml.QNode(circuit, qml.device("default.mixed"))
    if used_before:  # which puts a view in the device's place
        plain(1.0)

    def noisy(x, **options):
        return qml.QNode(circuit, qml.add_noise(plain.device, flipping(x[1])))(x[0], **options)

    x = np.array([1.0, 0.1])
    assert_allclose(noisy(x), closed_form(*x), atol=1e-9)
    expected = finite_difference(lambda x: closed_form(*x), x)
    assert_allclose(gradient("autograd", noisy, x), expected, atol=1e-7)
    # A pure target is not undone under that noise, which would flip it once more.
    target = [qml.CNOT([0, 1]), qml.CNOT([0, 1])]
    qnode = qml.QNode(
        lambda: (qml.CNOT([0, 1]), pu.fidelity(target, [0, 1], delta=0))[1],
        qml.add_noise(plain.device, flipping(0.1)),
    )
    assert_allclose(qnode(), 0.9, atol=1e-9)


def test_at_a_positive_delta_that_noise_is_the_machines():
    @qml.qnode(qml.add_noise(qml.device("default.mixed"), flipping(0.1)))
    def undone():
        qml.CNOT([0, 1])
        return pu.fidelity(qml.CNOT([0, 1]), [0, 1], delta=0.01)

    assert_allclose(undone(), 0.9**2, atol=1e-9)


def test_a_coherent_error_on_lightning_is_part_of_the_state():
    too_far = qml.NoiseModel({qml.noise.op_eq(qml.RY): lambda op, **_: qml.RY(0.2, op.wires)})
    qnode = qml.QNode(circuit, qml.add_noise(qml.device("lightning.qubit"), too_far))
    assert_allclose(qnode(1.0), closed_form(1.2), atol=1e-12)
    assert_allclose(
        gradient("autograd", qnode, 1.0), finite_difference(closed_form, 1.2), atol=1e-7
    )


def test_a_subclass_makes_its_own_state():
    class Flipping(qml.devices.DefaultQubit):
        def execute(self, circuits, execution_config=None):
            flipped = [tape.copy(operations=[*tape.operations, qml.X(0)]) for tape in circuits]
            return super().execute(flipped, execution_config)

    qnode, flipped = qml.QNode(circuit, Flipping()), lambda x: closed_form(x, flip=1)
    assert_allclose(qnode(1.0), flipped(1.0), atol=1e-12)
    assert_allclose(gradient("autograd", qnode, 1.0), finite_difference(flipped, 1.0), atol=1e-7)


def test_brakets_own_noise_model_is_part_of_the_state():
    installed("braket.local.qubit")
    from braket.circuits import Gate, Noise
    from braket.circuits.noise_model import GateCriteria, NoiseModel

    model = NoiseModel().add_noise(Noise.BitFlip(0.1), GateCriteria(Gate.CNot))
    device = qml.device("braket.local.qubit", wires=2, backend="braket_dm", noise_model=model)
    qnode, noisy = qml.QNode(circuit, device), lambda x: closed_form(x, 0.1)
    assert_allclose(qnode(1.0), noisy(1.0), atol=1e-9)
    assert_allclose(gradient("autograd", qnode, 1.0), finite_difference(noisy, 1.0), atol=1e-7)


@pytest.mark.parametrize("on_device", [False, True])
def test_at_zero_noise_the_slope_is_that_from_inside(on_device):
    def value(rate):
        def body():
            qml.CNOT([0, 1])
            if not on_device:
                qml.BitFlip(rate, 0)
            return pu.fidelity(TARGET, [0], delta=0)

        device = qml.device("default.mixed")
        return qml.QNode(body, qml.add_noise(device, flipping(rate)) if on_device else device)()

    assert_allclose(value(0.0), 0.8, atol=1e-6)
    assert gradient("autograd", value, 0.0) > 1e4  # F grows as the root of the rate


@pytest.mark.parametrize("name", STOCK)
def test_other_measurements_and_fidelities_stand_beside_it(name):
    def mixed(x):
        return circuit(x), qml.probs(), pu.fidelity(TARGET, [0], degree=3)

    exact, probabilities, short = qml.QNode(mixed, qml.device(name))(1.0)
    assert_allclose(exact, closed_form(1.0), atol=1e-12)
    assert_allclose(probabilities, [np.cos(0.5) ** 2, 0, 0, np.sin(0.5) ** 2], atol=1e-12)
    values = np.sqrt([0.8, 0.2]) * [np.cos(0.5), np.sin(0.5)]
    response = pu.qsp.sign_polynomial(rank=2, degree=3).phases().response(values)
    assert_allclose(short, abs(values @ response) ** 2, atol=1e-10)


@pytest.mark.parametrize("name", ["default.qubit", "default.mixed"])
def test_a_snapshot_and_a_decomposition_see_the_body(name):
    def body():
        qml.RY(1.0, 0)
        qml.CNOT([0, 1])
        qml.Snapshot("before", pu.fidelity(TARGET, [0], delta=0))
        qml.X(0)
        return pu.fidelity(TARGET, [0], delta=0)

    found = qml.snapshots(qml.QNode(body, qml.device(name)))()
    assert_allclose(found["before"], closed_form(1.0), atol=1e-12)
    assert_allclose(found["execution_results"], closed_form(1.0, flip=1), atol=1e-12)
    gates = {"RX", "RZ", "RY", "CNOT"}
    decomposed = qml.transforms.decompose(qml.QNode(circuit, qml.device(name)), gate_set=gates)
    assert_allclose(decomposed(1.0), closed_form(1.0), atol=1e-12)


@pytest.mark.parametrize("name", STOCK)
def test_an_overlap_that_would_be_costly_is_read_from_the_state(name):
    device = qml.device(name, wires=1)

    @qml.qnode(device)
    def noisy():
        for _ in range(40):
            qml.BitFlip(0.01, 0)
        return pu.fidelity([1, 0], [0])

    @qml.qnode(device)
    def against_a_matrix():
        qml.H(0)
        return pu.fidelity(TARGET, [0])

    assert_allclose([noisy(), against_a_matrix()], [(1 + 0.98**40) / 2, 0.5], atol=1e-9)


def test_a_long_ket_is_not_made_into_gates():
    @qml.qnode(qml.device("lightning.qubit"))
    def plus():
        for wire in range(17):
            qml.H(wire)
        return pu.fidelity(np.eye(1, 2**17)[0], range(17))

    assert_allclose(plus(), 2.0**-17, rtol=1e-9)


def test_the_stand_in_for_a_gpu_gives_the_value_and_gradient(monkeypatch):
    from lightning_stand_in import StandIn

    monkeypatch.setattr(StandIn, "__module__", "pennylane_lightning.lightning_gpu")
    device = StandIn("lightning.gpu", 2)
    qnode = qml.QNode(circuit, device)
    assert_allclose(qnode(1.0), closed_form(1.0), atol=1e-12)
    assert_allclose(
        gradient("autograd", qnode, 1.0), finite_difference(closed_form, 1.0), atol=1e-7
    )
    assert device.log and {name for name, _ in device.stored} <= {"CNOT", "Identity"}


def noisy_aer():
    installed("qiskit.aer")
    from qiskit_aer.noise import NoiseModel, depolarizing_error

    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.2, 2), "cx")
    return qml.device("qiskit.aer", wires=2, backend="aer_simulator_statevector", noise_model=model)


@pytest.mark.parametrize(
    "make",
    [
        lambda: qml.QNode(circuit, qml.device("default.qubit"), shots=100),
        lambda: qml.QNode(circuit, qml.device("default.mixed", readout_prob=0.1)),
        lambda: qml.QNode(circuit, qml.device(installed("qiskit.aer"), wires=2)),
        lambda: qml.QNode(circuit, noisy_aer()),
        lambda: qml.QNode(circuit, qml.device("null.qubit")),
        lambda: pu.expand_fidelity(qml.QNode(circuit, qml.device("default.qubit"))),
    ],
)
def test_where_there_is_no_exact_state_the_refusal_names_what_works(make):
    with pytest.raises(ValueError, match="positive delta.*without shots.*uhlmann.qubit"):
        make()(1.0)


def test_a_transform_that_splits_the_state_is_refused():
    @qml.transform
    def twice(tape):
        return [tape, tape], lambda results: results[0]

    with pytest.raises(ValueError, match="Put that transform on the QNode"):
        qml.QNode(circuit, twice(qml.device("default.qubit")))(1.0)


def test_no_transform_turns_the_noise_of_the_state_into_that_of_the_machine():
    def undone(x):
        qml.RY(x, 1)
        qml.CNOT([0, 1])
        return pu.fidelity(qml.CNOT([0, 1]), [0, 1], delta=0)

    qnode = qml.QNode(undone, qml.add_noise(qml.device("default.mixed"), flipping(0.1)))
    expected = 0.9 * np.cos(0.35) ** 2
    assert_allclose(qml.transforms.decompose(qnode, gate_set={"RY", "CNOT"})(0.7), expected)
    folded = qml.mitigate_with_zne(qnode, [1], qml.fold_global, lambda _, values: values[0])
    assert_allclose(folded(0.7), expected)
    with pytest.raises(ValueError, match="param_shift needs the circuit.*positive delta"):
        qml.gradients.param_shift(qnode)(qml.numpy.array(0.7))


@pytest.mark.parametrize(
    ("channel", "slope"),
    [
        (lambda x: qml.GeneralizedAmplitudeDamping(x, 0.3, 0), -0.7),
        (lambda x: qml.GeneralizedAmplitudeDamping(0.3, x, 0), 0.3),
        (lambda x: qml.ThermalRelaxationError(0.2, 1.0, 0.8, x, 0), -0.8),
    ],
)
def test_channels_that_pennylane_cannot_differentiate_are_not_left_to_it(channel, slope):
    @qml.qnode(qml.device("default.mixed", wires=1))
    def survives(x):
        qml.X(0)
        channel(x)
        return pu.fidelity([0, 1], [0])

    assert_allclose(gradient("torch", survives, 0.0), slope, atol=1e-5)


def test_the_rounding_of_a_device_is_no_fault_of_the_user():
    def turned(x):
        qml.H(0)
        qml.RZ(x, 0)
        return circuit(0.0)

    assert_allclose(qml.QNode(turned, qml.device("default.mixed"))(as_tensor(0.4)), 0.9, atol=1e-6)


@pytest.mark.parametrize("method", ["best", "adjoint", "parameter-shift"])
@pytest.mark.parametrize("name", ["default.qubit", "lightning.qubit"])
def test_a_trained_density_matrix_needs_no_wires_beyond_the_bodys(name, method):
    @qml.qnode(qml.device(name, wires=3), diff_method=method)
    def circuit(share):
        qml.H(0), qml.CNOT([0, 2]), qml.X(1)  # an even mixture of 01 and 11
        target = np.diag([0.1, 0, 0.1, 0.8]) + share * np.diag([0, 1, 0, -1])
        return pu.fidelity(target, [0, 1], delta=0)

    slope = (0.8 - 2 * 0.3) / (2 * np.sqrt(0.3 * 0.5))  # of 0.4 + √(share (0.8 − share))
    assert qml.grad(circuit)(qml.numpy.array(0.3)) == pytest.approx(slope)
