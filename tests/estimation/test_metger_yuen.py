"""The algorithm of Metger and Yuen: its gates, its closed form and its promise."""

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose

import pl_uhlmann as pu


def test_the_gates_give_the_closed_form_at_the_certified_degree(rng):
    rho, sigma = ref.pair(rng, "random", 2, 2)
    found = pu.transform_by_metger_yuen(rho.ravel(), sigma.ravel(), [0], [1], delta=0.2, seed=1)

    @qml.qnode(qml.device("lightning.qubit"))
    def by_gates():
        qml.StatePrep(rho.ravel(), [0, 1])
        qml.apply(found.operation)
        return qml.state()

    assert len(found.operation.wires) == 10
    assert_allclose(abs(np.vdot(sigma, by_gates().reshape(4, -1)[:, 0])) ** 2, found.fidelity)
    assert 0 < ref.fidelity(rho, sigma) - found.fidelity < 0.2


def test_another_simulator_runs_the_gates_and_every_query_is_counted(rng):
    rho, sigma = ref.pair(rng, "random", 2, 2)
    device = qml.device("lightning.qubit", 11)
    with qml.Tracker(device) as tracker:
        found = pu.transform_by_metger_yuen(
            rho.ravel(), sigma.ravel(), [0], [1], delta=0.5, device=device, seed=1
        )
    assert found.queries == tracker.totals["shots"] + 2 * found.degree
    assert tracker.history["resources"][-1].num_gates > 100 * found.degree
    assert 0 < ref.fidelity(rho, sigma) - found.fidelity < 0.5


@pytest.mark.parametrize(("n_a", "n_b"), [(1, 1), (2, 1), (1, 2), (2, 2)])
def test_it_meets_delta(rng, n_a, n_b):
    rho, sigma = ref.pair(rng, "random", 2**n_a, 2**n_b)
    wires = range(n_a), range(n_a, n_a + n_b)
    found = pu.transform_by_metger_yuen(rho.ravel(), sigma.ravel(), *wires, delta=0.2, seed=1)
    assert 0 < ref.fidelity(rho, sigma) - found.fidelity < 0.2
    assert found.degree > 2 ** (3 * n_a + 2 * n_b) * pu.transform_cost(n_a, n_b, delta=0.2).degree


@pytest.mark.parametrize(
    ("size", "wrap", "device", "message"),
    [
        (1, pu.Copies, "uhlmann.qubit", "not copies"),
        (3, np.array, "uhlmann.qubit", "greatest degree"),
        (2, np.array, "lightning.qubit", "gates. Use"),
        (1, np.array, "braket.local.qubit", "far too long"),
        (1, np.array, qml.noise.insert(qml.device("uhlmann.mixed"), qml.BitFlip, 0.1), "plain"),
    ],
)
def test_refusals(size, wrap, device, message):
    states, wires = [wrap(np.eye(4**size)[0])] * 2, (range(size), range(size, 2 * size))
    with pytest.raises(ValueError, match=message):
        pu.transform_by_metger_yuen(*states, *wires, delta=0.2, device=device)
