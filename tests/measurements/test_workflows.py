"""pu.fidelity inside PennyLane's workflows: beside other results, and under transforms."""

import pickle

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose

import pl_uhlmann as pu

OURS = ["uhlmann.qubit", "uhlmann.mixed"]
TARGET = np.array([[0.6, 0.2], [0.2, 0.4]])
X = np.array([1.1, 0.4])
ENERGY = qml.Z(0) @ qml.Z(1) + 0.5 * qml.X(0) + 0.3 * qml.Y(0) @ qml.Z(1)


def body(x):
    qml.RY(x[0], 0)
    qml.CNOT([0, 1])
    qml.RX(x[1], 0)


def lone(x, **options):
    body(x)
    return pu.fidelity(TARGET, [0], [1], **options)


def stock(measure, x, prepare=body):
    return qml.QNode(lambda: (prepare(x), measure())[1], qml.device("default.mixed"))()


def reduced(x, wires=(0,), prepare=body):
    return stock(lambda: qml.density_matrix(wires), x, prepare)


def node(function, where, **options):
    """A QNode on one of our devices, on a backend, or expanded in one of the two ways."""
    how, _, name = where.rpartition(":")
    if how == "backend":
        return qml.QNode(function, qml.device("uhlmann.qubit", backend=name, seed=1), **options)
    device = qml.device(name, seed=1)
    circuit = qml.QNode(
        function, pu.expand_fidelity(device) if how == "device" else device, **options
    )
    return pu.expand_fidelity(circuit) if how == "qnode" else circuit


EXPANDED = ["qnode:lightning.qubit", "device:lightning.qubit", "device:default.mixed"]
EVERYWHERE = [*OURS, "backend:default.qubit", *EXPANDED]


def depolarising(p=0.2):
    rotations = qml.noise.op_in([qml.RY, qml.RX])
    return qml.NoiseModel({rotations: lambda op, **_: qml.DepolarizingChannel(p, op.wires)})


def noisy_body(x, p=0.2):
    qml.RY(x[0], 0)
    qml.DepolarizingChannel(p, 0)
    qml.CNOT([0, 1])
    qml.RX(x[1], 0)
    qml.DepolarizingChannel(p, 0)


def several(x):
    body(x)
    return (
        pu.fidelity(TARGET, [0], degree=1),
        qml.expval(qml.s_prod(x[0], ENERGY)),
        pu.fidelity(lambda: qml.RY(x[2], 1), [1], [0], degree=1),
        qml.probs([1]),
    )


def several_expected(x):
    ket = np.array([np.cos(x[2] / 2), np.sin(x[2] / 2)])
    return [
        np.trace(reduced(x) @ TARGET).real ** 2,
        x[0] * stock(lambda: qml.expval(ENERGY), x),
        (ket @ reduced(x, [1]) @ ket).real ** 2,
        stock(lambda: qml.probs([1]), x),
    ]


def total(results):
    return results[0] + 2 * results[1] + 3 * results[2] + 4 * results[3][0]


@pytest.mark.parametrize(
    "where, method, framework",
    [(w, "best", f) for w in EVERYWHERE[:3] for f in ("autograd", "torch", "jit")]
    + [(w, "parameter-shift", "autograd") for w in EVERYWHERE]
    + [(w, "finite-diff", "autograd") for w in OURS]
    + [("device:default.qubit", "best", "jit"), ("qnode:default.qubit", "best", "torch")],
)
def test_fidelities_stand_beside_other_measurements(where, method, framework):
    x, circuit = np.array([1.1, 0.4, 0.8]), node(several, where, diff_method=method)
    for found, expected in zip(circuit(x), several_expected(x), strict=True):
        assert_allclose(found, expected, atol=1e-12)
    expected = ref.finite_difference(lambda x: total(several_expected(x)), x)
    assert_allclose(ref.gradient(framework, lambda x: total(circuit(x)), x), expected, atol=2e-6)


