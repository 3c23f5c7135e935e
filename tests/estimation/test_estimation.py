import dataclasses

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy.stats import binom, binomtest

import pl_uhlmann as pu
from pl_uhlmann.estimation import statistics

METHODS = ["iterative", "phase_estimation", "sampling"]
BELL = np.array([1, 0, 0, 1]) / np.sqrt(2)


def test_amplification_triples_the_angle(rng):
    source, target = (ref.purification(rng, 4, 1).ravel() for _ in range(2))
    step = qml.matrix(pu.AmplificationStep(source, target, [0, 1]))
    reflections = [np.eye(4) - 2 * ref.projector(ket) for ket in (source, target)]
    assert_allclose(step, reflections[0] @ reflections[1], atol=1e-12)
    angle = np.arcsin(abs(np.vdot(target, source)))
    assert_allclose(abs(np.vdot(target, step @ source)), abs(np.sin(3 * angle)))


@pytest.mark.parametrize("device", ["lightning.qubit", "uhlmann.qubit", "uhlmann.mixed"])
def test_phase_estimation_is_the_textbook_circuit(rng, device):
    source, target = (ref.purification(rng, 4, 1).ravel() for _ in range(2))
    step = (np.eye(4) - 2 * ref.projector(source)) @ (np.eye(4) - 2 * ref.projector(target))

    def textbook():
        qml.StatePrep(source, [0, 1])
        qml.QuantumPhaseEstimation(step, [0, 1], [2, 3, 4])
        return qml.probs([2, 3, 4])

    def ours():
        pu.SqrtAmplitudeEstimation(source, target, [0, 1], [2, 3, 4])
        return qml.probs([2, 3, 4])

    expected = qml.QNode(textbook, qml.device("default.qubit"))()
    assert_allclose(qml.QNode(ours, qml.device(device))(), expected, atol=1e-12)


def test_only_the_reflections_are_controlled():
    op = pu.SqrtAmplitudeEstimation(qml.RX(0.3, 0), qml.RY(0.4, 0), [0], ["e"])
    assert {gate.name for gate in op.decomposition() if len(gate.wires) == 2} == {
        "ControlledPhaseShift"
    }
    qml.ops.functions.assert_valid(op)
    qml.ops.functions.assert_valid(pu.AmplificationStep(qml.RX(0.3, 0), qml.RY(0.4, 0), [0]))


def test_sampled_phase_estimation_closed_form_is_the_gates():
    states = pu.MixedCopies(np.array([[0.9, 0.2], [0.2, 0.1]])), pu.Copies([0.6, 0.8j])
    op = pu.SqrtAmplitudeEstimation(*states, [0], [1, 2], delta=0.5)
    few = dataclasses.replace(op.routine, step=dataclasses.replace(op.routine.step, rate=0.6))
    tape = qml.tape.QuantumScript([type(op)._of(few, op.wires)], [qml.probs([1, 2])])
    closed, gates = (
        qml.execute([tape], qml.device(d))[0] for d in ("uhlmann.mixed", "default.mixed")
    )
    assert_allclose(closed, gates, atol=1e-11)


def recording(name):
    """A simulator that keeps the tapes that it is sent."""
    device, tapes = qml.device(name, seed=0), []
    execute = device.execute
    device.execute = lambda batch, **options: tapes.extend(batch) or execute(batch, **options)
    return device, tapes


@pytest.mark.parametrize("method", METHODS)
def test_the_shortcut_draws_from_the_law_of_the_gates_and_counts_them(method):
    def rho():
        qml.RX(0.9, 0)
        qml.CRY(2.0, [0, 1])

    device, tapes = recording("uhlmann.qubit")
    result = pu.estimate_fidelity(
        rho, qml.RX(2.0, 0), [0], [1], delta=0.2, method=method, device=device
    )
    depths = []
    for tape in tapes:
        (measured,) = tape.measurements
        exact = tape.copy(
            shots=None,
            measurements=[qml.probs(measured.wires) if measured.obs is None else measured],
        )
        shortcut, gates = (
            qml.execute([exact], qml.device(d))[0] for d in ("uhlmann.qubit", "lightning.qubit")
        )
        assert_allclose(shortcut, gates, atol=1e-10)
        # Only a query to rho has a CRY, and half of the queries are to rho.
        depths.append(2 * sum(gate.name == "CRY" for gate in tape[0].decomposition()))
    shots = [tape.shots.total_shots for tape in tapes]
    assert (result.shots, result.max_depth) == (sum(shots), max(depths))
    assert result.queries == np.dot(shots, depths)


