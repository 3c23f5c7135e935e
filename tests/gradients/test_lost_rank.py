"""Gradients where the product ρσ has a lower rank than either state.

One singular value of √σ √ρ is then exactly zero, and is computed as noise. Its slope in a density
matrix is divided by that noise.
"""

from functools import partial

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose
from scipy.stats import unitary_group

import pl_uhlmann as pu
from pl_uhlmann.linalg.factors import product_svd

WIRES = range(3)
TURN = unitary_group.rvs(8, random_state=3)
SHARED = np.array([0.6, 0.48, 0, 0.64, 0, 0, 0, 0])
# ρ lies on the levels 0, 1 and 2. So F = ⟨v|ρ|v⟩/2 for the vector v = SHARED.
SIGMA = TURN @ (np.outer(SHARED, SHARED) + np.diag(np.eye(8)[5])) @ TURN.conj().T / 2


def in_a_qnode(body, target, device="uhlmann.qubit", **options):
    @qml.qnode(qml.device(device))
    def circuit():
        qml.QubitDensityMatrix(body, WIRES)
        return pu.fidelity(target, WIRES, delta=0, **options)

    return circuit()


ROUTES = {
    "math.fidelity": lambda rho: pu.math.fidelity(rho, SIGMA),
    "root_fidelity": lambda rho: pu.math.root_fidelity(SIGMA, rho) ** 2,
    "bures_distance": lambda rho: (1 - pu.math.bures_distance(rho, SIGMA) ** 2 / 2) ** 2,
    "body": lambda rho: in_a_qnode(rho, SIGMA),
    "envelope": lambda rho: in_a_qnode(rho, SIGMA, gradient="envelope"),
    "target": lambda rho: in_a_qnode(SIGMA, rho),
    "in a target": lambda rho: in_a_qnode(SIGMA, lambda: qml.QubitDensityMatrix(rho, WIRES)),
    "uhlmann.mixed": lambda rho: in_a_qnode(rho, SIGMA, "uhlmann.mixed"),
    "lightning.qubit": lambda rho: in_a_qnode(SIGMA, rho, "lightning.qubit"),
    "default.mixed": lambda rho: in_a_qnode(rho, SIGMA, "default.mixed"),
    "kernel": lambda rho: pu.fidelity_matrix([rho, SIGMA], WIRES, range(3, 6))[0, 1],
    # A channel from one level, whose Choi matrix is the state that it makes.
    "Choi": lambda rho: pu.process_fidelity(*(pu.Channel.from_choi(m, 1) for m in (rho, SIGMA))),
}


def moving(x, least):
    ends = ([1 - least, 0, least], [0, 1 - least, least])
    first, second = (ref.like(TURN[:, :3] * end @ TURN[:, :3].conj().T, x) for end in ends)
    return (1 - x) * first + x * second


def slope(least):
    return (1 - least) * (SHARED[1] ** 2 - SHARED[0] ** 2) / 2


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("least", "single"), [(1e-6, False), (0.1, True), (1e-5, True)])
def test_a_value_that_is_only_noise_has_no_slope(route, least, single):
    torch = pytest.importorskip("torch")
    dtype = torch.complex64 if single else torch.complex128
    found = ref.gradient("torch", lambda x: ROUTES[route](moving(x, least).to(dtype)), 0.3)
    assert_allclose(found, slope(least), atol=1e-5 if single else 1e-10)


@pytest.mark.parametrize("framework", ["autograd", "jit"])
def test_nor_has_it_any_curvature(framework):
    def value(x):
        return pu.math.fidelity(moving(x**2, 1e-6), SIGMA)

    assert_allclose(ref.second_derivative(framework, value, 0.5), 2 * slope(1e-6), atol=1e-8)


def test_a_tiny_population_that_is_exact_keeps_its_steep_slope():
    def value(p):
        return pu.math.fidelity(qml.math.diag(qml.math.stack([1 - p, p])), np.eye(2) / 2)

    assert_allclose(ref.gradient("autograd", value, 1e-20), 0.5e10)


