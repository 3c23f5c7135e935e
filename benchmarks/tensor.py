"""Matrix product states: against state vectors, against default.tensor alone, and by length."""

import time

import numpy as np
import pennylane as qml
from _measure import measure, report

import pl_uhlmann as pu

LAYERS = 8


def brickwork(weights):
    for depth in range(LAYERS):
        layer = weights[depth]
        for wire in range(len(layer)):
            qml.RY(layer[wire], wire)
        for wire in range(depth % 2, len(layer) - 1, 2):
            qml.CNOT([wire, wire + 1])


def nearby(wires):
    rng = np.random.default_rng(wires)
    target = rng.uniform(0, 2 * np.pi, (LAYERS, wires))
    return target + rng.normal(0, 0.3 / np.sqrt(wires), target.shape), target


def calls(wires, system, backend="mps"):
    """The value, and the value with its derivatives in the body's angles."""
    body, target = nearby(wires)

    @qml.qnode(qml.device("uhlmann.qubit", backend=backend))
    def circuit(weights):
        brickwork(weights)
        return pu.fidelity(lambda: brickwork(target), system, delta=0)

    return lambda: circuit(body), lambda: qml.grad(circuit)(qml.numpy.array(body))


def two_states(wires):
    """The gates alone, with nothing measured."""
    for weights in nearby(wires):
        device = qml.device("default.tensor", wires=wires, method="mps")
        device.execute(qml.tape.make_qscript(brickwork)(weights))


def timed(function, repeats=3):
    """With processor time in place of the clock's, which other work on the machine would spoil."""
    spent = []

    def counted():
        start = time.process_time()
        value = function()
        spent.append(time.process_time() - start)
        return value

    return measure(counted, repeats)._replace(seconds=min(spent))


if __name__ == "__main__":
    print("8+8 qubits, against Lightning")
    ours, theirs = (calls(16, range(8), name) for name in ("default.tensor", "lightning.qubit"))
    for name, first, second in zip(("value", "gradient"), ours, theirs, strict=True):
        print(f"  {name} differs by {np.abs(first() - second()).max():.1e}")

    print("100 qubits")
    base = timed(lambda: two_states(100))
    report("the two states on default.tensor", base)
    layouts = {
        "half": range(50),
        "window of 20": range(40, 60),
        "3 purifying wires": sorted(set(range(100)) - {10, 50, 90}),
        "3 system wires": [10, 50, 90],
    }
    for layout, system in layouts.items():
        for name, call in zip(("value", "800 derivatives"), calls(100, system), strict=True):
            run = timed(call, 3 if layout == "half" else 1)
            report(f"{layout}: {name}", run, f"{run.seconds / base.seconds:.2f} times that")

    print("Half of the chain, by length")
    for wires in (100, 300, 1000):
        for name, call in zip(("value", "gradient"), calls(wires, range(wires // 2)), strict=True):
            run = timed(call, 1)
            report(f"{wires} qubits: {name}", run, f"{1e3 * run.seconds / wires:.1f} ms a qubit")
