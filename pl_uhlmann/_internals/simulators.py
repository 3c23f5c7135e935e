"""What other people's simulators take and hold, which no common interface tells."""

from typing import Any

import pennylane as qml
from pennylane.devices import DefaultMixed, LegacyDeviceFacade, default_mixed

_NOISE = frozenset(
    {kind.__name__ for kind in qml.operation.Channel.__subclasses__()} | {"QubitDensityMatrix"}
)


def accepted_noise(device: Any) -> frozenset[str]:
    """The names of PennyLane's channels that the device lists, and `QubitDensityMatrix`."""
    if isinstance(device, DefaultMixed):
        return _NOISE.intersection(default_mixed.operations)
    if isinstance(device, LegacyDeviceFacade):
        return _NOISE.intersection(device.target_device.operations)
    return _NOISE.intersection(getattr(device.capabilities, "operations", ()))
