"""What other people's simulators take and hold, which no common interface tells."""

from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.devices import DefaultMixed, LegacyDeviceFacade, default_mixed

from pl_uhlmann._internals.devices import added_transforms, has_noise_model
from pl_uhlmann._internals.lightning import GPU, KOKKOS, runs_under_mpi
from pl_uhlmann._internals.views import viewed_device
from pl_uhlmann.services.clifford import CLIFFORD, PAULI_CHANNELS
from pl_uhlmann.services.plugins import gives_exact_state, has_own_noise_model, is_qpu, is_service

_WITH_ADJOINT_METHOD = "default.qubit", "lightning.qubit", KOKKOS, GPU
_KNOWN = *_WITH_ADJOINT_METHOD, "default.mixed", "braket.local.qubit", "qiskit.aer", CLIFFORD
_WITHOUT_STATE = "default.tensor", "lightning.tensor", "null.qubit"
_NOISE = frozenset(
    {kind.__name__ for kind in qml.operation.Channel.__subclasses__()} | {"QubitDensityMatrix"}
)


class Costs(NamedTuple):
    """A simulator's needs, to within a factor of a few on one core.

    Attributes:
        entries_per_wire: 2 for a state vector, and 4 for a density matrix.
        copies: How many of those it holds at a time.
        seconds_per_gate: What handling a gate takes, whatever the state's size.
        seconds_per_entry: What a gate takes for each entry of the state.
    """

    entries_per_wire: int
    copies: int
    seconds_per_gate: float
    seconds_per_entry: float

    def entries_held(self, wires: int) -> int:
        return self.copies * self.entries_per_wire**wires


_COSTS = {
    "default.qubit": Costs(2, 3, 1.5e-4, 8e-9),
    "default.mixed": Costs(4, 4, 3e-4, 6e-8),
    "lightning.qubit": Costs(2, 1, 6e-5, 2.5e-9),
    KOKKOS: Costs(2, 1, 6e-5, 2.5e-9),
    "braket.local.qubit": Costs(2, 3, 1e-3, 3e-9),
    "qiskit.aer": Costs(2, 2, 3e-4, 1e-9),
}


def costs_of(device: Any) -> Costs | None:
    """None unless it is known to hold its whole state in this machine's memory."""
    if runs_under_mpi(device) or (device.name == "qiskit.aer" and not gives_exact_state(device)):
        return None  # Aer may choose matrix products or stabilizers
    costs = _COSTS.get(device.name)
    if costs is not None and accepted_noise(device):
        return costs._replace(entries_per_wire=4)  # as on Braket's simulator of density matrices
    return costs


def accepted_noise(device: Any) -> frozenset[str]:
    """The names of PennyLane's channels that the device lists, and `QubitDensityMatrix`."""
    if device.name == CLIFFORD:
        return PAULI_CHANNELS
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


def is_noisy_machine(device: Any) -> bool:
    """Whether its gates or its readout are known to err."""
    modelled = has_noise_model(device) or has_own_noise_model(device)
    return modelled or is_qpu(device) or bool(vars(device).get("readout_err"))


def is_known_simulator(device: Any) -> bool:
    return device.name in _KNOWN


def is_stock(device: Any) -> bool:
    """Whether it is one of PennyLane's own, which no subclass or transform has changed."""
    if isinstance(device, LegacyDeviceFacade):  # PennyLane's own wrapper of a plugin
        return False
    package = type(viewed_device(device)).__module__.partition(".")[0]
    return package in ("pennylane", "pennylane_lightning") and not added_transforms(device)


def is_vector_simulator(device: Any) -> bool:
    """Whether it is known to simulate state vectors without noise, with an adjoint method."""
    return device.name in _WITH_ADJOINT_METHOD and is_stock(device)


def resets_in_place(device: Any) -> bool:
    """For a device or its name. Any other defers a measurement onto a further wire, or refuses."""
    if isinstance(device, str):
        return device in _WITH_ADJOINT_METHOD
    listed = getattr(device.capabilities, "supported_mcm_methods", ())
    known = device.name == "default.qubit" or "one-shot" in listed
    return known and not is_service(device) and not added_transforms(device)


def is_plain_lightning(device: Any) -> bool:
    """Whether it makes the very states that `lightning.qubit` makes with its defaults."""
    return device.name == "lightning.qubit" and device.c_dtype == np.complex128


def takes_matrices(device: Any) -> bool:
    """Whether gates may reach it multiplied out, since nothing there would tell the difference.

    `lightning.gpu` stores every matrix for good, and its adjoint method confuses them. Under MPI a
    gate must fit on the wires of one process.
    """
    stock = is_stock(device) and device.name in _COSTS
    return stock and not runs_under_mpi(device)
