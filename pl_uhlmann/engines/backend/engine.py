"""The engine for large state vectors, and for any backend that the user has chosen."""

from collections.abc import Collection, Hashable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from pennylane.measurements import MutualInfoMP, PurityMP, VnEntropyMP
from pennylane.tape import QuantumScript

from pl_uhlmann.circuits.record import is_noise, record
from pl_uhlmann.circuits.routine import Routine
from pl_uhlmann.engines.backend.fused import FusedRun
from pl_uhlmann.engines.backend.transformations import SplitRun
from pl_uhlmann.engines.base import Gradient, PreparedState
from pl_uhlmann.engines.dense import DenseEngine, DensePair, DenseState, GivenArray
from pl_uhlmann.engines.device import Backend
from pl_uhlmann.engines.lowering import is_transform, simple_steps
from pl_uhlmann.engines.memory import require_vectors
from pl_uhlmann.engines.statevector.state import PureState
from pl_uhlmann.engines.task import Context, Preparation, Task
from pl_uhlmann.math.arrays import Array
from pl_uhlmann.math.factored_fidelity import Reduced
from pl_uhlmann.measurements.overlap_circuit import BODY
from pl_uhlmann.measurements.process import fidelities
from pl_uhlmann.measurements.results import Table, tabulate_results
from pl_uhlmann.templates.registers import Labels

_GRADIENT_VECTORS = 12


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
        preparation = preparation.dilated if self.task.has_channels else preparation
        source, wires, kept = preparation.source, preparation.wires, preparation.kept
        if self.task.method == "adjoint":
            require_vectors(len(wires), _GRADIENT_VECTORS)
            if self.backend.chosen:
                return _AdjointState(_BackendRun(self.backend, preparation), preparation)
            run = FusedRun(preparation.operations, wires, self._known(preparation))
            return _AdjointState(run, preparation)
        if isinstance(source, Routine):
            require_vectors(len(wires), 5)
            return GivenArray(
                Reduced(self.backend.prepare_ket(source).reshape(2 ** len(kept), -1), True)
            )
        if not (self.task.compares or self.task.has_channels or _needs_small_matrix(self.task)):
            return _Delegated(SplitRun(self.backend, source, wires), self.task.options)
        ops = source if any(map(is_transform, source)) else simple_steps(source)
        return DenseState(
            PureState.holding(*SplitRun(self.backend, ops, wires).final_state()), kept
        )

    def compare(
        self, rho: DenseState | GivenArray, sigma: DenseState | GivenArray, system: Labels
    ) -> DensePair:
        if self.task.method is None and (tape := self.task.tape) is not None:
            self._latest.clear()
            differentiated = tape.trainable_params and not (tape.shots or self.backend.chosen)
            if differentiated and not self.task.has_channels and len(self.task.preparations) == 2:
                wires = tuple(dict.fromkeys([*fidelities(tape)[0].wires, *tape.op_wires]))
                kets = [state.reduced(wires).array.ravel() for state in (rho, sigma)]
                self._latest[_key(tape)] = kets
        return super().compare(rho, sigma, system)

    @cached_property
    def _kets(self) -> list[np.ndarray]:
        tape = self.task.tape
        return self._latest.pop(_key(tape), []) if self._latest and tape is not None else []

    def _known(self, preparation: Preparation) -> np.ndarray | None:
        ket = self._kets[self.task.preparations.index(preparation)] if self._kets else None
        return ket if ket is not None and ket.size == 2 ** len(preparation.wires) else None


def _needs_small_matrix(task: Task) -> bool:
    """A backend would make the density matrix of all wires, and not of the measured ones."""
    if task.tape is None or task.tape.shots or any(map(is_noise, task.tape.operations)):
        return False
    return any(type(m) in (PurityMP, VnEntropyMP, MutualInfoMP) for m in task.tape.measurements)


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


class _BackendRun:
    """As `FusedRun`, by the adjoint method of a backend that the user chose."""

    def __init__(self, backend: Backend, preparation: Preparation) -> None:
        self._backend, self._ops = backend, preparation.operations
        self._block = record(BODY, self._ops, preparation.wires)
        self.state = backend.prepare_ket(self._block)

    def vjp(self, cotangent: np.ndarray, trainable: Collection[int]) -> Gradient:
        owners = [id(op) for op in self._ops for _ in op.data]
        own = [k for k, owner in enumerate(owners) if owner in trainable]
        found = self._backend.vjp(self._block, own, self.state, cotangent)
        return {owners[k]: derivative for k, derivative in zip(own, found, strict=True)}


class _AdjointState(DenseState):
    """Its kept wires come first, so a cotangent is laid out as the vector is."""

    def __init__(self, run: FusedRun | _BackendRun, preparation: Preparation) -> None:
        super().__init__(PureState.holding(run.state, preparation.wires), preparation.kept)
        self._run, self._trainable = run, preparation.trainable

    def vjp(self, cotangent: Array) -> Gradient:
        return self._run.vjp(cotangent.ravel(), self._trainable)
