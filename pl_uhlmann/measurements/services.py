"""Running our measurements under a service's rules, and making up for what it fails to return.

A QPU may take no projector, and only a range of shots. Every service gives counts, in memory that
grows with the shots and not with 2ⁿ, so ours are worked out from those.
"""

import itertools
import math
import operator
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform

from pl_uhlmann._internals.devices import added_transforms
from pl_uhlmann._internals.operators import OwnCounts, is_own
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

RETRIES = 3

Part: TypeAlias = tuple[int, int]
"""One run of a circuit: its place in a list, and the shots."""


def for_service(device: Any, own: bool = False) -> Any:
    """The device, or a view of it that keeps to its service's rules.

    `own` says that every tape is one job's worth of `OwnCounts`, from `gather_counts` already.
    """
    if not is_service(device) or (hasattr(device, "keeps_service_rules") and not own):
        return device
    require_numbered_wires(device)
    if not takes_counts(device):
        return device
    job, members = service_members(device, fixed_layout=own)
    limits = shot_limits(device)

    def execute(self: Device, circuits: Any, execution_config: Any = None) -> Any:
        if isinstance(circuits, QuantumScript):
            return execute(self, [circuits], execution_config)[0]

        def run(tapes: Sequence[QuantumScript]) -> Sequence[Any]:
            return job(self, tuple(tapes), execution_config)

        return tuple(run(circuits)) if own else _execute_whole(circuits, limits, run)

    members |= {"execute": execute, "keeps_service_rules": True}
    return view_with(device, "service", Stage(BoundTransform(counted), members))


def takes_counts(device: Any) -> bool:
    """A transform on the device, such as an extrapolation, may need means and not counts."""
    return is_service(device) and (is_braket_service(device) or not added_transforms(device))


@qml.transform
def counted(tape: QuantumScript) -> Batch:
    """Asks for counts in place of the probability of all zeros."""
    lone = tape.shots and not tape.shots.has_partitioned_shots and len(tape.measurements) == 1
    if not (lone and is_all_zero(tape.measurements[0])):
        return wrap_tape(tape)
    if tape.batch_size:
        return in_turn(tape, qml.transforms.broadcast_expand, counted)
    wires, shots = tape.measurements[0].wires, tape.shots.total_shots
    with qml.QueuingManager.stop_recording():
        counts = QuantumScript(tape.operations, [OwnCounts(wires=wires)], shots, [])
    return [counts], lambda results: np.float64(results[0].get("0" * len(wires), 0) / shots)


def _execute_whole(
    tapes: Sequence[QuantumScript], limits: ShotLimits, run: Callable[[list[Any]], Sequence[Any]]
) -> tuple[Any, ...]:
    """Each of our tapes gets exactly its shots. Any others are only grouped into jobs."""
    results: dict[int, Any] = {}
    others = [(k, tape.shots.total_shots or 0) for k, tape in enumerate(tapes) if not is_own(tape)]
    for parts in jobs(others, limits._replace(circuits=math.inf)):
        results.update(zip(dict(parts), run([tapes[k] for k, _ in parts]), strict=True))
    wanted = {k: tape.shots.total_shots for k, tape in enumerate(tapes) if is_own(tape)}
    counts, nested = {k: Counter[str]() for k in wanted}, set()

    def send(parts: list[Part]) -> Iterator[Mapping[str, int]]:
        found = run([tapes[k].copy(shots=shots) for k, shots in parts])
        for (k, _), result in zip(parts, found, strict=True):
            nested.update([k] * isinstance(result, tuple))  # as the Qiskit plugin's results are
            yield result[0] if k in nested else result

    gather_counts(wanted, counts, limits, send)
    for k, shots in wanted.items():
        exact = dict(thinned(counts[k], shots, np.random.default_rng()))
        results[k] = (exact,) if k in nested else exact
    return tuple(results[k] for k in range(len(tapes)))


def gather_counts(
    wanted: Mapping[int, int],
    counts: Mapping[int, Counter[str]],
    limits: ShotLimits,
    send: Callable[[list[Part]], Iterable[Mapping[str, int]]],
) -> None:
    """Adds to each circuit's `counts` until it has its shots. `send` runs one job.

    A service may return fewer shots than it was asked for, or none. Which shots it loses does not
    depend on their outcomes, so running the missing ones again keeps the statistics valid.
    """
    for attempt in range(RETRIES + 2):
        missing = {k: shots - counts[k].total() for k, shots in wanted.items()}
        if not (missing := {k: shots for k, shots in missing.items() if shots > 0}):
            return
        if attempt > RETRIES:
            raise qml.exceptions.DeviceError(
                f"The device has not returned {sum(missing.values()):,} of "
                f"{sum(wanted.values()):,} shots, in {len(missing)} of {len(wanted)} circuits, "
                f"after {RETRIES} more tries. Check that it is online, and try again."
            )
        parts = []
        for k, shots in missing.items():
            shots += (attempt > 1) * (1 + shots // 20)  # a service that always drops a few
            tasks = max(1, math.ceil(shots / limits.most))
            parts += [(k, max(limits.least, (shots + j) // tasks)) for j in range(tasks)]
        for job in jobs(parts, limits):
            for (k, _), found in zip(job, send(job), strict=True):
                counts[k].update({str(bits): int(count) for bits, count in found.items()})


def jobs(parts: Sequence[Part], limits: ShotLimits) -> Iterator[list[Part]]:
    """A job's shots and circuits are limited, and a service may want its circuits' shots equal."""
    shots_of = operator.itemgetter(1)
    if limits.circuits == 1 or not limits.equal_shots:
        size = int(min(limits.circuits, max(1, len(parts))))
        yield from (list(parts[k : k + size]) for k in range(0, len(parts), size))
        return
    for shots, group in itertools.groupby(sorted(parts, key=shots_of), shots_of):
        equal = list(group)
        size = max(1, int(min(len(equal), limits.circuits, limits.total / max(shots, 1))))
        yield from (equal[k : k + size] for k in range(0, len(equal), size))


def thinned(counts: Counter[str], shots: int, rng: np.random.Generator) -> Counter[str]:
    """A random subset of independent shots is distributed as that many shots are."""
    if counts.total() == shots:
        return counts
    outcomes = sorted(counts)
    kept = rng.multivariate_hypergeometric([counts[outcome] for outcome in outcomes], shots)
    return +Counter(dict(zip(outcomes, map(int, kept), strict=True)))
