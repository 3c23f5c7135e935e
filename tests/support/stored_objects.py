"""One of each kind of object that users store, and what it must still do once it is loaded."""

import dataclasses
import inspect

import numpy as np
import pennylane as qml

import pl_uhlmann as pu

REQUIRED = "<required>"


def parameters(function):
    return [
        [p.name, p.kind.name, REQUIRED if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def examples():
    bell, ghz = np.array([1, 0, 0, 1]) / 2**0.5, np.eye(8)[[0, 7]].sum(axis=0) / 2**0.5
    rho = [qml.RY(1.0, 0), qml.CNOT([0, 1])]
    mixed = [pu.MixedCopies(np.diag(p), 0.2) for p in ([0.8, 0.2], [0.3, 0.7])]
    damping, pair = qml.AmplitudeDamping(0.3, 0), (rho, bell, [0], [1])
    tensors = [np.eye(2) / 2**0.5, np.eye(2)]
    trainable = qml.numpy.array(np.diag([0.6, 0.4]))
    counts = pu.measure_paulis(rho, [1, 0], shots=9000, calibrate=True, seed=1)
    return {
        "measured": pu.fidelity_from_counts(counts, bell, seed=1),
        "estimate": pu.estimate_fidelity(*pair, delta=0.05, seed=1),
        "degree": pu.find_degree(*pair, delta=0.05, seed=1),
        "learned": pu.learn_transform(*pair, shots=5000, seed=1),
        "tomography": pu.transform_by_tomography(*pair, copies=900, seed=1),
        "bounds": pu.fidelity_bounds(rho, [qml.H(0), qml.CRY(0.4, [0, 1])], [0]),
        "Metger and Yuen": pu.transform_by_metger_yuen(
            [1, 0, 0, 0], [0, 1, 0, 0], [0], [1], delta=0.3, seed=1
        ),
        "transmitted": pu.transmit_entanglement(damping, np.eye(2), message_qubits=1, delta=0.1),
        "transform cost": pu.transform_cost(2, 2),
        "estimate cost": pu.estimate_cost(1, 1, delta=0.1),
        "polynomial": pu.qsp.sign_polynomial(0.1, rank=2),
        "phases": pu.qsp.sign_polynomial(0.1, rank=2).phases(),
        "named channel": pu.Channel([damping, qml.DepolarizingChannel(0.1, 0)]),
        "kraus channel": pu.Channel(damping.kraus_matrices()),
        "dilated channel": pu.Channel.from_stinespring(rho, [0], [1]),
        "unitary channel": pu.Channel(qml.matrix(qml.RX(0.3, 0))),
        "qutrit channel": pu.Channel(np.roll(np.eye(3), 1, axis=0)),
        "labelled channel": pu.Channel([qml.CNOT(["b", "a"]), qml.BitFlip(0.1, "a")]),
        "uses": pu.ChannelUses(pu.Channel(damping), 0.15),
        "copies": pu.Copies(bell),
        "mixed copies": mixed[0],
        "transform": pu.UhlmannTransform(*pair, delta=0.2),
        "inverse": pu.UhlmannTransform(*pair, delta=0.2).adjoint(),
        "exact": pu.UhlmannTransform(*pair, delta=0),
        "trainable": pu.UhlmannTransform(rho, trainable, [0], [1], delta=0.2),
        "from an MPS": pu.UhlmannTransform(rho, qml.MPSPrep(tensors, [0, 1]), [0], [1], delta=0.2),
        "from copies": pu.UhlmannTransform(pu.Copies(rho), pu.Copies(bell), [0], [1], delta=0.2),
        "upsilon": pu.UhlmannTransform(
            pu.Copies(rho), pu.Copies(bell), [0], [1], delta=0.2, route="upsilon"
        ),
        "from mixed copies": pu.UhlmannTransform(*mixed, [0], [1], delta=0.2),
        "variant": pu.VariantUhlmannMixedSample(*mixed, [0]),
        "DME": pu.DME(np.diag([0.9, 0.1]), np.pi, wires=[0], delta=0.01),
        "DMESUB": pu.DMESUB(np.diag([0.5, 0]), np.diag([0, 0.5]), 2.0, wires=[0], copies=1000),
        "overlap": pu.BlockEncOverlap(*pair),
        "sign": pu.QSVTSign(qml.RY(2.5, 0), [0], s_min=0.3),
        "root": pu.BlockEncSqrtState(mixed[0], [0], [1, 2]),
        "purification": pu.CanonicalPurification(mixed[0], [0], [1]),
        "random purification": pu.random_purification([[0], [1]], [[2], [3]]),
        "step": pu.AmplificationStep(rho, bell, [0, 1]),
        "phase estimation": pu.SqrtAmplitudeEstimation(rho, bell, [0, 1], [2, 3]),
        "decoder": pu.UhlmannDecoder(damping, np.eye(2), [0], ["out"]),
        "merging": pu.StateMerging(ghz, qml.H(0), ["b"], ["x"], ["a"], reference_qubits=1),
        "petz": pu.PetzRecovery(damping, np.eye(2) / 2, [0]),
        "stinespring": pu.StinespringIsometry(qml.BitFlip(0.2, 0), [0, 1, 2], delta=0.1),
        "unstinespring": pu.StinespringInverse(qml.BitFlip(0.2, 0), [0, 1, 2], "flag", delta=0.1),
        "local": pu.OptimalLocalOperation(bell, np.eye(4) / 4, [1], system_qubits=1),
    }


def behaviour(item):
    """Plain data that shows the object to be whole: its fields, or what it does to a state."""
    if isinstance(item, qml.operation.Operator):
        wire = item.wires[0]
        tape = qml.tape.QuantumScript([qml.RY(0.7, wire), item], [qml.density_matrix(wire)])
        (output,) = qml.execute([tape], qml.device("uhlmann.mixed"))
        names = "copies", "degree", "error_bound", "queries"
        found = {name: getattr(item, name, None) for name in names}
        return {"wires": item.wires.tolist(), "output": np.asarray(output), **found}
    if isinstance(item, pu.Channel):
        return {"superoperator": sum(np.kron(kraus, kraus.conj()) for kraus in item.kraus)}
    if isinstance(item, pu.ChannelUses):
        return {"eigenvalue_min": item.eigenvalue_min, **behaviour(item.channel)}
    found = {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}
    if isinstance(item, pu.FidelityBounds):
        return found | {"unitary": qml.matrix(qml.prod(*item.unitary))}
    if isinstance(item, pu.MeasuredFidelity):
        return found | {"witness": qml.matrix(item.witness)}
    if isinstance(item, pu.MetgerYuenResult):
        return found | {"operation": item.operation.resource_params["gates"]}
    return found