def in_single(matrix):
    return matrix.to(pytest.importorskip("torch").complex64)


def test_nor_any_curvature_in_single_precision():
    def value(x):
        return pu.math.fidelity(in_single(moving(x**2, 1e-3)), SIGMA)

    assert_allclose(ref.second_derivative("torch", value, 0.55), 2 * slope(1e-3), atol=1e-5)


def test_on_the_support_of_a_far_narrower_target():
    idle = np.diag(np.eye(8)[0])

    @qml.qnode(qml.device("uhlmann.qubit"))
    def circuit(x):
        qml.QubitDensityMatrix(in_single(moving(x, 1e-5)), WIRES)
        qml.Identity(range(3, 6))
        return pu.fidelity(np.kron(SIGMA, idle), range(6), delta=0)

    assert_allclose(ref.gradient("torch", circuit, 0.3), slope(1e-5), atol=1e-5)


def test_a_single_precision_state_moves_towards_an_orthogonal_ket():
    def value(x):
        start, end = (ref.like(np.outer(ket, ket.conj()), x) for ket in TURN[:2])
        return pu.math.fidelity(in_single((1 - x) * start + x * end), TURN[1])

    assert_allclose(ref.gradient("torch", value, 0.0), 1, atol=1e-6)
    assert_allclose(ref.second_derivative("torch", lambda x: value(x**2), 0.0), 2, atol=1e-5)


def test_a_single_precision_state_that_is_orthogonal_to_a_mixed_one_is_warned_of():
    mixed = TURN[:, 4:6] @ TURN[:, 4:6].conj().T / 2
    with pytest.warns(pu.UhlmannWarning, match="orthogonal to a mixed state"):
        ref.gradient("torch", lambda x: pu.math.fidelity(in_single(moving(x, 0.1)), mixed), 0.3)


def test_single_precision_finds_no_more_values_than_a_factor_has_columns(rng):
    """The SVD's own rounding adds one, in a few of these pairs."""
    factors = (rng.normal(size=(2, 100, 32, 32, 2)) @ [1, 1j]) * np.geomspace(1, 1e-4, 32)
    factors[0, ..., -2:] = 0
    factors /= np.linalg.norm(factors, axis=(-2, -1), keepdims=True)
    with ref.single_precision():
        values = product_svd(*map(pytest.importorskip("jax.numpy").array, factors)).values
    assert not values[:, -2:].any()


def test_many_true_eigenvalues_near_the_rounding_keep_their_slopes(rng):
    side, noise = 256, 1e-5
    ket = unitary_group.rvs(side, random_state=rng)[0]

    def value(p):
        pure, mixed = ref.like(np.outer(ket, ket.conj()), p), np.eye(side) / side
        return pu.math.fidelity(in_single((1 - p) * pure + p * ref.like(mixed, p)), mixed)

    def exact(p):
        return (np.sqrt(1 - p + p / side) + (side - 1) * np.sqrt(p / side)) ** 2 / side

    expected = ref.finite_difference(exact, noise, 1e-9)
    assert_allclose(ref.gradient("torch", value, noise), expected, rtol=0.01)


@pytest.mark.parametrize("trainable", [False, True])
def test_weak_noise_after_a_single_precision_matrix_keeps_its_slope(trainable):
    start = ref.as_tensor(np.diag(np.float32([1, 0])), requires_grad=trainable)

    @qml.qnode(qml.device("uhlmann.qubit"))
    def circuit(p):
        qml.QubitDensityMatrix(start, 0)
        qml.BitFlip(p, 0)
        qml.Rot(0.3, 1.1, 0.5, 0)
        return pu.fidelity(np.eye(2) / 2, [0], delta=0)  # 1/2 + √(p(1 − p))

    assert_allclose(ref.gradient("torch", circuit, 1e-8), 5000, rtol=1e-4)


