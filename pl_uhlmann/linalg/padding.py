"""Dimensions that are no powers of two, placed on the first levels of whole qubits."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pl_uhlmann.linalg.arrays import Array, like, namespace


def qubits_for(dimension: int) -> int:
    return (dimension - 1).bit_length()


def needs_padding(dimension: int, qubits: int) -> bool:
    """A smaller power of two is more likely a mistake about the wires, so it does not count."""
    return 0 < dimension < 2**qubits and bool(dimension & (dimension - 1))


def padded(array: Array, *sizes: int) -> Array:
    """The array with zeros after its last axes, up to these sizes."""
    xp = namespace(array)
    for axis, size in enumerate(sizes, -len(sizes)):
        if missing := size - array.shape[axis]:
            shape = list(array.shape)
            shape[axis] = missing
            array = xp.concatenate([array, like(np.zeros(shape), array)], axis=axis)
    return array


def padded_state(array: Array, is_ket: bool, qubits: int) -> Array:
    """The state on these qubits if it needs padding, and otherwise as it is."""
    if not needs_padding(array.shape[-1], qubits):
        return array
    return padded(array, *[2**qubits] * (1 if is_ket else 2))


def _splits(length: int, registers: Sequence[int | None]) -> Iterator[tuple[int, ...]]:
    """The ways to factor a length so that each register is more than half full."""
    first, *rest = registers
    fits = [d for d in _divisors(length) if first is None or qubits_for(d) == first]
    for size in fits:
        if rest:
            yield from ((size, *others) for others in _splits(length // size, rest))
        elif size == length:
            yield (size,)


def _divisors(number: int) -> list[int]:
    low = [d for d in range(1, math.isqrt(number) + 1) if number % d == 0]
    return sorted({*low, *(number // d for d in low)})


def padded_ket(
    name: str, ket: Array, registers: Sequence[int | None], tags: Sequence[int] | None
) -> Array:
    """A ket on registers of these many qubits, each padded by itself. None takes any number.

    `tags` are the dimensions of its subsystems, if it came with any.
    """
    length, cuts = ket.shape[-1], {1, *np.cumprod(tags or [])}
    splits = [
        split
        for split in _splits(length, registers)
        if not tags or len(tags) == 1 or cuts.issuperset(np.cumprod(split))
    ]
    if len(splits) != 1:
        cause = f"could be {' or '.join(map(str, splits))}" if splits else "does not divide"
        raise ValueError(
            f"{name} has length {length}, which {cause} among registers of {list(registers)} "
            "qubits. Give each register its own size, or pad each with zeros yourself."
        )
    xp, batch = namespace(ket), tuple(ket.shape[:-1])
    whole = padded(xp.reshape(ket, batch + splits[0]), *(2 ** qubits_for(d) for d in splits[0]))
    return xp.reshape(whole, (*batch, -1))


def padded_kraus(kraus: Array) -> Array:
    """A channel on whole qubits. Added input levels stay where they are, or else go to |0…0⟩."""
    count, rows, columns = kraus.shape
    outputs, inputs = 2 ** qubits_for(rows), 2 ** qubits_for(columns)
    added = np.arange(inputs - columns)
    fits = len(added) <= outputs - rows
    extra = np.zeros((count + len(added) * (not fits), outputs, inputs))
    extra[(0, rows + added, columns + added) if fits else (count + added, 0, columns + added)] = 1
    return padded(kraus, *extra.shape) + like(extra, kraus)
