"""`estimate_fidelity(method="shallow")`: runs of `learn`, until one gives a narrow interval."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from pl_uhlmann.estimation.plan import FidelityEstimate
from pl_uhlmann.estimation.shallow.learning import Schedule, Shares, learn
from pl_uhlmann.estimation.shallow.probes import Prober

# The upper end of the interval is the dear one, and only the exploration serves it.
_SHARES = Shares(0.8, 0.12)
_GROWTH = 2.0, 100.0  # the least and most from one run to the next
_MOST_SHOTS = 2**62


def _schedule(qubits: int, copies: bool) -> Schedule:
    return Schedule(qubits, copies, complete=True, shares=_SHARES)


def _shots_for(width: float, risk: float, qubits: int, copies: bool, hardest: bool) -> int:
    """The shots that should give this width: at F = 1, or for the `hardest` pair of states.

    Those have a singular M, where noise adds to every singular value, and from copies F = 0.
    """
    size, paulis = 2**qubits, 4**qubits - 1
    above = math.sqrt(2 * math.log(2 / risk) * (1 + paulis**2)) * (qubits > 0)
    above += hardest * 0.85 * paulis**2 / (size if copies else math.sqrt(size))
    below = ndtri(1 - risk / 2) / math.sqrt(_SHARES.final) if qubits else 2 * ndtri(1 - risk / 2)
    spread = above / math.sqrt(_SHARES.explore) + below
    return math.ceil((spread / (width**2 if copies and hardest else 2 * width)) ** 2)


def predicted_shots(delta: float, confidence: float, qubits: int, copies: bool) -> int:
    """For the hardest pair: a first run that falls short, and a second."""
    width, risk = 2 * delta, (1 - confidence) / 2
    least = _schedule(qubits, copies).least_shots(1)
    runs = (_shots_for(width, risk / (1 + hard), qubits, copies, hard) for hard in (False, True))
    return sum(max(least, shots) for shots in runs)


def estimate(
    prober: Prober,
    qubits: int,
    copies: bool,
    *,
    delta: float,
    confidence: float,
    least: int,
    rng: np.random.Generator,
    tick: Callable[[int], object],
) -> FidelityEstimate:
    """Each run takes half of the risk that is left, so all of their intervals hold together."""
    schedule, width, risk = _schedule(qubits, copies), 2 * delta, (1 - confidence) / 2
    shots = max(_shots_for(width, risk, qubits, copies, False), schedule.least_shots(least))
    spent = 0
    while True:
        if shots > _MOST_SHOTS:
            raise ValueError(
                f'delta={delta} needs {shots:.1e} shots with method="shallow". Raise it.'
            )
        run = learn(prober, schedule, shots, risk, rng, width=0, tick=tick)
        spent, (low, high) = spent + run.shots, run.interval
        if high - low <= width:
            break
        # From copies it is F whose error falls as 1/√shots, and near 0 its root falls more slowly.
        excess = (
            (high**2 - low**2) / max(width**2, 2 * width * low) if copies else (high - low) / width
        )
        shots, risk = math.ceil(shots * np.clip(1.3 * excess**2, *_GROWTH)), risk / 2
    return FidelityEstimate(
        root_fidelity=min(max(math.sqrt(run.fidelity), high - delta), low + delta),
        interval=(low, high),
        confidence=confidence,
        method="shallow",
        degree=0,
        queries=2 * spent * (not copies),
        copies=2 * spent * copies,
        shots=spent,
        max_depth=2,
    )