def then_gates(rho, spectators=0):
    """The matrix, and gates that come to nothing on its wires. The spectators stay in use."""
    qml.QubitDensityMatrix(rho, WIRES)
    others = range(3, 3 + spectators)
    for sign in 1, -1:
        qml.IsingXY(0.7 * sign, [0, 2])
    for wire in [*others, *others]:
        qml.CNOT([0, wire])


def of_circuits(body, target, wires=WIRES, **options):
    def circuit():
        body()
        return pu.fidelity(target, wires, delta=0)

    return qml.QNode(circuit, qml.device("uhlmann.qubit"), **options)()


def with_weak_noise(rho):
    then_gates(rho)
    qml.PhaseDamping(0.0, 0)


WIDE_SIGMA = partial(then_gates, SIGMA, 7)
PURIFIED = {
    "target": lambda rho: in_a_qnode(SIGMA, partial(then_gates, rho)),
    "noisy target": lambda rho: in_a_qnode(SIGMA, partial(with_weak_noise, rho)),
    "listed": lambda rho: in_a_qnode(np.stack([SIGMA] * 2), [partial(then_gates, rho)] * 2)[1],
    "wide body": lambda rho: of_circuits(partial(then_gates, rho, 7), SIGMA),
    "listed for a wide body": lambda rho: of_circuits(
        partial(then_gates, qml.math.stack([0 * rho + ref.like(SIGMA, rho), rho]).to(rho), 7),
        [partial(then_gates, SIGMA)] * 2,
    )[1],
    "adjoint": lambda rho: of_circuits(WIDE_SIGMA, rho, diff_method="adjoint"),
    "kernel": lambda rho: pu.fidelity_matrix([partial(then_gates, rho), SIGMA], WIRES)[0, 1],
}


def value_at(x, least):
    return (1 - least) * ((1 - x) * SHARED[0] ** 2 + x * SHARED[1] ** 2) / 2


@pytest.mark.parametrize("route", PURIFIED)
def test_a_single_precision_matrix_that_is_purified_keeps_its_gradient(route):
    found = ref.gradient("torch", lambda x: PURIFIED[route](in_single(moving(x, 0.1))), 0.3)
    assert_allclose(found, slope(0.1), atol=1e-6)


def test_it_may_still_gain_rank():
    # Where ρ gains the level 5, F has an infinite slope. The level 6 is one that σ lacks.
    gained = np.outer(TURN[:, 6], TURN[:, 6].conj())

    def value(x):
        return PURIFIED["target"](in_single((1 - x) * moving(0 * x, 0.1) + x * ref.like(gained, x)))

    assert_allclose(ref.gradient("torch", value, 0.0), -value_at(0, 0.1), atol=1e-6)


def test_a_wide_measurement_beside_it_needs_no_density_matrix():
    @qml.qnode(qml.device("uhlmann.qubit"))
    def circuit(x):
        then_gates(in_single(moving(x, 0.1)), 15)
        return pu.fidelity(SIGMA, WIRES, delta=0), qml.probs(range(18))

    assert_allclose(ref.gradient("torch", lambda x: circuit(x)[0], 0.3), slope(0.1), atol=1e-6)


def with_itself(rho, wires, **options):
    body, target = (partial(then_gates, matrix, wires - 3) for matrix in (rho, SIGMA))
    return of_circuits(body, target, range(min(wires, 9)), **options)


def transformed(rho):
    pu.UhlmannTransform(SIGMA, rho, WIRES, range(3, 6), delta=0.3)


def on_a_chain(rho):
    def target():
        qml.QubitDensityMatrix(rho, 0)
        qml.H(0)

    @qml.qnode(qml.device("uhlmann.qubit", backend="mps"))
    def circuit():
        for wire in range(30):
            qml.IsingXX(0.5, [wire, wire + 1])
        return pu.fidelity(target, range(2), delta=0)

    return circuit()


