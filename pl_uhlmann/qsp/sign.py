"""Polynomials that follow the sign function, of the least degree that can be certified."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.optimize import minimize_scalar
from scipy.special import i0

from pl_uhlmann._checks import TooLargeError, fraction, whole_number
from pl_uhlmann._report import readable
from pl_uhlmann.qsp.certificate import Metric, Promise, certified_error, read_promise
from pl_uhlmann.qsp.phases import MAX_DEGREE, TOLERANCE, Phases, Solver, solve_phases
from pl_uhlmann.qsp.series import Enclosure, enclose, evaluate_anywhere

# Times (1 − t)², the polynomial that minimises max y(1 − P) subject to 0 < 1 − P ≤ 30 / y³, where
# y = degree · x, before any margin below 1. It solves a linear programme; docs/derivations.md says
# why that tail matters.
_SMOOTH_WINDOW = (1.0, 2.0, -1.558, 6.740, 3.524)
_SMOOTH_FLOOR = 1e-5  # smaller errors drown in that window's own gap below 1
_SHARPEST_WINDOW = 22.0  # its ripple, 4e-11, is near what double precision can certify
_MODEL_DEGREE = 191  # past this the shape no longer changes, and only narrows


@dataclass(frozen=True)
class SignPolynomial:
    """The Chebyshev series of sgn under a window, scaled to stay below 1.

    Attributes:
        degree: The odd degree.
        window: The shape parameter of a Kaiser window, which suits an `s_min` promise, or None
            for the smooth window, which has no overshoot and so gives good gradients.
        error_bound: The certified error under the promises that it was designed for.
    """

    degree: int
    window: float | None
    error_bound: float

    @property
    def coefficients(self) -> np.ndarray:
        """The coefficients of T₁, T₃, T₅ and so on."""
        return _series(self.degree, self.window)[0].copy()

    def __call__(self, x: Any) -> np.ndarray:
        """The polynomial at any number. Only from −1 to 1 does it follow the sign function."""
        return evaluate_anywhere(self.coefficients, x)

    def phases(self, solver: Solver = "nlft") -> Phases:
        """The phase angles of the circuit that applies this polynomial.

        Args:
            solver: "nlft" inverts the nonlinear Fourier transform. "pyqsp" calls that package,
                which is slower.

        Returns:
            The angles, checked against the polynomial.
        """
        return solve_phases(self, solver)


def _taper(t: np.ndarray, window: float | None) -> tuple[np.ndarray, float]:
    """The window at t in (0, 1), and the gap below 1 that the phase solver needs with it."""
    if window is None:
        return (1 - t) ** 2 * polyval(t, _SMOOTH_WINDOW), 1e-7
    ripple = 10 ** (-(window / 0.1102 + 8.7) / 20)  # Kaiser's rule
    return i0(window * np.sqrt(1 - t**2)), min(1e-3, ripple / 40)


@lru_cache(maxsize=8)
def _series(degree: int, window: float | None) -> tuple[np.ndarray, Enclosure]:
    orders = np.arange(1, degree + 1, 2)
    taper, margin = _taper(orders / (degree + 1), window)
    raw = np.where(orders % 4 == 1, 1, -1) * taper / taper[0] / orders
    angles, lower, upper = enclose(raw)
    scale = (1 - margin) / max(upper.max(), -lower.min())
    return scale * raw, Enclosure(angles, scale * lower, scale * upper)


def least_value(polynomial: SignPolynomial) -> float:
    """A certified lower bound on [0, 1], for the polynomial that its phases really apply."""
    return float(_series(polynomial.degree, polynomial.window)[1].lower.min()) - TOLERANCE


@lru_cache(maxsize=4096)
def _best_window(degree: int, promise: Promise) -> tuple[float | None, float]:
    """The window, and its error: certified up to the model degree, and predicted past it."""
    model = min(degree, _MODEL_DEGREE)

    def error(window: float | None) -> float:
        return certified_error(_series(model, window)[1], promise, (degree + 1) / (model + 1))

    if not promise.s_min and error(None) > _SMOOTH_FLOOR:
        return None, error(None)
    best = minimize_scalar(error, bounds=(0, _SHARPEST_WINDOW), options={"xatol": 0.02})
    return min((None, error(None)), (float(best.x), float(best.fun)), key=lambda pair: pair[1])


@lru_cache(maxsize=256)
def sign_of_degree(degree: int, promise: Promise) -> SignPolynomial:
    """The best polynomial of this degree."""
    window = _best_window(degree, promise)[0]
    error = certified_error(_series(degree, window)[1], promise)
    return SignPolynomial(degree, window, min(1.0, error))


@lru_cache(maxsize=256)
def predicted_degree(delta: float, promise: Promise) -> int:
    """The degree that `sign_within` starts from. It builds nothing large, so has no limit."""
    reach = 1 / promise.s_min if promise.s_min else math.inf
    if promise.metric != "diamond":
        reach = min(reach, promise.rank / delta)
    # Counted in coefficients. Under a rank promise alone the answer is near 0.7 · reach.
    failing, passing = 0, math.ceil(reach / promise.gain)
    ceiling = 64 * passing
    while _best_window(2 * passing - 1, promise)[1] > delta:
        if passing > ceiling:
            raise ValueError(
                f"delta asks for a polynomial error of {delta:.2g}, which double precision cannot "
                "certify in this metric. Raise delta."
            )
        failing, passing = passing, 2 * passing
    while passing - failing > max(1, passing // 500):
        middle = (failing + passing) // 2
        if _best_window(2 * middle - 1, promise)[1] <= delta:
            passing = middle
        else:
            failing = middle
    return 2 * passing - 1


@lru_cache(maxsize=256)
def sign_within(delta: float, promise: Promise) -> SignPolynomial:
    """The shortest polynomial whose certified error is at most `delta`."""
    degree = predicted_degree(delta, promise)
    while degree <= MAX_DEGREE:
        if (polynomial := sign_of_degree(degree, promise)).error_bound <= delta:
            return polynomial
        degree += 2 * (1 + degree // 600)
    shrink = 1.1 * degree / MAX_DEGREE
    remedies = [f"promise an s_min above {promise.s_min * shrink or 10 / MAX_DEGREE:.1g}"]
    if promise.metric != "diamond" and not promise.s_min:
        if promise.rank >= shrink:
            remedies.append(f"promise a rank of at most {int(promise.rank / shrink)}")
        if delta * shrink < 0.5:
            remedies.append(f"make delta {shrink:.2g} times larger")
    raise TooLargeError(
        f"This delta with rank={promise.rank} and s_min={promise.s_min or None} needs a degree of "
        f"about {readable(degree)}, and the limit is {MAX_DEGREE:,}. To lower it, "
        f"{', or '.join(remedies)}. On a simulator, pu.fidelity with delta=0 needs no degree."
    )


def read_degree(degree: Any) -> int:
    degree = whole_number("degree", degree)
    if degree % 2 == 0:
        raise ValueError(f"degree must be odd, as sgn is, got {degree}. Use {degree + 1}.")
    if degree > MAX_DEGREE:
        raise TooLargeError(
            f"degree is {degree:,}, and the limit is {MAX_DEGREE:,}. Give a lower degree."
        )
    return degree


def choose_sign(delta: float, promise: Promise, degree: int | None) -> SignPolynomial:
    """The polynomial for a fixed `degree` if there is one, and else for `delta`."""
    if degree is None:
        return sign_within(delta, promise)
    return sign_of_degree(read_degree(degree), promise)


def sign_polynomial(
    delta: float = 0.05,
    *,
    rank: int | None = None,
    s_min: float | None = None,
    degree: int | None = None,
    metric: Metric = "fidelity",
) -> SignPolynomial:
    """The polynomial that `UhlmannTransform` uses under query access.

    At least one of `rank` and `s_min` is needed.

    Args:
        delta: The error allowed, in `metric`.
        rank: Your promise that √σ √ρ has at most this rank. It shortens the circuit.
        s_min: Your promise that no non-zero singular value of √σ √ρ is below this.
        degree: An odd degree of the polynomial, in place of the one that `delta` gives.
        metric: "fidelity" bounds the loss of fidelity on these states. "diamond" bounds the
            distance from the exact transformation on any input, and needs `s_min`.

    Returns:
        An odd polynomial that is near 1 on the singular values that matter, with its certified
        error.

    Raises:
        ValueError: If the degree would pass `MAX_DEGREE`.

    >>> polynomial = pu.qsp.sign_polynomial(0.05, rank=2)
    >>> polynomial.degree, polynomial.error_bound <= 0.05
    (57, True)
    """
    if rank is None and s_min is None:
        raise ValueError(
            "Give rank or s_min. The smaller of the system's and the purifying system's "
            "dimensions is always a true rank."
        )
    promise = read_promise(rank, s_min, metric, most=2**1000)
    return choose_sign(fraction("delta", delta), promise, degree)
