"""A view of a device: the same device, with transforms of ours ahead of its own.

PennyLane puts a transform on a device last, after the device has refused what it does not know.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NamedTuple

import pennylane as qml
from pennylane.devices import Device
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform, Transform

from pl_uhlmann._internals.devices import after


class Stage(NamedTuple):
    """A transform, and the attributes that a view with it has.

    Attributes:
        transform: Makes the transform, given the gradient method that will follow it, or None.
        members: The view's further attributes.
        stand_in: If given, the transform must also come before any gradient transform, and the
            device is shown `stand_in(tape)` when it chooses how to differentiate.
        rebuild: Makes the view again from a pickle of the device.
        extend: Makes a subclass of the view's class, for methods that call those of the view.
    """

    transform: Callable[[Any], BoundTransform]
    members: Mapping[str, Any] = MappingProxyType({})
    stand_in: Callable[[QuantumScript], QuantumScript] | None = None
    rebuild: Callable[[Device], Device] | None = None
    extend: Callable[[type], type] | None = None


def viewed_device(device: Device) -> Device:
    """The device that this is a view of, or the device itself."""
    return vars(type(device)).get("_viewed", device)


def _same(device: Device) -> Device:
    return device


def view_with(device: Device, name: str, stage: Stage) -> Device:
    """The view shares all its state with the device. A view is never wrapped, but made anew."""
    named = {**vars(type(device)).get("_stages", {}), name: stage}
    device, stages = viewed_device(device), sorted(named.values(), key=lambda s: not s.stand_in)
    first = stages[0]

    def shown(circuit: QuantumScript | None) -> QuantumScript | None:
        return first.stand_in(circuit) if first.stand_in and circuit is not None else circuit

    class View(type(device)):  # type: ignore[misc]
        preprocess = Device.preprocess

        def preprocess_transforms(self, execution_config: Any = None) -> Any:
            method = getattr(execution_config, "gradient_method", None)
            if isinstance(method, Transform):  # whose shifted tapes come here one by one
                method = None
            own = qml.CompilePipeline([stage.transform(method) for stage in stages])
            return own + device.preprocess_transforms(execution_config)

        def setup_execution_config(self, config: Any = None, circuit: Any = None) -> Any:
            config = device.setup_execution_config(config, shown(circuit))
            if first.stand_in is None:
                return config
            method = config.gradient_method
            return replace(config, gradient_method=after(first.transform(method), method))

        def supports_derivatives(self, execution_config: Any = None, circuit: Any = None) -> bool:
            return device.supports_derivatives(execution_config, shown(circuit))

        def supports_vjp(self, execution_config: Any = None, circuit: Any = None) -> bool:
            return device.supports_vjp(execution_config, shown(circuit))

        def __repr__(self) -> str:
            return repr(device)

        def __copy__(self) -> Any:
            twin = object.__new__(type(self))
            twin.__dict__.update(vars(self))
            return twin

        def __reduce_ex__(self, protocol: Any) -> Any:
            if type(self) is not kind:
                raise TypeError("A device with one of PennyLane's transforms cannot be pickled.")
            return first.rebuild or _same, (device,)

    for key, value in (item for stage in stages for item in stage.members.items()):
        setattr(View, key, value)
    kind: Any = View
    for stage in stages:
        kind = stage.extend(kind) if stage.extend else kind
    kind.__name__, kind._viewed, kind._stages = type(device).__name__, device, named
    view = object.__new__(kind)
    object.__setattr__(view, "__dict__", vars(device))
    return view
