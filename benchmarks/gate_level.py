"""The gate-level circuit against the paper's listing written out gate by gate, at one degree."""

import numpy as np
import pennylane as qml
from _measure import layers, measure, random_weights, registers, report

import pl_uhlmann as pu

DEGREE = 61

for n_a, n_b in [(2, 2), (4, 2)]:
    width, weights = n_a + n_b, random_weights(n_a + n_b)
    work = range(width, 2 * width)

    def on_work(own, work=work):
        qml.StronglyEntanglingLayers(own, work)

    @qml.qnode(qml.device("lightning.qubit"), diff_method=None)
    def listing(weights, n_a=n_a, width=width, work=work, on_work=on_work):
        def encoding():
            on_work(weights[1])
            for wire in range(n_a, width):
                qml.SWAP([wire, wire + width])
            qml.adjoint(on_work)(weights[0])

        layers(weights[0])
        encoding()
        for k, time in enumerate(pu.qsp.sign_polynomial(rank=4, degree=DEGREE).phases().times):
            qml.X(work[0])
            qml.ctrl(qml.PhaseShift(time, work[0]), work[1:], [0] * (width - 1))
            qml.X(work[0])
            (encoding if k % 2 else qml.adjoint(encoding))()
        qml.adjoint(layers)(weights[1])
        return qml.expval(qml.prod(*(qml.Projector([0], w) for w in range(2 * width))))

    @pu.expand_fidelity  # or Lightning would get its blocks as matrices
    @qml.qnode(qml.device("lightning.qubit"), diff_method=None)
    def ours(weights, n_a=n_a, n_b=n_b):
        layers(weights[0])
        return pu.fidelity(lambda: layers(weights[1]), *registers(n_a, n_b), degree=DEGREE)

    print(f"{n_a}+{n_b} qubits, degree {DEGREE}, both in one- and two-qubit gates")
    plain = qml.transforms.decompose(
        listing,
        stopping_condition=lambda op: len(op.wires) <= 2 and op.num_params <= 1 and op.has_matrix,
    )
    runs = []
    for name, circuit in (("the listing", plain), ("pu.fidelity", ours)):
        (tape,), _ = qml.workflow.construct_batch(circuit, level="device")(weights)
        runs.append(run := measure(lambda circuit=circuit, weights=weights: circuit(weights)))
        pairs = sum(len(op.wires) == 2 for op in tape.operations)
        each = 1e6 * run.seconds / len(tape.operations)
        report(
            name,
            run,
            f"{len(tape.operations):,} gates, {pairs:,} on two qubits, {each:.0f} µs each",
        )
    assert np.isclose(runs[0].value, runs[1].value)
    print(f"  ratio {runs[0].seconds / runs[1].seconds:.1f}x")
