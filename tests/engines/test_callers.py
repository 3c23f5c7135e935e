"""Every caller on every engine that it can reach, with noise at 0, inside, and at 1.

Two wires are flipped with the probability p, or q in the other state, and then entangled. The two
states, and the Choi states of the two channels, have F = (√(pq) + √((1 − p)(1 − q)))⁴.
"""

import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose

import pl_uhlmann as pu
from pl_uhlmann.analysis import channels
from pl_uhlmann.engines import select

Q = 0.3


def flipped(p):
    return [qml.BitFlip(p, 0), qml.BitFlip(p, 1), qml.H(1), qml.CNOT([1, 0])]


def exact(p):
    return ((p * Q) ** 0.5 + ((1 - p) * (1 - Q)) ** 0.5) ** 4


def by_qnode(p, backend):
    def circuit():
        # A pure MPS holds no channel, and so is given their dilations.
        (
            pu.purify(flipped, [2, 3])
            if select.ENVIRONMENT_OF_PURE_MPS and backend == "mps"
            else flipped
        )(p)
        return pu.fidelity(lambda: flipped(Q), [0, 1], delta=0)

    return qml.QNode(circuit, qml.device("uhlmann.qubit", backend=backend))()


def by_kernel(p, backend):
    return pu.fidelity_matrix([flipped(p), flipped(Q)], [0, 1], [], backend=backend)[0, 1]


def by_bounds(p, _):
    found = pu.fidelity_bounds(flipped(p), flipped(Q), [0, 1])
    assert found.lower <= exact(p) <= found.upper <= found.lower + 1e-5
    return (found.lower + found.upper) / 2


def by_channel(p, _):
    return pu.process_fidelity(flipped(p), flipped(Q))


def by_estimator(p, backend):
    options = {"device": qml.device("uhlmann.qubit", backend=backend), "s_min": 0.01, "seed": 1}
    return pu.estimate_fidelity(
        flipped(p), flipped(Q), [0, 1], [2, 3], delta=0.01, **options
    ).fidelity


DEFAULT = "lightning.qubit"
# The backend, and the thresholds that bring so small a problem to each engine.
ARRAYS = {(select, "_arrays_are_cheaper"): lambda *_: True}
VECTORS = ARRAYS | {(select, "needs_density"): lambda *_, **__: False}
ENGINES = {
    "StateVectorEngine": (DEFAULT, VECTORS),
    "DensityEngine": (DEFAULT, ARRAYS),
    "BackendEngine": ("default.qubit", VECTORS),
    "MPSEngine": ("mps", {}),
    "PurifiedMPSEngine": (
        "mps",
        {(select, "TOO_NARROW_FOR_MPS"): 0, (select, "ENVIRONMENT_OF_PURE_MPS"): 0},
    ),
}
CALLERS = by_qnode, by_kernel, by_bounds, by_channel, by_estimator
# Bounds and channels have no backend, and an estimator needs a spectrum.
UNREACHED = {(by_estimator, "PurifiedMPSEngine")} | {
    (caller, engine)
    for caller in (by_bounds, by_channel)
    for engine in ("BackendEngine", "MPSEngine")
}


@pytest.fixture(
    params=[(c, e) for c in CALLERS for e in ENGINES if (c, e) not in UNREACHED],
    ids=lambda pair: f"{pair[0].__name__}-{pair[1]}",
)
def route(request, monkeypatch, without_replay):
    (caller, name), chosen, choose = request.param, [], select.select_engine
    backend, settings = ENGINES[name]
    for (module, key), value in {**settings, (channels, "DENSITY_IS_QUICK"): 0}.items():
        monkeypatch.setattr(module, key, value)
    monkeypatch.setattr(channels, "VECTOR_FOR_MPS", 0)
    monkeypatch.setattr(select, "select_engine", lambda *a: chosen.append(choose(*a)) or chosen[-1])

    def function(p):
        value = caller(p, backend)
        # A kernel backpropagates through whole vectors, whatever its backend.
        traced = caller is by_kernel and name == "BackendEngine" and not isinstance(p, float)
        assert type(chosen[-1]).__name__ == ("StateVectorEngine" if traced else name)
        return value

    return caller, function


def test_every_engine_is_here():
    assert set(ENGINES) == {kind.__name__ for kind in select.ENGINES}


@pytest.mark.parametrize("p", [0.0, 0.1, 1.0])
def test_the_value_and_the_derivative_from_inside(route, p):
    caller, function = route
    assert_allclose(
        function(p), exact(p), atol={by_estimator: 0.02, by_bounds: 1e-6}.get(caller, 1e-12)
    )
    if caller in (by_bounds, by_estimator):
        return
    differentiated = qml.grad(function)
    slope = differentiated(qml.numpy.array(p))
    assert_allclose(differentiated.forward, exact(p), atol=1e-6)
    if p == 0.1:
        assert_allclose(slope, ref.finite_difference(exact, p), rtol=1e-6)
    else:  # F rises as a square root from either edge
        assert slope * (1 - 2 * p) > 1e4
