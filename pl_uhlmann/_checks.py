"""Checks of arguments, of memory and of time, that every layer shares."""

import contextlib
import importlib
import math
import numbers
import sys
from collections.abc import Collection, Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
import psutil

from pl_uhlmann._report import readable
from pl_uhlmann._warnings import warn

COMPLEX_BYTES = 16
# On two cores of today, in double precision: one complex multiplication within a product of large
# matrices, and an eigendecomposition or SVD for each cube of its side.
SECONDS_PER_PRODUCT, SECONDS_PER_DECOMPOSITION = 1.2e-10, 1.2e-9
PATIENCE = 30  # seconds
ALWAYS_FITS = 2**26
_CGROUP_V2 = "sys/fs/cgroup", "memory.max", "memory.current", "inactive_file"
_CGROUP_V1 = (
    "sys/fs/cgroup/memory",
    "memory.limit_in_bytes",
    "memory.usage_in_bytes",
    "total_inactive_file",
)

_Option = TypeVar("_Option", bound=str)


class TooLargeError(MemoryError, ValueError):
    """A request was refused before it started, because it is too large for this machine.

    The message gives the size, and what would make it smaller.
    """


def real_number(name: str, value: Any) -> float:
    """`value` as a finite float."""
    try:
        if isinstance(value, (str, bool, complex)):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a plain real number, got {value!r}.") from None
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, got {value!r}.")
    return number


def fraction(name: str, value: Any, *, zero: bool = False, one: bool = False) -> float:
    """`value` as a float between 0 and 1; `zero` and `one` admit the ends."""
    number = real_number(name, value)
    if not (0 < number < 1 or (zero and number == 0) or (one and number == 1)):
        interval = f"{'[' if zero else '('}0, 1{']' if one else ')'}"
        usual = 0.95 if name == "confidence" else 0.05
        raise ValueError(f"{name} must lie in {interval}, got {value!r}. Try {name}={usual}.")
    return number


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """`value` as an int of at least `least`. Whole floats such as 1e9 are taken."""
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}.")
    return int(value)


def true_or_false(name: str, value: Any) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise ValueError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def one_of(name: str, value: Any, options: Collection[_Option]) -> _Option:
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be one of {listed}, got {value!r}.")
    return cast(_Option, value)


def available_memory(root: Path = Path("/")) -> int:
    """The least of what the machine, any container and this process's own limits have left."""
    return min([psutil.virtual_memory().available, *_container_room(root), *_process_room()])


def _process_room() -> Iterator[int]:
    """What `ulimit -v` and `ulimit -d` leave. Only Linux enforces them."""
    if not psutil.LINUX:
        return
    process = psutil.Process()
    held = process.memory_info()
    for kind, used in (psutil.RLIMIT_AS, held.vms), (psutil.RLIMIT_DATA, held.data):
        if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
            yield max(0, limit - used)


def _container_room(root: Path) -> Iterator[int]:
    try:
        memberships = [
            line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()
        ]
    except OSError:
        return
    for _, controllers, path in memberships:
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limit, usage, cache = _CGROUP_V1 if controllers else _CGROUP_V2
        own = Path(path.lstrip("/"))
        for group in (root / mount / part for part in (own, *own.parents)):
            with contextlib.suppress(OSError, ValueError):  # no such group, or no limit
                most, used = (int((group / name).read_text()) for name in (limit, usage))
                statistics = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
                # The kernel drops cached files before it runs out.
                yield max(0, most - used + int(statistics.get(cache, 0)))


def _accelerator_room(device: Any) -> float:
    """What a device of torch or JAX has free, or infinity if it does not say."""
    if hasattr(device, "memory_stats"):
        stats = device.memory_stats() or {}
        return stats.get("bytes_limit", math.inf) - stats.get("bytes_in_use", 0)
    if device.type != "cuda":
        return math.inf
    cuda = sys.modules["torch"].cuda  # which keeps freed memory for itself
    return (
        cuda.mem_get_info(device)[0] + cuda.memory_reserved(device) - cuda.memory_allocated(device)
    )


def require_memory(needed: int, what: str, remedy: str, accelerator: Any = None) -> None:
    """Refuse work that needs more bytes than the machine, or that accelerator, has free."""
    if needed <= ALWAYS_FITS:
        return
    available = available_memory() if accelerator is None else _accelerator_room(accelerator)
    if needed > available:
        where = "" if accelerator is None else f" on {accelerator}"
        raise TooLargeError(
            f"{what} needs about {Decimal(needed) / 2**30:.4g} GiB of memory{where}, and "
            f"{available / 2**30:.3g} GiB is free. {remedy}"
        )


def announce_long_work(seconds: float, what: str, cheaper: str) -> bool:
    """Warns before work that is estimated to outlast the user's patience, and names another way.

    It says whether it has warned, so that work which is estimated in stages does so only once.
    """
    if seconds > PATIENCE:
        minutes = readable(max(1, round(seconds / 60)))
        warn(f"{what} will take roughly {minutes} min on two cores. {cheaper}", again=False)
    return seconds > PATIENCE


def require_extra(module: str, extra: str) -> Any:
    """An optional dependency, or the way to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as cause:
        raise ImportError(
            f'This needs {module.partition(".")[0]}. From a clone, run pip install ".[{extra}]".'
        ) from cause
