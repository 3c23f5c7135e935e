"""The gradient of a fidelity by one adjoint pass of the backend through each trainable state."""

import numpy as np
from pennylane.tape import QuantumScript

from pl_uhlmann.circuits.record import record
from pl_uhlmann.closed_forms.reflections import overlap_cotangents, overlap_slopes
from pl_uhlmann.devices.backend import Backend, require_vectors
from pl_uhlmann.devices.jacobians import SideBySide, through_angles
from pl_uhlmann.math.factors import product_svd
from pl_uhlmann.measurements.overlap_circuit import BODY
from pl_uhlmann.measurements.results import Table

_GRADIENT_VECTORS = 12


def adjoint_slopes(backend: Backend, tape: QuantumScript) -> Table:
    states = SideBySide(tape)
    return through_angles(tape, states.tape, lambda gates: [[_gradient(backend, states, gates)]])


def _gradient(backend: Backend, states: SideBySide, gates: QuantumScript) -> np.ndarray:
    layout, parts = states.layout, states.parts(gates)
    require_vectors(max(len(wires) for _, wires in parts), _GRADIENT_VECTORS)
    blocks = [record(BODY, ops, wires) for ops, wires in parts]
    rho, sigma = (backend.prepared(block).reshape(2**layout.system, -1) for block in blocks)
    svd = product_svd(rho, sigma)
    if layout.accuracy is None:
        weights = 2 * svd.values.sum() * np.sign(svd.values)
    else:
        phases = layout.accuracy.phases()
        response = phases.response(svd.values)
        if layout.envelope:
            weights = 2 * np.conj(svd.values @ response) * response
        else:
            weights = overlap_slopes(svd.values, response, phases.slope(svd.values))

    trainable = set(gates.trainable_params)
    moving = {id(info["op"]) for k, info in enumerate(gates.par_info) if k in trainable}
    cotangents = overlap_cotangents(rho, sigma, svd, weights)
    gradient: list[float] = []
    for (ops, _), block, state, cotangent in zip(
        parts, blocks, (rho, sigma), cotangents, strict=True
    ):
        flags = [id(op) in moving for op in ops for _ in op.data]
        if own := np.flatnonzero(flags).tolist():
            gradient.extend(backend.pull_back(block, own, state.ravel(), cotangent().ravel()))
    return np.array(gradient)
