"""The engine for large state vectors, and for any backend that the user has chosen."""

from collections.abc import Hashable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import MutualInfoMP, PurityMP, VnEntropyMP
from pennylane.tape import QuantumScript

from pl_uhlmann._tapes import Table, tabulate_results
from pl_uhlmann.circuits.record import BODY, is_noise, record
from pl_uhlmann.circuits.routine import Routine, operations
from pl_uhlmann.engines.backend.adjoint import backend_vjp
from pl_uhlmann.engines.backend.fused import FusedRun
from pl_uhlmann.engines.backend.sliced import Layout, Slice, SlicedPair, SlicedState
from pl_uhlmann.engines.backend.transformations import SplitRun
from pl_uhlmann.engines.base import PreparedState, StatePair
from pl_uhlmann.engines.dense.base import DenseEngine, DenseState
from pl_uhlmann.engines.dense.statevector.state import PureState
from pl_uhlmann.engines.lowering import is_transform, simple_steps
from pl_uhlmann.engines.task import Context, Preparation, Task
from pl_uhlmann.measurements.process import fidelities
from pl_uhlmann.templates.registers import Labels

# The vectors that the host holds at most: both states, and for a gradient a cotangent and its work.
_VALUE_VECTORS, _GRADIENT_VECTORS = 3, 5
_SMALL_MATRICES = 8  # on the smaller register, for the SVD


