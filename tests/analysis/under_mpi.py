"""What test_mpi.py runs under mpiexec. Lightning's wheels have no MPI, so a stand-in plays it."""

import sys

import numpy as np
import pennylane as qml
from mpi4py import MPI
from numpy.testing import assert_allclose

import pl_uhlmann as pu

WORLD = MPI.COMM_WORLD
POINTS = np.array([0.2, 0.9, 1.5, 2.8, 0.9])


class Sliced(qml.devices.DefaultQubit):
    """As Lightning under MPI: each call is collective, and a state comes as one's own slice."""

    def __init__(self, wires, mpi=True, seed=None):
        if 2 ** (wires - 1) < WORLD.size:
            raise ValueError("Too many processes for these wires.")
        super().__init__(wires=wires, seed=seed)
        self._mpi = mpi

    def execute(self, circuits, execution_config=None):
        assert len(set(WORLD.allgather(str([(t.shots, len(t)) for t in circuits])))) == 1
        return tuple(
            np.split(r, WORLD.size)[WORLD.rank] if np.iscomplexobj(r) else r
            for r in super().execute(circuits, execution_config)
        )


def kernel(executor):
    states = [[qml.RY(x, 0), qml.CNOT([0, 1])] for x in POINTS]
    matrix = pu.fidelity_matrix(states, [0], [1], executor=executor)
    assert_allclose(matrix, np.cos((POINTS[:, None] - POINTS) / 2) ** 2, atol=1e-12)


def backends():
    def circuit(x):
        qml.StatePrep([0.6, 0.8], 0)
        qml.RY(x, 0)
        return pu.fidelity(qml.X(0), [0], delta=0)

    make = qml.device
    qml.device = lambda name, **options: (
        Sliced if name == "sliced" else lambda **o: make(name, **o)
    )(**options)
    for options in ({"backend": Sliced(4)}, {"backend": "sliced", "mpi": True}):
        device = qml.device("uhlmann.qubit", **options)
        node, angle = qml.QNode(circuit, device), 2 * np.arccos(0.6) + 0.3
        assert_allclose(node(0.3), np.sin(angle / 2) ** 2)
        assert_allclose(qml.grad(node)(qml.numpy.array(0.3)), np.sin(angle) / 2)
        assert len(set(WORLD.allgather(float(qml.set_shots(node, 10**6)(0.3))))) == 1
    for either in (device, Sliced(2)):
        found = pu.estimate_fidelity(
            qml.RY(1.5, 0), [1, 0], [0], [], delta=0.1, s_min=0.7, device=either
        )
        assert len(set(WORLD.allgather(found))) == 1


if __name__ == "__main__":
    if sys.argv[1] == "pool":
        kernel("mpi4py_pool")
    else:
        kernel("mpi4py_comm")
        backends()
    print("done")
