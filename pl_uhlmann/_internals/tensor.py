"""The settings that PennyLane's two tensor devices keep private."""

from typing import Any


def truncation_options(device: Any) -> tuple[Any, Any] | None:
    """Its `max_bond_dim` and `cutoff`, or None for a device that holds no matrix product state."""
    if getattr(device, "name", None) != "default.tensor" or device.method != "mps":
        return None
    return device._max_bond_dim, device._cutoff


def truncates_unseen(device: Any, wires: int) -> bool:
    """Whether it is a `lightning.tensor` that could cut a bond of a state on this many wires."""
    if getattr(device, "name", None) != "lightning.tensor" or device.method != "mps":
        return False
    return device._max_bond_dim < 2 ** (wires // 2) or device._cutoff > 0
