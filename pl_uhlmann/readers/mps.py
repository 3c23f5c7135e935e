"""Reading the matrix product states of quimb and TeNPy. Neither is imported for this."""

from collections.abc import Sequence
from itertools import groupby, pairwise, product
from typing import Any

import numpy as np

from pl_uhlmann._warnings import warn
from pl_uhlmann.linalg.arrays import concrete, is_traced
from pl_uhlmann.readers.classes import is_named

_IS_MPS: dict[type, bool] = {}


def is_mps(value: Any) -> bool:
    if (kind := value.__class__) not in _IS_MPS:  # a data set asks this of thousands
        _IS_MPS[kind] = is_named(value, "MatrixProductState", package="quimb") or _is_tenpys(value)
    return _IS_MPS[kind]


def _is_tenpys(value: Any) -> bool:
    return is_named(value, "MPS", package="tenpy")


def site_dimensions(state: Any) -> tuple[int, ...]:
    if _is_tenpys(state):
        return tuple(site.dim for site in state.sites)
    return tuple(map(state.phys_dim, range(state.L)))


def site_tensors(name: str, state: Any) -> list[np.ndarray]:
    """A pure state's tensors with the axes (left, site, right), in their own precision."""
    if is_named(state, "PurificationMPS", package="tenpy"):
        raise ValueError(
            f"{name} is a PurificationMPS, a mixed state on every site of a chain. Give it to "
            "pu.fidelity_bounds, or to pu.fidelity as the target."
        )
    return purified_tensors(name, state)


def purified_tensors(name: str, state: Any) -> list[np.ndarray]:
    """As `site_tensors`, where a site's index may go on to a purifying leg."""
    read = _tenpy_tensors if _is_tenpys(state) else _quimb_tensors
    tensors = read(name, state)
    if not all(np.isfinite(tensor).all() for tensor in tensors):
        raise ValueError(f"{name} contains NaN or infinity. Check how it was computed.")
    return tensors


def _tenpy_tensors(name: str, state: Any) -> list[np.ndarray]:
    """In each site's standard basis, whatever charges are conserved. TeNPy's `norm` is left out."""
    if state.bc != "finite":
        raise ValueError(
            f"{name} has bc={state.bc!r}, and must be a finite chain. Use bc='finite'."
        )
    tensors = []
    for k, site in enumerate(state.sites):
        stored = state.get_B(k, form=None)
        legs = [leg for leg in ("vL", "p", "q", "vR") if leg in stored.get_leg_labels()]
        array = stored.transpose(legs).to_ndarray()[:, _standard_basis(site)]
        # Each tensor holds some power of the Schmidt values on either side, and a bond needs one.
        if k and None not in state.form and (power := 1 - state.form[k - 1][1] - state.form[k][0]):
            array = np.tensordot(np.diag(state.get_SL(k) ** power), array, 1)
        tensors.append(array.reshape(len(array), -1, array.shape[-1]))
    return tensors


def _standard_basis(site: Any) -> np.ndarray:
    """Where TeNPy stores each level: in the order that it has without charges, spin up first."""
    if parts := getattr(site, "sites", None):  # a GroupedSite, whose pipe is sorted by charge
        joint = product(*map(_standard_basis, parts))
        return np.array([site.leg.map_incoming_flat(list(level)) for level in joint])
    levels = np.argsort(site.perm)
    return levels[::-1] if _has_down_first(site) else levels


def _has_down_first(site: Any) -> bool:
    if "Sz" not in site.opnames:
        return False
    return bool(np.all(np.diff(np.diag(site.Sz.to_ndarray()).real[np.argsort(site.perm)]) > 0))


def _single_sites(sites: Any) -> list[Any]:
    return [
        one
        for site in sites
        for one in (_single_sites(site.sites) if hasattr(site, "sites") else [site])
    ]


def has_turned_spins(state: Any) -> bool:
    """Whether reading it reverses the levels of a site."""
    return _is_tenpys(state) and any(map(_has_down_first, _single_sites(state.sites)))


def warn_of_fermions(name: str, state: Any, in_system: Sequence[bool]) -> None:
    """TeNPy stores fermions as spins, with a string of signs across any gap in the system."""
    if not _is_tenpys(state) or sum(marked for marked, _ in groupby(in_system)) < 2:
        return
    if any(np.any(site.JW_exponent) for site in _single_sites(state.sites)):
        warn(
            f"{name} has fermions, and the system is in several pieces. You get the fidelity of "
            "the spins that the Jordan-Wigner transformation makes of them, which can differ from "
            "that of the fermions. Bring the system's sites together with permute_sites first."
        )


def refuse_other_networks(name: str, value: Any) -> None:
    if is_named(value, "TensorNetwork", package="quimb") or is_named(value, "MPO", package="tenpy"):
        raise ValueError(
            f"{name} is a {type(value).__name__}, and of tensor networks only an MPS is read. Give "
            "a mixed state as its purification, an MPS with purifying sites, or on a few sites as "
            "a matrix, such as quimb's .to_dense()."
        )


def is_quimb_bra(value: Any) -> bool:
    """A row of quimb's holds the conjugate of its ket."""
    return (
        is_named(value, "qarray", package="quimb")
        and value.ndim == 2
        and len(value) == 1 < value.size
    )


def _quimb_tensors(name: str, state: Any) -> list[np.ndarray]:
    if state.cyclic or state.num_tensors != state.L:
        raise ValueError(
            f"{name} must be an open chain with one tensor on each site. Make it with "
            "cyclic=False, and contract any gates into it."
        )
    if state.site_ind_id.startswith("b") and any(np.iscomplexobj(a) for a in state.arrays):
        warn(
            f"{name} has the indices {state.site_ind_id!r}, which quimb gives to a bra, and is "
            "read as a ket. If it is a bra, pass its .H. Otherwise set its site_ind_id to 'k{}'."
        )
    sites = [state[state.site_tag(k)] for k in range(state.L)]
    bonds = [[], *([i for i in a.inds if i in b.inds] for a, b in pairwise(sites)), []]
    tensors: list[np.ndarray] = []
    scale = 10.0 ** (float(state.exponent) / state.L)
    for k, site in enumerate(sites):
        order = [*bonds[k], state.site_ind(k), *bonds[k + 1]]
        if set(order) != set(site.inds):
            raise ValueError(f"{name} has a bond that skips a site. Compress it to a chain first.")
        if is_traced(site.data):
            raise ValueError(
                f"{name} has trainable tensors, and a matrix product state is read as a constant. "
                "Detach them, or give the state as a circuit."
            )
        array = np.asarray(concrete(site.data)).transpose(
            [site.inds.index(index) for index in order]
        )
        left = 1 if not k else tensors[-1].shape[2]
        tensors.append(scale * array.reshape(left, state.phys_dim(k), -1))
    return tensors
