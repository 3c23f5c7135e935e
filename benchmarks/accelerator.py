"""Checks values and gradients on your GPU or cluster against the CPU, and prints the speed-up.

    python benchmarks/accelerator.py lightning.gpu
    mpiexec -n 4 python benchmarks/accelerator.py lightning.gpu --mpi --wires 26
    python benchmarks/accelerator.py torch:cuda
    python benchmarks/accelerator.py jax:gpu

The CPU's side is `uhlmann.qubit` as it comes, in the same framework and on one process. The exit
status is 1 if the two differ.
"""

import argparse
import sys

import numpy as np
import pennylane as qml
from _measure import measure

import pl_uhlmann as pu

TOLERANCE = 1e-8


def circuit(weights, target, system):
    """With two different matrices and a phase gate, which lightning.gpu would store."""
    wires = range(weights.shape[1])
    qml.StronglyEntanglingLayers(weights, wires)
    for k in range(2):
        qml.QubitUnitary(pu.random_unitary(2, seed=k), [k, k + 1])
    qml.ControlledPhaseShift(weights[0, 0, 0], [0, wires[-1]])
    return pu.fidelity(lambda: circuit_of_target(target), system, delta=0)


def circuit_of_target(weights):
    qml.StronglyEntanglingLayers(weights, range(weights.shape[1]))


def stepper(where, target, system, **options):
    """A function from the weights to the value and its gradient, as NumPy arrays."""
    framework, _, place = where.partition(":")
    backend = {} if framework in ("torch", "jax", "autograd") else {"backend": where, **options}
    node = qml.QNode(lambda w: circuit(w, target, system), qml.device("uhlmann.qubit", **backend))
    if framework == "jax":
        import jax

        jax.config.update("jax_enable_x64", True)
        both, device = jax.jit(jax.value_and_grad(node)), jax.devices(place or None)[0]
        return lambda weights: tuple(map(np.asarray, both(jax.device_put(weights, device))))

    def in_torch(weights):
        import torch

        tensor = torch.tensor(weights, device=place or "cuda", requires_grad=True)
        (value := node(tensor)).backward()
        return value.item(), tensor.grad.cpu().numpy()

    def in_autograd(weights):
        slopes = (gradient := qml.grad(node))(qml.numpy.array(weights))
        return gradient.forward, slopes

    return in_torch if framework == "torch" else in_autograd


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("where", nargs="?", default="lightning.kokkos")
    parser.add_argument("--mpi", action="store_true")
    parser.add_argument("--wires", type=int, default=20)
    given = parser.parse_args()
    if given.mpi:
        from mpi4py import MPI
    first, worst, rng = not given.mpi or MPI.COMM_WORLD.rank == 0, 0.0, np.random.default_rng(0)
    weights = rng.uniform(0, 2 * np.pi, (2, given.wires, 3))
    target = weights + 0.05 * rng.normal(size=weights.shape)
    for count in given.wires - 3, 3:
        step = stepper(given.where, target, range(count), **{"mpi": True} if given.mpi else {})
        there = measure(lambda step=step: step(weights))
        if first:
            framework = given.where.partition(":")[0]
            cpu = f"{framework if framework in ('torch', 'jax') else 'autograd'}:cpu"
            step = stepper(cpu, target, range(count))
            here = measure(lambda step=step: step(weights))
            gaps = [np.abs(a - b).max() for a, b in zip(there.value, here.value, strict=True)]
            worst = np.max([worst, *gaps])
            print(
                f"{count}+{given.wires - count} qubits: {there.seconds:.3f} s on {given.where}, "
                f"{here.seconds / there.seconds:.2f} times as fast as the CPU. The value differs "
                f"by {gaps[0]:.0e}, and the gradient by {gaps[1]:.0e}."
            )
    sys.exit(0 if worst < TOLERANCE else f"They differ by more than {TOLERANCE:g}.")


if __name__ == "__main__":
    main()
