"""The elementary circuits, against matrices from PennyLane and SciPy."""

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy.stats import unitary_group

from pl_uhlmann.circuits.gates import ELEMENTARY
from pl_uhlmann.circuits.matrices import Amplitudes, Isometry
from pl_uhlmann.circuits.phase import PhaseOnZero
from pl_uhlmann.circuits.record import record
from pl_uhlmann.circuits.routine import operations


def matrix(routine):
    ops = operations(routine, range(routine.size))
    assert {type(op) for op in ops} <= ELEMENTARY
    ops = [qml.Identity(0), *ops]
    return qml.matrix(qml.tape.QuantumScript(ops), wire_order=range(routine.size))


@pytest.mark.parametrize("spare", [0, 1])
@pytest.mark.parametrize("width", range(1, 12))
def test_phase_on_zero(rng, width, spare):
    state = ref.purification(rng, 2**width, 1).ravel()
    ops = operations(PhaseOnZero(width, 0.7, spare), range(width + spare))
    tape = qml.tape.QuantumScript([qml.StatePrep(state, range(width)), *ops], [qml.state()])
    (result,) = qml.execute([tape], qml.device("lightning.qubit", wires=width + spare))
    state = np.concatenate([[state[0] * np.exp(0.7j)], state[1:]])
    assert_allclose(result[:: 1 + spare], state, atol=1e-13)


def test_a_spare_wire_makes_the_phase_linear():
    assert [PhaseOnZero(n, 1.0, 1).two_qubit_gates for n in (7, 50, 100)] == [31, 289, 589]


@pytest.mark.parametrize("trainable", [False, True])
def test_amplitudes(rng, trainable):
    kets = [
        ref.purification(rng, 8, 1).ravel(),
        np.array([0, -1.0]),
        np.array([0, 0, 1j, 0]),
        np.array([1e-9, 0, -1, 0]),
        np.array([1, -1, -1, 1, 0, 0, 0, 0]) / 2,
    ]
    for ket in kets:
        given = qml.numpy.array(ket) if trainable else ket
        routine = Amplitudes(len(ket).bit_length() - 1, (given,))
        assert_allclose(matrix(routine)[:, 0], ket, atol=1e-14)


@pytest.mark.parametrize("trainable", [False, True])
def test_isometries(trainable):
    matrices = [unitary_group.rvs(d, random_state=d) for d in (2, 4, 8)]
    matrices += [matrices[2][:, :2], qml.Toffoli.compute_matrix(), qml.SWAP.compute_matrix() * 1.0]
    matrices += [qml.IsingXY.compute_matrix(1e-7), np.eye(4)[:, [3, 1]]]
    for expected in matrices:
        rows, columns = expected.shape
        given = qml.numpy.array(expected) if trainable else expected
        result = matrix(Isometry(rows.bit_length() - 1, (given,)))
        assert_allclose(result[:, :: rows // columns], expected, atol=1e-11)


GATES = [kind(*[0.4] * kind.num_params, range(kind.num_wires or 0)) for kind in ELEMENTARY]
GATES.sort(key=lambda op: op.name)
OTHERS = [
    qml.adjoint(qml.adjoint(qml.adjoint(qml.Rot(0.1, 0.2, 0.3, 0)))),
    qml.CRot(0.1, 0.2, 0.3, [1, 0]),
    qml.U3(0.1, 0.2, 0.3, 1),
    qml.adjoint(qml.S(0)) @ qml.T(1) @ qml.SX(0),
    qml.pow(qml.ISWAP([0, 1]), 0.5),
    qml.PCPhase(0.3, 3, [0, 1]),
    qml.DiagonalQubitUnitary(np.exp(1j * np.arange(4)), [0, 1]),
    qml.BlockEncode([[0.1, 0.2], [0.3, 0.4]], [0, 1]),
    qml.ctrl(qml.QubitUnitary(unitary_group.rvs(4, random_state=0), [0, 1]), 2),
    qml.MultiControlledX([0, 1, 2, 3], [1, 0, 1]),
    qml.CSWAP([0, 1, 2]),
    qml.QFT([0, 1, 2]),
    qml.evolve(qml.X(0) @ qml.Y(1), 0.3),
    qml.exp(qml.X(0) + qml.Z(0) @ qml.Z(1), 0.3j),
    qml.DoubleExcitation(0.3, range(4)),
    qml.SpecialUnitary(np.linspace(0, 1, 15), [0, 1]),
]


@pytest.mark.parametrize(
    "op",
    OTHERS
    + [qml.ops.Controlled(op, [2]) for op in GATES]
    + [qml.ops.Controlled(op, [3, 2], [1, 0]) for op in GATES],
    ids=lambda op: op.name,
)
def test_recording_keeps_the_matrix_and_its_global_phase(op):
    routine = record("circuit", [op], range(4))
    expected = qml.matrix(op, wire_order=range(4))
    assert_allclose(matrix(routine), expected, atol=1e-11)
    assert_allclose(matrix(routine.inverse), expected.conj().T, atol=1e-11)
