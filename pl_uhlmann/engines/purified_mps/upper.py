"""Alberti's bound: √F ≤ ‖L|ρ⟩‖ ‖L⁻†|σ⟩‖ for any invertible L on the system."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy.optimize

from pl_uhlmann._threads import one_thread
from pl_uhlmann.engines.purified_mps.staircase import Staircase, Transfer
from pl_uhlmann.engines.purified_mps.state import Sites, density_tensor
from pl_uhlmann.linalg.arrays import dagger

_FLOOR = 1e-3  # on the curvatures that scale the search
_PRODUCT_SWEEPS = 3


class Norms(Staircase):
    """‖L|ρ⟩‖² for a staircase L of invertible gates on the system."""

    @classmethod
    def of(cls, state: Sites, gates: list[np.ndarray] | None = None) -> Self:
        """The norm of one state: here the purifying leg is summed, and the system's stays open."""
        return cls([Transfer(site.swapaxes(1, 2), site.swapaxes(1, 2)) for site in state], gates)

    def apply(self, step: int, total: np.ndarray) -> np.ndarray:
        gate, leg, side = self.gates[step], self.legs[step], len(total)
        # g · total · g†, and then the trace of the first leg. `half` has the axes (first leg's row,
        # other rows, columns, bonds).
        half = (gate @ total.reshape(side, -1)).reshape(leg, side // leg, side, -1)
        both = gate.conj().reshape(leg, 1, -1, side) @ half
        return both.sum(axis=0).reshape(*[side // leg] * 2, *total.shape[2:])

    def _half(self, step: int, rest: np.ndarray) -> np.ndarray:
        """The rest with the gate's adjoint on its columns, by (rows after the gate, columns)."""
        gate = self.gates[step]
        columns = gate.conj().reshape(self.legs[step], 1, len(rest), -1).swapaxes(2, 3)
        return (columns @ rest.reshape(len(rest), len(rest), -1)).reshape(len(gate), -1)

    def pull(self, step: int, rest: np.ndarray) -> np.ndarray:
        gate = self.gates[step]
        return (gate.T @ self._half(step, rest)).reshape(*gate.shape, *rest.shape[2:])

    def gain(self, step: int) -> float:
        return np.linalg.cond(self.gates[step]) * np.linalg.norm(self.gates[step]) ** 2

    def gradient(self) -> tuple[float, np.ndarray]:
        """The logarithm, and the G for which it changes by 2 Re Σ G ∘ dgate."""
        totals: dict[int, np.ndarray] = {}
        found: list[np.ndarray] = []

        def differentiate(step: int, rest: np.ndarray) -> None:
            total = totals.pop(step)
            # The derivative of the norm in the gate. Summed against the gate it gives the norm
            # itself, on the same scale, so dividing by that gives the logarithm's derivative.
            around = self._half(step, rest) @ total.reshape(len(total), -1).T
            found.append(around / np.sum(around * self.gates[step]).real)

        value, _ = self.forwards(totals.__setitem__)
        self.backwards(differentiate)
        return value, np.array(found[::-1])

    def observable(self) -> list[np.ndarray]:
        """L†L / ‖L|ρ⟩‖² as an MPS whose index is (row, column). Its bonds are the open legs."""
        tensors, first = [], self.width - 1
        share = math.exp(-self.forwards()[0] / len(self.legs))
        for place, leg in enumerate(self.legs):
            whole = self.gates[place - first] if place >= first else np.eye(leg ** (place + 1))
            # Axes: (output that is traced, outputs that go on, inputs from earlier gates, this
            # site's input). Until the first gate is reached, the inputs just pile up in the bond.
            gate = whole.reshape(leg if place >= first else 1, -1, len(whole) // leg, leg)
            tensor = np.einsum("acjp,adkq->jkpqcd", share * gate.conj(), gate)
            tensors.append(tensor.reshape(gate.shape[2] ** 2, leg**2, -1))
        tensors[-1] = tensors[-1] @ np.eye(gate.shape[1]).reshape(-1, 1)
        return tensors

    def marginals(self) -> np.ndarray:
        """The state of each gate's legs just after it."""
        found = []

        def keep(step: int, total: np.ndarray) -> None:
            state = self.gates[step] @ np.trace(total, axis1=2, axis2=3) @ dagger(self.gates[step])
            found.append(state / np.trace(state))

        self.forwards(keep)
        return np.array(found)


class Alberti:
    """The search for L, on sites of one dimension."""

    def __init__(self, rho: Sites, sigma: Sites, gates: list[np.ndarray] | None = None) -> None:
        self.sides = Norms.of(rho), Norms.of(sigma)
        self._set(np.array(gates or self.sides[0].gates, dtype=np.result_type(*rho, *sigma)))

    def _set(self, gates: np.ndarray) -> None:
        """Gives ρ the gates of L, and σ those of L⁻†."""
        self.sides[0].gates, self.sides[1].gates = list(gates), list(dagger(np.linalg.inv(gates)))

    def widen(self) -> None:
        self.sides[0].widen()
        self._set(np.array(self.sides[0].gates))

    def bound(self) -> float:
        """The logarithm of the upper bound on √F, rounding included."""
        return sum(float(np.logaddexp(*side.with_rounding())) for side in self.sides) / 2

    @one_thread()
    def descend(self, steps: int, enough: float) -> float:
        """L-BFGS on the logarithm of the bound, until that is below `enough`.

        Each gate moves as g → (1 + δ) g. In the eigenbasis of the state after it, an entry δ_jk has
        a curvature of about λ_j + λ_k, so it is scaled by that.
        """
        start = np.array(self.sides[0].gates)
        levels, basis = np.linalg.eigh(sum(side.marginals() for side in self.sides))
        scale = (np.abs(levels)[:, None] + np.abs(levels)[:, :, None] + _FLOOR) ** -0.5
        turned = dagger(basis) @ start

        def move(x: np.ndarray) -> None:
            """Sets the gates from the search's real vector, which holds each scaled δ."""
            self._set(start + basis @ (scale * x.view(start.dtype).reshape(start.shape)) @ turned)

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            move(x)
            (first, own), (second, other) = (side.gradient() for side in self.sides)
            # σ's gates are h = g⁻†, and dh = −h dg† h carries their gradient back to g.
            inverse = np.array(self.sides[1].gates)
            gradient = own.conj() - inverse @ other.swapaxes(1, 2) @ inverse
            gradient = scale * (dagger(basis) @ gradient @ dagger(turned))
            return (first + second) / 2, np.ascontiguousarray(gradient).ravel().view(float)

        def stop(intermediate_result: Any) -> None:
            if intermediate_result.fun < enough:
                raise StopIteration

        options = {"maxiter": steps, "maxcor": 20, "ftol": 1e-13, "gtol": 1e-10}
        zero = np.zeros_like(start).ravel().view(float)
        found = scipy.optimize.minimize(
            objective, zero, jac=True, method="L-BFGS-B", callback=stop, options=options
        )
        move(found.x)
        return float(found.fun)


def log_overlap(rho: Sites, sigma: Sites, weights: Sequence[Any] = ()) -> tuple[float, float]:
    """ln Tr ρσ and the logarithm of its rounding error, with any weights on σ's purifying legs."""
    pairs = itertools.zip_longest(rho, sigma, weights)
    tensors = ((density_tensor(a), density_tensor(b, weight)) for a, b, weight in pairs)
    return Staircase([Transfer(a[:, :, None], b[:, :, None]) for a, b in tensors]).with_rounding()


def product_bound(rho: Sites, sigma: Sites) -> float:
    """The logarithm of a second upper bound, from Alberti's theorem on the purifying side.

    For any positive H on σ's legs, ‖M‖₁² ≤ Tr(H M†M) Tr(H⁻¹). Here H is a product, whose best
    factor at a site is the inverse root of its environment. That is tight whenever M is a product,
    however the states are entangled, as it is for a decohered stabiliser state under a Pauli
    string.
    """
    own = list(map(density_tensor, rho))
    weights = [np.eye(site.shape[2]) for site in sigma]
    for _ in range(_PRODUCT_SWEEPS):
        # Tr(ρ σ_H) over the sites to the right of each, by (ρ's bond, σ's bond). σ_H is σ with H on
        # its legs.
        rests = [np.ones((1, 1))]
        for ket, site, weight in zip(own[:0:-1], sigma[:0:-1], weights[:0:-1], strict=True):
            rest = np.tensordot(
                ket @ rests[-1], density_tensor(site, weight).conj(), ((1, 2), (1, 2))
            )
            rests.append(rest / (np.linalg.norm(rest) or 1.0))
        total = np.ones((1, 1))
        for place, (ket, site) in enumerate(zip(own, sigma, strict=True)):
            half, (left, size, _, right) = np.tensordot(total, ket, (0, 0)), site.shape
            # All but this site of σ, by its ket's and bra's (left bonds, system indices, right
            # bonds). With σ's two tensors that leaves the environment E on the leg, and Tr(HE)
            # Tr(H⁻¹) is least at H = E^(−1/2).
            outer = (half @ rests.pop()).reshape(left, left, size, size, right, right)
            around = np.einsum("lmpqrs,lpjr,mqks->jk", outer, site.conj(), site, optimize=True)
            levels, basis = np.linalg.eigh(around / (abs(np.trace(around)) or 1.0))
            weights[place] = (basis * np.maximum(levels, 1e-12) ** -0.5) @ dagger(basis)
            total = np.tensordot(
                half, density_tensor(site, weights[place]).conj(), ((0, 1), (0, 1))
            )
            total = total / (np.linalg.norm(total) or 1.0)
    inverses = sum(math.log(np.sum(1 / np.linalg.eigvalsh(weight))) for weight in weights)
    return (float(np.logaddexp(*log_overlap(rho, sigma, weights))) + inverses) / 2
