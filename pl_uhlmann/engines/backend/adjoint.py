"""A cotangent's gradient, by the adjoint method of a backend that the user chose.

That method gives only the gradient of a mean, 2 Re⟨ψ|O|∂ψ⟩. There are two ways to make that the
product Re⟨λ|∂ψ⟩ with a cotangent λ, each in one pass.
"""

import contextlib
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import ExecutionConfig
from pennylane.tape import QuantumScript

from pl_uhlmann._internals.devices import one_column_observable
from pl_uhlmann._internals.lightning import ket_of_slices
from pl_uhlmann.circuits.record import BODY, record
from pl_uhlmann.circuits.routine import Block, Step, inverted, operations, split_params
from pl_uhlmann.circuits.uncached import uncached_parts
from pl_uhlmann.engines.backend.device import Backend
from pl_uhlmann.engines.backend.sliced import Slice
from pl_uhlmann.engines.base import Gradient
from pl_uhlmann.templates.overlap import all_zero
from pl_uhlmann.templates.registers import Labels

_UNDONE_UP_TO = 8  # wires of an opening state, on a GPU, whose gates then spare the host's memory


def backend_vjp(
    backend: Backend,
    ops: Sequence[Any],
    wires: Labels,
    trainable: Collection[int],
    state: Slice,
    cotangent: np.ndarray,
) -> Gradient:
    """For the gates whose `id` is `trainable`. `cotangent` lies as `state`, and is overwritten."""
    block = record(BODY, ops, wires)
    owners = [id(op) for op in ops for _ in op.data]
    own = [k for k, owner in enumerate(owners) if owner in trainable]
    opening = _Gates(backend, block, block.items[:1], first=True).ops[:1]
    # Kokkos takes no sparse observable under MPI.
    forwards = backend.world is None and any(
        isinstance(op, qml.StatePrep) and len(op.wires) > _UNDONE_UP_TO * backend.on_gpu
        for op in opening
    )
    found = (_forwards if forwards else _backwards)(backend, block, own, state, cotangent)
    return {owners[k]: derivative for k, derivative in zip(own, found, strict=True)}


class _Gates:
    """Steps as the backend's operations.

    `shares` has an entry for each of the steps' numbers: the places among the operations' numbers
    of the angles that it became, each with its slope.
    """

    def __init__(self, backend: Backend, block: Block, steps: Sequence[Step], first: bool) -> None:
        self.ops: list[Any] = []
        self.shares: list[dict[int, float]] = []
        count = 0
        for step in steps:
            single, share = Block(block.size, (step,)), dict[int, float]()
            for op in operations(
                single, range(block.size), native=True, first=first and not self.ops
            ):
                whole = isinstance(op, qml.StatePrep) or not backend.on_gpu
                for gate, slope in [(op, 1)] if whole else uncached_parts(op):
                    share |= {count: slope} if slope else {}
                    count += gate.num_params
                    self.ops.append(gate)
            self.shares += [share] * len(split_params(step)[0])


def _forwards(
    backend: Backend, block: Block, trainable: Sequence[int], state: Slice, cotangent: np.ndarray
) -> np.ndarray:
    """The pass starts from O|ψ⟩, and O = |λ⟩⟨j| / 2ψ_j makes that λ/2, for any entry j."""
    backend.require_vectors(block.size, 5)  # for that observable, beside what is held
    gates, ket = _Gates(backend, block, block.items, first=True), state.rows.ravel()
    idle = len(backend.device_for(gates.ops, block.size).wires or range(block.size)) - block.size
    pivot = int(np.argmax(np.abs(ket)))
    cotangent /= 2 * ket[pivot]
    observable = one_column_observable(cotangent, pivot, idle)
    return _derivatives(backend, gates.ops, observable, [gates.shares[k] for k in trainable])


def _backwards(
    backend: Backend, block: Block, trainable: Sequence[int], state: Slice, cotangent: np.ndarray
) -> np.ndarray:
    """The faster way: start in λ, undo the circuit, and measure all zeros, which is |⟨λ|ψ⟩|².

    ⟨λ|ψ⟩ is real for any function that ignores the global phase, so that gradient is
    2⟨λ|ψ⟩ Re⟨λ|∂ψ⟩. Adding a multiple of ψ to λ keeps the factor away from zero, and changes
    nothing else, since Re⟨ψ|∂ψ⟩ = 0. The undone gates come in reverse, with negated angles.
    """
    ket, world, width = state.rows.ravel(), state.world, block.size

    def inner(first: np.ndarray, second: np.ndarray) -> float:
        own = np.vdot(first, second).real
        return own if world is None else sum(world.allgather(own))

    cotangent += (2 * inner(cotangent, cotangent) ** 0.5 or 1.0) * ket
    cotangent /= (norm := inner(cotangent, cotangent) ** 0.5)
    gates = _Gates(backend, block, inverted(block.items), first=False)
    shares = [
        {1 + place: slope for place, slope in gates.shares[-1 - k].items()} for k in trainable
    ]
    with contextlib.ExitStack() as stack:
        start = cotangent
        if world is not None:  # only a state on all the device's wires is read by slices
            device = backend.device_for(gates.ops, width)
            idle, width = len(device.wires) - width, len(device.wires)
            start = np.kron(start, np.eye(1, 2**idle)[0]) if idle else start
            start = stack.enter_context(ket_of_slices(device, start, world))
        ops = [qml.StatePrep(start, range(width)), *gates.ops]
        found = _derivatives(backend, ops, all_zero(range(width)), shares)
    return -found * norm / (2 * inner(ket, cotangent))


def _derivatives(
    backend: Backend, ops: list[Any], observable: Any, shares: Sequence[dict[int, float]]
) -> np.ndarray:
    places = sorted(place for share in shares for place in share)
    tape = QuantumScript(
        backend.padded(ops, observable.wires), [qml.expval(observable)], trainable_params=places
    )
    device, tape = backend.placed(tape, observable.wires)
    if not device.supports_derivatives(ExecutionConfig(gradient_method="adjoint")):
        raise qml.exceptions.DeviceError(
            f"backend {device.name} has no adjoint method. Use a Lightning backend, or "
            'diff_method="backprop", which needs none.'
        )
    config = device.setup_execution_config(
        ExecutionConfig(gradient_method="adjoint", use_device_jacobian_product=False)
    )
    found = np.array(device.compute_derivatives((tape,), config)[0], dtype=float).reshape(-1)
    by_place = dict(zip(places, found, strict=True))
    return np.array([sum(by_place[k] * slope for k, slope in own.items()) for own in shares])
