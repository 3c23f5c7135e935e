"""Fidelity lost against copies or queries, for tomography and for the circuits, as size grows.

The two states have a purifying qubit and a fidelity near 0.8 at every size.
"""

from pathlib import Path

import matplotlib
import numpy as np
import pennylane as qml
from _measure import random_ket, registers

import pl_uhlmann as pu
from pl_uhlmann.circuits.matrices import Amplitudes
from pl_uhlmann.estimation.baselines.pauli_meter import PauliMeter
from pl_uhlmann.services.checkpoint import ShotLog
from pl_uhlmann.services.executor import Executor

matplotlib.use("Agg")
import matplotlib.pyplot as plt

GOAL = 0.01
rng = np.random.default_rng(0)


def reached(device, kets, n_a, states, **options):
    op = pu.UhlmannTransform(*states, *registers(n_a, 1), **options)
    ops = [qml.StatePrep(kets[0], range(n_a + 1)), op]
    tape = qml.tape.QuantumScript(ops, [qml.density_matrix(range(n_a + 1))])
    (state,) = qml.execute([tape], qml.device(device))
    return op.copies or op.queries, pu.math.fidelity(state, kets[1])


def curves(n_a):
    rho = random_ket(rng, n_a + 1)
    sigma = (rho + 0.5 * random_ket(rng, n_a + 1)).reshape(-1, 2) @ pu.random_unitary(1, seed=rng)
    kets = rho, sigma.ravel() / np.linalg.norm(sigma)
    best = pu.math.fidelity(*kets, system_dim=2**n_a)

    def by_tomography(copies):
        results = [
            pu.transform_by_tomography(*kets, *registers(n_a, 1), copies=copies, seed=seed)
            for seed in range(5 if n_a < 7 else 2)
        ]
        return results[0].copies, np.mean([result.fidelity for result in results])

    def by_copies(copies):
        states = list(map(pu.Copies, kets))
        tries = (
            reached("uhlmann.mixed", kets, n_a, states, degree=d, copies=copies)
            for d in (5, 9, 15, 25, 41, 81)
        )
        return max(tries, key=lambda point: point[1])

    def by_learning(copies):
        given = *map(pu.Copies, kets), *registers(n_a, 1)
        found = (pu.learn_transform(*given, shots=copies // 2, seed=seed) for seed in range(20))
        turned = (kets[0].reshape(-1, 2) @ one.unitary.T for one in found)
        return copies, np.mean([abs(np.vdot(kets[1], ket)) ** 2 for ket in turned])

    settings = 2 * 3 ** (n_a + 1)
    points = {
        "tomography, copies": [by_tomography(settings * 2**k) for k in range(11 - n_a - n_a // 5)],
        "learn_transform, copies": [by_learning(1000 * 2**k) for k in range(9)],
        "paper's circuit, queries": [
            reached("uhlmann.qubit", kets, n_a, kets, degree=d)
            for d in (3, 7, 11, 15, 23, 31, 63, 127)
        ],
    }
    if n_a < 5:  # past this it passes the greatest degree
        found = (
            pu.transform_by_metger_yuen(*kets, *registers(n_a, 1), delta=delta, seed=0)
            for delta in (0.8, 0.4, 0.2, 0.1, 0.03, 0.01)[: 6 if n_a == 1 else 4]
        )
        points["Metger–Yuen, queries"] = [(one.queries, one.fidelity) for one in found]
    if n_a < 7:  # past this its density matrices are too slow
        points["paper's circuit, copies"] = [by_copies(10**k) for k in range(2, 9)]
    return {
        name: np.array([(used, best - value) for used, value in p]) for name, p in points.items()
    }


def over_the_optimum(qubits, shots):
    """No method's mean infidelity from N copies of a pure state is much below (d − 1) / N."""
    meter = PauliMeter(Executor("uhlmann.qubit", ShotLog(None, 0)), tuple(range(qubits)), True)
    kets = [random_ket(rng, qubits) for _ in range(max(1, 400 // 3 ** (qubits - 1)))]
    losses = [1 - abs(np.vdot(meter.ket(Amplitudes(qubits, (k,)), shots), k)) ** 2 for k in kets]
    return np.mean(losses) * shots * 3**qubits / (2**qubits - 1)


figure, axes = plt.subplots(1, 4, figsize=(12, 3.4), sharex=True, sharey=True, layout="constrained")
colours = {}  # by name, since the panels share one legend and the later ones lack some curves
print(f"The least tried that lose under {GOAL} of F")
for ax, n_a in zip(axes, (1, 3, 5, 7), strict=True):
    row = []
    for name, points in curves(n_a).items():
        ax.loglog(*points.T, "o-", label=name, color=colours.setdefault(name, f"C{len(colours)}"))
        row.append(f"{name} {points[points[:, 1] < GOAL, 0].min(initial=np.inf):,.0f}")
    print(f"  {n_a}+1 qubits:", "; ".join(row), flush=True)
    ax.set(title=f"{n_a}+1 qubits", xlabel="copies or queries")
axes[0].set_ylabel("F minus the fidelity reached")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
figure.savefig(Path(__file__).parent.parent / "docs" / "tomography.png", dpi=110)
print("Tomography's infidelity over the optimum, on 2 to 7 qubits; target: 1.5")
for shots in 20, 10**5:
    ratios = (f"{over_the_optimum(qubits, shots):.2f}" for qubits in range(2, 8))
    print(f"  {shots:,} shots a setting:", *ratios, flush=True)
