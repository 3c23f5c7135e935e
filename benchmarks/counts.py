"""`fidelity_from_counts`: shots against two rivals, coverage, checks, time, and its witness.

The rivals fit a density matrix and take its fidelity: linear inversion with `nearest_state`, and
the Gaussian maximum-likelihood fit of Qiskit Experiments. Name sections to run only those.
"""

import functools
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pennylane as qml
from _measure import measure, report
from scipy.stats import unitary_group

import pl_uhlmann as pu

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "support"))
import laboratory as lab

RNG = np.random.default_rng(0)


def ours(rows, sigma):
    with warnings.catch_warnings(action="ignore"):  # `coverage` counts the false alarms
        return pu.fidelity_from_counts(rows, sigma).fidelity


def projection(rows, sigma):
    qubits, table = len(sigma).bit_length() - 1, np.array(list(rows.values()))
    tensor = (table / table.sum(1, keepdims=True)).reshape([3] * qubits + [2] * qubits)
    for left in range(qubits, 0, -1):
        tensor = np.tensordot(tensor, lab.PROJECTORS - np.eye(2) / 3, ((0, left), (0, 1)))
    matrix = tensor.transpose(np.arange(2 * qubits).reshape(-1, 2).T.ravel()).reshape(sigma.shape)
    with warnings.catch_warnings(action="ignore"):
        return pu.math.fidelity(pu.math.nearest_state(matrix), sigma)


def likelihood(rows, sigma):
    from qiskit_experiments.library.tomography import basis, fitters

    # Qiskit's qubit 0 is the last factor, so with the letters reversed its matrix is in our order.
    settings = np.array([["ZXY".index(letter) for letter in key[::-1]] for key in rows])
    table = np.array(list(rows.values()))
    fitted, _ = fitters.cvxpy_gaussian_lstsq(
        table[None],
        table.sum(1),
        settings,
        np.zeros((len(rows), 0), dtype=int),
        basis.PauliMeasurementBasis(),
        trace=1,
        solver="SCS",
        eps=1e-7,
    )
    return pu.math.fidelity(pu.math.nearest_state(np.squeeze(fitted)), sigma)


def root_mean_square(errors):
    return np.sqrt(np.mean(np.square(errors)))


def shots_needed(method, rho, sigma, runs, start):
    """Where the root-mean-square error falls through 0.01, on a grid of factors of two."""
    table, true, errors = lab.probabilities(rho), pu.math.fidelity(rho, sigma), []
    while not errors or errors[-1] > 0.01:
        each = start * 2 ** len(errors)
        found = [method(lab.rows_of(table, each, RNG), sigma) for _ in range(runs)]
        errors.append(root_mean_square(np.array(found) - true))
    before = np.log(errors[-1] / 0.01) / np.log(errors[-2] / errors[-1]) if errors[1:] else 0
    return each * 2**before * len(table)


