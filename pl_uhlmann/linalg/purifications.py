"""The rank of a density matrix, its purifications, and the overlap of two of those."""

import math

import numpy as np

from pl_uhlmann._checks import (
    COMPLEX_BYTES,
    SECONDS_PER_DECOMPOSITION,
    announce_long_work,
    require_memory,
)
from pl_uhlmann._report import readable
from pl_uhlmann._warnings import warn
from pl_uhlmann.linalg.arrays import (
    DOUBLE,
    Array,
    concrete,
    dagger,
    identity,
    is_single,
    namespace,
    when_known,
)
from pl_uhlmann.linalg.cholesky import plain_factor
from pl_uhlmann.linalg.factors import eigen_factor, matrix_root, root_factor
from pl_uhlmann.linalg.padding import padded
from pl_uhlmann.linalg.remembered import remembered
from pl_uhlmann.linalg.tangents import if_differentiated


def _thin_factor(density: Array) -> Array:
    """`root_factor`. A large matrix of low rank is spared its eigenproblem, which takes minutes."""
    factor = plain_factor(density) if density.shape[-1] >= 1024 else None
    if factor is None or 4 * factor.shape[1] > len(factor):
        _announce_eigenproblem(density)
        return root_factor(density)
    vectors, roots, _ = np.linalg.svd(factor, full_matrices=False)
    return vectors * roots


def _announce_eigenproblem(density: Array) -> None:
    side = density.shape[-1]
    announce_long_work(
        SECONDS_PER_DECOMPOSITION * math.prod(density.shape) * side,
        f"Reading a density matrix of side {side:,}",
        "A purification of it, as a state vector or a circuit, needs no such step.",
    )


@remembered
def density_rank(density: Array) -> int | None:
    """The greatest rank in a batch, or None where the values are unknown."""
    values = concrete(density)
    return None if values is None else int(_thin_factor(values).any(axis=-2).sum(axis=-1).max())


def lacks_rank(density: Array) -> bool:
    """Whether any matrix of a batch has an eigenvalue of zero. Its values must be known."""
    return not eigen_factor(concrete(density))[1].all()


@remembered
def purification_on(density: Array, width: int) -> Array:
    """The canonical purification if a purifying dimension of `width` holds it, else a minimal."""
    if fits := width >= density.shape[-1]:
        _announce_eigenproblem(density)
    return as_ket(resized(matrix_root(density) if fits else _thin_factor(density), width))


def smooth_purification(density: Array, width: int) -> Array:
    """`purification_on`, with the right derivative also where a traced matrix gains rank.

    A purification then moves as a square root. From a trace of full rank, that infinite derivative
    and the zero derivative of anything measured become finite, and their product is right.
    """
    return purification_on(
        with_full_rank(density) if width >= density.shape[-1] else density, width
    )


def with_full_rank(density: Array) -> Array:
    """The matrix with a trace of the identity added, if a derivative is taken through it."""
    return if_differentiated(_with_identity_added, lambda same: same, density)


def _with_identity_added(density: Array) -> Array:
    share = 1e-6 if is_single(density) else 1e-13
    return (density + share * identity(density)) / (1 + share * density.shape[-1])


def warn_of_low_rank(name: str, density: Array, rounding: float) -> None:
    """For a caller that cannot undo `with_full_rank`, as `engines/dense/lost_rank.py` does."""

    def check(values: np.ndarray) -> None:
        if lacks_rank(values):
            warn(
                f"{name} is trainable, has low rank and is in single precision. Its fidelity with "
                "a mixed state or a noisy channel, and the gradient, can then be off by about "
                "0.01. Give the matrix in double precision."
            )

    def checked(traced: Array) -> Array:
        when_known(check, traced)
        return traced

    if rounding > DOUBLE:
        if_differentiated(checked, lambda same: same, density)


def resized(factor: Array, width: int) -> Array:
    require_memory(
        4 * COMPLEX_BYTES * math.prod(factor.shape[:-1]) * width,
        f"A purification of dimension {factor.shape[-2]} × {readable(width)}",
        "Use fewer purifying wires: its rank needs no more than the system has.",
    )
    return padded(factor[..., :width], width)


def as_ket(factor: Array) -> Array:
    return namespace(factor).reshape(factor, (*factor.shape[:-2], -1))


def overlap_matrix(rho: Array, sigma: Array) -> Array:
    """M = Tr_A |σ⟩⟨ρ|, from two purifications as d_A × d_B matrices."""
    return namespace(rho, sigma).conj(dagger(sigma) @ rho)
