"""The adjoint method on a matrix product state, with no derivative of an SVD.

So it is right at repeated singular values and at zero angles.
⟨λ|circuit|start⟩ is summed along the chain, site by site, and that sum is then run backwards. Its
cost grows with the product of the ranks of the gates across a bond, so a deep circuit is cut into
slabs, and λ is carried back from each to the one before.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import TypeAlias

import numpy as np

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory
from pl_uhlmann.linalg.mps import MPO, MPS, Truncation, widen_bonds

_ONE_SLAB = 2**19  # entries at one bond
_SLAB_RANK = 4
_REMEDY = "Use fewer layers, one cut, or a smaller max_bond_dim."

Environments: TypeAlias = list[tuple[MPO, np.ndarray]]
"""For each operator with a key, the derivative of a sum in the entries of its first piece."""


def adjoint_vjp(
    start: MPS,
    operators: Sequence[MPO],
    cotangent: Sequence[np.ndarray],
    truncation: Truncation,
) -> tuple[dict[Hashable, float], float]:
    """Re⟨cotangent|∂state⟩ by each operator's key, and the angle that truncation cost."""
    # The gates before the first trainable one need no derivative, and are applied as usual.
    first = next((k for k, op in enumerate(operators) if op.derivative is not None), None)
    if first is None:
        return {}, 0.0
    kets, operators = [start.evolved(operators[:first], truncation)], operators[first:]
    width = max(map(len, cotangent)) * max(map(len, kets[0].tensors))
    if len(_slabs(operators, max(_SLAB_RANK, _ONE_SLAB // width))) == 1:
        return _slab_vjp(kets[0].tensors, operators, cotangent), kets[0].angle
    slabs = _slabs(operators, _SLAB_RANK)
    # Keep the state before each slab, and then carry λ back through one slab at a time.
    for slab in slabs[:-1]:
        kets.append(kets[-1].evolved(slab, truncation))
    bra, gradient = MPS(with_plain_bonds(cotangent)), dict[Hashable, float]()
    bra.canonicalize(len(cotangent) - 1)
    bra.canonicalize(0, truncation)
    for ket, slab in zip(reversed(kets), reversed(slabs), strict=True):
        found = _slab_vjp(ket.tensors, slab, bra.tensors)
        gradient |= {key: bra.norm * derivative for key, derivative in found.items()}
        if slab is not slabs[0]:
            bra = bra.evolved([op.adjoint() for op in reversed(slab)], truncation)
    return gradient, kets[-1].angle + bra.angle * bra.norm


def with_plain_bonds(tensors: Sequence[np.ndarray]) -> list[np.ndarray]:
    """A cotangent as a plain MPS: where a bond is wider than a tensor, an identity fills it."""
    whole, bond = [], 1
    for tensor in tensors:
        whole.append(tensor if bond == len(tensor) else widen_bonds(bond // len(tensor), tensor))
        bond = whole[-1].shape[2]
    return whole


def _slabs(operators: Sequence[MPO], most: int) -> list[list[MPO]]:
    """Runs of operators whose ranks multiply to at most `most` across every bond."""
    slabs: list[list[MPO]] = [[]]
    ranks: dict[int, int] = {}
    for operator in operators:
        grown = {bond: rank * ranks.get(bond, 1) for bond, rank in operator.ranks()}
        if ranks and max(grown.values(), default=1) > most:
            slabs.append([])
            ranks, grown = {}, dict(operator.ranks())
        slabs[-1].append(operator)
        ranks |= grown
    return slabs


def _as_matrix(piece: np.ndarray) -> np.ndarray:
    """A piece with (left bond, input) as its rows, and (right bond, output) as its columns."""
    return piece.transpose(0, 2, 3, 1).reshape(piece.shape[2] * len(piece), -1)


class _Column:
    """One site's tensors. A partial sum has the axes (bra, ket, a leg for each gate under way)."""

    def __init__(self, ket: np.ndarray, parts: list[tuple[int, int, MPO]], bra: np.ndarray) -> None:
        self.ket, self.parts, self.bra = ket, parts, bra.conj()

    def _rise(self, total: np.ndarray, legs: list[int]) -> tuple[np.ndarray, list[int], list]:
        """Through the site's gates, with its own index last. Also returns each gate's input."""
        total = np.moveaxis(np.tensordot(total, self.ket, (1, 0)), -1, 1)
        legs, inputs = list(legs), []
        for leg, place, operator in self.parts:
            piece = operator.pieces[place]
            # A gate's first piece opens a bond, and each later one takes that bond from the sum.
            axis = 2 + legs.index(leg) if place else None
            if axis is not None:
                total = np.moveaxis(total, axis, -2)
                legs.remove(leg)
            inputs.append((total, axis))
            shape = total.shape[: -2 if place else -1]
            if place + 1 < len(operator.sites):
                legs.append(leg)
                shape += (piece.shape[3],)
            size = COMPLEX_BYTES * total.size * piece.shape[3] * (3 + len(self.parts))
            require_memory(size, "The gradient at one site of the chain", _REMEDY)
            matrix = _as_matrix(piece)
            total = (total.reshape(-1, len(matrix)) @ matrix).reshape(*shape, piece.shape[1])
        return total, legs, inputs

    def forward(self, total: np.ndarray, legs: list[int]) -> tuple[np.ndarray, list[int]]:
        """The sum over the sites to the left, this one included, and the gates now under way."""
        total, legs, _ = self._rise(total, legs)
        # A cotangent's bond may be wider than its tensor; the outer part of it passes untouched.
        folded = total.reshape(-1, len(self.bra), *total.shape[1:])
        result = np.moveaxis(np.tensordot(folded, self.bra, ((1, -1), (0, 1))), -1, 1)
        return result.reshape(-1, *total.shape[1:-1]), legs

    def backward(
        self, total: np.ndarray, legs: list[int], rest: np.ndarray, found: Environments
    ) -> np.ndarray:
        """`rest` is the sum over the sites to the right. Returns it with this site included."""
        _, _, inputs = self._rise(total, legs)
        folded = rest.reshape(-1, self.bra.shape[2], *rest.shape[1:])
        rest = np.moveaxis(np.tensordot(folded, self.bra, (1, 2)), -2, 1)
        rest = rest.reshape(-1, *rest.shape[2:])
        for (_, place, operator), (before, axis) in zip(
            self.parts[::-1], inputs[::-1], strict=True
        ):
            matrix = _as_matrix(operator.pieces[place])
            rest = rest.reshape(-1, matrix.shape[1])
            if operator.key is not None and not place:
                # The sum is linear in the piece, so its derivative joins the piece's input to the
                # rest.
                around = before.reshape(-1, len(matrix)).T @ rest
                piece = around.reshape(1, len(matrix), -1, len(matrix)).transpose(0, 3, 1, 2)
                found.append((operator, piece))
            rest = (rest @ matrix.T).reshape(before.shape)
            rest = rest if axis is None else np.moveaxis(rest, -2, axis)
        return np.moveaxis(np.tensordot(rest, self.ket, ((1, -1), (2, 1))), -1, 1)


def _slab_vjp(
    ket: Sequence[np.ndarray], operators: Sequence[MPO], bra: Sequence[np.ndarray]
) -> dict[Hashable, float]:
    gradient: defaultdict[Hashable, float] = defaultdict(float)
    for operator, around in sum_along_chain(ket, operators, bra)[1]:
        gradient[operator.key] += np.sum(around * operator.derivative).real
    return dict(gradient)


def sum_along_chain(
    ket: Sequence[np.ndarray], operators: Sequence[MPO], bra: Sequence[np.ndarray]
) -> tuple[complex, Environments]:
    """⟨bra|operators|ket⟩, with nothing truncated, and its derivatives."""
    # For each site, the operators' pieces on it in the order of the circuit.
    parts = defaultdict(list)
    for leg, operator in enumerate(operators):
        for place, site in enumerate(operator.sites):
            parts[site].append((leg, place, operator))
    columns = [_Column(ket[site], parts[site], bra[site]) for site in range(len(ket))]
    wanted = any(operator.key is not None for operator in operators)
    sums: list[tuple[np.ndarray, list[int]]] = [(np.ones((1, 1)), [])]
    for column in columns:
        sums.append(column.forward(*(sums[-1] if wanted else sums.pop())))
        require_memory(4 * sums[-1][0].nbytes, "The gradient along the chain", _REMEDY)
    found: Environments = []
    value, rest = sums.pop()[0].item(), np.ones((1, 1))
    for column in reversed(columns if wanted else []):
        rest = column.backward(*sums.pop(), rest, found)
    return value, found
