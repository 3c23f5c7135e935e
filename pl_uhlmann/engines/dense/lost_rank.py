"""A circuit that holds a trainable density matrix of low rank, given in single precision.

Such a matrix is purified with a trace of the identity added (`smooth_purification`). Against
another mixed state, F then has a slope of one over the root of that trace. Single precision cannot
carry so steep a slope back to the user's parameters, and under JAX the trace shows in F itself.

The state is linear in the matrix. So its value can come from a second run with the matrix as a
constant, to which nothing is added. The comparison of two density matrices then knows the rounding.
Where that will not do, the user is warned.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import pennylane as qml
from pennylane.operation import Operator
from pennylane.ops.functions import bind_new_parameters

from pl_uhlmann.circuits.gates import ELEMENTARY
from pl_uhlmann.circuits.matrices import Purified
from pl_uhlmann.circuits.routine import Routine, children
from pl_uhlmann.engines.base import PreparedState
from pl_uhlmann.engines.task import Context, Preparation, Task, routine_in
from pl_uhlmann.linalg.arrays import (
    DOUBLE,
    Array,
    as_complex,
    concrete,
    constant,
    epsilon,
    is_single,
    is_traced,
)
from pl_uhlmann.linalg.factored_fidelity import Reduced
from pl_uhlmann.linalg.purifications import lacks_rank, warn_of_low_rank
from pl_uhlmann.templates.base import Template
from pl_uhlmann.templates.registers import Labels

_WIDEST_SYSTEM = 8  # wires, past which density matrices take many times as long as vectors


class _Matrix(NamedTuple):
    """`is_alone` says that no template holds it, and so none acts on its purifying wires."""

    density: Array
    rounding: float
    is_alone: bool


def _coarse_matrices(preparation: Preparation, task: Task, context: Context) -> list[_Matrix]:
    """Those of single precision that it purifies, if F with a mixed state is wanted exactly."""
    found = [
        matrix
        for op in preparation.operations
        if type(op) not in ELEMENTARY
        for matrix in _purified_by(op, preparation)
        if matrix.rounding > DOUBLE and is_traced(matrix.density)
    ]
    if not found or preparation.purified or not task.both_mixed:
        return []
    is_exact = context.exact_values or any(accuracy.exact for accuracy in task.accuracies)
    return found if is_exact else []


def _purified_by(op: Operator, preparation: Preparation) -> Iterator[_Matrix]:
    if isinstance(op, qml.QubitDensityMatrix) and preparation.form == "vector":
        yield _Matrix(op.data[0], epsilon(op.data[0]), True)
    elif isinstance(op, Template) and any(map(is_traced, op.data)):
        yield from _purified_in(op.routine, isinstance(routine_in(op), Purified))


def _purified_in(routine: Routine, is_alone: bool) -> Iterator[_Matrix]:
    if isinstance(routine, Purified):
        yield _Matrix(routine.params[0], routine.rounding, is_alone)
    for child in children(routine):
        yield from _purified_in(child, is_alone)


def _can_be_mended(matrix: _Matrix, task: Task) -> bool:
    """Not where JAX has no doubles: a density matrix would then lose small singular values."""
    is_known = concrete(matrix.density) is not None and not is_single(*as_complex(matrix.density))
    return matrix.is_alone and is_known and len(task.targets[0].kept) <= _WIDEST_SYSTEM


def mended_rounding(preparation: Preparation, task: Task, context: Context) -> float | None:
    """The rounding of its matrices of low rank, if it has any that `run_twice` would mend."""
    roundings = (
        matrix.rounding
        for matrix in _coarse_matrices(preparation, task, context)
        if _can_be_mended(matrix, task) and lacks_rank(matrix.density)
    )
    return max(roundings, default=None)


def warn_of_lost_rank(task: Task, context: Context, mends: bool) -> None:
    """For each matrix that is left as it is. `mends` says whether the engine has `run_twice`."""
    for preparation in task.preparations:
        if mends and preparation.stays_density_matrix:
            continue
        for matrix in _coarse_matrices(preparation, task, context):
            if not (mends and _can_be_mended(matrix, task)):
                warn_of_low_rank("A density matrix in this circuit", *matrix[:2])


def run_twice(
    simulate: Callable[[Preparation], PreparedState], preparation: Preparation, rounding: float
) -> PreparedState:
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
        exact, smooth = as_complex(*(s.reduced(wires).density for s in (self._exact, self._smooth)))
        return Reduced(exact + (smooth - constant(smooth)), False, self._rounding)

    def entry(self, index: int) -> PreparedState:
        exact, smooth = self._exact.entry(index), self._smooth.entry(index)
        return TwiceRun(exact, smooth, self.kept, self._rounding)
