"""The adjoint method on gates fused into blocks, which is several times faster on a long vector.

A block takes one matrix product forwards and three backwards, however many angles it has.
"""

from collections.abc import Collection, Hashable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from pl_uhlmann._internals.operators import gate
from pl_uhlmann.engines.dense.stacks import gate_matrices
from pl_uhlmann.engines.lowering import simple_steps
from pl_uhlmann.linalg.arrays import dagger
from pl_uhlmann.networks.contraction import gate_groups
from pl_uhlmann.networks.tensor import Tensor, moved_first

_BLOCK_WIRES = 5


class _Block(NamedTuple):
    """Gates multiplied into one matrix, from the `inputs` to all its `wires`.

    The other wires are still in |0⟩ before it. `gates` holds each gate with its matrix on `wires`.
    """

    wires: list[Hashable]
    inputs: list[Hashable]
    matrix: np.ndarray
    gates: list[tuple[Any, np.ndarray]]


class FusedRun:
    """NumPy gates on these wires. A `state` that is known, up to a phase, saves simulating it."""

    def __init__(
        self, ops: Sequence[Any], wires: Sequence[Hashable], state: np.ndarray | None = None
    ) -> None:
        self._blocks = list(_blocks([op for op in simple_steps(ops) if op.wires]))
        if state is None:
            tensor = Tensor()
            for block in self._blocks:
                tensor.apply(block.matrix, block.inputs, block.wires)
            state = tensor.matrix(wires).ravel()
        self.state, self._wires = state, wires

    def vjp(self, cotangent: np.ndarray, trainable: Collection[int]) -> dict[int, float]:
        """Re⟨cotangent|∂state⟩ for each gate whose id is `trainable`.

        The cotangent is laid out as `state`, and is overwritten.
        """
        # Fresh memory for each step would cost more than the arithmetic, so three buffers rotate.
        ket, bra = self.state.astype(complex), cotangent.astype(complex, copy=False)
        np.conjugate(bra, out=bra)
        spare, labels = np.empty_like(ket), list(self._wires)
        gradient: dict[int, float] = {}
        for block in reversed(self._blocks):
            if len(gradient) == len(trainable):
                break
            shape, order = moved_first(len(labels), tuple(map(labels.index, block.wires)))
            size, rows = 2 ** len(labels), 2 ** len(block.wires)
            labels = [*block.inputs, *(label for label in labels if label not in block.wires)]
            # Bring the block's wires to the front of the ket, and then of the bra.
            for _ in range(2):
                source = ket[:size].reshape(shape).transpose(order)
                np.copyto(spare[:size].reshape(source.shape), source)
                ket, bra, spare = bra, spare, ket
            if any(id(op) in trainable for op, _ in block.gates):
                # |ψ⟩⟨λ| traced over all the other wires. Each gate's derivative is its generator's
                # trace against that, so undoing the gates on this small matrix gives them all.
                outer = ket[:size].reshape(rows, -1) @ bra[:size].reshape(rows, -1).T
                for op, matrix in reversed(block.gates):
                    if id(op) in trainable:
                        generator = _expanded(generator_matrix(op.__class__), op.wires, block.wires)
                        gradient[id(op)] = -np.sum(generator * outer.T).imag
                    outer = dagger(matrix) @ outer @ matrix
            # Undo the block on both vectors. The bra is held conjugated.
            for matrix in (dagger(block.matrix), block.matrix.T):
                result = spare[: 2 ** len(labels)].reshape(len(matrix), -1)
                np.matmul(matrix, ket[:size].reshape(rows, -1), out=result)
                ket, bra, spare = bra, spare, ket
        return gradient


def _expanded(matrix: np.ndarray, own: Sequence[Hashable], wires: list[Hashable]) -> np.ndarray:
    """As `qml.math.expand_matrix`, which for so small a matrix is mostly overhead."""
    inner, same_elsewhere = _embedding(len(wires), tuple(map(wires.index, own)))
    return np.asarray(matrix)[inner[:, None], inner] * same_elsewhere


@cache
def _embedding(count: int, places: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """For each basis state of `count` wires, its index on `places`, and which agree elsewhere."""
    indices, shifts = np.arange(2**count), count - 1 - np.array(places)
    inner = (indices[:, None] >> shifts & 1) @ (1 << np.arange(len(places))[::-1])
    rest = indices & ~np.sum(1 << shifts)
    return inner, rest[:, None] == rest


def _blocks(steps: Sequence[Any]) -> Iterator[_Block]:
    matrices = dict(zip(map(id, steps), gate_matrices(steps), strict=True))
    used: set[Hashable] = set()
    for group in _grouped(steps):
        if isinstance(group[0], qml.StatePrep):
            yield _Block(list(group[0].wires), [], group[0].state_vector().reshape(-1, 1), [])
        else:
            wires = sorted({wire for op in group for wire in op.wires})
            gates = [(op, _expanded(matrices[id(op)], op.wires, wires)) for op in group]
            columns = np.eye(2 ** len(wires)).reshape(-1, *[2] * len(wires))
            columns = columns[:, *(slice(None) if wire in used else 0 for wire in wires)]
            product = columns.reshape(len(columns), -1)
            for _, matrix in gates:
                product = matrix @ product
            yield _Block(wires, [wire for wire in wires if wire in used], product, gates)
        used.update(wire for op in group for wire in op.wires)


@cache
def generator_matrix(kind: Any) -> np.ndarray:
    wires = range(kind.num_wires)
    return qml.matrix(gate(kind, [0.0], wires).generator(), wires)


def _grouped(steps: Sequence[Any]) -> Iterator[list[Any]]:
    """Runs of gates on a few wires, each of which can be applied before all that are left."""
    bundles = _bundled(steps)
    # A state is on fresh wires, so it may come first, and by itself.
    yield from (bundle for bundle in bundles if isinstance(bundle[0], qml.StatePrep))
    gates = [bundle for bundle in bundles if not isinstance(bundle[0], qml.StatePrep)]
    for group in gate_groups([bundle[-1].wires.labels for bundle in gates], _BLOCK_WIRES):
        yield [op for k in group for op in gates[k]]


def _bundled(steps: Sequence[Any]) -> list[list[Any]]:
    """One-qubit gates wait for the next wider gate on their wire, so as to claim no wire early."""
    waiting: dict[Hashable, list[Any]] = {}
    bundles = []
    for op in steps:
        if isinstance(op, qml.StatePrep):
            bundles.append([op])
        elif len(op.wires) == 1:
            waiting.setdefault(op.wires[0], []).append(op)
        else:
            bundles.append([*(early for w in op.wires for early in waiting.pop(w, [])), op])
    return bundles + list(waiting.values())