def shots():
    print("Shots for an error of 0.01; targets: 8 times fewer than projection at 4, 30 times at 6")
    for qubits, runs in (2, 200), (4, 100), (6, 24):
        sigma = lab.gibbs(qubits, 1)
        pair = lab.as_prepared(sigma), sigma
        own, other = (shots_needed(method, *pair, runs, 50) for method in (ours, projection))
        line = f"  {qubits} qubits: {own:.1e}; projection {other:.1e} ({other / own:.1f} times)"
        if qubits < 6:  # one fit of six qubits takes many minutes
            other = shots_needed(likelihood, *pair, runs // 10, 200)
            line += f"; maximum likelihood {other:.1e} ({other / own:.1f} times)"
        print(line, flush=True)


def tried(draw, target, true, runs, **options):
    """How the intervals of that many data sets did, and how often they gave a warning."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = [pu.fidelity_from_counts(draw(), target, **options) for _ in range(runs)]
    value, lower, upper = np.transpose([(f.fidelity, f.lower, f.upper) for f in found])
    covered = np.mean((lower - 1e-9 < true) & (true < upper + 1e-9))
    return (
        f" covers {covered:6.1%}, warns {len(caught) / runs:5.1%}, width "
        f"{np.mean(upper - lower):.3f}, bias {value.mean() - true:+.3f}, error "
        f"{root_mean_square(value - true):.3f}"
    )


def coverage(runs=400):
    print(f"The 95% interval over {runs} runs of three qubits; targets: covers 93%, warns 1%")
    thermal, ground, low = lab.gibbs(3, 1), lab.gibbs(3, 1, 1), lab.gibbs(3, 1, 2)
    pairs = {
        "thermal": (lab.as_prepared(thermal), thermal),
        "F = 1": (thermal, thermal),
        "F = 0": ((np.eye(8) - lab.gibbs(3, 0, 2) * 2) / 6, low),
        "rank 2": (lab.as_prepared(low), low),
        "pure target": (lab.as_prepared(ground), ground),
        "nearly pure": (0.99 * ground + np.eye(8) / 800, lab.gibbs(3, 0.5)),
        "pure": (ground, lab.gibbs(3, 0.5)),
    }
    misread = np.array([[[0.98, 0.02], [0.06, 0.94]]] * 3)
    for name, (rho, sigma) in pairs.items():
        table, true = lab.probabilities(rho), pu.math.fidelity(rho, sigma)
        kinds = {f"{n:,} a basis": lambda n=n, t=table: lab.rows_of(t, n, RNG) for n in (10, 1000)}
        if name in ("thermal", "pure target"):
            kinds["shadow of 3,000"] = lambda t=table: lab.shadow_of(t, 3000, RNG)
            kinds["readout errors"] = lambda rho=rho: lab.counts_of(rho, 1000, RNG, misread, 1000)
        for kind, draw in kinds.items():
            line = f"  {name:<12}{kind:<16}{tried(draw, sigma, true, runs)}"
            if kind == "1,000 a basis":
                errors = [projection(draw(), sigma) - true for _ in range(runs)]
                line += f" (projection {root_mean_square(errors):.3f})"
            print(line, flush=True)


def effects(runs=400):
    print(f"Other measurements, over {runs} runs; the same targets")
    for name, sigma in ("pure", np.outer(*[lab.ghz(2)] * 2)), ("thermal", lab.gibbs(2, 1)):
        rho = lab.as_prepared(sigma)
        for words in lab.USUAL_PROJECTORS, lab.ALL_PROJECTORS:
            draw = functools.partial(lab.photon_counts, rho, words, 5000, RNG)
            line = tried(draw, sigma, pu.math.fidelity(rho, sigma), runs)
            print(f"  {name:<8}{len(words)} projectors{line}")
    bases = unitary_group.rvs(8, 50, random_state=1)
    for name, sigma in ("pure", np.outer(*[lab.ghz(3)] * 2)), ("thermal", lab.gibbs(3, 1)):
        rho = lab.as_prepared(sigma)
        for kind, runs_of_kets in ("tetrahedra", [lab.tetrahedron(3)]), ("random bases", bases):

            def draw(rho=rho, runs=runs_of_kets):
                return [
                    pair
                    for kets in runs
                    for pair in lab.counted(kets, rho, 20_000 // len(runs), RNG)
                ]

            print(
                f"  {name:<8}{kind:<13}{tried(draw, sigma, pu.math.fidelity(rho, sigma), runs)}",
                flush=True,
            )


def low_rank(runs=200):
    print("Two qubits at 40,000 shots, against the maximally mixed state")
    pure, white = lab.gibbs(2, 1, 1), np.eye(4) / 4
    for noise in 0, 0.003, 0.01, 0.03:
        rho = (1 - noise) * pure + noise * white
        draw = functools.partial(lab.counts_of, rho, 4444, RNG)
        print(
            f"  pure but for {noise:5.1%}{tried(draw, white, pu.math.fidelity(rho, white), runs)}"
        )


def targets(runs=400):
    print("A GHZ state of six qubits with 2% of noise on each, from 10,000 shots")
    circuit = lab.ghz_circuit(6)
    noisy = [*circuit, *(qml.DepolarizingChannel(0.02, wire) for wire in range(6))]
    for target in circuit, None:
        counts = pu.measure_paulis(
            noisy, range(6), shots=10_000, target=target, device="default.clifford", progress=False
        )
        found = pu.fidelity_from_counts(counts, circuit)
        print(f"  {len(counts)} bases: ±{(found.upper - found.lower) / 2:.3f}")
    print("100 qubits with 0.5% of noise and 0.3% of misreading on each, from 20,000 shots")
    print("targets: ±0.05, covers 93%, analysed in under a second")
    circuit, true = lab.ghz_circuit(100), lab.ghz_fidelity(100, 0.005)
    draw = functools.partial(lab.sampled_ghz, 100, 0.005, (0.003, 0.003), RNG)
    print(f"  F = {true:.3f}{tried(draw, circuit, true, runs, sampled=True)}")
    counts, start = draw(), time.perf_counter()
    pu.fidelity_from_counts(counts, circuit, sampled=True)
    print(f"  analysed in {time.perf_counter() - start:.2f} s")


def size():
    print("Every basis with 1,000 shots, as dicts; target at 8 qubits: seconds, and under 2 GB")
    for qubits in (6, 8, 9):
        sigma = lab.gibbs(qubits, 1)
        counts = lab.counts_of(sigma, 1000, RNG)
        run = measure(lambda c=counts, s=sigma: pu.fidelity_from_counts(c, s), 1)
        report(f"{qubits} qubits", run, f"F = {run.value.fidelity:.3f} for 1")


def ansatz(weights):
    """Flips set the spectrum, and noisy layers turn it into the eigenbasis."""
    for wire in range(3):
        qml.RY(weights[0, wire], wire + 3)
        qml.CNOT([wire + 3, wire])
    for depth, layer in enumerate(weights[1:]):
        for wire in range(2 * bool(depth)):
            qml.CNOT([wire, wire + 1])
            qml.DepolarizingChannel(0.01, wire + 1)
        for wire in range(3):
            qml.RY(layer[wire], wire)


def training(steps=30, each=300, starts=4):
    print("A noisy Gibbs state of three qubits; target: shifts end within 0.03 of exact gradients")
    target, device = lab.gibbs(3, 1), qml.device("uhlmann.qubit", seed=1)

    @qml.qnode(device)
    def exact(weights):
        ansatz(weights)
        return pu.fidelity(target, range(3), delta=0)

    @qml.qnode(device, shots=each * 27, diff_method="parameter-shift")
    def witnessed(weights, witness):
        ansatz(weights)
        return qml.expval(witness)

    def by_shifts(weights, counted):
        counts = pu.measure_paulis(
            lambda: ansatz(weights), range(3), shots=counted * 27, device=device
        )
        return qml.grad(witnessed, 0)(weights, pu.fidelity_from_counts(counts, target).witness)

    def trained(gradient, weights):
        velocity = 0
        for _ in range(steps):
            velocity = 0.6 * velocity + 0.6 * gradient(weights)
            weights = weights + velocity
        return exact(weights)

    for start in qml.numpy.array(np.random.default_rng(0).uniform(0, 1, (starts, 4, 3))):
        print(f"  from {exact(start):.3f} to {trained(qml.grad(exact), start):.3f} exactly")
        for counted in each, 10 * each:
            shifted = trained(functools.partial(by_shifts, counted=counted), start)
            print(f"    to {shifted:.3f} by shifts, with a witness from {counted:,} shots a basis")


if __name__ == "__main__":
    for section in sys.argv[1:] or (
        "shots",
        "coverage",
        "effects",
        "low_rank",
        "targets",
        "size",
        "training",
    ):
        globals()[section]()
