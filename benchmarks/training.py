"""A value and its gradient at delta=0, against qml.density_matrix with qml.math.fidelity.

Each contestant runs in a fresh process, so that its first call and its peak memory are its own.
"""

import json
import resource
import subprocess
import sys
import time

import numpy as np
import pennylane as qml
from _measure import layers, random_weights, registers

import pl_uhlmann as pu

ROWS = [
    ("jit", 2, 2, None, 0.8),
    ("jit", 2, 2, 32, 0.8),
    ("jit", 6, 2, None, 4),
    ("jit", 6, 2, 32, 4),
    ("jit", 8, 2, None, 50),
    ("jit", 8, 2, 32, 50),
    ("torch", 2, 2, None, None),
    ("torch", 2, 2, 32, 1),
    ("autograd", 2, 2, None, None),
    ("kernel", 2, 2, 200, 1),
    ("kernel, stock broadcast", 2, 2, 200, None),
]


def reduced(n_a):
    @qml.qnode(qml.device("default.qubit"))
    def circuit(weights):
        layers(weights)
        return qml.density_matrix(range(n_a))

    return circuit


def cost(who, n_a, n_b):
    target = reduced(n_a)(random_weights(n_a + n_b)[1])
    if who == "stock":
        state = reduced(n_a)
        return lambda w: qml.math.fidelity(state(w), qml.math.convert_like(target, w))

    @qml.qnode(qml.device("uhlmann.qubit"))
    def circuit(weights):
        layers(weights)
        return pu.fidelity(target, *registers(n_a, n_b), delta=0)

    return circuit


def kernel(who, weights, n_a, n_b, broadcast):
    if who == "ours":
        states = [lambda w=w: layers(w) for w in weights]
        return pu.fidelity_matrix(states, *registers(n_a, n_b), progress=False)
    circuit = reduced(n_a)
    states = circuit(weights) if broadcast else np.array(list(map(circuit, weights)))
    return [qml.math.fidelity(states[k], states[k:]) for k in range(len(states))]


def step(who, framework, n_a, n_b, batch):
    shape = (*([batch] if batch else []), 2, n_a + n_b, 3)
    weights = np.random.default_rng(0).uniform(0, 2 * np.pi, shape)
    if framework.startswith("kernel"):
        return lambda: kernel(who, weights, n_a, n_b, broadcast="broadcast" in framework)
    if framework == "autograd":
        function = qml.grad(cost(who, n_a, n_b))
        return lambda: function(qml.numpy.array(weights))
    if framework == "torch":
        import torch

        function, tensor = cost(who, n_a, n_b), torch.tensor(weights, requires_grad=True)
        return lambda: function(tensor).sum().backward()
    import jax

    jax.config.update("jax_enable_x64", True)
    function = jax.value_and_grad(cost(who, n_a, n_b))
    function, array = jax.jit(jax.vmap(function) if batch else function), jax.numpy.array(weights)
    return lambda: jax.block_until_ready(function(array))


def timed(function):
    times, deadline = [], None
    while len(times) < 3 or time.perf_counter() < deadline:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
        deadline = deadline or time.perf_counter() + 1
    return times[0], float(np.median(times[1:])), resource.getrusage(0).ru_maxrss / 1e3


def in_a_process(who, row):
    command = [sys.executable, "-W", "ignore", __file__, json.dumps([who, *row])]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


if __name__ == "__main__" and sys.argv[1:] and sys.argv[1].startswith("["):
    print(json.dumps(timed(step(*json.loads(sys.argv[1])))))
elif __name__ == "__main__":
    print("ours / stock: median call in ms, first call in s, peak MB")
    for *row, target in [ROWS[int(k)] for k in sys.argv[1:]] or ROWS:
        (first, ours, memory), (first_0, stock, memory_0) = (
            in_a_process(who, row) for who in ("ours", "stock")
        )
        print(
            f"  {row[0]:<9}{row[1]}+{row[2]} batch {row[3] or 1:<4}"
            f"{1e3 * ours:9.3f} /{1e3 * stock:9.3f} = {stock / ours:6.1f}x (target {target})  "
            f"{first:5.2f} /{first_0:5.2f} = {first / first_0:.2f}  {memory:5.0f} /{memory_0:5.0f}",
            flush=True,
        )
