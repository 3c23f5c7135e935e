"""What every engine must do, on one problem that is solved in closed form.

cos(θ/2)|00⟩ + sin(θ/2)|11⟩ leaves a diagonal state on its first wire. Two such states have the
singular values cos(a/2) cos(b/2) and sin(a/2) sin(b/2), and so F = cos²((a − b)/2).
"""

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from reference import FRAMEWORKS, finite_difference, gradient

import pl_uhlmann as pu
from pl_uhlmann.engines import select

X = np.array([1.1, 0.4])
# The device, its options and the method of differentiation that lead to each engine.
SETUPS = {
    "state vector": ("uhlmann.qubit", {}, "best"),
    "fused backend": ("uhlmann.qubit", {}, "adjoint"),
    "chosen backend": ("uhlmann.qubit", {"backend": "default.qubit"}, "best"),
    "MPS": ("uhlmann.qubit", {"backend": "mps"}, "best"),
    "density matrix": ("uhlmann.mixed", {}, "best"),
    "purified MPS": ("uhlmann.mixed", {"backend": "mps"}, "best"),
}
ENGINES = {
    "state vector": "StateVectorEngine",
    "fused backend": "BackendEngine",
    "chosen backend": "BackendEngine",
    "MPS": "MPSEngine",
    "density matrix": "DensityEngine",
    "purified MPS": "PurifiedMPSEngine",
}


@pytest.fixture(params=SETUPS)
def setup(request, monkeypatch):
    monkeypatch.setattr(select, "TOO_NARROW_FOR_MPS", 0)
    return request.param


def entangled(angle, wires=(0, 1), noisy=False):
    qml.RY(angle, wires[0])
    qml.CNOT(wires)
    if noisy:  # which leaves the first wire's state as it is
        qml.PhaseFlip(0.2, wires[0])


def qnode(setup, measure, wires=(0, 1), shots=None):
    name, options, method = SETUPS[setup]

    def circuit(x):
        entangled(x[0], wires, noisy=name == "uhlmann.mixed")
        return measure(x)

    device = qml.device(name, seed=1, **options)
    return qml.QNode(circuit, device, shots=shots, diff_method="best" if shots else method)


def fidelity(x, wires=(0, 1), **options):
    return pu.fidelity(lambda: entangled(x[1], wires), wires[:1], **(options or {"delta": 0}))


def exact(x):
    return np.cos((x[0] - x[1]) / 2) ** 2


def at_degree(x, held=None):
    """The circuit's value, with the transformation of the point `held` if that is given."""
    points = x, x if held is None else held
    values = [np.array([np.cos(y / 2).prod(), np.sin(y / 2).prod()]) for y in points]
    response = pu.qsp.sign_polynomial(rank=2, degree=5).phases().response
    return abs(values[0] @ response(values[1])) ** 2


def test_every_engine_is_here_and_is_the_one_that_runs(setup, monkeypatch):
    assert set(ENGINES.values()) == {kind.__name__ for kind in select.ENGINES}
    chosen, choose = [], select.select_engine

    def watched(*args):
        chosen.append(choose(*args))
        return chosen[-1]

    monkeypatch.setattr(select, "select_engine", watched)
    gradient("autograd", qnode(setup, fidelity), X)
    assert type(chosen[-1]).__name__ == ENGINES[setup]


@pytest.mark.parametrize("wires", [(0, 1), (1, 0), (5, 2), ("b", "a")])
def test_the_value_on_any_wires(setup, wires):
    assert_allclose(qnode(setup, lambda x: fidelity(x, wires), wires)(X), exact(X), atol=1e-12)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_the_gradient_in_both_states(setup, framework):
    wanted = np.sin(X[0] - X[1]) / 2 * np.array([-1, 1])
    assert_allclose(gradient(framework, qnode(setup, fidelity), X), wanted, atol=1e-9)


@pytest.mark.parametrize("kind", ["circuit", "envelope"])
def test_the_error_of_a_finite_degree_is_included(setup, kind):
    circuit = qnode(setup, lambda x: fidelity(x, degree=5, gradient=kind))
    if setup == "purified MPS":  # which has bounds on F, and no spectrum
        with pytest.raises(ValueError, match="degree asks for"):
            circuit(X)
        return
    assert_allclose(circuit(X), at_degree(X), atol=1e-10)
    assert circuit(X) < exact(X) - 0.01
    wanted = finite_difference(lambda x: at_degree(x, X if kind == "envelope" else None), X)
    assert_allclose(gradient("autograd", circuit, X), wanted, atol=1e-7)


def test_other_measurements_and_their_gradients(setup):
    def measure(x):
        results = qml.expval(qml.Z(1)), fidelity(x)
        return results if means_only else (*results, qml.probs(0), qml.var(qml.Z(0)))

    def loss(results):
        more = 0 if means_only else 3 * results[2][1] + 4 * results[3]
        return results[0] + 2 * results[1] + more

    means_only = setup == "purified MPS"

    def wanted(x):
        return np.cos(x[0]), exact(x), [0, np.sin(x[0] / 2) ** 2], np.sin(x[0]) ** 2

    circuit = qnode(setup, measure)
    assert_allclose(loss(circuit(X)), loss(wanted(X)), atol=1e-12)
    found = gradient("autograd", lambda x: loss(circuit(x)), X)
    assert_allclose(found, finite_difference(lambda x: loss(wanted(x)), X), atol=1e-7)


def test_batches_of_bodies_and_of_targets(setup):
    angles = np.array([0.3, 1.2, 2.0])
    assert_allclose(qnode(setup, fidelity)([angles, 0.4]), exact([angles, 0.4]), atol=1e-12)
    targets = np.array([np.diag([np.cos(b / 2), np.sin(b / 2)]) ** 2 for b in angles])
    found = qnode(setup, lambda _: pu.fidelity(targets, [0], delta=0))(X)
    assert_allclose(found, exact([X[0], angles]), atol=1e-12)


def test_a_target_with_more_purifying_wires(setup):
    ket = np.zeros(8)
    ket[[0, 7]] = np.cos(X[1] / 2), np.sin(X[1] / 2)
    circuit = qnode(setup, lambda _: pu.fidelity(ket, [0], delta=0))
    assert_allclose(circuit(X), exact(X), atol=1e-12)
    assert_allclose(gradient("autograd", circuit, X), [-np.sin(X[0] - X[1]) / 2, 0], atol=1e-9)


@pytest.mark.parametrize("angles, value", [((0.8, 0.8), 1), ((0, np.pi), 0), ((0, 0), 1)])
def test_equal_and_orthogonal_states_are_stationary(setup, angles, value):
    circuit = qnode(setup, fidelity)
    assert_allclose(circuit(np.array(angles, dtype=float)), value, atol=1e-12)
    assert_allclose(gradient("autograd", circuit, angles), 0, atol=1e-7)


def test_shots(setup):
    circuit = qnode(setup, fidelity, shots=40_000)
    assert 0 < abs(circuit(X) - exact(X)) < 0.01
    assert_allclose(gradient("autograd", circuit, X), finite_difference(exact, X), atol=0.02)


def test_an_estimate(setup):
    name, options, _ = SETUPS[setup]
    states = (lambda angle=angle: entangled(angle) for angle in X)
    device = qml.device(name, **options)
    found = pu.estimate_fidelity(*states, [0], [1], delta=0.1, s_min=0.1, device=device, seed=1)
    assert abs(found.root_fidelity - exact(X) ** 0.5) < 0.1
