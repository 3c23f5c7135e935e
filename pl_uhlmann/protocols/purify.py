"""Noisy circuits as unitary ones."""

import functools
from collections.abc import Callable
from typing import Any

import pennylane as qml

from pl_uhlmann._internals.workflow import queued_wires
from pl_uhlmann._warnings import warn
from pl_uhlmann.access.wires import touched_wires
from pl_uhlmann.circuits.listing import is_circuit, listed
from pl_uhlmann.circuits.record import Recorder, is_noise
from pl_uhlmann.circuits.routine import Block, operations
from pl_uhlmann.linalg.arrays import epsilon
from pl_uhlmann.linalg.purifications import warn_of_low_rank
from pl_uhlmann.templates.registers import read_registers
from pl_uhlmann.typing import Circuit, WiresLike


def purify(noisy: Circuit | Callable[..., Any], purifying_wires: WiresLike) -> Callable[..., None]:
    """A quantum function in which all the noise of `noisy` is unitary, with clean wires.

    Noise means channels, `qml.QubitDensityMatrix`, and `qml.measure` with any reset or `qml.cond`.
    The result takes the same arguments, has the same effect on the original wires, and is
    differentiable in the gates and the noise. So it can be a body on any device.

    Args:
        noisy: A quantum function, or operators.
        purifying_wires: Wires in |0⟩. Plain damping, a flip, a measurement or a reset takes one,
            PennyLane's other channels two, and `qml.QubitChannel` log₂ of its Kraus matrices. A
            density matrix takes log₂ of its rank, or of its size if it is trainable, and one for
            each used wire that it overwrites. Any left over stay idle.

    Returns:
        The purified quantum function.

    Raises:
        ValueError: If `purifying_wires` are too few, or were used before.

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

    function: Any = noisy

    def purified(*args: Any, **kwargs: Any) -> None:
        ops = fixed
        if ops is None:
            ops = listed("noisy", lambda: function(*args, **kwargs), continues=True)
        own, _ = read_registers(
            noisy=touched_wires(ops),
            purifying_wires=spare,
            may_be_empty=["noisy", "purifying_wires"],
        )
        used = queued_wires()
        recorder = Recorder("noisy", own, noisy=True, used=used)
        parts = []
        for op in ops:
            if isinstance(op, qml.QubitDensityMatrix):  # which no engine will know by its gates
                warn_of_low_rank(
                    "A density matrix under pu.purify", op.data[0], epsilon(op.data[0])
                )
            parts.append(recorder.steps(op) if is_noise(op) else None)
            recorder.touched.update(recorder.place(op, op.wires))
        if (needed := recorder.width - len(own)) > len(spare):
            raise ValueError(
                f"purifying_wires has {len(spare)} wires, and the channels of noisy need "
                f"{needed}. Add wires."
            )
        queue = qml.QueuingManager.active_context()
        mine = {wire for item in (() if queue is None else queue.queue) for wire in item.wires}
        if dirty := [wire for wire in spare[:needed] if wire in mine]:
            raise ValueError(
                f"purifying_wires {dirty} have been used already, and each channel needs clean "
                "ones. Purify the whole circuit at once, or give each call its own wires."
            )
        if outer := [wire for wire in spare[:needed] if wire in used]:
            warn(
                f"purifying_wires {outer} were used before this nested call, as under qml.ctrl. "
                "The channels need them in |0⟩. Unless they are, or qml.adjoint is undoing the "
                "earlier call, give each call its own wires."
            )
        for op, steps in zip(ops, parts, strict=True):
            # Gates pass through as they are, so that whatever follows can still recognise them.
            block = Block(recorder.width, tuple(steps or ()))
            for gate in [op] if steps is None else operations(block, own + spare):
                qml.apply(gate)

    return functools.wraps(function)(purified) if is_function else purified
