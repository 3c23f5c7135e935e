"""|Σ s P(s)|², the value of the overlap circuit, and its derivatives in any framework."""

from functools import lru_cache

import numpy as np

from pl_uhlmann.closed_forms.matrix_series import MatrixSeries
from pl_uhlmann.linalg.arrays import Array, as_complex, concrete, like, namespace, squared_modulus
from pl_uhlmann.linalg.factored_fidelity import PurifiedPair
from pl_uhlmann.linalg.fidelity import pair_fidelity
from pl_uhlmann.qsp import SignPolynomial
from pl_uhlmann.qsp.accuracy import Accuracy
from pl_uhlmann.qsp.phases import response_series


def circuit_value(pair: PurifiedPair, accuracy: Accuracy) -> Array:
    """|Σ s P(s)|² over the singular values s of √σ √ρ. With P = 1 that is F."""
    if (polynomial := accuracy.polynomial) is None:
        return pair_fidelity(pair)
    if pair.traced and not accuracy.envelope:
        return squared_modulus(_weighted_response(polynomial).trace(pair.product()))
    values = pair.svd.values
    weights = response(polynomial, values)
    xp = namespace(weights, *pair.arrays)
    moved = values + xp.conj(pair.diagonal_change()) if pair.traced else values
    return squared_modulus(xp.sum(weights * moved, axis=-1))


def spectrum_value(values: np.ndarray, accuracy: Accuracy) -> np.float64:
    """`circuit_value` from the singular values alone."""
    polynomial = accuracy.polynomial
    weights = 1.0 if polynomial is None else polynomial.phases().response(values)
    return np.float64(min(1.0, abs(np.sum(values * weights)) ** 2))


def spectrum_weights(values: np.ndarray, accuracy: Accuracy) -> np.ndarray:
    """The derivative of |Σ s P(s)|² in each singular value s, from which a cotangent is made."""
    if (polynomial := accuracy.polynomial) is None:
        return 2 * values.sum() * np.sign(values)
    phases = polynomial.phases()
    weights = phases.response(values)
    if accuracy.envelope:
        return 2 * np.conj(values @ weights) * weights
    return 2 * (np.conj(values @ weights) * (weights + values * phases.slope(values))).real


def response(polynomial: SignPolynomial, values: Array) -> Array:
    """P at constant singular values."""
    if (known := concrete(values)) is not None:
        return like(polynomial.phases().response(known.astype(float)), values)
    xp, series = namespace(values), response_series(polynomial.phases())
    orders = xp.real(like(2 * np.arange(len(series)) + 1, values))
    sines = xp.sin(xp.arcsin(xp.clip(values, 0, 1))[..., None] * orders)
    return as_complex(sines)[0] @ like(series * (-1) ** np.arange(len(series)), values)


@lru_cache(maxsize=32)
def _weighted_response(polynomial: SignPolynomial) -> MatrixSeries:
    """s P(s), as a polynomial in s²."""
    odd = response_series(polynomial.phases())
    series = (np.append(odd, 0) + np.append(0, odd)) / 2
    return MatrixSeries.of(series * (-1) ** np.arange(len(series)), at_zero=0.0)


def pure_circuit_value(fidelity: Array, accuracy: Accuracy) -> Array:
    """`circuit_value` against a pure state, where √F is the only singular value."""
    if (polynomial := accuracy.polynomial) is None:
        return fidelity
    (matrix,) = as_complex(fidelity)
    return squared_modulus(_weighted_response(polynomial).trace(matrix * like(np.eye(1), matrix)))
