"""Every public template under each of PennyLane's tools, against its own plain gates."""

import copy
import inspect
from collections import Counter

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from reference import finite_difference, gradient, installed

import pl_uhlmann as pu
from pl_uhlmann.templates.base import Template

BELL, GHZ = np.array([1, 0, 0, 1]) / 2**0.5, np.eye(8)[[0, 7]].sum(axis=0) / 2**0.5


def rho(x):
    return [qml.RY(x, 0), qml.CNOT([0, 1])]


def mixed(x):
    return pu.MixedCopies(lambda: qml.RY(x, 0))


# Each is as small as it can be, and made from one angle. Operators come in lists where they can.
UNITARY = {
    "AmplificationStep": lambda x: pu.AmplificationStep([qml.RY(x, 0)], [0.6, 0.8], [0]),
    "BlockEncOverlap": lambda x: pu.BlockEncOverlap(rho(x), BELL, [0], [1]),
    "QSVTSign": lambda x: pu.QSVTSign(rho(x), [0], s_min=0.3, degree=3),
    "SqrtAmplitudeEstimation": lambda x: pu.SqrtAmplitudeEstimation([qml.RY(x, 0)], [1, 0], 0, 1),
    "UhlmannTransform": lambda x: pu.UhlmannTransform(rho(x), BELL, [0], [1], degree=3),
    "UhlmannDecoder": lambda x: pu.UhlmannDecoder(qml.RY(x, 0), np.eye(2), [0], [1], delta=0.4),
    "StateMerging": lambda x: pu.StateMerging(
        GHZ, [qml.RY(x, 0)], [0], [1], [2], reference_qubits=1, delta=0.4
    ),
    "PetzRecovery": lambda x: pu.PetzRecovery([qml.RY(x, 0)], np.eye(2) / 2, [0], delta=0.4),
    "OptimalLocalOperation": lambda x: pu.OptimalLocalOperation(
        BELL, np.eye(4) / 4, [1], system_qubits=1, delta=0.4
    ),
}
FROM_COPIES = {
    "DME": lambda x: pu.DME([qml.RY(x, 0)], 1.0, [0], copies=2),
    "DMESUB": lambda x: pu.DMESUB(np.diag([0.5, 0]), np.diag([0, 0.5]), 1.0, [0], copies=2),
    "BlockEncSqrtState": lambda x: pu.BlockEncSqrtState(mixed(x), [0], [1, 2], degree=1, copies=1),
    "CanonicalPurification": lambda x: pu.CanonicalPurification(mixed(x), [0], [1]),
    "VariantUhlmannMixedSample": lambda x: pu.VariantUhlmannMixedSample(mixed(x), mixed(1), [0]),
    "StinespringIsometry": lambda x: pu.StinespringIsometry([qml.RY(x, 0)], [0, 1, 2], delta=0.4),
    "StinespringInverse": lambda x: pu.StinespringInverse([qml.RY(x, 0)], [0, 1, 2], 3, delta=0.4),
    "RandomPurification": lambda x: pu.RandomPurification([0], [1]),
}
TEMPLATES = UNITARY | FROM_COPIES
SPENDING = set(list(UNITARY)[4:])
EVERY, UNITARIES = (pytest.mark.parametrize("name", table) for table in (TEMPLATES, UNITARY))
X = 0.8


def test_no_public_template_is_left_out():
    public = {name: getattr(pu, name) for name in pu.__all__}
    assert set(TEMPLATES) == {
        name
        for name, kind in public.items()
        if inspect.isclass(kind) and issubclass(kind, Template)
    }


@qml.QueuingManager.stop_recording()
def made(name, x=X):
    return TEMPLATES[name](x)


def gates(name, x=X):
    with qml.QueuingManager.stop_recording():
        plain = made(name, x).decomposition()
    for gate in plain:
        qml.apply(gate)


def qnode(body, name, device="default.qubit", **options):
    wires = made(name).wires

    def circuit(x=X):
        qml.RX(0.5, wires[0])
        body(x)
        return qml.probs(wires[:2])

    return qml.QNode(circuit, qml.device(device), **options)


