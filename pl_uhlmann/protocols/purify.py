"""Noisy circuits as unitary ones."""

import functools
from collections.abc import Callable
from typing import Any

import pennylane as qml

from pl_uhlmann.access.channels import touched_wires
from pl_uhlmann.circuits.record import is_circuit, listed, record
from pl_uhlmann.circuits.routine import operations
from pl_uhlmann.templates.registers import read_registers


def purify(noisy: Any, purifying_wires: Any) -> Callable[..., None]:
    """A quantum function in which each channel of `noisy` is a unitary with clean wires.

    It takes the same arguments, has the same effect on the original wires, and is differentiable
    in the gates' and the channels' parameters. So a noisy circuit can be trained with `fidelity`.

    Args:
        noisy: A quantum function, or operators.
        purifying_wires: Wires in |0⟩: log₂ of the number of Kraus matrices for each channel, which
            is one for damping and flips and two for depolarising. Any left over stay idle.

    >>> def noisy(gamma):
    ...     qml.X(0)
    ...     qml.AmplitudeDamping(gamma, 0)
    >>> @qml.qnode(qml.device("uhlmann.qubit"))
    ... def survives(gamma):
    ...     pu.purify(noisy, [1])(gamma)
    ...     return pu.fidelity(qml.X(0), [0], [1], delta=0)
    >>> print(f"{qml.grad(survives)(qml.numpy.array(0.3)):.6f}")
    -1.000000
    """
    (spare,) = read_registers(purifying_wires=purifying_wires, may_be_empty=["purifying_wires"])
    if not is_circuit(noisy) or isinstance(noisy, qml.QNode):
        raise ValueError(f"noisy must be a quantum function or operators, got {noisy!r}.")
    is_function = callable(noisy) and not isinstance(noisy, qml.operation.Operator)
    fixed = None if is_function else listed("noisy", noisy)

    def purified(*args: Any, **kwargs: Any) -> None:
        ops = listed("noisy", lambda: noisy(*args, **kwargs)) if fixed is None else fixed
        read_registers(
            noisy=touched_wires(ops),
            purifying_wires=spare,
            may_be_empty=["noisy", "purifying_wires"],
        )
        # Gates pass through as they are, so that whatever follows can still recognise them.
        parts = [
            record("noisy", [op], op.wires, noisy=True, fresh=False)
            if isinstance(op, qml.operation.Channel)
            else None
            for op in ops
        ]
        sizes = [
            part.size - len(op.wires) if part else 0 for op, part in zip(ops, parts, strict=True)
        ]
        if sum(sizes) > len(spare):
            raise ValueError(
                f"purifying_wires has {len(spare)} wires, and the channels of noisy need "
                f"{sum(sizes)}. Add wires."
            )
        queue = qml.QueuingManager.active_context()
        used = {wire for item in (queue.queue if queue else ()) for wire in item.wires}
        if dirty := [wire for wire in spare[: sum(sizes)] if wire in used]:
            raise ValueError(
                f"purifying_wires {dirty} have been used already, and each channel needs clean "
                "ones. Purify the whole circuit at once, or give each call its own wires."
            )
        for k, (op, part) in enumerate(zip(ops, parts, strict=True)):
            for gate in operations(part, [*op.wires, *spare[sum(sizes[:k]) :]]) if part else [op]:
                qml.apply(gate)

    return functools.wraps(noisy)(purified) if is_function else purified
