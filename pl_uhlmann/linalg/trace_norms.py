"""The trace norms of many small NumPy matrices at once, without an SVD for each.

The matrices have the axes (row, column, any batch), so that each step is one pass along the batch.

Write e_k for the k-th elementary symmetric polynomial of the singular values s, so that e₁ is the
trace norm. The same polynomial of the squares s² is E_k, the sum of the squared k × k minors
(Cauchy and Binet). For up to four values,

    e₁² = E₁ + 2e₂,    e₂² = E₂ + 2e₁e₃ − 2e₄,    e₃² = E₃ + 2e₂e₄,    e₄² = E₄.
"""

import itertools
from typing import Any

import numpy as np

from pl_uhlmann.linalg.factors import singular_values

_PLAIN_ROUNDS, _NEWTON_ROUNDS = 3, 4
_LAST_STEP = 1e-8  # of e₂; Newton's method leaves the square of that
_WELL_CONDITIONED = 2e-4  # e₃ / e₁³; rounding reaches e₁ divided by this


def trace_norms(matrices: np.ndarray) -> np.ndarray:
    """Σ s for each matrix, to about the digits that an SVD would give."""
    if len(matrices) > matrices.shape[1]:
        matrices = matrices.swapaxes(0, 1)
    rank, batch = len(matrices), matrices.shape[2:]
    matrices = np.ascontiguousarray(matrices, dtype=complex).reshape(*matrices.shape[:2], -1)
    if rank > 1 and matrices.shape[1] > 4:
        return _by_svd(matrices).reshape(batch)
    if matrices.shape[1] == 1:
        return abs(matrices).reshape(batch)
    if matrices.shape[:2] == (2, 2):  # where e₂ is the modulus of the determinant
        (a, b), (c, d) = matrices
        return np.sqrt(_squared_sum(matrices) + 2 * abs(a * d - b * c)).reshape(batch)
    squares = _squared_minors(matrices)
    if rank <= 2:
        second = np.sqrt(squares[1]) if rank == 2 else 0
        return np.sqrt(squares[0] + 2 * second).reshape(batch)
    norms, unsure = _solved(*squares)
    if unsure.any():
        norms[unsure] = _by_svd(matrices[..., unsure])
    return norms.reshape(batch)


def _by_svd(matrices: np.ndarray) -> np.ndarray:
    return singular_values(np.moveaxis(matrices, -1, 0), for_sum=True).sum(-1)


def _squared_sum(matrices: np.ndarray) -> np.ndarray:
    """E₁, in one pass."""
    entries = matrices.reshape(-1, matrices.shape[-1]).view(float)
    parts = np.einsum("ek,ek->k", entries, entries)
    return parts[::2] + parts[1::2]


def _squared_minors(matrices: np.ndarray) -> list[np.ndarray]:
    """E₁, E₂, …. Each minor is expanded along its first row, into minors of the size before."""
    rows, columns = (range(size) for size in matrices.shape[:2])
    minors: dict[tuple[tuple[int, ...], tuple[int, ...]], np.ndarray]  # by rows and columns
    minors = {((i,), (j,)): matrices[i, j] for i in rows for j in columns}
    sums = []
    for size in range(2, len(rows) + 2):
        parts: Any = sum(np.square(minor.view(float)) for minor in minors.values())
        sums.append(parts[::2] + parts[1::2])  # of the real parts and of the imaginary ones
        larger = {}
        for own_rows in itertools.combinations(rows, size):
            for own_columns in itertools.combinations(columns, size):
                total = (
                    matrices[own_rows[0], own_columns[0]] * minors[own_rows[1:], own_columns[1:]]
                )
                for k in range(1, size):
                    others = own_columns[:k] + own_columns[k + 1 :]
                    term = matrices[own_rows[0], own_columns[k]] * minors[own_rows[1:], others]
                    (np.subtract if k % 2 else np.add)(total, term, out=total)
                larger[own_rows, own_columns] = total
        minors = larger
    return sums


def _solved(*squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """e₁ from E₁, E₂, …, and where it is not to be trusted.

    Iterating the equations gains a factor of three or more in e₂ each round. Newton's method then
    finishes, with ∂(e₁e₃)/∂e₂ = e₃/e₁ + e₁e₄/e₃.
    """
    fourth = np.sqrt(squares[3]) if len(squares) > 3 else 0.0
    second, step, constant = np.sqrt(squares[1]), np.inf, squares[1] - 2 * fourth
    with np.errstate(all="ignore"):  # a matrix of low rank gives NaN, which is not trusted
        for round_ in range(_PLAIN_ROUNDS + _NEWTON_ROUNDS):
            first = np.sqrt(squares[0] + 2 * second)
            third = np.sqrt(squares[2] + 2 * fourth * second)
            square = constant + 2 * first * third
            if round_ < _PLAIN_ROUNDS:
                second = np.sqrt(square)
            else:
                step = (square - second**2) / (
                    2 * (second - third / first - first * fourth / third)
                )
                second = second + step
        first = np.sqrt(squares[0] + 2 * second)
        return first, ~((abs(step) < _LAST_STEP * second) & (third > _WELL_CONDITIONED * first**3))
