"""The templates of query access, as gates."""

import pickle

import numpy as np
import pennylane as qml
import pytest
import reference as ref
from numpy.testing import assert_allclose

import pl_uhlmann as pu


def block(op, flags, others):
    size = 2 ** len(others)
    return qml.matrix(op, wire_order=[*flags, *others])[:size, :size]


@pytest.mark.parametrize("kind", ref.PAIR_KINDS)
@pytest.mark.parametrize("n_a, n_b", [(1, 1), (2, 1), (1, 2)])
def test_output_reaches_the_fidelity(rng, kind, n_a, n_b):
    rho, sigma = ref.pair(rng, kind, 2**n_a, 2**n_b)
    system, purifying = ref.registers(n_a, n_b)
    op = pu.UhlmannTransform(rho.ravel(), sigma.ravel(), system, purifying, delta=0.05)

    @qml.qnode(qml.device("lightning.qubit"))
    def output():
        qml.StatePrep(rho.ravel(), system + purifying)
        qml.apply(op)
        return qml.expval(qml.Hermitian(ref.projector(sigma.ravel()), system + purifying))

    assert -1e-12 <= ref.fidelity(rho, sigma) - output() <= op.error_bound <= 0.05
    assert not set(op.wires) & set(system)


@pytest.mark.parametrize("kind", ["random", "deficient"])
@pytest.mark.parametrize("solver", ["nlft", "pyqsp"])
def test_block_is_the_partial_isometry(rng, kind, solver):
    rho, sigma = ref.pair(rng, kind, 2, 2)
    values = np.linalg.svd(ref.overlap(rho, sigma))[1]
    op = pu.UhlmannTransform(
        rho.ravel(), sigma.ravel(), [0], [1],
        s_min=values[values > 1e-9].min(), metric="diamond", delta=0.02, solver=solver,
    )  # fmt: skip
    error = block(op, op.work_wires, [1]) - ref.sgn(ref.overlap(rho, sigma))
    assert np.linalg.norm(error, 2) <= op.error_bound <= 0.02


def test_the_two_halves_make_the_transform(rng):
    rho, sigma = ref.pair(rng, "random", 2, 4)
    states = rho.ravel(), sigma.ravel(), [0], [1, 2]
    encoding = pu.BlockEncOverlap(*states)
    flags = encoding.work_wires
    assert_allclose(block(encoding, flags, [1, 2]), ref.overlap(rho, sigma), atol=1e-13)
    lifted = pu.QSVTSign(encoding, flags, s_min=0.2)
    whole = pu.UhlmannTransform(*states, s_min=0.2, metric="diamond")
    assert_allclose(qml.matrix(lifted, whole.wires), qml.matrix(whole, whole.wires), atol=1e-11)


def test_sign_of_any_block_encoding():
    matrix = np.array([[0.1, 0.4j], [-0.3, 0.2]])
    op = pu.QSVTSign(qml.BlockEncode(matrix, ["f", "x"]), ["f"], s_min=0.2, delta=0.01)
    assert np.linalg.norm(block(op, ["f"], ["x"]) - ref.sgn(matrix), 2) <= op.error_bound <= 0.01


def test_work_wires_can_stay_dirty():
    bell, zero = np.array([1, 0, 0, 1]) / np.sqrt(2), [1, 0, 0, 0]

    @qml.qnode(qml.device("default.qubit"))
    def clean():
        qml.StatePrep(bell, [0, 1])
        pu.UhlmannTransform(bell, zero, [0], [1], work_wires=[2, 3], s_min=0.7, delta=1e-6)
        return qml.probs([2, 3])

    assert_allclose(clean()[0], 0.5, atol=1e-5)


def first():
    qml.RY(0.9, 0)
    qml.CRX(0.4, [0, 1])


def second():
    qml.Rot(0.3, 1.2, 0.1, 0)
    qml.CNOT([0, 1])
    qml.GlobalPhase(0.3)


TEMPLATES = {
    "transform": lambda: pu.UhlmannTransform(first, second, [0], [1], work_wires=[2, 3], degree=3),
    "from kets": lambda: pu.UhlmannTransform(first, [0.6, 0, 0, 0.8], [0], [1], degree=1),
    "encoding": lambda: pu.BlockEncOverlap(first, second, [0], [1], work_wires=[2, 3]),
    "sign": lambda: pu.QSVTSign(first, [0], s_min=0.5, degree=3),
}


@pytest.mark.parametrize("build", TEMPLATES.values(), ids=TEMPLATES)
class TestAsOperations:
    @pytest.mark.filterwarnings("ignore:.*may have left them")  # the check applies it twice
    def test_valid(self, build):
        qml.ops.functions.assert_valid(build())

    def test_adjoint_and_control(self, build):
        op = build()
        matrix = qml.matrix(op)
        assert_allclose(qml.matrix(op.adjoint()), matrix.conj().T, atol=1e-12)
        for wrapped, expected in [
            (qml.adjoint(op), matrix.conj().T),
            (qml.ctrl(op, "c"), qml.math.block_diag([np.eye(len(matrix)), matrix])),
        ]:
            tape = qml.tape.QuantumScript(wrapped.decomposition())
            assert_allclose(qml.matrix(tape, wire_order=wrapped.wires), expected, atol=1e-12)

    def test_pickle_map_and_draw(self, build):
        op = build()
        moved = pickle.loads(pickle.dumps(op.map_wires({w: f"w{w}" for w in op.wires})))
        assert_allclose(qml.matrix(moved), qml.matrix(op))
        assert type(op).__name__ in qml.draw(build)()

    def test_graph_decomposition(self, build):
        op = build()
        gates = {"RX", "RY", "RZ", "CNOT", "GlobalPhase"}
        with qml.decomposition.toggle_graph_ctx(True):
            (tape,), _ = qml.transforms.decompose(qml.tape.QuantumScript([op]), gate_set=gates)
        assert {gate.name for gate in tape} <= gates
        assert_allclose(qml.matrix(tape, wire_order=op.wires), qml.matrix(op), atol=1e-10)


def test_two_transforms_get_their_own_work_wires():
    def circuit():
        pu.UhlmannTransform(first, second, [0], [1])
        qml.ctrl(pu.UhlmannTransform, "c")(second, first, [0], [1])

    assert len(qml.tape.make_qscript(circuit)().wires) == 6


def test_operators_given_as_states_are_not_applied():
    tape = qml.tape.make_qscript(lambda: pu.UhlmannTransform(qml.X(0), qml.H(1), [0], [1]))()
    assert [op.name for op in tape] == ["UhlmannTransform"]


def test_gates_cancel_and_merge_across_reflections():
    def state(angle):
        qml.RZ(0.3, 0)  # only a phase on |0>
        qml.RY(angle, 1)
        qml.CNOT([1, 0])
        qml.RY(angle, 0)
        qml.H(0)

    op = pu.UhlmannTransform(lambda: state(0.4), lambda: state(1.1), [0], [1], degree=21)
    names = [gate.name for gate in op.decomposition()]
    assert (names.count("SWAP"), names.count("RZ"), names.count("Hadamard")) == (1, 2, 4)


def test_a_negative_power_undoes_it():
    op = TEMPLATES["transform"]()
    tape = qml.tape.QuantumScript([op, *qml.pow(op, -1).decomposition()])
    assert_allclose(qml.matrix(tape, wire_order=op.wires), np.eye(8), atol=1e-12)
