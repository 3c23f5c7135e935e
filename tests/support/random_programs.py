"""Seeded random programs that use `pu.fidelity`, each checked against `reference_simulator`.

Every program is one that must work, so a refusal is a failure too, unless PennyLane alone
fails on the same program. Each seed gives one program: `print(Program(seed))` shows it, and
`Program(seed).check()` runs it.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pennylane as qml
import reference_simulator as simulator
from numpy.testing import assert_allclose
from reference import density, finite_difference, gaussian, gradient, like

import pl_uhlmann as pu

NUMBERS = 5  # of a program's argument; the last is a rate of noise
LABELS = [[0, 1, 2, 3], [2, 0, 3, 1], [7, 3, 12, 5], ["a", "q1", "aux", "b"], ["b", 0, "a", 2]]


def _stack(*numbers):
    return qml.math.stack(numbers, axis=-1)


# Each has a number of wires, and is made from two angles and those wires.
GATES = {
    "RX": (1, lambda a, b, w: qml.RX(a, w)),
    "RY": (1, lambda a, b, w: qml.RY(a * b, w)),
    "RZ": (1, lambda a, b, w: qml.RZ(a, w)),
    "Rot": (1, lambda a, b, w: qml.Rot(a, 0.3 + 0 * a, b, w)),
    "constant Rot": (1, lambda a, b, w: qml.Rot(0.4, 1.3, 2.1, w)),
    "constant RY": (1, lambda a, b, w: qml.RY(0.9, w)),
    "H": (1, lambda a, b, w: qml.H(w)),
    "T": (1, lambda a, b, w: qml.T(w)),
    "SX": (1, lambda a, b, w: qml.SX(w)),
    "CNOT": (2, lambda a, b, w: qml.CNOT(w)),
    "SWAP": (2, lambda a, b, w: qml.SWAP(w)),
    "CRX": (2, lambda a, b, w: qml.CRX(a, w)),
    "IsingXX": (2, lambda a, b, w: qml.IsingXX(a, w)),
    "IsingXY": (2, lambda a, b, w: qml.IsingXY(a, w)),
    "adjoint": (2, lambda a, b, w: qml.adjoint(qml.IsingYY(a, w))),
    "ctrl": (2, lambda a, b, w: qml.ctrl(qml.RY(a, w[1]), w[0], control_values=[0])),
    "PauliRot": (2, lambda a, b, w: qml.PauliRot(a, "XY", w)),
    "Toffoli": (3, lambda a, b, w: qml.Toffoli(w)),
    "QFT": (2, lambda a, b, w: qml.QFT(w)),
    "AngleEmbedding": (2, lambda a, b, w: qml.AngleEmbedding(_stack(a, b), w, rotation="Y")),
    "BasicEntanglerLayers": (
        2,
        lambda a, b, w: qml.BasicEntanglerLayers(_stack(a, b)[..., None, :], w),
    ),
    "StronglyEntanglingLayers": (
        2,
        lambda a, b, w: qml.StronglyEntanglingLayers(
            qml.math.stack([_stack(a, b, a), _stack(b, a, b)], axis=-2)[..., None, :, :], w
        ),
    ),
}
CHANNELS = {
    "BitFlip": (1, lambda p, w: qml.BitFlip(p, w)),
    "Depolarizing": (1, lambda p, w: qml.DepolarizingChannel(p, w)),
    "AmplitudeDamping": (1, lambda p, w: qml.AmplitudeDamping(p, w)),
    "PhaseDamping": (1, lambda p, w: qml.PhaseDamping(p, w)),
    "GeneralizedAmplitudeDamping": (1, lambda p, w: qml.GeneralizedAmplitudeDamping(p, 0.3, w)),
    "ResetError": (1, lambda p, w: qml.ResetError(p, 0.1, w)),
    "PauliError": (2, lambda p, w: qml.PauliError("XZ", 0.2, w)),
    "QubitChannel": (
        1,
        lambda p, w: qml.QubitChannel([0.8 * np.eye(2), 0.6 * np.diag([1, 1j])], w),
    ),
}
OTHERS = {
    "expval": lambda w: qml.expval(qml.Y(w[0])),
    "energy": lambda w: qml.expval(0.5 * qml.X(w[0]) + 2 * qml.prod(*map(qml.Z, w))),
    "var": lambda w: qml.var(qml.X(w[0])),
    "probs": lambda w: qml.probs(w),
}


class Device(NamedTuple):
    """`exact` says that it takes delta=0, and `noisy` that it takes channels in the body."""

    name: str
    options: tuple = ()
    diff_method: str = "best"
    exact: bool = True
    noisy: bool = False


DEVICES = [
    Device("uhlmann.qubit"),
    Device("uhlmann.qubit", noisy=True),
    Device("uhlmann.qubit", diff_method="adjoint"),
    Device("uhlmann.qubit", diff_method="parameter-shift", noisy=True),
    Device("uhlmann.qubit", (("backend", "default.qubit"),), noisy=True),
    Device("uhlmann.qubit", (("backend", "mps"),)),
    Device("uhlmann.qubit", (("backend", "mps"),), noisy=True),
    Device("uhlmann.mixed", noisy=True),
    Device("uhlmann.mixed", noisy=True),
    Device("uhlmann.mixed", (("backend", "mps"),), noisy=True),
    Device("lightning.qubit", exact=False, noisy=True),
    Device("default.qubit", exact=False, noisy=True),
]
READ_FROM_THE_STATE = [
    Device(name, noisy=noisy)
    for name in ("default.qubit", "default.mixed", "lightning.qubit")
    for noisy in (False, True)
]
TARGETS = ["density", "trained density", "ket", "long ket", "function", "operators", "list"]


@qml.transform
def add_rotation(tape, wire):
    """A transform of a user's own, which changes the state."""
    with qml.QueuingManager.stop_recording():
        return [tape.copy(operations=[*tape.operations, qml.RX(0.5, wire)])], lambda r: r[0]


