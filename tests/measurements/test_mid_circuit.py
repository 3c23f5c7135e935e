"""Measurements in mid-circuit: any labels, and postselection with noise and gradients."""

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from reference import FRAMEWORKS, finite_difference, gradient

import pl_uhlmann as pu

OURS = [
    ("uhlmann.qubit", {}),
    ("uhlmann.qubit", {"backend": "lightning.qubit", "batch_obs": False}),
    ("uhlmann.qubit", {"backend": "mps"}),
    ("uhlmann.mixed", {}),
    ("uhlmann.mixed", {"backend": "mps"}),
]
OTHERS = [("default.qubit", {}), ("default.mixed", {}), ("lightning.qubit", {})]
ANY = pytest.mark.parametrize(("name", "options"), OURS + OTHERS)
OWN = pytest.mark.parametrize(("name", "options"), OURS)
TWO = pytest.mark.parametrize("name", ["uhlmann.qubit", "uhlmann.mixed"])
TARGET, X = np.diag([0.8, 0.2]), np.array([0.9, 0.15])


@ANY
@pytest.mark.parametrize("fidelity", [True, False])
def test_numpy_integers_are_labels_like_any_other(name, options, fidelity):
    wires = np.arange(2)

    @qml.qnode(qml.device(name, **options))
    def circuit():
        qml.Identity(wires[0])
        qml.X(wires[1])
        outcome = qml.measure(wires[1], reset=True)
        qml.cond(outcome, qml.X)(wires[1])
        value = pu.fidelity(TARGET, [wires[0]], delta=0) if fidelity else qml.probs([wires[0]])
        return value, qml.expval(qml.Z(wires[1])), qml.expval(outcome)

    if fidelity or name.startswith("uhlmann"):
        value, *means = circuit()
        assert_allclose(value, 0.8 if fidelity else [1, 0], atol=1e-9)
        assert_allclose(means, [-1, 1], atol=1e-9)


def distil(x, measure):
    """Two noisy copies, kept if they agree. Each is 1 with the probability of `ones`."""
    for wire in (0, 1):
        qml.RY(x[0], wire)
        qml.BitFlip(x[1], wire)
        qml.PhaseFlip(0.5, wire)
    qml.CNOT([0, 1])
    qml.measure(1, postselect=0)
    return measure()


def ones(x):
    return (1 - (1 - 2 * x[1]) * np.cos(x[0])) / 2


def distilled(x):
    return ones(x) ** 2 / (ones(x) ** 2 + (1 - ones(x)) ** 2)


def with_target(x):
    return (np.sqrt(0.8 * (1 - distilled(x))) + np.sqrt(0.2 * distilled(x))) ** 2


def both():
    return pu.fidelity(TARGET, [0], delta=0), qml.expval(qml.Z(0))


@ANY
def test_a_fidelity_after_distillation_and_its_gradient(name, options):
    qnode = qml.QNode(distil, qml.device(name, **options))
    assert_allclose(qnode(X, both), [with_target(X), 1 - 2 * distilled(X)], atol=1e-10)
    found = gradient("autograd", lambda x: qnode(x, both)[0], X)
    assert_allclose(found, finite_difference(with_target, X), atol=1e-7)


@pytest.mark.parametrize("framework", FRAMEWORKS[2:])
@TWO
def test_in_other_frameworks_and_against_a_pure_target(name, framework):
    qnode = qml.QNode(distil, qml.device(name))
    found = gradient(framework, lambda x: qnode(x, lambda: pu.fidelity([0, 1], [0])), X)
    assert_allclose(found, finite_difference(distilled, X), atol=1e-7)


@OWN
@pytest.mark.parametrize("method", ["best", "parameter-shift", "finite-diff"])
def test_any_measurement_may_follow_noise_and_postselection(name, options, method):
    qnode = qml.QNode(distil, qml.device(name, **options), diff_method=method)
    assert_allclose(qnode(X, lambda: qml.probs(0)), [1 - distilled(X), distilled(X)], atol=1e-10)
    found = gradient("autograd", lambda x: qnode(x, lambda: qml.expval(qml.Z(0))), X)
    assert_allclose(found, -2 * finite_difference(distilled, X), atol=1e-5)


def herald(x, width=2):
    """Leaves cos x |0…0⟩ + sin x sin 1 |1…1⟩, normalised, and flips it on the outcome."""
    qml.RY(2 * x, 0)
    for wire in range(1, width - 1):
        qml.CNOT([0, wire])
    qml.X(width - 1)
    qml.CRY(np.pi - 2, [0, width - 1])
    qml.cond(qml.measure(width - 1, postselect=1, reset=True), qml.X)(0)


def heralded(x):
    return np.cos(x) ** 2 / (np.cos(x) ** 2 + (np.sin(x) * np.sin(1)) ** 2)


@pytest.mark.parametrize("method", ["best", "parameter-shift"])
@pytest.mark.parametrize("width", [2, 15])
def test_without_noise_the_state_stays_a_vector_and_no_gate_is_shifted(width, method):
    @qml.qnode(qml.device("uhlmann.qubit"), diff_method=method)
    def circuit(x):
        herald(x, width)
        return qml.expval(qml.Projector([1], 0)), qml.probs(range(width))

    assert_allclose(circuit(0.7)[0], heralded(0.7), atol=1e-12)
    found = gradient("autograd", lambda x: circuit(x)[0], 0.7)
    assert_allclose(found, finite_difference(heralded, 0.7), atol=1e-7)


