"""States and channels as a laboratory, or another library, gives them."""

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy.special import exprel, softmax

import pl_uhlmann as pu

MEASURED = np.array([[0.62, 0.3j, 0.1], [-0.31j, 0.38, 0.2], [0.1, 0.2, 0.01]])


def test_a_measured_matrix_is_refused_with_its_fault_and_the_remedy():
    with pytest.raises(ValueError, match=r"off by 0.03\).*nearest_state"):
        pu.math.fidelity(np.diag([0.63, 0.4, -0.03]), np.eye(3) / 3)
    for matrix in MEASURED, np.diag([0.33] * 3):
        with pytest.raises(ValueError, match=r"off by 0.01\).*nearest_state"):
            pu.math.fidelity(matrix, np.eye(3) / 3)
        assert_allclose(pu.math.fidelity(*[pu.math.nearest_state(matrix)] * 2), 1)
    with pytest.warns(UserWarning, match="divide by the trace"):
        pu.math.nearest_state(np.diag([700, 300]))


@pytest.mark.parametrize("inputs", [None, 2])
def test_the_nearest_state_is_that_of_a_convex_programme(rng, inputs):
    cp = pytest.importorskip("cvxpy")
    matrix = pu.Channel(qml.AmplitudeDamping(0.3, 0)).choi / 2
    matrix = matrix + rng.normal(0, 0.02, (4, 4, 2)) @ [1, 1j]
    state = cp.Variable((4, 4), hermitian=True)
    rule = cp.partial_trace(state, [2, 2], 1) == np.eye(2) / 2 if inputs else cp.trace(state) == 1
    problem = cp.Problem(cp.Minimize(cp.sum_squares(state - matrix)), [state >> 0, rule])
    problem.solve(solver="SCS", eps=1e-10)
    assert_allclose(pu.math.nearest_state(matrix, input_dim=inputs), state.value, atol=1e-6)


