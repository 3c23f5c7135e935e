"""Input with nothing wrong in it gets no warning at all, and its doubtful neighbour gets one.

Any warning fails a test here, unless it is expected by name.
"""

import itertools

import numpy as np
import pennylane as qml
import pytest
import reference as ref
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.stats import unitary_group

import pl_uhlmann as pu

TARGET = np.diag([0.8, 0.2])
ROTATIONS = qml.CRX, qml.CRY, qml.CRZ, qml.IsingXX, qml.IsingXY, qml.IsingZZ, qml.CPhase


def two_qubit_gates(rng):
    fixed = [gate.compute_matrix() for gate in (qml.CNOT, qml.CZ, qml.SWAP, qml.ISWAP, qml.CH)]
    single = [qml.H.compute_matrix(), qml.X.compute_matrix()]
    turned = [gate.compute_matrix(rng.uniform(0, 6)) for gate in ROTATIONS]
    return [*fixed, *turned, *(np.kron(gate, gate) for gate in single)]


@pytest.mark.parametrize("dtype", [np.complex128, np.complex64])
def test_two_gates_are_not_taken_for_transfer_matrices(rng, dtype):
    for first, second in zip(two_qubit_gates(rng), two_qubit_gates(rng), strict=True):
        found = pu.process_fidelity(first.astype(dtype), second.astype(dtype))
        assert_allclose(found, abs(np.vdot(first, second) / 4) ** 2, atol=1e-6)


def test_single_precision_that_was_widened_is_still_single_precision(rng):
    unitary = unitary_group.rvs(4, random_state=rng)
    widened = unitary.astype(np.complex64).astype(complex)
    assert_allclose(pu.process_fidelity(widened, unitary), 1, atol=1e-6)
    assert_allclose(pu.math.fidelity(widened[:, 0].tolist(), unitary[:, 0]), 1, atol=1e-6)
    with pytest.warns(pu.UhlmannWarning, match="norm 1"):
        pu.math.fidelity(unitary[:, 0].round(4), unitary[:, 0])


@pytest.mark.parametrize("kept", [1, 0.9])
def test_a_choi_matrix_in_single_precision_gains_no_trace(rng, kept):
    for _ in range(5):
        kraus = unitary_group.rvs(4, random_state=rng)[:, :2].reshape(2, 2, 2) * [1, kept]
        rows = kraus.swapaxes(1, 2).reshape(2, 4)
        channel = pu.Channel.from_choi((rows.T @ rows.conj()).astype(np.complex64), 2)
        expected = np.sum(abs(np.trace(kraus, axis1=1, axis2=2) / 2) ** 2)
        assert_allclose(pu.process_fidelity(channel, np.eye(2)), expected, atol=1e-6)


def pulse():
    pytest.importorskip("jax")
    return qml.evolve(qml.pulse.constant * qml.X(0) + qml.Z(0) @ qml.Z(1))([0.7], 2.0)


UNITARY = unitary_group.rvs(4, random_state=1)
GATES = {
    "single matrix": lambda: qml.QubitUnitary(UNITARY.astype(np.complex64), [0, 1]),
    "its root": lambda: qml.pow(qml.QubitUnitary(UNITARY.astype(np.complex64), [0, 1]), 0.5),
    "root of a single angle": lambda: qml.pow(qml.CRX(np.float32(0.3), [1, 0]), 0.3),
    "single generator": lambda: qml.SpecialUnitary(np.arange(15, dtype=np.float32) / 7, [0, 1]),
    "pulse": pulse,
    "sparse block": lambda: qml.BlockEncode(
        scipy.sparse.csr_matrix([[0.1, 0.2], [0.3, 0]]), [0, 1]
    ),
    "sparse matrix": lambda: qml.QubitUnitary(scipy.sparse.csr_matrix(UNITARY), [0, 1]),
}


