"""Short descriptions of states and machines, by which a checkpoint knows its own run."""

import hashlib
import itertools
import json
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pl_uhlmann._internals import workflow
from pl_uhlmann._internals.devices import added_transforms
from pl_uhlmann._internals.operators import gate
from pl_uhlmann.circuits.gates import ELEMENTARY
from pl_uhlmann.circuits.noise import Noise
from pl_uhlmann.circuits.routine import Block, Call, Gate, children, split_params
from pl_uhlmann.linalg.arrays import concrete
from pl_uhlmann.services.checkpoint_file import Record
from pl_uhlmann.services.plugins import has_own_noise_model, machine_name, machine_settings
from pl_uhlmann.typing import DeviceLike

_SAME = 1e-6  # for numbers that another computer has worked out again


def plain(value: Any) -> Any:
    """As JSON holds it. A complex number is its two parts."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, (np.ndarray, np.generic)):
        return plain(value.tolist())
    if isinstance(value, complex):
        return [round(value.real, 9), round(value.imag, 9)]
    if isinstance(value, (list, tuple, range)):
        return list(map(plain, value))
    return value if value is None or isinstance(value, (str, int, float)) else str(value)


def agree(stored: Any, now: Any, within: float = _SAME) -> bool:
    """Whether two `plain` values are equal, with lists of floats allowed to differ so much."""
    if isinstance(stored, dict) and isinstance(now, dict):
        return stored.keys() == now.keys() and all(agree(stored[k], now[k], within) for k in now)
    if isinstance(stored, list) and isinstance(now, list):
        floor = within * all(isinstance(item, float) for item in [*stored, *now])
        pairs = zip(stored, now, strict=False)
        same = (abs(a - b) <= floor if floor else agree(a, b, within) for a, b in pairs)
        return len(stored) == len(now) and all(same)
    return bool(stored == now)


def _fingerprint(outline: Any, numbers: Iterable[Any]) -> Record:
    """A digest of the outline, and four weighted sums of the numbers, which survive rounding."""
    arrays = [np.ravel(np.asarray(concrete(number), dtype=complex)) for number in numbers]
    entries = np.concatenate([np.zeros(1, complex), *arrays]).view(float)
    places = np.arange(len(entries))
    sums = [float(entries @ np.cos(places * root)) for root in np.sqrt([2, 3, 5, 7])]
    return {"gates": hashlib.sha256(json.dumps(outline).encode()).hexdigest(), "numbers": sums}


def states_fingerprint(states: Any) -> Record:
    def outline(item: Any) -> Any:
        if isinstance(item, Gate):
            return [item.kind.__name__, *item.wires]
        if isinstance(item, Call):
            return [outline(item.routine), item.repeats, *item.wires]
        if isinstance(item, Noise):
            return [item.kind.__name__, *item.settings]
        if isinstance(item, Block):
            parts: Iterable[Any] = item.items
        else:
            parts = item if type(item) is tuple else children(item)
        return [type(item).__name__, getattr(item, "eigenvalue_min", None), *map(outline, parts)]

    return _fingerprint(outline(states), split_params(states)[0])


def _without_addresses(text: str) -> str:
    return re.sub(" at 0x[0-9a-f]+", "", text)


def _as_text(transform: Any) -> str:
    name = transform.tape_transform.__name__
    return _without_addresses(f"{name}{transform.args}{transform.kwargs}")


def device_name(device: DeviceLike | None, with_noise: bool = False) -> str | None:
    """`with_noise` adds the names of its noise, as messages and version 1 checkpoints do."""
    if device is not None and not isinstance(device, str) and not hasattr(device, "execute"):
        raise ValueError(f"device must be a PennyLane device or its name, got {device!r}.")
    if device is None or isinstance(device, str):
        return device
    if not with_noise:
        return machine_name(device)
    added = map(_as_text, added_transforms(device))
    return " with ".join(
        [machine_name(device), *added, *["a noise model"] * has_own_noise_model(device)]
    )


@qml.QueuingManager.stop_recording()
def machine_fingerprint(device: Any, first: QuantumScript) -> Record:
    """What the device does to circuits: its noise, and how it places and compiles them.

    PennyLane's noise is code, so it is applied to the run's `first` tape and to every elementary
    gate on that tape's wires. The calibration of a real processor is left out.
    """
    outline, numbers = [], list[Any]()

    def describe(value: Any) -> None:
        if isinstance(value, Mapping):
            for key in sorted(value, key=str):
                outline.append(str(key))
                describe(value[key])
        elif isinstance(value, (list, tuple, range)):
            outline.append(str(len(value)))
            for item in value:
                describe(item)
        elif isinstance(value, (float, complex)) or np.ndim(value):
            numbers.append(value)
        else:
            outline.append(_without_addresses(str(value)))

    describe(machine_settings(device))
    if added := added_transforms(device):
        describe([_as_text(own) for own in added if workflow.stock_name(own) not in workflow.NOISE])
        noisy, again = (_transformed_gates(device, first) for _ in range(2))
        describe(noisy if str(noisy) == str(again) else "random noise")
    return _fingerprint(outline, numbers)


def _transformed_gates(device: Any, first: QuantumScript) -> list[Any]:
    wires = first.wires.labels
    pairs = itertools.permutations(wires, 2) if len(wires) <= 12 else itertools.pairwise(wires)
    places: dict[int, list[Any]] = {1: [(wire,) for wire in wires], 2: list(pairs)}
    kinds = sorted(ELEMENTARY - {qml.GlobalPhase}, key=lambda kind: kind.__name__)
    gates = [gate(k, [0.7] * k.num_params, own) for k in kinds for own in places[k.num_wires]]
    tapes, _ = device.preprocess()[0]([first, first.copy(operations=gates)])
    return [[op.name, op.wires.labels, *op.data] for tape in tapes for op in tape.operations]
