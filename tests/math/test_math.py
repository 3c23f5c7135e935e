import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose

import pl_uhlmann as pu
from pl_uhlmann.readers.kraus import read_isometry, read_unitary

PLUS = np.array([1, 1]) / np.sqrt(2)


def test_the_two_conventions():
    assert_allclose(pu.math.fidelity([1, 0], PLUS), 0.5)
    assert_allclose(pu.math.root_fidelity([1, 0], PLUS), np.sqrt(0.5))
    assert_allclose(pu.math.bures_angle([1, 0], PLUS), np.pi / 4)
    assert_allclose(pu.math.bures_distance([1, 0], PLUS), np.sqrt(2 - np.sqrt(2)))


def test_equal_projectors_give_one_and_no_distance():
    state = ref.projector(np.arange(1, 9) / np.sqrt(204))
    assert 1 - 1e-14 < pu.math.fidelity(state, state) <= 1
    assert pu.math.bures_distance(state, state) < 1e-14


def test_qubit_closed_form(rng):
    for _ in range(20):
        rho, sigma = ref.density(rng, 2), ref.density(rng, 2)
        expected = np.trace(rho @ sigma) + 2 * np.sqrt(np.linalg.det(rho) * np.linalg.det(sigma))
        assert_allclose(pu.math.fidelity(rho, sigma), expected.real, atol=1e-12, rtol=0)


def test_rank_two_against_rank_four_on_six_qubits(rng):
    rho, sigma = ref.purification(rng, 64, 2), ref.purification(rng, 64, 4)
    value = pu.math.fidelity(ref.reduced(rho), ref.reduced(sigma))
    assert_allclose(value, ref.fidelity(rho, sigma), atol=1e-14, rtol=0)
    assert pu.math.rank(ref.reduced(rho), ref.reduced(sigma)) == 2


def test_nearly_equal_states_keep_their_digits():
    angle = 1e-10
    assert_allclose(pu.math.bures_angle([1, 0], [np.cos(angle), np.sin(angle)]), angle, rtol=1e-5)


@pytest.mark.parametrize("kind", ref.PAIR_KINDS)
@pytest.mark.parametrize("d_a, d_b", [(4, 2), (2, 8), (6, 3)])
def test_purifications_and_density_matrices_agree(rng, kind, d_a, d_b):
    rho, sigma = ref.pair(rng, kind, d_a, d_b)
    root = np.sqrt(ref.fidelity(rho, sigma))
    for states, options in [
        ((rho.ravel(), sigma.ravel()), {"system_dim": d_a}),
        ((ref.reduced(rho), ref.reduced(sigma)), {}),
    ]:
        assert_allclose(pu.math.root_fidelity(*states, **options), root, atol=1e-12)
        assert_allclose(pu.math.bures_distance(*states, **options) ** 2, 2 - 2 * root, atol=1e-12)
    unitary = pu.math.uhlmann_unitary(rho.ravel(), sigma.ravel(), system_dim=d_a)
    isometry = pu.math.uhlmann_isometry(rho.ravel(), sigma.ravel(), system_dim=d_a)
    assert_allclose(isometry, ref.sgn(ref.overlap(rho, sigma)), atol=1e-12)
    assert_allclose(ref.reduced(unitary), np.eye(d_b), atol=1e-12)
    assert_allclose(np.vdot(sigma, rho @ unitary.T), root, atol=1e-12)


def test_a_wide_purifying_system_costs_no_square_matrix(rng):
    rho, sigma = ref.pair(rng, "random", 2, 2**18)
    expected = ref.density_fidelity(ref.reduced(rho), ref.reduced(sigma))
    assert_allclose(pu.math.fidelity(rho.ravel(), sigma.ravel(), system_dim=2), expected)


