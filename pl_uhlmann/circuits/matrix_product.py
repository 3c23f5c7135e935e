"""The circuit that prepares a matrix product state."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pennylane as qml
from scipy.linalg import null_space

from pl_uhlmann.circuits.matrices import Isometry
from pl_uhlmann.circuits.routine import Routine, Step
from pl_uhlmann.math.arrays import Array, concrete
from pl_uhlmann.math.mps import dense
from pl_uhlmann.math.readers.states import read_mps


@dataclass(frozen=True)
class MatrixProduct(Routine):
    """Some unitary that takes |0…0⟩ to the state of the right-isometric tensors `params`."""

    params: tuple[Array, ...]
    param_rank = 3

    @classmethod
    def of(cls, name: str, tensors: Sequence[np.ndarray]) -> "MatrixProduct":
        if other := {tensor.shape[1] for tensor in tensors} - {2}:
            raise ValueError(
                f"{name} has a site of dimension {min(other)}, and a wire is a qubit. Only "
                "pu.math takes other dimensions."
            )
        return cls(tuple(read_mps(name, tensors).tensors))

    @property
    def size(self) -> int:
        return len(self.params)

    @property
    def tensors(self) -> list[Any]:
        return list(map(concrete, self.params))

    def native(self, wires: Sequence[Hashable], first: bool) -> qml.operation.Operator | None:
        return (
            qml.StatePrep(dense("A matrix product state", self.tensors), wires) if first else None
        )

    def build(self) -> Iterator[Step]:
        """A bond waits on the next few wires, until a unitary turns it into a site and a bond."""
        for site, tensor in enumerate(self.tensors):
            left, right = ((tensor.shape[axis] - 1).bit_length() for axis in (0, 2))
            columns = np.pad(tensor, [(0, 0), (0, 0), (0, 2**right - tensor.shape[2])])
            columns = columns.reshape(len(tensor), -1).T
            used = np.arange(len(tensor)) << (right + 1 - left)
            unitary = np.zeros((len(columns),) * 2, dtype=complex)
            unitary[:, used] = columns
            unitary[:, np.setdiff1d(range(len(columns)), used)] = null_space(columns.conj().T)
            yield Isometry(right + 1, (unitary,))(range(site, site + right + 1))


def along_chain(wires: Sequence[Any]) -> list[Any]:
    """The wires as they lie on a chain: numbers rising, and any other labels as they are given."""
    return sorted(wires) if all(isinstance(wire, Integral) for wire in wires) else list(wires)
