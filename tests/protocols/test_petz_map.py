"""The Petz map as matrices, and the searches for codes that it and decoupling serve."""

import pickle

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy.linalg import sqrtm
from scipy.special import comb, factorial

import pl_uhlmann as pu


def petz_fidelity(kraus, code):
    code_state = code @ qml.math.conj(code).T / 2
    products = pu.math.petz_map(kraus, code_state)[:, None] @ kraus[None]
    overlaps = qml.math.sum(products * code_state.T, axis=(2, 3))
    return qml.math.sum(qml.math.real(overlaps * qml.math.conj(overlaps)))


@pytest.mark.parametrize("shape", [(3, 2, 2), (4, 2, 3), (1, 5, 2)])
def test_the_formula(rng, shape):
    count, rows, columns = shape
    draw = rng.normal(size=(count * rows, columns, 2)) @ [1, 1j]
    kraus, sigma = np.linalg.qr(draw)[0].reshape(shape), draw.conj().T @ draw / np.vdot(draw, draw)
    values, vectors = np.linalg.eigh(sum(k @ sigma @ k.conj().T for k in kraus))
    values, vectors = values[values > 1e-9], vectors[:, values > 1e-9]
    inverse_root = vectors / np.sqrt(values) @ vectors.conj().T
    found = pu.math.petz_map(kraus, sigma)
    assert_allclose(
        found[:count], [sqrtm(sigma) @ k.conj().T @ inverse_root for k in kraus], atol=1e-10
    )
    assert_allclose(sum(r.conj().T @ r for r in found), np.eye(rows), atol=1e-10)


@pytest.mark.parametrize("library", ["autograd", "jit", "torch"])
def test_a_code_can_be_trained_on_its_petz_fidelity(library):
    damping = qml.AmplitudeDamping.compute_kraus_matrices(0.2)
    kraus = np.array([np.kron(a, b) for a in damping for b in damping]) + 0j

    def value(x):
        code = qml.math.kron(qml.RX.compute_matrix(x), qml.RX.compute_matrix(x))[:, ::3]
        return petz_fidelity(qml.math.convert_like(kraus, x), code)

    found = ref.gradient(library, value, 0.7)
    assert_allclose(found, (value(0.7 + 1e-5) - value(0.7 - 1e-5)) / 2e-5, rtol=1e-5)


@pytest.mark.parametrize(("amplitude", "loss"), [(2.0, 0.01), (1.2, 0.05)])
def test_the_exact_map_of_a_cat_code_needs_no_promise(amplitude, loss):
    n = np.arange(20)
    steps = [comb(n[k:], k) * (1 - loss) ** (n[k:] - k) * loss**k for k in n]
    kraus = np.array([np.diag(np.sqrt(weights), k) for k, weights in enumerate(steps)])
    code = (amplitude**n / np.sqrt(factorial(n)) * [n % 4 == 0, n % 4 == 2]).T
    code /= np.linalg.norm(code, axis=0)
    padded = np.pad(code, [(0, 12), (0, 0)]).ravel() / np.sqrt(2)

    @qml.qnode(qml.device("uhlmann.mixed"))
    def recovered():
        qml.StatePrep(padded, range(6))
        qml.QubitChannel(pu.Channel(kraus).kraus, range(5))
        pu.PetzRecovery(kraus, code @ code.T / 2, range(5), delta=0)
        return qml.density_matrix(range(6))

    # The Petz fidelity is also ‖Tr_code √G‖² / 4, for the Gram matrix G of the errors on the code.
    _, values, right = np.linalg.svd(np.hstack(kraus @ code), full_matrices=False)
    root = np.einsum("iaja->ij", (right.T * values @ right).reshape(20, 2, 20, 2))
    assert_allclose(padded @ recovered() @ padded, np.sum(root**2) / 4, atol=1e-10)
    assert_allclose(petz_fidelity(kraus, code), np.sum(root**2) / 4, atol=1e-10)


@pytest.mark.parametrize("delta", [0, 0.3])
def test_a_large_environment_is_shrunk_with_no_change(delta):
    def result(p, repeats):
        noise = [qml.DepolarizingChannel(p, wire) for wire in [0, 1] * repeats]
        code = [qml.RY(0.4, 1), qml.CNOT([0, 1])]
        return pu.transmit_entanglement(noise, code, message_qubits=1, delta=delta, rank=4)

    def thrice(p):
        return 3 / 4 * (1 - (1 - 4 * p / 3) ** 3)

    for name in "fidelity", "decoupling_fidelity":

        def long(p, name=name):
            return getattr(result(p, 3), name)

        def short(p, name=name):
            return getattr(result(thrice(p), 1), name)

        p = qml.numpy.array(0.05)
        assert_allclose([long(0.05), qml.grad(long)(p)], [short(0.05), qml.grad(short)(p)])


def test_a_fidelity_that_is_read_late_keeps_its_value_and_gradient():
    torch = pytest.importorskip("torch")
    p = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    result = pu.transmit_entanglement(qml.PhaseFlip(p, 0), np.eye(2), message_qubits=1, delta=0)
    with torch.no_grad():
        stored = pickle.loads(pickle.dumps(result))
    result.fidelity.backward()
    # From a mixture of Bell states, the decoder reaches Σ p³ / Σ p².
    assert_allclose([stored.fidelity.item(), p.grad], [0.73 / 0.82, -0.8 / 0.82**2])
