"""`estimate_fidelity(method="shallow")`: runs of `learn`, until one gives a narrow interval."""

import itertools
import math

from scipy.special import ndtri

from pl_uhlmann.estimation.plan import FidelityEstimate, central_estimate
from pl_uhlmann.estimation.shallow.learning import Schedule, Shares, learn
from pl_uhlmann.estimation.shallow.probes import Prober
from pl_uhlmann.services.checkpoint import ShotLog

# The upper end of the interval is the dear one, and only the exploration serves it.
_SHARES = Shares(0.8, 0.12)
_RUNS_BEFORE_LAST = 6
_MARGIN = 1.5  # on the shots that suffice for the hardest pair on average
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


def _sizes(width: float, risk: float, qubits: int, copies: bool, least: int) -> tuple[int, int]:
    """The shots of the first run, and those of one that all but surely is the last."""
    floor = _schedule(qubits, copies).least_shots(least)
    last = _MARGIN * _shots_for(width, risk / 2**_RUNS_BEFORE_LAST, qubits, copies, True)
    return max(floor, _shots_for(width, risk, qubits, copies, False)), max(floor, math.ceil(last))


def predicted_circuits(qubits: int, copies: bool, frames: int) -> int:
    """For as many runs as `predicted_shots` allows."""
    return (_RUNS_BEFORE_LAST + 1) * _schedule(qubits, copies).circuits(frames)


def predicted_shots(delta: float, confidence: float, qubits: int, copies: bool, frames: int) -> int:
    """The first run, the last, and up to half as many again between them."""
    first, last = _sizes(2 * delta, (1 - confidence) / 2, qubits, copies, frames)
    return first + last + last // 2


def _within_limit(log: ShotLog, run: int, shots: int, spent: int, most: float) -> int:
    """A run that an earlier limit cut short keeps its size. A higher limit adds further runs."""
    if log.upcoming is not None:  # a checkpoint of version 1 has that limit, and no notes
        shots = int(min(shots, (log.first_call.get("max_shots") or math.inf) - spent))
    shots = log.notes.setdefault(f"shots of run {run}", int(min(shots, most - spent)))
    if shots > most - spent:
        log.refuse(f"with a max_shots of at least {spent + shots:,}")
    return shots


def estimate(
    prober: Prober, qubits: int, copies: bool, delta: float, confidence: float, most: float
) -> FidelityEstimate:
    """Each run takes half of the risk that is left, so all of their intervals hold together."""
    schedule, width, risk = _schedule(qubits, copies), 2 * delta, (1 - confidence) / 2
    floor = schedule.least_shots(least := prober.least_shots * prober.frames)
    if most < floor:
        raise ValueError(f'max_shots must be at least {floor:,} for method="shallow" here.')
    shots, last = _sizes(width, risk, qubits, copies, least)
    between, spent, low, high = 0, 0, 0.0, 1.0
    for runs in itertools.count(1):
        if (shots := _within_limit(prober.log, runs, shots, spent, most)) > _MOST_SHOTS:
            raise ValueError(
                f'delta={delta} needs {shots:.1e} shots with method="shallow" for these states. '
                "Raise delta, or give max_shots."
            )
        run = learn(prober, schedule, shots, risk, width=0)
        spent, (own_low, own_high) = spent + run.shots, run.interval
        # Intervals that do not meet mean that one has failed, which the risk already covers.
        meet = own_low <= high and own_high >= low
        low, high = (max(low, own_low), min(high, own_high)) if meet else run.interval
        if high - low <= width or most - spent < max(floor, shots // 2):
            break
        # From copies it is F whose error falls as 1/√shots, and near 0 its root falls more slowly.
        excess = (
            (high**2 - low**2) / max(width**2, 2 * width * low) if copies else (high - low) / width
        )
        passed, shots, risk = shots >= last, math.ceil(shots * max(2.0, 1.3 * excess**2)), risk / 2
        between += (shots := min(shots, 100 * run.shots))
        if not passed and (runs >= _RUNS_BEFORE_LAST or between > last // 2):
            shots = last
    return FidelityEstimate(
        root_fidelity=central_estimate(math.sqrt(run.fidelity), low, high, delta),
        interval=(low, high),
        confidence=confidence,
        method="shallow",
        degree=0,
        queries=2 * spent * (not copies),
        copies=2 * spent * copies,
        shots=spent,
        max_depth=2,
    )
