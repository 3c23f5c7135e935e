"""JAX without double precision warns where it drops a part of a gradient, and only there."""

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose

import pl_uhlmann as pu

jax = pytest.importorskip("jax")
FULL = np.eye(4) / 4


def noise(p, wires=(0, 1)):
    """Its eigenvalues are (1 − p)², p (1 − p) twice, and p²."""
    for wire in wires:
        qml.BitFlip(p, wire)
    qml.Rot(0.3, 1.1, 0.5, 0)
    qml.Rot(0.9, 0.7, 0.2, 1)
    qml.CNOT([0, 1])


def measured(target, wires=(0, 1)):
    @qml.qnode(qml.device("uhlmann.qubit"))
    def circuit(p):
        noise(p, wires)
        return pu.fidelity(target, [0, 1], delta=0)

    return circuit


def root_fidelity(p):
    """Of a matrix with the same eigenvalues."""
    one = np.full((2, 2), 0.5) - p * np.array([[0, 1], [1, 0]])
    return pu.math.root_fidelity(jax.numpy.kron(one, one), FULL)


@pytest.fixture(autouse=True)
def single_precision():
    with ref.single_precision():
        yield


@pytest.mark.parametrize("function", [measured(FULL), root_fidelity], ids=["QNode", "math"])
def test_weak_noise_is_warned_of_at_run_time(function):
    gradient = jax.jit(jax.grad(jax.jit(function)))
    gradient(0.1).block_until_ready()
    with pytest.warns(pu.UhlmannWarning, match="jax_enable_x64"):
        gradient(1e-4).block_until_ready()


def test_one_entry_of_a_batch_is_enough():
    gradients = jax.jit(jax.vmap(jax.grad(measured(FULL))))
    rates = np.array([0.1, 0.2])
    roots = np.sqrt(rates), np.sqrt(1 - rates)  # F = (√p + √(1 − p))⁴ / 4
    assert_allclose(gradients(rates), sum(roots) ** 3 * (1 / roots[0] - 1 / roots[1]) / 2, 1e-4)
    with pytest.warns(pu.UhlmannWarning, match="jax_enable_x64"):
        gradients(np.array([0.1, 1e-4])).block_until_ready()


def test_no_warning_for_a_value():
    assert_allclose(jax.jit(measured(FULL))(1e-4), (0.01 + 0.9999**0.5) ** 4 / 4, atol=2e-4)


def test_no_warning_for_one_error_alone():
    slope = jax.jit(jax.grad(measured(FULL, wires=[0])))
    for p in 0.1, 5e-4:  # F = (1 + 2 √(p (1 − p))) / 4
        assert_allclose(slope(p), (1 - 2 * p) / np.sqrt(p * (1 - p)) / 4, rtol=1e-3)


def test_no_warning_for_a_low_rank_with_eigenvalues_that_are_only_rounding(rng):
    gradient = jax.jit(jax.grad(lambda rho: pu.math.fidelity(rho, np.eye(16) / 16)))
    for _ in range(40):
        assert np.isfinite(gradient(ref.density(rng, 16, 3))).all()


@pytest.mark.parametrize(("target", "p"), [(np.diag([0.5, 0, 0.5, 0]), 1e-4), (FULL, 0.01)])
def test_no_warning_if_nothing_that_matters_is_dropped(target, p):
    circuit = measured(target)
    wanted = ref.finite_difference(lambda x: circuit(float(x)), p, 1e-7)  # in NumPy's doubles
    assert_allclose(jax.jit(jax.grad(circuit))(p), wanted, rtol=2e-3)
