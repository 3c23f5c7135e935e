"""What an estimate spends: its limit, its quote and its progress."""

import numpy as np
import pennylane as qml
import pytest

import pl_uhlmann as pu

PAIR = [qml.RY(1.0, 0), qml.CNOT([0, 1])], [qml.RY(1.9, 0), qml.CNOT([0, 1])], [0], [1]


@pytest.mark.parametrize(
    ("method", "delta", "most"),
    [("iterative", 0.002, 150), ("sampling", 0.01, 150), ("shallow", 0.002, 5000)],
)
def test_max_shots_gives_a_wider_interval_that_holds(method, delta, most):
    device = qml.device("uhlmann.qubit")
    for seed in range(5):
        with qml.Tracker(device) as tracker, pytest.warns(UserWarning, match="max_shots"):
            found = pu.estimate_fidelity(
                *PAIR, delta=delta, method=method, device=device, max_shots=most, seed=seed,
                confidence=0.999,
            )  # fmt: skip
        low, high = found.interval
        assert most / 2 < found.shots == tracker.totals["shots"] <= most
        assert low <= np.cos(0.45) <= high
        assert 2 * delta < high - low < 0.5


def test_a_limit_that_is_not_reached_changes_nothing():
    free, limited = (
        pu.estimate_fidelity(*PAIR, delta=0.02, seed=1, max_shots=most) for most in (None, 10**6)
    )
    assert free == limited


@pytest.mark.parametrize("wrap", [np.array, pu.Copies])
@pytest.mark.parametrize("overlap", [0, 0.03, 0.7])
def test_the_shallow_quote_holds(wrap, overlap):
    states = wrap(np.eye(4)[0]), wrap([overlap, 0, 0, np.sqrt(1 - overlap**2)])
    access = "circuits" if wrap is np.array else "copies"
    quote = pu.estimate_cost(1, 1, delta=0.02, method="shallow", access=access)
    for seed in range(5):
        found = pu.estimate_fidelity(*states, [0], [1], delta=0.02, method="shallow", seed=seed)
        assert found.queries + found.copies <= quote.queries + quote.copies


@pytest.mark.parametrize("wrap", [list, pu.Copies])
def test_a_tiny_delta_is_met(wrap):
    states = map(wrap, PAIR[:2])
    low, high = pu.estimate_fidelity(
        *states, [0], [1], delta=5e-5, method="shallow", seed=1
    ).interval
    assert low <= np.cos(0.45) <= high <= low + 1e-4


def test_progress_counts_the_shots_of_each_circuit(monkeypatch):
    ticks = []
    monkeypatch.setattr("pl_uhlmann._report.tqdm.update", lambda _, shots=1: ticks.append(shots))
    learned = pu.learn_transform(*PAIR, shots=5000, device="default.qubit")
    assert len(np.flatnonzero(ticks)) == learned.circuits
    assert sum(ticks) == learned.shots