@pytest.mark.parametrize("amplitude", [0.0, 0.02, 0.5, np.sqrt(0.5), 0.97, 1.0])
@pytest.mark.parametrize("procedure", [statistics.by_iteration, statistics.by_sampling])
def test_coverage_holds_against_the_worst_bias(rng, procedure, amplitude):
    bias = 0.02 if procedure is statistics.by_iteration else 1e-4

    def run(rounds, shots):
        ideal = np.sin((2 * rounds + 1) * np.arcsin(amplitude)) ** 2
        return rng.binomial(shots, ideal + (bias if ideal < 0.9 else -bias))

    found = [procedure(run, 0.05, 0.2, bias) for _ in range(150)]
    assert max(high - low for low, _, high in found) <= 0.05
    covered = sum(low - 1e-12 <= amplitude <= high + 1e-12 for low, _, high in found)
    assert covered >= binom.ppf(0.001, 150, 0.8)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["random", "identical", "orthogonal"])
def test_coverage(rng, method, kind):
    rho, sigma = ref.pair(rng, kind, 2, 2)
    root = np.sqrt(ref.fidelity(rho, sigma))
    covered = 0
    for seed in range(60):
        result = pu.estimate_fidelity(
            rho.ravel(), sigma.ravel(), [0], [1], delta=0.02, method=method, seed=seed
        )
        low, high = result.interval
        assert high - 0.02 - 1e-12 <= result.root_fidelity <= low + 0.02 + 1e-12
        covered += low - 1e-12 <= root <= high + 1e-12
    assert covered >= binom.ppf(0.001, 60, 0.95)


def exponent(cost, deltas):
    return -np.polyfit(np.log(deltas), np.log([float(cost(delta)) for delta in deltas]), 1)[0]


@pytest.mark.parametrize(
    "method, expected", [("iterative", 1), ("phase_estimation", 1), ("sampling", 2)]
)
def test_growth_of_queries(method, expected):
    def queries(delta):
        return pu.estimate_fidelity(
            BELL, [0.8, 0, 0, 0.6], [0], [1], delta=delta, s_min=0.4, method=method, seed=0
        ).queries

    # The degree adds a logarithm.
    assert expected - 0.05 < exponent(queries, np.geomspace(1e-4, 1e-2, 7)) < expected + 0.25


@pytest.mark.parametrize(
    "method, expected", [("iterative", 2), ("collective", 2), ("phase_estimation", 3)]
)
def test_growth_of_copies(method, expected):
    def copies(delta):
        return pu.estimate_cost(1, 1, delta=delta, s_min=0.4, method=method, access="copies").copies

    assert expected - 0.05 < exponent(copies, [1e-2, 1.25e-3, 1.6e-4]) < expected + 0.45


@pytest.mark.parametrize("device", ["lightning.qubit", "default.qubit", "default.mixed"])
def test_real_shots_are_reproducible_by_seed(device):
    instance = qml.device(device)
    results = [
        pu.estimate_fidelity(
            BELL, BELL[[0, 1, 3, 2]], [0], [1], delta=0.1, s_min=0.7, device=d, seed=seed
        )
        for d, seed in [(device, 4), (device, 4), (instance, 4), (instance, 4), (instance, 5)]
    ]
    assert results[0] == results[1]
    assert results[2] == results[3] != results[4]
    assert results[0].interval[0] <= np.sqrt(0.5) <= results[0].interval[1]


@pytest.mark.parametrize("method", [*METHODS, "collective"])
@pytest.mark.parametrize("kind", ["random", "deficient", "orthogonal"])
@pytest.mark.parametrize("mixed", [False, True])
def test_estimates_from_copies(rng, method, kind, mixed):
    rho, sigma = ref.pair(rng, kind, 2, 2)
    states = [
        pu.MixedCopies(ref.reduced(s)) if mixed else pu.Copies(s.ravel()) for s in (rho, sigma)
    ]
    result = pu.estimate_fidelity(
        *states, [0], [1], delta=0.1, confidence=0.99, method=method, seed=2
    )
    root = np.sqrt(ref.fidelity(rho, sigma))
    assert result.interval[0] - 1e-12 <= root <= result.interval[1]
    assert abs(result.root_fidelity - root) <= 0.1
    assert result.queries == 0 < result.max_depth < result.copies


