"""The channel that takes ρ^⊗n to the average of |ρ⟩⟨ρ|^⊗n over all purifications."""

import itertools
import math

import numpy as np

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory
from pl_uhlmann.linalg.factors import matrix_root


def _permutations(dimension: int, copies: int) -> np.ndarray:
    size = dimension**copies
    units = np.eye(size).reshape((dimension,) * copies + (size,))
    orders = itertools.permutations(range(copies))
    return np.array([units.transpose(*order, copies).reshape(size, size) for order in orders])


def random_purification_kraus(d_a: int, d_b: int, copies: int) -> list[np.ndarray]:
    """Kraus matrices on all systems and then all purifying systems, which start in |0…0⟩.

    The channel is X → √R (X ⊗ 1) √R, where R averages n copies of the unnormalised maximally
    entangled projector over one Haar unitary. R commutes with ρ^⊗n, and Weingarten's formula
    gives it exactly.
    """
    systems, purifiers = d_a**copies, d_b**copies
    require_memory(
        4 * COMPLEX_BYTES * (purifiers * (systems * purifiers) ** 2 + math.factorial(copies) ** 2),
        f"Random purification of {copies} copies",
        'For many copies, use estimate_fidelity(method="collective").',
    )
    on_a, on_b = _permutations(d_a, copies), _permutations(d_b, copies)
    weingarten = np.linalg.pinv(np.einsum("pij,qij->pq", on_b, on_b), rcond=1e-10, hermitian=True)
    average = np.einsum("pq,pij,qkl->ikjl", weingarten, on_a, on_b, optimize=True)
    root = matrix_root(average.reshape(systems * purifiers, -1)).reshape(-1, systems, purifiers)
    clean = np.eye(1, purifiers)[0]
    kraus = [np.kron(root[:, :, j], clean) for j in range(purifiers)]
    return [*kraus, np.kron(np.eye(systems), np.diag(1 - clean + 0j))]