@TWO
def test_each_entry_of_a_batch_is_normalised_by_itself(name):
    @qml.qnode(qml.device(name))
    def circuit(x):
        herald(x)
        return pu.fidelity([0, 1], [0])

    assert_allclose(circuit(xs := np.array([0.3, 0.7, 1.2])), heralded(xs), atol=1e-12)


@TWO
def test_shots_that_fail_are_lost_unless_they_are_filled(name):
    def circuit(**options):
        qnode = qml.QNode(distil, qml.device(name, seed=1), shots=20_000, **options)
        return qnode(X, lambda: (pu.fidelity(TARGET, [0], delta=0), qml.counts(wires=0)))

    value, counts = circuit()
    assert_allclose(value, with_target(X), atol=0.01)
    assert_allclose(sum(counts.values()) / 20_000, ones(X) ** 2 + (1 - ones(X)) ** 2, atol=0.01)
    assert sum(circuit(postselect_mode="fill-shots")[1].values()) == 20_000
    with pytest.raises(qml.exceptions.DeviceError, match="no shift rule"):
        gradient("autograd", lambda x: qml.QNode(distil, qml.device(name), shots=99)(x, both)[0], X)


@ANY
@pytest.mark.parametrize("noise", [0.0, None])
def test_an_outcome_that_cannot_happen_is_an_error(name, options, noise):
    @qml.qnode(qml.device(name, **options))
    def circuit():
        qml.H(0)
        qml.RX(2 * np.pi, 1)
        if noise is not None:
            qml.BitFlip(noise, 1)
        qml.measure(1, postselect=1)
        return pu.fidelity(TARGET, [0], delta=0)

    with pytest.raises(ValueError, match="outcome 1 on wire 1, which never occurs"):
        circuit()


def test_too_few_shots_for_the_outcome_are_an_error():
    @qml.qnode(qml.device("uhlmann.mixed", seed=1), shots=10)
    def circuit():
        qml.BitFlip(1e-6, 0)
        qml.measure(0, postselect=1)
        return qml.probs(0)

    with pytest.raises(ValueError, match="None of 10 shots"):
        circuit()


@pytest.mark.parametrize(("delta", "shots"), [(0.1, None), (0, 100)])
def test_where_a_circuit_must_run_the_refusal_names_what_works(delta, shots):
    qnode = qml.QNode(distil, qml.device("default.qubit"), shots=shots)
    with pytest.raises(ValueError, match="postselection.*uhlmann.qubit or uhlmann.mixed"):
        qnode(X, lambda: pu.fidelity(TARGET if delta else [0, 1], [0], delta=delta))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the backend's own, as it divides by 0
@pytest.mark.parametrize(
    "options", [{"shots": 2000, "mcm_method": "tree-traversal"}, {"mcm_method": "tree-traversal"}]
)
def test_the_backend_still_postselects_in_its_own_ways(options):
    @qml.qnode(qml.device("uhlmann.qubit", backend="default.qubit", seed=1), **options)
    def circuit(x):
        qml.RY(x, 0)
        qml.cond(qml.measure(0, postselect=1), qml.RX)(x, 1)
        return qml.expval(qml.Z(1))

    assert_allclose(circuit(qml.numpy.array(2.0)), np.cos(2.0), atol=0.05)
    with pytest.raises(qml.exceptions.DeviceError, match="no shift rule"):
        gradient("autograd", circuit, 2.0)
    if "shots" in options:
        with pytest.raises(ValueError, match="never occurs"):
            circuit(0.0)


def mean_after(x, later=0.0):
    herald(x)
    qml.Snapshot("kept", qml.expval(qml.Z(0)))
    qml.RY(later, 0)
    return qml.expval(qml.Z(0))


@pytest.mark.filterwarnings("ignore:Snapshots are not supported")
@TWO
def test_every_way_of_running_it(name):
    def qnode(**options):
        return qml.QNode(mean_after, qml.device(name, seed=1), **options)

    mean, slope = 1 - 2 * heralded(0.7), -2 * finite_difference(heralded, 0.7)
    assert_allclose(qml.snapshots(qnode())(0.7, 1.0)["kept"], mean, atol=1e-12)
    assert_allclose(gradient("autograd", qnode(diff_method="finite-diff"), 0.7), slope, atol=1e-5)
    for options in {"postselect_mode": "fill-shots"}, {"mcm_method": "deferred"}:
        assert_allclose(qnode(shots=10**4, **options)(0.7), mean, atol=0.04)
    with pytest.raises(qml.exceptions.DeviceError, match="no shift rule"):
        qml.gradients.param_shift(qnode())(qml.numpy.array(0.7))
    # A gate that comes after the postselection has its shift rule.
    sampled = qnode(shots=10**4, mcm_method="deferred")
    found = gradient("autograd", lambda later: sampled(0.7, later), 1.0)
    assert_allclose(found, -np.sin(np.arccos(mean) + 1.0), atol=0.04)


def test_under_a_noise_model_on_default_mixed():
    model = qml.NoiseModel({qml.noise.op_eq(qml.RY): lambda op, **_: qml.BitFlip(X[1], op.wires)})
    qnode = qml.QNode(distil, qml.add_noise(qml.device("default.mixed"), model))
    assert_allclose(qnode([X[0], 0.0], both)[0], with_target(X), atol=1e-10)
