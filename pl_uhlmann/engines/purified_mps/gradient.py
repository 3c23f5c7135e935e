"""The gradient of the value that two mixed chains are given, and the check that it is near F's."""

from typing import Any, TypeAlias

import numpy as np

from pl_uhlmann._warnings import warn
from pl_uhlmann.engines.purified_mps.circuits import NoisyCircuit
from pl_uhlmann.engines.purified_mps.lower import LogGradients
from pl_uhlmann.engines.purified_mps.search import BoundSearch
from pl_uhlmann.engines.purified_mps.state import density_tensor, factor_of_sites
from pl_uhlmann.engines.purified_mps.whole_bonds import with_whole_bonds
from pl_uhlmann.linalg.arrays import dagger, inverse_or_zero
from pl_uhlmann.linalg.factors import product_svd
from pl_uhlmann.linalg.mps import split_mpo

OnSystem: TypeAlias = tuple[NoisyCircuit, tuple[int, ...]]
"""A circuit, and the wires of the system in it."""

Gradients: TypeAlias = list[dict[int, np.ndarray]]
"""For each side, the gradient in each of its wanted numbers."""

_SMALL_OBSERVABLE = 8  # wires, up to which the gradient goes through a whole matrix

# The relative distance between the two bounds' gradients that passes, by how many states are
# trained. If both are, one parameter often moves both, as a kernel's weights do. Their gradients
# then nearly cancel, after this check, and their errors do not.
_AGREEMENT = {1: 0.07, 2: 0.01}


def mixed_gradients(
    sides: list[OnSystem], search: BoundSearch, value: float, warned: dict[Any, Any]
) -> Gradients:
    """That of F on an exact route, and else that of the lower bound, which is the `value`.

    F is held between two bounds whose searches fail in different ways. So the lower one's gradient
    is taken for F's if the upper one's agrees with it, and otherwise comes with a warning.

    That check takes most of a step. So for circuits of one layout, which `warned` keeps, it stops
    once it has warned.
    """
    if (observables := _exact_observables(search)) is not None:
        return _of_means(sides, observables)
    of_overlap = search.gradients if search.exact is None else search.exact.gradients
    assert of_overlap is not None
    found = _of_overlap(sides, search, of_overlap)
    checks = (_agree(found, _of_means(sides, each)) for each in search.upper_gradients())
    # The checks go on lowering the upper bound, so the two may be tight only afterwards.
    layout = tuple((*circuit.actions, system) for circuit, system in sides)
    is_settled = search.exact or search.is_tight or layout in warned
    if not (is_settled or any(checks) or search.is_tight):
        both = " Training both states makes the check stricter, since their gradients may cancel."
        warn(
            "The gradient is that of the lower bound on F that is returned, and could not be shown "
            f"to be within 10% of that of F. ln F lies in [{search.log_lower:.3g}, "
            f"{search.log_upper:.3g}]. A smaller delta lets the search for that bound go on. Gates "
            "between distant wires loosen it, so number the wires in the order of the chain."
            + (both if all(found) else "")
            + " This device will not check these circuits again."
        )
        warned[layout] = True
    return [{place: value * gradient for place, gradient in own.items()} for own in found]


def _of_means(sides: list[OnSystem], observables: list[list[np.ndarray]]) -> Gradients:
    return [
        circuit.gradients(circuit.mean(circuit.on_sites(tensors, system))[1])
        if circuit.wanted
        else {}
        for (circuit, system), tensors in zip(sides, observables, strict=True)
    ]


def _of_overlap(sides: list[OnSystem], search: BoundSearch, of_sites: LogGradients) -> Gradients:
    """The gradient of ln |⟨σ|V|ρ⟩|². V is the best that was found, so it may be held fixed."""
    rebuilt = [
        with_whole_bonds(circuit, circuit.reduced(system).reduction) if circuit.wanted else None
        for circuit, system in sides
    ]
    states = (own[0] if own else held for own, held in zip(rebuilt, search.states, strict=True))
    return [
        own[1]([2 * site for site in sites]) if own else {}
        for own, sites in zip(rebuilt, of_sites(*states), strict=True)
    ]


def _agree(first: Gradients, second: Gradients) -> bool:
    """As vectors, and in their sums, since one rate or angle often stands in many gates."""
    ours, theirs = (
        np.concatenate([np.ravel(own[place]) for own in each for place in sorted(own)])
        for each in (first, second)
    )
    share, gap = _AGREEMENT[sum(map(bool, first))], ours - theirs
    allowed = share * np.linalg.norm(ours) + 1e-9
    return bool(
        np.linalg.norm(gap) <= allowed and abs(gap.sum()) <= allowed + share * abs(ours.sum())
    )


def _exact_observables(search: BoundSearch) -> list[list[np.ndarray]] | None:
    """For each state, the G with dF = Tr G dρ as an MPS of index (row, column), if it is small.

    With ρ = X X† and σ = Y Y†, G is √F Σ |Yr⟩⟨Yr| / s over the singular values s of X†Y, and their
    right vectors r. If a state is pure, that is the other state itself.
    """
    exact, count = search.exact, len(search.states[0])
    if exact is None:
        return None
    if exact.factors is None and exact.gradients is None:
        return [list(map(density_tensor, state)) for state in search.states[::-1]]
    if exact.factors is None and count > _SMALL_OBSERVABLE:
        return None
    x, y = exact.factors or map(factor_of_sites, search.states)
    left, values, right = product_svd(x, y)
    weights = values.sum() * inverse_or_zero(values)
    matrices = ((v * weights) @ dagger(v) for v in (y @ right, x @ left))
    pieces = (split_mpo(matrix.reshape((2,) * 2 * count)) for matrix in matrices)
    return [[piece.reshape(len(piece), 4, -1) for piece in each] for each in pieces]
