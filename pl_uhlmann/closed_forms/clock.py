"""The clock of the spectral method: the law of its readings, and the least one that will do.

A clock is a register in the state Σ wₘ|m⟩, for m = −K, −K + 2, …, K. An angle φ gives |m⟩ the
phase ±mφ, and a reading in the Fourier basis estimates ±φ modulo π. With a uniformly random offset,
the error e has the density |Σ wₘ exp(ime)|²/π, whatever φ is. docs/derivations.md has the proof.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np
from scipy.signal import fftconvolve, zoom_fft
from scipy.signal.windows import dpss

from pl_uhlmann._checks import TooLargeError
from pl_uhlmann._report import readable

# Half-widths of the window's main lobe, times its size. A higher confidence takes a wider one.
_SHAPES = 2.0, 2.3, 2.6, 2.9, 3.2, 3.6, 4.0, 4.6, 5.3, 6.1, 7.0, 8.0, 9.2, 10.6, 12.2
_CELLS_PER_READING = 64  # rounding each error up to a cell then costs under 1% of delta
_ROUNDING = 1e-11  # of each reading's law, and far more than the transforms below lose
_SMALLEST = 4
MOST_READINGS, _FINEST = 1024, 2**18  # the latter bounds readings / delta, and so the size
_MODEL_READINGS, _MODEL_FINEST = 64, 6400


@dataclass(frozen=True)
class Clock:
    """`size` = K + 1 is even, and `shape` is that of its window, a discrete prolate sequence."""

    size: int
    shape: float

    @property
    def bits(self) -> int:
        return (self.size - 1).bit_length()

    @property
    def window(self) -> np.ndarray:
        """The amplitudes wₘ, for rising m."""
        return _window(self.size, self.shape)

    @property
    def queries(self) -> int:
        """For one reading: a preparation, (K − 1)/2 steps of four queries, and one reflection."""
        return 2 * self.size - 1

    @property
    def spacing(self) -> float:
        """The angle between two neighbouring outcomes, within which an offset lies."""
        return math.pi / 2**self.bits

    def outcome_law(self, angle: float, offset: float) -> np.ndarray:
        """The probability of each outcome y, which stands for the angle offset + y · spacing."""
        turns = np.multiply.outer([angle - offset, -angle - offset], 2j * np.arange(self.size))
        amplitudes = np.fft.fft(self.window * np.exp(turns), 2**self.bits)  # (sign, outcome)
        return (abs(amplitudes) ** 2).mean(axis=0) / 2**self.bits

    def risk(self, readings: int, delta: float) -> float:
        """An upper bound on the probability that the sizes of so many errors add up to over delta.

        With the window's autocorrelation c, P(|e| ≤ x) = (2x + Σ 2cₗ sin(2lx)/l)/π. Each error is
        rounded up to a grid, so the sum of the rounded ones is at least the true sum.
        """
        cells = _CELLS_PER_READING * max(4, readings)
        correlation = fftconvolve(self.window, self.window[::-1])[self.size :]
        weights = np.append(0, 2 * correlation / np.arange(1, self.size))
        sines = -zoom_fft(weights, [0, 2 * delta], cells + 1, fs=2 * np.pi, endpoint=True).imag
        within = (np.linspace(0, 2 * delta, cells + 1) + sines) / np.pi
        return 1 - _sum_of(np.diff(within, prepend=0), readings).sum() + readings * _ROUNDING


@lru_cache(maxsize=4)
def _window(size: int, shape: float) -> np.ndarray:
    window = dpss(size, shape / np.pi)
    window = window + window[::-1]  # the circuit relies on the symmetry, which rounding blurs
    return window / np.linalg.norm(window)


def _sum_of(law: np.ndarray, count: int) -> np.ndarray:
    """The law of the sum of `count` independent draws, on the same cells and cut off with them."""
    if count == 1:
        return law
    half = _sum_of(law, count // 2)
    total = fftconvolve(half, half)[: len(law)]
    return fftconvolve(total, law)[: len(law)] if count % 2 else total


def least_risk(readings: int) -> float:
    """Below this, the allowance for rounding would be over 1% of the risk."""
    return 100 * min(readings, MOST_READINGS) * _ROUNDING


@lru_cache(maxsize=64)
def least_clock(readings: int, delta: float, risk: float) -> Clock:
    """The smallest clock found whose `risk` for so many readings is at most the one given."""
    if readings > MOST_READINGS or readings / delta > _FINEST:
        queries = readings * predicted_clock(readings, delta, risk).queries
        raise TooLargeError(
            f'method="spectral" would read {readable(readings)} singular values to delta={delta:g} '
            f"in one circuit of about {readable(queries)} queries. It takes at most "
            f"{MOST_READINGS:,}, and their number over delta at most {_FINEST:,}. Raise delta, use "
            'fewer purifying wires or less noise, or use method="iterative".'
        )
    if risk < (least := least_risk(readings)):
        raise ValueError(
            f'method="spectral" can prove a confidence of at most 1 − {least:.0e} here, in double '
            "precision. Lower confidence."
        )

    def best_of(size: int) -> Clock:
        clocks = [Clock(size, shape) for shape in _SHAPES if shape < math.pi * size / 2]
        return min(clocks, key=lambda clock: clock.risk(readings, delta))

    best = best_of(max(_SMALLEST, 2 * math.ceil(readings / delta)))
    while best.risk(readings, delta) > risk:
        best = best_of(2 * best.size)
    for _ in range(2):  # the best shape depends a little on the size
        best = best_of(_shrunk(best, readings, delta, risk).size)
    return _shrunk(best, readings, delta, risk)


def _shrunk(clock: Clock, readings: int, delta: float, risk: float) -> Clock:
    """By bisection, the least size of this shape that passes, as the given clock does."""
    failing, passing = max(1, int(clock.shape / math.pi)), clock.size // 2
    while passing - failing > max(1, passing // 1000):
        middle = (failing + passing) // 2
        if Clock(2 * middle, clock.shape).risk(readings, delta) <= risk:
            passing = middle
        else:
            failing = middle
    return Clock(2 * passing, clock.shape)


def is_predicted(readings: int, delta: float) -> bool:
    """Whether `predicted_clock` scales up a smaller problem, and does not solve this one."""
    return readings > _MODEL_READINGS or readings / delta > _MODEL_FINEST


def predicted_clock(readings: int, delta: float, risk: float) -> Clock:
    """`least_clock` at once, for any problem. The size grows no faster than readings / delta."""
    few = min(readings, _MODEL_READINGS)
    coarse = max(delta, few / _MODEL_FINEST)
    model = least_clock(few, coarse, risk)
    half = math.ceil(model.size // 2 * Fraction(coarse) / Fraction(delta))  # which cannot overflow
    return Clock(2 * half * (readings // few), model.shape)


def drawn_readings(
    clock: Clock, values: np.ndarray, offsets: np.ndarray, rng: np.random.Generator
) -> list[int]:
    """One shot's outcomes. Each clock meets one of the singular `values`, in a random order."""
    values = np.pad(values, (0, len(offsets)))[: len(offsets)]
    angles = rng.permutation(np.arcsin(np.clip(values, 0, 1)))
    laws = map(clock.outcome_law, angles, offsets)
    return [int(rng.choice(len(law), p=law / law.sum())) for law in laws]
