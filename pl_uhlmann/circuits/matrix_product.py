"""The circuit that prepares a matrix product state."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pennylane as qml
from scipy.linalg import null_space

from pl_uhlmann.circuits.matrices import Isometry
from pl_uhlmann.circuits.routine import Routine, Step
from pl_uhlmann.linalg.arrays import Array, concrete
from pl_uhlmann.linalg.mps import MPS, dense
from pl_uhlmann.linalg.padding import qubits_for
from pl_uhlmann.readers.mps import purified_tensors, site_dimensions
from pl_uhlmann.readers.states import read_mps


@dataclass(frozen=True)
class MatrixProduct(Routine):
    """Some unitary that takes |0…0⟩ to the state of the right-isometric tensors `params`."""

    params: tuple[Array, ...]
    param_rank = 3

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


@dataclass(frozen=True)
class PurifiedProduct(Routine):
    """A chain whose tensors `params` have a purifying leg on `leg` qubits within each site's index.

    The sites' wires come first, and then each leg's. Only an engine of purified MPS takes
    `dimensions` other than 2.
    """

    dimensions: tuple[int, ...]
    leg: int
    params: tuple[Array, ...]
    param_rank = 3

    @property
    def length(self) -> int:
        return len(self.dimensions)

    @property
    def size(self) -> int:
        return self.length * (1 + self.leg)

    def build(self) -> Iterator[Step]:
        require_qubits("A matrix product state", self.dimensions)
        tensors, wires = [], []
        for site, tensor in enumerate(self.params):
            for _ in range(self.leg):
                isometry, rest = np.linalg.qr(tensor.reshape(2 * len(tensor), -1))
                tensors.append(isometry.reshape(len(tensor), 2, -1))
                tensor = rest.reshape(len(rest), -1, tensor.shape[2])
            tensors.append(tensor)
            wires += [site, *(self.length + site * self.leg + k for k in range(self.leg))]
        yield MatrixProduct(tuple(MPS(tensors).tensors))(wires)


def require_qubits(name: str, dimensions: Sequence[int]) -> None:
    if other := set(dimensions) - {2}:
        raise ValueError(
            f"{name} has a site of dimension {min(other)}, and a wire is a qubit. Only pu.math and "
            "pu.fidelity_bounds take other dimensions, in an MPS that no gate follows."
        )


def read_chain(name: str, state: Any) -> MatrixProduct | PurifiedProduct:
    """The routine for an MPS of quimb or TeNPy."""
    dimensions = site_dimensions(state)
    tensors = tuple(read_mps(name, purified_tensors(name, state)).tensors)
    leg = qubits_for(max(t.shape[1] // size for t, size in zip(tensors, dimensions, strict=True)))
    if leg or set(dimensions) != {2}:
        return PurifiedProduct(dimensions, leg, tensors)
    return MatrixProduct(tensors)


class GivenMPS(qml.operation.Operator):
    """A user's MPS at the head of a list of operators. It has no wires until it is `placed`."""

    def __init__(self, state: Any, wires: Iterable[Hashable] = ()) -> None:
        self.state = state
        with qml.QueuingManager.stop_recording():
            super().__init__(wires=list(wires))

    def placed(self, name: str, system: Sequence[Any], others: Sequence[Any]) -> "GivenMPS":
        """On the system's wires or on all, in the order `along_chain`, or else site k on wire k."""
        length, wires = self.state.L, [*system, *others]
        if length in (len(system), len(wires)):
            return GivenMPS(self.state, along_chain(wires[:length]))
        if not set(system) < set(range(length)) < set(wires):
            raise ValueError(
                f"{name} has {length} sites. Give one for each of the {len(system)} system "
                f"wires, or for each of the {len(wires)} system and purifying wires."
            )
        return GivenMPS(self.state, range(length))


def along_chain(wires: Sequence[Any]) -> list[Any]:
    """The wires as they lie on a chain: numbers rising, and any other labels as they are given."""
    are_numbers = all(issubclass(kind, (int, Integral)) for kind in set(map(type, wires)))
    return sorted(wires) if are_numbers else list(wires)
