"""What a sign polynomial can lose on any spectrum that the promises allow."""

from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np

from pl_uhlmann._checks import fraction, one_of, whole_number
from pl_uhlmann.qsp.phases import TOLERANCE
from pl_uhlmann.qsp.series import Enclosure

Metric: TypeAlias = Literal["fidelity", "diamond"]
METRICS = get_args(Metric)
_REFINED_CELLS, _REFINEMENT = 64, 16


@dataclass(frozen=True)
class Promise:
    """At most `rank` non-zero singular values s, none below `s_min`, with a sum of at most 1.

    The polynomial sees `gain · s`, or its sine. `metric` may also be "root_fidelity".
    """

    rank: int
    s_min: float = 0.0
    metric: str = "fidelity"
    gain: float = 1.0
    sine: bool = False


def read_promise(rank: int | None, s_min: float | None, metric: str, most: int) -> Promise:
    """The user's promises, checked. `most` is a rank that needs no promise."""
    one_of("metric", metric, METRICS)
    if metric == "diamond" and s_min is None:
        raise ValueError(
            'metric="diamond" needs s_min: no polynomial follows the sign function down to 0. '
            'Promise s_min, or use metric="fidelity".'
        )
    least = 0.0 if s_min is None else fraction("s_min", s_min, one=True)
    return Promise(most if rank is None else min(whole_number("rank", rank), most), least, metric)


def certified_error(bounds: Enclosure, promise: Promise, zoom: float = 1.0) -> float:
    """A bound on the error in the promise's metric; docs/derivations.md has the proof.

    `zoom` narrows the polynomial, which predicts the error of one `zoom` times the degree.
    """
    ends, shortfall = _cells(bounds, promise, zoom)
    if promise.metric == "diamond":
        return float(np.sqrt(2 * shortfall.max()))
    loss = _greatest_loss(ends, shortfall, promise.rank)
    return loss if promise.metric == "root_fidelity" or loss > 1 else loss * (2 - loss)


def _cells(bounds: Enclosure, promise: Promise, zoom: float) -> tuple[np.ndarray, np.ndarray]:
    """The upper ends of intervals that cover [s_min, 1], and a bound on 1 − P in each."""
    signal = promise.gain * np.array([promise.s_min, 1.0])
    first, last = zoom * (signal if promise.sine else np.arcsin(np.minimum(signal, 1)))
    fine = np.linspace(0, bounds.angles[_REFINED_CELLS], _REFINED_CELLS * _REFINEMENT, False)
    angles = np.concatenate([fine, bounds.angles[_REFINED_CELLS:]])
    angles = np.concatenate([[first], angles[(angles > first) & (angles < last)], [last]])
    shortfall = 1 + TOLERANCE - np.interp(angles, bounds.angles, bounds.lower)
    values = (angles / zoom if promise.sine else np.sin(angles / zoom)) / promise.gain
    return values[1:], np.maximum(shortfall[:-1], shortfall[1:])


def _greatest_loss(high: np.ndarray, shortfall: np.ndarray, rank: int) -> float:
    """The least rank·a + b found for which s(1 − P) ≤ a + b·s in every cell."""
    # On a cell, s(shortfall − b) is positive only if shortfall > b, and then greatest at `high`.
    loss = high * shortfall
    records = loss >= np.maximum.accumulate(loss)
    high, loss = high[records], loss[records]
    below, above = 0.0, float(shortfall.max())
    for _ in range(24):
        slope = (below + above) / 2
        excess = loss - slope * high
        worst = excess.argmax()
        steep = excess[worst] <= 0 or rank * high[worst] < 1
        below, above = (below, slope) if steep else (slope, above)
    return min(rank * max(0.0, float((loss - b * high).max())) + b for b in (below, above))
