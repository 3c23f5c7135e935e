"""The engine for noise, and for the templates that consume copies."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pennylane.operation import Operator

from pl_uhlmann.circuits.noise import is_noise_call, leaves
from pl_uhlmann.circuits.record import is_noise
from pl_uhlmann.circuits.routine import Routine
from pl_uhlmann.closed_forms.density_matrix import require_density
from pl_uhlmann.engines.dense import DenseState, GivenArray
from pl_uhlmann.engines.density.routines import DensityRun, Sources
from pl_uhlmann.engines.density.state import DensityMatrix, most_wires_held
from pl_uhlmann.engines.lowering import has_long_templates
from pl_uhlmann.engines.statevector.engine import StateVectorEngine
from pl_uhlmann.engines.statevector.state import PureState
from pl_uhlmann.engines.task import Context, Preparation, Task
from pl_uhlmann.math.arrays import as_complex, dagger, namespace
from pl_uhlmann.templates.registers import Labels

# The most wires at which a pure state is never worth a density matrix, without and with a backend.
_VECTOR_UP_TO, _BACKEND_UP_TO = 12, 24


class DensityEngine(StateVectorEngine):
    """Each state is a density matrix if it needs to be, and otherwise stays a vector."""

    @classmethod
    def supports(cls, task: Task, context: Context) -> bool:
        states = task.preparations
        if context.backend is None:
            return any(_has_closed_forms(state, task) or needs_density(state) for state in states)
        if task.method == "adjoint" or (context.backend.chosen and task.method != "backprop"):
            return False
        return task.compares and any(needs_density(state, _BACKEND_UP_TO) for state in states)

    def prepare(self, preparation: Preparation) -> DenseState | GivenArray:
        kept = preparation.kept
        if self.context.backend is None and _has_closed_forms(preparation, self.task):
            return DenseState(run_routines(preparation.operations, kept, self.context), kept)
        if not needs_density(preparation):
            return super().prepare(preparation)
        require_density(len(kept))
        return DenseState(DensityMatrix().run(preparation.operations, kept), kept)


def _has_closed_forms(preparation: Preparation, task: Task) -> bool:
    """Only `uhlmann.mixed` asks for them, since it has split any batch beforehand."""
    source = preparation.source
    return task.method is None and not isinstance(source, Routine) and has_long_templates(source)


def needs_density(preparation: Preparation, vector_up_to: int = _VECTOR_UP_TO) -> bool:
    """For noise, and for a long vector of which few wires are in use at a time.

    A routine's noise comes with its purification, which is kept where that is much the smaller.
    """
    source, width = preparation.source, len(preparation.wires)
    if not isinstance(source, Routine) and any(map(is_noise, source)):
        return True
    noisy = isinstance(source, Routine) and any(map(is_noise_call, leaves(source)))
    if not noisy and width <= vector_up_to:
        return False
    held = wires_held(preparation)
    return 2 * held <= width + 8 if noisy else 2 * held < width


def wires_held(preparation: Preparation) -> int:
    """The most that its density matrix would have at a time."""
    source, kept = preparation.source, preparation.kept
    if not isinstance(source, Routine):
        return max(len(kept), most_wires_held(source, kept))
    steps: list[Any] = leaves(source)
    own = (s.routine(s.wires[: s.routine.qubits]) if is_noise_call(s) else s for s in steps)
    return max(len(kept), most_wires_held(list(own), kept))


def sources_for(ops: Sequence[Operator], context: Context) -> Sources:
    xp = namespace(*(p for op in ops for p in op.data))
    return Sources(as_complex(xp.ones(1))[0], context.caches["purified copies"])


def run_routines(ops: Sequence[Operator], kept: Labels, context: Context) -> DensityMatrix:
    """With every template in closed form. This takes no batch."""
    require_density(len(kept))
    return DensityRun(sources_for(ops, context)).operations(ops, set(kept))


def transition(moved: Preparation, fixed: Preparation, vectors: np.ndarray) -> np.ndarray:
    """⟨v| Tr_B |moved⟩⟨fixed| |v⟩ for each column v, from one circuit at two settings."""
    if needs_density(fixed):
        state = DensityMatrix().run(moved.operations, fixed.kept, twins=fixed.operations)
        return np.sum(vectors.conj() * (state.matrix(fixed.kept) @ vectors), axis=0)
    kets = (PureState(state.operations).reduced(fixed.wires).array for state in (moved, fixed))
    first, second = (dagger(ket.reshape(len(vectors), -1)) @ vectors for ket in kets)
    return np.sum(first.conj() * second, axis=0)
