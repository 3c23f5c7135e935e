"""Fidelities of channels beside Qiskit and a semidefinite programme, and the search for codes."""

import functools
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pennylane as qml
from _measure import measure, report
from qiskit import quantum_info

import pl_uhlmann as pu

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "support"))
import chains


def nearby_channels(qubits, count):
    rng, size = np.random.default_rng(0), 2**qubits
    first, step = rng.normal(size=(2, count * size, size, 2)) @ [1, 1j]
    for draw in first, first + 0.3 * step:
        left, _, right = np.linalg.svd(draw, full_matrices=False)
        yield (left @ right).reshape(count, size, size)


def by_qiskit(a, b):
    return quantum_info.process_fidelity(quantum_info.Kraus(list(a)), quantum_info.Kraus(list(b)))


def choi_by_qiskit(a):
    return quantum_info.Choi(quantum_info.Kraus(list(a))).data


def by_programme(a, b):
    w, least, size = cp.Variable((len(b), len(a)), complex=True), cp.Variable(), a.shape[2]
    products = np.einsum("jab,kac->bcjk", b.conj(), a).reshape(size**2, -1)
    total = cp.reshape(products @ cp.vec(w, order="C"), (size, size), order="C")
    rules = [(total + total.H) / 2 >> least * np.eye(size), cp.sigma_max(w) <= 1]
    return cp.Problem(cp.Maximize(least), rules).solve(solver="SCS", eps=1e-7) ** 2


def compare(name, ours, theirs, repeats=3):
    own, other = measure(ours, repeats), measure(theirs, repeats)
    gap = np.abs(own.value - other.value).max()
    report(name, own, f"{other.seconds / own.seconds:.2f} times as fast; they differ by {gap:.0e}")


def beside(ours, theirs, sizes, repeats):
    for qubits, count in sizes:
        pair = list(nearby_channels(qubits, count))
        calls = (functools.partial(function, *pair) for function in (ours, theirs))
        compare(f"{qubits} qubits, {count} Kraus matrices", *calls, repeats)


def process():
    print("process_fidelity beside Qiskit's; target: as fast from three qubits")
    beside(pu.process_fidelity, by_qiskit, [(1, 4), (2, 4), (3, 4), (3, 64), (4, 16), (5, 32)], 3)


def worst_case():
    print("channel_fidelity beside SCS through cvxpy; target: ten times at four qubits")
    beside(pu.channel_fidelity, by_programme, [(2, 4), (3, 8), (4, 4), (4, 16), (5, 32)], 1)


def high_rank():
    print("Channels of full Kraus rank, beside Qiskit's process_fidelity; target: as fast")
    beside(pu.process_fidelity, by_qiskit, [(3, 64), (4, 256), (5, 1024)], 1)
    a, b = nearby_channels(4, 256)
    compare("4 qubits, the Choi matrix", lambda: pu.Channel(a).choi, lambda: choi_by_qiskit(a))

    def turned(x):
        return pu.process_fidelity(a * qml.numpy.exp(1j * x * np.arange(16)), b)

    report("4 qubits, gradient", measure(lambda: qml.grad(turned)(qml.numpy.array(0.01))))


def noisy_circuits():
    print("Two noisy layers against their ideal: process_fidelity, and its gradient in the rate")
    for qubits in 4, 6, 20, 100:
        angles, _ = chains.nearby_angles(2, qubits)

        def value(rate, angles=angles):
            return pu.process_fidelity(
                lambda: chains.brickwork(angles, qml.DepolarizingChannel, rate),
                lambda: chains.brickwork(angles),
            )

        report(f"{qubits} qubits", measure(functools.partial(value, 0.01)))
        report("  gradient", measure(functools.partial(qml.grad(value), qml.numpy.array(0.01))))


def codes():
    print("The decoupling fidelity of seven qubits beside pu.math.fidelity on its smaller side")
    start = np.random.default_rng(0).normal(size=(128, 2))

    def code(x):
        first = x[:, 0] / qml.numpy.sqrt(qml.numpy.sum(x[:, 0] ** 2))
        second = x[:, 1] - first * qml.numpy.sum(first * x[:, 1])
        return qml.numpy.stack([first, second / qml.numpy.sqrt(qml.numpy.sum(second**2))], 1)

    def ours(x, kind=qml.AmplitudeDamping):
        noise = [kind(0.1, wire) for wire in range(7)]
        result = pu.transmit_entanglement(noise, code(x), message_qubits=1, delta=0)
        return result.decoupling_fidelity

    kraus = pu.Channel([qml.AmplitudeDamping(0.1, wire) for wire in range(7)]).kraus

    def by_hand(x):
        sent = qml.numpy.transpose(kraus @ code(x), (2, 0, 1)).reshape(256, 128) / np.sqrt(2)
        joint = sent @ qml.numpy.conj(sent).T
        environment = joint[:128, :128] + joint[128:, 128:]
        return pu.math.fidelity(joint, qml.numpy.kron(np.eye(2) / 2, environment))

    calls = (functools.partial(qml.grad(f), qml.numpy.array(start)) for f in (ours, by_hand))
    compare("damped, gradient", *calls)
    report("depolarised, value", measure(lambda: ours(start, qml.DepolarizingChannel)))


PARTS = {part.__name__: part for part in (process, worst_case, high_rank, noisy_circuits, codes)}
if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
