"""What each estimator spends, and how that grows as delta falls."""

import numpy as np
from _measure import measure, random_ket, report

import pl_uhlmann as pu

rng = np.random.default_rng(0)
pairs = [(random_ket(rng, 2), random_ket(rng, 2), [0], [1]) for _ in range(20)]

print("One estimate at delta=0.01, 1+1 qubits, from cold")
report("iterative", measure(lambda: pu.estimate_fidelity(*pairs[0], delta=0.01, seed=0), 1))

print("Means over 20 random pairs at delta=0.01 and 95%, with no promise")
for method in ("iterative", "phase_estimation", "sampling", "spectral"):
    results = [pu.estimate_fidelity(*p, delta=0.01, method=method, seed=1) for p in pairs]
    means = {
        n: np.mean([getattr(r, n) for r in results]) for n in ("queries", "max_depth", "shots")
    }
    print(f"  {method:<18}", ", ".join(f"{name} {mean:,.0f}" for name, mean in means.items()))

print("Coverage of 95% intervals over 400 seeds, at F = 0, a random F and F = 1")
for method in ("iterative", "phase_estimation", "sampling"):
    shares = []
    for states in [([1, 0, 0, 0], [0, 0, 1, 0]), pairs[0][:2], pairs[0][:1] * 2]:
        root = pu.math.root_fidelity(*states, system_dim=2)
        results = [
            pu.estimate_fidelity(*states, [0], [1], delta=0.02, method=method, seed=s)
            for s in range(400)
        ]
        shares.append(
            np.mean([r.interval[0] - 1e-12 <= root <= r.interval[1] + 1e-12 for r in results])
        )
    print(f"  {method:<18}", *(f"{share:.3f}" for share in shares))

print("Exponent of 1/delta in real runs under s_min=0.4; the degree's logarithm is included")
kets = np.array([1, 0, 0, 1]) / np.sqrt(2), np.array([0.8, 0, 0, 0.6])
for states, deltas, methods in [
    (kets, np.geomspace(1e-4, 1e-2, 9), ("iterative", "phase_estimation", "sampling", "spectral")),
    (
        list(map(pu.Copies, kets)),
        0.04 / 2 ** np.arange(6),
        ("iterative", "collective", "phase_estimation"),
    ),
]:
    for method in methods:
        results = [
            pu.estimate_fidelity(
                *states, [0], [1], delta=d, s_min=0.4, method=method, seed=0, progress=False
            )
            for d in deltas
        ]
        used = np.array([float(r.queries + r.copies) for r in results])
        degrees = np.array([r.degree + 1 for r in results]) ** (2 if results[0].copies else 1)
        whole, net = (-np.polyfit(np.log(deltas), np.log(y), 1)[0] for y in (used, used / degrees))
        unit = "copies" if results[0].copies else "queries"
        print(f"  {unit:<8}{method:<18}{whole:.2f}, or {net:.2f} without the degree")