UNMENDED = {
    "purify": lambda rho: in_a_qnode(SIGMA, pu.purify(partial(then_gates, rho), range(3, 6))),
    "worst case": lambda rho: pu.channel_fidelity(
        *(pu.Channel.from_choi(choi, 1) for choi in (SIGMA, rho))
    ),
    "wide system": lambda rho: with_itself(rho, 11),
    "wide system, adjoint": lambda rho: with_itself(rho, 11, diff_method="adjoint"),
    "in a template": lambda rho: of_circuits(partial(transformed, rho), SIGMA, range(3, 6)),
    "chain": lambda rho: on_a_chain(
        in_single(rho[0, 0] / rho[0, 0] * ref.as_tensor(np.diag([1, 0])))
    ),
}


@pytest.mark.parametrize("route", UNMENDED)
def test_where_it_cannot_be_run_twice_there_is_a_warning(route):
    with pytest.warns(pu.UhlmannWarning, match="is trainable, has low rank"):
        UNMENDED[route](in_single(moving(ref.as_tensor(0.3, requires_grad=True), 0.1)))


def test_without_doubles_jax_is_warned_only_with_a_gradient():
    jax = pytest.importorskip("jax")

    def value(x):
        return PURIFIED["target"](moving(x, 0.1))

    with ref.single_precision():
        assert_allclose(jax.jit(value)(0.3), value_at(0.3, 0.1), atol=3e-5)
        for gradient in jax.grad(value), jax.jit(jax.grad(value)):
            with pytest.warns(pu.UhlmannWarning, match="has low rank"):
                gradient(0.3)
                jax.effects_barrier()


def test_with_doubles_jit_is_warned_of_a_matrix_that_it_hides():
    with pytest.warns(pu.UhlmannWarning, match="has low rank"):
        ref.gradient("jit", lambda x: PURIFIED["target"](moving(x, 0.1).astype("complex64")), 0.3)
        pytest.importorskip("jax").effects_barrier()


def test_a_matrix_that_is_the_whole_target_is_never_purified():
    jax = pytest.importorskip("jax")
    with ref.single_precision():
        found = jax.grad(lambda x: ROUTES["target"](moving(x, 0.1)))(0.3)
    assert_allclose(found, slope(0.1), atol=1e-5)


def test_a_matrix_that_is_only_traced_keeps_small_singular_values():
    jax = pytest.importorskip("jax")

    def target(rho, angle):
        qml.QubitDensityMatrix(rho, 0)
        qml.IsingXX(angle, [1, 2])
        qml.Rot(0.3, 1.1, 0.5, 1)

    @qml.qnode(qml.device("uhlmann.qubit"))
    def circuit(angle, rho):
        for wire in 0, 1:
            qml.IsingXX(np.pi / 2, [wire, wire + 3])
        return pu.fidelity(partial(target, rho, angle), [0, 1], delta=0)  # (1 + sin angle) / 2

    with ref.single_precision():
        found = jax.jit(jax.grad(circuit))(3e-4, jax.numpy.eye(2) / 2)
    assert_allclose(found, 0.5, atol=1e-3)


def test_no_warning_comes_for_full_rank_a_pure_target_or_a_circuit():
    low = in_single(moving(ref.as_tensor(0.3, requires_grad=True), 0.1))
    full = (low + in_single(ref.as_tensor(np.eye(8)))) / 9
    in_a_qnode(SIGMA, pu.purify(partial(then_gates, full), range(3, 6)))
    of_circuits(partial(then_gates, full, 8), partial(then_gates, SIGMA, 8), range(11))
    of_circuits(partial(then_gates, low, 8), qml.X(0), range(11))
    for pair in (full, SIGMA), (low, np.diag(np.eye(8)[0])):
        pu.channel_fidelity(*(pu.Channel.from_choi(choi, 1) for choi in pair))

    @qml.qnode(qml.device("uhlmann.qubit"))
    def at_a_delta():
        then_gates(low, 8)
        return pu.fidelity(partial(then_gates, SIGMA, 8), range(11), delta=0.1)

    assert abs(at_a_delta() - value_at(0.3, 0.1)) < 0.1
