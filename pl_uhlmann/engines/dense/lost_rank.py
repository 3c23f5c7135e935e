"""A circuit that holds a trainable density matrix of low rank, given in single precision.

Such a matrix is purified with a trace of the identity added (`smooth_purification`). Against
another mixed state, F then has a slope of one over the root of that trace. Single precision cannot
carry so steep a slope back to the user's parameters, and under JAX the trace shows in F itself.

The state is linear in the matrix. So its value is taken from a second run with the matrix as a
constant, to which nothing is added. The comparison of two density matrices then knows the rounding.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops.functions import bind_new_parameters

from pl_uhlmann._warnings import warn
from pl_uhlmann.circuits.gates import ELEMENTARY
from pl_uhlmann.circuits.matrices import Purified
from pl_uhlmann.circuits.routine import Routine, children
from pl_uhlmann.engines.base import PreparedState
from pl_uhlmann.engines.task import Context, Preparation, Task
from pl_uhlmann.linalg.arrays import DOUBLE, Array, constant, epsilon, is_traced
from pl_uhlmann.linalg.factored_fidelity import Reduced
from pl_uhlmann.linalg.purifications import may_lack_rank
from pl_uhlmann.templates.base import Template
from pl_uhlmann.templates.registers import Labels

_WIDEST_SYSTEM = 10  # wires, past which comparing density matrices takes minutes


def coarse_rounding(preparation: Preparation, task: Task, context: Context) -> float | None:
    """The rounding of such a matrix, if there is one and F with a mixed state is wanted exactly."""
    coarse = [
        rounding
        for op in preparation.operations
        if type(op) not in ELEMENTARY
        for density, rounding in _purified_by(op, preparation)
        if rounding > DOUBLE and is_traced(density) and may_lack_rank(density)
    ]
    if not coarse or preparation.purified:
        return None
    is_exact = context.exact_values or any(accuracy.exact for accuracy in task.accuracies)
    return max(coarse) if is_exact and task.both_mixed else None


def _purified_by(op: Operator, preparation: Preparation) -> Iterator[tuple[Array, float]]:
    """Each density matrix that the operation purifies, with the rounding that it was given in."""
    if isinstance(op, qml.QubitDensityMatrix) and preparation.form == "vector":
        yield op.data[0], epsilon(op.data[0])
    elif isinstance(op, Template) and any(map(is_traced, op.data)):
        yield from _purified_in(op.routine)


def _purified_in(routine: Routine) -> Iterator[tuple[Array, float]]:
    if isinstance(routine, Purified):
        yield routine.params[0], routine.rounding
    for child in children(routine):
        yield from _purified_in(child)


def run_twice(
    simulate: Callable[[Preparation], PreparedState],
    preparation: Preparation,
    rounding: float,
    system: int,
) -> PreparedState:
    """A `TwiceRun`, or with a warning one run if `system` wires are too many for that."""
    if system > _WIDEST_SYSTEM:
        warn(
            "A trainable density matrix in single precision may lack rank here, and on a system "
            f"of {system} wires F and its gradient can then be off by 0.01. Give the matrix in "
            "double precision."
        )
        return simulate(preparation)
    with qml.QueuingManager.stop_recording():
        ops = [
            bind_new_parameters(op, list(map(constant, op.data))) if op.data else op
            for op in preparation.operations
        ]
    exact = simulate(replace(preparation, operations=ops, given=None))
    return TwiceRun(exact, simulate(preparation), preparation.kept, rounding)


class TwiceRun(PreparedState):
    """The value of the state `exact`, with the derivatives of the state `smooth`."""

    def __init__(
        self, exact: PreparedState, smooth: PreparedState, kept: Labels, rounding: float
    ) -> None:
        self._exact, self._smooth, self.kept, self._rounding = exact, smooth, kept, rounding

    @property
    def success(self) -> Array:
        return self._smooth.success

    def reduced(self, wires: Labels) -> Reduced:
        if len(wires) > _WIDEST_SYSTEM:  # for another measurement, which takes no root
            return self._smooth.reduced(wires)
        exact, smooth = (state.reduced(wires).density for state in (self._exact, self._smooth))
        return Reduced(constant(exact) + (smooth - constant(smooth)), False, self._rounding)

    def entry(self, index: int) -> PreparedState:
        exact, smooth = self._exact.entry(index), self._smooth.entry(index)
        return TwiceRun(exact, smooth, self.kept, self._rounding)
