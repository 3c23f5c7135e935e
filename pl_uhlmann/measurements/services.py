"""Running our measurements under a service's rules.

A QPU may take no projector, and only a range of shots. Every service gives counts, in memory that
grows with the shots and not with 2ⁿ, so ours are worked out from those.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import CountsMP, ProbabilityMP
from pennylane.tape import QuantumScript

from pl_uhlmann._internals.devices import added_transforms
from pl_uhlmann._internals.services import (
    ShotLimits,
    is_braket_service,
    is_service,
    require_numbered_wires,
    service_members,
    shot_limits,
)
from pl_uhlmann._internals.views import Stage, view_with
from pl_uhlmann.measurements.results import Batch, in_turn, wrap_tape
from pl_uhlmann.templates.overlap import is_all_zero


def for_service(device: Any, own: bool = False) -> Any:
    """The device, or a view of it that keeps to its service's rules.

    `own` says that every tape is ours, and so may be split whatever it measures.
    """
    if not is_service(device) or (hasattr(device, "keeps_service_rules") and not own):
        return device
    require_numbered_wires(device)
    if added_transforms(device) and not is_braket_service(device):
        return device  # such as an extrapolation, which needs means and not counts
    rules = qml.transforms.core.BoundTransform(counted, (shot_limits(device), own))
    return view_with(device, "service", Stage(rules, service_members(device)))


@qml.transform
def counted(tape: QuantumScript, limits: ShotLimits, own: bool) -> Batch:
    """Asks for counts, in as many tasks as the shots need. Any padding is dropped."""
    if not tape.shots or tape.shots.has_partitioned_shots or len(tape.measurements) != 1:
        return wrap_tape(tape)
    (measurement,), shots = tape.measurements, tape.shots.total_shots
    plain = type(measurement) in (CountsMP, ProbabilityMP) and measurement.obs is None
    if not (is_all_zero(measurement) or (own and plain)):
        return wrap_tape(tape)
    if tape.batch_size:
        return in_turn(tape, qml.transforms.broadcast_expand, counted(limits=limits, own=own))
    tasks = max(1, math.ceil(shots / limits.most))
    sizes = [max(limits.least, (shots + k) // tasks) for k in range(tasks)]
    with qml.QueuingManager.stop_recording():
        counts = [qml.counts(wires=measurement.wires)]

    def read(results: Sequence[Any]) -> Any:
        seen = _thinned(sum(map(Counter, results), Counter()), shots)
        if isinstance(measurement, CountsMP):
            return seen
        if isinstance(measurement, ProbabilityMP):
            return measurement.process_counts(seen, measurement.wires)
        return np.float64(seen.get("0" * len(measurement.wires), 0) / shots)

    return [QuantumScript(tape.operations, counts, size, []) for size in sizes], read


def _thinned(counts: Counter[str], shots: int) -> dict[str, int]:
    """A random subset of independent shots is distributed as that many shots are."""
    if counts.total() < shots:
        raise qml.exceptions.DeviceError(
            f"The device returned {counts.total():,} of {shots:,} shots. Run the circuit again."
        )
    if counts.total() == shots:
        return dict(counts)
    kept = np.random.default_rng().multivariate_hypergeometric(list(counts.values()), shots)
    return {outcome: int(n) for outcome, n in zip(counts, kept, strict=True) if n}
