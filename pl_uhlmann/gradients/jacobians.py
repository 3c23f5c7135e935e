"""The Jacobian of a tape that holds fidelities, measurement by measurement and through angles."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import autograd
import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pl_uhlmann._checks import announce_long_work
from pl_uhlmann._internals.operators import gate
from pl_uhlmann._tapes import Table, nest_results, tabulate_results, unwrap_single
from pl_uhlmann.circuits.record import recorded_body
from pl_uhlmann.circuits.routine import Gate, Routine
from pl_uhlmann.circuits.trainable import expand_trainable
from pl_uhlmann.engines.task import Context, Method, Pairing, Preparation, Task, fill_sites
from pl_uhlmann.linalg.arrays import is_traced
from pl_uhlmann.measurements.process import FidelityMP
from pl_uhlmann.measurements.pure_states import accuracies
from pl_uhlmann.measurements.tasks import fingerprint, trainable_gates
from pl_uhlmann.templates.base import Subcircuit
from pl_uhlmann.templates.overlap import all_zero
from pl_uhlmann.templates.registers import further_wires

_SECONDS_PER_GATE = 2e-5  # at the least, on a few wires

Run: TypeAlias = Callable[[QuantumScript], Any]
"""Executes a tape on the device."""

JacobianRule: TypeAlias = Callable[[QuantumScript], Table]
"""Gives for each result of a tape an array whose first axis is the trainable parameters."""


def as_operations(routine: Routine, wires: Sequence[Any]) -> list[Any]:
    """`expand_trainable`, for a tape: each constant part stays one operation."""
    ops = []
    for step in expand_trainable(routine).items:
        where = [wires[k] for k in step.wires]
        if isinstance(step, Gate):
            ops.append(gate(step.kind, step.params, where))
        else:
            ops += [Subcircuit(step.routine, where)] * step.repeats
    return ops


class SideBySide:
    """A fidelity's two states on one tape of gates, so that one Jacobian covers both.

    The purified body is on the wires 0, 1, 2, …, and the target on the wires after those. Each
    has the system first.
    """

    def __init__(self, tape: QuantumScript, context: Context) -> None:
        (measured,) = tape.measurements
        self.origin, self.layout, self.width, self.size = tape, measured.layout, 0, 0
        (self.accuracy,) = accuracies(tape.operations, measured)
        wires = list(dict.fromkeys([*measured.wires, *tape.op_wires]))
        self._sites = context.sites_of(wires, tape.op_wires)

    def tape(self, tape: QuantumScript) -> QuantumScript:
        (measurement,) = tape.measurements
        body, _ = recorded_body(tape.operations, measurement.wires)
        (target,) = measurement.comparison.targets
        self.width, self.size = body.size, body.size + target.width
        ops = as_operations(body, range(self.width))
        ops += as_operations(target.preparation, range(self.width, self.size))
        return QuantumScript(ops, [qml.expval(all_zero(range(self.size)))], tape.shots)

    def task(self, gates: QuantumScript, method: Method) -> Task:
        """The two states of a tape like that of `tape`. Global phases belong to neither."""
        states, trainable = [], frozenset(trainable_gates(gates))
        for side in range(self.width), range(self.width, self.size):
            ops, wires = (
                [op for op in gates.operations if op.wires and op.wires[0] in side],
                (*side,),
            )
            sites, own = fill_sites(self._sites, len(wires)), trainable.intersection(map(id, ops))
            states.append(Preparation(ops, wires, wires[: self.layout.system], sites, own))
        pairing, of_value = (
            Pairing(states[0].kept, self.accuracy),
            partial(fingerprint, self.origin),
        )
        return Task(states, method, pairings=[pairing], fingerprint=of_value)


def by_measurement(tape: QuantumScript, of_fidelity: JacobianRule, of_others: JacobianRule) -> Any:
    """The Jacobian, from that of each fidelity alone and that of all other measurements."""
    shared = sum(len(op.data) for op in tape.operations)
    ends = shared + np.cumsum([0, *(len(getattr(m.obs, "data", ())) for m in tape.measurements)])
    single = [k for k, m in enumerate(tape.measurements) if isinstance(m, FidelityMP)]
    others = [k for k in range(len(tape.measurements)) if k not in single]
    table: Table = [[None] * len(tape.measurements) for _ in range(max(1, tape.shots.num_copies))]
    for group in filter(None, [others, *([k] for k in single)]):
        own = [*range(shared), *(i for k in group for i in range(ends[k], ends[k + 1]))]
        kept = {index: place for place, index in enumerate(own)}
        rows = [j for j, index in enumerate(tape.trainable_params) if index in kept]
        trainable = [kept[tape.trainable_params[j]] for j in rows]
        measurements = [tape.measurements[k] for k in group]
        part = QuantumScript(tape.operations, measurements, tape.shots, trainable)
        found = (of_others if group is others else of_fidelity)(part) if rows else _zeros(part)
        for row, entries in zip(table, found, strict=True):
            for k, entry in zip(group, entries, strict=True):
                whole = np.zeros((len(tape.trainable_params), *entry.shape[1:]))
                whole[rows] = entry
                row[k] = unwrap_single(list(map(np.array, whole)))
    return nest_results(table)


def _zeros(tape: QuantumScript) -> Table:
    count = len(tape.trainable_params)
    return [
        [np.zeros((count, *m.shape(shots, len(tape.wires)))) for m in tape.measurements]
        for shots in list(tape.shots) or [None]
    ]


@qml.QueuingManager.stop_recording()
def through_angles(
    tape: QuantumScript, build: Callable[[QuantumScript], QuantumScript], rule: JacobianRule
) -> Table:
    """The Jacobian, from that in the gate angles of the tape that `build` makes of this one."""
    built: list[QuantumScript] = []

    def angles(params: Any) -> Any:
        moved = tape.bind_new_parameters(list(params), tape.trainable_params)
        gates = build(moved)
        data = gates.data
        trainable = [
            k
            for k, (info, p) in enumerate(zip(gates.par_info, data, strict=True))
            if is_traced(p) and not isinstance(info["op"], qml.GlobalPhase)
        ]
        (plain,), _ = qml.transforms.convert_to_numpy_parameters(gates)
        built.append(plain.copy(trainable_params=trainable))
        # These are all real scalars, which `array` takes three times faster than `stack` does.
        return autograd.numpy.array([0 * params[0], *(data[k] for k in trainable)])[1:]

    pull_back, _ = autograd.make_vjp(angles)(np.array(tape.get_parameters(), dtype=float))
    if not built[0].trainable_params:
        return _zeros(tape)
    return [[np.apply_along_axis(pull_back, 0, e) for e in row] for row in rule(built[0])]


def purify_tape(tape: QuantumScript) -> QuantumScript:
    """The tape in plain gates, with any noise on further wires."""
    body, wires = recorded_body(tape.operations, tape.wires)
    wires += further_wires(wires, body.size - len(wires), None, None)
    return QuantumScript(as_operations(body, wires), tape.measurements, tape.shots)


def shifted_jacobian(tape: QuantumScript, run: Run) -> Table:
    """By the parameter-shift rule."""
    circuits, gates = 2 * len(tape.trainable_params), len(tape.operations)
    announce_long_work(
        _SECONDS_PER_GATE * circuits * gates,
        f"This gradient by parameter shifts, from {circuits:,} circuits of {gates:,} gates,",
        'For pu.fidelity, gradient="envelope" takes two short circuits a parameter.',
    )
    tapes, combine = qml.gradients.param_shift(tape)
    rows = tabulate_results(tape, combine(list(map(run, tapes))))
    several = len(tape.trainable_params) > 1
    return [[np.array(e if several else [e]) for e in row] for row in rows]
