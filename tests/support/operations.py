"""An instance of every operation that PennyLane exports, as a function of three numbers."""

import numpy as np
import pennylane as qml
from pennylane import math

WIRES = range(4)
RNG = np.random.default_rng(0)
H = qml.Z(0) @ qml.Z(1) + 0.7 * qml.X(0) + 0.4 * qml.Y(1)


def spread(x, *shape):
    """An array of this shape in which every entry depends on x."""
    rates = np.cos(np.arange(3 * np.prod(shape, dtype=int)) ** 2).reshape(3, -1)
    return math.reshape(math.dot(x, math.convert_like(rates, x)), shape)


def ket(x, size):
    entries = spread(x, 2, size)
    entries = entries[0] + 1j * entries[1]
    return entries / math.sqrt(math.sum(math.real(entries * math.conj(entries))))


def unitary(x):
    return qml.Rot.compute_matrix(x[0], x[1], x[2])


def rotation(x, sign=1):
    first, second = (math.real(qml.RY.compute_matrix(x[k])) for k in (0, 1))
    return math.kron(first, second) * math.convert_like(np.array([1.0, 1, sign, 1]), x)


def three_modes(x):
    first, second = (
        math.convert_like(np.eye(3, 2) + 0j, x),
        math.convert_like(np.eye(3, 2, -1) + 0j, x),
    )
    corners = [math.convert_like(np.diag(row) + 0j, x) for row in np.eye(3)[[2, 0]]]
    left = first @ unitary(x) @ math.T(first) + corners[0]
    return left @ (second @ unitary(x**2) @ math.T(second) + corners[1])


