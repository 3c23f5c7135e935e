"""Matrix product states (MPS) that keep count of what truncation has cost them.

`default.tensor` does not say what it discards, and that is what bounds the error of F.
"""

import copy
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple, Self

import autograd.numpy
import numpy as np
import scipy.linalg
from autograd.tracer import isbox

from pl_uhlmann._checks import (
    COMPLEX_BYTES,
    SECONDS_PER_DECOMPOSITION,
    announce_long_work,
    fraction,
    require_memory,
    whole_number,
)
from pl_uhlmann._report import readable
from pl_uhlmann._warnings import warn

ROUNDING = 1e-14
_LARGE_TENSOR = 2 * 64**2  # entries
_SECONDS_PER_SPLIT = 1.5 * SECONDS_PER_DECOMPOSITION  # times a tensor's entries, times its bond
_SMALLER_BOND = "Give a smaller max_bond_dim, or use fewer layers."
_SMALLER_BOND_IS_SAFE = f"{_SMALLER_BOND} A warning will say if the truncation matters."


class Truncation(NamedTuple):
    """Schmidt coefficients below `cutoff` are dropped, and any beyond the first `max_bond`."""

    max_bond: int | None = None
    cutoff: float = ROUNDING


class MPO(NamedTuple):
    """A matrix product operator on rising sites: one piece (left, out, in, right) for each.

    If its angle is trainable, `derivative` is that of the first piece, and `key` names the angle.
    """

    sites: tuple[int, ...]
    pieces: Sequence[np.ndarray]
    derivative: np.ndarray | None = None
    key: Hashable = None

    def adjoint(self) -> "MPO":
        pieces = [piece.conj().swapaxes(1, 2) for piece in self.pieces]
        derivative = None if self.derivative is None else self.derivative.conj().swapaxes(1, 2)
        return MPO(self.sites, pieces, derivative, self.key)

    def ranks(self) -> Iterable[tuple[int, int]]:
        """Each bond that it crosses, named by the site on its right, and its rank there."""
        for first, last, piece in zip(self.sites, self.sites[1:], self.pieces, strict=False):
            yield from ((bond, piece.shape[3]) for bond in range(first + 1, last + 1))


def svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # the fast driver fails on rare graded spectra
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def split_mpo(tensor: np.ndarray) -> list[np.ndarray]:
    """The pieces of a tensor whose axes are all the outputs and then all the inputs."""
    count = tensor.ndim // 2
    shapes = list(zip(tensor.shape[:count], tensor.shape[count:], strict=True))
    # Pair each site's output with its input, and then split off one site at a time by an SVD.
    rest = tensor.transpose([k + side for k in range(count) for side in (0, count)]).reshape(1, -1)
    pieces = []
    for shape in shapes[:-1]:
        left, values, right = svd(rest.reshape(len(rest) * math.prod(shape), -1))
        rank = max(1, int(np.count_nonzero(values > ROUNDING * values[0])))
        pieces.append(left[:, :rank].reshape(len(rest), *shape, rank))
        rest = values[:rank, None] * right[:rank]
    return [*pieces, rest.reshape(len(rest), *shapes[-1], 1)]


def _tensordot(first: np.ndarray, second: np.ndarray, axes: Any) -> np.ndarray:
    """A gradient runs a few of these functions under autograd."""
    return (autograd.numpy if isbox(first) or isbox(second) else np).tensordot(first, second, axes)


def apply_piece(piece: np.ndarray, tensor: np.ndarray) -> np.ndarray:
    """A site's tensor under a piece. In each bond the piece's index is the more significant.

    If the site is larger than the piece's input, the piece acts on its leading factor.
    """
    parts = tensor.reshape(len(tensor), piece.shape[2], -1, tensor.shape[2])
    # Axes: (piece's left, tensor's left, output, rest of site, piece's right, tensor's right).
    product = _tensordot(piece, parts, ((2,), (1,))).transpose((0, 3, 1, 4, 2, 5))
    return product.reshape(len(piece) * len(tensor), -1, piece.shape[3] * tensor.shape[2])


def widen_bonds(width: int, tensor: np.ndarray) -> np.ndarray:
    """A site's tensor times an identity of this width, from its left bond to its right."""
    size = 3 * COMPLEX_BYTES * width**2 * tensor.size
    require_memory(size, f"A bond of dimension {width * len(tensor):,}", _SMALLER_BOND)
    return apply_piece(np.eye(width)[:, None, None], tensor)


