"""From the measured probability p(V) = |Tr V†M|² to M, and to an upper bound on F = max p(V).

docs/shallow-bounds.md derives the bound.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from pl_uhlmann._threads import one_thread
from pl_uhlmann.estimation.shallow.settings import paulis


class Readings(NamedTuple):
    """For each unitary, an unbiased estimate of its probability, and the shots behind that."""

    unitaries: np.ndarray
    probabilities: np.ndarray
    shots: np.ndarray


def leading_guess(readings: Readings) -> np.ndarray:
    """The direction in which the probability is furthest above its mean."""
    rows = readings.unitaries.reshape(len(readings.probabilities), -1)
    spread = (rows.T * (readings.probabilities - readings.probabilities.mean())) @ rows.conj()
    direction = np.linalg.eigh(spread)[1][:, -1].reshape(readings.unitaries.shape[1:])
    return direction * math.sqrt(max(1e-6, len(direction) * readings.probabilities.mean()))


@one_thread()
def fitted(rounds: Sequence[Readings], guesses: Sequence[np.ndarray], counted: bool) -> np.ndarray:
    """The M that fits best from any of these guesses.

    Odds that are `counted` hits have a spread that grows as their root, and a floor from noise.
    """
    unitaries, probabilities, shots = map(np.concatenate, zip(*rounds, strict=True))
    rows = unitaries.reshape(len(probabilities), -1).conj()
    weights, offset = np.sqrt(shots), 3 / 8 / shots

    def model(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        amplitudes = rows @ np.array(x[:-1]).view(complex)
        return amplitudes, abs(amplitudes) ** 2 + counted * x[-1] ** 2

    def residuals(x: np.ndarray) -> np.ndarray:
        ideal = model(x)[1]
        return weights * (
            np.sqrt(ideal + offset) - np.sqrt(probabilities + offset)
            if counted
            else ideal - probabilities
        )

    def jacobian(x: np.ndarray) -> np.ndarray:
        amplitudes, ideal = model(x)
        slopes = (amplitudes[:, None] * rows.conj()).view(float)
        halves = np.column_stack([slopes, np.full(len(probabilities), counted * x[-1])])
        return halves * (weights / np.sqrt(ideal + offset) if counted else 2 * weights)[:, None]

    starts = (np.append(np.array(g, dtype=complex).ravel().view(float), 0.03) for g in guesses)
    fits = (least_squares(residuals, x, jacobian, ftol=1e-5, max_nfev=40) for x in starts)
    best = min(fits, key=lambda fit: fit.cost)
    return np.array(best.x[:-1]).view(complex).reshape(unitaries.shape[1:])


def greatest_probability(design: Readings) -> float:
    """The most that the linear estimate of p(V) from a 2-design can be, for any V."""
    size = design.unitaries.shape[-1]
    count, basis = len(design.probabilities), paulis(size.bit_length() - 1)[1:]
    rows = design.unitaries.reshape(count, -1)
    mean = ((rows.T * design.probabilities) @ rows.conj()).reshape((size,) * 4) / count
    # The mean of p(V) times the rotation that V makes of the Pauli matrices.
    rotation = np.einsum("qca,abcd,pbd->qp", basis, mean, basis, optimize=True).real / size
    values = np.linalg.svd(rotation, compute_uv=False)
    values[-1] *= np.linalg.slogdet(rotation)[0]  # no V makes a reflection
    return float(design.probabilities.mean() + len(basis) * values.sum())


def design_bound(estimate: float, size: int, shots: int, risk: float, counted: bool) -> float:
    """An upper bound on F from `greatest_probability`, by Bernstein's inequality."""
    rate = math.log(1 / risk) / shots
    spread = math.sqrt(2 * rate * (1 + (size**2 - 1) ** 2))
    if not counted:
        return estimate + spread + rate * size**3 / 3
    rest = max(0.0, estimate + rate * size**2 / 3)
    return (spread / 2 + math.sqrt(spread**2 / 4 + rest)) ** 2


def mean_bound(estimate: float, size: int, shots: int, risk: float) -> float:
    """An upper bound on F from the mean over whole sets of Pauli multiples, by Chernoff's."""
    rate = math.log(1 / risk) / shots
    return size**2 * (math.sqrt(rate / 2) + math.sqrt(rate / 2 + estimate)) ** 2
