"""Tagged objects of Qiskit and QuTiP, and dimensions that are no powers of two."""

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose

import pl_uhlmann as pu

qutip = pytest.importorskip("qutip")
qi = pytest.importorskip("qiskit.quantum_info")
amplitude_damping_error = pytest.importorskip("qiskit_aer.noise").amplitude_damping_error


def kraus_list(rng, count, rows, columns):
    return np.linalg.qr(ref.gaussian(rng, count * rows, columns))[0].reshape(count, rows, columns)


def through(kraus, state):
    return sum(k @ state @ k.conj().T for k in kraus)


def test_a_qiskit_state_against_its_own_data():
    state = qi.Statevector.from_label("01")
    for call in (
        lambda: pu.math.fidelity(state, state.data),
        lambda: pu.fidelity_matrix([state.data, state], [0, 1], []),
        lambda: pu.UhlmannTransform(pu.Copies(state), pu.Copies(state.data), [0], [1]),
    ):
        with pytest.warns(UserWarning, match="Qiskit's order"):
            call()


@pytest.mark.filterwarnings("error")
def test_tags_are_made_to_agree(rng):
    rho, sigma = ref.density(rng, 6), ref.density(rng, 6)
    tagged = qi.DensityMatrix(rho, (2, 3)), qi.DensityMatrix(sigma, (6,))
    assert_allclose(pu.math.fidelity(*tagged), qi.state_fidelity(*tagged))
    assert_allclose(
        pu.fidelity_matrix(tagged, range(3), range(3, 6))[0, 1], qi.state_fidelity(*tagged)
    )
    assert_allclose(pu.math.fidelity(qi.Statevector.from_label("11"), np.eye(4)[3]), 1)
    with pytest.raises(ValueError, match=r"subsystems \(3, 2\)"):
        pu.math.fidelity(qutip.Qobj(rho, dims=[[2, 3]] * 2), qutip.Qobj(rho, dims=[[3, 2]] * 2))
    vectorised = qutip.operator_to_vector(qutip.Qobj(rho))
    assert_allclose(pu.math.fidelity(vectorised, sigma), ref.density_fidelity(rho, sigma))


@pytest.mark.parametrize("form", [qi.Kraus, qi.Choi, qi.SuperOp, qi.Stinespring, qi.Chi, qi.PTM])
def test_qiskit_channels(rng, form):
    for rows in (4,) if form in (qi.Chi, qi.PTM) else (4, 2):
        channel, state = (
            form(qi.Kraus(list(kraus_list(rng, 3, rows, 4)))),
            qi.DensityMatrix(ref.density(rng, 4)),
        )
        for ours in (pu.Channel(channel), pu.Channel.from_choi(channel, 4)):
            found = through(ours.kraus, state.reverse_qargs().data)
            assert_allclose(found, state.evolve(channel).reverse_qargs().data, atol=1e-12)
    with pytest.raises(ValueError, match="rho is a channel"):
        pu.math.fidelity(channel, channel)


@pytest.mark.parametrize("form", [qutip.to_super, qutip.to_choi, qutip.to_chi])
def test_qutip_channels(rng, form):
    kraus, state = kraus_list(rng, 3, 4, 4), ref.density(rng, 4)
    channel = form(qutip.kraus_to_super([qutip.Qobj(k, dims=[[2, 2]] * 2) for k in kraus]))
    assert_allclose(through(pu.Channel(channel).kraus, state), through(kraus, state), atol=1e-12)
    with pytest.raises(ValueError, match="sigma is a channel"):
        pu.math.fidelity(np.eye(16) / 16, channel / 4)


def test_gates_and_errors_are_channels_and_states_are_not():
    one = np.diag([0, 1.0])
    for gate in (qutip.sigmax(), qi.Operator.from_label("X")):
        assert_allclose(through(pu.Channel(gate).kraus, one), np.diag([1, 0]), atol=1e-12)
    damping = pu.Channel(amplitude_damping_error(0.3))
    assert_allclose(through(damping.kraus, one), np.diag([0.3, 0.7]), atol=1e-12)
    transpose = qi.Choi(np.eye(4)[[0, 2, 1, 3]])
    for wrong in (qi.DensityMatrix(one), qutip.Qobj(one), transpose, qi.Choi(np.eye(4) / 4)):
        with pytest.raises(ValueError, match="channel"):
            pu.Channel(wrong)