@pytest.mark.parametrize("library", ["autograd", "jit", "torch"])
def test_the_nearest_state_has_derivatives_and_takes_batches(rng, library):
    batch, turn = np.array([MEASURED, np.eye(3) / 3]), rng.normal(size=(3, 3, 2)) @ [1, 1j]

    def entry(x):
        first, second = (qml.math.convert_like(part, x) for part in (batch, turn))
        return qml.math.sum(qml.math.real(pu.math.nearest_state(first + x * second) * second))

    found = ref.gradient(library, entry, 0.0)
    assert_allclose(found, (entry(1e-6) - entry(-1e-6)) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize("fault", ["trace-preserving", "positive"])
def test_a_measured_choi_matrix_is_mended_by_the_advice(fault):
    choi = pu.Channel(qml.AmplitudeDamping(0.3, 0)).choi
    choi = choi + np.diag([0.02, 0 if fault != "positive" else -0.02, 0, 0])
    with pytest.raises(ValueError, match=rf"{fault}.*off by.*nearest_state\(choi, input_dim=2\)"):
        pu.Channel.from_choi(choi, 2)
    mended = pu.Channel.from_choi(pu.math.nearest_state(choi, input_dim=2), 2)
    assert pu.process_fidelity(mended, qml.AmplitudeDamping(0.3, 0)) > 0.99


def test_an_unnormalised_mps_is_mended_by_the_advice():
    mps = 0.98 * pytest.importorskip("quimb.tensor").MPS_ghz_state(6)
    for other in mps, np.eye(64)[0]:
        with pytest.raises(ValueError, match=r"off by.*mps / mps.norm\(\)"):
            pu.math.fidelity(mps, other)
    assert_allclose(pu.math.fidelity(*[mps / mps.norm()] * 2), 1)


def test_cirqs_gates_channels_and_states():
    cirq = pytest.importorskip("cirq")
    assert_allclose(pu.process_fidelity(cirq.amplitude_damp(0.1), qml.AmplitudeDamping(0.1, 0)), 1)
    assert_allclose(pu.process_fidelity(cirq.CNOT, qml.CNOT([0, 1])), 1)
    assert_allclose(pu.process_fidelity(cirq.depolarize(0.2, 2), np.eye(4)), 0.8)
    assert pu.Channel(cirq.CNOT).input_qubits == 2
    ket, mixed = (
        cirq.quantum_state(1, (2, 2)),
        cirq.density_matrix(np.diag([0.1, 0.2, 0.3, 0.4]) + 0j, dtype=complex),
    )
    assert_allclose(pu.math.fidelity(ket, mixed), 0.2)
    placed = cirq.X(cirq.LineQubit(0))
    for circuit in placed, cirq.Circuit(placed):
        assert_allclose(pu.process_fidelity(circuit, qml.RX(1.0, 0)), np.sin(0.5) ** 2)
    with pytest.raises(ValueError, match="is a Cirq"):
        pu.Channel([placed])


def test_a_liouvillian_is_named_as_a_generator():
    qutip = pytest.importorskip("qutip")
    generator = qutip.liouvillian(0 * qutip.sigmaz(), [qutip.destroy(2)])
    with pytest.raises(ValueError, match=r"Liouvillian.*expm"):
        pu.Channel(generator)
    damping = qml.AmplitudeDamping(1 - np.exp(-0.3), 0)
    assert_allclose(pu.process_fidelity((0.3 * generator).expm(), damping), 1)


def test_density_matrices_stand_for_their_purifications():
    rho, sigma = np.array([[0.7, 0.2j], [-0.2j, 0.3]]), np.array([[0.5, 0.4], [0.4, 0.5]])
    first, second = map(pu.math.canonical_purification, (rho, sigma))
    root = np.sqrt(np.trace(rho @ sigma) + 2 * np.sqrt(np.linalg.det(rho @ sigma)))
    for unitary in (
        pu.math.uhlmann_unitary(rho, sigma, system_dim=2),
        pu.math.uhlmann_unitary(first, sigma),
    ):
        assert_allclose(np.vdot(second, np.kron(np.eye(2), unitary) @ first), root)
    with pytest.raises(ValueError, match="Leave it out for density matrices"):
        pu.math.fidelity(rho, sigma, system_dim=2)


def test_the_susceptibility_of_a_cold_chain_is_that_of_perturbation_theory():
    spins, beta, step = range(8), 8, 0.001
    bonds = qml.matrix(qml.sum(*(qml.Z(k) @ qml.Z(k + 1) for k in spins[:-1])), spins).real
    field = qml.matrix(qml.sum(*map(qml.X, spins)), spins).real

    def spectrum(h):
        energies, vectors = np.linalg.eigh(-bonds - h * field)
        return energies, vectors, softmax(-beta * energies)

    # χ = ½ Σ |∂ρ|² / (p + p′) in the eigenbasis, where every term keeps its digits.
    energies, vectors, p = spectrum(0.5)
    coupling, gaps = vectors.T @ field @ vectors, np.abs(energies[:, None] - energies)
    change = beta * np.maximum(p[:, None], p) * exprel(-beta * gaps) * coupling
    change -= beta * np.diag(p) * (p @ np.diag(coupling))
    expected = np.sum(change**2 / (p[:, None] + p)) / 2
    states = [v * w @ v.T for _, v, w in map(spectrum, (0.5 - step / 2, 0.5 + step / 2))]
    assert_allclose([pu.math.bures_distance(*states) ** 2 / step**2, 1.343846], expected, rtol=1e-6)


def test_qiskits_choi_matrix_is_mended_in_its_own_order():
    gate = pytest.importorskip("qiskit.circuit.library").CXGate()
    choi = pytest.importorskip("qiskit.quantum_info").Choi(gate)
    mended = pu.Channel.from_choi(pu.math.nearest_state(1.02 * choi), 4)
    assert_allclose(pu.process_fidelity(mended, qml.CNOT([0, 1])), 1, atol=1e-6)
    assert_allclose(pu.process_fidelity(mended, gate), 1, atol=1e-6)


BELL = np.array([1, 0, 0, 1]) / 2**0.5
PUBLISHED = 0.9935 * ref.projector(BELL) + np.diag([0, 0.03, -0.0235, 0])


@pytest.mark.parametrize("pure", [BELL, BELL[:, None], ref.projector(BELL)])
@pytest.mark.parametrize("order", [1, -1])
def test_against_a_pure_state_a_measured_matrix_is_taken_as_it_is(pure, order):
    with pytest.warns(UserWarning, match="eigenvalue of -0.02.*linear"):
        assert_allclose(pu.math.fidelity(*(PUBLISHED, pure)[::order]), 0.9935)
    assert pu.math.fidelity(pu.math.nearest_state(PUBLISHED), pure) < 0.985


@pytest.mark.parametrize("framework", ref.FRAMEWORKS)
@pytest.mark.filterwarnings("ignore:rho has an eigenvalue")
def test_that_fidelity_has_its_gradient(framework):
    def value(angle):
        ket = qml.math.stack([qml.math.cos(angle), qml.math.sin(angle)])
        return pu.math.fidelity(ref.like(np.diag([1.02, -0.02]), angle) + 0 * angle, ket)

    assert_allclose(ref.gradient(framework, value, 0.1), -1.04 * np.sin(0.2))


def test_nearest_state_warns_when_it_moves_a_matrix_far():
    with pytest.warns(UserWarning, match="had to move by 45%"):
        pu.math.nearest_state(np.diag([1.5, -0.5]))


def test_a_measured_matrix_under_jit_or_of_another_size():
    value = pytest.importorskip("jax").jit(lambda m: pu.math.fidelity(m, ref.projector(BELL)))
    assert_allclose(value(PUBLISHED), 0.9935)
    assert_allclose(value(1.03 * PUBLISHED), 1.03 * 0.9935)
    assert_allclose(value(np.eye(4) / 3.9), 0.25)  # a state is still divided by its trace
    with pytest.warns(UserWarning, match="taken of the matrix as it is"):
        assert_allclose(pu.math.fidelity(1.03 * PUBLISHED, BELL), 1.03 * 0.9935)
    with pytest.raises(ValueError, match="rho has dimension 4 and sigma 2"):
        pu.math.fidelity(PUBLISHED, [1, 0])
