"""Purifications, and the Uhlmann transformation between two of them as a matrix."""

import math

import numpy as np

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory, whole_number
from pl_uhlmann._report import readable
from pl_uhlmann.math.arrays import (
    Array,
    concrete,
    dagger,
    identity,
    is_single,
    is_traced,
    namespace,
)
from pl_uhlmann.math.cholesky import plain_factor
from pl_uhlmann.math.factors import matrix_root, polar, root_factor, unitary_completion
from pl_uhlmann.math.padding import padded
from pl_uhlmann.math.pairs import read_pair
from pl_uhlmann.math.readers.order import reconciled
from pl_uhlmann.math.readers.states import read_array, read_density
from pl_uhlmann.math.remembered import remembered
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
    return _as_ket(matrix_root(read_density("rho", rho)))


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
    return _as_ket(_resized(root_factor(density), width))


def _thin_factor(density: Array) -> Array:
    """`root_factor`. A large matrix of low rank is spared its eigenproblem, which takes minutes."""
    factor = plain_factor(density) if density.shape[-1] >= 1024 else None
    if factor is None or 4 * factor.shape[1] > len(factor):
        return root_factor(density)
    vectors, roots, _ = np.linalg.svd(factor, full_matrices=False)
    return vectors * roots


@remembered
def density_rank(density: Array) -> int | None:
    """The greatest rank in a batch, or None where the values are unknown."""
    values = concrete(density)
    return None if values is None else int(_thin_factor(values).any(axis=-2).sum(axis=-1).max())


@remembered
def purification_on(density: Array, width: int) -> Array:
    """The canonical purification if a purifying dimension of `width` holds it, else a minimal."""
    fits = width >= density.shape[-1]
    return _as_ket(_resized(matrix_root(density) if fits else _thin_factor(density), width))


def smooth_purification(density: Array, width: int) -> Array:
    """`purification_on`, with the right derivative also where a traced matrix gains rank.

    A purification then moves as a square root. From a trace of full rank, that infinite derivative
    and the zero derivative of anything measured become finite, and their product is right.
    """
    may_grow = is_traced(density) and width >= density.shape[-1]
    return purification_on(with_full_rank(density) if may_grow else density, width)


def with_full_rank(density: Array) -> Array:
    share = 1e-6 if is_single(density) else 1e-13
    return (density + share * identity(density)) / (1 + share * density.shape[-1])


def _resized(factor: Array, width: int) -> Array:
    require_memory(
        4 * COMPLEX_BYTES * math.prod(factor.shape[:-1]) * width,
        f"A purification of dimension {factor.shape[-2]} × {readable(width)}",
        "Use fewer purifying wires: its rank needs no more than the system has.",
    )
    return padded(factor[..., :width], width)


def _as_ket(factor: Array) -> Array:
    return namespace(factor).reshape(factor, (*factor.shape[:-2], -1))


def overlap_matrix(rho: Array, sigma: Array) -> Array:
    """M = Tr_A |σ⟩⟨ρ|, from two purifications as d_A × d_B matrices."""
    return namespace(rho, sigma).conj(dagger(sigma) @ rho)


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
        _as_ket(matrix_root(read_density(name, array))) if _side(array) == rows else array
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
