"""Every operation's value and gradient in a fidelity, against finite differences of its matrix."""

import os
import zlib

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose
from operations import OPERATIONS, WIRES

import pl_uhlmann as pu

X = np.array([0.25, -0.9, 1.3])
KET = ref.purification(np.random.default_rng(1), 4, 1).ravel()
ROUTES = {
    "backprop": ("uhlmann.qubit", "best"),
    "adjoint": ("uhlmann.qubit", "adjoint"),
    "mixed": ("uhlmann.mixed", "best"),
    "gates": ("lightning.qubit", "best"),
}
REFUSED = {
    ("BlockEncode", "torch"): "cut its torch tensor off",
    ("ControlledQubitUnitary", "autograd"): "Base must be a matrix",  # PennyLane's own refusal
}
CASES = [(route, framework) for route in ROUTES for framework in ("autograd", "torch", "jit")]


def cases():
    """Two cases an operation, by its name. SWEEP=all runs all twelve."""
    for name in OPERATIONS:
        pick = zlib.crc32(name.encode())
        chosen = [CASES[pick % 9], CASES[9 + pick % 2]]
        for case in CASES if os.environ.get("SWEEP") == "all" else chosen:
            yield name, *case


def scramble(seed):
    weights = np.random.default_rng(seed).normal(size=(1, 4, 3))
    return qml.StronglyEntanglingLayers(weights, WIRES)


BEFORE, AFTER = (qml.matrix(scramble(seed)) for seed in (0, 1))


@pytest.mark.parametrize("name, route, framework", list(cases()))
def test_value_and_gradient_are_those_of_the_matrix(name, route, framework):
    def expected(x):
        state = AFTER @ qml.matrix(OPERATIONS[name](x), WIRES) @ BEFORE[:, 0]
        return np.linalg.norm(KET.conj() @ state.reshape(4, 4)) ** 4

    @qml.qnode(qml.device(ROUTES[route][0]), diff_method=ROUTES[route][1])
    def circuit(x):
        scramble(0)
        OPERATIONS[name](x)
        qml.RZ(0 * x[0], 0)
        scramble(1)
        return pu.fidelity(KET, [0, 1], [2, 3], degree=1)

    assert_allclose(circuit(X), expected(X), atol=1e-9)
    if cause := REFUSED.get((name.split(",")[0], framework)):
        with pytest.raises(ValueError, match=cause):
            ref.gradient(framework, circuit, X)
        return
    assert_allclose(
        ref.gradient(framework, circuit, X), ref.finite_difference(expected, X), atol=1e-7
    )
