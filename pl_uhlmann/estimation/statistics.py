"""From outcomes to a confidence interval for an amplitude. Nothing here knows of circuits.

`bias` is how far the real circuit's probabilities may be from the ideal ones.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import bdtr, betainc, ndtri

_QUADRANT = math.pi / 2
_AIMED_SPREAD = 0.45  # radians: narrow enough, as a rule, to at least double the next depth


class Amplitude(NamedTuple):
    low: float
    best: float
    high: float


def clopper_pearson(hits: Any, shots: int, risk: float, bias: float) -> tuple[Any, Any]:
    # The least probability of the hits and of the misses, by bisection: SciPy 1.17's betaincinv is
    # wrong for some counts.
    counts = np.array([hits, shots - hits], dtype=float)
    least = np.zeros_like(counts)
    for step in 0.5 ** np.arange(1, 46):
        least += step * (betainc(counts, shots - counts + 1, least + step) < risk / 2)
    return np.maximum(least[0] - bias, 0), np.minimum(1 - least[1] + bias, 1)


@lru_cache(maxsize=64)
def _enough_shots(width: float, risk: float, bias: float) -> int:
    shots = math.ceil((ndtri(1 - risk / 2) / width) ** 2)
    while True:
        counts = np.round(np.concatenate([[0], np.geomspace(1, shots, 400)]))
        low, high = np.sqrt(clopper_pearson(counts, shots, risk, bias))
        if (high - low).max() <= 0.999 * width:
            return shots
        shots = math.ceil(1.03 * shots)


def by_sampling(
    run: Callable[[int, int], int], width: float, risk: float, bias: float, most: float = math.inf
) -> Amplitude:
    """One circuit, with enough shots that any count gives an interval of at most `width`."""
    if not (shots := int(min(most, _enough_shots(width, risk, bias)))):
        return Amplitude(0.0, 0.0, 1.0)
    hits = run(0, shots)
    low, high = np.sqrt(clopper_pearson(hits, shots, risk, bias))
    return Amplitude(float(low), math.sqrt(hits / shots), float(high))


def by_iteration(
    run: Callable[[int, int], int],
    width: float,
    risk: float,
    bias: float,
    left: Callable[[], float] = lambda: math.inf,
) -> Amplitude:
    """Iterative amplitude estimation, after Grinko, Gacon, Zoufal and Woerner.

    `run(k, shots)` counts the hits after k amplification steps, whose probability is sin²(Kθ)
    with K = 2k + 1. K at least doubles whenever it changes and stays below π/(2·width), so giving
    depth K a share of the risk in proportion to K, halved at each further look, is a union bound.
    It holds for every interval on the way, so the search may stop when no shots are `left`.
    """
    low, high, best = 0.0, _QUADRANT, 0.0
    factor, quadrant, hits, shots, share = 1, 0, 0, 0, 0.0
    while math.sin(high) - math.sin(low) > width and left():
        if deeper := _deeper(factor, low, high):
            (factor, quadrant), hits, shots = deeper, 0, 0
        share = share / 2 if shots else risk * factor * width / math.pi / 2
        spread = max(_AIMED_SPREAD, 0.85 * factor * width / max(math.cos(low), 1e-9))
        batch = max(4, shots // 2 or math.ceil((ndtri(1 - share / 2) / spread) ** 2))
        batch = int(min(batch, left()))
        hits, shots = hits + run(factor // 2, batch), shots + batch
        ends = np.arcsin(np.sqrt([*clopper_pearson(hits, shots, share, bias), hits / shots]))
        ends = (quadrant + 1) * _QUADRANT - ends if quadrant % 2 else quadrant * _QUADRANT + ends
        first, second, best = (ends / factor).tolist()
        first, second = sorted((first, second))
        # Intervals that do not meet mean that one has failed, which the risk already covers.
        meet = first <= high and second >= low
        low, high = (max(low, first), min(high, second)) if meet else (first, second)
    return Amplitude(math.sin(low), math.sin(min(max(best, low), high)), math.sin(high))


def _deeper(factor: int, low: float, high: float) -> tuple[int, int] | None:
    """The largest odd K of at least twice `factor` that keeps K·[low, high] in one quadrant."""
    most = int(_QUADRANT / (high - low))
    for candidate in range(most - 1 + most % 2, 2 * factor, -2):
        quadrant = int(candidate * low / _QUADRANT + 1e-12)
        if candidate * high <= (quadrant + 1 + 1e-12) * _QUADRANT:
            return candidate, quadrant
    return None


def estimation_bits(width: float) -> int:
    return max(1, math.ceil(math.log2(2 * math.pi / width)))


def by_phase_estimation(
    run: Callable[[int, int], np.ndarray],
    width: float,
    risk: float,
    bias: float,
    most: float = math.inf,
) -> Amplitude:
    """The median of enough runs, each within one grid step with probability 8/π² − bias."""
    bits, shots = estimation_bits(width), 1
    while bdtr(shots // 2, shots, 8 / math.pi**2 - bias) > risk:
        shots += 2
    if shots > most:
        raise ValueError(
            f"max_shots leaves {most:.0f} shots, and phase estimation needs {shots} for this "
            "confidence. Raise max_shots, or lower confidence."
        )
    step = math.pi / 2**bits
    angle = float(np.median(np.arccos(np.abs(np.cos(step * run(bits, shots))))))
    angles = (min(max(angle + k * step, 0), _QUADRANT) for k in (1, 0, -1))
    low, best, high = (math.sin(_QUADRANT - own) for own in angles)  # cos(π/2) is not quite 0
    return Amplitude(low, best, high)
