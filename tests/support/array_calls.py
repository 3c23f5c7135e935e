"""One small call of each public name that takes arrays, for the tests of accelerators.

Each is a real function of one number x, and makes its arrays where x is, in its framework.
"""

import numpy as np
import pennylane as qml

import pl_uhlmann as pu

SIGMA = np.array([[0.7, 0.2j], [-0.2j, 0.3]])
BELL = np.array([1, 0, 0, 1]) / np.sqrt(2)


def chain(x, wires):
    for wire in range(wires):
        qml.RY(x * (wire + 1), wire)
    for wire in range(wires - 1):
        qml.CNOT([wire, wire + 1])


def weighted(*terms):
    """The sum of weight · array over the terms."""
    return sum(w * qml.math.convert_like(np.asarray(array, complex), w + 0j) for w, array in terms)


def mixed_with(first, second, x):
    return weighted((1 - x, first), (x, second))


def state(x):
    return mixed_with(np.diag([0.9, 0.1]), np.ones((2, 2)) / 2, x)


def ket(x):
    return weighted((qml.math.cos(x), [1, 0, 0, 0]), (qml.math.sin(x), [0, 0.6, 0, 0.8j]))


def unitary(x):
    return weighted((qml.math.cos(x), np.eye(2)), (qml.math.sin(x), [[0, 1j], [1j, 0]]))


def kraus(x):
    flip = qml.X.compute_matrix()
    return [weighted((qml.math.cos(x), np.eye(2))), weighted((qml.math.sin(x), flip))]


def choi_channel(x):
    choi = mixed_with(np.outer(*[np.eye(2).ravel()] * 2), np.eye(4) / 2, x)
    return pu.Channel.from_choi(choi, 2)


def size(array):
    return qml.math.sum(qml.math.abs(array) ** 4)


def fidelity_node(wires, noise=0.0, backend="lightning.qubit", **options):
    @qml.qnode(qml.device("uhlmann.qubit", backend=backend))
    def circuit(x):
        chain(x, wires)
        if noise:
            qml.DepolarizingChannel(noise, 0)
        return pu.fidelity(lambda: chain(0.33, wires), range(wires - 1), **{"delta": 0, **options})

    return circuit


def against(target, device="uhlmann.qubit", diff_method="best", **options):
    """The fidelity of a small circuit with `target(x)`."""

    def call(x):
        @qml.qnode(qml.device(device, **options), diff_method=diff_method)
        def circuit():
            chain(x, 2)
            return pu.fidelity(target(x), [0], [1], delta=0)

        return qml.math.sum(circuit())

    return call


def after(template, wire=0, device="uhlmann.mixed"):
    """The mean of one wire after `template(x)`."""

    @qml.qnode(qml.device(device))
    def circuit(x):
        qml.RX(0.8, 0)
        qml.RY(0.5, 1)
        template(x)
        return qml.expval(qml.Z(wire))

    return circuit


@qml.qnode(qml.device("uhlmann.qubit"))
def with_unitary(x):
    chain(0.4, 2)
    return pu.fidelity(ket(x), [0], [1], unitary=unitary(x))


def fisher(x):
    @qml.qnode(qml.device("default.mixed"))
    def circuit(theta):
        chain(theta, 2)
        qml.AmplitudeDamping(0.2, 0)
        return qml.probs(0)

    return pu.quantum_fisher(circuit, [0], argnums=0)(x)


def copies(x):
    return pu.MixedCopies(state(x), 0.1)


def transform(rho, sigma, **options):
    return pu.UhlmannTransform(rho, sigma, [0], [1], degree=3, **options)


