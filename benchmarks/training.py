"""A value and its gradient at delta=0, against stock PennyLane and TensorCircuit-NG.

Stock is qml.density_matrix with qml.math.fidelity. TensorCircuit-NG has no fidelity of mixed states
that is worth timing, and gets the fastest by hand: one SVD, or one eigenproblem on the target's
factor. Each contestant runs in a fresh process, so that its first call and its peak memory are its
own. Name sections to run only those, as in `training.py jitted eager`.
"""

import json
import resource
import subprocess
import sys
import time
from typing import NamedTuple

import numpy as np
import pennylane as qml

import pl_uhlmann as pu

RATE = 0.01  # of depolarising noise, on every wire after every layer


class Row(NamedTuple):
    """`traced` wires are traced out. With none the circuit is noisy, and `rank` is the target's."""

    framework: str
    system: int
    traced: int
    peer: str | None
    target: str
    layers: int = 4
    ansatz: str = "chain"
    batch: int = 0
    rank: int = 0

    def __str__(self):
        size = f"{self.system}+{self.traced}" if self.traced else f"{self.system} noisy"
        more = f", batch {self.batch}" * bool(self.batch) + f", rank {self.rank}" * bool(self.rank)
        return f"{self.framework}, {size}, {self.layers} {self.ansatz} layers{more}"


TC, STOCK = "TensorCircuit-NG", "stock"
SIZES = (11, 3), (16, 4), (4, 0), (6, 0), (8, 0)
SECTIONS = {
    "jitted": [Row("jit", *size, TC, "1.5") for size in SIZES],
    "other_circuits": [
        # The peer compiles for over 8 minutes at 8+2 and 16 layers, so these are no deeper.
        Row("jit", 6, 2, TC, "", 8),
        Row("jit", 4, 0, TC, "", 16),
        Row("jit", 8, 2, TC, "", 2, "entangling"),
        Row("jit", 4, 2, TC, "", 4, "entangling"),
        Row("jit", 6, 0, TC, "", 4, "entangling"),
    ],
    "stock": [
        Row("jit", 2, 2, STOCK, "1"),
        Row("jit", 2, 2, STOCK, "1", 2, "entangling"),
        Row("jit", 2, 0, STOCK, "1"),
        Row("jit", 6, 2, STOCK, "4", 2, "entangling"),
        Row("jit", 8, 2, STOCK, "50", 2, "entangling"),
        Row("jit", 6, 2, STOCK, "4", 2, "entangling", 32),
    ],
    "eager": [
        Row("autograd", 8, 0, STOCK, "15"),
        Row("torch", 8, 0, STOCK, "4"),
        Row("autograd", 2, 2, STOCK, "1", 2, "entangling"),
        Row("torch", 2, 2, STOCK, "1", 2, "entangling", 32),
    ],
    "large": [
        Row("autograd", n, 0, None, t, rank=4) for n, t in ((12, "under 6 GB"), (13, "runs"))
    ],
    "depth": [Row("autograd", 12, 4, None, "12 times as long", depth) for depth in (40, 400)],
    "kernel": [Row("kernel", 2, 2, STOCK, "1", 2, "entangling", 200)],
}


def pairs(row, layer):
    wires = row.system + row.traced
    if row.ansatz == "chain":
        return [(k, k + 1) for k in range(layer % 2, wires - 1, 2)]
    return [(k, (k + 1 + layer % (wires - 1)) % wires) for k in range(wires)]


def gates(row, weights):
    wires = range(row.system + row.traced)
    if row.ansatz == "entangling" and row.traced:
        qml.StronglyEntanglingLayers(weights, wires)
        return
    for layer in range(row.layers):
        if row.ansatz == "entangling":
            reach = [1 + layer % (len(wires) - 1)]
            qml.StronglyEntanglingLayers(weights[layer : layer + 1], wires, reach)
        else:
            for wire in wires:
                qml.RY(weights[layer, wire, 0], wire)
                qml.RZ(weights[layer, wire, 1], wire)
            for pair in pairs(row, layer):
                qml.CNOT(pair)
        for wire in () if row.traced else wires:
            qml.DepolarizingChannel(RATE, wire)


def target_factor(row):
    """Y, for the target Y Y†."""
    columns = row.rank or 2 ** (row.traced or row.system)
    factor = np.random.default_rng(1).normal(size=(2**row.system, columns, 2)) @ [1, 1j]
    return factor / np.linalg.norm(factor)


def ours(row):
    factor = target_factor(row)
    target = factor.ravel() if row.rank or row.system > 8 else factor @ factor.conj().T

    @qml.qnode(qml.device("uhlmann.qubit"))
    def circuit(weights):
        gates(row, weights)
        return pu.fidelity(target, range(row.system), delta=0)

    return circuit


def stock_state(row):
    @qml.qnode(qml.device("default.qubit" if row.traced else "default.mixed"))
    def circuit(weights):
        gates(row, weights)
        return qml.density_matrix(range(row.system))

    return circuit