@pytest.mark.parametrize("method", ["iterative", "collective"])
def test_circuits_from_copies_stay_within_their_bias(rng, method):
    rho, sigma = ref.pair(rng, "random", 2, 2)
    device, tapes = recording("uhlmann.mixed")
    states = rho.ravel(), sigma.ravel()
    result = pu.estimate_fidelity(
        *map(pu.Copies, states), [0], [1], delta=0.06, method=method, device=device
    )
    values = np.linalg.svd(ref.overlap(rho, sigma))[1]
    polynomial = pu.qsp.sign_polynomial(rank=2, degree=result.degree)
    angle = np.arcsin(abs(values @ polynomial.phases().response(values)))
    for tape in tapes[:1] + tapes[-1:]:
        factor = round(np.sqrt(tape[0].copies / tapes[0][0].copies))
        probability = qml.execute([tape.copy(shots=None)], qml.device("uhlmann.mixed"))[0]
        hit = 1 - probability if method == "iterative" else probability  # its flag shows 1
        assert abs(hit - np.sin(factor * angle) ** 2) <= 0.02
    assert factor > 1


def test_result_is_frozen_and_prints():
    result = pu.estimate_fidelity(BELL, BELL, [0], [1], delta=0.05, seed=0)
    assert result.fidelity == result.root_fidelity**2
    assert "at 95%" in str(result)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.shots = 0


def test_promises():
    states = np.diag([0.9, 0.1, 0, 0]), np.diag([0.5, 0.2, 0.3, 0]), [0, 1], [2, 3]
    promised = pu.promises(*states)
    assert promised == {"rank": 2, "s_min": pytest.approx(np.sqrt(0.02))}
    assert pu.promises(*map(pu.MixedCopies, states[:2]), *states[2:]) == pytest.approx(promised)
    assert pu.UhlmannTransform(*states, **promised).degree < pu.UhlmannTransform(*states).degree / 4


@pytest.mark.parametrize("wrap", [lambda state: state, pu.Copies, pu.MixedCopies])
def test_mixedness(wrap):
    for seed in range(2):
        for state, expected in [(np.eye(2) / 2, True), (np.diag([0.0, 1.0]), False)]:
            assert pu.is_maximally_mixed(wrap(state), [0], [1], distance=0.5, seed=seed) is expected
    assert not pu.is_maximally_mixed(qml.H(0), [0, 1], [], distance=0.5, seed=0)


@pytest.mark.parametrize(
    "states, options, message",
    [
        ((BELL, pu.Copies(BELL)), {}, "one access model"),
        ((BELL, BELL), {"method": "collective"}, "acts on copies"),
        ((BELL, BELL), {"method": "best"}, "method must be one of"),
        ((BELL, BELL), {"confidence": 95}, "confidence must lie"),
        ((BELL, BELL), {"delta": 0}, "delta must lie"),
        ((BELL, [BELL, BELL]), {}, "There is a batch in"),
        ((BELL, BELL), {"device": qml.device("default.qubit", wires=3)}, "device has 3 wires"),
    ],
)
def test_refusals(states, options, message):
    with pytest.raises(ValueError, match=message):
        pu.estimate_fidelity(*states, [0], [1], **{"delta": 0.1, **options})


def test_intervals_against_scipys_binomial_test():
    for hits, shots in [(0, 10), (3, 10), (10, 10), (999, 43_269)]:
        expected = binomtest(hits, shots).proportion_ci(0.95)
        assert_allclose(statistics.clopper_pearson(hits, shots, 0.05, 0), expected, atol=1e-10)


@pytest.mark.filterwarnings("ignore:system_wires has")
def test_a_spare_wire_shortens_the_estimators_gates():
    device, tapes = recording("uhlmann.qubit")
    for end in (12, 13):
        pu.estimate_fidelity(
            qml.H(3), qml.H(4), range(3), range(3, 6),
            delta=0.2, method="sampling", device=device, work_wires=range(6, end),
        )  # fmt: skip
    counts = [tape[0].resources().gate_sizes[2] for tape in tapes]
    priced = [pu.estimate_cost(3, 3, delta=0.2, method="sampling", spare_wires=k) for k in (0, 1)]
    assert counts == [cost.two_qubit_gates for cost in priced]
    assert counts[1] < counts[0] / 2
