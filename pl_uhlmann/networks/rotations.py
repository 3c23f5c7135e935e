"""A gate's matrix as a short series in sines and cosines of its angles, with its backward pass.

Nearly every gate with angles is such a series, with the frequencies 0, 1/2 and 1 in each. Its
coefficients are found once, from the gate's own matrices, and are then a few NumPy calls from the
matrices of any number of such gates.
"""

from collections.abc import Callable
from typing import Self

import numpy as np

_FREQUENCIES = 1j * np.array([0, 0.5, 1])
_WAVES = np.array([0, 2, 3, 4, 5])  # of the real and imaginary parts; the sine of 0 is no wave
_ROUNDING = 1e-13


class Rotation:
    """The matrix Σ_k coefficients[k] · Π_j wave(terms[k, j], angle j)."""

    def __init__(self, terms: np.ndarray, coefficients: np.ndarray) -> None:
        used, places = np.unique(terms // 2, return_inverse=True)
        self._frequencies, count, each = _FREQUENCIES[used], terms.shape[1], 2 * len(used)
        # `__call__` lays a gate's numbers in a row: for each angle in turn, a cosine and a sine at
        # `each / 2` frequencies, and then the derivatives of all those. These are places in it.
        own = 2 * places.reshape(terms.shape) + terms % 2
        self._waves = own.T + each * np.arange(count)[:, None]  # (angle, term)
        # A term's derivative in one angle takes that angle's factor from the second half. The axes
        # are (angle of the factor, angle of the derivative, term).
        self._slopes = self._waves[:, None] + each * count * np.eye(count, dtype=int)[..., None]
        self._shape = coefficients.shape[1:]
        self._coefficients = coefficients.reshape(len(terms), -1)

    @classmethod
    def fitted(cls, matrices: Callable[..., np.ndarray], count: int) -> Self | None:
        """None if the gate is no such series. `matrices` takes a vector for each of its angles."""
        nodes = 4 * np.pi * np.arange(5) / 5
        grid = np.meshgrid(*[nodes] * count, indexing="ij")
        values = np.asarray(matrices(*(angles.ravel() for angles in grid)), dtype=complex)
        series = values.reshape(grid[0].shape + values.shape[1:])
        inverse = np.linalg.inv(np.exp(nodes[:, None] * _FREQUENCIES).view(float)[:, _WAVES])
        for axis in range(count):
            series = np.moveaxis(np.tensordot(inverse, series, (1, axis)), 0, axis)
        # Coefficients that are exactly 0, 1/2 or 1 keep the digits of a small amplitude.
        parts = np.ascontiguousarray(series).view(float)
        exact = np.round(4 * parts) / 4
        series = np.where(abs(parts - exact) < _ROUNDING, exact, parts).view(complex)
        used = series.any(axis=(-2, -1))
        rotation = cls(_WAVES[np.argwhere(used)], series[used])
        trial = np.sqrt([[2, 3, 5, 7], [11, 13, 17, 19]])[:, :count]
        is_right = np.allclose(rotation(trial)[0], matrices(*trial.T), rtol=0, atol=_ROUNDING)
        return rotation if is_right else None

    def __call__(self, angles: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """The matrices for `angles` (any axes, angle), and the way back from their gradient."""
        waves = np.exp(angles.reshape(-1, angles.shape[-1], 1) * self._frequencies)
        matrices = _products(waves, self._waves).dot(self._coefficients)

        def pull_back(gradient: np.ndarray) -> np.ndarray:
            weights = gradient.reshape(matrices.shape).dot(self._coefficients.T).real
            slopes = _products(np.concatenate([waves, waves * self._frequencies], 1), self._slopes)
            return (slopes @ weights[..., None]).reshape(angles.shape)

        return matrices.reshape(angles.shape[:-1] + self._shape), pull_back


def _products(waves: np.ndarray, places: np.ndarray) -> np.ndarray:
    """For each gate, the product of its real waves along the first axis of `places`."""
    factors = np.ascontiguousarray(waves).view(float).reshape(len(waves), -1).take(places, 1)
    return np.multiply.reduce(factors, 1)
