import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose

import pl_uhlmann as pu
from pl_uhlmann._internals import tools, workflow

jax = pytest.importorskip("jax")

catalyst = pytest.importorskip("catalyst", reason="needs the [catalyst] extra")
X = np.array([1.1, 0.4, 0.8])


def circuit(x, **options):
    qml.Rot(x[1], x[0], 0.3, 0)
    qml.CNOT([0, 1])
    return pu.fidelity([qml.RY(x[2], 0), qml.CRX(1.0, [0, 1])], [0], [1], **options)


def on(name, function=circuit, **options):
    return qml.QNode(lambda x: function(x, **options), qml.device(name, wires=4))


@pytest.mark.parametrize("options", [{}, {"degree": 1}])
def test_value_and_gradient(options):
    compiled, exact = on("lightning.qubit", **options), on("uhlmann.qubit", **options)
    value, slopes = qml.qjit(lambda x: (compiled(x), catalyst.grad(compiled)(x)))(X)
    assert_allclose(value, exact(X))
    assert_allclose(slopes, ref.gradient("autograd", exact, X), atol=1e-10)


def test_the_program_does_not_grow_with_the_degree():
    def gates(degree):
        return qml.qjit(on("lightning.qubit", degree=degree), target="jaxpr")

    programs = [gates(degree) for degree in (5, 2001)]
    for program in programs:
        program.jit_compile((X,))
    assert str(programs[0].jaxpr).count("qinst") == str(programs[1].jaxpr).count("qinst") > 10


def test_beside_an_energy():
    def both(x):
        value = circuit(x, degree=3)
        return value, qml.expval(qml.Z(0))

    compiled = qml.qjit(pu.expand_fidelity(on("lightning.qubit", both)))
    assert_allclose(compiled(X), on("uhlmann.qubit", both)(X))
    with pytest.raises(ValueError, match="expand_fidelity"):
        qml.qjit(on("lightning.qubit", both))(X)


def test_what_cannot_work_says_why():
    def looped(x):
        qml.for_loop(0, 2, 1)(lambda k: qml.RY(x[k], 0) and None)()
        return circuit(x)

    for node, message in [
        (on("lightning.qubit", delta=0), "delta=0"),
        (on("lightning.qubit", looped), "Catalyst's ForLoop"),
        (on("uhlmann.qubit"), "cannot compile the uhlmann devices"),
        (on("uhlmann.mixed"), "cannot compile the uhlmann devices"),
    ]:
        with pytest.raises(Exception, match=message):
            qml.qjit(node)(X)
    for node, message in [
        (on("lightning.qubit", gradient="envelope"), "envelope"),
        (
            on(
                "lightning.qubit",
                lambda x: pu.fidelity(x[:2] / (x[0] ** 2 + x[1] ** 2) ** 0.5, [0]),
            ),
            "traced state",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            qml.qjit(catalyst.grad(node))(X)
        with pytest.raises(ValueError, match=message):
            jax.grad(qml.qjit(node))(X)
    qml.capture.enable()
    try:
        with pytest.raises(ValueError, match="program capture"):
            on("lightning.qubit")(X)
    finally:
        qml.capture.disable()


def test_autograph():
    @qml.qnode(qml.device("lightning.qubit", wires=4))
    def circuit(angle):
        qml.RY(angle, 0)
        qml.CNOT([0, 1])
        return pu.fidelity(np.diag([0.6, 0.4]), [0], degree=1)

    wanted = (0.6 * np.cos(0.55) ** 2 + 0.4 * np.sin(0.55) ** 2) ** 2  # (Tr ρσ)², at degree 1
    # A call beforehand leaves the QNode with a view of its device.
    assert_allclose([circuit(1.1), qml.qjit(circuit, autograph=True)(1.1)], wanted)


def test_one_overlap_as_the_first_fidelity_of_a_process():
    """PennyLane's tools are then probed while Catalyst is tracing."""
    tools._require_found.cache_clear()
    workflow.require_known_stack.cache_clear()

    def overlap(x):
        qml.RY(x[0], 0)
        return pu.fidelity(qml.RY(0.4, 0), [0], delta=0)

    compiled = on("lightning.qubit", overlap)
    value, slopes = qml.qjit(lambda x: (compiled(x), catalyst.grad(compiled)(x)))(X)
    assert_allclose([value, slopes[0]], [np.cos(0.35) ** 2, -np.sin(0.7) / 2])
