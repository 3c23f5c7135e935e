"""Speed without jit: against release c7e65e7, stock PennyLane and qulacs, and with one thread.

Each contestant is a process of its own, with NumPy's default threads unless it says otherwise. They
take turns on each row, and a time is the median of the calls after the first. Run it in a git
clone, from which it takes the release. Give words to run only the rows that hold one of them.
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import _floors
import numpy as np
import pennylane as qml
import training
from _measure import layers, random_ket
from training import Row

import pl_uhlmann as pu

ROOT, RELEASE = Path(__file__).parent.parent, "c7e65e7"
ONE_THREAD, FLOOR = "one thread", "floor"
sys.path.insert(0, str(ROOT / "tests" / "support"))


def step_of(cost, weights):
    gradient = qml.grad(cost)
    return lambda: (gradient(qml.numpy.array(weights)), gradient.forward)[1]


def angles(*shape, seed=0):
    return np.random.default_rng(seed).uniform(0, 2 * np.pi, shape)


def densities(count, side, rank, seed=1):
    factors = np.random.default_rng(seed).normal(size=(count, side, rank, 2)) @ [1, 1j]
    factors /= np.linalg.norm(factors, axis=(1, 2), keepdims=True)
    return factors @ factors.conj().swapaxes(1, 2)


def by_qulacs(row):
    """Its own backward pass, from a cotangent that is written by hand."""
    import qulacs

    wires, factor = row.system + row.traced, training.target_factor(row)
    weights, circuit = angles(row.layers, wires, 3), qulacs.ParametricQuantumCircuit(wires)
    for layer in range(row.layers):
        for wire in range(wires):
            for axis in "ZYZ":
                getattr(circuit, f"add_parametric_R{axis}_gate")(wires - 1 - wire, 0.0)
        for control, target in training.pairs(row, layer):
            circuit.add_CNOT_gate(wires - 1 - control, wires - 1 - target)
    state, cotangent = qulacs.QuantumState(wires), qulacs.QuantumState(wires)

    def step():
        for place, angle in enumerate(weights.ravel()):
            circuit.set_parameter(place, -angle)  # its rotations turn the other way
        state.set_zero_state()
        circuit.update_quantum_state(state)
        overlap = factor.conj().T @ state.get_vector().reshape(len(factor), -1)
        left, values, right = np.linalg.svd(overlap)
        cotangent.load((factor @ (left @ right) * 2 * values.sum()).ravel())
        circuit.backprop_inner_product(cotangent)
        return values.sum() ** 2

    return step


def one_circuit(row, who):
    if who == FLOOR:
        return _floors.training_step(row)
    return by_qulacs(row) if who == "qulacs" else training.step(who, row)


def against(target, system, weights, inputs=None):
    @qml.qnode(qml.device("uhlmann.qubit"))
    def circuit(weights):
        if inputs is not None:
            qml.AngleEmbedding(inputs, range(inputs.shape[1]))
        layers(weights)
        return pu.fidelity(target, range(system), delta=0)

    return step_of(lambda weights: qml.numpy.mean(circuit(weights)), weights)


def many_inputs(_):
    return against(densities(1, 64, 4)[0], 6, angles(2, 8, 3), angles(256, 8, seed=2))


def matrix_targets(_):
    return against(densities(256, 16, 4), 4, angles(2, 6, 3))


def circuit_targets(_):
    return against([partial(layers, w) for w in angles(32, 2, 6, 3, seed=2)], 4, angles(2, 6, 3))


def long_chain(_):
    import tensor

    gradient = tensor.calls(100, range(50))[1]
    return lambda: np.linalg.norm(gradient())


def two_rates(_):
    """The first five steps of the fit in bounds.py."""
    import chains

    turns, _ = chains.nearby_angles(4, 50)

    def noisy(rates):
        chains.brickwork(turns, qml.DepolarizingChannel, rates[0])
        for wire in range(50):
            qml.AmplitudeDamping(rates[1], wire)

    def circuit(roots):
        noisy(roots**2)
        return pu.fidelity(lambda: noisy(np.array([0.01, 0.05])), range(50), delta=0.1)

    def fit():
        node = qml.QNode(circuit, qml.device("uhlmann.mixed", backend="mps"))
        roots, optimizer = qml.numpy.array([0.04, 0.02]) ** 0.5, qml.MomentumOptimizer(0.006, 0.3)
        for _ in range(5):
            roots = optimizer.step(lambda x: -qml.numpy.log(node(x)), roots)
        return roots.sum()

    return fit


def fisher(_):
    node = qml.QNode(lambda w: (layers(w), qml.state())[1], qml.device("default.qubit"))
    information, weights = pu.quantum_fisher(node, range(6)), qml.numpy.array(angles(4, 8, 3))
    return lambda: np.trace(information(weights).reshape(96, 96))


def kernel(purifying, form, who):
    """The release takes no batch, and gets the list in its place."""
    weights = angles(1000, 2, 4 + purifying, 3)
    if who == FLOOR:
        return _floors.kernel_of_a_list(weights, 2**purifying)
    states = [partial(layers, w) for w in weights]
    if form == "kets":
        states = [random_ket(np.random.default_rng(k), 4 + purifying) for k in range(1000)]
    elif form == "a batch" and "--serve release" not in " ".join(sys.argv):
        states = partial(layers, weights)
    registers = range(4), range(4, 4 + purifying)
    return lambda: pu.fidelity_matrix(states, *registers, progress=False).mean()


def batches(side, who):
    rho, sigma = (densities(2**14 // side, side, side, seed) for seed in (1, 2))
    return lambda: (qml if who == "stock" else pu).math.fidelity(rho, sigma).mean()


def worst_case(_):
    rng = np.random.default_rng(0)
    first, step = rng.normal(size=(2, 256, 16, 2)) @ [1, 1j]
    a, b = (np.linalg.qr(draw)[0].reshape(16, 16, 16) for draw in (first, first + 0.3 * step))
    return lambda: pu.channel_fidelity(a, b)


def chain_bounds(_):
    import chains

    rho, sigma = (
        partial(chains.brickwork, own, qml.DepolarizingChannel, 0.01)
        for own in chains.nearby_angles(4, 30)
    )
    return lambda: pu.fidelity_bounds(rho, sigma, range(30), tolerance=0.05, progress=False).lower


def from_counts(_):
    state, target = partial(layers, angles(2, 5, 3)), densities(1, 16, 4)[0]
    counts = pu.measure_paulis(state, range(4), shots=100_000, seed=1)
    return lambda: pu.fidelity_from_counts(counts, target, seed=1).fidelity


def learned(_):
    rho, sigma = (random_ket(np.random.default_rng(seed), 4) for seed in (1, 2))
    options = {"shots": 20_000, "seed": 1, "progress": False}
    return lambda: pu.learn_transform(rho, sigma, [0, 1], [2, 3], **options).fidelity


def nearest_channel(_):
    choi = densities(1, 64, 64)[0]
    return lambda: abs(pu.math.nearest_state(choi, input_dim=8)).sum()


def trained(framework, system, traced, layers=2):
    ansatz = "entangling" if traced else "chain"
    return partial(one_circuit, Row(framework, system, traced, None, "", layers, ansatz))


# Each row's step, and for each peer the speed-up that we aim for, if any.
ROWS = {
    "2+2, autograd": (trained("autograd", 2, 2), {"release": 4, "stock": 12, "qulacs": None}),
    "8+4, autograd": (trained("autograd", 8, 4), {"release": None, "qulacs": 1}),
    "4 noisy, autograd": (trained("autograd", 4, 0, 4), {"release": 3}),
    "8 noisy, autograd": (trained("autograd", 8, 0, 4), {"release": 2}),
    "256 inputs at 6+2": (many_inputs, {"release": 4}),
    "256 matrix targets at 4+2": (matrix_targets, {"release": 4}),
    "32 target circuits at 4+2": (circuit_targets, {"release": 4}),
    "16+4, six layers": (trained("autograd", 16, 4, 6), {"release": 2, "qulacs": None}),
    "MPS of 100 qubits": (long_chain, {"release": 3}),
    "two rates on 50 qubits": (two_rates, {"release": 2.5}),
    "Fisher, 96 parameters": (fisher, {"release": 10}),
    **{
        f"kernel, rank {2**purifying}, {form}": (partial(kernel, purifying, form), {"release": aim})
        for purifying, aim in enumerate([10, 10, 4])
        for form in ("kets", "a batch", "a list")
    },
    **{f"math batch, d = {d}": (partial(batches, d), {"stock": 1.5}) for d in (4, 8, 16, 32, 64)},
    "threads: channel_fidelity": (worst_case, {"release": None}),
    "threads: fidelity_bounds": (chain_bounds, {"release": None}),
    "threads: fidelity_from_counts": (from_counts, {"release": None}),
    "threads: learn_transform": (learned, {"release": None}),
    "threads: nearest_state": (nearest_channel, {"release": None}),
    # These come last, since importing torch brings threads of its own.
    "2+2, torch": (trained("torch", 2, 2), {"release": 4, "stock": None}),
    "8+4, torch": (trained("torch", 8, 4), {"release": None, "qulacs": 1}),
    "8 noisy, torch": (trained("torch", 8, 0, 4), {"release": 2}),
}
# The rows that miss their targets or only just meet them, and so are also run as their floors.
WITH_FLOOR = "2+2, torch", "8 noisy", "rank 1, a list"


def serve(who):
    """Times each row that is named on the standard input, for about half a second."""
    warnings.simplefilter("ignore")
    steps = {}
    for name in map(str.strip, sys.stdin):
        if name not in steps:
            steps = {name: ROWS[name][0]("ours" if who in ("release", ONE_THREAD) else who)}
            steps[name]()
        times = []
        while sum(times) < 0.4:
            start = time.perf_counter()
            value = steps[name]()
            times.append(time.perf_counter() - start)
        print(json.dumps([times, float(np.sum(np.asarray(value)))]), flush=True)


@contextlib.contextmanager
def contestant(who):
    settings = {key: value for key, value in os.environ.items() if "_NUM_THREADS" not in key}
    with tempfile.TemporaryDirectory() as folder:
        if who == "release":
            archive = subprocess.check_output(["git", "archive", RELEASE, "pl_uhlmann"], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        settings["PYTHONPATH"] = folder if who == "release" else str(ROOT)
        if who == ONE_THREAD:
            settings |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command = [sys.executable, __file__, "--serve", who]
        with subprocess.Popen(command, env=settings, **pipes) as process:

            def ask(name):
                print(name, file=process.stdin, flush=True)
                answer = json.loads(process.stdout.readline())
                time.sleep(0.15)  # until its threads have stopped spinning
                return answer

            yield ask


def report(name, ask):
    aims = ROWS[name][1]
    floors = [FLOOR] * any(word in name for word in WITH_FLOOR)
    times, values = {who: [] for who in ("ours", *aims, ONE_THREAD, *floors)}, {}
    for _ in range(3):
        for who, own in times.items():
            if sum(own) < 5:
                more, values[who] = ask[who](name)
                own += more
    median = {who: np.median(own) for who, own in times.items()}
    line = f"{name:<30}{1e3 * median['ours']:10.2f} ms"
    line += f" | {median['ours'] / median[ONE_THREAD]:.2f} of one thread's time"
    for who, aim in aims.items():
        line += f" | {median[who] / median['ours']:.2f} times as fast as {who}"
        line += f" (target {aim})" if aim else ""
    if floors:
        line += f" | its floor is {median[FLOOR] * 1e3:.2f} ms,"
        line += f" {median['release'] / median[FLOOR]:.2f} times as fast as release"
    gap = max(abs(values[who] - values["ours"]) for who in aims)
    print(f"{line} | values {gap:.0e} apart", flush=True)


if __name__ == "__main__" and sys.argv[1:2] == ["--serve"]:
    serve(sys.argv[2])
elif __name__ == "__main__":
    with contextlib.ExitStack() as stack:
        everyone = "ours", "release", "stock", "qulacs", ONE_THREAD, FLOOR
        ask = {who: stack.enter_context(contestant(who)) for who in everyone}
        for name in ROWS:
            if any(word in name for word in sys.argv[1:] or [""]):
                report(name, ask)
