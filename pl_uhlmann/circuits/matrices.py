"""Circuits for a given state vector, unitary or isometry, differentiable in its entries."""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pennylane as qml
from scipy.linalg import null_space

from pl_uhlmann._checks import COMPLEX_BYTES, TooLargeError, require_memory
from pl_uhlmann._report import readable
from pl_uhlmann.circuits.gates import ELEMENTARY
from pl_uhlmann.circuits.layers import flips
from pl_uhlmann.circuits.phase import PhaseOnZero
from pl_uhlmann.circuits.routine import (
    MAX_GATES,
    Gate,
    Routine,
    Step,
    children,
    operations,
    split_params,
)
from pl_uhlmann.circuits.simplify import merged
from pl_uhlmann.linalg.arrays import (
    DOUBLE,
    Array,
    as_complex,
    concrete,
    constant,
    epsilon,
    inverse_or_zero,
    is_trainable,
    like,
    namespace,
    squared_modulus,
)
from pl_uhlmann.linalg.purifications import density_rank, purification_on, smooth_purification


def _fixed(array: Array) -> np.ndarray | None:
    """The values, if no derivative is wanted."""
    return None if is_trainable(array) else concrete(array)


def _require_buildable(gates: int, what: str) -> None:
    if gates > MAX_GATES // 16:
        raise TooLargeError(
            f"{what} takes about {readable(gates)} gates, which is too many to build. Give it as "
            "a circuit."
        )


@dataclass(frozen=True)
class Amplitudes(Routine):
    """Some unitary that takes |0…0⟩ to the ket `params[0]`, global phase included.

    `rounding` is the precision that the ket was given in.
    """

    width: int
    params: tuple[Array]
    rounding: float = DOUBLE
    inline = True
    param_rank = 1

    @property
    def size(self) -> int:
        return self.width

    def native(self, wires: Sequence[Hashable], first: bool) -> qml.operation.Operator | None:
        return qml.StatePrep(self.params[0], wires) if first else None

    def build(self) -> Sequence[Step]:
        _require_buildable(4 * 2**self.width, f"A state vector on {self.width} wires")
        (ket,) = self.params
        if (values := _fixed(ket)) is not None:
            real = not np.iscomplexobj(values) or not values.imag.any()
            return merged(_rotation_tree(values.real if real else values, self.width, real))
        # The angles have no derivative at a zero amplitude, so prepare the state in a basis where
        # no ordinary state has one, and turn back.
        (ket,) = as_complex(ket)
        xp, batch = namespace(ket), ket.shape[:-1]
        undo = []
        for wire in range(self.width):
            about_z, about_y = math.sqrt(2 + wire) % 1 + 0.37, math.sqrt(3 + wire) % 1 + 0.91
            turn = like(qml.RY.compute_matrix(about_y) @ qml.RZ.compute_matrix(about_z), ket)
            ket = xp.reshape(turn @ xp.reshape(ket, (*batch, 2**wire, 2, -1)), (*batch, -1))
            undo += [Gate(qml.RY, (wire,), (-about_y,)), Gate(qml.RZ, (wire,), (-about_z,))]
        return [*_rotation_tree(ket, self.width, real=False), *undo]


def _rotation_tree(ket: Array, width: int, real: bool) -> list[Step]:
    """Möttönen's circuit, with angles from arctan2, which keeps the digits that arcsin loses."""
    xp = namespace(ket)
    sizes = ket if real else xp.sqrt(squared_modulus(ket))
    phases = None if real else xp.arctan2(xp.imag(ket), xp.real(ket))
    turns: list[Step] = []
    twists: list[Step] = []
    for wire in reversed(range(width)):
        even, odd = sizes[..., 0::2], sizes[..., 1::2]
        turns[:0] = multiplexed("Y", 2 * xp.arctan2(odd, even), wire)
        sizes = xp.sqrt(even**2 + odd**2)
        if phases is not None:
            twists += multiplexed("Z", phases[..., 1::2] - phases[..., 0::2], wire)
            phases = (phases[..., 1::2] + phases[..., 0::2]) / 2
    if phases is not None:
        twists.append(Gate(qml.GlobalPhase, (), (-phases[..., 0],)))
    return turns + twists


def padded_tree(sizes: Array, width: int) -> list[Step]:
    """`_rotation_tree` for positive amplitudes followed by zeros, which get no derivative."""
    xp = namespace(sizes)
    steps: list[Step] = []
    for wire in reversed(range(width)):
        sizes = xp.concatenate([sizes, 0 * sizes[: len(sizes) % 2]])
        even, odd = sizes[0::2], sizes[1::2]
        angles = xp.concatenate(
            [2 * xp.arctan2(odd, even), *[0 * even[:1]] * (2**wire - len(even))]
        )
        steps = multiplexed("Y", angles, wire) + steps
        sizes = xp.sqrt(even**2 + odd**2)
    return steps


def multiplexed(axis: str, angles: Array, target: int) -> list[Step]:
    """A rotation of `target` by an angle that all earlier wires select."""
    values = _fixed(angles)
    if values is not None and (values == values[..., :1]).all():
        angles, controls = angles[..., :1], 0
    else:
        controls = target
    # A Walsh transform in Gray-code order gives the angles between the CNOTs.
    xp, batch = namespace(angles), angles.shape[:-1]
    for bit in range(controls):
        pairs = xp.reshape(angles, (*batch, 2**bit, 2, -1))
        low, high = pairs[..., 0, :], pairs[..., 1, :]
        angles = xp.reshape(xp.stack([low + high, low - high], -2) / 2, (*batch, -1))
    steps: list[Step] = []
    for k in range(2**controls):
        angle = angles[..., k ^ (k >> 1)]
        if values is None or np.abs(angle).max() > 1e-15:
            steps.append(Gate(qml.RY if axis == "Y" else qml.RZ, (target,), (angle,)))
        if controls:
            changed = min(((k + 1) & -(k + 1)).bit_length(), controls)
            steps.append(Gate(qml.CNOT, (target - changed, target)))
    return steps


