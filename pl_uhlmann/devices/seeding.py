"""Putting the shots of a user's device under a seed."""

import warnings
from typing import Any

import numpy as np
import pennylane as qml

from pl_uhlmann._internals.devices import with_generator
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
    if (seeded := with_generator(device, rng)) is None:
        warnings.warn(
            f"seed does not reach the shots of {device.name}; seed it itself.", stacklevel=3
        )
        return device
    if isinstance(seeded, UhlmannQubit):
        backend = seeded._backend
        given = backend.name or seeded_device(backend.device, seed, rng)
        seeded._backend = Backend(given, rng, **backend.options)
    return seeded