class MPS:
    """A state of norm 1 as tensors (left, site, right), which are isometries but at the `centre`.

    `angle` bounds the angle to the state that no truncation would have given, rounding aside.
    `norm` is that of the tensors that it was made from.
    """

    def __init__(self, tensors: Iterable[np.ndarray]) -> None:
        self.tensors = [np.asarray(t, dtype=np.result_type(t, float)) for t in tensors]
        self.centre, self.angle, logarithm = len(self.tensors) - 1, 0.0, 0.0
        for site in reversed(range(len(self.tensors))):  # a long chain's norm could overflow
            self.canonicalize(site)
            norm = float(np.linalg.norm(self.tensors[site]))
            self.tensors[site] = self.tensors[site] / (norm or 1.0)
            logarithm += math.log(norm) if norm else -math.inf
        self.norm = math.exp(logarithm) if logarithm < 700 else math.inf

    @classmethod
    def zeros(cls, length: int) -> Self:
        return cls([np.eye(2, 1)[None]] * length)

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.tensors = list(self.tensors)
        return twin

    def canonicalize(self, site: int, truncation: Truncation | None = None) -> None:
        """Brings the centre to a site. Bonds that it passes leftwards are truncated, if asked."""
        tensors = self.tensors
        # Rightwards: QR makes each tensor an isometry, and passes R on to the next.
        for k in range(self.centre, site):
            q, r = np.linalg.qr(tensors[k].reshape(-1, tensors[k].shape[2]))
            tensors[k] = q.reshape(*tensors[k].shape[:2], -1)
            after = tensors[k + 1]
            tensors[k + 1] = (r @ after.reshape(len(after), -1)).reshape(-1, *after.shape[1:])
        for k in range(self.centre, site, -1):
            matrix = tensors[k].reshape(len(tensors[k]), -1)
            if truncation is None:
                rows, rest = (factor.T for factor in np.linalg.qr(matrix.T))
            else:
                rest, rows = self.truncate_rows(matrix, truncation)
            tensors[k] = rows.reshape(-1, *tensors[k].shape[1:])
            tensors[k - 1] = tensors[k - 1] @ rest
        self.centre = site

    def truncate_rows(self, matrix: np.ndarray, limit: Truncation) -> tuple[np.ndarray, np.ndarray]:
        """Splits the centre's tensor, as a matrix, into a factor and orthonormal rows."""
        left, values, right = svd(matrix)
        rank = max(1, np.count_nonzero(values[: limit.max_bond] > limit.cutoff))
        kept = np.linalg.norm(values[:rank])
        dropped = values[rank:]
        # The dropped part is orthogonal to the kept one, so their norms give the angle lost.
        self.angle += math.atan2(np.linalg.norm(dropped[dropped > ROUNDING]), kept)
        return left[:, :rank] * (values[:rank] / (kept or 1.0)), right[:rank]

    def apply(self, operator: MPO, truncation: Truncation) -> None:
        """The operator must keep the norm: an isometry, or a preparation on sites in |0⟩."""
        first, last = operator.sites[0], operator.sites[-1]
        if first == last:
            matrix, tensor = operator.pieces[0][0, :, :, 0], self.tensors[first]
            rows = matrix @ tensor.reshape(len(tensor), matrix.shape[1], -1)
            self.tensors[first] = rows.reshape(len(tensor), -1, tensor.shape[2])
            return
        self.canonicalize(min(max(self.centre, first), last))
        if last == first + 1 and self._apply_to_two_qubits(operator, truncation):
            return
        # Multiply the pieces in. A site between two of them carries the operator's bond past it.
        pieces, width = dict(zip(operator.sites, operator.pieces, strict=True)), 1
        for site in range(first, last + 1):
            tensor = self.tensors[site]
            if (piece := pieces.get(site)) is None:
                self.tensors[site] = widen_bonds(width, tensor)
                continue
            width = piece.shape[3]
            size = 8 * COMPLEX_BYTES * len(piece) * width * tensor.size
            require_memory(size, f"A bond of dimension {width * tensor.shape[2]:,}", _SMALLER_BOND)
            self.tensors[site] = apply_piece(piece, tensor)
        # Sweep there to restore the isometries, so that the sweep back truncates true Schmidt
        # values.
        self.centre = first
        self.canonicalize(last)
        self.canonicalize(first, truncation)

    def _apply_to_two_qubits(self, operator: MPO, truncation: Truncation) -> bool:
        """A gate on two neighbours, one of them the centre, by one SVD. Says whether it was one."""
        (first, last), (left, right) = operator.sites, operator.pieces
        before, after = self.tensors[first], self.tensors[last]
        sizes = *left.shape[1:3], *right.shape[1:3], before.shape[1], after.shape[1]
        if set(sizes) != {2} or max(before.size, after.size) > _LARGE_TENSOR:
            return False
        gate = (left.reshape(4, -1) @ right.reshape(-1, 4)).reshape(2, 2, 2, 2).swapaxes(1, 2)
        both = before.reshape(-1, len(after)) @ after.reshape(len(after), -1)
        both = gate.reshape(4, 4) @ both.reshape(len(before), 4, -1)  # (left, both sites, right)
        # Most circuits go along the chain, so the centre is left on the right.
        centre, columns = self.truncate_rows(both.reshape(2 * len(before), -1).T, truncation)
        self.tensors[first] = columns.T.reshape(len(before), 2, -1)
        self.tensors[last], self.centre = centre.T.reshape(len(columns), 2, -1), last
        return True

    def evolved(self, operators: Sequence[MPO], truncation: Truncation) -> Self:
        """The state after the operators.

        Gates need not entangle as much as they could, so the bonds are left to grow. Only once a
        tensor is large is the rest of the circuit refused, if it could outgrow the memory from
        there. Its time is estimated then too, and again whenever the largest tensor has doubled.
        """
        result, checked_size, has_warned = self.copy(), 0, False
        for k, operator in enumerate(operators):
            result.apply(operator, truncation)
            size = result.tensors[operator.sites[-1]].size
            if has_warned or size <= _LARGE_TENSOR or size < 2 * checked_size:
                continue
            if not checked_size:
                _require_bonds(result.tensors, operators[k + 1 :], truncation)
            has_warned = _announce_long_chain(result.tensors, operators[k + 1 :])
            checked_size = size
        return result


