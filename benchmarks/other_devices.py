"""A fidelity on simulators that are not ours: from their state, and by the long circuit."""

import statistics
import time
from functools import partial

import numpy as np
import pennylane as qml
from _measure import layers, random_weights

import pl_uhlmann as pu


def medians(*functions, rounds):
    """Interleaved, so that a slow spell of the machine meets them all alike."""
    times = [[] for _ in functions]
    for _ in range(rounds + 1):
        for own, function in zip(times, functions, strict=True):
            start = time.perf_counter()
            function()
            own.append(time.perf_counter() - start)
    return [statistics.median(own[1:]) for own in times]


def problem(system, purifying, noise=0.0, **options):
    width = system + purifying
    body, target = random_weights(width)

    def circuit(weights):
        layers(weights)
        for wire in range(width) if noise else ():
            qml.DepolarizingChannel(noise, wire)
        return pu.fidelity(lambda: layers(target), range(system), **options)

    return circuit, qml.numpy.array(body)


print("delta=0, value and gradient, in ms: on the device, as the backend of ours, and ours alone")
for name, sizes, noise in [
    ("default.qubit", [(2, 2), (8, 4), (12, 4)], 0.0),
    ("lightning.qubit", [(2, 2), (8, 4), (16, 4)], 0.0),
    ("default.mixed", [(2, 2), (6, 2)], 0.01),
]:
    for size in sizes:
        circuit, weights = problem(*size, noise, delta=0)
        hosted = "uhlmann.mixed" if noise else "uhlmann.qubit"
        options = {} if noise else {"backend": name}
        devices = qml.device(name), qml.device(hosted, **options), qml.device("uhlmann.qubit")
        steps = [partial(qml.grad(qml.QNode(circuit, device)), weights) for device in devices]
        assert np.allclose(steps[0](), steps[2](), atol=1e-6)
        own, backend, ours = medians(*steps, rounds=5)
        print(
            f"  {name:<16}{size[0]:>3}+{size[1]} {1e3 * own:9.1f} {1e3 * backend:9.1f} "
            f"{1e3 * ours:9.1f}   {own / backend:.2f} and {own / ours:.1f} times their times",
            flush=True,
        )

print("The long circuit at 2+2 and delta=0.05 on lightning.qubit, in s: plain gates, and matrices")
circuit, weights = problem(2, 2, delta=0.05)
fused = qml.QNode(circuit, qml.device("lightning.qubit"))
plain = pu.expand_fidelity(fused)
for label, wrap in ("value", lambda qnode: qnode), ("gradient", qml.grad):
    assert np.allclose(wrap(plain)(weights), wrap(fused)(weights))
    slow, quick = medians(*(partial(wrap(q), weights) for q in (plain, fused)), rounds=9)
    print(f"  {label:<10}{slow:7.3f} {quick:7.3f}   {slow / quick:.1f} times faster")
