"""uhlmann.qubit against gates, against other libraries, and against bare state preparation."""

import pennylane as qml
from _measure import layers, measure, random_weights, registers, report
from scipy.linalg import svdvals

import pl_uhlmann as pu


def fidelity(device, n_a, n_b, **options):
    @qml.qnode(qml.device(device))
    def circuit(weights):
        layers(weights[0])
        return pu.fidelity(lambda: layers(weights[1]), *registers(n_a, n_b), **options)

    return circuit


def states(weights):
    @qml.qnode(qml.device("lightning.qubit"), diff_method=None)
    def state(own):
        layers(own)
        return qml.state()

    return list(map(state, weights))


print("20+4 qubits, delta=0 (first, so that the peak is its own)")
weights = qml.numpy.array(random_weights(24))
slope = measure(lambda: qml.grad(fidelity("uhlmann.qubit", 20, 4, delta=0))(weights), 1)
report("value and gradient in 288 parameters", slope, "target: under 4000 MB")

print("16+4 qubits, delta=0.05")
weights = random_weights(20)
bare = measure(lambda: states(weights))
circuit = fidelity("uhlmann.qubit", 16, 4, delta=0.05)
value = measure(lambda: circuit(weights))
slope = measure(lambda: qml.grad(circuit)(qml.numpy.array(weights)))
report("two state vectors on Lightning", bare)
report("value", value, f"{value.seconds / bare.seconds:.2f}x; target: at most 2x")
report(
    "value and gradient in 240 parameters",
    slope,
    f"{slope.seconds / bare.seconds:.1f}x; target: at most 6x",
)

print("5+3 qubits, degree 101")
weights = random_weights(8)
gates, ours = (fidelity(name, 5, 3, degree=101) for name in ("lightning.qubit", "uhlmann.qubit"))
gates, ours = measure(lambda: gates(weights), 1), measure(lambda: ours(weights), 5)
report("lightning.qubit", gates)
report(
    "uhlmann.qubit",
    ours,
    f"{gates.seconds / ours.seconds:.0f}x; target: 50x; "
    f"differs by {abs(gates.value - ours.value):.0e}",
)

print("5+3 qubits, UhlmannTransform followed by a measurement")
for degree in (11, 1001, 100_001):

    @qml.qnode(qml.device("uhlmann.qubit"))
    def transformed(degree=degree):
        layers(weights[0])
        states = (lambda own=own: layers(own) for own in weights)
        pu.UhlmannTransform(*states, *registers(5, 3), degree=degree)
        return qml.expval(qml.Z(0) @ qml.X(7))

    report(f"degree {degree:,}", measure(transformed))

print("10+2 qubits, delta=0; errors are against the SVD of the 4 x 4 overlap")
weights = random_weights(12)
first, second = (ket.reshape(1024, 4) for ket in states(weights))
truth = svdvals(first.conj().T @ second).sum() ** 2
rho, sigma = first @ first.conj().T, second @ second.conj().T
circuit = fidelity("uhlmann.qubit", 10, 2, delta=0)
ours = measure(lambda: circuit(weights), 5)
report("uhlmann.qubit, preparation included", ours, f"error {abs(ours.value - truth):.0e}")


def others():
    import qutip
    from qiskit.quantum_info import state_fidelity

    yield "qml.math.fidelity", lambda: qml.math.fidelity(rho, sigma)
    yield "Qiskit state_fidelity", lambda: state_fidelity(rho, sigma, validate=False)
    yield "QuTiP fidelity, squared", lambda: qutip.fidelity(qutip.Qobj(rho), qutip.Qobj(sigma)) ** 2
    yield "pu.math.fidelity on the density matrices", lambda: pu.math.fidelity(rho, sigma)


for name, function in others():
    run = measure(function, 2)
    report(
        name, run, f"{run.seconds / ours.seconds:.0f}x slower, error {abs(run.value - truth):.0e}"
    )
