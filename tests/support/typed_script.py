"""A user's script for mypy alone. Each slip names the error that it must get."""

import numpy as np
import pennylane as qml

import pl_uhlmann as pu


def sound() -> None:
    mixed, circuit = np.eye(2) / 2, [qml.H(0), qml.CNOT([0, 1])]
    pu.fidelity(mixed, [0], delta=0, gradient="envelope")
    pu.estimate_fidelity(circuit, pu.Copies(circuit), 0, 1, delta=0.1, method="shallow")
    pu.fidelity_matrix(np.stack([mixed, mixed]), [0], [1], others=[circuit, mixed])
    pu.math.fidelity([1, 0], [[0.5, 0], [0, 0.5]])
    pu.process_fidelity(pu.Channel([mixed]), lambda: qml.X(0))
    print(pu.fidelity_from_counts({"Z": {"0": 5}}, [1, 0]).lower)


def slips(result: pu.ProtocolResult, estimate: pu.FidelityEstimate) -> None:
    mixed = np.eye(2) / 2
    pu.estimate_fidelity(mixed, mixed, 0, 1, delta=1, method="itterative")  # type: ignore[arg-type]
    pu.fidelity(mixed, [0], gradient="envelop")  # type: ignore[arg-type]
    pu.fidelity(None, [0])  # type: ignore[arg-type]
    pu.math.fidelity(mixed, None)  # type: ignore[arg-type]
    pu.process_fidelity(mixed, None)  # type: ignore[arg-type]
    pu.transform_cost(1, 1, access="copy")  # type: ignore[arg-type]
    print(result.fidelty)  # type: ignore[attr-defined]
    print(estimate.fidelty)  # type: ignore[attr-defined]
