"""The arguments of one call side by side: whether their dimensions, orders and bases can agree."""

import itertools
import math
import operator
from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any, Literal, TypeAlias

import numpy as np
import pennylane as qml
from pennylane import math as qmath
from pennylane.tape import QuantumScript
from scipy.sparse import issparse

from pl_uhlmann._warnings import warn
from pl_uhlmann.linalg.arrays import concrete
from pl_uhlmann.readers.classes import library_of
from pl_uhlmann.readers.foreign import (
    cirq_qubits,
    is_foreign_circuit,
    numbered_qubits,
    order_matters,
    subsystems,
)
from pl_uhlmann.readers.mps import has_turned_spins, is_mps

Origin: TypeAlias = Literal["qiskit", "array"] | None
"""Where numbers came from: a Qiskit object whose qubits were reversed, or a plain array whose order
is unknown. None is anything that says its order in our own terms."""

_ARRAY_HOLDERS = (
    qml.StatePrep,
    qml.MottonenStatePreparation,
    qml.QubitDensityMatrix,
    qml.QubitUnitary,
)


class FromQiskit(np.ndarray):
    """An array that was made from a Qiskit object, with that object's qubit 0 first."""

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if not array.ndim else array.view(FromQiskit)


class Tagged:
    """An object of ours that remembers what `origin_of` and `qubit_names` said of its source."""

    _origin: Origin = None
    _qubit_names: frozenset[str] = frozenset()


def origin_of(value: Any) -> Origin:
    if isinstance(value, FromQiskit) or (library_of(value) == "qiskit" and order_matters(value)):
        return "qiskit"
    if isinstance(value, (list, tuple)) and value and not np.isscalar(value[0]):
        return origin_of(value[0])
    if isinstance(value, Tagged):
        return value._origin
    return "array" if _is_plain(value) else None


def with_origin(array: Any, origin: Origin) -> Any:
    """The array, so that `origin_of` still knows it."""
    return array.view(FromQiskit) if origin == "qiskit" and type(array) is np.ndarray else array


def holds_tag(value: Any) -> bool:
    """Whether it, or an item of it, may say how its subsystems are ordered."""
    return any(map(_is_tagged, value)) if isinstance(value, (list, tuple)) else _is_tagged(value)


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, (list, tuple)) and holds_tag(value):
        yield from value
    else:
        yield value


def reconciled(
    states: Mapping[str, Any], chain_order: bool = True, wires: Sequence[Hashable] = ()
) -> list[Any]:
    """The arguments of one call, with their tags made to agree. Every such check is made here.

    Reading a Qiskit object reverses its subsystems, which is right only if all are reversed alike.
    `chain_order` says that an array's qubits, system first, are in the order of an MPS's sites.
    `wires` are those of an array's qubits. Without them, they are a circuit's in rising order.
    """
    if not any(map(holds_tag, states.values())):
        return list(states.values())
    leaves = {name: list(_leaves(value)) for name, value in states.items()}
    tagged = [(n, v, dims) for n, items in leaves.items() for v in items if (dims := subsystems(v))]
    _require_same_qubits(leaves)
    finest: dict[int, tuple[int, ...]] = {}
    for name, _, dims in sorted(tagged, key=lambda entry: -len(entry[2])):
        known = finest.setdefault(math.prod(dims), dims)
        if not _cuts(dims) <= _cuts(known):
            raise ValueError(
                f"{name} has the subsystems {dims}, and another state {known}. Give them the "
                "same dims, or pass plain arrays."
            )

    def retagged(value: Any) -> Any:
        if library_of(value) != "qiskit" or not (dims := subsystems(value)):
            return value
        return type(value)(value.data, finest[math.prod(dims)])

    result = [
        retagged(value) if leaves[name][0] is value else list(map(retagged, value))
        for name, value in states.items()
    ]
    _warn_of_order(dict(zip(states, result, strict=True)), chain_order, wires)
    return result


def _is_tagged(value: Any) -> bool:
    # This is asked of every gate of a body, and of every state of a data set.
    if type(value) in (np.ndarray, partial) or isinstance(value, qml.operation.Operator):
        return False
    if isinstance(value, Tagged):
        return value._origin == "qiskit"
    return isinstance(value, FromQiskit) or bool(library_of(value)) or is_mps(value)


def qubit_names(value: Any) -> frozenset[str]:
    """Those qubits of a Cirq circuit, or of a `Channel` made from one, that have no number."""
    if isinstance(value, Tagged):
        return value._qubit_names
    if library_of(value) != "cirq" or not is_foreign_circuit(value):
        return frozenset()
    qubits = cirq_qubits(value)
    return frozenset(() if numbered_qubits(qubits) else map(str, qubits))


def _require_same_qubits(leaves: Mapping[str, list[Any]]) -> None:
    """Cirq's qubits with no number of their own are numbered by their order in each circuit."""
    named = {
        qubits: name
        for name, items in leaves.items()
        for item in items
        if (qubits := qubit_names(item))
    }
    if len(named) > 1:
        (first, one), (second, other), *_ = named.items()
        raise ValueError(
            f"{one} acts on {sorted(first)}, and {other} on {sorted(second)}, so their qubits "
            "cannot be matched by order. Add cirq.I on those that each leaves idle, or use "
            "cirq.LineQubit."
        )


