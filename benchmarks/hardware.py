"""`learn_transform` under IBM's noise models, from copies, and at 40+1 qubits.

Each state is two entangling layers on a line. The second has the first's angles, each moved at
random, and then a random unitary on its purifying wires. Name parts to run only those.
"""

import functools
import itertools
import sys
import warnings

import numpy as np
import pennylane as qml
from _measure import measure, registers, report

import pl_uhlmann as pu

warnings.filterwarnings("ignore", "seed does not reach")


def line(angles):
    for layer in angles:
        for wire, turns in enumerate(layer):
            qml.Rot(*turns, wire)
        for wire in range(len(layer) - 1):
            qml.CNOT([wire, wire + 1])


def pair(n_a, n_b, seed, moved=None):
    rng, width = np.random.default_rng(seed), n_a + n_b
    angles = rng.uniform(0, 2 * np.pi, (2, width, 3))
    others = angles + rng.normal(0, moved or 0.6 / width**0.5, angles.shape)
    turns = rng.uniform(0, 2 * np.pi, (n_b, 3))

    def sigma():
        line(others)
        for wire, own in enumerate(turns, n_a):
            qml.Rot(*own, wire)

    return lambda: line(angles), sigma


def exact(rho, sigma, n_a, n_b, device="uhlmann.qubit", **options):
    @qml.qnode(qml.device(device) if isinstance(device, str) else device)
    def circuit():
        rho()
        return pu.fidelity(sigma, *registers(n_a, n_b), delta=0, **options)

    return float(circuit())


def noisy_device(name, wires, seed):
    """The model on the line that Qiskit picks. Aer rereads its errors for every circuit, which for
    all 133 qubits of FakeTorino takes longer than the circuit."""
    from qiskit import QuantumCircuit, transpile
    from qiskit_aer import AerSimulator, noise
    from qiskit_ibm_runtime import fake_provider

    chip, chain = getattr(fake_provider, name)(), QuantumCircuit(wires)
    chain.cx(range(wires - 1), range(1, wires))
    chain.measure_all()
    line = transpile(chain, chip, seed_transpiler=seed).layout.final_index_layout()
    model = noise.NoiseModel(["cx", "cz", "rz", "sx", "x", "id"])
    for qubits, error in noise.device.basic_device_readout_errors(target=chip.target):
        if set(qubits) <= set(line):
            model.add_readout_error(error, qubits)
    for gate, qubits, error in gate_errors(name):
        if set(qubits) <= set(line):
            model.add_quantum_error(error, gate, qubits)
    backend = AerSimulator.from_backend(chip, noise_model=model)
    return qml.device(
        "qiskit.remote", wires, backend=backend, initial_layout=line, seed_transpiler=seed
    )


@functools.cache
def gate_errors(name):
    from qiskit_aer.noise.device import basic_device_gate_errors
    from qiskit_ibm_runtime import fake_provider

    return basic_device_gate_errors(target=getattr(fake_provider, name)().target)


def under_noise():
    print("F, raw and calibrated; target: four of five calibrated within 0.05")
    cases = [(1, 1, 40_000), (3, 1, 40_000), (2, 2, 300_000), (7, 1, 40_000)]
    for n_a, n_b, shots in cases:
        name, rows = "FakeTorino" if n_a + n_b > 5 else "FakeManilaV2", []
        for seed in range(5):
            states, device = pair(n_a, n_b, seed), noisy_device(name, n_a + n_b, seed)
            found = pu.learn_transform(
                *states, *registers(n_a, n_b), shots=shots, device=device, calibrate=True,
                seed=seed, progress=False,
            )  # fmt: skip
            rows.append([exact(*states, n_a, n_b), found.raw_fidelity, found.fidelity])
        best, raw, calibrated = np.array(rows).T
        print(
            f"  {name} {n_a}+{n_b}, {shots:,} shots in {found.circuits} circuits: "
            f"F {best.round(2)}, raw error {(raw - best).round(3)}, "
            f"calibrated {(calibrated - best).round(3)}",
            flush=True,
        )


