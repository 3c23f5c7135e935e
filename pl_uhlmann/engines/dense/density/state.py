"""A density matrix that holds only the wires in use."""

import copy
import itertools
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from typing import Any, Self

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pl_uhlmann._internals.operators import wires_of
from pl_uhlmann.circuits.batches import LAYERS
from pl_uhlmann.circuits.gates import ELEMENTARY
from pl_uhlmann.circuits.postselection import Postselection
from pl_uhlmann.circuits.record import BODY
from pl_uhlmann.engines.dense.network import Network
from pl_uhlmann.engines.dense.stacks import gate_matrices, read_ket
from pl_uhlmann.engines.dense.statevector.state import apply_transformation
from pl_uhlmann.engines.lowering import simple_steps
from pl_uhlmann.linalg.arrays import (
    DOUBLE,
    Array,
    as_complex,
    dagger,
    epsilon,
    is_traced,
    like,
    namespace,
)
from pl_uhlmann.linalg.factored_fidelity import Reduced
from pl_uhlmann.networks.density_matrix import require_density
from pl_uhlmann.networks.fusion import Wires
from pl_uhlmann.networks.superoperators import WIDEST_SUPEROPERATOR, conjugation_superoperator
from pl_uhlmann.networks.tensor import Move, Tensor, to_front
from pl_uhlmann.readers.states import read_density
from pl_uhlmann.templates.base import Template

_TRACE = np.array([[1.0, 0, 0, 1]])
_ROW, _COLUMN = 0, 1


def _axes(wires: Sequence[Hashable], *sides: int) -> list[tuple[Hashable, int]]:
    return [(wire, side) for side in sides or (_ROW, _COLUMN) for wire in wires]


def _by_wire(wires: Sequence[Hashable]) -> list[tuple[Hashable, int]]:
    return [axis for wire in wires for axis in _axes([wire])]


def to_rows(wires: Sequence[Hashable], first: Sequence[Hashable]) -> tuple[Move, list[Any]]:
    """What makes a network's result on `wires` begin with the matrix of `first`, and its axes."""
    return to_front(_by_wire(wires), _axes(first))


def is_narrow(step: Any) -> bool:
    """Whether a network takes it, as superoperators."""
    if type(step) in ELEMENTARY:
        return True
    if isinstance(step, (qml.StatePrep, qml.QubitDensityMatrix, Template, Postselection)):
        return False
    return len(step.wires) <= WIDEST_SUPEROPERATOR or type(step) in LAYERS


def _last_uses(ops: Sequence[Any], kept: Collection[Hashable]) -> list[list[Hashable]]:
    """For each operation, the wires that can be traced out after it."""
    last = {wire: k for k, op in enumerate(ops) for wire in wires_of(op) if wire not in kept}
    finished: list[list[Hashable]] = [[] for _ in ops]
    for wire, k in last.items():
        finished[k].append(wire)
    return finished


def most_wires_held(
    ops: Sequence[Any], kept: Collection[Hashable], start: Iterable[Hashable] = ()
) -> int:
    """The size of the density matrix, if each wire is held from its first use to its last."""
    held, most = set(start), 0
    for op, finished in zip(ops, _last_uses(ops, kept), strict=True):
        most = max(most, len(held := held.union(wires_of(op))))
        held.difference_update(finished)
    return most


def density_network(ops: Sequence[Any], kept: Collection[Hashable]) -> Network | None:
    """The small gates and channels as one network, for its cost. None if there are none."""
    steps = [op for op in simple_steps(ops, layers=True) if op.wires and is_narrow(op)]
    dropped = tuple(wire for wires in _last_uses(steps, kept) for wire in wires)
    return Network(steps, "hermitian", (), dropped) if steps else None


