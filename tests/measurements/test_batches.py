"""A batch means the same on every device."""

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose
from reference import density_fidelity

import pl_uhlmann as pu

DEVICES = ["uhlmann.qubit", "uhlmann.mixed", "default.qubit", "default.mixed", "lightning.qubit"]
STATES = np.array([[[0.9, 0.1], [0.1, 0.1]], [[0.2, 0.1j], [-0.1j, 0.8]]])
KETS = np.array([[1, 0], [0.6, 0.8], [0, 1.0]])


@pytest.mark.parametrize("name", DEVICES)
@pytest.mark.parametrize(("delta", "shots"), [(0, None), (0.1, None), (0.1, 10**4)])
def test_batches_of_density_matrices_go_in_pairs(name, delta, shots):
    @qml.qnode(qml.device(name, seed=1), shots=shots)
    def circuit(targets):
        qml.QubitDensityMatrix(STATES, 0)
        return pu.fidelity(targets, [0], delta=delta)

    found = circuit(STATES)
    assert found.shape == (2,)
    assert np.all(found > 1 - delta - (0.01 if shots else 1e-9))
    if not delta:
        assert_allclose(circuit(STATES[0]), [1, density_fidelity(*STATES)], atol=1e-9)
        with pytest.raises(ValueError, match="batch of 3.*one of 2"):
            circuit(STATES[[0, 1, 0]])


@pytest.mark.parametrize("name", DEVICES)
@pytest.mark.parametrize(
    "idle",
    [
        lambda: qml.StatePrep(KETS, 2),
        lambda: qml.RY(np.arange(3.0), 2),
        lambda: qml.GlobalPhase(np.arange(3.0)),
        lambda: qml.QubitDensityMatrix(STATES[[0, 1, 0]], 2),
        lambda: qml.BitFlip(np.array([0, 0.1, 0.2]), 2),
    ],
)
def test_a_batch_on_a_wire_that_is_not_measured_is_kept(name, idle):
    @qml.qnode(qml.device(name))
    def circuit():
        idle()
        qml.BitFlip(0.2, 0)
        return pu.fidelity(np.diag([0.8, 0.2]), [0], delta=0), qml.expval(qml.Z(0))

    value, mean = circuit()
    assert np.shape(value) == np.shape(mean) == (3,)
    assert_allclose([value, mean], [[1] * 3, [0.6] * 3], atol=1e-9)