def readout():
    from qiskit_aer import AerSimulator, noise

    print(
        "Readout errs 1% from 0 and 8% from 1: worst of six pairs; target: calibrated within 0.02"
    )
    model = noise.NoiseModel()
    model.add_all_qubit_readout_error([[0.99, 0.01], [0.08, 0.92]])
    for n_a in 1, 3:
        pairs = (pair(n_a, 1, seed, moved=10.0) for seed in range(200))
        low = list(itertools.islice((p for p in pairs if exact(*p, n_a, 1) < 0.25), 6))
        for name, wrap, sets in ("circuits", lambda state: state, 1), ("copies", pu.Copies, 2):
            backend, errors = AerSimulator(noise_model=model), []
            device = qml.device("qiskit.remote", sets * (n_a + 1), backend=backend)
            for states in low:
                found = pu.learn_transform(
                    *map(wrap, states), *registers(n_a, 1), shots=100_000 * sets**2, device=device,
                    calibrate=True, progress=False,
                )  # fmt: skip
                errors.append(
                    np.array([found.raw_fidelity, found.fidelity]) - exact(*states, n_a, 1)
                )
            raw, calibrated = np.abs(errors).max(axis=0)
            print(
                f"  {n_a}+1 from {name}, F below 0.25: raw {raw:.3f}, calibrated {calibrated:.3f}"
            )


def training():
    target, device = np.array([[0.7, 0.2], [0.2, 0.3]]), noisy_device("FakeManilaV2", 2, 0)

    def body(x):
        qml.RY(x[0], 0)
        qml.CNOT([0, 1])
        qml.RY(x[1], 0)

    @qml.qnode(device, shots=1000)
    def overlap(x, unitary):
        body(x)
        return pu.fidelity(target, [0], [1], unitary=unitary)

    x, learned, optimiser = qml.numpy.array([0.3, 2.0]), None, qml.MomentumOptimizer(1.0, 0.5)
    before = exact(lambda: body(x), target, 1, 1)
    with qml.Tracker(device) as tracker:
        for step in range(18):
            if step % 3 == 0:
                learned = pu.learn_transform(
                    lambda x=x: body(x), target, [0], [1], shots=4000, device=device, start=learned
                )
            x = optimiser.step(lambda x, v=learned.unitary: -overlap(x, v), x)
    after = exact(lambda: body(x), target, 1, 1)
    print(
        f"Training on FakeManilaV2: exact F {before:.3f} to {after:.4f}"
        f" on {tracker.totals['shots']:,} shots; target: 0.98"
    )


def copies():
    print("Mean loss of F from copies, over 40 pairs; target: under 0.01")
    for n_a, n_b, count in [(3, 1, 10_000), (10, 1, 10_000), (3, 2, 150_000), (10, 2, 150_000)]:
        means = []
        for moved in (None, 10.0):
            losses = []
            for seed in range(40):
                states = pair(n_a, n_b, seed, moved)
                found = pu.learn_transform(
                    *map(pu.Copies, states), *registers(n_a, n_b), shots=count // 2, seed=seed
                )
                reached = exact(*states, n_a, n_b, unitary=found.unitary)
                losses.append(exact(*states, n_a, n_b) - reached)
            means.append(np.mean(losses))
        print(f"  {n_a}+{n_b}, {count:,} copies: near {means[0]:.4f}, unrelated {means[1]:.4f}")


