"""The gradient of a fidelity by one adjoint pass through each trainable state."""

from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np
from pennylane.tape import QuantumScript

from pl_uhlmann.circuits.record import record
from pl_uhlmann.closed_forms.circuit_value import spectrum_weights
from pl_uhlmann.closed_forms.reflections import overlap_cotangents
from pl_uhlmann.engines.backend.device import Backend
from pl_uhlmann.engines.backend.fused import FusedRun
from pl_uhlmann.engines.memory import require_vectors
from pl_uhlmann.engines.statevector.state import PureState
from pl_uhlmann.gradients.jacobians import SideBySide, through_angles
from pl_uhlmann.math.factors import product_svd
from pl_uhlmann.measurements.overlap_circuit import BODY
from pl_uhlmann.measurements.process import fidelities
from pl_uhlmann.measurements.results import Table

_GRADIENT_VECTORS = 12


class _BackendRun:
    """As `FusedRun`, by the adjoint method of a backend that the user chose."""

    def __init__(self, backend: Backend, ops: Sequence[Any], wires: Sequence[Hashable]) -> None:
        self._backend, self._ops, self._block = backend, ops, record(BODY, ops, wires)
        self.state = backend.prepare_ket(self._block)

    def slopes(self, cotangent: np.ndarray, trainable: Collection[int]) -> dict[int, float]:
        owners = [id(op) for op in self._ops for _ in op.data]
        own = [k for k, owner in enumerate(owners) if owner in trainable]
        found = self._backend.pull_back(self._block, own, self.state, cotangent)
        return {owners[k]: slope for k, slope in zip(own, found, strict=True)}


class LastStates:
    """The states of the latest fidelity, which its gradient would otherwise simulate again."""

    def __init__(self) -> None:
        self._key: Hashable = None
        self._kets: list[np.ndarray] = []

    def keep(self, tape: QuantumScript, state: PureState, targets: list[np.ndarray]) -> None:
        self._key, self._kets = None, []
        if tape.trainable_params and len(measured := fidelities(tape)) == len(targets) == 1:
            wires = list(dict.fromkeys([*measured[0].wires, *tape.op_wires]))
            self._kets = [state.reduced(wires).array.ravel(), targets[0].ravel()]
            self._key = _key(tape)

    def take(self, tape: QuantumScript) -> list[np.ndarray]:
        if self._key is None or self._key != _key(tape):
            return []
        kets, self._key, self._kets = self._kets, None, []
        return kets


def _key(tape: QuantumScript) -> Hashable:
    """An operation's own hash rounds its numbers, and skips the middle of a long array."""
    numbers = (hash(np.asarray(p).tobytes()) for op in tape.operations for p in op.data)
    return *map(hash, [*tape.operations, fidelities(tape)[0]]), *numbers


def adjoint_jacobian(backend: Backend, last: LastStates, tape: QuantumScript) -> Table:
    states, known = SideBySide(tape), last.take(tape)
    return through_angles(tape, states.tape, lambda g: [[_gradient(backend, states, g, known)]])


def _gradient(
    backend: Backend, states: SideBySide, gates: QuantumScript, known: list[np.ndarray]
) -> np.ndarray:
    layout, parts = states.layout, states.parts(gates)
    require_vectors(max(len(wires) for _, wires in parts), _GRADIENT_VECTORS)
    runs: list[FusedRun | _BackendRun] = []
    for k, (ops, wires) in enumerate(parts):
        state = known[k] if known and known[k].size == 2 ** len(wires) else None
        runs.append(
            _BackendRun(backend, ops, wires) if backend.chosen else FusedRun(ops, wires, state)
        )
    rho, sigma = (run.state.reshape(2**layout.system, -1) for run in runs)
    svd = product_svd(rho, sigma)
    weights = spectrum_weights(svd.values, layout.accuracy)
    owners = [id(gates.par_info[k]["op"]) for k in gates.trainable_params]
    cotangents = overlap_cotangents(rho, sigma, svd, weights)
    slopes: dict[int, float] = {}
    for (ops, _), run, cotangent in zip(parts, runs, cotangents, strict=True):
        if trainable := set(map(id, ops)).intersection(owners):
            slopes |= run.slopes(cotangent().ravel(), trainable)
    return np.array([slopes[owner] for owner in owners])
