"""Gradients of a fidelity whose own states hold a transformation."""

import numpy as np
import pennylane as qml
import pytest
import reference as ref
import reference_simulator as simulator
from numpy.testing import assert_allclose

import pl_uhlmann as pu

WIRES = [0, 1, 2, 3]
RHO, SIGMA = [qml.RY(1.0, 0), qml.CNOT([0, 1])], [qml.RY(2.0, 0), qml.CRX(2.0, [0, 1])]


def state(angle, transformed):
    qml.RY(angle, 0)
    qml.CNOT([0, 1])
    if transformed:
        pu.UhlmannTransform(RHO, SIGMA, [0], [1], work_wires=[2, 3], degree=3)
    qml.CRY(0.7, [1, 0])


def by_gates(angle, transformed):
    tape = qml.tape.make_qscript(state)(angle, transformed)
    (tape,), _ = qml.transforms.decompose(tape, max_expansion=1)
    return simulator.partial_trace(simulator.simulate(tape.operations, WIRES), WIRES, [0])


@pytest.mark.parametrize("backend", [None, "default.qubit"])
@pytest.mark.parametrize("trained", [0, 1])
@pytest.mark.parametrize("in_body", [True, False])
def test_the_adjoint_method(in_body, trained, backend):
    device = qml.device("uhlmann.qubit", **({"backend": backend} if backend else {}))

    @qml.qnode(device, diff_method="adjoint")
    def circuit(x, y):
        state(x, in_body)
        return pu.fidelity(lambda: state(y, not in_body), [0], WIRES[1:], delta=0)

    def expected(x, y):
        return simulator.singular_values(by_gates(x, in_body), by_gates(y, not in_body)).sum() ** 2

    def along(function):
        return lambda z: function(*((0.4, z[0]) if trained else (z[0], 0.4)))

    z = np.array([1.9])
    wanted = ref.finite_difference(along(expected), z)
    assert abs(wanted) > 0.01
    assert_allclose(ref.gradient("autograd", along(circuit), z), wanted, atol=1e-6)