@pytest.mark.parametrize("name", list(UNITARY)[:5])
def test_the_metric_tensor(name):
    """Against the Fubini-Study metric of the state's own differences."""
    wires = made(name).wires

    def state(x):
        tape = qml.tape.QuantumScript([qml.RX(0.5, wires[0]), *made(name, x).decomposition()])
        return qml.matrix(tape, wires)[:, 0]

    slope = (state(X + 1e-5) - state(X - 1e-5)) / 2e-5
    expected = np.vdot(slope, slope).real - abs(np.vdot(state(X), slope)) ** 2
    found = qml.metric_tensor(qnode(UNITARY[name], name), aux_wire="aux")(qml.numpy.array(X))
    assert_allclose(found, expected, atol=1e-7)


@EVERY
def test_no_gate_stands_twice_in_a_decomposition(name):
    if made(name).resources().num_gates < 10**5:
        plain = made(name).decomposition()
        assert len(set(map(id, plain))) == len(plain) == made(name).resources().num_gates
    else:
        with pytest.raises(pu.TooLargeError, match="uhlmann.mixed"):
            made(name).decomposition()


@UNITARIES
@pytest.mark.parametrize("outcome", [0, 1])
def test_a_condition(name, outcome):
    def conditioned(x):
        qml.RX(np.pi * outcome, "coin")
        qml.cond(qml.measure("coin"), UNITARY[name])(x)

    expected = qnode(lambda x: gates(name) if outcome else None, name)()
    found = qnode(conditioned, name, mcm_method="tree-traversal")()
    assert_allclose(found, expected, atol=1e-10)


def test_a_condition_takes_the_operators_among_its_arguments():
    @qml.qnode(qml.device("default.qubit"))
    def never():
        qml.cond(qml.measure(1), pu.AmplificationStep)([qml.RY(2, 0)], [0.6, 0.8], [0])
        qml.cond(qml.measure(1), pu.AmplificationStep)(source=(qml.X(0),), target=[1, 0], wires=0)
        return qml.expval(qml.Z(0))

    assert_allclose(never(), 1)


@pytest.mark.parametrize("name", FROM_COPIES)
@pytest.mark.parametrize(
    "wrapped",
    [
        lambda op: qml.ctrl(op, "coin"),
        lambda op: qml.ctrl(qml.pow(op, 1), "coin"),
        lambda op: qml.cond(qml.measure("coin"), qml.apply)(op),
        lambda op: qml.cond(qml.measure("coin"), qml.adjoint)(op),
        lambda op: qml.QuantumPhaseEstimation(op, estimation_wires=["coin", "fine"]),
    ],
    ids=["ctrl", "ctrl of pow", "cond", "cond of adjoint", "phase estimation"],
)
def test_copies_cannot_be_controlled(name, wrapped):
    op = made(name)  # outside the circuit, where it has no queue to watch
    for device, shots in ("default.qubit", 10), ("uhlmann.mixed", None):
        with pytest.raises(ValueError, match="cannot control.*control=|cannot repeat"):
            qnode(lambda x: wrapped(op), name, device, shots=shots)()


@UNITARIES
@pytest.mark.parametrize("device", ["default.qubit", "uhlmann.qubit", "uhlmann.mixed"])
def test_a_power(name, device):
    op = made(name)
    twice = qnode(lambda x: qml.pow(op, 2), name, device)
    if name in SPENDING:
        with pytest.raises(ValueError, match="qml.pow cannot repeat.*work wires of its own"):
            twice()
    else:
        assert_allclose(twice(), qnode(lambda x: (gates(name), gates(name)), name)(), atol=1e-10)


@pytest.mark.parametrize("name", sorted(SPENDING))
def test_work_wires_that_are_spent_are_warned_of_unless_they_were_cleaned(name):
    op = made(name)
    with pytest.warns(pu.UhlmannWarning, match="may have left them in any state"):
        qnode(lambda x: (qml.apply(op), qml.apply(op)), name).construct((), {})

    def undone_between(x):
        qml.apply(op)
        qml.adjoint(copy.copy(op))
        qml.apply(op)

    qnode(undone_between, name).construct((), {})


def counted(body, name):
    resources = qml.specs(qnode(body, name), compute_depth=False)().resources
    return Counter(resources.gate_types) - Counter(RX=1)