def test_the_body_is_simulated_once():
    def circuit():
        body(X)
        return (
            qml.expval(ENERGY),
            pu.fidelity(TARGET, [0], delta=0),
            pu.fidelity([1, 0], [1]),
            qml.state(),
        )

    backend = qml.device("lightning.qubit")
    with qml.Tracker(backend) as tracker:
        results = qml.QNode(circuit, qml.device("uhlmann.qubit", backend=backend))()
    assert tracker.totals["executions"] == 1
    assert_allclose(results[1], ref.density_fidelity(reduced(X), TARGET))
    assert_allclose(ref.projector(results[3]), reduced(X, [0, 1]), atol=1e-12)
    assert_allclose(node(circuit, "uhlmann.mixed")()[3], reduced(X, [0, 1]), atol=1e-12)


@pytest.mark.parametrize("where", [*OURS, "qnode:lightning.qubit", "lightning.qubit"])
@pytest.mark.parametrize("approx", [None, "block-diag"])
def test_metric_tensor_is_that_of_the_ansatz(where, approx):
    circuit = node(lambda x: lone(x, delta=0.0 if where in OURS else 0.05), where)
    metric = qml.metric_tensor(circuit, approx=approx)(qml.numpy.array(X))
    assert_allclose(metric, np.eye(2) / 4, atol=1e-12)


@pytest.mark.parametrize("where", [*OURS, "qnode:lightning.qubit", "device:lightning.qubit"])
def test_natural_gradient(where):
    circuit, x = node(lambda x: lone(x, degree=1), where), qml.numpy.array(X)
    slope = ref.finite_difference(lambda x: np.trace(reduced(x) @ TARGET).real ** 2, X)
    assert_allclose(qml.QNGOptimizer(-0.1).step(circuit, x), X + 0.4 * slope, atol=1e-8)


@pytest.mark.parametrize("where", OURS)
def test_exact_fidelity_is_drawn_counted_compiled_and_folded(where):
    circuit = node(lambda x: lone(x, delta=0), where)
    expected = ref.density_fidelity(reduced(X), TARGET)
    assert qml.draw(circuit)(X).splitlines()[0] == "0: ──RY(1.10)─╭●──RX(0.40)─┤ ╭Fidelity"
    qml.draw_mpl(circuit)(X)
    for level in ("user", "device"):
        counts = qml.specs(circuit, level=level)(X)["resources"].gate_types
        assert counts == {"RY": 1, "CNOT": 1, "RX": 1}
    moved = qml.map_wires(circuit, {0: "a", 1: 5})
    for other in (qml.compile(circuit), qml.fold_global(circuit, 2.4), moved):
        assert_allclose(other(X), expected)


def test_noise_models_change_the_state():
    expected = ref.density_fidelity(reduced(X, prepare=noisy_body), TARGET)
    assert_allclose(expected, 0.95617, atol=1e-5)
    device = qml.device("uhlmann.mixed")
    for options in ({"delta": 0}, {"degree": 3}):
        on_qnode = qml.add_noise(qml.QNode(lone, device), depolarising())(X, **options)
        on_device = qml.QNode(lone, qml.add_noise(device, depolarising()))(X, **options)
        if "degree" in options:
            gates = qml.add_noise(node(lone, "lightning.qubit"), depolarising())
            expected = pu.expand_fidelity(gates)(X, **options)
        assert_allclose([on_qnode, on_device], expected, atol=1e-10)


def test_noise_after_the_expansion_reaches_every_gate():
    def circuit():
        qml.RY(np.pi, 0)
        return pu.fidelity(lambda: qml.RY(np.pi, 0), [0], degree=1)

    model = qml.NoiseModel({qml.noise.op_eq(qml.RY): lambda op, **_: qml.BitFlip(0.1, op.wires)})
    device = qml.device("default.mixed")
    values = [
        qml.add_noise(pu.expand_fidelity(qml.QNode(circuit, device)), model)(),
        qml.QNode(circuit, qml.add_noise(pu.expand_fidelity(device), model))(),
        qml.QNode(circuit, pu.expand_fidelity(qml.add_noise(device, model)))(),
    ]
    # Each of the two wires passes two flips, and is back at 0 if they agree.
    assert_allclose(values, (0.9**2 + 0.1**2) ** 2)


