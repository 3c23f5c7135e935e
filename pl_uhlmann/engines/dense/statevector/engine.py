"""The engine for small circuits without noise, and for any that is backpropagated."""

from pl_uhlmann.circuits.matrices import Amplitudes, Purified
from pl_uhlmann.circuits.routine import Routine
from pl_uhlmann.engines.dense.base import DenseEngine, DenseState, GivenArray
from pl_uhlmann.engines.dense.network import MOST_STORED
from pl_uhlmann.engines.dense.statevector.state import PureState, backpropagated_bytes, prepare_ket
from pl_uhlmann.engines.lowering import is_transform
from pl_uhlmann.engines.task import OWN_UP_TO, Context, Preparation, Task
from pl_uhlmann.linalg.arrays import accelerator_of, is_trainable
from pl_uhlmann.linalg.factored_fidelity import Reduced

_SHORT = 14  # wires, up to which a vector costs less than the calls that make it
_WIDEST = 24  # wires, at which one vector is an eighth of what backpropagation may keep


class StateVectorEngine(DenseEngine):
    backpropagates = True

    @classmethod
    def supports(cls, task: Task, context: Context) -> bool:
        if task.method == "backprop" or context.backend is None:
            return True
        if task.postselects and task.has_channels:  # and else a backend makes the measurements
            return True
        if task.method == "adjoint" or context.backend.chosen:
            return False
        if task.tape is not None and accelerator_of(task.tape.data) is not None:
            return True  # at any size, since the backend would move the states to the host
        if not _is_small(task):
            return False
        if (tape := task.tape) is None:
            return task.method == "best" or task.compares
        # With no derivative to take, the backend is the faster at a transformation.
        long, transforms = task.width > _SHORT, any(map(is_transform, tape.operations))
        if task.method == "best":
            return not (long and transforms) or any(map(is_trainable, tape.data))
        # It alone runs every kind of tape that has no fidelity, and it keeps its vectors for an
        # adjoint method that is to follow.
        followed = long and tape.trainable_params and not tape.shots
        return task.compares and not (followed or transforms)

    def prepare(self, preparation: Preparation) -> DenseState | GivenArray:
        if isinstance(routine := preparation.source, Routine):
            # A trainable density matrix stays one if it may, since its rank may be about to grow.
            kept = len(preparation.kept)
            if (
                isinstance(routine, Purified)
                and routine.system == kept
                and not preparation.purified
            ):
                return GivenArray(Reduced(routine.params[0], False))
            return GivenArray(Reduced(prepare_ket(routine, kept), True))
        return DenseState(PureState(preparation.dilated.operations), preparation.kept)


def _is_small(task: Task) -> bool:
    """Whether backpropagation would keep little, as it does of a shallow circuit at any width."""
    if not OWN_UP_TO < task.width <= _WIDEST:
        return task.width <= _WIDEST
    states = [state.dilated.operations for state in task.preparations if not _is_array(state)]
    if not any(is_trainable(param) for ops in states for op in ops for param in op.data):
        return False  # with no derivative to take, the backend is as fast or faster
    batch = max((op.batch_size or 1 for ops in states for op in ops), default=1)
    return batch * sum(map(backpropagated_bytes, states)) <= MOST_STORED


def _is_array(state: Preparation) -> bool:
    return isinstance(state.source, (Amplitudes, Purified))