DIFFERENTIABLE = {
    "pure": fidelity_node(3),
    "polynomial": fidelity_node(3, delta=0.1),
    "envelope": fidelity_node(3, delta=0.1, gradient="envelope"),
    "noisy": fidelity_node(3, 0.1),
    "noisy polynomial": fidelity_node(3, 0.1, delta=0.1),
    "MPS": against(lambda x: qml.RY(x, 0), backend="mps"),
    "ket on MPS": against(ket, backend="mps"),
    "matrix gate on MPS": against(lambda x: qml.QubitUnitary(unitary(x), 0), backend="mps"),
    "noisy MPS": fidelity_node(10, 0.1, backend="mps"),
    "matrix as target": against(state),
    "ket as target": against(ket),
    "list of targets": against(lambda x: [ket(x), ket(2 * x)]),
    "adjoint": against(ket, diff_method="adjoint"),
    "Lightning": against(state, "lightning.qubit"),
    "default.mixed": against(state, "default.mixed"),
    "given unitary": with_unitary,
    "Choi matrix": lambda x: pu.process_fidelity(choi_channel(x), qml.RX(0.4, 0)),
    "worst case": lambda x: pu.channel_fidelity(choi_channel(x), qml.RX(0.4, 0)),
    "transfer matrix": lambda x: pu.process_fidelity(
        pu.Channel.from_ptm(mixed_with(np.eye(4), np.diag([1, 0, 0, 1]), x)), np.eye(2)
    ),
    "chi matrix": lambda x: size(
        pu.Channel.from_chi(mixed_with(np.diag([1, 0, 0, 0]), np.eye(4) / 4, x)).choi
    ),
    "superoperator": lambda x: size(
        pu.Channel.from_superoperator(
            mixed_with(np.eye(4), np.diag([1, 0, 0, 1]), x), stacking="rows"
        ).choi
    ),
    "Kraus matrices": lambda x: size(pu.Channel(kraus(x)).choi),
    "Kraus of a circuit": lambda x: size(pu.Channel(qml.RX(x, 0)).kraus_matrices()),
    "noisy circuit": lambda x: pu.process_fidelity(qml.AmplitudeDamping(x, 0), np.eye(2)),
    "kernel": lambda x: pu.fidelity_matrix([qml.RY(x, 0), qml.H(0), [1, 0]], [0], []).sum(),
    "mixed kernel": lambda x: pu.fidelity_matrix([state(x), ket(x), SIGMA], [0], [1]).sum(),
    "quantum_fisher": fisher,
    "math.fidelity": lambda x: pu.math.fidelity(pu.math.nearest_state(state(x)), SIGMA),
    "math.root_fidelity": lambda x: pu.math.root_fidelity(ket(x), BELL, system_dim=2),
    "math.bures_angle": lambda x: pu.math.bures_angle(state(x), SIGMA),
    "math.bures_distance": lambda x: pu.math.bures_distance(state(x), SIGMA),
    "math.canonical_purification": lambda x: size(pu.math.canonical_purification(state(x))),
    "math.uhlmann_unitary": lambda x: size(pu.math.uhlmann_unitary(ket(x), BELL, system_dim=2)),
    "math.uhlmann_isometry": lambda x: size(pu.math.uhlmann_isometry(ket(x), BELL, system_dim=2)),
    "math.petz_map": lambda x: size(pu.math.petz_map(kraus(x), state(x))),
    "math.quantum_fisher": lambda x: size(pu.math.quantum_fisher(state(x), [[[0, 1], [1, 0]]])),
    "transmit_entanglement": lambda x: (
        pu.transmit_entanglement(kraus(x), unitary(x), message_qubits=1, delta=0.1).fidelity
    ),
    "merge_state": lambda x: (
        pu.merge_state(ket(x), (1, 1, 0), ebits=0, unitary=unitary(x), delta=0.1).fidelity
    ),
    "transform": after(lambda x: transform(ket(x), BELL), 1, "uhlmann.qubit"),
    "transform of a matrix": after(lambda x: transform(BELL, state(x)), 1, "uhlmann.qubit"),
    "transform from copies": after(lambda x: transform(pu.Copies(ket(x)), pu.Copies(BELL)), 1),
    "transform from mixed copies": after(lambda x: transform(copies(x), copies(0.2)), 1),
    "DME": after(lambda x: pu.DME(state(x), 1.0, [0], control=1)),
    "DMESUB": after(lambda x: pu.DMESUB(state(x) / 2, SIGMA / 2, 1.0, [0])),
    "BlockEncSqrtState": after(lambda x: pu.BlockEncSqrtState(copies(x), [0], [2, 3], degree=3)),
    "BlockEncOverlap": after(
        lambda x: pu.BlockEncOverlap(lambda: chain(x, 2), qml.H(1), [0], [1], work_wires=[2, 3]), 2
    ),
    "AmplificationStep": after(lambda x: pu.AmplificationStep(ket(x), BELL, [0, 1])),
    "UhlmannDecoder": after(lambda x: pu.UhlmannDecoder(kraus(x), unitary(x), [0], [2]), 2),
    "PetzRecovery": after(
        lambda x: pu.PetzRecovery(kraus(x), state(x), [0], delta=0.2, eigenvalue_min=0.1)
    ),
}

_PAIR = {"system_wires": [0], "purifying_wires": [1]}
_SHOTS = _PAIR | {"seed": 1}
_COUNTS = {"X": {"0": 82, "1": 18}, "Y": {"0": 50, "1": 50}, "Z": {"0": 70, "1": 30}}

CONSTANT = {
    "math.rank": lambda x: pu.math.rank(state(x), SIGMA),
    "math.s_min": lambda x: pu.math.s_min(state(x), SIGMA),
    "math.minimal_purification": lambda x: size(pu.math.minimal_purification(state(x))),
    "kraus": lambda x: size(choi_channel(x).kraus),
    "shots": lambda x: qml.set_shots(fidelity_node(2, delta=0.1), 10)(x) > -1,
    "kernel on MPS": lambda x: pu.fidelity_matrix(
        [qml.RY(x, 0), ket(x), state(x)], **_PAIR, backend="mps"
    ).sum(),
    "fidelity_bounds": lambda x: pu.fidelity_bounds(qml.BitFlip(x, 0), state(x), [0]).lower,
    "promises": lambda x: pu.promises(state(x), ket(x), **_PAIR)["s_min"],
    "estimate_fidelity": lambda x: (
        pu.estimate_fidelity(state(x), ket(x), **_SHOTS, delta=0.2).fidelity
    ),
    "find_degree": lambda x: pu.find_degree(qml.RY(x, 0), ket(x), **_SHOTS, delta=0.2).degree,
    "learn_transform": lambda x: (
        pu.learn_transform(state(x), ket(x), **_SHOTS, shots=5000).fidelity
    ),
    "tomography": lambda x: pu.transform_by_tomography(ket(x), BELL, **_SHOTS, copies=900).fidelity,
    "Metger and Yuen": lambda x: (
        pu.transform_by_metger_yuen(ket(x), BELL, **_SHOTS, delta=0.3).fidelity
    ),
    "measure_paulis": lambda x: pu.measure_paulis(
        qml.RY(x, 0), [0], shots=90, target=state(x), seed=1
    )["Z"]["0"],
    "fidelity_from_counts": lambda x: pu.fidelity_from_counts(_COUNTS, state(x), seed=1).fidelity,
}
