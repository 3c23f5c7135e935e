"""Each process's peak memory for a value and gradient, under a real mpiexec on this machine.

Lightning's wheels have no MPI, so the tests' stand-in plays it, and holds only its own slice.
Target: the peak above the imports nearly halves with each doubling of the processes.
"""

import os
import resource
import subprocess
import sys
from pathlib import Path

WIRES = 23


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def run(name, system):
    import pennylane as qml
    from mpi4py import MPI

    import pl_uhlmann as pu

    sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "support"))
    from lightning_stand_in import stand_in_by_name

    qml.device, world = stand_in_by_name(), MPI.COMM_WORLD

    def state(x):
        qml.Identity(range(WIRES))
        for wire in 0, 2, WIRES - 4:
            qml.RY(x, wire)
            qml.CNOT([wire, WIRES - 1 - wire])

    @qml.qnode(qml.device("uhlmann.qubit", backend=name, mpi=True))
    def circuit(x):
        state(x)
        return pu.fidelity(lambda: state(0.9), range(system), range(system, WIRES), delta=0)

    before, slope = peak(), qml.grad(circuit)(qml.numpy.array(0.7))
    most = max(world.allgather(peak() - before))
    if world.rank == 0:
        print(f"  {world.size} processes: {most:5.0f} MB each, gradient {slope:.9f}")


if sys.argv[1:]:
    run(sys.argv[1], int(sys.argv[2]))
else:
    launch = [Path(sys.executable).parent / "mpiexec", "-host", "localhost", "-n"]
    for name, system in ("lightning.kokkos", WIRES - 3), ("lightning.gpu", 3):
        print(f"{system}+{WIRES - system} qubits, by the rules of {name}", flush=True)
        for count in "124":
            command = [*launch, count, sys.executable, __file__, name, str(system)]
            subprocess.run(command, check=True, env=os.environ | {"OMP_NUM_THREADS": "1"})
