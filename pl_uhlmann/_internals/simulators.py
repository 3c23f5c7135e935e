"""What other people's simulators take and hold, which no common interface tells."""

from typing import Any

import pennylane as qml
from pennylane.devices import DefaultMixed, LegacyDeviceFacade, default_mixed

from pl_uhlmann._internals.devices import added_transforms
from pl_uhlmann._internals.lightning import GPU, KOKKOS
from pl_uhlmann._internals.services import gives_exact_state
from pl_uhlmann._internals.views import viewed_device

_WITH_ADJOINT_METHOD = "default.qubit", "lightning.qubit", KOKKOS, GPU
_KNOWN = *_WITH_ADJOINT_METHOD, "default.mixed", "braket.local.qubit", "qiskit.aer"
_WITHOUT_STATE = "default.tensor", "lightning.tensor", "null.qubit"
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


def holds_state(device: Any) -> bool:
    """Whether it may be asked for the exact density matrix. A device that we do not know may.

    `default.mixed` would apply its errors of readout to that matrix, and `default.tensor` returns
    a state vector in its place.
    """
    if device.name in _WITHOUT_STATE or vars(device).get("readout_err"):
        return False
    return gives_exact_state(device)


def is_known_simulator(device: Any) -> bool:
    return device.name in _KNOWN


def is_stock(device: Any) -> bool:
    """Whether it is one of PennyLane's own, which no subclass or transform has changed."""
    package = type(viewed_device(device)).__module__.partition(".")[0]
    return package in ("pennylane", "pennylane_lightning") and not added_transforms(device)


def is_vector_simulator(device: Any) -> bool:
    """Whether it is known to simulate state vectors without noise, with an adjoint method."""
    return device.name in _WITH_ADJOINT_METHOD and is_stock(device)
