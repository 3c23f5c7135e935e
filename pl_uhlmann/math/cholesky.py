"""The quick way for NumPy matrices in double precision, which checks them as it factors them."""

import math
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs, lapack, svdvals

from pl_uhlmann.math.arrays import DOUBLE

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
    level = (
        8 * DOUBLE * math.sqrt((np.abs(state) ** 2).sum()) * coupled
    )  # as in `significant_spectrum`
    factorise = lapack.zpstrf if state.dtype.char == "D" else lapack.dpstrf
    upper, pivots, rank, _ = factorise(state.T, tol=level)
    factor = np.empty((len(state), rank), dtype=state.dtype)
    factor[pivots - 1] = np.triu(upper[:rank]).T
    # At full rank only the other triangle is unchecked. Below it, so is the corner that was left.
    full = rank == len(state)
    error = np.abs(state - (state.conj().T if full else _product(factor, factor, trans_b=2))).max()
    return factor / np.sqrt(weight.real) if error <= 4 * level else None


def _product(first: np.ndarray, second: np.ndarray, **options: int) -> np.ndarray:
    """By SciPy's BLAS, like the rest: taking turns with NumPy's makes their threads fight."""
    return get_blas_funcs("gemm", (first, second))(1, first, second, **options)


def plain_root_fidelity(rho: Any, sigma: Any) -> np.float64 | None:
    if (first := plain_factor(rho)) is None or (second := plain_factor(sigma)) is None:
        return None
    if len(first) != len(second):
        return None
    return np.minimum(svdvals(_product(first, second, trans_a=2), check_finite=False).sum(), 1.0)
