"""Putting the shots of a user's device under a seed."""

import copy
import warnings
from typing import Any

import numpy as np
import pennylane as qml

from pl_uhlmann.devices.backend import Backend
from pl_uhlmann.devices.qubit import UhlmannQubit


def seeded_device(device: Any, seed: Any, rng: np.random.Generator) -> Any:
    """The device to run on: made from a name, or the user's own with its shots under `seed`."""
    if isinstance(device, str):
        return qml.device(device, seed=rng)
    if not hasattr(device, "execute"):
        raise ValueError(f"device must be a PennyLane device or its name, got {device!r}.")
    if seed is None:
        return device
    if not isinstance(vars(device).get("_rng"), np.random.Generator):
        warnings.warn(
            f"seed does not reach the shots of {device.name}; seed it itself.", stacklevel=3
        )
        return device
    # A shallow copy shares the tracker, and leaves the user's own generator where it was.
    device = copy.copy(device)
    device._rng = rng
    if isinstance(device, UhlmannQubit):
        backend = device._backend
        given = backend.name or seeded_device(backend.device, seed, rng)
        device._backend = Backend(given, rng, **backend.options)
    if hasattr(device, "_statevector"):
        device._statevector = None
    return device
