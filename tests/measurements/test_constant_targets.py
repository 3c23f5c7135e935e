"""A constant target is read and simulated once, and a change to it is never missed."""

import pickle

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose

import pl_uhlmann as pu
from pl_uhlmann.engines.dense.network import Network

DEVICES = [("uhlmann.qubit", {}), ("uhlmann.qubit", {"backend": "mps"}), ("uhlmann.mixed", {})]


def against(target, name="uhlmann.qubit", options=None, system=(0,)):
    """F of |0⟩ with the target."""
    measure = lambda: (qml.I(0), qml.I(1), pu.fidelity(target, system, delta=0))[2]  # noqa: E731
    return qml.QNode(measure, qml.device(name, **options or {}))


@pytest.mark.parametrize("name, options", DEVICES)
def test_an_array_that_is_changed_in_place(name, options):
    target = np.diag([0.71, 0.29])
    circuit = against(target, name, options)
    assert_allclose(circuit(), 0.71)
    target[:] = np.diag([0.2, 0.8])
    assert_allclose(circuit(), 0.2)
    assert_allclose(against(np.diag([0.71, 0.29]), name, options)(), 0.71)


def test_a_change_in_one_entry_of_a_long_array():
    ket = np.zeros(2**12)
    ket[[0, 2**11 + 1]] = 0.6, 0.8
    circuit = against(ket)
    assert_allclose(circuit(), 0.36)
    ket[[2**11 + 1, 2**11 - 5]] = 0, 0.8
    assert_allclose(circuit(), 1)


@pytest.mark.parametrize("name, options", DEVICES)
def test_gates_that_are_changed_in_place(name, options):
    def fresh():
        return np.array(0.83), np.array([[0.47]]), qml.RY.compute_matrix(0.2)

    def target(angle, weights, matrix):
        gates = qml.RY(angle, 0), qml.BasicEntanglerLayers(weights, [0], rotation=qml.RY)
        return [*gates, qml.QubitUnitary(matrix, 0)]

    numbers = angle, weights, matrix = fresh()
    circuit = against(lambda: target(*numbers), name, options)
    assert_allclose(circuit(), np.cos(0.75) ** 2)
    for array, new, total in (angle, 0.03, 0.7), (weights, 0.07, 0.3), (matrix, np.eye(2), 0.1):
        array[...] = new
        assert_allclose(circuit(), np.cos(total / 2) ** 2)
    # Another device has no state of this target yet, and simulates what was remembered of it.
    assert_allclose(against(target(*fresh()), "default.qubit")(), np.cos(0.75) ** 2)


@pytest.mark.parametrize(
    "first, second",
    [
        (qml.RX(1.0, 0), qml.RZ(1.0, 0)),
        (qml.RX(1.0, 0), qml.RX(1.0, 1)),
        (qml.PauliRot(1.0, "X", 0), qml.PauliRot(1.0, "Z", 0)),
        (qml.PauliError("X", np.sin(0.5) ** 2, 0), qml.PauliError("Z", np.sin(0.5) ** 2, 0)),
    ],
    ids=["class", "wire", "setting", "a channel's setting"],
)
def test_circuits_with_the_same_numbers_are_told_apart(first, second):
    assert_allclose(against([first])(), np.cos(0.5) ** 2)
    assert_allclose(against([second, qml.Z(0)] if 1 in second.wires else [second])(), 1)


def test_one_target_on_other_system_wires():
    assert_allclose(against([qml.X(1), qml.Z(0)], system=[0])(), 1)
    assert_allclose(against([qml.X(1), qml.Z(0)], system=[1])(), 0)


def test_a_constant_circuit_is_simulated_once(monkeypatch):
    calls, contract = [], Network.contract
    monkeypatch.setattr(Network, "contract", lambda *a: calls.append(1) or contract(*a))
    circuit = against(lambda: (qml.RY(0.123456, 0), qml.CNOT([0, 1])))
    assert_allclose([circuit(), circuit(), circuit()], np.cos(0.123456 / 2) ** 2)
    assert len(calls) == 1


def test_its_warning_comes_every_time():
    for _ in range(2):
        with pytest.warns(pu.UhlmannWarning, match="renormalised"):
            against(np.array([0.7071, 0.7071]))()


def test_a_tape_with_other_numbers_bound_or_pickled():
    tape = qml.workflow.construct_tape(against([qml.RY(1.0, 0)]))()
    device = qml.device("uhlmann.qubit")
    tapes = [tape, tape.bind_new_parameters([2.0], [0]), pickle.loads(pickle.dumps(tape))]
    assert_allclose(qml.execute(tapes, device), np.cos([0.5, 1.0, 0.5]) ** 2)


def test_a_chain_is_kept_for_each_limit_on_its_bonds():
    target = [qml.RY(0.91, 0), qml.CNOT([0, 1])]
    with pytest.warns(pu.UhlmannWarning, match="Truncat"):
        assert_allclose(against(target, options={"backend": "mps", "max_bond_dim": 1})(), 1)
    assert_allclose(against(target, options={"backend": "mps"})(), np.cos(0.455) ** 2)
