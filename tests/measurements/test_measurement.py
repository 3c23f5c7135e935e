from functools import partial

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose

import pl_uhlmann as pu

DEVICES = ["default.qubit", "default.mixed", "lightning.qubit", "uhlmann.qubit"]
TARGET = np.array([[0.7, 0.1 - 0.2j], [0.1 + 0.2j, 0.3]])


def measure(device, rho, sigma, n_a, n_b, shots=None, **options):
    system, purifying = ref.registers(n_a, n_b)

    @qml.qnode(qml.device(device, seed=3), shots=shots)
    def circuit():
        qml.StatePrep(rho.ravel(), system + purifying)
        return pu.fidelity(sigma, system, purifying, **options)

    return circuit()


@pytest.mark.parametrize("kind", ref.PAIR_KINDS)
@pytest.mark.parametrize(
    "device, n_a, n_b",
    [(d, 1, 1) for d in DEVICES] + [("lightning.qubit", *n) for n in [(2, 1), (1, 2), (2, 2)]],
)
def test_value_is_just_below_the_fidelity(rng, kind, device, n_a, n_b):
    rho, sigma = ref.pair(rng, kind, 2**n_a, 2**n_b)
    assert (
        -1e-12 <= ref.fidelity(rho, sigma) - measure(device, rho, sigma.ravel(), n_a, n_b) <= 0.05
    )


@pytest.mark.parametrize("device", DEVICES)
def test_degree_one_and_shots(rng, device):
    rho, sigma = ref.pair(rng, "random", 2, 2)
    expected = np.trace(ref.reduced(rho) @ ref.reduced(sigma)).real ** 2
    assert_allclose(measure(device, rho, sigma.ravel(), 1, 1, degree=1), expected, atol=1e-12)
    sampled = measure(device, rho, sigma.ravel(), 1, 1, shots=4000, degree=1)
    assert abs(sampled - expected) < 4 * 0.5 / np.sqrt(4000)
    assert_allclose(sampled * 4000, round(sampled * 4000))


@pytest.mark.parametrize("n_b, rank", [(0, 1), (1, 2), (2, 4), (3, 3)])
def test_density_matrix_targets(rng, n_b, rank):
    rho, sigma = ref.purification(rng, 4, 2**n_b), ref.purification(rng, 4, rank)
    value = measure("uhlmann.qubit", rho, ref.reduced(sigma), 2, n_b, delta=0.01)
    assert -1e-12 <= ref.fidelity(rho, sigma) - value <= 0.01


def test_a_false_promise_still_gives_a_lower_bound(rng):
    rho, sigma = ref.pair(rng, "random", 4, 4)
    assert measure("lightning.qubit", rho, sigma.ravel(), 2, 2, s_min=0.9) < ref.fidelity(
        rho, sigma
    )


def test_a_spare_work_wire_changes_no_value(rng):
    rho, sigma = ref.pair(rng, "random", 8, 4)
    plain, spared = (
        measure("lightning.qubit", rho, sigma.ravel(), 3, 2, degree=5, work_wires=range(5, end))
        for end in (10, 13)
    )
    assert_allclose(spared, plain, atol=1e-12)


def both_trainable(device, method, **options):
    def target(x):
        qml.RY(x, "a")
        qml.Rot(0.3, 0.2, 0.1, "b")
        qml.CNOT(["a", "b"])

    @qml.qnode(qml.device(device), diff_method=method)
    def circuit(x):
        qml.RX(x[0], "a")
        qml.adjoint(qml.CRY(x[1], ["a", "b"]))
        return pu.fidelity(lambda: target(x[2]), ["a"], ["b"], **options)

    return circuit


METHODS = [
    ("default.qubit", "backprop"),
    ("default.qubit", "adjoint"),
    ("default.qubit", "parameter-shift"),
    ("default.mixed", "backprop"),
    ("default.mixed", "parameter-shift"),
    ("lightning.qubit", "adjoint"),
    ("lightning.qubit", "parameter-shift"),
    ("uhlmann.qubit", "best"),
    ("uhlmann.qubit", "parameter-shift"),
]


@pytest.mark.parametrize("framework", ref.FRAMEWORKS)
@pytest.mark.parametrize("device, method", METHODS)
def test_gradients(framework, device, method):
    x = [0.9, 1.4, 2.0]
    expected = ref.finite_difference(both_trainable("lightning.qubit", None, degree=3), x)
    assert np.abs(expected).min() > 1e-3
    result = ref.gradient(framework, both_trainable(device, method, degree=3), x)
    assert_allclose(result, expected, atol=1e-8)


def phases(x):
    return qml.math.exp(1j * qml.math.stack([x[0], x[1], 0 * x[0], x[2]]))


