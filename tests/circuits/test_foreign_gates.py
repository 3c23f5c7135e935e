"""A gate of Qiskit or Cirq means that library's own matrix, whatever its name or its parts."""

import itertools

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose

import pl_uhlmann as pu


@pytest.fixture
def qiskit():
    pytest.importorskip("qiskit.circuit.library")
    pytest.importorskip("qiskit.quantum_info")
    return pytest.importorskip("qiskit")


def circuit_of(qiskit, gate, qubits=None):
    circuit = qiskit.QuantumCircuit(max(1, gate.num_qubits))
    circuit.append(gate, range(gate.num_qubits) if qubits is None else qubits)
    return circuit


def matrix_of(circuit):
    (matrix,) = pu.Channel(circuit).kraus_matrices()
    return np.asarray(matrix)


def evolution(qiskit, words):
    terms = qiskit.quantum_info.SparsePauliOp(words)
    return qiskit.circuit.library.PauliEvolutionGate(terms, time=0.9)


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")  # in Qiskit's matrix
def test_wide_gates_of_qiskit(qiskit):
    library = qiskit.circuit.library
    gates = [
        evolution(qiskit, ["XXI", "IZZ"]),
        evolution(qiskit, ["ZZI", "IZZ"]),
        library.CCXGate(),
        library.QFTGate(3),
        library.PermutationGate([1, 2, 0]),
        library.RYGate(0.4).control(2, annotated=True),
    ]
    for gate in gates:
        circuit = circuit_of(qiskit, gate, [2, 0, 1])
        expected = qiskit.quantum_info.Operator(circuit).reverse_qargs().data
        assert_allclose(matrix_of(circuit), expected, atol=1e-9, err_msg=gate.name)


def test_a_gate_too_wide_to_check_warns_unless_its_parts_are_known_to_be_exact(qiskit):
    def read(gate):
        return pu.Channel(circuit_of(qiskit, gate))

    with pytest.warns(pu.UhlmannWarning, match="PauliEvolutionGate on 11 qubits"):
        read(evolution(qiskit, ["XX" + "I" * 9, "IZZ" + "I" * 8]))
    assert read(evolution(qiskit, ["Z" * 11, "XX" + "I" * 9])).input_qubits == 11
    assert read(qiskit.circuit.library.QFTGate(11)).input_qubits == 11


@pytest.mark.parametrize("name", ["id", "barrier", "delay", "unitary"])
def test_a_name_says_nothing(qiskit, name):
    inner = qiskit.QuantumCircuit(3, name=name)
    inner.x(0)
    found = matrix_of(circuit_of(qiskit, inner.to_gate()))
    assert_allclose(found, np.kron([[0, 1], [1, 0]], np.eye(4)), atol=1e-12)


def test_a_global_phase_gate(qiskit):
    circuit = circuit_of(qiskit, qiskit.circuit.library.GlobalPhaseGate(0.4))
    assert_allclose(matrix_of(circuit), np.exp(0.4j) * np.eye(2), atol=1e-12)


def test_aer_may_save_a_result_but_not_set_the_state(qiskit):
    pytest.importorskip("qiskit_aer")
    circuit = qiskit.QuantumCircuit(1)
    circuit.x(0)
    circuit.save_statevector()
    assert_allclose(matrix_of(circuit), [[0, 1], [1, 0]], atol=1e-12)
    circuit.set_statevector([1, 0])
    with pytest.raises(ValueError, match="set_statevector, for which Qiskit has neither"):
        pu.Channel(circuit)


def test_initialize_is_a_gate_on_fresh_qubits_and_a_reset_on_used_ones(qiskit):
    circuit = qiskit.QuantumCircuit(2)
    circuit.initialize([0.6, 0, 0, 0.8])
    transform = pu.UhlmannTransform(circuit, circuit, [0], [1], delta=0)

    @qml.qnode(qml.device("uhlmann.qubit"))
    def kept():
        qml.StatePrep([0.6, 0, 0, 0.8], [0, 1])
        qml.apply(transform)
        return qml.probs([0, 1])

    assert_allclose(kept(), [0.36, 0, 0, 0.64], atol=1e-9)
    assert_allclose(pu.process_fidelity(circuit, qml.Identity([0, 1])), 1 / 16, atol=1e-9)


def test_wide_gates_of_cirq_on_any_order_of_qubits():
    cirq = pytest.importorskip("cirq")
    diagonal = cirq.ThreeQubitDiagonalGate(list(np.arange(8.0) ** 2))
    for gate in diagonal, cirq.CCX**0.3, cirq.CSWAP, cirq.QuantumFourierTransformGate(3):
        for qubits in itertools.permutations(cirq.LineQubit.range(3)):
            circuit = cirq.Circuit(gate.on(*qubits))
            assert_allclose(matrix_of(circuit), circuit.unitary(), atol=1e-9, err_msg=str(gate))


def test_a_gate_of_cirq_too_wide_to_check_warns():
    cirq = pytest.importorskip("cirq")

    class Wide(cirq.Gate):
        def _num_qubits_(self):
            return 11

        def _has_unitary_(self):
            return True

        def _unitary_(self):
            return np.eye(2**11)

        def _decompose_(self, qubits):
            return cirq.X.on_each(*qubits)

    qubits = cirq.LineQubit.range(11)
    with pytest.warns(pu.UhlmannWarning, match="Wide on 11 qubits"):
        pu.Channel(Wide().on(*qubits))
    assert pu.Channel(cirq.qft(*qubits)).input_qubits == 11
