"""Fidelity, the Bures metrics, and the two numbers that users promise."""

from pl_uhlmann._checks import fraction
from pl_uhlmann.linalg.arrays import Array, dagger, epsilon, namespace, squared_modulus
from pl_uhlmann.linalg.cholesky import plain_root_fidelity
from pl_uhlmann.linalg.fidelity import pair_fidelity, pair_root_fidelity
from pl_uhlmann.readers.measured import linear_fidelity
from pl_uhlmann.readers.order import reconciled
from pl_uhlmann.readers.pairs import read_reduced_pair, reduced_pair
from pl_uhlmann.typing import ArrayState


def root_fidelity(rho: ArrayState, sigma: ArrayState, *, system_dim: int | None = None) -> Array:
    """√F = ‖√ρ √σ‖₁.

    Args:
        rho: A density matrix, a ket, or a matrix product state. Leading axes broadcast.
        sigma: The second state, in any form that `rho` takes.
        system_dim: If given, `rho` and `sigma` are purifications whose leading tensor factor has
            this dimension, and their reduced states are compared.

    Returns:
        √F, with the arguments' leading axes.

    >>> print(f"{pu.math.root_fidelity([1, 0], [[0.5, 0.5], [0.5, 0.5]]):.4f}")
    0.7071
    """
    if system_dim is None and (quick := plain_root_fidelity(rho, sigma)) is not None:
        return quick
    return pair_root_fidelity(read_reduced_pair(rho, sigma, system_dim))


def fidelity(rho: ArrayState, sigma: ArrayState, *, system_dim: int | None = None) -> Array:
    """The squared fidelity F = ‖√ρ √σ‖₁², which for two states is in [0, 1].

    Against a pure state, a measured matrix with negative eigenvalues is taken as it is, with a
    warning.

    First and second derivatives are right in autograd, JAX and torch wherever the rank of ρσ
    does not change, pure and degenerate states included. Higher derivatives are not supported.

    Args:
        rho: A density matrix, a ket, or a matrix product state. Leading axes broadcast.
        sigma: The second state, in any form that `rho` takes.
        system_dim: If given, `rho` and `sigma` are purifications whose leading tensor factor has
            this dimension, and their reduced states are compared.

    Returns:
        F, with the arguments' leading axes, in their framework.

    Raises:
        ValueError: If an argument is no state, or the two differ in size.

    >>> bell = np.array([1, 0, 0, 1]) / np.sqrt(2)
    >>> print(f"{pu.math.fidelity(bell, [1, 0, 0, 0], system_dim=2):.4f}")
    0.5000
    """
    if system_dim is None and (quick := plain_root_fidelity(rho, sigma)) is not None:
        return quick**2
    rho, sigma = reconciled({"rho": rho, "sigma": sigma})
    if system_dim is None and (linear := linear_fidelity({"rho": rho, "sigma": sigma})) is not None:
        return linear
    return pair_fidelity(reduced_pair(rho, sigma, system_dim))


def bures_distance(rho: ArrayState, sigma: ArrayState, *, system_dim: int | None = None) -> Array:
    """√(2 − 2√F), accurate for nearly equal states too.

    Args:
        rho: A density matrix, a ket, or a matrix product state. Leading axes broadcast.
        sigma: The second state, in any form that `rho` takes.
        system_dim: If given, `rho` and `sigma` are purifications whose leading tensor factor has
            this dimension, and their reduced states are compared.

    Returns:
        The distance, between 0 and √2.

    >>> print(f"{pu.math.bures_distance([1, 0], [0, 1]):.4f}")
    1.4142
    """
    pair = read_reduced_pair(rho, sigma, system_dim)
    first, second = _equally_wide(*pair.factors)
    xp = namespace(first)
    # Subtracting aligned purifications keeps the digits that 1 − √F loses.
    left, _, right = xp.linalg.svd(dagger(first) @ second)
    squared = xp.sum(squared_modulus(first @ left - second @ dagger(right)), axis=(-2, -1))
    if not pair.traced:
        return xp.sqrt(squared)
    # At equal states the distance has a cusp. Just off it, the derivatives of its square are right.
    varied = xp.clip(squared, epsilon(squared) ** 1.6, None) - 2 * pair.root_fidelity_change()
    return namespace(varied).sqrt(varied)


