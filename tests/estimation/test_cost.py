from collections import Counter
from itertools import pairwise

import numpy as np
import pennylane as qml
import pytest
import reference as ref

import pl_uhlmann as pu


def two_qubit(gates):
    return sum(len(gate.wires) == 2 for gate in gates)


def chain(wires, kind):
    def state():
        qml.H(wires[0])
        for pair in pairwise(wires):
            kind(0.3, pair)

    return state


def transform(n_a, n_b, spare, **options):
    wires = list(range(n_a + n_b))
    work = range(len(wires), 2 * len(wires) + spare)
    states = chain(wires, qml.CRX), chain(wires, qml.CRY)
    return pu.UhlmannTransform(*states, *ref.registers(n_a, n_b), work_wires=work, **options)


@pytest.mark.parametrize("spare", [0, 3])
@pytest.mark.parametrize("n_a, n_b", [(1, 1), (3, 2), (2, 5), (6, 6)])
def test_cost_is_the_count_of_the_decomposition(n_a, n_b, spare):
    op = transform(n_a, n_b, spare, rank=2)
    gates = op.decomposition()
    cost = pu.transform_cost(n_a, n_b, rank=2, spare_wires=spare, gates_per_query=n_a + n_b - 1)
    assert cost.two_qubit_gates == two_qubit(gates)
    assert cost.queries == sum(g.name in ("CRX", "CRY") for g in gates) / (n_a + n_b - 1)
    assert (cost.degree, cost.qubits) == (op.degree, n_a + len(op.wires))
    assert max(len(gate.wires) for gate in gates) == 2

    specs = qml.specs(
        qml.QNode(lambda: (qml.apply(op), qml.probs(0))[1], qml.device("null.qubit")), level=0
    )()
    assert specs.resources.gate_types == Counter(gate.name for gate in gates)
    assert specs.resources.depth >= qml.tape.QuantumScript(gates).graph.get_depth()


def test_the_estimator_module_counts_the_same_gates():
    op = transform(1, 2, 0, degree=5)
    whole, parts = (
        qml.estimator.estimate(lambda ops=ops: list(map(qml.apply, ops)))()
        for ops in ([op], op.decomposition())
    )
    assert whole.gate_counts == parts.gate_counts


def test_a_hundred_qubits_are_counted_without_a_circuit():
    op = transform(50, 50, 1, rank=8, delta=0.001)
    cost = pu.transform_cost(50, 50, rank=8, delta=0.001, spare_wires=1, gates_per_query=99)
    assert op.resources().gate_sizes[2] == cost.two_qubit_gates > 5_000_000
    assert qml.estimator.estimate(op).gate_counts["CNOT"] > cost.two_qubit_gates
    with pytest.raises(MemoryError, match="gates, and at most"):
        op.decomposition()


def test_gates_grow_linearly_with_a_spare_wire():
    counts = [
        pu.transform_cost(n, n, rank=2, spare_wires=1).two_qubit_gates for n in (10, 20, 30, 40)
    ]
    assert not np.diff(counts, 2).any()


@pytest.mark.parametrize(
    "delta, promise, degree",
    [(0.05, {"rank": 2}, 35_319), (0.01, {"rank": 4}, 465_169), (0.001, {"s_min": 0.1}, 1955)],
)
def test_the_papers_degrees(delta, promise, degree):
    cost = pu.transform_cost(5, 5, delta=delta, **promise)
    assert cost.paper["degree"] == degree
    assert f"{degree:,}" in str(cost)
    assert "Orders of growth only" in str(cost)
    assert set(cost.orders) == {"tomography", "Metger-Yuen", "lower bound"}


@pytest.mark.parametrize(
    "promise", [{"rank": 2}, {"s_min": 0.1}, {"s_min": 0.2, "metric": "diamond"}]
)
@pytest.mark.parametrize("delta", [0.1, 0.01])
def test_reflections_are_the_cheaper_route_and_far_below_the_paper(promise, delta):
    ours, upsilon = (
        pu.transform_cost(2, 2, access="copies", delta=delta, route=route, **promise)
        for route in ("reflections", "upsilon")
    )
    assert ours.copies < upsilon.copies
    assert 1000 * ours.copies < ours.paper["copies"]