def hamiltonian(x, *words):
    return qml.Hamiltonian([x[k % 3] * (1 + k // 3) for k in range(len(words))], words)


def block(weights, wires):
    qml.RY(weights[0], wires[0])
    qml.CRX(weights[1], wires)


def plain(name):
    kind = getattr(qml, name)
    return lambda x: kind(*[x[k] for k in range(kind.num_params)], wires=WIRES[: kind.num_wires])


PLAIN = """Hadamard PauliX PauliY PauliZ S T SX SWAP ECR ISWAP SISWAP CNOT CZ CY CH CSWAP CCZ
Toffoli RX RY RZ PhaseShift Rot U1 U2 U3 CRX CRY CRZ CRot ControlledPhaseShift CPhaseShift00
CPhaseShift01 CPhaseShift10 IsingXX IsingYY IsingZZ IsingXY PSWAP SingleExcitation
SingleExcitationPlus SingleExcitationMinus DoubleExcitation DoubleExcitationPlus
DoubleExcitationMinus OrbitalRotation FermionicSWAP QubitCarry QubitSum"""
FIVE = qml.X(3), qml.Y(3), qml.Z(3), qml.X(3) @ qml.Z(3), qml.H(3)
OPERATIONS = {name: plain(name) for name in PLAIN.split()} | {
    "Identity": lambda x: qml.Identity(0),
    "Barrier": lambda x: qml.Barrier([0, 1]),
    "WireCut": lambda x: qml.WireCut(0),
    "GlobalPhase": lambda x: qml.ctrl(qml.GlobalPhase(x[0]), 0),
    "MultiRZ": lambda x: qml.MultiRZ(x[0], [0, 1, 3]),
    "PauliRot": lambda x: qml.PauliRot(x[0], "XIY", [0, 1, 3]),
    "PCPhase": lambda x: qml.PCPhase(x[0], 3, [0, 1, 2]),
    "MultiControlledX": lambda x: qml.MultiControlledX(WIRES, [1, 0, 1]),
    "IntegerComparator": lambda x: qml.IntegerComparator(2, wires=[0, 1, 2]),
    "QubitUnitary": lambda x: qml.QubitUnitary(unitary(x), 0),
    "ControlledQubitUnitary": lambda x: qml.ControlledQubitUnitary(unitary(x), [0, 1]),
    "DiagonalQubitUnitary": lambda x: qml.DiagonalQubitUnitary(math.exp(1j * spread(x, 4)), [0, 1]),
    "BlockEncode": lambda x: qml.BlockEncode(spread(x, 2, 2) / 9, [0, 1]),
    "BlockEncode, scaled": lambda x: qml.BlockEncode(3 * spread(x, 2, 2), [0, 1]),
    "SpecialUnitary": lambda x: qml.SpecialUnitary(x, 0),
    "BasisState": lambda x: qml.BasisState([1, 0], [0, 1]),
    "StatePrep": lambda x: qml.StatePrep(ket(x, 4), [0, 1]),
    "pow, trained exponent": lambda x: qml.pow(qml.Z(0), x[0]),
    "pow of CNOT": lambda x: qml.pow(qml.CNOT([0, 1]), x[0]),
    "pow, past pi": lambda x: qml.pow(qml.PhaseShift(4.0, 0), 0.5),
    "pow, trained past pi": lambda x: qml.pow(qml.CRX(7 + x[0], [0, 1]), x[1]),
    "pow, whole": lambda x: qml.pow(qml.Rot(x[0], x[1], x[2], 0), -2) @ qml.pow(qml.RY(x[0], 1), 6),
    "pow of a pow": lambda x: qml.pow(qml.pow(qml.S(0), 3), 0.5),
    "ctrl of pow": lambda x: qml.ctrl(qml.pow(qml.Y(0), x[0]), [1, 2], [1, 0]),
    "adjoint of pow": lambda x: qml.adjoint(qml.pow(qml.RZ(7 + x[0], 0), 0.3)),
    "prod": lambda x: qml.RX(x[0], 0) @ qml.CRY(x[1], [0, 1]),
    "s_prod": lambda x: qml.s_prod(math.exp(1j * x[0]), qml.X(0)),
    "sum": lambda x: qml.s_prod(math.cos(x[0]), qml.X(0)) + qml.s_prod(math.sin(x[0]), qml.Z(0)),
    "change_op_basis": lambda x: qml.change_op_basis(qml.RY(x[0], 0), qml.CRZ(x[1], [0, 1])),
    "exp": lambda x: qml.exp(qml.X(0) @ qml.Y(1), 1j * x[0]),
    "exp of a matrix": lambda x: qml.exp(qml.Hermitian(qml.matrix(H), [0, 1]), 1j * x[0]),
    "evolve, commuting": lambda x: qml.evolve(qml.Z(0) + qml.Z(1) + 2 * qml.I(0), x[0]),
    "evolve": lambda x: qml.evolve(H, x[0]),
    "evolve, trained terms": lambda x: qml.evolve(
        hamiltonian(x, qml.X(0), qml.Z(0) @ qml.Z(1)), x[2]
    ),
    "TrotterProduct": lambda x: qml.TrotterProduct(H, x[0], n=2, order=2),
    "TrotterProduct, trained terms": lambda x: qml.TrotterProduct(
        hamiltonian(x, qml.X(0), qml.Z(0)), 0.8
    ),
    "TrotterizedQfunc": lambda x: qml.TrotterizedQfunc(
        x[0], qfunc=lambda t, wires: block([t, t], wires), wires=[0, 1]
    ),
    "ApproxTimeEvolution": lambda x: qml.ApproxTimeEvolution(
        hamiltonian(x, qml.X(0), qml.Z(0)), x[2], 2
    ),
    "CommutingEvolution": lambda x: qml.CommutingEvolution(
        qml.Hamiltonian([1, 2], [qml.X(0), qml.Z(1)]), x[0]
    ),
    "QDrift": lambda x: qml.QDrift(H, x[0], n=3, seed=1),
    "AmplitudeEmbedding": lambda x: qml.AmplitudeEmbedding(spread(x, 4), [0, 1], normalize=True),
    "AngleEmbedding": lambda x: qml.AngleEmbedding(x, [0, 1, 2]),
    "BasisEmbedding": lambda x: qml.BasisEmbedding(2, [0, 1]),
    "IQPEmbedding": lambda x: qml.IQPEmbedding(x, [0, 1, 2]),
    "QAOAEmbedding": lambda x: qml.QAOAEmbedding(x[:2], spread(x, 1, 3), [0, 1]),
    "BasicEntanglerLayers": lambda x: qml.BasicEntanglerLayers(x[None], [0, 1, 2]),
    "StronglyEntanglingLayers": lambda x: qml.StronglyEntanglingLayers(spread(x, 1, 2, 3), [0, 1]),
    "RandomLayers": lambda x: qml.RandomLayers(x[None], [0, 1]),
    "SimplifiedTwoDesign": lambda x: qml.SimplifiedTwoDesign(x[:2], spread(x, 1, 1, 2), [0, 1]),
    "GateFabric": lambda x: qml.GateFabric(spread(x, 1, 1, 2), WIRES, [1, 1, 0, 0]),
    "ParticleConservingU1": lambda x: qml.ParticleConservingU1(spread(x, 1, 1, 2), [0, 1], [1, 0]),
    "ParticleConservingU2": lambda x: qml.ParticleConservingU2(x[None], [0, 1], [1, 0]),
    "ArbitraryStatePreparation": lambda x: qml.ArbitraryStatePreparation(x[:2], [0]),
    "MottonenStatePreparation": lambda x: qml.MottonenStatePreparation(ket(x, 4), [0, 1]),
    "CosineWindow": lambda x: qml.CosineWindow([0, 1]),
    "Superposition": lambda x: qml.Superposition(ket(x, 2), [[0, 1], [1, 0]], [0, 1], 2),
    "MultiplexerStatePreparation": lambda x: qml.MultiplexerStatePreparation(ket(x, 4), [0, 1]),
    "ArbitraryUnitary": lambda x: qml.ArbitraryUnitary(x, [0]),
    "BasisRotation": lambda x: qml.BasisRotation([0, 1, 2], three_modes(x)),
    "BasisRotation, real": lambda x: qml.BasisRotation(WIRES, rotation(x)),
    "BasisRotation, reflecting": lambda x: qml.BasisRotation(WIRES, rotation(x, -1)),
    "AllSinglesDoubles": lambda x: qml.AllSinglesDoubles(
        x[:2], WIRES, np.array([1, 1, 0, 0]), [[0, 2]], [[0, 1, 2, 3]]
    ),
    "FermionicSingleExcitation": lambda x: qml.FermionicSingleExcitation(x[0], [0, 1, 2]),
    "FermionicDoubleExcitation": lambda x: qml.FermionicDoubleExcitation(x[0], [0, 1], [2, 3]),
    "UCCSD": lambda x: qml.UCCSD(x[:1], WIRES, [[0, 1, 2]], [], np.array([1, 1, 0, 0])),
    "kUpCCGSD": lambda x: qml.kUpCCGSD(spread(x, 1, 6), WIRES, init_state=np.array([1, 1, 0, 0])),
    "MPS": lambda x: qml.MPS([0, 1, 2], 2, block, 2, spread(x, 2, 2)),
    "TTN": lambda x: qml.TTN(WIRES, 2, block, 2, spread(x, 3, 2)),
    "MERA": lambda x: qml.MERA(WIRES, 2, block, 2, spread(x, 5, 2)),
    "QFT": lambda x: qml.QFT([0, 1, 2]),
    "AQFT": lambda x: qml.AQFT(1, [0, 1, 2]),
    "Permute": lambda x: qml.Permute([2, 0, 1], [0, 1, 2]),
    "FlipSign": lambda x: qml.FlipSign([1, 0], [0, 1]),
    "GroverOperator": lambda x: qml.GroverOperator([0, 1, 2]),
    "Reflection": lambda x: qml.Reflection(qml.RY(x[0], 0) @ qml.H(1), x[1]),
    "AmplitudeAmplification": lambda x: qml.AmplitudeAmplification(
        qml.RY(x[0], 0), qml.RZ(x[1], 0)
    ),
    "ControlledSequence": lambda x: qml.ControlledSequence(qml.RX(x[0], 2), [0, 1]),
    "QuantumPhaseEstimation": lambda x: qml.QuantumPhaseEstimation(
        qml.RY(x[0], 0), estimation_wires=[1, 2]
    ),
    "QuantumMonteCarlo": lambda x: qml.QuantumMonteCarlo(
        np.array([0.3, 0.7]), lambda k: 0.4 * k, [0, 1], [2]
    ),
    "Select": lambda x: qml.Select([qml.RX(x[0], 2), qml.RY(x[1], 2), qml.X(2)], [0, 1]),
    "SelectPauliRot": lambda x: qml.SelectPauliRot(spread(x, 4), [0, 1], 2, "Y"),
    "PrepSelPrep": lambda x: qml.PrepSelPrep(hamiltonian(x, *FIVE[:3]), [0, 1]),
    "PrepSelPrep, padded": lambda x: qml.PrepSelPrep(hamiltonian(x, *FIVE), [0, 1, 2]),
    "Qubitization": lambda x: qml.Qubitization(hamiltonian(x, *FIVE[:3]), [0, 1]),
    "QSVT": lambda x: qml.QSVT(
        qml.RX(x[0], 0), [qml.RZ(x[1], 0), qml.RZ(x[2], 0), qml.RZ(x[0], 0)]
    ),
    "GQSP": lambda x: qml.GQSP(qml.RX(x[0], 1), spread(x, 3, 2), 0),
    "FABLE": lambda x: qml.FABLE(spread(x, 2, 2) / 9, [0, 1, 2]),
    "HilbertSchmidt": lambda x: qml.HilbertSchmidt(qml.RZ(x[0], 1), qml.RY(x[1], 0)),
    "LocalHilbertSchmidt": lambda x: qml.LocalHilbertSchmidt(qml.RZ(x[0], 1), qml.RY(x[1], 0)),
    "QROM": lambda x: qml.QROM([[0, 1], [1, 1]], [0], [1, 2], None),
    "TemporaryAND": lambda x: qml.TemporaryAND([0, 1, 2]),
    "Adder": lambda x: qml.Adder(1, [0, 1]),
    "PhaseAdder": lambda x: qml.PhaseAdder(1, [0, 1]),
    "SemiAdder": lambda x: qml.SemiAdder([0], [1, 2], [3]),
    "OutAdder": lambda x: qml.OutAdder([0], [1], [2, 3]),
    "Multiplier": lambda x: qml.Multiplier(3, [0, 1], work_wires=[2, 3]),
    "OutMultiplier": lambda x: qml.OutMultiplier([0], [1], [2, 3]),
    "OutPoly": lambda x: qml.OutPoly(lambda a: a * a + 1, [[0, 1]], [2, 3]),
    "ModExp": lambda x: qml.ModExp([0], [1], 1, work_wires=[2]),
    "TwoLocalSwapNetwork": lambda x: qml.TwoLocalSwapNetwork(
        [0, 1, 2], lambda index, wires, param: qml.CRY(param, index), x
    ),
    "MPSPrep": lambda x: qml.MPSPrep([np.array([[0.6, 0], [0, 0.8]]), np.eye(2)], [0, 1], [2]),
    "QROMStatePreparation": lambda x: qml.QROMStatePreparation(np.array([0.6, 0.8]), [0], [1, 2]),
    "SelectOnlyQRAM": lambda x: qml.SelectOnlyQRAM([[0], [1]], [0], [1]),
    "IQP": lambda x: qml.IQP(x[:2], 2, [[[0]], [[0, 1]]]),
}
