"""A routine with its runs of constant gates as single matrices.

On a small state, a simulator spends far longer on handling a gate than on applying it. The long
circuit repeats a few blocks hundreds of times, so each is multiplied out once.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pennylane as qml

from pl_uhlmann.circuits.gates import ELEMENTARY, Verbatim
from pl_uhlmann.circuits.phase import PhaseOnZero
from pl_uhlmann.circuits.routine import Block, Call, Gate, Routine, Step, inlined
from pl_uhlmann.linalg.arrays import Array, concrete, is_traced

_SHORTEST_RUN = 3  # gates; fewer are no slower than their matrix


@qml.QueuingManager.stop_recording()
def fused(routine: Routine, widest: int) -> Routine:
    """The same circuit up to a global phase, with matrices on at most `widest` wires.

    A gate that is being differentiated, or that has a batch, stays as it is.
    """
    known: dict[int, tuple[Routine, Routine]] = {}  # holding a routine keeps its id in use

    def visit(item: Routine) -> Routine:
        if id(item) not in known:
            known[id(item)] = item, Block(item.size, tuple(steps_of(item)))
        return known[id(item)][1]

    def steps_of(item: Routine) -> Iterator[Step]:
        if isinstance(item, PhaseOnZero) and item.width <= widest and _is_constant(item.angle):
            phases = np.exp(1j * np.eye(1, 2**item.width)[0] * concrete(item.angle))
            return iter([_matrix_gate(np.diag(phases), range(item.width))])
        # Among other calls, as in a sequence of reflections, a block stays one and is shared.
        steps = inlined(item.steps) if item.inline or isinstance(item, PhaseOnZero) else item.steps
        return _with_runs_fused(map(opened, steps), widest)

    def opened(step: Step) -> Step:
        return (
            step if isinstance(step, Gate) else Call(visit(step.routine), step.wires, step.repeats)
        )

    return visit(routine)


def _is_constant(number: Array) -> bool:
    return not is_traced(number) and not getattr(number, "ndim", 0) and concrete(number) is not None


def _with_runs_fused(steps: Iterable[Step], widest: int) -> Iterator[Step]:
    run: list[Gate] = []
    wires: set[int] = set()
    for step in steps:
        if isinstance(step, Gate) and step.kind is qml.GlobalPhase:
            continue
        fixed = (
            isinstance(step, Gate)
            and step.kind in ELEMENTARY
            and all(map(_is_constant, step.params))
        )
        if not fixed or len(wires.union(step.wires)) > widest:
            yield from _as_one(run, sorted(wires))
            run, wires = [], set()
        if fixed and isinstance(step, Gate):
            run.append(step)
            wires.update(step.wires)
        else:
            yield step
    yield from _as_one(run, sorted(wires))


def _as_one(run: Sequence[Gate], wires: Sequence[int]) -> Sequence[Gate]:
    if len(run) < _SHORTEST_RUN:
        return run
    side = 2 ** len(wires)
    product = np.eye(side, dtype=complex).reshape((2,) * len(wires) + (side,))  # rows by wire
    for gate in run:
        axes, count = list(map(wires.index, gate.wires)), len(gate.wires)
        angles = (np.asarray(concrete(angle), dtype=float) for angle in gate.params)
        matrix = gate.kind.compute_matrix(*angles).reshape((2,) * 2 * count)
        product = np.tensordot(matrix, product, (range(count, 2 * count), axes))
        product = np.moveaxis(product, range(count), axes)
    return [_matrix_gate(product.reshape(side, side), wires)]


def _matrix_gate(matrix: np.ndarray, wires: Sequence[int]) -> Gate:
    """Never a `DiagonalQubitUnitary`, for which Lightning's adjoint method silently gives 0."""
    return Gate(Verbatim(qml.QubitUnitary(matrix, range(len(wires)))), tuple(wires))
