"""uhlmann.mixed on copies of pure and of mixed states, and the copies that are certified."""

import numpy as np
import pennylane as qml
from _measure import measure, random_ket, registers, report

import pl_uhlmann as pu

rng = np.random.default_rng(0)


def transformed(n, mixed, **options):
    kets = [random_ket(rng, 2 * n) for _ in range(2)]
    states = list(map(pu.Copies, kets))
    if mixed:
        densities = [ket.reshape(2**n, -1) @ ket.reshape(2**n, -1).conj().T for ket in kets]
        kets = list(map(pu.math.canonical_purification, densities))
        states = list(map(pu.MixedCopies, densities))

    def run():
        op = pu.UhlmannTransform(*states, *registers(n, n), **options)
        ops = [qml.StatePrep(kets[0], range(2 * n)), op]
        tape = qml.tape.QuantumScript(ops, [qml.density_matrix(range(2 * n))])
        (state,) = qml.execute([tape], qml.device("uhlmann.mixed"))
        return op.copies, pu.math.fidelity(*kets, system_dim=2**n) - pu.math.fidelity(
            state, kets[1]
        )

    return measure(run, 1)


print("UhlmannTransform at delta=0.05 with no promise, from cold")
for name, n, mixed, options, target in [
    ("pure copies, 2+2", 2, False, {}, "5 s"),
    ("pure copies, 3+3", 3, False, {}, "60 s"),
    ("pure copies, 2+2, upsilon route", 2, False, {"route": "upsilon"}, "none"),
    ("mixed copies, 1 qubit", 1, True, {}, "20 s"),
    ("mixed copies, 2 qubits", 2, True, {}, "to run"),
]:
    run = transformed(n, mixed, **options)
    report(
        name, run, f"{float(run.value[0]):.1e} copies, loss {run.value[1]:.4f}; target: {target}"
    )

print("Certified copies of pure states: reflections, upsilon, and the paper's constants")
for delta, promise in [(0.05, {"rank": 2}), (0.01, {"rank": 2}), (0.01, {"s_min": 0.1})]:
    ours, upsilon = (
        pu.transform_cost(1, 1, access="copies", delta=delta, route=route, **promise)
        for route in ("reflections", "upsilon")
    )
    paper = ours.paper["copies"]
    print(
        f"  delta={delta}, {promise}: {ours.copies:.1e}, {upsilon.copies:.1e}, "
        f"{paper:.1e}; {paper / ours.copies:,.0f}x"
    )
