"""Running our measurements under a service's rules.

A QPU may take no projector, and only a range of shots. Every service gives counts, in memory that
grows with the shots and not with 2ⁿ, so ours are worked out from those.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform

from pl_uhlmann._internals.devices import added_transforms
from pl_uhlmann._internals.operators import OwnCounts, is_own
from pl_uhlmann._internals.views import Stage, view_with, viewed_device
from pl_uhlmann._tapes import Batch, in_turn, wrap_tape
from pl_uhlmann.services.gathering import Gathering, tasks, thinned
from pl_uhlmann.services.ibm import IBMQueue
from pl_uhlmann.services.plugins import (
    is_braket_service,
    is_service,
    require_numbered_wires,
    service_members,
    service_queue,
    shot_limits,
)
from pl_uhlmann.services.queues import Immediate
from pl_uhlmann.templates.overlap import is_all_zero


def for_service(device: Any) -> Any:
    """The device, or a view of it that keeps to its service's rules."""
    if not is_service(device) or hasattr(device, "keeps_service_rules"):
        return device
    require_numbered_wires(device)
    if not takes_counts(device):
        return device
    kind = type(viewed_device(device))

    def execute(self: Device, circuits: Any, execution_config: Any = None) -> Any:
        if isinstance(circuits, QuantumScript):
            return execute(self, [circuits], execution_config)[0]
        return _execute_whole(self, circuits, lambda own: kind.execute(self, own, execution_config))

    members = service_members(device) | {"execute": execute, "keeps_service_rules": True}
    return view_with(device, "service", Stage(lambda _: BoundTransform(counted), members))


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
    device: Device, tapes: Sequence[QuantumScript], run: Callable[[Any], Sequence[Any]]
) -> tuple[Any, ...]:
    """Each of our tapes gets exactly its shots. The plugin's `run` gets the others, grouped."""
    results, limits = dict[int, Any](), shot_limits(device)
    queue = service_queue(device) or Immediate(lambda own: run(tuple(own)))
    others = [(k, tape.shots.total_shots or 0) for k, tape in enumerate(tapes) if not is_own(tape)]
    for parts in tasks(others, limits._replace(circuits=math.inf)):
        with queue.sending_once():
            results.update(zip(dict(parts), run(tuple(tapes[k] for k, _ in parts)), strict=True))
    wanted = {k: tape.shots.total_shots for k, tape in enumerate(tapes) if is_own(tape)}
    counts = {k: Counter[str]() for k in wanted}
    Gathering(queue, limits, lambda k, shots: tapes[k].copy(shots=shots), wanted, counts).run()
    for k, shots in wanted.items():
        exact = dict(thinned(counts[k], shots, np.random.default_rng()))
        results[k] = (exact,) if isinstance(queue, IBMQueue) else exact  # as its plugin nests them
    return tuple(results[k] for k in range(len(tapes)))