class DensityMatrix:
    """Wires that it does not hold are |0⟩. `template` is any array of the framework to use."""

    def __init__(self, template: Array = None) -> None:
        self.tensor = Tensor(None if template is None else like(np.ones(1), template))
        self.success: Array = 1.0
        """The probability that every postselection passes."""
        self._rounding = DOUBLE  # of the coarsest density matrix that is differentiated

    @property
    def wires(self) -> list[Hashable]:
        return [wire for wire, side in self.tensor.labels if side == _ROW]

    def cast(self, array: Array) -> Array:
        return as_complex(array, like(np.ones(1), self.tensor.array))[0]

    def run(
        self,
        ops: Sequence[Operator],
        kept: Collection[Hashable],
        twins: Sequence[Operator] | None = None,
        first: Sequence[Hashable] = (),
    ) -> Self:
        """Applies gates and channels, and traces out each wire not `kept` after its last use.

        With `twins`, those act on the right of the matrix, and `ops` only on its left.
        `first` are the wires that `matrix` will be asked for, if those are known.
        """
        steps, others = (
            [
                op
                for op in simple_steps(own, self.wires, layers=True)
                if not isinstance(op, qml.GlobalPhase)
            ]
            for own in (ops, twins or ())
        )
        for op in ops:
            if isinstance(op, qml.GlobalPhase) and op.batch_size:  # which changes no entry
                self.tensor.apply(np.ones((op.batch_size, 1, 1)), [], [])
        finished = _last_uses(steps, kept)
        for narrow, run in itertools.groupby(range(len(steps)), lambda k: is_narrow(steps[k])):
            if narrow:
                places = list(run)
                dropped = tuple(wire for k in places for wire in finished[k])
                own_twins = others and [others[k] for k in places]
                rows = first if places[-1] == len(steps) - 1 else ()
                self._contract([steps[k] for k in places], dropped, own_twins, rows)
                continue
            for k in run:
                self._apply_step(steps[k], (others or steps)[k])
                self.discard(finished[k])
        return self

    def _contract(
        self, steps: Sequence[Any], dropped: Wires, twins: Sequence[Any], first: Sequence[Hashable]
    ) -> None:
        held = tuple(self.wires)
        # A state that is there already would cost more to turn into real coordinates than it saves.
        network = Network(steps, "matrix" if held or twins else "hermitian", held, dropped, twins)
        state = self.tensor.matrix(_by_wire(held)) if held else None
        move, axes = to_rows(network.wires, [wire for wire in first if wire in network.wires])
        self.tensor.become(network.contract(state, move), axes)

    def _apply_step(self, op: Any, twin: Any) -> None:
        """A state, a transformation, a postselection, or what is too wide for a superoperator."""
        require_density(len({*self.wires, *op.wires}))
        if isinstance(op, qml.StatePrep):
            self.add(op.wires, read_ket(op) @ dagger(read_ket(twin)))
        elif isinstance(op, qml.QubitDensityMatrix):
            self.add(op.wires, read_density(f"{op.name} in {BODY}", op.data[0]))
            if is_traced(op.data[0]):
                self._rounding = max(self._rounding, epsilon(op.data[0]))
        elif isinstance(op, Postselection):
            self._postselect(op)
        elif isinstance(op, qml.operation.Channel):
            before, total = self.tensor, 0
            for kraus in op.kraus_matrices():
                self.tensor = copy.copy(before)
                self.conjugate(op.wires, kraus)
                total = total + self.tensor.array
            self.tensor.array = total
        elif not isinstance(op, Template):
            self.conjugate(op.wires, *gate_matrices([op] if twin is op else [op, twin]))
        else:
            apply_transformation(self.tensor, op.routine, _axes(op.wires, _ROW))
            apply_transformation(self.tensor, twin.routine, _axes(op.wires, _COLUMN), True)

    def _postselect(self, op: Postselection) -> None:
        self.conjugate(op.wires, op.kraus_matrices()[0])
        trace = self.matrix([])  # with the axes (any batch, 1, 1)
        probability = namespace(trace).real(trace)[..., 0, 0]
        op.require_possible(probability, from_amplitudes=False)
        self.tensor.array = self.tensor.array / trace
        self.success = self.success * probability

    def conjugate(self, wires: Sequence[Hashable], left: Array, right: Array = None) -> None:
        """ρ → left · ρ · right†, where `right` is `left` unless it is given."""
        right = left if right is None else right
        if len(wires) <= 2:
            self.tensor.apply(conjugation_superoperator(left, right), _axes(wires), _axes(wires))
        else:
            for matrix, side in (left, _ROW), (namespace(right).conj(right), _COLUMN):
                self.tensor.apply(matrix, _axes(wires, side), _axes(wires, side))

    def apply(
        self,
        wires: Sequence[Hashable],
        channel: Callable[[Array], Array],
        outputs: Sequence[Hashable] | None = None,
    ) -> None:
        """Replaces the block of `wires` by `channel(block)`, which is one of `outputs` if given."""
        others = [wire for wire in self.wires if wire not in wires]
        outputs = wires if outputs is None else outputs
        require_density(len(others) + max(len(wires), len(outputs)))
        before, after = (
            _axes([*own, *others], _ROW) + _axes([*others, *own], _COLUMN)
            for own in (wires, outputs)
        )
        entries, size = self.tensor.matrix(before), 2 ** len(wires)
        block = channel(namespace(entries).reshape(entries, (size, -1, size)))
        self.tensor = Tensor(namespace(block).reshape(block, (-1,)), after)

    def add(self, wires: Sequence[Hashable], matrix: Array) -> None:
        """Replaces whatever is on `wires` by this state."""
        self.discard(wires)
        require_density(len(self.wires) + len(wires))
        column = namespace(matrix).reshape(matrix, (*matrix.shape[:-2], -1, 1))
        self.tensor.apply(column, [], _axes(wires))

    def discard(self, wires: Iterable[Hashable]) -> None:
        for wire in wires:
            if (wire, _ROW) in self.tensor.labels:
                self.tensor.apply(_TRACE, _axes([wire]), [])

    def matrix(self, wires: Sequence[Hashable]) -> Array:
        """The state of these wires."""
        require_density(len(wires))
        part = DensityMatrix()
        part.tensor = copy.copy(self.tensor)
        part.discard([wire for wire in self.wires if wire not in wires])
        entries = part.tensor.matrix(_axes(wires))
        return namespace(entries).reshape(entries, (*entries.shape[:-2], 2 ** len(wires), -1))

    def reduced(self, wires: Sequence[Hashable]) -> Reduced:
        return Reduced(self.matrix(wires), False, self._rounding)
