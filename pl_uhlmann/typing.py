"""The named types of the library's arguments, for your own annotations too."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, Protocol, Union

import numpy as np
from numpy.typing import ArrayLike
from pennylane.devices import Device
from pennylane.operation import Operator
from pennylane.shadows import ClassicalShadow
from pennylane.tape import QuantumScript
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

Circuit = TypeAliasType(
    "Circuit", Operator | Sequence[Operator] | QuantumScript | Callable[[], Any]
)
"""An operator, a list of them, a tape, or a quantum function without arguments."""

ArrayState = TypeAliasType("ArrayState", ArrayLike | TensorLike)
"""A ket or a density matrix: a list, any framework's array, or a Qiskit, QuTiP or quimb state."""

State = TypeAliasType("State", Union[ArrayState, Circuit, "Copies", "MixedCopies"])
"""A state as an array, as the circuit that prepares it, or as copies."""

UnitaryLike = TypeAliasType("UnitaryLike", ArrayLike | TensorLike | Circuit)
"""A unitary matrix, or a circuit."""

ChannelLike = TypeAliasType(
    "ChannelLike", Union[ArrayLike, TensorLike, Circuit, "Channel", "ChannelUses"]
)
"""A list of Kraus matrices, a noisy circuit, a `Channel`, or `ChannelUses` of one."""


class _Table(Protocol):
    def items(self) -> Iterable[tuple[Any, Any]]: ...


class _ExperimentData(Protocol):
    def block_for_results(self) -> Any: ...


Counts = TypeAliasType("Counts", _Table | ClassicalShadow | ArrayLike | _ExperimentData)
"""Counts by Pauli basis, a shadow or its bits and recipes, or Qiskit Experiments' data."""

WiresLike = TypeAliasType("WiresLike", Hashable | Iterable[Hashable])
"""One wire's label, or several in order, such as `[0, 1]` or `range(4)`."""

DeviceLike = TypeAliasType("DeviceLike", Device | str)
"""A PennyLane device, or its name."""

FilePath = TypeAliasType("FilePath", str | PathLike[str])
"""The path of a file."""

Seed = TypeAliasType("Seed", int | Sequence[int] | np.random.Generator | TensorLike | None)
"""Whatever `numpy.random.default_rng` takes, or a JAX key."""