def _cuts(dims: tuple[int, ...]) -> set[int]:
    return set(itertools.accumulate(dims, operator.mul))


def _warn_of_order(states: Mapping[str, Any], chain_order: bool, wires: Sequence[Hashable]) -> None:
    """An array beside a tagged object may well be in that object's order too."""
    leaves = [(name, leaf) for name, value in states.items() for leaf in _leaves(value)]
    unturned = [(name, leaf) for name, leaf in leaves if library_of(leaf) != "qiskit"]
    plain = next((name for name, leaf in unturned if origin_of(leaf) == "array"), None)
    for name, value in leaves:
        if origin_of(value) == "qiskit" and (doubtful := _doubtful_beside(value, unturned, wires)):
            warn(
                f"{name} is a Qiskit object or was made from one, and is read with its qubit 0 "
                f"first. {doubtful} is an array or was made from one, and is read as it is. If "
                "that array is in Qiskit's order, as a `.data` is, wrap it first in Statevector, "
                f"DensityMatrix, Operator or Choi. If not, give {name} as an array too, such as "
                "np.asarray of what you have, or its .reverse_qargs().data."
            )
            return
        if plain and is_mps(value) and has_turned_spins(value):
            warn(
                f'{name} has sites that TeNPy stores with "down" first, as SpinSite does. They are '
                f'read with "up" first, as |0⟩, and {plain} is an array, read as it is. If it came '
                "from those sites, give that state as an MPS too, or reverse each site's index."
            )
            return
    whole = {value.L: name for name, value in leaves if is_mps(value) and not chain_order}
    for other, value in leaves if whole else ():
        vector = _is_plain(value) and np.prod(qmath.shape(value))
        if name := next((n for sites, n in whole.items() if vector == 2**sites), ""):
            warn(
                f"{name} is an MPS, whose sites are the wires in rising order, and {other} is an "
                "array, read with system_wires first and then purifying_wires. If it came from "
                "to_dense(), give the MPS itself, or reorder its qubits."
            )
            return


def _doubtful_beside(
    tagged: Any, others: list[tuple[str, Any]], wires: Sequence[Hashable]
) -> str | None:
    """The name of an array that may be in the order of this Qiskit object, where that matters."""
    on_qubits = set(subsystems(tagged) or [2]) == {2}
    for name, value in others:
        if origin_of(value) == "array" and not (on_qubits and _reads_alike_reversed(value)):
            return name
        for op in value if isinstance(value, (list, tuple, QuantumScript)) else [value]:
            if _holds_data_of(op, tagged, wires):
                return f"The parameter of {op.name} in {name}"
    return None


def _holds_data_of(op: Any, tagged: Any, wires: Sequence[Hashable]) -> bool:
    """Whether an operation holds the Qiskit object's own `.data`, as only reversed wires should."""
    own = getattr(tagged, "data", None)
    if not isinstance(op, _ARRAY_HOLDERS) or not isinstance(own, np.ndarray):
        return False
    labels = list(op.wires)
    if not wires and all(isinstance(wire, Integral) for wire in labels):
        wires = sorted(labels)
    if labels[::-1] == [wire for wire in wires if wire in labels]:
        return False
    if issparse(op.data[0]) or (array := concrete(op.data[0])) is None:
        return False
    if array.ndim != own.ndim:  # a ket beside its density matrix
        array, own = (np.outer(a, a.conj()) if a.shape == (len(own),) else a for a in (array, own))
    same = array.shape == own.shape and np.allclose(array, own, atol=1e-6)
    return same and not _reads_alike_reversed(array)


def _reads_alike_reversed(value: Any) -> bool:
    """Whether kets, matrices or a small channel stay the same with their qubits in reverse."""
    if hasattr(value, "input_qubits"):
        value = value.kraus if max(value.input_qubits, value.output_qubits) <= 4 else None
    if value is None or issparse(value):
        return False
    try:
        array = concrete(value)
    except (TypeError, ValueError):  # which the array's own reader will report
        return False
    if array is None or not array.ndim or array.dtype.kind not in "biufc":
        return False
    turned = array
    for axis in range(-min(2, array.ndim), 0):  # a batch of kets is held to this too, needlessly
        size = array.shape[axis]
        if size & (size - 1) or not size:
            return False
        order = np.arange(size).reshape((2,) * (size.bit_length() - 1)).T.ravel()
        turned = np.take(turned, order, axis)
    return np.allclose(turned, array, rtol=0, atol=1e-9)


def _is_plain(value: Any) -> bool:
    """Whether it is an array of any framework, or a nested list of numbers."""
    if not isinstance(value, (list, tuple)):
        return hasattr(value, "ndim") and not library_of(value) and not is_mps(value)
    return bool(value) and (np.isscalar(value[0]) or _is_plain(value[0]))
