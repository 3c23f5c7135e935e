"""The engine for small circuits without noise, and for any that is backpropagated."""

import sys
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pl_uhlmann.engines.base import REMEMBERED_WIRES, PreparedState
from pl_uhlmann.engines.dense.base import DenseEngine, DenseState, GivenArray
from pl_uhlmann.engines.dense.lost_rank import mended_rounding, run_twice
from pl_uhlmann.engines.dense.statevector.state import PureState, prepare_ket
from pl_uhlmann.engines.task import Preparation
from pl_uhlmann.linalg.arrays import accelerator_of, torch_on_gpu
from pl_uhlmann.linalg.factored_fidelity import Reduced

_COPIED_TO_GPU = 20  # qubits, past which a GPU makes a state sooner than the host can send it


class StateVectorEngine(DenseEngine):
    backpropagates = True

    def prepare(self, preparation: Preparation) -> PreparedState:
        # A trainable density matrix stays one if it may, since its rank may be about to grow.
        if preparation.stays_density_matrix and (given := preparation.given) is not None:
            return GivenArray(Reduced(given.params[0], False, given.rounding))
        if (rounding := mended_rounding(preparation, self.task, self.context)) is not None:
            return run_twice(self.simulate, preparation, rounding)
        return self.simulate(preparation)

    def simulate(self, preparation: Preparation) -> DenseState | GivenArray:
        given, kept = preparation.given, preparation.kept
        if given is None:
            state = PureState(preparation.dilated.operations, kept)
            if preparation.purified:  # the order of a contraction must not show in the columns
                held = set(state.tensor.labels).difference(kept)
                state.tensor.matrix([*kept, *(w for w in preparation.dilated.wires if w in held)])
            return DenseState(state, kept)
        return GivenArray(Reduced(prepare_ket(given, len(kept)), True))

    def prepare_target(self, preparation: Preparation) -> PreparedState:
        """Beside a body on torch's GPU, a large target is simulated there too, at each run."""
        if _qubits_of(preparation) <= _COPIED_TO_GPU or preparation.given is not None:
            return super().prepare_target(preparation)
        numbers = [number for op in self.task.body for number in op.data]
        if not torch_on_gpu(numbers):
            return super().prepare_target(preparation)
        device = accelerator_of(numbers)
        ops = [_with_tensors_on(device, op) for op in preparation.operations]
        return self.prepare(replace(preparation, operations=ops, memo=None))

    def _keeps_as(self, preparation: Preparation) -> Hashable | None:
        return preparation.form if _qubits_of(preparation) <= REMEMBERED_WIRES else None


def _qubits_of(state: Preparation) -> int:
    """The logarithm of the number of its entries."""
    return len(state.wires) if state.form == "vector" else 2 * len(state.kept)


@qml.QueuingManager.stop_recording()
def _with_tensors_on(device: Any, op: Operator) -> Operator:
    torch = sys.modules["torch"]
    tensors = [p if torch.is_tensor(p) else torch.from_numpy(np.array(p)) for p in op.data]
    return qml.ops.functions.bind_new_parameters(op, [tensor.to(device) for tensor in tensors])