def test_broadcasting(rng):
    rhos = np.array([ref.density(rng, 4, rank) for rank in (1, 2, 4)])
    sigmas = np.array([ref.density(rng, 4, rank) for rank in (3, 4)])
    expected = np.array([[ref.density_fidelity(r, s) for s in sigmas] for r in rhos])
    assert_allclose(pu.math.fidelity(rhos[:, None], sigmas), expected, atol=1e-12)
    assert_allclose(np.cos(pu.math.bures_angle(rhos[:, None], sigmas)) ** 2, expected, atol=1e-12)
    assert pu.math.rank(rhos[:, None], sigmas).tolist() == [[1, 1], [2, 2], [3, 4]]
    with pytest.raises(ValueError, match="do not broadcast"):
        pu.math.fidelity(rhos, sigmas)


def test_purifications(rng):
    rho = ref.density(rng, 8, rank=3)
    assert_allclose(pu.math.canonical_purification(rho), ref.power(rho, 0.5).ravel(), atol=1e-12)
    assert_allclose(ref.reduced(pu.math.minimal_purification(rho).reshape(8, 3)), rho, atol=1e-12)
    with pytest.raises(ValueError, match="purifying_dim.*at least 3"):
        pu.math.minimal_purification(rho, purifying_dim=2)


def test_s_min_and_its_bound(rng):
    p, q = np.array([0.7, 0.3, 0]), np.array([0.5, 0.1, 0.4])
    assert_allclose(pu.math.s_min(np.diag(p), np.diag(q)), np.sqrt(0.03))
    for _ in range(20):
        rho, sigma = ref.density(rng, 4, rank=2), ref.density(rng, 4)
        bound = pu.math.s_min_bound(np.linalg.eigvalsh(rho)[2], np.linalg.eigvalsh(sigma)[0])
        assert bound <= pu.math.s_min(rho, sigma)


def path(rng, start):
    """A curve of purifications through `start` along which the rank stays the same."""
    left, right = (0.3 * ref.gaussian(rng, n, n) for n in start.shape)
    terms = [start, left @ start + start @ right, left @ start @ right]

    def at(x):
        matrix = sum(ref.like(term, x) * x**k for k, term in enumerate(terms[1:], 1))
        matrix = matrix + ref.like(start + 0j, x)
        return matrix / qml.math.sqrt(qml.math.real(qml.math.sum(matrix * qml.math.conj(matrix))))

    return at


def gram(matrix):
    return matrix @ qml.math.conj(qml.math.transpose(matrix))


STARTS = {
    "pure": lambda rng: (ref.purification(rng, 4, 4, 1), ref.purification(rng, 4, 4)),
    "low rank": lambda rng: (ref.purification(rng, 4, 3, 3), ref.purification(rng, 4, 3, 2)),
    "degenerate": lambda rng: (np.eye(4) / 2, np.eye(4) / 2),
    "wide": lambda rng: (ref.purification(rng, 2, 6), ref.purification(rng, 2, 6)),
}


def assert_derivatives(framework, function, expected):
    step = 1e-4
    curvature = (expected(step) - 2 * expected(0.0) + expected(-step)) / step**2
    slope = ref.finite_difference(expected, 0.0)
    assert_allclose(ref.gradient(framework, function, 0.0), slope, atol=1e-8)
    assert_allclose(ref.second_derivative(framework, function, 0.0), curvature, atol=5e-6)


@pytest.mark.parametrize("form", ["purification", "density"])
@pytest.mark.parametrize(
    "framework, start",
    [(f, s) for f in ("autograd", "torch") for s in STARTS]
    + [("jax", "degenerate"), ("jit", "low rank")],
)
def test_fidelity_derivatives(rng, framework, start, form):
    rho, sigma = (path(rng, matrix) for matrix in STARTS[start](rng))

    def value(x):
        if form == "density":
            return pu.math.fidelity(gram(rho(x)), gram(sigma(x)))
        kets = (qml.math.reshape(state(x), (-1,)) for state in (rho, sigma))
        return pu.math.fidelity(*kets, system_dim=rho(x).shape[0])

    assert_derivatives(framework, value, lambda x: ref.fidelity(rho(x), sigma(x)))


