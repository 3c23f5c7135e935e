"""The forms that a data set may have in `fidelity_matrix`."""

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose

import pl_uhlmann as pu

X = np.array([0.3, 1.1, 2.0, 2.6])


def encode(x, p=None):
    """Leaves diag(cos², sin²) of x/2 on wire 0, which noise of the phase does not change."""
    qml.RY(x, 0)
    qml.CNOT([0, "other"])
    if p is not None:
        qml.PhaseFlip(p, 0)


def exact(x, y):
    return np.cos(np.subtract.outer(x, y) / 2) ** 2


@pytest.mark.parametrize("backend", ["lightning.qubit", "default.qubit", "mps"])
@pytest.mark.parametrize("p", [None, 0.1, X / 10])
def test_one_circuit_with_a_batch_is_a_list_of_states(backend, p):
    found = pu.fidelity_matrix(lambda: encode(X, p), [0], backend=backend)
    assert_allclose(found, exact(X, X), atol=1e-12)
    others = [np.diag([np.cos(y / 2), np.sin(y / 2)]) ** 2 for y in (0.5, 0.7)]
    tape = qml.tape.make_qscript(encode)(X, p)
    assert_allclose(
        pu.fidelity_matrix(others, [0], others=tape, backend=backend), exact([0.5, 0.7], X)
    )


@pytest.mark.parametrize("backend", ["lightning.qubit", "mps"])
@pytest.mark.parametrize("framework", ["autograd", "torch"])
def test_the_gradient_through_a_batch(backend, framework):
    def total(x):
        return pu.fidelity_matrix(lambda: encode(x), [0], backend=backend)[0].sum()

    wanted = ref.finite_difference(lambda x: exact(x, x)[0].sum(), X)
    assert_allclose(ref.gradient(framework, total, X), wanted, atol=1e-8)


def test_arrays_bring_their_own_purifying_wires():
    kets = [np.eye(8)[0], np.array([0.6, 0, 0, 0.8]), np.diag([0.5, 0.5])]
    assert_allclose(pu.fidelity_matrix(kets, [0])[0], [1, 0.36, 0.5])


@pytest.mark.parametrize("p", [None, 0.1])
def test_the_trace_does_not_grow_with_the_data_set(p):
    jax = pytest.importorskip("jax")

    def as_batch(x):
        return pu.fidelity_matrix(lambda: encode(x, p), [0])

    def as_list(x):
        return pu.fidelity_matrix([lambda own=own: encode(own, p) for own in x], [0])

    def length(function, count):
        return len(jax.make_jaxpr(function)(np.linspace(0, 1, count)).eqns)

    assert length(as_batch, 40) <= length(as_batch, 20)
    # Taking a list apart and stacking it again is all that is left for each state.
    assert length(as_list, 30) - length(as_list, 20) <= 10 * 4
    assert_allclose(jax.jit(as_batch)(X), exact(X, X), atol=1e-12)


def test_listed_circuits_that_differ_in_their_noise_alone():
    rates = np.array([0.0, 0.1, 0.3])
    found = pu.fidelity_matrix([qml.BitFlip(p, 0) for p in rates], [0])
    angles = 2 * np.arcsin(rates**0.5)
    assert_allclose(found, exact(angles, angles), atol=1e-12)


def test_a_batch_in_one_block_of_several():
    def state():
        qml.RY(X, 0)
        for wire in range(1, 30):
            qml.BitFlip(0.1, wire)

    assert_allclose(pu.fidelity_matrix(state, range(30)), exact(X, X), atol=1e-12)


@pytest.mark.parametrize(
    "states, message",
    [
        (lambda: encode(0.1), "or one circuit whose gates hold a batch"),
        ([qml.RY(X, 0), qml.H(0)], r"batch in states\[0\].*one quantum function"),
        (lambda: encode(X, X[:2] / 10), r"batches of the sizes \[2, 4\]"),
    ],
)
def test_what_is_no_data_set_is_refused(states, message):
    with pytest.raises(ValueError, match=message):
        pu.fidelity_matrix(states, [0])


@pytest.mark.parametrize(
    ("make", "overlap"),
    [
        (lambda x: qml.PauliError("X", x, 0), (0.02**0.5 + 0.72**0.5) ** 2),
        (lambda x: qml.DiagonalQubitUnitary(np.exp([0, 1j * x]), 0), 1),
        (lambda x: qml.ArbitraryUnitary(np.array([x, 0, 0]), [0]), np.cos(0.05) ** 2),
    ],
)
def test_alike_circuits_whose_gates_take_no_batch(make, overlap):
    assert_allclose(pu.fidelity_matrix([[make(0.1)], [make(0.2)]], [0])[0, 1], overlap)


@pytest.mark.parametrize("rank", [1, 2, 4])
def test_a_kernel_of_several_blocks_is_exactly_symmetric(rank, rng):
    states = [ref.purification(rng, 4, rank) for _ in range(70)]
    purifying = range(2, 2 + rank // 2)
    kernel = pu.fidelity_matrix([state.ravel() for state in states], [0, 1], purifying)
    assert np.array_equal(kernel, kernel.T)
    assert_allclose(kernel, [[ref.fidelity(x, y) for y in states] for x in states], atol=1e-12)