def test_copies_are_those_in_the_decomposition():
    states = pu.Copies(qml.RX(0.3, 0)), pu.Copies(qml.RX(0.5, 0))
    for route in ("reflections", "upsilon"):
        op = pu.UhlmannTransform(*states, [0], [1], delta=0.8, s_min=0.6, route=route)
        cost = pu.transform_cost(1, 1, access="copies", delta=0.8, s_min=0.6, route=route)
        gates = op.decomposition()
        assert cost.copies == op.copies == sum(gate.name == "RX" for gate in gates)
        assert (cost.two_qubit_gates, cost.qubits) == (two_qubit(gates), 1 + len(op.wires))


@pytest.mark.parametrize("route", ["reflections", "upsilon"])
@pytest.mark.parametrize("access", ["copies", "mixed_copies"])
def test_predictions_past_the_limit_match_counts_below_it(monkeypatch, access, route):
    options = {"access": access, "route": route, "eigenvalue_min": 0.05}
    counted = pu.transform_cost(2, 2, **options)

    def refuse(*args, **kwargs):
        raise pu._checks.TooLargeError

    monkeypatch.setattr(pu.estimation.cost, "plan_transform", refuse)
    predicted = pu.transform_cost(2, 2, **options)
    assert predicted.extrapolated and not counted.extrapolated
    assert predicted.qubits == counted.qubits
    for name in ("degree", "copies", "two_qubit_gates"):
        assert 0.6 < getattr(predicted, name) / getattr(counted, name) < 1.6


@pytest.mark.parametrize("access", ["circuits", "copies", "mixed_copies"])
def test_any_size_gets_an_answer(access):
    cost = pu.transform_cost(50, 50, access=access)
    assert cost.extrapolated and "extrapolated" in str(cost)
    assert 1 < cost.degree * 0.05 / 2**50 < 6


@pytest.mark.parametrize("method", ["iterative", "phase_estimation", "sampling"])
def test_the_price_of_an_estimate(method):
    price = pu.estimate_cost(1, 1, delta=0.02, method=method)
    paid = pu.estimate_fidelity(
        np.eye(2) / 2, np.diag([0.9, 0.1]), [0], [1], delta=0.02, method=method, seed=0
    )
    assert price.degree == paid.degree
    assert (0.2 if method == "iterative" else 1) <= paid.queries / price.queries <= 1


def test_plots_take_an_axis():
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2)
    assert pu.plot.polynomial(pu.qsp.sign_polynomial(rank=2), axes[0]) is axes[0]
    assert pu.plot.cost(pu.transform_cost(50, 50), axes[1]) is axes[1]
    assert (len(axes[0].lines), len(axes[1].patches)) == (3, 5)
    plt.close(figure)


@pytest.mark.parametrize(
    "options, row, expected",
    [
        ({"rank": 2}, "Metger-Yuen", 4**25 / 0.05**2 * (2 / 0.05) ** 3),
        ({"s_min": 0.5, "metric": "diamond"}, "Metger-Yuen", 4**25 / 0.05**2 / 0.5**3),
        ({"s_min": 0.1}, "tomography", 16 / 0.05 / 0.1),
        ({"s_min": 1e-6, "access": "copies"}, "tomography", 16 / 0.05**2 * (4 / 0.05) ** 2),
        ({"s_min": 0.1, "rank": 1, "access": "mixed_copies"}, "tomography", 4 * 8 / 0.005**4),
        (
            {"s_min": 1e-9, "rank": 2, "eigenvalue_min": 0.1, "access": "mixed_copies"},
            "the paper",
            4 / 0.05**2 / 0.025**3 * 200,
        ),
    ],
)
def test_orders_are_those_of_the_theorems(options, row, expected):
    assert pu.transform_cost(2, 2, **options).orders[row] == pytest.approx(expected)


def test_the_lower_bound_respects_s_min_and_a_spare_wire_is_shown():
    plain, spared = (pu.transform_cost(50, 50, s_min=0.1, spare_wires=k) for k in (0, 1))
    assert plain.orders["lower bound"] == 3
    assert (plain.with_spare_wire, spared.with_spare_wire) == (spared.two_qubit_gates, None)
    estimate = pu.estimate_cost(4, 4, delta=0.1, rank=2)
    assert estimate.with_spare_wire < estimate.two_qubit_gates
