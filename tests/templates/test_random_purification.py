"""The gates of random purification, against the channel's Kraus matrices and a closed form."""

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose

import pl_uhlmann as pu
from pl_uhlmann.circuits.random_purification import purification_gates


def output(device, kind, prepare, count):
    @qml.qnode(qml.device(device))
    def circuit():
        prepare()
        kind(range(count), range(count, 2 * count))
        return qml.density_matrix(range(2 * count))

    return circuit()


@pytest.mark.parametrize(
    ("count", "device"), [(1, "default.mixed"), (2, "default.mixed"), (2, "uhlmann.mixed")]
)
def test_the_gates_are_the_channel_on_any_input(rng, count, device):
    state = ref.density(rng, 2**count)

    def prepare():
        qml.QubitDensityMatrix(state, range(count))

    expected = output("default.mixed", pu.random_purification, prepare, count)
    assert_allclose(output(device, pu.RandomPurification, prepare, count), expected, atol=1e-12)


@pytest.mark.parametrize("count", [3, 4])
def test_more_copies_with_each_reset_as_a_sum_over_its_outcomes(rng, count):
    ket = rng.normal(size=(2**count, 2)) @ [1, 1j]
    ket /= np.linalg.norm(ket)
    op = pu.RandomPurification(range(count), range(count, 2 * count), range(2 * count, 20))
    branches = np.kron(ket, np.eye(1, 2 ** (len(op.wires) - count))).reshape(
        1, *[2] * len(op.wires)
    )
    for gate in op.decomposition():
        if isinstance(gate, qml.operation.Channel):
            parts = np.concatenate(np.split(branches, 2, axis=1 + gate.wires[0]))
            parts = parts[np.linalg.norm(parts.reshape(len(parts), -1), axis=1) > 1e-12]
            branches = np.concatenate([parts, 0 * parts], axis=1 + gate.wires[0])
        else:
            branches = qml.devices.qubit.apply_operation(gate, branches, is_state_batched=True)
    clean = branches.reshape(len(branches), 4**count, -1)[..., 0]
    kraus = np.array(pu.random_purification(range(count), range(count, 2 * count)).data)
    images = kraus @ np.kron(ket, np.eye(2**count)[0])
    assert_allclose(clean.T @ clean.conj(), images.T @ images.conj(), atol=1e-12)


@pytest.mark.parametrize("count", [1, 2, 3, 4, 5, 7, 8, 11])
def test_the_count_without_building_is_that_of_the_gates(count):
    gates = pu.RandomPurification(range(count), range(count, 2 * count)).decomposition()
    assert purification_gates(count) == sum(len(gate.wires) == 2 for gate in gates)


def test_the_collective_estimator_pays_for_them():
    options = {"delta": 0.3, "method": "collective", "s_min": 0.4}
    pure, mixed = (pu.estimate_cost(1, 1, access=a, **options) for a in ("copies", "mixed_copies"))
    assert mixed.two_qubit_gates > pure.two_qubit_gates + 1000**3


def test_larger_states_and_too_many_copies_are_refused():
    with pytest.raises(ValueError, match="one of each only.*random_purification"):
        pu.RandomPurification([[0, 1]], [[2, 3]])
    with pytest.raises(ValueError, match="1000 copies take"):
        pu.RandomPurification(range(1000), range(1000, 2000))
