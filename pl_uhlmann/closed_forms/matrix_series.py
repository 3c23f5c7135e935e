"""A Chebyshev series of a matrix with its spectrum in [0, 1], from about 2√length products.

It takes no decomposition, so autodiff gets every derivative right at any spectrum. It is written in
E_k = (1 − T_k(1 − 2x)) / 2, which unlike T_k keep the digits of a small x.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory
from pl_uhlmann.linalg.arrays import Array, identity, like, namespace, trace

_COPIES_IN_AUTODIFF = 12


class MatrixSeries(NamedTuple):
    """at_zero + Σ table[j, b] E_(aj) E_b + Σ by_row[j] E_(aj) + Σ by_column[b] E_b."""

    at_zero: complex
    table: np.ndarray
    by_row: np.ndarray
    by_column: np.ndarray

    @classmethod
    def of(cls, series: np.ndarray, at_zero: complex | None = None) -> Self:
        """From the coefficients of T_k(1 − 2x). `at_zero` is their sum, if that is known."""
        side = math.isqrt(len(series) - 1) + 1
        table = np.pad(series, (0, -len(series) % side)).reshape(-1, side)
        for row in range(len(table) - 1, 0, -1):  # T_(m + b) = 2 T_m T_b − T_(m − b)
            table[row - 1, :0:-1] -= table[row, 1:]
            table[row, 1:] *= 2
        constant = complex(series.sum()) if at_zero is None else at_zero
        return cls(constant, 4 * table, -2 * table.sum(axis=1), -2 * table.sum(axis=0))

    def _parts(self, matrix: Array) -> tuple[Array, Array, Array]:
        """The E_(aj), what multiplies each, and the rest."""
        rows, columns = self.table.shape
        require_memory(
            _COPIES_IN_AUTODIFF * COMPLEX_BYTES * (rows + columns) * math.prod(matrix.shape),
            f"Differentiating a degree of about {2 * rows * columns:,} at rank {matrix.shape[-1]}",
            'Use delta=0, or diff_method="adjoint".',
        )
        xp, batch, square = namespace(matrix), tuple(matrix.shape[:-2]), tuple(matrix.shape[-2:])
        small = _ladder(matrix, columns + 1)
        large = _ladder(small[..., -1, :, :], rows)
        weights = like(np.vstack([self.table, self.by_column]), matrix)
        mixed = weights @ xp.reshape(small[..., :-1, :, :], (*batch, columns, -1))
        constants = like(np.append(self.by_row, self.at_zero), matrix)[:, None, None]
        mixed = xp.reshape(mixed, (*batch, rows + 1, *square)) + constants * identity(matrix)
        return large, mixed[..., :-1, :, :], mixed[..., -1, :, :]

    def __call__(self, matrix: Array) -> Array:
        large, factors, rest = self._parts(matrix)
        return namespace(matrix).sum(large @ factors, axis=-3) + rest

    def trace(self, matrix: Array) -> Array:
        xp, (large, factors, rest) = namespace(matrix), self._parts(matrix)
        return xp.sum(large * xp.swapaxes(factors, -1, -2), axis=(-3, -2, -1)) + trace(rest)


def _ladder(first: Array, count: int) -> Array:
    """E_k for k < count, from E₁, along the third axis from the end."""
    xp = namespace(first)
    rungs = xp.stack([0 * first, first], -3)
    while (known := rungs.shape[-3]) < count:
        steps = np.arange(1, min(known, count - known + 1))
        top, low = rungs[..., -1:, :, :], rungs[..., 1 : len(steps) + 1, :, :]
        higher = 2 * (top + low) - 4 * top @ low - rungs[..., known - 1 - steps, :, :]
        rungs = xp.concatenate([rungs, higher], axis=-3)
    return rungs[..., :count, :, :]
