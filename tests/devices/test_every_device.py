"""One fidelity on every device: each kind of either state, batches, shots and frameworks.

Every case is checked against the plain NumPy simulator, in value and in gradient. The cases that
run cover each pair of settings at least once. `ALL_CASES=1` runs every combination.
"""

import itertools
import os
from typing import NamedTuple

import numpy as np
import pennylane as qml
import pytest
import reference_simulator as simulator
from numpy.testing import assert_allclose
from reference import finite_difference, gradient, installed, like

import pl_uhlmann as pu

DEVICES = {
    "uhlmann.qubit": {},
    "uhlmann.mixed": {},
    "default.qubit": {},
    "default.mixed": {},
    "lightning.qubit": {},
    "lightning.kokkos": {},
    "braket.local.qubit": {"wires": 5},
    "qiskit.aer": {"wires": 5, "backend": "aer_simulator_statevector"},
}
KINDS = ["pure", "mixed", "noisy"]
SYSTEM, WIRES = [1, 0], [0, 1, 2]
X, SCALES, SHOTS = np.array([0.9, 0.2]), (1.0, 1.4), 20_000


def prepare(kind, angle, rate):
    ops = [qml.RY(angle, 0), qml.RX(1.1, 1), qml.CNOT([0, 1]), qml.S(0)]
    if kind == "mixed":
        ops += [qml.RY(0.6, 2), qml.CNOT([2, 1])]
    if kind == "noisy":
        ops += [qml.AmplitudeDamping(rate, 1)]
    return ops


class Case(NamedTuple):
    device: str
    body: str
    target: str
    batch: str
    shots: int | None
    framework: str

    @property
    def is_refused(self):
        """Two mixed states at delta=0, where a circuit must run."""
        foreign = not self.device.startswith("uhlmann")
        return foreign and self.shots and "pure" not in (self.body, self.target)

    def circuit(self, x):
        angles = qml.math.stack([x[0] * scale for scale in SCALES])
        prepare(self.body, angles if self.batch in ("bodies", "both") else x[0], x[1])
        targets = [lambda k=k: prepare(self.target, 2 - angles[k], 0.35) for k in range(2)]
        target = targets if self.batch in ("targets", "both") else targets[0]
        return qml.expval(qml.Y(1)), pu.fidelity(target, SYSTEM, delta=0)

    def expected(self, x):
        def state(kind, angle, rate):
            return simulator.simulate(prepare(kind, angle, rate), WIRES)

        bodies = [state(self.body, x[0] * scale, x[1]) for scale in SCALES]
        targets = [state(self.target, 2 - x[0] * scale, 0.35) for scale in SCALES]
        bodies = bodies if self.batch in ("bodies", "both") else bodies[:1]
        targets = targets if self.batch in ("targets", "both") else targets[:1]
        means = [simulator.measure(body, WIRES, qml.expval(qml.Y(1))) for body in bodies]
        values = []
        for k in range(max(len(bodies), len(targets))):
            pair = bodies[k % len(bodies)], targets[k % len(targets)]
            reduced = (simulator.partial_trace(own, WIRES, SYSTEM) for own in pair)
            values.append(simulator.singular_values(*reduced).sum() ** 2)
        return np.squeeze(means), np.squeeze(values)


def cases():
    """Greedily, until every pair of settings has met, and every pair of kinds on every device."""
    settings = (
        DEVICES,
        KINDS,
        KINDS,
        ["none", "bodies", "targets", "both"],
        [None, SHOTS],
        ["autograd", "torch", "jax", "jit"],
    )
    every = list(itertools.starmap(Case, itertools.product(*settings)))
    if "ALL_CASES" in os.environ:
        return every
    unmet = {
        case: {case[:3], *itertools.combinations(enumerate(case), 2)}
        for case in every
        if not case.is_refused
    }
    chosen = [case for case in every if case.is_refused][::97]
    while unmet[best := max(unmet, key=lambda case: len(unmet[case]))]:
        chosen.append(best)
        met = set(unmet[best])
        for pairs in unmet.values():
            pairs -= met
    return chosen


@pytest.mark.parametrize("case", cases(), ids=lambda case: "-".join(map(str, case)))
def test_a_fidelity_and_its_gradient(case):
    device = qml.device(installed(case.device), **DEVICES[case.device])
    qnode = qml.QNode(case.circuit, device, shots=case.shots)
    if case.is_refused:
        with pytest.raises(ValueError, match="without shots.*uhlmann.qubit"):
            qnode(X)
        return
    for found, expected in zip(qnode(X), case.expected(X), strict=True):
        assert np.shape(found) == expected.shape
        assert_allclose(found, expected, atol=0.04 if case.shots else 1e-7)

    def loss(results):
        mean, value = results
        weights = like(np.array([1.0, -0.5]), value) if qml.math.ndim(value) else 1.0
        return qml.math.sum(weights * value) + qml.math.sum(mean) / 4

    found = gradient(case.framework, lambda x: loss(qnode(x)), X)
    expected = finite_difference(lambda x: loss(case.expected(x)), X)
    assert_allclose(found, expected, atol=0.08 if case.shots else 1e-5)