@UNITARIES
def test_specs_count_the_gates_under_any_wrapper(name):
    op, expected = made(name), counted(lambda x: gates(name), name)
    assert counted(lambda x: qml.apply(op), name) == expected
    assert counted(lambda x: qml.adjoint(op), name) == expected
    assert counted(lambda x: qml.pow(op, -1), name) == expected
    assert counted(lambda x: qml.ctrl(op, "coin"), name).total() >= expected.total()
    if name not in SPENDING:
        assert counted(lambda x: qml.pow(op, 2), name) == expected + expected


@pytest.mark.parametrize("name", FROM_COPIES)
def test_specs_count_any_number_of_copies(name):
    op = made(name)
    if op.resources().depth > 10**15:
        with pytest.warns(pu.UhlmannWarning, match="compute_depth=False"):
            resources = qml.specs(qnode(lambda x: qml.apply(op), name))().resources
    else:
        resources = qml.specs(qnode(lambda x: qml.apply(op), name))().resources
    assert resources.num_gates == 1 + op.resources().num_gates


def t_count(op):
    return qml.estimator.estimate(op).gate_counts.get("T", 0)


def t_count_of_gates(ops):
    """One for each odd multiple of π/4, and PennyLane's price for any other rotation."""
    total = 0
    for op in ops:
        if len(op.wires) > 1 and op.data:
            total += t_count_of_gates(op.decomposition())
        elif op.data and op.wires:
            turns = op.data[0] / (np.pi / 4)
            total += round(turns) % 2 if abs(turns - round(turns)) < 1e-12 else 44
    return total


@pytest.mark.parametrize("name", [*UNITARY, "DME", "DMESUB", "RandomPurification"])
def test_the_estimator_prices_each_gate_by_its_angle(name):
    assert t_count(made(name)) == t_count_of_gates(made(name).decomposition())


def test_a_clifford_step_takes_no_t_gate_and_a_trainable_angle_is_general():
    assert t_count(pu.AmplificationStep([qml.H(0), qml.S(0), qml.H(1)], qml.X(0), [0, 1])) == 0
    trained = pu.AmplificationStep(qml.RY(qml.numpy.array(0.0), 0), qml.X(0), [0])
    assert t_count(trained) == 2 * 44


@pytest.mark.parametrize("width", [2, 3, 4, 5, 6])
def test_two_spare_wires_leave_one_rotation_in_a_reflection(width):
    wires, spare = list(range(width)), ["a", "b"]
    encoding = [qml.H(wire) for wire in wires]
    plain = pu.QSVTSign(encoding, wires, s_min=0.1, degree=3)
    op = pu.QSVTSign(encoding, wires, s_min=0.1, degree=3, work_wires=spare)
    assert t_count(op) == 2 * (44 + 8 * (width - 1))
    block = qml.matrix(op, spare + wires)[: 2**width, : 2**width]
    assert_allclose(block, qml.matrix(plain, wires), atol=1e-12)


@pytest.mark.parametrize("device", ["default.qubit", "uhlmann.qubit", "uhlmann.mixed"])
def test_so_they_do_in_the_transformation(device):
    def value(work):
        @qml.qnode(qml.device(device))
        def circuit():
            rho(X)
            pu.UhlmannTransform(rho(X), BELL, [0], [1], degree=5, work_wires=range(2, 2 + work))
            return qml.probs([0, 1])

        return circuit()

    assert_allclose(value(4), value(2), atol=1e-12)
    op = pu.UhlmannTransform(qml.H(0), qml.H(0), [0], [1], degree=5, work_wires=range(2, 6))
    assert t_count(op) == 4 * (44 + 8)


def fidelity(noise=0.0, **options):
    rho(X)
    if noise:
        qml.BitFlip(noise, 0)
    return pu.fidelity(np.diag([0.8, 0.2]), [0], **{"degree": 3} | options)