ANSATZES = {
    "layers": lambda x: qml.StronglyEntanglingLayers(qml.math.stack([x, x**2])[None], [0, 1]),
    "embedding": lambda x: (qml.AngleEmbedding(x[:2], [0, 1]), qml.IsingXY(x[2], [0, 1])),
    "iqp": lambda x: (qml.BasisEmbedding([1, 0], [0, 1]), qml.IQPEmbedding(x[:2], [0, 1])),
    "zero amplitude": lambda x: qml.AmplitudeEmbedding(x - 0.5, [0, 1], pad_with=0.0),
    "complex amplitudes": lambda x: qml.StatePrep(phases(x) / 2, [0, 1]),
    "nested adjoint": lambda x: qml.adjoint(
        qml.adjoint(qml.adjoint(qml.CRot(*x, [0, 1]) @ qml.H(0)))
    ),
    "constant Rot": lambda x: (
        qml.RY(x[0], 0), qml.U3(0.1, 0.2, 0.3, 1), qml.CRot(0.5, 1.5, 0.2, [0, 1]), qml.RX(x[1], 0)
    ),
    "diagonal": lambda x: (qml.H(0), qml.H(1), qml.DiagonalQubitUnitary(phases(x), [0, 1])),
    "unitary": lambda x: qml.QubitUnitary(qml.IsingXX.compute_matrix(x[0] - 0.5 + x[1]), [0, 1]),
    "identity": lambda x: (qml.H(0), qml.QubitUnitary(qml.RY.compute_matrix(x[0] - 0.5), 0)),
    "controlled": lambda x: (
        qml.H(0), qml.ctrl(qml.QubitUnitary(qml.RY.compute_matrix(x[0]), 1), 0),
        qml.PCPhase(x[1], 1, [0, 1]), qml.ctrl(qml.GlobalPhase(x[2]), 0),
    ),
    "block encode": lambda x: qml.BlockEncode(qml.math.reshape(x[0], (1, 1)), [0]),
    "special unitary": lambda x: qml.SpecialUnitary(x, 0),
}  # fmt: skip


@pytest.mark.parametrize("ansatz", ANSATZES.values(), ids=ANSATZES)
@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit", "uhlmann.qubit"])
def test_adjoint_gradients_of_awkward_ansatzes(device, ansatz):
    @qml.qnode(qml.device(device), diff_method="adjoint")
    def circuit(x):
        ansatz(x)
        return pu.fidelity(TARGET, [0], [1], degree=1)

    @qml.qnode(qml.device("default.qubit", wires=2))
    def reduced(x):
        ansatz(x)
        return qml.density_matrix([0])

    def expected(x):
        return np.trace(reduced(x) @ TARGET).real ** 2

    x = np.array([0.5, 1.1, -0.7])
    assert_allclose(circuit(x), expected(x), atol=1e-12)
    # PennyLane cannot build these two gates from autograd's tracers.
    needs_torch = ansatz in (ANSATZES["controlled"], ANSATZES["special unitary"])
    result = ref.gradient("torch" if needs_torch else "autograd", circuit, x)
    assert_allclose(result, ref.finite_difference(expected, x), atol=1e-8)


@pytest.mark.parametrize("framework", ref.FRAMEWORKS)
@pytest.mark.parametrize("device", ["lightning.qubit", "uhlmann.qubit"])
def test_gradient_in_a_density_matrix_target(framework, device):
    @qml.qnode(qml.device(device))
    def circuit(p):
        qml.RY(0.8, 0)
        qml.CNOT([0, 1])
        return pu.fidelity(qml.math.diag(qml.math.stack([p, 1 - p])), [0], [1], degree=1)

    # The value is (1/2 + (p - 1/2) cos 0.8)^2.
    assert_allclose(ref.gradient(framework, circuit, 0.5), np.cos(0.8), atol=1e-10)


@pytest.mark.parametrize("device, method", METHODS[:1] + METHODS[3:4] + METHODS[5:6] + METHODS[7:8])
def test_broadcasting(rng, device, method):
    @qml.qnode(qml.device(device), diff_method=method)
    def circuit(x, target):
        qml.RY(x, 0)
        qml.CNOT([0, 1])
        return pu.fidelity(target, [0], [1], degree=3)

    x, targets = np.array([0.3, 1.0, 2.0]), np.array([ref.density(rng, 2) for _ in range(3)])
    assert_allclose(circuit(x, TARGET), [circuit(angle, TARGET) for angle in x])
    assert_allclose(circuit(x, targets), list(map(circuit, x, targets)))

    def total(x):
        return qml.math.sum(circuit(x, TARGET))

    assert_allclose(ref.gradient("autograd", total, x), ref.finite_difference(total, x), atol=1e-8)


def entangler(x):
    qml.RY(x[0], 0)
    qml.CNOT([0, 1])
    qml.RX(x[1], 0)