class _Growth(NamedTuple):
    """A chain's bond dimensions, the entries of each tensor, and the time taken to get there."""

    bonds: list[int]
    entries: list[int]
    seconds: float


def _growth(tensors: Sequence[np.ndarray], operators: Iterable[MPO], most: list[int]) -> _Growth:
    """The chain after the operators, if each entangles as much as it can, up to each bond's `most`.

    A site grows too under a channel, but never beyond 2 · (2 · left · right).
    """
    bonds, sizes, work = [*map(len, tensors), 1], [tensor.shape[1] for tensor in tensors], 0

    def entries(site: int) -> int:
        area = bonds[site] * bonds[site + 1]
        return area * min(sizes[site], 4 * area)

    for operator in operators:
        for site, piece in zip(operator.sites, operator.pieces, strict=True):
            sizes[site] = min(sizes[site] * piece.shape[1] // piece.shape[2], 2**256)
        crossed = list(operator.ranks())
        for bond, rank in crossed:
            bonds[bond] = min(bonds[bond] * rank, sizes[bond - 1] * bonds[bond - 1], most[bond])
        for bond, rank in reversed(crossed):
            bonds[bond] = min(bonds[bond], sizes[bond] * bonds[bond + 1])
            # Both neighbours are decomposed, with the bond widened by the operator's rank.
            work += (entries(bond - 1) + entries(bond)) * bonds[bond] * rank**2
    return _Growth(bonds, list(map(entries, range(len(sizes)))), _SECONDS_PER_SPLIT * work)


def _require_bonds(
    tensors: Sequence[np.ndarray], operators: Iterable[MPO], truncation: Truncation
) -> None:
    most = [truncation.max_bond or 2**64] * len(tensors)
    bonds, entries, _ = _growth(tensors, operators, most)
    require_memory(
        COMPLEX_BYTES * (4 * sum(entries) + 64 * max(bonds) ** 2),
        f"A chain of {len(tensors)} wires whose bond dimension is {max(map(len, tensors))} "
        f"already, and can reach {readable(max(bonds))},",
        _SMALLER_BOND_IS_SAFE,
    )


def _announce_long_chain(tensors: Sequence[np.ndarray], operators: Iterable[MPO]) -> bool:
    """It counts on little growth, so that a short run does not warn.

    A bond may catch up with the largest by two layers of gates. One that lags further is taken to
    lie in a part of the chain that entangles less.
    """
    reached = max(map(len, tensors))
    most = [min(reached, 4 * len(tensor)) for tensor in tensors]
    return announce_long_work(
        _growth(tensors, operators, most).seconds,
        f"The rest of a circuit on {len(tensors)} wires, if its bond dimension stays at {reached},",
        _SMALLER_BOND_IS_SAFE,
    )


def overlap(bra: Sequence[np.ndarray], ket: Sequence[np.ndarray]) -> np.ndarray:
    """The inner products of two runs of sites from the left end, by their last bonds."""
    product = np.ones((1, 1))
    for first, second in zip(bra, ket, strict=True):
        product = _tensordot(first.conj(), _tensordot(product, second, 1), ((0, 1), (0, 1)))
    return product


def mirrored(tensors: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The same chain, read from its other end."""
    return [tensor.T for tensor in reversed(tensors)]


def dense(name: str, tensors: Sequence[np.ndarray]) -> np.ndarray:
    require_memory(
        4 * COMPLEX_BYTES * math.prod(tensor.shape[1] for tensor in tensors),
        f"{name}, of {len(tensors)} sites, as a state vector",
        "It stays a matrix product state beside another in pu.math.fidelity, in fidelity_matrix, "
        'and on qml.device("uhlmann.qubit", backend="mps").',
    )
    ket = np.ones((1, 1), dtype=complex)
    for tensor in tensors:
        ket = np.tensordot(ket, tensor, 1).reshape(-1, tensor.shape[2])
    return ket.ravel()


def across_one_cut(rho: MPS, sigma: MPS, count: int) -> list[np.ndarray]:
    """Two small purifications with the same reduced states on the first sites, in a joint basis."""
    states = rho.copy(), sigma.copy()
    for mps in states:
        mps.canonicalize(max(0, count - 1))
    factors = [np.ones((1, 1), dtype=complex)] * 2
    for site in range(count):
        parts = [np.tensordot(f, c.tensors[site], 1) for f, c in zip(factors, states, strict=True)]
        # Both states' Schmidt vectors side by side. R gives their coordinates in one basis.
        joint = np.concatenate(parts, axis=2)
        triangle = np.linalg.qr(joint.reshape(-1, joint.shape[2]), mode="r")
        factors = np.split(triangle, [parts[0].shape[2]], axis=1)
    return factors


MATTERS = 1e-6
"""An error from truncation above this is warned of."""


_SHARE_THAT_MATTERS = 1e-3


def warn_of_truncation(bound: float, what: str = "F", value: float = 1.0) -> None:
    """Of an error that matters, by itself or beside a small `value`."""
    if bound > min(MATTERS, _SHARE_THAT_MATTERS * value):
        beside = f", beside a value of {value:.2g}" if bound <= MATTERS else ""
        warn(
            f"Truncating the matrix product states may have changed {what} by up to {bound:.2g}"
            f"{beside}. Raise the backend's max_bond_dim, or lower its cutoff."
        )


def read_truncation(max_bond_dim: Any = None, cutoff: Any = None, **others: Any) -> Truncation:
    if others:
        raise ValueError(
            f'backend="mps" takes the options max_bond_dim and cutoff, got {sorted(others)}.'
        )
    return Truncation(
        None if max_bond_dim is None else whole_number("max_bond_dim", max_bond_dim),
        ROUNDING if cutoff is None else fraction("cutoff", cutoff, zero=True),
    )


ON_A_CHAIN = (
    'For shallow circuits on a chain, with or without noise, give the device backend="mps", or use '
    "pu.fidelity_bounds."
)


def fidelity_error(root: float, angle: float) -> float:
    """How far F = root² can move as the states turn by `angle`: the Bures angle is a metric."""
    # Measured from orthogonal, which keeps the digits of a tiny F.
    own = math.asin(min(1.0, root))
    ends = np.clip([own - angle, own + angle], 0, math.pi / 2)
    return float(np.abs(np.sin(ends) ** 2 - np.sin(own) ** 2).max()) if angle else 0.0
