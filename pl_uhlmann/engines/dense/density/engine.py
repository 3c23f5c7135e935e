"""The engine for noise, and for the templates that consume copies."""

from collections.abc import Sequence

import numpy as np
from pennylane.operation import Operator

from pl_uhlmann.engines.dense.base import DenseState, GivenArray
from pl_uhlmann.engines.dense.density.routines import DensityRun, Sources
from pl_uhlmann.engines.dense.density.state import DensityMatrix
from pl_uhlmann.engines.dense.statevector.engine import StateVectorEngine
from pl_uhlmann.engines.dense.statevector.state import PureState
from pl_uhlmann.engines.task import Context, Preparation
from pl_uhlmann.linalg.arrays import as_complex, dagger, moved_beside, namespace
from pl_uhlmann.networks.density_matrix import require_density


class DensityEngine(StateVectorEngine):
    """Each state is a density matrix if `select` has marked it so, and otherwise stays a vector."""

    holds_noise = True

    def simulate(self, preparation: Preparation) -> DenseState | GivenArray:
        if preparation.form == "vector":
            return super().simulate(preparation)
        ops, kept = preparation.operations, preparation.kept
        require_density(len(kept))
        if preparation.form == "formulas":
            run = DensityRun(sources_for(ops, self.context))
            return DenseState(run.operations(ops, set(kept)), kept)
        return DenseState(DensityMatrix().run(ops, kept, first=kept), kept)


def sources_for(ops: Sequence[Operator], context: Context) -> Sources:
    numbers = [number for op in ops for number in op.data]
    (template,) = as_complex(namespace(*numbers).ones(1))
    return Sources(moved_beside(template, numbers), context.caches["purified copies"])


def transition(moved: Preparation, fixed: Preparation, vectors: np.ndarray) -> np.ndarray:
    """`api.transition`. As a density matrix, `moved` acts on the left and `fixed` on the right."""
    if fixed.form == "density":
        state = DensityMatrix().run(moved.operations, fixed.kept, twins=fixed.operations)
        return np.sum(vectors.conj() * (state.matrix(fixed.kept) @ vectors), axis=0)
    kets = (PureState(state.operations).reduced(fixed.wires).array for state in (moved, fixed))
    first, second = (dagger(ket.reshape(len(vectors), -1)) @ vectors for ket in kets)
    return np.sum(first.conj() * second, axis=0)
