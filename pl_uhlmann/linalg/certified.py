"""√F of two computed density matrices, with a bound on what their rounding has done to it.

A square root magnifies the error of a small eigenvalue, so that bound is far above the rounding
itself unless both matrices have full rank.
"""

from typing import NamedTuple

import numpy as np

from pl_uhlmann.linalg.arrays import DOUBLE, dagger, real_if_possible
from pl_uhlmann.linalg.factored_fidelity import PurifiedPair
from pl_uhlmann.linalg.factors import significant_spectrum


class Certified(NamedTuple):
    """X for a state X X†, within `shift` in the Frobenius norm of a factor of the true state."""

    factor: np.ndarray
    shift: float


def certified_factor(density: np.ndarray, error: float) -> Certified:
    """`error` bounds the Frobenius norm of the difference δ from the true density matrix.

    The two square roots differ by at most √‖δ‖₁ (Powers and Størmer), and by at most ‖δ‖ / √λ for
    the least eigenvalue λ of either. Eigenvalues that are dropped as rounding count towards δ.
    """
    hermitian = real_if_possible(density + dagger(density)) / 2
    values, vectors, kept = significant_spectrum(hermitian, DOUBLE)
    error += 4 * DOUBLE * len(values) ** 0.5  # that of the decomposition itself
    shift = (len(values) ** 0.5 * error + np.abs(values[~kept]).sum()) ** 0.5
    if kept.all():
        shift = min(shift, error / values[-1] ** 0.5)
    return Certified(vectors[:, kept] * np.sqrt(values[kept]), float(shift))


def certified_root(rho: Certified, sigma: Certified) -> tuple[float, float]:
    """√F = ‖X†Y‖₁, and the most that it can be off: ‖δX† Y‖₁ ≤ ‖δX‖ ‖Y‖, and ‖Y‖ is 1."""
    values = PurifiedPair(rho.factor, sigma.factor).values()
    return float(values.sum()), rho.shift + sigma.shift + 4 * DOUBLE * len(values)
