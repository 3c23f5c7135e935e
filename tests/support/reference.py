"""States to test on, and answers worked out without the library."""

from importlib.metadata import entry_points

import numpy as np
import pennylane as qml
import pytest
from scipy.linalg import svdvals

FRAMEWORKS = ["autograd", "jax", "jit", "torch"]
PAIR_KINDS = ["random", "deficient", "identical", "orthogonal"]


def gaussian(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def purification(rng, d_a, d_b, rank=None):
    """A random ket as a d_A x d_B matrix."""
    matrix = gaussian(rng, d_a, d_b)
    if rank is not None:
        matrix = gaussian(rng, d_a, rank) @ gaussian(rng, rank, d_b)
    return matrix / np.linalg.norm(matrix)


def density(rng, d, rank=None):
    return reduced(purification(rng, d, rank or d))


def reduced(matrix):
    return matrix @ matrix.conj().T


def projector(ket):
    return np.outer(ket, np.conj(ket))


def pair(rng, kind, d_a, d_b):
    rho, sigma = purification(rng, d_a, d_b), purification(rng, d_a, d_b)
    if kind == "deficient":
        sigma = purification(rng, d_a, d_b, rank=1)
    if kind == "identical":
        sigma = rho
    if kind == "orthogonal":
        rho[: d_a // 2], sigma[d_a // 2 :] = 0, 0
    return rho / np.linalg.norm(rho), sigma / np.linalg.norm(sigma)


def overlap(rho, sigma):
    """Tr_A |sigma><rho|."""
    return sigma.T @ rho.conj()


def fidelity(rho, sigma):
    """F from two purifications as matrices."""
    return svdvals(overlap(rho, sigma)).sum() ** 2


def sgn(matrix):
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return left[:, values > 1e-9] @ right[values > 1e-9]


def power(matrix, exponent):
    """A power of a positive matrix on its support."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-12
    return (vectors[:, kept] * values[kept] ** exponent) @ vectors[:, kept].conj().T


def density_fidelity(rho, sigma):
    return fidelity(power(rho, 0.5), power(sigma, 0.5))


def trace_distance(first, second):
    return svdvals(first - second).sum() / 2


def finite_difference(function, x, step=1e-5):
    x = np.asarray(x, dtype=float)
    shifts = step * np.eye(x.size).reshape(x.size, *x.shape)
    slopes = [(function(x + h) - function(x - h)) / (2 * step) for h in shifts]
    return np.reshape(slopes, x.shape)


def gradient(framework, function, x):
    x = np.asarray(x, dtype=float)
    if framework == "autograd":
        return qml.grad(function)(qml.numpy.array(x))
    if framework == "torch":
        torch = pytest.importorskip("torch")
        tensor = torch.tensor(x, requires_grad=True)
        function(tensor).backward()
        return tensor.grad.numpy()
    jax = pytest.importorskip("jax")
    derivative = jax.grad(function)
    return np.asarray((jax.jit(derivative) if framework == "jit" else derivative)(x))


def second_derivative(framework, function, x):
    if framework == "autograd":
        return qml.grad(qml.grad(function))(qml.numpy.array(x))
    if framework == "torch":
        torch = pytest.importorskip("torch")
        return torch.autograd.functional.hessian(function, torch.tensor(x, dtype=float)).item()
    jax = pytest.importorskip("jax")
    derivative = jax.grad(jax.grad(function))
    return (jax.jit(derivative) if framework == "jit" else derivative)(x)


def single_precision():
    """A context in which JAX has no doubles. Its name changed in JAX 0.8."""
    jax = pytest.importorskip("jax")
    return (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(False)


def like(array, x):
    """A NumPy constant that combines with the parameter x."""
    return as_tensor(array) if qml.math.get_interface(x) == "torch" else array


def as_tensor(array, **options):
    return pytest.importorskip("torch").tensor(array, **options)


def as_jax(array):
    return pytest.importorskip("jax.numpy").array(array)


def installed(device):
    """The device's name. The test is skipped if that device's plugin is missing."""
    if device not in entry_points(group="pennylane.plugins").names:
        pytest.skip(f"needs the plugin of {device}")
    return device


def registers(n_a, n_b):
    return list(range(n_a)), list(range(n_a, n_a + n_b))
