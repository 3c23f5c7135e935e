"""The state that a routine prepares, with its matrices applied whole, in any framework.

An isometry onto clean wires is never completed to a unitary, which for a channel's dilation would
have the square of its size, and a trainable matrix is never turned into gates.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, cast

import pennylane as qml

from pl_uhlmann._checks import COMPLEX_BYTES, SECONDS_PER_DECOMPOSITION, require_memory
from pl_uhlmann.circuits.matrices import Amplitudes, Isometry, rounding_after
from pl_uhlmann.circuits.noise import free_noise, leaves
from pl_uhlmann.circuits.routine import Gate, Inverse, Routine, Step, split_params, uninverted
from pl_uhlmann.linalg.arrays import Array, as_complex, as_real, dagger, is_traced, namespace, trace
from pl_uhlmann.linalg.factors import root_factor
from pl_uhlmann.networks.tensor import Tensor

_WORKING_COPIES = 5


class _Whole(NamedTuple):
    """A matrix from the first `inputs` of `wires` to all of them."""

    matrix: Array
    inputs: int
    wires: tuple[int, ...]


def _matrices(step: Step, used: set[int]) -> Iterator[_Whole]:
    for part in _parts(step, used):
        if isinstance(part, Gate):
            yield _Whole(_gate_matrix(part), len(part.wires), part.wires)
        else:
            yield part


def _parts(step: Step, used: set[int]) -> Iterator[Gate | _Whole]:
    """Its gates, and what is applied whole. `used` gathers the wires that are no longer clean."""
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
    parts = list(_matrices(routine(), set()))
    _require_room(routine, routine.size, len(parts), f"A state vector on {routine.size} wires")
    tensor = Tensor()
    for matrix, inputs, wires in parts:
        tensor.apply(matrix, wires[:inputs], wires)
    ket = tensor.matrix(range(routine.size))
    return namespace(ket).reshape(ket, (*ket.shape[:-2], 2**rows, -1))


def factor_of(routine: Routine, rows: int) -> Array:
    """X, for which X X† is the state of the first `rows` qubits, from the smaller of two routes.

    Much noise on few qubits makes the ket larger than their density matrix, which is then used.
    """
    steps = leaves(routine)
    channels, held = _channels_among(steps, rows, routine.size)
    if routine.size <= 2 * held:
        return ket_of(routine, rows)
    _require_room(routine, 2 * held, len(steps), f"A density matrix on {held} wires")
    tensor, used = Tensor(), set[int]()

    def labels(wires: Sequence[int], *sides: str) -> list[tuple[str, int]]:
        return [(side, wire) for side in sides for wire in wires]

    for k, step in enumerate(steps):
        if noise := channels.get(k):
            used.update(wires := step.wires[: noise.qubits])
            tensor.apply(noise.superoperator(), *[labels(wires, "row", "column")] * 2)
            continue
        for matrix, inputs, wires in _matrices(step, used):
            for side, own in ("row", matrix), ("column", namespace(matrix).conj(matrix)):
                tensor.apply(own, labels(wires[:inputs], side), labels(wires, side))
    order = labels(range(rows), "row", "column") + labels(
        sorted(used - set(range(rows))), "row", "column"
    )
    whole, rest = tensor.matrix(order), 2 ** len(used - set(range(rows)))
    return root_factor(trace(namespace(whole).reshape(whole, (2**rows, 2**rows, rest, rest))))


def _channels_among(steps: Sequence[Step], rows: int, size: int) -> tuple[dict[int, Any], int]:
    """Each `Noise` that is a channel, by its place, and the wires that are left without theirs."""
    free = free_noise(steps, range(rows))
    channels = {k: cast(Any, step).routine for k, step in enumerate(steps) if free[k]}
    return channels, size - sum(noise.size - noise.qubits for noise in channels.values())


def factor_cost(routine: Routine, rows: int) -> tuple[int, float]:
    """The columns of `factor_of`, and the seconds of any eigenproblem in it.

    It refuses a routine that would not fit, so that a caller can check all of its own first.
    """
    steps = leaves(routine)
    _, held = _channels_among(steps, rows, routine.size)
    if routine.size <= 2 * held:
        _require_room(routine, routine.size, 0, f"A state vector on {routine.size} wires")
        return 2 ** (routine.size - rows), 0.0
    _require_room(routine, 2 * held, len(steps), f"A density matrix on {held} wires")
    return 2**rows, SECONDS_PER_DECOMPOSITION * 8**rows


def _require_room(routine: Routine, qubits: int, steps: int, what: str) -> None:
    stored = steps * any(map(is_traced, split_params(routine)[0]))
    size = (_WORKING_COPIES + stored) * COMPLEX_BYTES * 2**qubits
    require_memory(size, what + " under backpropagation" * bool(stored), "Use fewer qubits.")


def rounding_error(routine: Routine) -> float:
    """How far rounding may have moved `ket_of`."""
    return rounding_after(routine, sum(1 for _ in _parts(routine(), set())))