@pytest.mark.parametrize(
    "name, expand", [("uhlmann.mixed", 0), ("default.mixed", 0), ("default.mixed", 1)]
)
def test_zero_noise_extrapolation_helps(name, expand):
    def circuit():
        for _ in range(4):
            body(X / 4)
        return pu.fidelity([1, 0], [0], [1], degree=1)

    model = qml.NoiseModel(
        {
            qml.noise.wires_in([0, 1, 2, 3]): lambda op, **_: (
                qml.BitFlip(0.002, op.wires[0]) if op.wires else None
            )
        }
    )
    noisy = qml.QNode(circuit, qml.add_noise(qml.device(name), model))
    noisy = pu.expand_fidelity(noisy) if expand else noisy
    mitigated = qml.mitigate_with_zne(
        noisy, [1, 2, 3], qml.fold_global, qml.noise.richardson_extrapolate
    )
    ideal = node(circuit, "uhlmann.qubit")()
    assert abs(mitigated() - ideal) < abs(noisy() - ideal) / 3


@qml.transform
def overrotate(tape):
    ops = [qml.RY(op.data[0] + 0.1, op.wires) if op.name == "RY" else op for op in tape.operations]
    return [tape.copy(operations=ops)], lambda results: results[0]


@qml.transform
def pad(tape):
    return [tape.copy(operations=[qml.Z(0), *tape.operations])], lambda results: results[0]


def test_transforms_reach_the_body_on_another_device():
    def on(name):
        circuit = node(lambda x: lone(x, degree=1), name)
        return [
            qml.add_noise(circuit, depolarising()),
            qml.add_noise(qml.compile(circuit), depolarising()),
            qml.noise.insert(circuit, qml.BitFlip, 0.1, position="end"),
            qml.QNode(qml.add_noise(circuit.func, depolarising()), circuit.device),
            overrotate(circuit),
            pad(circuit),
        ]

    found = [circuit(X) for circuit in on("lightning.qubit")]
    assert_allclose(found, [circuit(X) for circuit in on("uhlmann.mixed")])
    states = reduced(X, prepare=noisy_body), reduced(X + np.array([0.1, 0]))
    assert_allclose([found[0], found[4]], [np.trace(rho @ TARGET).real ** 2 for rho in states])
    for circuit in on("lightning.qubit"):
        with pytest.raises(ValueError, match="pu.expand_fidelity"):
            qml.gradients.param_shift(circuit)(qml.numpy.array(X))


@pytest.mark.parametrize("where", [*OURS, "lightning.qubit", *EXPANDED[:2]])
def test_gradient_transforms_never_shift_a_nonlinear_value(where):
    circuit = node(lambda x: lone(x, degree=3), where)
    shifted = qml.gradients.param_shift(circuit)(qml.numpy.array(X))
    assert_allclose(shifted, ref.finite_difference(circuit, X), atol=1e-8)
    if where in OURS:
        with pytest.raises(ValueError, match="not supported"):
            qml.gradients.param_shift(qml.workflow.construct_tape(circuit)(X))


def test_tapes():
    measurements = [pu.fidelity(TARGET, [0], degree=1), qml.expval(ENERGY)]
    ops = qml.tape.make_qscript(body)(X).operations
    tape = pickle.loads(pickle.dumps(qml.tape.QuantumScript(ops, measurements)))
    tapes, combine = pu.expand_fidelity(tape)
    expected = [np.trace(reduced(X) @ TARGET).real ** 2, stock(lambda: qml.expval(ENERGY), X)]
    assert_allclose(combine(qml.execute(tapes, qml.device("lightning.qubit"))), expected)
    assert all(len(op.wires) <= 2 and op.num_params <= 1 for t in tapes for op in t.operations)
    sealed = pickle.loads(pickle.dumps(qml.tape.make_qscript(lone)(X, degree=1)))
    for name in OURS:
        assert_allclose(qml.execute([tape], qml.device(name))[0], expected)
        assert_allclose(qml.execute([sealed], qml.device(name)), expected[0])
    with pytest.raises(qml.exceptions.DeviceError, match="expand_fidelity"):
        qml.execute([tape], qml.device("default.qubit"))
    rebuilt = qml.pytrees.unflatten(*qml.pytrees.flatten(measurements[0]))
    assert rebuilt == measurements[0] != pu.fidelity(TARGET, [0], degree=3)
    assert hash(rebuilt) == hash(measurements[0]) != hash(pu.fidelity([1, 0], [0], degree=1))


