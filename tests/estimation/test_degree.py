"""A degree that the run certifies."""

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy.linalg import svdvals

import pl_uhlmann as pu
from pl_uhlmann.estimation import degree as searching
from pl_uhlmann.estimation.inputs import read_states
from pl_uhlmann.qsp.sign import least_value
from pl_uhlmann.templates.base import Subcircuit
from pl_uhlmann.templates.overlap import all_zero
from pl_uhlmann.templates.real_block import RealBlock
from pl_uhlmann.templates.sequence import Exchange


def decaying(rng, size, rate):
    rho = ref.gaussian(rng, size, size) * rate ** np.arange(size)[:, None]
    sigma = rho + 0.3 * ref.gaussian(rng, size, size) * rate ** np.arange(size)[:, None]
    return rho / np.linalg.norm(rho), sigma / np.linalg.norm(sigma)


def lost(rho, sigma, degree):
    """F less the square of Σ s f(s), which is at most the circuit's value."""
    values = svdvals(ref.overlap(rho, sigma))
    polynomial = pu.qsp.sign_polynomial(degree=degree, rank=min(rho.shape))
    return values.sum() ** 2 - (values @ polynomial(values)) ** 2


@pytest.mark.parametrize("kind", ref.PAIR_KINDS)
@pytest.mark.parametrize("sizes, degree", [((1, 1), 1), ((2, 1), 7), ((1, 2), 5)])
def test_the_gates_and_the_closed_form_give_the_odds_of_the_formula(rng, kind, sizes, degree):
    rho, sigma = ref.pair(rng, kind, *(2**n for n in sizes))
    polynomial = pu.qsp.sign_polynomial(degree=degree, rank=2)
    states = read_states(rho.ravel(), sigma.ravel(), *map(tuple, ref.registers(*sizes)))
    device = qml.device("uhlmann.qubit")
    for order in (1, -1):
        first, second = (rho, sigma)[::order]
        left, values, right = np.linalg.svd(ref.overlap(first, second))
        expected = np.linalg.norm(first @ (left * polynomial(values) @ right).T) ** 2
        block = RealBlock(Exchange(*states[::order], sizes[1], polynomial))
        tape = qml.tape.QuantumScript(
            [Subcircuit(block, range(block.size))], [qml.expval(all_zero(block.flags))]
        )
        others = ["lightning.qubit", *["uhlmann.mixed"] * (block.size < 6)]
        for own in (device, *map(qml.device, others)):
            assert_allclose(qml.execute([tape], own, diff_method=None), [expected], atol=1e-8)


@pytest.mark.parametrize("degree", [3, 31, 1001])
def test_the_certified_floor_is_below_the_polynomial_and_near_zero(degree):
    polynomial = pu.qsp.sign_polynomial(degree=degree, rank=256)
    assert -0.01 < least_value(polynomial) <= polynomial(np.linspace(0, 1, 20_001)).min()


@pytest.mark.parametrize("rate", [0.2, 0.6, 1.0])
def test_the_bound_holds_and_the_degree_is_never_above_the_default(rng, rate):
    rho, sigma = decaying(rng, 16, rate)
    default = pu.transform_cost(4, 4, delta=0.05).degree
    for seed in range(4):
        found = pu.find_degree(
            rho.ravel(), sigma.ravel(), *ref.registers(4, 4), delta=0.05, seed=seed
        )
        assert lost(rho, sigma, found.degree) <= found.error_bound <= 0.05
        assert found.degree <= (default / 4 if rate == 0.2 else default)


def test_orthogonal_states_fall_back_on_the_rank_bound():
    found = pu.find_degree(qml.X(0), qml.X(1), [0], [1], delta=0.05, seed=1)
    assert found.degree == pu.transform_cost(1, 1, delta=0.05).degree
    assert found.error_bound <= 0.05


def test_it_runs_as_gates_and_counts_its_shots():
    states = ([qml.RY(angle, "a"), qml.CNOT(["a", "b"])] for angle in (1.3, 1.7))
    with qml.Tracker(device := qml.device("lightning.qubit")) as tracker:
        found = pu.find_degree(*states, ["a"], ["b"], delta=0.1, device=device, seed=1)
    assert found.degree <= 13 < pu.transform_cost(1, 1, delta=0.1).degree
    assert found.shots == tracker.totals["shots"]
    assert 7 * found.shots <= found.queries <= (2 * found.degree + 1) * found.shots


@pytest.mark.parametrize("method", ["iterative", "phase_estimation", "sampling"])
def test_an_estimate_is_cheaper_with_the_search(rng, method):
    rho, sigma = decaying(rng, 64, 0.3)
    given = rho.ravel(), sigma.ravel(), *ref.registers(6, 6)
    found = pu.estimate_fidelity(*given, delta=0.01, degree="auto", method=method, seed=1)
    assert found.interval[0] <= ref.fidelity(rho, sigma) ** 0.5 <= found.interval[1]
    assert found.interval[1] - found.interval[0] <= 0.02
    assert found.confidence == 0.95
    assert found.queries < pu.estimate_cost(6, 6, delta=0.01, method=method).queries / 2


def test_an_estimate_counts_the_shots_of_its_search():
    states = ([qml.RY(angle, 0), qml.CNOT([0, 1])] for angle in (1.3, 1.7))
    with qml.Tracker(device := qml.device("uhlmann.qubit")) as tracker:
        found = pu.estimate_fidelity(*states, [0], [1], delta=0.05, degree="auto", device=device)
    assert found.shots == tracker.totals["shots"]


def test_at_the_limit_it_says_what_it_certified(rng, monkeypatch):
    monkeypatch.setattr(searching, "MAX_DEGREE", 41)
    rho, sigma = decaying(rng, 32, 0.8)
    given = rho.ravel(), sigma.ravel(), *ref.registers(5, 5)
    with pytest.warns(UserWarning, match="limit of 41, where it certified a loss of 0"):
        found = pu.find_degree(*given, delta=2e-4, seed=1)
    assert 2e-4 < lost(rho, sigma, 41) <= found.error_bound < 1
    with pytest.raises(MemoryError, match="where it certified"):
        pu.estimate_fidelity(*given, delta=1e-4, degree="auto", seed=1)


def test_refusals():
    copies, wires = [pu.Copies([1, 0, 0, 0])] * 2, ([0], [1])
    with pytest.raises(ValueError, match="given as copies"):
        pu.find_degree(*copies, *wires, delta=0.1)
    with pytest.raises(ValueError, match="given as copies"):
        pu.estimate_fidelity(*copies, *wires, delta=0.1, degree="auto")
    with pytest.raises(ValueError, match="degree must be one of 'auto'"):
        pu.estimate_fidelity(qml.H(0), qml.X(0), *wires, delta=0.1, degree=5)
    with pytest.raises(ValueError, match="has none"):
        pu.estimate_fidelity(qml.H(0), qml.X(0), *wires, delta=0.1, degree="auto", method="shallow")