@pytest.mark.parametrize("name", GATES)
def test_gates_whose_matrix_is_rounded_computed_or_sparse(name):
    op = GATES[name]()
    matrix = op.sparse_matrix([0, 1]).toarray() if "sparse" in name else qml.matrix(op, [0, 1])
    matrix = np.asarray(matrix, dtype=complex)
    expected = ref.density_fidelity(ref.reduced(matrix[:, 0].reshape(2, 2)), TARGET)

    def as_body():
        qml.apply(op)
        return pu.fidelity(TARGET, [0], delta=0)

    for device in "uhlmann.qubit", "uhlmann.mixed", "default.mixed":
        assert_allclose(qml.QNode(as_body, qml.device(device))(), expected, atol=1e-5)
    assert_allclose(pu.fidelity_matrix([op, TARGET], [0], [1])[0, 1], expected, atol=1e-5)
    found = pu.process_fidelity(pu.Channel(op, [0, 1]), np.eye(4))
    assert_allclose(found, abs(np.trace(matrix) / 4) ** 2, atol=1e-5)


@pytest.mark.parametrize("wires", [[1, 0], ["b", "a"]])
def test_the_order_of_wires_is_not_doubted_where_it_cannot_matter(wires):
    cnot, cz = qml.CNOT.compute_matrix(), qml.CZ.compute_matrix()
    assert_allclose(pu.process_fidelity(qml.CZ(wires), cnot), 1 / 4)
    assert_allclose(pu.process_fidelity(qml.CNOT(wires), cz), 1 / 4)
    flips = [qml.CZ(wires), *(qml.BitFlip(0.1, wire) for wire in wires)]
    assert_allclose(
        pu.process_fidelity(pu.Channel(flips, wires), pu.Channel(flips, wires[::-1])), 1
    )
    with pytest.warns(pu.UhlmannWarning, match="is read on the wires"):
        pu.process_fidelity(qml.CNOT(wires), cnot)


def test_qiskits_order_is_not_doubted_where_it_cannot_matter(rng):
    info = pytest.importorskip("qiskit.quantum_info")
    unitary, state = unitary_group.rvs(4, random_state=rng), ref.density(rng, 4)
    found = pu.process_fidelity(info.Operator(unitary), np.eye(4))
    assert_allclose(found, abs(np.trace(unitary) / 4) ** 2)
    assert_allclose(pu.process_fidelity(info.Operator(unitary), pu.Channel(np.eye(4))), found)
    assert_allclose(pu.math.fidelity(info.DensityMatrix(state), [1, 0, 0, 0]), state[0, 0].real)
    with pytest.warns(pu.UhlmannWarning, match="qubit 0 first"):
        pu.math.fidelity(info.DensityMatrix(state), [0, 1, 0, 0])


def test_qiskits_order_is_doubted_for_an_array_inside_a_circuit(rng):
    info = pytest.importorskip("qiskit.quantum_info")
    state = info.DensityMatrix(ref.density(rng, 4))

    @qml.qnode(qml.device("uhlmann.mixed"))
    def circuit(wires, compared):
        qml.QubitDensityMatrix(state.data, wires)
        return pu.fidelity(state, compared, delta=0)

    for wires in [0, 1], [1, 0], ["a", "b"]:
        assert_allclose(circuit(wires, wires[::-1]), 1)
        with pytest.warns(pu.UhlmannWarning, match="QubitDensityMatrix in the QNode's body"):
            circuit(wires, wires)
    ket = info.Statevector(UNITARY[:, 0])
    with pytest.warns(pu.UhlmannWarning, match="StatePrep in rho"):
        pu.UhlmannTransform(qml.StatePrep(ket.data, [0, 1]), info.DensityMatrix(ket), [0, 1], [2])
    gate = info.Operator(UNITARY)
    with pytest.warns(pu.UhlmannWarning, match="QubitUnitary in the first channel"):
        pu.process_fidelity(qml.QubitUnitary(gate.data, [0, 1]), gate)


def test_a_kernel_warns_of_a_system_wire_that_no_state_touches():
    states = [qml.RY(angle, 0) for angle in (0.0, 1.0)]
    assert_allclose(pu.fidelity_matrix(states, [0], [1])[0, 1], np.cos(0.5) ** 2)
    with pytest.warns(pu.UhlmannWarning, match="which no state touches"):
        pu.fidelity_matrix(states, ["0"], [0])


def repetition_code():
    qml.CNOT([0, 1])
    qml.CNOT([0, 2])
    for wire in range(3):
        qml.BitFlip(0.1, wire)
    qml.CNOT([0, 1])
    qml.CNOT([0, 2])
    qml.Toffoli([1, 2, 0])


def teleportation():
    qml.H(1)
    qml.CNOT([1, 2])
    qml.PhaseFlip(0.2, 2)
    qml.CNOT([0, 1])
    qml.H(0)
    qml.cond(qml.measure(1), qml.X)(2)
    qml.cond(qml.measure(0), qml.Z)(2)


