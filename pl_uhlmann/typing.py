"""The named types of the library's arguments, for your own annotations too."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, Protocol, Union

import numpy as np
from numpy.typing import ArrayLike
from pennylane.devices import Device
from pennylane.shadows import ClassicalShadow
from pennylane.typing import TensorLike
from typing_extensions import TypeAliasType

if TYPE_CHECKING:
    from pl_uhlmann.access.channels import Channel, ChannelUses
    from pl_uhlmann.access.states import Copies, MixedCopies

__all__ = [
    "ArrayState",
    "ChannelLike",
    "Circuit",
    "Counts",
    "DeviceLike",
    "FilePath",
    "Seed",
    "State",
    "UnitaryLike",
    "WiresLike",
]


# A type checker reads PennyLane's classes as `Any`, and a union with `Any` takes None too. So each
# toolkit's objects are described by an attribute that they have.
class _Tensor(Protocol):
    @property
    def shape(self) -> Any: ...


class _OperatorOrTape(Protocol):
    @property
    def wires(self) -> Any: ...


class _QiskitObjectOrCirqGate(Protocol):
    @property
    def num_qubits(self) -> Any: ...


class _CirqCircuit(Protocol):
    def all_qubits(self) -> Any: ...


class _CirqOperation(Protocol):
    @property
    def qubits(self) -> Any: ...


class _CirqState(Protocol):
    @property
    def qid_shape(self) -> Any: ...


class _BraketGate(Protocol):
    @property
    def qubit_count(self) -> Any: ...


class _TenpyChain(Protocol):
    def get_B(self, i: int) -> Any: ...


_Gates = TypeAliasType(
    "_Gates",
    _OperatorOrTape | _QiskitObjectOrCirqGate | _CirqCircuit | _CirqOperation | _BraketGate,
)

Circuit = TypeAliasType("Circuit", _Gates | Sequence[Any] | Callable[[], Any])
"""An operator, a list of them, a tape, or a quantum function without arguments."""

ArrayState = TypeAliasType(
    "ArrayState", Sequence[Any] | _Tensor | _QiskitObjectOrCirqGate | _CirqState | _TenpyChain
)
"""A ket or a density matrix: a list, any framework's array, or a Qiskit, QuTiP or quimb state."""

State = TypeAliasType("State", Union[ArrayState, Circuit, "Copies", "MixedCopies"])
"""A state as an array, as the circuit that prepares it, or as copies."""

UnitaryLike = TypeAliasType("UnitaryLike", _Tensor | Circuit)
"""A unitary matrix, or a circuit."""

ChannelLike = TypeAliasType("ChannelLike", Union[_Tensor, Circuit, "Channel", "ChannelUses"])
"""A list of Kraus matrices, a noisy circuit, a `Channel`, or `ChannelUses` of one."""


class _Table(Protocol):
    def items(self) -> Iterable[tuple[Any, Any]]: ...


class _ExperimentData(Protocol):
    def block_for_results(self) -> Any: ...


Counts = TypeAliasType(
    "Counts", _Table | Iterable[Any] | ClassicalShadow | ArrayLike | _ExperimentData
)
"""Counts by Pauli basis, a table of them, effects with counts, a shadow, or Qiskit's data."""

WiresLike = TypeAliasType("WiresLike", Hashable | Iterable[Hashable])
"""One wire's label, or several in order, such as `[0, 1]` or `range(4)`."""

DeviceLike = TypeAliasType("DeviceLike", Device | str)
"""A PennyLane device, or its name."""

FilePath = TypeAliasType("FilePath", str | PathLike[str])
"""The path of a file."""

Seed = TypeAliasType("Seed", int | Sequence[int] | np.random.Generator | TensorLike | None)
"""Whatever `numpy.random.default_rng` takes, or a JAX key."""
