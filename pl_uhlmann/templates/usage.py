"""How a circuit uses our templates, reviewed once it is whole.

A template cannot see what comes after it, or what it is wrapped in. So it has the open queues
watched, and when the first measurement arrives, the circuit is looked over.
"""

import copy
from collections.abc import Hashable, Iterator, Sequence
from numbers import Real
from typing import Any, NamedTuple

import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.ops import Adjoint, ChangeOpBasis, Conditional, Controlled, Pow, Prod

from pl_uhlmann._internals import workflow
from pl_uhlmann._internals.lightning import safely_traversing
from pl_uhlmann._internals.operators import NonlinearMeasurement
from pl_uhlmann._internals.tools import asked_by
from pl_uhlmann._internals.workflow import WatchesWrappers
from pl_uhlmann._warnings import warn
from pl_uhlmann.circuits.record import is_whole, record
from pl_uhlmann.templates.broadcasting import warn_of_broadcasting
from pl_uhlmann.templates.sequence import Transform


def watch_usage() -> None:
    for queue in workflow.open_queues():
        if not isinstance(queue, qml.tape.QuantumScript):  # which is no QNode's queue
            workflow.watch_queue(queue, "append", _review_when_measured)


def refuse_control(template: Any) -> None:
    """Discarding a copy is a measurement, which no control or condition can wrap."""
    if template._plan.takes_copies:
        raise ValueError(
            f"qml.ctrl cannot control {template.name}, which resets its copies, and neither can "
            "qml.cond or a template that controls, such as qml.QuantumPhaseEstimation. DME and "
            "DMESUB take control= instead. For phase estimation, see the example of pu.DME."
        )


def refuse_repeats(template: Any, power: Any = 2) -> None:
    """An exact transformation is only warned of, since at full rank it may be repeated."""
    if not (isinstance(power, Real) and abs(float(power)) > 1 and template._spent_wires):
        return
    name, wires = template.name, list(template._spent_wires)
    remedy = f"Apply a new {name} each time, with work wires of its own."
    if template.degree is None and isinstance(template._plan, Transform):
        warn(
            f"qml.pow repeats {name}, which needs the wires {wires} in |0⟩, and leaves them so "
            f"only if its states have full rank. {remedy}"
        )
    else:
        raise ValueError(
            f"qml.pow cannot repeat {name}, which needs the wires {wires} in |0⟩ and does not "
            f"leave them so. {remedy}"
        )


class _Use(NamedTuple):
    """One operation, and what its wrappers do to it."""

    op: Any
    inverted: bool = False
    repeated: bool = False
    controlled: bool = False


def _uses(use: _Use) -> Iterator[_Use]:
    """The operations inside any wrappers, in the order in which they act."""
    op = use.op
    if isinstance(op, Adjoint):
        yield from _uses(use._replace(op=op.base, inverted=not use.inverted))
    elif isinstance(op, Pow) and is_whole(op.z):
        inverted, repeated = use.inverted != (op.z < 0), use.repeated or abs(op.z) > 1
        yield from _uses(use._replace(op=op.base, inverted=inverted, repeated=repeated))
    elif isinstance(op, (Controlled, Conditional)) and _may_hold_ours(op.base):
        yield from _uses(use._replace(op=op.base, controlled=True))
    elif isinstance(op, (Prod, ChangeOpBasis)):
        for factor in op.operands if use.inverted else reversed(op.operands):
            yield from _uses(use._replace(op=factor))
    else:
        yield use


def _is_ours(op: Any) -> bool:
    return isinstance(op, WatchesWrappers)


def _may_hold_ours(op: Any) -> bool:
    return _is_ours(op) or op.arithmetic_depth > 0


def _review_when_measured(queue: Any, item: Any) -> None:
    if not isinstance(item, MeasurementProcess):
        return
    if any(isinstance(earlier, MeasurementProcess) for earlier in queue.queue):
        return
    ops = [op for op in queue.queue if isinstance(op, Operator)]
    uses = [use for op in ops for use in _uses(_Use(op))]
    templates = [use for use in uses if _is_ours(use.op)]
    for use in templates:
        if use.controlled:
            refuse_control(use.op)
        if use.repeated:
            refuse_repeats(use.op)
    _warn_of_spent_wires(uses)
    qnode, transforms = workflow.caller()
    if asked_by("qml.specs"):
        workflow.requeue(queue, [part for op in queue.queue for part in _counted(op)])
    elif qnode and not qnode.shots and any(use.op._plan.takes_copies for use in templates):
        qnode.device = safely_traversing(qnode.device, qnode.execute_kwargs["mcm_method"])
    if not isinstance(item, NonlinearMeasurement):
        warn_of_broadcasting(ops, qnode, transforms)


def _warn_of_spent_wires(uses: Sequence[_Use]) -> None:
    """Anything else that touches such a wire, an inverse or a reset, may have cleaned it.

    Two controlled templates may share their work wires, if only one of them ever acts.
    """
    spent: dict[Hashable, Any] = {}
    for op, inverted, _, controlled in uses:
        forwards = _is_ours(op) and inverted == op._is_inverse and not controlled
        needed = op._spent_wires if forwards else ()
        if reused := [wire for wire in needed if wire in spent]:
            warn(
                f"{op.name} needs the wires {reused} in |0⟩, and the {spent[reused[0]].name} "
                "before it may have left them in any state. Give each its own work_wires, or reset "
                "those wires."
            )
        for wire in op.wires:
            spent.pop(wire, None)
        spent |= dict.fromkeys(needed, op)


@qml.QueuingManager.stop_recording()
def _counted(op: Any) -> list[Any]:
    """The operation as `qml.specs` should see it, which counts any wrapper as one gate."""
    inner = [use.op for use in _uses(_Use(op)) if _is_ours(use.op)]
    if not inner or _is_ours(op) or isinstance(op, Conditional):
        return [op]
    takes_copies = any(template._plan.takes_copies for template in inner)
    if isinstance(op, (Controlled, Pow)) and not takes_copies:
        return [type(inner[0])._of(record(op.name, [op], op.wires, fresh=False), op.wires)]
    if not op.has_decomposition:
        return [op]
    return [part for step in op.decomposition() for part in _counted(copy.copy(step))]
