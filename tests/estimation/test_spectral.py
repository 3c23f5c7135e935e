"""The spectral method: its gates, its law, its interval and its price."""

import itertools
import math

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy.stats import binomtest, chisquare

import pl_uhlmann as pu
from pl_uhlmann.access.states import read_access
from pl_uhlmann.circuits.routine import Block
from pl_uhlmann.closed_forms.clock import Clock, least_clock
from pl_uhlmann.templates.base import Subcircuit
from pl_uhlmann.templates.spectral import Selection, SpectralReadings

RHO, SIGMA = [qml.RY(1.0, 0), qml.CNOT([0, 1])], [qml.RY(1.9, 0), qml.CNOT([0, 1]), qml.RX(2.0, 1)]
PAIR, ROOT = (RHO, SIGMA, [0], [1]), np.cos(0.45)


def spectral(*pair, **options):
    return pu.estimate_fidelity(*pair, method="spectral", **{"seed": 1, **options})


def holds(result, root):
    return result.interval[0] - 1e-12 <= root <= result.interval[1] + 1e-12


def circuit_for(kets, qubits, clock, offsets):
    start, other = (
        read_access("ket", ket.ravel(), *ref.registers(qubits, qubits)[:2]) for ket in kets
    )
    return SpectralReadings(Selection(start, other, qubits, clock), tuple(offsets))


def run(device, routine, measurement, shots=None, **options):
    tape = qml.tape.QuantumScript([Subcircuit(routine, range(routine.size))], [measurement], shots)
    return qml.execute([tape], qml.device(device, **options))[0]


def law_of_one(clock, value, offset):
    """From the derivations: an even mixture of the angles ±arcsin(value), in the Fourier basis."""
    m = np.arange(1 - clock.size, clock.size, 2)
    read = offset + np.pi * np.arange(2**clock.bits) / 2**clock.bits
    errors = np.array([[np.arcsin(value)], [-np.arcsin(value)]]) - read
    return (abs(np.exp(1j * errors[..., None] * m) @ clock.window) ** 2).mean(0) / 2**clock.bits


def law_of_two(clock, kets, offsets):
    """The first two clocks meet any two different singular values, each pair equally often."""
    values = np.minimum(1, np.linalg.svd(ref.overlap(*kets), compute_uv=False))
    laws = [
        np.outer(law_of_one(clock, first, offsets[0]), law_of_one(clock, second, offsets[1]))
        for first, second in itertools.permutations(values, 2)
    ]
    return np.mean(laws, axis=0).ravel()


@pytest.mark.parametrize(
    ("size", "rank", "equal"), [(4, 2, False), (6, 2, False), (8, 1, False), (14, 2, True)]
)
def test_the_gates_follow_the_law_at_one_qubit(rng, size, rank, equal):
    first = ref.purification(rng, 2, 2, rank)
    kets = first, first if equal else ref.purification(rng, 2, 2)
    clock, offsets = Clock(size, 2.6), (0.05, 0.13)
    circuit = circuit_for(kets, 1, clock, offsets)
    found = run("lightning.qubit", circuit, qml.probs(circuit.clock_wires))
    assert_allclose(found, law_of_two(clock, kets, offsets), atol=1e-10)


def test_the_gates_of_two_readings_follow_the_law_at_two_qubits(rng):
    """All four would take 32 wires. The last two do not act on the first two clocks."""
    kets = ref.purification(rng, 4, 4), ref.purification(rng, 4, 4)
    clock, offsets = Clock(4, 2.0), (0.05, 0.3, 0.0, 0.0)
    circuit = circuit_for(kets, 2, clock, offsets)
    steps = *circuit.opening, *circuit.reading(0), *circuit.reading(1)
    wires = circuit.wires_of(0)[2] + circuit.wires_of(1)[2]
    found = run("lightning.qubit", Block(max(wires) + 1, steps), qml.probs(wires))
    assert_allclose(found, law_of_two(clock, kets, offsets), atol=1e-10)


