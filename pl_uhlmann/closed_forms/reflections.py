"""The reflection sequence on state vectors, in closed form at any degree.

Write E₁ for |σ⟩ on ÂB̂ beside any state of B, and E₂ for |ρ⟩ on ÂB beside any state of B̂. Then
E₂†E₁ = M = Tr_A |σ⟩⟨ρ|, and the reflections turn one plane for each singular value of M.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory
from pl_uhlmann.linalg.arrays import dagger
from pl_uhlmann.linalg.factors import unit_svd
from pl_uhlmann.linalg.purifications import overlap_matrix

Response: TypeAlias = Callable[[np.ndarray], np.ndarray]


def exact_plane(values: np.ndarray) -> np.ndarray:
    """`Phases.plane` for the sign function itself: e₁ goes to e₂, unless they are orthogonal."""
    return np.where(values[:, None, None] > 0, np.diag([1.0, -1.0]), [[0, 1.0], [1.0, 0]])


def apply_exchange(
    state: np.ndarray,
    rho: np.ndarray,
    sigma: np.ndarray,
    plane: Response,
    inverse: bool,
    noise: float = 0.0,
) -> np.ndarray:
    """J or its inverse on a state with the axes (other wires, B, Â, B̂).

    Singular values up to `noise` count as zero.
    """
    left, values, right = unit_svd(overlap_matrix(rho, sigma), noise)
    # Just below 1 the plane keeps a second axis, whose rounding errors have no weight.
    cosine = np.minimum(values, 1 - np.finfo(float).eps)
    sine = np.sin(np.arccos(cosine))
    turn = np.moveaxis(np.array([[cosine, sine], [sine, -cosine]]), -1, 0) @ plane(cosine)
    if inverse:
        state, turn = state.swapaxes(1, 3), dagger(turn)

    first = np.tensordot(state, sigma.conj(), ((2, 3), (0, 1))) @ right.conj()
    second = np.tensordot(state, rho.conj(), ((2, 1), (0, 1))) @ left.conj()
    along = np.stack([first, (second - cosine * first) / sine])
    change = np.einsum("kij,jsk->isk", turn - np.eye(2), along)
    second = change[1] / sine
    result = ((change[0] - cosine * second) @ right.T)[:, :, None, None] * sigma
    result += (second @ left.T)[:, None, None, :] * rho.T[:, :, None]
    result += state
    return result if inverse else result.swapaxes(1, 3)


def phase_estimation_distribution(amplitude: float, bits: int) -> np.ndarray:
    """The outcomes of phase estimation on two reflections whose states have this overlap."""
    size = 2**bits
    require_memory(8 * COMPLEX_BYTES * size, f"Phase estimation to {bits} bits", "Raise delta.")
    phase = np.arccos(min(1.0, amplitude)) / np.pi
    offsets = np.arange(size) / size + np.array([[-phase], [phase]])
    offsets -= np.round(offsets)
    distribution = ((np.sinc(size * offsets) / np.sinc(offsets)) ** 2).sum(axis=0)
    return distribution / distribution.sum()