@dataclass(frozen=True)
class Isometry(Routine):
    """Some unitary that takes |j⟩|0…0⟩ to column j of `params[0]`."""

    width: int
    params: tuple[Array]
    rounding: float = DOUBLE
    inline = True
    param_rank = 2

    @property
    def size(self) -> int:
        return self.width

    def native(self, wires: Sequence[Hashable], first: bool) -> qml.operation.Operator | None:
        values = _fixed(self.params[0])
        if values is None or values.ndim > 2:
            return None
        rows, columns = values.shape
        require_memory(
            4 * COMPLEX_BYTES * rows**2, f"A matrix on {self.width} wires", "Give a circuit."
        )
        unitary = np.empty((rows, columns, rows // columns), dtype=complex)
        unitary[..., 0] = values
        if columns < rows:
            unitary[..., 1:] = null_space(values.conj().T).reshape(rows, columns, -1)
        return qml.QubitUnitary(unitary.reshape(rows, rows), wires)

    def build(self) -> Sequence[Step]:
        _require_buildable(3 * 4**self.width, f"A matrix on {self.width} wires")
        if (whole := self.native(range(self.width), False)) is None:
            return list(_householder(self.params[0], self.width))
        parts = whole.decomposition()
        # Upstream's synthesis loses up to half of its digits on degenerate matrices.
        product = qml.matrix(qml.tape.QuantumScript(parts), wire_order=range(self.width))
        if np.abs(product - whole.data[0]).max() > 1e-12:
            return list(_householder(whole.data[0], self.width))
        return [step for part in parts for step in _synthesised(part)]


def _synthesised(op: Any) -> Iterator[Step]:
    if type(op) in ELEMENTARY:
        yield Gate(type(op), () if type(op) is qml.GlobalPhase else tuple(op.wires), op.data)
    elif isinstance(op, qml.QubitUnitary):
        yield Isometry(len(op.wires), op.data)(op.wires)
    else:
        for part in op.decomposition():
            yield from _synthesised(part)


def _householder(matrix: Array, width: int) -> Iterator[Step]:
    """One phased reflection a column. The pivot's phase keeps every step smooth."""
    (matrix,) = as_complex(matrix)
    xp = namespace(matrix)
    rows, columns = matrix.shape[-2:]
    inputs = columns.bit_length() - 1
    reflections: list[Step] = []
    for j in range(columns):
        column, row = matrix[..., j], j * rows // columns
        entry = column[..., row : row + 1]
        pivot = constant(entry)
        fixed = namespace(pivot)
        sign = -pivot * inverse_or_zero(fixed.abs(pivot)) - 1.0 * (pivot == 0)
        normal = column - sign * like(np.eye(rows)[row], matrix)
        gap = 1 - fixed.conj(sign) * entry
        along = xp.sum(xp.conj(normal)[..., None] * matrix, axis=-2) / gap
        matrix = matrix - normal[..., None] * along[..., None, :]
        basis = Amplitudes(width, (normal / xp.sqrt(2 * xp.real(gap)),))
        angle = math.pi + 2 * xp.arctan2(xp.imag(gap), xp.real(gap))[..., 0]
        reflections[:0] = [basis.inverse(), PhaseOnZero(width, angle)(), basis()]
        select = flips([w for w in range(inputs) if j >> (inputs - 1 - w) & 1])
        yield from [*select, PhaseOnZero(inputs, fixed.angle(sign)[..., 0])(), *select]
    yield from reflections


@dataclass(frozen=True)
class Purified(Routine):
    """Prepares a purification of the density matrix `params[0]`, which simulators read as it is."""

    system: int
    purifying: int
    params: tuple[Array]
    rounding: float = DOUBLE
    inline = True
    param_rank = 2

    @property
    def size(self) -> int:
        return self.system + self.purifying

    def build(self) -> Iterator[Step]:
        yield Amplitudes(self.size, (smooth_purification(self.params[0], 2**self.purifying),))()


def purified(density: Array, purifying: int, rounding: float = DOUBLE) -> Routine:
    """`Purified`, worked out at once if no derivative is wanted."""
    system = density.shape[-1].bit_length() - 1
    if is_trainable(density):
        return Purified(system, purifying, (density,), rounding)
    return Amplitudes(system + purifying, (purification_on(density, 2**purifying),), rounding)


def purifying_qubits(density: Array) -> int:
    """How many wires purify it. A trainable matrix may gain rank, so it gets them all."""
    rank = None if is_trainable(density) else density_rank(density)
    return ((rank or density.shape[-1]) - 1).bit_length()


def amplitude_noise(routine: Routine) -> float:
    """How far rounding may have moved the state that a routine prepares, simulated in double."""
    gates = len(operations(routine, range(routine.size), native=True, first=True))
    return rounding_after(routine, gates)


def rounding_after(routine: Routine, steps: int) -> float:
    """The rounding of the routine's own numbers, and that of this many steps in double."""
    given = [*map(epsilon, split_params(routine)[0]), *_roundings(routine)]
    return 2 * max(given, default=0.0) + 8 * DOUBLE * math.sqrt(1 + steps)


def _roundings(routine: Routine) -> Iterator[float]:
    yield getattr(routine, "rounding", 0.0)
    for child in children(routine):
        yield from _roundings(child)