def test_qutrit_states_are_padded(rng):
    rho, sigma = ref.pair(rng, "random", 3, 3)
    expected, wires = ref.fidelity(rho, sigma), ([0, 1], [2, 3])
    states = [rho.ravel(), ref.reduced(sigma)]
    assert_allclose(pu.fidelity_matrix(states, *wires)[0, 1], expected)

    @qml.qnode(qml.device("uhlmann.qubit"))
    def measured(target):
        qml.StatePrep(np.pad(rho, (0, 1)).ravel(), range(4))
        return pu.fidelity(target, [0, 1], delta=0)

    assert_allclose([measured(sigma.ravel()), measured(ref.reduced(sigma))], expected)
    assert_allclose(measured([0, 0, 1]), np.linalg.norm(rho[2]) ** 2)
    slope = ref.gradient(
        "torch", lambda p: measured(qml.math.diag(qml.math.stack([p, 0.3 + 0 * p, 0.7 - p]))), 0.2
    )
    exact = ref.finite_difference(
        lambda p: ref.fidelity(rho, np.diag(np.sqrt([p, 0.3, 0.7 - p]))), 0.2
    )
    assert_allclose(slope, exact, atol=1e-8)
    assert pu.DME(ref.reduced(rho), 1.0, [0, 1]).data[0].shape == (4, 4)

    ket = ref.purification(rng, 3, 4)
    with pytest.raises(ValueError, match=r"length 12, which could be \(3, 4\) or \(4, 3\)"):
        pu.fidelity_matrix([ket.ravel()], *wires)
    tagged = qutip.Qobj(ket.ravel(), dims=[[3, 4], [1]])
    assert_allclose(pu.fidelity_matrix([tagged, states[1]], *wires)[0, 1], ref.fidelity(ket, sigma))


@pytest.mark.parametrize("rows, columns", [(3, 3), (2, 3), (3, 2), (4, 5)])
def test_qutrit_channels_are_padded(rng, rows, columns):
    kraus, state = kraus_list(rng, 2, rows, columns), ref.density(rng, columns)
    channel = pu.Channel(kraus)
    ours = through(channel.kraus, np.pad(state, (0, 2**channel.input_qubits - columns)))
    assert_allclose(ours[:rows, :rows], through(kraus, state), atol=1e-12)
    assert_allclose(
        through(channel.kraus.conj().swapaxes(1, 2), np.eye(len(ours))),
        np.eye(2**channel.input_qubits),
        atol=1e-12,
    )


def test_protocols_on_qutrits(rng):
    kraus, sigma = kraus_list(rng, 2, 3, 3), ref.density(rng, 3)

    @qml.qnode(qml.device("uhlmann.mixed"))
    def recovered():
        qml.QubitDensityMatrix(np.pad(through(kraus, sigma), (0, 1)), [0, 1])
        pu.PetzRecovery(kraus, sigma, [0, 1], delta=0.01)
        return qml.density_matrix([0, 1])

    assert ref.trace_distance(recovered(), np.pad(sigma, (0, 1))) <= 0.01
    # Whatever the code in a qutrit, a channel that forgets everything leaves a fidelity of 1/4.
    forget = [np.outer(np.eye(3)[0], level) for level in np.eye(3)]
    result = pu.transmit_entanglement(forget, "haar", message_qubits=1, delta=0, seed=0)
    assert_allclose(result.fidelity, 0.25)
    ghz = np.eye(27)[[0, 13, 26]].sum(axis=0) / np.sqrt(3)
    fourier = np.fft.fft(np.eye(3)) / np.sqrt(3)
    merged = pu.merge_state(ghz, (2, 2, 2), ebits=0, unitary=fourier, delta=0)
    assert merged.fidelity >= merged.decoupling_fidelity - 1e-9 > 0.74
