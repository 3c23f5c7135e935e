"""The degree that `find_degree` certifies, against the default and the least that would do."""

import numpy as np
import pennylane as qml
from _measure import random_ket, registers
from scipy.linalg import svdvals
from scipy.sparse.linalg import eigsh

import pl_uhlmann as pu

DELTA = 0.02


def ising_ground_state(sites, field):
    bonds = qml.sum(*(qml.Z(k) @ qml.Z(k + 1) for k in range(sites - 1)))
    energy = (-bonds - field * qml.sum(*map(qml.X, range(sites)))).sparse_matrix(range(sites))
    # A symmetric start keeps the search among the even states, where the ground state is.
    return eigsh(energy.real, 1, which="SA", v0=np.ones(2**sites))[1][:, 0]


def loss(kets, half, degree):
    values = svdvals(kets[1].reshape(2**half, -1).T @ kets[0].reshape(2**half, -1).conj())
    response = pu.qsp.sign_polynomial(degree=degree, rank=2**half).phases().response(values)
    return values.sum() ** 2 - abs(values @ response) ** 2


print(f"Open Ising chains of 8+8 qubits at delta={DELTA}, over 10 seeds")
for fields, target in [((0.9, 1.1), 150), ((0.5, 2.0), 500)]:
    kets = [ising_ground_state(16, field) for field in fields]
    given, device = (*kets, *registers(8, 8)), qml.device("uhlmann.qubit")
    found = [pu.find_degree(*given, delta=DELTA, device=device, seed=k) for k in range(10)]
    degrees = [one.degree for one in found]
    needed = next(d for d in range(1, 999, 2) if loss(kets, 8, d) <= DELTA)
    auto, fixed = (
        np.mean(
            [
                pu.estimate_fidelity(
                    *given, delta=DELTA / 2, degree=d, seed=k, device=device
                ).queries
                for k in range(10)
            ]
        )
        for d in ("auto", None)
    )
    print(
        f"  fields {fields}: degree {min(degrees)} to {max(degrees)} (target {target}), default "
        f"{pu.transform_cost(8, 8, delta=DELTA).degree:,}, least {needed}; search "
        f"{np.mean([one.queries for one in found]):.2g} queries; estimate {auto:.2g} against "
        f"{fixed:.2g}, {fixed / auto:.0f}x fewer",
        flush=True,
    )

print("Coverage of the bound at 95%, on 3+3 qubits at delta=0.05 over 200 seeds")
rng, rows = np.random.default_rng(0), np.repeat(np.arange(8), 8)
first, second = random_ket(rng, 6), random_ket(rng, 6)
cases = {
    "decaying": (first * 0.4**rows, (first + 0.3 * second) * 0.4**rows),
    "random": (first, second),
    "flat": (np.eye(8).ravel(), pu.random_unitary(3, seed=1).ravel()),
    "orthogonal": (first * (rows < 4), second * (rows >= 4)),
}
for name, kets in cases.items():
    kets, device = [ket / np.linalg.norm(ket) for ket in kets], qml.device("uhlmann.qubit")
    found = [
        pu.find_degree(*kets, *registers(3, 3), delta=0.05, seed=k, device=device)
        for k in range(200)
    ]
    held = np.mean([loss(kets, 3, one.degree) <= one.error_bound <= 0.05 for one in found])
    print(f"  {name}: {held:.1%}, median degree {np.median([one.degree for one in found]):.0f}")
