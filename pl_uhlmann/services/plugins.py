"""What the Braket and Qiskit plugins know of their services' rules, and do not act on."""

import math
from collections.abc import Hashable, Mapping, MutableMapping, Sequence
from functools import lru_cache
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.devices import Device, LegacyDeviceFacade

from pl_uhlmann._internals.devices import truncation_of
from pl_uhlmann._internals.views import viewed_device
from pl_uhlmann.services.braket import PROGRAM, PROGRAM_SET, BraketQueue, braket_members
from pl_uhlmann.services.ibm import IBMQueue
from pl_uhlmann.services.ibm_compiler import IBMCompiler
from pl_uhlmann.services.queues import Queue

_IBM_JOB = 10**7  # shots
_BRAKET_OPTIONS = "disable_qubit_rewiring", "device_parameters"
_NO_EFFECT = {
    "id",
    "default_shots",
    "environment",
    "max_execution_time",
    "memory",
    "seed_simulator",
}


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
        sets = listing.action.get(PROGRAM_SET)
        total = getattr(sets, "maximumTotalShots", math.inf)
        circuits = getattr(sets, "maximumExecutables", 1)
        return ShotLimits(max(1, least), min(most, total), total, circuits, sets is not None)
    if not _is_from(device, "pennylane_qiskit"):
        return ShotLimits(circuits=1 if is_service(device) else math.inf)
    backend = _plugin(device).backend
    listed = backend.configuration() if hasattr(backend, "configuration") else None
    most = getattr(listed, "max_shots", None) or math.inf
    # IBM's current runtime starts every circuit of a simulated job from the Sampler's seed.
    if not _is_ibm(device) or isinstance(seeded_options(device), dict):
        return ShotLimits(most=most, circuits=1)
    if _is_from(backend, "qiskit_ibm_runtime"):  # which still lists limits that it has dropped
        return ShotLimits(1, _IBM_JOB, _IBM_JOB, math.inf, True)
    return ShotLimits(1, min(most, _IBM_JOB), _IBM_JOB, backend.max_circuits or 300, True)


def seeded_options(device: Any) -> Any:
    """The options of a Qiskit simulator, or of its backend, that hold a seed. Else None."""
    if not _is_from(device, "pennylane_qiskit"):
        return None
    plugin = _plugin(device)
    of_sampler = vars(plugin).get("_kwargs", {}).get("simulator")
    for options in vars(plugin).get("run_args"), of_sampler, plugin.backend.options:
        if isinstance(options, Mapping) and options.get("seed_simulator") is not None:
            return options
    return None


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
    if not is_braket_service(device) or device._verbatim or not is_qpu(device):
        return []
    listed = device._device.properties.action[PROGRAM].supportedOperations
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


def is_qpu(device: Any) -> bool:
    if is_braket_service(device):
        return device._device.type == "QPU"
    return _is_ibm(device) and type(device.backend).__name__ == "IBMBackend"


def gives_exact_state(device: Any) -> bool:
    """For a toolkit's device. Under noise, Aer's state vector is one random history of many."""
    if _is_from(device, "pennylane_qiskit"):
        exact = getattr(_plugin(device), "_is_state_backend", False)
        return exact and not has_own_noise_model(device)
    return not is_braket_service(device)


def machine_settings(device: Any) -> dict[str, Any]:
    """The noise and the options that decide what counts a device gives, as plain data."""
    plugin = _plugin(device)
    own = vars(plugin)
    if _is_from(device, "braket."):
        models = own["_noise_model"], getattr(plugin._device, "_noise_model", None)
        options = {key: own["_run_kwargs"].get(key) for key in _BRAKET_OPTIONS}
        noise = [model.to_dict() for model in models if model]
        return options | {"noise": noise, "verbatim": own["_verbatim"], "wires": [*device.wires]}
    if not _is_from(device, "pennylane_qiskit"):
        return {"readout": own.get("readout_err"), "truncation": truncation_of(plugin)}
    backend, options = plugin.backend, dict[str, Any]()
    for key in "_kwargs", "_transpile_args", "run_args", "transpile_args":
        options |= own.get(key) or {}
    found = {"backend": backend.name, "options": options}
    if not is_qpu(device):  # whose errors change with each calibration
        gates = getattr(backend, "target", None) or {}
        errors = ((name, *item) for name in gates for item in gates[name].items())
        found["errors"] = {f"{n}{q}": own.error for n, q, own in errors if own and own.error}
        found["noise"] = getattr(backend.options, "noise_model", None)
    return _qiskit_data(found)


def _qiskit_data(value: Any) -> Any:
    """Without the options that do not change the counts' distribution, or a noise's random ids."""
    value = value.to_dict() if hasattr(value, "to_dict") else value
    if isinstance(value, dict):
        return {k: _qiskit_data(v) for k, v in value.items() if k not in _NO_EFFECT}
    return list(map(_qiskit_data, value)) if isinstance(value, (list, tuple)) else value


def service_members(device: Device) -> dict[str, Any]:
    """The attributes that a view of the device needs."""
    return braket_members(type(viewed_device(device)), device) if is_braket_service(device) else {}


def service_queue(
    device: Device,
    notes: MutableMapping[str, Any] | None = None,
    frames: np.random.Generator | None = None,
) -> Queue | None:
    """None for a simulator. `notes` and `frames` are as for `IBMCompiler`."""
    if is_braket_service(device):
        return BraketQueue(device)
    return IBMQueue(device, IBMCompiler(device, notes, frames)) if _is_ibm(device) else None
