"""Simulating a body in the user's own framework, so that autodiff, jit and batches pass through."""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any

import pennylane as qml

from pl_uhlmann.circuits.matrices import Amplitudes, amplitude_noise
from pl_uhlmann.circuits.postselection import Postselection
from pl_uhlmann.circuits.routine import Inverse, Routine, operations, uninverted
from pl_uhlmann.closed_forms.smooth_exchange import exchanged
from pl_uhlmann.engines.dense.network import Network
from pl_uhlmann.engines.lowering import simple_steps
from pl_uhlmann.engines.memory import WORKING_COPIES, require_vectors
from pl_uhlmann.linalg.arrays import Array, as_complex, namespace, squared_modulus
from pl_uhlmann.linalg.factored_fidelity import Reduced
from pl_uhlmann.networks.tensor import Tensor, to_front
from pl_uhlmann.templates.base import Template


class PureState:
    """`first` are the wires that `reduced` will be asked for, if those are known."""

    def __init__(self, ops: Sequence[Any], first: Sequence[Hashable] = ()) -> None:
        steps = simple_steps(ops, layers=True)
        require_vectors(len({wire for op in steps for wire in op.wires}), WORKING_COPIES)
        self.tensor = Tensor()
        self.success: Array = 1.0
        """The probability that every postselection passes."""
        runs = [list(run) for _, run in itertools.groupby(_without_phases(steps), _is_gate)]
        for run in runs:
            if _is_gate(run[0]):
                self._contract(run, first if run is runs[-1] else ())
            else:
                for op in run:
                    if isinstance(op, Postselection):
                        self._postselect(op)
                    else:
                        apply_transformation(self.tensor, op.routine, op.wires.labels)
        if angles := [op.data[0] for op in steps if isinstance(op, qml.GlobalPhase)]:
            angle = sum(as_complex(*angles))
            self.tensor.apply(namespace(angle).exp(-1j * angle)[..., None, None], [], [])

    def _contract(self, gates: Sequence[Any], first: Sequence[Hashable]) -> None:
        held = tuple(self.tensor.labels)
        network = Network(gates, "ket", held)
        move, wires = to_front(network.wires, [wire for wire in first if wire in network.wires])
        self.tensor.become(network.contract(self.tensor.array if held else None, move), wires)

    def _postselect(self, op: Postselection) -> None:
        self.tensor.apply(op.kraus_matrices()[0], op.wires, op.wires)
        ket = self.tensor.array
        probability = namespace(ket).sum(squared_modulus(ket), axis=(-2, -1))
        op.require_possible(probability, from_amplitudes=True)
        self.tensor.array = ket / probability[..., None, None] ** 0.5
        self.success = self.success * probability

    def reduced(self, wires: Sequence[Hashable]) -> Reduced:
        require_vectors(len({*wires, *self.tensor.labels}), WORKING_COPIES)
        return Reduced(self.tensor.matrix(wires), True)

    @classmethod
    def holding(cls, ket: Array, wires: Sequence[Hashable]) -> "PureState":
        state = cls([])
        state.tensor = Tensor(ket, wires)
        return state


def _without_phases(steps: Sequence[Any]) -> list[Any]:
    return [op for op in steps if not isinstance(op, qml.GlobalPhase)]


def _is_gate(step: Any) -> bool:
    return not isinstance(step, (Template, Postselection))


def vector_network(ops: Sequence[Any]) -> Network | None:
    """The plain gates of a `PureState` as one network, for its cost. None if there are none."""
    gates = list(filter(_is_gate, _without_phases(simple_steps(ops, layers=True))))
    return Network(gates) if gates else None


def apply_transformation(
    tensor: Tensor, routine: Routine, wires: Sequence[Any], conjugate: bool = False
) -> None:
    exchange = uninverted(routine)
    states = exchange.rho.preparation, exchange.sigma.preparation
    rho, sigma = (prepare_ket(state, exchange.width - exchange.purifying) for state in states)
    noise = 0.0 if exchange.polynomial else sum(map(amplitude_noise, states))
    block = tensor.matrix(wires)
    xp = namespace(block, rho, sigma)
    block, rho, sigma = as_complex(block, rho, sigma)
    inverse = isinstance(routine, Inverse)
    block = exchanged(
        xp.conj(block) if conjugate else block, rho, sigma, exchange.polynomial, inverse, noise
    )
    tensor.array = xp.conj(block) if conjugate else block


def prepare_ket(routine: Routine, rows: int) -> Array:
    """The state that a routine makes, as a matrix with its first `rows` qubits as the rows."""
    if isinstance(routine, Amplitudes):
        ket = routine.params[0][..., None]
    else:
        wires = range(routine.size)
        ket = PureState(operations(routine, wires, native=True, first=True)).reduced(wires).array
    return namespace(ket).reshape(ket, (*ket.shape[:-2], 2**rows, -1))
