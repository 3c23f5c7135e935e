"""Odd Chebyshev series, Σ c_k cos((2k+1)θ) with x = cos θ: values and rigorous enclosures."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebval
from scipy.fft import dct, next_fast_len

_POINTS_PER_DEGREE = 8
_DERIVATIVES = 6
_ROUNDING = 1e-3  # generous, for single precision and for truncated matrix product states


class Enclosure(NamedTuple):
    """Between nodes, the series stays between the straight lines through `lower` and `upper`."""

    angles: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def enclose(coefficients: np.ndarray) -> Enclosure:
    """Bounds on the series for all x in [0, 1], as a function of the angle arcsin x.

    A function strays from its chord by at most step²/8 times its second derivative. That
    derivative is bounded cell by cell in the same way, and so on; the last by its coefficients.
    """
    orders = 2.0 * np.arange(len(coefficients)) + 1
    cells = next_fast_len(max(512, _POINTS_PER_DEGREE * int(orders[-1])), real=True)
    step = np.pi / 2 / cells
    scaled = coefficients * ((step * orders) ** 2 / 8) ** np.arange(_DERIVATIVES + 1)[:, None]
    grids = np.pad(dct(scaled[:-1], type=2, n=cells) / 2, [(0, 0), (0, 1)])[:, ::-1]
    sizes = np.abs(grids[1:])
    slack = np.maximum(sizes[:, 1:], sizes[:, :-1]).sum(axis=0) + np.abs(scaled[-1]).sum()
    slack = np.pad(slack, 1, mode="edge")
    slack = np.maximum(slack[1:], slack[:-1]) + 1e-14
    return Enclosure(step * np.arange(cells + 1), grids[0] - slack, grids[0] + slack)


def power_sum(coefficients: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Σ c_k exp(ik·angle), from 2√len exponentials an angle and one matrix product."""
    side = int(np.ceil(np.sqrt(len(coefficients))))
    square = np.zeros(side * side, dtype=complex)
    square[: len(coefficients)] = coefficients
    turns = 1j * np.asarray(angles)[..., None] * np.arange(side)
    return np.sum(np.exp(side * turns) @ square.reshape(side, side) * np.exp(turns), axis=-1)


def angles_of(x: np.ndarray) -> np.ndarray:
    """arccos x, for singular values that rounding may have taken a little past 1."""
    if np.any(np.abs(x) > 1 + _ROUNDING):
        raise ValueError(
            f"x must lie between −1 and 1, as singular values do, and reaches "
            f"{np.abs(x).max():.4g}. Scale the matrix down."
        )
    return np.arccos(np.clip(x, -1, 1))


def evaluate(coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The real series at x in [-1, 1]."""
    angles = angles_of(x)
    return (np.exp(1j * angles) * power_sum(coefficients, 2 * angles)).real


def evaluate_anywhere(coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The series as the polynomial that it is, by Clenshaw's recurrence outside [-1, 1]."""
    x = np.asarray(x)
    if not np.iscomplexobj(x) and np.all(abs(x) <= 1 + 1e-14):
        return evaluate(coefficients, x)
    return chebval(x, np.column_stack([0 * coefficients, coefficients]).ravel())


def derivative(coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The slope of the real series at x in [-1, 1]."""
    tails = np.cumsum((coefficients * (2 * np.arange(len(coefficients)) + 1))[::-1])[::-1]
    return 2 * power_sum(tails, 2 * angles_of(x)).real - tails[0]
