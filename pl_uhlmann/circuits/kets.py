"""The state that a routine prepares, with its matrices applied whole, in any framework.

An isometry onto clean wires is never completed to a unitary, which for a channel's dilation would
have the square of its size, and a trainable matrix is never turned into gates.
"""

from collections.abc import Iterator
from typing import NamedTuple

import pennylane as qml

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory
from pl_uhlmann.circuits.matrices import Amplitudes, Isometry, rounding_after
from pl_uhlmann.circuits.routine import (
    Gate,
    Inverse,
    Routine,
    Step,
    split_params,
    uninverted,
)
from pl_uhlmann.closed_forms.tensor import Tensor
from pl_uhlmann.math.arrays import (
    Array,
    as_complex,
    as_real,
    dagger,
    is_traced,
    namespace,
)

_WORKING_COPIES = 5


class _Whole(NamedTuple):
    """A matrix from the first `inputs` of `wires` to all of them."""

    matrix: Array
    inputs: int
    wires: tuple[int, ...]


def _parts(step: Step, used: set[int]) -> Iterator[Gate | _Whole]:
    if isinstance(step, Gate):
        used.update(step.wires)
        yield step
        return
    for _ in range(step.repeats):
        if (whole := _whole(step.routine, step.wires, used)) is None:
            for inner in step.routine.steps:
                yield from _parts(inner.on(step.wires), used)
        else:
            used.update(step.wires)
            yield whole


def _whole(routine: Routine, wires: tuple[int, ...], used: set[int]) -> _Whole | None:
    if not isinstance(forward := uninverted(routine), (Amplitudes, Isometry)):
        return None
    matrix = forward.params[0][..., None] if isinstance(forward, Amplitudes) else forward.params[0]
    inputs = matrix.shape[-1].bit_length() - 1
    if isinstance(routine, Inverse):
        return _Whole(dagger(matrix), inputs, wires) if inputs == len(wires) else None
    return _Whole(matrix, inputs, wires) if used.isdisjoint(wires[inputs:]) else None


def _gate_matrix(gate: Gate) -> Array:
    if gate.kind is qml.GlobalPhase:
        (angle,) = as_complex(*gate.params)
        return namespace(angle).exp(-1j * angle)[..., None, None]
    return gate.kind.compute_matrix(*(as_real(*gate.params) if gate.params else ()))


def ket_of(routine: Routine, rows: int = 0) -> Array:
    """The state, as a matrix with its first `rows` qubits as the rows."""
    parts = list(_parts(routine(), set()))
    stored = len(parts) * any(map(is_traced, split_params(routine)[0]))
    require_memory(
        (_WORKING_COPIES + stored) * COMPLEX_BYTES * 2**routine.size,
        f"A state vector on {routine.size} wires" + " under backpropagation" * bool(stored),
        "Use fewer qubits.",
    )
    tensor = Tensor()
    for part in parts:
        if isinstance(part, Gate):
            tensor.apply(_gate_matrix(part), part.wires, part.wires)
        else:
            tensor.apply(part.matrix, part.wires[: part.inputs], part.wires)
    ket = tensor.matrix(range(routine.size))
    return namespace(ket).reshape(ket, (*ket.shape[:-2], 2**rows, -1))


def ket_noise(routine: Routine) -> float:
    """How far rounding may have moved `ket_of`."""
    return rounding_after(routine, sum(1 for _ in _parts(routine(), set())))