class BackendEngine(DenseEngine):
    """Its adjoint method is ours, on fused gates, unless the user chose the backend."""

    delegates = True

    def __init__(self, task: Task, context: Context) -> None:
        super().__init__(task, context)
        assert context.backend is not None
        self.backend = context.backend
        # The vectors of the latest fidelity, which its gradient would otherwise simulate again.
        self._latest = context.caches["vectors"]

    @classmethod
    def supports(cls, task: Task, context: Context) -> bool:
        return context.backend is not None

    def prepare(self, preparation: Preparation) -> PreparedState:
        known = self._known.get(id(preparation))
        if not (self.task.compares or self._needs_vector()):
            run = SplitRun(self.backend, preparation.operations, preparation.wires)
            return _Delegated(run, self.task.options)
        preparation = preparation.dilated
        source, wires, kept = preparation.source, preparation.wires, preparation.kept
        layout = self._layout(preparation)
        if self.task.method == "adjoint":
            return self._differentiable(preparation, layout, known)
        if not isinstance(source, Routine) and any(map(is_transform, source)):
            return DenseState(self._transformed(preparation), kept)
        self._require_room(layout, _VALUE_VECTORS)
        if isinstance(source, Routine):
            return SlicedState(self._simulated(source, wires, layout), layout, kept)
        held = self._slice(simple_steps(source), layout)
        return SlicedState(held, layout, kept, remote=partial(self._measured_apart, source, wires))

    def _needs_vector(self) -> bool:
        """Otherwise the backend runs the gates together with their measurements."""
        if (tape := self.task.tape) is None or self.task.has_channels:
            return True
        if tape.shots or any(map(is_noise, tape.operations)):
            return False
        # It would make the density matrix of all wires, and not of the measured ones.
        entropic = any(type(m) in (PurityMP, VnEntropyMP, MutualInfoMP) for m in tape.measurements)
        return entropic or not self.backend.can_measure(tape)

    def _layout(self, preparation: Preparation) -> Layout:
        """A body's wires are in the order that its gradient will have them in."""
        states, tape, system = self.task.preparations, self.task.tape, preparation.kept
        wires = preparation.wires
        is_body = self.task.method is None and not isinstance(preparation.source, Routine)
        if is_body and tape is not None and self.task.compares:
            measured = fidelities(tape)[0]
            system = tuple(measured.system_wires)
            wires = tuple(dict.fromkeys([*measured.wires, *tape.op_wires, *wires]))
        count = len(states[min(1, len(states) - 1)].kept)
        widest = max(len(state.dilated.wires) for state in states)
        others = tuple(wire for wire in wires if wire not in system)
        return Layout(system, others, 2 * count >= widest or not self._slices_are_compared)

    @property
    def _slices_are_compared(self) -> bool:
        """Estimators and kernels read whole states."""
        return self.task.tape is not None and self.task.compares

    def _require_room(self, layout: Layout, vectors: int) -> None:
        if not self._slices_are_compared:
            self.backend.require_vectors(len(layout.wires), _GRADIENT_VECTORS, whole=True)
            return
        side = min(map(len, layout.registers))
        own = self.backend.own_vectors(self.task.method == "adjoint" and self.backend.chosen)
        self.backend.require_vectors(len(layout.wires), vectors + own, _SMALL_MATRICES * 4**side)

    def _slice(self, ops: list[Any], layout: Layout) -> Slice:
        rows, columns = layout.registers
        world = self.backend.world_for(len(rows))
        simulate = self.backend.state if world is None else self.backend.state_slice
        return Slice(simulate(ops, layout.wires).reshape(-1, 2 ** len(columns)), world)

    @qml.QueuingManager.stop_recording()
    def _simulated(self, routine: Routine, wires: Labels, layout: Layout) -> Slice:
        """The routine's wires have the system first. An array needs no simulation."""
        ops = operations(routine, wires, native=True, first=True)
        if len(ops) != 1 or not isinstance(ops[0], qml.StatePrep) or ops[0].wires.labels != wires:
            return self._slice(ops, layout)
        return self._own_part(ops[0].data[0], layout)

    def _transformed(self, preparation: Preparation) -> PureState:
        run = SplitRun(self.backend, preparation.operations, preparation.wires)
        return PureState.holding(*run.final_state())

    def _own_part(self, ket: Any, layout: Layout) -> Slice:
        """This process's slice of a whole vector that has the system first."""
        matrix = np.asarray(ket, dtype=complex).reshape(2 ** len(layout.system), -1)
        rows = matrix if layout.system_first else matrix.T
        if (world := self.backend.world_for(len(layout.registers[0]))) is None:
            return Slice(rows)
        return Slice(np.split(rows, world.size)[world.rank], world)

    def _differentiable(
        self, preparation: Preparation, layout: Layout, known: SlicedState | None
    ) -> SlicedState:
        ops, wires, trainable = preparation.operations, preparation.wires, preparation.trainable
        held = None
        if known is not None and known.layout.system_first == layout.system_first:
            if not trainable:
                return SlicedState(known.held, layout, preparation.kept)
            held = known.held if len(known.layout.wires) == len(layout.wires) else None
        self._require_room(layout, _GRADIENT_VECTORS - 2 * (held is not None))
        if any(map(is_transform, ops)):
            if not trainable:
                ket = self._transformed(preparation).reduced(wires).array
                return SlicedState(self._own_part(ket, layout), layout, preparation.kept)
            # The closed form has no backward pass, so a transformation is run as its gates.
            ops = [
                gate
                for op in ops
                for gate in (operations(op.routine, op.wires) if is_transform(op) else [op])
            ]
        if self.backend.chosen:
            held = held or self._simulated(record(BODY, ops, wires), wires, layout)
            pull_back = partial(backend_vjp, self.backend, ops, layout.wires, trainable, held)
        else:
            run = FusedRun(ops, layout.wires, held and held.rows.ravel())
            held = Slice(run.state.reshape(2 ** len(layout.registers[0]), -1))
            pull_back = partial(run.vjp, trainable=trainable)
        return SlicedState(held, layout, preparation.kept, pull_back)

    def _measured_apart(self, ops: Any, wires: Labels, tape: QuantumScript) -> Table | None:
        """Under MPI, simulating again costs less than gathering the state."""
        if self.backend.world is None or not self.backend.can_measure(tape):
            return None
        return tabulate_results(tape, SplitRun(self.backend, ops, wires).result(tape))

    def compare(self, rho: Any, sigma: Any, system: Labels) -> StatePair:
        sliced = isinstance(rho, SlicedState) and self._slices_are_compared
        if not sliced or rho.layout.system != tuple(system):
            return super().compare(rho, sigma, system)
        tape = self.task.tape
        single = self.task.method is None and len(self.task.preparations) == 2
        if single and tape and tape.trainable_params and not (tape.shots or self.task.has_channels):
            self._latest[_key(tape)] = rho, sigma
        return SlicedPair(rho, sigma)

    @cached_property
    def _known(self) -> dict[int, SlicedState]:
        """The states that the value left, by the `id` of each preparation. Any others are freed."""
        tape, found = self.task.tape, ()
        if self._latest and self.task.method == "adjoint" and tape is not None:
            found = self._latest.get(_key(tape), ())
        self._latest.clear()
        return dict(zip(map(id, self.task.preparations), found, strict=False))


def _key(tape: QuantumScript) -> Hashable:
    """An operation's own hash rounds its numbers, and skips the middle of a long array."""
    numbers = (hash(np.asarray(p).tobytes()) for op in tape.operations for p in op.data)
    return *map(hash, [*tape.operations, fidelities(tape)[0]]), *numbers


class _Delegated(PreparedState):
    """Gates that the backend runs together with their measurements, in its own way."""

    def __init__(self, run: SplitRun, options: Mapping[str, Any]) -> None:
        self._run, self._options = run, options

    def measure(self, tape: QuantumScript, rng: np.random.Generator) -> Table:
        return tabulate_results(tape, self._run.result(tape, **self._options))