def coverage():
    print("Coverage at 95% over 200 seeds, and the mean width of the interval of √F")
    for n_b, shots in [(1, 40_000), (2, 2_000_000)]:
        size, rng = 2**n_b, np.random.default_rng(0)
        kets = rng.normal(size=(2, 8, size, 2)) @ [1, 1j]
        near, rows = kets[0] + kets[1], np.arange(8)[:, None]
        cases = {
            "random": (kets[0], near),
            "F = 1": (kets[0], kets[0] @ pu.random_unitary(n_b, seed=1)),
            "F = 0": (kets[0] * (rows < 4), kets[1] * (rows >= 4)),
            "singular M": (kets[0], near * (np.arange(size) == 0)),
        }
        for model, wrap in {"circuits": np.array, "copies": pu.Copies}.items():
            cells = []
            for name, states in cases.items():
                states = [state / np.linalg.norm(state) for state in states]
                root = np.linalg.svd(states[1].T @ states[0].conj())[1].sum()
                given = [wrap(state.ravel()) for state in states]
                low, high = np.transpose(
                    [
                        pu.learn_transform(*given, *registers(3, n_b), shots=shots, seed=k).interval
                        for k in range(200)
                    ]
                )
                held = np.mean((low - 1e-12 <= root) & (root <= high + 1e-12))
                cells.append(f"{name} {held:.1%}, {np.mean(high - low):.3f}")
            print(f"  3+{n_b} from {model}, {shots:,} shots: {'; '.join(cells)}", flush=True)


def wide():
    from qiskit_aer import AerSimulator

    device = qml.device("qiskit.remote", 41, backend=AerSimulator(method="matrix_product_state"))
    states = pair(40, 1, 0)
    run = measure(
        lambda: pu.learn_transform(
            *states, *registers(40, 1), shots=20_000, device=device, progress=False
        ),
        1,
    )
    best = exact(*states, 40, 1, qml.device("uhlmann.qubit", backend="mps"))
    report("40+1 qubits on Aer", run, f"{run.value.fidelity:.3f} for F = {best:.3f}; target: 1 GB")


def known_circuits():
    print("4+4 qubits on FakeTorino, by the unitary of fidelity_bounds, with 20,000 shots")
    system, purifying = [0, 2, 4, 6], [1, 3, 5, 7]
    for seed in range(3):
        rho, sigma = pair(8, 0, seed)

        def turned(sigma=sigma):
            sigma()
            for wire in purifying:
                qml.RY(1.0, wire)

        def overlap(unitary, first=rho, second=turned):
            first()
            return pu.fidelity(second, system, purifying, unitary=unitary)

        node = qml.QNode(overlap, noisy_device("FakeTorino", 8, seed), shots=20_000)
        with warnings.catch_warnings(action="ignore"):
            found = pu.fidelity_bounds(rho, turned, system, gate_wires=1)
        print(
            f"  F = {found.upper:.3f}, bound {found.lower:.3f}, measured {node(found.unitary):.3f},"
            f" and {node(qml.Identity(1)):.3f} with no unitary"
        )


def twirling(sizes=(3, 7)):
    print("Calibrated value less F under coherent errors; target: under 0.02 for the CNOTs")
    errors = {
        "CNOTs turned 0.2 too far": lambda op, **_: qml.CRX(0.2, op.wires),
        "ZZ of 0.1": lambda op, **_: qml.IsingZZ(0.1, op.wires),
    }
    for (name, error), n_a in itertools.product(errors.items(), sizes):
        if n_a > 3 and name.startswith("ZZ"):
            continue
        model = qml.NoiseModel({qml.noise.op_eq(qml.CNOT): error})
        device = qml.add_noise(qml.device("lightning.qubit"), model)
        pairs = [pair(n_a, 1, seed, 1.0 / (n_a + 1) ** 0.5) for seed in range(5)]
        true = np.array([exact(*states, n_a, 1) for states in pairs])
        for twirls in None, 32:
            options = {"shots": 200_000, "calibrate": True, "twirls": twirls, "progress": False}
            found = [
                pu.learn_transform(*states, *registers(n_a, 1), device=device, seed=1, **options)
                for states in pairs
            ]
            off = np.array([own.fidelity for own in found]) - true
            above = sum(own.interval[0] ** 2 > f for own, f in zip(found, true, strict=True))
            print(
                f"  {name}, {n_a}+1, twirls={twirls}: mean {abs(off).mean():.3f}, each "
                f"{off.round(3)}; lower end above F in {above}",
                flush=True,
            )


EVERY = wide, copies, coverage, training, under_noise, readout, twirling, known_circuits
PARTS = {part.__name__: part for part in EVERY}
if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
