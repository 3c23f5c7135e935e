"""Simulating a body in the user's own framework, so that autodiff, jit and batches pass through."""

import copy
from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pennylane as qml

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory
from pl_uhlmann.circuits.definitions import parts
from pl_uhlmann.circuits.record import Recorder, is_noise
from pl_uhlmann.circuits.routine import Block, Routine, operations
from pl_uhlmann.closed_forms.density_matrix import require_density
from pl_uhlmann.closed_forms.noise_maps import WIDEST_MAP, noise_map, sandwich
from pl_uhlmann.closed_forms.tensor import Tensor
from pl_uhlmann.devices.backend import require_vectors
from pl_uhlmann.math.arrays import (
    Array,
    as_complex,
    as_real,
    dagger,
    is_single,
    is_traced,
    namespace,
)
from pl_uhlmann.math.kraus import read_unitary
from pl_uhlmann.math.pairs import Reduced
from pl_uhlmann.math.reader import read_density, read_state
from pl_uhlmann.measurements.overlap_circuit import BODY

_IDLE = (qml.Identity, qml.Barrier, qml.WireCut, qml.Snapshot)
_WIDEST_MATRIX = 4
_TRACE = np.array([[1.0, 0, 0, 1]])
_WORKING_COPIES = 4


def simple_steps(ops: Sequence[Any], used: Collection[Hashable] = ()) -> list[Any]:
    """The circuit as small gates, whole matrices, noise, and states on fresh wires."""
    touched = set(used)

    def opened(op: Any) -> Iterator[Any]:
        fresh = touched.isdisjoint(op.wires)
        if isinstance(op, _IDLE):
            return
        if is_noise(op) or _is_standard(op) or (isinstance(op, qml.StatePrep) and fresh):
            touched.update(op.wires)
            yield op
        elif isinstance(op, qml.QubitUnitary):
            touched.update(op.wires)
            yield qml.QubitUnitary(read_unitary(f"{op.name} in {BODY}", op.data[0]), op.wires)
        elif _opens(op) and (simpler := parts(BODY, op)) is not None:
            for part in simpler:
                yield from opened(part)
        else:
            block = Block(len(op.wires), tuple(Recorder(BODY, op.wires, False, touched).steps(op)))
            touched.update(op.wires)
            yield from operations(block, op.wires, native=True, first=fresh)

    with qml.QueuingManager.stop_recording():
        return [step for op in ops for step in opened(op)]


def _opens(op: Any) -> bool:
    """Whether its parts may be larger than the gates that it would be recorded as."""
    if isinstance(op, (qml.operation.StatePrepBase, qml.MottonenStatePreparation)):
        return False
    composite = isinstance(op, (qml.ops.Pow, qml.ops.Exp, qml.ops.Prod))
    return composite or type(op).__module__.startswith("pennylane.templates")


def _is_standard(op: Any) -> bool:
    """Whether it is one of PennyLane's small gates, with angles as its only parameters."""
    return (
        type(op).__module__.startswith(_STANDARD_MODULES)
        and len(op.wires) <= _WIDEST_MATRIX
        and not any(op.ndim_params)
    )


_STANDARD_MODULES = tuple(
    f"pennylane.ops.{name}"
    for name in (
        "identity",
        "op_math.controlled_ops",
        "qubit.non_parametric_ops",
        "qubit.parametric_ops",
        "qubit.qchem_ops",
    )
)


def _require(steps: Sequence[Any], qubits: int, what: str) -> None:
    batch = max((op.batch_size or 1 for op in steps if not is_noise(op)), default=1)
    stored = 2 * len(steps) * any(is_traced(p) for op in steps for p in op.data)
    require_memory(
        (_WORKING_COPIES + stored) * batch * COMPLEX_BYTES * 2**qubits,
        what + " by backpropagation" * bool(stored),
        "Use fewer wires, or a smaller batch.",
    )


def gate_matrix(op: Any) -> Array:
    """From angles in the framework's best precision, so that single ones are not rounded again."""
    if _is_standard(op) and any(map(is_single, op.data)):
        op = qml.ops.functions.bind_new_parameters(op, as_real(*op.data))
    return op.matrix()


def _ket_of(op: qml.StatePrep) -> Array:
    ket = op.data[0]
    if hasattr(ket, "toarray"):
        ket = ket.toarray().ravel()
    return read_state(f"{op.name} in {BODY}", ket, kets=True).array[..., None]


