"""The spectral method against the iterative one: its queries, its coverage and where it loses."""

import numpy as np
from _measure import random_ket

import pl_uhlmann as pu

rng = np.random.default_rng(0)


def estimate(first, second, qubits, method, seed=0):
    wires = range(qubits), range(qubits, 2 * qubits)
    options = {"delta": 0.01, "method": method, "seed": seed, "progress": False}
    return pu.estimate_fidelity(first, second, *wires, **options)


print("One random pair at delta=0.01 and 95%, with no promise")
for qubits in 1, 2, 3, 4:
    kets = random_ket(rng, 2 * qubits), random_ket(rng, 2 * qubits)
    new, old = (estimate(*kets, qubits, method) for method in ("spectral", "iterative"))
    cost = pu.estimate_cost(qubits, qubits, delta=0.01, method="spectral")
    print(
        f"  {qubits}+{qubits}: {new.queries:,} queries against {old.queries:,}, depth against "
        f"{old.max_depth:,}, on {cost.qubits} wires or {cost.qubits_without_reset} without resets"
    )

print("A mixed state of 2+2 qubits and a pure one")
mixed, pure = random_ket(rng, 4), random_ket(rng, 2)
for method in "iterative", "spectral":
    print(f"  {method:<10}{estimate(mixed, pure, 2, method).queries:,}")

print("The fewest purifying qubits at which the iterative method is priced lower")
for name, system, promise in [
    ("as many system qubits", None, {}),
    ("one system qubit", 1, {}),
    ("rank=2", None, {"rank": 2}),
    ("s_min=0.1", None, {"s_min": 0.1}),
]:
    for qubits in range(2, 20):
        totals = pu.estimate_cost(system or qubits, qubits, delta=0.01, **promise).methods
        if totals["iterative"] < totals["spectral"]:
            print(f"  {name:<24}{qubits}")
            break

print("Coverage of 95% intervals over 2,000 seeds at 2+2 qubits")
low_rank = np.kron(random_ket(rng, 3), [1, 0])
for name, pair in {
    "F = 0": lambda: (np.kron([1, 0], random_ket(rng, 3)), np.kron([0, 1], random_ket(rng, 3))),
    "F = 1": lambda: (random_ket(rng, 4),) * 2,
    "rank 2": lambda: (low_rank, random_ket(rng, 4)),
    "random": lambda: (random_ket(rng, 4), random_ket(rng, 4)),
}.items():
    covered = 0
    for seed in range(2000):
        kets = pair()
        root = np.linalg.norm(kets[0].reshape(4, 4).conj().T @ kets[1].reshape(4, 4), "nuc")
        low, high = estimate(*kets, 2, "spectral", seed).interval
        covered += low - 1e-12 <= root <= high + 1e-12
    print(f"  {name:<8}{covered / 2000:.3f}")