@pytest.mark.parametrize(("qubits", "device"), [(1, "uhlmann.qubit"), (2, "uhlmann.mixed")])
def test_our_devices_draw_from_that_law(rng, qubits, device):
    kets = [ref.purification(rng, 2**qubits, 2**qubits) for _ in range(2)]
    clock, offsets = Clock(6, 2.0), (0.05, 0.3, 0.1, 0.2)[: 2**qubits]
    circuit = circuit_for(kets, qubits, clock, offsets)
    samples = run(device, circuit, qml.sample(wires=circuit.clock_wires[:6]), 2000, seed=1)
    seen = np.bincount(samples @ 2 ** np.arange(6)[::-1], minlength=64)
    expected = 2000 * law_of_two(clock, kets, offsets)
    often = expected > 5
    lumped = (np.append(counts[often], counts[~often].sum()) for counts in (seen, expected))
    assert chisquare(*lumped).pvalue > 1e-3


@pytest.mark.parametrize("size", [4, 6, 10, 16, 22])
def test_the_queries_are_those_in_the_gates(size):
    marked = [qml.RX(1.0, 0), qml.CNOT([0, 1])]  # the circuit has no RX of its own
    state = read_access("rho", marked, (0,), (1,))
    circuit = SpectralReadings(Selection(state, state, 1, Clock(size, 2.0)), (0.1, 0.1))
    counted = Subcircuit(circuit, range(circuit.size)).resources().gate_types
    assert counted["RX"] == 2 * Clock(size, 2.0).queries == 2 * (2 * size - 1)


@pytest.mark.parametrize(("readings", "delta"), [(1, 0.1), (2, 0.1), (4, 0.3), (8, 0.5)])
def test_the_risk_is_an_upper_bound_and_a_close_one(rng, readings, delta):
    clock = least_clock(readings, delta, 0.05)
    errors = (np.arange(40_000) + 0.5) * np.pi / 80_000
    m = np.arange(1 - clock.size, clock.size, 2)
    density = (np.cos(np.outer(errors, m)) @ clock.window) ** 2
    drawn = rng.choice(errors, (400_000, readings), p=density / density.sum())
    missed = np.mean(drawn.sum(axis=1) > delta)
    assert missed - 0.001 <= clock.risk(readings, delta) <= min(0.05, missed + 0.003)


@pytest.mark.parametrize("kind", ["orthogonal", "equal", "low rank", "random"])
def test_coverage(rng, kind):
    first, second = (ref.purification(rng, 4, 4, 2 if kind == "low rank" else 4) for _ in range(2))
    if kind == "orthogonal":
        first[:2], second[2:] = 0, 0
    kets = [ket / np.linalg.norm(ket) for ket in (first, first if kind == "equal" else second)]
    pair = kets[0].ravel(), kets[1].ravel(), [0, 1], [2, 3]
    results = [spectral(*pair, delta=0.2, confidence=0.8, seed=seed) for seed in range(60)]
    covered = sum(holds(result, ref.fidelity(*kets) ** 0.5) for result in results)
    assert binomtest(covered, 60, 0.8, alternative="less").pvalue > 0.01


@pytest.mark.parametrize(("qubits", "most"), [(1, 1900), (2, 6700), (3, 24_000), (4, 90_000)])
def test_the_queries_for_two_digits(rng, qubits, most):
    kets = [ref.purification(rng, 2**qubits, 2**qubits) for _ in range(2)]
    wires = ref.registers(qubits, qubits)[:2]
    found = spectral(kets[0].ravel(), kets[1].ravel(), *wires, delta=0.01)
    assert holds(found, ref.fidelity(*kets) ** 0.5)
    assert (found.shots, found.max_depth, found.degree) == (1, found.queries, 0)
    assert found.queries == pu.estimate_cost(50, qubits, delta=0.01, method="spectral").queries
    assert found.queries <= most


def test_a_chain_of_a_hundred_with_two_purifying_qubits():
    """GHZ states with unequal weights are two classical bits on the system."""

    def ghz(angle):
        return [qml.RY(angle, 0), *(qml.CNOT([wire, wire + 1]) for wire in range(99))]

    device = qml.device("uhlmann.qubit", backend="mps")
    found = spectral(ghz(1.0), ghz(1.9), range(98), [98, 99], delta=0.01, device=device)
    assert holds(found, ROOT) and found.queries <= 6700


def test_noise_is_purified():
    noisy = [qml.RY(1.0, 0), qml.BitFlip(0.2, 0)], [qml.RY(0.3, 0), qml.AmplitudeDamping(0.4, 0)]
    device = qml.device("default.mixed")
    states = [qml.execute([qml.tape.QuantumScript(ops, [qml.state()])], device)[0] for ops in noisy]
    assert holds(spectral(*noisy, [0], [], delta=0.01), ref.density_fidelity(*states) ** 0.5)