class Step(NamedTuple):
    name: str
    wires: list
    numbers: tuple

    def apply(self, x, rate):
        if self.name in CHANNELS:
            return CHANNELS[self.name][1](rate, self.wires)
        return GATES[self.name][1](*(x[..., k] for k in self.numbers), self.wires)


class Program:
    def __init__(self, seed):
        self.seed, self.rng = seed, np.random.default_rng(seed)
        rng, self.device = self.rng, self.pick(DEVICES)
        reads_state = seed % 7 == 6
        if reads_state:
            self.device = READ_FROM_THE_STATE[seed // 7 % len(READ_FROM_THE_STATE)]
        self.framework = self.pick(["numpy"] * 3 + ["autograd"] * 8 + ["torch"] * 4 + ["jax"])
        if self.framework == "jax" and self.device.exact and rng.random() < 0.4:
            self.framework = "jit"
        # Another device runs every gate of the long circuit, so its programs are smaller.
        size = 4 if self.device.exact else 2
        self.wires = self.pick(LABELS)[: rng.integers(size // 2, size + 1)]
        self.system = self.some_wires(rng.integers(1, len(self.wires) + 1))
        self.purifying = [wire for wire in self.wires if wire not in self.system]
        self.degree = None if self.device.exact and rng.random() < 0.6 else self.pick([1, 3])
        self.degree = None if reads_state else self.degree
        self.batch = self.pick([None, None, None, 2])
        self.body = self.circuit(size, self.device.noisy * rng.integers(size // 2 + 1))
        self.target = self.pick(TARGETS)
        self.goals = [self.circuit(size // 2, rng.integers(size // 2 + 1)) for _ in range(2)]
        self.array = self.target_array()
        self.others = [
            (self.pick(list(OTHERS)), self.some_wires(rng.integers(1, 3)))
            for _ in range(self.pick([0, 0, 1, 2]))
        ]
        self.chain = self.device == DEVICES[-3]
        if self.chain:  # on which means alone are differentiated, and a degree needs a pure target
            self.degree = None
            self.others = [other for other in self.others if other[0] in ("expval", "energy")]
        self.position = rng.integers(len(self.others) + 1)
        self.transform = self.pick(
            [None, None, "compile", "merge_rotations", "own", "noise", "inner", "snapshot"]
        )
        if self.transform == "noise" and not self.device.noisy:
            self.transform = None
        self.x = np.append(rng.uniform(0.3, 2.8, NUMBERS - 1), rng.uniform(0.05, 0.4))

    def __str__(self):
        shown = {key: value for key, value in vars(self).items() if key not in ("rng", "array")}
        return "\n".join(f"{key}: {value}" for key, value in shown.items())

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def some_wires(self, count):
        return [self.wires[k] for k in self.rng.permutation(len(self.wires))[:count]]

    def circuit(self, gates, channels):
        def draw(table):
            name = self.pick([name for name in table if table[name][0] <= len(self.wires)])
            numbers = tuple(self.rng.integers(NUMBERS - 1, size=2).tolist())
            return Step(name, self.some_wires(table[name][0]), numbers)

        steps = [draw(GATES) for _ in range(gates)] + [draw(CHANNELS) for _ in range(channels)]
        # A rotation of every wire first keeps the program away from where F has a kink.
        opening = [
            Step("RY", [wire], (k % 4, (k + gates) % 4)) for k, wire in enumerate(self.wires)
        ]
        return opening + [steps[k] for k in self.rng.permutation(len(steps))]

    def target_array(self):
        if "density" in self.target:
            size = 2 ** len(self.system)
            return density(self.rng, size, size if "trained" in self.target else 2)
        ket = gaussian(self.rng, 2 ** len(self.wires if self.target == "long ket" else self.system))
        return ket / np.linalg.norm(ket)

    def apply_body(self, x, entry=None):
        """`entry` picks one body of a batch."""
        angles = x
        if self.batch:
            rows = [x * (1 + 0.2 * k) for k in range(self.batch)]
            angles = qml.math.stack(rows) if entry is None else rows[entry]
        for step in self.body:
            step.apply(angles, x[-1])

    def targets(self, x):
        if self.target == "trained density":
            identity = np.eye(len(self.array)) / len(self.array)
            return [(1 - x[-1]) * like(self.array, x) + x[-1] * like(identity, x)]
        if self.target in ("density", "ket", "long ket"):
            return [self.array]
        functions = [lambda g=g: [step.apply(1.3 - x, x[-1] / 2) for step in g] for g in self.goals]
        if self.target == "operators":
            return [functions[0]()]
        return functions if self.target == "list" else functions[:1]

    def qnode(self, stock=False):
        """With `stock`, the same program on PennyLane alone: a mean stands for the fidelity."""

        def circuit(x):
            self.apply_body(x)
            for wire in [*range(20, 29)] * 2 * (self.chain and not stock):  # too wide for a matrix
                qml.H(wire)
            if self.transform == "inner":
                return qml.transforms.cancel_inverses(measure)(x)
            return measure(x)

        def measure(x):
            if self.transform == "snapshot":
                qml.Snapshot("state")
            if self.transform == "inner":
                qml.RX(0.5, self.system[0])
            results = [OTHERS[name](wires) for name, wires in self.others[: self.position]]
            targets = [None] if stock else self.targets(x)
            target = targets if self.target == "list" else targets[0]
            purifying = self.purifying if self.target == "long ket" and not self.chain else None
            # The rank only fixes the polynomial here, and need not be true.
            accuracy = {"degree": self.degree, "rank": 1} if self.degree else {"delta": 0}
            if stock:
                results.append(qml.expval(qml.Z(self.system[0])))
            else:
                results.append(pu.fidelity(target, self.system, purifying, **accuracy))
            return *results, *(OTHERS[name](wires) for name, wires in self.others[self.position :])

        if stock:
            if self.device.name == "lightning.qubit":  # for its gradient method, and without noise
                self.body = [step for step in self.body if step.name not in CHANNELS]
                self.transform = None if self.transform == "noise" else self.transform
            name = "lightning.qubit" if self.device.name == "lightning.qubit" else "default.mixed"
            return self.transformed(qml.QNode(circuit, qml.device(name)))
        device = qml.device(self.device.name, **dict(self.device.options))
        qnode = self.transformed(qml.QNode(circuit, device, diff_method=self.device.diff_method))
        return pu.expand_fidelity(qnode) if self.seed % 4 == 0 and not self.device.exact else qnode

    def transformed(self, circuit):
        if self.transform == "own":
            return add_rotation(circuit, self.system[0])
        if self.transform == "noise":
            return qml.noise.insert(circuit, qml.PhaseFlip, 0.1, position="end")
        stock = self.transform in ("compile", "merge_rotations")
        return getattr(qml.transforms, self.transform)(circuit) if stock else circuit

    def expected(self, x):
        """The QNode's results, by the reference simulator."""
        states = []
        for entry in range(self.batch or 1):
            ops = qml.tape.make_qscript(self.apply_body)(x, entry).operations
            ops += [qml.RX(0.5, self.system[0])] * (self.transform in ("own", "inner"))
            ops += [qml.PhaseFlip(0.1, wire) for wire in self.wires if self.transform == "noise"]
            states.append(simulator.simulate(ops, self.wires))
        reduced = [simulator.partial_trace(state, self.wires, self.system) for state in states]
        sigmas = list(map(self.target_density, self.targets(x)))
        count = max(len(reduced), len(sigmas))
        results = [
            [simulator.measure(state, self.wires, OTHERS[name](wires)) for state in states]
            for name, wires in self.others
        ]
        values = [
            self.value(reduced[k % len(reduced)], sigmas[k % len(sigmas)]) for k in range(count)
        ]
        results.insert(self.position, values)
        return [np.array(rows if len(rows) > 1 else rows[0]) for rows in results]

    def target_density(self, target):
        if isinstance(target, np.ndarray):
            matrix = target.reshape(2 ** len(self.system), -1)
            return target if target.ndim == 2 else matrix @ matrix.conj().T
        state = simulator.simulate(target() if callable(target) else target, self.wires)
        return simulator.partial_trace(state, self.wires, self.system)

    def value(self, rho, sigma):
        values = simulator.singular_values(rho, sigma)
        if self.degree is None:
            return values.sum() ** 2
        phases = pu.qsp.sign_polynomial(rank=1, degree=self.degree).phases()
        return abs(values @ phases.response(np.minimum(values, 1))) ** 2

    def fails_without_us(self, error):
        """Whether PennyLane alone fails in the same way, as its `merge_rotations` can."""
        if isinstance(error, AssertionError) and self.transform in ("compile", "merge_rotations"):
            # It merges a CRX with any controlled rotation that follows on the same wires.
            tape = qml.tape.make_qscript(self.apply_body)(self.x, 0)
            (changed,), _ = getattr(qml.transforms, self.transform)(tape)
            states = (simulator.simulate(own.operations, self.wires) for own in (tape, changed))
            return not np.allclose(*states)
        qnode = self.qnode(stock=True)
        try:
            qnode(self.x)
            if self.framework != "numpy":
                gradient(self.framework, lambda x: sum(map(qml.math.sum, qnode(x))), self.x)
        except Exception as other:
            return type(other) is type(error) and str(other)[:40] == str(error)[:40]
        return False

    def check(self):
        qnode, wanted = self.qnode(), self.expected(self.x)
        for found, expected in zip(qnode(self.x), wanted, strict=True):
            assert np.shape(found) == expected.shape, self
            assert_allclose(found, expected, atol=1e-6, err_msg=str(self))
        if self.framework == "numpy":
            return
        weights = [self.rng.normal(size=result.shape) for result in wanted]

        def loss(function, x):
            pairs = zip(weights, function(x), strict=True)
            return sum(qml.math.sum(like(w, result) * result) for w, result in pairs)

        found = gradient(self.framework, lambda x: loss(qnode, x), self.x)
        expected = finite_difference(lambda x: loss(self.expected, x), self.x)
        assert_allclose(found, expected, atol=2e-5, rtol=1e-4, err_msg=str(self))


class ChainProgram:
    """Two nearby noisy states of a chain with distant gates, on backend="mps".

    Five wires hold the gates. Ten more are flipped, which is too many for a density matrix.
    """

    def __init__(self, seed):
        self.seed, rng = seed, np.random.default_rng(seed)
        self.device = ["uhlmann.mixed", "uhlmann.qubit"][rng.integers(2)]
        self.framework = ["autograd", "autograd", "torch", "jax"][rng.integers(4)]
        self.system = [*rng.permutation(5)[: rng.integers(3, 6)].tolist()]

        def draw(table):
            # The others become many gates, which is past what a gradient sums along a chain.
            names = [name for name in table if name not in ("Toffoli", "QFT")]
            name = names[rng.integers(len(names))]
            wires = rng.permutation(5)[: table[name][0]].tolist()
            return Step(name, wires, tuple(rng.integers(NUMBERS - 1, size=2).tolist()))

        steps = [draw(GATES) for _ in range(5)] + [draw(CHANNELS) for _ in range(4)]
        self.steps = [Step("RY", [wire], (wire % 4, 3 - wire % 4)) for wire in range(5)]
        self.steps += [steps[k] for k in rng.permutation(len(steps))]
        self.x = np.append(rng.uniform(0.3, 2.8, NUMBERS - 1), rng.uniform(0.05, 0.3))
        self.scale = 1 + rng.choice([0.02, 0.1]) * rng.normal(size=NUMBERS)

    def __str__(self):
        return "\n".join(f"{key}: {value}" for key, value in vars(self).items())

    def apply(self, x, flips=range(5, 15)):
        ops = [step.apply(x, x[-1]) for step in self.steps]
        return ops + [qml.BitFlip(x[-1] / 4, wire) for wire in flips]

    def expected(self, x):
        wires, both = list(range(5)), (x, x * self.scale)
        states = (simulator.simulate(self.apply(own, ()), wires) for own in both)
        reduced = (simulator.partial_trace(state, wires, self.system) for state in states)
        p, q = (own[-1] / 4 for own in both)
        flips = ((p * q) ** 0.5 + ((1 - p) * (1 - q)) ** 0.5) ** 20
        return flips * simulator.singular_values(*reduced).sum() ** 2

    def check(self, delta):
        """At a positive delta, each promise is kept or else there is a warning."""

        @qml.qnode(qml.device(self.device, backend="mps"))
        def circuit(x):
            self.apply(x)
            other = x * like(self.scale, x)
            return pu.fidelity(
                lambda: self.apply(other), [*self.system, *range(5, 15)], delta=delta
            )

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always" if delta else "error", UserWarning)
            value, found = circuit(self.x), gradient(self.framework, circuit, self.x)
        said = " ".join(str(warning.message) for warning in caught)
        lost, expected = self.expected(self.x) - value, finite_difference(self.expected, self.x)
        assert lost > -1e-6 and (lost < delta + 1e-6 or "not within delta" in said), self
        error = np.linalg.norm(found - expected)
        allowed = 2e-5 + 0.1 * np.linalg.norm(expected) * (delta > 0)
        assert error < allowed or "within 10%" in said, f"{found} for {expected}\n{self}"