def exact_fidelity(x):
    state = qml.matrix(entangler, wire_order=[0, 1])(x)[:, 0]
    return ref.fidelity(state.reshape(2, 2), ref.power(TARGET, 0.5))


@pytest.mark.parametrize("framework", ref.FRAMEWORKS)
@pytest.mark.parametrize("degree, distance", [(11, 0.1), (41, 0.005)])
def test_envelope_gradient(framework, degree, distance):
    device = qml.device("lightning.qubit")

    @qml.qnode(device, diff_method="parameter-shift")
    def circuit(x):
        entangler(x)
        return pu.fidelity(TARGET, [0], [1], degree=degree, s_min=0.2, gradient="envelope")

    x = [1.2, 0.4]
    with qml.Tracker(device) as tracker:
        result = ref.gradient(framework, circuit, x)
    # Under jit, the compiler may drop the unshifted circuit.
    assert tracker.totals["executions"] in ((4, 5) if framework == "jit" else (5,))
    assert np.abs(result - ref.finite_difference(exact_fidelity, x)).max() < distance


@pytest.mark.filterwarnings("ignore:system_wires has")
def test_adjoint_method_builds_no_dense_observable():
    @qml.qnode(qml.device("default.qubit"), diff_method="adjoint")
    def circuit(x):
        qml.RY(x, 0)
        return pu.fidelity(qml.Identity(0), range(5), range(5, 9), degree=1)

    assert_allclose(ref.gradient("autograd", circuit, 0.8), -(np.cos(0.4) ** 2) * np.sin(0.8))


def test_without_a_qnode_the_tape_holds_one_operation():
    def circuit():
        entangler([0.1, 0.2])
        return pu.fidelity(TARGET, [0], [1])

    (op,) = qml.tape.make_qscript(circuit)().operations
    assert (op.degree, op.wires.tolist()) == (57, [0, 1, 2, 3])


def fid(target=TARGET, system=(0,), purifying=(1,), **options):
    return pu.fidelity(target, system, purifying, **options)


BAD = [
    (lambda: fid(purifying=[0]), "system_wires and purifying_wires overlap"),
    (lambda: fid(system=[]), "system_wires is empty"),
    (lambda: fid(system=[0, 0]), "system_wires must be distinct"),
    (lambda: fid(work_wires=[1, 2]), "work_wires and .* overlap"),
    (lambda: (qml.CNOT([0, 1]), fid(work_wires=[2]))[1], "work_wires has 1 wires.*needs 2"),
    (lambda: fid(purifying=[]), "rank 2.*needs 1 purifying_wires"),
    (lambda: fid([1, 1, 0, 0]), "target does not have norm 1"),
    (lambda: fid([0.4, 0.3, 0.2, 0.1]), "probabilities, give np.diag"),
    (lambda: fid(np.eye(8)[0]), "state vector of length 4"),
    (lambda: fid(np.eye(4) / 4), "on the system alone"),
    (lambda: fid([[0.5, 0.5], [0, 0.5]]), "target is not Hermitian"),
    (lambda: fid(np.diag([1.2, -0.2])), "not positive"),
    (lambda: fid([np.nan, 0, 0, 0]), "target contains NaN"),
    (lambda: fid("bell"), "target must be an array of numbers"),
    (lambda: fid(entangler), "without arguments"),
    (lambda: fid(lambda: (qml.H(0), qml.X(7))), "target applies PauliX to wire 7"),
    (lambda: fid(lambda: qml.probs(0)), "target.*contains a measurement"),
    (lambda: fid(qml.Hermitian(np.diag([1, 2]), 0)), "not unitary"),
    (lambda: fid(delta=1.5), "delta must lie"),
    (lambda: fid(delta=-0.1), "delta must lie"),
    (lambda: fid(delta=np.nan), "delta must be finite"),
    (lambda: fid(degree=10), "degree must be odd"),
    (lambda: fid(rank=0), "rank must be"),
    (lambda: fid(gradient="exact"), "gradient must be one of"),
    (lambda: (qml.RX(np.nan, 0), fid())[1], "RX.*contains NaN"),
    (lambda: (qml.X(5), fid())[1], "body applies PauliX to wire 5"),
]
UNSEALABLE = [
    (lambda: (qml.AmplitudeDamping(0.1, 0), fid())[1], "body.*channel"),
    (lambda: (qml.measure(0), fid())[1], "mid-circuit measurement"),
    (lambda: (fid(), qml.expval(qml.Z(0))), "only measurement"),
    (lambda: (qml.expval(qml.Z(0)), fid()), "only measurement"),
    (lambda: (fid(), fid()), "only measurement.*pu.expand_fidelity"),
    (lambda: fid([lambda: qml.X(0), qml.H(0)]), "list of circuits.*pu.expand_fidelity"),
]


