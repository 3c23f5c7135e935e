"""Purifications, and the Uhlmann transformation between two of them as a matrix."""

import numpy as np

from pl_uhlmann._checks import whole_number
from pl_uhlmann.linalg.arrays import Array, concrete
from pl_uhlmann.linalg.factors import matrix_root, polar, root_factor, unitary_completion
from pl_uhlmann.linalg.purifications import as_ket, density_rank, overlap_matrix, resized
from pl_uhlmann.readers.order import reconciled
from pl_uhlmann.readers.pairs import read_pair
from pl_uhlmann.readers.states import read_array, read_density
from pl_uhlmann.typing import ArrayState


def canonical_purification(rho: ArrayState) -> Array:
    """The ket (√ρ ⊗ I) Σ|ii⟩, system first. Derivatives hold the rank fixed.

    Args:
        rho: A density matrix or a ket. Leading axes are a batch.

    Returns:
        A ket of length d², for a state of dimension d.

    >>> pu.math.canonical_purification(np.diag([0.64, 0.36])).real.round(3) + 0
    array([0.8, 0. , 0. , 0.6])
    """
    return as_ket(matrix_root(read_density("rho", rho)))


def minimal_purification(rho: ArrayState, *, purifying_dim: int | None = None) -> Array:
    """A purification whose purifying system has the dimension rank(ρ), system first.

    Args:
        rho: Density matrix. In a batch, the greatest rank counts.
        purifying_dim: A dimension to use instead, at least the rank. `jax.jit` needs it.

    Returns:
        A ket whose length is the system's dimension times the purifying one.

    >>> pu.math.minimal_purification(np.diag([0.5, 0.5, 0, 0])).shape
    (8,)
    """
    density = read_density("rho", rho)
    needed = density_rank(density)
    if purifying_dim is None:
        if needed is None:
            raise ValueError("The rank of rho is unknown under jit. Give purifying_dim.")
        purifying_dim = needed
    width = whole_number("purifying_dim", purifying_dim, needed or 1)
    return as_ket(resized(root_factor(density), width))


def uhlmann_isometry(rho: ArrayState, sigma: ArrayState, *, system_dim: int | None = None) -> Array:
    """The partial isometry V = sgn(Tr_A |σ⟩⟨ρ|), for which ⟨σ|(I ⊗ V)|ρ⟩ = √F.

    Args:
        rho: Ket on system and purifying system, or a density matrix of the system, which stands for
            its canonical purification. Leading axes broadcast.
        sigma: The second state, in either form. Its purifying system may differ in size.
        system_dim: The dimension of the system, the leading tensor factor. A density matrix gives
            it too.

    Returns:
        The matrix V, from the purifying system of `rho` to that of `sigma`.

    >>> pu.math.uhlmann_isometry([1, 0, 0, 0], [0, 1, 0, 0], system_dim=2).real + 0
    array([[0., 0.],
           [1., 0.]])
    """
    given = {"rho": rho, "sigma": sigma}
    arrays = [read_array(*item) for item in zip(given, reconciled(given), strict=True)]
    if system_dim is None and not (system_dim := min(filter(None, map(_side, arrays)), default=0)):
        raise ValueError("system_dim is needed to split two kets into system and purifying system.")
    rows = whole_number("system_dim", system_dim)
    first, second = (
        as_ket(matrix_root(read_density(name, array))) if _side(array) == rows else array
        for name, array in zip(given, arrays, strict=True)
    )
    pair = read_pair(first, second, rows)
    return polar(overlap_matrix(pair.rho, pair.sigma), pair.noise)


def _side(array: Array) -> int | None:
    """That of a density matrix. Unlike those of a batch of kets, its rows cannot have norm 1."""
    if array.ndim < 2 or array.shape[-1] != array.shape[-2]:
        return None
    values = concrete(array)
    kets = values is not None and np.allclose(np.linalg.norm(values, axis=-1), 1, atol=0.01)
    return None if kets else array.shape[-1]


def uhlmann_unitary(rho: ArrayState, sigma: ArrayState, *, system_dim: int | None = None) -> Array:
    """A unitary completion of `uhlmann_isometry`.

    Args:
        rho: A ket on the system and the purifying system, or a density matrix of the system, which
            stands for its canonical purification. Leading axes broadcast.
        sigma: The second state, in either form, with a purifying system of the same size.
        system_dim: The dimension of the system, the leading tensor factor. A density matrix gives
            it too.

    Returns:
        A unitary U on the purifying system, for which ⟨σ|(I ⊗ U)|ρ⟩ = √F.

    >>> abs(pu.math.uhlmann_unitary([1, 0, 0, 0], [0, 1, 0, 0], system_dim=2)).round(3)
    array([[0., 1.],
           [1., 0.]])
    """
    isometry = uhlmann_isometry(rho, sigma, system_dim=system_dim)
    if isometry.shape[-1] != isometry.shape[-2]:
        raise ValueError(
            f"rho and sigma have purifying dimensions {isometry.shape[-1]} and "
            f"{isometry.shape[-2]}, and a unitary needs equal ones. Use uhlmann_isometry."
        )
    return unitary_completion(isometry)
