"""The engine for small circuits without noise, and for any that is backpropagated."""

import pennylane as qml

from pl_uhlmann._checks import COMPLEX_BYTES
from pl_uhlmann.circuits.matrices import Purified
from pl_uhlmann.circuits.routine import Routine
from pl_uhlmann.engines.dense import DenseEngine, DenseState, GivenArray
from pl_uhlmann.engines.lowering import is_transform
from pl_uhlmann.engines.statevector.state import PureState, prepare_ket
from pl_uhlmann.engines.task import OWN_UP_TO, Context, Preparation, Task
from pl_uhlmann.math.arrays import is_traced, namespace
from pl_uhlmann.math.factored_fidelity import Reduced

# From benchmarks/methods.py: the most wires at which backpropagation is the faster.
_FASTER_UP_TO = {"jax.numpy": 18}
_MOST_STORED = 2**31  # bytes


class StateVectorEngine(DenseEngine):
    backpropagates = True

    @classmethod
    def supports(cls, task: Task, context: Context) -> bool:
        if task.method == "backprop" or context.backend is None:
            return True
        if task.method == "adjoint" or context.backend.chosen or not _is_small(task):
            return False
        # With no derivative to take, the backend is the faster at a transformation, and it alone
        # runs every kind of tape that has no fidelity.
        ops = task.tape.operations if task.tape is not None else ()
        return task.method == "best" or (task.compares and not any(map(is_transform, ops)))

    def prepare(self, preparation: Preparation) -> DenseState | GivenArray:
        if isinstance(routine := preparation.source, Routine):
            # A trainable density matrix stays one if it may, since its rank may be about to grow.
            if isinstance(routine, Purified) and not preparation.purified:
                return GivenArray(Reduced(routine.params[0], False))
            return GivenArray(Reduced(prepare_ket(routine, len(preparation.kept)), True))
        return DenseState(PureState(preparation.dilated.operations), preparation.kept)


def _is_small(task: Task) -> bool:
    if task.width <= 8:
        return True
    traced = [
        param for param in (task.tape.data if task.tape is not None else ()) if is_traced(param)
    ]
    angles = sum(int(qml.math.size(param)) for param in traced)  # the batch counts among them
    fast = task.width <= _FASTER_UP_TO.get(namespace(*traced).__name__, OWN_UP_TO)
    return fast and 2 * angles * COMPLEX_BYTES * 2**task.width <= _MOST_STORED