def test_qiskit_loads_the_expanded_circuit():
    def circuit():
        body(X)
        qml.CY([0, 1])
        qml.IsingYY(0.3, [0, 1])
        qml.CRX(0.2, [1, 0])
        return pu.fidelity([[0.6, 0.2j], [-0.2j, 0.4]], [0], degree=5)

    text = qml.to_openqasm(node(circuit, "qnode:default.qubit"), measure_all=False)()
    qasm2 = pytest.importorskip("qiskit.qasm2")
    loaded = qasm2.loads(text)
    loaded.remove_final_measurements()
    Statevector = pytest.importorskip("qiskit.quantum_info").Statevector
    assert_allclose(Statevector(loaded).probabilities()[0], node(circuit, "uhlmann.qubit")())


@pytest.mark.parametrize("where", [*OURS, "default.qubit", "qnode:lightning.qubit"])
def test_wires_are_found_and_targets_may_be_kets(rng, where):
    target, ket = ref.density(rng, 4, rank=3), ref.purification(rng, 4, 1).ravel()
    rho = reduced(X, [0, 1])

    def value(target, *wires):
        return node(lambda: (body(X), pu.fidelity(target, *wires, degree=1))[1], where)()

    assert_allclose(value(target, [0, 1]), np.trace(rho @ target).real ** 2)
    assert_allclose([value(ket, [0, 1]), value(ket, [0, 1], [2])], np.vdot(ket, rho @ ket) ** 2)
    marginal = ref.reduced(ket.reshape(2, 2))
    assert_allclose(value(ket, [1]), np.trace(reduced(X, [1]) @ marginal).real ** 2)
    assert_allclose(value([qml.H("a"), qml.CNOT(["a", 0])], [0]), 0.25)


@pytest.mark.parametrize("where", EVERYWHERE[:5])
def test_a_list_of_circuits_is_a_batch(where):
    def circuit(x, angles):
        qml.RY(x, 0)
        targets = [lambda: qml.RY(angles[0], 0), qml.RY(angles[1], 0), [qml.X(0), qml.X(1)]]
        return pu.fidelity(targets, [0], degree=1), qml.expval(qml.Z(0))

    def expected(x, angles):
        return np.cos((x - np.array([*angles, np.pi])) / 2) ** 4

    circuit, many = node(circuit, where), np.array([0.2, 0.5, 2.0])
    for x in (0.7, many):
        values, mean = circuit(x, X)
        assert_allclose(values, expected(x, X), atol=1e-12)
        assert_allclose(mean, np.cos(x))
    slopes = ref.finite_difference(lambda p: expected(p[0], p[1:]).sum(), many)
    for framework in ("autograd", "jit"):
        found = ref.gradient(framework, lambda p: qml.math.sum(circuit(p[0], p[1:])[0]), many)
        assert_allclose(found, slopes, atol=1e-8)
    with pytest.raises(ValueError, match="batch of 3.*one of 2"):
        circuit(X, X)


@pytest.mark.parametrize("where", OURS)
def test_batch_transforms_keep_bodies_and_targets_paired(rng, where):
    targets = np.array([ref.density(rng, 2) for _ in X])
    circuit = node(lambda: (qml.RY(X, 0), pu.fidelity(targets, [0], degree=3))[1], where)
    assert_allclose(qml.transforms.broadcast_expand(circuit)(), circuit())


