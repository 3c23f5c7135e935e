"""Our warnings have one class, and point at the user's own line."""

import warnings

import numpy as np
import pennylane as qml
import pytest

import pl_uhlmann as pu
from pl_uhlmann.measurements.default_delta import DEFAULT_DELTA


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(pu.UhlmannWarning, match="renormalised") as caught:
        pu.math.fidelity(np.diag([0.5, 0.5001]), np.eye(2) / 2)
    assert caught[0].filename == __file__
    assert issubclass(pu.UhlmannWarning, UserWarning)


def test_one_filter_stops_at_any_of_them():
    with warnings.catch_warnings(), pytest.raises(pu.UhlmannWarning):
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", pu.UhlmannWarning)
        pu.math.fidelity(np.diag([0.5, 0.5001]), np.eye(2) / 2)


def test_a_refusal_of_size_is_caught_by_its_public_name():
    with pytest.raises(pu.TooLargeError, match="GiB"):
        pu.random_unitary(25)


def bell_fidelity(device="uhlmann.qubit", target=None, shots=None, **options):
    @qml.qnode(qml.device(device), shots=shots)
    def circuit():
        qml.RY(1.0, 0)
        qml.CNOT([0, 1])
        return pu.fidelity(np.eye(2) / 2 if target is None else target, [0], [1], **options)

    DEFAULT_DELTA.explained = False
    return circuit


@pytest.mark.parametrize("device", ["uhlmann.qubit", "uhlmann.mixed"])
def test_a_delta_left_out_is_explained_once(device):
    circuit = bell_fidelity(device)
    with pytest.warns(pu.UhlmannWarning, match="up to 0.05 below.*delta=0 ") as caught:
        value = circuit()
    assert [warning.filename for warning in caught] == [__file__]
    assert value == circuit() == bell_fidelity(device, delta=0.05)()


@pytest.mark.parametrize(
    "options",
    [
        {"delta": 0.05},
        {"degree": 21},
        {"unitary": np.eye(2)},
        {"shots": 1000},
        {"device": "default.qubit"},
    ],
    ids=str,
)
def test_no_warning_where_the_circuit_was_asked_for(options):
    assert 0.8 < bell_fidelity(**options)() <= 1
    assert not DEFAULT_DELTA.explained


def test_no_warning_under_expand_fidelity():
    assert pu.expand_fidelity(bell_fidelity())() == pytest.approx((1 + np.sin(1)) / 2, abs=0.05)


def pair(angle):
    return [qml.RY(angle, 0), qml.CNOT([0, 1])]


CONSTANT = {
    "fidelity_bounds": lambda x: pu.fidelity_bounds(pair(x), pair(1.0), [0]).lower,
    "estimate_fidelity": lambda x: (
        pu.estimate_fidelity(pair(x), pair(1.0), 0, 1, delta=0.2).fidelity
    ),
    "learn_transform": lambda x: pu.learn_transform(pair(x), pair(1.0), 0, 1, shots=999).fidelity,
    "measure_paulis": lambda x: len(pu.measure_paulis(pair(x), 0, shots=30)),
    "fidelity_from_counts": lambda x: (
        pu.fidelity_from_counts({basis: [5, 5] for basis in "XYZ"}, pair(x)).fidelity
    ),
}


@pytest.mark.parametrize("name", CONSTANT)
def test_a_result_without_a_gradient_says_so(name):
    CONSTANT[name](angle := qml.numpy.array(0.3))
    with pytest.warns(pu.UhlmannWarning, match=f"{name} has no gradient"):
        assert qml.grad(lambda x: CONSTANT[name](x) + x)(angle) == 1
    with pytest.raises(ValueError, match=f"{name} needs .* no values under jit"):
        pytest.importorskip("jax").jit(CONSTANT[name])(0.3)


def test_the_default_delta_is_explained_when_a_tape_runs_and_not_when_it_is_drawn():
    qml.draw(bell_fidelity())()
    tape = qml.tape.QuantumScript(pair(1.0), [pu.fidelity(np.eye(2) / 2, [0])])
    with pytest.warns(pu.UhlmannWarning, match="was given no delta"):
        qml.execute([tape], qml.device("uhlmann.qubit"))


@pytest.mark.parametrize("place", ["last", "first", "nested"])
def test_a_template_warns_where_default_qubit_would_mix_up_a_batch(place):
    def transform():
        pu.UhlmannTransform(pair(1.0), pair(2.0), [0], range(1, 6), degree=1)

    def circuit(x):
        {"first": transform, "nested": qml.adjoint(transform), "last": list}[place]()
        qml.RY(x, 0), qml.RY(x, 0)
        if place == "last":
            transform(), transform()
        return qml.expval(qml.Z(0))

    node, x = qml.QNode(circuit, qml.device("default.qubit")), qml.numpy.array([0.3, 0.5])
    with pytest.warns(pu.UhlmannWarning, match="can then give a wrong gradient") as caught:
        node(x)
    assert len(caught) == 1
    for safe in (
        qml.transforms.broadcast_expand(node),
        node.update(device=qml.device("uhlmann.qubit")),
    ):
        assert np.allclose(qml.grad(lambda x, safe=safe: safe(x).sum())(x), -2 * np.sin(2 * x))


def test_it_warns_once_of_a_layers_batch_and_inside_another_queue():
    @qml.qnode(qml.device("default.qubit"))
    def node(weights):
        pu.UhlmannTransform(pair(1.0), pair(2.0), [0], range(1, 6), degree=1)
        qml.BasicEntanglerLayers(weights, [0, 1])
        return qml.expval(qml.Z(0)), qml.expval(qml.Z(1))

    with pytest.warns(pu.UhlmannWarning, match="wrong gradient") as caught, qml.tape.QuantumTape():
        node.construct([qml.numpy.ones((2, 1, 2))], {})
    assert len(caught) == 1
