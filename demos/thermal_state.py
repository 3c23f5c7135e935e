"""Learn a thermal state of the transverse-field Ising model by maximising pu.fidelity.

Every step runs the whole gate-level circuit on lightning.qubit. Run it with `make demo`.
"""

import sys

import matplotlib
import numpy as np
import pennylane as qml
from scipy.linalg import expm
from tqdm import trange

import pl_uhlmann as pu

matplotlib.use("Agg")
import matplotlib.pyplot as plt

SYSTEM, PURIFYING = [0, 1], [2, 3]
STEPS, DEGREE = 60, 61

hamiltonian = qml.matrix(-qml.Z(0) @ qml.Z(1) - qml.X(0) - qml.X(1)).real
gibbs = expm(-0.7 * hamiltonian)
gibbs /= np.trace(gibbs)


def ansatz(weights):
    """Choose four probabilities, copy them to the purifying wires, and rotate the system."""
    qml.RY(weights[0], 0)
    qml.RY(weights[1], 1)
    qml.CRY(weights[2], [0, 1])
    qml.CNOT([0, 2])
    qml.CNOT([1, 3])
    for layer in weights[3:].reshape(-1, 2):
        qml.RY(layer[0], 0)
        qml.RY(layer[1], 1)
        qml.CNOT([0, 1])


@qml.qnode(qml.device("lightning.qubit"))
def measured(weights):
    ansatz(weights)
    return pu.fidelity(gibbs, SYSTEM, PURIFYING, degree=DEGREE)


@qml.qnode(qml.device("default.qubit"))
def reduced_state(weights):
    ansatz(weights)
    return qml.density_matrix(SYSTEM)


weights = qml.numpy.array(np.random.default_rng(1).uniform(0, np.pi, 9))
optimiser = qml.AdamOptimizer(0.15)
history = []
for _ in (bar := trange(STEPS, desc="training")):
    exact = float(pu.math.fidelity(reduced_state(weights), gibbs))
    weights, loss = optimiser.step_and_cost(lambda w: -measured(w), weights)
    history.append((-loss, exact))
    bar.set_postfix_str(f"measured {-loss:.4f}, exact {exact:.4f}")

figure, ax = plt.subplots(figsize=(6.4, 3.6), layout="constrained")
ax.plot(history, label=[f"measured by the circuit (degree {DEGREE})", "exact"])
ax.set(xlabel="step", ylabel="fidelity F", title="Learning a two-qubit Ising thermal state")
ax.legend()
figure.savefig("thermal_state.png", dpi=150)

value, exact = history[-1]
print(f"Measured fidelity {value:.4f}, exact fidelity {exact:.4f}. Saved thermal_state.png.")
sys.exit(exact <= 0.98)