def test_sixteen_channels_cost_one_density_matrix(rng):
    weights, target = rng.normal(size=(4, 4)), ref.density(rng, 4)

    def noisy(x):
        qml.QubitDensityMatrix(qml.math.diag(qml.math.stack([x[1], 1 - x[1]])), 3)
        for layer in weights:
            for wire in range(4):
                qml.RY(layer[wire] * x[2], wire)
                qml.DepolarizingChannel(x[0], wire)
            qml.CNOT([0, 2])
            qml.CNOT([3, 1])

    def expected(x):
        return ref.density_fidelity(reduced(x, [0, 1], noisy), target)

    circuit = node(lambda x: (noisy(x), pu.fidelity(target, [0, 1], delta=0))[1], "uhlmann.mixed")
    x = np.array([0.05, 0.3, 1.0])
    assert_allclose(circuit(x), expected(x), atol=1e-10)
    for framework in ("autograd", "torch", "jit"):
        assert_allclose(
            ref.gradient(framework, circuit, x), ref.finite_difference(expected, x), atol=1e-7
        )


@pytest.mark.parametrize("where", ["uhlmann.mixed", "qnode:lightning.qubit"])
def test_measurements_and_resets_in_the_body(where):
    def prepare(x):
        body(x)
        qml.cond(qml.measure(0, reset=True), qml.RY)(x[0], 0)
        qml.H(1)
        qml.CRX(x[1], [1, 0])

    def circuit(x):
        prepare(x)
        return pu.fidelity(TARGET, [0], degree=1), qml.expval(qml.Z(0))

    def expected(x):
        rho = reduced(x, prepare=prepare)
        return (np.trace(rho @ TARGET) ** 2 + rho[0, 0] - rho[1, 1]).real

    circuit = node(circuit, where)
    assert_allclose(sum(circuit(X)), expected(X))
    slopes = ref.gradient("autograd", lambda x: sum(circuit(x)), X)
    assert_allclose(slopes, ref.finite_difference(expected, X), atol=1e-8)


def test_forty_resets_take_no_wires():
    def circuit():
        for _ in range(40):
            qml.RY(1.0, 1)
            qml.CNOT([1, 0])
            qml.measure(1, reset=True)
        return pu.fidelity([1, 0], [0], delta=0)

    value = qml.QNode(circuit, qml.device("uhlmann.mixed", wires=2))()
    assert_allclose(value, (1 + np.cos(1.0) ** 40) / 2)


@pytest.mark.parametrize(
    "where, options, noisy",
    [(w, o, False) for w in OURS for o in ({"delta": 0}, {"degree": 3, "gradient": "envelope"})]
    + [(w, {"degree": 3}, False) for w in ("uhlmann.qubit", "device:lightning.qubit")]
    + [("uhlmann.mixed", o, True) for o in ({"delta": 0}, {})],
)
def test_shots_give_frequencies_and_noisy_gradients(where, options, noisy):
    def circuit(x):
        noisy_body(x, x[2] / 4) if noisy else body(x)
        target = [qml.RY(x[2], 0), qml.CRX(1.0, [0, 1]), qml.RZ(x[0], 0), qml.H(0)]
        return pu.fidelity(target, [0], **options), qml.expval(qml.Z(0))

    x, exact = np.array([1.1, 0.4, 0.8]), node(circuit, where)
    expected = ref.gradient("autograd", lambda x: sum(exact(x)), x)
    sampled = qml.set_shots(exact, 200_000)
    count = 200_000 * sampled(x)[0]
    assert_allclose(count, round(count))
    assert_allclose(sampled(x), exact(x), atol=0.01)
    for framework in ("autograd", "jit"):
        error = np.abs(ref.gradient(framework, lambda x: sum(sampled(x)), x) - expected).max()
        assert 1e-6 < error < 0.015
    halves = qml.set_shots(exact, [100_000] * 2)
    both = ref.gradient("torch", lambda x: sum(map(sum, halves(x))), x)
    assert_allclose(both / 2, expected, atol=0.015)


@pytest.mark.parametrize("noisy", [False, True])
def test_shifted_circuits_have_the_distribution_of_the_gates(monkeypatch, noisy):
    def circuit(x):
        qml.RY(x[0], 0)
        qml.CRX(x[1], [0, 1])
        qml.AmplitudeDamping(0.3, 0) if noisy else qml.H(0)
        return pu.fidelity(TARGET, [0], degree=5, gradient="envelope")

    seen = []

    def exactly(probability, *_):
        seen.append(probability)
        return [probability]

    monkeypatch.setattr("pl_uhlmann.gradients.parameter_shift.frequencies", exactly)
    ref.gradient("autograd", node(circuit, "uhlmann.mixed", shots=10), X)
    gates = node(circuit, "qnode:lightning.qubit")
    tape = qml.workflow.construct_tape(gates)(qml.numpy.array(X))
    assert_allclose(seen, qml.execute(qml.gradients.param_shift(tape)[0], gates.device), atol=1e-10)