@pytest.mark.parametrize(
    "framework, start",
    [("autograd", s) for s in STARTS] + [("torch", "degenerate"), ("jit", "low rank")],
)
def test_matrix_derivatives(rng, framework, start):
    rho, sigma = (path(rng, matrix) for matrix in STARTS[start](rng))
    d_a, d_b = rho(0.0).shape
    first, second = ref.gaussian(rng, d_b, d_b), ref.gaussian(rng, d_a * d_a)

    def value(x):
        kets = (qml.math.reshape(state(x), (-1,)) for state in (rho, sigma))
        isometry = pu.math.uhlmann_isometry(*kets, system_dim=d_a)
        root = pu.math.canonical_purification(gram(rho(x)))
        parts = ref.like(first, x) * isometry, ref.like(second, x) * root
        return sum(qml.math.real(qml.math.sum(part)) for part in parts)

    def expected(x):
        isometry = ref.sgn(ref.overlap(rho(x), sigma(x)))
        return (np.sum(first * isometry) + second @ ref.power(gram(rho(x)), 0.5).ravel()).real

    assert_derivatives(framework, value, expected)


@pytest.mark.parametrize("framework", ["autograd", "torch", "jit"])
def test_bures_derivatives(rng, framework):
    rho, sigma = (path(rng, matrix) for matrix in STARTS["low rank"](rng))
    assert_derivatives(
        framework,
        lambda x: pu.math.bures_angle(gram(rho(x)), gram(sigma(x))),
        lambda x: np.arccos(np.sqrt(ref.fidelity(rho(x), sigma(x)))),
    )


@pytest.mark.parametrize("framework", ref.FRAMEWORKS)
def test_slope_with_eigenvalues_down_to_1e_24(framework):
    def state(x):
        one = qml.math.stack([qml.math.cos(x / 2) ** 2, qml.math.sin(x / 2) ** 2])
        weights = one[:, None, None] * one[:, None] * one
        return qml.math.diag(qml.math.reshape(weights, (8,)))

    slope = ref.gradient(framework, lambda x: pu.math.fidelity(state(x), state(4e-4)), 2e-4)
    assert_allclose(slope, 3e-4, rtol=1e-6)


@pytest.mark.parametrize("framework", ref.FRAMEWORKS)
@pytest.mark.parametrize("angle", [0.7, np.pi])
def test_curvature_between_pure_states(framework, angle):
    def value(x):
        ket = qml.math.stack([qml.math.cos(x / 2), 0 * x, qml.math.sin(x / 2), 0 * x])
        return pu.math.fidelity(ket[:, None] * ket, np.diag([1.0, 0, 0, 0]))

    assert_allclose(ref.second_derivative(framework, value, angle), -np.cos(angle) / 2)


@pytest.mark.parametrize("framework", ["autograd", "torch"])
def test_slope_out_of_the_pure_states(rng, framework):
    rho, sigma = ref.density(rng, 4, rank=1), ref.density(rng, 4, rank=1)

    def value(p):
        return pu.math.fidelity((1 - p) * ref.like(rho, p) + p * ref.like(np.eye(4) / 4, p), sigma)

    assert_allclose(ref.gradient(framework, value, 0.0), 1 / 4 - np.trace(rho @ sigma).real)
    assert_allclose(ref.second_derivative(framework, value, 0.0), 0, atol=1e-10)


@pytest.mark.parametrize("shape", [(4, 4), (3, 4, 4), (8, 2)])
def test_a_rounded_isometry_becomes_the_nearest_exact_one(rng, shape):
    def nearest(matrix):
        left, _, right = np.linalg.svd(matrix, full_matrices=False)
        return left @ right

    rounded = nearest(rng.normal(size=(*shape, 2)) @ [1, 1j]).round(11)
    read = read_unitary if shape[-1] == shape[-2] else read_isometry
    assert_allclose(read("matrix", rounded), nearest(rounded), atol=1e-14, rtol=0)
    constant = qml.numpy.array(rounded, requires_grad=False)
    assert not qml.math.requires_grad(read("matrix", constant))
