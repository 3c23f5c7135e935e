"""The Petz map and the decoder of real codes on uhlmann.mixed, against the Petz map's formula.

Each qubit suffers amplitude damping of 0.1. A time covers building the recovery and running the
circuit, with the phase angles cached. The formula runs as a QubitChannel on default.mixed.
"""

import functools
import itertools
import time

import numpy as np
import pennylane as qml

import pl_uhlmann as pu

GAMMA, DELTA = 0.1, 0.01
STABILISERS = {
    "Leung": ["XXXX", "ZZII", "IIZZ"],
    "five-qubit": ["XZZXI", "IXZZX", "XIXZZ", "ZXIXZ"],
    "Steane": ["IIIXXXX", "IXXIIXX", "XIXIXIX", "IIIZZZZ", "IZZIIZZ", "ZIZIZIZ"],
}


def code_of(words):
    wires = range(len(words[0]))
    total = sum(qml.matrix(qml.pauli.string_to_pauli_word(w), wire_order=wires) for w in words)
    return np.linalg.eigh(total)[1][:, -2:]


def power(matrix, exponent):
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-14
    return (vectors[:, kept] * values[kept] ** exponent) @ vectors[:, kept].conj().T


def timed(function, repeats):
    """The best CPU time, after a first call that solves the phases."""
    value, times = function(), []
    for _ in range(repeats):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times), value


def compare(name, code):
    wires = list(range(len(code).bit_length() - 1))
    sigma, entangled = code @ code.conj().T / 2, code.T.ravel() / np.sqrt(2)
    words = itertools.product(qml.AmplitudeDamping.compute_kraus_matrices(GAMMA), repeat=len(wires))
    kraus = np.array([functools.reduce(np.kron, word) for word in words])

    def damping():
        for wire in wires:
            qml.AmplitudeDamping(GAMMA, wire)

    def reached(device, recover, goal=entangled, output=wires):
        @qml.qnode(qml.device(device))
        def circuit():
            qml.StatePrep(entangled, ["reference", *wires])
            damping()
            recover()
            return qml.density_matrix(["reference", *output])

        return (goal.conj() @ circuit() @ goal).real

    def formula():
        adjoints = kraus.conj().swapaxes(1, 2)
        image = (kraus @ sigma @ adjoints).sum(axis=0)
        qml.QubitChannel(list(power(sigma, 0.5) @ adjoints @ power(image, -0.5)), wires)

    def petz(channel, **options):
        return reached("uhlmann.mixed", lambda: pu.PetzRecovery(channel, sigma, wires, **options))

    def decoder(delta):
        def decode():
            pu.UhlmannDecoder(damping, code, wires, ["message"], delta=delta)

        return reached("uhlmann.mixed", decode, np.eye(2).ravel() / np.sqrt(2), ["message"])

    def transmit(delta):
        return pu.transmit_entanglement(damping, code, message_qubits=1, delta=delta)

    # Inverting all of the Steane code's eigenvalues would pass the limit on the degree.
    level = 1e-5 if name == "Steane" else None
    cases = {
        "the formula on default.mixed": lambda: reached("default.mixed", formula),
        "Petz map, delta=0": lambda: petz(damping, delta=0),
        "Petz map, delta=0, from Kraus matrices": lambda: petz(kraus, delta=0),
        f"Petz map, delta={DELTA}": lambda: petz(damping, delta=DELTA, eigenvalue_min=level),
        "decoder, delta=0": lambda: decoder(0),
        f"decoder, delta={DELTA}": lambda: decoder(DELTA),
        f"transmit_entanglement, delta={DELTA}": lambda: transmit(DELTA).fidelity,
    }
    print(f"{name} code, decoupling fidelity {transmit(0).decoupling_fidelity:.7f}")
    baseline = None
    for label, function in cases.items():
        seconds, value = timed(function, 1 if name == "Steane" else 3)
        baseline = baseline or seconds
        print(f"  {label:<42}{seconds:8.3f} s {seconds / baseline:6.1f}x  {value:.7f}", flush=True)


for name, words in STABILISERS.items():
    compare(name, code_of(words))