def test_copies_beside_a_mean_and_readout_errors():
    def circuit(target):
        body(X)
        return pu.fidelity(target, [0], [1], degree=1), qml.expval(qml.Z(0))

    with pytest.raises(ValueError, match="readout_prob does not apply"):
        qml.QNode(circuit, qml.device("uhlmann.mixed", readout_prob=0.1))(TARGET)
    value, mean = node(circuit, "uhlmann.mixed")(pu.Copies(TARGET))
    assert_allclose(mean, stock(lambda: qml.expval(qml.Z(0)), X))
    assert 0 < value <= ref.density_fidelity(reduced(X), TARGET)


@pytest.mark.parametrize("where", [*OURS, "qnode:lightning.qubit"])
def test_a_torch_layer(where):
    def circuit(inputs, x):
        qml.RZ(inputs[..., 0], 0)
        body(x)
        return [pu.fidelity(TARGET, [0], degree=1), qml.expval(qml.Z(0))]

    torch = pytest.importorskip("torch")
    layer = qml.qnn.TorchLayer(node(circuit, where), {"x": 2}, {"x": torch.tensor(X)})
    values = layer(torch.zeros(3, 1, dtype=float)).detach()
    assert_allclose(values[:, 0], np.trace(reduced(X) @ TARGET).real ** 2)
    assert "RY" in qml.draw(layer, level="top")(torch.zeros(1))


def test_a_jax_key_seeds_the_shots():
    jax = pytest.importorskip("jax")

    def value():
        device = qml.device("uhlmann.mixed", seed=jax.random.PRNGKey(3))
        return qml.QNode(lone, device, shots=10_000)(X, delta=0)

    assert value() == value()


def test_recorded_tapes_never_lose_a_noise_model():
    tape, device = qml.tape.make_qscript(lone)(X, degree=1), qml.device("uhlmann.mixed")
    expected = np.trace(reduced(X, prepare=noisy_body) @ TARGET).real ** 2
    assert_allclose(qml.execute([tape], qml.add_noise(device, depolarising())), expected)
    for blind in (
        lambda: qml.add_noise(tape, depolarising()),
        lambda: qml.noise.insert(tape, qml.BitFlip, 0.1),
        lambda: qml.metric_tensor(tape),
    ):
        with pytest.raises(ValueError, match="QuantumScript.*expand_fidelity"):
            blind()


def test_noise_on_our_device_is_the_states_or_refused():
    def expected(x):
        return np.trace(reduced(x, prepare=noisy_body) @ TARGET).real ** 2

    device = qml.add_noise(qml.device("uhlmann.mixed", seed=1), depolarising())
    circuit = qml.QNode(lambda x: lone(x, degree=1), device, diff_method=qml.gradients.param_shift)
    slopes = ref.finite_difference(expected, X)
    assert_allclose(circuit(X), expected(X))
    assert_allclose(ref.gradient("autograd", circuit, X), slopes, atol=1e-8)
    assert_allclose(ref.gradient("autograd", qml.set_shots(circuit, 10**7), X), slopes, atol=1e-3)
    with pytest.raises(ValueError, match="transform on the device"):
        qml.gradients.param_shift(circuit)(qml.numpy.array(X))


def test_transforms_of_measurements():
    def both(x):
        body(x)
        return qml.expval(qml.Y(0)), pu.fidelity(TARGET, [0], degree=1)

    diagonal, device = qml.transforms.diagonalize_measurements, qml.device("uhlmann.qubit")
    for turned in (diagonal(qml.QNode(both, device)), qml.QNode(both, diagonal(device))):
        with pytest.raises(ValueError, match="expand_fidelity|commute"):
            turned(X)
    assert_allclose(diagonal(node(both, "qnode:default.qubit"))(X), qml.QNode(both, device)(X))
    circuit = qml.QNode(lambda x: lone(x, degree=1), device)
    assert_allclose(diagonal(circuit, to_eigvals=True)(X), circuit(X))
    spectrum = qml.fourier.qnode_spectrum(circuit, argnum=[0])(qml.numpy.array(X))
    assert max(spectrum["x"][(0,)]) == 2