def test_the_estimator_counts_the_circuit_of_a_noisy_fidelity():
    noisy = qml.QNode(fidelity, qml.device("default.qubit"))
    (tape,), _ = qml.workflow.construct_batch(pu.expand_fidelity(noisy))(0.1)
    found = qml.estimator.estimate(noisy)(0.1)
    assert found.gate_counts["T"] == t_count_of_gates(tape.operations)
    with pytest.raises(ValueError, match="qml.estimator needs the circuit.*positive delta"):
        qml.estimator.estimate(noisy)(degree=None, delta=0)


def test_clifford_t_leaves_no_rotation_in_the_circuit_of_a_fidelity():
    plain = qml.QNode(lambda: fidelity(degree=1), qml.device("default.qubit"))
    compiled = qml.clifford_t_decomposition(plain, epsilon=0.1)
    (tape,), _ = qml.workflow.construct_batch(compiled, level="device")()
    assert not any(op.data for op in tape.operations if op.wires)
    assert_allclose(compiled(), plain(), atol=0.1)


@UNITARIES
def test_qiskit_loads_the_openqasm_and_gets_the_same_state(name):
    installed("qiskit.aer")
    from qiskit import qasm2, quantum_info

    wires, circuit = made(name).wires, qnode(UNITARY[name], name)
    text = qml.to_openqasm(circuit, wires=wires, measure_all=False, rotations=False)()
    loaded = qasm2.loads(text).remove_final_measurements(inplace=False)
    found = quantum_info.Statevector(loaded).reverse_qargs().probabilities()
    assert_allclose(found.reshape(len(circuit()), -1).sum(axis=1), circuit(), atol=1e-10)


@pytest.mark.parametrize("name", ["DME", "DMESUB", "BlockEncSqrtState", "RandomPurification"])
def test_a_tree_of_outcomes(name):
    expected, options = qnode(FROM_COPIES[name], name, "uhlmann.mixed")(), {}
    options["mcm_method"] = "tree-traversal"
    for device in "default.qubit", "uhlmann.qubit", "lightning.qubit":
        assert_allclose(qnode(FROM_COPIES[name], name, device, **options)(), expected, atol=1e-9)
    sampled = qnode(FROM_COPIES[name], name, "lightning.qubit", shots=4000, **options)()
    assert_allclose(sampled, expected, atol=0.05)


def test_copies_of_a_circuit_that_misses_their_wires_are_warned_of():
    with pytest.warns(pu.UhlmannWarning, match=r"is \[0\].*The gates are on \[1\]"):
        pu.DME(qml.H(1), np.pi, [0])


@pytest.mark.parametrize(
    "matrix", [np.diag([0.3, 0.4, 0.5]), np.diag([0.3, 0.4, 0.5])[:2], np.diag([0.3, 0.4])]
)
@pytest.mark.parametrize("sparse", [False, True])
def test_the_sign_of_a_block_encode_of_any_shape(matrix, sparse):
    import scipy.sparse

    given = scipy.sparse.csr_matrix(matrix) if sparse else matrix
    op = pu.QSVTSign(qml.BlockEncode(given, range(3)), [0], s_min=0.3, delta=0.001)
    rows, columns = matrix.shape
    assert_allclose(qml.matrix(op)[:rows, :columns].real, np.sign(matrix), atol=0.001)


def test_flags_that_mark_another_block_are_warned_of():
    with pytest.warns(pu.UhlmannWarning, match="another matrix"):
        pu.QSVTSign(qml.BlockEncode(np.diag([0.3, 0.4]), [0, 1]), [1], s_min=0.3)


@pytest.mark.parametrize("framework", ["autograd", "torch"])
def test_gradients_on_the_mixed_device_are_finite_where_an_outcome_is_impossible(framework):
    @qml.qnode(qml.device("uhlmann.mixed"))
    def circuit(x):
        rho(x)
        energy = qml.Hamiltonian([1.0, 2.0], [qml.Z(0), qml.Z(1)])
        return qml.expval(qml.Z(0)), qml.expval(energy), qml.var(qml.Z(1)), qml.probs(op=qml.Z(0))

    def expected(x):
        mean = np.cos(x)
        return mean + 3 * mean + 1 - mean**2 + (1 + mean) / 2

    def total(x):
        *scalars, probabilities = circuit(x)
        return sum(scalars) + probabilities[0]

    assert_allclose(total(X), expected(X), atol=1e-12)
    assert_allclose(gradient(framework, total, X), finite_difference(expected, X), atol=1e-7)


