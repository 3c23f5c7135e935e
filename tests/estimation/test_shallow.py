"""The transformation and the fidelity from circuits that use each state once."""

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy.stats import unitary_group

import pl_uhlmann as pu
from pl_uhlmann.estimation.shallow import inference, settings
from pl_uhlmann.estimation.shallow.probes import IdealProber
from pl_uhlmann.services.checkpoint import ShotLog

models = pytest.mark.parametrize("wrap", [np.ravel, lambda m: pu.Copies(m.ravel())], ids="qc")


def learn(wrap, rho, sigma, **options):
    sizes = (n.bit_length() - 1 for n in rho.shape)
    return pu.learn_transform(wrap(rho), wrap(sigma), *ref.registers(*sizes), **options)


def loss(learned, rho, sigma):
    return ref.fidelity(rho, sigma) - abs(np.vdot(learned.unitary, ref.overlap(rho, sigma))) ** 2


@pytest.mark.parametrize("qubits", [1, 2, 3])
def test_the_settings_are_a_2_design(qubits):
    """A group is one exactly if the mean of |Tr V|⁴ is 2."""
    group = settings.with_paulis(settings.design(qubits))
    assert len(group) == settings.design_size(qubits) * 4**qubits
    assert_allclose(np.mean(abs(np.trace(group, axis1=1, axis2=2)) ** 4), 2)


