"""Fidelities of Clifford circuits on `default.clifford`, at any width."""

import laboratory as lab
import numpy as np
import pennylane as qml
import pytest
import reference_simulator as simulator
from pennylane.exceptions import DeviceError

import pl_uhlmann as pu

pytest.importorskip("stim")

ONE_WIRE = [qml.H, qml.S, qml.SX, qml.Y, lambda wire: qml.adjoint(qml.S(wire))]
TWO_WIRES = [qml.CNOT, qml.CY, qml.ISWAP, qml.SWAP, lambda wires: qml.IsingXX(-np.pi / 2, wires)]


def random_gates(rng, count):
    pairs = (rng.permutation(3)[:2].tolist() for _ in range(count))
    return [
        gate
        for pair in pairs
        for gate in (rng.choice(ONE_WIRE)(pair[0]), rng.choice(TWO_WIRES)(pair))
    ]


def measured(body, target, system, shots=None):
    @qml.qnode(qml.device("default.clifford", seed=1), shots=shots)
    def circuit():
        for op in body:
            qml.apply(op)
        return pu.fidelity(target, system, delta=0), qml.expval(qml.Z(0))

    return circuit()


@pytest.mark.parametrize("system", [[0, 1, 2], [2, 0]])
def test_random_circuits(system, rng):
    found, expected = [], []
    for _ in range(12):
        body, target = ([*map(qml.I, range(3)), *random_gates(rng, 4)] for _ in range(2))
        states = [simulator.simulate(ops, [0, 1, 2]) for ops in (body, target)]
        reduced = (simulator.partial_trace(state, [0, 1, 2], system) for state in states)
        mean = simulator.measure(states[0], [0, 1, 2], qml.expval(qml.Z(0)))
        expected.append([simulator.singular_values(*reduced).sum() ** 2, mean])
        found.append(measured(body, target, system))
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert len(set(np.round(expected, 3)[:, 0])) > 2


def test_a_ghz_state_of_100_qubits_with_and_without_noise():
    ghz = lab.ghz_circuit(100)
    assert measured([*ghz, qml.S(7)], ghz, range(100))[0] == 0.5
    noise = [qml.DepolarizingChannel(0.005, wire) for wire in range(100)]
    found = measured([*ghz, *noise], ghz, range(100), shots=4000)[0]
    assert abs(found - lab.ghz_fidelity(100, 0.005)) < 0.03


def test_noise_without_shots_is_exact():
    bell = lab.ghz_circuit(2)
    assert measured([*bell, qml.BitFlip(0.1, 0)], bell, [0, 1])[0] == pytest.approx(0.9)


def test_an_estimate_by_sampling():
    options = {"delta": 0.03, "method": "sampling", "device": "default.clifford", "seed": 1}
    found = pu.estimate_fidelity(lab.ghz_circuit(2), [qml.SX(0)], [0], [1], **options)
    assert abs(found.root_fidelity - 0.5**0.5) < 0.03


@pytest.mark.parametrize("gate", [qml.T(0), qml.AmplitudeDamping(0.1, 0)])
def test_what_is_no_clifford_circuit_is_refused(gate):
    with pytest.raises(DeviceError, match="only Clifford gates.*use uhlmann.qubit"):
        measured([qml.H(0), gate], [qml.H(0)], [0], shots=10)


def test_two_mixed_states_with_complex_entries():
    body = [*lab.ghz_circuit(2), qml.H(2), qml.S(2)]
    target = np.kron(np.eye(2) / 2, [[0.5, -0.3j], [0.3j, 0.5]])
    assert measured(body, target, [0, 2])[0] == pytest.approx(0.8)
