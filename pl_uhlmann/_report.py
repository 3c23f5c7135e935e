"""How counts, results and progress are shown."""

import sys
from decimal import Decimal
from typing import Any

from tqdm import tqdm


def readable(count: int) -> str:
    """A count of any size in a few characters."""
    return f"{count:,}" if count < 10**9 else f"{Decimal(count):.2e}"


def summary(title: str, rows: dict[str, str]) -> str:
    """A result as a few aligned lines. Keep to ASCII, which a file in any encoding can take."""
    width = max(map(len, rows))
    return "\n".join([title, *(f"  {name:<{width}}  {text}" for name, text in rows.items())])


def progress_bar(show: bool, description: str, **options: Any) -> tqdm:
    """A bar that appears only if the work turns out to be long, and under MPI only once."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized():
        show = show and mpi.COMM_WORLD.rank == 0
    return tqdm(desc=description, disable=not show, delay=2, leave=False, **options)
