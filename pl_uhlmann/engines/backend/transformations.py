"""A run on the backend, with each Uhlmann transformation applied in closed form."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.measurements import DensityMatrixMP, MutualInfoMP, PurityMP, VnEntropyMP
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pl_uhlmann._tapes import tabulate_results
from pl_uhlmann.access.models import Oracle
from pl_uhlmann.circuits.matrices import amplitude_noise
from pl_uhlmann.circuits.routine import Inverse, operations, uninverted
from pl_uhlmann.closed_forms.reflections import apply_exchange, exact_plane
from pl_uhlmann.engines.backend.device import Backend
from pl_uhlmann.engines.dense.statevector.state import prepare_ket
from pl_uhlmann.engines.lowering import is_transform
from pl_uhlmann.networks.density_matrix import require_density
from pl_uhlmann.templates.base import Template, plan_of
from pl_uhlmann.templates.registers import Labels


class SplitRun:
    """Runs gates on the backend, and stops at each transformation to apply it in closed form."""

    def __init__(self, backend: Backend, ops: Sequence[Operator], labels: Labels) -> None:
        self.backend, self.ops, self.labels = backend, ops, labels
        self.state = np.ones(1, dtype=complex)
        self.wires: list[Hashable] = []
        self.pending: list[Any] = []

    def results(
        self, measurements: Sequence[Any], shots: tuple[int, ...], **options: Any
    ) -> list[list[Any]]:
        """These measurements, made by the backend after the gates, for each entry of `shots`."""
        tape = QuantumScript(self.ops, measurements, shots or None)
        _require_matrices(tape)
        self._advance({wire for m in tape.measurements for wire in m.wires})
        # Lightning returns a state in the order of its own wires, whatever the measurement says.
        whole = [m.wires for m in tape.measurements if type(m) is qml.measurements.StateMP]
        order = qml.wires.Wires.all_wires([*whole, self.labels])
        tape = tape.copy(operations=self._resumed(), trainable_params=[])
        return tabulate_results(tape, self.backend.run(tape, order, interface=None, **options))

    def final_state(self) -> tuple[np.ndarray, list[Hashable]]:
        """The state vector, and its wires."""
        self._advance(set(self.labels))
        self._flush([])
        return self.state, self.wires

    def _advance(self, measured: set[Hashable]) -> None:
        if any(map(is_transform, self.ops)):
            self.backend.require_vectors(len(self.labels), 6, whole=True)
        for k, op in enumerate(self.ops):
            if self._recognises(op):
                later = measured.union(*(other.wires for other in self.ops[k + 1 :]))
                self._transform(op, later)
            else:
                self._queue(op)

    def _queue(self, op: Any) -> None:
        if isinstance(op, Template) and not op.routine.takes_copies:
            first = not self.wires and not self.pending
            self.pending += operations(op.routine, op.wires, native=True, first=first)
        else:
            self.pending.append(op)

    def _touched(self) -> set[Hashable]:
        return set(self.wires).union(*(op.wires for op in self.pending))

    def _recognises(self, op: Any) -> bool:
        if not is_transform(op):
            return False
        exchange = plan_of(op).exchange
        # With a spare wire that is not clean, the gates do something else.
        spare = op.wires[exchange.purifying + exchange.width :]
        collapses = any(
            isinstance(other, qml.ops.MidMeasure) or getattr(other, "copies", 0)
            for other in self.pending
        )
        return self._touched().isdisjoint(spare) and not collapses

    def _resumed(self) -> list[Any]:
        return ([qml.StatePrep(self.state, self.wires)] if self.wires else []) + self.pending

    def _flush(self, last: Sequence[Hashable]) -> None:
        """Brings the state up to date, with these wires as its last."""
        others = self._touched() - set(last)
        wires = [*(wire for wire in self.labels if wire in others), *last]
        if wires:
            self.state = self.backend.state(self._resumed(), wires)
        self.wires, self.pending = wires, []

    def _transform(self, op: Any, later: set[Hashable]) -> None:
        routine = op.routine
        inverse = isinstance(routine, Inverse)
        exchange = uninverted(routine).exchange
        purifying = list(op.wires[: exchange.purifying])
        work = list(op.wires[exchange.purifying : exchange.purifying + exchange.width])
        # The sign function makes anything of a rounding error, so these are kept small. Beside the
        # vector on twice as many wires, two more in double precision cost nothing.
        routines = exchange.rho.preparation, exchange.sigma.preparation
        rho, sigma = (prepare_ket(r, exchange.width - exchange.purifying) for r in routines)
        start: Oracle = exchange.rho if inverse else exchange.sigma
        end: Oracle = exchange.sigma if inverse else exchange.rho

        if self._touched().isdisjoint(work):
            self._flush(purifying)
            self.state = np.kron(self.state, (rho if inverse else sigma).ravel())
            self.wires += work
        else:
            self.pending += operations(start.preparation, work, native=True)
            self._flush(purifying + work)
        if exchange.polynomial is None:
            plane, phase, noise = exact_plane, 0.0, sum(map(amplitude_noise, routines))
        else:
            plane, phase, noise = exchange.phases.plane, exchange.phases.global_phase, 0.0
        state = self.state.reshape(-1, rho.shape[1], *rho.shape)
        state = apply_exchange(state, rho, sigma, plane, inverse, noise).ravel()
        self.state = state * np.exp(-1j * phase if inverse else 1j * phase)
        if not later.isdisjoint(work):
            self.pending += operations(end.preparation.inverse, work, native=True)


def _require_matrices(tape: QuantumScript) -> None:
    """Some measurements of a state vector make a density matrix."""
    for measured in tape.measurements:
        if isinstance(measured, DensityMatrixMP):
            require_density(len(measured.wires))
        elif is_entropic(measured):
            require_density(len(tape.wires))


def is_entropic(measurement: Any) -> bool:
    """For these, a backend would make the density matrix of all wires, and not of the measured."""
    return type(measurement) in (PurityMP, VnEntropyMP, MutualInfoMP)
