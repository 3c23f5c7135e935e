"""Other libraries' objects, whose tags say what their numbers mean. None is imported unless met."""

import importlib
import math
import warnings
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np

_QISKIT_ARRAYS = ("Statevector", "DensityMatrix", "Operator")


def library_of(value: Any) -> str | None:
    return _library_of_class(value.__class__)


@cache
def _library_of_class(cls: Any) -> str | None:
    packages = {kind.__module__.partition(".")[0] for kind in cls.__mro__}
    if "qiskit_aer" in packages:
        return "qiskit"
    return next((name for name in ("qutip", "qiskit", "dynamiqs") if name in packages), None)


def _is_a(value: Any, *names: str) -> bool:
    return any(kind.__name__ in names for kind in type(value).__mro__)


def is_foreign_channel(value: Any) -> bool:
    if library_of(value) == "qiskit":
        return _is_a(value, "QuantumChannel", "QuantumError")
    return bool(getattr(value, "issuper", False))


def foreign_array(name: str, value: Any) -> Any:
    """A ket or a matrix, with its first subsystem the most significant."""
    library, kind = library_of(value), type(value).__name__
    if is_foreign_channel(value):
        raise ValueError(
            f"{name} is a channel ({library}'s {kind}), and must be a state or a matrix here. Give "
            "a channel whole, to pu.Channel or to a protocol."
        )
    if library == "qiskit":
        if not _is_a(value, *_QISKIT_ARRAYS):
            raise ValueError(
                f"{name} is a Qiskit {kind}. Pass a Statevector, DensityMatrix or Operator."
            )
        # Qiskit's qubit 0 is the least significant, and our first wire the most.
        return value.reverse_qargs().data
    if library == "dynamiqs":
        if getattr(value, "vectorized", False):
            raise ValueError(f"{name} is a vectorised dynamiqs array. Unvectorise it first.")
        return (value.dag() if value.isbra() else value).to_jax()
    if not _is_a(value, "Qobj"):
        raise ValueError(f"{name} is a QuTiP {kind}. Pass a Qobj, such as its value at one time.")
    value = value.dag() if value.isbra or value.isoperbra else value
    if value.isoperket:
        value = importlib.import_module("qutip").vector_to_operator(value)
    return value.full()


def subsystems(value: Any) -> tuple[int, ...] | None:
    """The dimensions of a tagged state's subsystems, in our order."""
    if library_of(value) == "qiskit" and _is_a(value, "Statevector", "DensityMatrix"):
        return tuple(value.dims())
    if library_of(value) == "qutip" and getattr(value, "type", None) in ("ket", "bra", "oper"):
        return tuple(value.dims[value.isbra])
    return None


def foreign_choi(channel: Any) -> tuple[np.ndarray, int]:
    """Σ |i⟩⟨j| ⊗ N(|i⟩⟨j|) from any representation, and the dimension of the input."""
    if library_of(channel) == "qiskit":
        choi = importlib.import_module("qiskit.quantum_info").Choi(channel)
        inputs, outputs = choi.input_dims(), choi.output_dims()
        size = len(inputs + outputs)
        order = [*reversed(range(len(inputs))), *reversed(range(len(inputs), size))]
        tensor = choi.data.reshape((inputs[::-1] + outputs[::-1]) * 2)
        matrix = tensor.transpose([*order, *(size + k for k in order)]).reshape(choi.data.shape)
        return matrix, math.prod(inputs)
    matrix = importlib.import_module("qutip").to_super(channel).full()
    d_out, d_in = map(math.isqrt, matrix.shape)
    # QuTiP stacks columns, so the axes are (output column, row, input column, row).
    tensor = matrix.reshape(d_out, d_out, d_in, d_in).transpose(3, 1, 2, 0)
    return tensor.reshape(d_in * d_out, -1), d_in


def is_foreign_gate(value: Any) -> bool:
    """Whether it is one tagged operator, which as a channel is a unitary one."""
    return (library_of(value) == "qiskit" and _is_a(value, "Operator")) or (
        library_of(value) == "qutip" and bool(getattr(value, "isoper", False))
    )


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, (list, tuple)) and any(map(library_of, value)):
        yield from value
    else:
        yield value


def reconciled(states: Mapping[str, Any]) -> list[Any]:
    """States that are to be compared, with their tags made to agree.

    Reading a Qiskit object reverses its subsystems, which is right only if all are reversed alike.
    """
    leaves = {name: list(_leaves(value)) for name, value in states.items()}
    tagged = [(n, v, dims) for n, items in leaves.items() for v in items if (dims := subsystems(v))]
    if not tagged:
        return list(states.values())
    finest: dict[int, tuple[int, ...]] = {}
    for name, _, dims in sorted(tagged, key=lambda entry: -len(entry[2])):
        known = finest.setdefault(math.prod(dims), dims)
        if not set(np.cumprod(dims)) <= set(np.cumprod(known)):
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
    _warn_of_order(dict(zip(states, result, strict=True)))
    return result


def _warn_of_order(states: Mapping[str, Any]) -> None:
    """A plain array beside a Qiskit object may well be in Qiskit's order too."""
    leaves = [(name, leaf) for name, value in states.items() for leaf in _leaves(value)]
    plain = [n for n, v in leaves if isinstance(v, (np.ndarray, list, tuple)) and _is_numeric(v)]
    for name, value in leaves if plain else ():
        reverses = library_of(value) == "qiskit" and subsystems(value)
        if reverses and not np.allclose(value.data, value.reverse_qargs().data, rtol=0, atol=1e-9):
            warnings.warn(
                f"{name} is a Qiskit object, read with its qubit 0 first, and {plain[0]} is an "
                f"array, read as it is. If {plain[0]} is in Qiskit's order, as a `.data` is, wrap "
                f"it in Statevector or DensityMatrix. If not, pass {name}.reverse_qargs().data.",
                stacklevel=5,
            )
            return


def _is_numeric(value: Any) -> bool:
    while isinstance(value, (list, tuple)) and value:
        value = value[0]
    return isinstance(value, np.ndarray) or np.isscalar(value)
