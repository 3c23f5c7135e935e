"""The engine for large state vectors, and for any backend that the user has chosen."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from pl_uhlmann._tapes import Table
from pl_uhlmann.circuits.record import BODY, is_noise, record
from pl_uhlmann.circuits.routine import Routine, operations
from pl_uhlmann.engines.backend.adjoint import backend_vjp
from pl_uhlmann.engines.backend.fused import FusedRun
from pl_uhlmann.engines.backend.sliced import Layout, Slice, SlicedPair, SlicedState
from pl_uhlmann.engines.backend.transformations import SplitRun, is_entropic
from pl_uhlmann.engines.base import PreparedState, StatePair
from pl_uhlmann.engines.dense.base import DenseEngine, DenseState
from pl_uhlmann.engines.dense.statevector.state import PureState
from pl_uhlmann.engines.lowering import is_transform, simple_steps
from pl_uhlmann.engines.task import Context, Preparation, Task
from pl_uhlmann.linalg.factored_fidelity import Reduced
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

    def prepare(self, preparation: Preparation) -> PreparedState:
        known = self._known.get(id(preparation))
        if not (self.task.compares or self._needs_vector()):
            run = SplitRun(self.backend, preparation.operations, preparation.wires)
            return _Delegated(run, self.task.options)
        layout = self._layout(preparation)
        preparation = preparation.dilated
        ops, wires, kept = preparation.operations, preparation.wires, preparation.kept
        if self.task.method == "adjoint":
            return self._differentiable(preparation, layout, known)
        if any(map(is_transform, ops)):
            return DenseState(self._transformed(preparation), kept)
        self._require_room(layout, _VALUE_VECTORS)
        if preparation.given is not None:
            return SlicedState(self._simulated(preparation.given, wires, layout), layout, kept)
        held = self._slice(simple_steps(ops), layout)
        return SlicedState(held, layout, kept, remote=partial(self._measured_apart, ops, wires))

    def require_room(self) -> None:
        if self.task.compares and self.task.method != "adjoint":  # which may reuse vectors
            for preparation in self.task.preparations:
                self._require_room(self._layout(preparation), _VALUE_VECTORS)
        # The least that any task needs. It comes last, so that a refusal gives the whole size.
        touched = {wire for op in self.task.body for wire in op.wires}
        self.backend.require_vectors(len(touched), self.backend.own_vectors(False))

    def _needs_vector(self) -> bool:
        """Otherwise the backend runs the gates together with their measurements."""
        task = self.task
        if task.measurements is None or task.has_channels:
            return True
        if task.shots or any(map(is_noise, task.body)):
            return False
        entropic = any(map(is_entropic, task.measurements))
        return entropic or not self.backend.can_measure(QuantumScript([], task.measurements))

    def _layout(self, preparation: Preparation) -> Layout:
        """A body keeps the wires of every measurement, and is laid out for its first fidelity."""
        states, system = self.task.preparations, preparation.kept
        if preparation is states[0] and self.task.pairings:
            system = self.task.pairings[0].system
        count = len(states[min(1, len(states) - 1)].kept)
        widest = max(len(state.dilated.wires) for state in states)
        others = tuple(wire for wire in preparation.dilated.wires if wire not in system)
        return Layout(system, others, 2 * count >= widest or not self._slices_are_compared)

    @property
    def _slices_are_compared(self) -> bool:
        """Estimators and kernels read whole states."""
        return self.task.compares and (self.task.from_qnode or self.task.method == "adjoint")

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

    def _measured_apart(
        self, ops: Any, wires: Labels, measurements: Sequence[Any], shots: tuple[int, ...]
    ) -> Table | None:
        """Under MPI, simulating again costs less than gathering the state."""
        tape = QuantumScript([], measurements, shots or None)
        if self.backend.world is None or not self.backend.can_measure(tape):
            return None
        return SplitRun(self.backend, ops, wires).results(measurements, shots)

    def compare(self, rho: Any, sigma: Any, system: Labels) -> StatePair:
        task = self.task
        sliced = isinstance(rho, SlicedState) and self._slices_are_compared
        if not sliced or rho.layout.system != tuple(system):
            return super().compare(rho, sigma, system)
        single = task.method is None and len(task.preparations) == 2
        needed_again = single and task.gradient_follows and not (task.shots or task.has_channels)
        if needed_again and task.fingerprint is not None:
            self._latest[task.fingerprint()] = rho, sigma
        return SlicedPair(rho, sigma)

    @cached_property
    def _known(self) -> dict[int, SlicedState]:
        """The states that the value left, by the `id` of each preparation. Any others are freed."""
        task, found = self.task, ()
        if self._latest and task.method == "adjoint" and task.fingerprint is not None:
            found = self._latest.get(task.fingerprint(), ())
        self._latest.clear()
        return dict(zip(map(id, task.preparations), found, strict=False))


class _Delegated(PreparedState):
    """Gates that the backend runs together with their measurements, in its own way."""

    def __init__(self, run: SplitRun, options: Mapping[str, Any]) -> None:
        self._run, self._options = run, options

    def reduced(self, wires: Labels) -> Reduced:
        raise TypeError("The backend keeps this state to itself.")

    def measured_by_backend(self, measurements: Sequence[Any], shots: tuple[int, ...]) -> Table:
        return self._run.results(measurements, shots, **self._options)
