"""What the Braket and Qiskit plugins know of their services' rules, and do not act on."""

import math
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from importlib import import_module
from typing import Any, NamedTuple, TypeAlias

import pennylane as qml
from pennylane.devices import Device, LegacyDeviceFacade
from pennylane.tape import QuantumScript

from pl_uhlmann._internals.braket import braket_members
from pl_uhlmann._internals.ibm import ibm_members
from pl_uhlmann._internals.views import viewed_device

_IBM_JOB = 10**7  # shots


class ShotLimits(NamedTuple):
    """The least and most shots of one circuit, and the most shots and circuits of one job."""

    least: int = 1
    most: float = math.inf
    total: float = math.inf
    circuits: float = math.inf
    equal_shots: bool = False


def _plugin(device: Any) -> Any:
    return device.target_device if isinstance(device, LegacyDeviceFacade) else device


def _is_from(device: Any, package: str) -> bool:
    return any(kind.__module__.startswith(package) for kind in type(_plugin(device)).__mro__)


def is_braket_service(device: Any) -> bool:
    return _is_from(device, "braket.") and hasattr(device._device, "arn")


def is_service(device: Any) -> bool:
    """Whether the device hands its circuits to another toolkit."""
    legacy = isinstance(device, LegacyDeviceFacade)
    return legacy or _is_from(device, "braket.") or _is_from(device, "pennylane_qiskit")


def require_numbered_wires(device: Any) -> None:
    """`qiskit.remote` places gates by a wire's label, and reads samples by its position."""
    if _is_ibm(device) and device.wires.tolist() != list(range(len(device.wires))):
        raise ValueError(
            f"device has the wires {device.wires.tolist()}, and qiskit.remote samples correctly "
            f"only on 0, 1, 2, … in order. Make it with wires={len(device.wires)}, and choose the "
            "physical qubits with initial_layout."
        )


def shot_limits(device: Any) -> ShotLimits:
    if is_braket_service(device):
        listing = device._device.properties
        least, most = listing.service.shotsRange
        sets = listing.action.get("braket.ir.openqasm.program_set")
        total = getattr(sets, "maximumTotalShots", math.inf)
        circuits = getattr(sets, "maximumExecutables", math.inf if device._parallel else 1)
        return ShotLimits(max(1, least), min(most, total), total, circuits, sets is not None)
    if not _is_from(device, "pennylane_qiskit"):
        return ShotLimits(circuits=1 if is_service(device) else math.inf)
    backend = _plugin(device).backend
    listed = backend.configuration() if hasattr(backend, "configuration") else None
    most = getattr(listed, "max_shots", None) or math.inf
    if not _is_ibm(device):
        return ShotLimits(most=most, circuits=1)
    total = max(most, _IBM_JOB) if most < math.inf else most
    return ShotLimits(1, most, total, backend.max_circuits or 300, equal_shots=True)


def _is_ibm(device: Any) -> bool:
    return _is_from(device, "pennylane_qiskit") and not isinstance(device, LegacyDeviceFacade)


def machine_name(device: Any) -> str:
    """The device's name, and for a service that of the machine behind it."""
    if is_braket_service(device):
        return f"{device.name} {device._device.arn}"
    return f"{device.name} {device.backend.name}" if _is_ibm(device) else str(device.name)


class _Fence(qml.operation.Operation):
    """A barrier. It has no decomposition, so a device must keep it or refuse it."""

    num_params = 0


class _QiskitFence(_Fence):
    """The plugin hands Qiskit's barrier the parameters, and so forgets the size of PennyLane's."""

    @property
    def parameters(self) -> list[int]:
        return [len(self.wires)]


@lru_cache(maxsize=1)
def _teach_braket() -> None:
    barrier = import_module("braket.circuits.compiler_directives").Barrier
    translate = import_module("braket.pennylane_plugin.translation")._translate_operation
    translate.register(_Fence, lambda op, *_, **__: barrier(list(range(len(op.wires)))))


def fence(device: Any, wires: Sequence[Hashable], needed: bool) -> list[Any]:
    """What stops the device's compiler from cancelling the gates on either side.

    If it is not `needed`, a device that has none gets none.
    """
    if _is_from(device, "pennylane_qiskit"):
        legacy = isinstance(device, LegacyDeviceFacade)
        barrier = _Fence(device.wires) if legacy else _QiskitFence(wires)
        barrier.name = "Barrier"
        return [barrier]
    if not is_braket_service(device) or device._verbatim or device._device.type != "QPU":
        return []
    listed = device._device.properties.action["braket.ir.openqasm.program"].supportedOperations
    if "barrier" not in listed:
        if not needed:
            return []
        raise ValueError(
            f"calibrate=True runs a circuit and then its inverse, and {device._device.name} lists "
            "no barrier to stop its compiler from cancelling them. Wrap both states in pu.Copies, "
            "whose circuits undo nothing and take twice the wires, or leave calibrate out."
        )
    _teach_braket()
    barrier = _Fence(wires)
    barrier.name = min(device.capabilities.operations)  # the plugin admits gates by name alone
    return [barrier]


def has_own_noise_model(device: Any) -> bool:
    """Whether another toolkit adds noise to the circuits, after they have left PennyLane."""
    if _is_from(device, "braket."):
        return bool(device._noise_model)
    if not _is_from(device, "pennylane_qiskit"):
        return False
    plugin = _plugin(device)
    given = [vars(plugin).get(key) or {} for key in ("run_args", "_kwargs")]
    models = [getattr(plugin.backend.options, "noise_model", None)]
    fake = "fake" in type(plugin.backend).__module__
    return fake or any(m is not None for m in [*models, *(o.get("noise_model") for o in given)])


Job: TypeAlias = Callable[[Device, Sequence[QuantumScript], Any], Sequence[Any]]
"""Sends tapes that fit in one job to a view of a service."""


def service_members(device: Device, fixed_layout: bool) -> tuple[Job, dict[str, Any]]:
    """How a view of the device runs a job, and the attributes that it needs for that."""
    kind = type(viewed_device(device))
    if is_braket_service(device):
        return braket_members(kind, device)
    if _is_ibm(device):
        return ibm_members(kind, fixed_layout)
    return kind.execute, {}