def _equally_wide(*factors: Array) -> list[Array]:
    """Factors of the same states with one width, no more than the system's dimension."""
    xp = namespace(*factors)
    thin = [dagger(xp.linalg.qr(dagger(f))[1]) if f.shape[-1] > f.shape[-2] else f for f in factors]
    width = max(f.shape[-1] for f in thin)
    return [xp.concatenate([f] + [0 * f[..., :1]] * (width - f.shape[-1]), axis=-1) for f in thin]


def bures_angle(rho: ArrayState, sigma: ArrayState, *, system_dim: int | None = None) -> Array:
    """arccos √F, accurate for nearly equal states too.

    Args:
        rho: A density matrix, a ket, or a matrix product state. Leading axes broadcast.
        sigma: The second state, in any form that `rho` takes.
        system_dim: If given, `rho` and `sigma` are purifications whose leading tensor factor has
            this dimension, and their reduced states are compared.

    Returns:
        The angle, between 0 and π/2.

    >>> print(f"{pu.math.bures_angle([1, 0], [[0.5, 0.5], [0.5, 0.5]]) / np.pi:.4f}")
    0.2500
    """
    distance = bures_distance(rho, sigma, system_dim=system_dim)
    return 2 * namespace(distance).arcsin(distance / 2)


def rank(rho: ArrayState, sigma: ArrayState, *, system_dim: int | None = None) -> Array:
    """The rank of √σ √ρ, the least true `rank` promise.

    Singular values that rounding could explain do not count: those below 10⁻¹³, or below 2 · 10⁻⁷
    if a state is in single precision.

    Args:
        rho: A density matrix, a ket, or a matrix product state. Leading axes broadcast.
        sigma: The second state, in any form that `rho` takes.
        system_dim: If given, `rho` and `sigma` are purifications whose leading tensor factor has
            this dimension, and their reduced states are compared.

    Returns:
        The rank, with the arguments' leading axes.

    >>> print(pu.math.rank(np.eye(2) / 2, [1, 0]))
    1
    """
    pair = read_reduced_pair(rho, sigma, system_dim)
    values = pair.values()
    return namespace(values).sum(values > pair.noise, axis=-1)


def s_min(rho: ArrayState, sigma: ArrayState, *, system_dim: int | None = None) -> Array:
    """The least non-zero singular value of √σ √ρ, the greatest true `s_min` promise.

    Orthogonal states have none, so every promise is true and this returns 1. The result is a
    constant to autodiff.

    Args:
        rho: A density matrix, a ket, or a matrix product state. Leading axes broadcast.
        sigma: The second state, in any form that `rho` takes.
        system_dim: If given, `rho` and `sigma` are purifications whose leading tensor factor has
            this dimension, and their reduced states are compared.

    Returns:
        That singular value, with the arguments' leading axes.

    >>> print(f"{pu.math.s_min(np.eye(2) / 2, np.diag([0.98, 0.02])):.4f}")
    0.1000
    """
    pair = read_reduced_pair(rho, sigma, system_dim)
    xp = namespace(values := pair.values())
    return xp.amin(xp.where(values > pair.noise, xp.clip(values, 0, 1), 1.0), axis=-1)


def s_min_bound(rho_min: float, sigma_min: float) -> float:
    """A safe `s_min` from the least non-zero eigenvalues: √(rho_min · sigma_min).

    It holds only if the support of one state contains the support of the other, as it does when
    either has full rank.

    Args:
        rho_min: The least non-zero eigenvalue of ρ.
        sigma_min: The least non-zero eigenvalue of σ.

    Returns:
        A number to pass as `s_min`.

    >>> print(f"{pu.math.s_min_bound(0.5, 0.02):.4f}")
    0.1000
    """
    product = fraction("rho_min", rho_min, one=True) * fraction("sigma_min", sigma_min, one=True)
    return product**0.5
