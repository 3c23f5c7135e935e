"""Sharing a list of jobs among PennyLane's executors, or among the processes of an MPI run."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeAlias

from pennylane.concurrency.executors import create_executor

from pl_uhlmann._checks import require_extra
from pl_uhlmann._report import progress_bar
from pl_uhlmann.services.seeding import mpi_world

Job: TypeAlias = Callable[[list[Any], Any], list[Any]]
Spread: TypeAlias = Callable[[Job, list[Any], Any], list[Any]]


@contextlib.contextmanager
def spreader(executor: Any, progress: bool) -> Iterator[Spread]:
    """Gives `spread(job, items, shared)`, where `job(some_items, shared)` returns a list."""
    name = executor if isinstance(executor, str) else type(executor).__name__
    with contextlib.ExitStack() as stack:
        if name in ("mpi4py_comm", "MPICommExec"):
            yield partial(_over_ranks, mpi_world())
            return
        if name in ("mpi4py_pool", "MPIPoolExec"):
            # PennyLane's wrapper cannot keep a pool, and would start one for every wave.
            pool = require_extra("mpi4py.futures", "mpi").MPIPoolExecutor
            workers = None if isinstance(executor, str) else executor.size
            executor = stack.enter_context(pool(workers))
            yield partial(_in_waves, executor.map, executor.num_workers, 4, progress)
        elif executor is None:
            yield partial(_in_waves, map, 1, 50, progress)
        else:
            if isinstance(executor, str):
                executor = create_executor(executor, persist=True)
                stack.callback(executor.shutdown)
            # Every further wave would start the pool of a non-persistent executor again.
            waves = 4 if executor.persist else 1
            yield partial(_in_waves, executor.map, max(1, executor.size), waves, progress)


def _in_waves(
    mapper: Any, workers: int, waves: int, progress: bool, job: Job, items: list[Any], shared: Any
) -> list[Any]:
    parts = min(len(items), workers * waves)
    results: list[Any] = [None] * len(items)
    with progress_bar(progress, job.__name__.strip("_"), total=len(items)) as bar:
        for start in range(0, parts, workers):
            offsets = range(start, min(parts, start + workers))
            done = mapper(job, [items[k::parts] for k in offsets], [shared] * len(offsets))
            for k, part in zip(offsets, done, strict=True):
                results[k::parts] = part
                bar.update(len(part))
    return results


def _over_ranks(world: Any, job: Job, items: list[Any], shared: Any) -> list[Any]:
    """Every process makes this same call, does its share, and gets the whole result."""
    try:
        own: Any = job(items[world.rank :: world.size], shared)
    except Exception as error:  # or the others would wait for ever
        own = error
    results: list[Any] = [None] * len(items)
    for rank, part in enumerate(world.allgather(own)):
        if isinstance(part, Exception):
            raise part
        results[rank :: world.size] = part
    return results
