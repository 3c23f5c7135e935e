"""Odd polynomials f with f(sin λ) ≈ gain · √λ for λ in [0, 1].

They truncate the sine series of √λ · P(1/4, (sharpness · λ)²), P being the regularised incomplete
gamma function. That product is odd and entire, so its series falls off like a Gaussian, and its
distance from √λ is known in closed form. Past λ = 1 it is blended into its mirror image.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.fft import dst, next_fast_len
from scipy.special import erfc, erfcinv, gammainc, gammaincc, gammainccinv

from pl_uhlmann._checks import TooLargeError
from pl_uhlmann._report import readable
from pl_uhlmann.qsp.phases import MAX_DEGREE

_PEAK = 0.053  # above the maximum over z of z · Q(1/4, z²)²
_SQUARE_PEAK = 0.134  # above the maximum over z of z · Q(1/4, z²)
_BLEND_ROOM = math.pi / 2 - 1
_DEGREE_PER_SHARPNESS = 2.2


@dataclass(frozen=True)
class RootPolynomial:
    degree: int
    sharpness: float
    blend: float

    @property
    def gain(self) -> float:
        return 0.98 / (math.sqrt(math.pi / 2) + self._tail)

    @property
    def coefficients(self) -> np.ndarray:
        """The coefficients of T₁, T₃, T₅ and so on."""
        kept = _sine_series(self.sharpness, self.blend)[: (self.degree + 1) // 2]
        return self.gain * kept * (-1) ** np.arange(len(kept))

    @cached_property
    def _tail(self) -> float:
        dropped = _sine_series(self.sharpness, self.blend)[(self.degree + 1) // 2 :]
        return float(np.abs(dropped).sum())

    @property
    def _uniform(self) -> float:
        """The error that truncation and blending add at any eigenvalue."""
        return self._tail + erfc(_BLEND_ROOM / self.blend)

    def _relative(self, eigenvalue: float) -> float:
        return gammaincc(0.25, (eigenvalue * self.sharpness) ** 2)

    def error(self, dimension: int, eigenvalue_min: float) -> float:
        """A bound on ‖f(sin ω)/gain − √ω‖₂ for any density matrix ω that keeps the promise."""
        # One eigenvalue is at least 1/dimension, and the others may each sit at the peak.
        blind = (dimension - 1) * _PEAK / self.sharpness + self._relative(1 / dimension) ** 2
        model = min(math.sqrt(blind), self._relative(eigenvalue_min))
        return float(model + math.sqrt(dimension) * self._uniform)

    def square_error(self, dimension: int, eigenvalue_min: float) -> float:
        """A bound on ‖(f(sin ω)/gain)² − ω‖₁, which is much smaller without a promise."""
        blind = (dimension - 1) * _SQUARE_PEAK / self.sharpness + self._relative(1 / dimension)
        uniform = math.sqrt(dimension) * self._uniform
        return float(2 * min(blind, self._relative(eigenvalue_min)) + uniform * (2 + uniform))


@lru_cache(maxsize=16)
def _sine_series(sharpness: float, blend: float) -> np.ndarray:
    """The coefficients of sin λ, sin 3λ and so on, until they are below rounding."""
    points = next_fast_len(int(8 * sharpness + 16 / blend) + 64, real=True)
    angles = (np.arange(points) + 0.5) * np.pi / 2 / points
    near, far = (
        np.sqrt(x) * gammainc(0.25, (x * sharpness) ** 2) for x in (angles, np.pi - angles)
    )
    mirrored = erfc((np.pi / 2 - angles) / blend) / 2
    return dst(near + mirrored * (far - near), type=4) / points


def root_of_degree(degree: int) -> RootPolynomial:
    """A polynomial that suits this degree when no least eigenvalue is promised."""
    return RootPolynomial(degree, degree / _DEGREE_PER_SHARPNESS, min(0.25, 2 / math.sqrt(degree)))


def _sharpness(error: float, square_error: float, dimension: int, eigenvalue_min: float) -> float:
    """The least that leaves a tenth of each error for truncation and blending."""
    error, square_error = 0.9 * error, 0.9 * square_error / 2
    blind = (dimension - 1) * max(_PEAK / error**2, _SQUARE_PEAK / square_error)
    blind = max(blind, 4 * dimension)
    if not eigenvalue_min:
        return blind
    return min(blind, math.sqrt(gammainccinv(0.25, min(error, square_error))) / eigenvalue_min)


def predicted_root_degree(
    error: float, dimension: int, eigenvalue_min: float, square_error: float = math.inf
) -> int:
    """About the degree of `root_within`, with no limit."""
    sharpness, blind = (_sharpness(error, square_error, dimension, e) for e in (eigenvalue_min, 0))
    promised = 1.6 * math.sqrt(math.log(dimension**0.5 / min(error, square_error)))
    return int(sharpness * (promised if sharpness < blind else 2.5)) | 1


@lru_cache(maxsize=64)
def root_within(
    error: float, dimension: int, eigenvalue_min: float, square_error: float = math.inf
) -> RootPolynomial:
    """The shortest truncation that keeps both of these certified errors."""
    degree = predicted_root_degree(error, dimension, eigenvalue_min, square_error)
    if degree <= 2 * MAX_DEGREE:
        sharpness = _sharpness(error, square_error, dimension, eigenvalue_min)
        least = min(error, square_error / 2) / math.sqrt(dimension)
        blend = min(0.25, _BLEND_ROOM / float(erfcinv(0.02 * least)))
        series = np.abs(_sine_series(sharpness, blend))
        whole = RootPolynomial(2 * len(series) - 1, sharpness, blend)
        room = min(
            error - whole.error(dimension, eigenvalue_min),
            (square_error - whole.square_error(dimension, eigenvalue_min)) / 2.1,
        ) / math.sqrt(dimension)
        degree = 2 * int((np.cumsum(series[::-1]) > room).sum()) - 1
        if room > 0 and degree <= MAX_DEGREE:
            return RootPolynomial(degree, sharpness, blend)
    raise TooLargeError(
        f"The square root of a state of dimension {dimension} needs a degree of about "
        f"{readable(degree)} at this delta, and the limit is {MAX_DEGREE:,}. Raise delta, or "
        f"promise an eigenvalue_min above {max(10 * eigenvalue_min, 20 / MAX_DEGREE):.1g} in "
        "MixedCopies or ChannelUses."
    )
