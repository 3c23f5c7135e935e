"""Degrees, phase angles, the quality of gradients, and the time that an import takes."""

import subprocess
import sys

import numpy as np
import pennylane as qml
from _measure import layers, measure, random_weights, report

import pl_uhlmann as pu

print("Degree, and the paper's")
for delta, promise in [(0.05, {"rank": 2}), (0.01, {"rank": 4}), (0.001, {"s_min": 0.1})]:
    cost = pu.transform_cost(5, 5, delta=delta, **promise)
    print(f"  delta={delta}, {promise}: {cost.degree:,} and {cost.paper['degree']:,}")

print("Polynomial, certificate and verified phases, from cold")
for degree, solver in [
    (201, "pyqsp"),
    (201, "nlft"),
    (2001, "nlft"),
    (20_001, "nlft"),
    (100_001, "nlft"),
]:
    run = measure(lambda d=degree, s=solver: pu.qsp.sign_polynomial(rank=4, degree=d).phases(s), 1)
    report(f"degree {degree:,}, {solver}", run, f"residual {run.value.residual:.0e}")


def slope(weights, **options):
    @qml.qnode(qml.device("uhlmann.qubit"))
    def circuit(own):
        layers(own)
        return pu.fidelity(lambda: layers(weights[1]), [0, 1], [2, 3], **options)

    return qml.grad(circuit)(qml.numpy.array(weights[0]))


print("Relative distance from the gradient of F: median and worst of 30 pairs of 2+2 qubits")
pairs = np.random.default_rng(0).uniform(0, 2 * np.pi, (30, *random_weights(4).shape))
exact = [slope(pair, delta=0) for pair in pairs]
for options in [{"degree": 21}, {"degree": 61}, {"delta": 0.05}, {"delta": 0.01}, {"delta": 0.001}]:
    row = []
    for gradient in ("circuit", "envelope"):
        gaps = [
            np.linalg.norm(slope(pair, gradient=gradient, **options) - true) / np.linalg.norm(true)
            for pair, true in zip(pairs, exact, strict=True)
        ]
        row.append(f"{gradient} {np.median(gaps):.1e} {max(gaps):.1e}")
    print(f"  {options!s:<18}", "   ".join(row))

PROGRAM = "import pennylane, time; t = time.time(); import pl_uhlmann; print(time.time() - t)"
added = min(float(subprocess.check_output([sys.executable, "-c", PROGRAM])) for _ in range(3))
print(f"Importing pl_uhlmann after PennyLane adds {added:.3f} s; target: under 0.3 s")
