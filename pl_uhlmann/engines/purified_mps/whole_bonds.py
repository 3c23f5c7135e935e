"""The gradient of an overlap ⟨σ|V|ρ⟩, carried from a reduced state's sites back to its circuit.

V is held fixed, and so is every map that shrank a purifying leg. Each is a contraction, so the
overlap stays a lower bound on √F as the circuit moves, and it is linear in each Kraus matrix.

The maps that shrank a *bond* cannot be held fixed: a gate's derivative may need a bond that the
state does not, as at a zero angle. So the state is built again with whole bonds, under autograd.
"""

from collections.abc import Callable, Sequence
from typing import Any

import autograd
import numpy as np

from pl_uhlmann._checks import COMPLEX_BYTES, require_memory
from pl_uhlmann.engines.purified_mps.actions import superoperator_gradient
from pl_uhlmann.engines.purified_mps.circuits import NoisyCircuit
from pl_uhlmann.engines.purified_mps.state import (
    LegMap,
    Reduction,
    Sites,
    joined_to_leg,
    left_bond_as_leg,
)
from pl_uhlmann.linalg.arrays import Array
from pl_uhlmann.linalg.mps import MPO, apply_piece, mirrored, overlap, widen_bonds

_STORED_COPIES = 6  # of each tensor, by autograd


def with_whole_bonds(
    circuit: NoisyCircuit, reduction: Reduction
) -> tuple[Sites, Callable[[Sites], dict[int, np.ndarray]]]:
    """The reduced state's sites, and what takes a gradient in them to one in the wanted numbers."""
    actions, kraus = circuit.actions, circuit.kraus
    moving = [k for k, action in enumerate(actions) if circuit.matrices.moves(action)]

    def sites(traced: Sequence[Array]) -> Any:
        own = dict(zip(moving, traced, strict=True))
        operators = [
            circuit.isometry(a, own.get(k, kraus[k]), k in own) for k, a in enumerate(actions)
        ]
        return autograd.builtins.tuple(_reduced(_evolved(circuit, operators), reduction))

    pull_back, whole = autograd.make_vjp(sites)(tuple(kraus[k] + 0j for k in moving))

    def gradients(in_sites: Sites) -> dict[int, np.ndarray]:
        in_kraus = pull_back(tuple(in_sites))
        return circuit.matrices.gradients(
            {
                actions[k]: superoperator_gradient(kraus[k], g)
                for k, g in zip(moving, in_kraus, strict=True)
            }
        )

    return list(whole), gradients


def _evolved(circuit: NoisyCircuit, operators: Sequence[MPO]) -> list[Array]:
    """`NoisyCircuit.state`, with the same legs."""
    tensors, stored = [tensor + 0j for tensor in circuit.start.tensors], 0
    for operator, leg_maps in zip(operators, circuit.state.leg_maps or (), strict=True):
        first, last, width = operator.sites[0], operator.sites[-1], len(operator.pieces[-1])
        growth = max(width**2, operator.pieces[0].size // 4)
        stored += growth * sum(tensor.size for tensor in tensors[first : last + 1])
        require_memory(
            _STORED_COPIES * COMPLEX_BYTES * stored,
            "The gradient of this noisy chain, which truncates no bond,",
            "Use fewer layers, or gates between neighbours.",
        )
        for site in range(first + 1, last):
            tensors[site] = widen_bonds(width, tensors[site])
        for site, piece, leg_map in zip(operator.sites, operator.pieces, leg_maps, strict=True):
            grown = apply_piece(piece, tensors[site])
            tensors[site] = _on_leg(leg_map, _as_site(grown)).reshape(
                len(grown), -1, grown.shape[2]
            )
    return tensors


def _reduced(tensors: Sequence[Array], reduction: Reduction) -> list[Array]:
    """`PurifiedMPS.reduced`, by the maps that it found."""
    first, end = len(reduction.before), len(tensors) - len(reduction.after)
    sites: list[Array] = []
    for place in range(first, end):
        if place in reduction.joins:
            sites[-1] = _on_leg(reduction.joins[place], joined_to_leg(sites[-1], tensors[place]))
        elif sites:
            sites.append(_as_site(tensors[place]))
        else:
            left = overlap(reduction.before, tensors[:first])
            sites.append(
                left_bond_as_leg(autograd.numpy.tensordot(left, _as_site(tensors[place]), 1))
            )
    right = overlap(reduction.after, mirrored(tensors[end:]))
    last = autograd.numpy.tensordot(sites[-1], right, ((3,), (1,)))
    sites[-1] = last.reshape(*last.shape[:2], -1, 1)
    return list(map(_on_leg, reduction.legs, sites))


def _as_site(tensor: Array) -> Array:
    return tensor.reshape(len(tensor), 2, -1, tensor.shape[2])


def _on_leg(leg_map: LegMap, site: Array) -> Array:
    if leg_map is None:
        return site
    return autograd.numpy.tensordot(site, leg_map, ((2,), (1,))).swapaxes(2, 3)
