"""For rows of eager.py, only the work that no implementation could leave out.

A target near its floor leaves little time for the simulation itself.
"""

from dataclasses import replace

import numpy as np
import pennylane as qml
import scipy.linalg
import training
from _measure import layers


class Idle(qml.devices.Device):
    """Simulates nothing. Its result depends on every angle, so a gradient reaches each."""

    def supports_derivatives(self, execution_config=None, circuit=None):
        return True

    def setup_execution_config(self, config=None, circuit=None):
        return replace(config, gradient_method="backprop", use_device_gradient=True)

    def preprocess_transforms(self, execution_config=None):
        return qml.CompilePipeline()

    def execute(self, circuits, execution_config=None):
        angles = [p for op in circuits[0].operations for p in op.data if not isinstance(p, float)]
        return (qml.math.stack(angles).sum() if len(angles) > 1 else angles[0].sum(),)


def training_step(row):
    """PennyLane's part of a step, and for a noisy state the eigenproblem that gives F's gradient.

    With the target's factor triangular, the products around that take the fewest operations.
    """
    node = qml.QNode(lambda w: (training.gates(row, w), qml.expval(qml.Z(0)))[1], Idle())
    through_pennylane = training.step_of(node, row)
    if row.traced:
        return through_pennylane
    factor = training.target_factor(row)
    rho = np.asfortranarray(factor @ factor.conj().T)
    triangle = np.asfortranarray(np.linalg.cholesky(rho))

    def step():
        gram, _ = scipy.linalg.lapack.zhegst(rho, triangle, itype=2, lower=1)
        _, vectors = scipy.linalg.eigh(gram, driver="evd", check_finite=False)
        scipy.linalg.blas.zherk(1, scipy.linalg.blas.ztrmm(1, triangle, vectors, lower=1))
        return through_pennylane()

    return step


def kernel_of_a_list(weights, rank):
    """PennyLane making each circuit's gates, and one product for half of the overlaps."""
    factors = np.asfortranarray(np.full((len(weights) * rank, 16), 0.25j))

    def step():
        for own in weights:
            with qml.queuing.AnnotatedQueue():
                layers(own)
        return scipy.linalg.blas.zherk(1, factors)[0, 0].real

    return step
