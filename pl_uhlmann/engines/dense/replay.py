"""A small circuit of plain gates, read once and then run on any angles.

Training runs one circuit again and again, and on a few wires reading it takes longer than
simulating it. A `Replay` keeps all that does not depend on the angles. It runs the same network
and the same comparison as the dense engines do, as a single step of the user's framework.
"""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
import pennylane as qml

from pl_uhlmann._checks import ALWAYS_FITS, COMPLEX_BYTES
from pl_uhlmann._internals.operators import wires_of
from pl_uhlmann.engines.dense.density.state import is_narrow, to_rows
from pl_uhlmann.engines.dense.network import Network
from pl_uhlmann.engines.dense.stacks import sorted_by_kind
from pl_uhlmann.engines.lowering import is_layers, is_standard, settings_of
from pl_uhlmann.linalg.arrays import shape_of
from pl_uhlmann.linalg.factored_fidelity import Reduced, is_narrowed, pair_of
from pl_uhlmann.linalg.fidelity import fidelity_in_numpy
from pl_uhlmann.linalg.primitives import PullBack
from pl_uhlmann.networks.superoperators import is_named
from pl_uhlmann.networks.tensor import to_front
from pl_uhlmann.templates.registers import Labels

_NO_GATES = qml.GlobalPhase, qml.Identity  # which a network does not take


def outline_of(ops: Sequence[Any]) -> Hashable | None:
    """All that a `Replay` depends on, which is everything but the values of the angles.

    None unless the circuit is PennyLane's small gates, layers of them, and constant channels.
    """
    outline = []
    for op in ops:
        numbers: tuple[Any, ...] = op.data
        if is_named(op) and all(isinstance(number, float) for number in numbers):
            fixed = numbers
        elif (is_layers(op) or is_standard(op)) and type(op) not in _NO_GATES:
            fixed = tuple(map(shape_of, numbers))
        else:
            return None
        outline.append((type(op), wires_of(op), settings_of(op), fixed))
    return tuple(outline)


class Replay:
    """F of the state of some `system` wires, for all circuits of one outline."""

    def __init__(self, network: Network, system: Labels, is_noisy: bool) -> None:
        self._is_noisy, self._side, self._batch = is_noisy, 2 ** len(system), network.batch
        move, _ = (to_rows if is_noisy else to_front)(network.wires, system)
        self._network = network.of_angles(move)

    @classmethod
    def of(cls, ops: Sequence[Any], system: Labels) -> Self | None:
        """For `ops` that have an outline. None unless they are one network of a modest size."""
        # A template of no layers has wires, and no gate on them.
        used = dict.fromkeys(itertools.chain(*sorted_by_kind(ops)[0]))
        if not used.keys() >= set(system):
            return None
        if not (is_noisy := any(map(is_named, ops))):
            network = Network(ops)
        elif all(map(is_narrow, ops)):
            network = Network(ops, "hermitian", (), tuple(w for w in used if w not in system))
        else:
            return None
        needed = network.working_bytes(network.batch) + network.batch * network.stored_bytes()
        return cls(network, system, is_noisy) if needed <= ALWAYS_FITS and network.rotates else None

    def suits(self, target: Reduced) -> bool:
        """Whether F is quick with this target, and is taken of the very array of the network."""
        array = target.array
        if type(array) is not np.ndarray or COMPLEX_BYTES * self._batch * array.size > ALWAYS_FITS:
            return False
        if not self._is_noisy:
            return target.is_factor
        return not (target.is_factor and is_narrowed(self._side, array.shape[-1]))

    def __call__(
        self, target: Reduced, values: list[np.ndarray], wanted: list[bool]
    ) -> tuple[np.ndarray, PullBack]:
        """With a `target` that it `suits`, an `InNumPy` of all the circuit's numbers in turn."""
        state, to_values = self._network(values, wanted)
        shape = state.shape
        if self._is_noisy:
            state = state.reshape(*shape[:-2], self._side, self._side)
        pair = pair_of(Reduced(state, not self._is_noisy), target)
        value, to_state = fidelity_in_numpy(pair, [0] if any(wanted) else [])
        return value, lambda weight: to_values(to_state(weight)[0].reshape(shape))
