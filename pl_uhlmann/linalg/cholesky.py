"""The quick way for NumPy matrices in double precision, which checks them as it factors them."""

import math
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs, lapack, svdvals

from pl_uhlmann.linalg.arrays import DOUBLE
from pl_uhlmann.linalg.factored_fidelity import announce_comparison

_SLACK = 1e-9  # as the reader allows a norm or a symmetry, without a word


def plain_factor(state: Any) -> np.ndarray | None:
    """X with X X† = state, of its own rank. None for all but one sound ket or density matrix."""
    if type(state) is not np.ndarray or state.dtype.char not in "dD" or state.size < 2:
        return None
    if state.ndim == 1:
        norm = np.linalg.norm(state)
        return state[:, None] / norm if abs(norm - 1) < _SLACK else None
    if state.shape != (len(state),) * 2 or not abs((weight := state.trace()) - 1) < _SLACK:
        return None
    coupled = np.count_nonzero(state) > np.count_nonzero(state.diagonal())
    entries = _as_reals(state)
    # The level of `significant_spectrum`. A dot product would wake NumPy's own BLAS threads.
    level = 8 * DOUBLE * math.sqrt(np.einsum("i,i", entries, entries)) * coupled
    factorise = lapack.zpstrf if state.dtype.char == "D" else lapack.dpstrf
    upper, pivots, rank, _ = factorise(state.T, tol=level)
    factor = np.empty((len(state), rank), dtype=state.dtype)
    factor[pivots - 1] = np.triu(upper[:rank]).T
    # At full rank only the other triangle is unchecked. Below it, so is the corner that was left.
    full = rank == len(state)
    gaps = _as_reals(state - (state.conj().T if full else _product(factor, factor, trans_b=2)))
    if not max(gaps.max(), -gaps.min()) <= 4 * level:
        return None
    factor *= 1 / math.sqrt(weight.real)
    return factor


def _as_reals(matrix: np.ndarray) -> np.ndarray:
    """Real and imaginary parts side by side, whose sizes need no square root."""
    return matrix.ravel("K").view(float)


def _product(first: np.ndarray, second: np.ndarray, **options: int) -> np.ndarray:
    """By SciPy's BLAS, like the rest: taking turns with NumPy's makes their threads fight."""
    return get_blas_funcs("gemm", (first, second))(1, first, second, **options)


def plain_root_fidelity(rho: Any, sigma: Any) -> np.float64 | None:
    if (first := plain_factor(rho)) is None or (second := plain_factor(sigma)) is None:
        return None
    if len(first) != len(second):
        return None
    announce_comparison(len(first), [first.shape[1], second.shape[1]])
    overlap = _product(first, second, trans_a=2)
    return np.minimum(svdvals(overlap, overwrite_a=True, check_finite=False).sum(), 1.0)
