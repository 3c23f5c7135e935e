"""The engine for small circuits without noise, and for any that is backpropagated."""

import sys
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pl_uhlmann.circuits.matrices import Purified
from pl_uhlmann.engines.base import REMEMBERED_WIRES, PreparedState
from pl_uhlmann.engines.dense.base import DenseEngine, DenseState, GivenArray
from pl_uhlmann.engines.dense.statevector.state import PureState, prepare_ket
from pl_uhlmann.engines.task import Preparation
from pl_uhlmann.linalg.arrays import accelerator_of, torch_on_gpu
from pl_uhlmann.linalg.factored_fidelity import Reduced

_COPIED_TO_GPU = 20  # qubits, past which a GPU makes a state sooner than the host can send it


class StateVectorEngine(DenseEngine):
    backpropagates = True

    def prepare(self, preparation: Preparation) -> DenseState | GivenArray:
        given, kept = preparation.given, preparation.kept
        if given is None:
            state = PureState(preparation.dilated.operations)
            if preparation.purified:  # the order of a contraction must not show in the columns
                held = set(state.tensor.labels).difference(kept)
                state.tensor.matrix([*kept, *(w for w in preparation.dilated.wires if w in held)])
            return DenseState(state, kept)
        # A trainable density matrix stays one if it may, since its rank may be about to grow.
        if isinstance(given, Purified) and given.system == len(kept) and not preparation.purified:
            return GivenArray(Reduced(given.params[0], False))
        return GivenArray(Reduced(prepare_ket(given, len(kept)), True))

    def _keeps_as(self, preparation: Preparation) -> Hashable | None:
        is_vector = preparation.form == "vector"
        qubits = len(preparation.wires) if is_vector else 2 * len(preparation.kept)
        return preparation.form if qubits <= REMEMBERED_WIRES else None
