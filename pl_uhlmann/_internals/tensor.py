"""The settings of a `default.tensor` device, which it keeps private."""

from typing import Any


def truncation_options(device: Any) -> tuple[Any, Any] | None:
    """Its `max_bond_dim` and `cutoff`, or None for a device that holds no matrix product state."""
    if getattr(device, "name", None) != "default.tensor" or device.method != "mps":
        return None
    return device._max_bond_dim, device._cutoff
