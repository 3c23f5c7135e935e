"""What the Braket and Qiskit plugins know of their services' rules, and do not act on."""

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from functools import lru_cache
from importlib import import_module
from typing import Any, NamedTuple

import pennylane as qml
from pennylane.devices import Device, LegacyDeviceFacade
from pennylane.tape import QuantumScript

from pl_uhlmann._internals.views import viewed_device


class ShotLimits(NamedTuple):
    """The least and most shots of one circuit, and the most of one batch."""

    least: int = 1
    most: float = math.inf
    total: float = math.inf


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
    remote = _is_from(device, "pennylane_qiskit") and not isinstance(device, LegacyDeviceFacade)
    if remote and device.wires.tolist() != list(range(len(device.wires))):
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
        return ShotLimits(max(1, least), min(most, total), total)
    if _is_from(device, "pennylane_qiskit") and hasattr(_plugin(device).backend, "configuration"):
        most = getattr(_plugin(device).backend.configuration(), "max_shots", None)
        return ShotLimits(most=most or math.inf)
    return ShotLimits()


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


def fence(device: Any, wires: Sequence[Hashable]) -> list[Any]:
    """What stops the device's compiler from cancelling the gates on either side."""
    if _is_from(device, "pennylane_qiskit"):
        legacy = isinstance(device, LegacyDeviceFacade)
        barrier = _Fence(device.wires) if legacy else _QiskitFence(wires)
        barrier.name = "Barrier"
        return [barrier]
    if not is_braket_service(device) or device._verbatim or device._device.type != "QPU":
        return []
    listed = device._device.properties.action["braket.ir.openqasm.program"].supportedOperations
    if "barrier" not in listed:
        raise ValueError(
            f"calibrate=True runs a circuit and then its inverse, and {device._device.name} lists "
            "no barrier to stop its compiler from cancelling them. Make the device with "
            "verbatim=True, or leave calibrate out."
        )
    _teach_braket()
    barrier = _Fence(wires)
    barrier.name = min(device.capabilities.operations)  # the plugin admits gates by name alone
    return [barrier]


def _batches(tapes: Sequence[QuantumScript], total: float) -> Iterator[list[int]]:
    """Only tapes of equal shots go into one program set, and its shots are limited."""

    def shots(index: int) -> int:
        return tapes[index].shots.total_shots or 0

    for count, group in itertools.groupby(sorted(range(len(tapes)), key=shots), shots):
        indices = list(group)
        size = max(1, int(min(len(indices), total / max(count, 1))))
        yield from (indices[k : k + size] for k in range(0, len(indices), size))


def service_members(device: Device) -> dict[str, Any]:
    """What a view of the device needs to keep to its limit on the shots of one batch."""
    members: dict[str, Any] = {"keeps_service_rules": True}
    if (total := shot_limits(device).total) == math.inf:
        return members
    run = type(viewed_device(device)).execute

    def execute(self: Device, circuits: Any, execution_config: Any = None) -> Any:
        if isinstance(circuits, QuantumScript):
            return run(self, circuits, execution_config)
        results: dict[int, Any] = {}
        for batch in _batches(circuits, total):
            found = run(self, tuple(circuits[k] for k in batch), execution_config)
            results.update(zip(batch, found, strict=True))
        return tuple(results[k] for k in range(len(circuits)))

    # The plugin's program sets fail on a circuit with no free parameter.
    return members | {"execute": execute, "_parametrize_differentiable": property(lambda _: False)}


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
