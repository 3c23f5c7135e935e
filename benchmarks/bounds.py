"""Bounds on long noisy and thermal chains: their gaps and times, beside the dense route."""

import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pennylane as qml
from _measure import measure, report

import pl_uhlmann as pu

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "support"))
import chains

warnings.filterwarnings("ignore", "The search stopped")


def circuits(wires, channel, rates, every_layer):
    pairs = zip(chains.nearby_angles(4, wires), rates, strict=True)
    return [lambda a=a, p=p: chains.brickwork(a, channel, p, every_layer) for a, p in pairs]


def depolarised(wires):
    return circuits(wires, qml.DepolarizingChannel, (0.01, 0.02), True)


def bounds(name, states, wires, tolerance, true=None):
    def call():
        return pu.fidelity_bounds(*states, range(wires), tolerance=tolerance, progress=False)

    found = (run := measure(call, 1)).value
    known = "" if true is None else f", F = {true:.6g}"
    gap = np.expm1(found.log_upper - found.log_lower)
    report(name, run, f"[{found.lower:.6g}, {found.upper:.6g}], gap {gap:.2g}{known}")


def gaps():
    print("Gaps, as upper / lower - 1")
    for spins, beta, tolerance in (100, 1, 0.002), (50, 3, 0.02):
        states = [chains.thermal_ising(spins, field, beta) for field in (0.9, 1.1)]
        true = chains.free_fermion_fidelity(spins, (0.9, 1.1), beta)
        name = f"Ising, {spins} spins, beta {beta}, bond {max(states[0].chi)}"
        bounds(name, states, spins, tolerance, true)
    bounds("50 damped at the end", circuits(50, qml.AmplitudeDamping, (0.1, 0.15), False), 50, 0.01)
    for tolerance in 0.05, 0.01:
        bounds(f"50 depolarised, to {tolerance}", depolarised(50), 50, tolerance)
    states = chains.decohered(100, 0.2), chains.decohered(100, 0.2, (40, 50))
    bounds("correlator of 100", states, 100, 1e-6, 0.64**10)


def lengths():
    print("By length, depolarised, to a gap of 0.001 a wire")
    for wires in 10, 12, 30, 100, 300, 1000:
        states = depolarised(wires)
        bounds(f"{wires} wires", states, wires, np.expm1(0.001 * wires))
        if wires <= 10:  # twelve take over eight minutes
            run = measure(
                lambda s=states, n=wires: pu.fidelity_matrix(s, range(n), [], progress=False)[0, 1],
                1,
            )
            report("  by density matrices", run, f"F = {run.value:.6g}")


def exact_routes():
    print("Exact routes: deep circuits on few qubits, and low ranks")
    for wires, depth in (4, 10), (4, 100), (8, 20), (10, 20):
        pairs = zip(chains.nearby_angles(depth, wires), (0.01, 0.02), strict=True)
        states = [
            lambda a=a, p=p: chains.brickwork(a, qml.DepolarizingChannel, p) for a, p in pairs
        ]
        bounds(f"{wires} qubits, {depth} layers", states, wires, 0.01)
    ghz = [qml.H(0), *(qml.CNOT([wire, wire + 1]) for wire in range(99))]
    states = [ghz + [qml.PhaseFlip(p, wire) for wire in range(100)] for p in (0.01, 0.02)]
    bounds("dephased GHZ states of 100", states, 100, 0.01)


def pure_target():
    print("A pure target: 100 qubits, six layers, a channel after every gate")
    angles, goal = chains.nearby_angles(6, 100)

    @qml.qnode(qml.device("uhlmann.mixed", backend="mps"))
    def circuit(angles, rates):
        for depth in range(6):
            turns, first, second = angles[depth], rates[depth, 0], rates[depth, 1]
            for wire in range(100):
                qml.RY(turns[wire], wire)
                qml.DepolarizingChannel(first[wire], wire)
            for wire in range(depth % 2, 99, 2):
                qml.CNOT([wire, wire + 1])
                for own in wire, wire + 1:
                    qml.DepolarizingChannel(second[own], own)
        return pu.fidelity(lambda: chains.brickwork(goal), range(100), delta=0)

    rates = np.full((6, 2, 100), 0.001)
    value = measure(lambda: circuit(angles, rates), 2)
    report("value", value, f"F = {value.value:.6g}")
    arguments = qml.numpy.array(angles), qml.numpy.array(rates)
    gradient = measure(lambda: qml.grad(circuit)(*arguments), 2)
    report("1,800 derivatives", gradient, f"{gradient.seconds / value.seconds:.1f} times the value")


def learning():
    print("Learning two rates of noise on 50 qubits, from 0.04 and 0.02")
    angles, _ = chains.nearby_angles(4, 50)

    def noisy(rates):
        chains.brickwork(angles, qml.DepolarizingChannel, rates[0])
        for wire in range(50):
            qml.AmplitudeDamping(rates[1], wire)

    true = np.array([0.01, 0.05])

    @qml.qnode(qml.device("uhlmann.mixed", backend="mps"))
    def circuit(roots):
        noisy(roots**2)  # -ln F is nearly quadratic in the roots of the rates
        return pu.fidelity(lambda: noisy(true), range(50), delta=0.1)

    def loss(roots):
        return -qml.numpy.log(circuit(roots))

    start = time.perf_counter()
    roots, optimizer = (
        qml.numpy.sqrt(qml.numpy.array([0.04, 0.02])),
        qml.MomentumOptimizer(0.006, 0.3),
    )
    for _ in range(20):
        roots = optimizer.step(loss, roots)
    print(
        f"  {np.round(roots**2, 4)} for {true}, in 20 steps and {time.perf_counter() - start:.0f} s"
    )


for part in gaps, lengths, exact_routes, pure_target, learning:
    if part.__name__ in (sys.argv[1:] or [part.__name__]):
        part()
