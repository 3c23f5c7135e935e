"""The tomography baseline from queries and from mixed copies."""

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose

import pl_uhlmann as pu
from pl_uhlmann.circuits.exponentiation import Copy
from pl_uhlmann.circuits.matrices import Amplitudes
from pl_uhlmann.estimation.baselines.pauli_meter import PauliMeter
from pl_uhlmann.services.checkpoint import ShotLog
from pl_uhlmann.services.executor import Executor


def test_queries_lose_fidelity_as_their_inverse_square(rng):
    rho, sigma = ref.pair(rng, "random", 2, 2)

    def loss(**budget):
        results = [
            pu.transform_by_tomography(rho.ravel(), sigma.ravel(), [0], [1], seed=seed, **budget)
            for seed in range(8)
        ]
        (most,) = budget.values()
        assert 0.95 * most < results[0].queries + results[0].copies <= most
        return ref.fidelity(rho, sigma) - np.mean([result.fidelity for result in results])

    coarse, fine = loss(queries=10**4), loss(queries=10**6)
    assert 0 < 2e3 * fine < coarse < 5e4 * fine
    assert 30 * fine < loss(copies=10**6)


def test_the_gates_of_the_queries_give_the_shortcuts_answer_and_are_counted():
    def rho():
        qml.RY(0.4321, 0)
        qml.CNOT([0, 1])
        qml.RX(0.3, 1)

    def sigma():
        qml.RY(1.2345, 0)
        qml.CRX(2.0, [0, 1])

    runs = []

    @qml.transform
    def counted(tape):
        angles = [abs(op.data[0]) for op in tape.operations if isinstance(op, qml.RY)]
        runs.append(tape.shots.total_shots * sum(angle in (0.4321, 1.2345) for angle in angles))
        return [tape], lambda results: results[0]

    gates, shortcut = (
        pu.transform_by_tomography(rho, sigma, [0], [1], queries=4500, device=device, seed=1)
        for device in (counted(qml.device("default.qubit")), "default.qubit")
    )
    assert_allclose(gates.fidelity, shortcut.fidelity, atol=1e-10)
    assert sum(runs) == gates.queries == shortcut.queries > 4000


@pytest.mark.parametrize("rank", [1, 4])
def test_mixed_copies_give_the_unitary_between_canonical_purifications(rng, rank):
    rho, sigma = ref.density(rng, 4, rank), ref.density(rng, 4)
    device = qml.device("default.qubit")
    with qml.Tracker(device) as tracker:
        result = pu.transform_by_tomography(
            *map(pu.MixedCopies, (rho, sigma)),
            [0, 1],
            [2, 3],
            copies=360_000,
            device=device,
            seed=0,
        )
    assert tracker.totals["shots"] == result.copies == 360_000 and tracker.totals[
        "executions"
    ] == 2 * (9 + 1)
    overlap = np.vdot(ref.power(sigma, 0.5), ref.power(rho, 0.5) @ result.unitary.T)
    assert_allclose(abs(overlap) ** 2, result.fidelity, atol=1e-7)
    assert 0 < ref.density_fidelity(rho, sigma) - result.fidelity < 5e-3


def test_a_noisy_circuit_is_measured_beside_a_pure_state():
    def noisy():
        qml.H("a")
        qml.DepolarizingChannel(0.3, "a")

    sigma = np.array([0, 0.6, 0.8j, 0])
    result = pu.transform_by_tomography(
        pu.MixedCopies(noisy), sigma, ["a"], ["b"], copies=120_000, seed=0
    )
    best = ref.density_fidelity(np.array([[0.5, 0.3], [0.3, 0.5]]), np.diag([0.36, 0.64]))
    assert 0 < best - result.fidelity < 1e-3


@pytest.mark.parametrize(
    "rho, budget, message",
    [
        (qml.H(0), {}, "one of copies and queries"),
        (qml.H(0), {"copies": 99, "queries": 99}, "one of copies and queries"),
        (qml.H(0), {"queries": 17}, "queries .* at least 18"),
        (pu.Copies(qml.H(0)), {"queries": 99}, "cannot be inverted"),
    ],
)
def test_refusals(rho, budget, message):
    with pytest.raises(ValueError, match=message):
        pu.transform_by_tomography(rho, qml.H(1), [0], [1], **budget)


@pytest.mark.parametrize(("qubits", "runs"), [(2, 40), (4, 4)])
def test_pure_states_are_measured_within_half_again_of_the_optimum(rng, qubits, runs):
    size, losses = 2**qubits, []
    meter = PauliMeter(Executor("uhlmann.qubit", ShotLog(None, 1)), tuple(range(qubits)), True)
    for ket in rng.normal(size=(runs, size, 2)) @ [1, 1j]:
        ket /= np.linalg.norm(ket)
        losses.append(1 - abs(np.vdot(meter.ket(Amplitudes(qubits, (ket,)), 10**5), ket)) ** 2)
    assert np.mean(losses) < 1.5 * (size - 1) / (meter.runs / runs)


def test_a_second_round_finds_the_small_eigenvalues_of_a_mixed_state(rng):
    """With one round the infidelity of a state of low rank falls only as 1/√copies."""
    meter = PauliMeter(Executor("uhlmann.qubit", ShotLog(None, 1)), (0, 1), True)
    rho = ref.density(rng, 4, 2)
    copy = Copy(Amplitudes(4, (pu.math.canonical_purification(rho),)), 2)
    assert 1 - pu.math.fidelity(meter.density(copy, 10**8), rho) < 100 / meter.runs
