"""A circuit as matrix product operators (MPOs)."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache, cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pennylane as qml

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory
from pl_uhlmann.circuits.matrices import Isometry
from pl_uhlmann.circuits.matrix_product import MatrixProduct
from pl_uhlmann.circuits.routine import Gate, Step, uninverted
from pl_uhlmann.engines.backend.fused import generator_matrix
from pl_uhlmann.engines.mps.vjp import adjoint_vjp
from pl_uhlmann.linalg.arrays import Array, concrete
from pl_uhlmann.linalg.mps import MPO, MPS, Truncation, split_mpo, warn_of_truncation
from pl_uhlmann.networks.rotations import Rotation

_FROM_ZERO = np.eye(1, 2)[0, :, None]


class MPSCircuit:
    """Preparations on fresh sites, and then unitaries."""

    def __init__(
        self,
        length: int,
        opening: Sequence[MPO],
        gates: Sequence[MPO],
        truncation: Truncation,
    ) -> None:
        self.length, self.opening, self.gates, self.truncation = length, opening, gates, truncation

    @classmethod
    @qml.QueuingManager.stop_recording()
    def of(
        cls,
        steps: Iterable[Step],
        sites: Sequence[int],
        truncation: Truncation,
        keys: Mapping[int, int] = MappingProxyType({}),
    ) -> "MPSCircuit":
        """Wire k lies on `sites[k]`. `keys` names each trainable gate, by its id."""
        opening: list[MPO] = []
        gates: list[MPO] = []
        touched: set[int] = set()

        def read(steps: Iterable[Step], sites: Sequence[int]) -> None:
            for step in steps:
                where = tuple(sites[wire] for wire in step.wires)
                if isinstance(step, Gate):
                    gates.extend(_gate(step, where, keys.get(id(step))))
                    touched.update(where)
                    continue
                for _ in range(step.repeats):
                    if touched.isdisjoint(where) and (state := opening_state(step.routine, where)):
                        opening.append(state)
                    elif isinstance(whole := _whole(step.routine, where), qml.QubitUnitary):
                        gates.append(_operator(_on_host(whole.data[0]), where))
                    else:
                        read(step.routine.steps, where)
                        continue
                    touched.update(where)

        read(steps, sites)
        return cls(len(sites), opening, gates, truncation)

    @cached_property
    def start(self) -> MPS:
        return MPS.zeros(self.length).evolved(self.opening, self.truncation)

    @cached_property
    def state(self) -> MPS:
        return self.start.evolved(self.gates, self.truncation)

    def vjp(self, cotangent: Sequence[np.ndarray]) -> dict[Any, float]:
        if not any(gate.derivative is not None for gate in self.gates):
            return {}
        gradient, angle = adjoint_vjp(self.start, self.gates, cotangent, self.truncation)
        warn_of_truncation(max(angle, self.state.angle), "the gradient")
        return gradient

    def finished(self) -> "MPSCircuit":
        """The state, without the gates that made it."""
        result = MPSCircuit(self.length, [], [], self.truncation)
        result.state = self.state
        return result

    def halves(self) -> tuple["MPSCircuit", "MPSCircuit"]:
        """Two circuits whose states overlap as this one's does with |0…0⟩, at far smaller bonds."""
        depth = np.cumsum([0, *(sum(np.log(r) for _, r in gate.ranks()) for gate in self.gates)])
        start = sum(np.log(rank) for state in self.opening for _, rank in state.ranks())
        middle = int(np.searchsorted(depth, (depth[-1] - start) / 2))
        undone = [gate.adjoint() for gate in reversed(self.gates[middle:])]
        return (
            MPSCircuit(self.length, self.opening, self.gates[:middle], self.truncation),
            MPSCircuit(self.length, [], undone, self.truncation),
        )


def _on_host(number: Array) -> np.ndarray:
    """A constant is still in the user's framework, and may be on a GPU."""
    return np.asarray(concrete(number))


def _whole(routine: Any, sites: tuple[int, ...]) -> Any:
    return routine.native(sites, False) if isinstance(uninverted(routine), Isometry) else None


def from_zero(tensors: Sequence[np.ndarray], sites: tuple[int, ...]) -> MPO | None:
    """An MPS as an operator on |0…0⟩, if its sites rise."""
    if list(sites) != sorted(sites):
        return None
    return MPO(sites, [np.asarray(tensor)[:, :, None] * _FROM_ZERO for tensor in tensors])


def opening_state(routine: Any, sites: tuple[int, ...]) -> MPO | None:
    """The state that a routine is known to make, as an operator on |0…0⟩."""
    if isinstance(routine, MatrixProduct):
        return from_zero(routine.tensors, sites)
    if not isinstance(whole := routine.native(sites, True), qml.StatePrep):
        return None
    ket = _on_host(whole.data[0]).reshape((2,) * len(sites)).transpose(np.argsort(sites))
    pieces = split_mpo(ket.reshape(ket.shape + (1,) * len(sites)).astype(complex))
    return MPO(tuple(sorted(sites)), [piece * _FROM_ZERO for piece in pieces])


def _operator(matrix: np.ndarray, sites: Sequence[int]) -> MPO:
    require_memory(8 * COMPLEX_BYTES * matrix.size, f"A gate on {len(sites)} wires", "Split it.")
    order = np.argsort(sites)
    tensor = matrix.reshape((2,) * 2 * len(sites)).transpose(*order, *(order + len(sites)))
    return MPO(tuple(sorted(sites)), split_mpo(tensor.astype(complex)))


@cache
def _fixed(kind: Any, rising: bool) -> Sequence[np.ndarray]:
    return _operator(kind.compute_matrix(), (0, 1)[:: 1 if rising else -1][: kind.num_wires]).pieces


@cache
def _rotation(kind: Any) -> Rotation:
    rotation = Rotation.fitted(kind.compute_matrix, 1)
    assert rotation is not None  # as for every elementary gate
    return rotation


def _gate(gate: Gate, sites: tuple[int, ...], key: int | None) -> Iterator[MPO]:
    if not sites:  # a global phase changes nothing that is measured here
        return
    ordered = tuple(sorted(sites))
    if not gate.params:
        yield MPO(ordered, _fixed(gate.kind, sites == ordered))
        return
    matrix, _ = _rotation(gate.kind)(np.array([_on_host(gate.params[0]).real], dtype=float))
    both = np.array([matrix, 1j * generator_matrix(gate.kind) @ matrix] if key else [matrix])
    if len(sites) == 1:
        first, rest = both.reshape(1, -1, 2, 1), []
    else:
        # Split together, the gate and its derivative share a second piece, even at a zero angle.
        tensor = both.reshape(-1, 2, 2, 2, 2)
        tensor = tensor if sites == ordered else tensor.transpose(0, 2, 1, 4, 3)
        first, *rest = split_mpo(tensor.reshape(-1, 2, 2, 2))
    yield MPO(ordered, [first[:, :2], *rest], first[:, 2:] if key else None, key)
