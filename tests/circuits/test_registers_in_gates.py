"""The Fourier transform, the adder and the antisymmetric state, against their definitions."""

import itertools

import numpy as np
import pennylane as qml
import pytest
from numpy.testing import assert_allclose

from pl_uhlmann.circuits.antisymmetric import Antisymmetric
from pl_uhlmann.circuits.fourier import controlled_addition, fourier
from pl_uhlmann.circuits.routine import Block
from pl_uhlmann.templates.base import Subcircuit


def matrix(steps, wires):
    return qml.matrix(Subcircuit(Block(wires, tuple(steps)), range(wires)))


@pytest.mark.parametrize("wires", [1, 2, 3, 4])
def test_the_fourier_transform(wires):
    expected = np.fft.ifft(np.eye(2**wires), norm="ortho")
    assert_allclose(matrix(fourier(range(wires)), wires), expected, atol=1e-12)


@pytest.mark.parametrize("amount", [0, 1, 3, 4, 7, 8])
def test_controlled_addition(amount):
    found = matrix(controlled_addition(amount, 0, (1, 2, 3)), 4)
    assert_allclose(found[:8, :8], np.eye(8), atol=1e-12)
    assert_allclose(found[8:, 8:], np.roll(np.eye(8), amount, axis=0), atol=1e-12)


@pytest.mark.parametrize(("width", "registers"), [(1, 2), (2, 3), (2, 4), (3, 3)])
def test_the_antisymmetric_state_is_a_determinant(width, registers):
    routine = Antisymmetric(width, registers)
    tape = qml.tape.QuantumScript([Subcircuit(routine, range(routine.size))], [qml.state()])
    (state,) = qml.execute([tape], qml.device("lightning.qubit", wires=routine.size))
    expected = np.zeros([2**width] * registers)
    for order in itertools.permutations(range(registers)):
        expected[order] = np.linalg.det(np.eye(registers)[list(order)])
    with_clean_wires = state.reshape(expected.size, -1)[:, 0]
    overlap = abs(np.vdot(expected, with_clean_wires)) / np.linalg.norm(expected)
    assert_allclose(overlap, 1)
