"""Channels as Kraus matrices, Choi matrices and isometries."""

import numpy as np

from pl_uhlmann.linalg.arrays import Array, concrete, dagger, epsilon, is_traced, namespace, permute
from pl_uhlmann.linalg.factors import eigen_factor, root_factor
from pl_uhlmann.linalg.purifications import with_full_rank


def gram_and_error(isometry: np.ndarray) -> tuple[np.ndarray, float]:
    """V†V, and how far it is from the identity."""
    gram = dagger(isometry) @ isometry
    return gram, float(np.abs(gram - np.eye(isometry.shape[-1])).max())


def is_isometry(matrix: Array) -> bool:
    """Whether it is known to be one, to rounding."""
    values = concrete(matrix)
    return values is not None and gram_and_error(values)[1] <= max(1e-13, 50 * epsilon(matrix))


def stinespring(kraus: Array) -> Array:
    """The isometry onto output ⊗ environment, the environment padded to whole qubits."""
    xp = namespace(kraus)
    padding = (1 << (len(kraus) - 1).bit_length()) - len(kraus)
    padded = xp.concatenate([kraus] + [0 * kraus[:1]] * padding, axis=0)
    return xp.reshape(xp.swapaxes(padded, 0, 1), (-1, kraus.shape[-1]))


def kraus_of_choi(choi: Array, inputs: int) -> Array:
    """The fewest Kraus matrices of the map with Choi matrix Σ |i⟩⟨j| ⊗ N(|i⟩⟨j|).

    One that is being differentiated may gain rank, and so gets them all.
    """
    if is_traced(choi):
        columns = root_factor(with_full_rank(choi))
    else:
        vectors, roots = eigen_factor(choi)
        columns = (vectors * roots)[:, roots > 0]
    return permute(columns.reshape(inputs, len(choi) // inputs, -1), [2, 1, 0])