@pytest.mark.parametrize(
    ("circuit", "output", "expected"), [(repetition_code, 0, 0.972), (teleportation, 2, 0.8)]
)
def test_a_channel_with_ancillas_is_asked_about_and_has_a_constructor(circuit, output, expected):
    logical = pu.Channel.from_stinespring(circuit, [0], [output])
    assert_allclose(pu.process_fidelity(logical, qml.Identity(0)), expected)
    assert_allclose(pu.channel_fidelity(logical, np.eye(2)), expected, atol=1e-6)
    with pytest.warns(pu.UhlmannWarning, match=r"wires \[1, 2\].*from_stinespring"):
        pu.process_fidelity(circuit, qml.Identity(0))
    with pytest.raises(ValueError, match="from_stinespring"):
        pu.process_fidelity(circuit, np.eye(2))
    with pytest.raises(ValueError, match="from_stinespring"):
        pu.Channel(circuit, [0])


@pytest.mark.parametrize("seed", range(6))
def test_random_honest_calls(seed):
    """States and channels in each form and precision, each function against its first form."""
    rng = np.random.default_rng(seed)
    unitary, angle = unitary_group.rvs(4, random_state=rng), rng.uniform(0.3, 2.8)
    gate = ROTATIONS[seed](angle, [0, 1])
    noisy = [qml.H(0), gate, qml.DepolarizingChannel(rng.uniform(0, 0.2), 1)]
    ket, other = unitary[:, 0], ref.density(rng, 2)
    forms = [ket, ket.astype(np.complex64), ket.tolist(), qml.QubitUnitary(unitary, [0, 1])]
    expected = ref.density_fidelity(ref.reduced(ket.reshape(2, 2)), other)
    for form, device in itertools.product(forms, ["uhlmann.qubit", "lightning.qubit"]):

        @qml.qnode(qml.device(device))
        def circuit(form=form):
            qml.QubitDensityMatrix(other, 0)
            return pu.fidelity(form, [0], delta=0)

        assert_allclose(circuit(), expected, atol=1e-6)
    assert_allclose(pu.fidelity_matrix(forms, [0], [1]), 1, atol=1e-6)
    overlap = abs(np.vdot(qml.matrix(gate), unitary) / 4) ** 2
    assert_allclose(pu.process_fidelity(gate, unitary.astype(np.complex64)), overlap, atol=1e-6)
    assert_allclose(pu.process_fidelity(noisy, noisy[:2]), 1 - noisy[2].data[0])
    assert_allclose(
        pu.process_fidelity([noisy[2], qml.Identity(0)], qml.Identity(0)), 1 - noisy[2].data[0]
    )


def test_the_same_matrix_beside_a_circuit_on_one_wire_is_doubted():
    with pytest.warns(pu.UhlmannWarning, match="from_ptm"):
        pu.process_fidelity(qml.CRY.compute_matrix(0.6), qml.RX(0.3, 0))


@pytest.mark.parametrize("gate", [qml.RZ(1, 0), qml.RY(1, 0), qml.H(0), qml.S(0)], ids=str)
def test_the_transfer_matrix_of_a_gate_is_doubted(gate):
    unitary, paulis = gate.matrix(), [p.compute_matrix() for p in (qml.I, qml.X, qml.Y, qml.Z)]
    turned = [unitary @ pauli @ unitary.conj().T for pauli in paulis]
    with pytest.warns(pu.UhlmannWarning, match="from_ptm"):
        pu.process_fidelity(np.einsum("iab,jba->ij", paulis, turned).real / 2, np.eye(4))


def test_the_superoperator_of_a_real_rotation_is_doubted():
    with pytest.warns(pu.UhlmannWarning, match="from_superoperator"):
        pu.process_fidelity(np.kron(*[qml.RY.compute_matrix(1.0)] * 2), np.eye(4))


def test_a_sparse_matrix_under_a_control():
    matrix = np.array([[0.1, 0.2], [0.3, 0]])
    forms = matrix, scipy.sparse.csr_matrix(matrix)
    gates = [qml.ctrl(qml.BlockEncode(form, [0, 1]), 2) for form in forms]
    assert_allclose(pu.process_fidelity(*gates), 1)
