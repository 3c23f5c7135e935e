"""Lightning on a GPU or under MPI, played in NumPy by the rules that its source shows.

Under MPI each process really holds only its slice, so that memory can be measured.
"""

from collections import Counter
from dataclasses import replace

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.devices.modifiers import single_tape_support
from pennylane.devices.preprocess import decompose
from pennylane.measurements import ExpectationMP, StateMeasurement

# What lightning.gpu applies as a Pauli rotation. Any other gate's matrix is stored.
ROTATIONS = {"RX", "RY", "RZ", "CRX", "CRY", "CRZ", "IsingXX", "IsingYY", "IsingZZ", "GlobalPhase"}


class Vector:
    """The first wires say which process holds an amplitude, and the others are `local`."""

    def __init__(self, wires, world, scatters):
        self.wires, self.world, self.scatters = wires, world, scatters
        self.local = wires - (world.size.bit_length() - 1 if world else 0)
        self.rank = world.rank if world else 0
        self.own = np.zeros(2**self.local, dtype=complex)

    def syncH2D(self, part):
        self.own = np.array(part, dtype=complex)

    def _apply_state_vector(self, state, wires):
        size = 2**self.local
        if list(wires) != list(range(self.wires)):
            state = qml.StatePrep(state, wires).state_vector(range(self.wires)).ravel()
        elif self.world and self.scatters:
            self.syncH2D(self.world.scatter(np.reshape(state, (-1, size))))
            return
        self.syncH2D(state[self.rank * size : (self.rank + 1) * size])

    def applied(self, matrix, wires, own):
        if len(wires) > self.local:
            raise RuntimeError("The gate is wider than the wires that are local to a process.")
        first = self.wires - self.local
        spare = (wire for wire in range(first, self.wires) if wire not in wires)
        moves = {wire: next(spare) for wire in wires if wire < first}
        for pair in moves.items():
            own = self._swapped(own, *pair)
        axes = [moves.get(wire, wire) - first for wire in wires]
        tensor = np.moveaxis(own.reshape([2] * self.local), axes, range(len(axes)))
        tensor = (matrix @ tensor.reshape(len(matrix), -1)).reshape(tensor.shape)
        own = np.moveaxis(tensor, range(len(axes)), axes).reshape(-1)
        for pair in moves.items():
            own = self._swapped(own, *pair)
        return own

    def _swapped(self, own, outer, inner):
        first = self.wires - self.local
        mask, halves = 1 << (first - 1 - outer), own.reshape(2 ** (inner - first), 2, -1).copy()
        leaving = int(not self.rank & mask)
        buffer = np.ascontiguousarray(halves[:, leaving])
        self.world.Sendrecv_replace(buffer, self.rank ^ mask, source=self.rank ^ mask)
        halves[:, leaving] = buffer
        return halves.reshape(-1)

    def total(self, value):
        return self.world.allreduce(value) if self.world else value


