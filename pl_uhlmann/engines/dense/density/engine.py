"""The engine for noise, and for the templates that consume copies."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pennylane.operation import Operator

from pl_uhlmann.circuits.exponentiation import Copy
from pl_uhlmann.circuits.noise import is_noise_call, leaves
from pl_uhlmann.circuits.record import is_noise
from pl_uhlmann.circuits.routine import Routine
from pl_uhlmann.engines.dense.base import DenseState, GivenArray
from pl_uhlmann.engines.dense.density.routines import DensityRun, Sources
from pl_uhlmann.engines.dense.density.state import DensityMatrix, most_wires_held
from pl_uhlmann.engines.dense.statevector.engine import StateVectorEngine
from pl_uhlmann.engines.dense.statevector.state import PureState
from pl_uhlmann.engines.lowering import has_long_templates
from pl_uhlmann.engines.task import NARROW, Context, Preparation, Task
from pl_uhlmann.linalg.arrays import as_complex, dagger, namespace
from pl_uhlmann.linalg.factored_fidelity import Reduced
from pl_uhlmann.networks.density_matrix import require_density
from pl_uhlmann.templates.base import plan_of
from pl_uhlmann.templates.sequence import Staged, Transform

# The most wires at which a pure state is never worth a density matrix, without and with a backend.
_VECTOR_UP_TO, _BACKEND_UP_TO = 12, 24


class DensityEngine(StateVectorEngine):
    """Each state is a density matrix if it needs to be, and otherwise stays a vector."""

    holds_noise = True

    @classmethod
    def supports(cls, task: Task, context: Context) -> bool:
        states = task.preparations
        if not context.densities or task.method == "adjoint":
            return False
        if context.backend is None:
            return any(_has_formulas(state, context) or needs_density(state) for state in states)
        # A backend that the user chose gets every state vector, those of a noisy target included.
        stands_in = (
            not context.backend.chosen or context.backend.own_mps or task.method == "backprop"
        )
        if not (task.has_channels or (stands_in and task.compares)):
            return False
        return any(needs_density(state, _BACKEND_UP_TO) for state in states)

    def prepare(self, preparation: Preparation) -> DenseState | GivenArray:
        source, kept = preparation.source, preparation.kept
        if _has_formulas(preparation, self.context):
            require_density(len(kept))
            if isinstance(source, Copy):
                return GivenArray(Reduced(sources_for([], self.context).density(source), False))
            run = DensityRun(sources_for(preparation.operations, self.context))
            return DenseState(run.operations(preparation.operations, set(kept)), kept)
        if not needs_density(preparation):
            return super().prepare(preparation)
        require_density(len(kept))
        return DenseState(DensityMatrix().run(preparation.operations, kept), kept)


def _has_formulas(preparation: Preparation, context: Context) -> bool:
    source = preparation.source
    if not context.formulas:
        return False
    return isinstance(source, Copy) if isinstance(source, Routine) else has_long_templates(source)


def needs_density(preparation: Preparation, vector_up_to: int = _VECTOR_UP_TO) -> bool:
    """For noise, and for a long vector of which few wires are in use at a time.

    Beyond a few wires, noise stays purified where that vector is the smaller.
    """
    source, width = preparation.source, len(preparation.wires)
    steps = leaves(source) if isinstance(source, Routine) else source
    if not any(map(is_noise_call if isinstance(source, Routine) else is_noise, steps)):
        return width > vector_up_to and 2 * wires_held(preparation) < width
    held = wires_held(preparation)
    if held <= NARROW or any(map(_has_no_gates, steps)):
        return True
    return 2 * held <= len(preparation.dilated.wires)


def _has_no_gates(step: Any) -> bool:
    """A circuit with such a step cannot be written as a purified one."""
    plan = plan.transform if isinstance(plan := plan_of(step), Staged) else plan
    return isinstance(plan, Transform) and plan.exchange.polynomial is None


def own_steps(preparation: Preparation) -> Sequence[Any]:
    """Its operations, or its routine's steps with each channel on the wires that it acts on."""
    if not isinstance(source := preparation.source, Routine):
        return source
    steps: list[Any] = leaves(source)
    return [s.routine(s.wires[: s.routine.qubits]) if is_noise_call(s) else s for s in steps]


def wires_held(preparation: Preparation) -> int:
    """The most that its density matrix would have at a time."""
    return max(len(preparation.kept), most_wires_held(own_steps(preparation), preparation.kept))


def sources_for(ops: Sequence[Operator], context: Context) -> Sources:
    xp = namespace(*(p for op in ops for p in op.data))
    return Sources(as_complex(xp.ones(1))[0], context.caches["purified copies"])


def transition(moved: Preparation, fixed: Preparation, vectors: np.ndarray) -> np.ndarray:
    """`api.transition`. As a density matrix, `moved` acts on the left and `fixed` on the right."""
    if needs_density(fixed):
        state = DensityMatrix().run(moved.operations, fixed.kept, twins=fixed.operations)
        return np.sum(vectors.conj() * (state.matrix(fixed.kept) @ vectors), axis=0)
    kets = (PureState(state.operations).reduced(fixed.wires).array for state in (moved, fixed))
    first, second = (dagger(ket.reshape(len(vectors), -1)) @ vectors for ket in kets)
    return np.sum(first.conj() * second, axis=0)