@pytest.mark.parametrize("copy", [[1, 0], [0.6, 0.8]])
def test_lightning_traverses_resets_whose_outcome_is_certain(copy):
    def circuit():
        qml.RY(1, 0)
        pu.DME(copy, 1.0, [0], copies=3)
        return qml.expval(qml.X(0))

    device = qml.device("lightning.qubit", wires=[0, "work0", "work1"])
    found = qml.QNode(circuit, device, mcm_method="tree-traversal", diff_method=None)()
    assert_allclose(found, qml.QNode(circuit, qml.device("default.mixed"))())


def test_a_nested_qnode_leaves_its_target_in_the_outer_circuit():
    device = qml.device("uhlmann.qubit")

    @qml.qnode(device)
    def outer():
        applied = qml.RY(2, 0)
        qml.QNode(lambda: (qml.H(0), pu.fidelity(applied, [0], delta=0))[1], device)()
        return qml.expval(qml.Z(0))

    assert_allclose(outer(), np.cos(2))


def test_specs_multiply_a_power_and_look_into_a_change_of_basis():
    step = pu.AmplificationStep(qml.RY(0.3, 0), [0.6, 0.8], [0])

    def gates_of(wrapped):
        circuit = qml.QNode(lambda: (wrapped(), qml.probs(0))[1], qml.device("default.qubit"))
        return qml.specs(circuit)().resources.num_gates

    count = step.resources().num_gates
    assert gates_of(lambda: qml.pow(step, 10**9)) == 10**9 * count
    assert gates_of(lambda: qml.pow(step, -2.0)) == 2 * count
    assert gates_of(lambda: qml.change_op_basis(step, qml.Z(0))) == 2 * count + 1
    once = gates_of(lambda: qml.ctrl(step, 1))
    assert gates_of(lambda: qml.ctrl(qml.pow(step, 2**20), 1)) == 2**20 * once


def test_the_power_of_an_exact_transformation_is_only_warned_of():
    states = np.diag([0.7, 0.3]), np.array([[0.4, 0.2], [0.2, 0.6]])

    @qml.qnode(qml.device("uhlmann.qubit"))
    def twice(as_power):
        qml.RY(1, 1)
        if as_power:
            qml.pow(pu.UhlmannTransform(*states, [0], [1], delta=0), 2)
        else:
            for work in "ab", "cd":
                pu.UhlmannTransform(*states, [0], [1], delta=0, work_wires=list(work))
        return qml.expval(qml.Z(1))

    with pytest.warns(pu.UhlmannWarning, match="only if its states have full rank"):
        assert_allclose(twice(True), twice(False))


@pytest.mark.parametrize("wrap", [qml.adjoint, lambda op: qml.prod(op, qml.I(0))])
def test_the_sign_of_a_wrapped_block_encode(wrap):
    encoding = wrap(qml.BlockEncode(np.diag([0.3, 0.4, 0.5]), [0, 1, 2]))
    found = qml.matrix(pu.QSVTSign(encoding, [0], s_min=0.25, delta=1e-4), wire_order=range(3))
    assert_allclose(found[:3, :3].real, np.eye(3), atol=1e-3)


@pytest.mark.parametrize("qubits", [2, 3])
def test_spare_wires_do_not_make_a_small_grover_step_dearer(qubits):
    states = [[gate(wire) for wire in range(qubits)] for gate in (qml.H, qml.X)]
    steps = [pu.AmplificationStep(*states, range(qubits), work_wires=w) for w in (None, ["a", "b"])]
    assert t_count(steps[1]) <= t_count(steps[0])


def test_a_controlled_power_as_a_state_is_its_matrix():
    step = pu.AmplificationStep(qml.RY(0.3, 0), [0.6, 0.8], [0])
    for power in 3, -2:
        block = np.linalg.matrix_power(qml.matrix(step), power)
        expected = qml.ControlledQubitUnitary(block, [1, 0])
        assert_allclose(pu.process_fidelity([qml.ctrl(qml.pow(step, power), 1)], [expected]), 1)