@single_tape_support
class StandIn(Device):
    """`log` counts the whole vectors that it gave and took, and its simulations from |0…0⟩."""

    def __init__(self, name, wires, mpi=False, c_dtype=np.complex128, seed=None):
        super().__init__(wires)
        self._name, self._mpi, self.c_dtype = name, mpi, c_dtype
        self._rng, self.log, self.stored = np.random.default_rng(seed), Counter(), {}
        world = __import__("mpi4py.MPI").MPI.COMM_WORLD if mpi else None
        self._statevector = Vector(len(self.wires), world, name == "lightning.gpu")

    @property
    def name(self):
        return self._name

    def supports_derivatives(self, execution_config=None, circuit=None):
        return execution_config is None or execution_config.gradient_method in ("adjoint", "best")

    def setup_execution_config(self, config=None, circuit=None):
        if config.gradient_method not in ("adjoint", "best"):
            return config
        return replace(config, gradient_method="adjoint", use_device_gradient=True)

    def preprocess_transforms(self, execution_config=None):
        pipeline = qml.CompilePipeline()
        pipeline.add_transform(decompose, lambda op: op.has_matrix and not hasattr(op, "routine"))
        return pipeline

    def _matrix(self, op, adjoint_method=False):
        matrix = qml.matrix(op) if op.wires else np.exp(-1j * op.data[0]) * np.eye(1)
        if self.name != "lightning.gpu" or op.name in ROTATIONS:
            return matrix
        number = op.data[0] if op.data else 0.0
        if np.ndim(number):
            number = 0.0 if adjoint_method else self.c_dtype(hash(op)).real
        return self.stored.setdefault((op.name, float(number)), matrix)

    def _gates(self, tape):
        skipped = (qml.StatePrep, qml.Identity)
        return [op for op in tape.operations if not isinstance(op, skipped)]

    def _run(self, tape):
        vector = self._statevector
        if vector.world:  # every call is collective
            assert len(set(vector.world.allgather((str(tape.shots), len(tape))))) == 1
        if tape.operations and isinstance(tape[0], qml.StatePrep):
            self.log["vectors in"] += 1
            vector._apply_state_vector(tape[0].data[0], self.wires.indices(tape[0].wires))
        else:
            self.log["simulations"] += 1
            vector.own = np.eye(1, len(vector.own), dtype=complex)[0] * (vector.rank == 0)
        for op in self._gates(tape):
            vector.own = vector.applied(self._matrix(op), self.wires.indices(op.wires), vector.own)
        return vector

    def _observed(self, observable):
        own = self._statevector.own
        for factor in getattr(observable, "operands", [observable]):
            own = self._statevector.applied(factor.matrix(), self.wires.indices(factor.wires), own)
        return own

    def _measure(self, tape, measured):
        vector = self._statevector
        if tape.shots:
            whole = (
                np.concatenate(vector.world.allgather(vector.own)) if vector.world else vector.own
            )
            own = tape.copy(operations=[qml.StatePrep(whole, self.wires)], measurements=[measured])
            return qml.device("default.qubit", seed=self._rng).execute(own)
        if isinstance(measured, ExpectationMP) and not isinstance(measured.obs, qml.Projector):
            return vector.total(np.vdot(vector.own, self._observed(measured.obs)).real)
        assert isinstance(measured, StateMeasurement)
        self.log["vectors out"] += 1
        if type(measured) is qml.measurements.StateMP:
            return vector.own.astype(self.c_dtype)
        return measured.process_state(np.resize(vector.own, 2**vector.wires), self.wires)  # wrong

    def execute(self, circuits, execution_config=None):
        results = []
        for tape in circuits:
            self._run(tape)
            found = [self._measure(tape, measured) for measured in tape.measurements]
            results.append(found[0] if len(found) == 1 else tuple(found))
        return tuple(results)

    def compute_derivatives(self, circuits, execution_config=None):
        return tuple(map(self._adjoint_method, circuits))

    def _adjoint_method(self, tape):
        vector, found = self._run(tape), {}
        bra, place = self._observed(tape.observables[0]), sum(len(o.data) for o in tape.operations)
        for op in reversed(self._gates(tape)):
            wires, place = self.wires.indices(op.wires), place - len(op.data)
            if op.data and place in tape.trainable_params:
                generator = qml.matrix(op.generator(), op.wires)
                moved = np.vdot(bra, vector.applied(generator, wires, vector.own))
                found[place] = vector.total(-2 * moved.imag)
            inverse = self._matrix(op, adjoint_method=True).conj().T
            vector.own = vector.applied(inverse, wires, vector.own)
            bra = vector.applied(inverse, wires, bra)
        return tuple(np.array(found[place]) for place in tape.trainable_params)


def stand_in_by_name():
    """A replacement for `qml.device`, which makes those two simulators as stand-ins."""
    make = qml.device

    def device(name, *args, **options):
        played = name in ("lightning.gpu", "lightning.kokkos")
        return (StandIn if played else make)(name, *args, **options)

    return device
