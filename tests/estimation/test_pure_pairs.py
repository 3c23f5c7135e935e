"""Estimates for a pair in which one state is pure, which need no transformation."""

import numpy as np
import pennylane as qml
import pytest
import reference as ref

import pl_uhlmann as pu

METHODS = "iterative", "phase_estimation", "sampling", "shallow", "spectral"


def mixed_and_pure(rng, purifying):
    mixed, pure = ref.purification(rng, 4, 2**purifying), ref.purification(rng, 4, 1).ravel()
    pair = mixed.ravel(), qml.StatePrep(pure, [0, 1]), [0, 1], range(2, 2 + purifying)
    return pair, np.linalg.norm(pure.conj() @ mixed)


@pytest.mark.parametrize("purifying", [1, 8])
@pytest.mark.parametrize(("method", "most"), [("iterative", 20_000), ("spectral", 1200)])
def test_the_queries_do_not_grow_with_the_purifying_system(rng, method, most, purifying):
    (mixed, pure, *wires), root = mixed_and_pure(rng, purifying)
    price = pu.estimate_cost(2, 0, delta=0.01, method=method).queries
    for states in (mixed, pure), (pure, mixed):
        found = pu.estimate_fidelity(*states, *wires, delta=0.01, method=method, seed=1)
        assert found.interval[0] <= root <= found.interval[1]
        assert found.degree == 0 and found.queries < min(most, 1.5 * price)


@pytest.mark.parametrize("device", ["uhlmann.qubit", "uhlmann.mixed", "lightning.qubit"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_in_formulas_and_in_gates(rng, method, device):
    pair, root = mixed_and_pure(rng, 1)
    options = {"delta": 0.04, "confidence": 0.999, "method": method, "device": device, "seed": 1}
    found = pu.estimate_fidelity(*pair, **options)
    assert found.interval[0] <= root <= found.interval[1] <= found.interval[0] + 0.08 + 1e-12
    if method != "iterative":
        price = pu.estimate_cost(2, 0, delta=0.04, confidence=0.999, method=method)
        assert found.queries == price.queries


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("target", "root"), [(qml.I(0), 0.0), (qml.X(0), 1.0)])
def test_the_ends_of_the_range(method, target, root):
    state = [qml.X(0), qml.H(1)]
    found = pu.estimate_fidelity(state, target, [0], [1], delta=0.02, method=method, seed=2)
    assert found.interval[0] <= root <= found.interval[1]


def test_a_checkpoint_resumes_with_the_one_overlap(rng, tmp_path):
    pair, path = mixed_and_pure(rng, 1)[0], tmp_path / "run"
    first = pu.estimate_fidelity(*pair, delta=0.02, seed=1, checkpoint=path)
    lines = path.read_text().splitlines(keepends=True)
    path.write_text("".join(lines[:-2]))
    assert pu.estimate_fidelity(*pair, delta=0.02, seed=1, checkpoint=path) == first


@pytest.mark.parametrize("device", ["uhlmann.qubit", "uhlmann.mixed", "default.mixed"])
@pytest.mark.parametrize("method", ["shallow", "sampling"])
@pytest.mark.filterwarnings("ignore:device has noise")
def test_the_noise_of_a_device_reaches_the_gates(device, method):
    model = qml.NoiseModel({qml.noise.op_eq(qml.CNOT): lambda op, **_: qml.BitFlip(0.36, 0)})
    options = {"method": method, "device": qml.add_noise(qml.device(device), model), "seed": 1}
    found = pu.estimate_fidelity(qml.CNOT([0, 1]), qml.RZ(1, 0), [0], [1], delta=0.03, **options)
    assert found.interval[0] <= 0.8 <= found.interval[1]


@pytest.mark.filterwarnings("ignore:device has noise")
def test_the_noise_of_a_device_reaches_the_long_circuit_too():
    model = qml.NoiseModel({qml.noise.op_eq(qml.CNOT): lambda op, **_: qml.BitFlip(0.3, 0)})
    state, found = [qml.H(0), qml.CNOT([0, 1])], []
    for name in "uhlmann.mixed", "default.mixed":
        options = {"device": qml.add_noise(qml.device(name), model), "s_min": 0.5, "seed": 1}
        found += [
            pu.estimate_fidelity(state, state, [0], [1], delta=0.1, method="sampling", **options)
        ]
    assert found[0].root_fidelity < 0.8
    assert abs(found[0].root_fidelity - found[1].root_fidelity) < 0.15