def test_an_expanded_qnode_uses_the_devices_own_wires():
    def circuit():
        qml.X("a")
        qml.Snapshot()
        return qml.probs(), pu.fidelity(TARGET, ["a"], ["b"], degree=1)

    device = qml.device("default.qubit", wires=list("bacd"))
    for expanded in (
        pu.expand_fidelity(qml.QNode(circuit, device)),
        qml.QNode(circuit, pickle.loads(pickle.dumps(pu.expand_fidelity(device)))),
    ):
        outcomes, value = expanded()
        assert_allclose([*outcomes, value], [*np.eye(16)[0b0100], 0.4**2], atol=1e-12)


def test_only_the_target_is_trained_under_jit():
    def circuit(y):
        qml.X(0)
        return qml.expval(qml.Z(0)), pu.fidelity(lambda: qml.RY(y, 0), [0], degree=1)

    jax = pytest.importorskip("jax")
    slopes = jax.jit(jax.jacobian(node(circuit, "qnode:lightning.qubit")))(1.0)
    assert_allclose(slopes, [0, np.sin(0.5) ** 2 * np.sin(1.0)], atol=1e-12)


@pytest.mark.parametrize("where", ["uhlmann.mixed", *EXPANDED[:2]])
def test_metric_tensor_of_a_noisy_body_and_a_trainable_target(where):
    def circuit(x):
        qml.RY(x[0], 0)
        qml.BitFlip(0.1, 0)
        return pu.fidelity(lambda: qml.RY(x[1], 0), [0], degree=1)

    with pytest.warns(UserWarning, match="body alone"):
        metric = qml.metric_tensor(node(circuit, where), approx="diag")(qml.numpy.array(X))
    assert_allclose(metric, np.diag([0.25, 0]), atol=1e-12)


def test_a_tape_that_is_recorded_in_a_with_block():
    with qml.tape.QuantumTape() as tape:
        body(X)
        pu.fidelity(TARGET, [0], degree=1)
    expected = np.trace(reduced(X) @ TARGET).real ** 2
    assert_allclose(qml.execute([tape], qml.device("lightning.qubit")), expected)
    with pytest.raises(ValueError, match="only measurement"), qml.tape.QuantumTape():
        lone(X)
        qml.expval(qml.Z(0))


@pytest.mark.parametrize("where", OURS)
def test_finite_differences_under_jit(where):
    circuit = node(lambda x: lone(x, delta=0), where, diff_method="finite-diff")
    wanted = ref.finite_difference(lambda x: ref.density_fidelity(reduced(x), TARGET), X)
    assert_allclose(ref.gradient("jit", circuit, X), wanted, atol=1e-6)


@pytest.mark.parametrize("where", ["uhlmann.qubit", "backend:mps"])
def test_torch_func_on_many_wires(where):
    def circuit(x):
        qml.RY(x, 0)
        for wire in range(15):
            qml.CNOT([wire, wire + 1])
        return pu.fidelity(np.eye(2) / 2, [0], delta=0)

    torch = pytest.importorskip("torch")
    found = torch.func.grad(node(circuit, where))(torch.tensor(1.1, dtype=float))
    assert_allclose(found, np.cos(1.1) / 2)


@pytest.mark.parametrize("function", [qml.math.log, np.sqrt, lambda f: 1 - f, lambda f: f**0.5])
@pytest.mark.parametrize("where", ["uhlmann.qubit", "default.qubit", None])
def test_arithmetic_inside_a_qnode_is_sent_outside(where, function):
    def circuit():
        return function(lone(X))

    with pytest.raises(TypeError, match="logarithm.*of the QNode's result"):
        (node(circuit, where) if where else qml.tape.make_qscript(circuit))()