def stock(row):
    factor, state = target_factor(row), stock_state(row)
    target = factor @ factor.conj().T

    def cost(weights):
        rho = state(weights)
        return qml.math.fidelity(rho, qml.math.convert_like(target, rho))

    return cost


def tensorcircuit(row):
    import jax.numpy as jnp
    import tensorcircuit as tc

    tc.set_backend("jax")
    tc.set_dtype("complex128")
    factor, wires = target_factor(row), row.system + row.traced

    def cost(weights):
        circuit = (tc.Circuit if row.traced else tc.DMCircuit)(wires)
        turns = (
            [circuit.ry, circuit.rz]
            if row.ansatz == "chain"
            else [circuit.rz, circuit.ry, circuit.rz]
        )
        for layer in range(row.layers):
            for wire in range(wires):
                for k, turn in enumerate(turns):
                    turn(wire, theta=weights[layer, wire, k])
            for pair in pairs(row, layer):
                circuit.cnot(*pair)
            for wire in range(0 if row.traced else wires):
                circuit.depolarizing(wire, px=RATE / 3, py=RATE / 3, pz=RATE / 3)
        if row.traced:
            overlap = circuit.state().reshape(len(factor), -1).conj().T @ factor
            return jnp.linalg.svd(overlap, compute_uv=False).sum() ** 2
        squares = jnp.linalg.eigvalsh(factor.conj().T @ circuit.densitymatrix() @ factor)
        return jnp.sqrt(jnp.maximum(squares, 1e-30)).sum() ** 2

    return cost


def kernel(who, row, weights):
    if who == "ours":
        states = [lambda w=w: gates(row, w) for w in weights]
        registers = range(row.system), range(row.system, row.system + row.traced)
        return pu.fidelity_matrix(states, *registers, progress=False)[0, 1]
    states = stock_state(row)(weights)  # broadcast by hand
    rows = [qml.math.fidelity(states[k], states[k:]) for k in range(len(states))]
    return rows[0][1]


def weights_of(row):
    shape = (row.layers, row.system + row.traced, 2 if row.ansatz == "chain" else 3)
    return np.random.default_rng(0).uniform(0, 2 * np.pi, (row.batch,) * bool(row.batch) + shape)


def step(who, row):
    """A function that takes one step, and returns the value."""
    if row.framework == "kernel":
        weights = weights_of(row)
        return lambda: kernel(who, row, weights)
    if row.framework == "jit":
        import jax

        jax.config.update("jax_enable_x64", True)
    return step_of({"ours": ours, STOCK: stock, TC: tensorcircuit}[who](row), row)


def step_of(cost, row):
    weights = weights_of(row)
    if row.framework == "autograd":
        gradient = qml.grad(cost)
        return lambda: (gradient(qml.numpy.array(weights)), gradient.forward)[1]
    if row.framework == "torch":
        import torch

        tensor = torch.tensor(weights, requires_grad=True)
        return lambda: ((value := cost(tensor).sum()).backward(), value.detach())[1]
    import jax

    both = jax.value_and_grad(cost)
    function, array = jax.jit(jax.vmap(both) if row.batch else both), jax.numpy.array(weights)
    return lambda: jax.block_until_ready(function(array))[0]


def timed(function):
    """The first call and the median of the later ones in seconds, the peak in MB, and the value."""
    times, deadline = [], None
    while len(times) < 4 - (sum(times) > 20) or time.perf_counter() < deadline:
        start = time.perf_counter()
        value = function()
        times.append(time.perf_counter() - start)
        deadline = deadline or time.perf_counter() + 1.5
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return times[0], float(np.median(times[1:])), peak, float(np.sum(np.asarray(value)))


def in_a_process(who, row):
    command = [sys.executable, "-W", "ignore", __file__, json.dumps([who, *row])]
    return json.loads(
        subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.splitlines()[-1]
    )


def report(row):
    first, median, peak, value = in_a_process("ours", row)
    line = f"  {row!s:<48}{1e3 * median:10.3f} ms, first {first:5.1f} s, {peak:5.0f} MB"
    if row.peer:
        other = in_a_process(row.peer, row)
        line += (
            f" | {row.peer}: {1e3 * other[1]:9.3f} ms, first {other[0]:5.1f} s | "
            f"{other[1] / median:.2f} times as fast, values {abs(value - other[3]):.0e} apart"
        )
    print(line + f" (target: {row.target})" * bool(row.target), flush=True)


if __name__ == "__main__" and sys.argv[1:] and sys.argv[1].startswith("["):
    who, *fields = json.loads(sys.argv[1])
    print(json.dumps(timed(step(who, Row(*fields)))))
elif __name__ == "__main__":
    for name in sys.argv[1:] or SECTIONS:
        print(name.replace("_", " ").capitalize())
        for row in SECTIONS[name]:
            report(row)