@pytest.mark.parametrize("kind", ref.PAIR_KINDS)
@pytest.mark.parametrize("size", [2, 4])
def test_exact_odds_give_exactly_f_as_their_greatest(rng, kind, size):
    rho, sigma = ref.pair(rng, kind, 4, size)
    group = settings.with_paulis(
        settings.design(size // 2) @ unitary_group.rvs(size, random_state=1)
    )
    probabilities = abs(np.einsum("vij,ij->v", group.conj(), ref.overlap(rho, sigma))) ** 2
    found = inference.greatest_probability(inference.Readings(group, probabilities, probabilities))
    assert_allclose(found, ref.fidelity(rho, sigma), atol=1e-12)


def test_the_law_of_the_bell_measurement_is_that_of_its_gates(rng):
    rho, sigma = ref.pair(rng, "random", 2, 4)
    unitary = unitary_group.rvs(4, random_state=rng)

    @qml.qnode(qml.device("default.qubit"))
    def gates():
        qml.StatePrep(np.kron((rho @ unitary.T).ravel(), sigma.ravel()), range(6))
        for wire in range(3):
            qml.CNOT([wire, wire + 3])
            qml.H(wire)
        return qml.probs([0, 3, 1, 2, 4, 5])

    probabilities = gates().reshape(4, 16)
    law = IdealProber(rho, sigma, True, ShotLog(None, 1)).bell_distribution(unitary[None])[0]
    assert_allclose(law, [probabilities[:3].sum(0), probabilities[3]], atol=1e-12)


@models
@pytest.mark.parametrize("kind", ref.PAIR_KINDS)
def test_the_interval_holds_as_often_as_promised(rng, wrap, kind):
    rho, sigma = ref.pair(rng, kind, 4, 2)
    root = min(1, ref.fidelity(rho, sigma) ** 0.5)
    runs = [learn(wrap, rho, sigma, shots=5000, confidence=0.8, seed=k) for k in range(40)]
    assert sum(r.interval[0] - 1e-9 <= root <= r.interval[1] + 1e-9 for r in runs) >= 32
    assert np.mean([loss(run, rho, sigma) for run in runs]) < 0.02


@models
@pytest.mark.parametrize("size, shots", [(1, 4000), (2, 8000), (4, 60_000)])
@pytest.mark.parametrize("device", [None, "lightning.qubit"])
def test_it_learns_through_shots_alone(rng, wrap, size, shots, device):
    rho, sigma = ref.pair(rng, "random", 2, size)
    device = device and qml.device(device)
    with qml.Tracker(device) as tracker:
        learned = learn(wrap, rho, sigma, shots=shots, device=device, seed=1)
    assert loss(learned, rho, sigma) < 0.015
    assert abs(learned.fidelity - ref.fidelity(rho, sigma)) < 0.05
    assert learned.interval[0] <= ref.fidelity(rho, sigma) ** 0.5 <= learned.interval[1]
    assert learned.queries + learned.copies == 2 * learned.shots <= 2 * shots
    if device:
        assert tracker.totals["shots"] == learned.shots
        assert tracker.totals["executions"] == learned.circuits
        assert tracker.totals["batches"] <= 4
        widths = {r.num_allocs for r in tracker.history["resources"]}
        assert max(widths) == rho.size.bit_length() - 1 << bool(learned.copies)


def test_three_purifying_wires(rng):
    rho, sigma = ref.pair(rng, "random", 8, 8)
    assert loss(learn(np.ravel, rho, sigma, shots=3 * 10**6, seed=1), rho, sigma) < 0.01


def test_an_earlier_result_saves_a_batch_and_a_wrong_one_does_no_harm(rng):
    rho, sigma = ref.pair(rng, "random", 4, 2)
    earlier = learn(np.ravel, rho, sigma, shots=5000, seed=1)
    for start in (earlier, earlier.unitary @ qml.X.compute_matrix()):
        with qml.Tracker(device := qml.device("default.qubit")) as tracker:
            again = learn(np.ravel, rho, sigma, shots=5000, start=start, device=device, seed=2)
        assert tracker.totals["batches"] == 3
        assert loss(again, rho, sigma) < 0.01


def ansatz(angles):
    return [qml.RY(angles[0], 0), qml.CNOT([0, 1]), qml.RX(angles[1], 1)]


def ansatz_fidelity(first, second):
    return np.cos((first - second) / 2) ** 2


@pytest.mark.parametrize("wrap", [list, pu.Copies])
@pytest.mark.parametrize("rate", [0.0, 0.015])
def test_calibration_undoes_most_of_the_noise(wrap, rate):
    device = qml.noise.insert(qml.device("default.mixed"), qml.DepolarizingChannel, rate)
    states = wrap(ansatz([1.0, 0.3])), wrap(ansatz([1.9, 2.0]))
    learned = pu.learn_transform(
        *states, [0], [1], shots=60_000, device=device, calibrate=True, seed=1
    )
    exact = ansatz_fidelity(1.0, 1.9)
    assert abs(learned.fidelity - exact) < 0.05
    if rate:
        assert learned.raw_fidelity < exact - 0.07
        assert learned.interval[1] == 1
        assert "before calibration" in str(learned)
    else:
        assert learned.fidelity == learned.raw_fidelity


def test_calibration_refuses_a_device_that_leaves_nothing():
    device = qml.noise.insert(qml.device("default.mixed"), qml.DepolarizingChannel, 0.6)
    with pytest.raises(ValueError, match="too little to calibrate"):
        pu.learn_transform(
            ansatz([1, 2]), ansatz([2, 1]), [0], [1], shots=40_000, device=device, calibrate=True
        )


@models
@pytest.mark.parametrize("kind, size", [*((kind, 2) for kind in ref.PAIR_KINDS), ("deficient", 4)])
def test_the_estimator_meets_delta_within_its_predicted_cost(rng, wrap, kind, size):
    rho, sigma = ref.pair(rng, kind, 4, size)
    wires, options = ref.registers(2, size // 2), {"delta": 0.02, "method": "shallow"}
    found = pu.estimate_fidelity(wrap(rho), wrap(sigma), *wires, seed=1, **options)
    assert abs(found.root_fidelity - ref.fidelity(rho, sigma) ** 0.5) <= 0.02
    assert found.interval[1] - found.interval[0] <= 0.04
    cost = pu.estimate_cost(
        2, size // 2, access="copies" if found.copies else "circuits", **options
    )
    assert found.queries + found.copies <= cost.queries + cost.copies


def test_the_cost_report_names_the_cheapest_method():
    assert "shallow: " in str(pu.estimate_cost(10, 1, delta=0.01, access="copies"))
    assert "spectral: " in str(pu.estimate_cost(10, 3, delta=0.01, s_min=0.1, method="shallow"))
    assert "iterative: " in str(pu.estimate_cost(10, 8, delta=0.01, s_min=0.1, method="spectral"))
    assert pu.estimate_cost(10, 4, delta=0.3, s_min=0.3, access="copies").methods is None


@pytest.mark.parametrize(
    "purifying, options, message",
    [
        (4, {"shots": 10**12}, "paper's circuit.*UhlmannTransform"),
        (3, {"shots": 10**4}, "at least 128,000.*paper's circuit"),
        (1, {"shots": 1000, "device": "default.tensor"}, "takes no shots"),
        (1, {"shots": 0.5}, "shots must be a whole number"),
        (1, {"shots": 1000, "start": np.eye(4)}, "start has shape"),
        (1, {"shots": 1000, "calibrate": "no"}, "calibrate must be"),
        (1, {"shots": 1000, "device": qml.device("default.qubit", 1)}, "needs 2"),
    ],
)
def test_refusals(purifying, options, message):
    with pytest.raises(ValueError, match=message):
        pu.learn_transform(qml.H(0), qml.X(0), *ref.registers(1, purifying), **options)


def test_mixed_copies_are_refused():
    state = pu.MixedCopies(np.eye(2) / 2)
    with pytest.raises(ValueError, match="must be circuits or Copies"):
        pu.learn_transform(state, state, [0], [1], shots=1000)


@pytest.mark.parametrize("wrap", [list, pu.Copies])
@pytest.mark.parametrize("angle", [np.pi, 2.6, 2.1, 0.5])
def test_calibration_undoes_relaxation_at_readout(wrap, angle):
    flips = [np.diag(np.sqrt([0.99, 0.92])), [[0, 0], [0.1, 0]], [[0, 0.08**0.5], [0, 0]]]

    @qml.transform
    def misread(tape):
        noise = [qml.QubitChannel(np.array(flips), wire) for wire in tape.measurements[0].wires]
        return [tape.copy(operations=[*tape.operations, *noise])], lambda results: results[0]

    states = [qml.Identity(0), qml.RX(0.3, 1)], [qml.RY(angle, 0), qml.RX(2.5, 1)]
    learned = pu.learn_transform(
        *map(wrap, states), [0], [1], shots=400_000, device=misread(qml.device("default.mixed")),
        calibrate=True, seed=1,
    )  # fmt: skip
    assert abs(learned.fidelity - np.cos(angle / 2) ** 2) < 0.015
    assert "coherent errors" in str(learned)