@pytest.mark.parametrize("circuit, message", BAD)
def test_bad_input_is_refused_before_anything_runs(circuit, message):
    device = qml.device("lightning.qubit")
    with qml.Tracker(device) as tracker, pytest.raises(ValueError, match=message):
        qml.QNode(circuit, device)()
    assert tracker.totals == {}


@pytest.mark.parametrize("circuit, message", UNSEALABLE)
def test_what_cannot_be_one_circuit_is_refused_under_folding(circuit, message):
    with pytest.raises(ValueError, match=message):
        qml.fold_global(qml.QNode(circuit, qml.device("lightning.qubit")), 3)()


def test_two_states_outside_a_qnode():
    with pytest.raises(ValueError, match="inside a QNode.*pu.math.fidelity"):
        pu.fidelity(TARGET, TARGET)


@pytest.mark.parametrize("framework", ["autograd", "torch", "jit"])
@pytest.mark.parametrize("device", ["default.mixed", "uhlmann.mixed"])
def test_gradient_where_outcomes_are_impossible(device, framework):
    @qml.qnode(qml.device(device))
    def circuit(x):
        qml.RY(x, 0)
        qml.CNOT([0, 1])
        return pu.fidelity([1, 0, 0, 0], [0], [1], degree=1)

    assert_allclose(ref.gradient(framework, circuit, 0.8), -(np.cos(0.4) ** 2) * np.sin(0.8))


def test_noise_reaches_the_gates_after_decomposing():
    def circuit():
        qml.RY(np.pi, 0)
        return fid(qml.X(0), degree=1)

    gates = qml.transforms.decompose(
        qml.QNode(circuit, qml.device("default.mixed")), gate_set=qml.gate_sets.ALL_OPS
    )
    model = qml.NoiseModel({qml.noise.op_eq(qml.RY): lambda op, **_: qml.BitFlip(0.1, op.wires)})
    assert_allclose([gates(), qml.add_noise(gates, model)()], [1, 0.9**2])


@pytest.mark.parametrize("method", ["best", "parameter-shift"])
@pytest.mark.parametrize("data", [np.array([0.6, 0.8]), np.array([[0.6, 0.8], [0.8, 0.6]])])
def test_numpy_data_before_a_trainable_rotation(data, method):
    def circuit(x):
        qml.AmplitudeEmbedding(data, [0])
        qml.RY(x, 0)
        return pu.fidelity([1, 0], [0], degree=1)

    node = qml.QNode(circuit, qml.device("default.qubit"), diff_method=method)
    angles = 2 * np.arctan2(data[..., 1], data[..., 0]) + 0.4
    # At degree 1 the value is F², and F = cos²(angle / 2).
    wanted = np.sum(-(np.cos(angles / 2) ** 2) * np.sin(angles))
    assert_allclose(ref.gradient("torch", lambda x: node(x).sum(), 0.4), wanted, atol=1e-9)


@pytest.mark.parametrize(
    "target, system, message",
    [
        (lambda: qml.H(0), ["0"], r"has \['0'\], which no state touches.*gates are on \[0\]"),
        (lambda: qml.H(0), [0, "1"], r"has \['1'\], which no state touches"),
        ([1, 0], ["0"], "one state's circuit touches none of those"),
    ],
)
def test_a_system_wire_that_looks_mistyped(target, system, message):
    def circuit():
        qml.X(0)
        return pu.fidelity(target, system, delta=0)

    with pytest.warns(UserWarning, match=message):
        qml.QNode(circuit, qml.device("uhlmann.qubit"))()
    if callable(target):
        with pytest.warns(UserWarning, match=message):
            pu.fidelity_bounds(qml.X(0), target, system)


@pytest.mark.parametrize(
    "use", [partial(pu.estimate_fidelity, delta=0.2), pu.UhlmannTransform, pu.BlockEncOverlap]
)
def test_a_mistyped_wire_warns_wherever_two_circuits_are_compared(use):
    with pytest.warns(UserWarning, match="which no state touches"):
        use([qml.X(0)], lambda: qml.H(0), ["0"], [0])


def test_a_target_on_a_register_of_its_own_warns():
    def circuit():
        qml.RY(1.0, 0)
        return pu.fidelity([qml.RY(1.0, 2), qml.CNOT([2, 3])], [0], delta=0)

    with pytest.warns(UserWarning, match=r"circuit touches none of those.*gates are on \[2, 3\]"):
        assert_allclose(qml.QNode(circuit, qml.device("uhlmann.qubit"))(), np.cos(0.5) ** 2)


def test_so_does_such_a_state_of_fidelity_bounds():
    with pytest.warns(UserWarning, match=r"circuit touches none of those.*gates are on \[2, 3\]"):
        pu.fidelity_bounds(qml.RY(1.0, 0), [qml.RY(1.0, 2), qml.CNOT([2, 3])], [0])
