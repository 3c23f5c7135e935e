"""A long vector under whole layers of one-wire gates and of CNOTs, with the adjoint method.

CNOTs between distant wires leave few gates to fuse, and a contraction then moves the whole vector
for every three or four of them. But any run of CNOTs only permutes the amplitudes, which is one
gather. And a gate on every wire is a few matrix products, each of which takes the leading wires
and leaves them last, so that nothing is transposed. The backward pass undoes each layer, and so
keeps three vectors at any depth.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import reduce

import numpy as np

from pl_uhlmann.networks.contraction import PER_ENTRY
from pl_uhlmann.networks.fusion import Products, Wires

_AT_ONCE = 4  # wires of one matrix product
VECTORS_HELD = 5
"""The result, the three vectors of the backward pass, and the indices of a gather."""


class Layers:
    """For gates on these `wires`, each a CNOT or else the row `rows[k]` of the one-wire table.

    The vector starts in |0…0⟩, and has its wires in the `order` given.
    """

    def __init__(
        self, wires: Sequence[Wires], rows: Sequence[int], order: Sequence[Hashable]
    ) -> None:
        self._count, place = len(order), {wire: k for k, wire in enumerate(order)}
        # Each gate joins the earliest phase that it can. Even phases are of one-wire gates.
        phases, runs, cnots = [0] * len(order), defaultdict(list), defaultdict(list)
        for gate_wires, row in zip(wires, rows, strict=True):
            where = [place[wire] for wire in gate_wires]
            phase = max(phases[k] for k in where)
            if len(where) == 1:
                phase += phase % 2
                runs[phase // 2, where[0]].append(row)
            else:
                phase += 1 - phase % 2
                cnots[phase // 2].append(where)
            for k in where:
                phases[k] = phase
        self._cnots = [cnots[layer] for layer in range(max(phases) // 2 + 1)]
        layers, places = range(len(self._cnots)), range(len(order))
        self._products = Products([runs[layer, k] for layer in layers for k in places])
        self._groups = np.array_split(places, -(-len(order) // _AT_ONCE))

    @property
    def cost(self) -> int:
        """In the units of `Contraction.cost`. A product moves half of what a contraction's does."""
        products = sum(PER_ENTRY + 2 ** len(group) for group in self._groups)
        return len(self._cnots) * (products + 2 * PER_ENTRY) * 2**self._count

    def __call__(self, table: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """The vector as a column, and the way back from its gradient to that of the `table`."""
        products, to_table = self._products.with_pull_back(table)
        gates = products.reshape(-1, self._count, 2, 2).astype(complex)  # (layer, wire, out, in)
        factors = [[reduce(_kron, layer[group]) for group in self._groups] for layer in gates]
        ket = reduce(np.multiply.outer, [factor[:, 0] for factor in factors[0]]).ravel()
        spare = np.empty_like(ket)
        for layer, cnots in enumerate(self._cnots):
            for factor in factors[layer] if layer else ():
                rows = len(factor)
                np.matmul(ket.reshape(rows, -1).T, factor.T, out=spare.reshape(-1, rows))
                ket, spare = spare, ket
            if cnots:
                np.take(ket, self._images(cnots[::-1]), out=spare, mode="wrap")
                ket, spare = spare, ket

        def pull_back(gradient: np.ndarray) -> np.ndarray:
            # A gate U changes the state after it by dU U†, so its gradient is that trace times Ū.
            traces = self._traces(factors, ket, gradient)
            return to_table((traces @ gates.conj()).reshape(products.shape))

        return ket[:, None], pull_back

    def _traces(
        self, factors: list[list[np.ndarray]], result: np.ndarray, gradient: np.ndarray
    ) -> np.ndarray:
        """For each layer and wire, Σ gradient[i, rest] · ket[j, rest] just after that layer."""
        ket, bra, spare = result.copy(), gradient.astype(complex).ravel(), np.empty_like(result)
        traces = np.empty((len(factors), self._count, 2, 2), dtype=complex)
        for layer in reversed(range(len(factors))):
            if self._cnots[layer]:
                images = self._images(self._cnots[layer])
                for _ in range(2):  # the ket, and then the bra
                    np.take(ket, images, out=spare, mode="wrap")
                    ket, bra, spare = bra, spare, ket
            for factor, group in zip(factors[layer][::-1], self._groups[::-1], strict=True):
                rows = len(factor)
                outer = bra.reshape(-1, rows).T @ ket.reshape(-1, rows)
                for k, wire in enumerate(group):
                    by_wire = outer.reshape((2**k, 2, rows >> (k + 1)) * 2)
                    traces[layer, wire] = np.einsum("aibajb->ij", by_wire)
                for undo in factor.conj().T, factor.T:
                    np.matmul(undo, ket.reshape(-1, rows).T, out=spare.reshape(rows, -1))
                    ket, bra, spare = bra, spare, ket
        return traces

    def _images(self, cnots: Sequence[Sequence[int]]) -> np.ndarray:
        """Where these CNOTs take each basis state. They are linear in its bits."""
        halves = []
        for wires in np.array_split(range(self._count), 2):
            images = np.zeros(1, dtype=np.intp)
            for wire in wires[::-1]:
                bits = [k == wire for k in range(self._count)]
                for control, target in cnots:
                    bits[target] ^= bits[control]
                image = sum(int(bit) << shift for shift, bit in enumerate(bits[::-1]))
                images = np.concatenate([images, images ^ image])
            halves.append(images)
        return (halves[0][:, None] ^ halves[1]).ravel()


def _kron(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """`np.kron`, which for matrices this small is mostly overhead."""
    return (first[:, None, :, None] * second[:, None]).reshape(len(first) * len(second), -1)