class PureState:
    def __init__(self, ops: Sequence[Any]) -> None:
        steps = simple_steps(ops)
        count = len({wire for op in steps for wire in op.wires})
        _require(steps, count, f"Simulating {count} wires")
        self.tensor = Tensor()
        for op in steps:
            if isinstance(op, qml.StatePrep):
                self.tensor.apply(_ket_of(op), [], op.wires)
            elif isinstance(op, qml.GlobalPhase):
                (angle,) = as_complex(op.data[0])
                self.tensor.apply(namespace(angle).exp(-1j * angle)[..., None, None], [], [])
            else:
                self.tensor.apply(gate_matrix(op), op.wires, op.wires)

    def reduced(self, wires: Sequence[Hashable]) -> Reduced:
        require_vectors(len({*wires, *self.tensor.labels}), _WORKING_COPIES)
        return Reduced(self.tensor.matrix(wires), True)

    @classmethod
    def holding(cls, ket: Array, wires: Sequence[Hashable]) -> "PureState":
        state = cls([])
        state.tensor.array, state.tensor.labels = ket[:, None], list(wires)
        return state


def prepared(routine: Routine, rows: int) -> Array:
    """The state that a routine makes, as a matrix with its first `rows` qubits as the rows."""
    wires = range(routine.size)
    ops = operations(routine, wires, native=True, first=True)
    ket = PureState(ops).reduced(wires).array
    return namespace(ket).reshape(ket, (*ket.shape[:-2], 2**rows, -1))


def _sides(wires: Sequence[Hashable]) -> list[tuple[Hashable, int]]:
    return [(wire, side) for side in (0, 1) for wire in wires]


class MixedState:
    """The density matrix of the wires `kept`. Every other wire is dropped after its last use.

    With `twins`, the gates on the right of the matrix are those, and not `ops`.
    """

    def __init__(
        self, ops: Sequence[Any], kept: Sequence[Hashable], twins: Sequence[Any] | None = None
    ) -> None:
        steps = simple_steps(ops)
        last = {wire: k for k, op in enumerate(steps) for wire in op.wires if wire not in kept}
        held: set[Hashable] = set()
        most = len(kept)
        for k, op in enumerate(steps):
            most = max(most, len(held := held.union(op.wires)))
            held -= {wire for wire in op.wires if last.get(wire) == k}
        _require(steps, 2 * most, f"A density matrix on {most} wires")
        self.tensor = Tensor()
        right = steps if twins is None else simple_steps(twins)
        for k, (op, twin) in enumerate(zip(steps, right, strict=True)):
            self._apply(op, twin)
            _discard(self.tensor, [wire for wire in op.wires if last.get(wire) == k])

    def _apply(self, op: Any, twin: Any) -> None:
        sides, apply = _sides(op.wires), self.tensor.apply
        if isinstance(op, (qml.StatePrep, qml.QubitDensityMatrix)):
            if isinstance(op, qml.StatePrep):
                density = _ket_of(op) @ dagger(_ket_of(twin))
            else:
                density = read_density(f"{op.name} in {BODY}", op.data[0])
            _discard(self.tensor, op.wires)
            apply(namespace(density).reshape(density, (*density.shape[:-2], -1, 1)), [], sides)
        elif isinstance(op, qml.operation.Channel) and len(op.wires) <= WIDEST_MAP:
            apply(noise_map(op), sides, sides)
        elif isinstance(op, qml.operation.Channel):
            before, total = self.tensor, 0
            for kraus in op.kraus_matrices():
                self.tensor = copy.copy(before)
                self._conjugate(kraus, kraus, sides)
                total = total + self.tensor.array
            self.tensor.array = total
        elif not isinstance(op, qml.GlobalPhase):
            left = gate_matrix(op)
            self._conjugate(left, left if twin is op else gate_matrix(twin), sides)

    def _conjugate(self, left: Array, right: Array, sides: list[tuple[Hashable, int]]) -> None:
        if (count := len(sides) // 2) <= 2:
            self.tensor.apply(sandwich(left, right), sides, sides)
        else:
            self.tensor.apply(left, sides[:count], sides[:count])
            self.tensor.apply(namespace(right).conj(right), sides[count:], sides[count:])

    def reduced(self, wires: Sequence[Hashable]) -> Reduced:
        require_density(len(wires))
        tensor = copy.copy(self.tensor)
        _discard(tensor, [wire for wire, side in tensor.labels if side and wire not in wires])
        entries = tensor.matrix(_sides(wires))
        shape = (*entries.shape[:-2], 2 ** len(wires), -1)
        return Reduced(namespace(entries).reshape(entries, shape), False)

    @classmethod
    def holding(cls, density: Array, wires: Sequence[Hashable]) -> "MixedState":
        state = cls([], wires)
        state.tensor.apply(namespace(density).reshape(density, (-1, 1)), [], _sides(wires))
        return state


def _discard(tensor: Tensor, wires: Sequence[Hashable]) -> None:
    for wire in wires:
        if (wire, 0) in tensor.labels:
            tensor.apply(_TRACE, _sides([wire]), [])
