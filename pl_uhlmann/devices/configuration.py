"""Which derivatives of a fidelity our devices take themselves, and which PennyLane does."""

from dataclasses import replace
from typing import Any

from pennylane.devices import Device, ExecutionConfig
from pennylane.exceptions import DeviceError
from pennylane.math import Interface
from pennylane.measurements import StateMP
from pennylane.tape import QuantumScript
from pennylane.transforms.core import Transform

from pl_uhlmann._internals import workflow
from pl_uhlmann._internals.devices import added_transforms, after
from pl_uhlmann.circuits.postselection import NO_SHIFT_RULE, postselects, trains_postselection
from pl_uhlmann.devices.preprocess import constant_observables, scalars_only
from pl_uhlmann.linalg.arrays import concrete, is_traced, is_traced_twice
from pl_uhlmann.measurements.batches import split_batches
from pl_uhlmann.measurements.expansion import expand_fidelity
from pl_uhlmann.measurements.overlap_circuit import is_sealed
from pl_uhlmann.measurements.process import fidelities

_EXACT = ("best", "backprop", "adjoint", "device", "parameter-shift")


def holds_fidelity(tape: QuantumScript | None) -> bool:
    return tape is not None and (bool(fidelities(tape)) or is_sealed(tape))


def is_nonlinear(tape: QuantumScript | None) -> bool:
    """Whether no shift rule holds for its results: a fidelity, or a ratio after postselection.

    With shots, gates that come after every postselection are left to PennyLane's shifts.
    """
    if tape is None or holds_fidelity(tape):
        return tape is not None
    return (trains_postselection if tape.shots else postselects)(tape.operations)


def differentiates(config: ExecutionConfig, tape: QuantumScript) -> bool:
    """Whether the device itself takes this derivative of a tape that `is_nonlinear`.

    Shifting the user's own gates would be wrong there.
    """
    method = config.gradient_method
    if isinstance(method, Transform):
        exact = workflow.stock_name(method) in workflow.SHIFTING
    else:
        exact = method in _EXACT or "hadamard" in str(method)
    if not exact:
        return False
    if tape.shots:
        return method not in ("backprop", "adjoint") and config.derivative_order == 1
    return method != "adjoint" or config.derivative_order == 1


def own_gradient(config: ExecutionConfig, method: str) -> ExecutionConfig:
    return replace(
        config,
        gradient_method=method,
        use_device_gradient=True,
        use_device_jacobian_product=False,
        grad_on_execution=False,
    )


def is_own_backprop(config: ExecutionConfig) -> bool:
    """Whether it is what `own_gradient` makes for backpropagation."""
    flags = config.use_device_gradient, config.use_device_jacobian_product, config.grad_on_execution
    return config.gradient_method == "backprop" and flags == (True, False, False)


def safe_for_fidelities(
    config: ExecutionConfig, device: Any, tape: QuantumScript | None
) -> ExecutionConfig:
    """The configuration, with any gradient transform given only what it gets right."""
    method = config.gradient_method
    if not isinstance(method, Transform):
        return config
    differences = workflow.stock_name(method) in workflow.DIFFERENCING
    if tape is not None and trains_postselection(tape.operations) and not differences:
        raise DeviceError(NO_SHIFT_RULE)
    if holds_fidelity(tape) and not differences:
        refuse_device_noise(device)
    first = split_batches + constant_observables + scalars_only if differences else expand_fidelity
    return replace(config, gradient_method=after(first, method))


def needs_backpropagation(config: ExecutionConfig, tape: QuantumScript) -> bool:
    """Whether the numbers are being traced in a way that the adjoint method cannot follow."""
    data = tape.data
    states = any(isinstance(m, StateMP) for m in tape.measurements) and any(map(is_traced, data))
    forwards = (is_traced(p) and not getattr(p, "requires_grad", True) for p in data)  # in torch
    # PennyLane's bridges to a device's gradient need values, which torch.func and jax.vmap hide.
    # Only that for jax.jit waits for them.
    functional = (config.interface != Interface.JAX_JIT and concrete(p) is None for p in data)
    return states or any(forwards) or any(functional) or any(map(is_traced_twice, data))


def transforms_the_state(device: Device) -> bool:
    """Whether a transform on the device may change the state: a noise model, or a user's own."""
    names = map(workflow.stock_name, added_transforms(device))
    return any(name is None or name in workflow.NOISE for name in names)


def refuse_device_noise(device: Device) -> None:
    """On our devices a noise model is the state's, and would miss or flood a circuit made early."""
    if transforms_the_state(device):
        raise ValueError(
            "This workflow needs the circuit of pu.fidelity, and a transform on the device "
            "would then act on all its gates, not on the state. Put that transform on the "
            f"QNode and pu.expand_fidelity after it, or let {device.name} differentiate."
        )