@pytest.mark.parametrize(
    ("device", "delta", "wires"),
    [
        ("lightning.qubit", 0.05, 11),
        ("default.qubit", 0.2, 9),
        ("qiskit.aer", 0.3, 14),
    ],
)
def test_the_circuit_runs_in_gates_on_the_wires_that_were_priced(device, delta, wires):
    cost = pu.estimate_cost(1, 1, delta=delta, method="spectral")
    resets = device != "qiskit.aer"
    assert wires == (cost.qubits if resets else cost.qubits_without_reset)
    found = spectral(
        *PAIR, delta=delta, seed=None, device=qml.device(ref.installed(device), wires=wires)
    )
    assert found.queries == cost.queries and found.interval[1] > 0


def test_reused_wires_follow_the_law():
    """With resets, the two clocks must still meet different singular values, here 1 and 0."""
    zero = [qml.I(0), qml.I(1)]
    for seed in range(8):
        found = spectral(
            zero, zero, [0], [1], delta=0.3, confidence=0.999, device="lightning.qubit", seed=seed
        )
        assert found.root_fidelity > 0.7
        found = spectral(
            zero,
            [qml.RY(2.2, 0), qml.I(1)],
            [0],
            [1],
            delta=0.2,
            confidence=0.999,
            device="lightning.qubit",
            seed=seed,
        )
        assert holds(found, np.cos(1.1))


def test_seeds_and_checkpoints(tmp_path):
    first = spectral(*PAIR, delta=0.05, checkpoint=tmp_path / "run", seed=None)
    stored = (tmp_path / "run").read_text()
    assert spectral(*PAIR, delta=0.05, checkpoint=tmp_path / "run", seed=None) == first
    assert (tmp_path / "run").read_text() == stored
    results = [spectral(*PAIR, delta=0.05, seed=seed, max_shots=1) for seed in (1, 1, 2)]
    assert results[0] == results[1] != results[2]


@pytest.mark.parametrize(
    ("pair", "options", "error", "message"),
    [
        ((*map(pu.Copies, PAIR[:2]), [0], [1]), {}, ValueError, 'From copies, use method="iter'),
        (PAIR, {"degree": "auto"}, ValueError, "has none. Leave degree out"),
        (PAIR, {"delta": 1e-6}, pu.TooLargeError, "2 singular values to delta=1e-06"),
        (PAIR, {"delta": 1e-320}, pu.TooLargeError, "2 singular values"),
        (PAIR, {"confidence": 1 - 1e-12}, ValueError, "Lower confidence"),
        (PAIR, {"device": "default.mixed"}, pu.TooLargeError, "on 24 wires of default.mixed"),
        ((RHO, SIGMA, [0], range(1, 12)), {}, pu.TooLargeError, "2,048 singular values"),
    ],
)
def test_refusals(pair, options, error, message):
    with pytest.raises(error, match=message):
        spectral(*pair, **{"delta": 0.01, **options})


def test_the_price_in_wires_and_past_every_limit():
    cost = pu.estimate_cost(4, 4, delta=0.01, method="spectral")
    clock = math.ceil(math.log2((cost.queries / 16 + 1) / 2))
    assert (cost.qubits, cost.qubits_without_reset) == (8 + 16 * 4 + clock, 16 * (8 + 4 + clock))
    assert "without resets: 384" in str(cost) and not cost.extrapolated
    huge = pu.estimate_cost(50, 50, delta=0.01, method="spectral", rank=2)
    assert huge.extrapolated and "iterative: " in str(huge)
    with pytest.raises(ValueError, match="takes their circuits"):
        pu.estimate_cost(1, 1, delta=0.1, method="spectral", access="copies")


def test_a_sum_past_one_still_has_an_interval():
    results = [spectral(RHO, RHO, [0], [1], delta=0.3, confidence=0.5, seed=s) for s in range(40)]
    assert all(result.interval[0] <= 0.7 for result in results)


def test_a_confidence_that_cannot_be_proven_is_not_priced():
    options = {"delta": 0.02, "s_min": 0.1, "confidence": 1 - 1e-12}
    assert "spectral" not in pu.estimate_cost(2, 2, **options).methods
    with pytest.raises(ValueError, match="Lower confidence"):
        pu.estimate_cost(2, 2, method="spectral", **options)
