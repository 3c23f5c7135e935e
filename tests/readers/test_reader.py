"""States as people really have them."""

import numpy as np
import pennylane as qml
import pytest
import reference as ref
import scipy.sparse
from numpy.testing import assert_allclose

import pl_uhlmann as pu


def qiskit_order(array):
    """The same two-qubit state, as Qiskit stores it."""
    order = [0, 2, 1, 3]
    return array[order] if array.ndim == 1 else array[np.ix_(order, order)]


def column(array):
    return array.reshape(len(array), -1)


def as_qutip(array):
    return pytest.importorskip("qutip").Qobj(array)


def as_qiskit(array):
    info = pytest.importorskip("qiskit.quantum_info")
    return (info.Statevector if array.ndim == 1 else info.DensityMatrix)(qiskit_order(array))


FORMS = {
    "list": (np.ndarray.tolist, 1e-12),
    "rows": (tuple, 1e-12),
    "column": (column, 1e-12),
    "complex64": (lambda a: a.astype(np.complex64), 1e-6),
    "sparse": (lambda a: scipy.sparse.csr_matrix(column(a)), 1e-12),
    "sparse array": (scipy.sparse.coo_array, 1e-12),
    "autograd": (qml.numpy.array, 1e-12),
    "jax": (ref.as_jax, 1e-12),
    "torch": (ref.as_tensor, 1e-12),
    "torch complex64": (lambda a: ref.as_tensor(a.astype(np.complex64)), 1e-6),
    "list of tensors": (lambda a: list(ref.as_tensor(a)), 1e-12),
    "qutip": (as_qutip, 1e-12),
    "qutip bra": (lambda a: as_qutip(a).dag(), 1e-12),
    "qiskit": (as_qiskit, 1e-12),
}


@pytest.mark.filterwarnings("ignore:rho is a Qiskit object")
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("convert, tolerance", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_clean_result(rng, convert, tolerance):
    other = ref.purification(rng, 4, 4)

    @qml.qnode(qml.device("uhlmann.qubit"))
    def measured(target, n_a):
        qml.StatePrep(other.ravel() if n_a == 2 else np.eye(4)[1], range(2 * n_a))
        return pu.fidelity(target, *ref.registers(n_a, n_a), delta=0)

    for rank in (1, 2, 4):
        state = ref.purification(rng, 4, rank)
        given, expected = convert(ref.reduced(state)), ref.fidelity(state, other)
        assert_allclose(pu.math.fidelity(given, ref.reduced(other)), expected, atol=tolerance)
        assert_allclose(measured(given, 2), expected, atol=tolerance)
    ket = ref.purification(rng, 4, 1)
    given = convert(ket.ravel())
    assert_allclose(
        pu.math.fidelity(given, ref.reduced(other)), ref.fidelity(ket, other), atol=tolerance
    )
    assert_allclose(measured(given, 1), np.sum(np.abs(ket[:2]) ** 2), atol=tolerance)


def test_integers_and_booleans():
    assert pu.math.fidelity([[1, 0], [0, 0]], np.array([True, False])) == 1


def test_qiskit_qubit_k_is_wire_k():
    QuantumCircuit = pytest.importorskip("qiskit").QuantumCircuit
    circuit = QuantumCircuit(3)
    circuit.x(0)
    Statevector = pytest.importorskip("qiskit.quantum_info").Statevector
    with pytest.warns(UserWarning, match="qubit 0 first"):
        assert pu.math.fidelity(Statevector(circuit), np.eye(8)[0b100]) == 1
    with pytest.raises(ValueError, match="Qiskit QuantumCircuit.*Statevector"):
        pu.math.fidelity(circuit, Statevector(circuit))


@pytest.mark.parametrize("digits", [4, 5])
def test_typed_digits_are_renormalised_with_a_warning(rng, digits):
    for _ in range(20):
        ket = ref.purification(rng, 8, 1).ravel()
        with pytest.warns(UserWarning, match="rho.*renormalised"):
            assert 1 - 1e-6 < pu.math.fidelity(ket.round(digits), ket) <= 1
        with pytest.warns(UserWarning, match="rho.*renormalised"):
            assert 1 - 1e-3 < pu.math.fidelity(ref.projector(ket).round(digits), ket) <= 1


def test_registers():
    wires = qml.registers({"system": 1, "purifying": 1, "work": 2})

    @qml.qnode(qml.device("lightning.qubit", wires=4))
    def circuit():
        qml.RY(1.0, wires["system"])
        return pu.fidelity(
            [1, 0, 0, 0], wires["system"], wires["purifying"], work_wires=wires["work"], degree=1
        )

    assert_allclose(circuit(), np.cos(0.5) ** 4)


@pytest.mark.parametrize(
    "state, message",
    [
        ([[0.5, 0.5], [0, 0.5]], "rho is not Hermitian"),
        ([[1, 0], [0, 1]], "trace 1.*square batch of kets"),
        ([[1.5, 0], [0, -0.5]], "not positive semidefinite"),
        ([1, 1], r"norm 1 \(off by 0.414\)"),
        ([0, 0], "norm 1"),
        ([[1, 0], [0, 1], [1, 1]], "each row is read as a ket"),
        ([np.inf, 0], "NaN or infinity"),
        ([[1, 0], [0]], "different lengths"),
        (["1", "0"], "array of numbers"),
        (None, "array of numbers"),
        (1.0, "state vector or a density matrix"),
        ([], "state vector or a density matrix"),
        ([1, 0, 0], "dimension 3 and sigma 2"),
    ],
)
def test_what_is_wrong_is_named(state, message):
    with pytest.raises(ValueError, match=message):
        pu.math.fidelity(state, np.eye(2) / 2)
