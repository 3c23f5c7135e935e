"""What test_mpi.py runs under mpiexec. Lightning's wheels have no MPI, so a stand-in plays it."""

import contextlib
import io
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose

import pl_uhlmann as pu
from pl_uhlmann._report import progress_bar

sys.path.insert(0, str(Path(__file__).parent.parent / "support"))
from lightning_stand_in import StandIn, stand_in_by_name

WORLD = MPI.COMM_WORLD
POINTS = np.array([0.2, 0.9, 1.5, 2.8, 0.9])
qml.device = stand_in_by_name()


def kernel(executor):
    states = [[qml.RY(x, 0), qml.CNOT([0, 1])] for x in POINTS]
    matrix = pu.fidelity_matrix(states, [0], [1], executor=executor)
    assert_allclose(matrix, np.cos((POINTS[:, None] - POINTS) / 2) ** 2, atol=1e-12)


def distributed():
    for name in "lightning.kokkos", "lightning.gpu":
        yield qml.device("uhlmann.qubit", backend=name, mpi=True)
    yield qml.device("uhlmann.qubit", backend=StandIn("lightning.gpu", 7, mpi=True))


def chain(x, wires):
    for wire in range(wires):
        qml.Rot(0.2, x * (wire + 1), x, wire)
    for wire in range(wires - 1):
        qml.CNOT([wire, wire + 1])


def assert_as_on_one_process(circuit, device, differentiate=True):
    found, wanted = (qml.QNode(circuit, own) for own in (device, qml.device("uhlmann.qubit")))
    x = qml.numpy.array(0.4)
    assert_allclose(found(x), wanted(x), atol=1e-10)
    if differentiate:
        assert_allclose(qml.jacobian(found)(x), qml.jacobian(wanted)(x), atol=1e-9)


def fidelities():
    ket = np.random.default_rng(0).normal(size=(32, 2)) @ [1, 1j]
    cases = [
        (2, [0], lambda x: np.diag([0.8, 0.2]), 0),
        (5, [4, 0, 2], lambda x: ket / np.linalg.norm(ket), 0),
        (5, [3], lambda x: ket / np.linalg.norm(ket), 0.1),
        (5, [1], lambda x: [0.6, 0.8], 0),
        (5, [0, 1, 2, 3], lambda x: lambda: chain(x**2, 5), 0.1),
        (6, [1, 2], lambda x: lambda: chain(x**2, 4), 0),
    ]
    for device in distributed():
        for wires, system, target, delta in cases:

            def circuit(x, wires=wires, system=system, target=target, delta=delta):
                qml.StatePrep([0.6, 0.8], 0)
                chain(x, wires)
                return pu.fidelity(target(x), system, delta=delta)

            assert_as_on_one_process(circuit, device)
        node = qml.QNode(circuit, device, shots=10**6)
        assert len(set(WORLD.allgather(float(node(0.3))))) == 1


def other_measurements():
    measurements = [
        lambda: qml.purity(0),
        lambda: qml.probs([0, 2]),
        lambda: qml.vn_entropy([0]),
        lambda: qml.expval(qml.Projector([1], 0)),
        lambda: (qml.expval(qml.X(0)), pu.fidelity(np.eye(2) / 2, [1], delta=0)),
        lambda: qml.density_matrix([1, 0]),
        qml.state,
    ]
    device = next(distributed())
    for k, measure in enumerate(measurements):
        assert_as_on_one_process(lambda x, m=measure: (chain(x, 3), m())[1], device, k < 4)
    with pytest.raises(qml.exceptions.DeviceError, match="one process's slice"):
        qml.QNode(lambda: qml.probs(op=qml.measure(0)), device)()
    with pytest.raises(qml.exceptions.WireError, match="with more wires"):
        small = qml.device("uhlmann.qubit", backend=StandIn("lightning.kokkos", 2, mpi=True))
        qml.QNode(lambda: (chain(0.3, 2), qml.expval(qml.Z(0)))[1], small)()
    with pytest.raises(MemoryError, match=f"in {WORLD.size} of {WORLD.size} processes"):
        qml.QNode(lambda: (chain(0.3, 50), pu.fidelity([1, 0], [0], delta=0))[1], device)()


def estimators(folder):
    rho, sigma = [qml.RY(1.0, 0), qml.CNOT([0, 1]), qml.RX(2.0, 1)], np.eye(2) / 2
    path = Path(folder) / f"from process {WORLD.rank}"
    for device in next(distributed()), StandIn("lightning.kokkos", 4, mpi=True):
        learned = pu.learn_transform(rho, sigma, [0], [1], shots=20_000, device=device)
        assert abs(learned.fidelity - (1 + np.sin(1.0)) / 2) < 0.03
        pair = qml.RY(1.5, 0), [1, 0], [0], []
        found = pu.estimate_fidelity(*pair, delta=0.1, s_min=0.7, device=device)
        assert len(set(WORLD.allgather((found, learned.unitary.tobytes())))) == 1
    runs = [pu.measure_paulis(rho, 0, shots=300, device=device, checkpoint=path) for _ in range(2)]
    assert runs[0] == runs[1] and path.exists() == (WORLD.rank == 0)
    with pytest.raises(ValueError, match="cannot be written"):
        pu.measure_paulis(rho, 0, shots=300, device=device, checkpoint=path.parent / "no" / "run")
    with contextlib.redirect_stderr(io.StringIO()), progress_bar(True, "shots") as bar:
        assert bar.disable == (WORLD.rank > 0)


def memory():
    """The stand-in's own vectors, in units of a whole one, come to about 5 / processes."""
    for system in range(14), range(3):

        @qml.qnode(qml.device("uhlmann.qubit", backend="lightning.gpu", mpi=True))
        def circuit(x, system=system):
            chain(x, 17)
            return pu.fidelity(lambda: chain(0.33, 17), system, delta=0)

        tracemalloc.start()
        qml.grad(circuit)(qml.numpy.array(0.3))
        assert tracemalloc.get_traced_memory()[1] / (16 * 2**17) < 10 / WORLD.size + 1
        tracemalloc.stop()


if __name__ == "__main__":
    if sys.argv[1] == "pool":
        kernel("mpi4py_pool")
    else:
        kernel("mpi4py_comm")
        fidelities()
        other_measurements()
        estimators(sys.argv[2])
        memory()
    print("done")
